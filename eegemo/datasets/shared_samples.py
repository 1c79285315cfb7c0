"""Finding the trials in memory that share samples, as overlapping epochs do.

Such trials must stay on one side of a split, but arrays do not say where they were cut from. Two
trials overlap if the first samples of one, its *opening*, occur within the other. Comparing all
pairs at all offsets would be too slow, so the search has two stages:

1. On one channel, a few consecutive samples are condensed into a number, their *fingerprint*. Each
   trial is searched for the fingerprints with which the trials open.
2. Each hit is confirmed on all channels, over the whole overlap.

Both stages compare *steps*, the differences between consecutive samples, because a baseline
correction does not change those.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

# A fingerprint covers this many steps. More would give fewer false hits, and miss short overlaps.
_FINGERPRINT_STEPS = 8
# Steps that differ by less than this count as equal, which allows for rounding.
_STEP_TOLERANCE_MICROVOLTS = 1e-3


def overlapping_groups(arrays: Sequence[np.ndarray]) -> dict[int, int]:
    """Group the trials that share samples, directly or through other trials.

    Args:
        arrays: Each trial's signal, shaped (channels, samples).

    Returns:
        A group's number for the index of each trial that overlaps another.
    """
    channel = _most_variable_channel(arrays[0])
    # With random weights, different steps are unlikely to give the same fingerprint.
    weights = np.random.default_rng(0).normal(size=_FINGERPRINT_STEPS)
    trials_by_opening = defaultdict(list)
    for index, data in enumerate(arrays):
        opening = _fingerprints(data[:, : _FINGERPRINT_STEPS + 1], channel, weights)[0]
        trials_by_opening[opening].append(index)
    # A flat signal has the fingerprint 0, which says nothing of where it came from.
    openings = [opening for opening in trials_by_opening if opening != 0]

    groups: dict[int, int] = {}
    for index, data in enumerate(arrays):
        fingerprints = _fingerprints(data, channel, weights)
        for start in _starts_of_openings(fingerprints, openings):
            for other in trials_by_opening[fingerprints[start]]:
                if _have_equal_steps(data[:, start:], arrays[other]):
                    _merge_groups(groups, index, other)
    return groups


def _most_variable_channel(data: np.ndarray) -> int:
    """Return the row that varies most, since a flat one would give no fingerprints."""
    if not data.size:
        return 0
    deviations = np.nan_to_num(data).std(axis=1)
    return int(np.argmax(deviations))


def _fingerprints(data: np.ndarray, channel: int, weights: np.ndarray) -> np.ndarray:
    """Return the fingerprint that begins at each sample: a weighted sum of the next steps.

    A trial that is too short, or lacks that channel, has the one fingerprint 0.
    """
    if len(data) <= channel or data.shape[1] <= _FINGERPRINT_STEPS:
        return np.zeros(1, np.float32)
    samples = np.nan_to_num(data[channel].astype(float), posinf=0, neginf=0)
    sums = np.correlate(np.diff(samples), weights)
    # Rounding to float32 lets sums that differ only in their last digits compare equal.
    return sums.astype(np.float32)


def _starts_of_openings(fingerprints: np.ndarray, openings: Sequence[np.float32]) -> list[int]:
    """Return the samples, after the first, at which another trial may begin within this one."""
    starts = np.flatnonzero(np.isin(fingerprints, openings))
    # A fingerprint that recurs is that of a periodic signal, and does not show an overlap.
    counts = Counter(fingerprints[starts])
    return [int(start) for start in starts if start > 0 and counts[fingerprints[start]] == 1]


def _have_equal_steps(tail: np.ndarray, other: np.ndarray) -> bool:
    """Return whether two signals differ only by a constant in each channel, while both last."""
    if len(tail) != len(other):
        return False
    length = min(tail.shape[1], other.shape[1])
    difference = tail[:, :length].astype(float) - other[:, :length]
    return np.allclose(np.diff(difference), 0, atol=_STEP_TOLERANCE_MICROVOLTS, equal_nan=True)


def _merge_groups(groups: dict[int, int], index: int, other: int) -> None:
    """Move the trial `other`, and all of its group, into the group of the trial `index`."""
    old_group = groups.setdefault(other, other)
    new_group = groups.setdefault(index, index)
    for member, group in groups.items():
        if group == old_group:
            groups[member] = new_group
