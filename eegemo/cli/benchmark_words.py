"""From a suite and a command line to the words of each cell.

A cell's words come in *layers*, of which a later one wins: the suite's, the task's, the method's,
the cell's and the user's. The user's words for a model, a feature or a preset make an *own row*,
which has only the suite's and the task's layers under it.

What an own row leaves out is the task's. A new model gets the task's feature, and a new feature,
with its own defaults, gets the suite's model. The suite's rule chooses a network's epoch.
"""

import fnmatch
import functools
import hashlib
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from eegemo.analysis.benchmark.suite import Method, Suite
from eegemo.cli.foreign_keys import Choices, field_set_by
from eegemo.cli.overrides import expand_sweep, key_of, split_override, with_choices
from eegemo.core.errors import UserError, choices_hint
from eegemo.core.quoting import literal
from eegemo.core.registry import Component
from eegemo.core.text import listed
from eegemo.features.base import Feature
from eegemo.models.base import Model

# A table needs none of these from a cell, and they cost time and disk. Any layer may ask for them.
_DEFAULT_WORDS = ("report=false", "validation=false", "save=none")
# Each of these keys makes an own row. A `_target_` also says which kind of model it needs.
_MODEL_OF_TARGET = {"model.network._target_": "module", "model.estimator._target_": "sklearn"}
_ROW_KEYS = ("experiment", "feature", "model", *_MODEL_OF_TARGET, "model.classifier._target_")
# The keys in these groups belong to a method. All others belong to the protocol.
_METHOD_GROUPS = ("experiment", "feature", "model", "normalize", "adapt", "smoothing", "callbacks")
# A longer name is cut, so that a cell's folder stays within the limits of every file system.
_MAX_SLUG_LETTERS = 30


@dataclass
class Arguments:
    """The KEY=VALUE words of `benchmark`, sorted by what they do.

    Attributes:
        methods, tasks: Patterns that choose the rows and columns, or None for all.
        name: The name of the own row.
        data: The folder that holds a folder for each data set.
        roots: The folders of single data sets, by their names.
        own_row: The words of the own rows.
        shared: The words of every cell.
    """

    noise: bool = False
    methods: str | None = None
    tasks: str | None = None
    name: str | None = None
    data: str | None = None
    roots: dict[str, str] = field(default_factory=dict)
    own_row: list[str] = field(default_factory=list)
    shared: list[str] = field(default_factory=list)

    @classmethod
    def parse(cls, words: Sequence[str], noise: bool = False) -> "Arguments":
        """Sort the words, and refuse those that contradict each other."""
        arguments = cls(noise)
        train_words = []
        for word in words:
            key, _, value = word.partition("=")
            if key in ("methods", "tasks", "name", "data") and value:
                setattr(arguments, key, value)
            elif key.startswith("data.") and value:
                arguments.roots[key.removeprefix("data.")] = value
            elif word == "dataset.noise=true":
                arguments.noise = True
            else:
                train_words.append(word)

        has_own_row = any(key_of(word) in _ROW_KEYS for word in train_words)
        for word in train_words:
            if has_own_row and _group_of(word) in _METHOD_GROUPS:
                arguments.own_row.append(word)
            else:
                arguments.shared.append(word)
        arguments._check()
        return arguments

    def _check(self) -> None:
        """Refuse words that could have no effect, or that would undo the suite."""
        keys = [key_of(word) for word in self.shared]
        if self.name and not self.own_row:
            raise UserError("name names a row of your own. Add model=, feature= or experiment=.")
        if self.noise and (self.data or self.roots or "dataset.root" in keys):
            raise UserError("--noise reads no files. Leave out either it or the data's folder.")
        if "dataset.root" in keys and (self.data or self.roots):
            raise UserError("dataset.root and data both name the data's folder. Give only one.")
        if "dataset" in keys:
            raise UserError(
                "A suite's tasks choose the data sets. Choose among them with tasks=, or copy the "
                "suite's file and add a task."
            )


def slug(name: str) -> str:
    """Return a name as the command line takes it.

    Examples:
        >>> slug("SEED-IV, within")
        'seed_iv_within'
    """
    return "_".join(re.findall(r"[^\W_]+", name.casefold()))


def folder_names(names: Collection[str]) -> dict[str, str]:
    """Return a distinct part of a folder's name for each row or column. It is mostly the slug."""
    slugs = [slug(name) for name in names]
    folders = {}
    for name, text in zip(names, slugs, strict=True):
        folders[name] = text
        if not text or len(text) > _MAX_SLUG_LETTERS or slugs.count(text) > 1:
            digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()
            folders[name] = f"{text[:_MAX_SLUG_LETTERS]}_{digest[:6]}"
    return folders


def choose(names: Collection[str], patterns: str | None, key: str) -> list[str]:
    """Return the names that `methods=` or `tasks=` chooses, in the suite's order.

    The value is one whole name, or a list of slugs in which `*` stands for any text.
    """
    if patterns is None:
        return list(names)
    if patterns in names:
        return [patterns]
    chosen = set()
    for pattern in patterns.strip("[]").split(","):
        if not pattern.strip():
            continue
        as_slug = "*".join(slug(part) for part in pattern.split("*"))
        matches = [name for name in names if fnmatch.fnmatchcase(slug(name), as_slug)]
        if not matches:
            hint = choices_hint(as_slug, [slug(name) or name for name in names])
            raise UserError(f"{key}: the suite has no {pattern.strip()}. {hint}")
        chosen.update(matches)
    return [name for name in names if name in chosen]


def own_methods(arguments: Arguments, suite: Suite) -> dict[str, Method]:
    """Return the user's own rows by their names. A key with several values gives a row for each."""
    if not arguments.own_row:
        return {}
    rows, _ = expand_sweep(arguments.own_row)
    if arguments.name and len(rows) > 1:
        raise UserError(f"name names one row, and your keys make {len(rows)}. Leave it out.")
    taken_slugs = [slug(name) for name in suite.methods]
    methods = {}
    for words in rows:
        name = arguments.name or _name_of_own_row(words)
        if slug(name) in taken_slugs:
            name += " (yours)"
        keys = [key_of(word) for word in words]
        implied = [f"model={model}" for key, model in _MODEL_OF_TARGET.items() if key in keys]
        methods[name] = Method(keys=tuple(with_choices(implied, words)))
    return methods


def _name_of_own_row(words: Sequence[str]) -> str:
    """Return a name such as `de + mylab.Net, model.lr=0.01`."""
    values = dict(split_override(word) for word in words)
    if any(key in values for key in _MODEL_OF_TARGET):
        values.pop("model", None)
    choices = [values[key] for key in _ROW_KEYS if key in values]
    settings = [f"{key}={value}" for key, value in values.items() if key not in _ROW_KEYS]
    return ", ".join([" + ".join(choices), *settings])


class CellWords:
    """Joins the layers of each cell's words."""

    def __init__(self, suite: Suite, arguments: Arguments, choices: Choices) -> None:
        self._suite = suite
        self._arguments = arguments
        self._choices = choices

    def of(self, method: Method, task: str) -> list[str]:
        """Return the words with which `train` gives this cell. `seed` may have several values."""
        protocol = with_choices([*_DEFAULT_WORDS, *self._suite.keys], self._suite.tasks[task].keys)
        method_words = list(method.keys or ())
        if task in method.cells:
            method_words += method.cells[task].keys
        if any(key_of(word) == "experiment" for word in method_words):
            protocol = [word for word in protocol if not _is_chosen_by_preset(word)]

        choosing_words = with_choices(protocol, method_words)
        if self._choices.name("feature", choosing_words) != self._choices.name("feature", protocol):
            # One feature's bands or smoothing must not pass to another unseen.
            protocol = [word for word in protocol if not field_set_by(word, "feature")]
        protocol = self._without_foreign_keys(protocol, choosing_words)
        typed_words = self._without_foreign_keys(self._arguments.shared, choosing_words)
        if "epochs" not in self._choices.fields(Model, choosing_words):
            typed_words = [word for word in typed_words if not _is_for_networks(word)]
        words = with_choices([*protocol, *method_words], typed_words)
        return self._with_data(words)

    def dataset_of(self, words: Sequence[str]) -> str:
        """Return the name of the data set that a cell's words choose."""
        return self._choices.name("dataset", words) or ""

    def require_known_data(self, chosen_datasets: Collection[str]) -> None:
        """Refuse a folder for a data set that the suite lacks, and one folder for several."""
        typed_keys = [key_of(word) for word in self._arguments.shared]
        if "dataset.root" in typed_keys and len(chosen_datasets) > 1:
            examples = " ".join(f"data.{name}=FOLDER" for name in chosen_datasets)
            raise UserError(
                f"These tasks use {listed(chosen_datasets)}, and dataset.root is one folder. "
                f"Write {examples}."
            )
        for name in self._arguments.roots:
            if name not in chosen_datasets and name not in self._all_datasets():
                hint = choices_hint(name, self._all_datasets())
                raise UserError(f"data.{name}: the suite has no such data set. {hint}")

    def _all_datasets(self) -> list[str]:
        """Return the names of the data sets of all the suite's tasks, chosen or not."""
        task_words = [with_choices(self._suite.keys, t.keys) for t in self._suite.tasks.values()]
        return list(dict.fromkeys(self.dataset_of(words) for words in task_words))

    def _without_foreign_keys(
        self, words: Sequence[str], choosing_words: Sequence[str]
    ) -> list[str]:
        """Drop the keys of other models and features. A key that none has stays, to be refused."""
        usable_words = []
        for word in words:
            is_foreign = False
            for base in (Model, Feature):
                name = field_set_by(word, base.group)
                if name and name not in self._choices.fields(base, choosing_words):
                    is_foreign = name in _fields_of_any(base)
            if not is_foreign:
                usable_words.append(word)
        return usable_words

    def _with_data(self, words: Sequence[str]) -> list[str]:
        """Add the word that says where the cell's data are, or that they are noise."""
        arguments = self._arguments
        if arguments.noise:
            without_root = [word for word in words if key_of(word) != "dataset.root"]
            return with_choices(without_root, ["dataset.noise=true"])
        name = self.dataset_of(words)
        root = arguments.roots.get(name)
        if root is None and arguments.data:
            root = str(Path(arguments.data, name))
        if root is None:
            return list(words)
        return with_choices(words, [f"dataset.root={literal(root)}"])


def _group_of(word: str) -> str:
    """Return `model` for `model=svm` and for `model.C=1`."""
    return key_of(word).removeprefix("~").partition(".")[0]


def _is_for_networks(word: str) -> bool:
    """Whether only Lightning acts on a word. The device also computes any model's features."""
    is_device = key_of(word) in ("trainer.accelerator", "trainer.devices")
    return _group_of(word) in ("trainer", "callbacks") and not is_device


def _is_chosen_by_preset(word: str) -> bool:
    """Whether a row that is a preset leaves out this word of the suite's or the task's.

    A preset brings its feature, scaling and model. The `model.*` keys stay, since they hold the
    protocol's rule for choosing the epoch.
    """
    return key_of(word) in ("model", "normalize") or _group_of(word) == "feature"


@functools.cache
def _fields_of_any(base: type[Component]) -> set[str]:
    """Return the names of the keys that any registered model, or any feature, has."""
    fields: set[str] = set()
    for name in base.names():
        fields.update(base.lookup(name).model_fields)
    return fields
