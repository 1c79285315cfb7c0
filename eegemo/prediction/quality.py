"""Moved to `eegemo.prediction.stream`."""

from eegemo.prediction.stream import Quality

__all__ = ["Quality"]
