"""Metrics from confusion matrices and from probabilities, and which subjects can be scored.

A run's score is the mean over its scorable subjects. If too few subjects can be scored one by
one, all test windows are scored together instead, as a *pool*.

A subject is *scorable* if their test windows are numerous enough and have two or more classes.
`counts` are confusion matrices, shaped (subjects, true class, predicted class).
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

METRICS = ("accuracy", "balanced_accuracy", "macro_f1", "roc_auc", "kappa")
# Papers give these in percent, and average them in several ways.
PAPER_METRICS = ("accuracy", "balanced_accuracy", "macro_f1")
# A score from fewer test windows takes so few values that it says little about the subject.
_MIN_TEST_WINDOWS = 4
# A mean over a smaller share of the subjects would not stand for the study, so the pool is scored.
_MIN_SCORABLE_SHARE = 0.75


def confusions(
    truth: np.ndarray, predicted: np.ndarray, subjects: np.ndarray, n_classes: int
) -> np.ndarray:
    """Return counts shaped (subjects, true class, predicted class).

    Args:
        truth, predicted, subjects: An index for each window.
    """
    counts = np.zeros((subjects.max() + 1, n_classes, n_classes), int)
    np.add.at(counts, (subjects, truth, predicted), 1)
    return counts


def window_confusions(
    predictions: pd.DataFrame, classes: Sequence[str]
) -> tuple[np.ndarray, list[str]]:
    """Return each subject's confusion matrix, and the subjects' names in order of appearance."""
    subjects, names = pd.factorize(predictions["subject"])
    truth = class_indices(predictions["label"], classes)
    predicted = class_indices(predictions["predicted"], classes)
    return confusions(truth, predicted, subjects, len(classes)), list(names)


def class_indices(names: pd.Series, classes: Sequence[str]) -> np.ndarray:
    """Return the place of each name among the classes."""
    return pd.Index(classes).get_indexer(names)


def hits_of(predictions: pd.DataFrame) -> np.ndarray:
    """Return 1.0 for each row whose answer is right, and 0.0 for the others."""
    return (predictions["label"] == predictions["predicted"]).to_numpy(float)


def metrics_of(confusion: np.ndarray) -> dict[str, np.ndarray]:
    """Return each metric but ROC AUC, for counts shaped (..., true class, predicted class).

    As in scikit-learn, a class with no true window is left out of balanced accuracy. It is left out
    of macro F1 too, unless it was an answer: its F1 is then 0.
    """
    n_right = np.diagonal(confusion, axis1=-2, axis2=-1)
    n_true = confusion.sum(axis=-1)
    n_predicted = confusion.sum(axis=-2)
    total = n_true.sum(axis=-1)

    accuracy = n_right.sum(axis=-1) / total
    accuracy_by_luck = (n_true * n_predicted).sum(axis=-1) / total**2
    room_above_luck = np.where(accuracy_by_luck < 1, 1 - accuracy_by_luck, 1)
    return {
        "accuracy": accuracy,
        "balanced_accuracy": _mean_ratio_over_classes(n_right, n_true),
        "macro_f1": _mean_ratio_over_classes(2 * n_right, n_true + n_predicted),
        "kappa": (accuracy - accuracy_by_luck) / room_above_luck,
    }


def _mean_ratio_over_classes(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Average the ratio along the last axis, over the classes whose denominator is not 0."""
    occurs = denominator > 0
    ratios = numerator / np.where(occurs, denominator, 1)
    return ratios.sum(axis=-1) / occurs.sum(axis=-1)


def random_balanced_accuracy(counts: np.ndarray) -> float:
    """Return the mean balanced accuracy that random answers would get for these subjects."""
    n_classes = (counts.sum(axis=2) > 0).sum(axis=1)
    return float(np.mean(1 / n_classes))


def scorable_subjects(counts: np.ndarray) -> np.ndarray:
    """Mask the subjects to average over. It is all False where the pool is to be scored."""
    class_sizes = counts.sum(axis=2)
    has_two_classes = (class_sizes > 0).sum(axis=1) > 1
    has_enough_windows = class_sizes.sum(axis=1).round() >= _MIN_TEST_WINDOWS
    scorable = has_two_classes & has_enough_windows
    if scorable.mean() < _MIN_SCORABLE_SHARE:
        return np.zeros_like(scorable)
    return scorable


def scored_units(counts: np.ndarray, scorable: np.ndarray) -> np.ndarray:
    """Return the confusion matrices to average: the scorable subjects', or else the pool's."""
    if scorable.any():
        return counts[scorable]
    return counts.sum(axis=0, keepdims=True)


def roc_areas(
    truth: np.ndarray, probabilities: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's ROC AUC, and each window's influence on it (DeLong's placement values).

    Within a group, each class is taken against the other classes, and the areas are averaged. A
    group of one class gets NaN. The influences are what the AUC's interval is computed from.

    Args:
        truth: The index of each window's class.
        probabilities: Shaped (windows, classes).
        groups: The number of each window's subject, or all 0 for a pool.
    """
    areas = np.full(groups.max() + 1, np.nan)
    influence = np.zeros(len(truth))
    for group in range(len(areas)):
        rows = np.flatnonzero(groups == group)
        labels = np.unique(truth[rows])
        if len(labels) < 2:
            continue
        class_areas = []
        for label in labels:
            positive_rows = rows[truth[rows] == label]
            negative_rows = rows[truth[rows] != label]
            positives = probabilities[positive_rows, label]
            negatives = probabilities[negative_rows, label]
            negatives_below = _share_below(positives, negatives)
            positives_above = 1 - _share_below(negatives, positives)
            influence[positive_rows] += negatives_below
            # A window is a negative once for each of the other classes.
            influence[negative_rows] += positives_above / (len(labels) - 1)
            class_areas.append(negatives_below.mean())
        areas[group] = np.mean(class_areas)
    return areas, influence


def _share_below(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the share of `others` that lie below each value. A tie counts half."""
    others = np.sort(others)
    ranks = others.searchsorted(values, "left") + others.searchsorted(values, "right")
    return ranks / (2 * len(others))


def count_subjects_missing_a_class(predictions: pd.DataFrame, classes: Sequence[str]) -> int:
    """Count the subjects for whom one of their tested classes was never the answer."""
    counts, _ = window_confusions(predictions, classes)
    was_tested = counts.sum(axis=2) > 0
    was_answer = counts.sum(axis=1) > 0
    return int((was_tested & ~was_answer).any(axis=1).sum())
