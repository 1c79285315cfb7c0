"""The one evaluation: training and testing a model on each fold of a planned run.

Every command that fits models calls `cross_validate`. To use other labels, windows, folds or
settings, it passes a variant of the planned run, from `PlannedRun.with_labels` and its siblings.
No scaler or model learns from a test window's label, except with `split.validation=test`.
"""

import contextlib
import functools
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from eegemo.core.threads import map_in_threads, thread_count
from eegemo.evaluation.fold_store import FoldStore
from eegemo.evaluation.kept_models import portable
from eegemo.evaluation.listener import Listener, PartOfStage
from eegemo.evaluation.workers import Workers
from eegemo.experiment.placement import training_device
from eegemo.experiment.planning import PlannedRun
from eegemo.models.base import ArrayModel, Fitted
from eegemo.models.fit_context import EpochRow, FitContext
from eegemo.splits.folds import Fold
from eegemo.training.classical import fit_classical

# Each thread scales its own copy of the windows. Beyond these sizes it is quicker for the folds to
# run in turn and share their scaling, which threads cannot do safely.
_MAX_BYTES_FOR_THREADS = 64e6
_MAX_FOLDS_FOR_THREADS = 40
# This bounds the memory, since each thread holds a training set.
_MAX_THREADS = 4
# A run stores a loss for each pair of subjects. With more subjects, those would swamp its results.
_MAX_SUBJECTS_FOR_LOSSES = 150


@dataclass(frozen=True)
class FitOptions:
    """What is asked of each fold besides its test windows' probabilities.

    Attributes:
        validate: Also give validation probabilities, even where they need further fits.
        chosen: By fold name, an earlier fit's `Fitted.chosen`. A classical model then takes those
            hyperparameters, and does not search again.
        keep_models: Hand back each fold's classifier. Otherwise only one is in memory at a time.
        store: Keeps each finished fold and a network's checkpoints, so that the work can resume.
        log_folder: Where Lightning's logs and profiles go. Without one, none is written.
        after_fit: Gets a fold's result while it still has its classifier and its scaled data, and
            returns the result to keep. It may be called in another process.
        measure_fit: Also score a network on a sample of its own training windows.
        measure_losses: Also give `Fitted.answers_without`, where the run's intervals can use it.
    """

    validate: bool = False
    chosen: Mapping[str, dict[str, Any]] | None = None
    keep_models: bool = False
    store: FoldStore | None = None
    log_folder: Path | None = None
    after_fit: Callable[[PlannedRun, Fitted], Fitted] | None = None
    measure_fit: bool = False
    measure_losses: bool = False


def cross_validate(
    planned: PlannedRun,
    options: FitOptions | None = None,
    workers: Workers | None = None,
    listener: Listener | None = None,
) -> list[Fitted]:
    """Train and test each fold that no earlier attempt finished, and return all folds' results.

    Args:
        workers: Lets folds run side by side, in the processes that `jobs` asks for or in threads.
            Without it they run in turn, as suits a caller that is itself one of many steps.
        listener: Is told of the progress, and of each epoch.

    Returns:
        A result for each of `planned.folds`, in their order.
    """
    options = options or FitOptions()
    listener = listener or Listener()
    results: dict[str, Fitted] = {}
    if options.store:
        results = options.store.load_finished_folds(planned, options.keep_models)
    remaining = [fold for fold in planned.folds if fold.name not in results]
    # Progress is counted in training windows, since folds may differ in size.
    total_work = sum(len(fold.train) for fold in remaining)
    work_done = 0

    side_by_side = _fit_side_by_side(planned, remaining, options, workers)
    if side_by_side is None:
        for fold in remaining:
            share_before = work_done / total_work
            work_done += len(fold.train)
            fold_listener = PartOfStage(listener, share_before, work_done / total_work)
            results[fold.name] = fit_fold(planned, fold, options, fold_listener)
    else:
        with contextlib.closing(side_by_side):
            for fold, fitted in side_by_side:
                results[fold.name] = fitted
                for row in fitted.curve:
                    listener.on_epoch(fold, row)
                work_done += len(fold.train)
                listener.on_progress(work_done / total_work, fold.name)
    return [results[fold.name] for fold in planned.folds]


def fit_fold(
    planned: PlannedRun, fold: Fold, options: FitOptions, listener: Listener | None = None
) -> Fitted:
    """Scale, train and test one fold, and store its result if there is a store."""
    experiment = planned.experiment
    store = options.store
    listener = listener or Listener()
    curve: list[EpochRow] = []

    def on_epoch(row: EpochRow) -> None:
        curve.append(row)
        listener.on_epoch(fold, row)

    context = FitContext(
        trainer=experiment.trainer,
        on_epoch=on_epoch,
        on_progress=lambda share: listener.on_progress(share, fold.name),
        validate=options.validate,
        folder=options.log_folder,
        checkpoint=store.checkpoint(fold.name) if store else None,
        chosen=options.chosen[fold.name] if options.chosen else None,
        measure_fit=options.measure_fit,
        leave_subjects_out=options.measure_losses and _can_use_losses(planned),
    )
    listener.on_progress(0, fold.name)
    began = time.perf_counter()
    data = planned.scale(fold)
    if isinstance(experiment.model, ArrayModel):
        fitted = fit_classical(experiment.model, data, context, len(planned.windows.classes))
    else:
        # These import PyTorch, for which a classical model should not wait.
        from eegemo.training.datamodule import EEGDataModule
        from eegemo.training.fitting import fit_network
        from eegemo.training.runtime import choosing_kernels

        with choosing_kernels(experiment.trainer):
            fitted = fit_network(EEGDataModule.of_scaled(planned, data), context)
    seconds = time.perf_counter() - began
    fitted = replace(fitted, curve=curve, seconds=seconds, device=training_device(experiment).label)

    if fitted.validation:
        # The model numbered these rows within its training set, and callers need them as rows of
        # the windows' table.
        table_rows = data.seen_rows[fitted.validation.rows]
        fitted = replace(fitted, validation=replace(fitted.validation, rows=table_rows))
    if options.after_fit:
        fitted = options.after_fit(planned, fitted)
    classifier = None
    if options.keep_models and fitted.classifier:
        classifier = portable(planned, fitted.classifier)
    fitted = replace(fitted, classifier=classifier, data=None)
    if store:
        store.save(planned, fold, fitted)
    listener.on_progress(1, fold.name)
    return fitted


def _can_use_losses(planned: PlannedRun) -> bool:
    """Whether answers without each training subject would tell how wide the intervals must be."""
    if not planned.plan.split.pooled or planned.plan.n_folds < 2:  # no folds share training data
        return False
    if planned.experiment.smoothing.seconds:  # it averages probabilities, which those answers lack
        return False
    return planned.windows.table["subject"].nunique() <= _MAX_SUBJECTS_FOR_LOSSES


def _fit_side_by_side(
    planned: PlannedRun, folds: Sequence[Fold], options: FitOptions, workers: Workers | None
) -> Generator[tuple[Fold, Fitted], None, None] | None:
    """Return a generator that fits the folds in processes or threads, and yields their results.

    Return None if the folds should run in turn instead.
    """
    if workers is None or len(folds) < 2:
        return None
    if workers.count > 1:
        return workers.map(functools.partial(fit_fold, planned, options=options), folds)
    if not _threads_pay(planned, len(folds)):
        return None

    def fit_with_own_scaler(fold: Fold) -> tuple[Fold, Fitted]:
        """Fit a fold with a new `FoldScaler`, since threads cannot share one."""
        return fold, fit_fold(planned.with_windows(planned.windows), fold, options)

    return map_in_threads(fit_with_own_scaler, folds, _MAX_THREADS)


def _threads_pay(planned: PlannedRun, n_folds: int) -> bool:
    """Whether this model and these data are fitted sooner in threads than in turn."""
    if not planned.experiment.model.fits_in_threads or thread_count() == 1:
        return False
    if planned.scaler.scaler.maps_covariances:  # each thread would repeat that slow step
        return False
    return planned.windows.x.nbytes <= _MAX_BYTES_FOR_THREADS and n_folds <= _MAX_FOLDS_FOR_THREADS
