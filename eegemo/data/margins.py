"""The signal on either side of a window that its filters need.

    | margin before | window | margin after |

Together they are the window's *stretch*. A stream reads no more than that for an answer, and its
`delay` is the margin after. Repair judges the same stretch, so that it acts alike offline and live.

Two rates are involved. The samples come at the signal's rate. The windows lie on the sample grid of
the output rate, to which the pipeline resamples them. A name with `resampled` counts samples at
the output rate, and a name with `seconds` is a time. Other positions count the signal's samples.
"""

import math
from typing import NamedTuple

import numpy as np

from eegemo.features.base import Feature, band_edges
from eegemo.preprocessing.filters import resampling_ratio
from eegemo.preprocessing.settings import Preprocessing

# The default delay is at least this, also for a pipeline with no slow filter.
_MIN_DELAY_SECONDS = 0.5
# The default is at most this. A longer delay would agree better with `predict`, but hardly be live.
_MAX_DELAY_SECONDS = 4.0
# A filter rings for about so many cycles of its low edge: this number / the edge in Hz, in seconds.
_RINGING_CYCLES_OF_EDGE = 3
# A narrow filter rings longer: for about this number / its width in Hz, in seconds.
_RINGING_CYCLES_OF_WIDTH = 1.5
# This halves the difference between a stream and `predict`. It holds only for repair by window, so
# that every other stored model keeps its live answers.
_RINGING_CYCLES_OF_WIDTH_IN_REPAIR = 2.0
# The margin before a window, as a multiple of the margin after it. The margin before
# can be longer, since signal that has already come adds no latency.
_MARGIN_BEFORE_FACTOR = 3
# The least margin before a window, so that the filters settle even if the user sets no delay.
_MIN_MARGIN_BEFORE_SECONDS = 1.5


class Stretch(NamedTuple):
    """Where a window and its margins lie in a signal.

    Attributes:
        samples: The window and its margins. They may reach past the signal's end.
        span: The window's place among those samples.
        resampled_start: The window's first sample once those samples are resampled.
    """

    samples: range
    span: slice
    resampled_start: int


class Margins:
    """Places the margins around windows of one length.

    Args:
        sfreq: The signal's rate.
        output_sfreq: The rate on whose sample grid the windows lie.
        resampled_length: The number of samples in a window, at `output_sfreq`.
        delay: The seconds of the margin after a window.
    """

    def __init__(
        self, sfreq: float, output_sfreq: float, resampled_length: int, delay: float
    ) -> None:
        self._output_sfreq = output_sfreq
        self._ratio = resampling_ratio(sfreq, output_sfreq)  # resampled samples per sample
        self._resampled_length = resampled_length
        before_seconds = max(_MARGIN_BEFORE_FACTOR * delay, _MIN_MARGIN_BEFORE_SECONDS)
        self._resampled_before = round(before_seconds * output_sfreq)
        self.after = round(delay * sfreq)

    def end_of(self, resampled_start: int) -> int:
        """Return the sample after a window's last, at the signal's rate."""
        return math.ceil((resampled_start + self._resampled_length) / self._ratio)

    def around(self, resampled_start: int) -> Stretch:
        """Return the stretch of the window that starts at this sample of the output rate."""
        start = math.floor(resampled_start / self._ratio)
        end = self.end_of(resampled_start)
        margin_start, resampled_margin_start = self._find_margin_start(resampled_start)
        return Stretch(
            samples=range(margin_start, end + self.after),
            span=slice(start - margin_start, end - margin_start),
            resampled_start=resampled_start - resampled_margin_start,
        )

    def _find_margin_start(self, resampled_start: int) -> tuple[int, int]:
        """Return where the margin before a window begins, as a sample and as a resampled sample.

        Resampling starts its grid at the first sample that it is given. So the margin must begin
        where the grids of both rates coincide, or the window would differ from that of `predict`.
        The margin is lengthened until they do. From 250 Hz to 100 Hz, they coincide at the samples
        0, 5, 10, …, which are the resampled samples 0, 2, 4, ….

        With an unusual rate they seldom coincide, so the closest pair within a second is taken.
        """
        # `down` samples last as long as `up` resampled samples: 5 and 2 in the example.
        up = self._ratio.numerator
        down = self._ratio.denominator
        resampled_latest = max(0, resampled_start - self._resampled_before)
        # Look back over one such period, but not beyond a second or the start of the signal.
        n_candidates = min(up, math.ceil(self._output_sfreq), resampled_latest + 1)
        resampled_candidates = resampled_latest - np.arange(n_candidates)
        # Resampled sample k lies at sample k × down / up, so the remainder is how far off it is.
        misalignments = resampled_candidates * down % up
        resampled_margin_start = int(resampled_candidates[np.argmin(misalignments)])
        return resampled_margin_start * down // up, resampled_margin_start


def default_delay(cleaning: Preprocessing, feature: Feature, sfreq: float) -> float:
    """Return the seconds past a window's end after which the slowest filter has died down."""
    width_cycles = _RINGING_CYCLES_OF_WIDTH
    if cleaning.repairs_by_window:
        width_cycles = _RINGING_CYCLES_OF_WIDTH_IN_REPAIR

    ringing_seconds = [_MIN_DELAY_SECONDS]
    if cleaning.band:
        low, high = cleaning.band
        ringing_seconds.append(width_cycles / (high - low))

    for low, high in _feature_bands(feature, sfreq):
        ringing_seconds.append(width_cycles / (high - low))
        # A slower high-pass before a band rings only at frequencies that the band drops. So the
        # cleaning's high-pass counts only for a band with no low edge of its own.
        low_edge = low if low else _high_pass_edge(cleaning)
        if low_edge:
            ringing_seconds.append(_RINGING_CYCLES_OF_EDGE / low_edge)
    return min(max(ringing_seconds), _MAX_DELAY_SECONDS)


def _feature_bands(feature: Feature, sfreq: float) -> list[tuple[float, float]]:
    """Return the low and high edge, in Hz, of each band that any part of the feature uses."""
    edges: list[tuple[float, float]] = []
    for part in feature.parts():
        bands = getattr(part, "bands", None)
        edges.extend(band_edges(bands, sfreq).values())
    return edges


def _high_pass_edge(cleaning: Preprocessing) -> float:
    """Return the frequency below which the cleaning removes the signal, or 0 if there is none."""
    edges = [cleaning.drift or 0]
    for band in (cleaning.band, getattr(cleaning, "published_band", None)):
        if band:
            edges.append(band[0])
    return max(edges)
