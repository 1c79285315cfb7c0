"""Classifying windows by a few measures alone, such as the band powers of the eyes."""

from dataclasses import replace
from typing import Any

import numpy as np

from eegemo.core.tensorfile import Tensors
from eegemo.data.folds import TrainingSet
from eegemo.data.scaling import Features
from eegemo.data.windows import Windows
from eegemo.evaluation.relabelling import Labellings, Refit, predict_labellings
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import PlannedRun
from eegemo.features.base import Block
from eegemo.models.classical import ClassicalModel, softmax
from eegemo.prediction.smoothing import Smoothing

# The share of the mean variance that is added to the covariance's diagonal. It is small, because
# the discriminant needs the measures' correlations to cancel a subject's overall level.
_SHRINKAGE = 0.2


def predict_by_measures(
    planned: PlannedRun, measures: np.ndarray, labellings: Labellings, steps: Steps, name: str
) -> np.ndarray:
    """Return a discriminant's answers on the run's folds, as `predict_labellings` does.

    Args:
        measures: Shaped (windows, measures). They take the place of the run's features.
        name: Names the steps, such as `eyes`.
    """
    with_measures = _with_measures(planned, measures, name)
    return predict_labellings(with_measures, labellings, steps, f"factor-{name}")


def _with_measures(planned: PlannedRun, measures: np.ndarray, name: str) -> PlannedRun:
    """Return the run with the measures as its features, and the discriminant as its model."""
    windows = planned.windows
    block = Block(name, "vector", (1, measures.shape[1], 1))
    layout = replace(windows.layout, channels=(), blocks=(block,))
    measured = Windows(measures.astype(np.float32), windows.table, layout, windows.classes)
    normalize = planned.experiment.normalize
    # Scaling a window by its own few measures would erase them, and the shrinkage needs one scale.
    if normalize in ("window", "none"):
        normalize = "train"
    return planned.with_windows(measured).with_settings(
        model=Discriminant(), normalize=normalize, adapt="none", smoothing=Smoothing()
    )


class Discriminant(ClassicalModel):
    """A linear discriminant, which gives a window the class of the nearest mean.

    The distance is Mahalanobis's in the total covariance. No labelling changes that, so it can
    refit cheaply. For two classes this is Fisher's discriminant with equal priors.

    It is not registered, so `model=` cannot name it.
    """

    name = "discriminant"

    def fit_vectors(self, x: np.ndarray, y: np.ndarray, chosen: dict[str, Any]) -> Tensors:
        """Return the weights, shaped (classes, measures), and a bias for each class."""
        weights, bias = _fit_labellings(x, _inverse_covariance(x), y[None])
        return {"weights": weights[0], "bias": bias[0]}

    def predict_vectors(self, x: np.ndarray, tensors: Tensors) -> np.ndarray:
        """Return the class probabilities, shaped (windows, classes)."""
        return softmax(x @ tensors["weights"].T + tensors["bias"])

    def refitter(self, data: TrainingSet, units: np.ndarray, test: Features) -> Refit:
        """Invert the covariance once, for all labellings; see `Refittable`."""
        inverse_covariance = _inverse_covariance(data.x)
        test_x = np.asarray(test)

        def refit(labellings: np.ndarray) -> np.ndarray:
            """Return the classes predicted under each labelling, as (labellings, test windows)."""
            weights, bias = _fit_labellings(data.x, inverse_covariance, labellings)
            class_scores = weights @ test_x.T + bias[..., None]  # (labellings, classes, windows)
            return class_scores.argmax(axis=1)

        return refit


def _inverse_covariance(x: np.ndarray) -> np.ndarray:
    """Return the inverse of the shrunk covariance of (windows, measures)."""
    covariance = np.atleast_2d(np.cov(x.T, bias=True))
    mean_variance = covariance.diagonal().mean()
    if mean_variance == 0:  # every measure is constant
        mean_variance = 1
    return np.linalg.inv(covariance + _SHRINKAGE * mean_variance * np.eye(len(covariance)))


def _fit_labellings(
    x: np.ndarray, inverse_covariance: np.ndarray, labellings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a discriminant to each labelling of the windows `x`.

    Returns:
        The weights, shaped (labellings, classes, measures), and the biases, shaped (labellings,
        classes). A class that a labelling lacks has a bias of -inf, and so is never predicted.
    """
    classes = np.arange(int(labellings.max()) + 1)
    is_member = labellings[:, None, :] == classes[:, None]  # (labellings, classes, windows)
    membership = is_member.astype(np.float32)
    class_sizes = membership.sum(axis=2)
    means = membership @ x / np.maximum(class_sizes, 1)[..., None]
    weights = means @ inverse_covariance
    bias = -np.sum(weights * means, axis=2) / 2
    return weights, np.where(class_sizes > 0, bias, -np.inf)
