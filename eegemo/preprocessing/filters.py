"""Resampling, and the removal of drift and mains hum. None of them shifts the phase."""

import functools
import math
from fractions import Fraction

import numpy as np

from eegemo.core.kernels import kernel
from eegemo.core.threads import for_each_slice
from eegemo.preprocessing.butterworth import band_pass

# Resampling is flat up to this share of the lower Nyquist frequency, and 80 dB down at it.
FLAT_SHARE = 0.85
_KAISER_BETA = 8.0
_HALF_WIDTH = 35  # of the resampling filter, in samples of the lower rate
_HUM_SECONDS = 1.0  # over which the hum is taken to be steady
_HUM_VALUES = 2**15  # cleaned at a time: enough to hide the cost of a call, and stay in the cache


def resampling_ratio(old: float, new: float) -> Fraction:
    """Output samples per input sample: exact for rates such as 255.9 Hz, else within 1e-5."""
    if new > old:  # so that the way back is the exact inverse
        return 1 / resampling_ratio(new, old)
    return Fraction(new / old).limit_denominator(100_000)


def resample(signal: np.ndarray, old: float, new: float) -> np.ndarray:
    """Polyphase resampling of (channels, samples). Output sample k is at time k / `new`."""
    ratio = resampling_ratio(old, new)
    if ratio == 1:
        return signal
    bank = _filter_bank(ratio)
    reach = bank.shape[1] // 2
    out = np.empty((len(signal), math.ceil(signal.shape[1] * ratio)))

    def resample_rows(rows: slice) -> None:
        values = np.asarray(signal[rows], dtype=np.float64)
        # Subtracting the offset first keeps a flat channel exactly flat.
        level = values[:, :1]
        padded = np.pad(values - level, [(0, 0), (reach, reach)], "reflect", reflect_type="odd")
        _polyphase(np.ascontiguousarray(padded), bank, ratio.denominator, out[rows])
        out[rows] += level

    for_each_slice(resample_rows, len(signal), 4, signal.size)
    return out


@functools.lru_cache(maxsize=4)
def _filter_bank(ratio: Fraction) -> np.ndarray:
    """Kaiser-windowed sincs shaped (phases, taps): one for each place between two inputs."""
    scale = min(float(ratio), 1.0)
    reach = math.ceil(_HALF_WIDTH / scale)
    phases = np.arange(ratio.numerator) / ratio.numerator
    distance = (np.arange(-reach, reach + 1) - phases[:, None]) * scale
    # An odd rate has millions of taps, so they are interpolated from one fine table.
    grid = np.linspace(-_HALF_WIDTH, _HALF_WIDTH, 2**16 + 1)
    curve = np.sinc(grid * (1 + FLAT_SHARE) / 2) * np.kaiser(len(grid), _KAISER_BETA)
    bank = np.interp(distance.T, grid, curve, left=0, right=0).T.copy()
    return bank / bank.sum(axis=1, keepdims=True)


@kernel("const f8[:, ::1]", "const f8[:, ::1]", "i8", "f8[:, ::1]", reorder=True)
def _polyphase(padded: np.ndarray, bank: np.ndarray, down: int, out: np.ndarray) -> None:
    """Resample up to four rows, which share each tap as it is loaded."""
    up, width = bank.shape
    i, j, last = min(1, len(out) - 1), min(2, len(out) - 1), len(out) - 1
    for k in range(out.shape[1]):
        start, phase = divmod(k * down, up)
        a, b, c, d = padded[0, start:], padded[i, start:], padded[j, start:], padded[last, start:]
        taps = bank[phase]
        first = second = third = fourth = 0.0
        for tap in range(width):
            first += a[tap] * taps[tap]
            second += b[tap] * taps[tap]
            third += c[tap] * taps[tap]
            fourth += d[tap] * taps[tap]
        out[0, k], out[i, k], out[j, k], out[last, k] = first, second, third, fourth


def keep_band(signal: np.ndarray, sfreq: float, low: float, high: float = math.inf) -> np.ndarray:
    """Zero-phase Butterworth of order 4 on (channels, samples), padded for its slowest edge."""
    return band_pass(
        signal, sfreq, low, high, order=4, padding=math.ceil(3 * sfreq / (low or high))
    )


def remove_hum(signal: np.ndarray, sfreq: float, frequency: float) -> np.ndarray:
    """Subtract a tone whose amplitude and phase may wander from (channels, samples).

    In the middle this is a notch 2 Hz wide. Unlike a recursive notch it does not ring at the
    ends, which are most of a short baseline.
    """
    from scipy.signal import oaconvolve

    n = signal.shape[1]
    if n < sfreq * _HUM_SECONDS / 4:
        return signal
    turn = 2 * np.pi * frequency / sfreq
    carrier = np.exp(1j * turn * np.arange(n))
    window = np.hanning(round(_HUM_SECONDS * sfreq) // 2 * 2 + 1)
    weight = oaconvolve(np.pad(np.ones(n - 2), 1), window, mode="same")
    cleaned = np.empty(signal.shape)
    at_once = max(1, _HUM_VALUES // n)
    for first in range(0, len(signal), at_once):
        values = signal[first : first + at_once]
        # The second difference keeps the tone, up to a known gain, and drops slow waves.
        fast = np.pad(np.diff(values, 2), [(0, 0), (1, 1)]) / (2 * np.cos(turn) - 2)
        summed = oaconvolve(fast * carrier.conj(), window[None], mode="same", axes=1)
        cleaned[first : first + at_once] = values - (2 * summed / weight * carrier).real
    return cleaned
