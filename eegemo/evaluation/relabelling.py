"""Cross-validating one planned run under many labellings, as a permutation test needs.

A *labelling* gives each window a class. Its *answers* are the classes that a cross-validation
with those labels predicts. There are two ways to get them:

- To *retrain* is to split and train anew, with `cross_validate`. Any model can do that.
- To *refit* is to reuse work that depends on no label, such as a ridge classifier's factorisation.
  It gives the same answers far sooner. It needs a `Refittable` model, and a labelling that leaves
  the folds as they are, as all do where whole subjects are held out.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from eegemo.core.errors import UserError
from eegemo.core.ownership import is_plugin
from eegemo.core.threads import one_blas_thread
from eegemo.data.folds import TrainingSet
from eegemo.data.scaling import Features, chunks
from eegemo.evaluation.cross_validation import cross_validate
from eegemo.evaluation.listener import Listener, PartOfStage
from eegemo.evaluation.results import smoothed
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import PlannedRun
from eegemo.experiment.settings import Experiment
from eegemo.models.ridge import Ridge
from eegemo.splits.folds import Fold

# The answer for a window that no fold tests.
UNTESTED = -1
# A split takes only milliseconds, so a step draws this many, to outweigh the cost of storing it.
_SPLITS_PER_STEP = 50

# From labellings of the training windows, to the classes that each predicts for the test windows.
# Both are shaped (labellings, windows).
Refit = Callable[[np.ndarray], np.ndarray]


@runtime_checkable
class Refittable(Protocol):
    """A model that can prepare a fold once, and then fit any labels to it cheaply."""

    def refitter(self, data: TrainingSet, units: np.ndarray, test: Features) -> Refit:
        """Do the work that depends on no label. `Ridge.refitter` explains the arguments."""


@dataclass(frozen=True)
class Labellings:
    """Other labels for a run's windows.

    Attributes:
        labels: Shaped (labellings, windows), and of the type that `class_type` gives.
        units: For each window, a number shared by the windows that always share their label.
        keep_folds: A mask of the labellings for which the run's own folds and scaling serve.
    """

    labels: np.ndarray
    units: np.ndarray
    keep_folds: np.ndarray


def class_type(planned: PlannedRun) -> np.dtype:
    """Return the smallest type that holds a class or `UNTESTED`, since labellings are many."""
    return np.min_scalar_type(-len(planned.windows.classes))


def predict_labellings(
    planned: PlannedRun,
    labellings: Labellings,
    steps: Steps,
    name: str,
    listener: Listener | None = None,
) -> np.ndarray:
    """Return the class that each window is given in a cross-validation with each labelling.

    Args:
        steps: Runs and keeps the work. A step refits one fold, or retrains for one labelling.
        name: Names these steps; see `Steps.run`.

    Returns:
        An array shaped like `labellings.labels`. A labelling that cannot be split leaves its whole
        row `UNTESTED`.
    """
    listener = listener or Listener()
    predictions = np.full(labellings.labels.shape, UNTESTED, class_type(planned))
    is_refitted = labellings.keep_folds & can_refit(planned.experiment)
    refitted = np.flatnonzero(is_refitted)
    retrained = np.flatnonzero(~is_refitted)
    # For the progress bar: all the refitting together takes about as long as one retraining.
    refitting_share = 1 / (1 + len(retrained)) if len(refitted) else 0

    if len(refitted):
        refit = functools.partial(_refit_fold, planned, labellings, refitted)
        part = PartOfStage(listener, 0, refitting_share)
        answers_by_fold = steps.run(f"{name}-by-fold", refit, planned.folds, part)
        for fold, answers in zip(planned.folds, answers_by_fold, strict=True):
            predictions[np.ix_(refitted, fold.test)] = answers
    if len(retrained):
        retrain = functools.partial(_retrain, planned)
        label_rows = [labellings.labels[index] for index in retrained]
        part = PartOfStage(listener, refitting_share, 1)
        predictions[retrained] = steps.run(name, retrain, label_rows, part)
    return predictions


def can_refit(experiment: Experiment) -> bool:
    """Whether refitting gives the answers that retraining would, on the same folds."""
    model = experiment.model
    if not isinstance(model, Refittable):
        return False
    if is_plugin(model):  # it may inherit `refitter`, and yet fit in a way of its own
        return False
    if isinstance(model, Ridge) and len(model.penalty) > 1:  # the labels choose the penalty
        return False
    # Smoothing averages probabilities, whose sharpness takes a search on each labelling.
    return not experiment.smoothing.seconds


def prepare_fold(planned: PlannedRun, fold: Fold, units: np.ndarray) -> Refit:
    """Scale a fold, and have the run's `Refittable` model do the work that needs no label."""
    model = planned.experiment.model
    assert isinstance(model, Refittable)
    data = planned.scale(fold)
    return model.refitter(data.train, units[fold.train], data.test_features)


def keeps_folds(planned: PlannedRun, labels: np.ndarray) -> bool:
    """Whether splitting the windows with these labels gives the run's own folds again."""
    relabelled = _relabelled(planned, labels)
    if relabelled is None or len(relabelled.folds) != len(planned.folds):
        return False
    return all(map(_have_same_rows, relabelled.folds, planned.folds))


def which_keep_folds(
    planned: PlannedRun, labels: np.ndarray, steps: Steps, name: str, listener: Listener
) -> np.ndarray:
    """Return `keeps_folds` for each row of `labels`, as a mask."""

    def check_batch(batch: Sequence[np.ndarray]) -> list[bool]:
        return [keeps_folds(planned, labelling) for labelling in batch]

    starts = range(0, len(labels), _SPLITS_PER_STEP)
    batches = [list(labels[start : start + _SPLITS_PER_STEP]) for start in starts]
    return np.concatenate(steps.run(f"{name}-splits", check_batch, batches, listener))


def _refit_fold(
    planned: PlannedRun, labellings: Labellings, indices: np.ndarray, fold: Fold
) -> np.ndarray:
    """Refit one fold for the labellings at `indices`. Return (labellings, test windows)."""
    train_rows = fold.train
    n_tested = len(fold.test)
    # A model may hold a value for each class and window of each labelling that it is handed.
    values_per_labelling = len(planned.windows.classes) * (len(train_rows) + n_tested)
    answers = np.empty((len(indices), n_tested), class_type(planned))
    with one_blas_thread():
        refit = prepare_fold(planned, fold, labellings.units)
        for chunk in chunks(len(indices), values_per_labelling):
            labels = labellings.labels[indices[chunk]]
            answers[chunk] = refit(labels[:, train_rows])
    return answers


def _retrain(planned: PlannedRun, labels: np.ndarray) -> np.ndarray:
    """Split and train as a run with these labels would, and return the answer for each window."""
    answers = np.full(len(labels), UNTESTED, class_type(planned))
    relabelled = _relabelled(planned, labels)
    if relabelled is None:
        return answers
    table = relabelled.windows.table
    for fold, fitted in zip(relabelled.folds, cross_validate(relabelled), strict=True):
        probabilities = smoothed(planned.experiment, table, fold.test, fitted.probabilities)
        answers[fold.test] = probabilities.argmax(axis=1)
    return answers


def _relabelled(planned: PlannedRun, labels: np.ndarray) -> PlannedRun | None:
    """Return the run with these labels, or None if they cannot be split."""
    try:
        return planned.with_labels(labels.astype(int))
    except UserError:
        return None


def _have_same_rows(first: Fold, second: Fold) -> bool:
    """Whether two folds have the same training windows and the same test windows."""
    return np.array_equal(first.train, second.train) and np.array_equal(first.test, second.test)
