"""Preparing what the user typed for Hydra's parser."""

import functools
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from eegemo.core.errors import UserError

_PATH_KEYS = ("dataset.root", "dataset.labels", "model.init", "out", "cache", "export")
_TEXT_KEYS = ("dataset.pattern", "dataset.title")  # their braces and commas are no syntax
_SYNONYMS = {"hydra.sweep.dir": "out", "hydra.run.dir": "out"}
_KEY = r"\w[\w./]*"
# ${key} or ${resolver:arguments}. In a path, any other ${ is a part of a name.
_INTERPOLATION = r"\$\{\w+(?:\.\w+)*(?::(?:[^{}]|\$\{[^{}]*\})*)?\}"


def split_override(text: str) -> tuple[str, str]:
    """The key, without Hydra's `+` or `++`, and the value as typed. A deletion keeps its `~`."""
    key, equals, value = text.partition("=")
    key = key.strip().lstrip("+")
    if re.fullmatch(f"~{_KEY}", key, re.ASCII):
        return key, value
    if not equals or not re.fullmatch(_KEY, key, re.ASCII):
        raise UserError(
            f"{text!r} is not of the form KEY=VALUE. Put no space around = or within a list, "
            "and quote a path that has spaces."
        )
    key = _SYNONYMS.get(key, key)
    is_free = key in (*_PATH_KEYS, *_TEXT_KEYS) or _is_quoted(value)
    if not is_free and re.search(r"\s[\w.]+=", value):
        raise UserError(f"{text!r} holds several keys. Give each KEY=VALUE as its own argument.")
    if not value:
        raise UserError(f"{key}= has no value. Give one, or {key}=null for none.")
    return key, value


def key_of(text: str) -> str:
    return split_override(text)[0]


def for_hydra(key: str, value: str) -> str:
    """One value of a key, quoted where Hydra's parser would reject or misread it."""
    if key in _PATH_KEYS and value != "null" and not _is_quoted(value):
        return _quote(_escape(value) if _exists(value) else _interpolating(value))
    if key in _TEXT_KEYS and value != "null":
        return literal(value[1:-1] if _is_quoted(value) else value)
    parsed = _parse(key, value)
    if parsed is not None and parsed.is_sweep_override():
        raise UserError(
            f"{key}={value} has several values. Add -m to sweep over them, "
            f"or write {key}=[{value}] for a list."
        )
    if parsed is not None:
        return value
    if value.startswith("[") and value.endswith("]"):
        return f"[{','.join(_quote(item.strip()) for item in value[1:-1].split(','))}]"
    return _quote(value)


def literal(text: str) -> str:
    """Quote and escape a text, so that Hydra takes it literally."""
    return _quote(_escape(text))


def as_sweep(text: str, multirun: bool = True) -> str | None:
    """The word as a Hydra sweeper takes it, or None if it has a single value.

    Without `multirun`, commas that Hydra itself cannot parse are taken for a part of the value.
    """
    key, value = split_override(text)
    if key.startswith("~") or key in _TEXT_KEYS:
        return None
    if key in _PATH_KEYS and not _is_quoted(value):
        listed = key == "dataset.root" and not _exists(value)
    elif (parsed := _parse(key, value)) is not None:
        return f"{key}={value}" if parsed.is_sweep_override() else None
    else:
        listed = "[" not in value
    values = re.split(r",(?![^{]*\})", value) if listed and multirun else []
    return f"{key}={','.join(for_hydra(key, item) for item in values)}" if len(values) > 1 else None


def is_continuous(sweep: str) -> bool:
    parsed = _parse(*split_override(sweep))
    return parsed is not None and parsed.is_interval_sweep()


def expand_sweep(
    overrides: Sequence[str], loader: ConfigLoader | None = None
) -> tuple[list[list[str]], list[str]]:
    """Each job's overrides in a grid, and the keys that differ. `glob()` needs the `loader`."""
    sweeps = {key_of(text): as_sweep(text) for text in overrides}
    parser = OverridesParser.create(loader)
    axes = []
    for sweep in filter(None, sweeps.values()):
        if is_continuous(sweep):
            raise UserError(
                f"{sweep} cannot be swept in a grid. List the values, use range(…), or tune it "
                "with hydra/sweeper=optuna."
            )
        (parsed,) = parser.parse_overrides([sweep])
        axes.append([f"{key_of(sweep)}={value}" for value in parsed.sweep_string_iterator()])
        if not axes[-1]:
            raise UserError(f"{sweep} gives no value. glob() takes the options of a group only.")
    choices = list(dict.fromkeys(itertools.product(*axes)))
    swept = [key_of(column[0]) for column in zip(*choices, strict=True) if len(set(column)) > 1]
    return [with_choices(overrides, chosen) for chosen in choices], swept


def with_choices(overrides: Sequence[str], chosen: Sequence[str]) -> list[str]:
    """One word for each key, in the order typed, with the last value that it was given."""
    values = dict(map(split_override, [*overrides, *chosen]))
    return [f"{key}={value}" if value else key for key, value in values.items()]


@functools.lru_cache(maxsize=1024)
def _parse(key: str, value: str) -> Override | None:
    try:
        return OverridesParser.create().parse_override(f"{key}={value}")
    except HydraException:
        return None


def _exists(path: str) -> bool:
    try:
        return Path(path).expanduser().exists()
    except (OSError, RuntimeError):  # a name that is too long, or an unknown ~user
        return False


def _interpolating(path: str) -> str:
    """Escape all but a path's interpolations. A backslash before one is Windows's separator."""
    texts = re.split(rf"(\\*)({_INTERPOLATION})", path, flags=re.ASCII)
    texts[0::3] = map(_escape, texts[0::3])
    texts[1::3] = [backslashes * 2 for backslashes in texts[1::3]]
    return "".join(texts)


def _escape(text: str) -> str:
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _is_quoted(value: str) -> bool:
    return len(value) > 1 and value[0] == value[-1] and value[0] in "'\""


def _quote(value: str) -> str:
    return QuotedString(value, Quote.single).with_quotes()
