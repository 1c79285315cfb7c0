"""A saved model of `normalize=running` gives one answer for one signal, however it is used."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import logm

import eegemo
from eegemo import Recording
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
pytestmark = pytest.mark.filterwarnings("ignore:.*being taken for their normal")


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
    path: object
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
            rows.append((name, subject, LABELS[index], POSITIONS[index]))
    table = pd.DataFrame(rows, columns=["path", "subject", "label", "position"])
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


@pytest.mark.slow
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
