"""Which windows `window.sequence` joins, and on which side of a split they fall."""

import numpy as np
import pytest

import eegemo
from eegemo import DataWarning, Recording, UserError
from eegemo.datasets.base import Dataset, Source, Trial
from eegemo.experiment.planning import plan_run
from tests.support.sequences import CHANNELS, KEYS, SFREQ, circling

pytestmark = pytest.mark.filterwarnings("ignore::eegemo.DataWarning")


def numbered(lengths=(9,) * 12, n_subjects=2):
    """Return features that hold 100 × their trial's index + their window's index."""
    lengths = np.tile(lengths, n_subjects)
    trials = np.repeat(np.arange(len(lengths)), lengths)
    numbers = 100.0 * trials + np.concatenate([np.arange(length) for length in lengths])
    subjects = trials // (len(lengths) // n_subjects)
    return eegemo.Trials.from_features(numbers[:, None], trials % 2, subject=subjects, trial=trials)


def linear(input_shape, n_classes):
    from torch import nn

    return nn.Sequential(nn.Flatten(), nn.Linear(int(np.prod(input_shape)), n_classes))


def served(data):
    """Return the training, validation and test inputs, each shaped (sequences, length, size)."""
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    return [np.concatenate([x.flatten(2).numpy() for x, _ in loader]) for loader in loaders]


@pytest.mark.parametrize(
    "split",
    [
        "split=holdout",
        "split=loso",
        "split.unit=window",
        "split=kfold split.folds=3 split.unit=window",
        "split.validation_unit=window",
        "split=fixed split.unit=trial split.test=[1,2,13,14] split.validation=[3,4,15,16]",
    ],
)
def test_sequences_are_consecutive_and_the_sides_share_no_window(split):
    words = ["window.sequence=4", "normalize=none", "split.pooled=true", *split.split()]
    data = eegemo.EEGDataModule(eegemo.configure(*words, data=numbered(), model=linear))
    train, validation, test = (inputs[..., 0] for inputs in served(data))
    for inputs in (train, validation, test):
        assert inputs.shape[1] == 4 and (np.diff(inputs) == 1).all()
    assert not set(train.flat) & set(validation.flat)
    assert not set(test.flat) & {*train.flat, *validation.flat}
    assert data.test_windows["start"].tolist() == (test[:, -1] % 100).tolist()
    if "window" not in split:
        assert len(train) + len(validation) + len(test) == 24 * 6


def test_the_final_model_validates_on_windows_that_it_does_not_train_on():
    words = ["window.sequence=4", "split.validation_unit=window"]
    experiment = eegemo.configure(*words, data=numbered())
    planned = plan_run(experiment, experiment.windows())
    assert set(planned.windows.x[planned.all_training_rows(), 0] % 100) == {3, 7}


class Faulty(Dataset):
    """Trials of 14 s. The first has a spike at 3 s, silence at 7 s and a break at 11 s."""

    name = "faulty"

    def find_sources(self):
        return [Source("1")]

    def read(self, source):
        rng = np.random.default_rng(0)
        for number in (1, 2):
            data = rng.normal(0, 10, (4, 14 * SFREQ))
            breaks = []
            if number == 1:
                data[0, 3 * SFREQ + 60] = 5000
                data[:, 7 * SFREQ : 8 * SFREQ] = 0
                breaks = [11 * SFREQ]
            yield Trial(Recording(data, CHANNELS, SFREQ, breaks=breaks), number, label=str(number))


def test_a_rejected_window_a_silent_one_a_break_and_a_trials_end_each_end_a_sequence():
    words = ["feature=de", "feature.baseline=none", "window.reject=1000", "window.sequence=3"]
    arrays = eegemo.load_features(eegemo.configure(*words).replace(dataset=Faulty()))
    in_first_trial = arrays["trial"][arrays["sequences"]] == 1
    assert (in_first_trial.all(axis=1) == in_first_trial.any(axis=1)).all()
    starts = arrays["start"][arrays["sequences"]][in_first_trial[:, 0]]
    assert starts.tolist() == [[0, 1, 2], [4, 5, 6], [8, 9, 10], [11, 12, 13]]


def test_a_short_trial_is_reported_and_leaves_the_folds_as_they_are():
    trials = numbered(lengths=(2, *[5] * 11))
    plans = []
    for length in (1, 4):
        words = [f"window.sequence={length}", "split=kfold", "split.folds=3"]
        experiment = eegemo.configure(*words, data=trials)
        windows = experiment.windows()
        folds = plan_run(experiment, windows).folds
        plans.append([set(windows.x[fold.test, 0] // 100) - {0, 12} for fold in folds])
    assert plans[0] == plans[1]
    assert [row["reason"] for row in windows.left_out] == ["it holds no 4 consecutive windows"] * 2
    assert "4 of 114 windows, among them all those of 2 trials" in windows.warnings[-1]
    assert windows.class_counts()["0"] == {"trials": 10, "windows": 50}


@pytest.mark.parametrize("unit", ["trial", "window"])
def test_a_subject_with_no_sequence_is_left_out_by_name(unit):
    lengths = [2] * 6 + [8] * 6
    trials = np.repeat(np.arange(12), lengths)
    x = np.arange(len(trials), dtype=float)[:, None]
    data = eegemo.Trials.from_features(x, trials % 2, subject=trials // 6, trial=trials)
    experiment = eegemo.configure("window.sequence=4", f"split.unit={unit}", data=data)
    with pytest.warns(DataWarning, match="Subject 0 is left out: .* sequence of 4 windows"):
        planned = plan_run(experiment, experiment.windows())
    assert [fold.subject for fold in planned.folds] == ["1"]


@pytest.mark.parametrize(
    ("words", "lengths", "message"),
    [
        ("window.sequence=10", (9,) * 12, "No trial holds window.sequence=10 .* the most is 9"),
        ("window.sequence=4", (9, 2) * 6, "Only one class has trials that hold 4"),
        ("window.sequence=4 split=kfold split.folds=2", (9, 9, 2, 2), "Too few trials hold"),
        ("window.sequence=0", (9,) * 12, "window.sequence"),
    ],
)
def test_a_length_that_the_trials_cannot_hold_is_refused(words, lengths, message):
    with pytest.raises(UserError, match=message):
        experiment = eegemo.configure(*words.split(), data=numbered(lengths))
        plan_run(experiment, experiment.windows())


def test_whole_trials_and_an_averaged_raw_signal_are_refused():
    with pytest.raises(UserError, match=r"window.seconds=trial gives one"):
        eegemo.configure("window.sequence=2", "window.seconds=trial")
    words = [*KEYS, "window.sequence=2", "feature=raw", "model=ridge"]
    experiment = eegemo.configure(*words, data=circling(n_trials=4))
    with pytest.raises(UserError, match="the raw signal cancels out"):
        plan_run(experiment, experiment.windows())


def test_all_lengths_share_the_cache(tmp_path):
    words = [*KEYS, f"cache={tmp_path}", "dataset.n_subjects=1", "dataset.n_trials=2"]
    assert eegemo.configure(*words, "window.sequence=2").windows().n_computed == 1
    assert eegemo.configure(*words).windows().n_computed == 0


@pytest.mark.parametrize("feature", ["de", "covariance"])
@pytest.mark.parametrize(
    "normalize", ["train", "window", "none", "subject", "session", "calibration"]
)
def test_each_step_is_scaled_as_that_window_is_without_sequences(feature, normalize):
    def scaled(*words):
        words = [*KEYS, f"feature={feature}", f"normalize={normalize}", *words]
        experiment = eegemo.configure(*words, data=circling(n_trials=6, seconds=4))
        planned = plan_run(experiment, experiment.windows())
        return planned.scale(planned.folds[0])

    windows = scaled("model=dgcnn").test_x
    by_trial = windows.reshape(-1, 4, windows.shape[1])
    expected = np.stack([by_trial[:, :3], by_trial[:, 1:]], axis=1).reshape(-1, 3, windows.shape[1])
    np.testing.assert_array_equal(scaled("model=dgcnn", "window.sequence=3").test_x, expected)
    averaged = scaled("model=ridge", "window.sequence=3").test_x
    np.testing.assert_allclose(averaged, expected.mean(axis=1), atol=1e-5)


def test_a_dropped_electrode_is_dropped_in_the_whole_sequence():
    words = [*KEYS, "window.sequence=3", "model=dgcnn", "+model.channel_dropout=0.5"]
    data = eegemo.EEGDataModule(eegemo.configure(*words, data=circling(n_trials=4)))
    x, _ = next(iter(data.train_dataloader()))
    assert x.shape[1:] == data.input_shape and data.input_shape[0] == 3
    is_kept = x != 0
    assert (is_kept == is_kept[:, :1]).all()
    assert not (is_kept == is_kept[:1]).all()


@pytest.mark.slow
def test_an_audit_shuffles_only_sequences_that_share_no_window(tmp_path):
    words = [*KEYS, "window.sequence=3", "model=ridge", "audit.permutations=9", f"out={tmp_path}"]
    runs = eegemo.audit_leakage(eegemo.configure(*words, data=circling(n_trials=6))).runs
    assert set(runs["sound_split"].predictions["start"]) == {2, 3, 4, 5, 6, 7}
    for name in ("window_split", "noise_window_split"):
        assert set(runs[name].predictions["start"]) == {2, 5}
