"""normalize=calibration and normalize=session."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import zscore

import eegemo
from eegemo.data.windows import Windows
from eegemo.experiment.fold_scaler import FoldScaler
from eegemo.features.base import Block, Layout
from eegemo.splits.calibration import Calibration
from eegemo.splits.grouping import TRIAL_KEY
from tests.support.folds import fit_folds
from tests.support.windows import make_table, vector_layout

SPLITS = ["kfold_people", "loso", "holdout", "kfold", "kfold_pooled", "session", "holdout_windows"]


def table_of(*subjects, windows=2):
    """A subject for each string of labels, such as "0010"."""
    rows = []
    for subject, labels in enumerate(subjects):
        for trial, label in enumerate(labels, 1):
            for start in range(windows):
                rows.append((str(subject), "1", trial, float(start), int(label), None, None, None))
    return pd.DataFrame(
        rows, columns=[*TRIAL_KEY, "start", "label", "stimulus", "link", "recording"]
    )


def roles(table, trials=1):
    """A letter for each trial: it calibrates, is scored, or neither."""
    found = Calibration.of(table, trials)
    letters = np.where(found.used, "c", np.where(found.scored, "s", "-"))
    return "".join(letters[table["start"] == 0])


def windows_of(table, effect=1.0, offset=3.0, seed=0):
    """Six values with a class effect, an offset per subject and a smaller one per sitting."""
    rng = np.random.default_rng(seed)
    subjects = table["subject"].factorize()[0]
    sessions = table.groupby(["subject", "session"]).ngroup().to_numpy()
    x = rng.normal(size=(len(table), 6)) + effect * table[["label"]].to_numpy()
    x += offset * (rng.normal(size=(99, 1))[subjects] + 0.1 * rng.normal(size=(99, 6))[sessions])
    return Windows(x.astype(np.float32), table, vector_layout(6), ("a", "b"))


def configure(normalize, *words):
    keys = dict(word.split("=") for word in ("feature=de", "model=logreg", *words))
    return eegemo.configure(f"normalize={normalize}", *map("=".join, keys.items()))


def answers(experiment, windows, folds):
    return np.concatenate([fit.probabilities for fit in fit_folds(experiment, windows, folds)])


@pytest.mark.parametrize(
    ("labels", "trials", "expected"),
    [
        ("010110", 1, "ccssss"),
        ("000101", 1, "c--css"),
        ("0210210", 1, "cccssss"),
        ("0001101", 2, "cc-ccss"),
    ],
)
def test_only_trials_after_the_calibration_are_scored(labels, trials, expected):
    assert roles(table_of(labels), trials) == expected


def test_first_goes_by_session_and_then_by_position_where_it_is_known():
    table = table_of("001101")
    assert roles(table.assign(position=7 - table["trial"])) == "sssscc"
    assert roles(table.assign(position=None)) == "c-csss"
    early = table["trial"] <= 3
    assert roles(table.assign(session=np.where(early, "ses-10", "ses-2"))) == "sssccs"
    assert roles(table.assign(session=np.where(early, "pre", "post"))) == "c-csss"


def test_a_trial_that_shares_signal_with_the_calibration_is_not_scored():
    table = table_of("010101")
    assert roles(table.assign(link=table["trial"].map({2: "a", 4: "a", 5: "b"}))) == "ccs-ss"


@pytest.mark.slow
@pytest.mark.parametrize("split", SPLITS)
def test_the_labels_of_scored_trials_decide_nothing(split):
    experiment = configure("calibration", f"split={split}", "model.C=1")
    table = make_table(3, trials=8)
    calibration = experiment.calibration_of(table)
    folds = experiment.plan(table).folds
    firsts = table.groupby(["subject", "label"]).cumcount() < 3
    assert calibration.used.tolist() == firsts.tolist()
    assert not any(firsts[fold.test].any() for fold in folds)

    windows = windows_of(table)
    for fold in folds[:3]:
        changed = table.copy()
        trials = table.groupby(TRIAL_KEY).ngroup()
        scored = trials.isin(trials[fold.test]) if "windows" not in split else fold.test
        changed.loc[scored, "label"] = 1 - table["label"][scored]
        other = Windows(windows.x, changed, windows.layout, windows.classes)
        if "windows" not in split:  # there, a trial's other windows are trained on
            assert np.array_equal(experiment.calibration_of(changed).scored, calibration.scored)
        assert np.array_equal(*(answers(experiment, each, [fold]) for each in (windows, other)))


def test_a_scored_window_has_no_part_in_any_other_windows_answer():
    experiment = configure("calibration", "split=loso")
    windows = windows_of(make_table())
    fold = experiment.plan(windows.table).folds[0]
    before = answers(experiment, windows, [fold])
    windows.x[fold.test[1:]] = 1e6
    assert np.array_equal(answers(experiment, windows, [fold])[0], before[0])


def test_subjects_are_scaled_by_their_calibration_in_training_and_test_alike():
    experiment = configure("calibration", "split=loso")
    windows = windows_of(table_of("0101", "1100"))
    fold = experiment.plan(windows.table).folds[0]
    data = FoldScaler(experiment, windows).scale(fold)
    x = windows.x
    train = x[8:] - x[[8, 9, 12, 13]].mean(axis=0)
    expected = (x[4:8] - x[:4].mean(axis=0) - train.mean(axis=0)) / train.std(axis=0)
    np.testing.assert_allclose(data.train.x, zscore(train), atol=1e-4)
    np.testing.assert_allclose(data.test_x, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "model"), [("raw", "knn"), ("covariance", "knn"), ("covariance", "riemann")]
)
def test_a_saved_scaler_calibrates_as_the_run_did_and_removes_a_gain(kind, model):
    table = table_of("0101", "1100", "0110")
    rng = np.random.default_rng(0)
    signals = rng.normal(size=(len(table), 1, 3, 20))
    values = signals if kind == "raw" else signals @ signals.mT
    layout = Layout(tuple("abc"), 128, (Block(kind, kind, values.shape[1:]),))
    x = values.reshape(len(table), -1).astype(np.float32)
    experiment = configure("calibration", "split=loso", "feature=covariance", f"model={model}")
    fold = experiment.plan(table).folds[0]
    data = FoldScaler(experiment, Windows(x, table, layout, ("a", "b"))).scale(fold)
    calibrated = data.scaler.fit_transform(9 * x[:4])[0]
    assert data.scaler.needs_calibration and not calibrated.needs_calibration
    np.testing.assert_allclose(calibrated.transform(9 * x[4:8]), data.test_x, atol=5e-3)
    assert np.allclose(data.train.x.std(), 1) == (model == "knn")


def test_under_session_the_test_labels_decide_nothing():
    experiment = configure("session", "split=loso")
    windows = windows_of(make_table())
    fold = experiment.plan(windows.table).folds[0]
    before = answers(experiment, windows, [fold])
    windows.table.loc[fold.test, "label"] = 1 - windows.labels[fold.test]
    assert np.array_equal(answers(experiment, windows, [fold]), before)


def test_session_scales_each_sitting_by_its_own_windows():
    experiment = configure("session", "split=loso")
    windows = windows_of(make_table())
    data = FoldScaler(experiment, windows).scale(experiment.plan(windows.table).folds[0])
    expected = np.concatenate([zscore(windows.x[:30]), zscore(windows.x[30:60])])
    np.testing.assert_allclose(data.test_x, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("normalize", ["calibration", "session"])
def test_a_subjects_offset_is_removed_and_noise_stays_at_chance(normalize):
    table = make_table(12, trials=20)

    def accuracy(mode, effect):
        experiment = configure(mode, "split=kfold_people", "model.C=1")
        folds = experiment.plan(table).folds
        found = answers(experiment, windows_of(table, effect), folds).argmax(axis=1)
        return np.mean(found == table["label"][np.concatenate([fold.test for fold in folds])])

    assert accuracy(normalize, 1.0) > 0.75 > 0.65 > accuracy("train", 1.0)
    assert accuracy(normalize, 0.0) == pytest.approx(0.5, abs=0.04)


def test_someone_who_cannot_be_calibrated_is_trained_on_and_named():
    table = table_of("0101", "0000", "0001", "1010")
    plan = configure("calibration", "split=loso").plan(table)
    assert {subject["subject"]: subject["reason"] for subject in plan.left_out} == {
        "1": "they do not have 1 trial of every class",
        "2": "no trial follows their calibration",
    }
    assert [(len(fold.train), len(fold.test)) for fold in plan.folds] == [(24, 4), (24, 4)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("normalize", "table", "message"),
    [
        ("calibration", table_of("01", "01"), "nothing to test: no trial follows"),
        ("calibration", table_of("000111", "000111"), "all have one class"),
        ("calibration", table_of("0101", "0101", windows=1), "fewer than 4 windows"),
        ("session", table_of("01", "01").eval("session = label"), "only one class"),
    ],
)
def test_what_leaves_no_honest_score_is_refused(normalize, table, message):
    with pytest.raises(eegemo.UserError, match=message):
        configure(normalize, "split=loso").plan(table)


def test_eegmat_has_nothing_left_to_test(cli, real_data):
    words = ["dataset=eegmat", f"dataset.root={real_data / 'eegmat'}", "dataset.subjects=[2,3]"]
    refusal = cli("train", *words, "feature=de", "model=knn", "normalize=calibration").refusal()
    assert "leaves nothing to test" in refusal


def test_on_sam_40_a_calibration_gains_three_points_on_the_same_trials(real_data):
    words = ["experiment=recommended", "dataset=sam40", f"dataset.root={real_data / 'sam40'}"]
    words += ["dataset.target=task", "dataset.tasks=[relax,arithmetic]"]
    plain, calibrated = (
        eegemo.configure(*words, f"normalize={m}") for m in ("train", "calibration")
    )
    with warnings.catch_warnings(action="ignore", category=eegemo.DataWarning):
        windows = plain.windows()  # this copy is z-scored, so its amplitudes are warned of
    folds = calibrated.plan(windows.table).folds
    truth = windows.labels[np.concatenate([fold.test for fold in folds])]
    before, after = (answers(each, windows, folds).argmax(axis=1) for each in (plain, calibrated))
    assert len(truth) == 20 * 4 * 8
    assert np.mean(after == truth) >= np.mean(before == truth) + 0.03
