"""Scoring a table of predictions, per window and per trial.

`score_predictions` gathers the metrics of `metrics.py`, the intervals of `intervals.py` and the
scores that a model could get without the EEG. A *unit* is what gets a separate score: a subject,
or the *pool* of all windows where subjects cannot be scored one by one.

A table of predictions has the columns `subject`, `session`, `trial`, `start`, `fold`, `label` (the
true class's name), `predicted`, and `p_<class>` for each class.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eegemo.core.text import natural_key
from eegemo.evaluation.intervals import Estimate, Sample, Sampling
from eegemo.evaluation.metrics import (
    METRICS,
    PAPER_METRICS,
    class_indices,
    hits_of,
    metrics_of,
    random_balanced_accuracy,
    roc_areas,
    scorable_subjects,
    scored_units,
    window_confusions,
)
from eegemo.evaluation.shared_training import SubjectLosses
from eegemo.evaluation.summary import Metrics, PooledMetrics, Results, Scores, SubjectScores
from eegemo.splits.grouping import TRIAL_KEY

# Chance is a sum of many small shares. Rounding it to so many digits makes a half exactly 0.5.
_CHANCE_DIGITS = 12


class _Scored(NamedTuple):
    """The metrics of a table of windows or of trials, and each metric's value for every subject."""

    metrics: Metrics
    by_subject: dict[str, np.ndarray]


class _Guessing(NamedTuple):
    """What a model gets without the EEG, by giving each group of windows its best fixed answer."""

    majority_accuracy: float
    majority_by_subject: np.ndarray
    chance: float


def score_predictions(
    predictions: pd.DataFrame,
    classes: Sequence[str],
    pooled: bool,
    seen: Sequence[str] = (),
    sampling: Sampling | None = None,
) -> Scores:
    """Return everything in `results.json` that follows from `predictions.csv`.

    Args:
        predictions: A row per test window.
        classes: The names of its `p_<class>` columns.
        pooled: Whether one model answered for everyone.
        seen: The columns whose test values the models also met in training, such as `subject`.
            A model can learn the commonest class of each, so chance allows for that.
        sampling: Without it, the intervals know of no stimuli.
    """
    sampling = sampling or Sampling(pooled)
    counts, subjects = window_confusions(predictions, classes)
    scorable = scorable_subjects(counts)
    class_sizes = counts.sum(axis=2)
    group_columns = _columns_known_without_eeg(pooled, seen, is_pool=not scorable.any())
    guessing = _guessing(predictions, classes, group_columns, class_sizes, scorable)

    sample = Sample(predictions, sampling, scorable)
    window_scores = _score_rows(predictions, classes, sample)
    trials = _trial_predictions(predictions, classes)
    trial_scores = _score_rows(trials, classes, Sample(trials, sampling, scorable))

    n_trials = np.bincount(trials["subject"].factorize()[0])
    per_subject = []
    for index, subject in enumerate(subjects):
        row = {
            "subject": subject,
            "scored": bool(scorable[index]),
            "n_windows": int(counts[index].sum()),
            "n_trials": int(n_trials[index]),
            "majority_accuracy": float(guessing.majority_by_subject[index]),
        }
        for name in METRICS:
            row[name] = _none_if_nan(window_scores.by_subject[name][index])
            row[f"trial_{name}"] = _none_if_nan(trial_scores.by_subject[name][index])
        per_subject.append(SubjectScores.from_dict(row))
    per_subject.sort(key=lambda row: natural_key(row.subject))

    return Scores(
        majority_accuracy=guessing.majority_accuracy,
        chance=guessing.chance,
        metrics=window_scores.metrics,
        trial_metrics=trial_scores.metrics,
        pooled_metrics=_pooled_metrics(counts),
        scored_over="pool" if sample.is_pool else "people",
        interval_method=sample.describe() if window_scores.metrics.accuracy.ci95 else None,
        per_subject=per_subject,
        never_predicted=never_predicted(predictions, classes),
    )


def score_stored(results: Results, config: Mapping[str, Any], predictions: pd.DataFrame) -> Scores:
    """Score a finished run's predictions again. The scores in `results` are not read."""
    split = config["split"]
    seen = seen_in_training(split, results.shared_by_both_sides)
    losses = SubjectLosses.of(results.lost_hits, predictions)
    sampling = Sampling.of_run(results, config).with_losses(losses)
    return score_predictions(predictions, results.classes, split["pooled"], seen, sampling)


def seen_in_training(split: Mapping[str, Any], shared: Sequence[str]) -> list[str]:
    """Return the columns whose test values the models also met in training.

    `split` holds the run's `split.*` keys. `shared` says which of `subject` and `stimulus` occur in
    both the training and the test set. The result is the `seen` of `score_predictions`.
    """
    if "subject" not in shared:
        return []
    if has_model_per_session(split):
        return ["subject", "session"]
    return ["subject"]


def has_model_per_session(split: Mapping[str, Any]) -> bool:
    """Whether, under these `split.*` keys, no model trains on more than one session."""
    return split["name"] == "first_trials" or bool(split.get("by_session"))


def balanced_accuracy_of(counts: np.ndarray) -> float:
    """Return the balanced accuracy that a run would report, given its subjects' confusions."""
    tested = counts[counts.any(axis=(1, 2))]
    units = scored_units(tested, scorable_subjects(tested))
    return float(metrics_of(units)["balanced_accuracy"].mean())


def never_predicted(predictions: pd.DataFrame, classes: Sequence[str]) -> list[str]:
    """Return the classes that were tested and were never an answer."""
    missed = set(predictions["label"].unique()) - set(predictions["predicted"].unique())
    return [name for name in classes if name in missed]


def _pooled_metrics(counts: np.ndarray) -> PooledMetrics:
    """Score all subjects' windows together, also of subjects who do not count in the mean."""
    metrics = metrics_of(counts.sum(axis=0))
    return PooledMetrics.from_dict({name: float(metrics[name]) for name in PAPER_METRICS})


def _none_if_nan(value: float) -> float | None:
    """Return the value as JSON can store it, which has no NaN."""
    return None if np.isnan(value) else float(value)


def _trial_predictions(predictions: pd.DataFrame, classes: Sequence[str]) -> pd.DataFrame:
    """Return a row per trial, answered by the highest mean probability over its test windows."""
    columns = [f"p_{name}" for name in classes]
    grouped = predictions.groupby([*TRIAL_KEY, "label"], sort=False)
    trials = grouped[columns].mean()
    answers = np.array(classes, dtype=object)[trials.to_numpy().argmax(axis=1)]
    if "fold" in predictions:
        trials["fold"] = grouped["fold"].first()
    return trials.reset_index().assign(predicted=answers)


def _score_rows(predictions: pd.DataFrame, classes: Sequence[str], sample: Sample) -> _Scored:
    """Compute every metric, with its interval, for a table of windows or of trials."""
    counts, _ = window_confusions(predictions, classes)
    truth = class_indices(predictions["label"], classes)
    probabilities = predictions[[f"p_{name}" for name in classes]].to_numpy(float)
    subject_areas, roc_influence = roc_areas(truth, probabilities, sample.subjects)
    by_subject = metrics_of(counts) | {"roc_auc": subject_areas}

    unit_counts = scored_units(counts, sample.scorable)
    by_unit = metrics_of(unit_counts)
    if sample.is_pool:
        by_unit["roc_auc"], roc_influence = roc_areas(truth, probabilities, sample.units)
    else:
        by_unit["roc_auc"] = subject_areas[sample.scorable]

    random_accuracy = random_balanced_accuracy(unit_counts)
    # A window's influence on a metric shows how that metric varies between trials and stimuli.
    hits = hits_of(predictions)
    influences = dict.fromkeys(METRICS, hits)
    influences["roc_auc"] = roc_influence
    # Kappa rescales accuracy by the room above a guess, which is a half or more for two classes.
    influences["kappa"] = hits / max(1 - random_accuracy, 0.5)

    estimates = {}
    for name in METRICS:
        weights = sample.weights(balanced=name != "accuracy")
        estimates[name] = sample.estimate(by_unit[name], influences[name], weights)
    return _Scored(_as_metrics(estimates, random_accuracy, sample.trained), by_subject)


def _as_metrics(
    estimates: Mapping[str, Estimate], random_accuracy: float, trained: bool
) -> Metrics:
    """Return the estimates as they are reported."""
    intervals = reported_intervals(estimates, random_accuracy, trained)
    scores: dict[str, dict[str, Any]] = {}
    for name, estimate in estimates.items():
        scores[name] = {"mean": estimate.mean, "std": estimate.std, "ci95": intervals[name]}
    if np.isnan(estimates["roc_auc"].mean):  # a saved model may be tested on a single class
        scores["roc_auc"] = {"mean": None, "std": None, "ci95": None}
    return Metrics.from_dict(scores)


def reported_intervals(
    estimates: Mapping[str, Estimate], random_accuracy: float, trained: bool
) -> dict[str, list[float] | None]:
    """Return each metric's interval, cut to the metric's range and never wholly below chance.

    Args:
        estimates: By metric. Balanced accuracy must be among them.
        trained: False for a saved model, whose interval may lie below chance.
    """
    intervals = {name: estimate.ci95 for name, estimate in estimates.items()}
    if trained:
        intervals = _extended_to_chance(intervals, random_accuracy)
    for name, bounds in intervals.items():
        if bounds:
            lowest_possible = -1.0 if name == "kappa" else 0.0
            intervals[name] = [max(lowest_possible, bounds[0]), min(1.0, bounds[1])]
    return intervals


def _extended_to_chance(
    intervals: Mapping[str, list[float] | None], random_accuracy: float
) -> dict[str, list[float] | None]:
    """Raise the top of each interval that lies wholly below chance.

    Holding a group out tilts training against it, which can push a score far below chance. No
    model is really worse than a guess on new data, so the interval then reaches up to chance.
    Accuracy and macro F1 have no fixed chance level, and are raised as far as balanced accuracy.
    """
    balanced = intervals["balanced_accuracy"]
    if balanced is None:  # a single subject has no interval for any metric
        return dict(intervals)
    shortfall = max(0.0, random_accuracy - balanced[1])
    chance_levels = {"balanced_accuracy": random_accuracy, "roc_auc": 0.5, "kappa": 0.0}
    extended: dict[str, list[float] | None] = {}
    for name, bounds in intervals.items():
        assert bounds is not None
        low, high = bounds
        extended[name] = [low, max(high, chance_levels.get(name, high + shortfall))]
    return extended


def _columns_known_without_eeg(pooled: bool, seen: Sequence[str], is_pool: bool) -> list[str]:
    """Return the columns by which a model could vary its answer without looking at the EEG.

    Where each subject has a separate model, the subject is always such a column. For a pooled
    model, the columns in `seen` count only where the test windows are scored as a pool. Elsewhere
    each subject is scored separately, so one fixed answer for them cannot beat chance.
    """
    if not pooled:
        return list(seen or ["subject"])
    return list(seen) if is_pool else []


def _guessing(
    predictions: pd.DataFrame,
    classes: Sequence[str],
    group_columns: list[str],
    class_sizes: np.ndarray,
    scorable: np.ndarray,
) -> _Guessing:
    """Return the best accuracy and balanced accuracy of one fixed answer for each group.

    Args:
        group_columns: The columns that make the groups. With none, all windows are one group.
        class_sizes: The number of test windows, shaped (subjects, classes).
    """
    truth = class_indices(predictions["label"], classes)
    subjects = predictions["subject"].factorize()[0]
    groups = np.zeros_like(truth)
    if group_columns:
        groups = predictions.groupby(group_columns).ngroup().to_numpy()

    is_commonest = _right_under_best_answers(truth, groups, np.ones(len(truth)))
    n_commonest = np.bincount(subjects, is_commonest, len(class_sizes))
    majority_by_subject = n_commonest / class_sizes.sum(axis=1)

    # A window's worth is what a right answer to it adds to the run's balanced accuracy.
    if scorable.any():
        majority = majority_by_subject[scorable].mean()
        class_worth = scorable / scorable.sum() / (class_sizes > 0).sum(axis=1)
        worth = class_worth[subjects] / class_sizes[subjects, truth]
    else:
        majority = n_commonest.sum() / class_sizes.sum()
        pool_sizes = class_sizes.sum(axis=0)
        worth = 1 / pool_sizes[truth] / (pool_sizes > 0).sum()
    chance = worth[_right_under_best_answers(truth, groups, worth)].sum()
    return _Guessing(float(majority), majority_by_subject, round(float(chance), _CHANCE_DIGITS))


def _right_under_best_answers(
    truth: np.ndarray, groups: np.ndarray, worth: np.ndarray
) -> np.ndarray:
    """Mask the windows that are right when each group gets the one answer that is worth most."""
    totals = np.zeros((groups.max() + 1, truth.max() + 1))
    np.add.at(totals, (groups, truth), worth)
    return truth == totals.argmax(axis=1)[groups]
