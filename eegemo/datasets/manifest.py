"""The user's own recordings, listed in a table with a row per trial or per recording."""

import difflib
import functools
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from eegemo.core.errors import UserError, warn
from eegemo.core.registry import register
from eegemo.core.text import counted, listed
from eegemo.datasets.labels import (
    AUTO,
    LABEL,
    NO_NAME,
    as_mapping,
    check_mapping,
    holds_classes,
    name_key,
    ratings_for,
    usual_spellings,
)
from eegemo.datasets.listing import ListedTrial
from eegemo.datasets.markers import Span
from eegemo.datasets.public import file_stamp
from eegemo.datasets.study import (
    NO_TARGET,
    Fault,
    RecordingList,
    distinct_faults,
    doubt_padded_subjects,
)
from eegemo.io.formats import check_recording_path, companions
from eegemo.io.text.decoding import parse_number
from eegemo.io.text.table import Row, Table, column_name, read_table

_REQUIRED = ("path", "subject")
_NAMES = ("subject", LABEL, "session", "stimulus")
_TIMES = ("start", "end", "baseline_start", "baseline_end")
_KNOWN = ("path", "trial", *_NAMES, *_TIMES)
_EVENTS = "events"
_LOOKALIKES = {
    "start": r"(start|onset|begin|from|t_?min)(?![a-z])",
    "end": r"(end|stop|offset|duration|t_?max)(?![a-z])",
    "baseline_start": r"baseline",
}


@dataclass(frozen=True)
class Listing:
    """A manifest's valid rows and its faults. If `marked`, a row is a recording with markers."""

    rows: Sequence[ListedTrial]
    faults: Sequence[Fault]
    marked: bool


@functools.lru_cache(maxsize=4)
def _read_listing(
    path: Path, target: str | None, encoding: str | None, marked: bool, _stamp: tuple
) -> Listing:
    """Read a manifest. `target` is the column whose cells are checked, or None for none."""
    table = read_table(path, _REQUIRED, keep_faulty=True, encoding=encoding)
    if not table.rows:
        raise UserError(f"{path} has a header but no rows. Add a row per trial.")
    _doubt_ignored_columns(table)
    has_events = _EVENTS in table.columns and (marked or LABEL not in table.columns)
    has_events &= target != NO_TARGET
    if marked and (unused := [name for name in (LABEL, "trial") if name in table.columns]):
        warn(f"{path}: with dataset.events, the column {' and '.join(unused)} is not used.")
    if target == AUTO:
        target = LABEL if marked or has_events or LABEL in table.columns else "valence"
    reader = _RowReader(table, None if target == LABEL and (marked or has_events) else target)
    if has_events and not marked:
        reader.needed.append(_EVENTS)
    rows = [trial for row in table.rows if (trial := reader.read(row, has_events))]
    doubt_padded_subjects(path, {row.subject for row in rows})
    return Listing(rows, reader.faults, marked or has_events)


def _parse_events(cell: str) -> dict[str, str]:
    """Read a row's own `dataset.events`, such as `{S1:calm,S2:tense}` or `S1=calm; S2=tense`."""
    items = [item for item in re.split(r"[,;]", cell.strip("{}[] ")) if item.strip()]
    pairs = [[word.strip(" '\"") for word in re.split(r"[:=]", item)] for item in items]
    if any(len(pair) > 2 or not all(pair) for pair in pairs):
        raise ValueError("it should be a mapping such as S1:calm; S2:tense")
    check_mapping([pair[0] for pair in pairs])
    return {pair[0]: pair[-1] for pair in pairs}


def _doubt_ignored_columns(table: Table) -> None:
    absent = [name for name in _KNOWN if name not in table.columns]
    for column in table.columns:
        meant = difflib.get_close_matches(column, absent, n=1, cutoff=0.8) or [
            name for name in absent if re.match(_LOOKALIKES.get(name, rf"{name}_"), column)
        ]
        if meant and column not in _KNOWN:
            warn(
                f"{table.path}: the column {column} is not used as {meant[0]}. "
                "If it should be, give it that name; times are in seconds."
            )


class Locator:
    """Resolves a table's paths, so that all spellings of one file give the same `Path`."""

    def __init__(self, table: Path) -> None:
        self.table = table
        self._spellings: dict[Path, Path] = {}
        self._moved: dict[Path, PureWindowsPath] = {}

    def find(self, text: str) -> Path:
        path = self._follow(text.strip("\"'"))
        # The name stays as it is written, because a link's target may lack the ending.
        path = path.parent.resolve() / path.name
        return self._spellings.setdefault(path.resolve(), path)

    def _follow(self, text: str) -> Path:
        literal = self.table.parent / Path(text).expanduser()
        if literal.exists():
            return literal
        windows = PureWindowsPath(text)
        if windows.drive:
            return self._follow_moved(windows)
        slashed = self.table.parent / text.replace("\\", "/")
        return _match_loosely(Path(slashed.anchor), slashed.parts[1:]) or slashed

    def _follow_moved(self, written: PureWindowsPath) -> Path:
        r"""For `C:\study\s1\a.edf`, try `study/s1/a.edf`, `s1/a.edf` and `a.edf` by the table."""
        tails = (written.parts[first:] for first in range(1, len(written.parts)))
        found = next(filter(None, (_match_loosely(self.table.parent, t) for t in tails)), None)
        if found is None or self._moved.get(found, written) != written:
            raise UserError(f"{written} is not on this computer. Write it relative to the table.")
        if not self._moved:
            warn(
                f"{self.table} has paths from another computer: {written} is taken as {found}, "
                "and the others likewise. To be sure, write them relative to the table."
            )
        self._moved[found] = written
        return found


def _match_loosely(folder: Path, parts: tuple[str, ...]) -> Path | None:
    """Follow a path as Windows and macOS do, ignoring case and the encoding of accents."""
    for part in parts:
        if not folder.is_dir():
            return None
        if (folder / part).exists():
            folder /= part
            continue
        alike = [child for child in folder.iterdir() if _folded(child.name) == _folded(part)]
        if len(alike) != 1:
            return None
        folder = alike[0]
    return folder


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


class _RowReader:
    """Turns a table's rows into listed trials, and collects the faults of all rows."""

    def __init__(self, table: Table, target: str | None) -> None:
        self.table = table
        self.faults: list[Fault] = []
        self.locator = Locator(table.path)
        self.others = [name for name in table.columns if name not in _KNOWN]
        named = [name for name in self.others if holds_classes(row[name] for row in table.rows)]
        self.spellings = {
            n: usual_spellings(row[n] for row in table.rows) for n in (*_NAMES, *named)
        }
        self.targets = set(ratings_for(target or "")) - set(named)
        self.needed = [*_REQUIRED, *[LABEL] * (target == LABEL and LABEL in table.columns)]
        if any(self._name(row, "session") for row in table.rows):
            self.needed.append("session")
        self.trial_lines: dict[tuple[str, str, float], int] = {}

    def read(self, row: Row, has_events: bool) -> ListedTrial | None:
        if row.fault:
            self._fault(row, row.fault)
            return None
        n_faults = len(self.faults)
        for column in self.needed:
            if not row[column] or row[column].lower() in NO_NAME:
                self._fault(row, f"{column} is {row[column] or 'empty'}")
        subject, label, session, stimulus = (self._name(row, column) for column in _NAMES)
        ratings = {name: self._number(row, name, name in self.targets) for name in self.others}
        columns = {name: self._cell(row, name) for name in (*self.others, "trial") if row[name]}
        if has_events and columns.get(_EVENTS):
            try:
                _parse_events(row[_EVENTS])
            except ValueError as error:
                self._fault(row, f"events is {row[_EVENTS]}; {error}")
        trial = ListedTrial(
            line=row.line,
            files=self._files(row),
            subject=subject,
            session=session or "1",
            number=self._trial(row, subject, session),
            label=label or None,
            ratings={name: value for name, value in ratings.items() if value is not None},
            stimulus=stimulus or None,
            span=self._span(row, "start", "end"),
            baseline=self._baseline(row),
            sequence=ratings.get("position"),
            event=row["event"] or None,
            columns=columns,
        )
        return trial if len(self.faults) == n_faults else None

    def _fault(self, row: Row, cause: str) -> None:
        self.faults.append((row.line, cause))

    def _name(self, row: Row, column: str) -> str:
        key = name_key(row[column])
        return "" if key in NO_NAME else self.spellings[column][key]

    def _cell(self, row: Row, column: str) -> str:
        if column in self.spellings:
            return self._name(row, column)
        return "" if row[column].lower() in NO_NAME else row[column]

    def _number(self, row: Row, column: str, strict: bool = True) -> float | None:
        try:
            value = parse_number(row[column], self.table.decimal)
        except ValueError as error:
            if strict:
                self._fault(row, f"{column} {error}{' (in seconds)' * (column in _TIMES)}")
            return None
        return None if math.isnan(value) else value

    def _files(self, row: Row) -> tuple[Path, ...]:
        if not row["path"]:
            return ()
        try:
            path = self.locator.find(row["path"])
            check_recording_path(path)
            return (path, *companions(path))
        except UserError as error:
            self._fault(row, str(error))
        except (OSError, RuntimeError) as error:
            self._fault(row, f"{row['path'][:200]} cannot be reached: {error.args[-1]}")
        return ()

    def _trial(self, row: Row, subject: str, session: str) -> int:
        """The trial's number, or 0 where the table gives none."""
        number = self._number(row, "trial")
        if number is None:
            return 0
        if not (1 <= number < 2**31 and number.is_integer()):
            self._fault(row, f"trial {row['trial']} is not a whole number that counts from 1")
        elif (line := self.trial_lines.setdefault((subject, session, number), row.line)) < row.line:
            self._fault(
                row,
                f"{subject} already has trial {number:g} on line {line}; "
                "give it another number or session",
            )
        return int(number)

    def _time(self, row: Row, column: str) -> float | None:
        """Return a cell's seconds, or None if it is empty. Text such as n/a is a fault."""
        n_faults = len(self.faults)
        seconds = self._number(row, column)
        if seconds is None and row[column] and len(self.faults) == n_faults:
            self._fault(
                row,
                f"{column} is {row[column]}; give it in seconds, or leave the cell empty for the "
                f"{column} of the file",
            )
        return seconds

    def _span(self, row: Row, from_column: str, to_column: str) -> Span:
        start, end = self._time(row, from_column) or 0.0, self._time(row, to_column)
        if start < 0:
            self._fault(row, f"{from_column} is negative; times count from the start of the file")
        elif end is not None and end <= start:
            self._fault(row, f"{to_column} ({end:g} s) is not after {from_column} ({start:g} s)")
        return start, end

    def _baseline(self, row: Row) -> Span | None:
        given = [self._number(row, name) is not None for name in _TIMES[2:]]
        if any(given) and not all(given):
            self._fault(row, "a baseline needs both baseline_start and baseline_end")
        return self._span(row, *_TIMES[2:]) if all(given) else None


@register("manifest")
class Manifest(RecordingList):
    """A table with a row per trial: `path`, `subject`, and a label or ratings.

    With `events` it has a row per recording, and the markers give the trials and their classes.
    """

    def rows(self) -> Sequence[ListedTrial]:
        listing = self._listing()
        if not all(map(Path.exists, {file for row in listing.rows for file in row.files})):
            _read_listing.cache_clear()  # a recording has gone since the table was read
            listing = self._listing()
        if listing.faults:
            _read_listing.cache_clear()  # a missing recording may be there the next time
            # Nothing will run, so the recordings are checked too, and one error lists every fault.
            self.refuse([*listing.faults, *self._faults_in_recordings(listing.rows)])
        return listing.rows

    def refuse(self, faults: Sequence[Fault]) -> None:
        report = []
        for (first, *others), cause in distinct_faults(faults):
            report.append(f"  line {first}: {cause}.")
            if others:
                report.append(f"    The same goes for line {listed(others, 12)}.")
        if report:
            rows = counted(len({line for line, _ in faults}), "faulty row")
            raise UserError("\n".join([f"{self.root} has {rows} to correct or remove:", *report]))

    @property
    def _is_marked(self) -> bool:
        return self._listing().marked

    def _classes_of(self, row: ListedTrial) -> Mapping[str, str]:
        cell = row.columns.get(_EVENTS)
        return _parse_events(cell) if cell else as_mapping(self.events)

    def _marker_classes(self) -> Sequence[str] | None:
        own = (name for row in self._listing().rows for name in self._classes_of(row).values())
        return tuple(dict.fromkeys([*as_mapping(self.events).values(), *own]))

    def _own_labels_in_words(self) -> str:
        listing = self._listing()
        if listing.marked and any(row.columns.get(_EVENTS) for row in listing.rows):
            return "the markers, as the table's events column maps them"
        return super()._own_labels_in_words()

    @property
    def _lacks_labels(self) -> str:
        return "has no label column. Name the column of classes label"

    def _listing(self) -> Listing:
        if self.root is None:
            raise UserError(
                "dataset=manifest needs dataset.root=FILE: a CSV, TSV or XLSX table with the "
                "columns path, subject and label."
            )
        try:
            stamp = file_stamp(self.root)
        except OSError as error:
            raise UserError(
                f"dataset.root={self.root}: {error.strerror}. Give the path of a CSV, TSV or XLSX "
                "table."
            ) from error
        target = self.target if self.target == NO_TARGET else column_name(self.target)
        checked = None if self.labels or self.class_map else target
        return _read_listing(self.root, checked, self.encoding, bool(self.events), stamp)
