"""What Windows and macOS do differently with the names of files.

This module imports nothing heavy.
"""

import glob
import os
import sys
import unicodedata
from collections.abc import Sequence
from pathlib import Path

# Unless its long paths are turned on, Windows takes no longer path, counted from the drive.
_MAX_WINDOWS_PATH = 259
# Its limit for a folder leaves room for a short name within it.
_MAX_WINDOWS_FOLDER = 247
# Windows' Explorer and macOS' Finder leave these in folders. The last holds a folder's icon.
_SYSTEM_FILES = ("thumbs.db", "desktop.ini", "icon\r")

LONG_PATH_REMEDY = (
    f"Windows takes no path of over {_MAX_WINDOWS_PATH} characters. Use a folder nearer to the "
    "drive's root, or turn on LongPathsEnabled in Windows"
)


def is_hidden(name: str) -> bool:
    """Whether a file of this name is one that its user does not see, and did not put there.

    Examples:
        >>> is_hidden("._model.safetensors"), is_hidden("Thumbs.db"), is_hidden("notes.txt")
        (True, True, False)
    """
    return name.startswith(".") or name.lower() in _SYSTEM_FILES


def visible_files(folder: Path, pattern: str = "*") -> list[Path]:
    """Return the sorted entries of a folder that match a pattern, without the hidden ones.

    On a USB drive, a network share or in an archive, macOS puts a `._NAME` beside each `NAME`.
    """
    return sorted(path for path in folder.glob(pattern) if not is_hidden(path.name))


def with_wildcards_expanded(words: Sequence[str]) -> list[str]:
    """Turn `eeg/*.edf` into its files on Windows, whose shells leave that to the program."""
    if sys.platform != "win32":
        return list(words)
    paths = []
    for word in words:
        matches = []
        if "*" in word or "?" in word:  # no name on Windows has these, but brackets are allowed
            pattern = os.fspath(Path(word).expanduser()).replace("[", "[[]")
            matches = sorted(glob.glob(pattern))  # noqa: PTH207
        paths += matches or [word]
    return paths


def folded(name: str) -> str:
    """Return a key that is equal for names that Windows or macOS would take for the same file."""
    return unicodedata.normalize("NFC", name).casefold()


def is_too_long(path: Path, room: int = 0) -> bool:
    """Whether this system would refuse the path, once `room` more characters are added to it."""
    if not _limits_paths():
        return False
    return len(os.path.abspath(path)) + room > _MAX_WINDOWS_PATH  # noqa: PTH100


def is_too_long_for_a_folder(path: Path) -> bool:
    """Whether this system would refuse to make a folder with this path."""
    return is_too_long(path, room=_MAX_WINDOWS_PATH - _MAX_WINDOWS_FOLDER)


def _limits_paths() -> bool:
    """Whether this is Windows, with its long paths turned off as they are at first."""
    if sys.platform == "win32":
        import ctypes

        are_long_paths_enabled = ctypes.windll.ntdll.RtlAreLongPathsEnabled
        are_long_paths_enabled.restype = ctypes.c_ubyte  # only the answer's lowest byte is set
        return not are_long_paths_enabled()
    return False
