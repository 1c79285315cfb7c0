"""The matrix logarithm that needs no eigenvectors, beside SciPy's."""

import numpy as np
import pytest
import scipy.linalg

from eegemo.features.connectivity import LogCovariance
from eegemo.features.logarithm import bounded_logarithm


@pytest.mark.parametrize(
    ("n_channels", "n_samples", "scale"),
    [(1, 9, 1), (2, 9, 1e-12), (3, 1, 1), (32, 384, 1e12), (32, 5, 1), (67, 200, 1)],
)
def test_log_covariances_are_scipys(n_channels, n_samples, scale):
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(3, n_channels, n_channels))
    mixing[1] += 100  # one source holds nearly all the variance, so both bounds are reached
    mixing[2, 1:2] = 0  # a dead channel
    signals = mixing @ rng.normal(size=(3, n_channels, n_samples))
    samples = scale * signals @ signals.mT / n_samples

    logarithms = LogCovariance(shrinkage=0.01).from_sample(samples, n_samples)
    for sample, logarithm in zip(samples, logarithms, strict=True):
        shrunk = 0.99 * sample + 0.01 * sample.diagonal().mean() * np.eye(n_channels)
        values, vectors = scipy.linalg.eigh(shrunk)
        expected = vectors @ np.diag(np.log(values)) @ vectors.T
        np.testing.assert_allclose(logarithm, expected, rtol=0, atol=1e-11)


def test_a_window_without_signal_gives_exactly_zero():
    assert not LogCovariance().from_sample(np.zeros((2, 6, 5, 5)), 100).any()


def test_a_matrix_that_is_not_finite_spoils_no_other():
    matrices = np.stack([np.full((3, 3), np.nan), np.diag([1.0, 2, 3])])
    spoilt, sound = bounded_logarithm(matrices, np.ones((2, 1, 1)))
    assert np.isnan(spoilt).all()
    np.testing.assert_allclose(sound, np.diag(np.log([1, 2, 3])), atol=1e-12)
