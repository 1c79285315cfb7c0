"""Grouping the rows of a table of features into trials.

Subjects, sessions and trials are put in the order of their names, and a trial's rows in the order
of the time or window column. Only without those does the order of the rows count.

A *stretch* is the rows that nothing but their class tells apart. With a trial column it is a trial.
Otherwise it is a stimulus, a run or a whole session, and its rows of each class stand for a trial.
No one knows then which rows are neighbours, so those trials are *linked*: a split keeps them whole.
"""

import fnmatch
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from eegemo.core.account import AS_FEATURES, Account, collect_account, note_left_out, note_used
from eegemo.core.errors import UserError, Warnings, collect_warnings, warn
from eegemo.core.quoting import to_type
from eegemo.core.text import counted, listed, natural_key
from eegemo.datasets.feature_table.electrodes import Arrangement, arrange, words_of
from eegemo.datasets.feature_table.features import mostly_empty, suspects, why_not_numbers
from eegemo.datasets.feature_table.files import Rows
from eegemo.datasets.feature_table.people import require_one_person
from eegemo.datasets.feature_table.plain_vector import why_plain_vector
from eegemo.datasets.feature_table.roles import (
    AUTO_TARGETS,
    Role,
    find_roles,
    names_classes,
    require_column,
)
from eegemo.datasets.feature_table.times import times_of
from eegemo.datasets.feature_table.trials import Names, TableTrial, TrialMaker, names_in
from eegemo.datasets.labels import AUTO
from eegemo.datasets.missing_codes import holds_code
from eegemo.datasets.rated import JOINT_TARGETS, ratings_for
from eegemo.io.text.table import column_name

# A message names this many columns, so that it stays a line or two.
_MAX_NAMED = 8
# The name of the subject or the session of a table that names none.
_ONLY_ONE = "1"
# With fewer features than this, a row may be all zeros or equal to another by chance.
_MIN_TELLING_FEATURES = 3


class Keys(NamedTuple):
    """The `dataset.*` keys that decide the trials."""

    target: str
    columns: tuple[tuple[str, Role], ...]
    ignore: tuple[str, ...]
    factors: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Study:
    """What a table holds.

    Attributes:
        order: The rows that are used, trial by trial.
        follows_gap: For each of `order`, whether the row before it was left out for its features.
        trials: Each subject's trials.
        target: The column of the classes, or `quadrant` or `calm_stress`. None if there is none.
        roles: The column of each role, as the header spells it.
        others: The columns that have no role and are no features, by `column_name`.
        knows_trials: Whether the table says which rows belong to one trial.
        step_seconds: The usual time from one row to the next, if the table tells it.
        account, warnings: What was noted, and warned of, as the trials were made.
    """

    rows: Rows
    order: np.ndarray
    follows_gap: np.ndarray
    trials: dict[str, list[TableTrial]]
    features: Arrangement
    target: str | None
    roles: dict[Role, str]
    others: list[str]
    knows_trials: bool
    step_seconds: float | None
    account: Account
    warnings: Warnings

    def values(self, start: int, stop: int) -> np.ndarray:
        """Return the features of `order[start:stop]`, shaped (windows, planes, height, 1)."""
        rows = self.order[start:stop]
        x = np.empty((len(rows), len(self.features.columns)), np.float32)
        for index, name in enumerate(self.features.columns):
            x[:, index] = self.rows.columns[column_name(name)].numbers[rows]
        return x.reshape(len(rows), len(self.features.planes) or 1, -1, 1)

    @functools.cached_property
    def target_cells(self) -> list[str]:
        """The distinct cells of the target's first column."""
        cells = {trial.cells[0] for trials in self.trials.values() for trial in trials}
        return sorted(filter(None, cells), key=natural_key)


@functools.lru_cache(maxsize=1)
def study_of(rows: Rows, keys: Keys) -> Study:
    """Return the trials of these rows. The caller repeats the study's notes and warnings."""
    with collect_account() as account, collect_warnings() as warnings:
        return _Grouping(rows, keys).study(account, warnings)


def _numbered(is_used: np.ndarray, *columns: Names) -> np.ndarray:
    """Number the combinations of names in their sorted order, with -1 for an unused row."""
    numbers = np.zeros(np.count_nonzero(is_used), np.int64)
    for column in columns:
        combined = numbers * (len(column.names) + 1) + column.codes[is_used] + 1
        _, numbers = np.unique(combined, return_inverse=True)
    number_of_row = np.full(len(is_used), -1)
    number_of_row[is_used] = numbers
    return number_of_row


@dataclass
class _Grouping:
    """The work of `study_of`, whose steps narrow down the rows and the columns that are used."""

    rows: Rows
    keys: Keys
    is_used: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.is_used = np.ones(len(self.rows.lines), bool)
        self.header = [column.name for column in self.rows.columns.values()]
        self.roles = find_roles(self.header, dict(self.keys.columns), self._ignored())
        self.target = self._find_target()
        self.target_keys = ratings_for(self.target) if self.target else ()
        self.reasons = dict(self.roles.others)  # why each column is left out
        for name in self.keys.factors:
            if column_name(name) in self.rows.columns:  # `factor_columns` refuses any other
                self.reasons.setdefault(column_name(name), "named in dataset.factors")

    def study(self, account: Account, warnings: Warnings) -> Study:
        """Choose the features and the rows, and make the trials."""
        candidates = self._numeric_columns()
        targets = [names_in(self.rows.columns[key]) for key in self.target_keys]
        self._leave_out_rows_without(candidates, targets)

        subjects = self._subjects()
        sessions = self._required_names("session") or self._one_name()
        trial_names = self._trial_names()
        session_of_row = _numbered(self.is_used, subjects, sessions)
        stretch_of_row = _numbered(self.is_used, subjects, sessions, *trial_names)
        trial_of_row = stretch_of_row
        if "trial" not in self.roles.columns:
            trial_of_row = _numbered(self.is_used, subjects, sessions, *trial_names, *targets)

        features = self._features(candidates, trial_of_row, session_of_row)
        if "subject" not in self.roles.columns and len(self.rows.parts) == 1:
            require_one_person(self.rows, self._spare_columns(), stretch_of_row, bool(trial_names))
        is_gap = self._leave_out_faulty_rows(features, trial_of_row)
        self._warn_of_lost_subjects(subjects)
        order, times, is_cyclic = self._order(trial_of_row)
        follows_gap = self._follows_gap(is_gap, trial_of_row)
        starts = np.flatnonzero(np.diff(trial_of_row[order], prepend=-1))
        first_rows = order[starts]
        maker = TrialMaker(
            self.rows,
            self.roles.columns,
            order,
            starts,
            session_of_row[first_rows],
            stretch_of_row[first_rows],
        )
        named_targets = dict(zip(self.target_keys, targets, strict=True))
        dates = None if is_cyclic else times
        trials = maker.by_subject(subjects, sessions, trial_names, named_targets, dates)
        step_seconds = _usual_step(times, starts)
        self._note_columns(features, step_seconds)
        return Study(
            rows=self.rows,
            order=order,
            follows_gap=follows_gap,
            trials=trials,
            features=features,
            target=self.target,
            roles={role: self._spelt(key) for role, key in self.roles.columns.items()},
            others=[key for key in self.rows.columns if key in self.reasons],
            knows_trials=bool(trial_names),
            step_seconds=step_seconds,
            account=account,
            warnings=warnings,
        )

    def _spelt(self, key: str) -> str:
        """Return a column's name as the header spells it."""
        return self.rows.columns[key].name

    # The columns

    def _ignored(self) -> list[str]:
        """Return the columns of `dataset.ignore`, whose names may have `*` in them."""
        ignored = []
        for name in self.keys.ignore:
            matches = fnmatch.filter(self.rows.columns, column_name(name)) if "*" in name else []
            ignored += matches or [require_column(name, self.header, "dataset.ignore")]
        return ignored

    def _find_target(self) -> str | None:
        """Return the column that `dataset.target` means, or the name of a joint target."""
        target = self.keys.target
        if target == AUTO:
            unavailable = {*self.roles.forced, *self._ignored()}
            usual = [key for key in AUTO_TARGETS if key in self.rows.columns]
            named_so = [key for key in self.rows.columns if names_classes(self._spelt(key))]
            if len(named_so) == 1:  # such as `emotion_label`
                usual += named_so
            return next((key for key in usual if key not in unavailable), None)
        if target in JOINT_TARGETS and target not in self.rows.columns:
            for rating in ratings_for(target):
                require_column(rating, self.header, f"dataset.target={target}")
            return target
        key = require_column(target, self.header, "dataset.target")
        if key in self.roles.forced:
            raise UserError(f"{target} gives the classes. Take it out of dataset.columns.")
        return key

    def _numeric_columns(self) -> list[str]:
        """Return the columns of numbers that have no other use."""
        taken = {*self.roles.columns.values(), *self.target_keys, *self.reasons}
        candidates = []
        for key in self.rows.columns:
            if key in taken:
                continue
            if reason := why_not_numbers(self.rows, key):
                self.reasons[key] = reason
            else:
                candidates.append(key)
        for key in mostly_empty(self.rows, candidates):
            if key not in self.roles.forced:
                self.reasons[key] = "empty or infinite in most rows"
        return self._remaining(candidates)

    def _remaining(self, candidates: Sequence[str]) -> list[str]:
        """Return the candidates that are not left out, and refuse a table that has none."""
        remaining = [key for key in candidates if key not in self.reasons]
        if not remaining:
            verdicts = [f"{self._spelt(key)} ({reason})" for key, reason in self.reasons.items()]
            left_out = f" Left out: {listed(verdicts, _MAX_NAMED)}." if verdicts else ""
            raise UserError(
                f"{self.rows.title} has no column of features.{left_out} To use a column "
                "anyway, set dataset.columns={NAME:feature}. A table that lists recordings needs "
                "dataset=manifest."
            )
        return remaining

    def _features(
        self, candidates: Sequence[str], trial_of_row: np.ndarray, session_of_row: np.ndarray
    ) -> Arrangement:
        """Leave out the columns whose values give them away, and arrange the rest."""
        doubted = [key for key in candidates if key not in self.roles.forced]
        self.reasons |= suspects(self.rows, doubted, trial_of_row, session_of_row)
        names = [self._spelt(key) for key in self._remaining(candidates)]
        features = arrange(names)
        _warn_of_arrangement(features, self.header)
        return features

    def _spare_columns(self) -> list[str]:
        """Return the columns that are left out, though the user has not named them."""
        named = {*self._ignored(), *map(column_name, self.keys.factors), *self.target_keys}
        return [key for key in self.rows.columns if key in self.reasons and key not in named]

    def _note_columns(self, features: Arrangement, step_seconds: float | None) -> None:
        """Note what became of every column and sheet."""
        where = self.rows.title
        note_used("column", features.columns, AS_FEATURES, where)
        note_used("column", map(self._spelt, self.target_keys), "for the classes", where)
        for role, key in self.roles.columns.items():
            use = f"as the {role}"
            if role == "time" and step_seconds:
                use += f", with rows {step_seconds:g} s apart"
            note_used("column", [self._spelt(key)], use, where)
        factors = set(map(column_name, self.keys.factors))
        for key in self.rows.columns:
            if key in self.target_keys or key not in self.reasons:
                continue
            if key in factors:
                note_used("column", [self._spelt(key)], "as factors", where)
            else:
                note_left_out("column", [self._spelt(key)], self.reasons[key], where)
        note_left_out("file", self.rows.sheets_left_out, "without the table's columns")

    # The rows

    def _leave_out(self, is_unfit: np.ndarray, reason: str) -> None:
        """Stop using these rows, and refuse the table if none is left."""
        self.rows.note(self.is_used & is_unfit, reason)
        self.is_used = self.is_used & ~is_unfit
        if not self.is_used.any():
            raise UserError(
                f"Every row of {self.rows.title} is left out, the last for this reason: {reason}. "
                "Fill in those cells, or name their column in dataset.ignore."
            )

    def _leave_out_rows_without(self, candidates: Sequence[str], targets: Sequence[Names]) -> None:
        """Leave out the rows that have no class, or no feature at all, as an event has."""
        is_empty = np.ones(len(self.is_used), bool)
        for key in candidates:
            is_empty &= np.isnan(self.rows.columns[key].numbers)
        self._leave_out(is_empty, "no value for any feature")
        for key, target in zip(self.target_keys, targets, strict=True):
            self._leave_out(target.codes < 0, f"no value for {self._spelt(key)}")

    def _leave_out_faulty_rows(self, features: Arrangement, trial_of_row: np.ndarray) -> np.ndarray:
        """Leave out rows for their features. Return those that leave a gap, as no repeat does."""
        can_tell = len(features.columns) >= _MIN_TELLING_FEATURES
        was_used = self.is_used
        self._leave_out_rows_with_gaps(features)
        self._leave_out_rows_with_codes(features)
        if can_tell:
            self._leave_out_rows_of_zeros(features)
        is_gap = was_used & ~self.is_used
        if can_tell:
            self._leave_out_repeated_rows(features, trial_of_row)
        return is_gap

    def _leave_out_rows_with_gaps(self, features: Arrangement) -> None:
        """Leave out each row that lacks some feature. Filling it in would invent data."""
        has_gap = np.zeros(len(self.is_used), bool)
        n_gaps = {}
        for name in features.columns:
            is_gap = np.isnan(self.rows.columns[column_name(name)].numbers) & self.is_used
            has_gap |= is_gap
            n_gaps[name] = is_gap.sum()
        if not has_gap.any():
            return
        worst = max(n_gaps, key=n_gaps.__getitem__)
        place = self.rows.place_of(int(has_gap.argmax()))
        warn(
            f"An empty or infinite feature leaves out {has_gap.sum():,} of "
            f"{counted(self.is_used.sum(), 'row')}, first at {place}. "
            f"{worst} has the most such cells. To drop a column instead, use dataset.ignore."
        )
        self._leave_out(has_gap, "an empty or infinite feature")

    def _leave_out_and_warn(self, is_unfit: np.ndarray, reason: str, advice: str = "") -> None:
        """Leave out those of these rows that are still used, and say so."""
        is_unfit = is_unfit & self.is_used
        if is_unfit.any():
            place = self.rows.place_of(int(is_unfit.argmax()))
            share = f"{is_unfit.sum():,} of {counted(self.is_used.sum(), 'row')}"
            warn(f"Left out {share}, first at {place}: {reason}. {advice}".strip())
            self._leave_out(is_unfit, reason)

    def _leave_out_rows_with_codes(self, features: Arrangement) -> None:
        """Leave out each row in which a feature has such a value as -999."""
        has_code = np.zeros(len(self.is_used), bool)
        coded = []
        for name in features.columns:
            key = column_name(name)
            is_code = holds_code(self.rows.columns[key].numbers) & self.is_used
            if is_code.any() and key not in self.roles.forced:
                has_code |= is_code
                coded.append(name)
        if coded:
            advice = (
                f"It is in {listed(coded, _MAX_NAMED)}. If it is a true value, set "
                f"{to_type('dataset.columns', {coded[0]: 'feature'})}."
            )
            self._leave_out_and_warn(has_code, "a code for a missing value, such as -999", advice)

    def _leave_out_rows_of_zeros(self, features: Arrangement) -> None:
        """Leave out the rows that a headset writes while it has no signal."""
        is_zero = np.ones(len(self.is_used), bool)
        for name in features.columns:
            is_zero &= self.rows.columns[column_name(name)].numbers == 0
        self._leave_out_and_warn(is_zero, "0 for every feature, as in a dropout")

    def _leave_out_repeated_rows(self, features: Arrangement, trial_of_row: np.ndarray) -> None:
        """Leave out each row that has an earlier one's trial, time and features."""
        import pandas as pd

        used = np.flatnonzero(self.is_used)
        columns = [self.rows.columns[column_name(name)].numbers for name in features.columns]
        clocks = [seconds for seconds in self._clocks() if not np.isnan(seconds[used]).any()]
        # A hash of each row spares a copy of the whole table.
        hashes = np.zeros(len(used), np.uint64)
        for values in [trial_of_row, *clocks, *columns]:
            hashes = pd.util.hash_array(hashes) + pd.util.hash_array(values[used])
        is_repeat = np.zeros(len(self.is_used), bool)
        is_repeat[used] = pd.Series(hashes).duplicated()
        if clocks:
            self._leave_out_and_warn(is_repeat, "the same trial, time and features as a row above")
        elif is_repeat.any():  # A headset may hold its values for several rows.
            warn(
                f"The features of an earlier row of the trial recur in "
                f"{counted(is_repeat.sum(), 'row')}, first at "
                f"{self.rows.place_of(int(is_repeat.argmax()))}. Delete any that were pasted twice."
            )

    def _warn_of_lost_subjects(self, subjects: Names) -> None:
        """Name the subjects of whom every row is left out."""
        kept = set(np.unique(subjects.codes[self.is_used]).tolist())
        lost = [name for code, name in enumerate(subjects.names) if code not in kept]
        if lost:
            warn(
                f"No row is left of {counted(len(lost), 'subject')}: {listed(lost, _MAX_NAMED)}. "
                "`eegemo check` gives the reason for each row."
            )

    def _clocks(self) -> list[np.ndarray]:
        """Return each row's time and its window's number, as far as the table has those columns."""
        keys = [self.roles.columns.get(role) for role in ("time", "window")]
        return [times_of(self.rows.columns[key]).seconds for key in keys if key]

    def _follows_gap(self, is_gap: np.ndarray, trial_of_row: np.ndarray) -> np.ndarray:
        """Return `Study.follows_gap`, by sorting the gaps in among the rows as `_order` would."""
        rows = np.flatnonzero(self.is_used | is_gap)
        sort_keys = [seconds[rows] for seconds in reversed(self._clocks())]
        rows = rows[np.lexsort([*sort_keys, trial_of_row[rows]])]
        return np.roll(is_gap[rows], 1)[self.is_used[rows]]

    def _order(self, trial_of_row: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, bool]:
        """Return the used rows in order, their times if known, and whether those are cyclic."""
        used = np.flatnonzero(self.is_used)
        clocks = {}
        for role in ("time", "window"):
            if key := self.roles.columns.get(role):
                times = times_of(self.rows.columns[key])
                if np.isnan(times.seconds[used]).any():
                    place = self.rows.place_of(used[np.isnan(times.seconds[used]).argmax()])
                    self.reasons[key] = f"no readable {role} at {place}, so rows keep their order"
                    del self.roles.columns[role]
                else:
                    clocks[role] = times
        # `lexsort` sorts by its last key first, and keeps the order of ties.
        sort_keys = [times.seconds[used] for times in reversed(clocks.values())]
        order = used[np.lexsort([*sort_keys, trial_of_row[used]])]
        if "time" not in clocks:
            return order, None, False
        return order, clocks["time"].seconds[order], clocks["time"].is_cyclic

    # The names that tell trials apart

    def _required_names(self, role: Role) -> Names | None:
        """Return the names in a role's column, if there is one. Refuse a row without a name."""
        if role not in self.roles.columns:
            return None
        names = names_in(self.rows.columns[self.roles.columns[role]])
        is_nameless = self.is_used & (names.codes < 0)
        if is_nameless.any():
            raise UserError(
                f"{self.rows.place_of(is_nameless.argmax())} has no "
                f"{self._spelt(self.roles.columns[role])}. Fill it in on every row, also where "
                "cells are merged, or leave that column out with dataset.ignore."
            )
        return names

    def _one_name(self) -> Names:
        """Return the names of a table that has a single subject or session."""
        return Names(np.zeros(len(self.is_used), np.int32), [_ONLY_ONE])

    def _parts(self) -> Names:
        """Return each row's file or sheet."""
        return Names(self.rows.part_of_row, [part.name for part in self.rows.parts])

    def _subjects(self) -> Names:
        """Return the subject column, or else take each of several files for a subject."""
        if subjects := self._required_names("subject"):
            return subjects
        if len(self.rows.parts) == 1:
            return self._one_name()
        parts = self._parts()
        names = [part.name.replace(part.file.path.suffix, "") for part in self.rows.parts]
        if len(set(names)) < len(names):
            names = parts.names
        warn(
            f"No column names the subject, so each table is taken for one: {listed(names, 3)}. "
            "If a person has several, add a column subject, or name them in the paths, as with "
            "'dataset.pattern={subject}_{label}_{trial}.csv'. Otherwise the score is too high."
        )
        return Names(parts.codes, names)

    def _trial_names(self) -> list[Names]:
        """Return the columns that tell a session's trials apart, or none if nothing does."""
        columns = [self._required_names("run"), self._required_names("trial")]
        if "trial" not in self.roles.columns:
            columns.append(self._required_names("stimulus"))
            if set(self.target_keys).intersection(dict(self.rows.parts[0].file.fields)):
                columns.append(self._parts())  # a file whose path gives its class is a trial
        # A column of one value, such as the name of the only file, tells nothing apart.
        telling = [names for names in columns if names and len(names.names) > 1]
        if "trial" in self.roles.columns:
            return [names for names in columns if names]
        if not telling and "position" in self.roles.columns:
            key = self.roles.columns.pop("position")
            self.reasons[key] = "an order of trials, though no column names the trials"
        return telling


def _usual_step(times: np.ndarray | None, starts: np.ndarray) -> float | None:
    """Return the median time from one row of a trial to the next, or None if there is none."""
    if times is None:
        return None
    steps = np.delete(np.diff(times), starts[1:] - 1)
    usual_step = np.median(steps) if len(steps) else 0
    return float(f"{usual_step:.3g}") if usual_step > 0 else None


def _warn_of_arrangement(features: Arrangement, header: Sequence[str]) -> None:
    """Warn if the columns look like a signal, or if a few keep the others from being electrodes."""
    if not features.channels:
        if message := why_plain_vector(features.columns, header):
            warn(message)
    elif all(len(words_of(name)) == 1 for name in features.columns):
        warn(
            "The features are named like electrodes, with no band. If each row is one sample "
            "of the signal, use dataset=folder with dataset.state_column instead."
        )
