"""The folds and weights of the searches, calibrations and stacks within a user's estimator."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import BaggingClassifier, StackingClassifier, VotingClassifier
from sklearn.feature_selection import RFECV
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV, RidgeClassifierCV
from sklearn.model_selection import GridSearchCV, GroupKFold, StratifiedKFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import eegemo
from eegemo import DataWarning
from eegemo.data.folds import TrainingSet
from eegemo.features.base import Block, Layout
from eegemo.models.fit_context import FitContext

pytestmark = pytest.mark.filterwarnings("error::eegemo.DataWarning")

ANSWERS = []


class Spy(ClassifierMixin, BaseEstimator):
    """Records the trials that it is fitted to and asked about. Every feature is the trial."""

    def __init__(self, setting=0):
        self.setting = setting

    def fit(self, x, y):
        self.classes_ = np.unique(y)
        self.coef_ = np.ones((1, x.shape[1]))
        self.trials_ = set(x[:, 0])
        return self

    def predict_proba(self, x):
        ANSWERS.append((self.trials_, set(x[:, 0])))
        return np.full((len(x), len(self.classes_)), 1 / len(self.classes_))

    def predict(self, x):
        return self.predict_proba(x).argmax(axis=1)


def training_set(labels, lengths, units=("trial",), x=None):
    """Trials of these classes and numbers of windows, of which each subject has six."""
    trials = np.repeat(np.arange(len(labels)), lengths)
    table = pd.DataFrame({"subject": trials // 6, "session": "1", "trial": trials, "link": None})
    if x is None:
        x = np.stack([trials, trials], axis=1)
    layout = Layout(("Cz",), 128, (Block("given", "vector", (1, x.shape[1], 1)),))
    return TrainingSet(x.astype(np.float32), np.array(labels)[trials], layout, 0, table, units)


def fit(estimator, data, *words):
    ANSWERS.clear()
    return eegemo.configure(*words, model=estimator).model.fit(data, FitContext())


def search(estimator=None, cv=3, setting="setting"):
    return GridSearchCV(Spy() if estimator is None else estimator, {setting: [1, 2]}, cv=cv)


def stack(estimator):
    return StackingClassifier([("first", estimator)], cv=3)


NESTINGS = {
    "a number": search(),
    "the default": search(cv=None),
    "groups, as a last step": make_pipeline(FunctionTransformer(), search(cv=GroupKFold(3))),
    "calibration": CalibratedClassifierCV(Spy(), cv=3),
    "calibration of one model": CalibratedClassifierCV(Spy(), cv=3, ensemble=False),
    "stack": stack(Spy()),
    "elimination as a step": make_pipeline(RFECV(Spy(), cv=3), LogisticRegression()),
    "vote": VotingClassifier([("first", search(cv=GroupKFold(2)))]),
    "one against the rest": OneVsRestClassifier(search()),
    "search in a stack": stack(search(cv=GroupKFold(2))),
    "stack in a search": search(stack(Spy()), setting="first__setting"),
    "candidate": GridSearchCV(Pipeline([("last", Spy())]), {"last": [search()]}, cv=2),
}


@pytest.mark.parametrize("name", NESTINGS)
def test_no_inner_fold_divides_a_trial(name):
    # Many subsets of these trials have one size and other boundaries.
    lengths = np.random.default_rng(0).integers(4, 7, 24)
    fit(NESTINGS[name], training_set([0, 1, 1] * 8, lengths))
    assert len(ANSWERS) > 2
    assert all(fitted.isdisjoint(asked) for fitted, asked in ANSWERS)


@pytest.mark.parametrize("seed", range(5))
def test_subsets_of_one_size_and_the_same_labels_are_told_apart(seed):
    lengths = np.random.default_rng(seed).permuted([[2, 3] * 6] * 2, axis=1).ravel()
    fit(CalibratedClassifierCV(search(), cv=6), training_set([0] * 12 + [1] * 12, lengths))
    assert all(fitted.isdisjoint(asked) for fitted, asked in ANSWERS)


def test_subjects_stay_whole_where_the_test_holds_out_subjects():
    fit(search(), training_set([0, 1] * 12, 5, units=("subject", "trial")))
    assert len(ANSWERS) == 6
    for fitted, asked in ANSWERS:
        assert {trial // 6 for trial in fitted}.isdisjoint(trial // 6 for trial in asked)


@pytest.mark.filterwarnings("ignore::FutureWarning")  # of LogisticRegressionCV's coming defaults
@pytest.mark.parametrize(
    ("estimator", "scores_of"),
    [
        (search(KNeighborsClassifier(), setting="n_neighbors"), lambda fit: fit.best_score_),
        (LogisticRegressionCV(Cs=[100.0], cv=3), lambda fit: fit.scores_[1]),
        (RidgeClassifierCV(scoring="accuracy"), lambda fit: fit.best_score_),
    ],
)
def test_recognising_trials_earns_no_inner_score(estimator, scores_of):
    rng = np.random.default_rng(0)
    fingerprints = rng.normal(size=(40, 60))
    shuffled = rng.permutation(400)
    data = training_set([0, 1] * 20, 10, x=np.repeat(fingerprints, 10, axis=0))
    data = TrainingSet(
        data.x[shuffled], data.y[shuffled], data.layout, 0, data.table.iloc[shuffled], data.units
    )
    assert np.mean(scores_of(fit(estimator, data).classifier.estimator)) < 0.75


@pytest.mark.parametrize(
    ("estimator", "labels", "message"),
    [
        (search(cv=StratifiedKFold(3)), [0, 1] * 6, "GridSearchCV knows nothing of trials"),
        (search(), [0, 1, 1, 1], "A class has too few"),
        (BaggingClassifier(search(), 2, max_samples=0.8), [0, 1] * 6, "as bagging does"),
    ],
)
def test_folds_that_may_divide_trials_are_named(estimator, labels, message):
    with pytest.warns(DataWarning, match=message):
        fit(estimator, training_set(labels, 6))


def test_a_split_of_windows_leaves_the_folds_to_scikit_learn():
    fitted = fit(search(), training_set([0, 1] * 6, 5, units=("window",)))
    assert fitted.classifier.estimator.cv == 3


def scaled_regression(**keys):
    return make_pipeline(StandardScaler(), LogisticRegression(**keys))


@pytest.mark.parametrize(
    "around",
    [
        lambda inner: GridSearchCV(inner, {"logisticregression__C": [0.1]}, cv=GroupKFold(2)),
        lambda inner: make_pipeline(GridSearchCV(inner, {"logisticregression__C": [0.1]}, cv=2)),
        lambda inner: VotingClassifier([("only", inner)], voting="soft"),
        lambda inner: make_pipeline(FunctionTransformer(), inner),
    ],
)
def test_balanced_weights_reach_the_last_step_of_any_pipeline(around):
    x = np.random.default_rng(0).normal(size=(90, 3))
    data = training_set([0, 1, 1] * 6, 5, x=x)
    weighted = fit(around(scaled_regression()), data, "model.class_weight=balanced")
    expected = fit(around(scaled_regression(class_weight="balanced")), data)
    answers = weighted.classifier.probabilities(data.x)
    np.testing.assert_allclose(answers, expected.classifier.probabilities(data.x), atol=1e-4)
    assert abs(answers[:, 0].mean() - 0.5) < 0.1


@pytest.mark.slow
def test_a_run_records_the_choice_of_a_search_that_ends_a_pipeline(tmp_path):
    inner = GridSearchCV(scaled_regression(), {"logisticregression__C": [0.1, 1]}, cv=GroupKFold(2))
    words = ["dataset.n_subjects=1", "dataset.n_channels=4", "dataset.seconds=4", "feature=de"]
    words += ["normalize=calibration", "model.class_weight=balanced", "report=false"]
    model = make_pipeline(StandardScaler(), inner)
    run = eegemo.evaluate(eegemo.configure(*words, f"out={tmp_path}", model=model))
    assert run.results["cells"][0]["chosen"]["logisticregression__C"] in (0.1, 1)
