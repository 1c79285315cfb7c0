import os
import sys
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_limits

import eegemo
from eegemo.cli import launch
from eegemo.cli.hydra import Request
from eegemo.cli.job_process import Job, Process, take_slot
from eegemo.core.environment import divide_machine
from eegemo.evaluation import cross_validation
from eegemo.models.knn import NearestNeighbours
from tests.support.commands import QUICK, SMALL_DATA, results_in, run_apart, visible_names

GRID = ["-m", *QUICK, "feature=plv,de", "model=knn,logreg"]


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_launcher_gives_the_serial_predictions_and_lists_a_refused_job(cli, tmp_path, launcher):
    if (launcher, sys.platform) == ("submitit_local", "win32"):
        pytest.skip("submitit needs POSIX signals")
    options = {"cwd": tmp_path, "env": os.environ | {"OMP_NUM_THREADS": "1"}}
    # Two jobs fill one new cache at once. The third is refused only when it has seen the data.
    words = ["-m", *QUICK, "dataset.subjects=[1]", "split=kfold"]
    with threadpool_limits(1):
        cli("train", *words, "split.folds=2,3", "out=serial").ok()
    words += ["split.folds=2,3,99", "out=扫描 (1)", "cache=new cache", f"hydra/launcher={launcher}"]
    count, refused = run_apart("train", *words, **options).refusal().strip().splitlines()
    assert count == "1 of 3 jobs did not finish:"
    assert refused.startswith("- split.folds=99 was refused: ")
    for job in ("split.folds=2", "split.folds=3"):
        serial = tmp_path / "serial" / job / "predictions.csv"
        spread = tmp_path / "扫描 (1)" / job / "predictions.csv"
        assert spread.read_bytes() == serial.read_bytes()


@pytest.mark.slow
def test_every_matrix_and_cube_meets_both_networks(cli, tmp_path):
    words = ["feature=pcc,plv,mi,de", "model=rcnn,ccnn", "trainer.max_epochs=1", "report=false"]
    cli("train", "-m", *SMALL_DATA, "dataset.subjects=[01]", *words, "out=s").ok()
    all_results = [results_in(tmp_path / "s" / name) for name in visible_names("s")]
    assert len({(results["feature"], results["model"]) for results in all_results}) == 8


@pytest.mark.slow
def test_a_sweep_writes_its_page_and_resumes(cli, tmp_path, monkeypatch):
    words = ["train", "-m", *SMALL_DATA, "model=knn", "model.k=3,5", "out=s"]
    assert "interval lies above chance" in cli(*words).ok().out
    assert "plv + knn (k 3)" in (tmp_path / "s/report.html").read_text("utf-8")
    monkeypatch.setattr(cross_validation, "fit_fold", None)
    cli(*words).ok()
    assert "different configuration" in cli(*words, "seed=1").refusal()


@pytest.mark.slow
@pytest.mark.parametrize("failure", [lambda *_: sys.exit(3), lambda *_: 1 / 0])
def test_a_job_that_fails_or_is_refused_stops_no_other(cli, tmp_path, monkeypatch, failure):
    monkeypatch.setattr(NearestNeighbours, "fit", failure)
    done = cli("train", "-m", *QUICK, "model=knn,eegnet,nope,logreg", "out=s")
    assert done.status == 1 and "3 of 4 jobs did not finish" in done.err
    for line in ("model=knn failed", "model=eegnet was refused", "model=nope was refused"):
        assert line in done.err
    assert results_in(tmp_path / "s/model=logreg")["model"] == "logreg"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("word", "advice"),
    [
        ("modle=svm", "Did you mean model?"),
        ("hydra/launcher=jobli", "Did you mean joblib?"),
        ("hydra.launcher.n_job=2", "Did you mean hydra.launcher.n_jobs?"),
        ("hydra/launcher=submitit_slurm", "Slurm was not found"),
    ],
)
def test_a_sweep_that_cannot_start_says_why(cli, monkeypatch, word, advice):
    if "submitit" in word and sys.platform == "win32":
        pytest.skip("submitit needs POSIX signals")
    monkeypatch.setenv("PATH", "")
    assert advice in cli("train", *GRID, "hydra/launcher=joblib", word).refusal()


def test_submitit_is_refused_on_windows(cli, monkeypatch):
    monkeypatch.setattr("eegemo.cli.launch.sys", SimpleNamespace(platform="win32"))
    assert (
        "launcher=joblib" in cli("train", "-m", *QUICK, "hydra/launcher=submitit_local").refusal()
    )


def test_cores_are_shared_out_and_each_job_gets_its_own_gpu(tmp_path):
    def threads(*arguments):
        return [int(slot["OMP_NUM_THREADS"]) for slot in divide_machine(*arguments)]

    assert threads(20, None, 8, []) == [1] * 8
    assert threads(2, None, 8, []) == [4, 4]
    assert threads(20, 3, 8, []) == [2, 2, 2]
    assert threads(20, 3, 8, [], 5) == [5, 5, 5]
    slots = divide_machine(20, None, 8, ["2", "5"])
    with take_slot(slots, tmp_path) as first:
        for _ in range(2):
            with take_slot(slots, tmp_path) as second:
                assert (first["CUDA_VISIBLE_DEVICES"], second["CUDA_VISIBLE_DEVICES"]) == ("2", "5")
    assert first["OMP_NUM_THREADS"] == "4"


def test_a_job_that_chooses_its_gpu_sees_them_all(monkeypatch, tmp_path):
    monkeypatch.setattr(launch, "cuda_names", lambda gpus: ["0", "1"])
    jobs = [
        Job("job", Request([]), eegemo.configure(f"trainer.devices={devices}"), {})
        for devices in ("[1]", "1")
    ]
    slots = launch._make_slots({}, jobs)
    chosen = Process.of(jobs[0], tmp_path, slots).slots
    any_gpu = Process.of(jobs[1], tmp_path, slots).slots
    assert [slot.get("CUDA_VISIBLE_DEVICES") for slot in chosen] == [None, None]
    assert [slot["CUDA_VISIBLE_DEVICES"] for slot in any_gpu] == ["0", "1"]
    assert len(launch._make_slots({}, [jobs[0]] * 4)) == 1
