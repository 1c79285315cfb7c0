"""Whether what is shown to matter lies where the eyes or the muscles are strong.

A band or an electrode is *leading* if it is shown to matter, and its importance is near the
highest. An artefact is suspected if a leading band has its frequencies, and the classes differ most
in it at a leading electrode where that artefact is strongest. That says only where a finding lies.
Whether the eyes or the muscles explain a score is for `audit` to test.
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
    """Return the peak of each leading band, if it is certain and lies at a leading electrode."""
    differences = facts.differences
    if not differences or not differences.bands:
        return []
    certain_sizes = np.abs(differences.d) * differences.certain
    largest_sizes = certain_sizes.max(axis=0)  # over the contrasts
    sizes_by_band = dict(zip(differences.bands, largest_sizes, strict=True))

    leading_electrodes = _leading_names(facts.supported("electrodes"))
    peaks = []
    for band in _leading_names(facts.supported("bands")):
        sizes = sizes_by_band[band]
        electrode = facts.run.channels[sizes.argmax()]
        if sizes.any() and electrode in leading_electrodes:
            peaks.append(Peak(band, electrode))
    return peaks


def _leading_names(rows: Sequence[Ranked]) -> list[str]:
    """Return the names of the leading rows among these, of which the first is the highest."""
    return [row.name for row in rows if row.importance >= _MIN_LEADING_SHARE * rows[0].importance]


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
