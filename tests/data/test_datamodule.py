import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import eegemo
from eegemo import DataWarning, EEGDataModule, UserError
from eegemo.training.batches import (
    Process,
    evaluation_batches,
    training_batches,
)
from eegemo.training.channel_dropout import channel_membership
from tests.support.commands import SMALL_DATA
from tests.support.lightning import datamodule


def joined(loader):
    x, y = zip(*loader, strict=True)
    return torch.cat(x), torch.cat(y)


@given(st.integers(8, 200), st.integers(2, 40), st.integers(1, 4))
def test_processes_share_out_every_row_once_in_as_many_batches(count, size, world):
    rows = np.arange(count)
    plans = [
        training_batches([rows], size, Process(rank, world), np.random.default_rng(0))
        for rank in range(world)
    ]
    assert len({len(plan) for plan in plans}) == 1
    batches = [batch for plan in plans for batch in plan]
    assert sorted(np.concatenate(batches)) == list(rows)
    assert all(2 <= len(batch) <= size + 2 for batch in batches)
    ordered = []
    for rank in range(world):
        ordered += evaluation_batches(rows, size, Process(rank, world))
    assert list(np.concatenate(ordered)) == list(rows)


@pytest.mark.slow
@pytest.mark.parametrize("split", ["holdout", "kfold", "loso", "session", "first_trials"])
@pytest.mark.parametrize(
    "normalize", ["train", "window", "none", "subject", "session", "calibration"]
)
def test_no_trial_is_served_twice_and_test_data_shape_nothing(split, normalize):
    words = [f"split={split}", f"normalize={normalize}", "dataset.n_trials=24"]
    subject = None if split == "loso" else "02"
    honest = datamodule(*words, subject=subject)
    spoilt = EEGDataModule(honest.experiment, subject=subject)
    loaders = (honest.train_dataloader(), honest.val_dataloader(), honest.predict_dataloader())
    sides = [joined(loader)[0] for loader in loaders]
    assert all(side.shape[1:] == honest.input_shape for side in sides)
    assert len(torch.cat(sides).unique(dim=0)) == sum(map(len, sides))
    table = honest.scaled.train.table
    trials = list(zip(table["subject"], table["session"], table["trial"], strict=True))
    held = {trials[row] for row in honest.batches.rows["validation"]}
    assert sum(trial in held for trial in trials) == len(sides[1])
    assert not set(trials) & set(
        honest.test_windows.set_index(["subject", "session", "trial"]).index
    )

    spoilt.windows.x[honest.scaled.fold.test] *= 1000
    unchanged = torch.equal(joined(spoilt.train_dataloader())[0], sides[0])
    shares_a_scaler = split != "loso" and (normalize, split) != ("session", "session")
    assert unchanged != (normalize in ("subject", "session") and shares_a_scaler)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: datamodule("split=kfold"), r"subject= \('01', '02', '03'\)"),
        (lambda: datamodule("split=kfold", subject="09"), "Choose one with subject="),
        (lambda: datamodule(subject="01"), "Leave out subject="),
        (lambda: datamodule(fold=4), "The folds are 1, 2, 3"),
        (lambda: datamodule(fold=0), "no fold 0"),
        (lambda: datamodule(batch_size=1), "batch_size"),
        (lambda: EEGDataModule({"model": "rcnn"}), "eegemo.configure"),
    ],
)
def test_mistakes_are_explained(make, message):
    with pytest.raises(UserError, match=message):
        make().setup()


def test_prepare_data_fills_the_cache_and_keeps_nothing(tmp_path):
    data = datamodule(f"cache={tmp_path}")
    data.prepare_data()
    assert "windows" not in vars(data)
    assert data.windows.n_computed == 0 and any(tmp_path.rglob("*.safetensors"))


@pytest.mark.parametrize("feature", ["plv", "de", "raw", "fusion"])
def test_a_channels_values_are_those_that_change_with_its_signal(feature):
    experiment = eegemo.configure(*SMALL_DATA, f"feature={feature}", "model=knn")
    trial = next(experiment.dataset.read(experiment.dataset.sources()[0]))
    before = experiment.pipeline().extract(trial.signal, trial.baseline, "")
    trial.signal.data[2] = np.random.default_rng(0).normal(0, 20, trial.signal.n_samples)
    after = experiment.pipeline().extract(trial.signal, trial.baseline, "")
    changed = np.abs(after.x - before.x).max(axis=0) > 1e-5
    of_channel = channel_membership(before.layout)[2]
    assert of_channel[changed].all()
    assert of_channel.sum() - changed.sum() <= 1  # its entry on PLV's diagonal stays 1


def test_channel_dropout_zeroes_whole_channels_of_training_windows_only():
    torch.manual_seed(0)
    data = datamodule("model.channel_dropout=0.25")
    plain = datamodule()
    x, whole = joined(data.train_dataloader())[0][:, 0], joined(plain.train_dataloader())[0][:, 0]
    kept = (x != 0).any(dim=2)
    torch.testing.assert_close(x, whole * (kept[:, :, None] & kept[:, None, :]))
    assert kept.float().mean() == pytest.approx(0.75, abs=0.08)
    assert torch.equal(joined(data.val_dataloader())[0], joined(plain.val_dataloader())[0])


def test_a_loop_without_a_trainer_gets_a_new_order_at_each_pass():
    loader = datamodule().train_dataloader()
    first, second = (joined(loader)[0] for _ in range(2))
    assert not torch.equal(first, second)
    assert torch.equal(first.unique(dim=0), second.unique(dim=0))


@pytest.mark.slow
def test_folds_of_shuffled_windows_are_told_apart_though_their_trials_are_alike():
    words = ["split=kfold_windows", "split.pooled=true", "dataset.seconds=30"]
    first, again, second = (datamodule(*words, fold=fold).training_id for fold in (1, 1, 2))
    assert first == again != second


def test_folds_that_train_alike_are_told_apart_by_what_chooses_their_epoch():
    splits = [
        "split.test=[3] split.validation=[2]",
        "split.test=[2] split.validation=[3]",
        "split.test=[2,3] split.validation=test",
        "split.test=[2,3]",
        "split.test=[3]",
    ]
    data = ["dataset.n_subjects=3", "split=fixed"]
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # one of them is leaky
        ids = {datamodule(*data, *words.split()).training_id for words in splits}
    assert len(ids) == len(splits)


@pytest.mark.parametrize(
    ("feature", "released_id"),
    [("feature=de", "22b17741"), ("feature=fusion feature.of=[plv,de]", "2ea03ff3")],
)
def test_the_training_id_is_the_one_that_released_checkpoints_hold(feature, released_id):
    data = "dataset.n_subjects=1 dataset.n_trials=8 dataset.n_channels=4 dataset.seconds=6"
    experiment = eegemo.configure(*data.split(), "model=svm", *feature.split())
    assert eegemo.EEGDataModule(experiment).training_id == released_id


def test_each_process_validates_an_aligned_network_on_windows_from_all_over_the_set():
    batches = datamodule("adapt=coral").batches
    batches.rows["validation"] = np.argsort(batches.scaled.train.y)  # as if recorded in blocks
    for rank in (0, 1):
        ((_, y),) = batches.evaluation("validation", 4, Process(rank, 2))
        assert y.float().mean() == 0.5
