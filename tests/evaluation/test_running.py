"""`normalize=running` in training: its numbers, what it may see, and its traps."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import eegemo
from benchmarks.running_traps import NEW_SUBJECTS, run, simulate
from eegemo.data.windows import Windows
from eegemo.evaluation.tuning import Tuning
from eegemo.experiment.planning import plan_run
from eegemo.experiment.running_traps import describe_running, running_facts
from eegemo.features.base import Block, Layout
from eegemo.reporting.caveats import caveats
from eegemo.reporting.running_figure import scores_by_time

pytestmark = pytest.mark.filterwarnings("ignore::eegemo.DataWarning")

RUNNING = "model=ridge normalize=running window.seconds=3"


def mixed(rng):
    return rng.permutation([0, 1] * 3)


def plan(windows, words=NEW_SUBJECTS):
    return plan_run(eegemo.configure(*RUNNING.split(), *words.split()), windows)


def with_block(windows, kind, x):
    layout = Layout(("a", "b", "c"), 128.0, (Block("made", kind, x.shape[1:]),))
    return Windows(x.reshape(len(x), -1).astype(np.float32), windows.table, layout, windows.classes)


def slowly(values, table, fold, prior_windows):
    """The training and the test windows as the manual describes them, one at a time."""
    subjects = table["subject"].to_numpy()
    train = np.array(
        [
            values[row] - values[fold.train][subjects[fold.train] == subjects[row]].mean(axis=0)
            for row in fold.train
        ]
    )
    test = []
    times = list(zip(table["position"], table["start"], strict=True))
    for row in fold.test:
        so_far = [
            other
            for other in fold.test
            if subjects[other] == subjects[row] and times[other] <= times[row]
        ]
        total = prior_windows * values[fold.train].mean(axis=0) + values[so_far].sum(axis=0)
        test.append(values[row] - total / (prior_windows + len(so_far)))
    return train / train.std(axis=0), np.array(test) / train.std(axis=0)


@pytest.mark.parametrize("split", [NEW_SUBJECTS, "split=kfold_pooled split.folds=3"])
def test_both_sides_equal_a_plain_loop(split):
    windows = simulate(0, mixed, 3, values=4)
    windows.table["position"] = 7 - windows.table["position"]  # Time is not the order of the rows.
    planned = plan(windows, f"{split} running.prior_seconds=12")
    for fold in planned.folds[:2]:
        data = planned.scale(fold)
        train, test = slowly(windows.x.astype(float), windows.table, fold, prior_windows=4)
        np.testing.assert_allclose(data.train.x, train, atol=1e-4)
        np.testing.assert_allclose(data.test_x, test, atol=1e-4)


@pytest.mark.slow
def test_covariances_are_centred_in_the_training_sets_tangent_space():
    from pyriemann.geometry.mean import mean_riemann

    windows = simulate(0, mixed, 2, values=24)
    signal = windows.x.reshape(-1, 3, 8).astype(float)
    covariances = signal @ signal.swapaxes(1, 2) / 8
    planned = plan(with_block(windows, "covariance", covariances[:, None]))
    fold = planned.folds[0]
    whitening = linalg.inv(linalg.sqrtm(mean_riemann(covariances[fold.train])))
    tangent = np.array([linalg.logm(whitening @ c @ whitening).ravel() for c in covariances])
    _, test = slowly(tangent, windows.table, fold, prior_windows=20)
    np.testing.assert_allclose(planned.scale(fold).test_x, test, atol=0.02)


def test_raw_signal_loses_a_new_subjects_gain():
    windows = simulate(0, mixed, 8, values=1)
    signal = np.random.default_rng(0).normal(5, 10, (len(windows.x), 1, 3, 64))
    fold = plan(windows).folds[0]
    signal[fold.test] *= 4
    words = f"{NEW_SUBJECTS} running.prior_seconds=3"
    data = plan(with_block(windows, "raw", signal), words).scale(fold)
    is_late = windows.table["trial"].to_numpy()[fold.test] == 6
    assert data.train.x.std() == pytest.approx(1, abs=0.01)
    assert data.test_x[is_late].std() == pytest.approx(1, abs=0.05)
    assert data.test_x[is_late].mean() == pytest.approx(0, abs=0.05)


def test_a_value_that_varies_only_between_subjects_is_not_amplified():
    windows = simulate(0, mixed, 3, values=2)
    rounding = 1e-7 * np.random.default_rng(0).standard_normal(len(windows.x))
    windows.x[:, 0] = 1 + windows.table["subject"].factorize()[0] / 10 + rounding
    planned = plan(windows)
    assert not planned.scale(planned.folds[0]).test_x[:, 0].any()


def test_the_prior_counts_seconds_whatever_the_step():
    def last_window(overlap, n_windows):
        windows = simulate(0, lambda rng: [0, 1], n_windows, values=1)
        fold = plan(windows).folds[0]
        windows.x[:] = windows.labels[:, None]
        windows.x[fold.test] = 10
        return plan(windows, f"{NEW_SUBJECTS} window.overlap={overlap}").scale(fold).test_x[-1, 0]

    # After 60 s, half of an offset of 9.5 is left. The training windows have an SD of 0.5.
    assert last_window(0, 10) == pytest.approx(9.5)
    assert last_window(0.75, 40) == pytest.approx(9.5)


@pytest.mark.parametrize("seed", range(6))
def test_no_window_depends_on_a_later_one_nor_training_on_a_test_window(seed):
    rng = np.random.default_rng(seed)
    split = [NEW_SUBJECTS, "split=kfold_pooled split.folds=3", "split=kfold split.folds=3"]
    windows = simulate(seed, mixed, 4, values=24)
    if seed % 2:
        signal = windows.x.reshape(-1, 1, 3, 8)
        windows = with_block(windows, "covariance", signal @ signal.swapaxes(2, 3))
    planned = plan(windows, split[seed % 3])
    fold = planned.folds[rng.integers(len(planned.folds))]
    time = (100 * windows.table["position"] + windows.table["start"]).to_numpy()[fold.test]
    is_later = time > np.quantile(time, rng.uniform(0.2, 0.6))
    x = windows.x.copy()
    x[fold.test[is_later]] *= 50

    before = planned.scale(fold)
    after = planned.with_windows(replace(windows, x=x)).scale(fold)
    np.testing.assert_array_equal(after.train.x, before.train.x)
    np.testing.assert_array_equal(after.test_x[~is_later], before.test_x[~is_later])
    assert not np.allclose(after.test_x[is_later], before.test_x[is_later])


def test_validation_subjects_are_followed_as_test_subjects_are():
    windows = simulate(0, mixed, 3, values=4)
    validating = plan(windows, "split=fixed split.test=[s0] split.validation=[s1]")
    swapped = plan(windows, "split=fixed split.test=[s1] split.validation=[s0]")
    seen = validating.scale(validating.folds[0]).seen
    tested = swapped.scale(swapped.folds[0]).test_x
    np.testing.assert_array_equal(seen.x[seen.validating], tested)


def test_it_gains_on_subjects_with_an_offset():
    windows = simulate(0, mixed, 20, effect=0.3)
    plain = run(f"model=ridge {NEW_SUBJECTS}", windows, 0)[2].mean
    running = run(f"model=ridge {NEW_SUBJECTS} normalize=running", windows, 0)[2].mean
    assert running > plain + 0.05


@pytest.mark.parametrize(
    ("order", "words", "leaks"),
    [
        (lambda rng: [0, 1], "", ("clock",)),
        (lambda rng: [0, 1, 2, 3] * 2, "", ("clock",)),
        (lambda rng: [0, 1], "running.order=random", ()),
        (lambda rng: [0, 1], "normalize=train", ()),
        (lambda rng: rng.permutation(2), "", ()),
        (lambda rng: [0, 1] * 15, "", ()),  # The classes hardly differ in their time.
    ],
)
def test_one_order_for_everyone_is_leaky(order, words, leaks):
    planned = plan(simulate(0, order, 20, values=2), f"{NEW_SUBJECTS} {words}")
    assert planned.leaks == leaks
    assert planned.experiment.flags["leaky"] == bool(leaks)


@pytest.mark.parametrize(("order", "leaks"), [(mixed, ()), (lambda rng: [0, 1] * 2, ("clock",))])
def test_a_job_of_one_fold_has_the_whole_runs_flag(order, leaks):
    windows = simulate(0, order, 20, values=2)
    for fold in range(1, 5):
        assert plan(windows, f"split=loso split.only_fold={fold}").leaks == leaks


@pytest.mark.parametrize(
    ("names", "first", "is_told"),
    [
        (["day10", "day2"], "day2", False),
        (["03.02.2026", "28.01.2026"], "28.01.2026", False),
        (["2026-02-03", "2026-01-28"], "2026-01-28", False),
        (["03/02/2026", "28/01/2026"], "03/02/2026", True),
        (["pre", "post"], "pre", True),
    ],
)
def test_sessions_go_by_their_names_and_a_guess_is_told(names, first, is_told):
    windows = simulate(0, mixed, 2, values=2)
    table = windows.table
    table["session"] = np.where(table["trial"] <= 3, *names)
    planned = plan(windows)
    earliest = planned.experiment.timeline(table).ranks.argmin()
    facts = running_facts(planned.experiment, table, planned.folds)
    assert table["session"][earliest] == first
    assert any(f"order: {first} and" in text for text in describe_running(**facts)) == is_told


def test_subjects_of_one_class_are_refused():
    windows = simulate(0, lambda rng: [rng.integers(2)] * 2, 3, values=2)
    with pytest.raises(eegemo.UserError, match="normalize=running would erase"):
        plan(windows)


def as_trials(windows, with_position=True):
    table = windows.table
    return eegemo.Trials.from_features(
        windows.x,
        table["label"].tolist(),
        subject=table["subject"].tolist(),
        trial=table["trial"].tolist(),
        position=table["position"].tolist() if with_position else None,
        seconds=3,
    )


def configure(data, folder, *words):
    keys = ["model=ridge", "normalize=running", *NEW_SUBJECTS.split(), "report=false"]
    return eegemo.configure(*keys, f"out={folder}", *words, data=data)


@pytest.mark.slow
def test_a_run_scores_every_window_and_says_what_it_did(tmp_path):
    windows = simulate(0, mixed, 4, values=4)
    known = eegemo.evaluate(configure(as_trials(windows), tmp_path / "known", "report=true"))
    assert known.flags == ["adaptive"]
    assert known.predictions["elapsed"].tolist() == list(range(0, 72, 3)) * 18
    assert not any("running mean" in sentence for sentence in caveats(known))
    page = (known.folder / "report.html").read_text("utf-8")
    assert "as the running mean settles" in page
    assert "counted as 60 s" in page

    unknown = eegemo.evaluate(configure(as_trials(windows, False), tmp_path / "unknown"))
    assert any("took them by their numbers" in sentence for sentence in caveats(unknown))
    pd.testing.assert_frame_equal(unknown.predictions, known.predictions)


def test_a_long_stay_is_told_of(tmp_path):
    windows = simulate(0, lambda rng: rng.permutation(2), 60, values=2)
    result = eegemo.evaluate(configure(as_trials(windows), tmp_path))
    # Of each subject's 360 s, those from 60 s to 180 s have lost over half of their contrast.
    assert result.summary.running.faded_share == pytest.approx(1 / 3, abs=1e-3)
    assert any("In 33% of the test windows" in sentence for sentence in caveats(result))


@pytest.mark.slow
def test_the_datamodule_follows_its_test_subjects_and_names_the_order():
    windows = simulate(0, mixed, 4, values=4)
    keys = ["model=module", "model.network._target_=torch.nn.LazyLinear", *NEW_SUBJECTS.split()]
    keys += ["+model.network.out_features=2", "normalize=running"]
    experiment = eegemo.configure(*keys, data=as_trials(windows, False))
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = eegemo.EEGDataModule(experiment, fold=1)
        data.setup("test")
        x = np.concatenate([batch[0].flatten(1) for batch in data.test_dataloader()])
    assert data.flags == ["adaptive"]
    assert any("by their numbers" in str(warning.message) for warning in caught)
    _, expected = slowly(windows.x.astype(float), windows.table, data.scaled.fold, 20)
    np.testing.assert_allclose(x, expected, atol=1e-4)


@pytest.mark.slow
def test_an_audit_takes_random_orders_in_place_of_one(tmp_path):
    windows = simulate(0, lambda rng: [0, 1] * 2, 20, values=4)
    experiment = configure(as_trials(windows), tmp_path, "audit.permutations=19")
    audit = eegemo.audit_leakage(experiment)
    assert audit.summary.avoided_leaks == ["clock"]
    assert audit.summary.adaptive
    assert audit.runs["sound_split"].flags == ["adaptive"]
    assert "random order" in audit.summary.sound_protocol


@pytest.mark.slow
def test_a_saved_model_that_is_scored_on_one_order_is_leaky(tmp_path, capsys):
    from eegemo.cli.main import main

    rng = np.random.default_rng(0)
    for subject in range(1, 7):
        for trial, label in enumerate(["rest", "task"], start=1):
            signal = rng.normal(0, 10, (2, 60 * 128))
            path = tmp_path / f"{subject}_{trial}_{label}.npz"
            np.savez(path, data=signal, channels=["Cz", "Pz"], sfreq=128)
    study = ["dataset=folder", f"dataset.root={tmp_path}", "report=false"]
    study.append("dataset.pattern='{subject}_{trial}_{label}.npz'")
    keys = [*RUNNING.split(), "feature=de", "split=loso", "save=final", "dataset.subjects=[1,2,3]"]
    trained = eegemo.evaluate(eegemo.configure(*study, *keys, f"out={tmp_path / 'run'}"))
    main(
        [
            "score",
            str(trained.folder),
            *study,
            "dataset.subjects=[4,5,6]",
            f"out={tmp_path / 'new'}",
        ]
    )

    scored = eegemo.load_run(tmp_path / "new")
    assert scored.flags == ["leaky", "adaptive"]
    assert scored.predictions["elapsed"].tolist() == list(range(0, 120, 3)) * 3
    printed = " ".join(capsys.readouterr().out.split())
    assert "can score by the time alone" in printed
    assert "trained on some of these subjects" not in printed


def test_a_tuner_may_choose_the_prior_only_on_followed_subjects():
    def admit_two_priors(*words):
        tuning = Tuning()
        for seconds in (30, 60):
            tuning.admit(eegemo.configure(*words, f"running.prior_seconds={seconds}"))

    keys = ["model=ridge", "normalize=running"]
    admit_two_priors(*keys, "split=fixed", "split.test=[1]", "split.validation=[2]")
    with pytest.raises(eegemo.UserError, match="cannot choose normalize"):
        admit_two_priors(*keys, "split=kfold_people")


def test_the_score_over_time_weighs_classes_equally():
    predictions = pd.DataFrame(
        {"elapsed": [0, 0, 0, 0, 3, 3], "label": list("aaabaa"), "predicted": list("aaaaab")}
    )
    scores = scores_by_time(predictions)
    assert scores[["start", "score", "n_classes"]].to_numpy().tolist() == [[0, 0.5, 2], [3, 0.5, 1]]
