"""What the study's design decides: default splits, leaks, and what a permutation exchanges."""

import numpy as np
import pytest

import eegemo
from benchmarks.null_studies import simulate
from eegemo.core.errors import collect_warnings
from eegemo.experiment.fold_scaler import FoldScaler
from eegemo.experiment.planning import plan_run
from eegemo.splits.design import Design, on_both_sides
from eegemo.splits.folds import plan_folds
from eegemo.splits.schemes import Split
from tests.support.windows import make_table


def plan_of(table, name="kfold", **keys):
    return plan_folds(table, Split.from_dict({"name": name, **keys}).resolve("trial"), 0)


@pytest.fixture(scope="module")
def ridge():
    return eegemo.configure("model=ridge", "feature=de", "window.seconds=3")


@pytest.mark.parametrize(
    ("design", "factors", "unit"),
    [
        ("Random order", [], "trial"),
        ("Biased raters", [], "trial"),
        ("Sessions of two or four trials", [], "trial"),
        ("A day for each class", ["session"], "session"),
        ("Two days for each class", ["session"], "session"),
        ("A block for each class", ["time"], "block"),
        ("Two blocks for each class", ["time"], "block"),
        ("The same blocks for everyone", ["time", "position"], "block"),
        ("One class for each subject", ["subject"], "subject"),
        ("Clips rated almost alike", ["stimulus"], "stimulus"),
        ("Clips rated partly alike", ["stimulus"], "stimulus"),
        ("One class lasts longer", ["length"], "trial"),
    ],
)
def test_a_design_has_its_factors_and_unit_even_with_odd_labels(design, factors, unit):
    table = simulate(design, 0).table
    assert Design(table).factors == factors and len(Design(table).findings()) == len(factors)
    odd = table["subject"].isin(["s0", "s5", "s7"]) & (table["trial"] == 2)
    for labels in (table["label"], table["label"] ^ odd):
        assert Design(table.assign(label=labels)).exchange().name == unit


def test_random_orders_seldom_seem_confounded():
    studies = [simulate("Three classes, two sessions", seed).table for seed in range(20)]
    assert not any(Design(table).factors for table in studies)


def test_permuted_clips_keep_their_odd_ratings_and_permuted_blocks_stay_blocks():
    rng = np.random.default_rng(0)
    for design, columns in (
        ("Clips rated almost alike", ["stimulus"]),
        ("A block for each class", ["subject", "late"]),
    ):
        table = simulate(design, 0).table.eval("late = trial > 6")
        exchange = Design(table).exchange()
        labels = table["label"].to_numpy()
        permuted = table.assign(label=exchange.permute(labels, rng))
        assert (permuted["label"] != labels).any()
        for by in (columns, ["subject"]):
            before, after = (sorted(t.groupby(by)["label"].sum()) for t in (table, permuted))
            assert before == after


@pytest.mark.slow
@pytest.mark.parametrize("name", ["holdout", "kfold"])
@pytest.mark.parametrize(
    ("design", "unit", "leaks"),
    [
        ("A day for each class", "subject", []),
        ("Two days for each class", "block", []),
        ("Two blocks for each class", "block", []),
        ("A block for each class", "trial", ["time"]),
    ],
)
def test_one_class_sessions_are_kept_whole_by_default_and_leak_otherwise(design, unit, leaks, name):
    table = simulate(design, 0).table
    study = Design(table)
    plan = plan_of(table, name)
    assert (plan.split.unit, study.leaks(plan.folds)) == (unit, leaks)
    if "day" in design:
        assert not on_both_sides(table["subject"] + table["session"], plan.folds)
    assert study.leaks(plan_of(table, name, unit="trial").folds)
    assert plan_of(table, name, by_design=False).split.unit == "trial"  # as an older run resumes


def test_a_subject_who_rates_everything_alike_changes_nothing():
    table = simulate("Clips rated almost alike", 0).table.eval("recording = subject")
    table.loc[table["subject"] == "s0", "label"] = 1
    assert Design(table).factors == ["stimulus"] and Design(table).exchange().units.max() == 11


def test_a_single_subject_with_one_class_sessions_is_noticed():
    table = simulate("Three classes, two sessions", 0).table
    lone = (table["subject"] == "s0") & (table["session"] == "1")
    table.loc[table["subject"] == "s0", "label"] = lone.astype(int)
    assert Design(table).leaks(plan_of(table, unit="trial", pooled=True).folds) == ["session"]


@pytest.mark.parametrize(
    ("normalize", "split", "leaky"),
    [
        ("session", {"name": "kfold"}, True),
        ("subject", {"name": "kfold", "pooled": True}, True),
        ("subject", {"name": "kfold"}, False),  # each model has one subject, shifted as a whole
        ("session", {"name": "session", "pooled": True}, False),
        ("session", {"name": "loso"}, False),
        ("calibration", {"name": "kfold", "pooled": True}, False),
    ],
)
def test_scaling_by_a_group_on_both_sides_is_leaky(ridge, normalize, split, leaky):
    chosen = ridge.replace(normalize=normalize, split=Split.from_dict(split).resolve("trial"))
    with collect_warnings() as warned:
        planned = plan_run(chosen, simulate("Sessions of two or four trials", 0))
    assert planned.experiment.flags["leaky"] == any("centred" in text for text in warned) == leaky


@pytest.mark.parametrize(("seconds", "warns"), [("trial", True), (3, False)])
def test_whole_trials_whose_length_goes_with_the_class_get_a_warning(ridge, seconds, warns):
    with collect_warnings() as warned:
        chosen = ridge.replace(window=ridge.window.replace(seconds=seconds))
        plan_run(chosen, simulate("One class lasts longer", 0))
    assert any("crop_seconds" in text for text in warned) == warns


def test_calibration_trials_never_validate_beside_their_subject(ridge):
    windows = simulate("Random order", 0)
    chosen = ridge.replace(normalize="calibration")
    used = chosen.calibration_of(windows.table).used
    for fold in chosen.plan(windows.table).folds[:4]:
        data = FoldScaler(chosen, windows).scale(fold).train
        held = np.concatenate([rows for _, rows in data.validation_folds(3)])
        assert sorted(held) == list(np.flatnonzero(~used[fold.train]))
        assert not used[fold.train][data.validation_split(0.3)[1]].any()


def test_first_trials_follows_position_where_it_is_known():
    table = make_table(people=1, sessions=1, trials=12).eval("position = 13 - trial")

    def tested(table, **keys):
        return set(table["trial"][plan_of(table, "first_trials", **keys).folds[0].test])

    assert tested(table) == {1, 2, 3}
    assert tested(table.assign(position=np.nan)) == tested(table, by_design=False) == {10, 11, 12}
