"""Advice that can be followed: a whole command, which has been tried on the study.

A `Remedy` is what might help: some keys, and perhaps another command. An `Adviser` tries it without
training. It becomes `Advice` only if the keys are accepted and used, the windows can be split, and
the work would differ from what was done. No page may give a KEY=VALUE as advice in any other way.

Trying needs the data, and a page is also made from a folder alone. So advice is found with the
other findings, and is stored beside them. `Advice` can be the field of a pydantic model.

Examples:
    >>> import eegemo
    >>> experiment = eegemo.configure("model=knn", "split=kfold", "dataset.n_subjects=2")
    >>> adviser = Adviser(experiment, "train")
    >>> advice = adviser.offer(
    ...     Remedy("To test every trial", {"split": "kfold"}),  # that was run
    ...     Remedy("To test on few trials", {"split.folds": 500}),  # there are not so many
    ...     Remedy("To test on new subjects", {"split": "loso"}),
    ... )
    >>> print(advised("The same subjects are on both sides.", advice))
    The same subjects are on both sides. To test on new subjects:
      python -m eegemo.train model=knn dataset.n_subjects=2 split=loso
    >>> advice = adviser.offer(Remedy("To calibrate", {"normalize": "train"}))
    >>> advised("Subjects differ.", advice, otherwise="Record more trials.")
    'Subjects differ. Record more trials.'
"""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from eegemo.core.errors import UserError, collect_warnings
from eegemo.core.quoting import override, split_flags
from eegemo.data.settings import component, holds_features
from eegemo.experiment.keys import COMMANDS_OF_GROUP, essential, flatten
from eegemo.experiment.settings import Experiment
from eegemo.experiment.unused_keys import warn_of_unused_keys
from eegemo.models.base import Model
from eegemo.splits.design import Design
from eegemo.splits.folds import Plan
from eegemo.splits.schemes import Split

# Each of these keys chooses a YAML file, which only the experiment's `recompose` can read.
_GROUPS = ("experiment", "dataset", "preprocess", "feature", "model", "split")
# No other group's defaults depend on these, so one can be changed alone.
_INDEPENDENT_GROUPS = {"split": Split, "model": Model}
# In a text, advice ends with its command, on an indented line of its own.
COMMAND_IN_TEXT = re.compile(r"\n  ((?:python -m )?eegemo[. ].*)")


@dataclass(frozen=True)
class Remedy:
    """Something that might help, and that has not been tried yet.

    Attributes:
        purpose: The words that lead to the command, such as "To test on new subjects".
        keys: Dotted keys with plain values, such as `{"split": "kfold", "split.folds": 3}` or
            `{"channels": ["Fz", "Cz"]}`. Choosing a group drops the keys that were typed for it.
        command: `train`, `audit`, `explain` or `check`. By default, the one that was run.
    """

    purpose: str
    keys: Mapping[str, Any] = field(default_factory=dict)
    command: str | None = None


@dataclass(frozen=True)
class Advice:
    """A remedy that can be followed on one study. `str` gives its purpose and its command.

    Attributes:
        keys: The KEY=VALUE words that it adds.
        line: The whole command, or Python where the experiment was given Python objects.
    """

    purpose: str
    keys: list[str]
    line: str

    def __str__(self) -> str:
        return f"{self.purpose}:\n  {self.line}"


# Judges whether a remedy does what it is meant to, from the experiment and the folds that it gives.
Helps = Callable[[Experiment, Plan], bool]


class Adviser:
    """Tries remedies on one study.

    Args:
        experiment: What was run, with the words that were typed.
        command: The command that ran it.
        table: The run's `Windows.table`. If it is not given, it is read through the cache.
            No features are computed for a remedy, so its split is tried on these windows.
    """

    def __init__(
        self, experiment: Experiment, command: str, table: pd.DataFrame | None = None
    ) -> None:
        self.experiment = experiment
        self._command = command
        self._given_table = table

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        """A row for each of the study's windows."""
        if self._given_table is not None:
            return self._given_table
        with collect_warnings():
            return self.experiment.windows(keep_features=False).table

    @functools.cached_property
    def design(self) -> Design:
        """The study's design, by which a remedy's split can be searched for leaks."""
        return Design(self.table)

    def offer(self, *remedies: Remedy, helps: Helps | None = None) -> Advice | None:
        """Return the first of these remedies that can be followed and that `helps`, or None."""
        for remedy in remedies:
            with collect_warnings():  # They would be of a run that nobody has asked for.
                try:
                    advice = self._tried(remedy, helps)
                except UserError:
                    continue
            if advice:
                return advice
        return None

    def _tried(self, remedy: Remedy, helps: Helps | None) -> Advice | None:
        """Return the remedy as advice, or None if it is of no use. It may raise a `UserError`."""
        keys = [override(key, value) for key, value in remedy.keys.items()]
        words = _with_keys(self.experiment.overrides, keys)
        changed = self._changed(remedy.keys, words)
        if changed is None or _ignores_any(changed, remedy.keys):
            return None
        plan = changed.plan(self._table_of(changed))
        command = remedy.command or self._command
        if command == self._command and not self._differs(changed, plan):
            return None
        if helps and not helps(changed, plan):
            return None
        changed = changed.replace(overrides=_read_by(command, changed.overrides))
        return Advice(remedy.purpose, keys, changed.command(command))

    def _changed(self, keys: Mapping[str, Any], words: Sequence[str]) -> Experiment | None:
        """Return the experiment that these `words` give, which are its own with the `keys`."""
        experiment = self.experiment
        # The split's keys imply each other, and the experiment holds only the outcome.
        groups = {"split" if key.startswith("split.") else key for key in keys}
        groups.intersection_update(_GROUPS)
        other_keys = {key: keys[key] for key in keys if key.partition(".")[0] not in groups}
        changes: dict[str, Any] = _nested(other_keys) | {"overrides": tuple(words)}
        if not groups:
            return experiment.replace(**changes)

        given_objects = _given_objects(experiment)
        if experiment.recompose is None or groups.intersection(given_objects):
            return None
        values = experiment.recompose(words)
        if not groups <= _INDEPENDENT_GROUPS.keys():
            whole = Experiment.from_dict(values | given_objects)
            return whole.replace(overrides=tuple(words), objects=experiment.objects)
        for group in groups:
            changes[group] = component(_INDEPENDENT_GROUPS[group], values, group)
        if "split" in groups:
            default_unit = experiment.dataset.defaults().split_unit
            changes["split"] = changes["split"].resolve(default_unit)
        return experiment.replace(**changes)

    def _table_of(self, changed: Experiment) -> pd.DataFrame:
        """Return the windows of the subjects whom the changed experiment still uses."""
        excluded_before = self.experiment.dataset.exclude or ()
        newly_excluded = set(changed.dataset.exclude or ()).difference(excluded_before)
        if not newly_excluded:
            return self.table
        is_kept = ~self.table["subject"].isin(newly_excluded)
        if not is_kept.any():
            raise UserError("No subject is left.")
        return self.table[is_kept].reset_index(drop=True)

    def _differs(self, changed: Experiment, plan: Plan) -> bool:
        """Whether the same command would do other work. Other keys may give the same folds."""
        before = self._keys_that_count(self.experiment)
        after = self._keys_that_count(changed)
        changed_keys = {key for key in before | after if before.get(key) != after.get(key)}
        if any(not key.startswith("split.") for key in changed_keys):
            return True
        return not _same_folds(self.own_plan, plan)

    def _keys_that_count(self, experiment: Experiment) -> dict[str, Any]:
        """Return the keys that can change a result, and those of the command itself."""
        config = experiment.to_dict()
        keys = essential(config)
        for group, commands in COMMANDS_OF_GROUP.items():
            if self._command in commands:
                keys |= flatten(config[group], f"{group}.")
        return keys

    @functools.cached_property
    def own_plan(self) -> Plan | None:
        """The folds that the experiment has. `check` also takes a study that cannot be split."""
        try:
            return self.experiment.plan(self.table)
        except UserError:
            return None


def advised(finding: str, advice: Advice | None, otherwise: str = "") -> str:
    """Return a finding with its advice, which must end the paragraph.

    Args:
        otherwise: What would have to be recorded differently, where no command can help.
    """
    return f"{finding} {advice or otherwise}".strip()


def _key_of(word: str) -> str:
    """Return the key that a word sets or deletes."""
    return word.partition("=")[0].strip().lstrip("+~")


def _with_keys(typed: Sequence[str], keys: Sequence[str]) -> list[str]:
    """Return the typed words without those that the `keys` overrule, then the keys, then flags."""
    words, flags = split_flags(typed)
    new_keys = [_key_of(word) for word in keys]
    prefixes = tuple(f"{key}." for key in new_keys)
    kept_words = [word for word in words if not f"{_key_of(word)}.".startswith(prefixes)]
    return [*kept_words, *keys, *flags]


def _read_by(command: str, words: Sequence[str]) -> tuple[str, ...]:
    """Return the words without the keys that only other commands read."""
    prefixes = tuple(
        f"{group}." for group, commands in COMMANDS_OF_GROUP.items() if command not in commands
    )
    return tuple(word for word in words if not _key_of(word).startswith(prefixes))


def _nested(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return dotted keys as `Experiment.replace` takes them."""
    changes: dict[str, Any] = {}
    for key, value in keys.items():
        group, _, name = key.partition(".")
        if name:
            changes.setdefault(group, {})[name] = value
        else:
            changes[group] = value
    return changes


def _given_objects(experiment: Experiment) -> dict[str, Any]:
    """Return the groups that no words can give, since they came from Python objects."""
    groups: dict[str, Any] = {}
    if "data" in experiment.objects:
        groups["dataset"] = experiment.dataset
        if holds_features(experiment.dataset):
            groups["feature"] = experiment.feature.to_dict()
    if "model" in experiment.objects:
        groups["model"] = experiment.model
    return groups


def _ignores_any(experiment: Experiment, keys: Mapping[str, Any]) -> bool:
    """Whether the experiment's other keys leave one of these without effect."""
    with collect_warnings() as messages:
        warn_of_unused_keys(experiment)
    named_words = set()
    for message in messages:
        subject = message.partition(" not used, since ")[0]
        named_words.update(re.findall(r"[\w.]+", subject))
    return not named_words.isdisjoint(keys)


def _same_folds(first: Plan | None, second: Plan) -> bool:
    """Whether two plans train, validate and test on the same windows, in whatever order."""
    return first is not None and _checksums(first) == _checksums(second)


def _checksums(plan: Plan) -> set[tuple[int, ...]]:
    """Return a checksum of each side of each fold."""
    checksums = set()
    for fold in plan.folds:
        sides = (fold.train, fold.validation, fold.test)
        checksums.add(tuple(hash(np.sort(side).tobytes()) for side in sides))
    return checksums
