import functools

import numpy as np
import pytest

import eegemo
from eegemo import DataWarning, Recording, UserError
from eegemo.data import pipeline as pipeline_module

NAMES = ["Fp1", "Fp2", "T7", "T8"]
FEATURES = ["pcc", "plv", "mi", "de", "psd", "covariance", "te", "raw"]


@functools.cache
def experiment_of(*words):
    """Compose each list of keys once, since that takes longer than the extraction."""
    return eegemo.configure("model=knn", "feature.baseline=none", "window.seconds=2", *words)


def extract(data, *words, sfreq=128, names=NAMES, baseline=None):
    pipeline = experiment_of(*words).pipeline()
    return pipeline.extract(Recording(data, names, sfreq), baseline, "Subject 7, trial 3")


def noise(seconds=10, sfreq=128, seed=0):
    return np.random.default_rng(seed).normal(0, 10, (4, seconds * sfreq))


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("fault", [0.0, 187500.0, np.nan])
def test_dead_channels_give_finite_features_and_are_found(feature, fault):
    data = noise()
    data[1:3, 300:] = fault
    found = extract(data, f"feature={feature}", "preprocess.band=[4,45]")
    assert np.isfinite(found.x).all()
    assert [finding[:2] for finding in found.findings] == [("Fp2", "flat"), ("T7", "flat")]


@pytest.mark.parametrize("feature", ["pcc", "plv", "mi"])
@pytest.mark.parametrize("start", [0, 256])
def test_two_dead_channels_are_not_connected(feature, start):
    data = noise()
    data[1:3, start:] = 187500.0
    found = extract(data, f"feature={feature}", "preprocess.band=[4,45]")
    np.testing.assert_allclose(found.x.reshape(-1, 4, 4)[1:, 1, 2], 0, atol=1e-6)


@pytest.mark.filterwarnings("error")
def test_a_flat_end_that_no_window_reaches_is_not_reported():
    data = noise(11)
    data[:, -100:] = 0
    assert len(extract(data).x) == 5


def test_a_gap_leaves_the_windows_far_from_it_alone():
    data = noise(20)
    clean = extract(data, "feature=de").x
    data[0, 100:400] = np.nan
    with pytest.warns(DataWarning, match="Fp1"):
        np.testing.assert_allclose(extract(data, "feature=de").x[4:], clean[4:], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
def test_a_large_offset_changes_nothing(feature):
    plain, lifted = (extract(noise() + offset, f"feature={feature}").x for offset in (0, 60_000))
    np.testing.assert_allclose(lifted, plain, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("sfreq", [128, 200, 250, 500])
def test_a_tone_has_the_same_entropy_at_any_rate(sfreq):
    tone = 10 * np.sin(2 * np.pi * 10 * np.arange(10 * sfreq) / sfreq)
    found = extract(tone[None], "feature=de", "feature.layout=channels", sfreq=sfreq, names=["Cz"])
    assert found.x[2].argmax() == 1
    assert found.x[2, 1] == pytest.approx(3.375, abs=0.01)


def test_windows_overlap_as_asked_and_hold_their_own_samples():
    data = noise(5)
    found = extract(data, "feature=raw", "window.overlap=0.5")
    assert found.starts.tolist() == [0, 1, 2, 3]
    centred = data - data.mean(axis=1, keepdims=True)
    np.testing.assert_allclose(found.x[3].reshape(4, -1), centred[:, 384:640], atol=1e-4)


def test_channels_are_matched_by_name_in_any_spelling():
    data = noise()
    respelt = extract(data[::-1], "channels=emotion4", names=["T4", "EEG T3-REF", "fp2.", "FP1"])
    np.testing.assert_array_equal(respelt.x, extract(data).x)


def test_missing_channels_are_listed():
    with pytest.raises(UserError, match="lacks the channels CP5, CP6, P7, P8"):
        extract(noise(), "channels=emotion8")


def test_the_last_second_of_the_baseline_is_subtracted():
    words = ("feature=de", "feature.bands=null", "feature.layout=channels")
    rest = noise(3, seed=1)[:, 50:]
    found = extract(noise(), *words, "feature.baseline=last", baseline=Recording(rest, NAMES, 128))
    entropy = 0.5 * np.log(2 * np.pi * np.e * rest[:, -128:].var(axis=1))
    np.testing.assert_allclose(found.x, extract(noise(), *words).x - entropy, atol=1e-4)


@pytest.mark.parametrize("sfreq", [128, 250, 500])
@pytest.mark.parametrize("smoothing", ["none", "lds"])
def test_a_long_signal_gives_the_same_features_in_chunks(monkeypatch, sfreq, smoothing):
    words = ("feature=de", f"feature.smoothing={smoothing}", "preprocess.sfreq=128")
    data = noise(101, sfreq)
    whole = extract(data, *words, sfreq=sfreq)
    monkeypatch.setattr(pipeline_module, "CHUNK_SECONDS", 17)
    pieces = extract(data, *words, sfreq=sfreq)
    np.testing.assert_array_equal(pieces.starts, whole.starts)
    np.testing.assert_allclose(pieces.x, whole.x, atol=1e-4)


def test_volts_taken_for_microvolts_are_noticed():
    with pytest.warns(DataWarning, match="Check the unit"):
        extract(noise() * 1e-6)
