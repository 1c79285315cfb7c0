"""The features that a publisher would get from noise, for `feature=published`.

No samples are generated. In a window of white Gaussian noise, the power in each Fourier bin is an
independent exponential variable, so a band's power is drawn from a gamma distribution.

The smoothing matters most, since it makes the windows of a trial near copies even of noise. The
publisher's files do not state its constants, so those below are assumed.
"""

from collections.abc import Sequence

import numpy as np

from eegemo.datasets.memory import FeatureRows
from eegemo.datasets.noise import MICROVOLTS, NoiseSignal
from eegemo.datasets.publishes_features import PUBLISHED_BANDS
from eegemo.datasets.seed import PUBLISHED_EDGES, PUBLISHED_ROWS, has_electrodes

# `LDS` takes each value for a random walk seen through noise. This is the variance of the walk's
# step over that of the noise, as the LibEER benchmark has it in its version of the smoother.
_LDS_STEP_VARIANCE = 1e-4
_MOVING_AVERAGE_SECONDS = 20


def published_features(
    signal: NoiseSignal,
    variable: str,
    window_seconds: float,
    edges: Sequence[float] = PUBLISHED_EDGES,
) -> FeatureRows:
    """Return a published feature, such as `de_LDS`, for noise, in the bands between `edges`."""
    feature, _, smoothing = variable.partition("_")
    power = _band_power(signal, window_seconds, edges)
    if feature == "psd":
        values = power / np.diff(edges)[:, None]
    else:
        values = 0.5 * np.log(2 * np.pi * np.e * power)

    if smoothing == "LDS":
        values = _smooth_as_random_walk(values)
    elif smoothing == "movingAve":
        values = _moving_average(values, round(_MOVING_AVERAGE_SECONDS / window_seconds))

    if has_electrodes(variable):
        return FeatureRows(values[..., None], signal.channels, PUBLISHED_BANDS, window_seconds)
    return FeatureRows(_of_pairs(feature, values)[..., None], (), PUBLISHED_BANDS, window_seconds)


def _band_power(signal: NoiseSignal, window_seconds: float, edges: Sequence[float]) -> np.ndarray:
    """Draw the power in µV² of each whole window, shaped (windows, bands, channels)."""
    low, high = signal.band or (0, signal.sfreq / 2)
    mean_power_of_bin = MICROVOLTS**2 / ((high - low) * window_seconds)
    bins_in_band = np.diff(edges) * window_seconds
    n_windows = signal.n_samples // round(window_seconds * signal.sfreq)
    shape = (n_windows, len(PUBLISHED_BANDS), len(signal.channels))
    rng = np.random.default_rng(signal.seed)
    return rng.gamma(bins_in_band[:, None], mean_power_of_bin, shape)


def _smooth_as_random_walk(values: np.ndarray) -> np.ndarray:
    """Return what a Kalman smoother gives along the first axis, by one tridiagonal system."""
    from scipy.linalg import solveh_banded

    # The smoother minimises the squared errors plus the squared steps times this weight.
    weight = 1 / _LDS_STEP_VARIANCE
    n_windows = len(values)
    n_neighbours = np.full(n_windows, 2)
    n_neighbours[[0, -1]] = 1
    diagonal = 1 + weight * n_neighbours
    above_diagonal = np.full(n_windows, -weight)
    smoothed = solveh_banded([above_diagonal, diagonal], values.reshape(n_windows, -1))
    return smoothed.reshape(values.shape)


def _moving_average(values: np.ndarray, n_windows: int) -> np.ndarray:
    """Return the mean of so many windows about each, mirroring the trial at its ends."""
    from scipy.ndimage import uniform_filter1d

    return uniform_filter1d(values, n_windows, axis=0)


def _of_pairs(feature: str, entropies: np.ndarray) -> np.ndarray:
    """Return a feature of pairs of electrodes. All channels are alike, so any may form a pair."""
    n_pairs = PUBLISHED_ROWS["dcau" if feature == "dcau" else "dasm"]
    first = entropies[..., :n_pairs]
    second = entropies[..., n_pairs : 2 * n_pairs]
    if feature == "rasm":
        return first / second
    if feature == "asm":
        return np.concatenate([first - second, first / second], axis=-1)
    return first - second
