"""Predicting a file of epochs as in training: each from its time zero, with its own baseline.

The table of answers gains the column `epoch`.
"""

from collections.abc import Sequence

import numpy as np

from eegemo.io.epochs import Epochs
from eegemo.io.recording import Excerpt, Signal


def epochs_of(recording: Signal) -> Epochs | None:
    """Return the epochs that are joined in a recording, or None if it is continuous."""
    return getattr(recording, "epochs", None)


def from_time_zero(excerpts: Sequence[Excerpt], epochs: Epochs) -> list[Excerpt]:
    """Return what these excerpts hold of each epoch from its time zero on."""
    parts = []
    for excerpt in excerpts:
        for index in range(len(epochs.kept)):
            samples = epochs.samples_of(index)
            first = max(samples.start, epochs.zero_of(index), excerpt.first)
            last = min(samples.stop, excerpt.last)
            if first < last:
                parts.append(Excerpt(excerpt.whole, first, last))
    return parts


def have_baselines(epochs: Epochs) -> bool:
    """Whether the epochs hold the second before time zero that a baseline needs."""
    return epochs.zero >= round(epochs.sfreq)


def own_baseline(part: Excerpt) -> Excerpt | None:
    """Return what comes before time zero in the epoch that holds an excerpt, if there is one."""
    epochs = epochs_of(part.whole)
    if epochs is None or not have_baselines(epochs):
        return None
    index = part.first // epochs.length
    return Excerpt(part.whole, epochs.samples_of(index).start, epochs.zero_of(index))


def epoch_numbers(starts: np.ndarray, epochs: Epochs) -> np.ndarray:
    """Return the number of each window's epoch. As in training, dropped epochs count too."""
    kept_ranks = [epoch.rank for epoch in epochs.kept]
    all_ranks = sorted([*kept_ranks, *(epoch.rank for epoch in epochs.dropped)])
    numbers = np.searchsorted(all_ranks, kept_ranks) + 1
    indices = np.rint(starts * epochs.sfreq).astype(int) // epochs.length
    return numbers[indices]
