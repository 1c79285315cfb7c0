"""A run's results: its table of predictions, and the contents of `results.json`."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from eegemo.core.code_digest import model_code_digest
from eegemo.core.version import __version__
from eegemo.data.windows import Windows
from eegemo.evaluation.caveats import never_predicted
from eegemo.evaluation.run import RUN_FORMAT, describe_smoothing, flatten
from eegemo.evaluation.scores import Sampling, score_predictions, seen_in_training
from eegemo.experiment.planning import find_leaks
from eegemo.experiment.settings import Experiment
from eegemo.models.base import ArrayModel, Fitted, Model
from eegemo.prediction.fine_tuning import pretraining_of
from eegemo.prediction.predictor import probability_table
from eegemo.prediction.smoothing import smooth
from eegemo.splits.design import Design, on_both_sides
from eegemo.splits.folds import Fold, Plan
from eegemo.splits.grouping import TRIAL_KEY


def span_numbers(table: pd.DataFrame) -> np.ndarray:
    """Number each window's unbroken span, which ends with its trial or at a break."""
    return table.groupby([*TRIAL_KEY, "part"], sort=False).ngroup().to_numpy()


def smoothed(
    experiment: Experiment, table: pd.DataFrame, rows: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """One model's `probabilities` for these `rows` of the windows, averaged over the past.

    An average stops at a trial's edge, at a break, and at any window that is not among the rows,
    such as one that the model was trained on.
    """
    if not experiment.smoothing.seconds or experiment.window.seconds == "trial":
        return probabilities
    order = np.argsort(rows)
    chosen = table.iloc[rows[order]]
    trials = span_numbers(chosen)
    edges = (np.diff(rows[order], prepend=-1) != 1) | (np.diff(trials, prepend=-1) != 0)
    result = np.empty_like(probabilities)
    result[order] = smooth(
        probabilities[order],
        chosen["start"].to_numpy(),
        experiment.smoothing.seconds,
        experiment.window.seconds,
        np.cumsum(edges),
    )
    return result


def prediction_table(
    windows: Windows,
    folds: Sequence[Fold],
    probabilities: Sequence[np.ndarray],
    experiment: Experiment | None = None,
) -> pd.DataFrame:
    """A row per test window, in the order of the data set. `experiment` gives the smoothing."""
    tested = [fold.test for fold in folds]
    if experiment is not None:
        pairs = zip(tested, probabilities, strict=True)
        probabilities = [smoothed(experiment, windows.table, *pair) for pair in pairs]
    rows = np.concatenate(tested)
    known = windows.table.iloc[rows][[*TRIAL_KEY, "start"]].reset_index(drop=True)
    known["start"] = known["start"].round(6)
    known["fold"] = np.repeat([fold.number for fold in folds], [len(test) for test in tested])
    known["label"] = np.array(windows.classes, dtype=object)[windows.labels[rows]]
    answers = probability_table(np.concatenate(probabilities), windows.classes)
    return known.join(answers).iloc[np.argsort(rows, kind="stable")].reset_index(drop=True)


def published_for(experiment: Experiment) -> dict[str, Any] | None:
    """The published accuracy of this configuration, with its `citation`, if there is one."""
    config = flatten(experiment.to_dict())
    feature = experiment.feature
    # Any change to the feature's own settings makes it another feature than the paper's.
    if feature != type(feature)().replace(baseline=feature.baseline):
        return None
    # The papers' protocols have no smoothing, no calibration and no use of the test windows.
    calibrated = experiment.normalize == "calibration"
    if experiment.smoothing.seconds or experiment.flags["transductive"] or calibrated:
        return None
    papers = yaml.safe_load(Path(__file__).with_name("published.yaml").read_text("utf-8"))
    for paper in papers.values():
        for figure in paper["figures"]:
            required = paper["protocol"] | figure["when"]
            if all(config.get(key) == value for key, value in required.items()):
                return {
                    "accuracy": round(figure["accuracy"] / 100, 6),
                    "std": round(figure["std"] / 100, 6) if "std" in figure else None,
                    "citation": paper["citation"],
                    "n_subjects": paper["n_subjects"],
                    "trial_counts": paper.get("trial_counts"),
                }
    return None


def describe_published(results: Mapping[str, Any]) -> str | None:
    """Quote the published accuracy beside a run's, without claiming to reproduce it."""
    published = results["published"]
    if not published:
        return None
    spread = f" ± {100 * published['std']:.2f}" if published["std"] else ""
    text = (
        f"Published for this data set and protocol: {100 * published['accuracy']:.2f}{spread}% "
        f"accuracy over {published['n_subjects']} subjects; this run tested "
        f"{len(results['per_subject'])}. The figure is quoted from {published['citation']}."
    )
    if counts := published["trial_counts"]:
        found = {name: count["trials"] for name, count in results["class_counts"].items()}
        pairs = (f"{name} {found.get(name, 0)} (published {n})" for name, n in counts.items())
        text += f" Trials here: {', '.join(pairs)}."
    return text


_LIBRARIES = ("numpy", "scipy", "torch", "lightning", "scikit-learn", "mne", "numba", "pyriemann")


def gather_results(
    experiment: Experiment,
    windows: Windows,
    plan: Plan,
    finished: Sequence[Fitted],
    predictions: pd.DataFrame,
    command: str,
    feature_seconds: float,
    data_digest: str,
) -> dict[str, Any]:
    """The contents of `results.json`."""
    table = windows.table
    shared = [key for key in ("subject", "stimulus") if on_both_sides(table[key], plan.folds)]
    design, sampling = Design(table), Sampling.of(table, plan.folds)
    return {
        "format": RUN_FORMAT,
        "dataset": experiment.dataset.name,
        "feature": experiment.feature.name,
        "model": experiment.model.name,
        **_own_code(experiment.model),
        "classes": list(windows.classes),
        "n_windows": len(windows.table),
        **experiment.flags,
        "smoothing_seconds": experiment.smoothing.seconds,
        **run_scores(experiment, windows, predictions, shared, sampling),
        "never_predicted": never_predicted(predictions, windows.classes),
        "validation_metrics": validation_metrics(experiment, windows, plan, finished),
        "protocol": describe_protocol(experiment),
        "label_rule": experiment.dataset.label_rule(),
        "class_counts": windows.class_counts(),
        "channels": list(windows.layout.channels),
        "sfreq": windows.layout.sfreq,
        "input_shapes": [list(block.shape) for block in windows.layout.blocks],
        "shared_by_both_sides": shared,
        "goes_with_class": design.factors,
        "leaks": find_leaks(experiment, design, plan.folds) if sampling.trained else [],
        "n_folds": plan.n_folds,
        "shares": _shares(experiment, plan, finished),
        "left_out": [*plan.left_out, *windows.left_out],
        "warnings": windows.warnings,
        "cleaning": windows.cleaning,
        "published": published_for(experiment),
        "cells": [
            {
                "name": fold.name,
                "n_train": len(fold.train),
                "n_test": len(fold.test),
                "seconds": round(result.seconds, 3),
                "chosen": result.chosen,
            }
            for fold, result in zip(plan.folds, finished, strict=True)
        ],
        "new_stimuli": sampling.stimuli,
        "command": command,
        "data_digest": data_digest,
        "label_digests": windows.label_digests(),
        "versions": {"eegemo": __version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in _LIBRARIES},
        "timings": {
            "features_seconds": round(feature_seconds, 3),
            "training_seconds": round(sum(result.seconds for result in finished), 3),
        },
    }


def _own_code(model: Model) -> dict[str, Any]:
    """Return the digest of a user's code, and what any saved network to start from had learnt."""
    facts: dict[str, Any] = {"model_code": model_code_digest(model)} if model.named_code() else {}
    if lineage := pretraining_of(model):
        facts["pretraining"] = [
            {"dataset": about["dataset"], "n_subjects": len(about["subjects"])} for about in lineage
        ]
    return facts


def validation_metrics(
    experiment: Experiment, windows: Windows, plan: Plan, finished: Sequence[Fitted]
) -> dict[str, Any] | None:
    """Scores within the training sets, in the form of `metrics`; None if a fold has none."""
    pairs = zip(plan.folds, finished, strict=True)
    found = [(fold, result.validation) for fold, result in pairs if result.validation]
    if len(found) < len(plan.folds):
        return None
    folds = [replace(fold, test=validation.rows) for fold, validation in found]
    answers = [validation.probabilities for _, validation in found]
    table = prediction_table(windows, folds, answers, experiment)
    sampling = Sampling.of(windows.table, plan.folds)
    return score_predictions(table, windows.classes, sampling.pooled, (), sampling)["metrics"]


def describe_protocol(experiment: Experiment) -> str:
    """How the run was split, and whatever else decides which runs its score compares with."""
    fold = experiment.split.only_fold
    alone = f", fold {fold} alone" if fold else ""
    return experiment.split.describe() + describe_conditions(experiment) + alone


def describe_conditions(experiment: Experiment) -> str:
    """The clauses of a protocol for calibration and smoothing, or nothing."""
    clauses = ""
    if experiment.normalize == "calibration":
        count = experiment.calibration.trials
        trials = "trial" if count == 1 else f"{count} trials"
        clauses += f", calibrated on each subject's first {trials} of each class"
    if seconds := experiment.smoothing.seconds:
        clauses += f", {describe_smoothing(seconds)}"
    return clauses


def run_scores(
    experiment: Experiment,
    windows: Windows,
    predictions: pd.DataFrame,
    shared: Sequence[str],
    sampling: Sampling | None = None,
) -> dict[str, Any]:
    """Score some of a run's predictions. Without a `sampling`, the whole run's is taken."""
    if sampling is None and predictions["subject"].nunique() > 1:  # one subject has no interval
        sampling = Sampling.of(windows.table, experiment.plan(windows.table).folds)
    seen = seen_in_training(experiment.split.to_dict(), shared)
    return score_predictions(predictions, windows.classes, experiment.split.pooled, seen, sampling)


def _shares(experiment: Experiment, plan: Plan, finished: Sequence[Fitted]) -> dict[str, float]:
    """The shares of the models' windows that trained, validated and tested."""
    train, test = (sum(len(getattr(f, side)) for f in plan.folds) for side in ("train", "test"))
    set_aside = 0
    if not isinstance(experiment.model, ArrayModel):  # which trains on validation windows too
        set_aside = sum(len(result.validation.rows) for result in finished if result.validation)
    counts = {"train": train - set_aside, "validation": set_aside, "test": test}
    return {side: round(count / (train + test), 4) for side, count in counts.items()}
