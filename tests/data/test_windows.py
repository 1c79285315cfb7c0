import numpy as np
import pytest

import eegemo
from eegemo import DataWarning
from tests.support.deap import random_deap, write_deap
from tests.support.recordings import csv_lines, write_lines
from tests.support.seed import random_seed_trials, write_seed, write_seed_labels


def features(*words):
    return eegemo.load_features(eegemo.configure(*words, "model=knn"))


@pytest.mark.slow
def test_full_length_seed_gives_2700_matrices_a_subject(tmp_path):
    first = write_seed(tmp_path, [trial.astype(np.float32) for trial in random_seed_trials()])
    for date in ("20131030", "20131107"):
        (tmp_path / f"1_{date}.mat").hardlink_to(first)
    write_seed_labels(tmp_path)
    with pytest.warns(DataWarning, match="session 2, trial 1 hold the same recording"):
        found = features("dataset=seed", f"dataset.root={tmp_path}", "feature=plv")
    first.unlink()
    assert found["x"].shape == (2700, 1, 32, 32)
    assert np.unique(found["label"], return_counts=True)[1].tolist() == [900] * 3
    assert found["start"][0] == pytest.approx(55, abs=0.01)


@pytest.mark.slow
def test_a_deap_file_exports_2400_cubes(cli, tmp_path):
    data, ratings = random_deap()
    write_deap(tmp_path / "deap", data, ratings)
    cli("prepare", "dataset=deap", "dataset.root=deap", "feature=de", "export=a b.npz").ok()
    with np.load("a b.npz") as file:
        found = dict(file)
    assert found["x"].shape == (2400, 4, 9, 9)
    assert found["label"].tolist() == np.where(ratings[:, 0] > 5, "high", "low").repeat(60).tolist()
    assert found["trial"].tolist() == np.arange(1, 41).repeat(60).tolist()
    assert found["start"].tolist() == list(range(60)) * 40
    assert set(found["subject"]) == {"01"} and set(found["session"]) == {"1"}


def write_study(folder, recordings):
    """A manifest over CSV files, each given as (seconds, channel names)."""
    rows = ["path,subject,label"]
    for number, (seconds, names) in enumerate(recordings):
        data = np.random.default_rng(number).normal(0, 10, (len(names), seconds * 128))
        write_lines(folder / f"{number}.csv", csv_lines(data, names))
        rows.append(f"{number}.csv,01,{'ab'[number % 2]}")
    write_lines(folder / "study.csv", rows)
    return ["dataset=manifest", f"dataset.root={folder}/study.csv", "dataset.sfreq=128"]


@pytest.mark.filterwarnings("ignore:Only one trial")
def test_trials_of_any_length_are_used_and_a_short_one_is_reported(tmp_path):
    words = write_study(tmp_path, [(seconds, ["Fp1", "Fp2"]) for seconds in (10, 5, 2, 20)])
    with pytest.warns(DataWarning, match="trial 3 is left out: its 2 s are shorter than a window"):
        found = features(*words)
    assert np.bincount(found["trial"]).tolist() == [0, 3, 1, 0, 6]


def test_recordings_are_cut_to_the_channels_they_share(tmp_path):
    words = write_study(tmp_path, [(6, ["Fp1", "Cz", "O1"]), (6, ["O1", "Fp1", "T7"])])
    with pytest.warns(DataWarning, match="Not every recording has Cz, T7"):
        found = features(*words)
    assert found["channels"].tolist() == ["Fp1", "O1"]
    np.testing.assert_array_equal(found["x"], features(*words, "channels=[Fp1,O1]")["x"])


@pytest.mark.slow
def test_a_fusion_holds_each_part_as_it_is_alone():
    data = ("dataset.n_subjects=1", "dataset.n_trials=2", "window.seconds=3")
    fused = features(*data, "feature=fusion", "feature.of=[plv,de]")
    np.testing.assert_array_equal(fused["x_1"], features(*data, "feature=plv")["x"])
    np.testing.assert_array_equal(fused["x_2"], features(*data, "feature=de")["x"])
