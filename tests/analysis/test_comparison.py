"""Comparisons with several seeds, and across flags and splits."""

import re
from dataclasses import replace

import pandas as pd
import pytest
from scipy import stats

import eegemo
from eegemo.analysis.comparison import all_scores, compare
from eegemo.cli.display import print_comparison
from eegemo.reporting.comparison_report import write_comparison
from tests.support.commands import QUICK
from tests.support.seeded_runs import seeds_of, study

RELEASED_COLUMNS = """protocol run dataset feature model simulated leaky transductive same_stimuli
n_subjects balanced_accuracy ci95_low ci95_high accuracy macro_f1 trial_balanced_accuracy
majority_accuracy chance p_chance training_seconds folder smoothing_seconds roc_auc kappa"""


def by_subject(runs, metric="balanced_accuracy"):
    """A table of subjects by seeds."""
    scores = [{row["subject"]: row[metric] for row in run.results["per_subject"]} for run in runs]
    return pd.DataFrame(scores).T


def changed(run, config=None, **results):
    return replace(run, config=run.config | (config or {}), results=run.results | results)


def test_seeds_are_one_row_with_each_sd_under_its_own_name():
    table = study()
    table = table[(table["label"] == 0) | (table["start"] == 0)]  # so that the metrics differ
    ridge = seeds_of(table, [0, 1, 2]).runs
    knn = seeds_of(table, [0], 0.55, "knn").runs
    (group,) = compare([*ridge, *knn, replace(ridge[1])])
    scores = group.scores.set_index("model")
    released = RELEASED_COLUMNS.split()
    assert list(group.scores.columns[: len(released)]) == released
    assert scores["n_seeds"].to_dict() == {"ridge": 3, "knn": 1}
    assert scores.loc["ridge", "folder"] == "ridge_0 | ridge_1 | ridge_2"
    assert not scores["run"].str.contains("seed").any()
    for metric in ("accuracy", "balanced_accuracy", "macro_f1"):
        expected = by_subject(ridge, metric)
        assert scores.loc["ridge", metric] == pytest.approx(expected.mean().mean())
        assert scores.loc["ridge", f"{metric}_sd"] == pytest.approx(expected.mean(axis=1).std())
        assert scores.loc["ridge", f"{metric}_seed_sd"] == pytest.approx(expected.mean().std())
        assert pd.isna(scores.loc["knn", f"{metric}_seed_sd"])
    against_chance = stats.ttest_1samp(by_subject(ridge).mean(axis=1), 0.5).pvalue
    assert scores.loc["ridge", "p_chance"] == pytest.approx(2 * against_chance)  # Holm's, of two


def test_seeds_that_hold_out_other_subjects_are_one_row_with_the_flags_of_any():
    table = study().assign(fold=1)
    is_early = table["subject"] < "04"
    (first,) = seeds_of(table[is_early], [0], pooled=True).runs
    (second,) = seeds_of(table[~is_early], [1], pooled=True).runs
    scores = all_scores(compare([first, changed(second, leaky=True)]))
    assert scores[["n_seeds", "n_subjects", "leaky"]].to_numpy().tolist() == [[2, 8, True]]


@pytest.mark.slow
def test_runs_with_other_flags_are_paired_but_not_ranked_together(tmp_path, capsys):
    table = study()
    sound = [changed(run, {"normalize": "train"}) for run in seeds_of(table, [0, 1], 0.55).runs]
    (flagged,) = seeds_of(table, [2], 0.75).runs
    flagged = changed(flagged, {"normalize": "subject"}, transductive=True)
    fewer_trials = changed(seeds_of(table[table["trial"] > 2], [0], name="knn").runs[0], leaky=True)
    groups = compare([flagged, fewer_trials, *sound])
    assert [len(group.scores) for group in groups] == [1, 1, 1]
    assert [len(group.cross_pairs) for group in groups] == [0, 0, 1]

    page = tmp_path / "all.html"
    write_comparison(groups, page)
    (pair,) = pd.read_csv(tmp_path / "all_pairs.csv").itertuples()
    expected = stats.ttest_rel(by_subject(sound).mean(axis=1), by_subject([flagged])[0])
    assert pair.p_value == pytest.approx(expected.pvalue) and pair.difference < 0
    assert "train scaling" in pair.run and "subject scaling" in pair.other
    assert (pair.flags, pair.other_flags) == ("simulated", "simulated, transductive")

    print_comparison(groups)
    printed = capsys.readouterr().out
    latex = page.with_suffix(".tex").read_text("utf-8").replace(r" \\ ", " ")  # cells wrap
    html = page.read_text("utf-8")
    assert "(subject scaling) [simulated, transductive]" in printed
    assert re.search(r"subject scaling\) \S*simulated, transductive", latex)
    assert "(subject scaling)<br><strong>simulated, transductive" in html
    scores = by_subject(sound)
    mean, sd = f"{100 * scores.mean().mean():.1f}", f"{100 * scores.mean(axis=1).std():.1f}"
    for text in (printed, latex, html):
        assert re.search(rf"{mean} \S+ {sd}", text)
        assert "is the SD over subjects" in text and "SD over seeds" in text


def test_a_pair_of_two_splits_gets_the_wider_allowance_of_the_two():
    (own_models,) = seeds_of(study(), [0]).runs
    (one_model,) = seeds_of(study(), [0], 0.6, "knn", pooled=True).runs
    t = stats.ttest_rel(by_subject([own_models])[0], by_subject([one_model])[0]).statistic
    for runs in ([own_models, one_model], [one_model, own_models]):
        (p_value,) = compare(runs)[0].cross_pairs["p_value"]
        assert p_value == pytest.approx(2 * stats.t.sf(abs(t) / 1.3, 7))


@pytest.mark.slow
def test_a_sweep_over_seeds_ends_in_one_row_and_a_run_gives_its_pooled_scores(cli):
    printed = cli("train", "-m", *QUICK, "seed=0,1", "out=sweep").ok().out
    (row,) = eegemo.compare_runs("sweep").itertuples()
    assert f"{100 * row.balanced_accuracy_seed_sd:.1f} (2)" in printed
    runs = [eegemo.load_run(f"sweep/seed={seed}") for seed in (0, 1)]
    hits = [(run.predictions["label"] == run.predictions["predicted"]).mean() for run in runs]
    assert [run.results["pooled_metrics"]["accuracy"] for run in runs] == pytest.approx(hits)
    assert row.pooled_accuracy == pytest.approx(sum(hits) / 2)
