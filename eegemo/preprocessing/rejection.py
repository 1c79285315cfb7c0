"""Windows that are left out: those under a BAD_ annotation, and those that artefacts spoil."""

import enum
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from eegemo.core.text import listed
from eegemo.io.events import Events, is_bad_span
from eegemo.io.recording import Excerpt, Signal

# `auto` allows so many times a window's usual half-second range, and never more than the limit.
_AUTO_FACTOR, _AUTO_MICROVOLTS = 6.0, 300.0
# Losses differ between classes if they are so far apart, and by so many standard errors.
_UNEQUAL_SHARE, _UNEQUAL_ERRORS = 0.05, 2.5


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
        # Asking for `events` would build a DataFrame for every trial.
        held = getattr(signal, "__dict__", {})
        stored = held.get("_events", held.get("events"))
        events = Events.of(getattr(signal, "events", None) if stored is None else stored)
        labels = [label for label in set(events.labels) if is_bad_span(label)]
        if not labels:
            return np.empty((0, 2), int)
        chosen = np.isin(events.labels, labels)
        onsets, durations = events.onsets[chosen], np.nan_to_num(events.durations[chosen])
        spans = np.rint(np.c_[onsets, onsets + durations] * signal.sfreq).astype(int)
        spans[:, 1] = np.maximum(spans[:, 1], spans[:, 0] + 1)
    return spans[(spans[:, 1] > 0) & (spans[:, 0] < signal.n_samples)].clip(0, signal.n_samples)


def marked_samples(spans: np.ndarray, samples: range) -> np.ndarray | None:
    """Return a mask of those `samples` that lie in one of the spans, or None if none does."""
    if not len(spans):
        return None
    mask = np.zeros(len(samples), bool)
    for first, stop in (spans - samples.start).clip(0):
        mask[first:stop] = True
    return mask if mask.any() else None


def touched(mask: np.ndarray, sfreq: float, starts: np.ndarray, seconds: float) -> np.ndarray:
    """Mark the windows, with `starts` in seconds, that hold a sample of the mask."""
    edges = np.rint(np.stack([starts, starts + seconds]) * sfreq).astype(int).clip(0, len(mask))
    counts = np.concatenate([[0], np.cumsum(mask)])
    return counts[edges[1]] > counts[edges[0]]


def beyond_limit(windows: np.ndarray, sfreq: float, limit: float | Literal["auto"]) -> np.ndarray:
    """Mark the windows, shaped (windows, channels, samples), whose peak-to-peak range is too wide.

    `auto` takes each window's limit from that window alone. A limit from a recording or a subject
    would let test windows decide which training windows are kept.
    """
    ranges = np.ptp(windows, axis=2).max(axis=1)
    if limit != "auto":
        return ranges > limit
    count = max(2, round(2 * windows.shape[2] / sfreq))
    halves = windows[..., : windows.shape[2] // count * count].reshape(
        *windows.shape[:2], count, -1
    )
    usual = np.sort(np.median(np.ptp(halves, axis=3), axis=2), axis=1)
    middle = (usual.shape[1] + (usual == 0).sum(axis=1)) // 2  # of the channels that are not dead
    typical = usual[np.arange(len(usual)), middle.clip(max=usual.shape[1] - 1)]
    return ranges > np.minimum(_AUTO_FACTOR * typical, _AUTO_MICROVOLTS)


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
    """Say what to do when the commonest of these losses has left no window."""
    return _REMEDIES[Loss(int(np.bincount(lost)[1:].argmax()) + 1)]


def losses_differ(by_class: Mapping[str, np.ndarray]) -> bool:
    """Whether one class has lost clearly more of its windows than another."""
    ordered = sorted(by_class.values(), key=lambda lost: np.mean(lost > 0))
    least, most = ordered[0] > 0, ordered[-1] > 0
    pooled = np.concatenate([least, most]).mean()
    error = np.sqrt(pooled * (1 - pooled) * (1 / len(least) + 1 / len(most)))
    return bool(most.mean() - least.mean() >= max(_UNEQUAL_SHARE, _UNEQUAL_ERRORS * error))
