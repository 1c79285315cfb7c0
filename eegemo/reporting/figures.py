"""What all figures share: style, axes, scalp maps and files. Also the timeline of `predict`."""

import base64
import contextlib
import io
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from eegemo.core.atomic import write_bytes

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#8C6D31")
MARKERS = "osD^vP*X<>"
GREY = "#666666"
WIDTH = 7.2  # inches: two columns of a journal page
_FEWEST_SCALP_CHANNELS = 4
_DOT: dict[str, Any] = {"marker": "o", "markersize": 3.5, "markeredgewidth": 0.6, "linewidth": 0}
_DOT |= {"markerfacecolor": "white", "markeredgecolor": "black"}
_STAMP_LETTERS = 12  # to the inch

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "svg.fonttype": "none",  # text stays text: editable, and right in any script
    "svg.hashsalt": "eegemo",
    "text.parse_math": False,  # a class may be called $5
    "text.usetex": False,
}


@dataclass(frozen=True)
class Picture:
    """A finished figure."""

    name: str
    caption: str
    figure: Figure

    def render(self, kind: str) -> bytes:
        content = io.BytesIO()
        with figure_style():
            metadata = {"Date": None} if kind == "svg" else None
            self.figure.savefig(content, format=kind, dpi=150, metadata=metadata)
        return content.getvalue()

    def publish(self, folder: Path) -> dict[str, str]:
        """Save it as SVG, and return what a page needs to embed it."""
        svg = self.render("svg")
        write_bytes(folder / f"{self.name}.svg", svg, durable=False)
        source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
        return {"source": source, "caption": self.caption}


@contextlib.contextmanager
def figure_style() -> Iterator[None]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the viewer's fonts draw an SVG
        warnings.filterwarnings("ignore", "constrained_layout not applied")
        yield


def new_figure(height: float, flags: Sequence[str], width: float = WIDTH) -> Figure:
    """A figure that carries its result's flags, so that they travel with it."""
    figure = Figure(figsize=(width, height))
    if flags:
        whole = " · ".join(flag.replace(" ", "\0") for flag in flags)  # never wrap within a flag
        stamp = textwrap.fill(whole, int(_STAMP_LETTERS * width)).replace("\0", " ").upper()
        figure.suptitle(stamp, x=0.995, ha="right", fontsize=8, color=COLOURS[1], weight="bold")
    return figure


def series_style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}


def percent_axis(axes: Axes, label: str) -> None:
    axes.set(ylim=(0, 1.03), ylabel=label)
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def name_ticks(axes: Axes, names: Sequence[str]) -> None:
    """Label the x axis with names, turned or thinned where they would collide."""
    step = 1 + len(names) // 60
    crowded = sum(len(name) + 1 for name in names) > 80
    shown = [short(name, 18) for name in names[::step]]
    axes.set_xticks(range(0, len(names), step), shown, rotation=90 if crowded else 0)
    axes.set_xlim(-0.6, len(names) - 0.4)


def short(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"


def scalp_painter(channels: Sequence[str]) -> Any:
    """Return a function that draws a scalp map, or a strip if too few positions are known.

    It takes the axes, a value for each channel, a colour map and the colour limits. A mask of
    the channels may follow, which get a white dot.
    """
    import mne

    montage = mne.channels.make_standard_montage("brainproducts-RNP-BA-128")
    placed = [index for index, name in enumerate(channels) if name in montage.ch_names]

    def strip(
        axes: Axes, values: np.ndarray, colours: Any, limits: tuple[float, float], dots: Any = ()
    ) -> Any:
        axes.plot(np.flatnonzero(dots), np.zeros(np.count_nonzero(dots)), **_DOT)
        axes.set_xticks(range(len(channels)), channels, rotation=90, fontsize=6)
        axes.set_yticks([])
        return axes.imshow(values[None], colours, vmin=limits[0], vmax=limits[1], aspect="auto")

    if len(placed) < max(_FEWEST_SCALP_CHANNELS, len(channels) / 2):
        return strip
    info = mne.create_info([channels[index] for index in placed], 1.0, "eeg").set_montage(montage)
    # Electrodes that lie exactly on a circle or a line cannot be triangulated. A millimetre helps.
    nudges = np.random.default_rng(0).normal(0, 1e-3, (len(placed), 3))
    for channel, nudge in zip(info["chs"], nudges, strict=True):
        channel["loc"][:3] += nudge

    def head(
        axes: Axes, values: np.ndarray, colours: Any, limits: tuple[float, float], dots: Any = ()
    ) -> Any:
        options = {"cmap": colours, "vlim": limits, "contours": 0, "show": False, "res": 48}
        if np.any(dots):
            options |= {"mask": np.asarray(dots)[placed], "mask_params": dict(_DOT)}
        return mne.viz.plot_topomap(values[placed], info, axes=axes, **options)[0]

    return head


def write_timeline(
    predictions: pd.DataFrame, classes: Sequence[str], flags: Sequence[str], path: Path
) -> None:
    """Plot probabilities over time, a panel per recording, in the format of the path's suffix."""
    recordings = list(predictions.groupby("recording", sort=False))
    with figure_style():
        figure = new_figure(0.9 + 1.4 * len(recordings), flags)
        panels = figure.subplots(len(recordings), squeeze=False)[:, 0]
        for axes, (name, rows) in zip(panels, recordings, strict=True):
            size = 3 if len(rows) < 100 else 0
            for index, label in enumerate(classes):
                axes.plot(rows["start"], rows[f"p_{label}"], ms=size, lw=1, **series_style(index))
            axes.set_title(str(name)[-90:], loc="left")
            percent_axis(axes, "Probability")
        panels[-1].set_xlabel("Start of the window, s")
        figure.legend(panels[-1].lines, classes, loc="outside lower center", ncols=5)
    write_bytes(path, Picture("timeline", "", figure).render(path.suffix[1:].lower()))
