"""A recording as its BIDS sidecars describe it, if it has any.

`Reading.open` is the one rule for channels: BIDS, manifests, folders and `predict` all use it.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.datasets.base import Source
from eegemo.datasets.bids.files import (
    EventTable,
    Scan,
    read_events,
    read_json,
    read_sidecar,
    scan_at,
)
from eegemo.datasets.public import brief
from eegemo.electrodes.caps import (
    PlacedName,
    directions_of,
    interpolation_weights,
    is_numbered,
    known_cap,
)
from eegemo.electrodes.names import Kind, canonical_name, understand_labels
from eegemo.io.events import Events
from eegemo.io.reader import RecordingFile, open_recording
from eegemo.io.recording import Recording, breaks_within
from eegemo.io.stored import microvolts_per, quiet_libraries

if TYPE_CHECKING:
    import pandas as pd

BadChannels = Literal["auto", "interpolate", "drop", "keep"]

_EYE_TYPES = ("EOG", "HEOG", "VEOG")
_OTHER_TYPES = (
    *("ADC", "AUDIO", "DAC", "DBS", "ECG", "ECOG", "EKG", "EMG", "EYEGAZE", "GSR", "MISC", "OTHER"),
    *("PD", "PPG", "PUPIL", "REF", "RESP", "SEEG", "STIM", "SYSCLOCK", "TEMP", "TRIG"),
)
# How the axes x, y and z of a coordinate system give right, forward and up.
_FORWARD_LEFT_UP = ((0, -1, 0), (1, 0, 0), (0, 0, 1))
_AXES = {
    "captrak": ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
    **dict.fromkeys(("eeglab", "eeglab-hj", "ctf"), _FORWARD_LEFT_UP),
}


@dataclass(frozen=True)
class ChannelFacts:
    """What `channels.tsv` and `electrodes.tsv` state, as JSON values for a source's details.

    Attributes:
        names: Every channel's label, in the order of the file.
        eyes: The labels of the eye channels.
        others: Those of the channels that are neither EEG nor eye channels.
        bad: Those of the EEG channels whose status is bad.
        own_labels: Whether the EEG channels go by labels that are no 10-20 sites.
        unit: The unit of the EEG channels, if they have one in common.
        positions: Right, forward and up from the head's centre, for a cap that is not known.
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
        return dict.fromkeys(self.eyes, Kind.EYE) | dict.fromkeys(self.others, Kind.NOT_EEG)

    @property
    def names_to_give(self) -> list[str]:
        """The names for a file that does not state its own, as `open_recording` takes them."""
        eyes = {name: name if "EOG" in name.upper() else f"EOG {name}" for name in self.eyes}
        return ["-" if name in self.others else eyes.get(name, name) for name in self.names]


def read_channels(scan: Scan, encoding: str | None = None) -> ChannelFacts:
    path = scan.table("channels")
    if path is None:
        return ChannelFacts()
    rows = read_sidecar(scan, path, ["name"], encoding).rows
    eeg = [row for row in rows if row["type"].upper() in ("EEG", "")]
    bad = [row["name"] for row in rows if row["status"].lower() == "bad"]
    # A bad eye channel would carry its noise into all the EEG that is regressed on it.
    eyes = [r["name"] for r in rows if r["type"].upper() in _EYE_TYPES and r["name"] not in bad]
    labels = [row["name"] for row in eeg]
    n_sites = sum(channel.kind is Kind.ELECTRODE for channel in understand_labels(labels))
    numbered = is_numbered(labels)
    units = {microvolts_per(row["units"]): row["units"] for row in eeg}
    odd_types = {row["type"].upper() for row in rows} - {"EEG", "", *_EYE_TYPES, *_OTHER_TYPES}
    odd_states = {row["status"].lower() for row in rows} - {"good", "bad", ""}
    doubts = [f"{path}: channels of the unknown type {t} are left out." for t in sorted(odd_types)]
    doubts += [f"{path}: the unknown status {s} is taken as good." for s in sorted(odd_states)]
    return ChannelFacts(
        doubts=doubts,
        names=[row["name"] for row in rows],
        eyes=eyes,
        others=[row["name"] for row in rows if row["name"] not in (*labels, *eyes)],
        bad=[name for name in bad if name in labels],
        own_labels=numbered or 2 * n_sites < len(labels),
        unit=units.popitem()[1] if len(units) == 1 and None not in units else None,
        positions=_positions(scan, encoding) if numbered and not known_cap(labels) else {},
    )


def _positions(scan: Scan, encoding: str | None) -> dict[str, list[float]]:
    """Read positions from `electrodes.tsv`, if its axes are known. Its unit does not matter."""
    path = scan.table("electrodes")
    if path is None:
        return {}
    system = path.with_name(f"{path.name[: -len('electrodes.tsv')]}coordsystem.json")
    facts = read_json(system) if system.is_file() else scan.metadata("coordsystem")
    names = (facts.get(f"EEGCoordinateSystem{part}") for part in ("", "Description"))
    axes = next(filter(None, (_AXES.get(str(name).lower()) for name in names)), None)
    if axes is None:
        return {}
    table = read_sidecar(scan, path, ["name", "x", "y", "z"], encoding)
    stated = {row["name"]: [table.number(row, axis) for axis in "xyz"] for row in table.rows}
    stated = {name: at for name, at in stated.items() if any(at) and math.isfinite(sum(at))}
    if not is_numbered(list(stated)):
        return {}
    points = np.array(list(stated.values())) @ np.transpose(axes)
    return dict(zip(stated, (points - _centre(points)).round(6).tolist(), strict=True))


def _centre(points: np.ndarray) -> np.ndarray:
    """The centre of a sphere fitted to the upper electrodes, as the face and neck lie off it."""
    upper = points[points[:, 2] >= np.median(points[:, 2])]
    terms = np.column_stack([2 * upper, np.ones(len(upper))])
    return np.linalg.lstsq(terms, (upper**2).sum(axis=1), rcond=None)[0][:3]


def describe_scans(
    scans: Sequence[Scan],
    events: Sequence[EventTable | None],
    bad_channels: BadChannels,
    encoding: str | None,
) -> list[dict[str, Any]]:
    """Return what each scan's sidecars say of its signal, as JSON values for its source."""
    channels = [read_channels(scan, encoding) for scan in scans]
    dropped = _dropped(channels, bad_channels) if scans else []
    note = (
        f"The channel {brief(dropped, 12)} is marked as bad, and is left out. "
        "See dataset.bad_channels."
    )
    rates = [scan.metadata().get("SamplingFrequency") for scan in scans]
    return [
        {
            "notes": [*facts.doubts, *[note] * bool(dropped)],
            "channels": asdict(replace(facts, bad=[]) if bad_channels == "keep" else facts),
            "dropped": dropped,
            "breaks": list(table.breaks) if table else [],
            "bad_spans": [list(span) for span in table.bad_spans] if table else [],
            "sfreq": rate if isinstance(rate, int | float) else None,
        }
        for facts, table, rate in zip(channels, events, rates, strict=True)
    ]


def _dropped(channels: Sequence[ChannelFacts], bad_channels: BadChannels) -> list[str]:
    """Return the channels to drop from all recordings: by default, those that are bad in all."""
    bad = [set(facts.bad) for facts in channels]
    if bad_channels in ("keep", "interpolate"):
        return []
    return sorted(set.union(*bad) if bad_channels == "drop" else set.intersection(*bad))


def sidecar_details(
    paths: Iterable[Path], bad_channels: BadChannels = "interpolate", encoding: str | None = None
) -> dict[Path, dict[str, Any]]:
    """As `describe_scans`, for those of any files that have BIDS tables."""
    named = {path: scan for path in paths if (scan := scan_at(path))}
    scans = {path: s for path, s in named.items() if s.table("channels") or s.table("events")}
    events: list[EventTable | None] = []
    for scan in scans.values():
        try:
            events.append(read_events(scan, encoding))
        except UserError as error:  # the trials come from elsewhere, maybe for this very reason
            warn(f"{error} Until then, the breaks and bad spans in that table are not used.")
            events.append(None)
    described = describe_scans(list(scans.values()), events, bad_channels, encoding)
    return dict(zip(scans, described, strict=True))


_FEWEST_TO_INTERPOLATE_FROM = 4


@dataclass(frozen=True, eq=False)
class ScanSignal:
    """A recording on disk, with some channels renamed, left out or interpolated.

    Attributes:
        stored_as: Each channel's name in `file`.
        markers: The file's own events, and the bad spans of its `events.tsv`.
        weights: For a bad channel, the weight of each of `good`. NaN if it cannot be estimated.
    """

    file: RecordingFile
    stored_as: Mapping[str, str]
    breaks: tuple[int, ...]
    markers: Events
    good: Sequence[str] = ()
    weights: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def channels(self) -> Sequence[str]:
        return list(self.stored_as)

    @property
    def path(self) -> Path:
        return self.file.path

    @property
    def events(self) -> "pd.DataFrame":
        return self.markers.table()

    @property
    def truncated(self) -> bool:
        return self.file.truncated

    @property
    def auxiliary(self) -> Sequence[str]:
        return self.file.auxiliary

    @property
    def sfreq(self) -> float:
        return self.file.sfreq

    @property
    def n_samples(self) -> int:
        return self.file.n_samples

    def read(
        self, channels: Sequence[str] | None = None, start: int = 0, stop: int | None = None
    ) -> Recording:
        names = list(self.channels if channels is None else channels)
        start, stop, _ = slice(start, stop).indices(self.n_samples)
        bad = [row for row, name in enumerate(names) if name in self.weights]
        needed = list(dict.fromkeys([*names, *(self.good if bad else ())]))
        found = self.file.read([self.stored_as.get(name, name) for name in needed], start, stop)
        data = found.data[: len(names)]
        if bad:
            neighbours = found.data[[needed.index(name) for name in self.good]]
            data[bad] = np.array([self.weights[names[row]] for row in bad]) @ neighbours
        events = self.markers.within(start, stop, self.sfreq, self.n_samples)
        breaks = breaks_within(self.breaks, start, stop)
        return Recording(data, names, self.sfreq, found.auxiliary, events, breaks)

    def keeping(self, channels: Mapping[str, str]) -> Self:
        """Return the signal with only these channels, given as new name -> present name."""
        return replace(self, stored_as={new: self.stored_as[old] for new, old in channels.items()})


class Reading(NamedTuple):
    """The rate, channel names, unit and array to assume for files that do not state theirs."""

    sfreq: float | None = None
    channel_names: Sequence[str] | None = None
    unit: str | None = None
    variable: str | None = None

    def open(
        self, path: Path, details: Mapping[str, Any] | None = None, as_fallback: bool = True
    ) -> RecordingFile | ScanSignal:
        """Open any recording, with its BIDS sidecars if it has some.

        Args:
            details: Those of its source. Without them, the sidecars are read now.
            as_fallback: As for `open_recording`. With sidecars, the file's own facts always win.
        """
        details = details or sidecar_details([path]).get(path, {})
        if "channels" in details:
            return _open_scan(path, details, self, keep_labels=False)
        return open_recording(path, *self, as_fallback=as_fallback)


def open_source(source: Source, unit: str | None = None, keep_labels: bool = False) -> ScanSignal:
    """Open the recording of a source from `bids_sources`."""
    return _open_scan(source.files[0], source.details, Reading(unit=unit), keep_labels)


def _open_named(
    path: Path, facts: ChannelFacts, reading: Reading, keep_labels: bool
) -> RecordingFile:
    """Open a file under the user's names, or else its own, or else those of `channels.tsv`."""

    def opened(names: Sequence[str] | None, keep: bool) -> RecordingFile:
        given = reading._replace(channel_names=names, unit=reading.unit or facts.unit)
        return open_recording(path, *given, as_fallback=True, keep_labels=keep, kinds=facts.kinds)

    if reading.channel_names or keep_labels:
        return opened(reading.channel_names, keep_labels and not reading.channel_names)
    if facts.own_labels:
        file = opened(None, keep=True)
        if set(map(_key, file.channels)).intersection(map(_key, facts.names)):
            return file
    try:
        return opened(facts.names_to_give or None, keep=False)
    except UserError as error:
        if "names were given" not in str(error):
            raise
        raise UserError(f"{error} The names are those of its channels.tsv: correct that.") from None


def _open_scan(
    path: Path, details: Mapping[str, Any], reading: Reading, keep_labels: bool
) -> ScanSignal:
    facts = ChannelFacts(**details["channels"])
    file = _open_named(path, facts, reading, keep_labels)
    if (stated := details["sfreq"]) and not math.isclose(stated, file.sfreq, rel_tol=1e-3):
        warn(f"{path} is read at its own {file.sfreq:g} Hz, but its sidecar states {stated:g} Hz.")

    def among_channels(labels: Sequence[str]) -> list[str]:
        keys = set(map(_key, labels))
        return [name for name in file.channels if _key(name) in keys]

    eyes = [*file.auxiliary, *(name.removeprefix("EOG ") for name in file.auxiliary)]
    known = set(map(_key, [*file.channels, *file.left_out, *eyes]))
    if unknown := [label for label in (*facts.bad, *facts.eyes) if _key(label) not in known]:
        warn(f"{path} has no channel {brief(unknown)}, which its channels.tsv lists.")
    unused = among_channels([*facts.kinds, *details["dropped"]])
    names = [
        PlacedName.at(name, facts.positions[name]) if name in facts.positions else name
        for name in file.channels
        if name not in unused
    ]
    bad = [name for name in among_channels(facts.bad) if name not in unused]
    if len(names) == len(bad):
        raise UserError(
            f"{path} has no good EEG channel, by its channels.tsv. Correct that table, or leave "
            "that subject out with dataset.exclude."
        )
    marked = (round(seconds * file.sfreq) for seconds in details["breaks"])
    # The file's own mark of the same break may differ by the rounding of its time.
    breaks = {at for at in marked if all(abs(at - own) > 1 for own in file.breaks)}
    markers = Events.of([*file.events.itertuples(index=False), *details["bad_spans"]])
    every_break = tuple(sorted({*breaks, *file.breaks}))
    signal = ScanSignal(file, {name: str(name) for name in names}, every_break, markers)
    return _with_estimates(signal, bad) if bad else signal


def _key(label: str) -> str:
    """Normalise a label, so that a table's `EEG T3-REF` matches a recording's T7."""
    return (canonical_name(label) or canonical_name(label.partition("-")[0]) or label).casefold()


def _with_estimates(signal: ScanSignal, bad: Sequence[str]) -> ScanSignal:
    directions = directions_of(signal.channels)
    good = [name for name in signal.channels if name not in bad]
    placed = [name for name in good if name in directions]
    enough = len(placed) >= _FEWEST_TO_INTERPOLATE_FROM
    estimated = [name for name in bad if enough and name in directions]
    good = placed if estimated else good[:1]
    weights = {name: np.full(len(good), np.nan) for name in bad}
    if estimated:
        with quiet_libraries:
            rows = interpolation_weights(estimated, good, directions)
        weights |= zip(estimated, rows, strict=True)
        warn(f"{signal.file.path}: the bad channel {brief(estimated, 12)} is interpolated.")
    if silent := [name for name in bad if name not in estimated]:
        warn(
            f"{signal.file.path}: the bad channel {brief(silent, 12)} counts as silent, since too "
            "few positions are known to interpolate it. See dataset.bad_channels."
        )
    return replace(signal, good=good, weights=weights)
