"""Joining the cache's entries into one matrix of features, in memory or mapped from a file.

An *entry* holds the features of one source, such as one subject's file, with a row for each window.
Each entry comes with a mask of the windows that the run uses.
"""

import contextlib
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from eegemo.core.atomic import FileInUseError, atomic_path
from eegemo.core.environment import available_memory, bytes_from_gigabytes_variable
from eegemo.core.errors import UserError
from eegemo.data.cache import Entry, cache_key
from eegemo.data.cache_folder import mark_used

_MEMORY_SHARE = 0.5  # features may take this share of the memory, which leaves room for the model
_DTYPE = np.dtype(np.float32)


def join_features(entries: Sequence[Entry], masks: Sequence[np.ndarray], width: int) -> np.ndarray:
    """Join the rows that each entry's mask selects, as float32 shaped (windows, width).

    Sources are read one at a time. A matrix beyond `memory_allowance` is a read-only `np.memmap`.
    """
    n_rows = sum(int(mask.sum()) for mask in masks)
    if n_rows * width * _DTYPE.itemsize > memory_allowance():
        return _map_from_file(entries, masks, (n_rows, width))
    x = np.empty((n_rows, width), _DTYPE)
    n_filled = 0
    for rows in _selected_rows(entries, masks):
        x[n_filled : n_filled + len(rows)] = rows
        n_filled += len(rows)
    return x


def memory_allowance() -> float:
    """Return the most bytes of features to hold in memory."""
    allowance = bytes_from_gigabytes_variable("EEGEMO_MEMORY_GB")
    return _MEMORY_SHARE * available_memory() if allowance is None else allowance


def _selected_rows(entries: Sequence[Entry], masks: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the rows that each entry's mask selects, one entry at a time.

    `Entry.take_features` drops the entry's features from memory, so only one entry is held at once.
    A second pass is still possible: it reads each entry from the cache again.
    """
    for entry, mask in zip(entries, masks, strict=True):
        if not mask.any():
            continue
        x = entry.take_features()
        if len(x) != len(mask):
            raise UserError(
                f"The recording of subject {entry.subject} changed while it was being "
                "read. Run the command again."
            )
        yield x if mask.all() else x[mask]


def _map_from_file(
    entries: Sequence[Entry], masks: Sequence[np.ndarray], shape: tuple[int, int]
) -> np.ndarray:
    """Map the rows from one file, whose pages are shared by all jobs that need the same rows."""
    entry_names = [entry.path.name for entry in entries]
    mask_checksums = [zlib.crc32(mask.data) for mask in masks]
    path = entries[0].path.with_name(f"{cache_key(entry_names, mask_checksums)}.npy")
    if _file_holds(path, shape, _selected_rows(entries, masks)):
        mark_used(path)
    else:
        try:
            _write_matrix(path, shape, _selected_rows(entries, masks))
        except FileInUseError:
            # Another job may have written the same rows meanwhile, and mapped them.
            if not _file_holds(path, shape, _selected_rows(entries, masks)):
                raise
    return np.load(path, mmap_mode="r")


def _write_matrix(path: Path, shape: tuple[int, int], row_chunks: Iterator[np.ndarray]) -> None:
    """Write a `.npy` file without ever holding the whole matrix."""
    header = {"descr": _DTYPE.str, "fortran_order": False, "shape": shape}
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for rows in row_chunks:
            file.write(rows.data)


def _file_holds(path: Path, shape: tuple[int, int], row_chunks: Iterator[np.ndarray]) -> bool:
    """Compare a `.npy` file with these rows byte by byte, since it has no checksum."""
    with contextlib.suppress(OSError, ValueError), path.open("rb") as file:
        np.lib.format.read_magic(file)
        stored_shape, is_fortran_order, dtype = np.lib.format.read_array_header_1_0(file)
        if stored_shape == shape and not is_fortran_order and dtype == _DTYPE:
            return all(file.read(rows.nbytes) == rows.tobytes() for rows in row_chunks)
    return False
