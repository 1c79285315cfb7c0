"""Weights that are not float32, or not on the CPU, through training, saving and predicting."""

import math

import numpy as np
import pytest
import torch
from torch import nn

import eegemo
from eegemo import EEGClassifier
from eegemo.extend import Block, Network
from eegemo.features.base import Layout
from tests.support.lightning import lightning_may_warn, of_run, trainer

pytestmark = [
    lightning_may_warn,
    pytest.mark.filterwarnings("ignore:.*(never predict|has not fitted)"),
]

DATA = ["dataset.n_subjects=3", "dataset.n_trials=8", "dataset.seconds=6", "channels=[F3,F4,P3,P4]"]
WORDS = [*DATA, "split=loso", "split.only_fold=1", "model.epochs=2", "report=false"]

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


def small(shape, n_classes):
    first = nn.Linear(math.prod(shape), 4)
    return nn.Sequential(nn.Flatten(), first, nn.BatchNorm1d(4), nn.Linear(4, n_classes))


def in_float64(shape, n_classes):
    return small(shape, n_classes).double()


def in_bfloat16(shape, n_classes):
    return small(shape, n_classes).bfloat16()


def on_gpu(shape, n_classes):
    with torch.device("cuda"):
        return small(shape, n_classes)


class ConvertsItself(nn.Module):
    def __init__(self, input_shape, n_classes):
        super().__init__()
        self.layers = in_float64(input_shape, n_classes)

    def forward(self, x):
        return self.layers(x.double()).softmax(dim=1)


def first_answers(path, network):
    dataset = eegemo.configure(*DATA, "model=knn").dataset
    trial = next(dataset.read(dataset.sources()[0]))
    return eegemo.load_model(path, network=network).predict(trial.signal).filter(like="p_")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "words"),
    [
        (in_float64, ["adapt=dann"]),
        (in_float64, ["trainer.precision=bf16-true"]),
        (ConvertsItself, ["trainer.precision=64-true", "model.test_curves=true"]),
        (small, ["trainer.precision=64-true", "model.test_curves=true"]),
        (in_bfloat16, []),
        pytest.param(on_gpu, [], marks=needs_gpu),
        pytest.param(on_gpu, ["trainer.accelerator=cpu"], marks=needs_gpu),
    ],
)
def test_the_saved_model_gives_the_runs_answers(network, words, tmp_path):
    experiment = eegemo.configure(*WORDS, *words, "save=all", f"out={tmp_path}", model=network)
    run = eegemo.evaluate(experiment)
    answers = first_answers(run.models[0], network)
    np.testing.assert_allclose(answers, of_run(run)[: len(answers)], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "precision", "tolerance"),
    [
        (None, "64-true", 1e-5),
        (small, "bf16-true", 0.05),
        (None, "16-true", 0.01),
        (ConvertsItself, "32-true", 1e-5),
        pytest.param(on_gpu, "32-true", 1e-3, marks=needs_gpu),
    ],
)
def test_a_trainer_of_ones_own_summarises_trains_and_saves(network, precision, tolerance, tmp_path):
    words = [*WORDS, "model=dgcnn", "model.batch_size=8"] if network is None else WORDS
    data = eegemo.EEGDataModule(eegemo.configure(*words, model=network))
    module = EEGClassifier.from_datamodule(data)
    fitter = trainer(max_epochs=2, precision=precision, enable_model_summary=True)
    fitter.fit(module, data)
    expected = torch.cat(fitter.predict(module, data)).numpy()
    eegemo.save_model(module, data, tmp_path / "model.safetensors")
    answers = first_answers(tmp_path / "model.safetensors", network)
    np.testing.assert_allclose(answers, expected[: len(answers)], atol=tolerance)


def test_a_float64_network_that_is_wrapped_by_hand_trains_in_float64():
    data = eegemo.EEGDataModule(eegemo.configure(*WORDS))
    module = EEGClassifier(in_float64(data.input_shape, 2), n_classes=2)
    trainer(max_epochs=1, enable_model_summary=True).fit(module, data)
    assert module(torch.zeros(2, *data.input_shape)).dtype == torch.float64


@pytest.mark.parametrize("place", [torch.float64, pytest.param("cuda", marks=needs_gpu)])
def test_a_plugins_encoder_may_be_in_float64_or_on_a_gpu(place):
    class Placed(Network):
        def encoder(self, block, channels, sfreq):
            return small(block.shape, 5).to(place)

    layout = Layout(("F3", "F4"), 128.0, (Block("plv", "matrix", (1, 2, 2)),))
    network = Placed().start(layout, ["low", "high"])
    assert network(torch.randn(3, 1, 2, 2)).shape == (3, 2)
