"""The folds of a run: each is one model to train and to test."""

import contextlib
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


class PackedRows:
    """An attribute that takes and gives row numbers, and stores ascending ones as bits."""

    def __init__(self, name: str) -> None:
        self.key = f"_{name}"

    def __set__(self, owner: object, rows: np.ndarray) -> None:
        rows = np.asarray(rows, np.intp)
        if not len(rows) or (np.diff(rows) <= 0).any():
            vars(owner)[self.key] = rows
            return
        mask = np.zeros(rows[-1] - rows[0] + 1, bool)
        mask[rows - rows[0]] = True
        vars(owner)[self.key] = (rows[0], np.packbits(mask))

    def __get__(self, owner: object, kind: type | None = None) -> Any:
        if owner is None:
            return self
        stored = vars(owner)[self.key]
        if isinstance(stored, np.ndarray):
            return stored
        first, bits = stored
        return first + np.flatnonzero(np.unpackbits(bits).view(bool))


# A rare class may be missing from a fold's training set. Beyond this share of the test windows,
# the score measures the split and not the model.
_MOST_UNTRAINED = 0.1


@dataclass(frozen=True, eq=False)
class Fold:
    """The windows that one model trains on and is tested on.

    Attributes:
        name: Unique in the run, and safe in a file name.
        subject: None for a pooled model.
        number: Counts from 1.
        train: Row numbers of the training windows.
        test: Row numbers of the test windows.
        split: The split that made it, with the unit that was really used.
    """

    name: str
    subject: str | None
    number: int
    train: np.ndarray
    test: np.ndarray
    seed: int
    split: Split | None = None


for _side in ("train", "test"):
    setattr(Fold, _side, PackedRows(_side))


@dataclass(frozen=True)
class Plan:
    """The folds, and the subjects who have none, each with a `reason`."""

    folds: list[Fold]
    left_out: list[dict[str, Any]]
    n_folds: int = 1  # how many fold numbers there are, whatever `split.only_fold` keeps

    @property
    def split(self) -> Split:
        """The split with the unit that was really used."""
        assert self.folds[0].split is not None
        return self.folds[0].split


def plan_folds(table: pd.DataFrame, split: Split, seed: int, label_rule: str = "") -> Plan:
    """Split the windows. Given the unit, a subject's folds do not depend on who else is there.

    Where the user left `split.unit=auto`, the study's design chooses the unit.
    """
    if table["label"].nunique() < 2:
        raise UserError(
            f"Every trial has the same class ({label_rule}), so there is nothing to learn. "
            "Choose another dataset.target or dataset.threshold, or more subjects."
        )
    return _only_fold((_by_design if split.unit_is_open else _plan)(table, split, seed))


def untrained_rows(labels: np.ndarray, fold: Fold) -> np.ndarray:
    """The test windows whose class the fold's training set lacks."""
    test = fold.test
    return test[np.bincount(labels[fold.train], minlength=labels.max() + 1)[labels[test]] == 0]


def _by_design(table: pd.DataFrame, split: Split, seed: int) -> Plan:
    """Plan with the finest unit that keeps together what goes with the class, if one can."""
    design, split = Design(table), split.replace(unit_is_open=False)
    plan = None
    if split.unit == "stimulus" or (design.repeats_fix_label and split.separates_repeats(table)):
        plan = _by_stimulus(table, split, seed)
    if not split.by_design or not split.deals_groups:
        return plan or _plan(table, split.replace(unit="trial"), seed)
    coarser = [split.replace(unit="block")] * design.has_blocks_to_spare()
    # A split of subjects answers another question, so drift alone does not lead to one.
    if {"subject", "session", "recording"}.intersection(design.factors):
        coarser.append(split.by_subject())
    if plan and not set(design.leaks(plan.folds)) - {"stimulus"}:
        return plan
    for other in coarser if design.has_blocks else ():
        with contextlib.suppress(UserError):
            return _plan(table, other, seed)
    return plan or _plan(table, split.replace(unit="trial"), seed)


def _by_stimulus(table: pd.DataFrame, split: Split, seed: int) -> Plan | None:
    """The plan over whole stimuli; None if that fails, or if no model could test every class."""
    scope = table.assign(model=0 if split.pooled else table["subject"])
    per_class = scope.groupby(["model", "label"])["stimulus"].nunique()
    if per_class.groupby("model").min().max() < 2:
        return None
    with contextlib.suppress(UserError):
        fewest = int(scope.groupby("model")["stimulus"].nunique().min())
        return _plan(table, split.by_stimulus(fewest), seed)
    return None


def _plan(table: pd.DataFrame, split: Split, seed: int) -> Plan:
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
    table = with_blocks(table) if split.unit == "block" else table
    everyone = {None: np.arange(len(table))}
    scopes = everyone if split.pooled else table.groupby("subject", sort=False).indices
    folds, left_out = [], []
    for subject, rows in sorted(scopes.items(), key=lambda scope: scope[1][0]):
        try:
            folds += _folds_of(table.iloc[rows], rows, subject, split, seed)
        except UnsplittableError as error:
            left_out.append({"subject": subject, "reason": str(error)})
    if not folds:
        raise UserError(_refusal(split, left_out))
    n_folds = len({fold.number for fold in folds})
    split = split.as_planned(table, (fold.test for fold in folds), n_folds)
    return Plan([replace(fold, split=split) for fold in folds], left_out, n_folds)


def _only_fold(plan: Plan) -> Plan:
    if (number := plan.split.only_fold) is None:
        return plan
    folds = [fold for fold in plan.folds if fold.number == number]
    if not folds:
        last = max(fold.number for fold in plan.folds)
        raise UserError(f"split.only_fold={number} is not among the folds 1–{last}.")
    return replace(plan, folds=folds)


def _folds_of(
    table: pd.DataFrame, rows: np.ndarray, subject: str | None, split: Split, seed: int
) -> list[Fold]:
    labels = table["label"].to_numpy()
    if len(np.unique(labels)) < 2:
        raise UnsplittableError("all their trials have one class")
    sides = split.sides(table, np.random.default_rng(derive_seed(seed, "split", subject)))
    owner = "pooled" if subject is None else f"subject-{_file_safe(subject)}"
    linked = split.unit != "window" and table["link"].notna().any()
    folds, number, n_tested, n_untrained = [], 0, 0, 0
    for number, (train, test) in enumerate(sides, 1):
        if linked:
            train = train & ~table["link"].isin(table["link"][test].dropna()).to_numpy()
        if not test.any():
            continue
        if len(trained := np.unique(labels[train])) < 2:
            raise UnsplittableError(f"fold {number} would have fewer than two classes to train on")
        n_tested += test.sum()
        n_untrained += np.isin(labels[test], trained, invert=True).sum()
        name, fold_seed = f"{owner}-fold-{number}", derive_seed(seed, "cell", subject, number)
        folds.append(Fold(name, subject, number, rows[train], rows[test], fold_seed))
    if not folds:
        raise UnsplittableError("no fold has anything to test on")
    if n_untrained > _MOST_UNTRAINED * n_tested and not split.allow_untrained_classes:
        raise UnsplittableError(
            f"{n_untrained / n_tested:.0%} of the test windows would be of classes that their "
            "model was never trained on (split.allow_untrained_classes=true accepts that)"
        )
    return [replace(folds[0], name=owner)] if number == 1 else folds


def _file_safe(name: str) -> str:
    safe = re.sub(r"[^\w.]", "_", name)[:40]
    return name if safe == name else f"{safe}_{hashlib.sha256(name.encode()).hexdigest()[:6]}"


def _refusal(split: Split, left_out: list[dict[str, Any]]) -> str:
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
