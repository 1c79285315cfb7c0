"""Checking that the filters leave the frequency bands that a feature measures.

A band that was filtered away still gives numbers, and a model would be trained on those. The
filters are the user's `preprocess.*` keys, and any that the data set's publisher applied.
"""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from eegemo.core.errors import UserError, warn
from eegemo.core.quoting import shell_line
from eegemo.features.base import Feature
from eegemo.features.published import ReadyMade
from eegemo.preprocessing.settings import Preprocessing

_NOTCH_HZ = 1.0  # what `preprocess.mains` removes either side of the mains and of each harmonic


class Band(NamedTuple):
    """A feature's band, with its edges in Hz, and its `name` for messages."""

    name: str
    low: float
    high: float


class _Filter(NamedTuple):
    """A filter that passes `low` to `high` Hz.

    Attributes:
        description: Names it in a message.
        key: The `preprocess.*` key that sets it, or None if the publisher applied it.
    """

    low: float
    high: float
    description: str
    key: Literal["band", "drift"] | None = None

    def cuts(self, band: Band) -> bool:
        """Whether this filter removes any part of the band."""
        return self.low > band.low or self.high < band.high

    def override_to_pass(self, band: Band) -> str:
        """Return the `KEY=VALUE` that would widen this filter of the user's to pass the band."""
        if self.key == "drift":
            return f"preprocess.drift={band.low:g}" if band.low else "preprocess.drift=null"
        low = min(band.low, self.low)
        high = max(band.high, self.high)
        return shell_line([f"preprocess.band=[{low:g},{high:g}]"])


def bands_of(feature: Feature) -> list[Band]:
    """Return the bands that a feature takes from the signal."""
    bands = []
    for part in feature.parts():
        values = getattr(part, "bands", None)
        if isinstance(part, ReadyMade) or not isinstance(values, tuple | list):
            continue
        for value in values:
            edges = part.named_bands.get(value) if isinstance(value, str) else value
            match edges:  # a plugin's key `bands` may hold anything, and then nothing matches
                case (int() | float() as low, int() | float() as high):
                    in_hz = f"{low:g}–{high:g} Hz"
                    name = f"{value} ({in_hz})" if isinstance(value, str) else in_hz
                    bands.append(Band(name, low, high))
    return bands


def require_unfiltered(
    bands: list[Band], preprocess: Preprocessing, applied: Mapping[str, Any], dataset_name: str
) -> None:
    """Refuse a band of which filters have removed half or more, and warn of a smaller loss.

    With `preprocess.allow_filtered_bands`, every loss is a warning.

    Args:
        applied: The publisher's filters, as in `Defaults.applied`.
    """
    filters = _filters(preprocess, applied, dataset_name)
    for band in bands:
        if preprocess.mains:
            _require_wider_than_notch(band, preprocess.mains, preprocess.allow_filtered_bands)
        cutting = [candidate for candidate in filters if candidate.cuts(band)]
        if cutting:
            _report_cut(band, cutting, preprocess.allow_filtered_bands)


def _filters(
    preprocess: Preprocessing, applied: Mapping[str, Any], dataset_name: str
) -> list[_Filter]:
    """List the band-pass and high-pass filters: the user's, and then the publisher's."""
    filters = []
    if preprocess.band:
        low, high = preprocess.band
        filters.append(_Filter(low, high, f"preprocess.band=[{low:g},{high:g}]", "band"))
    if drift := preprocess.drift:
        filters.append(_Filter(drift, math.inf, f"preprocess.drift={drift:g}", "drift"))

    publishers = f"the filter that the publisher of {dataset_name} applied"
    if applied.get("band"):
        low, high = applied["band"]
        filters.append(_Filter(low, high, f"{publishers} ({low:g}–{high:g} Hz)"))
    if drift := applied.get("drift"):
        filters.append(_Filter(drift, math.inf, f"{publishers} (above {drift:g} Hz)"))
    return filters


def _require_wider_than_notch(band: Band, mains: float, is_allowed: bool) -> None:
    """Refuse a band that lies within the notch at the mains, or at one of its harmonics."""
    centre = (band.low + band.high) / 2
    harmonic = mains * round(centre / mains)
    if harmonic and harmonic - _NOTCH_HZ <= band.low and band.high <= harmonic + _NOTCH_HZ:
        loss = f"feature.bands: {band.name} is removed by preprocess.mains={mains}."
        _refuse_removed(loss, "Choose a wider band, or set preprocess.mains=null.", is_allowed)


def _refuse_removed(loss: str, remedy: str, is_allowed: bool) -> None:
    """Refuse a band that was removed, or warn of it if the user allows such bands."""
    if not is_allowed:
        raise UserError(
            f"{loss} Such a band is measured only with preprocess.allow_filtered_bands=true. "
            f"{remedy}"
        )
    warn(f"{loss} What is left of it is measured, since preprocess.allow_filtered_bands=true.")


def _report_cut(band: Band, filters: list[_Filter], is_allowed: bool) -> None:
    """Refuse a band if these filters leave half of it or less, and otherwise warn."""
    passed_low = max(band.low, *(cutter.low for cutter in filters))
    passed_high = min(band.high, *(cutter.high for cutter in filters))
    causes = " and ".join(cutter.description for cutter in filters)
    remedy = "Choose other feature.bands"
    if all(cutter.key for cutter in filters):  # a publisher's filter cannot be undone
        overrides = " ".join(cutter.override_to_pass(band) for cutter in filters)
        remedy += f", or set {overrides}"

    if passed_high - passed_low <= (band.high - band.low) / 2:
        extent = "is removed" if passed_high <= passed_low else "loses half or more of its width"
        loss = f"feature.bands: {band.name} {extent} before the feature is computed, by {causes}."
        _refuse_removed(loss, f"{remedy}.", is_allowed)
        return
    passed = f"{passed_low:g}–{passed_high:g} Hz"
    loss = f"feature.bands: of {band.name}, only {passed} is left by {causes}."
    warn(loss if is_allowed else f"{loss} {remedy}.")
