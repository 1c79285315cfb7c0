"""A saved model treats a recording as its training data were treated."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import butter, sosfiltfilt

import eegemo
from eegemo import DataWarning, Recording, UserError
from eegemo.core.tensorfile import read_tensors, write_tensors
from eegemo.prediction.smoothing import Smoothing
from eegemo.preprocessing.publisher import after_publisher, holds_above, holds_below
from eegemo.preprocessing.settings import Preprocessing
from tests.support.commands import ROOT, SMALL_DATA, evaluate
from tests.support.deap import GENEVA_ORDER, write_deap
from tests.support.recordings import write_brainvision, write_lines

TIME = np.arange(63 * 128) / 128
NETWORK = ROOT / "tests/fixtures/format_1/models/cnn.safetensors"


def band_passed(data, sfreq=128):
    return sosfiltfilt(butter(4, [4, 45], "bandpass", fs=sfreq, output="sos"), data)


def as_format_1(source, path, dataset, **cleaning):
    tensors, header = read_tensors(source)
    for key in ("smoothing", "applied", "eye_methods"):
        del header[key]
    header["about"]["dataset"] = dataset
    header["pipeline"]["preprocess"] |= cleaning
    write_tensors(path, tensors, header | {"format": 1})
    return path


@pytest.fixture(scope="module")
def deap(tmp_path_factory):
    """A run on files filtered as DEAP's are, and each test trial as it was before that."""
    folder = tmp_path_factory.mktemp("deap")
    rng = np.random.default_rng(0)
    raw = rng.normal(0, 10, (10, 40, len(TIME)))
    high = np.arange(10) % 2
    raw[:, :4] += 0.5 * high[:, None, None] * raw[:, 4:5]
    raw[:, :32] += 150 * np.sin(TIME * rng.uniform(1, 4, (10, 32, 1)))
    published = band_passed(raw)
    write_deap(folder, published, np.repeat(3 + 4 * high[:, None], 4, axis=1))
    keys = [f"dataset.root={folder}", f"channels=[{','.join(GENEVA_ORDER[:6])}]", "report=false"]
    with pytest.warns(DataWarning, match="holds 10 trials"):
        run = evaluate(folder / "run", "dataset=deap", *keys, "feature=pcc", "model=logreg")
    rows = run.predictions[run.predictions["trial"] == run.predictions["trial"].iloc[0]]
    index = rows["trial"].iloc[0] - 1
    before, after = (Recording(x[index, :32, 384:], GENEVA_ORDER, 128) for x in (raw, published))
    return run.models[0], before, after, rows.iloc[:, -1].to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("stored", [False, True])
def test_a_deap_model_filters_what_its_publisher_had_filtered(deap, tmp_path, stored):
    path, raw, published, expected = deap
    model = eegemo.load_model(as_format_1(path, tmp_path / "m", "deap") if stored else path)
    # The publisher filtered the baseline with the trial, so the first window differs.
    np.testing.assert_allclose(model.predict(raw).iloc[1:-1, -1], expected[1:-1], atol=0.01)
    np.testing.assert_allclose(model.predict(published).iloc[:, -1], expected, atol=1e-5)
    live = model.stream(128, raw.channels, step=3).push(raw.data)
    np.testing.assert_allclose(live.iloc[1:, -1], expected[1:-1], atol=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
def test_the_user_can_say_whether_a_recording_is_filtered(cli, deap):
    path, raw, published, expected = deap
    model = eegemo.load_model(path)
    twice = model.predict(replace(published, data=band_passed(published.data)), filtered=True)
    forced = model.predict(published, filtered=False)
    np.testing.assert_allclose(forced.iloc[1:-1, -1], twice.iloc[1:-1, -1], atol=1e-4)
    np.save("raw.npy", raw.data)
    reading = ["--sfreq", 128, "--channels", ",".join(GENEVA_ORDER), "--out", "p.csv"]
    assert "filtered to 4–45 Hz" in cli("predict", path, "raw.npy", *reading, "--filtered").ok().out
    assert np.abs(pd.read_csv("p.csv").iloc[:, -1] - expected).max() > 0.2


@pytest.mark.parametrize(
    ("own", "applied", "band"),
    [
        ({"band": (4, 45)}, {"band": (0.5, 45)}, None),
        ({"band": (1, 30)}, {"band": (4, 45)}, (4, 45)),
        ({}, {"band": (0, 75)}, None),
        ({}, {"drift": 1}, (1, 64)),
        ({"drift": 2}, {"drift": 1, "mains": 60}, None),
    ],
)
def test_a_publishers_filter_is_added_unless_the_models_own_does_as_much(own, applied, band):
    cleaning = after_publisher(Preprocessing(**own), applied, 128, always=False)
    assert getattr(cleaning, "published_band", None) == band
    assert cleaning.mains == applied.get("mains")


def test_real_eeg_is_told_from_its_filtered_copy_in_any_five_seconds(real_data):
    recording = eegemo.read_recording(real_data / "eegmat/Subject21_2.edf")
    filtered = replace(recording, data=band_passed(recording.data, 500))
    for start in range(0, 25_000, 2500):
        raw, clean = (each.read(None, start, start + 2500) for each in (recording, filtered))
        assert holds_below(raw, 4) and holds_above(raw, 25)
        assert not holds_below(clean, 4) and not holds_above(clean, 55)


def test_a_fall_back_from_regression_to_ica_is_warned_of(plain, trials, tmp_path, recwarn):
    cleaning = {"eyes": True, "drift": 0.5, "mains": 50}
    model = eegemo.load_model(as_format_1(plain, tmp_path / "m", "deap", **cleaning))
    signal = trials[0].signal
    model.predict(replace(signal, auxiliary={"vEOG": np.random.default_rng(0).normal(size=768)}))
    assert not [warning for warning in recwarn if "ICA" in str(warning.message)]
    with pytest.warns(DataWarning, match="removed by ICA.*regression on EOG"):
        model.predict(signal)


@pytest.mark.slow
def test_a_model_records_how_eyes_were_removed(trained):
    keys = ("preprocess.eyes=true", "dataset.n_subjects=1", "feature.baseline=none")
    assert eegemo.load_model(trained(*keys)).eye_methods == ("ica",)


def test_a_network_goes_to_a_device_only_when_asked(plain, monkeypatch, cli):
    import torch

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)

    def device_of(model):
        return next(model.classifier.network.parameters()).device.type

    assert device_of(eegemo.load_model(NETWORK)) == "cpu"
    assert device_of(eegemo.load_model(NETWORK, device="meta")) == "meta"
    assert (
        "device gpu7 cannot be used" in cli("predict", NETWORK, "x", "--device", "gpu7").refusal()
    )
    with pytest.warns(DataWarning, match="runs on the CPU"):
        eegemo.load_model(plain, device="cuda:1")


@pytest.mark.slow
def test_smoothing_is_saved_repeats_the_test_and_is_stated(cli, trained, trials):
    path = trained("feature.baseline=none", "smoothing.seconds=2")
    tested = eegemo.load_run(path.parents[1]).predictions.query("subject == '01'")
    tested = tested[tested["trial"] == tested["trial"].iloc[0]]
    signal = trials[tested["trial"].iloc[0] - 1].signal
    each = eegemo.load_model(trained("feature.baseline=none")).predict(signal)["p_positive"]
    pd.DataFrame(signal.data.T, columns=signal.channels).to_csv("eeg.csv", index=False)
    shown = cli("predict", path, "eeg.csv", "--sfreq", 128, "--out", "p.csv").ok()
    assert "smoothed over 2 s" in shown.out
    found = pd.read_csv("p.csv")["p_positive"]
    np.testing.assert_allclose(found, tested["p_positive"], atol=1e-5)
    np.testing.assert_allclose(found, each.rolling(3, 1).mean(), atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
def test_smoothing_begins_anew_at_a_break_in_train_score_and_predict(cli):
    rng = np.random.default_rng(0)
    rows = ["path,subject,label"]
    for person, label in itertools.product("abcd", ("calm", "tense")):
        # No time is missing between the windows on either side, so only the break parts them.
        markers = ["New Segment,,1,1,0", "New Segment,,385,1,0"]
        write_brainvision(
            Path(f"{person}{label}.vhdr"), rng.normal(0, 9, (3, 768)), markers=markers
        )
        rows.append(f"{person}{label}.vhdr,{person},{label}")
    data = ["dataset=manifest", f"dataset.root={write_lines(Path('study.csv'), rows)}"]
    keys = ["feature=de", "model=logreg", "model.C=1", "split.unit=subject", "split.pooled=true"]
    run = evaluate("run", *data, *keys, "smoothing.seconds=9", "validation=false", "report=false")
    tested = run.predictions.query("label == 'calm'")
    person = tested["subject"].iloc[0]
    cli("score", "run", *data, f"dataset.subjects=[{person}]", "report=false", "out=scored").ok()

    model = eegemo.load_model("run")
    recording = eegemo.read_recording(f"{person}calm.vhdr")
    each = replace(model, smoothing=Smoothing()).predict(recording)["p_calm"]
    expected = each.groupby(each.index // 3).expanding().mean()
    scored = eegemo.load_run("scored").predictions.query("label == 'calm'")
    for table in (tested[:6], scored, model.predict(recording)):
        np.testing.assert_allclose(table["p_calm"], expected, atol=1e-5)
    assert abs(expected.iloc[3] - each[:4].mean()) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["session", "calibration"])
def test_a_calibrated_model_repeats_the_test_and_can_be_saved(cli, trials, tmp_path, mode):
    keys = ["feature=plv", "model=logreg", f"normalize={mode}"]
    run = evaluate(tmp_path / "run", *SMALL_DATA, *keys, "validation=false", "report=false")
    firsts = {trial.label: trial for trial in reversed(trials)}.values()
    tested = run.predictions.query("subject == '01'")
    tested = tested[tested["session"] == tested["session"].iloc[0]]
    sitting = [trial for trial in trials if trial.session == tested["session"].iloc[0]]
    files = []
    for trial in firsts if mode == "calibration" else sitting:
        files.append(f"{trial.number}.npy")
        np.save(files[-1], trial.signal.data)
    reading = ["--sfreq", 128, "--channels", ",".join(trials[0].signal.channels)]
    assert f"normalize={mode}" in cli("predict", run.models[0], files[0], *reading).refusal()
    saving = ["predict", run.models[0], *reading, "--calibration", *files, "--save-model"]
    cli(*saving, "me.safetensors").ok()
    cli(*saving, "me.safetensors").ok()
    assert "only a calibrated model is overwritten" in cli(*saving, run.models[0]).refusal()

    model = eegemo.load_model("me.safetensors")
    scored = [trial for trial in sitting if trial.number in tested["trial"].to_numpy()]
    found = pd.concat(model.predict(trial.signal) for trial in scored)
    np.testing.assert_allclose(found["p_positive"], tested["p_positive"], atol=1e-5)
    assert "Calibrated to one" in cli("predict", "me.safetensors", files[0], *reading).ok().out
    assert "holds is not used" in cli("score", "me.safetensors", "--cfg").ok().err


def test_what_cannot_be_saved_is_explained(cli, plain):
    assert "takes none" in cli("predict", plain, "--save-model", "m.safetensors").refusal()
    assert "before --calibration" in cli("predict", plain, "--calibration", "a", "b").refusal()
    with pytest.raises(UserError, match=r"End it with \.safetensors"):
        eegemo.load_model(plain).save("model.pkl")


def test_a_checkpoint_is_told_from_a_model(cli):
    Path("last.ckpt").write_bytes(b"PK")
    assert "load_from_checkpoint" in cli("predict", "last.ckpt", "eeg.edf").refusal()
