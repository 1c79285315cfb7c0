"""What the cells of a user's table mean: names that people spell in several ways, and numbers.

A manifest, a table of labels, the tables of BIDS and the paths of a folder all describe trials as
text under column names. A *key* column says which trials a row is about. Any other column holds
either names, which can be classes, or numbers, which are ratings.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

from eegemo.core.csvfile import unguard
from eegemo.core.text import natural_key
from eegemo.datasets.base import Cell
from eegemo.datasets.listing import ListedTrial
from eegemo.datasets.markers import marker_key
from eegemo.io.text.decoding import parse_number
from eegemo.io.text.table import Row, Table

# The column that always holds classes, even if they are numbers.
LABEL = "label"
# The column that stands for the marker which began a trial.
EVENT = "event"
# The columns that say which trials a row is about.
KEYS = ("subject", "session", "task", "run", "trial", "stimulus")
# Other names for those columns, such as the ones that BIDS uses.
KEY_SYNONYMS = {
    "subject": ("participant_id", "subject_id", "participant"),
    "session": ("session_id",),
    "trial": ("trial_number",),
    "stimulus": ("stim_file",),
}
# Cells that count as empty. "NA" and "none" do not, since they may be initials or a class.
NO_NAME = ("n/a", "#n/a", "nan")
# A name that is at least this similar to a known column's, by difflib's ratio, gets a warning as a
# likely misspelling. A lower value would catch more slips, but also warn of intended names.
MIN_TYPO_SIMILARITY = 0.8


def tidy_name(text: str) -> str:
    """Collapse spaces, and turn the 1.0 that pandas writes in a column with gaps into 1."""
    single_spaced = " ".join(text.split())
    return re.sub(r"^(-?\d+)[.,]0$", r"\1", single_spaced)


def name_key(text: str) -> str:
    """Return a key that is equal for names that differ only in letter case or spaces."""
    return tidy_name(text).replace(" ", "").casefold()


def usual_spellings(cells: Iterable[str]) -> dict[str, str]:
    """Return the commonest spelling of each name in a column, by its `name_key`."""
    counts = Counter(tidy_name(cell) for cell in cells)
    spellings: dict[str, str] = {}
    for text, _ in counts.most_common():
        spellings.setdefault(name_key(text), text)
    return spellings


def column_spellings(table: Table, column: str, sort: bool = True) -> dict[str, str]:
    """Return the `usual_spellings` of a table's column.

    Of two spellings that are equally common, the earlier row's wins. With `sort`, that is the
    earlier by subject, session, trial and so on, and not by its line.
    """
    spellings = usual_spellings(row[column] for row in table.rows)
    n_spellings = len({tidy_name(row[column]) for row in table.rows})
    if not sort or n_spellings == len(spellings):
        return spellings

    names = {standard: name for name, standard in _standard_column_names(table.columns).items()}
    sort_columns = [names[name] for name in (*KEYS, "position", "path", "start") if name in names]

    def place(row: Row) -> tuple[object, ...]:
        cells = [name_key(row[name]) for name in sort_columns]
        return [(not cell, natural_key(cell)) for cell in cells], row[column]  # Empty ones last.

    return usual_spellings(row[column] for row in sorted(table.rows, key=place))


def number_in(text: str, decimal: str | None = ".") -> float | None:
    """Return the number that a cell holds, or None if it is empty or holds other text."""
    try:
        number = parse_number(text, decimal)
    except ValueError:
        return None
    return None if math.isnan(number) else number


def holds_classes(cells: Iterable[str]) -> bool:
    """Return whether a column holds names. With even one number in it, it holds ratings."""
    filled = [cell for cell in cells if cell and cell.lower() not in NO_NAME]
    has_number = any(re.fullmatch(r"[-+−]?[\d.,\s]+([eE][-+−]?\d+)?", cell) for cell in filled)
    return bool(filled) and not has_number


def value_of(trial: ListedTrial, name: str) -> str:
    """Return a trial's value in the column `name`, or an empty string if it has no value there.

    The subject, session, stimulus and label are fields of the trial. All else is in `columns`.
    """
    fields = {
        "subject": trial.subject,
        "session": trial.session,
        "stimulus": trial.stimulus,
        LABEL: trial.label,
    }
    if name in fields:
        return fields[name] or ""
    return trial.columns.get(name) or ""


def key_of(trial: ListedTrial, name: str) -> str:
    """Return what `value_of` does, but for `EVENT` the trial's marker, in one spelling."""
    value = value_of(trial, name)
    if name == EVENT:
        return marker_key(value or trial.event or "")
    return value


def cells_of(trial: ListedTrial) -> dict[str, Cell]:
    """Return a trial's label and further columns, as numbers where their tables give numbers."""
    cells: dict[str, Cell] = {LABEL: trial.label}
    for name, text in trial.columns.items():
        # A key such as `run` is never kept among the ratings.
        number = number_in(text) if name in KEYS else trial.ratings.get(name)
        cells[name] = (text or None) if number is None else number
    return cells


def with_cells(
    trial: ListedTrial, cells: Mapping[str, str], decimal: str | None = "."
) -> ListedTrial:
    """Return the trial with these cells among its columns, and their numbers among its ratings.

    If a cell holds no number, the trial loses any rating that it had under that column's name.
    """
    numbers = {name: number_in(text, decimal) for name, text in cells.items() if name not in KEYS}
    updated = trial.ratings | numbers
    ratings = {name: number for name, number in updated.items() if number is not None}
    return replace(trial, columns={**trial.columns, **cells}, ratings=ratings)


def without_guards(table: Table) -> Table:
    """Return the table without the apostrophe that eegemo writes before a cell such as `+ve`."""
    rows = []
    for row in table.rows:
        cells = {column: unguard(text) for column, text in row.cells.items()}
        rows.append(replace(row, cells=cells))
    return replace(table, rows=rows)


def with_standard_keys(table: Table, sort: bool = True) -> Table:
    """Return the table with key columns renamed to `KEYS`, n/a emptied, and names spelt one way."""
    standard_names = _standard_column_names(table.columns)
    spellings = {}
    for column in standard_names:
        texts = [row[column] for row in table.rows]
        if column == LABEL or holds_classes(texts):
            spellings[column] = column_spellings(table, column, sort)

    rows = []
    for row in table.rows:
        cells = {}
        for column, standard_name in standard_names.items():
            text = row[column]
            if text.lower() in NO_NAME:
                text = ""
            elif column in spellings:
                text = spellings[column][name_key(text)]
            cells[standard_name] = text
        rows.append(Row(row.line, cells))
    return replace(table, columns=list(standard_names.values()), rows=rows)


def _standard_column_names(columns: Iterable[str]) -> dict[str, str]:
    """Map each column to its new name. If a key column is absent, its first synonym becomes it."""
    standard_names = {column: column for column in columns}
    for key, synonyms in KEY_SYNONYMS.items():
        present = [synonym for synonym in synonyms if synonym in standard_names]
        if present and key not in standard_names:
            standard_names[present[0]] = key
    return standard_names
