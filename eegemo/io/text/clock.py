"""Finding a column of time stamps, and measuring the sampling rate from it.

A *step* is the difference between two neighbouring stamps. A *jump* is a step that is too long to
be jitter. A jump is either the wait between two *bursts*, in which a wireless headset delivers its
samples, or a *gap*, where the recording was paused.

The rate is the number of rows divided by the elapsed time without the gaps. It is reported only if
the stamps' jitter leaves no doubt of it. Otherwise the user is asked for the rate.
"""

import math
import re
from dataclasses import dataclass

import numpy as np

from eegemo.io.breaks import MAX_JITTER_STEPS, SHORTEST_GAP
from eegemo.io.stored import MAX_SFREQ, MIN_SFREQ
from eegemo.io.text.decoding import parse_number

_SECONDS_PER_HOUR = 3600
_SECONDS_PER_DAY = 86400
_SECONDS_PER_UNIT = {
    "s": 1.0,
    "sec": 1.0,
    "secs": 1.0,
    "seconds": 1.0,
    "ms": 1e-3,
    "us": 1e-6,
    "μs": 1e-6,
}
_TIME_LABEL = re.compile(
    r"(?:(?:date)?time[\s_]?(?:stamp)?s?|t\b|(?=sec|ms))"  # time, timestamps, t, or only a unit
    rf"[\s_/(\[]*(?P<unit>{'|'.join(_SECONDS_PER_UNIT)})?[)\]]?",  # as in time (ms) or time_ms
    re.IGNORECASE,
)
# Hours, minutes and seconds, as in 12:00:53.329. The hours may be missing.
_TIME_OF_DAY = re.compile(r"(?:(\d+):)?(\d\d):(\d\d(?:[.,]\d+)?)")
# Stamps in this range are Unix time in milliseconds, from the year 2001 to 2286.
_MIN_UNIX_MILLISECONDS = 1e12
_MAX_UNIX_MILLISECONDS = 1e13
# Stamps that fall by over this share of their cycle have wrapped around, and not jumped back.
_MIN_WRAP_SHARE = 0.9
# A rate is measured only if this share of the steps have a stamp at both ends.
_MIN_STAMPED_SHARE = 0.9
# Stamps that give a rate above this barely move, and are not a clock.
_MAX_MEASURABLE_RATE = 10 * MAX_SFREQ

# A jump shorter than this may be a burst: a USB dongle may hold samples back for half a second.
_MAX_BURST_SECONDS = 1.5
# Fewer jumps than this are more likely pauses than the rhythm of delivery.
_MIN_BURSTS = 3

# The rates of common amplifiers and headsets, to which a measured rate is rounded.
_USUAL_RATES = (100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 1000, 1024, 2000, 2048)
# With more relative uncertainty than this, 250 and 256 Hz could not be told apart.
_MAX_RATE_UNCERTAINTY = 0.02
# Stamps are even if none is off by more than this many samples, or by more than the rounding to
# whole milliseconds explains.
_EVEN_JITTER_SAMPLES = 1.5
_EVEN_JITTER_SECONDS = 1.5e-3
# A measured rate counts as a usual one within these relative distances. They allow for a device's
# clock that runs a little fast or slow.
_EVEN_RATE_TOLERANCE = 1e-3
_UNEVEN_RATE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Clock:
    """A column of time stamps.

    Attributes:
        column: Its index in a row.
        seconds_per_unit: The seconds in one unit of the stamps, such as 0.001, or None if unknown.
        cycle: The seconds after which the stamps begin again, as a time of day does.
        milliseconds_column: A second column, which holds the fraction of the second.
    """

    column: int
    seconds_per_unit: float | None
    cycle: float | None = None
    milliseconds_column: int | None = None


@dataclass(frozen=True)
class Pace:
    """The sampling rate that a column of time stamps shows.

    Attributes:
        average: The measured rows per second, not counting gaps.
        sfreq: The sampling rate, if the stamps leave no doubt of it.
        seconds_per_unit: The seconds in one unit of the stamps.
    """

    average: float
    sfreq: float | None
    seconds_per_unit: float


def find_clock(labels: list[str], first_row: list[str]) -> Clock | None:
    """Return the first column whose label names a time, such as `Timestamp` or `time (ms)`."""
    for column, (label, cell) in enumerate(zip(labels, first_row, strict=False)):
        if match := _TIME_LABEL.fullmatch(label):
            unit = (match["unit"] or "").lower()
            return clock_of_day(column, cell) or Clock(column, _SECONDS_PER_UNIT.get(unit))
    return None


def clock_of_day(column: int, cell: str) -> Clock | None:
    """Return this column as a clock if its cell holds a time of day, such as 12:00:53.329."""
    match = _TIME_OF_DAY.search(cell)
    if not match:
        return None
    hours, _, _ = match.groups()
    cycle = _SECONDS_PER_DAY if hours else _SECONDS_PER_HOUR
    return Clock(column, seconds_per_unit=1.0, cycle=cycle)


def unwrap(times: np.ndarray, cycle: float | None) -> np.ndarray:
    """Return the stamps with their wrap-around, such as at midnight, undone."""
    if not cycle:
        return times
    stamped = np.flatnonzero(np.isfinite(times))
    wraps = np.zeros(len(times))
    wraps[stamped[1:]] = np.diff(times[stamped]) < -_MIN_WRAP_SHARE * cycle
    return times + cycle * wraps.cumsum()


def parse_time(text: str, decimal: str | None) -> float:
    """Parse a number, or a time of day as seconds; else return NaN. Any date is ignored."""
    # This runs on every row of a recording, so each slow parser stands behind a quick check.
    match = _TIME_OF_DAY.search(text) if ":" in text else None
    if match:
        hours, minutes, seconds = match.groups("0")
        return _SECONDS_PER_HOUR * int(hours) + 60 * int(minutes) + float(seconds.replace(",", "."))
    if decimal == ".":
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if math.isfinite(number):
            return number
    try:
        return parse_number(text, decimal)
    except ValueError:
        return math.nan


def measure_pace(times: np.ndarray, seconds_per_unit: float | None) -> Pace | None:
    """Measure the sampling rate, or return None if the stamps or their unit are unclear.

    Args:
        times: A stamp for each sample, or NaN.
        seconds_per_unit: The seconds in one unit of the stamps, such as 0.001, or None if unknown.
    """
    steps = np.diff(times)
    if not (steps > 0).any() or np.isfinite(steps).mean() < _MIN_STAMPED_SHARE:
        return None
    steps = steps[np.isfinite(steps)]
    typical_step = float(np.median(steps[steps > 0]))
    if seconds_per_unit is None:
        seconds_per_unit = _infer_unit(times, typical_step)
    if seconds_per_unit is None:
        return None

    min_jump_seconds = max(SHORTEST_GAP, MAX_JITTER_STEPS * typical_step * seconds_per_unit)
    is_jump = np.abs(steps * seconds_per_unit) > min_jump_seconds
    # The jump from one burst to the next is recorded time, and not a gap.
    burst_interval = _burst_interval(steps, is_jump, seconds_per_unit)
    is_gap = is_jump & (np.abs(steps) > MAX_JITTER_STEPS * burst_interval)

    elapsed = np.cumsum(steps[~is_gap]) * seconds_per_unit
    duration = float(elapsed[-1])
    if not duration > len(elapsed) / _MAX_MEASURABLE_RATE:
        return None
    average = len(elapsed) / duration
    evenly_spaced = np.arange(1, len(elapsed) + 1) / average
    jitter = float(np.abs(elapsed - evenly_spaced).max())
    return Pace(average, _round_rate(average, jitter, duration), seconds_per_unit)


def _infer_unit(times: np.ndarray, typical_step: float) -> float | None:
    """Return the seconds in one unit of the stamps, if their values allow only one answer."""
    if _MIN_UNIX_MILLISECONDS < np.nanmin(times) < _MAX_UNIX_MILLISECONDS:
        return 1e-3
    if typical_step <= 1 / MIN_SFREQ:
        return 1.0
    return None  # steps of 1 or 4 may be samples, milliseconds or seconds


def _burst_interval(steps: np.ndarray, is_jump: np.ndarray, seconds_per_unit: float) -> float:
    """Return the typical step from one burst to the next, or 0 if samples do not come in bursts.

    Samples come in bursts if the short jumps add up to more than twice all the ordinary steps.
    """
    short_jumps = steps[is_jump & (steps > 0) & (steps * seconds_per_unit < _MAX_BURST_SECONDS)]
    if len(short_jumps) >= _MIN_BURSTS and short_jumps.sum() > 2 * steps[~is_jump].sum():
        return float(np.median(short_jumps))
    return 0.0


def _round_rate(average: float, jitter: float, duration: float) -> float | None:
    """Round a measured rate to the nominal one, or return None if the stamps leave it in doubt.

    Args:
        average: The measured rate in Hz.
        jitter: The largest distance of a stamp from where even spacing would put it, in seconds.
        duration: The seconds over which the rate was measured.
    """
    if average < MIN_SFREQ:
        return round(average, 2)  # it will be refused, and the refusal quotes it
    uncertainty = 2 * jitter / duration  # both the first and the last stamp may be off
    if uncertainty > _MAX_RATE_UNCERTAINTY:
        return None

    nearest_usual = min(_USUAL_RATES, key=lambda rate: abs(rate - average))
    is_uneven = jitter > max(_EVEN_JITTER_SAMPLES / average, _EVEN_JITTER_SECONDS)
    if is_uneven:
        # Uneven stamps may hide lost samples, so they can only confirm a usual rate.
        is_usual = math.isclose(average, nearest_usual, rel_tol=_UNEVEN_RATE_TOLERANCE)
        return nearest_usual if is_usual else None
    if math.isclose(average, nearest_usual, rel_tol=max(uncertainty, _EVEN_RATE_TOLERANCE)):
        return nearest_usual
    if math.isclose(average, round(average), rel_tol=uncertainty):
        return round(average, 0)
    return round(average, 3)
