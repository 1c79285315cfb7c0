"""What can be done about each of `leaks.LEAKS`: a command that removes it, or another recording."""

import numpy as np

from eegemo.experiment.advice import Advice, Adviser, Remedy
from eegemo.experiment.settings import Experiment
from eegemo.experiment.split_remedies import ON_NEW_SUBJECTS, kfold_keys, leaks_of
from eegemo.splits.folds import Plan

SCALE_BY_TRAINING_SET = Remedy("To scale by the training set alone", {"normalize": "train"})
# What a study would need, where no command removes the leak.
TO_RECORD = {
    "subject": "A sound split needs two or more subjects of each class.",
    "session": "A sound split needs more subjects, or two or more sessions of each class.",
    "recording": "A sound split needs more subjects, or two or more recordings of each class.",
    "time": "A sound split needs more subjects, or two or more blocks of each class.",
    "copies": "Remove the copies from the study.",
    "neighbours": "Give all the pieces of a recording as one trial, and name each subject and "
    "session.",
    "clock": "A sound study varies the order of the classes from one subject to the next.",
    "pretraining": "A sound split needs subjects whom the network has not met.",
}
TO_RECORD_STIMULI = "A test on new stimuli needs two or more of each class, all of them named."


def advise_on_leak(adviser: Adviser, leak: str) -> Advice | None:
    """Advise a command whose split lacks this leak, and has no new one."""

    def removes_leak(changed: Experiment, plan: Plan) -> bool:
        assert adviser.own_plan is not None
        tolerated = leaks_of(adviser, adviser.experiment, adviser.own_plan) - {leak}
        return leaks_of(adviser, changed, plan) <= tolerated

    if leak == "pretraining":
        return _advise_leaving_out_known_subjects(adviser)
    return adviser.offer(*_remedies(adviser.experiment, leak), helps=removes_leak)


def _advise_leaving_out_known_subjects(adviser: Adviser) -> Advice | None:
    """Advise leaving out the test subjects on whom `model.init` was trained."""
    assert adviser.own_plan is not None
    subjects = adviser.table["subject"]
    test_rows = np.concatenate([fold.test for fold in adviser.own_plan.folds])
    if subjects.iloc[test_rows].nunique() < subjects.nunique():
        return None  # The untested subjects may be known too, and would be tested next.
    experiment = adviser.experiment
    excluded = [*(experiment.dataset.exclude or ()), *experiment.pretrained_on]
    return adviser.offer(Remedy("To leave them out", {"dataset.exclude": excluded}))


def _remedies(experiment: Experiment, leak: str) -> list[Remedy]:
    """List what might remove a leak, beginning with what changes the question least."""
    if leak == "validation":
        return [Remedy("To validate within the training set", {"split.validation": None})]
    if leak == "scaling":
        return [SCALE_BY_TRAINING_SET]
    if leak == "clock":
        shuffled = Remedy("To take the trials in random orders", {"running.order": "random"})
        return [shuffled, SCALE_BY_TRAINING_SET]
    if leak == "subject":
        return [ON_NEW_SUBJECTS]
    if leak in ("session", "recording", "time"):
        whole_blocks = Remedy("To keep each on one side", kfold_keys(experiment.split, "block"))
        return [whole_blocks, ON_NEW_SUBJECTS]
    return []
