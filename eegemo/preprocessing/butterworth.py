"""Butterworth filters that match SciPy's `butter` and `sosfiltfilt`.

SciPy filters one channel at a time, and `scipy.signal` takes a second to import. Here channels
run side by side in vector registers. Each takes a *lane*: a column of an array that is shaped
(samples, `LANES`), so that one sample of every channel lies in adjacent memory.

A filter is a chain of *sections* of second order, which stays stable where one long filter would
not. `_design` makes them in the analogue domain, and maps them by the bilinear transform.
"""

import functools

import numpy as np

from eegemo.core.kernels import kernel
from eegemo.core.threads import for_each_slice

# This many channels are filtered side by side: enough to fill several vector registers.
LANES = 32
# This many samples are transposed at a time. Whole rows, read in step, would evict each other from
# the processor's cache.
_TILE = 64
# The Nyquist frequency, in cycles a sample.
_NYQUIST = 0.5

# An analogue section: its numerator and its denominator, in falling powers of s.
_AnalogueSection = tuple[list[float], list[float]]


def band_pass(
    signal: np.ndarray,
    sfreq: float,
    low: float,
    high: float,
    order: int,
    zero_phase: bool = True,
    padding: int | None = None,
) -> np.ndarray:
    """Keep `low` to `high` Hz of (channels, samples).

    A `low` of 0 makes this a low-pass, and a `high` at or above Nyquist makes it a high-pass.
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
    """Filter as `band_pass` does, but up to `LANES` channels, and with edges in cycles a sample.

    Returns:
        The channels side by side, shaped (samples, LANES). The spare lanes are 0.
    """
    n_samples = rows.shape[1]
    n_edges = int(low > 0) + int(high < _NYQUIST)
    if padding is None:
        padding = 3 * (order * n_edges + 1) if zero_phase else 0  # as in `sosfiltfilt`
    padding = min(padding, n_samples - 1)
    sections = _design(order, low, high) if n_edges else np.empty((0, 5))
    n_passes = 2 if zero_phase else 1
    lanes = _filter(np.ascontiguousarray(rows, np.float64), sections, padding, n_passes)
    return lanes[padding : padding + n_samples]


@functools.lru_cache
def _design(order: int, low: float, high: float) -> np.ndarray:
    """Return a row (b0, b1, b2, a1, a2) for each section, for edges in cycles a sample."""
    # The bilinear transform warps the frequencies, so the edges are warped the other way first.
    lower = np.tan(np.pi * low)
    upper = np.tan(np.pi * min(high, _NYQUIST))
    if low <= 0:
        analogue = _analogue_low_pass(order, upper)
    elif high >= _NYQUIST:
        analogue = _analogue_high_pass(order, lower)
    else:
        analogue = _analogue_band_pass(order, lower, upper)
    sections = []
    for numerator, denominator in analogue:
        b = _bilinear(numerator)
        a = _bilinear(denominator)
        sections.append(np.concatenate([b, a[1:]]) / a[0])
    return np.array(sections)


def _prototype_poles(order: int) -> np.ndarray:
    """Return one pole of each conjugate pair of the Butterworth low-pass whose edge is at 1.

    An odd order also has a real pole at −1, for which each caller adds a section.
    """
    return -np.exp(1j * np.pi * np.arange(order - 1, 0, -2) / (2 * order))


def _analogue_low_pass(order: int, edge: float) -> list[_AnalogueSection]:
    """Return the sections of an analogue Butterworth low-pass with this (pre-warped) edge."""
    sections: list[_AnalogueSection] = []
    for pole in _prototype_poles(order):
        sections.append(([0, 0, edge**2], [1, -2 * edge * pole.real, edge**2]))
    if order % 2:
        sections.append(([0, edge], [1, edge]))
    return sections


def _analogue_high_pass(order: int, edge: float) -> list[_AnalogueSection]:
    """Return the sections of an analogue Butterworth high-pass with this (pre-warped) edge."""
    sections: list[_AnalogueSection] = []
    for pole in _prototype_poles(order):
        sections.append(([1, 0, 0], [1, -2 * edge * pole.real, edge**2]))
    if order % 2:
        sections.append(([1, 0], [1, edge]))
    return sections


def _analogue_band_pass(order: int, lower: float, upper: float) -> list[_AnalogueSection]:
    """Return the sections of an analogue Butterworth band-pass with these (pre-warped) edges."""
    width = upper - lower
    centre_squared = upper * lower
    sections: list[_AnalogueSection] = []
    for prototype_pole in _prototype_poles(order):
        # Each pole of the prototype becomes two, one on either side of the band's centre.
        for pole in np.roots([1, -prototype_pole * width, centre_squared]):
            sections.append(([0, width, 0], [1, -2 * pole.real, abs(pole) ** 2]))
    if order % 2:
        sections.append(([0, width, 0], [1, width, centre_squared]))
    return sections


def _bilinear(polynomial: list[float]) -> np.ndarray:
    """Put s = (1 − 1/z) / (1 + 1/z) into a polynomial of degree 1 or 2, and clear fractions.

    Returns:
        The coefficients of 1, 1/z and 1/z².
    """
    coefficients = np.array(polynomial, dtype=np.float64)
    # Each row is what one power of s becomes, the highest first.
    if len(polynomial) == 3:
        return coefficients @ [[1, -2, 1], [1, 0, -1], [1, 2, 1]]
    return coefficients @ [[1, -1, 0], [1, 1, 0]]


@kernel("const f8[:, ::1]", "const f8[:, ::1]", "i8", "i8", reorder=True)
def _filter(signal: np.ndarray, sections: np.ndarray, padding: int, n_passes: int) -> np.ndarray:
    """Pad and filter (channels, samples), and return (padded samples, LANES).

    The first pass runs forwards, and a second one backwards.
    """
    n_channels, n_samples = signal.shape
    n_padded = n_samples + 2 * padding
    lanes = np.empty((n_padded, LANES))
    lanes[:, n_channels:] = 0

    # Transpose the signal into the middle of the lanes.
    middle = lanes[padding:]
    for start in range(0, n_samples, _TILE):
        tile = middle[start:n_samples][:_TILE]
        for lane in range(n_channels):
            samples = signal[lane, start:]
            for t in range(len(tile)):
                tile[t, lane] = samples[t]

    # Extend both ends by odd reflection, which continues their value and their slope.
    last = n_samples - 1
    for t in range(1, padding + 1):
        for lane in range(n_channels):
            lanes[padding - t, lane] = 2 * signal[lane, 0] - signal[lane, t]
            middle[last + t, lane] = 2 * signal[lane, last] - signal[lane, last - t]

    # Run the sections in place, in transposed direct form II.
    state = np.empty((len(sections), 2, LANES))
    for pass_number in range(n_passes):
        is_backwards = pass_number == 1
        first = n_padded - 1 if is_backwards else 0
        step = -1 if is_backwards else 1
        # Each section depends on its own last output, so interleaving them hides the latency.
        for t in range(n_padded):
            row = lanes[first + step * t]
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
    return lanes


@kernel("f8[:, ::1]", "f8[:, ::1]")
def _from_lanes(lanes: np.ndarray, out: np.ndarray) -> None:
    """Transpose the used lanes of (samples, LANES) back into `out`, shaped (channels, samples)."""
    for start in range(0, len(lanes), _TILE):
        tile = lanes[start : start + _TILE]
        for lane in range(len(out)):
            filtered = out[lane, start:]
            for t in range(len(tile)):
                filtered[t] = tile[t, lane]
