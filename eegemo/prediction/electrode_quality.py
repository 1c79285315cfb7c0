"""Judging each electrode of a live signal from a few seconds of it.

An electrode is `missing` if it has a NaN, `flat` if it hardly varies, `wild` if it is far too loud,
and otherwise `good`. A stream calls it `repaired` once it has been interpolated.

An electrode is flat or wild only if it crosses both a limit in µV and a limit relative to the
training amplitudes. So a model of unusually quiet or loud data does not reject signal like its
training data.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Literal

import numpy as np

from eegemo.io.recording import Recording
from eegemo.preprocessing.butterworth import band_pass
from eegemo.preprocessing.dropouts import repair
from eegemo.preprocessing.quality import FLAT, UNLIKE, Finding

Quality = Literal["good", "flat", "wild", "missing", "repaired"]

# The band, in Hz, in which loudness is measured. It is clear of drift and of mains hum, which a
# model's filters remove.
_LOUDNESS_BAND = (2.0, 30.0)
# A wild electrode's standard deviation over a second is above this. A hard blink reaches about 70.
_WILD_MICROVOLTS = 100.0
# That standard deviation is also above this multiple of the highest amplitude in training.
_WILD_FACTOR = 8.0
# A flat electrode's standard deviation over half a second is below this, an amplifier's own noise.
_FLAT_MICROVOLTS = 0.5
# That standard deviation is also below this share of the lowest amplitude in training.
_FLAT_SHARE = 0.05


def judge_electrodes(
    signal: Recording, span: slice, amplitudes: tuple[float, float]
) -> dict[str, Quality]:
    """Return the quality of each channel.

    Args:
        signal: The signal to judge, with any samples around it that let a filter settle.
        span: The samples to judge.
        amplitudes: The lowest and highest that the model was trained on, in µV.
    """
    lowest_amplitude, highest_amplitude = amplitudes
    is_missing = ~np.isfinite(signal.data[:, span]).all(axis=1)
    # Gaps are filled first, since a filter would spread a NaN over the whole channel.
    filled, dropouts = repair(signal)

    flat_limit = min(_FLAT_MICROVOLTS, _FLAT_SHARE * lowest_amplitude)
    half_second = signal.sfreq / 2
    quietest = _piecewise_deviations(filled.data[:, span], half_second).min(axis=0)
    is_flat = quietest < flat_limit
    for row, is_dropout in dropouts.missing.items():
        if is_dropout[span].any():  # The channel is stuck at one value for a while.
            is_flat[row] = True

    wild_limit = max(_WILD_MICROVOLTS, _WILD_FACTOR * highest_amplitude)
    low, high = _LOUDNESS_BAND
    filtered = band_pass(filled.data, signal.sfreq, low, high, order=4)
    loudest = _piecewise_deviations(filtered[:, span], signal.sfreq).max(axis=0)
    is_wild = ~(loudest <= wild_limit)  # Written so, a NaN from an overflow is wild too.

    verdicts = np.select([is_missing, is_flat, is_wild], ["missing", "flat", "wild"], "good")
    return dict(zip(signal.channels, verdicts.tolist(), strict=True))


def _piecewise_deviations(samples: np.ndarray, piece_samples: float) -> np.ndarray:
    """Cut the samples into pieces, and return standard deviations shaped (pieces, channels)."""
    n_pieces = max(1, round(samples.shape[1] / piece_samples))
    pieces = np.array_split(samples, n_pieces, axis=1)
    return np.array([piece.std(axis=1) for piece in pieces])


def after_cleaning(
    quality: Mapping[str, Quality], repaired: Collection[str], reference: str | None
) -> dict[str, Quality]:
    """Return the qualities once the pipeline has found its flat `reference` and has repaired."""
    revised = dict(quality)
    if reference and revised[reference] == "flat":
        revised[reference] = "good"  # It is flat because all are measured against it.

    # A gap in every electrode at once has nothing to be interpolated from.
    verdicts = [verdict for name, verdict in revised.items() if name != reference]
    if "good" in verdicts:
        for name in repaired:
            revised[name] = "repaired"
    return revised


def with_findings(
    quality: Mapping[str, Quality], findings: Iterable[Finding]
) -> dict[str, Quality]:
    """Return the qualities with the faults for which the pipeline has left a window out.

    The pipeline compares electrodes with each other. On a small headset, a good one stands out once
    its neighbour has failed. So only the electrodes with the plainest kind of fault are named.
    """
    revised = dict(quality)
    if describe_faults(quality):
        return revised
    unrepaired = [finding for finding in findings if not finding.repaired]
    flat = [finding for finding in unrepaired if finding.reason == FLAT]
    disturbed = [finding for finding in unrepaired if finding.reason != UNLIKE]
    for finding in flat or disturbed or unrepaired:
        revised[finding.channel] = "flat" if flat else "wild"
    return revised


def describe_faults(quality: Mapping[str, Quality]) -> str:
    """Return a text such as `Fp1 is flat; T7, T8 are wild`, or "" if no electrode has a fault."""
    phrases = []
    for fault in ("missing", "flat", "wild"):
        names = [name for name, verdict in quality.items() if verdict == fault]
        if len(names) > 1 and len(names) == len(quality):
            hint = "" if fault == "missing" else " (check the reference electrode and the unit)"
            return f"every electrode is {fault}{hint}"
        if names:
            verb = "is" if len(names) == 1 else "are"
            phrases.append(f"{', '.join(names)} {verb} {fault}")
    return "; ".join(phrases)
