"""Bare arrays in NumPy and MATLAB files."""

import contextlib
import io
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from eegemo.core.errors import UserError, choices_hint
from eegemo.io.binary.mat_hdf5 import DiskArray, load_hdf5_mat
from eegemo.io.binary.matfile import (
    MAX_BYTES,
    StreamedArray,
    is_hdf5_mat,
    is_truncated_mat,
    load_mat,
    load_truncated,
)
from eegemo.io.stored import (
    Column,
    Fetch,
    Samples,
    Stored,
    check_size,
    doubt,
    holds_more,
    parsing,
    pick_rows,
    truncation_of,
    ways_to_give,
)

_SIGNAL_VARIABLES = ("data", "eeg")
_RATE_VARIABLES = ("sfreq", "fs", "srate", "fsample", "samplerate", "samplingrate")
_NAME_VARIABLES = ("channels", "chnames", "channelnames", "electrodes", "labels")
_UNIT_VARIABLES = ("unit", "units")


_FEW_BYTES = 2**20  # the most that a rate, or a list of names or units, may take
_ZIP_MEMBER = struct.Struct("<4s4xH8xI4x2H")  # signature, method, size, and two lengths


class SeveralArraysError(UserError):
    """A file holds several arrays that may be the EEG, whose `names` are given."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = names


@dataclass(frozen=True)
class Packing:
    """How a matrix of samples lies in a flat run of values.

    Attributes:
        n_samples: The samples of each channel, as the header states them.
        by_channel: Whether one whole channel follows another, rather than being multiplexed.
    """

    n_channels: int
    n_samples: int
    by_channel: bool = False

    def whole_samples(self, path: Path, n_values: int) -> int:
        """Return for how many samples the first `n_values` values cover every channel."""
        if not self.by_channel or self.n_channels == 1:
            return n_values // self.n_channels
        held = n_values - (self.n_channels - 1) * self.n_samples
        if held < 1:
            raise UserError(
                f"{path} is truncated, and stores one channel after another, so only "
                f"{n_values // self.n_samples} of its {self.n_channels} channels are whole and the "
                "last is lost. Copy or export it again."
            )
        return held

    def view(self, values: np.ndarray, n_samples: int) -> np.ndarray:
        """Return the first `n_samples` of flat values, shaped (channels, samples)."""
        steps = (self.n_samples, 1) if self.by_channel else (1, self.n_channels)
        strides = [step * values.itemsize for step in steps]
        return np.ndarray((self.n_channels, n_samples), values.dtype, values.data, 0, strides)

    def mapped(self, path: Path, dtype: np.dtype, offset: int = 0) -> Fetch:
        """Return a reader of spans of such a matrix in a file."""

        # Mapped anew for each read, so that what has been read does not stay in memory.
        def fetch(rows: list[int], start: int, stop: int) -> np.ndarray:
            with parsing(path, "an array of samples"):
                n_values = (path.stat().st_size - offset) // dtype.itemsize
                values = np.memmap(path, dtype, "r", offset, n_values)
                return pick_rows(self.view(values, stop)[:, start:], rows)

        return fetch

    def streamed(self, array: StreamedArray) -> Fetch:
        """Return a reader of spans of such a matrix in a MATLAB file."""

        def fetch(rows: list[int], start: int, stop: int) -> np.ndarray:
            if self.by_channel:
                firsts = [row * self.n_samples for row in rows]
                return np.array([array.values(at + start, at + stop) for at in firsts])
            values = array.values(start * self.n_channels, stop * self.n_channels)
            return values.reshape(-1, self.n_channels).T[rows]

        return fetch


@dataclass(frozen=True)
class _NumpyHeader:
    """The header of a .npy file, or of a member of a .npz file, which ends at `offset`."""

    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype
    offset: int

    @classmethod
    def read(cls, file: IO[bytes]) -> Self:
        formats = np.lib.format
        is_first = formats.read_magic(file) == (1, 0)
        read = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        return cls(*read(file), file.tell())

    @property
    def n_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def packing(self, path: Path) -> Packing:
        n_channels, n_samples, transposed = _orient(path, self.shape)
        return Packing(n_channels, n_samples, by_channel=self.is_fortran == transposed)


def open_npy(path: Path) -> Stored:
    with parsing(path, "a NumPy array"), path.open("rb") as file:
        header = _NumpyHeader.read(file)
    dtype = header.dtype
    if dtype.kind not in "iuf":
        raise UserError(f"{path} holds values of type {dtype}. Save a plain array of real numbers.")
    packing = header.packing(path)
    claimed, held = math.prod(header.shape), (path.stat().st_size - header.offset) // dtype.itemsize
    n_samples, notes = packing.whole_samples(path, held), [_orientation_note(header.shape)]
    if held > claimed:
        with path.open("rb") as file:
            file.seek(header.offset + header.n_bytes)
            is_another = file.read(6) == np.lib.format.MAGIC_PREFIX
        if (
            is_another
            or held % packing.n_channels
            or (packing.by_channel and packing.n_channels > 1)
        ):
            raise UserError(
                f"{path} holds more than the {claimed:,} values that its header counts, as when "
                "several arrays are saved to one open file. Join them, and save them as one array."
            )
        notes.append(holds_more(path, f"{packing.n_samples:,} samples", f"{n_samples:,}"))
    signal = _Signal(packing, n_samples, packing.mapped(path, dtype, header.offset))
    return signal.stored("NumPy array", [Column()] * packing.n_channels, notes)


def open_npz(path: Path, variable: str | None = None) -> Stored:
    """Open an archive of arrays. Those of Python objects are pickles, and are never read."""
    with parsing(path, "a NumPy archive"), _open_members(path) as (members, is_cut):
        headers = {name: _NumpyHeader.read(file) for name, file in members.items()}
        if variable in headers and headers[variable].dtype.hasobject:
            raise UserError(
                f"{path}: {variable} holds Python objects, which are not read, since a pickle can "
                f"run code. Save it as numbers, as with np.asarray({variable}, float)."
            )
        # Numbers that were saved as text are taken only when they are asked for by name.
        shapes = {
            name: header.shape
            for name, header in headers.items()
            if header.dtype.kind in ("iufSU" if name == variable else "iuf")
        }
        name = _find_signal(path, shapes, variable, is_cut)
        packing = headers[name].packing(path)
        values = _read_member(path, members.pop(name), headers[name])
        if values.dtype.kind in "SU":
            values = _as_numbers(path, name, values)
        facts = {
            other: _read_member(path, file, headers[other])
            for other, file in members.items()
            if _plain(other) in (*_RATE_VARIABLES, *_NAME_VARIABLES, *_UNIT_VARIABLES)
            and headers[other].dtype.kind in "iufSU"
            and headers[other].n_bytes < _FEW_BYTES
        }
    n_samples = packing.whole_samples(path, len(values))
    data = packing.view(values, n_samples)
    signal = _Signal(packing, n_samples, lambda rows, start, stop: data[rows, start:stop])
    facts = {key: v.astype(str) if v.dtype.kind == "S" else v for key, v in facts.items()}
    return _with_facts(path, "NumPy archive", name, shapes[name], signal, facts, is_cut)


@contextlib.contextmanager
def _open_members(path: Path) -> Iterator[tuple[dict[str, IO[bytes]], bool]]:
    """Open the arrays of a .npz file by name, and tell whether it is truncated."""
    with contextlib.ExitStack() as stack:
        if zipfile.is_zipfile(path):
            archive = stack.enter_context(zipfile.ZipFile(path))
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            yield {name[:-4]: stack.enter_context(archive.open(name)) for name in names}, False
        else:
            yield dict(_salvage_members(path)), True


def _salvage_members(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    """Yield what a truncated archive holds. It has lost its index, which `zipfile` needs."""
    room = MAX_BYTES
    with path.open("rb") as file:
        if file.read(4) != b"PK\3\4":
            raise ValueError("it is no zip archive")
        file.seek(0)
        while len(head := file.read(_ZIP_MEMBER.size)) == _ZIP_MEMBER.size and room > 0:
            signature, method, size, n_name, n_extra = _ZIP_MEMBER.unpack(head)
            name, extra = file.read(n_name).decode(errors="replace"), file.read(n_extra)
            if signature != b"PK\3\4":
                return
            if size == 0xFFFFFFFF:  # NumPy writes ZIP64, whose sizes are in the extra field
                size = int.from_bytes(extra[12:20], "little")
            content = file.read(min(size, room, path.stat().st_size))
            if method == zipfile.ZIP_DEFLATED:
                content = zlib.decompressobj(-zlib.MAX_WBITS).decompress(content, room)
            room -= len(content)
            if b"\n" in content[:_FEW_BYTES]:  # the array's header is whole
                yield name.removesuffix(".npy"), io.BytesIO(content)


def _read_member(path: Path, file: IO[bytes], header: _NumpyHeader) -> np.ndarray:
    """Read an array's values flat, in chunks, so that only what is really there takes memory."""
    if header.n_bytes > MAX_BYTES:
        raise UserError(
            f"{path} unpacks to more than the limit of {MAX_BYTES >> 30} GiB. "
            "Split it, or save the EEG as .npy."
        )
    content = bytearray()
    while chunk := file.read(min(header.n_bytes - len(content), 2**24)):
        content += chunk
    return np.frombuffer(content, header.dtype, len(content) // header.dtype.itemsize)


def _as_numbers(path: Path, name: str, texts: np.ndarray) -> np.ndarray:
    try:
        return texts.astype(float)
    except ValueError as error:
        raise UserError(f"{path}: {name} holds text ({error}). Name the EEG's array.") from None


def open_mat(path: Path, variable: str | None = None) -> Stored:
    is_cut = is_truncated_mat(path)
    if is_cut:
        loaded = load_truncated(path)
    else:
        loaded = load_hdf5_mat(path) if is_hdf5_mat(path) else load_mat(path, simplify_cells=True)
    variables = _flatten(loaded)
    shapes = {
        name: value.shape
        for name, value in variables.items()
        if isinstance(value, DiskArray | StreamedArray)
        or (isinstance(value, np.ndarray) and value.dtype.kind in "iuf")
    }
    name = _find_signal(path, shapes, variable, is_cut)
    array = variables.pop(name)
    n_channels, n_samples, transposed = _orient(path, array.shape)
    packing = Packing(n_channels, n_samples, by_channel=transposed)

    def fetch(rows: list[int], start: int, stop: int) -> np.ndarray:
        if isinstance(array, DiskArray):
            span = array.span(0 if transposed else -1, start, stop)
        else:
            span = array[start:stop] if transposed else array[..., start:stop]
        return (span.T if transposed else span.reshape(n_channels, -1))[rows]

    if isinstance(array, StreamedArray):
        signal = _Signal(
            packing, packing.whole_samples(path, array.n_held), packing.streamed(array)
        )
    else:
        signal = _Signal(packing, n_samples, fetch)
    return _with_facts(path, "MATLAB array", name, array.shape, signal, variables, is_cut)


@dataclass(frozen=True)
class _Signal:
    """The EEG's array, of which `n_samples` are really there."""

    packing: Packing
    n_samples: int
    fetch: Fetch

    def stored(self, format: str, columns: list[Column], notes: list[str]) -> Stored:
        def load(rows: list[int]) -> Samples:
            def fetch(positions: list[int], start: int, stop: int) -> np.ndarray:
                return self.fetch([rows[position] for position in positions], start, stop)

            truncation = truncation_of(self.n_samples, self.packing.n_samples)
            return Samples(self.n_samples, fetch, notes=notes, truncation=truncation)

        return Stored(format, columns, load)


def _with_facts(
    path: Path,
    format: str,
    name: str,
    shape: tuple[int, ...],
    signal: _Signal,
    variables: dict[str, Any],
    is_cut: bool,
) -> Stored:
    """Describe the array `name` with the rate, names and units that other variables state."""
    n_channels = signal.packing.n_channels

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
    notes = [f"The variable {name} is taken as the EEG. {_orientation_note(shape)}"]
    if is_cut and signal.n_samples == signal.packing.n_samples:
        notes.append(doubt(path, f"It is truncated after {name}. Any later variables are lost."))
    return signal.stored(format, columns, notes)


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
    plain = np.ndarray | DiskArray | StreamedArray | str | int | float
    return {name: value for name, value in flat.items() if isinstance(value, plain)}


def _plain(name: str) -> str:
    return name.rpartition(".")[2].lower().replace("_", "")


def _find_signal(
    path: Path, shapes: dict[str, tuple[int, ...]], variable: str | None, is_cut: bool
) -> str:
    """Return the name of the EEG's array, given the shape of each array of numbers."""
    arrays = [name for name, shape in shapes.items() if math.prod(shape) > 1]
    if is_cut and not any(variable in (None, name, name.rpartition(".")[2]) for name in arrays):
        raise UserError(f"{path} is truncated before its first sample. Copy it again.")
    if not arrays:
        raise UserError(f"{path} holds no array of real numbers. Save the EEG as one, named data.")
    if variable in arrays:
        return str(variable)
    if variable is not None:
        found = [name for name in arrays if name.rpartition(".")[2] == variable]
        if not found:
            raise UserError(
                f"{path} has no array of numbers named {variable}. "
                f"{choices_hint(variable, arrays[:12])}"
            )
    else:
        found = (
            [name for name in arrays if _plain(name) in _SIGNAL_VARIABLES]
            or [name for name in arrays if sum(length > 1 for length in shapes[name]) > 1]
            or arrays
        )
    if len(found) > 1:
        held = ", ".join(f"{name}: {' × '.join(map(str, shapes[name]))}" for name in found[:6])
        raise SeveralArraysError(
            f"{path} holds several arrays ({held}). Name the EEG's ({ways_to_give('variable')}).",
            found,
        )
    return found[0]
