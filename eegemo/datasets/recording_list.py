"""What a manifest and a folder share: a list of rows, each of which names a recording.

A *row* is a line of a manifest or a file of a folder, held as a `ListedTrial`. Without
`dataset.events`, each row is a trial. With it, each row is a stretch of a recording whose markers
start the trials, so the recordings are opened as the study is listed. A row whose file holds epochs
stands for those; see `epoch_trials`.

A *fault* makes a row unusable. Faults are collected and refused in one error, so that the user can
correct them all at once. A *note* is only the text of a warning. Notes are kept in a recording's
*details*, the dict that its `Source` will carry; see `listing`.
"""

import abc
import functools
import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegemo.core.errors import UserError, collect_warnings, warn
from eegemo.core.text import listed
from eegemo.datasets.base import Source, Trial
from eegemo.datasets.bids.signal import Reading, sidecar_details
from eegemo.datasets.cutting import CutDataset
from eegemo.datasets.epoch_listing import (
    METADATA,
    account_for_dropped,
    default_target,
    note_on_joined_epochs,
    require_valence,
    with_event_column,
    with_metadata,
    with_order_and_ties,
    without_later_parts,
)
from eegemo.datasets.epoch_trials import (
    EpochCutter,
    EpochTrial,
    event_names,
    index_of_epoch,
    overlaps_are_real,
)
from eegemo.datasets.kept_open import keeping_open
from eegemo.datasets.labels import AUTO, Target, as_mapping, format_mapping
from eegemo.datasets.listing import Details, ListedTrial, is_truncated
from eegemo.datasets.markers import Marker, marker_key
from eegemo.datasets.public import file_stamp
from eegemo.datasets.rated import ratings_for
from eegemo.datasets.study import NO_TARGET, StudyListing
from eegemo.datasets.table_account import note_value_columns
from eegemo.io.epochs import Epochs
from eegemo.io.formats import EPOCH_ENDINGS, READERS, ending_of
from eegemo.io.recording import Recording, Signal, excerpt
from eegemo.io.stored import ClockWarning

# Up to this many faults of one kind are each spelt out. More are reported once, to stay readable.
_MAX_SEPARATE_FAULTS = 3
# In a source's details, this key says that the trials' spans include `dataset.offset_seconds`.
_HAS_OFFSET = "has_offset"


class Fault(NamedTuple):
    """What is wrong with a row, and that row's `ListedTrial.line`."""

    line: int
    cause: str


class FaultGroup(NamedTuple):
    """A fault, and the lines of further rows that have one of the same kind."""

    line: int
    cause: str
    other_lines: list[int]


class _RecordingSummary(NamedTuple):
    """A recording's markers and length, which are all that is needed to list its trials.

    Attributes:
        markers: Its markers.
        empty_signal: A stand-in with the recording's length and rate but no channels, against
            which spans are checked. None if the file is truncated.
        clock_faults: Why it has no markers, if they were recorded on another clock.
        epochs: Its epochs, if it is not continuous.
        overlaps_are_real: Whether epochs that overlap by their times hold the same samples.
    """

    markers: Sequence[Marker]
    empty_signal: Signal | None
    clock_faults: Sequence[str]
    epochs: Epochs | None
    overlaps_are_real: bool


class RecordingList(CutDataset):
    """A study whose rows are trials, or else recordings whose own markers give the trials."""

    @abc.abstractmethod
    def rows(self) -> Sequence[ListedTrial]:
        """List every subject's rows, without opening a recording."""

    @abc.abstractmethod
    def refuse(self, faults: Sequence[Fault]) -> None:
        """Raise one error for these faults, if there are any."""

    @property
    def _trials_start_at_markers(self) -> bool:
        """Whether markers start the trials, which they do if `dataset.events` is set."""
        return bool(self.events)

    def _start_markers_of(self, row: ListedTrial) -> Mapping[str, str]:
        """Return the class of each marker that starts a trial, as `dataset.events` gives it.

        `row` is unused here. `Manifest` needs it, since each of its rows may name other markers.
        """
        return as_mapping(self.events)

    def _describe_label_origin(self) -> str:
        """Say whether markers or the table's column give the labels, as part of `label_rule`."""
        if self.events:
            return f"the markers {format_mapping(as_mapping(self.events))}"
        return "the table's label column"

    def _list_trials(self) -> StudyListing:
        """List the chosen subjects' trials: the rows themselves, or the trials at their markers."""
        all_rows = self.rows()
        subjects = self.chosen_among([row.subject for row in all_rows])
        rows = [row for row in all_rows if row.subject in subjects]
        epochs_by_path = self._epochs_in(rows)
        rows = without_later_parts(rows, epochs_by_path)
        details = self._details_of(rows)
        cut_rows = [row for row in rows if self._is_cut_into_epochs(row, epochs_by_path)]
        if self._trials_start_at_markers:
            listing = self._list_from_markers(rows, details, cut_rows)
        else:
            if len(cut_rows) < len(rows):
                self._refuse_keys_of_markers()
            listing = StudyListing(rows, details)
        if epochs_by_path:
            return self._with_epochs(listing, cut_rows, epochs_by_path)
        return listing

    def _refuse_keys_of_markers(self) -> None:
        """Refuse the keys that time a trial from its marker, for rows that are trials already."""
        for key in ("trial_seconds", "end_event", "baseline_seconds"):
            if getattr(self, key):
                raise UserError(
                    f"dataset.{key} needs dataset.events, the markers that start a trial. Without "
                    "markers, use dataset.crop_seconds, or give the times in a manifest's columns."
                )

    def _details_of(self, rows: Sequence[ListedTrial]) -> Details:
        """Return the details of each row's recording, by subject and files.

        Every recording gets a list under `notes`. One that has BIDS sidecars also gets what those
        say of its channels and breaks; see `bids.signal.describe_scans`.
        """
        paths = {row.path for row in rows}
        from_sidecars = sidecar_details(paths, self.bad_channels or "auto", self.encoding)
        details: Details = {}
        for row in rows:
            file_details = from_sidecars.get(row.path, {"notes": []})
            # Subjects may share a file, and each needs a list of notes to add to.
            details[row.subject, row.files] = file_details | {"notes": list(file_details["notes"])}
        return details

    def _list_from_markers(
        self, rows: Sequence[ListedTrial], details: Details, cut_rows: Sequence[ListedTrial]
    ) -> StudyListing:
        """List the trials that the rows' markers start, and add the notes on them to `details`.

        First the markers that the user named are checked against those of the whole study. Then
        each row is cut into trials, except the `cut_rows`, which `_with_epochs` will cut.
        """
        epoch_lines = {row.line for row in cut_rows}
        markers_by_row = self.markers_of(rows)
        marker_classes: dict[str, dict[str, str]] = defaultdict(dict)
        marker_labels: dict[str, list[str]] = defaultdict(list)
        for row, markers in zip(rows, markers_by_row, strict=True):
            marker_classes[row.subject].update(self._start_markers_of(row))
            marker_labels[row.subject] += [marker.label for marker in markers]
            if row.line in epoch_lines:
                marker_labels[row.subject] += event_names(self._summary_of(row).epochs)
        where = f"the recordings of {self.root}"
        study_notes = self._check_markers_and_collect_notes(marker_classes, marker_labels, where)

        trials = []
        for row, markers in zip(rows, markers_by_row, strict=True):
            if row.line in epoch_lines:
                trials.append(row)
                continue
            row_trials, row_notes = self._trials_of_row(row, markers)
            trials += row_trials
            details[row.subject, row.files]["notes"] += row_notes
        return StudyListing(trials, details, study_notes)

    def _trials_of_row(
        self, row: ListedTrial, markers: Sequence[Marker]
    ) -> tuple[list[ListedTrial], list[str]]:
        """Return the trials whose markers lie within a row's span, and the notes on them."""
        path = row.path
        classes = self._start_markers_of(row)
        start_keys = {marker_key(label) for label in classes}
        labels_inside = {
            index: marker.label
            for index, marker in enumerate(markers)
            # A marker with a negative onset is kept, so that `TrialRule.cut` can warn of it.
            if row.span_start <= max(marker.onset, 0) < row.span_end
        }
        starts = [
            index for index, label in labels_inside.items() if marker_key(label) in start_keys
        ]
        if not starts:
            return [], [_note_on_no_marker(path, labels_inside.values())]
        trials, notes = self._cut_at_markers(row, markers, starts, classes, str(path))
        return list(trials.values()), notes

    # Files of epochs.

    def _epochs_in(self, rows: Sequence[ListedTrial]) -> dict[Path, Epochs]:
        """Return the epochs of each of the rows' files that holds some."""
        epochs_by_path = {}
        unreadable = []
        for row in rows:
            if ending_of(row.path) not in EPOCH_ENDINGS:
                continue
            try:
                epochs = self._summary_of(row).epochs
            except UserError:  # Reading its trials will report the fault.
                unreadable.append(row)
                continue
            if epochs:
                epochs_by_path[row.path] = epochs
        # The classes may be in those files, and then a lack of labels would be the wrong cause.
        has_labels = self.labels or any(row.label or row.ratings for row in rows)
        if len(unreadable) == len(rows) and not has_labels and self.target != NO_TARGET:
            self.refuse(self._faults_in_recordings(rows))
        return epochs_by_path

    def _is_cut_into_epochs(self, row: ListedTrial, epochs_by_path: Mapping[Path, Epochs]) -> bool:
        """Whether a row's epochs are trials. They are not if its times or number make it one."""
        epochs = epochs_by_path.get(row.path)
        if epochs is None:
            return False
        if self._trials_start_at_markers:
            return True
        is_one_trial = "trial" in row.columns and len(epochs.kept) > 1
        return row.span == (0.0, None) and not is_one_trial

    def _with_epochs(
        self,
        listing: StudyListing,
        cut_rows: Sequence[ListedTrial],
        epochs_by_path: Mapping[Path, Epochs],
    ) -> StudyListing:
        """Put the epochs' trials in the place of the `cut_rows`, with all that their files say."""
        epoch_lines = {row.line for row in cut_rows}
        notes = list(listing.notes)
        listed_epochs = []
        for trial in listing.trials:
            epochs = epochs_by_path.get(trial.path)
            if epochs and trial.line in epoch_lines:
                row_trials, rule_notes = self._cut_into_epochs(trial, epochs, listing.details)
                listed_epochs += row_trials
                notes += rule_notes
            elif epochs:
                index = index_of_epoch(trial, epochs)
                listed_epochs.append(EpochTrial(trial, index))
                if index is None:
                    notes.append(note_on_joined_epochs(epochs))
            else:
                listed_epochs.append(EpochTrial(trial, None))

        states_sessions = any(row.session != "1" or "session" in row.columns for row in cut_rows)
        listed_epochs, columns = with_metadata(listed_epochs, epochs_by_path, states_sessions)
        trials, tie_notes = with_order_and_ties(listed_epochs, epochs_by_path, self._share_samples)
        account_for_dropped(trials)

        target = None
        if not self._trials_start_at_markers:
            trials = with_event_column(trials)
            if self.target == AUTO and not any(row.label for row in listing.trials):
                target = default_target(trials)
                if target is None and not (self.labels or self.state_column):
                    require_valence(trials)
        self._note_metadata(columns, target)
        return StudyListing(trials, listing.details, [*dict.fromkeys(notes), *tie_notes], target)

    def _note_metadata(self, columns: Sequence[str], target: Target | None) -> None:
        """Note what the metadata's columns are used for. `target` is the epochs' own choice."""
        table = self._label_table()
        names = [target.name] if target else self._candidate_targets()
        events_give_classes = self.target == AUTO and self._trials_start_at_markers
        if events_give_classes or (table and self._target_in(table)):
            names = []
        class_columns = {column for name in names for column in ratings_for(name)}
        note_value_columns(self, columns, class_columns, METADATA)

    def _cut_into_epochs(
        self, row: ListedTrial, epochs: Epochs, details: Details
    ) -> tuple[list[EpochTrial], list[str]]:
        """Return a row's trials, and notes for the study. Those on its file go into `details`."""
        markers = self._summary_of(row).markers
        classes = self._start_markers_of(row) if self._trials_start_at_markers else {}
        cutter = EpochCutter(row, epochs, markers, classes, self._trial_rule)
        file_details = details[row.subject, row.files]
        file_details[_HAS_OFFSET] = True

        trials = []
        for trial, index in cutter.trials():
            if index is not None and not trial.unused:
                start = trial.span_start - trial.start
                end = epochs.samples_of(index).stop / epochs.sfreq
                trial, doubts = self._with_answers(trial, markers, start, end, str(row.path))
                file_details["notes"] += doubts
            trials.append(EpochTrial(trial, index))
        if classes and not trials:
            file_details["notes"].append(_note_on_no_marker(row.path, event_names(epochs)))
        return trials, cutter.notes()

    def _share_samples(self, trial: ListedTrial) -> bool:
        """Whether the epochs of a trial's file share samples where their times overlap."""
        return self._summary_of(trial).overlaps_are_real

    def read_trials(self, source: Source) -> Iterator[Trial]:
        """Read a source's trials. The spans of epochs include `offset_seconds` already."""
        dataset = self.replace(offset_seconds=None) if _HAS_OFFSET in source.details else self
        return super(RecordingList, dataset).read_trials(source)

    # Opening the recordings.

    def markers_of(self, rows: Sequence[ListedTrial]) -> list[Sequence[Marker]]:
        """Return the markers of each row's recording, or refuse all faulty rows in one error."""
        self.refuse(self._faults_in_recordings(rows))
        summaries = [self._summary_of(row) for row in rows]
        faults = []
        for row, summary in zip(rows, summaries, strict=True):
            faults += [Fault(row.line, cause) for cause in summary.clock_faults]
        self.refuse(faults)
        return [summary.markers for summary in summaries]

    def check(self, sources: Sequence[Source]) -> None:
        """After a read has failed, open these sources too, and refuse all faulty rows at once."""
        recordings = {(source.subject, source.files[0]) for source in sources}
        rows = [row for row in self.rows() if (row.subject, row.path) in recordings]
        self.refuse(self._faults_in_recordings(rows))

    def _summary_of(self, row: ListedTrial) -> _RecordingSummary:
        """Return the summary of a row's recording, which is read again only if it has changed."""
        stamps = tuple(file_stamp(file) for file in row.files)
        with keeping_open(row.files):
            return _read_summary(row.path, self._reading, stamps)

    def _faults_in_recordings(self, rows: Sequence[ListedTrial]) -> list[Fault]:
        """Find the rows whose recordings cannot be opened, or do not hold their spans."""
        faults = []
        by_file = sorted(rows, key=lambda row: row.files)
        for _, group in itertools.groupby(by_file, key=lambda row: row.files):
            file_rows = list(group)
            first_row = file_rows[0]
            try:
                empty_signal = self._summary_of(first_row).empty_signal
            except UserError as error:
                faults.append(Fault(first_row.line, str(error)))
                for row in file_rows[1:]:
                    faults.append(Fault(row.line, f"the same file as line {first_row.line}"))
                continue
            # A truncated file is not a fault: it loses trials, with a warning, when it is read.
            if empty_signal is not None:
                for row in file_rows:
                    faults += _faults_in_spans(row, empty_signal)
        return faults


# Listing a study asks for each recording several times, so the cache must hold a whole study.
@functools.lru_cache(maxsize=4096)
def _read_summary(path: Path, reading: Reading, _stamps: tuple) -> _RecordingSummary:
    """Open a recording, and return its markers and its length.

    Args:
        path: The recording's main file.
        reading: The rate, channel names and unit to assume if the file does not state them.
        _stamps: Unused, except that the cache misses once one of the files has changed.
    """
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
    empty_signal = None
    if not is_truncated(recording):
        empty_signal = Recording(np.empty((0, recording.n_samples)), [], recording.sfreq)
    epochs = recording.epochs
    are_real = epochs is not None and overlaps_are_real(epochs, recording)
    return _RecordingSummary(markers, empty_signal, clock_faults, epochs, are_real)


def _note_on_no_marker(path: Path, labels: Iterable[str]) -> str:
    """Say that a recording, whose markers have these labels, starts no trial."""
    others = listed(dict.fromkeys(labels), most=5) or "none at all"
    return f"{path} has none of the markers in dataset.events. It has {others}."


def _faults_in_spans(row: ListedTrial, empty_signal: Signal) -> list[Fault]:
    """Return a fault for a row's span, and one for its baseline, if outside the recording."""
    file_name = row.path.name
    spans = {file_name: row.span}
    if row.baseline:
        spans[f"the baseline in {file_name}"] = row.baseline
    faults = []
    for description, (start, end) in spans.items():
        try:
            excerpt(empty_signal, start, end, description)  # It is called only for its error.
        except UserError as error:
            faults.append(Fault(row.line, str(error)))
    return faults


def group_faults(faults: Iterable[Fault]) -> list[FaultGroup]:
    """Return the faults in the order of their lines, with many faults of one kind in one group.

    Up to `_MAX_SEPARATE_FAULTS` faults of a kind are each a group. More become a single group,
    which has the first fault's line and cause, and the lines of the others.
    """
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
