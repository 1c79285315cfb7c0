"""Figures of how a run trained and scored, and of predictions over time."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from eegemo.core.atomic import write_bytes
from eegemo.evaluation.run import Run
from eegemo.evaluation.scores import window_confusions
from eegemo.reporting.style import (
    COLOURS,
    GREY,
    Picture,
    figure_style,
    name_ticks,
    new_figure,
    percent_axis,
    series_style,
    short,
)

_MOST_THIN_CURVES = 40


def curves(run: Run) -> Picture:
    figure = new_figure(2.7, run.marks)
    cells = [cell for _, cell in run.curves.groupby("cell", sort=False)][:_MOST_THIN_CURVES]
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
            for cell in cells:
                axes.plot(cell["epoch"], cell[column], color=colour, alpha=0.2, linewidth=0.7)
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


def _row_shares(counts: np.ndarray) -> np.ndarray:
    totals = counts.sum(axis=-1, keepdims=True)
    return counts / np.where(totals > 0, totals, np.nan)


def _short_names(classes: Sequence[str]) -> list[str]:
    return [short(name, 16) for name in classes]


def write_timeline(
    predictions: pd.DataFrame, classes: Sequence[str], flags: Sequence[str], path: Path
) -> None:
    """A panel per recording, in the format that the path's ending names."""
    recordings = list(predictions.groupby("recording", sort=False))
    with figure_style():
        figure = new_figure(0.9 + 1.4 * len(recordings), flags)
        panels = figure.subplots(len(recordings), squeeze=False)[:, 0]
        for axes, (name, rows) in zip(panels, recordings, strict=True):
            size = 3 if len(rows) < 100 else 0
            lines = [
                axes.plot(rows["start"], rows[f"p_{label}"], ms=size, lw=1, **series_style(index))[
                    0
                ]
                for index, label in enumerate(classes)
            ]
            axes.set_title(str(name)[-90:], loc="left")
            percent_axis(axes, "Probability")
        panels[-1].set_xlabel("Start of the window, s")
        figure.legend(lines, classes, loc="outside lower center", ncols=5)
    write_bytes(path, Picture("timeline", "", figure).render(path.suffix[1:].lower()))
