"""`eegemo check`: the factors and the unused columns that go with the class."""

import json
import re
import shlex
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import eegemo
from eegemo.analysis.artefacts.measures import measure_artefacts
from eegemo.analysis.check.summary import read_check_summary
from eegemo.datasets.manifest import Manifest
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import plan_run
from eegemo.reporting import run_opening
from tests.analysis.test_check import eeg
from tests.analysis.test_check_advice import follow

CAP = ["Fp1", "Fp2", "F7", "F8", "Cz", "Pz", "T7", "T8"]
N_TRIALS = 8


def rated_study(blocks=False):
    """Write a study with no effect on the EEG, in which the room and the arousal go with the class.

    With `blocks`, each class has two sessions of its own. Otherwise the high trials are longer.
    """
    rng = np.random.default_rng(0)
    rows = []
    for subject in range(6):
        is_high = np.arange(N_TRIALS) < N_TRIALS / 2
        for trial, high in enumerate(is_high if blocks else rng.permutation(is_high)):
            path = f"{subject}_{trial}.npy"
            np.save(path, eeg([subject, trial], 2 if blocks else 2 + high, CAP))
            row = {"path": path, "subject": subject, "session": trial // 2 if blocks else 1}
            row |= {"valence": 2 + 6 * high, "arousal": 3 + 4 * high + rng.integers(2)}
            row |= {"room": "north" if high else "south", "hand": rng.choice(["left", "right"])}
            rows.append(row)
    pd.DataFrame(rows).to_csv("study.csv", index=False)
    keys = ["root=study.csv", "sfreq=128", f"channel_names=[{','.join(CAP)}]"]
    keys += ["target=valence", "threshold=5"]
    words = ["dataset=manifest", *(f"dataset.{key}" for key in keys)]
    return [*words, "feature=de", "model=ridge", "audit.permutations=19"]


@pytest.mark.slow
def test_unused_columns_are_pointed_out_and_the_audit_agrees(cli):
    words = [*rated_study(), "split=kfold_people", "split.folds=3", "report=false"]
    said = cli("check", *words, "out=first").ok().out
    factors = read_check_summary(Path("first")).factors
    assert "The length of the trials alone scores 100.0%" in said
    assert "“room” alone scores 100.0%" in said
    assert "“hand”" not in said and "“valence”" not in said
    assert factors.unused_columns.advice.keys == ["dataset.factors=[room]"]
    assert factors.unused_ratings.names == ["arousal"] and "no surprise" in said

    follow(cli, factors.unused_columns.advice, "out=audited")
    audit = json.loads(Path("audited/audit.json").read_text("utf-8"))
    said = cli("check", *words, "dataset.factors=[room]", "out=second").ok().out
    factors = read_check_summary(Path("second")).factors
    assert list(factors.results) == list(audit["factors"])
    for name, result in factors.results.items():
        assert result.to_dict().items() <= audit["factors"][name].items()
    lines = [line for line in said.splitlines() if line.endswith("goes with the class.")]
    assert len(lines) >= 2 and all(line in " ".join(audit["verdict"]) for line in lines)
    assert factors.unused_columns is None
    assert factors.unused_ratings.advice.keys == ["dataset.factors=[room,arousal]"]


@pytest.mark.slow
def test_a_leaky_split_is_scored_on_the_folds_of_an_audit(cli):
    words = [*rated_study(blocks=True), "split=kfold", "split.unit=trial", "split.folds=2"]
    said = cli("check", *words, "out=checked").ok().out
    factors = read_check_summary(Path("checked")).factors
    assert not factors.is_own_split and "block" in factors.protocol
    assert "leak-free folds that an audit uses" in Path("checked/report.html").read_text("utf-8")
    assert "session" in said


@pytest.mark.slow
def test_the_page_of_a_run_gives_what_its_check_found(cli):
    cli(
        "train", *rated_study(), "split=kfold_people", "split.folds=3", "report=false", "out=run"
    ).ok()
    cli("check", "run", "report=true").ok()
    page = Path("run/report.html").read_text("utf-8")
    assert "The length of the trials alone scores 100.0%" in page
    assert "length goes with its class" not in page
    assert "“room” alone scores 100.0%" in page and "dataset.factors=[room]" in page


def test_the_verdict_names_a_telling_column_that_the_audit_has_not_tested(monkeypatch):
    def headline(audited, columns):
        summary = SimpleNamespace(verdict=["None explains it."], factors=audited, avoided_leaks=[])
        factors = SimpleNamespace(unused_columns=SimpleNamespace(names=columns))
        check = SimpleNamespace(factors=factors, unlike_subjects=None)
        parts = SimpleNamespace(audit=SimpleNamespace(summary=summary), check=check)
        run = SimpleNamespace(config={"split": {"unit": "trial"}})
        return run_opening.word_opening(run, parts).headline

    others = ["asides_of_audit", "describe_unused_columns", "_describe_study", "_carriers"]
    for name in [*others, "_next_steps"]:
        monkeypatch.setattr(run_opening, name, lambda *_: [])
    assert headline(["order", "site"], ["room", "site"]) == (
        "None explains it. The check found that the column “room” goes with the class, and the "
        "audit has not tested it."
    )
    assert headline(["order"], ["room", "site"]).endswith("has not tested them.")
    assert headline(["order", "room"], ["room"]) == "None explains it."


@pytest.mark.slow
def test_the_manifest_keeps_the_further_columns_and_the_command_their_names(cli):
    words = [*rated_study(), "dataset.subjects=[0,1]", "split=loso", "report=false"]
    said = cli("check", *words, "dataset.factors=[room]", "out=checked").ok().out
    written = pd.read_csv("checked/trials.csv")
    columns = ["room", "hand", "valence", "arousal"]
    given = pd.read_csv("study.csv")[: 2 * N_TRIALS]
    pd.testing.assert_frame_equal(written[columns], given[columns], check_dtype=False)
    (command,) = re.findall(r"(?m)^  eegemo train (dataset=manifest .*trials\.csv.*)", said)
    assert list(eegemo.configure(*shlex.split(command)).dataset.factor_names()) == ["room"]


@pytest.mark.slow
def test_without_folds_the_design_is_still_described(cli):
    words = [*rated_study(), "split=kfold", "split.folds=99", "report=false"]
    said = cli("check", *words, "out=checked").ok().out
    assert "Training would stop here" in said and "length goes with its class" in said
    assert read_check_summary(Path("checked")).factors is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
def test_the_study_is_not_listed_again_for_each_recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = [*rated_study(), "dataset.subjects=[0,1]", "split=loso", "report=false"]
    n_listings = 0
    find_sources = Manifest.find_sources

    def counting(self):
        nonlocal n_listings
        n_listings += 1
        return find_sources(self)

    experiment = eegemo.configure(*words)
    planned = plan_run(experiment, experiment.windows())
    monkeypatch.setattr(Manifest, "find_sources", counting)
    assert measure_artefacts(planned, Steps(), Listener())
    assert n_listings <= 2
