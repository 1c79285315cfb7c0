"""The text exports of headsets and recorders, and files that they left unfinished."""

import numpy as np
import pytest

from eegemo.core.errors import DataWarning, UserError
from eegemo.io.formats import companions
from eegemo.io.reader import open_recording, read_recording
from eegemo.io.text import rows as text_rows
from tests.support.recordings import NAMES, csv_lines, listed, noise, write_lines

pytestmark = pytest.mark.filterwarnings("error")

EIGHT = ["Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8"]
DATA = noise(8, 1000) + 0.25
COUNT = np.arange(1000)
CODES = 7.0 * (COUNT == 500)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.csv"


def check(recording, format, sfreq, names=EIGHT):
    """Assert that a file was recognised, and holds `DATA` with the one marker of `CODES`."""
    assert (recording.format, recording.sfreq, recording.channels) == (format, sfreq, names)
    assert (listed(recording), recording.breaks) == ([(500 / sfreq, 0, "7")], ())
    np.testing.assert_allclose(recording.read().data, DATA[: len(names)])


def test_older_emotiv(path):
    labels = f"COUNTER INTERPOLATED {' '.join(EIGHT)} MARKER TIME_STAMP_s TIME_STAMP_ms CQ_Fz"
    seconds, fraction = divmod(COUNT / 128 + 57, 1)
    rows = [COUNT % 129, 0 * COUNT, DATA, CODES, seconds % 60, fraction * 1000, 0 * COUNT]
    title = f"title:a, recorded:01.01.20 10.00.00, sampling:128, labels:{labels}, units:emotiv"
    write_lines(path, [title, *csv_lines(np.vstack(rows), None)])
    check(open_recording(path), "Emotiv CSV", 128)


def test_emotivpro_markers(path):
    header = ["Timestamp", "EEG.Counter", *(f"EEG.{name}" for name in EIGHT), "MarkerIndex"]
    rows = csv_lines(np.vstack([1.7e9 + COUNT / 128, COUNT % 128, DATA]), None)
    lines = [row + (",1,1,7,0" if n == 500 else ",,,,0") for n, row in enumerate(rows)]
    header = ",".join([*header, "MarkerType", "MarkerValueInt", "EEG.MarkerHardware"])
    write_lines(path, ["headset type:EPOCX, sampling rate:128", header, *lines])
    check(open_recording(path), "EmotivPRO CSV", 128)


def test_mind_monitor_markers(path, monkeypatch):
    monkeypatch.setattr(text_rows, "_BLOCK_CHARACTERS", 2000)
    sites = ["TP9", "AF7", "AF8", "TP10"]
    rows = csv_lines(DATA[:4], None)
    lines = [f"2024-01-02 03:04:{n / 256:06.3f},{row}" for n, row in enumerate(rows)]
    lines.insert(500, "2024-01-02 03:04:01.953,,,,,7")
    write_lines(path, [f"TimeStamp,RAW_{',RAW_'.join(sites)},Elements", *lines])
    check(open_recording(path), "Mind Monitor CSV", 256, sites)


def test_openbci_markers(path):
    header = [
        "Sample Index",
        *(f"EXG Channel {n}" for n in range(8)),
        "Timestamp",
        "Marker Channel",
    ]
    rows = np.vstack([COUNT % 256, DATA, 1.7e9 + COUNT // 120 * 0.48, CODES])
    write_lines(path, ["%OpenBCI Raw", "%Sample Rate = 250 Hz", *csv_lines(rows, header, ", ")])
    check(open_recording(path, channels=EIGHT), "OpenBCI text", 250)


def test_openvibe(path):
    rows = csv_lines(np.vstack([COUNT / 250, COUNT // 32, DATA]), None)
    lines = [row + (",769:800,2.001:2.5,1:0" if n == 500 else ",,,") for n, row in enumerate(rows)]
    header = f"Time:250Hz,Epoch,{','.join(EIGHT)},Event Id,Event Date,Event Duration"
    recording = read_recording(write_lines(path, [header, *lines]))
    assert (recording.sfreq, listed(recording)) == (250, [(2.001, 1, "769"), (2.5, 0, "800")])
    np.testing.assert_array_equal(recording.data, DATA)
    with pytest.raises(UserError, match="states a rate of 250 Hz"):
        read_recording(path, 128)


def test_older_openvibe(path):
    header = ["Time (s)", *(f"Channel {n}" for n in range(8)), "Sampling Rate"]
    lines = csv_lines(np.vstack([COUNT / 250, DATA]), header, ";")
    lines[1] += ";250"
    recording = read_recording(write_lines(path, lines), channels=EIGHT)
    assert recording.sfreq == 250
    np.testing.assert_array_equal(recording.data, DATA)


def test_naming_a_column_that_has_no_rate_is_refused(path):
    lines = csv_lines(np.vstack([COUNT / 250, DATA[:2]]), ["Time (s)", "Fz", "C3", "Sampling Rate"])
    lines[1] += ",250"
    with pytest.raises(UserError, match="C3 at 250 Hz, Cz with no rate"):
        read_recording(write_lines(path, lines), channels=["-", "Fz", "C3", "Cz"])


def test_unicorn(path):
    header = [f"EEG {n}" for n in range(1, 9)] + ["Counter", "Validation Indicator", "Trigger"]
    write_lines(path, csv_lines(np.vstack([DATA, COUNT + 1, COUNT * 0 + 1, CODES]), header))
    with pytest.raises(UserError, match=r"Give 8 names[^.]*\.channel_names for a study\)\.$"):
        read_recording(path)
    for names in (EIGHT, [*EIGHT, "-"]):
        check(open_recording(path, channels=names), "Unicorn CSV", 250)


@pytest.mark.parametrize("n_axes", [0, 3])
def test_enobio(tmp_path, n_axes):
    rows = np.vstack([DATA * 1000, noise(n_axes, 1000), CODES, 1.7e12 + 2 * COUNT])
    path = write_lines(tmp_path / "a.easy", csv_lines(rows, None, "\t"))
    check(open_recording(path, channels=EIGHT), "Enobio text", 500)
    facts = ["Number of EEG channels: 8", "EEG sampling rate: 500 Samples/second", "EEG units: nV"]
    montage = [f"\tChannel {n}: {name}" for n, name in enumerate(EIGHT, 1)]
    info = write_lines(tmp_path / "a.info", facts + montage, newline="\r\n")
    check(open_recording(path), "Enobio text", 500)
    assert companions(path) == [info]


@pytest.mark.parametrize(("n_eeg", "n_others", "sfreq"), [(8, 13, 250), (4, 8, 200), (8, 0, 500)])
def test_brainflow(path, n_eeg, n_others, sfreq):
    rows = [COUNT % 256, DATA[:n_eeg], noise(n_others, 1000), 1.7e9 + COUNT / sfreq, CODES]
    write_lines(path, csv_lines(np.vstack(rows), None, "\t"))
    with pytest.raises(UserError, match=f"Give {n_eeg} names"):
        read_recording(path)
    check(open_recording(path, channels=EIGHT[:n_eeg]), "BrainFlow CSV", sfreq, EIGHT[:n_eeg])


@pytest.mark.parametrize(
    "last", ["1.25", "1.25,2.2\n", "1.25,2.25,", "1.25,2.25,-", "1.25,2.25,3.2"]
)
@pytest.mark.parametrize("padding", ["", "\0" * 40])
def test_a_half_written_last_line_is_skipped(path, last, padding):
    path.write_text("\n".join([*csv_lines(DATA[:3]), last + padding]))
    with pytest.warns(DataWarning, match="line 1002 is half written"):
        np.testing.assert_array_equal(read_recording(path, 128).data, DATA[:3])


def test_a_whole_last_line_needs_no_line_break(path):
    path.write_text("\n".join(csv_lines(DATA[:3])))
    assert read_recording(path, 128, NAMES).n_samples == 1000


@pytest.mark.parametrize("delimiter", ", ")
def test_a_row_per_channel_is_told_the_limit(path, delimiter):
    write_lines(path, [delimiter.join(["-12.345"] * 200_000)] * 2)
    with pytest.raises(UserError, match="200,000 channels or columns, and the limit is 2,048"):
        read_recording(path, 128)
