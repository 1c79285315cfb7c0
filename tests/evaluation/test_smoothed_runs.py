"""`smoothing.seconds` in evaluation."""

from dataclasses import replace

import numpy as np
import pytest

import eegemo
from eegemo.analysis.comparison import compare
from eegemo.evaluation.results import prediction_table, smoothed
from tests.support.commands import QUICK, balanced, evaluate
from tests.support.folds import fit_folds
from tests.support.windows import make_table

WEAK = [*QUICK, "dataset.effect=0.5", "model=logreg", "model.C=[0.1,1]"]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("smoothing")
    return [evaluate(folder / f"{s}", *WEAK, f"smoothing.seconds={s}") for s in (0, 2)]


@pytest.mark.slow
def test_each_answer_is_the_mean_over_its_own_trials_past(runs):
    plain, smooth = runs
    trials = plain.predictions.groupby(["subject", "session", "trial"])["p_positive"]
    expected = trials.transform(lambda p: p.rolling(3, min_periods=1).mean())
    np.testing.assert_allclose(smooth.predictions["p_positive"], expected, atol=1e-5)
    assert smooth.results["validation_metrics"] != plain.results["validation_metrics"]


@pytest.mark.slow
def test_it_is_saved_stated_and_ranked_apart(runs, cli, tmp_path):
    model = eegemo.load_model(runs[1].models[0])
    assert model.smoothing.seconds == 2 and "smoothed over 2 s" in model.about["protocol"]
    own = runs[1].results["per_subject"][0]["balanced_accuracy"]
    assert model.about["metrics"]["balanced_accuracy"]["mean"] == pytest.approx(own)
    titles = [group.title for group in compare(runs)]
    assert ["smoothed over 2 s" in title for title in titles] == [False, True]
    assert "smoothed over 2 s" in cli("train", *WEAK, "smoothing.seconds=2", "out=a").ok().out
    assert runs[1].marks == ["simulated", "smoothed over 2 s"]


@pytest.mark.slow
def test_calibrated_runs_are_ranked_only_with_their_like(runs, tmp_path):
    words = [*WEAK, "normalize=calibration", "split=loso", "validation=false"]
    one, two = (evaluate(tmp_path / f"{n}", *words, f"calibration.trials={n}") for n in (1, 2))
    plain = replace(one, config=one.config | {"normalize": "train"})
    assert len(compare([one, two, plain, one])) == 3
    assert "calibrated on each subject's first 2 trials" in two.results["protocol"]


def test_no_average_reaches_through_a_training_window_or_a_break():
    experiment = eegemo.configure(*QUICK, "smoothing.seconds=9", "window.seconds=4")
    table = make_table(windows=6).assign(part=0)
    rows = np.array([4, 0, 1, 3, 5, 6])  # 2 trains; 6 is a new trial
    found = smoothed(experiment, table, rows, rows[:, None].astype(float))
    assert found.ravel().tolist() == [3.5, 0, 0.5, 3, 4, 6]
    table.loc[5, "part"] = 1  # the signal has a break before this window
    assert smoothed(experiment, table, rows, rows[:, None].astype(float))[4] == 5


def test_test_labels_change_no_prediction():
    experiment = eegemo.configure(*QUICK, "smoothing.seconds=3")
    windows = experiment.windows()
    fold, answers = experiment.plan(windows.table).folds[0], []
    for _ in range(2):
        (fitted,) = fit_folds(experiment, windows, [fold])
        answers.append(prediction_table(windows, [fold], [fitted.probabilities], experiment))
        windows.table.loc[fold.test, "label"] = np.roll(windows.labels[fold.test], 3)
    assert not answers[0].pop("label").equals(answers[1].pop("label"))
    assert answers[0].equals(answers[1])


@pytest.mark.slow
def test_noise_stays_at_chance(tmp_path):
    words = [*QUICK, "dataset.effect=0", "dataset.n_trials=60", "split=loso", "validation=false"]
    run = evaluate(tmp_path, *words, "smoothing.seconds=5")
    assert balanced(run) == pytest.approx(0.5, abs=0.1)
