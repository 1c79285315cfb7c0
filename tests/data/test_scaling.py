import numpy as np
import pytest
from pyriemann.tangentspace import TangentSpace
from scipy.stats import zscore
from sklearn.preprocessing import StandardScaler

from eegemo.data.scaling import Scaler, scale_each_group
from eegemo.features.base import Block, Layout
from eegemo.models.base import Model
from tests.support.windows import vector_layout

RNG = np.random.default_rng(0)
X = RNG.normal(5, 3, (40, 81)).astype(np.float32)
SIGNALS = RNG.normal(size=(4, 4)) @ RNG.normal(size=(40, 4, 30))
COVARIANCES = SIGNALS @ SIGNALS.mT
COVARIANCE = Layout(tuple("abcd"), 128, (Block("c", "covariance", (1, 4, 4), symmetric=True),))


def test_train_scales_new_windows_as_scikit_learn_does():
    scaler, scaled = Scaler("train", vector_layout(81)).fit_transform(X[:30])
    reference = StandardScaler().fit(X[:30])
    np.testing.assert_allclose(scaled, reference.transform(X[:30]), atol=1e-5)
    np.testing.assert_allclose(scaler.transform(X[30:]), reference.transform(X[30:]), atol=1e-5)


def test_rounding_noise_in_a_constant_entry_is_not_amplified():
    diagonal = (1 + 1e-7 * RNG.integers(-1, 2, (40, 1))).astype(np.float32)
    assert not Scaler("train", vector_layout(1)).fit_transform(diagonal)[1].any()


def test_window_scales_the_occupied_cells_and_leaves_the_others_zero():
    cells = [3, 5, 36, 44]
    layout = Layout(tuple("abcd"), 128, (Block("de", "electrodes", (1, 9, 9), cells=tuple(cells)),))
    scaled = Scaler("window", layout).fit_transform(X)[1]
    np.testing.assert_allclose(scaled[:, cells], zscore(X[:, cells], axis=1), atol=1e-4)
    assert not np.delete(scaled, cells, axis=1).any()


def test_raw_windows_have_one_scale_per_channel():
    layout = Layout(tuple("abc"), 128, (Block("raw", "raw", (1, 3, 27)),))
    scaled = Scaler("train", layout).fit_transform(X)[1].reshape(40, 3, 27)
    np.testing.assert_allclose(scaled, zscore(X.reshape(40, 3, 27), axis=(0, 2)), atol=1e-5)


def test_subject_scales_each_subject_by_their_own_windows():
    store = scale_each_group(Scaler("subject", vector_layout(81)), X, np.arange(40) % 2)
    scaled = np.asarray(store)
    np.testing.assert_allclose(scaled[1::2], zscore(X[1::2]), atol=1e-5)


def test_the_riemann_model_sees_pyriemanns_tangent_vectors():
    flat = COVARIANCES.reshape(40, 16).astype(np.float32)
    scaler, _ = Scaler("train", COVARIANCE, keep_geometry=True).fit_transform(flat[:30])
    ours = Model.lookup("riemann")().vectors(scaler.transform(flat[30:]), COVARIANCE)
    theirs = TangentSpace().fit(COVARIANCES[:30]).transform(COVARIANCES[30:])
    np.testing.assert_allclose(ours, theirs, atol=2e-3)


def test_re_centring_removes_a_subjects_gain():
    flat = np.concatenate([COVARIANCES, 9 * COVARIANCES]).reshape(80, 16).astype(np.float32)
    scaled = scale_each_group(Scaler("subject", COVARIANCE, True), flat, np.arange(80) // 40).x
    assert np.abs(scaled).max() > 0.1
    assert scaled[40:] == pytest.approx(scaled[:40], abs=2e-3)
