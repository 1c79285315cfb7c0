"""The dynamical graph CNN (`model=dgcnn`), in which each channel is a node of a learnt graph."""

from collections.abc import Sequence

import torch
from torch import nn

from eegemo.networks.base import EncoderNetwork, checked_shape, read_defaults
from eegemo.networks.selection import Selection

DEFAULTS = read_defaults("dgcnn")
# Every edge starts positive, since ReLU would pass no gradient to one that started below zero.
_INITIAL_EDGE_RANGE = (0.01, 0.1)
# Added to each node's degree, so that a node with no edge left causes no division by zero.
_DEGREE_EPSILON = 1e-6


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
        shape = checked_shape(input_shape)
        planes, rows, columns = shape
        if cells is not None:
            cells = [int(cell) for cell in cells]
        if cells:
            n_nodes = len(cells)
            n_inputs = planes
        else:
            n_nodes = rows
            n_inputs = planes * columns
        encoder = nn.Sequential(
            _Nodes(cells),
            ChebyshevConvolution(n_nodes, n_inputs, width, order),
            nn.ReLU(),
            nn.Flatten(),
            nn.Dropout(dropout),
            nn.Linear(n_nodes * width, hidden),
            nn.ReLU(),
        )
        super().__init__([shape], [encoder], make_head=lambda n: nn.Linear(n, n_classes))
        self.arguments = {
            "cells": cells,
            "order": order,
            "width": width,
            "hidden": hidden,
            "dropout": dropout,
        }


class _Nodes(nn.Module):
    """Rearranges (batch, planes, height, width) as (batch, nodes, inputs).

    With `cells`, the nodes are those cells of the grid. Otherwise each row is a node.
    """

    def __init__(self, cells: list[int] | None) -> None:
        super().__init__()
        self.select_cells = Selection(cells) if cells else None

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return each node's inputs: its cell of every plane, or else its row of every plane."""
        if self.select_cells is not None:
            electrodes = self.select_cells(x.flatten(2))
            return electrodes.transpose(1, 2)
        return x.transpose(1, 2).flatten(2)


class ChebyshevConvolution(nn.Module):
    """Mixes the first `order` Chebyshev polynomials of a learnt graph's scaled Laplacian.

    It maps (batch, nodes, inputs) to (batch, nodes, outputs). The polynomial of degree k lets a
    node draw on the nodes that are up to k edges away.
    """

    def __init__(self, n_nodes: int, n_inputs: int, n_outputs: int, order: int) -> None:
        super().__init__()
        self.order = order
        self.adjacency = nn.Parameter(torch.empty(n_nodes, n_nodes).uniform_(*_INITIAL_EDGE_RANGE))
        self.mix = nn.Linear(order * n_inputs, n_outputs)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Apply each polynomial of the Laplacian to the nodes, and mix the results linearly."""
        edges = (self.adjacency + self.adjacency.T).relu()  # symmetric, and never negative
        degrees = edges.sum(dim=1) + _DEGREE_EPSILON
        scale = degrees.rsqrt()
        # This is the normalised Laplacian less the identity, so its spectrum lies within ±1.
        laplacian = -scale[:, None] * edges * scale

        # Chebyshev's recurrence is T0 = 1, T1 = L, and T(k) = 2 L T(k-1) - T(k-2).
        terms = [x, laplacian @ x]
        while len(terms) < self.order:
            terms.append(2 * laplacian @ terms[-1] - terms[-2])
        return self.mix(torch.cat(terms[: self.order], dim=2))
