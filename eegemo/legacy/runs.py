"""Upgrading a finished run of format 1 or 2, in memory. Its folder is never changed."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from eegemo.legacy.stimuli import infer_new_stimuli, infer_same_stimuli

Record = Mapping[str, Any]

# Format 3 added these metrics.
_LATER_METRICS = ("roc_auc", "kappa")
# These words mark the intervals of 0.3. An estimated factor has two decimals, and cannot match.
_EARLIER_ALLOWANCE = "multiplied by 1.5,"
# The later config keys that a report reads, each with the value that older runs behaved by.
_LATER_DATASET_KEYS = {"title": None, "exclude": None, "offset_seconds": None, "crop_seconds": None}
_LATER_PREPROCESS_KEYS = {"reference": None, "repair": False}
# The keys by which a network's config differed from a classical model's in format 1.
_NETWORK_KEYS = {"epochs", "lr", "batch_size", "patience", "validation_share"}


def upgrade_results(
    stored: dict[str, Any],
    config: Record,
    predictions: pd.DataFrame,
    score_again: Callable[[Record], Record],
) -> dict[str, Any]:
    """Return the contents of a `results.json` with every key of format 3, and today's intervals.

    Older intervals ignored shared training data and stimuli, and could be too narrow. The value
    of `format` stays, and so do `chance` and each subject's stored scores.

    Args:
        score_again: Scores the predictions for results that have every key. Scoring lies in a
            layer above this one, so the caller provides it.
    """
    if stored["format"] >= 3:
        return stored
    results = _with_later_keys(stored, config, predictions)
    scores = score_again(results)
    for key in ("metrics", "trial_metrics", "interval_method", "never_predicted"):
        results[key] = scores[key]
    new_rows = {row["subject"]: row for row in scores["per_subject"]}
    results["per_subject"] = [new_rows[row["subject"]] | row for row in stored["per_subject"]]
    return results


def has_earlier_allowance(interval_method: str | None) -> bool:
    """Whether a run's stored intervals allow for shared training data by the constant of 0.3."""
    return _EARLIER_ALLOWANCE in (interval_method or "")


def _with_later_keys(stored: Record, config: Record, predictions: pd.DataFrame) -> dict[str, Any]:
    """Add every key that later formats introduced. Keys that need scoring are left empty."""
    results = dict(stored)
    if stored["format"] == 1:
        results["chance_allows_for_subjects"] = False
        results.setdefault("same_stimuli", infer_same_stimuli(stored))
        results.setdefault("smoothing_seconds", 0.0)
        results.setdefault("never_predicted", [])
        for key in ("validation_metrics", "n_folds", "shares"):
            results.setdefault(key, None)

    results.setdefault("new_stimuli", infer_new_stimuli(stored, config["split"], predictions))
    results.setdefault("goes_with_class", [])
    results.setdefault("leaks", [])
    results.setdefault("cleaning", None)
    results.setdefault("interval_method", None)

    # The answers behind the validation scores were not stored, so their later metrics stay empty.
    for key in ("metrics", "trial_metrics", "validation_metrics"):
        if results[key] is not None:
            results[key] = _with_later_metrics(results[key])
    empty_scores = dict.fromkeys(["roc_auc", "kappa", "trial_roc_auc", "trial_kappa"])
    results["per_subject"] = [empty_scores | row for row in stored["per_subject"]]
    return results


def _with_later_metrics(metrics: Record) -> dict[str, Any]:
    """Return the metrics with an empty entry for each metric that format 3 added."""
    completed = dict(metrics)
    for name in _LATER_METRICS:
        completed.setdefault(name, {"mean": None, "std": None, "ci95": None})
    return completed


def complete_config(stored: Record) -> dict[str, Any]:
    """Return a run's config with the later keys that its report reads. No stored value changes."""
    config = dict(stored)
    config.setdefault("adapt", "none")
    config["dataset"] = _LATER_DATASET_KEYS | stored["dataset"]
    config["preprocess"] = _LATER_PREPROCESS_KEYS | stored["preprocess"]
    model = stored["model"]
    is_network_of_format_1 = model.keys() >= _NETWORK_KEYS and "optimizer" not in model
    if is_network_of_format_1:
        config["model"] = model | {"optimizer": "adam"}  # format 1 had no other
    return config


def overview_subjects(header: Record, predictions: pd.DataFrame, n_subjects: int) -> list[str]:
    """Return the subjects' names for a run's overview, or an empty list if they are unknown.

    Before format 3 the overview held no names. The predictions list the subjects in the same
    order, which helps only if all `n_subjects` were tested.
    """
    has_names = "subjects" in header  # format 3 added this key
    if has_names:
        return header["subjects"]
    tested = list(predictions["subject"].unique())
    return tested if len(tested) == n_subjects else []
