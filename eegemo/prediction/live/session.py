"""A live session: reading a signal as it arrives, and passing each answer to the outputs.

A `Feed` reads packets from a `LiveInput`, which is a `Replay` or an LSL headset. The session first
records a baseline and a calibration where the model needs them. `answer_live` then does the rest.
"""

import csv
import io
import math
import os
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd

from eegemo.core.atomic import explain_write_errors
from eegemo.core.csvfile import guard
from eegemo.core.errors import UserError
from eegemo.electrodes.caps import directions_of
from eegemo.electrodes.names import Kind, understand_labels
from eegemo.io.recording import Recording, Signal, breaks_of
from eegemo.prediction.predictor import Span
from eegemo.prediction.stream import Quality, Stream, baseline_samples, describe_faults, judge
from eegemo.prediction.trained import TrainedModel
from eegemo.preprocessing.montage import FEWEST_SOURCES
from eegemo.splits.calibration import FEWEST_WINDOWS

LEAD_SECONDS = 3  # in which to read an instruction
BASELINE_SECONDS = 5
_FILLING = "a window is filling"
POLL_SECONDS = 0.05  # the longest that an input waits for samples
_CHUNK_SECONDS = 30  # of a file, read at a time
_LARGEST_PACKET_SECONDS = 1
_SILENT_SECONDS = 1.5
_LONGEST_READ = 0.7  # seconds; a longer one means that this process was held up, not the signal
_LATE_SECONDS = 2.0  # a sample that has waited longer is skipped


@dataclass(frozen=True)
class Packet:
    """Samples with no gap among them.

    Attributes:
        samples: Microvolts, shaped (the input's channels, samples).
        stamp: When the first of them was measured, on the clock of `LiveInput.now`.
        lost: The seconds that are missing before them, if they do not follow on from the last.
        late: Whether they waited so long to be read that only the newest window is answered.
    """

    samples: np.ndarray
    stamp: float
    lost: float | None = None
    late: bool = False


class LiveInput(Protocol):
    """A signal that arrives over time.

    Attributes:
        in_real_time: Whether answers are wanted as it happens, so that late ones are skipped.
        channels: The model's electrodes in its order, and then those from `spare_rows`.
    """

    name: str
    channels: list[str]
    sfreq: float
    in_real_time: bool

    @property
    def interval(self) -> float:
        """The seconds between deliveries, during which silence is no fault."""

    def read(self) -> list[Packet] | None:
        """Return the new packets, waiting briefly if there are none, or None at the end."""

    def now(self) -> float:
        """The time on the clock of the packets' stamps, in seconds."""


def spare_rows(model: TrainedModel, names: Sequence[str], used: Sequence[int]) -> list[int]:
    """Return the rows of further electrodes, if the model's reference or repair can use any."""
    cleaning = model.pipeline.preprocess
    if not (cleaning.reference or cleaning.repair):
        return []
    named = cleaning.reference if isinstance(cleaning.reference, tuple) else ()
    return [
        row
        for row, channel in enumerate(understand_labels(names))
        if row not in used
        and names.count(names[row]) == 1
        and (channel.kind in (Kind.ELECTRODE, Kind.PLACEHOLDER) or channel.name in named)
    ]


class Replay:
    """Plays a recording.

    Args:
        rows: The recording's names for the channels to play, among them any auxiliary ones.
        channels: The names to give them, if not those.
        speed: A multiple of its own speed; infinite for no waiting.
    """

    interval = 0.0

    def __init__(
        self,
        recording: Signal,
        rows: list[str],
        name: str,
        speed: float = 1.0,
        channels: Sequence[str] | None = None,
    ) -> None:
        self.channels = list(channels or rows)
        self.name, self.sfreq, self.in_real_time = name, recording.sfreq, speed <= 1
        self._recording, self._rows, self._speed = recording, rows, speed
        self._ends = [*breaks_of(recording), recording.n_samples]
        self._chunk = np.empty((len(rows), 0))
        self._played = 0
        self._began: float | None = None

    def now(self) -> float:
        return time.monotonic()

    def read(self) -> list[Packet] | None:
        if self._played == self._recording.n_samples:
            return None
        if self._began is None:
            self._began = self.now()
        rate, due = self.sfreq * self._speed, np.inf
        if rate < np.inf:
            time.sleep(max(0, self._began + self._played / rate + POLL_SECONDS - self.now()))
            due = (self.now() - self._began) * rate
        if not self.in_real_time:
            due = min(due, self._played + _LARGEST_PACKET_SECONDS * self.sfreq)
        stop = int(min(due, self._recording.n_samples))
        packets = []
        while self._played < stop:
            packets.append(self._next(stop))
        return packets

    def _next(self, stop: int) -> Packet:
        after_break = self._played == self._ends[0]
        if after_break:
            del self._ends[0]
        if not self._chunk.size:
            end = min(self._ends[0], self._played + round(_CHUNK_SECONDS * self.sfreq))
            scalp = [name for name in self._rows if name in self._recording.channels]
            span = self._recording.read(scalp, self._played, end)
            signals = {**span.auxiliary, **dict(zip(scalp, span.data, strict=True))}
            self._chunk = np.array([signals[name] for name in self._rows])
        samples, self._chunk = np.hsplit(self._chunk, [stop - self._played])
        waited = (stop - self._played) / self.sfreq
        self._played += samples.shape[1]
        return Packet(samples, self.now() - waited, 0.0 if after_break else None)


@dataclass(frozen=True)
class Answer:
    """The model's answer to one window.

    Attributes:
        start: The window's start, in seconds from the session's first sample.
        stamp: When the window ended, on the input's clock.
        age: Seconds since then.
    """

    start: float
    predicted: str
    probabilities: np.ndarray
    stamp: float
    age: float


class Output(Protocol):
    def write(self, answer: Answer) -> None: ...


class AnswerFile:
    """Appends `predict`'s columns and the time of day, a row at a time, so a crash loses none."""

    def __init__(self, path: Path, classes: Sequence[str], recording: str) -> None:
        self._path, self._recording = path, recording
        header = _line(["recording", "start", "predicted", *(f"p_{c}" for c in classes), "time"])
        with explain_write_errors(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("a+b") as file:
                if not file.tell():
                    file.write(header)
                    return
                file.seek(0)
                # A spreadsheet may have saved it with a byte-order mark and other line ends.
                if file.readline(4096).removeprefix(b"\xef\xbb\xbf").strip() != header.strip():
                    raise UserError(
                        f"--out {path} holds something other than live answers for these "
                        "classes. Choose another."
                    )
                file.seek(-1, os.SEEK_END)
                if file.read() != b"\n":
                    file.write(b"\n")

    def write(self, answer: Answer) -> None:
        ended = datetime.now().astimezone() - timedelta(seconds=min(answer.age, 86_400))
        cells = [self._recording, answer.start, answer.predicted, *answer.probabilities]
        with explain_write_errors(self._path), self._path.open("ab") as file:
            file.write(_line([*cells, ended.isoformat(timespec="milliseconds")]))


def _line(cells: Sequence[object]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(guard, cells))
    return text.getvalue().encode()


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
    """Hands out an input's packets, up to `limit` seconds of signal in all.

    Attributes:
        seconds: The time reached since the first sample, with what was lost.
    """

    def __init__(self, live_input: LiveInput, view: View, limit: float = math.inf) -> None:
        self.input, self.view, self.sfreq = live_input, view, live_input.sfreq
        self.seconds = 0.0
        self._left = limit if limit == math.inf else round(limit * self.sfreq)
        self._waiting: deque[Packet] = deque()
        self._least_age, self._was_late = math.inf, False

    def take(self, seconds: float = math.inf) -> Iterator[Packet]:
        """The next `seconds` of signal, or less if it ends."""
        wanted = seconds if seconds == math.inf else round(seconds * self.sfreq)
        while wanted and self._left and (self._waiting or self._fill()):
            packet = self._waiting.popleft()
            count = int(min(packet.samples.shape[1], wanted, self._left))
            if count < packet.samples.shape[1]:
                rest, stamp = packet.samples[:, count:], packet.stamp + count / self.sfreq
                self._waiting.appendleft(Packet(rest, stamp, late=packet.late))
            if packet.lost is not None:
                what = f"{packet.lost:.2f} s of signal were lost" if packet.lost else "a break"
                self.view.on_note(f"At {self.seconds:.2f} s: {what}. No window spans that.")
            self.seconds += (packet.lost or 0) + count / self.sfreq
            wanted, self._left = wanted - count, self._left - count
            yield replace(packet, samples=packet.samples[:, :count])

    def _fill(self) -> bool:
        if (packets := self._wait()) is None:
            return False
        late = self.input.in_real_time and self._is_late(packets)
        spans: list[list[Packet]] = []
        for packet in packets:
            if not spans or packet.lost is not None:
                spans.append([])
            spans[-1].append(packet)
        for span in spans:
            samples = np.hstack([packet.samples for packet in span])
            self._waiting.append(replace(span[0], samples=samples, late=late))
        return True

    def _wait(self) -> list[Packet] | None:
        waited, silent, before = 0.0, False, self.input.now()
        while (packets := self.input.read()) == []:
            waited += min(self.input.now() - before, _LONGEST_READ)
            before = self.input.now()
            # An input may hold one delivery back, until the next shows whether any was lost.
            if not silent and waited > _SILENT_SECONDS + 2 * self.input.interval:
                silent = True
                self.view.on_note(f"No signal from {self.input.name}. Waiting for it to return.")
                self.view.on_pause("there is no signal")
        if silent and packets:
            self.view.on_note(f"The signal from {self.input.name} is back.")
        return packets

    def _is_late(self, packets: list[Packet]) -> bool:
        """Whether the latency is far above its minimum so far, which allows for a clock offset."""
        now, lengths = (
            self.input.now(),
            [packet.samples.shape[1] / self.sfreq for packet in packets],
        )
        if packets[0].lost is not None:
            self._least_age = math.inf
        behind = now - packets[0].stamp - self._least_age
        self._least_age = min(self._least_age, now - packets[-1].stamp - lengths[-1])
        # A delivery's first sample has waited one interval, and one more if it was held back.
        allowed = _LATE_SECONDS + 2 * self.input.interval
        late = behind > allowed and sum(lengths) > _LATE_SECONDS / 2
        if late and not self._was_late:
            self.view.on_note(f"Fell {behind:.1f} s behind the signal, so skipping ahead.")
        self._was_late = late
        return late


def rehearse(model: TrainedModel, sfreq: float) -> None:
    """Warm the pipeline up on noise, so that imports and errors come before the session."""
    reference = model.pipeline.preprocess.reference
    named = reference if isinstance(reference, tuple) else ()
    channels = list(dict.fromkeys([*model.channels, *named]))
    shape = len(channels), math.ceil((model.window_seconds + 1) * sfreq)
    noise = Recording(np.random.default_rng(0).normal(0, 10, shape), channels, sfreq)
    model.prediction_pipeline().extract(noise, noise, "The signal", quiet=True)


def record_baseline(feed: Feed, model: TrainedModel, span: Span | None = None) -> Recording:
    """Record the baseline from `span` of the signal, or else ask the subject to rest for it."""
    if span is None:
        task = "sit still and relax, with your eyes open"
        return _record(feed, model, "Baseline", task, BASELINE_SECONDS, BASELINE_SECONDS)[0]
    samples = baseline_samples(span, feed.sfreq)
    for _ in feed.take(samples.start / feed.sfreq):
        pass
    feed.view.on_instruction("Baseline: sit still and relax", len(samples) / feed.sfreq)
    packets = list(feed.take(len(samples) / feed.sfreq))
    edges = np.cumsum([0, *(packet.samples.shape[1] for packet in packets)])
    if edges[-1] < len(samples):
        raise _ended("baseline")
    breaks = [at for at, packet in zip(edges, packets, strict=False) if packet.lost is not None]
    data = np.hstack([packet.samples for packet in packets])
    return Recording(data, feed.input.channels, feed.sfreq, breaks=breaks)


def record_calibration(feed: Feed, model: TrainedModel, seconds: float) -> list[Recording]:
    """Ask the subject for `seconds` of each class in turn."""
    recordings = []
    for number, name in enumerate(model.classes, start=1):
        title = f"Calibration {number} of {len(model.classes)}"
        task = f"do what the class “{name}” stands for"
        recordings += _record(feed, model, title, task, seconds, model.window_seconds)
    return recordings


def shortest_calibration(model: TrainedModel) -> int:
    """The fewest seconds of each class that give enough windows."""
    return math.ceil(math.ceil(FEWEST_WINDOWS / len(model.classes)) * model.window_seconds)


def _record(
    feed: Feed, model: TrainedModel, title: str, task: str, seconds: float, shortest: float
) -> list[Recording]:
    """Gather `seconds` of good signal, in unbroken spans that are at least `shortest` long."""
    for countdown in range(LEAD_SECONDS, 0, -1):
        feed.view.on_instruction(f"{title}: get ready to {task}", countdown)
        _next_second(feed, model, title)
    spans: list[list[np.ndarray]] = [[]]
    faults = ""
    while (left := seconds - sum(map(len, spans))) > 0 or len(spans[-1]) < shortest:
        feed.view.on_instruction(f"{title}: now {task}", max(left, shortest - len(spans[-1])))
        samples, found = _next_second(feed, model, title)
        if found and found != faults:
            feed.view.on_note(f"{title}: waiting, as {found}.")
        faults = found
        if faults:
            spans = [*(span for span in spans if len(span) >= shortest), []]
        else:
            spans[-1].append(samples)
    return [Recording(np.hstack(span), feed.input.channels, feed.sfreq) for span in spans]


def _next_second(feed: Feed, model: TrainedModel, title: str) -> tuple[np.ndarray, str]:
    """A second of signal, rounded up to whole samples, and its faults in words."""
    count = math.ceil(feed.sfreq)
    packets = list(feed.take(count / feed.sfreq))
    if sum(packet.samples.shape[1] for packet in packets) < count:
        raise _ended(title.split()[0].lower())
    signal = Recording(
        np.hstack([packet.samples for packet in packets]), feed.input.channels, feed.sfreq
    )
    own = Recording(signal.data[: len(model.channels)], model.channels, feed.sfreq)
    quality = judge(own, slice(None), model.familiarity.amplitudes)
    quality |= _mendable(model, signal, quality)
    feed.view.on_quality(feed.seconds, quality)
    broken = any(packet.lost is not None for packet in packets)
    return signal.data, "samples were lost" if broken else describe_faults(quality)


def _mendable(
    model: TrainedModel, signal: Recording, quality: Mapping[str, Quality]
) -> dict[str, Quality]:
    """Return new verdicts on those faults that the model's cleaning can deal with."""
    cleaning, labels = model.pipeline.preprocess, dict(zip(quality, signal.channels, strict=False))
    bad = [name for name, verdict in quality.items() if verdict != "good"]
    if bad and cleaning.repair:
        placed, broken = directions_of(signal.channels).keys(), {labels[name] for name in bad}
        if broken <= placed and len(placed - broken) >= max(FEWEST_SOURCES, len(broken)):
            return dict.fromkeys(bad, "repaired")
    # The electrode that the signal was recorded against is exactly flat.
    if cleaning.reference and len(bad) == 1 and np.ptp(signal.read([labels[bad[0]]]).data) == 0:
        return {bad[0]: "good"}
    return {}


def _ended(what: str) -> UserError:
    return UserError(
        f"The signal ended before the {what} was complete. Allow it more time, or give the "
        f"{what} as a file, with --{what}."
    )


def answer_live(feed: Feed, model: TrainedModel, stream: Stream, outputs: Sequence[Output]) -> int:
    """Answer each window until the signal ends, and return how many were answered."""
    stream.flush(lost=feed.seconds)  # so that `start` counts from the session's first sample
    view, count = feed.view, 0
    origin = 0.0  # the input's time at a `start` of 0

    repaired: tuple[str, ...] = ()

    def tell_change(start: float, faults: str) -> None:
        well = "the answers resume" if stream.repaired else "all electrodes are good again"
        state = f"no answers while {faults}" if faults else well
        view.on_note(f"At {start:.2f} s: {state}.")

    def hand_on(table: pd.DataFrame) -> int:
        for start, predicted, *probabilities in table.to_numpy() if len(table) else ():
            stamp = origin + start + model.window_seconds
            age = max(feed.input.now() - stamp, 0)
            answer = Answer(start, predicted, np.array(probabilities, np.float32), stamp, age)
            for output in outputs:
                output.write(answer)
            view.on_answer(answer)
        return len(table)

    stream.on_change = tell_change
    view.on_pause(_FILLING)
    for packet in feed.take():
        if packet.lost is not None:
            count += hand_on(stream.flush(packet.lost))
            view.on_pause(_FILLING)
        origin = packet.stamp - stream.seconds
        count += hand_on(stream.push(packet.samples, newest_only=packet.late))
        if stream.repaired != repaired:
            repaired = stream.repaired
            state = (
                f"{', '.join(repaired)} repaired by interpolation" if repaired else "no more repair"
            )
            view.on_note(f"At {stream.seconds:.2f} s: {state}.")
        if stream.faults:
            view.on_pause(stream.faults)
        view.on_quality(stream.seconds, stream.quality)
    return count + hand_on(stream.flush())
