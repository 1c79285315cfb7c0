"""Transfer entropy between channels, in bands of the denoised signal, and its HOG.

This is method C of docs/methods.md. `te` gives a matrix for each band. `te_hog` draws that matrix
as a grey image, and describes the image by its histograms of oriented gradients (HOG).
"""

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
        denoise: Whether to remove noise by thresholding wavelet coefficients.
        denoise_first: Denoise the whole signal and then isolate the band. The other way round,
            the noise level is read off an emptied sub-band, and next to nothing is removed.
        denoise_levels: How many levels the wavelet transform has.
        shrink: `soft` also shrinks the coefficients above the threshold, and `hard` keeps them.
        bins, lag: As in `eegemo.features.transfer_entropy`.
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
        """Describe a sources × targets matrix for each band. Refuse edges that are not whole Hz."""
        require_pairs(self, channels)
        self.require_samples(self.lag + 2, length, sfreq)
        bands = band_edges(self.bands, sfreq, TE_BANDS)
        for name, edges in bands.items():
            if self.bands and any(edge % 1 for edge in edges):
                raise UserError(
                    f"feature.bands: {name} cannot be built from wavelet packets, which are "
                    "1 Hz wide. Use whole numbers of Hz."
                )
        shape = (len(bands), len(channels), len(channels))
        return Block(self.name, self.kind, shape, planes=tuple(bands))

    def isolate(self, signal: np.ndarray, sfreq: float, low: float, high: float) -> np.ndarray:
        """Return the denoised band of (channels, samples) from `low` to `high` Hz."""
        rate = packet_rate(sfreq, high)
        broadband = resample(signal, sfreq, rate)
        if self.denoise and self.denoise_first:
            broadband = denoise(broadband, self.denoise_levels, self.shrink)
        band = packet_band(broadband, rate, low, high)
        if self.denoise and not self.denoise_first:
            band = denoise(band, self.denoise_levels, self.shrink)
        return resample(band, rate, sfreq)[:, : signal.shape[1]]

    def compute(self, segment: Segment) -> np.ndarray:
        """Isolate each band in the whole segment, and measure transfer entropy in each window."""
        planes = []
        for low, high in band_edges(self.bands, segment.sfreq, TE_BANDS).values():
            signal = segment.signal
            if self.bands:
                signal = self.isolate(signal, segment.sfreq, low, high)
            planes.append(transfer_entropy(segment.windows(signal), self.bins, self.lag))
        return np.stack(planes, axis=1)

    def separable(self) -> Feature | None:
        """Return this feature, since each entry depends only on its two electrodes."""
        return self


@register("te_hog")
class TransferEntropyHog(DerivedFeature, TransferEntropy):
    """Histograms of oriented gradients (Dalal and Triggs, 2005) of each matrix of `te`.

    The image is cut into square cells, each of which gives a histogram. Neighbouring cells are
    normalised together in overlapping squares, which HOG calls blocks. Each gives one row.

    Attributes:
        entry_pixels: The side of the square that shows one entry of the matrix.
        orientations: The number of bins in a histogram.
        cell_pixels: The side of a cell.
        block_cells: The side of one of HOG's blocks, in cells.
    """

    kind: ClassVar[Kind] = "vector"

    entry_pixels: int = Field(8, ge=1, le=32)
    orientations: int = Field(9, ge=1, le=180)
    cell_pixels: int = Field(8, ge=1)
    block_cells: int = Field(2, ge=1)

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        """Describe, for each band, a row of histograms for each of HOG's blocks."""
        planes = TransferEntropy.block(self, channels, sfreq, length).planes
        side = len(channels) * self.entry_pixels
        blocks_per_side = side // self.cell_pixels - self.block_cells + 1
        if blocks_per_side < 1:
            raise UserError(
                f"feature=te_hog: {len(channels)} channels make an image of {side} pixels, too "
                "small for one block. Lower feature.cell_pixels or feature.block_cells."
            )
        shape = (len(planes), blocks_per_side**2, self._block_size)
        return Block(self.name, self.kind, shape, planes)

    def basis(self) -> TransferEntropy:
        """Return `feature=te` with the same settings."""
        keys = {key: getattr(self, key) for key in TransferEntropy.model_fields}
        return TransferEntropy(**keys)

    def derive(self, values: np.ndarray) -> np.ndarray:
        """Return the histograms of each window's and band's matrix."""
        n_windows, n_planes, height, width = values.shape
        histograms = [self._hog(matrix) for matrix in values.reshape(-1, height, width)]
        return np.reshape(histograms, (n_windows, n_planes, -1, self._block_size))

    @property
    def _block_size(self) -> int:
        """How many values one of HOG's blocks has."""
        return self.block_cells**2 * self.orientations

    def _hog(self, matrix: np.ndarray) -> np.ndarray:
        """Draw a matrix from black to white, and return its histograms end to end."""
        from skimage.feature import hog

        grey = (matrix - matrix.min()) / (np.ptp(matrix) or 1)
        image = np.kron(grey, np.ones((self.entry_pixels, self.entry_pixels)))
        return hog(
            image,
            orientations=self.orientations,
            pixels_per_cell=(self.cell_pixels, self.cell_pixels),
            cells_per_block=(self.block_cells, self.block_cells),
            block_norm="L2-Hys",
            transform_sqrt=True,  # the gamma correction
        )
