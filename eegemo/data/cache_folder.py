"""The cache's folder: where it is, how much it holds, and keeping it within its size limit.

Its subfolder `features` holds three kinds of file, each named by 32 hex digits:

- `KEY.safetensors`, the features of one source; see `data.cache`.
- `KEY.npy`, a matrix of features that is too large for memory; see `data.feature_matrix`.
- `.RANDOM.partial`, a file that is still being written.

Many jobs may share the folder without a lock, and it is always safe to delete.
"""

import contextlib
import math
import os
import re
import time
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import platformdirs

from eegemo.core.atomic import PARTIAL_SUFFIX
from eegemo.core.environment import bytes_from_gigabytes_variable

_DEFAULT_BOUND_BYTES = 20e9  # a judgement, between disk space and computing features again
# The folder is the user's choice, so nothing in it is deleted unless it is named like this.
_CACHE_FILE_NAME = re.compile(
    rf"[0-9a-f]{{32}}\.(safetensors|npy)|\.[0-9a-f]{{32}}{re.escape(PARTIAL_SUFFIX)}"
)
# For this long, another job may still be writing a partial file, or have workers that open a
# mapped matrix by its name.
_IN_USE_SECONDS = 24 * 3600


class _CacheFile(NamedTuple):
    path: str  # a `Path` for each of thousands of files would delay every run
    size: int
    last_used: float  # a POSIX time


@dataclass(frozen=True)
class CacheUsage:
    """Where the cache is, and the bytes that it holds and may hold (infinite for no bound)."""

    folder: Path
    n_files: int
    size: int
    bound: float

    def __str__(self) -> str:
        size = f"{self.size / 1e9:.1f} GB" if self.size >= 1e9 else f"{self.size / 1e6:.1f} MB"
        bound = f"at most {self.bound / 1e9:g} GB" if self.bound < math.inf else "no bound"
        return f"{self.folder} ({size}; {bound}, set by EEGEMO_CACHE_GB)"


def default_cache_folder() -> Path:
    """Return the folder in `EEGEMO_CACHE`, or else the platform's cache folder for this user."""
    return Path(os.environ.get("EEGEMO_CACHE") or platformdirs.user_cache_dir("eegemo"))


def cache_bound() -> float:
    """Return the most bytes that the cache keeps."""
    bound = bytes_from_gigabytes_variable("EEGEMO_CACHE_GB")
    return _DEFAULT_BOUND_BYTES if bound is None else bound


def cache_usage(folder: Path | None = None) -> CacheUsage:
    """Measure the cache in `folder`, or the default one."""
    folder = folder or default_cache_folder()
    sizes = [file.size for file in _cache_files(folder)]
    return CacheUsage(folder, len(sizes), sum(sizes), cache_bound())


def mark_used(path: Path) -> None:
    """Record that a file was read, by setting its modification time.

    The access time would not do, since many file systems do not update it.
    """
    with contextlib.suppress(OSError):
        os.utime(path)


def prune(folder: Path, needed: Collection[Path], since: float) -> None:
    """Delete abandoned partial files, then the least recently used files until the rest fit.

    Entries from other code or settings need no rule of their own: nothing uses them, so they go
    first. No lock is needed, because a job that finds an entry gone computes it again.

    Args:
        needed: Files to keep even beyond the bound.
        since: Files that any job has used since this time are kept too.
    """
    files = sorted(_cache_files(folder), key=lambda file: file.last_used)
    excess_bytes = sum(file.size for file in files) - cache_bound()
    for file in files:
        if _may_be_open(file):
            continue
        is_abandoned = file.path.endswith(PARTIAL_SUFFIX)
        must_make_room = excess_bytes > 0 and file.last_used < since
        if is_abandoned or (must_make_room and Path(file.path) not in needed):
            with contextlib.suppress(OSError):  # Windows keeps a file that is open
                Path(file.path).unlink(missing_ok=True)
                excess_bytes -= file.size


def _may_be_open(file: _CacheFile) -> bool:
    """Tell whether another job may be working with this file, and would fail without it."""
    is_recent = time.time() - file.last_used <= _IN_USE_SECONDS
    return is_recent and file.path.endswith((PARTIAL_SUFFIX, ".npy"))


def _cache_files(folder: Path) -> list[_CacheFile]:
    """List the files that the cache wrote. The folder need not exist."""
    try:
        entries = list(os.scandir(folder / "features"))
    except OSError:
        return []
    files = []
    for entry in entries:
        if _CACHE_FILE_NAME.fullmatch(entry.name):
            with contextlib.suppress(OSError):  # another job has just removed it
                stat = entry.stat()
                files.append(_CacheFile(entry.path, stat.st_size, stat.st_mtime))
    return files
