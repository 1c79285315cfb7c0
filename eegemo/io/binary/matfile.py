"""MATLAB files of versions 5 to 7, checked before SciPy reads them.

SciPy trusts the sizes and type codes in a file, so a damaged one can fill the memory or crash the
process. `Matrix` therefore walks a file's arrays first, and checks that their sizes add up.
Reference: MathWorks, "MAT-File Format", chapter 1.
"""

import contextlib
import copy
import functools
import io
import math
import os
import struct
import threading
import zlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from eegemo.core.errors import UserError
from eegemo.io.stored import quiet_libraries

HEADER_BYTES = 128
MAX_CELLS = 1_000_000
# Types of element, and classes of array.
_MATRIX, _COMPRESSED = 14, 15
_INT8, _INT32, _UINT32 = 1, 5, 6
_DATA_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
CELL, STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_COMPLEX_FLAG = 0x800
_MAX_DEFLATE_RATIO = 1032
_CHUNK_BYTES = 1 << 20
_CLAIMS_TOO_MUCH = "it claims more data than it holds"

MAX_BYTES = 4 << 30  # of the variables read from one file, once unpacked
_MAX_BOOKMARKS = 1000
_VERSION_5 = (b"\x00\x01IM", b"\x01\x00MI")
_VERSION_7_3 = (b"\x00\x02IM", b"\x02\x00MI")
_SAVE_AGAIN = "In MATLAB or Octave, save it again with save(name, '-v7')."
_NUMERIC_CLASSES = range(6, 16)
_TYPES = {
    **{1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4"},
    **{7: "f4", 9: "f8", 12: "i8", 13: "u8"},
}
_BOOKMARK_BYTES = 2**23  # a bookmark takes 40 kB, and spares inflating all that lies before it


class Cursor:
    """Reads one variable's bytes forwards. What is skipped at the end is never inflated."""

    def __init__(self, file: BinaryIO, order: str, size: int, compressed: bool) -> None:
        self.order = order
        self.position = 0
        self._file = file
        self._offset = self._start = file.tell()
        self._end = self._offset + size
        self._inflater = zlib.decompressobj() if compressed else None
        self._inflated = 0

    def fork(self, file: BinaryIO | None = None) -> Self:
        """Return an independent cursor at this position, in the same file or a reopened one."""
        if file is None:
            self.read(0)  # catch up, or both cursors would inflate what was skipped
        twin = copy.copy(self)
        twin._file = file or self._file
        twin._inflater = self._inflater and self._inflater.copy()
        return twin

    def rewound(self) -> Self:
        """Return a cursor at the start of the same variable."""
        self._file.seek(self._start)
        return type(self)(self._file, self.order, self._end - self._start, bool(self._inflater))

    def read(self, size: int) -> bytes:
        if self._inflater is None:
            held = size if size <= _CHUNK_BYTES else self.holds(size)
            self._file.seek(self._offset + self.position)
            data = self._file.read(max(held, 0))
        else:
            for _ in self._inflate(self.position - self._inflated):
                pass
            data = b"".join(self._inflate(size))
        if len(data) < size:
            raise ValueError(_CLAIMS_TOO_MUCH)
        self.position += size
        return data

    def holds(self, size: int) -> int:
        """Return how many of the next `size` bytes are in the file, without moving on."""
        if self._inflater is None:
            return min(size, self._file.seek(0, os.SEEK_END) - self._offset - self.position)
        return sum(map(len, self.fork()._inflate(size)))

    def _inflate(self, size: int) -> Iterator[bytes]:
        while size > 0 and self._inflater and not self._inflater.eof:
            self._file.seek(self._offset)
            packed = self._file.read(min(size + 256, _CHUNK_BYTES, self._end - self._offset))
            data = self._inflater.decompress(packed, min(size, _CHUNK_BYTES))
            if not data and not packed:
                return
            self._offset += len(packed) - len(self._inflater.unconsumed_tail)
            self._inflated += len(data)
            size -= len(data)
            yield data

    def tag(self, end: int) -> tuple[int, int, int]:
        """The next element's type, its size, and where the one after it starts."""
        (kind,) = struct.unpack(f"{self.order}I", self.read(4))
        if kind >> 16:  # a small element, whose data share the tag's eight bytes
            return kind & 0xFFFF, min(kind >> 16, 4), self.position + 4
        (size,) = struct.unpack(f"{self.order}I", self.read(4))
        if self.position + size > end:
            raise ValueError(_CLAIMS_TOO_MUCH)
        return kind, size, self.position + size + -size % 8

    def element(self, end: int) -> bytes:
        _, size, following = self.tag(end)
        data = self.read(size)
        self.position = following
        return data

    def integers(self, end: int) -> tuple[int, ...]:
        data = self.element(end)
        return struct.unpack(f"{self.order}{len(data) // 4}I", data)


@dataclass(frozen=True)
class Matrix:
    """An array whose header has just been read. Its contents run to `end` in `cursor`."""

    cursor: Cursor
    end: int
    flags: int = 0
    shape: tuple[int, ...] = (0, 0)
    name: str = ""

    @classmethod
    def read(cls, cursor: Cursor, parent_end: int) -> Self:
        kind, size, end = cursor.tag(parent_end)
        if kind != _MATRIX:
            raise ValueError("something else stands where an array should")
        return cls.read_after_tag(cursor, end) if size else cls(cursor, end)

    @classmethod
    def read_after_tag(cls, cursor: Cursor, end: int) -> Self:
        flags, _ = cursor.integers(end)
        shape = (1, 1) if flags & 0xFF == _OPAQUE else cursor.integers(end)
        if len(shape) < 2:
            raise ValueError("an array has no shape")
        return cls(cursor, end, flags, shape, cursor.element(end).decode("latin1"))

    @property
    def kind(self) -> int:
        return self.flags & 0xFF

    @property
    def is_complex(self) -> bool:
        return bool(self.flags & _COMPLEX_FLAG)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def field_names(self) -> list[str]:
        """Read a struct's field names, which come before its values."""
        (width,) = self.cursor.integers(self.end)
        names = self.cursor.element(self.end).decode("latin1")
        return [names[at : at + width].partition("\0")[0] for at in range(0, len(names), width)]

    def check(self) -> int:
        """Walk the contents, raise `ValueError` unless they fit, and count the arrays in them."""
        cursor = self.cursor
        is_container = self.kind in (CELL, STRUCT, _OBJECT, _FUNCTION, _OPAQUE)
        if self.kind != _SPARSE and self.size > max(self.end - cursor.position, 1024):
            raise ValueError(_CLAIMS_TOO_MUCH)
        arrays, blocks = 1, 0
        while cursor.position < self.end:
            kind, size, following = cursor.tag(self.end)
            if kind == _MATRIX and is_container:
                arrays += Matrix.read_after_tag(cursor, following).check() if size else 1
            elif kind in _DATA_TYPES:
                blocks += 1
            else:
                raise ValueError("it holds data of an unknown type")
            if max(arrays + blocks, self.size * is_container) > MAX_CELLS:
                raise ValueError(f"it claims more than the limit of {MAX_CELLS:,} cells")
            cursor.position = following
        needed = (3 if self.kind == _SPARSE else 1) + self.is_complex
        if self.kind and not is_container and blocks < needed:
            raise ValueError(_CLAIMS_TOO_MUCH)
        return arrays


def variables_in(file: BinaryIO, may_be_cut: bool = False) -> Iterator[Matrix]:
    """The variables of a file in stored order, with only their headers read."""
    file.seek(HEADER_BYTES - 2)
    order = "<" if file.read(2) == b"IM" else ">"
    offset, file_size = HEADER_BYTES, file.seek(0, os.SEEK_END)
    while offset < file_size:
        file.seek(offset)
        kind, size = struct.unpack(f"{order}II", file.read(8).ljust(8, b"\xff"))
        if offset + 8 + size > file_size and not may_be_cut:
            raise ValueError(_CLAIMS_TOO_MUCH)
        if kind == _COMPRESSED:
            yield Matrix.read(Cursor(file, order, size, True), size * _MAX_DEFLATE_RATIO)
        else:
            file.seek(offset)
            yield Matrix.read(Cursor(file, order, size + 8, False), size + 8)
        offset += 8 + size


def single_cell_header(order: str, name: bytes, size: int) -> bytes:
    """What precedes an array of `size` bytes to make it the only cell of the variable `name`."""
    header = (
        struct.pack(f"{order}4I", _UINT32, 8, CELL, 0)
        + struct.pack(f"{order}4I", _INT32, 8, 1, 1)
        + struct.pack(f"{order}2I8s", _INT8, len(name), name)
        + struct.pack(f"{order}2I", _MATRIX, size)
    )
    return struct.pack(f"{order}2I", _MATRIX, len(header) + size) + header


def load_mat(
    path: Path, variables: Sequence[str] | None = None, **loadmat_options: Any
) -> dict[str, Any]:
    """A file's variables by name, without SciPy's `__header__` entries.

    Args:
        variables: Read only these, and refuse a file that lacks one.
        loadmat_options: Passed to `scipy.io.loadmat`. Arrays come in Fortran order.
    """
    with open_mat_file(path) as file:
        return _load(path, file, variables, loadmat_options)


def count_cells(path: Path, variable: str, field: str) -> int:
    """The length of the cell array `variable.field`, from the headers up to it."""
    with open_mat_file(path) as file:
        for name, cursor, end in fields_of(path, file, variable):
            if name == field and (cells := Matrix.read(cursor, end)).kind == CELL:
                if cells.size > _MAX_BOOKMARKS:
                    raise ValueError(f"{variable}.{field} claims {cells.size:,} cells")
                return cells.size
    raise UserError(
        f"{path} has no cell array {variable}.{field}. Check that it is the right file."
    )


def load_field(path: Path, variable: str, field: str, cell: int | None = None) -> Any:
    """One field of a struct, or one cell of that field, without the rest in memory."""
    with open_mat_file(path) as file:
        status = path.stat()
        places = _bookmarks(path, variable, status.st_size, status.st_mtime_ns)
        if (field, cell) not in places:
            raise UserError(f"{path} has no {variable}.{field}. Check that it is the right file.")
        return load_alone(path, file, places[field, cell].fork(file))[0, 0]


def load_alone(path: Path, file: BinaryIO, cursor: Cursor, **loadmat_options: Any) -> Any:
    """The array at which `cursor` stands, as the only cell of a cell array."""
    contents = cursor.element(cursor.position + MAX_BYTES)
    file.seek(0)
    wrapper = single_cell_header(cursor.order, b"x", len(contents))
    alone = io.BytesIO(b"".join([file.read(HEADER_BYTES), wrapper, contents]))
    del contents
    return _load(path, alone, None, loadmat_options)["x"]


def is_hdf5_mat(path: Path) -> bool:
    """Whether this is a file of version 7.3."""
    with path.open("rb") as file:
        return file.read(HEADER_BYTES)[124:] in _VERSION_7_3


@contextlib.contextmanager
def open_mat_file(path: Path) -> Iterator[BinaryIO]:
    """Open a file of the right version, and explain whatever goes wrong in reading it."""
    try:
        with Path(path).open("rb") as file:
            _check_header(path, file.read(HEADER_BYTES))
            yield file
    except UserError:
        raise
    except MemoryError:
        raise UserError(f"{path} does not fit in memory. Split it into smaller files.") from None
    except Exception as error:  # SciPy reports damage with a dozen kinds of exception
        if isinstance(error, OSError) and error.strerror:
            raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        raise UserError(
            f"{path} is truncated or damaged: {error}. Copy or download it again."
        ) from error


def _check_header(path: Path, header: bytes) -> None:
    if not header:
        raise UserError(f"{path} is empty. Copy or download it again.")
    if header[124:] in _VERSION_7_3 or header.startswith(b"\x89HDF"):
        raise UserError(f"{path} is HDF5 (MATLAB 7.3), where version 7 is needed. {_SAVE_AGAIN}")
    if header.startswith(b"MATLAB") and len(header) < HEADER_BYTES:
        raise ValueError("it ends within its header")
    if header[124:] not in _VERSION_5:
        raise UserError(
            f"{path} is not a MATLAB file of version 5 to 7. Check that it is the right file. "
            f"If it is an older or a text MAT file: {_SAVE_AGAIN}"
        )


def _load(
    path: Path, file: BinaryIO, variables: Sequence[str] | None, options: dict[str, Any]
) -> dict[str, Any]:
    from scipy.io import loadmat

    names: list[str] = []
    total = 0
    for matrix in variables_in(file):
        if matrix.name in names:
            raise ValueError(f"it holds two variables named {matrix.name}")
        names.append(matrix.name)
        if variables is None or matrix.name in variables:
            total += matrix.end
            if total > MAX_BYTES:
                raise UserError(
                    f"{path} unpacks to more than the limit of {MAX_BYTES >> 30} GiB. "
                    "Split it into smaller files."
                )
            matrix.check()
    if missing := [name for name in variables or () if name not in names]:
        raise _lacks(path, missing, names)
    with quiet_libraries:
        values = loadmat(file, variable_names=variables, **options)
    return {name: values[name] for name in names if name in values}


def _lacks(path: Path, missing: Sequence[str], names: Sequence[str]) -> UserError:
    held = ", ".join(names[:8]) + ", …" * (len(names) > 8)
    return UserError(
        f"{path} has no variable {', '.join(missing)}; it holds {held or 'none'}. "
        "Check that it is the right file."
    )


def fields_of(path: Path, file: BinaryIO, variable: str) -> Iterator[tuple[str, Cursor, int]]:
    """Each field of a struct: its name, the cursor standing at its start, and the struct's end."""
    names = []
    for matrix in variables_in(file):
        if matrix.name == variable:
            break
        names.append(matrix.name)
    else:
        raise _lacks(path, [variable], names)
    if matrix.kind != STRUCT or matrix.size != 1:
        raise UserError(f"{path}: {variable} is not one struct. Check that it is the right file.")
    cursor = matrix.cursor
    for name in matrix.field_names():
        _, _, following = cursor.fork().tag(matrix.end)
        yield name, cursor, matrix.end
        cursor.position = following


@functools.lru_cache(maxsize=1)
def _bookmarks(
    path: Path, variable: str, *_fingerprint: int
) -> dict[tuple[str, int | None], Cursor]:
    """Return a cursor (40 kB) per field and cell, which spares inflating all before it."""
    places: dict[tuple[str, int | None], Cursor] = {}
    with path.open("rb") as file:
        for name, cursor, end in fields_of(path, file, variable):
            places[name, None] = cursor.fork()
            value = Matrix.read(cursor, end)
            if value.kind == CELL and value.size <= _MAX_BOOKMARKS:
                for cell in range(value.size):
                    places[name, cell] = cursor.fork()
                    cursor.position = cursor.tag(value.end)[2]
    return places


class StreamedArray:
    """An array of real numbers, read in MATLAB's order: down each column in turn.

    Attributes:
        n_held: How many of its values are in the file, if that may be cut.
    """

    def __init__(self, path: Path, matrix: Matrix, may_be_cut: bool = False) -> None:
        kind, size, _ = matrix.cursor.tag(matrix.end)
        if kind not in _TYPES or matrix.is_complex:
            raise ValueError("its samples are not real numbers")
        self.path, self.shape = path, matrix.shape
        self._dtype = np.dtype(matrix.cursor.order + _TYPES[kind])
        if size != math.prod(self.shape) * self._dtype.itemsize:
            raise ValueError(_CLAIMS_TOO_MUCH)
        self.n_held = (matrix.cursor.holds(size) if may_be_cut else size) // self._dtype.itemsize
        self._bookmarks = [matrix.cursor.fork()]
        self._lock = threading.Lock()

    def values(self, start: int, stop: int) -> np.ndarray:
        index, rest = divmod(start * self._dtype.itemsize, _BOOKMARK_BYTES)
        with open_mat_file(self.path) as file, self._lock:
            while len(self._bookmarks) <= index:
                ahead = self._bookmarks[-1].fork(file)
                ahead.position += _BOOKMARK_BYTES
                self._bookmarks.append(ahead.fork())
            cursor = self._bookmarks[index].fork(file)
            cursor.position += rest
            return np.frombuffer(cursor.read((stop - start) * self._dtype.itemsize), self._dtype)


def load_fields(path: Path, struct: str, names: Collection[str], streamed: str) -> dict[str, Any]:
    """These fields of `struct`, or these variables if the file has no such struct.

    Cells are simplified as by `scipy.io.loadmat`. If `streamed` is an array of numbers, it is
    given as a `StreamedArray`.
    """
    found: dict[str, Any] = {}
    with open_mat_file(path) as file:

        def take(name: str, matrix: Matrix, start: Cursor) -> None:
            if name == streamed and matrix.kind in _NUMERIC_CLASSES:
                found[name] = StreamedArray(path, matrix)
            else:
                found[name] = load_alone(path, file, start, simplify_cells=True)

        variables = list(variables_in(file))
        if any(matrix.name == struct and matrix.kind == STRUCT for matrix in variables):
            for name, cursor, end in fields_of(path, file, struct):
                if name in names:
                    take(name, Matrix.read(cursor.fork(), end), cursor.fork())
                if len(found) == len(names):
                    break
        else:
            for matrix in variables:
                if matrix.name in names:
                    take(matrix.name, matrix, matrix.cursor.rewound())
    return found


def is_truncated_mat(path: Path) -> bool:
    """Return whether a file of version 5 to 7 ends within a variable."""
    with path.open("rb") as file:
        header, size = file.read(HEADER_BYTES), path.stat().st_size
        if header[124:] not in _VERSION_5:
            return False
        while len(tag := file.read(8)) == 8:
            file.seek(int.from_bytes(tag[4:], "little" if header[126:] == b"IM" else "big"), 1)
        return bool(tag) or file.tell() > size


def load_truncated(path: Path) -> dict[str, Any]:
    """Return the variables and struct fields that lie before the cut in a truncated file.

    Large arrays of numbers, and the one that was cut, are given as `StreamedArray`.
    """
    found: dict[str, Any] = {}

    def take(into: dict[str, Any], name: str, matrix: Matrix, start: Cursor) -> None:
        size = matrix.end - matrix.cursor.position
        is_whole = matrix.cursor.holds(size) == size
        if matrix.kind in _NUMERIC_CLASSES and (size > _CHUNK_BYTES or not is_whole):
            into[name] = StreamedArray(path, matrix, may_be_cut=True)
        elif is_whole:
            into[name] = load_alone(path, file, start, simplify_cells=True)
        elif matrix.kind == STRUCT and matrix.size == 1 and into is found:
            cursor, fields = matrix.cursor, found.setdefault(name, {})
            for field in matrix.field_names():
                member = Matrix.read(cursor.fork(), matrix.end)
                take(fields, field, member, cursor.fork())
                cursor.position = member.end

    # Reading stops with a ValueError where the file does.
    with open_mat_file(path) as file, contextlib.suppress(ValueError):
        for matrix in variables_in(file, may_be_cut=True):
            take(found, matrix.name, matrix, matrix.cursor.rewound())
    return found
