"""How much a split really holds out, and how its folds are stored."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegemo import UserError
from eegemo.splits.folds import Fold, plan_folds
from eegemo.splits.grouping import hold_out, hold_out_validation
from eegemo.splits.schemes import Split
from tests.support.windows import make_table, training_set

FACED = make_table(people=2, sessions=1, trials=28, windows=2)
FACED["label"] = np.repeat(range(9), [3, 3, 3, 3, 4, 3, 3, 3, 3])[FACED["trial"] - 1]


def plan_of(table, name, **keys):
    return plan_folds(table, Split.from_dict({"name": name, **keys}).resolve("trial"), 0)


def test_faced_keeps_most_trials_for_training_and_states_its_test_share():
    plan = plan_of(FACED, "holdout")
    assert plan.split.describe() == "32% of whole trials held out, one model per subject"
    fold = plan.folds[0]
    data = training_set(np.zeros((len(fold.train), 1)), FACED.iloc[fold.train])

    def trials(data):
        return [len(rows) // 2 for rows in (*data.validation_split(0.2), fold.test)]

    assert trials(data) == [15, 4, 9]
    # The trials that format 1 picked, which its unfinished runs need in order to resume.
    _, held = replace(data, validate_every_class=True).validation_split(0.2)
    assert FACED["trial"][fold.test].unique().tolist() == [1, 4, 9, 12, 13, 18, 22, 25, 26]
    assert data.table["trial"].iloc[held].unique().tolist() == [3, 6, 8, 10, 15, 17, 21, 24, 28]


@pytest.mark.parametrize(
    ("keys", "start"),
    [
        ({"unit": "subject"}, "33% of whole subjects"),
        ({"unit": "stimulus"}, "29% of whole stimuli"),
        ({"unit": "window"}, "19% of shuffled windows"),
    ],
)
def test_the_stated_share_counts_what_is_held_out(keys, start):
    table = make_table(people=3, sessions=1, trials=7)
    assert plan_of(table, "holdout", **keys).split.describe().startswith(start)


@given(st.lists(st.integers(1, 12), min_size=2, max_size=9), st.integers(0, 99))
def test_validation_takes_at_most_a_third_and_is_unchanged_where_it_did(sizes, seed):
    labels = np.repeat(range(len(sizes)), sizes)
    arguments = (labels, np.arange(len(labels)), np.zeros(len(labels)), 0.2)
    held = hold_out_validation(*arguments, np.random.default_rng(seed))
    of_each_class = hold_out(*arguments, np.random.default_rng(seed))
    assert held.mean() <= 1 / 3 and set(labels[~held]) == set(labels)
    if of_each_class.mean() <= 1 / 3:
        assert held.tolist() == of_each_class.tolist()


@pytest.mark.parametrize(("trials", "share"), [(9, "100%"), (20, "75%")])
def test_a_split_that_tests_untrained_classes_is_refused(trials, share):
    with pytest.raises(UserError, match=f"{share} of the test windows .* never trained on"):
        plan_of(FACED, "first_trials", train_trials=trials)
    assert plan_of(FACED, "first_trials", train_trials=trials, allow_untrained_classes=True).folds


def test_sessions_with_classes_of_their_own_are_refused():
    table = make_table()
    table["label"] += 2 * (table["session"] == "2")
    with pytest.raises(UserError, match="never trained on"):
        plan_of(table, "session")


@given(st.lists(st.integers(0, 500)), st.booleans())
def test_a_fold_gives_back_its_row_numbers(numbers, ascending):
    rows = np.unique(numbers).astype(int) if ascending else np.array(numbers, int)
    fold = pickle.loads(pickle.dumps(replace(Fold("a", None, 1, rows, rows, 0), test=rows[:2])))
    assert (fold.train.tolist(), fold.test.tolist()) == (rows.tolist(), rows[:2].tolist())


def test_folds_take_about_a_bit_for_each_row():
    table = make_table(people=30, windows=20)
    folds = plan_of(table, "loso").folds
    assert len(pickle.dumps(folds)) < 2 * len(folds) * len(table) / 8
