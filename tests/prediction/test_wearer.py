"""A saved model of `normalize=running` gives one answer for one signal, however it is used."""

import functools
import io
import os
import signal
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.console import Console
from scipy.linalg import logm

import eegemo
from eegemo import Recording
from eegemo.cli.live_display import Dashboard, PlainLines
from eegemo.prediction.fine_tuning import _input_differences
from eegemo.prediction.live.feed import Feed
from eegemo.prediction.live.inputs import Replay
from eegemo.prediction.live.session import answer_live
from eegemo.prediction.recordings import extract_features

SFREQ = 128
CHANNELS = ("Fp1", "Fp2", "O1", "O2")
PRIOR_SECONDS = 5
TRIAL_SECONDS = 6
LABELS = ["calm", "tense", "tense", "calm", "tense", "calm"]
# The trials are listed in another order than they were recorded in.
POSITIONS = [3, 1, 2, 6, 4, 5]
DE = "feature=de feature.baseline=none feature.bands=[alpha,beta] model=logreg"
CASES = {
    "vector": DE,
    "covariance": "feature=covariance model=logreg window.seconds=2",
    "raw": "feature=raw model=logreg window.seconds=0.5",
    "sequence": f"{DE} window.sequence=3 window.overlap=0.5",
    "overlap and smoothing": f"{DE} window.overlap=0.25 smoothing.seconds=2",
    "whole trials": f"{DE} window.seconds=trial",
}
READING = ["--sfreq", SFREQ, "--channels", ",".join(CHANNELS)]
# Each test trains a model, or uses one that another test has.
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*being taken for their normal"),
    pytest.mark.filterwarnings("ignore:The run (never predicted|is marked as leaky)"),
]


def eeg(rng, seconds, gain=1.0, label="calm"):
    """Noise with an offset of the subject's own, and a weak effect that leaves answers in doubt."""
    data = rng.normal(0, 10, (len(CHANNELS), round(seconds * SFREQ))) * np.reshape(gain, (-1, 1))
    data[2] *= 1.15 if label == "tense" else 1
    return data


def trials_of(subject):
    rng = np.random.default_rng(subject)
    gain = np.exp(rng.normal(0, 0.4, len(CHANNELS)))
    return [eeg(rng, TRIAL_SECONDS, gain, label) for label in LABELS]


def session_of(subject):
    """A subject's trials in the order of recording, with a break after each."""
    trials = trials_of(subject)
    data = np.hstack([trials[index] for index in np.argsort(POSITIONS)])
    breaks = range(TRIAL_SECONDS * SFREQ, data.shape[1], TRIAL_SECONDS * SFREQ)
    return Recording(data, CHANNELS, SFREQ, breaks=list(breaks))


class Fitted(NamedTuple):
    run: eegemo.Run
    path: Path
    model: eegemo.TrainedModel


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The keys of a data set of four subjects."""
    folder = tmp_path_factory.mktemp("study")
    rows = []
    for subject in range(1, 5):
        for index, data in enumerate(trials_of(subject)):
            name = f"{subject}_{index}.npy"
            np.save(folder / name, data)
            rows.append((name, subject, index + 1, LABELS[index], POSITIONS[index]))
    table = pd.DataFrame(rows, columns=["path", "subject", "trial", "label", "position"])
    table.to_csv(folder / "study.csv", index=False)
    reading = [f"dataset.sfreq={SFREQ}", f"dataset.channel_names=[{','.join(CHANNELS)}]"]
    return ["dataset=manifest", f"dataset.root={folder / 'study.csv'}", *reading]


@pytest.fixture(scope="module")
def fitted(study, tmp_path_factory):
    """A run that tests subject 4, and its model."""

    @functools.cache
    def fit(words=DE):
        keys = ["normalize=running", f"running.prior_seconds={PRIOR_SECONDS}", "report=false"]
        split = ["split=fixed", "split.test=[4]", "validation=false"]
        out = f"out={tmp_path_factory.mktemp('run')}"
        run = eegemo.evaluate(eegemo.configure(*study, *keys, *split, *words.split(), out))
        return Fitted(run, run.models[0], eegemo.load_model(run.models[0]))

    return fit


def streamed(model, recording, sizes=(), **options):
    """Push a recording in chunks of these sizes, and flush at its breaks and its end."""
    stream = model.stream(SFREQ, CHANNELS, **options)
    tables = []
    for span in np.split(recording.data, recording.breaks, axis=1):
        tables += [stream.push(chunk) for chunk in np.split(span, np.cumsum(sizes, dtype=int), 1)]
        tables.append(stream.flush())
    return pd.concat(tables).set_index("start")["p_tense"], stream


def in_time(predictions):
    """One subject's probabilities from a run's table, in the order of recording."""
    positions = np.array(POSITIONS)[predictions["trial"].astype(int) - 1]
    return predictions["p_tense"].to_numpy()[np.lexsort((predictions["start"], positions))]


def by_slow_loop(model, recordings):
    """Answer window by window, from the definition of the running mean and the stored tensors."""
    tensors = model.scaler.tensors
    (block,) = model.scaler.layout.blocks
    step = model.pipeline.window.step_seconds or TRIAL_SECONDS
    levels = []
    answers = []
    for recording in recordings:
        features = extract_features(model, recording, None, None, None)
        scaled = []
        unsmoothed = []
        for row in features.x.astype(float):
            values = row.reshape(block.shape)
            if block.kind == "covariance":
                centre = tensors["block0.centre"]
                values = np.array([logm(plane) for plane in centre @ values @ centre])
            is_raw = block.kind == "raw"
            levels.append(np.ravel([values.mean(-1), values.std(-1)] if is_raw else values))
            total = PRIOR_SECONDS * tensors["running.prior_level"] + step * sum(levels)
            mean = total / (PRIOR_SECONDS + step * len(levels))
            if is_raw:
                offsets, deviations = mean.reshape(2, -1, 1)
                centred = np.ravel((values - offsets) / deviations)
            else:
                centred = values.ravel() - mean
            scaled.append((centred - tensors["common.mean"]) * tensors["common.factor"])
            if len(scaled) >= model.sequence:
                x = np.mean(scaled[-model.sequence :], axis=0, keepdims=True)
                unsmoothed.append(model.classifier.probabilities(x.astype(np.float32))[0, 1])
                answers.append(np.mean(unsmoothed[-1 - int(model.smoothing.seconds / step) :]))
    return np.array(answers)


@pytest.mark.parametrize("case", CASES)
def test_the_run_predict_stream_and_score_all_give_the_slow_loops_answers(case, fitted, study, cli):
    run, path, model = fitted(CASES[case])
    session = session_of(4)
    trials = [Recording(data, CHANNELS, SFREQ) for data in np.split(session.data, 6, axis=1)]
    expected = by_slow_loop(model, trials)
    assert expected.std() > 0.002
    check = functools.partial(np.testing.assert_allclose, desired=expected, atol=1e-4)
    check(in_time(run.predictions))

    wearer = model
    answers = []
    for trial in trials:
        answers += list(wearer.predict(trial)["p_tense"])
        wearer = wearer.follow(trial)
    check(answers)

    cli("score", path, *study, "dataset.subjects=[3,4]", "out=scored", "report=false").ok()
    scored = eegemo.load_run("scored")
    check(in_time(scored.predictions[scored.predictions["subject"] == "4"]))
    assert scored.results["adaptive"]

    if case != "whole trials":
        check(model.predict(session)["p_tense"])
        live, stream = streamed(model, session, step=model.pipeline.window.step_seconds, delay=2)
        np.testing.assert_allclose(live, expected, atol=1e-3)
        assert stream.model.followed_seconds == wearer.followed_seconds


def wearing(seconds, seed=9):
    """An unbroken recording of a new wearer."""
    gain = [1.5, 0.7, 1.2, 0.8]
    return Recording(eeg(np.random.default_rng(seed), seconds, gain), CHANNELS, SFREQ)


@pytest.mark.filterwarnings("ignore:The network has not fitted")
def test_a_network_of_sequences_answers_as_in_its_run(fitted):
    network = "model=ccnn model.epochs=1 model.hidden=4"
    run, _, model = fitted(f"{CASES['sequence']} {network}")
    expected = in_time(run.predictions)
    np.testing.assert_allclose(model.predict(session_of(4))["p_tense"], expected, atol=1e-4)


@settings(max_examples=6, derandomize=True, deadline=None)
@given(st.sampled_from(["vector", "raw", "sequence"]), st.integers(5, 9), st.floats(0.2, 4))
def test_no_answer_changes_when_later_signal_is_replaced(fitted, case, second, gain):
    model = fitted(CASES[case]).model
    original = wearing(12)
    other = replace(original, data=original.data.copy())
    other.data[:, second * SFREQ :] = gain * wearing(12 - second, seed=second).data

    before, after = (model.predict(signal).set_index("start") for signal in (original, other))
    ends = before.index + model.window_seconds
    change = (before["p_tense"] - after["p_tense"]).abs()
    assert change[ends <= second - 2].max() < 1e-4  # The filters reach less than 2 s back.
    assert change[ends > second].max() > 1e-3

    (before, stream), (after, _) = (streamed(model, signal, step=1) for signal in (original, other))
    last_start = second - model.window_seconds - stream.delay
    pd.testing.assert_series_equal(
        before.loc[:last_start], after.loc[:last_start], check_exact=True
    )


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.sampled_from(["vector", "covariance", "raw"]), st.integers(1, 9))
def test_no_scaled_window_changes_at_all_when_later_ones_are_replaced(fitted, case, n_kept):
    model = fitted(CASES[case]).model
    x, other = (extract_features(model, wearing(20, seed), None, None, None).x for seed in (1, 2))
    other[:n_kept] = x[:n_kept]
    (_, scaled), (_, other_scaled) = (model.follow_windows(rows, 1.0) for rows in (x, other))
    np.testing.assert_array_equal(scaled[:n_kept], other_scaled[:n_kept])


@settings(max_examples=6, derandomize=True, deadline=None)
@given(st.sampled_from(["vector", "sequence"]), st.lists(st.integers(0, 200), min_size=2))
def test_the_size_of_a_streams_chunks_changes_no_answer(fitted, case, sizes):
    model = fitted(CASES[case]).model
    recording = replace(wearing(7), breaks=[500])
    whole, _ = streamed(model, recording, step=0.7)
    in_chunks, _ = streamed(model, recording, sizes, step=0.7)
    pd.testing.assert_series_equal(in_chunks, whole, check_exact=True)


@pytest.mark.parametrize("case", ["vector", "sequence"])
def test_neither_the_step_nor_skipping_ahead_changes_an_answer_or_the_mean(fitted, case):
    model = fitted(CASES[case]).model
    recording = wearing(9)
    dense, dense_stream = streamed(model, recording, step=0.125)
    assert dense_stream.model.followed_seconds == model.follow(recording).followed_seconds
    for step in (0.375, 2.625):
        sparse, stream = streamed(model, recording, step=step)
        pd.testing.assert_series_equal(sparse, dense[sparse.index], check_exact=True)
        assert stream.model.followed_seconds == dense_stream.model.followed_seconds

    stream = model.stream(SFREQ, CHANNELS, step=0.375)
    for chunk in np.array_split(recording.data, 2, axis=1):
        (answer,) = stream.push(chunk, newest_only=True).itertuples()
        assert answer.p_tense == dense[answer.start]


def test_a_window_between_two_of_the_grid_is_centred_on_the_mean_as_it_stands(fitted):
    model = fitted().model
    recording = wearing(9)
    live, _ = streamed(model, recording, step=0.5, delay=2)
    grid = extract_features(model, recording, None, None, None).x
    so_far, _ = model.follow_windows(grid[:5], 1.0)
    frozen = so_far.predict(recording, span=(1.5, 9), freeze=True).set_index("start")["p_tense"]
    assert live[4.5] == pytest.approx(frozen[4.5], abs=1e-3)


@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
@pytest.mark.parametrize(("sequence", "followed_seconds"), [(1, 10), (3, 8)])
def test_windows_that_count_in_no_answer_stay_out_of_the_mean(fitted, sequence, followed_seconds):
    model = fitted(f"{DE} window.reject=300 window.sequence={sequence}").model
    recording = wearing(12)
    # Two windows lie between the two spoilt ones, which are too few for a sequence.
    recording.data[:, 3 * SFREQ + 64] += 500
    recording.data[:, 6 * SFREQ + 64] += 500
    table = model.predict(recording)
    live, stream = streamed(model, recording, step=1, delay=2)
    assert list(live.index) == list(table["start"])
    np.testing.assert_allclose(live, table["p_tense"], atol=1e-3)
    assert stream.model.followed_seconds == followed_seconds
    assert model.follow(recording).followed_seconds == followed_seconds


def test_a_wearers_mean_is_kept_loaded_reset_and_frozen(fitted, tmp_path):
    _, path, model = fitted()
    first, second = wearing(6, seed=1), wearing(6, seed=2)
    both = Recording(np.hstack([first.data, second.data]), CHANNELS, SFREQ, breaks=[6 * SFREQ])
    fresh = model.predict(second)
    streamed(model, first, delay=2)[1].model.save(tmp_path / "me.safetensors")
    mine = eegemo.load_model(tmp_path / "me.safetensors")
    assert (model.followed_seconds, mine.followed_seconds) == (0, 6)
    expected = model.predict(both)["p_tense"][6:]
    np.testing.assert_allclose(mine.predict(second)["p_tense"], expected, atol=1e-4)
    pd.testing.assert_frame_equal(mine.reset().predict(second), fresh)

    # A calibration replaces the mean, whereas following adds to it.
    assert mine.follow(second).followed_seconds == 12
    calibrated = mine.calibrate(second)
    pd.testing.assert_frame_equal(calibrated.predict(first), model.follow(second).predict(first))

    frozen, stream = streamed(mine, both, step=1, delay=2, freeze=True)
    expected = mine.predict(second, freeze=True)["p_tense"]
    np.testing.assert_allclose(frozen.iloc[6:], expected, atol=1e-3)
    assert stream.model.followed_seconds == 6

    mine.reset().save(tmp_path / "me.safetensors")
    mine.save(tmp_path / "me.safetensors")
    with pytest.raises(eegemo.UserError, match="exists"):
        mine.save(path)


def test_what_needs_a_running_mean_is_named_as_unused_without_one(fitted):
    fixed = fitted(f"{DE} normalize=train running.prior_seconds=60").model
    recording = wearing(2)
    for use in (
        fixed.reset,
        lambda: fixed.follow(recording),
        lambda: fixed.predict(recording, freeze=True),
        lambda: fixed.stream(SFREQ, CHANNELS, freeze=True),
    ):
        with pytest.warns(eegemo.DataWarning, match="keeps no running mean"):
            use()
    with pytest.warns(eegemo.DataWarning, match="before it has followed anyone"):
        fitted().model.predict(recording, freeze=True)


def warnings_of(use, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        use(*arguments, **options)
    return " ".join(str(warning.message) for warning in caught)


def test_a_new_wearers_offset_is_familiar_and_another_kind_of_signal_is_not(fitted):
    model = fitted().model
    usual = wearing(4)
    usual = replace(usual, data=usual.data * [[1.7], [0.55], [2], [0.5]])
    assert "far from" not in warnings_of(model.predict, usual)
    hum = 14 * np.sin(2 * np.pi * 42 * np.arange(usual.n_samples) / SFREQ)
    mostly_hum = replace(usual, data=hum + usual.data / 30)
    assert "its features lie" in warnings_of(model.predict, mostly_hum)


def test_a_long_stay_in_one_class_is_warned_of_once(fitted):
    model = fitted().model
    # This wearer's feature keeps rising, so that one class stays ahead of the mean.
    staying = wearing(12)
    staying.data[2] *= np.geomspace(1.5, 4, staying.n_samples)
    changing = wearing(12)
    changing.data[2] *= np.tile(np.repeat([0.5, 2], 2 * SFREQ), 3)
    for use in (model.predict, functools.partial(streamed, model, step=0.5)):
        assert warnings_of(use, staying).count("“tense” for 8 of its first 8 s") == 1
        assert "their normal" not in warnings_of(use, changing)


def test_a_network_is_fine_tuned_between_a_running_mean_and_other_z_scores(fitted):
    model = fitted().model
    assert _input_differences(model, model.pipeline, model.scaler.layout, "train") == []


# The commands


@pytest.fixture
def files(cli):
    """Two recordings of one wearer, which are also `a.npy` and `b.npy`."""
    recordings = [wearing(6, seed=1), wearing(6, seed=2)]
    for name, recording in zip("ab", recordings, strict=True):
        np.save(f"{name}.npy", recording.data)
    return recordings


def answers_to_b(cli, *words):
    shown = cli("predict", *words, *READING, "--out", "out.csv").ok()
    table = pd.read_csv("out.csv")
    return table.loc[table["recording"] == "b.npy", "p_tense"].to_numpy(), shown.out


def test_predict_takes_each_file_alone_unless_they_are_of_the_same_wearer(fitted, cli, files):
    _, path, model = fitted()
    alone = pytest.approx(model.predict(files[1])["p_tense"].to_numpy(), abs=1e-5)
    mine = model.follow(files[0])
    after_a = pytest.approx(mine.predict(files[1])["p_tense"].to_numpy(), abs=1e-5)
    frozen = pytest.approx(mine.predict(files[1], freeze=True)["p_tense"].to_numpy(), abs=1e-5)

    answers, shown = answers_to_b(cli, path, "a.npy", "b.npy")
    assert answers == alone and answers != after_a
    assert shown.count("This model adapts") == 1 and "--same-wearer" in shown
    save = ["--save-model", "me.safetensors"]
    assert "--same-wearer" in cli("predict", path, "a.npy", "b.npy", *save, *READING).refusal()
    assert answers_to_b(cli, path, "a.npy", "b.npy", "--same-wearer", *save)[0] == after_a
    assert "12 s of the wearer make up 71% of the mean" in cli("info", "me.safetensors").ok().out

    assert answers_to_b(cli, "me.safetensors", "b.npy", "--reset")[0] == alone
    assert answers_to_b(cli, "me.safetensors", "b.npy", "--calibration", "a.npy")[0] == after_a
    cli("predict", path, "--calibration", "a.npy", *save, *READING).ok()
    assert answers_to_b(cli, "me.safetensors", "b.npy", "--freeze")[0] == frozen
    assert "exists" in cli("predict", path, "a.npy", "--save-model", path, *READING).refusal()


def replay(cli, path, *words):
    return cli("live", path, "--replay", "a.npy", "--speed", "max", "--step", 1, *READING, *words)


def test_live_needs_no_calibration_and_goes_on_from_a_kept_mean(fitted, cli, files):
    _, path, model = fitted()
    shown = replay(cli, path, "--save-model", "me.safetensors").ok().out
    assert "Calibration" not in shown and shown.count("This model adapts") == 1
    assert shown.count("Still settling: ") == shown.count("Adapting: ") == 1
    shown = replay(cli, "me.safetensors", "--save-model", "me.safetensors", "--out", "live.csv")
    assert "settling" not in shown.ok().out
    expected = model.follow(files[0]).predict(files[0])["p_tense"]
    np.testing.assert_allclose(pd.read_csv("live.csv")["p_tense"], expected, atol=0.02)

    np.save("a.npy", 0 * files[0].data)
    replay(cli, "me.safetensors", "--reset", "--save-model", "me.safetensors").refusal()
    assert eegemo.load_model("me.safetensors").followed_seconds == 12


def test_live_records_a_calibration_if_asked_and_can_freeze_it(fitted, cli):
    np.save("a.npy", wearing(13).data)
    words = ["--calibration-seconds", 2, "--freeze", "--save-model", "me.safetensors"]
    shown = replay(cli, fitted().path, *words).ok().out
    assert "Calibration 2 of 2" in shown and "frozen: 4 s" in shown and "3 windows" in shown
    assert eegemo.load_model("me.safetensors").followed_seconds == 4


@pytest.mark.skipif(os.name == "nt", reason="Windows ends a process without its handlers")
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_live_saves_the_mean_when_a_signal_ends_it(fitted, cli, files, monkeypatch, ending):
    def end_at_the_third(view, answer):
        if answer.start == 2:
            assert signal.getsignal(ending) != signal.SIG_DFL  # That would end the tests too.
            signal.raise_signal(ending)

    monkeypatch.setattr(PlainLines, "on_answer", end_at_the_third)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job has none.
    try:
        shown = replay(cli, fitted().path, "--save-model", "me.safetensors")
    finally:
        signal.signal(signal.SIGINT, usual)
    assert shown.status == 128 + ending
    assert eegemo.load_model("me.safetensors").followed_seconds == 3


@pytest.mark.parametrize(("seconds", "line"), [(4, "Still settling: 3 s"), (7, "Adapting: 6 s")])
def test_the_display_shows_whether_the_mean_is_still_settling(fitted, seconds, line):
    model = fitted().model
    dashboard = Dashboard(model, "cap", print)
    feed = Feed(Replay(wearing(seconds), CHANNELS, "cap", np.inf), dashboard)
    answer_live(feed, model, model.stream(SFREQ, CHANNELS, step=1), [])
    screen = io.StringIO()
    Console(file=screen, width=100).print(dashboard)
    assert line in screen.getvalue()


def test_score_starts_from_a_kept_mean_and_says_so(fitted, study, cli):
    run, _, model = fitted()
    mine = model.follow(wearing(6))
    mine.save("me.safetensors")
    score = ["score", "me.safetensors", *study, "dataset.subjects=[4]", "report=false"]
    shown = cli(*score, "out=kept").ok()
    assert "starts from the 6 s of one wearer" in " ".join((shown.out + shown.err).split())
    expected = mine.predict(session_of(4))["p_tense"]
    np.testing.assert_allclose(in_time(eegemo.load_run("kept").predictions), expected, atol=1e-4)

    model.follow(wearing(6, seed=1)).save("me.safetensors")
    assert "another model" in cli(*score, "out=kept").refusal()

    shown = cli(*score, "out=reset", "--reset", "running.prior_seconds=1").ok()
    assert "running.prior_seconds is not used" in shown.err and "one wearer" not in shown.out
    scored = eegemo.load_run("reset")
    np.testing.assert_allclose(in_time(scored.predictions), in_time(run.predictions), atol=1e-4)
    assert scored.config["running"]["prior_seconds"] == PRIOR_SECONDS


def test_score_takes_the_random_order_that_a_run_takes(fitted, study, cli):
    run, path, _ = fitted(f"{DE} running.order=random")
    words = ["dataset.subjects=[4]", "running.order=random", "report=false", "out=scored"]
    cli("score", path, *study, *words).ok()
    scored = in_time(eegemo.load_run("scored").predictions)
    np.testing.assert_allclose(scored, in_time(run.predictions), atol=1e-4)
    assert np.abs(scored - in_time(fitted().run.predictions)).max() > 0.01
