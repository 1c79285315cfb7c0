"""The type of a network's numbers, which need not be the float32 that windows come in."""

import torch
from torch import nn


def in_type_of(network: nn.Module, x: torch.Tensor) -> torch.Tensor:
    """Return the windows in the type of the network's weights, such as float64.

    A network with weights of several types converts between them itself, and gets `x` as it is.
    """
    first_weight = next(network.parameters(), x)
    if first_weight.dtype == x.dtype or not x.is_floating_point():
        return x
    weight_types = _weight_types(network)
    if len(weight_types) != 1:
        return x
    return x.to(weight_types.pop())


def has_float64_weights(network: nn.Module) -> bool:
    """Return whether any of the network's weights is in double precision."""
    return torch.float64 in _weight_types(network)


def widen_half_precision(network: nn.Module) -> None:
    """Convert a network with 16-bit weights, as published ones often are, to float32.

    Adam's steps underflow in such weights. `trainer.precision` decides what training computes in.
    """
    if _weight_types(network) & {torch.float16, torch.bfloat16}:
        network.float()


def as_float32_encoder(encoder: nn.Module) -> nn.Module:
    """Return a plugin's encoder so that it takes and gives float32, as the layers around it do."""
    widen_half_precision(encoder)
    return _Float64Encoder(encoder) if has_float64_weights(encoder) else encoder


class _Float64Encoder(nn.Module):
    """Converts the windows for an encoder in double precision, and converts its result back."""

    def __init__(self, encoder: nn.Module) -> None:
        super().__init__()
        self.encoder = encoder

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.encoder(in_type_of(self.encoder, x)).to(x.dtype)


def _weight_types(network: nn.Module) -> set[torch.dtype]:
    """Return the floating-point types among the network's weights."""
    return {weight.dtype for weight in network.parameters() if weight.is_floating_point()}
