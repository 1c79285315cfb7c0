"""Which trials of a user's study share a stimulus, where the names alone cannot tell.

Markers such as `S1` and `S2` of one class may be two clips, or two conditions. `calm_1` and
`tense_1` may be two clips, or one clip that was shown under two conditions. A wrong guess hides
from an audit that the clip gives the class away, so the user is asked.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from eegemo.core.errors import UserError, choices_hint
from eegemo.core.text import listed, natural_key
from eegemo.datasets.cells import EVENT, KEYS, key_of
from eegemo.datasets.labels import Target
from eegemo.datasets.listing import ListedTrial

# A name with a number, or a lone letter, may be used again. A title such as `lion` means one clip.
_NUMBERED = re.compile(r"\d|^\w$")
SAY_WHAT_MARKERS_ARE = (
    "If they name what was shown, set dataset.stimulus_column=event, and otherwise null"
)


def with_stimuli_from(trials: Sequence[ListedTrial], column: str) -> list[ListedTrial]:
    """Make each trial's value in a column its stimulus. The column `EVENT` is its marker."""
    return [replace(trial, stimulus=key_of(trial, column) or None) for trial in trials]


def require_stimuli(trials: Sequence[ListedTrial], column: str) -> None:
    """Refuse a `dataset.stimulus_column` that gave no trial a stimulus."""
    if any(trial.stimulus for trial in trials):
        return
    choices = [name for trial in trials for name in trial.columns]
    if any(trial.event for trial in trials):
        choices.append(EVENT)
    hint = "Leave the key out."
    if column == EVENT:
        hint = "Name the markers that start a trial with dataset.events."
    elif choices:
        hint = choices_hint(column, dict.fromkeys(choices))
    raise UserError(f"dataset.stimulus_column: no trial has a value for {column}. {hint}")


def notes_on_markers(trials: Sequence[ListedTrial], target: Target) -> list[str]:
    """Return a warning's text if no stimulus is known, and the markers tell more than the class."""
    used_trials = [trial for trial in trials if not trial.unused]
    if any(trial.stimulus for trial in used_trials):
        return []
    markers_by_class = defaultdict(set)
    for trial in used_trials:
        if trial.event and (trial.label or target.is_rating):
            # A manifest's column `events` may give each row codes of its own for the same classes.
            codes = trial.columns.get("events")
            class_name = None if target.is_rating else trial.label
            markers_by_class[codes, class_name].add(key_of(trial, EVENT))
    markers = set().union(*(names for names in markers_by_class.values() if len(names) > 1))
    if not markers:
        return []
    return [
        f"The markers {listed(sorted(markers, key=natural_key), most=6)} tell more than the class. "
        "Do they name clips? They are not taken for stimuli, so a model could score by recognising "
        f"the clip, and no flag or audit would show it. {SAY_WHAT_MARKERS_ARE}."
    ]


def with_stimuli_by_class(trials: Sequence[ListedTrial], target: Target) -> list[ListedTrial]:
    """Put each trial's class before its stimulus, so that no two classes share one."""
    if target.is_rating or not any(trial.label and trial.stimulus for trial in trials):
        raise UserError(
            "dataset.stimuli_by_class=true needs trials that have a stimulus and a class that is "
            "no rating. Give them a stimulus, or leave the key out."
        )
    renamed = []
    for trial in trials:
        if trial.label and trial.stimulus:
            trial = replace(trial, stimulus=f"{trial.label}/{trial.stimulus}")
        renamed.append(trial)
    return renamed


def notes_on_shared_stimuli(trials: Sequence[ListedTrial], target: Target) -> list[str]:
    """Return a warning's text if most numbered stimuli have several classes within a subject."""
    if target.is_rating or target.name in KEYS:
        return []  # The same clip may well be rated twice, or be shown in each session or task.
    labels_by_showing = defaultdict(set)
    for trial in trials:
        stimulus = trial.stimulus or ""
        if trial.label and _NUMBERED.search(stimulus) and not trial.unused:
            labels_by_showing[trial.subject, stimulus].add(trial.label)
    shared = [showing for showing, labels in labels_by_showing.items() if len(labels) > 1]
    if not shared or 2 * len(shared) < len(labels_by_showing):
        return []
    subject, stimulus = min(shared, key=natural_key)
    labels = listed(sorted(labels_by_showing[subject, stimulus]), most=5)
    return [
        f"Subject {subject} has stimulus {stimulus} in the classes {labels}. Is that one clip? It "
        "is taken for one, so an audit cannot tell whether the clip gives the class away. If each "
        "class numbers its own clips, set dataset.stimuli_by_class=true, and otherwise false."
    ]
