"""The *entries* of a list such as `model.augment`: names or import paths, with any arguments."""

import re
from collections.abc import Mapping
from typing import Any

_PATH_SEPARATOR = re.compile("[.:]")


def with_keys(entry: Any) -> Any:
    """Return a bare name or import path as a mapping, and any other entry as it is.

    Examples:
        >>> with_keys("noise"), with_keys("mylab.flip")
        ({'name': 'noise'}, {'_target_': 'mylab.flip'})
    """
    if not isinstance(entry, str):
        return entry
    if _PATH_SEPARATOR.search(entry):
        return {"_target_": entry}
    return {"name": entry}


def entry_name(entry: object) -> str:
    """Return the last part of an entry's `_target_`, or else its `name`, or else ""."""
    if not isinstance(entry, Mapping):
        return ""
    if "_target_" in entry:
        return _PATH_SEPARATOR.split(str(entry["_target_"]))[-1]
    return str(entry.get("name", ""))
