"""`window.sequence`: which consecutive windows make one input, and which side each input is on.

A *sequence* is a fixed number of windows that follow each other without a gap. It is known by its
*end*, the row of its last window. So the table keeps a row for each window, and a fold lists ends
where it would otherwise list windows.

A window's *place* is one more than that of the window before it, unless a trial's end, a break or a
window that was left out lies between them. In sequences of three:

    place   0  1  2  3     5  6     9  10  11
    end           *  *                     *

Scores count sequences. The folds are those of the same run without sequences, and a split of
windows shuffles only sequences that share no window.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from eegemo.core.errors import UserError
from eegemo.splits.folds import Fold, Plan
from eegemo.splits.schemes import Split

# The column of the windows' table that holds their places. Only a run of sequences has it.
PLACE = "place"


def window_places(spans: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Return the places of the windows that are used.

    Args:
        spans: For every window that was cut, a number that rises at each new trial and each break.
        is_used: A mask over those windows.
    """
    return (np.arange(len(spans)) + spans)[is_used]


def stretch_numbers(places: np.ndarray) -> np.ndarray:
    """Return a number for each window, which rises at every gap in their places."""
    return places - np.arange(len(places))


def sequence_ends(places: np.ndarray, length: int, disjoint: bool = False) -> np.ndarray:
    """Return the index of each window that follows `length - 1` others without a gap.

    Args:
        disjoint: Begin each sequence after the one before, so that no two share a window.

    Examples:
        >>> places = np.array([0, 1, 2, 3, 5, 6, 9, 10, 11])
        >>> sequence_ends(places, 3), sequence_ends(places, 3, disjoint=True)
        (array([2, 3, 8]), array([2, 8]))
    """
    stretches = stretch_numbers(places)
    first_of_stretch = np.searchsorted(stretches, stretches)
    n_so_far = np.arange(len(places)) - first_of_stretch + 1
    if disjoint:
        return np.flatnonzero(n_so_far % length == 0)
    return np.flatnonzero(n_so_far >= length)


def sequence_rows(ends: np.ndarray, length: int) -> np.ndarray:
    """Return the rows of each sequence's windows, oldest first, shaped (sequences, length)."""
    return ends[:, None] + np.arange(1 - length, 1)


def covered_rows(ends: np.ndarray, length: int) -> np.ndarray:
    """Return the rows that are in any of these sequences, each once and in order."""
    return np.unique(sequence_rows(ends, length))


def input_rows(table: pd.DataFrame, length: int, disjoint: bool = False) -> np.ndarray:
    """Return the rows of the table that stand for an input. With a length of 1, all do."""
    if length == 1:
        return np.arange(len(table))
    return sequence_ends(table[PLACE].to_numpy(), length, disjoint)


def shuffles_training_windows(split: Split) -> bool:
    """Whether the split, or a model's validation, divides the windows of one training trial."""
    return "window" in (split.unit, split.validation_unit)


def plan_sequences(
    table: pd.DataFrame, split: Split, length: int, plan_rows: Callable[[pd.DataFrame], Plan]
) -> Plan:
    """Return folds whose sides list the ends of sequences, and share no window.

    A split that keeps trials whole is drawn as it is without sequences, so that both runs test the
    same trials. A split that shuffles windows deals out disjoint sequences instead.

    Args:
        plan_rows: Draws the split over the rows of any table.
    """
    ends = input_rows(table, length, disjoint=True)
    if table["label"].nunique() > 1 and table["label"].iloc[ends].nunique() == 1:
        raise UserError(
            f"Only one class has trials that hold {length} consecutive windows. Lower "
            "window.sequence or window.seconds."
        )
    if split.unit == "window":
        return _plan_disjoint(table, ends, length, plan_rows)

    plan = plan_rows(table)
    places = table[PLACE].to_numpy()
    labels = table["label"].to_numpy()
    folds = [_fold_of_sequences(fold, places, length) for fold in plan.folds]
    # A subject's score would lack some of their trials if only the faulty fold were dropped.
    untrainable_subjects = set()
    for fold, whole_fold in zip(folds, plan.folds, strict=True):
        lacks_classes = len(np.unique(labels[fold.train])) < 2
        lacks_validation = len(whole_fold.set_aside) and not len(fold.set_aside)
        if len(fold.test) and (lacks_classes or lacks_validation):
            untrainable_subjects.add(fold.subject)
    folds = [fold for fold in folds if len(fold.test) and fold.subject not in untrainable_subjects]
    if not folds:
        raise UserError(
            f"Too few trials hold a sequence of {length} windows for split={split.name}, which "
            "needs two classes to train on, and some to test and for any split.validation. Lower "
            "window.sequence or window.seconds."
        )
    reason = f"too few of their trials hold a sequence of {length} windows"
    return plan.narrowed_to(folds, table, lambda subject: reason)


def _plan_disjoint(
    table: pd.DataFrame, ends: np.ndarray, length: int, plan_rows: Callable[[pd.DataFrame], Plan]
) -> Plan:
    """Shuffle the disjoint sequences with these `ends`, as single windows would be shuffled."""
    plan = plan_rows(table.iloc[ends].reset_index(drop=True))
    folds = [replace(fold, train=ends[fold.train], test=ends[fold.test]) for fold in plan.folds]
    subjects = table["subject"]
    without_sequence = subjects[~subjects.isin(subjects.iloc[ends])].unique()
    reason = f"none of their trials holds a sequence of {length} windows"
    left_out = [{"subject": subject, "reason": reason} for subject in without_sequence]
    return replace(plan, folds=folds, left_out=plan.left_out + left_out)


def _fold_of_sequences(fold: Fold, places: np.ndarray, length: int) -> Fold:
    """Replace each side's windows by the ends of the sequences that lie wholly on that side."""

    def ends_within(rows: np.ndarray, disjoint: bool = False) -> np.ndarray:
        return rows[sequence_ends(places[rows], length, disjoint)]

    assert fold.split is not None
    return replace(
        fold,
        train=ends_within(fold.train, disjoint=shuffles_training_windows(fold.split)),
        test=ends_within(fold.test),
        set_aside=ends_within(fold.set_aside),
    )
