"""`model=majority`: the trivial baseline, which a model that has learnt something must beat."""

from typing import Any, Literal

import numpy as np

from eegemo.core.registry import register
from eegemo.core.tensorfile import Tensors
from eegemo.data.folds import TrainingSet
from eegemo.models.classical import ClassicalModel


@register("majority")
class Majority(ClassicalModel):
    """Answers every window with the class that most training windows have, the first in a tie.

    A class's probability is its share of the training windows.
    """

    class_weight: Literal["none"] = "none"  # with balanced weights, no class would be the majority

    def fit_training_set(self, data: TrainingSet, chosen: dict[str, Any]) -> Tensors:
        """Count the classes, without reading the features."""
        return self.fit_vectors(np.empty((len(data.y), 0)), data.y, chosen)

    def fit_vectors(self, x: np.ndarray, y: np.ndarray, chosen: dict[str, Any]) -> Tensors:
        """Return each class's share of the windows."""
        return {"shares": np.bincount(y) / len(y)}

    def predict_vectors(self, x: np.ndarray, tensors: Tensors) -> np.ndarray:
        """Give every window the same probabilities."""
        return np.tile(tensors["shares"], (len(x), 1))
