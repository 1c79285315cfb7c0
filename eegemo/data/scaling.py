"""The `normalize` key: bringing features to a common scale.

A run scales in two stages. `scale_run` applies what is the same in every fold, such as each
subject's own z-score. `scale_fold` then fits the rest to one fold's training set. Both give
`ScaledRows`, which scale the features only as they are read. A `Scaler` holds the fitted
statistics, is saved with the model, and scales new windows for prediction. `normalize=running` has
a scaler of its own, in `running`.

A z-score is kept as a `mean` and a `factor`, which is 1 / deviation, or 0 for a constant value.
A *block* is one feature's part of a window's row; see `features.base`. The *tangent space* is where
a covariance matrix is replaced by its logarithm, after which it can be treated as a plain vector.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from eegemo.core.tensorfile import Tensors
from eegemo.data.moments import Moments, Parts, SavedMoments, SharedMoments
from eegemo.features.base import Block, Layout
from eegemo.features.connectivity import matrix_logarithm

if TYPE_CHECKING:
    import pandas as pd

Normalize = Literal["train", "window", "none", "subject", "session", "calibration", "running"]

# The names of the tensors of the z-score that follows a subject's centring, common to all subjects.
COMMON_MEAN = "common.mean"
COMMON_FACTOR = "common.factor"

_CHUNK_VALUES = 2**18  # a megabyte, which stays in the processor's cache
_MIN_MOMENT_ROWS = 16  # measured at once, however wide they are, so that pooling stays cheap
_SCATTER_ROWS = 1024  # measured at once, since each chunk's scatter matrix is costly to pool
_TANGENT_WINDOWS = 128  # mapped at once, which bounds the float64 copies

# The Riemannian mean only has to be close enough to serve as a centre.
_CENTRE_WINDOWS = 256
_CENTRE_TOLERANCE = 1e-3
_CENTRE_MAX_ITERATIONS = 100

# A deviation below this share of the mean is float32 rounding, as on a PLV diagonal.
_ROUNDING_SHARE = 1e-6
_MIN_DEVIATION = 1e-20  # the limit where the mean is 0, so that the factor fits in a float32


class ZScore(NamedTuple):
    """Scales a value to `(value - mean) * factor`."""

    mean: np.ndarray
    factor: np.ndarray


def chunks(count: int, width: int, values: int = _CHUNK_VALUES) -> Iterator[slice]:
    """Yield slices that cover `count` rows of `width` values, about `values` at a time."""
    step = max(1, values // max(width, 1))
    return (slice(start, start + step) for start in range(0, count, step))


@dataclass(frozen=True, eq=False)
class ScaledRows:
    """Rows of a run's features, scaled as they are read, so that a fold holds no copy of them.

    They act as a read-only float32 array shaped (windows, size). Indexing by a slice, a mask or
    row numbers gives a new array of just those windows. `np.asarray` gives all of them.

    If `rows` is shaped (sequences, length), they act as (sequences, length, size). A window that is
    in several sequences is still held only once.

    Attributes:
        x: All the run's features. They are never written to, and may be mapped from a file.
        rows: The numbers of the rows of `x` that these are.
        scale: The scaling that every fold shares. It takes a copy of some rows, and their numbers.
        shift, factor: The fold's own z-score, `(value - shift) * factor`, if it has one.
        saved_moments: Partial results that all folds share; see `SharedMoments`. The key is None
            for `moments`, and the bytes of the column numbers for `scatter`.
        parts: The subjects' rows, whose `moments` all folds share.
    """

    x: np.ndarray
    rows: np.ndarray
    scale: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    shift: np.ndarray | None = None
    factor: np.ndarray | None = None
    saved_moments: dict[bytes | None, SavedMoments] = field(default_factory=dict)
    parts: Parts | None = None

    @classmethod
    def of(cls, x: "np.ndarray | ScaledRows") -> "ScaledRows":
        """Wrap all the rows of an array, with no further scaling."""
        return x if isinstance(x, ScaledRows) else cls(x, np.arange(len(x)))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.rows.shape, self.x.shape[1]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.x.itemsize

    def __getitem__(self, index: slice | np.ndarray) -> np.ndarray:
        """Return these windows, scaled in chunks that fit the processor's cache."""
        width = self.x.shape[1]
        selected = self.rows[index]
        rows = selected.ravel()
        slices = list(chunks(len(rows), width))
        if len(slices) == 1:
            values = self._scaled(rows)
        else:
            values = np.empty((len(rows), width), self.x.dtype)
            for chunk in slices:
                values[chunk] = self._scaled(rows[chunk])
        return values.reshape(*selected.shape, width)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def subset(self, index: slice | np.ndarray) -> "ScaledRows":
        """Select some of the windows without reading them."""
        return replace(self, rows=self.rows[index])

    def read_columns(self, columns: np.ndarray) -> np.ndarray:
        """Return a new array of some scaled columns, without holding all the others at once."""
        values = np.empty((len(self), len(columns)), self.x.dtype)
        z_score = None
        if self.shift is not None and self.factor is not None:
            z_score = ZScore(self.shift[columns], self.factor[columns])
        for chunk in chunks(len(self), self.x.shape[1]):
            part = values[chunk]
            # In any other mode, `take` would write to a buffer first.
            self._read(self.rows[chunk]).take(columns, axis=1, out=part, mode="clip")
            if z_score:
                part -= z_score.mean
                part *= z_score.factor
        return values

    def moments(self) -> Moments:
        """Return each value's mean and summed squared deviations, before the fold's z-score."""

        def measure(rows: np.ndarray) -> Moments:
            return Moments.of(self._read(rows))

        width = max(self.x.shape[1], 1)
        chunk_rows = max(_MIN_MOMENT_ROWS, _CHUNK_VALUES // width)
        saved = self.saved_moments.setdefault(None, {})
        shared = SharedMoments(len(self.x), chunk_rows, measure, saved)
        pooled = self.parts.pool(self.rows, shared.measure_in_chunks) if self.parts else None
        return pooled or shared.of(self.rows)

    def scatter(self, columns: np.ndarray) -> Moments:
        """Return the mean and the scatter matrix of some scaled columns."""

        def measure(rows: np.ndarray) -> Moments:
            return Moments.of(self._read(rows).take(columns, axis=1), scatter=True)

        saved = self.saved_moments.setdefault(columns.tobytes(), {})
        moments = SharedMoments(len(self.x), _SCATTER_ROWS, measure, saved).of(self.rows)
        if self.shift is None or self.factor is None:
            return moments
        # The folds share the moments from before their z-scores, so this fold's is applied now.
        factor = self.factor[columns]
        squares = moments.squares * factor
        squares *= factor[:, None]
        mean = (moments.mean - self.shift[columns]) * factor
        return Moments(moments.count, mean, squares)

    def _read(self, rows: np.ndarray) -> np.ndarray:
        """Return a copy of some rows of `x`, with the scaling that every fold shares."""
        values = np.asarray(self.x)[rows]
        return self.scale(values, rows) if self.scale else values

    def _scaled(self, rows: np.ndarray) -> np.ndarray:
        """Return a copy of some rows of `x`, with the fold's z-score too."""
        values = self._read(rows)
        if self.shift is not None:
            values -= self.shift
            values *= self.factor
        return values


Features = np.ndarray | ScaledRows


def as_sequences(windows: Features, rows: np.ndarray, averaged: bool) -> Features:
    """Return the inputs that scaled windows make, shaped (sequences, length, size).

    Args:
        rows: The numbers of each sequence's windows, shaped (sequences, length).
        averaged: Return each sequence's mean instead, shaped (sequences, size). That is what a
            classical model takes, since it knows no order.
    """
    sequences = ScaledRows.of(windows).subset(rows)
    if not averaged:
        return sequences
    n_sequences, length, size = sequences.shape
    means = np.empty((n_sequences, size), np.float32)
    for chunk in chunks(n_sequences, length * size):
        means[chunk] = sequences[chunk].mean(axis=1)
    return means


@dataclass(frozen=True)
class Scaler:
    """Scales each block of a layout.

    Each value gets a z-score, with the statistics of the training set (`train`), of one subject
    (`subject`) or of one session (`session`). `window` takes it over each window's own values.

    `calibration` subtracts the mean of a subject's first trials, and then takes the training set's
    z-score, since so few windows give a poor standard deviation. Raw signal has samples enough,
    and is also divided by the subject's own.

    Covariance matrices are first mapped to the tangent space: at the mean of the same data, or at
    the identity for `window` and `none`.

    Attributes:
        keep_geometry: Leave tangent matrices as they are, since a z-score distorts their distances.
        tensors: The fitted statistics: `blockN.mean`, `blockN.factor` and, for covariances,
            `blockN.centre`. After a calibration, also `common.mean` and `common.factor`.
    """

    mode: Normalize
    layout: Layout
    keep_geometry: bool = False
    tensors: Tensors = field(default_factory=dict)

    @property
    def per_subject(self) -> bool:
        """Whether each new subject needs statistics of their own, from `fit_transform`."""
        return self.mode in ("subject", "session", "calibration")

    @property
    def needs_calibration(self) -> bool:
        """Whether it is per subject, and has not yet been fitted to one."""
        return self.per_subject and not any(name.startswith("block") for name in self.tensors)

    @property
    def maps_covariances(self) -> bool:
        """Whether some block goes to the tangent space, which costs far more than a z-score."""
        return any(block.kind == "covariance" for block in self.layout.blocks)

    def fit_transform(self, x: np.ndarray) -> tuple["Scaler", np.ndarray]:
        """Return a scaler fitted to (windows, size), and those windows scaled by it.

        The common z-score belongs to the training set, so fitting to a new subject keeps it.
        """
        common_names = (COMMON_MEAN, COMMON_FACTOR)
        common = {name: self.tensors[name] for name in common_names if name in self.tensors}
        fitted = replace(self, tensors=common)
        has_statistics = self.mode == "train" or self.per_subject
        return fitted, fitted._scale(x, fit=has_statistics)

    def transform(self, x: np.ndarray) -> np.ndarray:
        """Scale (windows, size) with the statistics that were fitted already."""
        return self._scale(x, fit=False)

    def with_moments(self, moments: Moments) -> "Scaler":
        """Return a scaler fitted from these moments. The layout must have no covariance block."""
        tensors: Tensors = {}
        for index, (block, columns) in enumerate(self.layout.spans()):
            block_moments = Moments(moments.count, moments.mean[columns], moments.squares[columns])
            z_score = _z_score_from(block_moments, block.shape, over_time=block.kind == "raw")
            tensors |= self._tensors_of(f"block{index}", block, z_score)
        return replace(self, tensors=tensors)

    def with_common_z_score(self, moments: Moments) -> tuple["Scaler", ZScore]:
        """Fit the z-score that follows each subject's centring, and is common to all subjects.

        Args:
            moments: Those of the training windows, after each subject's mean is subtracted.

        Returns:
            A scaler that stores this z-score, and the z-score itself.
        """
        z_score = Scaler("train", self.layout).with_moments(moments).z_score()
        for block, columns in self.layout.spans():
            if block.kind == "covariance" and self.keep_geometry:
                z_score.mean[columns] = 0
                z_score.factor[columns] = 1
        tensors = {COMMON_MEAN: z_score.mean, COMMON_FACTOR: z_score.factor}
        return replace(self, tensors=tensors), z_score

    def z_score(self) -> ZScore:
        """Return the fitted mean and factor, each as one row of features."""

        def as_row(name: str) -> np.ndarray:
            blocks = [
                np.broadcast_to(self.tensors[f"block{index}.{name}"], block.shape).ravel()
                for index, block in enumerate(self.layout.blocks)
            ]
            return np.concatenate(blocks)

        return ZScore(as_row("mean"), as_row("factor"))

    def _scale(self, x: np.ndarray, fit: bool) -> np.ndarray:
        """Scale (windows, size). With `fit`, first store their statistics in `tensors`."""
        scaled_blocks = []
        block_values = self.layout.unflatten(x)
        for index, block in enumerate(self.layout.blocks):
            scaled = self._scale_block(f"block{index}", block, block_values[index], fit)
            scaled_blocks.append(scaled.reshape(len(x), block.size))
        is_single = len(scaled_blocks) == 1  # joining would copy it
        rows = scaled_blocks[0] if is_single else np.concatenate(scaled_blocks, axis=1)
        if COMMON_MEAN in self.tensors:
            return (rows - self.tensors[COMMON_MEAN]) * self.tensors[COMMON_FACTOR]
        return rows

    def _scale_block(self, key: str, block: Block, values: np.ndarray, fit: bool) -> np.ndarray:
        """Scale one block, whose statistics are the tensors that begin with `key`."""
        if block.kind == "covariance":
            if fit:
                self.tensors[f"{key}.centre"] = centring(values)
            values = tangent_matrices(values, self.tensors.get(f"{key}.centre"))
            if self.keep_geometry:
                return values
        if self.mode == "none":
            return values
        if self.mode == "window":
            return _z_score_within_windows(values, block.occupied())
        if fit:
            z_score = standardisation(values, over_time=block.kind == "raw")
            self.tensors.update(self._tensors_of(key, block, z_score))
        scaled = values - self.tensors[f"{key}.mean"]
        scaled *= self.tensors[f"{key}.factor"]
        return scaled

    def _tensors_of(self, key: str, block: Block, z_score: ZScore) -> Tensors:
        """Return the tensors that store a block's z-score. A calibration only centres features."""
        factor = z_score.factor
        if self.mode == "calibration" and block.kind != "raw":
            factor = np.sign(factor)  # 1, except that a constant value still becomes 0
        return {f"{key}.mean": z_score.mean, f"{key}.factor": factor}


def standardisation(values: Features, over_time: bool = False) -> ZScore:
    """Return the z-score of each value over the windows, which are the first axis.

    Args:
        over_time: Give the whole last axis one mean and factor. A sample's place in a raw window
            means nothing, so each channel should have one scale.
    """
    shape = values.shape[1:]
    pieces = (values[rows] for rows in chunks(len(values), math.prod(shape)))
    piece_moments = (Moments.of(piece.reshape(len(piece), -1)) for piece in pieces)
    moments = functools.reduce(operator.add, piece_moments)
    return _z_score_from(moments, shape, over_time)


def _z_score_from(moments: Moments, shape: tuple[int, ...], over_time: bool) -> ZScore:
    """Turn the moments of flat rows into the z-score of windows of this shape."""
    mean = moments.mean.reshape(shape)
    variance = moments.squares.reshape(shape) / moments.count
    if over_time:  # the total variance is that within the samples plus that between them
        variance = variance.mean(axis=-1, keepdims=True) + mean.var(axis=-1, keepdims=True)
        mean = mean.mean(axis=-1, keepdims=True)
    factor = factor_for(np.sqrt(variance), mean)
    return ZScore(mean.astype(np.float32), factor.astype(np.float32))


def scale_run(
    scaler: Scaler, x: np.ndarray, table: "pd.DataFrame", calibrating: np.ndarray | None
) -> ScaledRows:
    """Apply the scaling that is the same in every fold of a run.

    Args:
        calibrating: With `normalize=calibration`, a mask of the windows that calibrate.
    """
    if scaler.per_subject:
        keys = ["subject", "session"] if scaler.mode == "session" else ["subject"]
        groups = table.groupby(keys, sort=False).ngroup().to_numpy()
        return scale_each_group(scaler, x, groups, calibrating)
    if scaler.mode != "train" and scaler.maps_covariances:
        return ScaledRows.of(scaler.transform(x))  # too slow to repeat on each read
    if scaler.mode == "window":
        return replace(ScaledRows.of(x), scale=functools.partial(_scale_each_window, scaler))
    return ScaledRows.of(x)


def scale_fold(
    scaler: Scaler, run: ScaledRows, train: np.ndarray, test: np.ndarray
) -> tuple[Scaler, Features, Features]:
    """Fit a scaler to one fold's training rows, if the mode has anything left to fit.

    Args:
        run: The result of `scale_run`.
        train, test: The fold's row numbers.

    Returns:
        The fitted scaler, the scaled training windows and the scaled test windows.
    """
    if scaler.mode == "train" and scaler.maps_covariances:  # too slow to repeat on each read
        scaler, train_x = scaler.fit_transform(run[train])
        return scaler, train_x, scaler.transform(run[test])
    if scaler.mode == "train":
        scaler = scaler.with_moments(run.subset(train).moments())
        shift, factor = scaler.z_score()
        run = replace(run, shift=shift, factor=factor)
    elif scaler.mode == "calibration":
        scaler, (shift, factor) = scaler.with_common_z_score(run.subset(train).moments())
        run = replace(run, shift=shift, factor=factor)
    return scaler, run.subset(train), run.subset(test)


def scale_each_group(
    scaler: Scaler, x: np.ndarray, groups: np.ndarray, used: np.ndarray | None = None
) -> ScaledRows:
    """Scale each group of windows, such as a subject's, by statistics of its own.

    Args:
        groups: Per window, a number counted from 0.
        used: Per window, whether it counts toward the statistics. By default all do.
    """
    group_rows = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
    fitting_rows = group_rows if used is None else [rows[used[rows]] for rows in group_rows]

    if scaler.maps_covariances:  # too slow to repeat on each read, so all are scaled now
        scaled = np.empty(x.shape, np.float32)
        for rows, fitting in zip(group_rows, fitting_rows, strict=True):
            fitted, scaled_fitting = scaler.fit_transform(x[fitting])
            scaled[fitting] = scaled_fitting
            other_rows = np.setdiff1d(rows, fitting)
            if len(other_rows):
                scaled[other_rows] = fitted.transform(x[other_rows])
        return ScaledRows.of(scaled)

    unscaled = ScaledRows.of(x)
    z_scores = []
    for fitting in fitting_rows:
        moments = unscaled.subset(fitting).moments()
        z_scores.append(scaler.with_moments(moments).z_score())
    means = np.stack([z_score.mean for z_score in z_scores])
    factors = np.stack([z_score.factor for z_score in z_scores])
    scale = functools.partial(_scale_by_group, groups, means, factors)
    return ScaledRows(x, unscaled.rows, scale)


def _scale_by_group(
    groups: np.ndarray, means: np.ndarray, factors: np.ndarray, values: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Serve as `ScaledRows.scale`, with a row of `means` and of `factors` for each group."""
    values -= means[groups[rows]]
    values *= factors[groups[rows]]
    return values


def _scale_each_window(scaler: Scaler, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Serve as `ScaledRows.scale` for `normalize=window`, which needs no row numbers."""
    return scaler.transform(values)


def _z_score_within_windows(values: np.ndarray, occupied: np.ndarray) -> np.ndarray:
    """Scale each window by its own values. Cells that are not `occupied`, as in a grid, stay 0."""
    cells = values[:, occupied]
    mean = cells.mean(axis=1, keepdims=True)
    factor = factor_for(cells.std(axis=1, keepdims=True), mean)
    scaled = np.zeros_like(values)
    scaled[:, occupied] = (cells - mean) * factor
    return scaled


def factor_for(deviation: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return 1 / deviation, or 0 where the deviation is only rounding and must not be amplified."""
    varies = deviation > _ROUNDING_SHARE * np.abs(mean) + _MIN_DEVIATION
    return np.divide(1, deviation, out=np.zeros_like(deviation), where=varies)


def centring(covariances: np.ndarray) -> np.ndarray:
    """Return, for each plane, the matrix C for which C @ mean @ C is the identity.

    `mean` is the Riemannian mean of the covariances, which are shaped (windows, planes, n, n), and
    C is its inverse square root.
    """
    from pyriemann.geometry.base import invsqrtm
    from pyriemann.geometry.mean import mean_riemann

    n_sampled = min(len(covariances), _CENTRE_WINDOWS)
    sampled = np.linspace(0, len(covariances) - 1, n_sampled).astype(int)
    centres = []
    for plane in covariances[sampled].astype(np.float64).swapaxes(0, 1):
        mean = mean_riemann(plane, tol=_CENTRE_TOLERANCE, maxiter=_CENTRE_MAX_ITERATIONS)
        centres.append(invsqrtm(mean))
    return np.stack(centres)


def tangent_matrices(covariances: np.ndarray, centre: np.ndarray | None) -> np.ndarray:
    """Map covariances to the tangent space at `centring`'s result (Barachant et al., 2012).

    This uses NumPy alone, since importing pyRiemann would double a prediction's start-up.
    """
    result = np.empty(covariances.shape, np.float32)
    for start in range(0, len(covariances), _TANGENT_WINDOWS):
        windows = slice(start, start + _TANGENT_WINDOWS)
        chunk = covariances[windows].astype(np.float64)
        centred = chunk if centre is None else centre @ chunk @ centre
        result[windows] = matrix_logarithm(centred)
    return result
