"""Sharing pure Python work, which threads cannot speed up, with a copy of this process.

A fork starts at once and inherits the work as it is. It is safe only on Linux, and only while no
other thread may hold a lock. Anywhere else the work is done in turn.
"""

import gc
import os
import sys
import threading
import warnings
from collections.abc import Callable, Sequence

from eegemo.core.threads import POOL_PREFIX, one_blas_thread, thread_count

Task = Callable[[], object]

# A task's number is one byte in a pipe, so that no two processes can take the same.
_MAX_TASKS = 256


def share_with_fork(tasks: Sequence[Task]) -> None:
    """Do all tasks, on two cores where that is possible. They are begun in their order.

    A task may act only on files, and must bear repeating: if the fork fails, its tasks are done
    again here, where their errors can be raised.
    """
    done: Sequence[int] = []
    if 1 < len(tasks) <= _MAX_TASKS and _may_fork():
        with one_blas_thread():  # a fork inherits no threads, and OpenMP would wait for them
            done = _work_beside_fork(tasks)
    for number, task in enumerate(tasks):
        if number not in done:
            task()


def _may_fork() -> bool:
    """Whether a second core is ours, and the only other threads are our own idle ones."""
    if sys.platform != "linux" or thread_count() < 2:
        return False
    others = [thread for thread in threading.enumerate() if thread != threading.current_thread()]
    return all(thread.name.startswith(POOL_PREFIX) for thread in others)


def _work_beside_fork(tasks: Sequence[Task]) -> Sequence[int]:
    """Let this process and a fork take the tasks as they get free. Return those that are done."""
    if sys.platform == "win32":  # which has no fork, as a type checker there must be told
        return []
    queue, entrance = os.pipe()
    os.write(entrance, bytes(range(len(tasks))))
    os.close(entrance)
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            child = os.fork()  # Python warns of any thread, even an idle one
    except OSError:  # for want of memory
        os.close(queue)
        return []

    if child == 0:
        gc.disable()  # garbage may own the parent's temporary files
        status = 1
        try:
            _work_off(queue, tasks)
            status = 0
        finally:
            os._exit(status)  # the exit handlers and the buffered output are the parent's

    try:
        done_here = _work_off(queue, tasks)
    finally:
        os.read(queue, _MAX_TASKS)  # after an error, this leaves the fork no further task
        os.close(queue)
        has_succeeded = _wait_for(child)
    return range(len(tasks)) if has_succeeded else done_here


def _work_off(queue: int, tasks: Sequence[Task]) -> list[int]:
    """Do the tasks whose numbers can be read from a pipe, and return those numbers."""
    done = []
    while ticket := os.read(queue, 1):
        tasks[ticket[0]]()
        done.append(ticket[0])
    return done


def _wait_for(child: int) -> bool:
    """Wait for a process to end, and return whether it is known to have succeeded."""
    try:
        _, status = os.waitpid(child, 0)
    except ChildProcessError:  # a program that ignores SIGCHLD gets no status
        return False
    return status == 0
