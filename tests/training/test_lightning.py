"""The public classes in a user's own Lightning program."""

import json
import pickle
import sys
import warnings

import numpy as np
import onnxruntime
import pytest
import torch
from lightning.pytorch.tuner import Tuner
from sklearn.metrics import accuracy_score, balanced_accuracy_score, log_loss
from torch import nn

import eegemo
from eegemo import DataWarning, EEGClassifier, UserError
from eegemo.networks import DGCNN, ContinuousCNN, EEGNet, ResidualCNN
from tests.support.commands import ROOT, evaluate
from tests.support.lightning import (
    EXACT_REPEATS,
    WORDS,
    datamodule,
    lightning_may_warn,
    of_run,
    probabilities,
    trainer,
)
from tests.support.namespace import run_on_loopback

pytestmark = lightning_may_warn


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        ["model.epochs=6", "model.patience=2", "model.lr=0.01"],
        ["model.patience=null", "normalize=subject", "feature=fusion", "model.mixup=0.2"],
    ],
)
def test_the_commands_recipe_gives_the_commands_probabilities(tmp_path, words):
    run = evaluate(tmp_path, *WORDS, *words, EXACT_REPEATS, "split.only_fold=2")
    data = datamodule(*words, fold=2)
    data.prepare_data()
    module = EEGClassifier.from_datamodule(data)
    recipe = data.experiment.model
    torch.rand(5)  # whatever else the program does
    fitter = trainer(
        accelerator="auto",
        devices=1,
        deterministic=True,
        max_epochs=recipe.epochs,
        callbacks=[eegemo.BestEpoch(recipe.patience)],
    )
    fitter.fit(module, data)
    np.testing.assert_allclose(torch.cat(fitter.predict(module, data)), of_run(run), atol=1e-6)
    assert data.test_windows.equals(
        run.predictions[data.test_windows.columns].astype(data.test_windows.dtypes)
    )


def test_the_logged_scores_are_scikit_learns():
    data = datamodule("model.class_weight=none", batch_size=7)
    network = nn.Sequential(nn.Flatten(), nn.Linear(np.prod(data.input_shape), 2))
    module = EEGClassifier(network, n_classes=2)
    fitter = trainer(max_epochs=1)
    fitter.fit(module, data)
    (logged,) = fitter.test(module, data, verbose=False)
    p = probabilities(module, data)
    y = torch.cat([y for _, y in data.test_dataloader()])
    assert logged == pytest.approx(
        {
            "test_accuracy": accuracy_score(y, p.argmax(axis=1)),
            "test_balanced_accuracy": balanced_accuracy_score(y, p.argmax(axis=1)),
            "test_loss": log_loss(y, p),
        },
        abs=1e-5,
    )
    assert not module.configure_callbacks()


def test_testing_and_predicting_stay_in_float32_under_mixed_precision():
    data = datamodule()
    module = EEGClassifier.from_datamodule(data)
    mixed = torch.cat(trainer(precision="bf16-mixed").predict(module, data))
    np.testing.assert_array_equal(mixed, probabilities(module, data))


class Scaled(EEGClassifier):
    def __init__(self, *arguments, factor=1.0, **keys):
        super().__init__(*arguments, **keys)
        self.factor = factor

    def loss(self, logits, y):
        return self.factor * super().loss(logits, y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda data: EEGClassifier.from_datamodule(data),
        lambda data: Scaled.from_datamodule(data, factor=3.0),
        lambda data: EEGClassifier(ContinuousCNN(data.input_shape, 2, hidden=4), n_classes=2),
        lambda data: EEGClassifier(
            ResidualCNN(data.input_shape, 2, width=3, shortcuts=False),
            2,
            class_weights=np.array([1.0, 2.0]),
        ),
    ],
)
def test_a_checkpoint_and_a_saved_model_give_the_modules_answers(make, tmp_path):
    data = datamodule()
    module = make(data)
    fitter = trainer(max_epochs=1)
    fitter.fit(module, data)
    expected = probabilities(module, data)
    fitter.save_checkpoint(tmp_path / "a.ckpt")
    again = type(module).load_from_checkpoint(tmp_path / "a.ckpt", weights_only=True)
    np.testing.assert_array_equal(probabilities(again, data), expected)
    assert again.settings == module.settings
    assert getattr(again, "factor", None) == getattr(module, "factor", None)

    eegemo.save_model(again, data, tmp_path / "model.safetensors")
    model = eegemo.load_model(tmp_path / "model.safetensors")
    dataset = data.experiment.dataset
    trial = next(dataset.read(dataset.sources()[0]))
    np.testing.assert_allclose(
        model.predict(trial.signal).filter(like="p_"), expected[:2], atol=1e-5
    )
    accuracy = np.mean(np.take(data.classes, expected.argmax(axis=1)) == data.test_windows["label"])
    assert model.about["metrics"]["accuracy"]["mean"] == pytest.approx(accuracy)
    assert model.about["simulated"] and model.about["subjects"] == ["02", "03"]


@pytest.mark.slow
def test_an_unregistered_network_is_passed_in_again_and_is_not_saved_as_a_model(tmp_path):
    def network():
        return nn.Sequential(nn.Flatten(), nn.Linear(64, 2))

    data = datamodule()
    module = EEGClassifier(network(), 2)
    fitter = trainer(max_epochs=1)
    fitter.fit(module, data)
    fitter.save_checkpoint(tmp_path / "a.ckpt")
    with pytest.raises(UserError, match="network=YourNetwork"):
        EEGClassifier.load_from_checkpoint(tmp_path / "a.ckpt")
    again = EEGClassifier.load_from_checkpoint(tmp_path / "a.ckpt", network=network())
    np.testing.assert_array_equal(probabilities(again, data), probabilities(module, data))
    with pytest.raises(UserError, match="not a registered network"):
        eegemo.save_model(module, data, tmp_path / "model.safetensors")


def test_a_network_that_would_open_as_another_is_not_saved(tmp_path):
    data = datamodule("feature=de")
    module = EEGClassifier(DGCNN(data.input_shape, 2), 2)  # the grid's cells were not given
    with (
        pytest.warns(DataWarning, match="No Trainer has fitted"),
        pytest.raises(UserError, match="does not give the module's answers"),
    ):
        eegemo.save_model(module, data, tmp_path / "model.safetensors")


@pytest.mark.slow
def test_a_module_knows_which_fold_it_was_trained_on(tmp_path):
    data = datamodule(fold=1)
    other = datamodule(fold=2)
    module = EEGClassifier.from_datamodule(data)
    trainer(max_epochs=1).fit(module, data)
    with warnings.catch_warnings(), pytest.raises(DataWarning, match="another fold"):
        warnings.simplefilter("error", DataWarning)
        trainer().test(module, other, verbose=False)
    with pytest.raises(UserError, match="another fold"):
        eegemo.save_model(module, other, tmp_path / "model.safetensors")


@pytest.mark.slow
def test_a_reused_best_epoch_never_hands_one_folds_weights_to_the_next():
    def fitted(fold, best, **changes):
        data = datamodule(fold=fold)
        module = EEGClassifier.from_datamodule(data, **changes)
        trainer(max_epochs=2, callbacks=[best]).fit(module, data)
        return module.state_dict()

    fresh = eegemo.BestEpoch()
    reused = eegemo.BestEpoch()
    fitted(1, reused, lr=0.01)
    reused.score = (1.0, 0.0)  # which no later epoch beats
    torch.testing.assert_close(fitted(2, reused), fitted(2, fresh), atol=0, rtol=0)


@pytest.mark.slow
def test_a_users_trainer_resumes_to_the_same_weights(tmp_path):
    data = datamodule()
    whole, halted, resumed = (EEGClassifier.from_datamodule(data) for _ in range(3))
    trainer(max_epochs=4).fit(whole, data)
    first = trainer(max_epochs=2, enable_checkpointing=True, default_root_dir=tmp_path)
    first.fit(halted, data)
    path = first.checkpoint_callback.best_model_path
    trainer(max_epochs=4).fit(resumed, data, ckpt_path=path, weights_only=True)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_onnx_gives_the_logits_of_evaluation_mode_for_any_batch(tmp_path):
    data = datamodule()
    module = EEGClassifier.from_datamodule(data)
    module.to_onnx(tmp_path / "a.onnx", verbose=False)
    assert module.training
    x, _ = next(iter(data.test_dataloader()))
    session = onnxruntime.InferenceSession(tmp_path / "a.onnx")
    (logits,) = session.run(None, {session.get_inputs()[0].name: x.numpy()})
    np.testing.assert_allclose(logits, module.eval()(x).detach(), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: EEGClassifier(nn.Identity(), 2, rate=1), "rate is not a key"),
        (lambda: EEGClassifier(nn.Identity(), 2, optimizer="lion"), "adamw"),
        (lambda: EEGClassifier(nn.Identity(), 2, class_weights=[1]), "needs 2 values"),
        (lambda: EEGClassifier(nn.Identity, 2), "Give an instance"),
        (lambda: EEGClassifier(nn.Identity(), ("a", "b")), "is not a number"),
        (lambda: EEGClassifier(nn.Identity(), 2, criterion=nn.NLLLoss()), "is `loss`"),
        (lambda: EEGClassifier(nn.Linear(4, 1), 2)(torch.zeros(5, 4)), r"shaped \(5, 1\)"),
        (lambda: EEGClassifier(nn.Identity(), 2, adapt="dann"), "nn.Linear"),
        (lambda: trainer().fit(EEGClassifier(nn.Linear(1, 3), 3), datamodule()), "n_classes=3"),
        (
            lambda: trainer().fit(
                EEGClassifier.from_datamodule(datamodule(), adapt="dann"), datamodule()
            ),
            "module has adapt=dann, and the data have adapt=none",
        ),
        (
            lambda: trainer().fit(
                EEGClassifier(ResidualCNN((1, 8, 8), 2, width=2), 2),
                datamodule("adapt=coral"),
            ),
            "module has adapt=none, and the data have adapt=coral",
        ),
        (
            lambda: EEGClassifier.from_datamodule(
                eegemo.EEGDataModule(eegemo.configure("model=svm"))
            ),
            "not a network",
        ),
    ],
)
def test_mistakes_are_explained(make, message):
    with pytest.raises(UserError, match=message):
        make()


def test_a_network_that_cannot_take_the_batch_is_told_its_shape():
    with pytest.raises(RuntimeError, match=r"batch shaped \(5, 1, 8, 8\)"):
        EEGClassifier(nn.Linear(64, 2), 2)(torch.zeros(5, 1, 8, 8))


def test_a_final_softmax_is_warned_of():
    with pytest.warns(DataWarning, match="ends in Softmax"):
        EEGClassifier(nn.Sequential(nn.Linear(4, 2), nn.Softmax(dim=1)), 2)


@pytest.mark.slow
def test_a_loss_on_a_registered_network_is_not_ignored_in_silence(tmp_path):
    experiment = eegemo.configure(*WORDS, "split.only_fold=1", f"out={tmp_path}")

    class WithLoss(type(experiment.model)):
        def loss(self, logits, y):
            return 0

    experiment = experiment.replace(model=WithLoss(width=2, epochs=1))
    with pytest.warns(DataWarning, match="`loss` of model=rcnn is not used"):
        eegemo.evaluate(experiment)


@pytest.mark.slow
def test_under_ddp_each_process_has_its_own_windows_and_the_scores_are_one_processes(tmp_path):
    run_on_loopback(sys.executable, ROOT / "tests/training/ddp_program.py", *WORDS, cwd=tmp_path)
    ranks = [json.loads((tmp_path / f"rank-{rank}.json").read_text()) for rank in (0, 1)]
    data = datamodule("dataset.seconds=9", "dataset.n_trials=11", batch_size=8)
    for side, loader in (("train", data.train_dataloader()), ("test", data.test_dataloader())):
        windows = torch.cat([x for x, _ in loader])
        sums = [window.sum().item() for window in windows]
        assert ranks[0][side] and ranks[1][side]
        assert sorted(ranks[0][side] + ranks[1][side]) == pytest.approx(sorted(sums), abs=1e-4)
    assert len(sums) % 2  # so that evening out the processes would show
    module = EEGClassifier.load_from_checkpoint(tmp_path / "ddp.ckpt")
    (one_process,) = trainer().test(module, data, verbose=False)
    one_process |= trainer().validate(module, data, verbose=False)[0]
    assert "val_macro_f1" in one_process
    assert ranks[0]["scores"] == ranks[1]["scores"] == pytest.approx(one_process, abs=1e-6)


@pytest.mark.slow
def test_validating_first_changes_nothing_in_the_fit():
    data = datamodule()
    plain, validated = (EEGClassifier.from_datamodule(data) for _ in range(2))
    trainer(max_epochs=1).fit(plain, data)
    fitter = trainer(max_epochs=1)
    fitter.validate(validated, data, verbose=False)
    fitter.fit(validated, data)
    np.testing.assert_array_equal(probabilities(validated, data), probabilities(plain, data))


@pytest.mark.slow
def test_the_tuners_rate_is_used_and_its_batch_fits_the_data(tmp_path):
    data = datamodule(batch_size=8)
    module = EEGClassifier.from_datamodule(data)
    fitter = trainer(max_epochs=4, default_root_dir=tmp_path)
    rate_search = Tuner(fitter).lr_find(module, data, num_training=16, early_stop_threshold=None)
    fitter.fit(module, data)
    assert fitter.optimizers[0].param_groups[0]["lr"] == rate_search.suggestion() != 1e-3
    fitter.save_checkpoint(tmp_path / "a.ckpt")
    again = EEGClassifier.load_from_checkpoint(tmp_path / "a.ckpt", weights_only=True)
    assert again.settings.lr == rate_search.suggestion()

    tuner = Tuner(trainer(max_epochs=1, default_root_dir=tmp_path))
    size = tuner.scale_batch_size(again, data, init_val=8, steps_per_trial=1, max_trials=6)
    # As with a DataLoader, the doubling ends at the first size that holds the training set.
    assert size / 2 < len(data.batches.rows["train"]) <= size


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "tolerance"), [("64-true", 1e-3), ("bf16-true", 0.1)])
def test_true_precisions_train_nearly_as_float32_does(precision, tolerance):
    data = datamodule("model.dropout=0", "model.optimizer=sgd")
    plain, other = (EEGClassifier.from_datamodule(data) for _ in range(2))
    trainer(max_epochs=1).fit(plain, data)
    fitter = trainer(max_epochs=1, precision=precision)
    fitter.fit(other, data)
    fitter.test(other, data, verbose=False)
    answers = torch.cat(fitter.predict(other, data)).numpy()
    np.testing.assert_allclose(answers, probabilities(plain, data), atol=tolerance)


def test_eegnet_is_pickled_as_ddp_spawn_does():
    module = EEGClassifier(EEGNet((1, 4, 128), 2), 2).eval()
    x = torch.randn(3, 1, 4, 128)
    assert torch.equal(pickle.loads(pickle.dumps(module))(x), module(x))
