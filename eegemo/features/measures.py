"""Correlation, phase locking and differential entropy, and the kernels behind them."""

import math

import numpy as np

from eegemo.core.kernels import kernel
from eegemo.features import gpu
from eegemo.features.batches import Array, check_finite, per_window

_TINY = np.float32(1e-36)  # keeps a sample of modulus 0 from being divided by 0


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


@kernel("f4[:, :, ::1]", "f4[:, :, ::1]")
def _to_phasors(real: np.ndarray, imaginary: np.ndarray) -> None:
    """Give each sample of the analytic signal modulus 1, in place. A flat channel keeps 0."""
    count, channels, n = real.shape
    for w in range(count):
        for c in range(channels):
            cos, sin = real[w, c], imaginary[w, c]
            for t in range(n):
                x, y = cos[t], sin[t]
                factor = np.float32(1) / math.sqrt(x * x + y * y + _TINY)
                cos[t], sin[t] = x * factor, y * factor


def _correlation(windows: np.ndarray) -> np.ndarray:
    rows = unit_rows(windows)
    upper = np.triu(rows @ rows.copy().mT).clip(-1, 1)
    return upper + np.triu(upper, 1).mT


def _phase_locking(windows: np.ndarray) -> np.ndarray:
    cos = unit_rows(windows)
    sin = _hilbert(cos)
    _to_phasors(cos, sin)
    # The sum's real part is symmetric and its imaginary part antisymmetric. Added together
    # they take two products instead of four, and the modulus can still be recovered.
    both = (sin + cos) @ cos.mT + (sin - cos) @ sin.mT
    squares = (both**2 + both.mT**2).astype(np.float64)
    return np.minimum(np.sqrt(squares / 2) / windows.shape[-1], 1)


def _hilbert(rows: np.ndarray) -> np.ndarray:
    """Return the imaginary part of the analytic signal of (..., samples)."""
    from scipy import fft

    spectrum = fft.rfft(rows)
    spectrum *= -1j  # `irfft` ignores what this leaves at 0 Hz and at Nyquist
    return fft.irfft(spectrum, rows.shape[-1])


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


def _entropy(windows: np.ndarray) -> np.ndarray:
    variance = np.empty(windows.shape[:2])
    check_finite(_standardise(windows, variance, np.empty((0, 0, 0), np.float32)))
    return gaussian_entropy(variance, flat=0)


def gaussian_entropy(variance: np.ndarray, flat: float) -> np.ndarray:
    """½ ln(2πe σ²), and `flat` where the variance is 0."""
    unknown = np.full_like(variance, 2 * flat)
    return np.log(2 * math.pi * math.e * variance, out=unknown, where=variance > 0) / 2


@kernel("f8[:, ::1]", "i8", "i8", "f8[:, :]")
def lane_variances(lanes: np.ndarray, step: int, length: int, out: np.ndarray) -> None:
    """Fill (windows, channels) with the variances of windows cut from (samples, lanes)."""
    width = lanes.shape[1]
    sums = np.empty((2, width))
    for w in range(len(out)):
        window = lanes[w * step : w * step + length]
        sums[:] = 0
        for t in range(len(window)):
            for lane in range(width):
                deviation = window[t, lane] - window[0, lane]
                sums[0, lane] += deviation
                sums[1, lane] += deviation * deviation
        for lane in range(out.shape[1]):
            out[w, lane] = sums[1, lane] / length - (sums[0, lane] / length) ** 2


def unit_rows(windows: np.ndarray) -> np.ndarray:
    """Give each channel mean 0 and length 1, after which float32 loses nothing that matters.

    Takes C-ordered float64 (windows, channels, samples). A constant channel becomes all 0.
    """
    rows = np.empty(windows.shape, np.float32)
    check_finite(_standardise(windows, np.empty(windows.shape[:2]), rows))
    return rows


@kernel("const f8[:, :, ::1]", "f8[:, ::1]", "f4[:, :, ::1]", reorder=True)
def _standardise(windows: np.ndarray, variance: np.ndarray, rows: np.ndarray) -> bool:
    """Fill `variance`, and `rows` unless it is empty. Tell whether every value was finite."""
    count, channels, n = windows.shape
    finite = True
    for w in range(count):
        for c in range(channels):
            row = windows[w, c]
            # Measured from the first sample, a constant is exactly 0 and an offset cancels.
            origin, total, squares = row[0], 0.0, 0.0
            for t in range(n):
                deviation = row[t] - origin
                total += deviation
                squares += deviation * deviation
            finite &= squares < math.inf  # reordering would optimise `isfinite` away
            spread = max(squares - total * total / n, 0.0)
            variance[w, c] = spread / n
            if rows.size:
                mean, factor = origin + total / n, 1 / math.sqrt(spread) if spread > 0 else 0.0
                for t in range(n):
                    rows[w, c, t] = (row[t] - mean) * factor
    return finite
