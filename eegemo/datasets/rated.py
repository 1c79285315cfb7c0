"""Data sets whose classes are cut from subjects' own ratings."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, PrivateAttr

from eegemo.core.errors import UserError
from eegemo.datasets.base import Dataset, UnlabelledTrialError

CALM_STRESS = "calm_stress"
QUADRANT = "quadrant"
# The targets that are derived from both valence and arousal.
JOINT_TARGETS = (CALM_STRESS, QUADRANT)
Median = Literal["median"]
NinePointThreshold = Annotated[float, Field(ge=1, le=9)] | Median

_QUADRANTS = {
    ("low", "low"): "LVLA",
    ("low", "high"): "LVHA",
    ("high", "low"): "HVLA",
    ("high", "high"): "HVHA",
}


class RatedDataset(Dataset):
    """Classes from ratings: low against high, the four quadrants, or calm against stress.

    Attributes:
        target: A rating, `quadrant` or `calm_stress`.
        threshold: Ratings above it are high. `median` is each subject's own median.
        at_threshold: The class of a rating that equals the threshold.
    """

    keys_outside_cache: ClassVar[frozenset[str]] = Dataset.keys_outside_cache | {
        "target",
        "threshold",
        "at_threshold",
    }

    target: str = "valence"
    threshold: float | Median = 5.0
    at_threshold: Literal["low", "high"] = "low"
    _medians: Mapping[str, float] = PrivateAttr(default_factory=dict)

    def classes(self) -> Sequence[str] | None:
        if self.target == QUADRANT:
            return tuple(_QUADRANTS.values())
        return ("calm", "stress") if self.target == CALM_STRESS else ("low", "high")

    def for_person(self, ratings: Sequence[Mapping[str, float]]) -> Self:
        if self.threshold != "median":
            return self
        given: dict[str, list[float]] = {}
        for trial in ratings:
            for name, value in trial.items():
                if math.isfinite(value):
                    given.setdefault(name, []).append(value)
        own_rule = self.replace()
        own_rule._medians = {name: statistics.median(values) for name, values in given.items()}
        return own_rule

    def class_of(self, label: str | None, ratings: Mapping[str, float]) -> str | None:
        if self.target == CALM_STRESS:
            valence, arousal = _rating(ratings, "valence"), _rating(ratings, "arousal")
            if 4 < valence < 6 and arousal < 4:
                return "calm"
            return "stress" if valence < 3 and arousal > 5 else None
        if self.target == QUADRANT:
            return _QUADRANTS[self._level(ratings, "valence"), self._level(ratings, "arousal")]
        return self._level(ratings, self.target)

    def label_rule(self) -> str:
        if self.target == CALM_STRESS:
            return "calm is 4 < valence < 6 and arousal < 4; stress is valence < 3 and arousal > 5"
        sign = ">" if self.at_threshold == "low" else "≥"
        cut = "the subject's median" if self.threshold == "median" else f"{self.threshold:g}"
        if self.target == QUADRANT:
            return f"high (H) or low (L) valence (V) and arousal (A), where high is {sign} {cut}"
        return f"high is {self.target} {sign} {cut}"

    def _level(self, ratings: Mapping[str, float], name: str) -> str:
        """Whether a trial's rating of this name is `low` or `high`."""
        rating = _rating(ratings, name)
        cut = self._medians.get(name) if self.threshold == "median" else self.threshold
        if cut is None:
            raise UserError(
                "dataset.threshold=median needs all of a subject's ratings. "
                "Call class_of on what for_person returns."
            )
        if rating == cut:
            return self.at_threshold
        return "high" if rating > cut else "low"


def _rating(ratings: Mapping[str, float], name: str) -> float:
    value = ratings.get(name, math.nan)
    if not math.isfinite(value):
        raise UnlabelledTrialError(f"its {name} rating is missing")
    return value
