"""Cutting recordings into trials by a *schedule*, a table of start, end and label.

A row of the schedule is a *slot*. It applies to every recording, unless a *key* narrows it: a
column, such as `subject`, for which the recordings have values too. An empty key cell narrows
nothing. Times count from the start of the recording, or of the span that a manifest gives it.

A recording is held as a `ListedTrial`, a row of a folder or manifest. A *note* is a warning's text.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from eegemo.core.account import note_left_out, note_used
from eegemo.core.errors import UserError
from eegemo.core.text import counted, listed
from eegemo.datasets.cells import KEYS, LABEL, value_of, with_cells
from eegemo.datasets.join import cell_interpreter, match_key
from eegemo.datasets.listing import TRIAL_NUMBER_LIMIT, ListedTrial, number_trials, part_of
from eegemo.datasets.markers import SHORTEST_SECONDS
from eegemo.datasets.schedule_table import Schedule, Slot
from eegemo.io.recording import Signal, breaks_of
from eegemo.io.text.table import Row, Table

# Times are taken to be in another unit if they exceed a recording's length by this factor, or if
# the recording exceeds them by it.
_OTHER_UNIT_RATIO = 10
# A schedule that is this many times as long as every recording is not theirs.
_MAX_OVERRUN = 1.5
_SECONDS_PER_MINUTE = 60
_MILLISECONDS_PER_SECOND = 1000


class _Plan(NamedTuple):
    """A recording and its slots, in time order.

    Attributes:
        signal: A stand-in with the file's length, rate and breaks. None if the file is truncated.
    """

    recording: ListedTrial
    signal: Signal | None
    slots: list[Slot]

    @property
    def seconds(self) -> float:
        """The recording's length. A truncated file has infinity, and loses trials as it is read."""
        file_seconds = self.signal.n_samples / self.signal.sfreq if self.signal else math.inf
        return min(file_seconds, self.recording.span_end) - self.recording.span_start

    @property
    def last_time(self) -> float:
        """The latest time that its slots name."""
        return max(slot.end if math.isfinite(slot.end) else slot.start for slot in self.slots)


@dataclass(frozen=True)
class ScheduledStudy:
    """A schedule's rows, matched to recordings. Build one with `ScheduledStudy.of`.

    Attributes:
        keys: The columns that narrow a row to some recordings.
        rows: For each recording, the rows that apply to it.
    """

    schedule: Schedule
    recordings: Sequence[ListedTrial]
    keys: Sequence[str]
    rows: Sequence[Sequence[Row]]

    @classmethod
    def of(
        cls, schedule: Schedule, recordings: Sequence[ListedTrial], targets: Collection[str]
    ) -> Self:
        """Match the rows to the recordings. `targets` are the columns that may give the classes."""
        numbered = number_trials(recordings)
        keys = _keys_of(schedule, numbered, targets)
        interpreters = {}
        for key in keys:
            interpreters[key] = cell_interpreter(key, {_key_value(row, key) for row in numbered})
        rows_by_identity = defaultdict(list)
        for row in schedule.table.rows:
            rows_by_identity[tuple(interpreters[key](row[key]) for key in keys)].append(row)

        rows = []
        for recording in numbered:
            choices = [{match_key(_key_value(recording, key)), ""} for key in keys]
            groups = [
                rows_by_identity.get(identity, []) for identity in itertools.product(*choices)
            ]
            rows.append(sorted(itertools.chain(*groups), key=lambda row: row.line))
        return cls(schedule, recordings, keys, rows)

    @property
    def is_plain_table(self) -> bool:
        """Whether the table labels each recording as a whole, so that its times are only facts.

        That is so if its keys give no recording two rows with different times. One row that lacks
        a key is taken for a slip or a total, and several for rows about every recording.
        """
        keys = [key for key in self.keys if key in KEYS]
        start_name = self.schedule.time_columns["start"].name
        timed_rows = [row for row in self.schedule.table.rows if row[start_name]]
        unkeyed_lines = {row.line for row in timed_rows if not all(_cells(row, keys))}
        if not keys or len(unkeyed_lines) > 1:
            return False
        for rows in self.rows:
            keyed_rows = [row for row in rows if all(_cells(row, keys))]
            if len({_cells(row, self.schedule.time_names) for row in keyed_rows}) > 1:
                return False
        return True

    def notes_on_unused_times(self) -> list[str]:
        """Return a note on a plain table, if it may have been meant as a schedule."""
        table = self.schedule.table
        n_matched = len({row.line for rows in self.rows for row in rows})
        describes_trials = "trial" in self.keys and n_matched > len(table.rows) / 2
        if describes_trials or not self.schedule.has_ends:
            return []
        return [
            f"{table.path}: {listed(self.schedule.time_names)} cut no recording, since by "
            f"{listed(self.keys)} each has one row, which labels all of it. As a schedule, the "
            "table needs several rows for a recording. Or give those times in a manifest."
        ]

    @property
    def values(self) -> Table:
        """The table with only the columns that it gives to the trials."""
        table = self.schedule.table
        used = {*self.keys, *self.schedule.time_names}
        return replace(table, columns=[name for name in table.columns if name not in used])

    def trials(self, signals: Sequence[Signal | None]) -> tuple[list[ListedTrial], list[str]]:
        """Return each recording's trials in time order, and notes. `_Plan` describes a signal."""
        path = self.schedule.table.path
        self._require_columns_and_matches()
        slots_by_line = {slot.row.line: slot for slot in self.schedule.slots()}
        plans = []
        for recording, signal, rows in zip(self.recordings, signals, self.rows, strict=True):
            slots = [slots_by_line[row.line] for row in rows]
            if slots:
                slots.sort(key=lambda slot: (slot.start, slot.end))
                plans.append(_Plan(recording, signal, slots))

        notes = []
        if self.schedule.may_be_in_sixtieths and _fits_only_in_sixtieths(plans):
            plans = [_in_sixtieths(plan) for plan in plans]
            notes.append(
                f"{path}: its times are read as minutes and seconds, so that 01:30:00 is 90 s. "
                "That is how Excel stores a typed 1:30, and as hours they fit no recording."
            )
        self._require_fitting_unit(plans)

        trials = []
        repeated_lines: set[int] = set()
        for plan in plans:
            slots, repeats = self._without_overlaps(plan)
            repeated_lines.update(repeats)
            trials += [self._trial_of(plan, slot) for slot in slots]
        if repeated_lines:
            lines = listed(sorted(repeated_lines), most=20)
            notes.append(f"{path}, line {lines}: a trial is given twice, alike, and counts once.")
        notes += self._notes_on_lengths(plans) + self._notes_on_breaks(plans)
        trials, numbering_notes = self._with_stated_numbers(trials)
        return trials, notes + numbering_notes

    def _require_columns_and_matches(self) -> None:
        """Refuse a schedule without ends, values or rows, and one that is about no recording."""
        table = self.schedule.table
        if not self.schedule.has_ends:
            raise UserError(
                f"{table.path} says when each trial starts, but not when it ends. Give it a "
                f"column named end or duration. It has {listed(table.columns)}."
            )
        if not table.rows or not self.values.columns:
            raise UserError(
                f"{table.path} gives no labels. It needs rows, and a label or rating column."
            )
        if not any(self.rows):
            spellings = []
            for key in self.keys:
                in_table = listed(dict.fromkeys(row[key] for row in table.rows), most=5)
                values = dict.fromkeys(_key_value(row, key) for row in self.recordings)
                spellings.append(f"its {key} is {in_table}, and theirs {listed(values, most=5)}")
            raise UserError(
                f"No row of {table.path} is about a recording: {'; '.join(spellings)}. "
                "Spell them alike."
            )

    def notes_on_unmatched(self, some_left_out: bool, unmatched: str) -> list[str]:
        """Account for the rows, and return notes on rows and recordings that match nothing.

        Args:
            some_left_out: Whether the user has left out subjects, whose rows then match nothing.
            unmatched: `dataset.unmatched`, which may refuse that both sides have such a rest.
        """
        table = self.schedule.table
        used_lines = {row.line for rows in self.rows for row in rows}
        spare_rows = [row for row in table.rows if row.line not in used_lines]
        spare_lines = [row.line for row in spare_rows]
        note_used("row", used_lines, "for their trials", table.path.name)
        note_used("column", self.schedule.time_names, "as the trials' times", table.path.name)
        note_used("column", self.keys, "to match rows to recordings", table.path.name)
        note_left_out("row", spare_lines, "no chosen recording matches", table.path.name)

        notes = []
        if spare_rows and not some_left_out:
            about = ", ".join(f"{key} {spare_rows[0][key] or '(any)'}" for key in self.keys)
            lines = listed(spare_lines, most=20)
            notes.append(
                f"{table.path}, line {lines} (the first is {about}): no recording matches."
            )
        pairs = zip(self.recordings, self.rows, strict=True)
        if bare := [recording.path for recording, rows in pairs if not rows]:
            notes.append(
                f"{table.path} has no row for {listed(bare, most=3)}, which gives no trial."
            )
        if len(notes) == 2 and unmatched == "refuse":
            raise UserError(
                f"{' '.join(notes)} The two may be spelt or counted differently. If recordings and "
                "rows are just missing, set dataset.unmatched=skip to leave those out."
            )
        return notes

    def _require_fitting_unit(self, plans: Sequence[_Plan]) -> None:
        """Refuse times that cannot be seconds from the start of these recordings."""
        misfits = [plan for plan in plans if plan.last_time > _OTHER_UNIT_RATIO * plan.seconds]
        if all(plan.last_time > _MAX_OVERRUN * plan.seconds for plan in plans):
            misfits = list(plans)
        if misfits:
            plan = misfits[0]
            advice = self._advice_on_unit(plan)
            if len(misfits) < len(plans):
                advice += " If the recording is too short, leave it out with dataset.exclude."
            raise UserError(
                f"{self.schedule.table.path} goes on to {plan.last_time:,g} s, but "
                f"{plan.recording.path} lasts {plan.seconds:g} s. {advice}"
            )
        for plan in plans:
            for slot in plan.slots:
                if slot.end - slot.start < SHORTEST_SECONDS:
                    raise UserError(
                        f"{self.schedule.table.path}, line {slot.row.line}: it lasts only "
                        f"{slot.end - slot.start:.3g} s. Give times in seconds, or as 1:30."
                    )

    def _advice_on_unit(self, plan: _Plan) -> str:
        """Say what the times may be, given that as seconds they outlast a recording."""
        first_start = plan.slots[0].start
        ratio = plan.last_time / plan.seconds
        if first_start > plan.seconds and plan.last_time - first_start <= plan.seconds:
            return "They seem to be times of day. Count them from the start of the recording."
        if self.schedule.may_be_in_sixtieths:
            return "If they are minutes and seconds that Excel took for hours, write 0:01:30."
        sfreq = plan.signal.sfreq if plan.signal else math.inf
        if _OTHER_UNIT_RATIO < ratio <= _MAX_OVERRUN * _MILLISECONDS_PER_SECOND:
            advice = "If the times are milliseconds, say so in the header, as in `end (ms)`."
            if ratio <= _MAX_OVERRUN * sfreq:
                advice += f" If they count samples, divide them by {sfreq:g}."
            return advice
        return "Times must be seconds, or as in 1:30, from the start of the recording."

    def _without_overlaps(self, plan: _Plan) -> tuple[list[Slot], list[int]]:
        """Return a recording's slots and the lines of those that repeat one. Refuse an overlap."""
        value_names = self.values.columns
        slots = plan.slots[:1]
        repeated_lines = []
        for earlier, slot in itertools.pairwise(plan.slots):
            has_same_values = all(slot.row[name] == earlier.row[name] for name in value_names)
            if has_same_values and (slot.start, slot.end) == (earlier.start, earlier.end):
                repeated_lines.append(slot.row.line)
                continue
            if earlier.end - slot.start >= SHORTEST_SECONDS:
                raise UserError(self._describe_overlap(plan, earlier, slot))
            # A smaller overlap comes from rounded times, and would tie the two trials together.
            slots[-1] = slots[-1]._replace(end=min(earlier.end, slot.start))
            slots.append(slot)
        return slots, repeated_lines

    def _describe_overlap(self, plan: _Plan, earlier: Slot, later: Slot) -> str:
        """Return the refusal of two slots that claim the same samples."""
        ending = f"ends at {earlier.end:g} s" if math.isfinite(earlier.end) else "has no end"
        advice = "Correct the times. If the rows are about different recordings, "
        if any(not slot.row[key] for slot in (earlier, later) for key in self.keys):
            advice += f"fill in their {listed(self.keys)}: an empty cell means every recording."
        else:
            advice += "tell them apart by a column that the recordings have too, such as session."
        return (
            f"{self.schedule.table.path}: lines {earlier.row.line} and {later.row.line} overlap in "
            f"{plan.recording.path.name}. One {ending}, and the other starts at "
            f"{later.start:g} s. {advice}"
        )

    def _trial_of(self, plan: _Plan, slot: Slot) -> ListedTrial:
        """Return a slot's trial. One after the recording's end is unused, and keeps its number."""
        recording = plan.recording
        is_lost = slot.start > plan.seconds - SHORTEST_SECONDS
        end = slot.end if is_lost else min(slot.end, plan.seconds)
        trial = part_of(recording, recording.span_start + slot.start, recording.span_start + end)
        cells = {name: slot.row[name] for name in self.values.columns}
        label = cells.pop(LABEL, trial.label) or None
        stimulus = cells.pop("stimulus", trial.stimulus) or None
        trial = replace(trial, label=label, stimulus=stimulus, unused=is_lost)
        return with_cells(trial, cells, self.schedule.table.decimal)

    def _notes_on_lengths(self, plans: Sequence[_Plan]) -> list[str]:
        """Name the recordings that end before their slots do, or that go on far beyond them."""
        name = self.schedule.table.path.name
        notes = []
        for plan in plans:
            path = plan.recording.path
            ending = f"{path} ends {plan.seconds:g} s into {name}"
            lost_lines = []
            for slot in plan.slots:
                if slot.start > plan.seconds - SHORTEST_SECONDS:
                    lost_lines.append(slot.row.line)
                elif plan.seconds + SHORTEST_SECONDS < slot.end < math.inf:
                    notes.append(f"{ending}, during line {slot.row.line}, which is cut short.")
            if lost_lines:
                lines = listed(lost_lines, most=5)
                notes.append(f"{ending}, before line {lines}, which is left out.")
                places = [f"line {line} of {name} in {path.name}" for line in lost_lines]
                note_left_out("trial", places, "after the end of the recording")

        if all(_OTHER_UNIT_RATIO * plan.slots[-1].end < plan.seconds < math.inf for plan in plans):
            plan = plans[0]
            notes.append(
                f"{name} ends at {plan.last_time:g} s, but {plan.recording.path} lasts "
                f"{plan.seconds:g} s. If the times are minutes, or hours and minutes, say so in "
                "the header, as in `end (min)` or `end (h:mm)`."
            )
        return notes

    def _notes_on_breaks(self, plans: Sequence[_Plan]) -> list[str]:
        """Name the recordings that were paused, while the schedule's clock may have run on."""
        paused = []
        for plan in plans:
            if plan.signal is None:
                continue
            start = plan.recording.span_start
            times = [sample / plan.signal.sfreq - start for sample in breaks_of(plan.signal)]
            if any(0 < time < plan.slots[-1].end - SHORTEST_SECONDS for time in times):
                paused.append(plan.recording.path.name)
        if not paused:
            return []
        return [
            f"{counted(len(paused), 'recording')} ({listed(paused, most=3)}) paused during "
            f"{self.schedule.table.path.name}, whose times count only what was recorded. If the "
            "schedule went on meanwhile, the later labels are wrong: give such a recording rows "
            "of its own, with a column subject."
        ]

    def _with_stated_numbers(
        self, trials: list[ListedTrial]
    ) -> tuple[list[ListedTrial], list[str]]:
        """Give the trials the numbers of a `trial` column, if those can name them in a session."""
        if "trial" not in self.values.columns:
            return trials, []
        cells = [match_key(trial.columns["trial"]) for trial in trials]
        numbers = [int(cell) if cell.isdecimal() else 0 for cell in cells]
        numbered = [replace(trial, number=n) for trial, n in zip(trials, numbers, strict=True)]
        names = {(trial.subject, trial.session, trial.number) for trial in numbered}
        if len(names) == len(trials) and all(0 < n < TRIAL_NUMBER_LIMIT for n in numbers):
            return numbered, []
        return trials, [
            f"{self.schedule.table.path}: its column trial does not give each trial of a session "
            "its own number from 1, so the trials are numbered in order of time."
        ]


def _cells(row: Row, columns: Sequence[str]) -> tuple[str, ...]:
    """Return a row's cells in these columns."""
    return tuple(row[column] for column in columns)


def _keys_of(
    schedule: Schedule, recordings: Sequence[ListedTrial], targets: Collection[str]
) -> list[str]:
    """Return the table's columns for which the recordings have values too."""
    keys = []
    for name in schedule.table.columns:
        may_be_key = name in KEYS or name not in (LABEL, *targets, *schedule.time_names)
        if may_be_key and any(value_of(recording, name) for recording in recordings):
            keys.append(name)
    # Where only their numbers tell recordings apart, those are what a column `trial` means.
    if "trial" in schedule.table.columns and "trial" not in keys:
        names = ["subject", "session", *keys]
        counts: Counter[tuple[str, ...]] = Counter()
        for recording in recordings:
            counts[tuple(value_of(recording, name) for name in names)] += 1
        if max(counts.values()) > 1:
            keys.append("trial")
    return keys


def _key_value(recording: ListedTrial, key: str) -> str:
    """Return a recording's value in a key column. Its `trial` is its number if it states none."""
    value = value_of(recording, key)
    if key == "trial" and not value:
        return str(recording.number)
    return value


def _fits_only_in_sixtieths(plans: Sequence[_Plan]) -> bool:
    """Return whether the slots are far too long for every recording, and a sixtieth fits one."""
    ratios = [plan.last_time / plan.seconds for plan in plans if plan.signal]
    return bool(ratios) and _OTHER_UNIT_RATIO < min(ratios) <= _MAX_OVERRUN * _SECONDS_PER_MINUTE


def _in_sixtieths(plan: _Plan) -> _Plan:
    """Read hours and minutes as minutes and seconds."""
    slots = [
        Slot(start / _SECONDS_PER_MINUTE, end / _SECONDS_PER_MINUTE, row)
        for start, end, row in plan.slots
    ]
    return plan._replace(slots=slots)
