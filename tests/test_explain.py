import importlib
import json
import os
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, signal

import eegemo
from eegemo.analysis.explain import cuts
from eegemo.analysis.explain.differences import level_differences
from eegemo.analysis.explain.electrode_curve import electrode_curve
from eegemo.analysis.explain.learning_curve import learning_curve
from eegemo.analysis.explain.variants import Cut, Variants
from eegemo.core.output_folder import FolderError
from eegemo.evaluation import cross_validation, steps
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import plan_run
from eegemo.extend import Block, Dataset, Feature, Source, Trial
from eegemo.features.connectivity import logarithm_without
from eegemo.workflows import explain_and_report

CHANNELS = ("Fp1", "Fp2", "T7", "T8", "P3", "Cz")
BANDS = "feature.bands=[[4,8],[13,20],[30,45]]"
QUIET = ["window.seconds=2", "report=false", "trainer.enable_progress_bar=false"]
# The fewest that can show a score to beat chance at p = 0.025.
QUIET += ["audit.permutations=39"]
PEOPLE = ["split=kfold_people", "split.folds=3"]
# A small explanation that still has every stage, and other folds for its learning curve.
EVERY_STAGE = [
    "feature=de",
    "feature.bands=[[4,8],[13,20]]",
    "channels=[Fp1,Fp2,T7,T8]",
    "split=kfold",
    "split.folds=2",
    "split.pooled=true",
    "explain.counts=[2]",
    "explain.subjects=[1]",
    "audit.permutations=2",
]
NETWORK = ["model=dgcnn", "model.width=4", "model.hidden=4", "model.epochs=1"]


class Planted(Dataset):
    """White noise, to which one class adds a rhythm with a gain for each electrode."""

    name = "planted"
    gains: tuple[float, ...] = (0, 0, 0, 0, 10, 0)
    band: tuple[float, float] = (14, 19)
    n_subjects: int = 9
    n_trials: int = 8
    classes_shown: str = "ab"

    def find_sources(self):
        return [Source(str(number)) for number in range(self.n_subjects)]

    def read(self, source):
        rng = np.random.default_rng(int(source.subject))
        passing = signal.butter(6, self.band, "bandpass", fs=128, output="sos")
        for number, label in enumerate(rng.permutation(self.n_trials) % len(self.classes_shown)):
            rhythm = signal.sosfiltfilt(passing, rng.normal(size=1536))[512:1024]
            data = rng.normal(0, 10, (6, 512))
            if label == 1:
                data += np.outer(self.gains, rhythm / rhythm.std())
            recording = eegemo.Recording(data, CHANNELS, 128)
            yield Trial(recording, number + 1, self.classes_shown[label])


class Roughness(Feature):
    """A plugin with no bands, whose values name no electrode, and which looks P3 up by name."""

    name = "roughness"
    kind = "vector"

    def block(self, channels, sfreq, length):
        return Block(self.name, self.kind, (1, 2, 1))

    def compute(self, segment):
        power = np.log(np.diff(segment.windows()).var(axis=-1))
        return np.c_[power[:, segment.channels.index("P3")], power[:, 0]][:, None, :, None]


def planted(*words, **keys):
    experiment = eegemo.configure("model=ridge", "feature.baseline=none", *QUIET, *words)
    return experiment.replace(dataset=Planted(**keys))


def explained(experiment, folder):
    return eegemo.explain_scores(experiment.replace(out=folder)).results


def leaders(found):
    return found["bands"][0]["name"], found["electrodes"][0]["name"]


def names(rows):
    return [row["name"] for row in rows]


def claimed(rows):
    return [row for row in rows if row["ci95"] and row["ci95"][0] > 0]


def repeatable(results):
    """Return an `explain.json` without the times, and without the keys that change no result."""
    cells = [cell | {"seconds": 0} for cell in results["run"]["cells"]]
    run = results["run"] | {"cells": cells, "timings": None}
    return results | {"run": run, "config": results["config"] | {"out": None, "jobs": None}}


class Fits:
    """Records each fold that is fitted, and presses Ctrl-C in place of the fit `stop_at`."""

    def __init__(self, fit_fold):
        self.fit_fold = fit_fold
        self.folds = []
        self.stop_at = None

    def __call__(self, planned, fold, *arguments, **keywords):
        if len(self.folds) == self.stop_at:
            self.stop_at = None
            raise KeyboardInterrupt
        self.folds.append(fold)
        return self.fit_fold(planned, fold, *arguments, **keywords)


@pytest.fixture
def fits(monkeypatch):
    recorder = Fits(cross_validation.fit_fold)
    monkeypatch.setattr(cross_validation, "fit_fold", recorder)
    return recorder


@pytest.mark.parametrize("shrinkage", [1e-3, 0.03])
def test_the_quick_logarithm_without_a_row_agrees_with_the_plain_one(shrinkage):
    rng = np.random.default_rng(0)
    mixed = rng.normal(size=(12, 9)) * np.geomspace(0.1, 30, 12)[:, None]
    matrix = mixed @ mixed.T
    matrix += shrinkage * matrix.trace() / 12 * np.eye(12)
    spectrum = [each.astype(np.float32) for each in np.linalg.eigh(matrix)]
    for row in (0, 5, 11):
        values, vectors = linalg.eigh(np.delete(np.delete(matrix, row, 0), row, 1))
        exact = vectors * np.log(values) @ vectors.T
        np.testing.assert_allclose(logarithm_without(*spectrum, row), exact, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "feature",
    [
        "log_covariance",
        "covariance",
        "de",
        "de feature.layout=channels",
        "plv",
        "raw",
        "dasm",
        "te_hog",
        "fusion",
    ],
)
@pytest.mark.filterwarnings("ignore:Bad electrodes")  # the loud one is what must leave no trace
def test_a_cut_gives_the_feature_of_a_recording_that_never_had_the_electrode(feature):
    words = f"feature={feature}".split()
    experiment = planted(*words, n_subjects=2, n_trials=2, gains=(0, 0, 0, 300, 0, 0))
    variants = Variants(experiment, experiment.windows())
    kept = (0, 1, 2, 4, 5)
    real = experiment.replace(channels=tuple(CHANNELS[row] for row in kept)).windows()
    # Without one electrode, te_hog keeps its whole shape, and so differs from the real one.
    purposes = ["montage"] if feature == "te_hog" else ["montage", "without"]
    for purpose in purposes:
        (variant,) = variants.of([Cut(purpose, kept)])
        found = variant.windows.x[:, variant.windows.layout.distinct()]
        np.testing.assert_allclose(found, real.x[:, real.layout.distinct()], atol=1e-3)


def test_a_planted_band_and_electrode_come_first_even_when_all_score_100(tmp_path):
    experiment = planted("feature=log_covariance", BANDS, *PEOPLE, gains=(0, 0, 15, 0, 30, 15))
    found = explained(experiment, tmp_path)
    assert leaders(found) == ("13-20", "P3")
    for row in found["electrodes"][:3]:
        assert row["alone"]["balanced_accuracy"] == pytest.approx(1)
        assert row["lost"]["balanced_accuracy"] == pytest.approx(0)
    assert sorted(names(claimed(found["electrodes"]))) == ["Cz", "P3", "T7"]
    assert found["channels"] == ["P3"] and not found["cautions"]
    assert names(found["channel_sets"]) == ["emotion4"]
    run = eegemo.evaluate(experiment.replace(channels="emotion4", out=tmp_path / "run"))
    score = run.results["metrics"]["balanced_accuracy"]["mean"]
    assert found["channel_sets"][0]["balanced_accuracy"] == pytest.approx(score)
    links = [link for link in found["links"][0]["strongest"] if link["certain"]]
    assert {link["plane"] for link in links} == {"13–20 Hz"}
    assert {link["from"] + link["to"] for link in links} == {"T7P3", "T7Cz", "P3Cz"}


@pytest.mark.slow
def test_with_no_effect_it_says_so_first_and_claims_nothing(tmp_path):
    found = explained(planted("feature=de", BANDS, *PEOPLE, gains=(0,) * 6), tmp_path)
    assert found["at_chance"] and "cannot be told from chance" in found["cautions"][0]
    assert not claimed(found["bands"] + found["electrodes"])
    assert not np.any(found["differences"]["certain"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "gains", "band"),
    [("eyes", (10, 10, 0, 0, 0, 0), (4, 7)), ("muscle", (0, 0, 10, 10, 0, 0), (31, 44))],
)
def test_it_warns_of_eyes_and_muscle(tmp_path, kind, gains, band):
    words = ["feature=de", BANDS, *PEOPLE, "explain.counts=[]"]
    found = explained(planted(*words, gains=gains, band=band), tmp_path)
    assert found["looks_like"] == [kind] and kind.removesuffix("s") in found["cautions"][0]


@pytest.mark.slow
def test_a_network_is_explained_without_retraining(tmp_path, fits):
    words = ["feature=de", BANDS, "feature.layout=channels", "model=ccnn", "model.hidden=16"]
    words += ["model.epochs=4", "model.batch_size=8", "split=holdout", "split.pooled=true"]
    found = explained(planted(*words, "explain.counts=[]", n_subjects=2, n_trials=24), tmp_path)
    assert leaders(found) == ("13-20", "P3")
    assert len(fits.folds) == 1 and not found["method"]["retrained"]


@pytest.mark.slow
def test_a_plugin_with_no_bands_or_electrodes_is_explained_through_the_signal(tmp_path):
    experiment = planted(
        "feature=de", *PEOPLE, "explain.counts=[1]", "explain.subjects=[]", n_subjects=6
    )
    found = explained(experiment.replace(feature=Roughness(baseline="none")), tmp_path)
    assert leaders(found) == ("13-20", "P3")
    assert names(claimed(found["electrodes"])) == found["channels"] == ["P3"]
    assert found["method"]["bands"] == "filtered"


@pytest.mark.slow
def test_permuting_the_test_labels_changes_no_choice_of_electrodes():
    experiment = planted(
        "feature=de", "split=holdout", "split.unit=subject", gains=(1, 0, 2, 0, 2, 1)
    )
    planned = plan_run(experiment, experiment.windows())
    windows = planned.windows
    (fold,) = planned.folds

    def choices(rows):
        labels = windows.labels.copy()
        labels[rows] = np.random.default_rng(0).permutation(labels[rows])
        permuted = replace(windows, table=windows.table.assign(label=labels))
        whole = [np.full((len(fold.test), 2), 0.5)]
        variants = Variants(experiment, permuted)
        curve = electrode_curve(
            planned.with_windows(permuted), variants, whole, Steps(), Listener()
        )
        return curve.channels, curve.selection, [point.channels for point in curve.points]

    assert choices(fold.test) == choices([]) != choices(fold.train)


@pytest.mark.slow
@pytest.mark.parametrize("split", ["kfold_people", "holdout"])
def test_the_learning_curve_keeps_its_test_subjects(split, fits):
    experiment = planted("feature=de", f"split={split}", n_subjects=6)
    planned = plan_run(experiment, experiment.windows())
    whole = [np.full((len(fold.test), 2), 0.5) for fold in planned.folds]
    curve = learning_curve(planned, whole, Steps(), None, Listener())
    assert [point.subjects for point in curve.points] == [1, 2, 4, 5]

    subjects = planned.windows.table["subject"].to_numpy()
    seen = {}
    for fold in fits.folds:
        assert not set(subjects[fold.train]) & set(subjects[fold.test])
        seen.setdefault(len(set(subjects[fold.train])), set()).add(tuple(fold.test))
    assert seen[1] == seen[2] == seen[4] and len(seen[1]) == 6


@pytest.mark.slow
def test_class_differences_are_cohens_d_against_the_other_classes():
    experiment = planted(
        "feature=de", BANDS, "feature.layout=channels", n_trials=9, classes_shown="abc"
    )
    windows = experiment.windows()
    planned = plan_run(experiment, windows)
    found = level_differences(planned, Variants(experiment, windows)).to_dict()
    table = windows.table.assign(x=windows.x.reshape(-1, 3, 6)[:, 1, 4])
    means = table.groupby("label")["x"].mean()
    spread = np.sqrt(table.groupby(["subject", "label"])["x"].var(ddof=0).mean())
    assert found["contrasts"][1] == "b − the others"
    assert found["d"][1][1][4] == pytest.approx(
        (means[1] - means[[0, 2]].mean()) / spread, abs=2e-3
    )
    assert found["certain"][1][1] == [name == "P3" for name in CHANNELS]


@pytest.mark.slow
def test_the_command_writes_its_page_and_knows_its_folder(cli, tmp_path):
    words = ["dataset.n_subjects=3", "dataset.n_trials=8", "dataset.n_channels=4"]
    words += ["dataset.seconds=6", "feature=plv", "model=knn", "audit.permutations=39"]
    shown = cli("explain", *words, "out=a").ok().out
    found = json.loads((tmp_path / "a/explain.json").read_text("utf-8"))
    assert found["format"] == 1 and found["method"]["alone_has_links"]
    assert {"name", "importance", "ci95"} <= found["electrodes"][0].keys()
    assert {"subjects", "balanced_accuracy"} <= found["learning_curve"][0].keys()
    page = (tmp_path / "a/report.html").read_text("utf-8")
    assert "band_power.csv" in page and "band_power.csv" in shown
    assert "SIMULATED" in shown and (tmp_path / "a/figures/links.svg").is_file()
    assert "already holds" in cli("explain", *words, "out=a", "report=false").ok().err
    assert "Choose a new folder" in cli("explain", *words, "seed=1", "out=a").refusal()


@pytest.mark.slow
@pytest.mark.parametrize("model", [["model=svm"], NETWORK], ids=["svm", "network"])
def test_two_jobs_give_what_one_does(tmp_path, fits, model):
    experiment = planted(*EVERY_STAGE, *model, n_subjects=3)
    with_one_job = explained(experiment, tmp_path / "one")
    n_fits = len(fits.folds)
    with_two_jobs = explained(experiment.replace(jobs=2), tmp_path / "two")
    assert repeatable(with_two_jobs) == repeatable(with_one_job)
    assert len(fits.folds) - n_fits < n_fits / 2  # the workers did the others


@pytest.mark.slow
@pytest.mark.parametrize("model", [["model=svm"], NETWORK], ids=["svm", "network"])
def test_an_interrupted_explanation_resumes_to_the_same_result(tmp_path, fits, monkeypatch, model):
    # Each fold is a group of its own, so the first group's model is dropped along the way.
    monkeypatch.setattr(cuts, "_MAX_NETWORKS_IN_GROUP", 1)
    monkeypatch.setattr(cuts, "_MAX_GROUP_TRAINING_BYTES", 1)
    experiment = planted(*EVERY_STAGE, *model, n_subjects=3)
    expected = explained(experiment, tmp_path / "whole")
    n_fits = len(fits.folds)

    # The first three attempts stop when they have kept five more steps, and the fourth at a fit.
    run_step = steps._run_step
    attempt_steps = []

    def stop_at_sixth_step(work, step):
        attempt_steps.append(step)
        if len(attempt_steps) == 6:
            attempt_steps.clear()
            raise KeyboardInterrupt
        return run_step(work, step)

    fits.folds.clear()
    out = tmp_path / "resumed"
    with monkeypatch.context() as patch:
        patch.setattr(steps, "_run_step", stop_at_sixth_step)
        for _ in range(3):
            with pytest.raises(KeyboardInterrupt):
                explained(experiment, out)
    fits.stop_at = n_fits - 3  # the first of the last step's three folds
    with pytest.raises(KeyboardInterrupt):
        explained(experiment, out)
    with pytest.raises(FolderError, match=r"explain.counts was \[2\], now \[1\]"):
        explained(experiment.replace(explain={"counts": [1]}), out)

    assert repeatable(explained(experiment, out)) == repeatable(expected)
    assert len(fits.folds) == n_fits  # no fit was repeated
    assert not list(out.rglob("*.safetensors"))


@pytest.mark.slow
def test_a_second_explanation_in_a_folder_in_use_is_refused(tmp_path):
    experiment = planted(*EVERY_STAGE, f"out={tmp_path}", n_subjects=3)
    refusals = []

    class StartsAnother(Listener):
        def on_stage(self, title):
            with pytest.raises(FolderError, match="Another run is writing"):
                eegemo.explain_scores(experiment)
            refusals.append(title)

    assert explain_and_report(experiment, StartsAnother()).results["findings"]
    assert len(refusals) == 4


@pytest.mark.slow
def test_a_full_disk_is_not_taken_for_a_fault_of_the_model(tmp_path, monkeypatch):
    def fail_to_write(*arguments, **options):
        raise FolderError("The disk is full.")

    monkeypatch.setattr(steps, "write_tensors", fail_to_write)
    with pytest.raises(FolderError, match="disk is full"):
        explained(planted(*EVERY_STAGE, n_subjects=3), tmp_path)


def as_release_0_3_left_it(folder):
    """Give a finished explanation that release's form of code digest, and no hidden files."""
    results = json.loads((folder / "explain.json").read_text("utf-8"))
    results["digest"] = results["run"]["data_digest"] + "v0x3x0py311-" + "0" * 32
    for later_key in ("subtract_baseline", "allow_filtered_bands"):
        del results["config"]["preprocess"][later_key]
    for later_key in ("p_value", "permutation", "faulty_electrodes", "advice"):
        del results[later_key]
    del results["selection"]["count"]
    (folder / "band_power.csv").unlink()
    (folder / "explain.json").write_text(json.dumps(results), "utf-8")
    for hidden_file in folder.glob(".*"):
        hidden_file.unlink()
    return results


@pytest.mark.slow
def test_an_earlier_releases_explanation_is_shown_only_for_its_own_keys_and_data(
    tmp_path, fits, monkeypatch
):
    experiment = planted(*EVERY_STAGE, n_subjects=3)
    explained(experiment, tmp_path)
    stored = as_release_0_3_left_it(tmp_path)
    fits.folds.clear()
    with pytest.raises(FolderError, match="other keys, data or code"):
        explained(experiment.replace(seed=1), tmp_path)
    reopened = experiment.replace(report=True, audit={"permutations": 5})
    assert explained(reopened, tmp_path) == stored and not fits.folds
    assert (tmp_path / "band_power.csv").is_file() and (tmp_path / "report.html").is_file()

    monkeypatch.setattr("eegemo.data.windows.Windows.digest", lambda windows: "0" * 40)
    with pytest.raises(FolderError, match="other keys, data or code"):
        explained(experiment, tmp_path)


@pytest.mark.slow
def test_an_explanation_of_a_users_model_that_has_changed_is_refused(tmp_path, monkeypatch):
    source = tmp_path / "explained_model.py"
    code = "from sklearn.naive_bayes import GaussianNB\ndef make():\n    return GaussianNB({})\n"
    source.write_text(code.format(""))
    monkeypatch.syspath_prepend(tmp_path)
    words = ["model=sklearn", "model.estimator._target_=explained_model.make"]
    experiment = planted(*EVERY_STAGE, *words, n_subjects=3)
    out = tmp_path / "out"
    explained(experiment, out)

    source.write_text(code.format("var_smoothing=0.1"))
    importlib.reload(importlib.import_module("explained_model"))
    with pytest.raises(FolderError, match="other keys, data or code"):
        explained(experiment, out)

    # Another version's digest cannot be compared, so the file's time decides.
    as_release_0_3_left_it(out)
    with pytest.warns(eegemo.DataWarning, match="If you have edited it"):
        explained(experiment, out)
    later = (out / "explain.json").stat().st_mtime + 1
    os.utime(source, (later, later))
    with pytest.raises(FolderError, match="other keys, data or code"):
        explained(experiment, out)
