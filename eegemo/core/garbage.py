"""Pausing Python's collector of reference cycles, for work that makes many lasting objects."""

import contextlib
import functools
import gc
from collections.abc import Iterator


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
