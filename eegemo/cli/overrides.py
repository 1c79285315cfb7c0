"""Preparing what the user typed for Hydra's parser.

A *word*, or override, is one KEY=VALUE argument. Hydra's grammar rejects much that users type, such
as a path with spaces or Chinese letters, so this module quotes such values. A *sweep* is a word
with several values, such as `model=svm,knn` or `seed=range(5)`. An *interpolation* is a reference
to another key or to a resolver, such as `${seed}` or `${now:%H}`.
"""

import functools
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException

from eegemo.core.errors import UserError
from eegemo.core.quoting import (
    PATH_KEYS,
    TEXT_KEYS,
    hydra_quoted,
    literal,
    shell_line,
    without_interpolations,
)

# Hydra's names for the output folder mean eegemo's `out`.
_SYNONYMS = {"hydra.sweep.dir": "out", "hydra.run.dir": "out"}

_KEY = r"\w[\w./]*"
# ${key} or ${resolver:arguments}. In a path, any other ${ is a part of a name.
_INTERPOLATION = r"\$\{\w+(?:\.\w+)*(?::(?:[^{}]|\$\{[^{}]*\})*)?\}"
# A second KEY= within a value, as when "model=svm seed=1" is given as one argument.
_FURTHER_KEY = re.compile(r"\s[\w.]+=")
# A quoted item of a list or a dict, within which anything may stand.
_QUOTED_ITEM = re.compile(r"(?<=[\[,:])'(?:[^'\\]|\\.)*'")
# A comma within braces belongs to an interpolation or a dict, and does not separate values.
_COMMA_OUTSIDE_BRACES = re.compile(r",(?![^{]*\})")


def split_override(text: str) -> tuple[str, str]:
    """Return a word's key, without Hydra's `+` or `++`, and its value as typed.

    A word that deletes a key, such as `~window.overlap`, keeps its `~` and needs no value.
    """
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
    may_hold_anything = key in PATH_KEYS or key in TEXT_KEYS or _is_quoted(value)
    if not may_hold_anything and _FURTHER_KEY.search(_QUOTED_ITEM.sub("", value)):
        raise UserError(f"{text!r} holds several keys. Give each KEY=VALUE as its own argument.")
    if not value:
        raise UserError(f"{key}= has no value. Give one, or {key}=null for none.")
    return key, value


def key_of(text: str) -> str:
    """Return a word's key, such as `seed` for `+seed=1`."""
    return split_override(text)[0]


def for_hydra(key: str, value: str) -> str:
    """Return a single value, quoted where Hydra would reject or misread it. Refuse a sweep."""
    if key in PATH_KEYS and value != "null" and not _is_quoted(value):
        if _path_exists(value):  # a real name may look like an interpolation
            return literal(value)
        return hydra_quoted(_escape_around_interpolations(value))
    if key in TEXT_KEYS and value != "null":
        return literal(value[1:-1] if _is_quoted(value) else value)

    parsed = _parse(key, value)
    if parsed is None:
        return _quote_unparsable(value)
    if parsed.is_sweep_override():
        as_list = shell_line([f"{key}=[{value}]"])
        raise UserError(
            f"{key}={value} has several values. Add -m to sweep over them, "
            f"or write {as_list} for a list."
        )
    return value


def as_sweep(text: str, multirun: bool = True) -> str | None:
    """Return the word as a Hydra sweeper takes it, or None if it has a single value.

    Without `multirun`, commas that Hydra itself cannot parse are taken for a part of the value.
    """
    key, value = split_override(text)
    if key.startswith("~") or key in TEXT_KEYS:
        return None
    if key in PATH_KEYS and not _is_quoted(value):
        # `dataset.root` is the only path that can be swept. If a file of that whole name exists,
        # the commas are a part of its name.
        commas_separate = key == "dataset.root" and not _path_exists(value)
    else:
        parsed = _parse(key, value)
        if parsed is not None:
            return f"{key}={value}" if parsed.is_sweep_override() else None
        commas_separate = "[" not in value  # in brackets, they separate the items of one list
    if not commas_separate or not multirun:
        return None
    values = _COMMA_OUTSIDE_BRACES.split(value)
    if len(values) == 1:
        return None
    quoted_values = [for_hydra(key, item) for item in values]
    return f"{key}={','.join(quoted_values)}"


def is_continuous(sweep: str) -> bool:
    """Whether the word gives an `interval(…)`, from which only a tuner can draw."""
    key, value = split_override(sweep)
    parsed = _parse(key, value)
    return parsed is not None and parsed.is_interval_sweep()


def expand_sweep(
    overrides: Sequence[str], loader: ConfigLoader | None = None
) -> tuple[list[list[str]], list[str]]:
    """Return the words of each job of a grid, and the keys that differ between the jobs.

    Args:
        loader: Knows the options of each config group, which `glob()` needs.
    """
    sweep_by_key = {key_of(word): as_sweep(word) for word in overrides}  # a key's last word wins
    parser = OverridesParser.create(loader)
    axes = {}
    for key, sweep in sweep_by_key.items():
        if sweep:
            axes[key] = _single_words(sweep, parser)
    jobs = [with_choices(overrides, chosen) for chosen in itertools.product(*axes.values())]
    swept_keys = [key for key, words in axes.items() if len(words) > 1]
    return jobs, swept_keys


def with_choices(overrides: Sequence[str], chosen: Sequence[str]) -> list[str]:
    """Merge two lists of words into one word for each key, in the order typed.

    A key's last value wins, and the `chosen` words count as coming after the `overrides`.

    Examples:
        >>> with_choices(["seed=0,1", "model=svm"], ["seed=1"])
        ['seed=1', 'model=svm']
    """
    values = dict(split_override(word) for word in [*overrides, *chosen])
    return [f"{key}={value}" if value else key for key, value in values.items()]


def _single_words(sweep: str, parser: OverridesParser) -> list[str]:
    """Return a word for each distinct value of a sweep: `seed=0` and `seed=1` for `seed=0,1`."""
    if is_continuous(sweep):
        raise UserError(
            f"{sweep} cannot be swept in a grid. List the values, use range(…), or tune it "
            "with hydra/sweeper=optuna."
        )
    (parsed,) = parser.parse_overrides([sweep])
    values = dict.fromkeys(parsed.sweep_string_iterator())
    if not values:
        raise UserError(f"{sweep} gives no value. glob() takes the options of a group only.")
    key = key_of(sweep)
    return [f"{key}={value}" for value in values]


@functools.lru_cache(maxsize=1024)  # every job of a sweep parses the same words again
def _parse(key: str, value: str) -> Override | None:
    """Return the word as Hydra understands it, or None if its grammar rejects it."""
    try:
        return OverridesParser.create().parse_override(f"{key}={value}")
    except HydraException:
        return None


def _path_exists(path: str) -> bool:
    """Whether a file or folder has this name. A text that cannot be a path gives False."""
    try:
        return Path(path).expanduser().exists()
    except (OSError, RuntimeError):  # a name that is too long, or an unknown ~user
        return False


def _escape_around_interpolations(path: str) -> str:
    """Escape all of a path but its interpolations, such as `${seed}`."""
    parts = []
    end_of_previous = 0
    for match in re.finditer(rf"(\\*)({_INTERPOLATION})", path, re.ASCII):
        backslashes, interpolation = match.groups()
        parts.append(without_interpolations(path[end_of_previous : match.start()]))
        # Here a backslash is Windows's separator. Doubled, it does not escape the interpolation.
        parts.append(backslashes * 2)
        parts.append(interpolation)
        end_of_previous = match.end()
    parts.append(without_interpolations(path[end_of_previous:]))
    return "".join(parts)


def _is_quoted(value: str) -> bool:
    """Whether the value stands within a pair of single or double quotes."""
    return len(value) > 1 and value[0] == value[-1] and value[0] in "'\""


def _quote_unparsable(value: str) -> str:
    """Quote a value that Hydra's grammar rejects. A list stays a list, of quoted items."""
    if not (value.startswith("[") and value.endswith("]")):
        return hydra_quoted(value)
    quoted_items = [hydra_quoted(item.strip()) for item in value[1:-1].split(",")]
    return f"[{','.join(quoted_items)}]"
