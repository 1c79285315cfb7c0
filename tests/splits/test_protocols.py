"""The splits of the field's benchmarks, each against a plain version."""

import random

import numpy as np
import pytest

from eegemo import UserError
from eegemo.splits.folds import plan_folds
from eegemo.splits.schemes import Split
from tests.support.seed import LABELS
from tests.support.windows import make_table, with_clips


def plan_of(table, name, run_seed=0, default_unit="trial", **keys):
    split = Split.from_dict({"name": name, **keys}).resolve(default_unit)
    return plan_folds(table, split, run_seed)


def values(table, rows, column):
    return sorted(set(table[column].iloc[rows]))


def three_sets(table, fold, column):
    return [values(table, rows, column) for rows in (fold.train, fold.validation, fold.test)]


def with_labels(labels, people=1, sessions=1):
    table = make_table(people=people, sessions=sessions, trials=len(labels), windows=2)
    return table.assign(label=np.array(labels)[table["trial"] - 1])


def test_listed_subjects_are_matched_by_number_and_by_range():
    table = make_table(people=9)
    (fold,) = plan_of(table, "fixed", test=[0, "6-8"], validation="sub-02").folds
    assert three_sets(table, fold, "subject") == [
        ["01", "03", "04", "05"],
        ["02"],
        ["00", "06", "07", "08"],
    ]
    assert len(fold.train) + len(fold.validation) + len(fold.test) == len(table)
    assert fold.subject is None
    assert fold.split.test == ("0", "6-8")  # a stored config has to equal the typed one


def test_a_subjects_name_that_looks_like_a_range_is_that_subject():
    table = make_table(people=4).replace({"subject": {"03": "1-2"}})
    (fold,) = plan_of(table, "fixed", test="1-2").folds
    assert values(table, fold.test, "subject") == ["1-2"]


@pytest.mark.parametrize("by_session", [False, True])
def test_listed_trials_are_held_out_of_each_model(by_session):
    table = make_table(people=2)
    keys = {"unit": "trial", "test": "9-10", "validation": ["01"], "by_session": by_session}
    folds = plan_of(table, "fixed", default_unit="stimulus", **keys).folds
    sessions = [["1"], ["2"]] if by_session else [["1", "2"]]
    assert [values(table, fold.seen, "session") for fold in folds] == sessions * 2
    for fold in folds:
        assert three_sets(table, fold, "trial") == [[2, 3, 4, 5, 6, 7, 8], [1], [9, 10]]
        assert three_sets(table, fold, "subject") == [[fold.subject]] * 3


def test_a_subject_without_the_listed_trials_is_named():
    table = make_table(people=3)
    lacks_test = (table["subject"] == "00") & (table["trial"] == 10)
    lacks_validation = (table["subject"] == "01") & (table["trial"] == 9)
    table = table[~lacks_test & ~lacks_validation].reset_index(drop=True)
    plan = plan_of(table, "fixed", unit="trial", test=10, validation=9)
    assert plan.left_out == [
        {"subject": "00", "reason": "they have none of the trials of split.test"},
        {"subject": "01", "reason": "fold 1 would have no trial to validate on"},
    ]


def test_trials_that_share_samples_are_in_only_one_of_the_three_sets():
    table = make_table(people=1, sessions=1)
    table["link"] = table["trial"].map({1: "a", 10: "a", 2: "b", 8: "b", 7: "c", 9: "c"})
    (fold,) = plan_of(table, "fixed", unit="trial", test=[9, 10], validation=[7, 8]).folds
    assert three_sets(table, fold, "trial") == [[3, 4, 5, 6], [8], [9, 10]]


def test_new_stimuli_tests_each_window_once_by_a_model_that_never_met_its_clip():
    table = with_clips(make_table(people=5, sessions=1, trials=10))  # 3, 4 and 3 clips of a class
    folds = plan_of(table, "fixed", test=[3, 4], validation=2, new_stimuli=True).folds
    assert len(folds) == 3
    for fold in folds:
        trained, validated, tested = three_sets(table, fold, "stimulus")
        assert trained == validated == sorted(set(table["stimulus"]) - set(tested))
        assert three_sets(table, fold, "subject") == [["00", "01"], ["02"], ["03", "04"]]
        assert values(table, fold.test, "label") == [0, 1, 2]
    tested_rows = np.sort(np.concatenate([fold.test for fold in folds]))
    np.testing.assert_array_equal(tested_rows, np.flatnonzero(table["subject"] >= "03"))


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("fixed", {"test": None}, "list the subjects or trials to test"),
        ("fixed", {"test": []}, "at least 1 item"),
        ("fixed", {"test": "2-4"}, "split.test: there is no subject 4. Valid choices: 00, 01"),
        ("fixed", {"test": "3-1"}, "runs backwards"),
        ("fixed", {"test": 1, "validation": 7}, "split.validation: there is no subject 7"),
        ("per_class", {"validation": "test"}, "nothing would use the trials"),
        ("fixed", {"test": 7}, "fewer subjects, shorten split.test"),
        ("fixed", {"test": [1, 2], "validation": "s02"}, "both have subject 02"),
        ("fixed", {"test": "0-1", "validation": "2-3"}, "none is left to train on"),
        ("fixed", {"test": 11, "unit": "trial"}, "there is no trial 11"),
        ("fixed", {"test": 1, "unit": "trial", "new_stimuli": True}, "is for lists of subjects"),
        ("fixed", {"test": 1, "by_session": True}, "a model for each subject and session"),
        ("fixed", {"test": 1, "validation": 2, "validation_unit": "window"}, "set already"),
        ("loso", {"by_session": True}, "a model for each subject and session"),
        ("session", {"by_session": True}, "a model for each subject and session"),
        ("kfold", {"by_session": True, "pooled": True}, "a model for each subject and session"),
        ("kfold", {"by_session": True, "folds": 11}, "in session 1, 11 folds need"),
        ("kfold", {"validation": [1]}, "Only split=fixed takes a list"),
        ("per_class", {"test_share": 0.7, "validation_share": 0.3}, "nothing to train on"),
        ("per_class", {"test_share": 0.01}, "1% of 20 trials is less than one"),
    ],
)
def test_keys_that_cannot_work_are_refused(name, keys, message):
    with pytest.raises(UserError, match=message):
        plan_of(make_table(), name, **keys)


def plain_per_class(labels, seed):
    """Return the trial numbers that train, validate and are tested, by LibEER's description."""
    shuffle = random.Random(seed).shuffle
    train, validation, test, leftovers = [], [], [], []
    for label in dict.fromkeys(labels):
        trials = [number for number, other in enumerate(labels, 1) if other == label]
        shuffle(trials)
        fifth, three_fifths = len(trials) // 5, 3 * len(trials) // 5
        for chosen, count in [(test, fifth), (validation, fifth), (train, three_fifths)]:
            chosen += [trials.pop(0) for _ in range(count)]
        leftovers += trials
    shuffle(leftovers)
    for chosen in (test, validation):
        while leftovers and len(chosen) < len(labels) // 5:
            chosen.append(leftovers.pop(0))
    return [sorted(train + leftovers), sorted(validation), sorted(test)]


@pytest.mark.parametrize(
    "labels",
    [
        [label + 1 for label in LABELS],
        [int(digit) for digit in "123020010121112322330303"],  # SEED-IV's first session
        *[(np.random.default_rng(n).permutation(40) < n).astype(int) for n in (9, 17, 23)],
    ],
)
def test_per_class_draws_the_same_trials_for_each_subject_and_session(labels):
    table = with_labels(labels, people=2, sessions=2)
    folds = plan_of(table, "per_class", run_seed=5, seed=2024, by_session=True).folds
    assert [(fold.subject, fold.number) for fold in folds] == [
        ("00", 1),
        ("00", 2),
        ("01", 1),
        ("01", 2),
    ]
    for fold in folds:
        assert three_sets(table, fold, "trial") == plain_per_class(list(labels), 2024)
        assert three_sets(table, fold, "session") == [[str(fold.number)]] * 3


def test_per_class_names_a_subject_with_one_class_and_keeps_one_with_a_rare_class():
    table = with_labels([0, 1] * 20, people=3)
    table.loc[table["subject"] == "00", "label"] = 1
    table.loc[(table["subject"] == "01") & (table["trial"] > 5), "label"] = 1
    plan = plan_of(table, "per_class", seed=2024)
    assert plan.left_out == [{"subject": "00", "reason": "all their trials have one class"}]
    assert [len(values(table, fold.test, "trial")) for fold in plan.folds] == [8, 8]


def test_a_session_is_split_alike_whichever_other_sessions_are_used():
    table = make_table(people=1, sessions=2)
    both = plan_of(table, "kfold", default_unit="subject", folds=5, by_session=True)
    second = table[table["session"] == "2"].reset_index(drop=True)
    alone = plan_of(second, "kfold", folds=5, by_session=True)
    assert [values(table, fold.seen, "session") for fold in both.folds] == [["1"]] * 5 + [["2"]] * 5
    tested = [values(table, fold.test, "trial") for fold in both.folds[5:]]
    assert tested == [values(second, fold.test, "trial") for fold in alone.folds]
    assert both.split.describe() == "5 folds of whole trials, one model per subject and session"


def test_the_new_keys_are_stored_as_null_when_unset():
    stored = plan_of(make_table(), "holdout", by_session=False).split.to_dict()
    assert {stored[key] for key in ("seed", "by_session", "validation", "validation_unit")} == {
        None
    }
