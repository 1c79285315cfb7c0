"""What `train` changes in the process while a Trainer runs: messages, signals, kernels, memory."""

import contextlib
import ctypes
import logging
import platform
import signal
import threading
import warnings
from collections.abc import Iterator

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning

from eegemo.core.device import fix_cublas_workspace
from eegemo.core.errors import UserError
from eegemo.models.fit_context import TrainerSettings

# By the shells' convention, a process that a signal ended has the status 128 plus its number.
_SIGTERM_STATUS = 128 + signal.SIGTERM

# Lightning raises a plain RuntimeError for this one mistake in a module.
_SEVERAL_OPTIMIZERS = "Training with multiple optimizers"

# PyTorch's words for an operation that `trainer.deterministic=true` forbids, and for what Apple's
# GPU lacks.
_NOT_DETERMINISTIC = "does not have a deterministic implementation"
_NOT_ON_MPS = ("MPS Tensor to float64", "not currently implemented for the MPS device")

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
def choosing_kernels(settings: TrainerSettings) -> Iterator[None]:
    """Make a GPU's convolutions repeat exactly, unless the keys say otherwise, within the block.

    Lightning sets `deterministic` and `benchmark` for the whole process. They are put back, so
    that they do not reach a later run. A kernel that the device lacks is refused with the remedy.
    """
    cudnn = torch.backends.cudnn
    was_deterministic = torch.are_deterministic_algorithms_enabled()
    only_warned = torch.is_deterministic_algorithms_warn_only_enabled()
    cudnn_was_deterministic = cudnn.deterministic
    cudnn_was_timing = cudnn.benchmark
    if settings.device().kind == "cuda":
        fix_cublas_workspace()
        if settings.deterministic is None and not settings.benchmark:
            cudnn.deterministic = True
    try:
        yield
    except (RuntimeError, TypeError) as error:
        _refuse_missing_kernel(error)
        raise
    finally:
        if settings.deterministic is not None:
            torch.use_deterministic_algorithms(was_deterministic, warn_only=only_warned)
        cudnn.deterministic = cudnn_was_deterministic
        cudnn.benchmark = cudnn_was_timing


def _refuse_missing_kernel(error: Exception) -> None:
    """Raise a UserError if PyTorch's error means that the device cannot run this network."""
    message = str(error)
    if _NOT_DETERMINISTIC in message:
        operation = message.partition(_NOT_DETERMINISTIC)[0].strip()
        raise UserError(
            f"The network uses {operation}, which cannot repeat exactly on this device. Set "
            "trainer.deterministic=warn, or trainer.accelerator=cpu."
        ) from error
    if any(phrase in message for phrase in _NOT_ON_MPS):
        first_sentence = message.partition(". ")[0].rstrip(".")
        raise UserError(
            f"A Mac's GPU cannot run this network: {first_sentence}. Set trainer.accelerator=cpu."
        ) from error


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
