"""What a file is by its first bytes, so that one with the wrong ending is not called damaged."""

import re
import zipfile
from pathlib import Path
from typing import NamedTuple

from eegemo.core.errors import UserError

# Every signature lies within this many bytes, and they are enough to recognise text.
_HEAD_BYTES = 512
_EXPORT = "Save its data in a format that eegemo reads, such as EDF, .npz or CSV"
# These endings promise a binary format, so text under one of them is misnamed.
_BINARY_ENDINGS = (".npy", ".npz", ".fif", ".xdf", ".mat", ".set", ".pkl", ".dat")


class _Kind(NamedTuple):
    """A kind of file: what it is called, the endings that it may have, and the way on."""

    name: str
    endings: tuple[str, ...]
    remedy: str


def _readable(name: str, *endings: str) -> _Kind:
    """Return a kind of file that is read once it has the first of these endings."""
    return _Kind(name, endings, f"Rename it to end in {endings[0]}")


_KINDS_BY_SIGNATURE = {
    rb"\x93NUMPY": _readable("a single NumPy array", ".npy"),
    rb"MATLAB \d": _readable("a MATLAB file", ".mat", ".set"),
    rb"\0\0\0\x64\0\0\0\x1f": _readable("a FIF file", ".fif"),
    rb"XDF:": _readable("an XDF file", ".xdf"),
    rb"0       [ -~]{80}": _readable("an EDF file", ".edf"),
    rb"\xffBIOSEMI": _readable("a BDF file", ".bdf"),
    rb"\x1f\x8b\x08": _Kind("packed with gzip", (".gz", ".xdfz"), "Unpack it"),
    rb"BZh\d|\xfd7zXZ|7z\xbc\xaf|Rar!": _Kind("a packed archive", (), "Unpack it"),
    rb"\x80[\x02-\x05]": _Kind("a Python pickle", (".pkl", ".dat"), _EXPORT),
    rb"\x89HDF": _Kind("an HDF5 file", (), _EXPORT),
    rb"%PDF|\x89PNG|\xff\xd8\xff": _Kind("a picture or a PDF", (), "Use the data's own file"),
    rb"\0\x05\x16\x07": _Kind("macOS's note about another file", (), "Delete it"),
    rb"version https://git-lfs": _Kind(
        "only a pointer to its content", (), "Fetch that with `git lfs pull`"
    ),
    rb"(?i)\s*<(!doctype html|html)": _Kind(
        "a web page, as a failed download leaves one", (), "Download the file itself"
    ),
}
_TEXT = _Kind("text", (), "If it is a table of samples, rename it to end in .csv")
# Many formats are zip archives, and a member's name tells which.
_KINDS_BY_MEMBER = {
    r"xl/workbook\.xml": _Kind("an Excel workbook", (".xlsx", ".xlsm"), "Save it as CSV"),
    r"xl/workbook\.bin": _Kind("a binary Excel workbook", (), "Save it as XLSX or CSV"),
    r".*\.npy": _readable("a NumPy archive", ".npz"),
}
_ZIP = _Kind("a zip archive of other files", (), "Unpack it, and use the data within")


def refuse_other_kind(path: Path) -> None:
    """Refuse a file that could not be read, if it is of another kind than its ending says."""
    try:
        kind = _kind_of(path)
    except (OSError, zipfile.BadZipFile):
        return
    if kind and path.suffix.lower() not in kind.endings:
        raise UserError(f"{path} is {kind.name}, whatever its name says. {kind.remedy}.") from None


def _kind_of(path: Path) -> _Kind | None:
    """Return the kind of a file, or None if its first bytes do not tell."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    for signature, kind in _KINDS_BY_SIGNATURE.items():
        if re.match(signature, head):
            return kind
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        for pattern, kind in _KINDS_BY_MEMBER.items():
            if any(re.fullmatch(pattern, member) for member in members):
                return kind
        return _ZIP
    # Lines of digits rule out the start of a binary file, and a pickle of the oldest kind.
    is_table = re.fullmatch(rb"[\t\r\n -~]+", head) and re.search(rb"\d[,;\t ]+-?\d", head)
    return _TEXT if is_table and path.suffix.lower() in _BINARY_ENDINGS else None
