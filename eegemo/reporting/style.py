"""Moved to `eegemo.reporting.figures`."""

from eegemo.reporting.figures import Picture

__all__ = ["Picture"]
