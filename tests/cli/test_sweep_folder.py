"""A sweep claims its folder, resumes it or refuses it, as every command does."""

import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support.commands import QUICK, results_in

ONE_SUBJECT = [*QUICK, "dataset.subjects=[1]"]
GRID = ["train", "-m", *ONE_SUBJECT, "model.k=3,5"]
TUNER = [*GRID, "hydra/sweeper=optuna", "hydra/sweeper/sampler=grid", "hydra.sweeper.n_trials=2"]
either_sweep = pytest.mark.parametrize("sweep", [GRID, TUNER], ids=["grid", "tuner"])

# It runs a command that stands still when its second job is about to be planned.
HANG_IN_SECOND_JOB = """
import pathlib, sys, time
from eegemo.cli.main import main
from eegemo.experiment.settings import Experiment

windows = Experiment.windows

def hang_after_a_job(*arguments):
    if any(pathlib.Path("s").glob("*/results.json")):
        pathlib.Path("hanging").touch()
        time.sleep(600)
    return windows(*arguments)

Experiment.windows = hang_after_a_job
main(sys.argv[1:])
"""

# It runs a command that dies as it calls the function that the first argument names.
DIE_IN_FUNCTION = """
import os, sys, unittest.mock
from eegemo.cli.main import main

with unittest.mock.patch(sys.argv[1], lambda *arguments: os._exit(9)):
    main(sys.argv[2:])
"""


def names_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def remove_hidden_files(folder):
    """Leave a sweep's folder as an earlier release wrote it."""
    for path in Path(folder).glob(".*"):
        path.unlink()


@pytest.mark.slow
@either_sweep
def test_a_running_sweep_keeps_others_out_and_a_killed_one_resumes(cli, sweep):
    command = [sys.executable, "-c", HANG_IN_SECOND_JOB, *sweep, "out=s"]
    with subprocess.Popen(command) as first:
        try:
            while not Path("hanging").exists():
                assert first.poll() is None
                time.sleep(0.1)
            before = names_in("s")
            assert "Another run is writing to s" in cli(*sweep, "model.k=7,9", "out=s").refusal()
            assert names_in("s") == before
        finally:
            first.kill()
    (first_results,) = Path("s").glob("*/results.json")
    written = first_results.stat().st_mtime_ns

    cli(*sweep, "out=s").ok()
    assert results_in("s/model.k=3") and results_in("s/model.k=5")
    assert first_results.stat().st_mtime_ns == written


@pytest.mark.slow
@either_sweep
@pytest.mark.parametrize("sign", ["results.json", "audit.json", "explain.json", "quality.csv"])
def test_another_commands_folder_is_refused_before_any_job(cli, sweep, sign):
    Path("s").mkdir()
    Path("s", sign).write_text("{}")
    assert "holds other files: those of" in cli(*sweep, "out=s").refusal()
    assert names_in("s") == [sign]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sweep", "name"),
    [
        (GRID, "report.html"),
        (GRID, "report.csv"),
        (GRID, "report.tex"),
        (TUNER, "trials.csv"),
        (TUNER, "optimization_results.yaml"),
    ],
)
def test_a_users_file_is_not_overwritten_even_in_a_sweeps_folder(cli, sweep, name):
    Path("s").mkdir()
    Path("s", name).write_text("mine")
    cli(*GRID, "out=s").ok()  # without a page, a grid writes none of these files
    assert f"would overwrite {Path('s', name)}" in cli(*sweep, "report=true", "out=s").refusal()
    assert Path("s", name).read_text() == "mine"


@pytest.mark.slow
def test_a_sweep_joins_earlier_runs_and_replaces_the_pages_that_eegemo_wrote(cli):
    cli("train", *ONE_SUBJECT, "out=s/earlier").ok()
    Path("s/notes.txt").write_text("mine")
    cli("report", "s", "--out", "s/report.html").ok()
    cli(*GRID, "out=s").ok()
    remove_hidden_files("s")
    cli(*GRID, "model.k=3,5,7", "report=true", "out=s").ok()
    assert "(k 7)" in Path("s/report.html").read_text("utf-8")
    assert Path("s/notes.txt").read_text() == "mine" and results_in("s/earlier")


@pytest.mark.slow
def test_a_tuner_replaces_its_own_ranking(cli):
    cli(*TUNER, "out=s").ok()
    remove_hidden_files("s")
    cli(*TUNER, "model.k=3,7", "out=s").ok()
    assert "model.k=7" in Path("s/trials.csv").read_text()


def stop_before(function, sweep):
    """Run a sweep into `s`, and end its process without any clean-up as it calls this function."""
    command = [sys.executable, "-c", DIE_IN_FUNCTION, function, *sweep, "out=s"]
    assert subprocess.run(command).returncode == 9


@pytest.mark.slow
@pytest.mark.parametrize("has_other_files", [False, True])
def test_a_tuner_killed_between_its_two_summary_files_resumes(cli, has_other_files):
    if has_other_files:
        Path("s").mkdir()
        Path("s/notes.txt").write_text("mine")
    stop_before("eegemo.cli.tuning.write_csv", TUNER)
    assert Path("s/optimization_results.yaml").exists() and not Path("s/trials.csv").exists()

    cli(*TUNER, "out=s").ok()
    assert "model.k=5" in Path("s/trials.csv").read_text()


@pytest.mark.slow
def test_a_killed_grid_does_not_let_a_tuner_overwrite_a_users_file(cli):
    stop_before("eegemo.cli.sweep.train_and_report", GRID)
    Path("s/optimization_results.yaml").write_text("mine")
    assert "would overwrite" in cli(*TUNER, "out=s").refusal()


@pytest.mark.slow
@either_sweep
def test_a_sweep_whose_jobs_are_all_refused_leaves_no_folder(cli, sweep):
    words = [*sweep, "model.k=3,5,7", "dataset.subjects=[9]"]  # refused only as a job starts
    assert "no subject 9" in cli(*words, "out=new/s").refusal()
    assert names_in(".") == []
    cli(*words).refusal()
    assert names_in("runs") == []


@pytest.mark.slow
def test_a_job_cannot_have_the_sweeps_own_folder(cli):
    refusal = cli(*GRID, "hydra.sweep.subdir=.", "out=s").refusal()
    assert "the sweep's own folder" in refusal and names_in(".") == []


@pytest.mark.slow
def test_info_and_report_overlook_the_claim(cli):
    def answers():
        return [cli("info", "s"), cli("report", "s").ok()]

    cli(*GRID, "out=s").ok()
    assert any(Path("s").glob(".*"))
    with_claim = answers()
    remove_hidden_files("s")
    assert answers() == with_claim
    assert "holds runs, as a sweep does" in with_claim[0].out
    Path("s/report_figures").mkdir(exist_ok=True)
    assert "holds runs" in cli("info", "s").out
    Path("s/anna_rest.edf").touch()
    assert "holds runs" not in cli("info", "s").out
