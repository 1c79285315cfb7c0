"""Pauses and cuts in a recording: finding them, and what they mean for its markers.

A *break* is a place where two neighbouring samples were not recorded one after the other. The
unbroken *spans* between the breaks are read joined end to end, and no window or filter may cross
a break. A file shows a break in one of three ways:

- by a marker, such as EEGLAB's `boundary` (`split_off_breaks`),
- by a jump in its time stamps (`gaps_in_clock`),
- by a jump in its sample counter (`gaps_in_counter`).

The recorder's clock runs on during a pause, and the sample numbers do not. `place_events` moves
markers from the clock to the joined samples.

A *step* is the difference between two neighbouring stamps or counts. A sample's *lag* is its stamp
minus the time that its number and the rate predict. A *stall* delays the delivery of samples but
loses none, so the lag rises and then falls back. After a real loss the lag stays high.
"""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from eegemo.io.events import Event

# What EEGLAB, MNE and BrainVision call a join. Conversion carries these into every format.
_JOIN_LABEL = re.compile(r"(?:\w+/)?(?:(?:BAD |EDGE )?boundary|New Segment/?)", re.IGNORECASE)
# MNE gives this label to the filler that stands for unrecorded time.
_FILLER_LABEL = re.compile(r"(?:\w+/)?BAD_ACQ_SKIP", re.IGNORECASE)
# A join that lasts no longer than this is a mere point, and does not tell how much is missing.
_MAX_POINT_MARKER_SAMPLES = 1.5
# A warning lists this many breaks, so that it stays short.
_MAX_BREAKS_LISTED = 3
# One line is fitted to this many seconds of stamps. Longer evens out more jitter, and shorter
# follows a drifting clock more closely.
_FIT_SECONDS = 3
# Onsets are rounded to nanoseconds, which removes the rounding errors of interpolation.
_ONSET_DECIMALS = 9

# In seconds. Wireless headsets deliver in bursts, but more often than this.
SHORTEST_GAP = 0.25
# A step of up to this many typical steps is the jitter of a clock, and not a gap.
MAX_JITTER_STEPS = 3
# This many lost samples make a break, where each sample is timed or counted exactly. Shorter
# losses are joined over, since every break costs the windows that would cross it.
_MIN_LOST_SAMPLES = 5
# A clock is exact if over this share of its steps are right to within the tolerance below.
_MIN_EXACT_STEP_SHARE = 0.98
# In sampling periods. It leaves room for stamps that were rounded as they were written.
_EXACT_STEP_TOLERANCE = 0.6
# A delay that is made up within this time was a late delivery, and not a loss.
_CATCH_UP_SECONDS = 2
# After a stall, a sender gets this many further seconds to catch up for each second of the stall.
_CATCH_UP_SECONDS_PER_STALLED_SECOND = 3
# A sender has caught up once its lag is within this of its lag before the stall.
_LAG_JITTER_SECONDS = 0.1
# A column is a counter only if this share of its steps are exactly 1.
_MIN_COUNTING_STEP_SHARE = 0.9
# A counter with up to this many values starts again by design, as OpenBCI's does after 255.
_MAX_SHORT_CYCLE = 1024
# So does a counter that overflows 16 bits.
_16_BIT_CYCLE = 2**16


class Break(NamedTuple):
    """The first sample after a pause or cut, and the seconds missing, if known."""

    sample: int
    seconds: float | None = None


def split_off_breaks(events: Iterable[Event], sfreq: float) -> tuple[list[Event], list[Break]]:
    """Separate real markers from those that stand for a break, such as EEGLAB's boundary."""
    markers = []
    breaks = []
    for onset, duration, label in events:
        if _JOIN_LABEL.fullmatch(label):
            is_length_known = duration * sfreq > _MAX_POINT_MARKER_SAMPLES
            breaks.append(Break(_sample_at(onset, sfreq), duration if is_length_known else None))
        elif _FILLER_LABEL.fullmatch(label):
            # The filler becomes a span by itself, so that it shares no window with real signal.
            breaks.append(Break(_sample_at(onset, sfreq)))
            breaks.append(Break(_sample_at(onset + duration, sfreq)))
        else:
            markers.append((onset, duration, label))
    return markers, breaks


def start_of_padding(events: Iterable[Event], sfreq: float, n_samples: int) -> int | None:
    """Return the first sample of the padding with which MNE fills an EDF file's last record."""
    for onset, duration, label in events:
        if _FILLER_LABEL.fullmatch(label) and _sample_at(onset + duration, sfreq) >= n_samples:
            return _sample_at(onset, sfreq)
    return None


def _sample_at(seconds: float, sfreq: float) -> int:
    """Return the sample at this time. A time halfway between two samples gives the later one."""
    # EEGLAB puts a join exactly halfway, where plain rounding could go either way.
    return math.floor(seconds * sfreq + 0.75)


def merge_breaks(breaks: Iterable[Break], n_samples: int) -> list[Break]:
    """Sort the breaks, and drop duplicates and those at the ends of the recording.

    Of several breaks at one sample, the first whose `seconds` are known is kept.
    """
    seconds_by_sample: dict[int, float | None] = {}
    for sample, seconds in breaks:
        if 0 < sample < n_samples and not seconds_by_sample.get(sample):
            seconds_by_sample[int(sample)] = seconds
    return [Break(sample, seconds_by_sample[sample]) for sample in sorted(seconds_by_sample)]


def breaks_within(breaks: Sequence[int], start: int, stop: int) -> tuple[int, ...]:
    """Return the breaks strictly between samples `start` and `stop`, counted from `start`."""
    return tuple(sample - start for sample in breaks if start < sample < stop)


def describe_breaks(breaks: Sequence[Break], sfreq: float) -> str:
    """Return the warning that tells a user where a recording's first breaks are."""
    places = []
    for sample, seconds in breaks[:_MAX_BREAKS_LISTED]:
        place = f"at {sample / sfreq:.6g} s"
        if seconds:
            # Rounding first prints 12345 as 12340, where `.4g` alone would give 1.234e+04.
            rounded = float(f"{seconds:.4g}")
            place += f" the time jumps by {rounded:g} s"
        places.append(place)
    if len(breaks) > _MAX_BREAKS_LISTED:
        places.append("…")
    count = "1 break" if len(breaks) == 1 else f"{len(breaks):,} breaks"
    return (
        f"It was paused or cut, and has {count} ({', '.join(places)}). The spans are joined end to "
        "end, so times count samples and not the clock. No window or filter spans a break."
    )


def place_events(
    events: Sequence[Event], clock: np.ndarray, samples: np.ndarray, sfreq: float
) -> list[Event]:
    """Turn times on a recorder's clock into seconds of the samples joined end to end.

    An event that lies wholly within a pause gets the onset NaN.

    Args:
        events: The markers, timed by the recorder's clock.
        clock: Readings of that clock, in seconds.
        samples: The sample number at each reading. A number that comes twice is a pause, and
            its two readings are the pause's start and end.
    """
    if not events:
        return []
    clock = np.maximum.accumulate(clock)  # interpolation needs readings that never fall
    clock_onsets = np.array([onset for onset, _, _ in events])
    clock_ends = clock_onsets + [duration for _, duration, _ in events]

    def to_joined_seconds(times: np.ndarray) -> np.ndarray:
        # A time before the first reading or after the last keeps its distance from that reading.
        overhang = times - times.clip(clock[0], clock[-1])
        return np.interp(times, clock, samples) / sfreq + overhang

    onsets = to_joined_seconds(clock_onsets)
    durations = to_joined_seconds(clock_ends) - onsets
    half_sample = 0.5 / sfreq
    for pause in np.flatnonzero(np.diff(samples) == 0):
        begins_in_pause = clock_onsets > clock[pause] + half_sample
        ends_in_pause = clock_ends < clock[pause + 1] - half_sample
        onsets[begins_in_pause & ends_in_pause] = np.nan
    onsets = onsets.round(_ONSET_DECIMALS)
    durations = durations.round(_ONSET_DECIMALS)
    labels = [label for _, _, label in events]
    return list(zip(onsets.tolist(), durations.tolist(), labels, strict=True))


def fit_clock(
    times: np.ndarray, breaks: Sequence[Break], sfreq: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `clock` and `samples` that `place_events` needs, from a stamp per sample.

    A line through every few seconds of stamps evens out their jitter, and still follows drift.
    The two ends of each line are returned.
    """
    clock = []
    samples = []
    edges = [0, *(sample for sample, _ in breaks), len(times)]
    for span_start, span_stop in itertools.pairwise(edges):
        n_pieces = max(1, int((span_stop - span_start) / (_FIT_SECONDS * sfreq)))
        for piece in np.array_split(np.arange(span_start, span_stop), n_pieces):
            stamped = piece[np.isfinite(times[piece])]
            if not len(stamped):
                continue
            mean_sample = stamped.mean()
            mean_time = times[stamped].mean()
            slope = _slope(stamped - mean_sample, times[stamped] - mean_time)
            seconds_per_sample = slope or 1 / sfreq
            # A span's last line reaches to the next span's first sample. That number then comes
            # twice, which is how `place_events` recognises a pause.
            last_sample = span_stop if piece[-1] == span_stop - 1 else piece[-1]
            for sample in (piece[0], last_sample):
                samples.append(sample)
                clock.append(mean_time + (sample - mean_sample) * seconds_per_sample)
    return np.array(clock), np.array(samples)


def _slope(centred_x: np.ndarray, centred_y: np.ndarray) -> float:
    """Return the slope of the least-squares line, or 0 for a single point."""
    if len(centred_x) < 2:
        return 0
    return centred_x @ centred_y / (centred_x @ centred_x)


def undo_stalls(times: np.ndarray, sfreq: float) -> np.ndarray:
    """Return the stamps, in seconds, with those of samples that only arrived late corrected.

    Some senders stamp a sample as it arrives. After a stall, their stamps jump ahead and then
    catch up while the backlog arrives. After a real loss the stamps never catch up.
    """
    nominal_times = np.arange(len(times)) / sfreq
    lag = times - nominal_times
    catch_up_samples = int(_CATCH_UP_SECONDS * sfreq) + 1
    corrected = times.copy()
    corrected_until = 0
    for jump in np.flatnonzero(np.diff(lag) > SHORTEST_GAP) + 1:
        if jump < corrected_until:
            continue
        lag_before = lag[max(0, jump - catch_up_samples) : jump].min()
        stall_seconds = lag[jump] - lag_before
        backlog_samples = int(
            min(_CATCH_UP_SECONDS_PER_STALLED_SECOND * stall_seconds * sfreq, len(lag))
        )
        is_caught_up = (
            lag[jump : jump + catch_up_samples + backlog_samples] < lag_before + _LAG_JITTER_SECONDS
        )
        if not is_caught_up.any():
            continue
        stall_end = int(jump + is_caught_up.argmax())
        lag_after = lag[stall_end : stall_end + catch_up_samples].min()
        # A lag that goes on falling comes from a wrong rate, and not from a backlog.
        if lag_after > lag_before - _LAG_JITTER_SECONDS:
            corrected[jump:stall_end] = nominal_times[jump:stall_end] + lag_before
            corrected_until = stall_end
    return corrected


def gaps_in_clock(times: np.ndarray, seconds_per_unit: float | None, sfreq: float) -> list[Break]:
    """Find breaks where time stamps jump, unless they catch up as after a late delivery.

    Where samples arrive in bursts, a pause of less than `MAX_JITTER_STEPS` bursts is not found.

    Args:
        times: A stamp for each sample, or NaN.
        seconds_per_unit: The seconds in one unit of the stamps, if known.
    """
    # Every time in this function is in the unit of the stamps.
    stamped = np.flatnonzero(np.isfinite(times))
    steps = np.diff(times[stamped])
    samples_per_step = np.diff(stamped)
    if not (steps > 0).any():
        return []
    typical_step = float(np.median(steps[steps > 0]))
    if seconds_per_unit:
        period = 1 / (sfreq * seconds_per_unit)
    else:
        is_ordinary = np.abs(steps) <= MAX_JITTER_STEPS * typical_step
        period = float(steps[is_ordinary].sum() / samples_per_step[is_ordinary].sum())
    if not period > 0:
        return []

    one_second = sfreq * period
    excess = steps - samples_per_step * period  # how much longer than expected each step is
    exact_share = np.mean(np.abs(excess) < _EXACT_STEP_TOLERANCE * period)
    if exact_share > _MIN_EXACT_STEP_SHARE:
        min_gap = (_MIN_LOST_SAMPLES - 0.5) * period  # half a period allows for rounding
    else:
        min_gap = max(SHORTEST_GAP * one_second, MAX_JITTER_STEPS * typical_step)

    # Delivery can only be late, so the least lag on each side of a jump shows the true time.
    lag = times[stamped] - stamped * period
    catch_up_samples = int(min(_CATCH_UP_SECONDS * one_second / period, len(stamped))) + 1
    breaks = []
    span_start = 0
    for jump in np.flatnonzero(np.abs(excess) > min_gap) + 1:
        lag_before = lag[max(span_start, jump - catch_up_samples) : jump].min()
        lag_after = lag[jump : jump + catch_up_samples].min()
        if abs(lag_after - lag_before) > min_gap:
            missing_seconds = (
                float(excess[jump - 1]) * seconds_per_unit if seconds_per_unit else None
            )
            breaks.append(Break(int(stamped[jump]), missing_seconds))
            span_start = int(jump)
    return breaks


def gaps_in_counter(counts: np.ndarray, sfreq: float) -> list[Break]:
    """Find breaks where a sample counter skips, or restarts before the end of its cycle."""
    steps = np.diff(counts)
    if not len(steps) or np.mean(steps == 1) < _MIN_COUNTING_STEP_SHARE:
        return []
    cycle = np.nanmax(counts) - np.nanmin(counts) + 1
    is_plausible_cycle = cycle <= _MAX_SHORT_CYCLE or cycle == _16_BIT_CYCLE
    wraps_around = is_plausible_cycle and (steps == 1 - cycle).any()

    n_lost = steps - 1
    if wraps_around:
        n_lost %= cycle
    n_lost[steps == 0] = 0  # a repeated count loses nothing

    breaks = []
    for step in np.flatnonzero((n_lost >= _MIN_LOST_SAMPLES) | (n_lost < 0)):
        # A counter that wraps around may have lost any number of whole cycles too.
        is_length_known = n_lost[step] > 0 and not wraps_around
        breaks.append(Break(int(step) + 1, n_lost[step] / sfreq if is_length_known else None))
    return breaks
