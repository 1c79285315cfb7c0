"""A training run from its config to its folder: plan it, cross-validate it, and write it down."""

import functools
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegemo.core.atomic import write_json
from eegemo.core.csvfile import write_csv
from eegemo.core.errors import UserError, require_extra, warn
from eegemo.core.seeds import derive_seed
from eegemo.evaluation.cross_validation import FitOptions, cross_validate
from eegemo.evaluation.listener import Listener, PartOfStage
from eegemo.evaluation.overview import Overview, principal_components, spread_sample
from eegemo.evaluation.results import gather_results, prediction_table
from eegemo.evaluation.run import CURVES, OVERVIEW, PREDICTIONS, RESULTS, Run, load_run
from eegemo.evaluation.run_folder import MODELS, RunFolder
from eegemo.evaluation.saving import write_model
from eegemo.evaluation.summary import Results
from eegemo.evaluation.workers import Workers
from eegemo.experiment.keys import essential
from eegemo.experiment.planning import PlannedRun, plan_run
from eegemo.experiment.settings import Experiment
from eegemo.features.published import ReadyMade
from eegemo.models.base import ArrayModel, Fitted
from eegemo.splits.folds import Fold

_CURVE_METRICS = ("loss", "accuracy", "balanced_accuracy")


def plan_training(experiment: Experiment, listener: Listener) -> PlannedRun:
    """Get the features and plan the folds. What cannot run is refused before that slow work."""
    require_trainable(experiment)
    experiment = RunFolder(experiment.out, on_note=listener.on_note).resume(experiment)
    began = time.perf_counter()
    windows = experiment.windows(listener.on_sources)
    return plan_run(experiment, windows, feature_seconds=time.perf_counter() - began)


def run_planned(
    planned: PlannedRun, listener: Listener, command: str, workers: Workers | None = None
) -> Run:
    """Train and test every fold that the folder `out` lacks, and write the run there.

    Args:
        command: What the run records as the way to repeat it.
        workers: The workers of a longer task, such as an audit. By default the run starts its own.
    """
    experiment = planned.experiment
    folder = RunFolder(experiment.out, run_label(experiment), listener.on_note)
    with (
        folder.claim(experiment, planned.windows.digest()) as store,
        Workers(experiment, folder.path) as run_workers,
    ):
        listener.on_folder(folder.path)
        if folder.is_finished:
            listener.on_start(planned, folder.path, n_kept=len(planned.folds))
            return load_run(folder.path)
        kept_folds = store.finished(planned)
        listener.on_start(planned, folder.path, n_kept=len(kept_folds))

        options = FitOptions(
            validate=experiment.validation,
            store=store,
            log_folder=folder.path,
            after_fit=functools.partial(_keep_fold_outputs, folder.path),
        )
        folds_share = _share_of_folds(planned, list(kept_folds))
        folds_listener = PartOfStage(listener, 0, folds_share)
        fitted_folds = cross_validate(planned, options, workers or run_workers, folds_listener)

        probabilities = [fitted.probabilities for fitted in fitted_folds]
        predictions = prediction_table(planned.windows, planned.folds, probabilities, experiment)
        results = gather_results(planned, fitted_folds, predictions, command, store.data_digest)
        if experiment.save == "final":
            _train_final_model(planned, options, predictions, PartOfStage(listener, folds_share, 1))

        _write_curves(planned, fitted_folds, folder.path / CURVES)
        _write_overview(planned, fitted_folds[0].embedding, folder.path / OVERVIEW)
        write_csv(folder.path / PREDICTIONS, predictions)
        _log_scores(experiment, results, folder.path)
        _tell_of_outputs(experiment, folder.path, listener)
        write_json(folder.path / RESULTS, results.to_dict())  # last: it marks a finished run
    return load_run(folder.path)


def run_label(experiment: Experiment) -> str:
    """Return the words that end the name of a new folder for this experiment."""
    return f"{experiment.dataset.name}-{experiment.feature.name}-{experiment.model.name}"


def require_trainable(experiment: Experiment) -> None:
    """Refuse keys that would otherwise fail only after the features or the folds are done."""
    model = experiment.model
    if experiment.logger.name == "tensorboard":
        require_extra("tensorboard", "tensorboard", "logger=tensorboard")
    if experiment.adapt != "none" and experiment.save == "final":
        raise UserError(
            f"save=final trains on all the data, which leaves adapt={experiment.adapt} no test "
            "windows to adapt to. Use save=all to keep each fold's adapted model."
        )
    if model.cannot_save and experiment.save in ("all", "final"):
        raise UserError(
            f"{model.cannot_save} Leave out save={experiment.save}, or choose a "
            "built-in model such as logreg, svm or riemann."
        )
    if experiment.logger.own:
        experiment.logger.own.bind("logger", {})  # this refuses a misspelt `_target_`
    if isinstance(model, ArrayModel):
        return
    if callable(getattr(model, "loss", None)):
        warn(
            f"The method `loss` of model={model.name} is not used. Name your loss "
            "with model.loss._target_."
        )
    if experiment.callbacks:
        from eegemo.training.trainer import make_callbacks

        make_callbacks(experiment.callbacks)


def _keep_fold_outputs(folder: Path, planned: PlannedRun, fitted: Fitted) -> Fitted:
    """Save a fold's model if `save` asks for it, and add the first fold's embedding to its result.

    This is the run's `FitOptions.after_fit`, so it may be called in a worker.
    """
    assert fitted.data is not None and fitted.classifier is not None
    experiment = planned.experiment
    fold = fitted.data.fold
    if fold.name == planned.folds[0].name:  # the report draws what this one model has learnt
        sample = fitted.data.test_features[spread_sample(len(fold.test))]
        embedding = fitted.classifier.embed(sample)
        if embedding is not None:
            fitted = replace(fitted, embedding=principal_components(embedding))
    is_only_model = experiment.split.name == "holdout"
    if experiment.save == "all" or (is_only_model and experiment.save != "none"):
        write_model(planned, fitted, folder / MODELS / f"{fold.name}.safetensors")
    return fitted


def _share_of_folds(planned: PlannedRun, kept_folds: Sequence[str]) -> float:
    """Return the folds' share of the remaining work. The rest is the final model's."""
    if planned.experiment.save != "final":
        return 1.0
    fold_work = sum(len(fold.train) for fold in planned.folds if fold.name not in kept_folds)
    return fold_work / (fold_work + len(planned.windows.table))


def _train_final_model(
    planned: PlannedRun, options: FitOptions, predictions: pd.DataFrame, listener: Listener
) -> None:
    """Train and save a model on all the windows. It has no test set, and gets the folds' score."""
    assert options.log_folder is not None
    path = options.log_folder / MODELS / "final.safetensors"
    rows = np.arange(len(planned.windows.table))
    seed = derive_seed(planned.experiment.seed, "final")
    final = Fold("final", subject=None, number=0, train=rows, test=rows[:0], seed=seed)

    def save(_: PlannedRun, fitted: Fitted) -> Fitted:
        write_model(planned, fitted, path, predictions)
        return fitted

    final_options = replace(options, validate=False, after_fit=save)
    cross_validate(planned.with_folds([final]), final_options, listener=listener)


def _write_curves(planned: PlannedRun, fitted_folds: Sequence[Fitted], path: Path) -> None:
    """Write a row for each fold and epoch. `cell` is the stored name of the fold's column."""
    rows: list[dict[str, Any]] = []
    for fold, fitted in zip(planned.folds, fitted_folds, strict=True):
        rows.extend({"cell": fold.name, **row} for row in fitted.curve)
    sides = ["train", "val"]
    if any("test_loss" in row for row in rows):
        sides.append("test")
    metric_columns = [f"{side}_{metric}" for side in sides for metric in _CURVE_METRICS]
    write_csv(path, pd.DataFrame(rows, columns=["cell", "epoch", *metric_columns]))


def _write_overview(planned: PlannedRun, embedding: np.ndarray, path: Path) -> None:
    """Write what the report's figures need. `embedding` is the first fold's, and may be empty."""
    test_rows = planned.folds[0].test
    embedded_rows = test_rows[spread_sample(len(test_rows))][: len(embedding)]
    Overview.of(planned.windows, embedding, planned.windows.labels[embedded_rows]).save(path)


def _log_scores(experiment: Experiment, results: Results, folder: Path) -> None:
    """Give TensorBoard, or the user's own logger, the run's keys and its mean scores."""
    if experiment.logger.name != "tensorboard" and not experiment.logger.own:
        return
    from eegemo.training.loggers import log_run

    metrics = results.metrics.by_name()
    scores = {name: score.mean for name, score in metrics.items() if score.mean is not None}
    keys = essential(experiment.to_dict()) | experiment.flags
    log_run(experiment.logger, folder, keys, scores)


def _tell_of_outputs(experiment: Experiment, folder: Path, listener: Listener) -> None:
    """Point to outputs that are easily missed, and say why an expected one is absent."""
    if experiment.logger.name == "tensorboard":
        listener.on_note(f"To see the logs: tensorboard --logdir {folder / 'tensorboard'}")
    would_save = experiment.save == "auto" and experiment.split.name == "holdout"
    if would_save and experiment.model.cannot_save:
        listener.on_note(f"No model is saved. {experiment.model.cannot_save}")
    if isinstance(experiment.feature, ReadyMade) and (folder / MODELS).is_dir():
        listener.on_note(str(experiment.feature.no_signal()))
    if (folder / "profiles").is_dir():
        listener.on_note(f"Profiles: {folder / 'profiles'}")
