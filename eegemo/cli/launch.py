"""Spreading a sweep's jobs over cores, GPUs or a cluster, through Hydra's launchers.

Each job becomes a `Process` of `cli.job_process`. A launcher plugin only decides where and when
those are called. The two submitit launchers lend only their settings, and `cli.slurm` submits.
A *slot* is one job's share of this machine's cores and GPUs.

A launcher's workers import this module, so it imports little itself.
"""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eegemo.cli.job_process import FAILED, FINISHED, Job, Outcome, Process
from eegemo.cli.slurm import submit
from eegemo.core.atomic import explain_write_errors
from eegemo.core.device import cuda_names, usable_gpus
from eegemo.core.environment import divide_machine
from eegemo.core.errors import UserError
from eegemo.core.quoting import literal

if TYPE_CHECKING:
    from omegaconf import DictConfig

    from eegemo.cli.hydra import Composed

# These words keep a launcher plugin from writing folders and logs, since the jobs write their own.
_SILENT_HYDRA = (
    "hydra.sweep.subdir=.",
    "hydra.output_subdir=null",
    "hydra.job.chdir=false",
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
)
# The classes of the two launchers whose jobs share this machine.
_JOBLIB = "JoblibLauncher"
_SUBMITIT_LOCAL = "LocalLauncher"
# The joblib launcher's default `n_jobs`, which leaves the number of jobs at once to eegemo.
_ALL_CORES = -1


def launch(jobs: Sequence[Job], shared: Composed, folder: Path) -> dict[str, Outcome]:
    """Run the jobs under the sweep's launcher, and return each job's outcome by its name.

    Args:
        shared: The config that the jobs share, which chooses the launcher.
        folder: The sweep's folder.
    """
    from eegemo.evaluation.run import RESULTS

    settings = shared.select("hydra.launcher")
    launcher_class = settings["_target_"].rpartition(".")[2]
    is_submitit = "hydra_submitit_launcher" in settings["_target_"]
    if is_submitit and sys.platform == "win32":
        raise UserError("submitit needs signals that Windows lacks. Use hydra/launcher=joblib.")
    slots = []
    if launcher_class in (_JOBLIB, _SUBMITIT_LOCAL):
        slots = _make_slots(settings, jobs)
        _name_devices(jobs)
    if launcher_class == _JOBLIB:  # one worker for each slot, which takes one job at a time
        settings |= {"n_jobs": len(slots), "batch_size": "1"}

    logs = (folder / "logs").absolute()
    with explain_write_errors(logs):
        logs.mkdir(parents=True, exist_ok=True)
    processes = [Process.of(job, logs, slots) for job in jobs]
    launcher_name = shared.config.hydra.runtime.choices["hydra/launcher"]
    print(
        f"Launching with {launcher_name}. Each job's output goes to {folder / 'logs'}", flush=True
    )
    if is_submitit:
        cluster = "local" if launcher_class == _SUBMITIT_LOCAL else "slurm"
        reported_outcomes = submit(processes, settings, cluster)
    else:
        reported_outcomes = _launch_with_plugin(processes, settings, folder)

    outcomes = {}
    for job, outcome in zip(jobs, reported_outcomes, strict=True):
        finished_anyway = outcome.lost and (folder / job.name / RESULTS).exists()
        outcomes[job.name] = Outcome(FINISHED) if finished_anyway else outcome
    return outcomes


@dataclass(frozen=True)
class _Task:
    """The task function that a Hydra launcher calls, with only the job's number as its config."""

    processes: Sequence[Process]

    def __call__(self, config: DictConfig) -> Outcome:
        """Run the process whose number is `config.job`, and announce its outcome."""
        process = self.processes[config.job]
        outcome = process()
        outcome.announce(process.name)
        return outcome


def _launch_with_plugin(
    processes: Sequence[Process], settings: dict[str, Any], folder: Path
) -> list[Outcome]:
    """Have a launcher plugin call the processes, and return their outcomes in order.

    The plugin is given only each job's number, so that no job's config can stop it.
    """
    from hydra.core.plugins import Plugins
    from hydra.types import RunMode
    from omegaconf import DictConfig

    from eegemo.cli.hydra import hydra_session, plugin_context

    with hydra_session() as hydra:
        words = [f"hydra.sweep.dir={literal(str(folder.absolute()))}", *_SILENT_HYDRA]
        config = hydra.compose_config(None, words, RunMode.MULTIRUN)
        config.hydra.launcher = DictConfig(settings)
        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=plugin_context(hydra.config_loader),
            task_function=_Task(processes),
            config=config,
        )
        job_overrides = [[f"+job={number}"] for number in range(len(processes))]
        try:
            job_returns = launcher.launch(job_overrides, 0)
            return [job_return.return_value for job_return in job_returns]
        except Exception as error:
            first_line = str(error).strip().partition("\n")[0]
            cause = first_line or type(error).__name__
            return [Outcome(FAILED, f"the launcher failed: {cause}", lost=True)] * len(processes)


def _make_slots(settings: dict[str, Any], jobs: Sequence[Job]) -> list[dict[str, str]]:
    """Divide this machine's cores and GPUs among the jobs that run at once.

    Args:
        settings: The keys under `hydra.launcher`.
    """
    import joblib

    n_jobs = settings.get("n_jobs", _ALL_CORES)
    n_at_once = None if n_jobs == _ALL_CORES else joblib.effective_n_jobs(n_jobs or 1)
    threads_variable = os.environ.get("OMP_NUM_THREADS", "")
    threads = int(threads_variable) if threads_variable.isdigit() else None
    gpus = []
    if any(_would_use_gpu(job) for job in jobs):
        gpus = cuda_names(usable_gpus("cuda"))
    # Jobs that name their GPUs run as many at a time as there are distinct GPUs among them.
    if gpus and not n_at_once and all(job.chooses_gpu for job in jobs):
        chosen_gpus = {job.experiment.trainer.devices for job in jobs}
        n_at_once = len(chosen_gpus)
    return divide_machine(len(jobs), n_at_once, joblib.cpu_count(), gpus, threads)


def _would_use_gpu(job: Job) -> bool:
    """Whether the job opens a CUDA context if the machine has a GPU."""
    experiment = job.experiment
    trains_on_gpu = experiment.model.uses_gpu and experiment.trainer.accelerator != "cpu"
    return trains_on_gpu or experiment.computes_features_on_gpu


def _name_devices(jobs: Sequence[Job]) -> None:
    """Print where the networks will train, which each job tells only its log."""
    from eegemo.experiment.placement import describe_device

    networks = [job.experiment for job in jobs if job.experiment.model.uses_gpu]
    one_for_each_choice = {
        (experiment.trainer.accelerator, experiment.trainer.devices): experiment
        for experiment in networks
    }
    for experiment in one_for_each_choice.values():
        with contextlib.suppress(UserError):  # Those jobs fail with it, and the others may run.
            print(describe_device(experiment), flush=True)
