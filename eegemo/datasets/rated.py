"""Data sets whose classes are cut from subjects' own ratings.

The *target* is a rating, such as valence, which a threshold cuts into `low` and `high`. Two targets
use both valence and arousal: `quadrant` cuts each of them, and `calm_stress` takes two fixed
regions of the 1–9 scales and leaves all other trials out.

The quadrants are `LVLA`, `LVHA`, `HVLA` and `HVHA`: low or high valence, and then low or high
arousal. A `median` is taken over all of a subject's rated trials, in all sessions. Ratings that
equal it go by `at_threshold`, so whole-number scales still give unequal classes.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, PrivateAttr

from eegemo.core.errors import UserError
from eegemo.datasets.base import Dataset, UnlabelledTrialError

CALM_STRESS = "calm_stress"
QUADRANT = "quadrant"
# The targets that are derived from both valence and arousal.
JOINT_TARGETS = (CALM_STRESS, QUADRANT)

# Types for the `threshold` key of a subclass. The second is for ratings from 1 to 9.
Median = Literal["median"]
NinePointThreshold = Annotated[float, Field(ge=1, le=9)] | Median

# The name of each quadrant, by the levels of valence and of arousal.
_QUADRANTS = {
    ("low", "low"): "LVLA",
    ("low", "high"): "LVHA",
    ("high", "low"): "HVLA",
    ("high", "high"): "HVHA",
}


def ratings_for(target: str) -> tuple[str, ...]:
    """Return the columns that a target needs."""
    if target in JOINT_TARGETS:
        return ("valence", "arousal")
    return (target,)


class RatedDataset(Dataset):
    """Classes from ratings: low against high, the four quadrants, or calm against stress.

    Attributes:
        target: A rating, `quadrant` or `calm_stress`.
        threshold: Ratings above it are high. `median` is each subject's own median.
        at_threshold: The class of a rating that equals the threshold.
    """

    # The cache holds the ratings and not the classes, so these keys can change freely.
    keys_outside_cache: ClassVar[frozenset[str]] = Dataset.keys_outside_cache | {
        "target",
        "threshold",
        "at_threshold",
    }

    target: str = "valence"
    threshold: float | Median = 5.0
    at_threshold: Literal["low", "high"] = "low"
    # One subject's median of each rating. Only the copy that `for_person` returns has them.
    _medians: Mapping[str, float] = PrivateAttr(default_factory=dict)

    def classes(self) -> Sequence[str] | None:
        """Return the target's classes: low and high, the four quadrants, or calm and stress."""
        if self.target == QUADRANT:
            return tuple(_QUADRANTS.values())
        if self.target == CALM_STRESS:
            return ("calm", "stress")
        return ("low", "high")

    def class_columns(self) -> set[str]:
        """Return the ratings that the target needs."""
        return set(ratings_for(self.target))

    def for_person(self, ratings: Sequence[Mapping[str, float]]) -> Self:
        """With `threshold=median`, return a copy that cuts at the medians of these ratings."""
        if self.threshold != "median":
            return self
        values_by_rating = defaultdict(list)
        for trial_ratings in ratings:
            for name, value in trial_ratings.items():
                if math.isfinite(value):
                    values_by_rating[name].append(value)
        medians = {name: statistics.median(values) for name, values in values_by_rating.items()}
        subject_copy = self.replace()
        subject_copy._medians = medians
        return subject_copy

    def class_of(self, label: str | None, ratings: Mapping[str, float]) -> str | None:
        """Return the class that a trial's ratings give. Its label is not used."""
        if self.target == CALM_STRESS:
            return _calm_or_stress(ratings)
        if self.target == QUADRANT:
            valence_level = self._level(ratings, "valence")
            arousal_level = self._level(ratings, "arousal")
            return _QUADRANTS[valence_level, arousal_level]
        return self._level(ratings, self.target)

    def label_rule(self) -> str:
        """Describe the threshold, in such text as "high is valence > 5".

        The text is compared with that stored in saved models, and `legacy.parse_label_rule` parses
        the keys back from it, so its wording must not change.
        """
        if self.target == CALM_STRESS:
            return "calm is 4 < valence < 6 and arousal < 4; stress is valence < 3 and arousal > 5"
        sign = ">" if self.at_threshold == "low" else "≥"
        cut = "the subject's median" if self.threshold == "median" else f"{self.threshold:g}"
        if self.target == QUADRANT:
            return f"high (H) or low (L) valence (V) and arousal (A), where high is {sign} {cut}"
        return f"high is {self.target} {sign} {cut}"

    def _level(self, ratings: Mapping[str, float], name: str) -> str:
        """Return `low` or `high` for a trial's rating of this name."""
        rating = _rating(ratings, name)
        threshold = self._medians.get(name) if self.threshold == "median" else self.threshold
        if threshold is None:
            raise UserError(
                "dataset.threshold=median needs all of a subject's ratings. "
                "Call class_of on what for_person returns."
            )
        if rating == threshold:
            return self.at_threshold
        return "high" if rating > threshold else "low"


def _calm_or_stress(ratings: Mapping[str, float]) -> str | None:
    """Return a trial's class under `target=calm_stress`, or None if it is in neither region."""
    valence = _rating(ratings, "valence")
    arousal = _rating(ratings, "arousal")
    if 4 < valence < 6 and arousal < 4:
        return "calm"
    if valence < 3 and arousal > 5:
        return "stress"
    return None


def _rating(ratings: Mapping[str, float], name: str) -> float:
    """Return a trial's rating, or raise `UnlabelledTrialError` if it is absent or not finite."""
    value = ratings.get(name, math.nan)
    if not math.isfinite(value):
        raise UnlabelledTrialError(f"its {name} rating is missing")
    return value
