"""The statistics by which `faults` judges each electrode in each second.

They are made from two views of the signal, both float32 and shaped (electrodes, seconds, samples):

- *Steps* are the differences from one sample to the next. They ignore offsets and drift, and bring
  out noise, pops and hum.
- *Slow waves* are smoothed steps, which hold about 4–16 Hz. EEG is strong there and muscle is weak,
  so good electrodes resemble their neighbours.

No positions are needed. An electrode's neighbours are those at the least *electrical distance*,
which is the variance of the difference between two electrodes.

The arrays may have a further first axis. It holds separate signals, which are measured at once.
"""

import functools
from dataclasses import dataclass

import numpy as np

from eegemo.core.kernels import kernel

# The axes of a measure.
ELECTRODES = -2
SECONDS = -1

# A signal is averaged down to no less than this rate, in Hz, which still holds both kinds of hum.
_MIN_STEP_RATE = 120
# The rate of the slow waves, in Hz. Differences at this rate hold about 4–16 Hz.
_SLOW_RATE = 32
_MAINS_FREQUENCIES = (50, 60)
# An electrode is predicted from this many others. More would add distant ones, which tell little.
_N_NEIGHBOURS = 5
# With fewer electrodes one bad one would spoil their mean, so their slower median is used.
_MIN_ELECTRODES_FOR_MEAN = 12
# These shares of the nearest and the farthest neighbour's distance are added to the diagonal of
# the kriging system. That keeps it solvable where neighbours carry the same signal.
_RIDGE_OF_NEAREST = 0.02
_RIDGE_OF_FARTHEST = 1e-4
# Loops over a multiple of this many values leave no slow remainder.
_VALUES_AT_ONCE = 32
# The bits of a float32 that hold its size.
_ALL_BUT_SIGN = 0x7FFFFFFF


@dataclass(frozen=True)
class Measures:
    """Statistics shaped (electrodes, seconds), or (electrodes, 1) for the last two.

    All are ratios, so none depends on the signal's unit. Only `correlation` depends on the
    reference. Below, "over" means "divided by". The *usual step* is the larger of two step sizes:
    the median electrode's in that second, and this electrode's in its median second.

    Attributes:
        step_size: The size of the steps, over that of the median electrode.
        smoothness: The correlation of each step with the next, which is high in a blink.
        peak: The largest step, over the usual step.
        crest: The largest step, over the size of this electrode's steps in the same second.
        hum: The size of the steps that 50 or 60 Hz cause, over the larger of the median electrode's
            step size and the upper quartile of the hum.
        error: The error in predicting the slow waves from the neighbours' slow waves, over the
            median electrode's error.
        unexplained: The same error, over the size of this electrode's slow waves.
        nearest_distance: The size of the difference from the nearest electrode's slow waves, over
            the same for the median electrode.
        correlation: The highest correlation of the slow waves with any other electrode's.
    """

    step_size: np.ndarray
    smoothness: np.ndarray
    peak: np.ndarray
    crest: np.ndarray
    hum: np.ndarray
    error: np.ndarray
    unexplained: np.ndarray
    nearest_distance: np.ndarray
    correlation: np.ndarray


def steps_by_second(data: np.ndarray, sfreq: float) -> tuple[np.ndarray, float]:
    """Return the steps of a signal, shaped (electrodes, seconds, samples), and their rate in Hz.

    A signal at a high rate is averaged down first. Each "second" is an equal part of the signal
    that lasts about a second. The few samples that are left over are dropped.
    """
    n_electrodes = len(data)
    decimation = max(1, int(sfreq // _MIN_STEP_RATE))
    if decimation > 1:
        n_used = data.shape[1] // decimation * decimation
        runs = data[:, :n_used].reshape(n_electrodes, -1, decimation)
        data = runs @ np.full(decimation, 1 / decimation)  # the mean of each run
    rate = sfreq / decimation
    n_seconds = max(1, round(data.shape[1] / rate))
    length = (data.shape[1] - 1) // n_seconds
    n_steps = n_seconds * length
    steps = np.empty((n_electrodes, n_steps), np.float32)
    _subtract_neighbours(np.asarray(data, np.float64), steps)
    return steps.reshape(n_electrodes, n_seconds, length), rate


@kernel("const f8[:, :]", "f4[:, ::1]")
def _subtract_neighbours(data: np.ndarray, steps: np.ndarray) -> None:
    """Fill `steps` with each row's first differences. NumPy would round them through a buffer."""
    for row in range(len(steps)):
        for t in range(steps.shape[1]):
            steps[row, t] = data[row, t + 1] - data[row, t]


def slow_waves(steps: np.ndarray, rate: float) -> np.ndarray:
    """Smooth each second's steps down to about `_SLOW_RATE` values."""
    length = steps.shape[-1]
    waves = steps.reshape(-1, length) @ _slow_basis(length, rate)
    return waves.reshape(*steps.shape[:-1], -1)


def measure_electrodes(steps: np.ndarray, waves: np.ndarray, rate: float) -> Measures:
    """Compare these electrodes with each other, given their steps and their slow waves."""
    n_electrodes, _, length = steps.shape[-3:]
    by_second = (*steps.shape[:-1], -1)
    by_electrode = (*steps.shape[:-2], -1)
    # What all electrodes share, such as the reference, says nothing of any one of them.
    if n_electrodes >= _MIN_ELECTRODES_FOR_MEAN:
        common_steps = steps.mean(axis=-3, keepdims=True)
    else:
        common_steps = np.median(steps, axis=-3, keepdims=True)

    # Take the hum out of each second's steps, and measure the two parts.
    stacked = np.ascontiguousarray(steps).reshape(-1, *steps.shape[-3:])
    stacked_common = np.ascontiguousarray(common_steps).reshape(len(stacked), -1, length)
    sizes = np.empty((4, *stacked.shape[:-1]), np.float32)
    _measure_steps(stacked, stacked_common, _hum_basis(length, rate), sizes)
    hum, step_size, lag_products, largest_step = sizes.reshape(4, *steps.shape[:-1])
    peak = largest_step * length**0.5  # on the scale of a norm
    median_step = lower_median(step_size, ELECTRODES)
    usual_step = np.maximum(median_step, lower_median(step_size, SECONDS))
    upper_quartile_hum = _ranked(hum, 3 * (n_electrodes - 1) // 4, ELECTRODES)

    # Predict each electrode's slow waves from its neighbours'. Each second is scaled to count
    # alike, so that one movement does not decide who the neighbours are.
    local_waves = waves - slow_waves(common_steps, rate)
    amplitude = norm(local_waves)
    second_weights = _ratio(np.ones_like(median_step), upper_median(amplitude, ELECTRODES))
    weighted_waves = (local_waves * second_weights[..., None]).reshape(by_electrode)
    distances = _electrical_distances(weighted_waves)
    residuals = _residual_matrix(distances) @ weighted_waves
    error = norm(residuals.reshape(by_second))
    nearest = _ranked(distances, 1, axis=-1)  # the first is the electrode itself

    return Measures(
        step_size=_ratio(step_size, median_step),
        smoothness=_ratio(lag_products, step_size**2),
        peak=_ratio(peak, usual_step),
        crest=_ratio(peak, step_size),
        hum=_ratio(hum, np.maximum(median_step, upper_quartile_hum)),
        error=_ratio(error, lower_median(error, ELECTRODES)),
        unexplained=_ratio(error, amplitude * second_weights),
        nearest_distance=np.sqrt(_ratio(nearest, upper_median(nearest, ELECTRODES))),
        correlation=_highest_correlation(waves),
    )


@kernel(
    "const f4[:, :, :, ::1]",
    "const f4[:, :, ::1]",
    "const f4[:, ::1]",
    "f4[:, :, :, ::1]",
    reorder=True,
)
def _measure_steps(
    steps: np.ndarray, common: np.ndarray, hum_basis: np.ndarray, sizes: np.ndarray
) -> None:
    """Measure each second's steps, less the `common` ones, while they are in the cache.

    Args:
        steps: Shaped (signals, electrodes, seconds, samples). `common` lacks the electrodes.
        sizes: Gets four arrays: the norm of the hum, and of the rest its norm, the sum of each
            step times the next, and the largest step.
    """
    n_signals, n_electrodes, n_seconds, length = steps.shape
    n_tones, padded_length = hum_basis.shape
    local = np.zeros(padded_length + 1, np.float32)
    # Sizes are ordered as their bits are, and only a maximum of integers is vectorised.
    local_bits = local.view(np.int32)
    largest = np.zeros(1, np.float32)
    largest_bits = largest.view(np.int32)
    for signal, electrode, second in np.ndindex(n_signals, n_electrodes, n_seconds):
        for t in range(length):
            local[t] = steps[signal, electrode, second, t] - common[signal, second, t]
        hum_power = np.float32(0)
        for tone in range(n_tones):
            amount = np.float32(0)
            for t in range(padded_length):
                amount += local[t] * hum_basis[tone, t]
            for t in range(padded_length):
                local[t] -= amount * hum_basis[tone, t]
            hum_power += amount * amount

        power = np.float32(0)
        lag_product = np.float32(0)
        bits = 0
        for t in range(padded_length):
            power += local[t] * local[t]
            lag_product += local[t] * local[t + 1]
        for t in range(padded_length):
            bits = max(bits, local_bits[t] & _ALL_BUT_SIGN)
        largest_bits[0] = bits
        sizes[0, signal, electrode, second] = np.sqrt(hum_power)
        sizes[1, signal, electrode, second] = np.sqrt(power)
        sizes[2, signal, electrode, second] = lag_product
        sizes[3, signal, electrode, second] = largest[0]


def lower_median(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the lower of the middle values. On small arrays it is far quicker than `np.median`."""
    return _ranked(values, (values.shape[axis] - 1) // 2, axis)


def upper_median(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the upper of the middle values. It is not 0 even if half of them are."""
    return _ranked(values, values.shape[axis] // 2, axis)


def _ranked(values: np.ndarray, rank: int, axis: int) -> np.ndarray:
    """Return the value of this rank along an axis, from the lowest. The axis is kept."""
    return np.sort(values, axis).take([rank], axis)


def norm(values: np.ndarray) -> np.ndarray:
    """Return the Euclidean length along the last axis, with no temporary array of squares."""
    return np.sqrt(np.einsum("...i,...i->...", values, values))


def _ratio(values: np.ndarray, divisors: np.ndarray) -> np.ndarray:
    """Divide by sizes that may be 0, as those of a flat electrode are."""
    return values / np.maximum(divisors, 1e-15)


@functools.lru_cache(maxsize=64)
def _hum_basis(length: int, rate: float) -> np.ndarray:
    """Return orthonormal rows that span the mains' hum in `length` steps, padded with zeros."""
    samples = np.arange(length)
    ramp = np.linspace(-1, 1, length)
    columns = []
    for frequency in _MAINS_FREQUENCIES:
        if frequency < rate / 2:
            tone = np.exp(2j * np.pi * frequency / rate * samples)
            # The mains' frequency is never exact. A tone times a ramp covers its slipping phase.
            slipping = tone * ramp
            columns += [tone.real, tone.imag, slipping.real, slipping.imag]
    basis = np.zeros((len(columns), length + -length % _VALUES_AT_ONCE), np.float32)
    if columns:
        orthonormal, _ = np.linalg.qr(np.array(columns).T)
        basis[: orthonormal.shape[1], :length] = orthonormal.T
    return basis


@functools.lru_cache(maxsize=64)
def _slow_basis(length: int, rate: float) -> np.ndarray:
    """Return a column for each value of a second's slow waves: a Hann window, three values wide."""
    spacing = max(1.0, rate / _SLOW_RATE)
    centres = np.arange(spacing, length - spacing, spacing)
    half_width = 1.5 * spacing
    offsets = (np.arange(length)[:, None] - centres) / half_width
    windows = np.cos(np.pi / 2 * offsets.clip(-1, 1)) ** 2
    return windows.astype(np.float32)


def _electrical_distances(waves: np.ndarray) -> np.ndarray:
    """Return the summed squared difference between each two rows of (electrodes, samples)."""
    products = (waves @ waves.mT).astype(float)
    powers = np.linalg.diagonal(products)
    return np.maximum(powers[..., :, None] + powers[..., None, :] - 2 * products, 0)


def _residual_matrix(distances: np.ndarray) -> np.ndarray:
    """Return a matrix that turns the electrodes' signals into their errors of prediction.

    Each electrode is predicted as a weighted sum of its neighbours. The weights come from ordinary
    kriging on the electrical distances. They sum to one, so the reference cancels.
    """
    n_electrodes = distances.shape[-1]
    stacked = np.ascontiguousarray(distances).reshape(-1, n_electrodes, n_electrodes)
    matrices = np.zeros(stacked.shape, np.float32)
    _krige(stacked, matrices)
    return matrices.reshape(distances.shape)


@kernel("const f8[:, :, ::1]", "f4[:, :, ::1]")
def _krige(all_distances: np.ndarray, matrices: np.ndarray) -> None:
    """Fill in `_residual_matrix` for each signal. NumPy is slow at so many tiny systems."""
    n_electrodes = all_distances.shape[1]
    n = min(_N_NEIGHBOURS, n_electrodes - 1)
    neighbours = np.empty(n + 1, np.int64)  # the last place takes the one that drops out
    system = np.empty((n, n + 1))  # its last column is the right-hand side
    for signal in range(len(all_distances)):
        distances = all_distances[signal]
        for electrode in range(n_electrodes):
            to_others = distances[electrode]

            # Insert each other electrode among the nearest so far.
            n_found = 0
            for other in range(n_electrodes):
                if other == electrode:
                    continue
                place = n_found
                while place > 0 and to_others[other] < to_others[neighbours[place - 1]]:
                    neighbours[place] = neighbours[place - 1]
                    place -= 1
                neighbours[place] = other
                n_found = min(n_found + 1, n)

            # This is twice the covariance of the electrode's differences from its neighbours.
            nearest = to_others[neighbours[0]]
            farthest = to_others[neighbours[n - 1]]
            ridge = _RIDGE_OF_NEAREST * nearest + _RIDGE_OF_FARTHEST * farthest + 1e-30  # never 0
            for i in range(n):
                for j in range(n):
                    between = distances[neighbours[i], neighbours[j]]
                    system[i, j] = to_others[neighbours[i]] + to_others[neighbours[j]] - between
                system[i, i] += ridge
                system[i, n] = 1

            # Gauss–Jordan elimination. A covariance needs no exchange of rows.
            for pivot in range(n):
                for i in range(n):
                    if i != pivot:
                        factor = system[i, pivot] / system[pivot, pivot]
                        for j in range(pivot + 1, n + 1):
                            system[i, j] -= factor * system[pivot, j]
            total = 0.0
            for i in range(n):
                system[i, n] /= system[i, i]
                total += system[i, n]
            matrices[signal, electrode, electrode] = 1
            for i in range(n):
                matrices[signal, electrode, neighbours[i]] = -system[i, n] / total


def _highest_correlation(waves: np.ndarray) -> np.ndarray:
    """Return each electrode's highest absolute correlation with another, averaged over seconds."""
    n_electrodes, n_seconds, _ = waves.shape[-3:]
    unit_waves = _ratio(waves, norm(waves)[..., None]).reshape(*waves.shape[:-2], -1)
    correlations = unit_waves @ unit_waves.mT / n_seconds
    is_other = ~np.eye(n_electrodes, dtype=bool)
    return np.abs(correlations * is_other).max(axis=-1, keepdims=True)
