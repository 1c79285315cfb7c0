"""Writing a run folder, and deciding whether the work that is already in one can be resumed.

A run resumes only with the same config, data and model code. `RunFolder.resume` compares the
config, before any feature is computed. `RunFolder.claim` compares what only the data can settle.
"""

import contextlib
import itertools
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import filelock
import yaml

from eegemo.core.atomic import PARTIAL_SUFFIX, explain_write_errors, write_json, write_text
from eegemo.core.code_digest import model_code_digest
from eegemo.core.errors import UserError, warn
from eegemo.core.registry import Component
from eegemo.core.settings import Settings
from eegemo.core.tensorfile import (
    DamagedFileError,
    read_tensors,
    under_prefix,
    with_prefix,
    write_tensors,
)
from eegemo.evaluation.run import CONFIG, RESULTS, RUN_FORMAT, flatten, load_run, read_config
from eegemo.experiment.settings import Experiment
from eegemo.legacy import (
    is_other_version,
    modified_since,
    plugin_files,
    split_as_stored,
    was_default_in_format_1,
)
from eegemo.models.base import Fitted, Model, Validation
from eegemo.splits.folds import Fold

# These keys change where things are or what is shown, never a result.
_INCIDENTAL = (
    *("out", "cache", "report", "jobs", "logger.", "audit.", "explain.", "dataset.root"),
    "dataset.title",
    *("trainer.enable_", "trainer.profiler", "trainer.checkpoint_minutes"),
)
# With split.unit=auto, these keys have no value until the folds are planned.
_SETTLED_BY_DATA = ("split.unit", "split.allow_fewer", "split.pooled")
_FOLDS = "cells"  # the stored name of the folder of finished folds and checkpoints
_KEPT_DEFAULTS = f"{_FOLDS}/kept_defaults.json"
_FEATURE_DIGITS = 8  # a data digest begins with the checksum of the features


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


def continue_in(
    folder: Path, experiment: Experiment, on_note: Callable[[str], None] = lambda text: None
) -> Experiment:
    """Return the experiment as it would resume in this folder, without writing anything."""
    return RunFolder(folder, on_note).resume(experiment)


@dataclass(frozen=True)
class _Origin:
    """The digests of the data and of the model's code that a fold or a checkpoint came from."""

    data: str
    code: str | None


class RunFolder:
    """A run's folder, with the work that earlier attempts left in it.

    Args:
        path: The folder, which need not exist.
        on_note: Receives what the user should know about how the run resumes.
        extra: Keys of `config.yaml` beside the experiment's.

    Attributes:
        digest: The checksums of the claiming run's data, end to end; see `Windows.digest`. Stored
            work is compared on those that it has, so a later release may append others.
        code: The digest of the claiming run's model code.
    """

    def __init__(
        self,
        path: Path,
        on_note: Callable[[str], None] = lambda text: None,
        extra: Mapping[str, Any] | None = None,
    ) -> None:
        if path.exists() and not path.is_dir():
            raise UserError(f"out={path} is a file. Name a folder.")
        self.path, self._on_note, self._extra = path, on_note, dict(extra or {})
        self.digest = self.code = ""
        self._stored: dict[str, Any] = {}  # the stored config, as `_compared` gives it
        self._kept: list[str] = []  # the keys that keep an earlier default
        self._read_work()

    def __getstate__(self) -> dict[str, Any]:
        """A worker process only stores folds, so it is not sent the earlier work."""
        return {"path": self.path, "digest": self.digest, "code": self.code}

    @property
    def is_finished(self) -> bool:
        return self.path / RESULTS in self._files

    def resume(self, experiment: Experiment) -> Experiment:
        """Return the experiment as it must go on here, or refuse a folder with another config.

        A run keeps the defaults that it began with, so that all its folds are alike.
        """
        if not self._files:  # an attempt that failed before its first fold has nothing to protect
            if not (self.path / _FOLDS).is_dir():
                require_empty(self.path)
            return experiment
        written = read_config(self.path)
        split = split_as_stored(experiment.split, written["split"])
        experiment = experiment.replace(split=split)
        config = _completed(experiment, written)
        self._stored, wanted = _compared(config), _compared(experiment.to_dict() | self._extra)
        keys = [k for k in self._stored | wanted if self._stored.get(k) != wanted.get(k)]
        self._kept = self._earlier_defaults(keys, experiment, _compared(written), wanted)
        later = _SETTLED_BY_DATA if split.unit_is_open else ()
        self._require_same_keys([k for k in keys if k not in (*self._kept, *later)], wanted)
        if self._kept:
            kept = ", ".join(f"{k}={self._stored[k]}" for k in self._kept if k in self._stored)
            self._on_note(
                f"The run in {self.path} began with earlier defaults, and keeps them: {kept}"
            )
        groups = {key.partition(".")[0] for key in self._kept}
        return experiment.replace(**{name: _parsed(experiment, name, config) for name in groups})

    @contextlib.contextmanager
    def claim(self, experiment: Experiment, digest: str) -> Iterator[None]:
        """Lock the folder for a planned run, refusing work that came from other data or code."""
        self.digest, self.code = digest, model_code_digest(experiment.model)
        config = experiment.to_dict() | self._extra
        with self._locked():
            if self._work_files() != self._files:  # another run wrote here in the meantime
                self._read_work()
                self.resume(experiment)
            if self._files:
                self._require_same_keys(_SETTLED_BY_DATA, _compared(config))
                self._require_same_origin(experiment)
            for leftover in self.path.rglob(f".*{PARTIAL_SUFFIX}"):
                leftover.unlink()
            if not self.is_finished:
                self._take_over(config)
            yield

    def require_same_code(self, model: Model) -> None:
        """Refuse a model whose code differs from the claiming run's, as a worker's might."""
        if model_code_digest(model) != self.code:
            raise self._changed_code()

    def finished_fold(self, fold: Fold) -> Fitted | None:
        """Return what an earlier attempt stored of this fold, if it finished it."""
        fitted = self._folds.get(fold.name)
        if fitted and len(fitted.probabilities) != len(fold.test):
            raise UserError(f"The split has changed since {self.path} began. Choose another out.")
        return fitted

    def store_fold(self, name: str, fitted: Fitted) -> None:
        tensors = {"probabilities": fitted.probabilities, "embedding": fitted.embedding}
        if fitted.validation:
            tensors |= with_prefix("validation", vars(fitted.validation))
        header = {
            "format": RUN_FORMAT,
            "data_digest": self.digest,
            "code": self.code,
            "curve": fitted.curve,
            "chosen": fitted.chosen,
            "seconds": fitted.seconds,
        }
        write_tensors(self.path / _FOLDS / f"{name}.safetensors", tensors, header)

    def checkpoint(self, name: str) -> Path:
        """Where a fold's unfinished model is kept. The name ties it to these data and this code."""
        return self.path / _FOLDS / f"{name}.{self.digest}.{self.code}.ckpt"

    def model_path(self, name: str) -> Path:
        return self.path / "models" / f"{name}.safetensors"

    def _work_files(self) -> set[Path]:
        patterns = (RESULTS, f"{_FOLDS}/*.safetensors", f"{_FOLDS}/*.ckpt")
        return {path for pattern in patterns for path in self.path.glob(pattern)}

    def _read_work(self) -> None:
        self._files = self._work_files()
        self._folds: dict[str, Fitted] = {}
        self._origins: dict[Path, _Origin] = {}
        self._is_format_1 = False
        for path in self._files:
            if path.match("*.*.*.ckpt"):
                self._origins[path] = _Origin(*path.stem.rsplit(".", 2)[1:])
            elif path.suffix == ".safetensors":
                with contextlib.suppress(DamagedFileError):  # that fold is trained again
                    self._read_fold(path)

    def _read_fold(self, path: Path) -> None:
        tensors, header = read_tensors(path)
        validation = under_prefix("validation", tensors)
        self._folds[path.stem] = Fitted(
            None,
            header["chosen"],
            Validation(**validation) if validation else None,
            probabilities=tensors["probabilities"],
            embedding=tensors["embedding"],
            curve=header["curve"],
            seconds=header["seconds"],
        )
        self._origins[path] = _Origin(header["data_digest"], header.get("code"))
        self._is_format_1 |= header.get("format") == 1

    def _earlier_defaults(
        self,
        changed: Sequence[str],
        experiment: Experiment,
        written: Mapping[str, Any],
        wanted: Mapping[str, Any],
    ) -> list[str]:
        """The changed keys that the user did not type, and whose default alone has changed."""
        typed = {word.partition("=")[0].lstrip("+") for word in experiment.overrides}
        # `experiment=recommended` came to repair electrodes after runs had been stored.
        earlier = {"preprocess.repair": False} | dict(_changed_defaults(experiment))
        kept_before = []
        with contextlib.suppress(OSError, ValueError):
            kept_before = json.loads((self.path / _KEPT_DEFAULTS).read_text("utf-8"))

        def was_default(key: str) -> bool:
            if key in earlier and self._stored.get(key) == earlier[key]:
                return key not in written or key in kept_before or self._is_format_1
            return self._is_format_1 and was_default_in_format_1(
                key, self._stored, wanted, experiment.overrides
            )

        return [key for key in changed if key not in typed and was_default(key)]

    def _require_same_keys(self, keys: Iterable[str], wanted: Mapping[str, Any]) -> None:
        stored = self._stored
        changed = [key for key in keys if stored.get(key) != wanted.get(key)]
        if changed:
            named = [key for key in changed if key.endswith(".name")] or changed
            listed = ", ".join(f"{k} was {stored.get(k)}, now {wanted.get(k)}" for k in named[:4])
            raise UserError(
                f"out={self.path} holds a run with a different configuration ({listed}). "
                "Choose another out, or repeat that run's command to resume it."
            )

    def _require_same_origin(self, experiment: Experiment) -> None:
        """Refuse work that came from other data or other model code."""
        origins = self._origins
        earlier = {path: o for path, o in origins.items() if is_other_version(o.code, self.code)}
        digests = {origin.data for origin in origins.values()}
        if self.is_finished:
            digests = {load_run(self.path).summary.data_digest}
        other_features = {digest for digest in digests if not self.digest.startswith(digest)}
        # The trials must be the same. Only another version's features may differ, by rounding.
        if other_features - {origin.data for origin in earlier.values()} or not all(
            self.digest[_FEATURE_DIGITS:].startswith(digest[_FEATURE_DIGITS:])
            for digest in other_features
        ):
            raise self._changed_data()
        if any(len(digest) < len(self.digest) for digest in digests):
            self._warn_of_newer_tables(experiment)

        if any(origins[path].code != self.code for path in origins.keys() - earlier.keys()):
            if not self.is_finished:
                raise self._changed_code()
            warn(
                f"The model's code has changed since {self.path} was made, and these are its old "
                "results. Choose another out to train again."
            )
        if earlier:
            began = min(path.stat().st_mtime for path in earlier)
            if other_features:
                self._require_untouched_data(experiment, began)
            self._warn_of_plugin_model(experiment.model, began)

    def _require_untouched_data(self, experiment: Experiment, began: float) -> None:
        """File times stand in for a checksum of features that another version computed."""
        dataset = experiment.dataset
        plugins = plugin_files([dataset, *experiment.feature.parts()])
        files = [file for source in dataset.sources() for file in source.files]
        if modified_since([*files, *plugins], began):
            raise self._changed_data()
        (warn if plugins else self._on_note)(
            f"The run in {self.path} began under another version of eegemo or Python, and its "
            "features differ from today's. That is taken to be rounding, since no data or plugin "
            "file is newer than the run. If you have changed any, choose another out."
        )

    def _warn_of_newer_tables(self, experiment: Experiment) -> None:
        """An earlier release kept no checksum of the trials' order, so file times must tell."""
        dataset, began = experiment.dataset, min(path.stat().st_mtime for path in self._files)
        files = [file for source in dataset.sources() for file in source.files]
        files += [dataset.root] if dataset.root and dataset.root.is_file() else []
        if newer := modified_since(files, began):
            warn(
                f"{newer[0]} is newer than the run in {self.path}, whose release did not record "
                "the trials' order. If you have added or corrected it, as in a column `position`, "
                "these results do not follow that: choose another out."
            )

    def _warn_of_plugin_model(self, model: Model, began: float) -> None:
        """A newer file is not refused, because reinstalling a plugin also renews its files."""
        if plugins := plugin_files([model]):
            newer = modified_since(plugins, began)
            evidence = f" {newer[0]} is newer than the run." if newer else ""
            warn(
                f"The run in {self.path} began under another version of eegemo or Python, so a "
                f"change to the code of model={model.name} since then cannot be detected."
                f"{evidence} If you have edited it, choose another out."
            )

    def _changed_data(self) -> UserError:
        return UserError(
            f"The data or their features have changed since the run in {self.path} began. "
            "Choose another out."
        )

    def _changed_code(self) -> UserError:
        return UserError(
            f"The model's code has changed since the run in {self.path} began, so its score "
            "would blend two models. Undo the change, or choose another out."
        )

    def _take_over(self, config: Mapping[str, Any]) -> None:
        """Write the config, and give the accepted checkpoints the names that this run looks for."""
        if self._kept:  # the new config.yaml no longer shows that these keys were absent
            write_json(self.path / _KEPT_DEFAULTS, self._kept)
        write_text(self.path / CONFIG, yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
        for path in self._origins:
            if path.suffix == ".ckpt":
                path.replace(self.checkpoint(path.stem.rsplit(".", 2)[0]))

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        lock = filelock.FileLock(self.path / _FOLDS / ".lock", timeout=0)
        with explain_write_errors(self.path):
            (self.path / _FOLDS).mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except filelock.Timeout:
                raise UserError(
                    f"Another run is writing to {self.path}. Wait for it, or choose another out."
                ) from None
        try:
            yield
        finally:
            lock.release()


def _compared(config: Mapping[str, Any]) -> dict[str, Any]:
    """The essential keys, with a list of groups spread out, as in `feature.of.0.name`."""
    keys: dict[str, Any] = {}
    for key, value in essential(config).items():
        if value and isinstance(value, list) and all(isinstance(each, Mapping) for each in value):
            keys |= _compared({key: dict(enumerate(value))})
        else:
            keys[key] = value
    return keys


def _changed_defaults(value: object, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each dotted key whose `when_not_stored` value is not today's default, with that value."""
    if isinstance(value, Settings):
        for name, earlier in value.when_not_stored.items():
            if earlier != type(value).model_fields[name].default:
                yield prefix + name, list(earlier) if isinstance(earlier, tuple) else earlier
        for name, member in value:
            yield from _changed_defaults(member, f"{prefix}{name}.")
    elif isinstance(value, tuple):
        for index, member in enumerate(value):
            yield from _changed_defaults(member, f"{prefix}{index}.")


def _completed(current: object, stored: Any) -> Any:
    """Return stored settings with each missing key at the value that keeps their behaviour."""
    if isinstance(current, tuple) and isinstance(stored, list) and len(current) == len(stored):
        return [_completed(*pair) for pair in zip(current, stored, strict=True)]
    if not isinstance(current, Settings) or not isinstance(stored, Mapping):
        return stored
    if isinstance(current, Component) and stored.get("name") != current.name:
        return stored
    stored = current.complete_stored(stored)
    absent = {
        name: field.get_default(call_default_factory=True)
        for name, field in type(current).model_fields.items()
        if name not in stored and not field.exclude and not field.is_required()
    }
    defaults = current.replace(**absent).to_dict()
    present = {name: _completed(value, stored[name]) for name, value in current if name in stored}
    return {name: defaults[name] for name in absent} | stored | present


def _parsed(experiment: Experiment, group: str, config: Mapping[str, Any]) -> Any:
    """Rebuild one top-level key from the stored config, with today's incidental keys."""
    current = getattr(experiment, group)
    if not isinstance(current, Settings):
        return config[group]
    today = {k: v for k, v in current.to_dict().items() if f"{group}.{k}".startswith(_INCIDENTAL)}
    values = config[group] | today
    if isinstance(current, Component):
        return current.from_stored(values)
    return current.parse(values, group)
