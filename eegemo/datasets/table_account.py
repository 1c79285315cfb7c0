"""Noting in the account what became of the rows and columns of a user's tables.

The tables are a manifest, and those that are joined to trials. See `core.account`.
"""

from collections.abc import Collection, Iterable

from eegemo.core.account import note_left_out, note_used
from eegemo.datasets.base import Dataset
from eegemo.datasets.join import Join
from eegemo.datasets.listing import ListedTrial
from eegemo.io.text.table import column_name


def note_spare_rows(join: Join, ignored: Collection[int]) -> None:
    """Note the rows that match no trial. The `ignored` lines are about what was not chosen."""
    where = join.table.path.name
    spare_lines = {row.line for row in join.unmatched}
    note_left_out("row", spare_lines.difference(ignored), "no trial matches", where)
    unchosen_lines = spare_lines.intersection(ignored)
    note_left_out("row", unchosen_lines, "of a subject or task that is not chosen", where)


def note_matches(join: Join) -> None:
    """Note the rows that match a trial, and the key columns."""
    where = join.table.path.name
    note_used("row", join.matched_lines, "for their trials", where)
    note_used("column", join.keys, "to match rows to trials", where)
    if "stimulus" in join.table.columns and "stimulus" not in join.keys:
        note_used("column", ["stimulus"], "as the stimulus", where)
    unshared = [
        key for key in ("task", "run") if key in join.table.columns and key not in join.keys
    ]
    note_used("column", unshared, "only as further cells, since no trial has one to match", where)


def note_value_columns(
    dataset: Dataset, columns: Iterable[str], class_columns: Collection[str], where: str
) -> None:
    """Note a table's columns that have no fixed meaning: the target's, the factors and the rest."""
    factors = {column_name(name) for name in dataset.factor_names()}
    stimulus_column = column_name(getattr(dataset, "stimulus_column", None) or "")
    for column in columns:
        if column in class_columns:
            note_used("column", [column], "for the classes", where)
        elif column == stimulus_column:
            note_used("column", [column], "as the stimulus", where)
        elif column in factors:
            note_used("column", [column], "as factors", where)
        else:
            note_left_out("column", [column], "not in dataset.target or dataset.factors", where)


def note_unused_trials(trials: Iterable[ListedTrial], reason: str) -> None:
    """Note numbered trials that are listed, and will not be read."""
    names = [f"{trial.subject}/{trial.session}/{trial.number}" for trial in trials]
    note_left_out("trial", names, reason)
