"""One fold's scaled training and test sets, for classical models and the DataModule alike."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from eegemo.core.seeds import derive_seed
from eegemo.core.threads import one_blas_thread
from eegemo.data.scaling import Features, FeatureStore, ScaledRows, Scaler, scale_each_group
from eegemo.data.settings import FoldSettings
from eegemo.data.windows import Windows
from eegemo.features.base import Layout
from eegemo.splits.calibration import Calibration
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
    """

    features: Features
    y: np.ndarray
    layout: Layout
    seed: int
    table: pd.DataFrame
    units: tuple[str, ...]
    validate_every_class: bool = False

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
            if self._usable(held):
                return np.flatnonzero(~held), np.flatnonzero(held)
        return None

    def validation_folds(self, folds: int) -> list[Rows]:
        """Up to `folds` folds of whole groups; none if there are too few."""
        for unit in self.units:
            fold_of = deal_folds(
                self.y, group_ids(self.table, unit), self._subjects, folds, self._rng()
            )
            usable = [held for fold in range(folds) if self._usable(held := fold_of == fold)]
            if len(usable) > 1:
                return [(np.flatnonzero(~held), np.flatnonzero(held)) for held in usable]
        return []

    def thinned(self, most: int) -> "TrainingSet":
        """At most about `most` windows, drawn from every class, to make a search affordable."""
        if len(self.y) <= most:
            return self
        each_alone = np.arange(len(self.y))
        keep = hold_out(self.y, each_alone, self._subjects, most / len(self.y), self._rng())
        keep[np.unique(self.y, return_index=True)[1]] = True
        features = ScaledRows.of(self.features).subset(keep)
        return replace(self, features=features, y=self.y[keep], table=self.table[keep])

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


class FoldScaler:
    """Scales the folds of one experiment. A fold's scaler is fitted on its training set alone.

    Making one costs nothing. Work that is the same in every fold is done once, when first needed.
    """

    def __init__(self, settings: FoldSettings, windows: Windows) -> None:
        self.settings, self.windows = settings, windows
        self.scaler = Scaler(settings.normalize, windows.layout, settings.keeps_geometry)
        self._store: FeatureStore | None = None
        self._labels, self._used = np.empty(0, int), np.empty(0, bool)  # of the last calibration

    def scale(self, fold: Fold, table: pd.DataFrame | None = None) -> FoldData:
        """`table` gives permuted labels in place of the windows' own."""
        table = self.windows.table if table is None else table
        with one_blas_thread():
            scaler, train_x, test_x = self._sides(fold, self._store_for(table))
        rows = table.iloc[fold.train]
        present, y = np.unique(rows["label"].to_numpy(), return_inverse=True)
        split = fold.split or self.settings.split  # the data may have settled its unit
        validation = split.validation_units(), split.validate_every_class
        train = TrainingSet(train_x, y, self.windows.layout, fold.seed, rows, *validation)
        return FoldData(fold, scaler, train, test_x, tuple(present.tolist()))

    def _sides(self, fold: Fold, store: FeatureStore) -> tuple[Scaler, Features, Features]:
        scaler = self.scaler
        z_score: tuple[np.ndarray, ...] = ()
        if scaler.mode == "calibration":
            scaler, z_score = scaler.after_calibration(store.moments(fold.train))
        elif scaler.mode == "train" and scaler.maps_covariances:  # too slow to repeat on each read
            scaler, train_x = scaler.fit_transform(store.read(fold.train))
            return scaler, train_x, scaler.transform(store.read(fold.test))
        elif scaler.mode == "train":
            scaler = scaler.with_moments(store.moments(fold.train))
            z_score = scaler.z_score()
        train, test = (ScaledRows(store, rows, *z_score) for rows in (fold.train, fold.test))
        return scaler, train, test

    def _store_for(self, table: pd.DataFrame) -> FeatureStore:
        labels = table["label"].to_numpy()
        if self.scaler.mode == "calibration" and not np.array_equal(labels, self._labels):
            used = Calibration.of(table, self.settings.calibration.trials).used
            if not np.array_equal(used, self._used):
                self._store = None
            self._labels, self._used = labels.copy(), used
        self._store = self._store or self._new_store(table)
        return self._store

    def _new_store(self, table: pd.DataFrame) -> FeatureStore:
        scaler, x = self.scaler, self.windows.x
        if scaler.per_subject:
            keys = ["subject", "session"] if scaler.mode == "session" else ["subject"]
            groups = table.groupby(keys, sort=False).ngroup().to_numpy()
            used = self._used if scaler.mode == "calibration" else None
            return scale_each_group(scaler, x, groups, used)
        if scaler.mode != "train" and scaler.maps_covariances:
            return FeatureStore(scaler.transform(x))
        if scaler.mode == "window":
            return FeatureStore(x, functools.partial(_each_window, scaler))
        return FeatureStore(x)


def _each_window(scaler: Scaler, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return scaler.transform(values)
