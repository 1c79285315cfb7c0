"""Writing a Python value as the VALUE of a KEY=VALUE word."""

from collections.abc import Mapping

from eegemo.core.quoting import dict_key, hydra_quoted


def value_text(value: object) -> str:
    """Return the text from which Hydra reads this value.

    Examples:
        >>> print(value_text([None, {"a": "1", "b": True}]))
        [null,{a:'1',b:True}]
    """
    if value is None:
        return "null"
    if isinstance(value, str):
        return hydra_quoted(value)
    if isinstance(value, Mapping):
        entries = [f"{dict_key(key)}:{value_text(item)}" for key, item in value.items()]
        return "{" + ",".join(entries) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(value_text(item) for item in value) + "]"
    return str(value)
