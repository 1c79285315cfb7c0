"""Band levels, their baselines, and their smoothing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import butter, periodogram, sosfilt, sosfiltfilt

from eegemo.core.errors import UserError
from eegemo.electrodes.channels import CHANNEL_SETS
from eegemo.features.base import Segment
from eegemo.features.spectral import smooth_lds
from tests.support.plain import entropy_in_bits, kalman
from tests.support.segments import feature, noise, segment, tone


def plain_de(signal, length):
    """Shaped (windows, bands, channels)."""
    bands = [(4, 8), (8, 12), (12, 30), (30, 45)]
    filtered = [
        sosfiltfilt(butter(3, band, "band", fs=128, output="sos"), signal) for band in bands
    ]
    variance = np.reshape(filtered, (4, len(signal), -1, length)).var(axis=-1)
    return np.moveaxis(np.log(2 * np.pi * np.e * variance) / 2, -1, 0)


@pytest.mark.parametrize("mode", ["none", "whole", "mean", "last"])
@pytest.mark.parametrize("seconds", [1, 2])
def test_de_matches_scipy_in_every_baseline_mode(mode, seconds):
    signal = noise(5, 768)
    rest = noise(5, 384, seed=1) * np.linspace(1, 3, 384)
    by_second = plain_de(rest, 128)
    level = {
        "none": 0,
        "whole": plain_de(rest, 384),
        "mean": by_second.mean(0),
        "last": by_second[2],
    }
    de = feature("de", baseline=mode, layout="channels")
    values = de.compute(segment(signal, seconds=seconds, baseline=segment(rest)))
    np.testing.assert_allclose(
        values[..., 0], plain_de(signal, 128 * seconds) - level[mode], atol=1e-9
    )


@pytest.mark.parametrize("zero_phase", [True, False])
def test_de_of_overlapping_windows_that_start_late(zero_phase):
    signal = noise(19, 700)
    sos = butter(5, (8, 12), "band", fs=128, output="sos")
    signal[:, 0] = 0  # so that a causal filter starts at rest
    band = (sosfiltfilt if zero_phase else sosfilt)(sos, signal)
    variance = np.array([band[:, start : start + 128].var(axis=1) for start in (37, 87, 137)])
    dead = np.zeros((3, 19), dtype=bool)
    dead[1, 17] = True
    cut = Segment(signal, CHANNEL_SETS["deap32"][:19], 128, 128, step=50, first=37, dead=dead)
    de = feature("de", bands="alpha", order=5, zero_phase=zero_phase, layout="channels")
    expected = np.where(dead, 0, np.log(2 * np.pi * np.e * variance) / 2)
    np.testing.assert_allclose(de.compute(cut)[:, 0, :, 0], expected)


def test_de_is_laid_on_the_grid_only_if_every_channel_has_a_cell():
    signal = noise(32, 256)
    cubes = feature("de").compute(segment(signal, channels=CHANNEL_SETS["deap32"]))
    assert cubes.shape == (2, 4, 9, 9) and np.count_nonzero(cubes[0, 0]) == 32
    fp1_t7_o2 = cubes[..., [0, 4, 8], [3, 0, 5]]
    np.testing.assert_allclose(fp1_t7_o2, plain_de(signal, 128)[..., [0, 7, 31]])
    assert feature("de").block(("TP9", "Cz"), 128, 128).shape == (4, 2, 1)


@pytest.mark.parametrize("name", ["de", "psd"])
@pytest.mark.parametrize("sfreq", [128, 200, 250, 500])
def test_a_tone_lands_in_the_same_band_at_any_rate(name, sfreq):
    tones = [tone(frequency, sfreq, 5) for frequency in (6, 10, 20, 38)]
    values = feature(name, layout="channels").compute(segment(tones, sfreq))[2, ..., 0]
    assert list(values.argmax(axis=0)) == [0, 1, 2, 3]
    # A sine of amplitude 10 has a power of 50, which the density spreads over the band's width.
    expected = 3.375 if name == "de" else np.log(50 / np.array([4, 4, 18, 15]))
    np.testing.assert_allclose(values.diagonal(), expected, atol=0.01)


def test_psd_matches_scipy_and_subtracts_its_baseline():
    signal = noise(3, 128) + 60_000
    density = periodogram(signal, 128, "hann")[1]
    psd = feature("psd", bands="beta", layout="channels")
    expected = np.log(np.trapezoid(density[:, 12:31]) / 18)
    np.testing.assert_allclose(psd.compute(segment(signal)).ravel(), expected)
    doubled = psd.compute(segment(2 * signal, baseline=segment(signal)))
    np.testing.assert_allclose(doubled, np.log(4))


@pytest.mark.parametrize("name", ["de", "psd"])
@pytest.mark.parametrize("mode", ["whole", "mean", "last"])
def test_a_channel_dead_in_the_window_or_its_baseline_gives_zero(name, mode):
    cut = segment(noise(3, 256), dead=[0], baseline=segment(noise(3, 384, seed=1), dead=[1]))
    values = feature(name, baseline=mode, layout="channels").compute(cut)
    assert not values[:, :, :2].any() and values[:, :, 2].all()


def test_the_mean_baseline_skips_dead_seconds():
    signal = noise(1, 128)
    rest = segment(noise(1, 384, seed=1))
    rest.dead[0] = True
    values = feature("de", baseline="mean", layout="channels").compute(
        segment(signal, baseline=rest)
    )
    expected = plain_de(signal, 128) - plain_de(rest.signal, 128)[1:].mean(axis=0)
    np.testing.assert_allclose(values[..., 0], expected)


def test_a_missing_baseline_is_refused():
    with pytest.raises(UserError, match=r"feature\.baseline=none"):
        feature("de", baseline="last").compute(segment(noise(2, 128)))


@pytest.mark.parametrize(("name", "compare"), [("dasm", np.subtract), ("rasm", np.divide)])
def test_asymmetry_compares_left_with_right(name, compare):
    def plain(signal):
        de = plain_de(signal, 128)
        return compare(de[..., [2, 3]], de[..., [0, 4]])

    channels = ("F4", "Cz", "F3", "T7", "T8")
    signal = noise(5, 256)
    rest = noise(5, 128, seed=1)
    cut = segment(signal, channels=channels, baseline=segment(rest, channels=channels))
    np.testing.assert_allclose(feature(name, baseline="none").compute(cut)[..., 0], plain(signal))
    np.testing.assert_allclose(feature(name).compute(cut)[..., 0], plain(signal) - plain(rest))


def test_rasm_stays_moderate_where_entropy_crosses_zero():
    zero_entropy = tone(10, amplitude=np.sqrt(1 / (np.pi * np.e)))
    values = feature("rasm", bands=None).compute(segment([tone(10), zero_entropy * 1.000001]))
    np.testing.assert_allclose(values, 33.75, atol=0.01)


@given(st.lists(st.booleans(), min_size=1, max_size=60).filter(any))
def test_lds_is_the_least_squares_random_walk(pattern):
    observed = np.array(pattern)
    values = noise(len(pattern))
    steps = np.diff(np.eye(len(values)), axis=0)
    expected = np.linalg.solve(np.diag(observed) + 100 * steps.T @ steps, observed * values)
    smoothed = smooth_lds(values, observed)
    np.testing.assert_allclose(smoothed, np.where(observed, expected, values), atol=1e-6)


def test_smoothing_waits_for_the_whole_trial_and_keeps_empty_cells():
    cut = segment(noise(2, 60 * 128))
    plain = feature("de")
    smoothing = feature("de", smoothing="lds")
    values = smoothing.compute(cut)
    np.testing.assert_array_equal(values, plain.finish(plain.compute(cut)))
    smoothed = smoothing.finish(values)
    np.testing.assert_array_equal(smoothed == 0, values == 0)
    assert smoothed.std(axis=0).sum() < 0.3 * values.std(axis=0).sum()
    np.testing.assert_allclose(smoothed.mean(axis=0), values.mean(axis=0))


def test_de_in_base_2_is_in_bits_and_so_is_its_baseline():
    signal = noise(3, 512)
    rest = noise(3, 128, seed=1) * 2
    bands = [(4, 8), (30, 50)]
    de = feature("de", bands=bands, log_base=2, baseline="last", layout="channels")
    expected = entropy_in_bits(signal, 128, bands) - entropy_in_bits(rest, 128, bands)
    values = de.compute(segment(signal, baseline=segment(rest)))
    np.testing.assert_allclose(values[..., 0], expected, atol=1e-9)


@pytest.mark.parametrize("n_windows", [1, 60])
def test_the_kalman_filter_matches_a_plain_one(n_windows):
    values = 20 + noise(n_windows, 2, 3, 1)
    np.testing.assert_allclose(feature("de", smoothing="kalman").finish(values), kalman(values))


def test_a_dead_channels_windows_stay_0_and_do_not_pull_the_kalman_filter_down():
    values = np.full((40, 1, 2, 1), 5.0)
    values[10:30, 0, 0] = 0
    values[:, 0, 1] = 0
    filtered = feature("de", smoothing="kalman").finish(values)
    assert not filtered[values == 0].any()
    np.testing.assert_allclose(filtered[values != 0], 5, atol=0.05)
