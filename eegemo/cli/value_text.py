"""Writing a Python value as the VALUE of a KEY=VALUE word."""

import re
from collections.abc import Mapping

from hydra.core.override_parser.types import Quote, QuotedString

# Hydra takes no quotes around a dict's key, and wants these characters escaped in one.
_SPECIAL_IN_KEY = re.compile(r"[\\()\[\]{}:=, \t]")


def value_text(value: object) -> str:
    """Return the text from which Hydra reads this value.

    Examples:
        >>> print(value_text([None, {"a": "1", "b": True}]))
        [null,{a:'1',b:True}]
    """
    if value is None:
        return "null"
    if isinstance(value, str):
        return QuotedString(value, Quote.single).with_quotes()
    if isinstance(value, Mapping):
        entries = [f"{_key_text(key)}:{value_text(item)}" for key, item in value.items()]
        return "{" + ",".join(entries) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(value_text(item) for item in value) + "]"
    return str(value)


def _key_text(key: object) -> str:
    """Return a dict's key, escaped."""
    return _SPECIAL_IN_KEY.sub(r"\\\g<0>", str(key))
