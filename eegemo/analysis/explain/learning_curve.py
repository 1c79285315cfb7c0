"""The score against the number of subjects trained on, which tells whether more would help.

A *draw* shuffles each fold's training subjects. A point of the curve trains on the first so many
of them, so the training sets of one draw are nested. Every point is tested on the same windows.
Each pair of a number of subjects and a draw is one step.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eegemo.analysis.explain.facts import SubjectPoint
from eegemo.analysis.explain.scoring import Answers, Scoring
from eegemo.core.errors import UserError
from eegemo.core.seeds import derive_seed
from eegemo.evaluation.cross_validation import FitOptions, cross_validate
from eegemo.evaluation.fold_store import FoldStore
from eegemo.evaluation.listener import Listener, PartOfStage
from eegemo.evaluation.results import describe_protocol
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import PlannedRun
from eegemo.models.base import ArrayModel
from eegemo.splits.schemes import KFold

# The smallest curve has one subject to test, and one and then two to train on.
_MIN_SUBJECTS = 3
# Only steers the progress bar: the share of the time for training all subjects on other folds.
_OTHER_FOLDS_SHARE = 0.3


class _Effort(NamedTuple):
    """How many models the curve may cost.

    Attributes:
        shares: Of the training subjects, at the points of `explain.subjects=auto`.
        n_draws: How many draws are averaged in a point.
        n_folds: The folds of whole subjects that replace a split which has none.
    """

    shares: tuple[float, ...]
    n_draws: int
    n_folds: int


_CLASSICAL_EFFORT = _Effort(shares=(1 / 8, 1 / 4, 1 / 2, 3 / 4), n_draws=3, n_folds=6)
# A network trains slowly, so it gets a coarser curve.
_NETWORK_EFFORT = _Effort(shares=(1 / 8, 1 / 4, 1 / 2), n_draws=1, n_folds=3)


class _Subset(NamedTuple):
    """The first `size` training subjects of one draw."""

    size: int
    draw: int


class LearningCurve(NamedTuple):
    """The points, of which the last has all the training subjects, and their split in words."""

    points: list[SubjectPoint]
    protocol: str | None


def learning_curve(
    planned: PlannedRun, whole: Answers, steps: Steps, store: FoldStore | None, listener: Listener
) -> LearningCurve:
    """Score the model on fewer training subjects.

    A split that does not hold out whole subjects cannot give such a curve, so folds of whole
    subjects then take its place.

    Args:
        whole: The run's answers with all its training subjects.
        store: Keeps the folds of whole subjects, if they replace the run's.
    """
    no_curve = LearningCurve(points=[], protocol=None)
    table = planned.windows.table
    if not planned.experiment.explain.subjects or table["subject"].nunique() < _MIN_SUBJECTS:
        return no_curve
    is_classical = isinstance(planned.experiment.model, ArrayModel)
    effort = _CLASSICAL_EFFORT if is_classical else _NETWORK_EFFORT

    # With a scaler of its own, this stage frees its scaled copy of the features when it ends.
    planned = planned.with_windows(planned.windows)
    if not _holds_out_subjects(planned):
        try:
            planned = _with_subject_folds(planned, effort.n_folds)
        except UserError:
            return no_curve
        folds_progress = PartOfStage(listener, 0, _OTHER_FOLDS_SHARE)
        listener = PartOfStage(listener, _OTHER_FOLDS_SHARE, 1)
        options = FitOptions(store=store)
        fitted_folds = cross_validate(planned, options, steps.workers, folds_progress)
        whole = [fitted.probabilities for fitted in fitted_folds]

    subjects = table["subject"].to_numpy()
    n_trained_by_fold = [len(set(subjects[fold.train])) for fold in planned.folds]
    subsets = _subsets_to_try(planned, effort, min(n_trained_by_fold))
    train_subset = functools.partial(_train_subset, planned, steps.max_threads > 1)
    outcomes = steps.run("fewer subjects", train_subset, subsets, listener)

    scoring = Scoring(planned)
    whole_hits = scoring.measure(whole).hits
    points = []
    for size, draws in _answers_by_size(subsets, outcomes).items():
        hits = np.mean([scoring.measure(answers).hits for answers in draws], axis=0)
        lost = scoring.change(whole_hits - hits)
        points.append(SubjectPoint(subjects=size, **scoring.accuracy(hits).to_dict(), lost=lost))
    n_trained = round(float(np.mean(n_trained_by_fold)))
    whole_score = scoring.accuracy(whole_hits)
    points.append(SubjectPoint(subjects=n_trained, **whole_score.to_dict(), lost=None))
    return LearningCurve(points, describe_protocol(planned.experiment))


def _holds_out_subjects(planned: PlannedRun) -> bool:
    """Whether no fold tests a subject whom it also trains on."""
    subjects = planned.windows.table["subject"].to_numpy()
    return all(set(subjects[fold.test]).isdisjoint(subjects[fold.train]) for fold in planned.folds)


def _with_subject_folds(planned: PlannedRun, n_folds: int) -> PlannedRun:
    """Return the run on folds of whole subjects, or raise a `UserError` if there can be none."""
    split = KFold(unit="subject", pooled=True, folds=n_folds, allow_fewer=True)
    split = split.replace(seed=planned.plan.split.seed)
    plan = planned.experiment.replace(split=split).plan(planned.windows.table)
    return planned.with_settings(split=plan.split).with_folds(plan.folds)


def _subsets_to_try(planned: PlannedRun, effort: _Effort, n_available: int) -> list[_Subset]:
    """Return the subsets, by rising size, given how many training subjects every fold has."""
    sizes = planned.experiment.explain.subjects
    if sizes == "auto":
        sizes = tuple(max(1, round(share * n_available)) for share in effort.shares)
    subsets: list[_Subset] = []
    for size in sorted({size for size in sizes if size < n_available}):
        # Draws of more than half the subjects overlap so much that one of them will do.
        n_draws = effort.n_draws if size <= n_available / 2 else 1
        subsets.extend(_Subset(size, draw) for draw in range(n_draws))
    return subsets


def _train_subset(planned: PlannedRun, in_thread: bool, subset: _Subset) -> dict[str, Any]:
    """Cross-validate with each fold's training set cut down to a subset of its subjects.

    Returns:
        A dict that a step can store, with the `answers` and whether the model `failed`. The
        answers are None if it failed, and also if some fold is left with a single class.
    """
    if in_thread:  # threads cannot share a scaler
        planned = planned.with_windows(planned.windows)
    table = planned.windows.table
    subjects = table["subject"].to_numpy()
    smaller_folds = []
    for fold in planned.folds:
        order = _shuffled_subjects(table.iloc[fold.train], fold.seed, subset.draw)
        train_rows = fold.train[np.isin(subjects[fold.train], order[: subset.size])]
        if len(set(planned.windows.labels[train_rows])) < 2:
            return {"answers": None, "failed": False}
        smaller_folds.append(replace(fold, train=train_rows))

    # With no workers and no store in this call, its errors are the model's own.
    try:
        fitted_folds = cross_validate(planned.with_folds(smaller_folds))
    except ValueError:  # a model may need more windows than so few subjects have
        return {"answers": None, "failed": True}
    return {"answers": [fitted.probabilities for fitted in fitted_folds], "failed": False}


def _answers_by_size(
    subsets: list[_Subset], outcomes: list[dict[str, Any]]
) -> dict[int, list[Answers]]:
    """Gather the answers of each size's draws, up to the first on which the model failed."""
    answers_by_size: dict[int, list[Answers]] = {}
    failed_sizes = set()
    for subset, outcome in zip(subsets, outcomes, strict=True):
        if outcome["failed"]:
            failed_sizes.add(subset.size)
        if outcome["answers"] and subset.size not in failed_sizes:
            answers_by_size.setdefault(subset.size, []).append(outcome["answers"])
    return answers_by_size


def _shuffled_subjects(table: pd.DataFrame, seed: int, draw: int) -> list[str]:
    """Shuffle the subjects so that the first few have all the classes, where each has only one."""
    rng = np.random.default_rng(derive_seed(seed, "subjects", draw))
    class_ranges = table.groupby("subject", sort=False)["label"].agg(["min", "max"])
    class_ranges = class_ranges.iloc[rng.permutation(len(class_ranges))]
    # The classes take turns: the first subject of each comes before the second subject of any.
    turns = class_ranges.groupby(["min", "max"]).cumcount()
    return list(turns.sort_values(kind="stable").index)
