"""What a study's events hold, what is odd about them, and which keys surely fit them."""

import contextlib
import math
import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from eegemo.core.errors import UserError, collect_warnings
from eegemo.core.text import counted, override_list
from eegemo.datasets.bids.files import TIMING, EventTable, Scan, numbers_in, read_events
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
from eegemo.io.text.table import column_name

# A column of numbers with more values than this is shown by its range.
_MOST_CODES = 40
_KIND_COLUMNS = ("trial_type", "value")
_MOST_CLASSES = 8
_MOST_OPENED = 12  # recordings of a task, to learn their lengths
_WINDOW = 3  # seconds, which most features want
_ALIKE = 1.5  # the trials of two classes differ less than this in length
UNCUT = (
    "Several recordings of a subject have the same events, which seem to be those of the uncut "
    "recording. They cannot place trials: use each file whole, with dataset.label_column=null."
)
_HOUSEKEEPING = re.compile(
    r"fix|cross|answer|\brat(e|ing)|respon|question|baseline|instruct|break|pause|welcome|blank"
    r"|feedback|practice|^(cue|iti|isi|start|stop|end)$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class TaskSurvey:
    """The events of one task, over all its recordings.

    Attributes:
        values: For each column of names or codes, how often each value occurs.
        ranges: For each column of numbers, the lowest and the highest.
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
    pairs = [(scan, events) for scan in scans if (events := read_events(scan))]
    tables = [events for _, events in pairs]
    values: dict[str, Counter[str]] = defaultdict(Counter)
    numbers = defaultdict(list)
    for events in tables:
        for row in events.rows:
            for name, cell in row.cells.items():
                if cell and name not in TIMING:
                    values[name][cell] += 1
            for name, number in numbers_in(events.table, row).items():
                numbers[name].append(number)
    numeric = [
        n for n in numbers if len(numbers[n]) == values[n].total() and n not in _KIND_COLUMNS
    ]
    ranges = {
        name: (min(numbers[name]), max(numbers[name]))
        for name in numeric
        if len(values[name]) > _MOST_CODES or not all(map(float.is_integer, numbers[name]))
    }
    named = {name: counts for name, counts in values.items() if name not in ranges}
    columns = [name for name in (*_KIND_COLUMNS, *named) if name in named and name not in numeric]
    kinds = next(iter(columns), None)
    rated_before = {name: kind_before(tables, [name], kinds or "") for name in numeric}
    doubts = _doubt_times(pairs, kinds or "", reading)
    keys = None
    if kinds and not doubts:
        keys = keys_for_markers([list(t.possible_trials(kinds).values()) for t in tables])
    if keys and set(rated_before.values()).intersection(_lasting_kinds(tables, kinds or "")):
        keys = None  # one of the kinds only holds the answers to another
    if keys and kinds != _KIND_COLUMNS[0]:
        keys.insert(0, f"dataset.label_column={kinds}")
    return TaskSurvey(named, ranges, kinds, rated_before, doubts, keys)


def _lasting_kinds(tables: Sequence[EventTable], kinds: str) -> set[str]:
    markers = (marker for events in tables for marker in events.markers(kinds))
    return {marker.label for marker in markers if marker.duration >= SHORTEST_SECONDS}


def kind_before(tables: Sequence[EventTable], columns: Sequence[str], kinds: str) -> str | None:
    """Return the kind of event without a rating that usually precedes the rows with one."""
    rated, before = Counter[str](), Counter[str]()
    for events in tables:
        for earlier, row in zip([None, *events.rows], events.rows, strict=False):
            if any(row[name] for name in columns):
                rated[row[kinds]] += 1
                before[earlier[kinds] if earlier else ""] += 1
    others = {kind: count for kind, count in before.items() if kind and kind not in rated}
    return max(others, key=others.__getitem__) if 2 * sum(others.values()) > rated.total() else None


def onset_unit_by_samples(events: EventTable, sfreq: float, seconds: float) -> str | None:
    """Say that the onsets are not in seconds, if the `sample` column shows it."""
    ratio, last = events.samples_per_unit or math.inf, max(events.times, default=(0, 0))[0]
    # Some programs put seconds under `sample`, so equal columns alone prove nothing.
    if math.isclose(ratio, 1, rel_tol=0.05) and last <= seconds:
        return None
    for unit, size in (("milliseconds", 1000), ("samples", sfreq), ("microseconds", 1e6)):
        if math.isclose(ratio * size, sfreq, rel_tol=0.02):
            return (
                f"The onsets are in {unit}, as the sample column shows at {sfreq:g} Hz. BIDS wants "
                f"seconds: divide them, and the durations if need be, by {size:.10g}."
            )
    return None


def _extent(scan: Scan, reading: Reading, may_open: bool) -> tuple[float, float] | None:
    """Return a recording's seconds and rate, from its header or else from its sidecar."""
    if may_open and scan.has_signal_file:
        with contextlib.suppress(UserError), collect_warnings():
            signal = reading.open(scan.path)
            return signal.n_samples / signal.sfreq, signal.sfreq
    stated = [scan.metadata().get(key) for key in ("RecordingDuration", "SamplingFrequency")]
    numbers = [value for value in stated if isinstance(value, int | float) and value > 0]
    return (numbers[0], numbers[1]) if len(numbers) == 2 else None


def _doubt_times(
    pairs: Sequence[tuple[Scan, EventTable]], kinds: str, reading: Reading
) -> list[str]:
    doubts, late = [], {}
    for index, (scan, events) in enumerate(pairs):
        extent = _extent(scan, reading, index < _MOST_OPENED)
        if not extent or not events.times:
            continue
        (seconds, sfreq), (onsets, durations) = extent, zip(*events.times, strict=True)
        if fault := onset_unit_by_samples(events, sfreq, seconds):
            doubts.append(fault)
        elif not events.samples_per_unit and (unit := unit_of_onsets(onsets, seconds, sfreq)):
            doubts.append(f"The onsets seem to be in {unit}. They must be in seconds.")
        elif beyond := sum(onset > seconds for onset in onsets):
            late[scan.path.name] = beyond, len(onsets), max(onsets), seconds
        elif are_milliseconds([each for each in durations if each], seconds):
            doubts.append("The durations seem to be in milliseconds. They must be in seconds.")
    if late:
        name, (beyond, n_events, last, seconds) = next(iter(late.items()))
        doubts.append(
            f"In {counted(len(late), 'recording')}, events lie past the end: {beyond:,} of "
            f"{n_events:,} in {name}, up to {last:,.0f} s, though it lasts {seconds:.0f} s."
        )
        copies = Counter((scan.subject, tuple(events.times)) for scan, events in pairs)
        if max(copies.values()) > 1 and 2 * beyond > n_events:
            doubts.append(UNCUT)
    recordings = [list(events.possible_trials(kinds).values()) for _, events in pairs]
    return list(dict.fromkeys(doubts)) + _doubt_durations(recordings)


def _doubt_durations(recordings: Sequence[Sequence[Marker]]) -> list[str]:
    durations = [marker.duration for own in recordings for marker in own if marker.duration]
    spans = [[(m.onset, m.onset + m.duration) for m in own] for own in recordings]
    covered = sum(map(covered_seconds, spans))
    if sum(durations) <= DOUBTFUL_OVERLAP * covered:
        return []
    if len(set(durations)) == 1:
        lead = f"Every duration is {durations[0]:g}, which cannot be each event's length in seconds"
    else:
        lead = "The events overlap"
    spread = sum(map(onset_spread, spans))
    total = f"they would last {sum(durations):,.0f} s together, but begin within {spread:,.0f} s"
    return [f"{lead}: {total}."]


def keys_for_markers(recordings: Sequence[Sequence[Marker]]) -> list[str] | None:
    """Return the overrides that make trials of the markers, or None if they would be a guess.

    They are no guess where the events that last are of a few kinds and of like length, and neither
    overlap nor have a name such as `fixation`.
    """
    lengths = defaultdict(list)
    for marker in (marker for own in recordings for marker in own):
        if marker.duration >= SHORTEST_SECONDS:
            lengths[marker.label].append(marker.duration)
    typical = [statistics.median(seconds) for seconds in lengths.values()]
    if not 2 <= len(lengths) <= _MOST_CLASSES or max(typical) > _ALIKE * min(typical):
        return None
    if any(map(_HOUSEKEEPING.search, lengths)) or _doubt_durations(recordings):
        return None
    return [events_key(list(lengths)), *["window.seconds=1"] * (min(typical) < _WINDOW)]


def events_key(labels: Sequence[str]) -> str:
    return f"dataset.events={override_list(labels)}"


def code_meanings(scans: Sequence[Scan], values: Mapping[str, Counter[str]]) -> dict[str, str]:
    """Return what `events.json` says of each code that occurs, and of each other column."""
    described: dict[str, object] = {}
    for scan in {scan.task: scan for scan in scans}.values():
        described |= scan.metadata("events")
    meanings: dict[str, str] = {}
    for key, entry in described.items():
        column = column_name(key)
        levels = entry.get("Levels") if isinstance(entry, dict) else None
        if column in values and isinstance(levels, dict):
            lead = "" if column in _KIND_COLUMNS else f"{column} "
            used = (code for code in levels if code in values[column])
            meanings |= {lead + code: _words(levels[code]) for code in used}
        elif column in values and column not in _KIND_COLUMNS:
            meanings[column] = _words(entry)
        # Some data sets describe their codes at the top level, and a range of them at once.
        elif any(_is_code(key, code) for name in _KIND_COLUMNS for code in values.get(name, ())):
            meanings[key] = _words(entry)
    return meanings


def _is_code(key: str, code: str) -> bool:
    span = re.fullmatch(r"(\d+)-(\d+)", key)
    if span and code.isdecimal():
        return int(span[1]) <= int(code) <= int(span[2])
    return key == code


def _words(entry: object) -> str:
    if isinstance(entry, dict):
        name, text = (str(entry.get(key, "")) for key in ("LongName", "Description"))
        entry = text if name.lower() in text.lower() else ": ".join(filter(None, (name, text)))
    return " ".join(str(entry).split())
