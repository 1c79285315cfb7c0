"""Models that see a window as a vector, and whose fitted state is a few arrays.

Whatever library fits them, they predict from those arrays alone, so a saved one holds no pickle.

`ClassicalModel.fit` has two steps. `search` cross-validates the candidates, which are the settings
to choose from, within the training set. `fit_training_set` then fits the best one to all of it.
If the split has a validation set of its own, the search uses that, and no fit does.
"""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from eegemo.core.tensorfile import Tensors
from eegemo.core.threads import one_blas_thread
from eegemo.data.folds import Rows, TrainingSet
from eegemo.data.scaling import Features, chunks
from eegemo.features.base import Layout
from eegemo.models.base import ArrayModel, Classifier, Fitted, Validation
from eegemo.models.fit_context import FitContext

# The folds of a search. More would choose more surely, but each costs a fit of every candidate.
SEARCH_FOLDS = 3
# The values that are converted to vectors at a time. This bounds the temporary copy, at 4 MB.
_CONVERSION_CHUNK_VALUES = 2**20
# The values that are predicted at a time. This bounds the copy of wide features, at 16 MB.
_PREDICTION_CHUNK_VALUES = 2**22
# The windows that are predicted at a time. This bounds an SVM's kernel, which has a row for each.
_PREDICTION_CHUNK_WINDOWS = 1024
# Scores are rounded to this many decimals, so that rounding errors do not break a tie.
_TIE_DECIMALS = 9

# From a sample of the training set and its folds, to what `try_candidates` gives for each fold.
TryFolds = Callable[[TrainingSet, Sequence[Rows]], list[np.ndarray]]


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

    # A larger training set is thinned to this many windows for the search, to bound its time.
    search_windows: ClassVar[int] = 3000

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
        """Return probabilities shaped (windows, classes), using what `fit_vectors` returned."""

    def candidates(self) -> Sequence[dict[str, Any]]:
        """Return the settings to search. The first wins a tie, and is used if no search can run."""
        return [{}]

    def vectors(self, x: np.ndarray, layout: Layout) -> np.ndarray:
        """Return the columns of (windows, layout.size) that are neither padding nor duplicates."""
        return x.take(layout.distinct(), axis=1)

    def vectors_of(self, features: Features, layout: Layout) -> np.ndarray:
        """Return `vectors` of all the windows, computed in chunks to avoid a second copy."""
        first_row = self.vectors(features[:1], layout)
        vectors = np.empty((len(features), *first_row.shape[1:]), first_row.dtype)
        for chunk in chunks(len(features), layout.size, _CONVERSION_CHUNK_VALUES):
            vectors[chunk] = self.vectors(features[chunk], layout)
        return vectors

    def fit(self, data: TrainingSet, context: FitContext) -> Fitted:
        """Choose the settings, unless `context.chosen` has them, and fit the training set."""
        with one_blas_thread():  # Parallel folds (`jobs`) make better use of further cores.
            chosen, validation = self._settings_for(data, context)
            tensors = self.fit_training_set(data.without_validation(), chosen)
        classifier = self.restore(data.layout, data.n_classes, tensors)
        return Fitted(classifier, chosen, validation)

    def _settings_for(
        self, data: TrainingSet, context: FitContext
    ) -> tuple[dict[str, Any], Validation | None]:
        """Return what `search` does, or else the settings that the context fixes."""
        if context.chosen is None:
            return self.search(data, context.validate)
        return context.chosen, None

    def fit_training_set(self, data: TrainingSet, chosen: dict[str, Any]) -> Tensors:
        """Fit the whole training set. A model that can work in chunks overrides this."""
        x = self.vectors_of(data.features, data.layout)
        return self.fit_vectors(x, data.y, chosen)

    def search(
        self, data: TrainingSet, validate: bool = False
    ) -> tuple[dict[str, Any], Validation | None]:
        """Cross-validate the candidates on grouped folds of the training set.

        Args:
            data: The training set.
            validate: Cross-validate even a single candidate, for its held-out probabilities.

        Returns:
            The best candidate, and its held-out probabilities if any folds were run.
        """
        return self._search_with(self._try_folds, data, validate)

    def _search_with(
        self, try_folds: TryFolds, data: TrainingSet, validate: bool
    ) -> tuple[dict[str, Any], Validation | None]:
        """Do as `search` does, with this way of scoring the candidates."""
        candidates = self.candidates()
        has_choice = len(candidates) > 1
        if not has_choice and not validate:
            return candidates[0], None
        sample = data.thinned(self.search_windows)
        folds = sample.validation_folds(SEARCH_FOLDS)
        if not folds:
            return candidates[0], None

        fold_scores = try_folds(sample, folds)
        scores = np.concatenate(fold_scores, axis=1)  # (candidates, validated windows, classes)
        validated_rows = np.concatenate([validation_rows for _, validation_rows in folds])
        truth = sample.y[validated_rows]

        if self.class_weight == "balanced" and len(np.unique(truth)) < data.n_classes:
            # A class with one trial is never validated, so a candidate that ignores that
            # class would win the search. The first candidate is taken instead.
            best = 0
            chosen = candidates[best]
        else:
            best = _best_candidate(scores, truth)
            chosen = candidates[best]
            if has_choice:  # Asking for validation alone must change no prediction.
                chosen = self.calibrate(chosen, scores[best], truth)

        validation = Validation(validated_rows, self.probabilities_of(scores[best], chosen))
        return chosen, in_rows_of(data, sample, validation)

    def _try_folds(self, sample: TrainingSet, folds: Sequence[Rows]) -> list[np.ndarray]:
        """Return what `try_candidates` gives for each fold."""
        x = self.vectors_of(sample.features, sample.layout)
        y = sample.y
        fold_scores = []
        for train_rows, validation_rows in folds:
            candidate_scores = self.try_candidates(x[train_rows], y[train_rows], x[validation_rows])
            fold_scores.append(candidate_scores)
        return fold_scores

    def try_candidates(self, x: np.ndarray, y: np.ndarray, x_validation: np.ndarray) -> np.ndarray:
        """Fit every candidate to `x` and `y`, and return its class scores for `x_validation`.

        The scores are shaped (candidates, windows, classes), and here they are probabilities. A
        model overrides this to share work between its candidates, and may then return other scores.
        """
        scores = []
        for candidate in self.candidates():
            tensors = self.fit_vectors(x, y, candidate)
            scores.append(self.predict_vectors(x_validation, tensors))
        return np.stack(scores)

    def calibrate(
        self, chosen: dict[str, Any], scores: np.ndarray, y: np.ndarray
    ) -> dict[str, Any]:
        """Return the chosen candidate, with any settings that calibrate its probabilities.

        A model overrides this to fit such settings to the held-out `scores` and their classes `y`.
        """
        return chosen

    def probabilities_of(self, scores: np.ndarray, chosen: dict[str, Any]) -> np.ndarray:
        """Convert the chosen candidate's scores from `try_candidates` to class probabilities."""
        return scores

    def restore(self, layout: Layout, n_classes: int, tensors: Tensors) -> Classifier:
        """Return a classifier that predicts from the arrays that `fit_vectors` returned."""
        return _ArrayClassifier(self, layout, tensors)


@dataclass(frozen=True)
class _ArrayClassifier:
    """The `Classifier` of a classical model: the model and the arrays that it fitted."""

    model: ClassicalModel
    layout: Layout
    arrays: Tensors

    def probabilities(self, x: Features) -> np.ndarray:
        """Return (windows, classes) from `predict_vectors`, in chunks that bound the memory."""
        chunk_windows = min(_PREDICTION_CHUNK_WINDOWS, _PREDICTION_CHUNK_VALUES // self.layout.size)
        probabilities = []
        with one_blas_thread():
            for chunk in chunks(len(x), width=1, values=chunk_windows):
                vectors = self.model.vectors(x[chunk], self.layout)
                probabilities.append(self.model.predict_vectors(vectors, self.arrays))
        return np.concatenate(probabilities)

    def embed(self, x: np.ndarray) -> None:
        """Return None, since a classical model learns no representation."""
        return None

    def tensors(self) -> Tensors:
        """Return the fitted arrays for saving. Any that are read lazily become plain arrays."""
        return {name: np.asarray(array) for name, array in self.arrays.items()}


def _best_candidate(scores: np.ndarray, truth: np.ndarray) -> int:
    """Return the index of the candidate with the highest balanced accuracy, the first in a tie.

    Args:
        scores: Shaped (candidates, windows, classes).
        truth: Each window's class.
    """
    is_correct = scores.argmax(axis=2) == truth
    window_weights = 1 / np.bincount(truth)[truth]
    summed_recalls = is_correct @ window_weights
    return int(np.argmax(np.round(summed_recalls, _TIE_DECIMALS)))


def in_rows_of(data: TrainingSet, sample: TrainingSet, validation: Validation) -> Validation:
    """Renumber the validation rows of a thinned `sample` as rows of the whole `data`."""
    window_ids = sample.table.index[validation.rows]
    rows = data.table.index.get_indexer(window_ids)
    return Validation(rows, validation.probabilities)


def softmax(scores: np.ndarray) -> np.ndarray:
    """Convert scores to probabilities along the last axis."""
    exponentials = np.exp(scores - scores.max(axis=-1, keepdims=True))
    return exponentials / exponentials.sum(axis=-1, keepdims=True)


def squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the squared Euclidean distance of every row of `a` to every row of `b`, in float64."""
    a = np.asarray(a, np.float64)
    b = np.asarray(b, np.float64)
    # |a - b|² = -2 a·b + |a|² + |b|², which needs only one matrix product.
    distances = a @ (-2 * b.T)
    distances += np.einsum("ij,ij->i", a, a)[:, None]
    distances += np.einsum("ij,ij->i", b, b)
    # Rounding can leave a distance just below zero.
    return np.maximum(distances, 0, out=distances)
