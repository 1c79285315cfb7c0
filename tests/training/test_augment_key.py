"""The key `model.augment` as users type it, and as a run uses it."""

import sys
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import eegemo
from eegemo import EEGClassifier, UserError
from eegemo.core.code_digest import model_code_digest
from eegemo.evaluation.runner import require_trainable
from eegemo.models.base import Model
from eegemo.models.network import ResidualCnnModel
from tests.support.commands import evaluate
from tests.support.lightning import WORDS, datamodule, lightning_may_warn, of_run, trainer
from tests.support.presets import write_preset

pytestmark = lightning_may_warn
OWN = "tests.support.transforms"
ONE_FOLD = [*WORDS, "split.only_fold=1", "model.epochs=1"]
NOISE = {"name": "noise", "probability": 1.0, "sd": 0.1}
STRONG_NOISE = NOISE | {"sd": 0.5}
DROPOUT = {"name": "electrode_dropout", "probability": 1.0, "share": 0.1}


def stored_entries(*words):
    return eegemo.configure(*words).to_dict()["model"]["augment"]


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("model.augment=null", []),
        ("model.augment=noise", [NOISE]),
        ("model.augment={name:noise,sd:0.5}", [STRONG_NOISE]),
        ("model.augment=[electrode_dropout,{name:noise,sd:0.5}]", [DROPOUT, STRONG_NOISE]),
        ("model.augment=noise model.augment.0.sd=0.5", [STRONG_NOISE]),
        (
            "model.augment.noise.sd=0.5 model.augment=[electrode_dropout,noise]",
            [DROPOUT, STRONG_NOISE],
        ),
        ("model.augment=[noise,noise] model.augment.1=electrode_dropout", [NOISE, DROPOUT]),
        (
            f"model.augment={OWN}.add model.augment.add.amount=${{seed}} seed=3",
            [{"_target_": f"{OWN}.add", "amount": 3}],
        ),
    ],
)
def test_every_way_of_typing_it_is_stored_with_all_its_keys(words, expected):
    assert stored_entries(*words.split()) == expected


def test_a_word_changes_one_argument_of_a_presets_list(cli, tmp_path):
    preset = write_preset(tmp_path, "model: {augment: [electrode_dropout, {name: noise, sd: 9}]}")
    shown = cli("train", *preset, "model.augment.noise.sd=0.5", "--cfg", "job").ok().out
    assert yaml.safe_load(shown)["model"]["augment"] == [DROPOUT, STRONG_NOISE]


def test_a_fusions_part_is_addressed_in_the_same_way():
    experiment = eegemo.configure("feature=fusion", "feature.of.plv.bands=alpha")
    assert experiment.feature.of[0].bands == ("alpha",)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("model.augment=nois", "Did you mean noise"),
        ("model.augment=[noise,mixup]", "Set model.mixup"),
        ("model.augment=[{name:noise,std:1}]", "Did you mean model.augment.0.sd"),
        ("model.augment=[{name:noise,probability:2}]", "model.augment.0.probability=2 is not"),
        ("model.augment=[{sd:1}]", "names no transform"),
        ("model.augment=no_such_lab.flip", "cannot be imported"),
        (f"model.augment=[{{_target_:{OWN}.SwapSides,random_state:1}}]", "follow the key seed"),
        ("model.augment.noise.sd=1", "which is empty"),
        ("model.augment=noise model.augment.1.sd=1", "model.augment.1 is no entry"),
        ("model.augment=noise model.augment.sd=1", "model.augment.ENTRY.ARGUMENT"),
        ("model.augment=noise model.augment.noise=1", "names no argument"),
        ("model.augment=[noise,noise] model.augment.noise.sd=1", "several entries"),
        ("model.augment=noise model=svm", "model.augment is not a key here"),
        ("model.augment=time_mask feature=de", "needs an axis of time"),
        ("model.augment=band_mask feature=plv", "Set feature.bands"),
        ("model.augment=band_mask feature=de feature.bands=alpha", "fewer than two"),
        (f"model.augment={OWN}.SwapSides feature=de", "would misread feature=de"),
        (
            "model.augment=electrode_dropout feature=dasm model=module model.network=torch.nn.GRU",
            "plain vector",
        ),
    ],
)
def test_a_mistake_is_refused_before_any_feature_is_computed(words, message):
    with pytest.raises(UserError, match=message):
        require_trainable(eegemo.configure(*words.split()))


def test_a_program_with_its_own_trainer_is_refused_too():
    with pytest.raises(UserError, match="needs an axis of time"):
        EEGClassifier.from_datamodule(datamodule("model.augment=time_mask"))


def test_a_plugins_own_key_of_that_name_is_left_to_it():
    class Older(ResidualCnnModel):
        name: ClassVar[str] = "older"
        augment: bool = True

    experiment = eegemo.configure(*WORDS).replace(model=Older(width=4, hidden=8))
    x = torch.ones(2, 1, 8, 8)
    assert experiment.model.named_code() == []
    assert EEGClassifier.from_datamodule(eegemo.EEGDataModule(experiment)).augmented(x) is x


@pytest.mark.slow
def test_only_training_batches_are_transformed_and_the_features_stay_as_they_were():
    data = datamodule(f"model.augment={OWN}.negate_in_place", "feature=covariance")
    training = torch.cat([x for x, _ in data.train_dataloader()])
    others = torch.cat([x for x, _ in [*data.val_dataloader(), *data.test_dataloader()]])
    module = EEGClassifier.from_datamodule(data)
    seen = {True: [], False: []}
    module.network.register_forward_pre_hook(lambda net, x: seen[net.training].append(x[0]))
    fitter = trainer(max_epochs=1, num_sanity_val_steps=0)
    fitter.fit(module, data)
    fitter.test(module, data, verbose=False)

    def in_order(x):
        return x.flatten(1).unique(dim=0)

    assert torch.equal(in_order(torch.cat(seen[True])), in_order(-training))
    assert torch.equal(torch.cat(seen[False]), others)
    again = torch.cat([x for x, _ in data.train_dataloader()])
    assert torch.equal(in_order(again), in_order(training))


@pytest.mark.slow
def test_training_resumes_exactly_and_starts_from_the_same_weights(tmp_path):
    swap = f"{{_target_:{OWN}.SwapSides,probability:0.5}}"
    entries = f"[noise,electrode_dropout,time_mask,band_mask,{swap},{OWN}.AddOwnDraw]"
    words = ["model=eegnet", "feature=raw", "split=loso", "dataset.n_subjects=2"]
    words += ["dataset.n_trials=4", "dataset.seconds=6", "channels=emotion8", "model.patience=null"]
    plain_data = eegemo.EEGDataModule(eegemo.configure(*words))
    data = eegemo.EEGDataModule(eegemo.configure(*words, f"model.augment={entries}"))
    plain = EEGClassifier.from_datamodule(plain_data)
    whole, halted, resumed = (EEGClassifier.from_datamodule(data) for _ in range(3))
    torch.testing.assert_close(whole.state_dict(), plain.state_dict(), atol=0, rtol=0)

    trainer(max_epochs=3).fit(plain, plain_data)
    trainer(max_epochs=3).fit(whole, data)
    first = trainer(max_epochs=1)
    first.fit(halted, data)
    first.save_checkpoint(tmp_path / "halted.ckpt")
    trainer(max_epochs=3).fit(resumed, data, ckpt_path=tmp_path / "halted.ckpt", weights_only=True)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
    assert not torch.equal(whole.network.head.weight, plain.network.head.weight)


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """The file of a user's module `jitter_lab`, which is forgotten after the test."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    path = tmp_path / "jitter_lab.py"
    path.write_text("def jitter(x):\n    return x + 1\n")
    yield path
    sys.modules.pop("jitter_lab", None)


def test_an_edit_of_a_transform_changes_the_models_digest(lab):
    model = eegemo.configure("model.augment=jitter_lab.jitter").model
    before = model_code_digest(model)
    lab.write_text("def jitter(x):\n    return x + 2\n")
    del sys.modules["jitter_lab"]
    assert model_code_digest(model) != before


@pytest.mark.slow
def test_neither_a_saved_model_nor_a_checkpoint_imports_the_transform(lab, tmp_path):
    words = [*ONE_FOLD, "model.augment=[noise,jitter_lab.jitter]"]
    run = evaluate(tmp_path / "run", *words, "save=all", "report=true")
    methods = (run.folder / "methods.txt").read_text("utf-8")
    assert "by Gaussian noise [probability 1; sd 0.1], then by jitter_lab.jitter." in methods
    data = datamodule(*words)
    fitter = trainer(max_epochs=1)
    fitter.fit(EEGClassifier.from_datamodule(data), data)
    fitter.save_checkpoint(tmp_path / "last.ckpt")

    del sys.modules["jitter_lab"]
    saved = eegemo.load_model(run.models[0])
    loaded = EEGClassifier.load_from_checkpoint(tmp_path / "last.ckpt")
    assert saved.model.named_code() == []
    assert Model.from_stored(run.config["model"]).named_code() == []
    assert "jitter_lab" not in sys.modules
    with pytest.warns(eegemo.DataWarning, match="an augmentation that its checkpoint"):
        trainer(max_epochs=1).fit(loaded, data)


@pytest.mark.slow
def test_a_sweep_of_one_argument_gives_runs_that_differ_and_are_labelled_by_it(cli, tmp_path):
    lists = "model.augment=noise,[electrode_dropout,noise]"
    cli("train", "-m", *ONE_FOLD, lists, "model.augment.noise.sd=0.1,2", "out=sweep").ok()
    runs = [eegemo.load_run(path.parent) for path in tmp_path.glob("sweep/*/results.json")]
    assert len({of_run(run).tobytes() for run in runs}) == 4
    assert set(eegemo.compare_runs(*runs)["run"]) == {
        f"plv + rcnn (augment {names}, noise sd {sd})"
        for names in ("noise", "electrode_dropout noise")
        for sd in (0.1, 2)
    }


@pytest.mark.slow
def test_the_tuner_draws_one_argument(cli, tmp_path):
    tuner = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "out=tuned"]
    space = ["model.augment=noise", "model.augment.0.sd=interval(1,2)"]
    cli("train", "-m", *ONE_FOLD, *tuner, *space).ok()
    runs = [eegemo.load_run(path.parent) for path in tmp_path.glob("tuned/*/results.json")]
    drawn = np.unique([run.config["model"]["augment"][0]["sd"] for run in runs])
    assert len(drawn) == len(pd.read_csv("tuned/trials.csv")) == 2
    assert ((drawn >= 1) & (drawn <= 2)).all()


@pytest.mark.slow
def test_in_a_run_of_sequences_a_time_mask_hides_whole_windows():
    mask = "model.augment={name:time_mask,share:0.3,probability:1}"
    data = datamodule("feature=de", "window.sequence=3", mask)
    module = EEGClassifier.from_datamodule(data)
    seen = {True: [], False: []}
    module.network.register_forward_pre_hook(lambda net, x: seen[net.training].append(x[0]))
    trainer(max_epochs=1).fit(module, data)
    for is_training, n_hidden in ((True, 1), (False, 0)):
        is_hidden = ~torch.cat(seen[is_training]).flatten(2).any(dim=2)
        assert is_hidden.sum(dim=1).unique().tolist() == [n_hidden]
    require_trainable(data.experiment)
