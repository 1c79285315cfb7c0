"""The account of a run's input: what was found, and what was used or left out, with the reason.

Whoever lists or reads the data calls `note_used` and `note_left_out`, as they would call `warn`.
`data.windows` collects the notes. Outside `collect_account` they have no effect, and a note that is
made twice counts once. A function whose result is cached makes none, since it may not run again.

The account is stored as `input` in `check.json` and `results.json`. Each group of items has its
`kind`, `where` (the table), `used`, `reason`, `count` and `names`.
"""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, get_args

from eegemo.core.text import natural_key

Kind = Literal["file", "row", "column", "channel", "trial"]
KINDS: tuple[Kind, ...] = get_args(Kind)
# The use of a table's columns that every run names, and not only a check.
AS_FEATURES = "as features"
# Every reader gives this reason in the same words, so that their notes share a heading.
NOT_CHOSEN = "of a subject who is not chosen"


class Heading(NamedTuple):
    """What a group of items has in common.

    Attributes:
        where: The file name of the table that rows or columns are in, or else "".
        reason: What they were used as, or why they were left out.
    """

    kind: Kind
    where: str
    used: bool
    reason: str


@dataclass
class Account:
    """The items under each heading. A row is named by its line, or a run of rows by a `range`."""

    items: dict[Heading, set[str | range]] = field(default_factory=dict)
    _n_unnamed: dict[Heading, int] = field(default_factory=dict)

    def add(self, heading: Heading, items: Iterable[object]) -> None:
        """Add items under a heading. Numbers are taken as lines, and all else by its text."""
        named = [items] if isinstance(items, range) else _named(items)
        if any(named):
            self.items.setdefault(heading, set()).update(named)

    def add_count(self, heading: Heading, count: int) -> None:
        """Add items without their names."""
        self.items.setdefault(heading, set())
        self._n_unnamed[heading] = count

    def add_stored(self, entries: Iterable[Mapping[str, Any]]) -> None:
        """Add what `to_list` returned."""
        for entry in entries:
            heading = Heading(*(entry[name] for name in Heading._fields))
            names = entry["names"]
            items = map(_lines_in, names) if heading.kind == "row" else names
            self.items.setdefault(heading, set()).update(items)

    def to_list(self) -> list[dict[str, Any]]:
        """Return each heading's fields with its `count` and `names`, in an order of their own."""
        entries = []
        for heading in sorted(self.items, key=_reading_order):
            items = self.items[heading]
            runs = _merged([item for item in items if isinstance(item, range)])
            texts = sorted((item for item in items if isinstance(item, str)), key=natural_key)
            count = len(texts) + sum(map(len, runs)) + self._n_unnamed.get(heading, 0)
            names = [*map(_text_of_lines, runs), *texts]
            entries.append(heading._asdict() | {"count": count, "names": names})
        return entries


_COLLECTED: ContextVar[Account | None] = ContextVar("collected_account", default=None)


def note_used(kind: Kind, items: Iterable[object], use: str = "", where: str = "") -> None:
    """Note what is used. `use` follows "used", as in "as features"."""
    if account := _COLLECTED.get():
        account.add(Heading(kind, where, True, use), items)


def note_left_out(kind: Kind, items: Iterable[object], reason: str, where: str = "") -> None:
    """Note what was found and is not used. `reason` is a phrase that suits one item or several."""
    if account := _COLLECTED.get():
        account.add(Heading(kind, where, False, reason), items)


def note_all(collected: Account) -> None:
    """Note again the items that `collect_account` held back."""
    if account := _COLLECTED.get():
        for heading, items in collected.items.items():
            account.items.setdefault(heading, set()).update(items)


@contextlib.contextmanager
def collect_account() -> Iterator[Account]:
    """Collect the notes that are made in this thread."""
    account = Account()
    token = _COLLECTED.set(account)
    try:
        yield account
    finally:
        _COLLECTED.reset(token)


def _named(items: Iterable[object]) -> list[str | range]:
    """Return lines as runs, and any other item as its text."""
    lines = []
    texts: list[str | range] = []
    for item in items:
        if isinstance(item, int):
            lines.append(range(item, item + 1))
        else:
            texts.append(item if isinstance(item, range) else str(item))
    return [*_merged(lines), *texts]


def _merged(runs: list[range]) -> list[range]:
    """Join the runs of lines that overlap or touch."""
    merged: list[range] = []
    for run in sorted(runs, key=lambda run: run.start):
        if merged and run.start <= merged[-1].stop:
            merged[-1] = range(merged[-1].start, max(merged[-1].stop, run.stop))
        else:
            merged.append(run)
    return merged


def _text_of_lines(run: range) -> str:
    """Return "7" or "7-9"."""
    return str(run.start) if len(run) == 1 else f"{run.start}-{run.stop - 1}"


def _lines_in(text: str) -> str | range:
    """Undo `_text_of_lines`. A row with another name keeps it."""
    first, _, last = text.partition("-")
    if not first.isdecimal() or not (last or first).isdecimal():
        return text
    return range(int(first), int(last or first) + 1)


def _reading_order(heading: Heading) -> tuple[int, str, bool, str]:
    """Sort by kind and table, with what is used first."""
    return KINDS.index(heading.kind), heading.where, not heading.used, heading.reason
