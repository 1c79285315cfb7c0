"""The base of the public data sets that also come as features, which `feature=published` reads."""

import abc
import dataclasses
from collections.abc import Iterator, Sequence
from typing import ClassVar, Self

from pydantic import Field

from eegemo.core.errors import UserError
from eegemo.core.text import listed
from eegemo.datasets.base import Dataset, Source, Trial
from eegemo.datasets.memory import FeatureRows
from eegemo.io.recording import Excerpt

PUBLISHED_BANDS = ("delta", "theta", "alpha", "beta", "gamma")
# The keys of a first run on published features.
FEATURE_KEYS = ("feature=published", "model=ridge")


class PublishesFeatures(Dataset):
    """A data set that comes as recordings and also as features.

    Attributes:
        variables: The values of `feature.variable` that it has, the default first.
        published: `feature.variable` with `feature=published`. None reads the recordings.
    """

    variables: ClassVar[Sequence[str]]

    published: str | None = Field(None, exclude=True)

    @property
    @abc.abstractmethod
    def window_seconds(self) -> float:
        """The length of the published features' windows."""

    def reading(self, variable: str | None) -> Self:
        """Return the data set that reads this published feature, or for None the recordings."""
        if variable and variable not in self.variables:
            raise UserError(
                f"feature.variable={variable} is not among the published features of "
                f"dataset={self.name}, which are {listed(self.variables)}. Choose one of those."
            )
        return self.replace(published=variable)

    def read_trials(self, source: Source) -> Iterator[Trial]:
        """Read the trials. `crop_seconds` cuts published features too, which stay `FeatureRows`."""
        for trial in super().read_trials(source):
            cut = trial.signal
            if isinstance(cut, Excerpt) and isinstance(cut.whole, FeatureRows):
                kept = dataclasses.replace(cut.whole, x=cut.whole.x[cut.first : cut.last])
                trial = dataclasses.replace(trial, signal=kept)
            yield trial
