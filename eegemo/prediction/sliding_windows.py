"""Cutting a signal that is still arriving into overlapping windows.

Filters need signal on both sides of a window, so each window comes with a margin before and after
it. Two rates are involved. The samples come at the signal's rate. The windows lie on the sample
grid of the model's rate, to which the pipeline resamples them. A name with `resampled` counts at
that second rate.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from eegemo.preprocessing.filters import resampling_ratio

# The margin before a window, as a multiple of the margin after it (the delay). The earlier margin
# can be longer, since signal that has already come adds no latency.
_HISTORY_IN_DELAYS = 3
# The least margin before a window, so that the filters settle even if the user waives the delay.
_MIN_HISTORY_SECONDS = 1.5


@dataclass(frozen=True)
class PaddedWindow:
    """One window with its margins.

    Attributes:
        start: The window's start, in seconds of the stream.
        samples: The window and its margins, shaped (channels, samples), at the signal's rate.
        span: The window's place among `samples`.
        resampled_start: The window's first sample once `samples` are resampled.
    """

    start: float
    samples: np.ndarray
    span: slice
    resampled_start: int


class SlidingWindows:
    """Buffers samples, and cuts them into overlapping windows with margins for the filters.

    Samples are numbered from the last `restart`. Those that no window needs any more are dropped,
    so the memory stays the same however long the signal runs.

    Args:
        sfreq: The rate of the samples.
        model_sfreq: The rate on whose sample grid the windows lie.
        length: The number of samples in a window, at `model_sfreq`.
        step: Seconds from one window to the next.
        delay: Seconds of margin after a window.
    """

    def __init__(
        self, sfreq: float, model_sfreq: float, length: int, step: float, delay: float
    ) -> None:
        self._sfreq = sfreq
        self._model_sfreq = model_sfreq
        self._ratio = resampling_ratio(sfreq, model_sfreq)  # resampled samples per sample
        self._resampled_length = length
        self._resampled_step = step * model_sfreq
        history_seconds = max(_HISTORY_IN_DELAYS * delay, _MIN_HISTORY_SECONDS)
        self._resampled_margin_before = round(history_seconds * model_sfreq)
        self._margin_after = round(delay * sfreq)
        self.restart(0.0)

    def restart(self, seconds: float) -> None:
        """Forget all samples. The next sample, and the next window, begin at this time."""
        self._origin_seconds = seconds
        self._buffer: list[np.ndarray] = []
        self._n_added = 0
        self._n_dropped = 0
        self._n_windows = 0

    @property
    def seconds(self) -> float:
        """The time of the next sample."""
        return self._origin_seconds + self._n_added / self._sfreq

    def add(self, samples: np.ndarray) -> None:
        """Take the next samples, shaped (channels, samples)."""
        if samples.size:
            self._buffer.append(samples)
            self._n_added += samples.shape[1]

    def finished(self, at_end: bool = False) -> Iterator[PaddedWindow]:
        """Yield each new window whose later margin is complete. `at_end` waives that margin."""
        required_margin = 0 if at_end else self._margin_after
        while True:
            resampled_start = round(self._n_windows * self._resampled_step)
            end = math.ceil((resampled_start + self._resampled_length) / self._ratio)
            if self._n_added < end + required_margin:
                return
            self._n_windows += 1
            yield self._cut(resampled_start, end)

    def _cut(self, resampled_start: int, end: int) -> PaddedWindow:
        """Return the window that begins at `resampled_start` and ends before the sample `end`."""
        first, resampled_first = self._margin_start(resampled_start)
        samples = self._read(first, end + self._margin_after)
        # A later window's margin may begin up to a second before this one's; see `_margin_start`.
        self._drop_before(first - math.ceil(self._sfreq))

        start = math.floor(resampled_start / self._ratio)
        return PaddedWindow(
            start=self._origin_seconds + resampled_start / self._model_sfreq,
            samples=samples,
            span=slice(start - first, end - first),
            resampled_start=resampled_start - resampled_first,
        )

    def _read(self, first: int, stop: int) -> np.ndarray:
        """Return the samples from `first` up to `stop`. It joins the buffer into one array."""
        if len(self._buffer) > 1:
            self._buffer = [np.hstack(self._buffer)]
        return self._buffer[0][:, first - self._n_dropped : stop - self._n_dropped]

    def _drop_before(self, first_needed: int) -> None:
        """Drop the samples before this one from the buffer, which `_read` has just joined."""
        count = max(0, first_needed - self._n_dropped)
        self._buffer = [self._buffer[0][:, count:]]
        self._n_dropped += count

    def _margin_start(self, resampled_start: int) -> tuple[int, int]:
        """Return where a window's earlier margin begins, as a sample and as a resampled sample.

        The two must be the same instant, or resampling would miss the grid that `predict` uses.
        If the ratio of the rates is up / down, the two grids coincide every `up` resampled samples.
        With an unusual rate that is seldom, so the closest pair within a second is taken.
        """
        up = self._ratio.numerator
        down = self._ratio.denominator
        latest = max(0, resampled_start - self._resampled_margin_before)
        n_candidates = min(up, math.ceil(self._model_sfreq), latest + 1)
        candidates = latest - np.arange(n_candidates)
        # Resampled sample k lies at sample k × down / up, so the remainder is how far off it is.
        misalignments = candidates * down % up
        resampled_first = int(candidates[np.argmin(misalignments)])
        return resampled_first * down // up, resampled_first
