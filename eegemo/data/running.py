"""`normalize=running`: centring each subject on the mean of their own windows so far.

A *level* is what is averaged: a feature's values, a covariance's tangent matrix, or each raw
channel's mean and standard deviation. A new subject's mean starts at the training set's, which
counts as `running.prior_seconds` of their own signal, and then *follows* their windows. A training
subject is centred on all their training windows at once. A z-score that is common to all subjects
comes last.

No mean reaches across the split, so a subject who is on both sides begins anew in the test set, as
they would with the saved model. A validation set that a model draws from its training set is
centred like the rest of that set, so its score is too high. A tuner may therefore choose
`normalize` or the prior only with `split.validation`.

A subject's mean runs through their sessions in order, and through a session's trials by their
`position`, or else by their numbers. `predictions.csv` gains the column `elapsed`: the seconds of
the subject's test windows that came before.
"""

import functools
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from pydantic import Field

from eegemo.core.settings import Settings
from eegemo.core.tensorfile import Tensors
from eegemo.data.scaling import (
    COMMON_FACTOR,
    COMMON_MEAN,
    Features,
    Normalize,
    ScaledRows,
    Scaler,
    centring,
    chunks,
    factor_for,
    tangent_matrices,
)
from eegemo.features.base import Layout

# The names of the tensors. Only a scaler that has followed a subject has the last two.
_PRIOR_LEVEL = "running.prior_level"
_PRIOR_SECONDS = "running.prior_seconds"
_FOLLOWED_SUM = "running.followed_sum"  # of each window's level times its seconds
_FOLLOWED_SECONDS = "running.followed_seconds"


class RunningSettings(Settings):
    """The `running.*` keys.

    Attributes:
        prior_seconds: How much of a new subject's own signal the training mean counts as.
        order: The order in which a test subject's trials are taken; see `splits.timeline`.
    """

    prior_seconds: float = Field(60.0, gt=0, allow_inf_nan=False)
    order: Literal["recorded", "random"] = "recorded"


def make_scaler(
    mode: Normalize, layout: Layout, keep_geometry: bool, tensors: Tensors | None = None
) -> Scaler:
    """Return the scaler for a value of `normalize`, with any statistics that were fitted."""
    scaler_class = RunningScaler if mode == "running" else Scaler
    return scaler_class(mode, layout, keep_geometry, tensors or {})


@dataclass(frozen=True)
class CentredRows:
    """Windows that are centred on their subjects, as they are read.

    Attributes:
        levels: Each subject's mean level, shaped (subjects, levels).
        counts: How many windows each of those is the mean of.
    """

    rows: ScaledRows
    levels: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, layout: Layout, x: np.ndarray, subjects: np.ndarray, rows: np.ndarray) -> Self:
        """Centre each subject on the mean of their `rows` of `x`. No other row is read.

        Args:
            subjects: For each row of `x`, a number counted from 0.
        """
        counts = np.bincount(subjects[rows], minlength=subjects.max() + 1)
        levels = np.zeros((len(counts), _levels_of(layout, x[rows[:1]]).shape[1]))
        for subject in np.flatnonzero(counts):
            subject_rows = rows[subjects[rows] == subject]
            for chunk in chunks(len(subject_rows), layout.size):
                levels[subject] += _levels_of(layout, x[subject_rows[chunk]]).sum(0, np.float64)
            levels[subject] /= counts[subject]
        centre = functools.partial(_centre_by_subject, layout, subjects, levels.astype(np.float32))
        return cls(ScaledRows(x, np.arange(len(x)), centre), levels, counts)


@dataclass(frozen=True)
class RunningScaler(Scaler):
    """The scaler of `normalize=running`. It never changes: `follow` returns a new one."""

    @property
    def prior_seconds(self) -> float:
        """How much of a subject's own signal the training mean counts as."""
        return float(self.tensors[_PRIOR_SECONDS][0])

    @property
    def followed_seconds(self) -> float:
        """How much of a subject's own signal is in the mean."""
        if _FOLLOWED_SECONDS not in self.tensors:
            return 0.0
        return float(self.tensors[_FOLLOWED_SECONDS][0])

    def with_tangent_space(self, x: np.ndarray) -> Self:
        """Return a scaler whose tangent space lies at the mean of these training windows."""
        tensors: Tensors = {}
        for index, values in enumerate(self.layout.unflatten(x)):
            if self.layout.blocks[index].kind == "covariance":
                tensors[f"block{index}.centre"] = centring(values)
        return replace(self, tensors=tensors)

    def as_vectors(self, x: np.ndarray) -> np.ndarray:
        """Return (windows, size) with each covariance mapped to the tangent space."""
        if not self.maps_covariances:
            return x
        blocks = []
        for index, values in enumerate(self.layout.unflatten(x)):
            if self.layout.blocks[index].kind == "covariance":
                values = tangent_matrices(values, self.tensors[f"block{index}.centre"])
            blocks.append(values.reshape(len(x), -1))
        return np.concatenate(blocks, axis=1)

    def fitted_to(
        self, centred: CentredRows, rows: np.ndarray, subjects: np.ndarray, prior_seconds: float
    ) -> tuple[Self, ScaledRows]:
        """Return a scaler that is fitted to a training set, and that set scaled.

        Args:
            rows: The training set, as rows of `centred`.
            subjects: The numbers of its subjects, each once.
        """
        levels = centred.levels[subjects]
        prior_level = np.average(levels, axis=0, weights=centred.counts[subjects])
        training_set = centred.rows.subset(rows)
        with_z_score, (shift, factor) = self.with_common_z_score(training_set.moments())
        factor *= self._varies(factor, levels)
        tensors = self.tensors | with_z_score.tensors
        tensors[_PRIOR_LEVEL] = prior_level
        tensors[_PRIOR_SECONDS] = np.array([prior_seconds])
        return replace(self, tensors=tensors), replace(training_set, shift=shift, factor=factor)

    def follow(self, x: Features, seconds: float | np.ndarray) -> tuple[Self, np.ndarray]:
        """Take a subject's next windows into the mean, and centre each on the mean up to itself.

        Args:
            x: Unscaled features shaped (windows, size), in the order of time.
            seconds: How much new signal each window brings, which is the step between windows.

        Returns:
            The scaler after the last window, and the scaled windows.
        """
        weights = np.broadcast_to(np.asarray(seconds, np.float64), len(x))
        prior_sum = self.prior_seconds * self.tensors[_PRIOR_LEVEL]
        followed_sum = self.tensors.get(_FOLLOWED_SUM, np.zeros_like(prior_sum))
        followed_seconds = self.followed_seconds
        scaled = np.empty(x.shape, np.float32)
        for chunk in chunks(len(x), self.layout.size):
            vectors = self.as_vectors(x[chunk])
            weighted_levels = _levels_of(self.layout, vectors) * weights[chunk, None]
            sums = followed_sum + weighted_levels.cumsum(axis=0)
            totals = followed_seconds + weights[chunk].cumsum()
            means = (prior_sum + sums) / (self.prior_seconds + totals[:, None])
            scaled[chunk] = self._scaled(vectors, means)
            followed_sum = sums[-1].copy()
            followed_seconds = totals[-1]
        state = {_FOLLOWED_SUM: followed_sum, _FOLLOWED_SECONDS: np.array([followed_seconds])}
        return replace(self, tensors=self.tensors | state), scaled

    def transform(self, x: np.ndarray) -> np.ndarray:
        """Centre (windows, size) on the mean as it stands, without taking them into it."""
        _, scaled = self.follow(x, 0.0)
        return scaled

    def fit_transform(self, x: np.ndarray) -> tuple[Scaler, np.ndarray]:
        raise TypeError(
            "A running scaler is fitted by `fitted_to`, and meets a subject by `follow`."
        )

    def reset(self) -> Self:
        """Return the scaler as it was before it followed anyone."""
        state_names = (_FOLLOWED_SUM, _FOLLOWED_SECONDS)
        tensors = {name: value for name, value in self.tensors.items() if name not in state_names}
        return replace(self, tensors=tensors)

    def _scaled(self, vectors: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Centre each window on its row of `means`, and take the common z-score."""
        centred = _centred(self.layout, vectors.astype(np.float32), means.astype(np.float32))
        return (centred - self.tensors[COMMON_MEAN]) * self.tensors[COMMON_FACTOR]

    def _varies(self, factor: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return a mask of the values of which centring leaves more than rounding."""
        varies = factor > 0
        for kind, columns, level_columns in _spans(self.layout):
            if kind != "raw":
                deviation = 1 / np.where(varies[columns], factor[columns], np.inf)
                largest_level = np.abs(levels[:, level_columns]).max(axis=0)
                varies[columns] = factor_for(deviation, largest_level) > 0
        return varies


def _spans(layout: Layout) -> list[tuple[str, slice, slice]]:
    """Return each block's kind, its columns in a window, and its columns in a window's level."""
    spans = []
    start = 0
    for block, columns in layout.spans():
        planes, n_channels, _ = block.shape
        n_levels = 2 * planes * n_channels if block.kind == "raw" else block.size
        spans.append((str(block.kind), columns, slice(start, start + n_levels)))
        start += n_levels
    return spans


def _levels_of(layout: Layout, x: np.ndarray) -> np.ndarray:
    """Return each window's level. A raw block has its channels' means, then their deviations."""
    levels = []
    for block, values in zip(layout.blocks, layout.unflatten(x), strict=True):
        if block.kind == "raw":
            values = np.stack([values.mean(axis=-1), values.std(axis=-1)], axis=1)
        levels.append(values.reshape(len(x), -1))
    return np.concatenate(levels, axis=1)


def _centred(layout: Layout, x: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Take a row of `levels` out of each window of `x`, in place, and return `x`.

    A subject's offset in raw signal is their amplitude, so that is divided out.
    """
    for kind, columns, level_columns in _spans(layout):
        if kind != "raw":
            x[:, columns] -= levels[:, level_columns]
            continue
        means, deviations = np.split(levels[:, level_columns, None], 2, axis=1)
        signal = x[:, columns].reshape(len(x), means.shape[1], -1)
        signal = (signal - means) * factor_for(deviations, means)
        x[:, columns] = signal.reshape(len(x), -1)
    return x


def _centre_by_subject(
    layout: Layout, subjects: np.ndarray, levels: np.ndarray, values: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Serve as `ScaledRows.scale`, with a row of `levels` for each subject."""
    return _centred(layout, values, levels[subjects[rows]])
