"""A ridge classifier: least squares on the classes, solved in closed form."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
from pydantic import PositiveFloat

from eegemo.core.registry import register
from eegemo.core.settings import OneOrMore
from eegemo.core.tensorfile import Tensors
from eegemo.core.threads import one_blas_thread
from eegemo.data.folds import TrainingSet
from eegemo.data.scaling import Features, ScaledRows, chunks
from eegemo.models.base import Validation
from eegemo.models.classical import SEARCH_FOLDS, ClassicalModel, softmax
from eegemo.splits.grouping import TRIAL_KEY


@register("ridge")
class Ridge(ClassicalModel):
    """With classes of one size, it decides as scikit-learn's `RidgeClassifier` does.

    `penalty` is a multiple of the features' total variance, so one value suits any feature, unit
    and montage. `class_weight` weighs the class means and leaves the scatter matrix alone, so
    the matrix that is factorised depends on no label.

    Probabilities are a softmax of the scores, with a sharpness fitted on grouped folds of the
    training set. They are near chance where those folds show that nothing was learnt.
    """

    search_windows: ClassVar[int] = 2000
    fits_in_threads: ClassVar[bool] = True

    penalty: OneOrMore[PositiveFloat] = (10.0,)

    def candidates(self) -> Sequence[dict[str, Any]]:
        return [{"penalty": penalty} for penalty in self.penalty]

    def fit_training_set(self, data: TrainingSet, chosen: dict[str, Any]) -> Tensors:
        return self._fit(_LeastSquares(data.features, data.layout.distinct()), data.y, chosen)

    def fit_vectors(self, x: np.ndarray, y: np.ndarray, chosen: dict[str, Any]) -> Tensors:
        return self._fit(_LeastSquares(x, np.arange(x.shape[1])), y, chosen)

    def predict_vectors(self, x: np.ndarray, tensors: Tensors) -> np.ndarray:
        return softmax(tensors["sharpness"] * _scores(x, tensors))

    def try_candidates(self, x: np.ndarray, y: np.ndarray, held: np.ndarray) -> np.ndarray:
        problem = _LeastSquares(x, np.arange(x.shape[1]))
        return np.stack([_scores(held, self._fit(problem, y, each)) for each in self.candidates()])

    def search(
        self, data: TrainingSet, validate: bool = False
    ) -> tuple[dict[str, Any], Validation | None]:
        # The search's models see fewer windows, so their penalty shrinks in proportion. Otherwise
        # the sharpness fitted on their scores would make the final model overconfident.
        share = min(1, self.search_windows / len(data.y)) * (1 - 1 / SEARCH_FOLDS)
        inner = self.replace(penalty=tuple(share * penalty for penalty in self.penalty))
        found, held = ClassicalModel.search(inner, data, validate=True)
        chosen = {"penalty": self.penalty[inner.penalty.index(found["penalty"])]}
        if held is None:
            return chosen, None
        scores, y = held.probabilities, data.y[held.rows]
        if len(np.unique(y)) == data.n_classes:
            n_trials = len(data.table.iloc[held.rows].drop_duplicates(TRIAL_KEY))
            chosen["sharpness"] = _sharpness(scores, y, self.class_weights(y)[y], n_trials)
        return chosen, Validation(held.rows, softmax(_chosen_sharpness(chosen, scores) * scores))

    def refitter(
        self, data: TrainingSet, units: np.ndarray, test: Features
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Factorise once, to refit with many labellings at next to no cost. Needs one `penalty`.

        Args:
            units: For each training window, a number shared by windows that share their label.

        Returns:
            A function from the training windows' labels to the classes predicted for `test`.
        """
        (penalty,) = self.penalty
        _, first, unit_of, sizes = np.unique(units, True, True, True)
        members = np.zeros((len(units), len(first)), np.float32)
        members[np.arange(len(units)), unit_of] = 1
        with one_blas_thread():
            problem = _LeastSquares(data.features, data.layout.distinct())
            # The weights are linear in the targets, so each unit's contribution can be kept.
            slopes, sums = problem.solve(members, penalty)
            on_test = (self.vectors_of(test, data.layout) - problem.mean) @ slopes
            on_units = sums.T @ slopes

        def predict(labels: np.ndarray) -> np.ndarray:
            classes, y = np.unique(labels[first], return_inverse=True)
            weights = self.class_weights(y[unit_of])[y]
            targets, prior = _targets(y, weights, sizes)
            bias = prior - weights @ on_units @ targets / len(units)
            return classes[(on_test @ targets + bias).argmax(axis=1)]

        return predict

    def _fit(self, problem: "_LeastSquares", y: np.ndarray, chosen: dict[str, Any]) -> Tensors:
        weights = self.class_weights(y)[y]
        targets, prior = _targets(y, weights, np.ones(len(y)))
        solved, sums = problem.solve(np.column_stack([targets, weights]), chosen["penalty"])
        slopes, centre = solved[:, :-1], problem.mean + sums[:, -1] / len(y)
        return {
            "weights": np.ascontiguousarray(slopes.T),
            "bias": prior - centre @ slopes,
            "sharpness": np.array(_chosen_sharpness(chosen, targets)),
        }


class _LeastSquares:
    """Ridge regression on some columns of the features, through the smaller Gram matrix."""

    def __init__(self, features: Features, columns: np.ndarray) -> None:
        self.features, self.columns = ScaledRows.of(features), columns
        self.centred = None
        if len(features) > len(columns):
            moments = self.features.scatter(columns)
            self.mean, self.gram = moments.mean, moments.squares
        else:
            slices = chunks(*self.features.shape)
            x = np.concatenate([self.features[chunk].take(columns, axis=1) for chunk in slices])
            self.mean = x.mean(axis=0, dtype=np.float64)
            x -= self.mean.astype(x.dtype)
            self.centred, self.gram = x, x @ x.T

    def solve(self, targets: np.ndarray, penalty: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes for (windows, k) targets, and the centred features times those."""
        targets = targets.astype(np.float32, copy=False)
        if self.centred is None:
            sums = self._sums(targets)
            return self._divide(sums, penalty), sums
        dual = self._divide(targets - targets.mean(axis=0), penalty).astype(np.float32)
        slopes, sums = self.centred.T @ dual, self.centred.T @ targets
        return slopes.astype(np.float64), sums.astype(np.float64)

    def _sums(self, targets: np.ndarray) -> np.ndarray:
        count, width = self.features.shape
        mean, sums = np.zeros(width, np.float32), np.zeros((targets.shape[1], width))
        mean[self.columns] = self.mean
        for chunk in chunks(count, width):
            values = self.features[chunk]
            values -= mean
            present = np.flatnonzero(targets[chunk].any(axis=0))
            sums[present] += targets[chunk][:, present].T @ values
        return sums[:, self.columns].T

    def _divide(self, values: np.ndarray, penalty: float) -> np.ndarray:
        """Solve the penalised Gram matrix for `values`, by Cholesky factorisation."""
        from scipy.linalg import cho_factor, cho_solve

        # The transpose is the same matrix, in the order that LAPACK works in without a copy.
        matrix = self.gram.astype(np.float64).T
        spread = matrix.trace() or 1.0
        # The floor outweighs float32's rounding, which could leave the matrix indefinite.
        matrix[np.diag_indices(len(matrix))] += spread * max(penalty / len(self.features), 1e-6)
        factor = cho_factor(matrix, lower=True, overwrite_a=True, check_finite=False)
        return cho_solve(factor, values, check_finite=False)


def _targets(
    y: np.ndarray, weights: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Centred, weighted one-hot targets for groups of `sizes` windows, and the classes' shares."""
    prior = np.bincount(y, weights * sizes) / (weights @ sizes)
    return weights[:, None] * (np.eye(len(prior))[y] - prior), prior


def _scores(x: np.ndarray, tensors: Tensors) -> np.ndarray:
    return x @ tensors["weights"].T + tensors["bias"]


def _chosen_sharpness(chosen: dict[str, Any], scores: np.ndarray) -> float:
    # Least-squares scores estimate probabilities, and near chance this softmax returns them.
    return chosen.get("sharpness") or float(scores.shape[1])


def _sharpness(scores: np.ndarray, y: np.ndarray, weights: np.ndarray, n_trials: int) -> float:
    """Return the inverse softmax temperature that minimises the held-out cross-entropy."""
    n_classes = scores.shape[1]
    # Laplace's rule of succession: a few trials without an error do not justify certainty.
    targets = (n_trials * np.eye(n_classes)[y] + 1) / (n_trials + n_classes) * weights[:, None]
    options = n_classes * np.geomspace(0.05, 500, 65)
    fits = [np.sum(targets * np.log(softmax(option * scores) + 1e-300)) for option in options]
    return float(f"{options[np.argmax(fits)]:.3g}")
