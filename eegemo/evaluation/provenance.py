"""What a saved model records of its training data, so that a later test can recognise them.

Paths and signals are stored only as digests, since models get shared.
"""

import hashlib
from typing import Any

import pandas as pd

from eegemo.datasets.base import Dataset
from eegemo.splits.grouping import TRIAL_KEY, stimuli_fix_label

# Data sets whose name does not say whose recordings they hold.
OPEN_ENDED = ("manifest", "bids", "simulated")


def study_id(dataset: Dataset) -> str:
    """The same for two data sets in which a name means the same subject.

    That is a public data set wherever it lies, or else the folder of a table or of a BIDS tree.
    """
    if dataset.name not in OPEN_ENDED:
        return dataset.name
    if dataset.root is None:
        return f"{dataset.name}-{getattr(dataset, 'seed', '')}"
    root = dataset.root.resolve()
    return _digest(str(root if root.is_dir() else root.parent))


def recording_ids(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each id by which a trial is known: of its samples, and of its file."""
    trials = table.drop_duplicates(TRIAL_KEY)
    ids = (trials["recording"].map(_digest, na_action="ignore"), trials["fingerprint"])
    return pd.concat([trials[TRIAL_KEY].assign(id=column) for column in ids]).dropna(subset="id")


def describe_training_data(
    dataset: Dataset, table: pd.DataFrame, trained: pd.DataFrame, adapted: pd.DataFrame
) -> dict[str, Any]:
    """The `training_data` of a model's `about`.

    Args:
        dataset: What it was trained on.
        table: All the windows of that.
        trained: The rows that it was trained on.
        adapted: The rows that it saw without their labels.
    """
    return {
        "study": study_id(dataset),
        "recordings": sorted(set(recording_ids(trained)["id"])),
        "adapted_to": sorted(set(recording_ids(adapted)["id"])),
        "stimuli": sorted(set(trained["stimulus"].dropna())),
        "stimuli_fix_label": stimuli_fix_label(table),
    }


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
