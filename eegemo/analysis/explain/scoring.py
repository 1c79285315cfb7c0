"""Measuring a model's held-out answers, with a value for each test window.

A score is the weighted mean of such values. The difference between two models is then paired
window by window, and gets its interval as a run's score does.

A *unit* is what has a score of its own: a subject, or the pool of all windows where subjects cannot
be scored one by one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from eegemo.analysis.explain.facts import Accuracy
from eegemo.evaluation.intervals import Sample
from eegemo.evaluation.results import smoothed
from eegemo.experiment.planning import PlannedRun
from eegemo.splits.grouping import TRIAL_KEY

# For each fold, the class probabilities of its test windows.
Answers = list[np.ndarray]

# The chance of a false claim, which is shared among the comparisons that are made together.
ALPHA = 0.05
# Correlations are scaled by this, which keeps z finite for a model that answers only 0 or 1.
_HIGHEST_CORRELATION = 0.9995
# Log-odds with a smaller spread differ only by float32's rounding, and count as constant.
_MIN_SPREAD = 1e-6


@dataclass(frozen=True)
class Measured:
    """Two values for each test window, whose weighted means are scores.

    Attributes:
        hits: Their mean is the balanced accuracy.
        agreement: Their mean is Fisher's z of the correlation between the log-odds and the true
            class, taken within each unit. Unlike accuracy, it still tells two models apart when
            both classify every window correctly.
    """

    hits: np.ndarray
    agreement: np.ndarray


class Scoring:
    """Measures answers to the test windows of a run's folds, and gives intervals for the means.

    Attributes:
        over_trials: Whether the intervals are over trials, since only one subject is tested.
        truth: Each test window's class. The windows are taken fold after fold.
        weights: Each test window's share of a balanced score.
        unit_windows: For each unit that is scored, the indices of its windows in `truth`.
    """

    def __init__(self, planned: PlannedRun) -> None:
        self._experiment = planned.experiment
        self._table = planned.windows.table
        self._folds = planned.folds

        test_rows = np.concatenate([fold.test for fold in self._folds])
        tested = self._table.iloc[test_rows]
        self.over_trials = tested["subject"].nunique() == 1
        if self.over_trials:  # each trial then takes the place of a subject
            trial_names = self._table.groupby(TRIAL_KEY).ngroup().astype(str)
            pooled_folds = [replace(fold, subject=None) for fold in self._folds]
            self.sample = Sample.of(self._table.assign(subject=trial_names), pooled_folds)
        else:
            self.sample = Sample.of(self._table, self._folds)

        self.truth = tested["label"].to_numpy()
        self.weights = self.sample.weights()
        scored_units = np.unique(self.sample.units[self.weights > 0])
        self.unit_windows = [np.flatnonzero(self.sample.units == unit) for unit in scored_units]
        one_hot_truth = np.eye(len(planned.windows.classes))[self.truth]
        self._targets = self._standardised(one_hot_truth)

    def measure(self, answers: Answers) -> Measured:
        """Return each test window's hit, and its part in the agreement."""
        probabilities = self._joined(answers)
        hits = probabilities.argmax(axis=1) == self.truth

        odds = self._standardised(_log_odds(probabilities))
        products = (odds * self._targets).sum(axis=1)
        squares = (odds**2 + self._targets**2).sum(axis=1) / 2
        agreement = np.zeros(len(hits))
        for rows in self.unit_windows:
            weights = self.weights[rows] / self.weights[rows].sum()
            correlation = _HIGHEST_CORRELATION * (weights @ products[rows])
            # Each window gets the unit's z plus its own influence on it. That leaves the mean as it
            # is, and shows the interval how z varies between trials.
            influence = (products[rows] - correlation * squares[rows]) / (1 - correlation**2)
            agreement[rows] = np.arctanh(correlation) + influence - weights @ influence
        return Measured(hits.astype(float), agreement)

    def reliance(self, whole: Answers, withheld: Answers) -> np.ndarray:
        """Return, for each window, the agreement that the models lose when an input is withheld.

        It is the whole agreement times the share by which the log-odds of the true class fall.
        A retrained model would make that loss up from the neighbouring electrodes.

        Args:
            whole: The answers to the whole feature.
            withheld: The same models' answers without one band or electrode.
        """
        both = np.stack([self._joined(whole), self._joined(withheld)])
        whole_odds, withheld_odds = _log_odds(both)
        products = (self._standardised(whole_odds) * self._targets).sum(axis=1)
        lost_odds = self._standardised(whole_odds - withheld_odds, spread_of=whole_odds)
        lost = (lost_odds * self._targets).sum(axis=1)
        for rows in self.unit_windows:
            mean_product = np.average(products[rows], weights=self.weights[rows])
            correlation = _HIGHEST_CORRELATION * mean_product
            if correlation:  # this turns a part of the correlation into the same part of z
                lost[rows] *= np.arctanh(correlation) / correlation
        return lost

    def guessing(self) -> Measured:
        """Return the expected measures of a model that has no input at all."""
        hits = np.zeros(len(self.truth))
        for rows in self.unit_windows:
            hits[rows] = 1 / len(np.unique(self.truth[rows]))
        return Measured(hits, np.zeros(len(hits)))

    def balanced_accuracy(self, answers: Answers) -> float:
        """Return the score alone, without its interval."""
        return float(self.weights @ self.measure(answers).hits)

    def estimate(
        self, values: np.ndarray, n_comparisons: int = 1
    ) -> tuple[float, list[float] | None]:
        """Return the windows' mean value, and its 95% interval with Bonferroni's correction."""
        estimate = self.sample.mean(values)
        bounds = estimate.interval(1 - ALPHA / n_comparisons)
        if not bounds or not np.isfinite(bounds).all():
            return estimate.mean, None
        return estimate.mean, bounds

    def accuracy(self, hits: np.ndarray, n_comparisons: int = 1) -> Accuracy:
        """Return the balanced accuracy, with its interval."""
        mean, bounds = self.estimate(hits, n_comparisons)
        return Accuracy(balanced_accuracy=mean, ci95=_clipped(bounds, 0, 1))

    def change(self, difference: np.ndarray, n_comparisons: int = 1) -> Accuracy:
        """Return the paired difference in balanced accuracy, given the difference of the hits."""
        mean, bounds = self.estimate(difference, n_comparisons)
        return Accuracy(balanced_accuracy=mean, ci95=_clipped(bounds, -1, 1))

    def _joined(self, answers: Answers) -> np.ndarray:
        """Return all folds' probabilities in one array, smoothed as the run's would be."""
        by_fold = []
        for fold, probabilities in zip(self._folds, answers, strict=True):
            by_fold.append(smoothed(self._experiment, self._table, fold.test, probabilities))
        return np.concatenate(by_fold)

    def _standardised(self, values: np.ndarray, spread_of: np.ndarray | None = None) -> np.ndarray:
        """Centre (windows, classes) within each unit, and divide them by their spread there.

        Args:
            spread_of: Other values of that shape, whose spread is to be the divisor.
        """
        if spread_of is None:
            spread_of = values
        standardised = np.zeros_like(values)
        for rows in self.unit_windows:
            weights = self.weights[rows] / self.weights[rows].sum()
            deviations = spread_of[rows] - weights @ spread_of[rows]
            spread = np.sqrt(weights @ (deviations**2).sum(axis=1))
            if spread > _MIN_SPREAD:
                standardised[rows] = (values[rows] - weights @ values[rows]) / spread
        return standardised


def _clipped(bounds: Sequence[float] | None, lowest: float, highest: float) -> list[float] | None:
    """Return an interval's ends within these limits, or None if there is no interval."""
    if bounds is None:
        return None
    return np.clip(bounds, lowest, highest).tolist()


def _log_odds(probabilities: np.ndarray) -> np.ndarray:
    """Return each class's log probability, less the mean over the classes in the last axis."""
    # Trees and neighbours answer with exact zeros, which have no logarithm.
    floor = float(probabilities[probabilities > 0].min()) / 2
    logs = np.log(np.maximum(probabilities.astype(float), floor))
    return logs - logs.mean(axis=-1, keepdims=True)
