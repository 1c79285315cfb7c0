"""Moved to `live_display`."""

from eegemo.cli.live_display import ask_for_unstated

__all__ = ["ask_for_unstated"]
