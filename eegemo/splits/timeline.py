"""The order in time of each subject's windows.

Sessions go by the numbers in their names. A session's trials go by their `position`, or by their
numbers if one lacks it. A trial's windows go by their `start`.
"""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from eegemo.core.seeds import derive_seed
from eegemo.splits.grouping import TRIAL_KEY, places_in_session


@dataclass(frozen=True, eq=False)
class Timeline:
    """When each window of a table comes, and how much new signal it brings.

    Attributes:
        subjects: Per window, a number counted from 0.
        ranks: Per window, a number that sorts a subject's windows by time.
        seconds: Per window, the step to the next, or the trial's length if it is the only one.
    """

    subjects: np.ndarray
    ranks: np.ndarray
    seconds: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame, step_seconds: float | None, seed: int | None = None) -> Self:
        """Order a table of windows.

        Args:
            step_seconds: The time from one window to the next, or None for windows of whole trials.
            seed: Draws a random order of each subject's trials, in place of the recorded one.
        """
        trial_of = table.groupby(TRIAL_KEY, sort=False).ngroup().to_numpy()
        _, first_rows = np.unique(trial_of, return_index=True)
        trials = table.iloc[first_rows]
        trial_ranks = recording_ranks(trials) if seed is None else _random_ranks(trials, seed)
        ranks = np.lexsort((table["start"].to_numpy(), trial_ranks[trial_of])).argsort()
        if step_seconds is None:
            seconds = table["seconds"].to_numpy(float)
        else:
            seconds = np.full(len(table), step_seconds)
        return cls(pd.factorize(table["subject"])[0], ranks, seconds)

    def in_order(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return, for each subject among these rows, their indices into `rows` in order of time."""
        if not len(rows):
            return []
        order = np.lexsort((self.ranks[rows], self.subjects[rows]))
        subject_starts = np.flatnonzero(np.diff(self.subjects[rows[order]])) + 1
        return np.split(order, subject_starts)


def subjects_of_unknown_order(table: pd.DataFrame) -> list[str]:
    """Return the subjects who have a session of several trials that are not all given a place."""
    trials = table.drop_duplicates(TRIAL_KEY)
    shares_session = trials.duplicated(["subject", "session"], keep=False)
    lacks_place = shares_session & trials["position"].isna()
    return [str(subject) for subject in trials.loc[lacks_place, "subject"].unique()]


def _random_ranks(trials: pd.DataFrame, seed: int) -> np.ndarray:
    """Return a random rank for each trial. A subject's order does not depend on other subjects."""
    recorded = recording_ranks(trials)
    ranks = np.empty(len(trials), int)
    for subject, rows in trials.groupby("subject", sort=False).indices.items():
        rng = np.random.default_rng(derive_seed(seed, "order", str(subject)))
        ranks[rows] = recorded[rows][rng.permutation(len(rows))]
    return ranks


def recording_ranks(trials: pd.DataFrame) -> np.ndarray:
    """Return a rank for each trial, which sorts a subject's trials into the order of recording."""
    session_ranks = pd.Index(_sessions_in_order(trials)).get_indexer(trials["session"])
    order = np.lexsort((places_in_session(trials), session_ranks))
    return order.argsort()


def sessions_of_guessed_order(table: pd.DataFrame) -> list[str]:
    """Return the sessions as they are ordered, unless their names leave no doubt of it."""
    if table.groupby("subject")["session"].nunique().max() == 1:
        return []
    sessions = [str(session) for session in _sessions_in_order(table)]
    names_without_numbers = {re.sub(r"\d+", "#", session) for session in sessions}
    # Such a date may begin with its day or with its month.
    has_unclear_date = any(re.search(r"(?<!\d)\d\d?([-/_])\d\d?\1\d\d", name) for name in sessions)
    if len(names_without_numbers) == 1 and not has_unclear_date:
        return []
    return sessions


def _sessions_in_order(table: pd.DataFrame) -> list[object]:
    """Order the sessions by the numbers in their names, so that `day2` comes before `day10`.

    Names with no number, such as `pre` and `post`, keep the data set's order.
    """
    sessions = list(table["session"].unique())
    if all(_numbers_in(name) for name in sessions):
        sessions.sort(key=_numbers_in)
    return sessions


def _numbers_in(session: object) -> list[int]:
    """Return the numbers in a session's name: `day2_run10` gives [2, 10]. A year comes first."""
    name = re.sub(r"(?<!\d)(\d\d?)\.(\d\d?)\.(\d{4})", r"\3-\2-\1", str(session))
    return [int(digits) for digits in re.findall(r"\d+", name)]
