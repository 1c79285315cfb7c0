"""Detecting the dialect of a text recording (delimiter, header, columns) from its head."""

import csv
import re
import statistics
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from eegemo.core.errors import UserError
from eegemo.electrodes.names import Kind, canonical_name
from eegemo.io.events import is_trigger
from eegemo.io.stored import MAX_COLUMNS, Column, check_size, is_garbled_micro, microvolts_per
from eegemo.io.text.clock import Clock, find_clock
from eegemo.io.text.decoding import decimal_mark, detect_encoding, parse_number

SPACES = " "  # as a delimiter: any run of white space
_HEAD_BYTES = 2**20
_HEAD_LINES = 300
_LONGEST_LINE = 2**26  # characters whose cells are counted for a refusal
_HEADER_SEARCH_ROWS = 50
_UNIT_IN_LABEL = re.compile(r"(.+?)[\s_/,(\[]+([^\s_/,()\[\]]+)\s*[)\]]?")
_COUNTER = re.compile(r"(?:sample|packet)?[ _]?(?:index|counter|number|no\.?)?", re.IGNORECASE)
_STATED_RATE = re.compile(
    r"\b(?:sampl(?:e|ing)[ _]?(?:rate|frequency)|sfreq|srate|fs)(?: ?\(hz\))?[\s:=,;\"]+"
    r"(?:[\w;]*eeg_)?(\d+(?:[.,]\d+(?= ?k?hz)|\.\d+)?) ?(k(?=hz))?",
    re.IGNORECASE,
)
_STATED_UNIT = re.compile(r"\bunits?[\s:=,;\"]+(\w+)", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    """How to read the rows of a text recording.

    Attributes:
        preamble: The lines above the header.
        first_line: The index of the line at which the samples begin.
        min_cells: The fewest cells that a whole row has.
        headset_rates: The rates at which the headset can record, if the file states none.
        claimed_samples: How many rows the preamble announces.
        has_event_rows: Whether a row without EEG is an event, rather than a lost sample.
        has_filler_row: Whether a row of zeros begins an unbroken span, and is no sample.
        markers: The columns that hold a marker's code or text.
        has_dated_markers: Whether those are three lists instead: codes, times and durations.
        counter: The column that numbers the samples.
    """

    format: str
    encoding: str
    delimiter: str
    decimal: str | None
    preamble: str
    columns: list[Column]
    first_line: int
    min_cells: int
    clock: Clock | None
    headset_rates: tuple[float, ...] = ()
    claimed_samples: int = 0
    has_event_rows: bool = False
    has_filler_row: bool = False
    markers: tuple[int, ...] = ()
    has_dated_markers: bool = False
    counter: int | None = None


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return line.split()
    if '"' in line and len(delimiter) == 1 and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def read_head(path: Path) -> tuple[str, list[str]]:
    """The encoding of a file, and its first lines."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    encoding = detect_encoding(path, head)
    lines = re.split(r"\r\n|\r|\n", head.decode(encoding, errors="replace"), maxsplit=_HEAD_LINES)
    if len(lines) > _HEAD_LINES or len(head) == _HEAD_BYTES:
        rest = lines.pop()
        if len(rest) > MAX_COLUMNS and len(lines) < _HEADER_SEARCH_ROWS:
            check_size(path, _count_cells(path, encoding, len(lines)))
    return encoding, lines


def _count_cells(path: Path, encoding: str, index: int) -> int:
    """Count the cells of a line that is too long for `read_head`."""
    with path.open(encoding=encoding, errors="replace") as file:
        for _ in range(index + 1):
            line = file.readline(_LONGEST_LINE).strip()
    return next((line.count(mark) + 1 for mark in "\t;|," if mark in line), 0) or len(line.split())


def plain_dialect(path: Path, encoding: str, lines: list[str]) -> Dialect:
    """Detect a plain table: a column per channel, perhaps under titles, a header and units."""
    delimiter = find_delimiter(lines)
    split = {index: split_line(line, delimiter) for index, line in enumerate(lines)}
    rows = {index: cells for index, cells in split.items() if any(cells)}
    check_size(path, max(map(len, rows.values()), default=0))
    numeric = [index for index, cells in rows.items() if any(map(_is_value, cells))]
    if not numeric:
        raise UserError(
            f"{path} has no rows of numbers. A recording needs a row per sample and a column per "
            "channel: check that this is the right file, and that it is whole."
        )
    n_cells = statistics.median_low(len(rows[index]) for index in numeric)
    n_filled = statistics.median_low(_filled(rows[index]) for index in numeric)
    header = _find_header(rows, n_filled)
    if header is None:
        # Without a header, a first row with text in it is more likely a title than a sample.
        n_values = statistics.median_low(sum(map(_is_value, rows[index])) for index in numeric)
        start = first = next(i for i in numeric if 2 * sum(map(_is_value, rows[i])) > n_values)
        labels = [""] * max(_width(cells) for i, cells in rows.items() if i >= first)
    else:
        start, first = header, header + 1
        labels = split_line(unicodedata.normalize("NFKC", lines[header]).lstrip("#% "), delimiter)
        labels = labels[: _width(labels)]
        if (below := next((i for i in rows if i > header), None)) and _is_unit_row(rows[below]):
            units = [unit.strip("()[]-") for unit in rows[below]] + [""] * len(labels)
            labels = [f"{a} ({b})" if b else a for a, b in zip(labels, units, strict=False)]
            first = below + 1
    body = [cells for index, cells in rows.items() if index >= first]
    preamble = "\n".join(lines[:start])
    clock = find_clock(labels, body[0] if body else [])
    return Dialect(
        format="TSV" if delimiter == "\t" else "CSV",
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal_mark((cell for cells in body for cell in cells[:64]), delimiter),
        preamble=preamble,
        columns=list(_columns(labels, preamble, clock)),
        first_line=first,
        min_cells=min(n_cells, len(labels)),
        clock=clock,
        markers=marker_columns(labels),
        counter=_find_counter(labels),
    )


def marker_columns(labels: list[str]) -> tuple[int, ...]:
    return tuple(index for index, label in enumerate(labels) if is_trigger(label))


def _find_counter(labels: list[str]) -> int | None:
    named = (i for i, label in enumerate(labels) if label and _COUNTER.fullmatch(label))
    return next(named, 0 if any(labels) and not labels[0] else None)


def stated_rate(preamble: str) -> float | None:
    match = _STATED_RATE.search(preamble)
    return float(match[1].replace(",", ".")) * (1000 if match[2] else 1) if match else None


def find_delimiter(lines: list[str]) -> str:
    last = [line for line in lines if line.strip()][-20:]
    for delimiter in "\t;|,":
        if 2 * sum(len(split_line(line, delimiter)) > 1 for line in last) > len(last):
            return delimiter
    return SPACES if 2 * sum(len(line.split()) > 1 for line in last) > len(last) else ";"


def _is_value(cell: str) -> bool:
    """Whether a cell holds a number or a word for a missing one."""
    try:
        parse_number(cell, ".")
    except ValueError:
        return False
    return bool(cell)


def _filled(cells: Iterable[str]) -> int:
    return sum(map(bool, cells))


def _width(cells: list[str]) -> int:
    """The number of cells without the empty ones that a trailing separator adds."""
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _is_unit_row(cells: list[str]) -> bool:
    units = [cell.strip("()[]") for cell in cells if cell]
    has_unit = "-" in units or any(microvolts_per(u) or is_garbled_micro(u) for u in units)
    return has_unit and not any(_is_value(unit) for unit in units if unit != "-")


def _find_header(rows: dict[int, list[str]], n_filled: int) -> int | None:
    """Find the header: the row that names most electrodes, or else the fullest row of text."""
    merits = {}
    for place, (index, cells) in enumerate(list(rows.items())[:_HEADER_SEARCH_ROWS]):
        values = [cell for cell in cells if _is_value(cell)]
        numbers = [str(number) for number in range(len(values) + 1)]
        is_numbered = place == 0 and len(values) > 1 and values in (numbers[:-1], numbers[1:])
        n_electrodes = sum(canonical_name(_split_unit(cell)[0]) is not None for cell in cells)
        is_text = not values and 2 * _filled(cells) > n_filled and not _is_unit_row(cells)
        if is_numbered or is_text or n_electrodes > len(values):
            merits[index] = (n_electrodes, _filled(cells))
        elif _filled(cells) >= n_filled and len(values) > 1:
            break
    return max(merits, key=merits.__getitem__, default=None)


def _split_unit(label: str) -> tuple[str, str]:
    match = _UNIT_IN_LABEL.fullmatch(label)
    is_unit = match and (microvolts_per(match[2]) or is_garbled_micro(match[2]))
    return (match[1], match[2]) if match and is_unit else (label, "")


def _columns(labels: list[str], preamble: str, clock: Clock | None) -> Iterator[Column]:
    sfreq, stated = stated_rate(preamble), _STATED_UNIT.search(preamble)
    common_unit = stated[1] if stated and microvolts_per(stated[1]) else ""
    for index, label in enumerate(labels):
        name, unit = _split_unit(label)
        # The unnamed first column under a header is the row number that pandas and R write.
        is_other = (clock and clock.column == index) or (index == 0 and not label and any(labels))
        yield Column(name, unit or common_unit, sfreq, Kind.NOT_EEG if is_other else None)
