"""EEGNet (`model=eegnet`), a small network for raw signals.

The private layers at the end of this file keep its convolutions in float32 on the CPU, and limit
the norms of its weights as the paper does.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from eegemo.networks.base import EncoderNetwork, checked_shape, pool_over_time, read_defaults

DEFAULTS = read_defaults("eegnet")

# The paper's sampling rate in Hz, and its lengths in samples at that rate.
_PAPER_SFREQ = 128
_FIRST_POOL = 4
_SEPARABLE_KERNEL = 16
_SECOND_POOL = 8
# The paper's limits on the norm of each spatial filter, and of each class's weights in the head.
_MAX_SPATIAL_NORM = 1.0
_MAX_HEAD_NORM = 0.25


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
        scale_with_rate: With False, only the first kernel grows with the sampling rate.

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
        shape = checked_shape(input_shape)
        planes, n_channels, _ = shape
        rate_factor = sfreq / _PAPER_SFREQ if scale_with_rate else 1
        temporal_kernel = round(sfreq / 2)  # half a second
        first_pool = _scaled_length(_FIRST_POOL, rate_factor)
        separable_kernel = _scaled_length(_SEPARABLE_KERNEL, rate_factor)
        second_pool = _scaled_length(_SECOND_POOL, rate_factor)
        n_maps = temporal_filters * spatial_filters

        # This layer runs second but is made first. Moving it would change a seed's weights.
        spatial = _LimitedConv(
            temporal_filters, n_maps, (n_channels, 1), groups=temporal_filters, bias=False
        )
        spatial.limit_norm(_MAX_SPATIAL_NORM)
        encoder = _Float32OnCpu(
            *_convolve_along_time(planes, temporal_filters, temporal_kernel),
            nn.BatchNorm2d(temporal_filters),
            spatial,
            *_activate_and_pool(n_maps, first_pool, dropout),
            # The separable convolution filters each map alone, and then mixes the maps.
            *_convolve_along_time(n_maps, n_maps, separable_kernel, groups=n_maps),
            nn.Conv2d(n_maps, n_maps, 1, bias=False),
            *_activate_and_pool(n_maps, second_pool, dropout),
            nn.Flatten(),
        )
        super().__init__([shape], [encoder], make_head=lambda n: limited_head(n, n_classes))
        self.arguments = {
            "sfreq": float(sfreq),
            "temporal_filters": temporal_filters,
            "spatial_filters": spatial_filters,
            "dropout": dropout,
            "scale_with_rate": scale_with_rate,
        }


def limited_head(width: int, n_classes: int) -> nn.Module:
    """Return EEGNet's last layer: a linear one whose weights have a limited norm."""
    head = _LimitedLinear(width, n_classes)
    head.limit_norm(_MAX_HEAD_NORM)
    return head


def _scaled_length(paper_length: int, rate_factor: float) -> int:
    """Return one of the paper's lengths in samples at another rate, but at least one sample."""
    return max(1, round(paper_length * rate_factor))


def _convolve_along_time(
    n_inputs: int, n_outputs: int, length: int, groups: int = 1
) -> list[nn.Module]:
    """Return the layers of a convolution that keeps the number of samples, at any `length`."""
    pad_before = (length - 1) // 2
    pad_after = length - 1 - pad_before
    return [
        nn.ZeroPad2d((pad_before, pad_after, 0, 0)),
        _Conv(n_inputs, n_outputs, (1, length), groups=groups, bias=False),
    ]


def _activate_and_pool(n_maps: int, pool: int, dropout: float) -> list[nn.Module]:
    """Return the layers that end each of EEGNet's two blocks."""
    return [nn.BatchNorm2d(n_maps), nn.ELU(), pool_over_time(pool), nn.Dropout(dropout)]


class _Float32OnCpu(nn.Sequential):
    """Runs its layers without mixed precision on the CPU.

    In bf16 on CPUs with AMX, PyTorch 2.13 never returns from the long depthwise convolution.
    """

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Run the layers with the CPU's autocast turned off. A GPU's autocast stays as it is."""
        with torch.autocast("cpu", enabled=False):
            return super().forward(x)


class _Conv(nn.Conv2d):
    """A convolution with no bias that computes in float32 on the CPU, even with bf16 weights.

    It avoids the same hang as `_Float32OnCpu`, under the precision `bf16-true`.
    """

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Convolve `x`, and return the result in the same dtype as `x`."""
        if x.dtype == torch.bfloat16 and x.device.type == "cpu":
            in_float32 = self._conv_forward(x.float(), self.weight.float(), bias=None)
            return in_float32.to(x.dtype)
        return super().forward(x)


class _MaxNorm(nn.Module):
    """A mixin that limits the norm of a layer's weights, for each output separately.

    `torch.nn.utils.parametrize` does the same, but its layers cannot be pickled, which `ddp_spawn`
    needs. The weights keep the names that it gave them, since saved models have those.
    """

    def limit_norm(self, limit: float) -> None:
        """Set the limit, and move the stored weights to `parametrizations.weight.original`."""
        self.limit = limit
        unlimited = self._parameters.pop("weight")
        self.parametrizations = nn.ModuleDict({"weight": nn.ParameterDict({"original": unlimited})})

    @property
    def weight(self) -> Any:
        """The weights that the layer computes with: the stored ones, shrunk to the limit."""
        # Before `limit_norm` this raises AttributeError, and nn.Module gives the plain parameter.
        unlimited = self.parametrizations["weight"].get_parameter("original")
        return unlimited.renorm(p=2, dim=0, maxnorm=self.limit)


class _LimitedConv(_MaxNorm, _Conv):  # type: ignore[override]
    """A convolution whose filters have a limited norm."""


class _LimitedLinear(_MaxNorm, nn.Linear):  # type: ignore[override]
    """A linear layer whose rows of weights have a limited norm."""
