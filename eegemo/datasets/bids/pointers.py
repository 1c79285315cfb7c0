"""Files that only point to their content, as in a clone made with DataLad or Git LFS.

Until it is fetched, such a file is a broken link, or a few lines of text that say where the content
is. A reader would call it damaged, so it is recognised first, and the user is told how to fetch it.
"""

from collections.abc import Iterable
from pathlib import Path

from eegemo.core.quoting import shell_line

_LFS_SIGNATURE = b"version https://git-lfs"
_ANNEX_PATH = b"/annex/objects/"
# A pointer is a few lines of text, so a larger file need not be read.
_MAX_POINTER_BYTES = 1024


def is_pointer(path: Path) -> bool:
    """Return whether a file is a git-annex or Git LFS pointer whose content is not fetched."""
    if not path.exists():
        return path.is_symlink()
    content = _content_if_small(path)
    first_line, _, _ = content.partition(b"\n")
    return content.startswith(_LFS_SIGNATURE) or _ANNEX_PATH in first_line


def fetch_command(root: Path, pointers: Iterable[Path]) -> str:
    """Return the shell command that fetches the entries of `root` that hold these pointers.

    In a BIDS study, those entries are the subjects' folders. An entry may also be a pointer itself.
    """
    paths = list(pointers)
    entries = list(dict.fromkeys(path.relative_to(root).parts[0] for path in paths))
    if _content_if_small(paths[0]).startswith(_LFS_SIGNATURE):
        return shell_line(["git", "-C", root, "lfs", "pull", f"--include={','.join(entries)}"])
    return shell_line(["datalad", "-C", root, "get", *map(Path, entries)])


def _content_if_small(path: Path) -> bytes:
    """Return a file's content if it is small enough to be a pointer, and otherwise no bytes."""
    try:
        if path.stat().st_size > _MAX_POINTER_BYTES:
            return b""
        return path.read_bytes()
    except OSError:  # the file's reader will say why it cannot be read
        return b""
