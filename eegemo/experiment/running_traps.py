"""Where `normalize=running` can mislead, as the labels and the order of the trials show it.

- The *clock*: a new subject's offset fades as their mean settles, so a model can tell early windows
  from late ones. If the early ones have the same class for everyone, that can score.
- *Fading*: a class that goes on for long becomes the subject's normal, and is centred away.

benchmarks/running_traps.py has the simulations behind the limits here.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from eegemo.core.text import listed
from eegemo.experiment.settings import Experiment
from eegemo.splits.folds import Fold
from eegemo.splits.sequences import covered_rows, input_rows
from eegemo.splits.timeline import sessions_of_guessed_order, subjects_of_unknown_order

# Two classes may differ by less than this in the share of the offset that is left in their windows.
# In simulations with no effect, such a gap is worth about a point of balanced accuracy.
_MIN_CLOCK_GAP = 0.1
# A gap that varies from one subject to the next is within the score's interval, and is no leak.
_CLOCK_LEVEL = 0.01
# A window has faded if less than this share of what sets its class apart is left.
_MIN_CONTRAST = 0.5
# A first long trial always fades. Beyond this share of the test windows, the design is to blame.
MAX_FADED_SHARE = 0.25


def followed_windows(
    experiment: Experiment, table: pd.DataFrame, folds: Sequence[Fold]
) -> pd.DataFrame:
    """Return a row for each test window, fold after fold, with what its running mean holds.

    Besides `row`, `subject` and `label` it has these columns:

    - `elapsed`: the seconds of the subject's test windows that came before it.
    - `offset_left`: the share of the subject's offset that is not yet taken out.
    - `contrast_left`: the share of its class's distance from the training mean that is left.
    """
    timeline = experiment.timeline(table)
    prior_seconds = experiment.running.prior_seconds
    labels = table["label"].to_numpy()
    class_shares = np.bincount(labels) / len(labels)
    parts = []
    for fold in folds:
        rows = covered_rows(fold.test, experiment.window.sequence)
        rows = rows[np.argsort(timeline.ranks[rows])]
        part = table[["subject", "label"]].iloc[rows].assign(row=rows)
        seconds = pd.Series(timeline.seconds[rows], part.index)
        followed = seconds.groupby(part["subject"]).cumsum()
        in_other_classes = followed - seconds.groupby([part["subject"], part["label"]]).cumsum()
        others_share = 1 - class_shares[part["label"]]
        part["elapsed"] = followed - seconds
        part["offset_left"] = prior_seconds / (prior_seconds + followed)
        others_in_mean = prior_seconds * others_share + in_other_classes
        part["contrast_left"] = others_in_mean / (prior_seconds + followed) / others_share
        parts.append(part.set_index("row", drop=False).loc[fold.test])
    return pd.concat(parts, ignore_index=True)


def tells_the_time(experiment: Experiment, table: pd.DataFrame, folds: Sequence[Fold]) -> bool:
    """Whether a running mean is less settled in one class than in another, alike for everyone."""
    from scipy import special

    # A subject's own model starts at their own mean, so there is no offset to fade.
    if experiment.normalize != "running" or not (folds[0].split or experiment.split).pooled:
        return False
    # The order is the study's. So untested subjects count too, or a job of one fold would differ.
    subjects = table["subject"]
    tested_subjects = subjects.iloc[np.concatenate([fold.test for fold in folds])].unique()
    inputs = input_rows(table, experiment.window.sequence)
    untested = inputs[~subjects.iloc[inputs].isin(tested_subjects)]
    windows = followed_windows(experiment, table, [*folds, replace(folds[0], test=untested)])
    offsets = windows.groupby(["subject", "label"])["offset_left"].mean().unstack()
    deviations = offsets.sub(offsets.mean(axis=1), axis=0).mean()
    gaps = (offsets[deviations.idxmax()] - offsets[deviations.idxmin()]).dropna()
    if gaps.empty or gaps.mean() < _MIN_CLOCK_GAP:
        return False
    if len(gaps) == 1:
        return True
    margin = gaps.sem() * special.stdtrit(len(gaps) - 1, 1 - _CLOCK_LEVEL / 2)
    return bool(gaps.mean() > margin)


def running_facts(
    experiment: Experiment, table: pd.DataFrame, folds: Sequence[Fold]
) -> dict[str, Any] | None:
    """Return the arguments of `describe_running`, or None if the run keeps no running mean."""
    if experiment.normalize != "running":
        return None
    windows = followed_windows(experiment, table, folds)
    order = str(experiment.running.order)
    if order == "recorded" and subjects_of_unknown_order(table.iloc[windows["row"]]):
        order = "numbered"
    faded_share = float((windows["contrast_left"] < _MIN_CONTRAST).mean())
    sessions = [] if order == "random" else sessions_of_guessed_order(table)
    return {"order": order, "sessions": sessions, "faded_share": round(faded_share, 4)}


def describe_running(order: str, sessions: Sequence[str], faded_share: float) -> list[str]:
    """Return what a reader must know of a run's running mean.

    Args:
        order: `recorded`, `random`, or `numbered` if the recorded order is unknown.
        sessions: The sessions as they were taken, if their names do not tell their order.
        faded_share: The share of the test windows that have faded.
    """
    sentences = []
    if order == "numbered":
        sentences.append(
            "The order in which the trials were recorded is not known, so the running mean took "
            "them by their numbers. Give each trial a position if that is not their order."
        )
    if sessions:
        sentences.append(
            f"The running mean took the sessions in this order: {listed(sessions, most=8)}. If "
            "that is not the order of their recording, name them by numbers that give it."
        )
    if order == "random":
        sentences.append(
            "The running mean took each subject's trials in a random order. In a session that "
            "keeps to one class for longer, it gains less."
        )
    if faded_share > MAX_FADED_SHARE:
        sentences.append(
            f"In {faded_share:.0%} of the test windows, one class had gone on so long that the "
            "running mean took most of it for the subject's normal. normalize=running suits only "
            "sessions in which the classes take turns."
        )
    return sentences
