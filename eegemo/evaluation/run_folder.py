"""Writing a run folder, and resuming one that was begun earlier."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import yaml

from eegemo.core.atomic import PARTIAL_SUFFIX, explain_write_errors, write_text
from eegemo.core.errors import UserError, warn
from eegemo.core.registry import Component
from eegemo.core.settings import Settings
from eegemo.core.tensorfile import (
    DamagedFileError,
    read_header,
    read_tensors,
    under_prefix,
    with_prefix,
    write_tensors,
)
from eegemo.data.windows import Windows
from eegemo.evaluation.experiment import Experiment
from eegemo.evaluation.run import CONFIG, RESULTS, RUN_FORMAT, flatten, read_config
from eegemo.features.base import Feature
from eegemo.models.base import Validation
from eegemo.training.settings import EpochRow

# These change where things are or what is shown, never a result.
_INCIDENTAL = (
    *("out", "cache", "report", "jobs", "logger.", "audit.", "dataset.root"),
    *("trainer.enable_", "trainer.profiler", "trainer.checkpoint_minutes"),
)
_CHECKPOINT = ".ckpt"


@dataclass(frozen=True)
class FoldResult:
    """What is kept of a finished fold. `embedding` is of some test windows, or empty."""

    probabilities: np.ndarray
    embedding: np.ndarray
    curve: list[EpochRow]
    chosen: dict[str, Any]
    seconds: float
    validation: Validation | None = None


def new_folder(label: str) -> Path:
    """Create a folder under `runs` that no other run has or can get."""
    name = f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{label}"
    for attempt in itertools.count(1):
        folder = Path("runs") / (name if attempt == 1 else f"{name}_{attempt}")
        with explain_write_errors(folder):
            folder.parent.mkdir(exist_ok=True)
            with contextlib.suppress(FileExistsError):
                folder.mkdir()
                break
    return folder


def essential(config: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that can change a result, flattened."""
    return {k: v for k, v in flatten(config).items() if not k.startswith(_INCIDENTAL)}


def require_empty(folder: Path) -> None:
    """Refuse a file, or a folder with anything but hidden files in it."""
    if folder.is_file() or any(not path.name.startswith(".") for path in folder.glob("*")):
        raise UserError(f"out={folder} holds other files. Choose a new or empty folder.")


def holds_work(folder: Path) -> bool:
    """An attempt that failed before its first fold or checkpoint leaves nothing to protect."""
    kept = (RESULTS, "cells/*.safetensors", f"cells/*{_CHECKPOINT}")
    return any(any(folder.glob(pattern)) for pattern in kept)


def require_free(folder: Path, config: Mapping[str, Any]) -> None:
    """Refuse a folder that holds anything but work on this very configuration."""
    if folder.exists() and not folder.is_dir():
        raise UserError(f"out={folder} is a file. Name a folder.")
    if holds_work(folder):
        written = read_config(folder)
        if written.get("feature", {}).get("name") == "fusion":  # its parts' keys count as one
            written["feature"] = Feature.lookup("fusion").complete_stored(written["feature"])
        stored, wanted = essential(written), essential(config)
        changed = [key for key in stored if key not in wanted or stored[key] != wanted[key]]
        refuse_changes(folder, changed, stored, wanted)
    elif not (folder / "cells").is_dir():
        require_empty(folder)


def refuse_changes(
    folder: Path, changed: Sequence[str], stored: Mapping[str, Any], wanted: Mapping[str, Any]
) -> None:
    if named := [key for key in changed if key.endswith(".name")] or changed:
        listed = ", ".join(f"{k} was {stored.get(k)}, now {wanted.get(k)}" for k in named[:4])
        raise UserError(
            f"out={folder} holds a run with a different configuration ({listed}). "
            "Choose another out, or repeat that run's command to resume it."
        )


class RunFolder:
    """A run folder that this process alone is writing to.

    Args:
        digest: Of the data and their features.
        code: Of the model's code.
    """

    def __init__(self, path: Path, digest: str, code: str) -> None:
        self.path, self.digest, self.code = path, digest, code

    @classmethod
    @contextlib.contextmanager
    def claim(
        cls, path: Path, config: Mapping[str, Any], digest: str, code: str = ""
    ) -> Iterator["RunFolder"]:
        lock = filelock.FileLock(path / "cells" / ".lock", timeout=0)
        with explain_write_errors(path):
            (path / "cells").mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except filelock.Timeout:
                raise UserError(
                    f"Another run is writing to {path}. Wait for it, or choose another out."
                ) from None
        try:
            require_free(path, config)
            for leftover in path.rglob(f".*{PARTIAL_SUFFIX}"):
                leftover.unlink()
            if not (path / RESULTS).exists():
                text = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)
                write_text(path / CONFIG, text)
            yield cls(path, digest, code)
        finally:
            lock.release()

    def require_same_data(self, digest: str) -> None:
        if digest != self.digest:
            raise UserError(
                f"The data or their features have changed since the run in {self.path} began. "
                "Choose another out."
            )

    def require_same_code(self, code: str) -> None:
        if code.partition("-")[0] != self.code.partition("-")[0]:
            warn(
                f"The run in {self.path} began under another version of Python, so a change to "
                "the model's code since then would go unnoticed."
            )
        elif code != self.code:
            raise UserError(
                f"The model's code has changed since the run in {self.path} began, so its score "
                "would blend two models. Undo the change, or choose another out."
            )

    def warn_of_changed_code(self) -> None:
        """For a finished run, whose results are given again without any training."""
        for path in self.path.glob("cells/*.safetensors"):
            with contextlib.suppress(DamagedFileError):
                if read_header(path).get("code", self.code) != self.code:
                    warn(
                        f"The model's code or Python has changed since {self.path} was made, and "
                        "these are its old results. Choose another out to train again."
                    )
                return

    def checkpoint(self, name: str) -> Path:
        """Where a fold's unfinished model is kept. The name ties it to these data and this code."""
        return self.path / "cells" / f"{name}.{self.digest}.{self.code}{_CHECKPOINT}"

    def require_own_checkpoints(self) -> None:
        for path in self.path.glob(f"cells/*.*.*{_CHECKPOINT}"):
            _, digest, code = path.stem.rsplit(".", 2)
            self.require_same_data(digest)
            self.require_same_code(code)

    def finished_fold(self, name: str, n_test: int) -> FoldResult | None:
        try:
            tensors, header = read_tensors(self._fold_path(name))
        except DamagedFileError:
            return None
        self.require_same_data(header["data_digest"])
        self.require_same_code(header.get("code", self.code))  # format 1 did not record it
        if len(tensors["probabilities"]) != n_test:
            raise UserError(f"The split has changed since {self.path} began. Choose another out.")
        curve, chosen, seconds = (header[key] for key in ("curve", "chosen", "seconds"))
        validation = under_prefix("validation", tensors)
        return FoldResult(
            tensors["probabilities"],
            tensors["embedding"],
            curve,
            chosen,
            seconds,
            Validation(**validation) if validation else None,
        )

    def store_fold(self, name: str, result: FoldResult) -> None:
        tensors = {"probabilities": result.probabilities, "embedding": result.embedding}
        if result.validation:
            tensors |= with_prefix("validation", vars(result.validation))
        header = {
            "format": RUN_FORMAT,
            "data_digest": self.digest,
            "code": self.code,
            "curve": result.curve,
            "chosen": result.chosen,
            "seconds": result.seconds,
        }
        write_tensors(self._fold_path(name), tensors, header)

    def model_path(self, name: str) -> Path:
        return self.path / "models" / f"{name}.safetensors"

    def _fold_path(self, name: str) -> Path:
        return self.path / "cells" / f"{name}.safetensors"


# The defaults of format 1 that have been corrected since, each with the one that it has now.
_CORRECTED = {"model.class_weight": ("none", "balanced")}


def continue_in(
    folder: Path, experiment: Experiment, on_note: Callable[[str], None] = lambda text: None
) -> Experiment:
    """The experiment as it must go on in this folder. Refuses a folder that holds other work.

    A run of format 1 keeps the defaults that it began with, so that all its folds are alike.
    """
    if not holds_work(folder):
        require_free(folder, experiment.to_dict())
        return experiment
    written = read_config(folder)
    experiment = experiment.replace(split=experiment.split.as_stored(written["split"]))
    config = _completed(experiment, written)
    stored, wanted = essential(config), essential(experiment.to_dict())
    changed = [key for key in stored | wanted if stored.get(key) != wanted.get(key)]
    earlier = []
    if _format_1_folds(folder):
        typed = {word.partition("=")[0].lstrip("+") for word in experiment.overrides}
        earlier = [
            key
            for key in changed
            if key not in typed - {"feature.of"} and _was_default(key, stored, wanted, experiment)
        ]
    # The data may yet settle the unit, so it is compared when the folder is claimed.
    later = ("split.unit", "split.allow_fewer") if experiment.split.unit_is_open else ()
    refuse_changes(folder, [k for k in changed if k not in (*earlier, *later)], stored, wanted)
    if earlier:
        values = flatten(config)
        kept = ", ".join(f"{key}={values[key]}" for key in earlier if key in values)
        on_note(f"The run in {folder} began with earlier defaults, and keeps them: {kept}")
    groups = {key.partition(".")[0] for key in earlier}
    return experiment.replace(**{name: _parsed(experiment, name, config) for name in groups})


def _was_default(
    key: str, stored: Mapping[str, Any], wanted: Mapping[str, Any], experiment: Experiment
) -> bool:
    """Whether a key differs only because its default has changed since format 1."""
    if key == "feature.of":
        parts = experiment.feature.parts()
        return stored.get(key) == [part.to_dict() | dict(part.when_not_stored) for part in parts]
    group, _, name = key.partition(".")
    part = getattr(experiment, group, None)
    was_recommended = (stored["model.name"], stored["feature.name"]) == ("ensemble", "covariance")
    if was_recommended and "experiment=recommended" in experiment.overrides:
        typed = {word.partition("=")[0] for word in experiment.overrides}
        if group in {"model", "feature", "window", "validation"} - typed:
            return True
    if isinstance(part, Settings) and name in part.when_not_stored:
        return stored.get(key) == part.when_not_stored[name]
    # Neither of these can change a prediction.
    return key in ("validation", "model.test_curves") or _CORRECTED.get(key) == (
        stored.get(key),
        wanted.get(key),
    )


def _completed(settings: Settings, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Stored settings, with each missing key at the value that keeps their behaviour."""
    if isinstance(settings, Component) and stored.get("name") != settings.name:
        return dict(stored)
    stored = settings.complete_stored(stored)
    absent = {
        name: field.get_default(call_default_factory=True)
        for name, field in type(settings).model_fields.items()
        if name not in stored and not field.exclude and not field.is_required()
    }
    defaults = settings.replace(**absent).to_dict()
    groups = {
        name: _completed(part, stored[name])
        for name, part in settings
        if isinstance(part, Settings) and isinstance(stored.get(name), Mapping)
    }
    return {name: defaults[name] for name in absent} | stored | groups


def _parsed(experiment: Experiment, group: str, config: Mapping[str, Any]) -> Any:
    part = getattr(experiment, group)
    if isinstance(part, Component):
        return part.from_stored(config[group])
    return part.parse(config[group], group) if isinstance(part, Settings) else config[group]


def _format_1_folds(folder: Path) -> dict[Path, dict[str, Any]]:
    """The header of each finished fold that was written in format 1."""
    headers = {}
    for path in folder.glob("cells/*.safetensors"):
        try:
            headers[path] = read_header(path)
        except DamagedFileError:
            continue
    return {path: header for path, header in headers.items() if header.get("format") == 1}


def digest_to_continue(folder: Path, experiment: Experiment, windows: Windows) -> str:
    """The windows' digest; or a format-1 run's own, if only the features' rounding can differ.

    That is so where the trials are the same and no source file is newer than the run.
    """
    digest = windows.digest()
    if not (earlier := _format_1_folds(folder)):
        return digest
    stored = next(iter(earlier.values()))["data_digest"]
    began = min(path.stat().st_mtime for path in earlier)
    files = (Path(file) for source in experiment.dataset.sources() for file in source.files)
    same_trials = stored[8:] == digest[8:]  # the first eight digits are the features'
    return stored if same_trials and all(f.stat().st_mtime <= began for f in files) else digest
