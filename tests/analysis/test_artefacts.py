"""The eye, muscle and central scores, on studies in which something was planted."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import eegemo
from eegemo.analysis.artefacts import Sites, central
from eegemo.analysis.artefacts.band_powers import window_measures
from eegemo.analysis.audit_summary import AuditResults
from eegemo.analysis.controls import run_controls
from eegemo.analysis.factors import discriminant
from eegemo.analysis.factors.judging import confounds_among
from eegemo.analysis.factors.known import measured_factor
from eegemo.analysis.factors.scoring import rows_tested_in, score_factors
from eegemo.core.atomic import WriteError
from eegemo.core.output_folder import RUN, FolderError, OutputFolder
from eegemo.datasets.base import Dataset, Defaults, Source, Trial
from eegemo.electrodes.caps import directions_of
from eegemo.electrodes.channels import CHANNEL_SETS
from eegemo.evaluation import cross_validation
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.steps import Steps
from eegemo.evaluation.workers import WorkerError
from eegemo.experiment.planning import plan_run
from eegemo.features.base import Block, Feature
from eegemo.reporting import verdict
from eegemo.reporting.factor_wording import factor_sentences
from tests.support.deap import random_deap, write_deap
from tests.support.windows import make_table, training_set

CAP = ("Fp1", "Fp2", "F7", "F8", "T7", "T8", "O1", "O2", "F3", "F4", "C3", "C4", "P3", "P4")
MUSE = ("TP9", "AF7", "AF8", "TP10")


def band_noise(rng, band, shape):
    hertz = np.fft.rfftfreq(shape[-1], 1 / 128)
    in_band = (band[0] < hertz) & (hertz < band[1])
    noise = np.fft.irfft(np.fft.rfft(rng.normal(size=shape)) * in_band)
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
        rng = np.random.default_rng(int(source.subject))
        for number, label in enumerate(rng.permutation(self.n_trials) % 2, start=1):
            white = rng.normal(0, 5, (len(self.cap), 3 * self.sfreq))
            data = signal.lfilter([1], [1, -0.8], white)
            if self.kept:
                data = 10 * band_noise(rng, self.kept, data.shape)
            if label == 1:
                for effect in self.effects:
                    data += self.trace_of(effect, rng)
            yield Trial(eegemo.Recording(data, self.cap, self.sfreq), number, label="ab"[label])

    def trace_of(self, effect, rng):
        seconds = np.arange(3 * self.sfreq) / self.sfreq
        if effect == "muscle":  # it reaches the inner electrodes too, more faintly
            gains = {"T7": 8, "T8": 8, "C3": 4, "TP9": 8}
            wave = band_noise(rng, (30, 60), seconds.shape)
        elif effect == "eyes":
            gains = {"Fp1": 100, "Fp2": 100, "F3": 20, "F4": 20, "AF7": 100, "AF8": 100}
            wave = np.exp(-0.5 * ((seconds - rng.uniform(1, 2)) / 0.1) ** 2)
        else:
            gains = {"P3": 6, "F3": 6, "Fp1": 3}
            wave = band_noise(rng, (10, 18), seconds.shape)
        return np.outer([gains.get(name, 0) for name in self.cap], wave)


@pytest.fixture(scope="module")
def recipe():
    keys = ["experiment=recommended", "split.folds=3", "validation=false", "save=none"]
    return eegemo.configure(*keys, "preprocess.band=[4,30]", "feature.bands=[theta,alpha,beta]")


def audited(experiment, folder, **changes):
    """The controls of a run, beside a model that is taken to answer every window rightly."""
    experiment = experiment.replace(**changes)
    planned = plan_run(experiment, experiment.windows())
    answers = planned.windows.labels[rows_tested_in(planned)]
    return run_controls(planned, answers, 0.5, 0.001, folder, Steps(), Listener())


def central_sentence(controls):
    results = AuditResults.model_construct(**controls.stored_keys(), p_value=0.001)
    (sentence,) = verdict._central_sentences(results)
    return sentence


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effects", "conclusion"),
    [
        (["muscle"], "nothing here shows a difference in the brain beyond muscle activity"),
        (["eyes"], "nothing here shows a difference in the brain beyond eye activity"),
        (["brain"], "speaks for a difference in the brain"),
        (["brain", "muscle"], "both in the brain and in muscle"),
    ],
)
def test_planted_effects_are_told_apart(recipe, tmp_path, effects, conclusion):
    # The recipe's own filter removes both artefacts' bands, so they must be measured before it.
    results = audited(recipe, tmp_path, dataset=Planted(effects=effects))
    scores = {**results.factors, "brain": results.central}
    for effect in ("eyes", "muscle", "brain"):
        artefact = scores[effect]
        if effect in effects:
            assert artefact.score > 0.9
        else:
            assert artefact.score < 0.66
    assert confounds_among(results.factors) == [effect for effect in effects if effect != "brain"]
    assert conclusion in central_sentence(results)
    assert results.central.details.electrodes == list(CAP[8:])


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


@pytest.mark.slow
@pytest.mark.parametrize("feature", [Gamma(), Feature.from_dict({"name": "de", "bands": "gamma"})])
def test_no_feature_finds_muscle_again_in_the_central_band(recipe, tmp_path, feature):
    dataset = Planted(effects=["muscle"])
    feature = feature.resolve(has_baseline=False)
    cleaning = recipe.preprocess.replace(band=None)
    results = audited(recipe, tmp_path, dataset=dataset, feature=feature, preprocess=cleaning)
    assert results.central.score < 0.66


@pytest.mark.slow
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
    text = " ".join([*factor_sentences(results.factors), central_sentence(results)])
    stored = results.stored_keys()
    for kind in ("eyes", "muscle", "central"):
        assert (stored[f"{kind}_only"] is None) == (kind in reasons)
        assert reasons.get(kind, "") in (stored["artefacts"][f"{kind}_only"].reason or "")
        assert reasons.get(kind, "") in text
    assert confounds_among(results.factors) == keys.get("effects", [])


@pytest.mark.slow
def test_a_feature_that_the_inner_electrodes_do_not_suit_gives_the_reason(recipe, tmp_path):
    dataset = Planted(cap=("F7", "F8", "Fz", "Cz"), n_trials=2)
    feature = Feature.from_dict({"name": "dasm", "bands": "alpha", "baseline": "none"})
    results = audited(recipe, tmp_path, dataset=dataset, feature=feature)
    assert results.central.score is None
    assert "mirrored electrodes" in results.central.details.reason


@pytest.fixture
def score_central(recipe, tmp_path):
    """Scores the inner electrodes of a small study, in the folder `central`."""
    experiment = recipe.replace(dataset=Planted(n_trials=2))
    planned = plan_run(experiment, experiment.windows())
    return lambda: central.score_central(planned, {}, tmp_path / "central", Steps(), Listener())


def fail_to_fit(monkeypatch, error):
    def fit_fold(*arguments):
        raise error

    monkeypatch.setattr(cross_validation, "fit_fold", fit_fold)


def test_a_central_run_that_fails_removes_only_a_folder_that_it_made(
    score_central, tmp_path, monkeypatch
):
    fail_to_fit(monkeypatch, RuntimeError("Too few electrodes. Add some."))
    assert score_central().details.reason.endswith("(Too few electrodes)")
    assert not (tmp_path / "central").exists()

    with OutputFolder(tmp_path / "central", RUN).claim() as folder:
        (folder / "cells").mkdir()  # as every run does first
        (folder / "notes.txt").touch()
    assert score_central().score is None
    assert (folder / "notes.txt").exists()


def test_a_central_folder_that_is_anothers_is_refused_and_kept(score_central, tmp_path):
    with OutputFolder(tmp_path / "central", RUN).claim() as folder:
        (folder / "cells").mkdir()  # as every run does first
        (folder / "notes.txt").touch()
        with pytest.raises(FolderError, match="Another run is writing"):
            score_central()
    (folder / "cells").rmdir()
    with pytest.raises(FolderError, match="holds other files"):
        score_central()
    assert (folder / "notes.txt").exists()


@pytest.mark.parametrize("error", [WorkerError, WriteError, OSError, MemoryError])
def test_a_fault_of_the_machine_is_not_blamed_on_the_inner_electrodes(
    score_central, monkeypatch, error
):
    fail_to_fit(monkeypatch, error("It broke."))
    with pytest.raises(error):
        score_central()


@pytest.mark.slow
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
    assert results.measures["eyes"] == ["hEOG", "vEOG"]
    assert results.factors["eyes"].score > 0.8 and results.factors["muscle"].score > 0.9


def test_a_window_is_measured_in_its_own_samples():
    seconds = np.arange(700 * 128) / 128
    amplitude = np.where(seconds < 400, 10, 40)
    data = [amplitude * np.sin(2 * np.pi * 38 * seconds) + 500 * (seconds >= 400)]
    recording = eegemo.Recording(data, ["T7"], 128, breaks=[400 * 128])
    starts = np.array([0, 299, 398, 400, 698])
    found = window_measures(recording, Sites.of(directions_of(["T7"])), starts, 2)
    assert np.exp(found["muscle", "T7"]) == pytest.approx([50, 50, 50, 800, 800], rel=0.06)


def test_the_inner_electrodes_of_caps():
    sites = Sites.of(directions_of(CHANNEL_SETS["deap32"]))
    outer = set().union(*sites.ring.values())
    assert outer == {*CAP[:8], "P7", "P8", "Oz", "AF3", "AF4", "PO3", "PO4"}
    assert (sorted(sites.forehead), sites.temples) == (["Fp1", "Fp2"], ["F7", "F8"])
    dense = Sites.of(directions_of([f"E{number}" for number in range(1, 129)]))
    assert {"E36", "E62", "E104"} <= set(dense.inner) and not {"E22", "E45"} & set(dense.inner)


def test_the_discriminant_is_fishers(monkeypatch):
    monkeypatch.setattr(discriminant, "_SHRINKAGE", 0)
    rng = np.random.default_rng(0)
    x, test = rng.normal(size=(2, 90, 3)) @ rng.normal(size=(3, 3))
    labellings = np.array([rng.permutation(90) < 30 for _ in range(5)], int)
    model = discriminant.Discriminant()
    data = training_set(x, make_table(people=1, sessions=1, trials=90, windows=1))
    refit = model.refitter(data, np.arange(90), test)
    for labels, predicted in zip(labellings, refit(labellings), strict=True):
        peer = LinearDiscriminantAnalysis(priors=[0.5, 0.5]).fit(x, labels)
        assert np.mean(predicted == peer.predict(test)) > 0.97
        probabilities = model.predict_vectors(test, model.fit_vectors(data.x, labels, {}))
        assert np.array_equal(predicted, probabilities.argmax(axis=1))


@pytest.mark.slow
@pytest.mark.parametrize(("shift", "fewest", "most"), [(0, 0, 5), (1.5, 38, 40)])
def test_the_eyes_go_with_the_class_rarely_without_an_artefact_and_nearly_always_with_one(
    recipe, shift, fewest, most
):
    rng = np.random.default_rng(1)
    trial = np.repeat(np.arange(60), 4)
    windows = recipe.replace(dataset=Planted()).windows()
    table = windows.table.iloc[trial].reset_index(drop=True)
    planned = plan_run(recipe, replace(windows, x=windows.x[trial], table=table))
    named = 0
    for _ in range(40):
        # The windows of a trial are nearly alike, so a test of windows would find too much.
        x = rng.normal(size=(60, 2))[trial] + 0.3 * rng.normal(size=(240, 2))
        x[:, 0] += shift * table["label"]
        named += score_factors(planned, [measured_factor("eyes", x)])["eyes"].goes_with_class
    assert fewest <= named <= most
