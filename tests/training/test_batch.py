"""What a batch tells of its windows, and that it is still the pair `(x, y)`."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributed.utils import _recursive_to

import eegemo
from eegemo import EEGClassifier, EEGDataModule, UserError
from tests.support.lightning import lightning_may_warn, trainer
from tests.support.methods import TINY, rated_study

pytestmark = [lightning_may_warn, pytest.mark.filterwarnings("ignore::eegemo.DataWarning")]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    table, words = rated_study(tmp_path_factory.mktemp("study"))
    return table, eegemo.configure(*words, "normalize=none")


def test_every_window_comes_with_the_facts_of_its_row_in_the_manifest(study):
    manifest, experiment = study
    data = EEGDataModule(experiment)
    features = eegemo.load_features(experiment)
    rows = manifest.set_index(["subject", "trial"])
    window_of = {values.tobytes(): index for index, values in enumerate(features["x"])}

    met = set()
    for batch in [*data.train_dataloader(), *data.val_dataloader(), *data.test_dataloader()]:
        numbers = [batch.subject, batch.session, batch.trial, batch.stimulus]
        assert {values.dtype for values in numbers} == {torch.int64}
        assert batch.ratings["arousal"].dtype == torch.float32
        for place, x in enumerate(batch.x):
            window = window_of[x.numpy().tobytes()]
            met.add(window)
            subject, trial = features["subject"][window], features["trial"][window]
            row = rows.loc[subject, trial]
            assert data.subjects[batch.subject[place]] == subject
            assert data.sessions[batch.session[place]] == row["session"]
            assert batch.trial[place] == trial
            if pd.isna(row["stimulus"]):
                assert batch.stimulus[place] == -1
            else:
                assert data.stimuli[batch.stimulus[place]] == row["stimulus"]
            for scale in ("valence", "arousal"):
                np.testing.assert_allclose(batch.ratings[scale][place], row[scale], rtol=1e-6)
    assert len(met) == len(window_of) == 64


def test_train_windows_lists_the_windows_that_are_trained_on(study):
    data = EEGDataModule(study[1])
    windows = data.train_windows
    assert list(windows) == [*data.test_windows, "stimulus"]
    served = [
        (data.subjects[subject], int(trial), data.classes[label])
        for batch in data.train_dataloader()
        for subject, trial, label in zip(batch.subject, batch.trial, batch.y, strict=True)
    ]
    listed = windows[["subject", "trial", "label"]].itertuples(index=False, name=None)
    assert sorted(served) == sorted(listed)
    assert len(windows) == 32  # One person is tested, and another validates.


def test_a_batch_is_still_a_pair(study):
    batch = next(iter(EEGDataModule(study[1]).train_dataloader()))
    x, y = batch
    assert isinstance(batch, tuple) and len(batch) == 2
    assert batch[0] is x and batch[-1] is y and len(batch + batch) == 4
    # DDP takes a GPU's batch apart in this way.
    (moved,) = _recursive_to(batch, torch.device("cpu"), False)
    for other in (copy.deepcopy(batch), pickle.loads(pickle.dumps(batch)), moved):
        assert torch.equal(other.x, x) and torch.equal(other.trial, batch.trial)
    assert batch.to("meta").subject.is_meta
    with pytest.raises(UserError, match="before you replace y"):
        _ = batch._replace(y=y.flip(0)).subject


def test_a_missing_scale_is_named_with_those_that_there_are(study):
    with pytest.raises(KeyError, match=r"no ratings of liking.*valence"):
        next(iter(EEGDataModule(study[1]).train_dataloader())).ratings["liking"]
    assert next(iter(EEGDataModule(eegemo.configure(*TINY)).train_dataloader())).ratings == {}


@pytest.mark.parametrize("precision", ["64-true", "bf16-true"])
def test_the_facts_outlast_lightnings_change_of_precision(study, precision):
    class Witness(EEGClassifier):
        def training_step(self, batch, batch_idx):
            self.facts = batch.x.dtype, batch.subject.dtype, batch.ratings["valence"].dtype
            return super().training_step(batch, batch_idx)

    data = EEGDataModule(study[1])
    module = Witness.from_datamodule(data)
    trainer(max_epochs=1, precision=precision).fit(module, data)
    x_type = torch.float64 if precision == "64-true" else torch.bfloat16
    assert module.facts == (x_type, torch.int64, torch.float32)


def test_permuted_labels_take_their_ratings_along(study):
    planned = EEGDataModule(study[1]).planned
    labels = planned.windows.labels
    high = planned.windows.classes.index("high")
    table = planned.with_labels(1 - labels).windows.table
    valence = np.array([ratings["valence"] for ratings in table["ratings"]])
    np.testing.assert_array_equal(valence > 5, table["label"] == high)
    original = [ratings["valence"] for ratings in planned.windows.table["ratings"]]
    assert sorted(zip(table["subject"], valence, strict=True)) == sorted(
        zip(table["subject"], original, strict=True)
    )
