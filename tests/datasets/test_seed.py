import numpy as np
import pytest
from scipy.io import savemat

from eegemo.core.errors import DataWarning, UserError
from eegemo.datasets.seed import Seed
from tests.support.seed import LABELS, SECONDS, random_seed_trials, write_seed, write_seed_labels
from tests.support.trials import all_trials

pytestmark = pytest.mark.filterwarnings("error")
TRIALS = random_seed_trials(seconds=[1] * 15)
NAMES = {-1: "negative", 0: "neutral", 1: "positive"}


def touch(folder, *names):
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        (folder / f"{name}.mat").touch()


def listing(root):
    return [(s.subject, s.details["session"], s.files[0].stem) for s in Seed(root=root).sources()]


@pytest.mark.parametrize("prefix", ["djc_eeg", "ww_eeg", "eeg_"])
@pytest.mark.parametrize("has_label_file", [True, False])
def test_labels_follow_the_trial_number(tmp_path, prefix, has_label_file):
    write_seed(tmp_path, TRIALS, prefix=prefix, compressed=True)
    if has_label_file:
        write_seed_labels(tmp_path)
    trials = all_trials(Seed(root=tmp_path))
    assert [(t.number, t.stimulus) for t in trials] == [(n, str(n)) for n in range(1, 16)]
    assert [trial.label for trial in trials] == [NAMES[label] for label in LABELS]
    np.testing.assert_array_equal([trial.signal.data for trial in trials], TRIALS)
    channels = trials[0].signal.channels
    assert [channels[row] for row in (0, 9, 27, 57, 61)] == ["Fp1", "Fz", "Cz", "CB1", "CB2"]


def test_full_length_trials_keep_their_last_180_seconds(tmp_path):
    ramps = [np.tile(np.arange(200 * s + 1, dtype=np.uint16), (62, 1)) for s in SECONDS]
    write_seed(tmp_path, ramps)
    for trial, seconds in zip(all_trials(Seed(root=tmp_path)), SECONDS, strict=True):
        assert trial.signal.n_samples == 60 * 3 * 200
        assert trial.signal.data[0, -1] == 200 * seconds
        assert trial.start == trial.signal.data[0, 0] / 200
    whole = all_trials(Seed(root=tmp_path, last_seconds=None))[0]
    assert (whole.signal.n_samples, whole.start) == (47001, 0)


@pytest.mark.parametrize("inside", ["", "SEED_EEG", "SEED/SEED/SEED_EEG"])
def test_sessions_are_the_rank_of_the_date_within_a_person(tmp_path, inside):
    names = ["10_20131130", "2_20140413", "2_20140404", "10_20140404", "label"]
    names += ["2_20140501", "10_20140501"]
    for folder in ("Preprocessed_EEG", "ExtractedFeatures_1s"):
        touch(tmp_path / inside / folder, *names)
    assert listing(tmp_path) == [
        ("2", "1", "2_20140404"),
        ("2", "2", "2_20140413"),
        ("2", "3", "2_20140501"),
        ("10", "1", "10_20131130"),
        ("10", "2", "10_20140404"),
        ("10", "3", "10_20140501"),
    ]
    assert Seed(root=tmp_path).sources()[0].files[0].parent.name == "Preprocessed_EEG"


def test_renamed_copies(tmp_path):
    touch(tmp_path / "numbered", "1_3", "1_1")
    touch(tmp_path / "named", "lisi_20131030", "lisi_20131027", "lisi_20131107")
    assert listing(tmp_path / "numbered") == [("1", "1", "1_1"), ("1", "3", "1_3")]
    assert listing(tmp_path / "named")[1] == ("lisi", "2", "lisi_20131030")
    with pytest.warns(DataWarning), pytest.raises(UserError, match="named differently"):
        listing(tmp_path)


def test_the_files_own_labels_win_with_a_warning(tmp_path):
    write_seed(tmp_path, TRIALS)
    write_seed_labels(tmp_path, LABELS[::-1])
    with pytest.warns(DataWarning, match="differs from SEED's published labels"):
        assert all_trials(Seed(root=tmp_path))[0].label == "negative"
    write_seed_labels(tmp_path, [label + 1 for label in LABELS])
    with pytest.raises(UserError, match="only -1, 0 and 1"):
        all_trials(Seed(root=tmp_path))


def test_a_missing_trial_does_not_shift_the_labels(tmp_path):
    savemat(tmp_path / "1_20131027.mat", {"ww_eeg3": TRIALS[2], "ww_eeg10": TRIALS[9]})
    with pytest.warns(DataWarning, match="holds 2 trials"):
        trials = all_trials(Seed(root=tmp_path))
    assert [(t.number, t.label) for t in trials] == [(3, "negative"), (10, "positive")]


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"de_LDS1": np.ones((62, 9, 5))}, "not to the extracted features"),
        ({"cz_eeg24": TRIALS[0]}, "dataset=seed_iv"),
        ({"a_eeg1": TRIALS[0], "b_eeg1": TRIALS[0]}, "both trial 1"),
        ({"ww_eeg1": TRIALS[0].T}, r"shaped \(62, samples\), but is shaped \(201, 62\)"),
        ({"ww_eeg1": "text"}, "does not hold real numbers"),
    ],
)
def test_other_contents_are_refused(tmp_path, variables, cause):
    savemat(tmp_path / "1_20131027.mat", variables)
    with pytest.raises(UserError, match=cause):
        all_trials(Seed(root=tmp_path))


def test_whole_clips_are_held_out_since_every_session_repeats_them(tmp_path):
    write_seed(tmp_path, TRIALS)
    assert Seed(root=tmp_path).defaults().split_unit == "stimulus"
    assert [trial.position for trial in all_trials(Seed(root=tmp_path))] == list(range(1, 16))
