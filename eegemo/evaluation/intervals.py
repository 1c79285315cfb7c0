"""The standard error of a score, from which its interval and its tests follow.

A score is a mean over subjects, and its interval starts from Student's. It is then widened for
what makes subjects' scores depend on each other: shared training data, and shared stimuli.

`Sampling` says how a run was tested. `Sample` applies that to the run's test windows, and turns
a value for each window, such as whether its answer was right, into an `Estimate`.

A *stimulus* is the clip that a trial showed. Stimuli "fix the label" if they determine the class,
fully or in part; see `splits.design`. A subject is *scorable* if they have enough test windows and
classes for a score. Where too few are, all windows are scored together as a *pool*; see `metrics`.
That is not the same as a *pooled* run, in which one model serves several subjects.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from eegemo.evaluation.metrics import confusions, scorable_subjects
from eegemo.evaluation.shared_training import SHARED_TRAINING, SubjectLosses
from eegemo.evaluation.summary import Results, Stimuli
from eegemo.splits.design import Design, on_both_sides
from eegemo.splits.folds import Fold
from eegemo.splits.grouping import TRIAL_KEY

# Where the labels have no effect, models that are trained anew spread this much further than one
# set of answers does. Each chance likeness counts twice, which doubles the variance.
RETRAINED_SPREAD = 1.4
# It takes the place of any other allowance for shared training data where stimuli are a sample too.
# They are few, and with a smaller factor simulated intervals cover too little.
SHARED_STIMULI = 1.5
# The variance between stimuli counts only beyond this multiple of the trials' noise. It is about
# one standard error above 1, for a variance from a dozen stimuli.
_NOISE_ALLOWANCE = 1.4
# A 95% interval reaches this many standard errors to each side, under the normal distribution.
_Z_95 = 1.959964
# A smaller variance is the rounding error of one that is zero.
_ZERO_VARIANCE = 1e-18


@dataclass(frozen=True)
class Sampling:
    """What an interval must know of a run beyond its predictions.

    Attributes:
        pooled: Whether each model answered for several subjects.
        trained: False for a saved model, which none of these data shaped.
        stimuli: The trials' stimuli, if the models were tested on stimuli that were new to them.
        stimuli_fix_label: Whether the whole study shows that the stimuli determine the class. If
            not, the test trials may still show it, as those of several merged jobs do.
        has_folds: Whether some models trained on what others were tested on. If not, the `fold`
            of the test windows may still show it.
        estimated_factor: The study's own estimate, which takes the place of `SHARED_TRAINING`.
    """

    pooled: bool
    trained: bool = True
    stimuli: Stimuli = field(default_factory=dict)
    stimuli_fix_label: bool = False
    has_folds: bool = False
    estimated_factor: float | None = None

    def with_losses(self, losses: SubjectLosses | None) -> "Sampling":
        """Return the sampling with the factor that these losses give, or else with the constant."""
        return replace(self, estimated_factor=losses.error_factor() if losses else None)

    @classmethod
    def of(cls, table: pd.DataFrame, folds: Sequence[Fold]) -> "Sampling":
        """Return the sampling of a run with these folds, given its table of windows."""
        stimuli: Stimuli = {}
        if "stimulus" in table and not on_both_sides(table["stimulus"], folds):
            stimuli = _stimuli_by_trial(table)
        return cls(
            pooled=folds[0].subject is None,
            trained=len(folds[0].train) > 0,
            stimuli=stimuli,
            stimuli_fix_label=bool(stimuli) and Design(table).stimuli_fix_label,
        )

    @classmethod
    def of_saved(cls, table: pd.DataFrame, knows_stimuli: bool) -> "Sampling":
        """Return the sampling of a saved model's test on a table of windows.

        `knows_stimuli` says that the model was trained on these stimuli, which are then not new.
        """
        stimuli = {} if knows_stimuli else _stimuli_by_trial(table)
        return cls(pooled=True, trained=False, stimuli=stimuli)

    @classmethod
    def of_run(cls, results: Results, config: Mapping[str, Any]) -> "Sampling":
        """Return the sampling of a finished run, from its results and its config."""
        return cls(
            pooled=config["split"]["pooled"],
            trained=results.scored_model is None,
            stimuli=results.new_stimuli,
            stimuli_fix_label="stimulus" in results.goes_with_class,
        )


def _stimuli_by_trial(table: pd.DataFrame) -> Stimuli:
    """Return the stimulus of each trial that names one."""
    trials = table[[*TRIAL_KEY, "stimulus"]].drop_duplicates(TRIAL_KEY).dropna()
    stimuli: Stimuli = {}
    for subject, session, trial, stimulus in trials.astype(str).to_numpy():
        sessions = stimuli.setdefault(subject, {})
        sessions.setdefault(session, {})[trial] = stimulus
    return stimuli


@dataclass(frozen=True)
class Estimate:
    """A mean, with its standard error and that error's degrees of freedom.

    Attributes:
        std: The standard deviation over subjects; None for a pool or a single subject.
        error: The standard error of the mean. It is None for a single subject, and infinite where
            too few stimuli were tested.
        freedom: The degrees of freedom of Student's t.
    """

    mean: float
    std: float | None = None
    error: float | None = None
    freedom: float = 1.0

    def interval(self, level: float = 0.95) -> list[float] | None:
        """Return the two-sided interval, which is not clipped to what a score can be."""
        if self.error is None:
            return None
        half_width = float(special.stdtrit(self.freedom, (1 + level) / 2)) * self.error
        return [self.mean - half_width, self.mean + half_width]

    @property
    def ci95(self) -> list[float] | None:
        """The low and the high end of the 95% interval, or None for a single subject."""
        return self.interval()

    def p_value(self, against: float = 0.0) -> float:
        """Return the two-sided p-value of Student's t test, or NaN if there is no interval."""
        if self.error is None:
            return np.nan
        t = abs(self.mean - against) / self.error
        return float(2 * special.stdtr(self.freedom, -t))

    def with_added_variance(self, variance: float, freedom: float) -> "Estimate":
        """Return the estimate with a further, independent variance of its mean."""
        if self.error is None or self.error == np.inf or variance <= _ZERO_VARIANCE:
            return self
        parts = [_Variance(self.error**2, self.freedom), _Variance(variance, freedom)]
        total = _sum_of_variances(parts)
        # More degrees of freedom could make the interval narrower than it was.
        total_freedom = min(total.freedom, self.freedom)
        return replace(self, error=float(np.sqrt(total.value)), freedom=float(total_freedom))


class _Variance(NamedTuple):
    """An estimate of the variance of a mean, with its degrees of freedom."""

    value: float
    freedom: float

    def widened(self, error_factor: float) -> "_Variance":
        """Return the variance whose standard error is so many times as large."""
        return _Variance(error_factor**2 * self.value, self.freedom)


class Sample:
    """A run's test windows, as a sample of subjects and perhaps of stimuli.

    Args:
        rows: The `subject`, `session`, `trial`, `fold` and `label` of each test window.
        scorable: Which subjects count in the mean, if that is not to be judged from these rows.

    Attributes:
        subjects, truth, trials: The number of each window's subject, class and trial.
        stimuli: The number of each window's stimulus; None if stimuli do not widen the interval.
        is_pool: Whether all windows are scored together, since no subject is scorable.
        counted: A mask of the windows that count in the mean.
        units: The number of each window's *unit*, which is what has a score of its own: its
            subject, or else the pool.
        subject_factor, stimulus_factor: What multiplies the standard error that is due to the
            subjects, and to the stimuli. Each is 1 unless folds share training data.
        is_factor_estimated: Whether `subject_factor` comes from the study itself.
    """

    def __init__(
        self, rows: pd.DataFrame, sampling: Sampling, scorable: np.ndarray | None = None
    ) -> None:
        self.trained = sampling.trained
        self.subjects = rows["subject"].factorize()[0]
        self.truth = rows["label"].factorize()[0]
        self.trials = rows.groupby(TRIAL_KEY, sort=False).ngroup().to_numpy()
        self.stimuli = _stimulus_numbers(rows, self.trials, sampling)

        if scorable is None:
            # Only the true classes decide who is scorable, so they also serve as the answers.
            counts = confusions(self.truth, self.truth, self.subjects, self.truth.max() + 1)
            scorable = scorable_subjects(counts)
        self.scorable = scorable
        self.is_pool = not scorable.any()
        self.counted = scorable[self.subjects] | self.is_pool
        self.units = np.zeros_like(self.subjects) if self.is_pool else self.subjects

        has_folds = sampling.has_folds or ("fold" in rows and rows["fold"].nunique() > 1)
        self.is_factor_estimated = False
        if not (sampling.pooled and has_folds):
            self.subject_factor = 1.0
        elif self.stimuli is not None:
            self.subject_factor = SHARED_STIMULI
        elif sampling.estimated_factor is None:
            self.subject_factor = SHARED_TRAINING
        else:
            self.subject_factor = sampling.estimated_factor
            self.is_factor_estimated = True
        # Subjects' own models share no windows, but one's test clips are another's training clips.
        self.stimulus_factor = SHARED_STIMULI if has_folds or not sampling.pooled else 1.0

    @classmethod
    def of(cls, table: pd.DataFrame, folds: Sequence[Fold]) -> "Sample":
        """Return the sample of these folds' test windows, which it takes fold after fold."""
        tested = table.iloc[np.concatenate([fold.test for fold in folds])]
        numbers = np.repeat([fold.number for fold in folds], [len(fold.test) for fold in folds])
        return cls(tested.assign(fold=numbers), Sampling.of(table, folds))

    @property
    def _n_scored_units(self) -> int:
        """The number of scores that are averaged: the scorable subjects, or 1 for a pool."""
        return max(self.scorable.sum(), 1)

    def describe(self) -> str:
        """Return the sentence that `results.json` stores on how the intervals are made."""
        text = "Intervals are Student's 95% intervals over subjects"
        factor = self.subject_factor
        if self.stimuli is not None:
            text += ", with the variance between stimuli added, since those are a sample too"
            factor = self.stimulus_factor
        if self.is_factor_estimated:
            text += (
                f"; errors are multiplied by {factor:.2f}, since folds share training data (the "
                "factor was estimated by leaving out each training subject in turn)"
            )
        elif factor > 1:
            text += f"; errors are multiplied by {factor}, since folds share training data"
        return f"{text}."

    def weights(self, balanced: bool = True, sizes: np.ndarray | int = 1) -> np.ndarray:
        """Return each window's share of the mean score.

        Every unit has the same share. With `balanced`, the classes within a unit have equal shares.
        Where a row stands for several windows, `sizes` says for how many.
        """
        class_sizes = np.zeros((self.units.max() + 1, self.truth.max() + 1))
        np.add.at(class_sizes, (self.units, self.truth), sizes)
        if balanced:
            n_classes = (class_sizes > 0).sum(axis=1, keepdims=True)
            divisors = (class_sizes * n_classes)[self.units, self.truth]
        else:
            divisors = class_sizes.sum(axis=1)[self.units]
        return self.counted * sizes / divisors / self._n_scored_units

    def mean(self, values: np.ndarray) -> Estimate:
        """Average a value of each window within each class, then over classes, then subjects.

        If the values are hits (1 for a right answer, 0 for a wrong one), the result is the balanced
        accuracy. If they are two models' difference in hits, it is the paired difference.
        """
        weights = self.weights()
        scores = np.bincount(self.units, weights * values) * self._n_scored_units
        if not self.is_pool:
            scores = scores[self.scorable]
        return self.estimate(scores, values, weights)

    def estimate(self, scores: np.ndarray, values: np.ndarray, weights: np.ndarray) -> Estimate:
        """Estimate the mean of the units' `scores`, and its standard error.

        The error starts from the variance between subjects. The variance between stimuli is added
        where they are a sample too. Last, the error is raised to what the trials alone imply.

        Args:
            values, weights: Each window's influence on the mean is its value times its weight.
                They show how the score varies between trials and stimuli, and within a pool.
        """
        mean = float(np.mean(scores))
        counted = self.counted
        subjects = self.subjects[counted]
        n_subjects = len(np.unique(subjects))
        if n_subjects < 2:
            return Estimate(mean)

        windows = _WeightedWindows(values[counted], weights[counted], self.truth[counted], subjects)
        std = None
        if self.is_pool:
            subject_variance = windows.variance_between(subjects)
        else:
            std = float(np.std(scores, ddof=1))
            subject_variance = _Variance(std**2 / n_subjects, n_subjects - 1.0)
        parts = [subject_variance.widened(self.subject_factor)]
        if self.stimuli is not None:
            stimulus_variance = _added_by_stimuli(windows, self.stimuli[counted], subject_variance)
            parts.append(stimulus_variance.widened(self.stimulus_factor))
        if any(part.freedom < 1 for part in parts):  # too few subjects or stimuli for a variance
            return Estimate(mean, std, np.inf)

        variance = _sum_of_variances(parts)
        min_half_width = _min_half_width(windows, self.trials[counted], variance)
        min_error = min_half_width / special.stdtrit(variance.freedom, 0.975)
        error = max(np.sqrt(variance.value), min_error)
        return Estimate(mean, std, float(error), float(variance.freedom))


@dataclass(frozen=True)
class _WeightedWindows:
    """The terms of a weighted sum over windows, and that sum's cluster-robust variances.

    The classes are strata: each value is compared only with the mean of its own class.

    Attributes:
        truth, subjects: The number of each window's class and subject.
    """

    values: np.ndarray
    weights: np.ndarray
    truth: np.ndarray
    subjects: np.ndarray

    def variance_between(self, clusters: np.ndarray) -> _Variance:
        """Return the variance if these clusters, such as subjects or stimuli, are a sample."""
        names, clusters = np.unique(clusters, return_inverse=True)
        n_clusters = len(names)
        class_weights = np.zeros((n_clusters, self.truth.max() + 1))
        np.add.at(class_weights, (clusters, self.truth), self.weights)
        # Each class that is some cluster's main one costs a degree of freedom, for its mean.
        freedom = n_clusters - len(np.unique(class_weights.argmax(axis=1)))
        sums = np.bincount(clusters, self.weights * self._centred(self.values, self.truth))
        return _Variance(float(sums @ sums) * n_clusters / max(freedom, 1), freedom)

    def variance_within_subjects(self, items: np.ndarray, crossed: bool = False) -> float:
        """Return the variance that is due to the differences among each subject's items.

        Args:
            items: The number of each window's trial or stimulus.
            crossed: Whether subjects share the items. What they agree on is then left out.

        Returns:
            With too few items for a variance, infinity if `crossed`, and otherwise 0.
        """
        # A stratum is one subject's windows of one class, and a cluster is one item within it.
        strata = self.subjects * (self.truth.max() + 1) + self.truth
        clusters = np.unique(strata * (items.max() + 1) + items, return_inverse=True)[1]
        residuals = self._centred(self.values, strata)
        freedom = clusters.max() + 1 - len(np.unique(strata))
        if crossed:
            residuals = self._centred(residuals, items)
            freedom -= len(np.unique(items)) - len(np.unique(self.truth))
        if freedom < 1:
            return np.inf if crossed else 0.0
        sums = np.bincount(clusters, self.weights * residuals)
        return float(sums @ sums) * len(sums) / freedom

    def _centred(self, values: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Subtract from each value the weighted mean of its group."""
        totals = np.bincount(groups, self.weights * values)[groups]
        return values - totals / np.bincount(groups, self.weights)[groups]


def _added_by_stimuli(
    windows: _WeightedWindows, stimuli: np.ndarray, subject_variance: _Variance
) -> _Variance:
    """Return the variance that the stimuli add to the subjects'.

    The noise of single trials is in both variances, and must count only once, so it is subtracted.
    A negative result is cut to zero, so luck could only ever widen the interval. To offset that,
    somewhat more than the noise is subtracted; see `_NOISE_ALLOWANCE`.
    """
    stimulus_variance = windows.variance_between(stimuli)
    noise = windows.variance_within_subjects(stimuli, crossed=True)
    # Where the noise cannot be measured, the subjects' variance is subtracted instead.
    already_counted = _NOISE_ALLOWANCE * noise if noise < np.inf else subject_variance.value
    return _Variance(max(0.0, stimulus_variance.value - already_counted), stimulus_variance.freedom)


def _sum_of_variances(parts: Sequence[_Variance]) -> _Variance:
    """Add independent variances, with Satterthwaite's degrees of freedom.

    A sum of zero keeps the degrees of freedom of the first part.
    """
    total = sum(part.value for part in parts)
    if total > _ZERO_VARIANCE:
        freedom = total**2 / sum(part.value**2 / part.freedom for part in parts)
        return _Variance(total, min(freedom, max(part.freedom for part in parts)))
    return _Variance(total, parts[0].freedom)


def _min_half_width(windows: _WeightedWindows, trials: np.ndarray, variance: _Variance) -> float:
    """Return how far a 95% interval must reach, even where subjects happen to score alike.

    The mean cannot be more certain than the variance among each subject's trials allows. If the
    trials all score alike too, as at 100%, the width is that of Wilson's interval for so many
    trials without an exception.
    """
    half_width = _Z_95 * np.sqrt(windows.variance_within_subjects(trials))
    if max(variance.value, half_width**2) <= _ZERO_VARIANCE:
        return _Z_95**2 / (len(np.unique(trials)) + _Z_95**2)
    return half_width


def _stimulus_numbers(
    rows: pd.DataFrame, trial_numbers: np.ndarray, sampling: Sampling
) -> np.ndarray | None:
    """Return the number of each window's stimulus, or None if stimuli do not widen the interval.

    They widen it if they were new to the models, several subjects saw the same ones, and they
    determine the class.
    """
    if not sampling.stimuli:
        return None
    first_rows = np.unique(trial_numbers, return_index=True)[1]
    trials = rows.iloc[first_rows][[*TRIAL_KEY, "label"]]
    names = []
    for subject, session, trial in trials[TRIAL_KEY].astype(str).to_numpy():
        session_stimuli = sampling.stimuli.get(subject, {}).get(session, {})
        # A trial that names no stimulus counts as having a unique stimulus.
        names.append(session_stimuli.get(trial, f"{subject} {session} {trial}"))
    trials = trials.assign(stimulus=names)

    once_per_subject = trials.drop_duplicates(["subject", "stimulus"])
    if not once_per_subject["stimulus"].duplicated().any():
        return None
    if not (sampling.stimuli_fix_label or Design(trials).stimuli_fix_label):
        return None
    return trials["stimulus"].factorize()[0][trial_numbers]
