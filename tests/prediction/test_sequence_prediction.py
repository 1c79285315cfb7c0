"""A model of `window.sequence` gives the same answers in a run, `predict`, a stream and `score`."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import resample_poly

import eegemo
from eegemo import DataWarning, Recording, UserError
from eegemo.analysis.comparison import compare
from tests.support.dropout import use_portable_dropout
from tests.support.sequences import CHANNELS, KEYS, SFREQ, circling, circling_signal

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::eegemo.DataWarning")]

WORDS = (*KEYS, "window.sequence=3", "window.overlap=0.5", "save=all")
RECIPES = {
    "network": ("model=dgcnn", "model.epochs=2", "model.lr=0.01", "trainer.precision=32"),
    "classical": ("model=logreg", "smoothing.seconds=1", "normalize=subject"),
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The experiment and the run of each recipe."""
    runs = {}
    for name, words in RECIPES.items():
        out = tmp_path_factory.mktemp(name)
        experiment = eegemo.configure(*WORDS, *words, f"out={out}", data=circling(n_trials=6))
        with pytest.MonkeyPatch.context() as patch:
            use_portable_dropout(patch)
            runs[name] = experiment, eegemo.evaluate(experiment)
    return runs


@pytest.fixture
def model(runs):
    _, run = runs["network"]
    return eegemo.load_model(run.models[0])


@pytest.fixture
def signal():
    return circling_signal(1, 12, np.random.default_rng(1))


def streamed(model, data, sfreq=SFREQ, size=50, newest_only=False, **keys):
    stream = model.stream(sfreq, CHANNELS, **keys)
    pieces = np.array_split(data, data.shape[1] // size, axis=1)
    tables = [stream.push(piece, newest_only=newest_only) for piece in pieces]
    return pd.concat([*filter(len, tables), stream.flush()]).set_index("start")["p_1"]


def predicted(model, data, sfreq=SFREQ, **keys):
    return model.predict(Recording(data, CHANNELS, sfreq, **keys)).set_index("start")["p_1"]


@pytest.mark.parametrize("recipe", RECIPES)
def test_predict_gives_the_runs_answers(runs, recipe):
    experiment, run = runs[recipe]
    signals = [trial.signal for trial in experiment.dataset.read(experiment.dataset.sources()[0])]
    model = eegemo.load_model(run.models[0])
    if model.needs_calibration:
        model = model.calibrate(*signals)
    table = pd.concat(map(model.predict, signals))
    assert table["start"].iloc[0] == 1  # the third window's
    assert table["start"].tolist() == run.predictions["start"].tolist()
    np.testing.assert_allclose(table["p_1"], run.predictions["p_1"], atol=1e-4)


@pytest.mark.parametrize(("step", "sfreq"), [(0.5, 128), (0.25, 250), (0.75, 128), (2.0, 128)])
def test_a_stream_gives_the_answers_of_predict_at_any_step(model, signal, step, sfreq):
    data = resample_poly(signal, sfreq, SFREQ, axis=1)
    expected = predicted(model, data, sfreq)
    found = streamed(model, data, sfreq, step=step, delay=2)
    assert found.index.tolist() == [start for start in np.arange(0, 11.1, step) if start >= 1]
    shared = found.index.intersection(expected.index)
    assert len(shared) >= 5 and np.ptp(expected[shared]) > 0.01
    np.testing.assert_allclose(found[shared], expected[shared], atol=1e-3)


def test_a_stream_that_skips_windows_still_has_whole_sequences(model, signal):
    found = streamed(model, signal, size=300, newest_only=True)
    assert 3 < len(found) < 10
    pd.testing.assert_series_equal(found, streamed(model, signal)[found.index])


def test_no_sequence_reaches_across_a_fault_or_a_break(model, signal):
    broken = predicted(model, signal, breaks=[6 * SFREQ])
    assert broken.index.tolist() == [*np.arange(1, 5.1, 0.5), *np.arange(7, 11.1, 0.5)]
    stream = model.stream(SFREQ, CHANNELS, step=0.5)
    halves = [pd.concat([stream.push(half), stream.flush()]) for half in np.hsplit(signal, 2)]
    np.testing.assert_allclose(pd.concat(halves)["p_1"], broken, atol=1e-2)

    signal[:, 5 * SFREQ + 10 : 6 * SFREQ - 10] = np.nan  # in the windows from 4.5, 5 and 5.5 s
    with pytest.warns(DataWarning, match="from 6.00 s on, while an earlier window"):
        found = streamed(model, signal, step=0.5)
    assert found.index.tolist() == [*np.arange(1, 4.1, 0.5), *np.arange(7, 11.1, 0.5)]


def test_live_answers_as_a_stream_does(runs, model, signal, cli):
    _, run = runs["network"]
    np.save("eeg.npy", signal)
    reading = ["--sfreq", "128", "--channels", ",".join(CHANNELS), "--unit", "uV"]
    words = ["live", str(run.models[0]), "--replay", "eeg.npy", "--speed", "max", *reading]
    cli(*words, "--out", "answers.csv").ok()
    answers = pd.read_csv("answers.csv").set_index("start")["p_1"]
    np.testing.assert_allclose(answers, streamed(model, signal), atol=1e-4)
    assert "which takes 2 s of signal" in cli(*words, "--seconds", "1.5").refusal()
    assert "3 windows, which span 2 s" in cli("info", run.models[0]).ok().out


def test_signal_that_is_too_short_for_a_sequence_is_named(model, signal):
    with pytest.raises(UserError, match=r"no 3 consecutive windows .* Give 2 s"):
        predicted(model, signal[:, : SFREQ * 3 // 2])
    with pytest.warns(DataWarning, match="1 of 22 windows count in no answer"):
        predicted(model, signal, breaks=[SFREQ])


def test_score_gives_the_runs_answers_and_compare_pairs_it_with_single_windows(cli, tmp_path):
    data = ["dataset.n_subjects=3", "dataset.n_trials=6", "dataset.n_channels=4", "report=false"]
    words = [*data, "feature=de", "model=logreg", "split=loso", "smoothing.seconds=2", "save=all"]
    single, run = (
        eegemo.evaluate(eegemo.configure(*words, f"window.sequence={n}", f"out={tmp_path}/{n}"))
        for n in (1, 3)
    )
    cli("score", str(run.models[0]), *data, "dataset.subjects=[1]", "out=scored").ok()
    scored = eegemo.load_run(tmp_path / "scored").predictions
    expected = run.predictions[run.predictions["fold"] == 1]
    assert scored["start"].tolist() == expected["start"].tolist()
    np.testing.assert_allclose(scored["p_positive"], expected["p_positive"], atol=1e-5)

    (group,) = compare([single, run])
    assert len(group.pairs) == 1 and "de + logreg (sequences of 3)" in group.rows
