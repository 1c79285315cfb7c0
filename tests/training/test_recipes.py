"""The keys of training, through the command's own path."""

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import eegemo
from eegemo.models.fit_context import FitContext
from eegemo.training.fitting import fit_network
from tests.support.commands import QUICK, evaluate
from tests.support.lightning import EXACT_REPEATS, WORDS, datamodule, lightning_may_warn, of_run

pytestmark = lightning_may_warn
ONE_FOLD = [*WORDS, "split.only_fold=1"]


class Steps(Callback):
    """Keeps the last layer's weight, its gradient and the rate before each step."""

    def __init__(self):
        self.weights = []
        self.gradients = []
        self.rates = []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        weight = module.network.head.weight
        self.weights.append(weight.detach().cpu().double().numpy().copy())
        self.gradients.append(weight.grad.cpu().double().numpy().copy())
        self.rates.append(optimizer.param_groups[0]["lr"])


def fit(*words, callback=None):
    """Train the first fold, and return its data, its `Fitted` and the rows of its curves."""
    data = datamodule(*words)
    rows = []
    if callback:  # A callback is named by a `_target_`, so this one is handed over through `next`.
        data.experiment = data.experiment.replace(
            callbacks={"own": {"_target_": "builtins.next", "_args_": [iter([callback])]}}
        )
    context = FitContext(data.experiment.trainer, rows.append)
    return data, fit_network(data, context), rows


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["adam", "adamw", "sgd"])
def test_each_optimizer_steps_by_its_formula_with_weight_decay(optimizer):
    steps = Steps()
    lr = 0.01
    decay = 0.5
    fit(
        f"model.optimizer={optimizer}",
        f"model.lr={lr}",
        f"model.weight_decay={decay}",
        callback=steps,
    )
    mean = square = 0
    for t, (weight, gradient) in enumerate(
        zip(steps.weights[:-1], steps.gradients, strict=False), 1
    ):
        if optimizer == "adamw":
            weight = weight * (1 - lr * decay)
        else:
            gradient = gradient + decay * weight
        if optimizer == "sgd":
            step = mean = 0.9 * mean + gradient
        else:
            mean = 0.9 * mean + 0.1 * gradient
            square = 0.999 * square + 0.001 * gradient**2
            step = mean / (1 - 0.9**t) / (np.sqrt(square / (1 - 0.999**t)) + 1e-8)
        np.testing.assert_allclose(steps.weights[t], weight - lr * step, atol=1e-6)


ONE_STEP_AN_EPOCH = ["model.patience=null", "model.batch_size=999", "model.dropout=0"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("schedule", "shares"),
    [
        ("constant", [1] * 10),
        ("cosine", (1 + np.cos(np.pi * np.arange(10) / 10)) / 2),
        ("plateau", [1] * 5 + [0.5] * 4 + [0.25]),  # at this rate the loss never improves
    ],
)
def test_the_rate_follows_the_schedule(schedule, shares):
    steps = Steps()
    fit(
        *ONE_STEP_AN_EPOCH,
        f"model.schedule={schedule}",
        "model.lr=1e-7",
        "model.epochs=10",
        callback=steps,
    )
    assert np.divide(steps.rates, 1e-7) == pytest.approx(shares)


def test_the_papers_presets_keep_their_recipes():
    ccnn, rcnn = (eegemo.configure(f"model={name}_paper").model for name in ("ccnn", "rcnn"))
    assert (ccnn.optimizer, ccnn.weight_decay, ccnn.class_weight) == ("adam", 0.5, "none")
    assert (rcnn.schedule, rcnn.test_curves, rcnn.class_weight) == ("plateau", True, "none")


@pytest.mark.slow
def test_weight_averaging_ends_with_the_moving_average_of_the_steps():
    steps = Steps()
    words = [*ONE_STEP_AN_EPOCH, EXACT_REPEATS, "model.lr=0.01", "model.epochs=5"]
    _, plain, _ = fit(*words, callback=steps)
    last = plain.classifier.tensors()["head.weight"]
    average = steps.weights[1]
    for weight in [*steps.weights[2:], last]:
        average = 0.7 * average + 0.3 * weight
    _, averaged, _ = fit(*words, "model.weight_averaging=0.7")
    np.testing.assert_allclose(averaged.classifier.tensors()["head.weight"], average, atol=1e-6)


def test_class_weights_enter_the_loss():
    module = eegemo.EEGClassifier(nn.Identity(), 2, class_weights=[2 / 3, 2])
    loss = module.training_step(
        (torch.tensor([[0.8, 0.2]] * 4).log(), torch.tensor([0, 0, 0, 1])), 0
    )
    assert loss.item() == pytest.approx(-(np.log(0.8) + np.log(0.2)) / 2)


def test_mixup_blends_windows_and_their_labels_alike():
    torch.manual_seed(0)
    module = eegemo.EEGClassifier(nn.Identity(), 3, mixup=5.0)
    seen = []
    module.network.register_forward_hook(lambda layer, inputs, output: seen.append(output))
    loss = module.training_step((torch.eye(3), torch.arange(3)), 0)  # each window is its label
    assert 0 < seen[0].diagonal().min() < 1
    assert loss.item() == pytest.approx(nn.functional.cross_entropy(seen[0], seen[0]).item())


@pytest.mark.parametrize("averaging", [0, 0.5])
def test_early_stopping_keeps_the_best_epochs_weights(averaging):
    words = ["dataset.effect=0", "model.lr=0.01", "model.epochs=40", "model.patience=3"]
    data, fitted, rows = fit(*words, f"model.weight_averaging={averaging}")
    best = max(rows, key=lambda row: (row["val_balanced_accuracy"], -row["val_loss"]))
    assert [row["epoch"] for row in rows] == list(range(1, best["epoch"] + 4))
    assert fitted.chosen["epoch"] == best["epoch"]
    validation_rows = fitted.validation.rows
    train = data.scaled.train
    answers = fitted.classifier.probabilities(train.x[validation_rows])
    np.testing.assert_allclose(fitted.validation.probabilities, answers, atol=1e-6)
    correct = answers[np.arange(len(validation_rows)), train.y[validation_rows]]
    assert -np.log(correct).mean() == pytest.approx(best["val_loss"], abs=1e-4)


def test_without_patience_every_epoch_runs_and_nothing_is_held_back():
    _, fitted, rows = fit("trainer.max_epochs=3", "model.patience=null")
    assert [row["epoch"] for row in rows] == [1, 2, 3]
    assert not any(key.startswith("val") for row in rows for key in row)
    assert fitted.validation is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "epochs"),
    [
        ("gradient_clip_val=0.5 accumulate_grad_batches=2", 2),
        ("check_val_every_n_epoch=2 num_sanity_val_steps=1", 2),
        ("limit_val_batches=0 limit_train_batches=1", 2),
        ("fast_dev_run=true", 1),
        ("max_steps=1", 1),
    ],
)
def test_lightnings_arguments_work(keys, epochs, tmp_path):
    run = evaluate(
        tmp_path, *ONE_FOLD, "model.batch_size=8", *(f"trainer.{k}" for k in keys.split())
    )
    assert (len(run.curves), len(run.predictions)) == (epochs, 24)


def test_overfit_batches_repeats_the_same_batch():
    class Inputs(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            seen.append(batch[0])

    seen = []
    fit("trainer.overfit_batches=1", "model.batch_size=4", "model.epochs=3", callback=Inputs())
    assert len(seen) == 3 and all(torch.equal(batch, seen[0]) for batch in seen)


@pytest.mark.slow
def test_test_curves_are_shown_and_change_nothing(tmp_path):
    words = [*ONE_FOLD, EXACT_REPEATS, "model.patience=null", "model.lr=0.01"]
    plain = evaluate(tmp_path / "a", *words)
    shown = evaluate(tmp_path / "b", *words, "model.test_curves=true")
    np.testing.assert_array_equal(of_run(shown), of_run(plain))
    assert "test_loss" not in plain.curves
    final = shown.results["metrics"]["accuracy"]["mean"]
    assert shown.curves["test_accuracy"].iloc[-1] == pytest.approx(final)


@pytest.mark.slow
def test_callbacks_tensorboard_and_the_profiler_write_into_the_run(cli, tmp_path):
    words = ["callbacks=checkpoint", "logger=tensorboard", "trainer.profiler=simple", "out=run"]
    cli("train", *ONE_FOLD, *words).ok()
    run = eegemo.load_run("run")
    events = EventAccumulator("run/tensorboard/pooled-fold-1").Reload()
    logged = [event.value for event in events.Scalars("val_loss")]
    assert logged == pytest.approx(list(run.curves["val_loss"]))
    (score,) = EventAccumulator("run/tensorboard/run").Reload().Scalars("accuracy")
    assert score.value == pytest.approx(run.results["metrics"]["accuracy"]["mean"])
    assert "training_step" in (tmp_path / "run/profiles/fit-pooled-fold-1.txt").read_text()
    path = tmp_path / "run/lightning/pooled-fold-1/checkpoints/last-epoch.ckpt"
    assert eegemo.EEGClassifier.load_from_checkpoint(path).settings.n_classes == 2
    assert [entry.name for entry in tmp_path.iterdir()] == ["run"]


def test_a_callback_that_needs_a_logger_gets_one(tmp_path):
    evaluate(tmp_path, *ONE_FOLD, "callbacks=lr_monitor", "model.schedule=cosine")
    rates = pd.read_csv(tmp_path / "lightning/pooled-fold-1/metrics.csv")["lr-Adam"].dropna()
    assert list(rates) == pytest.approx([1e-4, 5e-5])


def test_a_classical_run_logs_its_scores_to_tensorboard(tmp_path):
    evaluate(tmp_path, *QUICK, "logger=tensorboard")
    assert (
        "balanced_accuracy"
        in EventAccumulator(str(tmp_path / "tensorboard/run")).Reload().Tags()["scalars"]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("callbacks.a._target_=no.such.Thing", "cannot be imported"),
        ("callbacks.a._target_=builtins.dict", "not a Lightning callback"),
        ("callbacks=checkpoint callbacks.checkpoint.colour=red", "refuses its arguments"),
        ("adapt=dann save=final", "no test windows"),
    ],
)
def test_mistakes_are_refused_before_any_work(cli, tmp_path, words, message):
    assert message in cli("train", *WORDS, *words.split(), "cache=cache").refusal()
    assert not list(tmp_path.iterdir())
