"""A run that is resumed, or spread over processes, gives what an unbroken one does."""

import pandas as pd
import pytest
import torch

import eegemo
from eegemo import DataWarning, UserError
from eegemo.core import code_digest, registry
from eegemo.core.errors import collect_warnings
from eegemo.evaluation import workers
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.runner import plan_training, run_planned
from eegemo.evaluation.workers import worker_environments
from eegemo.models.knn import NearestNeighbours
from eegemo.models.network import ResidualCnnModel
from tests.support.commands import QUICK, evaluate
from tests.support.lightning import EXACT_REPEATS, WORDS

LONG = [
    *WORDS,
    EXACT_REPEATS,
    "split.only_fold=1",
    "model.epochs=12",
    "model.patience=20",
    "model.lr=0.03",
    "model.batch_size=8",
    "model.schedule=plateau",
    "model.weight_averaging=0.5",
    "trainer.checkpoint_minutes=0",
]


class Halt(Listener):
    def __init__(self, epoch):
        self.epoch, self.first_progress = epoch, None

    def on_progress(self, share, activity):
        self.first_progress = self.first_progress or share
        if share > (self.epoch + 0.5) / 12:
            raise MemoryError


def run_until(epoch, out, *words):
    listener = Halt(epoch)
    with pytest.raises(MemoryError):
        run_planned(
            plan_training(eegemo.configure(*LONG, *words, f"out={out}"), listener), listener, ""
        )
    return listener


@pytest.mark.slow
def test_a_model_resumes_within_its_training_to_the_same_result(tmp_path):
    unbroken = evaluate(tmp_path / "unbroken", *LONG)
    run_until(3, tmp_path / "run")
    assert run_until(8, tmp_path / "run").first_progress > 3 / 12
    with pytest.raises(UserError, match=r"model\.lr was 0\.03"):
        evaluate(tmp_path / "run", *LONG, "model.lr=0.1")
    resumed = evaluate(tmp_path / "run", *LONG)
    pd.testing.assert_frame_equal(resumed.predictions, unbroken.predictions, check_exact=True)
    pd.testing.assert_frame_equal(resumed.curves, unbroken.curves, check_exact=True)
    assert not list(tmp_path.rglob("*.ckpt"))


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("a checkpoint ran code",)


@pytest.mark.slow
def test_a_checkpoint_that_holds_code_is_not_run(tmp_path):
    run_until(1, tmp_path)
    (path,) = tmp_path.rglob("*.ckpt")
    torch.save(torch.load(path) | {"extra": Bomb()}, path)
    with pytest.warns(DataWarning, match="starts again"):
        assert run_until(1, tmp_path).first_progress < 1 / 12


def plugin_like(model, monkeypatch):
    """Register a user's subclass under a built-in model's name."""
    plugin = type("Plugin", (model,), {"__module__": __name__})
    monkeypatch.setitem(registry._REGISTERED["model"], model.name, plugin)
    return plugin


def test_a_checkpoint_is_not_continued_by_changed_layers(tmp_path, monkeypatch):
    plugin = plugin_like(ResidualCnnModel, monkeypatch)
    run_until(1, tmp_path)
    monkeypatch.setattr(plugin, "head", lambda self, *sizes: torch.nn.Linear(*sizes, bias=False))
    with pytest.raises(UserError, match="code has changed"):
        evaluate(tmp_path, *LONG)


@pytest.mark.slow
def test_folds_of_old_and_new_code_are_never_blended(tmp_path, monkeypatch):
    plugin = plugin_like(NearestNeighbours, monkeypatch)
    evaluate(tmp_path, *QUICK)
    old = NearestNeighbours.predict_vectors
    monkeypatch.setattr(plugin, "predict_vectors", lambda *given: 1 - old(*given))
    with pytest.warns(DataWarning, match="these are its old results"):
        evaluate(tmp_path, *QUICK)
    for name in ("results.json", "cells/subject-02.safetensors"):
        (tmp_path / name).unlink()
    with pytest.raises(UserError, match="would blend two models"):
        evaluate(tmp_path, *QUICK)


@pytest.mark.slow
def test_a_key_that_the_run_did_not_have_is_a_change(tmp_path):
    evaluate(tmp_path, *WORDS, "split.only_fold=1")
    with pytest.raises(UserError, match=r"callbacks\.checkpoint"):
        evaluate(tmp_path, *WORDS, "split.only_fold=1", "callbacks=checkpoint")


@pytest.mark.slow
def test_jobs_give_the_predictions_of_one_after_another(tmp_path, monkeypatch):
    class Local(ResidualCnnModel):  # no worker can import it, as with a class in a script
        name = "local"

    def evaluate(out, *words):
        experiment = eegemo.configure(*words, f"out={out}")
        return eegemo.evaluate(experiment.replace(model=Local(**dict(experiment.model))))

    monkeypatch.setitem(registry._REGISTERED["model"], "local", Local)
    monkeypatch.setattr(workers, "_WAITING_ITEMS_TO_QUEUE_AHEAD", 1)
    words, threads = [*WORDS, EXACT_REPEATS, "save=all"], torch.get_num_threads()
    share = worker_environments(eegemo.configure(*words, "jobs=2"), 3)[0]["OMP_NUM_THREADS"]
    torch.set_num_threads(int(share))
    try:
        serial = evaluate(tmp_path / "serial", *words)
    finally:
        torch.set_num_threads(threads)
    parallel = evaluate(tmp_path / "parallel", *words, "jobs=2")
    for name in ("predictions.csv", "curves.csv"):
        assert (parallel.folder / name).read_bytes() == (serial.folder / name).read_bytes()
    assert len(parallel.models) == 3 and not list(tmp_path.rglob("*.partial"))


@pytest.mark.slow
def test_an_edit_of_eegemos_models_is_refused_and_an_upgrade_is_told(tmp_path, monkeypatch):
    expected = evaluate(tmp_path, *QUICK).predictions
    for name in ("results.json", "cells/subject-02.safetensors"):
        (tmp_path / name).unlink()
    monkeypatch.setitem(code_digest._FILE_HASHES, "models/knn.py", "edited")
    with pytest.raises(UserError, match="eegemo's own code has changed"):
        evaluate(tmp_path, *QUICK)

    monkeypatch.setattr(code_digest, "__version__", "99.0")
    listener, notes = Listener(), []
    listener.on_note = notes.append
    planned = plan_training(eegemo.configure(*QUICK, f"out={tmp_path}"), listener)
    assert run_planned(planned, listener, "").predictions.equals(expected)
    assert ["another version" in note for note in notes] == [True]


@pytest.mark.slow
@pytest.mark.parametrize("is_edited", [False, True])
def test_after_an_upgrade_a_plugin_is_doubted_only_if_it_differs(tmp_path, monkeypatch, is_edited):
    plugin = plugin_like(NearestNeighbours, monkeypatch)
    evaluate(tmp_path, *QUICK)
    monkeypatch.setitem(code_digest._LIBRARY_VERSIONS, "numpy", "99.0")
    if is_edited:
        monkeypatch.setattr(plugin, "predict_vectors", lambda *given: None)
    with collect_warnings() as warned:
        evaluate(tmp_path, *QUICK)
    assert any("cannot be detected" in text for text in warned) == is_edited
