"""A manifest with a row per recording, whose trials are found by their markers."""

import functools
import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from eegemo.core.errors import UserError
from eegemo.datasets.base import Source
from eegemo.datasets.listing import (
    Entry,
    Marker,
    RecordingKey,
    TrialRule,
    check_named_markers,
    marker_key,
    sources_of,
)
from eegemo.datasets.public import brief, file_stamp
from eegemo.io.reader import RecordingFile, open_recording
from eegemo.io.text.table import refuse_rows


class Reading(NamedTuple):
    """What a manifest's keys supply to the files that do not state it."""

    sfreq: float | None
    channel_names: tuple[str, ...] | None
    unit: str | None

    def open(self, path: Path) -> RecordingFile:
        return open_recording(path, *self, as_fallback=True)


def markers_of_rows(table: Path, rows: Sequence[Entry], reading: Reading) -> list[Sequence[Marker]]:
    """The markers of each row's recording, read once for as long as its files stay the same."""
    markers, faults = [], []
    for row in rows:
        try:
            markers.append(_read_markers(row.files[0], reading, tuple(map(file_stamp, row.files))))
        except UserError as error:
            faults.append((row.line, str(error)))
    refuse_rows(table, faults)
    return markers


@functools.lru_cache(maxsize=4096)
def _read_markers(path: Path, reading: Reading, _stamps: tuple) -> Sequence[Marker]:
    with warnings.catch_warnings(action="ignore"):  # voiced when the file is read in earnest
        events = reading.open(path).events
    return tuple(
        map(Marker, events["onset"].tolist(), events["duration"].tolist(), events["label"])
    )


def marked_sources(
    table: Path,
    rows: Sequence[Entry],
    reading: Reading,
    classes: Mapping[str, str],
    rule: TrialRule,
) -> list[Source]:
    """The sources of the trials that the markers in `classes` start, within each row's span."""
    markers = markers_of_rows(table, rows, reading)
    labels = (marker.label for own in markers for marker in own)
    notes: dict[RecordingKey, list[str]] = defaultdict(list)
    notes[rows[0].subject, rows[0].files] += check_named_markers(
        classes, rule.end_events, labels, f"the recordings of {table}"
    )
    by_key = {marker_key(marker): name for marker, name in classes.items()}
    entries = []
    for row, own in zip(rows, markers, strict=True):
        trials, doubts = _trials_in(row, own, by_key, rule)
        entries += trials
        notes[row.subject, row.files] += doubts
    return sources_of(entries, {key: {"notes": own} for key, own in notes.items()})


def _trials_in(
    row: Entry, markers: Sequence[Marker], by_key: Mapping[str, str], rule: TrialRule
) -> tuple[list[Entry], list[str]]:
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
        )
        for cut in cuts
    ], notes
