"""The keys that every data set has: a table of labels, exclude, title, offset and crop."""

import numpy as np
import pytest

import eegemo
from eegemo.core.errors import DataWarning, UserError
from eegemo.datasets.base import Dataset
from tests.support.bids import write_scan
from tests.support.recordings import write_lines
from tests.support.trials import all_trials, classes_of

pytestmark = pytest.mark.filterwarnings("error::eegemo.DataWarning")
SIMULATED = {"name": "simulated", "n_subjects": 3, "n_trials": 4, "n_sessions": 1, "seconds": 4}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Two subjects see the clips a and b in one run, and c and d in the next."""
    root = tmp_path_factory.mktemp("study")
    for subject in ("01", "02"):
        for run, clips in ((1, "ab"), (2, "cd")):
            rows = (f"{1 + 4 * n} 3 clip films/{clip}.mp4" for n, clip in enumerate(clips))
            header = "onset duration trial_type stim_file"
            write_scan(root, f"sub-{subject}_task-x_run-{run}", header, *rows, seconds=9)
    return root


@pytest.fixture
def joined(root, tmp_path):
    def dataset(*lines, **keys):
        table = write_lines(tmp_path / "labels.csv", lines)
        return Dataset.from_dict({"name": "bids", "root": root, "labels": table, **keys})

    return dataset


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (
            ["Ratings", "", "Participant ID;Group", "sub-01;Sad", "S2;glad"],
            "Sad " * 4 + "glad " * 4,
        ),
        (["stimulus,label", "a,x", "b.mp4,y", "films/c.mp4,Y", "D,x"], "x y y x " * 2),
        (["trial;valence", "1;5,5", "2;4,5", "3;1", "4.0;9"], "high low low high " * 2),
        (["run,trial,label", "1,1,a", "1,2,b", "02,1,c", "02,2,d"], "a b c d " * 2),
        (["run,trial,label", "1,1,a", "1,2,b", "2,3,c", "2,4,d"], "a b c d " * 2),
    ],
)
def test_a_table_is_joined_by_the_columns_that_it_has(joined, lines, expected):
    assert classes_of(joined(*lines)) == expected.split()


@pytest.mark.parametrize(
    ("lines", "doubt"),
    [
        (["subject,label", "1,a", "3,b", "2,b"], r"line 3 \(subject 3\): no trial matches"),
        (["subject,label", "1,a", "2,b", "01,a"], "line 2 and 4 .*given twice"),
        (["subject,fun", "1,1", "2,3"], "fun runs from 1 to 3, so dataset.threshold=5"),
    ],
)
def test_doubtful_rows_are_named(joined, lines, doubt):
    with pytest.warns(DataWarning, match=doubt):
        joined(*lines).sources()


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["subject,label", "1,a", "01,b"], "lines 2 and 3 give different values for subject 1"),
        (["trial,label", "0,a", "1,b"], "counts trials from 0"),
        (
            ["subject,label", "ann,a"],
            "No row .* subject ann, and the trials have subject 01 and 02",
        ),
        (["who,label", "1,a"], "needs a column named subject or"),
        (["subject,fun,fear", "1,2,3"], "fun and fear. Choose"),
        (["subject,fun", "1,2", "2,lots"], "line 3: fun 'lots' is not a number"),
    ],
)
def test_refusals(joined, lines, cause):
    with pytest.raises(UserError, match=cause):
        joined(*lines).sources()


def test_a_trial_without_a_row_has_no_label_and_an_excluded_subject_needs_none(joined):
    dataset = joined("subject,trial,label", "1,2,a", "2,1,b", exclude="02")
    assert [trial.label for trial in all_trials(dataset)] == [None, "a", None, None]


def test_a_trial_that_is_left_out_does_not_shift_the_others_labels(joined):
    dataset = joined("trial,label", "1,a", "2,b", "3,c", "4,d", offset_seconds=-2, subjects=1)
    with pytest.warns(DataWarning, match="would begin before the recording"):
        assert classes_of(dataset) == ["b", "d"]


def test_any_data_set_takes_a_table_and_a_corrected_one_takes_effect(tmp_path):
    keys = [f"dataset.{key}={value}" for key, value in SIMULATED.items() if key != "name"]
    keys += ["feature=de", "model=knn", f"dataset.labels={tmp_path / 'groups.csv'}"]
    for groups in ("aab", "bab"):
        rows = (f"{n},{group}" for n, group in enumerate(groups, start=1))
        write_lines(tmp_path / "groups.csv", ["subject,group", *rows])
        experiment = eegemo.configure(*keys)
        found = experiment.windows().trials().groupby("subject")["label"].agg(set)
        assert found.tolist() == [{"ab".index(group)} for group in groups]
    dataset = experiment.dataset
    assert (dataset.name, dataset.simulated, experiment.split.unit) == (
        "simulated",
        True,
        "subject",
    )
    assert dataset.label_rule() == "the column group of groups.csv"
    assert Dataset.from_stored(dataset.to_dict()).to_dict() == dataset.to_dict()


def test_offset_and_crop_cut_any_data_sets_trials():
    def first(**keys):
        return all_trials(Dataset.from_dict(SIMULATED | {"subjects": 1} | keys))[0]

    whole = first().signal.read().data
    for offset, crop, start, end in ((1, None, 1, 4), (1, 2, 1, 3), (None, -1.5, 2.5, 4)):
        trial = first(offset_seconds=offset, crop_seconds=crop)
        assert trial.start == start and trial.baseline.n_samples == 3 * 128
        np.testing.assert_array_equal(
            trial.signal.read().data, whole[:, int(start * 128) : end * 128]
        )
    with pytest.warns(DataWarning, match="lasts only 4 s"):
        assert first(crop_seconds=5).signal.n_samples == 512
    with pytest.raises(UserError, match="would begin before"):
        first(offset_seconds=-1)
    assert Dataset.from_dict({"name": "seed", "crop_seconds": 30}).last_seconds is None


@pytest.mark.filterwarnings("ignore:Bad electrodes")
def test_exclude_leaves_subjects_out_and_a_title_changes_nothing():
    keys = ["dataset.n_subjects=3", "dataset.n_trials=4", "dataset.seconds=2", "feature=de"]
    eegemo.configure(*keys, "model=knn").windows()
    experiment = eegemo.configure(*keys, "model=knn", "dataset.exclude=2", "dataset.title=My study")
    windows = experiment.windows()
    assert (set(windows.table["subject"]), windows.n_computed) == ({"01", "03"}, 0)
    assert experiment.dataset.display_name == "My study"
    for exclude, cause in (
        ([9], "dataset.exclude: there is no subject 9"),
        ([1, 2, 3], "leaves no"),
    ):
        with pytest.raises(UserError, match=cause):
            Dataset.from_dict(SIMULATED | {"exclude": exclude}).sources()


def test_a_plugins_own_key_of_such_a_name_keeps_its_meaning():
    class Cropping(type(Dataset.from_dict(SIMULATED))):
        crop_seconds: float = 1.0

    assert all_trials(Cropping(n_subjects=1, n_trials=4, seconds=4))[0].signal.n_samples == 512
