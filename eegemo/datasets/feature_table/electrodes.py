"""Electrodes and bands in the names of columns, such as `POW.AF3.Theta` or `Delta_TP9`.

What is left of a name without its electrode is its *plane*: usually a band, but perhaps `mean` or
`de_alpha`. Columns are a value per electrode if every electrode has every plane.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from eegemo.electrodes.names import canonical_name

BANDS = ("delta", "theta", "alpha", "beta", "gamma")
_BAND = re.compile(f"({'|'.join(BANDS)})", re.IGNORECASE)
# How headsets mark a part of a band, as in `BetaL`, `Alpha2` or `lowGamma`.
_PARTS = {"l": "low", "low": "low", "1": "low", "h": "high", "high": "high", "2": "high"}
# Where a word begins within `SubjectID` or `meanFp1`. It does not within `FCz` or `Fp1`.
_CAMEL_CASE = re.compile(r"(?<=[a-z]{3})(?=[A-Z])")


class Place(NamedTuple):
    """The electrode that a column belongs to, and the other words of its name."""

    electrode: str
    words: tuple[str, ...]


class Arrangement(NamedTuple):
    """The features' columns in the order (planes, channels). A plain vector has no such names."""

    columns: list[str]
    channels: tuple[str, ...] = ()
    planes: tuple[str, ...] = ()


def words_of(name: str) -> list[str]:
    """Split a name into words in lower case: `POW.AF3.BetaL` gives pow, af3, beta and l."""
    spaced = _BAND.sub(r" \1 ", _CAMEL_CASE.sub(" ", name))
    return re.findall(r"[^\W_]+", spaced.lower())


def place_of(name: str) -> Place | None:
    """Return a column's place, or None unless its name has exactly one electrode."""
    words = words_of(name)
    electrodes = list(filter(None, map(canonical_name, words)))
    if len(electrodes) != 1:
        return None
    return Place(electrodes[0], tuple(word for word in words if not canonical_name(word)))


def names_band(name: str) -> bool:
    """Whether a column's name has a band in it."""
    return _BAND.search(name) is not None


def arrange(names: Sequence[str]) -> Arrangement:
    """Arrange the columns by plane and electrode if they allow it, and else keep their order."""
    places = list(filter(None, map(place_of, names)))
    if len(places) < len(names) or are_only_numbered(places):
        return Arrangement(list(names))
    shared_words = set.intersection(*(set(place.words) for place in places))
    cells = [(_plane_name(place.words, shared_words), place.electrode) for place in places]
    planes = tuple(dict.fromkeys(plane for plane, _ in cells))
    channels = tuple(dict.fromkeys(electrode for _, electrode in cells))
    if not len(names) == len(set(cells)) == len(planes) * len(channels):
        return Arrangement(list(names))
    column_at = dict(zip(cells, names, strict=True))
    columns = [column_at[plane, channel] for plane in planes for channel in channels]
    return Arrangement(columns, channels, planes if any(planes) else ())


def are_only_numbered(places: Sequence[Place]) -> bool:
    """Whether the names are such as f1, f2 and f3, which only happen to be electrodes' too."""
    has_band = any(word in BANDS for place in places for word in place.words)
    rows = {place.electrode.rstrip("0123456789") for place in places}
    return not has_band and len(rows) == 1


def _plane_name(words: Sequence[str], shared_words: set[str]) -> str:
    """Name a plane, without such words as `pow` that every column has."""
    bands = [word for word in words if word in BANDS]
    others = [word for word in words if word not in BANDS and word not in shared_words]
    if len(bands) == 1 and len(others) == 1 and others[0] in _PARTS:
        return f"{_PARTS[others[0]]}_{bands[0]}"
    if not bands and len(others) == 2 and all(map(str.isdecimal, others)):
        return "-".join(others)  # the edges of a band
    return "_".join([*others, *bands])
