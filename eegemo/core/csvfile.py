"""CSV files in which a user's text stays text, even when a spreadsheet opens them."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

from eegemo.core.atomic import write_text

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet runs a cell that starts like this as a formula, unless an apostrophe leads it.
_FORMULA = re.compile(
    r"""
    '*                  # text with apostrophes of its own gets one more, so that it reads back
    (?![+-]?[\d.]+$)    # a plain number is harmless
    [=+\-@\t\r]
    """,
    re.VERBOSE,
)


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    """Write a table, with every heading and every cell of text passed through `guard`."""
    guarded = table.rename(columns=guard)
    for column in guarded.select_dtypes(exclude=["number", "bool"]):
        guarded[column] = guarded[column].map(guard)
    write_text(path, guarded.to_csv(index=False, lineterminator="\n"))


def read_csv(path: Path, text_columns: list[str]) -> "pd.DataFrame":
    """Read what `write_csv` wrote. In `text_columns`, `01` stays `01` and `NA` stays `NA`."""
    import pandas as pd

    table = pd.read_csv(
        path, dtype=dict.fromkeys(text_columns, str), keep_default_na=False, na_values=[""]
    )
    for column in text_columns:
        table[column] = table[column].map(unguard, na_action="ignore")
    return table.rename(columns=unguard)


def guard(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and _FORMULA.match(value):
        return f"'{value}"
    return value


def unguard(text: str) -> str:
    """Undo `guard`."""
    return text.removeprefix("'") if _FORMULA.match(text) else text
