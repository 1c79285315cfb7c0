"""The one way from listed trials to sources, for every data set that describes its trials.

1. A data set lists a `ListedTrial` per trial, from a table's rows, from paths or from markers.
2. `sources_of` numbers them, orders them in time, links those that share samples, and groups
   them into a `Source` per recording. No recording is opened.
3. `trials_of` turns a source and its opened recording into `Trial`s.

The modules that list trials share these terms:

- A *span* is a start and an end in seconds within a recording. An end of None is the file's end.
- A *marked* trial got its span from a marker in the recording, and not from times that a user gave.
- A *link* is a name shared by trials that must stay on one side of a split, as they share samples.
- A source's *details* are the dict of JSON values that is needed to read it. They are part of the
  cache key, so a change to them rebuilds that recording's features.
- A *row*, in this module, is a trial as a dict in `details["rows"]`. `_row_of` shows its keys.
- A *note* is the text of a warning. Those in `details["notes"]` are issued when the source is read.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from eegemo.core.atomic import with_escaped_bytes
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
from eegemo.io.epochs import Epochs
from eegemo.io.recording import Signal, excerpt

# A subject, and the files of one of their recordings.
RecordingKey = tuple[str, tuple[Path, ...]]
# The `Source.details` of each recording, before its rows are added.
Details = dict[RecordingKey, dict[str, Any]]
_Row = dict[str, Any]

# The default `preprocess.*` keys for a user's own recordings, which may differ in their rates.
PREPROCESS = {"sfreq": 128, "band": [4, 45]}
# A trial's number must lie below this. It is the range of a 32-bit integer, and beyond any count.
TRIAL_NUMBER_LIMIT = 2**31

# Overlap is the trials' summed length divided by the length of the EEG that they cover. Above this,
# trials share so much that the `dataset.*` keys are likely to be wrong, and the user is warned.
DOUBTFUL_OVERLAP = 1.5
# Above this, the events' own durations are refused as placeholders or milliseconds.
_MAX_OVERLAP = 3.0
# From this value on, that refusal names milliseconds as a possible unit of the durations.
_MIN_DURATION_IN_MILLISECONDS = 100


@dataclass(frozen=True)
class ListedTrial:
    """A trial that has not been read yet. Fields that are not described here are as in `Trial`.

    Attributes:
        line: The line of the table that lists it, for messages. In a folder, the file's number.
        files: The recording, and then its companions, such as BrainVision's markers and samples.
        span: Where its signal lies in the recording.
        number: 0 until `number_trials` gives it one.
        baseline: Where its baseline lies in the recording.
        sequence: Its recording's place in time within the session, if that is known.
        start: Seconds from the start of the stimulus to the start of `span`.
        marked: Whether the span comes from a marker, and so may outlast the recording.
        own_duration: Whether its length is the marker's own duration.
        columns: What else is known of it, as text by name: its task, its run, a table's cells.
        unused: It is left out, and only holds a place so that the later trials keep their numbers.
        is_epoch: Whether it stands for an epoch of its file; see `epoch_trials`.
        dropped: Why an epoch is unused.
        time: Its place in time within its file, where `span` does not tell, as with epochs.
        ties: Names that it shares with those trials of its file that it must stay with in a split.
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
    is_epoch: bool = False
    dropped: str = ""
    time: float | None = None
    ties: tuple[str, ...] = ()

    @property
    def path(self) -> Path:
        """The recording's main file."""
        return self.files[0]

    @property
    def span_start(self) -> float:
        """The start of `span`, in seconds."""
        start, _ = self.span
        return start

    @property
    def span_end(self) -> float:
        """The end of `span`, in seconds. It is infinity if the span runs to the end of the file."""
        _, end = self.span
        return end or math.inf

    @property
    def place(self) -> str:
        """The trial's line in its table or its time in its recording, for a message."""
        if self.marked:
            return f"the trial at {self.span_start:g} s of {self.path.name}"
        return f"line {self.line}"


def part_of(row: ListedTrial, start: float, end: float) -> ListedTrial:
    """Return a stretch of a row's recording as a trial of its own, which has no number yet."""
    columns = {name: cell for name, cell in row.columns.items() if name != "trial"}
    span = (start, None if math.isinf(end) else end)
    return replace(row, span=span, number=0, columns=columns)


# From listed trials to sources.


def sources_of(
    trials: Sequence[ListedTrial], details: Mapping[RecordingKey, Mapping[str, Any]] | None = None
) -> list[Source]:
    """Return a source per subject and recording, with its trials in `details["rows"]`.

    Args:
        trials: The trials of the chosen subjects, and of no others.
        details: Further details of some recordings. A recording without trials that has an entry
            here still gets a source, so that its `notes` reach the run's results.
    """
    details = details or {}
    trials = [trial for trial in number_trials(trials) if not trial.unused]
    links = link_trials(trials)
    positions = positions_in_sessions(trials)

    rows_by_recording: dict[RecordingKey, list[_Row]] = {key: [] for key in details}
    for trial, link, position in zip(trials, links, positions, strict=True):
        rows = rows_by_recording.setdefault((trial.subject, trial.files), [])
        rows.append(_row_of(trial, link, position))

    # A subject's sources stand together, and the subjects keep the order in which they came.
    sources_by_subject = defaultdict(list)
    for (subject, files), rows in rows_by_recording.items():
        source_details = {**details.get((subject, files), {}), "rows": rows}
        sources_by_subject[subject].append(Source(subject, files, source_details))
    return ChosenSources(source for sources in sources_by_subject.values() for source in sources)


def _row_of(trial: ListedTrial, link: str | None, position: int | None) -> _Row:
    """Return what `trials_of` needs to know of a trial, as JSON values."""
    return {
        "number": trial.number,
        "label": trial.label,
        "ratings": trial.ratings,
        "session": trial.session,
        "stimulus": trial.stimulus,
        "start": trial.start,
        "event": trial.event,
        "span": list(trial.span),
        "baseline": list(trial.baseline) if trial.baseline else None,
        "link": link,
        "position": position,
        "marked": trial.marked,
        "own_duration": trial.own_duration,
    }


def number_trials(trials: Sequence[ListedTrial]) -> list[ListedTrial]:
    """Number the trials that have no number, in order, after the highest in their session."""
    highest_numbers: dict[tuple[str, str], int] = defaultdict(int)
    for trial in trials:
        session = (trial.subject, trial.session)
        highest_numbers[session] = max(highest_numbers[session], trial.number)

    numbered = []
    for trial in trials:
        if not trial.number:
            session = (trial.subject, trial.session)
            highest_numbers[session] += 1
            trial = replace(trial, number=highest_numbers[session])
        numbered.append(trial)
    return numbered


def positions_in_sessions(trials: Sequence[ListedTrial]) -> list[int | None]:
    """Return each trial's place in time within its session, from 1, or None if that is unknown."""
    indices_by_session = defaultdict(list)
    for index, trial in enumerate(trials):
        indices_by_session[trial.subject, trial.session].append(index)

    positions: list[int | None] = [None] * len(trials)
    for indices in indices_by_session.values():
        times = _times_in_session([trials[index] for index in indices])
        if times is not None:
            for index, rank in zip(indices, dense_ranks(times), strict=True):
                positions[index] = rank
    return positions


def _times_in_session(trials: Sequence[ListedTrial]) -> list[tuple[float, float]] | None:
    """Return each trial's (sequence, start) to sort one session in time, or None if unknown.

    Start times order the trials of one recording. Only `sequence` orders different recordings, so
    with several recordings every trial needs a sequence, and no two recordings may share one.
    """
    if all(trial.sequence is not None for trial in trials):
        sequences = [trial.sequence or 0 for trial in trials]
    else:
        sequences = [0] * len(trials)

    files_by_sequence = defaultdict(set)
    times = []
    for trial, sequence in zip(trials, sequences, strict=True):
        files_by_sequence[sequence].add(trial.files)
        times.append((sequence, trial.span_start if trial.time is None else trial.time))
    if any(len(files) > 1 for files in files_by_sequence.values()):
        return None
    return times


def dense_ranks(keys: Sequence[tuple[float, ...]]) -> list[int]:
    """Return each key's rank from 1. Equal keys share a rank, and no rank is skipped."""
    ranks = {key: rank for rank, key in enumerate(sorted(set(keys)), start=1)}
    return [ranks[key] for key in keys]


# Linking trials that share samples.


class _Stretch(NamedTuple):
    """A stretch of a recording in seconds, and the indices of the trials that use it."""

    start: float
    end: float
    indices: list[int]


def link_trials(trials: Sequence[ListedTrial]) -> list[str | None]:
    """Return each trial's `Trial.link`: a name shared by trials tied together, or else None.

    Trials that are tied stay on one side of a split. `_tied_groups` says which are tied directly,
    and a tie also holds through other trials. A link is named after the first of its trials.
    """
    # This is a union-find: following `leaders` from a trial ends at the first trial of its link.
    leaders = list(range(len(trials)))

    def leader_of(index: int) -> int:
        while leaders[index] != index:
            leaders[index] = leaders[leaders[index]]  # This shortens the path for the next search.
            index = leaders[index]
        return index

    indices_by_recording = defaultdict(list)
    for index, trial in enumerate(trials):
        indices_by_recording[_identity_of_samples(trial)].append(index)
    for indices in indices_by_recording.values():
        for group in _tied_groups(trials, indices):
            group_leaders = {leader_of(index) for index in group}
            first = min(group_leaders)
            for leader in group_leaders:
                leaders[leader] = first

    link_names = {}
    for index in range(len(trials)):
        leader = leader_of(index)
        if leader != index:
            first_trial = trials[leader]
            link_names[leader] = f"{first_trial.subject}/{first_trial.session}/{first_trial.number}"
    return [link_names.get(leader_of(index)) for index in range(len(trials))]


def _identity_of_samples(trial: ListedTrial) -> Hashable:
    """Identify the file that holds a trial's samples, whichever path or header file leads to it."""
    samples_file = trial.files[-1]  # `companions` puts any separate file of samples last.
    status = samples_file.stat()
    if status.st_ino:
        return status.st_dev, status.st_ino
    return samples_file.resolve()  # Some file systems give every file the inode 0.


def _tied_groups(trials: Sequence[ListedTrial], indices: list[int]) -> list[list[int]]:
    """Return the groups that must stay together, among the trials at `indices` of one recording.

    Trials are tied when their signals overlap, or when one's baseline overlaps the other's signal.
    A shared baseline leaves a trace in its trials' features, so it ties those trials too, unless
    the trace cannot reveal the class. It cannot if all trials of the recording share the baseline,
    or if trials with different labels share it.
    """
    signals = []
    baselines = []
    indices_by_tie = defaultdict(list)
    for index in indices:
        trial = trials[index]
        for tie in trial.ties:
            indices_by_tie[tie].append(index)
        signals.append(_stretch_of(trial.span, index))
        if trial.baseline:
            baselines.append(_stretch_of(trial.baseline, index))
    signals = _merge_overlapping(signals)
    groups = [signal.indices for signal in signals]
    groups += indices_by_tie.values()

    for baseline in _merge_overlapping(baselines):
        labels = {trials[index].label for index in baseline.indices}
        is_shared_by_all = len(baseline.indices) == len(indices)
        if len(labels) == 1 and not is_shared_by_all:
            groups.append(baseline.indices)

    crossings = _baselines_in_other_signals(baselines, signals)
    if crossings:
        baseline_index, signal_index = crossings[0]
        _warn_of_crossing(trials[baseline_index], trials[signal_index])
    return groups + crossings


def _stretch_of(span: Span, index: int) -> _Stretch:
    """Return the stretch of one trial's span. The end of the file counts as infinity."""
    start, end = span
    return _Stretch(start, math.inf if end is None else end, [index])


def _merge_overlapping(stretches: Sequence[_Stretch]) -> list[_Stretch]:
    """Join the stretches that overlap, in time order. Those that only touch stay apart."""
    merged: list[_Stretch] = []
    for stretch in sorted(stretches):
        if merged and stretch.start < merged[-1].end:
            previous = merged[-1]
            previous.indices.extend(stretch.indices)
            merged[-1] = previous._replace(end=max(previous.end, stretch.end))
        else:
            merged.append(_Stretch(stretch.start, stretch.end, list(stretch.indices)))
    return merged


def _baselines_in_other_signals(
    baselines: Sequence[_Stretch], signals: Sequence[_Stretch]
) -> list[list[int]]:
    """Find the baselines that overlap the signal of other trials.

    Args:
        baselines: One stretch for each trial that has a baseline.
        signals: The trials' signals, with those that overlap merged.

    Returns:
        For each overlap, the index of the baseline's trial and that of the signal's first trial.
    """
    crossings = []
    for baseline_start, baseline_end, [index] in baselines:
        for signal_start, signal_end, signal_indices in signals:
            overlaps = baseline_start < signal_end and signal_start < baseline_end
            if overlaps and index not in signal_indices:
                crossings.append([index, signal_indices[0]])
    return crossings


def _warn_of_crossing(trial: ListedTrial, other: ListedTrial) -> None:
    """Warn that the baseline of `trial` lies in the signal of `other`."""
    lead = "For" if trial.marked else "Manifest"
    warn(
        f"{lead} {trial.place}: its baseline lies in the signal of {other.place}. Such trials "
        "are kept on one side of a split; to free them, end each before the next baseline."
    )


def check_overlap(trials: Sequence[ListedTrial]) -> list[str]:
    """Return a note on recordings whose marked trials cover the same EEG many times over.

    Raises:
        UserError: The overlap is extreme, and comes from the events' own durations.
    """
    trials_by_recording = defaultdict(list)
    spans_by_recording = defaultdict(list)
    for trial in trials:
        start, end = trial.span
        if trial.marked and end is not None:
            trials_by_recording[trial.subject, trial.files].append(trial)
            spans_by_recording[trial.subject, trial.files].append((start, end))

    # These describe the recordings in which the overlap is doubtful.
    overlapping_trials = []
    durations = []
    total_seconds = 0.0
    spread_seconds = 0.0
    worst_overlap = 0.0
    for recording, spans in spans_by_recording.items():
        lengths = [end - start for start, end in spans]
        covered = covered_seconds(spans)
        if sum(lengths) > DOUBTFUL_OVERLAP * covered:
            overlapping_trials += trials_by_recording[recording]
            durations += lengths
            total_seconds += sum(lengths)
            spread_seconds += onset_spread(spans)
            worst_overlap = max(worst_overlap, sum(lengths) / covered)
    if not overlapping_trials:
        return []

    file_names = dict.fromkeys(trial.path.name for trial in overlapping_trials)
    finding = (
        f"The trials of {listed(file_names, most=2)} overlap: "
        f"{counted(len(overlapping_trials), 'trial')} last {total_seconds:,.0f} s together, "
        f"but begin within {spread_seconds:,.0f} s."
    )
    if worst_overlap > _MAX_OVERLAP and all(trial.own_duration for trial in overlapping_trials):
        raise UserError(f"{finding} {_advice_on_durations(durations)}")
    return [f"{finding} Check dataset.events and dataset.trial_seconds."]


def _advice_on_durations(durations: Sequence[float]) -> str:
    """Return advice for events whose durations are too long to be the trials' seconds."""
    typical = statistics.median(durations)
    meaning = "a placeholder"
    if typical >= _MIN_DURATION_IN_MILLISECONDS:
        meaning = "in milliseconds, or a placeholder"
    return (
        f"The events' typical duration of {typical:g} is taken as seconds, but may be "
        f"{meaning}. Name the events that start a trial with dataset.events, and say how long "
        "one lasts with dataset.trial_seconds or dataset.end_event. `eegemo info` lists the events."
    )


# From a source to its trials.


def trials_of(source: Source, recording: Signal) -> Iterator[Trial]:
    """Yield the trials of a source from `sources_of`, as excerpts of its opened recording."""
    path = source.files[0]
    for note in source.details.get("notes", ()):
        warn(note)

    rows = source.details["rows"]
    if is_truncated(recording):
        rows = _rows_of_truncated_file(rows, recording, path)
    else:
        _require_times_in_seconds(rows, recording, path)
        rows = _rows_within_recording(rows, recording, path)
    if epochs := getattr(recording, "epochs", None):
        rows = _rows_within_epochs(rows, epochs)

    for row in rows:
        description = f"{path}, trial {row['number']} of {source.subject}"
        start, end = row["span"]
        signal = excerpt(recording, start, end, description)
        baseline = None
        if row["baseline"]:
            start, end = row["baseline"]
            baseline = excerpt(recording, start, end, description)
        yield Trial(
            signal,
            number=row["number"],
            label=row["label"],
            ratings=row["ratings"],
            baseline=baseline,
            session=row["session"],
            stimulus=row["stimulus"],
            start=row["start"],
            link=row["link"],
            recording=with_escaped_bytes(str(path.resolve())),  # Arrow takes only UTF-8.
            position=row["position"],
            event=row["event"],
        )


def is_truncated(recording: Signal) -> bool:
    """Return whether a file holds fewer samples than its header promises."""
    return bool(getattr(recording, "truncated", False))


def _rows_of_truncated_file(rows: Sequence[_Row], recording: Signal, path: Path) -> list[_Row]:
    """Keep the trials that a truncated file holds whole, with their baselines, and warn of others.

    A span that runs to the end of the file counts as whole if the file holds its start.
    """
    # Times are rounded to the nearest sample, so half a sample beyond the end still fits.
    limit = recording.n_samples / recording.sfreq + 0.5 / recording.sfreq
    whole_rows = []
    lost_numbers = []
    for row in rows:
        spans = [span for span in (row["span"], row["baseline"]) if span]
        if all((end or start) <= limit for start, end in spans):
            whole_rows.append(row)
        else:
            lost_numbers.append(row["number"])
    if lost_numbers:
        verb = "is" if len(lost_numbers) == 1 else "are"
        warn(
            f"{path} is truncated at {limit:.1f} s. It holds "
            f"{counted(len(whole_rows), 'whole trial')} of {len(rows):,}; "
            f"trial {listed(lost_numbers, most=40)} {verb} left out."
        )
    return whole_rows


def _require_times_in_seconds(rows: Sequence[_Row], recording: Signal, path: Path) -> None:
    """Refuse markers whose onsets or durations fit the recording only in another unit."""
    seconds = recording.n_samples / recording.sfreq
    marked_rows = [row for row in rows if row["marked"]]
    spans = [row["span"] for row in marked_rows]
    onsets = [start for start, _ in spans]
    if unit := unit_of_onsets(onsets, seconds, recording.sfreq):
        raise UserError(
            f"{path} lasts {seconds:g} s, but its events' onsets go up to {max(onsets):,.0f}. They "
            f"seem to be in {unit}. Onsets must be in seconds: convert them."
        )
    spans_from_durations = [row["span"] for row in marked_rows if row["own_duration"]]
    durations = [end - start for start, end in spans_from_durations]
    if are_milliseconds(durations, seconds):
        raise UserError(
            f"{path} lasts {seconds:g} s, but its events' durations go up to "
            f"{max(durations):,.0f}. They seem to be in milliseconds. Convert them to seconds, or "
            "say how long a trial lasts with dataset.trial_seconds."
        )


def _rows_within_recording(rows: Sequence[_Row], recording: Signal, path: Path) -> list[_Row]:
    """Shorten or drop, with a warning, the marked trials that outlast their recording.

    A span that the user wrote down is left as it is, so that `excerpt` refuses it if it is wrong.
    """
    seconds = recording.n_samples / recording.sfreq
    sample_seconds = 1 / recording.sfreq
    usable_rows = []
    lost_numbers = []
    shortened_numbers = []
    for row in rows:
        start, end = row["span"]
        if row["marked"] and start > seconds - sample_seconds:
            lost_numbers.append(row["number"])
        elif row["marked"] and end is not None and end > seconds:
            usable_rows.append(row | {"span": [start, seconds]})
            if end > seconds + sample_seconds:  # The loss of one sample is worth no warning.
                shortened_numbers.append(row["number"])
        else:
            usable_rows.append(row)

    if lost_numbers and not usable_rows:
        first_start, _ = rows[0]["span"]
        raise UserError(
            f"{path} lasts {seconds:g} s, but its first trial starts at {first_start:g} s. "
            "Onsets must be in seconds from the start of this file. If the events are those of a "
            "longer recording, use the file whole (for BIDS, dataset.label_column=null), or leave "
            "that subject out with dataset.exclude."
        )
    ending = f"{path} ends at {seconds:g} s"
    if shortened_numbers:
        warn(f"{ending}, during trial {listed(shortened_numbers, most=5)}, which is cut short.")
    if lost_numbers:
        warn(f"{ending}, before trial {listed(lost_numbers, most=5)}, which is left out.")
    return usable_rows


def _rows_within_epochs(rows: Sequence[_Row], epochs: Epochs) -> list[_Row]:
    """End each marked trial with its epoch, as the events of a BIDS table need not."""
    kept_rows = []
    for row in rows:
        start, end = row["span"]
        index = round(start * epochs.sfreq) // epochs.length
        last_sample = epochs.samples_of(index).stop
        if row["marked"] and end is not None and round(end * epochs.sfreq) > last_sample:
            warn("The recordings hold epochs, so a trial that outlasts its epoch ends with it.")
            row = row | {"span": [start, last_sample / epochs.sfreq]}
        kept_rows.append(row)
    return kept_rows
