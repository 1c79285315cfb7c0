"""XDF: its clocks, its streams and its markers."""

import gzip
import tracemalloc

import numpy as np
import pytest

from eegemo.core.errors import DataWarning, UserError
from eegemo.io.reader import open_recording, read_recording
from tests.support import recordings as write
from tests.support.recordings import NAMES, listed, noise

pytestmark = pytest.mark.filterwarnings("error")

DATA = noise()
LONG = noise(n_samples=20 * 128)
TIMES = 500 + np.arange(20 * 128) / 128
UNIX = 1.8e9


def eeg_stream(times, name="amp", data=DATA, **keys):
    return write.xdf_stream(
        name, "EEG", 128, data, times, [(n, "EEG", "microvolts") for n in NAMES], **keys
    )


@pytest.mark.parametrize("name", ["a.xdf", "a.1.xdf.gz", "a.xdfz"])
def test_xdf_markers_from_another_clock_land_on_their_samples(tmp_path, name):
    jitter = np.random.default_rng(0).normal(0, 0.004, 256)
    path = write.write_xdf(
        tmp_path / name,
        write.xdf_stream("task", "Markers", 0, ["joy", "sad"], [100.5, 101.25], offset=40),
        write.xdf_stream("mouse", "Position", 128, DATA[:2], 100 + np.arange(256) / 128),
        eeg_stream(100 + np.arange(256) / 128 + jitter),
        write.xdf_stream("box", "Triggers", 0, [[7]], [101]),
    )
    if name != "a.xdf":
        path.write_bytes(gzip.compress(path.read_bytes()))
    recording = open_recording(path)
    assert (recording.channels, recording.sfreq) == (NAMES, 128)
    np.testing.assert_array_equal(recording.read(["T7"], 60, 200).data, DATA[2:, 60:200])
    assert list(recording.events.label) == ["joy", "7", "sad"]
    np.testing.assert_allclose(recording.events.onset, [0.5, 1, 1.25], atol=0.001)


def test_one_of_two_eeg_streams_is_chosen_by_names(tmp_path):
    times = np.arange(256) / 128
    path = write.write_xdf(tmp_path / "a.xdf", eeg_stream(times), eeg_stream(times, "other", -DATA))
    with pytest.raises(UserError, match="more than one channel"):
        read_recording(path)
    with pytest.raises(UserError, match="amp with 3, other with 3"):
        read_recording(path, channels="Fp1,-,-,-,Cz,-")
    np.testing.assert_array_equal(read_recording(path, channels=["-"] * 3 + NAMES).data, -DATA)


def test_an_xdf_with_no_footer_is_read_with_a_warning(tmp_path):
    path = write.write_xdf(tmp_path / "a.xdf", eeg_stream(np.arange(256) / 128)[:-1])
    with pytest.warns(DataWarning, match="not closed"):
        np.testing.assert_array_equal(read_recording(path).data, DATA)


def measured_clock(seed, offset=0.0):
    """What a recorder measures every 5 s of LSL's clock, with an error of 20 µs."""
    errors = np.random.default_rng(seed).normal(0, 2e-5, 5)
    return [(500 + 5 * n, offset + error) for n, error in enumerate(errors)]


def cues(times, labels=("calm", "tense"), **keys):
    return write.xdf_stream("Cues", "Markers", 0, list(labels), times, **keys)


@pytest.mark.parametrize("uptime", [0, 86_000], ids=["one computer", "two computers"])
@pytest.mark.parametrize("seed", range(3))
def test_markers_in_unix_time_keep_their_places(tmp_path, seed, uptime):
    eeg = eeg_stream(UNIX + TIMES, data=LONG, clock=measured_clock(seed))
    markers = cues([UNIX + 502, UNIX + 514], clock=measured_clock(seed + 10, uptime))
    recording = read_recording(write.write_xdf(tmp_path / "a.xdf", eeg, markers))
    assert list(recording.events.label) == ["calm", "tense"]
    np.testing.assert_allclose(recording.events.onset, [2, 14], atol=1e-4)


@pytest.mark.parametrize(("eeg_start", "marker_start"), [(UNIX, 0), (0, UNIX)])
def test_two_clocks_are_explained(tmp_path, eeg_start, marker_start):
    streams = (
        eeg_stream(eeg_start + TIMES, data=LONG, clock=measured_clock(0)),
        cues([marker_start + 502, marker_start + 514], clock=measured_clock(1)),
    )
    clock = "Unix time" if eeg_start else "LSL's clock"
    with pytest.warns(
        DataWarning, match=f"clocks differ: the EEG is stamped in {clock}.*--lsltime"
    ):
        assert listed(read_recording(write.write_xdf(tmp_path / "a.xdf", *streams))) == []


@pytest.mark.parametrize("pace", [2, 100])
def test_a_stall_that_loses_nothing_is_no_break(tmp_path, pace):
    # From 5 s on nothing arrives for 4 s. The backlog then comes at `pace` times the rate.
    arrivals = np.where(TIMES < 505, TIMES, np.maximum(TIMES, 509 + (TIMES - 505) / pace))
    path = write.write_xdf(tmp_path / "a.xdf", eeg_stream(arrivals, data=LONG), cues([507, 516]))
    recording = read_recording(path)
    assert recording.breaks == ()
    np.testing.assert_allclose(recording.events.onset, [7, 16], atol=0.01)


def test_a_restarted_stream_is_one_recording_with_a_break(tmp_path):
    described = [(name, "EEG", "microvolts") for name in NAMES[::-1]]
    later = write.xdf_stream("amp", "EEG", 128, LONG[::-1, 1280:], TIMES[1280:] + 3, described)
    empty = eeg_stream(TIMES[:256])[:1]
    markers = cues([502, 516])
    streams = later, empty, eeg_stream(TIMES[:1280], data=LONG[:, :1280]), markers, markers
    with pytest.warns(DataWarning, match="1 break .at 10 s the time jumps by 3 s"):
        file = open_recording(write.write_xdf(tmp_path / "a.xdf", *streams))
    assert (file.breaks, listed(file)) == ((1280,), [(2, 0, "calm"), (13, 0, "tense")])
    for start, stop in ((0, 2560), (1200, 1300), (1280, 1400), (5, 1280)):
        span = file.read(["T7", "Fp1"], start, stop)
        np.testing.assert_array_equal(span.data, LONG[[2, 0], start:stop])


@pytest.mark.parametrize("kind", ["EEG-Quality", "EEG"])
def test_emotivs_quality_stream_is_no_eeg(tmp_path, kind):
    described = [(name, "", "") for name in ("Overall", *NAMES)]
    quality = write.xdf_stream("quality", kind, 2, noise(4, 40), TIMES[::64], described)
    path = write.write_xdf(tmp_path / "a.xdf", quality, eeg_stream(TIMES, data=LONG))
    np.testing.assert_array_equal(read_recording(path).data, LONG)
    with pytest.raises(UserError, match=rf"no samples of raw EEG.*quality \({kind}, 2 Hz\)"):
        read_recording(write.write_xdf(tmp_path / "b.xdf", quality))


@pytest.mark.parametrize("idle", [0, -0x7CFF00, 0x10FF00])
@pytest.mark.parametrize("described", [("Trig1", "EEG", ""), ("port", "Trigger", "")])
def test_triggers_in_the_eeg_stream(tmp_path, described, idle):
    codes = np.zeros(256)
    codes[64:70] = 1
    codes[192:198] = 2
    channels = [described, *((name, "EEG", "uV") for name in NAMES)]
    stream = write.xdf_stream("amp", "EEG", 128, [codes + idle, *DATA], TIMES[:256], channels)
    events = read_recording(write.write_xdf(tmp_path / "a.xdf", stream)).events
    assert (list(events.onset), list(events.label)) == ([0.5, 1.5], ["1", "2"])


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([["calm", "502.0"], ["tense", "508.0"], ["calm", "514.0"]], "calm,tense,calm"),
        ([["1", "calm", ""], ["2", "tense", ""], ["3", "calm", ""]], "calm,tense,calm"),
        ([["calm", "11"], ["tense", "12"], ["calm", "11"]], "calm,tense,calm"),
        ([[502, 508, 514], [7, 8, 7], [502.01, 508.02, 514.01]], "7,8,7"),
        ([["face", "sad"], ["face", "glad"], ["word", "sad"]], "face sad,face glad,word sad"),
        ([["rating", "3"], ["rating", "7"], ["rating", "3"]], "rating 3,rating 7,rating 3"),
    ],
    ids=["time", "counter", "code", "numbers", "two factors", "a value"],
)
def test_markers_of_several_columns(tmp_path, values, labels):
    streams = eeg_stream(TIMES, data=LONG), cues([502, 508, 514], values)
    recording = read_recording(write.write_xdf(tmp_path / "a.xdf", *streams))
    assert list(recording.events.label) == labels.split(",")


def test_channels_may_have_a_name_for_a_label(tmp_path):
    path = write.write_xdf(tmp_path / "a.xdf", eeg_stream(TIMES[:256], tag="name"))
    assert read_recording(path).channels == NAMES


@pytest.mark.parametrize("kind", ["EEG", "Markers", "Video"])
def test_a_count_of_channels_is_checked_before_memory_is_taken(tmp_path, kind):
    (_, header), *rest = write.xdf_stream("huge", kind, 128, DATA, TIMES[:256])
    huge = [(2, header.replace(b"count>3<", b"count>90000000<")), *rest]
    path = write.write_xdf(tmp_path / "a.xdf", huge)
    pytest.importorskip("pyxdf")
    tracemalloc.start()
    with pytest.raises(UserError, match="limit is 2,048" if kind == "EEG" else "more samples than"):
        read_recording(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_a_real_xdf_with_a_clock_reset_agrees_with_pyxdf(real_data):
    import pyxdf

    path = real_data / "formats/xdf/clock_resets.xdf"
    with pytest.warns(DataWarning) as caught:
        recording = read_recording(path, channels=list("abcdefgh"))
    assert any("states 100 Hz, but" in str(warning.message) for warning in caught)
    markers, eeg = pyxdf.load_xdf(path, dejitter_timestamps=False)[0]
    np.testing.assert_array_equal(recording.data, eeg["time_series"].T)
    assert recording.breaks == (np.diff(eeg["time_stamps"]).argmax() + 1,)
    distances = np.abs(eeg["time_stamps"] - markers["time_stamps"][:, None])
    is_recorded = distances.min(axis=1) < 0.1
    assert list(recording.events.label) == list(np.ravel(markers["time_series"])[is_recorded])
    # This stream's pace wanders, which one line through all its stamps cannot follow.
    nearest = distances.argmin(axis=1)[is_recorded]
    evened = pyxdf.load_xdf(path)[0][1]["time_stamps"]
    by_one_line = np.abs(evened - markers["time_stamps"][is_recorded, None]).argmin(axis=1)
    errors = np.abs(recording.events.onset * 100 - nearest)
    assert errors.median() < 0.5 and errors.max() < np.abs(by_one_line - nearest).max()


def test_an_xdf_chunk_that_counts_too_many_samples_is_refused(tmp_path):
    stream = eeg_stream(np.arange(256) / 128)
    stream.insert(4, (3, b"\x04\x00\x00\x10\x00"))
    with pytest.raises(UserError, match="counts more samples"):
        read_recording(write.write_xdf(tmp_path / "a.xdf", stream))
