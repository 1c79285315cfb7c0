"""What is left of a model's score once some factors are held fixed.

A model's lead over chance is the covariance of its answers with the classes. Both are regressed on
the factors, and what remains of that covariance is the model's own (Shah and Peters's generalised
covariance measure, Annals of Statistics 48, 2020). With a clip held fixed, for example, the model
gets credit only for telling apart those who rated that clip differently.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu

from eegemo.analysis.chance import TIE_TOLERANCE
from eegemo.analysis.factors.known import View, dummies
from eegemo.analysis.factors.results import HeldFixed
from eegemo.analysis.factors.scoring import PERMUTATIONS, ScoredView, rows_tested_in, scoring_units
from eegemo.analysis.permutation import allowed_exchange
from eegemo.core.seeds import derive_seed
from eegemo.evaluation.intervals import RETRAINED_SPREAD
from eegemo.experiment.planning import PlannedRun
from eegemo.splits.associations import NO_GROUP, class_counts, group_by

# This share of its diagonal is added to a regression's matrix, whose columns overlap.
_RIDGE = 1e-9
# If less than this share of the classes' variance is left, that is rounding.
_NO_VARIANCE = 1e-6
# Fewer subjects are too few to estimate an error from, and their trials or blocks serve alone.
_MIN_SUBJECTS = 5
# Levels are compared on at most this many evenly spaced values of a window, to bound the memory.
_MAX_VALUES = 4096


class Answers:
    """A model's answers, from which factors can be taken out.

    Args:
        predicted: The class that the run gave each of its test windows, in the table's order.
        chance: The balanced accuracy of a guess.
    """

    def __init__(self, planned: PlannedRun, predicted: np.ndarray, chance: float) -> None:
        self.planned = planned
        self.chance = chance
        tested = rows_tested_in(planned)
        units = scoring_units(planned, tested)
        self._is_counted = units != NO_GROUP
        self._rows = tested[self._is_counted]
        units = group_by(units[self._is_counted])
        labels = planned.windows.labels[self._rows]
        predicted = predicted[self._is_counted]

        # With these weights, each subject and each of their classes counts alike, as in the score.
        sizes = class_counts(units, labels)
        self._weights = 1 / (sizes[units, labels] * (sizes > 0).sum(axis=1)[units] * len(sizes))
        self.score = float(self._weights @ (labels == predicted))
        one_hot = np.eye(len(planned.windows.classes))
        self._classes_and_answers = np.hstack([one_hot[labels], one_hot[predicted]])
        self._units = dummies(units)

    def hold(self, views: Sequence[ScoredView]) -> HeldFixed:
        """Hold these views fixed together, and test whether the model still beats chance.

        Windows that no view knows are left out. The factor may act there unseen, and would then
        seem to be ruled out.
        """
        is_known = np.full(len(self._rows), not views)
        for scored in views:
            is_known |= scored.view.levels[self._rows] != NO_GROUP
        known = float(is_known.mean())
        weights = self._weights * is_known
        all_covariances, all_variances = self._moments([], weights)
        blocks = [self._columns_of(scored) for scored in views]
        covariances, variances = self._moments(blocks, weights)
        if variances.sum() < _NO_VARIANCE * max(all_variances.sum(), _NO_VARIANCE):
            score = min(self.score, self.chance)
            return HeldFixed(share=1.0, score=score, p_value=None, known=known)
        share = 0.0
        if all_covariances.sum() > TIE_TOLERANCE:
            share = float(np.clip(1 - covariances.sum() / all_covariances.sum(), 0, 1))
        score = self.score - share * max(self.score - self.chance, 0)
        p_value = self._p_value(covariances, variances)
        return HeldFixed(share=share, score=score, p_value=p_value, known=known)

    def _columns_of(self, scored: ScoredView) -> sparse.csr_array:
        """Return what a view knows of each counted window."""
        columns = scored.view.columns(self.planned.windows.table)[self._rows]
        if scored.answers is None:
            return columns
        # One window measures an artefact roughly, and its trial's answers show it far better.
        trials = group_by(self.planned.design.trial_of[self._rows])
        counts = class_counts(trials, scored.answers[self._is_counted].astype(int))
        shares = counts / counts.sum(axis=1, keepdims=True)
        return sparse.csr_array(sparse.hstack([columns, sparse.csr_array(shares[trials])]))

    def _moments(
        self, blocks: list[sparse.csr_array], weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Regress the classes and the answers on the subjects and these columns.

        Returns:
            Each window's part in the covariance of what is left, and in the classes' variance.
        """
        design = sparse.csc_array(sparse.hstack([self._units, *blocks]))
        design = design[:, np.flatnonzero(abs(design).T @ weights)]
        weighted = sparse.csc_array(design * weights[:, None])
        gram = design.T @ weighted
        gram = sparse.csc_matrix(gram + sparse.diags_array(_RIDGE * gram.diagonal()))
        coefficients = splu(gram).solve(weighted.T @ self._classes_and_answers)
        classes, answers = np.hsplit(self._classes_and_answers - design @ coefficients, 2)
        covariances = weights * (classes * answers).sum(axis=1)
        return covariances, weights * np.square(classes).sum(axis=1)

    def _p_value(self, covariances: np.ndarray, variances: np.ndarray) -> float:
        """Test the covariance over the design's units and over subjects, and trust the weaker."""
        clusterings = [allowed_exchange(self.planned).units[self._rows]]
        subjects = group_by(self.planned.windows.table["subject"].iloc[self._rows])
        if subjects.max() + 1 >= _MIN_SUBJECTS:
            clusterings.append(subjects)
        allowance = RETRAINED_SPREAD if len(self.planned.folds) > 1 else 1.0
        return max(
            _clustered_p_value(covariances, variances, clusters, allowance)
            for clusters in clusterings
        )


def _clustered_p_value(
    covariances: np.ndarray, variances: np.ndarray, clusters: np.ndarray, allowance: float
) -> float:
    """Return the one-sided p-value of a regression's slope, with errors that vary by cluster.

    Args:
        covariances, variances: Each window's part in the slope's numerator and denominator.
        allowance: What the error is multiplied by.
    """
    cluster_covariances = np.bincount(clusters, covariances)
    leverages = np.bincount(clusters, variances) / variances.sum()
    # Clusters in which the factor gives the class away tell nothing, and so do not count.
    freedom = 1 / (leverages @ leverages) - 1
    total = covariances.sum()
    if freedom < 1 - _NO_VARIANCE or total <= TIE_TOLERANCE:
        return 1.0
    deviations = cluster_covariances - total * leverages
    error = allowance * np.sqrt(np.sum(deviations**2 / (1 - leverages)))
    return float(special.stdtr(freedom, -total / max(error, TIE_TOLERANCE)))


def neighbours_p_value(planned: PlannedRun, view: View) -> float:
    """Test whether the features differ more between the classes than between an order's stretches.

    An order that gives the class away cannot be held fixed. But if it often changes class, each
    *stretch* of one class is a repeat, and the classes can be permuted between the stretches. A
    single block of each class, or an EEG that differs at every position, fails this test.

    It takes eight stretches or more to pass.
    """
    table = planned.windows.table
    rows = np.flatnonzero(view.levels != NO_GROUP)
    owners = view.owners(table)[rows]
    # The levels of each owner, numbered in their order.
    _, levels = np.unique(owners * (view.levels.max() + 1) + view.levels[rows], return_inverse=True)
    class_of_level = class_counts(levels, planned.windows.labels[rows]).argmax(axis=1)
    owner_of_level = np.zeros(len(class_of_level), int)
    owner_of_level[levels] = owners
    is_new_class = np.diff(class_of_level, prepend=-1) != 0
    begins_stretch = is_new_class | (np.diff(owner_of_level, prepend=-1) != 0)
    stretches = (np.cumsum(begins_stretch) - 1)[levels]
    classes = class_of_level[begins_stretch]
    owner_of_stretch = owner_of_level[begins_stretch]

    means = _mean_features(planned, rows, stretches)
    products = means @ means.T
    rng = np.random.default_rng(derive_seed(planned.experiment.seed, "stretches"))
    observed = _between_classes(products, classes)
    n_reached = 1
    for _ in range(PERMUTATIONS):
        shuffled = classes[np.lexsort((rng.random(len(classes)), owner_of_stretch))]
        n_reached += _between_classes(products, shuffled) >= observed * (1 - _NO_VARIANCE)
    return n_reached / (1 + PERMUTATIONS)


def _mean_features(planned: PlannedRun, rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return each group's mean features, in standard deviations from each subject's own mean."""
    x = planned.windows.x
    stride = -(-x.shape[1] // _MAX_VALUES)
    subjects = group_by(planned.windows.table["subject"].iloc[rows])
    membership = dummies(groups)
    sums = np.zeros((membership.shape[1], len(range(0, x.shape[1], stride))))
    squares = np.zeros(sums.shape[1])
    for subject in range(subjects.max() + 1):
        is_theirs = np.flatnonzero(subjects == subject)
        values = x[rows[is_theirs], ::stride].astype(float)
        values -= values.mean(axis=0)
        sums += membership[is_theirs].T @ values
        squares += np.square(values).sum(axis=0)
    means = sums / np.bincount(groups)[:, None] / np.sqrt(np.maximum(squares, TIE_TOLERANCE))
    return means - means.mean(axis=0)


def _between_classes(products: np.ndarray, classes: np.ndarray) -> float:
    """Return the sum of squares between the classes, given the inner products of the members."""
    members = classes == np.unique(classes)[:, None]
    return float(np.sum((members @ products * members).sum(axis=1) / members.sum(axis=1)))
