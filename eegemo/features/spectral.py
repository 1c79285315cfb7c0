"""Features that measure how strong each band is, against the trial's baseline.

A band's *level* is a logarithm of its strength at one electrode, or a comparison of two electrodes'
strengths. Each subclass of `LevelFeature` measures one kind. The base class subtracts the level of
the baseline, lays the values on the grid, and smooths them over the trial if it is asked to.
"""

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
from eegemo.features.grid import on_grid
from eegemo.features.measures import gaussian_entropy, lane_variances
from eegemo.preprocessing.butterworth import LANES, band_pass_lanes

# In `smooth_lds`, the variance of the random walk's step, over that of the noise. Its inverse root
# is the smoother's memory: 10 windows.
_STEP_VARIANCE = 0.01
# The walk's start is unknown. With so large a variance, the first observation alone sets it.
_START_VARIANCE = 1e12
# The same two variances in `filter_kalman`, as the LibEER benchmark sets them. They keep the gain
# near 0.01, so that every window of a trial ends up close to the trial's mean.
_KALMAN_STEP_VARIANCE = 1e-4
_KALMAN_START_VARIANCE = 0.01
# RASM divides by no less than this. DE passes through 0 at 0.24 µV, which a quiet band can reach,
# and the ratio must stay moderate.
_MIN_DIVISOR = 0.1

# The type of `feature.layout`. `auto` is the 9×9 grid if every channel has a cell there.
Placement = Literal["auto", "grid", "channels"]


def smooth_lds(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Smooth (windows, ...) with a linear dynamical system (Shi and Lu, 2010).

    Each entry is a random walk seen through noise, estimated by a Kalman filter and a
    Rauch–Tung–Striebel pass back. Where the mask `observed` is false, an entry does not affect the
    estimate, and is returned unchanged.
    """
    # Forwards: estimate each window from those so far. Variances are in units of the noise's.
    means = np.empty(values.shape)
    variances = np.empty(values.shape)
    mean = np.zeros(values.shape[1:])
    variance = np.full(values.shape[1:], _START_VARIANCE)
    for t in range(len(values)):
        gain = observed[t] * variance / (variance + 1)
        mean = mean + gain * (values[t] - mean)
        means[t] = mean
        # After an observation the variance is (1 − gain) × variance, which equals the gain.
        variances[t] = np.where(observed[t], gain, variance)
        variance = variances[t] + _STEP_VARIANCE

    # Backwards: correct each estimate by what the later windows showed.
    for t in reversed(range(len(values) - 1)):
        gain = variances[t] / (variances[t] + _STEP_VARIANCE)
        means[t] += gain * (means[t + 1] - means[t])
    return np.where(observed, means, values).astype(values.dtype)


def filter_kalman(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Filter (windows, ...) forwards with a Kalman filter, as the LibEER benchmark does.

    Each entry is a random walk seen through noise, and starts from its mean over all the windows.
    So even the first estimate depends on the last window. `observed` is as in `smooth_lds`.
    """
    n_observed = np.maximum(observed.sum(axis=0), 1)
    estimate = np.where(observed, values, 0).sum(axis=0, dtype=np.float64) / n_observed
    variance = np.full(values.shape[1:], _KALMAN_START_VARIANCE)
    estimates = np.empty(values.shape)
    for t in range(len(values)):
        gain = observed[t] * variance / (variance + 1)
        # LibEER compares the first window with the start's variance, and not with its mean. That
        # raises the estimates by up to 1% of the mean, and is kept so that the values are LibEER's.
        expected = _KALMAN_START_VARIANCE if t == 0 else estimate
        estimate = estimate + gain * (values[t] - expected)
        estimates[t] = estimate
        variance = (1 - gain) * variance + _KALMAN_STEP_VARIANCE
    return np.where(observed, estimates, values).astype(values.dtype)


class LevelFeature(Feature):
    """A level for each band, minus the baseline's level.

    The value is 0 where a channel is dead (flat or missing) in the window or in the baseline.

    Attributes:
        bands: The bands, each of which gives a plane.
        smoothing: Smooths each value over its trial. `lds` runs both ways, with a memory of about
            10 windows. `kalman` is LibEER's forward filter, which starts from the trial's mean and
            makes a trial's windows nearly equal.
    """

    kind: ClassVar[Kind] = "electrodes"
    window_seconds: ClassVar[float | Literal["trial"]] = 1.0
    subtracts_baseline: ClassVar[bool] = True

    bands: Bands = FOUR_BANDS
    smoothing: Literal["none", "lds", "kalman"] = "none"

    @abc.abstractmethod
    def levels(self, segment: Segment) -> np.ndarray:
        """Return values shaped (windows, bands, channels or pairs), with NaN for no signal."""

    def compute(self, segment: Segment) -> np.ndarray:
        """Measure the levels, subtract the baseline's, and arrange them as `block` describes."""
        values = self.levels(segment)
        mode = self.resolve(segment.baseline is not None).baseline
        if mode != "none":
            values -= self._baseline_level(segment.baseline, mode)
        values = np.where(np.isnan(values), 0, values)
        block = self.block(segment.channels, segment.sfreq, segment.length)
        if block.cells is None:
            return values[..., None]
        return on_grid(values, block.cells, np.float64)

    def _baseline_level(self, baseline: Segment | None, mode: str) -> np.ndarray:
        """Return the level to subtract, shaped (bands, channels or pairs).

        Args:
            mode: Measure the `whole` baseline as one window, or take the `mean` of its seconds'
                levels, or the level of the `last` second.
        """
        if baseline is None or not baseline.n_windows:
            raise NoBaselineError(
                f"feature.baseline={mode} needs at least a second of baseline before each trial. "
                "Give one, or set feature.baseline=none."
            )
        if mode == "whole":
            dead = np.atleast_2d(baseline.dead.all(axis=0))
            baseline = replace(baseline, first=0, length=baseline.signal.shape[1], dead=dead)
        levels = self.levels(baseline)
        if mode == "mean":  # of the seconds in which the channel was live
            return np.ma.masked_invalid(levels).mean(axis=0).filled(np.nan)
        return levels[-1]

    def separable(self) -> Feature:
        """Return this feature, since each level depends only on its electrode or pair."""
        return self

    def finish(self, values: np.ndarray) -> np.ndarray:
        """Smooth the values over time, if `smoothing` asks for that."""
        if self.smoothing == "none":
            return values
        observed = values != 0  # dead channels and empty cells are 0
        if self.smoothing == "lds":
            return smooth_lds(values, observed)
        return filter_kalman(values, observed)


@register("de")
class DifferentialEntropy(LevelFeature):
    """Differential entropy per band and channel (Liang, Li and Ji, 2023).

    Attributes:
        log_base: `e` gives the entropy in nats, and 2 in bits.
    """

    order: Order = 3
    zero_phase: bool = True
    layout: Placement = "auto"
    log_base: Literal["e", 2] = "e"

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        """Describe a value for each band and electrode, on the grid or in a list."""
        self.require_samples(2, length, sfreq)
        return _electrode_block(self, self.layout, channels, sfreq)

    def levels(self, segment: Segment) -> np.ndarray:
        """Return the differential entropy of each window, band and channel."""
        nats = _band_entropies(segment, self.bands, self.order, self.zero_phase)
        return nats if self.log_base == "e" else nats / math.log(self.log_base)


@register("psd")
class PowerSpectralDensity(LevelFeature):
    """The natural log of a Hann periodogram's mean over each band, in µV² per Hz."""

    layout: Placement = "auto"

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        """Describe a value for each band and electrode. Refuse a window too short for a band."""
        narrowest = min(high - low for low, high in band_edges(self.bands, sfreq).values())
        # A shorter window's frequencies lie further apart than the band is wide.
        self.require_samples(max(4, math.floor(sfreq / narrowest)), length, sfreq)
        return _electrode_block(self, self.layout, channels, sfreq)

    def levels(self, segment: Segment) -> np.ndarray:
        """Return the log of the mean power density of each window, band and channel."""
        taper = np.hanning(segment.length + 1)[:-1]  # the periodic form, as SciPy's is
        windows = segment.windows()
        windows = windows - windows[..., :1]  # leaves a constant channel exactly 0
        spectrum = np.fft.rfft((windows - windows.mean(axis=-1, keepdims=True)) * taper)
        to_density = 2 / (segment.sfreq * np.sum(taper**2))  # the 2 adds the negative frequencies
        density = (spectrum.real**2 + spectrum.imag**2) * to_density
        with one_blas_thread():
            power = (density @ self._band_weights(segment.length, segment.sfreq)).mT
        return np.log(np.where(power > 0, power, np.nan))

    def _band_weights(self, length: int, sfreq: float) -> np.ndarray:
        """Return the share of each band that each bin covers, shaped (frequencies, bands)."""
        edges = list(band_edges(self.bands, sfreq).values())
        lows, highs = np.array(edges).T
        centres = np.fft.rfftfreq(length, 1 / sfreq)[:, None]
        half_bin = sfreq / length / 2
        overlap = np.minimum(centres + half_bin, highs) - np.maximum(centres - half_bin, lows)
        return np.maximum(overlap, 0) / (highs - lows)


@register("dasm")
class DifferentialAsymmetry(LevelFeature):
    """Left DE less right DE, for each mirrored pair (Duan, Zhu and Lu, 2013)."""

    kind: ClassVar[Kind] = "vector"

    order: Order = 3
    zero_phase: bool = True

    def compare(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Combine the entropies of the left and the right electrode of each pair."""
        return left - right

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        """Describe a value for each band and mirrored pair. Refuse channels with no such pair."""
        self.require_samples(2, length, sfreq)
        planes = tuple(band_edges(self.bands, sfreq))
        pairs = mirror_pairs(channels)
        if not pairs:
            raise UserError(
                f"feature={self.name} needs mirrored electrodes, such as F3 and F4, and there are "
                f"none among {', '.join(channels)}. Add a pair to channels, or use feature=de."
            )
        return Block(self.name, self.kind, (len(planes), len(pairs), 1), planes)

    def value_electrodes(self, block: Block, channels: tuple[str, ...]) -> np.ndarray:
        """Return the left and the right channel number of each pair, shaped (2, pairs, 1)."""
        return np.array(_mirrored_rows(channels))[..., None]

    def levels(self, segment: Segment) -> np.ndarray:
        """Return `compare` of the left and right entropies, for each window, band and pair."""
        entropy = _band_entropies(segment, self.bands, self.order, self.zero_phase)
        left_rows, right_rows = _mirrored_rows(segment.channels)
        return self.compare(entropy[..., left_rows], entropy[..., right_rows])


@register("rasm")
class RationalAsymmetry(DifferentialAsymmetry):
    """Left DE over right DE."""

    def compare(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Divide left by right, keeping the divisor at least `_MIN_DIVISOR` away from 0."""
        divisor = np.copysign(np.maximum(np.abs(right), _MIN_DIVISOR), right)
        return left / divisor


def _electrode_block(
    feature: LevelFeature, layout: Placement, channels: tuple[str, ...], sfreq: float
) -> Block:
    """Describe a level per channel, laid on the 9×9 grid or listed in channel order."""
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
    shape = (len(planes), GRID_SIZE, GRID_SIZE)
    return Block(feature.name, feature.kind, shape, planes, cells=cells)


def _mirrored_rows(channels: tuple[str, ...]) -> tuple[list[int], list[int]]:
    """Return the row of each mirrored pair's left electrode, and that of its right one."""
    pairs = mirror_pairs(channels)
    left_rows = [channels.index(left) for left, _ in pairs]
    right_rows = [channels.index(right) for _, right in pairs]
    return left_rows, right_rows


def _band_entropies(segment: Segment, bands: Bands, order: int, zero_phase: bool) -> np.ndarray:
    """Return differential entropies shaped (windows, bands, channels), and NaN for no signal."""
    signal = segment.signal
    sfreq = segment.sfreq
    edges = list(band_edges(bands, sfreq).values())
    variance = np.empty((segment.n_windows, len(edges), len(signal)))
    # A task is one band of as many channels as the filter takes at once.
    first_rows = range(0, len(signal), LANES)
    tasks = list(itertools.product(first_rows, range(len(edges))))

    def measure(one_task: slice) -> None:
        first_row, plane = tasks[one_task.start]
        rows = slice(first_row, first_row + LANES)
        low, high = edges[plane]
        lanes = band_pass_lanes(signal[rows], low / sfreq, high / sfreq, order, zero_phase)
        # Measuring the channels as the filter leaves them, side by side, saves a third of the time.
        out = variance[:, plane, rows]
        lane_variances(lanes[segment.first :], segment.step, segment.length, out)

    for_each_slice(measure, len(tasks), 1, len(edges) * signal.size)
    return gaussian_entropy(np.where(segment.dead[:, None], 0, variance), flat=np.nan)
