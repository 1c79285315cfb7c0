"""The one way from listed trials to sources, for every data set that describes its trials.

1. A data set lists a `ListedTrial` per trial, from a table's rows, from paths or from markers.
2. `sources_of` numbers them, orders them in time, links those that share samples, and groups
   them into a `Source` per recording. No recording is opened.
3. `trials_of` turns a source and its opened recording into `Trial`s.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from eegemo.core.errors import UserError, warn
from eegemo.core.text import counted, listed
from eegemo.datasets.base import ChosenSources, Source, Trial
from eegemo.datasets.markers import (
    Span,
    are_milliseconds,
    covered_seconds,
    onset_spread,
    unit_of_onsets,
)
from eegemo.datasets.public import brief
from eegemo.io.recording import Signal, excerpt

RecordingKey = tuple[str, tuple[Path, ...]]  # the subject, and the files
Details = dict[RecordingKey, dict[str, Any]]
_IndexedSpan = tuple[float, float, int]  # start, end, and the index of the trial

PREPROCESS = {"sfreq": 128, "band": [4, 45]}
_TRIAL_FIELDS = ("number", "label", "ratings", "session", "stimulus", "start", "event")
# The trials' summed length, over the length of the EEG that they cover.
DOUBTFUL_OVERLAP, _ABSURD_OVERLAP = 1.5, 3.0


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
        own_duration: Whether its length is the marker's own duration.
        columns: What else is known of it, as text by name: its task, its run, a table's cells.
        unused: It only holds a place, so that the later trials keep their numbers.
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
    own_duration: bool = False
    columns: Mapping[str, str] = field(default_factory=dict)
    unused: bool = False

    @property
    def place(self) -> str:
        """The trial's line in its table or its time in its recording, for a message."""
        if self.marked:
            return f"the trial at {self.span[0]:g} s of {self.files[0].name}"
        return f"line {self.line}"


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
    trials = [trial for trial in trials if not trial.unused]
    rows: dict[RecordingKey, list[dict[str, Any]]] = defaultdict(list, {k: [] for k in details})
    for trial, link, at in zip(trials, link_trials(trials), positions(trials), strict=True):
        rows[trial.subject, trial.files].append(
            {name: getattr(trial, name) for name in _TRIAL_FIELDS}
            | {"span": list(trial.span), "baseline": trial.baseline and list(trial.baseline)}
            | {"link": link, "position": at, "marked": trial.marked}
            | {"own_duration": trial.own_duration}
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


def is_truncated(recording: Signal) -> bool:
    """Whether a file holds fewer samples than its header promises."""
    return bool(getattr(recording, "truncated", False))


def _within_recording(
    rows: Sequence[dict[str, Any]], recording: Signal, path: Path
) -> list[dict[str, Any]]:
    """Shorten or drop, with a warning, the marked trials that outlast their recording."""
    seconds, step = recording.n_samples / recording.sfreq, 1 / recording.sfreq
    if is_truncated(recording):
        return _whole_trials(rows, seconds + step / 2, path)
    _require_seconds([row for row in rows if row["marked"]], recording, path)
    kept, lost, short = [], [], []
    for row in rows:
        start, end = row["span"]
        if row["marked"] and start > seconds - step:
            lost.append(row["number"])
        elif row["marked"] and end is not None and end > seconds:
            kept.append(row | {"span": [start, seconds]})
            if end > seconds + step:
                short.append(row["number"])
        else:
            kept.append(row)
    if lost and not kept:
        raise UserError(
            f"{path} lasts {seconds:g} s, but its first trial starts at {rows[0]['span'][0]:g} s. "
            "Onsets must be in seconds from the start of this file. If the events are those of a "
            "longer recording, use the file whole (for BIDS, dataset.label_column=null), or leave "
            "that subject out with dataset.exclude."
        )
    if short:
        warn(f"{path} ends at {seconds:g} s, during trial {brief(short)}, which is cut short.")
    if lost:
        warn(f"{path} ends at {seconds:g} s, before trial {brief(lost)}, which is left out.")
    return kept


def _whole_trials(rows: Sequence[dict[str, Any]], limit: float, path: Path) -> list[dict[str, Any]]:
    """Keep the trials that a truncated file holds whole, with their baselines."""

    def is_whole(row: Mapping[str, Any]) -> bool:
        spans = filter(None, (row["span"], row["baseline"]))
        return all((end or start) <= limit for start, end in spans)

    kept = list(filter(is_whole, rows))
    if lost := [row["number"] for row in rows if not is_whole(row)]:
        warn(
            f"{path} is truncated at {limit:.1f} s. It holds {counted(len(kept), 'whole trial')} "
            f"of {len(rows):,}; trial {listed(lost, 40)} {'is' if len(lost) == 1 else 'are'} "
            "left out."
        )
    return kept


def _require_seconds(rows: Sequence[Mapping[str, Any]], recording: Signal, path: Path) -> None:
    seconds = recording.n_samples / recording.sfreq
    onsets = [row["span"][0] for row in rows]
    if unit := unit_of_onsets(onsets, seconds, recording.sfreq):
        raise UserError(
            f"{path} lasts {seconds:g} s, but its events' onsets go up to {max(onsets):,.0f}. They "
            f"seem to be in {unit}. Onsets must be in seconds: convert them."
        )
    durations = [row["span"][1] - row["span"][0] for row in rows if row["own_duration"]]
    if are_milliseconds(durations, seconds):
        raise UserError(
            f"{path} lasts {seconds:g} s, but its events' durations go up to "
            f"{max(durations):,.0f}. They seem to be in milliseconds. Convert them to seconds, or "
            "say how long a trial lasts with dataset.trial_seconds."
        )


def check_overlap(trials: Sequence[ListedTrial]) -> list[str]:
    """Note marked trials that cover the same EEG many times, or refuse the durations that do."""
    recordings = defaultdict(list)
    for trial in trials:
        if trial.marked and trial.span[1] is not None:
            recordings[trial.subject, trial.files].append((trial.span[0], trial.span[1], trial))
    worst, total, spread, crowded = 0.0, 0.0, 0.0, []
    for members in recordings.values():
        length = sum(end - start for start, end, _ in members)
        union = covered_seconds((start, end) for start, end, _ in members)
        if length > DOUBTFUL_OVERLAP * union:
            worst, total = max(worst, length / union), total + length
            spread += onset_spread((start, end) for start, end, _ in members)
            crowded += members
    if not crowded:
        return []
    names = dict.fromkeys(trial.files[0].name for _, _, trial in crowded)
    finding = (
        f"The trials of {listed(names, 2)} overlap: {counted(len(crowded), 'trial')} last "
        f"{total:,.0f} s together, but begin within {spread:,.0f} s."
    )
    if worst <= _ABSURD_OVERLAP or not all(trial.own_duration for _, _, trial in crowded):
        return [f"{finding} Check dataset.events and dataset.trial_seconds."]
    typical = statistics.median(end - start for start, end, _ in crowded)
    meaning = "in milliseconds, or a placeholder" if typical >= 100 else "a placeholder"
    raise UserError(
        f"{finding} The events' typical duration of {typical:g} is taken as seconds, but may be "
        f"{meaning}. Name the events that start a trial with dataset.events, and say how long "
        "one lasts with dataset.trial_seconds or dataset.end_event. `eegemo info` lists the events."
    )
