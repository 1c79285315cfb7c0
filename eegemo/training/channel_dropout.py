"""Dropping channels from windows, for `model.channel_dropout` and the transform electrode_dropout.

A channel's *members* are the values of a window that depend on it: its row of the signal, its cell
of the grid, or its row and its column of a matrix.
"""

import numpy as np
import torch

from eegemo.core.errors import UserError
from eegemo.features.base import Block, Layout


def drop_channels(x: torch.Tensor, membership: torch.Tensor, chance: float) -> torch.Tensor:
    """Return a batch with channels dropped at random, by zeroing all the values that use them.

    A sequence loses the same channels in all its windows, as it would with a loose electrode.

    Args:
        membership: The mask from `channel_membership`, on the batch's device.
        chance: The probability that a channel is dropped from a window.
    """
    n_channels, n_values = membership.shape
    is_dropped = torch.rand(len(x), n_channels, device=x.device) < chance
    n_dropped_per_value = is_dropped.to(membership.dtype) @ membership
    is_intact = n_dropped_per_value == 0
    windows = x.reshape(len(x), -1, n_values)
    return (windows * is_intact[:, None]).view(x.shape)


def channel_membership(layout: Layout) -> np.ndarray:
    """Return a (channels, layout.size) mask: 1 where a window's value depends on the channel."""
    n_channels = len(layout.channels)
    masks = [_block_membership(block, n_channels) for block in layout.blocks]
    membership = np.concatenate(masks, axis=1)
    if not membership.any():
        raise UserError(
            "model.channel_dropout needs a feature whose values belong to channels, and this one "
            "is a plain vector. Set model.channel_dropout=0."
        )
    return membership


def _block_membership(block: Block, n_channels: int) -> np.ndarray:
    """Return the part of `channel_membership` for one feature, shaped (channels, block.size).

    A `Block` describes one feature's values in a window. A plain vector's values belong to no
    channel, so its mask is all zero.
    """
    mask = np.zeros((n_channels, *block.shape), np.float32)
    identity = np.eye(n_channels, dtype=np.float32)
    # These broadcast to the mask's shape, which is (channels, planes, height, width).
    in_its_row = identity[:, None, :, None]
    in_its_column = identity[:, None, None, :]
    if block.cells:  # Each channel has one cell of a grid.
        rows, columns = np.unravel_index(block.cells, block.shape[1:])
        mask[np.arange(n_channels), :, rows, columns] = 1
    elif block.kind in ("matrix", "covariance"):  # Each value relates two channels.
        mask[:] = np.maximum(in_its_row, in_its_column)
    elif block.kind != "vector":  # Each channel has one row.
        mask[:] = in_its_row
    return mask.reshape(n_channels, -1)
