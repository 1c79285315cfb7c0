"""Testing a score against chance by permuting labels between whole trials, never windows."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from eegemo.core.errors import UserError
from eegemo.core.seeds import derive_seed
from eegemo.core.threads import one_blas_thread
from eegemo.data.windows import Windows
from eegemo.evaluation.experiment import Experiment
from eegemo.evaluation.results import smoothed
from eegemo.evaluation.runner import Runner
from eegemo.evaluation.scores import confusions, metrics_of, scorable_subjects, scored_units
from eegemo.models.base import FitContext
from eegemo.models.ridge import Ridge
from eegemo.splits.folds import Fold
from eegemo.splits.grouping import TRIAL_KEY, group_ids, one_class_recordings

# The true and the predicted classes of the test windows, and their row numbers. None where the
# labels cannot be split.
Answers = tuple[np.ndarray, np.ndarray, np.ndarray] | None


class Retrainer:
    """Repeats a run with other labels.

    A ridge classifier factorises a matrix that depends on no label. So the labellings that leave
    the folds as they are, as all do where whole subjects are held out, share that work.

    Args:
        folds: The run's own.
        units: Per window, a number shared by the windows whose labels move together.
        same_scaling: Whether every labelling leaves the scaled features as they are.
    """

    def __init__(
        self,
        experiment: Experiment,
        windows: Windows,
        folds: Sequence[Fold],
        units: np.ndarray,
        same_scaling: bool,
    ) -> None:
        # By chance a permutation may put all of a class in one test set, which is no user's error.
        experiment = experiment.replace(
            split=experiment.split.replace(allow_untrained_classes=True)
        )
        self.experiment, self.windows, self.folds, self.units = experiment, windows, folds, units
        self.runner, model = Runner(experiment, windows), experiment.model
        # Smoothing averages probabilities, whose sharpness takes a search on each labelling.
        self.can_share = (
            type(model) is Ridge
            and len(model.penalty) == 1
            and same_scaling
            and not experiment.smoothing.seconds
        )

    def each_alone(self, labels: np.ndarray) -> Answers:
        """Split and train as a run with these labels would."""
        if (folds := self._folds(labels)) is None:
            return None
        table, context = (
            self.windows.table.assign(label=labels),
            FitContext(self.experiment.trainer),
        )
        answers = []
        for fold in folds:
            found = self.runner.fit(fold, table, context).probabilities
            answers.append(smoothed(self.experiment, table, fold.test, found).argmax(axis=1))
        rows = np.concatenate([fold.test for fold in folds])
        return labels[rows], np.concatenate(answers), rows

    def shared_cost(self, labels: np.ndarray) -> tuple[float, float] | None:
        """The seconds that `together` takes once and per labelling; None if it would not serve."""
        began = time.perf_counter()
        if not self.can_share or not self._keeps_folds(labels):
            return None
        planned = time.perf_counter()
        predict = self._refitter(self.folds[0])
        factorised = time.perf_counter()
        predict(labels[self.folds[0].train])
        each = planned - began + len(self.folds) * (time.perf_counter() - factorised)
        return len(self.folds) * (factorised - planned), each

    def together(
        self, labellings: Iterable[np.ndarray], most_alone: int, on_step: Callable[[float], None]
    ) -> Iterator[Answers] | None:
        """What `each_alone` gives for each labelling, with one factorisation per fold.

        Returns None if more than `most_alone` of them change the folds. `on_step` is told the
        share that is done.
        """
        small = np.min_scalar_type(len(self.windows.classes))
        drawn = [labels.astype(small) for labels in labellings]
        shared: dict[int, list[np.ndarray]] = {}
        for index, labels in enumerate(drawn):
            on_step(index / len(drawn) / 2)
            if self._keeps_folds(labels.astype(int)):
                shared[index] = []
            elif index + 1 - len(shared) > most_alone:
                return None
        with one_blas_thread():
            for done, fold in enumerate(self.folds):
                on_step((1 + done / len(self.folds)) / 2)
                predict, train = self._refitter(fold), fold.train
                for index, answers in shared.items():
                    answers.append(predict(drawn[index][train]))
        rows = np.concatenate([fold.test for fold in self.folds])
        return (
            (labels[rows], np.concatenate(shared[index]), rows)
            if index in shared
            else self.each_alone(labels.astype(int))
            for index, labels in enumerate(drawn)
        )

    def _refitter(self, fold: Fold) -> Callable[[np.ndarray], np.ndarray]:
        assert isinstance(self.experiment.model, Ridge)
        data = self.runner.scaler.scale(fold)
        return self.experiment.model.refitter(
            data.train, self.units[fold.train], data.test_features
        )

    def _folds(self, labels: np.ndarray) -> Sequence[Fold] | None:
        try:
            return self.experiment.plan(self.windows.table.assign(label=labels)).folds
        except UserError:
            return None

    def _keeps_folds(self, labels: np.ndarray) -> bool:
        folds = self._folds(labels) or []
        return len(folds) == len(self.folds) and all(
            np.array_equal(a.train, b.train) and np.array_equal(a.test, b.test)
            for a, b in zip(folds, self.folds, strict=True)
        )


FEWEST_RETRAININGS = 39  # the fewest with which p can fall below 0.05 and not merely reach it


@dataclass(frozen=True)
class PermutationTest:
    """The outcome of a test.

    Attributes:
        unit: What the labels were permuted between: `trial`, `stimulus` or `subject`.
        exact: False if cross-validated predictions were held fixed, which rejects too often.
        scores: The balanced accuracy under each permutation.
    """

    p_value: float
    unit: str
    retrained: bool
    exact: bool
    scores: list[float]


@dataclass(frozen=True)
class Exchange:
    """Labels swap between whole `units` within one of the `blocks`. Both are given per window."""

    name: str
    units: np.ndarray
    blocks: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Exchange":
        """The coarsest unit that fixes the label: anything finer overstates the evidence."""
        labels, everyone = table["label"], np.zeros(len(table), int)
        trials = table.groupby(TRIAL_KEY, sort=False).ngroup().to_numpy()

        def fixes_label(units: np.ndarray) -> bool:
            return bool((labels.groupby(units).nunique() == 1).all())

        if fixes_label(subjects := group_ids(table, "subject")):
            return cls("subject", subjects, everyone)
        if table["stimulus"].notna().all():
            stimuli = group_ids(table, "stimulus")
            if stimuli.max() < trials.max() and fixes_label(stimuli):
                return cls("stimulus", stimuli, everyone)
        whole = one_class_recordings(table).astype(object).fillna(table["link"])
        linked = group_ids(table.assign(link=whole), "trial")
        return cls("trial", linked if fixes_label(linked) else trials, subjects)

    def fixing(self, fixed: np.ndarray) -> "Exchange":
        """Return an exchange in which any unit with a window in `fixed` keeps its label."""
        alone = np.isin(self.units, self.units[fixed])
        return Exchange(self.name, self.units, np.where(alone, -1 - self.units, self.blocks))

    def within(self, rows: np.ndarray) -> "Exchange":
        """The exchange among these windows alone."""
        return Exchange(self.name, self.units[rows], self.blocks[rows])

    def permute(self, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A random relabelling of the windows."""
        _, first, unit_of = np.unique(self.units, return_index=True, return_inverse=True)
        blocks = self.blocks[first]
        permuted = np.empty(len(first), labels.dtype)
        shuffled = np.lexsort((rng.random(len(first)), blocks))
        permuted[np.argsort(blocks, kind="stable")] = labels[first][shuffled]
        return permuted[unit_of]


def permutation_test(
    experiment: Experiment,
    windows: Windows,
    predicted: np.ndarray,
    training_seconds: float,
    on_progress: Callable[[float], None] = lambda share: None,
) -> PermutationTest:
    """Test a run whose test windows, in the table's order, got the classes `predicted`.

    Predictions can be held fixed if no permuted unit is ever trained on, as in a single holdout.
    Otherwise a label that moves changes the training too, so each permutation is split and
    trained anew, as many as `audit.minutes` allows. With `normalize=calibration`, trials that are
    not scored keep their labels, so that the same ones calibrate.

    Args:
        training_seconds: What the run's training took, to judge how many permutations fit.
        on_progress: Is told the share that is done.
    """
    table, settings = windows.table, experiment.audit
    folds = experiment.plan(table).folds
    tested = np.sort(np.concatenate([fold.test for fold in folds]))
    exchange, calibration = Exchange.of(table), experiment.calibration_of(table)
    if calibration and exchange.name == "trial":
        exchange = exchange.fixing(~calibration.scored)
    apart = not any(np.isin(exchange.units[c.train], exchange.units[tested]).any() for c in folds)

    def draws(among: Exchange, labels: np.ndarray, count: int) -> Iterator[np.ndarray]:
        rng = np.random.default_rng(derive_seed(experiment.seed, "permutation"))
        return (among.permute(labels, rng) for _ in range(count))

    answers = None
    if settings.retrain is True or (settings.retrain == "auto" and not apart):
        same_scaling = not calibration or exchange.name == "trial"
        answers = _retrained(
            Retrainer(experiment, windows, folds, exchange.units, same_scaling),
            lambda count: draws(exchange, windows.labels, count),
            training_seconds,
            on_progress,
        )
    retrained, truth, score = answers is not None, windows.labels[tested], _scorer(windows)
    if answers is None:
        shuffled = draws(exchange.within(tested), truth, settings.permutations)
        answers = ((labels, predicted, tested) for labels in shuffled)
    # Labels that cannot be split count against the run, to be safe.
    scores = [1.0 if found is None else score(*found) for found in answers]
    on_progress(1.0)
    observed = score(truth, predicted, tested)
    p_value = (1 + sum(value >= observed - 1e-12 for value in scores)) / (1 + len(scores))
    return PermutationTest(p_value, exchange.name, retrained, retrained or apart, scores)


def _retrained(
    retrainer: Retrainer,
    draws: Callable[[int], Iterator[np.ndarray]],
    training_seconds: float,
    on_progress: Callable[[float], None],
) -> Iterator[Answers] | None:
    """Retrain for as many permutations as time allows, or return None if that is too few."""
    settings = retrainer.experiment.audit
    needed = min(settings.permutations, FEWEST_RETRAININGS)

    def affordable(once: float, each: float) -> int:
        if settings.retrain is True:
            return settings.permutations
        return min(settings.permutations, int((60 * settings.minutes - once) / max(each, 1e-3)))

    alone = affordable(0, training_seconds)
    cost = retrainer.shared_cost(next(draws(1)))
    count = affordable(*cost) if cost else 0
    if count >= max(needed, alone) and (
        found := retrainer.together(draws(count), alone, on_progress)
    ):
        return found

    def one_by_one() -> Iterator[Answers]:
        for done, labels in enumerate(draws(alone)):
            on_progress(done / alone)
            yield retrainer.each_alone(labels)

    return one_by_one() if alone >= needed else None


def _scorer(windows: Windows) -> Callable[[np.ndarray, np.ndarray, np.ndarray], float]:
    """Balanced accuracy as a run reports it, of (true classes, predicted classes, row numbers)."""
    subjects = windows.table["subject"].factorize()[0]

    def score(truth: np.ndarray, predicted: np.ndarray, rows: np.ndarray) -> float:
        counts = confusions(truth, predicted, pd.factorize(subjects[rows])[0], len(windows.classes))
        units = scored_units(counts, scorable_subjects(counts))
        return float(metrics_of(units)["balanced_accuracy"].mean())

    return score
