"""Mutual information and transfer entropy, by counting in equal-width bins.

With S = Σ c ln c over a table of counts c that add up to n, its entropy is ln n − S / n. The
kernels look c ln c up, so they take no logarithms.
"""

import functools
import math
import numbers

import numpy as np

from eegemo.core.errors import UserError
from eegemo.core.kernels import kernel
from eegemo.features.batches import Array, check_finite, per_window

MAX_MI_BINS = 256
MAX_TE_BINS = 64  # its tables hold bins³ counts


def mutual_information(x: Array, bins: int = 10) -> Array:
    """Mutual information H(a) + H(b) − H(a, b) between channels, in nats. The diagonal is H(a).

    Args:
        x: An array or tensor shaped (..., channels, samples), with no NaN.
        bins: From 2 to 256 equal-width bins over each channel's range in the window.

    Returns:
        The same kind, shaped (..., channels, channels).

    Examples:
        A channel shares ln 2 with itself and with its negative, and nothing with the third.

        >>> x = np.array([[0, 0, 1, 1], [1, 1, 0, 0], [0, 1, 0, 1]])
        >>> mutual_information(x, bins=2)[0].round(3).tolist()
        [0.693, 0.693, 0.0]
    """
    _check_whole("bins", bins, 2, MAX_MI_BINS)

    def measure(windows: np.ndarray) -> np.ndarray:
        count, channels, n = windows.shape
        out = np.empty((count, channels, channels))
        _count_pairs(_binned(windows, bins), int(bins), _c_log_c(n), out)
        return out

    return per_window(x, measure)


def transfer_entropy(x: Array, bins: int = 8, lag: int = 1) -> Array:
    """Transfer entropy in nats (Schreiber, 2000). Entry [i, j] is from channel i to channel j.

    It is what i[n] tells of j[n + lag] beyond what j[n] does. The diagonal is 0.

    Args:
        x: An array or tensor shaped (..., channels, samples), with no NaN.
        bins: From 2 to 64 equal-width bins over each channel's range in the window.
        lag: How many samples ahead the target is predicted.

    Returns:
        The same kind, shaped (..., channels, channels).

    Examples:
        The second channel repeats the first one's coin tosses a sample later.

        >>> tosses = np.random.default_rng(0).integers(2, size=5000)
        >>> transfer_entropy(np.array([tosses, np.roll(tosses, 1)]), bins=2).round(2).tolist()
        [[0.0, 0.69], [0.0, 0.0]]
    """
    _check_whole("bins", bins, 2, MAX_TE_BINS)
    _check_whole("lag", lag, 1, math.inf)

    def measure(windows: np.ndarray) -> np.ndarray:
        count, channels, n = windows.shape
        if lag >= n:
            raise UserError(f"lag={lag} leaves nothing of a window of {n} samples. Lower it.")
        out = np.empty((count, channels, channels))
        _count_triples(_binned(windows, bins), int(bins), int(lag), _c_log_c(n), out)
        return out

    return per_window(x, measure)


def _check_whole(name: str, value: object, least: int, most: float) -> None:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not least <= value <= most:  # type: ignore[operator]
        span = f"from {least} to {most}" if most < math.inf else f"of {least} or more"
        raise UserError(f"{name} must be a whole number {span}, not {value!r}.")


@functools.lru_cache(maxsize=4)
def _c_log_c(most: int) -> np.ndarray:
    counts = np.arange(most + 1.0)
    return counts * np.log(np.maximum(counts, 1))


def _binned(windows: np.ndarray, bins: int) -> np.ndarray:
    """min(⌊bins · (x − min) / (max − min)⌋, bins − 1), and 0 for a constant channel."""
    low = windows.min(axis=-1)
    with np.errstate(invalid="ignore", over="ignore"):
        span = windows.max(axis=-1) - low
        check_finite(np.isfinite(span * bins).all())
    codes = np.empty(windows.shape, np.uint8)
    _bin(windows, low, span, int(bins), codes)
    return codes


@kernel("const f8[:, :, ::1]", "f8[:, ::1]", "f8[:, ::1]", "i8", "u1[:, :, ::1]")
def _bin(
    windows: np.ndarray, low: np.ndarray, span: np.ndarray, bins: int, codes: np.ndarray
) -> None:
    count, channels, n = windows.shape
    for w in range(count):
        for c in range(channels):
            origin, width = low[w, c], span[w, c] or 1.0
            for t in range(n):
                position = bins * (windows[w, c, t] - origin) / width
                codes[w, c, t] = np.int32(min(position, bins - 1.0))


@kernel("u1[:, :, ::1]", "i8", "const f8[::1]", "f8[:, :, ::1]")
def _count_pairs(codes: np.ndarray, bins: int, c_log_c: np.ndarray, out: np.ndarray) -> None:
    count, channels, n = codes.shape
    table = np.zeros(bins * bins, np.uint32)
    cell = np.empty(n, np.uint32)
    for w in range(count):
        sums = out[w]
        for a in range(channels):
            for t in range(n):
                cell[t] = codes[w, a, t] * bins
            for b in range(a, channels):
                other = codes[w, b]
                for t in range(n):
                    table[cell[t] + other[t]] += 1
                total = 0.0
                for k in range(bins * bins):
                    total += c_log_c[table[k]]
                    table[k] = 0
                sums[a, b] = total
        alone = np.diag(sums).copy()
        for a in range(channels):
            for b in range(a, channels):
                shared = (sums[a, b] - alone[a]) + (c_log_c[n] - alone[b])
                out[w, a, b] = out[w, b, a] = max(shared / n, 0.0)


@kernel("u1[:, :, ::1]", "i8", "i8", "const f8[::1]", "f8[:, :, ::1]")
def _count_triples(
    codes: np.ndarray, bins: int, lag: int, c_log_c: np.ndarray, out: np.ndarray
) -> None:
    count, channels, samples = codes.shape
    n = samples - lag
    table = np.zeros(bins**3, np.uint32)  # indexed by the target now, the source, the target later
    cell = np.empty(n, np.uint32)
    # n times the entropy of the target's future, given its present and each source's.
    doubt = np.empty(channels)
    for w in range(count):
        for target in range(channels):
            now, later = codes[w, target], codes[w, target, lag:]
            for t in range(n):
                cell[t] = now[t] * bins * bins + later[t]
            for source in range(channels):
                other = codes[w, source]
                for t in range(n):
                    table[cell[t] + other[t] * np.uint32(bins)] += 1
                total = 0.0
                for known in range(bins * bins):
                    futures = table[known * bins :]
                    seen, spread = np.uint64(0), 0.0
                    for k in range(bins):
                        seen += futures[k]
                        spread += c_log_c[futures[k]]
                        futures[k] = 0
                    total += c_log_c[seen] - spread
                doubt[source] = total
            # With the target as its own source, this is the entropy given its present alone.
            for source in range(channels):
                out[w, source, target] = max((doubt[target] - doubt[source]) / n, 0.0)
