"""Planning a run's folds, and finding the leaks that only the data can show."""

import numpy as np
import pandas as pd

from eegemo.core.errors import warn
from eegemo.data.windows import Windows
from eegemo.evaluation.experiment import Experiment
from eegemo.splits.folds import Plan, shares_recordings, shares_stimuli, untrained_rows
from eegemo.splits.grouping import repeats_fix_label


def plan_run(experiment: Experiment, windows: Windows) -> tuple[Experiment, Plan]:
    """The experiment with its split's unit and its flags settled by the data, and its folds."""
    table, asked = windows.table, experiment.split
    plan = experiment.plan(table)
    split = plan.split
    experiment = experiment.replace(
        split=split,
        shares_recordings=split.unit != "window" and shares_recordings(table, plan.folds),
        shares_stimuli=shares_stimuli(table, plan.folds),
    )
    if experiment.shares_recordings:
        warn(
            "Trials cut from one recording of one class are on both sides of the split, so the "
            "run is marked as leaky. Use split.unit=subject, or give each recording a single row."
        )
    if experiment.shares_stimuli and asked.unit_is_open and repeats_fix_label(table):
        warn(
            "Subjects see the same stimuli more than once, but whole stimuli cannot be held out, "
            "so the run is marked as same_stimuli. That needs two or more stimuli in each class, "
            "and every trial's stimulus named."
        )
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
