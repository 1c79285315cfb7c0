"""Laying a value for each electrode on the 9×9 grid, where a CNN sees them as an image."""

import numpy as np
from numpy.typing import DTypeLike

from eegemo.electrodes.channels import GRID_SIZE


def on_grid(values: np.ndarray, cells: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Turn (windows, planes, channels) into (windows, planes, 9, 9). Empty cells are 0.

    Args:
        cells: Each channel's row * 9 + column, as in `Block.cells`.
    """
    n_windows, n_planes, _ = values.shape
    grid = np.zeros((n_windows, n_planes, GRID_SIZE * GRID_SIZE), dtype)
    grid[..., list(cells)] = values
    return grid.reshape(n_windows, n_planes, GRID_SIZE, GRID_SIZE)
