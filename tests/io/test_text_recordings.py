"""Plain text recordings, however they were saved, and the rate from their time stamps."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from eegemo.core.errors import DataWarning, UserError
from eegemo.io import spool
from eegemo.io.reader import open_recording, read_recording
from eegemo.io.text import rows as text_rows
from tests.support.recordings import NAMES, csv_lines, noise, write_lines

pytestmark = pytest.mark.filterwarnings("error")

DATA = noise() / 8
MUSE = ["TP9", "AF7", "AF8", "TP10"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.csv"


@given(
    data=arrays(float, (3, 6), elements=st.floats(-1e6, 1e6)),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " ."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], ["Séance du matin", ""], ["# exported"]]),
    has_trailing_separator=st.booleans(),
)
def test_any_way_of_saving_gives_the_same_values(
    tmp_path_factory, data, marks, encoding, newline, title, has_trailing_separator
):
    warnings.filterwarnings("ignore", ".*too (small|large) for EEG", DataWarning)
    data[0, 0] = 0.5  # shows the decimal mark
    end = marks[0] if has_trailing_separator else ""
    lines = [line + end for line in csv_lines(data, ["fp1", "CZ", "T3"], *marks)]
    path = write_lines(tmp_path_factory.mktemp("csv") / "a.csv", title + lines, encoding, newline)
    recording = read_recording(path, 128)
    assert recording.channels == NAMES
    np.testing.assert_array_equal(recording.data, data)


@given(
    st.sampled_from(["", "Fp1,Cz\n", "time;Fp1\n", "%OpenBCI\n", "timestamps,TP9,AF7,AF8,TP10\n"]),
    st.lists(st.sampled_from([*'01,,;."\n\n\t :-', "1,2\n", "NaN", "Cz", "1e999"]), max_size=30),
    st.sampled_from([None, ["Fp1"], ["Fp1", "Cz"]]),
)
def test_any_text_is_read_or_refused(tmp_path_factory, header, pieces, channels):
    warnings.simplefilter("ignore", DataWarning)
    path = write_lines(tmp_path_factory.mktemp("csv") / "a.csv", [header + "".join(pieces)])
    try:
        assert read_recording(path, 128, channels).n_samples > 0
    except UserError as error:
        assert "a.csv" in str(error)


def test_blocks_join_up_through_the_temporary_file(path, monkeypatch):
    monkeypatch.setattr(text_rows, "_BLOCK_CHARACTERS", 200)
    monkeypatch.setattr(spool, "_MAX_BYTES_IN_MEMORY", 500)
    lines = csv_lines(DATA)
    lines[101] = '1,,"3"'
    expected = DATA.copy()
    expected[:, 100] = [1, np.nan, 3]
    recording = open_recording(write_lines(path, lines), 128)
    np.testing.assert_array_equal(recording.read(NAMES[::-1], 7, 250).data, expected[::-1, 7:250])
    lines[200] = "1,oops,3"
    with pytest.raises(UserError, match="line 201: Cz 'oops' is not a number"):
        open_recording(write_lines(path, lines), 128)


@pytest.mark.parametrize(
    ("header", "scales"),
    [
        (["Fp1 (mV),Cz [uV],T7_V"], [1e3, 1, 1e6]),
        (["Fp1,Cz,T7", "mV,µV,[V]"], [1e3, 1, 1e6]),
        (["Fp1 （mV）,Cz,T7", "-,-,-"], [1e3] * 3),
        (["Unit: mV", "Fp1,Cz,T7"], [1e3] * 3),
        (["Subject,12,", "Reference,Cz,", "Fp1,Cz,T7"], [1] * 3),
    ],
)
def test_units_and_titles_above_the_samples(path, header, scales):
    lines = header + csv_lines(DATA / np.array(scales)[:, None], None)
    np.testing.assert_allclose(read_recording(write_lines(path, lines), 128).data, DATA)


@pytest.mark.parametrize("header", [None, ["0", "1", "2"], ["ch1", "ch2", "ch3"]])
def test_columns_without_electrode_names(path, header):
    write_lines(path, csv_lines(DATA, header))
    with pytest.raises(UserError, match="Give 3 names"):
        read_recording(path, 128)
    np.testing.assert_array_equal(read_recording(path, 128, NAMES).data, DATA)


@pytest.mark.parametrize(
    ("last", "cause"), [("1.5,2", "2 cells where 3.*truncated"), ("1,5,2,5,3,5", "6 cells where 3")]
)
def test_rows_that_do_not_fit_are_refused(path, last, cause):
    with pytest.raises(UserError, match=f"line 258: {cause}"):
        read_recording(write_lines(path, [*csv_lines(DATA), last, "1,2,3"]), 128)


def test_a_summary_row_and_a_column_without_cells_are_refused(path):
    with pytest.raises(UserError, match="line 4: a summary"):
        read_recording(write_lines(path, ["index,Cz", "1,2", "2,4", "Total,6"]), 128)
    with pytest.raises(UserError, match="line 2: 2 cells where 3"):
        read_recording(write_lines(path, csv_lines(DATA[:2])), 128)


def test_a_number_that_reads_two_ways_is_refused(path):
    with pytest.raises(UserError, match=r"line 2: Fp1 '1,234'.*thousands"):
        read_recording(write_lines(path, ["Fp1\tCz", "1,234\t5", "2,345\t6"]), 128)


def test_skipped_rows_among_samples_are_reported(path):
    with pytest.warns(DataWarning, match="from line 3"):
        read_recording(write_lines(path, ["Fp1,Cz", "1,2", ",", "3,4"]), 128)
    assert read_recording(write_lines(path, ["Fp1,Cz", "1,2", "3,4", ","]), 128).n_samples == 2


def timed(path, label, times):
    """Write one channel of noise beside a column of these time stamps."""
    return write_lines(path, csv_lines(np.vstack([times, noise(1, len(times))]), [label, "Cz"]))


@pytest.mark.parametrize("rate", [128, 173, 250, 256, 500, 512, 1000, 2048])
@pytest.mark.parametrize(
    ("label", "scale", "origin"),
    [("time", 1, 0), ("Time (ms)", 1e3, 0), ("timestamp", 1e3, 1.7e12)],
)
def test_the_rate_is_measured_from_rounded_times(path, rate, label, scale, origin):
    times = origin + (np.arange(2 * rate) / rate).round(3) * scale
    recording = open_recording(timed(path, label, times))
    assert (recording.sfreq, recording.channels) == (rate, ["Cz"])


@pytest.mark.parametrize(
    "times",
    [np.arange(500), np.zeros(500), np.random.default_rng(0).exponential(0.003, 500).cumsum()],
)
def test_a_doubtful_clock_is_not_guessed_from(path, times):
    with pytest.raises(UserError, match="--sfreq"):
        read_recording(timed(path, "time", times))
    assert read_recording(path, 200).sfreq == 200


def test_a_clock_with_a_gap_still_gives_the_rate(path):
    timed(path, "time", np.r_[0:300, 2000:2300] / 250)
    with pytest.warns(DataWarning, match="1 break.*jumps by 6.8 s"):
        assert read_recording(path).sfreq == 250
    with pytest.raises(UserError, match="250 Hz, but 256 Hz was given"):
        read_recording(timed(path, "time", np.arange(300) / 250), 256)


@pytest.mark.parametrize("decimal", ".,")
def test_old_openbci_without_a_channel_count(path, decimal):
    data = noise(8, 20) + 0.25
    rows = np.vstack([np.arange(21), np.c_[np.zeros(8), data], np.zeros((3, 21))])
    lines = [f"{line}, 12:00:53.329" for line in csv_lines(rows, None, ", ", decimal)]
    write_lines(path, ["%OpenBCI Raw EEG Data", "%", "%Sample Rate = 250.0 Hz", *lines])
    recording = read_recording(path, channels="Fp1,Fp2,C3,C4,P7,P8,O1,O2")
    assert recording.sfreq == 250
    np.testing.assert_array_equal(recording.data, data)


def test_mind_monitor_with_bursts_and_events(path):
    data = noise(4, 1200) + 800
    lines = [
        "TimeStamp,Alpha_TP9," + ",".join(f"RAW_{site}" for site in MUSE) + ",HSI_TP9,Elements"
    ]
    for index, values in enumerate(csv_lines(data, None)):
        stamp = f"2024-01-02 03:04:{index // 12 * 12 / 256:06.3f}"
        if index % 500 == 0:
            lines.append(f"{stamp},,,,,,,/muse/elements/blink")
        lines.append(f"{stamp},0.4,{values},1")
    recording = read_recording(write_lines(path, lines))
    assert (recording.channels, recording.sfreq) == (MUSE, 256)
    np.testing.assert_array_equal(recording.data, data)


def test_muse_lsl_recorded_directly(path):
    data = noise(5, 600)
    rows = np.vstack([np.arange(600), data, (1.7e9 + np.arange(600) / 255.8).round(3)])
    write_lines(path, csv_lines(rows, ["", *MUSE, "Right AUX", "timestamps"]))
    recording = read_recording(path)
    assert (recording.channels, recording.sfreq) == (MUSE, 256)
    np.testing.assert_array_equal(recording.data, data[:4])


@pytest.mark.parametrize("rate", ["128", "eeg_128;mot_32", "mot_32;eeg_128"])
def test_emotiv(path, rate):
    def export(n_claimed):
        title = f"title:a, headset type:INSIGHT, channels:9, sampling rate:{rate}, "
        header = "Timestamp,EEG.Counter,EEG.Fp1,EEG.Cz,EEG.T7,EEG.RawCq,CQ.Fp1,EQ.Fp1,PM.Focus"
        rows = [f"{1.7e9 + n / 128},{n},{v},500,4,," for n, v in enumerate(csv_lines(DATA, None))]
        return write_lines(path, [f"{title}samples:{n_claimed} , version:2.1,", header, *rows])

    recording = open_recording(export(256))
    assert (recording.format, recording.channels, recording.sfreq) == ("EmotivPRO CSV", NAMES, 128)
    np.testing.assert_array_equal(recording.read().data, DATA)
    with pytest.warns(DataWarning, match="truncated: it holds 2 s of the 70.3125 s"):
        open_recording(export(9000))


def test_a_spreadsheet_error_at_the_start_of_a_row_is_no_comment(path):
    lines = ["Fp1,Cz", "1,2", "# a remark", "#N/A,4", "5,6"]
    np.testing.assert_array_equal(read_recording(write_lines(path, lines), 128).data[1], [2, 4, 6])
    with pytest.raises(UserError, match="line 6: Fp1 '#DIV/0!' is not a number"):
        read_recording(write_lines(path, [*lines, "#DIV/0!,8"]), 128)


def test_marker_texts_in_other_forms_and_encodings(path):
    lines = ["Cz,marker", "1,", "5,fro\u0308hlich", "9,"]
    assert list(read_recording(write_lines(path, lines), 128).events.label) == ["fröhlich"]
    with pytest.warns(DataWarning, match="not UTF-8"):
        read_recording(write_lines(path, ["Cz (µV),marker", "1,", "5,радость!"], "cp1251"), 128)


def test_a_title_among_the_samples_is_no_sample(path):
    with pytest.raises(UserError, match="line 3: 'Second part' is no sample"):
        read_recording(write_lines(path, ["time,Cz", "0,2", "Second part,", "0.004,4"]), 250)
