"""Scores and tests of runs that differ only in `seed`, on synthetic predictions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics

from benchmarks import seed_studies
from eegemo import UserError
from eegemo.analysis.merging import group_seeds
from eegemo.analysis.seeds import SeedGroup
from eegemo.reporting.averages import average_rows, describe_averages
from tests.support.seeded_runs import seeds_of, study

SKLEARN = {
    "accuracy": metrics.accuracy_score,
    "balanced_accuracy": metrics.balanced_accuracy_score,
    "macro_f1": lambda truth, answers: metrics.f1_score(truth, answers, average="macro"),
}
ignore_absent_class = pytest.mark.filterwarnings("ignore:y_pred contains classes not in y_true")


def sklearn_scores(run, metric, columns):
    groups = run.predictions.groupby(columns)
    return pd.Series({key: SKLEARN[metric](g["label"], g["predicted"]) for key, g in groups})


def uneven_study():
    """Subject 00 lacks class c and is given it as an answer. Subject 01 has fewer windows."""
    table = study(people=4, classes=3)
    lacks = (table["subject"] == "00") & (table["label"] == 2)
    is_cut = (table["subject"] == "01") & (table["start"] > 0)
    return table[~lacks & ~is_cut]


@ignore_absent_class
@pytest.mark.parametrize("metric", SKLEARN)
def test_each_way_of_averaging_is_scikit_learns_where_a_subject_lacks_a_class(metric):
    group = seeds_of(uneven_study(), [0, 1, 2])
    first = group.runs[0].predictions.query("subject == '00'")
    assert "c" in set(first["predicted"]) - set(first["label"])

    by_subject = pd.concat([sklearn_scores(run, metric, "subject") for run in group.runs], axis=1)
    score = group.score(metric)
    assert score.mean == pytest.approx(by_subject.mean().mean())
    assert score.sd == pytest.approx(by_subject.mean(axis=1).std())
    assert score.seed_sd == pytest.approx(by_subject.mean().std())

    pooled = [
        SKLEARN[metric](*run.predictions[["label", "predicted"]].T.values) for run in group.runs
    ]
    score = group.score_over(metric, "windows")
    assert score.mean == pytest.approx(np.mean(pooled))
    assert score.mean != pytest.approx(by_subject.mean().mean(), abs=1e-3)
    assert (score.sd, score.ci95) == (None, None)
    assert score.seed_sd == pytest.approx(np.std(pooled, ddof=1))
    assert [run.results["pooled_metrics"][metric] for run in group.runs] == pytest.approx(pooled)

    by_model = [sklearn_scores(run, metric, ["subject", "fold"]) for run in group.runs]
    score = group.score_over(metric, "folds")
    assert score.mean == pytest.approx(np.mean(by_model))
    assert score.sd == pytest.approx(np.mean([scores.std() for scores in by_model]))


def test_a_pooled_model_is_one_model_however_many_subjects_it_tests():
    group = seeds_of(study(), [0], pooled=True)
    by_model = sklearn_scores(group.runs[0], "macro_f1", "fold")
    assert group.score_over("macro_f1", "folds").sd == pytest.approx(by_model.std())


def test_a_class_s_recall_is_averaged_over_the_subjects_who_have_the_class():
    group = seeds_of(uneven_study(), [0])
    windows = group.runs[0].predictions.query("label == 'c'")
    hits = windows["predicted"] == "c"
    recalls = hits.groupby(windows["subject"]).mean()
    score = group.score("recall_c")
    assert len(recalls) == 3
    assert (score.mean, score.sd) == pytest.approx((recalls.mean(), recalls.std()))
    assert 0 <= score.ci95[0] < score.mean < score.ci95[1] <= 1
    assert group.score_over("recall_c", "windows").mean == pytest.approx(hits.mean())
    for method in (group.score, lambda metric: group.score_over(metric, "folds")):
        with pytest.raises(UserError, match=r"no score recall_joy.*recall_a, recall_b, recall_c"):
            method("recall_joy")


@pytest.mark.parametrize("kind", ["own models", "one model", "pool", "below chance"])
def test_seeds_that_agree_exactly_change_no_interval_and_no_test(kind):
    table = study()
    if kind == "pool":
        table["label"] = table["subject"].astype(int) % 2
    mean = 0.27 if kind == "below chance" else 0.7
    one = seeds_of(table, [0], mean, pooled=kind in ("one model", "pool"))
    other = seeds_of(table, [0], name="knn", pooled=kind in ("one model", "pool"))
    (run,) = one.runs
    five = SeedGroup(tuple(replace(run, config=run.config | {"seed": n}) for n in range(5)))

    for metric in SKLEARN:
        stored = run.results["metrics"][metric]
        assert list(one.score(metric).ci95) == stored["ci95"]
        assert five.score(metric).ci95 == pytest.approx(stored["ci95"])
        assert five.score(metric).sd == pytest.approx(stored["std"])
        assert (one.score(metric).seed_sd, five.score(metric).seed_sd) == (None, pytest.approx(0))
        p_value = one.difference(other, metric).p_value()
        assert five.difference(other, metric).p_value() == pytest.approx(p_value)


@pytest.mark.parametrize("metric", SKLEARN)
def test_the_paired_test_is_scipys_on_each_subjects_mean_over_the_seeds(metric):
    groups = [seeds_of(study(), [0, 1, 2], 0.7), seeds_of(study(), [0, 1], 0.6, "knn")]
    scores = []
    for group in groups:
        by_seed = [sklearn_scores(run, metric, "subject") for run in group.runs]
        scores.append(pd.concat(by_seed, axis=1).mean(axis=1))
    expected = stats.ttest_rel(*scores)
    difference = groups[0].difference(groups[1], metric)
    assert difference.p_value() == pytest.approx(expected.pvalue)
    assert difference.ci95 == pytest.approx(list(expected.confidence_interval()))


def test_the_same_tests_are_the_same_trials_with_the_same_labels_of_the_same_data():
    table = study()
    group = seeds_of(table, [0, 1])
    assert group.has_same_tests(seeds_of(table[table["start"] == 0], [5], pooled=True))
    assert not group.has_same_tests(seeds_of(table[table["trial"] > 1], [0, 1]))
    assert not group.has_same_tests(seeds_of(table.assign(label=1 - table["label"]), [0, 1]))
    run = group.runs[0]
    other_data = run.config | {"dataset": run.config["dataset"] | {"seed": 99}}
    assert not group.has_same_tests(SeedGroup((replace(run, config=other_data),)))


def test_copies_of_a_seed_count_once_and_other_answers_or_data_stand_apart():
    zero, one = seeds_of(study(), [0, 1]).runs
    (group,) = group_seeds([one, zero, replace(zero)])
    assert (group.runs, len(group.copies)) == ((zero, one), 1)
    other_answers = replace(one, config=zero.config)
    assert len(group_seeds([zero, other_answers])) == 2
    other_features = replace(one, results=one.results | {"data_digest": "changed"})
    assert len(group_seeds([zero, other_features])) == 2


def test_a_key_that_an_older_run_lacks_counts_as_its_earlier_behaviour():
    old, new = seeds_of(study(), [0, 1]).runs
    window = {key: value for key, value in old.config["window"].items() if key != "overlap"}
    old = replace(old, config=old.config | {"window": window})
    for overlap, n_groups in ((0.0, 1), (0.5, 2)):
        config = new.config | {"window": window | {"overlap": overlap}}
        assert len(group_seeds([old, replace(new, config=config)])) == n_groups


def test_a_key_that_an_older_runs_fusion_lacks_counts_as_its_earlier_behaviour():
    old, new = seeds_of(study(), [0, 1]).runs
    parts = [{"name": "plv"}, {"name": "de"}]
    old = replace(old, config=old.config | {"feature": {"name": "fusion", "of": parts}})
    for log_base, n_groups in (("e", 1), (2, 2)):
        fusion = {"name": "fusion", "of": [parts[0], parts[1] | {"log_base": log_base}]}
        config = new.config | {"feature": fusion}
        assert len(group_seeds([old, replace(new, config=config)])) == n_groups


def test_a_runs_own_page_and_summary_give_each_average():
    (run,) = seeds_of(uneven_study(), [0]).runs
    texts = []
    for columns in ("subject", ["subject", "fold"]):
        scores = 100 * sklearn_scores(run, "accuracy", columns)
        texts.append(f"{scores.mean():.1f} ± {scores.std():.1f}")
    pooled = f"{100 * (run.predictions['label'] == run.predictions['predicted']).mean():.1f}"
    assert average_rows(run)[0] == ["Accuracy", *texts, pooled]
    assert f"{texts[0]}% as mean ± SD over subjects, and {pooled}%" in describe_averages(run)


def test_luck_that_a_seed_brings_to_all_subjects_is_the_two_way_anovas_variance():
    table = study().assign(fold=1)
    runs = [
        seeds_of(table, [seed], mean, pooled=True).runs[0]
        for seed, mean in enumerate([0.35, 0.5, 0.75])
    ]
    scores = np.array([sklearn_scores(run, "accuracy", "subject") for run in runs])
    estimate = SeedGroup(tuple(runs)).estimate("accuracy")
    n_seeds, n_subjects = scores.shape
    residuals = scores - scores.mean(axis=0) - scores.mean(axis=1, keepdims=True) + scores.mean()
    noise = (residuals**2).sum() / (n_seeds - 1) / (n_subjects - 1) / scores.size
    by_subjects = scores.mean(axis=0).var(ddof=1) / n_subjects
    by_seeds = scores.mean(axis=1).var(ddof=1) / n_seeds
    assert estimate.error**2 == pytest.approx(by_subjects + by_seeds - noise)


def test_a_pooled_holdout_that_each_seed_draws_anew_is_widened_as_folds_are():
    table = study()
    runs = [seeds_of(table[table["fold"] == 1 + seed], [0], pooled=True).runs[0] for seed in (0, 1)]
    group = SeedGroup(tuple(runs))
    assert group.estimate("accuracy").error >= 1.3 * group.score("accuracy").sd / np.sqrt(8) - 1e-9


@pytest.mark.slow
def test_simulated_seeds_find_no_effect_where_there_is_none_and_find_a_true_one():
    rng = np.random.default_rng(0)
    design = seed_studies.DESIGNS["The same test trials"]
    p_values = []
    for _ in range(12):
        plain, equal, better = seed_studies.simulate(design, 3, [0, 0, 0.15], rng)
        p_values.append(
            [plain.difference(other, "accuracy").p_value() for other in (equal, better)]
        )
    without_effect, with_effect = np.transpose(p_values)
    assert stats.kstest(without_effect, "uniform", alternative="greater").pvalue > 0.05
    assert (with_effect <= 0.05).mean() > 0.75
