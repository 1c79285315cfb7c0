"""The sites of the 10-05 system (Oostenveld and Praamstra, 2001), constructed on a unit sphere.

The equator passes through the nasion, the ears and the inion. Every site lies on an arc from a
left site, through the midline, to the mirrored right site, at a whole number of equal steps.

Recent releases of MNE have these positions as a table, but older ones do not. Stored models depend
on them, so they are computed here, and are the same whichever MNE is installed.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

Position = tuple[float, float, float]  # right, forward, up

# 5% of the way from the nasion to the inion, over the vertex or round the ear.
_STEP = math.radians(9)
# In MNE's table, each site is rounded so before others are constructed from it. Earlier releases
# read that table, so the same rounding keeps their models' answers exactly.
_DECIMALS = 4

# The rows that cross the head, front to back. The first lies 3 steps from the nasion.
_ROWS = "AFp AF AFF F FFC FC FCC C CCP CP CPP P PPO PO POO"
_FIRST_ROW_STEPS = 3
# Over the temples, from place 7 outwards, these rows go by another name.
_TEMPORAL_NAMES = {
    "FFC": "FFT",
    "FC": "FT",
    "FCC": "FTT",
    "C": "T",
    "CCP": "TTP",
    "CP": "TP",
    "CPP": "TPP",
}
_FIRST_TEMPORAL_NUMBER = 7

# Three rings go round the head. For each, its steps above the equator and its places' name.
_RING_PLACES = {2: "7", 1: "9h", 0: "9"}
# The short rows at the very front and back are part of the rings. For each, its ring's steps.
_FRONT_ROWS = {"Fp": 2}
_BACK_ROWS = {"O": 2, "OI": 1, "I": 0}
# Between the midline and place 7, each row has these.
_INNER_PLACES = ("1h", "1", "3h", "3", "5h", "5", "7h")
_STEPS_TO_VERTEX = 10
_STEPS_TO_INION = 20


def ten_five_positions() -> dict[str, Position]:
    """Return each site's position. The left side is constructed, and the right mirrors it.

    Examples:
        >>> ten_five_positions()["Cz"], ten_five_positions()["T10"]
        ((0.0, 0.0, 1.0), (1.0, 0.0, 0.0))
    """
    positions = {}
    for row, places in _left_rows().items():
        for place, position in places.items():
            right, forward, up = position.tolist()
            positions[_site_name(row, place)] = (right, forward, up)
            if place != "z":
                positions[_site_name(row, _mirrored(place))] = (-right, forward, up)
    return positions


def _left_rows() -> dict[str, dict[str, np.ndarray]]:
    """Return, for each row, the position of each place on the midline and to its left."""
    rows = {}
    for row, height in _FRONT_ROWS.items():
        rows[row] = {"z": _on_ring(height, 0), "1h": _on_ring(height, 1), "1": _on_ring(height, 2)}
    for row, height in _BACK_ROWS.items():
        rows[row] = {
            "z": _on_ring(height, _STEPS_TO_INION),
            "1h": _on_ring(height, _STEPS_TO_INION - 1),
            "1": _on_ring(height, _STEPS_TO_INION - 2),
        }
    for steps, row in enumerate(_ROWS.split(), start=_FIRST_ROW_STEPS):
        rows[row] = _crossing_row(steps)
    return rows


def _crossing_row(steps: int) -> dict[str, np.ndarray]:
    """Return the left half of the row that lies this many steps behind the nasion."""
    places = {place: _on_ring(height, steps) for height, place in _RING_PLACES.items()}
    midline = _rounded([0, math.cos(steps * _STEP), math.sin(steps * _STEP)])
    places["z"] = midline
    if steps == _STEPS_TO_VERTEX:
        # This row runs from ear to ear on a great circle, so it needs no other site.
        for number, place in enumerate(_INNER_PLACES, start=1):
            places[place] = _rounded([-math.sin(number * _STEP), 0, math.cos(number * _STEP)])
        return places

    # The row follows the circle through its midline site and its places 7 and 8. The centre of
    # that circle is the point of their plane that is nearest to the centre of the sphere.
    leftward = np.array([-1.0, 0.0, 0.0])
    normal = np.cross(leftward, places["7"] - midline)
    centre = normal * (normal @ midline) / (normal @ normal)
    to_end = places["7"] - centre
    radius = np.linalg.norm(to_end)
    upward = (midline - centre) / np.linalg.norm(midline - centre)
    arc = math.atan2(to_end @ leftward, to_end @ upward)
    for number, place in enumerate(_INNER_PLACES, start=1):
        angle = arc * number / (len(_INNER_PLACES) + 1)
        outward = math.cos(angle) * upward + math.sin(angle) * leftward
        places[place] = _rounded(centre + radius * outward)
    return places


def _on_ring(height: int, steps: int) -> np.ndarray:
    """Return the point `height` steps above the equator, and `steps` round to the left."""
    radius, up = _rounded([math.cos(height * _STEP), math.sin(height * _STEP)])
    azimuth = steps * _STEP
    return _rounded([-radius * math.sin(azimuth), radius * math.cos(azimuth), up])


def _rounded(coordinates: ArrayLike) -> np.ndarray:
    """Round coordinates. Adding 0 turns -0 into 0, since the sign of a zero can alter an angle."""
    return np.round(np.asarray(coordinates), _DECIMALS) + 0.0


def _mirrored(place: str) -> str:
    """Return the right-hand place that mirrors a left-hand one: 2 for 1, and 10h for 9h."""
    number, half, _ = place.partition("h")
    return f"{int(number) + 1}{half}"


def _site_name(row: str, place: str) -> str:
    """Join a row and a place, as in FC5 and FT7."""
    if place != "z" and int(place.removesuffix("h")) >= _FIRST_TEMPORAL_NUMBER:
        return _TEMPORAL_NAMES.get(row, row) + place
    return row + place
