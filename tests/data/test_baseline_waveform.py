"""`preprocess.subtract_baseline`, and the other keys of LibEER's features in a saved model."""

import functools

import numpy as np
import pytest

import eegemo
from eegemo import DataWarning, Recording, UserError
from eegemo.data import pipeline as pipeline_module
from eegemo.reporting.methods import describe_methods
from tests.support.commands import evaluate
from tests.support.plain import centred, less_mean_second, windows_of
from tests.support.segments import noise

NAMES = ["Fp1", "Fp2", "T7", "T8"]
KEY = "preprocess.subtract_baseline=true"


@functools.cache
def pipeline_of(*words):
    return eegemo.configure("model=knn", "feature=raw", "window.seconds=1", *words).pipeline()


def raw_windows(signal, baseline, *words, sfreq=128):
    baseline = None if baseline is None else Recording(baseline, NAMES, sfreq)
    found = pipeline_of(*words).extract(Recording(signal, NAMES, sfreq), baseline, "Trial 3")
    return found.x.reshape(len(found.x), len(NAMES), -1)


@pytest.mark.parametrize("length", [128, 96])
def test_each_second_loses_the_mean_of_the_baselines_whole_seconds(length):
    signal = noise(4, 6 * 128)
    rest = noise(4, 3 * 128 + 50, seed=1)
    expected = less_mean_second(centred(signal), centred(rest)[:, 50:], 128)
    found = raw_windows(signal, rest, KEY, f"window.seconds={length / 128}")
    np.testing.assert_allclose(found, windows_of(expected, length), atol=1e-4)


def test_the_waveform_keeps_its_phase_through_chunks_and_resampling(monkeypatch):
    words = ["preprocess.sfreq=128", "window.seconds=0.75"]
    signal = noise(4, 60 * 200)
    rest = noise(4, 3 * 200, seed=1)
    at_once = raw_windows(signal, rest, KEY, *words, sfreq=200)
    subtracted = raw_windows(signal, None, *words, sfreq=200) - at_once
    assert subtracted.std() > 3

    monkeypatch.setattr(pipeline_module, "CHUNK_SECONDS", 7)
    in_chunks = raw_windows(signal, rest, KEY, *words, sfreq=200)
    in_chunks_without = raw_windows(signal, None, *words, sfreq=200)
    np.testing.assert_allclose(in_chunks_without - in_chunks, subtracted, atol=1e-3)


def test_a_second_in_which_a_channel_is_missing_is_left_out_of_its_mean():
    signal = noise(4, 256)
    second = centred(noise(4, 128, seed=1))
    rest = np.tile(second, 3)
    rest[1, 128:256] = np.nan
    with pytest.warns(DataWarning, match="baseline.*Fp2"):
        found = raw_windows(signal, rest, KEY)
    np.testing.assert_allclose(centred(found), centred(windows_of(signal, 128) - second), atol=1e-4)


def test_a_trial_without_a_baseline_is_refused_by_this_keys_name():
    with pytest.raises(UserError, match=r"no baseline.*preprocess\.subtract_baseline=false"):
        raw_windows(noise(4, 256), None, KEY)


def test_the_baseline_is_never_subtracted_twice():
    words = ["dataset=deap", "feature=de", "model=knn"]
    assert eegemo.configure(*words).feature.baseline == "last"
    assert eegemo.configure(*words, KEY).feature.baseline == "none"
    with pytest.raises(UserError, match="would both subtract the baseline"):
        eegemo.configure(*words, KEY, "feature.baseline=mean")


def test_a_band_that_the_publisher_removed_is_measured_only_on_request():
    words = ["dataset=deap", "feature=de", "model=knn", "feature.bands=[[0.5,4]]"]
    with pytest.raises(UserError, match=r"is removed.*preprocess\.allow_filtered_bands=true"):
        eegemo.configure(*words)
    with pytest.warns(DataWarning, match="0.5–4 Hz is removed.*What is left of it is measured"):
        eegemo.configure(*words, "preprocess.allow_filtered_bands=true")


@pytest.mark.slow
def test_a_saved_model_repeats_these_steps_and_says_why_it_cannot_run_live(tmp_path):
    words = ["dataset.n_subjects=1", "dataset.n_trials=10", "dataset.n_channels=4"]
    words += ["dataset.seconds=6", "model=logreg", "model.C=0.001", "feature=de", KEY]
    words += ["feature.log_base=2", "feature.smoothing=kalman", "report=false"]
    run = evaluate(tmp_path, *words)
    tested = run.predictions[run.predictions["trial"] == run.predictions["trial"].iloc[0]]
    dataset = eegemo.configure(*words).dataset
    trial = list(dataset.read(dataset.sources()[0]))[tested["trial"].iloc[0] - 1]

    model = eegemo.load_model(run.models[0])
    again = model.predict(trial.signal, baseline=trial.baseline)
    np.testing.assert_allclose(again["p_positive"], tested["p_positive"], atol=1e-6)
    with pytest.raises(UserError, match="subtracts a baseline"):
        model.predict(trial.signal)
    with pytest.raises(UserError, match=r"live.*subtract_baseline=false.*smoothing=none"):
        model.stream(128, model.channels, baseline=trial.baseline)

    methods = describe_methods(run.full_config, run.summary).text
    assert "mean waveform of the baseline's seconds was subtracted" in methods
    assert "smoothing kalman" in methods and "log base 2" in methods
