"""The permutation test: its refitting of a ridge classifier, and how many permutations it makes."""

import numpy as np
import pytest

import eegemo
from eegemo.analysis import permutation, retraining_budget
from eegemo.analysis.permutation import permutation_test
from eegemo.core.seeds import derive_seed
from eegemo.data.windows import Windows
from eegemo.evaluation import cross_validation
from eegemo.evaluation.relabelling import can_refit
from eegemo.evaluation.steps import Steps
from eegemo.evaluation.workers import Workers
from eegemo.experiment.planning import PlannedRun, plan_run
from eegemo.models.ridge import Ridge
from tests.support.windows import make_table, vector_layout

KEYS = ["model=ridge", "split=kfold_people", "split.folds=2", "audit.permutations=4"]
POOLED_TRIALS = ["split.unit=trial", "split.pooled=true"]


def noise(table, size=40):
    x = np.random.default_rng(0).standard_normal((len(table), size), np.float32)
    return Windows(x, table, vector_layout(size), ("a", "b", "c")[: table["label"].nunique()])


def run_test(windows, *words, training_seconds=0.0):
    planned = plan_run(eegemo.configure(*KEYS, *words), windows)
    n_tested = sum(len(fold.test) for fold in planned.folds)
    return permutation_test(planned, np.zeros(n_tested, int), training_seconds).details


@pytest.fixture
def fits(monkeypatch):
    """The labels that each whole model is fitted with."""
    seen = []
    fit_fold = cross_validation.fit_fold

    def recording_fit(planned, *arguments):
        seen.append(planned.windows.labels)
        return fit_fold(planned, *arguments)

    monkeypatch.setattr(cross_validation, "fit_fold", recording_fit)
    return seen


@pytest.mark.slow
@pytest.mark.parametrize("normalize", ["train", "subject", "calibration"])
@pytest.mark.parametrize(("classes", "size"), [(2, 40), (3, 200)])
def test_refitted_permutations_score_as_retrained_ones_do(
    normalize, classes, size, fits, monkeypatch
):
    windows = noise(make_table(classes=classes), size)
    refitted = run_test(windows, f"normalize={normalize}")
    assert refitted.retrained and refitted.exact and not fits
    assert len(set(refitted.scores)) > 2
    monkeypatch.setattr(permutation, "can_refit", lambda experiment: False)
    assert run_test(windows, f"normalize={normalize}") == refitted
    assert len(fits) == 4 * 2


def test_a_permutation_that_changes_the_folds_is_retrained(fits, monkeypatch):
    """Folds of trials are stratified, so they follow the labels."""
    windows = noise(make_table())
    retrained = run_test(windows, *POOLED_TRIALS)
    assert len(fits) == 4 * 2
    monkeypatch.setattr(permutation, "keeps_folds", lambda planned, labels: True)  # as a guide only
    assert run_test(windows, *POOLED_TRIALS) == retrained


def test_two_jobs_refit_as_one_does(tmp_path):
    experiment = eegemo.configure(*KEYS, "audit.permutations=60", "jobs=2")
    planned = plan_run(experiment, noise(make_table()))
    predicted = planned.windows.labels
    with Workers(experiment, tmp_path) as workers:
        side_by_side = permutation_test(planned, predicted, steps=Steps(workers=workers))
    assert side_by_side == permutation_test(planned, predicted)


def test_a_plugin_that_inherits_the_refitter_is_retrained():
    class OwnRidge(Ridge):
        pass

    experiment = eegemo.configure(*KEYS)
    assert can_refit(experiment)
    assert not can_refit(experiment.replace(model=OwnRidge()))


def test_refitting_makes_exact_what_retraining_could_not_afford():
    windows = noise(make_table())
    assert run_test(windows, "audit.minutes=3", training_seconds=1000).exact
    searched = run_test(windows, "audit.minutes=3", "model.penalty=[1,10]", training_seconds=1000)
    assert not searched.exact


def test_smoothed_runs_are_compared_with_smoothed_permutations():
    windows = noise(make_table(windows=6).assign(part=0))
    plain = run_test(windows, "smoothing.seconds=0").scores
    smoothed = run_test(windows, "smoothing.seconds=6").scores
    assert len(plain) == len(smoothed) and plain != smoothed


def test_the_seed_alone_decides_the_sequence_of_labellings(fits):
    windows = noise(make_table())
    run_test(windows, "model=knn", "seed=7")
    exchange = plan_run(eegemo.configure(*KEYS), windows).design.exchange()
    rng = np.random.default_rng(derive_seed(7, "permutation"))
    expected = [exchange.permute(windows.labels, rng) for _ in range(4)]
    np.testing.assert_array_equal(fits[::2], expected)


def test_the_trials_that_calibrate_keep_their_labels(fits):
    windows = noise(make_table())
    run_test(windows, "normalize=calibration", "model=knn")
    experiment = eegemo.configure("normalize=calibration", "model=knn")
    scored = experiment.calibration_of(windows.table).scored
    for labels in fits:
        moved = labels != windows.labels
        assert moved[scored].any() and not moved[~scored].any()
    assert fits


def sized_run(table, size, *words):
    """A planned run whose features have only a shape."""
    x = np.broadcast_to(np.float32(0), (len(table), size))
    experiment = eegemo.configure(*words)
    windows = Windows(x, table, vector_layout(size), ("a", "b"))
    return PlannedRun.of(experiment, windows, experiment.plan(table))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("people", "trials", "windows", "channels"),
    [(32, 40, 30, 32), (15, 45, 110, 62), (123, 28, 15, 30)],
    ids=["deap", "seed", "faced"],
)
def test_the_recommended_recipe_affords_all_permutations(people, trials, windows, channels):
    table = make_table(people, sessions=1, trials=trials, windows=windows)
    n_values = 6 * channels * (channels + 1) // 2
    planned = sized_run(table, n_values, "experiment=recommended")
    units = planned.design.exchange().units
    assert retraining_budget.affordable_refits(planned, units, Steps()) == 999


@pytest.mark.slow
def test_the_default_count_falls_as_the_work_grows_whatever_the_time_or_the_jobs():
    def count(windows, *words, training_seconds=0.0):
        planned = sized_run(make_table(windows=windows), 128, "split=loso", *words)
        return retraining_budget.affordable_retrainings(planned, training_seconds)

    assert 999 == count(1, "model=svm") > count(20, "model=svm") > count(200, "model=svm")
    assert count(20, "model=svm", "jobs=4", training_seconds=1000) == count(20, "model=svm")
    assert count(20, "model=svm", "audit.minutes=1", training_seconds=2) == 30


def test_a_resumed_test_keeps_the_count_that_a_time_limit_gave_it(tmp_path, monkeypatch):
    planned = sized_run(make_table(), 40, *KEYS, "audit.permutations=999", "audit.minutes=1")
    units = planned.design.exchange().units
    monkeypatch.setattr(retraining_budget, "_time_refit", lambda *arguments: (10, 1))
    assert retraining_budget.affordable_refits(planned, units, Steps(tmp_path)) == 50
    monkeypatch.setattr(retraining_budget, "_time_refit", lambda *arguments: (1, 0.1))
    assert retraining_budget.affordable_refits(planned, units, Steps(tmp_path)) == 50
