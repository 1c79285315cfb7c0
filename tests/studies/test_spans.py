"""Trials from a class on every sample, and from one schedule for all recordings."""

import datetime

import numpy as np
import pandas as pd
import pytest

import eegemo
from eegemo.cli.main import main
from eegemo.core.account import collect_account
from eegemo.core.errors import UserError, collect_warnings
from eegemo.datasets.base import Dataset, file_span
from tests.support.epochs import mne_epochs, save

pytestmark = pytest.mark.filterwarnings("ignore::eegemo.DataWarning")

SFREQ = 128
NAMES = ["AF3", "F3", "O1", "O2"]
TRAINING = ["feature=de", "model=ridge", "split=loso", "report=false"]


def noise(n_samples):
    return np.random.default_rng(n_samples).normal(0, 10, (len(NAMES), n_samples)).round(2)


def listing(root, pattern, **keys):
    """Return each subject's (class, start, end) in the order of the numbers, and the warnings."""
    with collect_warnings() as warnings:
        keys = {"name": "folder", "root": root, "pattern": pattern, **keys}
        dataset = Dataset.from_dict(keys)
        trials = {}
        for source in dataset.sources():
            for trial in sorted(dataset.read_trials(source), key=lambda trial: trial.number):
                assert list(trial.signal.channels) == NAMES
                span = file_span(trial.signal)
                has_class = trial.label or trial.ratings
                name = dataset.class_of(trial.label, trial.ratings) if has_class else None
                trials.setdefault(source.subject, []).append((name, span.start, span.end))
    return trials, " ".join(warnings)


# A class on every sample.


def states(*runs):
    """Return a value for each sample, given each run's value and seconds."""
    return [value for value, seconds in runs for _ in range(round(seconds * SFREQ))]


def write_csv(path, values, column="state", sep=",", decimal=".", **others):
    table = pd.DataFrame(noise(len(values)).T, columns=NAMES).assign(**others)
    table[column] = values
    table.to_csv(path, index=False, sep=sep, decimal=decimal)


def state_trials(folder, values, column="state", **keys):
    write_csv(folder / "p1.csv", values, column)
    trials, warnings = listing(folder, "p{subject}.csv", sfreq=SFREQ, state_column=column, **keys)
    return trials["1"], warnings


@pytest.mark.slow
def test_class_on_every_sample_gives_18_trials_with_class_0(tmp_path):
    for subject in (1, 2, 3):
        values = states(*[(0, 5), (1, 5)] * 3)
        write_csv(tmp_path / f"p{subject}.csv", values, "eyeDetection")
    study = ["dataset=folder", f"dataset.root={tmp_path}", "dataset.pattern='p{subject}.csv'"]
    keys = ["dataset.sfreq=128", "dataset.state_column=eyeDetection"]
    windows = eegemo.configure(*study, *keys, *TRAINING).windows()
    trials = windows.table.groupby(["subject", "trial"])
    assert list(windows.classes) == ["0", "1"]
    assert all(entry["used"] for entry in windows.account)
    assert trials.size().tolist() == [5] * 18
    assert trials["position"].first().tolist() == [1, 2, 3, 4, 5, 6] * 3
    assert windows.labels.tolist() == ([0] * 5 + [1] * 5) * 9


def write_mne(path, codes, channel_type):
    import mne

    info = mne.create_info([*NAMES, "state"], SFREQ, ["eeg"] * len(NAMES) + [channel_type])
    raw = mne.io.RawArray(np.vstack([noise(len(codes)) * 1e-6, codes]), info, verbose=False)
    raw.save(path, verbose=False)


def write_edf(path, codes):
    """The codes are stored at half the rate, on a scale on which none is a whole step."""
    import edfio

    signals = [
        edfio.EdfSignal(values, SFREQ, label=name, physical_dimension="uV")
        for name, values in zip(NAMES, noise(len(codes)), strict=True)
    ]
    state = edfio.EdfSignal(codes[::2], SFREQ // 2, label="State", physical_range=(-500, 777))
    edfio.Edf([*signals, state]).write(path)


def write_bdf(path, codes):
    """BioSemi's status word has the amplifier's flags above the code, and they change too."""
    import edfio

    signals = [
        edfio.BdfSignal(values, SFREQ, label=name, physical_dimension="uV")
        for name, values in zip(NAMES, noise(len(codes)), strict=True)
    ]
    flags = np.where(np.arange(len(codes)) < SFREQ, 2**20, 2**21)
    limits = (-(2**23), 2**23 - 1)
    status = edfio.BdfSignal(codes + flags, SFREQ, label="Status", physical_range=limits)
    edfio.Bdf([*signals, status]).write(path)


def write_mat(path, codes):
    from scipy.io import savemat

    savemat(path, {"data": noise(len(codes)), "channels": NAMES, "fs": SFREQ, "state": codes})


def write_npz(path, codes):
    np.savez(path, data=noise(len(codes)), channels=NAMES, sfreq=SFREQ, state=codes)


def write_npz_channel(path, codes):
    data = np.vstack([codes, noise(len(codes))]).astype(np.float32)
    np.savez(path, data=data, channels=["state", *NAMES], sfreq=SFREQ)


WRITERS = {
    "misc.fif": lambda path, codes: write_mne(path, codes, "misc"),
    "stim.fif": lambda path, codes: write_mne(path, codes, "stim"),
    "scaled.edf": write_edf,
    "status.bdf": write_bdf,
    "vector.mat": write_mat,
    "vector.npz": write_npz,
    "text.npz": lambda path, codes: write_npz(path, codes.astype(int).astype(str)),
    "channel.npz": write_npz_channel,
    "commas.csv": lambda path, codes: write_csv(path, codes, sep=";", decimal=","),
}


@pytest.mark.filterwarnings("ignore:This filename")
@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_runs_of_its_state_column(name, tmp_path):
    WRITERS[name](tmp_path / f"1_{name}", np.array(states((0, 2), (3, 1.5), (0, 2.5)), float))
    column = "status" if name.endswith(".bdf") else "state"
    trials, _ = listing(tmp_path, f"{{subject}}_{name}", sfreq=SFREQ, state_column=column)
    assert trials == {"1": [("0", 0, 2), ("3", 2, 3.5), ("0", 3.5, 6)]}


def test_a_state_column_that_the_user_names_is_no_electrode(tmp_path):
    """`listing` checks the electrodes. The classifier would otherwise be given the class."""
    codes = states((0, 2), (1, 2))
    np.save(tmp_path / "1.npy", np.vstack([noise(len(codes)), codes]))
    keys = {"sfreq": SFREQ, "channel_names": [*NAMES, "mood"], "state_column": "mood"}
    trials, _ = listing(tmp_path, "{subject}.npy", **keys)
    assert trials == {"1": [("0", 0, 2), ("1", 2, 4)]}


def test_a_state_column_with_an_electrodes_name_is_no_electrode(tmp_path):
    trials, _ = state_trials(tmp_path, states((0, 2), (1, 2)), column="C1")
    assert trials == [("0", 0, 2), ("1", 2, 4)]


def test_text_is_a_class_in_any_spelling_and_empty_cells_are_named(tmp_path):
    values = states(("joy", 2), ("Joy ", 1), ("", 1), ("none", 2), ("n/a", 1), ("joy", 1))
    trials, warnings = state_trials(tmp_path, values)
    assert trials == [("joy", 0, 3), ("none", 4, 6), ("joy", 7, 8)]
    assert "empty in 2 stretches" in warnings
    assert "p1.csv at 3–4 s" in warnings


def test_na_among_numbers_is_no_class(tmp_path):
    trials, _ = state_trials(tmp_path, states((0, 2), ("NA", 1), (1, 2)))
    assert trials == [("0", 0, 2), ("1", 3, 5)]


@pytest.mark.parametrize("cell", ["", 1, "o"])
def test_a_lost_or_wrong_cell_does_not_cut_a_trial_in_two(cell, tmp_path):
    values = states((0, 2), (1, 2))
    values[100] = cell
    trials, warnings = state_trials(tmp_path, values)
    assert trials == [("0", 0, 2), ("1", 2, 4)]
    assert "empty or differs for a moment in 1 stretch" in warnings


def test_a_step_between_two_codes_is_no_class(tmp_path):
    trials, warnings = state_trials(tmp_path, states((0, 2), (1, 1 / SFREQ), (3, 2)))
    assert [name for name, _, _ in trials] == ["0", "3"]
    assert "under 0.1 s in 1 stretch" in warnings


def test_a_run_that_is_shorter_than_a_window_is_named_in_the_account(tmp_path):
    for subject in (1, 2):
        write_csv(tmp_path / f"p{subject}.csv", states((0, 2), (1, 0.5), (0, 2), (1, 2)))
    study = ["dataset=folder", f"dataset.root={tmp_path}", "dataset.pattern='p{subject}.csv'"]
    keys = ["dataset.sfreq=128", "dataset.state_column=state"]
    windows = eegemo.configure(*study, *keys, *TRAINING).windows()
    assert sorted(set(windows.table["trial"])) == [1, 3, 4]
    lost = [entry for entry in windows.account if entry["kind"] == "trial" and not entry["used"]]
    assert [entry["names"] for entry in lost] == [["1/1/2", "2/1/2"]]


def test_a_run_goes_on_across_a_break_that_no_window_crosses(tmp_path):
    values = states(("calm", 8), ("tense", 8))
    times = np.arange(len(values)) / SFREQ
    times[3 * SFREQ :] += 60
    write_csv(tmp_path / "1.csv", values, time=times)
    keys = {"root": tmp_path, "pattern": "{subject}.csv", "state_column": "state"}
    dataset = Dataset.from_dict({"name": "folder", **keys})
    first, second = dataset.read_trials(dataset.sources()[0])
    assert (first.signal.n_samples, first.signal.breaks) == (8 * SFREQ, (3 * SFREQ,))
    assert (second.label, second.signal.breaks) == ("tense", ())


def test_class_map_names_and_chooses_states_and_the_offset_moves_each_trial(tmp_path):
    values = states((0, 2), (1, 3), (0, 2), (2, 3))
    keys = {"class_map": {1: "joy", 2: "fear"}, "offset_seconds": 1}
    trials, _ = state_trials(tmp_path, values, **keys)
    assert trials == [("joy", 3, 5), ("fear", 8, 10)]


def test_states_are_ratings_if_the_target_names_them(tmp_path):
    values = states(*[(1 + step / 4, 0.25) for step in range(32)])
    with pytest.raises(UserError, match=r"32 different numbers.*dataset\.target=valence"):
        state_trials(tmp_path, values, "Valence")
    trials, _ = state_trials(tmp_path, values, "Valence", target="valence", threshold=5)
    assert [name for name, _, _ in trials] == ["low"] * 17 + ["high"] * 15


@pytest.mark.parametrize("column", ["trial", "stimulus"])
def test_a_table_labels_runs_by_their_value_and_not_by_their_order(column, tmp_path):
    (tmp_path / "labels.tsv").write_text(f"{column}\tlabel\n1\tjoy\n2\tfear\n")
    values = states((2, 2), (1, 2))
    trials, _ = state_trials(tmp_path, values, column, labels=tmp_path / "labels.tsv")
    assert trials == [("fear", 0, 2), ("joy", 2, 4)]


@pytest.mark.parametrize(
    ("values", "keys", "message"),
    [
        (np.linspace(0, 1, 512), {}, "changes 511 times in 4 s, so it is a continuous signal"),
        (([7] + [0] * 255) * 2, {}, "has 7 only for a moment, so it holds markers"),
        ((["joy"] + [""] * 255) * 2, {}, "holds markers.*dataset.events"),
        ([""] * 512, {}, "state is empty in 1 stretch"),
        (states((0, 2), (1, 2)), {"events": ["1"]}, "both say where the trials are"),
    ],
)
def test_a_column_that_holds_no_states_is_refused(values, keys, message, tmp_path):
    with pytest.raises(UserError, match=message):
        state_trials(tmp_path, values, **keys)


def test_a_wrong_name_or_length_is_refused(tmp_path):
    np.savez(tmp_path / "1.npz", data=noise(512), channels=NAMES, sfreq=SFREQ, mood=[0, 1, 0])
    with pytest.raises(UserError, match=r"no column or channel mod .*mood"):
        listing(tmp_path, "{subject}.npz", state_column="mod")
    with pytest.raises(UserError, match="mood has 3 values, but the EEG has 512 samples"):
        listing(tmp_path, "{subject}.npz", state_column="mood")


def printed(capsys, *words):
    main([str(word) for word in words])
    return " ".join(capsys.readouterr().out.split())


def test_info_suggests_a_state_column_but_no_other_column(tmp_path, capsys):
    values = states((0, 2), (1, 2), (0, 2))
    for subject in (1, 2):
        write_csv(tmp_path / f"p{subject}.csv", values, "eyeDetection", battery=values)
    for words in ([tmp_path], [tmp_path / "p1.csv", "--sfreq", 128]):
        text = printed(capsys, "info", *words)
        assert "dataset.state_column=eyeDetection, each run of one value is a trial" in text
    write_csv(tmp_path / "p1.csv", np.linspace(0, 1, len(values)), "pulse", battery=values)
    assert "state_column" not in printed(capsys, "info", tmp_path)


@pytest.mark.slow
def test_the_manifest_of_a_check_skips_a_state_column_that_the_user_named(tmp_path, capsys):
    codes = states((0, 2), (1, 2))
    np.save(tmp_path / "1.npy", np.vstack([noise(len(codes)), codes]))
    study = ["dataset=folder", f"dataset.root={tmp_path}", "dataset.pattern='{subject}.npy'"]
    keys = ["dataset.channel_names=[AF3,F3,O1,O2,mood]", "dataset.state_column=mood"]
    text = printed(capsys, "check", *study, *keys, "dataset.sfreq=128", f"out={tmp_path}/check")
    assert "read back and gave the same trials" in text


# A schedule.

REST_AND_TASK = [("rest", 0, 6), ("task", 6, 72)]


def write_recordings(folder, seconds_by_name):
    for name, seconds in seconds_by_name.items():
        path = folder / f"{name}.npz"
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, data=noise(seconds * SFREQ), channels=NAMES, sfreq=SFREQ)


def scheduled(folder, text, seconds=None, pattern="{subject}.npz", **keys):
    write_recordings(folder / "study", seconds or {"01": 80})
    (folder / "schedule.csv").write_text(text, encoding="utf-8")
    return listing(folder / "study", pattern, labels=folder / "schedule.csv", **keys)


@pytest.mark.slow
def test_fixed_schedule_applies_to_every_recording(tmp_path):
    write_recordings(tmp_path / "study", {"01": 12, "02": 12, "03": 12})
    (tmp_path / "schedule.csv").write_text("start,end,label\n0,6,rest\n6,12,task\n")
    study = ["dataset=folder", f"dataset.root={tmp_path}/study", "dataset.pattern='{subject}.npz'"]
    windows = eegemo.configure(
        *study, f"dataset.labels={tmp_path}/schedule.csv", *TRAINING
    ).windows()
    assert list(windows.classes) == ["rest", "task"]
    assert windows.labels.tolist() == ([0] * 6 + [1] * 6) * 3
    assert windows.table["position"].tolist() == ([1] * 6 + [2] * 6) * 3


@pytest.mark.parametrize(
    "text",
    [
        "start,end,label\n6,72,task\n0,6,rest\n",
        "Onset (s),Duration (s),Condition\n0,6,rest\n6,66,task\n",
        "Start time;End time;Label\n0:00;0:06;rest\n0:06;1:12;task\n",
        "from,to,label\n00:00:00,00:00:06,rest\n00:00:06,00:01:12.0,task\n",
        "start,end,label\n12:00:00 AM,12:00:06 AM,rest\n12:00:06 AM,12:01:12 AM,task\n",
        "start,end,label\n0,6 s,rest\n6000 ms,1 min 12 s,task\n",
        "start_ms,End (ms),label\n0,6000,rest\n6000,72000,task\n",
        "start (min);end (min);label\n0;0,1;rest\n0,1;1,2;task\n",
        "start,end,duration,label\n0,6,6,rest\n6,,66,task\n",
        "start,end,label\n0,6.004,rest\n6,72,task\n",
        "start,end,label\nms,(ms),\n0,6000,rest\n6000,72000,task\n",
        "start,end,label\n-,-,\n0,６,rest\n6,１：１２,task\n",
        "trial,start,end,label\n1,0,6,rest\n2,6,72,task\n",
        "subject,start,end,label\n1,0,6,rest\n1,6,72,task\n",
    ],
)
def test_times_are_read_as_people_write_them(text, tmp_path):
    assert scheduled(tmp_path, text) == ({"01": REST_AND_TASK}, "")


def test_minutes_and_seconds_that_excel_took_for_hours_are_read_with_a_warning(tmp_path):
    import openpyxl

    write_recordings(tmp_path / "study", {"01": 80})
    book = openpyxl.Workbook()
    book.active.append(["start", "end", "label"])
    book.active.append([datetime.time(0, 0), datetime.time(0, 6), "rest"])
    book.active.append([datetime.time(0, 6), datetime.time(1, 12), "task"])
    book.save(tmp_path / "times.xlsx")
    trials, warnings = listing(tmp_path / "study", "{subject}.npz", labels=tmp_path / "times.xlsx")
    assert trials == {"01": REST_AND_TASK}
    assert "read as minutes and seconds" in warnings


def test_whole_minutes_that_fit_stay_minutes(tmp_path):
    text = "start,end,label\n0:00:00,0:01:00,rest\n0:01:00,0:02:00,task\n"
    trials, _ = scheduled(tmp_path, text, {"01": 110})
    assert trials == {"01": [("rest", 0, 60), ("task", 60, 110)]}


def test_ratings_gaps_an_open_end_and_an_offset(tmp_path):
    text = "start,end,stimulus,valence\n2,10,a.mp4,2\n20,,b.mp4,8\n"
    trials, _ = scheduled(tmp_path, text, offset_seconds=1)
    assert trials == {"01": [("low", 3, 10), ("high", 21, 80)]}


def test_keys_narrow_a_row_and_an_empty_key_does_not(tmp_path):
    rows = ["participant,order,start,end,label", ",,0,2,rest", ",A,2,4,joy", ",B,2,4,fear"]
    text = "\n".join([*rows, "S2,,4,6,joy"])
    trials, warnings = scheduled(tmp_path, text, {"01_A": 6, "02_B": 6}, "{subject}_{order}.npz")
    assert trials["01"] == [("rest", 0, 2), ("joy", 2, 4)]
    assert trials["02"] == [("rest", 0, 2), ("fear", 2, 4), ("joy", 4, 6)]
    assert not warnings


def test_times_count_from_the_start_of_a_manifests_row(tmp_path):
    write_recordings(tmp_path, {"a": 12, "b": 12})
    (tmp_path / "manifest.csv").write_text("path,subject,start\na.npz,1,0\nb.npz,2,3.5\n")
    (tmp_path / "schedule.csv").write_text("start,end,label\n0,4,rest\n4,8,task\n")
    keys = {"root": tmp_path / "manifest.csv", "labels": tmp_path / "schedule.csv"}
    dataset = Dataset.from_dict({"name": "manifest", **keys})
    with collect_account() as account:
        trials = dataset.read_trials(dataset.sources()[1])
    assert all(entry["used"] for entry in account.to_list())
    assert [file_span(trial.signal)[1:] for trial in trials] == [(3.5, 7.5), (7.5, 11.5)]


def test_a_short_recording_loses_its_last_trials_with_a_warning(tmp_path):
    text = "start,end,label\n0,4,rest\n4,8,task\n8,12,rest\n"
    trials, warnings = scheduled(tmp_path, text, {"01": 12, "02": 6})
    assert trials["02"] == [("rest", 0, 4), ("task", 4, 6)]
    assert "02.npz ends 6 s into schedule.csv, during line 3, which is cut short" in warnings
    assert "before line 4, which is left out" in warnings


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("start,end,label\n0,1,rest\n1,2,task\n", "If the times are minutes"),
        ("start,end,label\n0,6,rest\n6,72,task\n0,6,rest\n", "line 4: a trial is given twice"),
        ("trial,start,end,label\n0,0,6,rest\n1,6,72,task\n", "numbered in order of time"),
        (
            "subject,start,end,label\n1,0,6,a\n1,6,72,b\n7,0,6,a\n",
            "line 4 (the first is subject 7)",
        ),
    ],
)
def test_a_doubtful_schedule_gets_a_warning(text, warning, tmp_path):
    trials, warnings = scheduled(tmp_path, text)
    assert len(trials["01"]) == 2
    assert warning in warnings


def test_a_pause_during_the_schedule_gets_a_warning(tmp_path):
    times = np.arange(16 * SFREQ) / SFREQ
    times[3 * SFREQ :] += 5
    write_csv(tmp_path / "p1.csv", times, "time")
    (tmp_path / "schedule.csv").write_text("start,end,label\n0,8,rest\n8,16,task\n")
    _, warnings = listing(tmp_path, "p{subject}.csv", labels=tmp_path / "schedule.csv")
    assert "(p1.csv) paused during schedule.csv" in warnings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,end,label\n0,6000,rest\n6000,72000,task\n", r"milliseconds.*end \(ms\)"),
        ("start,end,label\n0,768,rest\n768,9216,task\n", "count samples, divide them by 128"),
        ("start,end,label\n14:05:00,14:05:06,rest\n14:05:06,14:06:12,task\n", "times of day"),
        ("start,end,label\n0:00:00,0:02:00,a\n0:02:00,0:04:00,b\n", "Excel took for hours"),
        ("start,end,label\n0,100,rest\n100,200,task\n", "goes on to 200 s, but .* lasts 80 s"),
        ("start,end,label\n0,0.00007,rest\n0.00007,0.0008,task\n", "line 2: it lasts only"),
        ("start,end,label\n0,8,rest\n6,72,task\n", "lines 2 and 3 overlap in 01.npz"),
        ("start,end,label\n0,,rest\n6,72,task\n", "One has no end"),
        ("start,end,label\n0,6,rest\n6,n/a,task\n", "line 3: end is n/a"),
        ("start,end,label\n0,6,rest\n,72,task\n", "line 3: it has no start"),
        ("start,end,label\n0,6,rest\n6,6,task\n", r"line 3: its end \(6 s\) is not after"),
        ("start,end,label\n0,6,rest\n6,1:72,task\n", "line 3: end '1:72' is not a number"),
        ("start,end,duration,label\n0,6,6,rest\n6,72,60,task\n", "its duration is 60 s"),
        ("start,label\n0,rest\n6,task\n", "but not when it ends"),
        ("start,end\n0,6\n6,72\n", "gives no labels"),
        ("Beginn,Ende,label\n0,6,rest\n", "as a schedule, it needs the columns start, end"),
    ],
)
def test_a_faulty_schedule_is_refused_with_its_cause(text, message, tmp_path):
    with pytest.raises(UserError, match=message):
        scheduled(tmp_path, text)


def test_a_schedule_is_refused_where_something_else_cuts_the_trials(tmp_path):
    table = tmp_path / "schedule.tsv"
    table.write_text("start\tend\tlabel\n0\t2\trest\n2\t4\ttask\n")
    with pytest.raises(UserError, match="is a schedule, which cuts the whole recordings"):
        state_trials(tmp_path, states((0, 2), (1, 2)), labels=table)
    save(mne_epochs(1), tmp_path / "1-epo.fif")
    with pytest.raises(UserError, match="holds epochs, but a schedule cuts a continuous"):
        listing(tmp_path, "{subject}-epo.fif", labels=table)


def test_subjects_who_are_counted_differently_are_refused(tmp_path):
    text = "subject,start,end,label\n1,0,2,rest\n1,2,4,task\n2,0,2,task\n2,2,4,rest\n"
    with pytest.raises(UserError, match=r"subject 2\): no recording matches.*no row for .*0\.npz"):
        scheduled(tmp_path, text, {"0": 4, "1": 4})


@pytest.mark.parametrize("pattern", ["{subject}/{trial}.npz", "{subject}/{take}.npz"])
def test_a_table_with_a_row_for_each_file_keeps_its_meaning(pattern, tmp_path):
    """Its times are those of the session from which the files were cut."""
    text = "subject,trial,start,end,label\n1,1,1,3,rest\n1,2,14:07,14:09,task\n"
    trials, warnings = scheduled(tmp_path, text, {"1/1": 4, "1/2": 4}, pattern)
    assert (trials, warnings) == ({"1": [("rest", 0, 4), ("task", 0, 4)]}, "")


def test_a_table_with_a_row_for_each_subject_keeps_its_meaning_and_says_so(tmp_path):
    text = "subject,start,end,label\n1,1,3,patient\n2,0,2,control\n"
    trials, warnings = scheduled(tmp_path, text, {"1": 4, "2": 4})
    assert trials == {"1": [("patient", 0, 4)], "2": [("control", 0, 4)]}
    assert "start and end cut no recording" in warnings
