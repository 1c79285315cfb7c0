"""Gathering a run's results from its finished folds: its predictions, and its `Results`."""

import platform
from collections.abc import Sequence
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from eegemo.core.code_digest import model_code_digest
from eegemo.core.device import CPU
from eegemo.core.version import __version__
from eegemo.data.windows import Windows
from eegemo.datasets.base import trained_on
from eegemo.evaluation.intervals import Sampling
from eegemo.evaluation.run import RUN_FORMAT, describe_smoothing
from eegemo.evaluation.scores import score_predictions, seen_in_training
from eegemo.evaluation.shared_training import SubjectLosses
from eegemo.evaluation.summary import (
    FoldSummary,
    LostHits,
    Metrics,
    Pretraining,
    PublishedFigure,
    Results,
    Scores,
    Shares,
    Timings,
    devices_of,
)
from eegemo.evaluation.validation_sets import validation_set_of
from eegemo.experiment.keys import flatten
from eegemo.experiment.planning import PlannedRun
from eegemo.experiment.running_traps import followed_windows, running_facts
from eegemo.experiment.settings import Experiment
from eegemo.models.base import ArrayModel, Fitted, Model
from eegemo.prediction.fine_tuning import pretraining_of
from eegemo.prediction.predictor import probability_table
from eegemo.prediction.smoothing import smooth
from eegemo.splits.design import on_both_sides
from eegemo.splits.folds import Fold, Plan
from eegemo.splits.grouping import TRIAL_KEY

# The libraries whose versions a run records, since they can change its numbers.
_LIBRARIES = ("numpy", "scipy", "torch", "lightning", "scikit-learn", "mne", "numba", "pyriemann")


def span_numbers(table: pd.DataFrame) -> np.ndarray:
    """Number each window's unbroken span, which ends with its trial or at a break."""
    return table.groupby([*TRIAL_KEY, "part"], sort=False).ngroup().to_numpy()


def smoothed(
    experiment: Experiment, table: pd.DataFrame, rows: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """Return one model's `probabilities` for these `rows` of the windows, averaged over the past.

    An average stops at a trial's edge, at a break, and at any window that is not among the rows,
    such as one that the model was trained on.

    Validation scores are smoothed alike. A classical model validates on a sample of a large
    training set, whose gaps stop the average, so that score then understates what smoothing gains.
    """
    if not experiment.smoothing.seconds or experiment.window.seconds == "trial":
        return probabilities
    order = np.argsort(rows)
    sorted_rows = rows[order]
    windows = table.iloc[sorted_rows]
    follows_gap = np.diff(sorted_rows, prepend=-1) != 1
    begins_span = np.diff(span_numbers(windows), prepend=-1) != 0
    stretch_numbers = np.cumsum(follows_gap | begins_span)

    averaged = np.empty_like(probabilities)
    averaged[order] = smooth(
        probabilities[order],
        windows["start"].to_numpy(),
        experiment.smoothing.seconds,
        experiment.window.seconds,
        stretch_numbers,
    )
    return averaged


def prediction_table(
    windows: Windows,
    folds: Sequence[Fold],
    probabilities: Sequence[np.ndarray],
    experiment: Experiment | None = None,
) -> pd.DataFrame:
    """Return a row per test window, in the order of the data set.

    Args:
        probabilities: For each fold, its model's answers to its test windows.
        experiment: It gives the smoothing. Without it, the answers stay as they are.
    """
    if experiment is not None:
        probabilities = [
            smoothed(experiment, windows.table, fold.test, answers)
            for fold, answers in zip(folds, probabilities, strict=True)
        ]
    rows = np.concatenate([fold.test for fold in folds])
    table = windows.table.iloc[rows][[*TRIAL_KEY, "start"]].reset_index(drop=True)
    table["start"] = table["start"].round(6)  # to a microsecond, so that starts print short
    table["fold"] = np.repeat([fold.number for fold in folds], [len(fold.test) for fold in folds])
    table["label"] = np.array(windows.classes, dtype=object)[windows.labels[rows]]
    table = table.join(probability_table(np.concatenate(probabilities), windows.classes))
    return table.iloc[np.argsort(rows, kind="stable")].reset_index(drop=True)


def with_elapsed(planned: PlannedRun, predictions: pd.DataFrame) -> pd.DataFrame:
    """With `normalize=running`, add the seconds that each window's subject had been followed."""
    if planned.experiment.normalize != "running":
        return predictions
    windows = followed_windows(planned.experiment, planned.windows.table, planned.folds)
    elapsed = windows.sort_values("row", kind="stable")["elapsed"]
    return predictions.assign(elapsed=elapsed.round(6).to_numpy())


def gather_results(
    planned: PlannedRun,
    finished: Sequence[Fitted],
    predictions: pd.DataFrame,
    command: str,
    data_digest: str,
) -> Results:
    """Return what `results.json` records of a run whose folds are all `finished`."""
    experiment = planned.experiment
    windows = planned.windows
    plan = planned.plan
    table = windows.table
    sampling = Sampling.of(table, plan.folds)
    shared = [key for key in ("subject", "stimulus") if on_both_sides(table[key], plan.folds)]
    lost_hits = lost_hits_of(planned, finished)
    scores = run_scores(planned, predictions, shared, sampling, lost_hits)
    fold_summaries = _fold_summaries(plan, finished, table)
    timings = Timings(
        features_seconds=round(planned.feature_seconds, 3),
        training_seconds=round(sum(fitted.seconds for fitted in finished), 3),
    )
    return Results.from_dict(
        {
            "format": RUN_FORMAT,
            "dataset": experiment.dataset.name,
            "feature": experiment.feature.name,
            "model": experiment.model.name,
            **_model_origin(experiment.model),
            "classes": windows.classes,
            "n_windows": len(table),
            **experiment.flags,
            "smoothing_seconds": experiment.smoothing.seconds,
            **scores.to_dict(),
            "validation_metrics": validation_metrics(planned, finished, sampling),
            "protocol": describe_protocol(experiment),
            "label_rule": experiment.dataset.label_rule(),
            "class_counts": windows.class_counts(),
            "channels": windows.layout.channels,
            "sfreq": windows.layout.sfreq,
            "input_shapes": [block.shape for block in windows.layout.blocks],
            "shared_by_both_sides": shared,
            "goes_with_class": planned.design.factors,
            "leaks": planned.leaks,
            "n_folds": plan.n_folds,
            "shares": _shares(experiment, plan, finished),
            "left_out": [*plan.left_out, *windows.left_out],
            "warnings": windows.warnings,
            "cleaning": windows.cleaning or None,  # windows that no pipeline made have none
            "trial_seconds": _trial_seconds(table),
            "eye_methods": windows.eye_methods,
            "published": published_for(experiment),
            "cells": fold_summaries,
            "new_stimuli": sampling.stimuli,
            "command": command,
            "data_digest": data_digest,
            "label_digests": windows.label_digests(),
            "versions": _versions(),
            "timings": timings,
            "device": devices_of(fold_summaries) if experiment.model.uses_gpu else CPU.label,
            "lost_hits": lost_hits,
            "input": windows.account,
            "running": running_facts(experiment, table, plan.folds),
        }
    )


def lost_hits_of(planned: PlannedRun, finished: Sequence[Fitted]) -> LostHits | None:
    """Count the right answers that need each training subject, if every fold measured that."""
    if not all(fitted.answers_without.size for fitted in finished):
        return None
    windows = planned.windows
    subjects, names = pd.factorize(windows.table["subject"].astype(str), sort=True)
    lost = np.zeros((len(names), len(windows.classes), len(names)), int)
    is_tested = np.zeros(lost.shape[:2], bool)
    is_trained_on = np.zeros(len(names), bool)
    for fold, fitted in zip(planned.folds, finished, strict=True):
        tested = subjects[fold.test]
        trained_on = pd.unique(subjects[fold.train])
        truth = windows.labels[fold.test]
        hits = (fitted.probabilities.argmax(axis=1) == truth).astype(int)
        hits_without = fitted.answers_without == truth
        np.add.at(lost, (tested, truth, trained_on[:, None]), hits - hits_without)
        is_tested[tested, truth] = True
        is_trained_on[trained_on] = True

    counts: dict[str, dict[str, list[int]]] = {}
    for subject, label in zip(*np.nonzero(is_tested), strict=True):
        by_class = counts.setdefault(names[subject], {})
        by_class[windows.classes[label]] = lost[subject, label, is_trained_on].tolist()
    return LostHits(without=list(names[is_trained_on]), counts=counts)


def run_scores(
    planned: PlannedRun,
    predictions: pd.DataFrame,
    shared: Sequence[str],
    sampling: Sampling | None = None,
    lost_hits: LostHits | None = None,
) -> Scores:
    """Score some of a run's predictions.

    Args:
        shared: Which of `subject` and `stimulus` occur in both the training and the test set.
        sampling: What the intervals must know of the run. By default it follows from all folds.
        lost_hits: Those of the same predictions, for the allowance for shared training data.
    """
    split = planned.experiment.split
    if sampling is None and predictions["subject"].nunique() > 1:  # one subject has no interval
        sampling = Sampling.of(planned.windows.table, planned.folds)
    if sampling is not None:
        sampling = sampling.with_losses(SubjectLosses.of(lost_hits, predictions))
    seen = seen_in_training(split.to_dict(), shared)
    return score_predictions(predictions, planned.windows.classes, split.pooled, seen, sampling)


def validation_metrics(
    planned: PlannedRun, finished: Sequence[Fitted], sampling: Sampling
) -> Metrics | None:
    """Score the answers to validation windows, or return None if a fold has none."""
    if planned.experiment.split.validation == "test":  # that would be the test score again
        return None
    windows = planned.windows
    validation_folds = []
    probabilities = []
    for fold, fitted in zip(planned.folds, finished, strict=True):
        if not fitted.validation:
            return None
        validation_folds.append(replace(fold, test=fitted.validation.rows))
        probabilities.append(fitted.validation.probabilities)
    predictions = prediction_table(windows, validation_folds, probabilities, planned.experiment)
    return score_predictions(predictions, windows.classes, sampling.pooled, (), sampling).metrics


def describe_protocol(experiment: Experiment) -> str:
    """Return the run's *protocol*: a text on its split, calibration, smoothing and only fold.

    Only scores of the same protocol can be compared.
    """
    protocol = experiment.split.describe()
    if experiment.normalize == "calibration":
        count = experiment.calibration.trials
        trials = "trial" if count == 1 else f"{count} trials"
        protocol += f", calibrated on each subject's first {trials} of each class"
    if experiment.normalize == "running" and experiment.running.order == "random":
        protocol += ", with each subject's trials in a random order"
    if experiment.smoothing.seconds:
        protocol += f", {describe_smoothing(experiment.smoothing.seconds)}"
    if experiment.split.only_fold:
        protocol += f", fold {experiment.split.only_fold} alone"
    return protocol


def published_for(experiment: Experiment) -> PublishedFigure | None:
    """Return the accuracy that `published.yaml` has for this configuration, if it has one."""
    if not _could_be_published(experiment):
        return None
    config = flatten(experiment.to_dict())
    papers = yaml.safe_load(Path(__file__).with_name("published.yaml").read_text("utf-8"))
    for paper in papers.values():
        for figure in paper["figures"]:
            required = paper["protocol"] | figure["when"]
            if all(config.get(key) == value for key, value in required.items()):
                return PublishedFigure(
                    accuracy=round(figure["accuracy"] / 100, 6),
                    std=round(figure["std"] / 100, 6) if "std" in figure else None,
                    citation=paper["citation"],
                    n_subjects=paper["n_subjects"],
                    trial_counts=paper.get("trial_counts"),
                )
    return None


def _could_be_published(experiment: Experiment) -> bool:
    """Whether the experiment meets the conditions that all the papers' protocols share."""
    if experiment.dataset.simulated:  # such as noise under a public data set's name
        return False
    if experiment.window.sequence > 1:
        return False
    feature = experiment.feature
    default_feature = type(feature)().replace(baseline=feature.baseline)
    if feature != default_feature:  # any other setting makes it another feature than the paper's
        return False
    # No paper smooths, centres a subject or uses the test windows.
    is_centred = experiment.normalize in ("calibration", "running")
    return not (experiment.smoothing.seconds or is_centred or experiment.flags["transductive"])


def _model_origin(model: Model) -> dict[str, Any]:
    """Return the fields `model_code` and `pretraining`, each only where it applies."""
    fields: dict[str, Any] = {}
    if model.named_code():
        fields["model_code"] = model_code_digest(model)
    earlier_models = pretraining_of(model)
    if earlier_models:
        fields["pretraining"] = [
            Pretraining(dataset=trained_on(about), n_subjects=len(about["subjects"]))
            for about in earlier_models
        ]
    return fields


def _trial_seconds(table: pd.DataFrame) -> list[float]:
    """Return the lengths of the shortest and the longest trial, or [] if none is known."""
    seconds = table["seconds"].dropna()
    return [round(seconds.min(), 3), round(seconds.max(), 3)] if len(seconds) else []


def _fold_summaries(
    plan: Plan, finished: Sequence[Fitted], table: pd.DataFrame
) -> list[FoldSummary]:
    """Return each fold's sizes, time and chosen settings, which `results.json` calls `cells`."""
    summaries = []
    for fold, fitted in zip(plan.folds, finished, strict=True):
        summary = FoldSummary(
            name=fold.name,
            n_train=len(fold.train),
            n_test=len(fold.test),
            seconds=round(fitted.seconds, 3),
            chosen=fitted.chosen,
            device=fitted.device,
            validation=validation_set_of(fold, fitted, table),
        )
        if fitted.training_fit:
            summary = summary.replace(training_fit=fitted.training_fit)
        summaries.append(summary)
    return summaries


def _shares(experiment: Experiment, plan: Plan, finished: Sequence[Fitted]) -> Shares:
    """Return the shares of the models' windows that trained, validated and tested."""
    n_train = sum(len(fold.train) for fold in plan.folds)
    n_test = sum(len(fold.test) for fold in plan.folds)
    n_validation = sum(len(fold.set_aside) for fold in plan.folds)
    total = n_train + n_validation + n_test
    # A classical model is also trained on the windows that it draws to validate on.
    if not experiment.split.names_validation and not isinstance(experiment.model, ArrayModel):
        n_validation = sum(len(fitted.validation.rows) for fitted in finished if fitted.validation)
        n_train -= n_validation
    return Shares(
        train=round(n_train / total, 4),
        validation=round(n_validation / total, 4),
        test=round(n_test / total, 4),
    )


def _versions() -> dict[str, str]:
    """Return the installed versions of eegemo, Python and `_LIBRARIES`."""
    versions = {"eegemo": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        versions[library] = metadata.version(library)
    return versions
