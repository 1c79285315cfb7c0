"""A recording's `events.tsv`: a row for each event, with its `onset` and `duration` in seconds.

Other columns say what kind of event it is, and may hold ratings. Besides the experiment's events,
programs write rows for their own bookkeeping. A *break* marks a cut or a pause in the recording,
and a *bad span* is a stretch that someone marked with `BAD_…`. Neither is ever a trial.
"""

import functools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from eegemo.core.text import listed
from eegemo.datasets.bids.files import (
    MAX_CACHED_TABLES,
    Scan,
    parse_sidecar,
    require_fetched_table,
)
from eegemo.datasets.markers import Marker
from eegemo.datasets.public import file_stamp
from eegemo.io.events import is_bad_span
from eegemo.io.text.decoding import parse_number
from eegemo.io.text.table import Row, Table

# The standard columns that are neither a class nor a rating.
TIMING_COLUMNS = ("onset", "duration", "sample", "response_time")
# The columns in which a break or a bad span may be named.
_BOOKKEEPING_COLUMNS = ("trial_type", "value", "event_type", "type")
# MNE's filler for unrecorded time, which has a break at each end.
_UNRECORDED = "bad_acq_skip"
# How EEGLAB, MNE and BrainVision name a break, in lower case.
_BREAK_LABELS = (
    "boundary",
    "bad boundary",
    "edge boundary",
    "new segment",
    "new segment/",
    "discontinuity",
    _UNRECORDED,
)


@dataclass(frozen=True)
class EventTable:
    """The events of one recording. An event's index is its place in `rows`.

    Attributes:
        table: The whole file.
        rows: Its rows that have an onset, in time order.
        times: The onset and the duration of each of `rows`, in seconds.
    """

    table: Table
    rows: Sequence[Row]
    times: Sequence[tuple[float, float]]

    def markers(self, column: str) -> list[Marker]:
        """Return a marker for each event, labelled by its cell in this column."""
        return [
            Marker(onset, duration, row[column])
            for (onset, duration), row in zip(self.times, self.rows, strict=True)
        ]

    def possible_trials(self, column: str) -> dict[int, Marker]:
        """Return by index the events with a value in `column`, except breaks and bad spans."""
        markers = {}
        for index, marker in enumerate(self.markers(column)):
            if not marker.label or _is_bookkeeping(marker.label):
                continue
            if not _is_bookkeeping(self.rows[index]["trial_type"]):
                markers[index] = marker
        return markers

    def doubts(self) -> list[str]:
        """Return the warnings about rows without an onset, or with an impossible duration."""
        path = self.table.path
        doubts = []
        timed_lines = {row.line for row in self.rows}
        untimed_lines = [row.line for row in self.table.rows if row.line not in timed_lines]
        if untimed_lines:
            doubts.append(
                f"{path}, line {listed(untimed_lines, most=5)} has no onset, and is left out."
            )
        faulty_lines = [row.line for row in self.rows if _duration(self.table, row) is None]
        if faulty_lines:
            doubts.append(
                f"{path}, line {listed(faulty_lines, most=5)}: the duration is negative or no "
                "number, so the event is taken to have none."
            )
        return doubts

    @property
    def bad_spans(self) -> list[tuple[float, float, str]]:
        """The onset, duration and label of each bad span."""
        spans = []
        for (onset, duration), row in zip(self.times, self.rows, strict=True):
            labels = [row[column] for column in _BOOKKEEPING_COLUMNS if is_bad_span(row[column])]
            if labels:
                spans.append((onset, duration, labels[0]))
        return spans

    @property
    def samples_per_unit(self) -> float | None:
        """The typical ratio of the `sample` column to the onset, or None without such numbers.

        It is the sampling rate if the onsets are in seconds, so it reveals any other unit.
        """
        ratios = []
        for (onset, _), row in zip(self.times, self.rows, strict=True):
            if row["sample"] and onset > 0:
                try:
                    ratios.append(float(row["sample"]) / onset)
                except ValueError:
                    return None
        return statistics.median(ratios) if ratios else None

    @functools.cached_property
    def breaks(self) -> Sequence[float]:
        """The time of each break."""
        times = []
        for (onset, duration), row in zip(self.times, self.rows, strict=True):
            labels = {row[column].lower() for column in _BOOKKEEPING_COLUMNS}
            if _UNRECORDED in labels:
                times += [onset, onset + duration]
            elif labels.intersection(_BREAK_LABELS):
                times.append(onset)
        return times


def read_events(scan: Scan, encoding: str | None = None) -> EventTable | None:
    """Return a recording's events, or None if it has no table of them."""
    path = scan.table("events")
    if path is None:
        return None
    require_fetched_table(scan, path)
    return _parse_events(path, encoding, file_stamp(path))


@functools.lru_cache(maxsize=MAX_CACHED_TABLES)
def _parse_events(path: Path, encoding: str | None, stamp: tuple) -> EventTable:
    """Parse a table for `read_events`. `stamp` only serves to miss the cache after a change."""
    table = parse_sidecar(path, ("onset",), encoding, stamp)
    events = []
    for row in table.rows:
        onset = table.number(row, "onset")
        if not math.isnan(onset):
            duration = _duration(table, row) or 0.0
            events.append((onset, duration, row))
    events.sort(key=lambda event: event[0])  # events of one onset keep the order of the file
    rows = [row for _, _, row in events]
    times = [(onset, duration) for onset, duration, _ in events]
    return EventTable(table, rows, times)


def _duration(table: Table, row: Row) -> float | None:
    """Return an event's duration: 0 for an empty cell, and None for text or a negative number."""
    try:
        seconds = parse_number(row["duration"], table.decimal)
    except ValueError:
        return None
    if math.isnan(seconds):
        return 0.0
    return seconds if seconds >= 0 else None


def _is_bookkeeping(label: str) -> bool:
    """Return whether an event's label names a break or a bad span."""
    return label.lower() in _BREAK_LABELS or is_bad_span(label)
