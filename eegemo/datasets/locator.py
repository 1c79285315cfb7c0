"""Finding the files that a table names, even if it was written on another operating system."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

from eegemo.core.errors import UserError, warn

# A table that eegemo wrote spells a path's byte like this if it is not UTF-8.
_ESCAPED_BYTE = re.compile(r"\\u(dc[89a-f][0-9a-f])")


class Locator:
    """Resolves a table's paths, so that all spellings of one file give the same `Path`.

    Args:
        table: The table's own path. Relative paths count from its folder.
    """

    def __init__(self, table: Path) -> None:
        self.table = table
        # For the real path of each file, the path by which the table first named it.
        self._first_spellings: dict[Path, Path] = {}
        # For each file that was taken for a path of another computer, that path.
        self._foreign_paths: dict[Path, PureWindowsPath] = {}

    def find(self, text: str) -> Path:
        """Return the absolute path that a cell means. The file need not exist."""
        text = _ESCAPED_BYTE.sub(lambda match: chr(int(match[1], 16)), text)
        path = self._interpret(text.strip("\"'"))
        # Only the folder is resolved, because a symbolic link's target may lack the file's suffix.
        path = path.parent.resolve() / path.name
        return self._first_spellings.setdefault(path.resolve(), path)

    def _interpret(self, text: str) -> Path:
        """Take a path literally if that file exists, and otherwise as Windows would take it."""
        literal = self.table.parent / Path(text).expanduser()
        if literal.exists():
            return literal
        windows_path = PureWindowsPath(text)
        if windows_path.drive:
            return self._find_foreign(windows_path)
        path = self.table.parent / text.replace("\\", "/")
        return _follow_loosely(Path(path.anchor), path.parts[1:]) or path

    def _find_foreign(self, written: PureWindowsPath) -> Path:
        r"""For `C:\study\s1\a.edf`, try `study/s1/a.edf`, `s1/a.edf` and `a.edf` beside the table.

        Raises:
            UserError: None of them exists, or another path has already been taken as that file.
        """
        path = None
        for n_dropped in range(1, len(written.parts)):
            path = _follow_loosely(self.table.parent, written.parts[n_dropped:])
            if path is not None:
                break
        if path is None or self._foreign_paths.get(path, written) != written:
            raise UserError(f"{written} is not on this computer. Write it relative to the table.")
        if not self._foreign_paths:
            warn(
                f"{self.table} has paths from another computer: {written} is taken as {path}, "
                "and the others likewise. To be sure, write them relative to the table."
            )
        self._foreign_paths[path] = written
        return path


def _follow_loosely(folder: Path, parts: Sequence[str]) -> Path | None:
    """Follow a path as Windows and macOS do, ignoring case and the encoding of accents.

    Return None if a part matches nothing, or matches several files.
    """
    path = folder
    for part in parts:
        if not path.is_dir():
            return None
        if (path / part).exists():
            path /= part
            continue
        matches = [child for child in path.iterdir() if _loose_key(child.name) == _loose_key(part)]
        if len(matches) != 1:
            return None
        path = matches[0]
    return path


def _loose_key(name: str) -> str:
    """Return a key that is equal for names that differ only in case or in how accents are coded."""
    return unicodedata.normalize("NFC", name).casefold()
