"""Pausing Python's collector of reference cycles, for work that makes many lasting objects."""

import contextlib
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
        if not gc.get_freeze_count():  # what another program has frozen must stay so
            # This puts the new objects into the oldest generation, without a look at any.
            gc.freeze()
            gc.unfreeze()
        gc.enable()
