"""Unsupervised domain adaptation: using the test subjects' windows, but never their labels.

- AdaBN: Li, Wang, Shi, Hou and Liu, Pattern Recognition 80, 2018.
- Deep CORAL: Sun and Saenko, ECCV Workshops, 2016.
- DANN: Ganin et al., Journal of Machine Learning Research 17(59), 2016.
"""

import contextlib
import copy
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from eegemo.core.errors import UserError
from eegemo.data.settings import Adapt

_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
_STATISTICS_BATCH = 256


def prepare(network: nn.Module, adapt: Adapt) -> nn.Module | None:
    """Prepare a network for an adaptation method, and return the method's loss if it has one."""
    if adapt == "adabn":
        ensure_batch_norm(network)
    elif adapt != "none":
        width = last_linear(network)[1].in_features
        return DomainAdversary(width) if adapt == "dann" else Coral()
    return None


def last_linear(network: nn.Module) -> tuple[str, nn.Linear]:
    """Return the layer that gives the logits. Its input is the embedding that is aligned."""
    found = [pair for pair in network.named_modules() if isinstance(pair[1], nn.Linear)]
    if not found or not found[-1][0]:
        raise UserError(
            "adapt needs a network whose last layer is an nn.Linear within it, and this one has "
            "none. Add one, or use adapt=none."
        )
    return found[-1]


def batch_norms(network: nn.Module) -> list[Any]:
    return [layer for layer in network.modules() if isinstance(layer, _BATCH_NORMS)]


@contextlib.contextmanager
def batch_norm_momentum(network: nn.Module, momentum: float | None) -> Iterator[None]:
    """Set the momentum of every batch norm layer within the block."""
    before = {norm: norm.momentum for norm in batch_norms(network)}
    try:
        for norm in before:
            norm.momentum = momentum
        yield
    finally:
        for norm, own in before.items():
            norm.momentum = own


def ensure_batch_norm(network: nn.Module) -> None:
    """Give a network that has no batch norm one before its last layer, for AdaBN to adapt."""
    if not batch_norms(network):
        name, head = last_linear(network)
        norm = nn.BatchNorm1d(head.in_features, affine=False).to(head.weight)
        network.set_submodule(name, nn.Sequential(norm, head))


@torch.no_grad()
def adapt_batch_norm(network: nn.Module, x: torch.Tensor) -> None:
    """Replace the statistics of a network in evaluation mode by those of these windows."""
    norms = batch_norms(network)
    if len(x) < 2 or not norms:
        return
    for norm in norms:
        norm.reset_running_stats()
        norm.train()
    # The batches are interleaved, so that each one holds every class.
    count = math.ceil(len(x) / _STATISTICS_BATCH)
    with batch_norm_momentum(network, None):  # a plain mean over the batches
        for first in range(count):
            network(x[first::count])
    for norm in norms:
        norm.eval()


@contextlib.contextmanager
def batch_norm_of(network: nn.Module, x: torch.Tensor) -> Iterator[None]:
    """As `adapt_batch_norm`, within the block only."""
    norms = batch_norms(network)
    states = [copy.deepcopy(norm.state_dict()) for norm in norms]
    try:
        adapt_batch_norm(network, x)
        yield
    finally:
        for norm, state in zip(norms, states, strict=True):
            norm.load_state_dict(state)


@contextlib.contextmanager
def embeddings_of(network: nn.Module) -> Iterator[list[torch.Tensor]]:
    """Yield a list to which each forward pass appends its embedding, the last layer's input."""
    seen: list[torch.Tensor] = []
    with last_linear(network)[1].register_forward_pre_hook(lambda _, given: seen.append(given[0])):
        yield seen


class Coral(nn.Module):
    """The distance between two batches' covariances, and between their means.

    The paper compares covariances alone, which cannot see the offset between two subjects.
    """

    def forward(self, source: torch.Tensor, target: torch.Tensor, progress: float) -> torch.Tensor:
        # Without this rescaling, shrinking the embedding would lower the loss and align nothing.
        scale = (source.var(dim=0).mean() + 1e-8).rsqrt()
        source, target = source * scale, target * scale
        means = (source.mean(dim=0) - target.mean(dim=0)).square().mean()
        return means + (source.T.cov() - target.T.cov()).square().mean()


class DomainAdversary(nn.Module):
    """DANN's domain classifier, which tells source from target behind a gradient reversal.

    The reversal grows from 0 to 1 with the `progress` of training. The embedding is standardised
    first, which is this implementation's choice.
    """

    def __init__(self, width: int, hidden: int = 64) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(width, hidden), nn.ReLU(), nn.Linear(hidden, 1))

    def forward(self, source: torch.Tensor, target: torch.Tensor, progress: float) -> torch.Tensor:
        strength = 2 / (1 + math.exp(-10 * progress)) - 1
        both = torch.cat([source, target])
        # Without standardisation, the network would win by growing its embedding without bound.
        both = nn.functional.batch_norm(both, None, None, training=True)
        reversed_gradient = (1 + strength) * both.detach() - strength * both
        is_target = torch.arange(len(both), device=both.device) >= len(source)
        return nn.functional.binary_cross_entropy_with_logits(
            self.layers(reversed_gradient)[:, 0], is_target.to(both.dtype)
        )
