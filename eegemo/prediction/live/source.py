"""Moved to `eegemo.prediction.live.session`."""

from eegemo.prediction.live.session import Feed, Replay, View
from eegemo.prediction.live.session import LiveInput as Source

__all__ = ["Feed", "Replay", "Source", "View"]
