"""What each split holds out, and which splits are refused."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegemo import UserError
from eegemo.splits.folds import plan_folds
from eegemo.splits.schemes import Split
from tests.support.windows import make_table, training_set

KEYS = {"trial": ["subject", "session", "trial"], "stimulus": ["stimulus"], "subject": ["subject"]}


def folds_of(table, name, seed=0, **keys):
    return plan_folds(table, Split.from_dict({"name": name, **keys}).resolve("trial"), seed).folds


def values(table, rows, columns):
    return set(table.iloc[rows][columns].itertuples(index=False))


@pytest.mark.parametrize("unit", KEYS)
@pytest.mark.parametrize("name", ["holdout", "kfold"])
@given(seed=st.integers(0, 999), pooled=st.booleans(), classes=st.integers(2, 3))
def test_a_unit_is_never_on_both_sides(name, unit, seed, pooled, classes):
    table = make_table(people=3, trials=6, windows=2, classes=classes, seed=seed)
    keys = {"folds": 3} if name == "kfold" else {}
    planned = folds_of(table, name, seed, unit=unit, pooled=pooled, **keys)
    for fold in planned:
        assert not values(table, fold.train, KEYS[unit]) & values(table, fold.test, KEYS[unit])
        assert len(fold.train) + len(fold.test) == (len(table) // 3 if fold.subject else len(table))
    if name == "kfold":
        assert sorted(np.concatenate([fold.test for fold in planned])) == list(range(len(table)))


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("unit", ["trial", "window"])
def test_a_holdout_takes_a_fifth_of_each_person_and_class(unit, pooled):
    table = make_table()
    tested = np.concatenate([c.test for c in folds_of(table, "holdout", unit=unit, pooled=pooled)])
    assert table.iloc[tested].groupby(["subject", "label"]).size().tolist() == [6] * 8


def test_folds_are_stratified():
    table = make_table(people=1, classes=2, trials=20)
    folds = folds_of(table, "kfold")
    assert len(folds) == 10
    for fold in folds:
        assert np.bincount(table["label"][fold.test]).tolist() == [6, 6]


def test_the_seed_decides_the_split():
    table = make_table()
    first, again, other = (folds_of(table, "holdout", seed)[0].test for seed in (0, 0, 1))
    assert first.tolist() == again.tolist() != other.tolist()


@pytest.mark.parametrize(
    ("name", "column", "count"), [("loso", "subject", 4), ("session", "session", 8)]
)
@pytest.mark.parametrize("unit", ["trial", "stimulus"])
def test_each_person_or_session_is_held_out_in_turn(name, column, count, unit):
    table = make_table()
    planned = folds_of(table, name, unit=unit)
    assert len(planned) == count
    for fold in planned:
        assert len(values(table, fold.test, [column])) == 1
        for columns in ([column], KEYS[unit]):
            assert not values(table, fold.train, columns) & values(table, fold.test, columns)


def test_seeds_standard_split_is_nine_trials_against_six_in_each_session():
    table = make_table(people=2, sessions=3, trials=15, classes=3)
    planned = folds_of(table, "first_trials")
    assert len(planned) == 6
    for fold in planned:
        assert set(table["trial"][fold.train]) == set(range(1, 10))
        assert set(table["trial"][fold.test]) == set(range(10, 16))
        assert table["session"][[*fold.train, *fold.test]].nunique() == 1


@pytest.mark.parametrize(
    "keys",
    [
        {"name": "kfold", "pooled": True},
        {"name": "kfold", "unit": "stimulus", "pooled": True},
        {"name": "kfold", "unit": "subject", "folds": 3},
        {"name": "session", "pooled": True},
        {"name": "loso"},
    ],
)
def test_trials_that_share_samples_stay_on_one_side(keys):
    table = make_table()
    table.loc[table["subject"].isin(["00", "01"]) & (table["trial"] < 3), "link"] = "shared"
    for fold in folds_of(table, **keys):
        assert not (
            table["link"][fold.train].notna().any() and table["link"][fold.test].notna().any()
        )


def test_a_person_with_one_class_is_left_out_and_named():
    table = make_table()
    table.loc[table["subject"] == "02", "label"] = 1
    plan = plan_folds(table, Split.from_dict({"name": "holdout"}).resolve("trial"), 0)
    assert [fold.subject for fold in plan.folds] == ["00", "01", "03"]
    assert plan.left_out == [{"subject": "02", "reason": "all their trials have one class"}]


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        (make_table().assign(label=0), {"name": "holdout"}, "same class"),
        (make_table(sessions=1, trials=2), {"name": "holdout"}, "split.unit=subject"),
        (make_table(), {"name": "kfold", "unit": "subject"}, "as many whole subjects, not 4"),
        (make_table(people=1), {"name": "loso"}, "only one subject"),
        (make_table(sessions=1), {"name": "session"}, "only one session"),
        (make_table(), {"name": "loso", "unit": "window"}, "Valid choices"),
        (make_table().assign(stimulus=None), {"name": "kfold", "unit": "stimulus"}, "not name"),
        (make_table(), {"name": "kfold", "only_fold": 11}, "folds 1–10"),
    ],
)
def test_impossible_splits_are_refused(table, keys, message):
    with pytest.raises(UserError, match=message):
        folds_of(table, **keys)


@pytest.mark.parametrize("unit", KEYS)
def test_validation_is_grouped_as_the_test_is(unit):
    table = make_table(people=5)
    data = training_set(np.zeros((len(table), 1)), table, units=(unit, "trial"))
    for part in (data, data.thinned(100)):
        sides = [part.validation_split(0.2), *part.validation_folds(3)]
        assert len(sides) == 4
        for train, held in sides:
            assert not values(part.table, train, KEYS[unit]) & values(part.table, held, KEYS[unit])


def test_there_is_no_validation_rather_than_a_leaky_one():
    table = make_table(people=1, sessions=1, trials=2, windows=20)
    data = training_set(np.zeros((40, 1)), table, units=("subject", "trial"))
    assert (data.validation_split(0.2), data.validation_folds(3)) == (None, [])
