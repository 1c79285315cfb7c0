import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
from scipy.signal import resample_poly

import eegemo
from eegemo import DataWarning, Recording, UserError
from eegemo.core.tensorfile import read_tensors, write_tensors
from eegemo.io.reader import open_recording
from tests.support.commands import QUICK, SMALL_DATA, TINY_NETWORK, evaluate, run_apart

DATASET = eegemo.configure(*QUICK).dataset
TRIALS = list(DATASET.read(DATASET.sources()[0]))
NAMES = TRIALS[0].signal.channels


def write_csv(path, data, names=NAMES):
    pd.DataFrame(data.T, columns=names).to_csv(path, index=False)
    return path


def first_test_trial(run):
    rows = run.predictions.query("subject == '01'")
    rows = rows[rows["trial"] == rows["trial"].iloc[0]]
    return TRIALS[rows["trial"].iloc[0] - 1], rows["p_positive"].to_numpy()


@pytest.fixture(scope="module")
def plv(tmp_path_factory):
    return evaluate(tmp_path_factory.mktemp("plv"), *QUICK, "feature=plv", "model=logreg")


@pytest.fixture(scope="module")
def de(tmp_path_factory):
    return evaluate(tmp_path_factory.mktemp("de"), *QUICK, "model=svm")


@pytest.mark.slow
def test_a_new_process_repeats_the_test_from_a_respelt_file_in_millivolts(tmp_path):
    run = evaluate(tmp_path / "run", *SMALL_DATA, *TINY_NETWORK, "feature=de", "report=false")
    trial, expected = first_test_trial(run)
    data = np.hstack([trial.baseline.data, trial.signal.data])
    respelt = [f"EEG {name.upper().replace('T7', 'T3')}-REF (mV)" for name in NAMES]
    files = [
        write_csv(tmp_path / "a.csv", data),
        write_csv(tmp_path / "b.csv", data[::-1] / 1000, respelt[::-1]),
    ]
    options = ["--sfreq", 128, "--baseline", "0:3", "--out", tmp_path / "p.csv"]
    shown = run_apart("predict", run.models[0], *files, *options).ok()
    found = pd.read_csv(tmp_path / "p.csv")
    assert list(found) == ["recording", "start", "predicted", "p_negative", "p_positive"]
    assert found["start"].tolist() == list(range(3, 9)) * 2
    np.testing.assert_allclose(found["p_positive"], np.tile(expected, 2), atol=1e-5)
    assert "Held-out balanced accuracy" in shown.out and "SIMULATED" in shown.out
    assert shown.err == ""


@pytest.mark.slow
def test_a_baseline_can_be_a_second_file_and_the_timeline_is_drawn(cli, de, tmp_path):
    trial, expected = first_test_trial(de)
    write_csv("eeg.csv", trial.signal.data)
    write_csv("rest.csv", trial.baseline.data)
    common = ["predict", de.models[0], "eeg.csv", "--sfreq", 128, "--out", "p.csv"]
    assert "--baseline" in cli(*common).refusal()
    cli(*common, "--baseline", "rest.csv", "--plot", "p.svg").ok()
    np.testing.assert_allclose(pd.read_csv("p.csv")["p_positive"], expected, atol=1e-5)
    assert "SIMULATED MODEL" in (tmp_path / "p.svg").read_text("utf-8")


def test_an_empty_span_means_the_whole_recording(cli, plv):
    write_csv("eeg.csv", TRIALS[0].signal.data)
    command = ["predict", plv.models[0], "eeg.csv", "--sfreq", 128]
    assert cli(*command, "--span", "").ok().out == cli(*command).ok().out


def test_another_rate_is_resampled(de):
    trial, expected = first_test_trial(de)
    fast, rest = (
        Recording(resample_poly(part.data, 4, 1, axis=1), NAMES, 512)
        for part in (trial.signal, trial.baseline)
    )
    found = eegemo.load_model(de.models[0]).predict(fast, baseline=rest)
    np.testing.assert_allclose(found["p_positive"], expected, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("recipe", [["feature=plv", "model=logreg"], ["experiment=recommended"]])
def test_calibration_repeats_the_scaling_of_the_test(tmp_path, recipe):
    words = [*SMALL_DATA, *recipe, "normalize=subject", "split=holdout", "report=false"]
    run = evaluate(tmp_path, *words)
    trial, expected = first_test_trial(run)
    model = eegemo.load_model(run.models[0])
    with pytest.raises(UserError, match="span all the classes"):
        model.predict(trial.signal)
    found = model.calibrate(*(each.signal for each in TRIALS)).predict(trial.signal)
    np.testing.assert_allclose(found["p_positive"], expected, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-3, 30])
def test_wrong_units_are_noticed_even_by_a_feature_that_ignores_scale(plv, scale):
    with pytest.warns(DataWarning, match="far from the training data|unlike EEG") as caught:
        eegemo.load_model(plv.models[0]).predict(
            Recording(TRIALS[0].signal.data * scale, NAMES, 128)
        )
    assert any("far from the training data" in str(warning.message) for warning in caught)


def test_strange_features_are_noticed(plv):
    alike = Recording(np.tile(TRIALS[0].signal.data[0], (8, 1)), NAMES, 128)
    with pytest.warns(DataWarning, match="standard deviations away"):
        eegemo.load_model(plv.models[0]).predict(alike)


@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
def test_silence_gets_no_answer(de):
    model = eegemo.load_model(de.models[0])
    trial = TRIALS[0]
    data = trial.signal.data.copy()
    data[:, 256:512] = np.nan
    found = model.predict(Recording(data, NAMES, 128), baseline=trial.baseline)
    assert found["start"].tolist() == [0, 1, 4, 5]
    with pytest.raises(UserError, match="its last second"):
        model.predict(trial.signal, baseline=Recording(data[:, :512], NAMES, 128))
    with pytest.raises(UserError, match="in every channel and window"):
        model.predict(Recording(0 * data, NAMES, 128), baseline=trial.baseline)


@pytest.mark.parametrize(
    "keys",
    [{"baseline": "rest.edf"}, {"baseline": 5}, {"span": 3}, {"span": "03"}, {"span": (4, 2)}],
)
def test_a_bad_span_or_baseline_is_explained(de, keys):
    with pytest.raises(UserError, match=r"is not valid|not a span"):
        eegemo.load_model(de.models[0]).predict(TRIALS[0].signal, **{"baseline": (0, 1)} | keys)


@pytest.mark.slow
def test_a_model_of_whole_trials_cuts_a_long_recording_into_trials(tmp_path):
    model = eegemo.load_model(evaluate(tmp_path, *QUICK, "feature=te").models[0])
    long = Recording(np.hstack([trial.signal.data for trial in TRIALS[:3]]), NAMES, 128)
    assert model.predict(long)["start"].tolist() == [0, 6, 12]


def test_faulty_recordings_are_all_named_and_nothing_is_written(cli, plv, tmp_path):
    data = TRIALS[0].signal.data
    files = [write_csv("good.csv", data), write_csv("few.csv", data[:6], NAMES[:6])]
    files.append(write_csv("short.csv", data[:, :200]))
    refusal = cli("predict", plv.models[0], *files, "--sfreq", 128, "--out", "p.csv").refusal()
    assert "few.csv lacks the channels P7, P8" in refusal
    assert "short.csv is shorter than one window of 3 s" in refusal
    assert not (tmp_path / "p.csv").exists()


@pytest.mark.parametrize("out", ["eeg.csv", "other.csv"])
def test_a_recording_is_never_overwritten(cli, plv, out):
    for name in ("eeg.csv", "other.csv"):
        write_csv(name, TRIALS[0].signal.data)
    assert f"--out {out}" in cli("predict", plv.models[0], "eeg.csv", "--out", out).refusal()


def rewritten(source, path, **changes):
    tensors, header = read_tensors(source)
    write_tensors(path, tensors, header | changes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda old, new: new.write_bytes(old.read_bytes()[:-5]), "cut short"),
        (lambda old, new: new.write_bytes(old.read_bytes()[:-1] + b"\x01"), "checksum"),
        (lambda old, new: new.write_bytes(b""), "cut short"),
        (lambda old, new: new.write_bytes(pickle.dumps(print)), "no safetensors file"),
        (lambda old, new: safetensors.numpy.save_file({"w": np.ones(2)}, new), "not written by"),
        (lambda old, new: rewritten(old, new, format=5), "Upgrade eegemo"),
        (lambda old, new: rewritten(old, new, model={"name": "os.system"}), "no model named"),
        (lambda old, new: None, "does not exist"),
    ],
)
def test_a_bad_model_file_is_refused(plv, tmp_path, make, message):
    make(plv.models[0], tmp_path / "m.safetensors")
    with pytest.raises(UserError, match=message):
        eegemo.load_model(tmp_path / "m.safetensors")


def test_a_model_file_names_no_module_and_no_path(de):
    text = json.dumps(read_tensors(de.models[0])[1])
    assert "eegemo." not in text and "sklearn" not in text and str(de.folder) not in text


def test_memory_does_not_grow_with_a_recordings_length(plv, tmp_path):
    model = eegemo.load_model(plv.models[0])

    def peak(minutes):
        data = np.random.default_rng(0).standard_normal((8, minutes * 60 * 256), np.float32)
        np.save(tmp_path / f"{minutes}.npy", 15 * data)
        recording = open_recording(tmp_path / f"{minutes}.npy", 256, NAMES)
        tracemalloc.start()
        assert len(model.predict(recording)) == minutes * 20
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1)
    assert peak(60) < 1.2 * peak(15)


def test_eegmat_through_a_manifest_and_on_to_new_people(cli, real_data, tmp_path):
    root = real_data / "eegmat"
    rows = [
        f"{root}/Subject{person:02}_{trial}.edf,{person:02},{label},0,60"
        for person in range(20)
        for trial, label in ((1, "rest"), (2, "task"))
    ]
    (tmp_path / "study.csv").write_text("\n".join(["path,subject,label,start,end", *rows]))
    manifest = ["dataset=manifest", "dataset.root=study.csv", "experiment=recommended"]
    builtin = ["dataset=eegmat", f"dataset.root={root}", "experiment=recommended"]
    ours, theirs = (
        eegemo.load_features(eegemo.configure(*words, "dataset.subjects=[00,01,10]"))
        for words in (manifest, builtin)
    )
    np.testing.assert_equal(ours, theirs)
    assert set(ours["subject"]) == {"00", "01", "10"}

    cli("train", *manifest, "split=holdout", "save=final", "report=false", "out=run").ok()
    files = sorted(root.glob("Subject2[0-3]_?.edf"))
    recording = eegemo.read_recording(files[0])
    order = np.random.default_rng(0).permutation(19)
    write_csv(
        "copy.csv", recording.data[order], [f"{recording.channels[n].lower()}." for n in order]
    )
    run_apart(
        "predict", "run", *files, "copy.csv", "--sfreq", 500, "--span", "0:60", "--out", "p.csv"
    ).ok()
    found = pd.read_csv("p.csv")
    copy, edf = found[found["recording"] == "copy.csv"], found[found["recording"] != "copy.csv"]
    np.testing.assert_allclose(copy["p_task"], edf["p_task"][:20], atol=1e-5)
    assert ((edf["predicted"] == "task") == edf["recording"].str.endswith("_2.edf")).mean() > 0.6
