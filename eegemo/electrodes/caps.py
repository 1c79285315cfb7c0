"""Electrode positions: dense caps with numbered electrodes, nearest sites, and interpolation."""

import functools
import importlib.util
import re
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from eegemo.electrodes.names import canonical_name

Direction = tuple[float, float, float]  # from the head's centre: right, forward, up

# MNE's `verbose=` sets a log level for the whole process, so one thread at a time may call MNE.
MNE_LOCK = threading.RLock()

_NUMBERED = re.compile(r"[A-H]\d{1,3}")
_FEWEST_NUMBERED = 16
HEAD_RADIUS = 0.095  # metres
NEAR = 0.03
# Measured positions are coarse, and their data sets often come with noisy patches removed.
_FARTHEST_MEASURED = 0.06
# Spherical, with Fpz, T7 and Oz on its equator, as the caps' own montages are.
_SITES_MONTAGE = "easycap-M1"
_LEGENDRE_TERMS, _STIFFNESS, _SMOOTHING = 50, 4, 1e-5  # of the splines, as in MNE


class Cap(NamedTuple):
    """A commercial cap.

    Attributes:
        montage: MNE's name for its positions.
        share: How much of it a recording must have. BioSemi's sockets are also wired into caps
            of a lab's own, so only a complete set is taken for the standard one.
        usual: The electrodes that by convention stand for 10-10 sites.
    """

    title: str
    montage: str
    labels: frozenset[str]
    share: float
    usual: Mapping[str, int] = {}


def _sockets(banks: str, size: int) -> frozenset[str]:
    return frozenset(f"{bank}{number}" for bank in banks for number in range(1, size + 1))


_USUAL_ON_EGI_128 = {
    **{"Fp1": 22, "Fp2": 9, "AF3": 23, "AF4": 3, "F7": 33, "F3": 24, "Fz": 11, "F4": 124},
    **{"F8": 122, "T7": 45, "C3": 36, "C4": 104, "T8": 108, "CP5": 47, "CP1": 37, "CP2": 87},
    **{"CP6": 98, "P7": 58, "P3": 52, "Pz": 62, "P4": 92, "P8": 96, "O1": 70, "Oz": 75, "O2": 83},
}
_CAPS = (
    Cap("EGI HydroCel 128", "GSN-HydroCel-128", _sockets("E", 128), 0.75, _USUAL_ON_EGI_128),
    Cap("EGI HydroCel 256", "GSN-HydroCel-256", _sockets("E", 256), 0.75),
    Cap("BioSemi 128", "biosemi128", _sockets("ABCD", 32), 1.0),
    Cap("BioSemi 160", "biosemi160", _sockets("ABCDE", 32), 1.0),
    Cap("BioSemi 256", "biosemi256", _sockets("ABCDEFGH", 32), 1.0),
)


class PlacedName(str):
    """A channel's name that carries where its electrode was measured to lie.

    The position thus reaches `match_channels` through any signal that passes names along.
    """

    direction: Direction

    @classmethod
    def at(cls, name: str, position: Sequence[float]) -> Self:
        """`position` is right, forward and up from the head's centre, in any unit."""
        placed = cls(name)
        placed.direction = _direction(position)
        return placed


def is_numbered(labels: Sequence[str]) -> bool:
    """Whether the cap is numbered, so that labels such as C3 and F4 are sockets and not sites.

    Examples:
        >>> is_numbered([f"{bank}{n}" for bank in "ABC" for n in range(1, 33)])
        True
        >>> is_numbered(["A1", "A2", "C3", "C4", "F3", "F4"])
        False
    """
    return sum(map(is_socket, labels)) >= _FEWEST_NUMBERED


def is_socket(label: str) -> bool:
    """Whether a label can only be a socket, as B7 and E104 can and C3 cannot."""
    return bool(_NUMBERED.fullmatch(label)) and not canonical_name(label)


def known_cap(labels: Sequence[str]) -> Cap | None:
    """The commercial cap that has these labels, if there is one.

    Examples:
        >>> known_cap([*(f"E{n}" for n in range(1, 130)), "ECG"]).title
        'EGI HydroCel 128'
    """
    numbered = {label for label in labels if _NUMBERED.fullmatch(label)}
    for cap in _CAPS:
        own = numbered - {f"E{len(cap.labels) + 1}"}  # EGI numbers its reference too
        if own <= cap.labels and len(own) >= cap.share * len(cap.labels):
            return cap
    return None


def directions_of(labels: Sequence[str], fine: bool = False) -> dict[str, Direction]:
    """Return the direction from the head's centre of each channel whose position is known.

    Args:
        fine: Know the sites of the 10-05 system too, and not only those of the 10-10 system.
    """
    if placed := {str(name): name.direction for name in labels if isinstance(name, PlacedName)}:
        return placed
    if cap := known_cap(labels):
        return {name: at for name in labels if (at := _montage(cap.montage).get(name))}
    sites = {} if is_numbered(labels) else _fine_sites() if fine else _sites()
    return {name: at for name in labels if (at := sites.get(canonical_name(name) or name))}


def nearest_electrodes(sites: Sequence[str], labels: Sequence[str]) -> dict[str, tuple[str, float]]:
    """For each 10-10 site that has one near, an electrode of its own and its distance in metres."""
    from scipy.optimize import linear_sum_assignment

    places = dict(_sites())
    measured = any(isinstance(name, PlacedName) for name in labels)
    if not measured and (cap := known_cap(labels)):
        places |= {site: _montage(cap.montage)[f"E{n}"] for site, n in cap.usual.items()}
    wanted, present = [site for site in sites if site in places], directions_of(labels)
    if not wanted or not present:
        return {}
    offsets = np.array([places[site] for site in wanted])[:, None] - list(present.values())
    # Rounded, so that mirrored electrodes tie exactly and every machine picks the same one.
    distances = (HEAD_RADIUS * np.linalg.norm(offsets, axis=2)).round(5)
    names, limit = list(present), _FARTHEST_MEASURED if measured else NEAR
    return {
        wanted[row]: (names[column], float(distances[row, column]))
        for row, column in zip(*linear_sum_assignment(distances.clip(max=limit)), strict=True)
        if distances[row, column] < limit
    }


def _mne_table(file: str) -> dict[str, list[float]]:
    """Read one of MNE's tables of positions without importing MNE, which takes a second.

    It is empty if this version of MNE has no such table.
    """
    spec = importlib.util.find_spec("mne")
    folder = Path(spec.origin if spec and spec.origin else "").parent / "channels/data/montages"
    try:
        rows = map(str.split, (folder / file).read_text("utf-8").splitlines()[1:])
        return {site: [*map(float, values)] for site, *values in rows}
    except (OSError, ValueError):
        return {}


def _at_angles(tilt: float, turn: float) -> Direction:
    return _direction((np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)))


@functools.cache
def _sites() -> Mapping[str, Direction]:
    table = _mne_table(f"{_SITES_MONTAGE}.txt")
    sites = {site: _at_angles(*np.radians(angles)) for site, angles in table.items()}
    return sites or _montage(_SITES_MONTAGE)


@functools.cache
def _fine_sites() -> Mapping[str, Direction]:
    """Return `_sites` with the 10-05 ones, whose table has its equator lower down the head."""
    table = _mne_table("spherical_1005.tsv") or _montage("standard_1005")
    places = {site: _direction(at) for site, at in table.items()}
    widening = np.arccos(_sites()["T7"][2]) / np.arccos(places["T7"][2])
    fine = {
        site: _at_angles(widening * np.arccos(up), np.arctan2(forward, right))
        for site, (right, forward, up) in places.items()
        if canonical_name(site)
    }
    # SEED's two cerebellar electrodes belong to neither system.
    return {**fine, "CB1": fine["POO9"], "CB2": fine["POO10"], **_sites()}


@functools.cache
def _montage(name: str) -> Mapping[str, Direction]:
    from mne.channels import make_standard_montage

    with MNE_LOCK:
        positions = make_standard_montage(name).get_positions()["ch_pos"]
    return {label: _direction(position) for label, position in positions.items()}


def _direction(position: Sequence[float]) -> Direction:
    right, forward, up = (np.asarray(position) / np.linalg.norm(position)).tolist()
    return right, forward, up


def interpolation_weights(
    bad: Sequence[str], good: Sequence[str], directions: Mapping[str, Direction]
) -> np.ndarray:
    """Return the (bad, good) matrix of spherical splines (Perrin et al., 1989).

    They are those of MNE's `interpolate_bads`. Each row sums to one, whatever the reference.
    """
    return _splines(*(tuple(directions[name] for name in names) for names in (bad, good)))


@functools.lru_cache(maxsize=64)  # a bad electrode tends to stay so from trial to trial
def _splines(targets: tuple[Direction, ...], sources: tuple[Direction, ...]) -> np.ndarray:
    degrees = np.arange(1.0, _LEGENDRE_TERMS + 1)
    factors = (2 * degrees + 1) / (4 * np.pi * (degrees * (degrees + 1)) ** _STIFFNESS)
    cosines = np.array([*sources, *targets]) @ np.transpose(sources)
    kernel, count = np.polynomial.legendre.legval(cosines, [0, *factors]), len(sources)
    system = np.pad(kernel[:count] + _SMOOTHING * np.eye(count), (0, 1), constant_values=1)
    system[-1, -1] = 0
    wanted = np.pad(kernel[count:], [(0, 0), (0, 1)], constant_values=1)
    weights = np.linalg.solve(system, wanted.T).T[:, :count]
    weights.flags.writeable = False
    return weights
