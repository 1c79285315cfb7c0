"""Mutual information and transfer entropy, by counting in equal-width bins.

Each sample is first replaced by its *code*: the number of its bin. A *kernel*, which is a loop
that Numba compiles, then counts how often each combination of codes occurs. For a table of counts c
that add up to n, let S = Σ c ln c. The table's entropy is then ln n − S / n. The kernels look
c ln c up, so they take no logarithms.
"""

import functools
import math
import numbers

import numpy as np

from eegemo.core.errors import UserError
from eegemo.core.kernels import kernel
from eegemo.features.batches import Array, check_finite, per_window

# A code is stored in one byte.
MAX_MI_BINS = 256
# Transfer entropy goes through a table of bins³ counts for each pair of channels.
MAX_TE_BINS = 64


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
    _require_integer("bins", bins, lowest=2, highest=MAX_MI_BINS)

    def measure(windows: np.ndarray) -> np.ndarray:
        n_windows, n_channels, n_samples = windows.shape
        out = np.empty((n_windows, n_channels, n_channels))
        _fill_mutual_information(_codes(windows, bins), int(bins), _c_log_c(n_samples), out)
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
    _require_integer("bins", bins, lowest=2, highest=MAX_TE_BINS)
    _require_integer("lag", lag, lowest=1, highest=math.inf)

    def measure(windows: np.ndarray) -> np.ndarray:
        n_windows, n_channels, n_samples = windows.shape
        if lag >= n_samples:
            raise UserError(
                f"lag={lag} leaves nothing of a window of {n_samples} samples. Lower it."
            )
        out = np.empty((n_windows, n_channels, n_channels))
        _fill_transfer_entropy(_codes(windows, bins), int(bins), int(lag), _c_log_c(n_samples), out)
        return out

    return per_window(x, measure)


def _require_integer(name: str, value: object, lowest: int, highest: float) -> None:
    """Refuse an argument that is not a whole number from `lowest` to `highest`."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or not lowest <= value <= highest:  # type: ignore[operator]
        valid_range = (
            f"from {lowest} to {highest}" if highest < math.inf else f"of {lowest} or more"
        )
        raise UserError(f"{name} must be a whole number {valid_range}, not {value!r}.")


@functools.lru_cache(maxsize=4)
def _c_log_c(max_count: int) -> np.ndarray:
    """Return c ln c for each count c from 0 to `max_count`. It is 0 for a count of 0."""
    counts = np.arange(max_count + 1.0)
    return counts * np.log(np.maximum(counts, 1))


def _codes(windows: np.ndarray, bins: int) -> np.ndarray:
    """Return each sample's bin. The bins divide its channel's range in the window equally."""
    lows = windows.min(axis=-1)
    with np.errstate(invalid="ignore", over="ignore"):
        ranges = windows.max(axis=-1) - lows
        check_finite(np.isfinite(ranges * bins).all())
    codes = np.empty(windows.shape, np.uint8)
    _fill_codes(windows, lows, ranges, int(bins), codes)
    return codes


@kernel("const f8[:, :, ::1]", "f8[:, ::1]", "f8[:, ::1]", "i8", "u1[:, :, ::1]")
def _fill_codes(
    windows: np.ndarray, lows: np.ndarray, ranges: np.ndarray, bins: int, codes: np.ndarray
) -> None:
    """Fill `codes`. The highest sample falls in the last bin, and a constant in the first."""
    n_windows, n_channels, n_samples = windows.shape
    for w in range(n_windows):
        for c in range(n_channels):
            low = lows[w, c]
            divisor = ranges[w, c] or 1.0
            for t in range(n_samples):
                position = bins * (windows[w, c, t] - low) / divisor
                codes[w, c, t] = np.int32(min(position, bins - 1.0))


@kernel("u1[:, :, ::1]", "i8", "const f8[::1]", "f8[:, :, ::1]")
def _fill_mutual_information(
    codes: np.ndarray, bins: int, c_log_c: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out`, shaped (windows, channels, channels), from each pair's table of counts."""
    n_windows, n_channels, n_samples = codes.shape
    # The table is flat, and is indexed by the code of channel a and then by that of channel b.
    table = np.zeros(bins * bins, np.uint32)
    offsets_of_a = np.empty(n_samples, np.uint32)
    for w in range(n_windows):
        # The upper triangle of the output first holds each pair's S.
        pair_sums = out[w]
        for a in range(n_channels):
            for t in range(n_samples):
                offsets_of_a[t] = codes[w, a, t] * bins
            for b in range(a, n_channels):
                codes_of_b = codes[w, b]
                for t in range(n_samples):
                    table[offsets_of_a[t] + codes_of_b[t]] += 1
                total = 0.0
                for cell in range(bins * bins):
                    total += c_log_c[table[cell]]
                    table[cell] = 0  # ready for the next pair
                pair_sums[a, b] = total

        # A channel paired with itself gives its own S, and n MI = S(a, b) − S(a) + n ln n − S(b).
        channel_sums = np.diag(pair_sums).copy()
        for a in range(n_channels):
            for b in range(a, n_channels):
                total = (pair_sums[a, b] - channel_sums[a]) + (c_log_c[n_samples] - channel_sums[b])
                information = max(total / n_samples, 0.0)
                out[w, a, b] = information
                out[w, b, a] = information


@kernel("u1[:, :, ::1]", "i8", "i8", "const f8[::1]", "f8[:, :, ::1]")
def _fill_transfer_entropy(
    codes: np.ndarray, bins: int, lag: int, c_log_c: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out`, shaped (windows, sources, targets), from each pair's table of counts."""
    n_windows, n_channels, n_samples = codes.shape
    n = n_samples - lag
    # The table is flat, and is indexed by the target now, the source now, and the target later.
    table = np.zeros(bins**3, np.uint32)
    offsets_of_target = np.empty(n, np.uint32)
    # For each source: n times the entropy of the target's future, given the present of both.
    uncertainty = np.empty(n_channels)
    for w in range(n_windows):
        for target in range(n_channels):
            target_now = codes[w, target]
            target_later = codes[w, target, lag:]
            for t in range(n):
                offsets_of_target[t] = target_now[t] * bins * bins + target_later[t]
            for source in range(n_channels):
                source_now = codes[w, source]
                for t in range(n):
                    table[offsets_of_target[t] + source_now[t] * np.uint32(bins)] += 1
                total = 0.0
                for present in range(bins * bins):
                    future_counts = table[present * bins :]
                    present_count = np.uint64(0)
                    future_sum = 0.0
                    for future in range(bins):
                        present_count += future_counts[future]
                        future_sum += c_log_c[future_counts[future]]
                        future_counts[future] = 0  # ready for the next pair
                    total += c_log_c[present_count] - future_sum
                uncertainty[source] = total
            # With the target as its own source, this is the entropy given its present alone.
            for source in range(n_channels):
                out[w, source, target] = max((uncertainty[target] - uncertainty[source]) / n, 0.0)
