"""LaTeX tables that compile and stay on the page, whatever their texts.

A float cannot break across pages, so a tall table becomes several floats, its *parts*. Only TeX
knows the true sizes. They are estimated here for the `article` class, whose page is among the
smallest: widths in characters, and heights in lines.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from eegemo.reporting.latex_text import escape, printed_length, shorten, wrap

# A cell's text, or the lines to stack in it.
Cell = str | tuple[str, ...]
_Lines = list[str]

_PACKAGES = r"% Needs \usepackage{booktabs}. With \usepackage{graphicx}, a wide table is shrunk."

_PAGE_HEIGHT = 42
_PAGE_WIDTH = 70
_COLUMN_GAP = 2
# In a table that is shrunk, longer lines are wrapped, so that one name does not make all tiny.
_MAX_LINE_WIDTH = 32
_MIN_HEADING_WIDTH = 16
# TeX stops at a box that is wider than 5.75 m, and it first sets a caption on a single line.
_MAX_CAPTION_LENGTH = 1000
_MAX_CELL_LENGTH = 400
# Notes have smaller type. A longer one becomes several paragraphs, between which a page can end.
_NOTE_WIDTH = 75
_NOTE_LINE_HEIGHT = 0.8
_MAX_PARAGRAPH_LENGTH = 1500
_MAX_WORD_LENGTH = 30
_WORD_PIECE_LENGTH = 10
# LaTeX stops if too many floats wait for a page: 18 in older releases.
_MAX_WAITING_FLOATS = 12


@dataclass
class _Part:
    """The rows and the paragraphs of notes that one float holds, and the height they take."""

    height: float
    rows: list[list[_Lines]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def latex_table(
    header: Sequence[Cell],
    rows: Sequence[Sequence[Cell]],
    n_text_columns: int,
    caption: str,
    notes: Sequence[str] = (),
) -> str:
    """Return a booktabs table. Its first columns are text, and the others are set to the right.

    Args:
        rows: Each cell is plain text, or a tuple of lines that are stacked in it.
        notes: Plain sentences, each set as a paragraph in small type under the table.
    """
    alignment = "l" * n_text_columns + "r" * (len(header) - n_text_columns)
    caption = shorten(caption, _MAX_CAPTION_LENGTH)
    headings = _lines_by_cell(header)
    body = [_lines_by_cell(row) for row in rows]

    is_stacked = any(_row_height(row) > 1 for row in (headings, *body))
    width = sum(_column_widths([headings, *body])) + _COLUMN_GAP * len(headings)
    is_fitted = is_stacked or bool(notes) or width > _PAGE_WIDTH
    if is_fitted:
        headings, body = _wrap_cells(headings, body)

    caption_height = math.ceil(printed_length(caption) / _PAGE_WIDTH)
    parts = _paginate(headings, body, notes, caption_height)
    lines = [_PACKAGES]
    for number, part in enumerate(parts, start=1):
        lines += [r"\begin{table}", r"  \centering"]
        if number == 1:
            lines.append(rf"  \caption{{{escape(caption)}}}")
        else:
            lines.append(r"  \tablename~\thetable, continued\par")
        if number == 1 or part.rows:
            tabular = _tabular(headings, part.rows, alignment)
            lines += _shrunk_to_fit(tabular) if is_fitted else tabular
        lines += _small_paragraphs(part.notes)
        lines.append(r"\end{table}")
        if number % _MAX_WAITING_FLOATS == 0:
            lines.append(r"\clearpage")
    return "\n".join(lines) + "\n"


def _lines_by_cell(row: Sequence[Cell]) -> list[_Lines]:
    """Return the lines of each cell of a row."""
    return [_lines_of(cell) for cell in row]


def _lines_of(cell: Cell) -> _Lines:
    """Return a cell's lines, of which there is at least one."""
    lines = [cell] if isinstance(cell, str) else cell
    return [shorten(line, _MAX_CELL_LENGTH) for line in lines] or [""]


def _column_widths(rows: Sequence[Sequence[_Lines]]) -> list[int]:
    """Return the length of each column's longest line."""
    widths = []
    for column in zip(*rows, strict=True):
        widths.append(max(printed_length(line) for cell in column for line in cell))
    return widths


def _row_height(row: Sequence[_Lines]) -> float:
    """Return a row's height. One of several lines has half a line of space, to set it apart."""
    n_lines = max(map(len, row), default=1)
    return n_lines + 0.5 if n_lines > 1 else 1


def _wrap_cells(
    headings: list[_Lines], body: list[list[_Lines]]
) -> tuple[list[_Lines], list[list[_Lines]]]:
    """Wrap the long lines, and each heading to the width that its column has anyway."""
    wrapped_body = []
    for row in body:
        wrapped_body.append([_wrap_lines(cell, _MAX_LINE_WIDTH) for cell in row])
    widths = _column_widths(wrapped_body) or [0] * len(headings)
    wrapped_headings = [
        _wrap_lines(heading, max(width, _MIN_HEADING_WIDTH))
        for heading, width in zip(headings, widths, strict=True)
    ]
    return wrapped_headings, wrapped_body


def _wrap_lines(lines: Sequence[str], width: int) -> _Lines:
    """Return these lines, with each that is longer than `width` broken into several."""
    return [piece for line in lines for piece in wrap(line, width)]


def _paginate(
    headings: list[_Lines], body: list[list[_Lines]], notes: Sequence[str], caption_height: int
) -> list[_Part]:
    """Share the rows, and then the notes, among as few parts as will each fit a page."""
    heading_height = _row_height(headings)
    parts = [_Part(caption_height + heading_height)]
    for row in body:
        height = _row_height(row)
        if parts[-1].rows and parts[-1].height + height > _PAGE_HEIGHT:
            parts.append(_Part(1 + heading_height))
        parts[-1].rows.append(row)
        parts[-1].height += height
    for paragraph in _wrap_lines(notes, _MAX_PARAGRAPH_LENGTH):
        n_lines = math.ceil(printed_length(paragraph) / _NOTE_WIDTH)
        height = (n_lines + 0.25) * _NOTE_LINE_HEIGHT  # with the gap before the next
        if parts[-1].height + height > _PAGE_HEIGHT:
            parts.append(_Part(1))
        parts[-1].notes.append(paragraph)
        parts[-1].height += height
    return parts


def _tabular(headings: list[_Lines], rows: list[list[_Lines]], alignment: str) -> list[str]:
    """Return the lines of a tabular. Stacked headings end level, and stacked cells begin level."""
    lines = [
        rf"  \begin{{tabular}}{{{alignment}}}",
        r"    \toprule",
        _table_line(headings, alignment, level_at="b"),
        r"    \midrule",
    ]
    for number, row in enumerate(rows, start=1):
        lines.append(_table_line(row, alignment, level_at="t"))
        if _row_height(row) > 1 and number < len(rows):
            lines.append(r"    \addlinespace")
    return [*lines, r"    \bottomrule", r"  \end{tabular}"]


def _table_line(row: Sequence[_Lines], alignment: str, level_at: str) -> str:
    """Return one row, with its texts escaped. A cell of several lines is a tabular of its own."""
    cells = []
    for lines, side in zip(row, alignment, strict=True):
        text = r" \\ ".join(escape(line) for line in lines)
        if len(lines) > 1:
            text = rf"\begin{{tabular}}[{level_at}]{{@{{}}{side}@{{}}}}{text}\end{{tabular}}"
        cells.append(text)
    joined = " & ".join(cells)
    return rf"    {joined} \\"


def _shrunk_to_fit(tabular: list[str]) -> list[str]:
    """Shrink a tabular that is wider than the text. Without graphicx, it keeps its size."""
    return [
        r"  \setlength{\tabcolsep}{4pt}",
        r"  \providecommand{\resizebox}[3]{#3}",
        r"  \resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        *tabular[:-1],
        tabular[-1] + "}",
    ]


def _small_paragraphs(notes: Sequence[str]) -> list[str]:
    """Return the lines that set these notes under a table."""
    if not notes:
        return []
    lines = [r"  \par\medskip\footnotesize\raggedright\setlength{\parskip}{2pt}"]
    for note in notes:
        words = [_breakable_word(word) for word in note.split(" ")]
        lines.append("  " + " ".join(words) + r"\par")
    return lines


def _breakable_word(word: str) -> str:
    """Escape a word. A long one, such as a web address, gets places where a line may end."""
    if printed_length(word) <= _MAX_WORD_LENGTH:
        return escape(word)
    pieces = wrap(word, _WORD_PIECE_LENGTH)
    return r"\mbox{}\allowbreak{}".join(escape(piece) for piece in pieces)
