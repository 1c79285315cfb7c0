"""The two-block residual CNN (`model=rcnn`), and the same without shortcuts (`model=cnn`)."""

import math
from collections.abc import Sequence

import torch
from torch import nn

from eegemo.networks.base import EncoderNetwork, checked_shape, read_defaults
from eegemo.networks.winograd import Convolution

DEFAULTS = read_defaults("rcnn")
# The second block's stride and the max pool each halve the height and the width.
_DOWNSAMPLING = 4
# In bf16 on CPUs with AMX, PyTorch 2.13 gets a strided convolution wrong up to this input width.
_MAX_FAULTY_WIDTH = 2


class ResidualCNN(EncoderNetwork):
    """A stem, two residual blocks, max pooling and two dense layers.

    From Zhang and Fu, Journal of Data Acquisition and Processing 40(4), 2025.

    Args:
        input_shape: (planes, height, width), such as (1, 32, 32) for a connectivity matrix.
        n_classes: The number of logits.
        width: Filters in the first block. The second block has twice as many.
        units: Residual units in each block.
        hidden: The width of the first dense layer.
        dropout: The share dropped before it.
        shortcuts: False gives the plain CNN that the paper compares with.
        input_shortcut: Also give the input itself to the last layer, so that the network holds a
            linear classifier. It is not in the paper.

    Examples:
        >>> ResidualCNN((1, 32, 32), n_classes=3)(torch.zeros(8, 1, 32, 32)).shape
        torch.Size([8, 3])
    """

    def __init__(
        self,
        input_shape: Sequence[int],
        n_classes: int,
        *,
        width: int = DEFAULTS["width"],
        units: int = DEFAULTS["units"],
        hidden: int = DEFAULTS["hidden"],
        dropout: float = DEFAULTS["dropout"],
        shortcuts: bool = True,
        input_shortcut: bool = DEFAULTS["input_shortcut"],
    ) -> None:
        shape = checked_shape(input_shape)
        planes, rows, columns = shape
        second_width = 2 * width
        n_pooled_cells = math.ceil(rows / _DOWNSAMPLING) * math.ceil(columns / _DOWNSAMPLING)

        stem = [*_convolution_with_norm(planes, width), nn.ReLU(inplace=True)]
        first_block = [_Unit(width, width, stride=1, shortcut=shortcuts) for _ in range(units)]
        second_block = [_Unit(width, second_width, stride=2, shortcut=shortcuts)]
        for _ in range(units - 1):
            second_block.append(_Unit(second_width, second_width, stride=1, shortcut=shortcuts))
        layers = [
            *stem,
            *first_block,
            *second_block,
            nn.MaxPool2d(2, ceil_mode=True),  # so that an odd last row is not dropped
            nn.Flatten(),
            nn.Dropout(dropout),
            nn.Linear(second_width * n_pooled_cells, hidden),
            nn.ReLU(inplace=True),
        ]
        encoder = _WithInputAppended(*layers) if input_shortcut else nn.Sequential(*layers)

        super().__init__([shape], [encoder], make_head=lambda n: nn.Linear(n, n_classes))
        self.arguments = {
            "width": width,
            "units": units,
            "hidden": hidden,
            "dropout": dropout,
            "shortcuts": shortcuts,
            "input_shortcut": input_shortcut,
        }
        if input_shortcut:  # random weights on so many inputs would drown a weak signal
            for weight in self.head.parameters():
                nn.init.zeros_(weight)


class _WithInputAppended(nn.Sequential):
    """Runs its layers, and appends the flattened input to their output."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return the embedding and the input's values side by side, as (batch, width)."""
        return torch.cat([super().forward(x), x.flatten(1)], dim=1)


class _Unit(nn.Module):
    """A residual unit: two convolutions, to whose output a shortcut adds the input.

    Where the unit changes the number or the size of the maps, the shortcut is a 1×1 convolution
    that does the same.
    """

    def __init__(self, n_inputs: int, n_outputs: int, stride: int, shortcut: bool) -> None:
        super().__init__()
        self.body = nn.Sequential(
            *_convolution_with_norm(n_inputs, n_outputs, stride=stride),
            nn.ReLU(inplace=True),
            *_convolution_with_norm(n_outputs, n_outputs),
        )
        self.shortcut: nn.Module | None = None
        keeps_shape = n_inputs == n_outputs and stride == 1
        if shortcut and keeps_shape:
            self.shortcut = nn.BatchNorm2d(n_outputs)
        elif shortcut:
            projection = _convolution_with_norm(n_inputs, n_outputs, size=1, stride=stride)
            self.shortcut = nn.Sequential(*projection)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return ReLU(body + shortcut), or ReLU(body) for a unit without a shortcut."""
        output = self.body(x)
        if self.shortcut is not None:
            output.add_(self.shortcut(x))
        return output.relu_()


class _Convolution(Convolution):
    """A convolution with no bias that avoids two faults in PyTorch 2.13's kernels for the CPU."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Convolve as `nn.Conv2d` does, but by another route for the two faulty cases."""
        if self.kernel_size == (1, 1):
            # A strided 1×1 convolution of few inputs corrupts the heap in the AVX2 kernels.
            # A pool of single cells takes the stride first. So would a slice, but its gradient
            # loses the channels-last format, which slows every layer before it.
            strided = nn.functional.avg_pool2d(x, kernel_size=1, stride=self.stride)
            return nn.functional.conv2d(strided, self.weight)
        if self.stride != (1, 1) and x.shape[-1] <= _MAX_FAULTY_WIDTH:
            # bf16 gives wrong values for so narrow an input, so mixed precision is turned off.
            with torch.autocast("cpu", enabled=False):
                return super().forward(x.to(self.weight.dtype)).to(x.dtype)
        return super().forward(x)


def _convolution_with_norm(
    n_inputs: int, n_outputs: int, size: int = 3, stride: int = 1
) -> list[nn.Module]:
    """Return a padded convolution and its batch norm. It has no bias, which the norm cancels."""
    convolution = _Convolution(n_inputs, n_outputs, size, stride, padding=size // 2, bias=False)
    return [convolution, nn.BatchNorm2d(n_outputs)]
