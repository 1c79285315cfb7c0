"""The figures of a run's features, drawn from its stored `Overview`: a t-SNE and the class means.

A *block* is one feature's values. Its *planes* are its layers, such as one for each band.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eegemo.core.text import natural_key
from eegemo.evaluation.overview import Overview
from eegemo.evaluation.run import Run
from eegemo.features.base import Block
from eegemo.reporting.edge_names import EdgeNames
from eegemo.reporting.figures import (
    MARKERS,
    WIDTH,
    Painter,
    Picture,
    class_labels,
    new_figure,
    scalp_painter,
    series_style,
    short,
)
from eegemo.reporting.tsne import tsne

# A t-SNE of fewer windows has too few neighbours to show anything, and is left out.
_MIN_TSNE_POINTS = 6
# Each plane takes a row of the class means' figure. More rows would not fit a page.
_MAX_PLANES = 6
# More subjects would not fit a legend under their panel, and are named amid their points.
_MAX_SUBJECTS_IN_LEGEND = 40
# About so many letters fit across a legend under one panel.
_LEGEND_LETTERS = 24
# More channel names would collide along the edge of a matrix, so some are skipped.
_MAX_MATRIX_TICKS = 20
_LEGEND_BELOW: dict[str, Any] = {
    "loc": "upper center",
    "bbox_to_anchor": (0.5, 0),
    "markerscale": 1.6,
    "fontsize": 7,
    "handletextpad": 0,
    "columnspacing": 0.4,
}


def embedding(run: Run, overview: Overview) -> Iterator[Picture]:
    """Yield a t-SNE of the features and of what a network learnt, if the windows allow one."""
    features = _tsne(overview.inputs)
    if features is None:
        return
    learnt = _tsne(overview.learnt)
    classes = run.summary.classes

    figure = new_figure(3.6, run.marks)
    panels = figure.subplots(1, 2 if learnt is None else 3)
    handles = _scatter_classes(panels[0], features, overview.input_labels, len(classes))
    _scatter_subjects(panels[1], features, overview.input_people, overview.subjects)
    titles = ["Features, by class", "Features, by subject"]
    caption = (
        f"t-SNE of the features of {len(features)} windows. Islands that follow subjects or trials "
        "rather than classes are what a leaky split rewards."
    )
    if learnt is not None:
        _scatter_classes(panels[2], learnt, overview.learnt_labels, len(classes))
        titles.append("Learnt, test windows")
        caption += f" Right: the last hidden layer of {run.summary.cells[0].name}."
    for axes, title in zip(panels, titles, strict=True):
        axes.set(title=title, xticks=[], yticks=[])
        axes.spines[:].set(visible=True, color="#cccccc")
    panels[0].legend(handles, class_labels(classes), ncols=2, **_LEGEND_BELOW)
    yield Picture("tsne", caption, figure)


def _tsne(points: np.ndarray) -> np.ndarray | None:
    """Map the points to two dimensions, or return None if they are too few or all the same."""
    if len(points) < _MIN_TSNE_POINTS or not points.std(axis=0).any():
        return None
    return tsne(points)


def _scatter_classes(
    axes: Axes, points: np.ndarray, class_numbers: np.ndarray, n_classes: int
) -> list[Any]:
    """Draw the points in their classes' styles, and return a legend's handle for each class."""
    handles = []
    for class_number in range(n_classes):
        x, y = points[class_numbers == class_number].T
        handles.append(axes.scatter(x, y, s=9, lw=0, alpha=0.8, **series_style(class_number)))
    return handles


def _scatter_subjects(
    axes: Axes, points: np.ndarray, subject_numbers: np.ndarray, names: Sequence[str]
) -> None:
    """Draw the points in a style for each subject, and name the subjects if `names` are known."""
    palette = mpl.colormaps["tab10"]
    handles = {}
    for number in np.unique(subject_numbers):
        x, y = points[subject_numbers == number].T
        # Once the colours run out, they are used again with the next marker.
        palette_round, colour_number = divmod(number, palette.N)
        marker = MARKERS[palette_round % len(MARKERS)]
        handle = axes.scatter(x, y, s=9, color=palette(colour_number), marker=marker, linewidths=0)
        if len(names) > _MAX_SUBJECTS_IN_LEGEND:
            axes.annotate(
                short(names[number], max_length=8), (np.median(x), np.median(y)), fontsize=5
            )
        elif names:
            handles[names[number]] = handle
    if not handles:
        return
    ordered = sorted(handles, key=natural_key)
    labels = [short(name, max_length=10) for name in ordered]
    column_letters = 2 + max(len(label) for label in labels)  # a marker takes about two
    n_columns = _LEGEND_LETTERS // column_letters
    axes.legend([handles[name] for name in ordered], labels, ncols=n_columns, **_LEGEND_BELOW)


def class_means(run: Run, overview: Overview) -> Iterator[Picture]:
    """Yield a figure for each block that has values per channel or per pair of channels."""
    layout = overview.layout
    blocks = zip(layout.blocks, layout.unflatten(overview.class_means), strict=True)
    for number, (block, means) in enumerate(blocks, 1):
        if block.kind in ("raw", "vector"):
            continue
        name = "class_means" if len(layout.blocks) == 1 else f"class_means_{number}_{block.name}"
        figure = _class_means_figure(run, block, means[:, :_MAX_PLANES], layout.channels)
        caption = f"The mean of {block.name} over all windows of each class, before scaling."
        if block.kind != "electrodes" and not block.symmetric:
            caption += " Rows are sources and columns are targets."
        yield Picture(name, caption, figure)


def _class_means_figure(
    run: Run, block: Block, means: np.ndarray, channels: Sequence[str]
) -> Figure:
    """Draw a row per plane and a column per class, and for two classes their difference.

    Args:
        means: Shaped (classes, planes, rows, columns).
    """
    has_windows = ~np.isnan(means).all(axis=(1, 2, 3))  # a saved model may know further classes
    titles = class_labels(np.array(run.summary.classes)[has_windows].tolist())
    means = means[has_windows]
    n_classes, n_planes = means.shape[:2]
    if n_classes == 2:
        titles.append(f"{titles[1]} − {titles[0]}")

    row_height = WIDTH / (len(titles) + 0.6)  # a panel is square, and the colour bars need room
    if block.kind == "electrodes":
        channel_cells = list(block.cells or range(len(channels)))
        means = means.reshape(n_classes, n_planes, -1)[..., channel_cells]
        paint = scalp_painter(channels)
        row_height *= 0.75
    else:
        # The diagonal is masked, or it would take up the whole colour scale.
        means = np.where(np.eye(len(channels), dtype=bool), np.nan, means)
        paint = _matrix_painter(channels)

    figure = new_figure(0.6 + n_planes * row_height, run.marks)
    grid = figure.subplots(n_planes, len(titles), squeeze=False)
    for plane, row in enumerate(grid):
        _draw_plane(figure, row, means[:, plane], paint)
        row[0].set_ylabel(block.planes[plane] if plane < len(block.planes) else "")
    for axes, title in zip(grid[0], titles, strict=True):
        axes.set_title(title)
    return figure


def _draw_plane(figure: Figure, panels: np.ndarray, means: np.ndarray, paint: Painter) -> None:
    """Draw a panel for each class's mean, on one colour scale. Two classes add their difference."""
    n_classes = len(means)
    limits = _colour_limits(means)
    images = [paint(panels[index], means[index], "viridis", limits) for index in range(n_classes)]
    figure.colorbar(images[0], ax=panels[:n_classes], shrink=0.75)
    if n_classes == 2:
        difference = means[1] - means[0]
        largest = np.abs(np.nan_to_num(difference)).max() or 1.0  # a scale cannot be empty
        image = paint(panels[2], difference, "RdBu_r", (-largest, largest))
        figure.colorbar(image, ax=panels[2], shrink=0.75)


def _colour_limits(values: np.ndarray) -> tuple[float, float]:
    """Return the range of the finite values. It is widened if empty, for the colour bar's sake."""
    finite = values[np.isfinite(values)].astype(float)
    if not len(finite):
        finite = np.zeros(1)
    return finite.min(), max(finite.max(), finite.min() + 1e-9)


def _matrix_painter(channels: Sequence[str]) -> Painter:
    """Return a function that draws a value for each pair of channels."""
    step = 1 + (len(channels) - 1) // _MAX_MATRIX_TICKS
    names = EdgeNames({place: channels[place] for place in range(0, len(channels), step)})

    def paint(axes: Axes, values: np.ndarray, colours: str, limits: tuple[float, float]) -> Any:
        names.add_to(axes)
        return axes.imshow(values, colours, vmin=limits[0], vmax=limits[1], interpolation="none")

    return paint
