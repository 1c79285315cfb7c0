"""A user's classifier in the other commands, and its saved model."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import eegemo
from eegemo import DataWarning, EEGClassifier, EEGDataModule, UserError
from tests.support import methods
from tests.support.commands import ROOT, evaluate, results_in, run_apart
from tests.support.lightning import lightning_may_warn, of_run, probabilities, trainer
from tests.support.methods import TINY, Centres, Phased, named
from tests.support.namespace import run_on_loopback
from tests.support.recordings import write_edf
from tests.support.wandb import records, values

pytestmark = [
    pytest.mark.slow,
    lightning_may_warn,
    pytest.mark.filterwarnings("ignore:.*did not fit"),
]
WORDS = [*TINY, "feature.baseline=none"]
ALL_FOLDS = [word for word in WORDS if not word.startswith("split")]
ALL_FOLDS += ["split=kfold_people", "split.folds=2"]


def small_network(input_shape, n_classes):
    return nn.Sequential(nn.Flatten(), nn.Linear(np.prod(input_shape), 8), nn.Linear(8, n_classes))


def first_test_trial():
    dataset = eegemo.configure(*WORDS).dataset
    return next(iter(dataset.read(dataset.sources()[0]))).signal


def answers(model):
    return model.predict(first_test_trial()).filter(like="p_").to_numpy()


def test_a_classifier_that_only_trains_otherwise_is_saved_without_its_code(tmp_path, monkeypatch):
    run = evaluate(tmp_path, *WORDS, named(Phased), "save=all")
    monkeypatch.delattr(methods, "Phased")
    np.testing.assert_allclose(
        answers(eegemo.load_model(run.models[0])), of_run(run)[:4], atol=1e-5
    )


def test_a_classifier_that_answers_itself_opens_only_when_it_is_named(tmp_path, cli, monkeypatch):
    run = evaluate("run", *WORDS, named(Centres), "model.classifier.sharpness=3", "save=all")
    (path,) = run.models
    name = "tests.support.methods.Centres"
    with pytest.raises(UserError, match=f"never imported unasked.*--network {name},"):
        eegemo.load_model(path)
    assert f"--network {name}" in cli("info", path).ok().out

    model = eegemo.load_model(path, network=Centres)
    np.testing.assert_allclose(answers(model), of_run(run)[:4], atol=1e-5)
    signal = first_test_trial()
    stream = model.stream(signal.sfreq, signal.channels, step=1.0, delay=4.0)
    streamed = pd.concat([stream.push(signal.data), stream.flush()])
    np.testing.assert_allclose(streamed.filter(like="p_"), of_run(run)[:4], atol=1e-4)
    write_edf(tmp_path / "new.edf", np.round(signal.data), signal.channels, seconds=4)
    assert "new.edf" in cli("predict", path, "new.edf", "--network", name).ok().out

    with pytest.warns(DataWarning, match="own parts start anew"):
        evaluate("tuned", *WORDS, f"model.init={path}", "model.epochs=1")
    monkeypatch.setattr(Centres, "forward", EEGClassifier.forward)
    with pytest.warns(DataWarning, match=f"does not answer as {name} did"):
        eegemo.load_model(path, network=name)


def test_opening_imports_nothing_that_the_file_names(tmp_path):
    (tmp_path / "mylab.py").write_text(
        "import torch\nfrom tests.support.methods import Centres\nprint('mylab was imported')\n"
        "class Mine(Centres): pass\nclass Steps(torch.optim.SGD): pass\n"
    )
    shutil.copytree(ROOT / "tests/support", tmp_path / "tests/support")
    own = ["model.classifier._target_=mylab.Mine", "model.optimizer._target_=mylab.Steps"]
    trained = run_apart("train", *WORDS, *own, "save=all", "out=run", cwd=tmp_path).ok()
    assert "mylab was imported" in trained.out
    refused = run_apart("predict", "run", "new.edf", cwd=tmp_path)
    assert "--network mylab.Mine" in refused.refusal() and "imported" not in refused.out


def test_a_users_network_within_a_users_classifier_needs_both_names(tmp_path):
    words = [word for word in WORDS if not word.startswith(("model=", "model.w", "model.h"))]
    experiment = eegemo.configure(*words, named(Centres), model=small_network)
    data = EEGDataModule(experiment)
    module = EEGClassifier.from_datamodule(data)
    trainer(max_epochs=1).fit(module, data)
    path = tmp_path / "model.safetensors"
    eegemo.save_model(module, data, path)

    with pytest.raises(UserError, match=r"--network \S+small_network,\S+Centres"):
        eegemo.load_model(path, network=small_network)
    for names in ([small_network, Centres], [Centres, small_network]):
        model = eegemo.load_model(path, network=names)
        np.testing.assert_allclose(answers(model), probabilities(module, data)[:4], atol=1e-5)


class NewHead(EEGClassifier):
    def __init__(self, network, n_classes, **recipe):
        super().__init__(network, n_classes, **recipe)
        network.head = nn.Sequential(nn.Tanh(), network.head)


class Forgetful(EEGClassifier):
    offset = 0

    def on_train_end(self):
        self.offset = torch.tensor([1.0, -1.0])

    def forward(self, x):
        return super().forward(x) + self.offset


def test_a_saved_model_gives_the_runs_answers_or_is_refused(tmp_path):
    run = evaluate(tmp_path / "head", *WORDS, named(NewHead), "save=all")
    model = eegemo.load_model(run.models[0], network=NewHead)
    np.testing.assert_allclose(answers(model), of_run(run)[:4], atol=1e-5)
    with pytest.raises(UserError, match=r"Forgetful cannot be saved.*buffers.*other answers"):
        evaluate(tmp_path / "forgetful", *WORDS, named(Forgetful), "save=all")
    evaluate(tmp_path / "unsaved", *WORDS, named(Forgetful), "save=none")


def test_a_sweep_of_its_argument_is_compared_with_the_plain_network_and_reaches_wandb(cli):
    sweep = [*ALL_FOLDS, named(Centres), "model.classifier.sharpness=1,3", "logger=wandb"]
    cli("train", "-m", *sweep, "out=sweep").ok()
    plain = evaluate("plain", *ALL_FOLDS)
    labels = eegemo.compare_runs("sweep", plain)["run"]
    assert sorted(labels) == [
        "de + dgcnn",
        "de + dgcnn (classifier tests.support.methods.Centres, sharpness 1)",
        "de + dgcnn (classifier tests.support.methods.Centres, sharpness 3)",
    ]
    folder = Path("sweep/model.classifier.sharpness=3")
    history = [values(record.item) for record in records(folder, "history")]
    curves = eegemo.load_run(folder).curves
    logged = [row["mean/subject_loss"] for row in history if "mean/subject_loss" in row]
    np.testing.assert_allclose(logged, curves.groupby("epoch")["subject_loss"].mean())


def test_the_tuner_searches_its_argument(cli):
    tuner = ["-m", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "out=tuned"]
    cli("train", *tuner, *WORDS, named(Centres), "model.classifier.sharpness=interval(1,9)").ok()
    losses = [
        eegemo.load_run(path.parent).curves["val_loss"][0]
        for path in Path("tuned").glob("*/results.json")
    ]
    assert len(set(losses)) == 2


def test_jobs_give_the_same_answers(tmp_path):
    words = [*ALL_FOLDS, named(Centres)]
    side_by_side = evaluate(tmp_path / "jobs", *words, "jobs=2")
    in_turn = evaluate(tmp_path / "turn", *words)
    np.testing.assert_allclose(of_run(side_by_side), of_run(in_turn), atol=1e-5)
    assert side_by_side.curves["subject_loss"].notna().all()


def test_an_audit_and_an_explanation_train_it(cli):
    words = [*ALL_FOLDS, named(Centres), "model.epochs=1"]
    cli("train", *words, "out=run").ok()
    words += ["audit.retrain=true", "audit.permutations=2"]  # Both test the score against chance.
    cli("audit", *words, "out=audit").ok()
    curves = list(Path("audit").glob("*/curves.csv"))
    assert len(curves) >= 3 and all("subject_loss" in pd.read_csv(path) for path in curves)
    cli("explain", *words, "explain.counts=[]", "explain.subjects=[]", "out=explain").ok()
    explained = json.loads(Path("explain/explain.json").read_text("utf-8"))
    assert explained["run"]["metrics"] == results_in("run")["metrics"]


def test_it_makes_a_row_of_its_own_in_a_benchmark(cli, tmp_path):
    keys = " ".join(word for word in ALL_FOLDS if not word.startswith("report"))
    suite = {"title": "Toy", "keys": keys, "tasks": {"Toy": {"keys": "dataset=simulated"}}}
    suite["methods"] = {"Plain": {"keys": "model.epochs=1"}}
    (tmp_path / "toy.yaml").write_text(json.dumps(suite))
    cli("benchmark", "toy.yaml", named(Centres), "name=Ours", "out=table").ok()
    assert pd.read_csv("table/table.csv")["method"].tolist() == ["Plain", "Ours"]
    columns = [set(pd.read_csv(path)) for path in Path("table").rglob("curves.csv")]
    assert sorted("subject_loss" in names for names in columns) == [False, True]


def test_under_ddp_its_batches_are_dealt_out_whole_and_the_weights_stay_alike(tmp_path):
    program = ROOT / "tests/training/ddp_method_program.py"
    shutil.copytree(ROOT / "tests/support", tmp_path / "tests/support")
    shutil.copy(program, tmp_path)
    run_on_loopback(sys.executable, program.name, cwd=tmp_path)
    first, second = (json.loads((tmp_path / f"rank-{rank}.json").read_text()) for rank in (0, 1))
    assert first["weights"] == second["weights"] != first["initial_weights"]
    assert first["train_loss"] == second["train_loss"]
    # Three batches, of a subject each, are dealt to two processes. The first one repeats.
    assert (first["subjects"], second["subjects"]) == ([[1], [3]], [[2], [1]])
