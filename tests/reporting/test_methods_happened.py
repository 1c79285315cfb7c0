"""The methods paragraph says what happened to a study, and not what its keys asked for."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import eegemo
from eegemo.analysis.audit_summary import AuditResults
from eegemo.analysis.merging import merge_runs
from eegemo.reporting import run_report
from eegemo.reporting.caveats import caveats
from eegemo.reporting.methods import describe_methods
from eegemo.reporting.methods_audit import audit_sentences
from tests.support.commands import QUICK, ROOT, TINY_NETWORK, evaluate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::eegemo.DataWarning")]
RATE = 128
HEADBAND = ["TP9", "AF7", "AF8", "TP10"]
CAP = [*HEADBAND, "Fz", "Cz", "Pz", "C3", "C4", "O1"]


def paragraph(run):
    return describe_methods(run.full_config, run.summary).text


def write_study(folder, channels):
    """Five subjects with four trials of 4 s. Subject 5's AF7 is dead, and one of 1's is short."""
    rng = np.random.default_rng(0)
    for subject in range(1, 6):
        for trial in range(1, 5):
            n_samples = RATE // 2 if (subject, trial) == (1, 4) else 4 * RATE
            data = rng.normal(0, 10, n_samples) + rng.normal(0, 5, (len(channels), n_samples))
            if subject == 5:
                data[1] = 0
            path = folder / ("calm", "tense")[trial % 2] / f"{subject}_{trial}.npz"
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savez(path, data=data, channels=channels, sfreq=RATE)
    pattern = "dataset.pattern={label}/{subject}_{trial}.npz"
    study = ["dataset=folder", f"dataset.root={folder}", pattern, "dataset.unit=uV"]
    return [*study, "feature=de", "model=ridge", "split=loso", "report=false"]


@pytest.fixture(scope="module")
def headband(tmp_path_factory):
    folder = tmp_path_factory.mktemp("headband")
    words = write_study(folder / "study", HEADBAND)
    return evaluate(folder / "run", *words, "preprocess.repair=true")


def test_no_interpolation_is_claimed_where_none_was_possible(headband):
    text = paragraph(headband)
    assert "spherical splines" not in text and "interpolated" not in text
    assert "1 bad electrode in 1 subject" in text and "remained to interpolate any" in text
    assert "Of 76 windows, we left out 16 for a bad electrode" in text


def test_lost_subjects_and_trials_are_counted_with_their_reasons(headband):
    text = paragraph(headband)
    assert "with 5 subjects. Of these, 1 had no usable trial (subject 5), which left 4." in text
    assert (
        "Of 20 trials, we left out 4 for having no unspoilt window and 1 for being shorter than a "
        "window." in text
    )
    assert any(note.startswith("Left out: subject 5.") for note in caveats(headband))


def test_no_path_pattern_is_printed(headband):
    text = paragraph(headband)
    assert "{" not in text and ".npz" not in text and "the name of its file or folder" in text


def test_a_repair_is_told_where_it_was_made_also_of_merged_jobs(tmp_path):
    words = [*write_study(tmp_path / "study", CAP), "preprocess.repair=true", "split=holdout"]
    words.append("split.unit=trial")
    jobs = [evaluate(tmp_path / n, *words, f"dataset.subjects=[{n}]") for n in ("2", "5")]
    said = "We interpolated 1 electrode by spherical splines (Perrin et al., 1989), in 4 trials."
    assert "found no bad electrode" in paragraph(jobs[0]) and "splines" not in paragraph(jobs[0])
    assert said in paragraph(jobs[1]) and said in paragraph(merge_runs(jobs)[0])


def test_first_trials_has_a_model_for_each_session_and_trials_that_validate(tmp_path):
    rng = np.random.default_rng(0)
    session, trial = np.divmod(np.arange(2 * 15), 15)
    x = rng.normal(size=(len(trial), 4, 2 * RATE))
    data = eegemo.Trials(x, trial % 3, sfreq=RATE, channels=HEADBAND, subject="1", session=session)
    words = [
        *TINY_NETWORK,
        "window.seconds=1",
        "split=first_trials",
        "report=false",
        f"out={tmp_path}",
    ]
    run = eegemo.evaluate(eegemo.configure(*words, data=data))
    text = paragraph(run)
    assert "one model per subject and session" in text and "That made 2 models" in text
    assert "set aside 3 of its 9 training trials for validation" in text

    # A released run has neither the sessions in its protocol, nor a record of what validated.
    folds = [fold.to_dict() | {"validation": None} for fold in run.summary.cells]
    protocol = run.summary.protocol.removesuffix(" and session")
    older = describe_methods(run.full_config, run.summary.replace(cells=folds, protocol=protocol))
    assert "one model per subject and session" in older.text
    assert "set aside 33% of its training windows" in older.text


def test_a_search_that_could_not_be_made_is_not_claimed(tmp_path):
    words = [*QUICK, "model=svm", "dataset.n_subjects=1", "dataset.n_sessions=1"]
    text = paragraph(evaluate(tmp_path, *words, "dataset.n_trials=4", "split.test_share=0.5"))
    assert "Cross-validation within" not in text and "too small to choose C and gamma" in text


@pytest.mark.parametrize("format", [1, 2])
def test_an_older_run_claims_nothing_that_it_did_not_record(format):
    text = paragraph(eegemo.load_run(ROOT / f"tests/fixtures/format_{format}/run"))
    assert not any(words in text for words in ("bad electrode", "rejected", "lasted"))


def test_an_audits_controls_are_told_on_its_page_and_on_the_runs(cli, monkeypatch):
    monkeypatch.setattr(run_report, "run_pictures", lambda run: [])
    words = ["dataset.n_subjects=2", "dataset.n_trials=8", "dataset.seconds=2", "model=ridge"]
    evaluate("run", *QUICK, *words, "split=holdout_windows", "split.pooled=true")
    cli("audit", "run", "audit.permutations=19").ok()
    of_run, of_audit = (
        Path(name, "methods.txt").read_text("utf-8") for name in ("run", "run/audit")
    )
    for text in (of_run, of_audit):
        assert "by 19 permutations" in text and "the analysis on Gaussian noise" in text
        (checked,) = re.findall(r"each of these alone: (.*?)\.", text)
        assert "the stimulus" in checked and "muscle activity" in checked
    assert "made on a leak-free one (" in of_run and "leaky" not in of_audit

    # A control that could not be made is not claimed.
    stored = json.loads(Path("run/audit/audit.json").read_text("utf-8"))
    stored["factors"]["stimulus"] = {"score": None, "p_value": None}
    audit = AuditResults.from_dict(stored | {"central_only": None})
    text = " ".join(audit_sentences(audit, eegemo.load_run("run").summary))
    assert text.count("the stimulus") == 1 and "did not allow a check of the stimulus." in text
    assert "inner electrodes" in of_audit and "inner electrodes" not in text
