"""eegemo under an imitation of macOS: its BLAS, its units, Finder's files and decomposed names."""

import os
import shutil
import unicodedata
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest

import eegemo
from benchmarks import usage
from eegemo.analysis.benchmark.suite import suite_files
from eegemo.core import threads
from eegemo.evaluation.workers import worker_environments
from eegemo.features import mutual_information, plv
from eegemo.models.files import _models_in
from tests.support.commands import ROOT
from tests.support.platforms import add_finder_files, imitate_macos, needs_linux
from tests.support.recordings import noise, write_edf

pytestmark = needs_linux

ACCELERATE = "VECLIB_MAXIMUM_THREADS"


@pytest.fixture(autouse=True)
def mac():
    """A Mac with eight cores, on which no variable limits the threads."""
    with pytest.MonkeyPatch.context() as patch:
        imitate_macos(patch)
        patch.setattr(os, "cpu_count", lambda: 8)
        patch.setattr("joblib.cpu_count", lambda: 8)
        for variable in ("OMP_NUM_THREADS", ACCELERATE):
            patch.setenv(variable, "")  # so that what a command sets is undone
            patch.delenv(variable)
        yield patch


def test_each_worker_gets_its_share_of_accelerates_threads():
    environments = worker_environments(eegemo.configure("model=knn", "feature=de", "jobs=4"))
    assert [variables[ACCELERATE] for variables in environments] == ["2"] * 4


def test_our_own_threads_keep_to_accelerates_limit(mac):
    assert threads.thread_count() == 8
    mac.setenv(ACCELERATE, "3")
    assert threads.thread_count() == 3


@pytest.mark.parametrize(("own_limit", "expected"), [(None, "2"), ("5", "5")])
def test_a_command_passes_the_usual_limit_on_to_accelerate(mac, cli, own_limit, expected):
    mac.setenv("OMP_NUM_THREADS", "2,1")
    if own_limit:
        mac.setenv(ACCELERATE, own_limit)
    cli("--version").ok()
    assert os.environ[ACCELERATE] == expected


def test_no_kernel_starts_numbas_threads():
    """On a Mac, they would bring a second OpenMP beside PyTorch's, or abort in our own threads."""
    x = noise(4, 600)
    assert plv(x).shape == mutual_information(x).shape == (4, 4)
    with pytest.raises(ValueError, match="not initialized"):
        numba.threading_layer()


def test_a_benchmark_reads_a_macs_peak_memory_as_bytes(mac):
    taken = SimpleNamespace(ru_utime=1, ru_stime=2, ru_maxrss=5000)
    mac.setattr("resource.getrusage", lambda who: taken)
    assert usage.usage_of_children() == (3, 5000)


def test_finders_files_in_a_run_are_no_models(tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/format_3/run", tmp_path / "run")
    models = eegemo.load_run(folder).models
    add_finder_files(folder)
    assert eegemo.load_run(folder).models == _models_in(folder) == models


def test_finders_files_are_no_suites(tmp_path):
    (tmp_path / "suite").mkdir()
    (tmp_path / "suite/lab.yaml").touch()
    add_finder_files(tmp_path)
    assert suite_files(tmp_path).keys() - suite_files().keys() == {"lab"}


@pytest.mark.filterwarnings("ignore:.*has no trial numbers")
@pytest.mark.parametrize("kind", ["folder", "manifest"])
def test_a_study_from_a_mac_is_read_as_its_names_were_typed(tmp_path, kind):
    """Finder decomposes accents in the names of files, and a keyboard does not."""
    rows = ["path,subject,label"]
    for number, label in enumerate(["sérénité", "colère"]):
        typed_path = f"Zoë/{label}.edf"
        path = tmp_path / unicodedata.normalize("NFD", typed_path)
        path.parent.mkdir(exist_ok=True)
        write_edf(path, np.round(noise(3, 512, number) / 6), seconds=4)
        rows.append(f"{typed_path},Zoë,{label}")
    if kind == "folder":
        words = [f"dataset.root={tmp_path}", "dataset.pattern='{subject}/{label}.edf'"]
    else:
        Path(tmp_path, "study.csv").write_text("\n".join(rows), "utf-8")
        words = [f"dataset.root={tmp_path / 'study.csv'}"]
    add_finder_files(tmp_path)

    words += [f"dataset={kind}", "dataset.subjects=['Zoë']", "feature=de", "model=knn"]
    windows = eegemo.configure(*words).windows()
    assert set(windows.table["subject"]) == {"Zoë"}
    assert sorted(windows.classes) == ["colère", "sérénité"]
