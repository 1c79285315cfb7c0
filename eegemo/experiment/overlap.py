"""What a saved model's training data have in common with the data that it is tested on.

`describe_training_data` is stored in the model's `about`, and `find_overlap` compares it with a
test set. `data.identity` recognises the recordings. This module adds what they cannot show: whether
a subject of the same name is the same person, and whether the stimuli are the same.

`about` is a saved model's record of its training; see `evaluation.saving.describe_model`. A *study*
is one particular body of recordings: a public data set, or a user's folder. The data sets in
`OPEN_ENDED`, such as `manifest`, can hold any study.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from eegemo.core.ownership import is_plugin
from eegemo.data.identity import OPEN_ENDED, recognise, study_id, training_ids
from eegemo.data.windows import Windows
from eegemo.datasets.base import Dataset
from eegemo.legacy import CLASS_BY_STIMULUS
from eegemo.splits.design import Design
from eegemo.splits.grouping import TRIAL_KEY

Names = Literal["auto", "same", "different"]  # whether a name means the same subject in both

_FILE_KEYS = {"format", "ratings_file", "labels"}  # these find files, and decide no class
_MAX_LISTED_TRIALS = 3  # in a message; results.json has them all


def describe_training_data(
    dataset: Dataset, table: pd.DataFrame, trained: pd.DataFrame, adapted: pd.DataFrame
) -> dict[str, Any]:
    """Return the `training_data` of a model's `about`.

    Args:
        dataset: The data set that the model was trained on.
        table: All the windows of that data set.
        trained: The rows that it was trained on.
        adapted: The rows that it saw without their labels.
    """
    return {
        **training_ids(dataset, trained, adapted),
        "label_keys": _label_keys(dataset),
        "stimuli": sorted(set(trained["stimulus"].dropna())),
        "stimuli_fix_label": Design(table).stimuli_fix_label,
    }


def _label_keys(dataset: Dataset) -> dict[str, Any]:
    """Return the `dataset.*` keys that decide the classes.

    They are the keys that do not change the cached features, apart from those that every data set
    has and those that find files.
    """
    names = dataset.keys_outside_cache - Dataset.keys_outside_cache - _FILE_KEYS
    return {key: value for key, value in dataset.to_dict().items() if key in names}


@dataclass(frozen=True)
class Overlap:
    """What a saved model's training data and the test data have in common.

    Attributes:
        subjects: The test subjects whom the model was trained on, by their names in the test. They
            are known by their samples, their files or, within one study, their names.
        trials: The test trials whose samples or file it was trained on.
        namesakes: Subjects who only share a name with someone in training, and count as new.
        assumed: `subjects` were matched by name, though nothing shows that the study is the same.
        stimuli: Whether it was trained on stimuli of the test that determine the class.
        adapted: Whether it was adapted to some of these recordings, without their labels.
    """

    subjects: list[str]
    trials: list[dict[str, Any]]
    namesakes: list[str]
    assumed: bool
    stimuli: bool
    adapted: bool

    def leak(self) -> str | None:
        """Return sentences that name the shared subjects and recordings, if there are any."""
        if not self.subjects:
            return None
        text = f"The model was trained on these subjects: {', '.join(self.subjects)}."
        if self.trials:
            examples = [_name_trial(trial) for trial in self.trials[:_MAX_LISTED_TRIALS]]
            if len(self.trials) > _MAX_LISTED_TRIALS:
                examples.append("results.json lists the rest")
            text += (
                f" It has seen the recordings of {len(self.trials)} of their trials: "
                f"{'; '.join(examples)}."
            )
        if self.assumed:
            text += " Only their names say so. If they are other subjects, add --people different."
        return f"{text} Choose the others with dataset.subjects."

    def doubt(self) -> str | None:
        """Return sentences on the subjects who may be the same and were taken to be new, if any."""
        if not self.namesakes:
            return None
        return (
            f"The model was trained on subjects named {', '.join(self.namesakes)} too, in other "
            "data, so these count as new. If they are the same subjects, add --people same."
        )


def _name_trial(trial: Mapping[str, Any]) -> str:
    """Name a trial in a message, with its recording's file if it has one."""
    name = f"subject {trial['subject']}, session {trial['session']}, trial {trial['trial']}"
    return f"{name} ({trial['recording']})" if trial["recording"] else name


def find_overlap(
    about: Mapping[str, Any], dataset: Dataset, windows: Windows, names: Names = "auto"
) -> Overlap:
    """Compare a model's `about` with the windows that it is to be tested on.

    A fine-tuned model has also seen whatever the models that it started from were trained on.
    """
    lineage = [about, *about.get("pretraining", [])]
    overlaps = [_overlap_of_one_model(model, dataset, windows, names) for model in lineage]
    subjects: list[str] = []
    namesakes: list[str] = []
    trials_by_text: dict[str, dict[str, Any]] = {}  # two models may have seen the same trial
    for overlap in overlaps:
        subjects += overlap.subjects
        namesakes += overlap.namesakes
        trials_by_text |= {str(trial): trial for trial in overlap.trials}
    return Overlap(
        subjects=list(dict.fromkeys(subjects)),
        trials=list(trials_by_text.values()),
        namesakes=[name for name in dict.fromkeys(namesakes) if name not in subjects],
        assumed=any(overlap.assumed for overlap in overlaps),
        stimuli=any(overlap.stimuli for overlap in overlaps),
        adapted=any(overlap.adapted for overlap in overlaps),
    )


def _overlap_of_one_model(
    about: Mapping[str, Any], dataset: Dataset, windows: Windows, names: Names
) -> Overlap:
    """Compare one model's own training data with the test, without the models it started from."""
    training_data = about.get("training_data") or {}  # format 1 has only the subjects' names
    recognised = recognise(training_data, dataset, windows.table)
    test_subjects = list(windows.table["subject"].unique())
    same_named_subjects = [subject for subject in test_subjects if subject in about["subjects"]]

    if training_data:
        # A recording found under its own name shows that the study was only moved or copied.
        was_moved = not recognised.subjects.isdisjoint(same_named_subjects)
        is_same_study = training_data["study"] == study_id(dataset) or was_moved
    else:
        is_same_study = about["dataset"] == dataset.name
    names_are_same_people = is_same_study if names == "auto" else names == "same"

    trained_on = set(recognised.subjects)
    if names_are_same_people:
        trained_on.update(same_named_subjects)
    namesakes = []
    if names == "auto" and _may_share_subjects(about["dataset"], dataset.name):
        namesakes = [subject for subject in same_named_subjects if subject not in trained_on]

    return Overlap(
        subjects=[subject for subject in test_subjects if subject in trained_on],
        trials=_trial_records(windows, recognised.trials),
        namesakes=namesakes,
        assumed=names == "auto" and not training_data and dataset.name in OPEN_ENDED,
        stimuli=_shares_stimuli(about, windows.table, is_same_study or names_are_same_people),
        adapted=recognised.adapted,
    )


def _trial_records(windows: Windows, trial_keys: pd.DataFrame) -> list[dict[str, Any]]:
    """Return these trials' keys and recordings as JSON values, in the order of the windows."""
    trials = windows.trials().merge(trial_keys)
    trials = trials[[*TRIAL_KEY, "recording"]].astype(object)
    return trials.where(trials.notna(), None).to_dict("records")


def _may_share_subjects(trained_name: str, tested_name: str) -> bool:
    """Tell whether two studies, of data sets with these names, could have a person in common."""
    both = {trained_name, tested_name}
    if "simulated" in both:
        return False
    # Two public data sets never share subjects, whatever they call them.
    return not both.issubset(_public_datasets())


def _public_datasets() -> set[str]:
    """Return the built-in data sets whose name says whose recordings they hold."""
    built_in = {name for name in Dataset.names() if not is_plugin(Dataset.lookup(name))}
    return built_in.difference(OPEN_ENDED)


def _shares_stimuli(about: Mapping[str, Any], table: pd.DataFrame, is_same_study: bool) -> bool:
    """Tell whether the model was trained on stimuli of the test that give the class away."""
    training_data = about.get("training_data")
    if not training_data:  # format 1 stored no stimuli, so one study is taken to share them
        return is_same_study and (
            about["dataset"] in CLASS_BY_STIMULUS or Design(table).stimuli_fix_label
        )
    shared = set(table["stimulus"].dropna()) & set(training_data["stimuli"])
    if not is_same_study:
        # Between studies, a number names no particular clip, but a title does.
        shared = {name for name in shared if any(map(str.isalpha, name))}
    if not shared:
        return False
    return training_data["stimuli_fix_label"] or Design(table).stimuli_fix_label
