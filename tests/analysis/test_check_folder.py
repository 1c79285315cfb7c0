"""The folder of `eegemo check`: no check's output, and no user's correction, is ever lost."""

import subprocess
import sys
from pathlib import Path

import filelock
import pytest

from eegemo.cli.display import Display
from eegemo.cli.main import main
from eegemo.core.errors import UserError
from eegemo.reporting import check_report
from tests.support.bids import write_scan

KILLED = 9


@pytest.fixture
def words(tmp_path):
    """The command for a small study, in which one trial of each subject has no class."""
    events = ["onset duration trial_type valence", "2 3 clip 2", "7 3 clip 8", "12 3 clip n/a"]
    for subject in ("01", "02"):
        write_scan(tmp_path / "data", f"sub-{subject}_task-films", *events)
    dataset = ["dataset=bids", "dataset.root=data", "dataset.target=valence"]
    return ["check", *dataset, "dataset.events=[clip]", "feature=de", "out=checked"]


def visible_files():
    return {path.name: path.read_bytes() for path in Path("checked").glob("[!.]*.*")}


def stop_before_the_page(cli, words):
    """Leave a check unfinished, with its tables written."""

    def fail(*arguments, **keywords):
        raise UserError("The disk is full.")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(check_report, "write_check_report", fail)
        assert "disk is full" in cli(*words).refusal()
    assert set(visible_files()) == {"check.json", "quality.csv", "trials.csv", "unlabelled.csv"}


def while_reading(monkeypatch, action):
    """Do something once, after the next check has accepted its folder and before it writes."""
    pending = [action]

    def show(*arguments):
        if pending:
            pending.pop()()

    monkeypatch.setattr(Display, "show", show)


def test_a_finished_check_is_refused_before_anything_is_read(cli, words, monkeypatch):
    cli(*words, "report=false").ok()
    while_reading(monkeypatch, lambda: pytest.fail("The recordings were read."))
    assert "may have been corrected by hand" in cli(*words).refusal()

    # The folder of an earlier release has no hidden files, and gets none.
    for path in Path("checked").glob(".*"):
        path.unlink()
    assert "may have been corrected by hand" in cli(*words).refusal()
    assert not list(Path("checked").glob(".*"))


def test_a_check_that_finished_in_the_meantime_is_kept(cli, words, monkeypatch):
    other_files = {}

    def run_other_check():
        assert main([*words, "dataset.subjects=[01]", "report=false"]) == 0
        other_files.update(visible_files())

    while_reading(monkeypatch, run_other_check)
    assert "may have been corrected by hand" in cli(*words).refusal()
    assert visible_files() == other_files


@pytest.mark.slow
def test_a_check_that_finished_just_before_the_lock_is_kept(cli, words, monkeypatch):
    acquire = filelock.FileLock.acquire
    other_files = {}

    def run_other_check_first(lock, *arguments, **keywords):
        if Path(lock.lock_file).parent.name == "checked":
            monkeypatch.setattr(filelock.FileLock, "acquire", acquire)
            assert main([*words, "dataset.subjects=[01]", "report=false"]) == 0
            other_files.update(visible_files())
        return acquire(lock, *arguments, **keywords)

    monkeypatch.setattr(filelock.FileLock, "acquire", run_other_check_first)
    assert "may have been corrected by hand" in cli(*words).refusal()
    assert visible_files() == other_files
    assert "may have been corrected by hand" in cli(*words).refusal()  # it still counts as finished


def test_a_check_that_is_writing_is_not_disturbed(cli, words, monkeypatch):
    refusals = []

    def run_other_check(*arguments, **keywords):
        files = visible_files()
        refusals.append(cli(*words, "dataset.subjects=[01]", "report=false").refusal())
        assert visible_files() == files

    monkeypatch.setattr(check_report, "write_check_report", run_other_check)
    cli(*words).ok()
    assert "Another run is writing" in refusals[0]


@pytest.mark.slow
def test_a_killed_check_runs_again_in_its_folder(cli, words):
    program = (
        "import os, eegemo.cli.main, eegemo.reporting.check_report as report\n"
        f"report.write_check_report = lambda *arguments, **keywords: os._exit({KILLED})\n"
        f"eegemo.cli.main.main({words})"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == KILLED
    tables = visible_files()
    cli(*words).ok()
    files = visible_files()
    assert files.pop("report.html")
    assert files == tables


def test_a_stopped_check_leaves_no_stale_table(cli, words):
    stop_before_the_page(cli, words)
    cli(*words, "dataset.target=trial_type", "report=false").ok()
    assert set(visible_files()) == {"check.json", "quality.csv", "trials.csv"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["trials.csv", "unlabelled.csv"])
@pytest.mark.parametrize("is_edited_late", [False, True])
def test_an_edited_table_of_a_stopped_check_is_kept(name, is_edited_late, cli, words, monkeypatch):
    stop_before_the_page(cli, words)
    table = Path("checked", name)
    corrected = table.read_bytes().replace(b"clip", b"film")

    def edit():
        table.write_bytes(corrected)

    if is_edited_late:
        while_reading(monkeypatch, edit)
    else:
        edit()
    assert f"{name} has been edited" in cli(*words).refusal()
    assert table.read_bytes() == corrected

    table.rename("corrected.csv")
    cli(*words, "report=false").ok()
