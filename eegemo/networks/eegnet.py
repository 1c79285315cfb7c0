"""EEGNet."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import nn

from eegemo.networks.base import EncoderNetwork, checked_shape, pool_over_time, read_defaults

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

    Examples:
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
        spatial = _LimitedConv(temporal, maps, (n_channels, 1), groups=temporal, bias=False)
        encoder = _Float32OnCpu(
            *_along_time(planes, temporal, round(sfreq / 2)),
            nn.BatchNorm2d(temporal),
            spatial.limit_norm(1.0),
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
    return _LimitedLinear(width, n_classes).limit_norm(0.25)


def _condense(maps: int, pool: int, dropout: float) -> list[nn.Module]:
    return [nn.BatchNorm2d(maps), nn.ELU(), pool_over_time(pool), nn.Dropout(dropout)]


class _Float32OnCpu(nn.Sequential):
    """In bf16 on CPUs with AMX, PyTorch 2.13 never returns from the long depthwise convolution."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        with torch.autocast("cpu", enabled=False):
            return super().forward(x)


def _along_time(inputs: int, outputs: int, length: int, groups: int = 1) -> list[nn.Module]:
    """A convolution that keeps the number of samples, for an even length too."""
    padding = nn.ZeroPad2d(((length - 1) // 2, math.ceil((length - 1) / 2), 0, 0))
    return [padding, _Conv(inputs, outputs, (1, length), groups=groups, bias=False)]


class _Conv(nn.Conv2d):
    """Does for bf16 weights (`bf16-true`) what `_Float32OnCpu` does for mixed precision."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if x.dtype == torch.bfloat16 and x.device.type == "cpu":
            return self._conv_forward(x.float(), self.weight.float(), None).to(x.dtype)
        return super().forward(x)


class _MaxNorm(nn.Module):
    """A layer whose weights have a max-norm constraint.

    `torch.nn.utils.parametrize` does the same, but its layers cannot be pickled, which `ddp_spawn`
    needs. The weights keep the names that it gave them, since saved models have those.
    """

    def limit_norm(self, limit: float) -> Self:
        original = nn.ParameterDict({"original": self._parameters.pop("weight")})
        self.limit, self.parametrizations = limit, nn.ModuleDict({"weight": original})
        return self

    @property
    def weight(self) -> Any:
        # Before `limit_norm`, the AttributeError leads nn.Module to the plain parameter.
        return self.parametrizations["weight"].get_parameter("original").renorm(2, 0, self.limit)


class _LimitedConv(_MaxNorm, _Conv):  # type: ignore[override]
    pass


class _LimitedLinear(_MaxNorm, nn.Linear):  # type: ignore[override]
    pass
