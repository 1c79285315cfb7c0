import tracemalloc

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC

from eegemo.models import knn, svm
from eegemo.models.base import FitContext, Model
from tests.support.commands import evaluate
from tests.support.windows import make_table, training_set, vector_layout


def blobs(classes, seed=0):
    table = make_table(people=2, trials=12, classes=classes, seed=seed)
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(len(table), 6)) + np.eye(6)[table["label"]]
    return training_set(x, table), rng.normal(size=(200, 6)).astype(np.float32)


def fit(data, name, **keys):
    return Model.from_dict({"name": name, **keys}).fit(data, FitContext())


@pytest.mark.parametrize("classes", [2, 3, 4])
@pytest.mark.parametrize("precomputed", [0, 1000])
def test_the_svm_decides_as_scikit_learn_does(classes, precomputed, monkeypatch):
    monkeypatch.setattr(svm, "_PRECOMPUTED_WINDOWS", precomputed)
    data, new = blobs(classes)
    ours = fit(data, "svm", C=10, gamma=1).classifier.probabilities(new).argmax(axis=1)
    assert ours.tolist() == SVC(C=10, break_ties=True).fit(data.x, data.y).predict(new).tolist()


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    ("name", "keys", "reference"),
    [("logreg", {"C": 0.5}, LogisticRegression(C=0.5)), ("knn", {"k": 7}, KNeighborsClassifier(7))],
)
def test_probabilities_are_scikit_learns(classes, name, keys, reference):
    data, new = blobs(classes)
    expected = reference.fit(data.x, data.y).predict_proba(new)
    assert fit(data, name, **keys).classifier.probabilities(new) == pytest.approx(
        expected, abs=1e-3
    )


def test_the_search_is_not_fooled_by_a_trials_fingerprint():
    """Over shuffled windows one neighbour is perfect; over whole trials many are better."""
    table = make_table(people=4, trials=20, windows=5)
    rng = np.random.default_rng(0)
    trials = rng.normal(size=(160, 2)).repeat(5, axis=0)
    x = trials + table[["label"]].to_numpy() + 1e-3 * rng.normal(size=(800, 2))
    chosen = {
        unit: fit(training_set(x, table, units=(unit,)), "knn", k=[1, 101]).chosen["k"]
        for unit in ("window", "trial")
    }
    assert chosen == {"window": 1, "trial": 101}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("svm", {"C": 1, "gamma": 0.25}),
        ("logreg", {"C": 1}),
        ("knn", {"k": 15}),
        ("ensemble", {}),
        ("ridge", {}),
    ],
)
def test_class_weights_rescue_a_rare_class(name, keys):
    table = make_table(people=4, trials=50, windows=2, classes=10)
    table["label"] = y = (table["label"] == 0).astype(int)
    x, new = np.random.default_rng(0).normal(size=(2, len(y), 2)) + 0.8 * y.to_numpy()[:, None]

    def score(weight):
        classifier = fit(training_set(x, table), name, class_weight=weight, **keys).classifier
        return balanced_accuracy_score(y, classifier.probabilities(new).argmax(axis=1))

    assert score("balanced") > score("none") + 0.05


CLASSICAL = ["logreg", "svm", "knn", "ensemble", "ridge"]


@pytest.fixture(scope="module")
def ten_against_two(tmp_path_factory):
    """Three subjects' recordings, in which two trials of twelve have half the alpha rhythm."""
    folder = tmp_path_factory.mktemp("imbalanced")
    rng = np.random.default_rng(0)
    labels = ["stress" if trial % 6 == 5 else "calm" for trial in range(12)]
    gain = np.repeat([8 if label == "calm" else 4 for label in labels], 8 * 128)
    rows = ["path,subject,label,start,end"]
    for person in "123":
        signal = 10 * rng.normal(size=(len(gain), 4))
        signal += (gain * np.sin(2 * np.pi * 10 * np.arange(len(gain)) / 128))[:, None]
        np.save(folder / f"{person}.npy", signal.T)
        rows += [f"{person}.npy,{person},{c},{8 * n},{8 * n + 8}" for n, c in enumerate(labels)]
    (folder / "trials.csv").write_text("\n".join(rows), "utf-8")
    return [
        "dataset=manifest",
        f"dataset.root={folder / 'trials.csv'}",
        "dataset.sfreq=128",
        "dataset.channel_names=[Fp1,Fp2,O1,O2]",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CLASSICAL, "riemann"])
def test_by_default_it_learns_a_class_of_two_trials_in_twelve(name, ten_against_two, tmp_path):
    feature = "covariance" if name == "riemann" else "de"
    run = evaluate(
        tmp_path, *ten_against_two, f"feature={feature}", f"model={name}", "report=false"
    )
    assert run.results["metrics"]["balanced_accuracy"]["mean"] > 0.9


def test_a_search_that_cannot_see_the_rare_class_keeps_the_first_candidate():
    """One neighbour is right most often about the common class, so it would otherwise win."""
    table = make_table(people=1, sessions=1, trials=12).eval("label = (trial == 1) * 1")
    data = training_set(np.random.default_rng(0).normal(size=(len(table), 2)), table)
    assert fit(data, "knn", k=[15, 1], class_weight="balanced").chosen == {"k": 15}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "keys"),
    [
        *((name, {}) for name in CLASSICAL),
        ("svm", {"C": 1, "gamma": 1}),
        ("ensemble", {"max_windows": 90}),
    ],
)
def test_validation_answers_for_held_out_trials_and_changes_no_prediction(name, keys):
    data, new = blobs(3)
    model = Model.from_dict({"name": name, **keys})
    plain, validated = (model.fit(data, FitContext(validate=asked)) for asked in (False, True))
    assert np.array_equal(*(each.classifier.probabilities(new) for each in (plain, validated)))
    held = validated.validation
    assert len(set(held.rows)) == len(held.rows) == keys.get("max_windows", len(data.y))
    assert held.probabilities.sum(axis=1) == pytest.approx(1)
    assert 0.42 < np.mean(held.probabilities.argmax(axis=1) == data.y[held.rows]) < 0.7


@pytest.mark.parametrize("block", [200, 5000])
def test_neighbours_found_a_block_at_a_time_are_scikit_learns(block, monkeypatch):
    monkeypatch.setattr(knn, "_CHUNK_VALUES", block)
    data, new = blobs(3)
    expected = KNeighborsClassifier(7).fit(data.x, data.y).predict_proba(new)
    assert fit(data, "knn", k=7).classifier.probabilities(new) == pytest.approx(expected)


def test_the_neighbours_memory_does_not_grow_with_the_training_set():
    def peak(windows):
        x = np.random.default_rng(0).standard_normal((windows, 64), np.float32)
        model = knn.NearestNeighbours()
        tensors = model.fit_vectors(x, np.arange(windows) % 2, {"k": 5})
        tracemalloc.start()
        model.restore(vector_layout(64), 2, tensors).probabilities(x[:500])
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(20_000) < 1.1 * peak(4000)
