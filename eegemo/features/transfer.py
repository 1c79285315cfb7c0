"""Transfer entropy between channels, in bands of the denoised signal, and its HOG."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from eegemo.core.errors import UserError
from eegemo.core.registry import register
from eegemo.features.base import (
    NAMED_BANDS,
    Bands,
    Block,
    DerivedFeature,
    Edges,
    Feature,
    Kind,
    Segment,
    band_edges,
)
from eegemo.features.connectivity import require_pairs
from eegemo.features.information import MAX_TE_BINS, transfer_entropy
from eegemo.preprocessing.filters import resample
from eegemo.preprocessing.wavelets import denoise, packet_band, packet_rate

# This method draws the line between alpha and beta at 13 Hz.
TE_BANDS = {**NAMED_BANDS, "alpha": (8, 13), "beta": (13, 30)}


@register("te")
class TransferEntropy(Feature):
    """A directed matrix per band. With `bands=null` the signal is neither split nor denoised.

    Attributes:
        denoise_first: Denoise the whole signal and then isolate the band. The other way round,
            the noise level is read off an emptied sub-band, and next to nothing is removed.
    """

    when_not_stored: ClassVar[Mapping[str, Any]] = {"denoise_first": False}

    window_seconds: ClassVar[float | Literal["trial"]] = "trial"
    kind: ClassVar[Kind] = "matrix"
    named_bands: ClassVar[Mapping[str, Edges]] = TE_BANDS

    bands: Bands = ("beta",)
    denoise: bool = True
    denoise_first: bool = True
    denoise_levels: int = Field(4, ge=1, le=7)
    shrink: Literal["soft", "hard"] = "soft"
    bins: int = Field(8, ge=2, le=MAX_TE_BINS)
    lag: int = Field(1, ge=1)

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        require_pairs(self, channels)
        self.require_samples(self.lag + 2, length, sfreq)
        bands = band_edges(self.bands, sfreq, TE_BANDS)
        for name, edges in bands.items():
            if self.bands and any(edge % 1 for edge in edges):
                raise UserError(
                    f"feature.bands: {name} cannot be built from wavelet packets, which are "
                    "1 Hz wide. Use whole numbers of Hz."
                )
        return Block(self.name, self.kind, (len(bands), len(channels), len(channels)), tuple(bands))

    def isolate(self, signal: np.ndarray, sfreq: float, low: float, high: float) -> np.ndarray:
        """The denoised band of (channels, samples) from `low` to `high` Hz."""
        rate = packet_rate(sfreq, high)
        whole = resample(signal, sfreq, rate)
        if self.denoise and self.denoise_first:
            whole = denoise(whole, self.denoise_levels, self.shrink)
        band = packet_band(whole, rate, low, high)
        if self.denoise and not self.denoise_first:
            band = denoise(band, self.denoise_levels, self.shrink)
        return resample(band, rate, sfreq)[:, : signal.shape[1]]

    def compute(self, segment: Segment) -> np.ndarray:
        planes = []
        for edges in band_edges(self.bands, segment.sfreq, TE_BANDS).values():
            band = self.isolate(segment.signal, segment.sfreq, *edges) if self.bands else None
            planes.append(transfer_entropy(segment.windows(band), self.bins, self.lag))
        return np.stack(planes, axis=1)

    def separable(self) -> Feature | None:
        return self


@register("te_hog")
class TransferEntropyHog(DerivedFeature, TransferEntropy):
    """Histograms of oriented gradients (Dalal and Triggs, 2005): a row per block of cells."""

    kind: ClassVar[Kind] = "vector"

    entry_pixels: int = Field(8, ge=1, le=32)
    orientations: int = Field(9, ge=1, le=180)
    cell_pixels: int = Field(8, ge=1)
    block_cells: int = Field(2, ge=1)

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        planes = TransferEntropy.block(self, channels, sfreq, length).planes
        side = len(channels) * self.entry_pixels
        blocks = side // self.cell_pixels - self.block_cells + 1
        if blocks < 1:
            raise UserError(
                f"feature=te_hog: {len(channels)} channels make an image of {side} pixels, too "
                "small for one block. Lower feature.cell_pixels or feature.block_cells."
            )
        shape = (len(planes), blocks**2, self._block_size)
        return Block(self.name, self.kind, shape, planes)

    def basis(self) -> TransferEntropy:
        return TransferEntropy(**{key: getattr(self, key) for key in TransferEntropy.model_fields})

    def derive(self, values: np.ndarray) -> np.ndarray:
        histograms = [self._hog(matrix) for planes in values for matrix in planes]
        return np.reshape(histograms, (*values.shape[:2], -1, self._block_size))

    @property
    def _block_size(self) -> int:
        return self.block_cells**2 * self.orientations

    def _hog(self, matrix: np.ndarray) -> np.ndarray:
        from skimage.feature import hog

        grey = (matrix - matrix.min()) / (np.ptp(matrix) or 1)
        return hog(
            np.kron(grey, np.ones((self.entry_pixels, self.entry_pixels))),
            orientations=self.orientations,
            pixels_per_cell=(self.cell_pixels, self.cell_pixels),
            cells_per_block=(self.block_cells, self.block_cells),
            block_norm="L2-Hys",
            transform_sqrt=True,  # the gamma correction
        )
