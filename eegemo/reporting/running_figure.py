"""The score of a `normalize=running` run against the time since each subject began."""

import numpy as np
import pandas as pd

from eegemo.evaluation.run import Run
from eegemo.reporting.figures import COLOURS, GREY, Picture, new_figure, percent_axis

_MAX_POINTS = 10
# Beyond this many seconds the axis counts minutes.
_MAX_SECONDS_SHOWN = 600


def scores_by_time(predictions: pd.DataFrame) -> pd.DataFrame:
    """Divide the test windows by `elapsed` into stretches of about equal size, and score each.

    Returns:
        A row for each stretch, with its `start` and `end`, the mean recall of the classes that it
        has (`score`), and their number (`n_classes`).
    """
    elapsed = predictions["elapsed"]
    quantiles = np.linspace(0, 1, _MAX_POINTS, endpoint=False)
    starts = np.unique(np.quantile(elapsed, quantiles, method="higher"))
    stretches = np.searchsorted(starts, elapsed, side="right") - 1
    hits = predictions["predicted"] == predictions["label"]
    recalls = hits.groupby([stretches, predictions["label"]]).mean().groupby(level=0)
    ends = np.append(starts[1:], elapsed.max())
    return pd.DataFrame(
        {"start": starts, "end": ends, "score": recalls.mean(), "n_classes": recalls.size()}
    )


def over_time(run: Run) -> Picture:
    """Draw the score in each stretch of time, beside chance and the score of the whole."""
    results = run.summary
    scores = scores_by_time(run.predictions)
    times = (scores["start"] + scores["end"]) / 2
    unit = "Seconds"
    if scores["end"].max() > _MAX_SECONDS_SHOWN:
        times /= 60
        unit = "Minutes"
    is_whole = scores["n_classes"] == run.predictions["label"].nunique()

    figure = new_figure(2.9, run.marks)
    axes = figure.subplots()
    colour = COLOURS[0]
    axes.plot(times, scores["score"], color=colour, linewidth=1)
    for is_shown, face, label in [
        (is_whole, colour, "balanced accuracy"),
        (~is_whole, "white", "a class is absent"),
    ]:
        if is_shown.any():
            shown_scores = scores["score"][is_shown]
            axes.plot(
                times[is_shown], shown_scores, "o", color=colour, markerfacecolor=face, label=label
            )
    whole_score = results.metrics.balanced_accuracy.mean
    axes.axhline(whole_score, color="black", linewidth=0.8, label="all windows")
    axes.axhline(results.chance, color=GREY, linestyle=":", label="chance")
    axes.set_xlim(left=0)
    axes.set_xlabel(f"{unit} of test signal since the subject began")
    percent_axis(axes, "Score")
    figure.legend(loc="outside lower center", ncols=4)
    caption = "The score as the running mean settles, from all subjects' test windows."
    if not is_whole.all():
        caption += " Where a class is absent, a point also shows the model's leaning to the others."
    return Picture("over_time", caption, figure)
