"""Comparing runs: ranked and tested within a protocol, and never across protocols.

A run's *protocol* is what it was tested on and how: its data, labels, subjects, split,
calibration, smoothing and flags. `compare` merges jobs into whole runs, groups the runs by
protocol, and tests each against chance and against the others of its group.

A *job* is a run of only some folds or subjects; see `merging`. In this file, a run's *label* is its
name in the comparison, such as "de + svm".
"""

import itertools
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from eegemo.analysis.merging import folders_of, merge_runs
from eegemo.analysis.run_labels import distinguishing_labels
from eegemo.core.text import natural_key
from eegemo.datasets.base import dataset_label
from eegemo.evaluation.intervals import Estimate, Sample, Sampling
from eegemo.evaluation.metrics import hits_of
from eegemo.evaluation.run import Run
from eegemo.experiment.keys import essential, flatten
from eegemo.splits.grouping import TRIAL_KEY

_PAIR_COLUMNS = ["run", "other", "difference", "ci95_low", "ci95_high", "effect_size", "p_value"]
# Given the same subjects and labels, these keys do not change what is tested.
_IGNORED_DATASET_KEYS = ("subjects", "exclude", "title")
_IGNORED_SPLIT_KEYS = (
    "validate_every_class",
    "allow_untrained_classes",
    "allow_fewer",
    "by_design",
)
# A title names up to so many subjects. More would not fit its line, and are only counted.
_MAX_SUBJECTS_IN_TITLE = 6
# A smaller standard deviation is zero but for rounding, and would give a huge effect size.
_MIN_SPREAD = 1e-12


@dataclass(frozen=True, eq=False)
class ProtocolGroup:
    """Runs with the same protocol, best first.

    Attributes:
        runs: By a label that says how each differs from the others.
        scores: A row per run, with the columns of `_score_row`. `p_chance` is Holm-corrected over
            the runs.
        pairs: A row per pair of runs, with `_PAIR_COLUMNS` and `p_holm`, which is `p_value`
            Holm-corrected over the pairs.
    """

    title: str
    runs: dict[str, Run]
    scores: pd.DataFrame
    pairs: pd.DataFrame

    @property
    def best(self) -> Run:
        """The run with the highest score. All runs of the group have its flags and smoothing."""
        return next(iter(self.runs.values()))


def compare(runs: Sequence[Run]) -> list[ProtocolGroup]:
    """Return a ranked and tested group for each protocol, in order of first appearance."""
    by_protocol: dict[str, list[Run]] = {}
    for run in merge_runs(runs):
        by_protocol.setdefault(_protocol_key(run), []).append(run)
    groups = list(by_protocol.values())
    titles = _titles([members[0] for members in groups])
    return [_ranked_group(members, title) for members, title in zip(groups, titles, strict=True)]


def all_scores(groups: Sequence[ProtocolGroup]) -> pd.DataFrame:
    """Return one table with a row for every run of every group."""
    return pd.concat([group.scores for group in groups], ignore_index=True)


def subject_scores(run: Run) -> pd.Series:
    """Return the balanced accuracy of each subject who counts in the run's mean."""
    rows = sorted(run.summary.scored_subjects, key=lambda row: natural_key(row.subject))
    return pd.Series({row.subject: row.balanced_accuracy for row in rows}, dtype=float)


def estimate_score(run: Run) -> Estimate:
    """Estimate a run's balanced accuracy, with the error that a test against chance needs."""
    # The sampling says how the run was tested, such as whether its folds shared training data.
    sampling = Sampling.of_run(run.summary, run.config)
    sample = Sample(run.predictions, sampling)
    # `Sample.mean` averages within each class first, so the mean of the hits is balanced.
    return sample.mean(hits_of(run.predictions))


def paired_difference(run: Run, other: Run) -> Estimate:
    """Estimate a run's balanced accuracy less another's, on the subjects and trials of both.

    The result is the mean difference over the subjects whom both runs scored. With fewer than two
    such subjects, as where the runs are scored as pools, it is averaged from the shared trials.
    If the runs share no trial either, nothing can be paired, and the difference has no interval.
    """
    sampling = _sampling_of_pair(run, other)
    subject_differences = (subject_scores(run) - subject_scores(other)).dropna()
    # The windows of the trials that both runs tested, each with its trial's `difference`.
    windows = run.predictions.merge(_trial_differences(run, other), on=TRIAL_KEY)

    if len(subject_differences) >= 2:
        if windows.empty:  # other seeds held out other trials, so only the subjects are paired
            by_window = run.predictions["subject"].map(subject_differences)
            windows = run.predictions.assign(difference=by_window)
        return _mean_over_subjects(subject_differences, windows, sampling)
    if not windows.empty:
        return Sample(windows, sampling).mean(windows["difference"].to_numpy())
    score = run.summary.metrics.balanced_accuracy.mean
    other_score = other.summary.metrics.balanced_accuracy.mean
    return Estimate(score - other_score)


def _sampling_of_pair(run: Run, other: Run) -> Sampling:
    """Return how two runs of one protocol were tested, which decides the standard error."""
    samplings = [Sampling.of_run(member.summary, member.config) for member in (run, other)]
    # An older run may not know its stimuli, so the run that knows more of them describes both.
    return max(samplings, key=lambda candidate: len(candidate.stimuli))


def _mean_over_subjects(
    subject_differences: pd.Series, windows: pd.DataFrame, sampling: Sampling
) -> Estimate:
    """Return the mean of the subjects' differences, with its standard error.

    The windows do not change the mean. They show how the difference varies between trials and
    stimuli, which may widen the error.
    """
    # A subject whom either run did not score has no difference, and is left out.
    windows = windows[windows["subject"].isin(subject_differences.index)]
    # Both runs scored these subjects, so each counts, however few of their windows are shared.
    every_subject = np.ones(windows["subject"].nunique(), bool)
    sample = Sample(windows, sampling, scorable=every_subject)
    return sample.estimate(
        scores=subject_differences.to_numpy(),
        values=windows["difference"].to_numpy(),
        weights=sample.weights(),
    )


def _trial_differences(run: Run, other: Run) -> pd.DataFrame:
    """Return the `difference` in the share of right answers, for each trial that both tested.

    Trials are paired, and not windows, since the runs' windows may differ in length.
    """
    differences = _trial_hit_rates(run) - _trial_hit_rates(other)
    return differences.rename("difference").dropna().reset_index()


def _trial_hit_rates(run: Run) -> pd.Series:
    """Return each trial's share of right answers, indexed by subject, session and trial."""
    windows = run.predictions.assign(hit=hits_of(run.predictions))
    return windows.groupby(TRIAL_KEY)["hit"].mean()


def holm(p_values: Sequence[float]) -> np.ndarray:
    """Return the p-values with Holm's correction for having made all these tests."""
    p = np.asarray(p_values, dtype=float)
    order = np.argsort(p)
    tests_remaining = np.arange(len(p), 0, -1)
    adjusted = np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * tests_remaining)
    return np.minimum(adjusted, 1)


def _protocol_key(run: Run) -> str:
    """Return a text that is equal for two runs exactly if they have the same protocol."""
    config = run.config
    protocol = {
        "dataset": _without(config["dataset"], _IGNORED_DATASET_KEYS),
        "split": _without(config["split"], _IGNORED_SPLIT_KEYS),
        "calibration": config["calibration"] if config["normalize"] == "calibration" else None,
        "subjects": sorted(run.summary.tested_subjects),
        "labels": run.summary.label_digests,
        "flags_and_smoothing": run.marks,
    }
    # A key that is null means the same as one that is absent.
    set_keys = {key: value for key, value in flatten(protocol).items() if value is not None}
    return json.dumps(set_keys, sort_keys=True)


def _without(values: dict[str, Any], ignored: Sequence[str]) -> dict[str, Any]:
    """Return a copy of the dictionary without the `ignored` keys."""
    return {key: value for key, value in values.items() if key not in ignored}


def _titles(runs: Sequence[Run]) -> list[str]:
    """Return a distinct title for each group, given one run of each."""
    datasets = []
    for run in runs:
        keys = _without(run.config["dataset"], _IGNORED_DATASET_KEYS)
        datasets.append(flatten(keys | {"name": dataset_label(keys)}, prefix="dataset."))
    dataset_labels = distinguishing_labels(datasets, ["dataset.name"])
    titles = [
        f"{label}, {_subjects_in_title(run)}: {run.summary.protocol}"
        for run, label in zip(runs, dataset_labels, strict=True)
    ]
    return [
        title if titles.count(title) == 1 else f"{title} (set {number})"
        for number, title in enumerate(titles, 1)
    ]


def _subjects_in_title(run: Run) -> str:
    """Return "subjects 1, 2, 3", or only a count if there are too many to name."""
    subjects = sorted(run.summary.tested_subjects, key=natural_key)
    if len(subjects) > _MAX_SUBJECTS_IN_TITLE:
        return f"{len(subjects)} subjects"
    return f"subjects {', '.join(subjects)}"


def _ranked_group(runs: list[Run], title: str) -> ProtocolGroup:
    """Rank, label and test the runs of one protocol."""
    runs = sorted(runs, key=lambda run: -run.summary.metrics.balanced_accuracy.mean)
    # The runs tested the same subjects, so `dataset.subjects` must not show in their labels.
    configs = [essential(run.config) | {"dataset.subjects": None} for run in runs]
    labels = distinguishing_labels(configs, ["feature.name", "model.name"])
    by_label = {}
    for label, run in zip(labels, runs, strict=True):
        distinct_label = label if labels.count(label) == 1 else f"{label} [{run.folder}]"
        by_label[distinct_label] = run

    scores = pd.DataFrame([_score_row(title, label, run) for label, run in by_label.items()])
    was_tested = scores["p_chance"].notna()
    scores.loc[was_tested, "p_chance"] = holm(scores.loc[was_tested, "p_chance"])
    return ProtocolGroup(title, by_label, scores, _pair_tests(by_label))


def _score_row(title: str, label: str, run: Run) -> dict[str, Any]:
    """Return a run's row in the table of `compare_runs`, with `p_chance` not yet corrected."""
    results = run.summary
    metrics = results.metrics
    low, high = metrics.balanced_accuracy.ci95 or (np.nan, np.nan)
    return {
        "protocol": title,
        "run": label,
        "dataset": results.dataset,
        "feature": results.feature,
        "model": results.model,
        **results.flags.to_dict(),
        "n_subjects": len(results.per_subject),
        "balanced_accuracy": metrics.balanced_accuracy.mean,
        "ci95_low": low,
        "ci95_high": high,
        "accuracy": metrics.accuracy.mean,
        "macro_f1": metrics.macro_f1.mean,
        "trial_balanced_accuracy": results.trial_metrics.balanced_accuracy.mean,
        "majority_accuracy": results.majority_accuracy,
        "chance": results.chance,
        "p_chance": estimate_score(run).p_value(against=results.chance),
        "training_seconds": results.timings.training_seconds,
        "folder": " | ".join(folders_of(run)),
        "smoothing_seconds": results.smoothing_seconds,
        "roc_auc": metrics.roc_auc.mean,
        "kappa": metrics.kappa.mean,
    }


def _pair_tests(runs: dict[str, Run]) -> pd.DataFrame:
    """Test each pair of runs whose difference has an interval."""
    rows = []
    for first, second in itertools.combinations(runs, 2):
        difference = paired_difference(runs[first], runs[second])
        if difference.ci95 is None:
            continue
        low, high = np.clip(difference.ci95, -1, 1)
        effect_size = _effect_size(difference)
        rows.append((first, second, difference.mean, low, high, effect_size, difference.p_value()))
    pairs = pd.DataFrame(rows, columns=_PAIR_COLUMNS)
    return pairs.assign(p_holm=holm(pairs["p_value"]))


def _effect_size(difference: Estimate) -> float:
    """Return Cohen's d_z, or NaN if the difference has no spread over subjects."""
    if difference.std is not None and difference.std > _MIN_SPREAD:
        return difference.mean / difference.std
    return np.nan
