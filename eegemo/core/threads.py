"""Threads: spreading array work over the cores, and limiting BLAS.

Plain threads are safe beside PyTorch's OpenMP and across `fork`, which Numba's own are not.
"""

import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from contextvars import Context, copy_context
from itertools import repeat
from typing import Any

_WORTH_THREADS = 300_000  # fewer values are done before another thread has woken
_SPREADING = threading.Lock()  # one call at a time has the cores; others run in their own thread


def thread_count() -> int:
    """As many threads as BLAS may use, so that limits set for a sweep hold here too."""
    limits = [library.num_threads for library in blas_libraries().lib_controllers]
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    if asked.isdecimal():
        limits.append(int(asked))
    return max(1, min([os.cpu_count() or 1, *limits]))


def for_each_slice(work: Callable[[slice], object], count: int, size: int, values: int) -> None:
    """Call `work` on each run of `size` items among `count`, in no fixed order.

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
            for part in slices:
                work(part)
            return
        # After an error or Ctrl-C, `map` drops the slices that have not begun.
        contexts = [copy_context() for _ in slices]
        list(_pool(os.getpid(), threads).map(Context.run, contexts, repeat(work), slices))


@functools.cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One pool per process, because a forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix=f"eegemo-{process}")


# Keeping BLAS to one thread.
#
# Its threads wait for each other by spinning. On small matrices that costs more than it gains, and
# several times more when another program has one of the cores.


def one_blas_thread() -> AbstractContextManager[Any]:
    """A context in which NumPy's and SciPy's matrix routines use one thread."""
    return blas_libraries().limit(limits=1)


@functools.cache
def blas_libraries() -> Any:
    """A threadpoolctl controller of the BLAS libraries in this process."""
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, found only once it is loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
