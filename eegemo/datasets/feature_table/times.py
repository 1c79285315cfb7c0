"""The column of a table of features that says when each row was recorded."""

import re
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
    """Read numbers, ISO dates with a time, or times of day. Any other date is ignored."""
    import pandas as pd

    has_word = column.texts() != ""
    if has_word.sum() <= np.isfinite(column.numbers).sum():
        return Times(column.numbers * _seconds_per_unit(column))
    codes, words = pd.factorize(column.texts())
    if _ISO_DATE.match(max(words)):
        moments = pd.to_datetime(words, format="ISO8601", errors="coerce", utc=True)
        return Times((moments - moments.min()).total_seconds().to_numpy()[codes])
    seconds = np.array([parse_time(word, ".") for word in words])
    return Times(seconds[codes], is_cyclic=True)


def _seconds_per_unit(column: Column) -> float:
    """Return the unit that a column's name or its size shows, and else take it for seconds."""
    latest = np.nanmax(column.numbers, initial=0)
    if latest < _MIN_UNIX_MILLISECONDS:
        return 1e-3 if _NAMES_MILLISECONDS.search(column.name) else 1.0
    n_finer_units = int(np.log10(latest / _MIN_UNIX_MILLISECONDS) // 3)
    return 1e-3 / 1000**n_finer_units
