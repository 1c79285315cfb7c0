"""A sampling rate from a column of time stamps."""

import math
import re
from dataclasses import dataclass

import numpy as np

from eegemo.io.breaks import SHORTEST_GAP
from eegemo.io.stored import MAX_SFREQ, MIN_SFREQ
from eegemo.io.text.decoding import parse_number

_USUAL_RATES = (100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 1000, 1024, 2000, 2048)
_SECONDS = {"s": 1.0, "sec": 1.0, "secs": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6}
_LABEL = re.compile(
    rf"(?:(?:date)?time[\s_]?(?:stamp)?s?|t\b|(?=sec|ms))[\s_/(\[]*({'|'.join(_SECONDS)})?[)\]]?",
    re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(r"(?:(\d+):)?(\d\d):(\d\d(?:[.,]\d+)?)")
_UNIX_MILLISECONDS = (1e12, 1e13)
_LONGEST_BURST, _FEWEST_BURSTS = 1.5, 3  # a USB dongle may hold samples back for half a second


@dataclass(frozen=True)
class Clock:
    """A column of time stamps, with the seconds in one of its units where that is known.

    Attributes:
        cycle: The seconds after which the stamps begin again, as a time of day does.
        milliseconds: A second column, which holds the fraction of the second.
    """

    column: int
    seconds: float | None
    cycle: float | None = None
    milliseconds: int | None = None


@dataclass(frozen=True)
class Pace:
    """The sampling rate that a column of time stamps shows.

    Attributes:
        average: Rows a second, not counting gaps.
        sfreq: The sampling rate, if the stamps leave no doubt of it.
        seconds: The length of the stamps' unit.
    """

    average: float
    sfreq: float | None
    seconds: float


def find_clock(labels: list[str], first_row: list[str]) -> Clock | None:
    for column, (label, cell) in enumerate(zip(labels, first_row, strict=False)):
        if label and (match := _LABEL.fullmatch(label)):
            unit = _SECONDS.get((match[1] or "").lower())
            return clock_of_day(column, cell) or Clock(column, unit)
    return None


def clock_of_day(column: int, cell: str) -> Clock | None:
    match = _TIME_OF_DAY.search(cell)
    return Clock(column, 1.0, 86400 if match[1] else 3600) if match else None


def unwrap(times: np.ndarray, cycle: float | None) -> np.ndarray:
    """Return the stamps with their wrap-around, such as at midnight, undone."""
    if not cycle:
        return times
    rows = np.flatnonzero(np.isfinite(times))
    turns = np.zeros(len(times))
    turns[rows[1:]] = np.diff(times[rows]) < -0.9 * cycle
    return times + cycle * turns.cumsum()


def parse_time(text: str, decimal: str | None) -> float:
    """Parse a number, or a time of day as seconds; else return NaN. Any date is ignored."""
    if ":" in text and (match := _TIME_OF_DAY.search(text)):
        return 3600 * int(match[1] or 0) + 60 * int(match[2]) + float(match[3].replace(",", "."))
    try:
        if decimal == "." and math.isfinite(plain := float(text)):
            return plain
    except ValueError:
        pass
    try:
        return parse_number(text, decimal)
    except ValueError:
        return math.nan


def measure_pace(times: np.ndarray, seconds: float | None) -> Pace | None:
    """Measure the sampling rate, or return None if the stamps or their unit are unclear."""
    steps = np.diff(times)
    if not (steps > 0).any() or np.isfinite(steps).mean() < 0.9:
        return None
    steps = steps[np.isfinite(steps)]
    tick = float(np.median(steps[steps > 0]))
    if seconds is None:
        if _UNIX_MILLISECONDS[0] < np.nanmin(times) < _UNIX_MILLISECONDS[1]:
            seconds = 1e-3
        elif tick <= 1 / MIN_SFREQ:
            seconds = 1.0
        else:  # steps of 1 or 4 may be samples, milliseconds or seconds
            return None
    is_gap = np.abs(steps * seconds) > max(SHORTEST_GAP, 3 * tick * seconds)
    is_gap &= np.abs(steps) > 3 * _burst_interval(steps, is_gap, seconds)
    elapsed = np.cumsum(steps[~is_gap]) * seconds
    if not elapsed[-1] > len(elapsed) / (10 * MAX_SFREQ):
        return None
    average = len(elapsed) / float(elapsed[-1])
    jitter = float(np.abs(elapsed - np.arange(1, len(elapsed) + 1) / average).max())
    return Pace(average, _round_rate(average, jitter, float(elapsed[-1])), seconds)


def _burst_interval(steps: np.ndarray, is_jump: np.ndarray, seconds: float) -> float:
    """The time between deliveries, if the stamps pass mostly in short jumps, and else 0."""
    jumps = steps[is_jump & (steps > 0) & (steps * seconds < _LONGEST_BURST)]
    is_bursty = len(jumps) >= _FEWEST_BURSTS and jumps.sum() > 2 * steps[~is_jump].sum()
    return float(np.median(jumps)) if is_bursty else 0.0


def _round_rate(average: float, jitter: float, duration: float) -> float | None:
    """Round a measured rate to the nominal one, as far as the stamps' jitter allows."""
    doubt = 2 * jitter / duration
    usual = min(_USUAL_RATES, key=lambda rate: abs(rate - average))
    if average < MIN_SFREQ:
        return round(average, 2)
    if doubt > 0.02:  # 250 and 256 Hz could not be told apart
        return None
    if jitter > max(1.5 / average, 1.5e-3):
        return usual if math.isclose(average, usual, rel_tol=0.01) else None
    if math.isclose(average, usual, rel_tol=max(doubt, 1e-3)):
        return usual
    return round(average, 0 if math.isclose(average, round(average), rel_tol=doubt) else 3)
