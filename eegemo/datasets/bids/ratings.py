"""Finding a trial's label where BIDS does not keep it in the row of the trial's own event.

- It may be in a later row of `events.tsv`, such as that of the rating screen: `later_answer_rows`.
- It may be in another table, whose cells `join_tables` gives to the trials: `beh.tsv` has a row for
  each trial, `sessions.tsv` for each session, and `participants.tsv` for each subject.

An event's *kind* is its cell in `dataset.label_column`, such as `film`. A *scan* is one recording.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from eegemo.core.errors import UserError
from eegemo.core.text import counted
from eegemo.datasets.bids.events import EventTable
from eegemo.datasets.bids.files import Scan, read_sidecar
from eegemo.datasets.cells import KEYS, value_of, with_standard_keys
from eegemo.datasets.join import Join
from eegemo.datasets.listing import ListedTrial
from eegemo.io.text.table import Row, Table

# The kinds of table beside events.tsv, from the most particular to the most general.
TABLE_KINDS = ("beh", "sessions", "participants")


def later_answer_rows(
    events: EventTable, starts: Sequence[int], column: str, kinds: Sequence[str]
) -> dict[int, int]:
    """Find each trial's answer: the first later row with a value, before the next trial starts.

    Events that were not chosen as trials may be rated too. With only `film` chosen in

        film, fixation, rating, music, fixation, rating, film, music, fixation, rating

    the second film was not rated, and must not take the music's rating. So a trial gets no answer
    if a *rival* such as `music` comes first. A rival is a kind of event that is seen between two
    answers, but that, unlike `fixation`, does not usually lie between a trial and its answer.

    Args:
        starts: The indices of the events that start a trial, in order.
        column: The column that holds the answers.
        kinds: Each event's kind.

    Returns:
        The index of the answer, by that of the start, for each trial that has one.
    """
    if any(events.rows[start][column] for start in starts):
        return {}  # The trials' rows have values, so a later value belongs to another event.

    answer_of_start = {}
    n_trials_with_kind_before_answer: Counter[str] = Counter()
    kinds_between_answers: set[str] = set()
    for start, next_start in itertools.pairwise([*starts, len(kinds)]):
        answers = [index for index in range(start + 1, next_start) if events.rows[index][column]]
        if answers:
            answer_of_start[start] = answers[0]
            n_trials_with_kind_before_answer.update(set(kinds[start + 1 : answers[0]]))
            kinds_between_answers.update(kinds[answers[0] : answers[-1]])

    answer_kinds = {kind for kind, row in zip(kinds, events.rows, strict=True) if row[column]}
    rivals = set()
    for kind in kinds_between_answers - answer_kinds:
        is_usual = n_trials_with_kind_before_answer[kind] > len(answer_of_start) / 2
        if not is_usual:
            rivals.add(kind)
    return {
        start: answer
        for start, answer in answer_of_start.items()
        if rivals.isdisjoint(kinds[start + 1 : answer])
    }


def table_path(scan: Scan, table_kind: str) -> Path | None:
    """Return the table of one of `TABLE_KINDS` that applies to a scan."""
    return scan.table(table_kind, beside="beh" if table_kind == "beh" else None)


def read_table_of(scan: Scan, path: Path, encoding: str | None) -> Table:
    """Read a table from `table_path`, with columns such as `participant_id` renamed to `KEYS`."""
    return with_standard_keys(read_sidecar(scan, path, [], encoding))


def join_tables(
    trials: Sequence[ListedTrial],
    tables: dict[Path, Table | None],
    table_kind: str,
    events_are_named: bool,
    accept: Callable[[Join], None],
) -> tuple[list[ListedTrial], list[str]]:
    """Return the trials with the cells of their rows in the tables, and notes on faulty rows.

    Args:
        tables: The table of each recording, by the recording's path. Recordings may share one.
        table_kind: Which of `TABLE_KINDS` they are.
        events_are_named: Whether the user has said which events are trials. If not, a table that
            leaves many trials without a row is refused, as its rows may go to the wrong ones.
        accept: Is given each table's join, which it may refuse.
    """
    tables_by_path = {}
    trial_indices = defaultdict(list)
    for index, trial in enumerate(trials):
        table = tables[trial.path]
        if table:
            tables_by_path[table.path] = table
            trial_indices[table.path].append(index)

    joined = list(trials)
    notes = []
    for path, indices in trial_indices.items():
        covered_trials = [trials[index] for index in indices]
        if table_kind == "beh":
            join = _join_behaviour(tables_by_path[path], covered_trials)
            if not events_are_named:
                join.require_aligned()
            notes += join.doubts()
        else:
            key = "subject" if table_kind == "participants" else "session"
            join = Join.of(_keyed_only_by(tables_by_path[path], key), covered_trials)
        for index, trial in zip(indices, join.trials_with_cells(), strict=True):
            # The column `trial` counted the trials for this table only.
            columns = {name: cell for name, cell in trial.columns.items() if name != "trial"}
            joined[index] = replace(trial, columns=columns)
        accept(join)
    return joined, notes


def _join_behaviour(table: Table, trials: Sequence[ListedTrial]) -> Join:
    """Match a `beh.tsv` to its trials: by the stimulus, or by its column `trial`, or in order."""
    stimuli = [value_of(trial, "stimulus") for trial in trials]
    stimuli_identify_trials = all(stimuli) and len(set(stimuli)) == len(stimuli)
    if "stimulus" in table.columns and stimuli_identify_trials:
        return Join.of(_keyed_only_by(table, "stimulus"), trials)

    counted_from_one = [
        replace(trial, columns={**trial.columns, "trial": str(number)})
        for number, trial in enumerate(trials, start=1)
    ]
    if "trial" in table.columns:
        # The table may count only its own trials, or go on counting through the session.
        table = _keyed_only_by(table, "trial", "stimulus", "run")
        joins = [Join.of(table, counted_from_one), Join.of(table, trials)]
        return min(joins, key=lambda join: len(join.unmatched))

    if len(table.rows) != len(trials):
        raise UserError(
            f"{table.path} has {counted(len(table.rows), 'row')} for "
            f"{counted(len(trials), 'trial')}, and no column trial or stim_file to match them by. "
            "Name the events that it rates with dataset.events, or add such a column."
        )
    return Join.of(_keyed_only_by(_with_trial_column(table), "trial", "stimulus"), counted_from_one)


def _keyed_only_by(table: Table, *keys: str) -> Table:
    """Return the table without its other columns of `KEYS`, so that a join uses only these."""
    columns = [name for name in table.columns if name in keys or name not in KEYS]
    return replace(table, columns=columns)


def _with_trial_column(table: Table) -> Table:
    """Return the table with a column `trial` that numbers its rows from 1."""
    rows = [
        Row(row.line, row.cells | {"trial": str(number)})
        for number, row in enumerate(table.rows, start=1)
    ]
    return replace(table, columns=[*table.columns, "trial"], rows=rows)
