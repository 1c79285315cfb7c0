"""Threads: spreading array work over the cores, and limiting BLAS.

Plain threads are safe beside PyTorch's OpenMP and across `fork`, which Numba's own are not.

Only one call at a time may start threads, and is said to *have the cores*. A nested or concurrent
call works in the thread that made it, so that threads never multiply.
"""

import functools
import os
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import copy_context
from typing import Any, TypeVar

from eegemo.core.environment import ACCELERATE_THREADS, threads_in_variable

T = TypeVar("T")
R = TypeVar("R")

POOL_PREFIX = "eegemo-"  # begins the names of the lasting threads, which idle between calls
_MIN_VALUES_FOR_THREADS = 300_000  # work on fewer values ends before another thread wakes
_CORES = threading.Lock()  # held by the call that has the cores


def thread_count() -> int:
    """Return the number of threads that BLAS may use, so that a sweep's limits hold here too."""
    limits = [os.cpu_count() or 1]
    limits += [library.num_threads for library in blas_libraries().lib_controllers]
    for variable in ("OMP_NUM_THREADS", ACCELERATE_THREADS):
        limit = threads_in_variable(variable)
        if limit is not None:
            limits.append(limit)
    return max(1, min(limits))


def for_each_slice(work: Callable[[slice], object], count: int, size: int, values: int) -> None:
    """Call `work` on each chunk of `size` items among `count`, in no fixed order.

    Meanwhile BLAS has one thread, since more would only fight these for the cores.

    Args:
        work: Takes a slice of the items. Its return value is ignored.
        count: The number of items.
        size: The number of items in one slice.
        values: How many numbers the items hold in all, to judge whether threads will pay.
    """
    slices = [slice(start, start + size) for start in range(0, count, size)]
    threads_pay = values > _MIN_VALUES_FOR_THREADS and len(slices) > 1
    with _try_for_cores() as has_cores:
        n_threads = thread_count() if has_cores and threads_pay else 1
        with one_blas_thread() if has_cores else nullcontext():
            if n_threads == 1:
                for chunk in slices:
                    work(chunk)
            else:
                pool = _pool(os.getpid(), n_threads)
                list(_map_with_context(pool, work, slices))  # this waits, and raises any error


def map_in_threads(
    work: Callable[[T], R], items: Sequence[T], max_threads: int
) -> Generator[R, None, None]:
    """Yield `work(item)` for each item in order, computed on up to `max_threads` threads.

    Meanwhile BLAS and `for_each_slice` use one thread. Closing the generator drops the items that
    have not begun, and waits for the others.
    """
    n_threads = min(max_threads, len(items), thread_count()) if max_threads > 1 else 1
    if n_threads <= 1:
        yield from map(work, items)
        return
    with _try_for_cores() as has_cores:
        if not has_cores:
            yield from map(work, items)
            return
        with one_blas_thread():
            pool = ThreadPoolExecutor(n_threads)
            try:
                yield from _map_with_context(pool, work, items)
            finally:
                pool.shutdown(cancel_futures=True)


@contextmanager
def _try_for_cores() -> Iterator[bool]:
    """Take the cores for the block unless another call has them, and yield whether that worked."""
    has_cores = _CORES.acquire(blocking=False)
    try:
        yield has_cores
    finally:
        if has_cores:
            _CORES.release()


def _map_with_context(
    pool: ThreadPoolExecutor, work: Callable[[T], R], items: Sequence[T]
) -> Iterator[R]:
    """Map in a pool, where each call sees the caller's context variables, such as its warnings.

    After an error or Ctrl-C, the items that have not begun are dropped.
    """
    contexts = [copy_context() for _ in items]  # two threads cannot be in one context at once
    return pool.map(lambda context, item: context.run(work, item), contexts, items)


@functools.cache
def _pool(process_id: int, n_threads: int) -> ThreadPoolExecutor:
    """Return a lasting pool. Each process has its own, since a fork inherits no threads."""
    return ThreadPoolExecutor(n_threads, thread_name_prefix=f"{POOL_PREFIX}{process_id}")


def one_blas_thread() -> AbstractContextManager[Any]:
    """Return a context in which NumPy's and SciPy's matrix routines use one thread.

    BLAS threads wait for each other by spinning. On small matrices that costs more than it gains,
    and several times more when another program has one of the cores.

    A Mac's Accelerate cannot be limited once it runs, so there this does nothing.
    """
    return blas_libraries().limit(limits=1)


@functools.cache
def blas_libraries() -> Any:
    """Return a threadpoolctl controller of the BLAS libraries in this process."""
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, found only once it is loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
