"""Checking the arguments of `Trials`. Each refusal names the argument."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from eegemo.core.errors import UserError
from eegemo.core.text import counted, listed
from eegemo.electrodes.names import repeated, understand_labels

if TYPE_CHECKING:
    import pandas as pd

RowsKind = Literal["vector", "electrodes", "matrix", "covariance"]


def _numbers(given: Any, argument: str) -> np.ndarray:
    try:
        array = given.astype(float).filled(np.nan) if np.ma.is_masked(given) else np.asarray(given)
    except (ValueError, TypeError, RuntimeError) as error:
        raise UserError(f"{argument} is not an array of numbers: {error}") from error
    if array.dtype.kind not in "iuf":
        raise UserError(f"{argument} must hold real numbers, not {array.dtype}.")
    return array


def channel_names(channels: Any) -> list[str]:
    names = [] if isinstance(channels, str) or not np.iterable(channels) else list(channels)
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise UserError(
            "channels must be a list with a name for each channel, as in ['Fp1', 'Cz']."
        )
    return [str(name) for name in names]


def trial_arrays(x: Any, n_channels: int) -> list[np.ndarray]:
    if hasattr(x, "event_id"):
        raise UserError('x is an mne.Epochs. Use Trials.from_epochs({"01": epochs}).')
    is_list = isinstance(x, list | tuple) or (getattr(x, "dtype", None) == np.dtype(object))
    if not is_list and (x := _numbers(x, "x")).ndim != 3:
        raise UserError(
            f"x must be shaped (trials, channels, samples), not {x.shape}. For features with a row "
            "for each window, use Trials.from_features."
        )
    arrays = [_numbers(data, f"x[{index}]") for index, data in enumerate(x)]
    if not arrays:
        raise UserError("x holds no trial.")
    for index, data in enumerate(arrays):
        if data.ndim != 2 or len(data) != n_channels or not data.size:
            swapped = data.shape[1:] == (n_channels,)
            raise UserError(
                f"x[{index}] is shaped {data.shape}, but channels has {n_channels} names, so each "
                f"trial must be ({n_channels}, samples)." + " Swap its last two axes." * swapped
            )
    return arrays


def feature_array(x: Any, channels: Any) -> tuple[np.ndarray, RowsKind, tuple[str, ...]]:
    """Return a view of `x` as (windows, planes, height, width), its kind and its electrodes."""
    values = _numbers(x, "x")
    if not 2 <= values.ndim <= 4 or not values.size:
        raise UserError(
            f"x must be shaped (windows, features), or have up to four axes, not {values.shape}."
        )
    if not (finite := np.isfinite(values).reshape(len(values), -1).all(axis=1)).all():
        raise UserError(
            f"x has NaN or infinite values in {counted(int((~finite).sum()), 'row')}, first in row "
            f"{finite.argmin()}. Leave those windows out."
        )
    labels = [] if channels is None else channel_names(channels)
    names = tuple(channel.name for channel in understand_labels(labels))
    if twice := repeated(names):
        raise UserError(f"channels names {listed(twice)} twice. Name each channel once.")
    is_square = values.ndim > 2 and values.shape[-1] == values.shape[-2] > 1
    is_symmetric = is_square and np.allclose(values, values.mT, 1e-4, 1e-6 * np.abs(values).max())
    kind: RowsKind = "vector"
    if is_symmetric or (is_square and names and values.ndim == 4):
        is_definite = is_symmetric and np.linalg.eigvalsh(values.astype(float)).min() > 0
        kind = "covariance" if is_definite else "matrix"
        names = names or tuple(str(number) for number in range(1, values.shape[-1] + 1))
    elif names:
        kind = "electrodes"
    if values.ndim == 2 or (kind == "electrodes" and values.ndim == 3):
        values = values[..., None]
    values = values[:, None] if values.ndim == 3 else values
    if names and values.shape[2:] != (len(names), 1 if kind == "electrodes" else len(names)):
        raise UserError(
            f"x is shaped {np.shape(x)}, but channels has {len(names)} names, so it must be "
            f"(windows, bands, {len(names)}) or (windows, bands, {len(names)}, {len(names)})."
        )
    return values, kind, names


def facts_of(
    count: int, each: str, labels: Any, subject: Any, session: Any, stimulus: Any, position: Any
) -> "pd.DataFrame":
    """Check what is given for each of `count` trials or windows, and return it as columns."""
    import pandas as pd

    facts = {
        "labels": column_of(labels, "labels", count, each),
        "subject": column_of(subject, "subject", count, each),
        "session": column_of(1 if session is None else session, "session", count, each),
        "stimulus": column_of(stimulus, "stimulus", count, each),
    }
    try:
        places = np.array(column_of(position, "position", count, each), float)
    except ValueError as error:
        raise UserError(f"position must hold numbers that rise with time: {error}.") from error
    return pd.DataFrame(facts, dtype=object).assign(position=places)


def column_of(given: Any, argument: str, count: int, each: str) -> list[str | None]:
    """Return an argument's values as text, with None where an optional one is missing."""
    import pandas as pd

    is_optional = argument in ("stimulus", "position")
    values = np.asarray(given.tolist() if hasattr(given, "tolist") else given, dtype=object)
    if not values.ndim and (argument in ("subject", "session") or (is_optional and given is None)):
        values = np.full(count, values.item(), dtype=object)
    if values.shape not in ((count,), (count, 1)):
        found = counted(len(values), "value") if values.ndim == 1 else f"the shape {values.shape}"
        raise UserError(
            f"{argument} has {found}, but x holds {counted(count, each)}. Give one for each {each}."
        )
    texts: list[str | None] = []
    for index, value in enumerate(values.ravel()):
        value = value.decode() if isinstance(value, bytes) else value
        if np.ndim(value):
            raise UserError(f"{argument}[{index}] holds several values. Give one for each {each}.")
        if pd.isna(value) or not str(value).strip():
            if not is_optional:
                raise UserError(f"{argument}[{index}] is missing. Give it, or drop that {each}.")
            value = None
        elif isinstance(value, float | np.floating) and float(value).is_integer():
            value = int(value)
        elif isinstance(value, float | np.floating) and argument == "labels":
            raise UserError(
                f"labels[{index}] is {value:g}, which is no class. Cut ratings into classes first, "
                "as in np.where(ratings > 5, 'high', 'low')."
            )
        texts.append(None if value is None else str(value).strip())
    return texts
