"""A run with a `model.classifier` whose hooks are written as in any Lightning program."""

import numpy as np
import pytest
import torch
from torch import nn

import eegemo
from eegemo import DataWarning, EEGClassifier, EEGDataModule, UserError
from tests.support.lightning import lightning_may_warn, of_run, trainer
from tests.support.methods import TINY, class_runner

pytestmark = [
    lightning_may_warn,
    pytest.mark.filterwarnings("ignore:.*fitted its training set"),
    pytest.mark.filterwarnings("ignore:.*never predicted"),
]


@pytest.fixture
def run(tmp_path, monkeypatch):
    return class_runner(tmp_path, monkeypatch)


def test_what_a_loss_remembers_of_the_test_labels_reaches_no_answer(run):
    class Remembering(EEGClassifier):
        shift = 0.0  # A plain attribute is in no state_dict.

        def loss(self, logits, y):
            if self.trainer.testing:
                self.shift = torch.tensor([0, 5]) * y.float().mean()
            return super().loss(logits, y)

        def forward(self, x):
            return super().forward(x) + self.shift

    class Plain(EEGClassifier):
        pass

    remembering = run(Remembering, "save=none")
    np.testing.assert_array_equal(of_run(remembering), of_run(run(Plain)))


def test_a_buffer_that_the_loss_replaces_is_saved_as_training_left_it(run):
    class Counting(EEGClassifier):
        def __init__(self, network, n_classes, **recipe):
            super().__init__(network, n_classes, **recipe)
            self.register_buffer("n_tested", torch.zeros(()))

        def loss(self, logits, y):
            self.n_tested = self.n_tested + self.trainer.testing
            return super().loss(logits, y)

        def forward(self, x):
            return super().forward(x)

    model = eegemo.load_model(run(Counting, "save=all").models[0], network=Counting)
    assert model.classifier.tensors()["own_parts.n_tested"] == 0


def test_a_network_that_takes_statistics_from_the_test_batch_is_called_transductive(run):
    class BatchStatistics(EEGClassifier):
        def __init__(self, network, n_classes, **recipe):
            norm = nn.BatchNorm1d(n_classes, track_running_stats=False)
            super().__init__(nn.Sequential(network, norm), n_classes, **recipe)

    with pytest.warns(DataWarning, match="answers a window differently in another batch"):
        run(BatchStatistics, "save=none")


def test_an_answer_that_the_saved_model_would_not_give_is_refused(run):
    class Flipping(EEGClassifier):
        def evaluation_logits(self, x, validation=False):
            return -self(x)

    with pytest.raises(UserError, match=r"evaluation_logits.*forward"):
        run(Flipping)


@pytest.mark.filterwarnings("error:.*changes its answers")
@pytest.mark.parametrize("returned", ["loss", "logits"])
def test_a_test_step_may_return_its_loss_or_its_logits(run, returned):
    class Usual(EEGClassifier):
        def test_step(self, batch, batch_idx):
            logits = self(batch.x)
            return logits if returned == "logits" else self.loss(logits, batch.y)

    run(Usual, "model.epochs=1")


def test_a_hook_that_changes_every_batch_is_named_whatever_the_test_step_returns(run):
    class Scaling(EEGClassifier):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return 50 * batch[0], batch[1]

        def test_step(self, batch, batch_idx):
            self.log("test_loss", self.loss(self(batch[0]), batch[1]))

    with pytest.warns(DataWarning, match="on_after_batch_transfer changes its answers"):
        run(Scaling, "model.epochs=1")


def test_every_hook_of_prediction_that_a_run_never_calls_is_named(run):
    class Preparing(EEGClassifier):
        def on_predict_start(self):
            self.train()

    with pytest.warns(DataWarning, match="does not call the on_predict_start of Preparing"):
        run(Preparing, "model.epochs=1")


@pytest.mark.parametrize("sync_dist", [False, True])
def test_a_metric_that_is_logged_at_an_epochs_end_replaces_ours(run, sync_dist):
    class Summing(EEGClassifier):
        def on_validation_epoch_end(self):
            self.log("val_loss", [3.0, 1.0, 2.0][self.current_epoch], sync_dist=sync_dist)

        def on_train_epoch_end(self):
            self.log("train_loss", 7.0, sync_dist=sync_dist)

    curves = run(Summing, "model.monitor=loss", "trainer.num_sanity_val_steps=1").curves
    assert curves["val_loss"].tolist() == [3, 1, 2]
    assert curves["train_loss"].tolist() == [7, 7, 7]


def test_the_last_step_may_add_a_part(run):
    class Finishing(EEGClassifier):
        def validation_step(self, batch, batch_idx):
            self.log("val_loss", float(self.current_epoch))  # The first epoch is the best.

        def on_train_end(self):
            self.register_buffer("centres", torch.zeros(2))

    run(Finishing, "model.monitor=loss")


@pytest.mark.filterwarnings("error:.*was not used")
def test_the_last_step_may_be_the_one_that_adapts(run):
    class AdaptingLast(EEGClassifier):
        def on_train_end(self):
            self(self.unlabelled_batch().x)

    assert "transductive" in run(AdaptingLast, "adapt=own", "model.epochs=1").flags


def test_a_key_that_the_classifiers_argument_replaces_is_named(run):
    class Plain(EEGClassifier):
        pass

    with pytest.warns(DataWarning, match="model.lr is not used, since model.classifier.lr"):
        run(Plain, "model.lr=0.02", "model.classifier.lr=0.1", "model.epochs=1")


def test_a_datamodules_subclass_may_have_its_own_train_windows():
    class Counted(EEGDataModule):
        def setup(self, stage=None):
            super().setup(stage)
            self.train_windows = len(self.train_dataloader().dataset)

    data = Counted(eegemo.configure(*TINY))
    trainer(max_epochs=1).fit(EEGClassifier.from_datamodule(data), data)
    assert isinstance(data.train_windows, int)
