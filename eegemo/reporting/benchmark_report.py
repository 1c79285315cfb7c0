"""A benchmark's files: its page, and its table as CSV, LaTeX and Markdown."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from eegemo.analysis.benchmark.table import Benchmark, Result
from eegemo.core.atomic import write_text
from eegemo.core.csvfile import write_csv
from eegemo.evaluation.run import REPORT
from eegemo.reporting import benchmark_wording as wording
from eegemo.reporting.caveats import caveats_without_advice
from eegemo.reporting.latex import Cell, latex_table
from eegemo.reporting.methods import Methods, describe_methods
from eegemo.reporting.pages import write_page

TABLE = "table.csv"
_LATEX = "table.tex"
_MARKDOWN = "table.md"
_PAIRS = "pairs.csv"
_FURTHER = "further.csv"
COMPANIONS = (_LATEX, _MARKDOWN, _PAIRS, _FURTHER)
TITLE_START = "Benchmark: "

# More columns would not fit a printed page, so the others go into further tables.
_MAX_TASKS_IN_TABLE = 4
_MARKDOWN_SYNTAX = re.compile(r"[\\`*|<>\[\]]|(?<!\w)_|_(?!\w)")


@dataclass(frozen=True)
class _Grid:
    """The methods by some of the tasks. Each row is a method's name and the lines of its cells."""

    tasks: list[str]
    rows: list[tuple[str, list[tuple[str, ...]]]]


@dataclass(frozen=True)
class _Details:
    """What the page tells of one finished result, beyond its score."""

    title: str
    command: str
    link: str | None
    caveats: list[str]
    methods: Methods


def write_benchmark(benchmark: Benchmark, folder: Path) -> None:
    """Write all the files. The CSV comes first, so that a fault in a page cannot lose it."""
    write_csv(folder / TABLE, benchmark.table)
    write_csv(folder / _PAIRS, benchmark.pairs)
    write_csv(folder / _FURTHER, benchmark.further)
    grids = _grids(benchmark)
    write_text(folder / _LATEX, _as_latex(benchmark, grids))
    write_text(folder / _MARKDOWN, _as_markdown(benchmark, grids))
    write_page(
        folder / REPORT,
        "benchmark.html",
        title=TITLE_START + benchmark.suite.title,
        benchmark=benchmark,
        wording=wording,
        grids=grids,
        details=_all_details(benchmark, folder),
    )


def _grids(benchmark: Benchmark) -> list[_Grid]:
    """Lay the cells out as methods by tasks, in as many tables as the tasks need."""
    lines = {
        (row.method, row.task): wording.cell_lines(benchmark, row)
        for row in benchmark.table.itertuples()
    }
    grids = []
    for first in range(0, len(benchmark.tasks), _MAX_TASKS_IN_TABLE):
        tasks = benchmark.tasks[first : first + _MAX_TASKS_IN_TABLE]
        rows = []
        for method in benchmark.methods:
            cells = [lines.get((method, task), ()) for task in tasks]
            if any(cells):
                rows.append((method, cells))
        one_answer_texts = [wording.one_answer_text(benchmark, task) for task in tasks]
        if any(one_answer_texts):
            rows.append((wording.ONE_ANSWER, [(text,) for text in one_answer_texts]))
        grids.append(_Grid(tasks, rows))
    return grids


def _caption(benchmark: Benchmark) -> str:
    """Return the line that says what a table holds, for a reader who sees nothing else."""
    return f"{benchmark.suite.title}: {wording.describe_metric(benchmark)}."


def _notes(benchmark: Benchmark) -> list[str]:
    """Return the paragraphs that stand under the table in LaTeX and Markdown."""
    notes = [" ".join(wording.legend(benchmark))]
    for flag, meaning in wording.flag_meanings(benchmark).items():
        notes.append(f"{flag}: {meaning}")
    notes += wording.protocols(benchmark)
    notes += wording.failures(benchmark)
    notes += [f"Departure: {sentence}" for sentence in wording.departures(benchmark)]
    return notes


def _as_latex(benchmark: Benchmark, grids: Sequence[_Grid]) -> str:
    """Return a LaTeX table for each grid, with the notes under the last."""
    tables = []
    for grid in grids:
        rows: list[list[Cell]] = [[method, *cells] for method, cells in grid.rows]
        notes = _notes(benchmark) if grid is grids[-1] else []
        tables.append(latex_table(["Method", *grid.tasks], rows, 1, _caption(benchmark), notes))
    return "\n".join(tables)


def _as_markdown(benchmark: Benchmark, grids: Sequence[_Grid]) -> str:
    """Return the tables and their notes as GitHub's Markdown."""
    lines = [_escape_markdown(_caption(benchmark)), ""]
    for grid in grids:
        lines.append(_markdown_row([("Method",), *((task,) for task in grid.tasks)]))
        lines.append("|---|" + "--:|" * len(grid.tasks))
        lines += [_markdown_row([(method,), *cells]) for method, cells in grid.rows]
        lines.append("")
    lines += [f"- {_escape_markdown(note)}" for note in _notes(benchmark)]
    return "\n".join(lines) + "\n"


def _markdown_row(cells: Sequence[Sequence[str]]) -> str:
    """Return one row of a table, whose cells may have several lines."""
    texts = ["<br>".join(map(_escape_markdown, lines)) for lines in cells]
    return f"| {' | '.join(texts)} |"


def _escape_markdown(text: str) -> str:
    """Return the Markdown that shows this text as it is, on one line."""
    one_line = " ".join(text.split())
    return _MARKDOWN_SYNTAX.sub(r"\\\g<0>", one_line)


def _all_details(benchmark: Benchmark, folder: Path) -> list[_Details]:
    """Return the details of each finished cell, and of each leak-free score."""
    details = []
    for cell in benchmark.cells:
        title = f"{cell.task}: {cell.method}"
        if cell.result.runs:
            details.append(_details(title, cell.result, folder))
        if cell.leak_free and cell.leak_free.runs:
            details.append(_details(f"{title}, held out", cell.leak_free, folder))
    return details


def _details(title: str, result: Result, folder: Path) -> _Details:
    """Describe a finished result by its first seed's run, and by the caveats of all."""
    assert result.runs is not None
    notes = []
    for run in result.runs.runs:
        notes += [*caveats_without_advice(run), *run.summary.warnings]
    first = result.runs.runs[0]
    link = None
    if (first.folder / REPORT).is_file():
        link = "./" + quote(Path(os.path.relpath(first.folder / REPORT, folder)).as_posix())
    methods = describe_methods(first.full_config, first.summary)
    return _Details(title, first.summary.command, link, list(dict.fromkeys(notes)), methods)
