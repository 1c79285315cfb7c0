"""A layer that picks fixed positions, such as the electrodes' cells, from its input."""

from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import nn


class Selection(nn.Module):
    """Returns `x[:, :, positions]`, without waiting for the device.

    A list of positions would be copied to the device at every call. They are no buffer either,
    since an average of a network's weights takes in its buffers, and rounds whole numbers down.
    """

    def __init__(self, positions: Sequence[int]) -> None:
        super().__init__()
        self.positions = torch.tensor(positions, dtype=torch.int64)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Pick the positions along the third axis."""
        return x[:, :, self.positions]

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Self:
        """Follow the network to its device. PyTorch calls this for every `.to()` and the like."""
        device = fn(self.positions).device
        self.positions = self.positions.to(device)
        return self
