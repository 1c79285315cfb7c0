"""Computing a feature from a signal that has lost some electrodes or frequencies.

This is how a band or an electrode is left out where the stored values cannot simply be cut. The
signal is altered after preprocessing, just before the feature gets it.
"""

from dataclasses import replace

import numpy as np

from eegemo.features.base import Block, Edges, Feature, Segment

# The noise on a silenced electrode: far below any EEG, and yet with a finite logarithm.
_SILENCE_MICROVOLTS = 0.01


class AlteredFeature(Feature):
    """A feature of an altered signal. Either `electrodes` or `band` is given.

    Attributes:
        part: The feature to compute.
        electrodes: The electrodes that are kept.
        silences: Give the other electrodes a faint noise, in place of dropping them. The feature
            then keeps its shape, and takes no logarithm of zero.
        band: The frequencies to remove.
        keeps_band: Remove all the other frequencies instead.
    """

    name = "altered"

    part: Feature
    electrodes: tuple[str, ...] | None = None
    silences: bool = True
    band: Edges | None = None
    keeps_band: bool = False

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        """Return the layout of `part` on the channels that the altered signal has."""
        if self.electrodes and not self.silences:
            channels = self.electrodes
        return self.part.block(channels, sfreq, length)

    def compute(self, segment: Segment) -> np.ndarray:
        """Alter the segment, and compute `part` from it."""
        return self.part.compute(self._alter(segment))

    def finish(self, values: np.ndarray) -> np.ndarray:
        """Finish a whole trial's values as `part` does."""
        return self.part.finish(values)

    def _alter(self, segment: Segment) -> Segment:
        """Return the segment with its signal and its baseline altered alike."""
        if segment.baseline:
            segment = replace(segment, baseline=self._alter(segment.baseline))
        if self.band:
            return _filtered(segment, self.band, self.keeps_band)

        assert self.electrodes is not None
        kept_rows = [segment.channels.index(name) for name in self.electrodes]
        if self.silences:
            return _with_others_silenced(segment, kept_rows)
        return replace(
            segment,
            signal=segment.signal[kept_rows],
            channels=self.electrodes,
            dead=segment.dead[:, kept_rows],
        )


def _filtered(segment: Segment, band: Edges, keeps_band: bool) -> Segment:
    """Remove a band, or all else, by setting terms of the signal's cosine transform to zero.

    That leaves nothing of the removed frequencies. A retrained model would amplify whatever the
    skirts of a Butterworth filter let pass.
    """
    from scipy.fft import dct, idct

    low, high = band
    n_samples = segment.signal.shape[1]
    frequencies = np.arange(n_samples) * segment.sfreq / (2 * n_samples)
    is_in_band = (low <= frequencies) & (frequencies < high)
    is_kept = is_in_band if keeps_band else ~is_in_band
    return replace(segment, signal=idct(dct(segment.signal) * is_kept))


def _with_others_silenced(segment: Segment, kept_rows: list[int]) -> Segment:
    """Replace the other electrodes' signal with a faint noise.

    The noise repeats from one window to the next, so that it tells no two windows apart.
    """
    n_channels, n_samples = segment.signal.shape
    rng = np.random.default_rng(0)
    noise_period = rng.normal(0, _SILENCE_MICROVOLTS, (segment.step, n_channels)).T
    place_in_period = (np.arange(n_samples) - segment.first) % segment.step
    signal = noise_period[:, place_in_period]
    signal[kept_rows] = segment.signal[kept_rows]

    # Where a silenced electrode was dead, that would still show in the feature.
    silenced_rows = np.setdiff1d(range(n_channels), kept_rows)
    dead = segment.dead.copy()
    dead[:, silenced_rows] = False
    return replace(segment, signal=signal, dead=dead)
