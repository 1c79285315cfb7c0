"""One run's `report.html`, with its figures of the scores and of the features.

It is made from the run folder alone.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
import yaml
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from eegemo.core.text import counted, natural_key
from eegemo.datasets.base import study_name
from eegemo.evaluation.metrics import window_confusions
from eegemo.evaluation.overview import Overview
from eegemo.evaluation.run import REPORT, Run
from eegemo.features.base import Block
from eegemo.reporting.caveats import caveats
from eegemo.reporting.figures import (
    COLOURS,
    GREY,
    MARKERS,
    WIDTH,
    Picture,
    figure_style,
    name_ticks,
    new_figure,
    percent_axis,
    scalp_painter,
    series_style,
    short,
)
from eegemo.reporting.methods import describe_methods
from eegemo.reporting.pages import SCORE_HEADER, score_rows, write_page
from eegemo.reporting.wording import describe_published, describe_shares, flag_meanings

_MOST_THIN_CURVES = 40
_FEWEST_POINTS = 6
_MOST_PLANES = 6
_MOST_IN_LEGEND = 40
_LEGEND_BELOW: dict[str, Any] = {
    "loc": "upper center",
    "bbox_to_anchor": (0.5, 0),
    "markerscale": 1.6,
    "fontsize": 7,
    "handletextpad": 0,
    "columnspacing": 0.4,
}
_FEWEST_IN_BIN = 10  # a share of fewer windows is mostly noise


def run_pictures(run: Run) -> list[Picture]:
    overview = Overview.load(run)
    with figure_style():
        return [
            per_subject(run),
            per_class(run),
            confusion(run),
            roc(run),
            reliability(run),
            *([curves(run)] if len(run.curves) else []),
            *embedding(run, overview),
            *class_means(run, overview),
        ]


def write_run_report(run: Run, pictures: list[Picture]) -> Path:
    methods = describe_methods(run.full_config, run.summary)
    methods.save(run.folder)
    write_page(
        run.folder / REPORT,
        "run.html",
        results=run.results,
        config=run.config,
        config_text=yaml.safe_dump(run.config, sort_keys=False, allow_unicode=True),
        flags=flag_meanings(run.summary),
        split=_describe_split(run),
        study=study_name(run.config["dataset"]),
        header=SCORE_HEADER,
        rows=score_rows(run.summary),
        notes=caveats(run),
        methods=methods,
        published=describe_published(run.summary),
        figures=[picture.publish(run.folder / "figures") for picture in pictures],
    )
    return run.folder / REPORT


def _describe_split(run: Run) -> str | None:
    results = run.results
    if run.summary.shares is None:
        return None
    if "subject" in results["shared_by_both_sides"]:
        return f"Of the windows that each model has, {describe_shares(run.summary.shares)}"
    tested = round(run.predictions.groupby("fold")["subject"].nunique().mean())
    trained = counted(len(results["label_digests"]) - tested, "subject")
    return f"Each model trains on about {trained} and is tested on {tested}"


def per_subject(run: Run) -> Picture:
    subjects = run.results["per_subject"]
    figure = new_figure(2.9, run.marks)
    axes = figure.subplots()
    places = np.arange(len(subjects))
    for offset, key, colour in (
        (-0.2, "accuracy", COLOURS[5]),
        (0.2, "balanced_accuracy", COLOURS[0]),
    ):
        heights = [subject[key] for subject in subjects]
        axes.bar(places + offset, heights, 0.4, color=colour, label=key.replace("_", " "))
    majority = [subject["majority_accuracy"] for subject in subjects]
    axes.hlines(majority, places - 0.45, places, color="black", label="majority class")
    axes.axhline(run.results["chance"], color=GREY, linestyle=":", label="chance")
    name_ticks(axes, [subject["subject"] for subject in subjects])
    axes.set_xlabel("Subject")
    percent_axis(axes, "Score")
    figure.legend(loc="outside lower center", ncols=4)
    return Picture("per_person", "Scores on each subject's test windows.", figure)


def per_class(run: Run) -> Picture:
    classes = run.results["classes"]
    counts, subjects = window_confusions(run.predictions, classes)
    recalls = np.diagonal(_row_shares(counts), axis1=1, axis2=2)
    figure = new_figure(2.9, run.marks)
    axes = figure.subplots()
    handles = [
        axes.scatter(
            np.arange(len(subjects)) + offset, recalls[:, index], s=18, **series_style(index)
        )
        for index, offset in enumerate(np.linspace(-0.15, 0.15, len(classes)))
    ]
    name_ticks(axes, subjects)
    axes.set_xlabel("Subject")
    percent_axis(axes, "Windows of the class found")
    axes.set_ylim(bottom=-0.03)
    figure.legend(handles, _short_names(classes), loc="outside lower center", ncols=5)
    return Picture("per_class", "Accuracy per subject and class.", figure)


def confusion(run: Run) -> Picture:
    classes = run.results["classes"]
    counts = window_confusions(run.predictions, classes)[0].sum(axis=0)
    shares = np.nan_to_num(_row_shares(counts))
    side = min(2.4 + 0.5 * len(classes), 7.2)
    figure = new_figure(side - 0.3, run.marks, side + 0.3)
    axes = figure.subplots()
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), share in np.ndenumerate(shares):
        colour = "white" if share > 0.55 else "black"
        text = f"{share:.1%}\n{counts[row, column]}" if counts[row].any() else "–"
        axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
    names = _short_names(classes)
    axes.set_xticks(range(len(names)), names, rotation=45 if len(names) > 3 else 0)
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel="Predicted", ylabel="True")
    caption = "All test windows: the share of each true class, and the count."
    return Picture("confusion", caption, figure)


def roc(run: Run) -> Picture:
    """Each class against the rest. As with the scores, the curve is a mean over subjects."""
    classes, table = run.results["classes"], run.predictions
    scored = [row["subject"] for row in run.results["per_subject"] if row["scored"]]
    groups = [rows for name, rows in table.groupby("subject") if name in scored] or [table]
    figure = new_figure(3.4, run.marks, 5.2)
    axes = figure.subplots()
    false_alarms = np.linspace(0, 1, 201)
    # Of two classes, one's curve is the other's mirror image.
    for index, name in list(enumerate(classes))[len(classes) == 2 :]:
        sides = [(rows["label"] == name, rows[f"p_{name}"]) for rows in groups]
        found = [_roc_curve(*side) for side in sides if side[0].nunique() == 2]
        if not found:
            continue
        colour = series_style(index)["color"]
        for x, y in found[:_MOST_THIN_CURVES] if len(classes) == 2 else ():
            axes.plot(x, y, color=colour, alpha=0.2, linewidth=0.7)
        hits = np.mean([np.interp(false_alarms, x, y) for x, y in found], axis=0)
        area = np.mean([np.trapezoid(y, x) for x, y in found])
        label = f"{short(name, 16)}, AUC {area:.2f}"
        axes.plot([0, *false_alarms], [0, *hits], color=colour, label=label)
    axes.plot([0, 1], [0, 1], color=GREY, linestyle=":", label="chance")
    percent_axis(axes, "True positive rate")
    axes.set(xlim=(-0.01, 1), xlabel="False positive rate")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside right center")
    caption = "ROC curves of the test windows, for one class against the rest."
    if len(groups) > 1:
        caption += " A thick line is the mean of the subjects' curves."
    return Picture("roc", caption, figure)


def _roc_curve(positive: pd.Series, probability: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    from sklearn.metrics import roc_curve

    return roc_curve(positive, probability)[:2]


def reliability(run: Run) -> Picture:
    """A reliability diagram: how often an answer is right, against the probability it was given."""
    table = run.predictions
    confidence = table[[f"p_{name}" for name in run.results["classes"]]].max(axis=1)
    right = table["label"] == table["predicted"]
    tenth = np.clip(np.ceil(10 * confidence.round(6)), 1, 10)
    bins = pd.DataFrame({"stated": confidence, "right": right}).groupby(tenth)
    means, counts = bins.mean(), bins.size()
    figure = new_figure(2.9, run.marks)
    curve, bars = figure.subplots(1, 2, sharex=True)
    curve.plot([0, 1], [0, 1], color=GREY, linestyle=":", label="as stated")
    shown = means[counts >= min(_FEWEST_IN_BIN, counts.max())]
    curve.plot(shown["stated"], shown["right"], label="found", **series_style(0))
    percent_axis(curve, "Answers that were right")
    curve.legend(loc="lower right")
    bars.bar(counts.index / 10 - 0.05, counts, 0.09, color=COLOURS[5])
    bars.set(ylabel="Test windows", xlim=(np.floor(10 / len(run.results["classes"])) / 10, 1.01))
    for axes in (curve, bars):
        axes.set_xlabel("Probability given to the answer")
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    caption = (
        "How far the probabilities can be trusted. Below the dotted line, the model is surer than "
        f"it should be. Answers were given {confidence.mean():.0%} on average, and "
        f"{right.mean():.0%} were right."
    )
    sure = right[confidence > 0.9]
    if len(sure) >= _FEWEST_IN_BIN:
        caption += f" Of the {len(sure):,} that were given over 90%, {sure.mean():.0%} were right."
    return Picture("reliability", caption, figure)


def _row_shares(counts: np.ndarray) -> np.ndarray:
    totals = counts.sum(axis=-1, keepdims=True)
    return counts / np.where(totals > 0, totals, np.nan)


def _short_names(classes: Sequence[str]) -> list[str]:
    return [short(name, 16) for name in classes]


def curves(run: Run) -> Picture:
    figure = new_figure(2.7, run.marks)
    folds = [fold for _, fold in run.curves.groupby("cell", sort=False)][:_MOST_THIN_CURVES]
    tested = "test_loss" in run.curves and run.curves["test_loss"].notna().any()
    loss_axes, accuracy_axes = figure.subplots(1, 2)
    for axes, metric in ((loss_axes, "loss"), (accuracy_axes, "accuracy")):
        for side, label, colour in (
            ("train", "training", COLOURS[0]),
            ("val", "validation", COLOURS[1]),
            *([("test", "test (display only)", COLOURS[2])] if tested else []),
        ):
            column = f"{side}_{metric}"
            mean = run.curves.dropna(subset=column).groupby("epoch")[column].mean()
            if mean.empty:
                continue
            for fold in folds:
                axes.plot(fold["epoch"], fold[column], color=colour, alpha=0.2, linewidth=0.7)
            axes.plot(mean, color=colour, label=label, marker="." if len(mean) < 30 else "")
        axes.set_xlabel("Epoch")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    loss_axes.set(ylabel="Cross-entropy", ylim=(0, None))
    percent_axis(accuracy_axes, "Accuracy")
    accuracy_axes.legend(loc="lower right")
    caption = (
        "Loss and accuracy. Thin lines are single models; thick ones are the mean of the models "
        "that were still training."
    )
    if run.curves["val_loss"].notna().any():
        caption += " Validation data come from the training set."
    if tested:
        caption += " The test curves are for display only: no epoch or setting was chosen by them."
    if run.results.get("smoothing_seconds"):
        caption += " Unlike the run's scores, these are not smoothed."
    return Picture("curves", caption, figure)


def embedding(run: Run, overview: Overview) -> Iterator[Picture]:
    inputs, learnt = _tsne(overview.inputs), _tsne(overview.learnt)
    if inputs is None:
        return
    figure = new_figure(3.6, run.marks)
    panels = figure.subplots(1, 2 if learnt is None else 3)
    classes = run.results["classes"]
    handles = _scatter_classes(panels[0], inputs, overview.input_labels, len(classes))
    _scatter_subjects(panels[1], inputs, overview.input_people, overview.subjects)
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
    panels[0].legend(handles, _short_names(classes), ncols=2, **_LEGEND_BELOW)
    yield Picture("tsne", caption, figure)


def _scatter_subjects(
    axes: Axes, points: np.ndarray, numbers: np.ndarray, names: Sequence[str]
) -> None:
    """Name the subjects in a legend, or each amid their points if they are too many for one."""
    handles = {}
    for number in np.unique(numbers):
        x, y = points[numbers == number].T
        marker = MARKERS[number // 10 % len(MARKERS)]
        colour = mpl.colormaps["tab10"](number % 10)
        handle = axes.scatter(x, y, s=9, color=colour, marker=marker, linewidths=0)
        if len(names) > _MOST_IN_LEGEND:
            axes.annotate(short(names[number], 8), (np.median(x), np.median(y)), fontsize=5)
        elif names:
            handles[names[number]] = handle
    if handles:
        order = sorted(handles, key=natural_key)
        labels = [short(name, 10) for name in order]
        columns = 24 // (2 + max(map(len, labels)))
        axes.legend([handles[name] for name in order], labels, ncols=columns, **_LEGEND_BELOW)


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
    titles = _short_names(np.array(run.results["classes"])[present].tolist())
    means = means[present]
    n_classes, n_planes = means.shape[:2]
    if block.kind == "electrodes":
        means = means.reshape(n_classes, n_planes, -1)[
            ..., list(block.cells or range(len(channels)))
        ]
        draw = scalp_painter(channels)
    else:  # the diagonal is masked, or it would take up the whole colour scale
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
