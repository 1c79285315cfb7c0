"""A list of a group's options, such as `callbacks=[checkpoint,lr_monitor]`: used whole, or refused.

Hydra merges the options' files, so that a later one silently replaces what an earlier one set. A
list of features means their fusion instead. Any other list is refused if a key would be lost.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from eegemo.cli.value_text import value_text
from eegemo.core.errors import UserError
from eegemo.experiment.keys import flatten

# Composes the config in which one group has these options, and nothing else is typed.
ConfigOf = Callable[[Sequence[str]], Mapping[str, Any]]

# What to do, besides a sweep, for someone who wants several options of a group at once.
_OTHER_REMEDIES = {
    "feature": " To fuse them in a preset, choose fusion and list them in feature.of.",
    "model": " For a vote of classical models, use model=ensemble.",
    "experiment": " To combine presets, write one whose `defaults` list has the other.",
    "preprocess": " To add a step to a choice, set its key, as in preprocess.mains=50.",
}


def fused_features(options: Sequence[str], config_of: ConfigOf) -> str:
    """Return the value of `feature.of` that fuses these options, each with its file's keys."""
    return value_text([config_of([option])["feature"] for option in options])


def require_used_whole(group: str, options: Sequence[str], config_of: ConfigOf) -> None:
    """Refuse a list of options of which one would replace a value that another sets."""
    without_group = flatten(config_of([]))
    merged = flatten(config_of(options))
    for option in options:
        if (group, option) == ("logger", "csv"):  # Every run writes its CSV files.
            continue
        for key, value in flatten(config_of([option])).items():
            is_set_by_option = key not in without_group or without_group[key] != value
            if is_set_by_option and merged.get(key) != value:
                raise UserError(_why_refused(group, options, option, key))


def _why_refused(group: str, options: Sequence[str], option: str, key: str) -> str:
    """Say which key of which option would be lost, and what to write instead."""
    names = ",".join(options)
    message = f"{group}=[{names}] cannot be used whole: {option}'s {key} would be replaced. "
    if group.startswith("hydra/"):
        return message + "Choose one."
    message += f"Choose one, or run each in turn with train -m {group}={names}."
    return message + _OTHER_REMEDIES.get(group, "")
