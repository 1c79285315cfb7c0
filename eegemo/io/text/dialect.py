"""Working out the layout of a text recording from its first lines.

A plain recording has these parts, of which only the samples are required:

    Session 3, sampling rate: 250      the preamble: titles, and perhaps a rate or unit
    time,Fp1,Cz,Marker                 the header: a label for each column
    s,uV,uV,-                          a row of units
    0.000,12.5,-3.1,0                  the samples: a row each

A `Dialect` says where those parts are and how their cells are written. `headsets` adjusts it for
the exports of particular devices. Only the file's *head*, its first few hundred lines, is read.
"""

import csv
import itertools
import re
import statistics
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from eegemo.core.errors import UserError
from eegemo.electrodes.names import Kind, canonical_name
from eegemo.io.events import is_trigger
from eegemo.io.stored import MAX_COLUMNS, Column, check_size, is_garbled_micro, microvolts_per
from eegemo.io.text.clock import Clock, find_clock
from eegemo.io.text.decoding import decimal_mark, detect_encoding, parse_number

# As a delimiter, this stands for any run of white space.
SPACES = " "
# They are tried in this order. The comma is last, since it may be a decimal mark too.
_DELIMITERS = "\t;|,"

# The dialect is worked out from this much of a file, so that opening a long one stays quick.
_HEAD_BYTES = 2**20
_HEAD_LINES = 300
# The header is looked for among this many rows. The rest of the head shows what samples look like.
_HEADER_SEARCH_ROWS = 50
# This many of the head's last lines decide the delimiter, since they lie below any titles.
_DELIMITER_SEARCH_LINES = 20
# This many columns are enough to show the decimal mark, and a wide file stays quick to open.
_DECIMAL_SEARCH_COLUMNS = 64
# At most this much of a very long line is read, to tell the user how many cells it has.
_MAX_COUNTED_CHARACTERS = 2**26

# A label that may end in a unit, such as `Fp1 (mV)`, `Fp1 [uV]` or `Fp1_V`.
_LABEL_WITH_UNIT = re.compile(r"(?P<name>.+?)[\s_/,(\[]+(?P<unit>[^\s_/,()\[\]]+)\s*[)\]]?")
_COUNTER_LABEL = re.compile(r"(?:sample|packet)?[ _]?(?:index|counter|number|no\.?)?", re.I)
_STATED_RATE = re.compile(
    r"\b(?:sampl(?:e|ing)[ _]?(?:rate|frequency)|sfreq|srate|fs)(?: ?\(hz\))?[\s:=,;\"]+"
    r"(?:[\w;]*eeg_)?"  # EmotivPRO gives a rate for each stream, as in mot_32;eeg_128
    r"(?P<number>\d+(?:[.,]\d+(?= ?k?hz)|\.\d+)?)"  # a comma is a decimal mark only before Hz
    r" ?(?P<kilo>k(?=hz))?",
    re.IGNORECASE,
)
_STATED_UNIT = re.compile(r"\bunits?[\s:=,;\"]+(\w+)", re.IGNORECASE)

# The cells of each line that is not empty, by the line's index in the file.
_Rows = dict[int, list[str]]


@dataclass(frozen=True)
class Dialect:
    """How to read the rows of a text recording.

    Attributes:
        format: The name of the format, for display.
        decimal: The decimal mark, or None if the first rows do not determine it.
        preamble: The lines above the header.
        first_sample_line: The index of the line at which the samples begin.
        min_cells: The fewest cells that a complete row has.
        clock: The column of time stamps, if there is one.
        headset_rates: The rates at which the headset can record, if the file states none. The
            most common comes first.
        claimed_samples: How many rows the file announces, or 0. Fewer rows show truncation.
        has_event_rows: Whether a row without EEG is an event, rather than a lost sample.
        has_filler_row: Whether the recorder writes a *filler row* each time that it starts, as
            OpenBCI does. Such a row has only zeros, and is not a sample.
        marker_columns: The indices of the columns that hold a marker's code or text.
        has_timed_markers: Whether markers state their own times, as in OpenViBE. The three
            `marker_columns` then hold the codes, the onsets and the durations.
        counter_column: The index of the column that numbers the samples.
    """

    format: str
    encoding: str
    delimiter: str
    decimal: str | None
    preamble: str
    columns: list[Column]
    first_sample_line: int
    min_cells: int
    clock: Clock | None
    headset_rates: tuple[float, ...] = ()
    claimed_samples: int = 0
    has_event_rows: bool = False
    has_filler_row: bool = False
    marker_columns: tuple[int, ...] = ()
    has_timed_markers: bool = False
    counter_column: int | None = None


class _Layout(NamedTuple):
    """The columns' labels, and where the parts of a file lie.

    Attributes:
        preamble_end: The index of the first line after the preamble.
        first_sample_line: The index of the line at which the samples begin.
    """

    labels: list[str]
    preamble_end: int
    first_sample_line: int


def split_line(line: str, delimiter: str) -> list[str]:
    """Return a line's cells, without quotation marks or the spaces around them."""
    if delimiter == SPACES:
        return line.split()
    # The csv module is slower than `split`, and takes only short cells and single delimiters.
    if '"' in line and len(delimiter) == 1 and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def read_head(path: Path) -> tuple[str, list[str]]:
    """Return the encoding of a file, and its first whole lines."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    encoding = detect_encoding(path, head)
    text = head.decode(encoding, errors="replace")
    lines = re.split(r"\r\n|\r|\n", text, maxsplit=_HEAD_LINES)
    if len(lines) > _HEAD_LINES or len(head) == _HEAD_BYTES:
        leftover = lines.pop()  # not one whole line
        # A few huge lines suggest a row per channel. The refusal then counts their cells.
        if len(leftover) > MAX_COLUMNS and len(lines) < _HEADER_SEARCH_ROWS:
            check_size(path, _count_cells(path, encoding, len(lines)))
    return encoding, lines


def _count_cells(path: Path, encoding: str, line_index: int) -> int:
    """Count the cells of a line that is too long for `read_head`."""
    with path.open(encoding=encoding, errors="replace") as file:
        for _ in range(line_index + 1):
            line = file.readline(_MAX_COUNTED_CHARACTERS).strip()
    for delimiter in _DELIMITERS:
        if delimiter in line:
            return line.count(delimiter) + 1
    return len(line.split())


def plain_dialect(path: Path, encoding: str, lines: list[str]) -> Dialect:
    """Detect a plain table: a column per channel, perhaps under titles, a header and units."""
    delimiter = find_delimiter(lines)
    rows: _Rows = {}
    for index, line in enumerate(lines):
        cells = split_line(line, delimiter)
        if any(cells):
            rows[index] = cells
    check_size(path, max(map(len, rows.values()), default=0))

    # Most rows that hold a number are samples, so their medians describe a sample's row.
    numeric_rows = {index: cells for index, cells in rows.items() if any(map(_is_value, cells))}
    if not numeric_rows:
        raise UserError(
            f"{path} has no rows of numbers. A recording needs a row per sample and a column per "
            "channel: check that this is the right file, and that it is whole."
        )
    typical_n_cells = statistics.median_low(map(len, numeric_rows.values()))
    typical_n_filled = statistics.median_low(map(_count_filled, numeric_rows.values()))

    header_index = _find_header(rows, typical_n_filled)
    if header_index is None:
        layout = _layout_without_header(rows, numeric_rows)
    else:
        layout = _layout_with_header(lines[header_index], header_index, rows, delimiter)

    sample_rows = [cells for index, cells in rows.items() if index >= layout.first_sample_line]
    sample_cells = []
    for cells in sample_rows:
        sample_cells += cells[:_DECIMAL_SEARCH_COLUMNS]
    preamble = "\n".join(lines[: layout.preamble_end])
    clock = find_clock(layout.labels, sample_rows[0]) if sample_rows else None
    return Dialect(
        format="TSV" if delimiter == "\t" else "CSV",
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal_mark(sample_cells, delimiter),
        preamble=preamble,
        columns=_describe_columns(layout.labels, preamble, clock),
        first_sample_line=layout.first_sample_line,
        min_cells=min(typical_n_cells, len(layout.labels)),
        clock=clock,
        marker_columns=find_marker_columns(layout.labels),
        counter_column=_find_counter(layout.labels),
    )


def find_delimiter(lines: list[str]) -> str:
    """Return the first delimiter that splits most of the last lines."""
    filled_lines = [line for line in lines if line.strip()]
    last_lines = filled_lines[-_DELIMITER_SEARCH_LINES:]
    for delimiter in [*_DELIMITERS, SPACES]:
        n_split = sum(len(split_line(line, delimiter)) > 1 for line in last_lines)
        if n_split > len(last_lines) / 2:
            return delimiter
    return ";"  # the file has one column, and this delimiter leaves its numbers whole


def _find_header(rows: _Rows, typical_n_filled: int) -> int | None:
    """Return the index of the header's line, or None if the file has no header.

    Of the rows above the samples that could be one, the header is the row that names the most
    electrodes, and then the one with the most filled cells.
    """
    scores = {}  # by the index of each line that could be the header
    for n_rows_above, (index, cells) in enumerate(
        itertools.islice(rows.items(), _HEADER_SEARCH_ROWS)
    ):
        values = [cell for cell in cells if _is_value(cell)]
        n_filled = _count_filled(cells)
        n_electrodes = sum(map(_names_electrode, cells))
        is_numbering = n_rows_above == 0 and _are_column_numbers(values)
        is_wide_text = not values and n_filled > typical_n_filled / 2 and not _is_unit_row(cells)
        if is_numbering or is_wide_text or n_electrodes > len(values):
            scores[index] = (n_electrodes, n_filled)
        elif n_filled >= typical_n_filled and len(values) > 1:
            break  # the samples have begun
    return max(scores, key=lambda index: scores[index], default=None)


def _names_electrode(label: str) -> bool:
    """Return whether a label, such as `Fp1` or `Fp1 (mV)`, names an electrode."""
    name, _ = _split_unit(label)
    return canonical_name(name) is not None


def _are_column_numbers(values: list[str]) -> bool:
    """Return whether cells count up from 0 or 1, like the header that pandas gives an array."""
    from_zero = [str(number) for number in range(len(values))]
    from_one = [str(number + 1) for number in range(len(values))]
    return len(values) > 1 and values in (from_zero, from_one)


def _layout_without_header(rows: _Rows, numeric_rows: _Rows) -> _Layout:
    """Find the first sample, and give each column an empty label.

    A title may hold a number too. So the first sample is the first row with over half as many
    values as a typical row.
    """
    n_values = {index: sum(map(_is_value, cells)) for index, cells in numeric_rows.items()}
    typical_n_values = statistics.median_low(n_values.values())
    first_sample_line = min(
        index for index, count in n_values.items() if count > typical_n_values / 2
    )
    n_columns = max(_width(cells) for index, cells in rows.items() if index >= first_sample_line)
    return _Layout(
        [""] * n_columns, preamble_end=first_sample_line, first_sample_line=first_sample_line
    )


def _layout_with_header(header: str, header_index: int, rows: _Rows, delimiter: str) -> _Layout:
    """Read the header's labels. A row of units below it is added to them, as in `Fp1 (mV)`."""
    # NFKC turns full-width letters and brackets into plain ones. A header may be a comment too.
    header = unicodedata.normalize("NFKC", header).lstrip("#% ")
    labels = split_line(header, delimiter)
    labels = labels[: _width(labels)]

    next_index = min((index for index in rows if index > header_index), default=None)
    if next_index is None or not _is_unit_row(rows[next_index]):
        return _Layout(labels, preamble_end=header_index, first_sample_line=header_index + 1)
    unit_cells = rows[next_index][: len(labels)]  # a cell beyond the last label has no column
    for column, cell in enumerate(unit_cells):
        if unit := cell.strip("()[]-"):
            labels[column] += f" ({unit})"
    return _Layout(labels, preamble_end=header_index, first_sample_line=next_index + 1)


def _is_unit_row(cells: list[str]) -> bool:
    """Return whether a row holds a voltage's unit or a dash for "no unit", and no numbers."""
    units = [cell.strip("()[]") for cell in cells if cell]
    has_unit = "-" in units or any(map(_is_voltage, units))
    has_value = any(_is_value(unit) for unit in units if unit != "-")
    return has_unit and not has_value


def _describe_columns(labels: list[str], preamble: str, clock: Clock | None) -> list[Column]:
    """Return a column for each label, with the rate and unit that the label or preamble states."""
    sfreq = stated_rate(preamble)
    preamble_unit = _stated_unit(preamble)
    columns = []
    for index, label in enumerate(labels):
        name, unit = _split_unit(label)
        is_clock = clock is not None and clock.column == index
        is_row_number = index == 0 and _has_row_numbers(labels)
        kind = Kind.NOT_EEG if is_clock or is_row_number else None
        columns.append(Column(name, unit or preamble_unit, sfreq, kind, holds_times=is_clock))
    return columns


def stated_rate(preamble: str) -> float | None:
    """Return the rate in Hz that a line such as `Sampling rate: 250` states."""
    match = _STATED_RATE.search(preamble)
    if not match:
        return None
    number = float(match["number"].replace(",", "."))
    return number * 1000 if match["kilo"] else number


def _stated_unit(preamble: str) -> str:
    """Return the voltage that a line such as `Unit: mV` states, or ""."""
    match = _STATED_UNIT.search(preamble)
    return match[1] if match and microvolts_per(match[1]) else ""


def _split_unit(label: str) -> tuple[str, str]:
    """Split `Fp1 (mV)` into its name and unit. The unit is "" unless it is a voltage."""
    match = _LABEL_WITH_UNIT.fullmatch(label)
    if match and _is_voltage(match["unit"]):
        return match["name"], match["unit"]
    return label, ""


def find_marker_columns(labels: list[str]) -> tuple[int, ...]:
    """Return the indices of the columns that hold markers, going by their labels."""
    return tuple(index for index, label in enumerate(labels) if is_trigger(label))


def _find_counter(labels: list[str]) -> int | None:
    """Return the index of the column that numbers the samples, such as `Sample Index`."""
    for index, label in enumerate(labels):
        if label and _COUNTER_LABEL.fullmatch(label):
            return index
    return 0 if _has_row_numbers(labels) else None


def _has_row_numbers(labels: list[str]) -> bool:
    """Return whether only later columns have labels, as when pandas or R writes row numbers."""
    return any(labels) and not labels[0]


def _is_voltage(unit: str) -> bool:
    """Return whether a unit is a voltage, even one that a wrong encoding has garbled."""
    return microvolts_per(unit) is not None or is_garbled_micro(unit)


def _is_value(cell: str) -> bool:
    """Return whether a cell holds a number, or a word for a missing one."""
    if not cell:
        return False
    try:
        parse_number(cell, ".")
    except ValueError:
        return False
    return True


def _count_filled(cells: list[str]) -> int:
    """Count the cells that are not empty."""
    return sum(map(bool, cells))


def _width(cells: list[str]) -> int:
    """Return the number of cells, without the empty ones that a trailing separator adds."""
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)
