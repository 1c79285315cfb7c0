"""Features that are a channels × channels matrix for each Butterworth band."""

import abc
from collections.abc import Mapping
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
from eegemo.features.measures import pcc, plv
from eegemo.preprocessing.butterworth import band_pass

# Rounding to float32 moves an eigenvalue by up to 6e-8 of the trace. This is the floor.
_LEAST_EIGENVALUE = 1e-6


def require_pairs(feature: Feature, channels: tuple[str, ...]) -> None:
    if len(channels) < 2:
        raise UserError(
            f"feature={feature.name} relates channels to each other, so it needs two or more. "
            "Add channels, or use feature=de."
        )


class MatrixFeature(Feature):
    """Filters each band out of the signal, and measures a symmetric matrix in each window."""

    kind: ClassVar[Kind] = "matrix"

    bands: Bands = None
    order: Order = 3
    zero_phase: bool = True

    @abc.abstractmethod
    def matrices(self, windows: np.ndarray) -> np.ndarray:
        """Turn (windows, channels, samples) into (windows, channels, channels)."""

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        if self.kind != "covariance":
            require_pairs(self, channels)
        self.require_samples(2, length, sfreq)
        planes = tuple(band_edges(self.bands, sfreq))
        return Block(
            self.name, self.kind, (len(planes), len(channels), len(channels)), planes, True
        )

    def compute(self, segment: Segment) -> np.ndarray:
        edges = list(band_edges(self.bands, segment.sfreq).values())
        channels = len(segment.channels)
        out = np.empty((segment.n_windows, len(edges), channels, channels))

        def measure_band(task: slice) -> None:
            band, (low, high) = segment.signal, edges[task.start]
            if self.bands:
                band = band_pass(band, segment.sfreq, low, high, self.order, self.zero_phase)
            out[:, task.start] = self.matrices(segment.windows(band))

        if len(edges) == 1:  # a single band leaves the threads to the filter and to `matrices`
            measure_band(slice(0, 1))
        else:
            for_each_slice(measure_band, len(edges), 1, len(edges) * segment.signal.size)
        return out

    def separable(self) -> Feature:
        return self


class Synchrony(MatrixFeature):
    """A measure that can run on a GPU.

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
    """

    kind: ClassVar[Kind] = "covariance"

    bands: Bands = FOUR_BANDS
    shrinkage: Literal["auto"] | Annotated[float, Field(ge=0, le=1, strict=True)] = "auto"

    def matrices(self, windows: np.ndarray) -> np.ndarray:
        n = windows.shape[-1]
        centred = windows - windows.mean(axis=-1, keepdims=True)
        with one_blas_thread():
            sample = centred @ centred.mT / n
        return self.from_sample(sample, n)

    def separable(self) -> Feature:
        # Shrinkage adds the mean power of all electrodes to each one's own.
        keys = {key: getattr(self, key) for key in MatrixFeature.model_fields}
        return Covariance(**keys, shrinkage=0.0)

    def from_sample(self, sample: np.ndarray, n: int | np.ndarray) -> np.ndarray:
        """Return this feature from (..., channels, channels) covariances of `n` samples each."""
        factor, addition = self.shrinking(sample, n)
        return factor * sample + addition * np.eye(sample.shape[-1])

    def shrinking(self, sample: np.ndarray, n: int | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the factor on each sample covariance, and what is then added to its diagonal."""
        channels = sample.shape[-1]
        level = np.trace(sample, axis1=-2, axis2=-1)[..., None, None] / channels
        weight = _oas_weight(sample, level, n) if self.shrinkage == "auto" else self.shrinkage
        weight = np.maximum(weight, _LEAST_EIGENVALUE * channels)
        return 1 - weight, np.where(level > 0, weight * level, 1)


def without_floor(matrices: np.ndarray) -> np.ndarray:
    """Return the sample covariances from which `shrinkage=0` made these (..., n, n) matrices."""
    rows, sample = np.arange(matrices.shape[-1]), np.array(matrices)
    diagonal = sample[..., rows, rows]
    floor = _LEAST_EIGENVALUE * diagonal.sum(axis=-1, keepdims=True)
    # A dead channel holds the floor alone, and must come out as exactly zero.
    sample[..., rows, rows] = np.where(diagonal > 1.00001 * floor, diagonal - floor, 0)
    sample /= 1 - _LEAST_EIGENVALUE * len(rows)
    return sample


def _oas_weight(sample: np.ndarray, level: np.ndarray, n: int | np.ndarray) -> np.ndarray:
    """Oracle approximating shrinkage (Chen et al., 2010), in the form that scikit-learn uses."""
    mean_square = np.mean(sample**2, axis=(-2, -1), keepdims=True)
    above = mean_square + level**2
    below = (n + 1) * (mean_square - level**2 / sample.shape[-1])
    return np.divide(above, below, out=np.ones_like(above), where=below > above)


@register("log_covariance")
class LogCovariance(Covariance):
    """`feature=covariance` in the tangent space at the identity: the log-Euclidean map.

    That depends on no other window, so it is computed once and cached, where `covariance` is
    mapped again at the mean of each fold's training set.
    """

    kind: ClassVar[Kind] = "matrix"

    bands: Bands = ((4.0, 8.0), (8.0, 10.0), (10.0, 13.0), (13.0, 20.0), (20.0, 30.0), (30.0, 45.0))
    order: Order = 4
    shrinkage: Literal["auto"] | Annotated[float, Field(ge=0, le=1, strict=True)] = 0.03

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        # Unlike other matrices, it has something to say of a single channel: its log power.
        block = Covariance(bands=self.bands).block(channels, sfreq, length)
        return replace(block, name=self.name, kind=self.kind)

    def from_sample(self, sample: np.ndarray, n: int | np.ndarray) -> np.ndarray:
        with one_blas_thread():
            logarithms = matrix_logarithm(super().from_sample(sample, n))
        return (logarithms + logarithms.mT) / 2  # exactly symmetric


def matrix_logarithm(matrices: np.ndarray) -> np.ndarray:
    """The logarithm of each positive definite matrix in (..., n, n).

    >>> matrix_logarithm(np.diag([1, np.e])).round(6).tolist()
    [[0.0, 0.0], [0.0, 1.0]]
    """
    values, vectors = np.linalg.eigh(matrices)
    logs = np.log(np.maximum(values, np.finfo(np.float32).tiny))
    return (vectors * logs[..., None, :]) @ vectors.swapaxes(-1, -2)


def logarithm_without(values: np.ndarray, vectors: np.ndarray, row: int) -> np.ndarray:
    """Return the logarithm of positive definite matrices that have lost one row and column.

    It takes the whole matrices' eigenvalues and eigenvectors, so that leaving out each row in turn
    needs one decomposition in all. The logarithm is an integral over t of the resolvent
    R = (A + tI)⁻¹, and losing a row subtracts R[:, row] R[row, :] / R[row, row] from that. The
    trapezoid rule in log t gives the integral to about four decimals.

    >>> matrix = np.array([[2, 1], [1, np.e]])
    >>> logarithm_without(*np.linalg.eigh(matrix), row=0).round(3).tolist()
    [[1.0]]
    """
    relative = values / values.min(axis=-1, keepdims=True)
    step = 1.5
    nodes = np.exp(np.arange(-5, np.log(relative.max()) + 5 + step, step))
    widths = step * nodes
    widths[0] /= 1 - np.exp(-step)  # the integrand is constant below the first node
    own = vectors[..., row, :, None]
    resolvent = own / (relative[..., None] + nodes.astype(values.dtype))
    resolvent *= np.sqrt(widths.astype(values.dtype) / (own.mT @ resolvent))
    others = np.delete(vectors, row, axis=-2)
    lost = others @ resolvent
    return (others * np.log(values)[..., None, :]) @ others.mT + lost @ lost.mT
