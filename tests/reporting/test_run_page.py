"""The run's page, which gathers the run's check, audit and explanation."""

import html
import json
import re
import shlex
import shutil
from pathlib import Path

import pytest

import eegemo
from eegemo.analysis import shared_test
from eegemo.analysis.run_parts import read_parts
from eegemo.evaluation import cross_validation
from eegemo.reporting import run_report
from eegemo.reporting.methods import Methods
from tests.support.commands import evaluate

KEYS = [
    *["dataset.n_subjects=4", "dataset.n_trials=8", "dataset.n_channels=4", "dataset.seconds=2"],
    *["dataset.effect=3", "feature=de", "model=ridge", "split=loso", "report=false"],
]
BRIEF_AUDIT = ["audit.permutations=39", "audit.retrain=false"]
BRIEF_EXPLANATION = [*BRIEF_AUDIT, "explain.counts=[]", "explain.subjects=[]"]


@pytest.fixture(autouse=True)
def _without_the_runs_own_figures(monkeypatch):
    """They take most of the time, and tests/reporting/test_reports.py looks at them."""
    monkeypatch.setattr(run_report, "run_pictures", lambda run: [])


def page_of(folder):
    return html.unescape((Path(folder) / "report.html").read_text("utf-8"))


def verdict_of(folder):
    return page_of(folder).partition("<h2>Data</h2>")[0]


def commands_in(text):
    lines = re.findall(r'class="command">python -m eegemo\.(.*?)<', text)
    return {line.split()[0]: shlex.split(line) for line in lines}


@pytest.mark.slow
def test_each_command_that_the_page_gives_adds_its_part(cli, monkeypatch):
    tests_made = []
    permutation_test = shared_test.permutation_test

    def counted_test(*arguments):
        tests_made.append(1)
        return permutation_test(*arguments)

    monkeypatch.setattr(shared_test, "permutation_test", counted_test)
    run = evaluate("run", *KEYS)
    run_report.write_run_report(run, [])
    assert "has not been tested against chance, 50%, or against confounds" in verdict_of("run")
    commands = commands_in(verdict_of("run"))
    assert sorted(commands) == ["audit", "check", "explain"]

    cli(*commands["explain"], *BRIEF_EXPLANATION).ok()
    assert "It has not been tested against confounds" in verdict_of("run")
    cli(*commands["audit"], *BRIEF_AUDIT).ok()
    audit = json.loads(Path("run/audit/audit.json").read_text("utf-8"))
    explanation = json.loads(Path("run/explain/explain.json").read_text("utf-8"))
    assert len(tests_made) == 1 and audit["p_value"] == explanation["p_value"]
    assert audit["verdict"][0] in verdict_of("run")
    assert all(sentence.partition("\n")[0] in page_of("run") for sentence in audit["verdict"])
    assert "huffl" not in verdict_of("run")  # this run has no shuffled windows
    assert Path("run/methods.txt").read_text("utf-8").count("39 permutations") == 1

    shutil.rmtree("run/explain")
    keys = cli(*commands["explain"], "--cfg", "--package", "audit").ok().out
    assert "permutations: 39" in keys  # an explanation after the audit makes the audit's test
    cli(*commands["explain"], "explain.counts=[]", "explain.subjects=[]", "report=false").ok()
    assert len(tests_made) == 1

    Path("run/methods.txt").write_text("mine")
    shutil.move("run", "moved")
    cli("check", "moved").ok()
    page = page_of("moved")
    assert "Not done yet" not in page and "has been edited" in page
    assert Path("moved/methods.txt").read_text() == "mine"
    headings = re.findall("<h2>(.*?)</h2>", page)
    assert headings[:5] == ["Verdict", "Data", "Score", "Controls", "What carries the score"]
    links = re.findall(r'(?:src|href)="(.*?)"', page)
    assert len(links) > 2 and all(link.startswith("data:") for link in links)

    Path("moved/audit/audit.json").write_text("{")
    with pytest.warns(UserWarning, match="leaves out"):
        assert read_parts(eegemo.load_run("moved")).audit is None


@pytest.mark.slow
def test_the_verdict_on_a_leaky_run_says_that_it_is_of_another(cli):
    run = evaluate("run", *KEYS, "split=holdout", "split.unit=window")
    eegemo.audit_leakage(run, *BRIEF_AUDIT, "report=false")
    run_report.write_run_report(run, [])
    assert "is leaky, and should not be reported. So the audit made a" in verdict_of("run")
    assert "made on a leak-free one" in Path("run/methods.txt").read_text("utf-8")


@pytest.mark.slow
def test_an_audit_of_other_keys_is_not_taken_for_the_runs(cli):
    run = evaluate("run", *KEYS)
    cli("audit", *KEYS, *BRIEF_AUDIT, "model=knn", "out=run/audit").ok()
    assert read_parts(run).audit is None


@pytest.mark.slow
def test_explain_takes_the_models_that_the_run_has_saved(tmp_path, monkeypatch):
    run = evaluate(tmp_path / "run", *KEYS, "save=all")
    words = [*BRIEF_EXPLANATION, "explain.retrain=false"]
    of_keys = eegemo.explain_scores(eegemo.configure(*KEYS, *words, f"out={tmp_path / 'keys'}"))
    monkeypatch.setattr(cross_validation, "fit_fold", None)
    of_run = eegemo.explain_scores(run, *words, "report=false")
    for key in ("bands", "electrodes", "balanced_accuracy", "p_value"):
        assert of_run.results[key] == of_keys.results[key]


def test_methods_are_written_anew_until_the_user_edits_them(tmp_path):
    def write(text):
        methods = Methods(text, bibtex=f"@misc{{{text}}}\n")
        is_saved = methods.save(tmp_path)
        (tmp_path / "report.html").write_text(
            f"<p>{html.escape(text)}</p><pre>{html.escape(methods.bibtex)}</pre>", "utf-8"
        )
        return is_saved, (tmp_path / "methods.txt").read_text("utf-8")

    write("One < two.")
    assert write("First. Second.") == (True, "First. Second.\n")
    (tmp_path / "methods.txt").write_text("First.\n")  # a sentence was deleted
    assert write("Third.") == (False, "First.\n")
    assert write("Fourth.") == (False, "First.\n")
    assert "Second" in (tmp_path / "references.bib").read_text("utf-8")
