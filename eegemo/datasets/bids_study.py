"""Any EEG data set in BIDS, with its classes from whichever of its tables holds them."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Self

from pydantic import model_validator

from eegemo.core.errors import UserError, choices_hint, collect_warnings
from eegemo.core.registry import register
from eegemo.core.settings import OneOrMore
from eegemo.core.text import listed
from eegemo.datasets.bids.files import (
    TIMING,
    EventTable,
    Scan,
    find_root,
    find_scans,
    read_events,
)
from eegemo.datasets.bids.ratings import (
    TABLE_KINDS,
    join_tables,
    read_table_of,
    rows_with_value,
    table_path,
)
from eegemo.datasets.bids.signal import BadChannels
from eegemo.datasets.bids.sources import chosen_scans, list_scans, scan_trial
from eegemo.datasets.bids.survey import kind_before, onset_unit_by_samples
from eegemo.datasets.labels import (
    AUTO,
    KEYS,
    LABEL,
    as_mapping,
    mapping_in_words,
    ratings_for,
    with_cells,
)
from eegemo.datasets.listing import ListedTrial, number_trials
from eegemo.datasets.markers import SHORTEST_SECONDS, marker_key
from eegemo.datasets.study import ANSWER, NO_TARGET, Listed, SpanDataset
from eegemo.electrodes.names import repeated
from eegemo.io.stored import MIN_SFREQ
from eegemo.io.text.table import Table, column_name

TASK = "task"


@register("bids")
class Bids(SpanDataset):
    """An EEG-BIDS folder, whose `events.tsv` files give the trials.

    Attributes:
        task: The tasks to use. It may be None where there is only one, or with a target.
        target: `label` (or `auto`) for the classes in `label_column`; `task`, `session` or `run`;
            or a column of `events.tsv`, `beh.tsv`, `sessions.tsv` or `participants.tsv`.
        label_column: The column of `events.tsv` that holds the classes, or the markers. With None,
            each recording is one trial.
        stimulus_column: The one that names what was shown; `auto` is `stim_file`, if it is there.
    """

    task: OneOrMore[str] | None = None
    label_column: str | None = "trial_type"
    stimulus_column: str | None = AUTO
    bad_channels: BadChannels = "auto"

    @model_validator(mode="after")
    def _whole_recordings_have_no_markers(self) -> Self:
        if self.label_column is None and self.events:
            raise ValueError("dataset.events needs dataset.label_column, the column that has them")
        if self._ignores_events and (self.end_event or self.baseline_seconds):
            raise ValueError(
                "with dataset.target=task or label_column=null a trial is a whole recording, so "
                "dataset.end_event and dataset.baseline_seconds need dataset.events too"
            )
        return self

    def unlabelled(self) -> Self:
        return super().unlabelled().replace(label_column=None)

    @property
    def _is_marked(self) -> bool:
        return True  # the start of a whole recording serves as its marker

    @property
    def _name(self) -> str:
        """The column that is the target, unless a table of labels says otherwise."""
        if self.target == AUTO:
            return ANSWER if self.answers else LABEL
        return column_name(self.target)

    @property
    def _kinds(self) -> str:
        return column_name(self.label_column or "")

    @property
    def _ignores_events(self) -> bool:
        return self.label_column is None or (self._name == TASK and not self.events)

    def _own_labels_in_words(self) -> str:
        chosen = f": {mapping_in_words(as_mapping(self.events))}" if self.events else ""
        return f"the events' {self.label_column}{chosen}"

    @property
    def _lacks_labels(self) -> str:
        return "has no labels with these keys. Name their column with dataset.label_column"

    def _list(self) -> Listed:
        scans = chosen_scans(self, self._scans_of_tasks())
        tables = {} if self._ignores_events else self._event_tables(scans)
        filled = _filled_columns(list(tables.values()))
        table = self._label_table()
        from_table = bool(table and self._target_in(table))
        is_own = not from_table and self._name not in KEYS and not self.answers
        # The columns of events.tsv that the classes come from.
        wanted = [self._kinds] if self._name == LABEL else list(ratings_for(self._name))
        in_events = is_own and (self._name == LABEL or set(wanted) <= set(filled))
        rated = wanted if in_events and self._name != LABEL else []
        outside = self._outside_tables(scans, filled) if is_own and not in_events else None
        whole = self._ignores_events or not (in_events or self._has_trials(list(tables.values())))
        notes = [] if whole else self._check_tables(scans, tables, filled, rated, in_events)

        def find_trials(
            scan: Scan, events: EventTable | None
        ) -> tuple[list[ListedTrial], list[str]]:
            return self._whole_trial(scan) if whole else self._event_trials(scan, events, rated)

        found = Listed(*list_scans(scans, find_trials, self.bad_channels, self.encoding), notes)
        if whole and tables:
            found.notes.append(
                f"No event of {scans[0].root} has a {self._kinds} and a duration, so each "
                "recording is one trial. To cut trials from it, set dataset.events."
            )
        if outside:
            kind, by_recording = outside
            trials = number_trials(found.trials)
            found.trials, doubts = join_tables(trials, by_recording, kind, bool(self.events))
            found.notes += doubts
            targets = [self._target_in(own) for own in by_recording.values() if own]
            target = max(filter(None, targets), key=lambda each: each.is_rating)
            found.target = target._replace(table=f"{kind}.tsv")
        return found

    def _scans_of_tasks(self) -> list[Scan]:
        root = self.root and find_root(self.root)
        if root is None:
            given = f"{self.root} is not one" if self.root else "it is not set"
            raise UserError(
                "dataset=bids needs dataset.root=FOLDER, which holds recordings such as "
                f"sub-01/eeg/sub-01_task-NAME_eeg.edf, but {given}."
            )
        scans = find_scans(root)
        tasks = {scan.task.lower(): scan.task for scan in scans}
        has_own_classes = self._name != LABEL or self.labels
        if self.task is None and len(tasks) > 1 and not has_own_classes:
            raise UserError(
                f"{root} has the tasks {', '.join(tasks.values())}. Choose one or more with "
                "dataset.task, or tell them apart with dataset.target=task. "
                "`eegemo info` shows each one's events, and where labels can come from."
            )
        wanted = [name.lower().removeprefix("task-") for name in self.task or tasks]
        for name in wanted:
            if name not in tasks:
                hint = choices_hint(name, tasks.values())
                raise UserError(f"dataset.task: {root} has no task {name}. {hint}")
        return [scan for scan in scans if scan.task.lower() in wanted]

    def _event_tables(self, scans: Sequence[Scan]) -> dict[Path, EventTable]:
        tables = {s.path: events for s in scans if (events := read_events(s, self.encoding))}
        for path, events in tables.items():
            # Only onsets that look wrong are worth opening the recording for.
            if 0 < (events.samples_per_unit or math.inf) < MIN_SFREQ and path.suffix != ".json":
                with collect_warnings():
                    signal = self._reading.open(path)
                if fault := onset_unit_by_samples(
                    events, signal.sfreq, signal.n_samples / signal.sfreq
                ):
                    raise UserError(f"{events.table.path}: {fault}")
        return tables

    def _outside_tables(
        self, scans: Sequence[Scan], in_events: Sequence[str]
    ) -> tuple[str, dict[Path, Table | None]] | None:
        """Find the kind of table that has the target, and that table of each recording."""
        if self.target == NO_TARGET:
            return None
        choices = [*in_events, TASK, "session"]
        for kind in TABLE_KINDS:
            paths = {scan.path: table_path(scan, kind) for scan in scans}
            read = {p: read_table_of(scans[0], p, self.encoding) for p in set(paths.values()) if p}
            if any(map(self._target_in, read.values())):
                return kind, {recording: read[p] if p else None for recording, p in paths.items()}
            choices += [name for table in read.values() for name in table.columns]
        if table := self._label_table():
            choices += table.columns
        raise UserError(
            f"dataset.target: the tables of {scans[0].root} have no values under {self._name}. "
            f"{choices_hint(self._name, dict.fromkeys(choices))} Labels that are kept elsewhere "
            "can be joined with dataset.labels=TABLE."
        )

    def _has_trials(self, tables: Sequence[EventTable]) -> bool:
        """Whether the events mark trials, where the classes come from elsewhere."""
        if self.events or self.end_event or self.baseline_seconds:
            return True
        return any(
            self.trial_seconds or events.times[at][1] >= SHORTEST_SECONDS
            for events in tables
            for at in self._starts(events, [])
        )

    def _check_tables(
        self,
        scans: Sequence[Scan],
        tables: dict[Path, EventTable],
        filled: Sequence[str],
        rated: Sequence[str],
        in_events: bool,
    ) -> list[str]:
        """Refuse a column or a marker that no table has, as it is likely to be misspelt."""
        where = f"the events.tsv files of {scans[0].root}"
        if not tables:
            raise UserError(
                f"No chosen recording of {scans[0].root} has an events.tsv. To use each recording "
                "whole, set dataset.target to task, session or a column of participants.tsv. For "
                "their own markers, list them in a manifest."
            )
        are_classes = in_events and not rated
        needed = [("label_column", self._kinds)] * bool(
            self.events or self.end_event or are_classes
        )
        if self.stimulus_column not in (None, AUTO):
            needed.append(("stimulus_column", self._stimulus_column))
        for key, name in needed:
            if name not in filled:
                hint = choices_hint(name, filled) if filled else "They hold nothing but times."
                raise UserError(
                    f"dataset.{key}: {where} have no values under {name}. {hint} `eegemo info` "
                    "shows the events, and where labels can come from."
                )
        labels: dict[str, list[str]] = defaultdict(list)
        for scan in scans:
            if events := tables.get(scan.path):
                labels[scan.subject] += [
                    row[self._kinds] for row in events.rows if row[self._kinds]
                ]
        notes = self._check_markers(dict.fromkeys(labels, as_mapping(self.events)), labels, where)
        if self.events:
            return notes
        if rated:
            return notes + self._doubt_rated_events(list(tables.values()), rated)
        kinds = sorted({label for own in labels.values() for label in own if are_classes})
        return notes + [
            f"{where} spell {name} in several ways, which count as different classes. "
            "To join them, map each to one class with dataset.events."
            for name in repeated([marker_key(label).casefold() for label in kinds])
        ]

    def _doubt_rated_events(self, tables: Sequence[EventTable], rated: Sequence[str]) -> list[str]:
        """Say which events became trials by having a rating, if they may only be the answers."""
        earlier = kind_before(tables, rated, self._kinds)
        if earlier is None:
            return []
        rows = (events.rows[at] for events in tables for at in self._starts(events, rated))
        used = dict.fromkeys(row[self._kinds] or "n/a" for row in rows)
        return [
            f"The trials are the events {listed(used, 6)}, whose rows hold {listed(rated)}. If "
            f"that rates the event before, name it: with dataset.events=[{earlier}], each "
            f"{earlier} takes the rating that follows it."
        ]

    @property
    def _stimulus_column(self) -> str:
        return (
            "stim_file" if self.stimulus_column == AUTO else column_name(self.stimulus_column or "")
        )

    def _whole_trial(self, scan: Scan) -> tuple[list[ListedTrial], list[str]]:
        start = self.offset_seconds or 0.0
        if start < 0:
            raise UserError("dataset.offset_seconds is negative, but a trial is a whole recording.")
        end = self.trial_seconds and start + self.trial_seconds
        return [scan_trial(scan, (start, end), start=start)], []

    def _event_trials(
        self, scan: Scan, events: EventTable | None, rated: Sequence[str]
    ) -> tuple[list[ListedTrial], list[str]]:
        if events is None:
            return [], [f"{scan.path} has no events.tsv, and is left out."]
        markers, where = events.markers(self._kinds), str(events.table.path)
        starts = self._starts(events, rated)
        if not starts:
            return [], [f"{where} has no event that starts a trial."]
        recording, classes = scan_trial(scan, (0.0, None)), as_mapping(self.events)
        trials, notes = self._marked_trials(recording, markers, starts, classes, where)
        kinds = [marker.label for marker in markers]
        later = {name: rows_with_value(events, list(trials), name, kinds) for name in rated}
        no_ratings = {*TIMING, *KEYS, LABEL, self._kinds}.difference(rated)
        names = [name for name in events.table.columns if name not in no_ratings]
        described = []
        for at, trial in trials.items():
            row = events.rows[at]
            cells = {name: events.rows[later.get(name, {}).get(at, at)][name] for name in names}
            stimulus = row[self._stimulus_column] or None
            placed = replace(trial, line=row.line, stimulus=stimulus)
            described.append(with_cells(placed, cells, events.table.decimal))
        return described, notes

    def _starts(self, events: EventTable, rated: Sequence[str]) -> list[int]:
        """The rows that start a trial: the named markers, or else all with a class or rating."""
        markers = events.markers(self._kinds)
        if keys := set(map(marker_key, as_mapping(self.events))):
            return [at for at, marker in enumerate(markers) if marker_key(marker.label) in keys]
        if rated:
            return [at for at, row in enumerate(events.rows) if any(row[name] for name in rated)]
        rule = self._trial_rule
        possible = events.possible_trials(self._kinds)
        if not possible and (self.labels or self._name != LABEL):
            possible = events.possible_trials(self._stimulus_column)
        starts = [at for at, marker in possible.items() if not rule.is_end(marker)]
        if self.trial_seconds or self.end_event:
            return starts
        # Among events that last, the instants are button presses and the like.
        lasting = {markers[at].label for at in starts if markers[at].duration >= SHORTEST_SECONDS}
        return [at for at in starts if markers[at].label in lasting] or starts


def _filled_columns(tables: Sequence[EventTable]) -> list[str]:
    names = (name for t in tables for row in t.rows for name, cell in row.cells.items() if cell)
    return [name for name in dict.fromkeys(names) if name not in ("onset", "duration")]
