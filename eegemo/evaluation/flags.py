"""The flags that go wherever a score goes."""

from collections.abc import Mapping
from typing import Any

from eegemo.experiment.planning import FLAG_MEANINGS
from eegemo.legacy import same_stimuli

FLAGS = tuple(FLAG_MEANINGS)
SCORED_MODEL_MEANINGS = FLAG_MEANINGS | {
    "simulated": "The model's training data or these data are simulated, so the score says nothing "
    "about real EEG.",
    "leaky": "The model was trained on some of these subjects or recordings, so this is no score "
    "for new subjects.",
}


def flag_values(record: Mapping[str, Any]) -> dict[str, bool | None]:
    """Each flag of a run's results or a model's `about`. None where an older file cannot tell."""
    values = {flag: record.get(flag) for flag in FLAGS}
    if values["same_stimuli"] is None:
        values["same_stimuli"] = same_stimuli(record)
    return values


def raised_flags(record: Mapping[str, Any]) -> list[str]:
    """The flags that apply to a run's results or to a model's `about`."""
    return [flag for flag, value in flag_values(record).items() if value]


def flag_meanings(record: Mapping[str, Any]) -> dict[str, str]:
    """The flags that apply, each with a sentence that says what it means for this record."""
    meanings = SCORED_MODEL_MEANINGS if record.get("scored_model") else FLAG_MEANINGS
    return {flag: meanings[flag] for flag in raised_flags(record)}
