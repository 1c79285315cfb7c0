"""Run folders and models of format 4 must open, and answer alike, in every release."""

import shutil

import numpy as np
import pandas as pd
import pytest

import eegemo
from eegemo.core import code_digest
from tests.fixtures.make_format_4 import (
    FOLDER,
    MODELS,
    UNFINISHED,
    experiment,
    predict,
    write_study,
)

pytestmark = pytest.mark.filterwarnings("ignore::eegemo.DataWarning")


def stored_answers(name):
    return pd.read_csv(FOLDER / "p_joy.csv")[name].dropna()


@pytest.mark.parametrize("name", [*MODELS, "wearer"])
def test_a_saved_model_gives_its_old_answers(name):
    found = predict(FOLDER / f"models/{name}.safetensors")
    np.testing.assert_allclose(found, stored_answers(name), atol=1e-4)


def test_a_saved_model_keeps_its_wearers_mean():
    wearer = eegemo.load_model(FOLDER / "models/wearer.safetensors")
    assert wearer.followed_seconds > 0
    assert not np.allclose(stored_answers("wearer"), stored_answers("running"), atol=1e-2)


def test_a_saved_model_remembers_how_its_files_were_read(cli, tmp_path):
    model = FOLDER / "models/running.safetensors"
    cli("predict", model, FOLDER / "recording.npy", "--out", "answers.csv").ok()
    found = pd.read_csv(tmp_path / "answers.csv")["p_joy"]
    np.testing.assert_allclose(found, stored_answers("running"), atol=1e-4)


@pytest.mark.slow
def test_a_run_folder_opens_whole_and_is_compared_with_the_older_ones(cli, tmp_path):
    for number in (1, 2, 3, 4):
        shutil.copytree(FOLDER.with_name(f"format_{number}") / "run", f"runs/{number}")
    run = eegemo.load_run("runs/4")
    assert run.results["format"] == 4
    assert run.results["device"] == "cpu"
    assert "adaptive" in run.flags
    assert [eegemo.load_model(path).classes for path in run.models] == 3 * [("joy", "sad")]
    assert eegemo.compare_runs("runs", out="all.html")["roc_auc"].count() == 4
    cli("report", "runs/4").ok()
    assert "normalize=running" in (tmp_path / "runs/4/report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("name", UNFINISHED)
@pytest.mark.filterwarnings("error:.*trained on another fold")
@pytest.mark.usefixtures("without_gpu", "portable_dropout")  # for the stored random numbers
def test_an_interrupted_run_resumes_to_the_answers_of_its_release(
    tmp_path, monkeypatch, had_checkpoint, name
):
    # Under the version that began the run, other code would rightly be refused as an edit.
    monkeypatch.setattr(code_digest, "__version__", "99.0")
    monkeypatch.chdir(tmp_path)
    write_study()
    folder = shutil.copytree(FOLDER / "unfinished" / name, tmp_path / "run")
    keys, _ = UNFINISHED[name]
    found = eegemo.evaluate(experiment(keys, f"out={folder}")).predictions
    assert had_checkpoint == ({2: True, 3: False} if name == "rcnn" else {3: False})
    expected = pd.read_csv(FOLDER / f"unfinished/{name}.csv")
    assert list(found["fold"]) == list(expected["fold"])
    # A network's remaining epochs round differently on another kind of CPU.
    tolerance = 1e-4 if name == "rcnn" else 1e-5
    np.testing.assert_allclose(found["p_joy"], expected["p_joy"], atol=tolerance)
