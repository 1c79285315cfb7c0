"""How many models `jobs=auto` trains at once on one GPU.

A small network's step is over on the GPU long before the host has asked for the next one. So one
process leaves the card mostly idle, and several fill it. Each needs a core, and memory on both
sides. The sizes here are estimates, and `Workers` stops sharing a card that fills up all the same.
"""

from dataclasses import dataclass

from eegemo.core.environment import available_memory
from eegemo.core.gpu_hardware import ask_driver, cards_in
from eegemo.experiment.placement import gpus_to_share
from eegemo.experiment.settings import Experiment

# Processes take turns on a card, so beyond this many they only wait for each other.
_MAX_WORKERS_PER_GPU = 8
# CUDA's context and libraries take about half of this, and a small network's step far less.
_GPU_BYTES_PER_WORKER = 2 * 2**30
# Python, with PyTorch and CUDA's libraries loaded.
_HOST_BYTES_PER_WORKER = 2 * 2**30
# A worker scales its own copy of the windows, and needs as much again while it does.
_HOST_COPIES_OF_DATA = 2
# How PyTorch, cuBLAS and cuDNN say that a GPU is full.
_FULL_PHRASES = ("out of memory", "_STATUS_ALLOC_FAILED")


@dataclass(frozen=True)
class GPURoom:
    """What some GPUs have to share out.

    Attributes:
        free_bytes: The free memory of the fullest, or None for Apple's, which uses the host's.
        is_exclusive: Whether each takes only one worker, as when its driver admits no more.
    """

    n_gpus: int
    free_bytes: int | None = None
    is_exclusive: bool = False

    def n_workers(self, cores: int, data_bytes: int) -> int:
        """Return how many workers fit on them together. Every GPU gets as many, and at least one.

        Args:
            data_bytes: The size of the windows that each worker trains on.
        """
        if self.is_exclusive:
            return self.n_gpus
        host_bytes = _HOST_BYTES_PER_WORKER + _HOST_COPIES_OF_DATA * data_bytes
        if self.free_bytes is None:
            host_bytes += _GPU_BYTES_PER_WORKER
        # The command's own process takes one worker's share of the host's memory.
        n_on_host = min(cores, available_memory() // host_bytes - 1)
        n_per_gpu = min(_MAX_WORKERS_PER_GPU, n_on_host // self.n_gpus)
        if self.free_bytes is not None:
            n_per_gpu = min(n_per_gpu, self.free_bytes // (_GPU_BYTES_PER_WORKER + data_bytes))
        return self.n_gpus * max(1, n_per_gpu)


def is_gpu_full(error: BaseException | None) -> bool:
    """Whether an error, or what caused it, is a GPU's lack of memory."""
    while error is not None:
        if any(phrase in str(error) for phrase in _FULL_PHRASES):
            return True
        error = error.__cause__
    return False


def room_for(experiment: Experiment) -> GPURoom | None:
    """Measure the room on the experiment's GPUs, or return None if it trains on the CPU."""
    gpus = gpus_to_share(experiment)
    if not gpus:
        return None
    if gpus[0].kind == "mps":
        return GPURoom(n_gpus=1)
    import torch

    # The driver is asked for the free memory, since PyTorch would open a context to tell.
    cards = {card.uuid.removeprefix("GPU-"): card for card in cards_in(ask_driver())}
    free_bytes = []
    is_exclusive = False
    for gpu in gpus:
        properties = torch.cuda.get_device_properties(gpu.index)
        card = cards.get(str(getattr(properties, "uuid", "")))
        if card and card.free_bytes is not None:
            free_bytes.append(card.free_bytes)
        else:  # The driver lists neither a slice of a card nor AMD's cards.
            free_bytes.append(properties.total_memory)
        if card and card.is_exclusive:
            is_exclusive = True
    return GPURoom(len(gpus), min(free_bytes), is_exclusive)
