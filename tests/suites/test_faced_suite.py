"""The suite `faced`, on generated pickles in FACED's format."""

import pickle

import numpy as np
import pandas as pd
import pytest

from tests.support.plain import tones, windows_of
from tests.support.suite_cells import (
    benchmark_table,
    classes_of,
    experiment_of,
    planned_cell,
    values_of,
)

# The files are shorter than the real ones, and hold nothing to learn. Both are warned of.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::eegemo.DataWarning")]

EMOTIONS = "anger disgust fear sadness neutral amusement inspiration joy tenderness"
VIDEOS_PER_EMOTION = [3, 3, 3, 3, 4, 3, 3, 3, 3]
THREE_SUBJECTS = ["split.validation=[80]", "split.test=[100]"]


def write_subject(root, subject, signals):
    folder = root / "Processed_data"
    folder.mkdir(exist_ok=True)
    (folder / f"sub{subject:03}.pkl").write_bytes(pickle.dumps(signals))


@pytest.fixture(scope="module")
def three_subjects(tmp_path_factory):
    """One subject of each side, with 10 s of each video. Subject 0's fifth video is two tones."""
    root = tmp_path_factory.mktemp("faced")
    for subject in (0, 80, 100):
        signals = np.random.default_rng(subject).normal(0, 10, (28, 32, 2500))
        if subject == 0:
            signals[4] = tones([1, 40], 250, seconds=10, n_channels=32)
        write_subject(root, subject, signals)
    return root


def test_the_first_80_subjects_train_the_next_20_validate_and_the_last_23_are_tested(
    three_subjects, tmp_path
):
    for subject in range(123):
        write_subject(tmp_path, subject, signals=None)
    experiment = experiment_of("faced", "EEGNet", "FACED", f"dataset.root={tmp_path}")
    # Reading 123 files would be slow, so every subject that is found gets the first one's windows.
    few = planned_cell("faced", "EEGNet", "FACED", three_subjects, *THREE_SUBJECTS).windows.table
    first = few[few["subject"] == "000"]
    copies = [first.assign(subject=source.subject) for source in experiment.dataset.sources()]
    table = pd.concat(copies, ignore_index=True)

    (fold,) = experiment.plan(table).folds
    subjects = table["subject"].astype(int)
    assert set(subjects[fold.train]) == set(range(80))
    assert set(subjects[fold.validation]) == set(range(80, 100))
    assert set(subjects[fold.test]) == set(range(100, 123))


def test_nine_emotions_are_told_from_the_scalps_signal_in_10_s_at_200_hz(three_subjects):
    planned = planned_cell("faced", "EEGNet", "FACED", three_subjects, *THREE_SUBJECTS)
    assert classes_of(planned, 0) == np.repeat(EMOTIONS.split(), VIDEOS_PER_EMOTION).tolist()
    found = values_of(planned, subject=0, trial=5)
    expected = windows_of(tones([1, 40], 200, seconds=10, n_channels=30), 2000)
    assert found.shape == (1, 1, 30, 2000)
    inner = slice(50, -50)  # resampling has no signal beyond a trial's ends
    np.testing.assert_allclose(found[:, 0, :, inner], expected[..., inner], atol=0.01)


def test_it_runs_through_the_command_and_quotes_the_networks_that_eegemo_lacks(cli, three_subjects):
    words = ["faced", f"data.faced={three_subjects}", *THREE_SUBJECTS, "channels=[F3,F4]"]
    table = benchmark_table(cli, "out", *words).xs("FACED", level="task")
    assert table["published"].to_dict() == {
        "EEGNet": 0.4090,
        "EEG Conformer": 0.4559,
        "BIOT": 0.5118,
        "LaBraM": 0.5273,
        "CBraMod": 0.5509,
    }
    assert table["mean"].dropna().index.tolist() == ["EEGNet"]
    assert "same_stimuli" in table["flags"]["EEGNet"]
    assert 0 <= table["leak_free_mean"]["EEGNet"] <= 1
    assert "same_stimuli" not in table["leak_free_flags"]["EEGNet"]
