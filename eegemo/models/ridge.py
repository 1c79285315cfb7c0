"""`model=ridge`: a ridge classifier, which is least squares on the classes in closed form.

The classes become one-hot targets, and `LeastSquares` regresses them on the features. That gives
each window a score for each class. A softmax turns the scores into probabilities, and its inverse
temperature is called the sharpness.

The costly matrix depends on no label. So `Ridge.refitter` can factorise it once, and then refit
with thousands of labellings, as a permutation test needs. That matrix is the *Gram matrix*: the
products of the centred features with each other. The same factorisation gives the models without
each training subject, from which an interval learns what the folds' shared training data cost.
With wide features, the folds of the search are blocks of that same matrix.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import PositiveFloat

from eegemo.core.ownership import is_plugin
from eegemo.core.registry import register
from eegemo.core.settings import OneOrMore
from eegemo.core.tensorfile import Tensors
from eegemo.core.threads import one_blas_thread
from eegemo.data.folds import FoldData, Rows, TrainingSet
from eegemo.data.scaling import Features, ScaledRows
from eegemo.models.base import Fitted, Validation
from eegemo.models.classical import SEARCH_FOLDS, ClassicalModel, TryFolds, softmax
from eegemo.models.conjugate_gradients import Regression, outputs_of
from eegemo.models.fit_context import FitContext
from eegemo.models.least_squares import LeastSquares
from eegemo.splits.grouping import TRIAL_KEY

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
        if is_plugin(self):  # A subclass may fit or search in a way of its own.
            return super().fit(data, context)
        training = data.without_validation()
        columns = data.layout.distinct()
        with one_blas_thread():
            # A search on the split's own validation set needs windows that the problem lacks.
            if context.chosen is None and data.validating is None:
                problem = LeastSquares(training.features, columns)
                chosen, validation = self._search_beside(problem, data)
            else:
                chosen, validation = self._settings_for(data, context)
                problem = LeastSquares(training.features, columns)
            tensors = self._fit(problem, training.y, chosen)
            fitted = Fitted(self.restore(data.layout, data.n_classes, tensors), chosen, validation)
            if not context.leave_subjects_out or not _can_leave_out(training):
                return fitted
            weights, biases = self._fit_without_each_subject(problem, training, chosen["penalty"])

        def predict_without(test: np.ndarray) -> np.ndarray:
            with one_blas_thread():
                scores = np.tensordot(weights, self.vectors(test, data.layout), axes=(2, 1))
            return (scores + biases[:, :, None]).argmax(axis=1)

        return replace(fitted, predict_without=predict_without)

    def fit_training_set(self, data: TrainingSet, chosen: dict[str, Any]) -> Tensors:
        """Fit the whole training set, which `LeastSquares` reads in chunks."""
        problem = LeastSquares(data.features, data.layout.distinct())
        return self._fit(problem, data.y, chosen)

    def fit_vectors(self, x: np.ndarray, y: np.ndarray, chosen: dict[str, Any]) -> Tensors:
        """Fit vectors that are in memory, and return `weights`, `bias` and `sharpness`."""
        problem = LeastSquares(x, np.arange(x.shape[1]))
        return self._fit(problem, y, chosen)

    def predict_vectors(self, x: np.ndarray, tensors: Tensors) -> np.ndarray:
        """Return the softmax of the class scores, multiplied by the sharpness."""
        return softmax(tensors["sharpness"] * _class_scores(x, tensors))

    def try_candidates(self, x: np.ndarray, y: np.ndarray, x_validation: np.ndarray) -> np.ndarray:
        """Return each penalty's class scores. The Gram matrix is computed once for all of them."""
        problem = LeastSquares(x, np.arange(x.shape[1]))
        scores = []
        for candidate in self.candidates():
            tensors = self._fit(problem, y, candidate)
            scores.append(_class_scores(x_validation, tensors))
        return np.stack(scores)

    def search(
        self, data: TrainingSet, validate: bool = False
    ) -> tuple[dict[str, Any], Validation | None]:
        """Choose the penalty and the sharpness. It always validates, as the sharpness needs it."""
        return self._search_beside(None, data)

    def _search_beside(
        self, problem: LeastSquares | None, data: TrainingSet
    ) -> tuple[dict[str, Any], Validation | None]:
        """Do as `search` does. Given the training set's `problem`, the folds share its work."""
        # The search's models see fewer windows, so their penalty shrinks in proportion. Otherwise
        # the sharpness fitted on their scores would make the final model overconfident.
        training_share = min(1, self.search_windows / len(data.without_validation().y))
        if data.validating is None:  # each of the search's folds holds a share out
            training_share *= 1 - 1 / SEARCH_FOLDS
        shrunk_penalties = tuple(training_share * penalty for penalty in self.penalty)
        shrunk_model = self.replace(penalty=shrunk_penalties)

        try_folds: TryFolds = shrunk_model._try_folds
        if problem:
            try_folds = functools.partial(shrunk_model._try_folds_within, problem, data)
        shrunk_choice, validation = shrunk_model._search_with(try_folds, data, validate=True)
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

    def _try_folds_within(
        self, problem: LeastSquares, data: TrainingSet, sample: TrainingSet, folds: Sequence[Rows]
    ) -> list[np.ndarray]:
        """Do as `_try_folds` does for a `sample` of `data`, with one Gram matrix for all folds."""
        if len(sample.y) > len(problem.columns):  # Each fold's own matrix is then the smaller.
            return self._try_folds(sample, folds)
        if problem.centred is None:
            problem = LeastSquares(sample.features, problem.columns)
            data = sample
        rows = data.table.index.get_indexer(sample.table.index)

        fold_scores = []
        for train_rows, validation_rows in folds:
            y = sample.y[train_rows]
            targets, _ = _targets(y, self.class_weights(y)[y], np.ones(len(y)))
            outputs = problem.outputs_of_fits_to(rows[train_rows], targets, self.penalty)
            if outputs is None:
                return self._try_folds(sample, folds)
            scores = []
            for output in outputs:
                of_sample = output[rows]
                scores.append(
                    self._scores_from(of_sample[validation_rows], of_sample[train_rows], y)
                )
            fold_scores.append(np.stack(scores))
        return fold_scores

    def answer_together(
        self, folds: Sequence[FoldData], chosen: Sequence[dict[str, Any]]
    ) -> list[np.ndarray] | None:
        """Fit several folds of one run at once, each with its own `chosen` settings.

        Returns:
            Each fold's probabilities for its test windows, in the classes that it has learnt. None
            if these folds must be fitted one by one.
        """
        all_features = [ScaledRows.of(data.train.features) for data in folds]
        # Some scalings give each fold a copy of the windows, and then no pass serves them all.
        if any(features.x is not all_features[0].x for features in all_features):
            return None
        if not all(isinstance(data.test_features, ScaledRows) for data in folds):
            return None

        regressions = []
        for data, features, settings in zip(folds, all_features, chosen, strict=True):
            y = data.train.y
            targets, _ = _targets(y, self.class_weights(y)[y], np.ones(len(y)))
            # A window's targets sum to zero, so the last one follows from the others.
            regressions.append(Regression(features, targets[:, :-1], settings["penalty"]))
        all_outputs = outputs_of(regressions, folds[0].train.layout.distinct())
        if all_outputs is None:
            return None

        answers = []
        for data, outputs, settings in zip(folds, all_outputs, chosen, strict=True):
            outputs = np.column_stack([outputs, -outputs.sum(axis=1)])
            test_outputs = outputs[data.fold.test]
            scores = self._scores_from(test_outputs, outputs[data.fold.train], data.train.y)
            answers.append(softmax(_chosen_sharpness(settings, data.train.n_classes) * scores))
        return answers

    def _scores_from(
        self, outputs: np.ndarray, training_outputs: np.ndarray, y: np.ndarray
    ) -> np.ndarray:
        """Add the bias to X × slopes, given that product for the training windows too."""
        window_weights = self.class_weights(y)[y]
        _, class_shares = _targets(y, window_weights, np.ones(len(y)))
        # As in `_fit`, the weighted mean of the training windows must score the class shares.
        return outputs + class_shares - window_weights @ training_outputs / len(y)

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
            problem = LeastSquares(data.features, data.layout.distinct())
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

    def _fit(self, problem: LeastSquares, y: np.ndarray, chosen: dict[str, Any]) -> Tensors:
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
        self, problem: LeastSquares, data: TrainingSet, penalty: float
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
