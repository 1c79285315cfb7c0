import numpy as np
import pytest
from scipy import stats
from sklearn import metrics

from eegemo.analysis.comparison import holm
from eegemo.evaluation.scores import score_predictions, seen_in_training
from eegemo.prediction.predictor import probability_table
from tests.support.windows import make_table

CLASSES = ["a", "b", "c"]


def predictions_for(table, seed=0):
    probabilities = np.random.default_rng(seed).dirichlet([1, 1, 1], len(table))
    named = table.assign(label=np.array(CLASSES)[table["label"]]).reset_index(drop=True)
    return named.join(probability_table(probabilities, CLASSES))


@pytest.mark.parametrize("seed", range(4))
def test_scores_are_scikit_learns_averaged_over_people(seed):
    table = predictions_for(make_table(classes=3, seed=seed).sample(200, random_state=seed), seed)
    found = score_predictions(table, CLASSES, pooled=False)
    people = [rows for _, rows in table.groupby("subject")]
    for name, score in {
        "accuracy": metrics.accuracy_score,
        "balanced_accuracy": metrics.balanced_accuracy_score,
        "kappa": metrics.cohen_kappa_score,
        "macro_f1": lambda *pair: metrics.f1_score(*pair, average="macro"),
    }.items():
        each = [score(rows["label"], rows["predicted"]) for rows in people]
        assert found["metrics"][name]["mean"] == pytest.approx(np.mean(each))
        assert found["metrics"][name]["std"] == pytest.approx(np.std(each, ddof=1))
    columns = [f"p_{name}" for name in CLASSES]
    areas = [metrics.roc_auc_score(r["label"], r[columns], multi_class="ovr") for r in people]
    assert [row["roc_auc"] for row in found["per_subject"]] == pytest.approx(areas)
    assert found["metrics"]["roc_auc"]["mean"] == pytest.approx(np.mean(areas))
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
    found = score_predictions(predictions_for(make_table(people=1)), CLASSES, pooled=False)
    assert all(each["std"] is each["ci95"] is None for each in found["metrics"].values())


def test_people_with_too_few_windows_are_scored_as_a_pool():
    table = predictions_for(make_table(people=9, sessions=1, trials=3, windows=1, classes=3))
    found = score_predictions(table, CLASSES, pooled=True)
    expected = metrics.balanced_accuracy_score(table["label"], table["predicted"])
    assert found["scored_over"] == "pool"
    balanced = found["metrics"]["balanced_accuracy"]
    assert (balanced["mean"], balanced["std"]) == (pytest.approx(expected), None)
    # With one trial of each class, the pool's score is also the mean of the subjects' accuracies.
    each = (table["label"] == table["predicted"]).groupby(table["subject"]).mean()
    student = np.clip(stats.ttest_1samp(each, 0).confidence_interval(), 0, 1)
    assert balanced["ci95"] == pytest.approx(student, abs=0.03)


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
