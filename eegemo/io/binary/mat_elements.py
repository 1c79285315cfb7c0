"""The layout of MATLAB files of versions 5 to 7, and a walk through it that checks every size.

After a header of 128 bytes, a file is a series of *elements*. An element is a *tag* of 8 bytes,
which states its type and its size, and then its data, padded to a multiple of 8 bytes.

Each variable is one *matrix* element, MATLAB's word for an array of any class. The data of a matrix
are elements again: its flags, its shape, its name, and then its contents. The contents of a cell
array or a struct are further matrices. Version 7 wraps each variable in a *compressed* element,
which can only be inflated from its start.

Reference: MathWorks, "MAT-File Format", chapter 1.
"""

import copy
import math
import os
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple, Self

HEADER_BYTES = 128
TAG_BYTES = 8
# The header ends in the format's version and a mark of the byte order, which is either of these.
VERSION_FIELD = slice(124, 128)
VERSION_5 = (b"\x00\x01IM", b"\x01\x00MI")  # versions 6 and 7 state the same
VERSION_7_3 = (b"\x00\x02IM", b"\x02\x00MI")

# The types of element, by the numbers that the format gives them.
_INT8 = 1
_INT32 = 5
_UINT32 = 6
_MATRIX = 14
_COMPRESSED = 15
# The types of element that hold numbers, with NumPy's code for each.
NUMBER_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_TEXT_TYPES = (16, 17, 18)  # UTF-8, UTF-16 and UTF-32

# The classes of matrix. A class is the lowest byte of a matrix's flags.
_NO_CLASS = 0  # an empty matrix is a bare tag, and has no flags
CELL = 1
STRUCT = 2
_OBJECT = 3
_SPARSE = 5
NUMERIC_CLASSES = range(6, 16)  # double, single and the integers
_FUNCTION = 16
_OPAQUE = 17
_CONTAINER_CLASSES = (CELL, STRUCT, _OBJECT, _FUNCTION, _OPAQUE)
_CLASS_MASK = 0xFF
_COMPLEX_FLAG = 0x800

# SciPy makes an object of each cell, which takes far more memory than the cell does in the file.
MAX_CELLS = 1_000_000
# A matrix needs a byte or more for each entry. Small ones are exempt, since some, such as a struct
# array with no fields, rightly take none.
_MAX_ENTRIES_WITHOUT_DATA = 1024
# Deflate cannot compress by more than this factor, so it bounds a compressed variable's size.
_MAX_DEFLATE_RATIO = 1032
# At most this much is inflated in one step, or read without first checking the file's size.
_CHUNK_BYTES = 1 << 20
# A step reads this much more than it is to inflate, which covers deflate's own tables.
_DEFLATE_SLACK_BYTES = 256

CLAIMS_TOO_MUCH = "it claims more data than it holds"


class UnsupportedContentError(ValueError):
    """A file may be sound, but is not read. The message follows its path, and gives the remedy."""


class Tag(NamedTuple):
    """What an element's tag states.

    Attributes:
        size: The bytes of its data, without padding.
        end: The position at which the next element begins.
    """

    element_type: int
    size: int
    end: int


class Cursor:
    """Reads the bytes of one variable forwards, and inflates them if they are compressed.

    Attributes:
        order: The file's byte order, `<` or `>`.
        position: The next byte to read, counted in the inflated variable. A caller skips bytes by
            raising it. They are inflated only if something after them is read.
    """

    def __init__(self, file: BinaryIO, order: str, size: int, compressed: bool) -> None:
        """Begin at the file's current position, where the variable takes `size` bytes."""
        self.order = order
        self.position = 0
        self._file = file
        self._file_start = file.tell()
        self._file_end = self._file_start + size
        # The state of inflation: the next byte of the file to feed in, and the bytes that came out.
        self._inflater = zlib.decompressobj() if compressed else None
        self._next_packed = self._file_start
        self._n_inflated = 0

    def fork(self, file: BinaryIO | None = None) -> Self:
        """Return an independent cursor at this position, in the same file or a reopened one."""
        if file is None:
            self.read(0)  # catch up, or both cursors would inflate what was skipped
        twin = copy.copy(self)
        if file is not None:
            twin._file = file
        if self._inflater is not None:
            twin._inflater = self._inflater.copy()
        return twin

    def rewound(self) -> Self:
        """Return a cursor at the start of the same variable."""
        self._file.seek(self._file_start)
        size = self._file_end - self._file_start
        return type(self)(self._file, self.order, size, compressed=self._inflater is not None)

    def read(self, size: int) -> bytes:
        """Return the next `size` bytes, or raise `ValueError` if there are fewer."""
        if self._inflater is None:
            # Python allocates all that it is asked to read, so a large size is checked first.
            n_readable = size if size <= _CHUNK_BYTES else self.count_available(size)
            self._file.seek(self._file_start + self.position)
            data = self._file.read(max(n_readable, 0))
        else:
            for _skipped in self._inflate(self.position - self._n_inflated):
                pass
            data = b"".join(self._inflate(size))
        if len(data) < size:
            raise ValueError(CLAIMS_TOO_MUCH)
        self.position += size
        return data

    def count_available(self, size: int) -> int:
        """Return how many of the next `size` bytes are in the file, without moving on."""
        if self._inflater is None:
            file_size = self._file.seek(0, os.SEEK_END)
            return min(size, file_size - self._file_start - self.position)
        return sum(len(chunk) for chunk in self.fork()._inflate(size))

    def _inflate(self, size: int) -> Iterator[bytes]:
        """Yield the next `size` inflated bytes in chunks, or as many as there are."""
        inflater = self._inflater
        while size > 0 and inflater and not inflater.eof:
            n_packed_left = self._file_end - self._next_packed
            self._file.seek(self._next_packed)
            packed = self._file.read(min(size + _DEFLATE_SLACK_BYTES, _CHUNK_BYTES, n_packed_left))
            chunk = inflater.decompress(packed, min(size, _CHUNK_BYTES))
            if not chunk and not packed:
                return
            self._next_packed += len(packed) - len(inflater.unconsumed_tail)
            self._n_inflated += len(chunk)
            size -= len(chunk)
            yield chunk

    def read_tag(self, parent_end: int) -> Tag:
        """Read the next element's tag, and check that the element ends by `parent_end`."""
        (first_word,) = struct.unpack(f"{self.order}I", self.read(4))
        # A small element packs its size and its type into one word, and its data into the next.
        small_size = first_word >> 16
        if small_size:
            return Tag(first_word & 0xFFFF, min(small_size, 4), self.position + 4)
        (size,) = struct.unpack(f"{self.order}I", self.read(4))
        if self.position + size > parent_end:
            raise ValueError(CLAIMS_TOO_MUCH)
        padding = -size % 8
        return Tag(first_word, size, self.position + size + padding)

    def read_element(self, parent_end: int) -> bytes:
        """Return the next element's data, and move on to the element after it."""
        tag = self.read_tag(parent_end)
        data = self.read(tag.size)
        self.position = tag.end
        return data

    def read_integers(self, parent_end: int) -> tuple[int, ...]:
        """Return the next element's data as unsigned 32-bit integers."""
        data = self.read_element(parent_end)
        return struct.unpack(f"{self.order}{len(data) // 4}I", data)


@dataclass(frozen=True)
class Matrix:
    """An array whose flags, shape and name have just been read.

    Attributes:
        cursor: Stands at the start of its contents, until a method reads them.
        end: The cursor's position at which its contents end.
    """

    cursor: Cursor
    end: int
    flags: int = _NO_CLASS
    shape: tuple[int, ...] = (0, 0)
    name: str = ""

    @classmethod
    def read(cls, cursor: Cursor, parent_end: int) -> Self:
        """Read the start of the matrix element at which `cursor` stands."""
        tag = cursor.read_tag(parent_end)
        if tag.element_type != _MATRIX:
            raise ValueError("something else stands where an array should")
        return cls._read_after_tag(cursor, tag)

    @classmethod
    def _read_after_tag(cls, cursor: Cursor, tag: Tag) -> Self:
        """Read the flags, the shape and the name that follow a matrix's tag."""
        if tag.size == 0:
            return cls(cursor, tag.end)
        flags, _ = cursor.read_integers(tag.end)
        has_shape = flags & _CLASS_MASK != _OPAQUE
        shape = cursor.read_integers(tag.end) if has_shape else (1, 1)
        if len(shape) < 2:
            raise ValueError("an array has no shape")
        name = cursor.read_element(tag.end).decode("latin1")
        return cls(cursor, tag.end, flags, shape, name)

    @property
    def matlab_class(self) -> int:
        """The class of array, such as `CELL` or `STRUCT`."""
        return self.flags & _CLASS_MASK

    @property
    def is_complex(self) -> bool:
        return bool(self.flags & _COMPLEX_FLAG)

    @property
    def is_one_struct(self) -> bool:
        """Whether it is a single struct, and not an array of structs."""
        return self.matlab_class == STRUCT and self.size == 1

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    def read_field_names(self) -> list[str]:
        """Read a struct's field names, and leave the cursor at its first field's value."""
        # The names lie end to end, each padded with zeros to the same width.
        (width,) = self.cursor.read_integers(self.end)
        text = self.cursor.read_element(self.end).decode("latin1")
        padded_names = [text[start : start + width] for start in range(0, len(text), width)]
        return [name.partition("\0")[0] for name in padded_names]

    def check(self) -> int:
        """Walk the contents, and raise `ValueError` unless they fit what the matrix states.

        Returns:
            The number of matrices: this one, and those nested in it at any depth.
        """
        cursor = self.cursor
        max_entries = max(self.end - cursor.position, _MAX_ENTRIES_WITHOUT_DATA)
        if self.matlab_class != _SPARSE and self.size > max_entries:
            raise ValueError(CLAIMS_TOO_MUCH)

        is_container = self.matlab_class in _CONTAINER_CLASSES
        n_stated_cells = self.size if is_container else 0
        n_matrices = 1
        n_data_elements = 0
        while cursor.position < self.end:
            tag = cursor.read_tag(self.end)
            if tag.element_type == _MATRIX and is_container:
                n_matrices += Matrix._read_after_tag(cursor, tag).check()
            elif tag.element_type in NUMBER_TYPES or tag.element_type in _TEXT_TYPES:
                n_data_elements += 1
            else:
                raise ValueError("it holds data of an unknown type")
            if max(n_matrices + n_data_elements, n_stated_cells) > MAX_CELLS:
                raise UnsupportedContentError(
                    f"claims more than the limit of {MAX_CELLS:,} cells. Save the EEG by itself, "
                    "as one array of numbers."
                )
            cursor.position = tag.end

        if n_data_elements < self._count_required_elements():
            raise ValueError(CLAIMS_TOO_MUCH)
        return n_matrices

    def _count_required_elements(self) -> int:
        """Return how many elements of numbers or text a matrix of this class must hold."""
        if self.matlab_class == _NO_CLASS or self.matlab_class in _CONTAINER_CLASSES:
            return 0
        count = 1  # the real parts
        if self.is_complex:
            count += 1  # the imaginary parts
        if self.matlab_class == _SPARSE:
            count += 2  # the indices of rows and of columns
        return count


def byte_order(header: bytes) -> str:
    """Return `<` or `>`, as the two letters at the end of a file's header show."""
    return "<" if header[HEADER_BYTES - 2 :] == b"IM" else ">"


def variables_in(file: BinaryIO, may_be_truncated: bool = False) -> Iterator[Matrix]:
    """Yield the variables of a file in stored order, without reading their contents.

    Args:
        may_be_truncated: Yield a variable even if the file ends within it.
    """
    file.seek(0)
    order = byte_order(file.read(HEADER_BYTES))
    file_size = file.seek(0, os.SEEK_END)
    start = HEADER_BYTES
    while start < file_size:
        file.seek(start)
        # An incomplete tag is padded so that it claims more than the file holds.
        tag = file.read(TAG_BYTES).ljust(TAG_BYTES, b"\xff")
        element_type, size = struct.unpack(f"{order}II", tag)
        end = start + TAG_BYTES + size
        if end > file_size and not may_be_truncated:
            raise ValueError(CLAIMS_TOO_MUCH)
        if element_type == _COMPRESSED:  # the matrix, with a tag of its own, is within
            cursor = Cursor(file, order, size, compressed=True)
            yield Matrix.read(cursor, size * _MAX_DEFLATE_RATIO)
        else:  # that was the matrix's tag, which the cursor reads again
            file.seek(start)
            cursor = Cursor(file, order, end - start, compressed=False)
            yield Matrix.read(cursor, end - start)
        start = end


def single_cell_header(order: str, name: bytes, size: int) -> bytes:
    """Return the bytes that wrap a matrix in a variable, as the only cell of a 1×1 cell array.

    Args:
        order: The byte order, `<` or `>`.
        name: The variable's name, of at most 8 bytes.
        size: The length of the matrix's data, which the caller puts after these bytes.
    """
    # Each element is its type, its size in bytes, and then its data.
    flags = struct.pack(f"{order}4I", _UINT32, 8, CELL, 0)
    shape = struct.pack(f"{order}4I", _INT32, 8, 1, 1)
    padded_name = struct.pack(f"{order}2I8s", _INT8, len(name), name)
    cell_tag = struct.pack(f"{order}2I", _MATRIX, size)
    header = flags + shape + padded_name + cell_tag
    variable_tag = struct.pack(f"{order}2I", _MATRIX, len(header) + size)
    return variable_tag + header
