"""The ridge's search, whose folds are blocks of one Gram matrix, against fits from scratch."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax
from sklearn.linear_model import Ridge as RidgeRegression

import eegemo
from eegemo.data.windows import Windows
from eegemo.models import least_squares
from eegemo.models.base import FitContext
from eegemo.models.ridge import Ridge
from tests.support.folds import fit_folds
from tests.support.windows import make_table, training_set, vector_layout


def study(size, classes=3):
    """About 200 windows with unequal classes, in which each subject has an offset."""
    table = make_table(classes=classes).sample(frac=0.8, random_state=0).sort_index()
    table = table.reset_index(drop=True)
    rng = np.random.default_rng(0)
    subjects, names = table["subject"].factorize()
    x = rng.normal(size=(len(table), size)) + rng.normal(size=(len(names), size))[subjects]
    x += 2 * np.eye(size)[table["label"]]
    return x.astype(np.float32), table


@pytest.fixture
def gram_matrices(monkeypatch):
    """The number of windows of each Gram matrix that is computed."""
    sizes = []
    compute = least_squares.LeastSquares.__init__

    def counting(self, features, columns):
        sizes.append(len(features))
        compute(self, features, columns)

    monkeypatch.setattr(least_squares.LeastSquares, "__init__", counting)
    return sizes


def assert_same_search(fitted, model, data):
    """`search` on its own gives each fold a Gram matrix of its own."""
    chosen, validation = model.search(data)
    assert fitted.chosen == chosen
    assert np.array_equal(fitted.validation.rows, validation.rows)
    np.testing.assert_allclose(fitted.validation.probabilities, validation.probabilities, atol=2e-4)


@pytest.mark.parametrize("weight", ["none", "balanced"])
@pytest.mark.parametrize(
    ("size", "search_windows", "n_matrices"), [(400, 2000, 1), (400, 100, 1), (120, 100, 2)]
)
def test_the_folds_share_a_gram_matrix_and_choose_as_plain_fits_do(
    monkeypatch, gram_matrices, weight, size, search_windows, n_matrices
):
    monkeypatch.setattr(Ridge, "search_windows", search_windows)
    data = training_set(*study(size))
    model = Ridge(class_weight=weight, penalty=(1e3, 10.0, 0.01))
    fitted = model.fit(data, FitContext())
    assert len(gram_matrices) == n_matrices
    assert_same_search(fitted, model, data)


@pytest.mark.parametrize("penalty", [10.0, 0.001])  # solved in float32, and in float64
def test_the_validation_is_scikit_learns_regression_on_each_fold(penalty):
    data = training_set(*study(400))
    fitted = Ridge(class_weight="none", penalty=(penalty,)).fit(data, FitContext())
    x = data.x.astype(float)
    scores = []
    for train, validation in data.validation_folds(3):
        alpha = 2 / 3 * penalty * x[train].var(axis=0).sum()
        regression = RidgeRegression(alpha).fit(x[train], np.eye(3)[data.y[train]])
        scores.append(regression.predict(x[validation]))
    expected = softmax(fitted.chosen["sharpness"] * np.concatenate(scores), axis=1)
    np.testing.assert_allclose(fitted.validation.probabilities, expected, atol=1e-4)


def test_a_wild_subject_does_not_blur_the_fold_that_holds_them_out():
    x, table = study(400)
    x[table["subject"] == table["subject"][0]] += 1e4
    data = replace(training_set(x, table), units=("subject",))
    model = Ridge(class_weight="balanced")
    assert_same_search(model.fit(data, FitContext()), model, data)


def test_a_folds_test_windows_change_no_bit_of_its_model():
    x, table = study(400)
    experiment = eegemo.configure("model=ridge", "model.penalty=[1,10]", "split=kfold_people")
    folds = experiment.plan(table).folds
    test = folds[-1].test

    def last_fold(x, table):
        windows = Windows(x, table, vector_layout(400), tuple("abc"))
        return fit_folds(experiment, windows, folds, keep_models=True)[-1]

    fitted = last_fold(x, table)
    other_x = x.copy()
    other_x[test] = 1e3 * x[test][::-1]
    other_table = table.copy()
    other_table.loc[test, "label"] = (table["label"][test] + 1) % 3
    other = last_fold(other_x, other_table)
    assert other.chosen == fitted.chosen
    for name, values in fitted.classifier.tensors().items():
        assert np.array_equal(other.classifier.tensors()[name], values)
