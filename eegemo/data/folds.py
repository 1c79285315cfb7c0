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
    """The training set of one fold. It holds no test window, unless `split.validation=test`.

    Attributes:
        features: Scaled float32 features, shaped (windows, layout.size). They may be scaled only
            as they are read, so index them by rows alone. `x` gives a plain array. With
            `window.sequence`, a row stands for the sequence that it ends; see `as_sequences`.
        y: Classes from 0 to `n_classes - 1`, each of which occurs.
        table: These windows' rows of `Windows.table`, which say what group each is in.
        units: The units that validation may keep whole, in order of preference.
        validate_every_class: Set a group of each class aside, however little that leaves to train.
        calibrating: A mask of the windows that calibrate their subject, or None.
        validation_seed: Draws the validation windows and the thinning. With None, `seed` does.
        validating: A mask of the windows that the split keeps for validation, or None. They are
            then the only validation set, and no model may be fitted to them.
    """

    features: Features
    y: np.ndarray
    layout: Layout
    seed: int
    table: pd.DataFrame
    units: tuple[str, ...]
    validate_every_class: bool = False
    calibrating: np.ndarray | None = None
    validation_seed: int | None = None
    validating: np.ndarray | None = None

    @functools.cached_property
    def x(self) -> np.ndarray:
        """All the features as one array, which takes as much memory again."""
        return np.asarray(self.features)

    @property
    def n_classes(self) -> int:
        return int(self.y.max()) + 1

    def without_validation(self) -> "TrainingSet":
        """Return the windows that a model is fitted to, once its settings are chosen."""
        if self.validating is None:
            return self
        return replace(self._subset(~self.validating), validating=None)

    def validation_split(self, share: float) -> Rows | None:
        """Return rows to train and to validate on, with about `share` of the groups validating.

        Each of `units` is tried in turn. Return None if none of them gives enough groups.
        """
        if self.validating is not None:
            return _rows_of_both_sides(self.validating)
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
        empty. The split's own validation set makes a single fold.
        """
        if self.validating is not None:
            return [_rows_of_both_sides(self.validating)]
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
        """Subsample to about `max_windows`, from every class, to make a search affordable.

        The split's own validation set is thinned apart, to as many windows again.
        """
        if len(self.y) <= max_windows:
            return self
        if self.validating is None:
            return self._subset(self._sample_of(np.ones(len(self.y), bool), max_windows))
        training_sample = self._sample_of(~self.validating, max_windows)
        return self._subset(training_sample | self._sample_of(self.validating, max_windows))

    def _sample_of(self, is_candidate: np.ndarray, max_windows: int) -> np.ndarray:
        """Return a mask of about `max_windows` of the windows in another mask."""
        rows = np.flatnonzero(is_candidate)
        if len(rows) <= max_windows:
            return is_candidate
        y = self.y[rows]
        one_group_per_window = np.arange(len(rows))
        share = max_windows / len(rows)
        is_drawn = hold_out(y, one_group_per_window, self._subjects[rows], share, self._rng())
        _, first_of_each_class = np.unique(y, return_index=True)
        is_drawn[first_of_each_class] = True
        is_kept = np.zeros(len(self.y), bool)
        is_kept[rows[is_drawn]] = True
        return is_kept

    def _subset(self, is_kept: np.ndarray) -> "TrainingSet":
        """Return the windows in a mask, without reading their features."""
        return replace(
            self,
            features=ScaledRows.of(self.features).subset(is_kept),
            y=self.y[is_kept],
            table=self.table[is_kept],
            calibrating=None if self.calibrating is None else self.calibrating[is_kept],
            validating=None if self.validating is None else self.validating[is_kept],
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
        seed = self.seed if self.validation_seed is None else self.validation_seed
        return np.random.default_rng(derive_seed(seed, "validation"))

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
        seen: What a model's fit is given: `train`, followed by the split's own validation windows
            if it has any.
        validation_rows: The row numbers of those validation windows.
        window_features: The scaled training windows, each once and shaped (windows, layout.size).
            They are `train.features`, unless those are sequences.
    """

    fold: Fold
    scaler: Scaler
    train: TrainingSet
    test_features: Features
    learnt: tuple[int, ...]
    seen: TrainingSet
    validation_rows: np.ndarray
    window_features: Features

    @property
    def seen_rows(self) -> np.ndarray:
        """The row numbers of `seen` in the run's windows."""
        return np.concatenate([self.fold.train, self.validation_rows])

    @functools.cached_property
    def test_x(self) -> np.ndarray:
        """All the scaled test inputs as one array."""
        return np.asarray(self.test_features)
