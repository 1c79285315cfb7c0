"""The figures of a run's answers and of its training, each drawn from the run's own tables.

In `Run.predictions`, the column `label` holds the true class. A *unit* is what gets a separate
score: a subject, or the pool of all windows. In `Run.curves`, the column `cell` names the fold.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from eegemo.evaluation.metrics import window_confusions
from eegemo.evaluation.run import BUILT_IN_CURVES, CURVES, Run
from eegemo.reporting.figures import (
    COLOURS,
    GREY,
    WIDTH,
    Picture,
    class_labels,
    name_ticks,
    new_figure,
    percent_axis,
    series_style,
    short,
)

# The curves of single subjects or models that are drawn behind their mean. More would hide it.
_MAX_THIN_CURVES = 40
# A curve of fewer epochs also gets a dot for each, or one of a single epoch would not show.
_MIN_EPOCHS_WITHOUT_DOTS = 30
# A figure has room for so many of a user's curves, in rows, with titles of this length.
_MAX_LOGGED_CURVES = 9
_LOGGED_CURVES_IN_ROW = 3
_MAX_TITLE_LETTERS = 28
# A share of fewer windows is mostly noise, and is not shown.
_MIN_WINDOWS_FOR_SHARE = 10
# A cell of the confusion matrix is dark above this share, so its text is white.
_DARK_CELL_SHARE = 0.55


class _RocCurve(NamedTuple):
    """The points of one ROC curve, as its x and its y values."""

    false_positive_rates: np.ndarray
    true_positive_rates: np.ndarray


class _Side(NamedTuple):
    """The training, validation or test set: its prefix in `curves.csv`, legend text and colour."""

    prefix: str
    label: str
    colour: str


def per_subject(run: Run) -> Picture:
    """Draw two bars for each subject, with what guessing would get."""
    results = run.summary
    rows = results.per_subject
    accuracies = [row.accuracy for row in rows]
    balanced_accuracies = [row.balanced_accuracy for row in rows]
    majority_accuracies = [row.majority_accuracy for row in rows]

    figure = new_figure(2.9, run.marks)
    axes = figure.subplots()
    places = np.arange(len(rows))
    axes.bar(places - 0.2, accuracies, 0.4, color=COLOURS[5], label="accuracy")
    axes.bar(places + 0.2, balanced_accuracies, 0.4, color=COLOURS[0], label="balanced accuracy")
    axes.hlines(majority_accuracies, places - 0.45, places, color="black", label="majority class")
    axes.axhline(results.chance, color=GREY, linestyle=":", label="chance")
    name_ticks(axes, results.tested_subjects)
    axes.set_xlabel("Subject")
    percent_axis(axes, "Score")
    figure.legend(loc="outside lower center", ncols=4)
    return Picture("per_person", "Scores on each subject's test windows.", figure)


def per_class(run: Run) -> Picture:
    """Draw each subject's recall of each class."""
    classes = run.summary.classes
    counts, subjects = window_confusions(run.predictions, classes)
    recalls = np.diagonal(_row_shares(counts), axis1=1, axis2=2)

    figure = new_figure(2.9, run.marks)
    axes = figure.subplots()
    places = np.arange(len(subjects))
    offsets = np.linspace(-0.15, 0.15, len(classes))  # so that equal recalls do not hide each other
    handles = []
    for index, offset in enumerate(offsets):
        dots = axes.scatter(places + offset, recalls[:, index], s=18, **series_style(index))
        handles.append(dots)
    name_ticks(axes, subjects)
    axes.set_xlabel("Subject")
    percent_axis(axes, "Windows of the class found")
    axes.set_ylim(bottom=-0.03)
    figure.legend(handles, class_labels(classes), loc="outside lower center", ncols=5)
    return Picture("per_class", "Accuracy per subject and class.", figure)


def confusion(run: Run) -> Picture:
    """Draw the confusion matrix of all test windows."""
    classes = run.summary.classes
    counts_by_subject, _ = window_confusions(run.predictions, classes)
    counts = counts_by_subject.sum(axis=0)
    shares = np.nan_to_num(_row_shares(counts))

    side_inches = min(2.4 + 0.5 * len(classes), WIDTH)
    figure = new_figure(side_inches - 0.3, run.marks, side_inches + 0.3)
    axes = figure.subplots()
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), share in np.ndenumerate(shares):
        colour = "white" if share > _DARK_CELL_SHARE else "black"
        was_tested = counts[row].any()
        text = f"{share:.1%}\n{counts[row, column]}" if was_tested else "–"
        axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
    names = class_labels(classes)
    axes.set_xticks(range(len(names)), names, rotation=45 if len(names) > 3 else 0)
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel="Predicted", ylabel="True")
    caption = "All test windows: the share of each true class, and the count."
    return Picture("confusion", caption, figure)


def _row_shares(counts: np.ndarray) -> np.ndarray:
    """Divide each row of confusion matrices by its sum. A class that was not tested gets NaN."""
    totals = counts.sum(axis=-1, keepdims=True)
    return counts / np.where(totals > 0, totals, np.nan)


def roc(run: Run) -> Picture:
    """Draw each class against the rest. As with the scores, a curve is a mean over subjects."""
    classes = run.summary.classes
    has_two_classes = len(classes) == 2
    unit_tables = _rows_of_scored_units(run)

    figure = new_figure(3.4, run.marks, 5.2)
    axes = figure.subplots()
    for index, (name, legend_text) in enumerate(zip(classes, class_labels(classes), strict=True)):
        if has_two_classes and index == 0:  # its curve is the mirror image of the other's
            continue
        unit_curves = _roc_curves(unit_tables, name)
        if not unit_curves:
            continue
        colour = series_style(index)["color"]
        if has_two_classes:
            for x, y in unit_curves[:_MAX_THIN_CURVES]:
                axes.plot(x, y, color=colour, alpha=0.2, linewidth=0.7)
        _draw_mean_roc(axes, unit_curves, legend_text, colour)
    axes.plot([0, 1], [0, 1], color=GREY, linestyle=":", label="chance")
    percent_axis(axes, "True positive rate")
    axes.set(xlim=(-0.01, 1), xlabel="False positive rate")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside right center")

    caption = "ROC curves of the test windows, for one class against the rest."
    if len(unit_tables) > 1:
        caption += " A thick line is the mean of the subjects' curves."
    return Picture("roc", caption, figure)


def _rows_of_scored_units(run: Run) -> list[pd.DataFrame]:
    """Return the predictions of each subject who counts in the mean, or else those of the pool."""
    scored = {row.subject for row in run.summary.scored_subjects}
    tables = [rows for subject, rows in run.predictions.groupby("subject") if subject in scored]
    return tables or [run.predictions]


def _roc_curves(unit_tables: list[pd.DataFrame], class_name: str) -> list[_RocCurve]:
    """Return a class's curve for each unit that has both that class and another."""
    unit_curves = []
    for rows in unit_tables:
        is_positive = rows["label"] == class_name
        if is_positive.nunique() == 2:
            probabilities = rows[f"p_{class_name}"].to_numpy()
            unit_curves.append(_roc_curve(is_positive.to_numpy(bool), probabilities))
    return unit_curves


def _roc_curve(is_positive: np.ndarray, probabilities: np.ndarray) -> _RocCurve:
    """Return the origin and a point for each threshold. scikit-learn takes a second to import."""
    _, ranks = np.unique(-probabilities, return_inverse=True)
    hits = np.cumsum(np.bincount(ranks + 1, weights=is_positive))
    false_alarms = np.cumsum(np.bincount(ranks + 1, weights=~is_positive))
    return _RocCurve(false_alarms / false_alarms[-1], hits / hits[-1])


def _draw_mean_roc(axes: Axes, unit_curves: list[_RocCurve], label: str, colour: str) -> None:
    """Draw the curves' mean at evenly spaced false positive rates, starting from the origin."""
    false_rates = np.linspace(0, 1, 201)
    true_rates = np.mean([np.interp(false_rates, x, y) for x, y in unit_curves], axis=0)
    area = np.mean([np.trapezoid(y, x) for x, y in unit_curves])
    axes.plot([0, *false_rates], [0, *true_rates], color=colour, label=f"{label}, AUC {area:.2f}")


def reliability(run: Run) -> Picture:
    """Draw how often an answer is right, against the probability that it was given."""
    classes = run.summary.classes
    predictions = run.predictions
    confidence = predictions[[f"p_{name}" for name in classes]].max(axis=1)
    is_right = predictions["label"] == predictions["predicted"]
    # Bin 7 holds the answers that were given more than 60% and up to 70%.
    bin_numbers = np.clip(np.ceil(10 * confidence.round(6)), 1, 10)
    bins = pd.DataFrame({"stated": confidence, "right": is_right}).groupby(bin_numbers)
    counts = bins.size()
    # In a very small run, the fullest bin is shown all the same.
    means = bins.mean()[counts >= min(_MIN_WINDOWS_FOR_SHARE, counts.max())]

    figure = new_figure(2.9, run.marks)
    curve_axes, count_axes = figure.subplots(1, 2, sharex=True)
    curve_axes.plot([0, 1], [0, 1], color=GREY, linestyle=":", label="as stated")
    curve_axes.plot(means["stated"], means["right"], label="found", **series_style(0))
    percent_axis(curve_axes, "Answers that were right")
    curve_axes.legend(loc="lower right")
    count_axes.bar(counts.index / 10 - 0.05, counts, 0.09, color=COLOURS[5])
    # No answer can be given less than an equal share among the classes.
    lowest_edge = np.floor(10 / len(classes)) / 10
    count_axes.set(ylabel="Test windows", xlim=(lowest_edge, 1.01))
    for axes in (curve_axes, count_axes):
        axes.set_xlabel("Probability given to the answer")
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return Picture("reliability", _reliability_caption(confidence, is_right), figure)


def _reliability_caption(confidence: pd.Series, is_right: pd.Series) -> str:
    """Return the caption, which compares the answers' mean probability with their accuracy."""
    caption = (
        "How far the probabilities can be trusted. Below the dotted line, the model is surer than "
        f"it should be. Answers were given {confidence.mean():.0%} on average, and "
        f"{is_right.mean():.0%} were right."
    )
    right_when_sure = is_right[confidence > 0.9]
    if len(right_when_sure) >= _MIN_WINDOWS_FOR_SHARE:
        caption += (
            f" Of the {len(right_when_sure):,} that were given over 90%, "
            f"{right_when_sure.mean():.0%} were right."
        )
    return caption


def curves(run: Run) -> Picture:
    """Draw the networks' loss and accuracy by epoch."""
    table = run.curves
    sides = [_Side("train", "training", COLOURS[0]), _Side("val", "validation", COLOURS[1])]
    has_test_curves = "test_loss" in table and table["test_loss"].notna().any()
    if has_test_curves:
        sides.append(_Side("test", "test (display only)", COLOURS[2]))

    figure = new_figure(2.7, run.marks)
    loss_axes, accuracy_axes = figure.subplots(1, 2)
    _draw_training_curves(loss_axes, table, "loss", sides)
    _draw_training_curves(accuracy_axes, table, "accuracy", sides)
    model = run.config["model"]
    if model.get("loss") or model.get("classifier"):  # a user's loss may be anything, even negative
        loss_axes.set_ylabel("Loss")
    else:
        loss_axes.set(ylabel="Cross-entropy", ylim=(0, None))
    percent_axis(accuracy_axes, "Accuracy")
    # A user's own step may log a training loss and no training accuracy.
    accuracy_axes.legend(*loss_axes.get_legend_handles_labels(), loc="lower right")

    caption = (
        "Loss and accuracy. Thin lines are single models; thick ones are the mean of the models "
        "that were still training."
    )
    if table["val_loss"].notna().any():
        caption += " Validation data come from the training set."
    if has_test_curves:
        caption += " The test curves are for display only: no epoch or setting was chosen by them."
    if run.summary.smoothing_seconds:
        caption += " Unlike the run's scores, these are not smoothed."
    return Picture("curves", caption, figure)


def logged_curves(run: Run) -> list[Picture]:
    """Draw what the user's code logged by epoch, if it logged anything."""
    table = run.curves
    names = [name for name in table if name not in ("cell", "epoch", *BUILT_IN_CURVES)]
    if not names:
        return []
    shown = names[:_MAX_LOGGED_CURVES]
    n_columns = min(len(shown), _LOGGED_CURVES_IN_ROW)
    n_rows = math.ceil(len(shown) / n_columns)
    figure = new_figure(0.4 + 2.1 * n_rows, run.marks)
    for number, name in enumerate(shown, start=1):
        axes = figure.add_subplot(n_rows, n_columns, number)
        _draw_curve(axes, table, name, COLOURS[0], name)
        axes.set_title(short(name, _MAX_TITLE_LETTERS))
    caption = "What the training code logged, as each epoch's mean. The lines are as above."
    if len(names) > len(shown):
        caption += f" {CURVES} has {len(names) - len(shown)} more."
    return [Picture("logged", caption, figure)]


def _draw_training_curves(axes: Axes, table: pd.DataFrame, metric: str, sides: list[_Side]) -> None:
    """Draw one metric of each side."""
    for side in sides:
        _draw_curve(axes, table, f"{side.prefix}_{metric}", side.colour, side.label)


def _draw_curve(axes: Axes, table: pd.DataFrame, column: str, colour: str, label: str) -> None:
    """Draw one column of the curves: thinly for each fold, and thickly for their mean."""
    folds = [rows for _, rows in table.groupby("cell", sort=False)]
    mean = table.dropna(subset=column).groupby("epoch")[column].mean()
    if not mean.empty:
        for fold in folds[:_MAX_THIN_CURVES]:
            axes.plot(fold["epoch"], fold[column], color=colour, alpha=0.2, linewidth=0.7)
        marker = "." if len(mean) < _MIN_EPOCHS_WITHOUT_DOTS else ""
        axes.plot(mean, color=colour, label=label, marker=marker)
    axes.set_xlabel("Epoch")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
