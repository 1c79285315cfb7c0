"""How a recording's markers become spans, and whether their times can be believed."""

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
from eegemo.datasets.public import brief

Span = tuple[float, float | None]  # seconds; None is the end of the file

# A trigger pulse lasts a sample or a few, which is no trial's length.
SHORTEST_SECONDS = 0.1
# A marker that recurs this often within one trial's length is a repeated one.
_REPEATS_PER_TRIAL = 4
# Times this many recordings long are in another unit; a file that was cut short is less far off.
_OTHER_UNIT = 10


class Marker(NamedTuple):
    """An event, in seconds from the start of its recording."""

    onset: float
    duration: float
    label: str


class Cut(NamedTuple):
    """The span and baseline of a trial, and the index `at` of the marker that starts it."""

    at: int
    span: Span
    baseline: Span | None


def marker_key(label: str) -> str:
    """Normalise a marker's spelling: `S  1`, `S1` and `Stimulus/S 1` match, as do `4` and `4.0`."""
    bare = re.sub(r"^(?:Stimulus|Response|Comment)/", "", "".join(label.split()))
    return re.sub(r"^(-?\d+)\.0+$", r"\1", bare)


@dataclass(frozen=True)
class TrialRule:
    """How markers become trials: `trial_seconds`, `end_event` and the other keys of times."""

    seconds: float | None = None
    end_events: Sequence[str] = ()
    baseline_seconds: float | None = None
    offset: float = 0.0

    def is_end(self, marker: Marker) -> bool:
        return marker_key(marker.label) in map(marker_key, self.end_events)

    def distinct(
        self, markers: Sequence[Marker], starts: Iterable[int], where: str
    ) -> tuple[list[int], list[str]]:
        """Return `starts` in time order without the repeats of a marker, and a note on those."""
        # A marker that is stored twice, as an annotation and as a trigger, starts one trial.
        once: dict[tuple[float, str], int] = {}
        for at in sorted(starts, key=lambda at: (markers[at].onset, -markers[at].duration)):
            once.setdefault((markers[at].onset, marker_key(markers[at].label)), at)
        # Some programs send a block's marker over and over while the block lasts.
        reach = 0 if self.end_events else (self.seconds or 0) / _REPEATS_PER_TRIAL
        blocks: list[list[int]] = []
        latest = (-math.inf, "")
        for (onset, key), at in once.items():
            if key and key == latest[1] and onset - latest[0] <= reach:
                blocks[-1].append(at)
            else:
                blocks.append([at])
            latest = onset, key
        if len(blocks) == len(once):
            return list(once.values()), []
        longest = max(markers[block[-1]].onset - markers[block[0]].onset for block in blocks)
        note = (
            f"{where}: markers are repeated in quick succession, so {len(once):,} of them are "
            f"merged into {len(blocks):,} trials. Each begins at its first marker and lasts "
            f"dataset.trial_seconds={self.seconds:g}; the repeats go on for up to {longest:g} s."
        )
        return [block[0] for block in blocks], [note]

    def cut(
        self, markers: Sequence[Marker], starts: Iterable[int], where: str
    ) -> tuple[list[Cut], list[str]]:
        """The trials that the markers at `starts` begin, in time order, and notes on the rest.

        Raises:
            UserError: Nothing says how long any of these trials lasts.
        """
        distinct, notes = self.distinct(markers, starts, where)
        onsets = [markers[at].onset for at in distinct]
        ends = sorted(marker.onset for marker in markers if self.is_end(marker))
        cuts, lost = [], defaultdict(list)
        for at in distinct:
            onset = markers[at].onset
            end = self._end(markers[at], _first_after(onset, onsets), _first_after(onset, ends))
            start = onset + self.offset
            rest_end = min(onset, start)  # a baseline holds none of the stimulus, nor of the trial
            before = rest_end - (self.baseline_seconds or 0)
            if end is None:
                lost[self._why_endless()].append(onset)
            elif end <= start:
                lost["it is over before dataset.offset_seconds has passed"].append(onset)
            elif before < 0:
                what = "its baseline" if rest_end >= 0 else "it"
                lost[f"{what} would begin before the recording"].append(onset)
            else:
                baseline = (_tidy(before), _tidy(rest_end)) if self.baseline_seconds else None
                cuts.append(Cut(at, (_tidy(start), _tidy(end)), baseline))
        if onsets and not self.end_events and len(lost.get(self._why_endless(), ())) == len(onsets):
            raise UserError(
                f"The markers of {where} have no duration. Say how long a trial lasts with "
                "dataset.trial_seconds, or name the marker that ends it with dataset.end_event."
            )
        notes += [
            f"{where}: the marker at {brief(f'{t:g}' for t in times)} s starts no trial: {cause}."
            for cause, times in lost.items()
        ]
        return cuts, notes + _doubt_overlaps(cuts, markers, where)

    def _end(self, marker: Marker, next_start: float, next_end: float) -> float | None:
        longest = marker.onset + self.offset + (self.seconds or math.inf)
        if self.end_events:
            # An end marker after the next start belongs to the next trial.
            is_own = math.isfinite(next_end) and next_end <= next_start
            return min(next_end, longest) if is_own else None
        if self.seconds:
            return longest
        return marker.onset + marker.duration if marker.duration >= SHORTEST_SECONDS else None

    def _why_endless(self) -> str:
        if self.end_events:
            return f"no {' or '.join(self.end_events)} follows before the next trial"
        return "it has no duration"


def _first_after(time: float, times: Sequence[float]) -> float:
    at = bisect.bisect_right(times, time)
    return times[at] if at < len(times) else math.inf


def _tidy(seconds: float) -> float:
    """Round off floating-point error, or 0.1 + 0.2 would overlap a trial that starts at 0.3."""
    return round(seconds, 7)


def _doubt_overlaps(cuts: Sequence[Cut], markers: Sequence[Marker], where: str) -> list[str]:
    for cut, following in itertools.pairwise(cuts):
        first, second = markers[cut.at].label, markers[following.at].label
        if first != second and (cut.span[1] or math.inf) > following.span[0] + SHORTEST_SECONDS:
            return [
                f"{where}: the trial {first} at {cut.span[0]:g} s runs into {second} at "
                f"{following.span[0]:g} s. Trials that overlap stay on one side of a split."
            ]
    return []


def check_named_markers(
    classes: Mapping[str, str], end_events: Sequence[str], found: Iterable[str], where: str
) -> list[str]:
    """Refuse a class or an end whose markers occur nowhere; note any other unused marker.

    Args:
        classes: The class of each marker that starts a trial.
        found: The label of every marker in the data set.
    """
    labels = [label for label, _ in Counter(found).most_common() if label]
    present = set(map(marker_key, labels))
    absent = [marker for marker in classes if marker_key(marker) not in present]
    served = {name for marker, name in classes.items() if marker not in absent}
    faults = [("events", marker) for marker in absent if classes[marker] not in served]
    if not present.intersection(map(marker_key, end_events)):
        faults += [("end_event", marker) for marker in end_events]
    for key, marker in faults:
        hint = choices_hint(marker, labels[:40]) if labels else "There are no markers at all."
        raise UserError(f"dataset.{key}: there is no marker {marker} in {where}. {hint}")
    return [f"dataset.events: there is no marker {brief(absent)} in {where}."] if absent else []


def span_between(markers: Sequence[Marker], first: str, last: str) -> Span | None:
    """Return the span from the first marker `first` to the next `last`, if both are there."""
    start = min((marker.onset for marker in markers if marker.label == first), default=math.inf)
    end = _first_after(start, sorted(marker.onset for marker in markers if marker.label == last))
    return (_tidy(start), _tidy(end)) if math.isfinite(end) else None


def lacking_markers(
    wanted: Mapping[str, Iterable[str]], found: Mapping[str, Sequence[str]]
) -> list[str]:
    """Name the subjects who lack a marker that others have, as their codes may differ.

    Args:
        wanted: For each subject, the markers that start their trials.
        found: For each subject, the label of every marker in their recordings.
    """
    keys = {subject: set(map(marker_key, labels)) for subject, labels in found.items()}
    anywhere = set().union(*keys.values())
    subjects = defaultdict(list)
    for subject, markers in wanted.items():
        own = keys[subject]
        absent = [name for name in markers if marker_key(name) in anywhere - own]
        # A subject with none of the markers gets no trial, and another warning.
        if absent and own.intersection(map(marker_key, markers)):
            subjects[tuple(absent)].append(subject)
    return [
        f"The marker {brief(absent)} of dataset.events never occurs for subject {listed(who, 12)}. "
        f"Subject {who[0]} has {brief(Counter(found[who[0]]), 8)}. If their codes mean something "
        "else, their classes are wrong: give their rows a mapping of their own in a manifest's "
        "events column, or leave them out with dataset.exclude."
        for absent, who in subjects.items()
    ]


def answers_within(
    markers: Sequence[Marker],
    span: tuple[float, float],
    answers: Mapping[str, str],
    questions: Mapping[str, str],
) -> dict[str | None, list[str]]:
    """Return the values of the answers in a span, by the name of the question that they follow.

    An answer belongs to the latest question at or before its time, or to None if there is none.
    """
    values = {marker_key(marker): value for marker, value in answers.items()}
    names = {marker_key(marker): name for marker, name in questions.items()}
    inside = [(m.onset, marker_key(m.label)) for m in markers if span[0] <= m.onset < span[1]]
    given, asked = defaultdict(list), None
    for _, key in sorted(inside, key=lambda event: (event[0], event[1] not in names)):
        asked = names.get(key, asked)
        if key in values:
            given[asked].append(values[key])
    return given


def covered_seconds(spans: Iterable[tuple[float, float]]) -> float:
    """Return the length of the union of these spans."""
    covered, reached = 0.0, -math.inf
    for start, end in sorted(spans):
        covered += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return covered


def onset_spread(spans: Iterable[tuple[float, float]]) -> float:
    """Return the seconds within which overlapping spans begin, less the pauses between them."""
    pairs = itertools.pairwise(sorted(spans))
    return sum(min(following, end) - start for (start, end), (following, _) in pairs)


def unit_of_onsets(onsets: Sequence[float], seconds: float, sfreq: float) -> str | None:
    """Name the unit in which these onsets fit a recording, if they cannot be seconds."""
    late = sorted(onset for onset in onsets if onset > seconds)
    if not late or 2 * len(late) < len(onsets) or late[-1] < _OTHER_UNIT * seconds:
        return None
    units = {"milliseconds": 1000.0, "samples": sfreq, "microseconds": 1e6}
    filled = {unit: late[-1] / size / seconds for unit, size in units.items()}
    # Events fill much of a recording, so a unit in which they take little of it is no better.
    fitting = [unit for unit, share in filled.items() if 0.25 < share <= 1]
    return max(fitting, key=filled.__getitem__, default=None)


def are_milliseconds(durations: Sequence[float], seconds: float) -> bool:
    """Whether these durations fit a recording only as milliseconds."""
    return bool(durations) and _OTHER_UNIT < statistics.median(durations) / seconds <= 1000
