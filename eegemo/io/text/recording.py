"""Recordings in text files: parsed once into a temporary file, and read from there.

`open_text` reads only the first lines, to find the dialect. Loading then parses every row. The
signals go to a `Spool`. The time stamps, counter and markers stay in memory, and give the rate, the
breaks and the events.

A *filler row* is a row of zeros that a recorder writes as it starts. An *event row* holds an event
and no EEG. A *timed marker* states its own onset and duration.
A *note* is a sentence about a file that `eegemo info` shows.
"""

import functools
import itertools
import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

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
from eegemo.io.events import Event, find_runs
from eegemo.io.spool import Spool
from eegemo.io.stored import Samples, Stored, Truncation, check_size, warn_and_note
from eegemo.io.text.clock import Pace, measure_pace, parse_time, unwrap
from eegemo.io.text.decoding import GUESSED_ENCODINGS
from eegemo.io.text.dialect import Dialect, read_head
from eegemo.io.text.headsets import find_dialect
from eegemo.io.text.rows import CellIds, RowParser

# Text is parsed whole before any of it can be used, so a larger file belongs in a binary format.
MAX_TEXT_BYTES = 16 * 10**9
# A headset's measured rate may fall short of its nominal rate by this share without a warning.
_MAX_UNREPORTED_LOSS = 0.02
# Beyond this share, lost samples are no longer a likely cause, and the nominal rate is not used.
_MAX_PLAUSIBLE_LOSS = 0.1


class _ParsedRows(NamedTuple):
    """All the rows of a file.

    Attributes:
        spool: The signals.
        extras: The values of each clock, counter and marker column, by its index in the file.
        restarts: The number of each sample that follows a filler row.
    """

    spool: Spool
    extras: dict[int, np.ndarray]
    restarts: list[int]


class _Timing(NamedTuple):
    """What a file's clock shows.

    Attributes:
        times: A stamp for each sample. It is empty if the file has no clock.
        seconds_per_unit: The seconds in one unit of the stamps, if known.
        pace: The rows a second, if they could be measured.
        sfreq: The sampling rate, if the stamps leave no doubt of it.
    """

    times: np.ndarray
    seconds_per_unit: float | None = None
    pace: Pace | None = None
    sfreq: float | None = None


def open_text(path: Path) -> Stored:
    """Read the first lines of a CSV, TSV or headset file, and describe its columns."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise UserError(
            f"{path} is over the limit of {MAX_TEXT_BYTES // 10**9} GB for text. "
            "Split it, or save it as EDF or .npy."
        )
    encoding, lines = read_head(path)
    dialect = find_dialect(path, encoding, lines)
    load = functools.partial(_load, path, dialect)
    return Stored(dialect.format, dialect.columns, load, has_clock=dialect.clock is not None)


def read_text_column(
    path: Path, signal_indices: list[int], index: int
) -> tuple[np.ndarray, list[str]]:
    """Return a column of numbers or text as an id for each sample, and the text of each id.

    Args:
        signal_indices: The columns that are read as signals, which decide what rows are samples.
    """
    dialect = replace(find_dialect(path, *read_head(path)), marker_columns=(index,))
    parser = RowParser(path, dialect, signal_indices)
    if index not in parser.marker_columns or index in parser.timing_columns:
        label = dialect.columns[index].label
        raise UserError(f"{path}: {label} is a signal, a clock or a counter. Name another column.")
    parser.marker_ids = CellIds(dialect.decimal)
    ids = _parse_rows(parser).extras[index]
    return ids.astype(int), parser.marker_ids.labels


def _load(path: Path, dialect: Dialect, column_indices: list[int]) -> Samples:
    """Parse the whole file, and return the samples of these columns."""
    parser = RowParser(path, dialect, column_indices)
    rows = _parse_rows(parser)
    notes = []
    if rows.restarts:
        notes.append("Rows of zeros, with which each span begins, are skipped.")
    notes += _report_garbled_markers(path, dialect, parser.marker_ids.labels)

    stated_rate = dialect.columns[column_indices[0]].sfreq
    truncation = parser.truncation
    # The announced count may be a little off in a whole file, so one second may be missing.
    if dialect.claimed_samples > rows.spool.n_rows + (stated_rate or 0):
        truncation = Truncation(dialect.claimed_samples)

    timing = _read_clock(path, dialect, rows.extras)
    if timing is None:
        timing = _Timing(times=np.empty(0))
    elif timing.sfreq is None and stated_rate is None:
        notes.append(_explain_missing_rate(timing.pace))
    return Samples(
        n_samples=rows.spool.n_rows,
        fetch=rows.spool.fetch,
        measured_sfreq=timing.sfreq or None,  # a very slow rate may have been rounded to 0
        notes=notes,
        events=functools.partial(_find_events, parser, rows, timing),
        breaks=functools.partial(_find_breaks, dialect, rows, timing),
        truncation=truncation,
    )


def _parse_rows(parser: RowParser) -> _ParsedRows:
    """Run the parser over the file, and drop any rows of filler."""
    n_signals = len(parser.signal_columns)
    spool = Spool(n_signals)
    extra_blocks = [np.empty((0, len(parser.extra_columns)))]  # a file may have no rows
    restarts = []
    for block_index, block in enumerate(parser.blocks()):
        filler_rows = _find_filler_rows(parser, block, is_first_block=block_index == 0)
        for n_earlier_fillers, row in enumerate(filler_rows):
            restarts.append(spool.n_rows + row - n_earlier_fillers)
        if filler_rows:
            block = np.delete(block, filler_rows, axis=0)
        spool.append(block[:, :n_signals])
        extra_blocks.append(block[:, n_signals:].copy())  # a view would keep the block in memory
        check_size(parser.path, n_signals, spool.n_rows)
    extra_values = np.concatenate(extra_blocks).T
    return _ParsedRows(spool, dict(zip(parser.extra_columns, extra_values, strict=True)), restarts)


def _find_filler_rows(parser: RowParser, block: np.ndarray, is_first_block: bool) -> list[int]:
    """Return the indices in `block` of the rows of zeros that OpenBCI writes as it starts.

    Such a row is the first of the file, or has the counter at 0.
    """
    counter_column = parser.dialect.counter_column
    if not parser.dialect.has_filler_row or counter_column not in parser.extra_columns:
        return []
    n_signals = len(parser.signal_columns)
    counts = block[:, n_signals + parser.extra_columns.index(counter_column)]
    may_be_start = counts == 0
    if is_first_block and len(block):
        may_be_start[0] = True
    is_all_zero = ~block[:, :n_signals].any(axis=1)
    return np.flatnonzero(may_be_start & is_all_zero).tolist()


def _report_garbled_markers(path: Path, dialect: Dialect, labels: list[str]) -> list[str]:
    """Warn of the first marker that a wrong encoding may have spoiled, and return the note."""
    is_guessed = dialect.encoding in GUESSED_ENCODINGS
    for label in labels:
        if "\N{REPLACEMENT CHARACTER}" in label or (is_guessed and not label.isascii()):
            note = f"It is not UTF-8. If the marker {label!r} is garbled, save it as CSV UTF-8."
            return [warn_and_note(path, note)]
    return []


def _read_clock(path: Path, dialect: Dialect, extras: dict[int, np.ndarray]) -> _Timing | None:
    """Return the time stamps with the rate that they show, or None if the file has no clock."""
    clock = dialect.clock
    if clock is None or clock.column not in extras:
        return None
    times = extras[clock.column]
    if clock.milliseconds_column in extras:
        times = times + extras[clock.milliseconds_column] / 1000
    times = unwrap(times, clock.cycle)
    pace = measure_pace(times, clock.seconds_per_unit)
    if pace is None:
        return _Timing(times, clock.seconds_per_unit)
    sfreq = _headset_rate(path, dialect, pace) if dialect.headset_rates else pace.sfreq
    return _Timing(times, pace.seconds_per_unit, pace, sfreq)


def _explain_missing_rate(pace: Pace | None) -> str:
    """Return the note that says why a file's time stamps gave no sampling rate."""
    if pace is None:
        return "Its time column gives no rate: it must rise, and have a unit as in time (ms)."
    return f"Its time stamps are too few or too uneven to tell (about {pace.average:.4g} Hz)."


def _headset_rate(path: Path, dialect: Dialect, pace: Pace) -> float | None:
    """Return the headset's nominal rate if the stamps confirm it, or else the measured rate."""
    nominal = min(dialect.headset_rates, key=lambda rate: abs(rate - pace.average))
    # A rarer rate is believed only if it fits well, as lost samples would also explain it.
    if not math.isclose(nominal, pace.average, rel_tol=_MAX_UNREPORTED_LOSS):
        nominal = dialect.headset_rates[0]
    lost_share = 1 - pace.average / nominal
    is_mind_monitor = dialect.has_event_rows  # by default it writes one row a second
    if lost_share > _MAX_PLAUSIBLE_LOSS and is_mind_monitor:
        raise UserError(
            f"{path} has {pace.average:.3g} rows a second, not the headset's {nominal:g}, so it is "
            "no usable EEG. In Mind Monitor, set the recording interval to Constant."
        )
    if abs(lost_share) > _MAX_PLAUSIBLE_LOSS:
        return pace.sfreq
    if lost_share > _MAX_UNREPORTED_LOSS:
        warn(f"{path}: by its time stamps, about {lost_share:.0%} of the samples were lost.")
    return nominal


def _find_breaks(dialect: Dialect, rows: _ParsedRows, timing: _Timing, sfreq: float) -> list[Break]:
    """Return a break at each filler row, and at each gap in the time stamps.

    In a file without time stamps, the gaps in the sample counter are used instead.
    """
    if dialect.clock:
        gaps = gaps_in_clock(timing.times, timing.seconds_per_unit, sfreq)
    elif dialect.counter_column in rows.extras and not dialect.has_filler_row:
        gaps = gaps_in_counter(rows.extras[dialect.counter_column], sfreq)
    else:
        gaps = []
    restarts = [Break(sample) for sample in rows.restarts]
    return merge_breaks(gaps + restarts, rows.spool.n_rows)


def _find_events(
    parser: RowParser, rows: _ParsedRows, timing: _Timing, sfreq: float
) -> list[Event]:
    """Return the markers, in seconds of the samples joined end to end."""
    dialect = parser.dialect
    # The user may have named a marker column as a channel, and it is then read as a signal.
    has_all_marker_columns = len(parser.marker_columns) == len(dialect.marker_columns)
    if dialect.has_timed_markers and has_all_marker_columns:
        if not np.isfinite(timing.times).any():
            return []
        breaks = _find_breaks(dialect, rows, timing, sfreq)
        clock, samples = fit_clock(timing.times, breaks, sfreq)
        return place_events(_parse_timed_markers(parser, rows.extras), clock, samples, sfreq)

    def label_of(marker_id: float) -> str:
        return parser.marker_ids.labels[int(marker_id)]

    events = []
    for column in parser.marker_columns:
        events += find_runs([rows.extras[column]]).events(sfreq, label_of)
    for sample, label in parser.event_rows:
        events.append((sample / sfreq, 0.0, label))
    return events


def _parse_timed_markers(parser: RowParser, extras: dict[int, np.ndarray]) -> list[Event]:
    """Parse OpenViBE's markers, on the file's clock. A cell may list several, as in 769:800."""
    labels = parser.marker_ids.labels
    decimal = parser.dialect.decimal
    ids = np.column_stack([extras[column] for column in parser.dialect.marker_columns]).astype(int)
    events = []
    for code_id, onset_id, duration_id in ids[ids.any(axis=1)]:
        codes = labels[code_id].split(":")
        onsets = labels[onset_id].split(":")
        durations = labels[duration_id].split(":")
        for code, onset, duration in itertools.zip_longest(codes, onsets, durations):
            # A cell of 0 has the empty label, since in other marker columns it means no marker.
            onset_seconds = parse_time(onset or "0", decimal)
            duration_seconds = parse_time(duration or "0", decimal)
            events.append((onset_seconds, duration_seconds, code or "0"))
    return events
