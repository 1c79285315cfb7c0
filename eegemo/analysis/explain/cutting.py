"""Cutting bands and electrodes out of the stored values of one feature.

A `Block` gives the shape of one window's values: (planes, height, width). A *plane* is usually one
band. A value's *owners* are the one or two electrodes that it is computed from.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from eegemo.features.base import Block


@dataclass(frozen=True)
class CutValues:
    """What is left of one feature's values.

    Attributes:
        x: Shaped (windows, *block.shape).
        mask_in_whole: Which entries of the uncut block these values stand for. None if the feature
            has changed its shape in a way that has no such map.
    """

    block: Block
    x: np.ndarray
    mask_in_whole: np.ndarray | None


def keep_planes(block: Block, values: np.ndarray, planes: Sequence[int]) -> CutValues:
    """Keep these planes of `values`, which are shaped (windows, *block.shape)."""
    planes = list(planes)  # NumPy would take a tuple for one index into each axis
    mask = np.zeros(block.shape, bool)
    mask[planes] = block.occupied()[planes]
    plane_names = tuple(block.planes[plane] for plane in planes)
    smaller_block = replace(block, shape=(len(planes), *block.shape[1:]), planes=plane_names)
    return CutValues(smaller_block, values[:, planes], mask)


def keep_electrodes(
    block: Block,
    values: np.ndarray,
    owners: np.ndarray | None,
    channels: Sequence[int],
    with_partners: bool = False,
) -> CutValues | None:
    """Keep the values that belong to these channel numbers alone. Return None if there are none.

    Args:
        values: Shaped (windows, *block.shape).
        owners: Shaped (2, height, width): each value's two channel numbers. See
            `Feature.value_electrodes`.
        with_partners: Also keep the values that pair these channels with any other.
    """
    assert owners is not None
    is_kept_owner = np.isin(owners, channels)
    plane_mask = is_kept_owner.any(axis=0) if with_partners else is_kept_owner.all(axis=0)
    if not plane_mask.any():
        return None
    mask = np.broadcast_to(plane_mask, block.shape)

    # Scattered values, and those on the grid, keep their places. The other cells become empty.
    if with_partners or block.kind == "vector":
        cells = tuple(np.flatnonzero(plane_mask).tolist())
        return CutValues(replace(block, cells=cells), values * plane_mask, mask)
    if block.cells is not None:
        cells = tuple(block.cells[channel] for channel in channels)
        return CutValues(replace(block, cells=cells), values * plane_mask, mask)

    # Any other block has a row for each channel, and a matrix has a column too.
    if block.kind in ("matrix", "covariance"):
        entries = np.ravel_multi_index(np.ix_(channels, channels), block.shape[1:])
        values = values.reshape(*values.shape[:2], -1).take(entries, axis=2)
    else:
        values = values.take(list(channels), axis=2)
    return CutValues(replace(block, shape=values.shape[1:]), values, mask)
