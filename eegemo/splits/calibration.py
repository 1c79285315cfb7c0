"""`normalize=calibration`: which trials scale a subject, and which may then be scored.

A new user of a model records a few trials of each class, and their later features are scaled by
those. An evaluation imitates that: a subject's first trials calibrate, and later ones are tested.

Trials are ordered by session, and then by their position where that is known, or else by number.
Calibration trials validate only where their subject is held out whole, since each gives the others
away.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pydantic import PositiveInt

from eegemo.core.errors import UserError
from eegemo.core.settings import Settings
from eegemo.core.text import counted
from eegemo.splits.folds import Plan
from eegemo.splits.grouping import TRIAL_KEY
from eegemo.splits.timeline import recording_ranks

# A calibration needs this many windows. Fewer say too little about a subject's mean and spread.
FEWEST_WINDOWS = 4


class CalibrationSettings(Settings):
    """The `calibration.*` keys. `trials` is how many of each class scale a subject."""

    trials: PositiveInt = 1


@dataclass(frozen=True)
class Calibration:
    """Each subject's calibration: their first trials of each class.

    Only the trials after the last calibration trial are scored. An earlier trial's label helped to
    decide which trials calibrate, so it would affect that trial's own prediction. With `trials=1`:

        class   sad         sad       happy       sad      happy
        role    calibrates  neither   calibrates  scored   scored

    Attributes:
        used: Per window, whether it counts toward its subject's scaling. A subject who cannot be
            calibrated is never tested, and is scaled by all their windows.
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
        _, first_rows, n_windows = np.unique(trial_of, return_index=True, return_counts=True)
        trial_table = table.iloc[first_rows]
        labels = trial_table["label"].to_numpy()
        links = trial_table["link"].factorize()[0]  # -1 for a trial with no link
        classes = np.unique(labels)
        ranks = recording_ranks(trial_table)

        used = np.zeros(len(trial_table), bool)
        scored = np.zeros(len(trial_table), bool)
        untested = {}
        for subject, rows in trial_table.groupby("subject", sort=False).indices.items():
            in_order = rows[np.argsort(ranks[rows])]
            places = _first_of_each_class(labels[in_order], classes, trials)
            calibrating = in_order[places]
            if len(calibrating) < trials * len(classes):
                reason = f"they do not have {counted(trials, 'trial')} of every class"
                untested[str(subject)] = reason
                used[rows] = True
            elif n_windows[calibrating].sum() < FEWEST_WINDOWS:
                reason = f"their calibration has fewer than {FEWEST_WINDOWS} windows"
                untested[str(subject)] = reason
                used[rows] = True
            else:
                used[calibrating] = True
                later = in_order[places.max() + 1 :]
                # A trial with the same `link` as a calibration trial shares samples with it.
                shares_signal = (links[later] >= 0) & np.isin(links[later], links[calibrating])
                scored[later] = ~shares_signal
                if not scored[later].any():
                    untested[str(subject)] = "no trial follows their calibration"
        return cls(used[trial_of], scored[trial_of], untested)

    def require_tests(self, table: pd.DataFrame, trials: int) -> None:
        """Raise a `UserError` if the trials after the calibration are too few to give a score."""
        first_trials = "first trial" if trials == 1 else f"first {trials} trials"
        rule = f"normalize=calibration sets aside each subject's {first_trials} of each class"
        if not self.scored.any():
            reasons = "; ".join(dict.fromkeys(self.untested.values()))
            raise UserError(
                f"{rule}, which leaves nothing to test: {reasons}. Record more trials of each "
                "class, change calibration.trials, or use normalize=subject (transductive)."
            )
        if len(np.unique(table["label"].to_numpy()[self.scored])) < 2:
            raise UserError(
                f"{rule} and tests the trials that follow, which here all have one class. If "
                "the classes alternated, number the trials in the order in which they were "
                "recorded. Otherwise use normalize=subject (transductive)."
            )

    def restrict(self, plan: Plan, table: pd.DataFrame) -> Plan:
        """Return the plan with the same training sets, testing only what may be scored."""
        folds = []
        for fold in plan.folds:
            test = fold.test[self.scored[fold.test]]
            if len(test):
                folds.append(replace(fold, test=test))
        if not folds:
            raise UserError(
                "With normalize=calibration this split has nothing to test, since no test trial "
                "follows its subject's calibration. Choose another split, fold or seed."
            )
        usual_reason = "none of their test trials follows their calibration"
        return plan.narrowed_to(folds, table, lambda name: self.untested.get(name, usual_reason))


def _first_of_each_class(labels: np.ndarray, classes: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of the first `count` labels of each class. A rare class may have fewer."""
    return np.concatenate([np.flatnonzero(labels == label)[:count] for label in classes])
