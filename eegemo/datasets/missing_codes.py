"""Numbers that people and programs write in place of a missing value, such as 99 or -999."""

from collections.abc import Collection

import numpy as np

from eegemo.core.errors import warn
from eegemo.core.text import listed

_FEATURE_CODES = (-99999, -9999, -999, 9999, 99999)
_RATING_CODES = {*_FEATURE_CODES, -99, -98, -88, -77, -9, -1, 77, 88, 98, 99, 999}
# Such a number is a code only if it is this many times the size of every other value.
_MIN_RATIO = 2
# A scale that reaches this, and has nothing else below 0, is not one from -1 to 1.
_MIN_TOP_OF_SCALE = 3


def holds_code(values: np.ndarray) -> np.ndarray:
    """Return which of a feature's values stand for a missing one."""
    is_code = np.isin(values, _FEATURE_CODES)
    if not is_code.any():
        return is_code
    largest = np.nanmax(np.abs(values[~is_code]), initial=0)
    return is_code & (np.abs(values) > _MIN_RATIO * largest)


def warn_of_rating_codes(name: str, ratings: Collection[float]) -> None:
    """Warn of the ratings that lie off the scale of the others, and are usual codes."""
    scale = set(filter(np.isfinite, ratings)) - _RATING_CODES
    if len(scale) < 2:
        return
    lowest = min(scale)
    highest = max(scale)
    has_no_negatives = lowest >= 0 and highest >= _MIN_TOP_OF_SCALE
    codes = []
    for rating in sorted(_RATING_CODES.intersection(ratings)):
        if abs(rating) > _MIN_RATIO * max(-lowest, highest) or (rating < 0 and has_no_negatives):
            codes.append(f"{rating:g}")
    if codes:
        warn(
            f"{name} runs from {lowest:g} to {highest:g}, but also holds {listed(codes)}, which is "
            "counted as a rating. If that marks a missing answer, empty those cells."
        )
