"""The Riemannian tangent-space classifier (Barachant et al., IEEE TBME 59(4), 2012)."""

import numpy as np
from pydantic import PositiveFloat

from eegemo.core.registry import register
from eegemo.core.settings import OneOrMore
from eegemo.features.base import Layout
from eegemo.models.logreg import LogisticRegression


@register("riemann")
class TangentSpace(LogisticRegression):
    """Logistic regression in the tangent space.

    The scaler re-centres the covariances, on the training set or on each subject, and maps them.
    """

    accepts = ("covariance",)
    keeps_geometry = True

    C: OneOrMore[PositiveFloat] = (0.1, 0.01, 1.0, 10.0)

    def vectors(self, x: np.ndarray, layout: Layout) -> np.ndarray:
        # An entry off the diagonal stands for two, so √2 keeps the Riemannian distances.
        weights = [
            np.broadcast_to(np.sqrt(2 - np.eye(block.shape[1])), block.shape)[block.distinct()]
            for block in layout.blocks
        ]
        return super().vectors(x, layout) * np.concatenate(weights).astype(np.float32)
