"""The account of a run's input, channels that are left out, and sizes that are refused."""

import json

import numpy as np
import pytest

import eegemo
from eegemo.cli.main import main
from eegemo.core.account import Account, Heading

pytestmark = pytest.mark.filterwarnings("ignore::eegemo.DataWarning")

NAMES = ["Fp1", "Fp2", "C3", "C4", "O1", "O2"]
MISSPELT = ["Fp1", "Fp2", "C3", "C4", "01", "02"]
TRAINING = ["feature=de", "model=ridge", "split=loso", "report=false"]


def write_study(folder, names_of=lambda subject: NAMES, spoil=lambda data: data):
    """Three subjects have four trials each, of 3 s. Return the study's keys."""
    rng = np.random.default_rng(0)
    for subject in (1, 2, 3):
        (folder / str(subject)).mkdir(parents=True)
        names = names_of(subject)
        for trial, label in enumerate(["calm", "tense", "tense", "calm"], start=1):
            data = spoil(rng.normal(0, 10, (8, 3 * 128)))[: len(names)]
            path = folder / f"{subject}/{trial}_{label}.npz"
            np.savez(path, data=data, channels=names, sfreq=128)
    pattern = "dataset.pattern='{subject}/{trial}_{label}.npz'"
    return ["dataset=folder", f"dataset.root={folder}", pattern]


def windows_of(*words):
    return eegemo.configure(*words, *TRAINING).windows()


def names_by_reason(account, kind, used=False):
    entries = [entry for entry in account if entry["kind"] == kind and entry["used"] == used]
    return {entry["reason"]: entry["names"] for entry in entries}


@pytest.mark.slow
@pytest.mark.parametrize("command", ["train", "check"])
def test_unknown_channels_are_named_and_o1_and_o2_are_suggested(command, tmp_path, capsys):
    study = write_study(tmp_path / "study", lambda subject: MISSPELT)
    # The second time, the features come from the cache.
    for attempt in ("cold", "warm"):
        main([command, *study, *TRAINING, f"out={tmp_path / attempt}"])
        output = capsys.readouterr()
        printed = " ".join((output.out + output.err).split())
        assert "Left out: 2 channels (01 and 02): no electrode's name." in printed
        assert printed.count("If that should be O1 and O2") == 1


def test_the_suggested_names_bring_the_unknown_channels_back(tmp_path):
    misspelt = write_study(tmp_path / "misspelt", lambda subject: MISSPELT)
    named = windows_of(*misspelt, f"dataset.channel_names=[{','.join(NAMES)}]")
    right = windows_of(*write_study(tmp_path / "right"))
    assert named.layout.channels == tuple(NAMES)
    np.testing.assert_array_equal(named.x, right.x)


def test_names_that_contradict_a_file_rename_nothing(tmp_path):
    misspelt = write_study(tmp_path, lambda subject: MISSPELT)
    windows = windows_of(*misspelt, "dataset.channel_names=[C3,C4,Fp1,Fp2,O1,O2]")
    assert windows.layout.channels == tuple(NAMES[:4])


def test_every_file_channel_and_trial_is_accounted_for(tmp_path):
    others = {1: ["ECG", "Pz"], 2: ["hEOG"], 3: []}
    study = write_study(tmp_path, lambda subject: NAMES + others[subject])
    flat = {"data": np.zeros((6, 384)), "channels": NAMES, "sfreq": 128}
    np.savez(tmp_path / "3/4_calm.npz", **flat)
    account = windows_of(*study, "dataset.drop_channels=[FP1]").account

    assert names_by_reason(account, "channel", used=True) == {"": sorted(NAMES[1:])}
    assert names_by_reason(account, "channel") == {
        "an eye, muscle or ear channel, which serves only for cleaning and checks": ["hEOG"],
        "named in dataset.drop_channels": ["Fp1"],
        "no scalp EEG": ["ECG"],
        "not in every recording": ["Pz"],
    }
    assert len(names_by_reason(account, "file", used=True)[""]) == 12
    trials = [(entry["count"], entry["names"]) for entry in account if entry["kind"] == "trial"]
    assert trials == [(11, []), (1, ["3/1/4"])]


@pytest.mark.slow
def test_a_check_and_a_run_store_one_account_and_show_it(tmp_path):
    study = [*write_study(tmp_path / "study"), "channels=[C3,C4,O1]", *TRAINING[:-1]]
    main(["check", *study, f"out={tmp_path / 'check'}"])
    run = eegemo.evaluate(eegemo.configure(*study, f"out={tmp_path / 'run'}"))
    checked = json.loads((tmp_path / "check/check.json").read_text("utf-8"))
    assert checked["input"] == run.results["input"]
    for folder in ("check", "run"):
        page = (tmp_path / folder / "report.html").read_text("utf-8")
        assert "Left out: not among the chosen channels" in page
        assert "3/4_calm.npz" in page


def test_a_dropped_channel_has_no_part_in_a_reference_or_a_repair(tmp_path):
    def with_noisy_o2(data):
        data[5] *= 30
        return data

    keys = ["preprocess.reference=average", "preprocess.repair=true"]
    never_recorded = windows_of(*write_study(tmp_path / "five", lambda subject: NAMES[:5]), *keys)
    study = write_study(tmp_path / "six", spoil=with_noisy_o2)
    dropped = windows_of(*study, "dataset.drop_channels=[o2]", *keys)
    np.testing.assert_array_equal(dropped.x, never_recorded.x)


def test_a_channel_is_dropped_from_a_named_set_and_from_baselines():
    keys = ["dataset.n_subjects=2", "dataset.n_trials=4", "dataset.seconds=2"]
    dropped = windows_of(*keys, "channels=emotion4", "dataset.drop_channels=T3")
    chosen = windows_of(*keys, "channels=[Fp1,Fp2,T8]")
    assert dropped.layout == chosen.layout
    np.testing.assert_array_equal(dropped.x, chosen.x)


def test_a_channel_is_dropped_from_both_axes_of_given_matrices():
    x = np.random.default_rng(0).normal(size=(8, 2, 3, 3)).astype(np.float32)
    trials = eegemo.Trials.from_features(
        x, [0, 1] * 4, subject=1, trial=range(1, 9), channels=["C3", "Cz", "C4"]
    )
    windows = eegemo.configure("model=knn", "dataset.drop_channels=Cz", data=trials).windows()
    np.testing.assert_array_equal(windows.x, x[:, :, ::2, ::2].reshape(8, -1))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["dataset.drop_channels=Fp3"], "no recording has Fp3. Did you mean Fp"),
        (["dataset.drop_channels=C3", "channels=[C3,C4]"], "leaves out C3, which channels"),
        ([f"dataset.drop_channels=[{','.join(NAMES)}]"], "leaves no electrode"),
    ],
)
def test_a_drop_that_cannot_be_meant_is_refused(words, message, tmp_path):
    with pytest.raises(eegemo.UserError, match=message):
        windows_of(*write_study(tmp_path), *words)


@pytest.mark.parametrize("key", ["seconds=1e9", "sfreq=1e12", "n_trials=1000000000"])
def test_dataset_seconds_1e9_and_the_like_are_refused_at_once(key):
    with pytest.raises(eegemo.UserError, match="too much to simulate"):
        eegemo.configure(f"dataset.{key}")


def test_lines_are_counted_once_and_stored_as_runs():
    heading = Heading("row", "a.csv", False, "empty")
    account = Account()
    account.add(heading, [7, 2, 3])
    account.add(heading, range(3, 6))
    restored = Account()
    restored.add_stored(account.to_list() * 2)
    (entry,) = restored.to_list()
    assert (entry["count"], entry["names"]) == (5, ["2-5", "7"])
