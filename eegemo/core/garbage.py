"""Sparing a command needless upkeep of its memory: searches for cycles, and page faults."""

import contextlib
import functools
import gc
from collections.abc import Iterator

# This is just under the largest block from which glibc learns.
_LARGE_BLOCK_BYTES = 30 * 2**20


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Do not look for cycles within the block. That saves a fifth of an import or of a figure.

    Keep training out of it, since a fold's cycles may hold large arrays.
    """
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@functools.cache
def exempt_libraries() -> None:
    """Keep all objects so far out of every later search, and out of the long one at exit.

    Call it before any code of the user's runs, whose open files that last search may have to close.
    Only the first call acts.
    """
    gc.freeze()


def keep_freed_memory() -> None:
    """Have glibc reuse the memory of temporary arrays, and not return it after every trial.

    It keeps up to twice the largest block that was ever freed. Elsewhere this has no effect.
    """
    bytes(_LARGE_BLOCK_BYTES)  # no page of it is touched
