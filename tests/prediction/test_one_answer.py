"""With repair on, `predict` and a stream give one answer for one signal."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import eegemo
from eegemo.core.errors import collect_warnings

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::eegemo.DataWarning")]

RATE = 500
ROW = 7
FAULTS = {
    "noise": lambda x, t: x + np.random.default_rng(0).normal(0, 200, x.shape),
    "flat": lambda x, t: 0 * x,
    "rail": lambda x, t: 0 * x + 3000,
    "step": lambda x, t: x + 2000,
    "gap": lambda x, t: np.nan * x,
    "mains": lambda x, t: x + 300 * np.sin(2 * np.pi * 50 * t),
}


@pytest.fixture
def model(eegmat_model):
    found = eegemo.load_model(eegmat_model("experiment=recommended", "normalize=running"))
    assert found.pipeline.preprocess.repair
    return found


@pytest.fixture
def clean(model, real_data):
    whole = eegemo.read_recording(real_data / "eegmat/Subject07_2.edf")
    return whole.read(model.channels, stop=60 * RATE)


def spoil(recording, fault, start, end, rows=ROW):
    data = recording.data.astype(float)
    during = slice(round(start * RATE), round(end * RATE))
    seconds = np.arange(recording.n_samples)[during] / RATE
    data[rows, during] = FAULTS[fault](data[rows, during], seconds)
    return replace(recording, data=data)


def answers(table):
    return table.set_index("start")["p_task"]


def streamed(model, recording, chunk=10**9, step=3):
    stream = model.stream(RATE, recording.channels, step=step)
    firsts = range(0, recording.n_samples, chunk)
    tables = [stream.push(recording.data[:, first : first + chunk]) for first in firsts]
    return answers(pd.concat([*tables, stream.flush()]))


def assert_agree(live, offline):
    on_grid = live[live.index % 3 == 0]
    assert on_grid.index.tolist() == offline.index.tolist()
    np.testing.assert_allclose(on_grid, offline, atol=0.005)


# The first begins just past the delay of the window that ends at 9 s, and the second within it.
@pytest.mark.parametrize(("start", "end", "step"), [(10.05, 14.9, 3), (9.3, 9.9, 1.5)])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_stream_equals_predict_through_a_passing_fault(model, clean, fault, start, end, step):
    clean = clean.read(stop=25 * RATE)
    faulty = spoil(clean, fault, start, end)
    offline = answers(model.predict(faulty))
    assert len(offline) == 8 and np.ptp(offline) > 0.05
    assert_agree(streamed(model, faulty, chunk=333, step=step), offline)


@pytest.mark.parametrize("fault", ["noise", "gap", "step"])
def test_both_leave_out_the_same_windows_if_every_electrode_fails(model, clean, fault):
    faulty = spoil(clean.read(stop=25 * RATE), fault, 10.05, 10.6, rows=slice(None))
    if fault == "noise":  # loud enough to be wild
        faulty.data[:, 5050:5300] *= 10
    with collect_warnings() as told:
        offline = answers(model.predict(faulty))
    assert 9 not in offline.index and 6 in offline.index
    assert any("repair cannot mend" in text for text in told)
    assert_agree(streamed(model, faulty), offline)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_at_40_s_leaves_the_first_30_s_alone(model, clean, fault):
    before = answers(model.predict(clean))
    after = answers(model.predict(spoil(clean, fault, 40, 60)))
    np.testing.assert_allclose(after[:27.0], before[:27.0], atol=1e-5)
    assert np.abs(after[42.0:] - before[42.0:]).max() > 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_no_answer_depends_on_signal_past_its_delay_or_on_the_chunks(model, clean, seed):
    rng = np.random.default_rng(seed)
    faulty = spoil(clean.read(stop=21 * RATE), rng.choice(list(FAULTS)), 4, rng.uniform(5, 15))
    last_start = 3.0 * rng.integers(1, 4)
    known_seconds = last_start + 3 + model.stream(RATE, clean.channels).delay
    rows = rng.choice(19, rng.choice([1, 3, 19]), replace=False)
    other = spoil(faulty, rng.choice(list(FAULTS)), known_seconds, 21, rows)

    live = streamed(model, faulty)[:last_start]
    other_live = streamed(model, other, chunk=rng.integers(20, 900))[:last_start]
    pd.testing.assert_series_equal(other_live, live, check_exact=True)
    # Offline the filters read on through good signal, which leaves a trace of what follows.
    offline = answers(model.predict(faulty))[:last_start]
    np.testing.assert_allclose(answers(model.predict(other))[:last_start], offline, atol=0.005)


def test_a_recording_in_the_wrong_unit_is_refused_as_a_stream_refuses_it(model, clean):
    short = clean.read(stop=7 * RATE)
    in_volts = replace(short, data=1e-6 * short.data)
    assert streamed(model, in_volts).empty
    with pytest.raises(eegemo.UserError, match=r"every electrode is flat \(check .* the unit"):
        model.predict(in_volts)


def test_repair_by_trial_still_reaches_back(model, clean):
    preprocess = model.pipeline.preprocess.replace(repair_by="trial")
    earlier = replace(model, pipeline=replace(model.pipeline, preprocess=preprocess))
    before = answers(earlier.predict(clean))
    after = answers(earlier.predict(spoil(clean, "noise", 40, 60)))
    assert np.abs(after[:27.0] - before[:27.0]).max() > 0.01
    assert earlier.stream(RATE, clean.channels).delay == 0.75
