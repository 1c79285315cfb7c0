"""Handing out a live input's signal in the amounts that a session asks for.

On the way, the `Feed` tells the user when samples were lost, when the signal stops or returns, and
when this process has fallen behind it.

A `Packet` is a stretch of samples with no gap. Its *stamp* is the time at which its first sample
was measured. A *delivery* is the samples that a headset's program sends at once, and an input's
`interval` is the time between deliveries.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from eegemo.prediction.live.inputs import LiveInput, Packet
from eegemo.prediction.live.outputs import View

# A silence this much longer than the input's usual wait is reported. A shorter limit would tell of
# a dropped connection sooner, but also of every hiccup.
_MAX_SILENCE_SECONDS = 1.5
# One read counts as at most this much silence. A longer read means that this process was held up,
# and not the signal.
_MAX_READ_SECONDS = 0.7
# Samples that have waited this much longer than usual are skipped, to keep the answers current.
_MAX_LAG_SECONDS = 2.0


class Feed:
    """Hands out an input's packets, up to `limit` seconds of signal in all.

    Attributes:
        seconds: The time reached since the first sample, with what was lost.
    """

    def __init__(self, live_input: LiveInput, view: View, limit: float = math.inf) -> None:
        self.input = live_input
        self.view = view
        self.sfreq = live_input.sfreq
        self.seconds = 0.0
        self._samples_left = self._in_samples(limit)
        self._queue: deque[Packet] = deque()
        # The least time so far between a sample's stamp and its being read.
        self._least_latency = math.inf
        self._was_late = False

    def take(self, seconds: float = math.inf) -> Iterator[Packet]:
        """Yield the next `seconds` of signal, or less if it ends."""
        samples_wanted = self._in_samples(seconds)
        while samples_wanted and self._samples_left:
            if not self._queue and not self._fill_queue():
                return
            packet = self._pop_packet(min(samples_wanted, self._samples_left))
            if packet.lost is not None:
                self._note_loss(packet.lost)
            self.seconds += (packet.lost or 0) + packet.n_samples / self.sfreq
            samples_wanted -= packet.n_samples
            self._samples_left -= packet.n_samples
            yield packet

    def _in_samples(self, seconds: float) -> float:
        """Convert seconds to a whole number of samples. Infinity stays infinite."""
        if seconds == math.inf:
            return math.inf
        return round(seconds * self.sfreq)

    def _pop_packet(self, max_samples: float) -> Packet:
        """Take the next packet from the queue. Any samples beyond `max_samples` stay there."""
        packet = self._queue.popleft()
        if packet.n_samples <= max_samples:
            return packet
        count = int(max_samples)
        remainder_stamp = packet.stamp + count / self.sfreq
        remainder = Packet(packet.samples[:, count:], remainder_stamp, late=packet.late)
        self._queue.appendleft(remainder)
        return replace(packet, samples=packet.samples[:, :count])

    def _note_loss(self, lost: float) -> None:
        """Tell the user of `lost` seconds of signal. 0 stands for a break of unknown length."""
        what = f"{lost:.2f} s of signal were lost" if lost else "a break"
        self.view.on_note(f"At {self.seconds:.2f} s: {what}. No window spans that.")

    def _fill_queue(self) -> bool:
        """Wait for new packets and queue them. Return False if the input has ended.

        Packets that follow on from each other are joined. Of a late packet, only the newest window
        is answered, so a whole backlog must be one packet to be skipped.
        """
        packets = self._wait_for_packets()
        if packets is None:
            return False
        is_late = self.input.in_real_time and self._check_lateness(packets)
        for group in _group_between_losses(packets):
            samples = np.hstack([packet.samples for packet in group])
            self._queue.append(replace(group[0], samples=samples, late=is_late))
        return True

    def _wait_for_packets(self) -> list[Packet] | None:
        """Read until packets come, and tell of a long silence. Return None if the input ends."""
        silent_seconds = 0.0
        has_reported_silence = False
        while True:
            read_began = self.input.now()
            packets = self.input.read()
            if packets is None:
                return None
            if packets:
                if has_reported_silence:
                    self.view.on_note(f"The signal from {self.input.name} is back.")
                return packets

            silent_seconds += min(self.input.now() - read_began, _MAX_READ_SECONDS)
            if (
                not has_reported_silence
                and silent_seconds > _MAX_SILENCE_SECONDS + self._usual_wait()
            ):
                has_reported_silence = True
                self.view.on_note(f"No signal from {self.input.name}. Waiting for it to return.")
                self.view.on_pause("there is no signal")

    def _usual_wait(self) -> float:
        """Return the seconds for which a sample may wait when all is well.

        A delivery's first sample waits one interval for the delivery. The input may hold that back
        for one more, until the next delivery shows whether any samples were lost.
        """
        return 2 * self.input.interval

    def _check_lateness(self, packets: list[Packet]) -> bool:
        """Tell whether these packets are a backlog to skip, and say so when that begins.

        Their latency is compared with the least so far, which cancels any offset between clocks.
        """
        now = self.input.now()
        durations = [packet.n_samples / self.sfreq for packet in packets]
        if packets[0].lost is not None:
            self._least_latency = math.inf  # After a loss, the offset may be another.
        lag = now - packets[0].stamp - self._least_latency
        newest_latency = now - packets[-1].stamp - durations[-1]
        self._least_latency = min(self._least_latency, newest_latency)

        is_behind = lag > _MAX_LAG_SECONDS + self._usual_wait()
        # Skipping gains nothing unless a good part of the lag is signal that has piled up.
        has_backlog = sum(durations) > _MAX_LAG_SECONDS / 2
        is_late = is_behind and has_backlog
        if is_late and not self._was_late:
            self.view.on_note(f"Fell {lag:.1f} s behind the signal, so skipping ahead.")
        self._was_late = is_late
        return is_late


def _group_between_losses(packets: list[Packet]) -> list[list[Packet]]:
    """Group consecutive packets, beginning a new group after each loss."""
    groups: list[list[Packet]] = []
    for packet in packets:
        if not groups or packet.lost is not None:
            groups.append([])
        groups[-1].append(packet)
    return groups
