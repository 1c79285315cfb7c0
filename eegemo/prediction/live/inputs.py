"""What a live session reads from: the `LiveInput` interface, and the replay of a recording.

The other input is `lsl.Headset`.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from eegemo.electrodes.names import Kind, understand_labels
from eegemo.io.recording import Signal, breaks_of
from eegemo.prediction.trained import TrainedModel

# The longest that an input waits for samples. A shorter wait answers sooner, and costs more CPU.
POLL_SECONDS = 0.05
# The signal that a replay reads from its file at a time. This bounds its memory.
_CHUNK_SECONDS = 30
# The most signal that a fast replay hands out at a time, so that its answers come steadily.
_MAX_READ_SECONDS = 1


@dataclass(frozen=True)
class Packet:
    """Samples with no gap among them.

    Attributes:
        samples: Microvolts, shaped (the input's channels, samples).
        stamp: When the first of them was measured, on the clock of `LiveInput.now`.
        lost: The seconds that are missing before them, or None if they follow on from the last.
            It is 0 after a break of unknown length.
        late: Whether they waited so long to be read that only the newest window is answered.
    """

    samples: np.ndarray
    stamp: float
    lost: float | None = None
    late: bool = False

    @property
    def n_samples(self) -> int:
        return self.samples.shape[1]


class LiveInput(Protocol):
    """A signal that arrives over time.

    Attributes:
        in_real_time: Whether answers are wanted as it happens, so that late ones are skipped.
        channels: The model's electrodes in the model's order, and then any further electrodes that
            its cleaning can use; see `spare_rows`.
    """

    name: str
    channels: list[str]
    sfreq: float
    in_real_time: bool

    @property
    def interval(self) -> float:
        """The seconds between deliveries, during which silence is no fault."""

    def read(self) -> list[Packet] | None:
        """Return the new packets, or None at the end. It waits briefly, and may return none."""

    def now(self) -> float:
        """Return the time on the clock of the packets' stamps, in seconds."""


def spare_rows(model: TrainedModel, names: Sequence[str], used: Sequence[int]) -> list[int]:
    """Return the rows of further electrodes, if the model's reference or repair can use any.

    Args:
        model: The model that is to predict.
        names: The name of each of the input's rows.
        used: The rows of the model's own electrodes.
    """
    cleaning = model.pipeline.preprocess
    if not cleaning.reference and not cleaning.repair:
        return []
    references = named_references(model)
    rows = []
    for row, channel in enumerate(understand_labels(names)):
        is_electrode = channel.kind in (Kind.ELECTRODE, Kind.PLACEHOLDER)
        is_useful = is_electrode or channel.name in references
        has_unique_name = names.count(names[row]) == 1
        if row not in used and is_useful and has_unique_name:
            rows.append(row)
    return rows


def named_references(model: TrainedModel) -> tuple[str, ...]:
    """Return the electrodes that `preprocess.reference` lists. An average reference lists none."""
    reference = model.pipeline.preprocess.reference
    return reference if isinstance(reference, tuple) else ()


class Replay:
    """A `LiveInput` that plays a recording.

    Args:
        recording: The recording to play.
        rows: The recording's names for the channels to play, among them any auxiliary ones.
        name: What the session calls it.
        speed: A multiple of its own speed; infinite for no waiting.
        channels: The names to give the channels, if not those in `rows`.
    """

    interval = 0.0  # A file has no pauses between deliveries.

    def __init__(
        self,
        recording: Signal,
        rows: list[str],
        name: str,
        speed: float = 1.0,
        channels: Sequence[str] | None = None,
    ) -> None:
        self.name = name
        self.channels = list(channels or rows)
        self.sfreq = recording.sfreq
        self.in_real_time = speed <= 1  # A faster replay answers every window, however late.
        self._recording = recording
        self._labels = rows
        self._speed = speed
        # The sample at which each unbroken span ends, from the current span on.
        self._span_ends = [*breaks_of(recording), recording.n_samples]
        # The samples that have been read from the file, but not yet played.
        self._chunk = np.empty((len(rows), 0))
        self._n_played = 0
        self._began_at: float | None = None

    def now(self) -> float:
        """Return the time on the monotonic clock, which also stamps the packets."""
        return time.monotonic()

    def read(self) -> list[Packet] | None:
        """Return the samples that are due, after a short wait for them, or None at the end."""
        if self._n_played == self._recording.n_samples:
            return None
        n_due = self._wait_for_samples()
        if not self.in_real_time:
            n_due = min(n_due, self._n_played + _MAX_READ_SECONDS * self.sfreq)
        stop = int(min(n_due, self._recording.n_samples))

        packets = []
        while self._n_played < stop:
            packets.append(self._next_packet(stop))
        return packets

    def _wait_for_samples(self) -> float:
        """Sleep until some new samples are due, and return how many are due since the start."""
        if self._began_at is None:
            self._began_at = self.now()
        samples_per_second = self.sfreq * self._speed
        if samples_per_second == np.inf:
            return np.inf
        wake_at = self._began_at + self._n_played / samples_per_second + POLL_SECONDS
        time.sleep(max(0, wake_at - self.now()))
        return (self.now() - self._began_at) * samples_per_second

    def _next_packet(self, stop: int) -> Packet:
        """Return the samples up to `stop`, or fewer if a break or the chunk's end comes first."""
        follows_break = self._n_played == self._span_ends[0]
        if follows_break:
            del self._span_ends[0]
        if not self._chunk.size:
            self._chunk = self._read_chunk()

        n_wanted = stop - self._n_played
        samples, self._chunk = np.hsplit(self._chunk, [n_wanted])
        if self.in_real_time:
            stamp = self.now() - n_wanted / self.sfreq
        else:
            # Counted back from now, these packets would overlap, and the answers' times would run
            # backwards. At the recording's pace they lie ahead, so each answer is dated when given.
            assert self._began_at is not None
            stamp = self._began_at + self._n_played / self.sfreq
        self._n_played += samples.shape[1]
        return Packet(samples, stamp, lost=0.0 if follows_break else None)

    def _read_chunk(self) -> np.ndarray:
        """Read the next samples from the recording, but none past its next break."""
        end = min(self._span_ends[0], self._n_played + round(_CHUNK_SECONDS * self.sfreq))
        scalp_labels = [label for label in self._labels if label in self._recording.channels]
        part = self._recording.read(scalp_labels, self._n_played, end)
        signals = dict(part.auxiliary)
        signals.update(zip(scalp_labels, part.data, strict=True))
        return np.array([signals[label] for label in self._labels])
