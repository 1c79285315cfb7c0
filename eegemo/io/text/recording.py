"""Recordings in text files: parsed once into a temporary file, and read from there."""

import functools
import itertools
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.io.breaks import (
    Break,
    fit_clock,
    gaps_in_clock,
    gaps_in_counter,
    merge_breaks,
    place_events,
)
from eegemo.io.events import Event, code_label, find_runs
from eegemo.io.stored import Samples, Spool, Stored, Truncation, check_size, doubt
from eegemo.io.text.clock import Pace, measure_pace, parse_time, unwrap
from eegemo.io.text.decoding import GUESSED_ENCODINGS, parse_number
from eegemo.io.text.dialect import SPACES, Dialect, read_head, split_line
from eegemo.io.text.headsets import find_dialect

_BLOCK_CHARACTERS = 2**20
_LINES_COMPARED = 20  # with the last, to see whether it is whole
_COMMENT = re.compile(r"%|#(?!N/A|[A-Z/0]+[!?])")  # not a spreadsheet's #DIV/0!
_SUMMARY_ROW = re.compile(r"\W*(?:totals?|sum|mean|average)\b", re.IGNORECASE)


class MarkerTexts(dict[str, int]):
    """Numbers the cells of marker columns, so that they fit in an array. 0 is no marker."""

    def __init__(self, decimal: str | None) -> None:
        self.decimal, self.labels = decimal, [""]
        self._numbers = {"": 0}

    def __missing__(self, cell: str) -> int:
        try:
            code = parse_number(cell, self.decimal)
            label = code_label(code) if abs(code) > 0 else ""
        except ValueError:
            label = cell.strip()
        if label not in self._numbers:
            self._numbers[label] = len(self.labels)
            self.labels.append(label)
        self[cell] = self._numbers[label]
        return self[cell]


class RowParser:
    """Parses the given columns, followed by `extras`: those of the clock, counter and markers.

    Attributes:
        event_rows: For each row that is an event and no sample, the next sample and its marker.
    """

    def __init__(self, path: Path, dialect: Dialect, columns: list[int]) -> None:
        self.path, self.dialect, self.columns = path, dialect, columns
        clock = [dialect.clock.column, dialect.clock.milliseconds] if dialect.clock else []
        counter = dialect.counter if dialect.has_filler_row or not dialect.clock else None
        self.timing = [c for c in (*clock, counter) if c is not None and c not in columns]
        self.markers = [column for column in dialect.markers if column not in columns]
        self.extras = self.timing + self.markers
        self.texts = MarkerTexts(dialect.decimal)
        self.event_rows: list[tuple[int, str]] = []
        self.n_rows = 0
        self.truncation: Truncation | None = None
        self.min_cells = max(dialect.min_cells, columns[-1] + 1)
        self.empty_line: int | None = None  # the latest row of separators alone
        self.skipped_line: int | None = None  # the first such row that samples follow

    def blocks(self) -> Iterator[np.ndarray]:
        """Arrays shaped (samples, columns), with NaN for empty cells."""
        with self.path.open(encoding=self.dialect.encoding, errors="replace") as file:
            number = 1 + len(list(itertools.islice(file, self.dialect.first_line)))
            lines = file.readlines(_BLOCK_CHARACTERS)
            while lines:
                following = list(itertools.islice(file, _LINES_COMPARED))
                if len(following) < _LINES_COMPARED:
                    lines, following = self._whole_lines(lines + following, number), []
                block = self._parse_at_once(lines)
                block = self._parse_one_by_one(lines, number) if block is None else block
                self.n_rows, number = self.n_rows + len(block), number + len(lines)
                yield block
                lines = following + file.readlines(_BLOCK_CHARACTERS)
        if self.skipped_line:
            warn(
                f"{self.path}: empty rows, from line {self.skipped_line} on, were skipped. "
                "If they stand for lost samples, write NaN in their cells."
            )

    def _whole_lines(self, lines: list[str], first_number: int) -> list[str]:
        """The last lines of the file, without one that the recorder did not finish."""
        while lines and not lines[-1].strip(" \n\x1a\0"):
            lines.pop()
        for number, line in enumerate(lines[-5:], first_number + len(lines[:-5])):
            if _SUMMARY_ROW.match(line):
                raise UserError(f"{self.path}, line {number}: a summary is no sample. Delete it.")
        if len(lines) > 1 and self._is_cut(lines[-1].rstrip("\0"), lines[-_LINES_COMPARED:-1]):
            lines.pop()
            self.truncation = Truncation(sign=f"line {first_number + len(lines)} is half written")
        return lines

    def _is_cut(self, line: str, before: list[str]) -> bool:
        cells, *others = (split_line(text, self.dialect.delimiter) for text in [line, *before])
        if _COMMENT.match(line) or not any(cells):
            return False
        if len(cells) < self.min_cells:
            return any(len(row) >= self.min_cells for row in others)
        if line.endswith("\n"):
            return False
        if all(any(row[len(cells) :]) for row in others):
            return True
        # Within its last cell, a cut shows only against numbers that all have the same form.
        ends = ["".join(row[len(cells) - 1 : len(cells)]) for row in others]
        if cells[-1] in ("", "-"):
            return (
                all(re.search(r"\d$", end) for end in ends) and len(cells) - 1 not in self.markers
            )
        decimals = set(map(_count_decimals, ends))
        is_fixed = len(others) == _LINES_COMPARED - 1 and len(decimals) == 1
        return is_fixed and _count_decimals(cells[-1]) < min(decimals)

    def _parse_at_once(self, lines: list[str]) -> np.ndarray | None:
        """Parse rows of plain numbers quickly. Return None if any row needs the slow parser."""
        dialect, delimiter, text = self.dialect, self.dialect.delimiter, "".join(lines)
        if dialect.decimal is None or '"' in text or self.empty_line or not text.strip():
            return None
        if delimiter == SPACES:
            counts = {len(line.split()) for line in lines}
        else:
            counts = {line.removesuffix(f"{delimiter}\n").count(delimiter) + 1 for line in lines}
        if min(counts) < self.min_cells or max(counts) > len(dialect.columns):
            return None
        if dialect.decimal == ",":
            if "." in text or delimiter in (",", ", "):
                return None
            lines = [line.replace(",", ".") for line in lines]
        # A last column of markers may be absent from all these rows.
        markers = [column for column in self.markers if column < max(counts)]
        converters: dict[int | str, Callable[[str], float]] = {
            **dict.fromkeys(self.timing, lambda cell: parse_time(cell, ".")),
            **dict.fromkeys(markers, self._marker_reader(dialect.decimal == ",")),
        }
        if dialect.has_filler_row and dialect.counter is not None:
            converters.pop(dialect.counter, None)  # always a number, which NumPy parses faster
        try:
            block = np.loadtxt(
                lines,
                delimiter=None if delimiter == SPACES else delimiter[0],
                comments=None,
                usecols=self.columns + self.timing + markers,
                converters=converters,
                ndmin=2,
            )
        except ValueError:
            return None
        absent = len(self.markers) - len(markers)
        return np.pad(block, ((0, 0), (0, absent))) if absent else block

    def _marker_reader(self, commas_were_replaced: bool) -> Callable[[str], int]:
        if commas_were_replaced:
            return lambda cell: self.texts[cell.replace(".", ",")]
        return self.texts.__getitem__

    def _parse_one_by_one(self, lines: list[str], first_number: int) -> np.ndarray:
        dialect = self.dialect
        rows: list[list[float]] = []
        for number, line in enumerate(lines, first_number):
            if not line.strip(" \n\x1a") or _COMMENT.match(line):
                continue
            cells = split_line(line, dialect.delimiter)
            if not any(cells):
                self.empty_line = number
                continue
            n_cells = len(cells)
            cells += [""] * (len(dialect.columns) - n_cells)
            if dialect.has_event_rows and not any(cells[column] for column in self.columns):
                sample = self.n_rows + len(rows)
                self.event_rows += [(sample, cells[c]) for c in self.markers if cells[c]]
                continue
            if n_cells < self.min_cells or any(cells[len(dialect.columns) :]):
                raise self._misfit(number, n_cells)
            if sum(map(bool, cells)) == 1 and not any(cells[column] for column in self.columns):
                self._refuse_title(cells, number)
            self.skipped_line, self.empty_line = self.skipped_line or self.empty_line, None
            rows.append(
                [self._number(cells[column], number, column) for column in self.columns]
                + [parse_time(cells[column], dialect.decimal) for column in self.timing]
                + [self.texts[cells[column]] for column in self.markers]
            )
        return np.array(rows, dtype=np.float64).reshape(-1, len(self.columns + self.extras))

    def _refuse_title(self, cells: list[str], number: int) -> None:
        if 0 not in self.markers and re.search(r"[^\W\d_]{4}", cells[0]):
            raise UserError(
                f"{self.path}, line {number}: {cells[0][:40]!r} is no sample. Delete it."
            )

    def _misfit(self, number: int, n_cells: int) -> UserError:
        if n_cells < self.min_cells:
            expected = self.min_cells
            advice = "The file may be truncated: copy it again, or delete that line"
        else:
            expected = len(self.dialect.columns)
            advice = "Name every column, and use a decimal point if commas separate the cells"
        return UserError(
            f"{self.path}, line {number}: {n_cells} cells where {expected} belong. {advice}."
        )

    def _number(self, cell: str, number: int, column: int) -> float:
        if self.dialect.decimal == ".":
            try:
                return float(cell)
            except ValueError:
                pass
        try:
            return parse_number(cell, self.dialect.decimal)
        except ValueError as error:
            name = self.dialect.columns[column].label or f"column {column + 1}"
            raise UserError(
                f"{self.path}, line {number}: {name} {error}. Correct that cell or line."
            ) from None


def _count_decimals(cell: str) -> int:
    match = re.search(r"[.,](\d*)$", cell)
    return len(match[1]) if match else 0


MAX_TEXT_BYTES = 16 * 10**9
_LOST_SHARE_TO_WARN, _LOST_SHARE_TO_REFUSE = 0.02, 0.1


def open_text(path: Path) -> Stored:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise UserError(
            f"{path} is over the limit of {MAX_TEXT_BYTES // 10**9} GB for text. "
            "Split it, or save it as EDF or .npy."
        )
    dialect = find_dialect(path, *read_head(path))
    load = functools.partial(_load, path, dialect)
    return Stored(dialect.format, dialect.columns, load, has_clock=dialect.clock is not None)


def _load(path: Path, dialect: Dialect, columns: list[int]) -> Samples:
    parser = RowParser(path, dialect, columns)
    spool, extras, restarts = _read_rows(parser)
    notes = ["Rows of zeros, with which each span begins, are skipped."] * bool(restarts)
    notes += _doubt_marker_texts(path, dialect, parser.texts.labels)
    stated = dialect.columns[columns[0]].sfreq
    # The announced count may be a little off in a whole file.
    truncation = parser.truncation
    if dialect.claimed_samples > spool.n_rows + (stated or 0):
        truncation = Truncation(dialect.claimed_samples)
    sfreq, times, seconds = None, np.empty(0), None
    if (clock := dialect.clock) and clock.column in extras:
        times = extras[clock.column]
        if clock.milliseconds is not None and clock.milliseconds in extras:
            times = times + extras[clock.milliseconds] / 1000
        times = unwrap(times, clock.cycle)
        pace = measure_pace(times, clock.seconds)
        if pace:
            sfreq = _headset_rate(path, dialect, pace) if dialect.headset_rates else pace.sfreq
        if sfreq is None and stated is None:
            notes.append(
                f"Its time stamps are too few or too uneven to tell (about {pace.average:.4g} Hz)."
                if pace
                else "Its time column gives no rate: it must rise, and have a unit as in time (ms)."
            )
        seconds = pace.seconds if pace else clock.seconds

    def breaks(rate: float) -> list[Break]:
        gaps = gaps_in_clock(times, seconds, rate)
        if not dialect.clock and dialect.counter in extras and not dialect.has_filler_row:
            gaps = gaps_in_counter(extras[dialect.counter], rate)
        return merge_breaks([*gaps, *map(Break, restarts)], spool.n_rows)

    def events(rate: float) -> list[Event]:
        if dialect.has_dated_markers and len(parser.markers) == len(dialect.markers):
            dated = _dated_markers(parser, extras) if np.isfinite(times).any() else []
            return place_events(dated, *fit_clock(times, breaks(rate), rate), rate)
        labels, runs = parser.texts.labels, (find_runs([extras[c]]) for c in parser.markers)
        held = [event for run in runs for event in run.events(rate, lambda n: labels[int(n)])]
        return [*held, *((row / rate, 0.0, text) for row, text in parser.event_rows)]

    return Samples(spool.n_rows, spool.fetch, sfreq or None, notes, events, breaks, truncation)


def _read_rows(parser: RowParser) -> tuple[Spool, dict[int, np.ndarray], list[int]]:
    """The samples, the parser's extra columns, and the samples that follow a row of filler."""
    width, dialect = len(parser.columns), parser.dialect
    spool, extras, restarts = Spool(width), [np.empty((0, len(parser.extras)))], []
    for index, block in enumerate(parser.blocks()):
        if dialect.has_filler_row and dialect.counter in parser.extras:
            is_first = block[:, width + parser.extras.index(dialect.counter)] == 0
            is_first[:1] |= index == 0
            fillers = np.flatnonzero(is_first & ~block[:, :width].any(axis=1))
            restarts += (spool.n_rows + fillers - np.arange(len(fillers))).tolist()
            block = np.delete(block, fillers, axis=0) if len(fillers) else block
        spool.append(block[:, :width])
        extras.append(block[:, width:].copy())
        check_size(parser.path, width, spool.n_rows)
    return spool, dict(zip(parser.extras, np.concatenate(extras).T, strict=True)), restarts


def _doubt_marker_texts(path: Path, dialect: Dialect, labels: list[str]) -> list[str]:
    for label in labels:
        if "\ufffd" in label or (dialect.encoding in GUESSED_ENCODINGS and not label.isascii()):
            note = f"It is not UTF-8. If the marker {label!r} is garbled, save it as CSV UTF-8."
            return [doubt(path, note)]
    return []


def _dated_markers(parser: RowParser, extras: dict[int, np.ndarray]) -> list[Event]:
    """Parse OpenViBE's markers, on the file's clock. A cell may list several, as in 769:800."""
    events = []
    columns = np.c_[tuple(extras[column] for column in parser.dialect.markers)].astype(int)
    for row in columns[columns.any(axis=1)]:
        codes, dates, durations = (parser.texts.labels[number].split(":") for number in row)
        for code, *times in itertools.zip_longest(codes, dates, durations, fillvalue=""):
            onset, duration = (parse_time(time or "0", parser.dialect.decimal) for time in times)
            events.append((onset, duration, code or "0"))
    return events


def _headset_rate(path: Path, dialect: Dialect, pace: Pace) -> float | None:
    nominal = min(dialect.headset_rates, key=lambda rate: abs(rate - pace.average))
    # A slower rate is believed only if it fits well, as lost samples would also explain it.
    if not math.isclose(nominal, pace.average, rel_tol=_LOST_SHARE_TO_WARN):
        nominal = dialect.headset_rates[0]
    lost = 1 - pace.average / nominal
    if lost > _LOST_SHARE_TO_REFUSE and dialect.has_event_rows:
        raise UserError(
            f"{path} has {pace.average:.3g} rows a second, not the headset's {nominal:g}, so it is "
            "no usable EEG. In Mind Monitor, set the recording interval to Constant."
        )
    if abs(lost) > _LOST_SHARE_TO_REFUSE:
        return pace.sfreq
    if lost > _LOST_SHARE_TO_WARN:
        warn(f"{path}: by its time stamps, about {lost:.0%} of the samples were lost.")
    return nominal
