"""A study's files are opened once each, and its trials get no work that they do not need."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
import scipy.io

import eegemo
from eegemo.data import source_features
from eegemo.datasets import kept_open, sam40
from eegemo.io import reader
from eegemo.io.binary.matfile import load_mat

CUTS = {
    "events": ["dataset.events=[calm,joy]", "dataset.trial_seconds=4"],
    "schedule": ["dataset.labels=schedule.csv"],
    "state_column": ["dataset.state_column=mood"],
}
FILES = ["1.csv", "2.csv", "3.csv"]


def write_recording(name, cut, scale=10):
    values = np.random.default_rng(int(name[0])).normal(0, scale, (8 * 128, 3))
    table = pd.DataFrame(values.round(2), columns=["Fz", "Cz", "Pz"])
    table["ECG"] = values[:, 0]  # which the account names as left out
    table.loc[1000, "Fz"] = np.nan
    if cut == "events":
        table["Marker"] = pd.Series({0: "calm", 512: "joy"})
    if cut == "state_column":
        table["mood"] = np.repeat(["calm", "joy"], 512)
    table.to_csv(name, index=False)


def study(cut):
    for name in FILES:
        write_recording(name, cut)
    pd.DataFrame({"path": FILES, "subject": [1, 2, 3]}).to_csv("manifest.csv", index=False)
    schedule = {"start": [0, 4], "end": [4, 8], "label": ["calm", "joy"]}
    pd.DataFrame(schedule).to_csv("schedule.csv", index=False)
    data = ["dataset=manifest", "dataset.root=manifest.csv", "dataset.sfreq=128", *CUTS[cut]]
    return eegemo.configure(*data, "feature=de", "model=ridge", "cache=cache")


@pytest.fixture
def opened(tmp_path, monkeypatch):
    """Count how often each file is opened, in a new working folder."""
    counts = Counter()
    open_stored = reader.open_stored

    def count(path, *arguments):
        counts[path.name] += 1
        return open_stored(path, *arguments)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(reader, "open_stored", count)
    kept_open.release_all()
    return counts


pytestmark = pytest.mark.filterwarnings("ignore::eegemo.DataWarning")


@pytest.mark.parametrize("cut", CUTS)
def test_each_file_is_opened_once(opened, cut):
    assert len(study(cut).windows().trials()) == 6
    assert opened == dict.fromkeys(FILES, 1)
    assert not kept_open._KEPT


def test_files_beyond_the_bound_are_opened_again_and_give_the_same(opened, monkeypatch):
    kept = study("events").windows()
    opened.clear()
    monkeypatch.setattr(kept_open, "_MAX_BYTES", 0)
    reopened = study("events").windows()
    assert opened == dict.fromkeys(FILES, 2)
    np.testing.assert_array_equal(kept.x, reopened.x)
    assert kept.warnings == reopened.warnings
    assert kept.account == reopened.account
    assert "ECG" in str(kept.account)


def test_a_file_that_changed_after_the_listing_is_read_anew(opened):
    experiment = study("events")
    first, *_ = experiment.dataset.sources()
    write_recording("1.csv", "events", scale=100)
    trial = next(iter(experiment.dataset.read_trials(first)))
    assert trial.signal.read().data.std() > 50


def test_sam40_computes_only_the_chosen_tasks(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    for task in ("Relax", "Arithmetic", "Stroop"):
        data = rng.normal(0, 10, (32, 3200))
        scipy.io.savemat(tmp_path / f"{task}_sub_1_trial1.mat", {"Data": data})
    computed = []
    loaded = []
    extract = source_features._extract

    def note(pipeline, trial, where):
        computed.append(trial.label)
        return extract(pipeline, trial, where)

    def windows(tasks):
        data = ["dataset=sam40", f"dataset.root={tmp_path}", "dataset.target=task"]
        keys = ["feature=de", "model=ridge", f"cache={tmp_path / 'cache'}"]
        return eegemo.configure(*data, *keys, f"dataset.tasks={tasks}").windows()

    monkeypatch.setattr(source_features, "_extract", note)
    monkeypatch.setattr(sam40, "load_mat", lambda path: loaded.append(path) or load_mat(path))
    two = windows("[relax,stroop]")
    assert len(loaded) == 2
    assert computed == ["relax", "stroop"]
    assert [row["reason"] for row in two.left_out] == ["it belongs to no class"]
    assert windows("[stroop,relax]").n_computed == 0
    three = windows("null")
    assert len(three.trials()) == 3
    np.testing.assert_array_equal(two.x, three.x[three.table["trial"] != 2])
