"""`model=ridge`: a ridge classifier, which is least squares on the classes in closed form.

The classes become one-hot targets, and `_LeastSquares` regresses them on the features. That gives
each window a score for each class. A softmax turns the scores into probabilities, and its inverse
temperature is called the sharpness.

The costly matrix depends on no label. So `Ridge.refitter` can factorise it once, and then refit
with thousands of labellings, as a permutation test needs. That matrix is the *Gram matrix*: the
products of the centred features with each other. The same factorisation gives the models without
each training subject, from which an interval learns what the folds' shared training data cost.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
from pydantic import PositiveFloat

from eegemo.core.ownership import is_plugin
from eegemo.core.registry import register
from eegemo.core.settings import OneOrMore
from eegemo.core.tensorfile import Tensors
from eegemo.core.threads import one_blas_thread
from eegemo.data.folds import TrainingSet
from eegemo.data.scaling import Features, ScaledRows, chunks
from eegemo.models.base import Fitted, Validation
from eegemo.models.classical import SEARCH_FOLDS, ClassicalModel, softmax
from eegemo.models.downdates import dual_slopes_without, primal_slopes_without
from eegemo.models.fit_context import FitContext
from eegemo.splits.grouping import TRIAL_KEY

# The least that is added to the Gram matrix's diagonal, as a share of its trace. It outweighs
# float32's rounding, which could leave the matrix indefinite.
_MIN_PENALTY_SHARE = 1e-6
# The sharpnesses to choose from, as multiples of the default: from near-even odds to near-certain
# ones, with 16 steps to each factor of ten.
_SHARPNESS_FACTORS = np.geomspace(0.05, 500, 65)
# Added to a probability, so that its logarithm is finite.
_PROBABILITY_FLOOR = 1e-300
# Leaving subjects out of a primal problem takes windows × columns² steps. So many take a core about
# a third of a second. A dual problem needs no limit, since it takes less than its fit did.
_MAX_DOWNDATE_STEPS = 1e10


@register("ridge")
class Ridge(ClassicalModel):
    """A ridge classifier. With equal classes, it decides as scikit-learn's `RidgeClassifier`.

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
        """Return one candidate for each value of `model.penalty`."""
        return [{"penalty": penalty} for penalty in self.penalty]

    def fit(self, data: TrainingSet, context: FitContext) -> Fitted:
        """Fit the training set, and if that is asked and cheap, also without each subject."""
        training = data.without_validation()
        # A plugin's subclass may fit in a way of its own.
        if not context.leave_subjects_out or is_plugin(self) or not _can_leave_out(training):
            return super().fit(data, context)
        with one_blas_thread():
            chosen, validation = self._settings_for(data, context)
            problem = _LeastSquares(training.features, training.layout.distinct())
            tensors = self._fit(problem, training.y, chosen)
            weights, biases = self._fit_without_each_subject(problem, training, chosen["penalty"])

        def predict_without(test: np.ndarray) -> np.ndarray:
            with one_blas_thread():
                scores = np.tensordot(weights, self.vectors(test, data.layout), axes=(2, 1))
            return (scores + biases[:, :, None]).argmax(axis=1)

        classifier = self.restore(data.layout, data.n_classes, tensors)
        return Fitted(classifier, chosen, validation, predict_without=predict_without)

    def fit_training_set(self, data: TrainingSet, chosen: dict[str, Any]) -> Tensors:
        """Fit the whole training set, which `_LeastSquares` reads in chunks."""
        problem = _LeastSquares(data.features, data.layout.distinct())
        return self._fit(problem, data.y, chosen)

    def fit_vectors(self, x: np.ndarray, y: np.ndarray, chosen: dict[str, Any]) -> Tensors:
        """Fit vectors that are in memory, and return `weights`, `bias` and `sharpness`."""
        problem = _LeastSquares(x, np.arange(x.shape[1]))
        return self._fit(problem, y, chosen)

    def predict_vectors(self, x: np.ndarray, tensors: Tensors) -> np.ndarray:
        """Return the softmax of the class scores, multiplied by the sharpness."""
        return softmax(tensors["sharpness"] * _class_scores(x, tensors))

    def try_candidates(self, x: np.ndarray, y: np.ndarray, x_validation: np.ndarray) -> np.ndarray:
        """Return each penalty's class scores. The Gram matrix is computed once for all of them."""
        problem = _LeastSquares(x, np.arange(x.shape[1]))
        scores = []
        for candidate in self.candidates():
            tensors = self._fit(problem, y, candidate)
            scores.append(_class_scores(x_validation, tensors))
        return np.stack(scores)

    def search(
        self, data: TrainingSet, validate: bool = False
    ) -> tuple[dict[str, Any], Validation | None]:
        """Choose the penalty and the sharpness. It always validates, as the sharpness needs it."""
        # The search's models see fewer windows, so their penalty shrinks in proportion. Otherwise
        # the sharpness fitted on their scores would make the final model overconfident.
        training_share = min(1, self.search_windows / len(data.without_validation().y))
        if data.validating is None:  # each of the search's folds holds a share out
            training_share *= 1 - 1 / SEARCH_FOLDS
        shrunk_penalties = tuple(training_share * penalty for penalty in self.penalty)
        shrunk_model = self.replace(penalty=shrunk_penalties)

        shrunk_choice, validation = ClassicalModel.search(shrunk_model, data, validate=True)
        best = shrunk_model.penalty.index(shrunk_choice["penalty"])
        chosen = {"penalty": self.penalty[best]}
        if validation is None:
            return chosen, None

        # These are still the scores of `try_candidates`, which no softmax has touched.
        scores = validation.probabilities
        y = data.y[validation.rows]
        if len(np.unique(y)) == data.n_classes:  # Otherwise the default sharpness stays.
            trials = data.table.iloc[validation.rows].drop_duplicates(TRIAL_KEY)
            window_weights = self.class_weights(y)[y]
            chosen["sharpness"] = _fit_sharpness(scores, y, window_weights, len(trials))
        sharpness = _chosen_sharpness(chosen, n_classes=scores.shape[1])
        return chosen, Validation(validation.rows, softmax(sharpness * scores))

    def refitter(
        self, data: TrainingSet, units: np.ndarray, test: Features
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Factorise once, to refit with many labellings at next to no cost. Needs one `penalty`.

        The fitted slopes are linear in the targets. A *unit* is a set of windows that always share
        a label, such as a trial. This method solves once for each unit, with a target of 1 on that
        unit's windows and 0 elsewhere. The fit to any labelling is then a weighted sum of those
        solutions.

        Args:
            data: The training set. Its labels are not used.
            units: For each training window, the number of its unit.
            test: The scaled features of the windows to predict.

        Returns:
            A function from labellings of the training windows, to the classes that each predicts
            for `test`. Both are shaped (labellings, windows).
        """
        (penalty,) = self.penalty
        n_windows = len(units)
        _, first_rows, unit_of_window, unit_sizes = np.unique(
            units, return_index=True, return_inverse=True, return_counts=True
        )
        membership = np.zeros((n_windows, len(first_rows)), np.float32)
        membership[np.arange(n_windows), unit_of_window] = 1

        with one_blas_thread():
            problem = _LeastSquares(data.features, data.layout.distinct())
            slopes, unit_sums = problem.solve(membership, penalty)
            # Apply each unit's solution to the test windows, and to each unit's summed windows.
            test_scores = (self.vectors_of(test, data.layout) - problem.mean) @ slopes
            unit_scores = unit_sums.T @ slopes

        def predict(labels: np.ndarray) -> np.ndarray:
            """Refit to these training labels, and return the class of each test window."""
            classes, unit_classes = np.unique(labels[first_rows], return_inverse=True)
            class_weights = self.class_weights(unit_classes[unit_of_window])
            unit_weights = class_weights[unit_classes]
            targets, class_shares = _targets(unit_classes, unit_weights, unit_sizes)
            # As in `_fit`, the weighted mean of the training windows must score the class shares.
            bias = class_shares - unit_weights @ unit_scores @ targets / n_windows
            scores = test_scores @ targets + bias
            return classes[scores.argmax(axis=1)]

        def predict_each(labellings: np.ndarray) -> np.ndarray:
            return np.stack([predict(labels) for labels in labellings])

        return predict_each

    def _fit(self, problem: "_LeastSquares", y: np.ndarray, chosen: dict[str, Any]) -> Tensors:
        """Regress the classes on the features, and return `weights`, `bias` and `sharpness`."""
        window_weights = self.class_weights(y)[y]
        targets, class_shares = _targets(y, window_weights, np.ones(len(y)))

        # The weights go along as a last target, so that the same pass over the features gives
        # their weighted sum. That target's slopes are not needed.
        targets_and_weights = np.column_stack([targets, window_weights])
        solution, sums = problem.solve(targets_and_weights, chosen["penalty"])
        slopes = solution[:, :-1]
        weighted_mean = problem.mean + sums[:, -1] / len(y)

        return {
            "weights": np.ascontiguousarray(slopes.T),
            "bias": class_shares - weighted_mean @ slopes,
            "sharpness": np.array(_chosen_sharpness(chosen, n_classes=targets.shape[1])),
        }

    def _fit_without_each_subject(
        self, problem: "_LeastSquares", data: TrainingSet, penalty: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the `weights` and the `bias` without each subject, stacked along a first axis."""
        subject_rows = _subject_rows(data)
        all_slopes, all_class_sums = problem.solve_without(subject_rows, data.y, penalty)
        weights = []
        biases = []
        for rows, class_slopes, class_sums in zip(
            subject_rows, all_slopes, all_class_sums, strict=True
        ):
            y = np.delete(data.y, rows)
            class_weights = self.class_weights(y)
            targets, shares = _targets(np.arange(data.n_classes), class_weights, np.bincount(y))
            slopes = class_slopes @ targets
            weighted_mean = problem.mean + class_sums @ class_weights / len(y)
            weights.append(slopes.T)
            biases.append(shares - weighted_mean @ slopes)
        return np.stack(weights), np.stack(biases)


def _subject_rows(data: TrainingSet) -> list[np.ndarray]:
    """Return the row numbers of each training subject, in order of first appearance."""
    numbers, subjects = data.table["subject"].factorize()
    return [np.flatnonzero(numbers == number) for number in range(len(subjects))]


def _can_leave_out(data: TrainingSet) -> bool:
    """Whether leaving out any one subject is cheap, and leaves every class to be learnt."""
    n_windows = len(data.y)
    n_columns = len(data.layout.distinct())
    if n_windows > n_columns and n_windows * n_columns**2 > _MAX_DOWNDATE_STEPS:
        return False
    subjects_per_class = data.table["subject"].groupby(data.y).nunique()
    return bool(subjects_per_class.min() > 1)


class _LeastSquares:
    """Ridge regression on some columns of the features, through the smaller Gram matrix.

    Call the centred features X. With more windows than columns it solves the primal problem, with
    XᵀX, and reads X only in chunks. Otherwise it solves the dual problem, with XXᵀ, and keeps X.

    Attributes:
        mean: The mean of each of the columns.
        gram: XᵀX or XXᵀ.
        centred: X for the dual problem, and None for the primal one.
    """

    def __init__(self, features: Features, columns: np.ndarray) -> None:
        self.features = ScaledRows.of(features)
        self.columns = columns
        self.centred: np.ndarray | None = None
        self._last_factor: tuple[float, np.ndarray] | None = None
        if len(features) > len(columns):
            moments = self.features.scatter(columns)
            self.mean = moments.mean
            self.gram = moments.squares
        else:
            x = self._read_columns()
            self.mean = x.mean(axis=0, dtype=np.float64)
            x -= self.mean.astype(x.dtype)
            self.centred = x
            self.gram = x @ x.T

    def solve(self, targets: np.ndarray, penalty: float) -> tuple[np.ndarray, np.ndarray]:
        """Regress targets shaped (windows, k) on the features.

        Returns:
            The slopes, and Xᵀ × targets, which is the sum of the centred windows weighted by each
            target. Both are shaped (columns, k).
        """
        targets = targets.astype(np.float32, copy=False)
        if self.centred is None:
            sums = self._weighted_sums(targets)
            return self._solve_penalised(sums, penalty), sums

        centred_targets = targets - targets.mean(axis=0)
        dual_solution = self._solve_penalised(centred_targets, penalty).astype(np.float32)
        slopes = self.centred.T @ dual_solution
        sums = self.centred.T @ targets
        return slopes.astype(np.float64), sums.astype(np.float64)

    def solve_without(
        self, groups: Sequence[np.ndarray], y: np.ndarray, penalty: float
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Regress the one-hot classes on the features, without each group of rows in turn.

        The groups must hold every row once. λ stays that of all the windows.

        Returns:
            For each group, the slopes, and the sum of the remaining rows of X in each class. Both
            are shaped (columns, classes).
        """
        one_hot = np.eye(y.max() + 1, dtype=np.float32)[y]
        group_sums = [self._centred_rows(rows).T @ one_hot[rows] for rows in groups]
        total_sums = np.sum(group_sums, axis=0, dtype=np.float64)
        other_sums = [total_sums - sums for sums in group_sums]
        factor = self._factor(penalty)
        if self.centred is not None:
            return dual_slopes_without(groups, self.centred, factor, one_hot), other_sums

        slopes = []
        for rows, sums in zip(groups, other_sums, strict=True):
            class_sizes = np.bincount(np.delete(y, rows))
            n_others = class_sizes.sum()
            centred_sums = sums - np.outer(sums.sum(axis=1) / n_others, class_sizes)
            group = self._centred_rows(rows)
            slopes.append(primal_slopes_without(group, n_others, factor, centred_sums))
        return slopes, other_sums

    def _centred_rows(self, rows: np.ndarray) -> np.ndarray:
        """Return some rows of X."""
        if self.centred is not None:
            return self.centred[rows]
        return self.features[rows].take(self.columns, axis=1) - self.mean

    def _read_columns(self) -> np.ndarray:
        """Return a new array of the chosen columns, without holding all the others at once."""
        n_windows, width = self.features.shape
        parts = []
        for chunk in chunks(n_windows, width):
            parts.append(self.features[chunk].take(self.columns, axis=1))
        return np.concatenate(parts)

    def _weighted_sums(self, targets: np.ndarray) -> np.ndarray:
        """Return Xᵀ × targets, reading the features a chunk at a time."""
        n_windows, width = self.features.shape
        mean = np.zeros(width, np.float32)
        mean[self.columns] = self.mean
        sums = np.zeros((targets.shape[1], width))
        for chunk in chunks(n_windows, width):
            values = self.features[chunk]  # This is a new array, so it may be changed.
            values -= mean
            # With a target for each unit, most targets are 0 throughout a chunk, and are skipped.
            nonzero = np.flatnonzero(targets[chunk].any(axis=0))
            sums[nonzero] += targets[chunk][:, nonzero].T @ values
        return sums[:, self.columns].T

    def _solve_penalised(self, values: np.ndarray, penalty: float) -> np.ndarray:
        """Solve (gram + λI) × solution = values."""
        from scipy.linalg import cho_solve

        return cho_solve((self._factor(penalty), True), values, check_finite=False)

    def _factor(self, penalty: float) -> np.ndarray:
        """Return the lower Cholesky factor of gram + λI. The last one is kept for another call.

        λ is `penalty` times the features' total variance, which is the trace divided by the number
        of windows.
        """
        from scipy.linalg import cholesky

        if self._last_factor and self._last_factor[0] == penalty:
            return self._last_factor[1]
        self._last_factor = None  # This frees its memory for the next.
        # The transpose is the same matrix, in the order that LAPACK works in without a copy.
        matrix = self.gram.astype(np.float64).T
        trace = matrix.trace()
        if trace == 0:  # Every feature is constant.
            trace = 1.0
        penalty_share = max(penalty / len(self.features), _MIN_PENALTY_SHARE)
        matrix[np.diag_indices(len(matrix))] += trace * penalty_share
        factor = cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        self._last_factor = (penalty, factor)
        return factor


def _targets(
    y: np.ndarray, weights: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Turn the classes of groups of windows into regression targets.

    Args:
        y: Each group's class.
        weights: The weight of one window of each group.
        sizes: The number of windows in each group.

    Returns:
        Centred and weighted one-hot targets shaped (groups, classes), and each class's share of
        the total weight.
    """
    class_shares = np.bincount(y, weights * sizes) / (weights @ sizes)
    one_hot = np.eye(len(class_shares))[y]
    return weights[:, None] * (one_hot - class_shares), class_shares


def _class_scores(x: np.ndarray, tensors: Tensors) -> np.ndarray:
    """Return the regression's output for each class, shaped (windows, classes)."""
    return x @ tensors["weights"].T + tensors["bias"]


def _chosen_sharpness(chosen: dict[str, Any], n_classes: int) -> float:
    """Return the sharpness that the search fitted, or by default the number of classes.

    Least-squares scores estimate probabilities. Near chance, a softmax of that default sharpness
    returns them unchanged.
    """
    return chosen.get("sharpness") or float(n_classes)


def _fit_sharpness(scores: np.ndarray, y: np.ndarray, weights: np.ndarray, n_trials: int) -> float:
    """Return the sharpness that minimises the held-out cross-entropy, to three digits.

    Args:
        scores: Held-out scores, shaped (windows, classes).
        y: Each window's class.
        weights: Each window's weight.
        n_trials: The number of trials that the windows come from.
    """
    n_classes = scores.shape[1]
    # Laplace's rule of succession: a few trials without an error do not justify certainty.
    softened = (n_trials * np.eye(n_classes)[y] + 1) / (n_trials + n_classes)
    targets = softened * weights[:, None]

    options = n_classes * _SHARPNESS_FACTORS
    log_likelihoods = []
    for sharpness in options:
        probabilities = softmax(sharpness * scores)
        log_likelihoods.append(np.sum(targets * np.log(probabilities + _PROBABILITY_FLOOR)))
    best = options[np.argmax(log_likelihoods)]
    return float(f"{best:.3g}")
