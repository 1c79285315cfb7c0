"""The folds of a run: each is one model to train and to test.

`plan_folds` turns a table of windows and a `Split` into a `Plan`. If the user left the split's unit
open, it tries the units that the study's `Design` suggests. It then splits each subject's windows,
or all windows at once for a pooled model, and leaves out the subjects who cannot be split.
"""

import hashlib
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from eegemo.core.errors import UserError
from eegemo.core.seeds import derive_seed
from eegemo.splits.design import Design, with_blocks
from eegemo.splits.schemes import Split, UnsplittableError

# A rare class may be missing from a fold's training set. Beyond this share of the test windows,
# the score measures the split and not the model.
_MAX_UNTRAINED_SHARE = 0.1
# A fold's name goes into file names, so it takes only this many characters of a subject's name.
_MAX_SUBJECT_NAME_LENGTH = 40


class PackedRows:
    """A descriptor for an array of row numbers, which it stores as one bit a row.

    A run may have hundreds of folds, and each lists nearly every window. Rows that do not ascend
    cannot be told by a mask, and are stored as they are.
    """

    def __init__(self, name: str) -> None:
        self.key = f"_{name}"

    def __set__(self, owner: object, rows: np.ndarray) -> None:
        rows = np.asarray(rows, np.intp)
        if not len(rows) or (np.diff(rows) <= 0).any():
            vars(owner)[self.key] = rows
            return
        first_row = rows[0]
        mask = np.zeros(rows[-1] - first_row + 1, bool)
        mask[rows - first_row] = True
        vars(owner)[self.key] = (first_row, np.packbits(mask))

    def __get__(self, owner: object, kind: type | None = None) -> Any:
        if owner is None:
            return self
        stored = vars(owner)[self.key]
        if isinstance(stored, np.ndarray):
            return stored
        first_row, bits = stored
        return first_row + np.flatnonzero(np.unpackbits(bits).view(bool))


@dataclass(frozen=True, eq=False)
class Fold:
    """The windows that one model trains on and is tested on.

    Attributes:
        name: Unique in the run, and safe in a file name.
        subject: None for a pooled model.
        number: Counts from 1.
        train: Row numbers of the training windows.
        test: Row numbers of the test windows.
        seed: Seeds the fitting of its model.
        split: The split that made it, with the unit that was really used.
    """

    name: str
    subject: str | None
    number: int
    train: np.ndarray
    test: np.ndarray
    seed: int
    split: Split | None = None


# Set after the class is made, or `dataclass` would take the descriptors for default values.
for _side in ("train", "test"):
    setattr(Fold, _side, PackedRows(_side))


@dataclass(frozen=True)
class Plan:
    """The folds of a run.

    Attributes:
        left_out: A `subject` and a `reason` for each subject who has no fold.
        n_folds: How many fold numbers there are, whatever `split.only_fold` keeps.
    """

    folds: list[Fold]
    left_out: list[dict[str, Any]]
    n_folds: int = 1

    @property
    def split(self) -> Split:
        """The split with the unit that was really used."""
        assert self.folds[0].split is not None
        return self.folds[0].split


def plan_folds(table: pd.DataFrame, split: Split, seed: int, label_rule: str = "") -> Plan:
    """Split the windows. Given the unit, a subject's folds do not depend on who else is there.

    Where the user left `split.unit=auto`, the study's design chooses the unit.

    Args:
        table: A row for each window.
        label_rule: How the classes were made, to quote if there is only one.
    """
    if table["label"].nunique() < 2:
        raise UserError(
            f"Every trial has the same class ({label_rule}), so there is nothing to learn. "
            "Choose another dataset.target or dataset.threshold, or more subjects."
        )
    if split.unit_is_open:
        return _select_only_fold(_plan_by_design(table, split, seed))
    return _select_only_fold(_plan(table, split, seed))


def untrained_rows(labels: np.ndarray, fold: Fold) -> np.ndarray:
    """Return the test windows whose class the fold's training set lacks."""
    train_counts = np.bincount(labels[fold.train], minlength=labels.max() + 1)
    test = fold.test
    return test[train_counts[labels[test]] == 0]


def _plan_by_design(table: pd.DataFrame, split: Split, seed: int) -> Plan:
    """Plan with the finest unit that keeps together what goes with the class.

    If the data allow no such unit, hold out stimuli or trials. The run is then flagged.
    """
    design = Design(table)
    split = split.replace(unit_is_open=False)
    stimulus_plan = None
    if split.unit == "stimulus" or (design.repeats_fix_label and split.separates_repeats(table)):
        stimulus_plan = _try_plan_by_stimulus(table, split, seed)

    if split.by_design and split.deals_groups and design.has_blocks:
        if stimulus_plan is not None:
            leaking_blocks = set(design.leaks(stimulus_plan.folds)) - {"stimulus"}
            if not leaking_blocks:
                return stimulus_plan
        for coarser_split in _splits_that_keep_blocks_whole(design, split):
            plan = _try_plan(table, coarser_split, seed)
            if plan is not None:
                return plan

    if stimulus_plan is not None:
        return stimulus_plan
    return _plan(table, split.replace(unit="trial"), seed)


def _splits_that_keep_blocks_whole(design: Design, split: Split) -> list[Split]:
    """List the versions of the split that are worth trying on a study in blocks, finest first."""
    candidates = []
    if design.has_blocks_to_spare():
        candidates.append(split.replace(unit="block"))
    # A split of subjects answers another question, so drift alone does not lead to one.
    if {"subject", "session", "recording"}.intersection(design.factors):
        candidates.append(split.by_subject())
    return candidates


def _try_plan_by_stimulus(table: pd.DataFrame, split: Split, seed: int) -> Plan | None:
    """Plan over whole stimuli. Return None if that fails, or if no model could test every class."""
    with_models = table.assign(model=0 if split.pooled else table["subject"])
    stimuli_per_class = with_models.groupby(["model", "label"])["stimulus"].nunique()
    stimuli_of_rarest_class = stimuli_per_class.groupby("model").min()
    if stimuli_of_rarest_class.max() < 2:
        return None
    stimuli_per_model = with_models.groupby("model")["stimulus"].nunique()
    return _try_plan(table, split.by_stimulus(int(stimuli_per_model.min())), seed)


def _try_plan(table: pd.DataFrame, split: Split, seed: int) -> Plan | None:
    """Plan with the split's unit, or return None if the data do not allow it."""
    try:
        return _plan(table, split, seed)
    except UserError:
        return None


def _plan(table: pd.DataFrame, split: Split, seed: int) -> Plan:
    """Plan with the split's unit. Leave out subjects who cannot be split, and refuse if all are."""
    if split.unit == "stimulus" and table["stimulus"].isna().any():
        raise UserError(
            "split.unit=stimulus needs every trial's stimulus, and this data set does not name "
            "them. Use split.unit=trial or split.unit=subject."
        )
    if split.unit == "subject" and table["subject"].nunique() == 1:
        raise UserError(
            "There is only one subject, so none can be held out. Add subjects, or record several "
            "trials of each class and use split=kfold split.unit=trial."
        )
    if split.unit == "block":
        table = with_blocks(table)

    folds = []
    left_out = []
    for subject, rows in _rows_to_split(table, split.pooled):
        try:
            folds += _make_folds(table.iloc[rows], rows, subject, split, seed)
        except UnsplittableError as error:
            left_out.append({"subject": subject, "reason": str(error)})
    if not folds:
        raise UserError(_refusal(split, left_out))
    n_folds = len({fold.number for fold in folds})
    split = split.as_planned(table, (fold.test for fold in folds), n_folds)
    return Plan([replace(fold, split=split) for fold in folds], left_out, n_folds)


def _rows_to_split(table: pd.DataFrame, pooled: bool) -> list[tuple[str | None, np.ndarray]]:
    """Pair each subject with their rows, in the table's order. The pool's subject is None."""
    if pooled:
        return [(None, np.arange(len(table)))]
    rows_of = table.groupby("subject", sort=False).indices
    subjects = sorted(rows_of, key=lambda subject: rows_of[subject][0])
    return [(subject, rows_of[subject]) for subject in subjects]


def _select_only_fold(plan: Plan) -> Plan:
    """Drop all folds but those that `split.only_fold` names, if it is set."""
    number = plan.split.only_fold
    if number is None:
        return plan
    folds = [fold for fold in plan.folds if fold.number == number]
    if not folds:
        last = max(fold.number for fold in plan.folds)
        raise UserError(f"split.only_fold={number} is not among the folds 1–{last}.")
    return replace(plan, folds=folds)


def _make_folds(
    table: pd.DataFrame, rows: np.ndarray, subject: str | None, split: Split, seed: int
) -> list[Fold]:
    """Split one subject's windows, or the pool's, or raise `UnsplittableError`.

    Args:
        table: Those windows alone.
        rows: Their row numbers in the whole table, which the folds hold.
    """
    labels = table["label"].to_numpy()
    if len(np.unique(labels)) < 2:
        raise UnsplittableError("all their trials have one class")
    rng = np.random.default_rng(derive_seed(seed, "split", subject))
    base_name = "pooled" if subject is None else f"subject-{_file_safe(subject)}"
    has_links = split.unit != "window" and table["link"].notna().any()

    folds = []
    n_splits = 0  # counts those that have nothing to test too
    n_tested = 0
    n_untrained = 0
    for number, (train, test) in enumerate(split.sides(table, rng), start=1):
        n_splits += 1
        if not test.any():
            continue
        if has_links:
            # A trial that shares samples with a test trial must not be trained on.
            tested_links = table["link"][test].dropna()
            train = train & ~table["link"].isin(tested_links).to_numpy()
        trained_classes = np.unique(labels[train])
        if len(trained_classes) < 2:
            raise UnsplittableError(f"fold {number} would have fewer than two classes to train on")
        n_tested += test.sum()
        n_untrained += np.isin(labels[test], trained_classes, invert=True).sum()
        name = f"{base_name}-fold-{number}"
        fold_seed = derive_seed(seed, "cell", subject, number)
        folds.append(Fold(name, subject, number, rows[train], rows[test], fold_seed))

    if not folds:
        raise UnsplittableError("no fold has anything to test on")
    if n_untrained > _MAX_UNTRAINED_SHARE * n_tested and not split.allow_untrained_classes:
        raise UnsplittableError(
            f"{n_untrained / n_tested:.0%} of the test windows would be of classes that their "
            "model was never trained on (split.allow_untrained_classes=true accepts that)"
        )
    if n_splits == 1:  # a single fold needs no number in its name
        return [replace(folds[0], name=base_name)]
    return folds


def _file_safe(name: str) -> str:
    """Make a subject's name safe in a file name. A hash keeps the changed names distinct."""
    safe = re.sub(r"[^\w.]", "_", name)[:_MAX_SUBJECT_NAME_LENGTH]
    if safe == name:
        return name
    digest = hashlib.sha256(name.encode()).hexdigest()
    return f"{safe}_{digest[:6]}"


def _refusal(split: Split, left_out: list[dict[str, Any]]) -> str:
    """Word the error for a split that gives no fold at all."""
    reasons = "; ".join(dict.fromkeys(subject["reason"] for subject in left_out))
    if split.pooled:
        return (
            f"split={split.name} does not fit these data: {reasons}. "
            "Choose another split or split.unit, a lower split.folds or more subjects."
        )
    return (
        f"split={split.name} fits no subject's data: {reasons}. Choose another split or a lower "
        "split.folds, or hold out whole subjects with split.unit=subject."
    )
