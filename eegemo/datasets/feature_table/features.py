"""Choosing the columns that become features, by their values.

`roles` has already set aside the columns whose names give them away. A column of any other name
may still be an index, a time stamp or a rating, and a model would score well by reading it.
"""

from collections.abc import Collection, Sequence

import numpy as np

from eegemo.core.errors import UserError
from eegemo.datasets.feature_table.electrodes import names_band, place_of
from eegemo.datasets.feature_table.files import Rows
from eegemo.io.text.decoding import MAX_QUOTED_CHARACTERS

# A column counts its rows if it has so many distinct values, and this share of the steps between
# them are equal. Not all need be, since rows may have been deleted.
_MIN_COUNTED_ROWS = 10
_MIN_EQUAL_STEP_SHARE = 0.75
_STEP_TOLERANCE = 0.01
# Unix time from 2001 to 2065, in seconds, milliseconds, microseconds and nanoseconds.
_UNIX_TIMES = [(1e9 * scale, 3e9 * scale) for scale in (1, 1e3, 1e6, 1e9)]
# The widest usual scale of ratings, from 0 to 10, has this many values.
_MAX_CODES = 11


def why_not_numbers(rows: Rows, key: str) -> str | None:
    """Return why a column holds no numbers, or None if it does. Refuse a few words among them."""
    column = rows.columns[key]
    n_numbers = np.count_nonzero(~np.isnan(column.numbers))
    word_rows = np.empty(0, int) if column.words is None else np.flatnonzero(column.words != "")
    if len(word_rows) > n_numbers and not names_band(column.name):
        return "text, and not numbers"
    if len(word_rows):
        word = column.texts()[word_rows[0]][:MAX_QUOTED_CHARACTERS]
        raise UserError(
            f"{rows.place_of(word_rows[0])}: {column.name} holds {word!r}, which is not a plain "
            "number. Correct or empty that cell, or leave the column out with dataset.ignore."
        )
    if not n_numbers:
        return "empty"
    if key in rows.absent:
        raise UserError(
            f"{rows.absent[key]} has no column {column.name}, which other tables have. Leave the "
            "column out with dataset.ignore, or the file with dataset.pattern."
        )
    return None


def mostly_empty(rows: Rows, keys: Sequence[str]) -> list[str]:
    """Return the columns that lack a number in most of the rows that have any."""
    has_any = np.zeros(len(rows.lines), bool)
    n_numbers = {}
    for key in keys:
        has_number = ~np.isnan(rows.columns[key].numbers)
        has_any |= has_number
        n_numbers[key] = has_number.sum()
    # A faster stream in the same file, such as the raw signal, must not outvote the band powers.
    n_rows = max((n_numbers[key] for key in keys if names_band(key)), default=has_any.sum())
    return [key for key in keys if n_numbers[key] < n_rows / 2]


def suspects(
    rows: Rows, keys: Collection[str], trial_of_row: np.ndarray, session_of_row: np.ndarray
) -> dict[str, str]:
    """Return what each column seems to be whose values are unlike a feature's.

    Args:
        trial_of_row, session_of_row: Numbers from 0, or -1 for a row that is not used.
    """
    used = np.flatnonzero(trial_of_row >= 0)
    trials = trial_of_row[used]
    row_of_trial = np.zeros(trials.max() + 1, int)
    row_of_trial[trials] = used
    has_long_trials = len(used) >= 2 * len(row_of_trial)
    fellow_rows = row_of_trial[trials]  # one and the same row of each row's trial
    # A count may begin anew in each trial or session, or run through the table.
    countable = [_largest_group(trial_of_row), _largest_group(session_of_row), used]

    reasons = {}
    for key in keys:
        column = rows.columns[key]
        if names_band(column.name) or _is_named_for_electrode(column.name):
            continue
        values = column.numbers[used]
        if np.isnan(values).all():
            continue
        lowest = np.nanmin(values)
        highest = np.nanmax(values)
        if lowest == highest:
            reasons[key] = "the same in every row"
        elif any(first <= lowest and highest < last for first, last in _UNIX_TIMES):
            reasons[key] = "values like time stamps"
        elif any(_steps_evenly(column.numbers[group]) for group in countable):
            reasons[key] = "evenly spaced values, like an index or a time"
        elif has_long_trials and not (np.abs(values - column.numbers[fellow_rows]) > 0).any():
            reasons[key] = "one value throughout each trial, like a rating"
        elif _are_codes(values):
            reasons[key] = "a few whole numbers, like a rating or a code"
    return reasons


def _is_named_for_electrode(name: str) -> bool:
    """Whether a name has an electrode and a measure, as `F3_mean` has."""
    place = place_of(name)
    return place is not None and bool(place.words)


def _largest_group(group_of_row: np.ndarray) -> np.ndarray:
    """Return the rows of the group that has the most."""
    largest = np.bincount(group_of_row[group_of_row >= 0]).argmax()
    return np.flatnonzero(group_of_row == largest)


def _steps_evenly(values: np.ndarray) -> bool:
    """Whether the values are distinct and, once sorted, mostly rise by one step."""
    values = values[~np.isnan(values)]
    if len(values) < _MIN_COUNTED_ROWS:
        return False
    steps = np.diff(np.sort(values))
    if not steps.all():
        return False
    is_usual = np.isclose(steps, np.median(steps), rtol=_STEP_TOLERANCE, atol=0)
    return bool(is_usual.mean() >= _MIN_EQUAL_STEP_SHARE)


def _are_codes(values: np.ndarray) -> bool:
    """Whether the values are a few whole numbers that recur."""
    values = values[~np.isnan(values)]
    if (values != values.round()).any():
        return False
    return len(np.unique(values)) <= min(_MAX_CODES, len(values) / 2)
