"""Where on the scalp the eyes and the muscles show, and whether a recording can show them.

The *outer ring* is the circle of the 10-20 system through Fp1, T7 and O1, near the muscles. The
*inner* electrodes lie above it. A *direction* is an electrode's (right, forward, up) from the
centre of the head, as a unit vector.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from eegemo.electrodes.caps import Direction
from eegemo.io.recording import Recording
from eegemo.preprocessing.publisher import holds_above, holds_below

# Both bands, in Hz, keep clear of theta, beta and the mains, which would leak through a filter.
EYE_BAND = (1.0, 3.0)
MUSCLE_BAND = (32.0, 45.0)
# The lowest sampling rate, in Hz, that holds `MUSCLE_BAND` with room for a filter's slope.
MIN_MUSCLE_RATE = 100
POSITIONS_UNKNOWN = "the electrodes' positions are not known"

# The sites of the 10-20 system's outer ring, in degrees clockwise from the nose.
RING_AZIMUTHS = {
    "Fp1": -18,
    "F7": -54,
    "T7": -90,
    "P7": -126,
    "O1": -162,
    "Fp2": 18,
    "F8": 54,
    "T8": 90,
    "P8": 126,
    "O2": 162,
}
# The sine of an inner electrode's least elevation. FC5 and POz are inner, and AF3 and F5 are not.
_MIN_INNER_HEIGHT = 0.3
# How far forward the back of the head reaches. It is above 0, so that the central row counts.
_MAX_BEHIND_FORWARDNESS = 0.2
# The degrees by which the nearest electrode may miss a site, and still stand in for it. A blink
# spreads over the whole forehead, and a glance shows only close to the temples.
_MAX_FOREHEAD_DEGREES = 40
_MAX_TEMPLE_DEGREES = 25
# Every electrode within this many degrees of a site counts, so that Fp1 and Fp2 do beside Fpz.
_NEAR_DEGREES = 20
# Electrodes whose distances differ by less than this many degrees are equally near, as a pair is.
_TIE_DEGREES = 1
# The usual edge, in Hz, of a high-pass filter that removes the eyes.
_EYE_FILTER_EDGE = 4

Traces = dict[str, np.ndarray]  # values over time, by name


@dataclass(frozen=True)
class Sites:
    """The electrodes of a montage that serve each measure.

    Attributes:
        forehead: Those nearest the eyes, if any is near.
        behind: Those from the central row backwards, which blinks hardly reach.
        temples: The left and the right one nearest F7 and F8, or none.
        ring: The outer electrodes, grouped by the nearest site of the 10-20 system's ring.
        inner: All others whose position is known.
    """

    forehead: list[str]
    behind: list[str]
    temples: list[str]
    ring: dict[str, list[str]]
    inner: list[str]

    @classmethod
    def of(cls, directions: Mapping[str, Direction]) -> Self:
        """Sort electrodes by their directions from the head's centre; see `directions_of`."""
        behind = []
        inner = []
        ring: dict[str, list[str]] = {}
        for name, (right, forward, up) in directions.items():
            if forward < _MAX_BEHIND_FORWARDNESS:
                behind.append(name)
            if up >= _MIN_INNER_HEIGHT:
                inner.append(name)
            else:
                ring.setdefault(_nearest_ring_site(right, forward), []).append(name)

        forehead = _electrodes_near(0, directions, _MAX_FOREHEAD_DEGREES)
        left = _electrodes_near(RING_AZIMUTHS["F7"], directions, _MAX_TEMPLE_DEGREES)
        right_side = _electrodes_near(RING_AZIMUTHS["F8"], directions, _MAX_TEMPLE_DEGREES)
        temples = [left[0], right_side[0]] if left and right_side else []
        return cls(forehead, behind, temples, ring, inner)


def _nearest_ring_site(right: float, forward: float) -> str:
    """Return the site of the outer ring whose azimuth is nearest to this direction's."""
    azimuth = round(math.degrees(math.atan2(right, forward)))
    return min(RING_AZIMUTHS, key=lambda site: abs(RING_AZIMUTHS[site] - azimuth))


def _electrodes_near(
    azimuth: float, directions: Mapping[str, Direction], max_degrees: float
) -> list[str]:
    """Return the electrodes near a point of the outer ring, nearest first.

    There are none if even the nearest is more than `max_degrees` away.
    """
    point = (math.sin(math.radians(azimuth)), math.cos(math.radians(azimuth)), 0)
    angles = {}
    for name, direction in directions.items():
        cosine = np.clip(np.dot(direction, point), -1, 1)
        angles[name] = math.degrees(math.acos(cosine))
    smallest_angle = min(angles.values(), default=math.inf)
    if smallest_angle > max_degrees:
        return []
    reach = max(_NEAR_DEGREES, smallest_angle + _TIE_DEGREES)
    near = [name for name, angle in angles.items() if angle <= reach]
    return sorted(near, key=lambda name: angles[name])


def eye_traces(recording: Recording, sites: Sites) -> Traces:
    """Return the `vertical` and the `horizontal` EOG, as far as the scalp shows them.

    `recording` must have no offsets, so that a flat electrode is zero. Flat electrodes are skipped.
    """
    traces = {}
    forehead = _mean_trace(recording, sites.forehead)
    if forehead is not None:
        behind = _mean_trace(recording, sites.behind)
        traces["vertical"] = forehead if behind is None else forehead - behind
    left = _mean_trace(recording, sites.temples[:1])
    right = _mean_trace(recording, sites.temples[1:])
    if left is not None and right is not None:
        traces["horizontal"] = left - right
    return traces


def _mean_trace(recording: Recording, names: Sequence[str]) -> np.ndarray | None:
    """Return the mean of those of the electrodes that are not flat, or None if there is none."""
    rows = [recording.channels.index(name) for name in names]
    data = recording.data[rows]
    is_live = data.any(axis=1)
    if not is_live.any():
        return None
    return data[is_live].mean(axis=0)


def why_not_on_scalp(
    kind: str, sites: Sites, sample: Recording, applied: Mapping[str, Any]
) -> str | None:
    """Return why the scalp cannot show the `eyes` or `muscle`, or None if it can.

    Args:
        sample: Some of the signal, whose spectrum shows a filter that nobody declared.
        applied: What the publisher did to the data; see `Defaults.applied`.
    """
    if kind == "muscle" and sample.sfreq < MIN_MUSCLE_RATE:
        return f"a rate of {sample.sfreq:g} Hz is too low to hold muscle activity"
    if not sites.ring and not sites.inner:
        return POSITIONS_UNKNOWN
    if not sample.data.any():
        return "the signal is flat"
    low_edge, high_edge = applied.get("band") or (0, math.inf)
    if kind == "eyes":
        drift_edge = applied.get("drift") or 0
        return _why_no_eyes(sites, sample, max(low_edge, drift_edge))
    return _why_no_muscle(sites, sample, high_edge)


def _why_no_eyes(sites: Sites, sample: Recording, low_edge: float) -> str | None:
    """Return what hides the eyes. The publisher removed what lies below `low_edge` Hz."""
    if not sites.forehead and not sites.temples:
        return "no electrode lies near the eyes"
    if low_edge > np.mean(EYE_BAND):
        return f"the publisher removed what lies below {low_edge:g} Hz, where the eyes show"
    if not holds_below(sample, _EYE_FILTER_EDGE):
        return (
            f"the recordings were filtered below about {_EYE_FILTER_EDGE} Hz, where the eyes show"
        )
    return None


def _why_no_muscle(sites: Sites, sample: Recording, high_edge: float) -> str | None:
    """Return what hides the muscles. The publisher removed what lies above `high_edge` Hz."""
    if not sites.ring:
        return "no electrode lies on the outer ring, near the muscles"
    if high_edge < np.mean(MUSCLE_BAND):
        return f"the publisher removed what lies above {high_edge:g} Hz, where muscle shows"
    if not holds_above(sample, MUSCLE_BAND[0]):
        return "the recordings were filtered above about 30 Hz, where muscle shows"
    return None
