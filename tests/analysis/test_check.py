"""`eegemo check`: what it says of a study, and the manifest that it writes."""

import re
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from scipy.io import savemat

import eegemo
from eegemo.analysis.artefacts import Sites
from eegemo.analysis.check.measures import count_blinks
from eegemo.datasets import sam40
from eegemo.datasets.manifest import Manifest
from eegemo.electrodes.caps import directions_of
from eegemo.electrodes.channels import CHANNEL_SETS
from eegemo.workflows import check_and_report
from tests.support.bids import write_scan
from tests.support.commands import ROOT
from tests.support.deap import random_deap, write_deap
from tests.support.recordings import write_edf
from tests.support.seed import write_published

CAP = CHANNEL_SETS["emotion22"]
KEYS = ["feature=de", "model=ridge", "report=false", "out=checked"]


def eeg(seed, seconds, names=CAP):
    """Whole microvolts at 128 Hz, in which neighbours resemble each other as they do in EEG."""
    rng = np.random.default_rng(seed)
    places = np.array(list(directions_of(names).values()))
    sources = signal.lfilter([1], [1, -0.8], rng.normal(0, 6, (len(names), seconds * 128)))
    return np.round(np.exp(4 * (places @ places.T - 1)) @ sources + sources / 2)


def folder_study(root, n_subjects=2):
    for subject in range(n_subjects):
        for trial in range(1, 7):
            path = root / ("joy", "sad")[trial % 2] / f"p{subject}_{trial}.npz"
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savez(
                path, raw=eeg([subject, trial], 3 + trial % 3, CAP[:4]).T, other=np.ones((999, 4))
            )
    reading = ["sfreq=128", f"channel_names=[{','.join(CAP[:4])}]", "variable=raw"]
    keys = [f"root={root}", "pattern={label}/{subject}_{trial}.npz", "crop_seconds=-3", *reading]
    return ["dataset=folder", *(f"dataset.{key}" for key in keys)]


def bids_study(root):
    events = [f"{2 + 5 * n} 3 clip {n % 3}.mp4 {(2, 8, 7, 'n/a', 1, 9, 3)[n]}" for n in range(7)]
    for name in ("sub-01_ses-a_task-films", "sub-01_ses-b_task-films", "sub-02_ses-a_task-films"):
        write_scan(root, name, "onset duration trial_type stim_file valence", *events)
    keys = ["target=valence", "events=[clip]", "baseline_seconds=1", "offset_seconds=0.3"]
    return ["dataset=bids", *(f"dataset.{key}" for key in (f"root={root}", *keys))]


def marker_study(root):
    root.mkdir()
    for subject in (1, 2):
        table = pd.DataFrame(eeg(subject, 30, CAP[:4]).T, columns=CAP[:4]).assign(Marker=0)
        table.loc[200 + 555 * np.arange(6), "Marker"] = [7, 9, 9, 7, 7, 9]
        table.to_csv(root / f"{subject}.csv", index=False)
    (root / "study.csv").write_text("path,subject\n1.csv,a\n2.csv,b\n")
    keys = [f"root={root / 'study.csv'}", "sfreq=128", "events={7:joy,9:sad}", "trial_seconds=3"]
    return ["dataset=manifest", *(f"dataset.{key}" for key in keys)]


def eegmat_study(root):
    root.mkdir()
    for name in ("00_1", "00_2", "01_1", "01_2"):
        data = eeg(list(name.encode()), 62, CAP[:4])
        write_edf(root / f"Subject{name}.edf", data, CAP[:4], seconds=62)
    return ["dataset=eegmat", f"dataset.root={root}"]


def sam40_study(root):
    root.mkdir()
    for seed, name in enumerate(["Relax", "Arithmetic", "Stroop"] * 2):
        data = np.random.default_rng(seed).normal(0, 10, (len(sam40.CHANNELS), 4 * 128))
        savemat(root / f"{name}_sub_{1 + seed // 3}_trial1.mat", {"Data": data})
    return ["dataset=sam40", f"dataset.root={root}", "dataset.tasks=[relax,arithmetic]"]


def class_names(windows):
    return np.array(windows.classes)[windows.labels]


def order_in_session(windows):
    return windows.table.groupby(["subject", "session"])["position"].rank()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
@pytest.mark.parametrize(
    "study", [folder_study, bids_study, marker_study, eegmat_study, sam40_study]
)
def test_the_manifest_gives_the_same_trials(study, cli, tmp_path):
    words = study(tmp_path / "data")
    said = cli("check", *words, *KEYS).ok().out
    (command,) = re.findall(r"(?m)^  eegemo train (.*)", said)
    original = eegemo.configure(*words, *KEYS).windows()
    listed = eegemo.configure(*shlex.split(command)).windows()
    columns = ["subject", "session", "trial", "stimulus", "seconds", "link"]
    pd.testing.assert_frame_equal(original.table[columns], listed.table[columns])
    assert (class_names(original) == class_names(listed)).all()
    assert np.array_equal(original.x, listed.x)
    # A manifest counts its positions anew, without the trials that have no class.
    pd.testing.assert_series_equal(order_in_session(original), order_in_session(listed))
    assert Path("checked/unlabelled.csv").exists() == (study in (bids_study, sam40_study))
    if study is marker_study:
        assert list(pd.read_csv("checked/trials.csv")["event"][:3]) == [7, 9, 9]


def test_a_data_set_that_no_manifest_can_read_is_said_to_be_so(cli, tmp_path):
    write_deap(tmp_path / "deap", *random_deap(n_trials=8, seconds=2))
    said = cli("check", "dataset=deap", "dataset.root=deap", *KEYS).ok().out
    assert "is not to be trained on" in said and "eegemo train" not in said
    assert len(pd.read_csv("checked/trials.csv")) == 8


def drop_the_trials(trials):
    return []


def add_a_baseline(trials):
    return [replace(trial, baseline=trial.signal) for trial in trials]


def fail_to_read(trials):
    raise eegemo.UserError("Two files are faulty:\na.npz is empty.\nb.npz is empty.")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (drop_the_trials, "would lose 6 of the trials"),
        (add_a_baseline, "would change the samples or baseline of subject p0, session 1"),
        (fail_to_read, "as this data set does (Two files are faulty: a.npz is empty)."),
    ],
)
def test_a_manifest_that_gives_other_trials_is_not_offered(spoil, fault, cli, monkeypatch):
    words = folder_study(Path("data"), n_subjects=1)
    read_trials = Manifest.read_trials
    monkeypatch.setattr(
        Manifest, "read_trials", lambda self, source: spoil(list(read_trials(self, source)))
    )
    said = cli("check", *words, *KEYS).ok().out
    assert fault in said and "eegemo train" not in said


@pytest.mark.slow
def test_faults_are_named_and_the_key_leaves_their_subjects_out(cli, tmp_path):
    rows = ["path,subject,label,start,end"]
    seconds = np.arange(24 * 128) / 128
    for subject in ("01", "02", "03", "04", "1e3", "06", "07"):
        data = eeg(list(subject.encode()), 24)
        if subject == "02":
            data[CAP.index("C3")] = 0
        elif subject == "03":
            data += np.round(30 * np.sin(2 * np.pi * 50 * seconds))
        elif subject == "04":
            data[-6:] = 0
        elif subject == "1e3":
            data *= 20
        elif subject == "07":
            data *= 0
        write_edf(tmp_path / f"{subject}.edf", data, CAP, seconds=24)
        for label, span in zip("abab", ["0,4", "4,12", "12,16", "16,24"], strict=True):
            rows.append(f"{subject}.edf,{subject},<{label}>,{span}")
    Path("study.csv").write_text("\n".join(rows))
    words = ["dataset=manifest", "dataset.root=study.csv", "feature=de", "model=ridge"]
    said = cli("check", *words, "dataset.exclude=[06]", "out=checked").ok().out

    quality = pd.read_csv("checked/quality.csv", dtype=str)
    assert list(quality.columns) == ["subject", "session", "channel", "status", "reason"]
    assert len(quality) == 6 * len(CAP) and set(quality["status"]) == {"good", "bad"}
    bad = quality[quality["status"] == "bad"]
    expected = {("02", "C3"), *(("04", name) for name in CAP[-6:]), *(("07", name) for name in CAP)}
    assert set(zip(bad["subject"], bad["channel"], strict=True)) == expected
    assert "hum at 50 Hz in 1 of 6 subjects" in said
    assert "The length of the trials alone scores 100.0%" in said
    *_, key = shlex.split(re.search(r"To leave out 3 subjects:\n(.*)", said)[1])
    with pytest.warns(eegemo.DataWarning):
        assert set(eegemo.configure(*words, key).windows().table["subject"]) == {"01", "02", "03"}
    page = Path("checked/report.html").read_text("utf-8")
    assert "C3 of 02: flat" in page and page.count("The spectrum of subject") == 6
    assert "&lt;a&gt;" in page and "<a>" not in page
    assert "holds other files" in cli("check", *words, "out=checked").refusal()


@pytest.mark.slow
def test_a_study_without_labels_is_still_described(cli, tmp_path):
    for name in ("sub-01_task-music", "sub-02_task-music"):
        data = eeg(list(name.encode()), 20)
        data[CAP.index("F3")] = 0
        events = ["onset duration trial_type", "1 0 788", "9 0 901"]
        write_scan(tmp_path / "data", name, *events, data=data, labels=CAP)
    said = cli("check", "dataset=bids", "dataset.root=data", "out=checked").ok().out
    assert "Training would stop here" in said and "not known yet" in said and "788" in said
    assert "F3 of subject 02 (flat)" in said
    trials = pd.read_csv("checked/trials.csv")
    assert trials["label"].isna().all() and list(trials["end"]) == [20, 20]
    assert "Training would stop here" in Path("checked/report.html").read_text("utf-8")
    assert "dataset.root" in cli("check", "dataset=bids", "dataset.root=nowhere").refusal()


def test_a_study_that_cannot_be_split_or_read_whole_is_still_described(cli, tmp_path):
    words = folder_study(tmp_path / "data", n_subjects=1)
    said = cli("check", *words, "split=loso", "report=false").ok().out
    assert "joy (3) and sad (3)" in said and "Training would stop here" in said
    (tmp_path / "data/joy/p9_1.npz").write_bytes(b"no archive")
    said = cli("check", *words, "report=false").ok().out
    assert "joy (3) and sad (3)" in said and re.search("would stop here.*p9_1.npz", said)
    assert "dataset.exclude=[p9]" in said


@pytest.mark.slow
def test_ready_made_features_have_trials_but_no_signal(cli, tmp_path):
    write_published(tmp_path / "seed", [3] * 15, rows={"de": 62})
    said = cli("check", "dataset=seed", "dataset.root=seed", "feature=published", "out=a").ok().out
    assert "negative (5)" in said and "ready-made features" in said and "would stop" not in said
    assert pd.read_csv("a/quality.csv").empty


def test_python_gets_the_same_check_by_one_call(cli, tmp_path, capsys):
    words = [*folder_study(tmp_path / "data"), "model=ridge", "feature=de"]
    cli("check", *words, "out=typed").ok()
    experiment = eegemo.configure(*words, "out=called")
    written, texts = check_and_report(experiment.to_dict(), experiment.overrides)
    assert capsys.readouterr().out == ""
    assert written.check.classes == ["joy", "sad"] and written.manifest.fault is None
    assert f"dataset.root={Path('called/trials.csv')}" in texts.train_command
    for name in ("trials.csv", "quality.csv", "report.html"):
        called = Path("called", name).read_text("utf-8")
        renamed = re.sub(r"called(?=[/\\])", "typed", called)
        assert renamed == Path("typed", name).read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("key", ["out", "+out", "hydra.run.dir"])
def test_the_command_to_train_does_not_name_the_folder_of_the_check(key, cli):
    words = folder_study(Path("data"))
    said = cli("check", *words, "report=false", f"{key}=checked").ok().out
    assert f"dataset.root={Path('checked/trials.csv')}" in said and f"{key}=" not in said


@pytest.mark.parametrize("n_blinks", [0, 7, 25])
def test_blinks_are_counted(n_blinks):
    data = eeg(0, 60)
    seconds = np.arange(60 * 128) / 128
    onsets = np.linspace(1, 59, n_blinks)[:, None]
    blinks = 150 * np.exp(-0.5 * ((seconds - onsets) / 0.08) ** 2).sum(axis=0)
    sites = Sites.of(directions_of(CAP))
    with_eog = eegemo.Recording(data.copy(), CAP, 128, {"vEOG": data[0] - blinks})
    data[:2] += blinks
    assert count_blinks(eegemo.Recording(data, CAP, 128), sites) == pytest.approx(n_blinks, abs=1)
    assert count_blinks(with_eog, sites) == pytest.approx(n_blinks, abs=1)


@pytest.mark.slow
def test_pytorch_is_never_imported(tmp_path):
    words = ["check", "model=rcnn", "dataset.n_subjects=1", "dataset.seconds=3", f"out={tmp_path}"]
    code = f"import sys, eegemo.cli.main as m; sys.exit(m.main({words}) or 'torch' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "SIMULATED" in done.stdout
