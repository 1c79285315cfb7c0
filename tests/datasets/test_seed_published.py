"""`feature=published`: the features that SEED and SEED-IV come with."""

import numpy as np
import pytest

import eegemo
from eegemo import DataWarning, UserError
from eegemo.datasets.seed import CHANNELS
from tests.support.seed import (
    LABELS,
    random_seed_trials,
    write_published,
    write_seed,
    write_seed_labels,
)

WINDOWS = [3, 4, 5] * 5
IV_LABELS = [int(n) for n in "213002023323201121030131"]  # of session 2
IV_WINDOWS = "55 25 34 36 53 27 34 46 34 20 60 12 36 27 44 15 46 49 45 10 37 44 24 19"


@pytest.fixture(scope="module")
def seed(tmp_path_factory):
    """The publisher's whole folder, and the first subject's variables."""
    root = tmp_path_factory.mktemp("SEED")
    write_seed(root / "Preprocessed_EEG", random_seed_trials(seconds=[0.1] * 15))
    write_seed_labels(root / "ExtractedFeatures")
    write_published(root / "ExtractedFeatures", WINDOWS, subject=2)
    return root, write_published(root / "ExtractedFeatures", WINDOWS)


def configure(root, *words, dataset="seed"):
    keys = [f"dataset={dataset}", f"dataset.root={root}", "feature=published", "model=ridge"]
    return eegemo.configure(*keys, *words)


def as_windows(variables, name, count=15):
    return np.hstack([variables[f"{name}{n}"] for n in range(1, count + 1)]).transpose(1, 2, 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["de_LDS", "psd_movingAve", "asm_LDS", "dasm_LDS"])
def test_each_variable_is_read_with_time_in_its_middle_axis(seed, name):
    words = [f"feature.variable={name}", "feature.layout=channels", "dataset.subjects=[1]"]
    found = eegemo.load_features(configure(seed[0], *words))
    np.testing.assert_allclose(found["x"][..., 0], as_windows(seed[1], name), rtol=1e-6)
    classes = np.array(["negative", "neutral", "positive"])
    np.testing.assert_array_equal(found["label"], np.repeat(classes[np.add(LABELS, 1)], WINDOWS))


def test_channels_bands_and_last_seconds_are_chosen_on_the_grid(seed):
    words = ["channels=[T7,Fp1]", "feature.bands=[beta]", "dataset.last_seconds=2"]
    found = eegemo.load_features(configure(seed[0], *words))
    assert found["x"].shape == (60, 1, 9, 9) and found["start"][:4].tolist() == [1, 2, 2, 3]
    expected = seed[1]["de_LDS1"][CHANNELS.index("T7"), 1:, 3]
    np.testing.assert_allclose(found["x"][:2, 0, 4, 0], expected, rtol=1e-6)


@pytest.mark.slow
def test_a_model_is_scored_on_published_features_but_cannot_predict(seed, cli):
    keys = ["dataset=seed", f"dataset.root={seed[0]}", "report=false"]
    words = ["feature=published", "model=ridge", "channels=emotion4", "split=loso", "save=final"]
    assert "cannot predict from a recording" in cli("train", *keys, *words, "out=run").ok().err
    assert eegemo.load_run("run").results["metrics"]["balanced_accuracy"]["mean"] > 0.9
    cli("score", "run", *keys, "out=scored").ok()
    assert "leaky" in eegemo.load_run("scored").flags
    recording = eegemo.Recording(random_seed_trials(seconds=[3])[0], CHANNELS, 200)
    with pytest.raises(UserError, match="cannot predict from a recording"):
        eegemo.load_model("run").predict(recording)


def test_seed_iv_has_windows_of_four_seconds_and_its_session_in_the_folder(tmp_path):
    windows = [int(count) for count in IV_WINDOWS.split()]
    folder = tmp_path / "eeg_feature_smooth" / "2"
    variables = write_published(folder, windows, labels=IV_LABELS, rows={"de": 62})
    experiment = configure(tmp_path, "feature.layout=channels", dataset="seed_iv")
    found = eegemo.load_features(experiment)
    np.testing.assert_allclose(found["x"][..., 0], as_windows(variables, "de_LDS", 24), rtol=1e-6)
    assert (experiment.window.seconds, found["start"][1], found["label"][0]) == (4, 4, "fear")
    with pytest.raises(UserError, match="no variables named like dcau_LDS1; it holds de_movingAve"):
        eegemo.load_features(configure(tmp_path, "feature.variable=dcau_LDS", dataset="seed_iv"))
    folder.rename(folder.with_name("1"))
    with pytest.warns(DataWarning, match="does not fit session 1"):
        eegemo.load_features(experiment)


def test_seeds_folder_of_longer_windows_is_known_by_its_name(tmp_path):
    write_published(tmp_path / "ExtractedFeatures_4s", WINDOWS)
    assert eegemo.load_features(configure(tmp_path))["start"][:3].tolist() == [0, 4, 8]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("feature.variable=de_LSD", "Did you mean de_LDS"),
        ("feature.variable=dasm_LDS channels=emotion4", "Use channels=all"),
        ("feature.bands=[mu]", "no band mu"),
        ("window.seconds=3", "in windows of 1 s"),
        ("preprocess.repair=true", "preprocess.repair=True needs the signal"),
        ("feature=fusion feature.of=[published,de]", "cannot be fused"),
        ("dataset=deap", "dataset=deap has none"),
    ],
)
def test_what_published_features_cannot_do_is_refused(seed, words, message):
    with pytest.raises(UserError, match=message):
        eegemo.load_features(configure(seed[0], *words.split()))


@pytest.mark.parametrize(("seconds", "kept"), [(2, slice(2)), (-2, slice(-2, None))])
def test_a_crop_keeps_whole_windows_at_either_end(seed, seconds, kept):
    root, variables = seed
    words = ["feature.layout=channels", "dataset.subjects=[1]", f"dataset.crop_seconds={seconds}"]
    found = eegemo.load_features(configure(root, *words))
    cropped = {name: values[:, kept] for name, values in variables.items()}
    np.testing.assert_allclose(found["x"][..., 0], as_windows(cropped, "de_LDS"), rtol=1e-6)
    with pytest.raises(UserError, match="would cut a window"):
        configure(root, "dataset.crop_seconds=0.4")
