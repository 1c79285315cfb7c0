"""Small CSV, TSV, XLSX and XLS tables, as users and spreadsheets really save them."""

import csv
import functools
import io
import itertools
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eegemo.core.errors import UserError, warn
from eegemo.electrodes.names import repeated
from eegemo.io.stored import parsing
from eegemo.io.text.decoding import GUESSED_ENCODINGS, decimal_mark, detect_encoding, parse_number

MAX_UNPACKED_BYTES = 100_000_000
_MAX_COLUMNS = 256
_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

_Sheets = Iterator[Iterator[tuple[int, list[str]]]]


def is_workbook(content: bytes) -> bool:
    return content.startswith((_XLSX, _XLS))


def read_sheets(path: Path, content: bytes) -> _Sheets:
    """For each visible sheet, its rows with their numbers."""
    return _xls_sheets(path, content) if content.startswith(_XLS) else _xlsx_sheets(path, content)


def _xls_sheets(path: Path, content: bytes) -> _Sheets:
    import xlrd

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return _shown(moment.time() if cell.value < 1 else moment, "")
        value = bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return _shown(value, style and style.format_str)

    with parsing(path, "an XLS workbook without a password"):
        book = xlrd.open_workbook(
            file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
        )
        sheets = [
            [(number, list(map(text, cells))) for number, cells in enumerate(sheet.get_rows(), 1)]
            for sheet in book.sheets()
            if not sheet.visibility
        ]
    return map(iter, sheets)


def _xlsx_sheets(path: Path, content: bytes) -> _Sheets:
    import openpyxl

    with parsing(path, "an XLSX workbook"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > MAX_UNPACKED_BYTES:
            raise UserError(
                f"{path} unpacks to over {MAX_UNPACKED_BYTES // 10**6} MB, the limit for a table. "
                "Save just the table's sheet as CSV."
            )
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
            for computed in (True, False)
        )
    for sheet, sources in zip(values.worksheets, formulas.worksheets, strict=True):
        if sheet.sheet_state == "visible":
            with parsing(path, "an XLSX workbook"):
                rows = list(_rows(sheet, sources))
            yield iter(rows)


def _rows(sheet: Any, sources: Any) -> Iterator[tuple[int, list[str]]]:
    for view in (sheet, sources):
        view.reset_dimensions()  # some programs declare a wrong size
    pairs = zip(sheet.iter_rows(), sources.iter_rows(), strict=True)
    for number, (cells, written) in enumerate(pairs, start=1):
        if cells:
            yield number, list(map(_text, cells[:_MAX_COLUMNS], written))


def _text(cell: Any, written: Any) -> str:
    value = cell.value
    if value is None:
        # A formula that was never computed must not pass for an empty cell.
        return str(written.value) if written.data_type == "f" and cell.data_type == "n" else ""
    return _shown(value, cell.number_format)


def _shown(value: Any, number_format: str | None) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float) and float(value).is_integer():
        # A cell that shows 01 holds the number 1 with the format 00.
        width = len(number_format) if number_format and re.fullmatch("0+", number_format) else 0
        return f"{int(value):0{width}d}"
    return str(value).removesuffix(" 00:00:00")


MAX_TABLE_BYTES = 20_000_000
MAX_TABLE_ROWS = 100_000
_HEADER_SEARCH_ROWS = 50
_DELIMITERS = ",;\t|"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u202a\u202c\x1a\0"))
_NAME_THE_ENCODING = (
    "Save the table as CSV UTF-8, or for a manifest set dataset.encoding: cp1251 is Russian, "
    "cp932 Japanese and cp949 Korean."
)

_Lines = Iterator[tuple[int, list[str]]]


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
        return self.cells.get(column, "")


@dataclass(frozen=True)
class Table:
    """The rows below a header. Column names are in lower case, with `_` between words."""

    path: Path
    columns: list[str]
    rows: list[Row]
    decimal: str | None  # the file's decimal mark, where it shows one

    def number(self, row: Row, column: str) -> float:
        """The number in a cell, or NaN if the cell is empty."""
        try:
            return parse_number(row[column], self.decimal)
        except ValueError as error:
            raise UserError(
                f"{self.path}, line {row.line}: {column} {error}. Correct that cell."
            ) from None


def read_table(
    path: Path,
    required: Sequence[str],
    *,
    any_of: Sequence[str] = (),
    keep_faulty: bool = False,
    encoding: str | None = None,
) -> Table:
    """Read the table whose header is the first row with all the `required` column names.

    With `any_of`, it must also have one of those, and a second column.
    Rows that do not fit the header are refused, or with `keep_faulty` marked by `Row.fault`.
    `encoding` names the codec of a text file, such as cp1251, in place of a guess.
    """
    content = _read_bytes(path)
    # With no name to find, any delimiter would do, so that of BIDS comes first.
    delimiters = _DELIMITERS if required or any_of else "\t"
    readings = (
        (("", sheet) for sheet in read_sheets(path, content))
        if is_workbook(content)
        else _split_each_way(path, _decode(path, content, encoding), delimiters)
    )
    wanted = [column_name(name) for name in required]
    nearest: list[str] = []
    for delimiter, lines in readings:
        filled = ((n, row) for n, cells in lines if any(row := [_trim(cell) for cell in cells]))
        for _, cells in itertools.islice(filled, _HEADER_SEARCH_ROWS):
            header = [column_name(cell) for cell in cells]
            has_any = not any_of or (set(any_of) & set(header) and len(set(header) - {""}) > 1)
            if set(wanted) <= set(header) and has_any:
                return _build(path, header, filled, delimiter, keep_faulty)
            if not nearest or len(set(wanted) & set(header)) > len(set(wanted) & set(nearest)):
                nearest = header
    if not nearest:
        named = f" with {', '.join(wanted)}" if wanted else ""
        raise UserError(f"{path} is empty. It needs a header{named}, and rows.")
    if any_of:
        raise UserError(
            f"{path} needs a column named {' or '.join(any_of[:6])}, and another beside it. "
            f"Its header seems to be: {', '.join(filter(None, nearest))[:200]}."
        )
    raise UserError(
        f"{path} has no column named {' or '.join(n for n in wanted if n not in nearest)}. "
        f"Its header seems to be: {', '.join(filter(None, nearest))[:200]}. "
        f"It needs the columns {', '.join(wanted)}."
    )


def read_cells(path: Path) -> list[list[str]]:
    """The first visible sheet of a workbook as trimmed text, in rows of one length.

    For a sheet without a single header row. A merged cell has its text at its top left.
    """
    content = _read_bytes(path)
    if not is_workbook(content):
        raise UserError(f"{path} is not an XLS or XLSX workbook. Copy or download it again.")
    rows = dict(next(read_sheets(path, content), iter(())))
    width = max(map(len, rows.values()), default=0)
    listed = (rows.get(number, []) for number in range(1, max(rows, default=0) + 1))
    return [[*map(_trim, cells), *[""] * (width - len(cells))] for cells in listed]


@functools.lru_cache(maxsize=1024)
def column_name(text: str) -> str:
    """`Baseline Start (s)` and `baseline-start` are both `baseline_start`."""
    name = re.sub(r"\s*[(\[](s|sec|seconds)[)\]]$", "", _trim(text).lstrip("# ").lower())
    return re.sub(r"[\s_-]+", "_", name)


def _trim(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).strip()


def _read_bytes(path: Path) -> bytes:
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


def _decode(path: Path, content: bytes, stated: str | None) -> str:
    encoding = detect_encoding(path, content, stated)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        cause = f"not in the encoding {stated}" if stated else "in an unknown encoding"
        raise UserError(
            f"{path}, line {line}: the text is truncated or {cause}. {_NAME_THE_ENCODING}"
        ) from None
    is_guess = stated is None and encoding in GUESSED_ENCODINGS
    if is_guess and (word := re.search(r"\w*[^\0-\x7f]\w*", text)):
        warn(
            f"{path} is not UTF-8 and was read as {GUESSED_ENCODINGS[encoding]}. "
            f"Check that {word[0]!r} is not garbled. {_NAME_THE_ENCODING}"
        )
    return text


def _split_each_way(path: Path, text: str, delimiters: str) -> Iterator[tuple[str, _Lines]]:
    def split(delimiter: str) -> _Lines:
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        line = 1
        try:
            for cells in reader:
                yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise UserError(f"{path}, line {line}: {error}. Check its quotation marks.") from None

    return ((delimiter, split(delimiter)) for delimiter in delimiters)


def _build(
    path: Path,
    header: list[str],
    lines: Iterable[tuple[int, list[str]]],
    delimiter: str,
    keep_faulty: bool,
) -> Table:
    columns = [name for name in header if name]
    if twice := repeated(columns):
        raise UserError(f"{path} has two columns named {twice[0]}. Rename or remove one.")
    rows = []
    for line, cells in lines:
        # Tables that were joined end to end repeat their header.
        if column_name(cells[0]) == header[0] and list(map(column_name, cells)) == header:
            continue
        named = dict.fromkeys(columns, "") | {
            n: c for n, c in zip(header, cells, strict=False) if n
        }
        rows.append(Row(line, named, _misfit(header, cells, delimiter) if delimiter else None))
        if len(rows) > MAX_TABLE_ROWS:
            raise UserError(f"{path} is over the limit of {MAX_TABLE_ROWS:,} rows. Split it.")
    if not keep_faulty:
        refuse_rows(path, [(row.line, row.fault) for row in rows if row.fault])
    every_cell = (cell for row in rows for cell in row.cells.values())
    decimal = decimal_mark(every_cell, delimiter) if delimiter else "."
    return Table(path, columns, rows, decimal)


def _misfit(header: list[str], cells: list[str], delimiter: str) -> str | None:
    width = max(index for index, name in enumerate(header) if name) + 1
    if any(cells[max(width, len(header) - 1) :]):
        return f"it has more cells than the header; put quotes around any that hold {delimiter!r}"
    if any(cell.count(delimiter) >= width - 1 > 0 and "\n" in cell for cell in cells):
        return "a quotation mark is never closed, and swallows the lines below"
    return None


def refuse_rows(path: Path, faults: Iterable[tuple[int, str]]) -> None:
    """If there are any (line, cause) pairs, raise one error that lists them all."""
    if listed := sorted(set(faults)):
        count = len({line for line, _ in listed})
        lines = "\n".join(f"  line {line}: {cause.rstrip('.')}." for line, cause in listed)
        rows = "1 faulty row" if count == 1 else f"{count} faulty rows"
        raise UserError(f"{path} has {rows} to correct or remove:\n{lines}")
