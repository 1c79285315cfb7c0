"""Moved to `eegemo.prediction.live.session`."""

from eegemo.prediction.live.session import Answer, AnswerFile, Output

__all__ = ["Answer", "AnswerFile", "Output"]
