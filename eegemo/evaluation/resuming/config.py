"""Comparing an experiment with the config of the work that a run folder already holds.

Two kinds of difference are no change by the user:

- A key that was added after the run began is absent from its config. It counts as the value that
  keeps the earlier behaviour, which its class lists in `when_not_stored`.
- A default may have changed since the run began. Unless the user types that key, the run keeps the
  earlier value, so that all its folds are alike.

A key is *essential* if it can change a result, and otherwise *incidental*, as `jobs` is. Only
essential keys are compared; see `experiment.keys`.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from eegemo.core.output_folder import RUN, changed_keys, other_keys_error
from eegemo.core.registry import Component
from eegemo.core.settings import Settings
from eegemo.evaluation.resuming.listing import earlier_listing_keys
from eegemo.evaluation.run import read_config
from eegemo.experiment.keys import essential, is_incidental
from eegemo.experiment.settings import Experiment
from eegemo.legacy import split_as_stored, was_default_in_format_1

# This file lists the keys that the run's first config.yaml lacked. Resuming fills those keys into
# config.yaml, where they would otherwise look like the user's choices.
KEPT_DEFAULTS = "cells/kept_defaults.json"
# With split.unit=auto, these keys have no value until the folds are planned.
_SETTLED_BY_DATA = ("split.unit", "split.allow_fewer", "split.pooled")
# A preset's default that changed: `experiment=recommended` did not always repair electrodes.
_EARLIER_PRESET_VALUES = {"preprocess.repair": False}


class StoredConfig:
    """The config of the work in a run folder, as seen by the experiment that would resume it.

    Args:
        experiment: Tells which keys exist today, and which of them the user typed.
        extra_keys: The keys of `config.yaml` that the command has beside the experiment's.
        is_format_1: Whether release 0.1 began the run, whose defaults were different.
    """

    def __init__(
        self, folder: Path, experiment: Experiment, extra_keys: Mapping[str, Any], is_format_1: bool
    ) -> None:
        written = read_config(folder)
        self._folder = folder
        self._is_format_1 = is_format_1
        self._experiment = experiment.replace(
            split=split_as_stored(experiment.split, written["split"])
        )
        self._completed_config = with_missing_keys(self._experiment, written)
        # Three flat configs: the file as written, the file with its missing keys filled in, and
        # what the user asks for now.
        self._written = _comparable(written)
        self._stored = _comparable(self._completed_config)
        self._wanted = _comparable(self._experiment.to_dict() | dict(extra_keys))
        for key in experiment.dataset.keys_for_analysis():
            self._stored[key] = self._wanted.get(key)

    def resumed_experiment(self, on_note: Callable[[str], None]) -> Experiment:
        """Return the experiment with the defaults that the run began with, or refuse it."""
        changed = changed_keys(self._stored, self._wanted)
        old_defaults = self._changed_only_by_default(changed)
        tolerated = set(old_defaults)
        if self._experiment.split.unit_is_open:  # split.unit=auto
            tolerated.update(_SETTLED_BY_DATA)
        changed_by_user = [key for key in changed if key not in tolerated]
        if changed_by_user:
            raise other_keys_error(self._folder, RUN, changed_by_user, self._stored, self._wanted)

        listing_keys = earlier_listing_keys(self._experiment, self._completed_config)
        if old_defaults or listing_keys:
            pairs = [f"{key}={self._stored[key]}" for key in old_defaults if key in self._stored]
            pairs += [f"dataset.{name}={value}" for name, value in listing_keys.items()]
            on_note(
                f"The run in {self._folder} began with earlier defaults, and keeps them: "
                f"{', '.join(pairs)}"
            )
        names = {key.partition(".")[0] for key in old_defaults}
        groups = {name: self._stored_group(name) for name in names}
        if listing_keys:
            dataset = groups.get("dataset", self._experiment.dataset)
            groups["dataset"] = dataset.replace(**listing_keys)
        return self._experiment.replace(**groups)

    def require_same(self) -> None:
        """Refuse any difference. This is for an experiment that has been resumed and planned."""
        changed = changed_keys(self._stored, self._wanted)
        if changed:
            raise other_keys_error(self._folder, RUN, changed, self._stored, self._wanted)

    def keys_from_before_their_default(self) -> list[str]:
        """Return the keys that the run began without, and that still have their earlier value.

        The user never chose such a value, so the run may keep it although the default has changed.
        """
        try:
            recorded = json.loads((self._folder / KEPT_DEFAULTS).read_text("utf-8"))
        except (OSError, ValueError):
            recorded = []
        earlier_values = _EARLIER_PRESET_VALUES | _earlier_values(self._experiment)
        keys = []
        for key, earlier_value in earlier_values.items():
            was_absent = key not in self._written or key in recorded or self._is_format_1
            if was_absent and self._stored.get(key) == earlier_value:
                keys.append(key)
        return keys

    def _changed_only_by_default(self, changed: Sequence[str]) -> list[str]:
        """Return the changed keys that the user did not type, and whose default has changed."""
        overrides = self._experiment.overrides
        typed = {word.partition("=")[0].lstrip("+") for word in overrides}
        began_without = self.keys_from_before_their_default()

        def had_other_default(key: str) -> bool:
            """Whether the key's stored value was its default when the run began."""
            if key in began_without:
                return True
            return self._is_format_1 and was_default_in_format_1(
                key, self._stored, self._wanted, overrides
            )

        return [key for key in changed if key not in typed and had_other_default(key)]

    def _stored_group(self, group: str) -> Any:
        """Rebuild one top-level key from the stored config, with today's incidental keys."""
        current = getattr(self._experiment, group)
        stored = self._completed_config[group]
        if not isinstance(current, Settings):
            return stored
        values = dict(stored)
        for key, value in current.to_dict().items():
            if is_incidental(f"{group}.{key}"):
                values[key] = value
        if isinstance(current, Component):
            return current.from_stored(values)
        return current.parse(values, group)


def _comparable(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the essential keys, with a list of groups spread out, as in `feature.of.0.name`."""
    keys: dict[str, Any] = {}
    for key, value in essential(config).items():
        if _is_list_of_groups(value):
            keys |= _comparable({key: dict(enumerate(value))})
        else:
            keys[key] = value
    return keys


def _is_list_of_groups(value: object) -> bool:
    """Whether a value is a list of mappings of keys, such as a fusion's `feature.of`."""
    if not isinstance(value, list) or not value:
        return False
    return all(isinstance(member, Mapping) for member in value)


def _earlier_values(settings: object, prefix: str = "") -> dict[str, Any]:
    """Return the `when_not_stored` values that are not today's defaults, by dotted key."""
    values: dict[str, Any] = {}
    if isinstance(settings, tuple):
        for index, member in enumerate(settings):
            values |= _earlier_values(member, f"{prefix}{index}.")
    elif isinstance(settings, Settings):
        for name, earlier in settings.when_not_stored.items():
            if earlier != type(settings).model_fields[name].default:
                # A stored config has lists where the settings have tuples.
                values[prefix + name] = list(earlier) if isinstance(earlier, tuple) else earlier
        for name, member in settings:
            values |= _earlier_values(member, f"{prefix}{name}.")
    return values


def with_missing_keys(current: object, stored: Any) -> Any:
    """Return stored settings with each missing key at the value that keeps their behaviour.

    Args:
        current: Today's settings at the same place in the config, which say what keys there are.
    """
    if isinstance(current, tuple) and isinstance(stored, list) and len(current) == len(stored):
        return [with_missing_keys(*pair) for pair in zip(current, stored, strict=True)]
    if not isinstance(current, Settings) or not isinstance(stored, Mapping):
        return stored
    if isinstance(current, Component) and stored.get("name") != current.name:
        return stored  # another model or feature has other keys, and is refused by its name

    completed = dict(current.complete_stored(stored))
    for name, member in current:
        if name in completed:
            completed[name] = with_missing_keys(member, completed[name])
    # A key that `when_not_stored` does not list always behaved as its default does.
    defaults = {}
    for name, field in type(current).model_fields.items():
        if name not in completed and not field.exclude and not field.is_required():
            defaults[name] = field.get_default(call_default_factory=True)
    as_stored = current.replace(**defaults).to_dict()
    # A logger of the user's stores its own arguments in place of the fields.
    return {name: as_stored[name] for name in defaults if name in as_stored} | completed
