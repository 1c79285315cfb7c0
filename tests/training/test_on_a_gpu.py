"""Every kind of network trains, is saved and predicts on the stand-in GPU."""

import math

import numpy as np
import pytest
import torch
from torch import nn

import eegemo
from tests.support.commands import evaluate
from tests.support.lightning import of_run
from tests.support.stand_in_gpu import stand_in_gpu

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The (run never predicted|network has not fitted)"),
]

STUDY = [
    *["dataset.n_subjects=3", "dataset.n_trials=4", "dataset.n_channels=8", "dataset.seconds=4"],
    *["model.epochs=1", "model.batch_size=64", "split=loso", "split.only_fold=1"],
    *["feature.baseline=none", "save=all", "report=false"],
]
DGCNN = ["feature=de", "model=dgcnn", "model.width=4", "model.hidden=8"]
RAW = ["feature=raw", "window.seconds=1"]
SYSTEMS = {
    "ccnn": ["feature=de", "model=ccnn", "model.hidden=8"],
    "cnn": ["feature=plv", "model=cnn", "model.width=2", "model.hidden=8"],
    "rcnn": ["feature=fusion", "model=rcnn", "model.width=2", "model.hidden=8"],
    "dgcnn": DGCNN,
    "eegnet": [*RAW, "model=eegnet"],
    "tsception": [*RAW, "model=tsception"],
    "adabn": [*DGCNN, "adapt=adabn"],
    "coral": [*DGCNN, "adapt=coral"],
    "dann": [*DGCNN, "adapt=dann"],
    "adversarial": ["experiment=adversarial"],
    "contrastive": ["experiment=contrastive", "model.classifier.pretraining=1", "model.epochs=2"],
    "sequence": ["experiment=sequence", "window.seconds=1", "window.sequence=2"],
    "augmented": [
        *[*RAW, "model=eegnet", "model.augment=[noise,electrode_dropout,time_mask,band_mask]"],
        *["model.mixup=0.2", "model.channel_dropout=0.1", "model.weight_averaging=0.9"],
    ],
}
NAMED_AGAIN = {
    "adversarial": "eegemo.examples.adversarial.SubjectAdversarial",
    "contrastive": "eegemo.examples.contrastive.ContrastivePretraining",
    "sequence": "eegemo.examples.sequence.WindowAttention",
}


def first_answers(run, device=None, network=None):
    """Return what the run's saved model answers to the first trial of its test subject."""
    dataset = eegemo.configure(*STUDY, "model=dgcnn", "feature=de").dataset
    trial = next(dataset.read(dataset.sources()[0]))
    model = eegemo.load_model(run.models[0], device, network=network)
    return model.predict(trial.signal).filter(like="p_").to_numpy()


def assert_gives_the_runs_answers(answers, run):
    np.testing.assert_allclose(answers, of_run(run)[: len(answers)], atol=1e-4)


CASES = [("cuda", system) for system in SYSTEMS]
# These three are each part of another system.
CASES += [("mps", system) for system in SYSTEMS if system not in ("cnn", "dgcnn", "eegnet")]


@pytest.mark.parametrize(("kind", "system"), CASES)
def test_a_system_trains_and_its_saved_model_answers_alike(tmp_path, kind, system):
    with stand_in_gpu(kind) as gpu:
        run = evaluate(tmp_path, *STUDY, *SYSTEMS[system])
        n_in_training = gpu.n_operations
        answers = first_answers(run, kind, NAMED_AGAIN.get(system))
    assert 0 < n_in_training < gpu.n_operations
    assert run.summary.device.startswith(kind)
    assert_gives_the_runs_answers(answers, run)


def test_a_network_of_the_cpu_is_fine_tuned_in_bf16_and_opens_on_the_cpu_again(tmp_path):
    first = evaluate(tmp_path / "first", *STUDY, *DGCNN, "trainer.accelerator=cpu", "seed=1")
    tuning = [f"+model.init={first.models[0]}", "+model.freeze=true"]
    with stand_in_gpu(name="NVIDIA A100", capability=(8, 0)):
        run = evaluate(tmp_path / "tuned", *STUDY, *DGCNN, *tuning)
    assert run.summary.cells[0].chosen["precision"] == "bf16-mixed"
    assert_gives_the_runs_answers(first_answers(run), run)


class MovesItself(nn.Module):
    """As research code often does, it takes the GPU without being asked."""

    def __init__(self, input_shape, n_classes):
        super().__init__()
        self.layer = nn.Linear(math.prod(input_shape), n_classes)
        self.to("cuda")

    def forward(self, x):
        return self.layer(x.flatten(1)).softmax(dim=1)


class MovesItsInputToo(MovesItself):
    def __init__(self, input_shape, n_classes):
        super().__init__(input_shape, n_classes)
        self.scale = torch.ones(math.prod(input_shape), device="cuda")  # It is no buffer.

    def forward(self, x):
        return super().forward(x.cuda().flatten(1) * self.scale)


@pytest.mark.parametrize(
    ("network", "words"),
    [
        (MovesItself, ["model.input=channels"]),
        (MovesItself, ["trainer.accelerator=cpu"]),
        (MovesItsInputToo, []),
        (MovesItsInputToo, ["adapt=dann"]),
    ],
)
def test_a_network_may_move_itself_to_the_gpu(tmp_path, network, words):
    with stand_in_gpu():
        words = [*STUDY, "feature=de", *words, f"out={tmp_path}"]
        run = eegemo.evaluate(eegemo.configure(*words, model=network))
        assert_gives_the_runs_answers(first_answers(run, network=network), run)


def test_a_float64_network_on_a_mac_is_refused_with_the_remedy(tmp_path):
    def in_float64(input_shape, n_classes):
        return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(input_shape), n_classes)).double()

    experiment = eegemo.configure(*STUDY, "feature=de", f"out={tmp_path}", model=in_float64)
    with stand_in_gpu("mps"), pytest.raises(eegemo.UserError, match="accelerator=cpu"):
        eegemo.evaluate(experiment)
