"""`dataset=manifest`: the user's recordings, in a table with a row per trial or per recording.

    path    subject  label  start  end  valence
    p1.edf  p1       joy    10     70   7.5

The table needs the columns `path` and `subject`. `_KNOWN_COLUMNS` lists the columns that have a
fixed meaning. Any other column holds names or ratings, and can be the *target*, the column that
gives the classes. A *fault* makes a row unusable, but does not stop the reading: the faults of all
rows are collected, and refused in one error.

| Column | Holds |
|---|---|
| `path` | The recording, relative to the table |
| `subject` | The subject, as text, so that `01` stays `01` |
| `label` | The class. Spellings that differ in case or spaces are one class. |
| `start`, `end` | Seconds from the file's start. An empty cell is the file's start or end. |
| `baseline_start`, `baseline_end` | A span of the same file |
| `session` | The sitting, by default `1`. `row_order` says how sessions are ordered. |
| `trial` | A number from 1, unique in the subject's session |
| `stimulus` | What was shown |
| `position` | A number that orders a session's recordings in time |
| `event` | The marker that began the trial; see `dataset.stimulus_column` |
| `events` | This row's markers, as in `S1:calm; S2:tense`, in place of `dataset.events` |

Without `trial`, the trials are numbered by `position`, `run`, `path` and `start`. Without
`position`, their order in time is known only where a session is one recording. With markers,
`start` and `end` limit which markers a row takes, its other cells apply to all its trials, and
`label` and `trial` are not used.
"""

import difflib
import functools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from eegemo.core.account import NOT_CHOSEN, note_left_out, note_used
from eegemo.core.errors import UserError, warn
from eegemo.core.registry import register
from eegemo.core.text import counted, listed
from eegemo.datasets.cells import (
    KEYS,
    LABEL,
    MIN_TYPO_SIMILARITY,
    NO_NAME,
    column_spellings,
    holds_classes,
    name_key,
    without_guards,
)
from eegemo.datasets.labels import AUTO, Target, as_mapping, check_mapping
from eegemo.datasets.listing import TRIAL_NUMBER_LIMIT, ListedTrial
from eegemo.datasets.locator import Locator
from eegemo.datasets.markers import Span
from eegemo.datasets.public import file_stamp
from eegemo.datasets.rated import ratings_for
from eegemo.datasets.recording_list import (
    Fault,
    group_faults,
    warn_of_padded_subjects,
)
from eegemo.datasets.renumbering import notes_on_row_order
from eegemo.datasets.row_order import SortedRows, sorted_rows
from eegemo.datasets.study import NO_TARGET, StudyListing
from eegemo.datasets.table_account import note_value_columns
from eegemo.io.formats import check_recording_path, companions
from eegemo.io.text.decoding import parse_number
from eegemo.io.text.table import Row, Table, column_name, read_table

_REQUIRED_COLUMNS = ("path", "subject")
_NAME_COLUMNS = ("subject", LABEL, "session", "stimulus")
_TIME_COLUMNS = ("start", "end", "baseline_start", "baseline_end")
_KNOWN_COLUMNS = ("path", "trial", *_NAME_COLUMNS, *_TIME_COLUMNS)
# The column in which a row names its start markers, in place of `dataset.events`.
_EVENTS_COLUMN = "events"
# What the account says of the columns that have a fixed meaning, other than `label` and `events`.
_USES = {
    **dict.fromkeys(("path", *_TIME_COLUMNS), "to find the samples"),
    **dict.fromkeys((*KEYS, "position", "event"), "to name and order the trials"),
}
# For a column of times, a regular expression for the start of other names that users give it.
_LOOKALIKES = {
    "start": r"(start|onset|begin|from|t_?min)(?![a-z])",
    "end": r"(end|stop|offset|duration|t_?max)(?![a-z])",
    "baseline_start": r"baseline",
}


@dataclass(frozen=True)
class _ParsedManifest:
    """A manifest as it was read.

    Attributes:
        rows: The rows without faults.
        faults: The faults of the other rows.
        uses_markers: Whether each row is a recording whose markers start the trials.
        columns: The table's columns.
    """

    rows: Sequence[ListedTrial]
    faults: Sequence[Fault]
    uses_markers: bool
    columns: Sequence[str]


@register("manifest")
class Manifest(SortedRows):
    """A table with a row per trial: `path`, `subject`, and a label or ratings.

    With `events` it has a row per recording, and the markers give the trials and their classes.
    """

    def rows(self) -> Sequence[ListedTrial]:
        """Return the table's rows, or raise one error that lists all faulty rows."""
        manifest = self._parsed()
        files = {file for row in manifest.rows for file in row.files}
        if not all(file.exists() for file in files):
            _parse_manifest.cache_clear()  # A recording has gone since the table was read.
            manifest = self._parsed()
        if manifest.faults:
            _parse_manifest.cache_clear()  # A missing recording may be there the next time.
            # Nothing will run, so the recordings are checked too, and one error lists every fault.
            self.refuse([*manifest.faults, *self._faults_in_recordings(manifest.rows)])
        return manifest.rows

    def _list_trials(self) -> StudyListing:
        """List the trials, and say where their order is not that of the rows."""
        listing = super()._list_trials()
        assert self.root is not None
        if self._sorts_rows:
            listing.notes += notes_on_row_order(listing.trials, self.root, self._label_table())
        self._note_rows(listing.trials, self.root.name)
        return listing

    def _note_rows(self, trials: Sequence[ListedTrial], where: str) -> None:
        """Note in the account which rows give these trials, and how those were numbered."""
        order = "position, path and start" if self._sorts_rows else "the order of the rows"
        numbered_lines = {trial.line for trial in trials if trial.number}
        unnumbered_lines = {trial.line for trial in trials if not trial.number}
        note_used("row", numbered_lines, "for trials", where)
        note_used("row", unnumbered_lines, f"for trials that are numbered by {order}", where)

        used_lines = numbered_lines | unnumbered_lines
        rows = self._parsed().rows
        subjects = self.chosen_among([row.subject for row in rows])
        for row in rows:
            if row.subject not in subjects:
                note_left_out("row", [row.line], NOT_CHOSEN, where)
            elif row.line not in used_lines:
                note_left_out("row", [row.line], "no trial starts in that recording", where)

    def _note_columns(self, target: Target, label_table: Table | None) -> None:
        """Note what each of the manifest's columns is used for."""
        assert self.root is not None
        where = self.root.name
        manifest = self._parsed()
        joined_columns = set(label_table.columns if label_table else ()).difference(KEYS)
        class_columns = ratings_for(target.name)

        value_columns = []
        for column in manifest.columns:
            if column in joined_columns:
                note_left_out("column", [column], "dataset.labels has it too", where)
            elif manifest.uses_markers and column in (LABEL, "trial"):
                note_left_out("column", [column], "the markers give the trials", where)
            elif self.state_column and column in (LABEL, "trial"):
                note_left_out("column", [column], "dataset.state_column gives the trials", where)
            elif manifest.uses_markers and column == _EVENTS_COLUMN:
                note_used("column", [column], "for the markers that start a trial", where)
            elif column == "stimulus" and self._stimulus_column != column:
                note_left_out("column", [column], "not dataset.stimulus_column", where)
            elif column in _USES and column not in class_columns:
                note_used("column", [column], _USES[column], where)
            else:
                value_columns.append(column)
        note_value_columns(self, value_columns, class_columns, where)

    def refuse(self, faults: Sequence[Fault]) -> None:
        """Raise one error that lists these faults by their lines in the table, if there are any."""
        if not faults:
            return
        n_rows = len({fault.line for fault in faults})
        report = [f"{self.root} has {counted(n_rows, 'faulty row')} to correct or remove:"]
        for group in group_faults(faults):
            report.append(f"  line {group.line}: {group.cause}.")
            if group.other_lines:
                report.append(f"    The same goes for line {listed(group.other_lines, most=12)}.")
        raise UserError("\n".join(report))

    @property
    def _trials_start_at_markers(self) -> bool:
        """Whether markers start the trials, as `dataset.events` or an `events` column asks."""
        return self._parsed().uses_markers

    def _start_markers_of(self, row: ListedTrial) -> Mapping[str, str]:
        """Return each start marker's class from the row's `events` cell, or `dataset.events`."""
        if cell := row.columns.get(_EVENTS_COLUMN):
            return _parse_events(cell)
        return as_mapping(self.events)

    def _marker_class_names(self) -> Sequence[str] | None:
        """Return the classes that `dataset.events` names, and then those of the `events` cells."""
        class_names = list(as_mapping(self.events).values())
        for row in self._parsed().rows:
            class_names += self._start_markers_of(row).values()
        return tuple(dict.fromkeys(class_names))

    def _describe_label_origin(self) -> str:
        """Say which markers or which column give the labels, as part of `label_rule`."""
        manifest = self._parsed()
        if manifest.uses_markers and any(row.columns.get(_EVENTS_COLUMN) for row in manifest.rows):
            return "the markers, as the table's events column maps them"
        return super()._describe_label_origin()

    def class_columns(self) -> set[str]:
        """Add the columns that name the markers, where those give the classes."""
        columns = super().class_columns()
        if LABEL in columns:
            columns.add("event")
        if self._trials_start_at_markers:
            columns.add(_EVENTS_COLUMN)
        return columns

    @property
    def _no_labels_advice(self) -> str:
        """The advice for a manifest without labels, which is to name a column `label`."""
        return "has no label column. Name the column of classes label"

    def _parsed(self) -> _ParsedManifest:
        """Return the table at `root`, which is parsed again only if it has changed."""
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
        if self.labels or self.class_map:
            # No cell is checked: the target may be in another table, or its numbers may be codes.
            target = None
        elif self.target == NO_TARGET:
            target = NO_TARGET
        else:
            target = column_name(self.target)
        has_events_key = bool(self.events)
        sort = self._sorts_rows
        return _parse_manifest(self.root, target, self.encoding, has_events_key, sort, stamp)


@functools.lru_cache(maxsize=4)
def _parse_manifest(
    path: Path,
    target: str | None,
    encoding: str | None,
    has_events_key: bool,
    sort: bool,
    _stamp: tuple,
) -> _ParsedManifest:
    """Read a manifest's rows, without opening their recordings.

    Args:
        path: The table.
        target: The target whose cells are checked, or None to check none.
        encoding: The table's text encoding, or None to detect it.
        has_events_key: Whether `dataset.events` is set.
        sort: Whether to sort the rows; see `row_order`.
        _stamp: It only makes the cache miss once the file has changed.
    """
    table = read_table(path, _REQUIRED_COLUMNS, keep_faulty=True, encoding=encoding)
    table = without_guards(table)
    if not table.rows:
        raise UserError(f"{path} has a header but no rows. Add a row per trial.")
    _warn_of_misnamed_columns(table)
    overridden = [column for column in (LABEL, "trial") if column in table.columns]
    if has_events_key and overridden:
        warn(f"{path}: with dataset.events, the column {' and '.join(overridden)} is not used.")

    has_labels = LABEL in table.columns
    # A label column takes precedence over an events column, unless `dataset.events` is set.
    uses_events_column = (
        _EVENTS_COLUMN in table.columns
        and target != NO_TARGET
        and (has_events_key or not has_labels)
    )
    uses_markers = has_events_key or uses_events_column
    if target == AUTO:
        target = LABEL if uses_markers or has_labels else "valence"
    if target == LABEL and uses_markers:
        target = None  # The markers give the labels, so no cell has to.

    reader = _RowReader(table, target, uses_events_column, has_events_key, sort)
    rows = []
    for row in table.rows:
        if trial := reader.read(row):
            rows.append(trial)
    warn_of_padded_subjects(path, {row.subject for row in rows})
    if sort:
        rows = sorted_rows(rows)
    return _ParsedManifest(rows, reader.faults, uses_markers, table.columns)


def _warn_of_misnamed_columns(table: Table) -> None:
    """Warn of a column such as `onset` or `sesion`, where the one that it resembles is absent."""
    absent = [name for name in _KNOWN_COLUMNS if name not in table.columns]
    for column in table.columns:
        if column in _KNOWN_COLUMNS:
            continue
        if meant := _resembled_name(column, absent):
            warn(
                f"{table.path}: the column {column} is not used as {meant}. "
                "If it should be, give it that name; times are in seconds."
            )


def _resembled_name(column: str, names: Sequence[str]) -> str | None:
    """Return the name that a column misspells, rewords or extends (as `trial_no` does), if any."""
    if similar := difflib.get_close_matches(column, names, n=1, cutoff=MIN_TYPO_SIMILARITY):
        return similar[0]
    for name in names:
        beginning = _LOOKALIKES.get(name, f"{name}_")
        if re.match(beginning, column):
            return name
    return None


def _parse_events(cell: str) -> dict[str, str]:
    """Parse a row's `events` cell, such as `{S1:calm,S2:tense}` or `S1=calm; S2=tense`.

    Returns:
        The class of each marker. A marker that is given without a class is its own class.
    """
    markers = []
    class_names = []
    for entry in re.split(r"[,;]", cell.strip("{}[] ")):
        if not entry.strip():
            continue
        words = [word.strip(" '\"") for word in re.split(r"[:=]", entry)]
        if len(words) > 2 or not all(words):
            raise ValueError("it should be a mapping such as S1:calm; S2:tense")
        markers.append(words[0])
        class_names.append(words[-1])
    check_mapping(markers)  # It raises `ValueError` if there is no marker, or one is named twice.
    return dict(zip(markers, class_names, strict=True))


class _RowReader:
    """Turns a table's rows into listed trials, and collects the faults of all rows in `faults`.

    A method that reads a faulty cell records the fault and returns a stand-in, so that the row's
    other cells are checked too.

    Args:
        table: The manifest.
        target: The target whose cells are checked, or None to check none.
        uses_events_column: Whether the rows' `events` cells name their markers.
        has_events_key: Whether `dataset.events` is set, which is used where that cell is empty.
        sort: As for `cells.column_spellings`.
    """

    def __init__(
        self,
        table: Table,
        target: str | None,
        uses_events_column: bool,
        has_events_key: bool,
        sort: bool,
    ) -> None:
        self.faults: list[Fault] = []
        self._table = table
        self._uses_events_column = uses_events_column
        self._locator = Locator(table.path)
        self._extra_columns = [name for name in table.columns if name not in _KNOWN_COLUMNS]
        # The line that first gave each subject, session and trial number.
        self._first_lines: dict[tuple[str, str, float], int] = {}

        class_columns = []
        for column in self._extra_columns:
            if holds_classes(row[column] for row in table.rows):
                class_columns.append(column)
        self._spellings = {}
        for column in (*_NAME_COLUMNS, *class_columns):
            self._spellings[column] = column_spellings(table, column, sort)
        # Text is a fault in the ratings that the target needs. In other columns it is ignored.
        self._target_ratings = set(ratings_for(target or "")) - set(class_columns)

        # These are the columns that no row may leave empty.
        self._required_columns = list(_REQUIRED_COLUMNS)
        if target == LABEL and LABEL in table.columns:
            self._required_columns.append(LABEL)
        if any(self._name(row, "session") for row in table.rows):  # Either all rows or none.
            self._required_columns.append("session")
        if uses_events_column and not has_events_key:
            self._required_columns.append(_EVENTS_COLUMN)

    def read(self, row: Row) -> ListedTrial | None:
        """Return a row as a listed trial, or record its faults and return None."""
        if row.fault:
            self._add_fault(row, row.fault)
            return None
        n_earlier_faults = len(self.faults)
        for column in self._required_columns:
            if not row[column] or row[column].lower() in NO_NAME:
                self._add_fault(row, f"{column} is {row[column] or 'empty'}")

        subject = self._name(row, "subject")
        session = self._name(row, "session")
        ratings = self._ratings(row)
        columns = self._columns(row)
        if self._uses_events_column and columns.get(_EVENTS_COLUMN):
            self._check_events(row)
        trial = ListedTrial(
            line=row.line,
            files=self._files(row),
            subject=subject,
            session=session or "1",
            number=self._trial_number(row, subject, session),
            label=self._name(row, LABEL) or None,
            ratings=ratings,
            stimulus=self._name(row, "stimulus") or None,
            span=self._span(row, "start", "end"),
            baseline=self._baseline(row),
            sequence=ratings.get("position"),
            event=row["event"] or None,
            columns=columns,
        )
        is_faulty = len(self.faults) > n_earlier_faults
        return None if is_faulty else trial

    def _add_fault(self, row: Row, cause: str) -> None:
        self.faults.append(Fault(row.line, cause))

    def _name(self, row: Row, column: str) -> str:
        """Return a cell of a column of names in its usual spelling. It is empty for n/a."""
        key = name_key(row[column])
        return "" if key in NO_NAME else self._spellings[column][key]

    def _columns(self, row: Row) -> dict[str, str]:
        """Return the row's `ListedTrial.columns`: its extra cells and its trial number, as text."""
        cells = {}
        for column in (*self._extra_columns, "trial"):
            if not row[column]:
                continue
            if column in self._spellings:
                cells[column] = self._name(row, column)
            elif row[column].lower() in NO_NAME:
                cells[column] = ""
            else:
                cells[column] = row[column]
        return cells

    def _ratings(self, row: Row) -> dict[str, float]:
        """Return the numbers in the row's extra columns."""
        ratings = {}
        for column in self._extra_columns:
            number = self._number(row, column, text_is_fault=column in self._target_ratings)
            if number is not None:
                ratings[column] = number
        return ratings

    def _number(self, row: Row, column: str, text_is_fault: bool = True) -> float | None:
        """Return a cell's number, or None if it is empty, n/a or other text."""
        try:
            number = parse_number(row[column], self._table.decimal)
        except ValueError as error:
            if text_is_fault:
                unit = " (in seconds)" if column in _TIME_COLUMNS else ""
                self._add_fault(row, f"{column} {error}{unit}")
            return None
        return None if math.isnan(number) else number

    def _check_events(self, row: Row) -> None:
        """Record a fault if the row's `events` cell is not a mapping of markers to classes."""
        try:
            _parse_events(row[_EVENTS_COLUMN])
        except ValueError as error:
            self._add_fault(row, f"events is {row[_EVENTS_COLUMN]}; {error}")

    def _files(self, row: Row) -> tuple[Path, ...]:
        """Return the row's recording and its companion files, or none if they cannot be found."""
        if not row["path"]:
            return ()
        try:
            path = self._locator.find(row["path"])
            check_recording_path(path)
            return (path, *companions(path))
        except UserError as error:
            self._add_fault(row, str(error))
        except (OSError, RuntimeError) as error:  # pathlib raises the second for a loop of links.
            self._add_fault(row, f"{row['path'][:200]} cannot be reached: {error.args[-1]}")
        return ()

    def _trial_number(self, row: Row, subject: str, session: str) -> int:
        """Return the trial's number, or 0 where the table gives none."""
        number = self._number(row, "trial")
        if number is None:
            return 0
        if not (number.is_integer() and 1 <= number < TRIAL_NUMBER_LIMIT):
            self._add_fault(row, f"trial {row['trial']} is not a whole number that counts from 1")
            return 0
        first_line = self._first_lines.setdefault((subject, session, number), row.line)
        if first_line < row.line:
            self._add_fault(
                row,
                f"{subject} already has trial {number:g} on line {first_line}; "
                "give it another number or session",
            )
        return int(number)

    def _seconds(self, row: Row, column: str) -> float | None:
        """Return a cell's time, or None if it is empty.

        n/a is a fault here: an unknown time must not be taken for the start or end of the file.
        """
        n_earlier_faults = len(self.faults)
        seconds = self._number(row, column)
        is_reported = len(self.faults) > n_earlier_faults
        if seconds is None and row[column] and not is_reported:
            self._add_fault(
                row,
                f"{column} is {row[column]}; give it in seconds, or leave the cell empty for the "
                f"{column} of the file",
            )
        return seconds

    def _span(self, row: Row, start_column: str, end_column: str) -> Span:
        """Return the span between two cells. Empty ones are the start and the end of the file."""
        start = self._seconds(row, start_column) or 0.0
        end = self._seconds(row, end_column)
        if start < 0:
            cause = f"{start_column} is negative; times count from the start of the file"
            self._add_fault(row, cause)
        elif end is not None and end <= start:
            cause = f"{end_column} ({end:g} s) is not after {start_column} ({start:g} s)"
            self._add_fault(row, cause)
        return start, end

    def _baseline(self, row: Row) -> Span | None:
        """Return the span of the row's baseline, or None if it has none."""
        has_start = self._number(row, "baseline_start") is not None
        has_end = self._number(row, "baseline_end") is not None
        if has_start and has_end:
            return self._span(row, "baseline_start", "baseline_end")
        if has_start or has_end:
            self._add_fault(row, "a baseline needs both baseline_start and baseline_end")
        return None
