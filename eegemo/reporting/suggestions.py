"""Commands for the user to copy, and advice on the keys that give a study its labels."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from eegemo.core.quoting import override, shell_line

if TYPE_CHECKING:  # `--help` imports this module, and must not wait for NumPy
    from eegemo.datasets.bids.signal import Reading

CHOOSE_EVENTS = (
    '"dataset.events=[A,B]" names the events that start a trial, and dataset.trial_seconds or '
    "dataset.end_event says how long one lasts"
)
USE_LATER_EVENTS = (
    '"dataset.answers={CODE:1,CODE:2,…}" gives a trial the rating or class of such an event after '
    "it. For several questions, name them all with "
    '"dataset.questions={CODE:valence,CODE:arousal,…}" and choose one with dataset.target'
)


def reading_overrides(reading: "Reading") -> list[str]:
    """Turn flags such as `--sfreq 250` into overrides such as `dataset.sfreq=250`."""
    words = []
    for name, value in reading._asdict().items():
        if isinstance(value, float) and value.is_integer():
            words.append(override(f"dataset.{name}", int(value)))
        elif value is not None:
            words.append(override(f"dataset.{name}", value))
    return words


def suggest_training(overrides: Sequence[str], n_subjects: int) -> str:
    """Return the advice to train with `experiment=recommended` and these overrides."""
    words = ["eegemo", "train", "experiment=recommended", *overrides]
    if n_subjects == 1:  # the recipe tests on new subjects, which takes at least two
        words.append("split.unit=trial")
    return f"To start from:\n  {shell_line(words)}"


def suggest_checking(overrides: Sequence[str]) -> str:
    """Return the advice for a study whose labels the user must choose, with the known overrides."""
    return (
        f"No command is given, since it would be a guess. Begin with: {shell_line(overrides)}\n"
        "Add the keys that fit the study, and see the trials that they give with `eegemo check`."
    )
