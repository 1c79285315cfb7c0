"""Moved to `eegemo.prediction.trained`."""

from eegemo.prediction.trained import check_destination, load_model, save_model

__all__ = ["check_destination", "load_model", "save_model"]
