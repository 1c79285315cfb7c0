"""The figures of an explanation's report.

Each function yields its pictures, and yields none where the facts have nothing to show. Sizes are
in inches. Scores are drawn as percentages.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from eegemo.analysis.explain.electrode_curve import NAMED_SETS
from eegemo.analysis.explain.explanation import Explanation
from eegemo.analysis.explain.facts import (
    Accuracy,
    ElectrodePoint,
    Facts,
    Links,
    Ranked,
    RankedKind,
    SubjectPoint,
)
from eegemo.core.text import listed
from eegemo.reporting.explain_head import Head
from eegemo.reporting.explain_tables import set_label
from eegemo.reporting.explain_wording import label_of
from eegemo.reporting.figures import (
    COLOURS,
    GREY,
    WIDTH,
    Picture,
    figure_style,
    new_figure,
    series_style,
    short,
)

# The colour of a bar that is not shown to matter.
_PALE = "#b8c2cc"
# More bars would not fit on a page.
_MAX_BARS = 32
# From so many bars on, they and their names are drawn smaller.
_MIN_CROWDED_BARS = 12
# A caption names at most so many faulty electrodes, to stay readable.
_MAX_NAMED_FAULTS = 8
# So many heads fit side by side. Links need more room, and get it where there are few panels.
_MAX_COLUMNS = 6
_MAX_ROOMY_COLUMNS = 3
# Scales reach at least to these values of Cohen's d, so that noise looks pale or thin.
_MIN_D_OF_COLOURS = 0.5
_MIN_D_OF_WIDEST_LINK = 0.1
# A named set is drawn this much to the right, so that it does not cover the curve's own point.
_NAMED_SET_SHIFT = 1.04


def explain_pictures(facts: Facts) -> dict[str, list[Picture]]:
    """Return the pictures for each section of the page."""
    head = Head(_sound_channels(facts))
    with figure_style():
        return {
            "bands": list(_bars(facts, "bands")),
            "electrodes": [*_electrode_maps(facts, head), *_bars(facts, "electrodes")],
            "differences": [*_difference_maps(facts, head), *_link_maps(facts, head)],
            "fewer": list(_electrode_curve(facts)),
            "subjects": list(_learning_curve(facts)),
        }


def main_picture(explanation: Explanation) -> Picture | None:
    """Return the one picture for another page to show, or None if nothing is shown to matter."""
    facts = explanation.facts
    pictures: list[Picture] = []
    with figure_style():
        if facts.supported("electrodes"):
            pictures = list(_electrode_maps(facts, Head(_sound_channels(facts))))
            pictures = pictures or list(_bars(facts, "electrodes"))
        elif facts.supported("bands"):
            pictures = list(_bars(facts, "bands"))
    return pictures[0] if pictures else None


def _sound_channels(facts: Facts) -> list[str]:
    """Return the electrodes that are drawn. A faulty one's colour would pass for a finding."""
    return [name for name in facts.run.channels if name not in facts.faulty_names]


def _noting_faults(facts: Facts, caption: str) -> str:
    """Return a caption that ends by naming the electrodes which are not drawn."""
    if not facts.faulty_electrodes:
        return caption
    faults = [f"{electrode.name} ({electrode.fault})" for electrode in facts.faulty_electrodes]
    return f"{caption} Not drawn: {listed(faults, _MAX_NAMED_FAULTS)}."


def _marks(facts: Facts) -> list[str]:
    """Return what is stamped on every figure, so that it stays with a copy."""
    marks = list(facts.run.flags.raised_names)
    if facts.at_chance:
        marks.append("not shown to beat chance")
    return marks


def _diverging_scale(reach: float, centre: float = 0) -> ScalarMappable:
    """Return colours from blue to red, which are white at `centre` and go `reach` either way."""
    return ScalarMappable(Normalize(centre - reach, centre + reach), mpl.colormaps["RdBu_r"])


# The rankings.


class _Panel(NamedTuple):
    """One of the three measures of some bands or electrodes.

    Attributes:
        origin: The value that stands for no effect.
        min_reach: A map's colours go at least this far from the origin, so that noise looks pale.
        estimates: Shaped (rows, 3): the value and the two ends of its interval, or NaN.
    """

    title: str
    origin: float
    min_reach: float
    estimates: np.ndarray


def _panels(facts: Facts, rows: Sequence[Ranked]) -> list[_Panel]:
    """Return the three panels of these rows: importance, loss without, and score alone."""
    importance = np.array([_estimate(row.importance, row.ci95) for row in rows])
    lost = _percentages([row.lost for row in rows])
    alone = _percentages([row.alone for row in rows])
    chance = 100 * facts.chance
    return [
        _Panel("Importance", origin=0, min_reach=0.1, estimates=importance),
        _Panel("Lost without it, points", origin=0, min_reach=5, estimates=lost),
        _Panel("Alone, balanced accuracy in %", origin=chance, min_reach=10, estimates=alone),
    ]


def _estimate(value: float, bounds: Sequence[float] | None) -> list[float]:
    """Return a value and the two ends of its interval, which are NaN if it has none."""
    low, high = bounds or (np.nan, np.nan)
    return [value, low, high]


def _percentages(scores: Sequence[Accuracy | ElectrodePoint | SubjectPoint | None]) -> np.ndarray:
    """Return each score's `_estimate` in percent. A missing score is all NaN."""
    estimates = np.full((len(scores), 3), np.nan)
    for index, score in enumerate(scores):
        if score:
            estimates[index] = _estimate(score.balanced_accuracy, score.ci95)
    return 100 * estimates


def _is_marked(panel: _Panel, rows: Sequence[Ranked], supported: Sequence[Ranked]) -> np.ndarray:
    """Mask the rows that are shown to matter, and whose interval lies above the panel's origin."""
    low_ends = panel.estimates[:, 1]
    return (low_ends > panel.origin) & [row in supported for row in rows]


def _bars(facts: Facts, kind: RankedKind) -> Iterator[Picture]:
    """Draw the three measures of the first bands or electrodes, as bars with intervals."""
    ranking = [row for row in facts.ranking(kind) if row.name not in facts.faulty_names]
    rows = ranking[:_MAX_BARS]
    if not rows:
        return
    is_crowded = len(rows) >= _MIN_CROWDED_BARS
    row_height = 0.135 if is_crowded else 0.22
    figure = new_figure(0.75 + len(rows) * row_height, _marks(facts))
    all_axes = figure.subplots(1, 3, sharey=True)
    places = np.arange(len(rows))
    for axes, panel in zip(all_axes, _panels(facts, rows), strict=True):
        values, low, high = panel.estimates.T
        lengths = np.nan_to_num(values - panel.origin)
        colours = np.where(_is_marked(panel, rows, facts.supported(kind)), COLOURS[0], _PALE)
        axes.barh(places, lengths, height=0.72, left=panel.origin, color=colours)
        axes.hlines(places, low, high, color="black", linewidth=0.7)
        axes.axvline(panel.origin, color=GREY, linewidth=0.8)
        axes.use_sticky_edges = False  # this leaves a margin beside the origin
        axes.set_title(panel.title)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
    names = [short(label_of(row, kind), 14) for row in rows]
    all_axes[0].set_yticks(places, names, fontsize=7.5 if is_crowded else 9)
    all_axes[0].set_ylim(len(rows) - 0.4, -0.6)  # the first is at the top

    which = f"The first {len(rows)} of {len(ranking)}" if len(rows) < len(ranking) else "The"
    caption = (
        f"{which} {kind}, the most important first. Lines are 95% intervals that allow for all the "
        "bands and electrodes compared. "
    )
    if facts.supported(kind):
        caption += "Blue marks those shown to matter, where their interval is clear of the axis."
    else:
        caption += "None is shown to matter, so their order may be chance."
    if kind == "electrodes":
        caption = _noting_faults(facts, caption)
    yield Picture(kind, caption, figure)


def _electrode_maps(facts: Facts, head: Head) -> Iterator[Picture]:
    """Draw the three measures of the electrodes on the scalp."""
    supported = facts.supported("electrodes")
    # A map of noise has peaks too, and a reader would take them for a finding.
    if not supported or len(head.channels) < 2 or not head.has_positions:
        return
    figure = new_figure(2.25, _marks(facts))
    figure.set_layout_engine("constrained", rect=(0, 0, 0.97, 1))  # room for the last tick labels
    rows_by_name = {row.name: row for row in facts.electrodes}
    rows = [rows_by_name[name] for name in head.channels]
    for axes, panel in zip(figure.subplots(1, 3), _panels(facts, rows), strict=True):
        origin = panel.origin
        values = np.nan_to_num(panel.estimates[:, 0], nan=origin)
        reach = max(panel.min_reach, np.abs(values - origin).max())
        scale = _diverging_scale(reach, origin)
        head.draw_values(axes, values, scale, _is_marked(panel, rows, supported))
        bar = figure.colorbar(scale, ax=axes, shrink=0.7, ticks=MaxNLocator(4, steps=[1, 2, 5]))
        lowest_shown = min(values.min(), origin)  # the bar leaves out blues that are not used
        bar.ax.set_ylim(max(origin - reach, lowest_shown), origin + reach)
        axes.set_title(panel.title)
    caption = (
        "The electrodes, seen from above with the nose up. A white dot marks one that is shown to "
        "matter, where its interval lies above zero, or on the right above chance."
    )
    yield Picture("electrode_maps", _noting_faults(facts, caption), figure)


# What differs between the classes.


class _Cell(NamedTuple):
    """What one head in a grid shows."""

    contrast: str
    plane: str


def _grid_rows(
    contrasts: Sequence[str], planes: Sequence[str], max_columns: int
) -> list[list[_Cell]]:
    """Give each contrast a row of planes, or all one row if there is one plane. Long rows wrap."""
    long_rows = []
    if len(planes) == 1:
        long_rows.append([_Cell(contrast, planes[0]) for contrast in contrasts])
    else:
        for contrast in contrasts:
            long_rows.append([_Cell(contrast, plane) for plane in planes])
    rows = []
    for row in long_rows:
        for start in range(0, len(row), max_columns):
            rows.append(row[start : start + max_columns])
    return rows


def _new_grid(facts: Facts, rows: Sequence[Sequence[_Cell]]) -> tuple[Figure, dict[_Cell, Axes]]:
    """Return a figure with a square panel for each cell."""
    marks = _marks(facts)
    n_columns = len(rows[0])
    side = min(2.2, (WIDTH - 0.9) / n_columns)  # the rest is for the labels and the colour bar
    width = min(WIDTH, 1.2 + side * n_columns)
    stamp_height = 0.2 if marks else 0
    figure = new_figure(0.25 + stamp_height + (side + 0.2) * len(rows), marks, width)

    panels: dict[_Cell, Axes] = {}
    axes_grid = figure.subplots(len(rows), n_columns, squeeze=False)
    for cells, axes_row in zip(rows, axes_grid, strict=True):
        panels.update(zip(cells, axes_row, strict=False))
        for unused_axes in axes_row[len(cells) :]:
            unused_axes.remove()
    return figure, panels


def _title_grid(panels: Mapping[_Cell, Axes]) -> None:
    """Name each panel. With several planes, the contrast stands at the left of its row."""
    has_several_planes = len({cell.plane for cell in panels}) > 1
    for cell, axes in panels.items():
        first_class, _, other_classes = cell.contrast.partition(" − ")
        contrast_label = f"{short(first_class, 16)}\n− {short(other_classes, 14)}"
        if has_several_planes:
            axes.set_title(cell.plane)
            if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
                axes.set_ylabel(contrast_label)
            continue
        if len(panels) < _MAX_ROOMY_COLUMNS:  # so few panels are wide enough for one line
            contrast_label = contrast_label.replace("\n", " ", 1)
        axes.set_title(f"{contrast_label}, {cell.plane}")


def _difference_maps(facts: Facts, head: Head) -> Iterator[Picture]:
    """Draw Cohen's d on the scalp, for each contrast and band."""
    differences = facts.differences
    if not differences or not head.channels:
        return
    rows = _grid_rows(differences.contrasts, differences.planes, _MAX_COLUMNS)
    figure, panels = _new_grid(facts, rows)
    is_drawn = np.isin(facts.run.channels, head.channels)
    sizes = np.array(differences.d)[..., is_drawn]
    is_certain = np.array(differences.certain)[..., is_drawn]
    scale = _diverging_scale(max(_MIN_D_OF_COLOURS, np.abs(sizes).max()))
    for cell, axes in panels.items():
        contrast = differences.contrasts.index(cell.contrast)
        plane = differences.planes.index(cell.plane)
        head.draw_values(axes, sizes[contrast, plane], scale, is_certain[contrast, plane])
    _title_grid(panels)
    shrink = min(0.9, 2 / figure.get_figheight())  # the colour bar is at most 2 inches tall
    figure.colorbar(scale, ax=list(panels.values()), shrink=shrink, pad=0.02, label="Cohen's d")
    caption = (
        f"Differences between the classes in {differences.measure}, in standard deviations within "
        "a subject and class. Red is higher in the class named first. A white dot marks p ≤ 0.05 "
        f"with Bonferroni's correction for all {np.size(differences.d)} values."
    )
    yield Picture("differences", _noting_faults(facts, caption), figure)


def _link_maps(facts: Facts, head: Head) -> Iterator[Picture]:
    """Draw the strongest links, in one picture for each measure of connectivity."""
    for number, links in enumerate(facts.links, start=1):
        name = "links" if number == 1 else f"links_{number}"
        yield _link_map(name, links, facts, head)


def _link_map(name: str, links: Links, facts: Facts, head: Head) -> Picture:
    """Draw a head for each contrast, and for each band that has one of the strongest links."""
    strongest = links.strongest
    planes_with_links = {link.plane for link in strongest}
    planes = [plane for plane in links.planes if plane in planes_with_links]
    max_columns = _MAX_COLUMNS
    would_leave_one_over = len(planes) == _MAX_ROOMY_COLUMNS + 1
    if len(links.contrasts) == 1 and not would_leave_one_over:
        max_columns = _MAX_ROOMY_COLUMNS
    figure, panels = _new_grid(facts, _grid_rows(links.contrasts, planes, max_columns))

    largest_d = max(abs(link.d) for link in strongest)
    widest_d = max(_MIN_D_OF_WIDEST_LINK, largest_d)
    for cell, axes in panels.items():
        cell_links = [link for link in strongest if _Cell(link.contrast, link.plane) == cell]
        head.draw_links(axes, cell_links, widest_d, links.directed)
    _title_grid(panels)
    caption = (
        f"The {len(strongest) // len(links.contrasts)} links, of {links.n_links:,}, whose "
        f"{links.measure} differs most between the classes. Red is higher in the class "
        f"named first, blue is lower, and the widest has a Cohen's d of {widest_d:.2f}. Solid "
        "lines have p ≤ 0.05 with Bonferroni's correction for all links; dashed ones may be "
        "chance. Electrodes also look linked when they pick up one source."
    )
    return Picture(name, _noting_faults(facts, caption), figure)


# The curves.


def _new_curve(
    facts: Facts, counts: Sequence[int], points: Sequence[ElectrodePoint | SubjectPoint], label: str
) -> tuple[Figure, Axes]:
    """Draw the points' scores against `counts`, with a band for the intervals, and chance."""
    figure = new_figure(2.5, _marks(facts))
    axes = figure.subplots()
    scores, low, high = _percentages(points).T
    axes.fill_between(counts, low, high, color=COLOURS[0], alpha=0.15, linewidth=0)
    axes.plot(counts, scores, label=label, ms=4, **series_style(0))
    axes.axhline(100 * facts.chance, color=GREY, linestyle=":", label="chance")
    axes.set_ylabel("Balanced accuracy, %")
    return figure, axes


def _electrode_curve(facts: Facts) -> Iterator[Picture]:
    """Draw the score against the number of electrodes, with the named sets beside it."""
    if not facts.has_electrode_curve:
        return
    counts = [point.electrodes for point in facts.electrode_curve]
    figure, axes = _new_curve(facts, counts, facts.electrode_curve, "chosen in training")
    for number, channel_set in enumerate(facts.channel_sets, start=1):
        x = _NAMED_SET_SHIFT * channel_set.electrodes
        estimate = _estimate(channel_set.balanced_accuracy, channel_set.ci95)
        score, low, high = 100 * np.array(estimate)
        style = series_style(number)
        label = set_label(channel_set).replace(" without", "\nwithout")
        axes.plot(x, score, ls="", ms=5, label=label, **style)
        axes.vlines(x, low, high, style["color"], lw=1)

    named_counts = [channel_set.electrodes for channel_set in facts.channel_sets]
    ticks = sorted(set(counts + named_counts))
    axes.set(xscale="log", xlabel="Electrodes")
    axes.set_xticks(ticks, [str(count) for count in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    figure.legend(loc="outside right center")

    caption = (
        "The score against the number of electrodes, with 95% intervals. Each fold chose its own "
        "electrodes from its training set, and was trained anew on them."
    )
    scored_sets = [channel_set.name for channel_set in facts.channel_sets]
    absent_sets = [name for name in NAMED_SETS if name not in scored_sets]
    if absent_sets:
        caption += f" This montage and feature cannot give {listed(absent_sets)}."
    yield Picture("fewer_electrodes", caption, figure)


def _learning_curve(facts: Facts) -> Iterator[Picture]:
    """Draw the score against the number of training subjects."""
    if not facts.has_learning_curve:
        return
    counts = [point.subjects for point in facts.learning_curve]
    figure, axes = _new_curve(facts, counts, facts.learning_curve, "new subjects")
    axes.set(xlabel="Subjects trained on", xlim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside right center")
    caption = (
        "The score against the number of training subjects, with its 95% interval. Every point is "
        f"tested on the same subjects: {facts.learning_protocol}."
    )
    if facts.learning_protocol != facts.run.protocol:
        caption += " The rest of this page has another split, so its score differs."
    yield Picture("learning_curve", caption, figure)
