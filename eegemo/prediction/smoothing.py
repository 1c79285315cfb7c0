"""The `smoothing.*` keys: averaging a model's answers over the last seconds."""

import numpy as np
from pydantic import Field

from eegemo.core.settings import Settings

# Starts are stored to six decimals, so times that differ by less than this count as equal.
_TIME_TOLERANCE_SECONDS = 1e-5
# A step from one start to the next is a break if it is longer than this many windows. It is above 1
# because a window is a whole number of samples, and so may exceed its nominal seconds a little.
_MAX_STEP_IN_WINDOWS = 1.1


class Smoothing(Settings):
    """The `smoothing.*` keys.

    Attributes:
        seconds: How far back probabilities are averaged. With 0, nothing is averaged.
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
    starts = np.asarray(starts, dtype=np.float64)
    trials = np.zeros(len(starts)) if trials is None else np.asarray(trials)

    smoothed = np.empty_like(probabilities)
    for rows in _unbroken_spans(starts, trials, window_seconds):
        smoothed[rows] = _trailing_means(probabilities[rows], starts[rows], seconds)
    return smoothed


def _unbroken_spans(
    starts: np.ndarray, trials: np.ndarray, window_seconds: float
) -> list[np.ndarray]:
    """Return the rows of each span, in time order. A span ends with its trial or at a break."""
    order = np.lexsort((starts, trials))
    sorted_trials = trials[order]
    is_new_trial = sorted_trials[1:] != sorted_trials[:-1]
    is_break = np.diff(starts[order]) > _MAX_STEP_IN_WINDOWS * window_seconds
    span_beginnings = np.flatnonzero(is_new_trial | is_break) + 1
    return np.split(order, span_beginnings)


def _trailing_means(probabilities: np.ndarray, starts: np.ndarray, seconds: float) -> np.ndarray:
    """Average each row with the rows of the `seconds` before it. The rows are in time order."""
    # Row i of `totals` is the sum of the first i rows, so any range's sum is one subtraction.
    with_zero_row = np.insert(probabilities, 0, 0, axis=0)
    totals = np.cumsum(with_zero_row, axis=0, dtype=np.float64)
    first_rows = np.searchsorted(starts, starts - seconds - _TIME_TOLERANCE_SECONDS)
    counts = np.arange(1, len(starts) + 1) - first_rows
    return (totals[1:] - totals[first_rows]) / counts[:, None]
