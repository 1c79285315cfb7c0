"""Joining a table of labels or ratings to listed trials.

A row is matched to trials by the key columns that the table and the trials share. So a table with
the columns `subject,group` labels all trials of a subject, and one with `subject,trial,valence`
rates each trial. A wrong match would give wrong labels in silence, so much of this module refuses
or names the rows that look misaligned.

A *key* is a column of `cells.KEYS`. The *identity* of a row or trial is the tuple of its normalised
values in the shared keys, and equal identities match. A *note* is the text of a warning.

`participant_id`, `session_id`, `trial_number` and `stim_file` serve as the names of keys too. Where
the trials have no stimulus, a column `stimulus` gives them one. A column `event` is a key where it
holds the trials' markers, and the other keys do not tell the rows apart.
"""

import contextlib
import functools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath

from eegemo.core.errors import UserError
from eegemo.core.text import counted, listed
from eegemo.datasets.base import match_subject
from eegemo.datasets.cells import (
    EVENT,
    KEY_SYNONYMS,
    KEYS,
    LABEL,
    key_of,
    name_key,
    number_in,
    with_cells,
    with_standard_keys,
    without_guards,
)
from eegemo.datasets.listing import ListedTrial
from eegemo.datasets.markers import marker_key
from eegemo.datasets.public import file_stamp
from eegemo.io.text.table import Row, Table, read_table

Identity = tuple[str, ...]
# NumPy's `savetxt` writes even a subject or a trial like 1.000e+00.
_WITH_EXPONENT = re.compile(r"\d([.,]\d+)?e\+\d\d")
_OR_BY_NUMBER = "Or match the rows by a column trial, which counts through each session."


def read_label_table(path: Path, encoding: str | None, sort: bool = True) -> Table:
    """Read the table that `dataset.labels` names. Its header must have a key.

    `sort` is as for `cells.column_spellings`.
    """
    if not path.is_file():
        raise UserError(f"dataset.labels={path} is no file. Give a CSV, TSV or XLSX table.")
    return _read_label_table(path, encoding, sort, file_stamp(path))


@functools.lru_cache(maxsize=4)
def _read_label_table(path: Path, encoding: str | None, sort: bool, _stamp: tuple) -> Table:
    """Parse the table. `_stamp` only makes the cache miss once the file has changed."""
    key_names = [*KEYS, EVENT]
    for synonyms in KEY_SYNONYMS.values():
        key_names += synonyms
    table = read_table(path, required=(), any_of=key_names, encoding=encoding)
    table = with_standard_keys(without_guards(table), sort)
    # A stimulus column may be what the table has to give, so it counts as more than a key.
    gives_values = any(column not in KEYS or column == "stimulus" for column in table.columns)
    if not table.rows or not gives_values:
        raise UserError(f"{path} gives no labels. It needs rows, and a label or rating column.")
    return table


def match_key(text: str) -> str:
    """Normalise a name for matching, so that `ses-01`, `01` and `1.0` are equal."""
    bare = re.sub(r"^(?:sub|ses|task|run)-", "", name_key(text))
    number = number_in(bare) if _WITH_EXPONENT.fullmatch(bare) else None
    if number is not None:
        bare = f"{number:.15g}"
    return str(int(bare)) if bare.isdecimal() else bare


@dataclass(frozen=True)
class Join:
    """A table's rows, matched to numbered trials. Build one with `Join.of`.

    Attributes:
        table: The table, with the standard names for its key columns.
        trials: The trials that it is joined to.
        keys: The columns of `KEYS` by which they are matched.
        rows: For each trial, the table's rows that match that trial.
        identities: The identity of each trial.
        row_identities: The identity of each of the table's rows, by its line.
    """

    table: Table
    trials: Sequence[ListedTrial]
    keys: Sequence[str]
    rows: Sequence[Sequence[Row]]
    identities: Sequence[Identity]
    row_identities: Mapping[int, Identity]

    @classmethod
    def of(cls, table: Table, trials: Sequence[ListedTrial]) -> "Join":
        """Match a table to trials. Of the possible trial numberings, take the best fitting."""
        keys = _shared_keys(table, trials)
        row_identities = _row_identities(table, trials, keys)
        rows_by_identity = defaultdict(list)
        for row in table.rows:
            rows_by_identity[row_identities[row.line]].append(row)

        candidates = []
        for numbers in _possible_numberings(trials, keys):
            identities = []
            for trial, number in zip(trials, numbers, strict=True):
                identities.append(_identity_of(trial, number, keys))
            rows = [rows_by_identity.get(identity, []) for identity in identities]
            candidates.append(cls(table, trials, keys, rows, identities, row_identities))
        return min(candidates, key=lambda join: len(join.unmatched))

    @functools.cached_property
    def matched_lines(self) -> set[int]:
        """The lines of the rows that match a trial."""
        return {row.line for rows in self.rows for row in rows}

    @functools.cached_property
    def unmatched(self) -> list[Row]:
        """The rows that match no trial."""
        return [row for row in self.table.rows if row.line not in self.matched_lines]

    def trials_with_cells(self) -> list[ListedTrial]:
        """Return the trials with their rows' cells added. A trial with no row gets empty cells."""
        self._require_no_conflict()
        self._require_counting_from_one()
        value_columns = self._value_columns
        joined = []
        for trial, rows in zip(self.trials, self.rows, strict=True):
            if rows:
                cells = {column: rows[0][column] for column in value_columns}
            else:
                cells = dict.fromkeys(value_columns, "")
            label = cells.pop(LABEL, trial.label) or None
            stimulus = cells.pop("stimulus", trial.stimulus) or None
            labelled = replace(trial, label=label, stimulus=stimulus)
            joined.append(with_cells(labelled, cells, self.table.decimal))
        return joined

    def require_any(self) -> None:
        """Refuse a table of which no row matches, and show how each side spells its keys."""
        if any(self.rows):  # At least one trial has a row.
            return
        examples = []
        for key in self.keys:
            values = dict.fromkeys(key_of(trial, key) or trial.number for trial in self.trials)
            examples.append(f"{key} {listed(values, most=5)}")
        raise UserError(
            f"No row of {self.table.path} matches a trial. Its first is about "
            f"{self._describe_keys(self.table.rows[0])}, and the trials have "
            f"{'; '.join(examples)}. Spell them alike."
        )

    def require_aligned(self) -> None:
        """Refuse to match by trial number where the table seems to count only some of the events.

        Without `dataset.events`, events of every kind count as trials. If the table numbers only
        one kind, its rows go to the wrong trials. The sign of that is that a third or more of the
        trials get no row. Subjects who are not in the table at all are left out of that count.
        """
        if "trial" not in self.keys:
            return
        matches = list(zip(self.trials, self.rows, strict=True))
        subjects_in_table = {trial.subject for trial, rows in matches if rows}
        matches = [(trial, rows) for trial, rows in matches if trial.subject in subjects_in_table]
        event_kinds = dict.fromkeys(trial.event for trial, _ in matches if trial.event)
        n_without_row = sum(not rows for _, rows in matches)
        if len(event_kinds) > 1 and n_without_row >= len(matches) / 3:
            raise UserError(
                f"{self.table.path} has no row for {n_without_row:,} of "
                f"{counted(len(matches), 'trial')}. Every event of the kinds "
                f"{listed(event_kinds, most=8)} was counted as a trial, so its rows may go to the "
                "wrong ones. Name the events that it counts with dataset.events."
            )

    def doubts(self, ignored: Collection[int] = ()) -> list[str]:
        """Return notes on rows that match no trial, repeat another, or match too many trials.

        Args:
            ignored: The lines of the rows that are expected to match no trial.
        """
        notes = self.notes_on_unmatched(ignored)
        if repeated := self._repeated_rows():
            notes.append(f"{self._describe_rows(repeated)}: a trial is given twice, alike.")
        if ambiguous := self._rows_of_several_trials():
            notes.append(
                f"{self._describe_rows(ambiguous)}: one row labels several trials of that number. "
                "If they differ, add a column session, task or run."
            )
        if self._lacks_every_trial_zero():
            notes.append(
                f"{self.table.path} has no row for trial 0, from which the paths count. Its trial "
                "1 is taken for their second. If it is their first, subtract 1 from its numbers."
            )
        return notes

    def notes_on_unmatched(self, ignored: Collection[int]) -> list[str]:
        """Return a note on the rows that match no trial, less those on the `ignored` lines."""
        rows = [row for row in self.unmatched if row.line not in ignored]
        if not rows:
            return []
        return [f"{self._describe_rows(rows)}: no trial matches, so that is not used."]

    def lines_about_others(self, key: str) -> set[int]:
        """Return the lines of the rows whose value in column `key` is not that of any trial."""
        if key not in self.keys:
            return set()
        trial_values = {key_of(trial, key) for trial in self.trials}
        interpret = cell_interpreter(key, trial_values)
        present = {match_key(value) for value in trial_values}
        return {row.line for row in self.unmatched if interpret(row[key]) not in present}

    @property
    def _value_columns(self) -> list[str]:
        """The columns that the table gives to the trials."""
        return [column for column in self.table.columns if column not in self.keys]

    def _require_no_conflict(self) -> None:
        """Refuse rows that match the same trial and give it different values."""
        value_columns = self._value_columns
        for rows in self.rows:
            distinct_values = set()
            for row in rows:
                distinct_values.add(tuple(name_key(row[column]) for column in value_columns))
            if len(distinct_values) > 1:
                self._refuse_unshared_key(rows)
                lines = listed([row.line for row in rows], most=8)
                raise UserError(
                    f"{self.table.path}: lines {lines} give different values for "
                    f"{self._describe_keys(rows[0])}. Remove all but one, or tell them apart. "
                    f"Rows are matched by {listed(self.keys)}; the trials have no other of the "
                    "table's columns."
                )

    def _refuse_unshared_key(self, rows: Sequence[Row]) -> None:
        """Refuse rows that are about different trials, by a key that the trials do not have."""
        # Rows with one trial number cannot be about two clips.
        for key in ("task", "run") if "trial" in self.keys else (*KEYS, EVENT):
            values = dict.fromkeys(row[key] for row in rows)
            if key in self._value_columns and len(values) > 1:
                raise UserError(
                    f"{self.table.path} tells the rows of {self._describe_keys(rows[0])} apart by "
                    f"{key} ({listed(values, most=5)}), but no trial has such a {key}. "
                    f"{_how_to_give(key, self.trials)} {_OR_BY_NUMBER}"
                )

    def _require_counting_from_one(self) -> None:
        """Refuse a table with a trial 0 that matches nothing, as all its rows are off by one."""
        if "trial" not in self.keys:
            return
        if any(match_key(row["trial"]) == "0" for row in self.unmatched):
            raise UserError(
                f"{self.table.path} counts trials from 0, but they count from 1, so every label "
                "would go to the wrong trial. Add 1 to its trial column."
            )

    def _lacks_every_trial_zero(self) -> bool:
        """Return whether some trials have the number 0, and no row has."""
        if "trial" not in self.keys:
            return False
        place = self.keys.index("trial")
        trial_numbers = {identity[place] for identity in self.identities}
        row_numbers = {identity[place] for identity in self.row_identities.values()}
        return "0" in trial_numbers - row_numbers

    def _repeated_rows(self) -> list[Row]:
        """Return the rows that match the same trial as another row."""
        by_line = {}
        for rows in self.rows:
            if len(rows) > 1:
                by_line.update({row.line: row for row in rows})
        return list(by_line.values())

    def _rows_of_several_trials(self) -> list[Row]:
        """Return the rows that name a subject's trial by a number that several trials have."""
        # A table without subjects gives an order of trials, which all sessions may well share.
        if "trial" not in self.keys or "subject" not in self.keys:
            return []
        n_trials: Counter[tuple[int, str]] = Counter()
        for trial, rows in zip(self.trials, self.rows, strict=True):
            if rows:
                n_trials[rows[0].line, trial.subject] += 1
        lines = {line for (line, _), count in n_trials.items() if count > 1}
        return [row for row in self.table.rows if row.line in lines]

    def _describe_keys(self, row: Row) -> str:
        """Return such text as "subject 01, trial 3"."""
        return ", ".join(f"{key} {row[key] or '(empty)'}" for key in self.keys)

    def _describe_rows(self, rows: Sequence[Row]) -> str:
        """Return the table's path, the lines of these rows, and what the first is about."""
        lines = listed([row.line for row in rows], most=20)
        about = self._describe_keys(rows[0])
        if len(rows) > 1:
            about = f"the first is {about}"
        return f"{self.table.path}, line {lines} ({about})"


def _shared_keys(table: Table, trials: Sequence[ListedTrial]) -> list[str]:
    """Return the columns by which the rows are matched, or refuse a table that has none."""
    if keys := _usable_keys(table, trials):
        return keys
    table_keys = [key for key in (*KEYS, EVENT) if key in table.columns]
    advice = "Give it a column subject, session or trial."
    if table_keys:
        advice = f"{_how_to_give(table_keys[-1], trials)} {_OR_BY_NUMBER}"
    raise UserError(
        f"{table.path} cannot be joined to the trials, which have no such "
        f"{' or '.join(table_keys)}. {advice}"
    )


def _usable_keys(table: Table, trials: Sequence[ListedTrial]) -> list[str]:
    """Return the table's key columns for which the trials have values. Every trial has a number."""
    keys = []
    for key in KEYS:
        is_known = key == "trial" or any(key_of(trial, key) for trial in trials)
        if key in table.columns and is_known:
            keys.append(key)
    if _is_keyed_by_markers(table, EVENT, keys, trials):
        keys.append(EVENT)
    return keys


def names_markers_as_stimuli(table: Table, trials: Sequence[ListedTrial]) -> bool:
    """Whether a table can be joined to trials only if their markers are taken as the stimuli."""
    return _is_keyed_by_markers(table, "stimulus", _usable_keys(table, trials), trials)


def _is_keyed_by_markers(
    table: Table, column: str, keys: Sequence[str], trials: Sequence[ListedTrial]
) -> bool:
    """Whether a column holds some of the trials' markers, and tells apart rows that `keys` do not.

    Where the keys suffice, the column is one more that the table gives to the trials.
    """
    if column not in table.columns or "trial" in keys:
        return False
    markers_by_identity = defaultdict(set)
    for row in table.rows:
        identity = tuple(match_key(row[key]) for key in keys)
        markers_by_identity[identity].add(match_key(marker_key(row[column])))
    is_needed = any(len(markers) > 1 for markers in markers_by_identity.values())
    in_table = set().union(*markers_by_identity.values())
    in_study = {match_key(key_of(trial, EVENT)) for trial in trials} - {""}
    return is_needed and not in_table.isdisjoint(in_study)


def _how_to_give(key: str, trials: Sequence[ListedTrial]) -> str:
    """Say how the trials could come to have the values that a table has under `key`."""
    markers = dict.fromkeys(key_of(trial, EVENT) for trial in trials if trial.event)
    if key in ("stimulus", EVENT) and len(markers) > 1:
        return f"To match it by the markers ({listed(markers, most=5)}), list them under {EVENT}."
    if key == EVENT:
        return "In your own study, name the markers that start a trial with dataset.events."
    return f"In your own study, name each trial's {key} in the manifest or in dataset.pattern."


def _row_identities(
    table: Table, trials: Sequence[ListedTrial], keys: Sequence[str]
) -> dict[int, Identity]:
    """Return each row's values of `keys` by its line, in the form that `_identity_of` returns."""
    interpreters = {}
    for key in keys:
        trial_values = {key_of(trial, key) for trial in trials}
        interpreters[key] = cell_interpreter(key, trial_values)
    identities = {}
    for row in table.rows:
        identities[row.line] = tuple(interpreters[key](row[key]) for key in keys)
    return identities


def _identity_of(trial: ListedTrial, number: str, keys: Sequence[str]) -> Identity:
    """Return a trial's normalised values of `keys`, with `number` as its value of `trial`."""
    values = [number if key == "trial" else key_of(trial, key) for key in keys]
    return tuple(match_key(value) for value in values)


def cell_interpreter(key: str, trial_values: set[str]) -> Callable[[str], str]:
    """Return a function from a cell of a key column to the `match_key` of the value that it means.

    A table may write a subject as `S2` where the trials have `02`, and a stimulus as `a` or
    `a.mp4` where they have `films/a.mp4`. Such a short form counts only if it fits one value.

    Args:
        key: The column.
        trial_values: The values that the trials have in it.
    """
    exact_keys = {match_key(value) for value in trial_values}
    stimuli_by_short_name = defaultdict(list)
    if key == "stimulus":
        for stimulus in trial_values:
            path = PureWindowsPath(stimulus)  # It takes both kinds of slash as separators.
            for short_name in {path.name, path.stem}:
                stimuli_by_short_name[match_key(short_name)].append(stimulus)

    @functools.cache
    def interpret(cell: str) -> str:
        cell_key = match_key(cell)
        if not cell or cell_key in exact_keys:
            return cell_key
        as_marker = match_key(marker_key(cell))
        if key in ("stimulus", EVENT) and as_marker in exact_keys:
            return as_marker
        if key == "subject":
            with contextlib.suppress(UserError):
                return match_key(match_subject(cell, sorted(trial_values)))
        stimuli = stimuli_by_short_name[cell_key]
        if len(stimuli) == 1:
            return match_key(stimuli[0])
        return cell_key

    return interpret


def _possible_numberings(trials: Sequence[ListedTrial], keys: Sequence[str]) -> list[list[str]]:
    """Return each way in which a table's `trial` column may number the trials, likeliest first.

    A numbering has a number for each trial, as text. Usually trials are counted through their
    session. A table that also has `task` or `run` may instead count them within each task or run,
    unless the study itself states trial numbers.
    """
    stated_numbers = [trial.columns.get("trial") for trial in trials]
    within_session = [
        stated or str(trial.number) for stated, trial in zip(stated_numbers, trials, strict=True)
    ]
    task_and_run_keys = [key for key in keys if key in ("task", "run")]
    if "trial" not in keys or not task_and_run_keys or any(stated_numbers):
        return [within_session]

    n_seen: Counter[tuple[str, ...]] = Counter()
    within_run = []
    for trial in trials:
        run = tuple(key_of(trial, key) for key in ("subject", "session", *task_and_run_keys))
        n_seen[run] += 1
        within_run.append(str(n_seen[run]))
    return [within_run, within_session]
