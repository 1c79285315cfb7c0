"""Runs that differ only in `seed`, scored and tested as one.

A *metric* is one of `PAPER_METRICS`, or `recall_<class>`. Scores are fractions. A *pool* is all
test windows scored together, where subjects cannot be scored one by one. `seed_estimates` has
the standard errors, and `merging.group_seeds` finds the groups.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from eegemo.analysis.run_keys import have_same_data
from eegemo.analysis.seed_estimates import (
    LABELLED_TRIAL,
    Evidence,
    averaged_trials,
    losses_of,
    sampling_of,
    shares_seed,
    trial_differences,
    trials_of,
    widest,
)
from eegemo.core.errors import UserError
from eegemo.core.text import natural_key
from eegemo.evaluation.flags import Flags
from eegemo.evaluation.intervals import Estimate, Sampling
from eegemo.evaluation.metrics import (
    PAPER_METRICS,
    class_indices,
    confusions,
    metrics_of,
    random_balanced_accuracy,
    scorable_subjects,
    scored_units,
    window_confusions,
)
from eegemo.evaluation.run import Run
from eegemo.evaluation.scores import reported_intervals
from eegemo.evaluation.shared_training import SubjectLosses
from eegemo.legacy.runs import has_earlier_allowance

RECALL_PREFIX = "recall_"


@dataclass(frozen=True)
class Score:
    """One metric, as a table gives it.

    Attributes:
        mean: The runs' scores, averaged over the seeds.
        sd: Over subjects, each averaged over the seeds first. A pool and one subject have none.
        ci95: The 95% interval, within 0 to 1. For one seed it is the run's own, unless that is
            wider than today's tests would have it.
        seed_sd: Of the runs' scores, over the seeds. One seed has none.
    """

    mean: float
    sd: float | None
    ci95: tuple[float, float] | None
    seed_sd: float | None


@dataclass(frozen=True)
class SeedGroup:
    """One or more runs that differ only in `seed`.

    Attributes:
        runs: One for each seed.
        copies: Further runs that repeat a seed with the same answers. They count for nothing.
    """

    runs: tuple[Run, ...]
    copies: tuple[Run, ...] = ()

    @property
    def flags(self) -> Flags:
        """Every flag that any seed raises. A leak can depend on the split that was drawn."""
        return Flags.of_any([run.summary.flags for run in self.runs])

    @property
    def marks(self) -> list[str]:
        """The texts to show beside the score: every run's flags and smoothing."""
        return list(dict.fromkeys(mark for run in self.runs for mark in run.marks))

    @property
    def tested_subjects(self) -> list[str]:
        """The subjects whom any seed tested, in natural order."""
        subjects = {subject for run in self.runs for subject in run.summary.tested_subjects}
        return sorted(subjects, key=natural_key)

    def score(self, metric: str) -> Score:
        """Return eegemo's own score: the mean over subjects, averaged over the seeds."""
        evidence = self._evidence(metric)
        first = self.runs[0].summary
        if metric not in PAPER_METRICS:
            bounds = evidence.estimate().ci95
        elif len(self.runs) == 1 and not has_earlier_allowance(first.interval_method):
            bounds = first.metrics.by_name()[metric].ci95
        else:
            bounds = self._intervals[metric]
        return Score(
            mean=float(evidence.seed_means.mean()),
            sd=_sd(evidence.subject_scores.to_numpy()),
            ci95=(max(bounds[0], 0.0), min(bounds[1], 1.0)) if bounds else None,
            seed_sd=_sd(evidence.seed_means),
        )

    def score_over(self, metric: str, average: Literal["windows", "folds"]) -> Score:
        """Return the score as other papers average it. It has no interval.

        With `windows`, all of a run's test windows are scored together, which gives no SD. With
        `folds`, each model is scored apart, and the SD is over a run's models. Seeds may draw other
        folds, so each seed's mean and SD are taken first, and then averaged.
        """
        self._require_metric(metric)
        means = []
        sds = []
        for run in self.runs:
            columns = _model_columns(run) if average == "folds" else []
            scores = _scores_by(run, columns, metric).dropna().to_numpy()
            if len(scores):
                means.append(scores.mean())
            if len(scores) > 1:
                sds.append(scores.std(ddof=1))
        return Score(
            mean=float(np.mean(means)),
            sd=float(np.mean(sds)) if sds else None,
            ci95=None,
            seed_sd=_sd(np.array(means)),
        )

    def estimate(self, metric: str) -> Estimate:
        """Return the mean of `score`, with the error that a test against chance needs."""
        return self._evidence(metric).estimate()

    def subject_scores(self, metric: str) -> pd.Series:
        """Return each scored subject's mean over the seeds. It is empty if any run is a pool."""
        return self._evidence(metric).subject_scores

    def has_same_tests(self, other: "SeedGroup") -> bool:
        """Whether both were tested on the same trials of the same data, with the same labels.

        The windows within those trials may differ, since subjects and trials are what is paired.
        Where the seeds draw other test trials, both must have made the same draws.
        """
        return self._draws == other._draws and have_same_data(self.runs[0], other.runs[0])

    def difference(self, other: "SeedGroup", metric: str) -> Estimate:
        """Estimate this group's score less the other's, on the subjects and trials of both.

        It is the mean difference over the subjects whom both scored. With fewer than two such
        subjects, as in a pool, it is the difference on all the trials that both tested. If there is
        no such trial either, nothing can be paired, and the difference has no interval.
        """
        our_losses = self._losses_for(metric)
        their_losses = other._losses_for(metric)
        paired_losses = our_losses.minus(their_losses) if our_losses and their_losses else None
        ours = self._evidence(metric).with_losses(paired_losses)
        theirs = other._evidence(metric).with_losses(paired_losses)
        overall = float(ours.seed_means.mean() - theirs.seed_means.mean())
        by_subject = (ours.subject_scores - theirs.subject_scores).dropna()
        # The two may have been split in other ways. Each gives an error, and the larger is taken.
        sides = [
            (ours, trial_differences(ours.trials, theirs.trials)),
            (theirs, trial_differences(theirs.trials, ours.trials)),
        ]
        shared_trials = sides[0][1]

        if len(by_subject) >= 2:
            estimate = widest([_over_subjects(*side, by_subject) for side in sides])
            if self.has_same_tests(other) and len(by_subject) == _most_subjects(ours, theirs):
                # The two means then agree, unless the seeds tested some subjects more often.
                estimate = replace(estimate, mean=overall)
        elif len(shared_trials):
            pooled = self._pooled(shared_trials, metric) - other._pooled(shared_trials, metric)
            estimate = widest([side.of_pool(pooled, trials) for side, trials in sides])
        else:
            return Estimate(overall)
        return theirs.with_seed_variance(ours.with_seed_variance(estimate))

    @functools.cached_property
    def _seed_trials(self) -> list[pd.DataFrame]:
        """Each run's table of trials."""
        return [trials_of(run) for run in self.runs]

    @functools.cached_property
    def _sampling(self) -> Sampling:
        """How the runs were tested."""
        return sampling_of(self.runs)

    @functools.cached_property
    def _losses(self) -> SubjectLosses | None:
        """What each subject's balanced accuracy owes to each training subject, if that is known."""
        return losses_of(self.runs)

    def _losses_for(self, metric: str) -> SubjectLosses | None:
        """Return the losses that give a metric its allowance for shared training data.

        They do not serve one class's recall, which also moves with a model's bias to that class.
        """
        return self._losses if metric in PAPER_METRICS else None

    @functools.cached_property
    def _draws(self) -> set[frozenset[tuple[str, ...]]]:
        """Each distinct set of labelled test trials."""
        draws = set()
        for trials in self._seed_trials:
            names = trials[LABELLED_TRIAL].astype(str)
            draws.add(frozenset(names.itertuples(index=False, name=None)))
        return draws

    @functools.cached_property
    def _intervals(self) -> dict[str, list[float] | None]:
        """The intervals of several seeds, which follow the same rules as one run's."""
        estimates = {metric: self.estimate(metric) for metric in PAPER_METRICS}
        random_accuracies = []
        for run in self.runs:
            counts, _ = window_confusions(run.predictions, run.summary.classes)
            units = scored_units(counts, scorable_subjects(counts))
            random_accuracies.append(random_balanced_accuracy(units))
        random_accuracy = float(np.mean(random_accuracies))
        return reported_intervals(estimates, random_accuracy, self._sampling.trained)

    @functools.cached_property
    def _evidence_by_metric(self) -> dict[str, Evidence]:
        """What `_evidence` has gathered so far. A comparison asks for it once for each pair."""
        return {}

    def _evidence(self, metric: str) -> Evidence:
        """Return the scores and trials behind one metric."""
        if metric not in self._evidence_by_metric:
            self._require_metric(metric)
            self._evidence_by_metric[metric] = self._gather_evidence(metric)
        return self._evidence_by_metric[metric]

    def _gather_evidence(self, metric: str) -> Evidence:
        """Score each run, and average over the seeds."""
        seed_means = []
        subject_scores = []
        seed_trials = []
        for run, trials in zip(self.runs, self._seed_trials, strict=True):
            if metric not in PAPER_METRICS:
                trials = trials[trials["label"] == metric.removeprefix(RECALL_PREFIX)]
            if trials.empty:  # this seed did not test the class
                continue
            mean, by_subject = _run_scores(run, metric)
            seed_means.append(mean)
            subject_scores.append(by_subject)
            seed_trials.append(trials)
        return Evidence(
            seed_means=np.array(seed_means),
            subject_scores=_averaged_subjects(subject_scores),
            seed_trials=seed_trials,
            trials=averaged_trials(seed_trials),
            sampling=self._sampling.with_losses(self._losses_for(metric)),
            is_balanced=metric != "accuracy",
            shares_seed=any(shares_seed(run) for run in self.runs),
        )

    def _pooled(self, trials: pd.DataFrame, metric: str) -> float:
        """Return the score of these trials' windows as a pool, averaged over the seeds."""
        scores = []
        for run in self.runs:
            windows = run.predictions.merge(trials[LABELLED_TRIAL])
            if len(windows):
                scores.append(_scores_by(replace(run, predictions=windows), [], metric).item())
        return float(np.mean(scores))

    def _require_metric(self, metric: str) -> None:
        """Refuse an unknown metric, or the recall of a class that was not tested."""
        if metric in PAPER_METRICS:
            return
        tested = set().union(*(trials["label"] for trials in self._seed_trials))
        recalls = [RECALL_PREFIX + name for name in self.runs[0].summary.classes if name in tested]
        if metric not in recalls:
            valid = ", ".join([*PAPER_METRICS, *recalls])
            raise UserError(f"The run has no score {metric}. Valid choices: {valid}.")


def _sd(values: np.ndarray) -> float | None:
    """Return the sample's standard deviation, or None for fewer than two values."""
    return float(values.std(ddof=1)) if len(values) > 1 else None


def _run_scores(run: Run, metric: str) -> tuple[float, pd.Series]:
    """Return a run's score, and that of each subject who counts in it."""
    results = run.summary
    if metric in PAPER_METRICS:
        by_subject = {row.subject: getattr(row, metric) for row in results.scored_subjects}
        return getattr(results.metrics, metric).mean, pd.Series(by_subject, dtype=float)
    recalls = _scores_by(run, ["subject"], metric)
    recalls = recalls.reindex([row.subject for row in results.scored_subjects]).dropna()
    if recalls.empty:
        return _scores_by(run, [], metric).item(), recalls
    return recalls.mean(), recalls


def _averaged_subjects(by_seed: Sequence[pd.Series]) -> pd.Series:
    """Return each subject's mean over the seeds that scored them, or nothing if one is a pool."""
    if any(scores.empty for scores in by_seed):
        return pd.Series(dtype=float)
    means = pd.concat(by_seed, axis=1).mean(axis=1)
    return means.loc[sorted(means.index, key=natural_key)]


def _scores_by(run: Run, columns: list[str], metric: str) -> pd.Series:
    """Score apart the windows of each value of these columns, or with no column all together.

    A class's recall is NaN for windows that lack the class.
    """
    windows = run.predictions
    classes = run.summary.classes
    numbers = np.zeros(len(windows), int)
    names = None
    if columns:
        grouped = windows.groupby(columns)
        numbers = grouped.ngroup().to_numpy()
        names = grouped.size().index
    truth = class_indices(windows["label"], classes)
    predicted = class_indices(windows["predicted"], classes)
    counts = confusions(truth, predicted, numbers, len(classes))
    if metric in PAPER_METRICS:
        return pd.Series(metrics_of(counts)[metric], index=names)
    place = classes.index(metric.removeprefix(RECALL_PREFIX))
    n_true = counts[:, place].sum(axis=1)
    return pd.Series(counts[:, place, place] / np.where(n_true > 0, n_true, np.nan), index=names)


def _model_columns(run: Run) -> list[str]:
    """Return the columns of a run's predictions that together say which model answered."""
    return ["fold"] if run.config["split"]["pooled"] else ["subject", "fold"]


def _over_subjects(side: Evidence, trials: pd.DataFrame, differences: pd.Series) -> Estimate:
    """Estimate the mean of the subjects' differences, as one side of the pair was sampled."""
    if not trials["subject"].isin(differences.index).any():
        # Other seeds held out other trials, so only the subjects are paired.
        trials = side.trials.assign(value=side.trials["subject"].map(differences))
    return side.over_subjects(differences, trials)


def _most_subjects(*sides: Evidence) -> int:
    """Return the number of scored subjects of the side that has more."""
    return max(len(side.subject_scores) for side in sides)
