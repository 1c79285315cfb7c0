"""What a feature is: a block of values for each window, and the layout of those blocks.

A `Feature` is given a `Segment` of preprocessed signal, and computes an array for each window in
it. A `Block` describes that array, which is shaped (planes, height, width). A *plane* is one 2-D
slice of it, usually the values of one frequency band. (These blocks have nothing to do with the
blocks of trials in `splits`.)

A *fusion* is several features side by side, and so has several blocks. A `Layout` says where each
block lies in a window's flat row of values.
"""

import abc
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Annotated, Any, ClassVar, Literal, Self, TypeGuard

import numpy as np
from pydantic import BeforeValidator, Field

from eegemo.core.errors import UserError, choices_hint
from eegemo.core.registry import Component

# A band's low and high edge, in Hz.
Edges = tuple[float, float]

NAMED_BANDS: Mapping[str, Edges] = {
    "delta": (1, 4),
    "theta": (4, 8),
    "alpha": (8, 12),
    "beta": (12, 30),
    "gamma": (30, 45),
}
# The default bands of most features. They omit delta, which the usual 4–45 Hz band-pass removes.
FOUR_BANDS = ("theta", "alpha", "beta", "gamma")
# A plane's name that gives its edges, such as `8-12` or `8–12.5 Hz`.
_EDGES_IN_NAME = re.compile(r"(?P<low>\d+\.?\d*) ?[–-] ?(?P<high>\d+\.?\d*)( ?Hz)?")


def _is_pair(value: object) -> TypeGuard[Sequence[float]]:
    """Whether this is a list of two numbers."""
    if not isinstance(value, list | tuple) or len(value) != 2:
        return False
    return all(isinstance(edge, int | float) and not isinstance(edge, bool) for edge in value)


def _is_band(value: object) -> bool:
    """Whether this is a band's name, or a pair of edges with 0 ≤ low < high."""
    if isinstance(value, str):
        return value in NAMED_BANDS
    return _is_pair(value) and 0 <= value[0] < value[1] < math.inf


def _as_bands(value: object) -> object:
    """Check the value of `feature.bands`, and wrap a single band in a list."""
    if value is None:
        return None
    bands = list(value) if isinstance(value, list | tuple) and not _is_pair(value) else [value]
    if not bands:
        raise ValueError("it is empty. Name a band, or use null for the whole signal")
    for band in bands:
        if not _is_band(band):
            raise ValueError(
                f"{band} is neither a band's name nor [low, high] in Hz with 0 ≤ low < high. "
                + choices_hint(band, NAMED_BANDS)
            )
        if bands.count(band) > 1:
            raise ValueError(f"{band} is given twice")
    return bands


# The type of `feature.bands`: names or edges, or None for the unfiltered signal.
Bands = Annotated[tuple[str | Edges, ...] | None, BeforeValidator(_as_bands)]
# The order of a Butterworth filter.
Order = Annotated[int, Field(ge=1, le=12)]


def band_edges(
    bands: Bands, sfreq: float, named: Mapping[str, Edges] = NAMED_BANDS
) -> dict[str, Edges]:
    """Return each band's name and edges in Hz. Refuse a band above the Nyquist frequency."""
    if bands is None:
        return {"broadband": (0, sfreq / 2)}
    edges_by_name = {}
    for band in bands:
        if isinstance(band, str):
            name = band
            low, high = named[band]
        else:
            low, high = band
            name = f"{low:g}–{high:g} Hz"
        if high > sfreq / 2:
            raise UserError(
                f"feature.bands: {name} reaches {high:g} Hz, but a rate of {sfreq:g} Hz holds "
                f"nothing above {sfreq / 2:g} Hz. Choose lower bands."
            )
        edges_by_name[name] = (low, high)
    return edges_by_name


Kind = Literal["matrix", "covariance", "electrodes", "raw", "vector"]
BaselineMode = Literal["auto", "none", "whole", "mean", "last"]


@dataclass(frozen=True)
class Block:
    """The layout of one feature's values for one window.

    | kind | shape | holds |
    |---|---|---|
    | `matrix` | (planes, channels, channels) | a value per pair of channels |
    | `covariance` | (planes, channels, channels) | positive definite matrices |
    | `electrodes` | (planes, 9, 9) or (planes, channels, 1) | a value per channel |
    | `raw` | (1, channels, samples) | the signal |
    | `vector` | (planes, height, width) | anything else |

    Attributes:
        name: The feature's name.
        kind: A row of that table. It decides which models fit, and how values are scaled and drawn.
        shape: Of one window's values.
        planes: A name for each plane, such as its band.
        symmetric: Of matrices: the lower triangle repeats the upper one.
        cells: Of electrodes on the grid: each channel's row * 9 + column. The rest are empty.

    Examples:
        >>> block = Block("plv", "matrix", (2, 4, 4), planes=("alpha", "beta"), symmetric=True)
        >>> block.size, int(block.distinct().sum())
        (32, 20)
    """

    name: str
    kind: Kind
    shape: tuple[int, int, int]
    planes: tuple[str, ...] = ()
    symmetric: bool = False
    cells: tuple[int, ...] | None = None

    @property
    def size(self) -> int:
        """How many values one window has."""
        return self.shape[0] * self.shape[1] * self.shape[2]

    def occupied(self) -> np.ndarray:
        """Return a mask, shaped like the block, of the entries that are not empty grid cells."""
        if self.cells is None:
            return np.ones(self.shape, bool)
        n_planes, height, width = self.shape
        mask = np.zeros((n_planes, height * width), bool)
        mask[:, list(self.cells)] = True
        return mask.reshape(self.shape)

    def distinct(self) -> np.ndarray:
        """Return a mask like `occupied`, but without a symmetric matrix's lower triangle."""
        return np.triu(self.occupied()) if self.symmetric else self.occupied()


@dataclass(frozen=True)
class Segment:
    """Preprocessed EEG, and the windows that are to be cut from it.

    A feature filters `signal` whole and then cuts it, so windows have no filter edges of their own.

    Attributes:
        signal: Finite float64 microvolts with no offset, shaped (channels, samples). Read-only.
            The recording never paused within it. It may be only a part of a long trial.
        channels: A name for each row of `signal`.
        sfreq: Samples a second.
        length: Samples in a window.
        step: Samples from one window to the next.
        first: The sample at which the first window starts.
        dead: Shaped (windows, channels): True where the channel was flat or missing.
        baseline: The trial's baseline, cut into seconds that end where it ends.
        auxiliary: Signals that are not EEG, at the same rate but unfiltered.

    Examples:
        >>> dead = np.array([[False, False], [False, True]])
        >>> segment = Segment(np.ones((2, 384)), ("Fp1", "Fp2"), 128.0, 256, 128, 0, dead)
        >>> segment.windows().shape
        (2, 2, 256)
        >>> segment.windows()[..., 0].tolist()
        [[1.0, 1.0], [1.0, 0.0]]
    """

    signal: np.ndarray
    channels: tuple[str, ...]
    sfreq: float
    length: int
    step: int
    first: int
    dead: np.ndarray
    baseline: "Segment | None" = None
    auxiliary: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def n_windows(self) -> int:
        """How many windows `cut` and `windows` give."""
        return len(self.dead)

    def cut(self, values: np.ndarray) -> np.ndarray:
        """View any (..., samples) array as (windows, ..., length)."""
        tail = np.asarray(values)[..., self.first :]
        n_whole = max(0, 1 + (tail.shape[-1] - self.length) // self.step)
        shape = (min(n_whole, self.n_windows), *tail.shape[:-1], self.length)
        strides = (self.step * tail.strides[-1], *tail.strides)
        return np.lib.stride_tricks.as_strided(tail, shape, strides, writeable=False)

    def windows(self, signal: np.ndarray | None = None) -> np.ndarray:
        """Cut the signal, or a filtered copy of it, into (windows, channels, length).

        Dead channels are exactly zero: what a filter leaves in them would look connected.
        """
        windows = self.cut(self.signal if signal is None else signal)
        if not self.dead.any():
            return windows
        return np.where(self.dead[..., None], 0, windows)


class Feature(Component):
    """A feature. Its fields are the `feature.*` keys.

    A subclass sets `kind`, defines `block` and `compute`, and is named with `register`. Its values
    are cached until its settings, its source code or eegemo's change. If they also depend on
    something else, such as a file that it reads, raise its `version` when that changes.

    Attributes:
        kind: What its values are. See `Block`.
        window_seconds: The default of `window.seconds`.
        subtracts_baseline: Whether `compute` uses `Segment.baseline`.
        auxiliary: The signals other than EEG that it needs.
        uses_eeg: False if its values come from the `auxiliary` signals alone.
        named_bands: The edges, in Hz, of the bands that its planes may be named after.
        baseline: Which seconds of the baseline to subtract.

    Examples:
        >>> class LineLength(Feature):
        ...     kind = "electrodes"
        ...
        ...     def block(self, channels, sfreq, length):
        ...         return Block("line_length", self.kind, (1, len(channels), 1))
        ...
        ...     def compute(self, segment):
        ...         return np.abs(np.diff(segment.windows())).mean(axis=-1)[:, None, :, None]
        >>> dead = np.zeros((3, 1), dtype=bool)
        >>> ramp = Segment(np.arange(384.0)[None], ("Cz",), 128.0, 128, 128, 0, dead)
        >>> LineLength().compute(ramp).shape
        (3, 1, 1, 1)
    """

    group = "feature"
    package = "eegemo.features"
    kind: ClassVar[Kind]
    window_seconds: ClassVar[float | Literal["trial"]] = 3.0
    subtracts_baseline: ClassVar[bool] = False
    auxiliary: ClassVar[tuple[str, ...]] = ()
    uses_eeg: ClassVar[bool] = True
    named_bands: ClassVar[Mapping[str, Edges]] = NAMED_BANDS

    baseline: BaselineMode = "auto"

    @abc.abstractmethod
    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        """Describe the output for windows of `length` samples, or refuse with a `UserError`."""

    @abc.abstractmethod
    def compute(self, segment: Segment) -> np.ndarray:
        """Return finite values shaped (windows, *block.shape)."""

    def finish(self, values: np.ndarray) -> np.ndarray:
        """Post-process the values from `compute`, for instance to smooth them over time.

        The pipeline calls this once with all the usable windows between two breaks in a trial,
        whereas `compute` may see only some at a time. The shape must stay the same.
        """
        return values

    def require_samples(self, least: int, length: int, sfreq: float) -> None:
        """Refuse windows of fewer than `least` samples. Call it from `block`."""
        if length < least:
            raise UserError(
                f"feature={self.name} needs windows of at least {least} samples, and these have "
                f"{length}. Raise window.seconds to {least / sfreq:.3g} or more."
            )

    def plane_edges(self, block: Block) -> list[Edges] | None:
        """Return each plane's band edges in Hz, read from names such as `alpha` or `8-12 Hz`.

        Return None if some plane has no such name.
        """
        edges = []
        for name in block.planes:
            if name in self.named_bands:
                edges.append(self.named_bands[name])
            elif match := _EDGES_IN_NAME.fullmatch(name):
                edges.append((float(match["low"]), float(match["high"])))
        return edges if len(edges) == block.shape[0] else None

    def value_electrodes(self, block: Block, channels: tuple[str, ...]) -> np.ndarray | None:
        """Return the two channel numbers that each value of a plane belongs to, if that is known.

        The result is shaped (2, height, width). A value that belongs to a single channel has that
        channel's number twice, and an empty grid cell has -1. `explain` uses this to attribute
        values to electrodes.
        """
        plane_shape = block.shape[1:]
        n_channels = len(channels)
        if block.kind == "electrodes" and block.cells is not None:
            channel_of_cell = np.full(math.prod(plane_shape), -1)
            channel_of_cell[list(block.cells)] = np.arange(n_channels)
            grid = channel_of_cell.reshape(plane_shape)
            return np.stack([grid, grid])
        rows, columns = np.indices(plane_shape)
        if block.kind in ("matrix", "covariance"):
            if plane_shape == (n_channels, n_channels):
                return np.stack([rows, columns])
        elif block.kind != "vector" and plane_shape[0] == n_channels:
            return np.stack([rows, rows])
        return None

    def separable(self) -> "Feature | None":
        """Return a feature whose values each depend only on their own electrodes, or None.

        That is this feature itself, or a simpler one from which this one can be made. `explain` can
        then leave an electrode out by dropping its stored values. With None, `explain` computes the
        feature again from a signal that lacks the electrode.
        """
        return None

    def parts(self) -> tuple["Feature", ...]:
        """Return the features to compute: those of a fusion, and otherwise only this one."""
        return (self,)

    def default_seconds(self) -> float | Literal["trial"]:
        """Return the window's length for when `window.seconds` is `auto`."""
        return self.window_seconds

    def resolve(self, has_baseline: bool) -> Self:
        """Replace `baseline=auto` by `last` if a baseline can be subtracted, or else by `none`."""
        if self.baseline != "auto":
            return self
        if has_baseline and self.subtracts_baseline:
            return self.replace(baseline="last")
        return self.replace(baseline="none")


class DerivedFeature(Feature):
    """A feature that is computed from another feature, its *basis*.

    Its own values cannot be drawn, as with `te_hog`. So reports show the basis instead.
    """

    @abc.abstractmethod
    def basis(self) -> Feature:
        """Return the feature that this one is made from."""

    @abc.abstractmethod
    def derive(self, values: np.ndarray) -> np.ndarray:
        """Turn the basis's values into this feature's. Both have a row for each window."""

    def compute(self, segment: Segment) -> np.ndarray:
        """Compute the basis, and derive this feature from it."""
        return self.derive(self.basis().compute(segment))

    def separable(self) -> Feature | None:
        """Return the basis's separable feature, since deriving may mix the electrodes."""
        return self.basis().separable()


@dataclass(frozen=True)
class Layout:
    """The blocks of a window's values, which lie end to end in one flat row.

    Attributes:
        sequence: How many consecutive windows make one input. All else describes a single window.
    """

    channels: tuple[str, ...]
    sfreq: float
    blocks: tuple[Block, ...]
    sequence: int = 1

    @property
    def size(self) -> int:
        """How many values one window has."""
        return sum(block.size for block in self.blocks)

    def of_input(self, window_shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of one input, given that of one window. A sequence adds an axis."""
        return window_shape if self.sequence == 1 else (self.sequence, *window_shape)

    def spans(self) -> Iterator[tuple[Block, slice]]:
        """Yield each block, and the slice of a window's flat row that holds its values."""
        start = 0
        for block in self.blocks:
            yield block, slice(start, start + block.size)
            start += block.size

    def unflatten(self, x: np.ndarray) -> list[np.ndarray]:
        """Split (windows, size) into one (windows, planes, height, width) array per block."""
        return [x[:, span].reshape(len(x), *block.shape) for block, span in self.spans()]

    def distinct(self) -> np.ndarray:
        """Return the columns that are neither empty grid cells nor a symmetric matrix's repeats."""
        masks = [block.distinct().ravel() for block in self.blocks]
        return np.flatnonzero(np.concatenate(masks))

    def describe(self) -> str:
        """Return the blocks' shapes, such as `1×32×32 + 4×9×9`."""
        shapes = ["×".join(map(str, block.shape)) for block in self.blocks]
        return " + ".join(shapes)

    def to_dict(self) -> dict[str, Any]:
        """Return plain values for JSON, which the cache and saved models store."""
        values = asdict(self)
        if self.sequence == 1:  # as in the files of earlier releases
            del values["sequence"]
        return values

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Layout":
        """Rebuild a layout from `to_dict`, also after JSON has turned its tuples into lists."""
        blocks = []
        for block in values["blocks"]:
            fields: dict[str, Any] = {
                key: tuple(value) if isinstance(value, list) else value
                for key, value in block.items()
            }
            blocks.append(Block(**fields))
        sequence = values.get("sequence", 1)
        return cls(tuple(values["channels"]), values["sfreq"], tuple(blocks), sequence)
