import itertools
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import resample

import eegemo
from eegemo import DataWarning, Recording, UserError
from eegemo.features.signals import RawSignal
from eegemo.prediction.smoothing import Smoothing
from tests.support.commands import ROOT

DE = ("feature=de", "model=logreg")


def streamed(model, recording, sizes=(10**9,), **keys):
    stream = model.stream(recording.sfreq, recording.channels, **keys)
    tables, at = [], 0
    for size in itertools.cycle(sizes):
        if at >= recording.n_samples:
            return pd.concat([*filter(len, tables), stream.flush()], ignore_index=True)
        tables.append(stream.push(recording.data[:, at : at + size]))
        at += size


def assert_agrees(found, expected, atol):
    found = found.set_index("start").loc[expected["start"]].reset_index()
    assert list(found) == list(expected)
    np.testing.assert_allclose(found.iloc[:, -1], expected.iloc[:, -1], atol=atol)


@pytest.fixture
def model(plain):
    return eegemo.load_model(plain)


@pytest.fixture
def signal(trials):
    """12 s that change class midway."""
    other = next(trial for trial in trials if trial.label != trials[0].label)
    data = np.hstack([trials[0].signal.data, other.signal.data])
    return Recording(data, other.signal.channels, 128)


RECOMMENDED = ("experiment=recommended",)


@pytest.mark.parametrize("recipe", [DE, ("feature=plv", "model=logreg"), RECOMMENDED], ids=str)
def test_a_stream_of_real_eeg_agrees_with_predict(eegmat_model, real_data, recipe):
    model = eegemo.load_model(eegmat_model(*recipe))
    rest, task = (eegemo.read_recording(real_data / f"eegmat/Subject03_{n}.edf") for n in (1, 2))
    recording = Recording(np.hstack([rest.data[:, :7500], task.data[:, :7500]]), rest.channels, 500)
    expected = model.predict(recording)
    assert np.ptp(expected["p_task"]) > 0.1
    assert_agrees(streamed(model, recording, [37], step=1), expected, 0.02)
    assert model.stream(500, recording.channels).delay <= 1


@pytest.mark.slow
@pytest.mark.parametrize("sfreq", [250, 255.9])
def test_hum_drift_and_an_offset_are_cleaned_as_predict_does(trained, signal, sfreq):
    keys = ("preprocess=raw", "preprocess.eyes=false", "feature.baseline=none")
    model = eegemo.load_model(trained(*keys))
    time = np.arange(round(12 * sfreq)) / sfreq
    dirt = 60_000 + 200 * np.sin(2 * np.pi * 50 * time) + 300 * np.sin(time)
    raw = Recording(resample(signal.data, len(time), axis=1) + dirt, signal.channels, sfreq)
    assert_agrees(streamed(model, raw, step=1), model.predict(raw), 0.02)


def test_the_answers_do_not_depend_on_how_the_samples_are_cut(model, signal):
    smoothing = replace(model, smoothing=Smoothing(seconds=1))
    fast = Recording(resample(signal.data[:, :768], 1500, axis=1), signal.channels, 250)
    whole = streamed(smoothing, fast)
    assert whole["start"].tolist() == [n / 4 for n in range(21)]
    for sizes in ([1], [0, 7, 300, 2, 61]):
        pd.testing.assert_frame_equal(streamed(smoothing, fast, sizes), whole, check_exact=True)


def test_an_answer_comes_exactly_after_the_stated_delay(model, signal):
    stream = model.stream(128, signal.channels)
    due = round((1 + stream.delay) * 128)
    early = stream.push(signal.data[:, : due - 1])
    assert early.empty and list(early) == ["start", "predicted", "p_negative", "p_positive"]
    assert stream.push(signal.data[:, due - 1 : due])["start"].tolist() == [0]


def test_a_buffer_may_be_reused_and_channels_come_in_any_order(model, signal):
    stream = model.stream(128, ["AUX", *(name.lower() for name in signal.channels[::-1])])
    buffer = np.full((9, 64), np.nan)
    tables = []
    for piece in np.hsplit(signal.data[:, :384], 6):
        buffer[1:] = piece[::-1]
        tables.append(stream.push(buffer))
    found = pd.concat([*tables, stream.flush()], ignore_index=True)
    pd.testing.assert_frame_equal(found, streamed(model, signal.read(stop=384)))


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["last", "mean"])
def test_a_baseline_is_a_recording_or_the_streams_own_start(trained, signal, trials, mode):
    model = eegemo.load_model(trained(f"feature.baseline={mode}"))
    rest = Recording(np.hstack([trial.baseline.data for trial in trials[:4]]), signal.channels, 128)
    expected = model.predict(signal, baseline=rest)
    assert_agrees(streamed(model, signal, baseline=rest, step=1), expected, 0.02)
    found = streamed(model, signal, [100], baseline=(1, 3.5), step=1)
    assert found["start"][0] == 3.5
    assert_agrees(found, model.predict(signal, baseline=(1, 3.5))[1:], 0.02)
    with pytest.raises(UserError, match="subtracts a baseline"):
        model.stream(128, signal.channels)


def test_a_break_is_treated_as_predict_treats_one(model, signal):
    model = replace(model, smoothing=Smoothing(seconds=3))
    stream = model.stream(128, signal.channels, step=1)
    before, after = np.hsplit(signal.data, [736])
    tables = [stream.push(before), stream.flush(lost=100), stream.push(after), stream.flush()]
    found = pd.concat(tables)
    assert found["start"].tolist() == [0, 1, 2, 3, 4, *(105.75 + n for n in range(6))]
    expected = model.predict(replace(signal, breaks=[736]))
    np.testing.assert_allclose(found["p_positive"], expected["p_positive"], atol=0.02)


def test_smoothing_averages_the_streams_own_windows(model, signal):
    each = streamed(model, signal, step=0.5)["p_positive"]
    found = streamed(replace(model, smoothing=Smoothing(seconds=2)), signal, step=0.5)
    np.testing.assert_allclose(found["p_positive"], each.rolling(5, 1).mean(), atol=1e-6)


@pytest.mark.parametrize(
    ("fault", "values"),
    [
        ("flat", 7.0),
        ("flat", np.random.default_rng(0).normal(0, 0.01, 256)),
        ("missing", np.nan),
        ("wild", np.random.default_rng(0).normal(0, 600, 256)),
    ],
)
def test_a_bad_electrode_stops_the_answers_until_it_recovers(model, signal, fault, values):
    data = signal.data.copy()
    data[2, 512:768] = values
    stream = model.stream(128, signal.channels, step=1)
    with pytest.warns(
        DataWarning, match=f"from [45].00 s on, while {signal.channels[2]} is {fault}"
    ):
        tables = [stream.push(data[:, :864])]
    assert list(stream.quality.values()) == ["good"] * 2 + [fault] + ["good"] * 5
    found = pd.concat([*tables, stream.push(data[:, 864:]), stream.flush()])
    assert 5 not in found["start"].tolist()
    assert_agrees(found, model.predict(signal).drop(range(3, 7)), 0.02)


def test_a_blink_is_no_fault(model, signal):
    data = signal.data[:, :512].copy()
    data[:2, 200:251] += 300 * np.hanning(51)
    assert len(streamed(model, replace(signal, data=data))) == 13


def test_volts_are_not_answered_and_the_unit_is_blamed(model, signal):
    with pytest.warns(DataWarning, match="every electrode is flat.*the unit"):
        assert streamed(model, replace(signal, data=signal.data / 1e6), step=3).empty


def test_catching_up_skips_to_the_newest_window(model, signal):
    found = model.stream(128, signal.channels, delay=1).push(signal.data, newest_only=True)
    assert found["start"].tolist() == [10]
    assert_agrees(found, model.predict(signal)[10:11], 0.02)


@pytest.mark.slow
def test_memory_does_not_grow(model, signal):
    stream = replace(model, smoothing=Smoothing(seconds=4)).stream(128, signal.channels, step=2)

    def held_after(repeats):
        for _ in range(repeats):
            stream.push(signal.data)
        return tracemalloc.get_traced_memory()[0]

    held_after(3)
    tracemalloc.start()
    early = held_after(2)
    late = held_after(12)
    tracemalloc.stop()
    assert late - early < signal.data.nbytes


@pytest.mark.parametrize(
    ("name", "remedy"),
    [("svm", "window.seconds=3|feature.bands=null"), ("dgcnn", "smoothing=none")],
)
def test_a_stored_model_that_needs_the_future_is_refused(name, remedy):
    model = eegemo.load_model(ROOT / f"tests/fixtures/format_1/models/{name}.safetensors")
    with pytest.raises(UserError, match=f"cannot predict live.*({remedy})"):
        model.stream(128, model.channels)


def test_whatever_else_needs_the_future_is_refused(model):
    class Detrended(RawSignal):
        def finish(self, values):
            return values - values.mean(axis=0)

    pipeline = model.pipeline
    for change, remedy in [
        ({"preprocess": pipeline.preprocess.replace(eyes=True)}, "preprocess.eyes=false"),
        ({"window": pipeline.window.replace(seconds="trial")}, "window.seconds=3"),
        ({"feature": Detrended()}, "another feature"),
    ]:
        with pytest.raises(UserError, match=f"Train one with {remedy}"):
            replace(model, pipeline=replace(pipeline, **change)).stream(128, model.channels)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sfreq": 0}, "sfreq=0"),
        ({"sfreq": "128"}, "sfreq='128'"),
        ({"step": 0}, "step=0"),
        ({"delay": np.nan}, "delay=nan"),
        ({"channels": "Fp1"}, "a list of names"),
        ({"channels": ["Fp1"]}, "lacks the channels"),
    ],
)
def test_bad_arguments_are_explained(model, keys, message):
    with pytest.raises(UserError, match=message):
        model.stream(**{"sfreq": 128, "channels": model.channels} | keys)


def test_transposed_samples_are_refused(model, signal):
    with pytest.raises(UserError, match=r"shaped \(8 channels, samples\)"):
        model.stream(128, signal.channels).push(signal.data.T)
