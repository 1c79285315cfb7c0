"""MATLAB 7.3 files, which are HDF5. Large arrays stay on disk, and pymatreader reads the rest."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from eegemo.core.errors import UserError, require_extra
from eegemo.io.binary.matfile import MAX_BYTES
from eegemo.io.stored import parsing

_KIND = "a MATLAB 7.3 file"
_FEW_VALUES = 4096


@dataclass(frozen=True)
class DiskArray:
    """An array of numbers in such a file. `shape` is MATLAB's, without its axes of length 1."""

    path: Path
    name: str
    shape: tuple[int, ...]

    def span(self, axis: int, start: int, stop: int) -> np.ndarray:
        """The array from `start` to `stop` along one axis."""
        import h5py

        with parsing(self.path, _KIND), h5py.File(self.path, "r") as file:
            stored = file[self.name]
            # HDF5 lists the axes in the opposite order.
            axes = [index for index, length in enumerate(stored.shape) if length != 1][::-1]
            key: list[int | slice] = [0 if length == 1 else slice(None) for length in stored.shape]
            key[axes[axis]] = slice(start, stop)
            return stored[tuple(key)].T


def load_hdf5_mat(
    path: Path, is_wanted: Callable[[str], bool] = lambda name: True
) -> dict[str, Any]:
    """The variables, with structs as dictionaries, and large arrays as `DiskArray`.

    A struct array is one dictionary of lists. `is_wanted` is asked about each variable, and about
    each field of a variable.
    """
    reader = require_extra("pymatreader", "pymatreader", f"Reading {path}, {_KIND},")
    import h5py

    with parsing(path, _KIND):
        with h5py.File(path, "r") as file:
            members = dict(_members(file))
            large = {name: item for name, item in members.items() if _is_large_array(item)}
            unwanted = {name for name in members if not is_wanted(name.rpartition("/")[2])}
            arrays = {
                name: DiskArray(path, name, tuple(n for n in item.shape[::-1] if n != 1))
                for name, item in large.items()
                if name not in unwanted
            }
            _check_datasets(path, file, set(large))
            # pymatreader skips a name at every level, so its small namesakes are read here.
            skipped = {name.rpartition("/")[2] for name in [*large, *unwanted]}
            for name in members.keys() - large.keys() - unwanted:
                if name.rpartition("/")[2] in skipped and _is_numeric(members[name]):
                    arrays[name] = np.squeeze(members[name][()]).T
        variables = reader.read_mat(path, ignore_fields=[*skipped, "#subsystem#"])
        for name, array in arrays.items():
            parent, _, field = name.rpartition("/")
            (variables.setdefault(parent, {}) if parent else variables)[field] = array
    return variables


def _members(file: Any) -> Iterator[tuple[str, Any]]:
    """The variables, and the fields of those that are structs."""
    for name, item in file.items():
        if not name.startswith("#"):
            yield name, item
            if (hasattr(item, "items") and name == "EEG") or _is_one_struct(item):
                yield from ((f"{name}/{field}", value) for field, value in item.items())


def _is_one_struct(item: Any) -> bool:
    """In an array of structs, the fields are bare lists of references."""
    return hasattr(item, "items") and all("MATLAB_class" in part.attrs for part in item.values())


def _is_numeric(item: Any) -> bool:
    is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
    return hasattr(item, "dtype") and item.dtype.kind in "iuf" and not is_text


def _is_large_array(item: Any) -> bool:
    return _is_numeric(item) and math.prod(item.shape) > _FEW_VALUES


def _check_datasets(path: Path, file: Any, on_disk: set[str]) -> None:
    sizes = []

    def visit(name: str, item: Any) -> None:
        if getattr(item, "external", None) or getattr(item, "is_virtual", False):
            raise ValueError(f"{name} lies in another file")
        sizes.append(0 if name in on_disk else getattr(item, "nbytes", 0))

    file.visititems(visit)
    if sum(sizes) > MAX_BYTES:
        raise UserError(
            f"{path} holds more than the limit of {MAX_BYTES >> 30} GiB in cells and structs. "
            "Save the EEG as a variable named data, in a file of its own."
        )
