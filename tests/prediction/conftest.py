import functools

import pytest

import eegemo
from tests.support.commands import SMALL_DATA, evaluate


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """The file of a small model of simulated data, trained once for each list of keys."""

    @functools.cache
    def train(*words):
        quick = ["feature=de", "model=logreg", "report=false", "validation=false"]
        return evaluate(tmp_path_factory.mktemp("run"), *SMALL_DATA, *quick, *words).models[0]

    return train


@pytest.fixture(scope="session")
def plain(trained):
    """Windows of 1 s, with no baseline and no calibration."""
    return trained("feature.baseline=none")


@pytest.fixture(scope="session")
def trials():
    """Those of the subject whom the small models are for."""
    dataset = eegemo.configure(*SMALL_DATA).dataset
    return list(dataset.read(dataset.sources()[0]))


@pytest.fixture(scope="session")
def eegmat_model(real_data, tmp_path_factory):
    @functools.cache
    def train(*words):
        data = [f"dataset.root={real_data / 'eegmat'}", "dataset.subjects=[02,03,04,05,06]"]
        keys = ["dataset=eegmat", *data, "split=holdout", "report=false", "validation=false"]
        return evaluate(tmp_path_factory.mktemp("eegmat"), *keys, *words).models[0]

    return train
