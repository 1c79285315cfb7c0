"""A run whose network has not fitted its training set says so."""

import json
import shutil

import numpy as np
import pytest
import torch
from sklearn.metrics import balanced_accuracy_score
from torch import nn

import eegemo
from eegemo.evaluation.fold_store import FoldStore
from eegemo.models.fit_context import FitContext
from eegemo.reporting.caveats import caveats, describe_underfitting
from eegemo.training import training_fit
from eegemo.training.callbacks import BestEpoch
from eegemo.training.fitting import fit_network
from tests.support.commands import QUICK, SMALL_DATA, evaluate, results_in
from tests.support.lightning import EXACT_REPEATS, WORDS, datamodule, lightning_may_warn

pytestmark = lightning_may_warn
TOO_SLOW = [*WORDS, "model.lr=1e-9", "model.patience=null"]
FITS = ["model.lr=0.01", "model.epochs=12", "model.dropout=0", "model.batch_size=16"]


def fit(*words, measure_fit=True):
    data = datamodule(*words)
    rows = []
    context = FitContext(data.experiment.trainer, rows.append, measure_fit=measure_fit)
    return data, fit_network(data, context), rows


def score_on_training_rows(data, fitted):
    rows = data.batches.rows["train"]
    train = data.scaled.train
    x = np.ascontiguousarray(train.features[rows])
    return balanced_accuracy_score(train.y[rows], fitted.classifier.probabilities(x).argmax(axis=1))


@pytest.fixture(scope="module")
def unfitted_run(tmp_path_factory):
    with pytest.warns(eegemo.DataWarning, match="did not fit their training sets"):
        return evaluate(tmp_path_factory.mktemp("unfitted") / "run", *TOO_SLOW)


def test_the_score_is_that_of_the_tested_network_without_its_regularisers():
    regularisers = ["model.mixup=2", "model.channel_dropout=0.5", "model.patience=null"]
    data, fitted, rows = fit(*FITS, EXACT_REPEATS, "dataset.effect=3", *regularisers)
    measured = fitted.training_fit
    assert measured["n_windows"] == len(data.scaled.train.y)
    expected = score_on_training_rows(data, fitted)
    assert measured["balanced_accuracy"] == pytest.approx(expected, abs=1e-4)
    assert expected > rows[-1]["train_balanced_accuracy"] + 0.05


def test_where_an_earlier_epoch_is_kept_the_last_one_is_scored_too(monkeypatch):
    words = [*FITS, EXACT_REPEATS, "dataset.effect=0", "model.patience=12"]
    data, fitted, _ = fit(*words)
    assert fitted.chosen["epoch"] < 12
    monkeypatch.setattr(BestEpoch, "on_fit_end", lambda *_: None)
    _, last, _ = fit(*words, measure_fit=False)
    kept_score = score_on_training_rows(data, fitted)
    last_score = score_on_training_rows(data, last)
    assert last_score > kept_score
    assert fitted.training_fit["balanced_accuracy"] == pytest.approx(kept_score, abs=1e-4)
    assert fitted.training_fit["last_balanced_accuracy"] == pytest.approx(last_score, abs=1e-4)
    assert not fitted.training_fit["stopped_early"]


class Restless(nn.Module):
    """Draws a random number and changes its weights at every call, in evaluation mode too."""

    def __init__(self, input_shape, n_classes):
        super().__init__()
        self.layer = nn.Linear(int(np.prod(input_shape)), n_classes)

    def forward(self, x):
        self.layer.bias.data += torch.rand(2, device=x.device) / 100
        return self.layer(x.flatten(1))


def test_measuring_changes_no_weight_answer_or_random_draw():
    words = [*SMALL_DATA, "model=module", f"model.network._target_={__name__}.Restless"]
    outcomes = []
    for measure_fit in (False, True):
        data = eegemo.EEGDataModule(eegemo.configure(*words, "split=loso", "model.epochs=2"))
        fitted = fit_network(data, FitContext(data.experiment.trainer, measure_fit=measure_fit))
        weights = fitted.classifier.network.state_dict()
        device = next(fitted.classifier.network.parameters()).device
        tensors = [torch.rand(3), torch.rand(3, device=device), *weights.values()]
        outcomes.append([fitted.probabilities, *(tensor.cpu() for tensor in tensors)])
    for plain, measured in zip(*outcomes, strict=True):
        np.testing.assert_array_equal(plain, measured)


@pytest.mark.parametrize("adapt", ["none", "adabn", "coral"])
def test_the_sample_is_capped(monkeypatch, adapt):
    monkeypatch.setattr(training_fit, "MAX_SCORED_WINDOWS", 20)
    _, fitted, _ = fit(f"adapt={adapt}", "model.epochs=1", "model.patience=null")
    assert fitted.training_fit["n_windows"] == 20


@pytest.mark.slow
def test_the_terminal_and_the_page_say_so_and_what_to_change(cli, tmp_path):
    words = [*TOO_SLOW, "split.only_fold=1", "report=true", f"out={tmp_path}"]
    shown = " ".join(cli("train", *words).ok().out.split())
    notice = describe_underfitting(eegemo.load_run(tmp_path))
    assert notice.startswith("The network has not fitted its training set: after 2 epochs")
    assert "To train for longer:" in notice and notice.endswith(" model.epochs=8")
    assert " ".join(notice.split()) in shown
    assert notice.splitlines()[0] in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_an_audits_verdict_says_so_too(tmp_path):
    words = ["split=holdout", "dataset.n_subjects=1", "model.epochs=1", "audit.retrain=false"]
    audit = eegemo.audit_leakage(eegemo.configure(*TOO_SLOW, *words, f"out={tmp_path}"))
    assert "has not fitted its training set" in audit.summary.verdict[-1]


def test_every_fold_records_its_fit_and_keeps_it_for_resuming(unfitted_run):
    recorded = [fold["training_fit"] for fold in results_in(unfitted_run.folder)["cells"]]
    finding = unfitted_run.summary.underfitting
    assert (finding.n_short, finding.n_measured, finding.epochs) == (3, 3, 2)
    scores = [fold["balanced_accuracy"] for fold in recorded]
    assert finding.balanced_accuracy == pytest.approx(np.mean(scores))
    assert describe_underfitting(unfitted_run).startswith("3 of 3 networks did not fit")

    store = FoldStore(unfitted_run.folder / "cells", "", "")
    stored = store.load_finished_folds(datamodule().planned)
    assert [fitted.training_fit for fitted in stored.values()] == recorded


@pytest.mark.parametrize(("n_short", "is_found"), [(0, False), (1, False), (2, True)])
def test_the_finding_needs_half_of_the_networks(unfitted_run, n_short, is_found):
    folds = [fold.to_dict() for fold in unfitted_run.summary.cells]
    for fold in folds[n_short:]:
        fold["training_fit"]["last_balanced_accuracy"] = 0.9
    assert (unfitted_run.summary.replace(cells=folds).underfitting is not None) == is_found


def test_a_network_that_fits_is_not_remarked_on(tmp_path):
    run = evaluate(tmp_path, *WORDS, *FITS, "model.patience=null", "split.only_fold=1")
    assert run.summary.cells[0].training_fit.balanced_accuracy > 0.95
    assert describe_underfitting(run) is None


@pytest.mark.parametrize(
    "stopper",
    [
        "model.patience=1",
        "+callbacks.stop={_target_:lightning.pytorch.callbacks.EarlyStopping,"
        "monitor:val_loss,min_delta:1,patience:1}",
    ],
)
def test_a_network_that_was_stopped_on_purpose_is_not_remarked_on(tmp_path, stopper):
    words = ["dataset.effect=0", "model.epochs=9", "model.patience=9", "split.only_fold=1"]
    run = evaluate(tmp_path, *WORDS, *words, stopper)
    measured = run.summary.cells[0].training_fit
    assert measured.epochs < 9 and measured.balanced_accuracy < 0.8
    assert describe_underfitting(run) is None


@pytest.mark.parametrize(
    ("key", "remedy"),
    [
        ("trainer.max_epochs=1", "trainer.max_epochs=4"),
        ("trainer.max_steps=1", "trainer.max_steps=-1"),
        ("trainer.fast_dev_run=true", "trainer.fast_dev_run=false"),
    ],
)
def test_the_remedy_names_the_key_that_cut_training_short(tmp_path, key, remedy):
    assert remedy in describe_underfitting(evaluate(tmp_path, *TOO_SLOW, "split.only_fold=1", key))


@pytest.mark.slow
def test_the_printed_de_recipe_points_to_the_one_that_converges(tmp_path):
    words = ["experiment=de_ccnn", "dataset=simulated", "dataset.n_subjects=1", "dataset.seconds=2"]
    small = ["model.epochs=1", "model.hidden=8", "trainer.precision=32", "split.only_fold=1"]
    run = evaluate(tmp_path, *words, *small, "report=false")
    assert "experiment=de_ccnn_converged" in describe_underfitting(run)


def test_an_older_run_and_a_classical_one_have_no_record(unfitted_run, tmp_path):
    older = shutil.copytree(unfitted_run.folder, tmp_path / "older")
    results = results_in(older)
    for fold in results["cells"]:
        del fold["training_fit"]
    (older / "results.json").write_text(json.dumps(results))
    assert caveats(eegemo.load_run(older)) == caveats(unfitted_run)[1:]

    classical = evaluate(tmp_path / "knn", *QUICK)
    assert "training_fit" not in results_in(classical.folder)["cells"][0]
