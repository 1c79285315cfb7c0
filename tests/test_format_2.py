"""Run folders and models of format 2 must open, and answer alike, in every release."""

import json
import os
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

import eegemo
from eegemo import DataWarning, UserError
from eegemo.core import registry
from eegemo.data.pipeline import Windowing
from eegemo.data.windows import Windows
from eegemo.evaluation import cross_validation
from tests.fixtures.make_format_2 import MODELS, predict
from tests.fixtures.make_format_2_unfinished import RUNS, words
from tests.support.commands import ROOT

FOLDER = ROOT / "tests/fixtures/format_2"


@pytest.mark.parametrize("name", [*MODELS, "calibrated"])
def test_a_saved_model_gives_its_old_answers(name):
    found = predict(FOLDER / f"models/{name}.safetensors")
    np.testing.assert_allclose(found, pd.read_csv(FOLDER / "p_positive.csv")[name], atol=1e-4)


@pytest.mark.slow
def test_a_run_folder_opens_whole_and_is_compared_with_one_of_format_1(cli, tmp_path):
    shutil.copytree(FOLDER / "run", "runs/new")
    shutil.copytree(FOLDER.with_name("format_1") / "run", "runs/old")
    run = eegemo.load_run("runs/new")
    assert (run.results["format"], run.results["smoothing_seconds"]) == (2, 2)
    assert all(eegemo.load_model(path).needs_calibration for path in run.models)
    assert "log_covariance + ridge on simulated" in cli("info", "runs/new").ok().out
    assert len(eegemo.compare_runs("runs", out="both.html")) == 2
    cli("report", "runs/new").ok()
    assert (tmp_path / "runs/new/report.html").is_file()


@pytest.mark.slow
def test_an_older_run_has_the_same_interval_wherever_it_is_shown(cli, tmp_path):
    folder = shutil.copytree(FOLDER / "run", tmp_path / "run")
    stored = json.loads((folder / "results.json").read_text("utf-8"))
    stored["metrics"]["balanced_accuracy"]["ci95"] = [0.56, 0.59]  # as narrow as 0.2 could make it
    (folder / "results.json").write_text(json.dumps(stored), "utf-8")

    compared = eegemo.compare_runs(folder).loc[0, ["ci95_low", "ci95_high"]].tolist()
    assert compared != [0.56, 0.59]
    assert eegemo.load_run(folder).results["metrics"]["balanced_accuracy"]["ci95"] == compared
    assert "56.0 to 59.0" not in cli("info", "run").ok().out
    cli("report", "run").ok()
    assert "56.0 to 59.0" not in (folder / "report.html").read_text("utf-8")


def unfinished(name, tmp_path):
    return shutil.copytree(FOLDER / "unfinished" / name, tmp_path / "run")


def resume(name, folder, *more):
    return eegemo.evaluate(eegemo.configure(*words(name), f"out={folder}", *more))


def change_digest(monkeypatch, change):
    digest = Windows.digest
    monkeypatch.setattr(Windows, "digest", lambda windows: change(digest(windows)))


def plug_in(monkeypatch, tmp_path, group, name, base):
    """Put a subclass from a plugin's file in the place of a built-in component."""
    (tmp_path / "my_plugin.py").write_text(
        f"from {base.__module__} import {base.__name__}\nclass Mine({base.__name__}): pass\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "my_plugin", raising=False)
    monkeypatch.setitem(registry._REGISTERED[group], name, __import__("my_plugin").Mine)
    return tmp_path / "my_plugin.py"


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.filterwarnings("ignore:.*never predicted", "error:.*trained on another fold")
# The stored answers come from a CPU's random numbers.
@pytest.mark.usefixtures("without_gpu", "portable_dropout")
def test_an_interrupted_run_resumes_to_the_answers_of_its_release(tmp_path, monkeypatch, name):
    folder, fit, checkpoints = unfinished(name, tmp_path), cross_validation.fit_fold, []

    def watched(planned, fold, options, listener):
        checkpoints.append(options.store.checkpoint(fold.name).exists())
        return fit(planned, fold, options, listener)

    monkeypatch.setattr(cross_validation, "fit_fold", watched)
    found = resume(name, folder).predictions
    assert checkpoints == ([True, False] if name == "rcnn" else [False])
    expected = pd.read_csv(FOLDER / f"unfinished/{name}.csv")
    assert list(found["fold"]) == list(expected["fold"])
    np.testing.assert_allclose(found["p_positive"], expected["p_positive"], atol=1e-4)
    assert not list(folder.rglob("*.ckpt"))
    resume(name, folder)  # and again, now that it is finished


def test_other_rounding_and_later_checksums_resume_but_other_trials_do_not(tmp_path, monkeypatch):
    folder = unfinished("logreg", tmp_path)
    with monkeypatch.context() as patch, pytest.raises(UserError, match="data or their features"):
        change_digest(patch, lambda digest: digest[:8] + "0" * 8)
        resume("logreg", folder)
    change_digest(monkeypatch, lambda digest: "0" * 8 + digest[8:] + "1" * 8)
    assert len(resume("logreg", folder).predictions) == 48


@pytest.mark.slow
def test_a_later_key_keeps_its_earlier_value_unless_it_is_typed(tmp_path, monkeypatch):
    folder = unfinished("logreg", tmp_path)
    config = (folder / "config.yaml").read_text("utf-8")
    assert Windowing.when_not_stored["keep_silent"] and "  keep_silent: false\n" in config
    (folder / "config.yaml").write_text(config.replace("  keep_silent: false\n", ""), "utf-8")
    with pytest.raises(UserError, match="keep_silent was True"):
        resume("logreg", folder, "window.keep_silent=false")
    for _ in range(2):  # the first attempt rewrites config.yaml
        assert resume("logreg", folder).config["window"]["keep_silent"] is True


def test_a_plugin_model_resumes_with_a_warning(tmp_path, monkeypatch):
    folder = unfinished("logreg", tmp_path)
    base = type(eegemo.configure(*words("logreg")).model)
    os.utime(plug_in(monkeypatch, tmp_path, "model", "logreg", base), (2**32, 2**32))
    with pytest.warns(DataWarning, match=r"cannot be detected.*my_plugin\.py is newer"):
        resume("logreg", folder)


@pytest.mark.slow
def test_other_features_from_an_edited_plugin_are_refused(tmp_path, monkeypatch):
    folder = unfinished("logreg", tmp_path)
    base = type(eegemo.configure(*words("logreg")).feature)
    file = plug_in(monkeypatch, tmp_path, "feature", "plv", base)
    change_digest(monkeypatch, lambda digest: "0" * 8 + digest[8:])
    os.utime(file, (2**32, 2**32))
    with pytest.raises(UserError, match="data or their features"):
        resume("logreg", folder)
    os.utime(file, (1, 1))
    with pytest.warns(DataWarning, match="taken to be rounding"):
        resume("logreg", folder)
