"""Scaling a run's folds for `normalize=running`.

No mean reaches across a split. A training subject is centred on their training windows alone. A
test subject is met as a saved model meets a new wearer: their mean starts at the training mean, and
follows their test windows alone.
"""

import functools

import numpy as np

from eegemo.data.running import CentredRows, RunningScaler
from eegemo.data.scaling import ScaledRows, Scaler
from eegemo.data.windows import Windows
from eegemo.experiment.settings import Experiment
from eegemo.splits.timeline import Timeline


class RunningFolds:
    """Fits a `RunningScaler` to a training set, and has it follow the subjects who are held out."""

    def __init__(self, experiment: Experiment, windows: Windows) -> None:
        self._experiment = experiment
        self._windows = windows

    @functools.cached_property
    def _timeline(self) -> Timeline:
        return self._experiment.timeline(self._windows.table)

    @functools.cached_property
    def _whole_subjects(self) -> CentredRows:
        """Each subject centred on all their windows. Folds of whole subjects share it."""
        x = self._windows.x
        return CentredRows.of(self._windows.layout, x, self._timeline.subjects, np.arange(len(x)))

    def fit(self, rows: np.ndarray) -> tuple[RunningScaler, ScaledRows]:
        """Return a scaler that is fitted to these training rows, and those rows scaled."""
        layout = self._windows.layout
        x = self._windows.x
        subjects = self._timeline.subjects
        trained_subjects = np.unique(subjects[rows])
        scaler = RunningScaler("running", layout, self._experiment.model.keeps_geometry)
        if scaler.maps_covariances:
            train_x = x[rows]
            scaler = scaler.with_tangent_space(train_x)
            vectors = scaler.as_vectors(train_x)
            subjects = subjects[rows]
            rows = np.arange(len(vectors))
            centred = CentredRows.of(layout, vectors, subjects, rows)
        elif np.isin(subjects, trained_subjects).sum() == len(rows):
            centred = self._whole_subjects
        else:
            centred = CentredRows.of(layout, x, subjects, rows)
        prior_seconds = self._experiment.running.prior_seconds
        return scaler.fitted_to(centred, rows, trained_subjects, prior_seconds)

    def held_out(self, scaler: Scaler, rows: np.ndarray) -> np.ndarray:
        """Scale rows that did not train, each by its subject's mean up to itself."""
        assert isinstance(scaler, RunningScaler)
        unscaled = ScaledRows.of(self._windows.x)
        scaled = np.empty((len(rows), self._windows.layout.size), np.float32)
        for indices in self._timeline.in_order(rows):
            subject_rows = rows[indices]
            seconds = self._timeline.seconds[subject_rows]
            _, scaled[indices] = scaler.follow(unscaled.subset(subject_rows), seconds)
        return scaled
