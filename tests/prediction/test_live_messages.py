"""What `live`, `check` and `train` say must agree with what they do."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import eegemo
from tests.support.commands import results_in

pytestmark = pytest.mark.slow

FOUR = ["Fp1", "Fp2", "P3", "P4"]


@pytest.fixture
def on_file(cli, trials):
    """Run `predict` or `live` on 18 s of EEG."""
    np.save("eeg.npy", np.hstack([trial.signal.data for trial in trials[:3]]))
    reading = ["--sfreq", 128, "--channels", ",".join(trials[0].signal.channels)]
    sources = {"predict": ["eeg.npy"], "live": ["--replay", "eeg.npy", "--speed", "max"]}

    def run(command, model, *words):
        return cli(command, model, *sources[command], *reading, *words).ok().out

    return run


def test_a_smoothed_replay_names_the_step_that_gives_the_answers_of_predict(
    on_file, trained, plain
):
    model = trained("feature.baseline=none", "smoothing.seconds=2")
    step = re.search(r"add --step (\d+)\.", on_file("live", model, "--seconds", 2))[1]
    assert "--step" not in on_file("live", model, "--step", step, "--out", "live.csv")
    on_file("predict", model, "--out", "predict.csv")
    live, predicted = (pd.read_csv(name)["p_positive"] for name in ("live.csv", "predict.csv"))
    np.testing.assert_allclose(live, predicted, atol=0.02)
    assert "--step" not in on_file("live", plain, "--seconds", 2)


def test_the_times_of_a_fast_replay_run_forwards(on_file, plain):
    on_file("live", plain, "--out", "live.csv")
    times = pd.to_datetime(pd.read_csv("live.csv")["time"])
    assert times.is_monotonic_increasing
    assert times.max() <= pd.Timestamp.now("UTC")


@pytest.mark.parametrize("command", ["predict", "live"])
def test_saving_a_frozen_mean_says_that_the_flag_is_not_kept(on_file, trained, command):
    keys = ["normalize=running", "dataset.n_subjects=3", "split=loso", "save=final"]
    model = trained("feature.baseline=none", *keys)
    assert "not saved" not in on_file("predict", model, "--save-model", "me.safetensors")
    shown = on_file(command, "me.safetensors", "--freeze", "--save-model", "fr.safetensors")
    assert "--freeze is not saved" in shown


@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
def test_a_flat_electrodes_only_neighbour_is_not_blamed(trained):
    keys = [f"channels=[{','.join(FOUR)}]", "dataset.n_channels=32", "preprocess.repair=true"]
    model = eegemo.load_model(trained("feature.baseline=none", "window.seconds=3", *keys))
    rng = np.random.default_rng(0)
    # The forehead's pair is closely alike, the back's less so, and the pairs share nothing.
    sources = rng.normal(0, 4, (2, 128 * 20)).repeat(2, axis=0)
    own = rng.normal(0, [[1], [1], [2], [2]], sources.shape)
    data = lfilter([1], [1, -0.8], sources + own)
    data[2, 128 * 9 : 128 * 12] = 0

    stream = model.stream(128, FOUR, step=0.5)
    faults = []
    stream.on_change = lambda start, text: faults.append(text)
    stream.push(data)
    assert faults == ["P3 is flat", ""]


def test_check_and_train_tell_of_faults_too_brief_to_name(cli, trials):
    rows = ["path,subject,label"]
    for number, trial in enumerate(trials):
        data = trial.signal.data.copy()
        if number == 0:
            data[2, 256:384] += np.random.default_rng(0).normal(0, 400, 128)
        np.save(f"{number}.npy", data)
        rows.append(f"{number}.npy,1,{trial.label}")
    Path("study.csv").write_text("\n".join(rows), "utf-8")
    channels = ",".join(trials[0].signal.channels)
    keys = ["dataset=manifest", "dataset.root=study.csv", "dataset.sfreq=128", "dataset.unit=uV"]
    keys += [f"dataset.channel_names=[{channels}]", "preprocess.repair=true", "report=false"]
    keys += ["feature=de", "feature.baseline=none"]

    checked = cli("check", *keys, "out=check").ok().out
    trained = cli("train", *keys, "model=ridge", "out=run").ok().out
    cleaning = results_in("run")["cleaning"]
    assert cleaning["bad_electrodes"] == []
    assert f"interpolates brief faults in about {cleaning['trials_repaired']} trial" in checked
    assert f"were interpolated in {cleaning['trials_repaired']} trial" in trained
