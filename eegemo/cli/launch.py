"""Spreading a sweep's jobs over cores, GPUs or a cluster, through Hydra's launchers.

Each job is a process of its own, so its threads and GPU are set before any library starts, and a
crash stops no other job. A launcher's workers import this module, so it imports little itself.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import filelock

from eegemo.core.atomic import explain_write_errors
from eegemo.core.environment import divide_machine, visible_gpus
from eegemo.core.errors import UserError

if TYPE_CHECKING:
    import submitit
    from omegaconf import DictConfig

    from eegemo.cli.hydra import Composed, Request
    from eegemo.experiment.settings import Experiment

# The jobs write their own folders and logs.
_SILENT_HYDRA = (
    "hydra.sweep.subdir=.",
    "hydra.output_subdir=null",
    "hydra.job.chdir=false",
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
)
_SLOWEST_POLL_SECONDS = 30
_OUT_OF_TIME = (
    "it ran out of time. Raise hydra.launcher.timeout_min, or let it go on in further jobs with "
    "hydra.launcher.max_num_timeout"
)


@dataclass(frozen=True)
class Job:
    name: str
    request: Request
    experiment: Experiment
    environment: Mapping[str, str]

    @property
    def chooses_gpu(self) -> bool:
        return isinstance(self.experiment.trainer.devices, tuple)


@dataclass(frozen=True)
class Outcome:
    status: int  # as a command's exit status
    message: str = ""
    lost: bool = False  # the job itself gave no answer

    def announce(self, name: str) -> Self:
        print(f"{'Did not finish' if self.status else 'Finished'}: {name}", flush=True)
        return self


@dataclass(frozen=True)
class Process:
    """A job's `train` command, for a launcher's worker to call.

    Attributes:
        slots: The environments from `divide_machine`. Slurm confines jobs itself, and gets none.
    """

    name: str
    arguments: Sequence[str]
    environment: Mapping[str, str]
    directory: Path
    logs: Path
    slots: Sequence[Mapping[str, str]]

    @classmethod
    def of(cls, job: Job, logs: Path, slots: Sequence[Mapping[str, str]]) -> Self:
        arguments = [*job.request.overrides, *job.request.flags]
        if job.chooses_gpu:  # `trainer.devices=[1]` counts among all of the machine's GPUs
            slots = [{k: v for k, v in s.items() if k != "CUDA_VISIBLE_DEVICES"} for s in slots]
        return cls(job.name, arguments, job.environment, Path.cwd(), logs, slots)

    @property
    def log(self) -> Path:
        return self.logs / f"{self.name}.log"

    def __call__(self) -> Outcome:
        text_mode = {"PYTHONUTF8": "1", "PYTHONIOENCODING": "utf-8"}
        with contextlib.ExitStack() as stack:
            limits = stack.enter_context(take_slot(self.slots, self.logs)) if self.slots else {}
            stack.enter_context(explain_write_errors(self.log))
            self.log.parent.mkdir(parents=True, exist_ok=True)
            output = stack.enter_context(self.log.open("wb"))
            status = subprocess.run(
                [sys.executable, "-m", "eegemo.train", *self.arguments],
                cwd=self.directory,
                env={**os.environ, **limits, **self.environment, **text_mode},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
            ).returncode
        text = "\n" + self.log.read_text("utf-8", errors="replace").strip()
        if status == 0:
            return Outcome(0)
        if status == 2:
            return Outcome(2, text.rpartition("\nError: ")[2])
        if status < 0:
            cause = f"it was ended by signal {-status}, {signal.strsignal(-status)}"
            cause += ", as when memory runs out" if status == -9 else ""
        else:
            cause = f"status {status}, {text.splitlines()[-1]}"
        return Outcome(status, f"{cause} (see {self.log})")


@dataclass(frozen=True)
class Task:
    """The task function that a Hydra launcher calls, with only the job's number as its config."""

    processes: Sequence[Process]

    def __call__(self, config: DictConfig) -> Outcome:
        process = self.processes[config.job]
        return process().announce(process.name)


def launch(jobs: Sequence[Job], shared: Composed, folder: Path) -> dict[str, Outcome]:
    """Run the jobs under the launcher that the sweep's config chooses and configures."""
    from eegemo.evaluation.run import RESULTS

    settings = shared.select("hydra.launcher")
    kind = settings["_target_"].rpartition(".")[2]
    if "hydra_submitit_launcher" in settings["_target_"] and sys.platform == "win32":
        raise UserError("submitit needs signals that Windows lacks. Use hydra/launcher=joblib.")
    slots = _slots(settings, jobs) if kind in ("JoblibLauncher", "LocalLauncher") else []
    if slots and kind == "JoblibLauncher":
        settings |= {"n_jobs": len(slots), "batch_size": "1"}
    logs = (folder / "logs").absolute()
    with explain_write_errors(logs):
        logs.mkdir(parents=True, exist_ok=True)
    processes = [Process.of(job, logs, slots) for job in jobs]
    name = shared.config.hydra.runtime.choices["hydra/launcher"]
    print(f"Launching with {name}. Each job's output goes to {folder / 'logs'}", flush=True)
    if "hydra_submitit_launcher" in settings["_target_"]:
        outcomes = _submit(processes, settings, "local" if kind == "LocalLauncher" else "slurm")
    else:
        outcomes = _launch_with_plugin(processes, settings, folder)
    # A job whose answer was lost on the way may have finished all the same.
    return {
        job.name: Outcome(0) if outcome.lost and (folder / job.name / RESULTS).exists() else outcome
        for job, outcome in zip(jobs, outcomes, strict=True)
    }


def _launch_with_plugin(
    processes: Sequence[Process], settings: dict[str, Any], folder: Path
) -> list[Outcome]:
    """The plugin is given only each job's number, so that no job's config can stop it."""
    from hydra.core.plugins import Plugins
    from hydra.types import RunMode
    from omegaconf import DictConfig

    from eegemo.cli.hydra import hydra_session, plugin_context
    from eegemo.cli.overrides import literal

    with hydra_session() as hydra:
        words = [f"hydra.sweep.dir={literal(str(folder.absolute()))}", *_SILENT_HYDRA]
        config = hydra.compose_config(None, words, RunMode.MULTIRUN)
        config.hydra.launcher = DictConfig(settings)
        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=plugin_context(hydra.config_loader),
            task_function=Task(processes),
            config=config,
        )
        try:
            returns = launcher.launch([[f"+job={n}"] for n in range(len(processes))], 0)
            return [done.return_value for done in returns]
        except Exception as error:
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            return [Outcome(1, f"the launcher failed: {cause}", lost=True)] * len(processes)


def _slots(settings: dict[str, Any], jobs: Sequence[Job]) -> list[dict[str, str]]:
    import joblib

    asked = settings.get("n_jobs", -1)
    at_once = None if asked == -1 else joblib.effective_n_jobs(asked or 1)
    experiments = [job.experiment for job in jobs]
    gpu = any(e.model.uses_gpu and e.trainer.accelerator != "cpu" for e in experiments)
    fixed = os.environ.get("OMP_NUM_THREADS", "")
    threads = int(fixed) if fixed.isdigit() else None
    gpus = visible_gpus() if gpu else []
    if gpus and all(job.chooses_gpu for job in jobs):
        at_once = at_once or len({e.trainer.devices for e in experiments})
    return divide_machine(len(jobs), at_once, joblib.cpu_count(), gpus, threads)


@contextlib.contextmanager
def take_slot(slots: Sequence[Mapping[str, str]], folder: Path) -> Iterator[Mapping[str, str]]:
    """Wait for a free slot, and yield its environment.

    A launcher does not tell its workers which one they are, so they claim a slot by a lock file.
    """
    for slot in itertools.cycle(range(len(slots))):
        lock = filelock.FileLock(folder / f".slot-{slot}", timeout=0)
        with contextlib.suppress(filelock.Timeout):
            lock.acquire()
            break
        time.sleep(0.1)
    try:
        yield slots[slot]
    finally:
        lock.release()


# Jobs on Slurm, through submitit and with the settings of Hydra's submitit launcher.
#
# That launcher itself gives up at the first job that is lost, and cannot cancel the others.


def _submit(processes: Sequence[Process], settings: dict[str, Any], cluster: str) -> list[Outcome]:
    """Run the processes as a job array, and wait for every one. Ctrl-C cancels them."""
    from submitit.core.utils import FailedJobError

    executor = _executor(settings, cluster)
    try:
        jobs = executor.submit_array([_Requeued(process) for process in processes])
    except FailedJobError as error:
        cause = f"Slurm did not take it: {' '.join(str(error).split()) or 'sbatch failed'}"
        return [Outcome(1, cause, lost=True)] * len(processes)
    if cluster == "slurm":
        print(f"Slurm job {_array_id(jobs)}. Ctrl-C cancels it.", flush=True)
    try:
        return _wait(jobs, processes, cluster)
    except KeyboardInterrupt:
        if cluster == "slurm":
            cancelled = subprocess.run(["scancel", _array_id(jobs)]).returncode == 0
            verdict = "is cancelled" if cancelled else "could not be cancelled, and goes on"
            print(f"Slurm job {_array_id(jobs)} {verdict}.", file=sys.stderr)
        else:
            for job in jobs:
                job.cancel()
        raise


@dataclass(frozen=True)
class _Requeued:
    """A process that submitit starts again after a pre-emption or a timeout. It then resumes."""

    process: Process

    def __call__(self) -> Outcome:
        outcome = self.process()
        if outcome.status == -signal.SIGUSR2:
            time.sleep(10)  # Slurm's warning reached the job first; submitit's handler is next
        return outcome

    def checkpoint(self) -> submitit.helpers.DelayedSubmission:
        import submitit

        return submitit.helpers.DelayedSubmission(self)


def _executor(settings: dict[str, Any], cluster: str) -> submitit.AutoExecutor:
    import submitit
    from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf

    common = {field.name for field in fields(BaseQueueConf)}
    keys = {k if k in common else f"{cluster}_{k}": v for k, v in settings.items() if k[0] != "_"}
    retries = {key: keys.pop(key) for key in [f"{cluster}_max_num_timeout"] if key in keys}
    try:
        executor = submitit.AutoExecutor(keys.pop("submitit_folder"), cluster, **retries)
    except RuntimeError as error:
        raise UserError(
            "Slurm was not found. Use a cluster, or try hydra/launcher=submitit_local."
        ) from error
    executor.update_parameters(**keys)
    return executor


def _wait(jobs: Sequence[Any], processes: Sequence[Process], cluster: str) -> list[Outcome]:
    outcomes: dict[int, Outcome] = {}
    began = asked = time.monotonic()
    absent: set[int] = set()
    while waiting := [n for n in range(len(jobs)) if n not in outcomes]:
        time.sleep(0.2 if cluster == "local" else 1)
        now = time.monotonic()
        lost: set[int] = set()
        if cluster == "local":
            lost = {n for n in waiting if jobs[n].done()}
        elif now - asked >= min(2 + (now - began) / 10, _SLOWEST_POLL_SECONDS):
            # A job counts as lost when two polls miss it, since a shared disk shows results late.
            asked, queued = now, _queued(_array_id(jobs))
            gone = set() if queued is None else {n for n in waiting if jobs[n].job_id not in queued}
            lost, absent = gone & absent, gone
        for n in waiting:
            answered = jobs[n].paths.result_pickle.exists()
            if n in lost or (answered and cluster == "slurm"):
                outcome = _answer(jobs[n]) if answered else _loss(jobs[n])
                outcomes[n] = outcome.announce(processes[n].name)
    return [outcomes[n] for n in range(len(jobs))]


def _array_id(jobs: Sequence[Any]) -> str:
    return jobs[0].job_id.partition("_")[0]


def _queued(array_id: str) -> list[str] | None:
    """The array's jobs that wait or run, or None if Slurm does not answer just now.

    submitit asks `sacct`, which not every cluster has, and takes a suspended job for finished.
    """
    command = ["squeue", "--noheader", "--array", "--format=%i", f"--jobs={array_id}"]
    with contextlib.suppress(OSError):
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode == 0 or "Invalid job id" in done.stderr:
            return done.stdout.split()
    return None


def _answer(job: Any) -> Outcome:
    from submitit.core.utils import FailedJobError, UncompletedJobError

    try:
        return job.result()
    except (FailedJobError, UncompletedJobError) as error:
        faults = re.findall(r"(?m)^[\w.]+(?:Error|Exception)\b.*", str(error))
        cause = _OUT_OF_TIME if "timed-out" in str(error) else "".join(faults[-1:]) or "it failed"
        return Outcome(1, f"{cause} (see {job.paths.stderr})", lost=True)


def _loss(job: Any) -> Outcome:
    state = job.get_info().get("State", "UNKNOWN")
    cause = _OUT_OF_TIME if state == "TIMEOUT" else f"it ended with no answer, in the state {state}"
    where = f" (see {job.paths.stderr})" if job.paths.stderr.exists() else ""
    return Outcome(1, f"{cause}{where}", lost=True)
