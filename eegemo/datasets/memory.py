"""Trials that a program holds in memory: arrays, MNE epochs or ready-made features."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eegemo.core.errors import UserError
from eegemo.io.recording import Recording


@dataclass(frozen=True, eq=False)
class FeatureRows:
    """A trial's ready-made features, which stand where its `Signal` would.

    Attributes:
        x: Shaped (windows, planes, height, width), in order of time.
        channels: The electrodes along the height (and the width, for matrices), or none.
        planes: A name for each plane, or none.
        seconds: The time from one window to the next.
    """

    x: np.ndarray
    channels: Sequence[str] = ()
    planes: tuple[str, ...] = ()
    seconds: float = 1.0

    @property
    def sfreq(self) -> float:
        return 1 / self.seconds

    @property
    def n_samples(self) -> int:
        return len(self.x)

    def read(
        self, channels: Sequence[str] | None = None, start: int = 0, stop: int | None = None
    ) -> Recording:
        raise UserError(
            "This step needs the EEG signal, and these data hold only ready-made features. "
            "Give it the recordings, with a feature that eegemo computes, such as feature=de."
        )
