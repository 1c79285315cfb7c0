"""The `split` group: which windows train a model and which test it."""

import abc
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field

from eegemo.core.errors import UserError
from eegemo.core.registry import Component, register
from eegemo.splits.grouping import TRIAL_KEY, deal_folds, group_ids, hold_out, places_in_session

Unit = Literal["trial", "block", "stimulus", "subject", "window"]
Sides = tuple[np.ndarray, np.ndarray]  # masks of the training and the test windows

_PLURAL = {
    "trial": "whole trials",
    "block": "whole blocks",
    "stimulus": "whole stimuli",
    "subject": "whole subjects",
    "window": "shuffled windows",
}


class UnsplittableError(Exception):
    """These windows cannot be split as asked. The message says why."""


class Split(Component):
    """A way to split. Its fields are the `split.*` keys.

    Attributes:
        unit: What is never on both sides.
        pooled: Train one model for everyone instead of one per subject.
        only_fold: Run this fold alone.
        validate_every_class: Put a group of each class into validation, even where that takes
            more than a third of the training set.
        allow_untrained_classes: Accept a split that tests largely on classes it never trains on.
        by_design: Let `unit=auto` keep one-class sessions, files and blocks whole, and keep
            calibration trials out of validation. `first_trials` then follows `position`.
        unit_is_open: The user left `unit=auto`, so the study's design may still change it.
    """

    group = "split"
    package = "eegemo.splits"
    hints: ClassVar[Mapping[str, str]] = {"folds": "Add split=kfold to cross-validate."}
    # Units that contradict the way of splitting.
    refuses: ClassVar[tuple[Unit, ...]] = ()
    # Whether it deals any kind of group to its sides, so that the design may choose the kind.
    deals_groups: ClassVar[bool] = False
    when_not_stored: ClassVar[Mapping[str, Any]] = {
        "by_design": False,
        "validate_every_class": True,
        "allow_untrained_classes": True,
    }

    unit: Unit | Literal["auto"] = "auto"
    pooled: bool = False
    only_fold: int | None = Field(None, ge=1)
    validate_every_class: bool = False
    allow_untrained_classes: bool = False
    by_design: bool = True
    unit_is_open: bool = Field(False, exclude=True)

    @abc.abstractmethod
    def sides(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        """Split one subject's windows, or the pool's, once per fold."""

    @abc.abstractmethod
    def summary(self) -> str: ...

    def validation_units(self) -> tuple[str, ...]:
        """How to group validation data: as the test set, or else as nearly as the data allow."""
        return (self.unit,) if self.unit == "window" else (self.unit, "trial")

    def resolve(self, default_unit: str) -> Self:
        """Give `unit=auto` the data set's default, and apply what the unit implies."""
        if self.unit in self.refuses:
            valid = ", ".join(unit for unit in _PLURAL if unit not in self.refuses)
            raise UserError(
                f"split={self.name} cannot hold out {_PLURAL[self.unit]}. "
                f"Valid choices of split.unit: {valid}. Or use split=kfold."
            )
        default = "trial" if default_unit in self.refuses else default_unit
        unit = default if self.unit == "auto" else self.unit
        is_open = self.unit == "auto" and unit != "subject" and "stimulus" not in self.refuses
        return self.replace(
            unit=unit, pooled=self.pooled or unit == "subject", unit_is_open=is_open
        )

    def separates_repeats(self, table: pd.DataFrame) -> bool:
        """Whether it can put a subject's showings of one stimulus on two sides."""
        return True

    def by_stimulus(self, fewest: int) -> Self:
        """This split over whole stimuli, of which some model has only `fewest`."""
        return self.replace(unit="stimulus")

    def by_subject(self) -> Self:
        """This split over whole subjects, however few there are."""
        return self.replace(unit="subject", pooled=True)

    def as_planned(self, table: pd.DataFrame, tested: Iterable[np.ndarray], folds: int) -> Self:
        """A copy whose summary tells what was really split, given the test rows of all models."""
        return self

    def describe(self) -> str:
        return f"{self.summary()}, one model {'for everyone' if self.pooled else 'per subject'}"

    def _groups(self, table: pd.DataFrame, unit: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return table["label"].to_numpy(), group_ids(table, unit), table["subject"].to_numpy()

    def _each(self, table: pd.DataFrame, column: str, rng: np.random.Generator) -> Iterator[Sides]:
        """Hold out each value of a column in turn, and with `unit=stimulus` some stimuli too."""
        values = table[column].unique()
        if len(values) < 2:
            raise UnsplittableError(f"there is only one {column}")
        for value in values:
            test = (table[column] == value).to_numpy()
            if self.unit == "stimulus":
                held = hold_out(*self._groups(table[test], "stimulus"), 0.2, rng)
                unseen = table["stimulus"].isin(table["stimulus"][test][held]).to_numpy()
                yield ~test & ~unseen, test & unseen
            else:
                yield ~test, test


@register("holdout")
class Holdout(Split):
    """One split, stratified by class and subject. Every class with two groups is tested."""

    deals_groups = True

    test_share: float = Field(0.2, gt=0, lt=1)
    real_share: float | None = Field(None, exclude=True)

    def sides(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        test = hold_out(*self._groups(table, self.unit), self.test_share, rng)
        if not test.any():
            raise UnsplittableError(f"there are too few {_PLURAL[self.unit]} to hold any out")
        yield ~test, test

    def as_planned(self, table: pd.DataFrame, tested: Iterable[np.ndarray], folds: int) -> Self:
        held = np.zeros(len(table), bool)
        held[np.concatenate(list(tested))] = True
        counted = np.ones(len(table), bool)
        if not self.pooled:  # subjects who were left out are on neither side
            counted = table["subject"].isin(table["subject"][held].unique()).to_numpy()
        if self.unit != "window":
            keys = TRIAL_KEY if self.unit == "trial" else [self.unit]
            counted = counted & ~table.duplicated(keys + ["subject"] * (not self.pooled)).to_numpy()
        return self.replace(real_share=float(held[counted].mean()))

    def summary(self) -> str:
        return f"{self.real_share or self.test_share:.0%} of {_PLURAL[self.unit]} held out"


@register("kfold")
class KFold(Split):
    """Cross-validation, stratified by class and subject."""

    deals_groups = True

    folds: int = Field(10, ge=2)
    allow_fewer: bool = False  # one fold per group, where there are fewer groups than folds
    real_folds: int | None = Field(None, exclude=True)

    def sides(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        labels, groups, subjects = self._groups(table, self.unit)
        count = groups.max() + 1
        folds = min(self.folds, max(count, 2)) if self.allow_fewer else self.folds
        if self.unit == "block":  # they are few, and each fold should test one of every class
            of_class = pd.Series(groups).groupby([labels, subjects]).nunique()
            folds = min(folds, max(2, int(of_class.groupby(level=0).median().min())))
        if count < folds:
            raise UnsplittableError(f"{folds} folds need as many {_PLURAL[self.unit]}, not {count}")
        fold_of = deal_folds(labels, groups, subjects, folds, rng)
        for fold in range(folds):
            yield fold_of != fold, fold_of == fold

    def by_stimulus(self, fewest: int) -> Self:
        return self.replace(unit="stimulus", allow_fewer=self.allow_fewer or fewest < self.folds)

    def by_subject(self) -> Self:
        return super().by_subject().replace(allow_fewer=True)

    def as_planned(self, table: pd.DataFrame, tested: Iterable[np.ndarray], folds: int) -> Self:
        return self.replace(real_folds=folds)

    def summary(self) -> str:
        may_vary = self.allow_fewer or self.unit == "block"
        varies = may_vary and not (self.pooled and self.real_folds)
        return f"{'up to ' * varies}{self.real_folds or self.folds} folds of {_PLURAL[self.unit]}"


@register("loso")
class LeaveOneSubjectOut(Split):
    """Leave one subject out. Repeats within a subject stay together, so `auto` means subjects."""

    refuses = ("window", "block")

    def resolve(self, default_unit: str) -> Self:
        unit = "stimulus" if self.unit == "stimulus" else "subject"
        return super().resolve("subject").replace(unit=unit, pooled=True)

    def sides(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        return self._each(table, "subject", rng)

    def validation_units(self) -> tuple[str, ...]:
        return ("subject", *super().validation_units())

    def summary(self) -> str:
        return "each subject held out in turn" + _stimulus_clause(self.unit)


@register("session")
class LeaveOneSessionOut(Split):
    """Each session in turn, tested by a model of the other sessions."""

    refuses = ("window", "subject", "block")

    def sides(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        return self._each(table, "session", rng)

    def validation_units(self) -> tuple[str, ...]:
        return ("session", *super().validation_units())

    def separates_repeats(self, table: pd.DataFrame) -> bool:
        return bool(table.groupby(["subject", "stimulus"])["session"].nunique().max() > 1)

    def summary(self) -> str:
        return "each session held out in turn" + _stimulus_clause(self.unit)


@register("first_trials")
class FirstTrials(Split):
    """Within each session, the first trials train and the rest test: SEED's standard split."""

    refuses = ("window", "subject", "stimulus", "block")

    train_trials: int = Field(9, ge=2)

    def sides(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        early = places_in_session(table, self.by_design) <= self.train_trials
        if early.all():
            raise UnsplittableError(f"no session has more than {self.train_trials} trials")
        sessions = pd.factorize(table["session"])[0]
        for session in range(sessions.max() + 1):
            within = sessions == session
            yield within & early, within & ~early

    def summary(self) -> str:
        return f"each session's first {self.train_trials} trials against its others"


def _stimulus_clause(unit: str) -> str:
    return ", tested on unseen stimuli" if unit == "stimulus" else ""
