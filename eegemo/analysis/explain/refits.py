"""Testing variants of the features on an experiment's folds, and measuring the answers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from eegemo.analysis.explain.variants import Cut, Variant, Variants
from eegemo.core.errors import warn
from eegemo.data.scaling import ScaledRows
from eegemo.data.windows import Windows
from eegemo.evaluation.interim import Runner
from eegemo.evaluation.intervals import Sample
from eegemo.evaluation.results import smoothed
from eegemo.experiment.fold_scaler import FoldScaler
from eegemo.experiment.settings import Experiment
from eegemo.models.base import ArrayModel, Classifier, Fitted
from eegemo.models.fit_context import FitContext
from eegemo.prediction.predictor import class_probabilities
from eegemo.splits.folds import Fold
from eegemo.splits.grouping import TRIAL_KEY

Answers = list[np.ndarray]  # for each fold, the class probabilities of its test windows
Progress = Callable[[float, str], None]

_HIGHEST_CORRELATION = 0.9995  # keeps z finite for a model that answers only 0 or 1
# Each variant is made once for as many folds as have their models in memory.
_HELD_NETWORKS = 10
_HELD_BYTES = 1e9


@dataclass(frozen=True)
class Measured:
    """Two values for each test window, whose weighted means are scores.

    Attributes:
        hits: Their mean is the balanced accuracy.
        agreement: Their mean is Fisher's z of the correlation between the log-odds and the true
            class, within subjects wherever the accuracy is scored within subjects. Unlike accuracy,
            it still tells two models apart when both classify every window correctly.
    """

    hits: np.ndarray
    agreement: np.ndarray


class Scoring:
    """Measures answers for the test windows of some folds, and gives intervals for the means."""

    def __init__(self, experiment: Experiment, windows: Windows, folds: Sequence[Fold]) -> None:
        self.experiment, self.table, self.folds = experiment, windows.table, folds
        tested = self.table.iloc[np.concatenate([fold.test for fold in folds])]
        self.over_trials = tested["subject"].nunique() == 1
        if self.over_trials:  # a lone subject's trials are the only sample that there is
            trials = self.table.groupby(TRIAL_KEY).ngroup().astype(str)
            pooled = [replace(fold, subject=None) for fold in folds]
            self.sample = Sample.of(self.table.assign(subject=trials), pooled)
        else:
            self.sample = Sample.of(self.table, folds)
        self.truth, self.weights = tested["label"].to_numpy(), self.sample.weights()
        scored = np.unique(self.sample.units[self.weights > 0])
        self.units = [np.flatnonzero(self.sample.units == unit) for unit in scored]
        self._targets = self._standardised(np.eye(len(windows.classes))[self.truth])

    def measure(self, answers: Answers) -> Measured:
        found = self._joined(answers)
        hits, odds = found.argmax(axis=1) == self.truth, self._standardised(_log_odds(found))
        products = (odds * self._targets).sum(axis=1)
        squares = (odds**2 + self._targets**2).sum(axis=1) / 2
        agreement = np.zeros(len(hits))
        for own in self.units:
            weights = self.weights[own] / self.weights[own].sum()
            r = _HIGHEST_CORRELATION * (weights @ products[own])
            # Each window's influence on z shows the interval how z varies between trials.
            influence = (products[own] - r * squares[own]) / (1 - r**2)
            agreement[own] = np.arctanh(r) + influence - weights @ influence
        return Measured(hits.astype(float), agreement)

    def reliance(self, whole: Answers, withheld: Answers) -> np.ndarray:
        """Return the part of `whole`'s agreement that its own models lose in `withheld`.

        That part is the share by which the log-odds of the true class fall. A retrained model
        would make it up from the neighbours.
        """
        odds, others = _log_odds(np.stack([self._joined(whole), self._joined(withheld)]))
        products = (self._standardised(odds) * self._targets).sum(axis=1)
        lost = (self._standardised(odds - others, odds) * self._targets).sum(axis=1)
        for own in self.units:
            r = _HIGHEST_CORRELATION * np.average(products[own], weights=self.weights[own])
            lost[own] *= np.arctanh(r) / r if r else 1
        return lost

    def guessing(self) -> Measured:
        """Return the expected measures of a model that has no input at all."""
        hits = np.zeros(len(self.truth))
        for own in self.units:
            hits[own] = 1 / len(np.unique(self.truth[own]))
        return Measured(hits, np.zeros(len(hits)))

    def mean(self, values: np.ndarray) -> float:
        return float(self.weights @ values)

    def estimate(self, values: np.ndarray, compared: int = 1) -> tuple[float, list[float] | None]:
        """Return the mean, and its 95% interval with Bonferroni's correction for `compared`."""
        found = self.sample.mean(values)
        bounds = found.interval(1 - 0.05 / compared)
        return found.mean, bounds if bounds and np.isfinite(bounds).all() else None

    def accuracy(self, hits: np.ndarray, compared: int = 1) -> dict[str, Any]:
        mean, bounds = self.estimate(hits, compared)
        return {"balanced_accuracy": mean, "ci95": bounds and np.clip(bounds, 0, 1).tolist()}

    def change(self, difference: np.ndarray, compared: int = 1) -> dict[str, Any]:
        """Return a paired difference in balanced accuracy, with its interval."""
        mean, bounds = self.estimate(difference, compared)
        return {"balanced_accuracy": mean, "ci95": bounds and np.clip(bounds, -1, 1).tolist()}

    def _joined(self, answers: Answers) -> np.ndarray:
        pairs = zip(self.folds, answers, strict=True)
        return np.concatenate([smoothed(self.experiment, self.table, f.test, p) for f, p in pairs])

    def _standardised(self, values: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
        """Centre (windows, classes) within each unit, and divide by its spread or `scale`'s."""
        result, scale = np.zeros_like(values), values if scale is None else scale
        for own in self.units:
            weights = self.weights[own] / self.weights[own].sum()
            spread = np.sqrt(weights @ ((scale[own] - weights @ scale[own]) ** 2).sum(axis=1))
            if spread > 1e-6:  # less is float32's rounding
                result[own] = (values[own] - weights @ values[own]) / spread
        return result


def _log_odds(probabilities: np.ndarray) -> np.ndarray:
    """Return each class's log probability, less the mean over the classes in the last axis."""
    # Trees and neighbours answer with exact zeros, which have no logarithm.
    least = float(probabilities[probabilities > 0].min()) / 2
    logs = np.log(np.maximum(probabilities.astype(float), least))
    return logs - logs.mean(axis=-1, keepdims=True)


def retrained(
    experiment: Experiment,
    whole: Windows,
    variant: Variant | None,
    folds: Sequence[Fold],
    chosen: Sequence[dict[str, Any]] | None = None,
) -> Answers | None:
    """Train and test each fold on a variant. None if there is none, or the model cannot use it.

    Args:
        chosen: For each fold, the hyperparameters to take in place of a search.
    """
    if variant is None:
        return None
    fault = "its probabilities are not finite"
    for windows in _shapes(whole, variant):
        runner, answers = Runner(experiment, windows), []
        try:
            for number, fold in enumerate(folds):
                context = FitContext(experiment.trainer, chosen=chosen[number] if chosen else None)
                answers.append(runner.fit(fold, windows.table, context).probabilities)
        except (ValueError, RuntimeError, IndexError) as error:  # it may need the whole shape
            fault = str(error)
            continue
        if all(np.isfinite(each).all() for each in answers):
            return answers
    warn(f"The model fails when a band or electrode is left out: {fault}")
    return None


def _shapes(whole: Windows, variant: Variant) -> Iterator[Windows]:
    """Yield a variant's windows, and then the same in the whole feature's shape."""
    yield variant.windows
    if variant.target is not None:
        constants = [
            np.broadcast_to(np.eye(*block.shape[1:]) * (block.kind == "covariance"), block.shape)
            for block in whole.layout.blocks
        ]
        row = np.concatenate([values.ravel() for values in constants]).astype(np.float32)
        x = np.tile(row, (len(variant.windows.x), 1))
        x[:, variant.target] = variant.windows.x[:, variant.source]
        yield replace(variant.windows, x=x, layout=whole.layout)


@dataclass(frozen=True)
class _Trained:
    """A fold's model, the classes that it knows, and the mean of its scaled training windows."""

    fold: Fold
    classifier: Classifier
    learnt: tuple[int, ...]
    mean: np.ndarray

    @classmethod
    def of(cls, fold: Fold, fitted: Fitted) -> "_Trained":
        assert fitted.classifier is not None and fitted.data is not None
        features = ScaledRows.of(fitted.data.train.features)
        mean = features.moments().mean
        if features.shift is not None:
            mean = (mean - features.shift) * features.factor
        return cls(fold, fitted.classifier, fitted.data.learnt, mean.astype(np.float32))

    def answer(self, variant: Variant, scaler: FoldScaler) -> np.ndarray:
        """Answer for the test windows, with the values that the variant lacks held at their mean.

        The variant is scaled by its own training windows, since leaving an electrode out of a
        matrix logarithm, or a band out of the signal, shifts every value that remains.
        """
        test = scaler.scale(self.fold).test_x
        x = np.tile(self.mean, (len(test), 1))
        x[:, variant.target] = test.take(variant.source, axis=1)
        return class_probabilities(self.classifier, x, self.learnt, len(variant.windows.classes))


@dataclass
class Tested:
    """The answers with one cut. Each is None if the feature or the model cannot take the cut.

    Attributes:
        answers: Those of retrained models, if that was asked for, and else `withheld`.
        withheld: Those of the whole feature's own models. Retraining needs them only `without`.
    """

    answers: Answers | None = field(default_factory=list)
    withheld: Answers | None = field(default_factory=list)


def answer_cuts(
    variants: Variants,
    folds: Sequence[Fold],
    cuts: Sequence[Cut],
    retrain: bool,
    on_progress: Progress,
) -> tuple[list[Fitted], list[Tested]]:
    """Train each fold on the whole feature, and test it with each cut.

    Returns:
        Each fold's result on the whole feature, and each cut's answers.
    """
    experiment, windows = variants.experiment, variants.windows
    runner, context = Runner(experiment, windows), FitContext(experiment.trainer)
    finished: list[Fitted] = []
    results = [Tested() for _ in cuts]
    size = _HELD_NETWORKS
    if isinstance(experiment.model, ArrayModel):  # which may keep all of its training set
        size = max(1, int(_HELD_BYTES // (4 * windows.layout.size * len(folds[0].train))))
    # The first training's share of the time. With its search, it takes as long as several cuts.
    training = 5 / (5 + len(cuts)) if retrain else 0.6
    for start in range(0, len(folds), size):
        group, models = folds[start : start + size], []
        for number, fold in enumerate(group):
            on_progress((start + training * number) / len(folds), fold.name)
            fitted = runner.fit(fold, windows.table, context)
            models.append(_Trained.of(fold, fitted))
            finished.append(replace(fitted, classifier=None, data=None))
        each = zip(cuts, variants.of(cuts), results, strict=True)
        for number, (cut, variant, tested) in enumerate(each):
            share = training + (1 - training) * number / len(cuts)
            on_progress((start + share * len(group)) / len(folds), f"{number + 1} of {len(cuts)}")
            is_without, withheld = cut.purpose == "without", None
            if variant and (is_without or not retrain):
                scaler = FoldScaler(experiment, variant.windows)
                withheld = [model.answer(variant, scaler) for model in models]
            # Losing one band or electrode of many hardly moves the best hyperparameters.
            chosen = [fitted.chosen for fitted in finished[start:]] if is_without else None
            found = retrained(experiment, windows, variant, group, chosen) if retrain else withheld
            tested.answers = _extended(tested.answers, found)
            tested.withheld = _extended(tested.withheld, withheld)
    return finished, results


def _extended(earlier: Answers | None, later: Answers | None) -> Answers | None:
    return None if earlier is None or later is None else earlier + later
