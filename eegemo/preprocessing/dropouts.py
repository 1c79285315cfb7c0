"""Offsets, and spans in which a channel is missing or stuck."""

from dataclasses import dataclass

import numpy as np

from eegemo.io.recording import Recording

STUCK_SECONDS = 0.25  # live EEG never repeats one value for this long
DEAD_SHARE = 0.25  # a window that lacks more of a channel than this counts it as dead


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
        """The rows that lack a sample between two times, in seconds."""
        span = slice(round(start * self.sfreq), round(end * self.sfreq))
        return {row for row, mask in self.missing.items() if mask[span].any()}

    def in_every_channel(self) -> np.ndarray | None:
        """Return a mask of the samples that all channels lack, or None if there are none."""
        if len(self.missing) < self.n_channels:
            return None
        return np.logical_and.reduce(list(self.missing.values()))

    def dead(self, starts: np.ndarray, seconds: float) -> np.ndarray:
        """A (windows, channels) mask for windows that begin at `starts`, in seconds."""
        dead = np.zeros((len(starts), self.n_channels), dtype=bool)
        for row, mask in self.missing.items():
            counts = np.concatenate([[0], np.cumsum(mask)])
            edges = np.round(np.stack([starts, starts + seconds]) * self.sfreq).astype(int)
            first, last = np.clip(edges, 0, len(mask))
            dead[:, row] = counts[last] - counts[first] > DEAD_SHARE * (last - first)
        return dead


def repair(recording: Recording) -> tuple[Recording, Dropouts]:
    """Return a finite float64 copy with no offsets, its gaps bridged by straight lines.

    A gap left as it is would ring through every filter, far into the good signal around it.
    """
    given = np.ascontiguousarray(recording.data, dtype=np.float64)
    with np.errstate(invalid="ignore", over="ignore"):
        offsets = given.mean(axis=1)
        data = given - offsets[:, None]
    run = max(4, round(STUCK_SECONDS * recording.sfreq))
    # Any stuck run covers two neighbouring probes, so most channels need no closer look.
    probes = given[:, :: run // 2]
    suspect = ~np.isfinite(offsets) | (probes[:, 1:] == probes[:, :-1]).any(axis=1)
    missing = {}
    for row in np.flatnonzero(suspect):
        mask = ~np.isfinite(given[row]) | _stuck(given[row], run)
        if mask.any():
            missing[int(row)] = mask
            bridged = bridge(given[row], mask)
            data[row] = bridged - bridged.mean()
    auxiliary = {name: _finite(values) for name, values in recording.auxiliary.items()}
    repaired = Recording(data, recording.channels, recording.sfreq, auxiliary)
    return repaired, Dropouts(missing, len(data), recording.sfreq)


def blank(recording: Recording, marked: np.ndarray) -> Recording:
    """Bridge the marked samples in every signal, so that no filter spreads what lay there."""
    data = np.array([bridge(row, marked) for row in recording.data])
    data -= data.mean(axis=1, keepdims=True)
    auxiliary = {name: bridge(values, marked) for name, values in recording.auxiliary.items()}
    return Recording(data, recording.channels, recording.sfreq, auxiliary)


def _stuck(values: np.ndarray, run: int) -> np.ndarray:
    changes = np.flatnonzero(values[1:] != values[:-1]) + 1
    lengths = np.diff(changes, prepend=0, append=len(values))
    return np.repeat(lengths >= run, lengths)


def bridge(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Return the values with the missing ones replaced by straight lines."""
    known = np.flatnonzero(~missing)
    if not len(known):
        return np.zeros_like(values)
    return np.interp(np.arange(len(values)), known, values[known])


def _finite(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values, dtype=np.float64)
    missing = ~np.isfinite(values)
    return bridge(values, missing) if missing.any() else values
