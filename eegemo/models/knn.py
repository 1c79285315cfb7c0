"""k nearest neighbours."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from pydantic import PositiveInt

from eegemo.core.registry import register
from eegemo.core.settings import OneOrMore
from eegemo.core.tensorfile import Tensors
from eegemo.data.folds import TrainingSet
from eegemo.data.scaling import chunks
from eegemo.models.classical import ClassicalModel, squared_distances

_CHUNK_VALUES = 2**19


@register("knn")
class NearestNeighbours(ClassicalModel):
    """A class's probability is its share of the vote of the k nearest training windows."""

    k: OneOrMore[PositiveInt] = (5,)

    def candidates(self) -> Sequence[dict[str, Any]]:
        return [{"k": k} for k in self.k]

    def fit_training_set(self, data: TrainingSet, chosen: dict[str, Any]) -> Tensors:
        if len(data.layout.distinct()) < data.layout.size:
            return super().fit_training_set(data, chosen)
        # The windows are only read a few at a time, so they need not be copied until it is saved.
        return self.fit_vectors(cast(np.ndarray, data.features), data.y, chosen)

    def fit_vectors(self, x: np.ndarray, y: np.ndarray, chosen: dict[str, Any]) -> Tensors:
        votes = np.diag(self.class_weights(y))[y]
        return {"windows": x, "votes": votes, "k": np.array(min(chosen["k"], len(y)))}

    def predict_vectors(self, x: np.ndarray, tensors: Tensors) -> np.ndarray:
        votes = tensors["votes"][_nearest(x, tensors["windows"], int(tensors["k"]))].sum(axis=1)
        return votes / votes.sum(axis=1, keepdims=True)


def _nearest(x: np.ndarray, windows: np.ndarray, k: int) -> np.ndarray:
    """Row numbers of the `k` nearest `windows`, shaped (len(x), k), found a chunk at a time."""
    x, numbers = x.astype(np.float64), np.arange(len(windows))
    distances, rows = np.empty((len(x), 0)), np.empty((len(x), 0), int)
    for chunk in chunks(len(windows), max(x.shape), _CHUNK_VALUES):
        distances = np.hstack([distances, squared_distances(x, windows[chunk])])
        rows = np.hstack([rows, np.broadcast_to(numbers[chunk], (len(x), len(numbers[chunk])))])
        if distances.shape[1] > k:
            best = np.argpartition(distances, k - 1, axis=1)[:, :k]
            distances, rows = (np.take_along_axis(each, best, 1) for each in (distances, rows))
    return rows
