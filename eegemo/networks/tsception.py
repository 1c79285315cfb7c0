"""TSception."""

from collections.abc import Sequence

import torch
from torch import nn

from eegemo.core.errors import UserError
from eegemo.electrodes.channels import mirror_pairs
from eegemo.networks.base import EncoderNetwork, checked_shape, pool_over_time, read_defaults

DEFAULTS = read_defaults("tsception")
_KERNEL_SECONDS = (0.5, 0.25, 0.125)


class TSception(EncoderNetwork):
    """Temporal filters of three lengths, then filters over the scalp and over each hemisphere.

    After Ding, Robinson, Zhang, Zeng and Guan, IEEE Transactions on Affective Computing 14(3),
    2023, with the layers of their code but for two things. Their hemisphere filter takes the first
    and the second half of the channels, which must be sorted so; here the pairs are found by name,
    and other channels enter only the filter over the scalp. And a pool keeps a last, partial
    span of samples, which theirs drops.

    Args:
        input_shape: (1, channels, samples), of one second or more.
        n_classes: The number of logits.
        sfreq: The sampling rate in Hz.
        channels: The electrodes' names. The hemisphere filters need mirrored pairs among them,
            and are left out without any.
        temporal_filters: Filters of each length.
        spatial_filters: Filters over the scalp.
        hidden: The width of the first dense layer.
        dropout: The share dropped after it.

    Examples:
        >>> network = TSception((1, 2, 256), n_classes=2, sfreq=128, channels=["F3", "F4"])
        >>> network(torch.zeros(8, 1, 2, 256)).shape
        torch.Size([8, 2])
    """

    def __init__(
        self,
        input_shape: Sequence[int],
        n_classes: int,
        *,
        sfreq: float = 128,
        channels: Sequence[str] = (),
        temporal_filters: int = DEFAULTS["temporal_filters"],
        spatial_filters: int = DEFAULTS["spatial_filters"],
        hidden: int = DEFAULTS["hidden"],
        dropout: float = DEFAULTS["dropout"],
    ) -> None:
        _, n_channels, n_samples = shape = checked_shape(input_shape)
        if n_samples < round(sfreq):
            raise UserError("model=tsception needs windows of 1 s or more. Raise window.seconds.")
        if len(channels) not in (0, n_channels):
            raise UserError(f"channels has {len(channels)} names for {n_channels} channels.")
        names = tuple(map(str, channels))
        temporal, spatial = temporal_filters, spatial_filters
        scalp = _Spatial(n_channels, names, temporal, spatial)
        encoder = nn.Sequential(
            _Temporal(sfreq, temporal),
            nn.BatchNorm2d(temporal),
            scalp,
            nn.BatchNorm2d(spatial),
            _stage(spatial, spatial, (scalp.n_rows, 1), pool=4),
            nn.BatchNorm2d(spatial),
            nn.AdaptiveAvgPool2d(1),
            nn.Flatten(),
            nn.Linear(spatial, hidden),
            nn.ReLU(),
            nn.Dropout(dropout),
        )
        super().__init__([shape], [encoder], lambda n: nn.Linear(n, n_classes))
        self.arguments = {
            "sfreq": float(sfreq),
            "channels": names,
            "temporal_filters": temporal_filters,
            "spatial_filters": spatial_filters,
            "hidden": hidden,
            "dropout": dropout,
        }


class _Temporal(nn.Module):
    def __init__(self, sfreq: float, filters: int) -> None:
        super().__init__()
        lengths = [round(seconds * sfreq) for seconds in _KERNEL_SECONDS]
        self.scales = nn.ModuleList(_stage(1, filters, (1, n), pool=8) for n in lengths)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.cat([scale(x) for scale in self.scales], dim=3)


class _Spatial(nn.Module):
    """One row for the whole scalp and, where channels come in mirrored pairs, one per hemisphere.

    The hemispheres share a kernel, so each pair's channels must meet the same weight.
    """

    def __init__(
        self, n_channels: int, channels: tuple[str, ...], inputs: int, filters: int
    ) -> None:
        super().__init__()
        pairs = mirror_pairs(channels)
        self.sides = [[channels.index(name) for name in side] for side in zip(*pairs, strict=True)]
        self.n_rows = 1 + len(self.sides)
        self.whole = _stage(inputs, filters, (n_channels, 1), pool=2)
        if pairs:
            self.hemisphere = _stage(inputs, filters, (len(pairs), 1), pool=2)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.cat(
            [self.whole(x), *(self.hemisphere(x[:, :, side]) for side in self.sides)], dim=2
        )


def _stage(inputs: int, outputs: int, kernel: tuple[int, int], pool: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, kernel),
        nn.LeakyReLU(inplace=True),
        pool_over_time(pool),
    )
