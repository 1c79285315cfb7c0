"""Scores that need no EEG: what a trial's stimulus, place in the session or length gives away.

Each is the score of a vote, cross-validated on a run's own folds. A trial's only feature is its
value of one factor, and a test trial gets the class of the training trials whose values are like
its own. A *factor* is something known of a trial besides its EEG, such as its stimulus. A long
trial votes no more than a short one, but counts in the score by its windows, as it does for the
run's model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, NoReturn

import numpy as np

from eegemo.core.tensorfile import Tensors
from eegemo.data.folds import TrainingSet
from eegemo.data.windows import Windows
from eegemo.evaluation.cross_validation import cross_validate
from eegemo.evaluation.scores import balanced_accuracy_of
from eegemo.experiment.planning import PlannedRun
from eegemo.features.base import Block, Layout
from eegemo.models.base import ArrayModel, Fitted
from eegemo.models.fit_context import FitContext
from eegemo.splits.grouping import TRIAL_KEY
from eegemo.splits.schemes import KFold

# Lengths are compared to the millisecond, so that rounding does not tell equal trials apart.
_LENGTH_DECIMALS = 3
# Classes whose votes differ by less than this share are tied but for rounding.
_TIE_SHARE = 1e-9
# A score is rounded to this many decimals, so that a guess among two classes is exactly 0.5.
_SCORE_DECIMALS = 9
# Silverman's bandwidth is 1.06 × SD × n^(-1/5), and evenly spread quantiles have an SD of 0.29.
_BANDWIDTH_FACTOR = 0.3
_BANDWIDTH_EXPONENT = -0.2

# From distances shaped (test trials, training trials), to the weight of each training trial's vote.
Kernel = Callable[[np.ndarray], np.ndarray]


class DesignScores(NamedTuple):
    """The balanced accuracy that each factor alone gives. It is None where the data lack it."""

    stimulus: float | None
    order: float | None
    length: float | None


def score_design(planned: PlannedRun) -> DesignScores:
    """Return the score that each factor of the design gives without any EEG."""
    return DesignScores(stimulus_only(planned), order_only(planned), length_only(planned))


def stimulus_only(planned: PlannedRun) -> float | None:
    """Return the score of predicting the commonest training class of the same stimulus.

    A stimulus that the training set lacks gets a guess.
    """
    codes, _ = planned.windows.table["stimulus"].factorize()
    stimuli = np.where(codes < 0, np.nan, codes)
    vote = _Vote(kernel=_same, class_weight="none")
    return _score_vote(planned, vote, stimuli, group_columns=["subject"])


def order_only(planned: PlannedRun) -> float | None:
    """Return the score of predicting the commonest training class at that place in the session.

    A place that the training set lacks takes the nearest place that it has.
    """
    positions = planned.windows.table["position"].to_numpy(float)
    vote = _Vote(kernel=_nearest, class_weight="none")
    return _score_vote(planned, vote, positions, group_columns=["subject", "session"])


def length_only(planned: PlannedRun) -> float | None:
    """Return the score of predicting the commonest class of training trials of about that length.

    Where all trials are equally long, that is a guess.
    """
    table = planned.windows.table
    lengths = table["seconds"].astype(float).round(_LENGTH_DECIMALS)
    trial_lengths = lengths[~table.duplicated(TRIAL_KEY)]
    sorted_lengths = trial_lengths.dropna().sort_values().to_numpy()
    if not len(sorted_lengths):
        return None
    # Quantiles spread any lengths evenly, so that one bandwidth suits all. Ties share a midpoint.
    n_shorter = sorted_lengths.searchsorted(lengths, "left")
    n_not_longer = sorted_lengths.searchsorted(lengths, "right")
    quantiles = (n_shorter + n_not_longer) / (2 * len(sorted_lengths))
    quantiles = np.where(lengths.isna(), np.nan, quantiles)
    vote = _Vote(kernel=_similar, class_weight="balanced")
    return _score_vote(planned, vote, quantiles, group_columns=["subject"])


def _score_vote(
    planned: PlannedRun, vote: "_Vote", values: np.ndarray, group_columns: list[str]
) -> float | None:
    """Return the balanced accuracy of a vote on each window's `values`, which are NaN if unknown.

    A model that knows a test trial's group, such as its subject, can rely on that group's trials
    alone. So the vote is scored both among all trials and within groups, and the higher counts.

    Args:
        group_columns: The columns of the windows' table that identify a group.
    """
    if np.isnan(values).all():
        return None
    table = planned.windows.table
    trial_of_window = table.groupby(TRIAL_KEY, sort=False).ngroup().to_numpy()
    groups = table.groupby(group_columns).ngroup().to_numpy()
    # These stay float64, since rounding to float32 would break ties between equal distances.
    features = np.column_stack([values, groups])
    by_trial = _run_of_trials(planned, trial_of_window, features)

    models = [vote]
    if _groups_matter(planned, groups):
        models.append(vote.replace(within_groups=True))
    scores = []
    for model in models:
        fitted_folds = cross_validate(
            by_trial.with_settings(model=model, normalize="none", adapt="none")
        )
        counts = _window_confusions(planned, trial_of_window, fitted_folds)
        scores.append(balanced_accuracy_of(counts))
    return round(max(scores), _SCORE_DECIMALS)


def _groups_matter(planned: PlannedRun, groups: np.ndarray) -> bool:
    """Whether some fold trains both on a group that it tests and on another.

    Otherwise a vote within groups is the same as one among all trials.
    """
    for fold in planned.folds:
        trained_groups = np.unique(groups[fold.train])
        if len(trained_groups) > 1 and np.isin(trained_groups, groups[fold.test]).any():
            return True
    return False


def _run_of_trials(
    planned: PlannedRun, trial_of_window: np.ndarray, features: np.ndarray
) -> PlannedRun:
    """Return the run with one row for each trial, which has the `features` of its first window."""
    windows = planned.windows
    _, first_windows = np.unique(trial_of_window, return_index=True)
    block = Block("design", "vector", (1, features.shape[1], 1))
    layout = Layout((), windows.layout.sfreq, (block,))
    table = windows.table.iloc[first_windows].reset_index(drop=True)
    trials = Windows(features[first_windows], table, layout, windows.classes)

    # A fold's split only says how to validate. A vote never validates, so no blocks are needed.
    plain_split = KFold(unit="trial")
    folds = []
    for fold in planned.folds:
        train = np.unique(trial_of_window[fold.train])
        test = np.unique(trial_of_window[fold.test])
        folds.append(replace(fold, train=train, test=test, split=plain_split, set_aside=train[:0]))
    return planned.with_windows(trials).with_folds(folds)


def _window_confusions(
    planned: PlannedRun, trial_of_window: np.ndarray, fitted_folds: list[Fitted]
) -> np.ndarray:
    """Count the answers for the test trials by their windows, as (subjects, truth, answer).

    A tie is shared out, which gives the mean over all the ways to break it. If nobody voted, all
    the classes are tied.
    """
    labels = planned.windows.labels
    subjects, subject_names = planned.windows.table["subject"].factorize()
    n_classes = labels.max() + 1
    counts = np.zeros((len(subject_names), n_classes, n_classes))
    for fold, fitted in zip(planned.folds, fitted_folds, strict=True):
        test_rows = fold.test
        _, first_indices, window_counts = np.unique(
            trial_of_window[test_rows], return_index=True, return_counts=True
        )
        first_rows = test_rows[first_indices]
        probabilities = fitted.probabilities[:, :n_classes]
        winners = probabilities == probabilities.max(axis=1, keepdims=True)
        shares = winners / winners.sum(axis=1, keepdims=True)
        window_shares = shares * window_counts[:, None]
        np.add.at(counts, (subjects[first_rows], labels[first_rows]), window_shares)
    return counts


class _Vote(ArrayModel):
    """A vote of the training trials. Its two features are a trial's value and its group's number.

    It is not registered, so `model=` cannot name it.

    Attributes:
        kernel: Weighs a trial's vote by how far its value lies from the test trial's.
        within_groups: Count only the test trial's own group, unless none of that group votes.
    """

    name = "vote"

    kernel: Kernel
    within_groups: bool = False

    def fit(self, data: TrainingSet, context: FitContext) -> Fitted:
        """Keep the trials whose value is known, each with a ballot for its class."""
        values, groups = data.x.T
        is_known = ~np.isnan(values)
        ballots = np.eye(data.n_classes)[data.y[is_known]]
        if self.class_weight == "balanced":
            ballots /= np.maximum(ballots.sum(axis=0), 1)
        return Fitted(_Voters(self, values[is_known], groups[is_known], ballots), chosen={})

    def restore(self, layout: Layout, n_classes: int, tensors: Tensors) -> NoReturn:
        """Refuse. `Model` requires this method, but no vote is ever saved."""
        raise NotImplementedError("A vote is never stored.")


@dataclass(frozen=True)
class _Voters:
    """The `Classifier` of a `_Vote`: the training trials, with ballots shaped (trials, classes)."""

    vote: _Vote
    values: np.ndarray
    groups: np.ndarray
    ballots: np.ndarray

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        """Share each trial among the classes with the most votes. Without a vote, all get 0."""
        values, groups = x.T
        votes = np.empty((len(x), self.ballots.shape[1]))
        # Taking one group at a time bounds the size of the distances.
        for group in np.unique(groups):
            in_group = groups == group
            votes[in_group] = self._votes_for_group(values[in_group], group)
        highest = votes.max(axis=1, keepdims=True)
        winners = (votes > 0) & (votes >= highest * (1 - _TIE_SHARE))
        return winners / np.maximum(winners.sum(axis=1, keepdims=True), 1)

    def embed(self, x: np.ndarray) -> None:
        """Return None, since a vote has no embedding."""
        return None

    def tensors(self) -> Tensors:
        """Return no arrays, since a vote is never saved."""
        return {}

    def _votes_for_group(self, values: np.ndarray, group: float) -> np.ndarray:
        """Return the votes for one group's test trials, shaped (trials, classes)."""
        distances = np.abs(values[:, None] - self.values)
        all_votes = self._tally(distances, self.ballots)
        if not self.vote.within_groups:
            return all_votes
        is_member = self.groups == group
        group_votes = self._tally(distances[:, is_member], self.ballots[is_member])
        has_group_votes = group_votes.any(axis=1, keepdims=True)
        return np.where(has_group_votes, group_votes, all_votes)

    def _tally(self, distances: np.ndarray, ballots: np.ndarray) -> np.ndarray:
        """Sum the ballots by the kernel's weights. A test trial without a value gets no vote."""
        if not len(ballots):
            return np.zeros((len(distances), ballots.shape[1]))
        weights = self.vote.kernel(distances).astype(float)
        return np.nan_to_num(weights) @ ballots


def _same(distances: np.ndarray) -> np.ndarray:
    """Give a vote to the trials with the very same value."""
    return distances == 0


def _nearest(distances: np.ndarray) -> np.ndarray:
    """Give a vote to the trials with the nearest value."""
    return distances == distances.min(axis=1, keepdims=True)


def _similar(distances: np.ndarray) -> np.ndarray:
    """Weigh the trials by a Gaussian of their distance in quantiles."""
    n_voters = distances.shape[1]
    bandwidth = _BANDWIDTH_FACTOR * n_voters**_BANDWIDTH_EXPONENT
    return np.exp(-0.5 * (distances / bandwidth) ** 2)
