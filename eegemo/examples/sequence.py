"""A worked method: attention over consecutive windows. Copy this file to begin your own.

    eegemo train experiment=sequence

With `window.sequence=4`, a batch is shaped (batch, 4, *one window's shape), oldest window first.
eegemo keeps each sequence within one trial and on one side of the split, and builds the same
sequences in `predict` and `live`. So a sequence model is only a network with one more axis.
"""

import torch
from torch import nn


class WindowAttention(nn.Module):
    """Encodes each window, lets the windows attend to each other, and classifies their mean.

    eegemo fills in the first three arguments by their names. The others are keys that can be
    swept, such as `model.network.width`.

    Args:
        in_features: The values of one window.
        n_classes: The number of logits.
        sequence_length: The windows in a sequence. It is filled in if `window.sequence` is over 1.
        width: The size of a window's embedding. It must be a multiple of `heads`.
        heads: The number of attention heads.
        dropout: The share that is dropped in training.

    Examples:
        >>> WindowAttention(128, 2, sequence_length=4)(torch.zeros(8, 4, 128)).shape
        torch.Size([8, 2])
    """

    def __init__(
        self,
        in_features: int,
        n_classes: int,
        sequence_length: int = 1,
        width: int = 32,
        heads: int = 4,
        dropout: float = 0.1,
    ) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(in_features, width), nn.GELU())
        # Attention knows no order, so each position adds a learnt vector to its window.
        self.positions = nn.Parameter(torch.randn(sequence_length, width))
        self.attention = nn.TransformerEncoderLayer(
            width, heads, dim_feedforward=2 * width, dropout=dropout, batch_first=True
        )
        # It is made last, because `adapt` takes the last nn.Linear to give the logits.
        self.head = nn.Linear(width, n_classes)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Turn (batch, sequence_length, in_features) into logits shaped (batch, n_classes)."""
        if x.ndim == 2:  # with window.sequence=1, which is the control, a batch has no such axis
            x = x[:, None]
        windows = self.encoder(x) + self.positions
        return self.head(self.attention(windows).mean(dim=1))
