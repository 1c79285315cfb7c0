"""Drawing values and links on a head, seen from above with the nose up.

The head is a circle of radius 1 around the origin, with x to the right and y towards the nose.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Circle, FancyArrowPatch

from eegemo.analysis.explain.facts import Link
from eegemo.electrodes.caps import directions_of, is_numbered
from eegemo.reporting.figures import GREY, scalp_painter

# The red and the blue near the two ends of the maps' colour scale.
_HIGHER_COLOUR = "#b2182b"
_LOWER_COLOUR = "#2166ac"
# A map between fewer electrodes would be mostly invention, so each gets a named disc instead.
_MIN_INTERPOLATED = 12
# So many ends of a panel's strongest links are named. More names would cover the links.
_MAX_NAMED_ENDS = 8
# Fpz, T7 and Oz, which are a quarter turn from the top, are drawn at this radius.
_EQUATOR_RADIUS = 0.8
# Electrodes of unknown position stand on a ring of this radius.
_RING_RADIUS = 0.9

_Place = tuple[float, float]


class Head:
    """Draws the electrodes of one montage.

    Attributes:
        has_positions: Whether at least half of the electrodes have a known position. Otherwise no
            head is drawn: values go on a strip, and links between places on a ring.
    """

    def __init__(self, channels: Sequence[str]) -> None:
        self.channels = list(channels)
        self._places = _places_on_scalp(channels)
        self.has_positions = 2 * len(self._places) >= len(channels)
        can_interpolate = len(self._places) >= _MIN_INTERPOLATED and not is_numbered(channels)
        self._painter = None
        if can_interpolate or not self.has_positions:
            self._painter = scalp_painter(channels)
        if not self.has_positions:
            self._places = _places_on_ring(channels)

    def draw_values(
        self, axes: Axes, values: np.ndarray, scale: ScalarMappable, is_marked: np.ndarray
    ) -> None:
        """Draw a value for each channel, with a white dot on those that are marked."""
        if self._painter:
            self._painter(axes, values, scale.cmap, scale.get_clim(), is_marked)
            return
        self._draw_outline(axes)
        radius = min(0.2, 0.75 / np.sqrt(len(self._places)))  # more discs must be smaller
        for name, value, has_dot in zip(self.channels, values, is_marked, strict=True):
            if name not in self._places:
                continue
            x, y = self._places[name]
            colour = scale.to_rgba(value)
            axes.add_patch(Circle((x, y), radius, facecolor=colour, edgecolor=GREY, lw=0.4))
            if has_dot:
                axes.plot(x, y, "o", color="white", mec="black", mew=0.6, ms=3)
            if len(self._places) < _MIN_INTERPOLATED:
                axes.text(x, y - radius - 0.02, name, ha="center", va="top", fontsize=6)

    def draw_links(
        self, axes: Axes, links: Sequence[Link], widest_d: float, directed: bool
    ) -> None:
        """Draw links in red or blue by their sign, and dashed if they may be chance.

        Args:
            links: The strongest first.
            widest_d: The Cohen's d that gets the widest line.
        """
        self._draw_outline(axes)
        x, y = np.transpose(list(self._places.values()))
        axes.scatter(x, y, s=2.5, color=GREY, linewidths=0)
        links = [link for link in links if {link.source, link.target} <= self._places.keys()]
        for link in reversed(links):  # the strongest are drawn last, on top
            arrow = FancyArrowPatch(
                self._places[link.source],
                self._places[link.target],
                arrowstyle="-|>" if directed else "-",
                connectionstyle="arc3,rad=0.15",
                color=_HIGHER_COLOUR if link.d > 0 else _LOWER_COLOUR,
                linestyle="-" if link.certain else (0, (2, 1.2)),
                linewidth=0.4 + 1.4 * abs(link.d) / widest_d,
                mutation_scale=6,
                shrinkA=0,
                shrinkB=0,
            )
            axes.add_patch(arrow)
        self._name_ends(axes, [link for link in links if link.certain])

    def _name_ends(self, axes: Axes, links: Sequence[Link]) -> None:
        """Write the names of the electrodes at the ends of the first links."""
        ends = []
        for link in links:
            ends += [link.source, link.target]
        distinct_ends = list(dict.fromkeys(ends))
        backing = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.3}
        for name in distinct_ends[:_MAX_NAMED_ENDS]:
            x, y = self._places[name]
            axes.text(x, y + 0.04, name, ha="center", va="bottom", fontsize=6, bbox=backing)

    def _draw_outline(self, axes: Axes) -> None:
        """Draw the circle and the nose, and hide the axes."""
        if self.has_positions:
            axes.add_patch(Circle((0, 0), 1, fill=False, linewidth=1))
            axes.plot([-0.16, 0, 0.16], [0.99, 1.15, 0.99], color="black", linewidth=1)
        axes.set(xlim=(-1.15, 1.15), ylim=(-1.12, 1.18), aspect="equal", xticks=[], yticks=[])
        axes.spines[:].set_visible(False)


def _places_on_scalp(channels: Sequence[str]) -> dict[str, _Place]:
    """Place the electrodes of known position by the azimuthal equidistant projection."""
    places = {}
    for name, (right, forward, up) in directions_of(channels).items():
        radius = np.arccos(up) * _EQUATOR_RADIUS / (np.pi / 2)
        azimuth = np.arctan2(right, forward)
        places[name] = (radius * np.sin(azimuth), radius * np.cos(azimuth))
    return places


def _places_on_ring(channels: Sequence[str]) -> dict[str, _Place]:
    """Space the electrodes evenly, clockwise from the top."""
    angles = np.linspace(0, 2 * np.pi, len(channels), endpoint=False)
    places = {}
    for name, angle in zip(channels, angles, strict=True):
        places[name] = (_RING_RADIUS * np.sin(angle), _RING_RADIUS * np.cos(angle))
    return places
