"""The leaks that only the data can show, and the warnings that a run's design deserves.

A *leak* lets a model score on the test set without recognising the classes. The two *sides* of a
split are its training and its test set. A *factor* is something other than the EEG that is known of
a trial, such as its session. A study's *design* says which factors are confounded with the class.
A *block* is a set of trials of one class that were recorded together. See `splits.design`.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from eegemo.core.errors import warn
from eegemo.core.text import listed
from eegemo.data.windows import Windows
from eegemo.experiment.advice import Adviser, advised
from eegemo.experiment.leak_remedies import SCALE_BY_TRAINING_SET, TO_RECORD, advise_on_leak
from eegemo.experiment.neighbours import divides_neighbours
from eegemo.experiment.running_traps import tells_the_time
from eegemo.experiment.settings import Experiment
from eegemo.splits.design import Design, on_both_sides
from eegemo.splits.folds import Fold, Plan, untrained_rows
from eegemo.splits.grouping import copy_links
from eegemo.splits.sequences import covered_rows, input_rows, shuffles_training_windows

FLAG_MEANINGS = {
    "simulated": "The data are simulated, so the score says nothing about real EEG.",
    "leaky": "Windows of one trial, or of a session or recording that gives their class away, are "
    "on both sides of the split, or the scaling gives the class or the time away, or the model "
    "was pretrained on test subjects or chosen on the test windows. The score does not show that a "
    "model recognises the classes.",
    "transductive": "The test windows were used, without their labels, to scale the features or to "
    "adapt the network.",
    "same_stimuli": "The same stimuli are in training and test, and they give the class away. A "
    "model can score by recognising the clip instead of the emotion.",
    "adaptive": "Each test subject was centred on their own windows so far, without labels. An "
    "answer thus depends on what came before it, and the score is not that of a fixed model.",
}
# What makes a run leaky, other than shuffled windows. `leak_remedies` has what to do about it.
LEAKS = {
    "subject": "Subjects who have one class are on both sides of the split, so a model can score "
    "by recognising them.",
    "session": "Sessions of one class are on both sides of the split, so a model can score by "
    "recognising the session.",
    "recording": "Trials cut from one recording of one class are on both sides of the split.",
    "time": "Trials of one class follow each other in blocks, and a block is on both sides of the "
    "split, so a model can score by slow drift.",
    "copies": "Copies of one recording are on both sides of the split, since too little else is "
    "left to split.",
    "neighbours": "Rows that are given as separate trials are plainly pieces of a few recordings, "
    "and are on both sides of the split, so a model can score by recognising the recording.",
    "scaling": "Each subject or session is centred on all its trials and then split, so the "
    "training trials give the test trials' classes away.",
    "clock": "The subjects have their classes in much the same order, and a running mean "
    "shows how long ago a subject began, so a model can score by the time alone.",
    "pretraining": "The network in model.init was trained on subjects who are tested here.",
    "validation": "The test windows also validate, so the epoch or the settings that happen to "
    "suit them best are kept.",
}
# A warning names this many subjects, so that it stays a line or two.
_MAX_SUBJECTS_NAMED = 8


def find_leaks(
    experiment: Experiment, windows: Windows, design: Design, folds: Sequence[Fold]
) -> list[str]:
    """Return the keys of `LEAKS` that apply. Shuffled windows are leaky anyway, and need none."""
    split = folds[0].split or experiment.split
    leaks = ["validation"] if split.validation == "test" else []
    if split.unit == "window":
        return leaks
    divided = [leak for leak in design.leaks(folds) if leak in LEAKS]
    if on_both_sides(copy_links(windows.table), folds):
        divided.append("copies")
    # Where the study itself says which trials belong together, that is the better explanation.
    if not divided and divides_neighbours(windows, folds):
        divided.append("neighbours")
    leaks += divided
    if design.scaling_leaks(experiment.normalize, folds):
        leaks.append("scaling")
    if tells_the_time(experiment, windows.table, folds):
        leaks.append("clock")
    if experiment.pretrained_on:
        leaks.append("pretraining")
    return leaks


def sees_length(experiment: Experiment) -> bool:
    """Whether the features are of whole trials, so that a trial's length can show in them."""
    return experiment.pipeline().window.seconds == "trial"


def warn_of_flags(flags: Sequence[str]) -> None:
    """Warn of flags, for a caller that prints no score to show them beside."""
    for flag in flags:
        if flag != "simulated":  # the user chose such data, and no split is at fault
            warn(f"Scores on these folds are marked as {flag}. {FLAG_MEANINGS[flag]}")


def warn_of_design(
    experiment: Experiment,
    windows: Windows,
    design: Design,
    plan: Plan,
    leaks: Sequence[str],
    was_unit_open: bool,
) -> None:
    """Warn of whatever in a planned run could mislead a reader of its score.

    Args:
        was_unit_open: Whether the user left `split.unit=auto`, so that the design chose the unit.
    """
    if was_unit_open and plan.split.unit in ("block", "subject"):
        warn(
            "Trials of one class were recorded together, in a session, a file or a block, so "
            f"whole {plan.split.unit}s are held out. Splitting their trials would be leaky."
        )
    adviser = Adviser(experiment, "train", windows.table)
    for leak in leaks:
        message = f"The run is marked as leaky. {LEAKS[leak]}"
        if leak == "pretraining":
            message += f" They are {listed(experiment.pretrained_on, _MAX_SUBJECTS_NAMED)}."
        warn(advised(message, advise_on_leak(adviser, leak), TO_RECORD.get(leak, "")))
    if experiment.shares_stimuli and was_unit_open and design.repeats_fix_label:
        warn(
            "Subjects see the same stimuli more than once, but whole stimuli cannot be held out, "
            "so the run is marked as same_stimuli. That needs two or more stimuli in each class, "
            "and every trial's stimulus named."
        )
    if "length" in design.factors and sees_length(experiment):
        warn(design.findings(["length"])[0])
    _warn_of_untrained_classes(windows, plan.folds)
    _warn_of_disjoint_sequences(experiment, windows.table)
    _warn_if_scaling_erases_classes(adviser)
    _warn_if_adaptation_erases_classes(experiment, windows.table, plan.folds)
    for row in plan.left_out:
        warn(f"Subject {row['subject']} is left out: {row['reason']}.")


def _warn_of_untrained_classes(windows: Windows, folds: Sequence[Fold]) -> None:
    """Warn of test windows whose class is missing from their fold's training set."""
    rows = np.concatenate([untrained_rows(windows.labels, fold) for fold in folds])
    if len(rows):
        names = ", ".join(windows.classes[label] for label in np.unique(windows.labels[rows]))
        warn(
            f"{len(rows)} test windows of {names} go to a model that was never trained on "
            "their class, and count as errors. Add trials of it, or choose another split."
        )


def _warn_of_disjoint_sequences(experiment: Experiment, table: pd.DataFrame) -> None:
    """Warn that shuffling windows leaves fewer sequences, since those may not overlap."""
    length = experiment.window.sequence
    if length == 1 or not shuffles_training_windows(experiment.split):
        return
    ends = input_rows(table, length)
    n_disjoint = len(input_rows(table, length, disjoint=True))
    if n_disjoint == len(ends):
        return
    n_left_over = len(covered_rows(ends, length)) - n_disjoint * length
    key = "split.unit" if experiment.split.unit == "window" else "split.validation_unit"
    warn(
        f"{key}=window shuffles sequences, which then must share no window. That leaves "
        f"{n_disjoint:,} of the {len(ends):,} sequences, and {n_left_over:,} windows in none."
    )


def _warn_if_scaling_erases_classes(adviser: Adviser) -> None:
    """Warn of `normalize=subject` where every subject has only one class.

    Centring such a subject removes the effect of their class together with their offset.
    """
    if adviser.experiment.normalize != "subject":
        return
    if adviser.table.groupby("subject")["label"].nunique().max() == 1:
        finding = (
            "Each subject has only one class, so normalize=subject erases the difference between "
            "the classes."
        )
        warn(advised(finding, adviser.offer(SCALE_BY_TRAINING_SET)))


def _warn_if_adaptation_erases_classes(
    experiment: Experiment, table: pd.DataFrame, folds: Sequence[Fold]
) -> None:
    """Warn if a network adapts to test windows that all have one class.

    Adaptation then removes the effect of that class, as if it were the subject's offset.
    """
    if experiment.adapt == "none":
        return
    class_counts: list[int] = []  # for each set of windows that the network adapts to
    for fold in folds:
        tested = table[["subject", "label"]].iloc[fold.test]
        if experiment.adapt == "adabn":  # it adapts to one subject at a time
            class_counts.extend(tested.groupby("subject")["label"].nunique())
        else:
            class_counts.append(tested["label"].nunique())
    n_with_one_class = class_counts.count(1)
    if n_with_one_class:
        warn(
            f"adapt={experiment.adapt} adapts to {len(class_counts)} sets of test windows, and in "
            f"{n_with_one_class} of them all have one class, whose effect it then erases. Use "
            "fewer folds, or a split of whole subjects who each have every class."
        )
