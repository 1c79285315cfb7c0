"""Testing variants of the features on an experiment's folds, and measuring the answers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eegemo.analysis.explain.variants import Cut, Variant, Variants
from eegemo.core.errors import warn
from eegemo.data.folds import FoldScaler
from eegemo.data.scaling import ScaledRows
from eegemo.data.windows import Windows
from eegemo.evaluation.experiment import Experiment
from eegemo.evaluation.results import smoothed
from eegemo.evaluation.runner import Runner
from eegemo.evaluation.scores import Sample
from eegemo.models.base import Classifier, Fitted
from eegemo.prediction.predictor import class_probabilities
from eegemo.splits.folds import Fold
from eegemo.splits.grouping import TRIAL_KEY
from eegemo.training.settings import FitContext

Answers = list[np.ndarray]  # for each fold, the class probabilities of its test windows
Progress = Callable[[float, str], None]

_HIGHEST_CORRELATION = 0.9995  # keeps z finite for a model that answers only 0 or 1
_HELD_MODELS = 10  # trained models that are kept in memory at once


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
        pairs = zip(self.folds, answers, strict=True)
        found = np.concatenate([smoothed(self.experiment, self.table, f.test, p) for f, p in pairs])
        # Trees and neighbours answer with exact zeros, which have no logarithm.
        logs = np.log(np.maximum(found.astype(float), float(found[found > 0].min()) / 2))
        odds = self._standardised(logs - logs.mean(axis=1, keepdims=True))
        hits = found.argmax(axis=1) == self.truth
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

    def _standardised(self, values: np.ndarray) -> np.ndarray:
        """Centre (windows, classes) within each unit, and give it a mean squared length of 1."""
        result = np.zeros_like(values)
        for own in self.units:
            weights = self.weights[own] / self.weights[own].sum()
            centred = values[own] - weights @ values[own]
            spread = np.sqrt(weights @ (centred**2).sum(axis=1))
            result[own] = centred / spread if spread > 1e-6 else 0  # less is float32's rounding
        return result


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
        x[:, variant.target] = test[:, variant.source]
        return class_probabilities(self.classifier, x, self.learnt, len(variant.windows.classes))


def answer_cuts(
    variants: Variants,
    folds: Sequence[Fold],
    cuts: Sequence[Cut],
    retrain: bool,
    on_progress: Progress,
) -> tuple[list[Fitted], list[Answers | None]]:
    """Train each fold on the whole feature, and test it with each cut.

    Returns:
        Each fold's result on the whole feature, and each cut's answers.
    """
    experiment, windows = variants.experiment, variants.windows
    runner, context = Runner(experiment, windows), FitContext(experiment.trainer)
    finished: list[Fitted] = []
    answers: list[Answers | None] = [[] for _ in cuts]
    size = len(folds) if retrain else _HELD_MODELS
    training = 1 / (1 + len(cuts)) if retrain else 0.6  # its share of the time
    for start in range(0, len(folds), size):
        group, models = folds[start : start + size], []
        for number, fold in enumerate(group):
            on_progress((start + training * number) / len(folds), fold.name)
            fitted = runner.fit(fold, windows.table, context)
            models += [] if retrain else [_Trained.of(fold, fitted)]
            finished.append(replace(fitted, classifier=None, data=None))
        for number, (cut, variant) in enumerate(zip(cuts, variants.of(cuts), strict=True)):
            share = training + (1 - training) * number / len(cuts)
            on_progress((start + share * len(group)) / len(folds), f"{number + 1} of {len(cuts)}")
            if variant is None:
                answers[number] = None
            elif retrain:
                # Losing one band or electrode of many hardly moves the best hyperparameters.
                chosen = [each.chosen for each in finished] if cut.purpose == "without" else None
                answers[number] = retrained(experiment, windows, variant, folds, chosen)
            elif (earlier := answers[number]) is not None:
                scaler = FoldScaler(experiment, variant.windows)
                earlier += [model.answer(variant, scaler) for model in models]
    return finished, answers
