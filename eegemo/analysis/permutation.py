"""Testing a score against chance by permuting labels as the study's design allows."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from eegemo.core.errors import UserError
from eegemo.core.seeds import derive_seed
from eegemo.core.threads import one_blas_thread
from eegemo.data.windows import Windows
from eegemo.evaluation.interim import Runner
from eegemo.evaluation.intervals import SHARED_TRAINING
from eegemo.evaluation.metrics import confusions
from eegemo.evaluation.results import smoothed
from eegemo.evaluation.scores import balanced_accuracy_of
from eegemo.experiment.settings import Experiment
from eegemo.models.base import FitContext
from eegemo.models.ridge import Ridge
from eegemo.splits.design import Design, Exchange, on_both_sides, with_blocks
from eegemo.splits.folds import Fold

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
        unit: What the labels were permuted between: see `Exchange.name`.
        exact: False if cross-validated predictions were held fixed. Their permuted scores are
            then spread out by `SHARED_TRAINING`, as an interval is.
        scores: The balanced accuracy under each permutation.
        untestable: Why there are none, so that p is 1: `design` if nothing can be exchanged, or
            `time` if only retraining would do, and that was not allowed.
    """

    p_value: float
    unit: str
    retrained: bool
    exact: bool
    scores: list[float]
    untestable: str | None = None


def permutation_test(
    experiment: Experiment,
    windows: Windows,
    predicted: np.ndarray,
    training_seconds: float,
    on_progress: Callable[[float], None] = lambda share: None,
    enough: int | None = None,
) -> PermutationTest:
    """Test a run whose test windows, in the table's order, got the classes `predicted`.

    Predictions can be held fixed if no permuted unit is ever trained on, as in a single holdout.
    Otherwise a label that moves changes the training too, so each permutation is split and
    trained anew, as many as `audit.minutes` allows. With `normalize=calibration`, trials that are
    not scored keep their labels, so that the same ones calibrate.

    Args:
        training_seconds: What the run's training took, to judge how many permutations fit.
        on_progress: Is told the share that is done.
        enough: Stop once this many permutations have reached the run's score, which settles that p
            is large (Besag and Clifford's sequential test).
    """
    table, settings = windows.table, experiment.audit
    plan, design = experiment.plan(table), Design(table)
    experiment, folds = experiment.replace(split=plan.split), plan.folds
    if plan.split.unit == "block":  # permuted labels must not redraw the blocks
        windows = replace(windows, table=with_blocks(table))
    tested = np.sort(np.concatenate([fold.test for fold in folds]))
    units = design.exchange().units
    apart = not any(np.isin(units[fold.train], units[tested]).any() for fold in folds)
    # A holdout may test one trial of a session, which has no other there to be exchanged with.
    exchange, calibration = design.exchange(across_sessions=apart), experiment.calibration_of(table)
    if calibration and exchange.name == "trial":
        exchange = exchange.fixing(~calibration.scored)
    models = [slice(None)] if plan.split.pooled else table.groupby("subject").indices.values()
    if all(exchange.within(rows).only_renames(windows.labels[rows]) for rows in models):
        return PermutationTest(1.0, exchange.name, False, True, [], "design")

    def draws(among: Exchange, labels: np.ndarray, count: int) -> Iterator[np.ndarray]:
        rng = np.random.default_rng(derive_seed(experiment.seed, "permutation"))
        return (among.permute(labels, rng) for _ in range(count))

    answers = None
    if settings.retrain is True or (settings.retrain == "auto" and not apart):
        same_scaling = not calibration or exchange.name == "trial"
        sharing = exchange.sharing_labels(windows.labels)
        answers = _retrained(
            Retrainer(experiment, windows, folds, sharing, same_scaling),
            lambda count: draws(exchange, windows.labels, count),
            training_seconds,
            on_progress,
            in_turn=enough is not None,
        )
    retrained, truth, score = answers is not None, windows.labels[tested], _scorer(windows)
    if answers is None:
        if on_both_sides(units, folds):  # fixed predictions would credit the model for knowing them
            return PermutationTest(1.0, exchange.name, False, False, [], "time")
        shuffled = draws(exchange.within(tested), truth, settings.permutations)
        answers = ((labels, predicted, tested) for labels in shuffled)
    # Labels that cannot be split count against the run, to be safe.
    found: Iterable[float] = (1.0 if each is None else score(*each) for each in answers)
    exact = retrained or apart
    if not exact:
        fixed = np.array(list(found))
        found = np.clip(fixed.mean() + SHARED_TRAINING * (fixed - fixed.mean()), 0, 1).tolist()
    observed, scores, reached = score(truth, predicted, tested), [], 0
    for value in found:
        scores.append(value)
        reached += value >= observed - 1e-12
        if reached == enough:
            break
    on_progress(1.0)
    p_value = reached / len(scores) if reached == enough else (1 + reached) / (1 + len(scores))
    return PermutationTest(p_value, exchange.name, retrained, exact, scores)


def _retrained(
    retrainer: Retrainer,
    draws: Callable[[int], Iterator[np.ndarray]],
    training_seconds: float,
    on_progress: Callable[[float], None],
    in_turn: bool,
) -> Iterator[Answers] | None:
    """Retrain for as many permutations as time allows, or return None if that is too few.

    With `in_turn`, none is trained before it is asked for.
    """
    settings = retrainer.experiment.audit
    needed = min(settings.permutations, FEWEST_RETRAININGS)

    def affordable(once: float, each: float) -> int:
        if settings.retrain is True:
            return settings.permutations
        return min(settings.permutations, int((60 * settings.minutes - once) / max(each, 1e-3)))

    alone = affordable(0, training_seconds)
    cost = None if in_turn else retrainer.shared_cost(next(draws(1)))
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
        counts = confusions(truth, predicted, subjects[rows], len(windows.classes))
        return balanced_accuracy_of(counts)

    return score
