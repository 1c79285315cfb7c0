"""An audit's folder: several jobs, resuming, and the same result on any machine."""

import json
import shutil
import subprocess
import sys
import time

import pytest

import eegemo
from eegemo.core import registry
from eegemo.core.output_folder import FolderError
from eegemo.evaluation import relabelling
from eegemo.evaluation.listener import Listener
from eegemo.models.knn import NearestNeighbours
from eegemo.workflows import audit_and_report

pytestmark = pytest.mark.slow

N_PERMUTATIONS = 60
KEYS = [
    "dataset.n_subjects=3",
    "dataset.n_trials=8",
    "dataset.n_channels=19",
    "dataset.seconds=3",
    "feature=de",
    "model=knn",
    "split=loso",
    "validation=false",
    "report=false",
    f"audit.permutations={N_PERMUTATIONS}",
]


def audit(out, *words, listener=None):
    experiment = eegemo.configure(*KEYS, *words, f"out={out}")
    return audit_and_report(experiment, listener or Listener())


def findings(folder):
    """The contents of `audit.json`, but for the words that were typed."""
    stored = json.loads((folder / "audit.json").read_text("utf-8"))
    del stored["command"]
    return stored


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """The folder of an audit that nothing disturbed."""
    finished = audit(tmp_path_factory.mktemp("unbroken"))
    assert len(finished.results["permutation"]["scores"]) == N_PERMUTATIONS
    assert finished.results["permutation"]["retrained"] and finished.results["eyes_only"]
    assert finished.results == json.loads((finished.folder / "audit.json").read_text("utf-8"))
    return finished.folder


@pytest.fixture
def retrainings(monkeypatch):
    """The run of each permutation that this process retrains for."""
    runs = []
    cross_validate = relabelling.cross_validate

    def recording(planned):
        runs.append(planned)
        return cross_validate(planned)

    monkeypatch.setattr(relabelling, "cross_validate", recording)
    return runs


def test_two_jobs_do_the_permutations_and_give_the_result_of_one(unbroken, tmp_path, retrainings):
    audit(tmp_path, "jobs=2")
    assert not retrainings
    assert findings(tmp_path) == findings(unbroken)


def finished_permutations(folder):
    return list(folder.glob(".eegemo-steps/*/permutations-*.safetensors"))


def test_a_killed_audit_resumes_without_its_finished_permutations(unbroken, tmp_path, retrainings):
    command = [sys.executable, "-m", "eegemo.audit", *KEYS, f"out={tmp_path}"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while not finished_permutations(tmp_path) and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    n_finished = len(finished_permutations(tmp_path))
    assert n_finished and not (tmp_path / "audit.json").exists()

    audit(tmp_path)
    assert len(retrainings) == N_PERMUTATIONS - n_finished
    assert findings(tmp_path) == findings(unbroken)
    assert not (tmp_path / ".eegemo-steps").exists()


class AtStage(Listener):
    """Calls `action` as the stage whose title starts with `title` begins."""

    def __init__(self, title, action):
        self.title = title
        self.action = action

    def on_stage(self, title):
        if title.startswith(self.title):
            self.action()


def test_an_interrupted_audit_keeps_its_steps_for_the_same_keys_only(
    unbroken, tmp_path, retrainings
):
    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        audit(tmp_path / "same", listener=AtStage("Inner electrodes", interrupt))
    shutil.copytree(tmp_path / "same", tmp_path / "other")
    retrainings.clear()

    audit(tmp_path / "same")
    assert not retrainings
    assert findings(tmp_path / "same") == findings(unbroken)
    audit(tmp_path / "other", "audit.permutations=3")
    assert len(retrainings) == 3


def test_a_second_audit_in_a_folder_in_use_is_refused(unbroken, tmp_path):
    refusals = []

    def start_second():
        with pytest.raises(FolderError, match="Another run is writing") as refusal:
            audit(tmp_path, "audit.permutations=3")
        refusals.append(refusal)

    audit(tmp_path, listener=AtStage("Eyes, muscle and the other factors", start_second))
    assert refusals
    assert findings(tmp_path) == findings(unbroken)


@pytest.mark.parametrize("pace", [0.01, 1000])
def test_the_p_value_does_not_depend_on_the_machines_speed(unbroken, tmp_path, monkeypatch, pace):
    clock = time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: pace * clock())
    audit(tmp_path)
    assert findings(tmp_path) == findings(unbroken)


@pytest.mark.parametrize(("typed", "is_finished"), [("", True), (" audit.minutes=3", False)])
def test_an_audit_with_the_earlier_default_time_limit_stays_finished(
    unbroken, tmp_path, retrainings, typed, is_finished
):
    folder = shutil.copytree(unbroken, tmp_path / "audit", ignore=shutil.ignore_patterns(".*"))
    stored = json.loads((folder / "audit.json").read_text("utf-8"))
    stored["format"] = 3
    stored["settings"]["minutes"] = 3.0
    stored["command"] += typed
    (folder / "audit.json").write_text(json.dumps(stored), "utf-8")
    assert (audit(folder).results == stored) == is_finished
    assert (not retrainings) == is_finished


@pytest.mark.parametrize("is_finished", [False, True], ids=["killed", "other audit keys"])
def test_runs_of_one_model_are_never_tested_against_another(tmp_path, monkeypatch, is_finished):
    plugin = type("Plugin", (NearestNeighbours,), {"__module__": __name__})
    monkeypatch.setitem(registry._REGISTERED["model"], "knn", plugin)
    audit(tmp_path, "audit.retrain=false")
    old = NearestNeighbours.predict_vectors
    monkeypatch.setattr(plugin, "predict_vectors", lambda *given: 1 - old(*given))
    if is_finished:
        with pytest.warns(eegemo.DataWarning, match="these are its old results"):
            audit(tmp_path, "audit.retrain=false")
    else:
        (tmp_path / "audit.json").unlink()
    with pytest.raises(FolderError, match="would blend two models"):
        audit(tmp_path)


def test_showing_a_finished_audit_again_keeps_an_edited_methods_paragraph(unbroken, tmp_path):
    folder = shutil.copytree(unbroken, tmp_path / "audit")

    def with_report(*words):
        keys = [key for key in KEYS if key != "report=false"]
        eegemo.audit_leakage(eegemo.configure(*keys, *words, f"out={folder}"))
        return (folder / "report.html").read_text("utf-8")

    first_page = with_report()
    (folder / "methods.txt").write_text("mine")
    with_report()
    assert (folder / "methods.txt").read_text() == "mine"
    assert with_report("audit.retrain=false") != first_page
