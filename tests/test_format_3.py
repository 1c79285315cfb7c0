"""Run folders and models of format 3 must open, and answer alike, in every release."""

import shutil

import numpy as np
import pandas as pd
import pytest

import eegemo
from tests.fixtures.make_format_3 import FOLDER, MODELS, predict
from tests.fixtures.make_format_3_unfinished import RUNS, words


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_gives_its_old_answers(name):
    with pytest.warns(eegemo.DataWarning) as told:
        found = predict(FOLDER / f"models/{name}.safetensors")
    np.testing.assert_allclose(found, pd.read_csv(FOLDER / "p_positive.csv")[name], atol=1e-4)
    repaired = any("were interpolated" in str(each.message) for each in told)
    assert repaired == (name == "ridge")


@pytest.mark.slow
def test_a_run_folder_opens_whole_and_is_compared_with_the_older_ones(cli, tmp_path):
    for number in (1, 2, 3):
        shutil.copytree(FOLDER.with_name(f"format_{number}") / "run", f"runs/{number}")
    run = eegemo.load_run("runs/3")
    assert (run.results["format"], run.results["cleaning"]["reference"]) == (3, "average")
    assert all(eegemo.load_model(path).classes == ("negative", "positive") for path in run.models)
    assert eegemo.compare_runs("runs", out="all.html")["roc_auc"].count() == 3
    cli("report", "runs/3").ok()
    assert "the common average" in (tmp_path / "runs/3/report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.filterwarnings("ignore:.*never predicted", "error:.*trained on another fold")
# The stored answers come from a CPU's random numbers.
@pytest.mark.usefixtures("without_gpu", "portable_dropout")
def test_an_interrupted_run_resumes_to_the_answers_of_its_release(tmp_path, had_checkpoint, name):
    folder = shutil.copytree(FOLDER / "unfinished" / name, tmp_path / "run")
    found = eegemo.evaluate(eegemo.configure(*words(name), f"out={folder}")).predictions
    assert had_checkpoint == ({2: True, 3: False} if name == "rcnn" else {3: False})
    expected = pd.read_csv(FOLDER / f"unfinished/{name}.csv")
    assert list(found["fold"]) == list(expected["fold"])
    # A network's remaining epochs round differently on another kind of CPU.
    tolerance = 1e-4 if name == "rcnn" else 1e-5
    np.testing.assert_allclose(found["p_positive"], expected["p_positive"], atol=tolerance)
