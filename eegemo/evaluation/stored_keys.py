"""Reading a finished run's keys back, for a command that builds on the run.

A run's folder may come from anyone. Its `config.yaml` is therefore taken as plain values, in which
no `${…}` is resolved, and `stored_targets` lists the code that they name without importing it. Its
recorded command is only ever shown.
"""

import ast
import copy
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from eegemo.core.errors import UserError, collect_warnings
from eegemo.core.output_folder import CHECK, FolderKind
from eegemo.core.quoting import override, path_word, shell_line, shell_words, split_flags
from eegemo.evaluation.resuming.config import with_missing_keys
from eegemo.evaluation.run import Run
from eegemo.experiment.settings import FUNCTION_OF_COMMAND, Experiment
from eegemo.legacy.audits import had_default_time_limit
from eegemo.models.base import Model

# These keys are paths, which may be relative to the folder in which the run was made.
_PATH_KEYS = ("dataset.root", "dataset.labels", "dataset.ratings_file", "model.init", "cache")


class StoredCommand(NamedTuple):
    """How a run was asked for, as `Experiment.overrides` and `Experiment.objects` have it."""

    words: tuple[str, ...]
    objects: tuple[str, ...]


def stored_values(run: Run) -> dict[str, Any]:
    """Return the run's keys, with paths that hold from any folder. Nothing is checked."""
    values = copy.deepcopy(run.config)
    for key in _PATH_KEYS:
        if path := _stored_path(run, key):
            set_value(values, key, str(path))
    cache = _stored_path(run, "cache")
    if cache and not cache.is_dir():  # it may be on another machine
        values["cache"] = None
    audit_keys = values.get("audit", {})
    stored_audit = {"command": run.summary.command, "settings": {"minutes": None} | audit_keys}
    if had_default_time_limit(stored_audit):
        audit_keys["minutes"] = None
    return values


def stored_command(run: Run) -> StoredCommand:
    """Return the words that gave the run, with paths that hold from the current folder."""
    command = run.summary.command
    try:
        if command.startswith("eegemo."):
            words, objects = _arguments_of_configure(command)
        else:
            words, objects = shell_words(command)[3:], []  # they follow `python -m eegemo.train`
    except (ValueError, SyntaxError, AttributeError, IndexError):
        words, objects = [], []
    key_words, flags = split_flags(words)
    words = [_with_lasting_path(word, run) for word in key_words]
    words += _with_lasting_config_dir(flags, run)
    return StoredCommand(tuple(words), tuple(objects))


def command_on_run(run: Run, kind: FolderKind) -> str | None:
    """Return the line that audits, explains or checks a run, or None if none can."""
    if objects_needed(run, kind):
        function = FUNCTION_OF_COMMAND.get(kind.name)
        if function is None:
            return None
        return f"eegemo.{function}(experiment.replace(out={str(run.folder)!r}))"
    trained_with = {} if kind is CHECK else run.config
    targets = _targets_in({key: trained_with.get(key) for key in ("model", "callbacks")}, "")
    naming_words = [f"{key}={path}" for key, path in targets]
    return shell_line(["python", "-m", f"eegemo.{kind.name}", run.folder, *naming_words])


def objects_needed(run: Run, kind: FolderKind) -> list[str]:
    """Return which of `data` and `model` a command needs, and only the user's program has."""
    objects = set(stored_command(run).objects)
    if kind is CHECK:
        objects.discard("model")
    if run.config["dataset"]["name"] == "memory":
        objects.add("data")
    return sorted(objects)


def stored_targets(values: Mapping[str, Any]) -> dict[str, str]:
    """Return each import path among these values by its dotted key. Nothing is imported."""
    values = dict(values)
    if isinstance(values["model"], Mapping):
        # A model also takes a bare import path for some keys, and writes it back as a `_target_`.
        values["model"] = Model.from_stored(values["model"]).to_dict()
    return dict(_targets_in(values, ""))


def experiment_as_stored(values: Mapping[str, Any]) -> Experiment:
    """Return the experiment of a run's values. A key that they lack keeps its earlier behaviour.

    This imports what they name, so the caller must first have the user name their `stored_targets`.
    """
    with collect_warnings():  # they were given when the run was made
        with_todays_defaults = Experiment.from_dict(values)
        return Experiment.from_dict(with_missing_keys(with_todays_defaults, values))


def set_value(values: dict[str, Any], key: str, value: object) -> None:
    """Set a dotted key among nested values."""
    *groups, name = key.split(".")
    for group in groups:
        values = values.setdefault(group, {})
        if not isinstance(values, dict):
            raise UserError(f"{key} is not a key here. Set {'.'.join(groups)} as a whole.")
    values[name] = value


def _targets_in(value: object, prefix: str) -> Iterator[tuple[str, str]]:
    """Yield the dotted key and the import path of every `_target_`, at any depth."""
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return
    for name, member in value.items():
        if name == "_target_" and member is not None:
            yield f"{prefix}{name}", str(member)
        yield from _targets_in(member, f"{prefix}{name}.")


def _arguments_of_configure(command: str) -> tuple[list[str], list[str]]:
    """Return the words and the objects' names in `eegemo.evaluate(eegemo.configure(…))`."""
    expression: Any = ast.parse(command.replace("=…", "=None"), mode="eval")  # it is not evaluated
    call = expression.body.args[0]
    words = [str(argument.value) for argument in call.args]
    objects = []
    for keyword in call.keywords:
        if keyword.arg == "config_dir":
            words += ["--config-dir", str(keyword.value.value)]
        else:
            objects.append(keyword.arg)
    return words, objects


def _with_lasting_path(word: str, run: Run) -> str:
    """Return a word with the run's whole path, if its own leads elsewhere from this folder."""
    key, _, typed_path = word.partition("=")
    path = _stored_path(run, key) if key in _PATH_KEYS else None
    if path is None or Path(typed_path).expanduser().absolute() == path:
        return word
    return override(key, path)


def _with_lasting_config_dir(flags: list[str], run: Run) -> list[str]:
    """Return the flags with the whole path of --config-dir, if it leads elsewhere from here."""
    if flags[:1] != ["--config-dir"] or len(flags) < 2:
        return flags
    typed_path = Path(flags[1])
    path = _as_found_by(run, typed_path)
    if path is None or path.resolve() == typed_path.resolve():
        return flags
    return [flags[0], path_word(path), *flags[2:]]


def _stored_path(run: Run, key: str) -> Path | None:
    """Return the absolute path that one of the run's keys names, or None if it names none."""
    group, _, name = key.rpartition(".")
    value = (run.config[group] if group else run.config).get(name)
    if not isinstance(value, str):
        return None
    path = Path(value).expanduser()
    if path.is_absolute():
        return path
    if found_path := _as_found_by(run, path):
        return found_path
    return path.absolute() if key == "cache" else None  # a plugin's key may be no path


def _as_found_by(run: Run, path: Path) -> Path | None:
    """Return where a path led from the folder in which the run was made, if that still exists."""
    for folder in _possible_working_folders(run):
        if (folder / path).exists():
            return folder / path
    return None


def _possible_working_folders(run: Run) -> Iterator[Path]:
    """Yield the folders in which the run may have been made, the likeliest first."""
    try:
        hydra_text = (run.folder / ".hydra" / "hydra.yaml").read_text("utf-8")
        yield Path(yaml.safe_load(hydra_text)["hydra"]["runtime"]["cwd"])
    except (OSError, ValueError, LookupError, TypeError, yaml.YAMLError):
        pass  # a run from Python has no such file
    out = Path(run.config.get("out") or "runs/NAME")
    parents = run.folder.resolve().parents
    if not out.is_absolute() and 0 < len(out.parts) <= len(parents):
        yield parents[len(out.parts) - 1]
    yield Path.cwd()
