"""Keeping the recordings that a study's listing has opened, until their trials are read.

Markers and lengths are known only from a file, and to open a text or MAT file is to parse all of
it. Once the kept files fill `_MAX_BYTES`, the further ones are opened a second time instead.
"""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from eegemo.core.account import Account, collect_account, note_all
from eegemo.core.errors import Warnings, collect_warnings, warn_of_each
from eegemo.datasets.public import file_stamp
from eegemo.io.formats import ending_of
from eegemo.io.reader import RecordingFile, open_recording

_MAX_BYTES = 256e6
# These formats leave their samples on disk, and an open one takes about this much memory.
_ENDINGS_LEFT_ON_DISK = (".edf", ".bdf")
_HEADER_BYTES = 1e5
# These may hold a file handle. Each counts for so much that they stay well under macOS's 256.
_ENDINGS_WITH_HANDLE = (".fif", ".fif.gz")
_HANDLE_BYTES = 4e6


class _Kept(NamedTuple):
    """An open recording, what opening it had to say, and how its files were by then."""

    recording: RecordingFile
    warnings: Warnings
    account: Account
    stamps: dict[Path, tuple[int, int, int]]
    n_bytes: float


# By path, and then by the text of the other arguments of `open_recording`.
_KEPT: dict[Path, dict[str, _Kept]] = {}
_LOCK = threading.Lock()
_FILES_TO_KEEP: ContextVar[Sequence[Path]] = ContextVar("files_to_keep", default=())


@contextlib.contextmanager
def keeping_open(files: Sequence[Path]) -> Iterator[None]:
    """Keep the recording that consists of these files, if it is opened within the block."""
    token = _FILES_TO_KEEP.set(files)
    try:
        yield
    finally:
        _FILES_TO_KEEP.reset(token)


def open_or_reuse(path: Path, *arguments: Any, **options: Any) -> RecordingFile:
    """Do as `open_recording` does, with its warnings and notes, but use a kept recording."""
    key = repr((arguments, options))
    kept = _KEPT.get(path, {}).get(key)
    if kept is None or not _is_current(kept):
        files = _FILES_TO_KEEP.get()
        if not files:
            return open_recording(path, *arguments, **options)
        stamps = {file: file_stamp(file) for file in files}
        with collect_warnings() as warnings, collect_account() as account:
            recording = open_recording(path, *arguments, **options)
        kept = _Kept(recording, warnings, account, stamps, _bytes_of(recording))
        _keep_if_room(path, key, kept)
    warn_of_each(kept.warnings)
    note_all(kept.account)
    return kept.recording


def release(path: Path) -> None:
    """Stop keeping a recording."""
    with _LOCK:
        _KEPT.pop(path, None)


def release_all() -> None:
    """Stop keeping any recording, as when the cache has supplied their features."""
    with _LOCK:
        _KEPT.clear()


def _keep_if_room(path: Path, key: str, new: _Kept) -> None:
    with _LOCK:
        n_bytes = sum(kept.n_bytes for by_key in _KEPT.values() for kept in by_key.values())
        if n_bytes + new.n_bytes <= _MAX_BYTES:
            _KEPT.setdefault(path, {})[key] = new


def _is_current(kept: _Kept) -> bool:
    """Whether none of a recording's files has changed since it was opened."""
    try:
        return all(file_stamp(file) == stamp for file, stamp in kept.stamps.items())
    except OSError:
        return False


def _bytes_of(recording: RecordingFile) -> float:
    """Estimate the memory that an open recording takes."""
    ending = ending_of(recording.path)
    if ending in _ENDINGS_LEFT_ON_DISK:
        return _HEADER_BYTES
    n_signals = len(recording.channels) + len(recording.auxiliary) + len(recording.left_out)
    # A MAT file's other variables may be held too.
    n_bytes = max(8 * n_signals * recording.n_samples, recording.path.stat().st_size)
    return max(n_bytes, _HANDLE_BYTES if ending in _ENDINGS_WITH_HANDLE else _HEADER_BYTES)
