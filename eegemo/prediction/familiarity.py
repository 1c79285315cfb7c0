"""Noticing a recording that is unlike a model's training data.

A model answers any input, also one in the wrong unit or from another headset. So it keeps a few
statistics of its training data, and warns of a recording that lies far from them.

A trial's *amplitude* is the standard deviation of its typical channel after preprocessing.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from eegemo.core.errors import warn
from eegemo.core.tensorfile import Tensors
from eegemo.data.scaling import Features, standardisation

# The quantiles that bound the training amplitudes, so that a few odd trials do not widen the range.
_AMPLITUDE_QUANTILES = [0.02, 0.98]
# How many times smaller or larger than that range an amplitude may be. It leaves room for another
# subject, while a wrong unit is off by 1,000 or more.
_MAX_AMPLITUDE_FACTOR = 5.0
# How many standard deviations from the training mean the median feature value may lie. Familiar
# data lie at about 0.7.
_MAX_MEDIAN_DEVIATION = 3.0


@dataclass(frozen=True)
class Familiarity:
    """Statistics of the training data, by which out-of-distribution input is noticed.

    Attributes:
        mean: The mean of each scaled feature value.
        factor: 1 / each value's standard deviation, or 0 where the value is constant.
        amplitudes: The range of the trials' amplitudes in µV, which shows a wrong unit even
            where the feature does not, as with PLV.
        trial_seconds: The length of the longest trial.
    """

    mean: np.ndarray
    factor: np.ndarray
    amplitudes: tuple[float, float]
    trial_seconds: float

    @classmethod
    def of(cls, x: Features, table: pd.DataFrame) -> "Familiarity":
        """Measure the training windows, given their scaled features and their table."""
        mean, factor = standardisation(x)
        low, high = table["amplitude"].quantile(_AMPLITUDE_QUANTILES)
        trial_seconds = float(table["seconds"].fillna(0).max())
        return cls(mean, factor, (low, high), trial_seconds)

    def check_amplitude(self, amplitude: float, name: str) -> bool:
        """Tell whether the amplitude of the recording `name` is familiar, and warn if it is not."""
        low, high = self.amplitudes
        if low / _MAX_AMPLITUDE_FACTOR <= amplitude <= high * _MAX_AMPLITUDE_FACTOR:
            return True
        warn(
            f"{name} is far from the training data: its amplitude is {amplitude:.3g} µV, and "
            f"theirs was {low:.3g}–{high:.3g} µV. Check the unit (--unit, or dataset.unit for "
            "a manifest) and the electrodes."
        )
        return False

    def check_features(self, x: np.ndarray, name: str) -> None:
        """Warn if the scaled features of the recording `name` lie far from the training mean."""
        z_scores = (x - self.mean) * self.factor
        deviations = np.abs(z_scores)[:, self.factor > 0]
        if not deviations.size:
            return
        distance = float(np.median(deviations))
        if distance > _MAX_MEDIAN_DEVIATION:
            warn(
                f"{name} is far from the training data: its features lie {distance:.1f} standard "
                "deviations away. Check the unit, reference and headset before trusting the result."
            )

    def tensors(self) -> Tensors:
        """Return the statistics as the arrays that a model's file holds."""
        return {
            "mean": self.mean,
            "factor": self.factor,
            "amplitudes": np.array(self.amplitudes),
            "trial_seconds": np.array(self.trial_seconds),
        }

    @classmethod
    def from_tensors(cls, tensors: Tensors) -> "Familiarity":
        """Rebuild the statistics from what `tensors` returned."""
        low, high = tensors["amplitudes"].tolist()
        return cls(tensors["mean"], tensors["factor"], (low, high), float(tensors["trial_seconds"]))
