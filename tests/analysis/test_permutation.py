"""Permutations that share a ridge classifier's factorisation."""

import numpy as np
import pytest

import eegemo
from eegemo.analysis.permutation import Retrainer, permutation_test
from eegemo.data.windows import Windows
from eegemo.evaluation.interim import Runner
from tests.support.windows import make_table, vector_layout


def noise(table, size=40):
    x = np.random.default_rng(0).standard_normal((len(table), size), np.float32)
    return Windows(x, table, vector_layout(size), ("a", "b", "c")[: table["label"].nunique()])


def run_test(windows, *words, training_seconds=0.0):
    words = ("model=ridge", "split=kfold_people", "split.folds=2", "audit.permutations=4", *words)
    experiment = eegemo.configure(*words)
    tested = sum(len(fold.test) for fold in experiment.plan(windows.table).folds)
    return permutation_test(experiment, windows, np.zeros(tested, int), training_seconds)


@pytest.fixture
def fits(monkeypatch):
    """The tables of labels that whole models are fitted with."""
    seen, fit = [], Runner.fit
    monkeypatch.setattr(Runner, "fit", lambda *given: seen.append(given[2]) or fit(*given))
    return seen


@pytest.mark.parametrize("normalize", ["train", "subject", "calibration"])
@pytest.mark.parametrize(("classes", "size"), [(2, 40), (3, 200)])
def test_shared_permutations_score_as_real_refits_do(normalize, classes, size, fits, monkeypatch):
    windows = noise(make_table(classes=classes), size)
    shared = run_test(windows, f"normalize={normalize}")
    assert shared.retrained and shared.exact and not fits
    assert len(set(shared.scores)) > 2
    monkeypatch.setattr(Retrainer, "shared_cost", lambda *_: None)
    assert run_test(windows, f"normalize={normalize}") == shared
    assert len(fits) == 4 * 2


def test_a_permutation_that_changes_the_folds_is_refitted_alone(fits, monkeypatch):
    """Folds of trials are stratified, so they follow the labels."""
    windows = noise(make_table())
    alone = run_test(windows, "split.unit=trial", "split.pooled=true")
    assert len(fits) == 4 * 2
    monkeypatch.setattr(Retrainer, "shared_cost", lambda *_: (0, 0))
    assert run_test(windows, "split.unit=trial", "split.pooled=true") == alone


def test_sharing_makes_exact_what_refitting_could_not_afford():
    windows = noise(make_table())
    assert run_test(windows, training_seconds=1000).exact
    assert not run_test(windows, "model.penalty=[1,10]", training_seconds=1000).exact


def test_smoothed_runs_are_compared_with_smoothed_permutations():
    windows = noise(make_table(windows=6).assign(part=0))
    plain, smoothed = (run_test(windows, f"smoothing.seconds={s}").scores for s in (0, 6))
    assert len(plain) == len(smoothed) and plain != smoothed


def test_the_trials_that_calibrate_keep_their_labels(fits):
    windows = noise(make_table())
    run_test(windows, "normalize=calibration", "model=knn")
    experiment = eegemo.configure("normalize=calibration", "model=knn")
    scored = experiment.calibration_of(windows.table).scored
    for table in fits:
        moved = (table["label"] != windows.table["label"]).to_numpy()
        assert moved[scored].any() and not moved[~scored].any()
    assert fits
