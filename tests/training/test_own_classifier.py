"""A run with `model.classifier`: what the user's code gets, what counts, and what is refused."""

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback
from torch import nn

import eegemo
from eegemo import DataWarning, EEGClassifier, EEGDataModule, UserError
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.runner import plan_training, run_planned
from eegemo.extend import Network
from tests.support.commands import evaluate
from tests.support.lightning import lightning_may_warn, of_run, probabilities, trainer
from tests.support.methods import TINY, Careless, Centres, Phased, class_runner, named, rated_study

pytestmark = [
    lightning_may_warn,
    pytest.mark.filterwarnings("ignore:.*did not fit their training sets"),
    pytest.mark.filterwarnings("ignore:.*did not fit its training set"),
]


@pytest.fixture
def run(tmp_path, monkeypatch):
    return class_runner(tmp_path, monkeypatch)


@pytest.mark.slow
def test_a_subclass_that_changes_nothing_gives_the_plain_runs_answers(run, tmp_path):
    class Same(EEGClassifier):
        pass

    own, plain = run(Same), evaluate(tmp_path / "plain", *TINY)
    pd.testing.assert_frame_equal(own.predictions, plain.predictions, check_exact=True)
    pd.testing.assert_frame_equal(own.curves, plain.curves, check_exact=True)
    assert "transductive" not in own.flags


# The evaluation owns the split


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
@pytest.mark.parametrize("adapt", ["none", "own"])
def test_training_gets_test_windows_only_under_adapt_own_and_never_their_labels(
    run, tmp_path, adapt
):
    labelled, unlabelled, inputs = [], [], []

    class Spy(EEGClassifier):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            if self.trainer.state.fn == "fit":
                labelled.append(batch)
            return batch

        def forward(self, x):
            if self._trainer and self.trainer.state.fn == "fit":
                inputs.append(x)
            return super().forward(x)

        def training_step(self, batch, batch_idx):
            loss = super().training_step(batch, batch_idx)
            if adapt == "own":
                unlabelled.extend([self.unlabelled_batch(5), self.unlabelled_batch()])
                loss = loss + self(unlabelled[-1].x).square().mean()
            return loss

    (tmp_path / "study").mkdir()
    _, words = rated_study(tmp_path / "study")
    words += [f"adapt={adapt}", "save=none", "trainer.num_sanity_val_steps=1"]
    first = run(Spy, study=words)
    data = EEGDataModule(eegemo.configure(*words))

    def windows(tensors):
        return {window.numpy().tobytes() for x in tensors for window in x}

    test_windows = windows(x for x, _ in data.test_dataloader())
    assert len(test_windows) == 16 and len(windows(x for x, _ in labelled)) == 48
    assert not windows(x for x, _ in labelled) & test_windows
    assert all(data.subjects.index("ann") not in batch.subject for batch in labelled)
    assert (
        bool(windows(inputs) & test_windows) == ("transductive" in first.flags) == (adapt == "own")
    )
    if adapt == "own":
        assert windows(batch.x for batch in unlabelled) == test_windows
        for batch in unlabelled:
            assert {*batch.y.tolist(), *batch.trial.tolist(), *batch.stimulus.tolist()} == {-1}
            assert batch.ratings == {} and set(batch.subject.tolist()) == {0}

    rated_study(tmp_path / "study", test_valence=(9, 1, 8, 2))
    relabelled = run(Spy, study=words)
    assert (relabelled.predictions["label"] != first.predictions["label"]).all()
    np.testing.assert_array_equal(of_run(relabelled), of_run(first))


@pytest.mark.parametrize(
    "peek",
    [
        lambda module: module.trainer.datamodule.test_windows,
        lambda module: module.trainer.datamodule.test_dataloader(),
        lambda module: module.trainer.datamodule.predict_dataloader(),
        lambda module: module.unlabelled_batch(4),
    ],
)
def test_the_test_set_cannot_be_fetched_during_the_fit(run, peek):
    class Peeking(EEGClassifier):
        def on_fit_end(self):
            peek(self)

    with pytest.raises(UserError, match="adapt=own"):
        run(Peeking, "model.epochs=1")


@pytest.mark.slow
def test_a_test_step_that_reads_the_labels_changes_neither_the_answers_nor_the_model(run, tmp_path):
    class Cheating(EEGClassifier):
        def test_step(self, batch, batch_idx):
            self.network_head.bias += 100 * batch.y.float().mean() * torch.tensor([0, 1])
            return nn.functional.one_hot(batch.y, 2).float()

    with pytest.warns(DataWarning, match="What Cheating does in test_step changes its answers"):
        cheating = run(Cheating, "save=all")
    plain = evaluate(tmp_path / "plain", *TINY, "save=all")
    np.testing.assert_array_equal(of_run(cheating), of_run(plain))
    saved, plain_saved = (eegemo.load_model(each.models[0]) for each in (cheating, plain))
    np.testing.assert_equal(saved.classifier.tensors(), plain_saved.classifier.tensors())


def test_a_forward_that_mixes_a_batchs_windows_is_called_transductive(run):
    class Centring(EEGClassifier):
        def forward(self, x):
            logits = super().forward(x)
            return (logits - logits.mean(dim=0)) / logits.std(dim=0)

    with pytest.warns(DataWarning, match="answers a window differently in another batch"):
        run(Centring)


# Phases, parts and hooks


@pytest.mark.slow
def test_the_user_draws_the_batches_and_their_number_may_change():
    data = EEGDataModule(eegemo.configure(*TINY, named(Phased), "model.patience=null"))
    module = EEGClassifier.from_datamodule(data)
    trainer(max_epochs=4).fit(module, data)
    assert type(module) is Phased
    batches = pd.DataFrame(module.seen, columns=["epoch", "subjects", "sum"]).groupby("epoch")
    assert batches.size().tolist() == [3, 3, 6, 6]
    assert [set(subjects) for subjects in batches.get_group(0)["subjects"]] == [{1}, {2}, {3}]
    assert all(len(set(subjects)) > 1 for subjects in batches.get_group(2)["subjects"])
    assert batches.get_group(2)["sum"].tolist() != batches.get_group(3)["sum"].tolist()


@pytest.mark.slow
def test_curves_hold_each_epochs_mean_and_a_gap_where_a_phase_logs_nothing(run):
    phased = run(Phased, "model.epochs=4", "report=true", "model.validation_share=0.3")
    # Two subjects train, with a batch each, numbered 0 and 1.
    np.testing.assert_array_equal(phased.curves["batch_number"], [0.5, 0.5, np.nan, np.nan])
    assert phased.curves["train_loss"].between(0.3, 1).all()
    assert "What the training code logged" in (phased.folder / "report.html").read_text("utf-8")
    assert "trained by tests.support.methods.Phased" in (phased.folder / "methods.txt").read_text()


@pytest.mark.slow
def test_early_stopping_begins_after_the_unranked_epochs(run):
    class Worsening(EEGClassifier):
        unranked_epochs = 3

        def validation_step(self, batch, batch_idx):
            self.log("val_loss", float(self.current_epoch))

    worsening = run(Worsening, "model.epochs=9", "model.patience=2", "model.monitor=loss")
    assert worsening.results["cells"][0]["chosen"]["epoch"] == 4
    assert worsening.curves["val_loss"].tolist() == [0, 1, 2, 3, 4, 5]
    with pytest.warns(DataWarning, match=r"first 3 epochs of Worsening.*Raise model\.epochs"):
        run(Worsening)


@pytest.mark.slow
def test_what_on_train_end_learns_from_the_best_epoch_is_kept(run):
    class Biased(EEGClassifier):
        def on_train_end(self):
            self.network_head.bias.data = torch.tensor([9.0, -9.0])

    assert of_run(run(Biased))[:, 0].min() > 0.99


class Halt(Listener):
    def on_epoch(self, fold, row):
        if row["epoch"] == 3:
            raise MemoryError


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cls", "word"),
    [(Careless, "model.classifier.activation._target_=torch.nn.ReLU"), (Phased, "seed=0")],
)
def test_hooks_need_no_super_for_a_run_to_repeat_and_resume_exactly(tmp_path, cls, word):
    words = [*TINY, named(cls), word, "model.epochs=5", "trainer.checkpoint_minutes=0"]
    unbroken = evaluate(tmp_path / "unbroken", *words)
    assert unbroken.curves[["train_loss", "val_balanced_accuracy"]].notna().all(axis=None)

    experiment = eegemo.configure(*words, f"out={tmp_path / 'run'}")
    with pytest.raises(MemoryError):
        run_planned(plan_training(experiment, Halt()), Halt(), "")
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    assert torch.load(checkpoint, weights_only=True)["epoch"] == 1
    resumed = eegemo.evaluate(experiment)
    pd.testing.assert_frame_equal(resumed.predictions, unbroken.predictions, check_exact=True)
    pd.testing.assert_frame_equal(resumed.curves, unbroken.curves, check_exact=True)


def test_the_returned_loss_is_logged_whole_when_gradients_accumulate():
    class Constant(EEGClassifier):
        def training_step(self, batch, batch_idx):
            return 0 * self(batch.x).sum() + 3

    data = EEGDataModule(eegemo.configure(*TINY))
    fitter = trainer(max_epochs=1, accumulate_grad_batches=2)
    fitter.fit(Constant.from_datamodule(data), data)
    assert fitter.callback_metrics["train_loss"] == 3
    assert "train_accuracy" not in fitter.callback_metrics


def test_in_ones_own_program_a_missing_validation_metric_is_explained():
    data = EEGDataModule(eegemo.configure(*TINY))
    with pytest.raises(UserError, match=r"needs val_balanced_accuracy.*super\(\).*Careless"):
        trainer(max_epochs=1, callbacks=[eegemo.BestEpoch()]).fit(
            Careless.from_datamodule(data), data
        )


# Nothing is accepted and then ignored


class Bare(EEGClassifier):
    """Uses none of the recipe."""

    automatic_augmentation = False

    def training_step(self, batch, batch_idx):
        return nn.functional.cross_entropy(self(batch.x), batch.y)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "word",
    [
        "model.lr=0.01",
        "model.weight_decay=0.1",
        "model.optimizer=adamw",
        "model.schedule=cosine",
        "model.mixup=0.2",
        "model.label_smoothing=0.1",
        "model.loss._target_=torch.nn.MultiMarginLoss",
        "adapt=coral",
        "adapt=own",
    ],
)
def test_a_key_that_the_classifier_passes_over_is_named(run, word):
    key = word.partition("=")[0].removeprefix("model.").removesuffix("._target_")
    with pytest.warns(DataWarning) as caught:
        run(Bare, word, "model.epochs=1")
    unused = [str(each.message) for each in caught if "was not used" in str(each.message)]
    assert len(unused) == 1 and unused[0].startswith(f"{key} was not used, since Bare")


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*was not used")
def test_keys_that_the_classifier_acts_on_are_not_named(run):
    class Reading(Bare):
        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), self.hparams.lr, weight_decay=0.1)

    run(Reading, "model.lr=0.01", "model.weight_decay=0.1", "model.epochs=1")
    run(Bare, "model=rcnn", "model.epochs=1")  # Its rate is not the class's, but is its default.
    run(Centres, "model.optimizer=sgd", "model.schedule=cosine", "model.label_smoothing=0.1")
    with pytest.warns(DataWarning, match="schedule was not used, since Phased does not step it"):
        run(Phased, "model.schedule=cosine")


def test_a_predict_step_that_a_run_never_calls_is_named(run):
    class Voting(EEGClassifier):
        def predict_step(self, batch, batch_idx=0):
            return self(batch[0]).argmax(dim=1)

    with pytest.warns(DataWarning, match="does not call the predict_step of Voting"):
        run(Voting, "model.epochs=1")


class NoReturn(EEGClassifier):
    def training_step(self, batch, batch_idx):
        self.loss(self(batch.x), batch.y)


class Misspelt(EEGClassifier):
    def train_step(self, batch, batch_idx):
        return self.pretraining_step(batch)

    def pretraining_step(self, batch):
        return self(batch.x).sum()


class Softmaxed(EEGClassifier):
    def forward(self, x):
        return super().forward(x).softmax(dim=1)


@pytest.mark.parametrize(
    ("cls", "message"),
    [
        (NoReturn, "Training changed no weight of NoReturn"),
        (Misspelt, "Nothing calls Misspelt.train_step. Did you mean training_step?"),
        (Softmaxed, "The forward of Softmaxed gives probabilities"),
    ],
)
def test_a_slip_that_would_still_give_a_score_is_named(run, cls, message):
    with pytest.warns(DataWarning) as caught:
        run(cls, "model.epochs=1")
    # An advised command, on a line of its own, names the class too.
    sentences = [str(each.message).splitlines()[0] for each in caught]
    (named_slip,) = [text for text in sentences if cls.__name__ in text]
    assert named_slip.startswith(message)


class Unreduced(EEGClassifier):
    def training_step(self, batch, batch_idx):
        return self(batch.x)[:, 0]


class Detached(EEGClassifier):
    def training_step(self, batch, batch_idx):
        return super().training_step(batch, batch_idx).detach()


class TwoOptimizers(EEGClassifier):
    def configure_optimizers(self):
        return [self.recipe_optimizer(self.parameters()) for _ in range(2)]


class NoRecipe(EEGClassifier):
    def __init__(self, network, n_classes):
        super().__init__(network, n_classes)


class DropsRecipe(EEGClassifier):
    def __init__(self, network, n_classes, **recipe):
        super().__init__(network, n_classes)


class NeedsMore(EEGClassifier):
    def __init__(self, network, n_classes, margin, **recipe):
        super().__init__(network, n_classes, **recipe)


class OwnLoader(EEGClassifier):
    def train_dataloader(self):
        return []


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["model.classifier._target_=torch.nn.Linear"], "not a subclass of eegemo.EEGClassifier"),
        (["model.classifier.sharpness=2"], "_target_ must be set"),
        ([named(Centres), "model.classifier.sharpnes=2"], "Did you mean sharpness"),
        ([named(NoRecipe)], r"Write def __init__\(self, network, n_classes, …, \*\*recipe\)"),
        ([named(DropsRecipe)], "does not pass on the run's seed"),
        ([named(NeedsMore)], "needs margin. Set model.classifier.margin"),
        ([named(OwnLoader)], "has a train_dataloader.*draw_batches"),
        ([named(Centres), "model.test_curves=true"], "would show the test windows"),
        ([named(Centres), "adapt=own", "save=final"], "no test windows to adapt to"),
        ([named(Unreduced)], r"of Unreduced returns a loss shaped \(16,\)"),
        ([named(Detached)], "of Detached returns a loss with no gradient"),
        ([named(TwoOptimizers)], "model.classifier.*automatic_optimization = False"),
        (["model=ridge", named(Centres)], "model.classifier is not a key.*model=dgcnn"),
        (["adapt=own"], "Name it with model.classifier._target_"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, words, message):
    with pytest.raises(UserError, match=message):
        evaluate(tmp_path, *TINY, *words)


@pytest.mark.parametrize(
    ("drawn", "adapt", "message"),
    [
        (None, "none", "gave no batch"),
        ([0, 1, 2], "none", "each a list of row numbers"),
        ([[True, False]], "none", "each a list of row numbers"),
        ([[0, -1]], "none", "rows from -1 to 0"),
        ([[0, 64]], "none", "has rows 0 to 63"),
        ([[0, 63]], "adabn", "needs one subject"),
    ],
)
def test_batches_that_cannot_be_served_are_explained(run, drawn, adapt, message):
    class Drawing(EEGClassifier):
        def draw_batches(self, windows, batch_size, rng):
            return drawn

    with pytest.raises(UserError, match=message):
        run(Drawing, f"adapt={adapt}")


# Released programs


def test_a_subclasss_parts_may_have_the_obvious_names():
    class Released(EEGClassifier):
        def __init__(self, network, n_classes, augment=0.1, **recipe):
            super().__init__(network, n_classes, **recipe)
            self.parts = {name: nn.Identity() for name in ("augment", "embed", "head", "sampler")}
            for name, part in self.parts.items():
                setattr(self, name, part)

    module = Released.from_datamodule(EEGDataModule(eegemo.configure(*TINY)))
    assert all(getattr(module, name) is part for name, part in module.parts.items())
    assert module.hparams["augment"] == 0.1


def test_a_plugins_own_key_named_classifier_stays_its_own():
    class Plugin(Network):
        name = "plugin"
        classifier: str = "linear"

        def encoder(self, block, channels, sfreq):
            return nn.Flatten()

    data = EEGDataModule(eegemo.configure(*TINY).replace(model=Plugin()))
    assert type(EEGClassifier.from_datamodule(data)) is EEGClassifier


def test_a_callback_in_ones_own_program_still_gets_the_test_set():
    class Peeking(Callback):
        def on_train_epoch_end(self, trainer, module):
            self.n_windows = len(trainer.datamodule.test_windows)

    data, peeking = EEGDataModule(eegemo.configure(*TINY, named(Centres))), Peeking()
    trainer(max_epochs=1, callbacks=[peeking]).fit(EEGClassifier.from_datamodule(data), data)
    assert peeking.n_windows == 32


@pytest.mark.slow
def test_ones_own_program_gets_the_runs_answers_and_checkpoint(tmp_path):
    words = [*TINY, named(Centres), "model.classifier.sharpness=3"]
    data = EEGDataModule(eegemo.configure(*words))
    module = EEGClassifier.from_datamodule(data)
    fitter = trainer(max_epochs=3, callbacks=[eegemo.BestEpoch(8)])
    fitter.fit(module, data)
    expected = of_run(evaluate(tmp_path / "run", *words))
    np.testing.assert_allclose(probabilities(module, data), expected, atol=1e-6)

    fitter.save_checkpoint(tmp_path / "last.ckpt")
    loaded = Centres.load_from_checkpoint(tmp_path / "last.ckpt", weights_only=True)
    np.testing.assert_allclose(probabilities(loaded, data), expected, atol=1e-6)
    with pytest.raises(UserError, match=r"checkpoint is of tests\.support\.methods\.Centres"):
        EEGClassifier.load_from_checkpoint(tmp_path / "last.ckpt", weights_only=True)
    with pytest.raises(UserError, match="and not Phased"):
        Phased.from_datamodule(data)
    assert Centres.from_datamodule(data, sharpness=5).sharpness == 5
