"""Threads: spreading array work over the cores, and limiting BLAS.

Plain threads are safe beside PyTorch's OpenMP and across `fork`, which Numba's own are not.
"""

import functools
import os
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from contextvars import Context, copy_context
from itertools import repeat
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_WORTH_THREADS = 300_000  # work on fewer values ends before another thread wakes
_SPREADING = threading.Lock()  # one call at a time has the cores; others run in their own thread


def thread_count() -> int:
    """Return the number of threads that BLAS may use, so that a sweep's limits hold here too."""
    limits = [library.num_threads for library in blas_libraries().lib_controllers]
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    if asked.isdecimal():
        limits.append(int(asked))
    return max(1, min([os.cpu_count() or 1, *limits]))


def for_each_slice(work: Callable[[slice], object], count: int, size: int, values: int) -> None:
    """Call `work` on each chunk of `size` items among `count`, in no fixed order.

    Meanwhile BLAS has one thread, since more would only fight these for the cores.

    Args:
        values: How many numbers the items hold in all, to judge whether threads will pay.
    """
    slices = [slice(start, start + size) for start in range(0, count, size)]
    with ExitStack() as stack:
        threads = 1
        if _SPREADING.acquire(blocking=False):
            stack.callback(_SPREADING.release)
            threads = thread_count() if values > _WORTH_THREADS and len(slices) > 1 else 1
            stack.enter_context(one_blas_thread())
        if threads == 1:
            for chunk in slices:
                work(chunk)
            return
        # After an error or Ctrl-C, `map` drops the slices that have not begun.
        contexts = [copy_context() for _ in slices]
        list(_pool(os.getpid(), threads).map(Context.run, contexts, repeat(work), slices))


def map_in_threads(
    work: Callable[[T], R], items: Sequence[T], most: int
) -> Generator[R, None, None]:
    """Yield `work(item)` for each item in order, computed on up to `most` threads.

    Meanwhile BLAS and `for_each_slice` use one thread. Closing the generator drops the items that
    have not begun, and waits for the others.
    """
    threads = min(most, len(items), thread_count()) if most > 1 else 1
    if threads <= 1 or not _SPREADING.acquire(blocking=False):
        yield from map(work, items)
        return
    with ExitStack() as stack:
        stack.callback(_SPREADING.release)
        stack.enter_context(one_blas_thread())
        pool = ThreadPoolExecutor(threads)
        stack.callback(pool.shutdown, cancel_futures=True)
        yield from pool.map(Context.run, [copy_context() for _ in items], repeat(work), items)


@functools.cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One pool per process, because a forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix=f"eegemo-{process}")


def one_blas_thread() -> AbstractContextManager[Any]:
    """Return a context in which NumPy's and SciPy's matrix routines use one thread.

    BLAS threads wait for each other by spinning. On small matrices that costs more than it gains,
    and several times more when another program has one of the cores.
    """
    return blas_libraries().limit(limits=1)


@functools.cache
def blas_libraries() -> Any:
    """A threadpoolctl controller of the BLAS libraries in this process."""
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, found only once it is loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
