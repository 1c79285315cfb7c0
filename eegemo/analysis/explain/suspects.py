"""Whether what matters in an explanation looks like the eyes or the muscles.

A band or an electrode is *leading* if its importance is near the highest. An artefact is suspected
if a leading band has its frequencies, and peaks at a leading electrode where that artefact is
strongest. That is a resemblance only: `audit` measures the artefacts themselves.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eegemo.analysis.artefacts import Sites
from eegemo.analysis.explain.facts import Facts, Ranked
from eegemo.electrodes.caps import directions_of

# Blinks and eye movements are slow, and muscle activity is fast. Both are in Hz.
_EYE_FREQUENCIES = (0, 8)
_MUSCLE_FREQUENCIES = (20, math.inf)
# A band or electrode leads if it has this share of the highest importance. An artefact may be a
# large part of what matters without coming first.
_MIN_LEADING_SHARE = 0.5


class Peak(NamedTuple):
    """A band, and the electrode at which the classes differ most in it."""

    band: str
    electrode: str


def suspect_peaks(facts: Facts) -> dict[str, list[Peak]]:
    """Return the peaks that look like `eyes`, and those like `muscle`, where there are any."""
    if facts.at_chance:
        return {}
    peaks = _leading_peaks(facts)
    sites = Sites.of(directions_of(facts.run.channels))
    outer_ring = []
    for names in sites.ring.values():
        outer_ring.extend(names)
    by_artefact = {
        "eyes": _peaks_within(peaks, _EYE_FREQUENCIES, sites.forehead + sites.temples),
        "muscle": _peaks_within(peaks, _MUSCLE_FREQUENCIES, outer_ring),
    }
    return {artefact: suspects for artefact, suspects in by_artefact.items() if suspects}


def _leading_peaks(facts: Facts) -> list[Peak]:
    """Return the peak of each leading band, if it lies at a leading electrode."""
    differences = facts.differences
    if not differences or not differences.bands:
        return []
    largest_sizes = np.abs(differences.d).max(axis=0)  # over the contrasts
    sizes_by_band = dict(zip(differences.bands, largest_sizes, strict=True))

    first_band, *later_bands = facts.bands
    bands_that_matter = [first_band, *(row for row in later_bands if row.is_shown_to_matter)]
    leading_electrodes = _leading_names(facts.electrodes)
    peaks = []
    for band in _leading_names(bands_that_matter):
        electrode = facts.run.channels[sizes_by_band[band].argmax()]
        if electrode in leading_electrodes:
            peaks.append(Peak(band, electrode))
    return peaks


def _leading_names(ranking: Sequence[Ranked]) -> list[str]:
    """Return the names of the leading rows of a ranking, whose first row is the highest."""
    min_importance = _MIN_LEADING_SHARE * ranking[0].importance
    return [row.name for row in ranking if row.importance >= min_importance]


def _peaks_within(
    peaks: Sequence[Peak], frequencies: tuple[float, float], electrodes: Sequence[str]
) -> list[Peak]:
    """Return the peaks at these electrodes whose whole band lies within these frequencies."""
    lowest, highest = frequencies
    matching_peaks = []
    for peak in peaks:
        low, high = map(float, peak.band.split("-"))
        if lowest <= low and high <= highest and peak.electrode in electrodes:
            matching_peaks.append(peak)
    return matching_peaks
