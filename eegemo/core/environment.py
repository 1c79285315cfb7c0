"""Where eegemo runs: its config folder, the machine's memory and GPUs, and environment variables.

This module imports nothing heavy.
"""

import contextlib
import math
import os
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from eegemo.core.errors import UserError

_PACKAGE = Path(__file__).parents[1]
# The built-in configs lie inside the package in a wheel, and beside it in a checkout.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

# On a Mac, NumPy, SciPy and PyTorch compute with Apple's Accelerate. threadpoolctl cannot limit it,
# and it heeds only this variable, which must be set before it starts.
ACCELERATE_THREADS = "VECLIB_MAXIMUM_THREADS"
# The variables by which the numerical libraries learn how many threads they may use.
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    ACCELERATE_THREADS,
)
_ASSUMED_MEMORY_BYTES = 8 * 10**9  # some virtual machines do not tell Windows their memory
_PARENT_POLL_SECONDS = 0.5  # a worker outlives a killed parent by at most this long


def divide_machine(
    n_tasks: int, at_once: int | None, cores: int, gpus: Sequence[str], threads: int | None = None
) -> list[dict[str, str]]:
    """Share the cores and GPUs among a sweep's jobs, or among the workers of a run.

    Args:
        at_once: How many processes run at once. By default, one for each GPU, or else each core.
        gpus: The processes take these in turn.
        threads: Each process's threads. By default, an equal share of the cores.

    Returns:
        For each process, the environment variables that confine it to its share.
    """
    n_wanted = at_once or len(gpus) or cores
    n_processes = max(1, min(n_wanted, n_tasks))
    threads = threads or max(1, cores // n_processes)
    environments = []
    for process in range(n_processes):
        variables = dict.fromkeys(_THREAD_VARIABLES, str(threads))
        if gpus:
            variables["CUDA_VISIBLE_DEVICES"] = gpus[process % len(gpus)]
        environments.append(variables)
    return environments


def pass_thread_limit_to_accelerate() -> None:
    """Make `OMP_NUM_THREADS` limit a Mac's matrix routines too. Call it before NumPy is loaded."""
    limit = threads_in_variable("OMP_NUM_THREADS")
    if limit and sys.platform == "darwin":
        os.environ.setdefault(ACCELERATE_THREADS, str(limit))


def threads_in_variable(variable: str) -> int | None:
    """Return the number of threads that an environment variable allows, if it gives one."""
    # It may list a number for each level of nesting, of which the first is the outermost.
    outermost = os.environ.get(variable, "").split(",")[0]
    return int(outermost) if outermost.isdecimal() else None


def wait_for_parent_to_end(parent_id: int) -> None:
    """Return once the process that started this one has ended, however it ended."""
    if sys.platform == "win32":  # where `getppid` does not change when the parent dies
        import _winapi

        with contextlib.suppress(OSError):  # it has ended already
            parent = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent_id)
            _winapi.WaitForSingleObject(parent, _winapi.INFINITE)
        return
    while os.getppid() == parent_id:
        time.sleep(_PARENT_POLL_SECONDS)


def under_wandb_agent() -> bool:
    """Return whether `wandb agent` started this process, to run one candidate of a W&B sweep."""
    return bool(os.environ.get("WANDB_SWEEP_ID"))


def bytes_from_gigabytes_variable(variable: str) -> float | None:
    """Return the bytes that an environment variable gives in GB, or None if it is not set."""
    text = os.environ.get(variable, "").strip()
    if not text:
        return None
    try:
        gigabytes = float(text)
    except ValueError:
        gigabytes = math.nan
    if math.isnan(gigabytes) or gigabytes < 0:
        raise UserError(
            f"{variable}={text} is not valid. Give a number of GB, such as 2.5, or inf."
        )
    return gigabytes * 1e9


def available_memory() -> int:
    """Return the bytes of memory of the machine, or of the container or Slurm job if fewer."""
    return min([_physical_memory(), *_cgroup_memory_limits()])


def _physical_memory() -> int:
    """Return the bytes of memory that are installed in the machine."""
    if sys.platform == "win32":
        import ctypes

        kilobytes = ctypes.c_ulonglong()
        kernel = ctypes.windll.kernel32
        if kernel.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes)):
            return kilobytes.value * 1024
        return _ASSUMED_MEMORY_BYTES
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _cgroup_memory_limits(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> Iterator[int]:
    """Yield the limits in bytes of Linux's cgroups, by which Slurm and containers ration memory.

    Args:
        membership: Has a line `id:controller:/path` for each group that this process is in.
        root: Holds a folder for each group. The limits of a group's parents also apply to it.
    """
    try:
        lines = membership.read_text("utf-8").splitlines()
    except OSError:
        return
    for line in lines:
        _, controller, group_path = line.split(":", 2)
        if controller == "":  # cgroups v2
            file_name = "memory.max"
        elif controller == "memory":  # cgroups v1
            file_name = "memory.limit_in_bytes"
        else:
            continue
        group = Path(group_path.lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # the file is absent, or says "max"
                yield int((root / controller / folder / file_name).read_text("utf-8"))
