"""`adapt` on simulated data, in which the test subject's features are shifted."""

import functools
import re

import numpy as np
import pytest
import torch
from sklearn.metrics import balanced_accuracy_score

import eegemo
from eegemo.experiment.planning import plan_run
from eegemo.models.fit_context import FitContext
from eegemo.networks.adaptation import Coral, DomainAdversary
from eegemo.training.fitting import fit_network
from tests.support.commands import evaluate
from tests.support.lightning import EXACT_REPEATS, WORDS, lightning_may_warn

pytestmark = lightning_may_warn
METHODS = ["adabn", "coral", "dann"]
DATA = "dataset.n_subjects=3 dataset.n_trials=12 dataset.n_channels=4 dataset.seconds=10"
RECIPE = "model.epochs=20 model.patience=null model.lr=0.01 model.dropout=0.1 model.batch_size=40"
NETWORKS = {"rcnn": "model.width=8 model.hidden=16", "dgcnn": "model.width=8 model.hidden=16"}


@functools.cache
def outcome(network, adapt, effect=1.0, shift=0.0, permute=False, seed=0):
    """Train on features that are drawn here, and return the test probabilities and their score.

    Args:
        effect: How far the classes lie apart.
        shift: How far the test subject's features are moved.
        permute: Swap the test subject's labels.
    """
    words = f"{DATA} {RECIPE} feature=de feature.layout=channels split=loso trainer.precision=32"
    words += f" model={network} {NETWORKS[network]} adapt={adapt} seed={seed}"
    data = eegemo.EEGDataModule(eegemo.configure(*words.split(), EXACT_REPEATS))
    x = data.windows.x
    table = data.windows.table
    labels = data.windows.labels.copy()
    tested = (table["subject"] == "01").to_numpy()
    rng = np.random.default_rng(seed)
    pattern = rng.choice([-0.5, 0.5], x.shape[1])
    x[:] = rng.normal(size=x.shape) + effect * np.outer(2 * labels - 1, pattern)
    x[tested] += shift * (pattern + rng.choice([-0.5, 0.5], x.shape[1]))
    if permute:
        table.loc[tested, "label"] = 1 - labels[tested]
    probabilities = fit_network(data, FitContext(data.experiment.trainer)).probabilities
    return probabilities, balanced_accuracy_score(labels[tested], probabilities.argmax(axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("network", NETWORKS)  # with batch norm, and without
@pytest.mark.parametrize("adapt", METHODS)
def test_each_method_recovers_most_of_a_shift(network, adapt):
    _, unshifted = outcome(network, "none")
    _, shifted = outcome(network, "none", shift=2.5)
    _, adapted = outcome(network, adapt, shift=2.5)
    assert unshifted - shifted > 0.25
    assert adapted - shifted > 0.6 * (unshifted - shifted)


@pytest.mark.slow
@pytest.mark.parametrize("adapt", METHODS)
def test_the_test_labels_change_no_prediction_and_noise_is_at_chance(adapt):
    probabilities, score = outcome("dgcnn", adapt, effect=0, shift=2.5)
    permuted, _ = outcome("dgcnn", adapt, effect=0, shift=2.5, permute=True)
    np.testing.assert_array_equal(permuted, probabilities)
    assert abs(score - 0.5) < 3 * np.sqrt(0.25 / len(probabilities))


@pytest.mark.slow
@pytest.mark.parametrize(("model", "adapt"), [("dgcnn", "adabn"), ("rcnn", "dann")])
def test_an_adapted_run_is_transductive_and_its_model_gives_its_answers(tmp_path, model, adapt):
    words = [*WORDS, f"model={model}", f"adapt={adapt}", "save=all", "split.only_fold=1"]
    run = evaluate(tmp_path, *words)
    saved = eegemo.load_model(run.models[0])
    dataset = eegemo.configure(*words).dataset
    assert "transductive" in run.flags and saved.about["transductive"]
    again = saved.predict(next(dataset.read(dataset.sources()[0])).signal)
    np.testing.assert_allclose(again["p_positive"], run.predictions["p_positive"][:2], atol=1e-5)


@pytest.mark.slow
def test_adabn_takes_each_test_subjects_own_statistics():
    words = [*WORDS, "dataset.n_subjects=4", "split=kfold_people", "split.folds=2", "adapt=adabn"]
    answers = []
    for gain in (1, 5):
        data = eegemo.EEGDataModule(eegemo.configure(*words))
        subjects = data.test_windows["subject"]
        data.windows.x[data.scaled.fold.test[subjects != subjects[0]]] *= gain
        answers.append(fit_network(data, FitContext(data.experiment.trainer)).probabilities)
    same = (answers[0] == answers[1]).all(axis=1)
    assert list(same) == list(subjects == subjects[0])


def test_coral_is_the_distance_of_the_means_and_covariances():
    source, target = np.random.default_rng(0).normal(size=(2, 30, 4)) * [[[2]], [[3]]]
    scale = source.var(axis=0, ddof=1).mean()
    expected = np.mean((source.mean(axis=0) - target.mean(axis=0)) ** 2) / scale
    expected += np.mean((np.cov(source.T) - np.cov(target.T)) ** 2) / scale**2
    assert Coral()(torch.tensor(source), torch.tensor(target), 0).item() == pytest.approx(expected)


def test_the_adversarys_gradient_reaches_the_network_reversed():
    torch.manual_seed(0)
    adversary = DomainAdversary(3)
    embeddings = torch.randn(2, 8, 3, requires_grad=True)  # The source's, and the target's.
    loss = adversary(embeddings[0], embeddings[1], progress=1.0)
    loss.backward()
    stepped = embeddings - 0.1 * embeddings.grad
    assert adversary(stepped[0], stepped[1], progress=1.0) > loss


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("adapt=dann split=kfold split.folds=12", "36 sets of test windows, and in 36"),
        ("adapt=adabn split=kfold_pooled", "and in [1-9]"),
        ("adapt=dann split=kfold_pooled split.folds=3", None),
        ("adapt=adabn", None),
    ],
)
def test_adapting_to_test_windows_of_one_class_is_warned_of(words, message, recwarn):
    experiment = eegemo.configure(*WORDS, *words.split())
    plan_run(experiment, experiment.windows())
    assert len(recwarn) == bool(message)
    assert not message or re.search(message, str(recwarn[0].message))


@pytest.mark.slow
def test_scaling_subjects_of_one_class_is_warned_of():
    experiment = eegemo.configure(*WORDS, "dataset.n_subjects=4", "normalize=subject")
    windows = experiment.windows()
    windows.table["label"] = windows.table["subject"].astype(int) % 2
    with pytest.warns(eegemo.DataWarning, match="normalize=subject erases"):
        plan_run(experiment, windows)


@pytest.mark.slow
def test_a_saved_adabn_model_quotes_the_score_that_it_gives(tmp_path):
    words = ["dataset.n_subjects=4", "split=kfold_people", "split.folds=2", "split.only_fold=1"]
    words += ["model=dgcnn", "model.epochs=8", "model.lr=0.01", "model.patience=null"]
    run = evaluate(tmp_path, *WORDS, *words, "feature=de", "adapt=adabn", "save=all")
    model = eegemo.load_model(run.models[0])
    dataset = eegemo.configure(*WORDS, *words).dataset
    scores = []
    for source in dataset.sources():
        if source.subject not in model.about["subjects"]:
            trials = list(dataset.read(source))
            answers = [model.predict(t.signal, baseline=t.baseline)["predicted"] for t in trials]
            labels = np.repeat([trial.label for trial in trials], len(answers[0]))
            scores.append(balanced_accuracy_score(labels, np.concatenate(answers)))
    quoted = model.about["metrics"]["balanced_accuracy"]["mean"]
    assert quoted == pytest.approx(np.mean(scores))
    assert quoted != pytest.approx(run.results["metrics"]["balanced_accuracy"]["mean"])
