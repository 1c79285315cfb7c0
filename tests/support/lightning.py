"""Small experiments and quiet Trainers for the tests of training."""

import lightning as L
import numpy as np
import pytest
import torch

import eegemo
from tests.support.commands import SMALL_DATA, TINY_NETWORK

WORDS = [*SMALL_DATA, *TINY_NETWORK, "split=loso", "trainer.precision=32", "report=false"]
# Without this, two trainings on a GPU round differently.
EXACT_REPEATS = "trainer.deterministic=true"

# Lightning's advice, and its use of what newer PyTorch deprecates, are not under test.
lightning_may_warn = pytest.mark.filterwarnings(
    "ignore:::lightning",
    "ignore:.*LeafSpec",
    "ignore:GPU available but not used",  # `pytest.warns` repeats it from another module
)


def datamodule(*words, **arguments):
    return eegemo.EEGDataModule(eegemo.configure(*WORDS, *words), **arguments)


def trainer(**arguments):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return L.Trainer(**quiet | {"enable_checkpointing": False, "accelerator": "cpu"} | arguments)


def probabilities(module, data):
    return torch.cat(trainer().predict(module, data)).numpy()


def of_run(run, fold=None):
    rows = run.predictions if fold is None else run.predictions.query(f"fold == {fold}")
    return rows.filter(like="p_").to_numpy(np.float32)
