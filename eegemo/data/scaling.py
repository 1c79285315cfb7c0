"""The `normalize` key: bringing features to a common scale."""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from eegemo.core.tensorfile import Tensors
from eegemo.features.base import Block, Layout
from eegemo.features.connectivity import matrix_logarithm

if TYPE_CHECKING:
    import pandas as pd

Normalize = Literal["train", "window", "none", "subject", "session", "calibration"]

_COMMON = ("common.mean", "common.factor")  # the z-score that follows a calibration
_CHUNK_VALUES = 2**18  # a megabyte, which stays in the processor's cache
_SCATTER_ROWS = 1024
_KEPT_HALVES = 8
_SHARING = 0.9  # subsets with a smaller share of the rows overlap too little to reuse moments
_MEAN_SAMPLE = 256  # the mean of this many matrices is close enough to serve as a centre
_CHUNK = 128


@dataclass(frozen=True)
class Moments:
    """The first two moments of (count, values).

    Attributes:
        mean: Float64, shaped (values,).
        squares: Sums of squared deviations from it, shaped (values,); or, as a scatter matrix, of
            their products, shaped (values, values).
    """

    count: int
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, scatter: bool = False) -> "Moments":
        mean = values.mean(axis=0, dtype=np.float64)
        if scatter:
            centred = values - mean.astype(values.dtype)
            return cls(len(values), mean, centred.T @ centred)
        centred = values - mean
        return cls(len(values), mean, np.einsum("ij,ij->j", centred, centred))

    def __add__(self, other: "Moments") -> "Moments":
        """Pool the moments of two sets of rows."""
        count, gap = self.count + other.count, other.mean - self.mean
        between = (gap * np.sqrt(self.count * other.count / count)).astype(self.squares.dtype)
        squares = np.outer(between, between) if self.squares.ndim == 2 else between**2
        squares += self.squares
        squares += other.squares
        return Moments(count, self.mean + gap * (other.count / count), squares)


KeptMoments = dict[tuple[int, int], Moments]  # by their first row, and the row after their last


@dataclass(frozen=True)
class SharedMoments:
    """Computes the moments of subsets of `count` rows, reusing work between similar subsets.

    The rows are halved again and again, and the halves that a subset holds whole are kept for the
    next one. Leaving out one subject after another thus reads each row a few times in all, rather
    than once per fold. Subtracting the test rows from a total would be as quick, but their values
    would reach the result through rounding. Here they are never read, and a result does not depend
    on what was asked before.

    Attributes:
        measure: Gives the moments of at most `chunk_rows` rows, from their row numbers.
        kept: The largest halves of the last subset. It is updated in place.
    """

    count: int
    chunk_rows: int
    measure: Callable[[np.ndarray], Moments]
    kept: KeptMoments

    def of(self, rows: np.ndarray) -> Moments:
        """The moments of these distinct row numbers, of which there is at least one."""
        rows = np.sort(rows)
        if len(rows) < _SHARING * self.count:
            return self._whole(rows)
        used: KeptMoments = {}
        moments = self._within(rows, 0, self.count, used)
        self.kept.clear()
        self.kept.update(used)
        return moments

    def _within(self, rows: np.ndarray, first: int, stop: int, used: KeptMoments) -> Moments:
        if len(rows) == stop - first:
            used[first, stop] = found = self.kept.pop((first, stop), None) or self._whole(rows)
            if len(used) > _KEPT_HALVES:
                del used[min(used, key=lambda span: span[1] - span[0])]
            return found
        if len(rows) <= self.chunk_rows:
            return self.measure(rows)
        middle = (first + stop) // 2
        cut = int(np.searchsorted(rows, middle))
        halves = [(rows[:cut], first, middle), (rows[cut:], middle, stop)]
        each = [self._within(*half, used) for half in halves if len(half[0])]
        return sum(each[1:], each[0])

    def _whole(self, rows: np.ndarray) -> Moments:
        batches = np.array_split(rows, math.ceil(len(rows) / self.chunk_rows))
        return functools.reduce(operator.add, map(self.measure, batches))


def chunks(count: int, width: int, values: int = _CHUNK_VALUES) -> Iterator[slice]:
    """Slices that cover `count` rows of `width` values, about `values` at a time."""
    step = max(1, values // max(width, 1))
    return (slice(start, start + step) for start in range(0, count, step))


@dataclass(frozen=True, eq=False)
class ScaledRows:
    """Rows of a run's features, scaled as they are read, so that a fold holds no copy of them.

    They act as a read-only float32 array shaped (windows, size). Indexing by a slice, a mask or
    row numbers gives a new array of just those windows. `np.asarray` gives all of them.

    Attributes:
        x: All the run's features. They are never written to, and may be mapped from a file.
        scale: The scaling that every fold shares. It takes a copy of some rows, and their numbers.
        shift, factor: The fold's own z-score, `(value - shift) * factor`, if it has one.
        kept: The moments that the folds share, by the columns of a scatter matrix or by None.
    """

    x: np.ndarray
    rows: np.ndarray
    scale: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    shift: np.ndarray | None = None
    factor: np.ndarray | None = None
    kept: dict[bytes | None, KeptMoments] = field(default_factory=dict)

    @classmethod
    def of(cls, x: "np.ndarray | ScaledRows") -> "ScaledRows":
        return x if isinstance(x, ScaledRows) else cls(x, np.arange(len(x)))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.x.shape[1]

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.x.itemsize

    def __getitem__(self, index: slice | np.ndarray) -> np.ndarray:
        rows = self.rows[index]
        slices = list(chunks(len(rows), self.shape[1]))
        if len(slices) == 1:
            return self._scaled(rows)
        values = np.empty((len(rows), self.shape[1]), self.x.dtype)
        for chunk in slices:
            values[chunk] = self._scaled(rows[chunk])
        return values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def subset(self, index: slice | np.ndarray) -> "ScaledRows":
        """Select some of the windows without reading them."""
        return replace(self, rows=self.rows[index])

    def moments(self) -> Moments:
        """Return each value's mean and summed squared deviations, before the fold's z-score."""
        size = max(16, _CHUNK_VALUES // max(self.x.shape[1], 1))
        kept = self.kept.setdefault(None, {})
        shared = SharedMoments(len(self.x), size, lambda rows: Moments.of(self._read(rows)), kept)
        return shared.of(self.rows)

    def scatter(self, columns: np.ndarray) -> Moments:
        """Return the mean and the scatter matrix of some scaled columns."""

        def measure(rows: np.ndarray) -> Moments:
            return Moments.of(self._read(rows).take(columns, axis=1), scatter=True)

        kept = self.kept.setdefault(columns.tobytes(), {})
        found = SharedMoments(len(self.x), _SCATTER_ROWS, measure, kept).of(self.rows)
        if self.shift is None or self.factor is None:
            return found
        factor = self.factor[columns]
        squares = found.squares * factor
        squares *= factor[:, None]
        return Moments(found.count, (found.mean - self.shift[columns]) * factor, squares)

    def _read(self, rows: np.ndarray) -> np.ndarray:
        values = np.asarray(self.x)[rows]
        return self.scale(values, rows) if self.scale else values

    def _scaled(self, rows: np.ndarray) -> np.ndarray:
        values = self._read(rows)
        if self.shift is not None:
            values -= self.shift
            values *= self.factor
        return values


Features = np.ndarray | ScaledRows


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
        tensors: The fitted statistics.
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
        """Return a scaler fitted to (windows, size), and those windows scaled by it."""
        fitted = replace(self, tensors={k: v for k, v in self.tensors.items() if k in _COMMON})
        return fitted, fitted._scale(x, fit=self.mode == "train" or self.per_subject)

    def transform(self, x: np.ndarray) -> np.ndarray:
        return self._scale(x, fit=False)

    def with_moments(self, moments: Moments) -> "Scaler":
        """Return a scaler fitted from these moments. It must map no covariances."""
        tensors: Tensors = {}
        for index, (block, span) in enumerate(self.layout.spans()):
            own = Moments(moments.count, moments.mean[span], moments.squares[span])
            z_score = _z_score(own, block.shape, over_time=block.kind == "raw")
            tensors |= self._statistics(f"block{index}", block, *z_score)
        return replace(self, tensors=tensors)

    def after_calibration(self, moments: Moments) -> tuple["Scaler", tuple[np.ndarray, ...]]:
        """Return a scaler with the z-score of calibrated training windows, and that z-score."""
        mean, factor = Scaler("train", self.layout).with_moments(moments).z_score()
        for block, span in self.layout.spans():
            if block.kind == "covariance" and self.keep_geometry:
                mean[span], factor[span] = 0, 1
        tensors = dict(zip(_COMMON, (mean, factor), strict=True))
        return replace(self, tensors=tensors), (mean, factor)

    def z_score(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the fitted mean and factor, each as one row of features."""

        def row(name: str) -> np.ndarray:
            blocks = [
                np.broadcast_to(self.tensors[f"block{index}.{name}"], block.shape).ravel()
                for index, block in enumerate(self.layout.blocks)
            ]
            return np.concatenate(blocks)

        return row("mean"), row("factor")

    def _scale(self, x: np.ndarray, fit: bool) -> np.ndarray:
        blocks = zip(self.layout.blocks, self.layout.unflatten(x), strict=True)
        scaled = [
            self._scale_block(f"block{index}", block, values, fit).reshape(len(x), block.size)
            for index, (block, values) in enumerate(blocks)
        ]
        joined = scaled[0] if len(scaled) == 1 else np.concatenate(scaled, axis=1)
        if _COMMON[0] not in self.tensors:
            return joined
        mean, factor = (self.tensors[name] for name in _COMMON)
        return (joined - mean) * factor

    def _statistics(self, key: str, block: Block, mean: np.ndarray, factor: np.ndarray) -> Tensors:
        if self.mode == "calibration" and block.kind != "raw":
            factor = np.sign(factor)  # a constant entry still becomes 0
        return {f"{key}.mean": mean, f"{key}.factor": factor}

    def _scale_block(self, key: str, block: Block, values: np.ndarray, fit: bool) -> np.ndarray:
        if block.kind == "covariance":
            if fit:
                self.tensors[f"{key}.centre"] = centring(values)
            values = tangent_matrices(values, self.tensors.get(f"{key}.centre"))
            if self.keep_geometry:
                return values
        if self.mode == "none":
            return values
        if self.mode == "window":
            return _per_window(values, block.occupied())
        if fit:
            z_score = standardisation(values, over_time=block.kind == "raw")
            self.tensors.update(self._statistics(key, block, *z_score))
        scaled = values - self.tensors[f"{key}.mean"]
        scaled *= self.tensors[f"{key}.factor"]
        return scaled


def standardisation(values: Features, over_time: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The mean and 1 / deviation of each entry over the windows; 0 where an entry is constant."""
    shape = values.shape[1:]
    read = (values[chunk] for chunk in chunks(len(values), math.prod(shape)))
    moments = (Moments.of(rows.reshape(len(rows), -1)) for rows in read)
    return _z_score(functools.reduce(operator.add, moments), shape, over_time)


def _z_score(
    moments: Moments, shape: tuple[int, ...], over_time: bool
) -> tuple[np.ndarray, np.ndarray]:
    mean, variance = moments.mean.reshape(shape), moments.squares.reshape(shape) / moments.count
    if over_time:  # a sample's place in a raw window means nothing, so each channel has one scale
        variance = variance.mean(axis=-1, keepdims=True) + mean.var(axis=-1, keepdims=True)
        mean = mean.mean(axis=-1, keepdims=True)
    return mean.astype(np.float32), _inverse(np.sqrt(variance), mean).astype(np.float32)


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
        return ScaledRows.of(scaler.transform(x))
    if scaler.mode == "window":
        return replace(ScaledRows.of(x), scale=functools.partial(_each_window, scaler))
    return ScaledRows.of(x)


def scale_fold(
    scaler: Scaler, run: ScaledRows, train: np.ndarray, test: np.ndarray
) -> tuple[Scaler, Features, Features]:
    """Fit a scaler on the training rows of `scale_run`'s result. Return it, and both sides."""
    if scaler.mode == "train" and scaler.maps_covariances:  # too slow to repeat on each read
        scaler, train_x = scaler.fit_transform(run[train])
        return scaler, train_x, scaler.transform(run[test])
    if scaler.mode == "train":
        scaler = scaler.with_moments(run.subset(train).moments())
        shift, factor = scaler.z_score()
        run = replace(run, shift=shift, factor=factor)
    elif scaler.mode == "calibration":
        scaler, (shift, factor) = scaler.after_calibration(run.subset(train).moments())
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
    members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
    fitted_on = members if used is None else [rows[used[rows]] for rows in members]
    if scaler.maps_covariances:
        scaled = np.empty(x.shape, np.float32)
        for rows, own in zip(members, fitted_on, strict=True):
            fitted, scaled[own] = scaler.fit_transform(x[own])
            if len(rest := np.setdiff1d(rows, own)):
                scaled[rest] = fitted.transform(x[rest])
        return ScaledRows.of(scaled)
    every = ScaledRows.of(x)
    z_scores = [scaler.with_moments(every.subset(rows).moments()).z_score() for rows in fitted_on]
    means, factors = map(np.stack, zip(*z_scores, strict=True))
    return ScaledRows(x, every.rows, functools.partial(_by_group, groups, means, factors))


def _by_group(
    groups: np.ndarray, means: np.ndarray, factors: np.ndarray, values: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    values -= means[groups[rows]]
    values *= factors[groups[rows]]
    return values


def _each_window(scaler: Scaler, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return scaler.transform(values)


def _per_window(values: np.ndarray, occupied: np.ndarray) -> np.ndarray:
    own = values[:, occupied]
    mean = own.mean(axis=1, keepdims=True)
    scaled = np.zeros_like(values)
    scaled[:, occupied] = (own - mean) * _inverse(own.std(axis=1, keepdims=True), mean)
    return scaled


def _inverse(deviation: np.ndarray, mean: np.ndarray) -> np.ndarray:
    # A spread at the level of float32 rounding, as on a PLV diagonal, is not a signal to amplify.
    varies = deviation > 1e-6 * np.abs(mean) + 1e-20
    return np.divide(1, deviation, out=np.zeros_like(deviation), where=varies)


def centring(covariances: np.ndarray) -> np.ndarray:
    """Per plane, the inverse square root of the Riemannian mean of (windows, planes, n, n)."""
    from pyriemann.geometry.base import invsqrtm
    from pyriemann.geometry.mean import mean_riemann

    picks = np.linspace(0, len(covariances) - 1, min(len(covariances), _MEAN_SAMPLE)).astype(int)
    planes = covariances[picks].astype(np.float64).swapaxes(0, 1)
    return np.stack([invsqrtm(mean_riemann(plane, tol=1e-3, maxiter=100)) for plane in planes])


def tangent_matrices(covariances: np.ndarray, centre: np.ndarray | None) -> np.ndarray:
    """Map covariances to the tangent space at `centring`'s result (Barachant et al., 2012).

    This uses NumPy alone, since importing pyRiemann would double a prediction's start-up.
    """
    result = np.empty(covariances.shape, np.float32)
    for start in range(0, len(covariances), _CHUNK):
        chunk = covariances[start : start + _CHUNK].astype(np.float64)
        centred = chunk if centre is None else centre @ chunk @ centre
        result[start : start + _CHUNK] = matrix_logarithm(centred)
    return result
