"""Any EEG data set in BIDS: Pernet, Appelhoff, Gorgolewski et al., Scientific Data 6:103, 2019."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Self

from pydantic import model_validator

from eegemo.core.errors import UserError, choices_hint
from eegemo.core.registry import register
from eegemo.core.settings import OneOrMore
from eegemo.datasets.base import Dataset, Source, Trial
from eegemo.datasets.bids.files import (
    EventTable,
    Scan,
    find_root,
    find_scans,
    numbers_in,
    read_events,
)
from eegemo.datasets.bids.signal import open_source
from eegemo.datasets.bids.sources import BadChannels, bids_sources, chosen_scans, scan_trial
from eegemo.datasets.listing import (
    AUTO,
    LABEL,
    SHORTEST_SECONDS,
    ListedTrial,
    SpanDataset,
    check_named_markers,
    marker_key,
    trials_of,
)
from eegemo.datasets.rated import JOINT_TARGETS, RatedDataset
from eegemo.electrodes.names import repeated
from eegemo.io.text.decoding import parse_number
from eegemo.io.text.table import column_name

TASK = "task"


@register("bids")
class Bids(SpanDataset):
    """An EEG-BIDS folder, whose `events.tsv` files give the trials.

    Attributes:
        task: The tasks to use. It may be None where there is only one, or with `target=task`.
        target: `label` (or `auto`) for the classes in `label_column`, `task` for each recording's
            task, or a column of ratings.
        label_column: The column of `events.tsv` that holds the classes, or the markers.
        stimulus_column: The one that names what was shown; `auto` is `stim_file`, if it is there.
        bad_channels: What becomes of the channels that `channels.tsv` marks as bad. `auto`
            interpolates them, but drops those that are bad in every recording.
    """

    task: OneOrMore[str] | None = None
    label_column: str = "trial_type"
    stimulus_column: str | None = AUTO
    bad_channels: BadChannels = "auto"

    @model_validator(mode="after")
    def _whole_recordings_have_no_markers(self) -> Self:
        if self._whole_recordings and (self.end_event or self.baseline_seconds):
            raise ValueError(
                "with dataset.target=task a trial is a whole recording, so dataset.end_event and "
                "dataset.baseline_seconds need dataset.events too"
            )
        return self

    def find_sources(self) -> list[Source]:
        scans = chosen_scans(self, self._scans_of_tasks())
        notes = [] if self._whole_recordings else self._check_tables(scans)
        sources = bids_sources(scans, self._find_trials, self.bad_channels, self.encoding)
        sources[0].details["notes"].extend(notes)
        if not any(source.details["rows"] for source in sources):
            causes = " ".join(sources[0].details["notes"])
            raise UserError(f"No trial was found in {self.root}. {causes}")
        return sources

    def read(self, source: Source) -> Iterator[Trial]:
        return trials_of(source, open_source(source, self.sfreq, self.channel_names, self.unit))

    def classes(self) -> Sequence[str] | None:
        if self._ratings:
            return RatedDataset.classes(self._resolved())
        return None if self._target == TASK else self._marker_classes()

    def class_of(self, label: str | None, ratings: Mapping[str, float]) -> str | None:
        rule = RatedDataset if self._ratings else Dataset
        return rule.class_of(self._resolved(), label, ratings)

    def label_rule(self) -> str:
        if self._ratings:
            return RatedDataset.label_rule(self._resolved())
        if self._target == TASK:
            return "each recording's task"
        chosen = f": {self._markers_in_words()}" if self.events else ""
        return f"the events' {self.label_column}{chosen}"

    @property
    def _target(self) -> str:
        return LABEL if self.target == AUTO else column_name(self.target)

    @property
    def _ratings(self) -> tuple[str, ...]:
        """The columns that the classes are cut from, if any."""
        if self._target in JOINT_TARGETS:
            return ("valence", "arousal")
        return () if self._target in (LABEL, TASK) else (self._target,)

    @property
    def _whole_recordings(self) -> bool:
        return self._target == TASK and not self.events

    def _resolved(self) -> "Bids":
        return self.replace(target=self._target)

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
        if self.task is None and len(tasks) > 1 and self._target != TASK:
            raise UserError(
                f"{root} has the tasks {', '.join(tasks.values())}. Choose one or more with "
                "dataset.task, or tell them apart with dataset.target=task."
            )
        wanted = [name.lower().removeprefix("task-") for name in self.task or tasks]
        for name in wanted:
            if name not in tasks:
                hint = choices_hint(name, tasks.values())
                raise UserError(f"dataset.task: {root} has no task {name}. {hint}")
        return [scan for scan in scans if scan.task.lower() in wanted]

    def _check_tables(self, scans: Sequence[Scan]) -> list[str]:
        """Refuse a column or a marker that no table has, as it is likely to be misspelt."""
        tables = [events for scan in scans if (events := read_events(scan, self.encoding))]
        where = f"the events.tsv files of {scans[0].root}"
        if not tables:
            raise UserError(
                f"No chosen recording of {scans[0].root} has an events.tsv. To use each recording "
                "whole, set dataset.target=task. For their own markers, list them in a manifest."
            )
        columns = (name for t in tables for row in t.rows for name, v in row.cells.items() if v)
        filled = [name for name in dict.fromkeys(columns) if name not in ("onset", "duration")]
        needed = [("target", name) for name in self._ratings]
        if self.events or self.end_event or not self._ratings:
            needed.append(("label_column", column_name(self.label_column)))
        if self.stimulus_column not in (None, AUTO):
            needed.append(("stimulus_column", self._stimulus_column))
        for key, name in needed:
            if name not in filled:
                hint = choices_hint(name, filled) if filled else "They hold nothing but times."
                raise UserError(f"dataset.{key}: {where} have no values under {name}. {hint}")
        labels = [row[column_name(self.label_column)] for t in tables for row in t.rows]
        notes = check_named_markers(self._class_by_marker, self.end_event or (), labels, where)
        if not self.events and not self._ratings:
            notes += [
                f"{where} spell {name} in several ways, which count as different classes. "
                "To join them, map each to one class with dataset.events."
                for name in repeated(
                    [marker_key(label).casefold() for label in sorted(set(labels))]
                )
            ]
        return notes

    @property
    def _stimulus_column(self) -> str:
        return (
            "stim_file" if self.stimulus_column == AUTO else column_name(self.stimulus_column or "")
        )

    def _find_trials(
        self, scan: Scan, events: EventTable | None
    ) -> tuple[list[ListedTrial], list[str]]:
        if self._whole_recordings:
            return [scan_trial(scan, (0.0, self.trial_seconds), label=scan.task)], []
        if events is None:
            return [], [f"{scan.path} has no events.tsv, and is left out."]
        markers, classes = events.markers(column_name(self.label_column)), self._class_by_key
        starts = self._starts(events)
        if not starts:
            return [], [f"{events.table.path} has no event that starts a trial."]
        cuts, notes = self._trial_rule.cut(markers, starts, str(events.table.path))
        trials = []
        for at, span, baseline in cuts:
            row, marker = events.rows[at], markers[at].label
            self._require_numbers(events, at)
            label = scan.task if self._target == TASK else classes.get(marker_key(marker), marker)
            trials.append(
                scan_trial(
                    scan,
                    span,
                    row.line,
                    label=label or None,
                    ratings=numbers_in(events.table, row),
                    stimulus=row[self._stimulus_column] or None,
                    baseline=baseline,
                    event=marker or None,
                )
            )
        return trials, notes

    def _starts(self, events: EventTable) -> list[int]:
        """The rows that start a trial: the named markers, or else all with a class or rating."""
        markers = events.markers(column_name(self.label_column))
        if classes := self._class_by_key:
            return [at for at, m in enumerate(markers) if marker_key(m.label) in classes]
        if self._ratings:
            return [at for at, row in enumerate(events.rows) if any(row[n] for n in self._ratings)]
        rule = self._trial_rule
        possible = events.possible_trials(column_name(self.label_column))
        starts = [at for at, marker in possible.items() if not rule.is_end(marker)]
        if self.trial_seconds or self.end_event:
            return starts
        # Among events that last, the instants are button presses and the like.
        lasting = {markers[at].label for at in starts if markers[at].duration >= SHORTEST_SECONDS}
        return [at for at in starts if markers[at].label in lasting] or starts

    def _require_numbers(self, events: EventTable, at: int) -> None:
        row = events.rows[at]
        for name in self._ratings:
            try:
                parse_number(row[name], events.table.decimal)
            except ValueError as error:
                raise UserError(
                    f"{events.table.path}, line {row.line}: {name} {error}. Correct that cell. "
                    f"If the column holds classes, use dataset.label_column={name} instead."
                ) from None
