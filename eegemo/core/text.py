"""Formatting counts, lists and commands, and sorting names as a reader expects."""

import re
import shlex
from collections.abc import Iterable

# The names that Hydra reads back as they are without quotes.
_NEEDS_NO_QUOTES = re.compile(
    r"""
    (?!(?:true|false|null|nan|inf)$) [a-z][\w-]*    # a word, unless it stands for a value
    | \d+                                           # digits alone, since 1e3 would become 1000.0
    | -
    """,
    re.IGNORECASE | re.ASCII | re.VERBOSE,
)
_SPECIAL_IN_DOUBLE_QUOTES = re.compile(r'["$`\\!]')  # to a shell


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Return "1 trial" or "1,200 trials"."""
    if count != 1:
        noun = plural or f"{noun}s"
    return f"{count:,} {noun}"


def listed(items: Iterable[object], most: int | None = None) -> str:
    """Return "a, b and c". Beyond `most` items, the others are only counted."""
    names = [str(item) for item in items]
    if most is not None and len(names) > most:
        n_more = len(names) - most
        names = [*names[:most], f"{n_more:,} more"]
    if len(names) <= 1:
        return "".join(names)
    return f"{', '.join(names[:-1])} and {names[-1]}"


def shell_line(words: Iterable[str]) -> str:
    """Join words into a command as `shlex.join` does, but with quotes that are easier to read."""
    return " ".join(_quote_for_shell(word) for word in words)


def _quote_for_shell(word: str) -> str:
    """Quote a word. One that holds single quotes gets double ones, where that is safe."""
    if "'" in word and not _SPECIAL_IN_DOUBLE_QUOTES.search(word):
        return f'"{word}"'
    return shlex.quote(word)


def override_list(names: Iterable[object]) -> str:
    """Return "[a,'b c']", which Hydra reads back as these names."""
    items = ",".join(_quote_for_hydra(str(name)) for name in names)
    return f"[{items}]"


def _quote_for_hydra(name: str) -> str:
    """Quote a name if Hydra would otherwise misread it, as it would `b c` or `1e3`."""
    if _NEEDS_NO_QUOTES.fullmatch(name):
        return name
    escaped = name.replace("'", "\\'")
    return f"'{escaped}'"


def natural_key(name: object) -> list[tuple[int, str]]:
    """Return a sort key that puts s2 before s10."""
    # Splitting on a group gives text and digits in turn, so like is always compared with like.
    pieces = re.split(r"(\d+)", str(name).casefold())
    return [(int(piece) if piece.isdecimal() else -1, piece) for piece in pieces]
