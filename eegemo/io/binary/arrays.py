"""Bare arrays in NumPy and MATLAB files."""

import math
from pathlib import Path
from typing import Any, Literal

import numpy as np

from eegemo.core.errors import UserError
from eegemo.io.binary.mat_hdf5 import DiskArray, load_hdf5_mat
from eegemo.io.binary.matfile import is_hdf5_mat, load_mat
from eegemo.io.recording import pick_rows
from eegemo.io.stored import (
    Column,
    Fetch,
    Samples,
    Stored,
    check_size,
    cut_short,
    holds_more,
    parsing,
)

_SIGNAL_VARIABLES = ("data", "eeg")
_RATE_VARIABLES = ("sfreq", "fs", "srate", "fsample", "samplerate", "samplingrate")
_NAME_VARIABLES = ("channels", "chnames", "channelnames", "electrodes", "labels")
_UNIT_VARIABLES = ("unit", "units")


def open_npy(path: Path) -> Stored:
    with parsing(path, "a NumPy array"), path.open("rb") as file:
        version = np.lib.format.read_magic(file)
        if version == (1, 0):
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
        offset = file.tell()
    if dtype.kind not in "iuf":
        raise UserError(f"{path} holds values of type {dtype}. Save a plain array of real numbers.")
    claimed, held = math.prod(shape), (path.stat().st_size - offset) // dtype.itemsize
    if claimed > held:
        raise cut_short(path, f"{claimed:,} values", f"{held:,}")
    n_channels, n_samples, transposed = _orient(path, shape)
    order: Literal["C", "F"] = "F" if fortran != transposed else "C"
    notes = [_orientation_note(shape)]
    if held > claimed:
        with path.open("rb") as file:
            file.seek(offset + claimed * dtype.itemsize)
            is_another = file.read(6) == np.lib.format.MAGIC_PREFIX
        if is_another or held % n_channels or (order == "C" and n_channels > 1):
            raise UserError(
                f"{path} holds more than the {claimed:,} values that its header counts, as when "
                "several arrays are saved to one open file. Join them, and save them as one array."
            )
        notes.append(holds_more(path, f"{n_samples:,} samples", f"{held // n_channels:,}"))
        n_samples = held // n_channels
    fetch = mapped(path, dtype, (n_channels, n_samples), order, offset)
    return _stored("NumPy array", [Column()] * n_channels, n_samples, fetch, notes)


def mapped(
    path: Path, dtype: np.dtype, shape: tuple[int, int], order: Literal["C", "F"], offset: int = 0
) -> Fetch:
    """Reads spans of a (channels, samples) matrix in a file."""

    # Mapped anew for each read, so that what has been read does not stay in memory.
    def fetch(rows: list[int], start: int, stop: int) -> np.ndarray:
        with parsing(path, "an array of samples"):
            return pick_rows(np.memmap(path, dtype, "r", offset, shape, order)[:, start:stop], rows)

    return fetch


def open_mat(path: Path) -> Stored:
    loaded = load_hdf5_mat(path) if is_hdf5_mat(path) else load_mat(path, simplify_cells=True)
    variables = _flatten(loaded)
    name, array = _find_signal(path, variables)
    n_channels, n_samples, transposed = _orient(path, array.shape)

    def fetch(rows: list[int], start: int, stop: int) -> np.ndarray:
        if isinstance(array, DiskArray):
            span = array.span(0 if transposed else -1, start, stop)
        else:
            span = array[start:stop] if transposed else array[..., start:stop]
        return (span.T if transposed else span.reshape(n_channels, -1))[rows]

    def named(keys: tuple[str, ...]) -> list[np.ndarray]:
        return [np.ravel(value) for key, value in variables.items() if _plain(key) in keys]

    def texts(keys: tuple[str, ...]) -> list[list[str]]:
        return [list(v) for v in named(keys) if all(isinstance(item, str) for item in v)]

    rates = {float(v[0]) for v in named(_RATE_VARIABLES) if v.size == 1 and v.dtype.kind in "iuf"}
    if len(rates) > 1:
        raise UserError(f"{path} states several sampling rates. Save it with only the true one.")
    sfreq = rates.pop() if rates else None
    labels = next((v for v in texts(_NAME_VARIABLES) if len(v) == n_channels), [""] * n_channels)
    units = next((v for v in texts(_UNIT_VARIABLES) if len(v) in (1, n_channels)), [""])
    columns = [
        Column(label.strip(), units[row % len(units)].strip(), sfreq)
        for row, label in enumerate(labels)
    ]
    note = f"The variable {name} is taken as the EEG. {_orientation_note(array.shape)}"
    return _stored("MATLAB array", columns, n_samples, fetch, [note])


def _stored(
    format: str, columns: list[Column], n_samples: int, stored: Fetch, notes: list[str]
) -> Stored:
    def load(rows: list[int]) -> Samples:
        def fetch(positions: list[int], start: int, stop: int) -> np.ndarray:
            return stored([rows[position] for position in positions], start, stop)

        return Samples(n_samples, fetch, notes=notes)

    return Stored(format, columns, load)


def _orient(path: Path, shape: tuple[int, ...]) -> tuple[int, int, bool]:
    """The numbers of channels and samples, and whether samples are the first axis."""
    lengths = [length for length in shape if length != 1]
    if len(lengths) == 1:
        lengths = [1, *lengths]
    if len(lengths) != 2 or min(lengths) < 1 or lengths[0] == lengths[1]:
        raise UserError(
            f"{path} holds an array shaped {shape}. Save one continuous recording per file, "
            "as channels × samples with more samples than channels."
        )
    check_size(path, min(lengths), max(lengths))
    return min(lengths), max(lengths), lengths[0] > lengths[1]


def _orientation_note(shape: tuple[int, ...]) -> str:
    return f"The longest axis of the {' × '.join(map(str, shape))} array is taken as time."


def _flatten(variables: dict[str, Any]) -> dict[str, Any]:
    """The variables, with the fields of a struct as `name.field`."""
    flat = {}
    for name, value in variables.items():
        fields = {f"{name}.{k}": v for k, v in value.items()} if isinstance(value, dict) else None
        flat.update(fields or {name: value})
    for name, value in flat.items():
        if isinstance(value, list) and all(isinstance(item, str) for item in value):
            flat[name] = np.array(value, dtype=object)  # a cell array, as pymatreader gives it
    plain = np.ndarray | DiskArray | str | int | float
    return {name: value for name, value in flat.items() if isinstance(value, plain)}


def _plain(name: str) -> str:
    return name.rpartition(".")[2].lower().replace("_", "")


def _find_signal(path: Path, variables: dict[str, Any]) -> tuple[str, np.ndarray | DiskArray]:
    arrays = {
        name: value
        for name, value in variables.items()
        if isinstance(value, DiskArray)
        or (isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.size > 1)
    }
    found = (
        [name for name in arrays if _plain(name) in _SIGNAL_VARIABLES]
        or [name for name, value in arrays.items() if len(value.shape) > 1]
        or list(arrays)
    )
    if len(found) != 1:
        held = f"several arrays ({', '.join(found[:6])})" if found else "no array of real numbers"
        raise UserError(f"{path} holds {held}. Save the EEG as a variable named data.")
    return found[0], arrays[found[0]]
