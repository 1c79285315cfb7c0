"""Cutting a signal that is still arriving into overlapping windows.

Each window comes with the margins that its filters need. The margin after a window must arrive
before the window can be cut. `data.margins` places them, and explains the names of the two rates.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from eegemo.data.margins import Margins


@dataclass(frozen=True)
class PaddedWindow:
    """One window with its margins.

    Attributes:
        start: The window's start, in seconds of the stream.
        samples: The window and its margins, shaped (channels, samples), at the signal's rate.
        span: The window's place among `samples`.
        resampled_start: The window's first sample once `samples` are resampled.
        earlier: The windows that come before it in a sequence, oldest first. Those that would begin
            before the signal are absent.
        is_asked: Whether it lies on the stream's own step, and so is to be answered.
        is_on_grid: Whether it lies on `resampled_grid_step`.
    """

    start: float
    samples: np.ndarray
    span: slice
    resampled_start: int
    earlier: tuple["PaddedWindow", ...] = ()
    is_asked: bool = True
    is_on_grid: bool = False


class SlidingWindows:
    """Buffers samples, and cuts them into overlapping windows with margins for the filters.

    Samples are numbered from the last `restart`. Those that no window needs any more are dropped,
    so the memory stays the same however long the signal runs.

    Args:
        sfreq: The rate of the samples.
        model_sfreq: The rate on whose sample grid the windows lie.
        resampled_length: The number of samples in a window, at `model_sfreq`.
        step_seconds: The time from one window's start to the next window's.
        margin_after_seconds: How much signal must follow a window.
        resampled_lags: How long before a window each earlier one of its sequence starts, the
            longest first. They need not be multiples of the step.
        resampled_grid_step: A second step, whose windows are cut too, in order among the others.
    """

    def __init__(
        self,
        sfreq: float,
        model_sfreq: float,
        resampled_length: int,
        step_seconds: float,
        margin_after_seconds: float,
        resampled_lags: Sequence[int] = (),
        resampled_grid_step: int | None = None,
    ) -> None:
        self._resampled_grid_step = resampled_grid_step
        self._sfreq = sfreq
        self._model_sfreq = model_sfreq
        self._resampled_lags = resampled_lags
        self._resampled_step = step_seconds * model_sfreq
        self._margins = Margins(sfreq, model_sfreq, resampled_length, margin_after_seconds)
        self.restart(0.0)

    def restart(self, seconds: float) -> None:
        """Forget all samples. The next sample, and the next window, begin at this time."""
        self._restart_seconds = seconds
        self._buffer: list[np.ndarray] = []
        self._n_added = 0
        self._n_dropped = 0
        self._n_windows = 0
        self._next_grid_start = 0

    @property
    def seconds(self) -> float:
        """The time of the next sample."""
        return self._restart_seconds + self._n_added / self._sfreq

    def add(self, samples: np.ndarray) -> None:
        """Take the next samples, shaped (channels, samples)."""
        if samples.size:
            self._buffer.append(samples)
            self._n_added += samples.shape[1]

    def cut_ready_windows(self, at_end: bool = False) -> Iterator[PaddedWindow]:
        """Yield each new window that has arrived, together with the margin after it.

        Args:
            at_end: Whether the signal ends here or has a gap. A window then needs no margin after.
        """
        required_margin = 0 if at_end else self._margins.after
        while True:
            asked_start = round(self._n_windows * self._resampled_step)
            resampled_start = asked_start
            if self._resampled_grid_step:
                resampled_start = min(asked_start, self._next_grid_start)
            if self._n_added < self._margins.end_of(resampled_start) + required_margin:
                return
            window = self._cut_with_earlier(resampled_start)
            if self._resampled_grid_step and resampled_start == self._next_grid_start:
                self._next_grid_start += self._resampled_grid_step
                window = replace(window, is_on_grid=True)
            if resampled_start == asked_start:
                self._n_windows += 1
            else:
                window = replace(window, is_asked=False)
            yield window

    def _cut_with_earlier(self, resampled_start: int) -> PaddedWindow:
        """Return a window with its sequence, and drop the samples that no later window needs."""
        earlier_starts = [resampled_start - lag for lag in self._resampled_lags]
        earlier = tuple(self._cut(start) for start in earlier_starts if start >= 0)
        window = replace(self._cut(resampled_start), earlier=earlier)

        oldest_start = min(earlier_starts, default=resampled_start)
        margin_start = self._margins.around(oldest_start).samples.start
        # Aligning the grids may move a later window's margin back by up to a second.
        one_second = math.ceil(self._sfreq)
        self._drop_before(margin_start - one_second)
        return window

    def _cut(self, resampled_start: int) -> PaddedWindow:
        """Return one window with its margins.

        Args:
            resampled_start: The window's first sample at the model's rate, counted from `restart`.
        """
        stretch = self._margins.around(resampled_start)
        return PaddedWindow(
            start=self._restart_seconds + resampled_start / self._model_sfreq,
            samples=self._read(stretch.samples.start, stretch.samples.stop),
            span=stretch.span,
            resampled_start=stretch.resampled_start,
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
