import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn import metrics

from eegemo.analysis.comparison import holm, paired_test
from eegemo.evaluation.scores import score_predictions, seen_in_training, summarise
from eegemo.prediction.predictor import probability_table
from tests.support.windows import make_table

CLASSES = ["a", "b", "c"]


def predictions_for(table, seed=0):
    probabilities = np.random.default_rng(seed).dirichlet([1, 1, 1], len(table))
    named = table.assign(label=np.array(CLASSES)[table["label"]]).reset_index(drop=True)
    return named.join(probability_table(probabilities, CLASSES))


@given(st.integers(0, 999))
def test_scores_are_scikit_learns_averaged_over_people(seed):
    table = predictions_for(make_table(classes=3, seed=seed).sample(200, random_state=seed), seed)
    found = score_predictions(table, CLASSES, pooled=False)
    people = [rows for _, rows in table.groupby("subject")]
    for name, score in {
        "accuracy": metrics.accuracy_score,
        "balanced_accuracy": metrics.balanced_accuracy_score,
        "macro_f1": lambda *pair: metrics.f1_score(*pair, average="macro"),
    }.items():
        each = [score(rows["label"], rows["predicted"]) for rows in people]
        assert found["metrics"][name]["mean"] == pytest.approx(np.mean(each))
        interval = stats.ttest_1samp(each, 0).confidence_interval()
        assert found["metrics"][name]["ci95"] == pytest.approx(np.clip(interval, 0, 1))
    shares = [rows["label"].value_counts(normalize=True).max() for rows in people]
    assert found["majority_accuracy"] == pytest.approx(np.mean(shares))


def test_a_trial_takes_the_class_of_its_mean_probability():
    table = make_table(people=1, sessions=1, trials=2).sort_values("label", ignore_index=True)
    second = np.array([0.51, 0.51, 0.0, 0.49, 0.49, 1.0])
    table = table.assign(label=list("aaabbb"))
    table = table.join(probability_table(np.c_[1 - second, second], ["a", "b"]))
    found = score_predictions(table, ["a", "b"], pooled=False)
    assert found["metrics"]["accuracy"]["mean"] == pytest.approx(1 / 3)
    assert found["trial_metrics"]["accuracy"]["mean"] == 1


@pytest.mark.parametrize(("pooled", "chance"), [(True, 1 / 3), (False, 1 / 2)])
def test_chance_where_each_person_lacks_a_class(pooled, chance):
    table = make_table(people=3)
    table["label"] = (table["label"] + table["subject"].astype(int)) % 3
    assert score_predictions(predictions_for(table), CLASSES, pooled)["chance"] == pytest.approx(
        chance
    )


def test_one_person_has_no_interval():
    assert summarise([0.7]) == {"mean": 0.7, "std": None, "ci95": None}


def test_people_with_too_few_windows_are_scored_as_a_pool():
    table = predictions_for(make_table(people=9, sessions=1, trials=3, windows=1, classes=3))
    found = score_predictions(table, CLASSES, pooled=True)
    expected = metrics.balanced_accuracy_score(table["label"], table["predicted"])
    assert found["scored_over"] == "pool"
    assert found["metrics"]["balanced_accuracy"] == {
        "mean": pytest.approx(expected),
        "std": None,
        "ci95": None,
    }


def test_the_paired_test_is_scipys():
    first, second = np.random.default_rng(0).uniform(size=(2, 9))
    ours, theirs = paired_test(first - second, 0.01), stats.ttest_rel(first, second)
    assert ours.p_value == pytest.approx(theirs.pvalue)
    assert ours.ci95 == pytest.approx(theirs.confidence_interval())
    assert ours.effect_size == pytest.approx(theirs.statistic / 3)


def test_equal_differences_are_as_certain_as_the_scores_are_fine():
    one_step_apart = stats.ttest_1samp([0.25, 0.5, 0.75], 0).pvalue
    assert paired_test(np.full(3, 0.5), resolution=0.25).p_value == pytest.approx(one_step_apart)
    assert paired_test(np.full(3, 0.5), resolution=0.001).p_value < 1e-5
    assert paired_test(np.zeros(3), resolution=0.001).p_value == 1


def test_holms_correction():
    assert holm([0.04, 0.01, 0.03, 0.6]) == pytest.approx([0.09, 0.04, 0.09, 0.6])


def answering_the_commonest_class(table, *columns):
    commonest = table.groupby(list(columns))["label"].transform(lambda labels: labels.mode()[0])
    named = table.assign(label=np.array(CLASSES)[table["label"]])
    return named.join(probability_table(np.eye(3)[commonest], CLASSES))


@pytest.mark.parametrize("pooled", [False, True])
def test_knowing_each_persons_commonest_class_is_chance_in_a_pool(pooled):
    table = make_table(people=10, sessions=1, trials=3, windows=1)
    table["label"] = ((table["trial"] == 1) ^ (table["subject"].astype(int) % 2 == 1)).astype(int)
    predictions = answering_the_commonest_class(table, "subject")
    found = score_predictions(predictions, CLASSES, pooled, ["subject"] * pooled)
    scores = [found["metrics"]["balanced_accuracy"]["mean"], found["metrics"]["accuracy"]["mean"]]
    assert found["scored_over"] == "pool"
    assert [*scores, found["chance"], found["majority_accuracy"]] == pytest.approx([2 / 3] * 4)
    assert score_predictions(predictions, CLASSES, pooled=True)["chance"] == 0.5  # new subjects


def test_knowing_each_sessions_commonest_class_is_chance_where_each_has_a_model():
    table = make_table(trials=4)
    table["label"] = ((table["trial"] == 1) ^ (table["session"] == "2")).astype(int)
    predictions = answering_the_commonest_class(table, "subject", "session")
    seen = seen_in_training({"name": "first_trials"}, ["subject"])
    found = score_predictions(predictions, CLASSES, False, seen)
    assert found["chance"] == found["metrics"]["balanced_accuracy"]["mean"] == 0.75
