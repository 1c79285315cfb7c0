import numpy as np
import pytest
from scipy.io import savemat

from eegemo.core.errors import DataWarning, UserError
from eegemo.datasets.amigos import Amigos
from eegemo.datasets.base import UnlabelledTrialError
from tests.support.matlab import cells
from tests.support.trials import all_trials

pytestmark = pytest.mark.filterwarnings("error")
VIDEOS = [*(str(number) for number in range(10, 90, 5)), "N1", "P1", "B1", "U1"]
EMPTY = np.empty((0, 0))


def contents():
    rng = np.random.default_rng(0)
    answers = [np.array([[2.5, 7.5, 3, 4, 1, 0, 0, 1, 0, 0, 0, 0]])] * 20
    return {
        "joined_data": cells(*(rng.normal(0, 10, (900 + n, 17)) for n in range(20))),
        "labels_selfassessment": cells(*answers),
        "labels_ext_annotation": cells(*[np.array([[1, 0.1, -0.2]])] * 20),
        "VideoIDs": cells(*VIDEOS),
    }


def write_amigos(folder, variables):
    (folder / "Data_Preprocessed_P08").mkdir()
    savemat(folder / "Data_Preprocessed_P08" / "Data_Preprocessed_P08.mat", variables)


def test_five_seconds_are_baseline_and_arousal_comes_first(tmp_path):
    variables = contents()
    write_amigos(tmp_path, variables)
    trials = all_trials(Amigos(root=tmp_path))
    assert [(trial.number, trial.stimulus) for trial in trials] == list(enumerate(VIDEOS, start=1))
    for trial, cell in zip(trials, variables["joined_data"][0], strict=True):
        np.testing.assert_array_equal(trial.baseline.data.T, cell[:640, :14])
        np.testing.assert_array_equal(trial.signal.data.T, cell[640:, :14])
        assert (trial.ratings["arousal"], trial.ratings["valence"]) == (2.5, 7.5)
    assert [t.stimulus for t in all_trials(Amigos(root=tmp_path, videos="long"))] == VIDEOS[16:]
    assert [t.stimulus for t in all_trials(Amigos(root=tmp_path, videos="short"))] == VIDEOS[:16]


def test_signal_and_ratings_go_missing_independently(tmp_path):
    variables = contents()
    for cell in range(16, 20):
        variables["joined_data"][0, cell] = variables["VideoIDs"][0, cell] = EMPTY
    variables["joined_data"][0, 1][:, :14] = np.nan
    variables["joined_data"][0, 2][700:710, :14] = np.nan
    variables["labels_selfassessment"][0, 0] = EMPTY
    write_amigos(tmp_path, variables)
    dataset = Amigos(root=tmp_path)
    with pytest.warns(DataWarning) as caught:
        trials = all_trials(dataset)
    assert [str(warning.message) for warning in caught] == [
        "Subject 08, trial 2 is left out: the EEG is all NaN or absent.",
        "Subject 08, trial 17, 18, 19 and 20 is left out: nothing was recorded.",
    ]
    assert [trial.number for trial in trials] == [1, *range(3, 17)]
    with pytest.raises(UnlabelledTrialError):
        dataset.class_of(None, trials[0].ratings)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("joined_data", np.ones((900, 17)), "cell array of 20 trials"),
        ("joined_data", cells(*[np.ones((17, 900))] * 20), r"shaped \(samples, 17\)"),
        ("labels_selfassessment", cells(*[np.ones((1, 4))] * 20), r"selfassessment\{1\}"),
        ("VideoIDs", cells("4"), "cell array of 20 trials"),
    ],
)
def test_other_structures_are_refused(tmp_path, name, value, cause):
    write_amigos(tmp_path, contents() | {name: value})
    with pytest.raises(UserError, match=cause):
        all_trials(Amigos(root=tmp_path))
