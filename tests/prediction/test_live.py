"""`eegemo live`, on replays and on a stand-in for a headset. Nothing here opens LSL."""

import io
import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rich.console import Console

import eegemo
from eegemo import Recording
from eegemo.cli.live_display import Dashboard, PlainLines
from eegemo.prediction.live import inputs
from eegemo.prediction.live.feed import Feed
from eegemo.prediction.live.inputs import Replay
from eegemo.prediction.live.session import answer_live


@pytest.fixture
def signal(trials):
    data = np.hstack([trial.signal.data for trial in trials[:5]])
    return Recording(data, trials[0].signal.channels, 128)


@pytest.fixture
def live(cli, signal):
    def run(model, *words, data=signal.data):
        np.save("eeg.npy", data)
        reading = ["--sfreq", 128, "--channels", ",".join(signal.channels)]
        return cli("live", model, "--replay", "eeg.npy", "--speed", "max", *reading, *words)

    return run


@pytest.fixture
def clock(monkeypatch):
    """A replay's time, which passes only when it sleeps or is told to."""

    class Clock:
        seconds = 0.0

        def monotonic(self):
            return self.seconds

        def sleep(self, seconds):
            self.seconds += seconds

    monkeypatch.setattr(inputs, "time", Clock())
    return inputs.time


def play(model, recording, view, outputs=(), speed=1):
    feed = Feed(Replay(recording, recording.channels, "cap", speed), view)
    return answer_live(feed, model, model.stream(128, model.channels, step=1), outputs)


def test_a_replay_prints_plain_lines_and_appends_what_predict_gives(live, plain, signal):
    shown = live(plain, "--seconds", 5, "--out", "live.csv").ok()
    assert "SIMULATED" in shown.out and "\x1b" not in shown.out and shown.err == ""
    assert shown.out.count("(negative 0.") + shown.out.count("(negative 1.") == 17
    Path("live.csv").write_bytes(Path("live.csv").read_bytes().rstrip())
    live(plain, "--seconds", 5, "--out", "live.csv", "--step", 1).ok()
    found = pd.read_csv("live.csv", parse_dates=["time"])
    assert found["start"].tolist() == [*(n / 4 for n in range(17)), *range(5)]
    expected = eegemo.load_model(plain).predict(signal, span=(0, 5))
    assert list(found) == ["recording", *expected, "time"]
    np.testing.assert_allclose(found["p_positive"][17:], expected["p_positive"], atol=0.02)


def test_live_answers_and_other_files_are_not_overwritten(live, cli, plain):
    live(plain, "--seconds", 1, "--out", "live.csv").ok()
    assert "live answers" in cli("predict", plain, "eeg.npy", "--out", "live.csv").refusal()
    Path("notes.csv").write_text("a,b\n")
    assert "something other" in live(plain, "--out", "notes.csv").refusal()
    assert Path("notes.csv").read_text() == "a,b\n"


def test_a_bad_electrode_is_named_and_the_session_carries_on(live, plain, signal):
    data = signal.data[:, :1024].copy()
    data[0, 384:512] = 0
    shown = live(plain, "--step", 1, "--out", "live.csv", data=data).ok().out
    assert "At 3.00 s: no answers while Fp1 is flat." in shown
    assert "At 4.00 s: all electrodes are good again." in shown
    assert pd.read_csv("live.csv")["start"].tolist() == [0, 1, 2, 4, 5, 6, 7]
    assert "No window was answered" in live(plain, data=0 * data).refusal()


@pytest.mark.slow
def test_a_repaired_electrode_is_shown_and_the_answers_go_on(live, trained, signal):
    path = trained("feature.baseline=none", "preprocess.repair=true")
    data = signal.data[:, :1024].copy()
    data[0, 384:] = 0
    shown = live(path, "--step", 1, "--out", "live.csv", data=data).ok().out
    assert "Fp1 repaired by interpolation." in shown and "no answers" not in shown
    assert pd.read_csv("live.csv")["start"].tolist() == list(range(8))
    model = eegemo.load_model(path)
    dashboard = Dashboard(model, "cap", lambda note: None)
    play(model, replace(signal, data=data), dashboard, speed=np.inf)
    screen = io.StringIO()
    Console(file=screen, width=120).print(dashboard)
    assert "Fp1 repaired" in screen.getvalue() and "No answer" not in screen.getvalue()


@pytest.mark.slow
def test_a_calibration_does_not_wait_for_an_electrode_that_is_repaired(live, trained, signal):
    path = trained("feature.baseline=none", "preprocess.repair=true", "normalize=calibration")
    data = signal.data.copy()
    data[0] = 0
    shown = live(path, "--calibration-seconds", 4, "--step", 1, "--seconds", 16, data=data).ok()
    assert "waiting" not in shown.out and "2 windows answered" in shown.out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "rest"), [([], (3, 8)), (["--baseline", "1:4"], (1, 4))], ids=["guided", "span"]
)
def test_a_baseline_is_recorded(live, trained, signal, words, rest):
    shown = live(trained(), *words, "--seconds", 12, "--step", 1, "--out", "live.csv").ok()
    assert "sit still" in shown.out
    expected = eegemo.load_model(trained()).predict(signal, baseline=rest, span=(rest[1], 12))
    found = pd.read_csv("live.csv")
    assert found["start"].tolist() == expected["start"].tolist()
    np.testing.assert_allclose(found["p_positive"], expected["p_positive"], atol=0.02)


@pytest.mark.slow
def test_a_calibration_is_asked_for_waits_out_a_fault_and_is_saved(live, trained, signal):
    path = trained("feature.baseline=none", "normalize=calibration")
    data = signal.data.copy()
    data[1, 5 * 128 : 6 * 128] = np.nan
    words = ["--calibration-seconds", 4, "--step", 1, "--seconds", 18, "--out", "live.csv"]
    shown = live(path, *words, "--save-model", "me.safetensors", data=data).ok()
    assert "1 of 2: now do what the class “negative” stands for (4 s)" in shown.out
    assert "waiting, as Fp2 is missing" in shown.out and "replay itself" in shown.err
    recorded = [signal.read(None, 128 * a, 128 * b) for a, b in ((3, 5), (6, 8), (11, 15))]
    expected = eegemo.load_model(path).calibrate(*recorded).predict(signal, span=(15, 18))
    saved = eegemo.load_model("me.safetensors").predict(signal, span=(15, 18))
    pd.testing.assert_frame_equal(saved, expected)
    np.testing.assert_allclose(
        pd.read_csv("live.csv")["p_positive"], saved["p_positive"], atol=0.02
    )

    shown = live(path, "--calibration", "eeg.npy", "--seconds", 2).ok()
    assert "Calibration 1" not in shown.out and "5 windows answered" in shown.out
    assert "ended before the calibration" in live(path).refusal()
    assert "takes 67 s" in live(path, "--seconds", 60).refusal()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--seconds", "0"], "not a number above 0"),
        (["--step", "0.001"], "step=0.001"),
        (["--delay", "-1"], "delay=-1"),
        (["--out", "live.txt"], "ends in .csv"),
        (["--stream", "cap"], "not allowed with"),
    ],
)
def test_bad_arguments_are_refused(live, plain, words, message):
    assert message in live(plain, *words).refusal()


@pytest.mark.slow
def test_too_low_a_rate_is_refused_before_the_person_is_asked_for_anything(live, trained):
    shown = live(trained("preprocess.band=[4,45]"), "--sfreq", 64)
    assert "holds nothing above 32 Hz" in shown.refusal() and "Baseline" not in shown.out


@pytest.mark.parametrize("speed", [1, 4])
def test_a_replay_keeps_its_pace_and_its_breaks(plain, signal, clock, capsys, speed):
    model = eegemo.load_model(plain)
    broken = replace(signal.read(stop=768), breaks=[320])
    assert play(model, broken, PlainLines(model), speed=speed) == 5
    assert clock.seconds == pytest.approx(6 / speed, abs=0.1)
    assert "At 2.50 s: a break" in capsys.readouterr().out


def test_a_session_that_falls_behind_skips_ahead_and_says_so(plain, signal, clock, capsys):
    model = eegemo.load_model(plain)
    starts = []

    class Stalling:
        def write(self, answer):
            starts.append(answer.start)
            clock.sleep(10 * (answer.start == 2))

    play(model, signal.read(stop=16 * 128), PlainLines(model), [Stalling()])
    assert starts == [0, 1, 2, 12, 13, 14, 15]
    assert "Fell 10.0 s behind" in capsys.readouterr().out


def test_a_process_held_up_while_it_waits_is_behind_and_has_lost_no_signal(
    plain, signal, clock, capsys
):
    class Suspended(Replay):
        def read(self):
            if 3 < clock.seconds < 10:
                clock.sleep(7)
                return []
            return super().read()

    model = eegemo.load_model(plain)
    feed = Feed(Suspended(signal, signal.channels, "cap"), PlainLines(model), 12)
    assert answer_live(feed, model, model.stream(128, model.channels, step=1), []) == 6
    shown = capsys.readouterr().out
    assert shown.count("behind the signal") == 1 and "No signal" not in shown


@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
def test_the_display_shows_the_answer_its_history_and_the_electrodes(plain, signal, encoding):
    model = eegemo.load_model(plain)

    def shown(data):
        dashboard = Dashboard(model, "cap [red]", lambda note: None)
        play(model, replace(signal, data=data), dashboard, speed=np.inf)
        file = io.TextIOWrapper(io.BytesIO(), encoding)
        Console(file=file, width=90).print(dashboard)
        file.seek(0)
        return file.read()

    data = signal.data[:, :768].copy()
    text = shown(data)
    last = model.predict(replace(signal, data=data)).iloc[-1]
    for part in ("cap [red], 0:06", f"{last['p_positive']:.0%}", "8 of 8", "Held-out", "SIMULATED"):
        assert part in text
    history = next(line for line in text.splitlines() if "positive" in line and "%" in line)
    assert 5 <= len(history.split("%")[1].strip(" |│")) <= 7
    data[1, -200:] = 0
    text = shown(data)
    assert "No answer: Fp2 is flat" in text and "7 of 8" in text and text.count("%") == 1


@pytest.mark.parametrize("target", ["eeg.npy/me.safetensors", f"{'m' * 300}.safetensors"])
def test_a_place_that_cannot_be_written_is_found_before_the_calibration(live, trained, target):
    path = trained("feature.baseline=none", "normalize=calibration")
    shown = live(path, "--calibration-seconds", 4, "--save-model", target)
    assert "Cannot write" in shown.refusal() and "Calibration 1" not in shown.out


def test_a_first_column_can_be_left_out_and_a_tilde_is_home(live, plain, signal, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(Path("home").absolute()))
    words = ["--channels", ",".join(["-", *signal.channels]), "--seconds", 1, "--out=~/live.csv"]
    live(plain, *words, data=signal.data[[0, *range(8)]]).ok()
    assert len(pd.read_csv("home/live.csv")) == 1


def test_a_closed_pipe_ends_the_session_without_a_traceback(plain, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        with pytest.raises(eegemo.UserError, match="has closed its input"):
            PlainLines(eegemo.load_model(plain)).on_note("an answer")
