"""Which windows validate under `split.validation`, `split.validation_unit` and `split.seed`."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import balanced_accuracy_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import StandardScaler

import eegemo
from eegemo.analysis.audit_plans import plan_audit
from eegemo.analysis.permutation import permutation_test
from eegemo.evaluation.cross_validation import FitOptions, cross_validate
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.tuning import Tuning, validation_score
from eegemo.experiment.planning import plan_run
from eegemo.reporting.methods import describe_methods
from tests.support.commands import TINY_NETWORK, evaluate

DATA = [
    "dataset.n_subjects=5",
    "dataset.n_trials=12",
    "dataset.n_channels=4",
    "dataset.seconds=4",
    "feature=de",
    "report=false",
]
FIXED = [*DATA, "split=fixed", "split.test=[1,5]"]
NETWORK = [*TINY_NETWORK, "feature=plv", "window.seconds=1", "trainer.precision=32"]


def planned_run(*words):
    experiment = eegemo.configure(*words)
    return plan_run(experiment, experiment.windows())


def rows_of(planned, *subjects):
    return np.flatnonzero(planned.windows.table["subject"].astype(int).isin(subjects))


def methods_of(run):
    return describe_methods(run.full_config, run.summary).text


def test_a_search_chooses_on_the_listed_subject_and_no_fit_trains_on_them():
    planned = planned_run(*FIXED, "split.validation=2", "model=knn", "model.k=[1,5,21,41]")
    (fitted,) = cross_validate(planned)
    train, validation, test = rows_of(planned, 3, 4), rows_of(planned, 2), rows_of(planned, 1, 5)
    y = planned.windows.labels
    x = planned.windows.x[:, planned.windows.layout.distinct()]
    x = StandardScaler().fit(x[train]).transform(x)
    models = [KNeighborsClassifier(k).fit(x[train], y[train]) for k in (1, 5, 21, 41)]
    scores = [
        balanced_accuracy_score(y[validation], model.predict(x[validation])) for model in models
    ]
    best = models[np.argmax(scores)]

    assert fitted.chosen["k"] == best.n_neighbors > 1
    np.testing.assert_array_equal(fitted.validation.rows, validation)
    np.testing.assert_allclose(fitted.probabilities, best.predict_proba(x[test]), atol=1e-6)
    expected = best.predict_proba(x[validation])
    np.testing.assert_allclose(fitted.validation.probabilities, expected, atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        "model=svm",
        "model=ridge",
        "model=ensemble model.max_windows=30",
        "model=riemann feature=covariance",
        "model=sklearn model.estimator._target_=sklearn.naive_bayes.GaussianNB",
    ],
)
def test_with_its_settings_fixed_a_model_is_that_of_a_study_without_the_validation_subject(model):
    planned = planned_run(*FIXED, "split.validation=2", *model.split())
    (fitted,) = cross_validate(planned, FitOptions(validate=True))
    assert set(fitted.validation.rows) <= set(rows_of(planned, 2))
    without = planned_run(*FIXED, "dataset.exclude=2", *model.split())
    (expected,) = cross_validate(without, FitOptions(chosen={"pooled": fitted.chosen}))
    np.testing.assert_allclose(fitted.probabilities, expected.probabilities, atol=1e-4)


def test_a_network_is_served_the_listed_subject_for_validation_and_not_for_training():
    words = [*FIXED, *NETWORK, "split.validation=2", "model.patience=null"]
    data = eegemo.EEGDataModule(eegemo.configure(*words))
    train, validation = rows_of(data.planned, 3, 4), rows_of(data.planned, 2)
    x = data.windows.x
    served = np.concatenate([batch[0].flatten(1) for batch in data.val_dataloader()])
    varies = x[train].std(axis=0) > 1e-4
    expected = StandardScaler().fit(x[train]).transform(x[validation])
    np.testing.assert_allclose(served[:, varies], expected[:, varies], atol=1e-3)
    assert sum(len(batch[1]) for batch in data.train_dataloader()) == len(train)
    with pytest.raises(eegemo.UserError, match="its own validation set"):
        eegemo.EEGDataModule(data.experiment, validation_share=0.3)


@pytest.mark.slow
def test_validating_on_the_test_windows_keeps_their_best_epoch_and_is_flagged(tmp_path):
    words = [*FIXED, *NETWORK, "split.validation=test", "model.epochs=5", "model.lr=0.02"]
    with pytest.warns(eegemo.DataWarning, match="leaky. The test windows also validate"):
        run = evaluate(tmp_path, *words, "model.patience=null")
    curves = np.genfromtxt(tmp_path / "curves.csv", delimiter=",", names=True)
    is_right = run.predictions["label"] == run.predictions["predicted"]
    assert np.ptp(curves["val_accuracy"]) > 0
    assert is_right.mean() == pytest.approx(curves["val_accuracy"].max(), abs=1e-4)
    assert "leaky" in run.flags
    assert run.results["leaks"] == ["validation"]
    assert run.results["validation_metrics"] is None
    assert run.results["shares"] == {"train": 0.6, "validation": 0, "test": 0.4}
    assert "chosen on the test windows" in methods_of(run)
    with pytest.raises(eegemo.UserError, match="the validation score is the test score"):
        validation_score(run)


@pytest.mark.filterwarnings("ignore::eegemo.core.errors.DataWarning")
def test_the_audit_avoids_validating_on_the_test_windows():
    words = [*DATA, "model=ridge", "split=first_trials", "split.train_trials=4", "split.seed=7"]
    leaky = planned_run(*words, "split.validation=test", "audit.retrain=false")
    plan = plan_audit(leaky.experiment, leaky.windows, None, Listener())
    assert plan.avoided_leaks == ["validation"]
    assert not plan.leak_free.experiment.flags["leaky"]
    assert plan.window_split.seed == 7
    for fold, leak_free_fold in zip(leaky.folds, plan.leak_free.folds, strict=True):
        np.testing.assert_array_equal(fold.validation, leak_free_fold.test)
        assert len(leak_free_fold.validation) == 0

    # Predictions that were chosen for these labels cannot be held fixed in a permutation test.
    tested = np.sort(np.concatenate([fold.test for fold in leaky.folds]))
    assert permutation_test(leaky, leaky.windows.labels[tested]).p_value == 1
    assert permutation_test(plan.leak_free, leaky.windows.labels[tested]).p_value < 0.05


def test_a_clip_that_validates_and_is_tested_raises_the_flag():
    experiment = eegemo.configure(
        *DATA, "model=knn", "split=fixed", "split.unit=trial", "split.test=[11,12]"
    )
    windows = experiment.windows()
    trials = windows.table["trial"]
    clips = trials.replace({11: 9, 12: 10}).astype(str)
    windows = replace(windows, table=windows.table.assign(stimulus=clips, label=trials % 2))
    validating = experiment.replace(split={"validation": ("9", "10")})
    assert plan_run(validating, windows).experiment.flags["same_stimuli"]


def test_a_calibration_trial_does_not_validate_beside_its_own_subject():
    words = [*DATA, "model=knn", "normalize=calibration", "split=fixed", "split.unit=trial"]
    planned = planned_run(*words, "split.test=[11,12]", "split.validation=[1,10]")
    data = planned.scale(planned.folds[0])
    assert set(planned.windows.table["trial"].iloc[data.validation_rows]) == {10}


def drawn_windows(*words):
    """Return each fold's training, test, validation and inner validation windows."""
    planned = planned_run(*DATA, "model=knn", *words)
    drawn = []
    for fold in planned.folds:
        seen = planned.scale(fold).seen
        drawn += [fold.train, fold.test, seen.validation_split(0.2)[1]]
        drawn += [rows for _, rows in seen.validation_folds(3)]
        drawn.append(seen.thinned(20).table.index)
    return [list(rows) for rows in drawn], [fold.seed for fold in planned.folds]


@pytest.mark.parametrize("split", ["holdout", "kfold_people", "per_class"])
def test_the_splits_seed_draws_what_the_runs_seed_would_and_leaves_it_the_models(split):
    usual, usual_seeds = drawn_windows(f"split={split}", "seed=3")
    pinned, pinned_seeds = drawn_windows(f"split={split}", "seed=1", "split.seed=3")
    other, other_seeds = drawn_windows(f"split={split}", "seed=1")
    assert pinned == usual != other
    assert pinned_seeds == other_seeds != usual_seeds


def test_shuffled_windows_validate_but_never_those_of_the_test_subject():
    words = [*DATA, *NETWORK, "split=loso", "split.validation_unit=window"]
    data = eegemo.EEGDataModule(eegemo.configure(*words), fold=1)
    table = data.windows.table.iloc[data.scaled.seen_rows]
    validating = table.iloc[data.batches.rows["validation"]]
    assert len(validating) == pytest.approx(0.2 * len(table), abs=1)
    assert set(validating["subject"].astype(int)) == {2, 3, 4, 5}
    assert validating.groupby(["subject", "trial"]).size().min() < 4  # of a trial's four windows
    assert "leaky" not in data.flags


@pytest.mark.parametrize("word", ["split.validation=test", "split.validation_unit=window"])
def test_a_tuner_refuses_a_leaky_validation_score(word):
    with pytest.raises(eegemo.UserError, match=f"With {word}"):
        Tuning().admit(eegemo.configure(*FIXED, "model=knn", word))


@pytest.mark.parametrize(
    ("words", "key"),
    [
        ("split.validation=2 model.validation_share=0.3", "model.validation_share"),
        ("split.validation_unit=window model.patience=null", "split.validation_unit"),
    ],
)
def test_a_key_on_validation_that_has_no_effect_is_named(words, key):
    with pytest.warns(eegemo.DataWarning, match=f"{key} is not used"):
        planned_run(*FIXED, *NETWORK, *words.split())


@pytest.mark.slow
def test_a_run_by_session_records_its_protocol_and_resumes(tmp_path):
    words = [*DATA, "model=svm", "split=per_class", "split.by_session=true", "split.seed=2024"]
    words += ["dataset.n_trials=20", "dataset.subjects=[1,2]"]
    run = evaluate(tmp_path, *words)
    assert run.results["shares"] == {"train": 0.6, "validation": 0.2, "test": 0.2}
    assert len(run.results["cells"]) == 4
    assert "The score on the validation set chose C and gamma." in methods_of(run)
    assert "per subject and session (seed 0, and seed 2024 for the split)" in methods_of(run)
    assert Tuning().optimism(run) is None
    assert evaluate(tmp_path, *words).predictions.equals(run.predictions)
    with pytest.raises(eegemo.UserError, match=r"split\.seed"):
        evaluate(tmp_path, *words, "split.seed=1")


@pytest.mark.slow
def test_a_saved_model_counts_its_validation_subject_as_seen(cli):
    cli("train", *FIXED, "split.validation=2", "model=ridge", "out=run").ok()
    words = [word for word in DATA if not word.startswith("feature")]
    assert "LEAKY" in cli("score", "run", *words, "dataset.subjects=2").ok().out
    assert "LEAKY" not in cli("score", "run", *words, "dataset.subjects=5").ok().out
