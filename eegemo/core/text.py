"""Wording counts, lists and commands, and sorting names as a reader expects."""

import re
import shlex
from collections.abc import Iterable

# Hydra would read a bare true, null or 1e3 as something other than text.
_BARE = re.compile(r"(?!(?:true|false|null|nan|inf)$)[a-z][\w-]*|\d+|-", re.IGNORECASE | re.ASCII)


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Return "1 trial" or "1,200 trials"."""
    return f"{count:,} {noun if count == 1 else plural or f'{noun}s'}"


def listed(items: Iterable[object], most: int | None = None) -> str:
    """Return "a, b and c". Beyond `most` items, the rest are only counted."""
    names = [str(item) for item in items]
    if most is not None and len(names) > most:
        names[most:] = [f"{len(names) - most:,} more"]
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)


def shell_line(words: Iterable[str]) -> str:
    """As `shlex.join`, but a word with single quotes gets double ones, where that is safe."""
    return " ".join(
        f'"{word}"' if "'" in word and not re.search(r'["$`\\!]', word) else shlex.quote(word)
        for word in words
    )


def override_list(names: Iterable[object]) -> str:
    """Return "[a,'b c']", which Hydra reads back as these names."""
    texts = [str(name).replace("'", "\\'") for name in names]
    return "[" + ",".join(text if _BARE.fullmatch(text) else f"'{text}'" for text in texts) + "]"


def natural_key(name: object) -> list[tuple[int, str]]:
    """A sort key that puts s2 before s10."""
    runs = re.split(r"(\d+)", str(name).casefold())
    return [(int(run) if place % 2 else -1, run) for place, run in enumerate(runs)]
