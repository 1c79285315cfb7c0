"""Advice on another split, which keeps as much as it can of the question that a run asks.

A run whose model serves everyone stays so, and one that tests on new subjects still does.
"""

from typing import Any

from eegemo.experiment.advice import Advice, Adviser, Remedy
from eegemo.experiment.running_traps import tells_the_time
from eegemo.experiment.settings import Experiment
from eegemo.splits.design import on_both_sides
from eegemo.splits.folds import Plan
from eegemo.splits.schemes import Split

ON_NEW_SUBJECTS = Remedy("To test on new subjects", {"split": "kfold_people"})


def kfold_keys(split: Split, unit: str) -> dict[str, Any]:
    """Return the keys that cross-validate over this unit, with models that serve whom they did."""
    if unit == "subject":
        return dict(ON_NEW_SUBJECTS.keys)
    keys: dict[str, Any] = {"split": "kfold", "split.unit": unit}
    if split.pooled:
        keys["split.pooled"] = True
    if split.by_session:
        keys["split.by_session"] = True
    return keys


def advise_new_stimuli(adviser: Adviser) -> Advice | None:
    """Advise a split in which no stimulus is on both sides."""
    split = adviser.experiment.split

    def separates_stimuli(changed: Experiment, plan: Plan) -> bool:
        shares_stimuli = on_both_sides(adviser.table["stimulus"], plan.folds)
        return not shares_stimuli and is_as_sound(adviser, changed, plan)

    of_both = "To test on new subjects and new stimuli"
    if split.name == "fixed" and split.unit == "subject":
        remedy = Remedy(of_both, {"split.new_stimuli": True})
    elif split.unit == "subject":
        remedy = Remedy(of_both, {"split": "loso", "split.unit": "stimulus"})
    elif split.name == "session":
        remedy = Remedy("To test on new stimuli", {"split.unit": "stimulus"})
    else:
        remedy = Remedy("To test on new stimuli", kfold_keys(split, "stimulus"))
    return adviser.offer(remedy, helps=separates_stimuli)


def advise_more_tests(adviser: Adviser) -> Advice | None:
    """Advise a split that tests more of the study."""
    split = adviser.experiment.split
    own_plan = adviser.own_plan
    if own_plan is None or _n_tested(own_plan) == len(adviser.table):
        return None

    def tests_more(changed: Experiment, plan: Plan) -> bool:
        return _n_tested(plan) > _n_tested(own_plan) and is_as_sound(adviser, changed, plan)

    keys = kfold_keys(split, split.unit)
    purpose = "To test all of the data, by cross-validation"
    remedies = [Remedy(purpose, keys), Remedy(purpose, keys | {"split.allow_fewer": True})]
    return adviser.offer(*remedies, helps=tests_more)


def leaks_of(adviser: Adviser, experiment: Experiment, plan: Plan) -> set[str]:
    """Return those keys of `leaks.LEAKS` that the split and the scaling decide."""
    design = adviser.design
    folds = [fold.with_set_aside_in_training() for fold in plan.folds]
    leaks = set(design.leaks(folds)) - {"stimulus"}  # that has a flag of its own
    if design.scaling_leaks(experiment.normalize, folds):
        leaks.add("scaling")
    if tells_the_time(experiment, adviser.table, folds):
        leaks.add("clock")
    if plan.split.validation == "test":
        leaks.add("validation")
    return leaks


def is_as_sound(adviser: Adviser, changed: Experiment, plan: Plan) -> bool:
    """Whether a remedy's plan has no new leak, and tests on new subjects if the run did."""
    own_plan = adviser.own_plan
    if own_plan is None:
        return True
    subjects = adviser.table["subject"]
    if on_both_sides(subjects, plan.folds) and not on_both_sides(subjects, own_plan.folds):
        return False
    own_leaks = leaks_of(adviser, adviser.experiment, own_plan)
    return leaks_of(adviser, changed, plan) <= own_leaks


def _n_tested(plan: Plan) -> int:
    """Count the test windows of all folds."""
    return sum(len(fold.test) for fold in plan.folds)
