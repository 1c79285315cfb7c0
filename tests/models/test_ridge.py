import threading
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import logm
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics import balanced_accuracy_score
from sklearn.preprocessing import StandardScaler

import eegemo
from eegemo.core import threads
from eegemo.data.windows import Windows
from eegemo.evaluation import cross_validation
from eegemo.features.base import Feature
from eegemo.models.base import FitContext
from eegemo.models.ridge import Ridge
from eegemo.splits.grouping import group_ids
from tests.support.commands import QUICK, evaluate
from tests.support.folds import fit_folds
from tests.support.windows import make_table, training_set, vector_layout

FEW_AND_MANY = [6, 400]  # values, beside about 200 windows: the primal and the dual problem


def noisy(table, size, effect=0.5, seed=0):
    """Windows with a fingerprint of their trial, and a class effect on one value each."""
    rng = np.random.default_rng(seed)
    trials = group_ids(table, "trial")
    x = rng.normal(size=(len(table), size)) + rng.normal(size=(trials.max() + 1, size))[trials]
    return (x + effect * np.eye(size)[table["label"]]).astype(np.float32)


def fit(data, **keys):
    return Ridge(**{"class_weight": "balanced", **keys}).fit(data, FitContext())


@pytest.mark.parametrize("size", FEW_AND_MANY)
@pytest.mark.parametrize(("classes", "trials", "weight"), [(2, 12, "balanced"), (3, 11, "none")])
def test_a_fold_is_scikit_learns_scaler_and_ridge_classifier(size, classes, trials, weight):
    table = make_table(trials=trials, classes=classes)
    x = 50 + 3 * noisy(table, size)
    y = table["label"].to_numpy()
    windows = Windows(x, table, vector_layout(size), tuple("abc")[:classes])
    experiment = eegemo.configure("model=ridge", f"model.class_weight={weight}", "split=loso")
    folds = experiment.plan(table).folds
    for fold, done in zip(
        folds, fit_folds(experiment, windows, folds, keep_models=True), strict=True
    ):
        z = StandardScaler().fit(x[fold.train]).transform(x.astype(float))
        reference = RidgeClassifier(alpha=10 * size).fit(z[fold.train], y[fold.train])
        tensors = done.classifier.tensors()
        ours = 2 * (z[fold.test] @ tensors["weights"].T + tensors["bias"]) - 1
        expected = reference.decision_function(z[fold.test])
        np.testing.assert_allclose(ours[:, 1] if classes == 2 else ours, expected, atol=1e-5)
        assert np.array_equal(done.probabilities.argmax(axis=1), reference.predict(z[fold.test]))


@pytest.mark.parametrize("size", FEW_AND_MANY)
def test_balanced_classes_meet_halfway_between_their_means(size):
    table = make_table(classes=5).eval("label = (label == 0) * 1")
    data = training_set(noisy(table, size), table)
    halfway = (data.x[data.y == 0].mean(axis=0) + data.x[data.y == 1].mean(axis=0)) / 2
    assert fit(data).classifier.probabilities(halfway[None])[0] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("size", FEW_AND_MANY)
@pytest.mark.parametrize("weight", ["none", "balanced"])
def test_the_refitter_answers_as_a_real_refit_does(size, weight):
    table = make_table(classes=3).sample(frac=0.8, random_state=0)  # trials of unequal length
    data = training_set(noisy(table, size), table)
    new = noisy(table, size, seed=1)
    model = Ridge(class_weight=weight)
    units = group_ids(table, "trial")
    predict = model.refitter(data, units, new)
    for classes in ([0, 1, 2], [0, 0, 0, 1, 2], [0, 2]):
        labels = np.random.default_rng(0).choice(classes, units.max() + 1)[units]
        present, y = np.unique(labels, return_inverse=True)
        refitted = model.fit(replace(data, y=y), FitContext()).classifier
        (predicted,) = predict(labels[None])
        assert np.array_equal(predicted, present[refitted.probabilities(new).argmax(axis=1)])


@pytest.mark.parametrize(("size", "effect"), [(6, 0), (400, 0), (6, 1.5), (100, 2.5)])
@pytest.mark.parametrize("unit", [1, 1e4])
def test_its_confidence_is_its_accuracy_on_new_trials_in_any_unit(size, effect, unit):
    table = make_table(people=12)
    data = training_set(unit * noisy(table, size, effect), table)
    found = fit(data).classifier.probabilities(unit * noisy(table, size, effect, seed=1))
    accuracy = balanced_accuracy_score(data.y, found.argmax(axis=1))
    assert found.max(axis=1).mean() == pytest.approx(accuracy, abs=0.07)
    assert (accuracy > 0.7) == (effect > 0)


def test_a_list_of_penalties_is_searched():
    """The class shows only in the small difference between two values, which a penalty hides."""
    table = make_table()
    rng = np.random.default_rng(0)
    x = rng.normal(size=(len(table), 1)) + np.outer(table["label"], [0.01, -0.01])
    assert fit(training_set(x, table), penalty=(1e4, 1e-4)).chosen["penalty"] == 1e-4


@pytest.mark.parametrize("size", FEW_AND_MANY)
def test_constant_features_give_even_odds(size):
    data = training_set(np.ones((240, size)), make_table())
    assert fit(data).classifier.probabilities(data.x) == pytest.approx(0.5)


@pytest.mark.parametrize("channels", [1, 5])
def test_log_covariance_is_scipys_logarithm_of_the_covariance(channels):
    feature = Feature.from_dict({"name": "log_covariance"})
    signal = np.random.default_rng(0).normal(size=(channels, 50)).cumsum(axis=0)
    sample = np.atleast_2d(np.cov(signal, ddof=0))
    shrunk = 0.97 * sample + 0.03 * np.trace(sample) / channels * np.eye(channels)
    found = feature.matrices(np.stack([signal, 0 * signal]))
    np.testing.assert_allclose(found, [logm(shrunk), 0 * shrunk], atol=1e-5)
    assert feature.block(tuple("abcde")[:channels], 128, 50).shape == (6, channels, channels)


@pytest.mark.slow
@pytest.mark.parametrize("normalize", ["train", "calibration"])
def test_folds_in_threads_give_the_answers_of_folds_in_turn(tmp_path, monkeypatch, normalize):
    fitters = set()
    fit = cross_validation.fit_fold
    monkeypatch.setattr(
        cross_validation, "fit_fold", lambda *a: fitters.add(threading.get_ident()) or fit(*a)
    )

    def predictions(count):
        for module in (threads, cross_validation):
            monkeypatch.setattr(module, "thread_count", lambda: count)
        words = [*QUICK, "model=ridge", "split=loso", f"normalize={normalize}"]
        return evaluate(tmp_path / str(count), *words).predictions

    alone = predictions(1)
    assert fitters == {threading.get_ident()}
    assert predictions(3).equals(alone) and len(fitters) > 1
