"""MATLAB files of versions 5 to 7 whose large arrays stay on disk, and truncated ones.

A `StreamedArray` reads any span of an array's values when it is asked to. That keeps a long
recording out of memory, and it is the only way to get at an array that the file's end cuts short.
The place at which a truncated file ends is called the *cut*.

`mat_elements` describes the format, and explains matrices, tags and cursors. A *bookmark* is a
saved cursor, from which reading can go on without inflating all that lies before it.
"""

import contextlib
import math
import os
import struct
import threading
from collections.abc import Collection
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from eegemo.core.errors import UserError
from eegemo.io.binary.mat_elements import (
    CLAIMS_TOO_MUCH,
    HEADER_BYTES,
    NUMBER_TYPES,
    NUMERIC_CLASSES,
    STRUCT,
    TAG_BYTES,
    VERSION_5,
    VERSION_FIELD,
    Cursor,
    Matrix,
    byte_order,
    variables_in,
)
from eegemo.io.binary.matfile import fields_of, load_as_cell, open_mat_file

# The distance between the bookmarks of a `StreamedArray`. Closer ones make a read quicker, but each
# takes 40 kB of memory.
_BOOKMARK_BYTES = 2**23
# In a truncated file, a whole array of up to this size is loaded, as a rate must be. A larger one
# may be the EEG, and is streamed.
_MAX_LOADED_BYTES = 1 << 20
# Stands for a value that the cut has spoiled. None will not do, since SciPy may load a value as it.
_CUT = object()


class StreamedArray:
    """An array of real numbers that stays in its file, in MATLAB's order: column after column.

    Attributes:
        shape: The shape that the file states.
        n_held: How many of its values are in the file. A truncated file holds only some.
    """

    def __init__(self, path: Path, matrix: Matrix, may_be_truncated: bool = False) -> None:
        cursor = matrix.cursor
        tag = cursor.read_tag(matrix.end)
        if matrix.is_complex:
            raise UserError(f"{path} holds complex numbers. Save the EEG before that transform.")
        if tag.element_type not in NUMBER_TYPES:
            raise ValueError("its samples are not real numbers")
        self.path = path
        self.shape = matrix.shape
        self._dtype = np.dtype(cursor.order + NUMBER_TYPES[tag.element_type])
        if tag.size != math.prod(self.shape) * self._dtype.itemsize:
            raise ValueError(CLAIMS_TOO_MUCH)
        n_bytes = cursor.count_available(tag.size) if may_be_truncated else tag.size
        self.n_held = n_bytes // self._dtype.itemsize
        # Bookmark k stands k × _BOOKMARK_BYTES into the values. More are added as they are needed.
        self._bookmarks = [cursor.fork()]
        self._lock = threading.Lock()

    def values(self, start: int, stop: int) -> np.ndarray:
        """Read the values from `start` to `stop`, counted in the flattened array."""
        itemsize = self._dtype.itemsize
        with open_mat_file(self.path) as file, self._lock:
            cursor = self._cursor_at(file, start * itemsize)
            data = cursor.read((stop - start) * itemsize)
            return np.frombuffer(data, self._dtype)

    def _cursor_at(self, file: BinaryIO, offset: int) -> Cursor:
        """Return a cursor `offset` bytes into the values, made from the last bookmark before it."""
        index, bytes_past_bookmark = divmod(offset, _BOOKMARK_BYTES)
        while len(self._bookmarks) <= index:
            ahead = self._bookmarks[-1].fork(file)
            ahead.position += _BOOKMARK_BYTES
            self._bookmarks.append(ahead.fork())  # forking inflates up to the new position
        cursor = self._bookmarks[index].fork(file)
        cursor.position += bytes_past_bookmark
        return cursor


def load_fields(
    path: Path, struct_name: str, names: Collection[str], streamed: str
) -> dict[str, Any]:
    """Return these fields of a struct, or these variables if the file has no such struct.

    Cells are simplified as by `scipy.io.loadmat`. Names that the file lacks are left out.

    Args:
        streamed: The field to return as a `StreamedArray`, if it is an array of numbers.
    """
    values: dict[str, Any] = {}
    with open_mat_file(path) as file:

        def load(name: str, matrix: Matrix, at_tag: Cursor) -> Any:
            if name == streamed and matrix.matlab_class in NUMERIC_CLASSES:
                return StreamedArray(path, matrix)
            return load_as_cell(path, file, at_tag, simplify_cells=True)

        variables = list(variables_in(file))
        structs = [matrix.name for matrix in variables if matrix.matlab_class == STRUCT]
        if struct_name in structs:
            for name, cursor, struct_end in fields_of(path, file, struct_name):
                if name in names:
                    matrix = Matrix.read(cursor.fork(), struct_end)
                    values[name] = load(name, matrix, cursor.fork())
                if len(values) == len(names):  # the rest need not be inflated
                    break
        else:
            for matrix in variables:
                if matrix.name in names:
                    values[matrix.name] = load(matrix.name, matrix, matrix.cursor.rewound())
    return values


def is_truncated_mat(path: Path) -> bool:
    """Return whether this is a file of version 5 to 7 that ends within a variable."""
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
        if header[VERSION_FIELD] not in VERSION_5:
            return False
        while tag := file.read(TAG_BYTES):
            if len(tag) < TAG_BYTES:
                return True
            _, size = struct.unpack(f"{byte_order(header)}II", tag)
            file.seek(size, os.SEEK_CUR)
        return file.tell() > path.stat().st_size


def load_truncated(path: Path) -> dict[str, Any]:
    """Return the variables and struct fields that lie before the cut in a truncated file.

    Large arrays of numbers, and the one that was cut, are given as `StreamedArray`.
    """
    variables: dict[str, Any] = {}
    # The walk ends with a ValueError where the file does. What it has stored by then is kept.
    with open_mat_file(path) as file, contextlib.suppress(ValueError):
        for matrix in variables_in(file, may_be_truncated=True):
            value = _salvage(path, file, matrix, matrix.cursor.rewound())
            if value is not _CUT:
                variables[matrix.name] = value
            elif matrix.is_one_struct:
                fields = variables.setdefault(matrix.name, {})
                _salvage_fields(path, file, matrix, fields)
    return variables


def _salvage_fields(path: Path, file: BinaryIO, cut_struct: Matrix, fields: dict[str, Any]) -> None:
    """Add to `fields` the fields of a struct that lie before the cut.

    This raises `ValueError` where the file ends, so it fills a dictionary and does not return one.
    """
    cursor = cut_struct.cursor
    for name in cut_struct.read_field_names():
        matrix = Matrix.read(cursor.fork(), cut_struct.end)
        value = _salvage(path, file, matrix, cursor.fork())
        if value is not _CUT:
            fields[name] = value
        cursor.position = matrix.end


def _salvage(path: Path, file: BinaryIO, matrix: Matrix, at_tag: Cursor) -> Any:
    """Return a matrix of a truncated file, or `_CUT` if it is cut and is not numeric.

    Args:
        at_tag: A cursor at the matrix's tag, from which it can be loaded whole.
    """
    n_bytes = matrix.end - matrix.cursor.position
    is_whole = matrix.cursor.count_available(n_bytes) == n_bytes
    is_numeric = matrix.matlab_class in NUMERIC_CLASSES
    if is_numeric and (n_bytes > _MAX_LOADED_BYTES or not is_whole):
        return StreamedArray(path, matrix, may_be_truncated=True)
    if is_whole:
        return load_as_cell(path, file, at_tag, simplify_cells=True)
    return _CUT
