"""Stimuli that give the class away: when they are held out, and when a run is flagged."""

import numpy as np
import pytest

from eegemo.legacy import split_as_stored
from eegemo.splits.design import Design, on_both_sides
from eegemo.splits.folds import plan_folds
from eegemo.splits.schemes import Split
from tests.support.windows import make_table, with_clips


def plan_of(table, name="holdout", default="trial", **keys):
    return plan_folds(table, Split.from_dict({"name": name, **keys}).resolve(default), 0)


def shares_stimuli(table, folds):
    return "stimulus" in Design(table).leaks(folds)


SEED = with_clips(make_table(people=3, sessions=3, trials=15, windows=2))


@pytest.mark.parametrize("default", ["trial", "stimulus"])
@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("name", ["holdout", "kfold", "session"])
def test_clips_that_a_person_sees_again_are_held_out_whole(name, pooled, default):
    plan = plan_of(SEED, name, default, pooled=pooled)
    assert plan.split.unit == "stimulus" and "stimuli" in plan.split.describe()
    assert not on_both_sides(SEED["stimulus"], plan.folds)
    assert "stimulus" in plan.folds[0].split.validation_units()[:2]


@pytest.mark.parametrize("default", ["trial", "stimulus"])
@pytest.mark.parametrize(
    ("name", "keys", "unit", "flagged"),
    [
        ("holdout", {"unit": "trial"}, "trial", True),
        ("holdout", {"unit": "window"}, "window", True),
        ("kfold", {"unit": "subject", "folds": 3}, "subject", True),
        ("session", {"unit": "trial"}, "trial", True),
        ("loso", {}, "subject", True),
        ("loso", {"unit": "stimulus"}, "stimulus", False),
        ("first_trials", {}, "trial", False),
    ],
)
def test_any_other_unit_stays_and_is_flagged_if_it_shares_clips(name, keys, unit, flagged, default):
    plan = plan_of(SEED, name, default, **keys)
    assert (plan.split.unit, shares_stimuli(SEED, plan.folds)) == (unit, flagged)


def test_clips_seen_once_keep_trials_and_are_flagged_only_across_people():
    table = with_clips(make_table(sessions=1, trials=15))
    per_subject = plan_of(table)
    pooled = plan_of(table, pooled=True)
    assert per_subject.split.unit == pooled.split.unit == "trial"
    assert not shares_stimuli(table, per_subject.folds) and shares_stimuli(table, pooled.folds)


@pytest.mark.parametrize("seed", range(5))
def test_clips_whose_ratings_vary_fix_nothing(seed):
    table = make_table(sessions=3, trials=14, windows=1, seed=seed)
    table["stimulus"] = table["trial"].astype(str)
    plan = plan_of(table, pooled=True)
    assert plan.split.unit == "trial" and not shares_stimuli(table, plan.folds)


def test_a_person_who_mostly_rates_a_clip_alike_leaks_it_though_others_disagree():
    table = SEED.assign(label=(SEED["label"] + SEED["subject"].astype(int)) % 3)
    table.loc[(table["session"] == "3") & (table["trial"] == 1), "label"] = 0
    assert plan_of(table).split.unit == "stimulus"
    assert shares_stimuli(table, plan_of(table, unit="trial").folds)
    assert not shares_stimuli(table, plan_of(table, "loso").folds)


def test_few_clips_give_fewer_folds_rather_than_a_leak():
    plan = plan_of(SEED[SEED["trial"] <= 6], "kfold", pooled=True)
    assert plan.split.describe() == "2 folds of whole stimuli, one model for everyone"


@pytest.mark.parametrize(
    "stimuli", [SEED["label"].astype(str), SEED["stimulus"].where(SEED["trial"] > 1)]
)
def test_where_clips_cannot_be_held_out_trials_are_and_the_run_is_flagged(stimuli):
    table = SEED.assign(stimulus=stimuli)
    plan = plan_of(table)
    assert plan.split.unit == "trial" and shares_stimuli(table, plan.folds)


def test_sessions_with_clips_of_their_own_are_tested_whole():
    clip = (SEED["trial"] - 1) % 6
    table = SEED.assign(stimulus=SEED["session"] + "-" + clip.astype(str), label=clip % 3)
    plan = plan_of(table, "session")
    assert len(np.concatenate([fold.test for fold in plan.folds])) == len(table)


def test_a_run_begun_before_the_rule_resumes_with_trials():
    split = Split.from_dict({"name": "holdout"}).resolve("stimulus")
    resumed = split_as_stored(split, {"name": "holdout", "unit": "trial", "pooled": False})
    assert plan_folds(SEED, resumed, 0).split.unit == "trial" and resumed.validate_every_class
    assert split_as_stored(split, split.to_dict() | {"unit": "trial"}) == split
