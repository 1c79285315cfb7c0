"""`dataset.sessions`: which trials it keeps, what it reads, and what it refuses."""

import numpy as np
import pytest

import eegemo
from eegemo.analysis.noise import NoiseTwin
from eegemo.core.errors import DataWarning, UserError
from eegemo.data.windows import load_windows
from eegemo.datasets.base import Dataset, Source
from eegemo.datasets.relabelled import Relabelled
from tests.support.seed import write_published

SIMULATED = [
    "dataset.n_subjects=2",
    "dataset.n_trials=12",
    "dataset.n_sessions=3",
    "dataset.n_channels=4",
    "feature=de",
    "model=knn",
]


def windows_of(tmp_path, *words):
    return eegemo.configure(*words, f"cache={tmp_path / 'cache'}").windows()


@pytest.fixture
def seed_words(tmp_path):
    """SEED's features, of which subject 2 has only the first session."""
    folder = tmp_path / "ExtractedFeatures"
    for subject, date in [(1, "20130101"), (1, "20130202"), (1, "20130303"), (2, "20130101")]:
        write_published(folder, [2] * 15, subject, date, rows={"de": 62})
    return ["dataset=seed", f"dataset.root={folder}", "feature=published", "model=knn"]


def test_the_chosen_sessions_come_from_the_cache_of_all(tmp_path):
    whole = windows_of(tmp_path, *SIMULATED)
    chosen = windows_of(tmp_path, *SIMULATED, "dataset.sessions=[03,1]")
    is_chosen = whole.table["session"].isin(["1", "3"]).to_numpy()
    assert 0 < is_chosen.mean() < 1
    np.testing.assert_array_equal(chosen.x, whole.x[is_chosen])
    assert chosen.table.equals(whole.table[is_chosen].reset_index(drop=True))
    assert chosen.n_computed == 0
    assert chosen.left_out == []


def test_the_audits_noise_has_the_same_sessions(tmp_path):
    experiment = eegemo.configure(*SIMULATED, "dataset.sessions=2")
    twin = NoiseTwin.of(experiment.dataset, 0, lambda done, total: None)
    assert set(load_windows(twin, experiment.pipeline(), tmp_path).table["session"]) == {"2"}


@pytest.mark.filterwarnings("ignore::eegemo.core.errors.DataWarning")
def test_the_file_of_another_session_is_not_read(tmp_path, seed_words):
    (tmp_path / "ExtractedFeatures/1_20130202.mat").write_bytes(b"spoilt")
    windows = windows_of(tmp_path, *seed_words, "dataset.sessions=[1]")
    assert windows.n_computed == 2
    assert set(windows.table["session"]) == {"1"}


@pytest.mark.filterwarnings("ignore::eegemo.core.errors.DataWarning")
def test_a_subject_with_none_of_the_sessions_is_named(tmp_path, seed_words):
    with pytest.warns(DataWarning, match="Subject 2 is left out: they have none of dataset.sess"):
        windows = windows_of(tmp_path, *seed_words, "dataset.sessions=[2,3]")
    assert set(windows.table["subject"]) == {"1"}
    assert [row["subject"] for row in windows.left_out] == ["2"]


@pytest.mark.filterwarnings("ignore::eegemo.core.errors.DataWarning")
def test_an_unknown_session_is_refused_with_those_that_exist(tmp_path, seed_words):
    for words in (seed_words, SIMULATED):
        with pytest.raises(UserError, match=r"no session 4\. Valid choices: 1, 2, 3\."):
            windows_of(tmp_path, *words, "dataset.sessions=[1,4]")
    with pytest.raises(UserError, match=r"dataset\.sessions is empty"):
        windows_of(tmp_path, *SIMULATED, "dataset.sessions=[]")


class Lab(Dataset):
    name = "lab"
    sessions: int = 2

    def find_sources(self):
        return []

    def read(self, source):
        yield from ()


def test_a_plugins_own_key_of_that_name_keeps_its_meaning():
    assert Lab(sessions=3).chosen_sessions(["a", "b"]) == {"a", "b"}
    assert Lab(sessions=3).keys_in_cache() != Lab(sessions=2).keys_in_cache()


def test_a_plugins_own_key_of_that_name_keeps_its_meaning_beside_a_table_of_labels(tmp_path):
    table = tmp_path / "labels.csv"
    table.write_text("subject,label\n1,calm\n2,tense\n", "utf-8")
    two, three = (Relabelled.of(Lab, {"labels": table, "sessions": n}) for n in (2, 3))
    assert three.chosen_sessions(["1", "2", "3"]) == {"1", "2", "3"}
    assert three.to_dict()["sessions"] == 3
    assert three.keys_in_cache() != two.keys_in_cache()


def test_a_plugins_method_of_that_name_stays_a_method():
    class Lab(Dataset):
        name = "lab"

        def sessions(self):
            return ["morning", "evening"]

        def find_sources(self):
            return [Source(session) for session in self.sessions()]

        def read(self, source):
            yield from ()

    assert len(Lab().sources()) == 2
    assert "sessions" not in Lab().keys_in_cache()
