"""Turning the marker streams of an XDF file into events.

A marker may have several columns. Stimulus programs often send the time, a counter or a numeric
code beside the text, which would give every marker a label of its own. Such columns are dropped,
and the others are joined into the label.
"""

import contextlib

import numpy as np

from eegemo.core.text import counted
from eegemo.io.binary.xdf_streams import Stream
from eegemo.io.events import Event, code_label

# A larger time is Unix time. LSL's clock counts from the computer's start, and stays far below it.
_MIN_UNIX_SECONDS = 1e9
# If every marker lies this far outside the EEG, the two were not timed by one clock.
_OTHER_CLOCK_SECONDS = 3600
# A column holds the time if its offset from the markers' stamps varies by under this many seconds.
_MAX_TIME_COLUMN_JITTER = 0.5
# With only one marker, its value must be this many seconds from its stamp at most.
_MAX_SINGLE_TIME_OFFSET = 1
# A shorter run such as 1, 2, 3 may well be the codes of as many conditions.
_MIN_COUNTER_LENGTH = 9


def read_markers(stream: Stream) -> list[Event]:
    """Return the markers of a stream as events, with its time stamps for their onsets."""
    times = stream.time_stamps
    rows = stream.marker_values
    if isinstance(rows, np.ndarray):
        if stream.header.nominal_sfreq:
            # A regular stream has a code on each sample, with 0 for none. A new code is a marker.
            has_changed = np.diff(rows, axis=0, prepend=0).any(axis=1)
            is_marker = has_changed & rows.any(axis=1)
            times = times[is_marker]
            rows = rows[is_marker]
        rows = [list(map(code_label, codes)) for codes in rows]

    columns = [list(map(str.strip, cells)) for cells in zip(*rows, strict=True)]
    label_columns = _label_columns(columns, times)
    events = []
    for time, cells in zip(times, zip(*label_columns, strict=True), strict=True):
        label = " ".join(cell for cell in cells if cell)
        if label:
            events.append((float(time), 0.0, label))
    return events


def _label_columns(columns: list[list[str]], times: np.ndarray) -> list[list[str]]:
    """Return the columns that belong in the markers' labels, or the first if all are dropped."""
    numeric_columns = {}
    for index, cells in enumerate(columns):
        with contextlib.suppress(ValueError):
            numeric_columns[index] = np.array(cells, float)
    text_columns = [cells for index, cells in enumerate(columns) if index not in numeric_columns]

    dropped = set()
    for index, numbers in numeric_columns.items():
        if text_columns:
            is_dropped = _adds_nothing_to_text(numbers, text_columns)
        else:
            is_dropped = _is_time(numbers, times) or _is_counter(numbers)
        if is_dropped:
            dropped.add(index)
    label_columns = [cells for index, cells in enumerate(columns) if index not in dropped]
    return label_columns or columns[:1]


def _adds_nothing_to_text(numbers: np.ndarray, text_columns: list[list[str]]) -> bool:
    """Return whether a numeric column is unique to each marker, or follows from its text."""
    if len(set(numbers)) == len(numbers):
        return True
    texts = list(zip(*text_columns, strict=True))
    distinct_pairs = set(zip(texts, numbers, strict=True))
    return len(distinct_pairs) == len(set(texts))


def _is_time(numbers: np.ndarray, times: np.ndarray) -> bool:
    """Return whether a column holds the markers' own times, in seconds or in milliseconds."""
    if len(numbers) == 1:
        is_unix_time = numbers[0] > _MIN_UNIX_SECONDS
        is_near_stamp = abs(numbers[0] - times[0]) < _MAX_SINGLE_TIME_OFFSET
        return bool(is_unix_time or is_near_stamp)
    # Over a very short time, even a constant code would seem to follow the stamps.
    is_long_enough = np.ptp(times) > _MAX_TIME_COLUMN_JITTER
    for seconds_per_unit in (1, 1e-3):
        jitter = np.ptp(numbers * seconds_per_unit - times)
        if is_long_enough and jitter < _MAX_TIME_COLUMN_JITTER:
            return True
    return False


def _is_counter(numbers: np.ndarray) -> bool:
    """Return whether a column merely counts the markers."""
    return len(numbers) >= _MIN_COUNTER_LENGTH and bool((np.diff(numbers) == 1).all())


def explain_other_clock(name: str, markers: list[Event], eeg_times: np.ndarray) -> str | None:
    """Return why the markers of the stream `name` cannot be placed, or None if they can.

    Markers cannot be placed if another clock timed them than the EEG's. The file does not record
    the offset between two such clocks.
    """
    if not markers:
        return None
    onsets = np.array([onset for onset, _, _ in markers])
    seconds_outside_eeg = np.abs(onsets - onsets.clip(eeg_times[0], eeg_times[-1]))
    if seconds_outside_eeg.min() < _OTHER_CLOCK_SECONDS:
        return None

    eeg_clock = _clock_name(eeg_times[0])
    marker_clock = _clock_name(onsets[0])
    if eeg_clock == marker_clock:
        cause = "by over an hour"
    else:
        cause = f"the EEG is stamped in {eeg_clock} and they in {marker_clock}"
    return (
        f"The {counted(len(markers), 'marker')} of the stream {name} cannot be placed, since the "
        f"clocks differ: {cause}. Record again with both on LSL's clock. For a Muse, run `muselsl "
        "stream --lsltime`, or set BlueMuse's primary timestamp format to LSL's local clock; and "
        "push markers with no time stamp of your own."
    )


def _clock_name(time_stamp: float) -> str:
    """Return the name of the clock that a stamp of this size comes from, for a message."""
    return "Unix time" if time_stamp > _MIN_UNIX_SECONDS else "LSL's clock"
