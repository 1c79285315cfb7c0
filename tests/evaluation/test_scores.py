import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics

import eegemo
from eegemo.analysis.comparison import holm
from eegemo.analysis.seeds import SeedGroup
from eegemo.evaluation.intervals import Sample, Sampling
from eegemo.evaluation.scores import score_predictions, seen_in_training
from eegemo.prediction.predictor import probability_table
from tests.support.commands import ROOT
from tests.support.windows import make_table

CLASSES = ["a", "b", "c"]


def paired_difference(run, other):
    return SeedGroup((run,)).difference(SeedGroup((other,)), "balanced_accuracy")


def stored_scores(*arguments, **options):
    """Score predictions, and return the scores as `results.json` holds them."""
    return score_predictions(*arguments, **options).to_dict()


def predictions_for(table, seed=0):
    probabilities = np.random.default_rng(seed).dirichlet([1, 1, 1], len(table))
    named = table.assign(label=np.array(CLASSES)[table["label"]]).reset_index(drop=True)
    return named.join(probability_table(probabilities, CLASSES))


@pytest.mark.parametrize("seed", range(4))
def test_scores_are_scikit_learns_averaged_over_people(seed):
    table = predictions_for(make_table(classes=3, seed=seed).sample(200, random_state=seed), seed)
    found = stored_scores(table, CLASSES, pooled=False)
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
    found = stored_scores(table, ["a", "b"], pooled=False)
    assert found["metrics"]["accuracy"]["mean"] == pytest.approx(1 / 3)
    assert found["trial_metrics"]["accuracy"]["mean"] == 1


@pytest.mark.parametrize(("pooled", "chance"), [(True, 1 / 3), (False, 1 / 2)])
def test_chance_where_each_person_lacks_a_class(pooled, chance):
    table = make_table(people=3)
    table["label"] = (table["label"] + table["subject"].astype(int)) % 3
    assert stored_scores(predictions_for(table), CLASSES, pooled)["chance"] == pytest.approx(chance)


def test_one_person_has_no_interval():
    found = stored_scores(predictions_for(make_table(people=1)), CLASSES, pooled=False)
    assert all(each["std"] is each["ci95"] is None for each in found["metrics"].values())


def test_people_with_too_few_windows_are_scored_as_a_pool():
    table = predictions_for(make_table(people=9, sessions=1, trials=3, windows=1, classes=3))
    found = stored_scores(table, CLASSES, pooled=True)
    expected = metrics.balanced_accuracy_score(table["label"], table["predicted"])
    assert found["scored_over"] == "pool"
    balanced = found["metrics"]["balanced_accuracy"]
    assert (balanced["mean"], balanced["std"]) == (pytest.approx(expected), None)
    # With one trial of each class, the pool's score is also the mean of the subjects' accuracies.
    each = (table["label"] == table["predicted"]).groupby(table["subject"]).mean()
    student = np.clip(stats.ttest_1samp(each, 0).confidence_interval(), 0, 1)
    assert balanced["ci95"] == pytest.approx(student, abs=0.03)


def student(scores):
    return np.array(stats.ttest_1samp(scores, 0).confidence_interval())


def answered(table, hits):
    """Predictions of two classes that are right where `hits` is true."""
    answers = np.where(hits, table["label"], 1 - table["label"])
    named = table.assign(label=np.array(CLASSES)[table["label"]])
    return named.join(probability_table(0.1 + 0.8 * np.eye(2)[answers], CLASSES[:2]))


@pytest.mark.parametrize(
    ("pooled", "folds", "factor"), [(False, 4, 1), (True, 1, 1), (True, 4, 1.3)]
)
def test_the_interval_is_students_widened_where_folds_share_training(pooled, folds, factor):
    table = make_table(people=12, trials=20)
    subjects = table["subject"].astype(int)
    hits = np.random.default_rng(0).random(len(table)) < 0.45 + subjects / 25
    predictions = answered(table.assign(fold=subjects % folds), hits)
    found = stored_scores(predictions, CLASSES[:2], pooled)
    for group, prefix in (("metrics", ""), ("trial_metrics", "trial_")):
        for name, score in found[group].items():
            each = [row[prefix + name] for row in found["per_subject"]]
            expected = np.mean(each) + factor * (student(each) - np.mean(each))
            assert score["ci95"] == pytest.approx(expected)


def test_new_stimuli_add_the_variance_of_a_two_way_analysis():
    rng, (n, clips) = np.random.default_rng(0), (8, 10)
    values = rng.normal(size=(n, 1)) + 2 * rng.normal(size=clips) + rng.normal(size=(n, clips))
    table = make_table(people=n, sessions=1, trials=clips, windows=1)
    table = table.assign(label=table["trial"] % 2)
    sample = Sample(table, Sampling.of_saved(table, knows_stimuli=False))
    halves = np.stack([values[:, 0::2], values[:, 1::2]])  # class, subject, clip
    of_clips = halves.mean(axis=1, keepdims=True) - halves.mean(axis=(1, 2), keepdims=True)
    noise = halves - halves.mean(axis=2, keepdims=True) - of_clips
    between = n * np.sum(of_clips**2) / (clips - 2) - 1.4 * np.sum(noise**2) / (n - 1) / (clips - 2)
    variance = values.mean(axis=1).var(ddof=1) / n + between / values.size
    assert sample.mean(values.ravel()).error == pytest.approx(np.sqrt(variance))
    known = Sample(table, Sampling.of_saved(table, knows_stimuli=True)).mean(values.ravel())
    assert known.ci95 == pytest.approx(student(values.mean(axis=1)))


def test_subjects_who_score_alike_get_no_interval_of_zero_width():
    table = make_table(people=3, sessions=1, trials=12).sort_values(["subject", "label", "trial"])
    table = table.reset_index(drop=True)
    alike = stored_scores(answered(table, table.index % 18 < 12), CLASSES[:2], False)
    low, high = alike["metrics"]["balanced_accuracy"]["ci95"]
    assert (high - low) / 2 == pytest.approx(1.96 * np.sqrt(2 / 9 / 30), rel=0.01)
    perfect = stored_scores(answered(table, True), CLASSES[:2], False)
    wilson = stats.binomtest(36, 36).proportion_ci(method="wilson")
    for score in (*perfect["metrics"].values(), *perfect["trial_metrics"].values()):
        assert score["ci95"] == pytest.approx(wilson)


def test_only_a_saved_model_can_be_surely_worse_than_chance():
    table = make_table(people=6)
    predictions = answered(table, np.random.default_rng(0).random(len(table)) < 0.1)
    trained = stored_scores(predictions, CLASSES[:2], True)["metrics"]
    saved = stored_scores(predictions, CLASSES[:2], True, (), Sampling(True, False))["metrics"]
    assert trained["balanced_accuracy"]["ci95"][1] == 0.5 and trained["kappa"]["ci95"][0] < -0.7
    assert saved["balanced_accuracy"]["ci95"][1] < 0.2


def test_subjects_are_in_natural_order():
    table = make_table(people=3)
    table["subject"] = table["subject"].map({"00": "s10", "01": "s2", "02": "s1"})
    found = stored_scores(answered(table, table["subject"] == "s2"), CLASSES[:2], False)
    scores = [(row["subject"], row["accuracy"]) for row in found["per_subject"]]
    assert scores == [("s1", 0), ("s2", 1), ("s10", 0)]


@pytest.mark.parametrize("number", [1, 2])
def test_an_older_run_gains_kappa_and_keeps_all_that_it_stored_but_its_intervals(number):
    run = eegemo.load_run(ROOT / f"tests/fixtures/format_{number}/run")
    stored = json.loads((run.folder / "results.json").read_text("utf-8"))
    subjects = [rows for _, rows in run.predictions.groupby("subject")]
    each = [metrics.cohen_kappa_score(rows["label"], rows["predicted"]) for rows in subjects]
    assert run.results["metrics"]["kappa"]["mean"] == pytest.approx(np.mean(each))
    for group in ("metrics", "trial_metrics"):
        for name, score in stored.pop(group).items():
            opened = run.results[group][name]
            assert (opened["mean"], opened["std"]) == (score["mean"], score["std"])
    for row, opened in zip(stored.pop("per_subject"), run.results["per_subject"], strict=True):
        assert row.items() < opened.items()
    for name, score in stored.pop("validation_metrics", {}).items():
        assert run.results["validation_metrics"][name] == score
    assert stored.items() < run.results.items()


def test_typed_results_go_back_to_the_stored_form():
    run = eegemo.load_run(ROOT / "tests/fixtures/format_3/run")
    stored = json.loads((run.folder / "results.json").read_text("utf-8"))
    assert run.results == stored
    assert json.dumps(run.summary.to_dict()) == json.dumps(stored)


@pytest.mark.parametrize(("pooled", "factor"), [(False, 1), (True, 1.3)])
def test_the_paired_test_is_scipys_widened_alike(pooled, factor):
    base = eegemo.load_run(ROOT / "tests/fixtures/format_2/run")
    table = make_table(people=9, trials=20)
    table["fold"], runs, scores = table["subject"].astype(int) % 3, [], []
    for slope in (0.05, -0.04):
        hits = np.random.default_rng(0).random(len(table)) < 0.5 + slope * table["fold"] ** 3
        predictions = answered(table, hits)
        results = base.results | stored_scores(predictions, CLASSES[:2], pooled)
        config = base.config | {"split": base.config["split"] | {"pooled": pooled}}
        runs.append(replace(base, results=results, config=config, predictions=predictions))
        scores.append(hits.groupby(table["subject"]).mean())
    t = stats.ttest_rel(*scores).statistic / factor
    assert paired_difference(*runs).p_value() == pytest.approx(2 * stats.t.sf(abs(t), 8))
    assert paired_difference(runs[0], runs[0]).p_value() == 1


def test_pools_that_share_no_test_trial_are_not_called_a_tie():
    base = eegemo.load_run(ROOT / "tests/fixtures/format_2/run")
    table = make_table(people=9, trials=20).assign(fold=1)
    # Each subject has one class, so the runs are scored as pools.
    table["label"] = np.unique(table["label"])[table["subject"].astype(int) % 2]
    is_even_trial = table["trial"].astype(int) % 2 == 0
    runs = []
    for is_tested, is_right in ((is_even_trial, True), (~is_even_trial, False)):
        tested = table[is_tested].reset_index(drop=True)
        predictions = answered(tested, pd.Series(is_right, index=tested.index))
        results = base.results | stored_scores(predictions, CLASSES[:2], True)
        runs.append(replace(base, results=results, predictions=predictions))
    difference = paired_difference(*runs)
    assert difference.mean == 1
    assert difference.ci95 is None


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
    found = stored_scores(predictions, CLASSES, pooled, ["subject"] * pooled)
    scores = [found["metrics"]["balanced_accuracy"]["mean"], found["metrics"]["accuracy"]["mean"]]
    assert found["scored_over"] == "pool"
    assert [*scores, found["chance"], found["majority_accuracy"]] == pytest.approx([2 / 3] * 4)
    assert stored_scores(predictions, CLASSES, pooled=True)["chance"] == 0.5  # new subjects


def test_knowing_each_sessions_commonest_class_is_chance_where_each_has_a_model():
    table = make_table(trials=4)
    table["label"] = ((table["trial"] == 1) ^ (table["session"] == "2")).astype(int)
    predictions = answering_the_commonest_class(table, "subject", "session")
    seen = seen_in_training({"name": "first_trials"}, ["subject"])
    found = stored_scores(predictions, CLASSES, False, seen)
    assert found["chance"] == found["metrics"]["balanced_accuracy"]["mean"] == 0.75
