"""Writing files whole or not at all.

The content is first written to a *scratch* file, which has a hidden random name. That file is then
renamed, so a reader never sees half a file.
"""

import contextlib
import errno
import json
import os
import re
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from eegemo.core.errors import UserError
from eegemo.core.file_names import LONG_PATH_REMEDY, is_too_long_for_a_folder

PARTIAL_SUFFIX = ".partial"  # of a file that is still being written, or whose writer was killed
# Earlier releases passed the windows to their workers in `.windows.partial`.
_SCRATCH_NAME = re.compile(r"\.([0-9a-f]{32}|windows)" + re.escape(PARTIAL_SUFFIX))
# Windows replaces no file that is open. A virus scanner lets go of one within these pauses.
_RETRY_PAUSES_SECONDS = (0.01, 0.05, 0.2, 0.5, 1.0)


class WriteError(UserError):
    """A file cannot be written. The fault is the disk's, and not the configuration's."""


class FileInUseError(WriteError):
    """Windows does not let a file be replaced, because a program has it open or mapped."""


def scratch_path(folder: Path) -> Path:
    """Return a new hidden name in this folder, for something that is not yet whole."""
    return folder / f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}"


def is_scratch(path: Path) -> bool:
    """Whether `scratch_path` gave this name, so that the file cannot be a user's."""
    return _SCRATCH_NAME.fullmatch(path.name) is not None


@contextlib.contextmanager
def explain_write_errors(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into a message with a remedy."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            cause = "the disk is full. Free some space and run the same command again"
        elif _is_about_length(error):
            cause = LONG_PATH_REMEDY
        else:
            cause = f"{error.strerror or error}. Choose a place that can be written to"
        raise WriteError(f"Cannot write {path}: {cause}.") from error


def _is_about_length(error: OSError) -> bool:
    """Whether a path's length explains the error. Windows says only that it was not found."""
    if isinstance(error, PermissionError):
        return False
    names = [name for name in (error.filename, error.filename2) if isinstance(name, str | Path)]
    return any(is_too_long_for_a_folder(Path(name)) for name in names)


@contextlib.contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only when the block succeeds."""
    # It lies beside the file, because a rename is atomic only within one file system.
    scratch = scratch_path(path.parent)
    try:
        with explain_write_errors(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            _replace(path, scratch)
    finally:
        with contextlib.suppress(OSError):  # after a success it is already gone
            scratch.unlink()


def _replace(path: Path, scratch: Path) -> None:
    """Rename the scratch file to `path`. On Windows, wait a little for whoever has either open."""
    pauses = list(_RETRY_PAUSES_SECONDS)
    while True:
        try:
            scratch.replace(path)
            return
        except PermissionError as error:
            if sys.platform != "win32":
                raise
            if not pauses:
                raise FileInUseError(
                    f"Cannot write {path}: it is read-only, or is open in a program such as Excel. "
                    "Close it, and run the same command again."
                ) from error
        time.sleep(pauses.pop(0))


def write_bytes(path: Path, content: bytes, *, durable: bool = True) -> None:
    """Write atomically. `durable` also waits for the disk, which a cache need not."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        file.write(content)
        if durable:
            file.flush()
            os.fsync(file.fileno())


def with_escaped_bytes(text: str) -> str:
    r"""Spell each byte of a path that is not UTF-8 like `\udce4`, which JSON reads back."""
    return text.encode("utf-8", "backslashreplace").decode("utf-8")


def write_text(path: Path, text: str) -> None:
    """Write text as UTF-8, atomically and durably."""
    write_bytes(path, with_escaped_bytes(text).encode("utf-8"))


def write_json(path: Path, values: object) -> None:
    """Write strict JSON, which any language can read: NaN and infinity are refused."""
    text = json.dumps(values, indent=2, ensure_ascii=False, allow_nan=False)
    write_text(path, text + "\n")
