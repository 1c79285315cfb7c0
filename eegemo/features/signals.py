"""The EEG itself, and statistics of the peripheral signals that DEAP records beside it."""

from typing import ClassVar

import numpy as np

from eegemo.core.registry import register
from eegemo.electrodes.channels import DEAP_PERIPHERAL
from eegemo.features.base import Block, Feature, Kind, Segment

# The planes of `feature=peripheral`.
STATISTICS = ("mean", "deviation", "slope", "first difference", "second difference")


@register("raw")
class RawSignal(Feature):
    """The preprocessed samples, for networks that learn their own filters."""

    kind: ClassVar[Kind] = "raw"

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        """Describe a single plane of channels × samples."""
        return Block(self.name, self.kind, (1, len(channels), length), ("broadband",))

    def compute(self, segment: Segment) -> np.ndarray:
        """Return the windows themselves, as float32."""
        return segment.windows()[:, None].astype(np.float32)

    def separable(self) -> Feature:
        """Return this feature, since each row is one electrode."""
        return self


@register("peripheral")
class Peripheral(Feature):
    """A plane per statistic and a row per signal, after Picard, Vyzas and Healey (2001).

    They are the mean, the standard deviation, the least-squares slope per second, and the mean
    absolute first and second differences. The signals' units differ by many orders of magnitude,
    so each value is compressed by asinh: linear near 0 and logarithmic far from it.
    """

    kind: ClassVar[Kind] = "vector"
    uses_eeg: ClassVar[bool] = False
    auxiliary: ClassVar[tuple[str, ...]] = DEAP_PERIPHERAL

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        """Describe a value for each statistic and peripheral signal."""
        self.require_samples(3, length, sfreq)  # a second difference takes three
        return Block(self.name, self.kind, (len(STATISTICS), len(self.auxiliary), 1), STATISTICS)

    def compute(self, segment: Segment) -> np.ndarray:
        """Return the `STATISTICS` of each window and signal. One that is not finite becomes 0."""
        signals = np.array([segment.auxiliary[name] for name in self.auxiliary], dtype=np.float64)
        windows = segment.cut(signals)
        # With the time counted from the window's middle, the slope needs no intercept.
        time = (np.arange(segment.length) - (segment.length - 1) / 2) / segment.sfreq
        with np.errstate(invalid="ignore", over="ignore"):
            mean = windows.mean(axis=-1)
            deviation = windows.std(axis=-1)
            slope = (windows - mean[..., None]) @ time / (time @ time)
            first_difference = np.abs(np.diff(windows, 1)).mean(axis=-1)
            second_difference = np.abs(np.diff(windows, 2)).mean(axis=-1)
        statistics = np.stack([mean, deviation, slope, first_difference, second_difference], axis=1)
        values = np.arcsinh(statistics)
        return np.where(np.isfinite(values), values, 0)[..., None]
