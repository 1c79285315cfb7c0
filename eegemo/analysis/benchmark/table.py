"""A benchmark's results as data: its cells, their scores, and the tests between its rows.

`table.csv` has `TABLE_COLUMNS`, with scores from 0 to 1. In it, `original_…` is eegemo's score as
the source averages it, `leak_free_…` is the held-out score beside a leaky cell, and `one_answer` is
the score of always giving one answer. `pairs.csv` has `PAIR_COLUMNS`. `further.csv` has
`FURTHER_COLUMNS`, for published figures of other metrics than the table's.
"""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, Literal

import numpy as np
import pandas as pd

from eegemo.analysis.benchmark.suite import Figure, Suite
from eegemo.analysis.comparison import holm
from eegemo.analysis.seeds import Score, SeedGroup
from eegemo.core.errors import UserError, warn

# `quoted` is a method that eegemo lacks. `refused` is a job that the user's keys or data stopped.
Status = Literal["finished", "failed", "refused", "quoted"]

# This stands among a cell's flags, since a score that is too low misleads as one too high does.
NOT_FITTED = "not_fitted"

# Programs read the first eight of these by their position too, so a new one goes at the end.
TABLE_COLUMNS = [
    *("method", "task", "mean", "sd", "ci95_low", "ci95_high", "published", "flags"),
    *("metric", "status", "n_subjects", "n_seeds", "seed_sd"),
    *("published_sd", "source", "original_average", "original_mean", "original_sd"),
    *("leak_free_mean", "leak_free_sd", "leak_free_ci95_low", "leak_free_ci95_high"),
    *("leak_free_flags", "one_answer", "reason", "folder"),
]
FURTHER_COLUMNS = ["method", "task", "metric", "mean", "original_mean", "published", "flags"]
PAIR_COLUMNS = [
    *("task", "leak_free", "method", "other", "difference", "ci95_low", "ci95_high"),
    *("p_value", "p_holm", "flags", "other_flags", "untested"),
]


@dataclass(frozen=True, eq=False)
class Result:
    """What came of one set of words, with all its seeds.

    Attributes:
        runs: None unless every seed has finished.
        reason: Why it did not finish.
    """

    status: Status
    runs: SeedGroup | None = None
    reason: str = ""

    @property
    def flags(self) -> list[str]:
        """The flags that any of its runs has. A result that did not finish has its status."""
        if self.runs is None:
            return [self.status]
        flags = self.runs.flags.raised_names
        if any(run.summary.underfitting for run in self.runs.runs):
            flags.append(NOT_FITTED)
        return flags


@dataclass(frozen=True, eq=False)
class Cell:
    """One method on one task.

    Attributes:
        leak_free: The same method under the protocol without its leak, if it has one.
        published: The published figures, by metric.
        source: Where they are published.
    """

    method: str
    task: str
    result: Result
    leak_free: Result | None = None
    published: Mapping[str, Figure] = field(default_factory=dict)
    source: str | None = None
    departures: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Benchmark:
    """A suite with the results of its chosen cells.

    Attributes:
        own_methods: The rows that the user added.
        changes: The user's words that changed the suite's own rows.
        command: The command line that repeats it.
    """

    suite: Suite
    cells: Sequence[Cell]
    own_methods: Sequence[str]
    changes: Sequence[str]
    noise: bool
    command: str

    @property
    def methods(self) -> list[str]:
        """The names of the rows, in order."""
        present = {cell.method for cell in self.cells}
        return [name for name in (*self.suite.methods, *self.own_methods) if name in present]

    @property
    def tasks(self) -> list[str]:
        """The names of the columns, in order."""
        present = {cell.task for cell in self.cells}
        return [name for name in self.suite.tasks if name in present]

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        """A row per cell, with `TABLE_COLUMNS`. Scores are fractions, and a missing one is NaN."""
        return pd.DataFrame([self._row(cell) for cell in self.cells], columns=TABLE_COLUMNS)

    @functools.cached_property
    def further(self) -> pd.DataFrame:
        """A row for each published figure of another metric than the table's, beside eegemo's."""
        rows = []
        for cell in self.cells:
            for metric in cell.published:
                if metric != self.suite.metric:
                    rows.append(self._further_row(cell, metric))
        return pd.DataFrame(rows, columns=FURTHER_COLUMNS)

    @functools.cached_property
    def pairs(self) -> pd.DataFrame:
        """The paired tests within each task, and within its leak-free scores.

        Each own row is tested against every other row. With no own row, all pairs are tested.
        `p_holm` is corrected for the tests of one task.
        """
        rows = []
        for task in self.tasks:
            cells = [cell for cell in self.cells if cell.task == task]
            results = {cell.method: cell.result for cell in cells}
            leak_free = {cell.method: cell.leak_free for cell in cells if cell.leak_free}
            rows += [{"task": task, "leak_free": False} | row for row in self._tests(results)]
            rows += [{"task": task, "leak_free": True} | row for row in self._tests(leak_free)]
        return pd.DataFrame(rows, columns=PAIR_COLUMNS)

    def _row(self, cell: Cell) -> dict[str, Any]:
        """Return a cell's values. What it lacks is left out."""
        metric = self.suite.metric
        result = cell.result
        row: dict[str, Any] = {
            "method": cell.method,
            "task": cell.task,
            "flags": " ".join(result.flags),
            "metric": metric,
            "status": result.status,
            "reason": result.reason,
        }
        if figure := cell.published.get(metric):
            row |= {"published": figure.mean, "published_sd": figure.sd, "source": cell.source}
        if result.runs:
            runs = result.runs.runs
            score = result.runs.score(metric)
            row |= _score_columns(score)
            row["n_subjects"] = len(runs[0].summary.tested_subjects)
            row["one_answer"] = _score_of_one_answer(result.runs, metric)
            row["n_seeds"] = len(runs)
            row["seed_sd"] = score.seed_sd
            row["folder"] = " | ".join(run.folder.name for run in runs)
            if original := self._as_originally_averaged(cell, metric):
                row["original_average"] = self.suite.tasks[cell.task].average
                row |= {"original_mean": original.mean, "original_sd": original.sd}
        if cell.leak_free:
            row["leak_free_flags"] = " ".join(cell.leak_free.flags)
            if cell.leak_free.runs:
                row |= _score_columns(cell.leak_free.runs.score(metric), "leak_free_")
        return {name: value for name, value in row.items() if value is not None}

    def _further_row(self, cell: Cell, metric: str) -> dict[str, Any]:
        """Return one further published figure, with the cell's score in that metric."""
        row: dict[str, Any] = {
            "method": cell.method,
            "task": cell.task,
            "metric": metric,
            "published": cell.published[metric].mean,
            "flags": " ".join(cell.result.flags),
        }
        if cell.result.runs is None:
            return row
        try:
            row["mean"] = cell.result.runs.score(metric).mean
            if original := self._as_originally_averaged(cell, metric):
                row["original_mean"] = original.mean
        except UserError as error:  # a class that the data lack must not cost the whole table
            warn(f"{cell.method} on {cell.task} has no {metric}. {error}")
        return row

    def _as_originally_averaged(self, cell: Cell, metric: str) -> Score | None:
        """Return the score as the task's source averages it, or None if that is eegemo's way."""
        average = self.suite.tasks[cell.task].average
        if average == "subjects" or cell.result.runs is None:
            return None
        return cell.result.runs.score_over(metric, average)

    def _tests(self, results: Mapping[str, Result]) -> list[dict[str, Any]]:
        """Test the pairs among one task's results, and correct for their number."""
        finished = [method for method, result in results.items() if result.runs]
        rows: list[dict[str, Any]] = []
        for method, other in self._pairs_among(finished):
            test = _paired_test(results[method], results[other], self.suite.metric)
            rows.append({"method": method, "other": other} | test)
        tested = [row for row in rows if "p_value" in row]
        for row, corrected in zip(tested, holm([row["p_value"] for row in tested]), strict=True):
            row["p_holm"] = corrected
        return rows

    def _pairs_among(self, methods: Sequence[str]) -> Iterator[tuple[str, str]]:
        """Yield the pairs to test. An own row comes first in its pair."""
        for first, second in itertools.combinations(methods, 2):
            if not self.own_methods or first in self.own_methods:
                yield first, second
            elif second in self.own_methods:
                yield second, first


def _score_of_one_answer(runs: SeedGroup, metric: str) -> float | None:
    """Return the best score of always giving one answer. A run records none for macro F1."""
    if metric == "macro_f1":
        return None
    summaries = [run.summary for run in runs.runs]
    if metric == "accuracy":
        return fmean(summary.majority_accuracy for summary in summaries)
    return fmean(summary.chance for summary in summaries)


def _score_columns(score: Score, prefix: str = "") -> dict[str, float | None]:
    """Return a score under the names of its columns."""
    low, high = score.ci95 or (None, None)
    values = {"mean": score.mean, "sd": score.sd, "ci95_low": low, "ci95_high": high}
    return {prefix + name: value for name, value in values.items()}


def _paired_test(result: Result, other: Result, metric: str) -> dict[str, Any]:
    """Return the columns of one pair. `untested` says why a pair has no p-value."""
    assert result.runs is not None
    assert other.runs is not None
    row: dict[str, Any] = {"flags": " ".join(result.flags), "other_flags": " ".join(other.flags)}
    if not result.runs.has_same_tests(other.runs):
        return row | {"untested": "different test sets"}
    difference = result.runs.difference(other.runs, metric)
    row["difference"] = difference.mean
    if difference.ci95 is None:
        return row | {"untested": "too few subjects or stimuli"}
    low, high = np.clip(difference.ci95, -1, 1)
    return row | {"ci95_low": low, "ci95_high": high, "p_value": difference.p_value()}
