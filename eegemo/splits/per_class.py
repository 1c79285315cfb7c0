"""`split=per_class`: one draw of training, validation and test trials from each class.

This is the within-subject split of LibEER (Liu et al., github.com/XJTU-EEG/LibEER). It shuffles
with Python's `random` and in the same order, so that the same seed draws the same trials.
"""

import math
import random
from collections.abc import Iterator
from typing import Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from eegemo.core.registry import register
from eegemo.splits.grouping import group_ids
from eegemo.splits.schemes import Sides, Split, UnsplittableError

# Added before rounding down, since 0.29 × 100 is just under 29 in floating point.
_ROUNDING_ALLOWANCE = 1e-9


@register("per_class")
class PerClass(Split):
    """Each class gives its share of the trials, rounded down, and the leftovers fill the shares.

    Unlike `holdout`, it does not test every class: one with few trials may be in any of the sets.

    Attributes:
        test_share: The share of the trials to test on.
        validation_share: The share to validate on, which no model trains on. With 0, a model draws
            its own from the training set.
    """

    refuses = ("window", "subject", "stimulus", "block")

    test_share: float = Field(0.2, gt=0, lt=1)
    validation_share: float = Field(0.2, ge=0, lt=1)

    @model_validator(mode="after")
    def _require_usable_shares(self) -> Self:
        if self._training_share < _ROUNDING_ALLOWANCE:
            raise ValueError(
                "split.test_share and split.validation_share leave nothing to train on. Lower one"
            )
        if self.validation == "test" and self.validation_share:
            raise ValueError(
                "with split.validation=test, nothing would use the trials that "
                "split.validation_share sets aside. Set that to 0"
            )
        return self

    @property
    def _training_share(self) -> float:
        return 1 - self.test_share - self.validation_share

    @property
    def names_validation(self) -> bool:
        """Whether a share of the trials validates, or else the test windows do."""
        return self.validation_share > 0 or super().names_validation

    def sides(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        """Yield a single fold. `rng` is not used: every model's draw starts from the same seed."""
        trial_of_window = group_ids(table, "trial")
        _, first_windows = np.unique(trial_of_window, return_index=True)
        tested, validating = self._draw(table["label"].to_numpy()[first_windows])
        if not tested:
            raise UnsplittableError(
                f"{self.test_share:.0%} of {len(first_windows)} trials is less than one"
            )
        test = np.isin(trial_of_window, tested)
        validation = np.isin(trial_of_window, validating)
        yield Sides(~test & ~validation, test, validation if self.validation_share else None)

    def _draw(self, labels: np.ndarray) -> tuple[list[int], list[int]]:
        """Return the indices of the test trials and the validation trials, given each's class."""
        shuffler = random.Random(self.seed)
        tested = []
        validating = []
        leftovers = []
        for label in pd.unique(labels):  # in the order of their first trials
            trials = np.flatnonzero(labels == label).tolist()
            shuffler.shuffle(trials)
            test_end = _share_of(len(trials), self.test_share)
            validation_end = test_end + _share_of(len(trials), self.validation_share)
            training_end = validation_end + _share_of(len(trials), self._training_share)
            tested += trials[:test_end]
            validating += trials[test_end:validation_end]
            leftovers += trials[training_end:]

        shuffler.shuffle(leftovers)
        test_end = _share_of(len(labels), self.test_share) - len(tested)
        validation_end = test_end + _share_of(len(labels), self.validation_share) - len(validating)
        return tested + leftovers[:test_end], validating + leftovers[test_end:validation_end]

    def summary(self) -> str:
        """Return a phrase such as `20% of each class's trials tested`."""
        text = f"{self.test_share:.0%} of each class's trials tested"
        if self.validation_share:
            text += f" and {self.validation_share:.0%} kept for validation"
        return text


def _share_of(count: int, share: float) -> int:
    """Return a share of so many trials, rounded down."""
    return math.floor(share * count + _ROUNDING_ALLOWANCE)
