"""The keys `model.monitor` and `model.label_smoothing`."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from scipy.special import log_softmax
from sklearn import metrics
from torch import nn

import eegemo
from eegemo import BestEpoch, DataWarning, EEGClassifier, UserError
from eegemo.core.registry import _REGISTERED
from eegemo.extend import Network, register
from eegemo.networks.float32 import full_precision
from eegemo.reporting.methods import describe_methods
from eegemo.training.meter import Meter
from tests.support.commands import evaluate
from tests.support.lightning import (
    EXACT_REPEATS,
    WORDS,
    datamodule,
    lightning_may_warn,
    of_run,
    trainer,
)
from tests.training.test_recipes import fit

pytestmark = lightning_may_warn
ONE_FOLD = [*WORDS, "split.only_fold=1"]
# Higher is better in each.
SCORERS = {
    "balanced_accuracy": lambda y, p: metrics.balanced_accuracy_score(y, p.argmax(axis=1)),
    "accuracy": lambda y, p: metrics.accuracy_score(y, p.argmax(axis=1)),
    "macro_f1": lambda y, p: metrics.f1_score(y, p.argmax(axis=1), average="macro"),
    "loss": lambda y, p: -metrics.log_loss(y, p),
}


class ValidationAnswers(Callback):
    """Keeps the validation windows' classes, and each epoch's probabilities for them."""

    def __init__(self):
        self.epochs = []  # as training computes them, which on a GPU may be in TF32
        self.float32_epochs = []

    def on_validation_end(self, trainer, module):
        batches = list(trainer.datamodule.val_dataloader())
        self.y = torch.cat([y for _, y in batches]).numpy()
        self.epochs.append(self.probabilities(module, batches))
        with full_precision(module.device):
            self.float32_epochs.append(self.probabilities(module, batches))

    def probabilities(self, module, batches):
        logits = torch.cat([module(x.to(module.device)) for x, _ in batches])
        return logits.softmax(dim=1).cpu().numpy()


@pytest.mark.slow
@pytest.mark.usefixtures("portable_dropout")
def test_the_kept_epoch_is_the_one_that_scikit_learn_scores_best():
    words = ["dataset.n_classes=3", "dataset.n_trials=13", "dataset.effect=0.3", "seed=23"]
    words += ["model.lr=0.01", "model.epochs=10", "model.patience=10", "model.class_weight=none"]
    seen = ValidationAnswers()
    _, fitted, rows = fit(*words, EXACT_REPEATS, "model.monitor=macro_f1", callback=seen)
    assert len(rows) == 10
    scores = {}
    for name, scorer in SCORERS.items():
        scores[name] = [scorer(seen.y, probabilities) for probabilities in seen.epochs]
        assert [row[f"val_{name}"] for row in rows] == pytest.approx(np.abs(scores[name]), abs=1e-5)

    def best_by(name):
        return np.lexsort([scores["loss"], np.round(scores[name], 6)])[-1]

    best = best_by("macro_f1")
    assert best != best_by("balanced_accuracy")  # so that the default would not pass
    assert fitted.chosen["epoch"] == best + 1
    np.testing.assert_allclose(
        fitted.validation.probabilities, seen.float32_epochs[best], atol=1e-6
    )


class Scripted(EEGClassifier):
    """Answers 16 windows of class 0 and 4 of class 1, so that each metric prefers another epoch."""

    Y = torch.tensor([0] * 16 + [1] * 4)
    # For each epoch: its false answers of class 1, its right ones, and how sure it is.
    EPOCHS = ((6, 4, 9.0), (0, 1, 9.0), (3, 3, 9.0), (0, 0, 1.4), (16, 0, 9.0), (16, 0, 9.0))

    def evaluation_logits(self, x, validation=False):
        n_false, n_right, margin = self.EPOCHS[self.current_epoch]
        answers = torch.zeros_like(self.Y)
        answers[16 - n_false : 16 + n_right] = 1
        return margin * torch.eye(2)[answers]


@pytest.mark.parametrize(
    ("monitor", "epoch"), [("balanced_accuracy", 1), ("accuracy", 2), ("macro_f1", 3), ("loss", 4)]
)
def test_patience_watches_the_monitored_metric(monitor, epoch):
    batches = [(torch.zeros(20, 1), Scripted.Y)]
    loader = torch.utils.data.DataLoader(batches, batch_size=None)
    best_epoch = BestEpoch(patience=2, monitor=monitor)
    fitter = trainer(max_epochs=6, callbacks=[best_epoch])
    fitter.fit(Scripted(nn.Linear(1, 2), 2), loader, loader)
    assert (best_epoch.epoch, fitter.current_epoch) == (epoch, epoch + 2)


@pytest.mark.parametrize("answers", [[0, 1, 1, 1, 0], [0, 2, 1, 1, 0], [0, 0, 0, 0, 0]])
def test_macro_f1_counts_an_absent_class_as_scikit_learn_does(answers):
    y = [0, 0, 1, 1, 1]
    meter = Meter("val", 3, with_f1=True)
    meter.update(torch.zeros(()), torch.eye(3)[answers], torch.tensor(y))
    expected = metrics.f1_score(y, answers, average="macro")
    assert float(meter.finish()["val_macro_f1"]) == pytest.approx(expected)


def test_a_run_of_one_epoch_records_both_keys_and_its_model_opens(tmp_path):
    keys = ["model.monitor=macro_f1", "model.label_smoothing=0.1", "trainer.max_epochs=1"]
    run = evaluate(tmp_path, *ONE_FOLD, *keys, "save=all")
    assert run.summary.cells[0].chosen["epoch"] == 1
    assert run.curves["val_macro_f1"].between(0, 1).tolist() == [True]
    text = describe_methods(run.full_config, run.summary).text
    assert "highest macro F1" in text and "label smoothing 0.1" in text
    assert eegemo.load_model(run.models[0]).model.monitor == "macro_f1"


def test_a_splits_own_validation_set_is_monitored_without_patience(tmp_path):
    split = ["split=fixed", "split.test=[1]", "split.validation=[2]"]
    keys = ["model.monitor=loss", "model.patience=null", "model.epochs=4", "model.lr=0.03"]
    run = evaluate(tmp_path, *WORDS, *split, *keys, "dataset.effect=0")
    assert len(run.curves) == 4
    assert run.summary.cells[0].chosen["epoch"] == run.curves["val_loss"].argmin() + 1
    assert "lowest loss there was kept" in describe_methods(run.full_config, run.summary).text


def test_a_monitor_with_nothing_to_watch_is_refused_or_named_as_unused(tmp_path):
    with pytest.raises(UserError, match=r"make model\.patience as large as model\.epochs"):
        evaluate(tmp_path, *ONE_FOLD, "model.monitor=loss", "model.patience=null")
    with pytest.warns(DataWarning, match=r"model\.monitor=loss was not used"):
        fit("model.monitor=loss", "trainer.limit_val_batches=0")
    with pytest.raises(UserError, match="macro_f1"):
        BestEpoch(monitor="val_macro_f1")


def test_an_earlier_releases_checkpoint_resumes_but_not_by_another_metric(tmp_path):
    data = datamodule("model.lr=0.01")

    def train(epochs, best_epoch, checkpoint=None):
        module = EEGClassifier.from_datamodule(data)
        fitter = trainer(max_epochs=epochs, callbacks=[best_epoch])
        fitter.fit(module, data, ckpt_path=checkpoint)
        return fitter

    path = tmp_path / "older.ckpt"
    first = BestEpoch()
    train(1, first).save_checkpoint(path)
    checkpoint = torch.load(path, weights_only=True)
    del checkpoint["callbacks"]["BestEpoch"]["monitor"]
    assert "label_smoothing" not in checkpoint["hyper_parameters"]
    torch.save(checkpoint, path)

    whole = BestEpoch()
    resumed = BestEpoch()
    train(3, whole)
    train(3, resumed, path)
    assert (resumed.epoch, resumed.score) == (whole.epoch, whole.score)
    assert EEGClassifier.load_from_checkpoint(path).settings.label_smoothing == 0
    with pytest.raises(UserError, match="was chosen by balanced_accuracy"):
        train(3, BestEpoch(monitor="loss"), path)


def smoothed_loss(logits, targets, weights, smoothing):
    """The mean cross-entropy with targets shaped (windows, classes), written out."""
    smoothed = (1 - smoothing) * targets + smoothing / len(weights)
    return -(smoothed * weights * log_softmax(logits, axis=1)).sum(axis=1).mean()


@pytest.mark.parametrize("share", [1.0, 0.7])
def test_smoothing_follows_its_formula_with_class_weights_and_mixup(monkeypatch, share):
    monkeypatch.setattr("eegemo.training.classifier._draw_mixup_share", lambda alpha: share)
    weights = [0.5, 1.0, 3.0]
    module = EEGClassifier(
        nn.Identity(), 3, class_weights=weights, label_smoothing=0.2, mixup=float(share < 1)
    )
    x = np.random.default_rng(0).normal(size=(5, 3)).astype(np.float32)
    y = np.array([0, 0, 1, 2, 0])
    loss = module.training_step((torch.from_numpy(x), torch.from_numpy(y)), 0)

    def blend(values):
        return share * values + (1 - share) * np.roll(values, 1, axis=0)

    expected = smoothed_loss(blend(x), blend(np.eye(3)[y]), np.array(weights), 0.2)
    assert float(loss) == pytest.approx(expected, rel=1e-5)


def test_the_key_trains_as_pytorchs_loss_does_and_stays_in_a_checkpoint(tmp_path):
    words = ["model.class_weight=none", "model.lr=0.01", "model.batch_size=8", "model.epochs=3"]
    data, smoothed, _ = fit(*words, "model.label_smoothing=0.3")
    pytorchs = ["model.loss._target_=torch.nn.CrossEntropyLoss", "model.loss.label_smoothing=0.3"]
    _, by_pytorch, _ = fit(*words, *pytorchs)
    _, plain, _ = fit(*words)
    np.testing.assert_allclose(smoothed.probabilities, by_pytorch.probabilities, atol=1e-3)
    assert np.abs(smoothed.probabilities - plain.probabilities).max() > 1e-2

    fitter = trainer(max_epochs=1)
    fitter.fit(EEGClassifier.from_datamodule(data), data)
    fitter.save_checkpoint(tmp_path / "smoothed.ckpt")
    opened = EEGClassifier.load_from_checkpoint(tmp_path / "smoothed.ckpt")
    assert opened.settings.label_smoothing == 0.3


def test_smoothing_is_not_ignored_beside_another_loss():
    with pytest.raises(UserError, match=r"use model\.loss\.label_smoothing"):
        datamodule("model.label_smoothing=0.1", "model.loss._target_=torch.nn.MultiMarginLoss")
    with pytest.raises(UserError, match="smooth within your loss"):
        EEGClassifier(nn.Identity(), 2, loss=nn.MultiMarginLoss(), label_smoothing=0.1)

    class Hinge(EEGClassifier):
        def loss(self, logits, y):
            return nn.functional.multi_margin_loss(logits, y)

    data = datamodule("model.label_smoothing=0.1")
    with pytest.warns(DataWarning, match="Hinge computes its own loss"):
        trainer(max_epochs=1).fit(Hinge.from_datamodule(data), data)


def test_a_subclass_keeps_its_own_argument_of_that_name():
    class Smooth(EEGClassifier):
        def __init__(self, network, n_classes, label_smoothing=0.25, **arguments):
            super().__init__(network, n_classes, **arguments)

    assert Smooth.from_datamodule(datamodule()).hparams["label_smoothing"] == 0.25


@pytest.mark.filterwarnings("ignore:Field name .* shadows")
def test_a_plugin_that_had_these_names_trains_as_before(monkeypatch, tmp_path):
    experiment = eegemo.configure(*ONE_FOLD, "save=all")
    monkeypatch.setitem(_REGISTERED, "model", dict(_REGISTERED["model"]))

    @register("plain")
    class Plain(Network):
        epochs: int = 2

        def encoder(self, block, channels, sfreq):
            return nn.Flatten()

    @register("with_fields")
    class WithFields(Plain):
        monitor: bool = True
        label_smoothing: float = 0.5

    @register("with_methods")
    class WithMethods(Plain):
        def monitor(self): ...

        def label_smoothing(self): ...

    def train(model):
        return eegemo.evaluate(experiment.replace(model=model, out=tmp_path / model.name))

    expected = of_run(train(Plain()))
    with pytest.warns(DataWarning, match="declares `label_smoothing` itself"):
        np.testing.assert_array_equal(of_run(train(WithFields())), expected)
    run = train(WithMethods())
    np.testing.assert_array_equal(of_run(run), expected)
    assert eegemo.load_model(run.models[0]).model.name == "with_methods"
