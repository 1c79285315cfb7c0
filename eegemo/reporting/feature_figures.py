"""Figures of the features themselves: t-SNE, class-mean matrices and scalp maps."""

from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from eegemo.evaluation.overview import Overview
from eegemo.evaluation.run import Run
from eegemo.features.base import Block
from eegemo.reporting.style import WIDTH, Picture, new_figure, series_style, short

_FEWEST_POINTS = 6
_FEWEST_SCALP_CHANNELS = 4
_MOST_PLANES = 6


def embedding(run: Run, overview: Overview) -> Iterator[Picture]:
    inputs, learnt = _tsne(overview.inputs), _tsne(overview.learnt)
    if inputs is None:
        return
    figure = new_figure(3.0, run.marks)
    panels = figure.subplots(1, 2 if learnt is None else 3)
    classes = run.results["classes"]
    handles = _scatter_classes(panels[0], inputs, overview.input_labels, len(classes))
    colours = mpl.colormaps["tab20"]((overview.input_people * 2 + overview.input_people // 10) % 20)
    panels[1].scatter(inputs[:, 0], inputs[:, 1], s=9, c=colours, linewidths=0)
    caption = (
        f"t-SNE of the features of {len(inputs)} windows. Islands that follow subjects or trials "
        "rather than classes are what a leaky split rewards."
    )
    if learnt is not None:
        _scatter_classes(panels[2], learnt, overview.learnt_labels, len(classes))
        caption += f" Right: the last hidden layer of {run.results['cells'][0]['name']}."
    titles = ("Features, by class", "Features, by subject", "Learnt, test windows")
    for axes, title in zip(panels, titles, strict=False):
        axes.set(title=title, xticks=[], yticks=[])
        axes.spines[:].set(visible=True, color="#cccccc")
    names = [short(name, 16) for name in classes]
    figure.legend(handles, names, loc="outside lower center", ncols=5, markerscale=2)
    yield Picture("tsne", caption, figure)


def _tsne(points: np.ndarray) -> np.ndarray | None:
    from sklearn.manifold import TSNE

    if len(points) < _FEWEST_POINTS or not points.std(axis=0).any():
        return None
    perplexity = min(30, (len(points) - 1) / 3)
    return TSNE(perplexity=perplexity, max_iter=400, random_state=0).fit_transform(points)


def _scatter_classes(axes: Axes, points: np.ndarray, labels: np.ndarray, count: int) -> list[Any]:
    x, y = points.T
    return [
        axes.scatter(x[labels == n], y[labels == n], s=9, lw=0, alpha=0.8, **series_style(n))
        for n in range(count)
    ]


def class_means(run: Run, overview: Overview) -> Iterator[Picture]:
    """A figure for each block that has values per channel or per pair of channels."""
    layout = overview.layout
    blocks = zip(layout.blocks, layout.unflatten(overview.class_means), strict=True)
    for index, (block, means) in enumerate(blocks):
        if block.kind in ("raw", "vector"):
            continue
        name = "class_means" if len(layout.blocks) == 1 else f"class_means_{index + 1}_{block.name}"
        yield _class_means(run, name, block, means[:, :_MOST_PLANES], layout.channels)


def _class_means(
    run: Run, name: str, block: Block, means: np.ndarray, channels: Sequence[str]
) -> Picture:
    """A row per plane and a column per class, and for two classes their difference."""
    present = ~np.isnan(means).all(axis=(1, 2, 3))  # a saved model may know classes the data lack
    titles = [short(label, 16) for label in np.array(run.results["classes"])[present]]
    means = means[present]
    n_classes, n_planes = means.shape[:2]
    if block.kind == "electrodes":
        means = means.reshape(n_classes, n_planes, -1)[
            ..., list(block.cells or range(len(channels)))
        ]
        draw = _scalp_painter(channels)
    else:  # the diagonal would take up the whole colour scale
        means = np.where(np.eye(len(channels), dtype=bool), np.nan, means)
        draw = _matrix_painter(channels)
    if n_classes == 2:
        titles.append(f"{titles[1]} − {titles[0]}")
    side = WIDTH / (len(titles) + 0.6) * (0.75 if block.kind == "electrodes" else 1)
    figure = new_figure(0.6 + n_planes * side, run.marks)
    grid = figure.subplots(n_planes, len(titles), squeeze=False)
    for plane, row in enumerate(grid):
        values = means[:, plane]
        finite = np.append(values[np.isfinite(values)], [] if np.isfinite(values).any() else 0)
        limits = (finite.min(), max(finite.max(), finite.min() + 1e-9))
        images = [draw(axes, v, "viridis", limits) for axes, v in zip(row, values, strict=False)]
        figure.colorbar(images[0], ax=row[:n_classes], shrink=0.75)
        if n_classes == 2:
            difference = values[1] - values[0]
            reach = np.abs(np.nan_to_num(difference)).max() or 1.0
            image = draw(row[2], difference, "RdBu_r", (-reach, reach))
            figure.colorbar(image, ax=row[2], shrink=0.75)
        row[0].set_ylabel(block.planes[plane] if plane < len(block.planes) else "")
    for axes, title in zip(grid[0], titles, strict=True):
        axes.set_title(title)
    caption = f"The mean of {block.name} over all windows of each class, before scaling."
    if block.kind != "electrodes" and not block.symmetric:
        caption += " Rows are sources and columns are targets."
    return Picture(name, caption, figure)


def _matrix_painter(channels: Sequence[str]) -> Any:
    step = 1 + (len(channels) - 1) // 20

    def draw(axes: Axes, values: np.ndarray, colours: str, limits: tuple[float, float]) -> Any:
        ticks = range(0, len(channels), step)
        axes.set_xticks(ticks, channels[::step], rotation=90)
        axes.set_yticks(ticks, channels[::step])
        axes.tick_params(length=0, labelsize=5.5, pad=1.5)
        axes.spines[:].set_visible(False)
        return axes.imshow(values, colours, vmin=limits[0], vmax=limits[1], interpolation="none")

    return draw


def _scalp_painter(channels: Sequence[str]) -> Any:
    """Draws a map of the head, or a strip of cells if too few channels have a known place."""
    import mne

    montage = mne.channels.make_standard_montage("brainproducts-RNP-BA-128")
    placed = [index for index, name in enumerate(channels) if name in montage.ch_names]

    def strip(axes: Axes, values: np.ndarray, colours: str, limits: tuple[float, float]) -> Any:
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

    def head(axes: Axes, values: np.ndarray, colours: str, limits: tuple[float, float]) -> Any:
        options = {"cmap": colours, "vlim": limits, "contours": 0, "show": False, "res": 48}
        return mne.viz.plot_topomap(values[placed], info, axes=axes, **options)[0]

    return head
