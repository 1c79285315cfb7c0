"""Moved to `eegemo.reporting.figures`."""

from eegemo.reporting.figures import write_timeline

__all__ = ["write_timeline"]
