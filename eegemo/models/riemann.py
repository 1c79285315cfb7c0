"""The Riemannian tangent-space classifier (Barachant et al., IEEE TBME 59(4), 2012)."""

import numpy as np
from pydantic import PositiveFloat

from eegemo.core.registry import register
from eegemo.core.settings import OneOrMore
from eegemo.features.base import Block, Layout
from eegemo.models.logreg import LogisticRegression


@register("riemann")
class TangentSpace(LogisticRegression):
    """Logistic regression in the tangent space.

    The scaler does the geometry. It re-centres the covariances, on the training set or on each
    subject, and maps them to the tangent space by the matrix logarithm.
    """

    accepts = ("covariance",)
    keeps_geometry = True

    C: OneOrMore[PositiveFloat] = (0.1, 0.01, 1.0, 10.0)

    def vectors(self, x: np.ndarray, layout: Layout) -> np.ndarray:
        """Return one triangle of each matrix, weighted so that distances stay Riemannian."""
        weights = np.concatenate([_triangle_weights(block) for block in layout.blocks])
        return super().vectors(x, layout) * weights.astype(np.float32)


def _triangle_weights(block: Block) -> np.ndarray:
    """Return a weight for each distinct entry of a block's matrices: 1 on the diagonal, else √2.

    An entry off the diagonal stands for two, since the matrices are symmetric.
    """
    n_channels = block.shape[1]
    weights = np.sqrt(2 - np.eye(n_channels))
    return np.broadcast_to(weights, block.shape)[block.distinct()]
