"""eegemo under an imitation of Windows: its names, line ends, path limit and open files."""

import errno
import io
import json
import os
import re
import shutil
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import eegemo
from eegemo import UserError
from eegemo.cli.job_names import default_name
from eegemo.cli.live_display import PlainLines
from eegemo.cli.main import main, parse_arguments
from eegemo.core import atomic
from eegemo.core.environment import wait_for_parent_to_end
from eegemo.core.output_folder import RUN, OutputFolder
from eegemo.data import cache, feature_matrix
from eegemo.evaluation import workers
from eegemo.evaluation.fold_store import FoldStore, Origin, stored_origins
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.runner import plan_training, run_planned
from tests.fixtures import make_format_3_unfinished
from tests.support.commands import QUICK, ROOT, SMALL_DATA, results_in, visible_names
from tests.support.platforms import MAX_PATH, imitate_windows, needs_linux
from tests.support.recordings import noise, write_edf

pytestmark = needs_linux


@pytest.fixture
def windows():
    with pytest.MonkeyPatch.context() as patch:
        imitate_windows(patch)
        patch.setattr(atomic, "_RETRY_PAUSES_SECONDS", (0, 0))
        yield patch


def folder_of_length(parent, length):
    """Return a path below `parent` that has this many characters."""
    return parent / ("x" * (length - len(os.fspath(parent)) - 1))


@pytest.mark.slow
def test_the_whole_suite_is_collected():
    options = ["-p", "tests.support.platforms", "--as-windows", "-p", "no:cacheprovider"]
    line = [sys.executable, "-m", "pytest", *options, "--collect-only", "-q"]
    done = subprocess.run(line, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]
    # pytest puts a test's name in an environment variable, whose length Windows limits.
    assert max(map(len, done.stdout.splitlines())) < 32_000


def test_no_file_begins_by_importing_a_module_that_windows_lacks():
    posix_import = re.compile(r"(?m)^(import|from) .*\b(fcntl|grp|pty|pwd|resource|termios|tty)\b")
    for folder in ("eegemo", "tests", "benchmarks"):
        for path in (ROOT / folder).rglob("*.py"):
            assert not posix_import.search(path.read_text("utf-8")), path


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
def test_the_headline_route_gives_what_it_gives_on_linux(cli, tmp_path):
    study = tmp_path / "étude 脑电"
    study.mkdir()
    rows = ["path,subject,label"]
    for number in range(16):
        write_edf(study / f"{number}.edf", np.round(noise(3, 4 * 128, number) / 6), seconds=4)
        rows.append(f"{number}.edf,{('Zoë', '李')[number // 8]},{('calme', '悲')[number % 2]}")
    (study / "study.csv").write_text("\n".join(rows), "utf-8")
    words = ["experiment=recommended", "dataset=manifest", "split.folds=2", "save=all"]
    root = study / "study.csv"
    cli("train", *words, f"dataset.root={root}", "out=linux", "report=false").ok()

    with pytest.MonkeyPatch.context() as patch:
        imitate_windows(patch)
        cli("train", *words, f"dataset.root={root}", r"out=runs\win", "cache=new cache").ok()
        cli("train", *words, f"dataset.root={root}", "out=linux", "report=false").ok()
        model = eegemo.load_run(r"runs\win").models[0]
        assert "0.edf: " in cli("predict", model, study / "0.edf").ok().out

    linux, windows = Path("linux"), Path("runs/win")
    assert (windows / "predictions.csv").read_bytes() == (linux / "predictions.csv").read_bytes()
    assert results_in(windows)["data_digest"] == results_in(linux)["data_digest"]
    assert results_in(windows)["input"] == results_in(linux)["input"]
    origins = stored_origins(windows / "cells") | stored_origins(linux / "cells")
    assert len(set(origins.values())) == 1
    assert "悲" in (windows / "report.html").read_text("utf-8")


def test_the_training_id_is_the_one_that_linux_stored(windows):
    data = "dataset.n_subjects=1 dataset.n_trials=8 dataset.n_channels=4 dataset.seconds=6"
    experiment = eegemo.configure(*data.split(), "model=svm", "feature=de")
    assert eegemo.EEGDataModule(experiment).training_id == "22b17741"


# Long paths


class Interrupt(Listener):
    def on_progress(self, share, activity):
        if share > 0.2:
            raise MemoryError


@pytest.mark.slow
def test_a_network_leaves_a_checkpoint_in_a_deep_folder(windows, tmp_path):
    out = folder_of_length(tmp_path, 200)
    experiment = eegemo.configure(*make_format_3_unfinished.words("rcnn"), f"out={out}")
    with pytest.raises(MemoryError):
        run_planned(plan_training(experiment, Listener()), Interrupt(), "")
    assert [path.name for path in stored_origins(out / "cells")] == ["pooled-fold-1.ckpt"]


def test_released_checkpoints_are_renamed_and_keep_an_origin(tmp_path):
    released = ROOT / "tests/fixtures/format_3/unfinished/rcnn/cells"
    (old_path,) = released.glob("*.ckpt")
    shutil.copy(old_path, tmp_path)
    shutil.copy(old_path, tmp_path / old_path.name.replace("pooled", "subject-a.b.c"))
    store = FoldStore(tmp_path, "data", "code")
    store.adopt_checkpoints()
    checkpoints = [store.checkpoint(f"{name}-fold-2") for name in ("pooled", "subject-a.b.c")]
    assert stored_origins(tmp_path) == dict.fromkeys(checkpoints, Origin("data", "code"))


def test_a_checkpoint_of_unknown_origin_is_not_continued(tmp_path):
    store = FoldStore(tmp_path, "data", "code")
    store.checkpoint("pooled").touch()
    store.adopt_checkpoints()
    assert not store.checkpoint("pooled").exists()


def test_a_path_that_is_too_long_is_explained(windows, cli, tmp_path):
    refusal = cli("train", *QUICK, f"out={folder_of_length(tmp_path, 230)}").refusal()
    assert "no path of over 259 characters" in refusal
    assert "LongPathsEnabled" in refusal


MANY_CHANNELS = "Fp1,Fp2,AF3,AF4,F3,F4,F7,F8,FC1,FC2,FC5,FC6,CP1,CP2,CP5,CP6,PO3,PO4"
LONG_SWEEP = ["-m", *QUICK, "dataset.subjects=[1]", "dataset.n_channels=32"]
LONG_SWEEP.append(f"channels=[{MANY_CHANNELS}],[Fp1,Fp2]")


@pytest.mark.slow
def test_a_sweep_shortens_the_names_that_would_not_fit_and_resumes_anywhere(cli, tmp_path):
    out = folder_of_length(tmp_path, 160)
    with pytest.MonkeyPatch.context() as patch:
        imitate_windows(patch)
        cli("train", *LONG_SWEEP, f"out={out}").ok()
    names = visible_names(out)
    assert len(names) == 2
    assert "channels=Fp1,Fp2" in names
    assert max(len(os.fspath(path)) for path in out.rglob("*")) <= MAX_PATH

    cli("train", *LONG_SWEEP, f"out={out}").ok()
    assert visible_names(out) == names


# Names


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
def test_subjects_get_files_of_their_own_whatever_they_are_called(windows, tmp_path):
    subjects = np.repeat(["ab", "AB", "Ab", "con", 'a:b?"c', "x."], 8)
    x = np.random.default_rng(0).normal(size=(len(subjects), 3))
    labels = np.tile(["a", "b"], len(x) // 2)
    trials = eegemo.Trials.from_features(x, labels, subject=subjects, trial=np.arange(len(x)))
    words = ["model=knn", "model.k=1", "split=kfold", "split.folds=2", "report=false", "save=all"]
    run = eegemo.evaluate(eegemo.configure(*words, f"out={tmp_path}", data=trials))
    assert len({path.name.lower() for path in run.models}) == 12


def test_no_job_is_named_with_a_last_dot_which_windows_would_drop():
    assert default_name(["dataset.root=study"], [], None) == "dataset.root=study"
    assert re.fullmatch(
        r"dataset\.root=study\._\w+", default_name(["dataset.root=study."], [], None)
    )


def test_wildcards_are_expanded_since_the_shell_leaves_them(windows, tmp_path):
    folder = tmp_path / "eeg [1]"
    folder.mkdir()
    for name in ("b.edf", "a.edf", "a.txt"):
        (folder / name).touch()
    options = parse_arguments(["predict", "model", f"{folder}\\*.edf", "none*.edf"])
    assert [Path(word).name for word in options.recordings] == ["a.edf", "b.edf", "none*.edf"]


@pytest.mark.slow
def test_a_comparison_links_to_a_run_on_another_drive(monkeypatch, tmp_path):
    def relpath_between_drives(path, start):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    run = shutil.copytree(ROOT / "tests/fixtures/format_3/run", tmp_path / "run")
    (run / "report.html").touch()
    windows_os = SimpleNamespace(path=SimpleNamespace(relpath=relpath_between_drives))
    monkeypatch.setattr("eegemo.reporting.comparison_report.os", windows_os)
    eegemo.compare_runs(run, out=tmp_path / "all.html")
    assert f'href="{run.as_uri()}/report.html"' in (tmp_path / "all.html").read_text("utf-8")


def test_explorers_files_do_not_make_a_folder_look_used(tmp_path):
    for name in ("Thumbs.db", "desktop.ini"):
        (tmp_path / name).touch()
    OutputFolder(tmp_path, RUN).require_usable()


# Files that are open


def test_a_file_that_is_open_for_a_moment_is_still_replaced(windows, tmp_path):
    path = tmp_path / "results.json"
    path.touch()
    scanner = path.open("rb")
    windows.setattr(atomic.time, "sleep", lambda seconds: scanner.close())
    with scanner:
        atomic.write_json(path, 1)
    assert json.loads(path.read_bytes()) == 1


def test_a_file_that_stays_open_is_named_with_the_remedy(windows, tmp_path):
    path = tmp_path / "table.csv"
    path.write_bytes(b"old")
    with path.open("rb"), pytest.raises(UserError, match=r"table\.csv: .* Excel\. Close it"):
        atomic.write_text(path, "new")
    assert [entry.read_bytes() for entry in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("module", "name"), [(cache, "write_tensors"), (feature_matrix, "_write_matrix")]
)
def test_two_jobs_may_fill_one_cache_at_once(windows, tmp_path, module, name):
    words = [*SMALL_DATA, "feature=de", "model=knn"]
    expected = eegemo.configure(*words).windows().x
    write = getattr(module, name)
    mapped_by_other_job = []

    def write_after_another_job(path, *contents, **options):
        write(path, *contents, **options)
        mapped_by_other_job.append(np.memmap(path, mode="r"))
        write(path, *contents, **options)

    windows.setattr(module, name, write_after_another_job)
    windows.setenv("EEGEMO_MEMORY_GB", "0")
    found = eegemo.configure(*words, f"cache={tmp_path}").windows().x
    assert mapped_by_other_job
    np.testing.assert_array_equal(found, expected)


def test_a_discarded_folder_goes_with_its_lock(windows, tmp_path):
    folder = OutputFolder(tmp_path / "run", RUN)
    with folder.claim():
        pass
    folder.discard()
    assert not folder.exists


def test_a_sweep_that_ran_nothing_leaves_no_folder(windows, cli):
    refusal = cli("train", "-m", *QUICK, "split=kfold", "split.folds=98,99", "out=s").refusal()
    assert "2 of 2 jobs did not finish" in refusal
    assert not Path("s").exists()


# Processes and pipes


@pytest.mark.slow
def test_output_that_is_redirected_in_cp1252_is_whole(windows, tmp_path):
    redirected = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    windows.setattr(sys, "stdout", redirected)
    assert main(["train", *QUICK, f"out={tmp_path / 'é脑'}"]) == 0
    printed = redirected.buffer.getvalue().decode("cp1252")
    assert "Balanced accuracy" in printed
    assert r"é\u8111" in printed


def test_a_worker_waits_on_the_handle_of_its_parent(windows):
    has_ended = threading.Event()
    winapi = SimpleNamespace(
        SYNCHRONIZE=0x100000,
        INFINITE=0xFFFFFFFF,
        OpenProcess=lambda access, inherit, process_id: {os.getppid(): has_ended}[process_id],
        WaitForSingleObject=lambda handle, milliseconds: handle.wait(),
    )
    windows.setitem(sys.modules, "_winapi", winapi)
    watcher = threading.Thread(target=wait_for_parent_to_end, args=[os.getppid()], daemon=True)
    watcher.start()
    watcher.join(0.05)
    assert watcher.is_alive()
    has_ended.set()  # `getppid` stays as it was
    watcher.join(30)
    assert not watcher.is_alive()


@pytest.mark.slow
def test_ctrl_c_is_noticed_while_the_workers_train(monkeypatch, tmp_path):
    def wait_as_on_windows(futures, timeout=None, **options):
        assert timeout is not None, "Windows raises KeyboardInterrupt only once a wait has ended"
        raise KeyboardInterrupt

    monkeypatch.setattr(workers, "wait", wait_as_on_windows)
    experiment = eegemo.configure(*QUICK, "jobs=2")
    with workers.Workers(experiment, tmp_path) as pool, pytest.raises(KeyboardInterrupt):
        list(pool.map(abs, [1]))


def test_a_closed_pipe_ends_a_live_session_without_a_traceback(monkeypatch, tmp_path):
    def write(text):
        raise OSError(errno.EINVAL, "Invalid argument")

    with (tmp_path / "pipe").open("wb") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", SimpleNamespace(write=write, fileno=pipe.fileno))
        with pytest.raises(UserError, match="has closed its input"):
            PlainLines(SimpleNamespace(classes=())).on_note("an answer")
