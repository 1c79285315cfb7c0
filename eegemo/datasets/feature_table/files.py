"""The files of a table of features, and their rows joined end to end.

A *part* is a text file or a workbook's sheet. The names in `dataset.pattern` become columns.
"""

import functools
import glob
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegemo.core.account import note_left_out, note_used
from eegemo.core.errors import UserError
from eegemo.core.text import listed, natural_key
from eegemo.datasets.feature_table.roles import RATING, usual_role, why_no_feature
from eegemo.datasets.path_pattern import PathPattern
from eegemo.io.text.large_table import Column, Sheet, Storage, read_large_table
from eegemo.io.text.table import column_name

TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".xls")


class TableFile(NamedTuple):
    """A file, with what changes whenever it does, so that no stale reading of it is used.

    Attributes:
        name: Its path within the folder.
        fields: What each name of `dataset.pattern` stands for in that path.
    """

    path: Path
    name: str
    fields: tuple[tuple[str, str], ...]
    state: tuple[int, ...]


class Part(NamedTuple):
    """A text file or a sheet, and its name in messages."""

    name: str
    file: TableFile
    sheet: Sheet


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of all the parts.

    Attributes:
        columns: By `column_name`. A part that lacks a column has empty cells in it.
        part_of_row: An index into `parts`.
        lines: Each row's line within its part.
        parts: Their sheets have no columns left.
        absent: For each column that some part lacks, the first such part's name.
        sheets_left_out: The names of the sheets that hold no part of the table.
    """

    columns: dict[str, Column]
    part_of_row: np.ndarray
    lines: np.ndarray
    parts: list[Part]
    absent: dict[str, str]
    sheets_left_out: list[str]

    @property
    def title(self) -> str:
        """The table's name in messages."""
        return listed([part.name for part in self.parts], most=2)

    def place_of(self, row: int) -> str:
        """Return such text as "a.csv, line 7"."""
        return f"{self.parts[self.part_of_row[row]].name}, line {self.lines[row]}"

    def note(self, is_meant: np.ndarray, reason: str | None = None) -> None:
        """Note these rows in the account: as left out for a reason, or without one as used."""
        rows = np.flatnonzero(is_meant)
        begins_run = np.ones(len(rows), bool)
        begins_run[1:] = (np.diff(self.lines[rows]) != 1) | (np.diff(self.part_of_row[rows]) != 0)
        firsts = rows[begins_run]
        lasts = rows[np.roll(begins_run, -1)]
        for index, part in enumerate(self.parts):
            in_part = self.part_of_row[firsts] == index
            starts = self.lines[firsts[in_part]].tolist()
            stops = (self.lines[lasts[in_part]] + 1).tolist()
            runs = list(map(range, starts, stops))
            if reason:
                note_left_out("row", runs, reason, part.name)
            else:
                note_used("row", runs, "as windows", part.name)


def find_files(root: Path | None, pattern: str | None) -> tuple[TableFile, ...]:
    """List the tables that `dataset.root` names: a file, a folder, or a path with `*` in it."""
    if root is None:
        raise UserError("dataset=table needs dataset.root: a CSV, TSV or XLSX table of features.")
    if root.is_file():
        folder = root.parent
        paths = [root]
    elif root.is_dir():
        folder = root
        paths = _tables_among(root, list(root.rglob("*")))
    else:
        folder = next(parent for parent in root.parents if parent.is_dir())
        matches = glob.glob(str(root.relative_to(folder)), root_dir=folder, recursive=True)  # noqa: PTH207
        paths = _tables_among(folder, [folder / match for match in matches])

    path_pattern = PathPattern(pattern) if pattern else None
    files = []
    for path in sorted(paths, key=natural_key):
        name = path.relative_to(folder).as_posix()
        fields = path_pattern.match(name) if path_pattern else {}
        if fields is None:
            note_left_out("file", [path], "not matched by dataset.pattern")
            continue
        if path_pattern and path_pattern.is_ambiguous(name):
            raise UserError(
                f"dataset.pattern={pattern} can divide {name} in more than one way. Rename the "
                "file, or write more of its name in the pattern."
            )
        stat = path.stat()
        state = (stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
        files.append(TableFile(path, name, tuple(fields.items()), state))
    if paths and not files:
        example = paths[0].relative_to(folder).as_posix()
        raise UserError(f"dataset.pattern={pattern} matches no table, such as {example}. Mend it.")
    if not files:
        cause = "holds no CSV, TSV or XLSX table" if root.is_dir() else "does not exist"
        raise UserError(f"dataset.root: {root} {cause}. Check the path.")
    return tuple(files)


def _tables_among(folder: Path, paths: Sequence[Path]) -> list[Path]:
    """Keep the files that may be tables. Hidden files and Excel's lock files are not input."""
    tables = []
    for path in paths:
        is_hidden = any(name.startswith((".", "~$")) for name in path.relative_to(folder).parts)
        if is_hidden or not path.is_file():
            continue
        if path.suffix.lower() in TABLE_ENDINGS:
            tables.append(path)
        else:
            note_left_out("file", [path], "not a CSV, TSV or XLSX table")
    return tables


def storage_by_name(name: str) -> Storage:
    """Return how a column is stored, unless a key gives it another role."""
    _, role = usual_role(name) or (0, None)
    if role in ("time", "window"):
        return "exact"
    return "text" if role or why_no_feature(name) == RATING else "compact"


# A command asks for its table many times, and a sweep's jobs ask for the same one.
@functools.lru_cache(maxsize=1)
def read_rows(
    files: tuple[TableFile, ...], storages: frozenset[tuple[str, Storage]], encoding: str | None
) -> Rows:
    """Parse the files. `storages` are the exceptions to `storage_by_name`, by `column_name`."""
    exceptions = dict(storages)

    def storage_of(name: str) -> Storage:
        return exceptions.get(column_name(name)) or storage_by_name(name)

    parts = []
    sheets_left_out = []
    for file in files:
        sheets = read_large_table(file.path, storage_of, encoding)
        widest = max(sheets, key=lambda sheet: len(sheet.columns))
        for sheet in sheets:
            name = file.name if len(sheets) == 1 else f"{file.name} (sheet {sheet.number})"
            if len(sheet.lines) and _names_in(sheet) == _names_in(widest):
                _add_fields(sheet, file)
                parts.append(Part(name, file, sheet))
            else:
                sheets_left_out.append(name)
    columns, absent = _joined_columns(parts)
    n_rows = [len(part.sheet.lines) for part in parts]
    part_of_row = np.repeat(np.arange(len(parts), dtype=np.int32), n_rows)
    lines = np.concatenate([part.sheet.lines for part in parts])
    return Rows(columns, part_of_row, lines, parts, absent, sheets_left_out)


def _names_in(sheet: Sheet) -> set[str]:
    """Return the `column_name`s of a sheet."""
    return {column_name(column.name) for column in sheet.columns}


def _add_fields(sheet: Sheet, file: TableFile) -> None:
    """Add a column for each name of `dataset.pattern`."""
    for name, value in file.fields:
        if name in _names_in(sheet):
            raise UserError(
                f"{file.name} has a column {name}, and dataset.pattern has {{{name}}} too. Write * "
                "in its place in the pattern."
            )
        sheet.columns.append(Column.filled(name, value, len(sheet.lines)))


def _joined_columns(parts: Sequence[Part]) -> tuple[dict[str, Column], dict[str, str]]:
    """Join the parts' columns by name, and empty the parts. Also return `Rows.absent`."""
    columns_of_parts = []
    names: dict[str, str] = {}
    for part in parts:
        columns_of_parts.append({column_name(column.name): column for column in part.sheet.columns})
        for key, column in columns_of_parts[-1].items():
            names.setdefault(key, column.name)
        part.sheet.columns.clear()

    joined = {}
    absent: dict[str, str] = {}
    for key, name in names.items():
        pieces = []
        for part, columns in zip(parts, columns_of_parts, strict=True):
            if key in columns:
                pieces.append(columns.pop(key))
            else:
                absent.setdefault(key, part.name)
                pieces.append(Column.filled(name, "", len(part.sheet.lines)))
        joined[key] = Column.joined(pieces)
    return joined, absent
