"""Moved to `eegemo.prediction.predictor`."""

from eegemo.prediction.predictor import Span, settle_baseline

__all__ = ["Span", "settle_baseline"]
