"""The finished run on which `audit RUN`, `explain RUN` or `check RUN` builds.

Such a command plans the run again from its keys. It may use the run's answers only if that gives
the same data, the same model code and the same folds, which `require_same` makes sure of.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from eegemo.core.errors import UserError, collect_warnings
from eegemo.core.output_folder import AUDIT, CHECK, EXPLANATION, FolderError, FolderKind
from eegemo.core.tensorfile import under_prefix
from eegemo.data.windows import Windows
from eegemo.evaluation.fold_store import FoldStore
from eegemo.evaluation.kept_models import restore_classifier
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.run import RESULTS, Run
from eegemo.evaluation.run_folder import MODELS, RunFolder
from eegemo.experiment.keys import essential
from eegemo.experiment.planning import PlannedRun, plan_run
from eegemo.experiment.settings import Experiment
from eegemo.models.base import Fitted
from eegemo.models.files import read_model_file
from eegemo.splits.folds import Fold


@dataclass(frozen=True)
class SourceRun:
    """A finished run, and the experiment that stands for it in a later command.

    Attributes:
        experiment: The run's keys, with those that the user has added. Its `out` is the later
            command's folder.
        kind: What the later command writes.
    """

    run: Run
    experiment: Experiment
    kind: FolderKind

    @property
    def keeps_output(self) -> bool:
        """Whether the command writes into the run's folder. With another `out`, it only reads."""
        assert self.experiment.out is not None
        usual_out = part_folder(self.run.folder, self.kind)
        return self.experiment.out.expanduser().resolve() == usual_out.resolve()

    def require_same(self, windows: Windows, listener: Listener) -> PlannedRun:
        """Plan the run again, and refuse other data, model code or folds than it had."""
        folder = RunFolder(self.run.folder)
        train_again = f"train again: {self.experiment.command('train')}"
        has_runs_model = self.kind is not CHECK  # a check trains nothing
        if has_runs_model and folder.has_edited_model(self.experiment):
            raise UserError(
                f"The model's code has changed since the run in {self.run.folder} was made. Undo "
                f"the change, or {train_again}"
            )
        try:
            is_exact = folder.require_same_data(self.experiment, windows.digest())
        except FolderError:
            raise UserError(
                f"The data or their features have changed since the run in {self.run.folder} was "
                f"made. Name the original data with dataset.root=PATH, or {train_again}"
            ) from None
        if not is_exact:
            listener.on_note(
                f"The run in {self.run.folder} was made under another version of eegemo or Python, "
                "and its features differ from today's. That is taken to be rounding, since no "
                "data file is newer than the run."
            )
        with collect_warnings():  # the command gives them when it plans its own work
            planned = plan_run(self.experiment, windows)
        if not self._has_folds_of(planned):
            raise UserError(
                f"The run in {self.run.folder} has other folds than its keys give today, so its "
                f"answers cannot be used. You can {train_again}"
            )
        return planned

    def is_same_as(self, planned: PlannedRun) -> bool:
        """Whether training this planned run would only repeat the finished one."""
        return training_keys(planned.experiment) == training_keys(self.experiment)

    def finished_folds(self, planned: PlannedRun) -> dict[str, Fitted]:
        """Return the run's answers by fold, or none if the planned run is another."""
        if not self.is_same_as(planned):
            return {}
        # `require_same` has compared the origins, so the store needs no digests.
        own_store = FoldStore(RunFolder(self.run.folder).folds_path, "", "")
        return own_store.load_finished_folds(planned)

    def lend_folds(self, planned: PlannedRun, store: FoldStore) -> None:
        """Put the run's answers into a store that lacks them."""
        for fold, fitted in self._folds_missing_from(store, planned):
            store.save(planned, fold, fitted)

    def lend_models(self, planned: PlannedRun, store: FoldStore) -> None:
        """Put the folds whose models the run has saved into a store that lacks them."""
        if planned.experiment.adapt == "adabn":
            return  # its saved model is adapted to all test subjects at once, and answers otherwise
        for fold, fitted in self._folds_missing_from(store, planned):
            file = self.run.folder / MODELS / f"{fold.name}.safetensors"
            if file.is_file():
                weights = under_prefix("classifier", read_model_file(file).tensors)
                classifier = restore_classifier(planned, fold, weights)
                store.save(planned, fold, replace(fitted, classifier=classifier))

    def _folds_missing_from(
        self, store: FoldStore, planned: PlannedRun
    ) -> Iterator[tuple[Fold, Fitted]]:
        """Yield each fold that the run has finished and the store lacks, with its result."""
        already_stored = store.load_finished_folds(planned)
        finished_folds = self.finished_folds(planned)
        for fold in planned.folds:
            if fold.name in finished_folds and fold.name not in already_stored:
                yield fold, finished_folds[fold.name]

    def _has_folds_of(self, planned: PlannedRun) -> bool:
        """Whether the same windows were tested, each in the fold that is planned for it."""
        rows = np.concatenate([fold.test for fold in planned.folds])
        numbers = np.concatenate([np.full(len(fold.test), fold.number) for fold in planned.folds])
        order = np.argsort(rows, kind="stable")  # the predictions are in the table's order
        tested = planned.windows.table.iloc[rows[order]]
        predictions = self.run.predictions
        return (
            np.array_equal(predictions["fold"], numbers[order])
            and np.array_equal(predictions["subject"], tested["subject"])
            and np.array_equal(predictions["trial"], tested["trial"])
            and np.allclose(predictions["start"], tested["start"], atol=1e-5)
        )


def part_folder(run_folder: Path, kind: FolderKind) -> Path:
    """Return where a run's folder keeps its audit, its explanation or its check."""
    return run_folder / kind.name


def is_part_of_run(folder: Path) -> bool:
    """Whether this is where a finished run keeps its audit, its explanation or its check."""
    has_part_name = folder.name in (AUDIT.name, EXPLANATION.name, CHECK.name)
    return has_part_name and (folder.parent / RESULTS).is_file()


def training_keys(experiment: Experiment) -> dict[str, Any]:
    """Return the keys that decide the folds' answers."""
    keys = essential(experiment.to_dict())
    for key in ("save", *experiment.dataset.keys_for_analysis()):
        keys.pop(key, None)
    return keys
