"""Trials from markers, in manifests and in BIDS."""

import shlex
import warnings

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eegemo
from eegemo.core.errors import DataWarning, UserError
from eegemo.datasets.base import Dataset
from eegemo.datasets.markers import Marker, TrialRule
from tests.support.recordings import NAMES, noise, write_lines
from tests.support.trials import all_trials

pytestmark = pytest.mark.filterwarnings("error")
EVENTS = [
    (2, 4, "joy"),
    (5, 0, "stop"),
    (8, 3, "S  2"),
    (12, 0, "stop"),
    (14, 4, "joy"),
    (20, 4, "S  2"),
    (23, 0, "stop"),
]


def write_marked(path, events=EVENTS, seconds=30):
    info = mne.create_info(NAMES, 128, "eeg")
    raw = mne.io.RawArray(noise(3, seconds * 128) * 1e-6, info, verbose="error")
    raw.set_annotations(mne.Annotations(*zip(*events, strict=True)))
    raw.save(path, verbose="error")


@pytest.fixture
def study(tmp_path):
    write_marked(tmp_path / "a_raw.fif")

    def manifest(*lines, **keys):
        table = write_lines(tmp_path / "study.csv", lines or ["path,subject", "a_raw.fif,01"])
        keys = {"events": {"joy": "up", "S2": "down"}} | keys
        return Dataset.from_dict({"name": "manifest", "root": table, **keys})

    return manifest


def spans(trials):
    return [(t.signal.first / 128, t.signal.last / 128) for t in trials]


def test_a_trial_lasts_as_long_as_its_event(study):
    dataset = study()
    trials = all_trials(dataset)
    assert spans(trials) == [(2, 6), (8, 11), (14, 18), (20, 24)]
    assert [dataset.class_of(t.label, t.ratings) for t in trials] == ["up", "down"] * 2
    assert [(t.number, t.position) for t in trials] == [(n, n) for n in (1, 2, 3, 4)]
    assert (dataset.classes(), dataset.defaults().split_unit) == (("up", "down"), "trial")
    assert [trial.label for trial in all_trials(study(events=["joy"]))] == ["joy"] * 2


def test_a_fixed_length_and_a_baseline_just_before(study):
    dataset = study(trial_seconds=3, baseline_seconds=2)
    trials = all_trials(dataset)
    assert spans(trials) == [(2, 5), (8, 11), (14, 17), (20, 23)]
    assert (trials[1].baseline.first, trials[1].baseline.last) == (6 * 128, 8 * 128)
    assert dataset.defaults().has_baseline
    with pytest.warns(DataWarning, match="at 2 s starts no trial: its baseline would begin before"):
        assert len(all_trials(study(trial_seconds=3, baseline_seconds=2.5))) == 3


def test_a_lost_end_marker_does_not_swallow_the_next_trial(study):
    with pytest.warns(DataWarning, match="at 14 s starts no trial: no stop follows"):
        assert spans(all_trials(study(end_event="stop"))) == [(2, 5), (8, 12), (20, 23)]


def test_trials_that_overlap_are_linked_and_the_last_is_cut_short(study):
    doubts = "runs into|during trial 4, which is cut short|4 trials last 44 s together.*within 18 s"
    with pytest.warns(DataWarning, match=doubts) as caught:
        trials = all_trials(study(trial_seconds=11))
    assert len({str(w.message) for w in caught}) == 3 and spans(trials)[-1] == (20, 30)
    assert {trial.link for trial in trials} == {"01/1/1"}


def test_a_rows_span_and_ratings_apply_to_its_markers(study):
    rows = ["a_raw.fif,01,x,0,10,7", "a_raw.fif,01,y,10,,2"]
    dataset = study(
        "path,subject,session,start,end,mood", *rows, target="mood", stimulus_column=None
    )
    trials = all_trials(dataset)
    assert spans(trials) == [(2, 6), (8, 10), (14, 18), (20, 24)]
    assert [(t.session, t.number) for t in trials] == [("x", 1), ("x", 2), ("y", 1), ("y", 2)]
    assert [dataset.class_of(t.label, t.ratings) for t in trials] == ["high"] * 2 + ["low"] * 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"events": ["joy", "stpo"]}, "no marker stpo.*Did you mean stop"),
        ({"events": ["stop"]}, "no duration.*trial_seconds.*end_event"),
        ({"events": {"S 2": "a", "S2": "b"}}, "names the marker S2 twice"),
        ({"events": []}, "a list such as"),
        ({"events": {"joy": None}}, "a list such as"),
        ({"events": None, "trial_seconds": 3}, "trial_seconds needs dataset.events"),
        ({"events": None}, "no label column.*dataset.events"),
    ],
)
def test_refusals(study, keys, message):
    with pytest.raises(UserError, match=message):
        study(**keys).sources()


def test_a_recording_without_the_markers_is_reported(study, tmp_path):
    write_marked(tmp_path / "b_raw.fif", [(1, 0, "other")])
    with pytest.warns(DataWarning, match=r"b_raw\.fif has none of the markers.*It has other"):
        assert len(all_trials(study("path,subject", "a_raw.fif,1", "b_raw.fif,2"))) == 4


@given(st.lists(st.sampled_from(["a", "b", "end", "other"]), max_size=12))
def test_end_markers_against_a_plain_scan(labels):
    expected, start = [], None
    for time, label in enumerate(labels):
        if label == "end" and start is not None:
            expected.append((start, time))
            start = None
        elif label in ("a", "b"):
            start = time
    markers = [Marker(time, 0, label) for time, label in enumerate(labels)]
    starts = [at for at, label in enumerate(labels) if label in "ab"]
    cuts, _ = TrialRule(end_events=["end"]).cut(markers, starts * 2, "")
    assert [cut.span for cut in cuts] == expected


def test_info_counts_markers_and_prints_a_command_that_runs(study, cli, tmp_path):
    assert "7 (stop ×3, joy ×2, S  2 ×2)" in cli("info", "a_raw.fif").ok().out
    shown = cli("info", study().root).ok().out
    _, _, *words = shlex.split(shown.splitlines()[-1])
    assert "joy 2, S  2 2" in cli("prepare", *words, "feature=de", "model=knn").ok().out
    mapped = ["dataset=manifest", "dataset.root=study.csv", "dataset.events={S 2:b,joy:a}"]
    assert "b 2, a 2" in cli("prepare", *mapped, "feature=de").ok().out


def test_one_real_recording_gives_the_same_features_by_three_roads(real_data, tmp_path):
    mne_bids = pytest.importorskip("mne_bids")
    header = real_data / "formats/mne-python/test.vhdr"
    with warnings.catch_warnings(action="ignore"):
        raw = mne.io.read_raw_brainvision(header, verbose="error")
        place = mne_bids.BIDSPath("01", task="x", datatype="eeg", root=tmp_path / "bids")
        mne_bids.write_raw_bids(raw, place, verbose="error")
    wanted = {"Stimulus/S253": "a", "Stimulus/S255": "b"}
    rows = [
        f"{header},01,{wanted[event['description']]},{event['onset']},{event['onset'] + 1}"
        for event in raw.annotations
        if event["description"] in wanted
    ]
    by_spans = write_lines(tmp_path / "spans.csv", ["path,subject,label,start,end", *rows])
    by_markers = write_lines(tmp_path / "markers.csv", ["path,subject", f"{header},01"])
    marked = ["dataset.events={S253:a,S255:b}", "dataset.trial_seconds=1"]
    roads = [
        ["dataset=manifest", f"dataset.root={by_spans}"],
        ["dataset=manifest", f"dataset.root={by_markers}", *marked],
        ["dataset=bids", f"dataset.root={tmp_path}/bids", *marked],
    ]
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        found = [eegemo.configure(*road, "feature=de", "model=knn").windows() for road in roads]
    assert len(found[0].x) == len(rows) >= 5 and np.ptp(found[0].x, axis=0).max() > 0
    for other in found[1:]:
        np.testing.assert_array_equal(other.x, found[0].x)
        assert other.layout == found[0].layout and other.classes == found[0].classes
        columns = ["subject", "trial", "start", "label", "position"]
        assert other.table[columns].equals(found[0].table[columns])


def test_rows_beyond_their_recording_are_refused_together(study):
    rows = ["a_raw.fif,01,0,31", "a_raw.fif,02,0,30", "a_raw.fif,03,40,"]
    with pytest.raises(UserError, match=r"(?s)2 faulty rows.*line 2.*lasts 30 s.*line 4"):
        study("path,subject,start,end", *rows).sources()
