"""Checking the arguments of `Trials`. Each refusal names the argument.

The signal or the features come as `x`. The other arguments are *facts*: a value for each trial, or
for each window, such as its label or its subject. Ready-made features are reshaped to (windows,
planes, height, width), where a *plane* is one slice of a window's features, usually a band.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from eegemo.core.errors import UserError
from eegemo.core.text import counted, listed
from eegemo.datasets.base import Cell
from eegemo.datasets.factor_columns import why_name_is_taken
from eegemo.electrodes.names import repeated, understand_labels

if TYPE_CHECKING:
    import pandas as pd

# The values of `Feature.kind` that ready-made features can have.
RowsKind = Literal["vector", "electrodes", "matrix", "covariance"]

# Matrices count as symmetric within these tolerances, which allow for rounding in float32.
_SYMMETRY_RTOL = 1e-4
_SYMMETRY_ATOL_SHARE = 1e-6  # of the largest value

# The facts that may be left out, for all trials or for some.
_OPTIONAL_FACTS = ("stimulus", "position")
# The facts for which a single value may stand for all trials.
_SHAREABLE_FACTS = ("subject", "session")


class FeatureArray(NamedTuple):
    """Ready-made features in the form that eegemo uses.

    Attributes:
        values: A view of the user's array, shaped (windows, planes, height, width).
        kind: What its shape and values show it to be.
        channels: The electrodes along the height (and the width, for matrices), or none.
    """

    values: np.ndarray
    kind: RowsKind
    channels: tuple[str, ...]


def channel_names(channels: Any) -> list[str]:
    """Return the argument `channels` as a list of names, none of which is blank."""
    is_sequence = np.iterable(channels) and not isinstance(channels, str)
    names = list(channels) if is_sequence else []
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise UserError(
            "channels must be a list with a name for each channel, as in ['Fp1', 'Cz']."
        )
    return [str(name) for name in names]


def require_distinct_channels(names: Sequence[str], argument: str) -> None:
    """Refuse a repeated channel. `names` are standard names, so `T3` beside `T7` is a repeat."""
    if twice := repeated(names):
        raise UserError(f"{argument} names {listed(twice)} twice. Name each channel once.")


def _real_array(value: Any, argument: str) -> np.ndarray:
    """Return an argument as an array of real numbers. Masked values become NaN."""
    try:
        if np.ma.is_masked(value):
            value = value.astype(float).filled(np.nan)
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise UserError(f"{argument} is not an array of numbers: {error}") from error
    if array.dtype.kind not in "iuf":
        raise UserError(f"{argument} must hold real numbers, not {array.dtype}.")
    return array


def trial_arrays(x: Any, n_channels: int) -> list[np.ndarray]:
    """Return a (channels, samples) view of each trial in `x`, an array or a list of arrays."""
    if hasattr(x, "event_id"):
        raise UserError('x is an mne.Epochs. Use Trials.from_epochs({"01": epochs}).')
    is_object_array = getattr(x, "dtype", None) == np.dtype(object)
    if not isinstance(x, list | tuple) and not is_object_array:
        x = _real_array(x, "x")
        if x.ndim != 3:
            raise UserError(
                f"x must be shaped (trials, channels, samples), not {x.shape}. For features with a "
                "row for each window, use Trials.from_features."
            )
    arrays = [_real_array(data, f"x[{index}]") for index, data in enumerate(x)]
    if not arrays:
        raise UserError("x holds no trial.")

    for index, data in enumerate(arrays):
        if data.ndim != 2 or len(data) != n_channels or not data.size:
            message = (
                f"x[{index}] is shaped {data.shape}, but channels has {n_channels} names, so each "
                f"trial must be ({n_channels}, samples)."
            )
            if data.shape[1:] == (n_channels,):
                message += " Swap its last two axes."
            raise UserError(message)
    return arrays


def feature_array(x: Any, channels: Any) -> FeatureArray:
    """Check the `x` and `channels` of `Trials.from_features`, and infer the kind of feature."""
    values = _real_array(x, "x")
    if not 2 <= values.ndim <= 4 or not values.size:
        raise UserError(
            f"x must be shaped (windows, features), or have up to four axes, not {values.shape}."
        )
    _require_finite(values)
    labels = [] if channels is None else channel_names(channels)
    names = tuple(channel.name for channel in understand_labels(labels))
    require_distinct_channels(names, "channels")

    kind = _kind_of(values, has_channels=bool(names))
    if kind in ("matrix", "covariance") and not names:
        names = tuple(str(number) for number in range(1, values.shape[-1] + 1))
    values = _with_four_axes(values, kind)
    width = 1 if kind == "electrodes" else len(names)
    if names and values.shape[2:] != (len(names), width):
        raise UserError(
            f"x is shaped {np.shape(x)}, but channels has {len(names)} names, so it must be "
            f"(windows, bands, {len(names)}) or (windows, bands, {len(names)}, {len(names)})."
        )
    return FeatureArray(values, kind, names)


def _require_finite(values: np.ndarray) -> None:
    """Refuse features with NaN or infinity, and say which window has the first."""
    is_finite = np.isfinite(values).reshape(len(values), -1)
    faulty_rows = np.flatnonzero(~is_finite.all(axis=1))
    if len(faulty_rows):
        raise UserError(
            f"x has NaN or infinite values in {counted(len(faulty_rows), 'row')}, first in row "
            f"{faulty_rows[0]}. Leave those windows out."
        )


def _kind_of(values: np.ndarray, has_channels: bool) -> RowsKind:
    """Infer the kind of ready-made features from their shape and their symmetry."""
    is_square = values.ndim > 2 and values.shape[-1] == values.shape[-2] > 1
    if is_square and _are_symmetric(values):
        is_positive_definite = np.linalg.eigvalsh(values.astype(float)).min() > 0
        return "covariance" if is_positive_definite else "matrix"
    if not has_channels:
        return "vector"
    # With three axes, a square may just have as many bands as channels.
    if is_square and values.ndim == 4:
        return "matrix"
    return "electrodes"


def _are_symmetric(matrices: np.ndarray) -> bool:
    """Return whether all matrices in the last two axes are symmetric, up to rounding."""
    atol = _SYMMETRY_ATOL_SHARE * np.abs(matrices).max()
    return np.allclose(matrices, matrices.mT, rtol=_SYMMETRY_RTOL, atol=atol)


def _with_four_axes(values: np.ndarray, kind: RowsKind) -> np.ndarray:
    """Return a view shaped (windows, planes, height, width), by adding axes of length 1."""
    if values.ndim == 2:  # (windows, features or channels)
        return values[:, None, :, None]
    if values.ndim == 3 and kind == "electrodes":  # (windows, bands, channels)
        return values[..., None]
    if values.ndim == 3:  # (windows, height, width)
        return values[:, None]
    return values


def facts_of(
    count: int, noun: str, labels: Any, subject: Any, session: Any, stimulus: Any, position: Any
) -> "pd.DataFrame":
    """Check the facts, and return them as columns that are named as the arguments are.

    `position` holds numbers, with NaN where it is missing. The other columns hold text or None.

    Args:
        count: The number of trials or windows.
        noun: "trial", "epoch" or "window", for messages.
    """
    import pandas as pd

    if session is None:
        session = 1
    columns = {
        "labels": column_of(labels, "labels", count, noun),
        "subject": column_of(subject, "subject", count, noun),
        "session": column_of(session, "session", count, noun),
        "stimulus": column_of(stimulus, "stimulus", count, noun),
    }
    try:
        positions = np.array(column_of(position, "position", count, noun), dtype=float)
    except ValueError as error:
        raise UserError(f"position must hold numbers that rise with time: {error}.") from error
    return pd.DataFrame(columns, dtype=object).assign(position=positions)


def column_of(fact: Any, argument: str, count: int, noun: str) -> list[str | None]:
    """Return one fact's `count` values as text, with None where an optional one is missing.

    Args:
        fact: What the user passed.
        argument: The name of that argument, such as "subject".
        count: The number of trials or windows.
        noun: "trial", "epoch" or "window", for messages.
    """
    import pandas as pd

    texts: list[str | None] = []
    for index, value in enumerate(_values_of(fact, argument, count, noun)):
        if isinstance(value, bytes):
            value = value.decode()
        if np.ndim(value):
            raise UserError(f"{argument}[{index}] holds several values. Give one for each {noun}.")
        if pd.isna(value) or not str(value).strip():
            if argument not in _OPTIONAL_FACTS:
                raise UserError(f"{argument}[{index}] is missing. Give it, or drop that {noun}.")
            texts.append(None)
            continue
        if isinstance(value, float | np.floating):
            if float(value).is_integer():
                value = int(value)  # The subject 1.0 is the subject 1.
            elif argument == "labels":
                raise UserError(
                    f"labels[{index}] is {value:g}, which is no class. Cut ratings into classes "
                    "first, as in np.where(ratings > 5, 'high', 'low')."
                )
        texts.append(str(value).strip())
    return texts


def factor_cells(factors: Any, count: int, noun: str) -> dict[str, list[Cell]]:
    """Check the argument `factors`, and return each factor's `count` cells."""
    import pandas as pd

    if factors is None:
        return {}
    if not isinstance(factors, Mapping | pd.DataFrame):
        raise UserError(
            f"factors must map each name to a value for each {noun}, as in "
            "factors={'site': sites}."
        )
    columns = {}
    for name, values in factors.items():
        if not isinstance(name, str) or not name.strip():
            raise UserError(f"factors has the key {name!r}. Name each factor, as in 'site'.")
        if cause := why_name_is_taken(name):
            raise UserError(f"factors: {cause}")
        argument = f"factors[{name!r}]"
        cells = [_cell_of(value, argument) for value in _values_of(values, argument, count, noun)]
        columns[name] = cells
    return columns


def _cell_of(value: Any, argument: str) -> Cell:
    """Return a factor's value as a float or as text, or None if it is missing."""
    import pandas as pd

    if np.ndim(value):
        raise UserError(f"{argument} holds several values in one place. Give one in each.")
    if isinstance(value, bytes):
        value = value.decode()
    if pd.isna(value):
        return None
    if isinstance(value, bool | np.bool_) or not isinstance(value, int | float | np.number):
        return str(value).strip() or None
    if not np.isfinite(value):
        raise UserError(f"{argument} holds {value}. Give a number, or NaN if it is unknown.")
    return float(value)


def _values_of(fact: Any, argument: str, count: int, noun: str) -> np.ndarray:
    """Return a fact as a flat array of `count` objects, repeating a single value where allowed."""
    is_left_out = fact is None and argument in _OPTIONAL_FACTS
    if hasattr(fact, "tolist"):  # This turns arrays, series and tensors into Python values.
        fact = fact.tolist()
    values = np.asarray(fact, dtype=object)
    if values.ndim == 0 and (argument in _SHAREABLE_FACTS or is_left_out):
        return np.full(count, values.item(), dtype=object)
    if values.shape not in ((count,), (count, 1)):
        size = counted(len(values), "value") if values.ndim == 1 else f"the shape {values.shape}"
        raise UserError(
            f"{argument} has {size}, but x holds {counted(count, noun)}. Give one for each {noun}."
        )
    return values.ravel()
