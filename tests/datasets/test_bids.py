import json
import shlex
import warnings

import mne
import numpy as np
import pytest

from eegemo.core.errors import DataWarning, UserError
from eegemo.core.quoting import shell_line
from eegemo.datasets.base import Dataset
from tests.support.bids import SITES, write_scan, write_tsv
from tests.support.recordings import noise
from tests.support.trials import all_trials

pytestmark = pytest.mark.filterwarnings("error")
FILMS = (
    "onset duration trial_type value Valence stim_file",
    "2 4 joy 1 8 a.mp4",
    "6.5 0 press 9 n/a n/a",
    "10 4 sad 2 2.5 b.mp4",
    "18 4 joy 1 6 c.mp4",
    "24 n/a n/a 7 n/a n/a",
    "26 4 sad 2 5 d.mp4",
)
DATA = noise(len(SITES), 40 * 128)


def bids(root, **keys):
    return Dataset.from_dict({"name": "bids", "root": root, **keys})


def spans(trials):
    return [(t.signal.first / 128, t.signal.last / 128) for t in trials]


def classes(dataset):
    return [dataset.class_of(trial.label, trial.ratings) for trial in all_trials(dataset)]


def test_events_that_last_are_the_trials(tmp_path):
    write_scan(tmp_path / "study", "sub-01_task-films", *FILMS, data=DATA)
    dataset = bids(tmp_path)  # the folder above serves too
    trials = all_trials(dataset)
    assert spans(trials) == [(2, 6), (10, 14), (18, 22), (26, 30)]
    assert classes(dataset) == ["joy", "sad", "joy", "sad"]
    assert [trial.stimulus for trial in trials] == ["a.mp4", "b.mp4", "c.mp4", "d.mp4"]
    np.testing.assert_array_equal(trials[1].signal.read().data, DATA[:, 1280:1792])
    defaults = dataset.defaults()
    assert (defaults.split_unit, defaults.preprocess) == ("trial", {"sfreq": 128, "band": [4, 45]})


def test_the_user_chooses_columns_ratings_and_lengths(tmp_path):
    write_scan(tmp_path, "sub-01_task-films", *FILMS)
    assert classes(bids(tmp_path, target="Valence")) == ["high", "low", "high", "low"]
    coded = bids(
        tmp_path,
        label_column="value",
        events={2: "down", 9: "up"},
        trial_seconds=3,
        baseline_seconds=0.5 + 0.5,
        stimulus_column="trial_type",
    )
    with pytest.warns(DataWarning, match="baseline lies in the signal"):
        trials = all_trials(coded)
    assert coded.classes() == ("down", "up")
    assert [(t.label, t.stimulus) for t in trials] == [("up", "press"), *[("down", "sad")] * 2]
    assert spans(trials) == [(6.5, 9.5), (10, 13), (26, 29)]
    assert (trials[2].baseline.first, trials[2].baseline.last) == (25 * 128, 26 * 128)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"task": "flims"}, "no task flims. Did you mean films"),
        ({"label_column": "trial_typ"}, "Did you mean trial_type"),
        ({"stimulus_column": "film"}, "dataset.stimulus_column"),
        ({"target": "arousal"}, "no values under arousal"),
        ({"class_map": {"joy": "up", "sda": "down"}}, "no trial has the label sda.*mean sad"),
        ({"events": ["joy", "Sad"]}, "no marker Sad.*Did you mean sad"),
        ({"end_event": "stop"}, "dataset.end_event: there is no marker stop"),
        ({"events": ["press"]}, "no duration.*dataset.trial_seconds"),
        ({"subjects": "02"}, "no subject 02"),
    ],
)
def test_a_wrong_key_is_refused_with_the_choices(tmp_path, keys, message):
    write_scan(tmp_path, "sub-01_task-films", *FILMS)
    with pytest.raises(UserError, match=message):
        bids(tmp_path, **keys).sources()


def test_sessions_runs_and_inherited_tables(tmp_path):
    write_tsv(tmp_path / "task-films_events.tsv", "onset duration trial_type", "1 4 a", "6 4 b")
    write_tsv(tmp_path / "task-other_events.tsv", "onset duration trial_type", "1 4 x")
    write_tsv(
        tmp_path / "sub-01/ses-2/sub-01_ses-2_events.tsv", "onset duration trial_type", "3 4 c"
    )
    for name in ("ses-1_task-films_run-10", "ses-1_task-films_run-2", "ses-2_task-films_run-1"):
        write_scan(tmp_path, f"sub-01_{name}", seconds=12)
    write_scan(tmp_path, "sub-01_ses-2_task-films_run-2", "onset duration trial_type", "0 4 d")
    write_scan(tmp_path / "derivatives/clean", "sub-01_task-films", *FILMS)
    found = [
        (t.session, t.number, t.position, t.label, t.recording.split("_")[-2])
        for t in all_trials(bids(tmp_path))
    ]
    assert found == [
        ("1", 1, 1, "a", "run-2"),
        ("1", 2, 2, "b", "run-2"),
        ("1", 3, 3, "a", "run-10"),
        ("1", 4, 4, "b", "run-10"),
        ("2", 1, 1, "c", "run-1"),
        ("2", 2, 2, "d", "run-2"),
    ]


def test_the_nearest_json_has_the_last_word(tmp_path):
    (tmp_path / "task-films_eeg.json").write_text(json.dumps({"SamplingFrequency": 256}))
    write_scan(tmp_path, "sub-01_task-films", *FILMS, sidecar={"SamplingFrequency": 128})
    write_scan(tmp_path, "sub-02_task-films", *FILMS, sidecar={"TaskName": "films"})
    assert len(all_trials(bids(tmp_path, subjects="sub-01"))) == 4
    with pytest.warns(DataWarning, match="own 128 Hz, but its sidecar states 256"):
        all_trials(bids(tmp_path, subjects=2))


@pytest.mark.parametrize("sidecar", ["sub-01_eeg.json", "sub-01_task-films_eeg.json"])
def test_a_sidecar_that_runs_share_is_no_recording(tmp_path, sidecar):
    for run in (1, 2):
        path = write_scan(tmp_path, f"sub-01_task-films_run-{run}", *FILMS)
    path.with_name(sidecar).write_text(json.dumps({"SamplingFrequency": 128}))
    assert len(all_trials(bids(tmp_path))) == 8


def test_commas_in_another_column_leave_the_onsets_alone(tmp_path):
    rows = ("onset duration trial_type keys", "2.125 4 joy 1,2", "10.250 4 sad 2,1")
    write_scan(tmp_path, "sub-01_task-films", *rows)
    assert spans(all_trials(bids(tmp_path))) == [(2.125, 6.125), (10.25, 14.25)]


def test_a_bad_span_is_no_class_under_its_code_either(tmp_path):
    write_scan(tmp_path, "sub-01_task-films", *FILMS, "32 4 BAD_move 3 n/a n/a")
    assert classes(bids(tmp_path, label_column="value")) == ["1", "2", "1", "2"]


def test_unrecorded_time_has_a_break_at_each_end(tmp_path):
    write_scan(tmp_path, "sub-01_task-films", *FILMS[:4], "11 2 BAD_ACQ_SKIP n/a n/a n/a")
    assert all_trials(bids(tmp_path))[1].signal.breaks == (128, 384)


def test_tasks_are_chosen_or_are_the_classes(tmp_path):
    write_scan(tmp_path, "sub-01_task-films", *FILMS)
    write_scan(tmp_path, "sub-01_task-rest", seconds=9)
    with pytest.raises(UserError, match="has the tasks films, rest"):
        bids(tmp_path).sources()
    assert len(all_trials(bids(tmp_path, task="films"))) == 4
    whole = bids(tmp_path, target="task")
    assert (classes(whole), spans(all_trials(whole))) == (["films", "rest"], [(0, 40), (0, 9)])
    assert [trial.position for trial in all_trials(whole)] == [None, None]
    assert whole.defaults().split_unit == "subject"
    write_tsv(
        tmp_path / "sub-01/sub-01_scans.tsv",
        "filename acq_time",
        "eeg/sub-01_task-films_eeg.edf 2020-01-01T10:30:00",
        "eeg/sub-01_task-rest_eeg.edf 2020-01-01T09:00:00",
    )
    assert [trial.position for trial in all_trials(whole)] == [2, 1]


def test_a_boundary_in_the_table_is_a_break_and_no_class(tmp_path):
    write_scan(tmp_path, "sub-01_task-films", *FILMS[:4], "11 3 boundary n/a n/a n/a")
    joy, sad = all_trials(bids(tmp_path))
    assert (joy.signal.breaks, sad.signal.breaks, sad.signal.read().breaks) == ((), (128,), (128,))


def test_channel_types_overrule_labels(tmp_path):
    labels = ["Fp1", "Fp2", "Cz", "O1", "EXG1"]
    write_scan(tmp_path, "sub-01_task-films", *FILMS, labels=labels, data=DATA[:5])
    types = ["Fp1 VEOG", "Fp2 MISC", "Cz EEG", "O1 eeg", "EXG1 EOG"]
    write_tsv(tmp_path / "task-films_channels.tsv", "name type", *types)
    found = all_trials(bids(tmp_path))[0].signal.read()
    assert found.channels == ["Cz", "O1"]
    np.testing.assert_array_equal(list(found.auxiliary.values()), DATA[[0, 4], 256:768])
    assert all("EOG" in name for name in found.auxiliary)


@pytest.fixture
def with_bad_channels(tmp_path):
    """Cz is bad for subject 01, and O2 for both."""
    for person, bad in (("01", ("Cz", "O2")), ("02", ("O2",))):
        path = write_scan(tmp_path, f"sub-{person}_task-films", *FILMS[:2], data=DATA)
        rows = [f"{name} EEG {'bad' if name in bad else 'good'}" for name in SITES]
        write_tsv(path.with_name(f"sub-{person}_channels.tsv"), "name type status", *rows)
    return tmp_path


def test_a_bad_channel_is_interpolated_for_its_person_alone(with_bad_channels):
    with pytest.warns(DataWarning, match="Cz is interpolated|O2 is marked as bad") as caught:
        first, second = (trial.signal for trial in all_trials(bids(with_bad_channels)))
    assert len(caught) == 3
    assert first.channels == second.channels == SITES[:-1]
    np.testing.assert_array_equal(second.read().data, DATA[:-1, 256:768])
    info = mne.create_info(SITES[:-1], 128, "eeg")
    raw = mne.io.RawArray(DATA[:-1, 256:768].copy(), info, verbose="error")
    raw.set_montage("easycap-M1").info["bads"] = ["Cz"]
    centre = mne.bem.fit_sphere_to_headshape(raw.info, "eeg", verbose="error")[1]
    expected = raw.interpolate_bads(origin=centre, verbose="error").get_data()
    np.testing.assert_allclose(first.read().data, expected, atol=0.01)
    np.testing.assert_allclose(
        first.read(["Cz", "C3"], 5, 9).data, expected[[3, 2], 5:9], atol=0.01
    )


@pytest.mark.parametrize(
    ("choice", "lacks", "is_as_stored"),
    [("drop", {"Cz", "O2"}, True), ("keep", set(), True), ("interpolate", set(), False)],
)
def test_other_ways_with_bad_channels(with_bad_channels, choice, lacks, is_as_stored):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        trials = all_trials(bids(with_bad_channels, bad_channels=choice))
    for trial in trials:
        rows = [row for row, name in enumerate(SITES) if name not in lacks]
        assert trial.signal.channels == [SITES[row] for row in rows]
        assert np.array_equal(trial.signal.read().data, DATA[rows, 256:768]) == is_as_stored


def test_a_refusal_for_a_dropped_channel_says_that_it_was_bad(tmp_path, cli):
    path = write_scan(tmp_path, "sub-01_task-films", *FILMS)
    rows = (f"{site} EEG {'bad' if site == 'Cz' else 'good'}" for site in SITES)
    write_tsv(path.with_name("sub-01_channels.tsv"), "name type status", *rows)
    told = cli("prepare", "dataset=bids", f"dataset.root={tmp_path}", "channels=[C3,Cz]").err
    assert "Cz is marked as bad" in told and "lacks the channels Cz" in told


def test_a_bad_channel_of_unknown_position_is_silent(tmp_path):
    labels = ["Ch1", "Ch2", "Ch3"]
    write_scan(tmp_path, "sub-01_task-films", *FILMS, labels=labels)
    write_tsv(tmp_path / "channels.tsv", "name status", "Ch1 good", "Ch2 bad", "Ch3 n/a")
    with pytest.warns(DataWarning, match="Ch2 counts as silent"):
        signal = all_trials(bids(tmp_path, bad_channels="interpolate"))[0].signal
    assert np.isnan(signal.read().data).all(axis=1).tolist() == [False, True, False]


@pytest.mark.parametrize("kind", ["link", "text", "lfs"])
def test_a_pointer_gets_the_command_that_fetches_it(tmp_path, cli, kind):
    write_scan(tmp_path, "sub-01_task-films", *FILMS)
    path = write_scan(tmp_path, "sub-02_task-films", *FILMS)
    path.unlink()
    command = f"datalad -C {shell_line([tmp_path])} get sub-02"
    if kind == "link":
        path.symlink_to("../../.git/annex/objects/ab/cd/MD5E-s1--0.edf")
    elif kind == "text":
        path.write_text("/annex/objects/MD5E-s1--0.edf\n")
    else:
        path.write_text("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n")
        command = "lfs pull --include=sub-02"
    assert command in cli("prepare", "dataset=bids", f"dataset.root={tmp_path}").refusal()
    assert command in cli("info", tmp_path).ok().out
    assert len(all_trials(bids(tmp_path, subjects="01"))) == 4


def test_a_file_in_another_persons_folder_is_refused(tmp_path):
    path = write_scan(tmp_path, "sub-01_task-films", *FILMS)
    path.rename(path.with_name("sub-02_task-films_eeg.edf"))
    with pytest.raises(UserError, match="should be named like sub-01_task"):
        bids(tmp_path).sources()


def test_the_command_that_info_prints_runs(tmp_path, cli):
    root = tmp_path / "my study (2)"
    rows = [f"{2 * n} 2 n/a {('Go/left', 'true')[n % 2]}" for n in range(8)]
    for person in ("01", "02"):
        write_scan(root, f"sub-{person}_task-cue", "onset duration trial_type value", *rows)
        write_scan(root, f"sub-{person}_task-rest", seconds=2)
    shown = cli("info", root).ok().out
    assert all(part in shown for part in ("2 (01 02)", "2 (cue rest)", "Go/left ×8, true ×8"))
    _, _, *words = shlex.split(shown.splitlines()[-1])
    assert "window.seconds=1" in words
    assert "Go/left 8, true 8" in cli("prepare", *words, "feature=de", "model=knn").ok().out


@pytest.mark.parametrize(
    ("event", "channel", "doubt"),
    [
        ("n/a 4 joy 1 8 a", "Cz EEG good", "line 8 has no onset"),
        ("32 4 Joy 1 8 a", "Cz EEG good", "spell joy in several ways"),
        ("", "Cz EGG good", "unknown type EGG"),
        ("", "Cz EEG noisy", "unknown status noisy"),
        ("", "Cx EOG good", "no channel Cx"),
    ],
)
def test_what_is_odd_in_a_table_is_not_passed_over_in_silence(tmp_path, event, channel, doubt):
    write_scan(tmp_path, "sub-01_task-films", *FILMS, event)
    write_tsv(tmp_path / "channels.tsv", "name type status", "Fp1 EEG good", channel)
    with pytest.warns(DataWarning, match=doubt):
        all_trials(bids(tmp_path))
