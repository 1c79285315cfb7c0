"""A user's study, be it a manifest, a folder or BIDS: its `dataset.*` keys, and how it is listed.

Each trial of such a study is a span of one of its recordings. A subclass of `SpanDataset` lists
those spans. `SpanDataset.find_sources` then joins the table of labels, determines the target,
checks the result and groups the trials into sources.

The *target* is the column that gives the classes; see `labels`. A *marker* is an event in a
recording; see `markers`. A *note* is the text of a warning. Notes are stored in a source's details
and issued again whenever the source is read, so that a run's results keep them.

A *span* is a start and an end in seconds. A source's *details* are the JSON values that are needed
to read it, and hold a *row* for each trial. A *link* is a name shared by trials that share samples.
"""

import abc
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, field_validator, model_validator

from eegemo.core.account import collect_account
from eegemo.core.errors import UserError, choices_hint, collect_warnings, warn
from eegemo.core.settings import OneOrMore
from eegemo.datasets.base import (
    Cell,
    Defaults,
    KnownTrial,
    Source,
    Trial,
    UnlabelledTrialError,
    can_split_trials,
    columns_from,
)
from eegemo.datasets.bids.signal import BadChannels, Reading
from eegemo.datasets.cells import EVENT, KEYS, LABEL, cells_of, value_of, with_cells
from eegemo.datasets.epoch_join import require_same_count_of_epochs
from eegemo.datasets.join import Join, names_markers_as_stimuli
from eegemo.datasets.kept_open import release
from eegemo.datasets.labels import (
    AUTO,
    LabelledDataset,
    Target,
    as_mapping,
    check_mapping,
    classes_in,
    format_mapping,
)
from eegemo.datasets.listing import (
    PREPROCESS,
    Details,
    ListedTrial,
    RecordingKey,
    check_overlap,
    number_trials,
    sources_of,
    trials_of,
)
from eegemo.datasets.markers import (
    MAX_CHOICES_SHOWN,
    Cut,
    Marker,
    TrialRule,
    answers_within,
    check_named_markers,
    marker_key,
    notes_on_lacking_markers,
)
from eegemo.datasets.rated import ratings_for
from eegemo.datasets.stimuli import (
    notes_on_markers,
    notes_on_shared_stimuli,
    require_stimuli,
    with_stimuli_by_class,
    with_stimuli_from,
)
from eegemo.datasets.table_account import note_unused_trials
from eegemo.io.channel_list import as_channel_names
from eegemo.io.stored import MAX_SFREQ, MIN_SFREQ
from eegemo.io.text.table import Table, column_name

# The column that `dataset.answers` fills where `dataset.questions` names no columns.
ANSWER = "answer"
# The value of `dataset.target` with which a study is listed without classes.
NO_TARGET = "-"


@dataclass
class StudyListing:
    """What a study lists for the chosen subjects, before `dataset.labels` is joined to it.

    Attributes:
        trials: The trials, which need not be numbered yet.
        details: The details of each recording's source. Each dict has a list under `notes`.
        notes: Warnings about the study as a whole.
        target: The target, if it is in a table that the subclass has joined, such as `beh.tsv`.
        label_table: The table of `dataset.labels`, once it has given the trials their cells.
    """

    trials: list[ListedTrial]
    details: Details
    notes: list[str] = field(default_factory=list)
    target: Target | None = None
    label_table: Table | None = None


class SpanDataset(LabelledDataset):
    """A data set whose trials are spans of the user's recordings.

    Attributes:
        sfreq: The rate of files that do not state theirs.
        channel_names: The electrodes of files that do not name theirs.
        unit: The unit of files that state none, or an impossible one. `auto` infers it from the
            signal's amplitude.
        variable: The array to read in a file that holds several.
        bad_channels: What becomes of the channels that a `channels.tsv` marks as bad. `auto`
            or None interpolates them, but drops those that are bad in every recording.
            `drop` takes one that is bad in any recording from all, and `keep` ignores the status.
        events: The markers that start a trial: a list of classes, or each marker's class.
        trial_seconds: How long a trial lasts, or with `end_event` at most.
        end_event: The markers that end a trial.
        baseline_seconds: How much of the signal just before a trial is its baseline.
        answers: The rating or class that each later marker gives the trial before it.
        questions: The name of each marker that asks a question, where a trial has several.
        stimulus_column: The column that names what was shown, or `event` for the markers. `auto`
            is `stimulus`, and warns if the markers may name clips. With None, the trials have no
            stimulus, unless a joined table gives them one.
        stimuli_by_class: Whether each class numbers its own stimuli. None warns if it seems so.
    """

    sfreq: float | None = Field(None, ge=MIN_SFREQ, le=MAX_SFREQ)
    channel_names: Annotated[tuple[str, ...] | None, BeforeValidator(as_channel_names)] = None
    unit: Literal["V", "mV", "uV", "µV", "auto"] | None = None
    variable: str | None = None
    bad_channels: BadChannels | None = None
    events: dict[str, str] | tuple[str, ...] | None = None
    trial_seconds: PositiveFloat | None = None
    end_event: OneOrMore[str] | None = None
    baseline_seconds: float | None = Field(None, ge=1)
    answers: dict[str, str] | tuple[str, ...] | None = None
    questions: dict[str, str] | tuple[str, ...] | None = None
    stimulus_column: str | None = AUTO
    stimuli_by_class: bool | None = None

    _valid_markers = field_validator("events", "answers", "questions", mode="before")(check_mapping)

    @model_validator(mode="after")
    def _answers_follow_events(self) -> Self:
        """Refuse `questions` without `answers`, and `answers` without `events`."""
        if self.questions and not self.answers:
            raise ValueError("dataset.questions needs dataset.answers, such as {901:1,902:2}")
        if self.answers and not self.events:
            raise ValueError("dataset.answers needs dataset.events, the markers that start a trial")
        return self

    # What each kind of study defines.

    @abc.abstractmethod
    def _list_trials(self) -> StudyListing:
        """List the chosen subjects' trials."""

    @property
    @abc.abstractmethod
    def _trials_start_at_markers(self) -> bool:
        """Whether markers start the trials."""

    @abc.abstractmethod
    def _describe_label_origin(self) -> str:
        """Name what fills the trials' `label`, in a phrase such as "the markers S1=joy, S2=sad".

        The phrase becomes part of `label_rule`, so its wording must not change.
        """

    @property
    def _no_labels_advice(self) -> str:
        """The text that follows the study's path in the error for a study without labels."""
        return "has no labels. Name their column with dataset.label_column"

    def _cut(self, listing: StudyListing) -> StudyListing:
        """Cut the listed trials into shorter ones, if a key asks for that; see `cutting`."""
        return listing

    @property
    def _stimulus_column(self) -> str:
        """`stimulus_column` as a `Table` spells it, with `auto` resolved; empty for None."""
        if self.stimulus_column == AUTO:
            return "stimulus"
        return column_name(self.stimulus_column or "")

    def _with_stimuli(self, trials: list[ListedTrial]) -> list[ListedTrial]:
        """Give the trials the stimuli that `stimulus_column` names, as far as they are known."""
        if self.stimulus_column == AUTO:
            return trials
        return with_stimuli_from(trials, self._stimulus_column)

    def _require_stimuli(self, trials: Sequence[ListedTrial]) -> None:
        """Refuse a column that the user has named, if it gave no trial a stimulus."""
        require_stimuli(trials, self._stimulus_column)

    # Listing and reading.

    def _joined_listing(self) -> StudyListing:
        """List and number the trials, and join the table of labels to them."""
        listing = self._cut(self._list_trials())
        trials = self._with_stimuli(number_trials(listing.trials))
        used_trials = [trial for trial in trials if not trial.unused]
        if not used_trials:
            raise UserError(f"No trial was found in {self.root}. {_first_notes(listing)}")
        notes = listing.notes + check_overlap(used_trials)
        uncut = [trial for trial in trials if trial.unused and trial.marked]
        uncut = [trial for trial in uncut if not trial.dropped]  # Those have their own reasons.
        note_unused_trials(uncut, "it cannot be cut at its marker; a warning says why")

        target = listing.target
        is_joined = listing.label_table is not None
        table = listing.label_table if is_joined else self._label_table()
        if table and not is_joined:
            target = self._target_in(table) or target
            if self.stimulus_column == AUTO and names_markers_as_stimuli(table, trials):
                trials = with_stimuli_from(trials, EVENT)
            join = Join.of(table, trials)
            join.require_any()
            require_same_count_of_epochs(join)
            if not self.events:
                join.require_aligned()
            trials = join.trials_with_cells()
            ignored = self._lines_left_out(join)
            self._accept_join(join, ignored)
            notes += join.doubts(ignored)
            if EVENT in join.keys:  # It gives the trials nothing, so it is no column of values.
                table = replace(table, columns=[name for name in table.columns if name != EVENT])
        if self.stimulus_column not in (AUTO, None):
            trials = self._with_stimuli(trials)  # The column may be one of the joined table's.
            self._require_stimuli(trials)
        return StudyListing(trials, listing.details, notes, target, table)

    def find_sources(self) -> list[Source]:
        """List the trials, join the table of labels, and give each trial its class."""
        listing = self._joined_listing()
        trials = listing.trials
        target = listing.target or self._target_among_columns(trials)
        self._target_cache[self._settings_of_target] = target

        if target.is_rating:
            self._check_ratings(trials, target)
        self._check_class_map([value_of(trial, target.name) for trial in trials], target)
        labelled = self._with_classes(trials, target)
        if self.stimulus_column == AUTO:
            listing.notes += notes_on_markers(labelled, target)
        if self.stimuli_by_class:
            labelled = with_stimuli_by_class(labelled, target)
        elif self.stimuli_by_class is None:
            listing.notes += notes_on_shared_stimuli(labelled, target)
        if listing.label_table:
            self._note_value_columns(listing.label_table, target)
        self._note_columns(target, listing.label_table)

        # A recording of which `class_map` leaves no trial gets no source.
        unmapped = _recordings_in_use(trials) - _recordings_in_use(labelled)
        details = {key: value for key, value in listing.details.items() if key not in unmapped}
        sources = sources_of(labelled, details)

        # Warn now, before anything is computed. The first source warns again when it is read.
        for note in listing.notes:
            warn(note)
        sources[0].details["notes"].extend(listing.notes)
        return sources

    def markers_may_name_stimuli(self) -> bool:
        """Whether the study warns that its markers may name clips, which the user has not said."""
        if self.stimulus_column != AUTO:
            return False
        with collect_warnings(), collect_account():  # They are for whoever reads the sources.
            target = self._target()
            trials = self._with_classes(self._joined_listing().trials, target)
        return bool(notes_on_markers(trials, target))

    def _note_columns(self, target: Target, label_table: Table | None) -> None:
        """Note in the account what becomes of the columns of the study's own tables."""

    def read(self, source: Source) -> Iterator[Trial]:
        """Open a source's recording, and return the trials that its details list."""
        recording = self._reading.open(source.files[0], source.details)
        release(source.files[0])
        return trials_of(source, recording)

    def unlabelled(self) -> Self:
        """Return a copy without a target, and without the keys that cut or label trials."""
        return self.replace(
            target=NO_TARGET,
            events=None,
            trial_seconds=None,
            end_event=None,
            baseline_seconds=None,
            offset_seconds=None,
            answers=None,
            questions=None,
            labels=None,
            class_map=None,
            factors=None,
            stimulus_column=AUTO,
            stimuli_by_class=None,
        )

    def sessions_of(self, source: Source) -> Sequence[str]:
        """Return the session of each trial that is listed for a recording."""
        return [row["session"] for row in source.details["rows"]]

    def listed_trials(self) -> Sequence[KnownTrial]:
        """Return the trials that the sources' details list."""
        with collect_warnings():  # They are for whoever reads the sources.
            sources = self.sources()
        trials = []
        for source in sources:
            for row in source.details["rows"]:
                facts = (row["session"], row["number"], row["stimulus"], row["ratings"])
                trials.append(KnownTrial(source.subject, *facts))
        return trials

    def columns_of(self, trials: Sequence[KnownTrial]) -> dict[str, list[Cell]]:
        """Return the cells that the study's tables, paths and markers give to these trials."""
        with collect_warnings():
            listed = self._joined_listing().trials
            all_cells = self._cells_of_trials(listed)
        cells_by_key = {}
        for trial, cells in zip(listed, all_cells, strict=True):
            cells.pop(self._stimulus_column, None)  # It is a factor under the name `stimulus`.
            if not trial.unused:
                cells_by_key[trial.subject, trial.session, trial.number] = cells
        keys = [(trial.subject, trial.session, trial.number) for trial in trials]
        return columns_from([cells_by_key[key] for key in keys])

    def _cells_of_trials(self, trials: Sequence[ListedTrial]) -> list[dict[str, Cell]]:
        """Return each trial's cells. A kind of study that has further tables adds theirs."""
        return [cells_of(trial) for trial in trials]

    def defaults(self) -> Defaults:
        """Split by trial if any subject has enough trials of two classes, and else by subject."""
        rows_by_subject: dict[str, list[dict]] = defaultdict(list)
        for source in self.tolerant().sources():
            rows_by_subject[source.subject] += source.details["rows"]
        row_lists = rows_by_subject.values()
        splits_trials = any(can_split_trials(self._class_sizes(rows)) for rows in row_lists)
        return Defaults(
            split_unit="trial" if splits_trials else "subject",
            preprocess=dict(PREPROCESS),
            has_baseline=all(row["baseline"] for rows in row_lists for row in rows),
        )

    def _class_sizes(self, rows: Sequence[dict]) -> list[int]:
        """Count the trials in each class, among one subject's `details["rows"]`.

        Linked trials count as one, since a split cannot separate them.
        """
        subject_rule = self.for_person([row["ratings"] for row in rows])
        groups_by_class = defaultdict(set)
        for index, row in enumerate(rows):
            try:
                class_name = subject_rule.class_of(row["label"], row["ratings"])
            except UnlabelledTrialError:
                continue
            if class_name is not None:
                groups_by_class[class_name].add(row["link"] or index)
        return [len(groups) for groups in groups_by_class.values()]

    @property
    def _reading(self) -> Reading:
        """The keys that say how to read files that do not describe themselves."""
        return Reading(self.sfreq, self.channel_names, self.unit, self.variable)

    def _seconds_to_skip(self) -> float:
        """Return `offset_seconds`, or 0 where the spans of the trials already include it."""
        if self._trials_start_at_markers:
            return 0.0  # `_trial_rule` has already moved the spans by the offset.
        return super()._seconds_to_skip()

    # The target.

    def _target(self) -> Target:
        """Return the target, listing the study first if that has not been done with these keys."""
        settings = self._settings_of_target
        if settings not in self._target_cache:
            # Listing the study stores its target. The warnings are for whoever asks for sources.
            with collect_warnings(), collect_account():
                self.tolerant().find_sources()
        return self._target_cache[settings]

    @property
    def _settings_of_target(self) -> str:
        """The key of this study in `_target_cache`, which its tolerant copy shares."""
        return repr(self.tolerant().model_dump())

    def _target_among_columns(self, trials: Sequence[ListedTrial]) -> Target:
        """Resolve `dataset.target` among the trials' columns, where no joined table has it."""
        if self.target == NO_TARGET:
            return Target(NO_TARGET, is_rating=False)
        filled_columns = _filled_columns(trials)
        for name in self._candidate_targets():
            if set(ratings_for(name)) <= set(filled_columns):
                cells = [value_of(trial, name) for trial in trials]
                return Target(name, self._is_rating(name, cells))
        raise UserError(self._why_no_target(filled_columns))

    def _candidate_targets(self) -> list[str]:
        """Return the columns that `dataset.target` may mean, the preferred one first."""
        if self.target != AUTO:
            return [column_name(self.target)]
        if not self.answers:
            return [LABEL, "valence"]
        if len(self._answer_columns) == 1:
            return self._answer_columns
        return ["valence"]

    def _why_no_target(self, filled_columns: Sequence[str]) -> str:
        """Explain that no column gives the classes, and say what to do."""
        columns = list(filled_columns)
        if table := self._label_table():
            columns += table.columns
        choices = [name for name in dict.fromkeys(columns) if name not in ("trial", "path")]
        hint = choices_hint(self.target, choices)
        if self.target != AUTO:
            return f"dataset.target: no trial has a value for {self.target}. {hint}"
        if self.answers:
            answered = [name for name in self._answer_columns if name in filled_columns]
            if answered:
                return f"Choose a question with dataset.target: {', '.join(answered)}."
            return "No trial is followed by one of dataset.answers. Check the markers."
        return (
            f"{self.root} {self._no_labels_advice}. Or name the markers that start a trial with "
            "dataset.events, join a table of labels with dataset.labels, or set dataset.target. "
            f"{hint}"
        )

    def classes(self) -> Sequence[str] | None:
        """Return the class names. Where markers give them, they are in `dataset.events`' order."""
        label_target = Target(LABEL, is_rating=False)
        if self._trials_start_at_markers and not self.class_map and self._target() == label_target:
            return self._marker_class_names()
        return super().classes()

    def _marker_class_names(self) -> Sequence[str] | None:
        """Return the classes of the markers that start trials, in the user's order."""
        return classes_in(self.events)

    def _describe_column(self, name: str) -> str:
        """Describe a column for `label_rule`, also one that markers fill."""
        if name in self._answer_columns:
            return f"the later markers {format_mapping(as_mapping(self.answers))}"
        if name == LABEL:
            return self._describe_label_origin()
        return super()._describe_column(name)

    # Trials from markers. The subclasses call these steps in `_list_trials`.

    @property
    def _trial_rule(self) -> TrialRule:
        """The keys that say where a marker's trial begins and ends."""
        return TrialRule(
            seconds=self.trial_seconds,
            end_events=self.end_event or (),
            baseline_seconds=self.baseline_seconds,
            offset=self.offset_seconds or 0.0,
        )

    def _check_markers_and_collect_notes(
        self,
        marker_classes: Mapping[str, Mapping[str, str]],
        marker_labels: Mapping[str, list[str]],
        where: str,
    ) -> list[str]:
        """Refuse a named marker that occurs nowhere. Return notes on subjects who lack markers.

        Args:
            marker_classes: For each subject, the class of each marker that starts a trial.
            marker_labels: For each subject, the label of every marker in their recordings.
            where: The files that were searched, for messages.
        """
        all_labels = list(itertools.chain.from_iterable(marker_labels.values()))
        all_classes: dict[str, str] = {}
        for subject_classes in marker_classes.values():
            all_classes.update(subject_classes)
        notes = check_named_markers(all_classes, self.end_event or (), all_labels, where)

        distinct_labels = list(dict.fromkeys(all_labels))
        present = {marker_key(label) for label in distinct_labels}
        for marker in as_mapping(self.questions):
            if marker_key(marker) not in present:
                hint = choices_hint(marker, distinct_labels, MAX_CHOICES_SHOWN)
                raise UserError(f"dataset.questions: there is no marker {marker}. {hint}")
        return notes + notes_on_lacking_markers(marker_classes, marker_labels)

    def _cut_at_markers(
        self,
        recording: ListedTrial,
        markers: Sequence[Marker],
        starts: Iterable[int],
        classes: Mapping[str, str],
        where: str,
    ) -> tuple[dict[int, ListedTrial], list[str]]:
        """Cut one recording into trials at its markers.

        Args:
            recording: The whole recording as one trial. The new trials copy its subject, session
                and files, and none outlasts its span.
            markers: All markers of the recording.
            starts: The indices of the markers that start a trial.
            classes: The class of each marker's label. Any other label is itself the class.
            where: The file's name, for messages.

        Returns:
            The trials in time order, by the index of their markers, and notes on faulty ones.
        """
        rule = self._trial_rule
        starts = list(starts)
        cuts, notes = rule.cut(markers, starts, where)
        cuts_by_marker = {}
        for cut in cuts:
            cut_start, _ = cut.span
            if cut_start < recording.span_end:
                cuts_by_marker[cut.marker_index] = cut
        classes_by_key = {marker_key(marker): name for marker, name in classes.items()}

        starts, _ = rule.without_repeats(markers, starts, where)  # `cut` gave the same note.
        onsets = [markers[index].onset for index in starts]
        onsets.append(math.inf)
        trials = {}
        for index, (onset, next_onset) in zip(starts, itertools.pairwise(onsets), strict=True):
            marker = markers[index]
            class_name = classes_by_key.get(marker_key(marker.label), marker.label)
            trial = _trial_of_marker(recording, marker, cuts_by_marker.get(index), class_name, rule)
            trials[index], doubts = self._with_answers(trial, markers, onset, next_onset, where)
            notes += doubts
        return trials, notes

    def _with_answers(
        self, trial: ListedTrial, markers: Sequence[Marker], start: float, end: float, where: str
    ) -> tuple[ListedTrial, list[str]]:
        """Give a trial the `answers` between two times. Return notes on conflicting ones too."""
        if not self.answers:
            return trial, []
        answers = self._answers_between(markers, start, end)
        notes = [
            f"{where}: the trial at {start:g} s has answers that differ for {question}, so it "
            "counts as unanswered."
            for question in self._contradicted_questions(answers)
        ]
        return with_cells(trial, _unambiguous_answers(answers)), notes

    @property
    def _answer_columns(self) -> list[str]:
        """The columns that `answers` fills: one for each question, or else `ANSWER`."""
        if self.questions:
            names = [column_name(name) for name in as_mapping(self.questions).values()]
            return list(dict.fromkeys(names))
        return [ANSWER] if self.answers else []

    def _answers_between(
        self, markers: Sequence[Marker], start: float, end: float
    ) -> dict[str, set[str]]:
        """Return the distinct answers between two times, for each of `_answer_columns`."""
        questions = as_mapping(self.questions)
        columns = {marker: column_name(name) for marker, name in questions.items()}
        values = answers_within(markers, (start, end), as_mapping(self.answers), columns)
        if not questions:
            return {ANSWER: set(values[None])}  # None is the key of answers without a question.
        return {column: set(values[column]) for column in self._answer_columns}

    def _contradicted_questions(self, answers: Mapping[str, set[str]]) -> list[str]:
        """Return the questions that have conflicting answers, among those the target may need."""
        needed = tuple(answers) if self.target == AUTO else ratings_for(column_name(self.target))
        return [question for question in needed if len(answers.get(question, ())) > 1]


def _first_notes(listing: StudyListing) -> str:
    """Return a listing's first two notes, which are the likely causes if it has no trial."""
    notes = list(listing.notes)
    for details in listing.details.values():
        notes += details["notes"]
    return " ".join(notes[:2])


def _recordings_in_use(trials: Iterable[ListedTrial]) -> set[RecordingKey]:
    """Return the recordings that have a trial which is not left out."""
    return {(trial.subject, trial.files) for trial in trials if not trial.unused}


def _filled_columns(trials: Sequence[ListedTrial]) -> list[str]:
    """Return the names of the columns in which at least one trial has a value."""
    names = [LABEL]
    for trial in trials:
        names += trial.columns
    names += KEYS
    filled = []
    for name in dict.fromkeys(names):
        if any(value_of(trial, name) for trial in trials):
            filled.append(name)
    return filled


def _trial_of_marker(
    recording: ListedTrial, marker: Marker, cut: Cut | None, class_name: str, rule: TrialRule
) -> ListedTrial:
    """Return the trial that a marker starts in a recording.

    A marker with no `cut` gives an unused trial, so that the later trials keep their numbers.
    """
    trial = replace(
        recording,
        label=class_name or None,
        event=marker.label or None,
        start=rule.offset,
        marked=True,
        own_duration=not (rule.seconds or rule.end_events),
        # A trial number that the recording has is not that of the trials in it.
        number=0,
        columns={name: cell for name, cell in recording.columns.items() if name != "trial"},
    )
    if cut is None:
        return replace(trial, span=(marker.onset, None), unused=True)
    start, end = cut.span
    span = (start, min(end or recording.span_end, recording.span_end))
    return replace(trial, span=span, baseline=cut.baseline or recording.baseline, unused=False)


def _unambiguous_answers(answers: Mapping[str, set[str]]) -> dict[str, str]:
    """Return each question's answer as text, which is empty if it has none or conflicting ones."""
    cells = dict.fromkeys(answers, "")
    for question, values in answers.items():
        if len(values) == 1:
            cells[question] = next(iter(values))
    return cells
