"""Claiming a run's folder, which may hold the work of earlier attempts.

To *claim* a folder is to lock it for this process. `core.output_folder` has the rule for any
command's folder, and `resuming` decides whether earlier work can be continued.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from eegemo.core.atomic import write_json, write_text
from eegemo.core.code_digest import installed_versions, model_code_digest
from eegemo.core.errors import collect_warnings
from eegemo.core.output_folder import RUN, OutputFolder, remove_scratch_files
from eegemo.evaluation.fold_store import FoldStore, Origin, stored_origins
from eegemo.evaluation.resuming.config import KEPT_DEFAULTS, StoredConfig
from eegemo.evaluation.resuming.origin import VERSIONS, EarlierWork
from eegemo.evaluation.run import CONFIG, RESULTS, load_run
from eegemo.experiment.settings import Experiment

MODELS = "models"
_FOLDS = "cells"  # the stored name of the folder of finished folds and checkpoints


class RunFolder:
    """The output folder of `train` or `score`. Making this object writes nothing.

    Args:
        out: The folder that the user named, or None for a new one under `runs`.
        label: The end of a new folder's name.
        on_note: Receives what the user should know about how the run resumes.
        extra_keys: The keys of `config.yaml` beside the experiment's.
    """

    def __init__(
        self,
        out: Path | None,
        label: str = "",
        on_note: Callable[[str], None] = lambda text: None,
        extra_keys: Mapping[str, Any] | None = None,
    ) -> None:
        self._output = OutputFolder(out, RUN, label)
        self._on_note = on_note
        self._extra_keys = dict(extra_keys or {})

    @property
    def path(self) -> Path:
        """Where the folder is."""
        return self._output.path

    @property
    def is_finished(self) -> bool:
        """Whether the folder holds `results.json`, which marks a finished run."""
        return self._output.exists and (self.path / RESULTS).exists()

    @property
    def folds_path(self) -> Path:
        """Where the finished folds and the checkpoints are."""
        return self.path / _FOLDS

    def resume(self, experiment: Experiment) -> Experiment:
        """Return the experiment with any defaults that the folder's earlier work began with.

        A folder that holds other work is refused. This needs no features and writes nothing, so a
        command calls it first.
        """
        self._output.require_usable()
        work = self._earlier_work()
        if work is None:
            return experiment
        return self._stored_config(experiment, work).resumed_experiment(self._on_note)

    def require_same_model_code(self, experiment: Experiment) -> None:
        """Refuse even a finished run whose model has been edited, for a task that builds on it."""
        if work := self._earlier_work():
            work.require_same_code(model_code_digest(experiment.model))

    def require_same_data(self, experiment: Experiment, data_digest: str) -> bool:
        """Refuse other data than a finished run's. Return False if they differ only by rounding."""
        work = self._earlier_work()
        assert work is not None and work.finished_digest is not None
        with collect_warnings():  # their remedies are for a run that is resumed
            wanted = Origin(data_digest, model_code_digest(experiment.model))
            work.require_origin(experiment, wanted, self._on_note)
        return data_digest.startswith(work.finished_digest)

    def has_edited_model(self, experiment: Experiment) -> bool:
        """Whether the folder holds work of a user's model whose code has been edited since."""
        work = self._earlier_work()
        return work is not None and work.has_other_model_code(model_code_digest(experiment.model))

    @contextlib.contextmanager
    def claim(self, experiment: Experiment, data_digest: str) -> Iterator[FoldStore]:
        """Lock the folder, and yield the store of its folds.

        Work that came from another config, other data or other model code is refused.

        Args:
            experiment: As `resume` returned it, and then planned.
            data_digest: See `Windows.digest`.
        """
        with self._output.claim():
            store = FoldStore(self.folds_path, data_digest, model_code_digest(experiment.model))
            store.path.mkdir(exist_ok=True)
            remove_scratch_files(store.path)
            remove_scratch_files(self.path / MODELS)
            work = self._earlier_work()
            if work is None:
                write_json(self.path / VERSIONS, installed_versions())
            else:
                self._take_over(work, experiment, store)
            if not self.is_finished:
                store.adopt_checkpoints()
                config = experiment.to_dict() | self._extra_keys
                text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
                write_text(self.path / CONFIG, text)
            yield store

    def _take_over(self, work: EarlierWork, experiment: Experiment, store: FoldStore) -> None:
        """Refuse the earlier work, or else prepare it to be continued."""
        stored_config = self._stored_config(experiment, work)
        stored_config.require_same()
        work.require_origin(experiment, Origin(store.data_digest, store.code_digest), self._on_note)
        if self.is_finished:
            return
        if keys := stored_config.keys_from_before_their_default():
            write_json(self.path / KEPT_DEFAULTS, keys)

    def _earlier_work(self) -> EarlierWork | None:
        """Return the finished folds, checkpoints and results that the folder holds.

        Return None if there are none, as after a failure in the first fold. Any experiment may then
        use the folder.
        """
        if not self._output.exists:
            return None
        origins = stored_origins(self.folds_path)
        files = list(origins)
        finished_digest = None
        if self.is_finished:
            files.append(self.path / RESULTS)
            finished_digest = load_run(self.path).summary.data_digest
        if not files:
            return None
        began_at = min(file.stat().st_mtime for file in files)
        return EarlierWork(self.path, origins, finished_digest, began_at)

    def _stored_config(self, experiment: Experiment, work: EarlierWork) -> StoredConfig:
        """Read the earlier work's `config.yaml`, to be compared with this experiment."""
        is_format_1 = any(origin.format == 1 for origin in work.origins.values())
        return StoredConfig(self.path, experiment, self._extra_keys, is_format_1)
