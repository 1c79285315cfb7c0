"""Features that eegemo does not compute: a publisher's, or those of `Trials.from_features`."""

import itertools
from collections.abc import Mapping
from typing import ClassVar, Literal

import numpy as np
from pydantic import field_validator

from eegemo.core.errors import UserError, choices_hint
from eegemo.core.registry import register
from eegemo.core.settings import OneOrMore
from eegemo.datasets.arguments import RowsKind
from eegemo.datasets.memory import FeatureRows
from eegemo.datasets.seed import PUBLISHED_BANDS, PUBLISHED_ROWS, has_electrodes
from eegemo.electrodes.channels import GRID_CELLS, GRID_SIZE, match_channels
from eegemo.features.base import Block, Edges, Feature, Kind, Layout, Segment
from eegemo.io.recording import Signal

NO_RATE = 1.0  # stands for the sampling rate of features that have no signal


class ReadyMade(Feature):
    """A feature whose values come with the data set, as each trial's `FeatureRows`.

    Attributes:
        bands: The planes to keep, by name, or None for all.
        layout: Where values per electrode lie. `auto` is the grid if every channel has a cell.
    """

    bands: OneOrMore[str] | None = None
    layout: Literal["auto", "grid", "channels"] = "auto"

    def take(
        self, rows: Signal, channels: tuple[str, ...] | None, where: str
    ) -> tuple[np.ndarray, np.ndarray, Layout]:
        """Return a trial's flat float32 windows for these channels, their starts and layout."""
        if not isinstance(rows, FeatureRows):
            raise self.no_signal()
        x, names, planes = rows.x, tuple(rows.channels), rows.planes
        if channels and not names:
            raise UserError(
                f"These values of feature={self.name} belong to no named electrodes, so none can "
                "be chosen. Use channels=all."
            )
        if channels:
            places = [names.index(name) for name in match_channels(channels, names, where)]
            x = x[:, :, places] if self.kind == "electrodes" else x[:, :, places][..., places]
            names = channels
        if self.bands:
            if absent := [band for band in self.bands if band not in planes]:
                hint = choices_hint(absent[0], planes) if planes else "They have no named bands."
                raise UserError(f"feature.bands: the features have no band {absent[0]}. {hint}")
            x, planes = x[:, [planes.index(band) for band in self.bands]], self.bands
        with np.errstate(over="ignore"):
            x = x.astype(np.float32)
        if not np.isfinite(x).all():
            raise UserError(
                f"{where}: feature={self.name} has values that are NaN, infinite or too large. "
                "Correct them, or leave that subject out with dataset.exclude."
            )
        cells = self._cells(names)
        if cells:
            grid = np.zeros((*x.shape[:2], GRID_SIZE * GRID_SIZE), np.float32)
            grid[..., list(cells)] = x[..., 0]
            x = grid.reshape(*x.shape[:2], GRID_SIZE, GRID_SIZE)
        _, depth, height, width = x.shape
        is_symmetric = self.kind == "covariance"
        block = Block(self.name, self.kind, (depth, height, width), planes, is_symmetric, cells)
        layout = Layout(names, NO_RATE, (block,))
        return x.reshape(len(x), -1), np.arange(len(x)) * rows.seconds, layout

    def _cells(self, channels: tuple[str, ...]) -> tuple[int, ...] | None:
        fits = self.kind == "electrodes" and all(name in GRID_CELLS for name in channels)
        if self.layout == "grid" and not fits:
            raise UserError(
                "feature.layout=grid needs a value per electrode, and a cell of the 9×9 grid for "
                "each. Set feature.layout=channels."
            )
        is_grid = fits and self.layout != "channels"
        return tuple(GRID_CELLS[name] for name in channels) if is_grid else None

    def no_signal(self) -> UserError:
        return UserError(
            f"feature={self.name} was computed outside eegemo, so a model that was trained on it "
            "cannot predict from a recording. For that, train on the signal, as with feature=de."
        )

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        raise self.no_signal()

    def compute(self, segment: Segment) -> np.ndarray:
        raise self.no_signal()


@register("published")
class Published(ReadyMade):
    """The features that SEED and SEED-IV come with.

    Attributes:
        variable: Their name in the publisher's files, without the trial's number.
    """

    named_bands: ClassVar[Mapping[str, Edges]] = dict(
        zip(PUBLISHED_BANDS, itertools.pairwise((1, 4, 8, 14, 31, 50)), strict=True)
    )

    variable: str = "de_LDS"
    bands: OneOrMore[str] | None = PUBLISHED_BANDS

    @field_validator("variable")
    @classmethod
    def _is_published(cls, variable: str) -> str:
        known = [f"{name}_{how}" for name in PUBLISHED_ROWS for how in ("LDS", "movingAve")]
        if variable not in known:
            raise ValueError(f"the files have none of that name. {choices_hint(variable, known)}")
        return variable

    @property
    def kind(self) -> Kind:  # type: ignore[override]
        return "electrodes" if has_electrodes(self.variable) else "vector"


@register("given")
class Given(ReadyMade):
    """The features of `Trials.from_features`, which `configure` chooses for them.

    Attributes:
        holds: Their kind, which the data decide.
    """

    holds: RowsKind = "vector"
    layout: Literal["auto", "grid", "channels"] = "channels"

    @property
    def kind(self) -> Kind:  # type: ignore[override]
        return self.holds
