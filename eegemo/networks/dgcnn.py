"""The dynamical graph CNN."""

from collections.abc import Sequence

import torch
from torch import nn

from eegemo.networks.base import EncoderNetwork, checked_shape, read_defaults

DEFAULTS = read_defaults("dgcnn")


class DGCNN(EncoderNetwork):
    """A Chebyshev graph convolution over the channels, whose adjacency is learnt too.

    After Song, Zheng, Song and Cui, IEEE Transactions on Affective Computing 11(3), 2020. A
    channel's input is its value in each band, or its row of each matrix.

    It follows the paper's outline, and has not been compared with the authors' code. The symmetric
    adjacency with its random start, the hidden dense layer, the dropout and the default sizes are
    this implementation's choices.

    Args:
        input_shape: (planes, channels, values), or (planes, 9, 9) with `cells`.
        n_classes: The number of logits.
        cells: For input on the grid, each channel's row × 9 + column.
        order: The number of Chebyshev polynomials.
        width: Outputs of the graph convolution for each channel.
        hidden: The width of the first dense layer.
        dropout: The share dropped before it.

    Examples:
        >>> DGCNN((4, 32, 1), n_classes=3)(torch.zeros(8, 4, 32, 1)).shape
        torch.Size([8, 3])
    """

    def __init__(
        self,
        input_shape: Sequence[int],
        n_classes: int,
        *,
        cells: Sequence[int] | None = None,
        order: int = DEFAULTS["order"],
        width: int = DEFAULTS["width"],
        hidden: int = DEFAULTS["hidden"],
        dropout: float = DEFAULTS["dropout"],
    ) -> None:
        planes, rows, columns = shape = checked_shape(input_shape)
        cells = None if cells is None else [int(cell) for cell in cells]
        n_nodes, n_inputs = (len(cells), planes) if cells else (rows, planes * columns)
        encoder = nn.Sequential(
            _Nodes(cells),
            ChebyshevConvolution(n_nodes, n_inputs, width, order),
            nn.ReLU(),
            nn.Flatten(),
            nn.Dropout(dropout),
            nn.Linear(n_nodes * width, hidden),
            nn.ReLU(),
        )
        super().__init__([shape], [encoder], lambda n: nn.Linear(n, n_classes))
        self.arguments = {
            "cells": cells,
            "order": order,
            "width": width,
            "hidden": hidden,
            "dropout": dropout,
        }


class _Nodes(nn.Module):
    """From (batch, planes, height, width) to (batch, nodes, inputs)."""

    def __init__(self, cells: list[int] | None) -> None:
        super().__init__()
        self.cells = cells

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if self.cells:
            return x.flatten(2)[:, :, self.cells].transpose(1, 2)
        return x.transpose(1, 2).flatten(2)


class ChebyshevConvolution(nn.Module):
    """Mixes the first `order` Chebyshev polynomials of a learnt graph's scaled Laplacian."""

    def __init__(self, n_nodes: int, n_inputs: int, n_outputs: int, order: int) -> None:
        super().__init__()
        self.order = order
        self.adjacency = nn.Parameter(torch.empty(n_nodes, n_nodes).uniform_(0.01, 0.1))
        self.mix = nn.Linear(order * n_inputs, n_outputs)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        edges = (self.adjacency + self.adjacency.T).relu()
        scale = (edges.sum(dim=1) + 1e-6).rsqrt()
        # The normalised Laplacian less the identity, whose spectrum lies within ±1.
        laplacian = -scale[:, None] * edges * scale
        terms = [x, laplacian @ x]
        while len(terms) < self.order:
            terms.append(2 * laplacian @ terms[-1] - terms[-2])
        return self.mix(torch.cat(terms[: self.order], dim=2))
