"""The names of a sweep's jobs, which are also the names of their folders."""

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path

from eegemo.core.file_names import folded, is_too_long

# This leaves room within the 255 bytes that file systems allow for one name.
_MAX_NAME_BYTES = 120
# Where a whole path is limited, as on Windows, a name that does not fit is cut to this length.
_SHORT_NAME_BYTES = 32
# The paths within a job's folder, with those of its audit, add up to about this many characters.
_ROOM_WITHIN_JOB = 100
# A sweep without `out` gets a folder with a path about as long as this.
_UNNAMED_FOLDER = Path("runs", "YYYY-MM-DD_HH-MM-SS_name_of_a_benchmark")
_DIGEST_DIGITS = 8


def default_name(swept_words: Sequence[str], taken_names: Sequence[str], out: Path | None) -> str:
    """Return a folder name made of a job's swept words, such as `feature=pcc,model=knn`.

    A name that is too long or is taken ends with a digest of the words, which keeps it distinct.
    A job that has begun keeps its name, so that a sweep resumes on another system.

    Args:
        out: The sweep's folder, if the user named one.
    """
    text = ",".join(swept_words) or "job"
    without_brackets = re.sub(r"[\[\]'\"]", "", text)
    whole_name = re.sub(r"[^\w=,.+-]+", "_", without_brackets)
    name = whole_name
    if len(name.encode()) > _MAX_NAME_BYTES or is_taken(name, taken_names):
        name = _with_digest(whole_name, _MAX_NAME_BYTES, text)
    short_name = _with_digest(whole_name, _SHORT_NAME_BYTES, text)

    folder = out.expanduser() if out else _UNNAMED_FOLDER
    if _has_entry(folder, name):
        return name
    if _has_entry(folder, short_name) and not is_taken(short_name, taken_names):
        return short_name
    if name.endswith("."):  # Windows drops that dot, and would give `lr=1.` the folder of `lr=1`
        return short_name
    if is_too_long(folder / name, _ROOM_WITHIN_JOB):
        return min(name, short_name, key=len)
    return name


def is_taken(name: str, taken_names: Sequence[str]) -> bool:
    """Whether the name is among `taken_names`, ignoring case as Windows and macOS do."""
    return folded(name) in map(folded, taken_names)


def _with_digest(name: str, max_bytes: int, text: str) -> str:
    """Return the start of a name, followed by a digest of the text that the name stands for."""
    start = name.encode()[:max_bytes].decode(errors="ignore")
    digest = hashlib.sha256(text.encode()).hexdigest()
    return f"{start}_{digest[:_DIGEST_DIGITS]}"


def _has_entry(folder: Path, name: str) -> bool:
    """Whether the folder has an entry of just this name. Windows' `exists` ignores a last dot."""
    try:
        path = folder / name
        return path.exists() and (not name.endswith(".") or path in folder.iterdir())
    except OSError:
        return False
