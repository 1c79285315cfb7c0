"""Telling of the windows and trials that `window.sequence` leaves in no input.

Such windows stay in the table, so that the split is the same as without sequences. No model is
trained or tested on them. `splits.sequences` says what a sequence is.
"""

from typing import Any

import numpy as np
import pandas as pd

from eegemo.core.errors import UserError, warn
from eegemo.core.text import counted
from eegemo.splits.grouping import TRIAL_KEY
from eegemo.splits.sequences import PLACE, covered_rows, input_rows, stretch_numbers


def is_covered(table: pd.DataFrame, length: int) -> np.ndarray:
    """Return a mask of the windows that are in some sequence."""
    mask = np.zeros(len(table), bool)
    mask[covered_rows(input_rows(table, length), length)] = True
    return mask


def report_uncovered(
    table: pd.DataFrame, classes: tuple[str, ...], length: int
) -> list[dict[str, Any]]:
    """Warn of the windows that are in no sequence, and return a row for each trial without one.

    Raises:
        UserError: No trial holds a sequence.
    """
    windows = table[[*TRIAL_KEY, "label"]].assign(is_unused=~is_covered(table, length))
    n_unused = windows["is_unused"].sum()
    if n_unused == 0:
        return []
    if n_unused == len(table):
        longest = np.bincount(stretch_numbers(table[PLACE].to_numpy())).max()
        raise UserError(
            f"No trial holds window.sequence={length} consecutive windows: the most is {longest}. "
            "A break, or a window that is left out, also ends a sequence. Train with a lower "
            "window.sequence, a lower window.seconds or a higher window.overlap."
        )

    trials = windows.groupby(TRIAL_KEY, sort=False)["is_unused"].all().reset_index()
    unused_trials = trials.loc[trials["is_unused"], TRIAL_KEY]
    class_shares = windows.groupby("label")["is_unused"].mean()
    shares = ", ".join(f"{classes[label]} {share:.1%}" for label, share in class_shares.items())
    including = ""
    if len(unused_trials):
        including = f", among them all those of {counted(len(unused_trials), 'trial')}"
    warn(
        f"In no sequence of {length}, and so not used: {n_unused:,} of {len(table):,} windows"
        f"{including}. The share of each class: {shares}. A lower window.sequence uses more."
    )
    reason = f"it holds no {length} consecutive windows"
    return unused_trials.assign(reason=reason).to_dict("records")
