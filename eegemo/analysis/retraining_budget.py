"""How many permutations an audit can afford to train for.

By default the work is estimated from the sizes of the data and the kind of model. No clock and no
count of cores has a part in that, so one seed gives one p-value on every machine. With
`audit.minutes`, the work is timed instead.

To *retrain* is to split and train anew for each permutation. To *refit* is to reuse the work that
depends on no label, which is far quicker; see `evaluation.relabelling`.

The estimates are in seconds on one core of an AMD EPYC server, and are right to within a factor of
about three. `benchmarks/retraining.py` sets them beside measured times. To change one is to change
how many permutations users get, and so their p-values.

They know the built-in models with their default searches and sizes. Any other network is taken to
be as slow as `rcnn`, and any other classical model to lie between a linear one and a random forest.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from eegemo.evaluation.relabelling import keeps_folds, prepare_fold
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import PlannedRun
from eegemo.experiment.settings import Experiment
from eegemo.features.base import Layout
from eegemo.models.ensemble import Ensemble
from eegemo.models.recipe import Recipe
from eegemo.splits.folds import Fold

# The work that an audit spends on retraining by default. It is a wait that users will sit through.
_DEFAULT_SECONDS = 180
# No permutation counts as quicker than this, which avoids a division by zero.
_MIN_SECONDS = 1e-3

# What a network takes for each value of each training window in each epoch.
_NETWORK_SECONDS_PER_VALUE = {"dgcnn": 3e-7, "eegnet": 2e-7, "tsception": 4e-7}
# Any other network counts as `rcnn`, which is the slowest that is built in.
_OTHER_NETWORK_SECONDS_PER_VALUE = 1.4e-5


class _RefitCost(NamedTuple):
    """The seconds that refitting takes: once to prepare all folds, and then for each labelling."""

    preparation: float
    per_labelling: float


def affordable_retrainings(planned: PlannedRun, training_seconds: float) -> int:
    """Return for how many permutations the run can be split and trained anew.

    Args:
        training_seconds: What the run's own training took. It counts only with `audit.minutes`.
    """
    if planned.experiment.audit.minutes is None:
        return _affordable(planned.experiment, 0, estimate_retraining(planned))
    return _affordable(planned.experiment, 0, training_seconds)


def affordable_refits(planned: PlannedRun, units: np.ndarray, steps: Steps) -> int:
    """Return for how many permutations a ridge classifier can be refitted on the run's folds.

    Args:
        units: See `Labellings.units`.
        steps: Keeps a measured time, so that a resumed audit has the count that it began with.
    """
    if planned.experiment.audit.minutes is None:
        cost = _estimate_refitting(planned, units)
    else:
        first_fold = planned.folds[:1]
        (seconds,) = steps.run("timing", lambda fold: _time_refit(planned, fold, units), first_fold)
        cost = _RefitCost(*seconds)
    return _affordable(planned.experiment, cost.preparation, cost.per_labelling)


def _affordable(experiment: Experiment, preparation: float, per_permutation: float) -> int:
    """Return how many permutations the `audit.*` keys allow at this cost in seconds."""
    settings = experiment.audit
    if settings.retrain is True:
        return settings.permutations
    seconds = _DEFAULT_SECONDS if settings.minutes is None else 60 * settings.minutes
    count = int((seconds - preparation) / max(per_permutation, _MIN_SECONDS))
    return min(settings.permutations, count)


def _time_refit(planned: PlannedRun, fold: Fold, units: np.ndarray) -> _RefitCost:
    """Time one split and one fold's refit, and return the cost of refitting all the folds."""
    labels = planned.windows.labels
    began = time.perf_counter()
    keeps_folds(planned, labels)
    after_split = time.perf_counter()
    refit = prepare_fold(planned, fold, units)
    after_preparation = time.perf_counter()
    refit(labels[None, fold.train])
    after_refit = time.perf_counter()

    n_folds = len(planned.folds)
    return _RefitCost(
        preparation=n_folds * (after_preparation - after_split),
        per_labelling=(after_split - began) + n_folds * (after_refit - after_preparation),
    )


# The estimates. Each sum has a fixed overhead, and then terms that grow with the data. Their
# coefficients are fitted to measured times, and have no other meaning.


def estimate_retraining(planned: PlannedRun) -> float:
    """Return the seconds that it takes to split and train the run once."""
    experiment = planned.experiment
    layout = planned.windows.layout
    # With these scalings, each fold maps all its covariances to the tangent space anew.
    maps_in_each_fold = (
        experiment.normalize in ("train", "running") and planned.scaler.scaler.maps_covariances
    )
    seconds = 0.0
    for fold in planned.folds:
        n_train = len(fold.train)
        n_test = len(fold.test)
        seconds += _estimate_splitting(n_train + n_test)
        if maps_in_each_fold:
            seconds += 2e-7 * (n_train + n_test) * layout.size
        seconds += estimate_fit(experiment, layout, n_train, n_test)
    return seconds


def _estimate_refitting(planned: PlannedRun, units: np.ndarray) -> _RefitCost:
    """Return the cost of refitting a ridge classifier.

    Preparing the folds is not counted. It takes as long as one more run, beside the audit's five,
    and counting it would deny a large study the exact test that then comes almost free.
    """
    per_labelling = 0.0
    for fold in planned.folds:
        train_units = units[fold.train]
        n_units = len(np.unique(train_units))
        per_labelling += _estimate_splitting(len(train_units) + len(fold.test))
        per_labelling += 1e-4 + 5e-10 * n_units**2
    return _RefitCost(preparation=0, per_labelling=per_labelling)


def _estimate_splitting(n_windows: int) -> float:
    """Return the seconds that it takes to draw one fold of this many windows."""
    return 3e-4 + 1e-7 * n_windows


def estimate_fit(experiment: Experiment, layout: Layout, n_train: int, n_test: int) -> float:
    """Return the seconds that it takes to train and test one fold's model."""
    model = experiment.model
    if isinstance(model, Recipe):
        epochs = experiment.trainer.max_epochs or model.epochs
        per_value = _NETWORK_SECONDS_PER_VALUE.get(model.name, _OTHER_NETWORK_SECONDS_PER_VALUE)
        return 0.05 + epochs * (0.007 + per_value * n_train * layout.sequence * layout.size)
    if not isinstance(model, Ensemble):
        return _estimate_classical_fit(model.name, n_train, n_test, len(layout.distinct()))

    n_sampled = min(n_train, model.max_windows)
    seconds = 0.0
    for block in layout.blocks:
        n_values = int(block.distinct().sum())
        for name in dict.fromkeys(model.of):
            seconds += _estimate_classical_fit(name, n_sampled, n_test, n_values)
    return seconds


def _estimate_classical_fit(name: str, n_train: int, n_test: int, n_values: int) -> float:
    """Return the seconds of one fold of the classical model of this name, with its usual search."""
    n_entries = n_train * n_values
    if name == "majority":  # it only counts the labels
        return 0.002
    if name == "ridge":  # it factorises the smaller of two Gram matrices
        return 0.01 + 6e-8 * n_entries + 5e-11 * n_entries * min(n_train, n_values)
    if name == "knn":  # it compares each test window with each training window
        return 0.002 + n_train * n_test * (2e-8 + 1e-10 * n_values)
    if name == "svm":  # its kernel compares each pair of training windows
        return 0.025 + n_train**2 * (2e-7 + 3e-10 * n_values)
    if name in ("logreg", "riemann"):
        return 0.04 + 7e-7 * n_entries
    # A user's model may cost anything. This lies between a linear model and a random forest.
    return 0.05 + 3e-5 * n_train * math.sqrt(n_values)
