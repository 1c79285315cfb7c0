"""Optimizers and schedules by `_target_`, against the same classes in a plain PyTorch loop."""

import functools

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from torch.optim import lr_scheduler

import eegemo
from eegemo import DataWarning, EEGClassifier, EEGDataModule, UserError
from tests.support.commands import evaluate
from tests.support.lightning import lightning_may_warn, trainer
from tests.support.methods import TINY

pytestmark = lightning_may_warn
SCHEDULE = "model.schedule._target_=torch.optim.lr_scheduler."
RMSPROP = "model.optimizer._target_=torch.optim.RMSprop"
N_BATCHES = 4  # in an epoch of TINY


class SignDescent(torch.optim.Optimizer):
    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure):
        with torch.enable_grad():
            loss = closure()
        for group in self.param_groups:
            for weight in group["params"]:
                weight -= group["lr"] * weight.grad.sign()
        return loss


def warm_up(optimizer, num_training_steps):
    return lr_scheduler.LambdaLR(optimizer, lambda step: (step + 1) / num_training_steps)


class Rates(Callback):
    def __init__(self):
        self.rates = []

    def on_train_batch_start(self, trainer, *_):
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])


def fit(*words, epochs=3):
    data = EEGDataModule(eegemo.configure(*TINY, *words))
    module, rates = EEGClassifier.from_datamodule(data), Rates()
    fitter = trainer(max_epochs=epochs, callbacks=[rates])
    fitter.fit(module, data)
    return module, fitter, rates.rates


@pytest.mark.parametrize(
    ("words", "make"),
    [
        (
            [RMSPROP, "model.optimizer.alpha=0.5", "model.lr=0.01", "model.weight_decay=0.1"],
            functools.partial(torch.optim.RMSprop, lr=0.01, alpha=0.5, weight_decay=0.1),
        ),
        (
            ["model.optimizer=torch.optim.Adagrad", "model.lr=0.2"],
            functools.partial(torch.optim.Adagrad, lr=0.2),
        ),
        (
            [RMSPROP, "model.optimizer.lr=0.02", "model.optimizer._partial_=true"],
            functools.partial(torch.optim.RMSprop, lr=0.02),
        ),
        (
            [f"model.optimizer._target_={__name__}.SignDescent"],
            functools.partial(SignDescent, lr=0.001),
        ),
    ],
)
def test_the_weights_are_those_of_a_plain_loop_with_that_optimizer(words, make):
    words = [*words, "model.dropout=0", "model.class_weight=none"]
    trained, _, _ = fit(*words, epochs=1)
    data = EEGDataModule(eegemo.configure(*TINY, *words))
    network = EEGClassifier.from_datamodule(data).network
    optimizer = make(network.parameters())

    def backward(x, y):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(network(x), y).backward()

    for batch in data.train_dataloader():
        optimizer.step(functools.partial(backward, *batch))
    torch.testing.assert_close(trained.network.state_dict(), network.state_dict())


def each_batch(shares):
    return np.repeat(shares, N_BATCHES)


@pytest.mark.parametrize(
    ("words", "shares"),
    [
        ([f"{SCHEDULE}ExponentialLR", "model.schedule.gamma=0.5"], each_batch([1, 0.5, 0.25])),
        (
            [
                f"{SCHEDULE}ExponentialLR",
                "model.schedule.gamma=0.5",
                "model.schedule.interval=step",
            ],
            0.5 ** np.arange(12),
        ),
        ([f"{SCHEDULE}CosineAnnealingLR"], each_batch([1, 0.75, 0.25])),
        ([f"{SCHEDULE}CosineAnnealingLR", "model.schedule.T_max=2"], each_batch([1, 0.5, 0])),
        ([f"model.schedule._target_={__name__}.warm_up"], np.arange(1, 13) / 12),
        (
            [
                *[f"{SCHEDULE}ReduceLROnPlateau", "model.schedule.monitor=val_loss"],
                *["model.schedule.patience=0", "model.schedule.threshold=0.9"],
            ],
            each_batch([1, 1, 0.1]),
        ),
    ],
)
def test_the_rate_follows_the_named_schedule(words, shares):
    _, _, rates = fit(*words)
    np.testing.assert_allclose(rates, 1e-3 * shares, atol=1e-12)


def test_one_cycle_peaks_at_the_rate_and_ends_with_the_training():
    _, _, rates = fit(f"{SCHEDULE}OneCycleLR", "model.schedule.pct_start=0.25")
    assert np.argmax(rates) == 2
    assert (rates[0], max(rates), rates[-1]) == pytest.approx((1e-3 / 25, 1e-3, 1e-3 / 25e4))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["model.optimizer=adan"], "adam, adamw, sgd, or have a _target_"),
        (["model.optimizer.momentum=0.5"], "_target_ must be set"),
        ([RMSPROP, "model.optimizer.alfa=0.5"], "Did you mean alpha"),
        ([RMSPROP, "model.optimizer.alpha=-1"], "cannot be made.*Invalid alpha"),
        ([f"{SCHEDULE}StepLR"], "cannot be made.*step_size"),
        ([f"{SCHEDULE}LinearLR", "model.schedule.interval=batch"], "Use epoch or step"),
        ([f"{SCHEDULE}LinearLR", "model.schedule.monitor=val_loss"], "watches no metric"),
        ([f"{SCHEDULE}ReduceLROnPlateau", "model.schedule.monitor=test_loss"], "test_loss"),
    ],
)
def test_a_wrong_optimizer_or_schedule_is_explained(tmp_path, words, message):
    with pytest.raises(UserError, match=message):
        evaluate(tmp_path, *TINY, *words)


@pytest.mark.parametrize(
    ("words", "key"),
    [
        ([RMSPROP, "model.optimizer.lr=0.02", "model.lr=0.1"], "lr"),
        ([f"model.optimizer={__name__}.SignDescent", "model.weight_decay=0.1"], "weight_decay"),
    ],
)
def test_a_key_that_does_not_reach_the_optimizer_is_named(words, key):
    with pytest.warns(DataWarning, match=f"{key} was not used"):
        fit(*words, epochs=1)


@pytest.mark.slow
def test_a_checkpoint_may_name_pytorchs_optimizers_and_no_other_code(tmp_path):
    data = EEGDataModule(eegemo.configure(*TINY))

    def go_on(path, **arguments):
        fitter = trainer(max_epochs=1)
        fitter.fit(EEGClassifier.load_from_checkpoint(path, weights_only=True, **arguments), data)
        return fitter.optimizers[0]

    fit(RMSPROP, "model.optimizer.alpha=0.5", epochs=1)[1].save_checkpoint(tmp_path / "torch.ckpt")
    assert go_on(tmp_path / "torch.ckpt").defaults["alpha"] == 0.5

    fit(f"model.optimizer={__name__}.SignDescent", epochs=1)[1].save_checkpoint(tmp_path / "a.ckpt")
    with pytest.raises(UserError, match=r"never imported.*optimizer=…"):
        go_on(tmp_path / "a.ckpt")
    assert type(go_on(tmp_path / "a.ckpt", optimizer=SignDescent)) is SignDescent
