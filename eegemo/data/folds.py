"""One fold's scaled training and test sets, for classical models and the DataModule alike."""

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
        table: The windows' rows, from which validation is grouped.
        units: What validation keeps whole, in order of preference.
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
        """Set whole groups aside for validation; None if there are too few."""
        for unit in self.units:
            groups, every_class = group_ids(self.table, unit), self.validate_every_class
            held = hold_out_validation(
                self.y, groups, self._subjects, share, self._rng(), every_class
            )
            held = self._without_calibration(held)
            if self._usable(held):
                return np.flatnonzero(~held), np.flatnonzero(held)
        return None

    def validation_folds(self, folds: int) -> list[Rows]:
        """Up to `folds` folds of whole groups; none if there are too few."""
        for unit in self.units:
            fold_of = deal_folds(
                self.y, group_ids(self.table, unit), self._subjects, folds, self._rng()
            )
            each = (self._without_calibration(fold_of == fold) for fold in range(folds))
            usable = [held for held in each if self._usable(held)]
            if len(usable) > 1:
                return [(np.flatnonzero(~held), np.flatnonzero(held)) for held in usable]
        return []

    def thinned(self, most: int) -> "TrainingSet":
        """Subsample to about `most` windows, from every class, to make a search affordable."""
        if len(self.y) <= most:
            return self
        each_alone = np.arange(len(self.y))
        keep = hold_out(self.y, each_alone, self._subjects, most / len(self.y), self._rng())
        keep[np.unique(self.y, return_index=True)[1]] = True
        features = ScaledRows.of(self.features).subset(keep)
        calibrating = None if self.calibrating is None else self.calibrating[keep]
        thin = replace(self, features=features, y=self.y[keep], table=self.table[keep])
        return replace(thin, calibrating=calibrating)

    def _without_calibration(self, held: np.ndarray) -> np.ndarray:
        """Return a subject's calibration to training, unless that subject is held out whole.

        Calibration trials sum to zero once they are centred, so each gives the others away.
        """
        if self.calibrating is None:
            return held
        subjects = pd.factorize(self._subjects)[0]
        return held & ~(self.calibrating & np.isin(subjects, subjects[~held]))

    @property
    def _subjects(self) -> np.ndarray:
        return self.table["subject"].to_numpy()

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(derive_seed(self.seed, "validation"))

    def _usable(self, held: np.ndarray) -> bool:
        return bool(held.any()) and len(np.unique(self.y[~held])) == self.n_classes


@dataclass(frozen=True)
class FoldData:
    """The training set, and the test windows scaled in the same way.

    Attributes:
        test_features: Indexed like `test_x`, without holding a copy of all the windows.
        learnt: The classes, as indices, that the training set has. Its `y` counts among these.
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
