"""Scores that need no EEG: what a trial's stimulus, or its place in the session, gives away."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from eegemo.evaluation.scores import metrics_of, scorable_subjects, scored_units
from eegemo.splits.folds import Fold
from eegemo.splits.grouping import TRIAL_KEY


def stimulus_only(table: pd.DataFrame, folds: Sequence[Fold]) -> float | None:
    """The balanced accuracy of answering the commonest training class of the same stimulus.

    A stimulus that the training set lacks gets a guess. None if no stimulus is named.
    """
    return _score_lookup(table, folds, "stimulus", ordered=False)


def order_only(table: pd.DataFrame, folds: Sequence[Fold]) -> float | None:
    """The balanced accuracy of answering the commonest training class at the same position.

    A position that the training set lacks takes the nearest. None if no position is known.
    """
    return _score_lookup(table, folds, "position", ordered=True)


def _score_lookup(
    table: pd.DataFrame, folds: Sequence[Fold], column: str, ordered: bool
) -> float | None:
    if table[column].isna().all():
        return None
    codes, values = table[column].factorize()  # -1 where unknown, which is the last row of votes
    labels, subjects = table["label"].to_numpy(), table["subject"].factorize()[0]
    n_classes = labels.max() + 1
    votes_once = ~table.duplicated(TRIAL_KEY).to_numpy()  # a long trial counts no more than others
    counts = np.zeros((subjects.max() + 1, n_classes, n_classes))
    for fold in folds:
        train, test = fold.train, fold.test
        train = train[votes_once[train] & (codes[train] >= 0)]
        votes = np.zeros((len(values) + 1, n_classes))
        np.add.at(votes, (codes[train], labels[train]), 1)
        if ordered and len(train):
            votes[:-1] = _from_nearest(votes[:-1], np.asarray(values, float))
        # A tie is shared out, which gives the mean over all ways to break it.
        best = votes == votes.max(axis=1, keepdims=True)
        answers = best / best.sum(axis=1, keepdims=True)
        np.add.at(counts, (subjects[test], labels[test]), answers[codes[test]])
    counts = counts[counts.any(axis=(1, 2))]
    units = scored_units(counts, scorable_subjects(counts))
    return round(float(metrics_of(units)["balanced_accuracy"].mean()), 9)


def _from_nearest(votes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each place's votes, or else those of the nearest places that have any."""
    known = votes.any(axis=1)
    distances = np.abs(places[:, None] - places[known])
    return (distances == distances.min(axis=1, keepdims=True)) @ votes[known]
