"""What a recording's sidecars say of its channels.

A *sidecar* is a table or JSON file that describes a recording, or *scan*; see `files`.
`channels.tsv` has a row for each channel, with its `name`, `type`, `units` and `status`.
`electrodes.tsv` has each electrode's `x`, `y` and `z`, and `coordsystem.json` says what those axes
are. Positions are read only for a cap whose electrodes are numbered and that eegemo does not know.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from eegemo.datasets.bids.files import Scan, read_json, read_sidecar
from eegemo.electrodes.caps import is_numbered, known_cap
from eegemo.electrodes.names import Kind, understand_labels
from eegemo.io.stored import microvolts_per
from eegemo.io.text.table import Row

_EEG_TYPES = ("EEG", "")  # a channel without a type counts as EEG
_EYE_TYPES = ("EOG", "HEOG", "VEOG")
# A channel of one of these types is left out in silence, and one of an unknown type with a warning.
_OTHER_TYPES = (
    "ADC", "AUDIO", "DAC", "DBS", "ECG", "ECOG", "EKG", "EMG", "EYEGAZE", "GSR", "MISC",
    "OTHER", "PD", "PPG", "PUPIL", "REF", "RESP", "SEEG", "STIM", "SYSCLOCK", "TEMP", "TRIG",
)  # fmt: skip
_KNOWN_STATUSES = ("good", "bad", "")

# A matrix whose rows give right, forward and up from the x, y and z of a coordinate system.
_Axes = tuple[tuple[int, int, int], ...]
_RIGHT_FORWARD_UP: _Axes = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
_FORWARD_LEFT_UP: _Axes = ((0, -1, 0), (1, 0, 0), (0, 0, 1))
_AXES_OF_SYSTEM = {
    "captrak": _RIGHT_FORWARD_UP,
    "eeglab": _FORWARD_LEFT_UP,
    "eeglab-hj": _FORWARD_LEFT_UP,
    "ctf": _FORWARD_LEFT_UP,
}


@dataclass(frozen=True)
class ChannelFacts:
    """What `channels.tsv` and `electrodes.tsv` state, as JSON values for a source's details.

    Attributes:
        names: Every channel's label, in the order of the file.
        eyes: The labels of the eye channels.
        others: The labels of the channels that are neither EEG nor usable eye channels.
        bad: The labels of the EEG channels whose status is bad.
        own_labels: Whether the EEG labels are specific to the cap, such as E1, and not 10-20 sites.
        unit: The unit of the EEG channels, if they have one in common.
        positions: Each electrode's [right, forward, up] from the head's centre, for an unknown cap.
        doubts: Warnings of types and statuses that BIDS does not define.
    """

    names: list[str] = field(default_factory=list)
    eyes: list[str] = field(default_factory=list)
    others: list[str] = field(default_factory=list)
    bad: list[str] = field(default_factory=list)
    own_labels: bool = False
    unit: str | None = None
    positions: dict[str, list[float]] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    @property
    def kinds(self) -> dict[str, Kind]:
        """The kind of each channel that is not EEG, by its label."""
        return dict.fromkeys(self.eyes, Kind.EYE) | dict.fromkeys(self.others, Kind.NOT_EEG)

    @property
    def names_to_give(self) -> list[str]:
        """The names for a file that does not state its own, as `open_recording` takes them.

        There, `-` skips a channel, and `EOG` in a name marks an eye channel.
        """
        names = []
        for name in self.names:
            if name in self.others:
                names.append("-")
            elif name in self.eyes and "EOG" not in name.upper():
                names.append(f"EOG {name}")
            else:
                names.append(name)
        return names


def read_channels(scan: Scan, encoding: str | None = None) -> ChannelFacts:
    """Read what a scan's sidecars say of its channels; nothing if it has no `channels.tsv`."""
    path = scan.table("channels")
    if path is None:
        return ChannelFacts()
    rows = read_sidecar(scan, path, ["name"], encoding).rows
    names = [row["name"] for row in rows]
    eeg_rows = [row for row in rows if row["type"].upper() in _EEG_TYPES]
    eeg = [row["name"] for row in eeg_rows]
    bad = [row["name"] for row in rows if row["status"].lower() == "bad"]
    eyes = [row["name"] for row in rows if row["type"].upper() in _EYE_TYPES]
    # A bad eye channel would carry its noise into all the EEG that is regressed on it.
    good_eyes = [name for name in eyes if name not in bad]

    positions = {}
    if is_numbered(eeg) and not known_cap(eeg):
        positions = _read_positions(scan, encoding)
    return ChannelFacts(
        names=names,
        eyes=good_eyes,
        others=[name for name in names if name not in eeg and name not in good_eyes],
        bad=[name for name in bad if name in eeg],
        own_labels=is_numbered(eeg) or not _are_mostly_sites(eeg),
        unit=_common_unit(eeg_rows),
        positions=positions,
        doubts=_notes_on_types_and_statuses(rows, path),
    )


def _are_mostly_sites(labels: list[str]) -> bool:
    """Return whether at least half of the labels name sites of the 10-20 system."""
    n_sites = sum(channel.kind is Kind.ELECTRODE for channel in understand_labels(labels))
    return 2 * n_sites >= len(labels)


def _common_unit(rows: Sequence[Row]) -> str | None:
    """Return the channels' unit if it is a known one and all have it, however each spells it."""
    scales = {microvolts_per(row["units"]) for row in rows}
    if len(scales) != 1 or None in scales:
        return None
    return rows[-1]["units"]  # Any row's spelling will do.


def _notes_on_types_and_statuses(rows: Sequence[Row], path: Path) -> list[str]:
    """Return a warning for each channel type and each status that is not known."""
    types = {row["type"].upper() for row in rows}
    statuses = {row["status"].lower() for row in rows}
    doubts = []
    for name in sorted(types.difference(_EEG_TYPES, _EYE_TYPES, _OTHER_TYPES)):
        doubts.append(f"{path}: channels of the unknown type {name} are left out.")
    for name in sorted(statuses.difference(_KNOWN_STATUSES)):
        doubts.append(f"{path}: the unknown status {name} is taken as good.")
    return doubts


def _read_positions(scan: Scan, encoding: str | None) -> dict[str, list[float]]:
    """Return each electrode's [right, forward, up] from the head's centre, from `electrodes.tsv`.

    Return an empty dict if that table is absent or its axes are unknown. The table's unit does not
    matter, since only the directions are used.
    """
    path = scan.table("electrodes")
    if path is None:
        return {}
    axes = _read_axes(scan, path)
    if axes is None:
        return {}
    table = read_sidecar(scan, path, ["name", "x", "y", "z"], encoding)
    stated = {}
    for row in table.rows:
        stated[row["name"]] = [table.number(row, axis) for axis in "xyz"]
    # An electrode that was not measured has zeros or empty cells.
    measured = {name: xyz for name, xyz in stated.items() if any(xyz) and math.isfinite(sum(xyz))}
    if not is_numbered(list(measured)):
        return {}
    points = np.array(list(measured.values())) @ np.transpose(axes)
    centred = points - _head_centre(points)
    return dict(zip(measured, centred.round(6).tolist(), strict=True))


def _read_axes(scan: Scan, electrodes_table: Path) -> _Axes | None:
    """Return the axes of a table of positions, or None if its coordinate system is not known."""
    entities = electrodes_table.name[: -len("electrodes.tsv")]
    matching_json = electrodes_table.with_name(f"{entities}coordsystem.json")
    description = (
        read_json(matching_json) if matching_json.is_file() else scan.metadata("coordsystem")
    )
    for key in ("EEGCoordinateSystem", "EEGCoordinateSystemDescription"):
        system = str(description.get(key)).lower()
        if system in _AXES_OF_SYSTEM:
            return _AXES_OF_SYSTEM[system]
    return None


def _head_centre(points: np.ndarray) -> np.ndarray:
    """Return the centre of a sphere fitted to the upper electrodes. Face and neck lie off it."""
    heights = points[:, 2]
    upper = points[heights >= np.median(heights)]
    # On a sphere, |point|² = 2 point·centre + constant, which is linear in the centre.
    terms = np.column_stack([2 * upper, np.ones(len(upper))])
    squared_norms = (upper**2).sum(axis=1)
    solution = np.linalg.lstsq(terms, squared_norms, rcond=None)[0]
    return solution[:3]
