"""A training step never waits for the device, whatever the network or the method."""

import contextlib
from unittest import mock

import numpy as np
import pytest
import torch
from lightning.pytorch.loops.training_epoch_loop import _TrainingEpochLoop
from torch import nn

import eegemo
from eegemo.networks.dgcnn import DGCNN
from eegemo.training import uploads
from tests.support.commands import evaluate
from tests.support.lightning import datamodule, lightning_may_warn, trainer
from tests.support.stand_in_gpu import stand_in_gpu

pytestmark = [lightning_may_warn, pytest.mark.filterwarnings("ignore::eegemo.DataWarning")]

STUDY = (
    "dataset.n_subjects=3 dataset.n_trials=4 dataset.n_channels=4 dataset.seconds=4 split=loso "
    "split.only_fold=1 window.seconds=1 model.batch_size=6 model.epochs=1 model.patience=null "
    "+trainer.limit_train_batches=3 trainer.precision=32 report=false save=none"
)
RCNN = "model=rcnn model.width=2 model.hidden=4"
DGCNN_ON_GRID = "model=dgcnn model.width=2 model.hidden=4 feature=de feature.layout=grid"
CASES = {
    "rcnn with dann": f"{RCNN} feature=plv adapt=dann model.augment=[noise] model.mixup=0.2",
    "ccnn with coral": "model=ccnn model.hidden=4 feature=de feature.layout=channels adapt=coral",
    "dgcnn with adabn": f"{DGCNN_ON_GRID} adapt=adabn model.channel_dropout=0.2",
    "eegnet": "model=eegnet feature=raw model.augment=[time_mask,band_mask,electrode_dropout]",
    "tsception": "model=tsception feature=raw dataset.n_channels=32 model.temporal_filters=2",
    "averaged weights": f"{DGCNN_ON_GRID} model.weight_averaging=0.9 model.schedule=cosine",
    "recurrent": f"{DGCNN_ON_GRID} window.sequence=2 model.augment=[time_mask,band_mask]",
    "another library's": (
        f"model=module model.network._target_={__name__}.ByChannel model.input=channels "
        "feature=de feature.layout=grid"
    ),
    "adversarial": "experiment=adversarial",
    "contrastive": "experiment=contrastive model.classifier.pretraining=1 model.epochs=2",
    "sequence": "experiment=sequence window.sequence=2",
}
ON_APPLE_TOO = ["dgcnn with adabn", "adversarial"]


class ByChannel(nn.Sequential):
    def __init__(self, n_channels, n_samples, n_classes):
        super().__init__(nn.Flatten(), nn.Linear(n_channels * n_samples, n_classes))


@contextlib.contextmanager
def waits_of_each_step(gpu):
    """Yield a list with the waits of each step but an epoch's first, from its fetch to its log."""
    steps = []
    advance = _TrainingEpochLoop.advance

    def watched(loop, *arguments):
        is_first = loop.batch_progress.current.ready == 0
        n_waits, n_operations = len(gpu.waits), gpu.n_operations
        advance(loop, *arguments)
        assert gpu.n_operations > n_operations
        if not is_first:
            steps.append(gpu.waits[n_waits:])

    with mock.patch.object(_TrainingEpochLoop, "advance", watched):
        yield steps


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "case"), [("cuda", case) for case in CASES] + [("mps", case) for case in ON_APPLE_TOO]
)
def test_a_step_never_waits(tmp_path, kind, case):
    with stand_in_gpu(kind) as gpu, waits_of_each_step(gpu) as steps:
        evaluate(tmp_path / "run", *STUDY.split(), *CASES[case].split())
    assert len(steps) >= 2
    assert [wait for step in steps for wait in step] == []


class Recorder(eegemo.EEGClassifier):
    def training_step(self, batch, batch_idx):
        members = [*batch, batch.subject, batch.session, batch.trial, batch.stimulus]
        assert all(member.device == self.device for member in members)
        self.seen.append([member.cpu().numpy() for member in members])
        return super().training_step(batch, batch_idx)


def fit_recorder(cls, accelerator):
    data = datamodule("dataset.n_trials=4", "model=dgcnn", batch_size=3, validation_share=0)
    module = cls.from_datamodule(data)
    module.seen = []
    trainer(accelerator=accelerator, max_epochs=1).fit(module, data)
    return module, data


@pytest.mark.slow
def test_batches_that_are_copied_in_blocks_are_those_of_the_cpu(monkeypatch):
    on_cpu, data = fit_recorder(Recorder, "cpu")
    two_batches = 2 * 4 * np.prod(data.input_shape) * 4
    monkeypatch.setattr(uploads, "BLOCK_BYTES", two_batches)
    with stand_in_gpu():
        on_gpu, data = fit_recorder(Recorder, "cuda")
        assert next(iter(data.trainer.train_dataloader)).x.is_cpu
    assert len(on_cpu.seen) > 2
    np.testing.assert_equal(on_gpu.seen, on_cpu.seen)


@pytest.mark.slow
def test_a_hook_before_the_transfer_still_gets_its_batch_on_the_cpu():
    class WithNumpy(Recorder):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch._replace(x=torch.from_numpy(np.ones_like(batch.x.numpy())))

    with stand_in_gpu():
        module, _ = fit_recorder(WithNumpy, "cuda")
    assert (module.seen[0][0] == 1).all()


def test_an_average_of_weights_and_buffers_leaves_the_electrodes_in_place():
    network = DGCNN((4, 9, 9), 2, cells=range(81)).eval()
    swa = torch.optim.swa_utils
    average = swa.AveragedModel(network, avg_fn=swa.get_ema_avg_fn(0.9), use_buffers=True)
    for _ in range(3):
        average.update_parameters(network)
    x = torch.randn(3, 4, 9, 9)
    torch.testing.assert_close(average(x), network(x))
