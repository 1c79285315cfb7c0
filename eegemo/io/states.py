"""A *state column*: a column, channel or array with a class on every sample of a recording.

Unlike in a trigger channel, 0 is a value like any other. A sample with an empty cell or NaN has no
value, which is written as "". A *run* is a stretch of samples that have one value.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegemo.core.errors import UserError, choices_hint
from eegemo.electrodes.names import Kind
from eegemo.io.binary.arrays import read_vector
from eegemo.io.columns import SKIP
from eegemo.io.contents import Contents
from eegemo.io.events import Runs, biosemi_ports
from eegemo.io.formats import READERS, ending_of, open_stored
from eegemo.io.stored import Stored
from eegemo.io.text.recording import open_text, read_text_column

# A channel is read this many samples at a time, since a format may unpack all channels to give one.
_CHUNK_SAMPLES = 2**16
# EDF stores every channel as scaled integers, so that a code may come back off by this much.
_MAX_EDF_ROUNDING = 0.1
# A refusal lists this many columns at most, so that it stays short.
_MAX_COLUMNS_LISTED = 40


class States(NamedTuple):
    """The runs of a state column.

    Attributes:
        edges: The seconds at which each run starts, and then those at which the last one ends.
        values: The value of each run, as text.
    """

    edges: np.ndarray
    values: np.ndarray


def without_states(
    stored: Stored, user_names: Sequence[str] | None, name: str
) -> tuple[Stored, Sequence[str] | None]:
    """Return a file's header and the user's names such that the state column is no electrode.

    A classifier that was given that column would read the class from it.
    """
    columns = [
        replace(column, kind=Kind.NOT_EEG, holds_classes=True)
        if _is_named(column.label, name)
        else column
        for column in stored.columns
    ]
    return replace(stored, columns=columns), skipping_states(user_names, name)


def skipping_states(user_names: Sequence[str] | None, name: str) -> list[str] | None:
    """Return the user's names for a file's channels, with that of the state column skipped."""
    if user_names is None:
        return None
    return [SKIP if _is_named(user_name, name) else user_name for user_name in user_names]


def read_states(
    recording: Contents, name: str, user_names: Sequence[str] | None, variable: str | None
) -> States:
    """Read the state column of an opened recording.

    Args:
        name: Its label in the file, its name among `user_names`, or the name of a further array.
        user_names, variable: Those with which the recording was opened.
    """
    path = recording.path
    stored = open_stored(path, variable, as_fallback=True)
    index = _index_of(path, stored, user_names, name)
    sfreq = recording.sfreq
    if index is None:
        runs = _runs_of(_vector_named(recording, stored, name))
        texts = _as_texts(runs.values)
    elif READERS[ending_of(path)] is open_text:
        ids, cells = read_text_column(path, _loaded_indices(recording, stored), index)
        runs = _runs_of(ids)
        texts = np.array(cells, object)[runs.values]
    else:
        _require_same_stream(recording, stored, index)
        sfreq = stored.columns[index].sfreq or sfreq  # each channel of EDF has a rate of its own
        runs = _runs_of_channel(stored, index)
        texts = _as_texts(runs.values)
    edges = np.append(runs.starts, runs.n_samples) / sfreq
    return States(np.minimum(edges, recording.n_samples / recording.sfreq), texts)


def _is_named(label: str, name: str) -> bool:
    """Return whether a label is this name, in any letter case."""
    return label.strip().casefold() == name.strip().casefold()


def _index_of(
    path: Path, stored: Stored, user_names: Sequence[str] | None, name: str
) -> int | None:
    """Return the index of the column that the file or else the user calls by this name."""
    namings = [[column.label for column in stored.columns]]
    if user_names and len(user_names) == len(stored.columns):
        namings.append(list(user_names))
    for labels in namings:
        indices = [index for index, label in enumerate(labels) if _is_named(label, name)]
        if len(indices) > 1:
            raise UserError(f"{path} has {len(indices)} columns named {name}. Rename all but one.")
        if indices:
            return indices[0]
    return None


def _vector_named(recording: Contents, stored: Stored, name: str) -> np.ndarray:
    """Return the array of this name that lies beside the EEG, or refuse the name."""
    path = recording.path
    vector, array_names = read_vector(path, name)
    if vector is None:
        labels = [column.label for column in stored.columns if column.label]
        others = [label for label in labels if label in recording.left_out]
        choices = [*others, *array_names] or labels
        hint = choices_hint(name, choices, _MAX_COLUMNS_LISTED) if choices else ""
        if not labels:
            hint += f" Or name all {len(stored.columns)} channels with dataset.channel_names."
        raise UserError(f"{path} has no column or channel {name} (dataset.state_column). {hint}")
    if len(vector) != recording.n_samples:
        raise UserError(
            f"{path}: {name} has {len(vector):,} values, but the EEG has {recording.n_samples:,} "
            "samples. dataset.state_column needs a class for each sample. For a class for each "
            "trial, give dataset.labels a table of start, end and label."
        )
    return vector


def _loaded_indices(recording: Contents, stored: Stored) -> list[int]:
    """Return the indices of the columns that the recording has loaded."""
    return [
        index
        for index, column in enumerate(stored.columns)
        if (column.label or f"column {index + 1}") not in recording.left_out
    ]


def _require_same_stream(recording: Contents, stored: Stored, index: int) -> None:
    """Refuse a channel of another device, whose samples were not taken with those of the EEG."""
    column = stored.columns[index]
    streams = {stored.columns[loaded].stream for loaded in _loaded_indices(recording, stored)}
    if streams and column.stream not in streams:
        raise UserError(
            f"{recording.path}: {column.label} is in another stream than the EEG, so it gives no "
            "class to the EEG's samples. Use the file's markers with dataset.events, or give "
            "dataset.labels a table of start, end and label."
        )


def _runs_of_channel(stored: Stored, index: int) -> Runs:
    """Return the runs of a binary file's channel, with the codes that were meant."""
    runs = _runs_of(np.concatenate(list(_chunks_of(stored, index))))
    if not stored.format.startswith(("EDF", "BDF")):
        return runs
    codes = runs.values.round()
    are_near_codes = np.abs(runs.values - codes).max() <= _MAX_EDF_ROUNDING
    if are_near_codes and len(np.unique(codes)) == len(np.unique(runs.values)):
        runs = runs.recoded(codes)
    if stored.format.startswith("BDF") and _is_named(stored.columns[index].label, "status"):
        return biosemi_ports(runs)[0]  # the other bits are the amplifier's own flags
    return runs


def _chunks_of(stored: Stored, index: int) -> Iterator[np.ndarray]:
    """Yield a channel's values, in the unit in which they are stored."""
    samples = stored.load([index])
    for start in range(0, samples.n_samples, _CHUNK_SAMPLES):
        yield samples.fetch([0], start, min(start + _CHUNK_SAMPLES, samples.n_samples))[0]


def _runs_of(values: np.ndarray) -> Runs:
    """Run-length encode numbers or texts. Neighbours that are both NaN are in one run."""
    is_change = values[1:] != values[:-1]
    if values.dtype.kind == "f":
        is_change &= ~(np.isnan(values[1:]) & np.isnan(values[:-1]))
    starts = np.append(0, np.flatnonzero(is_change) + 1)
    return Runs(starts, values[starts], len(values))


def _as_texts(values: np.ndarray) -> np.ndarray:
    """Return each value as text: 7.0 gives `7`, and NaN gives ""."""
    if values.dtype.kind in "OSU":
        return np.char.strip(values.astype(str)).astype(object)
    distinct, places = np.unique(values.astype(float), return_inverse=True)
    return np.array([_number_text(number) for number in distinct], object)[places]


def _number_text(number: float) -> str:
    """Return a number without the digits that single precision has made up."""
    if math.isnan(number):
        return ""
    return str(int(number)) if number.is_integer() else f"{number:.6g}"
