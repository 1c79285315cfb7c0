"""`dataset=manifest`: its rows, their faults, and the links between rows that share samples."""

import json
import os
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

import eegemo
from eegemo.core.errors import DataWarning, UserError
from eegemo.datasets.base import Dataset, UnlabelledTrialError
from eegemo.io.reader import open_recording
from tests.support.recordings import NAMES, noise, write_brainvision, write_edf, write_lines

pytestmark = pytest.mark.filterwarnings("error")

DATA = noise(3, 20 * 128)
SPANS = "path,subject,label,start,end,baseline_start,baseline_end"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "eeg").mkdir()
    for name in ("a.edf", "b.edf", "eeg/c.edf"):
        write_edf(tmp_path / name, DATA, seconds=20)
    return tmp_path


def manifest(folder, *lines, **keys):
    table = write_lines(folder / "table.csv", lines)
    os.utime(table, ns=(0, hash(lines) % 10**15))  # rewrites may fall within one clock tick
    return Dataset.from_dict({"name": "manifest", "root": table, **keys})


def trials(dataset):
    return [trial for source in dataset.sources() for trial in dataset.read(source)]


def links(dataset):
    return [row["link"] for source in dataset.sources() for row in source.details["rows"]]


def test_rows_become_lazy_trials(folder):
    dataset = manifest(
        folder,
        "Path;Subject;Label;Session;Trial;Stimulus;Start;End;Baseline Start;baseline_end",
        "a.edf;01;Very happy;1;7;film;2,5;5;0;2",
        r".\EEG\C.edf;02;sad;2,0;;;;;;",
        "a.edf; 01 ;very  HAPPY;1;;;10;;;",
    )
    assert [source.subject for source in dataset.sources()] == ["01", "02"]
    first, second, third = found = trials(dataset)
    assert [(t.label, t.session, t.number, t.stimulus, t.start) for t in found] == [
        ("Very happy", "1", 7, "film", 0),
        ("Very happy", "1", 8, None, 0),
        ("sad", "2", 1, None, 0),
    ]
    np.testing.assert_allclose(first.signal.read().data, DATA[:, 320:640], atol=1e-9)
    np.testing.assert_allclose(first.baseline.read().data, DATA[:, :256], atol=1e-9)
    assert (second.signal.n_samples, third.signal.n_samples, third.baseline) == (1280, 2560, None)
    assert not dataset.defaults().has_baseline


def test_keys_serve_only_the_files_that_lack_them(folder):
    np.save(folder / "d.npy", DATA / 1e3)
    rows = ["path,subject,label", "a.edf,1,x", "d.npy,1,y"]
    edf, array = trials(manifest(folder, *rows, sfreq=250, channel_names=NAMES[::-1], unit="mV"))
    assert (edf.signal.sfreq, edf.signal.channels) == (128, NAMES)
    assert (array.signal.sfreq, array.signal.channels) == (250, NAMES[::-1])
    np.testing.assert_allclose(array.signal.read().data, edf.signal.read().data, atol=1e-9)


def test_listing_opens_no_recording_and_ignores_line_numbers(folder, monkeypatch):
    monkeypatch.setattr("eegemo.datasets.kept_open.open_recording", None)
    write_brainvision(folder / "v.vhdr", DATA)
    rows = ["path,subject,label,valence", "v.vhdr,1,x,", "a.edf,2,y,3"]
    sources = manifest(folder, *rows).sources()
    assert [file.name for file in sources[0].files] == ["v.vhdr", "v.vmrk", "v.eeg"]
    assert json.loads(json.dumps(sources[0].details, allow_nan=False)) == sources[0].details
    moved = manifest(folder, "A title", *rows, target="valence")
    assert moved.sources() == sources
    assert moved.defaults().split_unit == "subject"


def test_ratings_as_classes(folder):
    values = ("4.96", "5.0", "5.04", "NaN")
    rows = [f"a.edf,1,{number},x,{value},1" for number, value in enumerate(values, start=1)]
    dataset = manifest(folder, "path,subject,trial,label,Valence,my score", *rows, target="VALENCE")
    *rated, unrated = trials(dataset)
    assert [dataset.class_of(t.label, t.ratings) for t in rated] == ["low", "low", "high"]
    with pytest.raises(UnlabelledTrialError):
        dataset.class_of(unrated.label, unrated.ratings)
    assert dataset.classes() == ("low", "high")
    assert dataset.replace(target="auto").class_of("x", {"valence": 9}) == "x"
    assert (
        dataset.replace(target="my score", threshold=0.5).label_rule() == "high is my_score > 0.5"
    )
    with pytest.raises(UserError, match="Did you mean valence"):
        dataset.replace(target="valance").sources()
    assert manifest(folder, "path,subject,valence", "a.edf,1,9").classes() == ("low", "high")


def test_all_faulty_rows_are_listed_at_once(folder):
    (folder / "cut.edf").write_bytes((folder / "a.edf").read_bytes()[:500])
    causes = {
        "gone.edf,1,x": "does not exist",
        "a.edf,,x": "subject is empty",
        "a.edf,1,": "label is empty",
        "a.edf,1,x,1:30": "not a number",
        "a.edf,1,x,5,5": "not after",
        "a.edf,1,x,-1": "negative",
        "a.edf,1,x,0,5,1": "both baseline_start and baseline_end",
        "a.edf,1,x,0,21": "lasts 20 s",
        "a.edf,1,x,0,5,19,22": "the baseline in a.edf",
        "a.edf,1,x,,,,,0": "counts from 1",
        "a.edf,1,x,,,,,1": "already has trial 1 on line 2",
        "a.edf,1,x,,,,,2,5": "more cells",
        "cut.edf,1,x": "truncated",
        r"D:\other\z.edf,1,x": "not on this computer",
        f"{'long' * 99}.edf,1,x": "cannot be reached",
    }
    with pytest.raises(UserError) as refusal:
        manifest(folder, f"{SPANS},trial", "a.edf,1,x,,,,,1", *causes).sources()
    listed = str(refusal.value).splitlines()[1:]
    for line, (text, cause) in enumerate(zip(listed, causes.values(), strict=True), start=3):
        assert text.startswith(f"  line {line}:")
        assert cause in text


def test_recordings_may_go_and_come_within_one_process(folder):
    dataset = manifest(folder, SPANS, "a.edf,1,x")
    before = dataset.sources()
    (folder / "a.edf").unlink()
    with pytest.raises(UserError, match=r"line 2: .*does not exist"):
        dataset.sources()
    (folder / "b.edf").rename(folder / "a.edf")
    assert dataset.sources() == before


def windows_of(dataset):
    keys = [f"dataset.root={dataset.root}", f"cache={dataset.root.parent}/cache"]
    return eegemo.configure("dataset=manifest", "feature=de", "model=knn", *keys).windows()


def test_each_recording_is_opened_once(folder, monkeypatch):
    write_edf(folder / "b.edf", DATA[:, ::-1], seconds=20)  # it is no longer a copy of a.edf
    opened = []

    def counted(path, *args, **keys):
        opened.append(path.name)
        return open_recording(path, *args, **keys)

    monkeypatch.setattr("eegemo.datasets.kept_open.open_recording", counted)
    windows_of(
        manifest(folder, SPANS, "a.edf,1,x,0,5", "a.edf,1,y,5,10", "b.edf,2,y,10", "b.edf,2,x,2,7")
    )
    assert sorted(opened) == ["a.edf", "b.edf"]


def test_a_failed_read_lists_the_faults_of_all_recordings(folder):
    (folder / "cut.edf").write_bytes((folder / "a.edf").read_bytes()[:500])
    dataset = manifest(folder, SPANS, "a.edf,1,x", "cut.edf,2,y", "b.edf,3,y,0,30")
    with pytest.raises(UserError, match=r"(?s)2 faulty rows.*line 3.*truncated.*line 4.*20 s"):
        windows_of(dataset)


def test_check_looks_only_into_the_given_sources(folder):
    dataset = manifest(folder, SPANS, "a.edf,1,x,0,30", "b.edf,2,y,0,20", "a.edf,1,y,25")
    faulty, valid = dataset.sources()
    dataset.check([valid])
    with pytest.raises(UserError, match=r"(?s)2 faulty rows.*line 2.*line 4"):
        dataset.check([faulty, valid])


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["path,subject,label"], "no rows"),
        (["path,subject,mood", "a.edf,1,3"], "no label column.*mood"),
        (
            ["path,subject,valence", "a.edf,1,high", "b.edf,1,3"],
            "line 2: valence 'high' is not a number",
        ),
    ],
)
def test_faulty_tables(folder, lines, cause):
    with pytest.raises(UserError, match=cause):
        manifest(folder, *lines).sources()
    with pytest.raises(UserError, match=r"dataset.root=FILE"):
        Dataset.from_dict({"name": "manifest"}).sources()


@pytest.mark.parametrize(
    ("lines", "doubt"),
    [
        (["path,subject,label,onset", "a.edf,1,x,5"], "onset is not used as start"),
        (["path,subject,label,sesion", "a.edf,1,x,5"], "sesion is not used as session"),
        (["path,subject,label", "a.edf,1,x", "b.edf,01,x"], "01 and 1 count as two subjects"),
        (["path,subject,label", r"C:\study\eeg\c.edf,1,x"], r"is taken as .*eeg.c.edf"),
    ],
)
def test_doubts_are_voiced(folder, lines, doubt):
    with pytest.warns(DataWarning, match=doubt):
        manifest(folder, *lines).sources()


def test_one_recording_is_known_under_any_path_and_subject(folder):
    (folder / "soft.edf").symlink_to(folder / "a.edf")
    (folder / "hard.edf").hardlink_to(folder / "a.edf")
    names = ["a.edf", "eeg/../a.edf", "soft.edf", "hard.edf", "b.edf"]
    *same, other = links(manifest(folder, SPANS, *(f"{p},{n},x" for n, p in enumerate(names))))
    assert len(set(same)) == 1
    assert same[0] is not None
    assert other is None


@given(st.lists(st.tuples(st.integers(0, 15), st.integers(1, 4)), min_size=1, max_size=8))
def test_links_are_the_connected_components_of_overlap(tmp_path_factory, spans):
    folder = tmp_path_factory.mktemp("links")
    write_edf(folder / "a.edf", DATA, seconds=20)
    found = links(manifest(folder, SPANS, *(f"a.edf,1,x,{s},{s + n}" for s, n in spans)))
    seconds = [set(range(start, start + length)) for start, length in sorted(spans)]
    overlaps = [bool(first & second) for first in seconds for second in seconds]
    _, expected = connected_components(np.reshape(overlaps, (len(spans), len(spans))))
    groups = np.array([link or str(index) for index, link in enumerate(found)])
    np.testing.assert_array_equal(groups[:, None] == groups, expected[:, None] == expected)


@pytest.mark.parametrize(
    ("labels", "baselines", "n_groups"),
    [
        ("xxyy", [0, 1, 2, 3], 4),
        ("xxyy", [0] * 4, 4),
        ("xyxy", [0, 0, 1, 1], 4),
        ("xxyy", [0, 0, 1, 1], 2),
    ],
)
def test_a_shared_baseline_links_rows_only_if_it_marks_a_class(folder, labels, baselines, n_groups):
    rows = [
        f"a.edf,1,{label},{10 + n},{11 + n},{start},{start + 1}"
        for n, (label, start) in enumerate(zip(labels, baselines, strict=True))
    ]
    dataset = manifest(folder, SPANS, *rows)
    assert len({link or index for index, link in enumerate(links(dataset))}) == n_groups
    assert dataset.defaults().has_baseline
    assert dataset.defaults().split_unit == ("trial" if n_groups == 4 else "subject")


def test_a_baseline_within_another_trial_links_the_two(folder):
    rows = ["a.edf,1,x,1,5,0,1", "a.edf,1,y,5,9,4,5", "a.edf,1,y,10,14,9,10"]
    with pytest.warns(DataWarning, match="line 3: its baseline lies in the signal of line 2"):
        assert links(manifest(folder, SPANS, *rows)) == ["1/1/1", "1/1/1", None]


def test_a_manifest_over_eegmat_is_that_data_set(tmp_path, real_data):
    rows = [
        f"{real_data}/eegmat/Subject{person}_{number}.edf,{person},{label},0,60"
        for person in ("00", "10")
        for number, label in ((1, "rest"), (2, "task"))
    ]
    listed = manifest(tmp_path, SPANS, *rows)
    keys = {"name": "eegmat", "root": real_data / "eegmat", "subjects": ["00", "10"]}
    public = Dataset.from_dict(keys)
    assert listed.defaults() == replace(public.defaults(), applied={})
    for ours, theirs in zip(trials(listed), trials(public), strict=True):
        assert (ours.number, ours.label) == (theirs.number, theirs.label)
        np.testing.assert_array_equal(ours.signal.read().data, theirs.signal.read().data)


@pytest.mark.parametrize("cells", ["x,n/a,5", "x,NA,5", "x,1,n/a", "n/a,1,5"])
def test_an_unknown_time_or_label_is_refused(folder, cells):
    with pytest.raises(UserError, match=r"line 2: (start|end|label) is (n/a|NA)"):
        manifest(folder, "path,subject,label,start,end", f"a.edf,1,{cells}").sources()


def test_an_unknown_stimulus_is_none(folder):
    (trial,) = trials(manifest(folder, "path,subject,label,stimulus,start", "a.edf,1,x,n/a,"))
    assert (trial.stimulus, trial.signal.first) == (None, 0)


@pytest.mark.parametrize(
    ("encoding", "label"), [("cp1251", "радость"), ("cp932", "喜び"), ("cp949", "기쁨")]
)
def test_the_encoding_can_be_stated(folder, encoding, label):
    table = write_lines(folder / "own.csv", ["path,subject,label", f"a.edf,1,{label}"], encoding)
    keys = {"name": "manifest", "root": table}
    assert trials(Dataset.from_dict(keys | {"encoding": encoding}))[0].label == label
    with pytest.raises(UserError, match="not a text encoding"):
        Dataset.from_dict(keys | {"encoding": "russian"})


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (["a.edf,1,x,8,9,", "a.edf,1,y,1,2,"], [2, 1]),
        (["a.edf,1,x,8,9,", "b.edf,1,y,1,2,"], [None, None]),
        (["a.edf,1,x,1,2,5", "b.edf,1,y,8,9,3"], [2, 1]),
        (["a.edf,1,x,1,2,1", "b.edf,1,y,8,9,1"], [None, None]),
    ],
)
def test_the_order_in_time_is_given_only_where_the_table_shows_it(folder, rows, expected):
    dataset = manifest(folder, "path,subject,label,start,end,position", *rows)
    by_label = sorted(trials(dataset), key=lambda trial: trial.label)
    assert [trial.position for trial in by_label] == expected
