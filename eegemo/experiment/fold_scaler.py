"""Scaling an experiment's folds."""

import numpy as np
import pandas as pd

from eegemo.core.threads import one_blas_thread
from eegemo.data.folds import FoldData, TrainingSet
from eegemo.data.scaling import ScaledRows, Scaler, scale_fold, scale_run
from eegemo.data.windows import Windows
from eegemo.experiment.settings import Experiment
from eegemo.splits.calibration import Calibration
from eegemo.splits.design import with_blocks
from eegemo.splits.folds import Fold


class FoldScaler:
    """Scales the folds of one experiment. A fold's scaler is fitted on its training set alone.

    Making one costs nothing. Work that is the same in every fold is done once, when first needed.
    """

    def __init__(self, settings: Experiment, windows: Windows) -> None:
        self.settings, self.windows = settings, windows
        self.scaler = Scaler(settings.normalize, windows.layout, settings.model.keeps_geometry)
        self._run: ScaledRows | None = None
        # The labels of the last calibration, and the windows that it used.
        self._labels = np.empty(0, int)
        self._used: np.ndarray | None = None

    def scale(self, fold: Fold, table: pd.DataFrame | None = None) -> FoldData:
        """Scale one fold. `table` gives permuted labels in place of the windows' own."""
        table = self.windows.table if table is None else table
        with one_blas_thread():
            run = self._scaled_run(table)
            scaler, train_x, test_x = scale_fold(self.scaler, run, fold.train, fold.test)
        split = fold.split or self.settings.split  # the data may have settled its unit
        rows = (with_blocks(table) if split.unit == "block" else table).iloc[fold.train]
        present, y = np.unique(rows["label"].to_numpy(), return_inverse=True)
        calibrating = self._used[fold.train] if self._used is not None and split.by_design else None
        validation = split.validation_units(), split.validate_every_class, calibrating
        train = TrainingSet(train_x, y, self.windows.layout, fold.seed, rows, *validation)
        return FoldData(fold, scaler, train, test_x, tuple(present.tolist()))

    def _scaled_run(self, table: pd.DataFrame) -> ScaledRows:
        """Return `scale_run`'s result, renewed only when the calibration trials change."""
        labels = table["label"].to_numpy()
        if self.scaler.mode == "calibration" and not np.array_equal(labels, self._labels):
            used = Calibration.of(table, self.settings.calibration.trials).used
            if self._used is None or not np.array_equal(used, self._used):
                self._run = None
            self._labels, self._used = labels.copy(), used
        if self._run is None:
            self._run = scale_run(self.scaler, self.windows.x, table, self._used)
        return self._run
