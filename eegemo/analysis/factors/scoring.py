"""Each factor's score with no EEG, on a run's own folds, and the test of that score.

A view gives a test window the class in whose training windows its values are commonest. That is a
least-squares fit which is linear in the labels, so all the permutations are fitted at once.

A factor's best view is chosen under every permutation too, and so is the best of all the factors.
That allows for their number, however alike they are (Westfall and Young's maximum statistic).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from eegemo.analysis.chance import ALPHA, TIE_TOLERANCE
from eegemo.analysis.factors.discriminant import predict_by_measures
from eegemo.analysis.factors.known import Factor, View, dummies
from eegemo.analysis.factors.results import FactorResult
from eegemo.analysis.permutation import allowed_exchange
from eegemo.core.seeds import derive_seed
from eegemo.data.scaling import chunks
from eegemo.evaluation.metrics import confusions, scorable_subjects
from eegemo.evaluation.relabelling import Labellings, class_type
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import PlannedRun
from eegemo.splits.associations import group_by
from eegemo.splits.design import on_both_sides
from eegemo.splits.exchange import Exchange

# With these, p can fall to 0.002.
PERMUTATIONS = 499
# This share of its diagonal is added to a fit's matrix, whose columns may depend on each other.
_RIDGE = 1e-3
# Classes whose fitted values differ by less than this are tied but for rounding.
_TIE = 1e-9
# A score is rounded to this many decimals, so that a guess among two classes is exactly 0.5.
_SCORE_DECIMALS = 9


class ScoredView(NamedTuple):
    """A view with its score under the true labels, followed by those under the permutations.

    Attributes:
        answers: For a measured view, the class that it gave each tested window.
    """

    view: View
    scores: np.ndarray
    answers: np.ndarray | None = None

    @property
    def z_scores(self) -> np.ndarray:
        """The scores in standard deviations from their mean, in which views can be compared."""
        spread = self.scores.std()
        if spread < _TIE:  # No labels can move it, so it says nothing.
            return np.full(len(self.scores), -np.inf)
        return (self.scores - self.scores.mean()) / spread

    @property
    def predicts(self) -> bool:
        """Whether the view by itself beats chance."""
        return _p_value(self.scores[0], self.scores) <= ALPHA


class ScoredFactor(NamedTuple):
    """A factor's result so far, and those of its views that predict the class."""

    result: FactorResult
    predicting: list[ScoredView]


def score_factors(planned: PlannedRun, factors: Sequence[Factor]) -> dict[str, FactorResult]:
    """Return each factor's score and its test. No feature is read, and no model is judged."""
    return {name: scored.result for name, scored in score_views(planned, factors).items()}


def score_views(
    planned: PlannedRun, factors: Sequence[Factor], steps: Steps | None = None
) -> dict[str, ScoredFactor]:
    """Score and test every view of these factors.

    Args:
        steps: Runs and keeps the discriminants of the measured factors.
    """
    scorer = _ViewScorer(planned, steps or Steps())
    views_by_factor = {factor.name: scorer.score_all(factor) for factor in factors}
    best_of_all = np.full(1 + PERMUTATIONS, -np.inf)
    for views in views_by_factor.values():
        for scored in views:
            best_of_all = np.maximum(best_of_all, scored.z_scores)
    scored_factors = {
        factor.name: _summarise(factor, views_by_factor[factor.name], best_of_all)
        for factor in factors
    }
    return _with_hidden_order_told(planned, scored_factors)


def _with_hidden_order_told(
    planned: PlannedRun, scored_factors: dict[str, ScoredFactor]
) -> dict[str, ScoredFactor]:
    """Give the order a reason if the permutations cannot show what the design plainly does.

    They keep each stimulus's class alike for everyone, and with it that of its place in the order.
    """
    order = scored_factors.get("order")
    design = planned.design
    if order is None or order.predicting or order.result.p_value is None:
        return scored_factors
    if "position" not in design.factors or not design.stimuli_fix_label:
        return scored_factors
    reason = "it goes with the class, but so do the stimuli, and the two cannot be told apart"
    told = order._replace(result=order.result.replace(reason=reason))
    return scored_factors | {"order": told}


def _summarise(factor: Factor, views: list[ScoredView], best_of_all: np.ndarray) -> ScoredFactor:
    """Test a factor by its best view. `best_of_all` is each labelling's highest z-score."""
    if not views:
        return ScoredFactor(FactorResult(score=None, p_value=None, reason=factor.reason), [])
    best = max(views, key=lambda scored: scored.z_scores[0])
    best_of_factor = np.max([scored.z_scores for scored in views], axis=0)
    p_value = _p_value(best.z_scores[0], best_of_factor)
    predicting = [scored for scored in views if scored.predicts and p_value <= ALPHA]
    result = FactorResult(
        score=round(
            float(max(scored.scores[0] for scored in [best, *predicting])), _SCORE_DECIMALS
        ),
        p_value=p_value,
        goes_with_class=_p_value(best.z_scores[0], best_of_all) <= ALPHA,
        aspects=list(dict.fromkeys(scored.view.aspect for scored in predicting)),
    )
    return ScoredFactor(result, predicting)


def _p_value(observed: float, values: np.ndarray) -> float:
    """Return the share of the labellings that reach a value. The true one is among them."""
    return float(np.mean(values >= observed - TIE_TOLERANCE))


def scoring_units(planned: PlannedRun, rows: np.ndarray) -> np.ndarray:
    """Return whose score each of these tested windows counts in, as the run averages them.

    That is its subject, or 0 for all if they are scored as a pool. It is -1 if it does not count.
    """
    subjects = group_by(planned.windows.table["subject"].iloc[rows])
    labels = planned.windows.labels[rows]
    scorable = scorable_subjects(confusions(labels, labels, subjects, len(planned.windows.classes)))
    if not scorable.any():
        return np.zeros(len(rows), int)
    return np.where(scorable[subjects], subjects, -1)


def rows_tested_in(planned: PlannedRun) -> np.ndarray:
    """Return the rows that some fold tests, in the order of a run's predictions."""
    return np.sort(np.concatenate([fold.test for fold in planned.folds]))


@dataclass(frozen=True)
class _Permuted:
    """The true labels of the trials and their permutations, each array shaped (labellings, trials).

    Attributes:
        weights: What a right answer for one window of a trial adds to the balanced accuracy.
    """

    exchange: Exchange
    labels: np.ndarray
    weights: np.ndarray


class _ViewScorer:
    """Scores views on a run's folds. Views that may be permuted alike share their permutations."""

    def __init__(self, planned: PlannedRun, steps: Steps) -> None:
        self.planned = planned
        self.steps = steps
        self.table = planned.windows.table
        self.n_classes = len(planned.windows.classes)
        self.trials = planned.design.trial_of
        _, self.first_rows = np.unique(self.trials, return_index=True)
        self.tested = rows_tested_in(planned)
        # How many windows each trial adds to each score that the run averages.
        units = dummies(scoring_units(planned, self.tested))
        self.trials_of_tested = dummies(self.trials)[self.tested]
        self.counted = sparse.csr_array(self.trials_of_tested.T @ units)
        self._permuted: dict[tuple[bool, tuple[str, ...]], _Permuted] = {}

    def score_all(self, factor: Factor) -> list[ScoredView]:
        """Score those of a factor's views that the folds let a model learn."""
        scored = []
        for view in factor.views:
            if view.owner != "nobody" and not self._can_learn_owned(view):
                continue
            # A session can be told to go with the class only if labels may leave it.
            permuted = self._permute(factor.name == "session", view.groupings)
            if view.measures is None:
                hits = self._hits_of_fit(view, permuted.labels)
                answers = None
            else:
                hits, answers = self._hits_of_measures(view, permuted)
            scored.append(ScoredView(view, (hits * permuted.weights).sum(axis=1), answers))
        return scored

    def _can_learn_owned(self, view: View) -> bool:
        """Whether some fold trains on an owner whom it tests."""
        return on_both_sides(view.owners(self.table), self.planned.folds)

    def _permute(self, across_sessions: bool, groupings: tuple[str, ...]) -> _Permuted:
        """Return the labellings that the design allows, with these groupings taken apart."""
        apart = tuple(name for name in groupings if name in self.planned.design.factors)
        key = (across_sessions, apart)
        if key not in self._permuted:
            exchange = allowed_exchange(self.planned, across_sessions, apart)
            of_trials = exchange.within(self.first_rows)
            true_labels = self.planned.windows.labels[self.first_rows]
            rng = np.random.default_rng(derive_seed(self.planned.experiment.seed, "factors"))
            permutations = [of_trials.permute(true_labels, rng) for _ in range(PERMUTATIONS)]
            labels = np.stack([true_labels, *permutations]).astype(class_type(self.planned))
            self._permuted[key] = _Permuted(exchange, labels, self._weights(labels))
        return self._permuted[key]

    def _weights(self, labels: np.ndarray) -> np.ndarray:
        """Return each trial's weight in the mean over subjects of their classes' recalls."""
        is_of_class = [labels == label for label in range(self.n_classes)]
        sizes = np.stack([mask @ self.counted for mask in is_of_class])  # by class and unit
        n_present = (sizes > 0).sum(axis=0)
        n_units = (n_present > 0).sum(axis=1, keepdims=True)
        unit_of_trial = (self.counted > 0).astype(float).T
        weights = np.zeros(labels.shape)
        for mask, class_sizes in zip(is_of_class, sizes, strict=True):
            weights += mask * (1 / np.maximum(class_sizes * n_present * n_units, 1) @ unit_of_trial)
        return weights

    def _hits_of_measures(self, view: View, permuted: _Permuted) -> tuple[np.ndarray, np.ndarray]:
        """Return a discriminant's right answers by labelling and trial, and its true answers."""
        assert view.measures is not None
        labels = permuted.labels[:, self.trials]
        units = permuted.exchange.sharing_labels(labels[0])
        labellings = Labellings(labels, units, keep_folds=np.ones(len(labels), bool))
        answers = predict_by_measures(
            self.planned, view.measures, labellings, self.steps, view.aspect
        )
        hits = np.empty(permuted.labels.shape)
        for chunk in chunks(len(labels), len(self.tested)):
            is_right = answers[chunk, self.tested] == labels[chunk, self.tested]
            hits[chunk] = is_right @ self.trials_of_tested
        return hits, answers[0, self.tested]

    def _hits_of_fit(self, view: View, labels: np.ndarray) -> np.ndarray:
        """Return how many windows a view answers rightly, by labelling and trial.

        A tie is shared out, which gives the mean over all the ways to break it.
        """
        # A *cell* is the windows of a trial that look alike. They are fitted and answered as one.
        cells = group_by(self.trials, view.levels)
        _, first_windows = np.unique(cells, return_index=True)
        basis = view.columns(self.table)[first_windows]
        trial_of_cell = self.trials[first_windows]

        hits = np.zeros(labels.shape)
        for fold in self.planned.folds:
            train, train_counts = np.unique(cells[fold.train], return_counts=True)
            test, test_counts = np.unique(cells[fold.test], return_counts=True)
            fit = _Fit(basis[train], train_counts, trial_of_cell[train])
            test_basis = basis[test][:, fit.columns]
            test_trials, trial_of_test = np.unique(trial_of_cell[test], return_inverse=True)
            to_trials = dummies(trial_of_test)
            for chunk in chunks(len(labels), self.n_classes * (len(test) + len(fit.trials))):
                fitted = fit.predict(test_basis, labels[chunk], self.n_classes)
                is_best = fitted >= fitted.max(axis=0) - _TIE
                truth = labels[chunk, trial_of_cell[test]]
                is_right = np.take_along_axis(is_best, truth[None].astype(int), axis=0)[0]
                hits[chunk, test_trials] += is_right / is_best.sum(axis=0) * test_counts @ to_trials
        return hits


class _Fit:
    """What one fold's fit needs of a view, whatever the labels are.

    Args:
        basis: The rows of the training cells.
        counts, trials: Each cell's number of windows, and its trial.
    """

    def __init__(self, basis: sparse.csr_array, counts: np.ndarray, trials: np.ndarray) -> None:
        self.columns = np.unique(basis.indices)  # Those that the training set has met.
        basis = basis[:, self.columns]
        weighted = sparse.csr_array(basis * counts[:, None])
        self.trials, trial_of_cell = np.unique(trials, return_inverse=True)
        self.trial_sizes = np.bincount(trial_of_cell, counts)
        self.trial_sums = dummies(trial_of_cell).T @ weighted
        gram = basis.T @ weighted / counts.sum()
        self.inverse = _inverse(sparse.csr_array(gram))

    def predict(self, basis: sparse.csr_array, labels: np.ndarray, n_classes: int) -> np.ndarray:
        """Return how much commoner each row's values are in each class than in the mean class.

        Returns:
            An array shaped (classes, labellings, rows). It is 0 for values that were never met.
        """
        is_of_class = np.stack([labels[:, self.trials] == label for label in range(n_classes)])
        members = is_of_class.reshape(-1, len(self.trials)).astype(float)
        sizes = members @ self.trial_sizes
        means = members @ self.trial_sums / np.maximum(sizes, 1)[:, None]
        means = means.reshape(n_classes, len(labels), -1)
        contrasts = (means - means.mean(axis=0)).reshape(len(members), -1)
        fitted = contrasts @ self.inverse @ basis.T
        return fitted.reshape(n_classes, len(labels), -1)


def _inverse(gram: sparse.csr_array) -> sparse.csr_array:
    """Invert a fit's matrix. That of names is diagonal, and may be large."""
    diagonal = gram.diagonal()
    if gram.nnz == len(diagonal):
        return sparse.csr_array(sparse.diags_array(1 / diagonal, shape=gram.shape))
    return sparse.csr_array(linalg.inv(gram.toarray() + np.diag(_RIDGE * diagonal)))
