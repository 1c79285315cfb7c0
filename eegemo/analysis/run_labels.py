"""Labelling each of several configs by how it differs from the others: "de + svm (3 s windows)".

The labels are data: they fill the columns `run` and `protocol` of a comparison's tables.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from eegemo.core.entries import entry_name
from eegemo.core.text import listed

FlatConfig = Mapping[str, Any]  # under dotted keys

# The keys of a user's code. Such a key distinguishes a run even from runs that lack the key, since
# the user chose to add it, as with one more step of a pipeline.
_USER_CODE_PREFIXES = (
    "model.network.",
    "model.loss.",
    "model.estimator.",
    "model.classifier.",
    "model.optimizer.",
    "model.schedule.",
    "model.init",
)
# The keys that read better in a phrase than as a name and a value.
_PHRASES = {
    "window.seconds": "{} s windows",
    "window.sequence": "sequences of {}",
    "normalize": "{} scaling",
}


def distinguishing_labels(configs: Sequence[FlatConfig], name_keys: Sequence[str]) -> list[str]:
    """Return a label for each config.

    A label begins with the config's *name*, which is its values of `name_keys`. In brackets follow
    the keys in which it differs from the other configs of the same name.
    """
    configs = [_with_entries_spread(config) for config in configs]
    names = [_name_of(config, name_keys) for config in configs]
    labels = []
    for config, name in zip(configs, names, strict=True):
        namesakes = [other for index, other in enumerate(configs) if names[index] == name]
        keys = [key for key in config if _distinguishes(key, config[key], namesakes)]
        if len(keys) > 1 and "save" in keys:  # it changes no score
            keys.remove("save")
        label = name
        if keys:
            settings = ", ".join(_describe_setting(key, config[key], keys) for key in keys)
            label += f" ({settings})"
        labels.append(label)
    return labels


def _with_entries_spread(config: FlatConfig) -> FlatConfig:
    """Cut a list such as `model.augment` down to names, and give each argument a key of its own."""
    spread = dict(config)
    for key, value in config.items():
        names = [entry_name(entry) for entry in value] if isinstance(value, list) else []
        if not names or not all(names):
            continue
        spread[key] = names
        for place, (name, entry) in enumerate(zip(names, value, strict=True)):
            address = name if names.count(name) == 1 else f"{name}_{place}"
            for argument, setting in entry.items():
                if argument not in ("name", "_target_"):
                    # In one part with the argument, the entry's name stays in the label.
                    spread[f"{key}.{address}_{argument}"] = setting
    return spread


def _name_of(config: FlatConfig, name_keys: Sequence[str]) -> str:
    """Join the config's values of `name_keys`, as in "de + svm"."""
    return " + ".join(str(config[key]) for key in name_keys)


def _distinguishes(key: str, value: Any, others: Sequence[FlatConfig]) -> bool:
    """Whether any of the other configs has another value for this key."""
    if key.startswith(_USER_CODE_PREFIXES):
        return any(other.get(key) != value for other in others)
    # A key that the others lack only follows from another choice, and would clutter the label.
    return any(key in other and other[key] != value for other in others)


def _describe_setting(key: str, value: Any, label_keys: Sequence[str]) -> str:
    """Describe a setting, as in "theta band" or "3 s windows".

    Args:
        label_keys: All the keys that the label names, this one among them.
    """
    if key == "split.seed":  # its last part alone would pass for the key `seed`
        return "split drawn by the seed" if value is None else f"split seed {value}"
    if key in _PHRASES and value is not None and value != "trial":
        return _PHRASES[key].format("no" if value == "none" else _describe_value(value))
    name = _describe_key(key, label_keys)
    if value is True:
        return f"with {name}"
    if value is None or value is False or value in ("none", []):
        return f"no {name}"
    if name == "bands" and isinstance(value, list):
        noun = "band" if len(value) == 1 else "bands"
        return f"{listed(_describe_band(band) for band in value)} {noun}"
    if name == "band":
        return f"filtered to {_describe_value(value, '–')} Hz"
    return f"{name} {_describe_value(value)}"


def _describe_key(key: str, label_keys: Sequence[str]) -> str:
    """Name a key by its last part, or with its group where that part alone would be unclear."""
    parts = [part for part in key.split(".") if part not in ("name", "_target_")]
    last = parts[-1]
    # A model and a feature may both have a `width`, and `seconds` could be those of anything.
    is_ambiguous = sum(other.endswith(f".{last}") for other in label_keys) > 1
    name = " ".join(parts) if is_ambiguous or last == "seconds" else last
    return name.replace("_", " ")


def _describe_band(band: str | list[float]) -> str:
    """Return a band's name, or its edges as in "8–12 Hz"."""
    if isinstance(band, str):
        return band
    return f"{_describe_value(band, '–')} Hz"


def _describe_value(value: Any, separator: str = " ") -> str:
    """Write a value briefly. A nested choice goes by its name, and `separator` joins a list."""
    if isinstance(value, dict):
        if value.get("name"):
            return str(value["name"])
        return _describe_value(list(value.values()))
    if isinstance(value, list):
        return separator.join(_describe_value(item) for item in value)
    if isinstance(value, float):
        return f"{value:g}"
    return str(value)
