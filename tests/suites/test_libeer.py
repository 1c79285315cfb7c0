"""The suite `libeer`, on noise in the formats of SEED, SEED-IV and DEAP."""

import random
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.svm import SVC

import eegemo
from tests.support.deap import random_deap, write_deap
from tests.support.plain import centred, entropy_in_bits, kalman, less_mean_second, windows_of
from tests.support.seed import (
    LABELS,
    random_seed_trials,
    write_published,
    write_seed,
    write_seed_labels,
)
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

BANDS = [(0.5, 4), (4, 8), (8, 14), (14, 30), (30, 50)]
DATES = {1: "20131027", 2: "20131030", 3: "20131107"}
SEED_TEST = [1, 6, 9]
SEED_VALIDATION = [2, 13, 14]
DEAP_TEST = [1, 3, 11, 15, 20, 28]
DEAP_VALIDATION = [2, 4, 13, 21, 22, 32]
# The one subject who trains across subjects. Only they have all the sessions and trials.
WHOLE = 5
ALONE = f"dataset.subjects=[{WHOLE}]"
IV_LABELS = [int(label) for label in "213002023323201121030131"]  # of session 2
FIRST_NINE = "SEED, first nine trials"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """The folder that holds a folder for each data set."""
    return tmp_path_factory.mktemp("libeer")


@pytest.fixture(scope="module")
def seed(data):
    """The folder, and the features and recordings of the whole subject's second session."""
    root = data / "seed"
    features = root / "ExtractedFeatures"
    write_seed_labels(features)
    for subject in SEED_TEST + SEED_VALIDATION:
        write_published(features, [2] * 15, subject, DATES[1], rows={"de": 62})
    variables = {}
    trials = {}
    for session, date in DATES.items():
        # One trial is longer than the 180 s to which eegemo cuts SEED's trials by default.
        n_windows = [185 if session == 2 else 2] + [2] * 14
        variables[session] = write_published(features, n_windows, WHOLE, date, rows={"de": 62})
        trials[session] = random_seed_trials(session, [2] + [1] * 14)
        write_seed(root / "Preprocessed_EEG", trials[session], WHOLE, date)
    return SimpleNamespace(root=root, variables=variables[2], trials=trials[2])


@pytest.fixture(scope="module")
def seed_iv(data):
    """The folder, and the recordings of the whole subject's second session."""
    root = data / "seed_iv"
    for subject in SEED_TEST + SEED_VALIDATION:
        write_seed(root / "eeg_raw_data" / "1", random_seed_trials(subject, [1] * 4), subject)
    trials = {}
    for session, date in DATES.items():
        trials[session] = random_seed_trials(20 + session, [4] + [1] * 23)
        write_seed(root / "eeg_raw_data" / str(session), trials[session], WHOLE, date)
    return SimpleNamespace(root=root, trials=trials[2])


@pytest.fixture(scope="module")
def deap(data):
    """The folder, and the whole subject's signals and ratings."""
    root = data / "deap"
    for subject in DEAP_TEST + DEAP_VALIDATION:
        signals, ratings = random_deap(subject, n_trials=2, seconds=1)
        ratings[:, :2] = [[2, 8], [8, 2]]
        write_deap(root, signals, ratings, subject)
    signals, ratings = random_deap(WHOLE, seconds=3)
    ratings[:2, :2] = [[5, 5.01], [5.01, 5]]
    write_deap(root, signals, ratings, WHOLE)
    return SimpleNamespace(root=root, signals=signals, ratings=ratings)


def cell(method, task, root, *words):
    return planned_cell("libeer", method, task, root, *words)


def plain_draw(labels):
    """The numbers of LibEER's training, validation and test trials, given each trial's class."""
    shuffler = random.Random(2024)
    train, validation, test, spare = [], [], [], []
    for label in dict.fromkeys(labels):
        trials = [number for number, other in enumerate(labels, 1) if other == label]
        shuffler.shuffle(trials)
        fifth = len(trials) // 5
        for side, count in ((test, fifth), (validation, fifth), (train, 3 * len(trials) // 5)):
            side += [trials.pop(0) for _ in range(count)]
        spare += trials
    shuffler.shuffle(spare)
    for side in (test, validation):
        while len(side) < len(labels) // 5:
            side.append(spare.pop(0))
    return sorted(train + spare), sorted(validation), sorted(test)


def sides_of(planned, fold, column):
    rows = (fold.train, fold.validation, fold.test)
    return tuple(members(planned, side, column) for side in rows)


def test_seed_has_the_publishers_whole_trials_unscaled_and_a_model_for_each_session(seed):
    planned = cell("DGCNN", "SEED, within", seed.root, ALONE)
    published = seed.variables["de_LDS1"].transpose(1, 2, 0)[..., None]
    np.testing.assert_allclose(values_of(planned, WHOLE, 1, session=2), published, rtol=1e-6)

    assert [members(planned, fold.test, "session") for fold in planned.folds] == [[1], [2], [3]]
    for fold in planned.folds:
        assert sides_of(planned, fold, "trial") == plain_draw(LABELS)
        assert members(planned, fold.train, "session") == members(planned, fold.test, "session")
    fold = planned.folds[0]
    np.testing.assert_array_equal(planned.scale(fold).test_x, planned.windows.x[fold.test])


def test_seed_iv_has_filtered_de_in_bits_of_the_unprocessed_recordings(seed_iv):
    planned = cell("SVM", "SEED-IV, within", seed_iv.root, ALONE)
    expected = kalman(entropy_in_bits(seed_iv.trials[0], 200, BANDS))
    found = values_of(planned, WHOLE, 1, session=2)
    np.testing.assert_allclose(found[..., 0], expected, atol=1e-4)
    assert len(planned.folds) == 3
    assert sides_of(planned, planned.folds[1], "trial") == plain_draw(IV_LABELS)


@pytest.mark.parametrize(("column", "target"), [(0, "valence"), (1, "arousal")])
def test_deap_has_that_feature_less_the_baselines_waveform_and_5_is_low(deap, column, target):
    planned = cell("SVM", f"DEAP {target}, within", deap.root, ALONE)
    eeg = deap.signals[6, :32]
    signal = less_mean_second(eeg[:, 384:], eeg[:, :384], 128)
    expected = kalman(entropy_in_bits(signal, 128, BANDS))
    np.testing.assert_allclose(values_of(planned, WHOLE, 7)[..., 0], expected, atol=1e-4)

    classes = ["low" if rating <= 5 else "high" for rating in deap.ratings[:, column]]
    assert classes_of(planned, WHOLE) == classes
    (fold,) = planned.folds
    assert sides_of(planned, fold, "trial") == plain_draw(classes)


@pytest.mark.parametrize("method", ["EEGNet", "TSception"])
def test_raw_networks_get_each_second_of_all_the_electrodes(seed, deap, method):
    planned = cell(method, "SEED, within", seed.root, ALONE)
    expected = windows_of(centred(seed.trials[0]), 200)
    np.testing.assert_allclose(values_of(planned, WHOLE, 1, session=2)[:, 0], expected, atol=1e-4)

    planned = cell(method, "DEAP valence, within", deap.root, ALONE)
    eeg = deap.signals[6, :32]
    expected = windows_of(less_mean_second(centred(eeg[:, 384:]), centred(eeg[:, :384]), 128), 128)
    np.testing.assert_allclose(values_of(planned, WHOLE, 7)[:, 0], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("task", "name", "validation", "test"),
    [
        ("SEED", "seed", SEED_VALIDATION, SEED_TEST),
        ("SEED-IV", "seed_iv", SEED_VALIDATION, SEED_TEST),
        ("DEAP valence", "deap", DEAP_VALIDATION, DEAP_TEST),
        ("DEAP arousal", "deap", DEAP_VALIDATION, DEAP_TEST),
    ],
)
def test_across_subjects_the_listed_ones_are_held_out_of_session_1(
    request, task, name, validation, test
):
    root = request.getfixturevalue(name).root
    planned = cell("SVM", f"{task}, across", root)
    (fold,) = planned.folds
    assert sides_of(planned, fold, "subject") == ([WHOLE], validation, test)
    assert members(planned, fold.train, "session") == [1]

    within = cell("SVM", f"{task}, within", root, ALONE).experiment
    assert planned.experiment.pipeline() == within.pipeline()
    assert planned.experiment.dataset.label_rule() == within.dataset.label_rule()


def test_with_the_first_nine_trials_the_test_trials_choose_the_epoch(seed):
    planned = cell("DGCNN", FIRST_NINE, seed.root, ALONE)
    assert [members(planned, fold.test, "session") for fold in planned.folds] == [[1], [2]]
    last_six = list(range(10, 16))
    for fold in planned.folds:
        assert sides_of(planned, fold, "trial") == (list(range(1, 10)), last_six, last_six)


def test_the_svm_answers_as_scikit_learns_default_does(deap, tmp_path):
    task = "DEAP valence, within"
    words = [f"dataset.root={deap.root}", ALONE, f"out={tmp_path}"]
    run = eegemo.evaluate(experiment_of("libeer", "SVM", task, *words))
    planned = cell("SVM", task, deap.root, ALONE)
    (fold,) = planned.folds
    x = planned.windows.x.astype(float)
    y = planned.windows.table["label"].to_numpy()
    decisions = SVC().fit(x[fold.train], y[fold.train]).decision_function(x[fold.test])
    # With no search, eegemo's log-odds are twice the decision value.
    log_odds = np.log(run.predictions["p_high"] / run.predictions["p_low"])
    np.testing.assert_allclose(log_odds / 2, decisions, atol=5e-3)


@pytest.mark.parametrize(
    ("task", "recipe"), [("SEED, within", (32, 0.0015, 80)), ("SEED, across", (16, 0.001, 150))]
)
def test_dgcnn_trains_every_epoch_and_keeps_the_best_by_macro_f1(task, recipe):
    model = experiment_of("libeer", "DGCNN", task).model
    assert (model.batch_size, model.lr, model.epochs) == recipe
    assert (model.optimizer, model.monitor, model.class_weight) == ("adamw", "macro_f1", "none")
    assert model.patience >= model.epochs


def test_every_task_runs_through_the_command(cli, data, seed, seed_iv, deap):
    words = ["libeer", f"data={data}", "methods=svm"]
    across = benchmark_table(cli, "across", *words, "tasks=*across")
    within = benchmark_table(cli, "within", *words, "tasks=*within", ALONE)
    assert within["published"].tolist() == [0.7508, 0.4780, 0.5417, 0.6349]
    assert across["published"].tolist() == [0.3707, 0.2898, 0.4958, 0.5148]
    for table in (within, across):
        assert table["mean"].between(0, 1).all()
        assert not table["flags"].str.contains("leaky").any()


def test_the_leaky_task_is_flagged_and_has_a_leak_free_score_beside_it(cli, seed):
    words = ["libeer", f"data.seed={seed.root}", "tasks=seed_first_nine_trials", ALONE]
    table = benchmark_table(cli, "out", *words, "dataset.crop_seconds=2")
    assert table.index.tolist() == [("DGCNN", FIRST_NINE)]
    assert table["published"].item() == 0.8948
    assert "leaky" in table["flags"].item()
    assert "leaky" not in eegemo.load_run("out/seed_first_nine_trials-dgcnn-leak_free").flags


def test_every_network_runs_through_the_command_and_a_further_one_gets_the_protocol(cli, deap):
    words = ["libeer", f"data.deap={deap.root}", "tasks=deap_valence_across"]
    words += ["methods=dgcnn,eegnet,tsception", "model=rcnn", "model.width=4", "name=Ours"]
    table = benchmark_table(cli, "out", *words)
    assert table.index.get_level_values("method").tolist() == [
        "DGCNN",
        "EEGNet",
        "TSception",
        "Ours",
    ]
    assert table["published"].tolist()[:3] == [0.4991, 0.5236, 0.5444]
    assert table["mean"].between(0, 1).all()
    ours = eegemo.load_run("out/deap_valence_across-ours").config
    assert (ours["model"]["monitor"], ours["feature"]["smoothing"]) == ("macro_f1", "kalman")
