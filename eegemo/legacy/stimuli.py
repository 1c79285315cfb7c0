"""Inferring what older runs and models did not record about their stimuli.

Format 1 has no `same_stimuli` flag, and formats 1 and 2 do not name the trials' stimuli. For the
public data sets, both follow from the data set's name and the split.

A *stimulus* is the clip that a trial showed. `same_stimuli` is raised if stimuli that determine the
class are in both the training and the test set. A run's *protocol* is its split, described in a
sentence.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

# The data sets of format 1 in which each clip has one class for everyone.
CLASS_BY_STIMULUS = ("seed", "seed_iv", "faced")
# The data sets whose classes come from a task or from each subject's ratings. None was flagged.
_CLASS_NOT_BY_STIMULUS = ("simulated", "eegmat", "deap", "dreamer", "amigos")
# The data sets in which a trial's number names its clip, in every session.
_CLIP_BY_TRIAL_NUMBER = ("seed", "faced", "deap")


def infer_same_stimuli(record: Mapping[str, Any]) -> bool | None:
    """Return `same_stimuli` for a run's results or a model's `about`, or None if it is unknown."""
    dataset = record["dataset"]
    if dataset in _CLASS_NOT_BY_STIMULUS:
        return False
    is_run = "shared_by_both_sides" in record
    if is_run:
        shares_stimuli: bool | None = "stimulus" in record["shared_by_both_sides"]
    else:  # a model's `about` has only the protocol's words
        shares_stimuli = _protocol_shares_stimuli(record["protocol"], dataset)
    if shares_stimuli and dataset not in CLASS_BY_STIMULUS:
        return None  # whether a user's own stimuli give the class away was not recorded
    return shares_stimuli


def _protocol_shares_stimuli(protocol: str, dataset: str) -> bool | None:
    """Infer from a protocol's text whether training and test shared stimuli. None is unknown."""
    if "stimuli" in protocol:  # whole stimuli were held out
        return False
    if dataset not in CLASS_BY_STIMULUS:
        return None
    if "'s first" in protocol:  # a session's first trials trained, and its later ones tested
        return False
    if protocol.startswith("each session"):
        return dataset == "seed"  # only SEED shows the same clips in every session
    if "for everyone" in protocol or "windows" in protocol:
        return True
    # Whole trials of one subject were split. In SEED, it depends on their number of sessions.
    return None if dataset == "seed" else False


def infer_new_stimuli(
    results: Mapping[str, Any], split: Mapping[str, Any], predictions: pd.DataFrame
) -> dict[str, Any]:
    """Return an older run's `new_stimuli`, as `{subject: {session: {trial: stimulus}}}`.

    The result is empty if the models were trained on the test stimuli, or if it is unknown which
    trials showed the same stimulus.
    """
    if "stimulus" in results["shared_by_both_sides"]:
        return {}
    trials = predictions.drop_duplicates(["subject", "session", "trial"]).astype(str)
    names = _stimulus_names(trials, results["dataset"], split)
    if names is None:
        return {}
    stimuli: dict[str, Any] = {}
    for row, name in zip(trials.itertuples(), names, strict=True):
        sessions = stimuli.setdefault(row.subject, {})
        sessions.setdefault(row.session, {})[row.trial] = name
    return stimuli


def _stimulus_names(
    trials: pd.DataFrame, dataset: str, split: Mapping[str, Any]
) -> pd.Series | None:
    """Make up names that are equal for trials with the same stimulus, or return None."""
    if dataset in _CLIP_BY_TRIAL_NUMBER:
        return trials["trial"]
    if dataset == "seed_iv":  # each session has clips of its own
        return trials["session"] + " " + trials["trial"]
    if split["unit"] != "stimulus":
        return None
    if split["pooled"] and split["name"] == "kfold":  # each fold tests clips of its own
        return trials["fold"] + " " + trials["label"]
    return trials["trial"]
