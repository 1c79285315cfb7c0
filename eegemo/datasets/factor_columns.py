"""The further columns of a study: those that the user names as factors, and the unused ones.

A *factor* is anything known of a trial but its EEG, such as the site at which it was recorded.
`Dataset.columns_of` gives the cells. They are looked up after the cache, so that naming a factor
computes no feature again.
"""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

from eegemo.core.errors import UserError, choices_hint, collect_warnings, warn
from eegemo.core.text import listed
from eegemo.datasets.base import Cell, Dataset, KnownTrial
from eegemo.datasets.cells import name_key, usual_spellings
from eegemo.io.text.decoding import is_missing
from eegemo.io.text.table import column_name

if TYPE_CHECKING:
    import pandas as pd

# eegemo tests these factors by itself, and reports them under these names.
BUILT_IN_FACTORS = (
    "stimulus",
    "order",
    "session",
    "length",
    "onset",
    "quality",
    "setup",
    "eyes",
    "muscle",
)
# These columns say which trial is meant, and when it came.
_PLACING_COLUMNS = ("subject", "trial", "position")
# A message quotes this many cells, so that it stays short.
_MAX_CELLS_QUOTED = 3


def why_name_is_taken(name: str) -> str | None:
    """Return why a user's factor cannot have this name, or None if it can."""
    if name.lower() in BUILT_IN_FACTORS:
        return (
            f"{name} is the name of a factor that eegemo tests by itself, as are all of "
            f"{listed(BUILT_IN_FACTORS, most=len(BUILT_IN_FACTORS))}. Leave it out, or give your "
            "column another name."
        )
    if name.lower() in _PLACING_COLUMNS:
        return f"{name} tells the trials apart, and is allowed for already. Leave it out."
    return None


def named_columns(dataset: Dataset, trials: Sequence[KnownTrial]) -> dict[str, "pd.Series"]:
    """Return the values that these trials have for each factor that the user has named."""
    if not dataset.factor_names():
        return {}
    columns = dataset.columns_of(trials)
    names = _resolve_names(dataset, columns)
    for name in names:
        _warn_of_stray_text(name, columns[name])
    return {name: _typed(columns[name]) for name in names}


def require_known_factors(dataset: Dataset) -> None:
    """Refuse a faulty `dataset.factors` before any feature is computed, where that can be told."""
    if not dataset.factor_names():
        return
    trials = dataset.listed_trials()
    if trials:
        _resolve_names(dataset, dataset.columns_of(trials))


def unused_columns(dataset: Dataset) -> "pd.DataFrame":
    """Return `subject`, `session`, `trial` and each column that could be a factor and is none.

    It has a row for each trial of a study that has tables of the user's, and otherwise no row.
    """
    import pandas as pd

    trials = dataset.listed_trials()
    if trials is None:
        trials = _read_trials(dataset) if getattr(dataset, "labels", None) else []
    columns = dataset.columns_of(trials)
    named = {_spelling_in(columns, name) for name in dataset.factor_names()}
    keys = [(trial.subject, trial.session, trial.number) for trial in trials]
    table = pd.DataFrame(keys, columns=["subject", "session", "trial"])
    unused = [name for name in _possible_factors(dataset, columns) if name not in named]
    values = pd.DataFrame({name: _typed(columns[name]) for name in unused}, index=table.index)
    return table.join(values)


def _read_trials(dataset: Dataset) -> list[KnownTrial]:
    """Find a data set's trials by reading its sources."""
    trials = []
    with collect_warnings():  # They are for whoever reads the samples.
        for source in dataset.sources():
            for trial in dataset.read(source):
                session = str(trial.session)
                trials.append(
                    KnownTrial(source.subject, session, trial.number, trial.stimulus, trial.ratings)
                )
    return trials


def _possible_factors(dataset: Dataset, columns: dict[str, list[Cell]]) -> list[str]:
    """List the columns that have a value, and that `dataset.factors` accepts."""
    class_columns = dataset.class_columns()
    names = []
    for name, cells in columns.items():
        has_value = any(cell is not None for cell in cells)
        if has_value and name not in class_columns and not why_name_is_taken(name):
            names.append(name)
    return names


def _spelling_in(columns: Collection[str], name: str) -> str:
    """Return a name as the columns spell it. A table's `Hand Used` is read as `hand_used`."""
    return name if name in columns else column_name(name)


def _resolve_names(dataset: Dataset, columns: dict[str, list[Cell]]) -> list[str]:
    """Return the columns that the user's factors mean, or refuse one with the choices."""
    choices = _possible_factors(dataset, columns)
    names = [_spelling_in(columns, name) for name in dataset.factor_names()]
    for name in names:
        if name in choices:
            continue
        if name in dataset.class_columns():
            cause = f"{name} gives the classes, so it cannot be a factor too."
        else:
            cause = why_name_is_taken(name) or f"no trial has a value for {name}."
        if choices:
            hint = choices_hint(name, choices)
        else:
            hint = (
                "The study has no further column. Add one to its table, to the table of "
                "dataset.labels, or as Trials(…, factors=…)."
            )
        raise UserError(f"dataset.factors: {cause} {hint}")
    return list(dict.fromkeys(names))


def _stray_texts(cells: Sequence[Cell]) -> list[str]:
    """Return the cells that keep a column from being one of numbers."""
    return [cell for cell in cells if isinstance(cell, str) and not is_missing(cell)]


def _warn_of_stray_text(name: str, cells: Sequence[Cell]) -> None:
    """Warn of a few words among many numbers, which may be slips of the hand."""
    texts = _stray_texts(cells)
    n_numbers = sum(isinstance(cell, float) for cell in cells)
    if 0 < len(texts) < n_numbers:
        warn(
            f"The factor {name} holds numbers, and also "
            f"{listed(dict.fromkeys(texts), most=_MAX_CELLS_QUOTED)}, which count as unknown "
            "where it is read as a quantity. Correct them if they were meant as numbers."
        )


def _typed(cells: Sequence[Cell]) -> "pd.Series":
    """Return a column as floats if all its values are numbers, and otherwise as text."""
    import pandas as pd

    if not _stray_texts(cells):
        return pd.Series([cell if isinstance(cell, float) else None for cell in cells], dtype=float)
    texts = [f"{cell:.15g}" if isinstance(cell, float) else cell for cell in cells]
    spellings = usual_spellings(text for text in texts if text)
    return pd.Series([spellings[name_key(text)] if text else None for text in texts], dtype=object)
