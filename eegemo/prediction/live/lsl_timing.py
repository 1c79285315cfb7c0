"""What an LSL stream's time stamps show: lost samples, a foreign clock and a wrong rate.

A sender sends its samples in deliveries, and each sample has a stamp. Some senders compute the
stamps from the device's own count of samples, so that they are evenly spaced. Others stamp a
delivery when it arrives from the headset, so that the stamps jitter. Nothing here opens LSL.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from eegemo.core.errors import warn
from eegemo.prediction.live.inputs import Packet

# The stamps of this much past signal are kept, to judge whether they are evenly spaced.
_HISTORY_SECONDS = 2.0
# Stamps are evenly spaced if no step between them is off by this share of a sample.
_MAX_EVEN_JITTER_SAMPLES = 0.2
# Among even stamps, a step that is this share of a sample too long is a jump.
# That shows a single lost sample.
_EVEN_TOLERANCE_SAMPLES = 0.75
# Among stamps that jitter, a step that is this much too long is a jump.
_JITTER_TOLERANCE_SECONDS = 0.1
# Stamps that were merely late are on time again within this much signal.
_CATCH_UP_SECONDS = 0.5
# The wait for late stamps grows by this many intervals, so that it includes the next delivery.
_CATCH_UP_INTERVALS = 1.25
# A backlog is still arriving while the stamps gain this many seconds per second of signal.
_MIN_CATCH_UP_PACE = 0.2

# The longest wait between deliveries that is normal. EmotivPRO can send 256 samples at a time,
# which at 128 Hz is one delivery in 2 s.
_MAX_INTERVAL_SECONDS = 2.0
# A wait between deliveries is remembered for this long, so that one stall does not count for ever.
_INTERVAL_MEMORY_SECONDS = 10.0

# A fresh sample's stamp is never this far from the present, unless it is on another clock.
_OTHER_CLOCK_SECONDS = 30.0
# A fresh sample that is stamped in Unix time is at most a delivery old, plus a margin of 1 s.
_MAX_UNIX_AGE_SECONDS = _MAX_INTERVAL_SECONDS + 1

# The rate is measured over at least this much signal, so that jitter hardly affects it.
_MIN_RATE_SECONDS = 20
# A measured rate that differs by more than this share is warned of. It moves 10 Hz by 0.5 Hz.
_MAX_RATE_ERROR = 0.05


class GapFinder:
    """Cuts stamped samples into packets at each loss.

    A stamp's delay is its distance from where the rate alone would put it. A loss raises the delay
    for good, but a slow delivery only for a moment. Both begin with a jump in the stamps. So
    samples that follow a jump are held back until it is clear which it was.
    """

    def __init__(self, sfreq: float, n_channels: int) -> None:
        self._sfreq = sfreq
        self._past_stamps = np.empty(0)  # of the last samples that were let through
        self._held_samples = np.empty((n_channels, 0))
        self._held_stamps = np.empty(0)
        self._lost: float | None = None  # the seconds lost before the first held sample

    def add(self, samples: np.ndarray, stamps: np.ndarray, interval: float = 0.0) -> list[Packet]:
        """Take new samples, and return the packets that need no longer be held back.

        Args:
            samples: Shaped (channels, samples).
            stamps: One for each sample.
            interval: The seconds between the sender's deliveries. A whole delivery may be stamped
                late, which only the next one shows.
        """
        self._held_samples = np.hstack([self._held_samples, samples])
        self._held_stamps = np.append(self._held_stamps, stamps)
        patience_seconds = _CATCH_UP_SECONDS + _CATCH_UP_INTERVALS * interval
        return self._release_settled(patience_samples=round(patience_seconds * self._sfreq))

    def drain(self) -> list[Packet]:
        """Return the samples that are still held back, when no more are coming."""
        return self._release_settled(patience_samples=0)

    def _release_settled(self, patience_samples: int) -> list[Packet]:
        """Release packets up to the first jump that cannot be explained yet.

        Args:
            patience: How many samples after a jump to wait for before it counts as a loss.
        """
        packets = []
        while len(self._held_stamps):
            if self._begins_with_jump():
                is_explained = self._explain_jump(patience_samples)
                if not is_explained:
                    break
            packets.append(self._release(self._count_until_jump()))
        return packets

    def _begins_with_jump(self) -> bool:
        """Tell whether there is a jump between the released samples and the held ones."""
        if not len(self._past_stamps):
            return False
        return bool(self._is_jump(self._held_stamps[0] - self._past_stamps[-1]))

    def _explain_jump(self, patience_samples: int) -> bool:
        """Decide whether the jump before the held samples was lateness or a loss.

        Late stamps are corrected, and a loss is recorded for the next packet. Return False if more
        samples are needed to decide.
        """
        delays = self._held_delays()
        on_time = np.flatnonzero(delays <= self._tolerance())
        if len(on_time):
            # The stamps caught up, so nothing was lost. The late stamps are moved back.
            n_late = on_time[0]
            self._held_stamps[:n_late] -= delays[:n_late]
            return True

        if patience_samples and (
            len(delays) < patience_samples or self._is_catching_up(delays, patience_samples)
        ):
            return False

        self._lost = float(delays.min())
        self._past_stamps += self._lost  # The history must show only jitter, and not this loss.
        return True

    def _held_delays(self) -> np.ndarray:
        """Return how much later each held stamp is than the most punctual of the recent ones."""
        n_recent = round(_CATCH_UP_SECONDS * self._sfreq)
        recent_stamps = self._past_stamps[-n_recent:]
        stamps = np.append(recent_stamps, self._held_stamps)
        delays = stamps - np.arange(len(stamps)) / self._sfreq
        recent_delays, held_delays = np.split(delays, [len(recent_stamps)])
        return held_delays - recent_delays.min()

    def _is_catching_up(self, delays: np.ndarray, patience_samples: int) -> bool:
        """Tell whether the newest delays are well below the earlier ones, as in a backlog."""
        n_newest = min(patience_samples, len(delays) // 2)
        gain = delays[:-n_newest].min() - delays[-n_newest:].min()
        return bool(gain > _MIN_CATCH_UP_PACE * n_newest / self._sfreq)

    def _count_until_jump(self) -> int:
        """Return how many held samples come before the next jump, counting a second at most."""
        stamps = self._held_stamps[: round(self._sfreq)]
        jumps = np.flatnonzero(self._is_jump(np.diff(stamps)))
        if len(jumps):
            return int(jumps[0]) + 1
        return len(stamps)

    def _is_jump(self, step: np.ndarray) -> np.ndarray:
        """Tell, for each step from one stamp to the next, whether it is too long."""
        return step - 1 / self._sfreq > self._tolerance()

    def _tolerance(self) -> float:
        """Return the seconds by which a stamp may be late. It is far less for even stamps."""
        jitter_in_samples = np.abs(np.diff(self._past_stamps) * self._sfreq - 1)
        has_seen_a_second = len(jitter_in_samples) >= self._sfreq
        if has_seen_a_second and jitter_in_samples.max() < _MAX_EVEN_JITTER_SAMPLES:
            return _EVEN_TOLERANCE_SAMPLES / self._sfreq
        return _JITTER_TOLERANCE_SECONDS

    def _release(self, count: int) -> Packet:
        """Return the first `count` held samples as a packet, and move their stamps to the past."""
        samples, self._held_samples = np.hsplit(self._held_samples, [count])
        stamps, self._held_stamps = np.split(self._held_stamps, [count])
        n_remembered = round(_HISTORY_SECONDS * self._sfreq)
        self._past_stamps = np.append(self._past_stamps, stamps)[-n_remembered:]
        packet = Packet(samples, float(stamps[0]), self._lost)
        self._lost = None
        return packet


class _Delivery(NamedTuple):
    """One batch of samples from the sender, and how long the batch took."""

    arrived_at: float
    interval: float  # seconds: the wait before it or the signal in it, whichever is longer


class DeliveryRhythm:
    """Learns how long a sender stays silent between deliveries, as part of its normal working."""

    def __init__(self) -> None:
        self._deliveries: deque[_Delivery] = deque()
        self._has_begun = False

    @property
    def interval(self) -> float:
        """The longest recent interval. Before any delivery, the longest normal interval."""
        if not self._has_begun:
            return _MAX_INTERVAL_SECONDS
        longest = max((delivery.interval for delivery in self._deliveries), default=0.0)
        return min(longest, _MAX_INTERVAL_SECONDS)

    def add(self, now: float, interval: float, was_awaited: bool) -> None:
        """Note a delivery that has just been read.

        A delivery that was already waiting (`was_awaited` is False) does not count, unless it is
        the first. Its `interval` shows how slow this process was, and not the sender.
        """
        if was_awaited or not self._has_begun:
            self._deliveries.append(_Delivery(now, interval))
        while self._deliveries and self._deliveries[0].arrived_at < now - _INTERVAL_MEMORY_SECONDS:
            self._deliveries.popleft()
        self._has_begun = True


class SenderClock:
    """Converts a sender's time stamps to this computer's LSL clock.

    Most senders stamp on their own computer's LSL clock. muse-lsl and BlueMuse stamp in Unix time,
    and others on a clock that is unknown. The first stamp shows which it is.

    Attributes:
        lsl_offset: What LSL has measured between the two computers' LSL clocks. It is of no use
            for a sender with another clock.
    """

    def __init__(self, name: str, lsl_offset: float) -> None:
        self.lsl_offset = lsl_offset
        self._name = name
        self._has_seen_stamp = False
        self._is_unknown_clock = False
        self._other_offset: float | None = None  # takes the place of `lsl_offset`, if it is set

    def add(self, stamp: float, now: float, unix_now: float) -> None:
        """Note the stamp of the newest sample, which has just arrived.

        Args:
            stamp: On the sender's clock.
            now: The present, on this computer's LSL clock.
            unix_now: The present, in Unix time.
        """
        if not self._has_seen_stamp:
            self._has_seen_stamp = True
            self._identify_clock(stamp, now, unix_now)
        elif self._is_unknown_clock and self._other_offset is not None:
            # A delivery can only be late, so the least offset so far is the closest to the truth.
            self._other_offset = min(self._other_offset, now - stamp)

    def to_local(self, stamp: float) -> float:
        """Return one of the sender's stamps on this computer's LSL clock."""
        if self._other_offset is None:
            return stamp + self.lsl_offset
        return stamp + self._other_offset

    def _identify_clock(self, stamp: float, now: float, unix_now: float) -> None:
        """Find the sender's clock from its first stamp, and warn if that is not LSL's."""
        is_other_clock = abs(stamp + self.lsl_offset - now) > _OTHER_CLOCK_SECONDS
        if not is_other_clock:
            return
        unix_age = unix_now - stamp
        if -_JITTER_TOLERANCE_SECONDS < unix_age < _MAX_UNIX_AGE_SECONDS:
            clock = "Unix time"
            self._other_offset = now - unix_now
        else:
            clock = "a time of its own"
            self._other_offset = now - stamp
            self._is_unknown_clock = True
        warn(
            f"The stream {self._name} is stamped in {clock}. The answers are stamped on LSL's "
            "clock, so they will not line up with a recording of that stream. For a Muse, "
            "use `muselsl stream --lsltime`."
        )


class RateCheck:
    """Warns once if the time stamps contradict the sampling rate. A wrong one shifts each band."""

    def __init__(self, name: str, sfreq: float) -> None:
        self._name = name
        self._sfreq = sfreq
        self._has_warned = False
        # The rate is measured from the last loss on. These are the first stamp and samples since.
        self._first_stamp = 0.0
        self._n_samples = 0

    def add(self, packet: Packet) -> None:
        """Count the next packet, and check the rate once there is enough unbroken signal."""
        if packet.lost is not None or not self._n_samples:
            self._first_stamp = packet.stamp
            self._n_samples = 0
        elapsed = packet.stamp - self._first_stamp
        has_enough_signal = self._n_samples >= _MIN_RATE_SECONDS * self._sfreq
        if has_enough_signal and elapsed > 0:
            self._warn_if_wrong(self._n_samples / elapsed)
        self._n_samples += packet.n_samples

    def _warn_if_wrong(self, measured: float) -> None:
        """Warn, once only, if the `measured` rate in Hz is too far from the stated rate."""
        is_wrong = abs(measured / self._sfreq - 1) > _MAX_RATE_ERROR
        if is_wrong and not self._has_warned:
            self._has_warned = True
            warn(
                f"The stream {self._name} is read at {self._sfreq:g} Hz, but its time stamps "
                f"show {measured:.0f} samples a second. Either that rate is wrong or samples "
                "are being lost, and the answers cannot be trusted until it is mended."
            )
