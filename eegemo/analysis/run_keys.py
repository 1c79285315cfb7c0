"""The keys in which two finished runs differ, whichever releases wrote them.

A key that was added after a run was made is absent from its config. It counts as the value that
keeps the earlier behaviour, so that an older run and a new one with the defaults are alike.
"""

from collections.abc import Mapping
from typing import Any

from eegemo.core.errors import UserError
from eegemo.core.registry import Component
from eegemo.core.settings import Settings
from eegemo.evaluation.run import Run
from eegemo.experiment.keys import essential
from eegemo.experiment.settings import Experiment
from eegemo.features.base import Feature

# These keys choose among the subjects. Who was tested is read from the results instead.
SUBJECT_KEYS = ("dataset.subjects", "dataset.exclude")


def differing_keys(run: Run, other: Run, group: str = "") -> set[str]:
    """Return the dotted keys that can change a result, and in which the runs differ.

    Args:
        group: Only the keys of this group, such as `split`, are compared.
    """
    ours = _keys_of(run, group)
    theirs = _keys_of(other, group)
    differing = set()
    for key in ours.keys() | theirs.keys():
        if ours.get(key) == theirs.get(key):  # a key that is null is as good as absent
            continue
        if key in ours and key in theirs:
            differing.add(key)
            continue
        newer, older = (run, other) if key in ours else (other, run)
        if not _keeps_earlier_behaviour(key, newer.config, older.config):
            differing.add(key)
    return differing


def have_same_data(run: Run, other: Run) -> bool:
    """Whether the runs read the same data set in the same way, if perhaps other subjects of it."""
    return differing_keys(run, other, "dataset").issubset(SUBJECT_KEYS)


def _keys_of(run: Run, group: str) -> dict[str, Any]:
    """Return a run's essential keys, and the folder of its data, which tells two studies apart."""
    config = {group: run.config[group]} if group else run.config
    keys = essential(config)
    if "dataset" in config:
        keys["dataset.root"] = config["dataset"].get("root")
    if keys.get("feature.name") == "fusion":
        keys["feature.of"] = [_with_every_key(part) for part in keys["feature.of"]]
    return keys


def _with_every_key(part: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return a fusion's stored part with the keys that were added to that feature since."""
    try:
        return Feature.from_stored(part).to_dict()
    except UserError:  # a plugin that is not installed here
        return part


def _keeps_earlier_behaviour(key: str, newer: Mapping[str, Any], older: Mapping[str, Any]) -> bool:
    """Whether a key that only the `newer` config has does there what runs did without it."""
    group, _, name = key.rpartition(".")
    owner: type[Settings] | None = Experiment
    if group:
        owner = _class_of(group, newer, older)
    if owner is None or name not in owner.model_fields:
        return False
    completed = owner.complete_stored(older.get(group, {}) if group else older)
    earlier = completed.get(name, owner.model_fields[name].default)
    if isinstance(earlier, tuple):  # a stored config has lists where the settings have tuples
        earlier = list(earlier)
    values = newer[group] if group else newer
    return bool(values.get(name, earlier) == earlier)


def _class_of(
    group: str, newer: Mapping[str, Any], older: Mapping[str, Any]
) -> type[Settings] | None:
    """Return the class whose fields are a group's keys in both configs, if one is known."""
    field = Experiment.model_fields.get(group)
    base = field.annotation if field else None
    if not isinstance(base, type) or not issubclass(base, Settings):
        return None
    if not issubclass(base, Component):
        return base
    name = newer[group]["name"]
    if older[group]["name"] != name:  # another model or split has other keys
        return None
    try:
        return base.lookup(name)
    except UserError:  # data from arrays, or a plugin that is not installed here
        return base
