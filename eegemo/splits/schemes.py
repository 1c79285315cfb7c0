"""The `split` group: which windows train a model and which test it.

Each class here is one choice of `split=`. Its `sides` yields the two *sides* of each fold: a mask
of the training windows and a mask of the test windows. `folds.plan_folds` calls that for each
subject, or once for all subjects if the model is pooled, and names the folds.

The split's *unit* says which windows must stay on one side: those of a trial, a block, a stimulus
or a subject. Each such set of windows is a *group*. A *block* is a set of trials of one class that
were recorded together; see `design`.
"""

import abc
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field, NonNegativeInt, field_validator, model_validator

from eegemo.core.errors import UserError
from eegemo.core.registry import Component, register
from eegemo.splits.grouping import TRIAL_KEY, deal_folds, group_ids, hold_out, places_in_session

Unit = Literal["trial", "block", "stimulus", "subject", "window"]

# How a summary or an error speaks of each unit.
_PLURAL = {
    "trial": "whole trials",
    "block": "whole blocks",
    "stimulus": "whole stimuli",
    "subject": "whole subjects",
    "window": "shuffled windows",
}
# With `unit=stimulus`, a held-out subject or session is tested on this share of the stimuli, and
# the model trains on the others. It is the same share that `holdout` tests by default.
_TESTED_STIMULUS_SHARE = 0.2


class Sides(NamedTuple):
    """Masks of one fold's windows. `validation` is None if the split sets none aside."""

    train: np.ndarray
    test: np.ndarray
    validation: np.ndarray | None = None


class UnsplittableError(Exception):
    """These windows cannot be split as asked. The message says why."""


class Split(Component):
    """A way to split. Its fields are the `split.*` keys.

    Attributes:
        unit: What is never divided between the training and the test set. `auto` follows the
            study's design. With `stimulus`, `loso` and `session` test on a fifth of the stimuli,
            and train on the others.
        pooled: Train one model for everyone instead of one per subject.
        by_session: Train a model for each subject and session. A subject's score takes their
            sessions together.
        seed: Draws the split, and each model's validation windows. With None, the run's seed does.
        validation: With `test`, epochs and settings are chosen on the test windows, which is leaky.
        validation_unit: With `window`, a model validates on shuffled windows of its training set,
            as in EEGain. The validation score is then leaky, but the test score is not.
        only_fold: Run this fold alone.
        validate_every_class: Put a group of each class into validation, even where that takes
            more than a third of the training set.
        allow_untrained_classes: Accept a split that tests largely on classes it never trains on.
        by_design: Let `unit=auto` keep one-class sessions, files and blocks whole, and keep
            calibration trials out of validation. `first_trials` then orders trials by their
            `position`, and not by their number.
        unit_is_open: The user left `unit=auto`. `resolve` has put the data set's default in `unit`,
            and `plan_folds` may still replace that default. This is not a key.
    """

    group = "split"
    package = "eegemo.splits"
    hints: ClassVar[Mapping[str, str]] = {
        "folds": "Add split=kfold to cross-validate.",
        "test": "Add split=fixed to list the subjects or trials to test.",
        "new_stimuli": "It belongs to split=fixed. Other splits take split.unit=stimulus.",
    }
    # The values of `unit` that make no sense for this split, and that `resolve` refuses.
    refuses: ClassVar[tuple[Unit, ...]] = ()
    # True if the split deals groups at random, whatever their unit. `unit=auto` may then become
    # `block` or `subject`. The other splits have a rule of their own for what they hold out.
    deals_groups: ClassVar[bool] = False
    when_not_stored: ClassVar[Mapping[str, Any]] = {
        "by_design": False,
        "validate_every_class": True,
        "allow_untrained_classes": True,
    }

    unit: Unit | Literal["auto"] = "auto"
    pooled: bool = False
    by_session: bool | None = None
    seed: NonNegativeInt | None = None
    validation: Literal["test"] | None = None
    validation_unit: Literal["window"] | None = None
    only_fold: int | None = Field(None, ge=1)
    validate_every_class: bool = False
    allow_untrained_classes: bool = False
    by_design: bool = True
    unit_is_open: bool = Field(False, exclude=True)

    @field_validator("validation", mode="before")
    @classmethod
    def _refuse_list(cls, validation: object) -> object:
        takes_lists = "test" in cls.model_fields
        if not takes_lists and validation not in (None, "test"):
            raise ValueError("it should be test or null. Only split=fixed takes a list")
        return validation

    @field_validator("by_session")
    @classmethod
    def _store_false_as_unset(cls, by_session: bool | None) -> bool | None:
        """Runs are grouped by the keys that are set, and older runs lack this one."""
        return by_session or None

    @model_validator(mode="after")
    def _refuse_conflicting_keys(self) -> Self:
        if self.by_session and (self.pooled or self.holds_out_across_sessions):
            raise ValueError(
                "split.by_session trains a model for each subject and session, so it cannot go "
                "with split.pooled, or with holding out subjects or sessions. Leave it out, or "
                "split trials, as split=per_class does"
            )
        if self.validation_unit and self.names_validation:
            raise ValueError(
                "split.validation_unit says how validation windows are drawn from the training "
                "set, but this split has a validation set already. Leave that key out"
            )
        return self

    @property
    def holds_out_across_sessions(self) -> bool:
        """Whether the training and the test set always come from different sessions."""
        return self.unit == "subject"

    @property
    def names_validation(self) -> bool:
        """Whether the split says which windows validate, so that no model draws its own."""
        return self.validation is not None

    @abc.abstractmethod
    def sides(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        """Yield a training mask and a test mask over the table's rows, once for each fold.

        Args:
            table: The windows of one subject, or of all subjects if the split is pooled.
        """

    @abc.abstractmethod
    def summary(self) -> str:
        """Say in a phrase what is held out, such as `10 folds of whole trials`."""

    def validation_units(self) -> tuple[str, ...]:
        """List the units that a validation set may keep whole, in order of preference.

        The first unit makes validation most like the test. The next is tried if groups are too few.
        """
        if self.unit == "window":
            return ("window",)
        return (self.unit, "trial")

    def resolve(self, default_unit: str) -> Self:
        """Replace `unit=auto` by the data set's default. Holding out subjects pools the model."""
        if self.unit in self.refuses:
            valid = ", ".join(unit for unit in _PLURAL if unit not in self.refuses)
            raise UserError(
                f"split={self.name} cannot hold out {_PLURAL[self.unit]}. "
                f"Valid choices of split.unit: {valid}. Or use split=kfold."
            )
        unit: str = self.unit
        may_change_unit = False
        if self.unit == "auto":
            is_refused = default_unit in self.refuses
            if self.by_session and default_unit == "subject":
                is_refused = True
            unit = "trial" if is_refused else default_unit
            # `plan_folds` may later choose stimuli, blocks or subjects. There is nothing to choose
            # if subjects are held out already, or if this split cannot even hold out stimuli.
            # Nor is there if the data set has no trials to keep whole, and so shuffles windows.
            may_change_unit = unit not in ("subject", "window") and "stimulus" not in self.refuses
        pooled = self.pooled or unit == "subject"
        return self.replace(unit=unit, pooled=pooled, unit_is_open=may_change_unit)

    def as_matched(self, table: pd.DataFrame) -> Self:
        """Return the copy whose `sides` is called, with its keys matched to all the run's windows.

        Raises:
            UserError: A key names something that the windows lack.
        """
        return self

    def separates_repeats(self, table: pd.DataFrame) -> bool:
        """Whether a subject's showings of one stimulus can fall into both training and test."""
        if self.by_session:
            trials = table.drop_duplicates(TRIAL_KEY).dropna(subset="stimulus")
            return bool(trials.duplicated(["subject", "session", "stimulus"]).any())
        return True

    def by_stimulus(self, fewest_stimuli: int) -> Self:
        """Return a copy of this split that holds out whole stimuli.

        Args:
            fewest_stimuli: How many stimuli the subject with the fewest has, or how many there are
                in all if the split is pooled.
        """
        return self.replace(unit="stimulus")

    def by_subject(self) -> Self:
        """Return a copy of this split that holds out whole subjects."""
        return self.replace(unit="subject", pooled=True)

    def as_planned(self, table: pd.DataFrame, tested: Iterable[np.ndarray], folds: int) -> Self:
        """Return a copy whose `summary` gives the real test share or number of folds.

        `plan_folds` calls this once the folds are made. They can differ from what was asked for.

        Args:
            table: All the run's windows.
            tested: The row numbers that each fold tests.
            folds: How many fold numbers there are.
        """
        return self

    def whose_model(self) -> str:
        """Say whom a model serves, in words that follow "one model"."""
        if self.by_session:
            return "per subject and session"
        return "for everyone" if self.pooled else "per subject"

    def describe(self) -> str:
        """Return the summary, and say whom a model serves and what is unusual in validation."""
        text = f"{self.summary()}, one model {self.whose_model()}"
        if self.validation == "test":
            text += ", validated on the test windows"
        if self.validation_unit == "window":
            text += ", validated on shuffled training windows"
        return text


@register("holdout")
class Holdout(Split):
    """One split, stratified by class and subject. Every class with two groups is tested.

    Attributes:
        test_share: The share of the groups to test on.
        real_share: The share that the plan tests on, which differs where groups are few.
    """

    deals_groups = True

    test_share: float = Field(0.2, gt=0, lt=1)
    real_share: float | None = Field(None, exclude=True)

    def sides(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        """Yield a single fold, which tests about `test_share` of the groups."""
        test = _hold_out_share(table, self.unit, self.test_share, rng)
        if not test.any():
            raise UnsplittableError(f"there are too few {_PLURAL[self.unit]} to hold any out")
        yield Sides(~test, test)

    def as_planned(self, table: pd.DataFrame, tested: Iterable[np.ndarray], folds: int) -> Self:
        """Return a copy with `real_share`: the share of the groups that the plan tests."""
        is_tested = np.zeros(len(table), bool)
        is_tested[np.concatenate(list(tested))] = True
        is_counted = np.ones(len(table), bool)
        if not self.pooled:  # subjects who were left out are on neither side
            tested_subjects = table["subject"][is_tested].unique()
            is_counted = table["subject"].isin(tested_subjects).to_numpy()
        if self.unit != "window":  # the share is of groups, so only one window of each counts
            group_columns: list[str] = list(TRIAL_KEY) if self.unit == "trial" else [self.unit]
            if not self.pooled:
                group_columns.append("subject")
            if self.by_session:
                group_columns.append("session")
            is_counted = is_counted & ~table.duplicated(group_columns).to_numpy()
        return self.replace(real_share=float(is_tested[is_counted].mean()))

    def summary(self) -> str:
        """Return a phrase such as `20% of whole trials held out`."""
        share = self.real_share or self.test_share
        return f"{share:.0%} of {_PLURAL[self.unit]} held out"


@register("kfold")
class KFold(Split):
    """Cross-validation, stratified by class and subject.

    Attributes:
        folds: How many folds to make.
        allow_fewer: Make one fold per group, where there are fewer groups than folds.
        test_every_class: Where most folds would test a single stimulus, make so few folds that each
            has room for a stimulus of every class. A model that is tested on one class is trained
            on less of it than of the others, and with few stimuli scores far below chance.
        real_folds: How many folds the plan has.
    """

    deals_groups = True
    when_not_stored: ClassVar[Mapping[str, Any]] = {
        **Split.when_not_stored,
        "test_every_class": False,
    }

    folds: int = Field(10, ge=2)
    allow_fewer: bool = False
    test_every_class: bool = True
    real_folds: int | None = Field(None, exclude=True)

    @classmethod
    def complete_stored(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """Give `test_every_class` its earlier value only where it changes the folds."""
        if values.get("unit") != "stimulus":
            values = {"test_every_class": True, **values}
        return super().complete_stored(values)

    def sides(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        """Deal the groups to the folds, and yield each fold as the test set in turn."""
        labels = table["label"].to_numpy()
        groups = group_ids(table, self.unit)
        subjects = table["subject"].to_numpy()
        n_groups = groups.max() + 1
        n_folds = self.folds
        if self.allow_fewer:
            n_folds = min(n_folds, max(2, n_groups))
        if self.unit == "block":  # blocks are few, and each fold should test one of every class
            n_folds = min(n_folds, max(2, usual_groups_per_class(labels, groups, subjects)))
        if self.unit == "stimulus" and self.test_every_class and _mostly_single(n_groups, n_folds):
            n_folds = min(n_folds, max(2, n_groups // len(np.unique(labels))))
        if n_groups < n_folds:
            raise UnsplittableError(
                f"{n_folds} folds need as many {_PLURAL[self.unit]}, not {n_groups}"
            )
        fold_of_window = deal_folds(labels, groups, subjects, n_folds, rng)
        for fold in range(n_folds):
            test = fold_of_window == fold
            yield Sides(~test, test)

    def by_stimulus(self, fewest_stimuli: int) -> Self:
        """Hold out whole stimuli, in fewer folds where there are fewer stimuli than folds."""
        allow_fewer = self.allow_fewer or fewest_stimuli < self.folds
        return self.replace(unit="stimulus", allow_fewer=allow_fewer)

    def by_subject(self) -> Self:
        """Hold out whole subjects, in fewer folds if there are fewer subjects than folds."""
        return super().by_subject().replace(allow_fewer=True)

    def as_planned(self, table: pd.DataFrame, tested: Iterable[np.ndarray], folds: int) -> Self:
        """Return a copy with `real_folds`: the number of folds that the plan has."""
        if self.by_session:  # the numbers run on through the sessions
            return self
        return self.replace(real_folds=folds)

    def summary(self) -> str:
        """Return a phrase such as `10 folds of whole trials` or `up to 4 folds of whole blocks`."""
        n_folds = self.real_folds or self.folds
        text = f"{n_folds} folds of {_PLURAL[self.unit]}"
        may_have_fewer = self.allow_fewer or self.unit == "block"
        if self.unit == "stimulus" and n_folds < self.folds:
            may_have_fewer = True
        # A pooled plan has one number of folds. With a model per subject, some may have fewer.
        is_exact = self.pooled and self.real_folds
        if may_have_fewer and not is_exact:
            return f"up to {text}"
        return text


@register("loso")
class LeaveOneSubjectOut(Split):
    """Leave one subject out. Repeats within a subject stay together, so `auto` means subjects."""

    refuses = ("window", "block")

    @property
    def holds_out_across_sessions(self) -> bool:
        """Always, since it holds out subjects."""
        return True

    def resolve(self, default_unit: str) -> Self:
        """Pool the model, and make the unit `subject` unless the user asked for `stimulus`."""
        unit = "stimulus" if self.unit == "stimulus" else "subject"
        return super().resolve("subject").replace(unit=unit, pooled=True)

    def sides(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        """Yield a fold for each subject, which tests that subject."""
        return _hold_out_each(table, "subject", self.unit, rng)

    def validation_units(self) -> tuple[str, ...]:
        """Prefer to validate on whole subjects, as the test does."""
        return ("subject", *super().validation_units())

    def summary(self) -> str:
        return "each subject held out in turn" + _stimulus_clause(self.unit)


@register("session")
class LeaveOneSessionOut(Split):
    """Each session in turn, tested by a model of the other sessions."""

    refuses = ("window", "subject", "block")

    @property
    def holds_out_across_sessions(self) -> bool:
        """Always, since it holds out sessions."""
        return True

    def sides(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        """Yield a fold for each session name, which tests that session."""
        return _hold_out_each(table, "session", self.unit, rng)

    def validation_units(self) -> tuple[str, ...]:
        """Prefer to validate on whole sessions, as the test does."""
        return ("session", *super().validation_units())

    def separates_repeats(self, table: pd.DataFrame) -> bool:
        """Whether some subject saw one stimulus in several sessions."""
        sessions_per_stimulus = table.groupby(["subject", "stimulus"])["session"].nunique()
        return bool(sessions_per_stimulus.max() > 1)

    def summary(self) -> str:
        return "each session held out in turn" + _stimulus_clause(self.unit)


@register("first_trials")
class FirstTrials(Split):
    """Within each session, the first trials train and the rest test: SEED's standard split."""

    refuses = ("window", "subject", "stimulus", "block")

    train_trials: int = Field(9, ge=2)

    def sides(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        """Yield a fold for each session name. Both of its sides lie within that session."""
        is_early = places_in_session(table, by_position=self.by_design) <= self.train_trials
        if is_early.all():
            raise UnsplittableError(f"no session has more than {self.train_trials} trials")
        sessions = pd.factorize(table["session"])[0]
        for session in range(sessions.max() + 1):
            in_session = sessions == session
            yield Sides(in_session & is_early, in_session & ~is_early)

    def whose_model(self) -> str:
        """Name the sessions too, since each has models of its own."""
        return "per session for everyone" if self.pooled else "per subject and session"

    def summary(self) -> str:
        return f"each session's first {self.train_trials} trials against its others"


def _hold_out_share(
    table: pd.DataFrame, unit: str, share: float, rng: np.random.Generator
) -> np.ndarray:
    """Return a mask of the windows of about `share` of the table's groups, such as its trials."""
    labels = table["label"].to_numpy()
    subjects = table["subject"].to_numpy()
    return hold_out(labels, group_ids(table, unit), subjects, share, rng)


def _hold_out_each(
    table: pd.DataFrame, column: str, unit: str, rng: np.random.Generator
) -> Iterator[Sides]:
    """Test on each subject or session in turn, and train on the others.

    Args:
        column: `subject` or `session`.
        unit: With `stimulus`, a fold tests only some of the held-out subject's or session's
            stimuli, and those stimuli are also removed from its training set.
    """
    values = table[column].unique()
    if len(values) < 2:
        raise UnsplittableError(f"there is only one {column}")
    for value in values:
        test = (table[column] == value).to_numpy()
        if unit == "stimulus":
            candidates = table[test]
            is_picked = _hold_out_share(candidates, "stimulus", _TESTED_STIMULUS_SHARE, rng)
            is_unseen = table["stimulus"].isin(candidates["stimulus"][is_picked]).to_numpy()
            yield Sides(~test & ~is_unseen, test & is_unseen)
        else:
            yield Sides(~test, test)


def usual_groups_per_class(labels: np.ndarray, groups: np.ndarray, subjects: np.ndarray) -> int:
    """Count each class's groups in the median subject, and return the lowest of those counts."""
    by_class_and_subject = pd.Series(groups).groupby([labels, subjects]).nunique()
    by_class = by_class_and_subject.groupby(level=0).median()
    return int(by_class.min())


def _mostly_single(n_groups: int, n_folds: int) -> bool:
    """Whether most of these folds would be dealt no more than one group."""
    n_with_several = n_groups - n_folds
    return n_with_several < n_folds / 2


def _stimulus_clause(unit: str) -> str:
    """Return the words that a summary adds if stimuli are held out too."""
    return ", tested on unseen stimuli" if unit == "stimulus" else ""
