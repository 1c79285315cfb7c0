"""The user's factors, the set-up and the signal's quality, as columns of the windows' table."""

import mne
import numpy as np
import pandas as pd
import pytest

import eegemo
from eegemo.core.errors import DataWarning, UserError
from eegemo.data.windows import load_windows
from eegemo.datasets.factor_columns import unused_columns
from eegemo.experiment.keys import essential

CHANNELS = ["Fp1", "Fp2", "F3", "F4", "C3", "Cz", "C4", "P3", "P4", "Oz"]
MANIFEST = """path;subject;label;Site;Age;Hand Used;eyes
a.npz;p1;joy;Oslo;21,5;left;open
b.npz;p1;sad;oslo ;NA;;open
c.npz;p2;joy;2;30;right;shut
d.npz;p2;sad;2;30;right;shut
"""


def eeg(seed, sfreq=128, seconds=8):
    """Return electrodes that share a slow source, as neighbours on a scalp do."""
    rng = np.random.default_rng(seed)
    n_samples = sfreq * seconds
    shared = np.convolve(rng.normal(0, 5, n_samples), np.ones(8), "same")
    return shared + rng.normal(0, 4, (len(CHANNELS), n_samples))


def windows_of(tmp_path, *keys, data=None):
    experiment = eegemo.configure("feature=de", "model=ridge", "window.seconds=1", *keys, data=data)
    return load_windows(experiment.dataset, experiment.pipeline(), tmp_path / "cache")


@pytest.fixture
def manifest(tmp_path):
    for seed, name in enumerate("abcd"):
        np.savez(tmp_path / f"{name}.npz", data=eeg(seed), sfreq=128, channels=CHANNELS)
    (tmp_path / "study.csv").write_text(MANIFEST)
    return ["dataset=manifest", f"dataset.root={tmp_path / 'study.csv'}"]


def test_a_manifests_columns_are_numbers_or_names(tmp_path, manifest):
    trials = windows_of(tmp_path, *manifest, "dataset.factors=[Site,age,hand_used]").trials()
    assert trials["factor:site"].tolist() == ["Oslo", "Oslo", "2", "2"]
    np.testing.assert_array_equal(trials["factor:age"], [21.5, np.nan, 30, 30])
    assert trials["factor:hand_used"].isna().tolist() == [False, True, False, False]


def test_naming_a_factor_keeps_the_cache_the_digest_and_the_runs_keys(tmp_path, manifest):
    plain = windows_of(tmp_path, *manifest)
    named = windows_of(tmp_path, *manifest, "dataset.factors=site")
    assert (plain.n_computed, named.n_computed) == (4, 0)
    assert named.digest() == plain.digest()
    without = eegemo.configure(*manifest).to_dict()
    with_factor = eegemo.configure(*manifest, "dataset.factors=site").to_dict()
    assert essential(with_factor) == essential(without)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("sight", "no trial has a value"), ("label", "gives the classes"), ("eyes", "by itself")],
)
def test_a_wrong_name_is_refused_before_any_feature_is_computed(tmp_path, manifest, name, cause):
    with pytest.raises(UserError, match=f"{cause}.*Valid choices: site, age, hand_used[.]"):
        windows_of(tmp_path, *manifest, f"dataset.factors=[{name}]")
    assert not (tmp_path / "cache").exists()


def test_a_slip_among_numbers_is_pointed_out(tmp_path, manifest):
    (tmp_path / "study.csv").write_text(MANIFEST.replace(";NA;", ";3O;"))
    with pytest.warns(DataWarning, match="age holds numbers, and also 3O"):
        windows_of(tmp_path, *manifest, "dataset.factors=age")


def test_unused_columns_are_neither_the_target_nor_a_named_factor(manifest):
    keys = ["dataset.target=age", "dataset.threshold=25", "dataset.factors=site"]
    table = unused_columns(eegemo.configure(*manifest, *keys).dataset)
    assert list(table) == ["subject", "session", "trial", "label", "hand_used"]
    assert table.iloc[3].tolist() == ["p2", "1", 2, "sad", "right"]


def test_a_folders_fields_and_a_label_tables_columns_are_factors(tmp_path):
    for seed, path in enumerate(["north/p1", "south/p2"]):
        (tmp_path / "study" / path).parent.mkdir(parents=True)
        np.savez(tmp_path / "study" / path, data=eeg(seed), sfreq=128, channels=CHANNELS)
    (tmp_path / "labels.csv").write_text("subject,label,dose\np2,ill,5\np1,well,0\n")
    trials = windows_of(
        tmp_path,
        "dataset=folder",
        f"dataset.root={tmp_path / 'study'}",
        "dataset.pattern='{site}/{subject}.npz'",
        f"dataset.labels={tmp_path / 'labels.csv'}",
        "dataset.factors=[site,dose]",
    ).trials()
    assert trials["factor:site"].tolist() == ["north", "south"]
    assert trials["factor:dose"].tolist() == [0, 5]


def test_a_table_that_relabels_a_built_in_data_set_gives_factors(tmp_path):
    (tmp_path / "labels.csv").write_text("subject,label,sex,age\n2,ill,f,40\n1,well,m,20\n")
    keys = ["dataset=simulated", "dataset.subjects=[1,2]", f"dataset.labels={tmp_path}/labels.csv"]
    keys.append("dataset.factors=sex")
    trials = windows_of(tmp_path, *keys).trials()
    assert trials.drop_duplicates("subject")["factor:sex"].tolist() == ["m", "f"]
    unused = unused_columns(eegemo.configure(*keys).dataset)
    assert unused.drop_duplicates("subject")["age"].tolist() == [20, 40]


def test_bids_gives_its_events_participants_and_bad_channels(tmp_path):
    root = tmp_path / "bids"
    for seed, subject in enumerate(["01", "02"]):
        stem = root / f"sub-{subject}" / "eeg" / f"sub-{subject}_task-film"
        stem.parent.mkdir(parents=True)
        raw = mne.io.RawArray(eeg(seed) * 1e-6, mne.create_info(CHANNELS, 128, "eeg"), verbose=0)
        raw.save(f"{stem}_eeg.fif", verbose="error")
        events = {"onset": [0, 4], "duration": 4, "trial_type": ["joy", "sad"], "value": [1, 2]}
        events["volume"] = [60, 70 + seed]
        pd.DataFrame(events).to_csv(f"{stem}_events.tsv", sep="\t", index=False)
        status = ["bad" if name == "C3" and seed else "good" for name in CHANNELS]
        channels = {"name": CHANNELS, "type": "EEG", "units": "uV", "status": status}
        pd.DataFrame(channels).to_csv(f"{stem}_channels.tsv", sep="\t", index=False)
    (root / "participants.tsv").write_text("participant_id\tsex\tage\nsub-02\tF\tn/a\nsub-01\tM\t9")
    keys = ["dataset=bids", f"dataset.root={root}", "dataset.factors=[sex,volume]"]
    with pytest.warns(DataWarning, match="C3"):
        trials = windows_of(tmp_path, *keys).trials()
    assert trials["factor:sex"].tolist() == ["M", "M", "F", "F"]
    assert trials["factor:volume"].tolist() == [60, 70, 60, 71]
    assert trials["quality:faults"].tolist() == ["", "", "C3", "C3"]
    unused = unused_columns(eegemo.configure(*keys).dataset)
    assert list(unused)[3:] == ["task", "age"]


def test_arrays_take_factors_without_a_new_cache_entry(tmp_path):
    x = [eeg(seed) for seed in range(4)]
    facts = {"subject": [2, 2, 1, 1], "sfreq": 128, "channels": CHANNELS}
    windows_of(tmp_path, data=eegemo.Trials(x, list("abab"), **facts))
    factors = {"Site": ["A", "A", "B", None], "age": np.array([1, 2, 3, 4])}
    windows = windows_of(tmp_path, data=eegemo.Trials(x, list("abab"), **facts, factors=factors))
    assert windows.n_computed == 0
    assert windows.trials()["factor:Site"].fillna("?").tolist() == ["B", "?", "A", "A"]
    assert windows.trials()["factor:age"].tolist() == [3, 4, 1, 2]


def features_with(factors):
    x = np.random.default_rng(0).normal(size=(8, 3))
    trial = [1, 2, 3, 4] * 2
    return eegemo.Trials.from_features(x, list("abab") * 2, subject=1, trial=trial, factors=factors)


def test_ready_made_features_take_factors_and_have_no_known_setup(tmp_path):
    experiment = eegemo.configure("model=ridge", data=features_with({"site": list("NNSS") * 2}))
    table = load_windows(experiment.dataset, experiment.pipeline(), tmp_path).table
    assert table["factor:site"].tolist() == list("NNNNSSSS")
    assert table.filter(regex="^(setup|quality):").isna().sum().tolist() == [8] * 6


@pytest.mark.parametrize(
    ("factors", "cause"),
    [
        ({"site": list("NNNNSSSS")}, "differs between rows 0 and 4"),
        ({"site": list("NS")}, "has 2 values, but x holds 8 windows"),
        ({"Order": range(8)}, "tests by itself"),
        (["site"], "must map each name"),
        ({"age": [np.inf] * 8}, "holds inf"),
    ],
)
def test_faulty_factors_of_arrays_are_refused(factors, cause):
    with pytest.raises(UserError, match=cause):
        features_with(factors)


def test_epochs_take_columns_of_their_metadata_or_a_value_for_each_subject(tmp_path):
    volts = np.array([eeg(seed) for seed in range(4)]) * 1e-6
    events = np.array([[0, 0, 1], [2000, 0, 2], [4000, 0, 1], [6000, 0, 2]])
    metadata = pd.DataFrame({"volume": [5, 6, 7, 8]})
    info = mne.create_info(CHANNELS, 128, "eeg")
    epochs = {"01": mne.EpochsArray(volts, info, events, metadata=metadata, verbose=False)}
    by_column = eegemo.Trials.from_epochs(epochs, factors=["volume"])
    assert windows_of(tmp_path, data=by_column).trials()["factor:volume"].tolist() == [5, 6, 7, 8]
    by_subject = eegemo.Trials.from_epochs(epochs, factors={"site": {"01": "Oslo"}})
    assert set(windows_of(tmp_path, data=by_subject).table["factor:site"]) == {"Oslo"}
    with pytest.raises(UserError, match="Did you mean volume"):
        eegemo.Trials.from_epochs(epochs, factors=["volum"])


@pytest.mark.filterwarnings("ignore::eegemo.core.errors.DataWarning")
def test_the_setup_is_read_from_the_file_and_its_samples(tmp_path, manifest):
    averaged = eeg(1, sfreq=250) - eeg(1, sfreq=250).mean(axis=0)
    np.savez(tmp_path / "b.npz", data=averaged.round(1), sfreq=250, channels=CHANNELS)
    against_cz = (eeg(2) - eeg(2)[5])[::-1]
    np.savez(tmp_path / "c.npz", data=against_cz, sfreq=128, channels=CHANNELS[::-1])
    pd.DataFrame(eeg(3).T, columns=[*CHANNELS[:-1], "O1"]).to_csv(tmp_path / "d.csv", index=False)
    table = pd.read_csv(tmp_path / "d.csv").assign(time=np.arange(1024) / 128)
    table.to_csv(tmp_path / "d.csv", index=False)
    (tmp_path / "study.csv").write_text(MANIFEST.replace("d.npz", "d.csv"))
    trials = windows_of(tmp_path, *manifest).trials()
    assert trials["setup:rate"].tolist() == ["128 Hz", "250 Hz", "128 Hz", "128 Hz"]
    assert trials["setup:reference"].tolist() == ["as recorded", "average", "Cz", "as recorded"]
    assert trials["setup:format"].tolist() == ["npz", "npz", "npz", "csv"]
    assert trials["setup:cap"].factorize()[0].tolist() == [0, 0, 0, 1]


@pytest.mark.filterwarnings("ignore::eegemo.core.errors.DataWarning")
@pytest.mark.parametrize("repair", ["true", "false"])
def test_quality_names_the_faults_and_the_share_that_was_lost(tmp_path, repair):
    x = np.array([eeg(seed) for seed in range(4)])
    x[1, [7, 2]] = 0
    x[2, :, :256] = np.nan
    data = eegemo.Trials(x, list("abab"), subject=1, sfreq=128, channels=CHANNELS)
    trials = windows_of(tmp_path, f"preprocess.repair={repair}", data=data).trials()
    assert trials["quality:faults"].tolist() == ["", "F3,P3", "", ""]
    assert trials["quality:lost"].tolist() == [0, 0, 0.25, 0]
