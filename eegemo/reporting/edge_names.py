"""The names of a matrix's rows and columns, drawn as tick labels are but at a tenth of the cost.

A figure of class means has hundreds of them. Matplotlib makes five artists of each tick, and lays
each label out a dozen times.
"""

from collections.abc import Mapping
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Bbox, IdentityTransform

# The names' size, and their distance from the matrix, in points.
_SIZE = 5.5
_PAD = 1.5
# The middle of a capital letter lies this share of the size above the baseline.
_MIDDLE = 0.38


class EdgeNames:
    """Measures some names once, and puts them along the edges of any number of matrices.

    Args:
        names: By the number of their row, which is also that of their column.
    """

    def __init__(self, names: Mapping[int, str]) -> None:
        self.names = names
        self.font = FontProperties(size=_SIZE)
        self.widths = {}  # in points
        for place, name in names.items():
            sizes = text_to_path.get_text_width_height_descent(name, self.font, ismath=False)
            self.widths[place] = sizes[0]
        self.margin = _PAD + max(self.widths.values())

    def add_to(self, axes: Axes) -> None:
        """Put the names to the left of the axes and below them, in place of ticks and spines."""
        axes.xaxis.set_visible(False)
        axes.set_yticks([])
        axes.spines[:].set_visible(False)
        axes.yaxis.labelpad += self.margin
        axes.add_artist(_DrawnNames(self, axes))


class _DrawnNames(Artist):
    """The names at one matrix. It works in the renderer's pixels."""

    def __init__(self, edges: EdgeNames, axes: Axes) -> None:
        super().__init__()
        self._edges = edges
        self._panel = axes
        self.set_clip_on(False)

    def get_window_extent(self, renderer: Any = None) -> Bbox:
        """Return the matrix's box together with its names, for which the layout makes room."""
        left, bottom, right, top = self._panel.bbox.extents
        margin = self._edges.margin * self._panel.figure.dpi / 72
        return Bbox.from_extents(left - margin, bottom - margin, right, top)

    def draw(self, renderer: RendererBase) -> None:
        """Draw each name twice: at its row, and turned upright at its column."""
        edges = self._edges
        point: Any = renderer.points_to_pixels(1)
        left, bottom = self._panel.bbox.p0 - _PAD * point
        to_baseline = _MIDDLE * _SIZE * point
        centres = self._panel.transData.transform([(place, place) for place in edges.names])
        _, page_height = renderer.get_canvas_width_height()
        # With this, an SVG aligns the rows' names at their ends in whichever font the viewer has.
        anchor = Text(horizontalalignment="right", transform=IdentityTransform())
        style = renderer.new_gc()
        style.set_foreground(anchor.get_color())

        def write(name: str, x: float, y: float, angle: float, aligned: Text | None) -> None:
            y = page_height - y if renderer.flipy() else y
            renderer.draw_text(style, x, y, name, edges.font, angle, mtext=aligned)

        for (place, name), (x, y) in zip(edges.names.items(), centres, strict=True):
            width = edges.widths[place] * point
            anchor.set_position((left, y))
            write(name, left - width, y - to_baseline, 0, anchor)
            write(name, x + to_baseline, bottom - width, 90, None)
        style.restore()
