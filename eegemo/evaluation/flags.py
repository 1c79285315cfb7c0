"""The flags that go wherever a score goes."""

from collections.abc import Mapping
from typing import Any

from eegemo.legacy import same_stimuli

FLAG_MEANINGS = {
    "simulated": "The data are simulated, so the score says nothing about real EEG.",
    "leaky": "Windows of one trial, or of a session or recording that gives their class away, are "
    "on both sides of the split. The score does not show that a model recognises the classes.",
    "transductive": "The test windows were used, without their labels, to scale the features or to "
    "adapt the network.",
    "same_stimuli": "The same stimuli are in training and test, and they give the class away. A "
    "model can score by recognising the clip instead of the emotion.",
}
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
