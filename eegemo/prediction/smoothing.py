"""The `smoothing.*` keys: averaging a model's answers over the last seconds."""

import numpy as np
from pydantic import Field

from eegemo.core.settings import Settings

_ROUNDING = 1e-5  # seconds; starts are stored to six decimals
# A window is a whole number of samples, so it may be a little longer than its nominal seconds.
_LONGEST_STEP = 1.1


class Smoothing(Settings):
    """The `smoothing.*` keys.

    Attributes:
        seconds: How far back probabilities are averaged. 0 leaves each window's own.
    """

    seconds: float = Field(0.0, ge=0)


def smooth(
    probabilities: np.ndarray,
    starts: np.ndarray,
    seconds: float,
    window_seconds: float = np.inf,
    trials: np.ndarray | None = None,
) -> np.ndarray:
    """Average each window's probabilities with those that started at most `seconds` before it.

    No average reaches into another trial, or across a break: signal that no window covers.

    Args:
        probabilities: Shaped (windows, classes), in any order.
        starts: Each window's start, in seconds.
        seconds: How far back to average.
        window_seconds: The length of a window, from which breaks are found.
        trials: A number per window that is the same within a trial. None for a single trial.

    Returns:
        An array like `probabilities`, in the same order.

    Examples:
        >>> p = np.array([[1.0], [0.0], [0.0], [1.0]])
        >>> smooth(p, np.array([0, 1, 2, 4]), seconds=2, window_seconds=1).ravel().round(2)
        array([1.  , 0.5 , 0.33, 1.  ])
    """
    if not seconds or not len(probabilities):
        return probabilities
    trials = np.zeros(len(starts)) if trials is None else np.asarray(trials)
    order = np.lexsort((starts, trials))
    times, trials = np.asarray(starts, dtype=np.float64)[order], trials[order]
    edges = (trials[1:] != trials[:-1]) | (np.diff(times) > _LONGEST_STEP * window_seconds)
    cuts = np.flatnonzero(edges) + 1
    smoothed = np.empty_like(probabilities)
    for rows, span in zip(np.split(order, cuts), np.split(times, cuts), strict=True):
        totals = np.cumsum(np.insert(probabilities[rows], 0, 0, axis=0), axis=0, dtype=np.float64)
        first = np.searchsorted(span, span - seconds - _ROUNDING)
        counts = np.arange(1, len(span) + 1) - first
        smoothed[rows] = (totals[1:] - totals[first]) / counts[:, None]
    return smoothed
