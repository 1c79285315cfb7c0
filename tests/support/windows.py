"""Tables and windows made up for the tests of splits, scalers and models."""

import numpy as np
import pandas as pd

from eegemo.data.folds import TrainingSet
from eegemo.features.base import Block, Layout


def make_table(people=4, sessions=2, trials=10, windows=3, classes=2, seed=0):
    rng = np.random.default_rng(seed)
    rows = [
        (f"{person:02}", str(session), trial, float(start), label, f"{session}-{trial}", None)
        for person in range(people)
        for session in range(1, sessions + 1)
        for trial, label in enumerate(rng.permutation(np.arange(trials) % classes), 1)
        for start in range(windows)
    ]
    columns = ["subject", "session", "trial", "start", "label", "stimulus", "link"]
    return pd.DataFrame(rows, columns=columns).assign(recording=None, part=0)


def vector_layout(size):
    return Layout(("Cz",), 128.0, (Block("plain", "vector", (1, size, 1)),))


def training_set(x, table, layout=None, units=("trial",)):
    layout = layout or vector_layout(x.shape[1])
    return TrainingSet(x.astype(np.float32), table["label"].to_numpy(), layout, 0, table, units)


def with_clips(table, classes=3):
    """As in SEED: every session shows the same clips, and the clip decides the class."""
    return table.assign(stimulus=table["trial"].astype(str), label=table["trial"] % classes)
