"""The advice of `eegemo check`: each command runs on the study, and does something new."""

import shlex
from pathlib import Path

import numpy as np
import pytest

from eegemo.analysis.check.summary import read_check_summary
from eegemo.experiment.advice import COMMAND_IN_TEXT
from tests.analysis.test_check import CAP, eeg

MUSE = ["TP9", "AF7", "AF8", "TP10"]


def faulty_study(channels=CAP, n_subjects=2):
    """Write a study with hum and a dead electrode, and return its keys."""
    Path("data").mkdir()
    hum = 30 * np.sin(2 * np.pi * 50 * np.arange(3 * 128) / 128)
    for subject in range(n_subjects):
        for trial, label in enumerate("abbaab", 1):
            data = eeg([subject, trial], 3, channels) + hum
            data[len(channels) // 2] = 0
            np.save(f"data/p{subject}_{trial}_{label}.npy", data)
    keys = ["root=data", "pattern={subject}_{trial}_{label}.npy", "sfreq=128"]
    keys.append(f"channel_names=[{','.join(channels)}]")
    words = ["dataset=folder", *(f"dataset.{key}" for key in keys)]
    return [*words, "feature=de", "model=ridge", "split=loso", "report=false"]


def follow(cli, advice, *more_words):
    _, _, module, *words = shlex.split(advice.line)
    return cli(module.removeprefix("eegemo."), *words, *more_words).ok()


@pytest.mark.slow
def test_cleaning_is_advised_only_where_it_is_off(cli):
    words = [*faulty_study(), "preprocess.band=null"]
    said = cli("check", *words, "out=first").ok().out
    advice = read_check_summary(Path("first")).cleaning_advice
    assert advice.keys == ["preprocess.repair=true", "preprocess.mains=50"]
    assert advice.line in COMMAND_IN_TEXT.findall(said)
    follow(cli, advice)

    said = cli("check", *words, *advice.keys, "out=second").ok().out
    findings = said.partition("trials.csv")[0]  # the manifest's command repeats the typed keys
    assert "preprocess." not in findings
    assert "Training interpolates" in findings and "preprocessing removes it" in findings


@pytest.mark.slow
def test_nothing_is_advised_that_would_not_help(cli):
    words = faulty_study(MUSE)
    said = cli("check", *words, "preprocess.band=[1,45]", "out=checked").ok().out
    assert "None of them can be interpolated" in said and "preprocessing removes it" in said
    assert "Subject p0 is worth excluding" in said and "Subject p1 is worth excluding" in said
    # With both left out, no subject would remain.
    assert "preprocess.repair" not in said and "dataset.exclude" not in said


@pytest.mark.slow
def test_leaving_out_an_unreadable_subject_lets_training_run(cli):
    words = faulty_study()
    Path("data/p9_1_a.npy").write_bytes(b"no array")
    assert "Training would stop here" in cli("check", *words, "out=checked").ok().out
    advice = read_check_summary(Path("checked")).exclusion_advice
    assert advice.keys == ["dataset.exclude=[p9]"]
    follow(cli, advice)
