"""Butterworth filters, resampling, and the removal of drift and hum."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import butter, sosfilt, sosfilt_zi, sosfiltfilt

from eegemo.preprocessing.butterworth import band_pass
from eegemo.preprocessing.filters import keep_band, remove_hum, resample, resampling_ratio
from tests.support.segments import noise, tone

KINDS = [
    (4, 8, ([4, 8], "band")),
    (1, 60, ([1, 60], "band")),
    (0, 8, (8, "low")),
    (4, 64, (4, "high")),
]


@given(st.integers(1, 12), st.sampled_from(KINDS), st.integers(1, 40), st.integers(80, 400))
def test_butterworth_matches_scipy(order, kind, channels, samples):
    low, high, design = kind
    x = noise(channels, samples) + 50
    sos = butter(order, *design, fs=128, output="sos")
    np.testing.assert_allclose(band_pass(x, 128, low, high, order), sosfiltfilt(sos, x), atol=1e-6)
    forwards = sosfilt(sos, x, zi=sosfilt_zi(sos)[:, None] * x[:, :1])[0]
    np.testing.assert_allclose(band_pass(x, 128, low, high, order, False), forwards, atol=1e-6)


@pytest.mark.parametrize("samples", [1, 2, 9])
def test_a_signal_shorter_than_the_padding_is_filtered(samples):
    x = noise(2, samples)
    sos = butter(3, (4, 8), "band", fs=128, output="sos")
    expected = sosfiltfilt(sos, x, padlen=samples - 1)
    np.testing.assert_allclose(band_pass(x, 128, 4, 8, 3), expected, atol=1e-9)


@pytest.mark.parametrize("old", [125, 200, 250, 255.9, 256.0312, 500, 512, 1000])
def test_resampling_is_flat_to_45_hz_and_keeps_time(old):
    frequencies = (1, 10, 30, 45)
    resampled = resample(np.array([tone(f, old, 10) for f in frequencies]) + 60_000, old, 128)
    expected = np.array([tone(f, 128, 10) for f in frequencies]) + 60_000
    np.testing.assert_allclose(resampled[:, 64:1200], expected[:, 64:1200], rtol=0, atol=0.005)


@pytest.mark.parametrize(("frequency", "new"), [(190, 200), (101, 200), (65, 128), (118, 128)])
def test_resampling_leaves_no_alias(frequency, new):
    assert np.abs(resample(tone(frequency, 500)[None], 500, new)[:, 64:-64]).max() < 0.002


@given(st.floats(50, 2000), st.sampled_from([128, 200]), st.integers(1, 50))
def test_resampling_keeps_a_constant_and_has_an_exact_way_back(old, new, samples):
    old = round(old, 1)
    ratio = resampling_ratio(old, new)
    assert float(ratio) == pytest.approx(new / old, rel=1e-12)
    assert ratio * resampling_ratio(new, old) == 1
    expected = np.full((1, math.ceil(samples * ratio)), 187500.0)
    np.testing.assert_array_equal(resample(np.full((1, samples), 187500.0), old, new), expected)


def test_a_stretch_that_starts_on_a_period_lies_on_the_same_grid():
    x = noise(1, 8000)
    ratio = resampling_ratio(255.9, 128)
    whole = resample(x, 255.9, 128)
    late = resample(x[:, ratio.denominator :], 255.9, 128)
    np.testing.assert_allclose(late[:, 64:], whole[:, ratio.numerator + 64 :], atol=1e-9)


def test_drift_goes_without_shifting_the_rest():
    wave = tone(10, seconds=30)
    drift = 20 * np.arange(len(wave)) / 128 + tone(0.05, seconds=30, amplitude=300)
    error = np.abs(keep_band((wave + drift)[None], 128, 0.5)[0] - wave)
    assert error[512:-512].max() < 0.05
    # Odd reflection takes the end samples for drift, so there the error is the wave's own value.
    assert error.max() < 1.01 * abs(wave[-1])


@pytest.mark.parametrize(("sfreq", "mains"), [(500, 50), (256, 60), (128, 50)])
@pytest.mark.parametrize("seconds", [1, 20])
def test_hum_goes_up_to_the_very_ends(sfreq, mains, seconds):
    kept = tone(10, sfreq, seconds) + tone(0.3, sfreq, seconds, amplitude=1000)
    hum = tone(mains + 0.05, sfreq, seconds, amplitude=50, phase=1)
    assert np.abs(remove_hum((kept + hum)[None], sfreq, mains) - kept).max() < 0.08 * 50
