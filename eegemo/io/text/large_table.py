"""Tables of mostly numbers, of any length, read into an array for each column.

`table` keeps every cell as text, which suits a manifest. Here pandas parses a *chunk* of rows at a
time, so time and memory grow in step with the file. A workbook's sheet is passed through the same
parser as text. A *word* is a cell that is neither a number nor empty.
"""

import codecs
import contextlib
import csv
import functools
import io
import itertools
import re
import statistics
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, TextIO

import numpy as np

from eegemo.core.errors import UserError
from eegemo.electrodes.names import repeated
from eegemo.io.text.decoding import decimal_mark, detect_encoding, parse_number
from eegemo.io.text.dialect import SPACES, find_delimiter, split_line
from eegemo.io.text.table import column_name, trim_cell
from eegemo.io.text.workbooks import NumberedRow, is_workbook, read_sheets

if TYPE_CHECKING:
    import pandas as pd

# `text` keeps a subject's `01` as it is. `exact` is float64, which a time stamp needs.
Storage = Literal["text", "exact", "compact"]

# A folder is judged by this many of its tables.
MAX_PEEKED_FILES = 3
# The layout is worked out from this much of a file.
_HEAD_BYTES = 2**20
_HEAD_LINES = 100
# This many columns are enough to show the decimal mark.
_DECIMAL_SEARCH_COLUMNS = 64
# A chunk has about this many cells, which bounds the parser's own memory.
_CHUNK_CELLS = 4_000_000
# What spreadsheets and programs write for a number that could not be computed.
_NO_NUMBER = re.compile(r"#(?:DIV/0!|NUM!|VALUE!)|[+-]?(?:inf(?:inity)?|∞)|\?", re.IGNORECASE)
_TOO_MANY_CELLS = re.compile(r"Expected \d+ fields in line (\d+)")


@dataclass(frozen=True, eq=False)
class Column:
    """The cells under one name.

    Attributes:
        name: As the header spells it.
        numbers: NaN where a cell is empty, infinite or a word. All NaN if it is stored as text.
        words: Each word, or "" for any other cell. None if the column has no word.
    """

    name: str
    numbers: np.ndarray
    words: np.ndarray | None = None

    @classmethod
    def joined(cls, pieces: Sequence["Column"]) -> "Column":
        """Put the pieces of a column end to end."""
        if len(pieces) == 1:
            return pieces[0]
        numbers = np.concatenate([piece.numbers for piece in pieces])
        if all(piece.words is None for piece in pieces):
            return cls(pieces[0].name, numbers)
        return cls(pieces[0].name, numbers, np.concatenate([piece.texts() for piece in pieces]))

    @classmethod
    def filled(cls, name: str, word: str, n_rows: int) -> "Column":
        """Return a column with this word in every row, or with "" an empty column."""
        words = np.full(n_rows, word, object) if word else None
        return cls(name, np.full(n_rows, np.nan, np.float32), words)

    def texts(self) -> np.ndarray:
        """Return `words`, also for a column that has none."""
        return np.full(len(self.numbers), "", object) if self.words is None else self.words


class Sheet(NamedTuple):
    """A text file, or one sheet of a workbook.

    Attributes:
        number: Its place among the workbook's visible sheets, counted from 1.
        lines: The line in the file of each row that is not empty.
        columns: Empty if the sheet holds no table.
    """

    number: int
    lines: np.ndarray
    columns: list[Column]


class Layout(NamedTuple):
    """How a table is written.

    Attributes:
        header_line: The header's line, counted from 1.
        first_rows: The cells of some rows below it.
    """

    names: list[str]
    header_line: int
    delimiter: str
    decimal: str | None
    first_rows: list[list[str]]


def read_large_table(
    path: Path, storage_of: Callable[[str], Storage], encoding: str | None = None
) -> list[Sheet]:
    """Read a CSV, TSV, XLSX or XLS file. `storage_of` is asked for each column's name."""
    sheets = []
    for number, file in enumerate(_as_text(path, encoding), start=1):
        with _explaining_faults(path):
            layout = _layout_of(list(itertools.islice(file, _HEAD_LINES)))
            if layout is None:
                sheets.append(Sheet(number, np.empty(0, int), []))
                continue
            if twice := repeated([column_name(name) for name in layout.names]):
                raise UserError(f"{path} has two columns named {twice[0]}. Rename or remove one.")
            file.seek(0)
            sheets.append(Sheet(number, *_read_rows(path, file, layout, storage_of)))
    if not any(len(sheet.lines) for sheet in sheets):
        raise UserError(
            f"{path} holds no table of numbers. It needs a header that names every column, and "
            "below it a row for each window."
        )
    return sheets


def peek(path: Path) -> Layout | None:
    """Return the layout of a file's first table without parsing its rows, or None for no table."""
    for file in _as_text(path, None):
        with _explaining_faults(path):
            if layout := _layout_of(list(itertools.islice(file, _HEAD_LINES))):
                return layout
    return None


def _as_text(path: Path, encoding: str | None) -> Iterator[TextIO]:
    """Yield a text file, opened, or each sheet of a workbook as such a file."""
    if path.suffix.lower() in (".zip", ".gz", ".ods", ".numbers"):
        raise UserError(f"{path} is no CSV, TSV or XLSX file. Unpack it, or save it as one.")
    with _explaining_faults(path), path.open("rb") as binary:
        head = binary.read(_HEAD_BYTES)
    if is_workbook(head):
        yield from map(io.StringIO, _sheets_as_text(path, path.read_bytes()))
        return
    codec = detect_encoding(path, head, encoding)
    if codecs.lookup(codec).name == "utf-8":
        codec = "utf-8-sig"
    with path.open(encoding=codec) as file:
        yield file


# `peek` must parse a whole workbook, so it is kept for the reading that follows.
@functools.lru_cache(maxsize=MAX_PEEKED_FILES)
def _sheets_as_text(path: Path, content: bytes) -> list[str]:
    """Return each visible sheet of a workbook as CSV."""
    return [_sheet_as_text(rows) for rows in read_sheets(path, content)]


def _sheet_as_text(rows: Sequence[NumberedRow]) -> str:
    """Write a sheet as CSV, with each row on the line of its own number."""
    cells_by_line = dict(rows)
    file = io.StringIO()
    writer = csv.writer(file, lineterminator="\n")
    for line in range(1, max(cells_by_line, default=0) + 1):
        cells = cells_by_line.get(line, [])
        writer.writerow([" ".join(cell.splitlines()) for cell in cells])
    return file.getvalue()


@contextlib.contextmanager
def _explaining_faults(path: Path) -> Iterator[None]:
    """Turn a fault in opening or decoding a file into a refusal."""
    try:
        yield
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except UnicodeError as error:
        raise UserError(
            f"{path} is truncated, or in an unknown encoding. Save it as CSV UTF-8, or set "
            "dataset.encoding: cp1251 is Russian, cp932 Japanese and cp949 Korean."
        ) from error


# The header


def _layout_of(lines: list[str]) -> Layout | None:
    """Find the header: the fullest row above the first row of numbers, so titles do no harm."""
    delimiter = find_delimiter(lines)
    rows = [split_line(line, delimiter) for line in lines]
    n_filled = [sum(map(bool, cells)) for cells in rows]
    with_numbers = [index for index, cells in enumerate(rows) if any(map(_is_number, cells))]
    if with_numbers and _is_numbering(rows[with_numbers[0]]):
        with_numbers.pop(0)
    if not with_numbers:
        return None
    typical_n_filled = statistics.median_high(n_filled[index] for index in with_numbers)
    first_row = next(index for index in with_numbers if n_filled[index] > typical_n_filled / 2)
    header = max(range(first_row), key=n_filled.__getitem__, default=None)
    if header is None or n_filled[header] <= typical_n_filled / 2:
        return None

    names = [trim_cell(name).lstrip("# ") for name in rows[header]]
    while names and not names[-1]:
        names.pop()
    # An unnamed column is called what pandas calls it, since a table may have passed through that.
    names = [name or f"Unnamed: {index}" for index, name in enumerate(names)]
    first_rows = rows[first_row:]
    cells = itertools.chain.from_iterable(row[:_DECIMAL_SEARCH_COLUMNS] for row in first_rows)
    return Layout(names, header + 1, delimiter, decimal_mark(cells, delimiter), first_rows)


def _is_number(cell: str) -> bool:
    """Whether a cell holds a number, with either decimal mark."""
    try:
        return not np.isnan(parse_number(cell, "."))
    except ValueError:
        return False


def _is_numbering(cells: list[str]) -> bool:
    """Whether a row's numbers count up from 0 or 1, as in the header that pandas gives an array."""
    numbers = [cell for cell in cells if _is_number(cell)]
    counting = [str(number) for number in range(len(numbers) + 1)]
    return len(numbers) > 1 and numbers in (counting[:-1], counting[1:])


# The rows


def _read_rows(
    path: Path, file: TextIO, layout: Layout, storage_of: Callable[[str], Storage]
) -> tuple[np.ndarray, list[Column]]:
    """Return the line of each row, and the columns."""
    storages = [storage_of(name) for name in layout.names]
    lines = [np.empty(0, int)]
    pieces: list[list[Column]] = [[] for _ in layout.names]
    for chunk in _chunks(path, file, layout, storages):
        lines.append(chunk.index.to_numpy())
        for index, name in enumerate(layout.names):
            pieces[index].append(_column_of(chunk[index], name, storages[index], layout.decimal))
    columns = []
    while pieces:  # Each column's pieces are freed as it is joined.
        columns.append(Column.joined(pieces.pop(0)))
    return np.concatenate(lines), columns


def _chunks(
    path: Path, file: TextIO, layout: Layout, storages: Sequence[Storage]
) -> Iterator["pd.DataFrame"]:
    """Yield the rows, indexed by their lines, but no empty row and no repeat of the header."""
    import pandas as pd

    for _ in range(layout.header_line):
        file.readline()
    n_columns = len(layout.names)
    # Without a known decimal mark, every cell must be judged by itself.
    as_text = [
        index
        for index, storage in enumerate(storages)
        if storage == "text" or layout.decimal is None
    ]
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.ParserWarning):
            reader = pd.read_csv(
                file,
                sep=r"\s+" if layout.delimiter == SPACES else layout.delimiter,
                decimal=layout.decimal or ".",
                header=None,
                names=range(n_columns + 1),  # The spare column shows a row that is too long.
                index_col=False,
                dtype=dict.fromkeys(as_text, object),
                keep_default_na=False,  # `NA` and `None` may be a subject and a class.
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
                chunksize=max(1, _CHUNK_CELLS // n_columns),
            )
            for chunk in reader:
                chunk.index += layout.header_line + 1
                overlong = chunk.index[chunk[n_columns].notna()]
                if len(overlong):
                    raise _too_many_cells(path, overlong[0], layout)
                yield chunk[chunk.notna().any(axis=1) & ~_repeats_header(chunk, layout)]
    except pd.errors.ParserError as error:
        if match := _TOO_MANY_CELLS.search(str(error)):
            raise _too_many_cells(path, layout.header_line + int(match[1]), layout) from None
        raise UserError(
            f"{path} cannot be split into cells ({str(error).strip()}). Check its quotation marks."
        ) from None


def _too_many_cells(path: Path, line: int, layout: Layout) -> UserError:
    """Return the refusal of a row that is longer than the header."""
    return UserError(
        f"{path}, line {line}: there are more cells than the header's {len(layout.names)}. Name "
        f"every column, and put quotes around any cell that holds {layout.delimiter!r}."
    )


def _repeats_header(chunk: "pd.DataFrame", layout: Layout) -> "pd.Series":
    """Return which rows are the header again, as in tables that were joined end to end."""
    last = len(layout.names) - 1
    return (chunk[last] == layout.names[last]) & (chunk[last // 2] == layout.names[last // 2])


def _column_of(cells: "pd.Series", name: str, storage: Storage, decimal: str | None) -> Column:
    """Turn one column of a chunk into numbers and words."""
    dtype = np.float64 if storage == "exact" else np.float32
    words = None
    if cells.dtype.kind in "iuf":
        numbers = cells.to_numpy()
    else:
        codes, distinct = cells.fillna("").astype(str).factorize()
        parsed = [_parse(cell, storage, decimal) for cell in distinct]
        numbers = np.array([number for number, _ in parsed], float)[codes]
        if any(word for _, word in parsed):
            words = np.array([word for _, word in parsed], object)[codes]
    with np.errstate(over="ignore"):
        numbers = numbers.astype(dtype)
    numbers[np.isinf(numbers)] = np.nan
    return Column(name, numbers, words)


def _parse(cell: str, storage: Storage, decimal: str | None) -> tuple[float, str]:
    """Return a cell's number and its word, of which it has one at most."""
    cell = trim_cell(cell)
    if storage == "text":
        # A name needs no decimal mark, and a rating is then read alike from every file.
        is_decimal = decimal == "," and re.fullmatch(r"[+-]?\d+,\d+(?:[eE][+-]?\d+)?", cell)
        return np.nan, cell.replace(",", ".") if is_decimal else cell
    if decimal == ".":
        with contextlib.suppress(ValueError):
            return float(cell), ""  # much faster than `parse_number`
    try:
        return parse_number(cell, decimal), ""
    except ValueError:
        return np.nan, "" if _NO_NUMBER.fullmatch(cell) else cell
