"""TSception (`model=tsception`), a network for raw signals that contrasts the hemispheres."""

from collections.abc import Sequence

import torch
from torch import nn

from eegemo.core.errors import UserError
from eegemo.electrodes.channels import mirror_pairs
from eegemo.networks.base import EncoderNetwork, checked_shape, pool_over_time, read_defaults
from eegemo.networks.selection import Selection

DEFAULTS = read_defaults("tsception")

# The lengths of the three temporal filters, as in the authors' code.
_KERNEL_SECONDS = (0.5, 0.25, 0.125)
# The time steps that are averaged after each of the three stages, as in the authors' code.
_TEMPORAL_POOL = 8
_SPATIAL_POOL = 2
_FUSION_POOL = 4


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
        shape = checked_shape(input_shape)
        _, n_channels, n_samples = shape
        if n_samples < round(sfreq):
            raise UserError("model=tsception needs windows of 1 s or more. Raise window.seconds.")
        if len(channels) not in (0, n_channels):
            raise UserError(f"channels has {len(channels)} names for {n_channels} channels.")
        names = tuple(str(name) for name in channels)

        # This stage runs second but is made first. Moving it would change a seed's weights.
        spatial = _Spatial(n_channels, names, temporal_filters, spatial_filters)
        encoder = nn.Sequential(
            _Temporal(sfreq, temporal_filters),
            nn.BatchNorm2d(temporal_filters),
            spatial,
            nn.BatchNorm2d(spatial_filters),
            # The fusion stage joins the rows of the scalp and the hemispheres into one.
            _stage(spatial_filters, spatial_filters, (spatial.n_rows, 1), _FUSION_POOL),
            nn.BatchNorm2d(spatial_filters),
            nn.AdaptiveAvgPool2d(1),
            nn.Flatten(),
            nn.Linear(spatial_filters, hidden),
            nn.ReLU(),
            nn.Dropout(dropout),
        )
        super().__init__([shape], [encoder], make_head=lambda n: nn.Linear(n, n_classes))
        self.arguments = {
            "sfreq": float(sfreq),
            "channels": names,
            "temporal_filters": temporal_filters,
            "spatial_filters": spatial_filters,
            "hidden": hidden,
            "dropout": dropout,
        }


class _Temporal(nn.Module):
    """Filters each channel at three time scales, and joins the results end to end in time."""

    def __init__(self, sfreq: float, n_filters: int) -> None:
        super().__init__()
        self.scales = nn.ModuleList()
        for seconds in _KERNEL_SECONDS:
            kernel = (1, round(seconds * sfreq))
            self.scales.append(_stage(1, n_filters, kernel, _TEMPORAL_POOL))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Map (batch, 1, channels, samples) to (batch, filters, channels, pooled steps)."""
        return torch.cat([scale(x) for scale in self.scales], dim=3)


class _Spatial(nn.Module):
    """Filters across the channels, into one row for the whole scalp and one for each hemisphere.

    The hemispheres share a kernel, so both channels of a mirrored pair must meet the same weight.
    Without any pair there is only the scalp's row.

    Attributes:
        hemisphere_rows: They pick the rows on the left, and their mirror images in the same order.
        n_rows: The number of rows in the output.
    """

    def __init__(
        self, n_channels: int, channels: tuple[str, ...], n_inputs: int, n_filters: int
    ) -> None:
        super().__init__()
        self.whole = _stage(n_inputs, n_filters, (n_channels, 1), _SPATIAL_POOL)
        self.hemisphere_rows = nn.ModuleList()
        if pairs := mirror_pairs(channels):
            left_rows = [channels.index(left) for left, _ in pairs]
            right_rows = [channels.index(right) for _, right in pairs]
            self.hemisphere_rows.extend([Selection(left_rows), Selection(right_rows)])
            self.hemisphere = _stage(n_inputs, n_filters, (len(pairs), 1), _SPATIAL_POOL)
        self.n_rows = 1 + len(self.hemisphere_rows)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Map (batch, inputs, channels, steps) to (batch, filters, n_rows, pooled steps)."""
        outputs = [self.whole(x)]
        for select_rows in self.hemisphere_rows:
            outputs.append(self.hemisphere(select_rows(x)))
        return torch.cat(outputs, dim=2)


def _stage(n_inputs: int, n_outputs: int, kernel: tuple[int, int], pool: int) -> nn.Module:
    """Return a convolution over (channels, samples), with its activation and its pool over time."""
    return nn.Sequential(
        nn.Conv2d(n_inputs, n_outputs, kernel),
        nn.LeakyReLU(inplace=True),
        pool_over_time(pool),
    )
