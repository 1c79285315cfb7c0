"""What a live session reads from, and how it notices lost, absent and late samples."""

import math
import time
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from eegemo.core.errors import warn
from eegemo.io.recording import Signal, breaks_of
from eegemo.prediction.live.answers import Answer
from eegemo.prediction.quality import Quality

POLL_SECONDS = 0.05  # the longest that a source waits for samples
_BLOCK_SECONDS = 30  # of a file, read at a time
_LARGEST_CHUNK_SECONDS = 1


@dataclass(frozen=True)
class Chunk:
    """Samples with no gap among them.

    Attributes:
        samples: Microvolts, shaped (the model's channels, samples).
        stamp: When the first of them was measured, on the clock of `Source.now`.
        lost: The seconds that are missing before them, if they do not follow on from the last.
        late: Whether they waited so long to be read that only the newest window is answered.
    """

    samples: np.ndarray
    stamp: float
    lost: float | None = None
    late: bool = False


class Source(Protocol):
    """A signal that arrives over time.

    Attributes:
        in_real_time: Whether answers are wanted as it happens, so that late ones are skipped.
    """

    name: str
    sfreq: float
    in_real_time: bool

    def read(self) -> list[Chunk] | None:
        """What has arrived, after a short wait if nothing has. None once there will be no more."""

    def now(self) -> float:
        """The time on the clock of the chunks' stamps, in seconds."""


class Replay:
    """Plays a recording.

    Args:
        rows: The recording's names for the model's channels, in the model's order.
        speed: A multiple of its own speed; infinite for no waiting.
    """

    def __init__(self, recording: Signal, rows: list[str], name: str, speed: float = 1.0) -> None:
        self.name, self.sfreq, self.in_real_time = name, recording.sfreq, speed <= 1
        self._recording, self._rows, self._speed = recording, rows, speed
        self._ends = [*breaks_of(recording), recording.n_samples]
        self._block = np.empty((len(rows), 0))
        self._played = 0
        self._began: float | None = None

    def now(self) -> float:
        return time.monotonic()

    def read(self) -> list[Chunk] | None:
        if self._played == self._recording.n_samples:
            return None
        if self._began is None:
            self._began = self.now()
        rate, due = self.sfreq * self._speed, np.inf
        if rate < np.inf:
            time.sleep(max(0, self._began + self._played / rate + POLL_SECONDS - self.now()))
            due = (self.now() - self._began) * rate
        if not self.in_real_time:
            due = min(due, self._played + _LARGEST_CHUNK_SECONDS * self.sfreq)
        stop = int(min(due, self._recording.n_samples))
        chunks = []
        while self._played < stop:
            chunks.append(self._next(stop))
        return chunks

    def _next(self, stop: int) -> Chunk:
        after_break = self._played == self._ends[0]
        if after_break:
            del self._ends[0]
        if not self._block.size:
            end = min(self._ends[0], self._played + round(_BLOCK_SECONDS * self.sfreq))
            self._block = self._recording.read(self._rows, self._played, end).data
        samples, self._block = np.hsplit(self._block, [stop - self._played])
        waited = (stop - self._played) / self.sfreq
        self._played += samples.shape[1]
        return Chunk(samples, self.now() - waited, 0.0 if after_break else None)


_PAST_SECONDS = 2.0
_EXACT = 0.2  # of a sample: stamps that stray less come from the device's own count
_LEAST_LOSS = 0.1  # seconds, where stamps are taken on arrival and so jitter
_CATCH_UP_SECONDS = 0.5  # of signal, within which stamps that were merely late are on time again
_RATE_SECONDS, _RATE_TOLERANCE = 20, 0.05


class GapFinder:
    """Cuts stamped samples into chunks at each loss.

    A stamp's lateness is its distance from where the rate alone would put it. A loss raises that
    for good, but a slow delivery only for a moment. So samples that follow a jump are held back
    until it is clear which it was.
    """

    def __init__(self, sfreq: float, n_channels: int) -> None:
        self._sfreq = sfreq
        self._past = np.empty(0)  # the stamps of the last samples that were let through
        self._samples, self._stamps = np.empty((n_channels, 0)), np.empty(0)
        self._lost: float | None = None

    def add(self, samples: np.ndarray, stamps: np.ndarray) -> list[Chunk]:
        """Take (channels, samples) and a stamp for each, and return what is settled."""
        self._samples = np.hstack([self._samples, samples])
        self._stamps = np.append(self._stamps, stamps)
        return self._settle(round(_CATCH_UP_SECONDS * self._sfreq))

    def drain(self) -> list[Chunk]:
        """Return the samples that are still held back, when no more are coming."""
        return self._settle(1)

    def _settle(self, patience: int) -> list[Chunk]:
        chunks = []
        while len(self._stamps):
            if len(self._past) and self._is_jump(self._stamps[0] - self._past[-1]):
                if len(self._stamps) < patience:
                    break
                if (lost := self._lasting_delay()) > self._tolerance():
                    self._lost = lost
                    self._past += lost  # so that the past stays a record of the jitter alone
            steps = np.diff(self._stamps[: round(self._sfreq)], append=np.inf)
            chunks.append(self._release(1 + int(np.argmax(self._is_jump(steps)))))
        return chunks

    def _is_jump(self, step: np.ndarray) -> np.ndarray:
        return step - 1 / self._sfreq > self._tolerance()

    def _tolerance(self) -> float:
        strays = np.abs(np.diff(self._past) * self._sfreq - 1)
        exact = len(strays) >= self._sfreq and strays.max() < _EXACT
        return 0.75 / self._sfreq if exact else _LEAST_LOSS

    def _lasting_delay(self) -> float:
        coming = self._stamps[: round(_CATCH_UP_SECONDS * self._sfreq)]
        stamps = np.append(self._past[-len(coming) :], coming)
        lateness = stamps - np.arange(len(stamps)) / self._sfreq
        return float(lateness[-len(coming) :].min() - lateness[: -len(coming)].min())

    def _release(self, count: int) -> Chunk:
        samples, self._samples = np.hsplit(self._samples, [count])
        stamps, self._stamps = np.split(self._stamps, [count])
        self._past = np.append(self._past, stamps)[-round(_PAST_SECONDS * self._sfreq) :]
        lost, self._lost = self._lost, None
        return Chunk(samples, float(stamps[0]), lost)


class RateCheck:
    """Warns once if the time stamps contradict the sampling rate. A wrong one shifts each band."""

    def __init__(self, name: str, sfreq: float) -> None:
        self._name, self._sfreq = name, sfreq
        self._began, self._count, self._warned = 0.0, 0, False

    def add(self, chunk: Chunk) -> None:
        if chunk.lost is not None or not self._count:
            self._began, self._count = chunk.stamp, 0
        elif self._count >= _RATE_SECONDS * self._sfreq and chunk.stamp > self._began:
            measured = self._count / (chunk.stamp - self._began)
            if abs(measured / self._sfreq - 1) > _RATE_TOLERANCE and not self._warned:
                self._warned = True
                warn(
                    f"The stream {self._name} is read at {self._sfreq:g} Hz, but its time stamps "
                    f"show {measured:.0f} samples a second. Either that rate is wrong or samples "
                    "are being lost, and the answers cannot be trusted until it is mended."
                )
        self._count += chunk.samples.shape[1]


_SILENT_SECONDS = 1.5
_LONGEST_READ = 0.7  # seconds; a longer one means that this process was held up, not the signal
_LATE_SECONDS = 2.0  # a sample that has waited longer is skipped


class View:
    """Receives a session's events. Subclasses display them; this base class ignores them."""

    def on_note(self, text: str) -> None:
        """Something happened that the user should know of."""

    def on_instruction(self, text: str, seconds_left: float) -> None:
        """What the subject is to do now. Told again as the time runs down."""

    def on_quality(self, seconds: float, quality: Mapping[str, Quality]) -> None:
        """The time reached, and the state of each electrode."""

    def on_answer(self, answer: Answer) -> None:
        """A window was answered."""

    def on_pause(self, reason: str) -> None:
        """Why there are no answers at present."""


class Feed:
    """Hands out a source's chunks, up to `limit` seconds of signal in all.

    Attributes:
        seconds: The time reached since the first sample, with what was lost.
    """

    def __init__(self, source: Source, view: View, limit: float = math.inf) -> None:
        self.source, self.view, self.sfreq = source, view, source.sfreq
        self.seconds = 0.0
        self._left = limit if limit == math.inf else round(limit * self.sfreq)
        self._waiting: deque[Chunk] = deque()
        self._least_age, self._was_late = math.inf, False

    def take(self, seconds: float = math.inf) -> Iterator[Chunk]:
        """The next `seconds` of signal, or less if it ends."""
        wanted = seconds if seconds == math.inf else round(seconds * self.sfreq)
        while wanted and self._left and (self._waiting or self._fill()):
            chunk = self._waiting.popleft()
            count = int(min(chunk.samples.shape[1], wanted, self._left))
            if count < chunk.samples.shape[1]:
                rest, stamp = chunk.samples[:, count:], chunk.stamp + count / self.sfreq
                self._waiting.appendleft(Chunk(rest, stamp, late=chunk.late))
            if chunk.lost is not None:
                what = f"{chunk.lost:.2f} s of signal were lost" if chunk.lost else "a break"
                self.view.on_note(f"At {self.seconds:.2f} s: {what}. No window spans that.")
            self.seconds += (chunk.lost or 0) + count / self.sfreq
            wanted, self._left = wanted - count, self._left - count
            yield replace(chunk, samples=chunk.samples[:, :count])

    def _fill(self) -> bool:
        if (chunks := self._wait()) is None:
            return False
        late = self.source.in_real_time and self._is_late(chunks)
        runs: list[list[Chunk]] = []
        for chunk in chunks:
            if not runs or chunk.lost is not None:
                runs.append([])
            runs[-1].append(chunk)
        for run in runs:
            samples = np.hstack([chunk.samples for chunk in run])
            self._waiting.append(replace(run[0], samples=samples, late=late))
        return True

    def _wait(self) -> list[Chunk] | None:
        waited, silent, before = 0.0, False, self.source.now()
        while (chunks := self.source.read()) == []:
            waited += min(self.source.now() - before, _LONGEST_READ)
            before = self.source.now()
            if not silent and waited > _SILENT_SECONDS:
                silent = True
                self.view.on_note(f"No signal from {self.source.name}. Waiting for it to return.")
                self.view.on_pause("there is no signal")
        if silent and chunks:
            self.view.on_note(f"The signal from {self.source.name} is back.")
        return chunks

    def _is_late(self, chunks: list[Chunk]) -> bool:
        """Compare with the shortest wait so far, since a sender's clock may be off."""
        now, lengths = self.source.now(), [chunk.samples.shape[1] / self.sfreq for chunk in chunks]
        if chunks[0].lost is not None:
            self._least_age = math.inf
        behind = now - chunks[0].stamp - self._least_age
        self._least_age = min(self._least_age, now - chunks[-1].stamp - lengths[-1])
        late = behind > _LATE_SECONDS and sum(lengths) > _LATE_SECONDS / 2
        if late and not self._was_late:
            self.view.on_note(f"Fell {behind:.1f} s behind the signal, so skipping ahead.")
        self._was_late = late
        return late
