"""Butterworth filters that match SciPy's `butter` and `sosfiltfilt`.

SciPy filters one channel at a time, and `scipy.signal` takes a second to import. Here channels
run side by side in vector registers.
"""

import functools

import numpy as np

from eegemo.core.kernels import kernel
from eegemo.core.threads import for_each_slice

LANES = 32  # channels filtered side by side
_TILE = 64  # samples transposed at a time: rows read in step evict each other from the cache


def band_pass(
    signal: np.ndarray,
    sfreq: float,
    low: float,
    high: float,
    order: int,
    zero_phase: bool = True,
    padding: int | None = None,
) -> np.ndarray:
    """Keep `low` to `high` Hz of (channels, samples). An edge at 0 or at Nyquist is left open.

    Args:
        zero_phase: Filter forwards and then backwards, rather than forwards alone.
        padding: Samples of odd reflection at each end. The default is that of `sosfiltfilt`.
    """
    filtered = np.empty(signal.shape)

    def filter_rows(rows: slice) -> None:
        lanes = band_pass_lanes(signal[rows], low / sfreq, high / sfreq, order, zero_phase, padding)
        _from_lanes(lanes, filtered[rows])

    for_each_slice(filter_rows, len(signal), LANES, signal.size)
    return filtered


def band_pass_lanes(
    rows: np.ndarray,
    low: float,
    high: float,
    order: int,
    zero_phase: bool,
    padding: int | None = None,
) -> np.ndarray:
    """`band_pass` for up to `LANES` channels and edges in cycles a sample.

    Returns:
        The channels side by side, shaped (samples, LANES). The spare lanes are 0.
    """
    n, edges = rows.shape[1], int(low > 0) + int(high < 0.5)
    if padding is None:
        padding = 3 * (order * edges + 1) if zero_phase else 0
    padding = min(padding, n - 1)
    sections = _design(order, low, high) if edges else np.empty((0, 5))
    lanes = _filter(np.ascontiguousarray(rows, np.float64), sections, padding, 1 + zero_phase)
    return lanes[padding : padding + n]


@functools.lru_cache
def _design(order: int, low: float, high: float) -> np.ndarray:
    """Second-order sections (b0, b1, b2, a1, a2), for edges in cycles a sample."""
    lower, upper = np.tan(np.pi * low), np.tan(np.pi * min(high, 0.5))
    # Take one pole of each conjugate pair of the analogue prototype, then any real pole.
    pairs = -np.exp(1j * np.pi * np.arange(order - 1, 0, -2) / (2 * order))
    odd = order % 2
    # Analogue sections, as numerator and denominator in falling powers of s.
    analogue: list[tuple[list[float], list[float]]]
    if low <= 0:
        analogue = [([0, 0, upper**2], [1, -2 * upper * p.real, upper**2]) for p in pairs]
        analogue += [([0, upper], [1, upper])] * odd
    elif high >= 0.5:
        analogue = [([1, 0, 0], [1, -2 * lower * p.real, lower**2]) for p in pairs]
        analogue += [([1, 0], [1, lower])] * odd
    else:
        width, centre_squared = upper - lower, upper * lower
        poles = [pole for p in pairs for pole in np.roots([1, -p * width, centre_squared])]
        analogue = [([0, width, 0], [1, -2 * p.real, abs(p) ** 2]) for p in poles]
        analogue += [([0, width, 0], [1, width, centre_squared])] * odd
    sections = []
    for numerator, denominator in analogue:
        b, a = _bilinear(numerator), _bilinear(denominator)
        sections.append(np.concatenate([b, a[1:]]) / a[0])
    return np.array(sections)


def _bilinear(polynomial: list[float]) -> np.ndarray:
    """Put s = (1 − 1/z) / (1 + 1/z) into a polynomial of degree 1 or 2, and clear fractions."""
    powers = (
        [[1, -2, 1], [1, 0, -1], [1, 2, 1]] if len(polynomial) == 3 else [[1, -1, 0], [1, 1, 0]]
    )
    return np.array(polynomial, dtype=np.float64) @ powers


@kernel("const f8[:, ::1]", "const f8[:, ::1]", "i8", "i8", reorder=True)
def _filter(signal: np.ndarray, sections: np.ndarray, padding: int, passes: int) -> np.ndarray:
    lanes, n = signal.shape
    total = n + 2 * padding
    work = np.empty((total, LANES))
    work[:, lanes:] = 0
    middle = work[padding:]
    for start in range(0, n, _TILE):
        tile = middle[start:n][:_TILE]
        for lane in range(lanes):
            samples = signal[lane, start:]
            for t in range(len(tile)):
                tile[t, lane] = samples[t]
    for t in range(1, padding + 1):
        for lane in range(lanes):
            work[padding - t, lane] = 2 * signal[lane, 0] - signal[lane, t]
            middle[n - 1 + t, lane] = 2 * signal[lane, n - 1] - signal[lane, n - 1 - t]

    state = np.empty((len(sections), 2, LANES))
    for backwards in range(passes):
        first, step = (total - 1, -1) if backwards else (0, 1)
        # Each section depends on its own last output, so interleaving them hides the latency.
        for t in range(total):
            row = work[first + step * t]
            for k in range(len(sections)):
                b0, b1, b2 = sections[k, 0], sections[k, 1], sections[k, 2]
                a1, a2 = sections[k, 3], sections[k, 4]
                if t == 0:  # start as if the first sample had always been there
                    gain = (b0 + b1 + b2) / (1 + a1 + a2)
                    for lane in range(LANES):
                        state[k, 0, lane] = (gain - b0) * row[lane]
                        state[k, 1, lane] = (b2 - a2 * gain) * row[lane]
                for lane in range(LANES):
                    x = row[lane]
                    y = b0 * x + state[k, 0, lane]
                    state[k, 0, lane] = b1 * x - a1 * y + state[k, 1, lane]
                    state[k, 1, lane] = b2 * x - a2 * y
                    row[lane] = y
    return work


@kernel("f8[:, ::1]", "f8[:, ::1]")
def _from_lanes(lanes: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, len(lanes), _TILE):
        tile = lanes[start : start + _TILE]
        for lane in range(len(out)):
            filtered = out[lane, start:]
            for t in range(len(tile)):
                filtered[t] = tile[t, lane]
