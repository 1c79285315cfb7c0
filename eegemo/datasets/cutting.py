"""Cutting the recordings of a folder or manifest into trials, where they have no markers.

The times come from a column with a class on every sample (`state_column`), or from a table of
start, end and label (`schedule`). Both cut the study's *rows*, which would otherwise be its trials.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import model_validator

from eegemo.core.errors import UserError, collect_warnings
from eegemo.core.text import listed
from eegemo.datasets.bids.signal import Reading
from eegemo.datasets.cells import KEYS, LABEL
from eegemo.datasets.kept_open import keeping_open
from eegemo.datasets.labels import AUTO
from eegemo.datasets.listing import ListedTrial, is_truncated
from eegemo.datasets.public import file_stamp
from eegemo.datasets.rated import ratings_for
from eegemo.datasets.schedule import ScheduledStudy
from eegemo.datasets.schedule_table import Schedule, read_schedule
from eegemo.datasets.state_column import (
    require_continuous,
    require_few_classes,
    runs_in,
    trials_of_runs,
)
from eegemo.datasets.study import SpanDataset, StudyListing
from eegemo.io.recording import Recording, Signal, breaks_of
from eegemo.io.states import skipping_states
from eegemo.io.text.table import Table, column_name

_TWO_WAYS_TO_CUT = (
    "dataset.state_column and the events both say where the trials are. Drop one. To choose among "
    "the column's values, or to name them, use dataset.class_map."
)


class CutDataset(SpanDataset):
    """A study whose rows may be cut into trials by a state column or a schedule.

    Attributes:
        state_column: A column or channel with a class on every sample.
    """

    state_column: str | None = None

    @model_validator(mode="after")
    def _one_way_to_cut(self) -> Self:
        """Refuse `events` beside `state_column`, before any marker is looked for."""
        if self.state_column and self.events:
            raise UserError(_TWO_WAYS_TO_CUT)
        return self

    def unlabelled(self) -> Self:
        """Return a copy in which each recording is one trial. The state column stays unread."""
        names = self.channel_names
        if self.state_column and names:
            names = tuple(skipping_states(names, self.state_column) or ())
        return super().unlabelled().replace(state_column=None, channel_names=names)

    @property
    def _reading(self) -> Reading:
        """The keys that say how to read files, and the column that must not pass for EEG."""
        return super()._reading._replace(state_column=self.state_column)

    def _describe_column(self, name: str) -> str:
        """Describe a column for `label_rule`, also the state column."""
        if self.state_column and name in (LABEL, column_name(self.state_column)):
            return f"the recordings' column {self.state_column}, with a trial for each run"
        return super()._describe_column(name)

    def _schedule(self) -> Schedule | None:
        """Return the table of `labels` if it has start times, and nothing else cuts the rows."""
        if self.labels is None or self.state_column or self._trials_start_at_markers:
            return None
        return read_schedule(self.labels, self.encoding)

    def _label_table(self) -> Table | None:
        """Return the table of `labels`, which as a schedule needs no key column."""
        schedule = self._schedule()
        if schedule and not schedule.has_keys:
            return schedule.table
        try:
            return super()._label_table()
        except UserError as error:
            if "needs a column named" not in str(error):  # Only a wrong header gets the advice.
                raise
            advice = "Or, as a schedule, it needs the columns start, end and label."
            raise UserError(f"{error} {advice}") from None

    def _cut(self, listing: StudyListing) -> StudyListing:
        """Cut the rows at the runs of `state_column`, or by `labels` if that is a schedule."""
        if self.state_column:
            return self._cut_at_runs(listing, self.state_column)
        schedule = self._schedule()
        if schedule is None:
            return listing
        targets = ["valence", *ratings_for(column_name(self.target))]
        study = ScheduledStudy.of(schedule, listing.trials, targets)
        if study.is_plain_table:
            return replace(listing, notes=listing.notes + study.notes_on_unused_times())

        signals = [self._outline_of(row) for row in listing.trials]
        trials, notes = study.trials(signals)
        notes += study.notes_on_unmatched(bool(self.subjects or self.exclude), self.unmatched)
        target = self._target_in(study.values)
        notes += self._notes_on_replaced_labels(listing.trials, study.values.columns)
        return StudyListing(trials, listing.details, listing.notes + notes, target, study.values)

    def _cut_at_runs(self, listing: StudyListing, name: str) -> StudyListing:
        """Make a trial of each run of one value in the state column."""
        if self._trials_start_at_markers:  # as a manifest's column `events` may ask
            raise UserError(_TWO_WAYS_TO_CUT)
        rows = listing.trials
        runs_by_row = [runs_in(row, self._reading) for row in rows]
        trials, notes = trials_of_runs(rows, runs_by_row, name, self.target)
        if self.target == AUTO and not (self.class_map or self.labels):
            require_few_classes(trials, name)
        notes += self._notes_on_replaced_labels(rows, [LABEL])
        return replace(listing, trials=trials, notes=listing.notes + notes)

    def _notes_on_replaced_labels(
        self, rows: Sequence[ListedTrial], new_columns: Sequence[str]
    ) -> list[str]:
        """Return a note if the rows have labels that those of their parts replace."""
        labels = dict.fromkeys(row.label for row in rows if row.label)
        if not labels or LABEL not in new_columns or column_name(self.target) in KEYS:
            return []
        key = "state_column" if self.state_column else "labels"
        return [
            f"dataset.{key} gives the labels, so those of the whole recordings "
            f"({listed(labels, most=5)}) are not used."
        ]

    def _outline_of(self, row: ListedTrial) -> Signal | None:
        """Return a stand-in with a recording's length, rate and breaks, or None if truncated."""
        stamps = tuple(file_stamp(file) for file in row.files)
        with keeping_open(row.files):
            return _read_outline(row.path, self._reading, stamps)


# Listing a study asks for each recording several times, so the cache must hold a whole study.
@functools.lru_cache(maxsize=4096)
def _read_outline(path: Path, reading: Reading, _stamps: tuple) -> Signal | None:
    """Open a recording for `_outline_of`. `_stamps` makes the cache miss once a file changes."""
    with collect_warnings():  # They are given when the trials are read.
        recording = reading.open(path)
    require_continuous(path, recording.epochs, "a schedule")
    if is_truncated(recording):
        return None
    no_channels = np.empty((0, recording.n_samples))
    return Recording(no_channels, [], recording.sfreq, breaks=breaks_of(recording))
