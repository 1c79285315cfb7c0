"""Wavelet denoising with the double-density dual tree, and bands from wavelet packets.

`feature=te` uses both. The double-density dual-tree complex wavelet transform (Selesnick, 2004) has
two *trees*. Each splits the signal, level by level, into a low-pass part and two sub-bands. Their
wavelets are nearly Hilbert pairs, so as real and imaginary parts they give magnitudes that hardly
change when the signal shifts. `denoise` shrinks the small magnitudes.

A wavelet packet transform halves every band again and again. `packet_band` goes down to *leaves*
that are 1 Hz wide, and rebuilds the signal from those in one band.
"""

import functools
from typing import Any, Literal

import numpy as np

from eegemo.preprocessing.filters import FLAT_SHARE

# Filter banks of the double-density dual-tree wavelet transform.
#
# Each is a tight frame. A row is one tap of the low-pass and of the two high-pass filters.
#
# `TREE_A` and `TREE_B` are example 1 of Selesnick, "The double-density dual-tree DWT", IEEE Trans.
# Signal Processing 52(5), 2004. `FIRST_STAGE` is the symmetric bank of Selesnick and Abdelnour
# (2004). The values are those tabulated by the LTFAT toolbox.

FIRST_STAGE = np.array(
    [
        [0.00069616789827, -0.00014203017443, 0.00014203017443],
        [-0.02692519074183, 0.00549320005590, -0.00549320005590],
        [-0.04145457368920, 0.01098019299363, -0.00927404236573],
        [0.19056483888763, -0.13644909765612, 0.07046152309968],
        [0.58422553883167, -0.21696226276259, 0.13542356651691],
        [0.58422553883167, 0.33707999754362, -0.64578354990472],
        [0.19056483888763, 0.33707999754362, 0.64578354990472],
        [-0.04145457368920, -0.21696226276259, -0.13542356651691],
        [-0.02692519074183, -0.13644909765612, -0.07046152309968],
        [0.00069616789827, 0.01098019299363, 0.00927404236573],
        [0.00000000000000, 0.00549320005590, 0.00549320005590],
        [0.00000000000000, -0.00014203017443, -0.00014203017443],
    ]
)

TREE_A = np.array(
    [
        [0.0691158205, 0.0000734237, 0.0001621689],
        [0.3596612703, 0.0003820788, 0.0008438861],
        [0.6657851023, -0.0059866448, -0.0136616968],
        [0.4659189433, -0.0343385512, -0.0781278793],
        [-0.0191014398, -0.0554428419, -0.0840435464],
        [-0.1377522956, 0.0018714327, 0.2230705831],
        [-0.0087922813, 0.1386271745, 0.3945086960],
        [0.0194794983, 0.3321168878, -0.6566499317],
        [0.0000995795, -0.5661664438, 0.2138977202],
        [-0.0002006352, 0.1888634841, 0.0000000000],
    ]
)

TREE_B = np.array(
    [
        [0.0138231641, 0.0003671189, 0.0008108446],
        [0.1825175668, 0.0048473455, 0.0107061875],
        [0.5537956151, 0.0129572726, 0.0264224754],
        [0.6403205201, -0.0061082309, -0.0424847245],
        [0.2024025378, -0.0656840149, -0.2095602589],
        [-0.1327035751, -0.0968519623, -0.0055184660],
        [-0.0714378446, -0.0211208454, 0.6504107366],
        [0.0179754457, 0.5492354832, -0.4735663386],
        [0.0085233088, -0.4154148634, 0.0427795440],
        [-0.0010031763, 0.0377726968, 0.0000000000],
    ]
)

# At the first level the trees share one bank, which the second tree applies a sample later.
_FIRST_A = np.pad(FIRST_STAGE, ((0, 2), (0, 0)))
_FIRST_B = np.pad(FIRST_STAGE, ((1, 1), (0, 0)))
# PyWavelets' name for a circular transform, whose levels are exactly half as long.
_PERIODIC = "periodization"
# Stands in for 0 in a divisor.
_TINY = 1e-100

# The packets' wavelet, as the method of `feature=te` prescribes.
_PACKET_WAVELET = "db5"
# At this rate, in Hz, six levels of packets give leaves that are 1 Hz wide.
_MIN_PACKET_RATE = 128


def transform(signal: np.ndarray, levels: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Transform (..., samples), taken as periodic. 2 ** `levels` must divide its length.

    Returns:
        The complex sub-bands of each level, finest first and shaped (2, ..., samples / 2 ** level),
        and the complex low-pass remainder.
    """
    details = []
    low = signal + 1j * signal
    for bank_a, bank_b in _banks(levels):
        parts = _analyse(low.real, bank_a) + 1j * _analyse(low.imag, bank_b)
        low = parts[0]
        details.append(parts[1:])
    return details, low


def inverse(details: list[np.ndarray], low: np.ndarray) -> np.ndarray:
    """Undo `transform`. Each tree rebuilds the signal, and the two results are averaged."""
    low_a = low.real
    low_b = low.imag
    banks = _banks(len(details))
    for detail, (bank_a, bank_b) in zip(reversed(details), reversed(banks), strict=True):
        low_a = _synthesise(low_a, detail.real, bank_a)
        low_b = _synthesise(low_b, detail.imag, bank_b)
    return (low_a + low_b) / 2


def denoise(
    signal: np.ndarray, levels: int = 4, shrink: Literal["soft", "hard"] = "soft"
) -> np.ndarray:
    """Threshold the complex magnitudes of (..., samples), of any length.

    Each channel's noise level is that of its quietest sub-band: a level read off the sub-bands
    that hold the signal would erase it. A sub-band's threshold is the noise's variance over the
    deviation of the signal in it (Chang, Yu and Vetterli, 2000).
    """
    n_samples = signal.shape[-1]
    period = 2**levels
    margin = len(FIRST_STAGE) * period  # keeps the seam of the periodic transform out of reach
    to_whole_period = -n_samples % period
    widths = [(0, 0)] * (signal.ndim - 1) + [(margin, margin + to_whole_period)]
    details, low = transform(np.pad(signal, widths, mode="symmetric"), levels)

    # Divided by these gains, white noise has the same magnitude in every sub-band.
    gains = _noise_gains(levels).reshape((levels, 2) + (1,) * signal.ndim)
    magnitudes = [np.abs(detail) / gain for detail, gain in zip(details, gains, strict=True)]
    medians = np.concatenate([np.median(level, axis=-1, keepdims=True) for level in magnitudes])
    # The median magnitude of complex Gaussian noise is √ln 2 of its root mean square.
    noise_variance = medians.min(axis=0) ** 2 / np.log(2)
    for detail, magnitude in zip(details, magnitudes, strict=True):
        signal_variance = np.mean(magnitude**2, axis=-1, keepdims=True) - noise_variance
        threshold = noise_variance / np.sqrt(np.maximum(signal_variance, _TINY))
        if shrink == "soft":
            detail *= 1 - threshold / np.maximum(magnitude, threshold + _TINY)
        else:
            detail *= magnitude > threshold
    return inverse(details, low)[..., margin : margin + n_samples]


def _banks(levels: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the two trees' filter banks for each level, the finest first."""
    return [(_FIRST_A, _FIRST_B)] + [(TREE_A, TREE_B)] * (levels - 1)


def _analyse(signal: np.ndarray, bank: np.ndarray) -> np.ndarray:
    """Split (..., n) into its low-pass part and two sub-bands, shaped (3, ..., n / 2)."""
    import pywt

    first, second = _wavelets(bank)
    low, first_band = pywt.dwt(signal, first, _PERIODIC)
    _, second_band = pywt.dwt(signal, second, _PERIODIC)
    return np.array([low, first_band, second_band])


def _synthesise(low: np.ndarray, details: np.ndarray, bank: np.ndarray) -> np.ndarray:
    """Undo `_analyse`. The bank is a tight frame, so the adjoint is the inverse."""
    import pywt

    first, second = _wavelets(bank)
    from_low_and_first = pywt.idwt(low, details[0], first, _PERIODIC)
    from_second = pywt.idwt(None, details[1], second, _PERIODIC)
    return from_low_and_first + from_second


def _wavelets(bank: np.ndarray) -> list[Any]:
    """Pair the low-pass with each high-pass, since PyWavelets takes only two filters at a time."""
    import pywt

    low, *highs = bank.T
    return [pywt.Wavelet(filter_bank=(low, high, low[::-1], high[::-1])) for high in highs]


@functools.cache
def _noise_gains(levels: int) -> np.ndarray:
    """Return the RMS magnitude of unit white noise in each sub-band, shaped (levels, 2)."""
    # White noise is a sum of independent impulses, and the transform repeats with this period.
    period = 2**levels
    impulses = np.eye(period, len(FIRST_STAGE) * period)
    details, _ = transform(impulses, levels)
    energies = np.array([np.sum(np.abs(detail) ** 2, axis=(1, 2)) for detail in details])
    samples_per_coefficient = 2 ** np.arange(1, levels + 1)[:, None]
    return np.sqrt(energies * samples_per_coefficient / period)


def packet_rate(sfreq: float, high: float) -> int:
    """Return the rate at which to take a band that ends at `high` Hz from a signal at `sfreq`.

    Leaves are 1 Hz wide only at a power of two. It is 128 Hz whenever that holds the band, so that
    the band is the same whatever the recording's own rate.
    """
    rate = _MIN_PACKET_RATE
    while rate < sfreq and high > FLAT_SHARE * rate / 2:
        rate *= 2
    return rate


def packet_band(signal: np.ndarray, rate: int, low: float, high: float) -> np.ndarray:
    """Rebuild (channels, samples), at a `packet_rate`, from the leaves of `low` to `high` Hz."""
    leaf_centres = np.arange(rate // 2) + 0.5
    return _keep_leaves(signal, (low < leaf_centres) & (leaf_centres < high))


def _keep_leaves(node: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
    """Return a signal with only some of its wavelet packet's leaves, by halving it recursively.

    Args:
        node: The signal, or a sub-band of it further down the tree.
        is_wanted: A mask of the leaves below this node, in order of frequency.
    """
    import pywt

    if is_wanted.all():
        return node
    if not is_wanted.any():
        return np.zeros_like(node)
    writable = np.require(node, requirements="W")  # PyWavelets refuses read-only arrays
    slow, fast = pywt.dwt(writable, _PACKET_WAVELET)
    wanted_of_slow, wanted_of_fast = np.split(is_wanted, 2)
    slow = _keep_leaves(slow, wanted_of_slow)
    # Halving the rate of the upper half mirrors its spectrum, so its leaves run backwards.
    fast = _keep_leaves(fast, wanted_of_fast[::-1])
    return pywt.idwt(slow, fast, _PACKET_WAVELET)[..., : node.shape[-1]]
