"""The matrix logarithm that needs no eigenvectors, beside SciPy's."""

import numpy as np
import pytest
import scipy.linalg

from eegemo.electrodes.channels import CHANNEL_SETS
from eegemo.features.base import Segment
from eegemo.features.connectivity import LogCovariance, matrix_logarithm
from eegemo.features.logarithm import bounded_logarithm
from eegemo.preprocessing.butterworth import band_pass


@pytest.mark.parametrize(
    ("n_channels", "n_samples", "scale"),
    [(1, 9, 1), (2, 9, 1e-12), (3, 1, 1), (32, 384, 1e12), (32, 5, 1), (67, 200, 1)],
)
def test_log_covariances_are_scipys(n_channels, n_samples, scale):
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(3, n_channels, n_channels))
    mixing[1] += 100  # one source holds nearly all the variance, so both bounds are reached
    mixing[2, 1:2] *= 1e-4  # a channel that is nearly dead
    signals = mixing @ rng.normal(size=(3, n_channels, n_samples))
    samples = scale * signals @ signals.mT / n_samples

    logarithms = LogCovariance(shrinkage=0.01).from_sample(samples, n_samples)
    for sample, logarithm in zip(samples, logarithms, strict=True):
        shrunk = 0.99 * sample + 0.01 * sample.diagonal().mean() * np.eye(n_channels)
        values, vectors = scipy.linalg.eigh(shrunk)
        expected = vectors @ np.diag(np.log(values)) @ vectors.T
        np.testing.assert_allclose(logarithm, expected, rtol=0, atol=1e-11)


def test_a_flat_channels_entries_keep_the_rounding_that_saved_models_have_learnt():
    data = np.random.default_rng(0).normal(0, 10, (8, 768))
    data[1] = 0
    dead = np.tile(~data.any(axis=1), (2, 1))
    segment = Segment(data, CHANNEL_SETS["emotion8"], 128.0, 384, 384, 0, dead)
    found = LogCovariance(bands=[(8, 12)]).compute(segment)[:, 0]

    windows = segment.windows(band_pass(data, 128.0, 8, 12, 4, True))
    centred = windows - windows.mean(axis=-1, keepdims=True)
    samples = centred @ centred.mT / 384
    levels = np.trace(samples, axis1=1, axis2=2)[:, None, None] / 8
    plain = matrix_logarithm((1 - 0.03) * samples + 0.03 * levels * np.eye(8))
    assert plain[:, 1, 2:].any()
    np.testing.assert_array_equal(found, (plain + plain.mT) / 2)


def test_a_window_without_signal_gives_exactly_zero():
    assert not LogCovariance().from_sample(np.zeros((2, 6, 5, 5)), 100).any()


def test_a_matrix_that_is_not_finite_spoils_no_other():
    matrices = np.stack([np.full((3, 3), np.nan), np.diag([1.0, 2, 3])])
    spoilt, sound = bounded_logarithm(matrices, np.ones((2, 1, 1)))
    assert np.isnan(spoilt).all()
    np.testing.assert_allclose(sound, np.diag(np.log([1, 2, 3])), atol=1e-12)
