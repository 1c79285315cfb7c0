"""Resampling, and the removal of drift and mains hum. None of them shifts the phase.

Resampling is *polyphase*. At a ratio of up / down, an output sample falls at one of `up` places, or
*phases*, between two input samples. Each phase has a short filter of its own.
"""

import functools
import math
from fractions import Fraction

import numpy as np

from eegemo.core.kernels import kernel
from eegemo.core.threads import for_each_slice
from eegemo.preprocessing.butterworth import band_pass

# Resampling is flat up to this share of the lower Nyquist frequency, and 80 dB down at Nyquist.
FLAT_SHARE = 0.85
# The window's shape gives those 80 dB, and the filter's length the steepness of its edge.
_KAISER_BETA = 8.0
# The filter reaches this many samples of the lower rate to either side.
_HALF_WIDTH = 35
# An odd rate has millions of taps, so they are interpolated from a table of this many points.
_TABLE_POINTS = 2**16 + 1
# This bounds the number of phases, and keeps the error of any ratio within 1e-5.
_MAX_DENOMINATOR = 100_000
# `_polyphase` is written out for this many rows.
_ROWS_AT_ONCE = 4

# `keep_band` pads each end by this many periods of its slowest edge, in which the filter settles.
_PADDING_CYCLES = 3

# The hum is taken to be steady over this many seconds, which makes the notch 2 Hz wide.
_HUM_SECONDS = 1.0
# This many values are cleaned at a time: enough to hide the cost of a call, and stay in the cache.
_HUM_VALUES = 2**15


def resampling_ratio(old: float, new: float) -> Fraction:
    """Return the output samples per input sample. It is exact for rates such as 255.9 Hz."""
    if new > old:  # so that the way back is the exact inverse
        return 1 / resampling_ratio(new, old)
    return Fraction(new / old).limit_denominator(_MAX_DENOMINATOR)


def resample(signal: np.ndarray, old: float, new: float) -> np.ndarray:
    """Resample (channels, samples) from `old` to `new` Hz. Output sample k is at time k / `new`."""
    ratio = resampling_ratio(old, new)
    if ratio == 1:
        return signal
    bank = _filter_bank(ratio)
    reach = bank.shape[1] // 2
    out = np.empty((len(signal), math.ceil(signal.shape[1] * ratio)))

    def resample_rows(rows: slice) -> None:
        values = np.asarray(signal[rows], dtype=np.float64)
        # Subtracting the offset first keeps a flat channel exactly flat.
        offsets = values[:, :1]
        padded = np.pad(values - offsets, [(0, 0), (reach, reach)], "reflect", reflect_type="odd")
        _polyphase(np.ascontiguousarray(padded), bank, ratio.denominator, out[rows])
        out[rows] += offsets

    for_each_slice(resample_rows, len(signal), _ROWS_AT_ONCE, signal.size)
    return out


@functools.lru_cache(maxsize=4)
def _filter_bank(ratio: Fraction) -> np.ndarray:
    """Return a Kaiser-windowed sinc for each phase, shaped (phases, taps). Each sums to 1."""
    # The filter is laid out in samples of the lower rate, and this converts input samples to them.
    scale = min(float(ratio), 1.0)
    reach = math.ceil(_HALF_WIDTH / scale)
    phases = np.arange(ratio.numerator) / ratio.numerator
    distances = (np.arange(-reach, reach + 1) - phases[:, None]) * scale
    # The cut-off lies midway between the end of the flat part and the Nyquist frequency.
    grid = np.linspace(-_HALF_WIDTH, _HALF_WIDTH, _TABLE_POINTS)
    table = np.sinc(grid * (1 + FLAT_SHARE) / 2) * np.kaiser(len(grid), _KAISER_BETA)
    # Transposed, successive distances are close to each other, so `interp` finds them quickly.
    bank = np.interp(distances.T, grid, table, left=0, right=0).T.copy()
    return bank / bank.sum(axis=1, keepdims=True)


@kernel("const f8[:, ::1]", "const f8[:, ::1]", "i8", "f8[:, ::1]", reorder=True)
def _polyphase(padded: np.ndarray, bank: np.ndarray, down: int, out: np.ndarray) -> None:
    """Resample up to four rows into `out`. Doing four at once loads each filter tap only once.

    Args:
        padded: The rows, extended at each end by half a filter.
        bank: The filters, shaped (phases, taps).
        down: The denominator of the resampling ratio. Its numerator is the number of phases.
    """
    up, n_taps = bank.shape
    # With fewer than four rows, the last one is computed several times over.
    last_row = len(out) - 1
    row_1 = min(1, last_row)
    row_2 = min(2, last_row)
    for k in range(out.shape[1]):
        start, phase = divmod(k * down, up)
        samples_0 = padded[0, start:]
        samples_1 = padded[row_1, start:]
        samples_2 = padded[row_2, start:]
        samples_3 = padded[last_row, start:]
        taps = bank[phase]
        sum_0 = sum_1 = sum_2 = sum_3 = 0.0
        for tap in range(n_taps):
            sum_0 += samples_0[tap] * taps[tap]
            sum_1 += samples_1[tap] * taps[tap]
            sum_2 += samples_2[tap] * taps[tap]
            sum_3 += samples_3[tap] * taps[tap]
        out[0, k] = sum_0
        out[row_1, k] = sum_1
        out[row_2, k] = sum_2
        out[last_row, k] = sum_3


def keep_band(signal: np.ndarray, sfreq: float, low: float, high: float = math.inf) -> np.ndarray:
    """Keep `low` to `high` Hz of (channels, samples), with a zero-phase Butterworth of order 4."""
    slowest_edge = low or high
    padding = math.ceil(_PADDING_CYCLES * sfreq / slowest_edge)
    return band_pass(signal, sfreq, low, high, order=4, padding=padding)


def remove_hum(signal: np.ndarray, sfreq: float, frequency: float) -> np.ndarray:
    """Subtract a tone whose amplitude and phase may wander from (channels, samples).

    The signal is shifted down by `frequency`, and its moving average is the tone's amplitude and
    phase. In the middle this is a notch 2 Hz wide. Unlike a recursive notch it does not ring at the
    ends, which are most of a short baseline.
    """
    from scipy.signal import oaconvolve

    n_samples = signal.shape[1]
    if n_samples < sfreq * _HUM_SECONDS / 4:  # too short to tell the tone from the EEG around it
        return signal
    radians_per_sample = 2 * np.pi * frequency / sfreq
    carrier = np.exp(1j * radians_per_sample * np.arange(n_samples))
    odd_length = round(_HUM_SECONDS * sfreq) // 2 * 2 + 1
    window = np.hanning(odd_length)
    # The second difference drops slow waves, and keeps the tone up to this gain.
    difference_gain = 2 * np.cos(radians_per_sample) - 2
    # The first and the last sample have no second difference, so they weigh nothing in the average.
    window_weight = oaconvolve(np.pad(np.ones(n_samples - 2), 1), window, mode="same")

    cleaned = np.empty(signal.shape)
    n_rows_at_once = max(1, _HUM_VALUES // n_samples)
    for first in range(0, len(signal), n_rows_at_once):
        rows = slice(first, first + n_rows_at_once)
        fast_waves = np.pad(np.diff(signal[rows], 2), [(0, 0), (1, 1)]) / difference_gain
        moving_sum = oaconvolve(fast_waves * carrier.conj(), window[None], mode="same", axes=1)
        hum = (2 * moving_sum / window_weight * carrier).real
        cleaned[rows] = signal[rows] - hum
    return cleaned
