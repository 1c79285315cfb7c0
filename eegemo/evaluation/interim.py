"""The earlier ways to fit folds and choose a folder, for the commands that have not yet moved."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import pandas as pd

from eegemo.core.errors import UserError
from eegemo.core.output_folder import RUN, OutputFolder
from eegemo.data.windows import Windows
from eegemo.evaluation import cross_validation
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.run import Run
from eegemo.evaluation.run_folder import RunFolder
from eegemo.evaluation.runner import require_trainable, run_planned
from eegemo.experiment.planning import PlannedRun, plan_run
from eegemo.experiment.settings import Experiment
from eegemo.models.base import Fitted
from eegemo.models.fit_context import FitContext
from eegemo.splits.folds import Fold, Plan


class Runner:
    def __init__(self, experiment: Experiment, windows: Windows) -> None:
        self.planned = PlannedRun.of(experiment, windows, Plan([], []))
        self.scaler = self.planned.scaler

    def fit(self, fold: Fold, table: pd.DataFrame, context: FitContext) -> Fitted:
        planned = replace(self.planned, windows=replace(self.planned.windows, table=table))
        whole: list[Fitted] = []

        def keep(_: PlannedRun, fitted: Fitted) -> Fitted:
            whole.append(fitted)
            return fitted

        chosen = None if context.chosen is None else {fold.name: context.chosen}
        options = cross_validation.FitOptions(context.validate, chosen, after_fit=keep)
        cross_validation.fit_fold(planned, fold, options)
        return whole[0]


def run_experiment(
    experiment: Experiment, listener: Listener, command: str, windows: Windows
) -> Run:
    require_trainable(experiment)
    if experiment.out:
        experiment = continue_in(experiment.out, experiment, listener.on_note)
    return run_planned(plan_run(experiment, windows), listener, command)


def continue_in(
    folder: Path, experiment: Experiment, on_note: Callable[[str], None] = lambda text: None
) -> Experiment:
    return RunFolder(folder, on_note=on_note).resume(experiment)


def new_folder(label: str) -> Path:
    return OutputFolder(None, RUN, label).path


def require_empty(folder: Path) -> None:
    if folder.is_file() or any(not path.name.startswith(".") for path in folder.glob("*")):
        raise UserError(f"out={folder} holds other files. Choose a new or empty folder.")
