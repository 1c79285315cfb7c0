"""Pickles of NumPy arrays, read without running anything that they name.

A pickle is a program: a series of *opcodes*, some of which name a function and call it. Loading one
takes three steps here.

1. `_check_opcodes` walks the program, and refuses sizes that exceed the file's.
2. `_ArrayUnpickler` runs it with a harmless *stand-in* for each of the few names that NumPy uses.
   A stand-in only stores its arguments. Any other name is refused.
3. `_build_array` checks what a stand-in stored, and makes the real array of it.
"""

import functools
import os
import pickle
import pickletools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from eegemo.core.errors import UserError
from eegemo.io.signatures import refuse_other_kind

# A pickle is loaded whole, so its size is limited. A file of DEAP has about 100 MB.
MAX_BYTES = 4 << 30
# An array takes about 40 opcodes, whatever its size.
_MAX_OPCODES = 2000
_OPCODES = {opcode.code.encode("latin1"): opcode for opcode in pickletools.opcodes}
# Some arguments begin with their own length. This is how many bytes that length takes.
_LENGTH_PREFIX_BYTES = {
    pickletools.TAKEN_FROM_ARGUMENT1: 1,
    pickletools.TAKEN_FROM_ARGUMENT4: 4,
    pickletools.TAKEN_FROM_ARGUMENT4U: 4,
    pickletools.TAKEN_FROM_ARGUMENT8U: 8,
}
# A byte order, then boolean, integer or float, and then a size in bytes, such as `<f8`.
_NUMERIC_TYPE = re.compile(r"[<>=|][biuf][1248]")


def load_arrays(path: Path) -> np.ndarray | dict[str, np.ndarray]:
    """Return the numeric array, or the dict of them, in a pickle written by Python 2 or 3.

    The arrays are read-only and keep the memory order in which they were saved.
    """
    try:
        with path.open("rb") as file:
            _check_opcodes(path, file)
            file.seek(0)
            # Python 2 kept array data in strings, which need no decoding.
            loaded = _ArrayUnpickler(file, encoding="bytes").load()
        if isinstance(loaded, dict):
            return {_text(name): _build_array(value) for name, value in loaded.items()}
        return _build_array(loaded)
    except UserError:
        raise
    except _NotAnArrayError as error:
        raise UserError(
            f"{path} {error}, and only pickles of numeric NumPy arrays are read, since others "
            "can run code. Use the publisher's own file."
        ) from None
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except MemoryError:
        raise UserError(f"{path} does not fit in memory. Close other programs.") from None
    except Exception as error:  # a damaged pickle can raise nearly anything
        refuse_other_kind(path)
        raise UserError(
            f"{path} is truncated, damaged or not a pickle: {error}. Copy or download it again."
        ) from error


class _NotAnArrayError(Exception):
    """A pickle holds something other than arrays. The message says what."""


def _check_opcodes(path: Path, file: BinaryIO) -> None:
    """Refuse a pickle that states a length or a memo index beyond what the file can hold.

    The unpickler would allocate that much memory without checking. The *memo* is its table of the
    objects that it has built so far.
    """
    size = os.fstat(file.fileno()).st_size
    if not size:
        raise UserError(f"{path} is empty. Copy or download it again.")
    if size > MAX_BYTES:
        raise UserError(f"{path} is over the limit of {MAX_BYTES >> 30} GiB. Is it the right file?")
    for _ in range(_MAX_OPCODES):
        opcode = _OPCODES.get(file.read(1))
        if opcode is None:
            raise ValueError("it breaks off")
        if opcode.name == "STOP":
            return
        n_bytes = _read_argument_length(file, opcode)
        if file.tell() + n_bytes > size:
            raise ValueError("it claims more data than it holds")
        file.seek(n_bytes, os.SEEK_CUR)
    raise _NotAnArrayError("holds far more than a few arrays")


def _read_argument_length(file: BinaryIO, opcode: pickletools.OpcodeInfo) -> int:
    """Read as much of an opcode's argument as shows its length, and return the bytes left of it."""
    argument = opcode.arg
    if argument is None:
        return 0
    if opcode.name in ("PUT", "LONG_BINPUT"):
        # These store an object in the unpickler's memo, which grows to whatever index they state.
        memo_index = argument.reader(file)
        if memo_index > _MAX_OPCODES:
            raise ValueError("it claims more objects than it holds")
        return 0
    if argument.n == pickletools.UP_TO_NEWLINE:
        file.readline()
        if opcode.name in ("GLOBAL", "INST"):  # a module's line is followed by a name's
            file.readline()
        return 0
    if argument.n in _LENGTH_PREFIX_BYTES:
        return int.from_bytes(file.read(_LENGTH_PREFIX_BYTES[argument.n]), "little")
    return argument.n


class _Dtype:
    """Stands in for `numpy.dtype`, whose own unpickling trusts flags that it is handed."""

    def __init__(self, code: object, *_options: object) -> None:
        self.code = _text(code)
        self.byte_order = "="

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        """Take the byte order from NumPy's state, in which it follows the version."""
        self.byte_order = _text(state[1])


class _Array:
    """Stands in for `numpy.ndarray`, so that nothing is allocated for a shape that is claimed.

    Attributes:
        state: The data, the dtype, the shape and the memory order. The order `K` is followed by
            the permutation of the axes.
    """

    state: tuple[Any, ...] = ()

    def __init__(self, *_placeholders: object) -> None:
        """Ignore the arguments, with which NumPy would make an empty array to fill in later."""

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        """Store NumPy's state in the order that `_from_buffer` gets. The unpickler calls this."""
        shape, dtype, is_fortran, data = state[-4:]  # a version may come first
        self.state = (data, dtype, shape, "F" if is_fortran else "C")


def _from_buffer(*state: object) -> _Array:
    """Stand in for the function that makes an array in one call, at protocol 5."""
    array = _Array()
    array.state = state
    return array


_STAND_INS: dict[str, Callable[..., object]] = {
    "numpy.dtype": _Dtype,
    "numpy.ndarray": _Array,
    "numpy.core.multiarray._reconstruct": _Array,
    "numpy.core.numeric._frombuffer": _from_buffer,
    # At protocols 0 to 2, Python 3 writes bytes as text to be encoded, and empty ones as a call.
    "_codecs.encode": lambda text, _codec: text,
    "__builtin__.bytes": lambda: b"",
}


class _ArrayUnpickler(pickle.Unpickler):
    """An unpickler that imports nothing, and knows only the names in `_STAND_INS`."""

    def find_class(self, module: str, name: str) -> Callable[..., object]:
        """Return the stand-in for a name. The unpickler calls this where it would import one."""
        full_name = f"{module}.{name}"
        # NumPy 2 renamed its package `core`.
        stand_in = _STAND_INS.get(full_name.replace("numpy._core.", "numpy.core."))
        if stand_in is None:
            raise _NotAnArrayError(f"names {full_name[:80]!r}")
        # A pickle can set attributes on what it names, so it gets an object of its own.
        return functools.partial(stand_in)


def _build_array(stand_in: object) -> np.ndarray:
    """Return the read-only array that a stand-in describes, and refuse all but plain numbers."""
    if not isinstance(stand_in, _Array):
        raise _NotAnArrayError(f"holds a {type(stand_in).__name__}")
    data, dtype, shape, order, *axes = stand_in.state
    type_code = dtype.byte_order + dtype.code
    if not _NUMERIC_TYPE.fullmatch(type_code):
        raise _NotAnArrayError(f"holds an array of type {dtype.code[:20]!r}")
    if isinstance(data, str):
        data = data.encode("latin1")
    values = np.frombuffer(data, type_code)
    native_dtype = values.dtype.newbyteorder("=")
    values = values.astype(native_dtype, copy=False)
    values.flags.writeable = False
    if order == "K":  # contiguous with its axes in another order
        return values.reshape(shape).transpose(*axes)
    return values.reshape(shape, order=order)


def _text(value: object) -> str:
    """Return a name as text. Python 2 wrote its strings as bytes."""
    if isinstance(value, bytes):
        return value.decode("latin1")
    if isinstance(value, str):
        return value
    raise _NotAnArrayError(f"holds a {type(value).__name__} where a name should be")
