"""Reading a (channels, samples) matrix out of a flat run of values.

A file lays such a matrix out in one of two ways. *Multiplexed*, it holds every channel's first
sample, then every channel's second, and so on. *By channel*, it holds all of the first channel,
then all of the second.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from eegemo.core.errors import UserError
from eegemo.io.binary.mat_streaming import StreamedArray
from eegemo.io.stored import Fetch, parsing, pick_rows


@dataclass(frozen=True)
class Packing:
    """How a matrix of samples lies in a flat run of values.

    Attributes:
        n_samples: The samples of each channel, as the header states them.
        by_channel: Whether one whole channel follows another, rather than being multiplexed.
    """

    n_channels: int
    n_samples: int
    by_channel: bool = False

    def whole_samples(self, path: Path, n_values: int) -> int:
        """Return how many samples are complete, in every channel, in a file of `n_values` values.

        A file that is stored by channel is refused if it ends before its last channel begins.
        """
        if not self.by_channel or self.n_channels == 1:
            return n_values // self.n_channels
        n_in_last_channel = n_values - (self.n_channels - 1) * self.n_samples
        if n_in_last_channel < 1:
            raise UserError(
                f"{path} is truncated, and stores one channel after another, so only "
                f"{n_values // self.n_samples} of its {self.n_channels} channels are whole and the "
                "last is lost. Copy or export it again."
            )
        return n_in_last_channel

    def view(self, values: np.ndarray, n_samples: int) -> np.ndarray:
        """Return the first `n_samples` of flat values as (channels, samples), without a copy.

        Unlike `reshape`, this also works where the values end early.
        """
        if self.by_channel:
            strides = (self.n_samples * values.itemsize, values.itemsize)
        else:
            strides = (values.itemsize, self.n_channels * values.itemsize)
        shape = (self.n_channels, n_samples)
        return np.ndarray(shape, values.dtype, buffer=values.data, strides=strides)

    def file_reader(self, path: Path, dtype: np.dtype, offset: int = 0) -> Fetch:
        """Return a function that reads samples from a file, whose values begin at byte `offset`."""

        def fetch(channels: list[int], start: int, stop: int) -> np.ndarray:
            with parsing(path, "an array of samples"):
                n_values = (path.stat().st_size - offset) // dtype.itemsize
                # Mapped anew for each read, so that what has been read does not stay in memory.
                values = np.memmap(path, dtype, mode="r", offset=offset, shape=n_values)
                span = self.view(values, stop)[:, start:]
                return pick_rows(span, channels)

        return fetch

    def matlab_reader(self, array: StreamedArray) -> Fetch:
        """Return a function that reads samples from an array in a MATLAB file."""

        def fetch(channels: list[int], start: int, stop: int) -> np.ndarray:
            if self.by_channel:
                offsets = [channel * self.n_samples for channel in channels]
                return np.array([array.values(offset + start, offset + stop) for offset in offsets])
            values = array.values(start * self.n_channels, stop * self.n_channels)
            return values.reshape(-1, self.n_channels).T[channels]

        return fetch
