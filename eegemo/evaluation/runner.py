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
from eegemo.core.quoting import shell_line
from eegemo.core.seeds import derive_seed
from eegemo.core.targets import Target
from eegemo.datasets.base import is_noise
from eegemo.evaluation.cross_validation import FitOptions, cross_validate
from eegemo.evaluation.listener import Listener, PartOfStage
from eegemo.evaluation.overview import Overview, principal_components, spread_sample
from eegemo.evaluation.remedies import advise_on_run
from eegemo.evaluation.results import gather_results, prediction_table, with_elapsed
from eegemo.evaluation.run import (
    BUILT_IN_CURVES,
    CURVE_METRICS,
    CURVES,
    OVERVIEW,
    PREDICTIONS,
    RESULTS,
    Run,
    load_run,
)
from eegemo.evaluation.run_folder import MODELS, RunFolder
from eegemo.evaluation.saving import write_model
from eegemo.evaluation.source_run import SourceRun
from eegemo.evaluation.summary import Results
from eegemo.evaluation.workers import Workers
from eegemo.experiment.keys import essential
from eegemo.experiment.placement import training_device
from eegemo.experiment.planning import PlannedRun, plan_run
from eegemo.experiment.settings import Experiment
from eegemo.experiment.unused_keys import set_keys
from eegemo.features.published import ReadyMade
from eegemo.models.augment_keys import require_fitting
from eegemo.models.base import ArrayModel, Fitted
from eegemo.models.recipe import DEFAULT_MONITOR, Recipe, StepRecipe
from eegemo.splits.folds import Fold


def plan_training(experiment: Experiment, listener: Listener) -> PlannedRun:
    """Get the features and plan the folds. What cannot run is refused before that slow work."""
    require_trainable(experiment)
    # An unfinished run in `out` keeps the defaults that it began with, even if they have changed.
    folder = RunFolder(experiment.out, on_note=listener.on_note)
    experiment = folder.resume(experiment)
    if not folder.is_finished:
        training_device(experiment)  # It refuses a GPU that was asked for and cannot be used.
    began = time.perf_counter()
    windows = experiment.windows(listener.on_sources)
    return plan_run(experiment, windows, feature_seconds=time.perf_counter() - began)


def run_planned(
    planned: PlannedRun,
    listener: Listener,
    command: str,
    workers: Workers | None = None,
    source: SourceRun | None = None,
    with_advice: bool = False,
) -> Run:
    """Train and test every fold that the folder `out` lacks, and write the run there.

    Args:
        command: What the run records as the way to repeat it.
        workers: The workers of a longer task, such as an audit. By default the run starts its own.
        source: A finished run, whose folds are taken over if it is the same as this one.
        with_advice: Try and store advice on its findings. A part of a longer task needs none.
    """
    experiment = planned.experiment
    folder = RunFolder(experiment.out, run_label(experiment), listener.on_note)
    with (
        folder.claim(experiment, planned.windows.digest()) as store,
        Workers(experiment, folder.path) as run_workers,  # they start only if they are used
    ):
        listener.on_folder(folder.path)
        if folder.is_finished:
            listener.on_start(planned, folder.path, n_kept=len(planned.folds))
            return load_run(folder.path)
        if source:
            source.lend_folds(planned, store)
        finished_folds = store.load_finished_folds(planned)
        listener.on_start(planned, folder.path, n_kept=len(finished_folds))

        options = FitOptions(
            validate=experiment.validation,
            store=store,
            log_folder=folder.path,
            after_fit=functools.partial(_after_fold, folder.path),
            measure_fit=True,
            measure_losses=True,
        )
        folds_share = _progress_share_of_folds(planned, list(finished_folds))
        folds_listener = PartOfStage(listener, start=0, end=folds_share)
        fitted_folds = cross_validate(planned, options, workers or run_workers, folds_listener)

        probabilities = [fitted.probabilities for fitted in fitted_folds]
        predictions = prediction_table(planned.windows, planned.folds, probabilities, experiment)
        predictions = with_elapsed(planned, predictions)
        results = gather_results(planned, fitted_folds, predictions, command, store.data_digest)
        if experiment.save == "final":
            final_listener = PartOfStage(listener, start=folds_share, end=1)
            _train_final_model(planned, options, predictions, results, final_listener)

        if with_advice:
            results = results.replace(advice=advise_on_run(planned, results, predictions))
        _write_curves(planned, fitted_folds, folder.path / CURVES)
        _write_overview(planned, fitted_folds[0].embedding, folder.path / OVERVIEW)
        write_csv(folder.path / PREDICTIONS, predictions)
        _log_scores(experiment, results, folder.path)
        _tell_of_outputs(experiment, folder.path, listener)
        write_json(folder.path / RESULTS, results.to_dict())  # last: it marks a finished run
    return load_run(folder.path)


def run_label(experiment: Experiment) -> str:
    """Return the words that end the name of a new folder for this experiment."""
    dataset = experiment.dataset.name
    if is_noise(experiment.dataset.to_dict()):
        dataset += "-noise"
    return f"{dataset}-{experiment.feature.name}-{experiment.model.name}"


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
    if users_logger := experiment.logger.own:
        users_logger.bind("logger", {})  # it is bound only to refuse a misspelt `_target_`
    if not isinstance(model, ArrayModel):
        _check_network_keys(experiment)


def _check_network_keys(experiment: Experiment) -> None:
    """Warn of a loss that Lightning would never call, and refuse callbacks that cannot be made."""
    model = experiment.model
    if callable(getattr(model, "loss", None)):
        warn(
            f"The method `loss` of model={model.name} is not used. Name your loss "
            "with model.loss._target_."
        )
    if isinstance(model, Recipe):
        has_sequences = experiment.window.sequence > 1
        require_fitting(model.shared_key("augment"), experiment.feature, has_sequences)
        _check_monitor_and_smoothing(model, experiment.split.names_validation)
        _check_method(model, experiment.adapt)
    if experiment.callbacks:
        from eegemo.training.trainer import make_callbacks

        make_callbacks(experiment.callbacks)  # each fold makes its own, so these are dropped


def _check_method(recipe: Recipe, adapt: str) -> None:
    """Refuse a classifier, an optimizer or a schedule of the user's that cannot be trained with."""
    if adapt == "own" and recipe.classifier_target is None:
        raise UserError(
            "adapt=own hands the test windows to a classifier of yours. Name it with "
            "model.classifier._target_, or choose adapt=adabn, coral or dann."
        )
    # These import Lightning, for which a classical model should not wait.
    from eegemo.training.optimizers import bind_optimizer, bind_schedule
    from eegemo.training.own_classifier import require_runnable

    if isinstance(recipe.optimizer, Target):
        bind_optimizer(recipe)
    if isinstance(recipe.schedule, Target):
        bind_schedule(recipe.schedule)
    if recipe.classifier_target:
        require_runnable(recipe.classifier_target)
        for key, value in recipe.classifier_target.arguments.items():
            is_set = key in StepRecipe.model_fields and set_keys("model", recipe, [key])
            if is_set and value != recipe.to_dict()[key]:
                warn(f"model.{key} is not used, since model.classifier.{key} takes its place.")
        if recipe.test_curves:
            raise UserError(
                "model.test_curves would show the test windows to model.classifier while it "
                "trains. Leave out one of the two."
            )


def _check_monitor_and_smoothing(recipe: Recipe, split_validates: bool) -> None:
    """Refuse a `monitor` with nothing to watch, and warn of a plugin's key that is not acted on."""
    monitor = recipe.shared_key("monitor")
    if monitor != DEFAULT_MONITOR and recipe.patience is None and not split_validates:
        raise UserError(
            f"model.monitor={monitor} chooses the epoch on validation windows, and "
            "model.patience=null sets none aside. To keep the best epoch without stopping early, "
            "make model.patience as large as model.epochs."
        )
    values = recipe.to_dict()
    for key in ("monitor", "label_smoothing"):
        if key in values and values[key] != recipe.shared_key(key):
            warn(
                f"model={values['name']} declares `{key}` itself, so eegemo's training does not "
                "act on it. If it should, remove that field, and set the key in the model's YAML."
            )


def _after_fold(folder: Path, planned: PlannedRun, fitted: Fitted) -> Fitted:
    """Do what needs a fold's classifier, before it is dropped. This may be called in a worker."""
    assert fitted.data is not None
    fold = fitted.data.fold
    if fold.name == planned.folds[0].name:  # the report draws what this one model has learnt
        fitted = _with_embedding(fitted)
    if _wants_fold_models(planned.experiment):
        write_model(planned, fitted, folder / MODELS / f"{fold.name}.safetensors")
    return fitted


def _with_embedding(fitted: Fitted) -> Fitted:
    """Add a network's representation of some test windows. A classical model has none."""
    assert fitted.data is not None and fitted.classifier is not None
    sample = spread_sample(len(fitted.data.fold.test))
    embedding = fitted.classifier.embed(fitted.data.test_features[sample])
    if embedding is None:
        return fitted
    return replace(fitted, embedding=principal_components(embedding))


def _wants_fold_models(experiment: Experiment) -> bool:
    """Whether the key `save` asks for each fold's model.

    Cross-validation has so many models that they could fill a disk, so only `all` keeps them.
    A split that is drawn once has few, and keeps them unless `save=none`.
    """
    if experiment.split.name in ("holdout", "fixed", "per_class"):
        return experiment.save != "none"
    return experiment.save == "all"


def _progress_share_of_folds(planned: PlannedRun, finished_names: Sequence[str]) -> float:
    """Return the share of the progress bar that the unfinished folds get.

    With `save=final`, the final model gets the rest. Work is counted in training windows.
    """
    if planned.experiment.save != "final":
        return 1.0
    fold_work = sum(len(fold.train) for fold in planned.folds if fold.name not in finished_names)
    return fold_work / (fold_work + len(planned.windows.table))


def _train_final_model(
    planned: PlannedRun,
    options: FitOptions,
    predictions: pd.DataFrame,
    results: Results,
    listener: Listener,
) -> None:
    """Train and save a model on all the windows. It has no test set, and gets the folds' score."""
    assert options.log_folder is not None
    path = options.log_folder / MODELS / "final.safetensors"
    rows = planned.all_training_rows()
    seed = derive_seed(planned.experiment.seed, "final")
    split = planned.experiment.split
    final = Fold("final", None, number=0, train=rows, test=rows[:0], seed=seed, split=split)

    def save(_: PlannedRun, fitted: Fitted) -> Fitted:
        write_model(planned, fitted, path, predictions, results.lost_hits)
        return fitted

    final_options = replace(
        options, validate=False, after_fit=save, measure_fit=False, measure_losses=False
    )
    cross_validate(planned.with_folds([final]), final_options, listener=listener)


def _write_curves(planned: PlannedRun, fitted_folds: Sequence[Fitted], path: Path) -> None:
    """Write a row for each fold and epoch. `cell` is the stored name of the fold's column."""
    rows: list[dict[str, Any]] = []
    for fold, fitted in zip(planned.folds, fitted_folds, strict=True):
        rows.extend({"cell": fold.name, **row} for row in fitted.curve)
    sides = ["train", "val"]
    if any(f"test_{metric}" in row for row in rows for metric in CURVE_METRICS):
        sides.append("test")
    metric_columns = [f"{side}_{metric}" for side in sides for metric in CURVE_METRICS]
    if getattr(planned.experiment.model, "monitor", None) == "macro_f1":
        metric_columns.append("val_macro_f1")
    logged_names = {name for row in rows for name in row}
    users_columns = sorted(logged_names - {"cell", "epoch", *BUILT_IN_CURVES})
    write_csv(path, pd.DataFrame(rows, columns=["cell", "epoch", *metric_columns, *users_columns]))


def _write_overview(planned: PlannedRun, embedding: np.ndarray, path: Path) -> None:
    """Write what the report's figures need. `embedding` is the first fold's, and may be empty."""
    test_labels = planned.windows.labels[planned.folds[0].test]
    if len(embedding):
        embedded_labels = test_labels[spread_sample(len(test_labels))]  # as in `_with_embedding`
    else:
        embedded_labels = np.empty(0, test_labels.dtype)
    Overview.of(planned.windows, embedding, embedded_labels).save(path)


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
        command = shell_line(["tensorboard", "--logdir", folder / "tensorboard"])
        listener.on_note(f"To see the logs: {command}")
    if _wants_fold_models(experiment) and experiment.model.cannot_save:
        listener.on_note(f"No model is saved. {experiment.model.cannot_save}")
    if isinstance(experiment.feature, ReadyMade) and (folder / MODELS).is_dir():
        # A model of ready-made features cannot predict from a recording. The user is told now, in
        # the words of the error that `predict` would raise.
        listener.on_note(str(experiment.feature.no_signal()))
    if (folder / "profiles").is_dir():
        listener.on_note(f"Profiles: {folder / 'profiles'}")
