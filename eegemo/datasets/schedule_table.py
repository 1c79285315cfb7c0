"""Reading a *schedule*: a table of labels whose rows say when each trial starts and ends.

    start  end   label
    0:00   1:30  rest

The end may be given as a duration. A time is a number of seconds, or of the unit that the header or
the cell names, or is written as on a clock. `schedule` applies the rows to recordings.

The columns are `start` or `onset`, and `end` or `duration`. So `90`, `1:30`, `0:01:30` and `1 min
30 s` are one time, and `end (ms)` is a header with a unit. An empty end is the recording's.
"""

import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from eegemo.core.errors import UserError
from eegemo.datasets.cells import KEYS, LABEL, with_standard_keys, without_guards
from eegemo.datasets.markers import SHORTEST_SECONDS
from eegemo.datasets.public import file_stamp
from eegemo.io.text.decoding import parse_number
from eegemo.io.text.table import Row, Table, read_table, refuse_rows

# The names of the columns of times, with the preferred one first.
_NAMES = {
    "start": ("start", "onset", "begin", "from", "t_start", "tmin"),
    "end": ("end", "stop", "offset", "finish", "to", "until", "t_end", "tmax"),
    "duration": ("duration", "dur", "length"),
}
_SECONDS_PER_UNIT = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 0.001),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hour", "hours"), 3600.0),
}
_HOURS_AND_MINUTES = ("h:mm", "hh:mm")
_CLOCK_FORMATS = ("m:ss", "mm:ss", "min:sec", "h:mm:ss", "hh:mm:ss", *_HOURS_AND_MINUTES)
# The ways to add a unit to a name, as `column_name` spells them.
_UNIT_FORMS = ("_{}", "_in_{}", "_({})", "({})", "_[{}]", "[{}]")

# A workbook's time of 24 hours or more comes as days, or as a date in January 1900.
_CLOCK_TIME = re.compile(
    r"(?:(?P<days>\d+) days?,? |1900-01-(?P<date>\d\d) )?"
    r"(?P<first>\d+):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?(?P<fraction>[.,]\d+)?"
    r"(?: ?(?P<half>[ap]m))?"
)
_AMOUNT = re.compile(r"(\d[\d.,]*) *([a-z]+) *")  # one part of `1 min 30 s`
_SECONDS_PER_MINUTE = 60
_HOURS_PER_DAY = 24
# This rounds off floating-point error, or 0.1 + 0.2 would overlap a row that starts at 0.3.
_TIME_DECIMALS = 7


class TimeColumn(NamedTuple):
    """A column of times, and the unit or format that its name states, or else ""."""

    name: str
    unit: str


class Slot(NamedTuple):
    """A row of a schedule with its times in seconds. An empty end is infinity."""

    start: float
    end: float
    row: Row


@dataclass(frozen=True)
class Schedule:
    """A table that has a column of starts. Its times are parsed only once it serves as a schedule.

    Attributes:
        time_columns: The columns that it has of `start`, `end` and `duration`, by those words.
    """

    table: Table
    time_columns: dict[str, TimeColumn]

    @property
    def time_names(self) -> list[str]:
        """The names of the columns of times."""
        return [column.name for column in self.time_columns.values()]

    @property
    def has_ends(self) -> bool:
        """Whether it has a column of ends or of durations."""
        return len(self.time_columns) > 1

    @property
    def has_keys(self) -> bool:
        """Whether it has a column by which a plain table of labels could be joined."""
        return any(column in KEYS for column in self.table.columns)

    @property
    def may_be_in_sixtieths(self) -> bool:
        """Whether a spreadsheet may have taken its minutes and seconds for hours and minutes.

        Excel stores a typed 1:30 as 01:30:00, so every time then ends in :00.
        """
        cells = [row[name].lower() for row in self.table.rows for name in self.time_names]
        clock_times = [_CLOCK_TIME.fullmatch(cell) for cell in cells if cell not in ("", "0")]
        return all(time and time["third"] == "00" and not time["fraction"] for time in clock_times)

    def slots(self) -> list[Slot]:
        """Return every row with its times, or refuse all faulty rows in one error."""
        slots = []
        faults = []
        for row in self.table.rows:
            try:
                slots.append(self._slot_of(row))
            except ValueError as error:
                faults.append((row.line, str(error)))
        refuse_rows(self.table.path, faults)
        return slots

    def _slot_of(self, row: Row) -> Slot:
        """Parse a row's times, or raise `ValueError` with its fault."""
        if row.fault:
            raise ValueError(row.fault)
        start = self._seconds(row, "start")
        end = self._seconds(row, "end")
        duration = self._seconds(row, "duration")
        if start is None:
            raise ValueError("it has no start")
        if start < 0:
            raise ValueError("its start is negative; times count from the start of the recording")
        if end is None:
            end = math.inf if duration is None else start + duration
        elif duration is not None and abs(start + duration - end) > SHORTEST_SECONDS:
            raise ValueError(
                f"it runs from {start:g} to {end:g} s, but its duration is {duration:g} s; "
                "correct that, or remove one of the columns"
            )
        if end <= start:
            raise ValueError(f"its end ({end:g} s) is not after its start ({start:g} s)")
        return Slot(round(start, _TIME_DECIMALS), round(end, _TIME_DECIMALS), row)

    def _seconds(self, row: Row, role: str) -> float | None:
        """Return a row's start, end or duration, or None if it has no such cell."""
        column = self.time_columns.get(role)
        if column is None or not row[column.name]:
            return None
        try:
            return parse_seconds(row[column.name], column.unit, self.table.decimal)
        except ValueError as error:
            raise ValueError(f"{column.name} {error}") from None


def read_schedule(path: Path, encoding: str | None) -> Schedule | None:
    """Return the table of `dataset.labels` if it has a column of starts, and else None."""
    if not path.is_file():
        return None
    return _read_schedule(path, encoding, file_stamp(path))


def refuse_schedule(path: Path, encoding: str | None) -> None:
    """Refuse a table that can only be a schedule, where the trials are cut already."""
    schedule = read_schedule(path, encoding)
    if schedule and schedule.has_ends and not schedule.has_keys:
        raise UserError(
            f"{path} is a schedule, which cuts the whole recordings of dataset=folder or "
            "dataset=manifest into trials. Use one of those, without dataset.events and "
            "dataset.state_column. Or, to label the trials as they are, give it a column trial."
        )


@functools.lru_cache(maxsize=4)
def _read_schedule(path: Path, encoding: str | None, _stamp: tuple) -> Schedule | None:
    """Parse the table. `_stamp` only makes the cache miss once the file has changed."""
    start_names = list(_units_by_name("start"))
    try:
        table = read_table(path, (), any_of=start_names, keep_faulty=True, encoding=encoding)
    except UserError:
        return None  # It is read as a plain table of labels, which reports any fault.
    time_columns = {}
    for role in _NAMES:
        if column := _time_column(role, table.columns):
            time_columns[role] = column
    units = _units_in(table.rows[0], time_columns) if table.rows else None
    if units:
        time_columns = units
        table = replace(table, rows=table.rows[1:])
    schedule = Schedule(table, time_columns)

    # The times keep their text, since n/a must not pass for an empty end.
    standard = with_standard_keys(without_guards(table))
    rows = []
    for row, standard_row in zip(table.rows, standard.rows, strict=True):
        times = {name: row[name] for name in schedule.time_names}
        rows.append(Row(row.line, standard_row.cells | times, row.fault))
    return Schedule(Table(path, standard.columns, rows, table.decimal), time_columns)


def _units_in(row: Row, time_columns: dict[str, TimeColumn]) -> dict[str, TimeColumn] | None:
    """Return the columns with the units that a row below the header states, if it is such a row."""
    with_units = {}
    for role, column in time_columns.items():
        unit = row[column.name].lower().strip("()[]")
        if unit in _SECONDS_PER_UNIT or unit in _CLOCK_FORMATS:
            with_units[role] = column._replace(unit=unit)
        elif unit == "-" and not row[LABEL].strip("-"):
            with_units[role] = column
        else:
            return None
    return with_units


def _time_column(role: str, columns: Sequence[str]) -> TimeColumn | None:
    """Return the column that best fits `start`, `end` or `duration`."""
    for name, unit in _units_by_name(role).items():
        if name in columns:
            return TimeColumn(name, unit)
    return None


@functools.cache
def _units_by_name(role: str) -> dict[str, str]:
    """Return every name of such a column, as `start_time_(ms)`, with the unit that it states."""
    units_by_name = {}
    for word, ending in itertools.product(_NAMES[role], ("", "_time", "time")):
        units_by_name[word + ending] = ""
        for unit, form in itertools.product([*_SECONDS_PER_UNIT, *_CLOCK_FORMATS], _UNIT_FORMS):
            units_by_name[word + ending + form.format(unit)] = unit
    return units_by_name


def parse_seconds(cell: str, unit: str, decimal: str | None) -> float:
    """Return the seconds in such a cell as `90`, `1:30`, `0:01:30` or `1 min 30 s`.

    Args:
        unit: The unit or the format that the column's name states, or "".

    Raises:
        ValueError: If it is no time. The caller puts the column's name before the text.
    """
    cell = unicodedata.normalize("NFKC", cell)  # This makes full-width digits plain.
    text = " ".join(cell.lower().split())
    if clock_time := _CLOCK_TIME.fullmatch(text):
        return _seconds_on_clock(clock_time, unit)
    amounts = _AMOUNT.findall(text)
    has_units = all(word in _SECONDS_PER_UNIT for _, word in amounts)
    if amounts and has_units and not _AMOUNT.sub("", text):
        parts = [
            parse_number(number, decimal) * _SECONDS_PER_UNIT[word] for number, word in amounts
        ]
        return sum(parts)

    advice = "write seconds such as 90, or minutes and seconds such as 1:30"
    try:
        number = parse_number(cell, decimal)
    except ValueError as error:
        raise ValueError(f"{error}; {advice}") from None
    if math.isnan(number) or (number and unit in _CLOCK_FORMATS):
        raise ValueError(
            f"is {cell}; {'write it as ' + unit if unit in _CLOCK_FORMATS else advice}"
        )
    return number * _SECONDS_PER_UNIT.get(unit, 1.0)


def _seconds_on_clock(time: re.Match[str], unit: str) -> float:
    """Return the seconds in a match of `_CLOCK_TIME`."""
    first = int(time["first"])
    fraction = float((time["fraction"] or "0").replace(",", "."))
    if time["third"] is None and unit not in _HOURS_AND_MINUTES and not time["half"]:
        return first * _SECONDS_PER_MINUTE + int(time["second"]) + fraction

    hours = first + int(time["days"] or time["date"] or 0) * _HOURS_PER_DAY
    if time["half"]:  # Excel may show 0:01:30 as 12:01:30 AM.
        hours = first % 12 + (12 if time["half"] == "pm" else 0)
    minutes = hours * _SECONDS_PER_MINUTE + int(time["second"])
    return minutes * _SECONDS_PER_MINUTE + int(time["third"] or 0) + fraction
