"""The key `model.augment` at work: the built-in transforms, and the chain that applies a list.

The features are scaled by now, so 0 is a value's mean, and a transform *hides* a value by setting
it to 0. Covariances have been mapped to the tangent space, where any symmetric matrix is valid.

An *example* is one item of a batch: a window, or with `window.sequence` a sequence of windows. The
built-in transforms see a batch as *rows* shaped (examples, windows, layout.size), so that one code
serves every feature, fusion and sequence. They draw from PyTorch's generator on the batch's device,
which `EEGClassifier` seeds at each epoch, and never wait for that device.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import nn

from eegemo.core.errors import UserError, choices_hint
from eegemo.core.targets import Target
from eegemo.features.base import FOUR_BANDS, NAMED_BANDS, Block, Edges, Feature, Layout, band_edges
from eegemo.models.augment_keys import (
    KEY,
    BandMaskKeys,
    BuiltIn,
    ElectrodeDropoutKeys,
    Entry,
    NoiseKeys,
    TimeMaskKeys,
    require_fitting,
)
from eegemo.models.recipe import Recipe
from eegemo.training.channel_dropout import channel_membership, drop_channels
from eegemo.training.datamodule import EEGDataModule
from eegemo.training.own_transforms import OwnTransform

# Scaled values that differ by less than this differ by rounding alone.
_SYMMETRY_TOLERANCE = 1e-3


class Augmentation:
    """Applies the transforms of `model.augment` in turn. It never alters its input.

    It is no `nn.Module`, so that neither a checkpoint nor an optimizer gets anything of it.
    """

    def __init__(
        self, entries: Sequence[Entry], feature: Feature, layout: Layout, n_classes: int
    ) -> None:
        self.transforms = nn.ModuleList()
        for index, entry in enumerate(entries):
            if isinstance(entry, Target):
                transform = OwnTransform(entry, f"{KEY}.{index}", feature, layout, n_classes)
                self.transforms.append(transform)
            else:
                self.transforms.append(_TRANSFORMS[entry.name](entry, feature, layout))
        self._placement: tuple[torch.device, torch.dtype] | None = None

    def __call__(self, x: torch.Tensor, y: torch.Tensor | None = None) -> torch.Tensor:
        """Return a transformed batch, of the same shape and type and on the same device."""
        # Half precision has no Fourier transform and no NumPy type, and would round noise away.
        dtype = torch.promote_types(x.dtype, torch.float32)
        if self._placement != (x.device, dtype):
            self.transforms.to(x.device, dtype)
            self._placement = (x.device, dtype)

        transformed = x.to(dtype)
        with torch.autocast(x.device.type, enabled=False):
            for transform in self.transforms:
                transformed = transform(transformed, y)
        return transformed.to(x.dtype)


def configured_augmentation(data: EEGDataModule) -> Augmentation:
    """Build the experiment's `model.augment` for these windows."""
    experiment = data.experiment
    assert isinstance(experiment.model, Recipe)
    entries = experiment.model.augment
    require_fitting(entries, experiment.feature, has_sequences=experiment.window.sequence > 1)
    # With transforms or without, a classifier's own parts must start from the same weights.
    with torch.random.fork_rng(devices=[]):
        return Augmentation(entries, experiment.feature, data.windows.layout, len(data.classes))


class BuiltInTransform(nn.Module):
    """Transforms each example with the chance that its keys give. A subclass defines how."""

    def __init__(self, keys: BuiltIn, layout: Layout) -> None:
        super().__init__()
        self.probability = keys.probability
        self.layout = layout
        self.has_signal = any(block.kind == "raw" for block in layout.blocks)

    def transform(self, rows: torch.Tensor) -> torch.Tensor:
        """Return a transformed copy of (examples, windows, layout.size)."""
        raise NotImplementedError

    def forward(self, x: torch.Tensor, y: torch.Tensor | None) -> torch.Tensor:
        """Return the batch with some or all of its examples transformed."""
        rows = x.reshape(len(x), -1, self.layout.size)
        transformed = self.transform(rows)
        if self.probability < 1:
            is_chosen = torch.rand(len(x), 1, 1, device=x.device) < self.probability
            transformed = torch.where(is_chosen, transformed, rows)
        return transformed.reshape(x.shape)

    def for_each_block(
        self, rows: torch.Tensor, change: Callable[[Block, torch.Tensor], torch.Tensor]
    ) -> torch.Tensor:
        """Apply a function to each feature's values, shaped (examples, windows, *block.shape)."""
        changed = []
        for block, span in self.layout.spans():
            values = rows[..., span].unflatten(-1, block.shape)
            changed.append(change(block, values).flatten(2))
        return torch.cat(changed, dim=2)


class Noise(BuiltInTransform):
    """Adds Gaussian noise. Empty grid cells stay empty, and symmetric matrices symmetric."""

    is_occupied: torch.Tensor

    def __init__(self, keys: NoiseKeys, feature: Feature, layout: Layout) -> None:
        super().__init__(keys, layout)
        self.sd = keys.sd
        masks = [torch.from_numpy(block.occupied()).flatten() for block in layout.blocks]
        self.register_buffer("is_occupied", torch.cat(masks))

    def transform(self, rows: torch.Tensor) -> torch.Tensor:
        """Add new noise to every window."""
        noise = self.for_each_block(rows, _standard_noise)
        return rows + self.sd * noise * self.is_occupied


def _standard_noise(block: Block, values: torch.Tensor) -> torch.Tensor:
    """Return noise with an SD of 1 for one feature, which is symmetric where the values are."""
    noise = torch.randn(values.shape, dtype=values.dtype, device=values.device)
    if block.kind not in ("matrix", "covariance") or block.shape[1] != block.shape[2]:
        return noise
    mirrored = noise.triu() + noise.triu(1).mT
    if block.symmetric or block.kind == "covariance":
        return mirrored
    # A user's matrices may be symmetric without saying so.
    is_mirrored = torch.isclose(values, values.mT, atol=_SYMMETRY_TOLERANCE)
    is_symmetric = is_mirrored.flatten(-2).all(dim=-1)
    return torch.where(is_symmetric[..., None, None], mirrored, noise)


class ElectrodeDropout(BuiltInTransform):
    """Hides every value that depends on some electrodes, as `model.channel_dropout` does."""

    membership: torch.Tensor

    def __init__(self, keys: ElectrodeDropoutKeys, feature: Feature, layout: Layout) -> None:
        super().__init__(keys, layout)
        self.share = keys.share
        self.register_buffer("membership", torch.from_numpy(channel_membership(layout)))

    def transform(self, rows: torch.Tensor) -> torch.Tensor:
        """Hide other electrodes in each example."""
        return drop_channels(rows, self.membership, self.share)


class TimeMask(BuiltInTransform):
    """Hides consecutive windows of a sequence, or else consecutive samples of the signal."""

    def __init__(self, keys: TimeMaskKeys, feature: Feature, layout: Layout) -> None:
        super().__init__(keys, layout)
        self.share = keys.share

    def transform(self, rows: torch.Tensor) -> torch.Tensor:
        """Hide another stretch in each example, on all its electrodes."""
        n_windows = rows.shape[1]
        if n_windows > 1:
            is_hidden = self._draw_stretches(rows, n_windows)
            return rows.masked_fill(is_hidden[:, :, None], 0)
        if not self.has_signal:
            raise UserError(
                f"{KEY}: time_mask was given single windows of a feature that has no axis of "
                "time. Transform whole sequences, before they are taken apart."
            )

        def hide_samples(block: Block, values: torch.Tensor) -> torch.Tensor:
            if block.kind != "raw":
                return values
            is_hidden = self._draw_stretches(rows, length=block.shape[2])
            return values.masked_fill(is_hidden[:, None, None, None, :], 0)

        return self.for_each_block(rows, hide_samples)

    def _draw_stretches(self, rows: torch.Tensor, length: int) -> torch.Tensor:
        """Return an (examples, length) mask with one stretch in each row: not none, and not all."""
        n_hidden = max(round(self.share * length), 1)
        n_hidden = min(n_hidden, length - 1)
        starts = torch.randint(length - n_hidden + 1, (len(rows), 1), device=rows.device)
        steps = torch.arange(length, device=rows.device)
        return (steps >= starts) & (steps < starts + n_hidden)


class BandMask(BuiltInTransform):
    """Hides one band in each example: its planes in every feature, and its part of the signal.

    Attributes:
        edges: The low and the high edge of each band that may be drawn, in Hz.
        in_band: Shaped (bands, layout.size): True for the values of that band's planes.
    """

    edges: torch.Tensor
    in_band: torch.Tensor

    def __init__(self, keys: BandMaskKeys, feature: Feature, layout: Layout) -> None:
        super().__init__(keys, layout)
        bands = _bands_to_hide(keys, feature, layout)
        masks = [_values_in_band(name, edges, feature, layout) for name, edges in bands.items()]
        if not masks or any(mask.all() for mask in masks):
            raise keys.too_few_bands(feature)

        for (name, (low, high)), mask in zip(bands.items(), masks, strict=True):
            if not mask.any() and not _signal_has_band(layout, low, high):
                own_bands = _plane_bands(feature, layout)
                hint = (
                    choices_hint(name, own_bands) if own_bands else "Choose a lower or wider one."
                )
                raise UserError(
                    f"{KEY}: band_mask cannot hide {name}, since the windows of "
                    f"feature={feature.name} hold nothing of it. {hint}"
                )
        self.register_buffer("edges", torch.tensor(list(bands.values()), dtype=torch.float32))
        self.register_buffer("in_band", torch.stack(masks))

    def transform(self, rows: torch.Tensor) -> torch.Tensor:
        """Draw a band for each example, and hide it in all the example's windows."""
        drawn = torch.randint(len(self.edges), (len(rows),), device=rows.device)
        rows = rows.masked_fill(self.in_band[drawn][:, None], 0)
        if not self.has_signal:
            return rows
        low, high = self.edges[drawn].split(1, dim=1)

        def stop_band(block: Block, values: torch.Tensor) -> torch.Tensor:
            if block.kind != "raw":
                return values
            frequencies = _frequencies(block, self.layout.sfreq, rows.device)
            is_kept = (frequencies < low) | (frequencies >= high)
            spectrum = torch.fft.rfft(values) * is_kept[:, None, None, None, :]
            return torch.fft.irfft(spectrum, n=block.shape[2])

        return self.for_each_block(rows, stop_band)


def _bands_to_hide(keys: BandMaskKeys, feature: Feature, layout: Layout) -> dict[str, Edges]:
    """Return the bands that the user listed, or else the planes', or else the signal's."""
    plane_bands = _plane_bands(feature, layout)
    if keys.bands:
        # A feature may give a name other edges than the usual ones.
        return band_edges(keys.bands, math.inf, {**NAMED_BANDS, **plane_bands})
    if plane_bands:
        return plane_bands
    usual_bands = band_edges(FOUR_BANDS, math.inf)
    return {name: edges for name, edges in usual_bands.items() if _signal_has_band(layout, *edges)}


def _plane_bands(feature: Feature, layout: Layout) -> dict[str, Edges]:
    """Return the name and the edges of every band that has a plane in some feature."""
    bands: dict[str, Edges] = {}
    for block in layout.blocks:
        if edges := _plane_edges(feature, block):
            bands.update(zip(block.planes, edges, strict=True))
    return bands


def _plane_edges(feature: Feature, block: Block) -> list[Edges]:
    """Return the edges of each of a block's planes, or [] if they are not bands."""
    # Parts are found by name, since `explain` trains on layouts that lack some.
    parts = {part.name: part for part in feature.parts()}
    return parts.get(block.name, feature).plane_edges(block) or []


def _values_in_band(name: str, edges: Edges, feature: Feature, layout: Layout) -> torch.Tensor:
    """Return a mask of a window's values: True in the planes that have this name or these edges."""
    masks = []
    for block in layout.blocks:
        mask = torch.zeros(block.shape, dtype=torch.bool)
        for plane, plane_edges in enumerate(_plane_edges(feature, block)):
            mask[plane] = block.planes[plane] == name or plane_edges == edges
        masks.append(mask.flatten())
    return torch.cat(masks)


def _signal_has_band(layout: Layout, low: float, high: float) -> bool:
    """Whether there is a raw signal, and its spectrum has a frequency within these edges."""
    for block in layout.blocks:
        if block.kind == "raw":
            frequencies = _frequencies(block, layout.sfreq, torch.device("cpu"))
            return bool(((frequencies >= low) & (frequencies < high)).any())
    return False


def _frequencies(block: Block, sfreq: float, device: torch.device) -> torch.Tensor:
    """Return the frequencies of a raw window's spectrum, in Hz."""
    n_samples = block.shape[2]
    # Dividing last keeps a whole frequency exact, so that it falls on the right side of an edge.
    return torch.arange(n_samples // 2 + 1, device=device) * sfreq / n_samples


_TRANSFORMS: dict[str, Callable[..., BuiltInTransform]] = {
    NoiseKeys.name: Noise,
    ElectrodeDropoutKeys.name: ElectrodeDropout,
    TimeMaskKeys.name: TimeMask,
    BandMaskKeys.name: BandMask,
}
