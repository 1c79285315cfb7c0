"""The trivial baseline."""

import numpy as np
import pytest

import eegemo
from tests.support.commands import evaluate


def test_it_answers_with_the_training_sets_majority_and_not_the_test_sets(tmp_path):
    labels = {"1": "aaaaab", "2": "abbbbb", "3": "aabbbb"}
    signals = np.random.default_rng(0).normal(0, 10, (18, 2, 256))
    subjects = np.repeat(list(labels), 6)
    trials = eegemo.Trials(
        signals, list("".join(labels.values())), subject=subjects, sfreq=128, channels=["F3", "F4"]
    )
    words = ["feature=de", "model=majority", "split=loso", "report=false", f"out={tmp_path}"]
    run = eegemo.evaluate(eegemo.configure(*words, data=trials))
    answers = run.predictions.groupby("subject")
    assert answers["predicted"].unique().map(list).tolist() == [["b"], ["a"], ["a"]]
    assert answers["p_a"].mean().tolist() == pytest.approx([3 / 12, 7 / 12, 6 / 12])


@pytest.mark.filterwarnings("ignore:The run never predicted")
def test_its_saved_copy_gives_the_tested_probabilities(tmp_path):
    words = ["dataset.n_subjects=1", "dataset.n_trials=9", "dataset.n_channels=2", "feature=raw"]
    run = evaluate(tmp_path, *words, "dataset.seconds=3", "model=majority", "report=false")
    model = eegemo.load_model(run.models[0])
    signal = np.random.default_rng(0).normal(0, 10, (2, 384))
    answer = model.predict(eegemo.Recording(signal, model.channels, 128))
    assert answer["p_positive"][0] == pytest.approx(run.predictions["p_positive"].iloc[0])
