"""Slurm sweeps against stand-ins for its commands."""

import os
import sys
import time
from pathlib import Path

import pytest

from tests.support.commands import QUICK, results_in

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the stand-ins are shell scripts")
SWEEP = ["train", "-m", *QUICK, "seed=0,1", "hydra/launcher=submitit_slurm", "out=s"]
# Jobs 7_0 and 7_2 are lost at once. Job 7_1 waits in the queue until Slurm has been asked.
SBATCH = """
(
  for _ in $(seq 600); do [ -e asked ] && break; sleep 0.1; done
  export SLURM_JOB_ID=8 SLURM_ARRAY_JOB_ID=7 SLURM_ARRAY_TASK_ID=1 SUBMITIT_EXECUTOR=slurm
  "$PYTHON" -m submitit.core._submit "$PWD/s/logs/submitit/%j"
  touch over
) >worker.log 2>&1 &
echo Submitted batch job 7"""
SACCT = """touch asked
printf 'JobID|State|NodeList\\n7_0|NODE_FAIL|n\\n7_1|RUNNING|n\\n7_2|TIMEOUT|n\\n'"""


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    def install(**scripts):
        for name, script in ({"srun": ""} | scripts).items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
            (tmp_path / name).chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("PYTHON", sys.executable)
    return install


@pytest.mark.slow
def test_slurm_is_asked_for_the_shipped_resources_and_the_users(cli, slurm):
    slurm(sbatch='cp "$1" asked.sh; echo no such partition >&2; exit 1')
    done = cli(*SWEEP, "hydra.launcher.partition=gpu")
    assert done.status == 1 and "2 of 2 jobs did not finish" in done.err
    assert "no such partition" in done.err
    for line in ("array=0-1", "partition=gpu", "time=720", "cpus-per-task=4", "mem=16GB"):
        assert f"#SBATCH --{line}" in Path("asked.sh").read_text()


@pytest.mark.slow
def test_a_lost_job_ends_neither_the_wait_nor_the_sweep(cli, slurm):
    slurm(sbatch=SBATCH, sacct=SACCT, squeue="[ -e over ] || echo 7_1")
    done = cli(*SWEEP, "seed=0,1,2")
    assert done.status == 1 and "2 of 3 jobs did not finish" in done.err
    assert "seed=2 failed: it ran out of time" in done.err
    assert "seed=0 failed: it ended with no answer, in the state NODE_FAIL" in done.err
    assert results_in("s/seed=1") and "Sweep folder" in done.out


@pytest.mark.slow
def test_ctrl_c_cancels_the_jobs(cli, slurm, monkeypatch):
    def interrupt(seconds):
        raise KeyboardInterrupt

    slurm(sbatch="echo Submitted batch job 7", scancel='echo "$@" > cancelled', sacct="")
    monkeypatch.setattr(time, "sleep", interrupt)
    done = cli(*SWEEP)
    assert done.status == 130 and Path("cancelled").read_text() == "7\n"
    assert "repeat the command with out=s" in done.err
