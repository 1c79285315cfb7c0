"""3×3 convolutions that train on a CPU with a third or a quarter of the multiplications.

Winograd's method cuts the output into square *tiles*. A tile's *patch* is the part of the input
that it depends on, which is one cell wider on each side. Patches and kernels are read as
polynomials and evaluated at a few *points*. There a convolution is one product for each point, from
which the tile is interpolated. See Lavin and Gray, CVPR 2016.

Every step is a matrix product or a copy, so autograd gives the gradients, with the same saving. The
result differs from PyTorch's by rounding alone. GPUs need none of this, since cuDNN has the method.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

_KERNEL = 3
# The points for each side of a tile. Infinity is one more. These keep the rounding error at about
# 1e-6, which is two or three times that of a direct convolution. Larger tiles would round worse.
_POINTS = {3: (0, 1, -1, 0.5), 4: (0, 1, -1, 0.5, -2)}
# Windows are convolved in groups of about this many tiles, whose values stay in the CPU's cache.
_TILES_PER_GROUP = 256
# With fewer maps or tiles, or with tiles that overhang much, the transforms eat up the saving.
_MIN_MAPS = 64
_MIN_TILES = 128
_MIN_SAVING = 3
# PyTorch's own convolution gains more from many threads than these small steps do.
_MAX_THREADS = 4


class Convolution(nn.Conv2d):
    """An `nn.Conv2d` that trains by Winograd's method where that is faster.

    In evaluation mode it is always PyTorch's own, which is what saved models answer by.
    """

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Convolve (batch, maps, rows, columns)."""
        if self._trains_on_cpu(x) and self._is_worth_tiling(x):
            return convolve_in_tiles(x, self.weight, self.bias)
        return super().forward(x)

    def _trains_on_cpu(self, x: torch.Tensor) -> bool:
        """Whether this is a step of training in float32 on the CPU, which no compiler records."""
        if not self.training or torch.compiler.is_compiling() or torch.jit.is_tracing():
            return False
        is_float32 = x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
        return x.is_cpu and is_float32 and torch.is_grad_enabled()

    def _is_worth_tiling(self, x: torch.Tensor) -> bool:
        """Whether the method applies to this layer, and is faster for this batch."""
        is_plain = self.stride == self.padding == self.dilation == (1, 1) and self.groups == 1
        if not is_plain or self.kernel_size != (_KERNEL, _KERNEL) or self.padding_mode != "zeros":
            return False
        n_windows, _, rows, columns = x.shape
        tiling = _best_tiling(rows, columns)
        return (
            min(self.in_channels, self.out_channels) >= _MIN_MAPS
            and n_windows * tiling.n_tiles >= _MIN_TILES
            and rows * columns * _KERNEL**2 >= _MIN_SAVING * tiling.n_products
            and torch.get_num_threads() <= _MAX_THREADS
        )


class _Tiling(NamedTuple):
    """The side of a tile, and how many tiles it takes to cover a map, down and across."""

    side: int
    down: int
    across: int

    @property
    def patch_side(self) -> int:
        return self.side + _KERNEL - 1

    @property
    def n_tiles(self) -> int:
        return self.down * self.across

    @property
    def n_products(self) -> int:
        """The multiplications for one window and one pair of maps."""
        return self.n_tiles * self.patch_side**2


def _best_tiling(rows: int, columns: int) -> _Tiling:
    """Return the tiling of a map that takes the fewest multiplications."""
    tilings = [_Tiling(side, math.ceil(rows / side), math.ceil(columns / side)) for side in _POINTS]
    return min(tilings, key=lambda tiling: tiling.n_products)


class _Transforms(NamedTuple):
    """The matrices that take one axis of a kernel or a patch to the points, and of a tile back."""

    kernel: torch.Tensor
    patch: torch.Tensor
    tile: torch.Tensor


@functools.cache
def _transforms(side: int) -> _Transforms:
    """Return the matrices for tiles of this side."""
    points = _POINTS[side]

    def evaluation(n_coefficients: int) -> np.ndarray:
        at_infinity = np.eye(n_coefficients)[-1]  # There, only the highest power counts.
        return np.vstack([np.vander(points, n_coefficients, increasing=True), at_infinity])

    # Sliding a kernel is the transpose of multiplying polynomials, so two matrices swap roles.
    interpolation = np.linalg.inv(evaluation(side + _KERNEL - 1))
    return _Transforms(
        kernel=torch.from_numpy(evaluation(_KERNEL)).float(),
        patch=torch.from_numpy(interpolation.T).float().contiguous(),
        tile=torch.from_numpy(evaluation(side).T).float().contiguous(),
    )


def _along_both_axes(matrix: torch.Tensor, squares: torch.Tensor) -> torch.Tensor:
    """Apply an (m, n) matrix down and across (n, n, ...). The result is (m, m, all the rest)."""
    m, n = matrix.shape
    halfway = matrix @ squares.reshape(n, -1)
    return torch.bmm(matrix.expand(m, m, n), halfway.view(m, n, -1))


def convolve_in_tiles(
    x: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None
) -> torch.Tensor:
    """Return `conv2d(x, weight, bias, padding=1)` for 3×3 kernels, in the channels-last format."""
    _, n_inputs, rows, columns = x.shape
    tiling = _best_tiling(rows, columns)
    kernels = _along_both_axes(_transforms(tiling.side).kernel, weight.permute(2, 3, 1, 0))
    kernels = kernels.view(tiling.patch_side**2, n_inputs, -1)  # (points, inputs, outputs)

    groups = x.permute(0, 2, 3, 1).split(math.ceil(_TILES_PER_GROUP / tiling.n_tiles))
    tiles = torch.cat([_tiles_of(group, kernels, tiling) for group in groups])
    maps = tiles.reshape(len(x), tiling.down * tiling.side, tiling.across * tiling.side, -1)
    if maps.shape[1:3] != (rows, columns):  # The last tiles overhang.
        maps = maps[:, :rows, :columns].contiguous()
    maps = maps.permute(0, 3, 1, 2)
    # The bias comes last, since an activation that works in place on a view has a slow gradient.
    return maps if bias is None else maps + bias[:, None, None]


def _tiles_of(x: torch.Tensor, kernels: torch.Tensor, tiling: _Tiling) -> torch.Tensor:
    """Turn (windows, rows, columns, inputs) into (windows, down, side, across, side, outputs)."""
    n_points, n_inputs, _ = kernels.shape
    transforms = _transforms(tiling.side)
    at_points = _along_both_axes(transforms.patch, _patches_of(x, tiling))
    products = torch.bmm(at_points.view(n_points, -1, n_inputs), kernels)
    tiles = _along_both_axes(transforms.tile, products.unflatten(0, (tiling.patch_side, -1)))
    tiles = tiles.view(tiling.side, tiling.side, len(x), tiling.down, tiling.across, -1)
    return tiles.permute(2, 3, 0, 4, 1, 5)


def _patches_of(x: torch.Tensor, tiling: _Tiling) -> torch.Tensor:
    """Cut (windows, rows, columns, inputs) into (patch side, patch side, patches × inputs)."""
    _, rows, columns, n_inputs = x.shape
    below = tiling.down * tiling.side - rows + 1
    right = tiling.across * tiling.side - columns + 1
    padded = nn.functional.pad(x, (0, 0, 1, right, 1, below))

    # The cells' numbers are unfolded, and not their values, since `unfold` has a slow gradient.
    grid = padded.shape[:3]
    numbers = torch.arange(grid.numel(), device=x.device).view(grid)
    for axis in (1, 2):
        numbers = numbers.unfold(axis, tiling.patch_side, tiling.side)
    cells = numbers.permute(3, 4, 0, 1, 2).flatten()
    patches = padded.reshape(-1, n_inputs).index_select(0, cells)
    return patches.view(tiling.patch_side, tiling.patch_side, -1)
