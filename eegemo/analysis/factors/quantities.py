"""The quantities that a user's column holds, be it of numbers or of text such as clock times."""

import pandas as pd

_CLOCK_TIME = (
    r"(?i)(?:^|[\sT])(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d))?"
    r"(?:\.\d+)?\s*(?P<half>[ap]m)?"
)
_ISO_DATE = r"^\d{4}-\d\d-\d\d"


def quantities_in(values: pd.Series) -> list[pd.Series]:
    """Return each numeric reading that suits most of the cells, with NaN for the others."""
    if pd.api.types.is_numeric_dtype(values):
        return [values.astype(float)]
    # Many windows share a cell, so each text is read once.
    codes, distinct = pd.factorize(values)
    texts = pd.Series(distinct).astype(str)
    readings = [pd.to_numeric(texts, errors="coerce"), _hours_of_day(texts), _moments(texts)]
    quantities = []
    for reading in readings:
        by_window = reading.astype(float).reindex(codes).set_axis(values.index)
        if 2 * by_window.count() > values.count():
            quantities.append(by_window)
    return quantities


def _hours_of_day(texts: pd.Series) -> pd.Series:
    """Return the time of day in texts such as `14:05`, `2:05 PM` or `2026-03-01 14:05:33`."""
    parts = texts.str.extract(_CLOCK_TIME)
    hours = parts["hour"].astype(float)
    is_afternoon = parts["half"].isin(["pm", "PM", "Pm"])
    hours = hours.where(parts["half"].isna(), hours % 12 + 12 * is_afternoon)
    seconds = parts["second"].astype(float).fillna(0)
    return hours + parts["minute"].astype(float) / 60 + seconds / 3600


def _moments(texts: pd.Series) -> pd.Series:
    """Return the seconds since the earliest date. Only ISO dates tell the day from the month."""
    dates = texts.where(texts.str.match(_ISO_DATE))
    moments = pd.to_datetime(dates, format="ISO8601", errors="coerce", utc=True)
    return (moments - moments.min()).dt.total_seconds()
