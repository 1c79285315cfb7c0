"""The layout of NumPy's .npy and .npz files, read without trusting the sizes that they state.

A .npy file is a header, which states the array's shape, type and order and ends in a newline, and
then the values. A .npz file is a zip archive whose *members* are .npy files. `numpy.load` is not
used, since it allocates whatever a header claims and gives up on a truncated file.
"""

import contextlib
import io
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple, Self

import numpy as np

from eegemo.core.errors import UserError
from eegemo.io.binary.matfile import MAX_BYTES

# In a zip archive, each member begins with this signature. Of the fixed fields at its start, we
# need the signature, the method of compression, the packed size, and the lengths of the name and
# of the extra field. Those two follow, and then the member's content.
_ZIP_SIGNATURE = b"PK\3\4"
_ZIP_MEMBER_HEADER = struct.Struct("<4s4xH8xI4x2H")
# NumPy writes ZIP64, which states this size and puts the real one in the extra field.
_ZIP64_SIZE_MARK = 0xFFFFFFFF
_ZIP64_PACKED_SIZE = slice(12, 20)
# The newline that ends a .npy header is looked for this far. NumPy's headers are far shorter.
_MAX_HEADER_BYTES = 2**20
# Values are read this much at a time, so that memory grows only with what is really there.
_CHUNK_BYTES = 2**24


@dataclass(frozen=True)
class NpyHeader:
    """The header of a .npy file, or of a member of a .npz file.

    Attributes:
        is_fortran: Whether the first axis varies fastest.
        offset: The byte at which the values begin.
    """

    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype
    offset: int

    @classmethod
    def read(cls, file: IO[bytes]) -> Self:
        """Read the header, and leave `file` at the first value."""
        version = np.lib.format.read_magic(file)
        if version == (1, 0):
            shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, is_fortran, dtype = np.lib.format.read_array_header_2_0(file)
        return cls(shape, is_fortran, dtype, file.tell())

    @property
    def n_values(self) -> int:
        """The number of values that the header states."""
        return math.prod(self.shape)

    @property
    def n_bytes(self) -> int:
        """The size of the stated values, without the header."""
        return self.n_values * self.dtype.itemsize


class Archive(NamedTuple):
    """An open .npz file. `members` holds the .npy file of each array, by the array's name."""

    members: dict[str, IO[bytes]]
    is_truncated: bool


def has_second_array(path: Path, header: NpyHeader) -> bool:
    """Return whether another array follows the first, as when several are saved to one file."""
    magic = np.lib.format.MAGIC_PREFIX
    with path.open("rb") as file:
        file.seek(header.offset + header.n_bytes)
        return file.read(len(magic)) == magic


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[Archive]:
    """Open the arrays of a .npz file, or those that are left of a truncated one."""
    if not zipfile.is_zipfile(path):
        yield Archive(dict(_salvage_members(path)), is_truncated=True)
        return
    with zipfile.ZipFile(path) as archive, contextlib.ExitStack() as open_files:
        members = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                members[name.removesuffix(".npy")] = open_files.enter_context(archive.open(name))
        yield Archive(members, is_truncated=False)


def _salvage_members(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    """Yield the name and the content of each array in a truncated archive.

    `zipfile` needs the index at an archive's end, which is lost. So this walks the members from
    the start, each of which has a header of its own.
    """
    bytes_left = MAX_BYTES
    file_size = path.stat().st_size
    with path.open("rb") as file:
        if file.read(len(_ZIP_SIGNATURE)) != _ZIP_SIGNATURE:
            raise ValueError("it is no zip archive")
        file.seek(0)
        while bytes_left > 0:
            header = file.read(_ZIP_MEMBER_HEADER.size)
            if len(header) < _ZIP_MEMBER_HEADER.size:
                return
            signature, method, size, name_length, extra_length = _ZIP_MEMBER_HEADER.unpack(header)
            if signature != _ZIP_SIGNATURE:
                return
            name = file.read(name_length).decode(errors="replace")
            extra_field = file.read(extra_length)
            if size == _ZIP64_SIZE_MARK:
                size = int.from_bytes(extra_field[_ZIP64_PACKED_SIZE], "little")

            content = file.read(min(size, bytes_left, file_size))
            if method == zipfile.ZIP_DEFLATED:
                inflater = zlib.decompressobj(-zlib.MAX_WBITS)  # zip's data have no zlib header
                content = inflater.decompress(content, bytes_left)
            bytes_left -= len(content)
            has_whole_header = b"\n" in content[:_MAX_HEADER_BYTES]
            if has_whole_header:
                yield name.removesuffix(".npy"), io.BytesIO(content)


def read_values(path: Path, member: IO[bytes], header: NpyHeader) -> np.ndarray:
    """Read the values of a member whose header has just been read, as a flat array.

    A truncated member gives fewer values than its header states.
    """
    if header.n_bytes > MAX_BYTES:
        raise UserError(
            f"{path} unpacks to more than the limit of {MAX_BYTES >> 30} GiB. "
            "Split it, or save the EEG as .npy."
        )
    content = bytearray()
    while chunk := member.read(min(header.n_bytes - len(content), _CHUNK_BYTES)):
        content += chunk
    return np.frombuffer(content, header.dtype, count=len(content) // header.dtype.itemsize)
