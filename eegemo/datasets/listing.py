"""The one way from listed trials to sources, for every data set that describes its trials.

1. A data set lists a `ListedTrial` per trial, from a table's rows or with `TrialRule.cut`.
2. `sources_of` numbers them, orders them in time, links those that share samples, and groups
   them into a `Source` per recording. No recording is opened.
3. `trials_of` turns a source and its opened recording into `Trial`s.

`SpanDataset` holds the config keys that such data sets share.
"""

import bisect
import contextlib
import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field, PositiveFloat, field_validator

from eegemo.core.errors import UserError, choices_hint, warn
from eegemo.core.settings import OneOrMore, as_list
from eegemo.datasets.base import ChosenSources, Defaults, Source, Trial, UnlabelledTrialError
from eegemo.datasets.public import brief
from eegemo.datasets.rated import RatedDataset
from eegemo.electrodes.names import repeated
from eegemo.io.recording import Signal, excerpt
from eegemo.io.stored import MAX_SFREQ, MIN_SFREQ
from eegemo.io.text.decoding import check_encoding

Span = tuple[float, float | None]  # seconds; None is the end of the file
RecordingKey = tuple[str, tuple[Path, ...]]  # the subject, and the files
_IndexedSpan = tuple[float, float, int]  # start, end, and the index of the trial

# A trigger pulse lasts a sample or a few, which is no trial's length.
SHORTEST_SECONDS = 0.1
AUTO = "auto"
LABEL = "label"
PREPROCESS = {"sfreq": 128, "band": [4, 45]}
_TRIAL_FIELDS = ("number", "label", "ratings", "session", "stimulus", "start", "event")


@dataclass(frozen=True)
class ListedTrial:
    """A trial that has not been read yet.

    Attributes:
        line: The line of the table that lists it.
        files: The recording, and then its companions.
        number: 0 until `number_trials` gives it one.
        sequence: Its recording's place in time within the session, if that is known.
        start: Seconds from the start of the stimulus to the start of `span`.
        marked: Whether the span comes from a marker, and so may outlast the recording.
    """

    line: int
    files: tuple[Path, ...]
    subject: str
    session: str
    span: Span
    number: int = 0
    label: str | None = None
    ratings: dict[str, float] = field(default_factory=dict)
    stimulus: str | None = None
    baseline: Span | None = None
    sequence: float | None = None
    start: float = 0.0
    marked: bool = False
    event: str | None = None

    @property
    def place(self) -> str:
        """The trial's line in its table or its time in its recording, for a message."""
        if self.marked:
            return f"the trial at {self.span[0]:g} s of {self.files[0].name}"
        return f"line {self.line}"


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
    """How markers become trials: `trial_seconds`, `end_event` and `baseline_seconds`."""

    seconds: float | None = None
    end_events: Sequence[str] = ()
    baseline_seconds: float | None = None

    def is_end(self, marker: Marker) -> bool:
        return marker_key(marker.label) in map(marker_key, self.end_events)

    def cut(
        self, markers: Sequence[Marker], starts: Iterable[int], where: str
    ) -> tuple[list[Cut], list[str]]:
        """The trials that the markers at `starts` begin, in time order, and notes on the rest.

        Raises:
            UserError: Nothing says how long any of these trials lasts.
        """
        # A marker that is stored twice, as an annotation and as a trigger, starts one trial.
        distinct: dict[tuple[float, str], int] = {}
        for at in sorted(starts, key=lambda at: (markers[at].onset, -markers[at].duration)):
            distinct.setdefault((markers[at].onset, marker_key(markers[at].label)), at)
        onsets = [onset for onset, _ in distinct]
        ends = sorted(marker.onset for marker in markers if self.is_end(marker))
        cuts, lost = [], defaultdict(list)
        for at in distinct.values():
            onset = markers[at].onset
            end = self._end(markers[at], _first_after(onset, onsets), _first_after(onset, ends))
            before = onset - (self.baseline_seconds or 0)
            if end is None:
                lost[self._why_endless()].append(onset)
            elif before < 0:
                what = "its baseline" if onset >= 0 else "it"
                lost[f"{what} would begin before the recording"].append(onset)
            else:
                baseline = (_tidy(before), _tidy(onset)) if self.baseline_seconds else None
                cuts.append(Cut(at, (_tidy(onset), _tidy(end)), baseline))
        if onsets and not self.end_events and len(lost.get(self._why_endless(), ())) == len(onsets):
            raise UserError(
                f"The markers of {where} have no duration. Say how long a trial lasts with "
                "dataset.trial_seconds, or name the marker that ends it with dataset.end_event."
            )
        notes = [
            f"{where}: the marker at {brief(f'{t:g}' for t in times)} s starts no trial: {cause}."
            for cause, times in lost.items()
        ]
        return cuts, notes + _doubt_overlaps(cuts, markers, where)

    def _end(self, marker: Marker, next_start: float, next_end: float) -> float | None:
        longest = marker.onset + (self.seconds or math.inf)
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


def sources_of(
    trials: Sequence[ListedTrial], details: Mapping[RecordingKey, Mapping[str, Any]] | None = None
) -> list[Source]:
    """Return a source per subject and recording, with its trials in `details["rows"]`.

    The trials must be those of the chosen subjects.

    Args:
        details: Further details of some recordings, also of those without trials. Their `notes`
            are given as warnings when they are read, so that a run's results keep them.
    """
    details, trials = details or {}, number_trials(trials)
    rows: dict[RecordingKey, list[dict[str, Any]]] = defaultdict(list, {k: [] for k in details})
    for trial, link, at in zip(trials, link_trials(trials), positions(trials), strict=True):
        rows[trial.subject, trial.files].append(
            {name: getattr(trial, name) for name in _TRIAL_FIELDS}
            | {"span": list(trial.span), "baseline": trial.baseline and list(trial.baseline)}
            | {"link": link, "position": at, "marked": trial.marked}
        )
    ranks = {subject: rank for rank, subject in enumerate(dict.fromkeys(name for name, _ in rows))}
    sources = [Source(*key, {**details.get(key, {}), "rows": own}) for key, own in rows.items()]
    return ChosenSources(sorted(sources, key=lambda source: ranks[source.subject]))


def number_trials(trials: Sequence[ListedTrial]) -> list[ListedTrial]:
    """Number the trials that have no number, in the order given within each session."""
    highest: dict[tuple[str, str], int] = defaultdict(int)
    for trial in trials:
        session = trial.subject, trial.session
        highest[session] = max(highest[session], trial.number)
    numbered = []
    for trial in trials:
        session = trial.subject, trial.session
        highest[session] += not trial.number
        numbered.append(replace(trial, number=trial.number or highest[session]))
    return numbered


def positions(trials: Sequence[ListedTrial]) -> list[int | None]:
    """Return each trial's place in time within its session, from 1.

    Times order the trials of one recording. Between recordings only `sequence` does, so without
    it a session of several recordings has no known order.
    """
    sessions = defaultdict(list)
    for index, trial in enumerate(trials):
        sessions[trial.subject, trial.session].append(index)
    found: list[int | None] = [None] * len(trials)
    for indices in sessions.values():
        members = [trials[index] for index in indices]
        stated = all(trial.sequence is not None for trial in members)
        times = [((trial.sequence or 0) if stated else 0, trial.span[0]) for trial in members]
        recordings = {(time[0], trial.files) for time, trial in zip(times, members, strict=True)}
        if len(recordings) == len({sequence for sequence, _ in recordings}):
            ranks = {time: rank for rank, time in enumerate(sorted(set(times)), start=1)}
            for index, time in zip(indices, times, strict=True):
                found[index] = ranks[time]
    return found


def link_trials(trials: Sequence[ListedTrial]) -> list[str | None]:
    """Return each trial's `Trial.link`: a name shared by trials tied together, or else None.

    Trials are tied when their signals overlap, or when one's baseline overlaps the other's signal.
    A shared baseline leaves a trace in the features of its rows, so it ties them too, unless that
    trace cannot give away the class: when the whole recording shares it, or rows of two labels do.
    """
    leaders = list(range(len(trials)))

    def leader(index: int) -> int:
        while leaders[index] != index:
            leaders[index] = leaders[leaders[index]]
            index = leaders[index]
        return index

    recordings = defaultdict(list)
    for index, trial in enumerate(trials):
        recordings[_identity(trial)].append(index)
    for rows in recordings.values():
        for group in _tied_groups(trials, rows):
            first, *others = sorted({leader(index) for index in group})
            for other in others:
                leaders[other] = first
    tied = {leader(index) for index in range(len(trials)) if leader(index) != index}
    names = {i: f"{trials[i].subject}/{trials[i].session}/{trials[i].number}" for i in tied}
    return [names.get(leader(index)) for index in range(len(trials))]


def _identity(trial: ListedTrial) -> Hashable:
    """Return a key that is equal for every path, link and header of the same samples."""
    file = trial.files[-1]
    status = file.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else file.resolve()


def _indexed(span: Span, index: int) -> _IndexedSpan:
    return span[0], math.inf if span[1] is None else span[1], index


def _tied_groups(trials: Sequence[ListedTrial], rows: list[int]) -> Iterator[list[int]]:
    signals = _merge([_indexed(trials[row].span, row) for row in rows])
    baselines = [_indexed(span, row) for row in rows if (span := trials[row].baseline)]
    for _, _, group in signals:
        yield group
    for _, _, group in _merge(baselines):
        labels = {trials[row].label for row in group}
        if len(group) < len(rows) and len(labels) == 1:
            yield group
    crossings = [
        [row, group[0]]
        for start, end, row in baselines
        for first, last, group in signals
        if start < last and first < end and row not in group
    ]
    if crossings:
        own, other = (trials[row] for row in crossings[0])
        lead = "For" if own.marked else "Manifest"
        warn(
            f"{lead} {own.place}: its baseline lies in the signal of {other.place}. Such trials "
            "are kept on one side of a split; to free them, end each before the next baseline."
        )
    yield from crossings


def _merge(spans: list[_IndexedSpan]) -> list[tuple[float, float, list[int]]]:
    """Join overlapping spans into (start, end, indices). Spans that only touch stay apart."""
    merged: list[tuple[float, float, list[int]]] = []
    for start, end, index in sorted(spans):
        if merged and start < merged[-1][1]:
            first, last, group = merged[-1]
            group.append(index)
            merged[-1] = first, max(last, end), group
        else:
            merged.append((start, end, [index]))
    return merged


def trials_of(source: Source, recording: Signal) -> Iterator[Trial]:
    """Yield the trials of a source from `sources_of`, as excerpts of its opened recording."""
    path = source.files[0]
    for note in source.details.get("notes", ()):
        warn(note)
    for row in _within_recording(source.details["rows"], recording, path):
        what = f"{path}, trial {row['number']} of {source.subject}"
        span, baseline = row["span"], row["baseline"]
        yield Trial(
            excerpt(recording, span[0], span[1], what),
            recording=str(path.resolve()),
            baseline=baseline and excerpt(recording, baseline[0], baseline[1], what),
            **{name: row[name] for name in (*_TRIAL_FIELDS, "link", "position")},
        )


def _within_recording(
    rows: Sequence[dict[str, Any]], recording: Signal, path: Path
) -> list[dict[str, Any]]:
    """Shorten or drop, with a warning, the marked trials that outlast their recording."""
    seconds = recording.n_samples / recording.sfreq
    last_start = seconds - 1 / recording.sfreq
    kept, lost, short = [], [], []
    for row in rows:
        start, end = row["span"]
        if row["marked"] and start > last_start:
            lost.append(row["number"])
        elif row["marked"] and end is not None and end > seconds:
            kept.append(row | {"span": [start, seconds]})
            if end > seconds + 1 / recording.sfreq:
                short.append(row["number"])
        else:
            kept.append(row)
    if lost and not kept:
        raise UserError(
            f"{path} lasts {seconds:g} s, but its first trial starts at {rows[0]['span'][0]:g} s. "
            "Onsets must be in seconds. If the file is cut short, copy it again, or leave that "
            "subject out with dataset.subjects."
        )
    if short:
        warn(f"{path} ends at {seconds:g} s, during trial {brief(short)}, which is cut short.")
    if lost:
        warn(f"{path} ends at {seconds:g} s, before trial {brief(lost)}, which is left out.")
    return kept


class SpanDataset(RatedDataset):
    """A data set whose sources come from `sources_of`.

    Attributes:
        sfreq: The rate of files that do not state theirs.
        channel_names: The electrodes of files that do not name theirs.
        unit: The unit of files that state none, or an impossible one; `auto` goes by amplitude.
        encoding: Of the tables; None detects it.
        events: The markers that start a trial: a list of classes, or each marker's class.
        trial_seconds: How long a trial lasts, or with `end_event` at most.
        end_event: The markers that end a trial.
        baseline_seconds: How much of the signal just before a trial is its baseline.
    """

    target: str = AUTO
    sfreq: float | None = Field(None, ge=MIN_SFREQ, le=MAX_SFREQ)
    channel_names: Annotated[tuple[str, ...] | None, BeforeValidator(as_list)] = None
    unit: Literal["V", "mV", "uV", "µV", "auto"] | None = None
    encoding: str | None = None
    events: dict[str, str] | tuple[str, ...] | None = None
    trial_seconds: PositiveFloat | None = None
    end_event: OneOrMore[str] | None = None
    baseline_seconds: float | None = Field(None, ge=1)

    @field_validator("events", mode="before")
    @classmethod
    def _markers_as_text(cls, events: object) -> object:
        if events is None:
            return None
        markers = events if isinstance(events, dict | list | tuple) else [events]
        values = [*markers, *markers.values()] if isinstance(markers, dict) else markers
        if not values or any(type(v) not in (str, int, float) or v == "" for v in values):
            raise ValueError("it should be a list such as [joy,sad], or a mapping: {1:joy,2:sad}")
        if twice := repeated([marker_key(str(marker)) for marker in markers]):
            raise ValueError(f"it names the marker {twice[0]} twice")
        return markers

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        if encoding is not None:
            check_encoding(encoding)
        return encoding

    def defaults(self) -> Defaults:
        subjects: dict[str, list[dict]] = defaultdict(list)
        for source in self.sources():
            subjects[source.subject] += source.details["rows"]
        can_split_trials = any(self._full_classes(rows) >= 2 for rows in subjects.values())
        return Defaults(
            split_unit="trial" if can_split_trials else "subject",
            preprocess=dict(PREPROCESS),
            has_baseline=all(row["baseline"] for rows in subjects.values() for row in rows),
        )

    def _full_classes(self, rows: list[dict]) -> int:
        """Count the classes in which one subject has at least two unlinked trials."""
        own_rule = self.for_person([row["ratings"] for row in rows])
        groups = set()
        for index, row in enumerate(rows):
            with contextlib.suppress(UnlabelledTrialError):
                if (name := own_rule.class_of(row["label"], row["ratings"])) is not None:
                    groups.add((name, row["link"] or index))
        return sum(size >= 2 for size in Counter(name for name, _ in groups).values())

    @property
    def _class_by_marker(self) -> dict[str, str]:
        if isinstance(self.events, dict):
            return self.events
        return {marker: marker for marker in self.events or ()}

    @property
    def _class_by_key(self) -> dict[str, str]:
        return {marker_key(marker): name for marker, name in self._class_by_marker.items()}

    @property
    def _trial_rule(self) -> TrialRule:
        return TrialRule(self.trial_seconds, self.end_event or (), self.baseline_seconds)

    def _marker_classes(self) -> tuple[str, ...] | None:
        return tuple(dict.fromkeys(self._class_by_marker.values())) or None

    def _markers_in_words(self) -> str:
        pairs = self._class_by_marker.items()
        return ", ".join(marker if marker == name else f"{marker}={name}" for marker, name in pairs)
