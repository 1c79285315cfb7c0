"""MATLAB 7.3 files, which are HDF5. Large arrays stay on disk, and pymatreader reads the rest.

In such a file an array is an HDF5 *dataset*, with its axes in the opposite order to MATLAB's, and
a struct is a *group* of its fields. Each carries its class in the attribute `MATLAB_class`. Groups
whose names begin with `#` are MATLAB's own storage, such as that of the cells' contents.

A *member* here is a variable or a field of a struct variable, named by its path: `EEG/data`.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from eegemo.core.errors import UserError, require_extra
from eegemo.io.binary.matfile import MAX_BYTES
from eegemo.io.stored import parsing

_FORMAT = "a MATLAB 7.3 file"
# A larger array of numbers may be the EEG, and stays on disk. Rates and the like are smaller.
_MAX_LOADED_VALUES = 4096


@dataclass(frozen=True)
class DiskArray:
    """An array of numbers that stays in its file.

    Attributes:
        name: Its path within the file.
        shape: Its shape in MATLAB's order, without the axes of length 1.
    """

    path: Path
    name: str
    shape: tuple[int, ...]

    def span(self, axis: int, start: int, stop: int) -> np.ndarray:
        """Read the array from `start` to `stop` along one of the axes of `shape`."""
        import h5py

        with parsing(self.path, _FORMAT), h5py.File(self.path, "r") as file:
            dataset = file[self.name]
            # Index 0 drops an axis of length 1, and the other axes are taken whole at first.
            key: list[int | slice] = [0 if length == 1 else slice(None) for length in dataset.shape]
            hdf5_axes = [index for index, length in enumerate(dataset.shape) if length != 1]
            in_matlab_order = hdf5_axes[::-1]
            key[in_matlab_order[axis]] = slice(start, stop)
            return dataset[tuple(key)].T


def load_hdf5_mat(
    path: Path, is_wanted: Callable[[str], bool] = lambda name: True
) -> dict[str, Any]:
    """Return a file's variables, with structs as dictionaries and large arrays as `DiskArray`.

    An array of structs becomes one dictionary of lists.

    Args:
        is_wanted: Says whether to load a variable, or a field of a variable, given its name.
    """
    pymatreader = require_extra("pymatreader", "pymatreader", f"Reading {path}, {_FORMAT},")
    import h5py

    with parsing(path, _FORMAT):
        with h5py.File(path, "r") as file:
            members = dict(_members(file))
            large = {name for name, item in members.items() if _is_large_array(item)}
            unwanted = {name for name in members if not is_wanted(_last_part(name))}
            _check_datasets(path, file, on_disk=large)
            ignored_fields = {_last_part(name) for name in large | unwanted}

            arrays: dict[str, Any] = {}
            for name, item in members.items():
                if name in large and name not in unwanted:
                    shape = tuple(length for length in reversed(item.shape) if length != 1)
                    arrays[name] = DiskArray(path, name, shape)
            # pymatreader skips an ignored name in every struct. So a small array that only shares
            # its name with a large one is read here.
            for name, item in members.items():
                if name in large or name in unwanted:
                    continue
                if _last_part(name) in ignored_fields and _is_numeric(item):
                    arrays[name] = np.squeeze(item[()]).T

        variables = pymatreader.read_mat(path, ignore_fields=[*ignored_fields, "#subsystem#"])
        for name, array in arrays.items():
            struct_name, _, field = name.rpartition("/")
            if struct_name:
                variables.setdefault(struct_name, {})[field] = array
            else:
                variables[name] = array
    return variables


def _members(file: Any) -> Iterator[tuple[str, Any]]:
    """Yield the path and the HDF5 object of each variable, and of each field of a single struct."""
    for name, item in file.items():
        if name.startswith("#"):
            continue
        yield name, item
        is_group = hasattr(item, "items")
        # EEGLAB's variable is always a single struct, whatever attributes its fields have.
        if is_group and (name == "EEG" or _is_one_struct(item)):
            for field, value in item.items():
                yield f"{name}/{field}", value


def _last_part(name: str) -> str:
    """Return a member's name without that of its struct: `EEG/data` gives `data`."""
    return name.rpartition("/")[2]


def _is_one_struct(group: Any) -> bool:
    """Return whether a group is a single struct. In an array of structs, fields have no class."""
    return all("MATLAB_class" in field.attrs for field in group.values())


def _is_numeric(item: Any) -> bool:
    """Return whether an HDF5 object holds real numbers. Text is stored as integers too."""
    is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
    return hasattr(item, "dtype") and item.dtype.kind in "iuf" and not is_text


def _is_large_array(item: Any) -> bool:
    """Return whether an HDF5 object is an array of numbers that should stay on disk."""
    return _is_numeric(item) and math.prod(item.shape) > _MAX_LOADED_VALUES


def _check_datasets(path: Path, file: Any, on_disk: set[str]) -> None:
    """Refuse a file that draws on other files, or whose loaded part would exceed `MAX_BYTES`."""
    loaded_sizes = []

    def visit(name: str, item: Any) -> None:
        if getattr(item, "external", None) or getattr(item, "is_virtual", False):
            raise UserError(f"{path}: {name} lies in another file. Save it within this one.")
        if name not in on_disk:
            loaded_sizes.append(getattr(item, "nbytes", 0))  # a group has no size

    file.visititems(visit)
    if sum(loaded_sizes) > MAX_BYTES:
        raise UserError(
            f"{path} holds more than the limit of {MAX_BYTES >> 30} GiB in cells and structs. "
            "Save the EEG as a variable named data, in a file of its own."
        )
