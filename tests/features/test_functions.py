"""The public feature functions, against plain versions and on awkward input."""

import itertools
import os
import subprocess
import sys

import numpy as np
import pyinform
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import hilbert
from threadpoolctl import threadpool_limits

from eegemo import features
from eegemo.core.errors import UserError
from eegemo.features import (
    differential_entropy,
    gpu,
    mutual_information,
    pcc,
    plv,
    transfer_entropy,
)
from tests.support.segments import noise, tone

PAIRWISE = [pcc, plv, mutual_information, transfer_entropy]
ALL = [*PAIRWISE, differential_entropy]
ON_GPU = [(gpu.pcc, pcc), (gpu.plv, plv), (gpu.differential_entropy, differential_entropy)]


@st.composite
def windows(draw):
    shape = draw(st.integers(2, 7)), draw(st.integers(8, 300))
    signal = noise(*shape, seed=draw(st.integers(0, 1000)))
    signal = np.cumsum(signal, axis=1) if draw(st.booleans()) else signal
    return signal * draw(st.sampled_from([1e-6, 1, 1e6]))


def binned(window, bins):
    rows = [np.floor(bins * (row - row.min()) / (row.max() - row.min())) for row in window]
    return np.minimum(rows, bins - 1).astype(int)


def entropy(*rows):
    shares = np.unique(rows, axis=1, return_counts=True)[1] / len(rows[0])
    return -np.sum(shares * np.log(shares))


def for_each_pair(measure, rows):
    """Return the matrix of `measure(a, b)` over all pairs of rows."""
    values = [measure(a, b) for a, b in itertools.product(rows, repeat=2)]
    return np.reshape(values, (len(rows), len(rows)))


def test_only_the_five_functions_are_exported():
    assert sorted(features.__all__) == sorted(function.__name__ for function in ALL)


@given(windows())
def test_pcc_plv_and_de_match_plain_float64(x):
    phases = np.angle(hilbert(x - x.mean(axis=1, keepdims=True)))
    locking = for_each_pair(lambda a, b: abs(np.exp(1j * (a - b)).mean()), phases)
    np.testing.assert_allclose(plv(x), locking, atol=1e-5)
    np.testing.assert_allclose(pcc(x), np.corrcoef(x), atol=1e-5)
    expected = np.log(2 * np.pi * np.e * x.var(axis=1)) / 2
    np.testing.assert_allclose(differential_entropy(x), expected, atol=1e-9)


@given(windows(), st.sampled_from([2, 10, 17, 256]), st.booleans())
def test_mutual_information_matches_its_definition(x, bins, on_edges):
    x = np.round(x / x.std() * 5) if on_edges else x
    codes = binned(x, bins)
    expected = for_each_pair(lambda a, b: entropy(a) + entropy(b) - entropy(a, b), codes)
    np.testing.assert_allclose(mutual_information(x, bins), expected, atol=1e-10)


@given(windows(), st.integers(2, 12))
def test_transfer_entropy_matches_pyinform(x, bins):
    codes = binned(x, bins)
    bits = for_each_pair(
        lambda source, target: pyinform.transfer_entropy(source, target, k=1), codes
    )
    np.testing.assert_allclose(transfer_entropy(x, bins), np.log(2) * bits, atol=1e-9)


@pytest.mark.parametrize(("bins", "lag"), [(8, 3), (64, 1), (3, 199)])
def test_transfer_entropy_at_any_lag_matches_its_definition(bins, lag):
    x = noise(2, 200)
    source, target = binned(x, bins)
    y, now, later = source[:-lag], target[:-lag], target[lag:]
    expected = entropy(later, now) + entropy(now, y) - entropy(later, now, y) - entropy(now)
    assert transfer_entropy(x, bins, lag)[0, 1] == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("delay", [1, 4])
def test_transfer_entropy_finds_the_direction(delay):
    y, independent = noise(2, 7680)
    matrix = transfer_entropy(np.array([y, np.roll(y, delay) + 0.3 * independent]), lag=delay)
    assert matrix[0, 1] > 20 * matrix[1, 0] > 0
    assert not matrix.diagonal().any()


def test_entropy_of_a_sine():
    single, double = differential_entropy(np.array([tone(10), 2 * tone(10)]))
    assert single == pytest.approx(3.375, abs=1e-3)
    assert double - single == pytest.approx(np.log(2))


def test_locking_ignores_lag_sign_and_scale():
    x = np.array([tone(10), tone(10, phase=np.pi / 2), -tone(10), tone(17)])
    np.testing.assert_allclose(plv(x)[0], [1, 1, 1, 0], atol=1e-5)
    np.testing.assert_allclose(pcc(x)[0], [1, 0, -1, 0], atol=1e-5)
    y = noise(3, 200)
    np.testing.assert_allclose(plv(y * [[1], [1e4], [1e-4]]), plv(y), atol=1e-5)


@given(windows())
def test_matrices_are_symmetric_and_in_range(x):
    x = np.vstack([x, x[:1], -x[:1]])
    for function, least, most in [(plv, 0, 1), (pcc, -1, 1), (mutual_information, 0, np.log(10))]:
        matrix = function(x)
        assert np.array_equal(matrix, matrix.T)
        assert least <= matrix.min() and matrix.max() <= most + 1e-12


@pytest.mark.parametrize("function", ALL)
def test_a_window_is_the_same_alone_in_a_batch_and_on_one_thread(function):
    x = noise(3, 25, 7, 601)
    batch = function(x)
    assert batch.shape[:3] == (3, 25, 7)
    for index in [(0, 0), (1, 13), (2, 24)]:
        np.testing.assert_array_equal(function(x[index]), batch[index])
    with threadpool_limits(1):
        np.testing.assert_array_equal(function(x), batch)
    assert function(x[:0]).shape == (0, *batch.shape[1:])


@pytest.mark.parametrize("function", [*ALL, *(on_gpu for on_gpu, _ in ON_GPU)])
@pytest.mark.parametrize("level", [0, 187500, 0.1])
def test_constant_channels_give_zero(function, level):
    x = noise(4, 600)
    x[1:3] = level
    values = np.asarray(function(torch.from_numpy(x)))
    assert np.isfinite(values).all() and values[[0, 3]].any()
    assert not values[1:3].any() and not values.T[1:3].any()


@pytest.mark.parametrize("function", ALL)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_large_offset_changes_nothing(function, dtype):
    shifted = (noise(4, 600) + 60_000).astype(dtype)
    expected = function(shifted.astype(np.float64) - 60_000)
    np.testing.assert_allclose(function(shifted), expected, atol=1e-5)


@pytest.mark.parametrize("function", ALL)
def test_the_kind_given_comes_back_and_is_left_untouched(function):
    x = np.round(noise(2, 3, 64))
    expected = function(x)
    assert np.array_equal(x, np.round(noise(2, 3, 64)))
    frozen = x.copy()
    frozen.flags.writeable = False
    for same in [frozen, np.asfortranarray(x), x.astype(np.int16), x.astype(">f8"), x.tolist()]:
        np.testing.assert_array_equal(function(same), expected, strict=True)
    assert function(x.astype(np.float32)).dtype == np.float32
    assert function(torch.from_numpy(x)).dtype == torch.float64
    for dtype in [torch.float32, torch.bfloat16]:
        result = function(torch.tensor(x, dtype=dtype, requires_grad=True))
        assert result.dtype == torch.float32
        np.testing.assert_allclose(result.numpy(), expected, atol=1e-6)


@pytest.mark.parametrize("function", ALL)
@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (np.zeros(9), "shaped"),
        (np.zeros((0, 9)), "shaped"),
        (np.zeros((3, 1)), "shaped"),
        (np.zeros((2, 9), complex), "real numbers"),
        ([["a", "b"]], "real numbers"),
        ([[1, 2], [3]], "not an array"),
        (np.ma.masked_greater(noise(2, 9), 0), "NaN"),
    ],
)
def test_what_is_no_signal_is_refused(function, x, cause):
    with pytest.raises(UserError, match=cause):
        function(x)


@pytest.mark.parametrize("function", [*ALL, *(on_gpu for on_gpu, _ in ON_GPU)])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("place", [(0, 0, 0), (70, 2, 333), (-1, -1, -1)])
def test_missing_values_are_refused(function, value, place):
    x = noise(100, 4, 600)
    x[place] = value
    with pytest.raises(UserError, match="NaN or infinite"):
        function(torch.from_numpy(x))


@pytest.mark.parametrize(
    "keys", [{"bins": 1}, {"bins": 2.5}, {"bins": 65}, {"lag": 0}, {"lag": True}, {"lag": 50}]
)
def test_bad_settings_are_refused_by_name(keys):
    with pytest.raises(UserError, match=next(iter(keys))):
        transfer_entropy(noise(2, 50), **keys)


def test_more_bins_than_a_byte_holds_are_refused():
    with pytest.raises(UserError, match="from 2 to 256"):
        mutual_information(noise(2, 50), bins=257)


@pytest.mark.parametrize(("on_gpu", "on_cpu"), ON_GPU)
@pytest.mark.parametrize("samples", [200, 201])
def test_the_gpu_versions_agree(on_gpu, on_cpu, samples, monkeypatch):
    monkeypatch.setattr(gpu, "_CHUNK_VALUES", 2000)
    x = noise(5, 4, samples) + 60_000
    np.testing.assert_allclose(gpu.run_on("cpu", on_gpu, x), on_cpu(x), atol=1e-5)
    assert on_gpu(torch.zeros(0, 4, samples)).shape == on_cpu(x[:0]).shape
    assert on_gpu(torch.from_numpy(x).float()).dtype == torch.float32


@pytest.mark.slow
def test_slow_imports_wait_until_they_are_needed():
    script = """
import sys, numpy as np
from eegemo.features.base import Feature
from tests.support.segments import feature, noise, segment
built = [feature(name) for name in Feature.names()]
assert not {"numba", "scipy", "pywt", "skimage", "torch"} & set(sys.modules)
for name in ("plv", "pcc", "mi", "de", "te"):
    feature(name).compute(segment(noise(2, 400), sfreq=200))
from eegemo.features import gpu
assert "scipy.signal" not in sys.modules and (gpu.has_driver() or "torch" not in sys.modules)
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)
