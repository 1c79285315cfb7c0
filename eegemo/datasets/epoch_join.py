"""Checking that a table of labels numbers a file's epochs as the study does.

Epochs are often dropped before a file is saved. The rest keep the numbers that they were cut with,
as in the experiment's log, if the file tells which are gone. A table that counts in another way
would give every later epoch a neighbour's label. The number of its rows gives that away.
"""

from collections import defaultdict
from collections.abc import Sequence

from eegemo.core.errors import UserError
from eegemo.core.text import counted, listed
from eegemo.datasets.cells import key_of
from eegemo.datasets.join import Join, match_key
from eegemo.datasets.listing import ListedTrial
from eegemo.io.text.table import Row

_SAFER_WAY = "Or put the labels in the epochs' metadata or events, where they need no numbers."


def require_same_count_of_epochs(join: Join) -> None:
    """Refuse a table that is matched by trial number, and seems to count other epochs."""
    # Rows that must fit the stimulus too cannot go to a neighbour unnoticed.
    if "trial" not in join.keys or "stimulus" in join.keys:
        return
    other_keys = [key for key in join.keys if key != "trial"]
    table_rows = defaultdict(list)
    for row in join.table.rows:
        table_rows[tuple(match_key(row[key]) for key in other_keys)].append(row)

    # A *series* is a list of trials that the table numbers through, each with its rows.
    all_series = defaultdict(list)
    for trial, rows in zip(join.trials, join.rows, strict=True):
        names = tuple(key_of(trial, key) for key in ("subject", "session", *other_keys))
        all_series[names].append((trial, rows))
    for series in all_series.values():
        trials = [trial for trial, _ in series]
        matched = [row for _, rows in series for row in rows]
        are_counted = not any(trial.columns.get("trial") for trial in trials)
        if matched and are_counted and any(trial.is_epoch for trial in trials):
            their_rows = table_rows[tuple(match_key(matched[0][key]) for key in other_keys)]
            _require_no_surplus(join, trials, matched, their_rows)
            _require_rows_to_the_end(join, series)


def _require_no_surplus(
    join: Join, trials: Sequence[ListedTrial], matched: Sequence[Row], rows: Sequence[Row]
) -> None:
    """Refuse rows for more trials than were cut, since the missing epochs may be any."""
    matched_lines = {row.line for row in matched}
    surplus = [row["trial"] for row in rows if row.line not in matched_lines]
    # A trial 0 has another cause, which the join names.
    if not surplus or "0" in map(match_key, surplus):
        return
    raise UserError(
        f"{join.table.path} has a trial {listed(surplus, most=5)} for subject {trials[0].subject}, "
        f"but {trials[-1].path.name} accounts for only {counted(len(trials), 'epoch')}. If others "
        "were removed, or are not in dataset.events, later labels would go to the wrong epochs. "
        f"Delete their rows and number the rest from 1. {_SAFER_WAY}"
    )


def _require_rows_to_the_end(
    join: Join, series: Sequence[tuple[ListedTrial, Sequence[Row]]]
) -> None:
    """Refuse a table that has a row for a dropped epoch and ends early, as if it skipped those."""
    dropped = [trial for trial, rows in series if trial.dropped and rows]
    last_trial, last_rows = series[-1]
    if not dropped or last_rows:
        return
    numbers = listed([trial.number for trial, _ in series if trial.dropped], most=8)
    raise UserError(
        f"{join.table.path} seems to count only the epochs that remain in {dropped[0].path.name}, "
        "so later labels would go to the wrong ones. Epochs keep the numbers that they were cut "
        f"with: subject {last_trial.subject}'s go up to {last_trial.number}, and {numbers} "
        f"dropped out. Number the rows so, with one for the last even if it is empty. {_SAFER_WAY}"
    )
