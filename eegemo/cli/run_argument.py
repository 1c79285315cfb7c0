"""`audit RUN`, `explain RUN` and `check RUN`: a run's folder in place of the config's keys.

The user may add words of two kinds. An *added* key leaves the run as it is, as `jobs` does. A
*repeated* word says what the run says already, and is how the user names the code that it names.
Any other word would describe another run, and is refused with the command that has that meaning.
"""

import difflib
import functools
import re
from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eegemo.analysis.run_parts import keys_of_chance_test
from eegemo.cli.arguments import GROUPS
from eegemo.cli.hydra import Request, compose, recompose
from eegemo.cli.overrides import key_of, split_override
from eegemo.core.environment import CONF
from eegemo.core.errors import UserError, choices_hint
from eegemo.core.output_folder import CHECK, EXPLANATION, RUN, SWEEP, FolderKind, OutputFolder
from eegemo.core.quoting import path_word, shell_line, split_flags
from eegemo.core.text import listed
from eegemo.evaluation.run import CONFIG, RESULTS, Run, load_run
from eegemo.evaluation.run_folder import RunFolder
from eegemo.evaluation.source_run import SourceRun, part_folder
from eegemo.evaluation.stored_keys import (
    command_on_run,
    experiment_as_stored,
    objects_needed,
    set_value,
    stored_command,
    stored_targets,
    stored_values,
)
from eegemo.experiment.settings import (
    FUNCTION_OF_COMMAND,
    Experiment,
    python_call,
    without_output_folder,
)
from eegemo.experiment.unused_keys import Unused, warn_of
from eegemo.splits.schemes import Split

# These keys may be added, and so may every key of these groups. None alters the run's answers.
_ADDED_KEYS = (
    "out",
    "jobs",
    "cache",
    "report",
    "dataset.root",
    "dataset.labels",
    "dataset.factors",
    "trainer.accelerator",
    "trainer.devices",
    "trainer.enable_progress_bar",
)
_ADDED_GROUPS = ("audit.", "explain.")
# By difflib's ratio. It is high, since any two keys of one group share much of their text.
_MIN_TYPO_SIMILARITY = 0.85
# A check trains nothing, so it needs neither the run's model nor the code that this names.
_WITHOUT_TRAINING = {"model": {"name": "ridge"}, "adapt": "none", "callbacks": {}}


def source_run_of(options: Namespace, kind: FolderKind) -> SourceRun | None:
    """Open the run whose folder is among a command's words. Return None if none is a folder."""
    folders = [word for word in options.overrides if _names_folder(word)]
    if not folders:
        return None
    for folder in folders:
        if not Path(folder).expanduser().exists():
            raise UserError(
                f"{folder!r} is not a run's folder, and is not of the form KEY=VALUE. Check the "
                "path. In a key, put no space around = or within a list."
            )
    if len(folders) > 1:
        raise UserError(f"{kind.name} takes one run, and not {listed(folders)}. Give each in turn.")
    if flags := Request.of(options).flags:
        raise UserError(f"The keys come from the run in {folders[0]}. Leave out {flags[0]}.")
    words = [word for word in options.overrides if word not in folders]
    return open_source_run(Path(folders[0]), words, kind)


def open_source_run(
    folder: Path, words: Sequence[str], kind: FolderKind, in_python: bool = False
) -> SourceRun:
    """Return a finished run with its experiment, for the command that writes this kind of folder.

    Args:
        words: The KEY=VALUE words that were given beside the folder.
        in_python: Whether a refusal should show a call, and not a command line.
    """
    run = _load_trained_run(folder.expanduser(), kind)
    return _RunRequest(run, tuple(words), kind, in_python).open()


def source_run_in_out(experiment: Experiment, kind: FolderKind) -> SourceRun | None:
    """Return the finished run in the experiment's `out`, or None if that holds none.

    This serves data and models that are Python objects, which no folder can give back.

    Raises:
        FolderError: That run has other keys.
    """
    folder = RunFolder(experiment.out)
    if not folder.is_finished:
        return None
    run = _load_trained_run(folder.path, kind)
    experiment = folder.resume(experiment)
    split = Split.from_stored(run.config["split"])  # the data have settled its unit
    experiment = experiment.replace(split=split, out=part_folder(run.folder, kind))
    return SourceRun(run, experiment, kind)


@dataclass(frozen=True)
class _RunRequest:
    """A run, and what the user typed beside its folder."""

    run: Run
    words: tuple[str, ...]
    kind: FolderKind
    in_python: bool

    def open(self) -> SourceRun:
        """Check the words, and only then build the experiment, which imports what it names."""
        self._require_no_objects()
        values = stored_values(self.run)
        repeated_words = self._repeated_words(stored_targets(values))
        added_words = [word for word in self.words if word not in repeated_words]
        _require_no_typo(added_words, values)
        self._require_same_run(added_words)

        values["out"] = str(part_folder(self.run.folder, self.kind))
        values["report"] = True
        values["trainer"]["profiler"] = None
        if not any(word.lstrip("+").startswith("logger._target_") for word in repeated_words):
            values["logger"] = {}  # it was for the run's own curves
        if self.kind is CHECK:
            values |= _WITHOUT_TRAINING
        if self.kind is EXPLANATION:
            values["audit"] = keys_of_chance_test(self.run) or values["audit"]
        self._require_named(stored_targets(values), repeated_words)
        self._add(added_words, values)
        self._require_data(values["dataset"])

        all_words = _merged(stored_command(self.run).words, added_words)
        recompose_safely = functools.partial(_recompose_stored, stored_command(self.run).words)
        experiment = experiment_as_stored(values)
        experiment = experiment.replace(overrides=all_words, recompose=recompose_safely)
        return SourceRun(self.run, experiment, self.kind)

    def _require_no_objects(self) -> None:
        """Refuse a run of data, or of a model, that only the user's program has."""
        objects = objects_needed(self.run, self.kind)
        if not objects:
            return
        remedy = "A check reads recordings from files, so name those with `dataset` instead."
        if call := command_on_run(self.run, self.kind):
            remedy = f"In that program, give its experiment: {call}"
        raise UserError(
            f"The run in {self.run.folder} was given its {listed(objects)} in Python, "
            f"which its folder does not hold. {remedy}"
        )

    def _repeated_words(self, targets: Mapping[str, str]) -> list[str]:
        """Return the words that the run was made with, or that name one of its `_target_`s."""
        known_words = {f"{key}={path}" for key, path in targets.items()}
        for word in stored_command(self.run).words:
            if not _is_added_key(word.partition("=")[0].lstrip("+")):
                known_words.add(word.lstrip("+"))
        return [word for word in self.words if word.lstrip("+") in known_words]

    def _require_same_run(self, added_words: Sequence[str]) -> None:
        """Refuse words that describe another run, and give the command for that one."""
        changing_words = [word for word in added_words if not _is_added_key(key_of(word))]
        if not changing_words:
            return
        all_words = _merged(stored_command(self.run).words, added_words)
        if self.in_python:
            command = python_call(self.kind.name, all_words)
        else:
            command = shell_line(["eegemo", self.kind.name, *all_words])
        raise UserError(
            f"{listed(changing_words)} cannot be added to the run in {self.run.folder}, whose keys "
            f"are settled. To {self.kind.name} that other configuration: {command}"
        )

    def _require_named(self, targets: Mapping[str, str], repeated_words: Sequence[str]) -> None:
        """Refuse to follow a stored `_target_` that the user has not named again."""
        unnamed = {}
        for key, path in targets.items():
            if not any(_names_target(word, key, path) for word in repeated_words):
                unnamed[key] = path
        if not unnamed:
            return
        naming_words = [f"{key}={path}" for key, path in unnamed.items()]
        arguments = [path_word(self.run.folder), *self.words, *naming_words]
        if self.in_python:
            function = FUNCTION_OF_COMMAND[self.kind.name]
            command = f"eegemo.{function}({', '.join(map(repr, arguments))})"
        else:
            command = shell_line(["eegemo", self.kind.name, *arguments])
        raise UserError(
            f"The run in {self.run.folder} names {listed(dict.fromkeys(unnamed.values()))}, and "
            "code that a file names is never imported unasked. If you trust that code and its "
            f"arguments in {CONFIG}, name it: {command}"
        )

    def _add(self, added_words: Sequence[str], values: dict[str, Any]) -> None:
        """Set the added keys, whose values Hydra reads as it does for any command."""
        composed = compose(Request(added_words))
        composed.require_single()
        keys = [key_of(word) for word in added_words]
        for key in keys:
            value = composed.select(key)
            if key != "out" or value is not None:
                set_value(values, key, value)
        for command in ("audit", "explain"):
            # An explanation tests its score against chance as the audit does.
            is_used = self.kind.name in (command, "explain")
            if not is_used:
                unused_keys = [key for key in keys if key.startswith(f"{command}.")]
                warn_of([Unused(unused_keys, f"this command is not `eegemo {command}`")])

    def _require_data(self, dataset: Mapping[str, Any]) -> None:
        """Refuse data that are not where the keys say, and tell how to name their new place."""
        for name in ("root", "labels"):
            path = dataset.get(name)
            if not isinstance(path, str) or "*" in path:  # `dataset=table` matches that itself
                continue
            if not Path(path).expanduser().exists():
                raise UserError(
                    f"The run in {self.run.folder} needs its data, and {path} does not exist. If "
                    f"they have moved, add dataset.{name}=PATH."
                )


def _names_folder(word: str) -> bool:
    """Whether a word is meant as a path. A sweep names its jobs like `sweep/model=svm`."""
    key, equals_sign, _ = word.partition("=")
    if not equals_sign:
        return not re.fullmatch(r"~\w[\w.]*", word)  # such a word deletes a key
    has_separator = "/" in key or "\\" in key
    return has_separator and Path(word).expanduser().is_dir()


def _load_trained_run(folder: Path, kind: FolderKind) -> Run:
    """Open a finished run of `train`, and say what any other folder is."""
    command = f"eegemo {kind.name}"
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder. Name a run's, which holds {RESULTS}.")
    if (folder / RESULTS).is_file():
        run = load_run(folder)
        if run.summary.scored_model:
            raise UserError(
                f"{folder} holds the score of a saved model, which has no folds or training to "
                f"{kind.name}. Give `{command}` the run that trained the model, or these data's "
                "keys."
            )
        return run

    stored_kind = OutputFolder(folder, RUN).stored_kind()
    if stored_kind is RUN:
        raise UserError(f"The run in {folder} is unfinished. Repeat its command to finish it.")
    if stored_kind not in (None, SWEEP):
        assert stored_kind is not None
        raise UserError(f"{folder} holds {stored_kind.description}. Name a run's folder.")
    if jobs := sorted(folder.glob(f"*/{RESULTS}")):
        example = shell_line(["eegemo", kind.name, jobs[0].parent])
        raise UserError(f"{folder} holds runs, as a sweep does. Name one of them: {example}")
    raise UserError(
        f"{folder} holds no finished run. If it holds recordings, `eegemo info` on it gives the "
        f"keys that `{command}` needs."
    )


def _is_added_key(key: str) -> bool:
    """Whether a key may be given beside a run's folder."""
    return key in _ADDED_KEYS or key.startswith(_ADDED_GROUPS)


def _require_no_typo(added_words: Sequence[str], values: Mapping[str, Any]) -> None:
    """Refuse a key that the run does not have, and that is nearly one that may be added."""
    keys = [key_of(word) for word in added_words]
    for key in keys:
        group = key.partition(".")[0]
        is_of_other_option = group in GROUPS and group in keys  # that option has its own keys
        if _is_added_key(key) or is_of_other_option or _has_key(values, key):
            continue
        if difflib.get_close_matches(key, _ADDED_KEYS, cutoff=_MIN_TYPO_SIMILARITY):
            choices = [*_ADDED_KEYS, *(f"{prefix}*" for prefix in _ADDED_GROUPS)]
            raise UserError(f"{key} cannot be added to a run. {choices_hint(key, choices)}")


def _has_key(values: Any, key: str) -> bool:
    """Whether nested values have this dotted key."""
    for name in key.split("."):
        if not isinstance(values, Mapping) or name not in values:
            return False
        values = values[name]
    return True


def _names_target(word: str, key: str, import_path: str) -> bool:
    """Whether a word gives this `_target_` its path, as `model.augment=[mylab.flip]` does too."""
    typed_key, _, value = word.lstrip("+").partition("=")
    is_key_or_above = f"{key}.".startswith(f"{typed_key}.") and typed_key not in GROUPS
    whole_path = rf"(?<![\w.]){re.escape(import_path)}(?![\w.:])"
    return is_key_or_above and re.search(whole_path, value) is not None


def _recompose_stored(stored_words: Sequence[str], words: Sequence[str]) -> dict[str, Any]:
    """Compose the words of some advice, without those stored ones that could name code or files."""
    overrides, _ = split_flags(words)
    return recompose([word for word in overrides if word not in stored_words or _is_inert(word)])


def _is_inert(word: str) -> bool:
    """Whether a word is a plain value of the split, or chooses a built-in split or preset."""
    if re.fullmatch(r"split\.\w+=[\w.,\[\]-]+", word):
        return True
    choice = re.fullmatch(r"(split|experiment)=(\w+)", word)
    return choice is not None and (CONF / choice[1] / f"{choice[2]}.yaml").is_file()


def _merged(run_words: Sequence[str], added_words: Sequence[str]) -> tuple[str, ...]:
    """Return the words of the command that does the same without the run's folder."""
    added = dict(split_override(word) for word in added_words)
    # Another model, say, does not have the keys of the run's.
    replaced_groups = tuple(f"{key}." for key in added if key in GROUPS)
    kept_words = []
    key_words, flags = split_flags(run_words)
    for word in key_words:
        key = word.partition("=")[0].lstrip("+")
        if key not in added and not key.startswith(replaced_groups):
            kept_words.append(word)
    return (*without_output_folder([*kept_words, *added_words]), *flags)
