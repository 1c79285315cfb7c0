"""The column of a table of features that says when each row was recorded."""

import re
import warnings
from typing import NamedTuple

import numpy as np

from eegemo.io.text.clock import parse_time
from eegemo.io.text.large_table import Column

# Stamps above this are Unix time in milliseconds. Each further factor of 1,000 is a finer unit.
_MIN_UNIX_MILLISECONDS = 1e12
_NAMES_MILLISECONDS = re.compile(r"(?<![a-z])ms\W*$", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Times(NamedTuple):
    """Each row's time in seconds, or NaN. `is_cyclic` says that these begin anew every day."""

    seconds: np.ndarray
    is_cyclic: bool = False


def times_of(column: Column) -> Times:
    """Read numbers, dates with a time, or times of day. An ambiguous date is ignored."""
    import pandas as pd

    has_word = column.texts() != ""
    if has_word.sum() <= np.isfinite(column.numbers).sum():
        return Times(column.numbers * _seconds_per_unit(column))
    codes, words = pd.factorize(column.texts())
    readings = [_seconds_of_dates(words, form) for form in _date_formats(max(words))]
    readings = [seconds for seconds in readings if not np.isnan(seconds[words != ""]).any()]
    # It does not matter whether the day or the month comes first, if both give one order.
    if readings and np.array_equal(readings[0].argsort(), readings[-1].argsort()):
        return Times(readings[0][codes])
    seconds = np.array([parse_time(word, ".") for word in words])
    return Times(seconds[codes], is_cyclic=True)


def _date_formats(example: str) -> list[str]:
    """Return the formats that a date may be in, or none for a mere time of day."""
    from pandas.tseries.api import guess_datetime_format

    if _ISO_DATE.match(example):
        return ["ISO8601"]
    with warnings.catch_warnings(action="ignore"):  # pandas warns if it must swap day and month
        formats = [guess_datetime_format(example, dayfirst=first) for first in (True, False)]
    return list(dict.fromkeys(filter(None, formats)))


def _seconds_of_dates(words: np.ndarray, date_format: str) -> np.ndarray:
    """Return the seconds since the earliest of these moments, or NaN where one does not fit."""
    import pandas as pd

    moments = pd.to_datetime(words, format=date_format, errors="coerce", utc=True)
    if moments.isna().all():
        return np.full(len(words), np.nan)
    return (moments - moments.min()).total_seconds().to_numpy()


def _seconds_per_unit(column: Column) -> float:
    """Return the unit that a column's name or its size shows, and else take it for seconds."""
    latest = np.nanmax(column.numbers, initial=0)
    if latest < _MIN_UNIX_MILLISECONDS:
        return 1e-3 if _NAMES_MILLISECONDS.search(column.name) else 1.0
    n_finer_units = int(np.log10(latest / _MIN_UNIX_MILLISECONDS) // 3)
    return 1e-3 / 1000**n_finer_units
