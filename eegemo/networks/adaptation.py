"""Unsupervised domain adaptation: using the test subjects' windows, but never their labels.

The training windows are the *source* and the test windows the *target*. Each method makes the two
look alike to the network's last layer, whose input is the *embedding*.

- AdaBN replaces the statistics of batch norm by the target's. Li, Wang, Shi, Hou and Liu, Pattern
  Recognition 80, 2018.
- Deep CORAL adds a loss on the difference between the two sides' embeddings. Sun and Saenko, ECCV
  Workshops, 2016.
- DANN trains the network to fool a classifier that tells the two sides apart. Ganin et al., Journal
  of Machine Learning Research 17(59), 2016.

Under AdaBN, a network without batch norm gets one before its last layer. A run adapts to each test
subject in turn, and a saved model to all of its fold's together. So the saved model answers
otherwise than the run, and quotes a score of its own.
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

# The values of `adapt` that name a method of this module. With `own`, the method is the user's.
METHODS = ("adabn", "coral", "dann")

_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
# AdaBN passes the target through in batches of at most this size, which bounds the memory taken.
_STATISTICS_BATCH = 256
# Added to the embedding's variance, so that a constant embedding causes no division by zero.
_VARIANCE_EPSILON = 1e-8
# How steeply DANN's gradient reversal grows with the progress of training: the paper's gamma.
_REVERSAL_GROWTH = 10


def prepare(network: nn.Module, adapt: Adapt) -> nn.Module | None:
    """Prepare a network for an adaptation method, and return the method's loss if it has one."""
    if adapt not in METHODS:
        return None
    if adapt == "adabn":
        ensure_batch_norm(network)
        return None
    _, head = last_linear(network)  # this refuses a network with no linear last layer
    return DomainAdversary(head.in_features) if adapt == "dann" else Coral()


def last_linear(network: nn.Module) -> tuple[str, nn.Linear]:
    """Return the name of the layer that gives the logits, and that layer."""
    linear_layers = [
        (name, layer) for name, layer in network.named_modules() if isinstance(layer, nn.Linear)
    ]
    name, head = linear_layers[-1] if linear_layers else ("", None)
    # The network itself has an empty name. A bare linear layer has no embedding to align.
    if head is None or not name:
        raise UserError(
            "adapt needs a network whose last layer is an nn.Linear within it, and this one has "
            "none. Add one, or use adapt=none."
        )
    return name, head


def head_of(network: nn.Module, n_classes: int) -> nn.Linear:
    """Return the last linear layer that has an output for each class."""
    for layer in reversed(list(network.modules())):
        if isinstance(layer, nn.Linear) and layer.out_features == n_classes:
            return layer
    raise UserError(
        f"The embedding is the input of the network's last nn.Linear, with {n_classes} outputs, "
        "and this network has none. End it with one."
    )


def batch_norms(network: nn.Module) -> list[Any]:
    """Return the network's batch norm layers, of any dimension."""
    return [layer for layer in network.modules() if isinstance(layer, _BATCH_NORMS)]


@contextlib.contextmanager
def batch_norm_momentum(network: nn.Module, momentum: float | None) -> Iterator[None]:
    """Set the momentum of every batch norm layer for the duration of the `with` statement."""
    original_momentums = {norm: norm.momentum for norm in batch_norms(network)}
    try:
        for norm in original_momentums:
            norm.momentum = momentum
        yield
    finally:
        for norm, original in original_momentums.items():
            norm.momentum = original


def ensure_batch_norm(network: nn.Module) -> None:
    """Insert a batch norm before the last layer if the network has none, for AdaBN to adapt."""
    if not batch_norms(network):
        name, head = last_linear(network)
        norm = nn.BatchNorm1d(head.in_features, affine=False).to(head.weight)
        network.set_submodule(name, nn.Sequential(norm, head))


@torch.no_grad()
def adapt_batch_norm(network: nn.Module, x: torch.Tensor) -> None:
    """Replace the running statistics of every batch norm layer by those of the windows `x`.

    The network must be in evaluation mode, so that dropout does not distort the statistics.
    """
    norms = batch_norms(network)
    if len(x) < 2 or not norms:  # one window has no variance
        return
    for norm in norms:
        norm.reset_running_stats()
        norm.train()
    # The batches are interleaved, so that each one holds every class.
    n_batches = math.ceil(len(x) / _STATISTICS_BATCH)
    with batch_norm_momentum(network, None):  # a plain mean over the batches
        for offset in range(n_batches):
            network(x[offset::n_batches])
    for norm in norms:
        norm.eval()


@contextlib.contextmanager
def batch_norm_of(network: nn.Module, x: torch.Tensor) -> Iterator[None]:
    """Give batch norm the statistics of the windows `x` until the `with` statement ends."""
    norms = batch_norms(network)
    states = [copy.deepcopy(norm.state_dict()) for norm in norms]
    try:
        adapt_batch_norm(network, x)
        yield
    finally:
        for norm, state in zip(norms, states, strict=True):
            norm.load_state_dict(state)


@contextlib.contextmanager
def inputs_of(head: nn.Module) -> Iterator[list[torch.Tensor]]:
    """Yield a list to which each forward pass appends its embedding, the last layer's input."""
    embeddings: list[torch.Tensor] = []

    def remember_input(_layer: nn.Module, inputs: tuple[torch.Tensor, ...]) -> None:
        embeddings.append(inputs[0])

    with head.register_forward_pre_hook(remember_input):
        yield embeddings


class Coral(nn.Module):
    """The distance between two batches' covariances, and between their means.

    The paper compares covariances alone, which cannot see the offset between two subjects.
    """

    def forward(self, source: torch.Tensor, target: torch.Tensor, progress: float) -> torch.Tensor:
        """Return the loss for two (batch, width) embeddings. Only DANN uses `progress`."""
        # Without this rescaling, shrinking the embedding would lower the loss and align nothing.
        scale = (source.var(dim=0).mean() + _VARIANCE_EPSILON).rsqrt()
        source = source * scale
        target = target * scale
        mean_distance = (source.mean(dim=0) - target.mean(dim=0)).square().mean()
        covariance_distance = (_covariance(source) - _covariance(target)).square().mean()
        return mean_distance + covariance_distance


def _covariance(embeddings: torch.Tensor) -> torch.Tensor:
    """Return the covariance of (batch, width). `torch.cov` would wait for the device."""
    centred = embeddings - embeddings.mean(dim=0)
    return centred.T @ centred / (len(embeddings) - 1)


class DomainAdversary(nn.Module):
    """DANN's domain classifier, which tells source from target behind a gradient reversal.

    The reversal grows from 0 to 1 with the `progress` of training. The embedding is standardised
    first, which is this implementation's choice.
    """

    def __init__(self, width: int, hidden: int = 64) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(width, hidden), nn.ReLU(), nn.Linear(hidden, 1))

    def forward(self, source: torch.Tensor, target: torch.Tensor, progress: float) -> torch.Tensor:
        """Return the loss for two (batch, width) embeddings, at a `progress` from 0 to 1."""
        strength = 2 / (1 + math.exp(-_REVERSAL_GROWTH * progress)) - 1
        embeddings = torch.cat([source, target])
        # Without standardisation, the network would win by growing its embedding without bound.
        embeddings = nn.functional.batch_norm(embeddings, None, None, training=True)
        # This has the embeddings' values, but passes their gradient back times -strength.
        with_reversed_gradient = (1 + strength) * embeddings.detach() - strength * embeddings
        is_target = torch.arange(len(embeddings), device=embeddings.device) >= len(source)
        logits = self.layers(with_reversed_gradient)[:, 0]
        targets = is_target.to(embeddings.dtype)
        return nn.functional.binary_cross_entropy_with_logits(logits, targets)
