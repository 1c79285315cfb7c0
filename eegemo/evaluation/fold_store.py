"""The finished folds and the checkpoints from which a cross-validation resumes.

A finished fold is `NAME.safetensors`, whose header records the data and the code that it came from.
An unfinished network is Lightning's `NAME.ckpt`. In a run's folder, `checkpoints.json` records
those digests for all of them. In their names, the digests would make paths too long for Windows.
"""

import contextlib
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from eegemo.core.atomic import explain_write_errors, write_json
from eegemo.core.file_names import visible_files
from eegemo.core.output_folder import FolderError
from eegemo.core.tensorfile import (
    DamagedFileError,
    Tensors,
    read_tensors,
    under_prefix,
    with_prefix,
    write_tensors,
)
from eegemo.evaluation.kept_models import restore_classifier
from eegemo.evaluation.run import RUN_FORMAT
from eegemo.experiment.planning import PlannedRun
from eegemo.legacy import named_checkpoint
from eegemo.models.base import Fitted, Validation
from eegemo.splits.folds import Fold

_CHECKPOINTS_ORIGIN = "checkpoints.json"


@dataclass(frozen=True)
class Origin:
    """What a finished fold or a checkpoint came from.

    Attributes:
        data: The digest of the windows; see `Windows.digest`.
        code: The digest of the model's code. Format 1 stored none.
        format: The run format of a finished fold.
    """

    data: str
    code: str | None
    format: int | None = None


@dataclass(frozen=True)
class FoldStore:
    """A folder of finished folds and checkpoints.

    It does not check where the stored folds came from. The caller must first compare their
    `stored_origins` with its own, or else name the folder after its origin.

    Attributes:
        path: The folder, which need not exist.
        data_digest: The digest of the windows, which is recorded with each new fold.
        code_digest: The digest of the model's code, which is recorded likewise.
    """

    path: Path
    data_digest: str
    code_digest: str

    def checkpoint(self, fold_name: str) -> Path:
        """Return where a fold's unfinished network is kept."""
        return self.path / f"{fold_name}.ckpt"

    def adopt_checkpoints(self) -> None:
        """Record this store's origin for its checkpoints, once their stored origins are accepted.

        A checkpoint whose origin is unknown is removed, so that its fold starts again.
        """
        origins = _checkpoint_origins(self.path)
        with explain_write_errors(self.path):
            for path in visible_files(self.path, "*.ckpt"):
                if path not in origins:
                    path.unlink()
            origin = {"data": self.data_digest, "code": self.code_digest}
            write_json(self.path / _CHECKPOINTS_ORIGIN, origin)
            for path in origins:
                if named := named_checkpoint(path):
                    path.replace(self.checkpoint(named.fold_name))

    def save(self, planned: PlannedRun, fold: Fold, fitted: Fitted) -> None:
        """Store a fold's result, with its classifier if it has one, and drop its checkpoint."""
        tensors = {"probabilities": fitted.probabilities, "embedding": fitted.embedding}
        if fitted.answers_without.size:
            tensors["answers_without"] = fitted.answers_without
        if fitted.validation:
            tensors |= with_prefix("validation", vars(fitted.validation))
        can_save = not planned.experiment.model.cannot_save  # the reason, or "" if there is none
        if fitted.classifier and can_save:
            tensors |= with_prefix("classifier", fitted.classifier.tensors())
        header = {
            "format": RUN_FORMAT,
            "data_digest": self.data_digest,
            "code": self.code_digest,
            "curve": fitted.curve,
            "chosen": fitted.chosen,
            "seconds": fitted.seconds,
            "device": fitted.device,
            "training_fit": fitted.training_fit,
        }
        write_tensors(self._fold_file(fold), tensors, header)
        self.checkpoint(fold.name).unlink(missing_ok=True)

    def load_finished_folds(
        self, planned: PlannedRun, with_models: bool = False
    ) -> dict[str, Fitted]:
        """Return, by name, the results of the run's folds that an earlier attempt finished.

        Args:
            with_models: Count only the folds that were stored with their classifier.
        """
        results = {}
        for fold in planned.folds:
            try:
                tensors, header = read_tensors(self._fold_file(fold))
            except DamagedFileError:  # an absent or damaged fold is trained again
                continue
            fitted = _stored_result(tensors, header)
            if len(fitted.probabilities) != len(fold.test):
                raise FolderError(
                    f"The split has changed since {self.path.parent} began. Choose another out."
                )
            if not with_models:
                results[fold.name] = fitted
            elif weights := under_prefix("classifier", tensors):
                classifier = restore_classifier(planned, fold, weights)
                results[fold.name] = replace(fitted, classifier=classifier)
        return results

    def _fold_file(self, fold: Fold) -> Path:
        return self.path / f"{fold.name}.safetensors"


def stored_origins(folder: Path) -> dict[Path, Origin]:
    """Return the origin of each readable fold and checkpoint in a store's folder."""
    origins = {}
    for path in visible_files(folder, "*.safetensors"):
        with contextlib.suppress(DamagedFileError):
            _, header = read_tensors(path)
            origins[path] = Origin(header["data_digest"], header.get("code"), header.get("format"))
    return origins | _checkpoint_origins(folder)


def _checkpoint_origins(folder: Path) -> dict[Path, Origin]:
    """Return the origin of each checkpoint for which one is known."""
    recorded_origin = _recorded_origin(folder)
    origins = {}
    for path in visible_files(folder, "*.ckpt"):
        if named := named_checkpoint(path):
            origins[path] = Origin(named.data_digest, named.code_digest)
        elif recorded_origin:
            origins[path] = recorded_origin
    return origins


def _recorded_origin(folder: Path) -> Origin | None:
    """Return what `adopt_checkpoints` recorded, or None if that file is absent or damaged."""
    try:
        recorded = json.loads((folder / _CHECKPOINTS_ORIGIN).read_text("utf-8"))
        return Origin(recorded["data"], recorded["code"])
    except (OSError, ValueError, TypeError, KeyError):
        return None


def _stored_result(tensors: Tensors, header: dict[str, Any]) -> Fitted:
    """Return the result that `FoldStore.save` wrote, without its classifier."""
    validation = under_prefix("validation", tensors)
    return Fitted(
        classifier=None,
        chosen=header["chosen"],
        validation=Validation(**validation) if validation else None,
        probabilities=tensors["probabilities"],
        embedding=tensors["embedding"],
        curve=header["curve"],
        seconds=header["seconds"],
        device=header.get("device"),
        training_fit=header.get("training_fit"),  # an earlier release stored none
        answers_without=tensors.get("answers_without", np.empty((0, 0), np.int8)),
    )
