"""Pauses and cuts in a recording: finding them, and what they mean for its markers."""

import functools
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from eegemo.io.events import Event

# What EEGLAB, MNE and BrainVision call a join. Conversion carries these into every format.
_JOIN = re.compile(r"(?:\w+/)?(?:(?:BAD |EDGE )?boundary|New Segment/?)", re.IGNORECASE)
_SKIPPED = re.compile(r"(?:\w+/)?BAD_ACQ_SKIP", re.IGNORECASE)  # MNE's filler for unrecorded time
_BREAKS_NAMED = 3
_FIT_SECONDS = 3


class Break(NamedTuple):
    """The first sample after a pause or cut, and the seconds missing, if known."""

    sample: int
    seconds: float | None = None


def split_off_breaks(events: Iterable[Event], sfreq: float) -> tuple[list[Event], list[Break]]:
    """Separate real markers from those that stand for a break, such as EEGLAB's boundary."""
    sample = functools.partial(_sample_at, sfreq)
    markers, breaks = [], []
    for onset, duration, label in events:
        if _JOIN.fullmatch(label):
            breaks.append(Break(sample(onset), duration if duration * sfreq > 1.5 else None))
        elif _SKIPPED.fullmatch(label):
            breaks += [Break(sample(onset)), Break(sample(onset + duration))]
        else:
            markers.append((onset, duration, label))
    return markers, breaks


def start_of_padding(events: Iterable[Event], sfreq: float, n_samples: int) -> int | None:
    """Return the first sample of the padding with which MNE fills an EDF file's last record."""
    for onset, duration, label in events:
        if _SKIPPED.fullmatch(label) and _sample_at(sfreq, onset + duration) >= n_samples:
            return _sample_at(sfreq, onset)
    return None


def _sample_at(sfreq: float, seconds: float) -> int:
    return math.floor(seconds * sfreq + 0.75)  # EEGLAB puts a join between two samples


def merge_breaks(breaks: Iterable[Break], n_samples: int) -> list[Break]:
    """Sort the breaks, and drop duplicates and those at the ends of the recording."""
    seconds: dict[int, float | None] = {}
    for at in breaks:
        if 0 < at.sample < n_samples:
            seconds[int(at.sample)] = seconds.get(at.sample) or at.seconds
    return [Break(sample, seconds[sample]) for sample in sorted(seconds)]


def breaks_within(breaks: Sequence[int], start: int, stop: int) -> tuple[int, ...]:
    """The breaks that have samples of this span on both sides, counted from its start."""
    return tuple(at - start for at in breaks if start < at < stop)


def describe_breaks(breaks: Sequence[Break], sfreq: float) -> str:
    places = [
        f"at {at.sample / sfreq:.6g} s"
        + (f" the time jumps by {float(f'{at.seconds:.4g}'):g} s" if at.seconds else "")
        for at in breaks[:_BREAKS_NAMED]
    ]
    count = "1 break" if len(breaks) == 1 else f"{len(breaks):,} breaks"
    return (
        f"It was paused or cut, and has {count} ({', '.join(places)}"
        f"{', …' * (len(breaks) > _BREAKS_NAMED)}). The spans are joined end to end, so times "
        "count samples and not the clock. No window or filter spans a break."
    )


def place_events(
    events: Sequence[Event], clock: np.ndarray, samples: np.ndarray, sfreq: float
) -> list[Event]:
    """Turn times on a recorder's clock into seconds of the samples joined end to end.

    The clock read `clock[i]` at sample number `samples[i]`, so a number that comes twice is a
    pause. An event that lies wholly within a pause gets the onset NaN.
    """
    if not events:
        return []
    clock = np.maximum.accumulate(clock)
    begins = np.array([onset for onset, _, _ in events])
    ends = begins + [duration for _, duration, _ in events]

    def joined(times: np.ndarray) -> np.ndarray:
        outside = times - times.clip(clock[0], clock[-1])
        return np.interp(times, clock, samples) / sfreq + outside

    onsets, durations = joined(begins), joined(ends) - joined(begins)
    slack = 0.5 / sfreq
    for pause in np.flatnonzero(np.diff(samples) == 0):
        onsets[(begins > clock[pause] + slack) & (ends < clock[pause + 1] - slack)] = np.nan
    labels = [label for _, _, label in events]
    return list(zip(onsets.round(9).tolist(), durations.round(9).tolist(), labels, strict=True))


def fit_clock(
    times: np.ndarray, breaks: Sequence[Break], sfreq: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fit `clock` and `samples` for `place_events` to a time stamp per sample.

    A line through every few seconds of stamps evens out their jitter, and still follows drift.
    """
    clock, samples = [], []
    edges = [0, *(at.sample for at in breaks), len(times)]
    for first, last in itertools.pairwise(edges):
        n_spans = max(1, int((last - first) / (_FIT_SECONDS * sfreq)))
        for span in np.array_split(np.arange(first, last), n_spans):
            known = span[np.isfinite(times[span])]
            if not len(known):
                continue
            centre, mean = known.mean(), times[known].mean()
            offsets = known - centre
            step = offsets @ (times[known] - mean) / (offsets @ offsets) if len(known) > 1 else 0
            ends = [span[0], last if span[-1] == last - 1 else span[-1]]
            samples += ends
            clock += [mean + (end - centre) * (step or 1 / sfreq) for end in ends]
    return np.array(clock), np.array(samples)


SHORTEST_GAP = 0.25  # seconds; wireless headsets deliver in bursts, but more often than this
_FEWEST_LOST = 5  # samples that make a break, where each sample is timed or counted exactly
_CATCH_UP_SECONDS = 2
_SLOWEST_CATCH_UP = 3  # seconds of signal for each second of a stall
_JITTER_SECONDS = 0.1
_LONGEST_CYCLE = 1024  # of a counter that starts again by design


def undo_stalls(times: np.ndarray, sfreq: float) -> np.ndarray:
    """Return stamps in seconds with those of samples that were merely delivered late put right.

    After a stall, a sender that stamps on arrival jumps ahead, and then catches up with its
    backlog. After a loss it never catches up.
    """
    on_time = np.arange(len(times)) / sfreq
    lag, reach, done = times - on_time, int(_CATCH_UP_SECONDS * sfreq) + 1, 0
    mended = times.copy()
    for at in np.flatnonzero(np.diff(lag) > SHORTEST_GAP) + 1:
        usual = lag[max(0, at - reach) : at].min()
        backlog = int(min(_SLOWEST_CATCH_UP * (lag[at] - usual) * sfreq, len(lag)))
        caught_up = at + np.flatnonzero(lag[at : at + reach + backlog] < usual + _JITTER_SECONDS)
        if at < done or not len(caught_up):
            continue
        # A lag that goes on falling comes of a wrong rate, and not of a backlog.
        if lag[caught_up[0] : caught_up[0] + reach].min() > usual - _JITTER_SECONDS:
            done = caught_up[0]
            mended[at:done] = on_time[at:done] + usual
    return mended


def gaps_in_clock(times: np.ndarray, seconds: float | None, sfreq: float) -> list[Break]:
    """Find breaks where time stamps jump, unless they catch up as after a late delivery.

    Args:
        times: A stamp for each sample, or NaN.
        seconds: The length of the stamps' unit, if known.
    """
    rows = np.flatnonzero(np.isfinite(times))
    steps, n_rows = np.diff(times[rows]), np.diff(rows)
    if not (steps > 0).any():
        return []
    tick = float(np.median(steps[steps > 0]))
    if seconds:
        period = 1 / (sfreq * seconds)
    else:
        usual = np.abs(steps) <= 3 * tick
        period = float(steps[usual].sum() / n_rows[usual].sum())
    if not period > 0:
        return []
    second = sfreq * period
    excess = steps - n_rows * period
    is_exact = np.mean(np.abs(excess) < 0.6 * period) > 0.98
    least = (_FEWEST_LOST - 0.5) * period if is_exact else max(SHORTEST_GAP * second, 3 * tick)

    # Delivery can only be late, so the least lag on each side shows the true time.
    lag = times[rows] - rows * period
    reach = int(min(_CATCH_UP_SECONDS * second / period, len(rows))) + 1
    breaks, since = [], 0
    for at in np.flatnonzero(np.abs(excess) > least) + 1:
        if abs(lag[at : at + reach].min() - lag[max(since, at - reach) : at].min()) > least:
            breaks.append(Break(int(rows[at]), seconds and float(excess[at - 1]) * seconds))
            since = int(at)
    return breaks


def gaps_in_counter(counts: np.ndarray, sfreq: float) -> list[Break]:
    """Find breaks where a sample counter skips, or restarts before the end of its cycle."""
    steps = np.diff(counts)
    if not len(steps) or np.mean(steps == 1) < 0.9:
        return []
    cycle = np.nanmax(counts) - np.nanmin(counts) + 1
    goes_round = (cycle <= _LONGEST_CYCLE or cycle == 2**16) and (steps == 1 - cycle).any()
    lost = np.where(steps == 0, 0, (steps - 1) % cycle if goes_round else steps - 1)
    return [
        Break(int(at) + 1, lost[at] / sfreq if lost[at] > 0 and not goes_round else None)
        for at in np.flatnonzero((lost >= _FEWEST_LOST) | (lost < 0))
    ]
