"""Opening a recording as its BIDS sidecars describe it, if it has any.

A *scan* is one recording, and a *sidecar* is a table or JSON file about it; see `files`. `events`
defines breaks and bad spans. There are two steps, so that listing a data set opens no recording:

1. `describe_scans` reads the sidecars into *details*: JSON values that a `Source` keeps, and that
   are therefore part of the cache key.
2. `Reading.open` opens the file and applies the details. The resulting `ScanSignal` lacks the
   channels that are not EEG, estimates the bad ones, and knows the breaks and bad spans.

`Reading.open` is the one rule for channels: BIDS, manifests, folders and `predict` all use it.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.core.text import listed
from eegemo.datasets.base import Source
from eegemo.datasets.bids.channels import ChannelFacts, read_channels
from eegemo.datasets.bids.events import EventTable, read_events
from eegemo.datasets.bids.files import Scan, scan_at
from eegemo.datasets.kept_open import open_or_reuse
from eegemo.electrodes.caps import PlacedName, directions_of
from eegemo.electrodes.interpolation import interpolation_weights
from eegemo.electrodes.names import canonical_name
from eegemo.io.epochs import Epochs
from eegemo.io.events import Events
from eegemo.io.reader import RecordingFile
from eegemo.io.recording import Recording, breaks_within
from eegemo.io.stored import quiet_libraries

if TYPE_CHECKING:
    import pandas as pd

# What becomes of a channel whose status is bad. `auto` interpolates it, unless it is bad in every
# recording, and then drops it.
BadChannels = Literal["auto", "interpolate", "drop", "keep"]

# With fewer good electrodes of known position, a bad electrode becomes NaN and is not interpolated.
_MIN_ELECTRODES_TO_INTERPOLATE = 4
# A sidecar may round the sampling rate by this share without a warning.
_RATE_TOLERANCE = 1e-3


def describe_scans(
    scans: Sequence[Scan],
    event_tables: Sequence[EventTable | None],
    bad_channels: BadChannels,
    encoding: str | None,
) -> list[dict[str, Any]]:
    """Return each scan's details: what its sidecars say of its signal.

    The scans are described together, since a channel is dropped from all of them or from none.

    Returns:
        For each scan: `notes` to warn of; `channels`, the fields of its `ChannelFacts`; the
        `dropped` channels; its `breaks` and `bad_spans` in seconds; and the `sfreq` that it states.
    """
    channel_facts = [read_channels(scan, encoding) for scan in scans]
    dropped = _dropped_channels(channel_facts, bad_channels)
    details = []
    for scan, facts, events in zip(scans, channel_facts, event_tables, strict=True):
        notes = list(facts.doubts)
        if dropped:
            notes.append(
                f"The channel {listed(dropped, most=12)} is marked as bad, and is left out. "
                "See dataset.bad_channels."
            )
        if bad_channels == "keep":
            facts = replace(facts, bad=[])
        sfreq = scan.metadata().get("SamplingFrequency")
        details.append(
            {
                "notes": notes,
                "channels": asdict(facts),
                "dropped": dropped,
                "breaks": list(events.breaks) if events else [],
                "bad_spans": [list(span) for span in events.bad_spans] if events else [],
                "sfreq": sfreq if isinstance(sfreq, int | float) else None,
            }
        )
    return details


def _dropped_channels(scans_facts: Sequence[ChannelFacts], bad_channels: BadChannels) -> list[str]:
    """Return the channels to drop from all recordings, as `bad_channels` asks."""
    if not scans_facts or bad_channels in ("keep", "interpolate"):
        return []
    bad_in_each_scan = [set(facts.bad) for facts in scans_facts]
    if bad_channels == "drop":
        return sorted(set.union(*bad_in_each_scan))
    return sorted(set.intersection(*bad_in_each_scan))


def sidecar_details(
    paths: Iterable[Path], bad_channels: BadChannels = "interpolate", encoding: str | None = None
) -> dict[Path, dict[str, Any]]:
    """Return by path the details of the files that have a `channels.tsv` or an `events.tsv`.

    Other files get no entry. `describe_scans` says what the details hold.
    """
    scans = {}
    for path in paths:
        scan = scan_at(path)
        if scan and (scan.table("channels") or scan.table("events")):
            scans[path] = scan
    event_tables = [_events_if_readable(scan, encoding) for scan in scans.values()]
    details = describe_scans(list(scans.values()), event_tables, bad_channels, encoding)
    return dict(zip(scans, details, strict=True))


def _events_if_readable(scan: Scan, encoding: str | None) -> EventTable | None:
    """Read a scan's events. A fault is only a warning here, since no trial depends on them."""
    try:
        return read_events(scan, encoding)
    except UserError as error:
        warn(f"{error} Until then, the breaks and bad spans in that table are not used.")
        return None


@dataclass(frozen=True, eq=False)
class ScanSignal:
    """A recording on disk, with some channels renamed, left out or interpolated.

    It is a `Signal`. Its path, rate, length and auxiliary channels are those of `file`.

    Attributes:
        stored_as: Each channel's name in `file`.
        breaks: The samples at which the file or its `events.tsv` marks a cut or a pause.
        markers: The file's own events, and the bad spans of its `events.tsv`.
        good: The channels from which the bad ones are estimated.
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
        """The `markers` as a table with the columns onset, duration and label."""
        return self.markers.table()

    @property
    def marked_bad(self) -> list[str]:
        """The channels that are replaced by an estimate, or by NaN, as they are read."""
        return list(self.weights)

    @property
    def truncated(self) -> bool:
        return self.file.truncated

    @property
    def epochs(self) -> Epochs | None:
        return self.file.epochs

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
        """Read a range of samples, with each bad channel replaced by its estimate."""
        names = list(self.channels if channels is None else channels)
        start, stop, _ = slice(start, stop).indices(self.n_samples)
        bad_rows = [row for row, name in enumerate(names) if name in self.weights]
        # An estimate needs all the good channels, which are read after the requested ones.
        to_read = [*names, *self.good] if bad_rows else names
        to_read = list(dict.fromkeys(to_read))
        stored_names = [self.stored_as.get(name, name) for name in to_read]
        stored = self.file.read(stored_names, start, stop)

        data = stored.data[: len(names)]
        if bad_rows:
            good_rows = [to_read.index(name) for name in self.good]
            weights = np.array([self.weights[names[row]] for row in bad_rows])
            data[bad_rows] = weights @ stored.data[good_rows]
        events = self.markers.within(start, stop, self.sfreq, self.n_samples)
        breaks = breaks_within(self.breaks, start, stop)
        return Recording(data, names, self.sfreq, stored.auxiliary, events, breaks)

    def keeping(self, channels: Mapping[str, str]) -> Self:
        """Return the signal with only these channels, given as new name -> present name."""
        stored_as = {new: self.stored_as[present] for new, present in channels.items()}
        return replace(self, stored_as=stored_as)


class Reading(NamedTuple):
    """The rate, channel names, unit and array to assume for files that do not state theirs."""

    sfreq: float | None = None
    channel_names: Sequence[str] | None = None
    unit: str | None = None
    variable: str | None = None
    state_column: str | None = None  # It holds the classes, and so is never read as EEG.

    def filled_from(self, other: "Reading") -> "Reading":
        """Return these settings, with those of `other` where they have none."""
        stated = {key: value for key, value in self._asdict().items() if value is not None}
        return other._replace(**stated)

    def open(
        self, path: Path, details: Mapping[str, Any] | None = None, as_fallback: bool = True
    ) -> RecordingFile | ScanSignal:
        """Open any recording, with its BIDS sidecars if it has some.

        Args:
            details: The details of the recording's source. Without them, the sidecars are read now.
            as_fallback: Whether what the file states overrules these settings, instead of
                clashing with them. For a file with sidecars it always does.
        """
        if not details:
            details = sidecar_details([path]).get(path, {})
        has_sidecars = "channels" in details
        if has_sidecars:
            return _open_scan(path, details, self, keep_labels=False)
        return open_or_reuse(
            path,
            self.sfreq,
            self.channel_names,
            self.unit,
            self.variable,
            as_fallback=as_fallback,
            state_column=self.state_column,
        )


def open_source(source: Source, unit: str | None = None, keep_labels: bool = False) -> ScanSignal:
    """Open the recording of a source from `bids_sources`. `open_recording` explains the options."""
    return _open_scan(source.files[0], source.details, Reading(unit=unit), keep_labels)


def _open_scan(
    path: Path, details: Mapping[str, Any], reading: Reading, keep_labels: bool
) -> ScanSignal:
    """Open a recording, and apply the details that `describe_scans` gave for it."""
    facts = ChannelFacts(**details["channels"])
    file = _open_with_names(path, facts, reading, keep_labels)
    _warn_of_contradictions(path, file, facts, details["sfreq"])

    non_eeg_labels = list(facts.kinds)
    unused = _channels_labelled(file, non_eeg_labels + details["dropped"])
    names = [name for name in file.channels if name not in unused]
    bad = [name for name in _channels_labelled(file, facts.bad) if name not in unused]
    if len(names) == len(bad):
        raise UserError(
            f"{path} has no good EEG channel, by its channels.tsv. Correct that table, or leave "
            "that subject out with dataset.exclude."
        )
    stored_as: dict[str, str] = {}
    for name in names:
        if name in facts.positions:
            stored_as[PlacedName.at(name, facts.positions[name])] = str(name)
        else:
            stored_as[name] = str(name)

    breaks = _merged_breaks(file, details["breaks"])
    markers = Events.of([*file.events.itertuples(index=False), *details["bad_spans"]])
    signal = ScanSignal(file, stored_as, breaks, markers)
    return _with_estimates(signal, bad) if bad else signal


def _open_with_names(
    path: Path, facts: ChannelFacts, reading: Reading, keep_labels: bool
) -> RecordingFile:
    """Open a file, taking the channels' names from the user, the file or `channels.tsv`.

    What the file states comes first. For a file that names no channels, the user's names come
    before the table's. With `keep_labels`, the file's labels are not taken for 10-20 sites.
    """

    def open_as(names: Sequence[str] | None, keep_labels: bool) -> RecordingFile:
        return open_or_reuse(
            path,
            reading.sfreq,
            names,
            reading.unit or facts.unit,
            reading.variable,
            as_fallback=True,
            keep_labels=keep_labels,
            kinds=facts.kinds,
            state_column=reading.state_column,
        )

    if reading.channel_names:
        return open_as(reading.channel_names, keep_labels=False)
    if keep_labels:
        return open_as(reading.channel_names, keep_labels=True)
    if facts.own_labels:
        file = open_as(None, keep_labels=True)
        # A file that has none of the table's labels has only placeholders, and takes the table's.
        if _channels_labelled(file, facts.names):
            return file
    try:
        return open_as(facts.names_to_give or None, keep_labels=False)
    except UserError as error:
        if "names were given" not in str(error):  # Only an error about the names gets the advice.
            raise
        raise UserError(f"{error} The names are those of its channels.tsv: correct that.") from None


def _label_key(label: str) -> str:
    """Normalise a label, so that a table's `EEG T3-REF` matches a recording's T7."""
    without_reference, _, _ = label.partition("-")
    name = canonical_name(label) or canonical_name(without_reference) or label
    return name.casefold()


def _channels_labelled(file: RecordingFile, labels: Sequence[str]) -> list[str]:
    """Return the file's channels that these labels of `channels.tsv` stand for."""
    keys = set(map(_label_key, labels))
    return [name for name in file.channels if _label_key(name) in keys]


def _warn_of_contradictions(
    path: Path, file: RecordingFile, facts: ChannelFacts, stated_sfreq: float | None
) -> None:
    """Warn where the sidecars state another rate, or a bad or eye channel that the file lacks."""
    if stated_sfreq and not math.isclose(stated_sfreq, file.sfreq, rel_tol=_RATE_TOLERANCE):
        warn(
            f"{path} is read at its own {file.sfreq:g} Hz, but its sidecar states "
            f"{stated_sfreq:g} Hz."
        )
    in_file = [*file.channels, *file.left_out, *file.auxiliary]
    in_file += [name.removeprefix("EOG ") for name in file.auxiliary]  # see `names_to_give`
    keys = set(map(_label_key, in_file))
    absent = [label for label in facts.bad + facts.eyes if _label_key(label) not in keys]
    if absent:
        warn(f"{path} has no channel {listed(absent, most=5)}, which its channels.tsv lists.")


def _merged_breaks(file: RecordingFile, break_times: Sequence[float]) -> tuple[int, ...]:
    """Return the file's own breaks and those of its `events.tsv`, as samples in rising order."""
    breaks = set(file.breaks)
    for seconds in break_times:
        sample = round(seconds * file.sfreq)
        # The file's own mark of the same break may be a sample off, through the time's rounding.
        if all(abs(sample - file_break) > 1 for file_break in file.breaks):
            breaks.add(sample)
    return tuple(sorted(breaks))


def _with_estimates(signal: ScanSignal, bad: Sequence[str]) -> ScanSignal:
    """Return the signal with weights that interpolate its bad channels, or else make them NaN."""
    directions = directions_of(signal.channels)
    good = [name for name in signal.channels if name not in bad]
    good_with_position = [name for name in good if name in directions]
    interpolated = []
    if len(good_with_position) >= _MIN_ELECTRODES_TO_INTERPOLATE:
        interpolated = [name for name in bad if name in directions]
    silent = [name for name in bad if name not in interpolated]

    # Where all the weights are NaN, any one channel gives the same result, and is quicker to read.
    estimated_from = good_with_position if interpolated else good[:1]
    weights = {name: np.full(len(estimated_from), np.nan) for name in bad}
    if interpolated:
        with quiet_libraries:
            weight_rows = interpolation_weights(interpolated, estimated_from, directions)
        weights.update(zip(interpolated, weight_rows, strict=True))
        warn(f"{signal.path}: the bad channel {listed(interpolated, most=12)} is interpolated.")
    if silent:
        warn(
            f"{signal.path}: the bad channel {listed(silent, most=12)} counts as silent, since too "
            "few positions are known to interpolate it. See dataset.bad_channels."
        )
    return replace(signal, good=estimated_from, weights=weights)
