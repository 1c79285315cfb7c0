"""Features that eegemo does not compute: a publisher's, or those of `Trials.from_features`."""

import abc

import numpy as np

from eegemo.core.errors import UserError
from eegemo.datasets.memory import FeatureRows
from eegemo.electrodes.channels import match_channels
from eegemo.features.base import Block, Feature, Layout, Segment
from eegemo.io.recording import Signal


class ReadyMade(Feature):
    """A feature whose values come with the data set, as each trial's `FeatureRows`."""

    @abc.abstractmethod
    def arrange(
        self, x: np.ndarray, channels: tuple[str, ...], planes: tuple[str, ...]
    ) -> tuple[np.ndarray, Block]:
        """Return the values as a model gets them, and their block."""

    def take(
        self, rows: Signal, channels: tuple[str, ...] | None, where: str
    ) -> tuple[np.ndarray, np.ndarray, Layout]:
        """Return a trial's flat float32 windows for these channels, their starts and layout."""
        if not isinstance(rows, FeatureRows):
            raise self.no_signal()
        x, names = rows.x, tuple(rows.channels)
        if channels and names:
            places = [names.index(name) for name in match_channels(channels, names, where)]
            x = x[:, :, places] if x.shape[3] == 1 else x[:, :, places][..., places]
            names = channels
        x, block = self.arrange(x, names, rows.planes)
        # The signal's rate is unknown, and a layout needs one.
        layout = Layout(names, 1.0, (block,))
        starts = np.arange(len(x)) * rows.seconds
        return np.asarray(x, np.float32).reshape(len(x), -1), starts, layout

    def no_signal(self) -> UserError:
        return UserError(
            f"feature={self.name} was computed outside eegemo, so a model that was trained on it "
            "cannot predict from a recording. For that, train on the signal, as with feature=de."
        )

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        raise self.no_signal()

    def compute(self, segment: Segment) -> np.ndarray:
        raise self.no_signal()
