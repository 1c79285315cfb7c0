"""The two-block residual CNN."""

import math
from collections.abc import Sequence

import torch
from torch import nn

from eegemo.networks.base import EncoderNetwork, checked_shape, read_defaults

DEFAULTS = read_defaults("rcnn")


class ResidualCNN(EncoderNetwork):
    """A stem, two residual blocks, max pooling and two dense layers.

    From Zhang and Fu, Journal of Data Acquisition and Processing 40(4), 2025.

    Args:
        input_shape: (planes, height, width), such as (1, 32, 32) for a connectivity matrix.
        n_classes: The number of logits.
        width: Filters in the first block. The second has twice as many.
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
        planes, rows, columns = checked_shape(input_shape)
        wide = 2 * width
        stages = [(width, width, 1)] * units + [(width, wide, 2)] + [(wide, wide, 1)] * (units - 1)
        encoder = (_BesideInput if input_shortcut else nn.Sequential)(
            *_convolution(planes, width),
            nn.ReLU(inplace=True),
            *(_Unit(*stage, shortcuts) for stage in stages),
            nn.MaxPool2d(2, ceil_mode=True),  # so that an odd last row is not dropped
            nn.Flatten(),
            nn.Dropout(dropout),
            nn.Linear(wide * math.ceil(rows / 4) * math.ceil(columns / 4), hidden),
            nn.ReLU(inplace=True),
        )
        super().__init__([(planes, rows, columns)], [encoder], lambda n: nn.Linear(n, n_classes))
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


class _BesideInput(nn.Sequential):
    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.cat([super().forward(x), x.flatten(1)], dim=1)


class _Unit(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int, shortcut: bool) -> None:
        super().__init__()
        self.body = nn.Sequential(
            *_convolution(inputs, outputs, stride=stride),
            nn.ReLU(inplace=True),
            *_convolution(outputs, outputs),
        )
        self.shortcut: nn.Module | None = None
        if shortcut and (inputs, stride) == (outputs, 1):
            self.shortcut = nn.BatchNorm2d(outputs)
        elif shortcut:
            self.shortcut = nn.Sequential(*_convolution(inputs, outputs, size=1, stride=stride))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        y = self.body(x)
        return (y if self.shortcut is None else y.add_(self.shortcut(x))).relu_()


class _Convolution(nn.Conv2d):
    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if self.kernel_size == (1, 1):
            # Strided, with few inputs, this corrupts the heap in PyTorch 2.13's AVX2 kernels.
            return nn.functional.conv2d(x[..., :: self.stride[0], :: self.stride[1]], self.weight)
        if self.stride == (1, 1) or x.shape[-1] > 2:
            return super().forward(x)
        # In bf16 on CPUs with AMX, PyTorch 2.13 gets a strided one of so narrow an input wrong.
        with torch.autocast("cpu", enabled=False):
            return super().forward(x.to(self.weight.dtype)).to(x.dtype)


def _convolution(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> list[nn.Module]:
    # The batch norm would cancel a bias.
    convolution = _Convolution(inputs, outputs, size, stride, padding=size // 2, bias=False)
    return [convolution, nn.BatchNorm2d(outputs)]
