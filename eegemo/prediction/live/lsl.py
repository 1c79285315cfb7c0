"""Lab Streaming Layer (LSL): reading a headset's stream, and publishing the answers.

Only this module calls `pylsl`. There, a `StreamInfo` (`info`) describes a stream that was found on
the network, an inlet reads from one, and an outlet publishes one. The program that publishes the
headset's signal is called the sender.

A *stamp* is a sample's time. A *delivery* is the samples that the sender sends at once, and a
*pull* is one read from the inlet.
"""

import contextlib
import socket
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eegemo.core.errors import UserError, require_extra
from eegemo.io.stored import MIN_SFREQ
from eegemo.prediction.live.inputs import POLL_SECONDS, Packet
from eegemo.prediction.live.lsl_description import StreamDescription, StreamFlags, plan_reading
from eegemo.prediction.live.lsl_timing import DeliveryRhythm, GapFinder, RateCheck, SenderClock
from eegemo.prediction.live.outputs import Answer
from eegemo.prediction.trained import TrainedModel

# One query waits this long, so that all streams can answer it and none is chosen for being first.
_QUERY_SECONDS = 1.0
# Queries are repeated for this long, in case the sender is still starting.
_SEARCH_SECONDS = 10.0
# A query for a sender that has gone is shorter, since the session waits for it between reads.
_RECONNECT_QUERY_SECONDS = 0.5
# A stream that was found has this long to answer each request, before it is given up.
_CONNECT_SECONDS = 5.0
# After a silence this much longer than usual, the sender may have been restarted unnoticed.
_MAX_SILENCE_SECONDS = 1.0
# The samples that one pull has room for. A longer backlog takes several pulls.
_MAX_PULL_SAMPLES = 4096
# The LSL type of the stream of answers.
_ANSWERS_TYPE = "Probabilities"


def _pylsl() -> Any:
    """Import `pylsl`, which is optional, or say how to install it."""
    return require_extra("pylsl", "pylsl", "Lab Streaming Layer")


def find_stream(name: str | None) -> Any:
    """Return the `StreamInfo` of the only EEG stream, or of the one with this name or source id."""
    deadline = time.monotonic() + _SEARCH_SECONDS
    while True:
        visible = _pylsl().resolve_streams(_QUERY_SECONDS)
        streams = [info for info in visible if info.type() != _ANSWERS_TYPE]
        matches = [info for info in streams if _is_wanted(info, name)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise UserError(
                f"There are {len(matches)} such streams. Choose one with --stream, by its name or "
                f"its source id:\n{_list_streams(matches)}"
            )
        if time.monotonic() > deadline:
            raise _not_found(name, streams)


def _is_wanted(info: Any, name: str | None) -> bool:
    """Tell whether a stream has this name or source id. With no name, whether it is raw EEG."""
    if name is not None:
        return name in (info.name(), info.source_id())
    if info.type().casefold() != "eeg":
        return False
    # Some programs give the same type to a slow stream of contact quality or band power.
    is_slow = 0 < info.nominal_srate() < MIN_SFREQ
    return not is_slow


def _not_found(name: str | None, other_streams: Sequence[Any]) -> UserError:
    """Return the error for a search that found no such stream. It lists those that it did find."""
    what = "of the type EEG" if name is None else f"named {name}"
    ending = "."
    if other_streams:
        ending = f", or choose one of these with --stream:\n{_list_streams(other_streams)}"
    return UserError(
        f"No LSL stream {what} appeared in {_SEARCH_SECONDS:g} s. Start the headset's "
        f"streaming program and let it through the firewall{ending}"
    )


def _list_streams(streams: Sequence[Any]) -> str:
    """Return a line for each stream, with what a user needs to tell them apart."""
    lines = []
    for info in streams:
        lines.append(
            f"  {info.name()}: {info.type()}, {info.channel_count()} channels at "
            f"{info.nominal_srate():g} Hz, on {info.hostname()}, source id {info.source_id()!r}"
        )
    return "\n".join(sorted(lines))


class Headset:
    """An LSL stream as a `LiveInput`. If its sender goes, it waits for one of the same name.

    Args:
        info: The stream, as `find_stream` returns it.
        ask_user: Given the stream's description, it returns what the user adds to that. It is
            called once, before any sample is taken.
        model: The model that is to predict, which decides the channels to read.
    """

    in_real_time = True
    _inlet: Any  # None while the sender is gone
    _gap_finder: GapFinder

    def __init__(
        self, info: Any, ask_user: Callable[[StreamDescription], StreamFlags], model: TrainedModel
    ) -> None:
        self._lsl = _pylsl()
        self._connection_errors = (self._lsl.util.LostError, self._lsl.util.TimeoutError)
        self._model = model
        self._info = info
        self.name = info.name()
        self.channels: list[str] = []
        if info.channel_format() == self._lsl.cf_string:
            raise UserError(f"The stream {self.name} holds text. Choose the EEG, with --stream.")

        try:
            description = _describe(self._open_inlet(info))
            self._flags = ask_user(description)
            self._connect(info)
        except self._connection_errors as error:
            raise UserError(
                f"The stream {self.name} was found, but does not answer. Restart its program, "
                "and let it through the firewall."
            ) from error

        self.sfreq = self._plan.sfreq
        self._rhythm = DeliveryRhythm()
        self._rate_check = RateCheck(self.name, self.sfreq)
        self._last_heard_at = self.now()
        self._last_pull_was_empty = False
        self._has_just_reconnected = False
        # The stamp that the next sample should have, on the local clock.
        self._next_stamp: float | None = None

    def now(self) -> float:
        """Return the time on this computer's LSL clock, to which the stamps are converted."""
        return float(self._lsl.local_clock())

    @property
    def interval(self) -> float:
        """The sender's longest recent wait between deliveries, in seconds."""
        return self._rhythm.interval

    def read(self) -> list[Packet]:
        """Return the new packets. If the sender is gone or silent, look for its restart."""
        packets: list[Packet] = []
        if self._inlet is not None:
            try:
                packets = self._pull_packets()
            except self._lsl.util.LostError:
                self._inlet = None

        if not packets and self._may_be_gone():
            packets = self._gap_finder.drain()
            if not packets:
                self._reconnect()
        return [self._on_local_clock(packet) for packet in packets]

    def _may_be_gone(self) -> bool:
        """Tell whether the connection was lost, or the sender has been silent for too long."""
        if self._inlet is None:
            return True
        silence = self.now() - self._last_heard_at
        return silence >= _MAX_SILENCE_SECONDS + self.interval

    def _open_inlet(self, info: Any) -> Any:
        """Return an inlet that raises `LostError` when its sender goes, and does not reconnect."""
        # LSL's built-in recovery would hide a change in the channels, and needs a source id.
        return self._lsl.StreamInlet(info, recover=False)

    def _connect(self, info: Any) -> None:
        """Begin to read a stream. A restarted stream needs the same channels, in any order."""
        inlet = self._open_inlet(info)
        plan = plan_reading(_describe(inlet), self._flags, self._model)
        if not self.channels:
            self.channels = plan.channels
        missing = [name for name in self.channels if name not in plan.channels]
        if missing:
            raise UserError(
                f"The stream {self.name} came back without {', '.join(missing)}. Start again."
            )
        self._plan = plan
        self._channel_order = [plan.channels.index(name) for name in self.channels]

        self._clock = SenderClock(self.name, inlet.time_correction(_CONNECT_SECONDS))
        inlet.open_stream(_CONNECT_SECONDS)
        self._inlet = inlet
        self._info = info
        self._gap_finder = GapFinder(plan.sfreq, len(self.channels))

    def _reconnect(self) -> None:
        """Look once for the restarted sender, and connect to it if it is there."""
        last_heard_at = self._last_heard_at - self._clock.lsl_offset  # on the sender's LSL clock
        for info in self._lsl.resolve_streams(_RECONNECT_QUERY_SECONDS):
            if self._is_restarted_sender(info, last_heard_at):
                with contextlib.suppress(*self._connection_errors):
                    self._connect(info)
                    self._has_just_reconnected = True
                    break
        if self._plan.sfreq != self.sfreq:
            raise UserError(
                f"The stream {self.name} came back at {self._plan.sfreq:g} Hz, and was at "
                f"{self.sfreq:g} Hz. Start again."
            )

    def _is_restarted_sender(self, info: Any, last_heard_at: float) -> bool:
        """Tell whether a stream is the restarted sender's, and not a second headset's."""
        old = self._info
        if _identity(info) != _identity(old):
            return False
        is_already_connected = self._inlet is not None and info.uid() == old.uid()
        if is_already_connected:
            return False
        # Some programs draw a new source id at each start, so a stream that is new also counts.
        return bool(info.source_id() == old.source_id() or info.created_at() > last_heard_at)

    def _pull_packets(self) -> list[Packet]:
        """Pull all that has arrived, and return the packets that the gap finder lets through."""
        with contextlib.suppress(self._lsl.util.TimeoutError):
            self._clock.lsl_offset = self._inlet.time_correction(0)  # a timeout of 0 s
        rows, stamps = self._pull_all()
        was_awaited = self._last_pull_was_empty  # If so, this process was waiting for the sender.
        self._last_pull_was_empty = not stamps
        if not stamps:
            return []

        now = self.now()
        silence = now - self._last_heard_at
        self._last_heard_at = now
        self._rhythm.add(now, max(silence, len(stamps) / self.sfreq), was_awaited)
        self._clock.add(float(stamps[-1]), now, time.time())

        samples = self._plan.convert(np.array(rows))[self._channel_order]
        return self._gap_finder.add(samples, np.array(stamps), self.interval)

    def _pull_all(self) -> tuple[list[list[float]], list[float]]:
        """Return a row of channels and a stamp for each new sample, after a short wait for any."""
        all_rows = []
        all_stamps = []
        timeout = POLL_SECONDS
        while True:
            rows, stamps = self._inlet.pull_chunk(timeout, _MAX_PULL_SAMPLES)
            all_rows.extend(rows)
            all_stamps.extend(stamps)
            if len(stamps) < _MAX_PULL_SAMPLES:
                return all_rows, all_stamps
            timeout = 0  # The pull was full, so take what else is there without waiting.

    def _on_local_clock(self, packet: Packet) -> Packet:
        """Convert a packet's stamp to the local clock, and count a reconnection as lost time."""
        stamp = self._clock.to_local(packet.stamp)
        lost = packet.lost
        if self._has_just_reconnected and self._next_stamp is not None:
            lost = max(0.0, stamp - self._next_stamp)
        self._has_just_reconnected = False
        self._next_stamp = stamp + packet.n_samples / self.sfreq

        converted = replace(packet, stamp=stamp, lost=lost)
        self._rate_check.add(converted)
        return converted


def _identity(info: Any) -> tuple[str, str, str]:
    """Return what stays the same when a stream's sender is restarted."""
    return info.name(), info.type(), info.hostname()


def _describe(inlet: Any) -> StreamDescription:
    """Read a stream's rate, and its channels' labels and units from its XML description."""
    info = inlet.info(_CONNECT_SECONDS)
    labels = []
    units = []
    channel = info.desc().child("channels").child("channel")
    for _ in range(info.channel_count()):  # Past the last XML element, the values are empty.
        labels.append(channel.child_value("label") or channel.child_value("name"))
        units.append(channel.child_value("unit").strip())
        channel = channel.next_sibling("channel")
    return StreamDescription(info.name(), info.nominal_srate(), labels, units)


class Publisher:
    """An `Output` that publishes an LSL stream with a channel per class and no fixed rate.

    Its channels are float32. A sample is stamped with the end of its window, on LSL's clock, also
    if the EEG is stamped in Unix time.

    Args:
        name: The stream's name. Its type is `Probabilities`.
        classes: The channels' labels.
        from_lsl: Whether the answers' stamps are on LSL's clock, as a replay's are not.
    """

    def __init__(self, name: str, classes: Sequence[str], from_lsl: bool) -> None:
        self._lsl = _pylsl()
        self._from_lsl = from_lsl
        # With the same source id in each session, LSL can reconnect a receiver after a restart.
        source_id = f"eegemo:{name}:{socket.gethostname()}:{','.join(classes)}"
        info = self._lsl.StreamInfo(
            name, _ANSWERS_TYPE, len(classes), self._lsl.IRREGULAR_RATE, "float32", source_id
        )
        channels = info.desc().append_child("channels")
        for label in classes:
            channels.append_child("channel").append_child_value("label", label)
        self._outlet = self._lsl.StreamOutlet(info)

    def write(self, answer: Answer) -> None:
        """Publish the probabilities, stamped with their window's end on LSL's clock."""
        stamp = answer.stamp if self._from_lsl else self._lsl.local_clock() - answer.age
        self._outlet.push_sample(answer.probabilities.tolist(), stamp)
