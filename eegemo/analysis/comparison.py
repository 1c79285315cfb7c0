"""Comparing runs: ranked within a protocol, and never across protocols.

A run's *protocol* is what it was tested on and how: its data, labels, subjects, split,
calibration, smoothing and flags. `compare` merges jobs into whole runs, makes one *row* of the runs
that differ only in `seed`, and groups the rows by protocol. It tests each row against chance,
against the others of its group, and against rows of other groups that had the same test trials.

A *job* is a run of only some folds or subjects; see `merging`. In this file, a row's *label* is its
name in the comparison, such as "de + svm".

In the table of pairs, those across protocols are the rows whose `other_protocol` differs from
`protocol`. `effect_size` is Cohen's d_z.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from eegemo.analysis.merging import folders_of, gather, group_seeds, merge_runs
from eegemo.analysis.run_keys import SUBJECT_KEYS, differing_keys, have_same_data
from eegemo.analysis.run_labels import distinguishing_labels
from eegemo.analysis.seeds import SeedGroup
from eegemo.datasets.base import dataset_label
from eegemo.evaluation.intervals import Estimate
from eegemo.evaluation.metrics import PAPER_METRICS
from eegemo.evaluation.run import Run
from eegemo.experiment.keys import essential, flatten

# Rows are ranked and tested by this metric.
RANKED_METRIC = "balanced_accuracy"

_TEST_COLUMNS = ["run", "other", "difference", "ci95_low", "ci95_high", "effect_size", "p_value"]
_PROTOCOL_COLUMNS = ["protocol", "flags", "split", "other_protocol", "other_flags", "other_split"]
# Given the same subjects and labels, these keys do not change what kind of test a run gets.
_IGNORED_SPLIT_KEYS = (
    "split.validate_every_class",
    "split.allow_untrained_classes",
    "split.allow_fewer",
    "split.by_design",
    "split.seed",
)
# A title names up to so many subjects. More would not fit its line, and are only counted.
_MAX_SUBJECTS_IN_TITLE = 6
# A smaller standard deviation is zero but for rounding, and would give a huge effect size.
_MIN_SPREAD = 1e-12


@dataclass(frozen=True, eq=False)
class ProtocolGroup:
    """Rows with the same protocol, best first.

    Attributes:
        rows: By a label that says how each differs from the others.
        scores: The columns of `_score_row`, for each row. `p_chance` is Holm-corrected over them.
        pairs: The test of each two rows, with the columns of `_pair_table`.
        cross_pairs: The same for its rows against those of other groups, on the same test trials.
            Each such pair is listed once, with the group that has fewer flags.
    """

    title: str
    rows: dict[str, SeedGroup]
    scores: pd.DataFrame
    pairs: pd.DataFrame = field(default_factory=pd.DataFrame)
    cross_pairs: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def best(self) -> SeedGroup:
        """The row with the highest score. All rows of the group have its flags and smoothing."""
        return next(iter(self.rows.values()))

    @property
    def runs(self) -> dict[str, Run]:
        """The run of each row's first seed, which has the row's keys."""
        return {label: row.runs[0] for label, row in self.rows.items()}

    @property
    def has_seeds(self) -> bool:
        """Whether any row is the mean of several seeds."""
        return any(len(row.runs) > 1 for row in self.rows.values())

    @property
    def heading(self) -> str:
        """The title with the flags, for a table that is read away from the page."""
        flags = self.best.flags.raised_names
        return f"{self.title} ({', '.join(flags)})" if flags else self.title


@dataclass(frozen=True)
class _Entry:
    """One side of a pair: a row, and where it stands in the comparison."""

    group: ProtocolGroup
    label: str
    row: SeedGroup


def compare(runs: Sequence[Run]) -> list[ProtocolGroup]:
    """Return a ranked and tested group for each protocol, in order of first appearance."""
    rows = group_seeds(merge_runs(runs))
    labels = _labels(rows)
    protocols = gather(rows, _have_same_protocol)
    titles = _titles([members[0] for members in protocols])
    groups = []
    for members, title in zip(protocols, titles, strict=True):
        groups.append(_ranked_group({labels[row]: row for row in members}, title))
    return [_with_pairs(group, groups) for group in groups]


def all_scores(groups: Sequence[ProtocolGroup]) -> pd.DataFrame:
    """Return one table with every row of every group."""
    return pd.concat([group.scores for group in groups], ignore_index=True)


def holm(p_values: Sequence[float]) -> np.ndarray:
    """Return the p-values with Holm's correction for having made all these tests."""
    p = np.asarray(p_values, dtype=float)
    order = np.argsort(p)
    tests_remaining = np.arange(len(p), 0, -1)
    adjusted = np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * tests_remaining)
    return np.minimum(adjusted, 1)


def _have_same_protocol(row: SeedGroup, other: SeedGroup) -> bool:
    """Whether the rows may be ranked against each other."""
    same_flags = row.flags.raised_names == other.flags.raised_names
    return same_flags and _have_same_protocol_but_for_flags(row, other)


def _have_same_protocol_but_for_flags(row: SeedGroup, other: SeedGroup) -> bool:
    """Whether the rows have the same data, labels, subjects, split, calibration and smoothing."""
    run = row.runs[0]
    other_run = other.runs[0]
    return (
        row.tested_subjects == other.tested_subjects
        and run.summary.label_digests == other_run.summary.label_digests
        and run.summary.smoothing_seconds == other_run.summary.smoothing_seconds
        and _calibration(run) == _calibration(other_run)
        and have_same_data(run, other_run)
        and differing_keys(run, other_run, "split").issubset(_IGNORED_SPLIT_KEYS)
    )


def _calibration(run: Run) -> dict[str, Any] | None:
    """Return the `calibration.*` keys, if the run used them."""
    return run.config["calibration"] if run.config["normalize"] == "calibration" else None


def _labels(rows: Sequence[SeedGroup]) -> dict[SeedGroup, str]:
    """Label each row by how it differs from those with its protocol, whatever their flags.

    So a label names the key behind a flag, such as `normalize`, which no title does.
    """
    by_row = {}
    for members in gather(rows, _have_same_protocol_but_for_flags):
        configs = [_keys_for_label(row) for row in members]
        labels = distinguishing_labels(configs, ["feature.name", "model.name"])
        for row, label in zip(members, labels, strict=True):
            is_distinct = labels.count(label) == 1
            by_row[row] = label if is_distinct else f"{label} [{row.runs[0].folder}]"
    return by_row


def _keys_for_label(row: SeedGroup) -> dict[str, Any]:
    """Return the keys by which a row may be told from others that tested the same subjects."""
    keys = essential(row.runs[0].config) | {"dataset.subjects": None}
    if len(row.runs) > 1:
        del keys["seed"]
    return keys


def _titles(rows: Sequence[SeedGroup]) -> list[str]:
    """Return a distinct title for each group, given one row of each."""
    datasets = [_dataset_keys_for_title(row.runs[0]) for row in rows]
    dataset_labels = distinguishing_labels(datasets, ["dataset.name"])
    titles = [
        f"{label}, {_subjects_in_title(row)}: {row.runs[0].summary.protocol}"
        for row, label in zip(rows, dataset_labels, strict=True)
    ]
    return [
        title if titles.count(title) == 1 else f"{title} (set {number})"
        for number, title in enumerate(titles, 1)
    ]


def _dataset_keys_for_title(run: Run) -> dict[str, Any]:
    """Return the keys by which one group's data may be told from another's."""
    dataset = run.config["dataset"]
    keys = flatten(dataset | {"name": dataset_label(dataset)}, prefix="dataset.")
    ignored = (*SUBJECT_KEYS, "dataset.title")
    return {key: value for key, value in keys.items() if key not in ignored}


def _subjects_in_title(row: SeedGroup) -> str:
    """Return "subjects 1, 2, 3", or only a count if there are too many to name."""
    subjects = row.tested_subjects
    if len(subjects) > _MAX_SUBJECTS_IN_TITLE:
        return f"{len(subjects)} subjects"
    return f"subjects {', '.join(subjects)}"


def _ranked_group(rows: dict[str, SeedGroup], title: str) -> ProtocolGroup:
    """Rank the labelled rows of one protocol, and test them against chance."""
    best_first = sorted(rows, key=lambda label: -rows[label].score(RANKED_METRIC).mean)
    rows = {label: rows[label] for label in best_first}
    scores = pd.DataFrame([_score_row(title, label, row) for label, row in rows.items()])
    was_tested = scores["p_chance"].notna()
    scores.loc[was_tested, "p_chance"] = holm(scores.loc[was_tested, "p_chance"])
    return ProtocolGroup(title, rows, scores)


def _score_row(title: str, label: str, row: SeedGroup) -> dict[str, Any]:
    """Return a row's line in the table of `compare_runs`, with `p_chance` not yet corrected.

    Each score, and the time, is the mean over the seeds.
    """
    seeds = [run.summary for run in row.runs]
    first = seeds[0]
    scores = {metric: row.score(metric) for metric in PAPER_METRICS}
    low, high = scores[RANKED_METRIC].ci95 or (np.nan, np.nan)
    chance = _mean(results.chance for results in seeds)
    trial_scores = [results.trial_metrics.balanced_accuracy.mean for results in seeds]
    flags = row.flags.to_dict()
    is_adaptive = flags.pop("adaptive")  # It goes last, so that released columns keep their place.
    line = {
        "protocol": title,
        "run": label,
        "dataset": first.dataset,
        "feature": first.feature,
        "model": first.model,
        **flags,
        "n_subjects": len(row.tested_subjects),
        "balanced_accuracy": scores["balanced_accuracy"].mean,
        "ci95_low": low,
        "ci95_high": high,
        "accuracy": scores["accuracy"].mean,
        "macro_f1": scores["macro_f1"].mean,
        "trial_balanced_accuracy": _mean(trial_scores),
        "majority_accuracy": _mean(results.majority_accuracy for results in seeds),
        "chance": chance,
        "p_chance": row.estimate(RANKED_METRIC).p_value(against=chance),
        "training_seconds": _mean(results.timings.training_seconds for results in seeds),
        "folder": " | ".join(folder for run in row.runs for folder in folders_of(run)),
        "smoothing_seconds": first.smoothing_seconds,
        "roc_auc": _mean(results.metrics.roc_auc.mean for results in seeds),
        "kappa": _mean(results.metrics.kappa.mean for results in seeds),
        "n_seeds": len(seeds),
    }
    for metric, score in scores.items():
        line[f"{metric}_sd"] = _or_nan(score.sd)
    for metric, score in scores.items():
        line[f"{metric}_seed_sd"] = _or_nan(score.seed_sd)
    for metric in PAPER_METRICS:
        line[f"pooled_{metric}"] = row.score_over(metric, "windows").mean
    line["adaptive"] = is_adaptive
    return line


def _or_nan(value: float | None) -> float:
    """Return the value as a column of numbers holds it."""
    return np.nan if value is None else value


def _mean(values: Iterable[float | None]) -> float:
    """Return the mean over the seeds, or NaN if any of them lacks the value."""
    return float(np.mean([_or_nan(value) for value in values]))


def _with_pairs(group: ProtocolGroup, groups: Sequence[ProtocolGroup]) -> ProtocolGroup:
    """Test the group's rows against each other, and against others on the same test trials."""
    entries = _entries(group)
    # The less flagged run stands first in a pair, so that a flag is never read as a gain.
    by_flags = sorted(groups, key=lambda member: len(member.best.marks))
    cross_pairs = []
    for later_group in by_flags[by_flags.index(group) + 1 :]:
        for entry, other in itertools.product(entries, _entries(later_group)):
            if entry.row.has_same_tests(other.row):
                cross_pairs.append((entry, other))
    return replace(
        group,
        pairs=_pair_table(itertools.combinations(entries, 2)),
        cross_pairs=_pair_table(cross_pairs),
    )


def _entries(group: ProtocolGroup) -> list[_Entry]:
    """Return the group's rows, best first."""
    return [_Entry(group, label, row) for label, row in group.rows.items()]


def _pair_table(pairs: Iterable[tuple[_Entry, _Entry]]) -> pd.DataFrame:
    """Test each pair whose difference has an interval.

    The table has `_TEST_COLUMNS`, then `p_holm`, which is `p_value` Holm-corrected over these
    pairs, and then `_PROTOCOL_COLUMNS`. Of those, a `split` is the run's own words for its
    split, calibration and smoothing.
    """
    lines = []
    for first, second in pairs:
        difference = first.row.difference(second.row, RANKED_METRIC)
        if difference.ci95 is None:
            continue
        low, high = np.clip(difference.ci95, -1, 1)
        lines.append(
            {
                "run": first.label,
                "other": second.label,
                "difference": difference.mean,
                "ci95_low": low,
                "ci95_high": high,
                "effect_size": _effect_size(difference),
                "p_value": difference.p_value(),
                "protocol": first.group.heading,
                "flags": ", ".join(first.row.flags.raised_names),
                "split": first.row.runs[0].summary.protocol,
                "other_protocol": second.group.heading,
                "other_flags": ", ".join(second.row.flags.raised_names),
                "other_split": second.row.runs[0].summary.protocol,
            }
        )
    table = pd.DataFrame(lines, columns=_TEST_COLUMNS + _PROTOCOL_COLUMNS)
    table.insert(len(_TEST_COLUMNS), "p_holm", holm(table["p_value"]))
    return table


def _effect_size(difference: Estimate) -> float:
    """Return Cohen's d_z, or NaN if the difference has no spread over subjects."""
    if difference.std is not None and difference.std > _MIN_SPREAD:
        return difference.mean / difference.std
    return np.nan
