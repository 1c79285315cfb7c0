"""How much a standard error grows because the folds share training data.

In cross-validation, A's data help to predict B's and B's to predict A's. So the subjects' scores
are not independent, and their spread understates the error of their mean.

A ridge classifier can cheaply answer again without each of its training subjects. What a test
subject's score then loses is a *loss*, and the losses give the factor for the study at hand. Any
other run takes a constant. `benchmarks/intervals.py` has the simulations behind the numbers here.

The constant also serves a ridge with smoothing, a pool, over 150 subjects, or a training set that
is too large to answer again cheaply. A pair of runs gets its factor from the differences of their
losses.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from eegemo.evaluation.metrics import confusions, hits_of, scorable_subjects
from eegemo.evaluation.summary import LostHits

# The factor for a run that has no estimate of its own.
SHARED_TRAINING = 1.3
# An estimate from a few dozen subjects is noisy, and is kept within these limits.
MIN_FACTOR = 1.1
MAX_FACTOR = 2.0
# With fewer than two dozen subjects, the estimate is too often too small. Its square is therefore
# at least 1 + this / subjects, though that never raises it above the constant.
_FEW_SUBJECTS_ALLOWANCE = 5.0


@dataclass(frozen=True, eq=False)
class SubjectLosses:
    """The balanced accuracies of the scored subjects, and what they owe to each other.

    Attributes:
        scores: By subject.
        losses: What the row's subject loses when the column's subject is not trained on.
    """

    scores: pd.Series
    losses: pd.DataFrame

    @classmethod
    def of(cls, lost_hits: LostHits | None, predictions: pd.DataFrame) -> "SubjectLosses | None":
        """Return a run's losses, or None if it did not measure them or is scored as a pool."""
        if lost_hits is None:
            return None
        subject_numbers, subjects = pd.factorize(predictions["subject"].astype(str))
        truth, classes = pd.factorize(predictions["label"])
        counts = confusions(truth, truth, subject_numbers, len(classes))
        is_scorable = scorable_subjects(counts)
        if is_scorable.sum() < 2:
            return None

        class_sizes = counts.sum(axis=2)
        n_classes = (class_sizes > 0).sum(axis=1, keepdims=True)
        # What one right answer adds to its subject's balanced accuracy.
        worth = 1 / (n_classes * np.maximum(class_sizes, 1))
        scores = np.bincount(subject_numbers, worth[subject_numbers, truth] * hits_of(predictions))
        losses = np.zeros((len(subjects), len(lost_hits.without)))
        for row, column in zip(*np.nonzero(class_sizes), strict=True):
            lost = lost_hits.counts[subjects[row]][classes[column]]
            losses[row] += worth[row, column] * np.array(lost)
        return cls(
            pd.Series(scores, subjects)[is_scorable],
            pd.DataFrame(losses, subjects, lost_hits.without)[is_scorable],
        )

    @classmethod
    def averaged(cls, seeds: Sequence["SubjectLosses"]) -> "SubjectLosses":
        """Return each subject's means over the seeds that scored them."""
        scores = pd.concat([seed.scores for seed in seeds])
        losses = pd.concat([seed.losses for seed in seeds]).fillna(0.0)
        return cls(scores.groupby(level=0).mean(), losses.groupby(level=0).mean())

    def minus(self, other: "SubjectLosses") -> "SubjectLosses":
        """Return those of the paired difference, for the subjects whom both runs scored."""
        scores = (self.scores - other.scores).dropna()
        losses = self.losses.sub(other.losses, fill_value=0.0).fillna(0.0)
        return SubjectLosses(scores, losses.loc[scores.index])

    def error_factor(self) -> float | None:
        """Return the factor for the standard error of the mean, or None if all score alike.

        A subject moves the mean through their own score, and through the help that they give to
        the others. The squares of those sums count what is peculiar to a pair of subjects twice,
        so it is taken off once. What the two give each other alike is added.
        """
        subjects = self.losses.index.union(self.losses.columns)
        losses = self.losses.reindex(subjects, columns=subjects).fillna(0.0).to_numpy(copy=True)
        np.fill_diagonal(losses, 0.0)  # what subjects owe to their own data is in their scores
        centred_scores = self.scores - self.scores.mean()
        deviations = centred_scores.reindex(subjects, fill_value=0.0).to_numpy()
        if np.allclose(deviations, 0.0):
            return None

        help_given = losses.sum(axis=0)
        influences = deviations + help_given - help_given.mean()
        variance = influences @ influences - np.sum(losses**2) + np.sum(losses * losses.T)
        squared_factor = variance / (deviations @ deviations)
        lowest = np.sqrt(1 + _FEW_SUBJECTS_ALLOWANCE / len(self.scores))
        lowest = np.clip(lowest, MIN_FACTOR, SHARED_TRAINING)
        return float(np.sqrt(np.clip(squared_factor, lowest**2, MAX_FACTOR**2)))


def total_lost_hits(jobs: Sequence[LostHits]) -> LostHits:
    """Add up the lost hits of jobs that each ran some of the folds."""
    without = sorted({subject for job in jobs for subject in job.without})
    counts: dict[str, dict[str, list[int]]] = {}
    for job in jobs:
        places = pd.Index(without).get_indexer(job.without)
        for subject, by_class in job.counts.items():
            for name, lost in by_class.items():
                totals = counts.setdefault(subject, {}).setdefault(name, [0] * len(without))
                for place, count in zip(places, lost, strict=True):
                    totals[place] += count
    return LostHits(without=without, counts=counts)
