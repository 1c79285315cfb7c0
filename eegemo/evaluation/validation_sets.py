"""What each fold's model was validated on, as the run records it."""

import numpy as np
import pandas as pd

from eegemo.evaluation.summary import ValidationSet
from eegemo.models.base import Fitted
from eegemo.splits.design import with_blocks
from eegemo.splits.folds import Fold
from eegemo.splits.grouping import group_ids


def validation_set_of(fold: Fold, fitted: Fitted, table: pd.DataFrame) -> ValidationSet:
    """Describe the windows that a fold's model validated on, by the groups that they fill."""
    if fitted.validation is None:
        return ValidationSet(n_windows=0)
    rows = fitted.validation.rows
    seen = fold.seen
    validates = np.isin(seen, rows)
    # A classical model cross-validates, so that any of its windows may both train and validate.
    is_cross_validated = "epoch" not in fitted.chosen and not len(fold.validation)
    if fold.split is None or is_cross_validated:
        return ValidationSet(n_windows=len(rows))

    if fold.split.unit == "block":
        table = with_blocks(table)
    seen_table = table.iloc[seen]
    for unit in fold.split.validation_units():
        groups = group_ids(seen_table, unit)
        validating_groups = np.unique(groups[validates])
        if not np.isin(groups[~validates], validating_groups).any():
            return ValidationSet(
                n_windows=len(rows),
                unit=unit,
                n_groups=len(validating_groups),
                of_groups=int(groups.max()) + 1,
            )
    return ValidationSet(
        n_windows=len(rows), unit="window", n_groups=len(rows), of_groups=len(seen)
    )
