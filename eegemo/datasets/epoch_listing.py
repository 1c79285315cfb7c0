"""What the epochs of a study say of its trials: their metadata, their order and their links.

`epoch_trials` lists the trials of one row. The steps here need all those of a file or of the study.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from eegemo.core.account import note_left_out, note_used
from eegemo.core.errors import UserError
from eegemo.core.text import counted, listed
from eegemo.datasets.cells import (
    EVENT,
    KEYS,
    LABEL,
    number_in,
    value_of,
    with_cells,
    with_standard_keys,
)
from eegemo.datasets.epoch_trials import EpochTrial, overlapping_groups
from eegemo.datasets.labels import Target
from eegemo.datasets.listing import ListedTrial, number_trials
from eegemo.datasets.table_account import note_unused_trials
from eegemo.io.epochs import Epochs
from eegemo.io.text.table import Row, Table, column_name

# What the account and a `label_rule` call the table within a file of epochs.
METADATA = "the epochs' metadata"
_DESCRIBING_COLUMNS = ("session", "run", "trial", "stimulus", "position")


def without_later_parts(
    rows: Sequence[ListedTrial], epochs_by_path: Mapping[Path, Epochs]
) -> list[ListedTrial]:
    """Drop the rows of the later parts of a split file, which are read with its first part."""
    later_parts = {file for row in rows if row.path in epochs_by_path for file in row.files[1:]}
    return [row for row in rows if row.path not in later_parts]


def note_on_joined_epochs(epochs: Epochs) -> str:
    """Say what becomes of a file's epochs where the user has made one trial of several."""
    return (
        f"A trial spans several epochs from {epochs.tmin:.4g} to {epochs.tmax:.4g} s, as its row "
        "or path gives it times or a number. They are used whole, and no window crosses their "
        "edges. To make each epoch a trial with its own baseline, give neither."
    )


def with_metadata(
    trials: Sequence[EpochTrial], epochs_by_path: Mapping[Path, Epochs], states_sessions: bool
) -> tuple[list[EpochTrial], list[str]]:
    """Give the trials their epochs' metadata, in the columns that their rows leave open.

    Args:
        states_sessions: Whether the study's rows give the sessions.

    Returns:
        The trials, and the columns that may give classes or factors. The rest are accounted for.
    """
    table = _metadata_table(trials, epochs_by_path)
    _require_one_subject_each(trials, table)
    stated = {"subject"}
    if states_sessions:
        stated.add("session")
    for name in table.columns:
        if name != "session" and any(value_of(trial, name) for trial, _ in trials):
            stated.add(name)
    overruled = [name for name in table.columns if name in stated]
    note_left_out("column", overruled, "given by the paths, manifest or events too", METADATA)
    open_columns = [name for name in table.columns if name not in stated]
    describing = [name for name in open_columns if name in _DESCRIBING_COLUMNS]
    note_used("column", describing, "to describe the trials", METADATA)

    joined = []
    for (trial, index), row in zip(trials, table.rows, strict=True):
        if trial.is_epoch and index is not None:
            cells = {name: row[name] for name in open_columns}
            label = cells.pop(LABEL, "") or trial.label
            stimulus = cells.pop("stimulus", "") or trial.stimulus
            session = cells.pop("session", "") or trial.session
            trial = replace(trial, label=label, stimulus=stimulus, session=session)
            trial = with_cells(trial, cells)
        joined.append(EpochTrial(trial, index))
    value_columns = [name for name in open_columns if name not in describing]
    return _dropped_in_neighbours_sessions(joined), value_columns


def _metadata_table(trials: Sequence[EpochTrial], epochs_by_path: Mapping[Path, Epochs]) -> Table:
    """Return a row for each trial, with the names and values spelt as in any other table."""
    columns: dict[str, str] = {}
    rows = []
    for line, (trial, index) in enumerate(trials):
        metadata: Mapping[str, str] = {}
        if trial.is_epoch and index is not None:
            metadata = epochs_by_path[trial.path].kept[index].cells
        cells = {column_name(name): text for name, text in metadata.items()}
        if len(cells) < len(metadata):
            raise UserError(
                f"The metadata of {trial.path} have columns that differ only in letter case or "
                f"spaces, among {listed(metadata, most=12)}. Rename one, and save the file again."
            )
        columns |= cells
        rows.append(Row(line, cells))
    return with_standard_keys(Table(Path(METADATA), list(columns), rows, decimal="."))


def _require_one_subject_each(trials: Sequence[EpochTrial], table: Table) -> None:
    """Refuse to take the epochs of several people for those of one."""
    names_by_file = defaultdict(set)
    for (trial, _), row in zip(trials, table.rows, strict=True):
        if row["subject"]:
            names_by_file[trial.path, trial.subject].add(row["subject"])
    for (path, subject), names in names_by_file.items():
        if len(names) > 1:
            raise UserError(
                f"{path} is listed for subject {subject}, but by its metadata it holds the epochs "
                f"of {listed(sorted(names), most=5)}. Save a file for each subject."
            )


def _dropped_in_neighbours_sessions(trials: Sequence[EpochTrial]) -> list[EpochTrial]:
    """Give a dropped epoch the session of the epoch before it, or else of its file's first."""
    sessions: dict[int, str] = {}
    for trial, index in trials:
        if index is not None:
            sessions.setdefault(trial.line, trial.session)
    placed = []
    for trial, index in trials:
        if trial.is_epoch and index is None:
            trial = replace(trial, session=sessions.get(trial.line, trial.session))
        sessions[trial.line] = trial.session
        placed.append(EpochTrial(trial, index))
    return placed


def with_order_and_ties(
    trials: Sequence[EpochTrial],
    epochs_by_path: Mapping[Path, Epochs],
    share_samples: Callable[[ListedTrial], bool],
) -> tuple[list[ListedTrial], list[str]]:
    """Give the epochs' trials their times, and tie those that must stay together. Add a note.

    Args:
        share_samples: Whether the epochs of a trial's file share samples where their times overlap.
    """
    places_by_path = defaultdict(list)
    for place, (trial, index) in enumerate(trials):
        if index is not None:
            places_by_path[trial.path].append(place)

    placed = [trial for trial, _ in trials]
    overlapping: dict[str, list[list[int]]] = {}
    for path, places in places_by_path.items():
        epochs = epochs_by_path[path]
        file_trials = [trials[place] for place in places]
        groups = overlapping_groups(file_trials, epochs) if share_samples(placed[places[0]]) else []
        if groups:
            overlapping[str(path)] = groups
        for place, trial in zip(places, _placed_in_file(file_trials, epochs, groups), strict=True):
            placed[place] = trial
    return placed, _note_on_overlap(overlapping)


def _placed_in_file(
    trials: Sequence[EpochTrial], epochs: Epochs, overlapping: Sequence[Sequence[int]]
) -> list[ListedTrial]:
    """Return one file's trials with their `time` and `ties`."""
    times = _times_of(epochs)
    ties = defaultdict(list)
    for group_number, group in enumerate(overlapping):
        for place in group:
            ties[place].append(f"overlap {group_number}")

    placed = []
    for place, (trial, index) in enumerate(trials):
        assert index is not None
        # Epochs that the metadata give one trial number were cut from one trial.
        if number := _cell(epochs, index, "trial"):
            ties[place].append(f"trial {trial.session} {_cell(epochs, index, 'run')} {number}")
        placed.append(replace(trial, time=times[index], ties=tuple(ties[place])))
    return placed


def _note_on_overlap(groups_by_file: Mapping[str, Sequence[Sequence[int]]]) -> list[str]:
    """Return a note on the groups of epochs that share samples, if there are any."""
    groups = [group for file_groups in groups_by_file.values() for group in file_groups]
    if not groups:
        return []
    n_tied = sum(len(group) for group in groups)
    return [
        f"{n_tied:,} epochs of {listed(groups_by_file, most=2)} overlapped in the original "
        f"recording, and stay on one side of a split, in {counted(len(groups), 'group')}. To free "
        "them, shorten the trials with dataset.trial_seconds."
    ]


def _cell(epochs: Epochs, index: int, column: str) -> str:
    """Return an epoch's cell in a column of the metadata, however the file spells its name."""
    cells = epochs.kept[index].cells
    return next((text for name, text in cells.items() if column_name(name) == column), "")


def _times_of(epochs: Epochs) -> list[float]:
    """Return numbers that sort the epochs in time: their `position`, onset or else rank."""
    positions = [number_in(_cell(epochs, index, "position")) for index in range(len(epochs.kept))]
    onsets = [epoch.onset for epoch in epochs.kept]
    for candidates in (positions, onsets):
        # A position that recurs is no time. It may be a place on the screen.
        times = [time for time in candidates if time is not None]
        if len(set(times)) == len(epochs.kept):
            return times
    return [epoch.rank for epoch in epochs.kept]


def with_event_column(trials: Sequence[ListedTrial]) -> list[ListedTrial]:
    """Add the column `EVENT` if the epochs' events differ, so that they can give the classes."""
    names = {trial.event for trial in trials if trial.is_epoch and trial.event}
    if len(names) < 2 or any(EVENT in trial.columns for trial in trials):
        return list(trials)
    return [replace(trial, columns={**trial.columns, EVENT: trial.event or ""}) for trial in trials]


def default_target(trials: Sequence[ListedTrial]) -> Target | None:
    """Return what gives the classes where the rows give none: a column `label`, or the events."""
    if any(trial.label for trial in trials):
        return Target(LABEL, is_rating=False, table=METADATA)
    if any(trial.is_epoch and EVENT in trial.columns for trial in trials):
        return Target(EVENT, is_rating=False)
    return None


def require_valence(trials: Sequence[ListedTrial]) -> None:
    """Refuse epochs whose events give no classes, unless they have the default rating."""
    columns = dict.fromkeys(name for trial in trials for name in trial.columns if name not in KEYS)
    if "valence" in columns or not all(trial.is_epoch for trial in trials):
        return
    event = next((trial.event for trial in trials if trial.event), None)
    cause = f"all have the event {event}" if event else "have no event at time zero"
    remedy = "Join a table with dataset.labels, or name later markers with dataset.events"
    if columns:
        remedy = f"Choose the column that does with dataset.target: {listed(columns, most=12)}"
    raise UserError(f"The epochs {cause}, which gives no classes. {remedy}.")


def account_for_dropped(trials: Sequence[ListedTrial]) -> None:
    """Note each epoch that gives no trial, under the number that it would have had."""
    for trial in number_trials(trials):
        if trial.dropped:
            note_unused_trials([trial], trial.dropped)
