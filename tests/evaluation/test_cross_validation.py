"""The one evaluation, its variants, and the steps that audits and explanations are made of."""

import os
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from sklearn.neighbors import KNeighborsClassifier

import eegemo
from eegemo import DataWarning
from eegemo.core.errors import warn
from eegemo.evaluation import cross_validation
from eegemo.evaluation.cross_validation import FitOptions, cross_validate
from eegemo.evaluation.fold_store import FoldStore
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.steps import Steps
from eegemo.evaluation.workers import Workers
from eegemo.experiment.planning import plan_run
from tests.support.commands import QUICK, SMALL_DATA, TINY_NETWORK


def planned_run(*words, model=None):
    experiment = eegemo.configure(*words, model=model)
    return plan_run(experiment, experiment.windows())


def probabilities(fitted_folds):
    return np.concatenate([fitted.probabilities for fitted in fitted_folds])


def test_other_labels_give_the_run_that_data_with_those_labels_would():
    planned = planned_run(*QUICK)
    labels = planned.design.exchange().permute(planned.windows.labels, np.random.default_rng(0))
    windows = replace(planned.windows, table=planned.windows.table.assign(label=labels))
    expected = probabilities(cross_validate(plan_run(planned.experiment, windows)))
    before = probabilities(cross_validate(planned))
    found = probabilities(cross_validate(planned.with_labels(labels)))
    np.testing.assert_array_equal(found, expected)
    assert not np.array_equal(found, before)
    np.testing.assert_array_equal(probabilities(cross_validate(planned)), before)


@pytest.mark.slow
@pytest.mark.parametrize("words", [["model=svm"], TINY_NETWORK], ids=["svm", "network"])
def test_kept_models_come_back_from_the_store(tmp_path, monkeypatch, words):
    planned = planned_run(*SMALL_DATA, "split=loso", *words)
    options = FitOptions(keep_models=True, store=FoldStore(tmp_path, "data", "code"))
    first = cross_validate(planned, options)
    monkeypatch.setattr(cross_validation, "fit_fold", None)
    for fold, trained, restored in zip(
        planned.folds, first, cross_validate(planned, options), strict=True
    ):
        x = planned.scale(fold).test_x
        np.testing.assert_array_equal(
            restored.classifier.probabilities(x), trained.classifier.probabilities(x)
        )


def constrained_network(input_shape, n_classes):
    from torch import nn

    layer = nn.Linear(int(np.prod(input_shape)), n_classes)
    return nn.Sequential(nn.Flatten(), nn.utils.parametrizations.weight_norm(layer))


def test_a_kept_network_can_be_sent_to_a_worker_though_pytorch_cannot_pickle_it():
    words = ["feature=de", "split=holdout", "split.pooled=true", "model.epochs=1"]
    planned = planned_run(*SMALL_DATA, *words, model=constrained_network)
    (fitted,) = cross_validate(planned, FitOptions(keep_models=True))
    arrived = pickle.loads(pickle.dumps(fitted.classifier))
    x = planned.scale(planned.folds[0]).test_x
    np.testing.assert_array_equal(arrived.probabilities(x), fitted.classifier.probabilities(x))


def test_a_model_that_cannot_be_stored_is_trained_again(tmp_path):
    planned = planned_run(*SMALL_DATA, "split=loso", model=KNeighborsClassifier())
    options = FitOptions(keep_models=True, store=FoldStore(tmp_path, "data", "code"))
    cross_validate(planned, options)
    assert all(fitted.classifier for fitted in cross_validate(planned, options))


def test_steps_resume_with_their_results_and_warnings_but_not_from_another_origin(tmp_path):
    computed = []

    def work(number):
        if len(computed) == 2 and not (tmp_path / "resumed").exists():
            raise MemoryError
        computed.append(number)
        warn(f"step {number}")
        return {"values": [np.full(2, number / 3), None], "third": number / 3}

    with pytest.raises(MemoryError):
        Steps(tmp_path, "data").run("thirds", work, [1, 2, 3, 4])
    (tmp_path / "resumed").touch()
    next(tmp_path.rglob("thirds-1.*")).write_bytes(b"cut short")
    assert Steps(tmp_path, "data").are_finished("thirds", 1)
    assert not Steps(tmp_path, "data").are_finished("thirds", 2)
    with pytest.warns(DataWarning) as caught:
        results = Steps(tmp_path, "data").run("thirds", work, [1, 2, 3, 4])
    assert computed == [1, 2, 2, 3, 4]
    assert [str(warning.message) for warning in caught] == [f"step {n}" for n in (1, 2, 3, 4)]
    np.testing.assert_equal(results[0], {"values": [np.full(2, 1 / 3), None], "third": 1 / 3})
    with warnings.catch_warnings(action="ignore"):
        Steps(tmp_path, "other data").run("thirds", work, [1])
    assert computed[-1] == 1

    listener = Listener()
    notes = []
    listener.on_note = notes.append
    for folder, origin in [(tmp_path, "data"), (tmp_path, "edited"), (tmp_path / "new", "data")]:
        Steps(folder, origin).tell_of_earlier_work(listener)
    assert ["are kept" in note for note in notes] == [True, False]


@pytest.mark.slow
def test_the_same_workers_serve_every_stage_and_survive_a_failed_one(tmp_path):
    large = np.asfortranarray(np.arange(2**18, dtype=float).reshape(2**9, -1))

    def work(row):
        return os.getpid(), large[row, 1] / row

    experiment = eegemo.configure(*QUICK, "jobs=2")
    with Workers(experiment, tmp_path) as workers:
        steps = Steps(workers=workers)
        first = steps.run("first", work, [1, 2, 4])
        second = steps.run("second", work, [8, 16])
        with pytest.raises(IndexError):
            steps.run("failing", work, [1, 2**9])
        assert steps.run("last", work, [1, 2])[1][1] == 512.5
    assert [value for _, value in first] == [513, 512.5, 512.25]
    processes = {process for process, _ in first}
    assert len(processes - {os.getpid()}) == 2 and {process for process, _ in second} == processes
    assert not list(tmp_path.iterdir())
