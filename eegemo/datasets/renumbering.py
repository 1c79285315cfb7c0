"""Saying where sorting a manifest has given its trials another order than that of its rows.

Without a column `trial`, the user may have meant the rows' order as the order in time. A *note* is
the text of a warning.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from eegemo.core.errors import UserError
from eegemo.core.text import counted, listed
from eegemo.datasets.listing import ListedTrial
from eegemo.datasets.row_order import names_tell_order
from eegemo.io.text.table import Table


def notes_on_row_order(
    trials: Sequence[ListedTrial], manifest: Path, label_table: Table | None
) -> list[str]:
    """Return notes on the sorted trials and sessions whose order rests on their names alone.

    Raises:
        UserError: The table of labels goes by trial numbers, and the two orders give other ones.
    """
    renumbered = _renumbered_sessions(trials)
    if renumbered and label_table and "trial" in label_table.columns:
        raise UserError(
            f"{label_table.path} goes by trial numbers, but {manifest} gives none. "
            f"{_first_difference(renumbered[0])}, so the labels could go to the wrong trials. "
            "Add a column trial to the manifest, or if its rows are in the order that the labels "
            "count, set dataset.row_order=listed."
        )
    notes = []
    if by_name := [session for session in renumbered if not _has_known_times(session)]:
        notes.append(
            f"{manifest} has no trial numbers, so in {counted(len(by_name), 'session')} the "
            f"trials are numbered by their paths. {_first_difference(by_name[0])}. If the rows "
            "are in the order of recording, add a column trial or position, or set "
            "dataset.row_order=listed."
        )
    return notes + _notes_on_sessions(trials, manifest)


def _renumbered_sessions(trials: Sequence[ListedTrial]) -> list[list[ListedTrial]]:
    """Return the trials without a number of each session whose lines would count them otherwise."""
    trials_by_session = defaultdict(list)
    for trial in trials:
        if not trial.number:
            trials_by_session[trial.subject, trial.session].append(trial)
    return [session for session in trials_by_session.values() if _swapped_pairs(session)]


def _swapped_pairs(trials: Sequence[ListedTrial]) -> list[tuple[ListedTrial, ListedTrial]]:
    """Return the neighbours among sorted trials of which the earlier is on the later line."""
    return [pair for pair in itertools.pairwise(trials) if pair[0].line > pair[1].line]


def _first_difference(trials: Sequence[ListedTrial]) -> str:
    """Say which two rows of a session are the first to have changed places."""
    earlier, later = _swapped_pairs(trials)[0]
    return (
        f"For subject {earlier.subject}, sorting puts line {earlier.line} ({earlier.path.name}) "
        f"before line {later.line} ({later.path.name})"
    )


def _has_known_times(trials: Sequence[ListedTrial]) -> bool:
    """Return whether one recording's times, or the rows' positions, order a session's trials."""
    has_one_recording = len({trial.files for trial in trials}) == 1
    return has_one_recording or all(trial.sequence is not None for trial in trials)


def _notes_on_sessions(trials: Sequence[ListedTrial], manifest: Path) -> list[str]:
    """Return a note if only the alphabet has put the sessions in another order than the rows'."""
    sessions = list(dict.fromkeys(trial.session for trial in trials))
    if names_tell_order(sessions):
        return []
    for _, group in itertools.groupby(trials, key=lambda trial: trial.subject):
        subject_trials = list(group)
        taken = list(dict.fromkeys(trial.session for trial in subject_trials))
        by_line = sorted(subject_trials, key=lambda trial: trial.line)
        if taken != list(dict.fromkeys(trial.session for trial in by_line)):
            return [
                f"{manifest}: the sessions are taken in the order {listed(taken, most=8)}, and not "
                "in that of the rows. If that is not their order in time, put numbers in their "
                "names, or set dataset.row_order=listed."
            ]
    return []
