"""Markers in each format, against what was written and against MNE's reading."""

import subprocess
import sys
import warnings

import edfio
import mne
import numpy as np
import pandas as pd
import pytest

from eegemo.core.errors import DataWarning, UserError
from eegemo.io.events import is_bad_span
from eegemo.io.reader import open_recording, read_recording
from eegemo.io.recording import Excerpt, Recording, breaks_of
from tests.support import recordings as write
from tests.support.recordings import NAMES, csv_lines, listed, noise, write_edf, write_lines

pytestmark = pytest.mark.filterwarnings("error")

DATA = noise()


def test_spans_carry_events_and_breaks_over():
    events = [(1.5, 0, "b"), (0.25, 1, 7), (2, 0, "end")]
    whole = Recording(DATA, NAMES, 128, events=events, breaks=[200, 64, 0])
    assert (listed(whole)[0], whole.breaks) == ((0.25, 1, "7"), (64, 200))
    for part in (whole.read(start=64, stop=224), Excerpt(whole, 64, 224)):
        assert (listed(part), part.breaks) == ([(1, 0, "b")], (136,))
    tail = Excerpt(whole, 64, 256).read(start=64)
    assert (listed(tail), tail.breaks) == ([(0.5, 0, "b"), (1, 0, "end")], (72,))
    assert listed(Recording(DATA, NAMES, 128, events=whole.events)) == listed(whole)


def test_a_recording_has_no_events_or_breaks_unless_given():
    plain = Recording(DATA, NAMES, 128)
    assert isinstance(plain.events, pd.DataFrame)
    assert (list(plain.events), len(plain.events)) == (["onset", "duration", "label"], 0)
    assert plain.breaks == breaks_of(object()) == ()
    with pytest.raises(UserError, match="onset, duration and label"):
        Recording(DATA, NAMES, 128, events=pd.DataFrame({"time": [1]}))
    with pytest.raises(UserError, match="whole sample numbers"):
        Recording(DATA, NAMES, 128, breaks=[1.5])


@pytest.mark.slow
def test_reading_an_edf_imports_neither_pandas_nor_mne(tmp_path):
    code = (
        "import sys; from eegemo.io.reader import read_recording; read_recording(sys.argv[1]);"
        "assert not {'pandas', 'mne'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, write_edf(tmp_path / "a.edf", DATA)], check=True)


def test_edf_annotations_written_by_another_library(tmp_path):
    signals = [
        edfio.EdfSignal(row, 128, label=name, physical_dimension="uV")
        for row, name in zip(DATA, NAMES, strict=True)
    ]
    events = [(0.25, 1.5, "喜 joy"), (1.125, 0, "sad"), (2, 0, "end")]
    notes = [edfio.EdfAnnotation(onset, length or None, text) for onset, length, text in events]
    edfio.Edf(signals, annotations=notes).write(tmp_path / "a.edf")
    assert listed(read_recording(tmp_path / "a.edf")) == events


@pytest.mark.parametrize(("label", "idle"), [("Status", 0x980000), ("", 0x18FF00)])
def test_bdf_status_without_the_amplifiers_own_bits(tmp_path, label, idle):
    status = np.full(256, idle)
    status[32:48] += 4
    status[128] += 200
    status[200:] ^= 1 << 20  # the common-mode electrode goes out of range
    path = write_edf(tmp_path / "a.bdf", [*DATA, status], [*NAMES, label])
    assert listed(read_recording(path)) == [(0.25, 0.125, "4"), (1, 0, "200")]


def test_a_scaled_trigger_channel_counts_and_a_waveform_does_not(tmp_path):
    codes = np.zeros(2048)
    codes[64] = 3
    signals = [
        edfio.EdfSignal(noise(1, 2048)[0], 128, label="Cz", physical_dimension="uV"),
        edfio.EdfSignal(codes, 128, label="Trigger", physical_range=(0, 255)),
        edfio.EdfSignal(noise(1, 2048)[0], 128, label="Stim"),
    ]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    assert listed(read_recording(tmp_path / "a.edf")) == [(0.5, 0, "3")]


def test_an_edf_that_mne_padded_and_annotated_by_channel(tmp_path):
    raw = mne.io.RawArray(noise(3, 300) / 1e6, mne.create_info(NAMES, 128, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([1], [0.5], ["joy"], ch_names=[NAMES[:2]]))
    raw.export(tmp_path / "a.edf", verbose="error")
    recording = read_recording(tmp_path / "a.edf")  # with no warning of a pause
    assert (listed(recording), recording.breaks) == ([(1, 0.5, "joy")], (300,))


def test_brainvision_markers_with_commas_and_faults(tmp_path):
    markers = [
        "New Segment,,1,1,0,20200101100000000000",
        r"Comment,sad\1 tired,33,64,0",
        "Comment,eyes closed, sitting,65,0,0",
        "Comment,take 1,2,129,0,0",
        "Stimulus,S  1,soon",
        "Response,,193,0,0",
        "Stimulus,S  2,9000,1,0",
    ]
    with pytest.warns(DataWarning) as caught:
        recording = read_recording(
            write.write_brainvision(tmp_path / "a.vhdr", DATA, markers=markers)
        )
    assert listed(recording) == [
        (0.25, 0.5, "sad, tired"),
        (0.5, 0, "eyes closed, sitting"),
        (1, 0, "take 1,2"),
        (1.5, 0, "Response"),
    ]
    told = " ".join(str(warning.message) for warning in caught)
    assert all(words in told for words in ("left out: Mk5", "in Mk3, Mk4", "left out ('S  2')"))


@pytest.mark.parametrize("form", ["flat", "struct", "7.3"])
@pytest.mark.parametrize("count", [1, 2])
def test_eeglab_events(tmp_path, form, count):
    events = [("joy", 33.0, 64.0), (12.0, 129.0, np.empty(0))][:count]
    path = write.write_eeglab(tmp_path / "a.set", DATA, form=form, events=events)
    assert listed(read_recording(path)) == [(0.25, 0.5, "joy"), (1, 0, "12")][:count]


def test_fif_annotations_and_triggers_count_from_the_first_stored_sample(tmp_path):
    codes = np.zeros((1, 256))
    codes[0, 192] = 5
    info = mne.create_info([*NAMES, "STI 014"], 128, ["eeg"] * 3 + ["stim"])
    raw = mne.io.RawArray(np.r_[DATA * 1e-6, codes], info, verbose="error")
    raw.set_annotations(mne.Annotations([1], [0.5], ["joy"])).crop(0.5)
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    assert listed(read_recording(tmp_path / "a_raw.fif")) == [(0.5, 0.5, "joy"), (1, 0, "5")]


@pytest.mark.parametrize("marks", [",.", ";,"])
def test_a_marker_column_holds_codes_or_text(tmp_path, marks):
    cells = dict.fromkeys(range(32, 64), "joy") | {0: "0", 128: f"2{marks[1]}0", 129: "3"}
    rows = csv_lines(DATA + 0.5, None, *marks)
    lines = [marks[0].join([row, cells.get(n, "")]) for n, row in enumerate(rows)]
    path = write_lines(tmp_path / "a.csv", [marks[0].join([*NAMES, "Marker"]), *lines])
    expected = [(0.25, 0.25, "joy"), (1, 0, "2"), (129 / 128, 0, "3")]
    assert listed(read_recording(path, 128)) == expected


@pytest.mark.parametrize(
    "name",
    [
        "mne-python/test.edf",
        "mne-python/test.bdf",
        "mne-python/test_bdf_stim_channel.bdf",
        "mne-python/test.vhdr",
        "eeglab/testbva.vhdr",
        "eeglab/eeglab_data.set",
    ],
)
def test_real_markers_and_samples_are_those_that_mne_finds(real_data, name):
    warnings.filterwarnings("ignore", ".*no voltage", DataWarning)
    path = real_data / "formats" / name
    recording = open_recording(path, keep_labels=True)
    raw = mne.io.read_raw(path, verbose="error")
    expected = [
        (round(note["onset"] * recording.sfreq), note["description"].rpartition("/")[2])
        for note in raw.annotations
        if "New Segment" not in note["description"]
    ]
    if "stim" in raw:
        steps = mne.find_events(raw, consecutive=True, initial_event=True, verbose="error")
        expected += [(sample, str(code & 0xFFFF)) for sample, _, code in steps if code & 0xFFFF]
    found = [(round(onset * recording.sfreq), label) for onset, _, label in listed(recording)]
    assert expected and sorted(found) == sorted(expected)
    part = recording.read(start=100, stop=1500).data
    np.testing.assert_allclose(part, raw.get_data(recording.channels, 100, 1500) * 1e6, atol=1e-6)


def status_events(tmp_path, name, words):
    """The (sample, label) of each event in a BDF's status, given its value from each sample on."""
    status = np.zeros(256)
    for sample, word in words.items():
        status[sample:] = word
    path = write.write_edf(tmp_path / "a.bdf", [*DATA, status], [*NAMES, "Status"])
    if name == "raw":
        recording = Recording.from_mne(mne.io.read_raw_bdf(path, verbose="error"))
    else:
        recording = read_recording(path)
    return [(round(onset * 128), label) for onset, _, label in listed(recording)]


@pytest.mark.parametrize("name", ["file", "raw"])
def test_a_step_of_one_sample_belongs_to_the_code_that_follows(tmp_path, name):
    rising, falling = {20: 1, 21: 3, 26: 0}, {60: 6, 66: 2, 67: 0}
    pulses = {100: 1, 101: 0, 120: 4, 121: 5, 122: 0, 140: 8, 150: 9, 151: 8, 160: 0}
    expected = [(20, "3"), (60, "6"), (100, "1"), (120, "4"), (121, "5"), (140, "8"), (150, "9")]
    assert status_events(tmp_path, name, rising | falling | pulses) == [*expected, (151, "8")]


@pytest.mark.parametrize("name", ["file", "raw"])
@pytest.mark.parametrize("idle", [0xFF00, 0xFC00, 0x0400])
def test_inputs_that_rest_high_are_no_part_of_a_code(tmp_path, name, idle):
    words = {0: idle, 20: idle + 1, 26: idle, 60: idle + 2, 66: idle}
    assert status_events(tmp_path, name, words) == [(20, "1"), (60, "2")]
    if idle & 0x8000:  # a button pulls input 11 low
        pressed = words | {200: idle - 0x400, 220: idle}
        assert status_events(tmp_path, name, pressed) == [(20, "1"), (60, "2"), (200, "1024")]


@pytest.mark.parametrize("first", [0, 301])
def test_codes_of_sixteen_bits_stay_whole(tmp_path, first):
    found = status_events(tmp_path, "file", {0: first, 10: 300, 200: 513})
    assert found[-2:] == [(10, "300"), (200, "513")]


def annotated_fif(path):
    raw = mne.io.RawArray(DATA * 1e-6, mne.create_info(NAMES, 128, "eeg"), 999, verbose="error")
    raw.set_annotations(mne.Annotations([0.5], [1], ["BAD_blink"])).save(path, verbose="error")
    return path


BAD_SPANS = {
    "a.vhdr": lambda p: write.write_brainvision(
        p, DATA, markers=["Bad Interval,Userdefined,65,128,0"]
    ),
    "b.vhdr": lambda p: write.write_brainvision(p, DATA, markers=["Bad Interval,,65,128,2"]),
    "c.vhdr": lambda p: write.write_brainvision(p, DATA, markers=["Comment,BAD_blink,65,128,0"]),
    "a.set": lambda p: write.write_eeglab(p, DATA, events=[("bad_muscle", 65.0, 128.0)]),
    "a_raw.fif": annotated_fif,
}


@pytest.mark.parametrize("name", BAD_SPANS)
def test_a_bad_span_reaches_every_span_that_it_overlaps(tmp_path, name):
    file = open_recording(BAD_SPANS[name](tmp_path / name))
    ((onset, duration, label),) = listed(file)
    assert (onset, duration) == pytest.approx((0.5, 1), abs=1e-3) and is_bad_span(label)
    for signal in (file.read(start=128), file.read().read(start=128), Excerpt(file, 128, 256)):
        assert listed(signal) == [(0, pytest.approx(0.5, abs=1e-3), label)]
    assert listed(file.read(start=193)) == []


@pytest.mark.parametrize("form", ["flat", "struct"])
def test_epochs_marked_for_rejection_are_bad_spans(tmp_path, form):
    marks = {"rejmanual": np.array([0, 1, 0, 0]), "rejglobal": np.empty(0)}
    path = write.write_eeglab(tmp_path / "a.set", DATA, form=form, pnts=64, trials=4, reject=marks)
    with pytest.warns(DataWarning, match="3 breaks"):
        assert listed(read_recording(path)) == [(0.5, 0.5, "BAD_epoch")]


def test_a_class_is_no_bad_span():
    assert not any(map(is_bad_span, ["bad", "Bad", "badminton", "BADGE", "not_bad_"]))
