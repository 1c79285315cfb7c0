"""Running an experiment's folds, keeping each as it finishes so that a run can resume."""

import functools
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from eegemo.core.atomic import write_json
from eegemo.core.code_digest import code_digest
from eegemo.core.csvfile import write_csv
from eegemo.core.errors import UserError, require_extra, warn
from eegemo.data.windows import Windows
from eegemo.evaluation.experiment import Experiment
from eegemo.evaluation.fold_runner import FoldRunner, final_fold
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.overview import Overview, spread_sample
from eegemo.evaluation.planning import plan_run
from eegemo.evaluation.results import gather_results, prediction_table
from eegemo.evaluation.run import CURVES, OVERVIEW, PREDICTIONS, RESULTS, Run, load_run
from eegemo.evaluation.run_folder import (
    FoldResult,
    RunFolder,
    continue_in,
    digest_to_continue,
    essential,
    new_folder,
)
from eegemo.models.base import ArrayModel
from eegemo.splits.folds import Fold, Plan

_CURVE_METRICS = ("loss", "accuracy", "balanced_accuracy")


def run_experiment(
    experiment: Experiment, listener: Listener, command: str, windows: Windows | None = None
) -> Run:
    """Compute the features unless they are given, train and test every fold, and write the run."""
    _refuse_before_any_work(experiment)
    out = experiment.out and experiment.out.expanduser()
    if out:
        experiment = continue_in(out, experiment, listener.on_note)
    began = time.perf_counter()
    windows = windows or experiment.windows(listener.on_sources)
    feature_seconds = time.perf_counter() - began
    experiment, plan = plan_run(experiment, windows)

    out = out or new_folder(run_label(experiment))
    digest, code = digest_to_continue(out, experiment, windows), code_digest(experiment.model)
    with RunFolder.claim(out, experiment.to_dict(), digest, code) as folder:
        if (out / RESULTS).exists():
            folder.require_same_data(load_run(out).results["data_digest"])
            folder.warn_of_changed_code()
            listener.on_start(experiment, windows, out, len(plan.folds), len(plan.folds))
        else:
            _Runner(experiment, windows, plan, folder, listener).run(command, feature_seconds)
    return load_run(out)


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
    if isinstance(experiment.model, ArrayModel):
        return
    if callable(getattr(experiment.model, "loss", None)):
        warn(
            f"The method `loss` of model={experiment.model.name} is not used: a run minimises "
            "cross-entropy. For another loss, subclass EEGClassifier and use your own Trainer."
        )
    if experiment.callbacks:
        from eegemo.training.trainer import make_callbacks

        make_callbacks(experiment.callbacks)


class _Runner:
    def __init__(
        self,
        experiment: Experiment,
        windows: Windows,
        plan: Plan,
        folder: RunFolder,
        listener: Listener,
    ) -> None:
        self.experiment, self.windows, self.plan = experiment, windows, plan
        self.folder, self.listener = folder, listener
        self.runner = FoldRunner(experiment, windows, folder, embedded=plan.folds[0].name)
        self.work_done, self.work = 0, 0  # in training windows

    def run(self, command: str, feature_seconds: float) -> None:
        experiment, windows, folds = self.experiment, self.windows, self.plan.folds
        self.folder.require_own_checkpoints()
        kept = {fold.name: self.folder.finished_fold(fold.name, len(fold.test)) for fold in folds}
        todo = [fold for fold in folds if kept[fold.name] is None]
        self.work = sum(len(fold.train) for fold in todo)
        self.work += len(windows.table) if experiment.save == "final" else 0
        path = self.folder.path
        self.listener.on_start(experiment, windows, path, len(folds), len(folds) - len(todo))
        fresh = self._run_folds(todo)
        finished = [kept[fold.name] or fresh[fold.name] for fold in folds]

        predictions = prediction_table(
            windows, folds, [fold.probabilities for fold in finished], experiment
        )
        results = gather_results(
            experiment,
            windows,
            self.plan,
            finished,
            predictions,
            command,
            feature_seconds,
            self.folder.digest,
        )
        if experiment.save == "final":
            self._run_here(final_fold(experiment, windows), predictions)
        self._write_curves(path / CURVES, finished)
        learnt = finished[0].embedding
        learnt_labels = windows.labels[folds[0].test][spread_sample(len(folds[0].test))]
        Overview.of(windows, learnt, learnt_labels[: len(learnt)]).save(path / OVERVIEW)
        write_csv(path / PREDICTIONS, predictions)
        self._finish_logs(results)
        write_json(path / RESULTS, results)  # last, since it marks the run as finished

    def _run_folds(self, folds: Sequence[Fold]) -> dict[str, FoldResult]:
        if self.experiment.jobs != 1 and len(folds) > 1:
            from eegemo.evaluation.workers import run_side_by_side, worker_environments

            if len(environments := worker_environments(self.experiment, len(folds))) > 1:
                results = {}
                for fold, result in run_side_by_side(self.runner, folds, environments):
                    results[fold.name] = result
                    for row in result.curve:
                        self.listener.on_epoch(fold, row)
                    self.work_done += len(fold.train)
                    self.listener.on_progress(self.work_done / self.work, fold.name)
                return results
        return {fold.name: self._run_here(fold) for fold in folds}

    def _run_here(self, fold: Fold, predictions: pd.DataFrame | None = None) -> FoldResult:
        size = len(fold.train)

        def on_progress(share: float) -> None:
            self.listener.on_progress((self.work_done + share * size) / self.work, fold.name)

        on_progress(0)
        on_epoch = functools.partial(self.listener.on_epoch, fold)
        result = self.runner.run(fold, on_epoch, on_progress, predictions)
        on_progress(1)
        self.work_done += size
        return result

    def _write_curves(self, path: Path, finished: list[FoldResult]) -> None:
        rows: list[dict[str, Any]] = [
            {"cell": fold.name, **row}
            for fold, result in zip(self.plan.folds, finished, strict=True)
            for row in result.curve
        ]
        sides = ["train", "val", *["test"] * any("test_loss" in row for row in rows)]
        columns = ["cell", "epoch", *(f"{side}_{m}" for side in sides for m in _CURVE_METRICS)]
        write_csv(path, pd.DataFrame(rows, columns=columns))

    def _finish_logs(self, results: dict[str, Any]) -> None:
        experiment, path = self.experiment, self.folder.path
        if experiment.logger.name == "tensorboard":
            from eegemo.training.trainer import log_run_to_tensorboard

            scores = {name: values["mean"] for name, values in results["metrics"].items()}
            log_run_to_tensorboard(path, essential(experiment.to_dict()) | experiment.flags, scores)
            self.listener.on_note(f"To see the logs: tensorboard --logdir {path / 'tensorboard'}")
        if (path / "profiles").is_dir():
            self.listener.on_note(f"Profiles: {path / 'profiles'}")
