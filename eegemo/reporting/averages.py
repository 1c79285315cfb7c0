"""One run's scores, averaged in each of the ways that papers do, for the terminal and its page."""

from eegemo.analysis.seeds import SeedGroup
from eegemo.evaluation.metrics import PAPER_METRICS
from eegemo.evaluation.run import Run
from eegemo.reporting.pages import METRIC_TITLES, mean_and_sd, percent

AVERAGES_HEADER = (
    "%",
    "Mean ± SD over subjects",
    "Mean ± SD over models",
    "All test windows pooled",
)


def average_rows(run: Run) -> list[list[str]]:
    """Return a row for each metric, with the columns of `AVERAGES_HEADER`."""
    alone = SeedGroup((run,))
    rows = []
    for metric in PAPER_METRICS:
        over_subjects = alone.score(metric)
        over_models = alone.score_over(metric, "folds")
        row = [
            METRIC_TITLES[metric],
            mean_and_sd(over_subjects.mean, over_subjects.sd),
            mean_and_sd(over_models.mean, over_models.sd),
            percent(alone.score_over(metric, "windows").mean),
        ]
        if run.summary.scored_over == "pool":  # its subjects have no scores to average
            row[1] = percent(None)
        rows.append(row)
    return rows


def describe_averages(run: Run) -> str | None:
    """Give the accuracy with its SD, and pooled. A pool or one subject has only the one figure."""
    accuracy = run.summary.metrics.accuracy
    if accuracy.std is None:
        return None
    pooled = SeedGroup((run,)).score_over("accuracy", "windows")
    return (
        f"Accuracy is {mean_and_sd(accuracy.mean, accuracy.std)}% as mean ± SD over subjects, and "
        f"{percent(pooled.mean)}% with all windows pooled."
    )
