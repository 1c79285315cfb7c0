"""Where eegemo runs: its config folder, its environment variables, and those of new processes.

This module imports nothing heavy.
"""

import os
from collections.abc import Sequence
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# The built-in configs lie inside the package in a wheel, and beside it in a checkout.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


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
    count = max(1, min(at_once or len(gpus) or cores, n_tasks))
    limits = dict.fromkeys(_THREAD_VARIABLES, str(threads or max(1, cores // count)))
    return [
        limits | ({"CUDA_VISIBLE_DEVICES": gpus[slot % len(gpus)]} if gpus else {})
        for slot in range(count)
    ]


def visible_gpus() -> list[str]:
    """This process's CUDA devices, as CUDA_VISIBLE_DEVICES names them."""
    import torch

    count, named = torch.cuda.device_count(), os.environ.get("CUDA_VISIBLE_DEVICES")
    return named.split(",")[:count] if named else [str(index) for index in range(count)]


def under_wandb_agent() -> bool:
    """Whether `wandb agent` started this process, to run one candidate of a W&B sweep."""
    return bool(os.environ.get("WANDB_SWEEP_ID"))
