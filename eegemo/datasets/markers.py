"""How a recording's markers become the spans of trials, and whether their times can be believed.

A marker is an event in a recording, with an onset, a duration and a label. The user names the
markers that start a trial, and a `TrialRule` says where each trial ends. Functions refer to a
marker by its index in the recording's list, so that a caller can find the row that it came from:
`starts` always holds the indices of the markers that start a trial. Where the user names a marker,
as in `dataset.events`, the name is the marker's label.

A *note* is the text of a warning. Notes are returned, and not given at once, so that they can be
kept with the recording that they are about.
"""

import bisect
import itertools
import math
import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from eegemo.core.errors import UserError, choices_hint
from eegemo.core.text import listed

# A start and an end in seconds. An end of None is the end of the file.
Span = tuple[float, float | None]

# A shorter duration counts as none: a trigger pulse lasts a sample or a few, and no trial does.
SHORTEST_SECONDS = 0.1
# An error lists at most this many markers or values as choices, since a file may have thousands.
MAX_CHOICES_SHOWN = 40
# A marker that recurs within this share of a trial's length is a repeat, and starts no new trial.
_MAX_REPEAT_GAP_SHARE = 0.25
# A time that exceeds the recording's length by this factor is taken to be in another unit. The
# events of a file that was merely cut short exceed it by less.
_MIN_OTHER_UNIT_RATIO = 10
# Events usually fill much of a recording. A unit is ruled out if, in that unit, the last event
# would come before this share of the recording has passed.
_MIN_FILLED_SHARE = 0.25
_MILLISECONDS_PER_SECOND = 1000.0


class Marker(NamedTuple):
    """An event, in seconds from the start of its recording."""

    onset: float
    duration: float
    label: str


class Cut(NamedTuple):
    """The times of one trial.

    Attributes:
        marker_index: The index of the marker that starts it.
        span: Its signal.
        baseline: Its baseline, if the rule asks for one.
    """

    marker_index: int
    span: Span
    baseline: Span | None


def marker_key(label: str) -> str:
    """Normalise a marker's spelling: `S  1`, `S1` and `Stimulus/S 1` match, as do `4` and `4.0`."""
    without_spaces = "".join(label.split())
    without_type = re.sub(r"^(?:Stimulus|Response|Comment)/", "", without_spaces)
    return re.sub(r"^(-?\d+)\.0+$", r"\1", without_type)


@dataclass(frozen=True)
class TrialRule:
    """Where the trial that a marker starts begins and ends.

    With neither `seconds` nor `end_events`, a trial ends when its marker does.

    Attributes:
        seconds: `dataset.trial_seconds`, the trial's length, or with `end_events` its longest.
        end_events: `dataset.end_event`, the markers that end a trial.
        baseline_seconds: The length of the baseline just before a trial.
        offset: `dataset.offset_seconds`, the time from a marker to the start of its trial.
    """

    seconds: float | None = None
    end_events: Sequence[str] = ()
    baseline_seconds: float | None = None
    offset: float = 0.0

    def is_end(self, marker: Marker) -> bool:
        """Return whether this marker is one of those that end a trial."""
        return marker_key(marker.label) in map(marker_key, self.end_events)

    def without_repeats(
        self, markers: Sequence[Marker], starts: Iterable[int], where: str
    ) -> tuple[list[int], list[str]]:
        """Return `starts` in time order without the repeats of a marker, and a note on those.

        Some programs send a block's marker over and over while the block lasts. Only the first
        marker of such a burst starts a trial. The arguments are those of `cut`.
        """
        unique_starts = _without_duplicates(markers, starts)
        max_gap = 0.0
        if self.seconds and not self.end_events:
            max_gap = self.seconds * _MAX_REPEAT_GAP_SHARE
        bursts = _bursts(markers, unique_starts, max_gap)
        if len(bursts) == len(unique_starts):
            return unique_starts, []

        longest = max(markers[burst[-1]].onset - markers[burst[0]].onset for burst in bursts)
        note = (
            f"{where}: markers are repeated in quick succession, so {len(unique_starts):,} of them "
            f"are merged into {len(bursts):,} trials. Each begins at its first marker and lasts "
            f"dataset.trial_seconds={self.seconds:g}; the repeats go on for up to {longest:g} s."
        )
        return [burst[0] for burst in bursts], [note]

    def cut(
        self, markers: Sequence[Marker], starts: Iterable[int], where: str
    ) -> tuple[list[Cut], list[str]]:
        """Return the trials that some markers start, in time order, and notes on faulty ones.

        Args:
            markers: All markers of one recording.
            starts: The indices of the markers that start a trial.
            where: The file's name, for messages.

        Raises:
            UserError: Nothing says how long any of these trials lasts.
        """
        starts, notes = self.without_repeats(markers, starts, where)
        onsets = [markers[index].onset for index in starts]
        ends = self._trial_ends(markers, starts)
        if starts and not self.end_events and all(end is None for end in ends):
            raise UserError(
                f"The markers of {where} have no duration. Say how long a trial lasts with "
                "dataset.trial_seconds, or name the marker that ends it with dataset.end_event."
            )

        cuts = []
        lost_onsets = defaultdict(list)  # by the cause
        for index, onset, end in zip(starts, onsets, ends, strict=True):
            start = onset + self.offset
            # The baseline ends at the marker, or earlier if a negative offset moves the trial.
            baseline_end = min(onset, start)
            baseline_start = baseline_end - (self.baseline_seconds or 0)
            if end is None:
                lost_onsets[self._why_no_end()].append(onset)
            elif end <= start:
                lost_onsets["it is over before dataset.offset_seconds has passed"].append(onset)
            elif baseline_end < 0:
                lost_onsets["it would begin before the recording"].append(onset)
            elif baseline_start < 0:
                lost_onsets["its baseline would begin before the recording"].append(onset)
            else:
                baseline = _rounded(baseline_start, baseline_end) if self.baseline_seconds else None
                cuts.append(Cut(index, _rounded(start, end), baseline))

        for cause, times in lost_onsets.items():
            shown = listed([f"{time:g}" for time in times], most=5)
            notes.append(f"{where}: the marker at {shown} s starts no trial: {cause}.")
        notes += _note_on_first_overlap(cuts, markers, where)
        return cuts, notes

    def _trial_ends(self, markers: Sequence[Marker], starts: Sequence[int]) -> list[float | None]:
        """Return each trial's end in seconds, or None if unknown. `starts` is in time order."""
        start_times = [markers[index].onset for index in starts]
        end_times = sorted(marker.onset for marker in markers if self.is_end(marker))
        ends = []
        for index in starts:
            marker = markers[index]
            next_start = _first_after(marker.onset, start_times)
            next_end = _first_after(marker.onset, end_times)
            ends.append(self._trial_end(marker, next_start, next_end))
        return ends

    def _trial_end(self, marker: Marker, next_start: float, next_end: float) -> float | None:
        """Return the end of a marker's trial in seconds, or None if it is unknown.

        Args:
            marker: The marker that starts the trial.
            next_start: The time of the next marker that starts a trial, or infinity.
            next_end: The time of the next marker that ends a trial, or infinity.
        """
        latest_end = marker.onset + self.offset + (self.seconds or math.inf)
        if self.end_events:
            # An end marker after the next start belongs to the next trial.
            if math.isfinite(next_end) and next_end <= next_start:
                return min(next_end, latest_end)
            return None
        if self.seconds:
            return latest_end
        if marker.duration >= SHORTEST_SECONDS:
            return marker.onset + marker.duration
        return None

    def _why_no_end(self) -> str:
        """Say why `_trial_end` may find no end under this rule."""
        if self.end_events:
            return f"no {' or '.join(self.end_events)} follows before the next trial"
        return "it has no duration"


def _without_duplicates(markers: Sequence[Marker], starts: Iterable[int]) -> list[int]:
    """Sort `starts` by time, and keep the longest of markers with the same onset and label.

    A file may store one marker twice, as an annotation and as a trigger.
    """
    in_order = sorted(starts, key=lambda index: (markers[index].onset, -markers[index].duration))
    first_indices: dict[tuple[float, str], int] = {}
    for index in in_order:
        marker = markers[index]
        first_indices.setdefault((marker.onset, marker_key(marker.label)), index)
    return list(first_indices.values())


def _bursts(markers: Sequence[Marker], starts: Sequence[int], max_gap: float) -> list[list[int]]:
    """Group consecutive starts that have one label and lie at most `max_gap` seconds apart."""
    bursts: list[list[int]] = []
    previous_key = ""
    previous_onset = -math.inf
    for index in starts:
        key = marker_key(markers[index].label)
        onset = markers[index].onset
        if key and key == previous_key and onset - previous_onset <= max_gap:
            bursts[-1].append(index)
        else:
            bursts.append([index])
        previous_key = key
        previous_onset = onset
    return bursts


def _first_after(time: float, times: Sequence[float]) -> float:
    """Return the first of the sorted `times` that is later than `time`, or infinity."""
    index = bisect.bisect_right(times, time)
    return times[index] if index < len(times) else math.inf


def _rounded(start: float, end: float) -> Span:
    """Round off floating-point error, or 0.1 + 0.2 would overlap a trial that starts at 0.3."""
    return round(start, 7), round(end, 7)


def _note_on_first_overlap(cuts: Sequence[Cut], markers: Sequence[Marker], where: str) -> list[str]:
    """Return a note on the first trial that overlaps the next and has another label, if any."""
    for cut, next_cut in itertools.pairwise(cuts):
        label = markers[cut.marker_index].label
        next_label = markers[next_cut.marker_index].label
        start, end = cut.span
        next_start, _ = next_cut.span
        if label != next_label and (end or math.inf) > next_start + SHORTEST_SECONDS:
            return [
                f"{where}: the trial {label} at {start:g} s runs into {next_label} at "
                f"{next_start:g} s. Trials that overlap stay on one side of a split."
            ]
    return []


def span_between(markers: Sequence[Marker], first: str, last: str) -> Span | None:
    """Return the span from the first marker labelled `first` to the next `last`, or else None."""
    start_times = [marker.onset for marker in markers if marker.label == first]
    end_times = sorted(marker.onset for marker in markers if marker.label == last)
    start = min(start_times, default=math.inf)
    end = _first_after(start, end_times)
    return _rounded(start, end) if math.isfinite(end) else None


def check_named_markers(
    classes: Mapping[str, str], end_events: Sequence[str], labels: Iterable[str], where: str
) -> list[str]:
    """Check that the markers which the user named occur in the data.

    Raise an error if a class has none of its markers, or if no end marker occurs. Return a note on
    start markers that are absent while another marker of their class occurs.

    Args:
        classes: The class of each marker that starts a trial.
        end_events: The markers that end a trial. One of them is enough.
        labels: The label of every marker in the data set.
        where: The files that were searched, for messages.
    """
    commonest_first = [label for label, _ in Counter(labels).most_common() if label]
    present = {marker_key(label) for label in commonest_first}

    def refusal(key: str, marker: str) -> UserError:
        hint = "There are no markers at all."
        if commonest_first:
            hint = choices_hint(marker, commonest_first, MAX_CHOICES_SHOWN)
        return UserError(f"dataset.{key}: there is no marker {marker} in {where}. {hint}")

    absent = [marker for marker in classes if marker_key(marker) not in present]
    classes_with_markers = {name for marker, name in classes.items() if marker not in absent}
    for marker in absent:
        if classes[marker] not in classes_with_markers:
            raise refusal("events", marker)
    if end_events and not any(marker_key(marker) in present for marker in end_events):
        raise refusal("end_event", end_events[0])
    if absent:
        return [f"dataset.events: there is no marker {listed(absent, most=5)} in {where}."]
    return []


def notes_on_lacking_markers(
    start_markers: Mapping[str, Iterable[str]], labels: Mapping[str, Sequence[str]]
) -> list[str]:
    """Name the subjects who lack a marker that others have, as their codes may differ.

    Args:
        start_markers: For each subject, the markers that start their trials.
        labels: For each subject, the label of every marker in their recordings.
    """
    keys_by_subject = {subject: set(map(marker_key, labels[subject])) for subject in labels}
    everyones_keys = set().union(*keys_by_subject.values())
    subjects_who_lack = defaultdict(list)  # by the markers that they lack
    for subject, markers in start_markers.items():
        subject_keys = keys_by_subject[subject]
        only_others_have = everyones_keys - subject_keys
        lacking = tuple(marker for marker in markers if marker_key(marker) in only_others_have)
        # A subject with none of the markers gets no trial, and another warning.
        has_trials = any(marker_key(marker) in subject_keys for marker in markers)
        if lacking and has_trials:
            subjects_who_lack[lacking].append(subject)

    notes = []
    for lacking, subjects in subjects_who_lack.items():
        example = subjects[0]
        their_markers = listed(dict.fromkeys(labels[example]), most=8)
        notes.append(
            f"The marker {listed(lacking, most=5)} of dataset.events never occurs for subject "
            f"{listed(subjects, most=12)}. Subject {example} has {their_markers}. "
            "If their codes mean something else, their classes are wrong: give their rows a "
            "mapping of their own in a manifest's events column, or leave them out with "
            "dataset.exclude."
        )
    return notes


def answers_within(
    markers: Sequence[Marker],
    span: tuple[float, float],
    answers: Mapping[str, str],
    questions: Mapping[str, str],
) -> dict[str | None, list[str]]:
    """Return the values of the answers in a span, by the name of the question that they follow.

    An answer belongs to the latest question at or before its time, or to None if there is none.

    Args:
        markers: All markers of one recording.
        span: The time from one trial's marker to the next trial's.
        answers: The rating or class that each answer's marker stands for.
        questions: The name of the question that each question's marker asks.
    """
    answer_values = {marker_key(marker): value for marker, value in answers.items()}
    question_names = {marker_key(marker): name for marker, name in questions.items()}
    start, end = span
    inside = [marker for marker in markers if start <= marker.onset < end]
    # At equal times a question comes before its answer, since False sorts before True.
    inside.sort(key=lambda marker: (marker.onset, marker_key(marker.label) not in question_names))

    values_by_question = defaultdict(list)
    question = None
    for marker in inside:
        key = marker_key(marker.label)
        if key in question_names:
            question = question_names[key]
        if key in answer_values:
            values_by_question[question].append(answer_values[key])
    return values_by_question


def covered_seconds(spans: Iterable[tuple[float, float]]) -> float:
    """Return the length of the union of these spans."""
    covered = 0.0
    covered_until = -math.inf
    for start, end in sorted(spans):
        uncovered_start = max(start, covered_until)
        covered += max(end - uncovered_start, 0)
        covered_until = max(covered_until, end)
    return covered


def onset_spread(spans: Iterable[tuple[float, float]]) -> float:
    """Return the seconds from the first span's start to the last one's, less any pauses.

    A pause is the time from the end of a span to the start of the next.
    """
    neighbours = itertools.pairwise(sorted(spans))
    return sum(min(next_start, end) - start for (start, end), (next_start, _) in neighbours)


def unit_of_onsets(onsets: Sequence[float], seconds: float, sfreq: float) -> str | None:
    """Name the unit in which these onsets fit a recording, if they cannot be seconds.

    Args:
        onsets: The times as the file gives them.
        seconds: The recording's length.
        sfreq: Its sampling rate.
    """
    # A few late onsets say nothing of the unit, so at least half must lie past the end.
    late_onsets = [onset for onset in onsets if onset > seconds]
    if not late_onsets or len(late_onsets) < len(onsets) / 2:
        return None
    last_onset = max(late_onsets)
    if last_onset < _MIN_OTHER_UNIT_RATIO * seconds:
        return None

    units = {"milliseconds": _MILLISECONDS_PER_SECOND, "samples": sfreq, "microseconds": 1e6}
    # The best unit puts the last onset nearest to the end of the recording, but not past it.
    best_unit = None
    best_share = _MIN_FILLED_SHARE
    for unit, per_second in units.items():
        filled_share = last_onset / per_second / seconds
        if best_share < filled_share <= 1:
            best_unit = unit
            best_share = filled_share
    return best_unit


def are_milliseconds(durations: Sequence[float], seconds: float) -> bool:
    """Return whether these durations fit a recording of this length only as milliseconds."""
    if not durations:
        return False
    ratio = statistics.median(durations) / seconds
    return _MIN_OTHER_UNIT_RATIO < ratio <= _MILLISECONDS_PER_SECOND
