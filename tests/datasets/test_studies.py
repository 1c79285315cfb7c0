"""Small studies that go wrong in ways that people have reported, each with its right result."""

import json

import numpy as np
import pandas as pd
import pytest

import eegemo
from eegemo.core.errors import DataWarning, UserError
from eegemo.datasets.base import Dataset, file_span
from tests.support.bids import copy_tables, write_scan, write_tsv
from tests.support.recordings import NAMES, noise, write_brainvision, write_edf, write_lines
from tests.support.trials import all_trials, classes_of, spans_of

pytestmark = pytest.mark.filterwarnings("error::eegemo.DataWarning")
HEADER = "onset duration trial_type"
CLIPS = (HEADER, "2 6 calm", "10 6 tense", "18 6 calm", "26 6 tense")


def bids(root, **keys):
    return Dataset.from_dict({"name": "bids", "root": root, **keys})


def manifest(folder, *lines, **keys):
    table = write_lines(folder / f"study{len(str(lines))}.csv", lines)
    return Dataset.from_dict({"name": "manifest", "root": table, **keys})


def test_a_clip_takes_the_rating_that_follows_it(tmp_path):
    rows = ["2 6 clip n/a", "8 1 cross n/a", "9 2 answer 8", "12 6 clip n/a", "18 1 cross n/a"]
    write_scan(tmp_path, "sub-01_task-a", f"{HEADER} valence", *rows, "19 2 answer 2")
    named = bids(tmp_path, target="valence", events=["clip"])
    assert (spans_of(named), classes_of(named)) == ([(2, 8), (12, 18)], ["high", "low"])
    with pytest.warns(DataWarning, match="The trials are the events answer.*dataset.events"):
        assert spans_of(bids(tmp_path, target="valence")) == [(9, 11), (19, 21)]


def test_an_unrated_clip_does_not_take_another_events_rating(tmp_path):
    kinds = "film n/a,answer 8,song n/a,answer 1,film n/a,song n/a,answer 2,film n/a,answer 3"
    rows = [f"{3 * n} 2 {kind}" for n, kind in enumerate(kinds.split(","))]
    write_scan(tmp_path, "sub-01_task-a", f"{HEADER} valence", *rows)
    trials = all_trials(bids(tmp_path, target="valence", events=["film"]))
    assert [trial.ratings.get("valence") for trial in trials] == [8, None, 3]


def test_later_codes_are_the_answers(tmp_path):
    codes = [70, 81, 99, 80, 91, 70, 80, 99, 70, 80, 81, 91]
    write_scan(tmp_path, "sub-01_task-a", HEADER, *(f"{3 * n} 0 {c}" for n, c in enumerate(codes)))
    keys = {"events": [70], "trial_seconds": 2}
    asked = {"answers": {91: 1, 99: 9}, "questions": {80: "valence", 81: "arousal"}}
    assert [trial.ratings for trial in all_trials(bids(tmp_path, **asked, **keys))] == [
        {"valence": 1, "arousal": 9},
        {"valence": 9},
        {"arousal": 1},
    ]
    with pytest.warns(DataWarning, match="at 0 s has answers that differ"):
        trials = all_trials(bids(tmp_path, answers={91: "no", 99: "yes"}, **keys))
    assert [trial.label for trial in trials] == [None, "yes", "no"]


def test_a_subject_with_other_codes_is_named_and_can_be_mapped(tmp_path):
    for name, first in (("a", 1), ("b", 2)):
        markers = [f"Stimulus,S  {first + n % 2},{1 + 512 * n},1,0" for n in range(4)]
        write_brainvision(tmp_path / f"{name}.vhdr", noise(3, 2560), markers=markers)
    keys = {"events": {"S2": "calm", "S3": "tense"}, "trial_seconds": 3}
    with pytest.warns(DataWarning, match="S3 of dataset.events never occurs for subject 1\\."):
        manifest(tmp_path, "path,subject", "a.vhdr,1", "b.vhdr,2", **keys).sources()
    rows = ["path,subject,events", 'a.vhdr,1,"{S1:calm,S2:tense}"']
    assert classes_of(manifest(tmp_path, *rows, "b.vhdr,2,", **keys)) == ["calm", "tense"] * 4
    alone = manifest(tmp_path, *rows, "b.vhdr,2,S2=calm; S3=tense", trial_seconds=3)
    assert (classes_of(alone), alone.classes()) == (["calm", "tense"] * 4, ("calm", "tense"))
    with pytest.raises(UserError, match="line 3: events is S2:"):
        manifest(tmp_path, *rows, "b.vhdr,2,S2:", **keys).sources()


def test_a_discontinuity_is_a_break_and_a_bad_span_reaches_the_signal(tmp_path):
    write_scan(tmp_path, "sub-01_task-a", *CLIPS[:3], "5 0 discontinuity", "12 1.5 BAD_blink")
    calm, tense = all_trials(bids(tmp_path))
    assert (calm.signal.breaks, tense.signal.breaks) == ((3 * 128,), ())
    for events in (tense.signal.events, tense.signal.read().events):
        assert events.to_numpy().tolist() == [[2, 1.5, "BAD_blink"]]


def test_a_repeated_marker_starts_one_trial(tmp_path):
    blocks = [(0, "calm"), (12, "calm"), (24, "tense")]
    rows = [f"{start + n / 2} n/a {kind}" for start, kind in blocks for n in range(16)]
    write_scan(tmp_path, "sub-01_task-a", HEADER, *rows)
    with pytest.warns(DataWarning, match="48 of them are merged into 3 trials"):
        found = spans_of(bids(tmp_path, events=["calm", "tense"], trial_seconds=8))
    assert found == [(0, 8), (12, 20), (24, 32)]


@pytest.mark.parametrize(
    ("rows", "keys", "unit"),
    [
        (["50 n/a a 6", "100 n/a b 13", "30000 n/a a 3840"], {"trial_seconds": 5}, "milliseconds"),
        (["10 n/a a n/a", "9000 n/a b n/a", "30000 n/a a n/a"], {"trial_seconds": 5}, "millisec"),
        (["128 n/a a 128", "2560 n/a b 2560"], {"trial_seconds": 5}, "in samples"),
        (["1280 n/a a n/a", "3840 n/a b n/a"], {"trial_seconds": 5}, "in samples"),
        ([f"{6 * n} 4000 a n/a" for n in range(5)], {}, "milliseconds"),
        (["2 4000 a n/a"], {}, "milliseconds"),
    ],
)
def test_times_in_another_unit_are_refused_with_that_unit(tmp_path, rows, keys, unit):
    write_scan(tmp_path, "sub-01_task-a", f"{HEADER} sample", *rows)
    with pytest.raises(UserError, match=unit):
        all_trials(bids(tmp_path, **keys))


def test_a_sample_column_that_holds_seconds_is_no_fault(tmp_path):
    write_scan(tmp_path, "sub-01_task-a", f"{HEADER} sample", "2 4 a 2", "20 4 b 20")
    assert spans_of(bids(tmp_path)) == [(2, 6), (20, 24)]


def test_a_negative_duration_is_only_a_warning(tmp_path):
    write_scan(tmp_path, "sub-01_task-a", *CLIPS, "35 -1 key")
    with pytest.warns(DataWarning, match="line 6: the duration is negative"):
        assert len(all_trials(bids(tmp_path, events=["calm", "tense"]))) == 4


@pytest.fixture(scope="module")
def outside(tmp_path_factory):
    """A study whose events say nothing but `clip`."""
    root = tmp_path_factory.mktemp("outside")
    write_tsv(root / "participants.tsv", "participant_id group mood", "sub-01 x 8", "sub-02 y 2")
    for name in ("sub-01_ses-rested", "sub-01_ses-tired", "sub-02_ses-rested"):
        for task, rating in (("calm1", 8), ("calm2", 7), ("fear", 2)):
            path = write_scan(root, f"{name}_task-{task}", HEADER, "1 3 clip", seconds=5)
            table = path.parents[1] / f"beh/{name}_task-{task}_beh.tsv"
            write_tsv(table, "trial valence", f"1 {rating}")
    return root


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"target": "valence"}, "high high low " * 3),
        ({"target": "group"}, "x " * 6 + "y " * 3),
        ({"target": "mood"}, "high " * 6 + "low " * 3),
        ({"target": "mood", "class_map": {8: "glad"}}, "glad " * 6),
        ({"target": "session"}, "rested " * 3 + "tired " * 3 + "rested " * 3),
        ({"target": "task", "class_map": {"calm1": "a", "calm2": "a", "fear": "b"}}, "a a b " * 3),
    ],
)
def test_labels_outside_the_events(outside, keys, expected):
    assert classes_of(bids(outside, **keys)) == expected.split()


def test_beh_rows_are_matched_by_stimulus_or_order_and_never_by_luck(tmp_path):
    rows = ["0 1 cross n/a", "2 4 clip a.mp4", "8 1 cross n/a", "10 4 clip b.mp4"]
    write_scan(tmp_path, "sub-01_task-a", f"{HEADER} stim_file", *rows)
    table = tmp_path / "sub-01/beh/sub-01_task-a_beh.tsv"
    for lines in (["stim_file fun", "b.mp4 9", "a.mp4 1"], ["fun", "1", "9"]):
        write_tsv(table, *lines)
        assert classes_of(bids(tmp_path, target="fun", events=["clip"])) == ["low", "high"]
    for lines in (["fun", "1", "9"], ["trial fun", "1 1", "2 9"]):
        write_tsv(table, *lines)
        with pytest.raises(UserError, match=r"Name the events that it (rates|counts)"):
            bids(tmp_path, target="fun").sources()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("labels", "names"),
    [
        ([f"E{n}" for n in range(1, 130)], None),
        ([f"{bank}{n}" for bank in "AB" for n in range(1, 5)], None),
        (["Ch1", "Ch2", "Ch3"], NAMES),
    ],
    ids=["net with its reference", "sockets", "names in channels.tsv"],
)
@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
def test_bids_a_manifest_and_predict_see_the_same_channels(tmp_path, cli, labels, names):
    rows = [f"{n} 1 {('calm', 'tense')[n % 2]}" for n in range(4)]
    paths = [
        write_scan(tmp_path, f"sub-{n}_task-a", HEADER, *rows, labels=labels, seconds=4)
        for n in (1, 2)
    ]
    write_tsv(tmp_path / "channels.tsv", "name type", *(f"{n} EEG" for n in names or labels))
    listed = manifest(tmp_path, "path,subject,label", f"{paths[0]},1,x")
    for dataset in (bids(tmp_path), listed):
        assert all_trials(dataset)[0].signal.channels == (names or labels)
    keys = ["feature=de", "model=knn", "split=loso", "window.seconds=1"]
    keys += ["validation=false", "report=false", "save=final", "out=run"]
    cli("train", "dataset=bids", f"dataset.root={tmp_path}", *keys).ok()
    cli("predict", "run", paths[0], "--out", "answers.csv").ok()
    answers = eegemo.load_model("run").predict(paths[0])
    np.testing.assert_allclose(pd.read_csv("answers.csv")["p_calm"], answers["p_calm"], atol=1e-4)
    assert len(answers) == 4


def test_a_manifest_of_a_bids_studys_spans_gives_the_same_signal(tmp_path):
    write_scan(tmp_path, "sub-01_task-a", *CLIPS, "12 0 boundary")
    write_tsv(tmp_path / "channels.tsv", "name type", "Fp1 MISC", "Cz EEG")
    trials = all_trials(bids(tmp_path, offset_seconds=1, crop_seconds=-4))
    rows = ["{},{},{},1,x".format(*file_span(trial.signal)) for trial in trials]
    again = all_trials(manifest(tmp_path, "path,start,end,subject,label", *rows))
    assert [trial.event for trial in trials] == ["calm", "tense"] * 2
    for first, second in zip(trials, again, strict=True):
        assert "Fp1" not in second.signal.channels and first.signal.breaks == second.signal.breaks
        np.testing.assert_array_equal(first.signal.read().data, second.signal.read().data)


@pytest.mark.parametrize("kind", ["bids", "manifest"])
def test_a_truncated_recording_keeps_its_whole_trials(tmp_path, kind):
    path = write_scan(tmp_path, "sub-01_task-a", *CLIPS)
    path.write_bytes(path.read_bytes()[: -20 * 128 * 7 * 2])
    rows = [f"{path},1,x,{start},{start + 6}" for start in (2, 10, 18, 26)]
    listed = manifest(tmp_path, "path,subject,label,start,end", *rows)
    with pytest.warns(DataWarning) as caught:
        assert spans_of(bids(tmp_path) if kind == "bids" else listed) == [(2, 8), (10, 16)]
    assert any("trial 3 and 4 are left out" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    "rows",
    [
        ["1 0 welcome", *(f"{10 + n} 0 {'ab'[n % 2]}" for n in range(8)), "30 0 pause"],
        ["2 4 calm", "6 4 fixation", "10 4 tense"],
        ["2 10 clip", "12 2 prompt", "14 10 clip", "24 2 prompt"],
    ],
)
def test_info_prints_no_command_where_it_would_guess(tmp_path, cli, rows):
    write_scan(tmp_path, "sub-01_task-a", HEADER, *rows)
    shown = cli("info", tmp_path).ok().out
    assert "eegemo train" not in shown and "dataset.events=" in shown


def test_info_says_what_the_codes_mean_and_where_labels_are(tmp_path, outside, cli):
    write_scan(tmp_path, "sub-01_task-a", HEADER, "1 0 7", "2 0 305")
    meanings = {"trial_type": {"Levels": {"7": "Beep", "8": "Unused"}}, "301-360": "A song"}
    (tmp_path / "task-a_events.json").write_text(json.dumps(meanings))
    shown = " ".join(cli("info", tmp_path).ok().out.split())
    assert "7: Beep" in shown and "301-360: A song" in shown and "Unused" not in shown
    shown = cli("info", outside).ok().out
    assert all(part in shown for part in ("valence (2 to 8)", "group (x and y)", "target=session"))


def test_info_on_a_manifest_takes_the_reading_flags_and_states_a_fault_once(tmp_path, cli):
    for n in range(20):
        np.save(tmp_path / f"{n}.npy", noise())
    rows = (f"{n}.npy,{n},{'ab'[n % 2]}" for n in range(20))
    table = manifest(tmp_path, "path,subject,label", *rows).root
    refusal = cli("info", table).refusal()
    assert refusal.count("--sfreq") == 1 and "20 faulty rows" in refusal
    assert "a 10, b 10" in cli("info", table, "--sfreq", "128", "--channels", "Fp1,Cz,O1").ok().out


def add_signals(root, seconds):
    for sidecar in root.rglob("*_eeg.json"):
        write_edf(sidecar.with_suffix(".edf"), noise(3, 128 * seconds), seconds=seconds)
        sidecar.unlink()
    for table in root.rglob("*_channels.tsv"):
        table.unlink()


def test_music_whose_ratings_are_later_codes(real_data, tmp_path, cli):
    root, _ = copy_tables(real_data, "ds002721", tmp_path)
    add_signals(root, 700)
    shown = cli("info", root).ok().out
    assert "eegemo train" not in shown
    assert all(part in shown for part in ("Music played", "duration is 20", "4,294,966 s"))
    with pytest.raises(UserError, match=r"overlap: 1,506 trials last 30,120 s"):
        bids(root, task="run2").sources()
    keys = {"events": [788], "trial_seconds": 12, "answers": {900 + n: n for n in range(1, 10)}}
    questions = {800: "pleasant", **{code: f"q{code}" for code in range(801, 808)}}
    with pytest.warns(DataWarning, match="answers that differ for pleasant"):
        trials = all_trials(bids(root, task="run2", questions=questions, target="pleasant", **keys))
    # As read off the first subject's table.
    assert [trial.ratings["pleasant"] for trial in trials[:3]] == [4, 1, 4] and len(trials) == 20


def test_music_whose_events_are_those_of_the_uncut_recording(real_data, tmp_path, cli):
    root, _ = copy_tables(real_data, "ds003774", tmp_path)
    add_signals(root, 130)
    shown = cli("info", root).ok().out
    assert "eegemo train" not in shown and "uncut" in shown and "subject, session" in shown
    rows = [f"{subject},{session},{session}" for subject in (1, 2) for session in (1, 2, 3, 4)]
    table = write_lines(tmp_path / "fun.csv", ["subject,session,enjoyment", *rows])
    dataset = bids(root, labels=table, threshold=2, label_column=None)
    assert classes_of(dataset) == ["low", "low", "high", "high"] * 2
