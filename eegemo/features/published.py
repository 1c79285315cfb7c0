"""Features that eegemo does not compute: a publisher's, or those of `Trials.from_features`.

Their trials hold `FeatureRows` in place of a signal: stored values shaped (windows, planes, height,
width). A *plane* is usually one frequency band, and the height usually runs over the electrodes.
So the pipeline calls `ReadyMade.take`, which only selects and arranges the stored values, and never
calls `block` or `compute`.
"""

import itertools
from collections.abc import Mapping
from typing import ClassVar, Literal

import numpy as np
from pydantic import field_validator

from eegemo.core.errors import UserError, choices_hint
from eegemo.core.registry import register
from eegemo.core.settings import OneOrMore
from eegemo.datasets import faced, seed
from eegemo.datasets.arguments import RowsKind
from eegemo.datasets.memory import FeatureRows
from eegemo.datasets.publishes_features import PUBLISHED_BANDS
from eegemo.electrodes.channels import GRID_CELLS, match_channels
from eegemo.features.base import NAMED_BANDS, Block, Edges, Feature, Kind, Layout, Segment
from eegemo.features.grid import on_grid
from eegemo.io.recording import Signal

# Stands for the sampling rate of features that have no signal.
NO_RATE = 1.0


class ReadyMade(Feature):
    """A feature whose values come with the data set, as each trial's `FeatureRows`.

    Attributes:
        bands: The planes to keep, by name, or None for all.
        layout: Where values per electrode lie. `auto` is the grid if every channel has a cell.
    """

    bands: OneOrMore[str] | None = None
    layout: Literal["auto", "grid", "channels"] = "auto"

    def take(
        self, stored: Signal, channels: tuple[str, ...] | None, where: str
    ) -> tuple[np.ndarray, np.ndarray, Layout]:
        """Select the wanted channels and bands of a trial's stored features.

        Args:
            stored: The trial's `FeatureRows`. A real signal is refused.
            channels: The electrodes to keep, or None for all.
            where: Names the trial in an error.

        Returns:
            A flat float32 row for each window, the windows' starts in seconds, and the layout.
        """
        if not isinstance(stored, FeatureRows):
            raise self.no_signal()
        x = stored.x  # shaped (windows, planes, height, width)
        channel_names = tuple(stored.channels)
        planes = stored.planes
        if channels:
            x = _select_channels(self, x, channel_names, channels, where)
            channel_names = channels
        if self.bands:
            x = _select_planes(x, planes, self.bands)
            planes = self.bands
        with np.errstate(over="ignore"):  # a value that overflows is refused just below
            x = x.astype(np.float32)
        if not np.isfinite(x).all():
            raise UserError(
                f"{where}: feature={self.name} has values that are NaN, infinite or too large. "
                "Correct them, or leave that subject out with dataset.exclude."
            )
        cells = self._cells(channel_names)
        if cells:
            per_electrode = x[..., 0]  # drops the width, which is 1 for a value per electrode
            x = on_grid(per_electrode, cells, np.float32)

        n_windows, n_planes, height, width = x.shape
        block = Block(
            self.name,
            self.kind,
            shape=(n_planes, height, width),
            planes=planes,
            symmetric=self.kind == "covariance",
            cells=cells,
        )
        starts = np.arange(n_windows) * stored.seconds
        return x.reshape(n_windows, -1), starts, Layout(channel_names, NO_RATE, (block,))

    def _cells(self, channels: tuple[str, ...]) -> tuple[int, ...] | None:
        """Return each channel's cell of the 9×9 grid, or None if the values stay in a list."""
        fits_grid = self.kind == "electrodes" and all(name in GRID_CELLS for name in channels)
        if self.layout == "grid" and not fits_grid:
            raise UserError(
                "feature.layout=grid needs a value per electrode, and a cell of the 9×9 grid for "
                "each. Set feature.layout=channels."
            )
        if not fits_grid or self.layout == "channels":
            return None
        return tuple(GRID_CELLS[name] for name in channels)

    def no_signal(self) -> UserError:
        """Return the error for an attempt to compute this feature from a signal.

        Training also prints its text as a note, to say that the saved model has this limit.
        """
        return UserError(
            f"feature={self.name} was computed outside eegemo, so a model that was trained on it "
            "cannot predict from a recording. For that, train on the signal, as with feature=de."
        )

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        """Always raise. The layout comes from `take`, since only the stored values know it."""
        raise self.no_signal()

    def compute(self, segment: Segment) -> np.ndarray:
        """Always raise. The values come from `take`."""
        raise self.no_signal()


def _select_channels(
    feature: Feature, x: np.ndarray, stored: tuple[str, ...], wanted: tuple[str, ...], where: str
) -> np.ndarray:
    """Keep the `wanted` channels of `x`, which is shaped (windows, planes, height, width).

    The `stored` channels run along the height. In a matrix they run along the width too.
    """
    if not stored:
        raise UserError(
            f"These values of feature={feature.name} belong to no named electrodes, so none can "
            "be chosen. Use channels=all."
        )
    indices = [stored.index(name) for name in match_channels(wanted, stored, where)]
    x = x[:, :, indices]
    if feature.kind == "electrodes":
        return x
    return x[..., indices]


def _select_planes(x: np.ndarray, stored: tuple[str, ...], wanted: tuple[str, ...]) -> np.ndarray:
    """Keep the planes of the wanted bands, in that order."""
    for band in wanted:
        if band not in stored:
            hint = choices_hint(band, stored) if stored else "They have no named bands."
            raise UserError(f"feature.bands: the features have no band {band}. {hint}")
    return x[:, [stored.index(band) for band in wanted]]


@register("published")
class Published(ReadyMade):
    """The features that SEED, SEED-IV and FACED come with.

    Attributes:
        variable: Their name in the publisher's files, without the trial's number. `auto` becomes
            the data set's differential entropy.
    """

    variable: str = "auto"
    bands: OneOrMore[str] | None = PUBLISHED_BANDS

    @field_validator("variable")
    @classmethod
    def _require_published_variable(cls, variable: str) -> str:
        """Refuse a name that the publisher's files do not have."""
        names = [*seed.PUBLISHED_VARIABLES, *faced.PUBLISHED_VARIABLES]
        if variable != "auto" and variable not in names:
            raise ValueError(f"the files have none of that name. {choices_hint(variable, names)}")
        return variable

    @property
    def kind(self) -> Kind:  # type: ignore[override]
        """`electrodes` for DE and PSD, and `vector` for the features of pairs of electrodes."""
        if self.variable == "auto" or seed.has_electrodes(self.variable):
            return "electrodes"
        return "vector"

    @property
    def named_bands(self) -> Mapping[str, Edges]:  # type: ignore[override]
        """The publisher's bands. FACED's beta and gamma have other edges than SEED's."""
        is_faced = self.variable in faced.PUBLISHED_VARIABLES
        edges = faced.PUBLISHED_EDGES if is_faced else seed.PUBLISHED_EDGES
        return dict(zip(PUBLISHED_BANDS, itertools.pairwise(edges), strict=True))


@register("given")
class Given(ReadyMade):
    """The features of `dataset=table` and `Trials.from_features`. It is chosen for them unasked.

    Attributes:
        holds: Their kind, which the data decide.
    """

    # Headsets divide some bands, each maker at slightly different edges. These only name them.
    named_bands: ClassVar[Mapping[str, Edges]] = {
        **NAMED_BANDS,
        "low_alpha": (8, 10),
        "high_alpha": (10, 12),
        "low_beta": (12, 16),
        "high_beta": (16, 25),
        "low_gamma": (30, 40),
        "high_gamma": (40, 50),
    }

    holds: RowsKind = "vector"
    layout: Literal["auto", "grid", "channels"] = "channels"

    @property
    def kind(self) -> Kind:  # type: ignore[override]
        """The kind that the user's data have."""
        return self.holds
