"""`normalize=calibration`: which trials scale a subject, and which may then be scored."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pydantic import PositiveInt

from eegemo.core.errors import UserError
from eegemo.core.settings import Settings
from eegemo.core.text import counted
from eegemo.splits.folds import Plan
from eegemo.splits.grouping import TRIAL_KEY, places_in_session

FEWEST_WINDOWS = 4  # fewer say too little about a subject


class CalibrationSettings(Settings):
    """The `calibration.*` keys. `trials` is how many of each class scale a subject."""

    trials: PositiveInt = 1


@dataclass(frozen=True)
class Calibration:
    """Each subject's calibration: their first trials of each class.

    Only the trials after the last of these are scored. An earlier one helped to decide which
    trials came first in their class, so its label would affect its own prediction.

    Attributes:
        used: Per window, whether it scales its subject. Someone who cannot be calibrated is never
            tested, and is scaled by all their windows.
        scored: Per window, whether it may be tested.
        untested: For each subject with nothing to score, the reason.
    """

    used: np.ndarray
    scored: np.ndarray
    untested: dict[str, str]

    @classmethod
    def of(cls, table: pd.DataFrame, trials: int) -> "Calibration":
        """Find the first `trials` trials of each class for every subject of a table of windows."""
        trial_of = table.groupby(TRIAL_KEY, sort=False).ngroup().to_numpy()
        _, first, n_windows = np.unique(trial_of, return_index=True, return_counts=True)
        each = table.iloc[first]
        labels, links = each["label"].to_numpy(), each["link"].factorize()[0]
        classes, times = np.unique(labels), _times(each)
        used, scored = np.zeros((2, len(each)), bool)
        untested = {}
        for subject, own in each.groupby("subject", sort=False).indices.items():
            own = own[np.argsort(times[own])]
            firsts = np.concatenate([np.flatnonzero(labels[own] == c)[:trials] for c in classes])
            chosen, later = own[firsts], own[firsts.max() + 1 :]
            if len(chosen) < trials * len(classes):
                reason = f"they do not have {counted(trials, 'trial')} of every class"
            elif n_windows[chosen].sum() < FEWEST_WINDOWS:
                reason = f"their calibration has fewer than {FEWEST_WINDOWS} windows"
            else:
                used[chosen] = True
                # A linked trial shares signal with the calibration.
                scored[later] = (links[later] < 0) | ~np.isin(links[later], links[chosen])
                reason = "no trial follows their calibration"
            if not scored[own].any():
                untested[str(subject)] = reason
                used[own] |= not used[own].any()
        return cls(used[trial_of], scored[trial_of], untested)

    def require_tests(self, table: pd.DataFrame, trials: int) -> None:
        """Refuse data in which too little follows the calibration to give a score."""
        first = "first trial" if trials == 1 else f"first {trials} trials"
        start = f"normalize=calibration sets aside each subject's {first} of each class"
        if not self.scored.any():
            reasons = "; ".join(dict.fromkeys(self.untested.values()))
            raise UserError(
                f"{start}, which leaves nothing to test: {reasons}. Record more trials of each "
                "class, change calibration.trials, or use normalize=subject (transductive)."
            )
        if len(np.unique(table["label"].to_numpy()[self.scored])) < 2:
            raise UserError(
                f"{start} and tests the trials that follow, which here all have one class. If "
                "the classes alternated, list the trials in the order in which they were "
                "recorded. Otherwise use normalize=subject (transductive)."
            )

    def restrict(self, plan: Plan, table: pd.DataFrame) -> Plan:
        """The same folds and training sets, tested only on the windows that may be scored."""
        folds = [replace(fold, test=fold.test[self.scored[fold.test]]) for fold in plan.folds]
        folds = [fold for fold in folds if len(fold.test)]
        if not folds:
            raise UserError(
                "With normalize=calibration this split has nothing to test, since no test trial "
                "follows its subject's calibration. Choose another split, fold or seed."
            )
        subjects = table["subject"].to_numpy()
        tested = set(subjects[np.concatenate([fold.test for fold in folds])])
        planned = dict.fromkeys(subjects[np.concatenate([fold.test for fold in plan.folds])])
        otherwise = "none of their test trials follows their calibration"
        lost = [
            {"subject": subject, "reason": self.untested.get(subject, otherwise)}
            for subject in planned
            if subject not in tested
        ]
        return replace(plan, folds=folds, left_out=[*plan.left_out, *lost])


def _times(trials: pd.DataFrame) -> np.ndarray:
    """A rank for each trial, which puts each subject's in the order of recording."""
    sessions = list(trials["session"].unique())
    numbers = {name: [int(digits) for digits in re.findall(r"\d+", str(name))] for name in sessions}
    if all(numbers.values()):  # names such as pre and post keep the data set's order
        sessions.sort(key=numbers.__getitem__)
    place = places_in_session(trials)
    return np.lexsort((place, pd.Index(sessions).get_indexer(trials["session"]))).argsort()
