"""Testing a score against chance, by permuting labels as the study's design allows.

The p-value is the share of permutations whose score reaches the run's. Labels are permuted
between whole *units*, such as trials, blocks or subjects; see `splits.exchange`. There are three
ways to score a permutation:

- If no permuted unit is ever trained on, as in a single holdout, the run's predictions are held
  fixed. That is exact.
- Otherwise a label that moves changes the training too. So each permutation is split and trained
  anew, as many as `retraining_budget` allows. That is exact as well.
- If too few can be trained, the predictions are held fixed after all, and the test is approximate.
"""

import itertools
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from eegemo.analysis.audit_summary import PermutationDetails
from eegemo.analysis.chance import ALPHA, TIE_TOLERANCE
from eegemo.analysis.retraining_budget import affordable_refits, affordable_retrainings
from eegemo.core.seeds import derive_seed
from eegemo.evaluation.intervals import RETRAINED_SPREAD
from eegemo.evaluation.listener import Listener, PartOfStage
from eegemo.evaluation.metrics import confusions
from eegemo.evaluation.relabelling import (
    UNTESTED,
    Labellings,
    can_refit,
    class_type,
    keeps_folds,
    predict_labellings,
    which_keep_folds,
)
from eegemo.evaluation.scores import balanced_accuracy_of
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import PlannedRun
from eegemo.splits.design import on_both_sides
from eegemo.splits.exchange import Exchange

# The fewest retrainings with which p can fall to 0.025, and so below 0.05 and not merely to it.
MIN_RETRAININGS = 39
# The name of the steps, which the progress bar shows.
_STEP_NAME = "permutations"


class PermutationTest(NamedTuple):
    """The outcome of a test: the p-value of a run's score, and how it was found."""

    p_value: float
    details: PermutationDetails


def permutation_test(
    planned: PlannedRun,
    predicted: np.ndarray,
    training_seconds: float = 0.0,
    steps: Steps | None = None,
    listener: Listener | None = None,
    enough: int | None = None,
    name: str = _STEP_NAME,
) -> PermutationTest:
    """Test a run's score against chance.

    Args:
        predicted: The class that the run gave each of its test windows, in the table's order.
        training_seconds: What the run's training took. It counts only with `audit.minutes`.
        steps: Runs and keeps the retraining.
        enough: Stop once this many permutations have reached the run's score, which settles that p
            is large (Besag and Clifford's sequential test). Simulations of many studies use it.
        name: Names the steps, which must differ between two tests in one folder.
    """
    listener = listener or Listener()
    # With a scaler of its own, the test frees its scaled copy of the features when it ends.
    planned = planned.with_windows(planned.windows)
    test_rows = np.sort(np.concatenate([fold.test for fold in planned.folds]))
    units = planned.design.exchange().units
    trains_on_tested_units = _trains_on_any(planned, units, test_rows)
    # A holdout may test one trial of a session, and can then exchange only across sessions.
    # But a model of one session learns its commonest class, which must not pass for a finding.
    across_sessions = not trains_on_tested_units and not planned.plan.split.by_session
    exchange = allowed_exchange(planned, across_sessions)
    if _only_renames_classes(planned, exchange):
        return _untestable(exchange, "design")

    permutations = _Permutations(planned, exchange, steps or Steps(), listener, name)
    retrain = planned.experiment.audit.retrain
    scores: Iterable[float] | None = None
    if retrain is True or (retrain == "auto" and trains_on_tested_units):
        scores = permutations.retrained_scores(training_seconds, one_by_one=enough is not None)
    retrained = scores is not None
    exact = retrained or not trains_on_tested_units

    if scores is None:
        chooses_on_test = planned.plan.split.validation == "test"
        # The model would get credit for knowing the units, or their very labels.
        if chooses_on_test or on_both_sides(units, planned.folds):
            return _untestable(exchange, "time")
        scores = permutations.scores_against(predicted, test_rows)
        if not exact:
            scores = _widened(scores)

    observed = Scorer(planned).of_rows(planned.windows.labels[test_rows], predicted, test_rows)
    p_value, used_scores = _p_value(observed, scores, enough)
    listener.on_progress(1, name)
    details = PermutationDetails(
        unit=exchange.name, retrained=retrained, exact=exact, scores=used_scores, untestable=None
    )
    return PermutationTest(p_value, details)


def allowed_exchange(
    planned: PlannedRun, across_sessions: bool = False, apart: Collection[str] = ()
) -> Exchange:
    """Return how a run's labels may be permuted. The arguments are those of `Design.exchange`.

    With `normalize=calibration`, the trials that are not scored keep their labels, so that the same
    ones calibrate.
    """
    exchange = planned.design.exchange(across_sessions, apart)
    calibration = planned.experiment.calibration_of(planned.windows.table)
    if calibration and exchange.name == "trial":
        return exchange.fixing(~calibration.scored)
    return exchange


def is_too_coarse(scores: list[float], observed: float) -> bool:
    """Whether even the best of a test's scores is tied too often to give p ≤ `ALPHA`."""
    best = max(*scores, observed)
    smallest_p_value, _ = _p_value(best, scores, enough=None)
    return smallest_p_value > ALPHA


class Scorer:
    """Gives the balanced accuracy, as a run reports it, of any labels for that run's windows."""

    def __init__(self, planned: PlannedRun) -> None:
        self._subjects, _ = planned.windows.table["subject"].factorize()
        self._n_classes = len(planned.windows.classes)

    def of_rows(self, truth: np.ndarray, predicted: np.ndarray, rows: np.ndarray) -> float:
        """Score the true and the predicted classes of the windows with these row numbers."""
        counts = confusions(truth, predicted, self._subjects[rows], self._n_classes)
        return balanced_accuracy_of(counts)

    def of_labellings(self, labellings: Labellings, predictions: np.ndarray) -> list[float]:
        """Score each labelling against its row of what `predict_labellings` returned."""
        scores = []
        for labels, predicted in zip(labellings.labels, predictions, strict=True):
            rows = np.flatnonzero(predicted != UNTESTED)
            if len(rows):
                scores.append(self.of_rows(labels[rows], predicted[rows], rows))
            else:  # labels that cannot be split count against the run, to be safe
                scores.append(1.0)
        return scores


@dataclass(frozen=True)
class _Permutations:
    """Draws and scores the permutations of one test. The seed determines their sequence."""

    planned: PlannedRun
    exchange: Exchange
    steps: Steps
    listener: Listener
    name: str

    def scores_against(self, predicted: np.ndarray, test_rows: np.ndarray) -> Iterator[float]:
        """Yield the score of fixed predictions under each permutation of the test labels."""
        scorer = Scorer(self.planned)
        truth = self.planned.windows.labels[test_rows]
        draws = self._draws(self.exchange.within(test_rows), truth)
        for labels in itertools.islice(draws, self.planned.experiment.audit.permutations):
            yield scorer.of_rows(labels, predicted, test_rows)

    def retrained_scores(self, training_seconds: float, one_by_one: bool) -> Iterable[float] | None:
        """Train anew for as many permutations as can be afforded. Return None if that is too few.

        Args:
            one_by_one: Train for a permutation only when its score is asked for, and keep no step.
        """
        n_needed = min(self.planned.experiment.audit.permutations, MIN_RETRAININGS)
        n_retrainings = affordable_retrainings(self.planned, training_seconds)
        listener = self.listener

        if not one_by_one and self._is_worth_refitting():
            # Drawing the splits and refitting each take about half of the time.
            splits_listener = PartOfStage(self.listener, 0, 0.5)
            listener = PartOfStage(self.listener, 0.5, 1)
            labellings = self._labellings_to_refit(n_needed, n_retrainings, splits_listener)
            if labellings is not None:
                return self._scores(labellings, self.steps, listener)

        if n_retrainings < n_needed:
            return None
        labels = self._first_labellings(n_retrainings)
        if one_by_one:
            return self._scores_one_by_one(labels)
        return self._scores(self._to_retrain(labels), self.steps, listener)

    def _is_worth_refitting(self) -> bool:
        """Whether the model can refit, and the permutations are likely to allow it."""
        experiment = self.planned.experiment
        if not can_refit(experiment):
            return False
        if experiment.normalize == "calibration" and self.exchange.name != "trial":
            return False  # other trials would calibrate, which changes the scaled features
        # A split that follows the labels changes with nearly every permutation. One check will do.
        (first_labelling,) = self._first_labellings(1)
        return keeps_folds(self.planned, first_labelling)

    def _labellings_to_refit(
        self, n_needed: int, n_retrainings: int, listener: Listener
    ) -> Labellings | None:
        """Return the permutations that refitting affords, or None if retraining does better.

        Args:
            n_needed: Fewer permutations than this are of no use.
            n_retrainings: How many can be afforded without refitting.
        """
        units = self.exchange.sharing_labels(self.planned.windows.labels)
        n_refits = affordable_refits(self.planned, units, self.steps)
        if n_refits < max(n_needed, n_retrainings):
            return None
        labels = self._first_labellings(n_refits)
        keep_folds = which_keep_folds(self.planned, labels, self.steps, self.name, listener)
        if np.sum(~keep_folds) > n_retrainings:
            return None
        return Labellings(labels, units, keep_folds)

    def _to_retrain(self, labels: np.ndarray) -> Labellings:
        """Return these rows of labels as labellings of which none is refitted."""
        return Labellings(labels, self.exchange.units, keep_folds=np.zeros(len(labels), bool))

    def _scores(self, labellings: Labellings, steps: Steps, listener: Listener) -> list[float]:
        """Cross-validate with each labelling, and return the scores."""
        predictions = predict_labellings(self.planned, labellings, steps, self.name, listener)
        return Scorer(self.planned).of_labellings(labellings, predictions)

    def _scores_one_by_one(self, labels: np.ndarray) -> Iterator[float]:
        """Yield each labelling's score, retraining only when the score is asked for."""
        for labelling in labels:
            yield from self._scores(self._to_retrain(labelling[None]), Steps(), Listener())

    def _first_labellings(self, count: int) -> np.ndarray:
        """Return the first permutations of all the windows' labels, shaped (count, windows)."""
        labels = self.planned.windows.labels.astype(class_type(self.planned))
        draws = self._draws(self.exchange, labels)
        return np.stack(list(itertools.islice(draws, count)))

    def _draws(self, exchange: Exchange, labels: np.ndarray) -> Iterator[np.ndarray]:
        """Yield permutations of the labels without end, in a sequence that the seed determines."""
        rng = np.random.default_rng(derive_seed(self.planned.experiment.seed, "permutation"))
        while True:
            yield exchange.permute(labels, rng)


def _trains_on_any(planned: PlannedRun, units: np.ndarray, rows: np.ndarray) -> bool:
    """Whether some fold trains or validates on a unit that has a window among these rows."""
    return any(np.isin(units[fold.seen], units[rows]).any() for fold in planned.folds)


def _only_renames_classes(planned: PlannedRun, exchange: Exchange) -> bool:
    """Whether, for each of the run's models, a permutation could only swap the classes' names."""
    labels = planned.windows.labels
    if planned.plan.split.pooled:
        return exchange.only_renames(labels)
    rows_by_subject = planned.windows.table.groupby("subject").indices.values()
    return all(exchange.within(rows).only_renames(labels[rows]) for rows in rows_by_subject)


def _untestable(exchange: Exchange, why: Literal["design", "time"]) -> PermutationTest:
    """Return the outcome without any permutation. If the design forbids all, p is exactly 1."""
    details = PermutationDetails(
        unit=exchange.name, retrained=False, exact=why == "design", scores=[], untestable=why
    )
    return PermutationTest(1.0, details)


def _widened(scores: Iterable[float]) -> list[float]:
    """Spread out the scores of fixed predictions, since retrained models' scores vary more."""
    narrow = np.array(list(scores))
    wide = narrow.mean() + RETRAINED_SPREAD * (narrow - narrow.mean())
    return np.clip(wide, 0, 1).tolist()


def _p_value(
    observed: float, scores: Iterable[float], enough: int | None
) -> tuple[float, list[float]]:
    """Return the p-value of the `observed` score, and the permutations' scores that it took."""
    used_scores = []
    n_reached = 0
    for score in scores:
        used_scores.append(score)
        if score >= observed - TIE_TOLERANCE:
            n_reached += 1
        if n_reached == enough:
            return n_reached / len(used_scores), used_scores
    # The true labels are one of the permutations too, so p is never 0.
    return (1 + n_reached) / (1 + len(used_scores)), used_scores
