"""The `jobs` key: processes that train a command's models side by side.

Unlike a sweep's jobs, which are separate commands that may fail alone, these workers last for the
whole command, share its windows, and end together. Each has its share of the cores, and one GPU,
which it may share with others; see `gpu_sharing`.
"""

import contextlib
import functools
import mmap
import os
import pickle
import shutil
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from eegemo.core.atomic import explain_write_errors, scratch_path
from eegemo.core.code_digest import model_code_digest
from eegemo.core.device import cuda_names
from eegemo.core.environment import divide_machine, wait_for_parent_to_end
from eegemo.core.errors import DataWarning, UserError, Warnings, warn, warn_of_each
from eegemo.core.registry import register
from eegemo.core.threads import thread_count
from eegemo.core.tracebacks import for_another_process, user_lines
from eegemo.evaluation.gpu_sharing import GPURoom, is_gpu_full, room_for
from eegemo.experiment.placement import gpus_to_share
from eegemo.experiment.settings import Experiment

Item = TypeVar("Item")
Result = TypeVar("Result")

# A second item in a worker's queue keeps it from idling, but near the end it unbalances the work.
# So it gets one only while more items than this wait for each worker.
_WAITING_ITEMS_TO_QUEUE_AHEAD = 8
# A larger array is mapped from a file by all workers, and not copied into each.
_MAX_COPIED_BYTES = 2**20
_WORK_FILE = "work.pickle"
# loky takes up a submitted item at once, unless the machine is very busy.
_HAND_OVER_SECONDS = 2.0
# On Windows, Ctrl-C does not interrupt a wait. So the wait for the workers ends this often.
_WAIT_SECONDS = 0.5


class WorkerError(UserError):
    """A worker died or has other code. The item that it was given is not at fault."""


class Workers:
    """The processes that `jobs` asks for. Each starts when it is first given work.

    Use it in a `with` block, which ends the processes.

    Args:
        experiment: Gives `jobs`, the devices, and the model whose code every worker must have.
        folder: A claimed output folder, in which scratch files pass the data to the workers.
    """

    def __init__(self, experiment: Experiment, folder: Path) -> None:
        self._experiment = experiment
        self._folder = folder
        self._processes: list[Any] = []  # a loky executor with one process for each environment
        self._scratch_folders: list[Path] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._stop()

    @property
    def count(self) -> int:
        """The number of workers. If it is 1, callers do the work in their own process."""
        return len(worker_environments(self._experiment, room=self._gpu_room))

    @functools.cached_property
    def _gpu_room(self) -> GPURoom | None:
        """The GPUs that `jobs=auto` shares out, as they were before any worker took memory."""
        return room_for(self._experiment) if self._experiment.jobs == "auto" else None

    def map(
        self, work: Callable[[Item], Result], items: Sequence[Item]
    ) -> Generator[tuple[Item, Result], None, None]:
        """Yield each item with `work(item)`, in the order in which they finish.

        `work` is sent to each worker once, so it may hold large data, and keeps what it caches.
        """
        unfinished = dict(enumerate(items))
        try:
            yield from self._map(work, unfinished)
        except _GPUFullError:
            assert self._gpu_room is not None
            warn(
                "The GPU ran out of memory with several models on it, so the rest train one at a "
                "time on each GPU. To choose how many train at once, give jobs a number."
            )
            self._gpu_room = replace(self._gpu_room, is_exclusive=True)
            yield from self._map(work, unfinished)

    def _map(
        self, work: Callable[[Item], Result], unfinished: dict[int, Item]
    ) -> Generator[tuple[Item, Result], None, None]:
        """Yield the results as `map` does, and take each finished item out of `unfinished`."""
        from joblib.externals.loky import BrokenProcessPool

        work_folder = scratch_path(self._folder)
        waiting = deque(unfinished)
        running: dict[Future, tuple[Any, int]] = {}  # each submitted item's number, with its worker

        def keep_busy(process: Any) -> None:
            """Submit waiting items to a worker until its queue is as long as it should be."""
            is_far_from_end = len(waiting) > _WAITING_ITEMS_TO_QUEUE_AHEAD * len(self._processes)
            queue_length = 2 if is_far_from_end else 1
            n_queued = sum(owner is process for owner, _ in running.values())
            for _ in range(min(queue_length - n_queued, len(waiting))):
                number = waiting.popleft()
                future = process.submit(_work_on, work_folder, unfinished[number])
                running[future] = (process, number)

        try:
            data_bytes = _write_work(work, work_folder)
            self._start(len(unfinished), data_bytes)
            self._scratch_folders.append(work_folder)
            for process in self._processes:
                # loky restarts a worker that grows by 300 MB after its first task, so that task
                # must be a real one, and the process starts only here.
                with _ignoring_ctrl_c():
                    keep_busy(process)
            while running:
                for future in wait(running, _WAIT_SECONDS, return_when=FIRST_COMPLETED).done:
                    if self._shares_gpus() and is_gpu_full(future.exception()):
                        raise _GPUFullError
                    result, raised_warnings = future.result()
                    process, number = running.pop(future)
                    keep_busy(process)
                    warn_of_each(raised_warnings)
                    yield unfinished.pop(number), result
        except BrokenProcessPool as error:
            raise WorkerError(
                "A process that trained models died, perhaps for lack of memory. Finished folds "
                "are kept: repeat the command with fewer jobs."
            ) from error
        finally:
            if running:  # after an error, abandoned items must not go on writing
                _wait_until_handed_over(running)
                self._stop()
            shutil.rmtree(work_folder, ignore_errors=True)

    def _shares_gpus(self) -> bool:
        """Whether `jobs=auto` has put several workers on one GPU."""
        return self._gpu_room is not None and len(self._processes) > self._gpu_room.n_gpus

    def _start(self, n_items: int, data_bytes: int) -> None:
        """Make an executor for each worker, unless there are enough for this many items."""
        from joblib.externals.loky import ProcessPoolExecutor

        environments = worker_environments(self._experiment, n_items, data_bytes, self._gpu_room)
        if len(self._processes) >= len(environments):
            return
        # Fewer workers each get more of the cores, so the shares are worked out again.
        self._stop()
        arguments = (self._experiment, model_code_digest(self._experiment.model), os.getpid())
        for variables in environments:
            process = ProcessPoolExecutor(1, initializer=_set_up, initargs=arguments, env=variables)
            self._processes.append(process)

    def _stop(self) -> None:
        """Kill the processes, and remove their scratch folders."""
        while self._processes:
            self._processes.pop().shutdown(kill_workers=True)
        # Windows cannot remove a file while a worker has it mapped, so some may be left until now.
        while self._scratch_folders:
            shutil.rmtree(self._scratch_folders.pop(), ignore_errors=True)


def worker_environments(
    experiment: Experiment,
    n_items: int | None = None,
    data_bytes: int = 0,
    room: GPURoom | None = None,
) -> list[dict[str, str]]:
    """Return, for each worker, the variables that confine it to its cores and to one GPU.

    Args:
        n_items: There are no more workers than this.
        data_bytes: The size of the data that each worker gets.
        room: What `jobs=auto` may take of the GPUs. By default it is measured now.
    """
    if experiment.jobs == 1:
        return [{}]
    import joblib

    cores = min(thread_count(), joblib.cpu_count())
    at_once = experiment.jobs
    if at_once == "auto":
        room = room or room_for(experiment)
        at_once = room.n_workers(cores, data_bytes) if room else cores
    cards = [gpu for gpu in gpus_to_share(experiment) if gpu.kind == "cuda"]
    if isinstance(experiment.trainer.devices, tuple):
        cards = []  # The user chose one, which every worker finds by its number among them all.
    return divide_machine(n_items or at_once, at_once, cores, cuda_names(cards))


def _wait_until_handed_over(futures: Collection[Future]) -> None:
    """Let loky's thread take up what was just submitted. Stopped before that, it crashes."""
    deadline = time.monotonic() + _HAND_OVER_SECONDS
    while time.monotonic() < deadline:
        if all(future.running() or future.done() for future in futures):
            return
        time.sleep(0.001)


class _GPUFullError(Exception):
    """A worker ran out of memory on a GPU that `jobs=auto` had given to several."""


@contextlib.contextmanager
def _ignoring_ctrl_c() -> Iterator[None]:
    """Ignore SIGINT. A worker that starts in the block inherits that, even while it imports."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


# Passing work to the workers. The pickle is read only by this command's own workers, under a random
# name that is never looked for again.


def _write_work(work: object, folder: Path) -> int:
    """Pickle `work` into a new folder, with each large array in a file of its own.

    Returns:
        The bytes of the large arrays.
    """
    import cloudpickle  # unlike pickle, it can send a class from a script or a notebook

    # The file of each array, by the array's `id`. The array is held too, so its id is not reused.
    written: dict[int, tuple[np.ndarray, Path]] = {}
    sizes: dict[int, int] = {}  # also of the arrays that have a file already

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, value: object) -> tuple[Any, ...] | None:
            """Return the arguments of `np.memmap` for a large array, and None for all else."""
            if not isinstance(value, np.ndarray) or type(value) not in (np.ndarray, np.memmap):
                return None
            if value.nbytes <= _MAX_COPIED_BYTES or value.dtype.hasobject:
                return None
            sizes[id(value)] = value.nbytes
            order = "F" if np.isfortran(value) else "C"
            if isinstance(value, np.memmap) and isinstance(value.base, mmap.mmap):
                return value.filename, value.dtype, "r", value.offset, value.shape, order
            if id(value) not in written:
                path = folder / f"{len(written)}.array"
                (value.T if order == "F" else value).tofile(path)
                written[id(value)] = (value, path)
            _, path = written[id(value)]
            # With "c", a worker that writes to the array changes only its own copy of that page.
            return path, value.dtype, "c", 0, value.shape, order

    with explain_write_errors(folder):
        folder.mkdir(mode=0o700)
        with (folder / _WORK_FILE).open("wb") as file:
            Pickler(file).dump(work)
    return sum(sizes.values())


class _MappingUnpickler(pickle.Unpickler):
    """Reads what `_write_work` wrote, and maps its large arrays into memory."""

    def persistent_load(self, reference: Any) -> np.ndarray:
        """Map the array that `persistent_id` described. `pickle` calls this."""
        return np.asarray(np.memmap(*reference))


# What follows runs in a worker.

_has_same_code = False  # whether this worker imported the model's code as its parent has it


def _set_up(experiment: Experiment, model_digest: str, parent_id: int) -> None:
    """Prepare a new worker process. loky calls this before the worker's first item."""
    global _has_same_code
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the parent ends its workers
    threading.Thread(target=_end_with_parent, args=[parent_id], daemon=True).start()
    # A class from a script or a notebook arrives as a copy, which nothing has registered here.
    for component in (experiment.model, *experiment.feature.parts()):
        with contextlib.suppress(UserError):  # a subclass may only inherit its name
            register(component.name)(type(component))
    # A worker imports the model's file afresh, and the user may have edited it since.
    with contextlib.suppress(UserError):
        _has_same_code = model_code_digest(experiment.model) == model_digest


def _end_with_parent(parent_id: int) -> None:
    """End this process once its parent has gone, so that it stops writing to a killed run."""
    wait_for_parent_to_end(parent_id)
    os._exit(1)


@functools.lru_cache(maxsize=1)
def _read_work(folder: Path) -> Callable[[Any], Any]:
    """Return the function that `_write_work` wrote. It is read once for all the items of a map."""
    with (folder / _WORK_FILE).open("rb") as file:
        return _MappingUnpickler(file).load()


def _work_on(work_folder: Path, item: object) -> tuple[Any, Warnings]:
    """Return the result for one item, with the warnings that the parent should show."""
    if not _has_same_code:
        raise WorkerError(
            "The model's code has changed since this command began, so its score would blend two "
            "models. Undo the change, or choose another out."
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        try:
            result = _read_work(work_folder)(item)
        except Exception as error:
            # A refusal speaks for itself, and quotes only the lines that its cause came from.
            lines = user_lines(error.__cause__ if isinstance(error, UserError) else error)
            sendable = for_another_process(error, lines)
            if sendable is error:
                raise
            raise sendable from error
    raised: Warnings = {}
    for warning in caught:
        if issubclass(warning.category, DataWarning):
            raised[str(warning.message)] = warning.category
    return result, raised
