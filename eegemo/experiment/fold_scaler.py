"""Scaling an experiment's folds, each by the statistics of its own training set."""

from dataclasses import replace

import numpy as np
import pandas as pd

from eegemo.core.threads import one_blas_thread
from eegemo.data.folds import FoldData, TrainingSet
from eegemo.data.moments import Parts
from eegemo.data.running import make_scaler
from eegemo.data.scaling import Features, ScaledRows, Scaler, as_sequences, scale_fold, scale_run
from eegemo.data.windows import Windows
from eegemo.experiment.running_folds import RunningFolds
from eegemo.experiment.settings import Experiment
from eegemo.models.base import ArrayModel
from eegemo.splits.calibration import Calibration
from eegemo.splits.design import with_blocks
from eegemo.splits.folds import Fold
from eegemo.splits.sequences import covered_rows, sequence_rows


class FoldScaler:
    """Turns a fold's row numbers into its scaled training and test sets.

    Scaling has a part that is the same in every fold, such as centring each subject, and a part
    that is fitted to the fold's training set. The first is done once, when it is first needed, so
    making a `FoldScaler` costs nothing. It is not thread-safe.
    """

    def __init__(self, experiment: Experiment, windows: Windows) -> None:
        self.experiment = experiment
        self.windows = windows
        self.scaler = make_scaler(
            experiment.normalize, windows.layout, experiment.model.keeps_geometry
        )
        self._shared_scaling: ScaledRows | None = None
        # With normalize=calibration, the labels decide which windows calibrate their subject.
        self._calibration_labels = np.empty(0, int)
        self._is_calibrating: np.ndarray | None = None
        self._running = None
        if experiment.normalize == "running":
            self._running = RunningFolds(experiment, windows)

    def scale(self, fold: Fold, table: pd.DataFrame | None = None) -> FoldData:
        """Scale one fold. `table` replaces the windows' table, as when labels are permuted."""
        if table is None:
            table = self.windows.table
        train_windows = self._windows_of(fold.train)
        test_windows = self._windows_of(fold.test)
        with one_blas_thread():
            scaler, train_x, test_x = self._scale_sides(table, train_windows, test_windows)

        split = fold.split or self.experiment.split  # the data may have settled its unit
        if split.unit == "block":  # validation needs the column `block`; see `splits.design`
            table = with_blocks(table)
        train_table = table.iloc[fold.train]
        learnt_classes, y = np.unique(train_table["label"].to_numpy(), return_inverse=True)
        calibrating = None
        if self._is_calibrating is not None and split.by_design:
            calibrating = self._is_calibrating[fold.train]
        train = TrainingSet(
            features=self._inputs(train_x, fold.train),
            y=y,
            layout=self.windows.layout,
            seed=fold.seed,
            table=train_table,
            units=(split.validation_unit,) if split.validation_unit else split.validation_units(),
            validate_every_class=split.validate_every_class,
            calibrating=calibrating,
            validation_seed=fold.validation_seed,
        )

        labels = table["label"].to_numpy()
        validation_rows = self._usable_validation_rows(fold, table, train_table)
        seen = train
        if len(validation_rows):
            seen_rows = np.concatenate([fold.train, validation_rows])
            with one_blas_thread():
                seen_x = self._extended(train_x, self._windows_of(validation_rows), scaler)
            seen = replace(
                train,
                features=self._inputs(seen_x, fold.train, validation_rows),
                y=np.searchsorted(learnt_classes, labels[seen_rows]),
                table=table.iloc[seen_rows],
                calibrating=None,
                validating=np.arange(len(seen_rows)) >= len(y),
            )
        learnt = tuple(learnt_classes.tolist())
        test_inputs = self._inputs(test_x, fold.test)
        return FoldData(fold, scaler, train, test_inputs, learnt, seen, validation_rows, train_x)

    def _scale_sides(
        self, table: pd.DataFrame, train_windows: np.ndarray, test_windows: np.ndarray
    ) -> tuple[Scaler, Features, Features]:
        """Return the fitted scaler, the scaled training windows and the scaled test windows."""
        if self._running:
            scaler, train_x = self._running.fit(train_windows)
            return scaler, train_x, self._running.held_out(scaler, test_windows)
        return scale_fold(self.scaler, self._scale_all_rows(table), train_windows, test_windows)

    def _extended(self, train_x: Features, further_windows: np.ndarray, scaler: Scaler) -> Features:
        """Return a fold's scaled training windows, followed by others that are scaled as tests."""
        if self._running:
            return np.concatenate([train_x, self._running.held_out(scaler, further_windows)])
        assert self._shared_scaling is not None
        further = self._shared_scaling.subset(further_windows)
        if isinstance(train_x, ScaledRows):
            return replace(train_x, rows=np.concatenate([train_x.rows, further.rows]))
        return np.concatenate([train_x, scaler.transform(further[:])])

    def _windows_of(self, rows: np.ndarray) -> np.ndarray:
        """Return the windows that one side's inputs are made of."""
        length = self.windows.layout.sequence
        return rows if length == 1 else covered_rows(rows, length)

    def _inputs(self, scaled: Features, *sides: np.ndarray) -> Features:
        """Return the inputs of these sides, given their scaled `_windows_of`, side after side."""
        length = self.windows.layout.sequence
        if length == 1:
            return scaled
        ends = []
        n_earlier_windows = 0
        for rows in sides:
            windows = self._windows_of(rows)
            ends.append(n_earlier_windows + np.searchsorted(windows, rows))
            n_earlier_windows += len(windows)
        is_classical = isinstance(self.experiment.model, ArrayModel)
        return as_sequences(scaled, sequence_rows(np.concatenate(ends), length), is_classical)

    def _usable_validation_rows(
        self, fold: Fold, table: pd.DataFrame, train_table: pd.DataFrame
    ) -> np.ndarray:
        """Return the rows of the split's own validation set that can tell how good a model is."""
        rows = fold.validation
        if not len(rows):
            return rows
        # No epoch or setting can make a model right on a class that it has not learnt.
        is_usable = np.isin(table["label"].to_numpy()[rows], train_table["label"].unique())
        if self._is_calibrating is not None:
            # Calibration trials sum to zero once centred, so each gives the others away.
            subject_trains = table["subject"].iloc[rows].isin(train_table["subject"]).to_numpy()
            is_usable &= ~(self._is_calibrating[rows] & subject_trains)
        return rows[is_usable]

    def _scale_all_rows(self, table: pd.DataFrame) -> ScaledRows:
        """Return the part of the scaling that all folds share."""
        if self.scaler.mode == "calibration":
            self._follow_calibration(table)
        if self._shared_scaling is None:
            scaled = scale_run(self.scaler, self.windows.x, table, self._is_calibrating)
            subjects, _ = table["subject"].factorize()
            self._shared_scaling = replace(scaled, parts=Parts.of(subjects))
        return self._shared_scaling

    def _follow_calibration(self, table: pd.DataFrame) -> None:
        """Find these labels' calibration windows, and drop the shared scaling if they changed."""
        labels = table["label"].to_numpy()
        if np.array_equal(labels, self._calibration_labels):
            return
        is_calibrating = Calibration.of(table, self.experiment.calibration.trials).used
        if self._is_calibrating is None or not np.array_equal(is_calibrating, self._is_calibrating):
            self._shared_scaling = None
        self._calibration_labels = labels.copy()
        self._is_calibrating = is_calibrating
