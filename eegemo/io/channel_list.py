"""The channels' names that a user gives: in a text, or in a file that lists them.

A file has a channel in each row, in the recording's order. It is a table with a column of names,
as EEGLAB's `.ced` and BIDS's `channels.tsv` are; or has one name among numbers in each row, as
`.locs` and `.sfp` have; or holds nothing but names.
"""

import csv
import difflib
import itertools
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from eegemo.core.errors import UserError, warn
from eegemo.core.settings import as_list
from eegemo.core.text import listed
from eegemo.electrodes.names import Kind, canonical_name
from eegemo.io.columns import SKIP
from eegemo.io.stored import typed_columns
from eegemo.io.text.decoding import detect_encoding

# No list of channels is larger, so such a file is a recording that was named by mistake.
_MAX_BYTES = 2**20
_KINDS_OF_FILE = "a .locs, .loc, .ced or channels.tsv file, or a plain list of names"
_KNOWN_ENDINGS = (".locs", ".loc", ".ced", ".tsv", ".csv", ".txt")
# Any other ending is in lower case, unlike the electrode in a label such as EEG.AF3.
_OTHER_ENDING = re.compile(r"\.[a-z]{2,5}")
# The headers of a column of names. The first that a table has is taken.
_NAME_HEADERS = (
    "name",
    "names",
    "label",
    "labels",
    "electrode",
    "electrodes",
    "channel",
    "channels",
)
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)(e[-+]?\d+)?|nan", re.IGNORECASE)
_COMMENT_MARKS = ("#", "%", "//", "```")

_Row = list[str]


def names_in_named_file(value: object) -> list[str] | None:
    """Return the names in the file that a user's value names. None means that it names no file.

    A value that looks like a file's name is never taken for an electrode's.
    """
    if isinstance(value, list | tuple) and len(value) == 1:
        (value,) = value
    if not isinstance(value, str | os.PathLike):
        return None
    text = os.fspath(value)
    if canonical_name(text):
        return None
    try:
        path = Path(text).expanduser()
        is_file = path.is_file()
        is_meant_as_file = isinstance(value, os.PathLike) or _looks_like_file(path)
    except (OSError, RuntimeError):  # a list of names may be too long for a path
        return None
    if is_file:
        return read_channel_list(path)
    if is_meant_as_file:
        raise UserError(
            f"There is no file {text}. {_nearest_file(path)}Give {_KINDS_OF_FILE}, or the names "
            "themselves."
        )
    return None


def as_channel_names(value: object) -> object:
    """Let `dataset.channel_names` be a file that lists them. The key then holds the names."""
    try:
        return names_in_named_file(value) or as_list(value)
    except UserError as error:
        raise ValueError(str(error).removesuffix(".")) from None  # it becomes part of a sentence


def _looks_like_file(path: Path) -> bool:
    """Whether a text has a file's ending, lies in a folder, or lacks only a file's ending."""
    if path.suffix.lower() in _KNOWN_ENDINGS:
        return True
    if _OTHER_ENDING.fullmatch(path.suffix) and "," not in path.name:
        return True
    if len(path.parts) > 1 and path.parent.is_dir():
        return True
    return any(Path(f"{path}{ending}").is_file() for ending in _KNOWN_ENDINGS)


def _nearest_file(path: Path) -> str:
    """Return a sentence that names the file which was probably meant, if there is one."""
    try:
        names = [entry.name for entry in path.parent.iterdir()]
    except OSError:
        return ""
    nearest = difflib.get_close_matches(path.name, names, n=1)
    return f"Did you mean {path.parent / nearest[0]}? " if nearest else ""


def read_channel_list(path: Path) -> list[str]:
    """Return a name for each channel that a file lists, and - for one whose type is no EEG."""
    rows = _read_rows(path)
    for index, row in enumerate(rows):
        header = [cell.lower() for cell in row]
        if name_header := next((name for name in _NAME_HEADERS if name in header), None):
            names = _names_in_table(path, header, name_header, rows[index + 1 :])
            break
    else:
        names = _names_without_header(path, rows)
    # EEGLAB pads its labels with dots. Fiducials have a position, but were not recorded.
    names = [name.rstrip(".") for name in names if not name.lower().startswith("fid")]
    if not any(names):
        raise UserError(f"{path} names no channel. Give {_KINDS_OF_FILE}.")
    return names


def _read_rows(path: Path) -> list[_Row]:
    """Return the cells of each line that is neither empty nor a comment."""
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    refusal = UserError(f"{path} is no list of channels. Give {_KINDS_OF_FILE}, as text.")
    try:
        text = content.decode(detect_encoding(path, content))
    except (UnicodeDecodeError, UserError):
        raise refusal from None
    if len(content) > _MAX_BYTES or "\0" in text:
        raise refusal

    lines = unicodedata.normalize("NFKC", text).splitlines()
    lines = [line for line in lines if not line.lstrip().startswith(_COMMENT_MARKS)]
    delimiter = max("\t;,", key=lambda mark: sum(mark in line for line in lines))
    try:
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        raise refusal from None
    filled_rows = []
    for row in rows:
        cells = [cell.strip().strip("[]'\"") for cell in row]
        if any(cells):
            filled_rows.append(_split_at_spaces(cells[0]) if len(cells) == 1 else cells)
    return filled_rows


def _split_at_spaces(line: str) -> _Row:
    """Split a line that has no other delimiter, unless it is one label such as `EOG left`."""
    words = line.split()
    is_label = len(words) == 2 and words[0].upper() in ("EEG", "EOG", "EMG", "ECG")
    return [line] if is_label else words


def _names_in_table(path: Path, header: _Row, name_header: str, rows: Sequence[_Row]) -> list[str]:
    """Return the column of names, with what the columns `type` and `status` say applied."""
    channels = [dict(zip(header, row, strict=False)) for row in rows]
    _require_order(path, [channel.get("number", "") for channel in channels])
    channels = [channel for channel in channels if channel.get("type", "").upper() != "FID"]
    labels = [channel.get(name_header, "") for channel in channels]
    if not all(labels) or all(map(_NUMBER.fullmatch, labels)):
        raise UserError(f"{path} lacks a name under {name_header}. Give one in each row, or -.")
    bad = [channel[name_header] for channel in channels if channel.get("status") == "bad"]
    if bad:
        warn(f"{path} marks {listed(bad)} as bad. Only its names and types are used.")

    types = [channel.get("type", "").replace("n/a", "") for channel in channels]
    names = []
    for column in typed_columns(labels, types, "", None):
        if column.kind is Kind.NOT_EEG:
            names.append(SKIP)
        elif column.kind is Kind.EYE and "EOG" not in column.label.upper():
            names.append(f"EOG {column.label}")  # an eye channel is known by its name
        else:
            names.append(column.label)
    return names


def _names_without_header(path: Path, rows: Sequence[_Row]) -> list[str]:
    """Return the one name among each row's numbers, or every cell of a file without numbers."""
    cells = [cell for row in rows for cell in row if cell]
    if not any(map(_NUMBER.fullmatch, cells)):
        return cells
    names = []
    for row in rows:
        words = [cell for cell in row if cell and not _NUMBER.fullmatch(cell)]
        if len(words) != 1:
            raise UserError(
                f"{path} does not have one channel's name in its row {' '.join(row)[:60]!r}. "
                f"Give {_KINDS_OF_FILE}."
            )
        names += words
    _require_order(path, [row[0] for row in rows])
    return names


def _require_order(path: Path, first_cells: Sequence[str]) -> None:
    """Refuse rows that are numbered out of order, since either order may be the recording's."""
    if not all(cell.isdecimal() for cell in first_cells):
        return
    for earlier, later in itertools.pairwise(map(int, first_cells)):
        if later < earlier:
            raise UserError(
                f"{path} lists channel {later} after channel {earlier}. Put its rows in the "
                "recording's order, and number them so."
            )
