"""Bands from wavelet packets, and denoising with the dual tree."""

import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

from eegemo.preprocessing.wavelets import denoise, inverse, packet_band, packet_rate, transform
from tests.support.segments import noise, tone

BANDS = [(4, 8), (8, 13), (13, 30), (30, 45)]


@given(st.sets(st.integers(0, 64), min_size=2, max_size=2), st.integers(20, 700))
def test_a_band_is_its_nodes_in_frequency_order(edges, samples):
    low, high = sorted(edges)
    x = noise(samples)
    tree = pywt.WaveletPacket(x, "db5", maxlevel=6)
    for hertz, node in enumerate(tree.get_level(6, order="freq")):
        node.data = node.data * (low <= hertz < high)
    np.testing.assert_allclose(packet_band(x, 128, low, high), tree.reconstruct(), atol=1e-9)


@pytest.mark.parametrize(("frequency", "band"), [(6, 0), (10, 1), (20, 2), (38, 3)])
def test_a_tone_lands_in_its_band(frequency, band):
    x = tone(frequency, seconds=20)
    assert packet_band(x, 128, *BANDS[band]).var() > 0.8 * x.var()


def test_a_band_above_what_128_hz_holds_is_taken_at_a_higher_rate():
    assert [packet_rate(500, 45), packet_rate(128, 64), packet_rate(500, 100)] == [128, 128, 256]
    x = tone(90, 256, 10)
    assert packet_band(x, 256, 70, 100).var() > 0.8 * x.var()


@given(st.integers(1, 6), st.integers(1, 20))
def test_the_dual_tree_reconstructs(levels, units):
    x = noise(2, units * 2**levels) / 10
    np.testing.assert_allclose(inverse(*transform(x, levels)), x, rtol=0, atol=1e-8)


@pytest.mark.parametrize("level", [2, 3, 4])
@pytest.mark.parametrize("sub_band", [0, 1])
def test_its_wavelets_have_a_one_sided_spectrum(level, sub_band):
    details, low = transform(np.zeros((2, 1024)), 4)
    details[level - 1][sub_band, :, 20] = [1, 1j]
    real, imaginary = inverse(details, low)
    energy = np.abs(np.fft.fft(real + 1j * imaginary)) ** 2
    assert max(energy[:512].sum(), energy[512:].sum()) > 0.998 * energy.sum()


@pytest.mark.parametrize("level", [2, 3, 4])
def test_it_is_far_more_shift_invariant_than_a_plain_dwt(level):
    def variation(coefficients):
        energy = np.sum(np.abs(coefficients) ** 2, axis=-1)
        return np.max(energy.std(axis=-1) / energy.mean(axis=-1))

    impulses = np.eye(16, 512, 200)
    plain = pywt.wavedec(impulses, "db5", "periodization", 4)[-level]
    assert variation(transform(impulses, 4)[0][level - 1]) < variation(plain) / 5


@pytest.mark.parametrize(
    ("clean", "shrink", "gain"),
    [
        (pywt.data.demo_signal("Doppler", 7680), "soft", 10),
        (pywt.data.demo_signal("Doppler", 7680), "hard", 6),
        (tone(20, seconds=60) * (tone(0.5, seconds=60) > 7), "soft", 4),
        (tone(20, seconds=60), "soft", 3),
    ],
)
def test_denoising_raises_the_snr_by_some_decibels(clean, shrink, gain):
    error = noise(7680) / 10 * clean.std() / 10 ** (5 / 20)
    left = denoise(clean + error, shrink=shrink) - clean
    assert 10 * np.log10(np.mean(error**2) / np.mean(left**2)) > gain


@pytest.mark.parametrize("band", BANDS)
def test_denoising_keeps_a_clean_band(band):
    x = packet_band(noise(3001), 128, *band)
    assert np.var(denoise(x) - x) < 0.01 * x.var()


@given(st.integers(2, 200))
def test_denoising_treats_each_channel_alone_at_any_length_and_scale(samples):
    x = noise(samples)
    first, tiny, silent = denoise(np.array([x, 1e-6 * x, 0 * x]))
    np.testing.assert_allclose([first, 1e6 * tiny], [denoise(x)] * 2, atol=1e-6)
    assert not silent.any()
