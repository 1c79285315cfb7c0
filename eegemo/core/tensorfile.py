"""Arrays and a JSON header in one safetensors file, with a checksum over both.

The file's metadata has two entries: `eegemo`, the header as JSON, and `crc32`, the checksum. Cached
features, finished folds and saved models all have this form, and reading it runs no code.
"""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from eegemo.core.atomic import with_escaped_bytes, write_bytes

Tensors = dict[str, np.ndarray]


class DamagedFileError(Exception):
    """The file is not one that `write_tensors` wrote, or it has changed since."""


def write_tensors(
    path: Path, tensors: Mapping[str, np.ndarray], header: Mapping[str, Any], durable: bool = True
) -> None:
    """Write the file atomically. `durable` also waits for the disk, which a cache need not."""
    arrays = {name: np.asarray(values, order="C") for name, values in tensors.items()}
    header_text = with_escaped_bytes(json.dumps(header, ensure_ascii=False))
    metadata = {"eegemo": header_text, "crc32": _checksum(arrays, header_text)}
    write_bytes(path, safetensors.numpy.save(arrays, metadata), durable=durable)


def read_header(path: Path) -> dict[str, Any]:
    """Return the header alone, without verifying the checksum."""
    _, header = _read(path, with_tensors=False)
    return header


def read_tensors(path: Path) -> tuple[Tensors, dict[str, Any]]:
    """Return the tensors and the header. An absent or changed file raises `DamagedFileError`."""
    return _read(path, with_tensors=True)


def _read(path: Path, with_tensors: bool) -> tuple[Tensors, dict[str, Any]]:
    """Return the tensors and the header. Without the tensors, the checksum is not verified."""
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            metadata = file.metadata() or {}
            if "eegemo" not in metadata:
                raise DamagedFileError("it was not written by eegemo")
            names = file.keys() if with_tensors else []
            tensors = {name: file.get_tensor(name) for name in names}
        header = json.loads(metadata["eegemo"])
    except (safetensors.SafetensorError, OSError, ValueError, TypeError) as error:
        raise DamagedFileError(f"it is cut short or is no safetensors file ({error})") from error
    has_changed = with_tensors and _checksum(tensors, metadata["eegemo"]) != metadata.get("crc32")
    if has_changed or not isinstance(header, dict):
        raise DamagedFileError("its contents do not match its checksum")
    return tensors, header


def _checksum(tensors: Mapping[str, np.ndarray], header_text: str) -> str:
    """Return the CRC-32 of the header, and of each tensor's name, type, shape and bytes."""
    checksum = zlib.crc32(header_text.encode())
    for name in sorted(tensors):
        values = tensors[name]
        checksum = zlib.crc32(f"{name} {values.dtype.name} {values.shape}".encode(), checksum)
        as_bytes = values.reshape(-1).view(np.uint8)
        checksum = zlib.crc32(as_bytes.data, checksum)
    return f"{checksum:08x}"


def with_prefix(prefix: str, tensors: Mapping[str, np.ndarray]) -> Tensors:
    """Rename tensors to `prefix.name`, so that several sets can share a file."""
    return {f"{prefix}.{name}": values for name, values in tensors.items()}


def under_prefix(prefix: str, tensors: Mapping[str, np.ndarray]) -> Tensors:
    """Undo `with_prefix`, leaving out the other tensors."""
    start = f"{prefix}."
    return {
        name.removeprefix(start): values
        for name, values in tensors.items()
        if name.startswith(start)
    }
