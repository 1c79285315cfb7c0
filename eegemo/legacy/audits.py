"""Going on with an audit that an earlier release began or finished."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from eegemo.legacy.unfinished import split_as_stored

if TYPE_CHECKING:
    from eegemo.splits.schemes import Split

# Up to release 0.3, this was the default of `audit.minutes`.
_EARLIER_DEFAULT_MINUTES = 3.0


def split_as_audited(split: "Split", stored: Mapping[str, Any]) -> "Split":
    """Return a split as it behaved when an audit began, whose first run has the `stored` split.

    An audit derives its splits before it opens its runs, so the runs' own resuming comes too late.
    """
    split = split_as_stored(split, stored)
    if split.name == stored["name"] == "kfold" and split.unit != "window":
        split = split.replace(test_every_class=split.complete_stored(stored)["test_every_class"])
    return split.replace(by_design=stored.get("by_design", False))  # format 3 added this key


def had_default_time_limit(stored: Mapping[str, Any]) -> bool:
    """Whether the time limit in an `audit.json` is the earlier default, and was not typed."""
    was_typed = "audit.minutes" in stored["command"]
    return stored["settings"]["minutes"] == _EARLIER_DEFAULT_MINUTES and not was_typed
