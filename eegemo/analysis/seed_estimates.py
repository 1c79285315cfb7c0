"""The standard error of a score, or of a difference, that is averaged over seeds.

Seeds test the same people again, so they add no subjects. Each subject's score and each trial's
share of right answers are averaged over the seeds first, and then go through `evaluation.intervals`
as one run's would. Two things can widen that interval:

- If the seeds draw other test sets, each one's models train on the others' test data, as folds do.
- If one model answers for several subjects, a lucky seed lifts them all. The spread over subjects
  cannot show that, so the variance between seeds is added.

A table of *trials* has the columns of `TRIAL_KEY`, and `label`, `n_windows` and `value`. The value
is the share of right answers, or two such shares' difference.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from eegemo.evaluation.intervals import Estimate, Sample, Sampling
from eegemo.evaluation.metrics import hits_of
from eegemo.evaluation.run import Run
from eegemo.evaluation.shared_training import SubjectLosses
from eegemo.splits.grouping import TRIAL_KEY

LABELLED_TRIAL = [*TRIAL_KEY, "label"]


@dataclass(frozen=True, eq=False)
class Evidence:
    """One metric of the runs of one or more seeds, with all that its standard error needs.

    Attributes:
        seed_means: Each seed's score.
        subject_scores: Each scored subject's mean over the seeds. It is empty for a pool.
        seed_trials: Each seed's table of trials.
        trials: The same trials, averaged over the seeds.
        is_balanced: Whether each class has the same weight in the metric.
        shares_seed: Whether several subjects were tested by one model, and so by one seed.
    """

    seed_means: np.ndarray
    subject_scores: pd.Series
    seed_trials: Sequence[pd.DataFrame]
    trials: pd.DataFrame
    sampling: Sampling
    is_balanced: bool
    shares_seed: bool

    def estimate(self) -> Estimate:
        """Return the mean over the seeds, with its standard error."""
        mean = float(self.seed_means.mean())
        if self.subject_scores.empty:
            estimate = self.of_pool(mean, self.trials)
        else:
            estimate = self.over_subjects(self.subject_scores, self.trials)
        # Where the seeds scored other subjects, the subjects' mean is not quite the seeds' mean.
        return self.with_seed_variance(replace(estimate, mean=mean))

    def with_losses(self, losses: SubjectLosses | None) -> "Evidence":
        """Return the evidence with the allowance for shared training data that these give."""
        return replace(self, sampling=self.sampling.with_losses(losses))

    def over_subjects(self, scores: pd.Series, trials: pd.DataFrame) -> Estimate:
        """Estimate the mean of the subjects' scores. The trials can only widen its error."""
        trials = trials[trials["subject"].isin(scores.index)]
        return self._estimate(scores.to_numpy(), trials, is_pool=False)

    def of_pool(self, score: float, trials: pd.DataFrame) -> Estimate:
        """Estimate the error of a score of all these trials together."""
        return self._estimate(np.array([score]), trials, is_pool=True)

    def with_seed_variance(self, estimate: Estimate) -> Estimate:
        """Add the variance between seeds, beyond the part that the subjects' variance has."""
        n_seeds = len(self.seed_means)
        if n_seeds < 2 or not self.shares_seed:
            return estimate
        shared_variance = self.seed_means.var(ddof=1) - self._seed_variance_within_subjects()
        return estimate.with_added_variance(shared_variance / n_seeds, n_seeds - 1.0)

    def _estimate(self, scores: np.ndarray, trials: pd.DataFrame, is_pool: bool) -> Estimate:
        """Estimate the mean of the scores: those of the subjects, or the one of a pool."""
        sample, weights = self._weighted_sample(trials, is_pool)
        return sample.estimate(scores, trials["value"].to_numpy(), weights)

    def _weighted_sample(self, trials: pd.DataFrame, is_pool: bool) -> tuple[Sample, np.ndarray]:
        """Return the trials as a sample, and each one's share of the score."""
        # The runs have settled who is scored, so that is not judged again from these trials.
        scorable = np.full(trials["subject"].nunique(), not is_pool)
        sample = Sample(trials, self.sampling, scorable)
        return sample, sample.weights(self.is_balanced, trials["n_windows"].to_numpy())

    def _seed_variance_within_subjects(self) -> float:
        """Return the variance that a score would have if no luck with a seed were shared."""
        parts = pd.concat([self._subjects_parts(trials) for trials in self.seed_trials], axis=1)
        n_subjects = len(parts)
        if n_subjects < 2:
            return 0.0
        variances = parts.fillna(0.0).var(axis=1, ddof=1)
        return float(variances.sum() * n_subjects / (n_subjects - 1))

    def _subjects_parts(self, trials: pd.DataFrame) -> pd.Series:
        """Return how far each subject raises one seed's score, against the mean of all."""
        is_pool = self.subject_scores.empty
        if not is_pool:
            trials = trials[trials["subject"].isin(self.subject_scores.index)]
        sample, weights = self._weighted_sample(trials, is_pool)
        values = trials["value"].to_numpy()
        totals = np.bincount(sample.truth, weights * values)
        class_means = totals / np.bincount(sample.truth, weights)
        parts = pd.Series(weights * (values - class_means[sample.truth]))
        return parts.groupby(trials["subject"].to_numpy()).sum()


def trials_of(run: Run) -> pd.DataFrame:
    """Return a run's table of trials."""
    windows = run.predictions.assign(hit=hits_of(run.predictions))
    hits = windows.groupby(LABELLED_TRIAL, sort=False)["hit"]
    return hits.agg(n_windows="size", value="mean").reset_index()


def averaged_trials(seed_trials: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return each trial once, with its share of right answers under all the seeds that test it."""
    trials = pd.concat(seed_trials, ignore_index=True)
    trials["n_right"] = trials["n_windows"] * trials["value"]
    totals = trials.groupby(LABELLED_TRIAL, sort=False)[["n_windows", "n_right"]].sum()
    totals["value"] = totals.pop("n_right") / totals["n_windows"]
    return totals.reset_index()


def sampling_of(runs: Sequence[Run]) -> Sampling:
    """Return how the runs of several seeds were tested, taken together."""
    samplings = [Sampling.of_run(run.summary, run.config) for run in runs]
    # An older run may not know its stimuli, so the run that knows most of them describes all.
    sampling = max(samplings, key=lambda candidate: len(candidate.stimuli))
    test_windows = [run.predictions[[*TRIAL_KEY, "start"]] for run in runs]
    is_redrawn = any(not windows.equals(test_windows[0]) for windows in test_windows)
    has_folds = any(run.predictions["fold"].nunique() > 1 for run in runs)
    return replace(sampling, has_folds=has_folds or is_redrawn)


def losses_of(runs: Sequence[Run]) -> SubjectLosses | None:
    """Return the subjects' losses averaged over the seeds, or None if any run lacks them."""
    seeds = []
    for run in runs:
        losses = SubjectLosses.of(run.summary.lost_hits, run.predictions)
        if losses is None:
            return None
        seeds.append(losses)
    return SubjectLosses.averaged(seeds)


def shares_seed(run: Run) -> bool:
    """Whether any of the run's models was tested on several subjects."""
    if not run.config["split"]["pooled"]:
        return False
    return bool(run.predictions.groupby("fold")["subject"].nunique().max() > 1)


def trial_differences(trials: pd.DataFrame, other_trials: pd.DataFrame) -> pd.DataFrame:
    """Return the trials that both tables have, with the first one's value less the other's.

    Trials are paired, and not windows, since the runs' windows may differ in length.
    """
    other_values = other_trials[[*LABELLED_TRIAL, "value"]].rename(columns={"value": "other"})
    shared = trials.merge(other_values, on=LABELLED_TRIAL)
    shared["value"] -= shared.pop("other")
    return shared


def widest(estimates: Sequence[Estimate]) -> Estimate:
    """Return the estimate with the widest interval, or one that has none."""

    def width(estimate: Estimate) -> float:
        """Return the width of the 95% interval."""
        low, high = estimate.ci95 or (-np.inf, np.inf)
        return high - low

    return max(estimates, key=width)
