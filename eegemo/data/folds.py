"""One fold's scaled training and test sets, for classical models and the DataModule alike.

A training set can set part of itself aside for validation. Like the test set, that part takes whole
*groups* of windows, and a *unit* (such as `trial` or `subject`) says what the groups are.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from eegemo.core.seeds import derive_seed
from eegemo.data.scaling import Features, ScaledRows, Scaler
from eegemo.features.base import Layout
from eegemo.splits.folds import Fold
from eegemo.splits.grouping import deal_folds, group_ids, hold_out, hold_out_validation

Rows = tuple[np.ndarray, np.ndarray]  # row numbers to train on and to validate on


@dataclass(frozen=True)
class TrainingSet:
    """The training set of one fold. It never holds a test window.

    Attributes:
        features: Scaled float32 features, shaped (windows, layout.size). They may be scaled only
            as they are read, so index them by rows alone. `x` gives a plain array.
        y: Classes from 0 to `n_classes - 1`, each of which occurs.
        table: These windows' rows of `Windows.table`, which say what group each is in.
        units: The units that validation may keep whole, in order of preference.
        validate_every_class: Set a group of each class aside, however little that leaves to train.
        calibrating: A mask of the windows that calibrate their subject, or None.
    """

    features: Features
    y: np.ndarray
    layout: Layout
    seed: int
    table: pd.DataFrame
    units: tuple[str, ...]
    validate_every_class: bool = False
    calibrating: np.ndarray | None = None

    @functools.cached_property
    def x(self) -> np.ndarray:
        """All the features as one array, which takes as much memory again."""
        return np.asarray(self.features)

    @property
    def n_classes(self) -> int:
        return int(self.y.max()) + 1

    def validation_split(self, share: float) -> Rows | None:
        """Return rows to train and to validate on, with about `share` of the groups validating.

        Each of `units` is tried in turn. Return None if none of them gives enough groups.
        """
        for unit in self.units:
            groups = group_ids(self.table, unit)
            validates = hold_out_validation(
                self.y, groups, self._subjects, share, self._rng(), self.validate_every_class
            )
            validates = self._without_calibration(validates)
            if self._is_usable(validates):
                return _rows_of_both_sides(validates)
        return None

    def validation_folds(self, folds: int) -> list[Rows]:
        """Return the rows to train and to validate on for each of up to `folds` inner folds.

        The first of `units` that gives two or more usable folds is taken. If none does, the list is
        empty.
        """
        for unit in self.units:
            groups = group_ids(self.table, unit)
            fold_of_window = deal_folds(self.y, groups, self._subjects, folds, self._rng())
            usable_folds = []
            for fold in range(folds):
                validates = self._without_calibration(fold_of_window == fold)
                if self._is_usable(validates):
                    usable_folds.append(_rows_of_both_sides(validates))
            if len(usable_folds) > 1:
                return usable_folds
        return []

    def thinned(self, max_windows: int) -> "TrainingSet":
        """Subsample to about `max_windows`, from every class, to make a search affordable."""
        n_windows = len(self.y)
        if n_windows <= max_windows:
            return self
        one_group_per_window = np.arange(n_windows)
        share = max_windows / n_windows
        is_kept = hold_out(self.y, one_group_per_window, self._subjects, share, self._rng())
        _, first_of_each_class = np.unique(self.y, return_index=True)
        is_kept[first_of_each_class] = True
        return replace(
            self,
            features=ScaledRows.of(self.features).subset(is_kept),
            y=self.y[is_kept],
            table=self.table[is_kept],
            calibrating=None if self.calibrating is None else self.calibrating[is_kept],
        )

    def _without_calibration(self, validates: np.ndarray) -> np.ndarray:
        """Move a subject's calibration back to training, unless that subject is held out whole.

        Calibration trials sum to zero once they are centred, so each gives the others away.

        Args:
            validates: A mask of the validation windows. A new such mask is returned.
        """
        if self.calibrating is None:
            return validates
        subjects, _ = pd.factorize(self._subjects)
        subject_trains = np.isin(subjects, subjects[~validates])
        return validates & ~(self.calibrating & subject_trains)

    @property
    def _subjects(self) -> np.ndarray:
        return self.table["subject"].to_numpy()

    def _rng(self) -> np.random.Generator:
        """Return a new generator, so that a split does not depend on what was drawn before it."""
        return np.random.default_rng(derive_seed(self.seed, "validation"))

    def _is_usable(self, validates: np.ndarray) -> bool:
        """Tell whether a mask validates on something, and leaves every class to train on."""
        return bool(validates.any()) and len(np.unique(self.y[~validates])) == self.n_classes


def _rows_of_both_sides(validates: np.ndarray) -> Rows:
    """Turn a mask of the validation windows into training rows and validation rows."""
    return np.flatnonzero(~validates), np.flatnonzero(validates)


@dataclass(frozen=True)
class FoldData:
    """The training set, and the test windows scaled in the same way.

    Attributes:
        test_features: Indexed like `test_x`, without holding a copy of all the windows.
        learnt: The indices of the run's classes that occur in the training set. `train.y` indexes
            this tuple: with `learnt=(0, 2)`, a `y` of 1 stands for class 2.
    """

    fold: Fold
    scaler: Scaler
    train: TrainingSet
    test_features: Features
    learnt: tuple[int, ...]

    @functools.cached_property
    def test_x(self) -> np.ndarray:
        """The scaled test windows, shaped (windows, layout.size)."""
        return np.asarray(self.test_features)
