"""What all figures share: style, axes, scalp maps and files. Also the timeline of `predict`.

A *painter* is a function that draws one array of values on given axes. A result's *flags*, such as
`leaky`, are printed in a corner of each of its figures, as the *stamp*.
"""

import base64
import contextlib
import functools
import io
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from eegemo.core.atomic import write_bytes
from eegemo.core.forking import share_with_fork
from eegemo.core.garbage import collector_paused

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#8C6D31")
MARKERS = "osD^vP*X<>"
GREY = "#666666"
WIDTH = 7.2  # inches: two columns of a journal page

# A function of (axes, values, colour map, colour limits) that draws, and returns the image.
Painter = Callable[..., Any]

# The resolution of a PNG file, and of the images within an SVG.
_DPI = 150
# A scalp map interpolates between electrodes, which tells little with fewer of them.
_MIN_SCALP_CHANNELS = 4
# So many capitals of the stamp of flags fit in an inch.
_STAMP_LETTERS_PER_INCH = 12
# With this many names or more along an axis, even turned ones collide, so some are skipped.
_MAX_TICK_NAMES = 60
# So many letters fit side by side under a full-width axis. Longer lists of names are turned.
_MAX_HORIZONTAL_TICK_LETTERS = 80
# A longer class name is cut, so that it leaves room for the figure.
_MAX_CLASS_LETTERS = 16
# A timeline of fewer windows also gets a dot for each, or a single window would not show.
_MIN_WINDOWS_WITHOUT_DOTS = 100
# A panel's title has room for so many letters of a recording's path. Its end says the most.
_MAX_PATH_LETTERS = 90

_WHITE_DOT: dict[str, Any] = {
    "marker": "o",
    "markersize": 3.5,
    "markeredgewidth": 0.6,
    "linewidth": 0,
    "markerfacecolor": "white",
    "markeredgecolor": "black",
}
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "svg.fonttype": "none",  # text stays text: editable, and right in any script
    "svg.hashsalt": "eegemo",  # the same figure always gives the same file
    "text.parse_math": False,  # a class may be called $5
    "text.usetex": False,
}


@dataclass(frozen=True)
class Picture:
    """A finished figure, with the name of its file and the caption that a page gives it."""

    name: str
    caption: str
    figure: Figure

    def render(self, kind: str) -> bytes:
        """Return the content of its file in a format such as `svg` or `png`."""
        content = io.BytesIO()
        with figure_style():
            if kind == "svg":
                _write_svg(self.figure, content)
            else:
                self.figure.savefig(content, format=kind, dpi=_DPI)
        return content.getvalue()

    def publish(self, folder: Path) -> dict[str, str]:
        """Save the figure as SVG, and return the `source` (a data URL) and `caption` for a page."""
        return publish_all([self], folder)[0]


def publish_all(pictures: Sequence[Picture], folder: Path) -> list[dict[str, str]]:
    """Do as `Picture.publish` does for each picture, on two cores where that is possible."""

    def path_of(picture: Picture) -> Path:
        return folder / f"{picture.name}.svg"

    def save(picture: Picture) -> None:
        write_bytes(path_of(picture), picture.render("svg"), durable=False)

    slowest_first = sorted(pictures, key=lambda picture: -len(picture.figure.axes))
    share_with_fork([functools.partial(save, picture) for picture in slowest_first])
    published = []
    for picture in pictures:
        content = base64.b64encode(path_of(picture).read_bytes()).decode()
        source = f"data:image/svg+xml;base64,{content}"
        published.append({"source": source, "caption": picture.caption})
    return published


def _write_svg(figure: Figure, file: io.BytesIO) -> None:
    """Lay a figure out and draw it in one pass. `savefig` would draw it once for each."""
    _spare_measuring(figure)
    canvas = figure.canvas
    dpi = figure.dpi
    figure.set_dpi(_DPI)
    try:
        FigureCanvasSVG(figure).print_svg(file, metadata={"Date": None})  # a date would vary
    finally:
        figure.set_canvas(canvas)
        figure.set_dpi(dpi)


def _spare_measuring(figure: Figure) -> None:
    """Keep the layout from measuring all ticks again for parts that take up no room."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if not axis.get_label_text():
                axis.set_label_coords(0.5, 0.5)
        for frame in (axes.patch, *axes.spines.values()):
            frame.set_in_layout(False)  # the axes' own box and the ticks' labels cover it


@contextlib.contextmanager
def figure_style() -> Iterator[None]:
    """Apply eegemo's style to the figures made or saved within, and then restore the user's."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings(), collector_paused():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the viewer's fonts draw an SVG
        warnings.filterwarnings("ignore", "constrained_layout not applied")
        yield


def new_figure(height: float, flags: Sequence[str], width: float = WIDTH) -> Figure:
    """Return a figure, sized in inches, that is stamped with its result's flags.

    The stamp is part of the image, so that the flags go wherever the figure is copied.
    """
    figure = Figure(figsize=(width, height))
    if flags:
        stamp = _stamp(flags, int(_STAMP_LETTERS_PER_INCH * width))
        figure.suptitle(stamp, x=0.995, ha="right", fontsize=8, color=COLOURS[1], weight="bold")
    return figure


def _stamp(flags: Sequence[str], line_length: int) -> str:
    """Join the flags in capitals, and wrap the text between flags but never within one."""
    # `textwrap` breaks at spaces, so those within a flag are hidden as NUL characters.
    unbreakable = [flag.replace(" ", "\0") for flag in flags]
    wrapped = textwrap.fill(" · ".join(unbreakable), line_length)
    return wrapped.replace("\0", " ").upper()


def series_style(index: int) -> dict[str, Any]:
    """Return a series' colour and marker, so that it can also be told apart without colour."""
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}


def percent_axis(axes: Axes, label: str) -> None:
    """Show the y axis, whose values are fractions, from 0 to 100%."""
    axes.set(ylim=(0, 1.03), ylabel=label)
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def name_ticks(axes: Axes, names: Sequence[str]) -> None:
    """Label the x axis with names, turned or thinned where they would collide."""
    step = 1 + len(names) // _MAX_TICK_NAMES
    is_crowded = sum(len(name) + 1 for name in names) > _MAX_HORIZONTAL_TICK_LETTERS
    shown = [short(name, max_length=18) for name in names[::step]]
    axes.set_xticks(range(0, len(names), step), shown, rotation=90 if is_crowded else 0)
    axes.set_xlim(-0.6, len(names) - 0.4)


def short(text: str, max_length: int) -> str:
    """Cut a text that is too long, and end it with an ellipsis."""
    if len(text) <= max_length:
        return text
    return f"{text[: max_length - 1]}…"


def class_labels(classes: Sequence[str]) -> list[str]:
    """Return the classes' names as a legend or an axis shows them."""
    return [short(name, _MAX_CLASS_LETTERS) for name in classes]


def scalp_painter(channels: Sequence[str]) -> Painter:
    """Return a function that draws a scalp map, or a strip if too few positions are known.

    The function takes the axes, a value for each channel, a colour map and the colour limits. Its
    optional `dots` is a mask of the channels that get a white dot. It returns the image.
    """
    import mne

    montage = mne.channels.make_standard_montage("brainproducts-RNP-BA-128")
    located_rows = [index for index, name in enumerate(channels) if name in montage.ch_names]
    if len(located_rows) < _MIN_SCALP_CHANNELS or len(located_rows) < len(channels) / 2:
        return _strip_painter(channels)

    info = mne.create_info([channels[index] for index in located_rows], 1.0, "eeg").set_montage(
        montage
    )
    # Electrodes that lie exactly on a circle or a line cannot be triangulated. A millimetre helps.
    nudges = np.random.default_rng(0).normal(0, 1e-3, (len(located_rows), 3))
    for channel, nudge in zip(info["chs"], nudges, strict=True):
        channel["loc"][:3] += nudge

    def paint(
        axes: Axes, values: np.ndarray, colours: Any, limits: tuple[float, float], dots: Any = ()
    ) -> Any:
        options = {"cmap": colours, "vlim": limits, "contours": 0, "show": False, "res": 48}
        if np.any(dots):
            options["mask"] = np.asarray(dots)[located_rows]
            options["mask_params"] = dict(_WHITE_DOT)
        image, _ = mne.viz.plot_topomap(values[located_rows], info, axes=axes, **options)
        return image

    return paint


def _strip_painter(channels: Sequence[str]) -> Painter:
    """Return a function like `scalp_painter`'s that draws the channels side by side."""

    def paint(
        axes: Axes, values: np.ndarray, colours: Any, limits: tuple[float, float], dots: Any = ()
    ) -> Any:
        dotted = np.flatnonzero(dots)
        axes.plot(dotted, np.zeros(len(dotted)), **_WHITE_DOT)
        axes.set_xticks(range(len(channels)), channels, rotation=90, fontsize=6)
        axes.set_yticks([])
        return axes.imshow(values[None], colours, vmin=limits[0], vmax=limits[1], aspect="auto")

    return paint


def write_timeline(
    predictions: pd.DataFrame, classes: Sequence[str], flags: Sequence[str], path: Path
) -> None:
    """Plot probabilities over time, a panel per recording, in the format of the path's suffix."""
    recordings = list(predictions.groupby("recording", sort=False))
    with figure_style():
        figure = new_figure(0.9 + 1.4 * len(recordings), flags)
        panels = figure.subplots(len(recordings), squeeze=False)[:, 0]
        for axes, (recording, rows) in zip(panels, recordings, strict=True):
            dot_size = 3 if len(rows) < _MIN_WINDOWS_WITHOUT_DOTS else 0
            for index, name in enumerate(classes):
                style = series_style(index)
                axes.plot(rows["start"], rows[f"p_{name}"], ms=dot_size, lw=1, **style)
            axes.set_title(str(recording)[-_MAX_PATH_LETTERS:], loc="left")
            percent_axis(axes, "Probability")
        panels[-1].set_xlabel("Start of the window, s")
        figure.legend(panels[-1].lines, classes, loc="outside lower center", ncols=5)
    file_format = path.suffix.removeprefix(".").lower()
    write_bytes(path, Picture("timeline", "", figure).render(file_format))
