"""EEGNet."""

import math
from collections.abc import Sequence

import torch
from torch import nn
from torch.nn.utils import parametrize

from eegemo.networks.base import EncoderNetwork, checked_shape, read_defaults

DEFAULTS = read_defaults("eegnet")
_PAPER_SFREQ = 128


class EEGNet(EncoderNetwork):
    """Temporal filters, spatial filters for each of them, and a separable convolution.

    From Lawhern, Solon, Waytowich, Gordon, Hung and Lance, Journal of Neural Engineering 15(5),
    2018. At 128 Hz the kernels have 64 and 16 samples, and the pools 4 and 8. All four grow in
    proportion to the sampling rate, a rule that the authors' code suggests but calls untested.

    Args:
        input_shape: (1, channels, samples).
        n_classes: The number of logits.
        sfreq: The sampling rate in Hz.
        temporal_filters: The paper's F1.
        spatial_filters: The paper's D: spatial filters for each temporal one.
        dropout: The share dropped after each pool.
        scale_with_rate: False scales the first kernel alone.

    Example:
        >>> EEGNet((1, 32, 384), n_classes=2, sfreq=128)(torch.zeros(8, 1, 32, 384)).shape
        torch.Size([8, 2])
    """

    def __init__(
        self,
        input_shape: Sequence[int],
        n_classes: int,
        *,
        sfreq: float = _PAPER_SFREQ,
        temporal_filters: int = DEFAULTS["temporal_filters"],
        spatial_filters: int = DEFAULTS["spatial_filters"],
        dropout: float = DEFAULTS["dropout"],
        scale_with_rate: bool = DEFAULTS["scale_with_rate"],
    ) -> None:
        planes, n_channels, _ = shape = checked_shape(input_shape)
        factor = sfreq / _PAPER_SFREQ if scale_with_rate else 1
        first_pool, kernel, second_pool = (max(1, round(n * factor)) for n in (4, 16, 8))
        temporal, maps = temporal_filters, temporal_filters * spatial_filters
        spatial = nn.Conv2d(temporal, maps, (n_channels, 1), groups=temporal, bias=False)
        encoder = _Float32OnCpu(
            *_along_time(planes, temporal, round(sfreq / 2)),
            nn.BatchNorm2d(temporal),
            _limit_norm(spatial, 1.0),
            *_condense(maps, first_pool, dropout),
            *_along_time(maps, maps, kernel, groups=maps),
            nn.Conv2d(maps, maps, 1, bias=False),
            *_condense(maps, second_pool, dropout),
            nn.Flatten(),
        )
        super().__init__([shape], [encoder], lambda n: limited_head(n, n_classes))
        self.arguments = {
            "sfreq": float(sfreq),
            "temporal_filters": temporal_filters,
            "spatial_filters": spatial_filters,
            "dropout": dropout,
            "scale_with_rate": scale_with_rate,
        }


def limited_head(width: int, n_classes: int) -> nn.Module:
    return _limit_norm(nn.Linear(width, n_classes), 0.25)


def _condense(maps: int, pool: int, dropout: float) -> list[nn.Module]:
    pooling = nn.AvgPool2d((1, pool), ceil_mode=True)
    return [nn.BatchNorm2d(maps), nn.ELU(), pooling, nn.Dropout(dropout)]


class _Float32OnCpu(nn.Sequential):
    """In bf16 on CPUs with AMX, PyTorch 2.13 never returns from the long depthwise convolution."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        with torch.autocast("cpu", enabled=False):
            return super().forward(x)


def _along_time(inputs: int, outputs: int, length: int, groups: int = 1) -> list[nn.Module]:
    """A convolution that keeps the number of samples, for an even length too."""
    padding = nn.ZeroPad2d(((length - 1) // 2, math.ceil((length - 1) / 2), 0, 0))
    return [padding, nn.Conv2d(inputs, outputs, (1, length), groups=groups, bias=False)]


class _MaxNorm(nn.Module):
    def __init__(self, limit: float) -> None:
        super().__init__()
        self.limit = limit

    def forward(self, weight: torch.Tensor) -> torch.Tensor:
        return weight.renorm(2, 0, self.limit)


def _limit_norm(layer: nn.Module, limit: float) -> nn.Module:
    return parametrize.register_parametrization(layer, "weight", _MaxNorm(limit))
