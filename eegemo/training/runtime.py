"""What `train` changes in the process while a Trainer runs: its messages, signals and memory."""

import contextlib
import ctypes
import logging
import platform
import signal
import threading
import warnings
from collections.abc import Iterator

from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning

from eegemo.core.errors import UserError

# By the shells' convention, a process that a signal ended has the status 128 plus its number.
_SIGTERM_STATUS = 128 + signal.SIGTERM

# Lightning raises a plain RuntimeError for this one mistake in a module.
_SEVERAL_OPTIMIZERS = "Training with multiple optimizers"

# The numbers of `mallopt`'s parameters, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1  # The free bytes that the heap may hold before it returns them.
_M_MMAP_THRESHOLD = -3  # An allocation of this size gets its own mapping, returned when freed.
_M_MMAP_MAX = -4  # The number of allocations that may have their own mapping.

_MEGABYTE = 2**20
# The most megabytes that fit the C `int` that `mallopt` takes.
_TRIM_THRESHOLD_IN_TRAINING = 2047 * _MEGABYTE
# `mallopt` cannot read the old values back. So training ends by setting glibc's default count, and
# the values that its dynamic thresholds reach once large arrays have been freed.
_USUAL_MMAP_MAX = 65536
_USUAL_MMAP_THRESHOLD = 32 * _MEGABYTE
_USUAL_TRIM_THRESHOLD = 64 * _MEGABYTE


@contextlib.contextmanager
def quiet_lightning() -> Iterator[None]:
    """Silence Lightning's banners and advice, and translate its errors and exits."""
    with _translated_exceptions(), _only_errors_logged(), warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", module=r"lightning\.")
        yield


@contextlib.contextmanager
def _only_errors_logged() -> Iterator[None]:
    """Raise the level of Lightning's loggers within the block."""
    loggers = [logging.getLogger("lightning.pytorch"), logging.getLogger("lightning.fabric")]
    original_levels = {logger: logger.level for logger in loggers}
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        for logger, level in original_levels.items():
            logger.setLevel(level)


@contextlib.contextmanager
def _translated_exceptions() -> Iterator[None]:
    """Raise a UserError for bad settings, a KeyboardInterrupt for Ctrl-C, and fail on SIGTERM."""
    ctrl_c_handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except MisconfigurationException as error:
        raise UserError(
            f"Lightning refuses the trainer.* or callbacks settings, or model.classifier: {error}"
        ) from error
    except RuntimeError as error:
        if not str(error).startswith(_SEVERAL_OPTIMIZERS):
            raise
        raise UserError(f"Lightning refuses model.classifier: {error}") from error
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            # Lightning has caught Ctrl-C, and ignores any further one. Only the main thread may
            # put the handler back.
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, ctrl_c_handler)
            raise KeyboardInterrupt from None
        # Lightning ends with status 0 on SIGTERM, which would pass for a finished run.
        raise SystemExit(_SIGTERM_STATUS) from None


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    """Let large tensors reuse freed memory within the block.

    glibc otherwise returns a freed tensor's memory to the system, and faults it in again page by
    page. That takes a fifth of a ResNet's step on a CPU. With any other C library this does
    nothing.
    """
    libc_name, _ = platform.libc_ver()
    if libc_name != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_MMAP_MAX, 0)
    libc.mallopt(_M_TRIM_THRESHOLD, _TRIM_THRESHOLD_IN_TRAINING)
    try:
        yield
    finally:
        libc.mallopt(_M_MMAP_MAX, _USUAL_MMAP_MAX)
        libc.mallopt(_M_MMAP_THRESHOLD, _USUAL_MMAP_THRESHOLD)
        libc.mallopt(_M_TRIM_THRESHOLD, _USUAL_TRIM_THRESHOLD)
        libc.malloc_trim(0)  # Return the memory that is free now.
