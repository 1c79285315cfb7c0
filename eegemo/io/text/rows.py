"""Parsing the rows of a text recording into arrays, a block of lines at a time.

Each block is first given to NumPy, which is fast but takes only plain numbers. If it has anything
else, such as quotation marks, a comment or an empty cell, it is parsed line by line. That parser
also raises the errors, since it knows each line's number.

The end of a file gets a check of its own, because a recorder that is stopped may leave its last
line half written. Its last lines, with which that line is compared, are called the *tail*.

An *event row* holds an event and no EEG. A *filler row* is a row of zeros that a recorder writes as
it starts. Neither is a sample.
"""

import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.io.events import code_label
from eegemo.io.stored import Truncation
from eegemo.io.text.clock import parse_time
from eegemo.io.text.decoding import MAX_QUOTED_CHARACTERS, parse_number
from eegemo.io.text.dialect import SPACES, Dialect, split_line

# A larger block takes more memory, and sends more lines to the slow parser with one odd line.
_BLOCK_CHARACTERS = 2**20
# The last line of a file is compared with the others of this many, to see whether it is whole.
_TAIL_LINES = 20
# A spreadsheet's totals are looked for in this many of the last lines.
_SUMMARY_SEARCH_LINES = 5
_DOS_END_OF_FILE = "\x1a"
_COMMENT = re.compile(r"%|#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #N/A or #DIV/0!
_SUMMARY_ROW = re.compile(r"\W*(?:totals?|sum|mean|average)\b", re.IGNORECASE)
# Four letters in a row, which tell a title from a time stamp or a count.
_WORD = re.compile(r"[^\W\d_]{4}")


class MarkerIds(dict[str, int]):
    """Gives each marker cell an id when it is first looked up, so that markers fit in an array.

    Cells that mean the same, such as `7` and `7.0`, share an id. The id 0 means no marker. This is
    a dict so that NumPy can look up every row's cell without calling Python code.

    Attributes:
        labels: The label of each id.
    """

    def __init__(self, decimal: str | None) -> None:
        self.decimal = decimal
        self.labels = [""]
        self._id_by_label = {"": 0}

    def __missing__(self, cell: str) -> int:
        """Assign the id of a cell that is seen for the first time. `dict` calls this."""
        label = self._label_of(cell)
        if label not in self._id_by_label:
            self._id_by_label[label] = len(self.labels)
            self.labels.append(label)
        self[cell] = self._id_by_label[label]
        return self[cell]

    def _label_of(self, cell: str) -> str:
        """Return the label that a cell stands for, or "" for a cell that is 0 or empty."""
        try:
            code = parse_number(cell, self.decimal)
        except ValueError:
            return cell.strip()
        is_marker = abs(code) > 0  # neither 0 nor NaN
        return code_label(code) if is_marker else ""


class CellIds(MarkerIds):
    """Gives ids as `MarkerIds` does, but only an empty cell has the id 0, and 0 is a value."""

    def _label_of(self, cell: str) -> str:
        """Return a cell's number in its plainest spelling, or else its text."""
        try:
            number = parse_number(cell, self.decimal)
        except ValueError:
            return cell.strip()
        return cell.strip() if np.isnan(number) else code_label(number)


class RowParser:
    """Parses the chosen columns of a text recording, with its time stamps, counter and markers.

    Attributes:
        signal_columns: The columns to read as samples, in ascending order.
        timing_columns: The columns of the clock and the counter.
        marker_columns: The columns whose cells become ids of `marker_ids`.
        extra_columns: The timing columns followed by the marker columns.
        event_rows: For each row that has a marker but no EEG, the next sample's number and the
            marker's label.
        truncation: Set once `blocks` has found the last line half written.
    """

    def __init__(self, path: Path, dialect: Dialect, signal_columns: list[int]) -> None:
        self.path = path
        self.dialect = dialect
        self.signal_columns = signal_columns
        self.timing_columns = [
            column for column in _timing_columns(dialect) if column not in signal_columns
        ]
        self.marker_columns = [
            column for column in dialect.marker_columns if column not in signal_columns
        ]
        self.extra_columns = self.timing_columns + self.marker_columns
        self.marker_ids = MarkerIds(dialect.decimal)
        self.event_rows: list[tuple[int, str]] = []
        self.truncation: Truncation | None = None
        self._min_cells = max(dialect.min_cells, signal_columns[-1] + 1)
        self._n_samples = 0
        # A row of separators alone is harmless at the end of a file. Among the samples it may
        # stand for a lost one. So its line's number is pending until a sample follows.
        self._pending_empty_line: int | None = None
        self._first_skipped_line: int | None = None

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield arrays with a row per sample: the signal columns, and then the extra columns.

        An empty cell is NaN.
        """
        with self.path.open(encoding=self.dialect.encoding, errors="replace") as file:
            lines_above = list(itertools.islice(file, self.dialect.first_sample_line))
            line_number = len(lines_above) + 1
            lines = file.readlines(_BLOCK_CHARACTERS)
            while lines:
                # Reading ahead shows which block is the last, and gives it a tail to compare.
                lookahead = list(itertools.islice(file, _TAIL_LINES))
                if len(lookahead) < _TAIL_LINES:
                    lines = self._trim_end_of_file(lines + lookahead, line_number)
                    lookahead = []
                block = self._parse_with_numpy(lines)
                if block is None:
                    block = self._parse_line_by_line(lines, line_number)
                self._n_samples += len(block)
                line_number += len(lines)
                yield block
                lines = lookahead + file.readlines(_BLOCK_CHARACTERS)
        if self._first_skipped_line:
            warn(
                f"{self.path}: empty rows, from line {self._first_skipped_line} on, were skipped. "
                "If they stand for lost samples, write NaN in their cells."
            )

    def _trim_end_of_file(self, lines: list[str], first_line_number: int) -> list[str]:
        """Drop blank last lines and a half-written one, and refuse a row of totals."""
        while lines and not lines[-1].strip(f" \n\0{_DOS_END_OF_FILE}"):
            lines.pop()
        for index in range(max(0, len(lines) - _SUMMARY_SEARCH_LINES), len(lines)):
            if _SUMMARY_ROW.match(lines[index]):
                raise UserError(
                    f"{self.path}, line {first_line_number + index}: a summary is no sample. "
                    "Delete it."
                )
        if len(lines) > 1 and self._is_half_written(lines[-1].rstrip("\0"), lines[-_TAIL_LINES:-1]):
            lines.pop()
            line_number = first_line_number + len(lines)
            self.truncation = Truncation(sign=f"line {line_number} is half written")
        return lines

    def _is_half_written(self, line: str, earlier_lines: list[str]) -> bool:
        """Return whether a file's last line is incomplete, judging by the lines before it."""
        cells = split_line(line, self.dialect.delimiter)
        earlier_rows = [split_line(earlier, self.dialect.delimiter) for earlier in earlier_lines]
        if _COMMENT.match(line) or not any(cells):
            return False
        if len(cells) < self._min_cells:
            # If the other rows are as short, the header is at fault, and the parser says so.
            return any(len(row) >= self._min_cells for row in earlier_rows)
        if line.endswith("\n"):
            return False
        earlier_rows_are_longer = all(any(row[len(cells) :]) for row in earlier_rows)
        return earlier_rows_are_longer or self._last_cell_is_cut(cells, earlier_rows)

    def _last_cell_is_cut(self, cells: list[str], earlier_rows: list[list[str]]) -> bool:
        """Return whether a row's last cell is empty or has too few decimals, unlike those above."""
        column = len(cells) - 1
        cells_above = [row[column] if column < len(row) else "" for row in earlier_rows]
        if cells[column] in ("", "-"):
            are_all_numbers = all(re.search(r"\d$", cell) for cell in cells_above)
            return are_all_numbers and column not in self.marker_columns  # a marker may be empty
        # Fewer decimals are a sign only if a whole tail of rows have one fixed number of them.
        decimals_above = {_count_decimals(cell) for cell in cells_above}
        is_fixed = len(earlier_rows) == _TAIL_LINES - 1 and len(decimals_above) == 1
        return is_fixed and _count_decimals(cells[column]) < min(decimals_above)

    def _parse_with_numpy(self, lines: list[str]) -> np.ndarray | None:
        """Parse rows of plain numbers quickly. Return None if any row needs the slow parser."""
        dialect = self.dialect
        text = "".join(lines)
        if dialect.decimal is None or '"' in text or self._pending_empty_line or not text.strip():
            return None
        widths = _row_widths(lines, dialect.delimiter)
        if min(widths) < self._min_cells or max(widths) > len(dialect.columns):
            return None
        if dialect.decimal == ",":
            # NumPy needs decimal points. Swapping is safe only if neither mark has another use.
            if "." in text or "," in dialect.delimiter:
                return None
            lines = [line.replace(",", ".") for line in lines]

        # A last column of markers may be absent from all these rows.
        present_markers = [column for column in self.marker_columns if column < max(widths)]
        try:
            block = np.loadtxt(
                lines,
                delimiter=None if dialect.delimiter == SPACES else dialect.delimiter[0],
                comments=None,
                usecols=self.signal_columns + self.timing_columns + present_markers,
                converters=self._numpy_converters(present_markers),
                ndmin=2,
            )
        except ValueError:
            return None
        if n_absent := len(self.marker_columns) - len(present_markers):
            block = np.pad(block, ((0, 0), (0, n_absent)))
        return block

    def _numpy_converters(
        self, marker_columns: list[int]
    ) -> dict[int | str, Callable[[str], float]]:
        """Return a parser for each timing and marker column, whose cells may not be numbers."""

        def time_of(cell: str) -> float:
            return parse_time(cell, ".")

        def id_with_commas_restored(cell: str) -> int:
            return self.marker_ids[cell.replace(".", ",")]

        converters: dict[int | str, Callable[[str], float]] = {}
        for column in self.timing_columns:
            converters[column] = time_of
        for column in marker_columns:
            if self.dialect.decimal == ",":
                converters[column] = id_with_commas_restored
            else:
                converters[column] = self.marker_ids.__getitem__
        if self.dialect.has_filler_row and self.dialect.counter_column is not None:
            # OpenBCI's counter is always a number, which NumPy parses faster by itself.
            converters.pop(self.dialect.counter_column, None)
        return converters

    def _parse_line_by_line(self, lines: list[str], first_line_number: int) -> np.ndarray:
        """Parse rows of any kind. Skip comments and empty rows, and set event rows aside."""
        n_columns = len(self.dialect.columns)
        blank_characters = f" \n{_DOS_END_OF_FILE}"
        rows: list[list[float]] = []
        for line_number, line in enumerate(lines, first_line_number):
            if not line.strip(blank_characters) or _COMMENT.match(line):
                continue
            cells = split_line(line, self.dialect.delimiter)
            if not any(cells):
                self._pending_empty_line = line_number
                continue

            n_cells = len(cells)
            cells += [""] * (n_columns - n_cells)
            has_signal = any(cells[column] for column in self.signal_columns)
            if self.dialect.has_event_rows and not has_signal:
                self._record_event_row(cells, next_sample=self._n_samples + len(rows))
                continue
            if n_cells < self._min_cells or any(cells[n_columns:]):
                raise self._width_error(line_number, n_cells)
            if not has_signal:
                self._refuse_title(cells, line_number)

            if self._first_skipped_line is None:
                self._first_skipped_line = self._pending_empty_line
            self._pending_empty_line = None
            rows.append(self._parse_cells(cells, line_number))
        width = len(self.signal_columns) + len(self.extra_columns)
        return np.array(rows, dtype=np.float64).reshape(-1, width)

    def _record_event_row(self, cells: list[str], next_sample: int) -> None:
        """Add the markers of a row that has no EEG to `event_rows`."""
        for column in self.marker_columns:
            if cells[column]:
                self.event_rows.append((next_sample, cells[column]))

    def _refuse_title(self, cells: list[str], line_number: int) -> None:
        """Refuse a row that has only a word in its first cell. It would pass for a lost sample."""
        is_title = _WORD.search(cells[0]) and not any(cells[1:])
        if is_title and 0 not in self.marker_columns:
            title = cells[0][:MAX_QUOTED_CHARACTERS]
            raise UserError(f"{self.path}, line {line_number}: {title!r} is no sample. Delete it.")

    def _width_error(self, line_number: int, n_cells: int) -> UserError:
        """Return the refusal of a row with too few or too many cells."""
        if n_cells < self._min_cells:
            expected = self._min_cells
            advice = "The file may be truncated: copy it again, or delete that line"
        else:
            expected = len(self.dialect.columns)
            advice = "Name every column, and use a decimal point if commas separate the cells"
        return UserError(
            f"{self.path}, line {line_number}: {n_cells} cells where {expected} belong. {advice}."
        )

    def _parse_cells(self, cells: list[str], line_number: int) -> list[float]:
        """Return one sample's signal values, timing values and marker ids, in that order."""
        signals = [
            self._parse_signal(cells[column], line_number, column) for column in self.signal_columns
        ]
        times = [parse_time(cells[column], self.dialect.decimal) for column in self.timing_columns]
        markers = [self.marker_ids[cells[column]] for column in self.marker_columns]
        return [*signals, *times, *markers]

    def _parse_signal(self, cell: str, line_number: int, column: int) -> float:
        """Return the number in a signal's cell, or refuse the cell by its line and column."""
        if self.dialect.decimal == ".":
            try:
                return float(cell)  # much faster than `parse_number`
            except ValueError:
                pass
        try:
            return parse_number(cell, self.dialect.decimal)
        except ValueError as error:
            name = self.dialect.columns[column].label or f"column {column + 1}"
            raise UserError(
                f"{self.path}, line {line_number}: {name} {error}. Correct that cell or line."
            ) from None


def _timing_columns(dialect: Dialect) -> list[int]:
    """Return the columns that are needed to measure the rate and to find breaks."""
    columns = []
    if dialect.clock:
        columns.append(dialect.clock.column)
        if dialect.clock.milliseconds_column is not None:
            columns.append(dialect.clock.milliseconds_column)
    # The counter shows which rows are filler, and shows the breaks where there is no clock.
    needs_counter = dialect.has_filler_row or not dialect.clock
    if needs_counter and dialect.counter_column is not None:
        columns.append(dialect.counter_column)
    return columns


def _row_widths(lines: list[str], delimiter: str) -> set[int]:
    """Return the numbers of cells that occur in these lines. A trailing delimiter adds none."""
    if delimiter == SPACES:
        return {len(line.split()) for line in lines}
    trailing_delimiter = f"{delimiter}\n"
    return {line.removesuffix(trailing_delimiter).count(delimiter) + 1 for line in lines}


def _count_decimals(cell: str) -> int:
    """Count the digits after the decimal mark: `1.250` has 3."""
    match = re.search(r"[.,](\d*)$", cell)
    return len(match[1]) if match else 0
