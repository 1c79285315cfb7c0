"""The recurrent head by which a network of single windows takes `window.sequence`."""

from collections.abc import Callable

import torch
from torch import nn

from eegemo.networks.base import EncoderNetwork

# The size of the GRU's state. It is small, since a study has few independent sequences.
STATE_WIDTH = 64


class RecurrentNetwork(nn.Module):
    """Encodes each window alike, reads the results in order with a GRU, and classifies its state.

    Args:
        window_network: Its `embed` encodes one window. Its own last layer is never used.
        length: The windows in a sequence.
        make_head: Makes the last layer, given the width of the state.
    """

    def __init__(
        self, window_network: EncoderNetwork, length: int, make_head: Callable[[int], nn.Module]
    ) -> None:
        super().__init__()
        self.input_shape = (length, *window_network.input_shape)
        self.window_network = window_network
        self.recurrence = nn.GRU(window_network.width, STATE_WIDTH, batch_first=True)
        self.head = make_head(STATE_WIDTH)  # `adapt` takes the last linear layer to be the head

    def embed(self, x: torch.Tensor) -> torch.Tensor:
        """Return the state after the last window, shaped (batch, `STATE_WIDTH`)."""
        embeddings = self.window_network.embed(x.flatten(0, 1))
        steps = embeddings.unflatten(0, x.shape[:2])
        # Mixed precision would save little here, and CUDA's GRU would run in float16 under it.
        with torch.autocast(x.device.type, enabled=False):
            states, _ = self.recurrence(steps.to(self.recurrence.weight_ih_l0.dtype))
        return states[:, -1]

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return the logits for (batch, length, *one window's shape), shaped (batch, classes)."""
        return self.head(self.embed(x))
