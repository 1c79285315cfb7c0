"""Folds that are scaled as they are read, and share their sums."""

import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eegemo
from eegemo.data.moments import Moments, SharedMoments
from eegemo.data.scaling import Scaler
from eegemo.data.windows import Windows
from eegemo.experiment.fold_scaler import FoldScaler
from eegemo.features.base import Block, Layout
from tests.support.windows import make_table

X = np.random.default_rng(0).normal(1e3, 1, (64, 3))


def shared(scatter, read=None):
    def measure(rows):
        if read is not None:
            read.extend(rows)
        return Moments.of(X[rows], scatter)

    return SharedMoments(len(X), 4, measure, {})


@given(st.lists(st.sets(st.integers(0, 63), max_size=9), min_size=1, max_size=3), st.booleans())
def test_shared_moments_are_numpys_whatever_was_asked_before(left_outs, scatter):
    moments = shared(scatter)
    for left_out in left_outs:
        rows = np.delete(np.arange(64), list(left_out))
        found = moments.of(rows)
        expected = np.cov(X[rows].T, ddof=0) * len(rows)
        np.testing.assert_allclose(found.mean, X[rows].mean(axis=0))
        np.testing.assert_allclose(
            found.squares, expected if scatter else np.diag(expected), 0, 1e-8
        )
        assert np.array_equal(found.squares, shared(scatter).of(rows).squares)


def test_leaving_out_one_subject_after_another_reads_each_row_a_few_times_and_no_test_row():
    read, total = [], 0
    moments = shared(True, read)
    for subject in range(32):
        moments.of(np.flatnonzero(np.arange(64) // 2 != subject))
        assert subject not in np.array(read) // 2
        total += len(read)
        read.clear()
    assert total <= 5 * 64  # where 32 folds hold 31 × 64


def raw_windows(samples):
    table = make_table(6, windows=10)
    blocks = (Block("raw", "raw", (1, 4, samples)), Block("plain", "vector", (1, 5, 1)))
    layout = Layout(tuple("abcd"), 128, blocks)
    x = np.random.default_rng(0).standard_normal((len(table), layout.size), np.float32) + 7
    x.flags.writeable = False
    return Windows(x, table, layout, ("a", "b"))


@pytest.mark.parametrize("normalize", ["train", "window", "none"])
def test_rows_read_in_any_way_are_what_the_folds_saved_scaler_gives(normalize):
    windows = raw_windows(128)
    experiment = eegemo.configure("model=knn", "split=loso", f"normalize={normalize}")
    fold = experiment.plan(windows.table).folds[2]
    data = pickle.loads(pickle.dumps(FoldScaler(experiment, windows).scale(fold)))
    expected = Scaler(normalize, windows.layout).fit_transform(windows.x[fold.train])[1]
    np.testing.assert_allclose(data.train.x, expected, atol=1e-5)
    assert np.array_equal(data.test_x, data.scaler.transform(windows.x[fold.test]))
    for index in (slice(3, 9), np.array([700, 2, 2]), data.train.y == 1, slice(0)):
        assert np.array_equal(data.train.features[index], data.train.x[index])


@pytest.mark.slow
@pytest.mark.parametrize("normalize", ["train", "window", "none", "subject", "calibration"])
def test_a_fold_holds_no_copy_of_the_features(normalize):
    windows = raw_windows(2048)
    experiment = eegemo.configure("model=knn", "split=loso", f"normalize={normalize}")
    fold = experiment.plan(windows.table).folds[0]
    tracemalloc.start()
    FoldScaler(experiment, windows).scale(fold).train.features[:32]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * windows.x.nbytes
