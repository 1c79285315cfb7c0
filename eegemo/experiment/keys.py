"""A config as flat, dotted keys, and which of them can change a result.

A key is *essential* if it can change a result, and otherwise *incidental*. Runs are resumed, merged
and labelled by their essential keys alone.
"""

from collections.abc import Mapping
from typing import Any

# These say how a study's tables are taken. Wherever that changes a trial, the data's digest
# changes too, which refuses a resume. So runs are not told apart by them.
LISTING_KEYS = ("row_order", "unmatched")
# Keys that begin like this change where things are or what is shown, and never a run's result.
_INCIDENTAL = (
    "out",
    "cache",
    "report",
    "jobs",
    "logger.",
    "audit.",
    "explain.",
    "dataset.root",
    "dataset.original.root",  # of an audit's noise twin
    "dataset.title",
    "dataset.factors",
    *(f"dataset.{name}" for name in LISTING_KEYS),
    *(f"dataset.original.{name}" for name in LISTING_KEYS),
    "trainer.enable_",
    "trainer.profiler",
    "trainer.checkpoint_minutes",
)
# The groups of keys that only some commands read. An explanation makes the audit's test too.
COMMANDS_OF_GROUP = {"audit": ("audit", "explain"), "explain": ("explain",)}


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested settings under dotted keys, as they are typed.

    Examples:
        >>> flatten({"seed": 0, "model": {"name": "svm"}})
        {'seed': 0, 'model.name': 'svm'}
    """
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def is_incidental(key: str) -> bool:
    """Whether a dotted key leaves a run's result as it is."""
    return key.startswith(_INCIDENTAL)


def essential(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys that can change a run's result, flattened."""
    keys = {key: value for key, value in flatten(config).items() if not is_incidental(key)}
    if "preprocess" in config and not keys.get("preprocess.repair"):
        keys["preprocess.repair_by"] = "window"  # Without repair, its values are all alike.
    return keys
