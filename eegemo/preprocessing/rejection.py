"""Windows that are left out: those under a BAD_ annotation, and those that artefacts spoil.

The pipeline keeps an array, called `lost`, with a `Loss` for each window. The first functions here
find the windows to leave out, and the last ones count and describe such an array.
"""

import enum
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from eegemo.core.text import listed
from eegemo.io.events import Events, is_bad_span
from eegemo.io.recording import Excerpt, Signal
from eegemo.preprocessing.dropouts import count_in_windows

# `window.reject=auto` allows this many times a window's usual range in half a second. That lets
# most blinks pass.
_AUTO_FACTOR = 6.0
# It never allows more than this, so that a window that is spoilt throughout is rejected too.
_AUTO_MAX_MICROVOLTS = 300.0
# Two classes' lost shares differ if they lie far enough apart to matter, and by more standard
# errors than chance would give.
_MIN_SHARE_DIFFERENCE = 0.05
_MIN_STANDARD_ERRORS = 2.5


class Loss(enum.IntEnum):
    """Why a window is left out. Where several reasons hold, the highest counts."""

    NONE = 0
    REJECTED = 1
    BAD_ELECTRODE = 2
    ANNOTATED = 3


_CAUSES = {
    Loss.REJECTED: "beyond window.reject",
    Loss.BAD_ELECTRODE: "with a bad electrode that cannot be interpolated",
    Loss.ANNOTATED: "under a BAD_ annotation",
}
_REMEDIES = {
    Loss.REJECTED: "Check the unit, repair bad electrodes, remove drift, or raise window.reject.",
    Loss.BAD_ELECTRODE: "Leave that electrode out of channels, or do without repair.",
    Loss.ANNOTATED: "Shorten the windows, or rename markers that do not stand for bad signal.",
}


def bad_spans(signal: Signal) -> np.ndarray:
    """Return the first sample and the stop of each span under a BAD_ annotation, shaped (n, 2)."""
    if isinstance(signal, Excerpt):  # an annotation may begin before it
        spans = bad_spans(signal.whole) - signal.first
    else:
        spans = _annotated_spans(signal)
    overlaps_signal = (spans[:, 1] > 0) & (spans[:, 0] < signal.n_samples)
    return spans[overlaps_signal].clip(0, signal.n_samples)


def _annotated_spans(signal: Signal) -> np.ndarray:
    """Return the BAD_ annotations in samples, shaped (n, 2). They may reach beyond the signal."""
    events = _events_of(signal)
    bad_labels = [label for label in set(events.labels) if is_bad_span(label)]
    if not bad_labels:
        return np.empty((0, 2), int)
    is_bad = np.isin(events.labels, bad_labels)
    onsets = events.onsets[is_bad]
    ends = onsets + np.nan_to_num(events.durations[is_bad])
    firsts = np.rint(onsets * signal.sfreq).astype(int)
    stops = np.rint(ends * signal.sfreq).astype(int)
    # An annotation with no duration still marks one sample.
    return np.column_stack([firsts, np.maximum(stops, firsts + 1)])


def _events_of(signal: Signal) -> Events:
    """Return a signal's events, from its stored attribute if possible.

    The property `events` is the last resort, since it would build a DataFrame for every trial.
    """
    attributes = getattr(signal, "__dict__", {})
    stored = attributes.get("_events", attributes.get("events"))
    if stored is None:
        stored = getattr(signal, "events", None)
    return Events.of(stored)


def marked_samples(spans: np.ndarray, samples: range) -> np.ndarray | None:
    """Return a mask of those `samples` that lie in one of the spans, or None if none does."""
    if not len(spans):
        return None
    mask = np.zeros(len(samples), bool)
    for first, stop in (spans - samples.start).clip(0):
        mask[first:stop] = True
    return mask if mask.any() else None


def windows_touching(
    mask: np.ndarray, sfreq: float, starts: np.ndarray, seconds: float
) -> np.ndarray:
    """Return for each window whether it holds any sample of the mask. Times are in seconds."""
    n_marked, _ = count_in_windows(mask, sfreq, starts, seconds)
    return n_marked > 0


def beyond_limit(windows: np.ndarray, sfreq: float, limit: float | Literal["auto"]) -> np.ndarray:
    """Mark the windows, shaped (windows, channels, samples), whose peak-to-peak range is too wide.

    `auto` takes each window's limit from that window alone. A limit from a recording or a subject
    would let test windows decide which training windows are kept.
    """
    ranges = np.ptp(windows, axis=2).max(axis=1)
    if limit != "auto":
        return ranges > limit
    return ranges > np.minimum(_AUTO_FACTOR * _usual_range(windows, sfreq), _AUTO_MAX_MICROVOLTS)


def _usual_range(windows: np.ndarray, sfreq: float) -> np.ndarray:
    """Return, for each window, the range of the median live channel in its median half second."""
    n_windows, n_channels, length = windows.shape
    n_pieces = max(2, round(2 * length / sfreq))
    n_used = length // n_pieces * n_pieces
    half_seconds = windows[..., :n_used].reshape(n_windows, n_channels, n_pieces, -1)
    channel_ranges = np.median(np.ptp(half_seconds, axis=3), axis=2)
    # Dead channels have a range of 0 and sort first, so the middle of the live ones lies later.
    sorted_ranges = np.sort(channel_ranges, axis=1)
    n_dead = (sorted_ranges == 0).sum(axis=1)
    middle = np.minimum((n_channels + n_dead) // 2, n_channels - 1)
    return sorted_ranges[np.arange(n_windows), middle]


def count_losses(lost: np.ndarray) -> dict[str, Any]:
    """Count windows by their `Loss`, as `results.json` records them."""
    counts = np.bincount(lost, minlength=len(Loss)).tolist()
    by_cause = {cause.name.lower(): counts[cause] for cause in _CAUSES}
    return {"windows": len(lost), **by_cause, "share": round(float(np.mean(lost > 0)), 4)}


def describe_losses(lost: np.ndarray) -> str:
    """Return a text such as `4 beyond window.reject and 2 under a BAD_ annotation`."""
    counts = np.bincount(lost, minlength=len(Loss))
    return listed(f"{counts[cause]:,} {text}" for cause, text in _CAUSES.items() if counts[cause])


def remedy_for(lost: np.ndarray) -> str:
    """Return advice on the commonest cause in `lost`, for when no window is left."""
    counts = np.bincount(lost, minlength=len(Loss))
    commonest = max(_REMEDIES, key=lambda cause: counts[cause])
    return _REMEDIES[commonest]


def losses_differ(by_class: Mapping[str, np.ndarray]) -> bool:
    """Whether one class has lost clearly more of its windows than another.

    This is a z-test of two proportions, between the classes that lost the least and the most.

    Args:
        by_class: For each class, an array that is not 0 where a window is lost.
    """
    masks = sorted((lost > 0 for lost in by_class.values()), key=np.mean)
    lowest = masks[0]
    highest = masks[-1]
    share = np.concatenate([lowest, highest]).mean()
    standard_error = np.sqrt(share * (1 - share) * (1 / len(lowest) + 1 / len(highest)))
    difference = highest.mean() - lowest.mean()
    return bool(difference >= max(_MIN_SHARE_DIFFERENCE, _MIN_STANDARD_ERRORS * standard_error))
