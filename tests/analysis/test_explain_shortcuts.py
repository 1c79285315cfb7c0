"""What makes a large cap quick to explain must give the answers of the plain way."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import Ridge as RidgeRegression
from sklearn.preprocessing import StandardScaler

import eegemo
from eegemo.analysis.explain import cuts, refits, stages
from eegemo.analysis.explain.variants import Cut, Variants
from eegemo.core import threads
from eegemo.data import moments
from eegemo.data.windows import Windows
from eegemo.evaluation import steps
from eegemo.evaluation.cross_validation import FitOptions, cross_validate
from eegemo.experiment.planning import PlannedRun, plan_run
from eegemo.models import conjugate_gradients
from eegemo.models.ridge import Ridge
from tests.support.windows import make_table, vector_layout

SIZE = 300


@pytest.fixture
def always_iterating(monkeypatch):
    """Iterate even on data so small that it does not pay."""
    monkeypatch.setattr(refits, "iterating_pays", lambda *sizes: True)


def study(*words, offset=3):
    """Three unequal classes, in features that share a few strong sources, as EEG's do."""
    table = make_table(classes=3)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(len(table), SIZE))
    x += rng.normal(size=(len(table), 5)) @ rng.normal(size=(5, SIZE))
    x += offset + 3 * np.eye(SIZE)[table["label"]]
    x[:, -1] = 7
    windows = Windows(x.astype(np.float32), table, vector_layout(SIZE), tuple("abc"))
    experiment = eegemo.configure("model=ridge", "split=loso", *words)
    return PlannedRun.of(experiment, windows, experiment.plan(table))


def settings(planned, penalty=10.0):
    """Other settings for each fold."""
    return {
        fold.name: {"penalty": penalty * number, "sharpness": 2.0 + number}
        for number, fold in enumerate(planned.folds, start=1)
    }


def assert_answers_as_plain_fits(planned):
    together = refits.retrain_together(planned, settings(planned))
    plain = cross_validate(planned, FitOptions(chosen=settings(planned)))
    for answers, fitted in zip(together, plain, strict=True):
        np.testing.assert_allclose(answers, fitted.probabilities, atol=1e-4)


@pytest.mark.parametrize("normalize", ["train", "subject", "calibration", "window", "none"])
def test_folds_fitted_together_answer_as_one_by_one(always_iterating, monkeypatch, normalize):
    monkeypatch.setattr(refits, "_MAX_FOLDS_TOGETHER", 3)
    assert_answers_as_plain_fits(study(f"normalize={normalize}"))


def test_a_fold_that_lacks_a_class_is_fitted_with_the_others(always_iterating):
    planned = study()
    first, *others = planned.folds
    first = replace(first, train=first.train[planned.windows.labels[first.train] != 1])
    assert_answers_as_plain_fits(planned.with_folds([first, *others]))


def test_folds_fitted_together_are_scikit_learns_regressions(always_iterating):
    planned = study("model.class_weight=none")
    chosen = {fold.name: {"penalty": 10.0, "sharpness": 1.0} for fold in planned.folds}
    x = planned.windows.x.astype(float)
    one_hot = np.eye(3)[planned.windows.labels]
    for fold, answers in zip(planned.folds, refits.retrain_together(planned, chosen), strict=True):
        z = StandardScaler().fit(x[fold.train]).transform(x)
        regression = RidgeRegression(10 * (SIZE - 1)).fit(z[fold.train], one_hot[fold.train])
        odds = np.exp(regression.predict(z[fold.test]))
        np.testing.assert_allclose(answers, odds / odds.sum(axis=1, keepdims=True), atol=2e-5)


def test_a_fold_owes_no_bit_to_its_test_labels_or_to_its_other_test_windows(always_iterating):
    planned = study()
    others = planned.folds[0].test[1:]
    x = planned.windows.x.copy()
    x[others] = 5 * x[others][::-1]
    table = planned.windows.table.copy()
    table.loc[planned.folds[0].test, "label"] = (table["label"] + 1) % 3
    altered = planned.with_windows(replace(planned.windows, x=x, table=table))

    before = refits.retrain_together(planned, settings(planned))
    # With a smaller penalty, the other folds take more iterations.
    name = planned.folds[0].name
    harder = settings(planned, penalty=0.2) | {name: settings(planned)[name]}
    after = refits.retrain_together(altered, harder)
    assert np.array_equal(before[0][0], after[0][0])
    assert not np.allclose(before[1], after[1])


def test_what_float32_cannot_iterate_is_left_to_the_plain_fit(always_iterating, monkeypatch):
    planned = study()
    assert refits.retrain_together(planned, settings(planned, penalty=1e-3)) is None
    assert refits.retrain_together(study(offset=150), settings(planned)) is None
    monkeypatch.setattr(conjugate_gradients, "_MAX_ITERATIONS", 2)
    assert refits.retrain_together(planned, settings(planned)) is None


def test_a_subclass_keeps_its_own_way_of_fitting(always_iterating):
    class Own(Ridge):
        pass

    planned = study().with_settings(model=Own())
    assert refits.retrain_together(planned, settings(planned)) is None


def test_iterating_is_chosen_for_a_large_cap_and_not_for_a_model_of_each_subject():
    assert conjugate_gradients.iterating_pays([1600] * 6, 1920, 12096, n_targets=3)
    assert not conjugate_gradients.iterating_pays([80] * 120, 1920, 12096, n_targets=3)
    assert not conjugate_gradients.iterating_pays([1600] * 6, 1920, 160, n_targets=3)


def test_each_subject_is_measured_once_for_the_scalers_of_all_folds(monkeypatch):
    planned = study()
    measured = []
    measure = moments.Moments.of
    monkeypatch.setattr(moments.Moments, "of", lambda x: measured.append(len(x)) or measure(x))
    x = planned.windows.x.astype(float)
    half_a_subject = replace(planned.folds[0], train=planned.folds[0].train[30:])
    for fold in [*planned.folds, half_a_subject]:
        expected = StandardScaler().fit(x[fold.train]).transform(x[fold.test])
        np.testing.assert_allclose(planned.scale(fold).test_x, expected, atol=1e-5)
    assert sum(measured) == len(x) + len(half_a_subject.train)


SMALL_CAP = [
    "experiment=recommended",
    "preprocess.repair=false",
    "dataset.n_subjects=4",
    "dataset.n_trials=6",
    "dataset.seconds=6",
    "feature.bands=[[4,8],[13,20]]",
    "split.folds=2",
    "channels=[Fp1,Fp2,T7,T8]",
]


def test_the_whole_cap_in_another_order_is_what_those_channels_give():
    experiment = eegemo.configure(*SMALL_CAP)
    windows = experiment.windows()
    (variant,) = Variants(experiment, windows).of([Cut("montage", channels=(2, 0, 3, 1))])
    reordered = eegemo.configure(*SMALL_CAP[:-1], "channels=[T7,Fp1,T8,Fp2]").windows()
    np.testing.assert_allclose(variant.windows.x, reordered.x, atol=1e-5)


def test_a_ridges_folds_make_one_group_however_large_their_training_sets(monkeypatch):
    experiment = eegemo.configure(*SMALL_CAP)
    planned = plan_run(experiment, experiment.windows())
    monkeypatch.setattr(cuts, "_MAX_GROUP_TRAINING_BYTES", planned.windows.x.nbytes / 2)
    assert len(cuts._fold_groups(planned)) == 1


@pytest.mark.slow
def test_an_explanation_by_all_shortcuts_is_the_plain_one(tmp_path, monkeypatch):
    def explained(name):
        words = [*SMALL_CAP, "audit.permutations=2", "explain.counts=[2]", "explain.subjects=[1]"]
        words += ["report=false", "trainer.enable_progress_bar=false", f"out={tmp_path / name}"]
        return eegemo.explain_scores(eegemo.configure(*words)).facts

    plain = explained("plain")

    step_threads = set()
    iterated = []
    run_step = steps._run_step
    answer_together = Ridge.answer_together

    def noting_thread(*arguments):
        step_threads.add(threading.get_ident())
        return run_step(*arguments)

    def noting_answers(*arguments):
        iterated.append(answer_together(*arguments))
        return iterated[-1]

    monkeypatch.setattr(steps, "_run_step", noting_thread)
    monkeypatch.setattr(Ridge, "answer_together", noting_answers)
    monkeypatch.setattr(refits, "iterating_pays", lambda *sizes: True)
    monkeypatch.setattr(stages, "_MIN_BYTES_FOR_THREADS", 0)
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    quick = explained("quick")

    assert len(step_threads) > 1
    assert len(iterated) == 4 + 2 and all(iterated)
    for kind in ("bands", "electrodes"):
        expected = {row.name: row.importance for row in plain.ranking(kind)}
        found = {row.name: row.importance for row in quick.ranking(kind)}
        assert found == pytest.approx(expected, abs=1e-4)
    assert quick.electrode_curve == plain.electrode_curve
    assert quick.learning_curve == plain.learning_curve
