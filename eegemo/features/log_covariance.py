"""The matrix logarithm of the covariance between channels."""

from dataclasses import replace
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from eegemo.core.registry import register
from eegemo.core.threads import one_blas_thread
from eegemo.features.base import Bands, Block, Kind, Order
from eegemo.features.connectivity import Covariance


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

    def matrices(self, windows: np.ndarray) -> np.ndarray:
        with one_blas_thread():
            logarithms = matrix_logarithm(super().matrices(windows))
        return (logarithms + logarithms.mT) / 2  # exactly symmetric


def matrix_logarithm(matrices: np.ndarray) -> np.ndarray:
    """The logarithm of each positive definite matrix in (..., n, n).

    >>> matrix_logarithm(np.diag([1, np.e])).round(6).tolist()
    [[0.0, 0.0], [0.0, 1.0]]
    """
    values, vectors = np.linalg.eigh(matrices)
    logs = np.log(np.maximum(values, np.finfo(np.float32).tiny))
    return (vectors * logs[..., None, :]) @ vectors.swapaxes(-1, -2)
