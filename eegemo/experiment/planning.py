"""The planned run: an experiment with its windows, its folds and the leaks that they have.

A command plans once, with `plan_run`. Whatever it then cross-validates is that run, or a variant of
it with other labels, windows, folds or settings.

A *leak* is a way in which a model could score without using the class, such as by recognising a
session that is on both sides of the split. A *flag* is a warning that is shown beside a score. A
split's *unit* is what it never divides, and a *block* is trials of one class recorded together.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from eegemo.core.errors import UserError, warn
from eegemo.data.folds import FoldData
from eegemo.data.windows import Windows
from eegemo.experiment.fold_scaler import FoldScaler
from eegemo.experiment.leaks import find_leaks, warn_of_design
from eegemo.experiment.overlap import find_overlap
from eegemo.experiment.settings import Experiment
from eegemo.models.base import ArrayModel
from eegemo.models.recipe import Recipe
from eegemo.prediction.fine_tuning import pretraining_of, require_same_input
from eegemo.splits.design import Design, with_blocks
from eegemo.splits.folds import Fold, Plan
from eegemo.splits.sequences import input_rows, shuffles_training_windows


@dataclass(frozen=True, eq=False)
class PlannedRun:
    """Everything that is settled before a model is trained.

    A variant keeps the `design`, `leaks` and flags of the run that it was made from.

    Attributes:
        experiment: The experiment, with the split's unit and the flags that the data call for.
        design: Which factors, such as the session, are confounded with the class in the study.
        plan: The folds, and the subjects who have none.
        scaler: Holds the scaling that all folds share. Variants with the same features share it.
        leaks: The keys of `LEAKS` that apply to these folds.
        feature_seconds: How long it took to get the windows.
    """

    experiment: Experiment
    windows: Windows
    design: Design
    plan: Plan
    scaler: FoldScaler = field(repr=False)
    leaks: tuple[str, ...] = ()
    feature_seconds: float = 0.0

    @classmethod
    def of(
        cls, experiment: Experiment, windows: Windows, plan: Plan, feature_seconds: float = 0.0
    ) -> Self:
        """Return a run with the given folds and no search for leaks, as a saved model's test is."""
        scaler = FoldScaler(experiment, windows)
        return cls(experiment, windows, Design(windows.table), plan, scaler, (), feature_seconds)

    @property
    def folds(self) -> list[Fold]:
        """The folds to cross-validate."""
        return self.plan.folds

    def all_training_rows(self) -> np.ndarray:
        """Return the rows that train a model of all the data, which has no test set."""
        disjoint = shuffles_training_windows(self.plan.split)
        return input_rows(self.windows.table, self.windows.layout.sequence, disjoint)

    def scale(self, fold: Fold) -> FoldData:
        """Return a fold's windows, scaled by the statistics of its training set."""
        return self.scaler.scale(fold, self.windows.table)

    def with_folds(self, folds: Sequence[Fold]) -> Self:
        """Return the run with other folds of the same windows."""
        return replace(self, plan=replace(self.plan, folds=list(folds)))

    def with_windows(self, windows: Windows) -> Self:
        """Return the run with other features. If the rows differ too, give it other folds next."""
        return replace(self, windows=windows, scaler=FoldScaler(self.experiment, windows))

    def with_settings(self, **changes: Any) -> Self:
        """Return the run with other keys, such as `model` or `normalize`, on the same folds."""
        experiment = self.experiment.replace(**changes)
        return replace(self, experiment=experiment, scaler=FoldScaler(experiment, self.windows))

    def with_labels(self, labels: np.ndarray) -> Self:
        """Return the run that these labels would have had. Its split is drawn again for them.

        Raises:
            UserError: The windows cannot be split with these labels.
        """
        table = self._table_to_relabel.assign(label=labels)
        if isinstance(self.experiment.model, Recipe):  # Only a network's batches hold ratings.
            table["ratings"] = _ratings_that_suit(labels, self.windows.table)
        # By chance, permuted labels may put all of a class in one test set, which is no error.
        split = self.plan.split.replace(allow_untrained_classes=True)
        plan = self.experiment.plan(table, split)
        return replace(self, windows=replace(self.windows, table=table), plan=plan)

    @functools.cached_property
    def _table_to_relabel(self) -> pd.DataFrame:
        """The windows' table, into which other labels are put.

        Blocks are found from the labels. A split by block must keep the blocks of the true labels,
        so they are stored in the table first.
        """
        if self.plan.split.unit == "block":
            return with_blocks(self.windows.table)
        return self.windows.table


def _ratings_that_suit(labels: np.ndarray, table: pd.DataFrame) -> np.ndarray:
    """Deal each class's ratings, in their order, to the windows that `labels` give that class.

    Otherwise a method that learns from the ratings would still learn the true classes.
    """
    true_ratings = table["ratings"].to_numpy()
    ratings = true_ratings.copy()
    for label, rows in table.groupby("label").indices.items():
        is_given = labels == label
        ratings[is_given] = true_ratings[np.resize(rows, is_given.sum())]
    return ratings


def plan_run(experiment: Experiment, windows: Windows, feature_seconds: float = 0.0) -> PlannedRun:
    """Split the windows, and set the experiment's flags by what training and test sets share.

    It warns of whatever in the study's design could mislead a reader of the score.
    """
    _refuse_averaged_signal(experiment, windows)
    was_unit_auto = experiment.split.unit_is_open
    plan = experiment.plan(windows.table)
    design = Design(windows.table)
    experiment = _with_pretraining(experiment, windows, plan.folds)
    folds = [fold.with_set_aside_in_training() for fold in plan.folds]
    leaks = find_leaks(experiment, windows, design, folds)
    shares_stimuli = experiment.shares_stimuli or "stimulus" in design.leaks(folds)
    experiment = experiment.replace(
        split=plan.split, shares_recordings=bool(leaks), shares_stimuli=shares_stimuli
    )
    warn_of_design(experiment, windows, design, plan, leaks, was_unit_auto)
    scaler = FoldScaler(experiment, windows)
    return PlannedRun(experiment, windows, design, plan, scaler, tuple(leaks), feature_seconds)


def _refuse_averaged_signal(experiment: Experiment, windows: Windows) -> None:
    """Refuse a classical model on sequences of raw signal, since it takes each sequence's mean."""
    layout = windows.layout
    has_signal = any(block.kind == "raw" for block in layout.blocks)
    if layout.sequence > 1 and has_signal and isinstance(experiment.model, ArrayModel):
        raise UserError(
            f"model={experiment.model.name} takes the mean of window.sequence={layout.sequence} "
            "windows, in which the raw signal cancels out. Raise window.seconds instead, or use a "
            "feature such as de, or a network such as eegnet."
        )


def _with_pretraining(
    experiment: Experiment, windows: Windows, folds: Sequence[Fold]
) -> Experiment:
    """Check `model.init` against these windows, and record which test subjects it has seen."""
    # The lineage describes the training of `model.init`, and of each model that it started from.
    lineage = pretraining_of(experiment.model)
    if not lineage:
        return experiment.replace(pretrained_on=(), shares_stimuli=False)
    require_same_input(
        experiment.model, experiment.pipeline(), windows.layout, experiment.normalize
    )
    latest, *earlier = lineage
    overlap = find_overlap(latest | {"pretraining": earlier}, experiment.dataset, windows)
    if overlap.namesakes:
        warn(
            f"model.init was trained on subjects named {', '.join(overlap.namesakes)} too, in "
            "other data, so these count as new. If they are the same, the run is leaky."
        )
    test_rows = np.concatenate([fold.test for fold in folds])
    test_subjects = set(windows.table["subject"].iloc[test_rows])
    seen_subjects = tuple(subject for subject in overlap.subjects if subject in test_subjects)
    return experiment.replace(pretrained_on=seen_subjects, shares_stimuli=overlap.stimuli)
