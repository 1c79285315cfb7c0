"""Dealing whole groups of windows to training and test, stratified by class and subject.

A *group* holds the windows that must stay in one of the two sets, such as those of a trial. The
split's *unit* says what the groups are. The functions here take `labels`, `groups` and `subjects`
as arrays with a value for each window. A *stratum* holds the groups of one class.
"""

import numpy as np
import pandas as pd

# The columns that identify a trial.
TRIAL_KEY = ["subject", "session", "trial"]
# A `link` that begins like this joins trials that were found to be copies of each other.
COPY_LINK = "copy "

_COLUMNS_OF_UNIT = {
    "trial": TRIAL_KEY,
    "stimulus": ["stimulus"],
    "subject": ["subject"],
    "session": ["session"],
    "block": ["block"],  # `design.with_blocks` adds this column
}
# The stratum of the groups that hold several classes.
_MIXED = -1
# Mixed groups are sorted by their share of the first class, rounded to this many steps. A finer
# share would leave no ties to break at random, and every seed would give the same split.
_MIX_STEPS = 4
# To include every class, a validation set may take this multiple of the share that was asked for,
# or a third of the groups. More would leave too little to train on.
_MAX_VALIDATION_EXCESS = 1.5


def group_ids(table: pd.DataFrame, unit: str) -> np.ndarray:
    """Return the number of each window's group, counted from 0. `unit` says what the groups are.

    Trials with the same value in the column `link` share samples, so their groups are merged.
    """
    if unit == "window":
        return np.arange(len(table))
    groups = np.zeros(len(table), np.int64)
    for column in _COLUMNS_OF_UNIT[unit]:
        codes, values = pd.factorize(table[column], use_na_sentinel=False)
        groups = groups * len(values) + codes
    if table["link"].notna().any():
        for linked_rows in table.groupby("link").indices.values():
            linked_groups = np.unique(groups[linked_rows])
            if len(linked_groups) > 1:
                groups[np.isin(groups, linked_groups)] = linked_groups[0]
    return pd.factorize(groups)[0]


def copy_links(table: pd.DataFrame) -> pd.Series:
    """Return the column `link` with only the links that join copies of one recording."""
    links = table["link"]
    names = [link for link in links.dropna().unique() if str(link).startswith(COPY_LINK)]
    return links.where(links.isin(names))


def places_in_session(table: pd.DataFrame, by_position: bool = True) -> np.ndarray:
    """Return the place of each row's trial within its session, counted from 1.

    Args:
        by_position: Order a session's trials by `position`, if all of them have one. Otherwise
            they are ordered by their numbers.
    """
    subjects = pd.factorize(table["subject"])[0]
    session_names = pd.factorize(table["session"])[0]
    sessions = subjects * (session_names.max() + 1) + session_names
    trial_numbers = table["trial"].to_numpy(float)
    positions = trial_numbers
    if by_position and "position" in table:
        positions = table["position"].to_numpy(float)

    places = np.empty(len(table), int)
    for session in np.unique(sessions):
        in_session = sessions == session
        sort_keys = positions[in_session]
        if np.isnan(sort_keys).any():
            sort_keys = trial_numbers[in_session]
        _, ranks = np.unique(sort_keys, return_inverse=True)
        places[in_session] = ranks + 1
    return places


def hold_out(
    labels: np.ndarray,
    groups: np.ndarray,
    subjects: np.ndarray,
    share: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return a mask of the windows of about `share` of the groups.

    Of each class with two or more groups, at least one group is held out and at least one is not.
    """
    ordered_groups, strata = _stratified_order(labels, groups, subjects, rng)
    held_out_groups = []
    for stratum in np.unique(strata):
        members = ordered_groups[strata == stratum]
        n_wanted = max(round(share * len(members)), 1)
        n_held_out = min(n_wanted, len(members) - 1)
        # A subject's groups are adjacent in the order, so evenly spaced picks cover the subjects.
        picks = (np.arange(n_held_out) + rng.random()) * len(members) / max(n_held_out, 1)
        held_out_groups.append(members[picks.astype(int)])
    return np.isin(groups, np.concatenate(held_out_groups))


def hold_out_validation(
    labels: np.ndarray,
    groups: np.ndarray,
    subjects: np.ndarray,
    share: float,
    rng: np.random.Generator,
    every_class: bool = False,
) -> np.ndarray:
    """Mark validation windows as `hold_out` does, but leave most groups for training.

    `hold_out` takes a group of each class. If each class has only two groups, that is half of the
    data. In such a case only `share` of the groups is held out. If those all have one class, the
    mask is empty, since validating on one class would reward a constant answer.

    Args:
        every_class: Hold out a group of each class, however many groups that takes.
    """
    is_held_out = hold_out(labels, groups, subjects, share, rng)
    held_out_groups = np.unique(groups[is_held_out])
    n_groups = len(np.unique(groups))
    max_held_out = max(n_groups / 3, _MAX_VALIDATION_EXCESS * share * n_groups)
    if every_class or len(held_out_groups) <= max_held_out:
        return is_held_out

    fewer_groups = rng.permutation(held_out_groups)[: round(share * n_groups)]
    is_held_out = np.isin(groups, fewer_groups)
    if len(np.unique(labels[is_held_out])) < 2:
        return np.zeros_like(is_held_out)
    return is_held_out


def deal_folds(
    labels: np.ndarray,
    groups: np.ndarray,
    subjects: np.ndarray,
    folds: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Deal the groups to the folds in turn, and return each window's fold, counted from 0."""
    ordered_groups, _ = _stratified_order(labels, groups, subjects, rng)
    fold_of_group = np.empty(ordered_groups.max() + 1, int)
    fold_of_group[ordered_groups] = np.arange(len(ordered_groups)) % folds
    return fold_of_group[groups]


def _stratified_order(
    labels: np.ndarray, groups: np.ndarray, subjects: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Sort the groups by class and then by subject, and break the ties at random.

    Taking every n-th group of this order gives a sample that is balanced by class and subject.

    Returns:
        The groups in that order, and the stratum of each: its class, or `_MIXED`.
    """
    group_numbers, first_windows, group_of_window = np.unique(
        groups, return_index=True, return_inverse=True
    )
    counts = np.zeros((len(group_numbers), labels.max() + 1))
    np.add.at(counts, (group_of_window, labels), 1)
    class_shares = counts / counts.sum(axis=1, keepdims=True)
    has_one_class = class_shares.max(axis=1) == 1
    strata = np.where(has_one_class, class_shares.argmax(axis=1), _MIXED)
    mix = np.round(class_shares[:, 0] * _MIX_STEPS)

    subject_of_window = pd.factorize(subjects)[0]
    shuffled_subjects = rng.permutation(subject_of_window.max() + 1)
    subject_ranks = shuffled_subjects[subject_of_window[first_windows]]
    tie_breakers = rng.random(len(group_numbers))
    order = np.lexsort((tie_breakers, subject_ranks, mix, strata))  # the last key counts most
    return group_numbers[order], strata[order]
