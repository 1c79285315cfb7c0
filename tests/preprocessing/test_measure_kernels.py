"""The compiled loops that judge electrodes, each beside the same in plain NumPy."""

import numpy as np
import pytest

from eegemo.data.window_repair import _step_powers
from eegemo.preprocessing import electrode_measures as measures


@pytest.mark.parametrize("sfreq", [64, 128, 160, 500])
def test_each_seconds_steps_are_measured_without_their_hum(sfreq):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(14, 4 * sfreq + 1))
    data[3] += 20 * np.sin(2 * np.pi * 50 / sfreq * np.arange(data.shape[1]))
    data[5, 2 * sfreq :] -= 90  # the largest step may be a fall
    steps, rate = measures.steps_by_second(data, sfreq)
    found = measures.measure_electrodes(steps, measures.slow_waves(steps, rate), rate)

    local = steps - steps.mean(axis=0, dtype=float)
    basis = measures._hum_basis(steps.shape[-1], rate)[:, : steps.shape[-1]]
    rest = local - local @ basis.T @ basis
    sizes = np.linalg.norm(rest, axis=-1)
    median = np.sort(sizes, axis=0)[6]
    hum = np.linalg.norm(local - rest, axis=-1)
    expected = {
        "step_size": sizes / median,
        "smoothness": (rest[..., 1:] * rest[..., :-1]).sum(axis=-1) / sizes**2,
        "crest": np.abs(rest).max(axis=-1) / np.sqrt(np.mean(rest**2, axis=-1)),
        "hum": hum / np.maximum(median, np.sort(hum, axis=0)[9]),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(getattr(found, name), values, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("n_electrodes", [3, 6, 20])
def test_each_electrode_is_kriged_from_its_nearest_neighbours(n_electrodes):
    waves = np.random.default_rng(0).normal(size=(n_electrodes, 40))
    distances = np.square(waves[:, None] - waves).sum(axis=2)
    expected = np.eye(n_electrodes)
    for row in range(n_electrodes):
        neighbours = np.argsort(distances[row])[1:6]
        differences = waves[neighbours] - waves[row]
        ridge = 0.02 * distances[row, neighbours[0]] + 1e-4 * distances[row, neighbours[-1]]
        gram = 2 * differences @ differences.T + ridge * np.eye(len(neighbours))
        weights = np.linalg.inv(gram).sum(axis=1)
        expected[row, neighbours] = -weights / weights.sum()
    np.testing.assert_allclose(measures._residual_matrix(distances), expected, atol=1e-6)


def test_every_step_counts_in_one_part():
    data = np.random.default_rng(0).normal(size=(5, 200))[:, ::2]
    squares = np.square(np.diff(data)).sum(axis=0)
    expected = np.add.reduceat(squares, [0, 24, 49, 74])
    np.testing.assert_allclose(_step_powers(data, 4), expected)
