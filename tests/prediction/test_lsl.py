"""Only the first two tests open LSL, and they do so where there is nothing but loopback."""

import io
import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eegemo
from eegemo import DataWarning, UserError
from eegemo.cli.live_display import PlainLines
from eegemo.cli.live_questions import ask_for_unstated
from eegemo.prediction.live import lsl
from eegemo.prediction.live.feed import Feed
from eegemo.prediction.live.inputs import Packet
from eegemo.prediction.live.lsl import Headset
from eegemo.prediction.live.lsl_description import StreamDescription, StreamFlags, plan_reading
from eegemo.prediction.live.lsl_timing import GapFinder, RateCheck
from eegemo.prediction.live.session import answer_live
from tests.support.commands import balanced
from tests.support.namespace import on_loopback

HERE = Path(__file__).parent
UNIX = 1.8e9


def test_real_eeg_goes_through_a_restarted_outlet_and_the_answers_come_back(
    eegmat_model, real_data, tmp_path
):
    path = eegmat_model("feature=de", "model=logreg")
    edf = real_data / "eegmat/Subject21_2.edf"
    command = on_loopback(sys.executable, HERE / "headset.py", path, edf)
    settings = os.environ | {"LSLAPICFG": str(HERE / "lsl_api.cfg")}
    done = subprocess.run(
        command, cwd=tmp_path, env=settings, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    published = json.loads((tmp_path / "published.json").read_text())
    assert (published["status_with_two"], published["status"]) == (2, 0), done.stderr
    assert "left: EEG, 1 channels at 128 Hz" in done.stderr and "right: EEG" in done.stderr
    for note in ("No signal from cap", "is back", "0.02 s of signal were lost"):
        assert note in done.stdout
    assert published["labels"] == ["rest", "task"]

    # Each answer is stamped with its window's end, which tells where in the recording it lay.
    answers = np.array(published["answers"])
    before, after = published["stamps_at_zero"]
    starts = answers[:, 0] - 1 - np.where(answers[:, 0] < after + 6, before, after)
    model = eegemo.load_model(path)
    recording = eegemo.read_recording(edf)
    found = 0
    for span in ((0, 5), (6, 8), (8.024, 10.924)):
        first = span[0]
        inside = (starts > first - 0.01) & (starts + 1 < span[1] + 0.01)
        assert inside.sum() >= 3
        found += inside.sum()
        for quarter in range(4):
            expected = model.predict(recording, span=(first + quarter / 4, span[1]))[1:]
            for start, p_task in zip(expected["start"], expected["p_task"], strict=True):
                np.testing.assert_allclose(
                    answers[abs(starts - start) < 0.01, 2], p_task, atol=0.02
                )
    assert found == len(answers) >= 25  # none spans the restart or the lost packet
    kept = pd.read_csv(tmp_path / "answers.csv")
    np.testing.assert_allclose(kept["p_task"][: len(answers)], answers[:, 2], atol=1e-6)
    np.testing.assert_allclose(
        np.diff(kept["start"][: len(answers)]), np.diff(answers[:, 0]), atol=0.01
    )


@pytest.mark.slow
def test_the_route_from_a_muse_with_its_default_time_stamps(tmp_path):
    command = on_loopback(sys.executable, HERE / "muse.py")
    settings = os.environ | {"LSLAPICFG": str(HERE / "lsl_api.cfg")}
    done = subprocess.run(
        command, cwd=tmp_path, env=settings, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    found = json.loads((tmp_path / "muse.json").read_text())
    events = eegemo.read_recording(tmp_path / "p1.xdf").events
    assert list(events["label"]) == found["labels"]
    np.testing.assert_allclose(events["onset"], found["onsets"], atol=0.004)
    assert balanced(eegemo.load_run(tmp_path / "run")) > 0.95

    assert "stamped in Unix time" in done.stderr and "lost" not in done.stdout
    ends, ages, p_calm = np.transpose(found["answers"])
    np.testing.assert_allclose(ends - found["began"], 1 + np.arange(len(ends)) / 4, atol=0.05)
    assert len(ends) >= 6 and 0 < ages.min() < ages.max() < 10 and p_calm.min() > 0.5
    assert "Calibration" not in done.stdout and "Still settling" in done.stdout
    assert eegemo.load_model(tmp_path / "me.safetensors").followed_seconds == 4


class Sender:
    """Stands in for pylsl, its clock and one inlet. `deliveries` are (arrival, samples, stamps)."""

    cf_string = "string"
    util = SimpleNamespace(LostError=ConnectionError, TimeoutError=TimeoutError)

    def __init__(self, deliveries):
        self.seconds = 0.0
        self.deliveries = list(deliveries)
        self.StreamInlet = lambda info, recover: self
        self.name, self.channel_format = lambda: "cap", lambda: "float32"
        self.time_correction = self.open_stream = lambda timeout: 0.0
        self.local_clock, self.resolve_streams = lambda: self.seconds, lambda seconds: []

    def pull_chunk(self, timeout, most):
        self.seconds += timeout
        assert self.seconds < 60, "the session waits for samples that it should have had"
        samples, stamps = [], []
        while self.deliveries and self.deliveries[0][0] <= self.seconds:
            _, rows, times = self.deliveries.pop(0)
            samples, stamps = [*samples, *rows], [*stamps, *times]
        return samples, stamps


@pytest.fixture
def listen(model, trials, monkeypatch, capsys):
    """Runs 20 s of a session on deliveries of `size` samples. `stamp` gives each one's stamps."""
    data = np.hstack([trial.signal.read(model.channels).data for trial in trials]).T

    def run(size, arrival, stamp):
        ends = np.arange(size, 30 * 128, size)
        answers = []
        sender = Sender(
            (
                arrival(end / 128),
                data[end - size : end],
                stamp(end / 128) - np.arange(size, 0, -1) / 128,
            )
            for end in ends
        )
        monkeypatch.setattr(lsl, "_pylsl", lambda: sender)
        monkeypatch.setattr(lsl, "time", SimpleNamespace(time=lambda: UNIX + sender.seconds))
        monkeypatch.setattr(
            lsl, "_describe", lambda _: StreamDescription("cap", 128, model.channels, ["uV"] * 8)
        )
        feed = Feed(Headset(sender, lambda _: StreamFlags(), model), PlainLines(model), 20)
        stream = model.stream(128, model.channels, step=0.5)
        answer_live(feed, model, stream, [SimpleNamespace(write=answers.append)])
        notes = [line for line in capsys.readouterr().out.splitlines() if "negative" not in line]
        return answers, " ".join(notes)

    return run


@pytest.mark.parametrize("is_stamped_on_arrival", [False, True])
def test_deliveries_of_two_seconds_are_all_answered(listen, is_stamped_on_arrival):
    def arrival(end):
        return end + (0.3 if end in (6, 12) else 0.01)

    answers, notes = listen(256, arrival, arrival if is_stamped_on_arrival else float)
    assert [answer.start for answer in answers] == [n / 2 for n in range(39)] and not notes


@pytest.mark.slow
@pytest.mark.parametrize("pace", [2, 100])
@pytest.mark.parametrize("stall", [0.8, 3])
def test_a_stall_that_loses_nothing_is_no_loss(listen, stall, pace):
    def arrival(end):
        return end if end < 5 else max(end, 5 + stall + (end - 5) / pace)

    answers, notes = listen(8, arrival, arrival)
    assert "lost" not in notes and answers[-1].start == 19
    np.testing.assert_allclose([a.stamp - a.start for a in answers], 1, atol=0.11)
    assert stall > 1 or (len(answers), notes) == (39, "")


@pytest.mark.parametrize("size", [8, 256])
def test_a_stall_that_loses_samples_is_a_loss(listen, size):
    def arrival(end):
        return end + 3 * (end > 6)

    assert "At 6.00 s: 3.00 s of signal were lost" in listen(size, arrival, arrival)[1]


@pytest.mark.parametrize(("zero", "clock"), [(UNIX, "Unix time"), (-5000, "a time of its own")])
def test_answers_are_stamped_on_lsls_clock_whatever_the_senders(listen, zero, clock):
    with pytest.warns(DataWarning, match=f"stamped in {clock}"):
        answers, notes = listen(12, float, lambda end: zero + end)
    np.testing.assert_allclose([a.stamp - a.start for a in answers], 1, atol=0.06)
    assert len(answers) == 39 and not notes and all(0 < a.age < 1 for a in answers[:-2])


def test_a_slow_stream_of_the_type_eeg_is_not_chosen(monkeypatch):
    def info(kind, rate):
        return SimpleNamespace(type=lambda: kind, nominal_srate=lambda: rate)

    streams = [info("EEG-Quality", 2), info("EEG", 2), info("EEG", 128)]
    monkeypatch.setattr(lsl, "_pylsl", lambda: SimpleNamespace(resolve_streams=lambda _: streams))
    assert lsl.find_stream(None) is streams[2]


def test_further_electrodes_are_read_only_for_a_reference_or_a_repair(model):
    labels = ["M1", "Cz", "ECG", *model.channels]
    stated = StreamDescription("cap", 256, labels, ["uV"] * len(labels))
    assert plan_reading(stated, StreamFlags(), model).channels == list(model.channels)
    cleaning = model.pipeline.preprocess.replace(reference=("M1",))
    referenced = replace(model, pipeline=replace(model.pipeline, preprocess=cleaning))
    reading = plan_reading(stated, StreamFlags(), referenced)
    assert (reading.channels, reading.rows[-2:]) == ([*model.channels, "M1", "Cz"], [0, 1])


def losses(stamps, sizes):
    finder = GapFinder(250, 1)
    chunks = []
    for rows in np.split(np.arange(len(stamps)), np.cumsum(sizes)):
        chunks += finder.add(rows[None], stamps[rows])
    chunks += finder.drain()
    assert np.hstack([chunk.samples[0] for chunk in chunks]).tolist() == list(range(len(stamps)))
    return {int(chunk.samples[0, 0]): chunk.lost for chunk in chunks if chunk.lost is not None}


@given(st.lists(st.integers(0, 400), max_size=20))
def test_exact_stamps_show_one_lost_sample(sizes):
    stamps = np.delete(np.arange(2000), [600, *range(650, 662), 1990]) / 250 + 1e5
    assert losses(stamps, sizes) == pytest.approx({600: 0.004, 649: 0.048, 1977: 0.004})


@given(st.integers(0, 1000))
def test_stamps_taken_on_arrival_show_a_loss_but_no_slow_delivery(seed):
    arrivals = np.arange(1, 301) * 0.04 + np.random.default_rng(seed).exponential(0.008, 300)
    arrivals[100] += 0.3
    arrivals[200:] += 0.4
    stamps = (np.maximum.accumulate(arrivals)[:, None] - np.arange(9, -1, -1) / 250).ravel()
    assert losses(stamps, [10] * 299) == pytest.approx({2000: 0.4}, abs=0.02)


@pytest.mark.parametrize(("true_rate", "n_warnings"), [(251, 0), (125, 1), (500, 1)])
def test_a_rate_that_the_stamps_belie_is_warned_of_once(recwarn, true_rate, n_warnings):
    check = RateCheck("cap", 250)
    for number in range(60):
        away = 100 * (number >= 10)
        stamp, lost = away + number * 250 / true_rate, away if number == 10 else None
        check.add(Packet(np.zeros((1, 250)), stamp, lost))
    assert [f"show {true_rate} samples" in str(w.message) for w in recwarn] == [True] * n_warnings


@pytest.fixture
def model(plain):
    return eegemo.load_model(plain)


@pytest.mark.parametrize(
    ("unit", "factor"), [("microvolts", 1), ("µV", 1), ("V", 1e6), ("-3", 1e3), ("0", 1e6)]
)
def test_a_streams_names_and_unit_are_taken_from_it(model, unit, factor):
    labels = ["Right AUX", *(f"EEG {name.upper()}" for name in model.channels[::-1])]
    reading = plan_reading(
        StreamDescription("cap", 256, labels, ["g", *[unit] * 8]), StreamFlags(), model
    )
    assert reading.sfreq == 256
    np.testing.assert_allclose(
        reading.convert(np.arange(9)[None]).ravel(), factor * np.arange(8, 0, -1)
    )


def test_a_wrong_unit_can_be_overruled(model):
    with pytest.warns(DataWarning, match="states its unit as V, but is read as uV"):
        reading = plan_reading(
            StreamDescription("cap", 256, model.channels, ["V"] * 8), StreamFlags(unit="uV"), model
        )
    assert reading.microvolts.tolist() == [1] * 8


def test_all_that_a_stream_does_not_state_is_refused_at_once(model):
    bare = StreamDescription("obci", 0, [""] * 9, [""] * 9)
    with pytest.raises(UserError, match=r"(?s)--sfreq.*9 channels are: give --channels.*--unit"):
        plan_reading(bare, StreamFlags(), model)
    reading = plan_reading(bare, StreamFlags(250, ["-", *model.channels], "mV"), model)
    assert (reading.sfreq, reading.rows, reading.microvolts[0]) == (250, list(range(1, 9)), 1000)


def test_a_terminal_is_asked_for_what_a_stream_does_not_state(model, monkeypatch, capsys):
    bare = StreamDescription("obci", 0, [""] * 9, [""] * 9)
    names = ["-", *model.channels]

    def ask(*lines, terminal=True):
        monkeypatch.setattr(sys, "stdin", io.StringIO("\n".join(lines)))
        for stream in (sys.stdin, sys.stdout):
            monkeypatch.setattr(stream, "isatty", lambda: terminal)
        return ask_for_unstated(bare, StreamFlags(), model)

    given = ask("fast", "0", "250", "Fp1,Fp2", ", ".join(names), "counts", "mV")
    assert given == StreamFlags(250, names, "mV")
    shown = capsys.readouterr().out
    assert "fast is not a number" in shown and "gives 2 names" in shown
    assert f'add --sfreq 250 --channels "{",".join(names)}" --unit mV' in shown
    assert ask("250", "", "mV") == ask("250") == StreamFlags(250)
    assert ask("250", terminal=False) == StreamFlags()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sfreq": 250}, "a rate of 256 Hz, but --sfreq 250"),
        ({"unit": "counts"}, "--unit counts is not valid"),
        ({"channels": ["Cz"] * 8}, "its channel 1 is Fp1, but Cz"),
        ({"channels": ["Cz"]}, "has 8 channels, but --channels gives 1"),
    ],
)
def test_what_contradicts_a_stream_is_refused(model, keys, message):
    with pytest.raises(UserError, match=message):
        plan_reading(
            StreamDescription("cap", 256, model.channels, ["uV"] * 8), StreamFlags(**keys), model
        )
