"""Pickles of NumPy arrays, read without running anything that they name."""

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

MAX_BYTES = 4 << 30
_MAX_OPCODES = 2000  # an array takes about 40, whatever its size
_OPCODES = {opcode.code.encode("latin1"): opcode for opcode in pickletools.opcodes}
_LENGTH_BYTES = {
    pickletools.TAKEN_FROM_ARGUMENT1: 1,
    pickletools.TAKEN_FROM_ARGUMENT4: 4,
    pickletools.TAKEN_FROM_ARGUMENT4U: 4,
    pickletools.TAKEN_FROM_ARGUMENT8U: 8,
}


def load_arrays(path: Path) -> np.ndarray | dict[str, np.ndarray]:
    """The numeric array, or the dict of them, in a pickle written by Python 2 or 3.

    The arrays are read-only and keep the memory order in which they were saved.
    """
    try:
        with path.open("rb") as file:
            _check_opcodes(path, file)
            file.seek(0)
            # Python 2 kept array data in strings, which need no decoding.
            loaded = _ArrayUnpickler(file, encoding="bytes").load()
        if isinstance(loaded, dict):
            return {_text(name): _finish(value) for name, value in loaded.items()}
        return _finish(loaded)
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
        raise UserError(
            f"{path} is truncated, damaged or not a pickle: {error}. Copy or download it again."
        ) from error


class _NotAnArrayError(Exception):
    """A pickle holds something other than arrays. The message says what."""


def _check_opcodes(path: Path, file: BinaryIO) -> None:
    """Refuse the lengths and memo indices for which the unpickler would allocate on trust."""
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
        if opcode.arg is None:
            continue
        length = 0
        if opcode.name in ("PUT", "LONG_BINPUT"):
            if opcode.arg.reader(file) > _MAX_OPCODES:
                raise ValueError("it claims more objects than it holds")
        elif opcode.arg.n == pickletools.UP_TO_NEWLINE:
            for _ in range(2 if opcode.name in ("GLOBAL", "INST") else 1):
                file.readline()
        elif opcode.arg.n in _LENGTH_BYTES:
            length = int.from_bytes(file.read(_LENGTH_BYTES[opcode.arg.n]), "little")
        else:
            length = opcode.arg.n
        if file.tell() + length > size:
            raise ValueError("it claims more data than it holds")
        file.seek(length, os.SEEK_CUR)
    raise _NotAnArrayError("holds far more than a few arrays")


class _Dtype:
    """Stands in for `numpy.dtype`, whose own unpickling trusts flags that it is handed."""

    def __init__(self, code: object, *_options: object) -> None:
        self.code, self.byte_order = _text(code), "="

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.byte_order = _text(state[1])


class _Array:
    """Stands in for `numpy.ndarray`, so that nothing is allocated for a shape that is claimed."""

    state: tuple[Any, ...] = ()

    def __init__(self, *_placeholders: object) -> None: ...

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        shape, dtype, fortran, data = state[-4:]
        self.state = (data, dtype, shape, "F" if fortran else "C")


def _from_buffer(*state: object) -> _Array:
    array = _Array()
    array.state = state
    return array


_STAND_INS: dict[str, Callable[..., object]] = {
    "numpy.dtype": _Dtype,
    "numpy.ndarray": _Array,
    "numpy.core.multiarray._reconstruct": _Array,
    "numpy.core.numeric._frombuffer": _from_buffer,
    "_codecs.encode": lambda text, _codec: text,  # Python 3's bytes at protocols 0 to 2
    "__builtin__.bytes": lambda: b"",
}


class _ArrayUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Callable[..., object]:
        stand_in = _STAND_INS.get(f"{module}.{name}".replace("numpy._core.", "numpy.core."))
        if stand_in is None:
            raise _NotAnArrayError(f"names {f'{module}.{name}'[:80]!r}")
        # A pickle can set attributes on what it names, so it gets an object of its own.
        return functools.partial(stand_in)


def _finish(value: object) -> np.ndarray:
    if not isinstance(value, _Array):
        raise _NotAnArrayError(f"holds a {type(value).__name__}")
    data, dtype, shape, order, *axes = value.state
    if not re.fullmatch(r"[<>=|][biuf][1248]", dtype.byte_order + dtype.code):
        raise _NotAnArrayError(f"holds an array of type {dtype.code[:20]!r}")
    flat = np.frombuffer(
        data.encode("latin1") if isinstance(data, str) else data, dtype.byte_order + dtype.code
    )
    flat = flat.astype(flat.dtype.newbyteorder("="), copy=False)
    flat.flags.writeable = False
    if order == "K":  # contiguous with its axes in another order
        return flat.reshape(shape).transpose(*axes)
    return flat.reshape(shape, order=order)


def _text(value: object) -> str:
    if not isinstance(value, bytes | str):
        raise _NotAnArrayError(f"holds a {type(value).__name__} where a name should be")
    return value.decode("latin1") if isinstance(value, bytes) else value
