import json

import numpy as np
import pytest

import eegemo
from eegemo.analysis.noise import NoiseTwin
from eegemo.splits.design import Design
from eegemo.splits.folds import plan_folds
from tests.support.commands import QUICK, SMALL_DATA, TINY_NETWORK, balanced, evaluate
from tests.support.deap import random_deap, write_deap
from tests.support.folds import fit_folds
from tests.support.windows import make_table


@pytest.fixture(scope="module")
def noise_deap(tmp_path_factory):
    root = tmp_path_factory.mktemp("noise")
    for person in (1, 2, 3):
        write_deap(root, *random_deap(person, seconds=12), person=person)
    return f"dataset.root={root}"


@pytest.mark.slow
def test_noise_scores_perfectly_as_published_and_at_chance_with_whole_trials(noise_deap, tmp_path):
    words = ["experiment=de_ccnn", "model=svm", "model.gamma=1", noise_deap, "report=false"]
    published = evaluate(tmp_path / "a", *words)
    leak_free = evaluate(tmp_path / "b", *words, "split.unit=trial")
    assert (published.flags, leak_free.flags) == (["leaky"], [])
    assert balanced(published) > 0.97
    assert balanced(leak_free) == pytest.approx(0.5, abs=0.12)


@pytest.mark.slow
def test_overlapping_windows_leak_nothing_under_the_default_split(tmp_path):
    words = [
        "dataset.effect=0",
        "dataset.n_trials=80",
        "window.overlap=0.75",
        "dataset.n_subjects=4",
    ]
    assert balanced(evaluate(tmp_path, *QUICK, *words)) == pytest.approx(0.5, abs=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("normalize", ["train", "subject"])
def test_the_recommended_recipe_is_at_chance_on_noise(noise_deap, tmp_path, normalize):
    words = ["experiment=recommended", "dataset=deap", noise_deap, "channels=emotion8"]
    run = evaluate(tmp_path, *words, f"normalize={normalize}", "report=false")
    assert balanced(run) == pytest.approx(0.5, abs=0.07)
    assert run.results["transductive"] == (normalize == "subject")


@pytest.mark.parametrize(
    "words", [TINY_NETWORK, ["model=svm"], ["model=riemann", "feature=covariance"]]
)
def test_the_test_side_has_no_say_in_scaler_epoch_or_weights(words):
    experiment = eegemo.configure(*SMALL_DATA, *words)
    windows = experiment.windows()
    fold = plan_folds(windows.table, experiment.split, 0).folds[0]
    scalers = []

    def keep_scaler(planned, fitted):
        scalers.append(fitted.data.scaler)
        return fitted

    (honest,) = fit_folds(experiment, windows, [fold], keep_models=True, after_fit=keep_scaler)
    windows.x[fold.test] *= 1000
    windows.table.loc[fold.test, "label"] = 1 - windows.labels[fold.test]
    (spoilt,) = fit_folds(experiment, windows, [fold], keep_models=True, after_fit=keep_scaler)
    assert spoilt.chosen == honest.chosen
    np.testing.assert_equal(scalers[1].tensors, scalers[0].tensors)
    np.testing.assert_equal(spoilt.classifier.tensors(), honest.classifier.tensors())
    assert not np.allclose(spoilt.probabilities, honest.probabilities)


@pytest.mark.slow
def test_the_audit_calls_noise_leakage_and_chance(cli, noise_deap, tmp_path):
    shown = cli("audit", "dataset=deap", noise_deap, "feature=de", "model=svm", "out=a").ok().out
    found = json.loads((tmp_path / "a/audit.json").read_text("utf-8"))
    assert min(found["window_split"], found["noise_window_split"]) > 0.95
    assert max(found["sound_split"], found["noise_sound_split"]) < 0.7
    assert found["p_value"] > 0.05 and found["permutation"]["exact"]
    for words in ("is leakage", "cannot be told from chance"):
        assert words in shown and words in (tmp_path / "a/report.html").read_text("utf-8")


def audit(out, *words):
    return eegemo.audit_leakage(eegemo.configure(*QUICK, *words, f"out={out}")).results


@pytest.mark.slow
def test_the_audit_finds_real_signal_and_retrains_under_cross_validation(tmp_path):
    found = audit(
        tmp_path, "dataset.effect=3", "split=kfold", "split.folds=3", "audit.permutations=39"
    )
    assert found["p_value"] == 1 / 40
    assert found["permutation"]["retrained"] and found["permutation"]["exact"]
    assert np.mean(found["permutation"]["scores"]) == pytest.approx(0.5, abs=0.06)
    assert "beats chance" in found["verdict"][0] and "real signal" not in " ".join(found["verdict"])
    assert not {"stimulus", "order", "session", "length"}.intersection(found["confounds"])
    assert found["noise_sound_split"] < 0.7


@pytest.mark.slow
def test_a_test_too_costly_to_retrain_is_called_approximate(tmp_path):
    found = audit(tmp_path, "split=loso", "audit.minutes=1e-6")
    assert not found["permutation"]["exact"]
    assert "approximate p" in found["verdict"][0]
    assert found["same_stimulus_on_both_sides"]
    assert "no sign that the class goes with the stimulus" in found["verdict"][1]
    assert found["verdict"][-1].endswith("audit.retrain=true")


def test_labels_move_between_the_coarsest_units_that_fix_them():
    rated, rng = make_table(), np.random.default_rng(0)
    tables = {
        "trial": (rated, ["subject", "session", "trial"]),
        "stimulus": (rated.assign(label=rated["trial"] % 2), ["stimulus"]),
        "subject": (rated.assign(label=rated["subject"].astype(int) % 2), ["subject"]),
    }
    for unit, (table, columns) in tables.items():
        exchange = Design(table).exchange()
        draws = [exchange.permute(table["label"].to_numpy(), rng) for _ in range(10)]
        assert exchange.name == unit
        assert len({draw.tobytes() for draw in draws}) > 2
        for draw in draws:
            permuted = table.assign(label=draw)
            assert (permuted.groupby(columns)["label"].nunique() == 1).all()
            scope = ["label"] if unit == "subject" else ["subject", "label"]
            assert permuted.groupby(scope).size().equals(table.groupby(scope).size())


def test_the_noise_twin_keeps_shape_labels_and_spectrum_and_loses_the_coupling():
    dataset = eegemo.configure(*QUICK, "dataset.n_subjects=1", "dataset.effect=3").dataset
    twin, source = NoiseTwin.of(dataset, 0, lambda *_: None), dataset.sources()[0]
    real, noise = list(dataset.read(source)), list(twin.read(source))
    assert [(t.label, t.baseline.data.shape) for t in noise] == [
        (t.label, t.baseline.data.shape) for t in real
    ]

    def band_powers(trials):
        power = np.abs(np.fft.rfft([trial.signal.data for trial in trials])) ** 2
        return [power[..., 6 * low : 6 * high].mean() for low, high in ((3, 7), (7, 13), (30, 60))]

    assert band_powers(noise) == pytest.approx(band_powers(real), rel=0.2)
    assert np.abs(np.triu(np.corrcoef(noise[0].signal.data), 1)).max() < 0.25
