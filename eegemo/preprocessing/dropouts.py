"""Removing offsets, and bridging the times in which a channel is missing (NaN) or stuck.

Such a time is a *dropout*. `repair` *bridges* each dropout, which replaces it with a straight line
so that filters can run. It also returns where the dropouts were, so that features can ignore the
windows that they spoil. A *row* is a channel's index in the recording.

A channel that is dead in a window has a DE and a connectivity of 0 there, unless repair fills the
gap. A window in which every channel is dead is left out.
"""

from dataclasses import dataclass

import numpy as np

from eegemo.io.recording import Recording

# Live EEG never repeats one value for this long.
STUCK_SECONDS = 0.25
# At a very low rate that is only a sample or two, which can be equal by chance.
_MIN_STUCK_SAMPLES = 4
# A channel is dead in a window if more than this share of its samples there are missing.
DEAD_SHARE = 0.25


@dataclass(frozen=True)
class Dropouts:
    """Where channels had no signal.

    Attributes:
        missing: For each affected row, a mask over its samples.
    """

    missing: dict[int, np.ndarray]
    n_channels: int
    sfreq: float

    def rows_within(self, start: float, end: float) -> set[int]:
        """Return the rows that lack a sample between two times, in seconds."""
        span = slice(round(start * self.sfreq), round(end * self.sfreq))
        return {row for row, mask in self.missing.items() if mask[span].any()}

    def in_every_channel(self) -> np.ndarray | None:
        """Return a mask of the samples that all channels lack, or None if a channel lacks none."""
        if len(self.missing) < self.n_channels:
            return None
        return np.logical_and.reduce(list(self.missing.values()))

    def dead(self, starts: np.ndarray, seconds: float) -> np.ndarray:
        """Mark each window's dead channels, shaped (windows, channels). Times are in seconds."""
        dead = np.zeros((len(starts), self.n_channels), dtype=bool)
        for row, mask in self.missing.items():
            n_missing, n_samples = count_in_windows(mask, self.sfreq, starts, seconds)
            dead[:, row] = n_missing > DEAD_SHARE * n_samples
        return dead


def count_in_windows(
    mask: np.ndarray, sfreq: float, starts: np.ndarray, seconds: float
) -> tuple[np.ndarray, np.ndarray]:
    """Count, for each window, its samples that are true in `mask`, and all its samples.

    Args:
        starts, seconds: Where the windows start and how long they are, both in seconds.
    """
    edges = np.rint(np.stack([starts, starts + seconds]) * sfreq).astype(int)
    first, stop = edges.clip(0, len(mask))
    marked_before = np.concatenate([[0], np.cumsum(mask)])
    return marked_before[stop] - marked_before[first], stop - first


def repair(recording: Recording) -> tuple[Recording, Dropouts]:
    """Return a finite float64 copy with no offsets, its gaps bridged by straight lines.

    A gap left as it is would ring through every filter, far into the good signal around it.
    """
    raw = np.ascontiguousarray(recording.data, dtype=np.float64)
    with np.errstate(invalid="ignore", over="ignore"):
        offsets = raw.mean(axis=1)
        data = raw - offsets[:, None]
    min_run = max(_MIN_STUCK_SAMPLES, round(STUCK_SECONDS * recording.sfreq))
    # Probe three samples per shortest stuck run. Any stuck run then gives three equal neighbouring
    # probes, so the channels without such a triple need no closer look.
    probes = raw[:, :: min_run // 3]
    repeats = probes[:, 1:] == probes[:, :-1]
    may_be_stuck = (repeats[:, 1:] & repeats[:, :-1]).any(axis=1)
    is_suspect = may_be_stuck | ~np.isfinite(offsets)
    missing = {}
    for row in np.flatnonzero(is_suspect):
        mask = ~np.isfinite(raw[row]) | _stuck_samples(raw[row], min_run)
        if mask.any():
            missing[int(row)] = mask
            bridged = bridge(raw[row], mask)
            data[row] = bridged - bridged.mean()
    auxiliary = {name: _made_finite(values) for name, values in recording.auxiliary.items()}
    repaired = Recording(data, recording.channels, recording.sfreq, auxiliary)
    return repaired, Dropouts(missing, len(data), recording.sfreq)


def blank(recording: Recording, marked: np.ndarray) -> Recording:
    """Bridge the samples of the mask `marked` in every channel, so that no filter spreads them."""
    data = np.array([bridge(row, marked) for row in recording.data])
    data -= data.mean(axis=1, keepdims=True)
    auxiliary = {name: bridge(values, marked) for name, values in recording.auxiliary.items()}
    return Recording(data, recording.channels, recording.sfreq, auxiliary)


def bridge(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Return the values with the missing ones replaced by straight lines, or zeros if all are."""
    present = np.flatnonzero(~missing)
    if not len(present):
        return np.zeros_like(values)
    return np.interp(np.arange(len(values)), present, values[present])


def _stuck_samples(values: np.ndarray, min_run: int) -> np.ndarray:
    """Mark the samples in runs of `min_run` or more equal values."""
    run_starts = np.flatnonzero(values[1:] != values[:-1]) + 1
    run_lengths = np.diff(run_starts, prepend=0, append=len(values))
    return np.repeat(run_lengths >= min_run, run_lengths)


def _made_finite(values: np.ndarray) -> np.ndarray:
    """Bridge an auxiliary signal's NaNs. It keeps its offset, and may rightly stay constant."""
    values = np.asarray(values, dtype=np.float64)
    missing = ~np.isfinite(values)
    return bridge(values, missing) if missing.any() else values
