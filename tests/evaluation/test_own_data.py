"""Arrays, MNE epochs and ready-made features, through `configure(data=…)`."""

import warnings

import mne
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import eegemo
from eegemo import DataWarning, Trials, UserError

NAMES = ["Fp1", "Fp2", "T7", "T8"]
QUICK = ("feature=de", "split=loso", "report=false")


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def study(n_subjects=3, n_trials=6, seconds=4, seed=0):
    """Noise in µV, louder at Fp1 in one class."""
    count = n_subjects * n_trials
    x = np.random.default_rng(seed).normal(0, 10, (count, len(NAMES), 128 * seconds))
    labels = np.arange(count) % 2
    x[labels == 1, 0] *= 1.2
    return x, labels, np.arange(count) // n_trials


def trials_of(x, labels, subject, **more):
    return Trials(x, labels, **{"subject": subject, "sfreq": 128, "channels": NAMES} | more)


def features_of(trials, *words):
    return eegemo.load_features(eegemo.configure("feature=de", "model=knn", *words, data=trials))


def rows(n_subjects=3, n_trials=6, n_windows=5, shape=(8,)):
    """Features whose windows are near copies within a trial, with no effect of the class."""
    rng, count = np.random.default_rng(0), n_subjects * n_trials
    x = np.repeat(rng.normal(size=(count, *shape)), n_windows, axis=0)
    trial = np.repeat(np.arange(count), n_windows)
    facts = {"labels": trial % 2, "subject": trial // n_trials, "trial": trial % n_trials}
    return {"x": x + rng.normal(0, 0.05, x.shape)} | facts


@pytest.mark.slow
def test_an_audit_of_arrays_predicts_as_scikit_learn_does():
    pipeline = make_pipeline(StandardScaler(), LogisticRegression())
    words = [*QUICK, "feature.layout=channels", "audit.permutations=9"]
    experiment = eegemo.configure(*words, data=trials_of(*study()), model=pipeline)
    run, found = (
        eegemo.audit_leakage(experiment).runs["sound_split"],
        eegemo.load_features(experiment),
    )
    x, folds = found["x"].reshape(len(found["x"]), -1), LeaveOneGroupOut()
    expected = cross_val_predict(
        pipeline, x, found["label"], groups=found["subject"], cv=folds, method="predict_proba"
    )
    np.testing.assert_allclose(run.predictions[["p_0", "p_1"]], expected, atol=1e-3)
    assert run.flags == [] and "data=…, model=…" in run.results["command"]


@pytest.mark.slow
def test_a_file_an_array_and_epochs_give_the_same_features(tmp_path):
    x, labels, _ = study(1, seconds=8)
    x = np.concatenate([x, x[:, :2] + 1], axis=1)
    names, kinds = ["FP1", "Fp2", "T3", "T8", "VEOG", "M1"], ["eeg"] * 4 + ["eog", "eeg"]
    info = mne.create_info(names, 256, kinds)
    lines = ["path,subject,label"]
    for index, data in enumerate(x):
        raw = mne.io.RawArray(data * 1e-6, info, verbose=False)
        raw.save(f"{index}_raw.fif", fmt="double", verbose=False)
        lines.append(f"{index}_raw.fif,01,{labels[index]}")
    (tmp_path / "m.csv").write_text("\n".join(lines))
    events = np.c_[np.arange(6) * 2000, np.zeros(6, int), labels + 1]
    epochs = mne.EpochsArray(x * 1e-6, info, events, event_id={"0": 1, "1": 2}, verbose=False)

    expected = features_of(None, "dataset=manifest", "dataset.root=m.csv")
    array = Trials(x, labels, subject="01", sfreq=256, channels=names)
    for found in map(features_of, (array, Trials.from_epochs({"01": epochs}))):
        np.testing.assert_allclose(found["x"], expected["x"], atol=1e-5)
        for key in found.keys() - {"x"}:
            np.testing.assert_array_equal(found[key], expected[key])


def test_a_changed_array_gets_new_features_and_no_old_run():
    x, labels, subject = study()
    experiment = eegemo.configure(
        *QUICK, "model=knn", "out=run", data=trials_of(x, labels, subject)
    )
    first, before = eegemo.evaluate(experiment), eegemo.load_features(experiment)["x"]
    assert eegemo.evaluate(experiment).results == first.results
    x[-1, 0, 300] += 50
    changed = (eegemo.load_features(experiment)["x"] != before).any(axis=(1, 2, 3))
    assert changed[-4:].any() and not changed[:-4].any()
    with pytest.raises(UserError, match="have changed"):
        eegemo.evaluate(experiment)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [{"position": np.arange(18)[::-1]}, {"stimulus": np.arange(18)}, {"labels": ["a", "b"] * 9}],
    ids=["position", "stimulus", "names"],
)
def test_a_corrected_fact_never_gets_the_old_results(change):
    x, labels, subject = study()
    given = {"x": x, "labels": labels, "subject": subject, "position": np.arange(18)}

    def run(**facts):
        eegemo.evaluate(eegemo.configure(*QUICK, "model=knn", "out=run", data=trials_of(**facts)))

    run(**given)
    with pytest.raises(UserError, match="have changed"):
        run(**given | change)


def test_overlapping_trials_stay_on_one_side():
    recordings, labels, _ = study(1, 8, seconds=8)
    x = [data[:, at : at + 512] for data in recordings for at in (0, 200, 400)]
    x = [data - data.mean(axis=1, keepdims=True) for data in x]
    trials = trials_of(x, np.repeat(labels, 3), "01")
    words = ["feature=de", "model=knn", "split=kfold", "split.folds=4", "report=false"]
    tested = eegemo.evaluate(eegemo.configure(*words, data=trials)).predictions
    assert tested.groupby((tested["trial"] - 1) // 3)["fold"].nunique().tolist() == [1] * 8


@pytest.mark.slow
def test_a_model_of_arrays_is_saved_by_workers_and_predicts_a_recording():
    x, labels, subject = study()
    words = [*QUICK, "model=knn", "save=all", "jobs=2", "dataset.exclude=[1]", "dataset.title=Mine"]
    run = eegemo.evaluate(eegemo.configure(*words, data=trials_of(x, labels, subject)))
    model = next(m for m in map(eegemo.load_model, run.models) if m.about["subjects"] == ["2"])
    answers = model.predict(eegemo.Recording(x[0], NAMES, 128))
    np.testing.assert_allclose(answers["p_1"], run.predictions["p_1"][:4], atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: {"x": x * 1e-6}, "x is unlike EEG.*in volts: multiply it by 1e6"),
        (lambda x: {"x": [*x[:12], *x[12:] * 1e-3]}, "subject 2's .* millivolts"),
        (lambda x: {"x": x * 1e3}, "x is unlike EEG"),
        (lambda x: {"x": x.swapaxes(1, 2)}, r"x\[0\] is shaped \(512, 4\).*Swap"),
        (lambda x: {"x": x[0]}, r"x must be shaped \(trials, channels, samples\)"),
        (lambda x: {"x": x.astype(complex)}, "x must hold real numbers"),
        (lambda x: {"labels": [0, 1]}, "labels has 2 values, but x holds 18 trials"),
        (lambda x: {"labels": np.eye(18, 2)}, r"labels has the shape \(18, 2\)"),
        (lambda x: {"labels": np.linspace(1, 9, 18)}, r"labels\[1\] is 1.47059, which is no class"),
        (lambda x: {"subject": [np.nan] * 18}, r"subject\[0\] is missing"),
        (lambda x: {"session": [1] * 17}, "session has 17 values"),
        (lambda x: {"position": ["first"] * 18}, "position must hold numbers"),
        (lambda x: {"sfreq": 0}, "sfreq must be"),
        (lambda x: {"channels": NAMES[:3]}, "channels has 3 names"),
        (lambda x: {"channels": ["T3", "T7", "O1", "O2"]}, "channels names T7 twice"),
    ],
)
def test_a_wrong_argument_is_named(change, message):
    x, labels, subject = study()
    with pytest.raises(UserError, match=message):
        trials_of(**{"x": x, "labels": labels, "subject": subject} | change(x))


def test_epochs_give_sessions_order_and_stimuli_and_must_be_in_volts():
    import pandas as pd

    x, info = study(1, 3)[0], mne.create_info(NAMES, 128, "eeg")
    events, names = np.array([[0, 0, 7], [900, 0, 3], [2000, 0, 7]]), {"joy": 3, "fear": 7}
    table = pd.DataFrame({"stimulus": ["a", "b", "c"]})

    def epochs(data):
        return mne.EpochsArray(data, info, events, event_id=names, metadata=table, verbose=False)

    trials = Trials.from_epochs({"01": [epochs(x * 1e-6)[[2, 0, 1]], epochs(x[..., ::-1] * 1e-6)]})
    windows = eegemo.configure("feature=de", "model=knn", data=trials).windows()
    found = windows.trials()
    assert [windows.classes[n] for n in found["label"]][:3] == ["fear", "fear", "joy"]
    assert found["position"].tolist() == [3, 1, 2, 1, 2, 3]
    assert ("".join(found["session"]), "".join(found["stimulus"])) == ("111222", "cababc")
    with pytest.raises(UserError, match=r"epochs is unlike EEG.*MNE holds volts"):
        Trials.from_epochs({"01": epochs(x)})
    with pytest.raises(UserError, match="epochs must map"):
        Trials.from_epochs(epochs(x))


@pytest.mark.slow
def test_an_audit_of_ready_made_features_shows_the_leak_in_their_noise_too():
    given = rows(n_trials=12)
    words = ["model=knn", "model.k=1", "split=kfold", "split.folds=3", "audit.permutations=9"]
    experiment = eegemo.configure(*words, "report=false", data=Trials.from_features(**given))
    found = eegemo.load_features(experiment)
    np.testing.assert_array_equal(found["x"][:, 0, :, 0], given["x"].astype(np.float32))
    np.testing.assert_array_equal(found["trial"], given["trial"])
    results = eegemo.audit_leakage(experiment).results
    assert min(results["window_split"], results["noise_window_split"]) > 0.95
    assert max(results["sound_split"], results["noise_sound_split"]) < 0.7
    assert results.get("eyes_only") is None


def test_ready_made_features_keep_their_electrodes_and_cannot_predict():
    given = rows(shape=(2, 4))
    trials = Trials.from_features(**given, channels=NAMES, bands=["low", "high"], seconds=2)
    words = ["experiment=recommended", "split=loso", "channels=[T8,Fp1]", "feature.bands=high"]
    experiment = eegemo.configure(*words, "save=final", "report=false", data=trials)
    found = eegemo.load_features(experiment)
    np.testing.assert_allclose(found["x"][:, 0, :, 0], given["x"][:, 1, [3, 0]], rtol=1e-6)
    assert found["start"][:3].tolist() == [0, 2, 4]
    model = eegemo.load_model(eegemo.evaluate(experiment).folder)
    with pytest.raises(UserError, match="cannot predict from a recording"):
        model.predict(eegemo.Recording(study()[0][0], NAMES, 128))
    with pytest.raises(UserError, match="cannot predict from a recording"):
        model.stream(128, NAMES)


def test_ready_made_covariances_suit_a_riemannian_model():
    given = rows(shape=(3, 9))
    trials = Trials.from_features(**given | {"x": given["x"] @ given["x"].mT})
    experiment = eegemo.configure("model=riemann", data=trials)
    assert experiment.windows().layout.blocks[0].kind == "covariance"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("feature=de", "feature=de is computed from the signal"),
        ("preprocess.band=[1,40]", "preprocess.band=.* needs the signal"),
        ("window.overlap=0.5", "window.overlap=0.5 needs the signal"),
        ("dataset.crop_seconds=2", "dataset.crop_seconds=2.0 needs the signal"),
        ("dataset=deap", "data= takes the place of dataset"),
        ("dataset.target=arousal", "dataset.target is not a key"),
    ],
)
def test_keys_that_cannot_apply_are_refused(word, message):
    with pytest.raises(UserError, match=message):
        eegemo.configure("model=knn", word, data=Trials.from_features(**rows()))


def test_features_must_be_finite_and_have_one_class_a_trial():
    given = rows()
    with pytest.raises(UserError, match="labels differs between the windows of subject 0"):
        Trials.from_features(**given | {"trial": given["trial"] // 2})
    given["x"][7, 0] = np.nan
    with pytest.raises(UserError, match=r"x has NaN .* first in row 7"):
        Trials.from_features(**given)


def test_replace_checks_its_values():
    experiment = eegemo.configure("feature=fusion", "model=knn", "split=kfold")
    changed = experiment.replace(seed="3", split={"folds": 4}, feature=experiment.feature.replace())
    assert (changed.seed, changed.split.folds, changed.feature) == (3, 4, experiment.feature)
    for changes, message in [
        ({"seed": -1}, "seed=-1 is not valid"),
        ({"sead": 1}, "Did you mean seed"),
        ({"normalize": "zscore"}, "normalize=zscore is not valid"),
        ({"channels": "some"}, "channels=some is not valid"),
        ({"model": "svm"}, "eegemo.configure"),
        ({"adapt": "dann"}, "adapts a neural network"),
        ({"split": experiment.split.replace(folds=-1)}, "split.folds=-1 is not valid"),
        ({"model": {"kk": 1}}, "model.kk is not a key"),
        ({"preprocess": {"band": [8, 45]}}, "theta .* is removed"),
    ]:
        with pytest.raises(UserError, match=message):
            experiment.replace(**changes)


FILTERED = "preprocess.band=[4,45]"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"feature=de feature.bands=delta {FILTERED}", r'set "preprocess.band=\[1,45\]"'),
        (f"feature=te feature.bands=[[50,60]] {FILTERED}", r'set "preprocess.band=\[4,60\]"'),
        (f"feature=fusion feature.of=[de,{{name:plv,bands:delta}}] {FILTERED}", "delta .* removed"),
        ("feature=covariance feature.bands=[[1,5]] dataset=sam40", "loses half or more"),
        ("feature=psd feature.bands=delta preprocess.drift=4", "set preprocess.drift=1"),
        ("feature=de feature.bands=[[49,51]] preprocess.mains=50", "preprocess.mains=null"),
        ("feature=de feature.bands=delta dataset=deap", "publisher of deap.*other feature.bands.$"),
    ],
)
def test_a_band_that_was_filtered_out_is_refused(words, message):
    with pytest.raises(UserError, match=message):
        eegemo.configure("model=knn", *words.split())


def test_a_band_that_is_mostly_left_is_used():
    with pytest.warns(DataWarning, match="of 30–50 Hz, only 30–45 Hz is left"):
        eegemo.configure("model=knn", "feature=de", "feature.bands=[[30,50]]", FILTERED)
    with warnings.catch_warnings(action="error", category=DataWarning):
        eegemo.configure(
            "model=knn", "feature.bands=delta", "dataset=sam40", "preprocess.band=[1,45]"
        )
