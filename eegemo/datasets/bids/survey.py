"""A survey of a BIDS study's events, for `eegemo info`.

`survey_task` says what the `events.tsv` files of one task hold, what is odd about their times, and
which keys would make trials of them. It suggests keys only where the events leave no doubt, since
a wrong guess would train on wrong labels without any error.

An event's *kind* is its cell in the column that tells events apart, usually `trial_type`. A *doubt*
is a sentence that warns of odd times. *Keys* are overrides, such as `dataset.events=[joy,sad]`.
"""

import contextlib
import math
import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from eegemo.core.errors import UserError, collect_warnings
from eegemo.core.quoting import override, override_list
from eegemo.core.text import counted
from eegemo.datasets.bids.events import TIMING_COLUMNS, EventTable, read_events
from eegemo.datasets.bids.files import Scan
from eegemo.datasets.bids.signal import Reading
from eegemo.datasets.listing import DOUBTFUL_OVERLAP
from eegemo.datasets.markers import (
    SHORTEST_SECONDS,
    Marker,
    are_milliseconds,
    covered_seconds,
    onset_spread,
    unit_of_onsets,
)
from eegemo.io.text.decoding import parse_number
from eegemo.io.text.table import column_name

# The default of `dataset.label_column`.
_DEFAULT_KIND_COLUMN = "trial_type"
# The columns in which BIDS puts an event's kind. Numbers in them are codes, and never ratings.
_KIND_COLUMNS = (_DEFAULT_KIND_COLUMN, "value")
# A column of whole numbers with more distinct values than this is shown by its range.
_MAX_CODES = 40
# Only this many recordings of a task are opened to learn their lengths, to keep `info` quick.
# The other recordings' lengths are taken from their JSON sidecars.
_MAX_OPENED_RECORDINGS = 12

# Kinds of event pass for classes only within these two limits. Wider ones would give more
# suggestions, and more wrong ones.
_MAX_CLASSES = 8
_MAX_LENGTH_RATIO = 1.5  # of the longest kind to the shortest
# Most features want windows of this length, so shorter trials need `window.seconds`.
_USUAL_WINDOW_SECONDS = 3
# Names of events that belong to an experiment's procedure, and are not classes.
_PROCEDURAL_NAME = re.compile(
    r"fix|cross|answer|\brat(e|ing)|respon|question|baseline|instruct|break|pause|welcome|blank"
    r"|feedback|practice|^(cue|iti|isi|start|stop|end)$",
    re.IGNORECASE,
)

# Within this share, the `sample` column counts as equal to the onsets.
_EQUAL_COLUMNS_TOLERANCE = 0.05
# Within this share, the rate that `sample` implies counts as the recording's. A wider tolerance
# would allow for coarser rounding, but would name a wrong unit more often.
_RATE_TOLERANCE = 0.02

# The doubt about recordings that were cut into pieces, each with the events of the whole.
UNCUT = (
    "Several recordings of a subject have the same events, which seem to be those of the uncut "
    "recording. They cannot place trials: use each file whole, with dataset.label_column=null."
)


@dataclass(frozen=True)
class TaskSurvey:
    """The events of one task, over all its recordings.

    Attributes:
        values: For each column of names or codes, how often each value occurs.
        ranges: For each column of other numbers, the lowest and the highest.
        kinds: The column that tells the kinds of event apart, if there is one.
        rated_before: For each column of numbers, the kind of event that usually comes just before
            its rows and has no value itself, if there is such a kind.
        doubts: What is odd about the times, each as a sentence.
        keys: The overrides that make trials of these events; None where they would be a guess.
    """

    values: dict[str, Counter[str]]
    ranges: dict[str, tuple[float, float]]
    kinds: str | None
    rated_before: dict[str, str | None]
    doubts: list[str]
    keys: list[str] | None


def survey_task(scans: Sequence[Scan], reading: Reading) -> TaskSurvey:
    """Survey the events of one task's recordings."""
    recordings = []
    for scan in scans:
        events = read_events(scan)
        if events:
            recordings.append((scan, events))
    tables = [events for _, events in recordings]

    cell_counts = _count_cells(tables)
    numeric_columns = _numeric_columns(tables, cell_counts)
    ranges = {}
    for column, numbers in numeric_columns.items():
        are_codes = len(cell_counts[column]) <= _MAX_CODES and all(map(float.is_integer, numbers))
        if not are_codes:
            ranges[column] = (min(numbers), max(numbers))
    values = {column: counts for column, counts in cell_counts.items() if column not in ranges}

    kind_column = _choose_kind_column([name for name in values if name not in numeric_columns])
    rated_before = {name: kind_before(tables, [name], kind_column) for name in numeric_columns}
    doubts = _doubts_about_times(recordings, reading)
    doubts += _doubts_about_overlap(_possible_trials(tables, kind_column))
    keys = None
    if kind_column and not doubts:
        keys = _keys_for_tables(tables, kind_column, rated_before)
    return TaskSurvey(values, ranges, kind_column or None, rated_before, doubts, keys)


def _count_cells(tables: Sequence[EventTable]) -> dict[str, Counter[str]]:
    """Count how often each value occurs in each column that is not about timing."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for events in tables:
        for row in events.rows:
            for column, cell in row.cells.items():
                if cell and column not in TIMING_COLUMNS:
                    counts[column][cell] += 1
    return counts


def _numeric_columns(
    tables: Sequence[EventTable], cell_counts: Mapping[str, Counter[str]]
) -> dict[str, list[float]]:
    """Return the numbers of each column that holds nothing else, and so may hold ratings."""
    numbers = defaultdict(list)
    for events in tables:
        for row in events.rows:
            for column, cell in row.cells.items():
                if not cell or column in TIMING_COLUMNS or column in _KIND_COLUMNS:
                    continue
                number = _number_or_nan(cell, events.table.decimal)
                if not math.isnan(number):
                    numbers[column].append(number)
    return {
        column: column_numbers
        for column, column_numbers in numbers.items()
        if len(column_numbers) == cell_counts[column].total()
    }


def _number_or_nan(cell: str, decimal: str | None) -> float:
    try:
        return parse_number(cell, decimal)
    except ValueError:
        return math.nan


def _choose_kind_column(text_columns: Sequence[str]) -> str:
    """Return the column that tells events apart: a standard one, or else the first, or else ""."""
    for column in _KIND_COLUMNS:
        if column in text_columns:
            return column
    return text_columns[0] if text_columns else ""


def _possible_trials(tables: Sequence[EventTable], kind_column: str) -> list[list[Marker]]:
    """Return, for each recording, the markers that might start a trial."""
    return [list(events.possible_trials(kind_column).values()) for events in tables]


def kind_before(
    tables: Sequence[EventTable], rating_columns: Sequence[str], kind_column: str
) -> str | None:
    """Return the kind of event that the ratings seem to be about, if they are in later rows.

    In the events `film, rating, film, rating`, with values only in the `rating` rows, it is `film`.
    Most rated rows must directly follow kinds that are never rated, and the most frequent of those
    kinds is returned. Otherwise the result is None.
    """
    rated_kinds: Counter[str] = Counter()
    previous_kinds: Counter[str] = Counter()
    for events in tables:
        previous_kind = ""
        for row in events.rows:
            if any(row[column] for column in rating_columns):
                rated_kinds[row[kind_column]] += 1
                previous_kinds[previous_kind] += 1
            previous_kind = row[kind_column]

    unrated = {kind: n for kind, n in previous_kinds.items() if kind and kind not in rated_kinds}
    if sum(unrated.values()) <= rated_kinds.total() / 2:
        return None
    return max(unrated, key=lambda kind: unrated[kind])


# What is odd about the times


class _Extent(NamedTuple):
    """A recording's length and rate."""

    seconds: float
    sfreq: float


def _doubts_about_times(
    recordings: Sequence[tuple[Scan, EventTable]], reading: Reading
) -> list[str]:
    """Return the doubts about times that are in another unit, or lie past a recording's end."""
    doubts = []
    overrun = {}
    for index, (scan, events) in enumerate(recordings):
        extent = _extent_of(scan, reading, may_open=index < _MAX_OPENED_RECORDINGS)
        if extent is None or not events.times:
            continue
        onsets = [onset for onset, _ in events.times]
        durations = [duration for _, duration in events.times if duration]
        unit_doubt = _doubt_about_onset_unit(events, onsets, extent)
        if unit_doubt:
            doubts.append(unit_doubt)
        elif max(onsets) > extent.seconds:
            overrun[scan.path.name] = (onsets, extent.seconds)  # Events lie past the end.
        elif are_milliseconds(durations, extent.seconds):
            doubts.append("The durations seem to be in milliseconds. They must be in seconds.")

    if overrun:
        # The first such recording serves as the example.
        name, (onsets, seconds) = next(iter(overrun.items()))
        n_late = sum(onset > seconds for onset in onsets)
        doubts.append(
            f"In {counted(len(overrun), 'recording')}, events lie past the end: {n_late:,} of "
            f"{len(onsets):,} in {name}, up to {max(onsets):,.0f} s, though it lasts "
            f"{seconds:.0f} s."
        )
        if n_late > len(onsets) / 2 and _share_their_events(recordings):
            doubts.append(UNCUT)
    return list(dict.fromkeys(doubts))


def _extent_of(scan: Scan, reading: Reading, may_open: bool) -> _Extent | None:
    """Return a recording's extent from its header, or else from its sidecar if that states it."""
    if may_open and scan.has_signal_file:
        with contextlib.suppress(UserError), collect_warnings():
            signal = reading.open(scan.path)
            return _Extent(signal.n_samples / signal.sfreq, signal.sfreq)
    metadata = scan.metadata()
    seconds = metadata.get("RecordingDuration")
    sfreq = metadata.get("SamplingFrequency")
    if not isinstance(seconds, int | float) or not isinstance(sfreq, int | float):
        return None
    return _Extent(seconds, sfreq) if seconds > 0 and sfreq > 0 else None


def _doubt_about_onset_unit(events: EventTable, onsets: list[float], extent: _Extent) -> str | None:
    """Return a doubt if the `sample` column, or else their size, shows onsets not in seconds."""
    if events.samples_per_unit:
        return onset_unit_by_samples(events, extent.sfreq, extent.seconds)
    unit = unit_of_onsets(onsets, extent.seconds, extent.sfreq)
    if unit:
        return f"The onsets seem to be in {unit}. They must be in seconds."
    return None


def onset_unit_by_samples(events: EventTable, sfreq: float, seconds: float) -> str | None:
    """Return a message if the `sample` column shows that the onsets are not in seconds.

    Args:
        sfreq: The recording's rate.
        seconds: Its length.
    """
    samples_per_unit = events.samples_per_unit
    if not samples_per_unit:
        return None
    last_onset = max(onset for onset, _ in events.times)
    columns_are_equal = math.isclose(samples_per_unit, 1, rel_tol=_EQUAL_COLUMNS_TOLERANCE)
    # Some programs put seconds under `sample`, so equal columns alone prove nothing.
    if columns_are_equal and last_onset <= seconds:
        return None
    units_per_second = {"milliseconds": 1000, "samples": sfreq, "microseconds": 1e6}
    for unit, per_second in units_per_second.items():
        implied_sfreq = samples_per_unit * per_second
        if math.isclose(implied_sfreq, sfreq, rel_tol=_RATE_TOLERANCE):
            return (
                f"The onsets are in {unit}, as the sample column shows at {sfreq:g} Hz. BIDS wants "
                f"seconds: divide them, and the durations if need be, by {per_second:.10g}."
            )
    return None


def _share_their_events(recordings: Sequence[tuple[Scan, EventTable]]) -> bool:
    """Return whether any two recordings of one subject have events at the very same times."""
    distinct = {(scan.subject, tuple(events.times)) for scan, events in recordings}
    return len(distinct) < len(recordings)


def _doubts_about_overlap(recordings: Sequence[Sequence[Marker]]) -> list[str]:
    """Return a doubt if the events overlap so much that their durations cannot be right.

    Args:
        recordings: The markers of each recording.
    """
    durations = []
    spans_of_recordings = []
    for markers in recordings:
        durations += [marker.duration for marker in markers if marker.duration]
        spans = [(marker.onset, marker.onset + marker.duration) for marker in markers]
        spans_of_recordings.append(spans)
    covered = sum(map(covered_seconds, spans_of_recordings))
    if sum(durations) <= DOUBTFUL_OVERLAP * covered:
        return []

    if len(set(durations)) == 1:
        lead = f"Every duration is {durations[0]:g}, which cannot be each event's length in seconds"
    else:
        lead = "The events overlap"
    spread = sum(map(onset_spread, spans_of_recordings))
    total = f"they would last {sum(durations):,.0f} s together, but begin within {spread:,.0f} s"
    return [f"{lead}: {total}."]


# Which keys make trials of the events


def _keys_for_tables(
    tables: Sequence[EventTable], kind_column: str, rated_before: Mapping[str, str | None]
) -> list[str] | None:
    """Return the overrides that make trials of these tables' events, or None if in doubt.

    This is `keys_for_markers` with one more condition: no event with a duration may be rated in a
    later row. `rated_before` is the attribute of `TaskSurvey`.
    """
    keys = keys_for_markers(_possible_trials(tables, kind_column))
    if keys is None:
        return None
    for events in tables:
        for marker in events.markers(kind_column):
            if marker.duration >= SHORTEST_SECONDS and marker.label in rated_before.values():
                return None  # A later event rates this one, so the kinds are not the classes.
    if kind_column != _DEFAULT_KIND_COLUMN:
        keys.insert(0, override("dataset.label_column", kind_column))
    return keys


def keys_for_markers(recordings: Sequence[Sequence[Marker]]) -> list[str] | None:
    """Return the overrides that make trials of the markers, or None if they would be a guess.

    Only events with a duration are considered. They must be of a few kinds and of similar length,
    must not overlap, and must not have a name such as `fixation`.

    Args:
        recordings: The markers of each recording.
    """
    durations_of_kind = defaultdict(list)
    for markers in recordings:
        for marker in markers:
            if marker.duration >= SHORTEST_SECONDS:
                durations_of_kind[marker.label].append(marker.duration)
    kinds = list(durations_of_kind)
    if not 2 <= len(kinds) <= _MAX_CLASSES:
        return None
    typical_seconds = [statistics.median(durations) for durations in durations_of_kind.values()]
    if max(typical_seconds) > _MAX_LENGTH_RATIO * min(typical_seconds):
        return None
    if any(_PROCEDURAL_NAME.search(kind) for kind in kinds) or _doubts_about_overlap(recordings):
        return None

    keys = [events_key(kinds)]
    if min(typical_seconds) < _USUAL_WINDOW_SECONDS:
        keys.append("window.seconds=1")
    return keys


def events_key(labels: Sequence[str]) -> str:
    """Return the override that makes these markers start the trials."""
    return f"dataset.events={override_list(labels)}"


# What events.json says that the codes mean


def code_meanings(scans: Sequence[Scan], values: Mapping[str, Counter[str]]) -> dict[str, str]:
    """Return what `events.json` says of each code that occurs, and of each other column.

    That file has an entry for each column, whose `Levels` may describe each code in it.

    Args:
        values: For each column of the events, the values that occur in it.
    """
    one_scan_per_task = {scan.task: scan for scan in scans}
    entries: dict[str, object] = {}
    for scan in one_scan_per_task.values():
        entries |= scan.metadata("events")
    kind_codes = [code for column in _KIND_COLUMNS for code in values.get(column, ())]

    meanings = {}
    for key, entry in entries.items():
        column = column_name(key)
        levels = entry.get("Levels") if isinstance(entry, dict) else None
        if column in values and isinstance(levels, dict):
            for code, level in levels.items():
                if code in values[column]:
                    heading = code if column in _KIND_COLUMNS else f"{column} {code}"
                    meanings[heading] = _description(level)
        elif column in values and column not in _KIND_COLUMNS:
            meanings[column] = _description(entry)
        elif any(_key_covers(key, code) for code in kind_codes):
            # Some data sets describe their codes at the top level, and not under `Levels`.
            meanings[key] = _description(entry)
    return meanings


def _key_covers(key: str, code: str) -> bool:
    """Return whether a key of `events.json` is this code, or a range (301-360) that holds it."""
    code_range = re.fullmatch(r"(?P<first>\d+)-(?P<last>\d+)", key)
    if code_range and code.isdecimal():
        return int(code_range["first"]) <= int(code) <= int(code_range["last"])
    return key == code


def _description(entry: object) -> str:
    """Return an entry of `events.json` as one line of text."""
    if isinstance(entry, dict):
        name = str(entry.get("LongName", ""))
        text = str(entry.get("Description", ""))
        if name.lower() not in text.lower():
            text = f"{name}: {text}" if text else name
    else:
        text = str(entry)
    return " ".join(text.split())
