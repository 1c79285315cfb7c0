"""`dataset=bids`: any EEG data set in BIDS, with its classes from whichever table holds them.

`Bids._list_trials` has the flow:

1. It finds the recordings of the chosen tasks and subjects, and reads their `events.tsv`.
2. It looks for the target: in `dataset.labels`, in `events.tsv`, and then in `beh.tsv`,
   `sessions.tsv` and `participants.tsv`.
3. It cuts a trial at each event that starts one. If none does, each recording is one trial.
4. If one of the three last tables has the target, it joins that table to the trials.

The *target* is the column that gives the classes, a *scan* is one recording, and a *note* is the
text of a warning. An event's *kind* is its cell in `dataset.label_column`. Functions refer to an
event by its index in `EventTable`, so a `start` is the index of an event that starts a trial.

Without `dataset.events`, every row that has a class, or the chosen rating, is a trial. Kinds of
event that never have a duration, such as button presses, are passed over unless `trial_seconds` or
`end_event` is set. The rows of `beh.tsv` are matched by `stim_file`, or else by `trial`, or else in
order if there is one for each trial.

Trials are numbered through a session's runs. Their order in time comes from `scans.tsv`, or from
the run numbers of one task. `derivatives/` is not searched, but may be given as the root.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from pydantic import model_validator

from eegemo.core.account import note_left_out
from eegemo.core.errors import UserError, choices_hint, collect_warnings, warn
from eegemo.core.quoting import to_type
from eegemo.core.registry import register
from eegemo.core.settings import OneOrMore
from eegemo.core.text import listed
from eegemo.datasets.base import Cell
from eegemo.datasets.bids.events import TIMING_COLUMNS, EventTable, read_events
from eegemo.datasets.bids.files import Scan, find_root, find_scans
from eegemo.datasets.bids.ratings import (
    TABLE_KINDS,
    join_tables,
    later_answer_rows,
    read_table_of,
    table_path,
)
from eegemo.datasets.bids.signal import BadChannels
from eegemo.datasets.bids.sources import chosen_scans, list_scans, scan_trial
from eegemo.datasets.bids.survey import kind_before, onset_unit_by_samples
from eegemo.datasets.cells import EVENT, KEYS, LABEL, cells_of, with_cells
from eegemo.datasets.join import Join
from eegemo.datasets.labels import AUTO, as_mapping, format_mapping
from eegemo.datasets.listing import ListedTrial, number_trials
from eegemo.datasets.markers import SHORTEST_SECONDS, marker_key
from eegemo.datasets.rated import ratings_for
from eegemo.datasets.study import ANSWER, NO_TARGET, SpanDataset, StudyListing
from eegemo.electrodes.names import repeated
from eegemo.io.stored import MIN_SFREQ
from eegemo.io.text.table import Table, column_name

_TASK = "task"


@dataclass(frozen=True)
class _OtherTables:
    """The tables beside `events.tsv` that hold the target.

    Attributes:
        table_kind: One of `TABLE_KINDS`, such as "beh".
        by_recording: For each recording's path, the table that applies to it, or None.
    """

    table_kind: str
    by_recording: dict[Path, Table | None]


@dataclass(frozen=True)
class _TargetPlace:
    """Where in the BIDS folder the target is. At most one attribute is set.

    No attribute is set if the target needs none of the folder's tables. Then the target is in
    `dataset.labels`, comes from `dataset.answers`, or is known of every trial, as its task is.

    Attributes:
        is_event_kind: The classes are the events' kinds.
        rating_columns: The other columns of `events.tsv` that hold the target; two for `quadrant`.
        other_tables: The tables beside `events.tsv` that hold the target.
    """

    is_event_kind: bool = False
    rating_columns: Sequence[str] = ()
    other_tables: _OtherTables | None = None

    @property
    def is_in_events(self) -> bool:
        """Whether `events.tsv` holds the target."""
        return self.is_event_kind or bool(self.rating_columns)


@register("bids")
class Bids(SpanDataset):
    """An EEG-BIDS folder, whose `events.tsv` files give the trials.

    Attributes:
        task: The tasks to use. It may be None where there is only one, or with a target.
        target: `label` (or `auto`) for the classes in `label_column`; `task`, `session` or `run`;
            or a column of `events.tsv`, `beh.tsv`, `sessions.tsv` or `participants.tsv`.
        label_column: The column of `events.tsv` that holds the classes, or the markers. With None,
            each recording is one trial.
        stimulus_column: The column that names what was shown; `auto` is `stim_file`, if present.
            `event` is `label_column`, unless a column has that name.
    """

    task: OneOrMore[str] | None = None
    label_column: str | None = "trial_type"
    bad_channels: BadChannels = "auto"

    @model_validator(mode="after")
    def _whole_recordings_have_no_markers(self) -> Self:
        """Refuse the keys about markers where other keys make each recording one trial."""
        if self.label_column is None and self.events:
            raise ValueError("dataset.events needs dataset.label_column, the column that has them")
        if self._ignores_events and (self.end_event or self.baseline_seconds):
            raise ValueError(
                "with dataset.target=task or label_column=null a trial is a whole recording, so "
                "dataset.end_event and dataset.baseline_seconds need dataset.events too"
            )
        return self

    def unlabelled(self) -> Self:
        """Return a copy without a target, in which each recording is one trial."""
        return super().unlabelled().replace(label_column=None)

    @property
    def _trials_start_at_markers(self) -> bool:
        """Always true, since the start of a recording that is used whole serves as its marker."""
        return True

    def _describe_label_origin(self) -> str:
        """Name the column of `events.tsv` that gives the labels, as part of `label_rule`."""
        words = f"the events' {self.label_column}"
        if self.events:
            words += f": {format_mapping(as_mapping(self.events))}"
        return words

    @property
    def _no_labels_advice(self) -> str:
        """The advice for a folder without labels, which is to set `dataset.label_column`."""
        return "has no labels with these keys. Name their column with dataset.label_column"

    @property
    def _target_column(self) -> str:
        """The column that is the target, unless a table of labels says otherwise."""
        if self.target == AUTO:
            return ANSWER if self.answers else LABEL
        return column_name(self.target)

    @property
    def _kind_column(self) -> str:
        """`label_column` as a `Table` spells it, or for None an empty name, which has no values."""
        return column_name(self.label_column or "")

    @property
    def _stimulus_column(self) -> str:
        """`stimulus_column` as a `Table` spells it, with `auto` resolved; empty for None."""
        if self.stimulus_column == AUTO:
            return "stim_file"
        return super()._stimulus_column

    def _stimulus_column_among(self, columns: Sequence[str]) -> str:
        """Return the column of an `events.tsv` that names the stimuli."""
        if self._stimulus_column == EVENT and EVENT not in columns:
            return self._kind_column
        return self._stimulus_column

    def _with_stimuli(self, trials: list[ListedTrial]) -> list[ListedTrial]:
        """Leave the trials with their events' stimuli, which `beh.tsv` has been matched by."""
        return trials

    def _require_stimuli(self, trials: Sequence[ListedTrial]) -> None:
        """Only warn, since `_check_event_tables` has refused a column that no event has."""
        if not any(trial.stimulus for trial in trials):
            warn(f"dataset.stimulus_column is not used: no trial has a {self._stimulus_column}.")

    @property
    def _ignores_events(self) -> bool:
        """Whether the keys alone make each recording one trial."""
        return self.label_column is None or (self._target_column == _TASK and not self.events)

    def _list_trials(self) -> StudyListing:
        """List the trials by the four steps that the module's docstring gives."""
        scans = chosen_scans(self, self._scans_of_tasks())
        event_tables = {} if self._ignores_events else self._read_event_tables(scans)
        event_columns = _filled_columns(event_tables.values())
        place = self._locate_target(scans, event_columns)

        if self._ignores_events:
            listing = self._list_whole_recordings(scans)
        elif place.is_in_events or self._events_mark_trials(event_tables.values()):
            notes = self._check_event_tables(scans, event_tables, event_columns, place)
            listing = self._list_event_trials(scans, place.rating_columns)
            listing.notes += notes
        else:
            listing = self._list_whole_recordings(scans)
            if event_tables:
                listing.notes.append(
                    f"No event of {scans[0].root} has a {self._kind_column} and a duration, so "
                    "each recording is one trial. To cut trials from it, set dataset.events."
                )

        if place.other_tables:
            return self._with_tables_joined(listing, place.other_tables)
        return listing

    # Finding the recordings and their events

    def _scans_of_tasks(self) -> list[Scan]:
        """Return the recordings of the chosen tasks, for every subject."""
        root = find_root(self.root) if self.root else None
        if root is None:
            fault = f"{self.root} is not one" if self.root else "it is not set"
            raise UserError(
                "dataset=bids needs dataset.root=FOLDER, which holds recordings such as "
                f"sub-01/eeg/sub-01_task-NAME_eeg.edf, but {fault}."
            )
        scans = find_scans(root)
        tasks = {scan.task.lower(): scan.task for scan in scans}
        # Events mean different things in different tasks, so the user must say which to take.
        classes_are_event_kinds = self._target_column == LABEL and not self.labels
        if self.task is None and len(tasks) > 1 and classes_are_event_kinds:
            raise UserError(
                f"{root} has the tasks {', '.join(tasks.values())}. Choose one or more with "
                "dataset.task, or tell them apart with dataset.target=task. "
                "`eegemo info` shows each one's events, and where labels can come from."
            )
        chosen_tasks = [name.lower().removeprefix("task-") for name in self.task or tasks]
        for name in chosen_tasks:
            if name not in tasks:
                hint = choices_hint(name, tasks.values())
                raise UserError(f"dataset.task: {root} has no task {name}. {hint}")
        others = [scan.path.name for scan in scans if scan.task.lower() not in chosen_tasks]
        note_left_out("file", others, "not in dataset.task")
        return [scan for scan in scans if scan.task.lower() in chosen_tasks]

    def _read_event_tables(self, scans: Sequence[Scan]) -> dict[Path, EventTable]:
        """Return the events of each recording that has some, by the recording's path."""
        event_tables = {}
        for scan in scans:
            events = read_events(scan, self.encoding)
            if events:
                event_tables[scan.path] = events
        for scan in scans:
            if scan.path in event_tables and scan.has_signal_file:
                self._require_onsets_in_seconds(scan, event_tables[scan.path])
        return event_tables

    def _require_onsets_in_seconds(self, scan: Scan, events: EventTable) -> None:
        """Refuse a table whose `sample` column shows that its onsets are in another unit."""
        implied_sfreq = events.samples_per_unit
        # Only onsets that imply an impossible rate are worth opening the recording for.
        if implied_sfreq is None or not 0 < implied_sfreq < MIN_SFREQ:
            return
        with collect_warnings():  # The warnings are issued later, when the trials are read.
            signal = self._reading.open(scan.path)
        fault = onset_unit_by_samples(events, signal.sfreq, signal.n_samples / signal.sfreq)
        if fault:
            raise UserError(f"{events.table.path}: {fault}")

    # Finding the target

    def _locate_target(self, scans: Sequence[Scan], event_columns: Sequence[str]) -> _TargetPlace:
        """Find out where the target is, given the columns that `events.tsv` has values in."""
        label_table = self._label_table()
        if label_table and self._target_in(label_table):
            return _TargetPlace()
        if self._target_column in KEYS or self.answers:
            return _TargetPlace()
        if self._target_column == LABEL:
            return _TargetPlace(is_event_kind=True)
        rating_columns = ratings_for(self._target_column)
        if set(rating_columns) <= set(event_columns):
            return _TargetPlace(rating_columns=rating_columns)
        if self.target == NO_TARGET:
            return _TargetPlace()
        return _TargetPlace(other_tables=self._find_other_tables(scans, event_columns))

    def _find_other_tables(
        self, scans: Sequence[Scan], event_columns: Sequence[str]
    ) -> _OtherTables:
        """Return the first kind of table that has the target, or raise an error if none has."""
        choices = [*event_columns, _TASK, "session"]
        for table_kind in TABLE_KINDS:
            by_recording = self._read_tables(scans, table_kind)
            tables = _distinct_tables(by_recording)
            if any(self._target_in(table) for table in tables):
                return _OtherTables(table_kind, by_recording)
            for table in tables:
                choices += table.columns
        label_table = self._label_table()
        if label_table:
            choices += label_table.columns
        hint = choices_hint(self._target_column, dict.fromkeys(choices))
        raise UserError(
            f"dataset.target: the tables of {scans[0].root} have no values under "
            f"{self._target_column}. {hint} Labels that are kept elsewhere can be joined with "
            "dataset.labels=TABLE."
        )

    def _read_tables(self, scans: Sequence[Scan], table_kind: str) -> dict[Path, Table | None]:
        """Return each recording's table of one kind. A table that several share is read once."""
        tables_by_path: dict[Path, Table] = {}
        by_recording: dict[Path, Table | None] = {}
        for scan in scans:
            path = table_path(scan, table_kind)
            if path and path not in tables_by_path:
                tables_by_path[path] = read_table_of(scan, path, self.encoding)
            by_recording[scan.path] = tables_by_path[path] if path else None
        return by_recording

    def _with_tables_joined(
        self, listing: StudyListing, other_tables: _OtherTables
    ) -> StudyListing:
        """Join the tables that hold the target to the listed trials, and record that target."""
        trials, notes = join_tables(
            number_trials(listing.trials),
            other_tables.by_recording,
            other_tables.table_kind,
            events_are_named=bool(self.events),
            accept=self._accept_target_join,
        )
        targets = []
        for table in _distinct_tables(other_tables.by_recording):
            target = self._target_in(table)
            if target:
                targets.append(target)
                self._note_value_columns(table, target)
        # If the column holds ratings in any one table, it counts as ratings in all.
        ratings = [target for target in targets if target.is_rating]
        target = ratings[0] if ratings else targets[0]
        target = target._replace(table=f"{other_tables.table_kind}.tsv")
        return StudyListing(trials, listing.details, listing.notes + notes, target)

    def _accept_target_join(self, join: Join) -> None:
        """Check and note the join of a table that holds the target."""
        self._accept_join(join, self._lines_left_out(join))

    def _accept_factor_join(self, join: Join) -> None:
        """Refuse a `beh.tsv` that counts other trials. A subject with no row just has no value."""
        if "trial" in join.keys:
            self._require_fit(join, ignored=())

    # Further columns

    def class_columns(self) -> set[str]:
        """Add the columns that name the events, where their kinds are the classes."""
        columns = super().class_columns()
        if LABEL in columns:
            columns |= {self._kind_column, "value"}  # BIDS keeps a marker's code under `value`.
        return columns

    def _cells_of_trials(self, trials: Sequence[ListedTrial]) -> list[dict[str, Cell]]:
        """Add the cells of the tables beside `events.tsv`. The more particular table wins."""
        all_cells = super()._cells_of_trials(trials)
        scans = chosen_scans(self, self._scans_of_tasks())
        for table_kind in TABLE_KINDS:
            joined = self._joined_for_factors(trials, scans, table_kind)
            for cells, trial in zip(all_cells, joined, strict=True):
                for name, cell in cells_of(trial).items():
                    if cells.get(name) is None:
                        cells[name] = cell
        return all_cells

    def _joined_for_factors(
        self, trials: Sequence[ListedTrial], scans: Sequence[Scan], table_kind: str
    ) -> Sequence[ListedTrial]:
        """Join one kind of table. A fault in it is refused only if a factor may be in it."""
        factors = {column_name(name) for name in self.factor_names()}
        # Until the tables have been read, any factor that the trials lack may be in them.
        is_needed = bool(factors.difference(*(trial.columns for trial in trials)))
        try:
            by_recording = self._read_tables(scans, table_kind)
            tables = _distinct_tables(by_recording)
            is_needed = any(not factors.isdisjoint(table.columns) for table in tables)
            joined, _ = join_tables(
                trials, by_recording, table_kind, bool(self.events), self._accept_factor_join
            )
        except UserError:
            if is_needed:
                raise
            return trials
        return joined

    # Checking the keys against the events

    def _check_event_tables(
        self,
        scans: Sequence[Scan],
        event_tables: Mapping[Path, EventTable],
        event_columns: Sequence[str],
        place: _TargetPlace,
    ) -> list[str]:
        """Refuse a column or a marker that no table has, and return notes on doubtful events."""
        root = scans[0].root
        if not event_tables:
            raise UserError(
                f"No chosen recording of {root} has an events.tsv. To use each recording "
                "whole, set dataset.target to task, session or a column of participants.tsv. For "
                "their own markers, list them in a manifest."
            )
        where = f"the events.tsv files of {root}"
        if self.events or self.end_event or place.is_event_kind:
            _require_column("label_column", self._kind_column, event_columns, where)
        if self.stimulus_column not in (None, AUTO):
            stimulus_column = self._stimulus_column_among(event_columns)
            _require_column("stimulus_column", stimulus_column, event_columns, where)

        kinds_of_subject: dict[str, list[str]] = defaultdict(list)
        for scan in scans:
            if scan.path in event_tables:
                kinds = [row[self._kind_column] for row in event_tables[scan.path].rows]
                kinds_of_subject[scan.subject] += [kind for kind in kinds if kind]
        classes_of_subject = dict.fromkeys(kinds_of_subject, as_mapping(self.events))
        notes = self._check_markers_and_collect_notes(classes_of_subject, kinds_of_subject, where)

        if self.events:
            return notes  # the user has said which events are trials, and of which classes
        if place.rating_columns:
            notes += self._notes_on_rated_events(list(event_tables.values()), place.rating_columns)
        if place.is_event_kind:
            notes += _notes_on_spellings(kinds_of_subject, where)
        return notes

    def _notes_on_rated_events(
        self, event_tables: Sequence[EventTable], rating_columns: Sequence[str]
    ) -> list[str]:
        """Return a note if the rated events, which became the trials, may be rating screens.

        The sign is that they mostly follow events of an unrated kind, such as a film. Those
        earlier events are then likely to be the real trials.
        """
        earlier_kind = kind_before(event_tables, rating_columns, self._kind_column)
        if earlier_kind is None:
            return []
        trial_kinds = []
        for events in event_tables:
            for start in self._trial_starts(events, rating_columns):
                trial_kinds.append(events.rows[start][self._kind_column] or "n/a")
        return [
            f"The trials are the events {listed(dict.fromkeys(trial_kinds), most=6)}, whose rows "
            f"hold {listed(rating_columns)}. If that rates the event before, name it: with "
            f"{to_type('dataset.events', [earlier_kind])}, each {earlier_kind} takes the rating "
            "that follows it."
        ]

    # Making the trials

    def _events_mark_trials(self, event_tables: Iterable[EventTable]) -> bool:
        """Return whether the events mark trials, where the classes come from elsewhere."""
        if self.events or self.end_event or self.baseline_seconds:
            return True
        for events in event_tables:
            for start in self._trial_starts(events, rating_columns=()):
                _, duration = events.times[start]
                if self.trial_seconds or duration >= SHORTEST_SECONDS:
                    return True
        return False

    def _list_whole_recordings(self, scans: Sequence[Scan]) -> StudyListing:
        """List each recording as one trial, cut to `offset_seconds` and `trial_seconds`."""

        def find_trials(scan: Scan, _: EventTable | None) -> tuple[list[ListedTrial], list[str]]:
            start = self.offset_seconds or 0.0
            if start < 0:
                raise UserError(
                    "dataset.offset_seconds is negative, but a trial is a whole recording."
                )
            end = start + self.trial_seconds if self.trial_seconds else None
            return [scan_trial(scan, (start, end), start=start)], []

        trials, details = list_scans(scans, find_trials, self.bad_channels, self.encoding)
        return StudyListing(trials, details)

    def _list_event_trials(
        self, scans: Sequence[Scan], rating_columns: Sequence[str]
    ) -> StudyListing:
        """List the trials that the recordings' events start."""

        def find_trials(
            scan: Scan, events: EventTable | None
        ) -> tuple[list[ListedTrial], list[str]]:
            if events is None:
                return [], [f"{scan.path} has no events.tsv, and is left out."]
            return self._event_trials(scan, events, rating_columns)

        trials, details = list_scans(scans, find_trials, self.bad_channels, self.encoding)
        return StudyListing(trials, details)

    def _event_trials(
        self, scan: Scan, events: EventTable, rating_columns: Sequence[str]
    ) -> tuple[list[ListedTrial], list[str]]:
        """Return one recording's trials, each with the cells of its event, and notes on them."""
        where = str(events.table.path)
        starts = self._trial_starts(events, rating_columns)
        if not starts:
            return [], [f"{where} has no event that starts a trial."]
        markers = events.markers(self._kind_column)
        whole_recording = scan_trial(scan, (0.0, None))
        trial_of_start, notes = self._cut_at_markers(
            whole_recording, markers, starts, as_mapping(self.events), where
        )

        kinds = [marker.label for marker in markers]
        later_answers = {
            column: later_answer_rows(events, list(trial_of_start), column, kinds)
            for column in rating_columns
        }
        # A trial keeps its event's cells, since any may be a rating, except in these columns.
        reserved = {*TIMING_COLUMNS, *KEYS, LABEL, self._kind_column}.difference(rating_columns)
        columns = [column for column in events.table.columns if column not in reserved]
        stimulus_column = self._stimulus_column_among(events.table.columns)
        trials = []
        for start, trial in trial_of_start.items():
            row = events.rows[start]
            cells = {column: row[column] for column in columns}
            for column, answer_of_start in later_answers.items():
                if start in answer_of_start:
                    cells[column] = events.rows[answer_of_start[start]][column]
            trial = replace(trial, line=row.line, stimulus=row[stimulus_column] or None)
            trials.append(with_cells(trial, cells, events.table.decimal))
        return trials, notes

    def _trial_starts(self, events: EventTable, rating_columns: Sequence[str]) -> list[int]:
        """Return the events that start a trial: the named ones, or all with a rating or a kind."""
        if self.events:
            named = {marker_key(marker) for marker in as_mapping(self.events)}
            kinds = [marker_key(row[self._kind_column]) for row in events.rows]
            return [index for index, kind in enumerate(kinds) if kind in named]
        if rating_columns:
            starts = []
            for index, row in enumerate(events.rows):
                if any(row[column] for column in rating_columns):
                    starts.append(index)
            return starts
        return self._unnamed_trial_starts(events)

    def _unnamed_trial_starts(self, events: EventTable) -> list[int]:
        """Return the events that look like trials, where neither keys nor ratings say which."""
        candidates = events.possible_trials(self._kind_column)
        classes_come_from_elsewhere = self.labels or self._target_column != LABEL
        if not candidates and classes_come_from_elsewhere:
            candidates = events.possible_trials(self._stimulus_column)
        rule = self._trial_rule
        starts = [index for index, marker in candidates.items() if not rule.is_end(marker)]
        if self.trial_seconds or self.end_event:
            return starts

        # If some kinds of event have durations, those without are button presses and the like.
        markers = events.markers(self._kind_column)
        lasting_kinds = {
            markers[start].label for start in starts if markers[start].duration >= SHORTEST_SECONDS
        }
        if not lasting_kinds:
            return starts
        return [start for start in starts if markers[start].label in lasting_kinds]


def _filled_columns(event_tables: Iterable[EventTable]) -> list[str]:
    """Return the columns, other than the times, in which any event has a value."""
    columns: dict[str, None] = {}
    for events in event_tables:
        for row in events.rows:
            columns |= {column: None for column, cell in row.cells.items() if cell}
    return [column for column in columns if column not in ("onset", "duration")]


def _distinct_tables(by_recording: Mapping[Path, Table | None]) -> list[Table]:
    """Return each of the recordings' tables once."""
    tables_by_path = {table.path: table for table in by_recording.values() if table}
    return list(tables_by_path.values())


def _require_column(key: str, column: str, event_columns: Sequence[str], where: str) -> None:
    """Refuse a key that names a column without values, as it is likely to be misspelt."""
    if column in event_columns:
        return
    hint = choices_hint(column, event_columns) if event_columns else "They hold nothing but times."
    raise UserError(
        f"dataset.{key}: {where} have no values under {column}. {hint} `eegemo info` "
        "shows the events, and where labels can come from."
    )


def _notes_on_spellings(kinds_of_subject: Mapping[str, list[str]], where: str) -> list[str]:
    """Return a note for each kind that is spelt in several ways, such as `Joy` and `joy`."""
    kinds = {kind for subject_kinds in kinds_of_subject.values() for kind in subject_kinds}
    plain_spellings = [marker_key(kind).casefold() for kind in sorted(kinds)]
    return [
        f"{where} spell {name} in several ways, which count as different classes. "
        "To join them, map each to one class with dataset.events."
        for name in repeated(plain_spellings)
    ]
