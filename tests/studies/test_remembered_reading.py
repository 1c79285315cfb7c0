"""`predict` on a file that the model was trained on: a model remembers how its files were read."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

import eegemo
from eegemo.core.errors import DataWarning, collect_warnings
from eegemo.core.tensorfile import read_tensors, write_tensors

pytestmark = pytest.mark.slow

NAMES = ["O2", "F3", "O1", "F4"]
FLAGS = ["--sfreq", 200, "--channels", ",".join(NAMES), "--unit", "V", "--variable", "raw"]
PATTERN = "dataset.pattern={subject}/{trial}_{label}.npz"
SAID = "is taken from the model's training files"


def _microvolts(seed, label="calm"):
    signal = np.random.default_rng(seed).normal(0, 10, (4, 200 * 6))
    signal[0] *= 1.3 if label == "fear" else 1
    return signal


def _write_study(root, subjects, scale=1e-6, n_channels=4):
    """Each file has volts under `raw`, and a decoy under the name that is otherwise taken."""
    for subject in subjects:
        (root / f"s{subject}").mkdir(parents=True)
        for trial, label in enumerate(["calm", "fear"] * 2, 1):
            raw = _microvolts(10 * subject + trial, label)[:n_channels] * scale
            np.savez(root / f"s{subject}" / f"{trial}_{label}.npz", raw=raw, data=raw[::-1])
    return ["dataset=folder", f"dataset.root={root}", PATTERN]


def _train(out, *words):
    keys = ["feature=de", "model=logreg", "split=loso", "save=final", "report=false", f"out={out}"]
    with collect_warnings():
        eegemo.evaluate(eegemo.configure(*keys, *words))
    return out / "models" / "final.safetensors"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("remembered")


@pytest.fixture(scope="module")
def keys(home):
    reading = ["sfreq=200", f"channel_names=[{','.join(NAMES)}]", "unit=V", "variable=raw"]
    return [*_write_study(home / "study", [1, 2]), *(f"dataset.{key}" for key in reading)]


@pytest.fixture(scope="module")
def model(home, keys):
    return _train(home / "run", *keys)


@pytest.fixture
def file(home, keys):
    return home / "study" / "s1" / "2_fear.npz"


def _answers(cli, *words):
    done = cli("predict", *words, "--out", "answers.csv").ok()
    return pd.read_csv("answers.csv")["p_fear"].to_numpy(), done.err


def _expected(model, sfreq=200, names=NAMES):
    recording = eegemo.Recording(_microvolts(12, "fear"), names, sfreq)
    with collect_warnings():
        return pytest.approx(eegemo.load_model(model).predict(recording)["p_fear"], abs=1e-4)


def test_a_training_file_needs_no_flag_and_is_said_to_be_read_so(cli, model, file):
    answers, said = _answers(cli, model, file)
    assert answers == _expected(model)
    assert "200 Hz; the channels O2, F3, O1 and F4, in order; the unit V; the array raw" in said
    assert SAID not in _answers(cli, model, file, *FLAGS)[1]
    assert "200 Hz" in cli("info", model).ok().out
    with pytest.warns(DataWarning, match=SAID):
        assert eegemo.load_model(model).predict(file)["p_fear"].to_numpy() == _expected(model)


def test_the_file_and_the_user_come_before_the_model(cli, model, file):
    answers, said = _answers(cli, model, file, "--channels", ",".join(NAMES[::-1]))
    assert answers == _expected(model, names=NAMES[::-1])
    assert "200 Hz; the unit V" in said

    np.savez("stated.npz", data=_microvolts(12, "fear") / 1e3, sfreq=250, unit="mV")
    answers, said = _answers(cli, model, "stated.npz")
    assert answers == _expected(model, sfreq=250)
    assert "files: the channels O2, F3, O1 and F4, in order." in said


def test_a_file_of_another_shape_gets_nothing(cli, model):
    np.save("five.npy", np.random.default_rng(0).normal(0, 1e-5, (5, 1200)))
    refusal = cli("predict", model, "five.npy", "--channels", "O2,F3,O1,F4,Cz").refusal()
    assert "does not state its sampling rate" in refusal
    assert "it has 5 unnamed channels, and they had 4" in refusal


def test_a_file_in_another_unit_is_not_misread(cli, model):
    np.save("micro.npy", _microvolts(12, "fear"))
    answers, said = _answers(cli, model, "micro.npy")
    assert answers == _expected(model)
    assert "so it is read as µV" in said and "the unit V" not in said

    np.save("milli.npy", _microvolts(12, "fear") / 1e3)
    assert "Give its unit" in cli("predict", model, "milli.npy").refusal()
    assert _answers(cli, model, "milli.npy", "--unit", "mV")[0] == _expected(model)


def test_an_older_model_asks_as_before(cli, model, file):
    tensors, header = read_tensors(model)
    del header["file_memory"]
    write_tensors(Path("old.safetensors"), tensors, header)
    assert "Give its sampling rate too" in cli("predict", "old.safetensors", file).refusal()


def test_replay_calibration_and_baseline_files_need_no_flags(cli, home, keys, file):
    words = ["normalize=subject", "feature.baseline=whole"]
    rows = [
        f"{path},{path.parent.name},{path.stem[2:]},1,6,0,1"
        for path in sorted(file.parent.parent.glob("*/*"))
    ]
    header = "path,subject,label,start,end,baseline_start,baseline_end"
    (home / "study.csv").write_text("\n".join([header, *rows]))
    manifest = ["dataset=manifest", f"dataset.root={home / 'study.csv'}", *keys[3:]]
    model = _train(home / "calibrating", *manifest, *words, "window.seconds=1")
    files = ["--baseline", file, "--calibration", *sorted(file.parent.iterdir())]

    with_flags, _ = _answers(cli, model, file, *FLAGS, *files)
    assert (
        _answers(cli, model, file, *files, "--save-model", "me.safetensors")[0] == with_flags
    ).all()
    replay = ["live", "me.safetensors", "--replay", file, "--speed", "max", "--baseline", file]
    assert SAID in cli(*replay).ok().err


def test_score_reads_a_study_as_the_model_did(cli, model, keys, tmp_path):
    study = _write_study(tmp_path / "new", [3])
    assert SAID in cli("score", model, *study, "report=false", "out=bare").ok().err
    cli("score", model, *study, *keys[3:], "report=false", "out=told").ok()
    assert Path("bare/predictions.csv").read_text() == Path("told/predictions.csv").read_text()
    assert eegemo.load_run("bare").config["dataset"]["sfreq"] == 200

    in_microvolts = _write_study(tmp_path / "micro", [3], scale=1)
    assert "read as µV" in cli("score", model, *in_microvolts, "report=false").ok().err
    in_millivolts = _write_study(tmp_path / "milli", [3], scale=1e-3)
    assert "Give its unit" in cli("score", model, *in_millivolts).refusal()
    narrower = cli("score", model, *_write_study(tmp_path / "three", [3], n_channels=3))
    assert "it has 3 unnamed channels, and they had 4" in narrower.err
    assert "which electrodes" in narrower.err


def test_a_key_that_no_training_file_needed_is_not_remembered(cli, tmp_path):
    for subject in (1, 2):
        for trial, label in enumerate(["calm", "fear"] * 2):
            signal = _microvolts(10 * subject + trial, label)
            np.savez(tmp_path / f"{subject}_{trial}_{label}.npz", data=signal, sfreq=200)
    study = ["dataset=folder", f"dataset.root={tmp_path}", PATTERN.replace("/", "_")]
    reading = ["dataset.sfreq=128", f"dataset.channel_names={json.dumps(NAMES)}"]
    model = _train(tmp_path / "run", *study, *reading)
    np.save("bare.npy", _microvolts(0))
    assert "does not state its sampling rate" in cli("predict", model, "bare.npy").refusal()


def test_a_model_of_sam40_reads_its_bare_files(cli, tmp_path):
    rng = np.random.default_rng(0)
    for subject in (1, 2):
        for task in ("Relax", "Arithmetic"):
            path = tmp_path / f"{task}_sub_{subject}_trial1.mat"
            scipy.io.savemat(path, {"Data": rng.normal(0, 10, (32, 3200))})
    model = _train(tmp_path / "run", "dataset=sam40", f"dataset.root={tmp_path}")
    assert "128 Hz; the channels Cz, Fz" in cli("predict", model, path).ok().err
