"""Copies of a recording stay together, and pieces of one that are given as trials are flagged."""

import numpy as np
import pytest
from scipy.signal import lfilter

import eegemo
from eegemo.core.errors import DataWarning
from eegemo.data.windows import load_windows
from eegemo.experiment.planning import plan_run

pytestmark = pytest.mark.filterwarnings("ignore::eegemo.core.errors.DataWarning")

CHANNELS = ["F3", "F4", "C3", "C4", "P3", "P4"]


def plan(tmp_path, *keys, data=None):
    experiment = eegemo.configure("model=ridge", *keys, data=data)
    windows = load_windows(experiment.dataset, experiment.pipeline(), tmp_path / "cache")
    return plan_run(experiment, windows)


def eeg(rng, seconds):
    noise = rng.normal(0, 5, (len(CHANNELS), 128 * seconds))
    return lfilter([1], [1, -0.95], noise)


def entered_twice(n_people=12, n_copied=6):
    """Return people of one class each. The subject `3b` is the person `3a` again."""
    people = np.random.default_rng(0).normal(size=(n_people, 5, 16))
    entries = [*range(n_people), *range(n_copied)]
    names = [f"{person}{'ab'[index >= n_people]}" for index, person in enumerate(entries)]
    return eegemo.Trials.from_features(
        people[entries].reshape(-1, 16),
        np.repeat(entries, 5) % 2,
        subject=np.repeat(names, 5),
        trial=np.ones(5 * len(entries)),
    )


def people_in(table, rows):
    return set(table["subject"].iloc[rows].str[:-1])


@pytest.mark.parametrize(
    "split",
    [
        "split=kfold_people",
        "split=loso",
        "split=holdout split.unit=subject split.test_share=0.4",
        "split=kfold split.unit=trial split.pooled=true",
        "split=fixed split.test=[0a,1a] split.validation=[2a,3a]",
    ],
)
def test_a_subject_who_was_entered_twice_is_on_one_side(tmp_path, split):
    with pytest.warns(DataWarning, match="0a.* and Subject 0b.* same recording.* 5 more such"):
        planned = plan(tmp_path, *split.split(), data=entered_twice())
    table = planned.windows.table
    assert "copies" not in planned.leaks
    for fold in planned.folds:
        assert people_in(table, fold.seen).isdisjoint(people_in(table, fold.test))
        seen = planned.scale(fold).seen
        for train, validation in seen.validation_folds(3):
            assert people_in(seen.table, train).isdisjoint(people_in(seen.table, validation))


def test_a_split_that_cannot_keep_copies_together_is_leaky(tmp_path):
    keys = ["split=kfold", "split.unit=subject", "split.folds=6"]
    planned = plan(tmp_path, *keys, data=entered_twice(n_people=4, n_copied=4))
    assert planned.leaks == ("copies",)
    assert planned.experiment.flags["leaky"]


def test_a_file_is_known_again_in_another_unit_and_cut(tmp_path):
    rng = np.random.default_rng(0)
    recordings = [eeg(rng, 16) for _ in range(4)]
    recordings += [recordings[0][:, 200:], recordings[1] * 2 + 40]
    lines = ["path,subject,label"]
    for number, data in enumerate(recordings):
        np.savez(tmp_path / f"{number}.npz", data=data, sfreq=128, channels=CHANNELS)
        lines.append(f"{number}.npz,p{number},{'ab'[number % 2]}")
    (tmp_path / "study.csv").write_text("\n".join(lines))
    keys = ["dataset=manifest", f"dataset.root={tmp_path / 'study.csv'}", "feature=de"]
    links = plan(tmp_path, *keys, "split=loso").windows.trials()["link"]
    assert links.factorize()[0].tolist() == [0, 1, -1, -1, 0, 1]


def test_short_arrays_that_are_copies_are_linked(tmp_path):
    rng = np.random.default_rng(0)
    x = [eeg(rng, 1) for _ in range(5)]
    data = eegemo.Trials([*x, x[1]], [0, 1] * 3, subject=range(6), sfreq=128, channels=CHANNELS)
    planned = plan(tmp_path, "feature=de", "window.seconds=1", "split=loso", data=data)
    assert planned.windows.trials()["link"].factorize()[0].tolist() == [-1, 0, -1, -1, -1, 0]


def test_a_few_coarse_values_that_agree_by_chance_are_no_copies(tmp_path):
    x = np.random.default_rng(0).integers(3, size=(40, 2))
    data = eegemo.Trials.from_features(x, [0, 1] * 20, subject=1, trial=range(40))
    assert plan(tmp_path, "split=kfold", data=data).windows.table["link"].isna().all()


def shuffled_table():
    """Return the rows of eight recordings in no order, and each row's recording."""
    rng = np.random.default_rng(0)
    recording = rng.permutation(160) % 8
    return 2 * rng.normal(size=(8, 20))[recording] + rng.normal(size=(160, 20)), recording


@pytest.mark.parametrize("subject", [1, range(160)])
def test_rows_of_a_few_recordings_are_leaky_as_trials(tmp_path, subject):
    x, recording = shuffled_table()
    data = eegemo.Trials.from_features(x, recording % 2, subject=subject, trial=range(160))
    with pytest.warns(DataWarning, match="plainly pieces of a few recordings"):
        planned = plan(tmp_path, "split=kfold", data=data)
    assert planned.leaks == ("neighbours",)
    assert planned.experiment.flags["leaky"]


def test_the_same_rows_are_sound_where_the_split_keeps_their_recordings_whole(tmp_path):
    x, recording = shuffled_table()
    labels = recording % 2
    named = eegemo.Trials.from_features(x, labels, subject=1, trial=recording)
    assert not plan(tmp_path, "split=kfold", "split.folds=4", data=named).leaks
    by_subject = eegemo.Trials.from_features(x, labels, subject=recording // 4, trial=range(160))
    assert not plan(tmp_path, "split=loso", data=by_subject).leaks


@pytest.mark.parametrize("kind", ["plain", "own_covariance", "shared_states", "heavy_tails"])
def test_separate_trials_with_strong_effects_are_no_neighbours(tmp_path, kind):
    rng = np.random.default_rng(0)
    subject, session, trial = np.indices((3, 2, 40)).reshape(3, -1)
    labels = rng.integers(2, size=240)
    x = rng.normal(size=(240, 12))
    if kind == "own_covariance":
        x *= np.where(np.arange(12) % 2 == labels[:, None], 1, 0.1)
    elif kind == "shared_states":
        x += 8 * rng.normal(size=(3, 12))[rng.integers(3, size=240)]
    elif kind == "heavy_tails":
        x *= rng.standard_t(2, size=(240, 1))
    if kind != "own_covariance":
        x += 5 * rng.normal(size=(3, 2, 2, 12))[subject, session, labels]
    data = eegemo.Trials.from_features(x, labels, subject=subject, session=session, trial=trial)
    assert not plan(tmp_path, "split=kfold", data=data).leaks


@pytest.mark.parametrize(
    ("step", "by_recording", "leaks"), [(1, True, ("neighbours",)), (2, True, ()), (1, False, ())]
)
def test_epochs_that_run_on_within_their_class_are_neighbours(tmp_path, step, by_recording, leaks):
    rng = np.random.default_rng(0)
    epochs = []
    for _ in range(2):
        epochs += np.split(eeg(rng, 20 * step), 20 * step, axis=1)[::step]
    labels = np.repeat([0, 1], 20) if by_recording else rng.permutation(40) % 2
    order = rng.permutation(40)
    x = np.array(epochs)[order]
    data = eegemo.Trials(x, labels[order], subject=1, sfreq=128, channels=CHANNELS)
    assert plan(tmp_path, "feature=de", "window.seconds=1", "split=kfold", data=data).leaks == leaks
