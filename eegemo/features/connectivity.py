"""Features that are a channels × channels matrix for each Butterworth band.

`MatrixFeature` does the filtering and the cutting, and each subclass says what to measure. The
covariances are *shrunk*: mixed with a multiple of the identity, so that they have a logarithm even
if a window has fewer samples than channels. Even `shrinkage=0` adds a tiny multiple, called
the *floor*. `explain` uses `without_floor` and `logarithm_without` to leave electrodes out of
stored covariances, without going back to the signal.
"""

import abc
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from eegemo.core.errors import UserError
from eegemo.core.registry import register
from eegemo.core.threads import for_each_slice, one_blas_thread
from eegemo.features import gpu
from eegemo.features.base import FOUR_BANDS, Bands, Block, Feature, Kind, Order, Segment, band_edges
from eegemo.features.information import MAX_MI_BINS, mutual_information
from eegemo.features.logarithm import bounded_logarithm
from eegemo.features.measures import pcc, plv
from eegemo.preprocessing.butterworth import LANES, band_pass, band_pass_lanes

# Every eigenvalue of a covariance is raised to at least this share of the trace: the *floor*.
# Rounding to float32 moves one by up to 6e-8 of the trace, so it then stays positive.
_EIGENVALUE_FLOOR = 1e-6
# A variance within this factor of the floor is the floor alone, up to rounding to float32.
_FLOOR_TOLERANCE = 1.00001
# So many entries are shrunk at a time: enough to hide the cost of a call, and stay in the cache.
_VALUES_AT_ONCE = 50_000
# With less shrinkage the eigenvalues may lie so far apart that it is quicker to find them.
_MIN_SHRINKAGE_FOR_BOUND = 0.01
# A channel with less than this share of the largest variance is flat. In a matrix logarithm, its
# entries are then mere rounding, which a saved model's z-score has blown up. So they are computed
# in the plain way, as they were for that model.
_FLAT_VARIANCE_SHARE = 1e-12
# `logarithm_without` integrates over ln t in steps of `_LOG_STEP`, and goes `_LOG_MARGIN` beyond
# the logarithms of the least and the greatest eigenvalue. That is exact to about four decimals.
_LOG_STEP = 1.5
_LOG_MARGIN = 5

# The type of `feature.shrinkage`: the identity's weight, or `auto` to estimate it in each window.
_Shrinkage = Literal["auto"] | Annotated[float, Field(ge=0, le=1, strict=True)]


def require_pairs(feature: Feature, channels: tuple[str, ...]) -> None:
    """Refuse a single channel for a feature that relates channels to each other."""
    if len(channels) < 2:
        raise UserError(
            f"feature={feature.name} relates channels to each other, so it needs two or more. "
            "Add channels, or use feature=de."
        )


class MatrixFeature(Feature):
    """Filters each band out of the signal, and measures a symmetric matrix in each window.

    Attributes:
        bands: The bands, each of which gives a plane. None gives one of the unfiltered signal.
        order: The order of the Butterworth filters.
        zero_phase: Filter forwards and then backwards, rather than forwards alone.
    """

    kind: ClassVar[Kind] = "matrix"

    bands: Bands = None
    order: Order = 3
    zero_phase: bool = True

    @abc.abstractmethod
    def matrices(self, windows: np.ndarray) -> np.ndarray:
        """Turn (windows, channels, samples) into (windows, channels, channels)."""

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        """Describe a symmetric channels × channels matrix for each band."""
        if self.kind != "covariance":  # a single channel still has a variance
            require_pairs(self, channels)
        self.require_samples(2, length, sfreq)
        planes = tuple(band_edges(self.bands, sfreq))
        shape = (len(planes), len(channels), len(channels))
        return Block(self.name, self.kind, shape, planes, symmetric=True)

    def compute(self, segment: Segment) -> np.ndarray:
        """Filter the whole segment into each band, and pass its windows to `matrices`."""
        return self._measure_bands(segment, self.matrices)

    def _measure_bands(
        self, segment: Segment, measure: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Return what `measure` makes of each band's windows, as (windows, bands, n, n)."""
        edges = list(band_edges(self.bands, segment.sfreq).values())
        n_bands = len(edges)
        n_channels = len(segment.channels)
        out = np.empty((segment.n_windows, n_bands, n_channels, n_channels))

        def measure_band(one_plane: slice) -> None:
            plane = one_plane.start
            signal = segment.signal
            if self.bands:
                low, high = edges[plane]
                signal = self._band_of(signal, segment.sfreq, low, high)
            out[:, plane] = measure(segment.windows(signal))

        if n_bands == 1:  # a single band leaves the threads to the filter and to `matrices`
            measure_band(slice(0, 1))
        else:
            for_each_slice(measure_band, n_bands, 1, n_bands * segment.signal.size)
        return out

    def _band_of(self, signal: np.ndarray, sfreq: float, low: float, high: float) -> np.ndarray:
        return band_pass(signal, sfreq, low, high, self.order, self.zero_phase)

    def separable(self) -> Feature:
        """Return this feature, since each entry depends only on its two electrodes."""
        return self


class Synchrony(MatrixFeature):
    """The base of PLV and PCC, which run on a GPU if the run has one.

    Attributes:
        fast: Has no effect. It is accepted because older configs and stored models have it.
    """

    when_not_stored: ClassVar[Mapping[str, Any]] = {"fast": False}

    fast: bool = True


@register("plv")
class PhaseLocking(Synchrony):
    """The phase-locking value between channels. See `eegemo.features.plv`."""

    def matrices(self, windows: np.ndarray) -> np.ndarray:
        if device := gpu.device():
            return gpu.run_on(device, gpu.plv, windows)
        return plv(windows)


@register("pcc")
class Correlation(Synchrony):
    """Pearson's correlation between channels. See `eegemo.features.pcc`."""

    def matrices(self, windows: np.ndarray) -> np.ndarray:
        if device := gpu.device():
            return gpu.run_on(device, gpu.pcc, windows)
        return pcc(windows)


@register("mi")
class MutualInformation(MatrixFeature):
    """Mutual information between channels. See `eegemo.features.mutual_information`."""

    bins: int = Field(10, ge=2, le=MAX_MI_BINS)

    def matrices(self, windows: np.ndarray) -> np.ndarray:
        return mutual_information(windows, self.bins)


@register("covariance")
class Covariance(MatrixFeature):
    """Shrunk covariance between channels, which is positive definite even in float32.

    A window with no live channel gives the identity.

    Attributes:
        shrinkage: How far to move each matrix towards its mean variance times the identity.
    """

    kind: ClassVar[Kind] = "covariance"

    bands: Bands = FOUR_BANDS
    shrinkage: _Shrinkage = "auto"

    def matrices(self, windows: np.ndarray) -> np.ndarray:
        """Return each window's shrunk covariance matrix."""
        n_samples = windows.shape[-1]
        windows = np.ascontiguousarray(windows)
        centred = windows - windows.mean(axis=-1, keepdims=True)
        with one_blas_thread():
            sample = centred @ centred.mT / n_samples
        return self.from_sample(sample, n_samples)

    def compute(self, segment: Segment) -> np.ndarray:
        """Do as `matrices` does, but finish all bands at once, which takes fewer calls."""
        matrices = self._measure_bands(segment, _sample_covariances)
        if _has_flat_channel(matrices):
            return super().compute(segment)

        def finish(windows: slice) -> None:
            matrices[windows] = self.from_sample(matrices[windows], segment.length)

        n_at_once = max(1, _VALUES_AT_ONCE // math.prod(matrices.shape[1:]))
        for_each_slice(finish, len(matrices), n_at_once, matrices.size)
        return matrices

    def _band_of(self, signal: np.ndarray, sfreq: float, low: float, high: float) -> np.ndarray:
        """Leave the band in the filter's order in memory, since a product takes either."""
        n_channels = len(signal)
        if n_channels > LANES:
            return super()._band_of(signal, sfreq, low, high)
        lanes = band_pass_lanes(signal, low / sfreq, high / sfreq, self.order, self.zero_phase)
        return lanes[:, :n_channels].T

    def separable(self) -> Feature:
        """Return the unshrunk covariance, since shrinkage mixes in the power of all electrodes."""
        keys = {key: getattr(self, key) for key in MatrixFeature.model_fields}
        return Covariance(**keys, shrinkage=0.0)

    def from_sample(self, sample: np.ndarray, n: int | np.ndarray) -> np.ndarray:
        """Shrink sample covariances, shaped (..., channels, channels), of `n` samples each."""
        factor, addition = self.shrinking(sample, n)
        return factor * sample + addition * np.eye(sample.shape[-1])

    def shrinking(self, sample: np.ndarray, n: int | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a factor and an addition for each sample covariance of `n` samples.

        The shrunk matrix is `factor * sample + addition * identity`.
        """
        n_channels = sample.shape[-1]
        mean_variance = np.trace(sample, axis1=-2, axis2=-1)[..., None, None] / n_channels
        shrinkage = self.shrinkage
        weight = _oas_weight(sample, mean_variance, n) if shrinkage == "auto" else shrinkage
        weight = np.maximum(weight, _EIGENVALUE_FLOOR * n_channels)
        # A window with no live channel gets the identity.
        addition = np.where(mean_variance > 0, weight * mean_variance, 1)
        return 1 - weight, addition


def _sample_covariances(windows: np.ndarray) -> np.ndarray:
    """Turn (windows, channels, samples) into plain covariances, (windows, channels, channels)."""
    n_samples = windows.shape[-1]
    with one_blas_thread():
        # As a product, the sum is quick in either order of memory.
        centred = windows - windows @ np.ones((n_samples, 1)) / n_samples
        return centred @ centred.mT / n_samples


def _has_flat_channel(samples: np.ndarray) -> bool:
    """Whether any of these plain covariances has a flat channel; see `_FLAT_VARIANCE_SHARE`."""
    variances = np.diagonal(samples, axis1=-2, axis2=-1)
    return bool((variances < _FLAT_VARIANCE_SHARE * variances.max(axis=-1, keepdims=True)).any())


def without_floor(matrices: np.ndarray) -> np.ndarray:
    """Remove the floor from (..., n, n) covariances that were made with `shrinkage=0`.

    The result is the plain sample covariances.
    """
    n_channels = matrices.shape[-1]
    diagonal = np.arange(n_channels)
    sample = np.array(matrices)
    variances = sample[..., diagonal, diagonal]
    floor = _EIGENVALUE_FLOOR * variances.sum(axis=-1, keepdims=True)
    # A dead channel holds the floor alone, and must come out as exactly zero.
    is_live = variances > _FLOOR_TOLERANCE * floor
    sample[..., diagonal, diagonal] = np.where(is_live, variances - floor, 0)
    sample /= 1 - _EIGENVALUE_FLOOR * n_channels
    return sample


def _oas_weight(sample: np.ndarray, mean_variance: np.ndarray, n: int | np.ndarray) -> np.ndarray:
    """Estimate the best shrinkage, from 0 to 1, for covariances of `n` samples each.

    This is oracle approximating shrinkage (Chen et al., 2010), in the form that scikit-learn uses.
    """
    mean_square = np.mean(sample**2, axis=(-2, -1), keepdims=True)
    numerator = mean_square + mean_variance**2
    denominator = (n + 1) * (mean_square - mean_variance**2 / sample.shape[-1])
    weight = np.ones_like(numerator)
    return np.divide(numerator, denominator, out=weight, where=denominator > numerator)


@register("log_covariance")
class LogCovariance(Covariance):
    """`feature=covariance` in the tangent space at the identity: the log-Euclidean map.

    That depends on no other window, so it is computed once and cached, where `covariance` is
    mapped again at the mean of each fold's training set.
    """

    kind: ClassVar[Kind] = "matrix"

    bands: Bands = ((4.0, 8.0), (8.0, 10.0), (10.0, 13.0), (13.0, 20.0), (20.0, 30.0), (30.0, 45.0))
    order: Order = 4
    shrinkage: _Shrinkage = 0.03

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        """Describe the same shape as `feature=covariance`, but of the kind `matrix`."""
        # `MatrixFeature.block` would refuse a single channel, whose log power is a valid feature.
        block = Covariance(bands=self.bands).block(channels, sfreq, length)
        return replace(block, name=self.name, kind=self.kind)

    def from_sample(self, sample: np.ndarray, n: int | np.ndarray) -> np.ndarray:
        """Shrink the sample covariances, and return their matrix logarithms."""
        factor, addition = self.shrinking(sample, n)
        shrunk = factor * sample + addition * np.eye(sample.shape[-1])
        is_bounded = self.shrinkage != "auto" and self.shrinkage >= _MIN_SHRINKAGE_FOR_BOUND
        if is_bounded and not _has_flat_channel(sample):
            logarithms = bounded_logarithm(shrunk, least=addition)
        else:
            with one_blas_thread():
                logarithms = matrix_logarithm(shrunk)
        return (logarithms + logarithms.mT) / 2  # exactly symmetric


def matrix_logarithm(matrices: np.ndarray) -> np.ndarray:
    """Return the logarithm of each positive definite matrix in (..., n, n).

    >>> matrix_logarithm(np.diag([1, np.e])).round(6).tolist()
    [[0.0, 0.0], [0.0, 1.0]]
    """
    values, vectors = np.linalg.eigh(matrices)
    # Rounding can leave an eigenvalue at or below 0.
    logs = np.log(np.maximum(values, np.finfo(np.float32).tiny))
    return (vectors * logs[..., None, :]) @ vectors.swapaxes(-1, -2)


def logarithm_without(values: np.ndarray, vectors: np.ndarray, row: int) -> np.ndarray:
    """Return the logarithm of positive definite matrices that have lost one row and column.

    It takes the whole matrices' eigenvalues and eigenvectors, so that leaving out each row in turn
    needs one decomposition in all. The logarithm is an integral over t of the resolvent
    R = (A + tI)⁻¹, and losing a row subtracts R[:, row] R[row, :] / R[row, row] from that. The
    trapezoid rule in log t gives the integral to about four decimals.

    Args:
        values, vectors: What `np.linalg.eigh` gives for matrices shaped (..., n, n).

    >>> matrix = np.array([[2, 1], [1, np.e]])
    >>> logarithm_without(*np.linalg.eigh(matrix), row=0).round(3).tolist()
    [[1.0]]
    """
    # The integral is the same at any scale, so all matrices can share one set of nodes t.
    relative_values = values / values.min(axis=-1, keepdims=True)
    log_stop = np.log(relative_values.max()) + _LOG_MARGIN + _LOG_STEP
    nodes = np.exp(np.arange(-_LOG_MARGIN, log_stop, _LOG_STEP))
    widths = _LOG_STEP * nodes
    widths[0] /= 1 - np.exp(-_LOG_STEP)  # the integrand is constant below the first node

    # R[:, row] at each node, in the basis of the eigenvectors, is shaped (..., n, nodes).
    lost_row = vectors[..., row, :, None]
    resolvent_columns = lost_row / (relative_values[..., None] + nodes.astype(values.dtype))
    resolvent_diagonal = lost_row.mT @ resolvent_columns  # R[row, row]
    # With these weights, the integral is the product of the columns with themselves.
    resolvent_columns *= np.sqrt(widths.astype(values.dtype) / resolvent_diagonal)

    other_rows = np.delete(vectors, row, axis=-2)
    cut_logarithm = (other_rows * np.log(values)[..., None, :]) @ other_rows.mT
    correction_root = other_rows @ resolvent_columns
    return cut_logarithm + correction_root @ correction_root.mT
