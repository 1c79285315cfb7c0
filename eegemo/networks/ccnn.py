"""The continuous CNN (`model=ccnn`), made for band features on the 9×9 grid of electrodes."""

from collections.abc import Sequence

import torch
from torch import nn

from eegemo.electrodes.channels import GRID_SIZE
from eegemo.networks.base import EncoderNetwork, checked_shape, read_defaults
from eegemo.networks.winograd import Convolution

DEFAULTS = read_defaults("ccnn")
# The filters and the kernel size of each convolution, in order.
_CONVOLUTIONS = ((64, 3), (128, 3), (256, 3), (64, 1))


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
        shape = checked_shape(input_shape)
        planes, rows, columns = shape

        encoder = nn.Sequential()
        n_maps = planes
        for n_filters, kernel_size in _CONVOLUTIONS:
            encoder.append(Convolution(n_maps, n_filters, kernel_size, padding=kernel_size // 2))
            encoder.append(nn.SELU(inplace=True))
            n_maps = n_filters
        if max(rows, columns) > GRID_SIZE:
            encoder.append(_AverageToGrid(rows, columns))
        n_cells = min(rows, GRID_SIZE) * min(columns, GRID_SIZE)
        encoder.append(nn.Flatten())
        encoder.append(nn.Linear(n_maps * n_cells, hidden))
        encoder.append(nn.SELU(inplace=True))
        encoder.append(nn.Dropout(dropout))

        super().__init__([shape], [encoder], make_head=lambda n: nn.Linear(n, n_classes))
        self.arguments = {"hidden": hidden, "dropout": dropout}


class _AverageToGrid(nn.Module):
    """Averages each map down to at most 9×9: adaptive pooling, as two matrix products.

    PyTorch's adaptive pooling refuses uneven bins on Apple's GPUs, and has no deterministic
    gradient on CUDA.
    """

    down: torch.Tensor  # (pooled rows, rows)
    across: torch.Tensor  # (columns, pooled columns)

    def __init__(self, rows: int, columns: int) -> None:
        super().__init__()
        self.register_buffer("down", _bin_weights(rows).T.contiguous(), persistent=False)
        self.register_buffer("across", _bin_weights(columns), persistent=False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Pool (batch, maps, rows, columns) along its columns, and then along its rows."""
        return self.down @ (x @ self.across)


def _bin_weights(length: int) -> torch.Tensor:
    """Return the weight that adaptive pooling gives each entry in each bin, as (length, bins)."""
    n_bins = min(length, GRID_SIZE)
    return nn.functional.adaptive_avg_pool1d(torch.eye(length), n_bins)
