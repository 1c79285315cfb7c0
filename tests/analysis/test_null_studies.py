"""Studies with nothing to find: a seeded part of the benchmark, and the audit's verdict on some."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import eegemo
from benchmarks.null_studies import experiment_for, simulate, study
from eegemo.analysis.permutation import permutation_test
from eegemo.experiment.planning import PlannedRun


@pytest.mark.slow
def test_designs_that_misled_are_now_right():
    cases = [
        ("A block for each class", "holdout of subjects"),
        ("Clips rated almost alike", "kfold of stimuli, pooled"),
        ("A day for each class", "holdout, pooled"),
    ]
    outcomes = []
    for design, split in cases:
        for seed in range(15):
            experiment = experiment_for(design, seed, split, model="knn")
            outcomes.append(study(experiment, simulate(design, seed)))
    found = pd.DataFrame(outcomes)
    assert (found["outcome"] == "scored").all()
    assert found["rejects"].sum() <= stats.binom.ppf(0.99, len(found), 0.05)
    assert (~found["covers"]).sum() <= stats.binom.ppf(0.99, len(found), 0.05)


@pytest.mark.slow
def test_a_real_effect_is_found_and_not_flagged():
    for design in ("Random order", "A day for each class"):
        found = study(experiment_for(design, 0, "kfold_people"), simulate(design, 0, effect=1.2))
        assert found["outcome"] == "scored" and found["rejects"] and found["beats"]


@pytest.mark.parametrize(
    ("split", "changes", "why"),
    [
        ("loso", {"stimulus": lambda rows: rows["label"].astype(str)}, "design"),  # a clip a class
        ("kfold", {}, "design"),  # each subject's model can only swap two names
        ("kfold of trials, pooled", {}, "time"),
    ],
)
def test_p_is_one_where_nothing_can_be_exchanged(split, changes, why):
    windows = simulate("A block for each class", 0)
    for column, change in changes.items():
        windows.table[column] = change(windows.table)
    experiment = experiment_for("", 0, split, model="model=knn audit.minutes=3")
    planned = PlannedRun.of(experiment, windows, experiment.plan(windows.table))
    test = permutation_test(planned, windows.labels, training_seconds=np.inf)
    assert (test.p_value, test.details.untestable) == (1, why)


def audit(out, trials, *words):
    keys = ["model=ridge", "split=kfold_pooled", "split.folds=3", "audit.permutations=19"]
    chosen = eegemo.configure(*keys, "report=false", *words, f"out={out}", data=trials)
    return eegemo.audit_leakage(chosen).results


def test_the_audit_keeps_days_whole_and_names_them(tmp_path):
    rng = np.random.default_rng(0)
    labels = np.tile(np.repeat(["happy", "sad"], 4), 6)
    gains = rng.lognormal(2, 0.4, (12, 4, 1)).repeat(4, axis=0)
    facts = {"subject": np.arange(6).repeat(8), "session": labels, "sfreq": 128}
    signal = gains * rng.normal(size=(48, 4, 256))
    trials = eegemo.Trials(signal, labels, channels=["C3", "C4", "P3", "P4"], **facts)
    with pytest.warns(eegemo.DataWarning, match="leaky"):
        found = audit(tmp_path, trials, "feature=de")
    assert "whole subjects" in found["sound_protocol"] and found["confounds"] == ["session"]
    assert found["permutation"]["unit"] == "session" and found["avoided_leaks"] == ["session"]
    assert "cannot be told from chance" in found["verdict"][0]


@pytest.mark.slow
def test_noise_that_beats_chance_leads_the_verdict(tmp_path):
    rng = np.random.default_rng(0)
    labels = np.tile(["failed", "passed"], 24)
    signal = [10 * rng.normal(size=(4, 1024 if name == "failed" else 256)) for name in labels]
    facts = {"subject": np.arange(4).repeat(12), "sfreq": 128}
    trials = eegemo.Trials(signal, labels, channels=["C3", "C4", "P3", "P4"], **facts)
    with pytest.warns(eegemo.DataWarning, match="length goes with its class"):
        found = audit(tmp_path, trials, "feature=plv", "window.seconds=trial")
    assert found["length_only"] == 1 and "length" in found["confounds"]
    assert found["verdict"][0].startswith("Pure noise scores") and "length" in found["verdict"][0]
