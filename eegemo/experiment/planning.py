"""Planning a run's folds, and finding the leaks that only the data can show."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from eegemo.core.errors import warn
from eegemo.core.text import listed
from eegemo.data.windows import Windows
from eegemo.experiment.settings import Experiment
from eegemo.splits.design import Design
from eegemo.splits.folds import Fold, Plan, untrained_rows

FLAG_MEANINGS = {
    "simulated": "The data are simulated, so the score says nothing about real EEG.",
    "leaky": "Windows of one trial, or of a session or recording that gives their class away, are "
    "on both sides of the split, or the network was pretrained on test subjects. The score does "
    "not show that a model recognises the classes.",
    "transductive": "The test windows were used, without their labels, to scale the features or to "
    "adapt the network.",
    "same_stimuli": "The same stimuli are in training and test, and they give the class away. A "
    "model can score by recognising the clip instead of the emotion.",
}
# What makes a run leaky, other than shuffled windows, and what to do about it.
LEAKS = {
    "subject": "Subjects who have one class are on both sides of the split, so a model can score "
    "by recognising them. Use split=kfold_people.",
    "session": "Sessions of one class are on both sides of the split, so a model can score by "
    "recognising the session. Use split=kfold_people, or record each class in two or more "
    "sessions and use split.unit=block.",
    "recording": "Trials cut from one recording of one class are on both sides of the split. Use "
    "split=kfold_people, or give each recording a single row.",
    "time": "Trials of one class follow each other in blocks, and a block is on both sides of the "
    "split, so a model can score by slow drift. Use split=kfold_people, or record two or more "
    "blocks of each class and use split.unit=block.",
    "scaling": "Each subject or session is centred on all its trials and then split, so the "
    "training trials give the test trials' classes away. Use normalize=train or "
    "normalize=calibration, or hold out whole subjects or sessions.",
    "pretraining": "The network in model.init was trained on subjects who are tested here. Leave "
    "them out of either run, with dataset.exclude.",
}


def plan_run(experiment: Experiment, windows: Windows) -> tuple[Experiment, Plan]:
    """Return the experiment with its split's unit and its flags settled by the data, and its folds.

    It warns of whatever in the study's design could mislead a reader of the score.
    """
    table, asked = windows.table, experiment.split
    plan, design = experiment.plan(table), Design(table)
    experiment = experiment.with_pretraining(windows, plan.folds)
    leaks = find_leaks(experiment, design, plan.folds)
    shares_stimuli = "stimulus" in design.leaks(plan.folds) or experiment.shares_stimuli
    experiment = experiment.replace(
        split=plan.split, shares_recordings=bool(leaks), shares_stimuli=shares_stimuli
    )
    if asked.unit_is_open and plan.split.unit in ("block", "subject"):
        warn(
            "Trials of one class were recorded together, in a session, a file or a block, so "
            f"whole {plan.split.unit}s are held out. Splitting their trials would be leaky."
        )
    for leak in leaks:
        named = experiment.pretrained_on * (leak == "pretraining")
        subjects = f" They are {listed(named, most=8)}." if named else ""
        warn(f"The run is marked as leaky. {LEAKS[leak]}{subjects}")
    if shares_stimuli and asked.unit_is_open and design.repeats_fix_label:
        warn(
            "Subjects see the same stimuli more than once, but whole stimuli cannot be held out, "
            "so the run is marked as same_stimuli. That needs two or more stimuli in each class, "
            "and every trial's stimulus named."
        )
    if "length" in design.factors and sees_length(experiment):
        warn(design.findings(["length"])[0])
    untrained = np.concatenate([untrained_rows(windows.labels, fold) for fold in plan.folds])
    if len(untrained):
        names = ", ".join(windows.classes[i] for i in np.unique(windows.labels[untrained]))
        warn(
            f"{len(untrained)} test windows of {names} go to a model that was never trained on "
            "their class, and count as errors. Add trials of it, or choose another split."
        )
    _warn_of_erased_classes(experiment, table, plan)
    for row in plan.left_out:
        warn(f"Subject {row['subject']} is left out: {row['reason']}.")
    return experiment, plan


def warn_of_flags(flags: Sequence[str]) -> None:
    """Warn of flags, for a caller that prints no score to show them beside."""
    for flag in flags:
        if flag != "simulated":  # the user chose such data, and no split is at fault
            warn(f"Scores on these folds are marked as {flag}. {FLAG_MEANINGS[flag]}")


def find_leaks(experiment: Experiment, design: Design, folds: Sequence[Fold]) -> list[str]:
    """Return the keys of `LEAKS` that apply. Shuffled windows are leaky anyway, and get none."""
    if (folds[0].split or experiment.split).unit == "window":
        return []
    pretraining = ["pretraining"] * bool(experiment.pretrained_on)
    scaling = ["scaling"] * design.scaling_leaks(experiment.normalize, folds)
    return [leak for leak in design.leaks(folds) if leak in LEAKS] + scaling + pretraining


def sees_length(experiment: Experiment) -> bool:
    """Whether the features are of whole trials, so that a trial's length can show in them."""
    return experiment.pipeline().window.seconds == "trial"


def _warn_of_erased_classes(experiment: Experiment, table: pd.DataFrame, plan: Plan) -> None:
    """Centring windows that all have one class removes that class's effect with the offset."""
    if experiment.normalize == "subject" and table.groupby("subject")["label"].nunique().max() == 1:
        warn(
            "Each subject has only one class, so normalize=subject erases the difference between "
            "the classes. Use normalize=train."
        )
    if experiment.adapt == "none":
        return
    tests = [table[["subject", "label"]].iloc[fold.test] for fold in plan.folds]
    if experiment.adapt == "adabn":
        tests = [own for test in tests for _, own in test.groupby("subject")]
    if alone := sum(test["label"].nunique() == 1 for test in tests):
        warn(
            f"adapt={experiment.adapt} adapts to {len(tests)} sets of test windows, and in {alone} "
            "of them all have one class, whose effect it then erases. Use fewer folds, or a split "
            "of whole subjects who each have every class."
        )
