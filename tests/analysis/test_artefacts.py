"""The eye, muscle and central scores, on studies in which something was planted."""

import numpy as np
import pytest
from scipy import signal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import eegemo
from eegemo.analysis import artefacts
from eegemo.analysis.artefacts import Sites, artefact_confounds, artefact_sentences
from eegemo.data.windows import Windows
from eegemo.datasets.base import Dataset, Defaults, Source, Trial
from eegemo.electrodes.caps import directions_of
from eegemo.electrodes.channels import CHANNEL_SETS
from eegemo.evaluation.listener import Listener
from eegemo.features.base import Block, Feature, Layout
from tests.support.deap import random_deap, write_deap

CAP = ("Fp1", "Fp2", "F7", "F8", "T7", "T8", "O1", "O2", "F3", "F4", "C3", "C4", "P3", "P4")
MUSE = ("TP9", "AF7", "AF8", "TP10")


def band_noise(rng, band, shape):
    hertz = np.fft.rfftfreq(shape[-1], 1 / 128)
    noise = np.fft.irfft(
        np.fft.rfft(rng.normal(size=shape)) * (band[0] < hertz) * (hertz < band[1])
    )
    return noise / noise.std()


class Planted(Dataset):
    """Six subjects of 1/f noise, in which class b also has the `effects`."""

    name = "planted"
    effects: tuple[str, ...] = ()
    cap: tuple[str, ...] = CAP
    sfreq: int = 128
    n_trials: int = 10
    kept: tuple[float, float] | None = None  # a filter that the data set does not declare
    declared: tuple[float, float] | None = None

    def find_sources(self):
        return [Source(str(subject)) for subject in range(6)]

    def defaults(self):
        return Defaults(applied={"band": self.declared})

    def read(self, source):
        rng, n = np.random.default_rng(int(source.subject)), 3 * self.sfreq
        for number, label in enumerate(rng.permutation(self.n_trials) % 2, start=1):
            white = rng.normal(0, 5, (len(self.cap), n))
            data = signal.lfilter([1], [1, -0.8], white)
            if self.kept:
                data = 10 * band_noise(rng, self.kept, data.shape)
            for effect in self.effects if label else ():
                if effect == "muscle":  # it reaches the inner electrodes too, more faintly
                    gains = {"T7": 8, "T8": 8, "C3": 4, "TP9": 8}
                    wave = band_noise(rng, (30, 60), (n,))
                elif effect == "eyes":
                    gains = {"Fp1": 100, "Fp2": 100, "F3": 20, "F4": 20, "AF7": 100, "AF8": 100}
                    wave = np.exp(
                        -0.5 * ((np.arange(n) / self.sfreq - rng.uniform(1, 2)) / 0.1) ** 2
                    )
                else:
                    gains, wave = {"P3": 6, "F3": 6, "Fp1": 3}, band_noise(rng, (10, 18), (n,))
                data += np.outer([gains.get(name, 0) for name in self.cap], wave)
            yield Trial(eegemo.Recording(data, self.cap, self.sfreq), number, label="ab"[label])


@pytest.fixture(scope="module")
def recipe():
    keys = ["experiment=recommended", "split.folds=3", "validation=false", "save=none"]
    return eegemo.configure(*keys, "preprocess.band=[4,30]", "feature.bands=[theta,alpha,beta]")


def audited(experiment, folder, **changes):
    """The three scores, beside a model that is taken to score 95%."""
    experiment = experiment.replace(**changes)
    windows = experiment.windows()
    folds = experiment.plan(windows.table).folds
    found = artefacts.artefact_scores(experiment, windows, folds, Listener(), folder)
    return found | {"sound_split": 0.95, "chance": 0.5, "p_value": 0.001}


@pytest.mark.parametrize(
    ("effects", "conclusion"),
    [
        (["muscle"], "nothing here shows a difference in the brain beyond muscle"),
        (["eyes"], "nothing here shows a difference in the brain beyond the eyes"),
        (["brain"], "speaks for a difference in the brain"),
        (["brain", "muscle"], "both in the brain and in muscle"),
    ],
)
def test_planted_effects_are_told_apart(recipe, tmp_path, effects, conclusion):
    # The recipe's own filter removes both artefacts' bands, so they must be measured before it.
    results = audited(recipe, tmp_path, dataset=Planted(effects=effects))
    for effect, key in {"eyes": "eyes", "muscle": "muscle", "brain": "central"}.items():
        assert results[f"{key}_only"] > 0.9 if effect in effects else results[f"{key}_only"] < 0.66
    assert artefact_confounds(results) == [effect for effect in effects if effect != "brain"]
    assert conclusion in artefact_sentences(results)[-1]
    assert results["artefacts"]["central_only"]["electrodes"] == list(CAP[8:])


@pytest.mark.parametrize(
    ("model", "eyes", "p_value", "words"),
    [
        (0.9, 0.88, 0.04, "could explain all"),
        (0.9, 0.7, 0.01, "could explain a part"),
        (0.9, 0.7, 0.04, "too uncertain"),
        (0.9, 0.57, 0.002, "could explain little"),
        (0.6, 0.54, 0.002, "no sign"),
    ],
)
def test_the_verdict_says_how_much_the_eyes_could_explain(model, eyes, p_value, words):
    details = dict.fromkeys(artefacts.ARTEFACT_SCORES, {"reason": "none"})  # noqa: RUF024
    results = dict.fromkeys(details) | {"sound_split": model, "chance": 0.5, "p_value": 0.01}
    results |= {"eyes_only": eyes, "artefacts": details | {"eyes_only": {"p_value": p_value}}}
    assert words in artefact_sentences(results)[0]
    assert artefact_confounds(results) == ["eyes"] * words.startswith("could explain a")


class Gamma(Feature):
    """A plugin with a band of its own, which a logarithm would recover from a filter's residue."""

    name = "gamma"
    kind = "vector"

    def block(self, channels, sfreq, length):
        return Block(self.name, self.kind, (1, len(channels), 1))

    def compute(self, segment):
        taper = signal.get_window("blackmanharris", segment.length)
        power = np.abs(np.fft.rfft(segment.windows() * taper)) ** 2
        return np.log(power[..., 3 * 35 : 3 * 45].mean(axis=-1))[:, None, :, None]


@pytest.mark.parametrize("feature", [Gamma(), Feature.from_dict({"name": "de", "bands": "gamma"})])
def test_no_feature_finds_muscle_again_in_the_central_band(recipe, tmp_path, feature):
    dataset, feature = Planted(effects=["muscle"]), feature.resolve(has_baseline=False)
    cleaning = recipe.preprocess.replace(band=None)
    results = audited(recipe, tmp_path, dataset=dataset, feature=feature, preprocess=cleaning)
    assert results["central_only"] < 0.66


@pytest.mark.parametrize(
    ("keys", "reasons"),
    [
        ({"cap": MUSE, "effects": ["eyes", "muscle"], "n_trials": 6}, {"central": "outer ring"}),
        ({"cap": CAP[10:], "sfreq": 64}, {"eyes": "near the eyes", "muscle": "64 Hz"}),
        ({"cap": ("X1", "X2")}, dict.fromkeys(["eyes", "muscle", "central"], "positions")),
        ({"declared": (4, 30)}, {"eyes": "below 4 Hz", "muscle": "above 30 Hz"}),
        ({"kept": (5, 25)}, {"eyes": "were filtered", "muscle": "were filtered"}),
    ],
)
def test_what_cannot_be_measured_is_null_and_says_why(recipe, tmp_path, keys, reasons):
    results = audited(recipe, tmp_path, dataset=Planted(**{"n_trials": 2} | keys))
    verdict = " ".join(artefact_sentences(results))
    for kind in ("eyes", "muscle", "central"):
        assert (results[f"{kind}_only"] is None) == (kind in reasons)
        assert reasons.get(kind, "") in results["artefacts"][f"{kind}_only"].get("reason", "")
        assert reasons.get(kind, "") in verdict
    assert artefact_confounds(results) == keys.get("effects", [])


def test_a_feature_that_the_inner_electrodes_do_not_suit_gives_the_reason(recipe, tmp_path):
    dataset = Planted(cap=("F7", "F8", "Fz", "Cz"), n_trials=2)
    feature = Feature.from_dict({"name": "dasm", "bands": "alpha", "baseline": "none"})
    results = audited(recipe, tmp_path, dataset=dataset, feature=feature)
    assert results["central_only"] is None
    assert "mirrored electrodes" in results["artefacts"]["central_only"]["reason"]


@pytest.mark.filterwarnings("ignore:.*holds 12 trials")
def test_deap_is_measured_by_its_own_eog_and_emg(tmp_path):
    for subject in (1, 2, 3):
        data, ratings = random_deap(subject, n_trials=12, seconds=3)
        ratings[:, 0] = np.tile([2, 8], 6)
        data[1::2, [33, 34]] *= 3  # vEOG and zEMG
        write_deap(tmp_path / "deap", data, ratings, subject)
    keys = ["dataset=deap", f"dataset.root={tmp_path / 'deap'}", "dataset.crop_seconds=-2"]
    experiment = eegemo.configure(*keys, "feature=de", "model=ridge", "split=loso", "save=none")
    results = audited(experiment, tmp_path)
    # Its EEG was filtered at 4 Hz, so no eye measure comes from the scalp.
    assert results["artefacts"]["eyes_only"]["measures"] == ["hEOG", "vEOG"]
    assert results["eyes_only"] > 0.8 and results["muscle_only"] > 0.9


def test_a_window_is_measured_in_its_own_samples():
    seconds = np.arange(700 * 128) / 128
    amplitude = np.where(seconds < 400, 10, 40)
    data = [amplitude * np.sin(2 * np.pi * 38 * seconds) + 500 * (seconds >= 400)]
    recording = eegemo.Recording(data, ["T7"], 128, breaks=[400 * 128])
    starts = np.array([0, 299, 398, 400, 698])
    found = artefacts.window_measures(recording, Sites.of(directions_of(["T7"])), starts, 2)
    assert np.exp(found["muscle", "T7"]) == pytest.approx([50, 50, 50, 800, 800], rel=0.06)


def test_the_inner_electrodes_of_caps():
    sites = Sites.of(directions_of(CHANNEL_SETS["deap32"]))
    outer = {name for names in sites.ring.values() for name in names}
    assert outer == {*CAP[:8], "P7", "P8", "Oz", "AF3", "AF4", "PO3", "PO4"}
    assert (sorted(sites.forehead), sites.temples) == (["Fp1", "Fp2"], ["F7", "F8"])
    dense = Sites.of(directions_of([f"E{number}" for number in range(1, 129)]))
    assert {"E36", "E62", "E104"} <= set(dense.inner) and not {"E22", "E45"} & set(dense.inner)


def test_the_discriminant_is_fishers(monkeypatch):
    monkeypatch.setattr(artefacts, "_SHRINKAGE", 0)
    rng = np.random.default_rng(0)
    x, test = rng.normal(size=(2, 90, 3)) @ rng.normal(size=(3, 3))
    labellings = np.array([rng.permutation(90) < 30 for _ in range(5)], int)
    for labels, found in zip(
        labellings, artefacts.discriminate(x, labellings, test, 3), strict=True
    ):
        peer = LinearDiscriminantAnalysis(priors=[0.5, 0.5]).fit(x, labels)
        assert np.mean(found == peer.predict(test)) > 0.97


@pytest.mark.parametrize(("shift", "fewest", "most"), [(0, 0, 3), (1.5, 38, 40)])
def test_a_confound_is_named_rarely_without_an_artefact_and_nearly_always_with_one(
    recipe, monkeypatch, shift, fewest, most
):
    monkeypatch.setattr(artefacts, "_PERMUTATIONS", 99)
    rng, named = np.random.default_rng(1), 0
    trial = np.repeat(np.arange(60), 4)
    table = recipe.replace(dataset=Planted()).windows().table.iloc[trial].reset_index(drop=True)
    layout, folds = Layout((), 128, (Block("eyes", "vector", (1, 2, 1)),)), recipe.plan(table).folds
    for _ in range(40):
        # The windows of a trial are nearly alike, so a test of windows would find too much.
        x = rng.normal(size=(60, 2))[trial] + 0.3 * rng.normal(size=(240, 2))
        x[:, 0] += shift * table["label"]
        windows = Windows(x.astype(np.float32), table, layout, ("a", "b"))
        score, p_value = artefacts.score_and_test(recipe, windows, folds)
        results = {"eyes_only": score, "artefacts": {"eyes_only": {"p_value": p_value}}}
        named += len(artefact_confounds(results | {"sound_split": 0.95, "chance": 0.5}))
    assert fewest <= named <= most
