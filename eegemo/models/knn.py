"""`model=knn`: k nearest neighbours."""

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

# The most values in a chunk of training windows, and in the distances to them: 4 MB of float64.
# It keeps the memory of a prediction from growing with the training set.
_CHUNK_VALUES = 2**19


@register("knn")
class NearestNeighbours(ClassicalModel):
    """A class's probability is its share of the vote of the k nearest training windows."""

    k: OneOrMore[PositiveInt] = (5,)

    def candidates(self) -> Sequence[dict[str, Any]]:
        """Return one candidate for each value of `model.k`."""
        return [{"k": k} for k in self.k]

    def fit_training_set(self, data: TrainingSet, chosen: dict[str, Any]) -> Tensors:
        """Keep the training windows, without a copy if all of their columns are used."""
        drops_columns = len(data.layout.distinct()) < data.layout.size
        if drops_columns:
            return super().fit_training_set(data, chosen)
        # The windows are only read a few at a time, so no copy is needed until a model is saved.
        return self.fit_vectors(cast(np.ndarray, data.features), data.y, chosen)

    def fit_vectors(self, x: np.ndarray, y: np.ndarray, chosen: dict[str, Any]) -> Tensors:
        """Return what prediction needs: the training `windows`, their `votes` and `k`.

        A window's row of `votes` holds its class's weight in that class's column, and 0 elsewhere.
        """
        votes = np.diag(self.class_weights(y))[y]  # (windows, classes)
        k = min(chosen["k"], len(y))
        return {"windows": x, "votes": votes, "k": np.array(k)}

    def predict_vectors(self, x: np.ndarray, tensors: Tensors) -> np.ndarray:
        """Sum the votes of each window's nearest neighbours, and scale the sums to total 1."""
        neighbours = _nearest_rows(x, tensors["windows"], int(tensors["k"]))
        votes = tensors["votes"][neighbours].sum(axis=1)
        return votes / votes.sum(axis=1, keepdims=True)


def _nearest_rows(x: np.ndarray, windows: np.ndarray, k: int) -> np.ndarray:
    """Return, for each row of `x`, the row numbers of the `k` nearest `windows`.

    It goes through `windows` in chunks, and after each chunk keeps the `k` nearest so far.
    """
    x = x.astype(np.float64)
    all_rows = np.arange(len(windows))
    distances = np.empty((len(x), 0))
    rows = np.empty((len(x), 0), int)
    # Each window of a chunk costs its own values, and a distance to each row of `x`.
    values_per_window = max(x.shape)
    for chunk in chunks(len(windows), values_per_window, _CHUNK_VALUES):
        chunk_distances = squared_distances(x, windows[chunk])
        chunk_rows = np.broadcast_to(all_rows[chunk], chunk_distances.shape)
        distances = np.hstack([distances, chunk_distances])
        rows = np.hstack([rows, chunk_rows])
        if distances.shape[1] > k:
            nearest = np.argpartition(distances, k - 1, axis=1)[:, :k]
            distances = np.take_along_axis(distances, nearest, axis=1)
            rows = np.take_along_axis(rows, nearest, axis=1)
    return rows
