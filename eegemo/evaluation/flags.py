"""The flags that go wherever a score goes, and how they are read from older files."""

from collections.abc import Mapping
from typing import Any

FLAG_MEANINGS = {
    "simulated": "The data are simulated, so the score says nothing about real EEG.",
    "leaky": "Windows of one trial or recording are on both sides of the split, so a model can "
    "score by recognising it. The score does not show that it recognises the classes.",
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
STIMULI_UNKNOWN = (
    "It was made before eegemo checked whether the same stimuli are in training and test, and it "
    "may have had them. Train again to find out."
)

# What is known of the data sets that format 1 could hold.
CLASS_BY_STIMULUS = ("seed", "seed_iv", "faced")
_CLASS_NOT_BY_STIMULUS = ("simulated", "eegmat", "deap", "dreamer", "amigos")


def flag_values(record: Mapping[str, Any]) -> dict[str, bool | None]:
    """Each flag of a run's results or a model's `about`. None where an older file cannot tell."""
    values = {flag: record.get(flag) for flag in FLAGS}
    if values["same_stimuli"] is None:
        values["same_stimuli"] = _same_stimuli_in_format_1(record)
    return values


def raised_flags(record: Mapping[str, Any]) -> list[str]:
    """The flags that apply to a run's results or to a model's `about`."""
    return [flag for flag, value in flag_values(record).items() if value]


def flag_meanings(record: Mapping[str, Any]) -> dict[str, str]:
    """The flags that apply, each with a sentence that says what it means for this record."""
    meanings = SCORED_MODEL_MEANINGS if record.get("scored_model") else FLAG_MEANINGS
    return {flag: meanings[flag] for flag in raised_flags(record)}


def _same_stimuli_in_format_1(record: Mapping[str, Any]) -> bool | None:
    dataset, protocol = record["dataset"], record["protocol"]
    if dataset in _CLASS_NOT_BY_STIMULUS:
        return False
    if "shared_by_both_sides" in record:
        shared = "stimulus" in record["shared_by_both_sides"]
    elif "stimuli" in protocol:  # a model's `about` has only the protocol's words
        shared = False
    elif dataset not in CLASS_BY_STIMULUS:
        return None
    elif "'s first" in protocol:
        shared = False
    elif protocol.startswith("each session"):
        shared = dataset == "seed"
    elif "for everyone" in protocol or "windows" in protocol:
        shared = True
    elif dataset == "seed":  # whole trials of one subject: it depends on their number of sessions
        return None
    else:
        shared = False
    return shared and (True if dataset in CLASS_BY_STIMULUS else None)
