"""The cells of Excel workbooks, as the text that the sheet shows.

A table then means the same in a workbook as in a CSV file that was saved from it. xlrd reads the
older XLS format and openpyxl reads XLSX, and each is imported only for such a file.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from eegemo.core.errors import UserError
from eegemo.io.stored import parsing

# An XLSX file is a ZIP archive, and a small one can unpack to any size.
MAX_UNPACKED_BYTES = 100_000_000
# The empty cells before a filled cell take memory but no room in the file, so a small file can fill
# the memory. This limit counts empty cells too. It allows 100,000 rows of 300 columns.
MAX_SHEET_CELLS = 30_000_000
# The first bytes of each format.
_XLSX_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
# An XLSX workbook with a password begins like XLS, and holds a stream of this name.
_ENCRYPTED_STREAM = "EncryptedPackage".encode("utf-16-le")

# A row's number, counting from 1, and its cells.
NumberedRow = tuple[int, list[str]]


def is_workbook(content: bytes) -> bool:
    """Return whether a file is XLS or XLSX by its content, whatever its ending."""
    return content.startswith((_XLSX_SIGNATURE, _XLS_SIGNATURE))


def read_sheets(path: Path, content: bytes) -> Iterator[list[NumberedRow]]:
    """Yield the rows of each visible sheet. Empty rows may be missing."""
    if content.startswith(_XLS_SIGNATURE):
        if _ENCRYPTED_STREAM in content:
            raise UserError(f"{path} is locked with a password. Save it without one.")
        return iter(_xls_sheets(path, content))
    return _xlsx_sheets(path, content)


def check_sheet_size(path: Path, n_cells: int) -> None:
    """Refuse a sheet that has more than `MAX_SHEET_CELLS` cells, counting the empty cells."""
    if n_cells > MAX_SHEET_CELLS:
        raise UserError(
            f"{path} has a sheet over the limit of {MAX_SHEET_CELLS:,} cells, counting empty ones. "
            "Delete the unused rows and columns, or copy just the table to a new workbook."
        )


def _xls_sheets(path: Path, content: bytes) -> list[list[NumberedRow]]:
    """Return the rows of each visible sheet of an XLS workbook."""
    import xlrd

    with parsing(path, "an XLS workbook without a password"):
        book = xlrd.open_workbook(
            file_contents=content,
            formatting_info=True,
            ragged_rows=True,
            logfile=io.StringIO(),  # xlrd would print its warnings
        )
        # A visibility of 0 means visible.
        return [_xls_rows(book, sheet) for sheet in book.sheets() if sheet.visibility == 0]


def _xls_rows(book: Any, sheet: Any) -> list[NumberedRow]:
    """Return the rows of one of xlrd's sheets, with each cell as text."""
    rows = []
    for number, cells in enumerate(sheet.get_rows(), start=1):
        rows.append((number, [_xls_text(book, cell) for cell in cells]))
    return rows


def _xls_text(book: Any, cell: Any) -> str:
    """Return what an XLS cell shows. xlrd gives errors, dates and booleans as numbers."""
    import xlrd

    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    if cell.ctype == xlrd.XL_CELL_DATE:
        moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
        is_time_of_day = cell.value < 1  # the value counts days
        return _as_shown(moment.time() if is_time_of_day else moment, None)
    value = bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
    style = book.xf_list[cell.xf_index]
    number_format = book.format_map.get(style.format_key)
    return _as_shown(value, number_format.format_str if number_format else None)


def _xlsx_sheets(path: Path, content: bytes) -> Iterator[list[NumberedRow]]:
    """Yield the visible sheets one by one, so that those after the table are never parsed."""
    import openpyxl

    with parsing(path, "an XLSX workbook"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked_bytes = sum(member.file_size for member in archive.infolist())
        if unpacked_bytes > MAX_UNPACKED_BYTES:
            raise UserError(
                f"{path} unpacks to over {MAX_UNPACKED_BYTES // 10**6} MB, the limit for a table. "
                "Save just the table's sheet as CSV."
            )
        # openpyxl gives either a formula or its stored result, so the book is opened both ways.
        values = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=False)
    for value_sheet, formula_sheet in zip(values.worksheets, formulas.worksheets, strict=True):
        if value_sheet.sheet_state == "visible":
            with parsing(path, "an XLSX workbook"):
                rows = _xlsx_rows(path, value_sheet, formula_sheet)
            yield rows


def _xlsx_rows(path: Path, value_sheet: Any, formula_sheet: Any) -> list[NumberedRow]:
    """Return the rows of a sheet, given as its stored results and as its formulas."""
    # Some programs declare a wrong size.
    value_sheet.reset_dimensions()
    formula_sheet.reset_dimensions()
    rows = []
    n_cells = 0
    row_pairs = zip(value_sheet.iter_rows(), formula_sheet.iter_rows(), strict=True)
    for number, (value_cells, formula_cells) in enumerate(row_pairs, start=1):
        if value_cells:
            n_cells += len(value_cells)
            check_sheet_size(path, n_cells)
            rows.append((number, list(map(_xlsx_text, value_cells, formula_cells))))
    return rows


def _xlsx_text(value_cell: Any, formula_cell: Any) -> str:
    """Return what an XLSX cell shows, or its formula if that was never computed."""
    if value_cell.value is not None:
        return _as_shown(value_cell.value, value_cell.number_format)
    # Such a formula must not pass for an empty cell. One whose result is "" has a type of text.
    is_uncomputed = formula_cell.data_type == "f" and value_cell.data_type == "n"
    return str(formula_cell.value) if is_uncomputed else ""


def _as_shown(value: Any, number_format: str | None) -> str:
    """Return a value as a sheet shows it: `TRUE`, `7` and not `7.0`, and a date with no time."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float) and float(value).is_integer():
        # A cell that shows 01 holds the number 1 with the format 00.
        if number_format and re.fullmatch("0+", number_format):
            return str(int(value)).zfill(len(number_format))
        return str(int(value))
    return str(value).removesuffix(" 00:00:00")
