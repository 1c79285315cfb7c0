"""The user's own study, be it a manifest, a folder or BIDS: its keys, and how it is listed.

`SpanDataset.find_sources` is the one page: list the trials, join the labels, look at the result.
"""

import abc
import contextlib
import functools
import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, PositiveFloat, field_validator, model_validator

from eegemo.core.errors import UserError, choices_hint, collect_warnings, warn
from eegemo.core.settings import OneOrMore, as_list
from eegemo.datasets.base import Defaults, Source, Trial, UnlabelledTrialError
from eegemo.datasets.bids.signal import BadChannels, Reading, sidecar_details
from eegemo.datasets.labels import (
    AUTO,
    KEYS,
    LABEL,
    Join,
    LabelledDataset,
    Target,
    as_mapping,
    check_mapping,
    mapping_in_words,
    ratings_for,
    value_of,
    with_cells,
)
from eegemo.datasets.listing import (
    PREPROCESS,
    Details,
    ListedTrial,
    check_overlap,
    is_truncated,
    number_trials,
    sources_of,
    trials_of,
)
from eegemo.datasets.markers import (
    Marker,
    TrialRule,
    answers_within,
    check_named_markers,
    lacking_markers,
    marker_key,
)
from eegemo.datasets.public import brief, file_stamp
from eegemo.io.formats import READERS
from eegemo.io.recording import Recording, Signal, excerpt
from eegemo.io.stored import MAX_SFREQ, MIN_SFREQ, ClockWarning
from eegemo.io.text.table import column_name

ANSWER = "answer"
NO_TARGET = "-"
Fault = tuple[int, str]  # a row's line, and the cause


@dataclass
class Listed:
    """What a study lists for the chosen subjects.

    Attributes:
        details: As for `sources_of`.
        notes: Doubts about the study as a whole.
        target: The target, if a table that was joined on the way has it.
    """

    trials: list[ListedTrial]
    details: Details
    notes: list[str] = field(default_factory=list)
    target: Target | None = None


class SpanDataset(LabelledDataset):
    """A data set whose trials are spans of the user's recordings.

    Attributes:
        sfreq: The rate of files that do not state theirs.
        channel_names: The electrodes of files that do not name theirs.
        unit: The unit of files that state none, or an impossible one; `auto` goes by amplitude.
        variable: The array to read in a file that holds several.
        bad_channels: What becomes of the channels that a `channels.tsv` marks as bad. `auto`
            or None interpolates them, but drops those that are bad in every recording.
        events: The markers that start a trial: a list of classes, or each marker's class.
        trial_seconds: How long a trial lasts, or with `end_event` at most.
        end_event: The markers that end a trial.
        baseline_seconds: How much of the signal just before a trial is its baseline.
        answers: The rating or class that each later marker gives the trial before it.
        questions: The name of each marker that asks a question, where a trial has several.
    """

    sfreq: float | None = Field(None, ge=MIN_SFREQ, le=MAX_SFREQ)
    channel_names: Annotated[tuple[str, ...] | None, BeforeValidator(as_list)] = None
    unit: Literal["V", "mV", "uV", "µV", "auto"] | None = None
    variable: str | None = None
    bad_channels: BadChannels | None = None
    events: dict[str, str] | tuple[str, ...] | None = None
    trial_seconds: PositiveFloat | None = None
    end_event: OneOrMore[str] | None = None
    baseline_seconds: float | None = Field(None, ge=1)
    answers: dict[str, str] | tuple[str, ...] | None = None
    questions: dict[str, str] | tuple[str, ...] | None = None

    _valid_markers = field_validator("events", "answers", "questions", mode="before")(check_mapping)

    @model_validator(mode="after")
    def _answers_follow_events(self) -> Self:
        if self.questions and not self.answers:
            raise ValueError("dataset.questions needs dataset.answers, such as {901:1,902:2}")
        if self.answers and not self.events:
            raise ValueError("dataset.answers needs dataset.events, the markers that start a trial")
        return self

    @abc.abstractmethod
    def _list(self) -> Listed:
        """List the chosen subjects' trials."""

    @property
    @abc.abstractmethod
    def _is_marked(self) -> bool:
        """Whether markers start the trials."""

    def find_sources(self) -> list[Source]:
        found = self._list()
        trials, notes, target = number_trials(found.trials), found.notes, found.target
        if all(trial.unused for trial in trials):
            causes = [*notes, *(note for own in found.details.values() for note in own["notes"])]
            raise UserError(f"No trial was found in {self.root}. {' '.join(causes[:2])}")
        notes += check_overlap([trial for trial in trials if not trial.unused])
        if table := self._label_table():
            target = self._target_in(table) or target
            join = Join.of(table, trials)
            join.require_any()
            if not self.events:
                join.require_aligned()
            trials = join.applied()
            notes += join.doubts(self._rows_of_others(join))
        target = self._targets[self.model_dump_json()] = target or self._own_target(trials)
        if target.is_rating:
            self._check_ratings(trials, target)
        self._check_values([value_of(trial, target.name) for trial in trials], target)
        labelled = self._with_classes(trials, target)
        used = {(trial.subject, trial.files) for trial in labelled if not trial.unused}
        unmapped = {(trial.subject, trial.files) for trial in trials if not trial.unused} - used
        sources = sources_of(
            labelled, {k: v for k, v in found.details.items() if k not in unmapped}
        )
        for note in notes:
            warn(note)  # now, before anything is computed, and again so that the results keep it
        sources[0].details["notes"].extend(notes)
        return sources

    def read(self, source: Source) -> Iterator[Trial]:
        return trials_of(source, self._reading.open(source.files[0], source.details))

    def unlabelled(self) -> Self:
        marker_keys = ("events", "trial_seconds", "end_event", "baseline_seconds", "offset_seconds")
        dropped = dict.fromkeys((*marker_keys, "answers", "questions", "labels", "class_map"))
        return self.replace(target=NO_TARGET, **dropped)

    def _seconds_to_skip(self) -> float:
        return 0.0 if self._is_marked else super()._seconds_to_skip()

    def _target(self) -> Target:
        keys = self.model_dump_json()
        if keys not in self._targets:
            with collect_warnings():
                self.find_sources()
        return self._targets[keys]

    def _own_target(self, trials: Sequence[ListedTrial]) -> Target:
        """Resolve `target` among what the listing itself says of the trials."""
        if self.target == NO_TARGET:
            return Target(NO_TARGET, False)
        names = dict.fromkeys([LABEL, *(name for trial in trials for name in trial.columns), *KEYS])
        filled = [name for name in names if any(value_of(trial, name) for trial in trials)]
        usual = self._answer_columns if len(self._answer_columns) == 1 else ["valence"]
        usual = usual if self.answers else [LABEL, *usual]
        for name in usual if self.target == AUTO else [column_name(self.target)]:
            if set(ratings_for(name)) <= set(filled):
                cells = [value_of(trial, name) for trial in trials]
                return Target(name, self._is_rating(name, cells))
        table = self._label_table()
        choices = dict.fromkeys([*filled, *(table.columns if table else ())])
        hint = choices_hint(
            self.target, (name for name in choices if name not in ("trial", "path"))
        )
        if self.target != AUTO:
            raise UserError(f"dataset.target: no trial has a value for {self.target}. {hint}")
        if self.answers:
            answered = [name for name in self._answer_columns if name in filled]
            raise UserError(
                f"Choose a question with dataset.target: {', '.join(answered)}."
                if answered
                else "No trial is followed by one of dataset.answers. Check the markers."
            )
        raise UserError(
            f"{self.root} {self._lacks_labels}. Or name the markers that start a trial with "
            "dataset.events, join a table of labels with dataset.labels, or set dataset.target. "
            + hint
        )

    @property
    def _answer_columns(self) -> list[str]:
        """The names of the columns that `answers` fills."""
        names = map(column_name, as_mapping(self.questions).values())
        return list(dict.fromkeys(names)) or [ANSWER] * bool(self.answers)

    @property
    def _lacks_labels(self) -> str:
        return "has no labels. Name their column with dataset.label_column"

    def classes(self) -> Sequence[str] | None:
        if self._is_marked and not self.class_map and self._target() == Target(LABEL, False):
            return self._marker_classes()
        return super().classes()

    def _marker_classes(self) -> Sequence[str] | None:
        return tuple(dict.fromkeys(as_mapping(self.events).values())) or None

    def _column_in_words(self, name: str) -> str:
        if name in self._answer_columns:
            return f"the later markers {mapping_in_words(as_mapping(self.answers))}"
        return self._own_labels_in_words() if name == LABEL else super()._column_in_words(name)

    @abc.abstractmethod
    def _own_labels_in_words(self) -> str:
        """Say where the listing's own labels come from."""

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
    def _reading(self) -> Reading:
        return Reading(self.sfreq, self.channel_names, self.unit, self.variable)

    @property
    def _trial_rule(self) -> TrialRule:
        ends, offset = self.end_event or (), self.offset_seconds or 0.0
        return TrialRule(self.trial_seconds, ends, self.baseline_seconds, offset)

    def _check_markers(
        self, wanted: Mapping[str, Mapping[str, str]], found: Mapping[str, list[str]], where: str
    ) -> list[str]:
        """Refuse named markers that occur nowhere, and note the subjects who lack one.

        Args:
            wanted: For each subject, the class of each marker that starts a trial.
            found: For each subject, the label of every marker.
        """
        labels = [label for own in found.values() for label in own]
        classes = {marker: name for own in wanted.values() for marker, name in own.items()}
        notes = check_named_markers(classes, self.end_event or (), labels, where)
        present = set(map(marker_key, labels))
        for marker in as_mapping(self.questions):
            if marker_key(marker) not in present:
                hint = choices_hint(marker, list(dict.fromkeys(labels))[:40])
                raise UserError(f"dataset.questions: there is no marker {marker}. {hint}")
        return notes + lacking_markers(wanted, found)

    def _marked_trials(
        self,
        recording: ListedTrial,
        markers: Sequence[Marker],
        starts: Iterable[int],
        classes: Mapping[str, str],
        where: str,
    ) -> tuple[dict[int, ListedTrial], list[str]]:
        """Return the trial of each marker at `starts` in time order, and notes on faulty ones.

        Args:
            recording: What the trials share. None of them outlasts its span.
            classes: The class of each marker, where that is not its own label.
        """
        rule, last = self._trial_rule, recording.span[1] or math.inf
        cuts, notes = rule.cut(markers, starts := list(starts), where)
        cut_at = {cut.at: cut for cut in cuts if cut.span[0] < last}
        distinct, _ = rule.distinct(markers, starts, where)
        by_key = {marker_key(marker): name for marker, name in classes.items()}
        onsets = [*(markers[at].onset for at in distinct), math.inf]
        trials = {}
        for at, between in zip(distinct, itertools.pairwise(onsets), strict=True):
            event, cut = markers[at].label, cut_at.get(at)
            trial = replace(
                recording,
                span=(cut.span[0], min(cut.span[1] or last, last)) if cut else (between[0], None),
                baseline=(cut and cut.baseline) or recording.baseline,
                label=by_key.get(marker_key(event), event) or None,
                number=0,
                start=rule.offset,
                marked=True,
                event=event or None,
                own_duration=not (rule.seconds or rule.end_events),
                columns={k: v for k, v in recording.columns.items() if k != "trial"},
                unused=cut is None,
            )
            if self.answers:
                cells, unclear = self._answers_within(markers, between)
                trial = with_cells(trial, cells)
                notes += [
                    f"{where}: the trial at {between[0]:g} s has answers that differ for {name}, "
                    "so it counts as unanswered."
                    for name in unclear
                ]
            trials[at] = trial
        return trials, notes

    def _answers_within(
        self, markers: Sequence[Marker], span: tuple[float, float]
    ) -> tuple[dict[str, str], list[str]]:
        """Return a trial's answer to each question, and the targeted questions with several."""
        questions = {key: column_name(name) for key, name in as_mapping(self.questions).items()}
        given = answers_within(markers, span, as_mapping(self.answers), questions)
        own = {name: set(given[name if questions else None]) for name in self._answer_columns}
        wanted = own if self.target == AUTO else ratings_for(column_name(self.target))
        cells = {name: min(values) if len(values) == 1 else "" for name, values in own.items()}
        return cells, [name for name in wanted if len(own.get(name, ())) > 1]


class Markers(NamedTuple):
    """A recording's markers.

    Attributes:
        extent: A signal of its length that has no channels, or None if it is truncated.
        why_none: Why it has no markers, if they were recorded on another clock.
    """

    markers: Sequence[Marker]
    extent: Signal | None
    why_none: Sequence[str]


@functools.lru_cache(maxsize=4096)
def _read_markers(path: Path, reading: Reading, _stamps: tuple) -> Markers:
    with collect_warnings() as doubts:  # they are given when its trials are read
        recording = reading.open(path)
    events = recording.events
    lost = [text for text, kind in doubts.items() if kind is ClockWarning and events.empty]
    markers = map(Marker, events["onset"].tolist(), events["duration"].tolist(), events["label"])
    extent = Recording(np.empty((0, recording.n_samples)), [], recording.sfreq)
    return Markers(tuple(markers), None if is_truncated(recording) else extent, lost)


def distinct_faults(faults: Iterable[Fault]) -> list[tuple[list[int], str]]:
    """Return each fault with its lines. One that many files share is worded for the first."""
    endings = "|".join(map(re.escape, READERS))
    alike = defaultdict(list)
    for line, cause in sorted(set(faults)):
        without_file = re.sub(rf"(?i)^.*?(?:{endings})\b", "", cause)
        alike[re.sub(r"\d[\d,.]*", "0", without_file)].append((line, cause.rstrip(".")))
    found = []
    for group in alike.values():
        if len(group) > 3:
            found.append(([line for line, _ in group], group[0][1]))
        else:
            found += [([line], cause) for line, cause in group]
    return sorted(found)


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

    def _list(self) -> Listed:
        for key in ("trial_seconds", "end_event", "baseline_seconds"):
            if getattr(self, key) and not self._is_marked:
                raise UserError(
                    f"dataset.{key} needs dataset.events, the markers that start a trial. Without "
                    "markers, use dataset.crop_seconds, or give the times in a manifest's columns."
                )
        every = self.rows()
        subjects = self.chosen_among([row.subject for row in every])
        rows = [row for row in every if row.subject in subjects]
        described = sidecar_details(
            {row.files[0] for row in rows}, self.bad_channels or "auto", self.encoding
        )
        details: Details = {}
        for row in rows:
            own = described.get(row.files[0], {"notes": []})
            details[row.subject, row.files] = own | {"notes": list(own["notes"])}
        return self._list_marked(rows, details) if self._is_marked else Listed(rows, details)

    def _list_marked(self, rows: Sequence[ListedTrial], details: Details) -> Listed:
        recordings = self.markers_of(rows)
        wanted: dict[str, dict[str, str]] = defaultdict(dict)
        found: dict[str, list[str]] = defaultdict(list)
        for row, markers in zip(rows, recordings, strict=True):
            wanted[row.subject] |= self._classes_of(row)
            found[row.subject] += [marker.label for marker in markers]
        listing = Listed(
            [], details, self._check_markers(wanted, found, f"the recordings of {self.root}")
        )
        for row, markers in zip(rows, recordings, strict=True):
            path, classes = row.files[0], self._classes_of(row)
            first, last, keys = row.span[0], row.span[1] or math.inf, set(map(marker_key, classes))
            inside = {
                at: m.label for at, m in enumerate(markers) if first <= max(m.onset, 0) < last
            }
            starts = [at for at, label in inside.items() if marker_key(label) in keys]
            trials, notes = self._marked_trials(row, markers, starts, classes, str(path))
            if not starts:
                others = brief(Counter(inside.values())) or "none at all"
                notes = [f"{path} has none of the markers in dataset.events. It has {others}."]
            listing.trials += trials.values()
            details[row.subject, row.files]["notes"] += notes
        return listing

    def markers_of(self, rows: Sequence[ListedTrial]) -> list[Sequence[Marker]]:
        """Return the markers of each row's recording, or refuse all faulty rows in one error."""
        self.refuse(list(self._faults_in_recordings(rows)))
        found = {row.line: self._open_markers(row) for row in rows}
        self.refuse([(line, cause) for line, own in found.items() for cause in own.why_none])
        return [own.markers for own in found.values()]

    def _open_markers(self, row: ListedTrial) -> Markers:
        return _read_markers(row.files[0], self._reading, tuple(map(file_stamp, row.files)))

    def check(self, sources: Sequence[Source]) -> None:
        """Open these sources' recordings, and refuse every faulty row in one error."""
        chosen = {(source.subject, source.files[0]) for source in sources}
        rows = [row for row in self.rows() if (row.subject, row.files[0]) in chosen]
        self.refuse(list(self._faults_in_recordings(rows)))

    def _faults_in_recordings(self, rows: Sequence[ListedTrial]) -> Iterator[Fault]:
        by_file = sorted(rows, key=lambda row: row.files)
        for _, group in itertools.groupby(by_file, lambda row: row.files):
            first, *others = group
            try:
                extent = self._open_markers(first).extent
            except UserError as error:
                yield first.line, str(error)
                yield from ((row.line, f"the same file as line {first.line}") for row in others)
                continue
            for row in (first, *others):
                yield from _faults_in_spans(row, extent)

    def _own_labels_in_words(self) -> str:
        if self.events:
            return f"the markers {mapping_in_words(as_mapping(self.events))}"
        return "the table's label column"


def _faults_in_spans(row: ListedTrial, recording: Signal | None) -> Iterator[Fault]:
    for span, what in ((row.span, ""), (row.baseline, "the baseline in ")):
        try:
            if span and recording:
                excerpt(recording, *span, what + row.files[0].name)
        except UserError as error:
            yield row.line, str(error)


def doubt_padded_subjects(path: Path, subjects: set[str]) -> None:
    for subject in sorted(subjects):
        if subject.isdecimal() and (short := subject.lstrip("0")) in subjects - {subject}:
            warn(f"{path}: {subject} and {short} count as two subjects. If one, spell them alike.")
