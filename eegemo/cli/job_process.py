"""A sweep's job, its outcome, and the process that runs it under a launcher.

Each launched job is a `train` command of its own, so its threads and GPU are set before any library
starts, and a crash stops no other job. A *slot* is one job's share of this machine, given as the
environment variables that confine a process to it.

A launcher's workers import this module, so it imports little itself.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

import filelock

from eegemo.core.atomic import explain_write_errors
from eegemo.core.tracebacks import HEADING

if TYPE_CHECKING:
    from eegemo.cli.hydra import Request
    from eegemo.experiment.settings import Experiment

Slot = Mapping[str, str]

# A command's exit statuses. A process that a signal ended has minus that signal's number.
FINISHED = 0
FAILED = 1
REFUSED = 2
_KILLED = -9  # by SIGKILL, which Linux sends when memory runs out

# A job's log is read as UTF-8, whatever the system's own encoding.
_UTF8_ENVIRONMENT = {"PYTHONUTF8": "1", "PYTHONIOENCODING": "utf-8"}
# The pause after finding a slot taken. It is short beside any job, and keeps the wait idle.
_SLOT_RETRY_SECONDS = 0.1


@dataclass(frozen=True)
class Job:
    """A planned job of a sweep.

    Attributes:
        name: The name of its folder.
        environment: The variables of its `hydra.job.env_set`.
    """

    name: str
    request: Request
    experiment: Experiment
    environment: Mapping[str, str]

    @property
    def chooses_gpu(self) -> bool:
        """Whether the job names its GPU, as `trainer.devices=[1]` does."""
        return isinstance(self.experiment.trainer.devices, tuple)


@dataclass(frozen=True)
class Outcome:
    """How a job ended.

    Attributes:
        status: Its exit status.
        message: Why it did not finish.
        lost: Whether the launcher lost track of the job. The job may have finished all the same.
    """

    status: int
    message: str = ""
    lost: bool = False

    @property
    def is_finished(self) -> bool:
        return self.status == FINISHED

    def announce(self, name: str) -> None:
        """Print whether the job of this name has finished."""
        verdict = "Finished" if self.is_finished else "Did not finish"
        print(f"{verdict}: {name}", flush=True)


@dataclass(frozen=True)
class Process:
    """A job's `train` command, for a launcher's worker to call.

    Attributes:
        directory: Where the sweep's command began, to which the job's paths are relative.
        logs: The folder of the jobs' logs and the slots' lock files.
        slots: The job takes whichever is free. Slurm confines jobs itself, and gets none.
    """

    name: str
    arguments: Sequence[str]
    environment: Mapping[str, str]
    directory: Path
    logs: Path
    slots: Sequence[Slot]

    @classmethod
    def of(cls, job: Job, logs: Path, slots: Sequence[Slot]) -> Self:
        """Return the process that runs this job."""
        arguments = [*job.request.overrides, *job.request.flags]
        if job.chooses_gpu:  # `trainer.devices=[1]` counts among all of the machine's GPUs
            slots = [_with_all_gpus(slot) for slot in slots]
        return cls(job.name, arguments, job.environment, Path.cwd(), logs, slots)

    @property
    def log(self) -> Path:
        """The file that receives the job's output."""
        return self.logs / f"{self.name}.log"

    def __call__(self) -> Outcome:
        """Wait for a slot, run the command to its end, and return how it ended."""
        with take_slot(self.slots, self.logs) as slot, explain_write_errors(self.log):
            self.log.parent.mkdir(parents=True, exist_ok=True)
            with self.log.open("wb") as output:
                completed = subprocess.run(
                    [sys.executable, "-m", "eegemo.train", *self.arguments],
                    cwd=self.directory,
                    env={**os.environ, **slot, **self.environment, **_UTF8_ENVIRONMENT},
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=subprocess.STDOUT,
                )
        return self._outcome(completed.returncode)

    def _outcome(self, status: int) -> Outcome:
        """Return the outcome for an exit status, with the cause that the log gives."""
        if status == FINISHED:
            return Outcome(FINISHED)
        # The added line break lets "\nError: " match the log's first line too.
        log_text = "\n" + self.log.read_text("utf-8", errors="replace").strip()
        if status == REFUSED:
            _, _, last_error = log_text.rpartition("\nError: ")
            return Outcome(REFUSED, last_error)
        if status == FAILED and HEADING in log_text:
            _, _, user_error = log_text.rpartition(HEADING)
            return Outcome(FAILED, f"an error in your code (see {self.log}){user_error}")
        if status < 0:
            cause = f"it was ended by signal {-status}, {signal.strsignal(-status)}"
            if status == _KILLED:
                cause += ", as when memory runs out"
        else:
            cause = f"status {status}, {log_text.splitlines()[-1]}"
        return Outcome(status, f"{cause} (see {self.log})")


@contextlib.contextmanager
def take_slot(slots: Sequence[Slot], folder: Path) -> Iterator[Slot]:
    """Wait for a free slot, and yield its variables. If there are no slots, yield no variables.

    A launcher does not number its workers, so each worker takes a slot by locking that slot's file.
    """
    if not slots:
        yield {}
        return
    for index in itertools.cycle(range(len(slots))):
        lock = filelock.FileLock(folder / f".slot-{index}", timeout=0)
        try:
            lock.acquire()
            break
        except filelock.Timeout:
            time.sleep(_SLOT_RETRY_SECONDS)
    try:
        yield slots[index]
    finally:
        lock.release()


def _with_all_gpus(slot: Slot) -> Slot:
    """Return the slot without the variable that hides the other slots' GPUs."""
    return {name: value for name, value in slot.items() if name != "CUDA_VISIBLE_DEVICES"}
