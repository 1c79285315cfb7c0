"""Formatting counts and lists, and sorting names as a reader expects."""

import re
from collections.abc import Iterable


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


def natural_key(name: object) -> list[tuple[int, str]]:
    """Return a sort key that puts s2 before s10."""
    # Splitting on a group gives text and digits in turn, so like is always compared with like.
    pieces = re.split(r"(\d+)", str(name).casefold())
    return [(int(piece) if piece.isdecimal() else -1, piece) for piece in pieces]
