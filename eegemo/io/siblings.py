"""Finding the files that belong to a header, also after they were renamed or moved.

A BrainVision `.vhdr` or EEGLAB `.set` names the file that holds its samples, its *sibling*.
Renaming the files leaves that name as it was. So the header's *namesake*, the file with the same
name and the sibling's ending, is preferred wherever it exists.

For example, `s2.vhdr` may name `s1.eeg` because it was copied and renamed. `s2.eeg` is then read.
"""

from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from eegemo.core.errors import UserError
from eegemo.io.stored import warn_and_note


class Sibling(NamedTuple):
    """The file that holds a header's samples or markers.

    Attributes:
        path: The file to read, which may not exist.
        remark: Explains the choice of file. It is empty if the header names its namesake.
        is_doubtful: Whether the remark deserves a warning.
    """

    path: Path
    remark: str = ""
    is_doubtful: bool = False

    def notes(self, header: Path) -> list[str]:
        """Return the remark as the header's notes, and warn if the choice is doubtful."""
        if self.is_doubtful:
            warn_and_note(header, self.remark)
        return [self.remark] if self.remark else []

    def require(self, header: Path) -> Path:
        """Return the path, or refuse the header if the file is missing."""
        if not self.path.is_file():
            raise UserError(
                f"{header} keeps its samples in {self.path.name}, which is not there. "
                "Put that file beside it, under that name."
            )
        return self.path


def find_sibling(header: Path, stated_name: str, ending: str) -> Sibling:
    """Find a header's data or marker file: its namesake, or else the file that it names.

    Renaming files leaves the old name in the header, where it may now be another subject's file.

    Args:
        stated_name: The file's name as the header writes it, or "" if it gives none.
        ending: The ending to assume if the header gives no name.
    """
    # This class takes both / and \ for separators.
    written = PureWindowsPath(stated_name or f"{header.stem}{ending}")
    namesake = in_any_case(header.with_name(header.stem + written.suffix))
    named_file = header.parent / written.as_posix()
    if not named_file.is_file():
        # The header may still name a folder on the computer that made it.
        named_file = in_any_case(header.parent / written.name)

    if not named_file.is_file():
        if not namesake.is_file():
            return Sibling(named_file)
        remark = f"It names {written.name}, which is not there, so {namesake.name} is read."
        return Sibling(namesake, remark)

    if namesake.is_file():
        if namesake.samefile(named_file):
            return Sibling(namesake)
        remark = (
            f"It names {named_file.name}, but {namesake.name} lies beside it and is read instead, "
            f"so that two headers do not share one recording. If {named_file.name} is meant, "
            f"remove {namesake.name}."
        )
        return Sibling(namesake, remark, is_doubtful=True)

    other_header = named_file.with_suffix(header.suffix)
    if other_header.is_file():
        remark = (
            f"It names {named_file.name}, which belongs to {other_header.name}, so the two share "
            f"one recording. If that is a mistake, put {namesake.name} beside it."
        )
        return Sibling(named_file, remark, is_doubtful=True)
    return Sibling(named_file, f"It names {named_file.name}, which is read.")


def in_any_case(path: Path) -> Path:
    """Return `path`, or the one file whose name differs from it only in letter case."""
    if path.exists() or not path.parent.is_dir():
        return path
    matches = [file for file in path.parent.iterdir() if file.name.lower() == path.name.lower()]
    return matches[0] if len(matches) == 1 else path
