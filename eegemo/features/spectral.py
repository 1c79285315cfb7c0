"""Features that measure how strong each band is, against the trial's baseline."""

import abc
import itertools
import math
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np

from eegemo.core.errors import NoBaselineError, UserError
from eegemo.core.registry import register
from eegemo.core.threads import for_each_slice, one_blas_thread
from eegemo.electrodes.channels import GRID_CELLS, GRID_SIZE, mirror_pairs
from eegemo.features.base import FOUR_BANDS, Bands, Block, Feature, Kind, Order, Segment, band_edges
from eegemo.features.measures import gaussian_entropy, lane_variances
from eegemo.preprocessing.butterworth import LANES, band_pass_lanes

# The state's variance per step over that of the noise. Its inverse root is the memory: 10 windows.
_DRIFT = 0.01


def smooth_lds(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Smooth (windows, ...) with a linear dynamical system (Shi and Lu, 2010).

    Each entry is a random walk seen through noise, estimated by a Kalman filter and a
    Rauch–Tung–Striebel pass back. Entries that are not `observed` are skipped, and kept.
    """
    means, variances = np.empty((2, *values.shape))
    mean, variance = np.zeros(values.shape[1:]), np.full(values.shape[1:], 1e12)
    for t in range(len(values)):
        gain = observed[t] * variance / (variance + 1)
        means[t] = mean = mean + gain * (values[t] - mean)
        variances[t] = np.where(observed[t], gain, variance)
        variance = variances[t] + _DRIFT
    for t in range(len(values) - 2, -1, -1):
        means[t] += variances[t] / (variances[t] + _DRIFT) * (means[t + 1] - means[t])
    return np.where(observed, means, values).astype(values.dtype)


Placement = Literal["auto", "grid", "channels"]
# DE passes through 0 at 0.24 µV, which a quiet band can reach, and the ratio must stay moderate.
_LEAST_DIVISOR = 0.1


class LevelFeature(Feature):
    """A level per band, less the baseline's. It is 0 where a channel is dead in either."""

    kind: ClassVar[Kind] = "electrodes"
    window_seconds: ClassVar[float | Literal["trial"]] = 1.0
    subtracts_baseline: ClassVar[bool] = True

    bands: Bands = FOUR_BANDS
    smoothing: Literal["none", "lds"] = "none"

    @abc.abstractmethod
    def levels(self, segment: Segment) -> np.ndarray:
        """Values shaped (windows, bands, channels or pairs), and NaN where there is no signal."""

    def compute(self, segment: Segment) -> np.ndarray:
        values = self.levels(segment)
        mode = self.resolve(segment.baseline is not None).baseline
        if mode != "none":
            values -= self._baseline_level(segment.baseline, mode)
        values = np.where(np.isnan(values), 0, values)
        block = self.block(segment.channels, segment.sfreq, segment.length)
        if block.cells is None:
            return values[..., None]
        grid = np.zeros((*values.shape[:2], GRID_SIZE * GRID_SIZE))
        grid[..., list(block.cells)] = values
        return grid.reshape(-1, *block.shape)

    def _baseline_level(self, baseline: Segment | None, mode: str) -> np.ndarray:
        if baseline is None or not baseline.n_windows:
            raise NoBaselineError(
                f"feature.baseline={mode} needs at least a second of baseline before each trial. "
                "Give one, or set feature.baseline=none."
            )
        if mode == "whole":
            dead = np.atleast_2d(baseline.dead.all(axis=0))
            baseline = replace(baseline, first=0, length=baseline.signal.shape[1], dead=dead)
        seconds = self.levels(baseline)
        return (
            np.ma.masked_invalid(seconds).mean(0).filled(np.nan) if mode == "mean" else seconds[-1]
        )

    def separable(self) -> Feature:
        return self

    def finish(self, values: np.ndarray) -> np.ndarray:
        return smooth_lds(values, observed=values != 0) if self.smoothing == "lds" else values


@register("de")
class DifferentialEntropy(LevelFeature):
    """Differential entropy per band and channel (Liang, Li and Ji, 2023)."""

    order: Order = 3
    zero_phase: bool = True
    layout: Placement = "auto"

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        self.require_samples(2, length, sfreq)
        return _electrode_block(self, self.layout, channels, sfreq)

    def levels(self, segment: Segment) -> np.ndarray:
        return _band_entropies(segment, self.bands, self.order, self.zero_phase)


@register("psd")
class PowerSpectralDensity(LevelFeature):
    """The natural log of a Hann periodogram's mean over each band, in µV² per Hz."""

    layout: Placement = "auto"

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        narrowest = min(high - low for low, high in band_edges(self.bands, sfreq).values())
        # A shorter window's frequencies lie further apart than the band is wide.
        self.require_samples(max(4, math.floor(sfreq / narrowest)), length, sfreq)
        return _electrode_block(self, self.layout, channels, sfreq)

    def levels(self, segment: Segment) -> np.ndarray:
        n, sfreq = segment.length, segment.sfreq
        taper = np.hanning(n + 1)[:-1]
        windows = segment.windows()
        windows = windows - windows[..., :1]  # leaves a constant channel exactly 0
        spectrum = np.fft.rfft((windows - windows.mean(axis=-1, keepdims=True)) * taper)
        density = (spectrum.real**2 + spectrum.imag**2) * (2 / (sfreq * np.sum(taper**2)))
        with one_blas_thread():
            power = (density @ self._band_weights(n, sfreq)).mT
        return np.log(np.where(power > 0, power, np.nan))

    def _band_weights(self, n: int, sfreq: float) -> np.ndarray:
        """Shaped (frequencies, bands): the share of each band that each frequency's bin covers."""
        low, high = np.array(list(band_edges(self.bands, sfreq).values())).T
        centres, reach = np.fft.rfftfreq(n, 1 / sfreq)[:, None], sfreq / n / 2
        overlap = np.minimum(centres + reach, high) - np.maximum(centres - reach, low)
        return np.maximum(overlap, 0) / (high - low)


@register("dasm")
class DifferentialAsymmetry(LevelFeature):
    """Left DE less right DE, for each mirrored pair (Duan, Zhu and Lu, 2013)."""

    kind: ClassVar[Kind] = "vector"

    order: Order = 3
    zero_phase: bool = True

    def compare(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left - right

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        self.require_samples(2, length, sfreq)
        planes, pairs = tuple(band_edges(self.bands, sfreq)), mirror_pairs(channels)
        if not pairs:
            raise UserError(
                f"feature={self.name} needs mirrored electrodes, such as F3 and F4, and there are "
                f"none among {', '.join(channels)}. Add a pair to channels, or use feature=de."
            )
        return Block(self.name, self.kind, (len(planes), len(pairs), 1), planes)

    def value_electrodes(self, block: Block, channels: tuple[str, ...]) -> np.ndarray:
        pairs = [[channels.index(name) for name in pair] for pair in mirror_pairs(channels)]
        return np.array(pairs).T[..., None]

    def levels(self, segment: Segment) -> np.ndarray:
        entropy = _band_entropies(segment, self.bands, self.order, self.zero_phase)
        left, right = (
            entropy[..., [segment.channels.index(name) for name in side]]
            for side in zip(*mirror_pairs(segment.channels), strict=True)
        )
        return self.compare(left, right)


@register("rasm")
class RationalAsymmetry(DifferentialAsymmetry):
    """Left DE over right DE."""

    def compare(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left / np.copysign(np.maximum(np.abs(right), _LEAST_DIVISOR), right)


def _electrode_block(
    feature: LevelFeature, layout: Placement, channels: tuple[str, ...], sfreq: float
) -> Block:
    """A level per channel, laid on the 9×9 grid or listed in channel order."""
    planes = tuple(band_edges(feature.bands, sfreq))
    off_grid = [name for name in channels if name not in GRID_CELLS]
    if off_grid and layout == "grid":
        raise UserError(
            f"feature.layout=grid: the 9×9 grid has no cell for {', '.join(off_grid)}. "
            "Leave them out of channels, or set feature.layout=channels."
        )
    if off_grid or layout == "channels":
        return Block(feature.name, feature.kind, (len(planes), len(channels), 1), planes)
    cells = tuple(GRID_CELLS[name] for name in channels)
    return Block(
        feature.name, feature.kind, (len(planes), GRID_SIZE, GRID_SIZE), planes, cells=cells
    )


def _band_entropies(segment: Segment, bands: Bands, order: int, zero_phase: bool) -> np.ndarray:
    signal, sfreq = segment.signal, segment.sfreq
    edges = list(band_edges(bands, sfreq).values())
    variance = np.empty((segment.n_windows, len(edges), len(signal)))
    tasks = list(itertools.product(range(0, len(signal), LANES), enumerate(edges)))

    # Measuring channels as the filter leaves them, side by side, saves a third of the time.
    def measure(task: slice) -> None:
        row, (plane, (low, high)) = tasks[task.start]
        rows = slice(row, row + LANES)
        lanes = band_pass_lanes(signal[rows], low / sfreq, high / sfreq, order, zero_phase)
        lane_variances(
            lanes[segment.first :], segment.step, segment.length, variance[:, plane, rows]
        )

    for_each_slice(measure, len(tasks), 1, len(edges) * signal.size)
    return gaussian_entropy(np.where(segment.dead[:, None], 0, variance), flat=np.nan)
