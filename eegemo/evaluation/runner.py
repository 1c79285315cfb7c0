"""Running an experiment's folds, storing each as it finishes so that the run can resume."""

import contextlib
import functools
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegemo.core.atomic import write_json
from eegemo.core.csvfile import write_csv
from eegemo.core.errors import UserError, require_extra, warn
from eegemo.core.seeds import derive_seed
from eegemo.core.threads import map_in_threads, thread_count
from eegemo.data.windows import Windows
from eegemo.evaluation.fitting import fit_classical, fit_network
from eegemo.evaluation.overview import Overview, principal_components, spread_sample
from eegemo.evaluation.results import gather_results, prediction_table
from eegemo.evaluation.run import CURVES, OVERVIEW, PREDICTIONS, RESULTS, Run, load_run
from eegemo.evaluation.run_folder import RunFolder, essential, new_folder
from eegemo.evaluation.saving import write_model
from eegemo.evaluation.summary import Results
from eegemo.experiment.fold_scaler import FoldScaler
from eegemo.experiment.planning import plan_run
from eegemo.experiment.settings import Experiment
from eegemo.features.published import ReadyMade
from eegemo.models.base import ArrayModel, Fitted
from eegemo.models.recipe import EpochRow, FitContext
from eegemo.splits.folds import Fold, Plan

_THREADED_BYTES, _THREADED_FOLDS, _MOST_THREADS = 64e6, 40, 4
_CURVE_METRICS = ("loss", "accuracy", "balanced_accuracy")


class Listener:
    """Receives a run's events. Each method does nothing until a subclass overrides it."""

    def on_stage(self, title: str) -> None:
        """A stage of a longer task begins, such as one of an audit's runs."""

    def on_note(self, text: str) -> None:
        """The user should be told this, though it is no warning."""

    def on_sources(self, done: int, total: int) -> None:
        """Features are being read or computed."""

    def on_start(
        self, experiment: Experiment, windows: Windows, folder: Path, n_folds: int, n_kept: int
    ) -> None:
        """Training begins. `n_kept` of the folds were finished by an earlier attempt."""

    def on_progress(self, share: float, activity: str) -> None:
        """This share of the work that remained at the start is done."""

    def on_epoch(self, fold: Fold, row: EpochRow) -> None: ...


def run_experiment(
    experiment: Experiment, listener: Listener, command: str, windows: Windows | None = None
) -> Run:
    """Compute the features unless they are given, train and test every fold, and write the run."""
    _refuse_before_any_work(experiment)
    folder = None
    if experiment.out:
        folder = RunFolder(experiment.out.expanduser(), listener.on_note)
        experiment = folder.resume(experiment)
    began = time.perf_counter()
    windows = windows or experiment.windows(listener.on_sources)
    feature_seconds = time.perf_counter() - began
    experiment, plan = plan_run(experiment, windows)

    folder = folder or RunFolder(new_folder(run_label(experiment)))
    with folder.claim(experiment, windows.digest()):
        if folder.is_finished:
            listener.on_start(experiment, windows, folder.path, len(plan.folds), len(plan.folds))
        else:
            runner = Runner(experiment, windows, folder, embedded=plan.folds[0].name)
            runner.run(plan, listener, command, feature_seconds)
    return load_run(folder.path)


def run_label(experiment: Experiment) -> str:
    return f"{experiment.dataset.name}-{experiment.feature.name}-{experiment.model.name}"


def _refuse_before_any_work(experiment: Experiment) -> None:
    if experiment.logger.name == "tensorboard":
        require_extra("tensorboard", "tensorboard", "logger=tensorboard")
    if experiment.adapt != "none" and experiment.save == "final":
        raise UserError(
            f"save=final trains on all the data, which leaves adapt={experiment.adapt} no test "
            "windows to adapt to. Use save=all to keep each fold's adapted model."
        )
    if experiment.model.cannot_save and experiment.save in ("all", "final"):
        raise UserError(
            f"{experiment.model.cannot_save} Leave out save={experiment.save}, or choose a "
            "built-in model such as logreg, svm or riemann."
        )
    if experiment.logger.own:
        experiment.logger.own.bind("logger", {})
    if isinstance(experiment.model, ArrayModel):
        return
    if callable(getattr(experiment.model, "loss", None)):
        warn(
            f"The method `loss` of model={experiment.model.name} is not used. Name your loss "
            "with model.loss._target_."
        )
    if experiment.callbacks:
        from eegemo.training.trainer import make_callbacks

        make_callbacks(experiment.callbacks)


class Runner:
    """Trains and tests an experiment's folds. No scaler or model is given a test label.

    `fit` trains one fold in memory, `run_fold` also stores it, and `run` does so for a whole plan.

    Args:
        folder: A claimed run folder, which `fit` does not need.
        embedded: The name of the fold whose embedding the report shows.
    """

    def __init__(
        self,
        experiment: Experiment,
        windows: Windows,
        folder: RunFolder | None = None,
        embedded: str | None = None,
    ) -> None:
        self.experiment, self.windows = experiment, windows
        self._folder, self.embedded = folder, embedded
        self.scaler = FoldScaler(experiment, windows)
        self._work_done, self._work = 0, 0  # progress is counted in training windows

    @property
    def folder(self) -> RunFolder:
        assert self._folder is not None
        return self._folder

    def fit(self, fold: Fold, table: pd.DataFrame, context: FitContext) -> Fitted:
        """Scale, train and test a fold with the labels in `table`, which may be permuted."""
        model, data = self.experiment.model, self.scaler.scale(fold, table)
        if isinstance(model, ArrayModel):
            fitted = fit_classical(model, data, context, len(self.windows.classes))
        else:
            from eegemo.training.datamodule import EEGDataModule

            datamodule = EEGDataModule.of_scaled(self.experiment, self.windows, data)
            fitted = fit_network(datamodule, context)
        found = fitted.validation
        return replace(fitted, validation=found and replace(found, rows=fold.train[found.rows]))

    def run_fold(
        self,
        fold: Fold,
        on_epoch: Callable[[EpochRow], None] = lambda row: None,
        on_progress: Callable[[float], None] = lambda share: None,
        predictions: pd.DataFrame | None = None,
    ) -> Fitted:
        """Fit a fold, and store its result and, if `save` asks for it, its model.

        The final model has no test windows, so it is given the other models' `predictions`.
        """
        experiment, folder, final = self.experiment, self.folder, predictions is not None
        curve: list[EpochRow] = []

        def record(row: EpochRow) -> None:
            curve.append(row)
            on_epoch(row)

        validate, checkpoint = experiment.validation and not final, folder.checkpoint(fold.name)
        context = FitContext(
            experiment.trainer, record, on_progress, validate, folder.path, checkpoint
        )
        began = time.perf_counter()
        fitted = self.fit(fold, self.windows.table, context)
        fitted = replace(fitted, curve=curve, seconds=time.perf_counter() - began)

        if fold.name == self.embedded:
            fitted = _with_embedding(fitted)
        save, holdout = experiment.save, experiment.split.name == "holdout"
        if final or save == "all" or (save != "none" and holdout):
            write_model(experiment, self.windows, fitted, folder.model_path(fold.name), predictions)
        if not final:
            folder.store_fold(fold.name, fitted)
        checkpoint.unlink(missing_ok=True)
        return replace(fitted, classifier=None, data=None)

    def for_worker(self) -> Callable[[Windows], "Runner"]:
        """Return a picklable function that makes this runner in another process."""
        return functools.partial(_worker_runner, self.experiment, self.folder, self.embedded)

    def run(self, plan: Plan, listener: Listener, command: str, feature_seconds: float) -> None:
        """Run the folds that no earlier attempt finished, and write the run's files."""
        experiment, windows, folds = self.experiment, self.windows, plan.folds
        path = self.folder.path
        done = {f.name: fitted for f in folds if (fitted := self.folder.finished_fold(f))}
        todo = [fold for fold in folds if fold.name not in done]
        self._work = sum(len(fold.train) for fold in todo)
        self._work += len(windows.table) if experiment.save == "final" else 0
        listener.on_start(experiment, windows, path, len(folds), len(done))
        done.update(self._run_folds(todo, listener))
        finished = [done[fold.name] for fold in folds]

        predictions = prediction_table(
            windows, folds, [fitted.probabilities for fitted in finished], experiment
        )
        digest = self.folder.digest
        results = gather_results(
            experiment, windows, plan, finished, predictions, command, feature_seconds, digest
        )
        if experiment.save == "final":
            rows = np.arange(len(windows.table))
            final = Fold("final", None, 0, rows, rows[:0], derive_seed(experiment.seed, "final"))
            self._run_here(final, listener, predictions)
        self._write_curves(path / CURVES, folds, finished)
        learnt = finished[0].embedding
        learnt_labels = windows.labels[folds[0].test][spread_sample(len(folds[0].test))]
        Overview.of(windows, learnt, learnt_labels[: len(learnt)]).save(path / OVERVIEW)
        write_csv(path / PREDICTIONS, predictions)
        self._finish_logs(results, listener)
        write_json(path / RESULTS, results.to_dict())  # last, since it marks the run as finished

    def _run_folds(self, folds: Sequence[Fold], listener: Listener) -> Iterator[tuple[str, Fitted]]:
        together = self._side_by_side(folds) if len(folds) > 1 else None
        if together is None:
            yield from ((fold.name, self._run_here(fold, listener)) for fold in folds)
            return
        with contextlib.closing(together):
            for fold, fitted in together:
                for row in fitted.curve:
                    listener.on_epoch(fold, row)
                self._work_done += len(fold.train)
                listener.on_progress(self._work_done / self._work, fold.name)
                yield fold.name, fitted

    def _side_by_side(
        self, folds: Sequence[Fold]
    ) -> Generator[tuple[Fold, Fitted], None, None] | None:
        """Return the folds as they finish in processes or threads, or None to run them in turn."""
        if self.experiment.jobs != 1:
            from eegemo.evaluation.workers import run_side_by_side, worker_environments

            environments = worker_environments(self.experiment, len(folds))
            if len(environments) > 1:
                return run_side_by_side(self, folds, environments)
        # A large study's folds share their scaling instead, which threads could not do safely.
        is_small = self.windows.x.nbytes <= _THREADED_BYTES and len(folds) <= _THREADED_FOLDS
        if not (self.experiment.model.fits_in_threads and is_small and thread_count() > 1):
            return None
        if self.scaler.scaler.maps_covariances:
            return None

        def run_alone(fold: Fold) -> tuple[Fold, Fitted]:
            runner = Runner(self.experiment, self.windows, self.folder, self.embedded)
            return fold, runner.run_fold(fold)

        return map_in_threads(run_alone, folds, _MOST_THREADS)

    def _run_here(
        self, fold: Fold, listener: Listener, predictions: pd.DataFrame | None = None
    ) -> Fitted:
        size = len(fold.train)

        def on_progress(share: float) -> None:
            listener.on_progress((self._work_done + share * size) / self._work, fold.name)

        on_progress(0)
        on_epoch = functools.partial(listener.on_epoch, fold)
        fitted = self.run_fold(fold, on_epoch, on_progress, predictions)
        on_progress(1)
        self._work_done += size
        return fitted

    def _write_curves(self, path: Path, folds: Sequence[Fold], finished: Sequence[Fitted]) -> None:
        rows: list[dict[str, Any]] = [
            {"cell": fold.name, **row}
            for fold, result in zip(folds, finished, strict=True)
            for row in result.curve
        ]
        sides = ["train", "val", *["test"] * any("test_loss" in row for row in rows)]
        columns = ["cell", "epoch", *(f"{side}_{m}" for side in sides for m in _CURVE_METRICS)]
        write_csv(path, pd.DataFrame(rows, columns=columns))

    def _finish_logs(self, results: Results, listener: Listener) -> None:
        experiment, path = self.experiment, self.folder.path
        if experiment.logger.name == "tensorboard" or experiment.logger.own:
            from eegemo.training.trainer import log_run

            metrics = results.metrics.by_name()
            scores = {name: score.mean for name, score in metrics.items() if score.mean is not None}
            keys = essential(experiment.to_dict()) | experiment.flags
            log_run(experiment.logger, path, keys, scores)
        if experiment.logger.name == "tensorboard":
            listener.on_note(f"To see the logs: tensorboard --logdir {path / 'tensorboard'}")
        is_holdout = experiment.split.name == "holdout"
        if experiment.model.cannot_save and experiment.save == "auto" and is_holdout:
            listener.on_note(f"No model is saved. {experiment.model.cannot_save}")
        if isinstance(experiment.feature, ReadyMade) and (path / "models").is_dir():
            listener.on_note(str(experiment.feature.no_signal()))
        if (path / "profiles").is_dir():
            listener.on_note(f"Profiles: {path / 'profiles'}")


def _with_embedding(fitted: Fitted) -> Fitted:
    assert fitted.data is not None and fitted.classifier is not None
    sample = fitted.data.test_features[spread_sample(len(fitted.data.fold.test))]
    learnt = fitted.classifier.embed(sample)
    return fitted if learnt is None else replace(fitted, embedding=principal_components(learnt))


def _worker_runner(
    experiment: Experiment, folder: RunFolder, embedded: str | None, windows: Windows
) -> Runner:
    folder.require_same_code(experiment.model)  # a worker imports the model's file afresh
    return Runner(experiment, windows, folder, embedded)
