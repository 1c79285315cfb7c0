"""Loading from MATLAB files of versions 5 to 7: whole variables, or single parts of a struct.

SciPy decodes the values, but it trusts the sizes and type codes in a file, so a damaged one can
fill the memory or crash the process. Everything is therefore first walked and checked with
`mat_elements`, which describes the format and explains matrices and cursors.

SciPy can only load a whole variable. `load_field` hands it one part of a struct at a time, for
DREAMER, which keeps all its subjects in one variable.
"""

import contextlib
import functools
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from eegemo.core.errors import UserError
from eegemo.io.binary.mat_elements import (
    CELL,
    HEADER_BYTES,
    VERSION_5,
    VERSION_7_3,
    VERSION_FIELD,
    Cursor,
    Matrix,
    UnsupportedContentError,
    single_cell_header,
    variables_in,
)
from eegemo.io.signatures import refuse_other_kind
from eegemo.io.stored import quiet_libraries

# The variables read from one file may take this much once unpacked. A small file can unpack to a
# thousand times its size.
MAX_BYTES = 4 << 30
# A cell array is read cell by cell only up to this length, since a cell's saved cursor takes 40 kB.
_MAX_BOOKMARKED_CELLS = 1000
# A file may hold hundreds of variables, so a message lists only the first ones.
_MAX_NAMES_IN_MESSAGE = 8
_SAVE_AGAIN = "In MATLAB or Octave, save it again with save(name, '-v7')."


class Field(NamedTuple):
    """A field of a struct, with a cursor at its value and the position at which the struct ends."""

    name: str
    cursor: Cursor
    struct_end: int


def load_mat(
    path: Path, variables: Sequence[str] | None = None, **loadmat_options: Any
) -> dict[str, Any]:
    """Return a file's variables by name, without SciPy's `__header__` entries.

    Args:
        variables: Read only these, and refuse a file that lacks one.
        loadmat_options: Passed to `scipy.io.loadmat`. Arrays come in Fortran order.
    """
    with open_mat_file(path) as file:
        return _check_and_load(path, file, variables, loadmat_options)


def count_cells(path: Path, variable: str, field: str) -> int:
    """Return the length of the cell array `variable.field`, without loading its cells."""
    with open_mat_file(path) as file:
        for name, cursor, struct_end in fields_of(path, file, variable):
            if name != field:
                continue
            value = Matrix.read(cursor, struct_end)
            if value.matlab_class == CELL:
                if value.size > _MAX_BOOKMARKED_CELLS:
                    raise ValueError(f"{variable}.{field} claims {value.size:,} cells")
                return value.size
    raise UserError(
        f"{path} has no cell array {variable}.{field}. Check that it is the right file."
    )


def load_field(path: Path, variable: str, field: str, cell: int | None = None) -> Any:
    """Return one field of a struct, or one cell of that field, without the rest in memory."""
    with open_mat_file(path) as file:
        status = path.stat()
        bookmarks = _bookmark_struct(path, variable, (status.st_size, status.st_mtime_ns))
        if (field, cell) not in bookmarks:
            raise UserError(f"{path} has no {variable}.{field}. Check that it is the right file.")
        cursor = bookmarks[field, cell].fork(file)
        return load_as_cell(path, file, cursor)[0, 0]


def load_as_cell(path: Path, file: BinaryIO, cursor: Cursor, **loadmat_options: Any) -> Any:
    """Load the matrix at which `cursor` stands, as the only cell of a 1×1 cell array.

    The matrix is copied into a file of its own in memory, for SciPy to read. It is wrapped in a
    cell array because a matrix inside a struct has no name, which a variable needs.
    """
    contents = cursor.read_element(parent_end=cursor.position + MAX_BYTES)
    file.seek(0)
    file_header = file.read(HEADER_BYTES)
    cell_header = single_cell_header(cursor.order, b"x", len(contents))
    in_memory = io.BytesIO(b"".join([file_header, cell_header, contents]))
    del contents  # it may be large, and SciPy is about to make another copy
    return _check_and_load(path, in_memory, None, loadmat_options)["x"]


def is_hdf5_mat(path: Path) -> bool:
    """Return whether this is a file of version 7.3, which `mat_hdf5` reads."""
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
    return header[VERSION_FIELD] in VERSION_7_3


@contextlib.contextmanager
def open_mat_file(path: Path) -> Iterator[BinaryIO]:
    """Open a file of version 5 to 7, and turn any failure in reading it into a `UserError`."""
    try:
        with Path(path).open("rb") as file:
            _check_header(path, file.read(HEADER_BYTES))
            yield file
    except UserError:
        raise
    except MemoryError:
        raise UserError(f"{path} does not fit in memory. Split it into smaller files.") from None
    except UnsupportedContentError as error:
        raise UserError(f"{path} {error}") from None
    except Exception as error:  # SciPy reports damage with a dozen kinds of exception
        if isinstance(error, OSError) and error.strerror:
            raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        raise UserError(
            f"{path} is truncated or damaged: {error}. Copy or download it again."
        ) from error


def fields_of(path: Path, file: BinaryIO, variable: str) -> Iterator[Field]:
    """Yield each field of a struct. They share one cursor, so fork it to keep a field's place."""
    matrix = _find_variable(path, file, variable)
    if not matrix.is_one_struct:
        raise UserError(f"{path}: {variable} is not one struct. Check that it is the right file.")
    cursor = matrix.cursor
    for name in matrix.read_field_names():
        # The caller may read any part of the field, so its end is found beforehand.
        field_end = cursor.fork().read_tag(matrix.end).end
        yield Field(name, cursor, matrix.end)
        cursor.position = field_end


def _find_variable(path: Path, file: BinaryIO, variable: str) -> Matrix:
    """Return the variable of this name, with its contents unread, or refuse the file."""
    other_names = []
    for matrix in variables_in(file):
        if matrix.name == variable:
            return matrix
        other_names.append(matrix.name)
    raise _missing_variables_error(path, [variable], other_names)


def _check_header(path: Path, header: bytes) -> None:
    """Refuse a file that is not of version 5 to 7, and say what it is instead."""
    if not header:
        raise UserError(f"{path} is empty. Copy or download it again.")
    if header[VERSION_FIELD] in VERSION_7_3 or header.startswith(b"\x89HDF"):
        raise UserError(f"{path} is HDF5 (MATLAB 7.3), where version 7 is needed. {_SAVE_AGAIN}")
    if header.startswith(b"MATLAB") and len(header) < HEADER_BYTES:
        raise ValueError("it ends within its header")
    if header[VERSION_FIELD] not in VERSION_5:
        refuse_other_kind(path)
        raise UserError(
            f"{path} is not a MATLAB file of version 5 to 7. Check that it is the right file. "
            f"If it is an older or a text MAT file: {_SAVE_AGAIN}"
        )


def _check_and_load(
    path: Path, file: BinaryIO, variables: Sequence[str] | None, loadmat_options: dict[str, Any]
) -> dict[str, Any]:
    """Check these variables, or all if None, and then have SciPy load them."""
    from scipy.io import loadmat

    names: list[str] = []
    n_unpacked_bytes = 0
    for matrix in variables_in(file):
        if matrix.name in names:
            raise ValueError(f"it holds two variables named {matrix.name}")
        names.append(matrix.name)
        if variables is not None and matrix.name not in variables:
            continue
        n_unpacked_bytes += matrix.end  # a cursor counts from its variable's start
        if n_unpacked_bytes > MAX_BYTES:
            raise UserError(
                f"{path} unpacks to more than the limit of {MAX_BYTES >> 30} GiB. "
                "Split it into smaller files."
            )
        matrix.check()

    if variables is not None:
        missing = [name for name in variables if name not in names]
        if missing:
            raise _missing_variables_error(path, missing, names)
    with quiet_libraries:
        values = loadmat(file, variable_names=variables, **loadmat_options)
    return {name: values[name] for name in names if name in values}


def _missing_variables_error(
    path: Path, missing: Sequence[str], present: Sequence[str]
) -> UserError:
    """Return the refusal of a file that lacks variables, listing the variables that it holds."""
    listing = ", ".join(present[:_MAX_NAMES_IN_MESSAGE])
    if len(present) > _MAX_NAMES_IN_MESSAGE:
        listing += ", …"
    return UserError(
        f"{path} has no variable {', '.join(missing)}; it holds {listing or 'none'}. "
        "Check that it is the right file."
    )


@functools.lru_cache(maxsize=1)
def _bookmark_struct(
    path: Path, variable: str, size_and_mtime: tuple[int, int]
) -> dict[tuple[str, int | None], Cursor]:
    """Return a *bookmark*, which is a saved cursor, at each field of a struct and each cell.

    A bookmark spares inflating all that lies before it whenever its part is loaded.

    Args:
        size_and_mtime: Unused here. It is in the cache's key, so a changed file is walked again.

    Returns:
        The cursors by (field, None) for a whole field, and by (field, index) for one cell.
    """
    bookmarks: dict[tuple[str, int | None], Cursor] = {}
    with path.open("rb") as file:
        for name, cursor, struct_end in fields_of(path, file, variable):
            bookmarks[name, None] = cursor.fork()
            value = Matrix.read(cursor, struct_end)
            if value.matlab_class == CELL and value.size <= _MAX_BOOKMARKED_CELLS:
                for cell in range(value.size):
                    bookmarks[name, cell] = cursor.fork()
                    cursor.position = cursor.read_tag(value.end).end
    return bookmarks
