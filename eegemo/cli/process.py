"""A sweep's job as a process of its own.

Its threads and GPU can then be set before any library starts, and a crash takes nothing else down.
"""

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
from eegemo.core.threads import confining_variables

if TYPE_CHECKING:  # a cluster's worker loads this module, and needs none of these
    from omegaconf import DictConfig

    from eegemo.cli.hydra_setup import Request
    from eegemo.evaluation.experiment import Experiment


@dataclass(frozen=True)
class Job:
    name: str
    request: "Request"
    experiment: "Experiment"
    environment: Mapping[str, str]


@dataclass(frozen=True)
class Outcome:
    status: int  # as a command's exit status
    message: str = ""
    lost: bool = False  # the job itself gave no answer

    def announce(self, name: str) -> Self:
        print(f"{'Did not finish' if self.status else 'Finished'}: {name}", flush=True)
        return self


@dataclass(frozen=True)
class Slots:
    """This machine, divided among the jobs that run at once."""

    count: int
    threads: int
    gpus: tuple[str, ...]

    @classmethod
    def divide(cls, n_jobs: int, at_once: int | None, cores: int, gpus: Sequence[str]) -> "Slots":
        count = min(at_once or len(gpus) or cores, n_jobs)
        threads = os.environ.get("OMP_NUM_THREADS", "")
        return cls(
            count, int(threads) if threads.isdigit() else max(1, cores // count), tuple(gpus)
        )

    @contextlib.contextmanager
    def take(self, folder: Path) -> Iterator[dict[str, str]]:
        """Wait for a free slot, and yield the environment that confines a job to it."""
        for slot in itertools.cycle(range(self.count)):
            lock = filelock.FileLock(folder / f".slot-{slot}", timeout=0)
            with contextlib.suppress(filelock.Timeout):
                lock.acquire()
                break
            time.sleep(0.1)
        try:
            yield confining_variables(slot, self.threads, self.gpus)
        finally:
            lock.release()


@dataclass(frozen=True)
class Process:
    """What a launcher's worker calls. On a cluster, which confines jobs itself, `slots` is None."""

    name: str
    arguments: Sequence[str]
    environment: Mapping[str, str]
    directory: Path
    logs: Path
    slots: Slots | None

    @classmethod
    def of(cls, job: Job, logs: Path, slots: Slots | None) -> Self:
        arguments = [*job.request.overrides, *job.request.flags]
        return cls(job.name, arguments, job.environment, Path.cwd(), logs, slots)

    @property
    def log(self) -> Path:
        return self.logs / f"{self.name}.log"

    def __call__(self) -> Outcome:
        text_mode = {"PYTHONUTF8": "1", "PYTHONIOENCODING": "utf-8"}
        with contextlib.ExitStack() as stack:
            limits = stack.enter_context(self.slots.take(self.logs)) if self.slots else {}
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
    """The function that a Hydra launcher calls. It is here so that a worker imports little."""

    processes: Sequence[Process]

    def __call__(self, config: "DictConfig") -> Outcome:
        process = self.processes[config.job]
        return process().announce(process.name)
