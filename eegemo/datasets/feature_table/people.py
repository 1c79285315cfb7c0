"""Finding the column that may tell people apart, in a table that has no subject column.

Such a column is never taken unasked. `ID` may as well number the trials, and a split of those would
pass for a split of people.
"""

from collections.abc import Sequence

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.core.quoting import to_type
from eegemo.core.text import counted
from eegemo.datasets.feature_table.electrodes import words_of
from eegemo.datasets.feature_table.files import Rows
from eegemo.datasets.feature_table.roles import why_no_feature
from eegemo.io.text.large_table import Column

_WORDS_FOR_PEOPLE = {"id", "name", "surname", "nickname", "initials", "who", "student", "player"}


def require_one_person(
    rows: Rows, spare_keys: Sequence[str], stretch_of_row: np.ndarray, knows_trials: bool
) -> None:
    """Say that a table is taken for one person's. Refuse if that would join several's trials.

    Args:
        spare_keys: The columns that have no use, and that the user has not named.
        stretch_of_row: Numbers from 0, or -1 for a row that is not used.
    """
    used = np.flatnonzero(stretch_of_row >= 0)
    stretches = stretch_of_row[used]
    columns = [rows.columns[key] for key in spare_keys]
    named_so = [column for column in columns if _is_named_for_people(column)]
    unexplained = [column for column in columns if not why_no_feature(column.name)]
    candidate = None
    for column in [*named_so, *unexplained]:
        values = _numbered_values(column, used)
        n_values = values.max() + 1
        if not 1 < n_values <= len(used) / 2:
            continue
        n_pairs = len(np.unique(stretches * n_values + values))
        divides_trials = n_pairs > len(np.unique(stretches))
        if divides_trials and knows_trials and _is_named_for_people(column):
            raise UserError(
                f"No column of {rows.title} is named subject, and rows with a different "
                f"{column.name} would be joined into one trial. If its {counted(n_values, 'value')}"
                f" are people, set {_as_subject(column.name)}. If all rows are one person's, set "
                f"{to_type('dataset.ignore', [column.name])}."
            )
        if candidate is None and (divides_trials or _is_named_for_people(column)):
            candidate = column.name
    warn(
        f"No column of {rows.title} is named subject, so all its rows are taken for one person's. "
        f"If {candidate or 'a column'} tells people apart, set {_as_subject(candidate or 'NAME')}. "
        "Otherwise the score of several people is too high."
    )


def _is_named_for_people(column: Column) -> bool:
    """Whether a column has such a name as `ID` or `First name`."""
    return not _WORDS_FOR_PEOPLE.isdisjoint(words_of(column.name))


def _numbered_values(column: Column, rows: np.ndarray) -> np.ndarray:
    """Number the distinct cells of these rows from 0, be they words or numbers."""
    import pandas as pd

    cells = pd.DataFrame({"word": column.texts()[rows], "number": column.numbers[rows]})
    return cells.groupby(["word", "number"], dropna=False).ngroup().to_numpy()


def _as_subject(name: str) -> str:
    """Return the key that makes a column the subject."""
    return to_type("dataset.columns", {name: "subject"})
