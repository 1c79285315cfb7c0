"""Run folders and models of format 1 must open, and answer alike, in every release."""

import shutil

import numpy as np
import pandas as pd
import pytest

import eegemo
from eegemo.features.base import Block, Layout
from eegemo.models.base import Model
from tests.fixtures.make_format_1 import MODELS, predict
from tests.support.commands import ROOT

FOLDER = ROOT / "tests/fixtures/format_1"


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_gives_its_old_answers(name):
    found = predict(FOLDER / f"models/{name}.safetensors", np.load(FOLDER / "recording.npy"))
    np.testing.assert_allclose(found, pd.read_csv(FOLDER / "p_positive.csv")[name], atol=1e-4)


def test_the_continuous_cnn_keeps_its_tensors_names():
    """Its smallest file would take 1.5 MB, so only the names are kept."""
    layout = Layout(("Cz",), 128, (Block("de", "electrodes", (4, 9, 9)),))
    layers = [*(f"encoders.0.{index}" for index in (0, 2, 4, 6, 9)), "head"]
    names = [f"{layer}.{part}" for layer in layers for part in ("weight", "bias")]
    assert list(Model.lookup("ccnn")().build(layout, 2).state_dict()) == names


@pytest.mark.slow
def test_a_run_folder_opens_whole_and_gets_its_pages(cli, tmp_path):
    shutil.copytree(FOLDER / "run", "run")
    run = eegemo.load_run("run")
    assert (run.results["format"], run.flags, run.config["model"]["name"]) == (
        1,
        ["simulated"],
        "cnn",
    )
    assert (len(run.predictions), len(run.curves)) == (8, 1)
    assert eegemo.load_model(run.models[0]).classes == ("negative", "positive")
    assert "mi + cnn on simulated" in cli("info", "run").ok().out
    cli("report", "run").ok()
    assert len(list(tmp_path.glob("run/figures/*.svg"))) == 8
    assert 'href="./run/report.html"' in (tmp_path / "comparison.html").read_text("utf-8")


# Runs that the released code was making with these words, and whose third fold is missing.
DATA = "dataset.n_subjects=3 dataset.n_trials=7 dataset.n_channels=4 dataset.seconds=4"
UNFINISHED = {
    "logreg": "feature=plv model=logreg split=loso",
    "recommended": "experiment=recommended",
    "fusion": "feature=fusion feature.of=[plv,te] model=knn split=loso",
    "te": "feature=te model=svm split=loso",
    "eegnet": "feature=raw model=eegnet preprocess.sfreq=64 model.epochs=1 split=loso",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNFINISHED)
@pytest.mark.filterwarnings("ignore:.*never predicted")
def test_an_unfinished_run_resumes_with_the_defaults_that_it_began_with(cli, tmp_path, name):
    shutil.copytree(FOLDER / "unfinished" / name, "run")
    kept = {path: path.read_bytes() for path in tmp_path.glob("run/cells/*")}
    words = f"{DATA} window.seconds=2 report=false out=run {UNFINISHED[name]}".split()
    if name != "recommended":
        assert "was none" in cli("train", *words, "model.class_weight=balanced").refusal()
    assert "smoothing.seconds was 0" in cli("train", *words, "smoothing.seconds=3").refusal()
    cli("train", *words).ok()
    assert {path: path.read_bytes() for path in kept} == kept

    run, expected = eegemo.load_run("run"), pd.read_csv(FOLDER / f"unfinished/{name}.csv")
    assert list(run.predictions["fold"]) == list(expected["fold"])
    # A network's random numbers are drawn otherwise now, so only its kept folds can be the same.
    alike = expected["fold"] < (3 if name == "eegnet" else 4)
    np.testing.assert_allclose(
        run.predictions["p_positive"][alike], expected["p_positive"][alike], atol=1e-3
    )
    assert run.config["model"].get("scale_with_rate") is (False if name == "eegnet" else None)
    cli("train", *words).ok()  # and again, now that it is finished
