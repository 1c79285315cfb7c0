"""Clips that are numbered anew in each class, as in `calm_1` and `tense_1`.

Those may be two clips, or one clip that was shown under two conditions. Taken for one, they hide
from an audit that the clip gives the class away. The names cannot tell, so the user is asked.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from eegemo.core.errors import UserError
from eegemo.core.text import listed, natural_key
from eegemo.datasets.cells import KEYS
from eegemo.datasets.labels import Target
from eegemo.datasets.listing import ListedTrial

# A name with a number, or a lone letter, may be used again. A title such as `lion` means one clip.
_NUMBERED = re.compile(r"\d|^\w$")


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
