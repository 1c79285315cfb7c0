"""The allowance for shared training data: its estimate for the ridge, and who uses that."""

import copy
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import eegemo
from benchmarks import intervals as simulations
from eegemo.analysis.comparison import compare
from eegemo.analysis.merging import merge_runs
from eegemo.analysis.seeds import SeedGroup
from eegemo.core.tensorfile import read_tensors, write_tensors
from eegemo.evaluation.intervals import Sample, Sampling
from eegemo.evaluation.shared_training import SHARED_TRAINING, SubjectLosses
from eegemo.models import ridge
from tests.support.commands import ROOT
from tests.support.windows import make_table, with_clips

N_SUBJECTS = 8
N_TRIALS = 12
METRIC = "balanced_accuracy"
# The data of this draw give factors that lie within their limits.
DRAW = 0


def study(n_values, draw=DRAW):
    """Return features and a table with a row for each window. The three classes are unequal."""
    rng = np.random.default_rng(draw)
    subjects, trials, _ = np.indices((N_SUBJECTS, N_TRIALS, 2)).reshape(3, -1)
    labels = np.stack([rng.permutation([0, 0, 1, 1, 2, 2, *rng.choice(3, 6)]) for _ in range(8)])
    y = labels[subjects, trials]
    x = rng.normal(size=(len(y), n_values)) + rng.normal(size=(N_SUBJECTS, n_values))[subjects]
    x += 0.4 * rng.normal(size=(3, n_values))[y] / np.sqrt(n_values)
    names = [f"s{N_SUBJECTS - subject}" for subject in subjects]  # not in sorted order
    return x.astype(np.float32), pd.DataFrame({"subject": names, "trial": trials + 1, "y": y})


def train(out, *words, n_values=6, draw=DRAW):
    x, table = study(n_values, draw)
    labels = np.array(list("abc"))[table["y"]]
    trials = eegemo.Trials.from_features(x, labels, subject=table["subject"], trial=table["trial"])
    keys = ["model=ridge", "split=kfold_people", "split.folds=3", "report=false", f"out={out}"]
    return eegemo.evaluate(eegemo.configure(*keys, *words, data=trials))


def scores_and_losses(run):
    """Return the subjects' balanced accuracies, and the matrix of their losses."""
    stored = run.results["lost_hits"]
    subjects = stored["without"]
    sizes = run.predictions.groupby(["subject", "label"]).size()
    losses = []
    for subject in subjects:
        by_class = stored["counts"][subject].items()
        losses.append(np.mean([np.divide(lost, sizes[subject, c]) for c, lost in by_class], axis=0))
    scores = {row["subject"]: row[METRIC] for row in run.results["per_subject"]}
    return np.array([scores[subject] for subject in subjects]), np.array(losses)


def factor_of(scores, losses):
    """The estimator, term by term."""
    d = losses - np.diag(np.diag(losses))
    e = scores - scores.mean()
    h = d.sum(axis=0) - d.sum(axis=0).mean()
    squared = 1 + (2 * e @ h + h @ h - np.sum(d**2) + np.sum(d * d.T)) / (e @ e)
    # A factor at a limit, or at the constant, would hide a fault.
    assert SHARED_TRAINING**2 + 0.05 < squared < 2**2
    return np.sqrt(squared)


def interval(scores, factor):
    return stats.t.interval(0.95, len(scores) - 1, scores.mean(), factor * stats.sem(scores))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(tmp_path_factory.mktemp("whole"), "save=final")


# A subject has 24 windows, and a training set about 128. The sizes take each way of downdating.
@pytest.mark.parametrize("n_values", [6, 40, 200])
@pytest.mark.parametrize("class_weight", ["balanced", "none"])
def test_the_lost_hits_are_those_of_plain_retraining(tmp_path, n_values, class_weight):
    words = ["normalize=none", "model.penalty=2", f"model.class_weight={class_weight}"]
    found = train(tmp_path, *words, n_values=n_values)
    x, table = study(n_values)
    y = table["y"].to_numpy()
    fold_of = table["subject"].map(found.predictions.groupby("subject")["fold"].first())
    model = ridge.Ridge(class_weight=class_weight)

    def hits(trains, variance):
        # The penalty is a multiple of the variance, and λ is to stay that of the whole fold.
        penalty = 2 * variance / x[trains].var(axis=0).sum()
        tensors = model.fit_vectors(x[trains], y[trains], {"penalty": penalty})
        return (model.predict_vectors(x, tensors).argmax(axis=1) == y).astype(int)

    stored = found.results["lost_hits"]
    n_changed = 0
    for fold in fold_of.unique():
        trains = (fold_of != fold).to_numpy()
        variance = x[trains].var(axis=0).sum()
        for place, left_out in enumerate(stored["without"]):
            others = trains & (table["subject"] != left_out).to_numpy()
            lost = table.assign(lost=hits(trains, variance) - hits(others, variance))[~trains]
            for (subject, label), count in lost.groupby(["subject", "y"])["lost"].sum().items():
                assert stored["counts"][subject]["abc"[label]][place] == count
                n_changed += count != 0
    assert n_changed > 20


def test_the_interval_is_students_times_the_estimated_factor(run):
    scores, losses = scores_and_losses(run)
    factor = factor_of(scores, losses)
    assert run.results["metrics"][METRIC]["ci95"] == pytest.approx(interval(scores, factor))
    assert f"multiplied by {factor:.2f}" in run.results["interval_method"]
    assert "leaving out each training subject" in run.results["interval_method"]
    assert SeedGroup((run,)).estimate(METRIC).ci95 == pytest.approx(interval(scores, factor))
    assert eegemo.load_model(run.models[0]).about["metrics"] == run.results["metrics"]


@pytest.mark.parametrize(("n_subjects", "lowest"), [(4, 1.3), (10, np.sqrt(1.5)), (30, 1.1)])
def test_the_estimate_is_kept_within_its_limits(n_subjects, lowest):
    scores = pd.Series(np.linspace(0.5, 0.7, n_subjects)).rename(str)
    nothing = pd.DataFrame(0.0, scores.index, scores.index)
    assert SubjectLosses(scores, nothing).error_factor() == pytest.approx(lowest)
    assert SubjectLosses(scores, nothing.assign(**{"3": 0.5})).error_factor() == pytest.approx(2)
    assert SubjectLosses(0 * scores, nothing).error_factor() is None


def test_new_stimuli_keep_their_own_constant():
    table = with_clips(make_table(people=6, sessions=1, trials=12))
    table["fold"] = table["trial"] % 2
    sampling = replace(Sampling.of_saved(table, knows_stimuli=False), estimated_factor=1.1)
    sample = Sample(table, sampling)
    assert (sample.subject_factor, sample.stimulus_factor) == (1.5, 1.5)
    assert "multiplied by 1.5," in sample.describe()


def test_a_run_that_is_too_large_takes_the_constant_and_predicts_alike(run, tmp_path, monkeypatch):
    monkeypatch.setattr(ridge, "_MAX_DOWNDATE_STEPS", 0)
    large = train(tmp_path)
    assert large.predictions.equals(run.predictions)
    assert large.results["lost_hits"] is None
    expected = interval(scores_and_losses(run)[0], SHARED_TRAINING)
    assert large.results["metrics"][METRIC]["ci95"] == pytest.approx(expected)
    assert f"multiplied by {SHARED_TRAINING}," in large.results["interval_method"]


@pytest.mark.parametrize("key", ["smoothing.seconds=2", "model=knn", "split=kfold"])
def test_other_runs_measure_no_losses(tmp_path, key):
    assert train(tmp_path, *key.split()).results["lost_hits"] is None


def test_a_pair_takes_the_factor_of_its_differences_or_else_the_constant(run, tmp_path):
    rival = train(tmp_path / "rival", "normalize=window")
    # Real pairs mostly reach the lower limit. This rival owes one subject more than the run does.
    planted = copy.deepcopy(run.results["lost_hits"])
    for by_class in planted["counts"].values():
        by_class["a"][0] += 2
    rival = replace(rival, results=rival.results | {"lost_hits": planted})
    scores, losses = scores_and_losses(run)
    rival_scores, rival_losses = scores_and_losses(rival)
    factor = factor_of(scores - rival_scores, losses - rival_losses)
    difference = SeedGroup((run,)).difference(SeedGroup((rival,)), METRIC)
    assert difference.ci95 == pytest.approx(interval(scores - rival_scores, factor))

    knn = train(tmp_path / "knn", "model=knn")
    difference = SeedGroup((run,)).difference(SeedGroup((knn,)), METRIC)
    assert difference.error == pytest.approx(SHARED_TRAINING * difference.std / np.sqrt(8))


def test_seeds_average_their_losses(tmp_path):
    runs = [
        train(tmp_path / str(seed), "split=kfold_pooled", f"seed={seed}", draw=1) for seed in (0, 1)
    ]
    scores, losses = (
        np.mean(part, axis=0) for part in zip(*map(scores_and_losses, runs), strict=True)
    )
    evidence = SeedGroup(tuple(runs))._evidence(METRIC)
    assert evidence.sampling.estimated_factor == pytest.approx(factor_of(scores, losses))


@pytest.mark.slow
@pytest.mark.parametrize("split", ["split=kfold_people", "split=kfold_pooled"])
def test_merged_jobs_get_the_interval_of_the_whole_run(tmp_path, split):
    whole = train(tmp_path / "whole", split)
    jobs = [train(tmp_path / str(fold), split, f"split.only_fold={fold}") for fold in (1, 2, 3)]
    (merged,) = merge_runs(jobs)
    assert merged.results["lost_hits"] == whole.results["lost_hits"] is not None
    assert merged.results["interval_method"] == whole.results["interval_method"]
    expected = whole.results["metrics"][METRIC]["ci95"]
    assert merged.results["metrics"][METRIC]["ci95"] == pytest.approx(expected)


@pytest.mark.slow
def test_worker_processes_measure_the_same_losses(run, tmp_path):
    assert train(tmp_path, "jobs=2").results["lost_hits"] == run.results["lost_hits"]


@pytest.mark.slow
def test_an_explanation_gives_the_score_the_interval_of_its_run(tmp_path):
    keys = ["feature=de", "model=ridge", "split=kfold_people", "split.folds=2", "report=false"]
    keys += ["dataset.n_subjects=8", "dataset.n_channels=3", "audit.permutations=19"]
    trained = eegemo.evaluate(eegemo.configure(*keys, f"out={tmp_path / 'run'}"))
    eegemo.explain_scores(eegemo.configure(*keys, f"out={tmp_path / 'explained'}"))
    facts = json.loads((tmp_path / "explained/explain.json").read_text("utf-8"))
    assert "estimated" in trained.results["interval_method"]
    assert facts["ci95"] == trained.results["metrics"][METRIC]["ci95"]
    assert facts["electrode_curve"][-1]["ci95"] == facts["ci95"]


def test_a_resumed_run_keeps_its_losses_unless_a_fold_has_none(run, tmp_path):
    train(tmp_path)
    first, second, _ = sorted((tmp_path / "cells").glob("*.safetensors"))
    (tmp_path / "results.json").unlink()
    first.unlink()
    assert train(tmp_path).results["metrics"] == run.results["metrics"]

    (tmp_path / "results.json").unlink()
    tensors, header = read_tensors(second)
    write_tensors(second, {k: v for k, v in tensors.items() if k != "answers_without"}, header)
    assert f"multiplied by {SHARED_TRAINING}," in train(tmp_path).results["interval_method"]


def test_a_run_of_the_last_release_keeps_its_interval_and_is_compared_with_the_constant():
    folder = ROOT / "tests/fixtures/format_3/run"
    stored = json.loads((folder / "results.json").read_text("utf-8"))
    old = eegemo.load_run(folder)
    assert old.results["metrics"] == stored["metrics"]
    row = compare([old])[0].scores.iloc[0]
    low, high = SeedGroup((old,)).estimate(METRIC).ci95
    assert [row["ci95_low"], row["ci95_high"]] == pytest.approx([max(low, 0), min(high, 1)])
    assert row["ci95_high"] < stored["metrics"][METRIC]["ci95"][1] - 0.01


@pytest.mark.slow
def test_simulated_intervals_cover_the_truth_and_are_narrower_than_they_were():
    seeds = range(simulations.FIRST_REPORTED_SEED, simulations.FIRST_REPORTED_SEED + 60)
    rates = simulations.rates(simulations.CASES["ridge, 24 subjects"], seeds)
    for name in ("constant", "estimated"):
        assert rates[name].coverage >= 0.9
        assert rates[name].half_width < 0.95 * rates["earlier"].half_width
