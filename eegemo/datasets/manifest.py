"""The user's own recordings, listed in a table with a row per trial or per recording."""

import difflib
import functools
import itertools
import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from eegemo.core.errors import UserError, choices_hint, collect_warnings, warn
from eegemo.core.registry import register
from eegemo.datasets.base import Dataset, Source, Trial
from eegemo.datasets.listing import (
    AUTO,
    LABEL,
    ListedTrial,
    Marker,
    RecordingKey,
    Span,
    SpanDataset,
    TrialRule,
    check_named_markers,
    marker_key,
    sources_of,
    trials_of,
)
from eegemo.datasets.public import brief, file_stamp
from eegemo.datasets.rated import JOINT_TARGETS, RatedDataset
from eegemo.io.formats import check_recording_path, companions
from eegemo.io.reader import RecordingFile, open_recording
from eegemo.io.recording import Recording, Signal, excerpt
from eegemo.io.text.decoding import parse_number
from eegemo.io.text.table import Row, Table, column_name, read_table, refuse_rows

_REQUIRED = ("path", "subject")
_NAMES = ("subject", LABEL, "session", "stimulus")
_TIMES = ("start", "end", "baseline_start", "baseline_end")
_KNOWN = ("path", "trial", *_NAMES, *_TIMES)
# "NA" and "none" may be someone's initials or a class.
_NO_NAME = ("n/a", "#n/a", "nan")
_LOOKALIKES = {
    "start": r"(start|onset|begin|from|t_?min)(?![a-z])",
    "end": r"(end|stop|offset|duration|t_?max)(?![a-z])",
    "baseline_start": r"baseline",
}


@dataclass(frozen=True)
class Listing:
    """A manifest: the column that classes come from, its valid rows, and (line, cause) faults."""

    path: Path
    target: str
    trials: Sequence[ListedTrial]
    faults: Sequence[tuple[int, str]]


def read_listing(path: Path, target: str | None, encoding: str | None, marked: bool) -> Listing:
    """Read a manifest, or return the cached one if it has no faults and has not changed.

    With `marked`, a row is a recording, whose markers will give the labels.
    """
    try:
        stamp = file_stamp(path)
    except OSError as error:
        raise UserError(
            f"dataset.root={path}: {error.strerror}. Give the path of a CSV, TSV or XLSX table."
        ) from error
    listing = _read_listing(path, target, encoding, marked, stamp)
    if listing.faults:  # a missing recording may be there the next time
        forget_listings()
    return listing


def forget_listings() -> None:
    _read_listing.cache_clear()


@functools.lru_cache(maxsize=4)
def _read_listing(
    path: Path, given_target: str | None, encoding: str | None, marked: bool, _stamp: tuple
) -> Listing:
    table = read_table(path, _REQUIRED, keep_faulty=True, encoding=encoding)
    if not table.rows:
        raise UserError(f"{path} has a header but no rows. Add a row per trial.")
    target = _choose_target(table, given_target, marked)
    _doubt_ignored_columns(table)
    if marked and (unused := [name for name in (LABEL, "trial") if name in table.columns]):
        warn(f"{path}: with dataset.events, the column {' and '.join(unused)} is not used.")
    reader = _RowReader(table, target, marked)
    trials = [trial for row in table.rows if (trial := reader.read(row))]
    _doubt_padded_subjects(path, {trial.subject for trial in trials})
    return Listing(path, target, trials, reader.faults)


def _choose_target(table: Table, given: str | None, marked: bool) -> str:
    choices = [LABEL] * (marked or LABEL in table.columns)
    choices += [name for name in table.columns if name not in _KNOWN]
    if {"valence", "arousal"} <= set(choices):
        choices += JOINT_TARGETS
    for name in (LABEL, "valence") if given is None else (column_name(given),):
        if name in choices:
            return name
    remedy = (
        "Name the column of classes label, or the markers that start a trial with dataset.events"
    )
    if choices:
        remedy += f", or set dataset.target to a rating. {choices_hint(given, choices)}"
    missing = "no label column" if given is None else f"no rating for dataset.target={given}"
    raise UserError(f"{table.path} has {missing}. {remedy.removesuffix('.')}.")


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


def _doubt_padded_subjects(path: Path, subjects: set[str]) -> None:
    for subject in sorted(subjects):
        if subject.isdecimal() and (short := subject.lstrip("0")) in subjects - {subject}:
            warn(f"{path}: {subject} and {short} count as two subjects. If one, spell them alike.")


def _tidy_name(text: str) -> str:
    """Collapse spaces, and turn the 1.0 that pandas writes in a column with gaps into 1."""
    return re.sub(r"^(-?\d+)[.,]0$", r"\1", " ".join(text.split()))


def _name_key(text: str) -> str:
    return _tidy_name(text).replace(" ", "").casefold()


def _usual_spellings(cells: Iterable[str]) -> dict[str, str]:
    """The commonest spelling among those that differ only in case or spaces."""
    spellings: dict[str, str] = {}
    for text, _ in Counter(map(_tidy_name, cells)).most_common():
        spellings.setdefault(_name_key(text), text)
    return spellings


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

    def __init__(self, table: Table, target: str, marked: bool) -> None:
        self.table = table
        self.faults: list[tuple[int, str]] = []
        self.locator = Locator(table.path)
        self.spellings = {n: _usual_spellings(row[n] for row in table.rows) for n in _NAMES}
        self.ratings = [name for name in table.columns if name not in _KNOWN]
        self.targets = ("valence", "arousal") if target in JOINT_TARGETS else (target,)
        self.needed = [*_REQUIRED, *([LABEL] if target == LABEL and not marked else [])]
        if any(self._name(row, "session") for row in table.rows):
            self.needed.append("session")
        self.trial_lines: dict[tuple[str, str, float], int] = {}

    def read(self, row: Row) -> ListedTrial | None:
        if row.fault:
            self._fault(row, row.fault)
            return None
        n_faults = len(self.faults)
        for column in self.needed:
            if not row[column] or row[column].lower() in _NO_NAME:
                self._fault(row, f"{column} is {row[column] or 'empty'}")
        subject, label, session, stimulus = (self._name(row, column) for column in _NAMES)
        ratings = {name: self._number(row, name, name in self.targets) for name in self.ratings}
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
        )
        return trial if len(self.faults) == n_faults else None

    def _fault(self, row: Row, cause: str) -> None:
        self.faults.append((row.line, cause))

    def _name(self, row: Row, column: str) -> str:
        key = _name_key(row[column])
        return "" if key in _NO_NAME else self.spellings[column][key]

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


class Reading(NamedTuple):
    """The rate, channel names and unit to assume for files that do not state theirs."""

    sfreq: float | None
    channel_names: tuple[str, ...] | None
    unit: str | None

    def open(self, path: Path) -> RecordingFile:
        return open_recording(path, *self, as_fallback=True)

    def open_quietly(self, path: Path) -> RecordingFile:
        """Open a file without its warnings, which are given when its trials are read."""
        with collect_warnings():
            return self.open(path)


def markers_of_rows(
    table: Path, rows: Sequence[ListedTrial], reading: Reading
) -> list[Sequence[Marker]]:
    """Return the markers of each row's recording, or refuse all faulty rows in one error."""
    markers: list[Sequence[Marker]] = []
    faults: list[tuple[int, str]] = []
    for row in rows:
        try:
            own, extent = _read_markers(row.files[0], reading, tuple(map(file_stamp, row.files)))
        except UserError as error:
            faults.append((row.line, str(error)))
        else:
            markers.append(own)
            faults += _faults_in_spans(row, extent)
    refuse_rows(table, faults)
    return markers


@functools.lru_cache(maxsize=4096)
def _read_markers(path: Path, reading: Reading, _stamps: tuple) -> tuple[Sequence[Marker], Signal]:
    """Return a recording's markers, and a signal of its length that has no channels."""
    recording = reading.open_quietly(path)
    events = recording.events
    markers = map(Marker, events["onset"].tolist(), events["duration"].tolist(), events["label"])
    return tuple(markers), Recording(np.empty((0, recording.n_samples)), [], recording.sfreq)


def _faults_in_spans(row: ListedTrial, recording: Signal) -> Iterator[tuple[int, str]]:
    for span, what in ((row.span, ""), (row.baseline, "the baseline in ")):
        try:
            if span:
                excerpt(recording, *span, what + row.files[0].name)
        except UserError as error:
            yield row.line, str(error)


def marked_sources(
    table: Path,
    rows: Sequence[ListedTrial],
    reading: Reading,
    classes: Mapping[str, str],
    rule: TrialRule,
) -> list[Source]:
    """Return sources whose trials start at the markers in `classes`, within each row's span."""
    markers = markers_of_rows(table, rows, reading)
    labels = (marker.label for own in markers for marker in own)
    notes: dict[RecordingKey, list[str]] = defaultdict(list)
    notes[rows[0].subject, rows[0].files] += check_named_markers(
        classes, rule.end_events, labels, f"the recordings of {table}"
    )
    by_key = {marker_key(marker): name for marker, name in classes.items()}
    trials = []
    for row, own in zip(rows, markers, strict=True):
        found, doubts = _trials_in(row, own, by_key, rule)
        trials += found
        notes[row.subject, row.files] += doubts
    return sources_of(trials, {key: {"notes": own} for key, own in notes.items()})


def _trials_in(
    row: ListedTrial, markers: Sequence[Marker], by_key: Mapping[str, str], rule: TrialRule
) -> tuple[list[ListedTrial], list[str]]:
    first, last = row.span[0], row.span[1] or math.inf
    inside = {at: m.label for at, m in enumerate(markers) if first <= max(m.onset, 0) < last}
    starts = [at for at, label in inside.items() if marker_key(label) in by_key]
    if not starts:
        others = brief(Counter(inside.values())) or "none at all"
        return [], [f"{row.files[0]} has none of the markers in dataset.events. It has {others}."]
    cuts, notes = rule.cut(markers, starts, str(row.files[0]))
    return [
        replace(
            row,
            span=(cut.span[0], min(cut.span[1] or last, last)),
            baseline=cut.baseline or row.baseline,
            label=by_key[marker_key(markers[cut.at].label)],
            number=0,
            marked=True,
            event=markers[cut.at].label,
        )
        for cut in cuts
    ], notes


@register("manifest")
class Manifest(SpanDataset):
    """A table with a row per trial: `path`, `subject`, and a label or ratings.

    With `events` it has a row per recording, and the markers give the trials and their classes.
    """

    @model_validator(mode="after")
    def _marker_keys_need_markers(self) -> Self:
        for key in ("trial_seconds", "end_event", "baseline_seconds"):
            if getattr(self, key) and not self.events:
                raise ValueError(
                    f"dataset.{key} needs dataset.events, the markers that start a trial. "
                    "Without markers, give the times in the table's columns"
                )
        return self

    def find_sources(self) -> list[Source]:
        trials = self._listed_trials()
        # Finding markers means opening recordings, so only the chosen subjects' are opened.
        subjects = self.chosen_among([trial.subject for trial in trials])
        rows = [trial for trial in trials if trial.subject in subjects]
        if not self.events:
            return sources_of(rows)
        table = self._listing().path
        return marked_sources(table, rows, self._reading, self._class_by_marker, self._trial_rule)

    def check(self, sources: Sequence[Source]) -> None:
        """Open these sources' recordings, and refuse every faulty row in one error."""
        chosen = {(source.subject, source.files[0]) for source in sources}
        trials = [
            trial for trial in self._listed_trials() if (trial.subject, trial.files[0]) in chosen
        ]
        refuse_rows(self._listing().path, self._faults_in_recordings(trials))

    def read(self, source: Source) -> Iterator[Trial]:
        return trials_of(source, self._reading.open(source.files[0]))

    def classes(self) -> Sequence[str] | None:
        rule = self._resolved()
        return self._marker_classes() if rule.target == LABEL else RatedDataset.classes(rule)

    def class_of(self, label: str | None, ratings: Mapping[str, float]) -> str | None:
        rule = self._resolved()
        if rule.target == LABEL:
            return Dataset.class_of(rule, label, ratings)
        return RatedDataset.class_of(rule, label, ratings)

    def label_rule(self) -> str:
        rule = self._resolved()
        if rule.target != LABEL:
            return RatedDataset.label_rule(rule)
        if self.events:
            return f"the markers {self._markers_in_words()}"
        return "the table's label column"

    @property
    def _reading(self) -> Reading:
        return Reading(self.sfreq, self.channel_names, self.unit)

    def _resolved(self) -> "Manifest":
        """Return these settings with `target` resolved to a column of the table."""
        return self.replace(target=self._listing().target)

    def _listing(self) -> Listing:
        if self.root is None:
            raise UserError(
                "dataset=manifest needs dataset.root=FILE: a CSV, TSV or XLSX table with the "
                "columns path, subject and label."
            )
        target = None if self.target == AUTO else self.target
        return read_listing(self.root, target, self.encoding, bool(self.events))

    def _listed_trials(self) -> Sequence[ListedTrial]:
        listing = self._listing()
        if not all(map(Path.exists, {file for trial in listing.trials for file in trial.files})):
            forget_listings()  # a recording has gone since the table was read
            listing = self._listing()
        if listing.faults:
            # Nothing will run, so the recordings are checked too, and one error lists every fault.
            refuse_rows(
                listing.path, [*listing.faults, *self._faults_in_recordings(listing.trials)]
            )
        return listing.trials

    def _faults_in_recordings(self, trials: Sequence[ListedTrial]) -> Iterator[tuple[int, str]]:
        by_file = sorted(trials, key=lambda trial: trial.files)
        for files, group in itertools.groupby(by_file, lambda trial: trial.files):
            first, *others = group
            try:
                recording = self._reading.open_quietly(files[0])
            except UserError as error:
                yield first.line, str(error)
                yield from ((trial.line, f"the same file as line {first.line}") for trial in others)
                continue
            for trial in (first, *others):
                yield from _faults_in_spans(trial, recording)
