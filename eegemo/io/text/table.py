"""Small CSV, TSV, XLSX and XLS tables, as users and spreadsheets really save them.

A table, such as a manifest or a list of ratings, is found by the names of the columns that the
caller needs. A file has several possible *readings*: one for each delimiter if it is text, and one
for each sheet if it is a workbook. The first row in any reading that has those names is the header,
so titles above it do no harm.

Cells stay text, so that a subject `01` keeps its zero. `Table.number` parses one on demand.

UTF-8 and UTF-16 are recognised. GBK and Windows-1252 are guessed, with a warning, and any other
encoding needs `dataset.encoding`. Semicolons with decimal commas, empty rows and trailing
separators are accepted.
"""

import csv
import functools
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from eegemo.core.errors import UserError, warn
from eegemo.electrodes.names import repeated
from eegemo.io.text.decoding import GUESSED_ENCODINGS, decimal_mark, detect_encoding, parse_number
from eegemo.io.text.workbooks import NumberedRow, check_sheet_size, is_workbook, read_sheets

# A table is held in memory as text. A file over these limits is more likely a recording.
MAX_TABLE_BYTES = 20_000_000
MAX_TABLE_ROWS = 100_000
# The header is looked for among this many rows, so that a wrong reading is given up early.
_HEADER_SEARCH_ROWS = 50
_DELIMITERS = ",;\t|"
# A refusal lists this many possible names and quotes this much of a header, so that it stays short.
_MAX_NAMES_LISTED = 6
_MAX_HEADER_CHARACTERS = 200
# A table for `str.translate` that removes what copying and pasting leaves in a cell: byte-order
# marks, spaces of no width, marks of writing direction, DOS's end of file and zeros.
_REMOVE_INVISIBLE = str.maketrans("", "", "\ufeff\u200b\u200e\u200f\u202a\u202c\x1a\0")
_NON_ASCII_WORD = re.compile(r"\w*[^\0-\x7f]\w*")
_ENCODING_ADVICE = (
    "Save the table as CSV UTF-8, or for a manifest set dataset.encoding: cp1251 is Russian, "
    "cp932 Japanese and cp949 Korean."
)


@dataclass(frozen=True)
class Row:
    """One row that is not empty.

    Attributes:
        line: Its line in the file, or row in the sheet, counting from 1.
        cells: Trimmed text under every column's name; empty where the row has nothing.
        fault: Why its cells cannot be trusted, if it does not fit the header.
    """

    line: int
    cells: dict[str, str]
    fault: str | None = None

    def __getitem__(self, column: str) -> str:
        """Return a cell's text, or "" if the table has no such column."""
        return self.cells.get(column, "")


@dataclass(frozen=True)
class Table:
    """The rows below a header. Column names are in lower case, with `_` between words."""

    path: Path
    columns: list[str]
    rows: list[Row]
    decimal: str | None  # the file's decimal mark, where it shows one

    def number(self, row: Row, column: str) -> float:
        """Return the number in a cell, or NaN if the cell is empty."""
        try:
            return parse_number(row[column], self.decimal)
        except ValueError as error:
            raise UserError(
                f"{self.path}, line {row.line}: {column} {error}. Correct that cell."
            ) from None


class _Reading(NamedTuple):
    """One way to split a file into rows and cells. A workbook's sheet has no delimiter."""

    rows: Iterable[NumberedRow]
    delimiter: str | None = None


def read_table(
    path: Path,
    required: Sequence[str],
    *,
    any_of: Sequence[str] = (),
    keep_faulty: bool = False,
    encoding: str | None = None,
) -> Table:
    """Read the table whose header is the first row with all the `required` column names.

    Args:
        any_of: If given, the header must also have one of these names, and a second column.
        keep_faulty: Mark a row that does not fit the header by `Row.fault`, instead of refusing it.
        encoding: The codec of a text file, such as cp1251, in place of a guess.
    """
    # With no name to find, any delimiter would seem to fit, so that of BIDS is taken.
    delimiters = _DELIMITERS if required or any_of else "\t"
    required_names = [column_name(name) for name in required]
    rejected_headers = []
    for reading in _readings(path, delimiters, encoding):
        rows = _filled_rows(reading.rows)
        for _, cells in itertools.islice(rows, _HEADER_SEARCH_ROWS):
            header = [column_name(cell) for cell in cells]
            if _has_columns(header, required_names, any_of):
                # `rows` is an iterator, so it goes on from below the header.
                return _build_table(path, header, rows, reading.delimiter, keep_faulty)
            rejected_headers.append(header)
    raise _no_header_error(path, rejected_headers, required_names, any_of)


def read_cells(path: Path) -> list[list[str]]:
    """Return the first visible sheet of a workbook as trimmed text, in rows of one length.

    This serves a sheet that has no single header row. A merged cell has its text at its top left.
    """
    content = _read_bytes(path)
    if not is_workbook(content):
        raise UserError(f"{path} is not an XLS or XLSX workbook. Copy or download it again.")
    first_sheet = next(read_sheets(path, content), [])
    cells_by_row = dict(first_sheet)
    n_rows = max(cells_by_row, default=0)
    n_columns = max(map(len, cells_by_row.values()), default=0)
    check_sheet_size(path, n_rows * n_columns)
    grid = []
    for number in range(1, n_rows + 1):
        cells = [trim_cell(cell) for cell in cells_by_row.get(number, [])]
        grid.append(cells + [""] * (n_columns - len(cells)))
    return grid


@functools.lru_cache(maxsize=1024)
def column_name(text: str) -> str:
    """Return a header's cell in standard form: `Baseline Start (s)` gives `baseline_start`."""
    name = trim_cell(text).lstrip("# ").lower()
    name = re.sub(r"\s*[(\[](s|sec|seconds)[)\]]$", "", name)
    return re.sub(r"[\s_-]+", "_", name)


def refuse_rows(path: Path, faults: Iterable[tuple[int, str]]) -> None:
    """If there are any (line, cause) pairs, raise one error that lists them all."""
    sorted_faults = sorted(set(faults))
    if not sorted_faults:
        return
    n_rows = len({line for line, _ in sorted_faults})
    count = "1 faulty row" if n_rows == 1 else f"{n_rows} faulty rows"
    listing = "\n".join(f"  line {line}: {cause.rstrip('.')}." for line, cause in sorted_faults)
    raise UserError(f"{path} has {count} to correct or remove:\n{listing}")


def _readings(path: Path, delimiters: str, encoding: str | None) -> Iterator[_Reading]:
    """Yield each sheet of a workbook, or a text file as each of the delimiters splits it."""
    content = _read_bytes(path)
    if is_workbook(content):
        for sheet in read_sheets(path, content):
            yield _Reading(sheet)
    else:
        text = _decode(path, content, encoding)
        for delimiter in delimiters:
            yield _Reading(_split_text(path, text, delimiter), delimiter)


def _read_bytes(path: Path) -> bytes:
    """Return a table's bytes. Refuse a file that is missing, too large or of another program."""
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "does not exist"
        raise UserError(f"{path} {cause}. Give the path of a CSV, TSV or XLSX table.")
    try:
        with path.open("rb") as file:
            content = file.read(MAX_TABLE_BYTES + 1)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    if len(content) > MAX_TABLE_BYTES:
        raise UserError(
            f"{path} is over the limit of {MAX_TABLE_BYTES // 10**6} MB for a table. "
            "Check that it is the table and not a recording."
        )
    if path.suffix.lower() in (".ods", ".numbers"):
        raise UserError(f"{path} is an ODS or Numbers workbook. Save it as plain XLSX or CSV.")
    return content


def _decode(path: Path, content: bytes, user_encoding: str | None) -> str:
    """Return a table's text. If the encoding is a guess, warn with a word for the user to check."""
    encoding = detect_encoding(path, content, user_encoding)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        cause = (
            f"not in the encoding {user_encoding}" if user_encoding else "in an unknown encoding"
        )
        raise UserError(
            f"{path}, line {line}: the text is truncated or {cause}. {_ENCODING_ADVICE}"
        ) from None
    is_guess = user_encoding is None and encoding in GUESSED_ENCODINGS
    word = _NON_ASCII_WORD.search(text) if is_guess else None
    if word:
        warn(
            f"{path} is not UTF-8 and was read as {GUESSED_ENCODINGS[encoding]}. "
            f"Check that {word[0]!r} is not garbled. {_ENCODING_ADVICE}"
        )
    return text


def _split_text(path: Path, text: str, delimiter: str) -> Iterator[NumberedRow]:
    """Yield each row with the line on which it begins. A quoted cell may span several lines."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise UserError(f"{path}, line {line}: {error}. Check its quotation marks.") from None


def _filled_rows(rows: Iterable[NumberedRow]) -> Iterator[NumberedRow]:
    """Yield the rows that are not empty, with their cells trimmed."""
    for line, cells in rows:
        trimmed = [trim_cell(cell) for cell in cells]
        if any(trimmed):
            yield line, trimmed


def trim_cell(cell: str) -> str:
    """Remove invisible characters and outer spaces, and normalise accents to Unicode's NFC."""
    return unicodedata.normalize("NFC", cell.translate(_REMOVE_INVISIBLE)).strip()


def _has_columns(header: list[str], required: list[str], any_of: Sequence[str]) -> bool:
    """Return whether a row could be the header. `read_table` describes the arguments."""
    names = {name for name in header if name}
    if not names or not names.issuperset(required):
        return False
    if not any_of:
        return True
    has_second_column = len(names) > 1
    return has_second_column and any(name in names for name in any_of)


def _no_header_error(
    path: Path, rejected_headers: list[list[str]], required: list[str], any_of: Sequence[str]
) -> UserError:
    """Return the refusal of a file without the header. It quotes the row that came nearest."""
    if not any(any(header) for header in rejected_headers):
        with_columns = f" with {', '.join(required)}" if required else ""
        return UserError(f"{path} is empty. It needs a header{with_columns}, and rows.")
    nearest = max(rejected_headers, key=lambda header: len(set(header) & set(required)))
    quoted_header = ", ".join(name for name in nearest if name)[:_MAX_HEADER_CHARACTERS]
    if any_of:
        return UserError(
            f"{path} needs a column named {' or '.join(any_of[:_MAX_NAMES_LISTED])}, and another "
            f"beside it. Its header seems to be: {quoted_header}."
        )
    missing = [name for name in required if name not in nearest]
    return UserError(
        f"{path} has no column named {' or '.join(missing)}. "
        f"Its header seems to be: {quoted_header}. It needs the columns {', '.join(required)}."
    )


def _build_table(
    path: Path,
    header: list[str],
    body: Iterable[NumberedRow],
    delimiter: str | None,
    keep_faulty: bool,
) -> Table:
    """Put the cells of each row below the header under their columns' names."""
    columns = [name for name in header if name]
    if duplicates := repeated(columns):
        raise UserError(f"{path} has two columns named {duplicates[0]}. Rename or remove one.")

    rows = []
    for line, cells in body:
        if _repeats_header(cells, header):
            continue
        cells_by_name = dict.fromkeys(columns, "")
        for name, cell in zip(header, cells, strict=False):
            if name:
                cells_by_name[name] = cell
        # A workbook keeps its cells apart, so only text can be split wrongly.
        fault = _splitting_fault(header, cells, delimiter) if delimiter else None
        rows.append(Row(line, cells_by_name, fault))
        if len(rows) > MAX_TABLE_ROWS:
            raise UserError(f"{path} is over the limit of {MAX_TABLE_ROWS:,} rows. Split it.")
    if not keep_faulty:
        refuse_rows(path, [(row.line, row.fault) for row in rows if row.fault])

    if delimiter is None:
        return Table(path, columns, rows, decimal=".")  # `workbooks` writes decimal points
    all_cells = itertools.chain.from_iterable(row.cells.values() for row in rows)
    return Table(path, columns, rows, decimal_mark(all_cells, delimiter))


def _repeats_header(cells: list[str], header: list[str]) -> bool:
    """Return whether a row is the header again, as in tables that were joined end to end."""
    if column_name(cells[0]) != header[0]:
        return False  # the first cell is enough to rule out nearly every row
    return [column_name(cell) for cell in cells] == header


def _splitting_fault(header: list[str], cells: list[str], delimiter: str) -> str | None:
    """Return why a row of text seems to have been split in the wrong places, or None."""
    named_width = max(index for index, name in enumerate(header) if name) + 1
    # Unnamed columns may end the header. The very last of them is only a trailing delimiter.
    allowed_width = max(named_width, len(header) - 1)
    if any(cells[allowed_width:]):
        return f"it has more cells than the header; put quotes around any that hold {delimiter!r}"
    # A cell with a line break and a whole row's delimiters holds what should be further rows.
    delimiters_per_row = named_width - 1
    if delimiters_per_row > 0:
        for cell in cells:
            if "\n" in cell and cell.count(delimiter) >= delimiters_per_row:
                return "a quotation mark is never closed, and swallows the lines below"
    return None
