"""Where electrodes lie: the standard sites, dense caps with numbered sockets, and measured places.

A position is a `Direction`, a unit vector from the centre of a spherical head. `directions_of`
finds it for a recording's labels, and `nearest_electrodes` uses it to let the sockets of a dense
cap stand in for named sites.

A *label* is a channel's name as a file spells it, a *site* is a standard place on the scalp, and
a *socket* is a numbered input of a dense cap, such as `B7`.
"""

import functools
import importlib.util
import re
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from eegemo.electrodes.names import MIN_SOCKETS, canonical_name
from eegemo.electrodes.ten_five import ten_five_positions

Direction = tuple[float, float, float]  # from the head's centre: right, forward, up

# MNE's `verbose=` sets a log level for the whole process, so one thread at a time may call MNE.
MNE_LOCK = threading.RLock()

# In metres. It turns the difference of two directions into a distance.
HEAD_RADIUS = 0.095
# In metres: how far from a site an electrode may lie and still stand in for it.
MAX_STAND_IN_DISTANCE = 0.03
# In metres: the same limit where positions were measured. It is wider because such positions are
# coarse, and because their data sets often have noisy patches of electrodes removed.
_MAX_MEASURED_STAND_IN_DISTANCE = 0.06
# Spherical, with Fpz, T7 and Oz on its equator, as the caps' own montages are.
_SITES_MONTAGE = "easycap-M1"
# The letter of a bank of sockets, and a number within the bank.
_NUMBERED_LABEL = re.compile(r"[A-H]\d{1,3}")


class Cap(NamedTuple):
    """A commercial cap.

    Attributes:
        title: Its name in messages.
        montage: MNE's name for its positions.
        labels: All its sockets.
        min_share: The share of its sockets that a recording must have. BioSemi's sockets are also
            wired into caps of a lab's own, so only a complete set is taken for the standard one.
        equivalents: For a 10-10 site, the socket that by convention stands for it.
    """

    title: str
    montage: str
    labels: frozenset[str]
    min_share: float
    equivalents: Mapping[str, str] = {}


def _sockets(banks: str, bank_size: int) -> frozenset[str]:
    """Return the labels of lettered banks of sockets: A1, A2, …, B1, B2, …."""
    numbers = range(1, bank_size + 1)
    return frozenset(f"{bank}{number}" for bank in banks for number in numbers)


_EGI_128_EQUIVALENTS = {
    "Fp1": "E22",
    "Fp2": "E9",
    "AF3": "E23",
    "AF4": "E3",
    "F7": "E33",
    "F3": "E24",
    "Fz": "E11",
    "F4": "E124",
    "F8": "E122",
    "T7": "E45",
    "C3": "E36",
    "C4": "E104",
    "T8": "E108",
    "CP5": "E47",
    "CP1": "E37",
    "CP2": "E87",
    "CP6": "E98",
    "P7": "E58",
    "P3": "E52",
    "Pz": "E62",
    "P4": "E92",
    "P8": "E96",
    "O1": "E70",
    "Oz": "E75",
    "O2": "E83",
}
_CAPS = (
    Cap(
        "EGI HydroCel 128",
        "GSN-HydroCel-128",
        _sockets("E", 128),
        min_share=0.75,
        equivalents=_EGI_128_EQUIVALENTS,
    ),
    Cap("EGI HydroCel 256", "GSN-HydroCel-256", _sockets("E", 256), min_share=0.75),
    Cap("BioSemi 128", "biosemi128", _sockets("ABCD", 32), min_share=1.0),
    Cap("BioSemi 160", "biosemi160", _sockets("ABCDE", 32), min_share=1.0),
    Cap("BioSemi 256", "biosemi256", _sockets("ABCDEFGH", 32), min_share=1.0),
)


class PlacedName(str):
    """A channel's name that carries where its electrode was measured to lie.

    The position thus reaches `match_channels` through any signal that passes names along.
    """

    direction: Direction

    @classmethod
    def at(cls, name: str, position: Sequence[float]) -> Self:
        """Attach a position, given as right, forward and up from the head's centre in any unit."""
        placed = cls(name)
        placed.direction = _direction(position)
        return placed


class StandIn(NamedTuple):
    """The electrode that stands in for a site, and its distance from that site in metres."""

    label: str
    distance: float


def is_numbered(labels: Sequence[str]) -> bool:
    """Return whether the cap is numbered, so that labels such as C3 and F4 are sockets.

    Examples:
        >>> is_numbered([f"{bank}{n}" for bank in "ABC" for n in range(1, 33)])
        True
        >>> is_numbered(["A1", "A2", "C3", "C4", "F3", "F4"])
        False
    """
    return sum(is_socket(label) for label in labels) >= MIN_SOCKETS


def is_socket(label: str) -> bool:
    """Return whether a label can only be a socket. B7 and E104 can, but C3 may be a site."""
    return bool(_NUMBERED_LABEL.fullmatch(label)) and not canonical_name(label)


def known_cap(labels: Sequence[str]) -> Cap | None:
    """Return the commercial cap that has these labels, if there is one.

    Examples:
        >>> known_cap([*(f"E{n}" for n in range(1, 130)), "ECG"]).title
        'EGI HydroCel 128'
    """
    numbered = {label for label in labels if _NUMBERED_LABEL.fullmatch(label)}
    for cap in _CAPS:
        reference = f"E{len(cap.labels) + 1}"  # EGI numbers its reference after the last socket
        sockets = numbered - {reference}
        if sockets <= cap.labels and len(sockets) >= cap.min_share * len(cap.labels):
            return cap
    return None


def directions_of(labels: Sequence[str], fine: bool = False) -> dict[str, Direction]:
    """Return the direction from the head's centre of each channel whose position is known.

    Measured positions come first, then those of a commercial cap, and then the standard sites.

    Args:
        labels: All the labels of a recording, since it takes many to recognise a cap.
        fine: Whether to include the sites of the 10-05 system, and not only the 10-10 system.
    """
    measured = {str(name): name.direction for name in labels if isinstance(name, PlacedName)}
    if measured:
        return measured
    if cap := known_cap(labels):
        montage = _montage(cap.montage)
        return {label: montage[label] for label in labels if label in montage}
    if is_numbered(labels):
        return {}

    sites = _fine_sites() if fine else _sites()
    directions = {}
    for label in labels:
        site = canonical_name(label) or label
        if site in sites:
            directions[label] = sites[site]
    return directions


def nearest_electrodes(sites: Sequence[str], labels: Sequence[str]) -> dict[str, StandIn]:
    """Choose an electrode among `labels` to stand in for each of these 10-10 sites.

    No electrode serves two sites, and the total distance is the least possible. A site that is
    unknown, or has no electrode near it, is left out.
    """
    from scipy.optimize import linear_sum_assignment

    site_directions = dict(_sites())
    is_measured = any(isinstance(label, PlacedName) for label in labels)
    cap = None if is_measured else known_cap(labels)
    if cap:
        # Convention pairs some sites with a socket, such as Fp1 with E22. Measuring from that
        # socket's position gives it a distance of 0, so it is chosen if the recording has it.
        # Otherwise its nearest neighbour is chosen.
        for site, socket in cap.equivalents.items():
            site_directions[site] = _montage(cap.montage)[socket]
    targets = [site for site in sites if site in site_directions]
    electrodes = directions_of(labels)
    if not targets or not electrodes:
        return {}

    target_directions = np.array([site_directions[site] for site in targets])
    offsets = target_directions[:, None] - list(electrodes.values())  # targets × electrodes × 3
    # Rounded, so that mirrored electrodes tie exactly and every machine picks the same one.
    distances = (HEAD_RADIUS * np.linalg.norm(offsets, axis=2)).round(5)
    limit = _MAX_MEASURED_STAND_IN_DISTANCE if is_measured else MAX_STAND_IN_DISTANCE
    # Clipped, so that a site with nothing near it does not compete for another site's electrode.
    rows, columns = linear_sum_assignment(distances.clip(max=limit))

    electrode_labels = list(electrodes)
    stand_ins = {}
    for row, column in zip(rows, columns, strict=True):
        distance = float(distances[row, column])
        if distance < limit:
            stand_ins[targets[row]] = StandIn(electrode_labels[column], distance)
    return stand_ins


@functools.cache
def _sites() -> Mapping[str, Direction]:
    """Return the direction of each site of the 10-10 system."""
    angles_in_degrees = _mne_table(f"{_SITES_MONTAGE}.txt")
    if not angles_in_degrees:
        return _montage(_SITES_MONTAGE)
    sites = {}
    for site, angles in angles_in_degrees.items():
        inclination, azimuth = np.radians(angles)
        sites[site] = _direction_at_angles(inclination, azimuth)
    return sites


@functools.cache
def _fine_sites() -> Mapping[str, Direction]:
    """Return the directions of `_sites` together with those of the 10-05 system.

    The two place the same site at different angles from the vertex. To make them agree, every
    angle of the 10-05 system is multiplied by the factor that moves its T7 to the T7 of `_sites`.
    Where both have a site, the direction from `_sites` is used.
    """
    directions = {site: _direction(position) for site, position in ten_five_positions().items()}
    angle_factor = _inclination(_sites()["T7"]) / _inclination(directions["T7"])

    sites = {}
    for site, direction in directions.items():
        right, forward, _ = direction
        azimuth = np.arctan2(forward, right)
        sites[site] = _direction_at_angles(angle_factor * _inclination(direction), azimuth)
    # SEED's two cerebellar electrodes belong to neither system.
    sites["CB1"] = sites["POO9"]
    sites["CB2"] = sites["POO10"]
    sites.update(_sites())
    return sites


def _mne_table(file_name: str) -> dict[str, list[float]]:
    """Read one of MNE's tables of positions without importing MNE, which takes a second.

    A table has a line of headings, and then a site's name and its coordinates on each line. The
    result is empty if this version of MNE has no such table.
    """
    spec = importlib.util.find_spec("mne")
    init_file = Path(spec.origin if spec and spec.origin else "")
    path = init_file.parent / "channels/data/montages" / file_name
    table = {}
    try:
        for line in path.read_text("utf-8").splitlines()[1:]:
            site, *coordinates = line.split()
            table[site] = [float(coordinate) for coordinate in coordinates]
    except (OSError, ValueError):
        return {}
    return table


@functools.cache
def _montage(name: str) -> Mapping[str, Direction]:
    """Return the direction of each electrode in one of MNE's standard montages."""
    from mne.channels import make_standard_montage

    with MNE_LOCK:
        positions = make_standard_montage(name).get_positions()["ch_pos"]
    return {label: _direction(position) for label, position in positions.items()}


def _direction(position: Sequence[float]) -> Direction:
    """Scale a position to unit length."""
    unit_vector = np.asarray(position) / np.linalg.norm(position)
    right, forward, up = unit_vector.tolist()
    return right, forward, up


def _inclination(direction: Direction) -> float:
    """Return a direction's angle from the vertex, in radians."""
    _, _, up = direction
    return np.arccos(up)


def _direction_at_angles(inclination: float, azimuth: float) -> Direction:
    """Return the direction at these radians down from the vertex, and round from the right ear."""
    right = np.sin(inclination) * np.cos(azimuth)
    forward = np.sin(inclination) * np.sin(azimuth)
    up = np.cos(inclination)
    return _direction((right, forward, up))
