"""Lab Streaming Layer: reading a headset's stream, and publishing the answers."""

import contextlib
import math
import re
import socket
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eegemo.core.errors import UserError, require_extra, warn
from eegemo.electrodes.names import Kind, understand_labels
from eegemo.io.stored import MAX_SFREQ, MIN_SFREQ, microvolts_per
from eegemo.prediction.live.session import POLL_SECONDS, Answer, Packet, spare_rows
from eegemo.prediction.stream import model_rows
from eegemo.prediction.trained import TrainedModel

_LOOK_SECONDS = 1.0  # for all streams to answer a query
_SEARCH_SECONDS = 10.0  # for a first stream to appear
_CONNECT_SECONDS = 5.0
_SILENT_SECONDS = 1.0  # after which the sender may have been restarted unnoticed
# EmotivPRO can send 256 samples at a time, which at 128 Hz is one delivery in 2 s.
_LONGEST_DELIVERY = 2.0
_RHYTHM_SECONDS = 10.0  # for which a wait between deliveries is remembered
_OTHER_CLOCK_SECONDS = 30.0  # no fresh sample is this far from the present on the same clock
_MOST_SAMPLES = 4096  # in one pull
_ANSWERS_TYPE = "Probabilities"

# The limits by which time stamps show lost samples and a wrong rate.
_PAST_SECONDS = 2.0
_EXACT = 0.2  # of a sample: stamps that stray less come from the device's own count
_LEAST_LOSS = 0.1  # seconds, where stamps are taken on arrival and so jitter
_CATCH_UP_SECONDS = 0.5  # of signal, within which stamps that were merely late are on time again
_CATCH_UP_PACE = 0.2  # seconds gained per second of signal, while a backlog is still arriving
_RATE_SECONDS, _RATE_TOLERANCE = 20, 0.05

# How the user gives each value of `Given`.
FORMS = {
    "sfreq": "the samples a second",
    "channels": "a name for each in its order, and - for any that is no EEG",
    "unit": "uV, mV or V",
}


@dataclass(frozen=True)
class Given:
    """The values of `--sfreq`, `--channels` and `--unit`."""

    sfreq: float | None = None
    channels: Sequence[str] | None = None
    unit: str | None = None


@dataclass(frozen=True)
class Stated:
    """A stream's own description, with a label and a unit per channel. 0 and "" state nothing."""

    name: str
    sfreq: float
    labels: Sequence[str]
    units: Sequence[str]

    @property
    def title(self) -> str:
        return f"The stream {self.name}"


@dataclass(frozen=True)
class Reading:
    """How to get the electrodes, in µV, from a stream's samples. The model's own come first."""

    sfreq: float
    channels: list[str]
    rows: list[int]
    microvolts: np.ndarray

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """From LSL's (samples, channels) to (electrodes, samples)."""
        return samples.T[self.rows] * self.microvolts[:, None]


def unstated(stated: Stated, given: Given, model: TrainedModel) -> dict[str, str]:
    """Describe each field of `Given` that neither the stream nor the user has supplied.

    Refuses a given value that is not valid, or that contradicts the stream.
    """
    if given.unit is not None and microvolts_per(given.unit) is None:
        raise UserError(f"--unit {given.unit} is not valid for a stream. Give V, mV or uV.")
    missing = {}
    if stated.sfreq or given.sfreq is not None:
        _rate(stated, given.sfreq)
    else:
        missing["sfreq"] = "its sampling rate"
    if (rows := _rows(stated, given, model)) is None:
        missing["channels"] = f"which electrodes its {len(stated.labels)} channels are"
    units = stated.units if rows is None else [stated.units[row] for row in rows]
    if given.unit is None and None in map(_microvolts, units):
        own = ", ".join(sorted(set(units) - {""}))
        missing["unit"] = f"its unit as a voltage ({own})" if own else "its unit"
    return missing


def settle(stated: Stated, given: Given, model: TrainedModel) -> Reading:
    """Combine the stream's metadata with the user's flags, which may overrule only the unit.

    One error lists everything that is still missing.
    """
    if missing := unstated(stated, given, model):
        lines = (
            f"{stated.title} does not state {what}: give --{key} with {FORMS[key]}."
            for key, what in missing.items()
        )
        raise UserError("\n".join(lines))
    rows = _rows(stated, given, model) or []
    names = _names(stated.title, stated.labels, given.channels, model.channels)
    # A reference and a repair may draw on electrodes that the model's features leave out.
    spare = [
        row
        for row in spare_rows(model, names, rows)
        if given.unit is not None or _microvolts(stated.units[row])
    ]
    rows += spare
    channels = [names[row] for row in rows] if spare else list(model.channels)
    units = [_microvolts(stated.units[row]) for row in rows]
    if unit := microvolts_per(given.unit or ""):
        if any(own and not math.isclose(own, unit) for own in units):
            warn(
                f"{stated.title} states its unit as {stated.units[rows[0]]}, but is read as "
                f"{given.unit}."
            )
        units = [unit] * len(rows)
    return Reading(_rate(stated, given.sfreq), channels, rows, np.array(units))


def _rows(stated: Stated, given: Given, model: TrainedModel) -> list[int] | None:
    """Where the model's electrodes stand in the stream, or None if its electrodes are unknown."""
    names = _names(stated.title, stated.labels, given.channels, model.channels)
    return model_rows(model, names, stated.title) if names else None


def _names(
    name: str, labels: Sequence[str], given: Sequence[str] | None, needed: Sequence[str]
) -> list[str]:
    """A name per channel, or none if the electrodes are unknown."""
    own = understand_labels(labels)
    if given is None:
        names = [channel.name for channel in own]
        named = any(channel.kind is Kind.ELECTRODE for channel in own) or set(needed) <= set(names)
        return names if named else []
    if len(given) != len(labels):
        raise UserError(
            f"{name} has {len(labels)} channels, but --channels gives {len(given)} names. "
            "Give one for each in its order, and - for any that is no EEG."
        )
    chosen = understand_labels(given)
    for number, (stated, channel) in enumerate(zip(own, chosen, strict=True), start=1):
        if stated.kind is channel.kind is Kind.ELECTRODE and stated != channel:
            fact = f"that its channel {number} is {stated.name}"
            raise _contradiction(name, fact, f"{channel.name} in --channels")
    return [channel.name for channel in chosen]


def _microvolts(unit: str) -> float | None:
    # MNE-LSL states a unit as the power of ten of a volt.
    return 10.0 ** (int(unit) + 6) if re.fullmatch(r"0|-[369]", unit) else microvolts_per(unit)


def _rate(stated: Stated, given: float | None) -> float:
    if stated.sfreq and given and not math.isclose(stated.sfreq, given, rel_tol=1e-4):
        raise _contradiction(stated.title, f"a rate of {stated.sfreq:g} Hz", f"--sfreq {given:g}")
    rate = stated.sfreq or given or 0
    if not MIN_SFREQ <= rate <= MAX_SFREQ:
        remedy = "Choose the stream of the raw signal, with --stream NAME"
        raise UserError(
            f"{stated.title} has {rate:g} samples a second, and raw EEG needs {MIN_SFREQ:g} to "
            f"{MAX_SFREQ:g}. {remedy if stated.sfreq else 'Give its true rate'}."
        )
    return rate


def _contradiction(name: str, fact: str, given: str) -> UserError:
    return UserError(f"{name} states {fact}, but {given} was given. Correct or drop it.")


class GapFinder:
    """Cuts stamped samples into packets at each loss.

    A stamp's lateness is its distance from where the rate alone would put it. A loss raises that
    for good, but a slow delivery only for a moment. So samples that follow a jump are held back
    until it is clear which it was, for as long as they are still catching up.
    """

    def __init__(self, sfreq: float, n_channels: int) -> None:
        self._sfreq = sfreq
        self._past = np.empty(0)  # the stamps of the last samples that were let through
        self._samples, self._stamps = np.empty((n_channels, 0)), np.empty(0)
        self._lost: float | None = None

    def add(self, samples: np.ndarray, stamps: np.ndarray, interval: float = 0.0) -> list[Packet]:
        """Take (channels, samples) and a stamp for each, and return what is settled.

        Args:
            interval: The seconds between the sender's deliveries. A whole delivery may be stamped
                late, which only the next one shows.
        """
        self._samples = np.hstack([self._samples, samples])
        self._stamps = np.append(self._stamps, stamps)
        seconds = _CATCH_UP_SECONDS + 1.25 * interval
        return self._settle(round(seconds * self._sfreq))

    def drain(self) -> list[Packet]:
        """Return the samples that are still held back, when no more are coming."""
        return self._settle(0)

    def _settle(self, patience: int) -> list[Packet]:
        packets = []
        while len(self._stamps):
            if len(self._past) and self._is_jump(self._stamps[0] - self._past[-1]):
                delays = self._delays()
                on_time = np.flatnonzero(delays <= self._tolerance())
                if len(on_time):  # nothing was lost, so the stamps before that were wrong
                    self._stamps[: on_time[0]] -= delays[: on_time[0]]
                elif patience and (len(delays) < patience or self._is_gaining(delays, patience)):
                    break
                else:
                    self._lost = float(delays.min())
                    self._past += self._lost  # the history must show only jitter, not this loss
            steps = np.diff(self._stamps[: round(self._sfreq)], append=np.inf)
            packets.append(self._release(1 + int(np.argmax(self._is_jump(steps)))))
        return packets

    def _delays(self) -> np.ndarray:
        """Return how much later each held stamp is than the most punctual of the past ones."""
        past = self._past[-round(_CATCH_UP_SECONDS * self._sfreq) :]
        lateness = np.append(past, self._stamps)
        lateness -= np.arange(len(lateness)) / self._sfreq
        return lateness[len(past) :] - lateness[: len(past)].min()

    def _is_gaining(self, delays: np.ndarray, patience: int) -> bool:
        recent = min(patience, len(delays) // 2)
        gain = delays[:-recent].min() - delays[-recent:].min()
        return bool(gain > _CATCH_UP_PACE * recent / self._sfreq)

    def _is_jump(self, step: np.ndarray) -> np.ndarray:
        return step - 1 / self._sfreq > self._tolerance()

    def _tolerance(self) -> float:
        strays = np.abs(np.diff(self._past) * self._sfreq - 1)
        exact = len(strays) >= self._sfreq and strays.max() < _EXACT
        return 0.75 / self._sfreq if exact else _LEAST_LOSS

    def _release(self, count: int) -> Packet:
        samples, self._samples = np.hsplit(self._samples, [count])
        stamps, self._stamps = np.split(self._stamps, [count])
        self._past = np.append(self._past, stamps)[-round(_PAST_SECONDS * self._sfreq) :]
        lost, self._lost = self._lost, None
        return Packet(samples, float(stamps[0]), lost)


class Rhythm:
    """Learns how long a sender stays silent between deliveries, as part of its normal working."""

    def __init__(self) -> None:
        self._intervals: deque[tuple[float, float]] = deque()  # when each ended, and its length
        self._has_begun = False

    @property
    def interval(self) -> float:
        if not self._has_begun:
            return _LONGEST_DELIVERY
        return min(max((length for _, length in self._intervals), default=0.0), _LONGEST_DELIVERY)

    def add(self, now: float, seconds: float, was_awaited: bool) -> None:
        """Note a delivery of so many seconds. One that was not waited for is our own backlog."""
        if was_awaited or not self._has_begun:
            self._intervals.append((now, seconds))
        while self._intervals and self._intervals[0][0] < now - _RHYTHM_SECONDS:
            self._intervals.popleft()
        self._has_begun = True


class SenderClock:
    """Converts a sender's time stamps to this computer's LSL clock.

    Attributes:
        lsl_offset: What LSL has measured between the two computers' LSL clocks. It is of no use
            for a sender with a clock of its own: muse-lsl and BlueMuse stamp in Unix time.
    """

    def __init__(self, name: str, lsl_offset: float) -> None:
        self._name, self.lsl_offset = name, lsl_offset
        self._own_offset: float | None = None
        self._is_known = self._is_by_arrival = False

    def add(self, stamp: float, now: float, unix_now: float) -> None:
        """Note the stamp of the newest sample, which has just arrived."""
        if not self._is_known and abs(stamp + self.lsl_offset - now) > _OTHER_CLOCK_SECONDS:
            is_unix = -_LEAST_LOSS < unix_now - stamp < _LONGEST_DELIVERY + 1
            self._own_offset, self._is_by_arrival = (
                now - (unix_now if is_unix else stamp),
                not is_unix,
            )
            clock = "Unix time" if is_unix else "a time of its own"
            warn(
                f"The stream {self._name} is stamped in {clock}. The answers are stamped on LSL's "
                "clock, so they will not line up with a recording of that stream. For a Muse, "
                "use `muselsl stream --lsltime`."
            )
        elif self._is_by_arrival and self._own_offset is not None:
            self._own_offset = min(self._own_offset, now - stamp)  # delivery can only be late
        self._is_known = True

    def local(self, stamp: float) -> float:
        return stamp + (self.lsl_offset if self._own_offset is None else self._own_offset)


class RateCheck:
    """Warns once if the time stamps contradict the sampling rate. A wrong one shifts each band."""

    def __init__(self, name: str, sfreq: float) -> None:
        self._name, self._sfreq = name, sfreq
        self._began, self._count, self._warned = 0.0, 0, False

    def add(self, packet: Packet) -> None:
        if packet.lost is not None or not self._count:
            self._began, self._count = packet.stamp, 0
        elif self._count >= _RATE_SECONDS * self._sfreq and packet.stamp > self._began:
            measured = self._count / (packet.stamp - self._began)
            if abs(measured / self._sfreq - 1) > _RATE_TOLERANCE and not self._warned:
                self._warned = True
                warn(
                    f"The stream {self._name} is read at {self._sfreq:g} Hz, but its time stamps "
                    f"show {measured:.0f} samples a second. Either that rate is wrong or samples "
                    "are being lost, and the answers cannot be trusted until it is mended."
                )
        self._count += packet.samples.shape[1]


def _pylsl() -> Any:
    return require_extra("pylsl", "pylsl", "Lab Streaming Layer")


def find_stream(name: str | None) -> Any:
    """The one EEG stream, or the one with this name or source id."""
    deadline = time.monotonic() + _SEARCH_SECONDS
    while True:
        streams = _pylsl().resolve_streams(_LOOK_SECONDS)
        found = [info for info in streams if info.type() != _ANSWERS_TYPE]
        if name is None:
            typed = [info for info in found if info.type().casefold() == "eeg"]
            # Some programs give the same type to a slow stream of contact quality or band power.
            fitting = [info for info in typed if not 0 < info.nominal_srate() < MIN_SFREQ]
        else:
            fitting = [info for info in found if name in (info.name(), info.source_id())]
        if len(fitting) == 1:
            return fitting[0]
        if fitting:
            raise UserError(
                f"There are {len(fitting)} such streams. Choose one with --stream, by its name or "
                f"its source id:\n{_listing(fitting)}"
            )
        if time.monotonic() > deadline:
            what = "of the type EEG" if name is None else f"named {name}"
            others = f", or choose one of these with --stream:\n{_listing(found)}" if found else "."
            raise UserError(
                f"No LSL stream {what} appeared in {_SEARCH_SECONDS:g} s. Start the headset's "
                f"streaming program and let it through the firewall{others}"
            )


def _listing(streams: Sequence[Any]) -> str:
    return "\n".join(
        sorted(
            f"  {info.name()}: {info.type()}, {info.channel_count()} channels at "
            f"{info.nominal_srate():g} Hz, on {info.hostname()}, source id {info.source_id()!r}"
            for info in streams
        )
    )


class Headset:
    """An LSL stream as a `LiveInput`. If its sender goes, it waits for one of the same name.

    Args:
        complete: Called once, before any sample is taken, for what the user adds to the stream's
            description.
    """

    in_real_time = True
    _inlet: Any  # None while the sender is gone
    _gaps: GapFinder

    def __init__(self, info: Any, complete: Callable[[Stated], Given], model: TrainedModel) -> None:
        self._lsl, self._model = _pylsl(), model
        self._failures = (self._lsl.util.LostError, self._lsl.util.TimeoutError)
        self.name, self._info = info.name(), info
        self.channels: list[str] = []
        if info.channel_format() == self._lsl.cf_string:
            raise UserError(f"The stream {self.name} holds text. Choose the EEG, with --stream.")
        try:
            self._given = complete(_describe(self._lsl.StreamInlet(info, recover=False)))
            self._connect(info)
        except self._failures as error:
            raise UserError(
                f"The stream {self.name} was found, but does not answer. Restart its program, "
                "and let it through the firewall."
            ) from error
        self.sfreq = self._reading.sfreq
        self._rhythm, self._is_waiting = Rhythm(), False
        self._rate_check = RateCheck(self.name, self.sfreq)
        self._heard = self.now()
        self._expected: float | None = None  # the stamp of the next sample
        self._was_away = False

    def now(self) -> float:
        return float(self._lsl.local_clock())

    @property
    def interval(self) -> float:
        return self._rhythm.interval

    def read(self) -> list[Packet]:
        if self._inlet is not None:
            try:
                packets = self._pull()
            except self._lsl.util.LostError:
                self._inlet, packets = None, []
            if packets or (
                self._inlet and self.now() - self._heard < _SILENT_SECONDS + self.interval
            ):
                return [self._placed(packet) for packet in packets]
        if held := self._gaps.drain():
            return [self._placed(packet) for packet in held]
        self._reconnect()
        return []

    def _connect(self, info: Any) -> None:
        # LSL's own recovery would hide a change in the channels, and needs a source id.
        inlet = self._lsl.StreamInlet(info, recover=False)
        reading = settle(_describe(inlet), self._given, self._model)
        self.channels = self.channels or reading.channels
        if missing := [name for name in self.channels if name not in reading.channels]:
            raise UserError(
                f"The stream {self.name} came back without {', '.join(missing)}. Start again."
            )
        self._reading, self._order = reading, list(map(reading.channels.index, self.channels))
        self._clock = SenderClock(self.name, inlet.time_correction(_CONNECT_SECONDS))
        inlet.open_stream(_CONNECT_SECONDS)
        self._inlet, self._info = inlet, info
        self._gaps = GapFinder(self._reading.sfreq, len(self.channels))

    def _reconnect(self) -> None:
        """Connect to a restarted sender, but not to a second headset that was there all along."""
        old, last_heard = self._info, self._heard - self._clock.lsl_offset
        for info in self._lsl.resolve_streams(_LOOK_SECONDS / 2):
            alike = _identity(info) == _identity(old)
            # Some programs draw a new source id at each start.
            returned = info.source_id() == old.source_id() or info.created_at() > last_heard
            if alike and returned and (self._inlet is None or info.uid() != old.uid()):
                with contextlib.suppress(*self._failures):
                    self._connect(info)
                    self._was_away = True
                    break
        if self._reading.sfreq != self.sfreq:
            raise UserError(
                f"The stream {self.name} came back at {self._reading.sfreq:g} Hz, and was at "
                f"{self.sfreq:g} Hz. Start again."
            )

    def _pull(self) -> list[Packet]:
        with contextlib.suppress(self._lsl.util.TimeoutError):
            self._clock.lsl_offset = self._inlet.time_correction(0)
        pulled: list[tuple[list, list]] = []
        while not pulled or len(pulled[-1][1]) == _MOST_SAMPLES:
            pulled.append(self._inlet.pull_chunk(0 if pulled else POLL_SECONDS, _MOST_SAMPLES))
        stamps = np.concatenate([stamps for _, stamps in pulled])
        was_awaited, self._is_waiting = self._is_waiting, not len(stamps)
        if self._is_waiting:
            return []
        silence, self._heard = self.now() - self._heard, self.now()
        self._rhythm.add(self._heard, max(silence, len(stamps) / self.sfreq), was_awaited)
        self._clock.add(float(stamps[-1]), self._heard, time.time())
        samples = self._reading(np.concatenate([rows for rows, _ in pulled if len(rows)]))
        return self._gaps.add(samples[self._order], stamps, self.interval)

    def _placed(self, packet: Packet) -> Packet:
        """Convert a packet's stamp to the local clock, and count a reconnection as lost time."""
        stamp, lost = self._clock.local(packet.stamp), packet.lost
        if self._was_away and self._expected is not None:
            lost = max(0.0, stamp - self._expected)
        self._was_away = False
        self._expected = stamp + packet.samples.shape[1] / self.sfreq
        placed = replace(packet, stamp=stamp, lost=lost)
        self._rate_check.add(placed)
        return placed


def _identity(info: Any) -> tuple[str, str, str]:
    return info.name(), info.type(), info.hostname()


def _describe(inlet: Any) -> Stated:
    info, labels, units = inlet.info(_CONNECT_SECONDS), [], []
    channel = info.desc().child("channels").child("channel")
    for _ in range(info.channel_count()):  # past the last element, values are empty
        labels.append(channel.child_value("label") or channel.child_value("name"))
        units.append(channel.child_value("unit").strip())
        channel = channel.next_sibling("channel")
    return Stated(info.name(), info.nominal_srate(), labels, units)


class Publisher:
    """An LSL stream of the type `Probabilities`, with a channel per class and no fixed rate.

    Args:
        from_lsl: Whether the answers' stamps are on LSL's clock, as a replay's are not.
    """

    def __init__(self, name: str, classes: Sequence[str], from_lsl: bool) -> None:
        self._lsl = lsl = _pylsl()
        self._from_lsl = from_lsl
        identity = f"eegemo:{name}:{socket.gethostname()}:{','.join(classes)}"
        info = lsl.StreamInfo(
            name, _ANSWERS_TYPE, len(classes), lsl.IRREGULAR_RATE, "float32", identity
        )
        channels = info.desc().append_child("channels")
        for label in classes:
            channels.append_child("channel").append_child_value("label", label)
        self._outlet = lsl.StreamOutlet(info)

    def write(self, answer: Answer) -> None:
        stamp = answer.stamp if self._from_lsl else self._lsl.local_clock() - answer.age
        self._outlet.push_sample(answer.probabilities.tolist(), stamp)
