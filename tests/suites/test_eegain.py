"""The suite `eegain`, on generated files in the formats of SEED, SEED-IV, DEAP and DREAMER."""

from types import SimpleNamespace

import numpy as np
import pytest

from tests.support.deap import random_deap, write_deap
from tests.support.dreamer import person, write_dreamer
from tests.support.plain import tones, windows_of
from tests.support.seed import random_seed_trials, write_seed
from tests.support.suite_cells import (
    benchmark_table,
    classes_of,
    experiment_of,
    members,
    planned_cell,
    values_of,
)

# The files are far shorter than the real ones, and hold nothing to learn. Both are warned of.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::eegemo.DataWarning")]

SUBJECTS = [1, 2, 3]
DATES = {1: "20131027", 2: "20131030", 3: "20131107"}
DATASET_OF_TASK = {
    "SEED": "seed",
    "SEED-IV": "seed_iv",
    "DEAP valence": "deap",
    "DEAP arousal": "deap",
    "DREAMER valence": "dreamer",
    "DREAMER arousal": "dreamer",
}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """A folder for each data set, and the first subject's ratings.

    That subject has three sessions of SEED and SEED-IV. Their first trial is a sum of tones, some
    to keep and some to remove, and is long enough for the filters to settle.
    """
    root = tmp_path_factory.mktemp("eegain")
    for subject, session in [(1, 1), (1, 2), (1, 3), (2, 1), (3, 1)]:
        trials = random_seed_trials(10 * subject + session, [4] * 4)
        if (subject, session) == (1, 1):
            trials[0] = tones([0.05, 2, 20, 50, 60], 200, seconds=28, n_channels=62)
        write_seed(root / "seed" / "Preprocessed_EEG", trials, subject, DATES[session])
        write_seed(root / "seed_iv" / "eeg_raw_data" / str(session), trials, subject)

    deap_ratings = {}
    for subject in SUBJECTS:
        signals, ratings = random_deap(subject, n_trials=6, seconds=12)
        ratings[:2, :2] = [[4.5, 4.51], [4.51, 4.5]]
        if subject == 1:
            signals[0, :32] = tones([6.1, 20, 50, 60], 128, seconds=15, n_channels=32)
        write_deap(root / "deap", signals, ratings, subject)
        deap_ratings[subject] = ratings

    people = [person(subject, n_samples=512) for subject in SUBJECTS]
    first_trial = tones([0.05, 2, 20, 50, 60], 128, seconds=28, n_channels=14)
    people[0]["EEG"]["stimuli"][0, 0] = 4200 + first_trial.T
    (root / "dreamer").mkdir()
    write_dreamer(root / "dreamer", people)
    return SimpleNamespace(root=root, deap_ratings=deap_ratings[1], dreamer=people[0])


def cell(task, data):
    return planned_cell("eegain", "EEGNet", task, data.root / DATASET_OF_TASK[task])


@pytest.mark.parametrize(
    ("task", "n_channels"), [("SEED", 62), ("SEED-IV", 62), ("DREAMER valence", 14)]
)
def test_windows_of_4_s_at_128_hz_keep_only_what_lies_from_0_3_to_45_hz(data, task, n_channels):
    found = values_of(cell(task, data), subject=1, trial=1, session=1)
    expected = windows_of(tones([2, 20], 128, seconds=28, n_channels=n_channels), 512)
    assert found.shape == (7, 1, n_channels, 512)
    np.testing.assert_allclose(found[3, 0], expected[3], atol=0.1)


def test_deap_loses_its_first_3_s_and_the_hum_and_is_not_filtered_otherwise(data):
    found = values_of(cell("DEAP valence", data), subject=1, trial=1)
    kept = tones([6.1, 20, 60], 128, seconds=15, n_channels=32)
    assert found.shape == (3, 1, 32, 512)
    np.testing.assert_allclose(found[1, 0], windows_of(kept[:, 384:], 512)[1], atol=0.1)


@pytest.mark.parametrize(("column", "target"), [(0, "valence"), (1, "arousal")])
def test_low_is_4_5_or_less_on_deap_and_3_or_less_on_dreamer(data, column, target):
    expected = ["low" if rating <= 4.5 else "high" for rating in data.deap_ratings[:, column]]
    assert classes_of(cell(f"DEAP {target}", data), 1) == expected

    scores = data.dreamer[f"Score{target.title()}"].ravel()
    assert {3, 4} <= set(scores)
    expected = ["low" if score <= 3 else "high" for score in scores]
    assert classes_of(cell(f"DREAMER {target}", data), 1) == expected


@pytest.mark.parametrize("task", DATASET_OF_TASK)
def test_each_subject_is_left_out_with_all_their_sessions(data, task):
    planned = cell(task, data)
    for subject, fold in zip(SUBJECTS, planned.folds, strict=True):
        assert members(planned, fold.test, "subject") == [subject]
        assert members(planned, fold.train, "subject") == sorted(set(SUBJECTS) - {subject})
        assert len(fold.train) + len(fold.test) == len(planned.windows.table)
    sessions = [1, 2, 3] if "SEED" in task else [1]
    assert members(planned, planned.folds[0].test, "session") == sessions


def test_each_channel_is_z_scored_on_the_training_set(data):
    planned = cell("DEAP valence", data)
    fold = planned.folds[0]
    x = planned.windows.x.reshape(-1, 32, 512)
    mean = x[fold.train].mean(axis=(0, 2), keepdims=True)
    deviation = x[fold.train].std(axis=(0, 2), keepdims=True)
    scaled = np.asarray(planned.scale(fold).test_x).reshape(-1, 32, 512)
    np.testing.assert_allclose(scaled, (x[fold.test] - mean) / deviation, atol=1e-4)


def test_a_fifth_of_the_training_windows_validate_whatever_their_trial(data):
    planned = cell("DEAP valence", data)
    training_set = planned.scale(planned.folds[0]).train
    train, validation = training_set.validation_split(planned.experiment.model.validation_share)
    assert len(validation) == pytest.approx(len(training_set.y) / 5, abs=1)
    trials = training_set.table.groupby(["subject", "trial"]).ngroup().to_numpy()
    assert set(trials[validation]) & set(trials[train])


@pytest.mark.parametrize("method", ["TSception", "EEGNet"])
def test_the_recipe_is_eegains_and_seeds_trials_stay_whole(method):
    experiment = experiment_of("eegain", method, "SEED")
    model = experiment.model
    assert (model.optimizer, model.lr, model.schedule) == ("adam", 0.001, "cosine")
    assert (model.batch_size, model.epochs, model.patience) == (32, 200, 200)
    assert (model.label_smoothing, model.monitor, model.class_weight) == (0.01, "accuracy", "none")
    assert experiment.dataset.last_seconds is None


def test_every_task_runs_through_the_command_and_the_baseline_scores_the_majority(cli, data):
    table = benchmark_table(cli, "out", "eegain", f"data={data.root}", "methods=trivial_baseline")
    assert table["published"].tolist() == [0.34, 0.31, 0.57, 0.59, 0.59, 0.52]
    for task in DATASET_OF_TASK:
        planned = cell(task, data)
        y = planned.windows.table["label"].to_numpy()
        accuracies = []
        for fold in planned.folds:
            majority = np.bincount(y[fold.train]).argmax()
            accuracies.append(np.mean(y[fold.test] == majority))
        assert table["mean"]["Trivial baseline", task] == pytest.approx(
            np.mean(accuracies), abs=1e-4
        )


def test_both_networks_run_through_the_command(cli, data):
    words = ["eegain", f"data={data.root}", "tasks=dreamer_valence", "methods=tsception,eegnet"]
    table = benchmark_table(cli, "out", *words, "dataset.subjects=[2,3]")
    assert table["published"].tolist() == [0.60, 0.60]
    assert table["mean"].between(0, 1).all()
    assert not table["flags"].str.contains("leaky").any()
