"""Correlation, phase locking and differential entropy, and the kernels behind them.

Each public function checks its input through `per_window`, which calls a private one on chunks of
float64 windows shaped (windows, channels, samples). A tensor on a GPU goes to `gpu` instead.
A `@kernel` is a loop that Numba compiles; the decorator's strings are its arguments' types.
"""

import math

import numpy as np

from eegemo.core.kernels import kernel
from eegemo.features import gpu
from eegemo.features.batches import Array, check_finite, per_window

# Keeps a sample of modulus 0 from being divided by 0.
_TINY = np.float32(1e-36)


def pcc(x: Array) -> Array:
    """Pearson's correlation between channels. A constant channel has 0, even with itself.

    Args:
        x: An array or tensor shaped (..., channels, samples), with no NaN.

    Returns:
        The same kind, shaped (..., channels, channels), from −1 to 1 and exact to about 1e-6.

    Examples:
        >>> wave = np.sin(2 * np.pi * 10 * np.arange(128) / 128)
        >>> pcc(np.array([wave, -3 * wave])).round(3).tolist()
        [[1.0, -1.0], [-1.0, 1.0]]
    """
    return per_window(x, _correlation, on_gpu=gpu.pcc)


def plv(x: Array) -> Array:
    """Phase-locking value between channels (Lachaux et al., 1999), from 0 to 1.

    It is the modulus of the mean of exp(i(φ₁ − φ₂)), where φ is the angle of the analytic signal
    of the window less its mean. The mean is over the window's samples, where Lachaux et al. take
    it over trials. A constant channel has 0, even with itself.

    Args:
        x: An array or tensor shaped (..., channels, samples), with no NaN. Filter it first for
            the phase of one band.

    Returns:
        The same kind, shaped (..., channels, channels), and exact to about 1e-6.

    Examples:
        Two 10 Hz waves are locked whatever the lag between them, and a 13 Hz one is not.

        >>> angle = 2 * np.pi * np.arange(128) / 128
        >>> waves = np.array([np.sin(10 * angle), np.cos(10 * angle), np.sin(13 * angle)])
        >>> plv(waves)[0].round(3).tolist()
        [1.0, 1.0, 0.0]
    """
    return per_window(x, _phase_locking, on_gpu=gpu.plv)


def differential_entropy(x: Array) -> Array:
    """Differential entropy ½ ln(2πe σ²) in nats, of the signal as given (Duan et al., 2013).

    σ² is the population variance. A constant channel, whose entropy would be −∞, gives 0.

    Args:
        x: An array or tensor shaped (..., channels, samples), with no NaN. It is not filtered.

    Returns:
        The same kind, shaped (..., channels).

    Examples:
        Doubling the amplitude adds ln 2.

        >>> wave = 10 * np.sin(2 * np.pi * 10 * np.arange(128) / 128)
        >>> differential_entropy(np.array([wave, 2 * wave])).round(3).tolist()
        [3.375, 4.068]
    """
    return per_window(x, _entropy, pairwise=False, on_gpu=gpu.differential_entropy)


def gaussian_entropy(variance: np.ndarray, flat: float) -> np.ndarray:
    """Return ½ ln(2πe σ²) for each variance σ², and the value `flat` where it is 0."""
    doubled = np.full_like(variance, 2 * flat)
    np.log(2 * math.pi * math.e * variance, out=doubled, where=variance > 0)
    return doubled / 2


@kernel("f8[:, ::1]", "i8", "i8", "f8[:, :]")
def lane_variances(lanes: np.ndarray, step: int, length: int, out: np.ndarray) -> None:
    """Fill `out`, shaped (windows, channels), with the variances of windows cut from `lanes`.

    Args:
        lanes: A column for each channel, as `butterworth.band_pass_lanes` gives them. Columns
            beyond the channels of `out` are ignored.
        step: Samples from one window to the next.
        length: Samples in a window.
    """
    n_lanes = lanes.shape[1]
    sums = np.empty((2, n_lanes))  # of the deviations, and of their squares
    for w in range(len(out)):
        window = lanes[w * step : w * step + length]
        sums[:] = 0
        for t in range(len(window)):
            for lane in range(n_lanes):
                # Measured from the first sample, a constant is exactly 0.
                deviation = window[t, lane] - window[0, lane]
                sums[0, lane] += deviation
                sums[1, lane] += deviation * deviation
        for lane in range(out.shape[1]):
            out[w, lane] = sums[1, lane] / length - (sums[0, lane] / length) ** 2


def _correlation(windows: np.ndarray) -> np.ndarray:
    """Return each window's correlation matrix, which is exactly symmetric."""
    rows = _unit_rows(windows)
    # The copy makes NumPy use the general matrix product, and not its routine for A Aᵀ.
    products = rows @ rows.copy().mT
    upper = np.triu(products).clip(-1, 1)
    return upper + np.triu(upper, 1).mT


def _phase_locking(windows: np.ndarray) -> np.ndarray:
    """Return each window's matrix of phase-locking values."""
    # These are the parts of the analytic signal, and then the cosine and the sine of its phase.
    cos = _unit_rows(windows)
    sin = _hilbert(cos)
    _to_phasors(cos, sin)
    # The sum of exp(i(φ₁ − φ₂)) has a symmetric real part R and an antisymmetric imaginary part I.
    # R + I takes two matrix products instead of four, and its transpose is R − I.
    real_plus_imaginary = (sin + cos) @ cos.mT + (sin - cos) @ sin.mT
    # (R + I)² + (R − I)² is twice the squared modulus.
    squares = (real_plus_imaginary**2 + real_plus_imaginary.mT**2).astype(np.float64)
    return np.minimum(np.sqrt(squares / 2) / windows.shape[-1], 1)


def _hilbert(rows: np.ndarray) -> np.ndarray:
    """Return the imaginary part of the analytic signal of (..., samples)."""
    from scipy import fft

    spectrum = fft.rfft(rows)
    spectrum *= -1j  # `irfft` ignores what this leaves at 0 Hz and at Nyquist
    return fft.irfft(spectrum, rows.shape[-1])


@kernel("f4[:, :, ::1]", "f4[:, :, ::1]")
def _to_phasors(real: np.ndarray, imaginary: np.ndarray) -> None:
    """Give each sample of the analytic signal modulus 1, in place. A flat channel keeps 0."""
    n_windows, n_channels, n_samples = real.shape
    for w in range(n_windows):
        for c in range(n_channels):
            real_row = real[w, c]
            imaginary_row = imaginary[w, c]
            for t in range(n_samples):
                x = real_row[t]
                y = imaginary_row[t]
                factor = np.float32(1) / math.sqrt(x * x + y * y + _TINY)
                real_row[t] = x * factor
                imaginary_row[t] = y * factor


def _entropy(windows: np.ndarray) -> np.ndarray:
    """Return the differential entropy of each window and channel."""
    variance = np.empty(windows.shape[:2])
    no_rows = np.empty((0, 0, 0), np.float32)
    all_finite = _standardise(windows, variance, no_rows)
    check_finite(all_finite)
    return gaussian_entropy(variance, flat=0)


def _unit_rows(windows: np.ndarray) -> np.ndarray:
    """Give each channel mean 0 and norm 1, after which float32 loses nothing that matters.

    A constant channel becomes all 0.
    """
    variance = np.empty(windows.shape[:2])
    rows = np.empty(windows.shape, np.float32)
    all_finite = _standardise(windows, variance, rows)
    check_finite(all_finite)
    return rows


@kernel("const f8[:, :, ::1]", "f8[:, ::1]", "f4[:, :, ::1]", reorder=True)
def _standardise(windows: np.ndarray, variance: np.ndarray, rows: np.ndarray) -> bool:
    """Measure each channel of each window, and return whether every sample was finite.

    Args:
        variance: Receives each channel's variance.
        rows: Receives each channel with mean 0 and norm 1. Pass an empty array to skip that.
    """
    n_windows, n_channels, n_samples = windows.shape
    all_finite = True
    for w in range(n_windows):
        for c in range(n_channels):
            row = windows[w, c]
            # Measured from the first sample, a constant is exactly 0 and an offset cancels.
            origin = row[0]
            total = 0.0
            squares = 0.0
            for t in range(n_samples):
                deviation = row[t] - origin
                total += deviation
                squares += deviation * deviation
            all_finite &= squares < math.inf  # reordering would optimise `isfinite` away
            centred_squares = max(squares - total * total / n_samples, 0.0)
            variance[w, c] = centred_squares / n_samples
            if rows.size:
                mean = origin + total / n_samples
                factor = 1 / math.sqrt(centred_squares) if centred_squares > 0 else 0.0
                for t in range(n_samples):
                    rows[w, c, t] = (row[t] - mean) * factor
    return all_finite
