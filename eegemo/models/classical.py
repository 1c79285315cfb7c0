"""Models that see a window as a vector, and whose fitted state is a few arrays.

Whatever fits them, they predict from those arrays alone, so a saved one holds no pickle.
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from eegemo.core.tensorfile import Tensors
from eegemo.core.threads import one_blas_thread
from eegemo.data.folds import TrainingSet
from eegemo.data.scaling import Features, chunks
from eegemo.features.base import Layout
from eegemo.models.base import ArrayModel, Classifier, FitContext, Fitted, Validation

SEARCH_FOLDS = 3
_CHUNK_VALUES = 2**20
_CHUNK_WINDOWS = 1024


class ClassicalModel(ArrayModel):
    """A model that fits and predicts rows of numbers with NumPy, scikit-learn or the like.

    A subclass defines `fit_vectors` and `predict_vectors`, and its fields become `model.*` keys.
    If `candidates` gives several settings, they are searched on grouped folds of the training set.
    The arrays that `fit_vectors` returns are all that a saved model keeps.

    >>> class NearestMean(ClassicalModel):
    ...     temperature: float = 1.0
    ...
    ...     def fit_vectors(self, x, y, chosen):
    ...         return {"means": np.stack([x[y == c].mean(axis=0) for c in np.unique(y)])}
    ...
    ...     def predict_vectors(self, x, tensors):
    ...         distances = np.linalg.norm(x[:, None] - tensors["means"], axis=2)
    ...         weights = np.exp(-distances / self.temperature)
    ...         return weights / weights.sum(axis=1, keepdims=True)
    >>> model = NearestMean()
    >>> x, y = np.array([[0.0], [2.0], [8.0], [10.0]]), np.array([0, 0, 1, 1])
    >>> model.predict_vectors(np.array([[4.0]]), model.fit_vectors(x, y, {})).round(2).tolist()
    [[0.88, 0.12]]

    Decorate it with `@register("nearest_mean")` to use it as `model=nearest_mean`.
    """

    search_windows: ClassVar[int] = 3000  # a larger training set is thinned for the search

    @abc.abstractmethod
    def fit_vectors(self, x: np.ndarray, y: np.ndarray, chosen: dict[str, Any]) -> Tensors:
        """Fit one of `candidates`, and return the fitted arrays by name.

        Args:
            x: Scaled float32 features, shaped (windows, values).
            y: Each window's class, counted from 0. Every class occurs.
            chosen: One of `candidates`. `self.class_weights(y)` gives a weight for each class.
        """

    @abc.abstractmethod
    def predict_vectors(self, x: np.ndarray, tensors: Tensors) -> np.ndarray:
        """Class probabilities, shaped (windows, classes), from what `fit_vectors` returned."""

    def candidates(self) -> Sequence[dict[str, Any]]:
        """The settings to search. The first wins a tie, and is used if no search is possible."""
        return [{}]

    def vectors(self, x: np.ndarray, layout: Layout) -> np.ndarray:
        """Return the columns of (windows, layout.size) that are neither padding nor duplicates."""
        return x.take(layout.distinct(), axis=1)

    def vectors_of(self, features: Features, layout: Layout) -> np.ndarray:
        """Return `vectors` of all the windows, computed in chunks to avoid a second copy."""
        first = self.vectors(features[:1], layout)
        vectors = np.empty((len(features), *first.shape[1:]), first.dtype)
        for chunk in chunks(len(features), layout.size, _CHUNK_VALUES):
            vectors[chunk] = self.vectors(features[chunk], layout)
        return vectors

    def fit(self, data: TrainingSet, context: FitContext) -> Fitted:
        with one_blas_thread():  # parallel folds (`jobs`) use further cores better
            if context.chosen is None:
                chosen, validation = self.search(data, context.validate)
            else:
                chosen, validation = context.chosen, None
            tensors = self.fit_training_set(data, chosen)
        return Fitted(self.restore(data.layout, data.n_classes, tensors), chosen, validation)

    def fit_training_set(self, data: TrainingSet, chosen: dict[str, Any]) -> Tensors:
        """Fit the whole training set. A model that can work in chunks overrides this."""
        return self.fit_vectors(self.vectors_of(data.features, data.layout), data.y, chosen)

    def search(
        self, data: TrainingSet, validate: bool = False
    ) -> tuple[dict[str, Any], Validation | None]:
        """Cross-validate on grouped folds, and return the best candidate with its validation."""
        candidates = self.candidates()
        sample = data.thinned(self.search_windows) if validate or len(candidates) > 1 else None
        folds = sample.validation_folds(SEARCH_FOLDS) if sample is not None else []
        if sample is None or not folds:
            return candidates[0], None
        x, y = self.vectors_of(sample.features, sample.layout), sample.y
        held = [
            self.try_candidates(x[train], y[train], x[validation]) for train, validation in folds
        ]
        outputs = np.concatenate(held, axis=1)
        rows = np.concatenate([validation for _, validation in folds])
        truth = y[rows]
        weights = 1 / np.bincount(truth)[truth]
        # The best candidate has the highest balanced accuracy.
        best = int(np.argmax(np.round((outputs.argmax(axis=2) == truth) @ weights, 9)))
        chosen = candidates[best]
        if self.class_weight == "balanced" and len(np.unique(truth)) < data.n_classes:
            # A class with one trial is never validated, so ignoring it would win the search.
            best, chosen = 0, candidates[0]
        elif len(candidates) > 1:  # asking for validation alone must change no prediction
            chosen = self.calibrate(chosen, outputs[best], truth)
        validation = Validation(rows, self.probabilities_of(outputs[best], chosen))
        return chosen, in_rows_of(data, sample, validation)

    def try_candidates(self, x: np.ndarray, y: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Every candidate's class scores for `held`, shaped (candidates, windows, classes)."""
        fits = (self.fit_vectors(x, y, candidate) for candidate in self.candidates())
        return np.stack([self.predict_vectors(held, tensors) for tensors in fits])

    def calibrate(
        self, chosen: dict[str, Any], scores: np.ndarray, y: np.ndarray
    ) -> dict[str, Any]:
        """Hook for calibrating the chosen candidate's probabilities on its validation scores."""
        return chosen

    def probabilities_of(self, scores: np.ndarray, chosen: dict[str, Any]) -> np.ndarray:
        """Convert the chosen candidate's scores from `try_candidates` to class probabilities."""
        return scores

    def restore(self, layout: Layout, n_classes: int, tensors: Tensors) -> Classifier:
        return _ArrayClassifier(self, layout, tensors)


@dataclass(frozen=True)
class _ArrayClassifier:
    model: ClassicalModel
    layout: Layout
    arrays: Tensors

    def probabilities(self, x: Features) -> np.ndarray:
        slices = chunks(len(x), 1, min(_CHUNK_WINDOWS, 4 * _CHUNK_VALUES // self.layout.size))
        vectors = (self.model.vectors(x[chunk], self.layout) for chunk in slices)
        with one_blas_thread():
            return np.concatenate([self.model.predict_vectors(v, self.arrays) for v in vectors])

    def embed(self, x: np.ndarray) -> None:
        return None

    def tensors(self) -> Tensors:
        return {name: np.asarray(array) for name, array in self.arrays.items()}


def in_rows_of(data: TrainingSet, sample: TrainingSet, validation: Validation) -> Validation:
    """Renumber the validation rows of a thinned `sample` as rows of the whole `data`."""
    rows = data.table.index.get_indexer(sample.table.index[validation.rows])
    return Validation(rows, validation.probabilities)


def softmax(scores: np.ndarray) -> np.ndarray:
    """Convert scores to probabilities along the last axis."""
    exponentials = np.exp(scores - scores.max(axis=-1, keepdims=True))
    return exponentials / exponentials.sum(axis=-1, keepdims=True)


def squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the squared Euclidean distance of every row of `a` to every row of `b`, in float64."""
    a, b = np.asarray(a, np.float64), np.asarray(b, np.float64)
    distances = a @ (-2 * b.T)
    distances += np.einsum("ij,ij->i", a, a)[:, None]
    distances += np.einsum("ij,ij->i", b, b)
    return np.maximum(distances, 0, out=distances)
