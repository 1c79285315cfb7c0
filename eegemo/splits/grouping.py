"""Dealing whole groups of windows to the sides of a split, stratified by class and subject."""

import numpy as np
import pandas as pd

TRIAL_KEY = ["subject", "session", "trial"]
_COLUMNS = {
    "trial": TRIAL_KEY,
    "stimulus": ["stimulus"],
    "subject": ["subject"],
    "session": ["session"],
    "block": ["block"],  # see `with_blocks`
}


def group_ids(table: pd.DataFrame, unit: str) -> np.ndarray:
    """A number per window, alike for windows that must stay together."""
    if unit == "window":
        return np.arange(len(table))
    groups = np.zeros(len(table), np.int64)
    for column in _COLUMNS[unit]:
        codes, values = pd.factorize(table[column], use_na_sentinel=False)
        groups = groups * len(values) + codes
    for rows in table.groupby("link").indices.values() if table["link"].notna().any() else ():
        joined = np.unique(groups[rows])
        if len(joined) > 1:
            groups[np.isin(groups, joined)] = joined[0]
    return pd.factorize(groups)[0]


def places_in_session(table: pd.DataFrame, by_position: bool = True) -> np.ndarray:
    """Count each row's trial from 1 within its session: by position, or else by its number."""
    subjects, sessions = (pd.factorize(table[key])[0] for key in ("subject", "session"))
    owners, numbers = subjects * (sessions.max() + 1) + sessions, table["trial"].to_numpy(float)
    known = by_position and "position" in table
    positions = table["position"].to_numpy(float) if known else numbers
    places = np.empty(len(table), int)
    for owner in np.unique(owners):
        own = owners == owner
        order = numbers[own] if np.isnan(positions[own]).any() else positions[own]
        places[own] = np.unique(order, return_inverse=True)[1] + 1
    return places


def hold_out(
    labels: np.ndarray,
    groups: np.ndarray,
    subjects: np.ndarray,
    share: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """A mask of about `share` of the groups. Each class with two groups is on both sides."""
    order, strata = _stratified_order(labels, groups, subjects, rng)
    chosen = []
    for stratum in np.unique(strata):
        members = order[strata == stratum]
        count = min(max(round(share * len(members)), 1), len(members) - 1)
        # Evenly spaced picks spread over the subjects, who lie side by side in the order.
        picks = (np.arange(count) + rng.random()) * len(members) / max(count, 1)
        chosen.append(members[picks.astype(int)])
    return np.isin(groups, np.concatenate(chosen))


def hold_out_validation(
    labels: np.ndarray,
    groups: np.ndarray,
    subjects: np.ndarray,
    share: float,
    rng: np.random.Generator,
    every_class: bool = False,
) -> np.ndarray:
    """As `hold_out`, but most groups stay for training, unless `every_class` is set.

    With few groups in each class, one of each can be half of them. Then only `share` of the groups
    is held out, or none if these would hold a single class, which rewards a constant answer.
    """
    held = hold_out(labels, groups, subjects, share, rng)
    chosen, total = np.unique(groups[held]), len(np.unique(groups))
    if every_class or len(chosen) <= max(total / 3, 1.5 * share * total):
        return held
    held = np.isin(groups, rng.permutation(chosen)[: round(share * total)])
    return held & (len(np.unique(labels[held])) > 1)


def deal_folds(
    labels: np.ndarray,
    groups: np.ndarray,
    subjects: np.ndarray,
    folds: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """A fold, counted from 0, for each window."""
    order, _ = _stratified_order(labels, groups, subjects, rng)
    fold_of = np.empty(order.max() + 1, int)
    fold_of[order] = np.arange(len(order)) % folds
    return fold_of[groups]


def _stratified_order(
    labels: np.ndarray, groups: np.ndarray, subjects: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The groups, shuffled and then sorted so that alike ones are neighbours, and their strata.

    A group of one class has that class as its stratum. Groups of several share the stratum -1,
    in which they are sorted by their mix.
    """
    ids, first, index = np.unique(groups, return_index=True, return_inverse=True)
    counts = np.zeros((len(ids), labels.max() + 1))
    np.add.at(counts, (index, labels), 1)
    shares = counts / counts.sum(axis=1, keepdims=True)
    strata = np.where(shares.max(axis=1) == 1, shares.argmax(axis=1), -1)
    subject = pd.factorize(subjects)[0]
    subject_rank = rng.permutation(subject.max() + 1)[subject[first]]
    # Coarse, or the mix would fix the order and every seed would give the same split.
    mix = np.round(shares[:, 0] * 4)
    order = np.lexsort((rng.random(len(ids)), subject_rank, mix, strata))
    return ids[order], strata[order]
