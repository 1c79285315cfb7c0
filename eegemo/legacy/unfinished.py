"""Resuming a run that another version began.

Format 1 had other defaults, and a run that began with them keeps them.

A *code digest* is a hash of the code that made a model; see `core.code_digest`. This version cannot
recompute another version's digests. For such a run, only the modification times of a plugin's files
can show that the plugin has changed.
"""

import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from eegemo.core.ownership import extends_eegemo, is_plugin

if TYPE_CHECKING:
    from eegemo.splits.schemes import Split

# Each default that was corrected after format 1: its value then, and its value now.
_CORRECTED_DEFAULTS = {"model.class_weight": ("none", "balanced")}
# The config groups in which `experiment=recommended` has changed since format 1.
_RECOMMENDED_GROUPS = {"model", "feature", "window", "validation"}
# Formats 2 and 3 named a checkpoint `FOLD.DATA.CODE.ckpt`. A fold's name may have dots of its own.
_CHECKPOINT_NAME = re.compile(r"(.+)\.([0-9a-f]{16,})\.([^.]+-[0-9a-f]{32})\.ckpt")


class NamedCheckpoint(NamedTuple):
    """What the name of a checkpoint of format 2 or 3 says."""

    fold_name: str
    data_digest: str
    code_digest: str


def named_checkpoint(path: Path) -> NamedCheckpoint | None:
    """Read the name of a checkpoint of format 2 or 3. Return None for a later one."""
    match = _CHECKPOINT_NAME.fullmatch(path.name)
    return NamedCheckpoint(*match.groups()) if match else None


def split_as_stored(split: "Split", stored: Mapping[str, Any]) -> "Split":
    """Return the split as it behaved when a run with the `stored` split keys began."""
    is_format_1 = "validate_every_class" not in stored  # format 2 added this key
    if not is_format_1:
        return split
    split = split.replace(validate_every_class=True, allow_untrained_classes=True)
    if split.unit_is_open and stored.get("unit") == "trial":
        # The user left `split.unit=auto`, which in format 1 never chose stimuli.
        return split.replace(unit="trial", unit_is_open=False)
    return split


def was_default_in_format_1(
    key: str, stored: Mapping[str, Any], wanted: Mapping[str, Any], overrides: Sequence[str]
) -> bool:
    """Whether a dotted key differs between two configs only because its default has changed.

    Args:
        stored, wanted: The run's stored config and the requested config, under dotted keys.
        overrides: The KEY=VALUE arguments that the user typed.
    """
    # In format 1, `experiment=recommended` was an ensemble on covariances.
    was_recommended = stored["model.name"] == "ensemble" and stored["feature.name"] == "covariance"
    if was_recommended and "experiment=recommended" in overrides:
        typed_keys = {word.partition("=")[0] for word in overrides}
        group = key.partition(".")[0]
        if group in _RECOMMENDED_GROUPS and group not in typed_keys:
            return True
    if key in ("validation", "model.test_curves"):  # neither can change a prediction
        return True
    return _CORRECTED_DEFAULTS.get(key) == (stored.get(key), wanted.get(key))


def is_other_version(stored: str | None, current: str) -> bool:
    """Whether a stored code digest cannot be compared with today's.

    Before its hyphen, a digest is a hash of eegemo's code and the libraries. Format 1 had none.
    """
    if stored is None:
        return True
    return stored.partition("-")[0] != current.partition("-")[0]


def plugin_files(components: Iterable[object]) -> list[Path]:
    """Return the source files, outside eegemo, of these components' classes and base classes.

    A class without a file, such as a notebook's, gives a path that does not exist. The list is
    then not empty, which shows the caller that a plugin is in use.
    """
    module_names = set()
    for component in components:
        for cls in type(component).__mro__:
            if is_plugin(cls) and extends_eegemo(cls):
                module_names.add(cls.__module__)
    files = []
    for name in module_names:
        file = getattr(sys.modules.get(name), "__file__", None)
        files.append(Path(file or name))
    return files


def modified_since(files: Iterable[str | Path], moment: float) -> list[Path]:
    """Return the files that were written after a POSIX time."""
    paths = [Path(file) for file in files]
    return sorted(path for path in paths if path.exists() and path.stat().st_mtime > moment)
