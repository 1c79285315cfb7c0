"""Scores from a table of predictions, per window and per trial."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from eegemo.splits.grouping import TRIAL_KEY

METRICS = ("accuracy", "balanced_accuracy", "macro_f1")
_FEWEST_TEST_WINDOWS = 4
_FEWEST_SCORABLE_SHARE = 0.75


def summarise(scores: Sequence[float] | np.ndarray) -> dict[str, Any]:
    """The `mean`, `std` and Student's `ci95` of scores in 0–1. One score has no spread."""
    mean = float(np.mean(scores))
    if len(scores) < 2:
        return {"mean": mean, "std": None, "ci95": None}
    std = float(np.std(scores, ddof=1))
    reach = margin_of_error(std, len(scores))
    return {"mean": mean, "std": std, "ci95": [max(0.0, mean - reach), min(1.0, mean + reach)]}


def margin_of_error(std: float, n: int) -> float:
    return float(special.stdtrit(n - 1, 0.975) * std / np.sqrt(n))


def confusions(
    truth: np.ndarray, predicted: np.ndarray, subjects: np.ndarray, n_classes: int
) -> np.ndarray:
    """Counts shaped (subjects, true class, predicted class). All three arguments are indices."""
    counts = np.zeros((subjects.max() + 1, n_classes, n_classes), int)
    np.add.at(counts, (subjects, truth, predicted), 1)
    return counts


def metrics_of(confusion: np.ndarray) -> dict[str, np.ndarray]:
    """Each metric of (..., true, predicted) counts, over the classes that occur in them."""
    hits = np.diagonal(confusion, axis1=-2, axis2=-1)
    true, predicted = confusion.sum(axis=-1), confusion.sum(axis=-2)

    def class_mean(count: np.ndarray, whole: np.ndarray) -> np.ndarray:
        return (count / np.where(whole > 0, whole, 1)).sum(axis=-1) / (whole > 0).sum(axis=-1)

    return {
        "accuracy": hits.sum(axis=-1) / true.sum(axis=-1),
        "balanced_accuracy": class_mean(hits, true),
        "macro_f1": class_mean(2 * hits, true + predicted),
    }


def scorable_subjects(counts: np.ndarray) -> np.ndarray:
    """A mask of the subjects to average over. All False where the pool is to be scored instead."""
    true = counts.sum(axis=2)
    scorable = ((true > 0).sum(axis=1) > 1) & (true.sum(axis=1).round() >= _FEWEST_TEST_WINDOWS)
    return scorable & (scorable.mean() >= _FEWEST_SCORABLE_SHARE)


def scored_units(counts: np.ndarray, scorable: np.ndarray) -> np.ndarray:
    """The confusion matrices to average: the scorable subjects', or else the pool's."""
    return counts[scorable] if scorable.any() else counts.sum(axis=0, keepdims=True)


def window_confusions(
    predictions: pd.DataFrame, classes: Sequence[str]
) -> tuple[np.ndarray, list[str]]:
    """Each subject's confusion matrix, and the subjects."""
    subjects, names = pd.factorize(predictions["subject"])
    index = pd.Index(classes)
    truth, predicted = (index.get_indexer(predictions[key]) for key in ("label", "predicted"))
    return confusions(truth, predicted, subjects, len(classes)), list(names)


def score_predictions(
    predictions: pd.DataFrame, classes: Sequence[str], pooled: bool, seen: Sequence[str] = ()
) -> dict[str, Any]:
    """The keys of `results.json` that follow from `predictions.csv`.

    Args:
        predictions: A row per test window.
        classes: The names of its `p_<class>` columns.
        pooled: Whether one model answered for everyone.
        seen: The columns whose test values the models also met in training, such as `subject`.
            A model can learn the commonest class of each, so chance allows for that.
    """
    windows, subjects = window_confusions(predictions, classes)
    trials, _ = window_confusions(_trial_predictions(predictions, classes), classes)
    scorable = scorable_subjects(windows)
    true = windows.sum(axis=2)
    told_apart = [] if pooled and (scorable.any() or not seen) else list(seen or ["subject"])
    truth, subject_of, group_of = _indices(predictions, classes, told_apart)
    commonest = _best_answers(truth, group_of, np.ones(len(truth)))
    commonest = np.bincount(subject_of, commonest, len(subjects))
    majority = commonest / true.sum(axis=1)

    def summary(counts: np.ndarray) -> dict[str, Any]:
        return {k: summarise(v) for k, v in metrics_of(scored_units(counts, scorable)).items()}

    per_window, per_trial = metrics_of(windows), metrics_of(trials)
    return {
        "majority_accuracy": float(
            majority[scorable].mean() if scorable.any() else commonest.sum() / true.sum()
        ),
        "chance": _chance(truth, subject_of, group_of, true, scorable),
        "metrics": summary(windows),
        "trial_metrics": summary(trials),
        "scored_over": "people" if scorable.any() else "pool",
        "per_subject": [
            {
                "subject": name,
                "scored": bool(scorable[subject]),
                "n_windows": int(windows[subject].sum()),
                "n_trials": int(trials[subject].sum()),
                "majority_accuracy": float(majority[subject]),
                **{metric: float(per_window[metric][subject]) for metric in METRICS},
                **{f"trial_{metric}": float(per_trial[metric][subject]) for metric in METRICS},
            }
            for subject, name in enumerate(subjects)
        ],
    }


def seen_in_training(split: Mapping[str, Any], shared: Sequence[str]) -> list[str]:
    """Derive `seen` for `score_predictions` from a run's `split` and `shared_by_both_sides`."""
    if "subject" not in shared:
        return []
    return ["subject", "session"] if split["name"] == "first_trials" else ["subject"]


def _indices(
    predictions: pd.DataFrame, classes: Sequence[str], columns: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each window's class, its subject, and its group among those that the columns make."""
    truth = pd.Index(classes).get_indexer(predictions["label"])
    groups = predictions.groupby(columns).ngroup().to_numpy() if columns else np.zeros_like(truth)
    return truth, predictions["subject"].factorize()[0], groups


def _best_answers(truth: np.ndarray, groups: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """Mask the windows that are right when each group gets the one answer that scores best."""
    totals = np.zeros((groups.max() + 1, truth.max() + 1))
    np.add.at(totals, (groups, truth), worth)
    return truth == totals.argmax(axis=1)[groups]


def _chance(
    truth: np.ndarray,
    subjects: np.ndarray,
    groups: np.ndarray,
    true: np.ndarray,
    scorable: np.ndarray,
) -> float:
    """The best balanced accuracy of one answer per group. `true` counts (subjects, classes)."""
    if scorable.any():
        weight = scorable / scorable.sum() / (true > 0).sum(axis=1)
        worth = weight[subjects] / true[subjects, truth]
    else:
        totals = true.sum(axis=0)
        worth = 1 / totals[truth] / (totals > 0).sum()
    return round(float(worth[_best_answers(truth, groups, worth)].sum()), 12)


def _trial_predictions(predictions: pd.DataFrame, classes: Sequence[str]) -> pd.DataFrame:
    """A trial's class is the one with the highest mean probability over its test windows."""
    columns = [f"p_{name}" for name in classes]
    trials = predictions.groupby([*TRIAL_KEY, "label"], sort=False)[columns].mean()
    best = np.array(classes, dtype=object)[trials.to_numpy().argmax(axis=1)]
    return trials.reset_index().assign(predicted=best)
