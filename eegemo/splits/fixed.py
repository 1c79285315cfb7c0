"""`split=fixed`: the user lists the subjects, or the trials, that are tested and that validate."""

import re
from collections.abc import Iterator, Sequence
from typing import Literal, Self

import numpy as np
import pandas as pd
from pydantic import field_validator, model_validator

from eegemo.core.errors import UserError, choices_hint
from eegemo.core.registry import register
from eegemo.core.settings import OneOrMore
from eegemo.core.text import listed
from eegemo.datasets.base import match_subject
from eegemo.splits.grouping import deal_folds, group_ids
from eegemo.splits.schemes import Sides, Split, UnsplittableError, usual_groups_per_class

# With `new_stimuli`, a fold then tests a fifth of the stimuli, as `holdout` does by default.
_MAX_STIMULUS_FOLDS = 5
_RANGE = re.compile(r"(?P<first>\d+)[-–](?P<last>\d+)")


@register("fixed")
class Fixed(Split):
    """The listed subjects or trials are tested or validate, and all the others train.

    Attributes:
        test: Subjects, or with `unit=trial` trial numbers. `100-122` is a range with both its ends.
            Trial numbers count in every session, and each subject then gets their own model.
        validation: A list like `test`, of those that validate. No model trains on them, and they
            have no part in the scaling. The word `test` validates on the test windows, which is
            leaky.
        new_stimuli: Test the subjects on stimuli that the model has not met. The stimuli are dealt
            to a few folds, so that every window of the listed subjects is still tested once.
    """

    refuses = ("window", "block", "stimulus")

    test: OneOrMore[str]
    validation: Literal["test"] | OneOrMore[str] | None = None  # type: ignore[assignment]
    new_stimuli: bool = False

    @field_validator("test", mode="before")
    @classmethod
    def _require_test(cls, names: object) -> object:
        if names is None:
            raise ValueError('list the subjects or trials to test, as in "split.test=[1,6,9]"')
        return names

    @model_validator(mode="after")
    def _require_subjects_for_new_stimuli(self) -> Self:
        if self.new_stimuli and self.unit == "trial":
            raise ValueError(
                "split.new_stimuli is for lists of subjects. Leave it out, or use "
                "split.unit=subject"
            )
        return self

    @property
    def holds_out_across_sessions(self) -> bool:
        """Whether subjects are listed, as they are by default."""
        return self.unit != "trial"

    @property
    def names_validation(self) -> bool:
        """Whether `validation` is set."""
        return self.validation is not None

    def resolve(self, default_unit: str) -> Self:
        """Take the lists for subjects unless the user asked for trials, whatever the data set."""
        return super().resolve("subject")

    def _require_usable_lists(self, table: pd.DataFrame) -> None:
        """Refuse names that are unknown or in both lists, and lists that leave none to train on."""
        tested = self._members(table, "test")
        validating = self._members(table, "validation")
        in_both = [member for member in tested if member in validating]
        if in_both:
            raise UserError(
                f"split.test and split.validation both have {self.unit} {listed(in_both)}. List "
                "each once. To choose on the test windows, which is leaky, use "
                "split.validation=test."
            )
        if self._column(table).isin([*tested, *validating]).all():
            keys = "split.test and split.validation list" if validating else "split.test lists"
            raise UserError(f"{keys} every {self.unit}, so none is left to train on. List fewer.")
        if self.new_stimuli and table["stimulus"].isna().any():
            raise UserError(
                "split.new_stimuli needs every trial's stimulus, and this data set does not name "
                "them. Leave that key out."
            )

    def as_matched(self, table: pd.DataFrame) -> Self:
        """Return a copy that lists its members one by one, and as the data set spells them."""
        self._require_usable_lists(table)
        matched = self.replace(test=self._members(table, "test"))
        if isinstance(self.validation, tuple):
            return matched.replace(validation=self._members(table, "validation"))
        return matched

    def sides(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        """Yield one fold, or with `new_stimuli` a fold for each share of the stimuli."""
        column = self._column(table)
        test = column.isin(self.test).to_numpy()
        if not test.any():
            raise UnsplittableError("they have none of the trials of split.test")
        validation = None
        train = ~test
        if isinstance(self.validation, tuple):
            validation = column.isin(self.validation).to_numpy()
            train &= ~validation

        if not self.new_stimuli:
            yield Sides(train, test, validation)
            return
        for is_new in _shares_of_stimuli(table, rng):
            known_validation = None if validation is None else validation & ~is_new
            yield Sides(train & ~is_new, test & is_new, known_validation)

    def summary(self) -> str:
        """Return a phrase such as `subjects 1, 6 tested and subject 2 kept for validation`."""
        text = f"{self._named(self.test)} tested"
        if self.new_stimuli:
            text += " on unseen stimuli"
        if isinstance(self.validation, tuple):
            text += f" and {self._named(self.validation)} kept for validation"
        return text

    def _named(self, names: Sequence[str]) -> str:
        """Return a phrase such as `subject 3` or `trials 10-15`."""
        is_one = len(names) == 1 and not _RANGE.fullmatch(names[0])
        noun = self.unit if is_one else f"{self.unit}s"
        return f"{noun} {', '.join(names)}"

    def _column(self, table: pd.DataFrame) -> pd.Series:
        """Return each window's subject or trial number, as text."""
        return table[self.unit].astype(str)

    def _members(self, table: pd.DataFrame, field: str) -> tuple[str, ...]:
        """Return the values of `_column` that the list `test` or `validation` names."""
        names = getattr(self, field)
        if not isinstance(names, tuple):
            return ()
        available = [str(value) for value in table[self.unit].unique()]
        match = _match_listed_subject if self.unit == "subject" else _match_trial
        members = []
        for name in names:
            # A subject's own name may look like a range.
            for single_name in [name] if name in available else _spread(name, f"split.{field}"):
                members.append(match(single_name, available, f"split.{field}"))
        return tuple(dict.fromkeys(members))


def _spread(name: str, key: str) -> Iterator[str]:
    """Yield each number of a range such as `100-122`. Any other name is yielded as it is."""
    ends = _RANGE.fullmatch(name)
    if ends is None:
        yield name
        return
    first = int(ends["first"])
    last = int(ends["last"])
    if first > last:
        raise UserError(f"{key}: the range {name} runs backwards. Write {last}-{first}.")
    yield from map(str, range(first, last + 1))


def _match_listed_subject(name: str, subjects: list[str], key: str) -> str:
    """Return a subject's name as the data set spells it, or refuse one whom the run lacks."""
    try:
        return match_subject(name, subjects, key)
    except UserError as error:
        raise UserError(
            f"{error} To run on fewer subjects, shorten split.test and split.validation too."
        ) from None


def _match_trial(name: str, numbers: list[str], key: str) -> str:
    """Return a trial's number without leading zeros, or refuse one that no session has."""
    if name.isdecimal() and str(int(name)) in numbers:
        return str(int(name))
    hint = choices_hint("", sorted(numbers, key=int))
    raise UserError(f"{key}: there is no trial {name}. {hint}")


def _shares_of_stimuli(table: pd.DataFrame, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Deal the stimuli to folds, stratified by class, and yield a mask of each fold's windows."""
    labels = table["label"].to_numpy()
    subjects = table["subject"].to_numpy()
    stimuli = group_ids(table, "stimulus")
    n_folds = min(_MAX_STIMULUS_FOLDS, usual_groups_per_class(labels, stimuli, subjects))
    if n_folds < 2:
        raise UnsplittableError("split.new_stimuli needs two or more stimuli of each class")
    fold_of_window = deal_folds(labels, stimuli, subjects, n_folds, rng)
    for fold in range(n_folds):
        yield fold_of_window == fold
