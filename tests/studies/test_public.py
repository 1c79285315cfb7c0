"""Public data sets in the editions and folders in which they are passed around.

All files are generated. Those that are only listed are left empty.
"""

import pickle
import re

import numpy as np
import pytest

import eegemo
from eegemo.core.account import collect_account
from eegemo.core.errors import DataWarning, UserError, collect_warnings
from eegemo.core.quoting import shell_words
from eegemo.datasets import public
from eegemo.datasets.base import Dataset
from eegemo.datasets.bids.releases import RELEASES
from eegemo.datasets.faced import PICKLE_ROWS
from eegemo.evaluation.score_labels import labelled_as_model
from tests.support.recordings import csv_lines, noise, write_lines
from tests.support.seed import write_published, write_seed_labels
from tests.support.trials import all_trials

DEEP = "Downloads/archive (2)/eeg/sets/emotion/v1"
FILES = {
    "deap": ["data_preprocessed_python/s01.dat", "data_preprocessed_python/s02.dat"],
    "seed": ["Preprocessed_EEG/1_20131027.mat", "Preprocessed_EEG/2_20140404.mat"],
    "seed_iv": ["eeg_raw_data/1/1_20160518.mat", "eeg_raw_data/1/2_20150915.mat"],
    "amigos": ["Data_Preprocessed_P01/Data_Preprocessed_P01.mat", "Data_Preprocessed_P02.mat"],
    "faced": ["Processed_data/sub000.pkl", "Processed_data/sub001.pkl"],
    "gameemo": [
        "(S01)/Raw EEG Data/.csv format/S01G1AllRawChannels.csv",
        "(S02)/Raw EEG Data/.csv format/S02G1AllRawChannels.csv",
    ],
    "sam40": ["raw_data/Relax_sub_1_trial1.mat", "raw_data/Relax_sub_2_trial1.mat"],
    "eegmat": ["Subject00_1.edf", "Subject00_2.edf"],
}


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def listing(name, root, **keys):
    """Return the sources, the account's files by whether they are used, and the warnings."""
    with collect_account() as account, collect_warnings() as warnings:
        sources = Dataset.from_dict({"name": name, "root": root, **keys}).sources()
    notes = {True: {}, False: {}}
    for entry in account.to_list():
        notes[entry["used"]][entry["reason"]] = entry["names"]
    return sources, notes, " ".join(warnings)


def names_of(sources, root):
    return [source.files[0].relative_to(root).as_posix() for source in sources]


def features_of(*words):
    return eegemo.load_features(eegemo.configure(*words))


def command_in(refusal):
    return shell_words(str(refusal.value).partition("run: eegemo ")[2])


@pytest.mark.parametrize("name", FILES)
def test_a_public_set_five_folders_down_is_found(tmp_path, name):
    touch(tmp_path / DEEP, *FILES[name])
    sources, notes, warnings = listing(name, tmp_path)
    assert names_of(sources, tmp_path / DEEP) == FILES[name]
    assert (notes, warnings) == ({True: {}, False: {}}, "")


def test_dreamer_and_deaps_ratings_are_found_five_folders_down(tmp_path):
    touch(tmp_path / DEEP, "DREAMER.mat", "bdf/s01.bdf", "meta/participant_ratings.csv")
    assert listing("deap", tmp_path)[0][0].files[1].name == "participant_ratings.csv"
    with pytest.raises(UserError, match=re.escape(str(tmp_path / DEEP / "DREAMER.mat"))):
        listing("dreamer", tmp_path)  # Listing opens this file, which is empty.


def test_a_copy_that_straddles_the_fourth_level_is_read_whole(tmp_path):
    touch(tmp_path / "a/b/c/d", *FILES["amigos"])
    assert names_of(listing("amigos", tmp_path)[0], tmp_path / "a/b/c/d") == FILES["amigos"]


def test_the_search_stops_in_a_large_tree_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(public, "_MAX_DEEP_FOLDERS", 3)
    touch(tmp_path / "a/b/c/d", *(f"{folder}/s01.dat" for folder in "wxyz"))
    with pytest.raises(UserError, match="down to 4 levels of folders, where the search stopped"):
        listing("deap", tmp_path)


@pytest.mark.parametrize("name", FILES)
def test_a_deep_copy_is_left_out_beside_a_near_one(tmp_path, name):
    touch(tmp_path, *FILES[name])
    touch(tmp_path / DEEP, *FILES[name])
    sources, notes, _ = listing(name, tmp_path)
    assert names_of(sources, tmp_path) == FILES[name]
    ((reason, left_out),) = notes[False].items()
    assert "outside the copy that is read" in reason
    assert sorted(left_out) == sorted(f"{DEEP}/{file}" for file in FILES[name])


@pytest.mark.parametrize("name", FILES)
def test_halves_of_two_copies_are_not_mixed_in_silence(tmp_path, name):
    touch(tmp_path / "mine", FILES[name][0])
    touch(tmp_path / "theirs", FILES[name][1])
    _, notes, warnings = listing(name, tmp_path)
    assert re.search("mine.* and .*theirs.* are read as one data set", warnings)
    assert len(notes[True]["together, from 2 folders"]) == 2


def test_files_outside_the_publishers_folder_are_named(tmp_path):
    touch(tmp_path, *FILES["faced"], "later/sub002.pkl")
    _, notes, warnings = listing("faced", tmp_path)
    assert list(notes[False].values()) == [["later/sub002.pkl"]]
    assert "sub002.pkl. If they belong to it, move them there" in warnings


def test_archives_that_are_not_unpacked_are_named(tmp_path):
    touch(tmp_path, "s01.dat", "s01.zip", "s02.dat.gz", "s03 (1).dat", "holiday.zip")
    _, notes, warnings = listing("deap", tmp_path)
    assert list(notes[False].values()) == [["s02.dat.gz"], ["s03 (1).dat"]]
    assert "s02.dat.gz. Unpack them" in warnings


@pytest.mark.parametrize("name", [*FILES, "dreamer", "dens", "imagined_emotion"])
def test_a_deep_archive_is_named_as_one(tmp_path, name):
    touch(tmp_path / DEEP, "all.tar.xz")
    with pytest.raises(UserError, match=r"unpack all\.tar\.xz first"):
        listing(name, tmp_path)


@pytest.mark.parametrize(
    ("name", "file", "what"),
    [
        ("deap", "data_original/s01.bdf", "original recordings"),
        ("seed", "ExtractedFeatures_4s/1_20131027.mat", "published features of 4 s"),
        ("seed_iv", "eye_raw_data/1_20160518_blink.mat", "eye movements"),
        ("amigos", "Data_Original_P01.mat", "original recordings"),
        ("faced", "EEG_Features/PSD/sub000.pkl.pkl", "PSD features"),
        ("gameemo", "(S03)/Preprocessed EEG Data/.csv format/S03G1AllChannels.csv", "preprocessed"),
        ("sam40", "filtered_data/Relax_sub_3_trial1.mat", "filtered"),
    ],
)
def test_another_edition_is_left_out_by_name(tmp_path, name, file, what):
    touch(tmp_path, *FILES[name], file)
    sources, notes, warnings = listing(name, tmp_path)
    ((reason, left_out),) = notes[False].items()
    assert (names_of(sources, tmp_path), left_out, warnings) == (FILES[name], [file], "")
    assert what in reason


@pytest.mark.parametrize(
    ("keys", "file", "way_on"),
    [
        ("dataset=seed", "ExtractedFeatures_1s/1_20131027.mat", "feature=published"),
        ("dataset=seed feature=published", FILES["seed"][0], "dataset=seed"),
        ("dataset=seed", FILES["seed_iv"][0], "dataset=seed_iv"),
        ("dataset=seed_iv", FILES["seed"][0], "dataset=seed"),
        ("dataset=faced", "EEG_Features/DE/sub000.pkl.pkl", "feature=published"),
        ("dataset=faced feature=published", "PSD/sub000.pkl", "feature.variable=psd"),
        ("dataset=faced feature=published", FILES["faced"][0], "dataset=faced"),
        ("dataset=deap dataset.format=bdf", FILES["deap"][0], "dataset.format=dat"),
        (
            "dataset=gameemo dataset.format=raw",
            "S01G1AllChannels.csv",
            "dataset.format=preprocessed",
        ),
    ],
)
@pytest.mark.slow
def test_only_another_edition_gives_the_command_that_reads_it(tmp_path, keys, file, way_on):
    root = tmp_path / "Ann's $5 data"
    touch(root, file)
    with pytest.raises(UserError, match="but it holds") as refusal:
        eegemo.configure(*keys.split(), f"dataset.root={root}").dataset.sources()
    _, *words = command_in(refusal)
    assert way_on in words
    assert names_of(eegemo.configure(*words).dataset.sources(), root) == [file]


@pytest.mark.parametrize(
    ("name", "file", "way_on"),
    [
        ("amigos", "Data_Original_P01/Data_Original_P01.mat", "Download the preprocessed files"),
        ("seed", "SEED_RAW_EEG/1_1.cnt", "Download Preprocessed_EEG"),
        ("seed_iv", "eye_feature_smooth/1/1_20160518.mat", "Its EEG is in eeg_raw_data"),
        ("faced", "Data/sub000/data.bdf", "BIDS release is open"),
        ("gameemo", "(S01)/Raw EEG Data/.mat format/S01G1AllRawChannels.mat", "as CSV"),
    ],
)
def test_an_edition_that_is_not_read_is_named(tmp_path, name, file, way_on):
    touch(tmp_path, file)
    with pytest.raises(UserError, match=f"{re.escape(file)}.*does not read those.*{way_on}"):
        listing(name, tmp_path)


def test_gameemo_with_only_its_preprocessed_edition_is_read(tmp_path):
    names = ["AF3", "AF4", "F3", "F4", "F7", "F8", "FC5", "FC6", "O1", "O2", "P7", "P8", "T7", "T8"]
    folder = tmp_path / "GAMEEMO/(S01)/Preprocessed EEG Data/.csv format"
    folder.mkdir(parents=True)
    path = folder / "S01G3AllChannels.csv"
    write_lines(path, [f"{line}," for line in csv_lines(noise(14), names)])
    with pytest.warns(DataWarning, match="preprocessed recordings and no raw ones"):
        (trial,) = all_trials(Dataset.from_dict({"name": "gameemo", "root": tmp_path}))
    stored = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(14))
    np.testing.assert_allclose(trial.signal.read().data, stored.T, rtol=1e-6)
    assert trial.label == "horror"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*does not fit session")
def test_seed_iv_with_only_eeg_feature_smooth_and_eye_feature_smooth(tmp_path):
    folder = tmp_path / "eeg_feature_smooth/1"
    write_published(folder, [2] * 24, date="20160518", labels=[0] * 24, rows={"de": 62})
    touch(tmp_path, "eye_feature_smooth/1/1_20160518.mat")
    with pytest.raises(UserError, match="SEED-IV's published features") as refusal:
        listing("seed_iv", tmp_path)
    _, *words = command_in(refusal)
    assert "feature=published" in words
    assert len(features_of(*words)["x"]) == 48


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_a_bids_release_is_found_deep_and_two_copies_are_refused(tmp_path, release):
    file = f"sub-01/eeg/sub-01_task-{release.task}_eeg.set"
    copy = tmp_path / DEEP / "one"
    touch(copy, file, f"derivatives/clean/{file}")
    touch(tmp_path / "other", "sub-01/eeg/sub-01_task-rest_eeg.set")
    with collect_account() as account:
        assert [scan.path for scan in release.require_scans(tmp_path)] == [copy / file]
    assert account.to_list()[0]["names"] == [f"{DEEP}/one/derivatives/clean/{file}"]
    touch(tmp_path / DEEP / "two", file)
    with pytest.raises(UserError, match=r"one and .*two each hold recordings"):
        release.require_scans(tmp_path)


def sessions_in(root):
    sources, notes, warnings = listing("seed", root)
    return [f"{source.subject}/{source.details['session']}" for source in sources], notes, warnings


@pytest.mark.parametrize("folder", ["{}", "Session_{}"])
def test_seed_sorted_into_folders_1_2_and_3_with_one_file_missing(tmp_path, folder):
    for session in (1, 2, 3):
        touch(
            tmp_path / folder.format(session), f"1_2020010{session}.mat", f"2_2020020{session}.mat"
        )
    (tmp_path / folder.format(1) / "2_20200201.mat").unlink()
    write_seed_labels(tmp_path)
    sessions, _, warnings = sessions_in(tmp_path)
    assert sessions == ["1/1", "1/2", "1/3", "2/2", "2/3"]
    assert warnings == "Subject 2 has only session 2 and 3 of SEED's three."
    assert listing("seed", tmp_path)[0][0].files[1] == tmp_path / "label.mat"


def test_seeds_published_dates_give_the_sessions_of_a_flat_copy(tmp_path):
    touch(tmp_path, "7_20131030.mat", "7_20131106.mat", "15_20131105.mat")
    assert sessions_in(tmp_path)[0] == ["7/2", "7/3", "15/3"]


@pytest.mark.parametrize("folder", ["", "2"])
def test_seed_sessions_that_are_numbered_anew_are_reported(tmp_path, folder):
    touch(tmp_path / folder, "2_20200202.mat", "2_20200203.mat")  # 2 is the subject's folder
    sessions, notes, warnings = sessions_in(tmp_path)
    ((use, files),) = notes[True].items()
    assert (sessions, len(files)) == (["2/1", "2/2"], 2)
    assert "numbered anew" in use
    assert "numbered anew" in warnings


def test_a_whole_seed_subject_keeps_the_order_of_the_dates(tmp_path):
    touch(tmp_path, "2/1_20200101.mat", "1/1_20200102.mat", "3/1_20200103.mat")
    sources, _, warnings = listing("seed", tmp_path)
    assert [source.files[0].parent.name for source in sources] == ["2", "1", "3"]
    assert "folders 2, 1 and 3 are taken as sessions 1, 2 and 3" in warnings


@pytest.fixture
def faced(tmp_path):
    """FACED's EEG_Features/DE/sub000.pkl.pkl and PSD, of 28 × 32 × 30 × 5, and their values."""
    rng = np.random.default_rng(0)
    values = {name: rng.normal(size=(28, 32, 30, 5)) for name in ("de", "psd")}
    for name, array in values.items():
        folder = tmp_path / "EEG_Features" / name.upper()
        folder.mkdir(parents=True)
        (folder / "sub000.pkl.pkl").write_bytes(pickle.dumps(array))
    return ["dataset=faced", f"dataset.root={tmp_path}", "feature=published", "model=ridge"], values


@pytest.mark.slow
@pytest.mark.parametrize(("words", "variable"), [([], "de"), (["feature.variable=psd"], "psd")])
def test_faced_eeg_features_are_read_as_published(faced, words, variable):
    keys, values = faced
    experiment = eegemo.configure(*keys, *words, "feature.layout=channels")
    found = eegemo.load_features(experiment)
    expected = np.einsum("vcsb->vsbc", values[variable][:, :30]).reshape(840, 5, 30)
    np.testing.assert_allclose(found["x"][..., 0], expected, rtol=1e-6)
    assert list(found["channels"]) == list(PICKLE_ROWS[:30])
    assert found["label"][[0, 12 * 30, 839]].tolist() == ["anger", "neutral", "tenderness"]
    assert experiment.feature.variable == variable
    assert experiment.feature.named_bands["gamma"] == (30, 47)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("feature.variable=de_LDS", "which are de and psd"),
        ("dataset.target=arousal", "BIDS release, which has no published features"),
    ],
)
def test_what_faceds_features_lack_is_refused(faced, word, cause):
    with pytest.raises(UserError, match=cause):
        eegemo.configure(*faced[0], word)


@pytest.mark.slow
def test_info_gives_the_keys_that_read_published_features(faced, tmp_path, cli):
    printed = cli("info", str(tmp_path / "EEG_Features/PSD")).ok().out
    assert "feature=published model=ridge feature.variable=psd" in printed


@pytest.mark.slow
def test_check_takes_a_folder_that_has_only_published_features(faced, cli):
    printed = cli("check", *faced[0], "report=false", "out=checked").ok().out
    assert "another edition: FACED's published PSD features" in printed


def test_a_models_target_carries_over_to_a_folder_of_features(faced, tmp_path):
    about = {"dataset": "faced", "label_rule": "the valence that each video aims at"}
    about["training_data"] = {"label_keys": {"target": "valence"}}
    keys = labelled_as_model({"name": "faced", "root": tmp_path}, about, typed=[])
    assert keys["target"] == "valence"


@pytest.mark.slow
def test_faceds_noise_has_the_shape_of_its_features():
    words = ["dataset=faced", "dataset.noise=true", "dataset.subjects=[0]", "feature=published"]
    assert features_of(*words, "feature.layout=channels")["x"].shape == (840, 5, 30, 1)
