"""The continuous CNN."""

from collections.abc import Sequence

import torch
from torch import nn

from eegemo.electrodes.channels import GRID_SIZE
from eegemo.networks.base import EncoderNetwork, checked_shape, read_defaults

DEFAULTS = read_defaults("ccnn")


class ContinuousCNN(EncoderNetwork):
    """Four SELU convolutions with no pooling between them, and two dense layers.

    From Liang, Li and Ji, Computer Systems & Applications 32(1), 2023. An input larger than 9×9 is
    averaged down to that after the convolutions: 32×32 would give the dense layer 67 million
    weights.

    Args:
        input_shape: (planes, height, width), such as (4, 9, 9) for four bands on the grid.
        n_classes: The number of logits.
        hidden: The width of the first dense layer.
        dropout: The share dropped after it.

    Examples:
        >>> ContinuousCNN((4, 9, 9), n_classes=2)(torch.zeros(8, 4, 9, 9)).shape
        torch.Size([8, 2])
    """

    def __init__(
        self,
        input_shape: Sequence[int],
        n_classes: int,
        *,
        hidden: int = DEFAULTS["hidden"],
        dropout: float = DEFAULTS["dropout"],
    ) -> None:
        planes, rows, columns = shape = checked_shape(input_shape)
        layers: list[nn.Module] = []
        for outputs, size in ((64, 3), (128, 3), (256, 3), (64, 1)):
            layers += [nn.Conv2d(planes, outputs, size, padding=size // 2), nn.SELU(inplace=True)]
            planes = outputs
        if max(rows, columns) > GRID_SIZE:
            layers.append(_AverageToGrid(rows, columns))
        encoder = nn.Sequential(
            *layers,
            nn.Flatten(),
            nn.Linear(planes * min(rows, GRID_SIZE) * min(columns, GRID_SIZE), hidden),
            nn.SELU(inplace=True),
            nn.Dropout(dropout),
        )
        super().__init__([shape], [encoder], lambda n: nn.Linear(n, n_classes))
        self.arguments = {"hidden": hidden, "dropout": dropout}


class _AverageToGrid(nn.Module):
    """Adaptive average pooling as two matrix products.

    PyTorch's own refuses uneven bins on Apple's GPUs, and has no deterministic gradient on CUDA.
    """

    down: torch.Tensor
    across: torch.Tensor

    def __init__(self, rows: int, columns: int) -> None:
        super().__init__()
        self.register_buffer("down", _bins(rows).T.contiguous(), persistent=False)
        self.register_buffer("across", _bins(columns), persistent=False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.down @ (x @ self.across)


def _bins(size: int) -> torch.Tensor:
    """Shaped (size, bins): the weight of each entry in each bin."""
    return nn.functional.adaptive_avg_pool1d(torch.eye(size), min(size, GRID_SIZE))
