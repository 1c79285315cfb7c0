"""`dataset.noise=true`: the shape of the real data, no signal, and never mistaken for them."""

import json
from collections import Counter

import numpy as np
import pytest
from scipy import stats
from scipy.io import savemat
from scipy.signal import welch

import eegemo
from eegemo.core.errors import UserError, collect_warnings
from eegemo.datasets.base import Dataset, study_name
from eegemo.datasets.noise_shapes import NOISE_OF
from eegemo.datasets.simulated import Simulated
from eegemo.evaluation.results import published_for
from eegemo.features import spectral
from tests.datasets import test_faced, test_gameemo, test_sam40
from tests.support import seed as seed_files
from tests.support.commands import balanced, evaluate
from tests.support.deap import write_deap
from tests.support.dreamer import person, write_dreamer
from tests.support.recordings import csv_lines, write_lines
from tests.support.trials import all_trials, classes_of

QUICK = [
    "dataset=sam40",
    "dataset.subjects=[7]",
    "feature=de",
    "model=ridge",
    "split=kfold",
    "split.folds=2",
]


def noise(name, **keys):
    return Dataset.from_dict({"name": name, "noise": True, **keys})


def real(name, root, **keys):
    return Dataset.from_dict({"name": name, "root": root, **keys})


def published(dataset, variable):
    return dataset.replace(published=variable)


def outline(dataset):
    """All that the first subject's trials hold, but their lengths, samples and ratings' values."""
    with collect_warnings():  # the generated files are shorter than the real ones
        trials = all_trials(dataset)
    return [
        (
            (trial.session, trial.number, trial.label, trial.stimulus, trial.position),
            (list(trial.signal.channels), trial.signal.sfreq),
            (sorted(trial.ratings), trial.baseline is None),
        )
        for trial in trials
    ]


def write_files(name, folder):
    """Write one subject's files in the publisher's format, with short trials."""
    rng = np.random.default_rng(0)
    if name == "deap":
        write_deap(folder, rng.normal(0, 10, (40, 40, 512)), np.full((40, 4), 5.0))
    elif name == "seed":
        for date in ("20131027", "20131030", "20131107"):
            seed_files.write_seed(folder, seed_files.random_seed_trials(0, [0.1] * 15), date=date)
    elif name == "seed_iv":
        for session in "123":
            seed_files.write_seed(folder / session, seed_files.random_seed_trials(0, [0.1] * 24))
    elif name == "dreamer":
        write_dreamer(folder, [person(0)])
    elif name == "faced":
        test_faced.write_faced(folder, test_faced.DATA)
    elif name == "gameemo":
        lines = csv_lines(rng.normal(0, 10, (14, 256)), test_gameemo.NAMES)
        for game in range(1, 5):
            write_lines(folder / f"S01G{game}AllRawChannels.csv", lines)


@pytest.mark.parametrize("name", ["deap", "seed", "seed_iv", "dreamer", "faced", "gameemo"])
def test_the_trials_are_those_that_the_loader_reads(tmp_path, name):
    write_files(name, tmp_path)
    loaded = real(name, tmp_path)
    subject = loaded.sources()[0].subject
    generated = noise(name, subjects=subject)
    assert generated.sources()[0].subject == subject
    assert outline(generated) == outline(loaded)
    assert generated.defaults() == loaded.defaults()
    assert generated.label_rule() == loaded.label_rule()


@pytest.mark.parametrize(("name", "subject"), [("eegmat", "00"), ("sam40", "2")])
def test_the_trials_are_those_of_the_real_recordings(real_data, name, subject):
    loaded = real(name, real_data / name, subjects=subject)
    generated = noise(name, subjects=subject)
    assert outline(generated) == outline(loaded)
    for ours, theirs in zip(all_trials(generated), all_trials(loaded), strict=True):
        assert ours.signal.n_samples == theirs.signal.n_samples


@pytest.mark.parametrize(
    ("name", "subjects", "n_trials", "first_shape", "total_samples"),
    [
        ("deap", ("01", "32", 32), 40, (32, 7680), 40 * 7680),
        ("seed", ("1", "15", 15), 45, (62, 36000), 45 * 36000),
        ("seed_iv", ("1", "15", 15), 72, (62, 42 * 800), (851 + 832 + 822) * 800),
        ("dreamer", ("1", "23", 23), 18, (14, 25472), 3728 * 128),
        ("faced", ("000", "122", 123), 28, (30, 7500), 28 * 7500),
        ("eegmat", ("00", "35", 36), 2, (19, 30000), 2 * 30000),
        ("sam40", ("1", "40", 40), 12, (32, 3200), 12 * 3200),
        ("gameemo", ("01", "28", 28), 4, (14, 299 * 128), 4 * 299 * 128),
    ],
)
def test_the_sizes_are_the_published_ones(name, subjects, n_trials, first_shape, total_samples):
    names = list(dict.fromkeys(source.subject for source in noise(name).sources()))
    assert (names[0], names[-1], len(names)) == subjects
    trials = all_trials(noise(name, subjects=names[-1]))
    assert len(trials) == n_trials
    assert trials[0].signal.read().data.shape == first_shape
    assert sum(trial.signal.n_samples for trial in trials) == total_samples


def test_baselines_and_peripheral_signals(tmp_path):
    write_files("deap", tmp_path)
    loaded = all_trials(real("deap", tmp_path))[0]
    generated = all_trials(noise("deap", subjects=1))[0]
    assert generated.baseline.read().data.shape == loaded.baseline.data.shape
    assert list(generated.signal.read().auxiliary) == list(loaded.signal.auxiliary)
    assert all_trials(noise("dreamer", subjects=1))[0].baseline.n_samples == 7808


def test_cutting_a_trial_keeps_its_samples():
    whole = all_trials(noise("seed", subjects=1, last_seconds=None))
    lengths = [trial.signal.n_samples for trial in whole[:15]]
    assert lengths == [200 * seconds + 1 for seconds in seed_files.SECONDS]
    samples = whole[0].signal.read().data

    last = all_trials(noise("seed", subjects=1, last_seconds=10))[0]
    np.testing.assert_array_equal(last.signal.read().data, samples[:, -2000:])
    assert last.start == 225.005
    first = all_trials(noise("seed", subjects=1, offset_seconds=1, crop_seconds=2))[0]
    np.testing.assert_array_equal(first.signal.read().data, samples[:, 200:600])
    assert all_trials(noise("dreamer", subjects=1, last_seconds=60))[0].start == 139


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [("deap", 4, 45), ("seed", 0, 75), ("eegmat", 0.5, 45), ("faced", 0.05, 47), ("sam40", 0, 64)],
)
def test_the_noise_is_gaussian_and_white_within_the_band(name, low, high):
    signal = all_trials(noise(name, subjects=1))[0].signal.read()
    frequencies, density = welch(
        signal.data, signal.sfreq, nperseg=round(signal.sfreq), detrend=False
    )
    density = density.mean(axis=0)
    flat_density = 10**2 / (high - low)
    inside = (frequencies >= low + 2) & (frequencies <= high - 2)
    outside = (frequencies <= low - 2) | (frequencies >= high + 2)
    np.testing.assert_allclose(density[inside], flat_density, rtol=0.12)
    assert (density[outside] < 1e-3 * flat_density).all()
    assert stats.kstest(signal.data[:, ::50].ravel(), stats.norm(0, 10).cdf).pvalue > 0.001


def test_no_two_signals_are_alike():
    rows = []
    for name in ("deap", "dreamer", "seed_iv", "eegmat"):
        dataset = noise(name, subjects=[1, 2])
        for source in dataset.sources()[:4]:
            for trial in list(dataset.read(source))[:2]:
                rows += list(trial.signal.read(stop=7000).data[:2])
                if name == "dreamer":
                    rows += list(trial.baseline.read(stop=7000).data[:2])
    correlations = np.corrcoef(rows)[np.triu_indices(len(rows), 1)]
    assert np.abs(correlations).max() < 0.1


def test_the_power_of_a_trial_does_not_go_with_its_class_or_subject():
    powers = {}
    for subject in (1, 2):
        for trial in all_trials(noise("sam40", subjects=subject)):
            powers.setdefault((subject, trial.label), []).extend(trial.signal.read().data.var(1))
    assert stats.f_oneway(*powers.values()).pvalue > 0.01
    # The variance of 3,200 independent samples has this spread, so a trial adds none of its own.
    spread = np.std(np.concatenate(list(powers.values())))
    assert spread == pytest.approx(100 * np.sqrt(2 / 3200), rel=0.1)


def test_deaps_noise_never_changes():
    # The figures in the docs were measured on these values.
    trial = all_trials(noise("deap", subjects=[1], target="arousal", threshold=3))[0]
    np.testing.assert_allclose(
        trial.signal.read().data[0, :3], [-6.5436, -4.2599, 6.447], atol=1e-3
    )
    assert trial.ratings == {"valence": 1.95, "arousal": 5.1, "dominance": 5.07, "liking": 3.95}


def test_ratings_are_on_the_real_scale_and_give_even_classes():
    assert Counter(classes_of(noise("deap", target="calm_stress"))) == {
        None: 1015,
        "calm": 134,
        "stress": 131,
    }
    for name, target, scale, share_high in [
        ("deap", "liking", (1, 9), 0.5),
        ("dreamer", "arousal", (1, 5), 0.4),
        ("sam40", "stress", (1, 10), 0.5),
        ("faced", "joy", (0, 7), 0.5),
    ]:
        dataset = noise(name, target=target, subjects=list(range(1, 21)))
        values = [t.ratings[target] for t in all_trials(dataset) if t.ratings]
        assert (round(min(values)), round(max(values))) == scale
        assert all(value.is_integer() for value in values) == (name in ("dreamer", "sam40"))
        classes = [name for name in classes_of(dataset) if name]
        assert classes.count("high") / len(classes) == pytest.approx(share_high, abs=0.04)


def test_faceds_keys_choose_the_release(tmp_path):
    by_rating = noise("faced", target="arousal", subjects=0)
    assert by_rating.defaults() == real("faced", tmp_path, format="bids").defaults()
    # The cache ignores the target, so the sources must tell the releases apart.
    assert by_rating.sources() != noise("faced", subjects=0).sources()
    renamed = noise("faced", subjects=0, channel_names=["FP1", "A1", *["-"] * 29, "T3"])
    assert all_trials(renamed)[0].signal.channels == ["Fp1", "T7"]


@pytest.mark.parametrize(
    "variable", ["de_LDS", "psd_movingAve", "dasm_LDS", "rasm_LDS", "asm_LDS", "dcau_movingAve"]
)
def test_published_features_have_the_shape_of_the_files(tmp_path, variable):
    rows = {"de": 62, "psd": 62, "dasm": 27, "rasm": 27, "asm": 54, "dcau": 23}
    feature = variable.partition("_")[0]
    rows = {"de": 62, feature: rows[feature]}
    seed_files.write_published(tmp_path / "ExtractedFeatures", seed_files.SECONDS, rows=rows)
    loaded = all_trials(published(real("seed", tmp_path, last_seconds=200), variable))
    dataset = published(noise("seed", last_seconds=200), variable)
    for ours, theirs in zip(dataset.read(dataset.sources()[0]), loaded, strict=True):
        assert (ours.signal.x.shape, ours.start) == (theirs.signal.x.shape, theirs.start)
        assert tuple(ours.signal.channels) == tuple(theirs.signal.channels)
        assert ours.signal.seconds == theirs.signal.seconds
        assert np.isfinite(ours.signal.x).all()


@pytest.mark.parametrize(("name", "seconds"), [("seed", 1), ("seed_iv", 4)])
@pytest.mark.parametrize("smoothing", ["LDS", "movingAve"])
def test_published_features_are_those_of_the_noise(monkeypatch, name, seconds, smoothing):
    """Compute them from the samples in the plain way, and compare the two distributions."""
    dataset = noise(name, subjects=1)
    if name == "seed":
        dataset = dataset.replace(last_seconds=None)
    samples = all_trials(dataset)[0].signal.read().data
    length = 200 * seconds
    n_windows = samples.shape[1] // length
    windows = samples[:, : n_windows * length].reshape(62, n_windows, length)
    bin_power = 2 * np.abs(np.fft.rfft(windows) / length) ** 2
    bands = [(1, 4), (4, 8), (8, 14), (14, 31), (31, 50)]
    power = [bin_power[..., low * seconds : high * seconds].sum(axis=-1) for low, high in bands]
    entropy = 0.5 * np.log(2 * np.pi * np.e * np.transpose(power, (2, 0, 1)))
    if smoothing == "LDS":
        monkeypatch.setattr(spectral, "_STEP_VARIANCE", 1e-4)
        expected = spectral.smooth_lds(entropy, np.ones(entropy.shape, bool))
    else:
        span = 20 // seconds
        expected = np.array([entropy[t : t + span].mean(axis=0) for t in range(n_windows - span)])

    features = published(dataset, f"de_{smoothing}")
    x = next(features.read(features.sources()[0])).signal.x[..., 0]
    assert x.shape == entropy.shape
    np.testing.assert_allclose(x.mean(axis=(0, 2)), expected.mean(axis=(0, 2)), atol=0.015)
    steps = np.diff(x, axis=0).std(axis=(0, 2))
    np.testing.assert_allclose(steps, np.diff(expected, axis=0).std(axis=(0, 2)), rtol=0.2)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("dataset=deap dataset.root=here", "would ignore dataset.root"),
        ("dataset=deap dataset.ratings_file=r.csv", "would ignore dataset.ratings_file"),
        ("dataset=deap dataset.format=bdf", "shape of the preprocessed files"),
        ("dataset=faced dataset.format=pkl dataset.target=joy", "need its BIDS release"),
        ("dataset=simulated", "dataset=simulated is not. Choose one of deap, "),
        ("dataset=folder", "eegemo audit"),
        ("dataset=deap dataset.noise=2", "should be true or false"),
    ],
)
def test_what_noise_cannot_honour_is_refused(words, cause):
    with pytest.raises(UserError, match=cause):
        eegemo.configure("dataset.noise=true", *words.split())


def test_sessions_can_be_chosen_and_published_features_cropped():
    whole = all_trials(published(noise("seed", subjects=1, last_seconds=None), "de_LDS"))
    cut = all_trials(published(noise("seed", subjects=1, sessions=2, crop_seconds=30), "de_LDS"))
    assert [trial.session for trial in cut] == ["2"] * 15
    np.testing.assert_array_equal(cut[0].signal.x, whole[15].signal.x[:30])


def test_seed_iv_has_no_features_of_pairs():
    with pytest.raises(UserError, match="no dasm_LDS"):
        all_trials(published(noise("seed_iv", subjects=1), "dasm_LDS"))


@pytest.mark.parametrize("name", NOISE_OF)
def test_only_noise_stores_the_key(name):
    keys = Dataset.from_dict({"name": name, "noise": False}).to_dict()
    assert "noise" not in keys
    assert noise(name).to_dict() == keys | {"noise": True}
    assert Dataset.from_stored(noise(name).to_dict()) == noise(name)


def test_a_plugins_key_of_that_name_keeps_its_meaning(monkeypatch):
    class Hiss(Simulated):
        name = "hiss"
        noise: bool = False

    monkeypatch.setattr(Dataset, "lookup", classmethod(lambda cls, name: Hiss))
    keys = noise("hiss").to_dict()
    assert (keys["noise"], study_name(keys)) == (True, "hiss")


def test_a_table_of_labels_can_be_joined(tmp_path):
    write_lines(tmp_path / "labels.csv", ["subject,label", "1,patient", "2,control"])
    dataset = noise("sam40", subjects=[1, 2], labels=tmp_path / "labels.csv")
    assert classes_of(dataset) == ["patient"] * 12 + ["control"] * 12
    assert (dataset.simulated, dataset.display_name) == (True, "sam40 (noise)")


def test_noise_is_shown_no_published_figure():
    assert published_for(eegemo.configure("experiment=de_ccnn")) is not None
    assert published_for(eegemo.configure("experiment=de_ccnn", "dataset.noise=true")) is None


@pytest.mark.slow
def test_noise_is_never_taken_for_the_real_data(cli, tmp_path):
    test_sam40.write(tmp_path / "data/sam40/raw_data")
    for path in (tmp_path / "data/sam40/raw_data").iterdir():  # they were copies of one trial
        rng = np.random.default_rng(list(path.name.encode()))
        savemat(path, {"Data": rng.normal(0, 10, (32, 3200))})
    on_files = evaluate("real", *QUICK, "report=false")
    shown = cli("train", *QUICK, "dataset.noise=true", "save=final", "out=noise").ok().out
    assert "de + ridge on sam40 (noise)" in shown
    assert "SIMULATED" in shown
    assert "sam40 (noise)" in (tmp_path / "noise/report.html").read_text("utf-8")
    assert "Gaussian noise in the shape of SAM 40" in (tmp_path / "noise/methods.txt").read_text()

    real_features = eegemo.load_features(eegemo.configure(*QUICK))["x"]
    noise_features = eegemo.load_features(eegemo.configure(*QUICK, "dataset.noise=true"))["x"]
    assert not np.allclose(real_features, noise_features)
    table = eegemo.compare_runs(on_files, "noise")
    assert {title.partition(",")[0] for title in table["protocol"]} == {"sam40", "sam40 (noise)"}
    assert "dataset.noise" in cli("train", *QUICK, "dataset.noise=true", "out=real").refusal()
    assert "dataset.noise" in cli("train", *QUICK, "save=final", "out=noise").refusal()

    # The model has seen subject 7's noise, and not that person.
    keys = ["dataset=sam40", "dataset.subjects=[7]", "report=false"]
    shown = cli("score", "noise", *keys, "out=on_real").ok().out
    assert "trained on sam40 (noise)" in shown
    assert "LEAKY" not in shown
    assert "LEAKY" in cli("score", "noise", *keys, "dataset.noise=true", "out=on_noise").ok().out


@pytest.mark.slow
def test_noise_can_be_audited(cli, tmp_path):
    keys = [*QUICK, "dataset.noise=true", "audit.permutations=19", "report=false"]
    assert "Audit of de + ridge on sam40 (noise)" in cli("audit", *keys, "out=audit").ok().out
    assert json.loads((tmp_path / "audit/audit.json").read_text("utf-8"))["simulated"]


@pytest.mark.slow
def test_smoothed_features_of_noise_score_only_where_windows_are_shuffled(tmp_path):
    keys = ["dataset=seed_iv", "dataset.noise=true", "dataset.subjects=[1,2,3]", "report=false"]
    keys += ["feature=published", "channels=emotion8", "model=knn", "split=kfold", "split.folds=2"]
    assert balanced(evaluate(tmp_path / "windows", *keys, "split.unit=window")) > 0.95
    assert balanced(evaluate(tmp_path / "trials", *keys)) == pytest.approx(0.25, abs=0.1)
