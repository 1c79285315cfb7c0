"""Where BIDS keeps labels outside an event's own row: in later rows, `beh/` and other tables."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from eegemo.core.errors import UserError
from eegemo.core.text import counted
from eegemo.datasets.bids.files import EventTable, Scan, read_sidecar
from eegemo.datasets.labels import KEYS, Join, value_of, with_standard_keys
from eegemo.datasets.listing import ListedTrial
from eegemo.io.text.table import Row, Table

# The kinds of table beside events.tsv, from the most particular to the most general.
TABLE_KINDS = ("beh", "sessions", "participants")


def rows_with_value(
    events: EventTable, starts: Sequence[int], column: str, kinds: Sequence[str]
) -> dict[int, int]:
    """For each start, find the first row before the next start that has a value in `column`.

    Args:
        starts: The rows that start a trial, in order.
        kinds: Each row's kind of event.
    """
    if any(events.rows[at][column] for at in starts):
        return {}  # the trials have their own values, so a later one is another event's
    answering = {kind for kind, row in zip(kinds, events.rows, strict=True) if row[column]}
    found, on_the_way, of_others = {}, Counter[str](), set[str]()
    for at, following in itertools.pairwise([*starts, len(kinds)]):
        if answers := [later for later in range(at + 1, following) if events.rows[later][column]]:
            found[at] = answers[0]
            on_the_way.update(set(kinds[at + 1 : answers[0]]))
            of_others.update(kinds[answers[0] : answers[-1]])
    # Events that were not chosen as trials are rated too. A trial whose own rating is missing must
    # not take theirs.
    rivals = {kind for kind in of_others - answering if 2 * on_the_way[kind] <= len(found)}
    return {at: row for at, row in found.items() if rivals.isdisjoint(kinds[at + 1 : row])}


def table_path(scan: Scan, kind: str) -> Path | None:
    """Return the table of one of `TABLE_KINDS` that applies to a scan."""
    return scan.table(kind, beside="beh" if kind == "beh" else None)


def read_table_of(scan: Scan, path: Path, encoding: str | None) -> Table:
    return with_standard_keys(read_sidecar(scan, path, [], encoding))


def join_tables(
    trials: Sequence[ListedTrial],
    tables: dict[Path, Table | None],
    kind: str,
    events_are_named: bool,
) -> tuple[list[ListedTrial], list[str]]:
    """Give each trial the cells of its row in its recording's table, and note faulty rows.

    Args:
        tables: By the path of each recording.
    """
    members = defaultdict(list)
    for index, trial in enumerate(trials):
        if table := tables[trial.files[0]]:
            members[table.path].append(index)
    joined, notes = list(trials), []
    for indices in members.values():
        own = [trials[index] for index in indices]
        table = tables[own[0].files[0]]
        assert table is not None
        if kind == "beh":
            join = _join_behaviour(table, own)
            if not events_are_named:
                join.require_aligned()
            notes += join.doubts()
        else:
            join = Join.of(
                _only_keys(table, "subject" if kind == "participants" else "session"), own
            )
        for index, trial in zip(indices, join.applied(), strict=True):
            # Any count within the recording was only for this table.
            columns = {name: cell for name, cell in trial.columns.items() if name != "trial"}
            joined[index] = replace(trial, columns=columns)
    return joined, notes


def _only_keys(table: Table, *keys: str) -> Table:
    return replace(table, columns=[n for n in table.columns if n in keys or n not in KEYS])


def _join_behaviour(table: Table, trials: Sequence[ListedTrial]) -> Join:
    """Match a `beh.tsv` to the trials that it covers: by their count, or else by the stimulus."""
    counted_here = [
        replace(trial, columns={**trial.columns, "trial": str(number)})
        for number, trial in enumerate(trials, start=1)
    ]
    stimuli = [value_of(trial, "stimulus") for trial in trials]
    names_stimuli = "stimulus" in table.columns and all(stimuli)
    if names_stimuli and len(set(stimuli)) == len(stimuli):
        return Join.of(_only_keys(table, "stimulus"), trials)
    if "trial" in table.columns:
        table = _only_keys(table, "trial", "stimulus", "run")
        joins = Join.of(table, counted_here), Join.of(table, trials)
        return min(joins, key=lambda join: len(join.unmatched))
    if len(table.rows) != len(trials):
        raise UserError(
            f"{table.path} has {counted(len(table.rows), 'row')} for "
            f"{counted(len(trials), 'trial')}, and no column trial or stim_file to match them by. "
            "Name the events that it rates with dataset.events, or add such a column."
        )
    rows = [Row(row.line, row.cells | {"trial": str(n)}) for n, row in enumerate(table.rows, 1)]
    numbered = replace(table, columns=[*table.columns, "trial"], rows=rows)
    return Join.of(_only_keys(numbered, "trial", "stimulus"), counted_here)
