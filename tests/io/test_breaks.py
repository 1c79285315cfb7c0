"""Pauses, segments and cuts in each format."""

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegemo.core.errors import DataWarning
from eegemo.io.binary import mat_hdf5, mat_streaming
from eegemo.io.breaks import gaps_in_clock
from eegemo.io.reader import open_recording, read_recording
from eegemo.io.text import rows as text_rows
from tests.support import recordings as write
from tests.support.recordings import NAMES, csv_lines, listed, noise, write_edf, write_lines

pytestmark = pytest.mark.filterwarnings("error")

DATA = noise()
# Each file is paused for 50 s after 1 s, and has the marker 7 half a second later.
TIMES = np.r_[0:128, 6528:6656] / 128
CODES = 7.0 * (np.arange(256) == 192)


def edf(path, second="+51.25\x14\x14\0+51.75\x147\x14", reserved="EDF+D"):
    notes = b"".join(text.encode().ljust(64, b"\0") for text in ("+0.25\x14\x14", second))
    signals = [*DATA, np.frombuffer(notes, "<i2")]
    return write_edf(path, signals, [*NAMES, "EDF Annotations"], reserved=reserved)


def bdf(path):
    status = CODES + 2**16 * np.isin(np.arange(256), [0, 1, 128, 129])
    return write_edf(path, [*DATA, status], [*NAMES, "Status"])


def brainvision(path):
    markers = [
        "New Segment,,1,1,0,20200101235930000000",
        "New Segment,,129,1,0,20200102000021000000",
        "Stimulus,7,193,0,0",
    ]
    return write.write_brainvision(path, DATA, markers=markers)


def eeglab(path, boundary="boundary"):
    events = [(boundary, 0.5, 10.0), (boundary, 128.5, 6400.0), (7.0, 193.0, 0.0)]
    return write.write_eeglab(path, DATA, events=events)


def fif(path):
    info = mne.create_info(NAMES, 128, "eeg")
    first, second = (mne.io.RawArray(p * 1e-6, info, verbose="error") for p in np.hsplit(DATA, 2))
    first.append(second.set_annotations(mne.Annotations([0.5], [0], ["7"])))
    first.save(path, fmt="double", verbose="error")
    return path


def xdf(path):
    eeg = write.xdf_stream("amp", "EEG", 128, DATA, 9 + TIMES, [(n, "EEG", "uV") for n in NAMES])
    return write.write_xdf(path, eeg, write.xdf_stream("task", "Markers", 0, ["7"], [60.5]))


def table(path, label="time", times=TIMES):
    return write_lines(path, csv_lines(np.vstack([times, DATA, CODES]), [label, *NAMES, "marker"]))


def openvibe(path):
    rows = csv_lines(np.vstack([TIMES, np.arange(256) // 32, DATA]), None)
    lines = [row + (",7,51.5,0" if n == 160 else ",,,") for n, row in enumerate(rows)]
    header = "Time:128Hz,Epoch,Fp1,Cz,T7,Event Id,Event Date,Event Duration"
    return write_lines(path, [header, *lines])


# For each file, its writer and whether the file tells how long the pause was.
PAUSED = {
    "a.edf": (edf, True),
    "said_to_be_continuous.edf": (lambda path: edf(path, reserved="EDF+C"), True),
    "converted.edf": (
        lambda p: edf(p, "+1.25\x14\x14boundary\x14\0+1.75\x147\x14", "EDF+C"),
        False,
    ),
    "a.bdf": (bdf, False),
    "a.vhdr": (brainvision, True),
    "a.set": (eeglab, True),
    "numbered.set": (lambda path: eeglab(path, -99.0), True),
    "a_raw.fif": (fif, False),
    "a.xdf": (xdf, True),
    "a.csv": (table, True),
    "openvibe.csv": (openvibe, True),
    "no_unit.csv": (lambda path: table(path, times=TIMES * 1000), False),
    "each_trial_from_0.csv": (lambda path: table(path, times=TIMES % 51), False),
    "counter.csv": (lambda path: table(path, "Sample", TIMES * 128), False),
    "pandas.csv": (lambda path: table(path, "", TIMES * 128), False),
}


@pytest.mark.parametrize("name", PAUSED)
def test_a_pause_is_a_break_and_later_markers_keep_their_sample(tmp_path, name):
    writer, tells_length = PAUSED[name]
    warning = r"1 break \(at 1 s"
    if tells_length:
        warning += " the time jumps by 50 s"
    with pytest.warns(DataWarning, match=warning):
        recording = read_recording(writer(tmp_path / name), 128)
    assert (recording.breaks, listed(recording)) == ((128,), [(1.5, 0, "7")])
    np.testing.assert_allclose(recording.data, DATA, atol=1e-9)


def test_an_edf_that_is_only_said_to_be_discontinuous_has_no_break(tmp_path):
    assert read_recording(edf(tmp_path / "a.edf", "+1.25\x14\x14")).breaks == ()


def test_events_in_and_across_a_pause(tmp_path):
    second = "+51.25\x14\x14\0+0.75\x1551\x14over\x14\0+20\x14within\x14\0+50\x151.5\x14into\x14"
    with pytest.warns(DataWarning) as caught:
        recording = read_recording(edf(tmp_path / "a.edf", second))
    assert listed(recording) == [(0.5, 1, "over"), (1, 0.25, "into")]
    assert "left out ('within')" in str(caught[-1].message)


@pytest.mark.parametrize("form", ["flat", "struct", "7.3"])
@pytest.mark.parametrize("embedded", [False, True])
def test_each_epoch_of_a_set_is_an_unbroken_span(tmp_path, monkeypatch, form, embedded):
    monkeypatch.setattr(mat_streaming, "_BOOKMARK_BYTES", 500)
    monkeypatch.setattr(mat_hdf5, "_MAX_LOADED_VALUES", 100)
    path = write.write_eeglab(
        tmp_path / "a.set",
        np.stack(np.hsplit(DATA, 4), axis=2) if embedded else DATA,
        embedded=embedded,
        form=form,
        events=[("joy", 17.0, 0.0), ("sad", 81.0, 0.0)],
        trials=4,
        pnts=64,
    )
    recording = open_recording(path)
    assert recording.breaks == (64, 128, 192)
    assert listed(recording) == [(0.125, 0, "joy"), (0.625, 0, "sad")]
    for start, stop in [(150, 256), (0, 256), (60, 70)]:
        np.testing.assert_array_equal(recording.read(None, start, stop).data, DATA[:, start:stop])


@pytest.mark.parametrize("pause", [0, 50])
def test_an_openbci_restart(tmp_path, monkeypatch, pause):
    monkeypatch.setattr(text_rows, "_BLOCK_CHARACTERS", 2000)
    data = noise(8, 600)
    lines = ["%OpenBCI Raw EEG Data", "%Sample Rate = 250.0 Hz"]
    for part, start in zip(np.hsplit(data, 2), (0, 1.2 + pause), strict=True):
        rows = np.vstack([np.arange(301) % 256, np.c_[np.zeros(8), part], np.zeros((3, 301))])
        stamps = (f"10:00:{start + n / 250:06.3f}" for n in range(301))
        lines += map(", ".join, zip(csv_lines(rows, None, ", "), stamps, strict=True))
    warning = "at 1.2 s the time jumps by 50 s" if pause else "at 1.2 s"
    with pytest.warns(DataWarning, match=warning):
        recording = read_recording(
            write_lines(tmp_path / "a.txt", lines), channels=list("abcdefgh")
        )
    assert recording.breaks == (300,)
    np.testing.assert_array_equal(recording.data, data)


def test_neither_midnight_nor_a_counter_that_goes_round_is_a_break(tmp_path):
    seconds = 59 + np.arange(256) / 128
    stamps = [f"23:59:{s:06.3f}" if s < 60 else f"00:00:{s - 60:06.3f}" for s in seconds]
    lines = map(",".join, zip(["time", *stamps], csv_lines(DATA), strict=True))
    assert read_recording(write_lines(tmp_path / "a.csv", lines)).breaks == ()
    assert (
        read_recording(table(tmp_path / "b.csv", "Counter", np.arange(256) % 100), 128).breaks == ()
    )


@given(
    burst=st.sampled_from([1, 12, 120]),
    pauses=st.dictionaries(st.integers(1, 9), st.floats(1, 500), max_size=3),
    stall=st.integers(0, 9),
)
def test_pauses_are_found_and_late_deliveries_are_not(burst, pauses, stall):
    times = (np.arange(12000) // burst + 1) * burst / 250
    times[stall * 1200 + 600 :][:240] = times[stall * 1200 + 839]
    for place, seconds in pauses.items():
        times[place * 1200 :] += seconds
    found = gaps_in_clock(times, 1.0, 250)
    assert [at.sample for at in found] == [place * 1200 for place in sorted(pauses)]


@pytest.mark.parametrize(("lost", "expected"), [(4, []), (5, [500])])
def test_an_exact_clock_shows_a_loss_of_five_samples(lost, expected):
    times = np.r_[0:500, 500 + lost : 1000] / 256
    assert [at.sample for at in gaps_in_clock(times.round(3), 1.0, 256)] == expected


def test_slow_bursts_neither_break_a_recording_nor_set_its_rate(tmp_path):
    numbers = np.arange(15_000)
    times = numbers // 120 * 0.48 + numbers % 120 * 0.0005
    lines = csv_lines(np.vstack([times, noise(1, 15_000)]), ["time", "Cz"])
    recording = read_recording(write_lines(tmp_path / "a.csv", lines))
    assert (recording.sfreq, recording.breaks) == (250, ())
