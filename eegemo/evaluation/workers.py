"""The `jobs` key: a run's models trained side by side, each in a process of its own.

Unlike a sweep's jobs, which are separate commands that may fail alone, these workers last for many
folds, share the run's windows, and end together.
"""

import contextlib
import functools
import os
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path
from typing import Protocol

import joblib
from joblib.externals import loky

from eegemo.core.atomic import PARTIAL_SUFFIX, explain_write_errors
from eegemo.core.environment import divide_machine, visible_gpus
from eegemo.core.errors import DataWarning, UserError, Warnings, warn_of_each
from eegemo.core.registry import register
from eegemo.core.threads import thread_count
from eegemo.data.windows import Windows
from eegemo.evaluation.run_folder import RunFolder
from eegemo.experiment.settings import Experiment
from eegemo.models.base import Fitted
from eegemo.splits.folds import Fold

_PLENTY = 8  # while more folds than this wait for each worker, it has a second one queued


class Runner(Protocol):
    """What the workers use of `runner.Runner`, which imports this module."""

    experiment: Experiment
    windows: Windows

    @property
    def folder(self) -> RunFolder: ...

    def for_worker(self) -> Callable[[Windows], "Runner"]: ...

    def run_fold(self, fold: Fold) -> Fitted: ...


_runner: Callable[[], Runner]  # set in each worker


def worker_environments(experiment: Experiment, n_folds: int) -> list[dict[str, str]]:
    """For each worker, the variables that confine it to its share of the cores and to one GPU."""
    at_once = None if experiment.jobs == "auto" else experiment.jobs
    cores = min(thread_count(), joblib.cpu_count())
    return divide_machine(n_folds, at_once, cores, _gpus(experiment))


def _gpus(experiment: Experiment) -> list[str]:
    """The CUDA devices that the run may use, as CUDA_VISIBLE_DEVICES names them."""
    trainer = experiment.trainer
    if not experiment.model.uses_gpu or trainer.accelerator in ("cpu", "mps"):
        return []
    if isinstance(trainer.devices, tuple):  # the user chose one, and every worker takes that
        return []
    return visible_gpus()


def run_side_by_side(
    runner: Runner, folds: Sequence[Fold], environments: Sequence[dict[str, str]]
) -> Generator[tuple[Fold, Fitted], None, None]:
    """Yield each fold as it finishes. The workers map one copy of the windows from the disk."""
    shared = runner.folder.path / f".windows{PARTIAL_SUFFIX}"
    facts = (runner.experiment, shared, runner.for_worker(), os.getpid())
    waiting = deque(folds)
    running: dict[Future, tuple[loky.ProcessPoolExecutor, Fold]] = {}

    def keep_busy(worker: loky.ProcessPoolExecutor) -> None:
        # A queued fold keeps a worker from idling, but near the end it unbalances the work.
        wanted = 2 if len(waiting) > _PLENTY * len(environments) else 1
        while waiting and sum(own is worker for own, _ in running.values()) < wanted:
            fold = waiting.popleft()
            running[worker.submit(_run, fold)] = (worker, fold)

    with contextlib.ExitStack() as stack:
        stack.callback(shared.unlink, missing_ok=True)
        workers = [
            loky.ProcessPoolExecutor(1, initializer=_start, initargs=facts, env=variables)
            for variables in environments
        ]
        for worker in workers:
            stack.callback(worker.shutdown, kill_workers=True)
        with explain_write_errors(shared):
            joblib.dump(runner.windows, shared)
        try:
            for worker in workers:
                # loky restarts a worker that grows by 300 MB after its first task, so that task
                # must be a real fold.
                with _ignoring_ctrl_c():
                    keep_busy(worker)
            while running:
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    result, found = future.result()
                    worker, fold = running.pop(future)
                    keep_busy(worker)
                    warn_of_each(found)
                    yield fold, result
        except loky.BrokenProcessPool as error:
            raise UserError(
                "A process that trained models died, perhaps for lack of memory. Finished folds "
                "are kept: repeat the command with fewer jobs."
            ) from error


@contextlib.contextmanager
def _ignoring_ctrl_c() -> Iterator[None]:
    """Ignore SIGINT. A worker that starts in the block inherits that, even while it imports."""
    before = signal.getsignal(signal.SIGINT)
    if before is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def _start(
    experiment: Experiment, shared: Path, make_runner: Callable[[Windows], Runner], parent: int
) -> None:
    global _runner
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the parent ends its workers
    threading.Thread(target=_end_with, args=[parent], daemon=True).start()
    # A class from a script or a notebook arrives as a copy, which nothing has registered here.
    with contextlib.suppress(UserError):  # a subclass may only inherit its name
        register(experiment.model.name)(type(experiment.model))

    @functools.cache
    def runner() -> Runner:
        return make_runner(joblib.load(shared, mmap_mode="r"))

    _runner = runner


def _end_with(parent: int) -> None:
    """A killed run must not leave workers writing to its folder."""
    while os.getppid() == parent or os.name == "nt":
        time.sleep(0.5)
    os._exit(1)


def _run(fold: Fold) -> tuple[Fitted, Warnings]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        fitted = _runner().run_fold(fold)
    found = {str(w.message): w.category for w in caught if issubclass(w.category, DataWarning)}
    return fitted, found
