"""Repeating, on a new recording, the filters that a data set's publisher applied.

DEAP, for one, comes filtered to 4–45 Hz. A model that was trained on it needs no such step in its
own `preprocess`, but a raw recording that it predicts from does. `after_publisher` adds the step.
`holds_below` and `holds_above` tell from a recording's spectrum whether it is filtered already.

The filter is eegemo's zero-phase Butterworth, which may differ in shape from the publisher's.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from eegemo.io.recording import Recording
from eegemo.preprocessing.settings import Preprocessing, band_passed

# A filter's *residue* is what it leaves beyond an edge. An edge counts as filtered already if the
# power density beyond it is at most this share of the density within the band.
_MAX_RESIDUE = 0.02
# A segment lasts this many periods of the low edge, so that its spectrum resolves what lies below.
_CYCLES_PER_SEGMENT = 8


class AfterPublisher(Preprocessing):
    """A model's own cleaning, and the band-pass that its training data came with.

    If the recording has been filtered at an edge already, that edge is skipped. Filtering twice
    would take off another 6 dB there, and the training data were filtered only once.

    Attributes:
        published_band: The edges of that filter, in Hz. A low edge of 0 means no high-pass.
        always: Apply both edges, whatever the recording holds.
    """

    published_band: tuple[float, float]
    always: bool = False

    def apply(
        self, recording: Recording, baseline: Recording | None = None
    ) -> tuple[Recording, Recording | None]:
        """Apply the model's own cleaning, and then the publisher's band-pass where it is needed."""
        low, high = self._edges_to_apply(recording)
        recording, baseline = super().apply(recording, baseline)
        if low == 0 and high >= recording.sfreq / 2:
            return recording, baseline
        # Filters commute, so this one runs last: at the model's rate, and not the device's.
        recording = band_passed(recording, low, high)
        if baseline is not None:
            baseline = band_passed(baseline, low, high)
        return recording, baseline

    def _edges_to_apply(self, recording: Recording) -> tuple[float, float]:
        """Return the published band, with 0 or infinity for an edge that is filtered already."""
        low, high = self.published_band
        if self.always:
            return low, high
        if low > 0 and not holds_below(recording, low):
            low = 0
        if not holds_above(recording, high):
            high = math.inf
        return low, high


def after_publisher(
    cleaning: Preprocessing, applied: Mapping[str, Any], sfreq: float, always: bool
) -> Preprocessing:
    """Add a publisher's filters to the cleaning of a model at `sfreq` Hz, unless it has them.

    Args:
        applied: The publisher's `band`, `drift` and `mains`, where there were any.
        always: As in `AfterPublisher`.
    """
    cleaning = cleaning.replace(mains=cleaning.mains or applied.get("mains"))
    low, high = _pass_band(applied.get("band"), applied.get("drift"), sfreq)
    model_low, model_high = _pass_band(cleaning.band, cleaning.drift, sfreq)
    if model_low >= low and model_high <= high:
        return cleaning
    return AfterPublisher(**dict(cleaning), published_band=(low, high), always=always)


def holds_below(recording: Recording, edge: float) -> bool:
    """Whether the recording may still need a high-pass at `edge` Hz, judged by its spectrum."""
    length = round(_CYCLES_PER_SEGMENT / edge * recording.sfreq)
    if length > recording.n_samples:  # too short for a spectrum
        return True
    return _exceeds_residue(recording, length, beyond=(0, edge / 2), within=(edge, 3 * edge))


def holds_above(recording: Recording, edge: float) -> bool:
    """Whether the recording still needs a low-pass at `edge` Hz, judged by its spectrum."""
    length = min(recording.n_samples, round(recording.sfreq))
    beyond = (1.1 * edge, 1.4 * edge)  # it starts clear of the steepest part of the filter's slope
    return _exceeds_residue(recording, length, beyond, within=(edge / 2, edge))


def _pass_band(
    band: tuple[float, float] | None, drift: float | None, sfreq: float
) -> tuple[float, float]:
    """Return the edges of what passes both a band-pass and a high-pass. Either may be absent."""
    low, high = band or (0, sfreq / 2)
    return max(low, drift or 0), high


def _exceeds_residue(
    recording: Recording, length: int, beyond: tuple[float, float], within: tuple[float, float]
) -> bool:
    """Whether some channel has too much power in the band `beyond`, against the band `within`.

    The spectra are Welch's, from half-overlapping segments of `length` samples.
    """
    frequencies = np.fft.rfftfreq(length, 1 / recording.sfreq)
    is_beyond = (frequencies > beyond[0]) & (frequencies <= beyond[1])
    is_within = (frequencies > within[0]) & (frequencies <= within[1])
    if not is_beyond.any() or not is_within.any():
        return False
    taper = np.hanning(length)
    for row in recording.data:
        segments = np.lib.stride_tricks.sliding_window_view(row, length)[:: length // 2]
        power = np.abs(np.fft.rfft(segments * taper)) ** 2
        if power[:, is_beyond].mean() > _MAX_RESIDUE * power[:, is_within].mean():
            return True
    return False
