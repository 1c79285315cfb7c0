"""The tasks on real recordings that the recipes are compared on, and statistics over subjects."""

import argparse

import numpy as np
import pandas as pd
from scipy import stats

from eegemo.evaluation.intervals import SHARED_TRAINING

EEGMAT = "EEGMAT, rest or arithmetic"
TWO_TASKS = "SAM 40, relaxing or arithmetic"
FOUR_TASKS = "SAM 40, all four tasks"
STATE = "SAM 40, relaxed or stressed"
STRESS = "SAM 40, stress rated above 5"


def folder_parser(description: str) -> argparse.ArgumentParser:
    """A command line that takes the two data sets' folders."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("eegmat", help="the folder of EEGMAT")
    parser.add_argument("sam40", help="the folder of SAM 40")
    return parser


def tasks_in(folders: argparse.Namespace) -> dict[str, list[str]]:
    """The KEY=VALUE words of each task."""
    sam40 = ["dataset=sam40", f"dataset.root={folders.sam40}"]
    return {
        EEGMAT: ["dataset=eegmat", f"dataset.root={folders.eegmat}"],
        TWO_TASKS: [*sam40, "dataset.target=task", "dataset.tasks=[relax,arithmetic]"],
        FOUR_TASKS: [*sam40, "dataset.target=task"],
        STATE: [*sam40, "dataset.target=state"],
        STRESS: [*sam40, "dataset.target=stress"],
    }


def per_subject(windows: pd.DataFrame) -> pd.Series:
    """Balanced accuracy in percent, of each `subject` with more than one `label`."""
    hits = windows.assign(hit=windows["predicted"] == windows["label"])
    recalls = hits.groupby(["subject", "label"])["hit"].mean().groupby("subject")
    return 100 * recalls.mean()[recalls.size() > 1]


def with_interval(*samples: pd.Series, sign: str = "") -> str:
    """The mean of the samples' means, with its widened 95% interval. Each has a value a subject."""
    mean = np.mean([sample.mean() for sample in samples])
    error = SHARED_TRAINING * np.sqrt(sum(sample.sem() ** 2 for sample in samples)) / len(samples)
    margin = error * stats.t.ppf(0.975, sum(len(sample) - 1 for sample in samples))
    text = f"{mean:{sign}.1f} ({mean - margin:{sign}.1f} to {mean + margin:{sign}.1f})"
    return text.replace("-", "−")


def markdown(header: list[str], rows: list[list[str]]) -> str:
    """A table whose first column is text, and whose others are figures."""
    head, *body = (f"| {' | '.join(cells)} |" for cells in [header, *rows])
    return "\n".join([head, "|---|" + "--:|" * (len(header) - 1), *body])
