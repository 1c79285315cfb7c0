"""What a manifest and a folder share: a list of rows, each of which names a recording.

Without `dataset.events`, each row is a trial. With it, each row is a stretch of a recording whose
markers start the trials, so the recordings are opened as the study is listed. Faulty rows are
collected and refused in one error, so that the user can correct them all at once.
"""

import abc
import functools
import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegemo.core.errors import UserError, collect_warnings, warn
from eegemo.core.text import listed
from eegemo.datasets.base import Source
from eegemo.datasets.bids.signal import Reading, sidecar_details
from eegemo.datasets.labels import as_mapping, mapping_in_words
from eegemo.datasets.listing import Details, ListedTrial, is_truncated
from eegemo.datasets.markers import Marker, marker_key
from eegemo.datasets.public import file_stamp
from eegemo.datasets.study import Listed, SpanDataset
from eegemo.io.formats import READERS
from eegemo.io.recording import Recording, Signal, excerpt
from eegemo.io.stored import ClockWarning

# Up to this many faults of one kind are each spelt out. More are reported once, to stay readable.
_MAX_SEPARATE_FAULTS = 3


class Fault(NamedTuple):
    """What is wrong with a row, and that row's `ListedTrial.line`."""

    line: int
    cause: str


class FaultGroup(NamedTuple):
    """A fault, and the lines of further rows that have one of the same kind."""

    line: int
    cause: str
    other_lines: list[int]


class _Outline(NamedTuple):
    """What listing needs to know of a recording, without its samples.

    Attributes:
        markers: Its markers.
        extent: A signal of its length that has no channels, or None if the file is truncated.
        clock_faults: Why it has no markers, if they were recorded on another clock.
    """

    markers: Sequence[Marker]
    extent: Signal | None
    clock_faults: Sequence[str]


class RecordingList(SpanDataset):
    """A study whose rows are trials, or else recordings whose own markers give the trials."""

    @abc.abstractmethod
    def rows(self) -> Sequence[ListedTrial]:
        """List every subject's rows, without opening a recording."""

    @abc.abstractmethod
    def refuse(self, faults: Sequence[Fault]) -> None:
        """Raise one error for these faults, if there are any."""

    @property
    def _is_marked(self) -> bool:
        return bool(self.events)

    def _classes_of(self, row: ListedTrial) -> Mapping[str, str]:
        """Return the class of each marker that starts a trial in this row's recording."""
        return as_mapping(self.events)

    def _own_labels_in_words(self) -> str:
        if self.events:
            return f"the markers {mapping_in_words(as_mapping(self.events))}"
        return "the table's label column"

    def _list(self) -> Listed:
        for key in ("trial_seconds", "end_event", "baseline_seconds"):
            if getattr(self, key) and not self._is_marked:
                raise UserError(
                    f"dataset.{key} needs dataset.events, the markers that start a trial. Without "
                    "markers, use dataset.crop_seconds, or give the times in a manifest's columns."
                )
        all_rows = self.rows()
        subjects = self.chosen_among([row.subject for row in all_rows])
        rows = [row for row in all_rows if row.subject in subjects]
        details = self._details_of(rows)
        if self._is_marked:
            return self._list_marked(rows, details)
        return Listed(rows, details)

    def _details_of(self, rows: Sequence[ListedTrial]) -> Details:
        """Return each recording's details, with what its sidecars say if it lies in BIDS."""
        paths = {row.files[0] for row in rows}
        from_sidecars = sidecar_details(paths, self.bad_channels or "auto", self.encoding)
        details: Details = {}
        for row in rows:
            file_details = from_sidecars.get(row.files[0], {"notes": []})
            # Subjects may share a file, and each needs a list of notes to add to.
            details[row.subject, row.files] = file_details | {"notes": list(file_details["notes"])}
        return details

    def _list_marked(self, rows: Sequence[ListedTrial], details: Details) -> Listed:
        """List the trials that the rows' markers start, and add the notes on them to `details`."""
        markers_by_row = self.markers_of(rows)
        marker_classes: dict[str, dict[str, str]] = defaultdict(dict)
        labels: dict[str, list[str]] = defaultdict(list)
        for row, markers in zip(rows, markers_by_row, strict=True):
            marker_classes[row.subject].update(self._classes_of(row))
            labels[row.subject] += [marker.label for marker in markers]
        study_notes = self._check_markers(marker_classes, labels, f"the recordings of {self.root}")

        trials = []
        for row, markers in zip(rows, markers_by_row, strict=True):
            row_trials, row_notes = self._trials_of_row(row, markers)
            trials += row_trials
            details[row.subject, row.files]["notes"] += row_notes
        return Listed(trials, details, study_notes)

    def _trials_of_row(
        self, row: ListedTrial, markers: Sequence[Marker]
    ) -> tuple[list[ListedTrial], list[str]]:
        """Return the trials whose markers lie within a row's span, and the notes on them."""
        path = row.files[0]
        classes = self._classes_of(row)
        start_keys = {marker_key(marker) for marker in classes}
        row_start = row.span[0]
        row_end = row.span[1] or math.inf
        labels_inside = {
            index: marker.label
            for index, marker in enumerate(markers)
            # A marker from before the recording counts as at its start, so that it gets its note.
            if row_start <= max(marker.onset, 0) < row_end
        }
        starts = [
            index for index, label in labels_inside.items() if marker_key(label) in start_keys
        ]
        if not starts:
            others = listed(dict.fromkeys(labels_inside.values()), 5) or "none at all"
            return [], [f"{path} has none of the markers in dataset.events. It has {others}."]
        trials, notes = self._marked_trials(row, markers, starts, classes, str(path))
        return list(trials.values()), notes

    def markers_of(self, rows: Sequence[ListedTrial]) -> list[Sequence[Marker]]:
        """Return the markers of each row's recording, or refuse all faulty rows in one error."""
        self.refuse(self._faults_in_recordings(rows))
        outlines = [self._outline_of(row) for row in rows]
        faults = []
        for row, outline in zip(rows, outlines, strict=True):
            faults += [Fault(row.line, cause) for cause in outline.clock_faults]
        self.refuse(faults)
        return [outline.markers for outline in outlines]

    def check(self, sources: Sequence[Source]) -> None:
        """Open these sources' recordings, and refuse every faulty row in one error."""
        recordings = {(source.subject, source.files[0]) for source in sources}
        rows = [row for row in self.rows() if (row.subject, row.files[0]) in recordings]
        self.refuse(self._faults_in_recordings(rows))

    def _outline_of(self, row: ListedTrial) -> _Outline:
        """Return the outline of a row's recording, which is read again only if it has changed."""
        stamps = tuple(file_stamp(file) for file in row.files)
        return _read_outline(row.files[0], self._reading, stamps)

    def _faults_in_recordings(self, rows: Sequence[ListedTrial]) -> list[Fault]:
        """Find the rows whose recordings cannot be opened, or do not hold their spans."""
        faults = []
        by_file = sorted(rows, key=lambda row: row.files)
        for _, group in itertools.groupby(by_file, key=lambda row: row.files):
            file_rows = list(group)
            first_row = file_rows[0]
            try:
                extent = self._outline_of(first_row).extent
            except UserError as error:
                faults.append(Fault(first_row.line, str(error)))
                for row in file_rows[1:]:
                    faults.append(Fault(row.line, f"the same file as line {first_row.line}"))
                continue
            if extent is not None:  # A truncated file loses trials with a warning when it is read.
                for row in file_rows:
                    faults += _faults_in_spans(row, extent)
        return faults


# Listing a study asks for each recording several times, so the cache must hold a whole study.
@functools.lru_cache(maxsize=4096)
def _read_outline(path: Path, reading: Reading, _stamps: tuple) -> _Outline:
    """Open a recording. `_stamps` only makes the cache miss once one of its files has changed."""
    # The warnings are held back, because they are given when the trials are read.
    with collect_warnings() as warnings:
        recording = reading.open(path)
    events = recording.events
    onsets = events["onset"].tolist()
    durations = events["duration"].tolist()
    markers = tuple(map(Marker, onsets, durations, events["label"]))

    clock_faults = []
    if events.empty:
        clock_faults = [text for text, category in warnings.items() if category is ClockWarning]
    extent = None
    if not is_truncated(recording):
        extent = Recording(np.empty((0, recording.n_samples)), [], recording.sfreq)
    return _Outline(markers, extent, clock_faults)


def _faults_in_spans(row: ListedTrial, extent: Signal) -> list[Fault]:
    """Return a fault for a row's span, and one for its baseline, if it lies outside `extent`."""
    file_name = row.files[0].name
    spans = {file_name: row.span}
    if row.baseline:
        spans[f"the baseline in {file_name}"] = row.baseline
    faults = []
    for description, (start, end) in spans.items():
        try:
            excerpt(extent, start, end, description)
        except UserError as error:
            faults.append(Fault(row.line, str(error)))
    return faults


def group_faults(faults: Iterable[Fault]) -> list[FaultGroup]:
    """Sort faults by line, and word a fault that many rows share only for the first of them."""
    faults_by_kind = defaultdict(list)
    for line, cause in sorted(set(faults)):
        faults_by_kind[_kind_of_fault(cause)].append(Fault(line, cause.rstrip(".")))

    groups = []
    for alike in faults_by_kind.values():
        if len(alike) > _MAX_SEPARATE_FAULTS:
            other_lines = [fault.line for fault in alike[1:]]
            groups.append(FaultGroup(alike[0].line, alike[0].cause, other_lines))
        else:
            groups += [FaultGroup(fault.line, fault.cause, []) for fault in alike]
    return sorted(groups, key=lambda group: (group.line, group.other_lines, group.cause))


def _kind_of_fault(cause: str) -> str:
    """Return a cause without its file's name and its numbers, so that like causes are equal."""
    endings = "|".join(map(re.escape, READERS))
    after_file_name = re.sub(rf"(?i)^.*?(?:{endings})\b", "", cause)
    return re.sub(r"\d[\d,.]*", "0", after_file_name)


def warn_of_padded_subjects(path: Path, subjects: set[str]) -> None:
    """Warn of subjects such as 01 and 1, who may be one person on both sides of a split."""
    for subject in sorted(subjects):
        unpadded = subject.lstrip("0")
        if subject.isdecimal() and unpadded != subject and unpadded in subjects:
            warn(
                f"{path}: {subject} and {unpadded} count as two subjects. If one, spell them alike."
            )
