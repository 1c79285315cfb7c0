"""Giving each cached trial its class, and choosing the trials and windows that can be used.

The cache holds every window of every trial, in an *entry* for each source, such as a subject's
file. A trial is left out here if it has no class or no usable window. A window is left out if it is
*silent* (every channel flat or missing), or *lost* (rejected by cleaning, for the reason that its
`Loss` gives).
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from eegemo.core.errors import TrialWarning, warn, warn_of_each
from eegemo.data.cache import Entry
from eegemo.data.factor_columns import FAULTS, LOST, SETUP_PREFIX
from eegemo.data.source_features import TrialRecord, describe_trial
from eegemo.datasets.base import Dataset, UnlabelledTrialError
from eegemo.preprocessing.rejection import Loss, describe_losses

Row = dict[str, Any]  # one trial, by column name

# The fields of a `TrialRecord` that become columns, in their order.
_TRIAL_COLUMNS = (
    "stimulus",
    "link",
    "recording",
    "seconds",
    "amplitude",
    "position",
    "fingerprint",
    "landmarks",
    "edges",
    "ratings",
    "eye_method",
)


class LabelledTrial(NamedTuple):
    """A trial with its class, and the `Loss` of each of its windows."""

    subject: str
    record: TrialRecord
    label: str
    lost: np.ndarray


@dataclass
class Selection:
    """The trials and windows that a run uses, and those that it does not.

    Attributes:
        used: A row per trial, with its `label` and the `n_windows` that are used.
        left_out: A row with a `reason` for each other trial, and for each source without trials.
        window_masks: For each entry, a mask of the windows that are used.
        labelled: Every trial that has a class and a window, whether it is used or not.
        n_in_other_sessions: How many trials were read, and are not in `dataset.sessions`.
    """

    used: list[Row] = field(default_factory=list)
    left_out: list[Row] = field(default_factory=list)
    window_masks: list[np.ndarray] = field(default_factory=list)
    labelled: list[LabelledTrial] = field(default_factory=list)
    n_in_other_sessions: int = 0


def select_trials(dataset: Dataset, entries: Sequence[Entry], keep_silent: bool) -> Selection:
    """Give each trial its class, and warn of what cannot be used."""
    sessions = dataset.chosen_sessions(trial.session for entry in entries for trial in entry.trials)
    labellers = _labeller_of_each_subject(dataset, entries, sessions)
    selection = Selection()
    for entry in entries:
        warn_of_each(entry.warnings)
        if not entry.trials:
            reason = " ".join(entry.warnings) or "their recording holds no trial"
            selection.left_out.append({"subject": entry.subject, "reason": reason})
        _select_from_entry(selection, entry, labellers[entry.subject], sessions, keep_silent)
    for subject in _subjects_without(sessions, entries):
        reason = "they have none of dataset.sessions"
        warn(f"Subject {subject} is left out: {reason}.")
        selection.left_out.append({"subject": subject, "reason": reason})
    _warn_of_lone_classes(selection.used, dataset)
    return selection


def _subjects_without(sessions: set[str], entries: Sequence[Entry]) -> list[str]:
    """List the subjects who have trials, but none in these sessions."""
    sessions_by_subject = defaultdict(set)
    for entry in entries:
        for trial in entry.trials:
            sessions_by_subject[entry.subject].add(trial.session)
    return [
        subject
        for subject, subject_sessions in sessions_by_subject.items()
        if sessions.isdisjoint(subject_sessions)
    ]


def _labeller_of_each_subject(
    dataset: Dataset, entries: Sequence[Entry], sessions: set[str]
) -> dict[str, Dataset]:
    """Return, for each subject, the copy of the data set whose `class_of` labels their trials.

    The copies differ if the threshold between the classes is each subject's median rating.
    """
    ratings: dict[str, list[dict[str, float]]] = defaultdict(list)
    for entry in entries:
        chosen_trials = [trial for trial in entry.trials if trial.session in sessions]
        ratings[entry.subject] += [trial.ratings for trial in chosen_trials]
    return {subject: dataset.for_person(ratings[subject]) for subject in ratings}


def _select_from_entry(
    selection: Selection, entry: Entry, labeller: Dataset, sessions: set[str], keep_silent: bool
) -> None:
    """Add one entry's trials and its mask of windows to the selection."""
    is_used = entry.lost == Loss.NONE
    if not keep_silent:
        is_used &= ~entry.silent

    start = 0
    for trial in entry.trials:
        windows = slice(start, start + trial.n_windows)
        start = windows.stop
        if trial.session not in sessions:
            is_used[windows] = False
            selection.n_in_other_sessions += 1
            continue
        usable = is_used[windows]
        lost = entry.lost[windows]
        where = describe_trial(entry.subject, trial.session, trial.number)
        label, reason = _judge_trial(labeller, trial, usable, lost, keep_silent, where)

        row: Row = {"subject": entry.subject, "session": trial.session, "trial": trial.number}
        if reason:
            is_used[windows] = False
            selection.left_out.append(row | {"reason": reason})
        else:
            _warn_of_silent_windows(usable, lost, where)
            row["label"] = label
            row |= {column: getattr(trial, column) for column in _TRIAL_COLUMNS}
            row |= _factors_of(trial, (lost != Loss.NONE) | entry.silent[windows])
            row["n_windows"] = int(usable.sum())
            selection.used.append(row)
        if label is not None and trial.n_windows:
            selection.labelled.append(LabelledTrial(entry.subject, trial, label, lost))
    selection.window_masks.append(is_used)


def _factors_of(trial: TrialRecord, is_spoilt: np.ndarray) -> Row:
    """Return a trial's set-up and quality, given a mask of its rejected or silent windows."""
    row: Row = {SETUP_PREFIX + part: value for part, value in trial.setup.items()}
    row[FAULTS] = trial.faults
    has_signal = trial.faults is not None  # ready-made features do not say what was rejected
    row[LOST] = float(is_spoilt.mean()) if has_signal else np.nan
    return row


def _judge_trial(
    labeller: Dataset,
    trial: TrialRecord,
    usable: np.ndarray,
    lost: np.ndarray,
    keep_silent: bool,
    where: str,
) -> tuple[str | None, str | None]:
    """Return a trial's class if it has one, and the reason to leave it out if there is one.

    Args:
        usable: Per window of the trial, whether it could be used.
        lost: Per window, its `Loss`.
    """
    try:
        label = labeller.class_of(trial.label, trial.ratings)
    except UnlabelledTrialError as error:
        warn(f"{where} is left out: {error}.", TrialWarning)
        return None, str(error)
    if label is None:  # the label rule skips it on purpose, so there is nothing to warn of
        return None, "it belongs to no class"

    has_signal = usable | (lost != Loss.NONE)
    if fault := _signal_fault(trial, has_signal, keep_silent):
        warn(f"{where} is left out: {fault}.", TrialWarning)
        return label, fault
    if not usable.any():  # the summary of cleaning has one warning for all such trials
        return label, f"no window is left of it ({describe_losses(lost)})"
    return label, None


def _signal_fault(trial: TrialRecord, has_signal: np.ndarray, keep_silent: bool) -> str | None:
    """Return why a trial's signal is too short or too flat to use, or None if it is neither."""
    if not trial.n_windows and trial.n_breaks:
        return f"breaks cut its {trial.seconds:g} s into spans that are shorter than a window"
    if not trial.n_windows:
        return f"its {trial.seconds:g} s are shorter than a window"
    if not has_signal.any():
        return "it is flat or missing in every channel and window"
    if trial.silent_baseline and not keep_silent:
        return "its baseline is flat or missing in every channel"
    return None


def _warn_of_silent_windows(usable: np.ndarray, lost: np.ndarray, where: str) -> None:
    """Warn if some windows of a used trial are left out for having no signal."""
    n_silent = np.sum(~usable & (lost == Loss.NONE))
    if n_silent:
        warn(
            f"{where}: {n_silent} of its {len(usable)} windows had no signal in any channel, "
            "and are left out.",
            TrialWarning,
        )


def _warn_of_lone_classes(trials: list[Row], dataset: Dataset) -> None:
    """Warn of a class with a single trial, which is often a misspelt label."""
    counts = Counter(trial["label"] for trial in trials)
    lone_classes = [str(label) for label, count in counts.items() if count == 1]
    # Data that are split by window know no trials, and give all of a class's windows as one.
    if lone_classes and len(trials) > 2 and dataset.defaults().split_unit != "window":
        warn(
            f"Only one trial has the class {', '.join(lone_classes)}. Check its spelling, or "
            "for ratings set dataset.target."
        )
