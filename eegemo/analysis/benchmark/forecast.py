"""How many models a benchmark's jobs will fit, and about how long that will take.

A forecast must come long before the features of a whole data set are ready. So only the first
subject's are computed, and the other subjects are taken to be alike. A network is timed for a few
steps, and a classical model's time follows from the sizes.

The time is good to a factor of two or three, and ignores early stopping.
"""

import json
import time
from typing import NamedTuple

import pandas as pd

from eegemo.analysis.retraining_budget import estimate_fit
from eegemo.core.errors import UserError, collect_warnings
from eegemo.data.settings import DATA_KEYS
from eegemo.data.windows import Windows
from eegemo.experiment.settings import Experiment
from eegemo.models.recipe import Recipe
from eegemo.splits.folds import Fold

# Making a Trainer, scaling the windows and storing the answers take about this long for each fold.
_NETWORK_OVERHEAD_SECONDS = 0.3


class Forecast(NamedTuple):
    """A job's number of fits, and its time. Features count only in the first job that has them."""

    n_fits: int
    seconds: float


class _Sample(NamedTuple):
    """The windows of the subjects who were read, and a table that stands for everyone's."""

    windows: Windows
    table: pd.DataFrame


class Forecaster:
    """Forecasts jobs one after another, and remembers what they share."""

    def __init__(self) -> None:
        self._samples: dict[str, _Sample] = {}
        self._paces: dict[str, float | None] = {}

    def forecast(self, experiment: Experiment) -> Forecast:
        """Return a job's forecast.

        Raises:
            UserError: The job would be refused, as when its data are missing.
        """
        with collect_warnings():  # the job itself gives them, for all its subjects
            subjects = list(dict.fromkeys(s.subject for s in experiment.dataset.sources()))
            try:
                return self._forecast_from(experiment, subjects, n_read=1)
            except UserError:  # one subject may lack a class or a session that the others have
                return self._forecast_from(experiment, subjects, n_read=len(subjects))

    def _forecast_from(self, experiment: Experiment, subjects: list[str], n_read: int) -> Forecast:
        """Forecast the job from the windows of its first subject, or else from those of all."""
        config = experiment.to_dict()
        key = json.dumps([n_read, *(config[name] for name in DATA_KEYS)])
        seconds = 0.0
        if key not in self._samples:
            began = time.perf_counter()
            self._samples[key] = _read_sample(experiment, subjects, n_read)
            if self._samples[key].windows.n_computed:
                seconds = (time.perf_counter() - began) / n_read * (len(subjects) - n_read)

        sample = self._samples[key]
        folds = experiment.plan(sample.table).folds
        for fold in folds:
            seconds += self._seconds_of_fit(experiment, sample.windows, fold)
        return Forecast(len(folds), seconds)

    def _seconds_of_fit(self, experiment: Experiment, windows: Windows, fold: Fold) -> float:
        """Return the time of one fold, if its network trains for all its epochs."""
        model = experiment.model
        if isinstance(model, Recipe):
            pace = self._pace(experiment, windows)
            if pace is not None:
                epochs = experiment.trainer.max_epochs or model.epochs
                return _NETWORK_OVERHEAD_SECONDS + epochs * len(fold.train) * pace
        return estimate_fit(experiment, windows.layout, len(fold.train), len(fold.test))

    def _pace(self, experiment: Experiment, windows: Windows) -> float | None:
        """Return a network's seconds per training window, or None if it cannot take a step."""
        from eegemo.training.pace import seconds_per_window

        key = json.dumps([experiment.model.to_dict(), windows.layout.size, len(windows.classes)])
        if key not in self._paces:
            try:
                self._paces[key] = seconds_per_window(experiment, windows.layout, windows.classes)
            except Exception:  # a user's network may raise anything, which its job will show
                self._paces[key] = None
        return self._paces[key]


def _read_sample(experiment: Experiment, subjects: list[str], n_read: int) -> _Sample:
    """Read all the subjects, or else only the first, whose table is then repeated for each."""
    if n_read == len(subjects):
        windows = experiment.windows(keep_features=False)
        return _Sample(windows, windows.table)
    first_alone = experiment.replace(dataset={"subjects": subjects[:1], "exclude": None})
    windows = first_alone.windows(keep_features=False)
    tables = [windows.table.assign(subject=subject) for subject in subjects]
    return _Sample(windows, pd.concat(tables, ignore_index=True))
