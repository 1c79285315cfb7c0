"""Timing a few training steps of a network, to tell a user how long its training will take."""

import time
from collections.abc import Sequence

import torch

from eegemo.core.device import CPU, usable_gpus
from eegemo.experiment.settings import Experiment
from eegemo.features.base import Layout
from eegemo.models.network import TrainedNetwork
from eegemo.training.runtime import reusing_memory
from eegemo.training.trainer import automatic_precision

# The first step also allocates memory and chooses kernels, so the quickest of these counts.
_STEPS = 3
# What Lightning and the loader add to each step.
_STEP_OVERHEAD_SECONDS = 0.002
# A larger batch would make the forecast wait, and is hardly quicker for each window.
_MAX_BATCH_SIZE = 128


def seconds_per_window(experiment: Experiment, layout: Layout, classes: Sequence[str]) -> float:
    """Return what one window costs in one epoch, on the device and in the precision of training."""
    model = experiment.model
    assert isinstance(model, TrainedNetwork)
    # A cluster's login node may lack the GPU that the jobs will have, so none is insisted on.
    gpus = usable_gpus(experiment.trainer.accelerator)
    place = gpus[0] if gpus else CPU
    device = str(place)
    precision: str = experiment.trainer.precision
    if precision == "auto":
        precision = automatic_precision(place, model.bf16_on_cpu)
    batch_size = min(model.batch_size, _MAX_BATCH_SIZE)

    network = model.build(layout, len(classes)).to(device)
    optimizer = torch.optim.Adam(network.parameters(), fused=device != "mps")
    x = torch.randn(batch_size, layout.size, device=device)
    y = torch.zeros(batch_size, dtype=torch.int64, device=device)
    step_seconds = []
    with reusing_memory():
        for _ in range(_STEPS):
            began = time.perf_counter()
            optimizer.zero_grad()
            with torch.autocast(place.kind, torch.bfloat16, enabled=precision.startswith("bf16")):
                loss = torch.nn.functional.cross_entropy(network(x), y)
            loss.backward()
            optimizer.step()
            loss.item()  # This waits for a GPU to finish.
            step_seconds.append(time.perf_counter() - began)
    return (min(step_seconds) + _STEP_OVERHEAD_SECONDS) / batch_size
