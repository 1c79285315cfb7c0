"""Scores that need no EEG: what a trial's stimulus, place in the session or length gives away."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from eegemo.evaluation.scores import balanced_accuracy_of
from eegemo.experiment.leaks import sees_length
from eegemo.experiment.settings import Experiment
from eegemo.splits.design import Design
from eegemo.splits.folds import Fold
from eegemo.splits.grouping import TRIAL_KEY

MARGIN = 0.05  # a score within five points of another is not said to differ from it

# From the (test, training) trials' distances to the weight of each training trial's vote.
Kernel = Callable[[np.ndarray], np.ndarray]


def stimulus_only(table: pd.DataFrame, folds: Sequence[Fold]) -> float | None:
    """The balanced accuracy of answering the commonest training class of the same stimulus.

    A stimulus that the training set lacks gets a guess. None if no stimulus is named.
    """
    codes = table["stimulus"].factorize()[0]
    return _best_vote(table, folds, np.where(codes < 0, np.nan, codes), _same, ["subject"])


def order_only(table: pd.DataFrame, folds: Sequence[Fold]) -> float | None:
    """The balanced accuracy of answering the commonest training class at the same position.

    A position that the training set lacks takes the nearest. None if no position is known.
    """
    positions = table["position"].to_numpy(float)
    return _best_vote(table, folds, positions, _nearest, ["subject", "session"])


def length_only(table: pd.DataFrame, folds: Sequence[Fold]) -> float | None:
    """The balanced accuracy of answering the class that trials of about that length mostly have.

    Where all trials are equally long that is a guess. None if no length is known.
    """
    lengths = table["seconds"].astype(float).round(3)
    ranks = lengths[~table.duplicated(TRIAL_KEY)].dropna().sort_values().to_numpy()
    sides = (ranks.searchsorted(lengths, side) for side in ("left", "right"))
    quantiles = np.where(lengths.isna(), np.nan, sum(sides) / max(2 * len(ranks), 1))
    return _best_vote(table, folds, quantiles, _similar, ["subject"], balanced=True)


def design_confounds(
    experiment: Experiment, design: Design, folds: Sequence[Fold], results: Mapping[str, float]
) -> list[str]:
    """Return which of `stimulus`, `order`, `session` and `length` could explain a score.

    A factor must go with the class in the design, so that a lucky score without EEG lists nothing.

    Args:
        results: `chance`, and the scores that need no EEG.
    """
    factors, leaks = set(design.factors), set(design.leaks(folds))

    def tells(key: str) -> bool:
        return (results[key] or 0) > results["chance"] + MARGIN

    found = {
        "stimulus": "stimulus" in leaks,
        "order": bool(factors & {"time", "position"}) and tells("order_only"),
        "session": bool(leaks & {"subject", "session", "recording"})
        or ("session_name" in factors and experiment.split.pooled),
        "length": "length" in factors and sees_length(experiment) and tells("length_only"),
    }
    return [name for name, applies in found.items() if applies]


def _best_vote(
    table: pd.DataFrame,
    folds: Sequence[Fold],
    values: np.ndarray,
    kernel: Kernel,
    own: list[str],
    balanced: bool = False,
) -> float | None:
    """Score a vote of the training trials whose `values` are like a test trial's.

    Where a model knows the test trial's subject or session (the `own` columns), it can go by that
    one's trials alone. So both votes are scored, and the higher counts.
    """
    if np.isnan(values).all():
        return None
    trial_of = table.groupby(TRIAL_KEY, sort=False).ngroup().to_numpy()
    first = np.unique(trial_of, return_index=True)[1]  # a long trial votes no more than others
    trials, values = table.iloc[first], values[first]
    labels, subjects = trials["label"].to_numpy(), trials["subject"].factorize()[0]
    groups, n_classes = trials.groupby(own).ngroup().to_numpy(), labels.max() + 1
    counts = np.zeros((2, subjects.max() + 1, n_classes, n_classes))
    for fold in folds:
        train = np.unique(trial_of[fold.train])
        train = train[~np.isnan(values[train])]
        ballots = np.eye(n_classes)[labels[train]]
        ballots /= np.maximum(ballots.sum(axis=0), 1) if balanced else 1
        tested, sizes = np.unique(trial_of[fold.test], return_counts=True)
        for group in np.unique(groups[tested]):
            within = groups[tested] == group
            test, known = tested[within], groups[train] == group
            distances = np.abs(values[test, None] - values[train])
            votes = _votes(kernel, distances, ballots)
            own_votes = _votes(kernel, distances[:, known], ballots[known])
            own_votes = np.where(own_votes.any(axis=1, keepdims=True), own_votes, votes)
            for scope, each in zip(counts, (votes, own_votes), strict=True):
                # A tie is shared out, which gives the mean over all ways to break it.
                best = each >= each.max(axis=1, keepdims=True) * (1 - 1e-9)
                answers = best / best.sum(axis=1, keepdims=True) * sizes[within, None]
                np.add.at(scope, (subjects[test], labels[test]), answers)
    return round(max(map(balanced_accuracy_of, counts)), 9)


def _votes(kernel: Kernel, distances: np.ndarray, ballots: np.ndarray) -> np.ndarray:
    if not len(ballots):
        return np.zeros((len(distances), ballots.shape[1]))
    return np.nan_to_num(kernel(distances).astype(float)) @ ballots


def _same(distances: np.ndarray) -> np.ndarray:
    return distances == 0


def _nearest(distances: np.ndarray) -> np.ndarray:
    return distances == distances.min(axis=1, keepdims=True)


def _similar(distances: np.ndarray) -> np.ndarray:
    """A Gaussian kernel on quantiles, with Silverman's bandwidth for their even spread."""
    bandwidth = 0.3 * distances.shape[1] ** -0.2
    return np.exp(-0.5 * (distances / bandwidth) ** 2)
