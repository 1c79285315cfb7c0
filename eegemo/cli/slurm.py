"""A sweep's jobs on Slurm, through submitit and with the settings of Hydra's submitit launcher.

That launcher itself is not used: it gives up at the first job that is lost, and cannot cancel the
others. A job's *answer* is the file in which submitit stores its outcome or its error. A job is
*lost* if it ends and leaves no answer, as when its node fails.

`cluster` is submitit's word for where the jobs run: "slurm", or "local" for this machine. Here
`job` is submitit's handle on a submitted process.

If the command itself is killed, its jobs go on. Repeating it when they have ended gives the
comparison.
"""

from __future__ import annotations

import re
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from eegemo.cli.job_process import FAILED, Outcome, Process
from eegemo.core.errors import UserError

if TYPE_CHECKING:
    import submitit

# The pause between checks for the jobs' answers. It is longer on a cluster, whose disk is shared.
_LOCAL_CHECK_SECONDS = 0.2
_SLURM_CHECK_SECONDS = 1
# Slurm's queue is asked often at first, so that a job that fails at once is soon noticed. The pause
# then grows with the time waited, since all of a cluster's users share its controller.
_FIRST_POLL_SECONDS = 2
_POLL_GROWTH = 0.1
_SLOWEST_POLL_SECONDS = 30
# How long a worker waits for submitit's signal handler, which queues the job again.
_REQUEUE_WAIT_SECONDS = 10

_OUT_OF_TIME = (
    "it ran out of time. Raise hydra.launcher.timeout_min, or let it go on in further jobs with "
    "hydra.launcher.max_num_timeout"
)
# The last line of a traceback, such as "OSError: No space left on device".
_EXCEPTION_LINE = re.compile(r"^[\w.]+(?:Error|Exception)\b.*", re.MULTILINE)


def submit(processes: Sequence[Process], settings: dict[str, Any], cluster: str) -> list[Outcome]:
    """Run the processes as a job array, and return their outcomes in order. Ctrl-C cancels them.

    Args:
        settings: The keys under `hydra.launcher`.
    """
    from submitit.core.utils import FailedJobError

    executor = _executor(settings, cluster)
    try:
        jobs = executor.submit_array([_Requeued(process) for process in processes])
    except FailedJobError as error:
        reason = " ".join(str(error).split()) or "sbatch failed"
        return [Outcome(FAILED, f"Slurm did not take it: {reason}", lost=True)] * len(processes)
    if cluster == "slurm":
        print(f"Slurm job {_array_id(jobs)}. Ctrl-C cancels it.", flush=True)
    try:
        return _wait(jobs, processes, cluster)
    except KeyboardInterrupt:
        _cancel(jobs, cluster)
        raise


@dataclass(frozen=True)
class _Requeued:
    """A process that submitit starts again after a pre-emption or a timeout. It then resumes."""

    process: Process

    def __call__(self) -> Outcome:
        """Run the process. submitit calls this on the node."""
        outcome = self.process()
        # Slurm announces a pre-emption or a timeout with this signal. It may end the `train`
        # process before submitit's handler has run in this process, so wait for that handler.
        if sys.platform != "win32" and outcome.status == -signal.SIGUSR2:
            time.sleep(_REQUEUE_WAIT_SECONDS)
        return outcome

    def checkpoint(self) -> submitit.helpers.DelayedSubmission:
        """Return the same command to be queued again. submitit calls this after Slurm's signal."""
        import submitit

        return submitit.helpers.DelayedSubmission(self)


def _executor(settings: dict[str, Any], cluster: str) -> submitit.AutoExecutor:
    """Return submitit's executor, set up from `hydra.launcher` as Hydra's launcher would."""
    import submitit
    from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf

    # submitit wants the cluster's name before a key that only this cluster has.
    general_keys = {field.name for field in fields(BaseQueueConf)}
    parameters = {}
    for key, value in settings.items():
        if key in general_keys:
            parameters[key] = value
        elif not key.startswith("_"):
            parameters[f"{cluster}_{key}"] = value

    # These two are arguments of the executor itself.
    folder = parameters.pop("submitit_folder")
    retries_key = f"{cluster}_max_num_timeout"
    retries = {}
    if retries_key in parameters:
        retries[retries_key] = parameters.pop(retries_key)
    try:
        executor = submitit.AutoExecutor(folder, cluster, **retries)
    except RuntimeError as error:
        raise UserError(
            "Slurm was not found. Use a cluster, or try hydra/launcher=submitit_local."
        ) from error
    executor.update_parameters(**parameters)
    return executor


def _wait(jobs: Sequence[Any], processes: Sequence[Process], cluster: str) -> list[Outcome]:
    """Wait until each job has answered or is lost, and announce each as it ends."""
    queue = _Queue(_array_id(jobs))
    outcomes: dict[int, Outcome] = {}
    waiting = dict(enumerate(jobs))
    while waiting:
        if cluster == "local":
            time.sleep(_LOCAL_CHECK_SECONDS)
            ended = [index for index, job in waiting.items() if job.done()]
        else:
            time.sleep(_SLURM_CHECK_SECONDS)
            left_queue = queue.poll({job.job_id for job in waiting.values()})
            ended = [
                index
                for index, job in waiting.items()
                if job.job_id in left_queue or _has_answered(job)
            ]
        for index in ended:
            job = waiting.pop(index)
            outcomes[index] = _read_answer(job) if _has_answered(job) else _lost_outcome(job)
            outcomes[index].announce(processes[index].name)
    return [outcomes[index] for index in range(len(jobs))]


class _Queue:
    """Finds which jobs of an array have left Slurm's queue.

    It asks `squeue`. submitit asks `sacct`, which not every cluster has, and takes a suspended job
    for finished.
    """

    def __init__(self, array_id: str) -> None:
        self._array_id = array_id
        self._began = time.monotonic()
        self._last_poll = self._began
        self._missing_at_last_poll: set[str] = set()

    def poll(self, job_ids: set[str]) -> set[str]:
        """Ask Slurm if a poll is due, and return those of the jobs that two polls in a row missed.

        One miss is not enough, since a shared disk may show a finished job's answer late.
        """
        now = time.monotonic()
        pause = _FIRST_POLL_SECONDS + (now - self._began) * _POLL_GROWTH
        if now - self._last_poll < min(pause, _SLOWEST_POLL_SECONDS):
            return set()
        self._last_poll = now
        queued_ids = self._queued_ids()
        missing = set() if queued_ids is None else job_ids - queued_ids
        missing_twice = missing & self._missing_at_last_poll
        self._missing_at_last_poll = missing
        return missing_twice

    def _queued_ids(self) -> set[str] | None:
        """Return the array's jobs that wait or run, or None if Slurm does not answer just now."""
        command = ["squeue", "--noheader", "--array", "--format=%i", f"--jobs={self._array_id}"]
        try:
            completed = subprocess.run(command, capture_output=True, text=True, errors="replace")
        except OSError:
            return None
        is_forgotten = "Invalid job id" in completed.stderr  # the whole array has ended
        if completed.returncode == 0 or is_forgotten:
            return set(completed.stdout.split())
        return None


def _cancel(jobs: Sequence[Any], cluster: str) -> None:
    """Cancel all the jobs, and on Slurm say whether that worked."""
    if cluster == "local":
        for job in jobs:
            job.cancel()
        return
    array_id = _array_id(jobs)
    is_cancelled = subprocess.run(["scancel", array_id]).returncode == 0
    verdict = "is cancelled" if is_cancelled else "could not be cancelled, and goes on"
    print(f"Slurm job {array_id} {verdict}.", file=sys.stderr)


def _array_id(jobs: Sequence[Any]) -> str:
    """Return "7" for the jobs "7_0", "7_1" and so on."""
    return jobs[0].job_id.partition("_")[0]


def _has_answered(job: Any) -> bool:
    """Whether the job has written the file with its outcome or its error."""
    return job.paths.result_pickle.exists()


def _read_answer(job: Any) -> Outcome:
    """Return the outcome that a job left, or else the error that submitit recorded for it."""
    from submitit.core.utils import FailedJobError, UncompletedJobError

    try:
        return job.result()
    except (FailedJobError, UncompletedJobError) as error:
        exception_lines = _EXCEPTION_LINE.findall(str(error))
        if "timed-out" in str(error):
            cause = _OUT_OF_TIME
        elif exception_lines:
            cause = exception_lines[-1]
        else:
            cause = "it failed"
        return Outcome(FAILED, f"{cause} (see {job.paths.stderr})", lost=True)


def _lost_outcome(job: Any) -> Outcome:
    """Return the outcome of a lost job, with the state in which Slurm last saw it."""
    state = job.get_info().get("State", "UNKNOWN")
    cause = _OUT_OF_TIME if state == "TIMEOUT" else f"it ended with no answer, in the state {state}"
    if job.paths.stderr.exists():
        cause += f" (see {job.paths.stderr})"
    return Outcome(FAILED, cause, lost=True)
