"""Recordings that are bare arrays, in NumPy (.npy, .npz) and MATLAB (.mat) files.

These formats do not say what an array means, so this module infers it:

1. `_find_signal` chooses the array that is the EEG.
2. `_orient` takes its longer axis for time.
3. `_stated_columns` takes the rate, the names and the units from variables with the usual names.

A field of a MATLAB struct counts as a variable named `struct.field`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegemo.core.errors import UserError, choices_hint
from eegemo.io.binary.mat_hdf5 import DiskArray, load_hdf5_mat
from eegemo.io.binary.mat_streaming import StreamedArray, is_truncated_mat, load_truncated
from eegemo.io.binary.matfile import is_hdf5_mat, load_mat
from eegemo.io.binary.npyfile import NpyHeader, has_second_array, open_archive, read_values
from eegemo.io.binary.packing import Packing
from eegemo.io.stored import (
    Column,
    Fetch,
    Samples,
    Stored,
    check_size,
    parsing,
    truncation_of,
    warn_and_note,
    warn_of_surplus,
    ways_to_give,
)

# The usual names of variables, as `_plain_name` spells them.
_SIGNAL_VARIABLES = ("data", "eeg")
_RATE_VARIABLES = ("sfreq", "fs", "srate", "fsample", "samplerate", "samplingrate")
_NAME_VARIABLES = ("channels", "chnames", "channelnames", "electrodes", "labels")
_UNIT_VARIABLES = ("unit", "units")
_METADATA_VARIABLES = _RATE_VARIABLES + _NAME_VARIABLES + _UNIT_VARIABLES
# A larger variable is not a rate or a list of names or units, so it is not read.
_MAX_METADATA_BYTES = 2**20

# NumPy's `dtype.kind` of real numbers, and of bytes and text.
_NUMBER_KINDS = "iuf"
_TEXT_KINDS = "SU"

# A file may hold hundreds of arrays, so a message lists only the first ones.
_MAX_NAMES_IN_HINT = 12
_MAX_SHAPES_IN_MESSAGE = 6

_Shape = tuple[int, ...]


class _Orientation(NamedTuple):
    """Which axis of an array is time, and how long each axis is."""

    n_channels: int
    n_samples: int
    is_time_first: bool


@dataclass(frozen=True)
class _Signal:
    """The EEG's array.

    Attributes:
        shape: Its shape in the file.
        packing: The stated numbers of channels and samples, and their order in the file.
        n_samples: The number of samples that the file holds, which is fewer if it is truncated.
        fetch: Given channel indices, a start and a stop, returns (channels, samples).
    """

    shape: _Shape
    packing: Packing
    n_samples: int
    fetch: Fetch

    def as_stored(self, format: str, columns: list[Column], notes: list[str]) -> Stored:
        """Return the array as a recording with these columns."""

        def load(column_indices: list[int]) -> Samples:
            """Return the samples of these columns. This is `Stored.load`."""

            def fetch(positions: list[int], start: int, stop: int) -> np.ndarray:
                return self.fetch([column_indices[position] for position in positions], start, stop)

            truncation = truncation_of(self.n_samples, self.packing.n_samples)
            return Samples(self.n_samples, fetch, notes=notes, truncation=truncation)

        return Stored(format, columns, load)


def open_npy(path: Path) -> Stored:
    """Open a .npy file. It states no names, units or rate, and its values stay on disk."""
    with parsing(path, "a NumPy array"), path.open("rb") as file:
        header = NpyHeader.read(file)
    dtype = header.dtype
    if dtype.kind not in _NUMBER_KINDS:
        raise UserError(f"{path} holds values of type {dtype}. Save a plain array of real numbers.")
    packing = _numpy_packing(path, header)
    n_values = (path.stat().st_size - header.offset) // dtype.itemsize
    n_samples = packing.whole_samples(path, n_values)

    notes = [_orientation_note(header.shape)]
    if n_values > header.n_values:
        _check_surplus_is_samples(path, header, packing, n_values)
        notes.append(warn_of_surplus(path, f"{packing.n_samples:,} samples", f"{n_samples:,}"))
    fetch = packing.file_reader(path, dtype, header.offset)
    signal = _Signal(header.shape, packing, n_samples, fetch)
    return signal.as_stored("NumPy array", [Column()] * packing.n_channels, notes)


def _numpy_packing(path: Path, header: NpyHeader) -> Packing:
    """Return how the channels and samples of a NumPy array lie in its file."""
    n_channels, n_samples, is_time_first = _orient(path, header.shape)
    # The first axis varies fastest in Fortran order, and the last one in C order.
    time_varies_fastest = is_time_first if header.is_fortran else not is_time_first
    return Packing(n_channels, n_samples, by_channel=time_varies_fastest)


def _check_surplus_is_samples(
    path: Path, header: NpyHeader, packing: Packing, n_values: int
) -> None:
    """Refuse a .npy file whose values past the stated end cannot be more samples of the EEG."""
    is_multiplexed = not packing.by_channel or packing.n_channels == 1
    has_whole_samples = n_values % packing.n_channels == 0
    if has_second_array(path, header) or not is_multiplexed or not has_whole_samples:
        raise UserError(
            f"{path} holds more than the {header.n_values:,} values that its header counts, as "
            "when several arrays are saved to one open file. Join them, and save them as one array."
        )


def open_npz(path: Path, variable: str | None = None) -> Stored:
    """Open a .npz archive, whose EEG is `variable` or else is found by its name and shape."""
    with parsing(path, "a NumPy archive"), open_archive(path) as (members, is_truncated):
        headers = {name: NpyHeader.read(member) for name, member in members.items()}
        shapes = _numeric_shapes(path, headers, variable)
        signal_name = _find_signal(path, shapes, variable, is_truncated)
        packing = _numpy_packing(path, headers[signal_name])
        values = read_values(path, members[signal_name], headers[signal_name])
        if values.dtype.kind in _TEXT_KINDS:
            values = _text_to_numbers(path, signal_name, values)

        metadata = {}
        for name, header in headers.items():
            if name != signal_name and _may_be_metadata(name, header):
                value = read_values(path, members[name], header)
                metadata[name] = value.astype(str) if value.dtype.kind == "S" else value

    n_samples = packing.whole_samples(path, len(values))
    data = packing.view(values, n_samples)

    def fetch(channels: list[int], start: int, stop: int) -> np.ndarray:
        return data[channels, start:stop]

    signal = _Signal(shapes[signal_name], packing, n_samples, fetch)
    columns = _stated_columns(path, metadata, packing.n_channels)
    notes = _variable_notes(path, signal_name, signal, is_truncated)
    return signal.as_stored("NumPy archive", columns, notes)


def _numeric_shapes(
    path: Path, headers: Mapping[str, NpyHeader], variable: str | None
) -> dict[str, _Shape]:
    """Return the shape of each array in an archive that could be the EEG.

    Numbers that were saved as text count only if `variable` asks for them. Python objects are
    pickles, and never count.
    """
    shapes = {}
    for name, header in headers.items():
        is_asked_for = name == variable
        if is_asked_for and header.dtype.hasobject:
            raise UserError(
                f"{path}: {variable} holds Python objects, which are not read, since a pickle can "
                f"run code. Save it as numbers, as with np.asarray({variable}, float)."
            )
        kind = header.dtype.kind
        if kind in _NUMBER_KINDS or (is_asked_for and kind in _TEXT_KINDS):
            shapes[name] = header.shape
    return shapes


def _may_be_metadata(name: str, header: NpyHeader) -> bool:
    """Return whether an array of an archive may state the rate, the names or the units."""
    return (
        _plain_name(name) in _METADATA_VARIABLES
        and header.dtype.kind in _NUMBER_KINDS + _TEXT_KINDS
        and header.n_bytes < _MAX_METADATA_BYTES
    )


def _text_to_numbers(path: Path, name: str, texts: np.ndarray) -> np.ndarray:
    """Parse an array of numbers that were saved as text, and refuse any other text."""
    try:
        return texts.astype(float)
    except ValueError as error:
        raise UserError(f"{path}: {name} holds text ({error}). Name the EEG's array.") from None


def open_mat(path: Path, variable: str | None = None) -> Stored:
    """Open a MATLAB file, whose EEG is `variable` or else is found by its name and shape."""
    is_truncated = is_truncated_mat(path)
    variables = _matlab_variables(path, is_truncated)

    shapes = {name: value.shape for name, value in variables.items() if _is_numeric_array(value)}
    signal_name = _find_signal(path, shapes, variable, is_truncated)
    signal = _matlab_signal(path, variables.pop(signal_name))
    columns = _stated_columns(path, variables, signal.packing.n_channels)
    notes = _variable_notes(path, signal_name, signal, is_truncated)
    return signal.as_stored("MATLAB array", columns, notes)


def _matlab_variables(path: Path, is_truncated: bool) -> dict[str, Any]:
    """Load a MATLAB file of any version, with a struct's fields as variables of their own."""
    if is_truncated:
        return _flatten_structs(load_truncated(path))
    if is_hdf5_mat(path):
        return _flatten_structs(load_hdf5_mat(path))
    return _flatten_structs(load_mat(path, simplify_cells=True))


def read_vector(path: Path, name: str) -> tuple[np.ndarray | None, list[str]]:
    """Return the vector of this name in a .npz or .mat file, or None, and all vectors' names."""
    if path.suffix.lower() == ".npz":
        return _read_npz_vector(path, name)
    if path.suffix.lower() != ".mat":
        return None, []
    vectors = {}
    for variable, value in _matlab_variables(path, is_truncated_mat(path)).items():
        if isinstance(value, np.ndarray | DiskArray) and len(_squeeze(value.shape)) == 1:
            vectors[variable] = value
    for variable, value in vectors.items():
        if name.lower() in (variable.lower(), _field_name(variable).lower()):
            if isinstance(value, DiskArray):
                value = value.span(0, 0, value.shape[0])
            return np.ravel(value), list(vectors)
    return None, list(vectors)


def _read_npz_vector(path: Path, name: str) -> tuple[np.ndarray | None, list[str]]:
    """Return what `read_vector` does, for a .npz archive."""
    with parsing(path, "a NumPy archive"), open_archive(path) as (members, _):
        headers = {variable: NpyHeader.read(member) for variable, member in members.items()}
        names = [variable for variable in headers if len(_squeeze(headers[variable].shape)) == 1]
        for variable in names:
            if variable.lower() != name.lower():
                continue
            if headers[variable].dtype.hasobject:
                raise UserError(
                    f"{path}: {variable} holds Python objects, which are not read, since a pickle "
                    f"can run code. Save it as text, as with np.asarray({variable}, str)."
                )
            return read_values(path, members[variable], headers[variable]), names
    return None, names


def _flatten_structs(variables: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arrays, texts and numbers of a MATLAB file, with a struct's as `name.field`."""
    flat = {}
    for name, value in variables.items():
        if isinstance(value, dict):
            flat.update({f"{name}.{field}": member for field, member in value.items()})
        else:
            flat[name] = value

    usable: dict[str, Any] = {}
    for name, value in flat.items():
        if isinstance(value, list) and all(isinstance(cell, str) for cell in value):
            usable[name] = np.array(value, dtype=object)  # a cell array, as pymatreader gives it
        elif isinstance(value, np.ndarray | DiskArray | StreamedArray | str | int | float):
            usable[name] = value
    return usable


def _is_numeric_array(value: Any) -> bool:
    """Return whether a MATLAB variable is an array of real numbers, in memory or on disk."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind in _NUMBER_KINDS
    return isinstance(value, DiskArray | StreamedArray)


def _matlab_signal(path: Path, array: np.ndarray | DiskArray | StreamedArray) -> _Signal:
    """Return a MATLAB array as the EEG, wherever its values are."""
    n_channels, n_samples, is_time_first = _orient(path, array.shape)
    # In MATLAB, the first axis varies fastest.
    packing = Packing(n_channels, n_samples, by_channel=is_time_first)
    if isinstance(array, StreamedArray):
        n_held = packing.whole_samples(path, array.n_held)
        return _Signal(array.shape, packing, n_held, packing.matlab_reader(array))

    def fetch(channels: list[int], start: int, stop: int) -> np.ndarray:
        if is_time_first:
            span = array.span(0, start, stop) if isinstance(array, DiskArray) else array[start:stop]
            return span.T[channels]
        if isinstance(array, DiskArray):
            span = array.span(-1, start, stop)
        else:
            span = array[..., start:stop]
        return span.reshape(n_channels, -1)[channels]  # a single channel has no axis of its own

    return _Signal(array.shape, packing, n_samples, fetch)


def _find_signal(
    path: Path, shapes: Mapping[str, _Shape], variable: str | None, is_truncated: bool
) -> str:
    """Return the name of the EEG's array, or refuse the file if there is not exactly one.

    Args:
        shapes: The shape of each array of numbers in the file.
        variable: The name that the user gave, if any. `data` also finds the field `EEG.data`.
    """
    arrays = {name: shape for name, shape in shapes.items() if math.prod(shape) > 1}
    if variable is None:
        candidates = _likeliest_signals(arrays)
    elif variable in arrays:
        candidates = [variable]
    else:
        candidates = [name for name in arrays if _field_name(name) == variable]

    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        shown_names = candidates[:_MAX_SHAPES_IN_MESSAGE]
        listing = ", ".join(f"{name}: {_format_shape(arrays[name])}" for name in shown_names)
        raise UserError(
            f"{path} holds several arrays ({listing}). Name the EEG's ({ways_to_give('variable')})."
        )
    if is_truncated:
        raise UserError(f"{path} is truncated before its first sample. Copy it again.")
    if not arrays:
        raise UserError(f"{path} holds no array of real numbers. Save the EEG as one, named data.")
    hint = choices_hint(str(variable), list(arrays), _MAX_NAMES_IN_HINT)
    raise UserError(f"{path} has no array of numbers named {variable}. {hint}")


def _likeliest_signals(arrays: Mapping[str, _Shape]) -> list[str]:
    """Return the arrays with a usual name for the EEG, or else the matrices, or else all."""
    with_usual_name = [name for name in arrays if _plain_name(name) in _SIGNAL_VARIABLES]
    if with_usual_name:
        return with_usual_name
    matrices = [name for name, shape in arrays.items() if len(_squeeze(shape)) > 1]
    return matrices or list(arrays)


def _orient(path: Path, shape: _Shape) -> _Orientation:
    """Take an array's longer axis for time, and refuse a shape that leaves that in doubt."""
    lengths = _squeeze(shape)
    if len(lengths) == 1:  # a vector is one channel
        lengths = (1, lengths[0])
    if len(lengths) != 2 or min(lengths) < 1 or lengths[0] == lengths[1]:
        raise UserError(
            f"{path} holds an array shaped {shape}. Save one continuous recording per file, "
            "as channels × samples with more samples than channels. An array of trials goes to "
            "eegemo.Trials, and features to dataset=table or Trials.from_features."
        )
    n_channels, n_samples = sorted(lengths)
    check_size(path, n_channels, n_samples)
    return _Orientation(n_channels, n_samples, is_time_first=lengths[0] == n_samples)


def _stated_columns(path: Path, variables: Mapping[str, Any], n_channels: int) -> list[Column]:
    """Return the EEG's columns, with the rate, names and units that other variables state."""
    sfreq = _stated_rate(path, variables)
    labels = _stated_texts(variables, _NAME_VARIABLES, lengths=(n_channels,))
    if labels is None:
        labels = [""] * n_channels
    units = _stated_texts(variables, _UNIT_VARIABLES, lengths=(1, n_channels)) or [""]
    if len(units) == 1:  # one unit serves every channel
        units = units * n_channels
    return [Column(label, unit, sfreq) for label, unit in zip(labels, units, strict=True)]


def _stated_rate(path: Path, variables: Mapping[str, Any]) -> float | None:
    """Return the sampling rate that the variables state, and refuse a file that has two."""
    rates = set()
    for values in _values_named(variables, _RATE_VARIABLES):
        if values.size == 1 and values.dtype.kind in _NUMBER_KINDS:
            rates.add(float(values[0]))
    if len(rates) > 1:
        raise UserError(f"{path} states several sampling rates. Save it with only the true one.")
    return rates.pop() if rates else None


def _stated_texts(
    variables: Mapping[str, Any], names: tuple[str, ...], lengths: tuple[int, ...]
) -> list[str] | None:
    """Return the first list of texts that has one of these names and one of these lengths."""
    for values in _values_named(variables, names):
        if len(values) in lengths and all(isinstance(value, str) for value in values):
            return [text.strip() for text in values]
    return None


def _values_named(variables: Mapping[str, Any], names: tuple[str, ...]) -> list[np.ndarray]:
    """Return the values of each variable that has one of these names, as a flat array."""
    return [np.ravel(value) for name, value in variables.items() if _plain_name(name) in names]


def _variable_notes(path: Path, name: str, signal: _Signal, is_truncated: bool) -> list[str]:
    """Return the notes that say how a file of several variables was understood."""
    notes = [f"The variable {name} is taken as the EEG. {_orientation_note(signal.shape)}"]
    is_signal_whole = signal.n_samples == signal.packing.n_samples
    if is_truncated and is_signal_whole:
        notes.append(
            warn_and_note(path, f"It is truncated after {name}. Any later variables are lost.")
        )
    return notes


def _orientation_note(shape: _Shape) -> str:
    """Return the note that says which axis is taken as time."""
    return f"The longest axis of the {_format_shape(shape)} array is taken as time."


def _format_shape(shape: _Shape) -> str:
    """Return a shape as text, such as `32 × 8064`."""
    return " × ".join(str(length) for length in shape)


def _squeeze(shape: _Shape) -> _Shape:
    """Return a shape without its axes of length 1."""
    return tuple(length for length in shape if length != 1)


def _field_name(name: str) -> str:
    """Return a variable's name without that of its struct: `EEG.data` gives `data`."""
    return name.rpartition(".")[2]


def _plain_name(name: str) -> str:
    """Return a name as it is compared with the usual ones: `EEG.Ch_Names` gives `chnames`."""
    return _field_name(name).lower().replace("_", "")
