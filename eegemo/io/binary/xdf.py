"""XDF recordings, as LabRecorder writes them: one stream of EEG, and the markers beside it.

`xdf_streams` decodes the file into *streams*, one for each sender, such as an amplifier or a
stimulus program. This module then makes one recording of them:

1. It picks the streams that may be raw EEG.
2. It groups them into *devices*. An amplifier that reconnects begins a new stream, so a device is
   one or more streams that follow each other.
3. Once the caller has chosen channels, and so a device, it finds the breaks in that device's time
   stamps and places the markers on its samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegemo.core.errors import UserError
from eegemo.core.text import counted
from eegemo.io.binary.xdf_header import StreamHeader
from eegemo.io.binary.xdf_markers import explain_other_clock, read_markers
from eegemo.io.binary.xdf_streams import Stream, XdfContents, read_streams
from eegemo.io.breaks import Break, fit_clock, gaps_in_clock, place_events, undo_stalls
from eegemo.io.events import Event, find_runs, is_trigger, trigger_events
from eegemo.io.stored import (
    MIN_SFREQ,
    ClockWarning,
    Column,
    Samples,
    Stored,
    check_size,
    parsing,
    warn_and_note,
    ways_to_give,
)
from eegemo.io.text.clock import measure_pace

# The stamps may show a rate that is this share off the stated one. 250 and 256 Hz differ by more.
_RATE_TOLERANCE = 0.02
# Over a shorter recording, the stamps' jitter could pass for a wrong rate.
_MIN_SECONDS_TO_CHECK_RATE = 5
# Stamps are not exact, so a restarted stream may seem to begin this long before the last ended.
_MAX_OVERLAP_SECONDS = 0.5
# The largest trigger code. BioSemi's status bits lie above it.
_MAX_TRIGGER_CODE = 0xFFFF
# A file may hold dozens of streams, so a message lists only the first ones.
_MAX_STREAMS_IN_MESSAGE = 8


class _MarkerStream(NamedTuple):
    """A stream of markers, whose onsets are still time stamps."""

    name: str
    markers: list[Event]


class _Place(NamedTuple):
    """Where one of the file's columns lies: its device's index, and its channel in that device."""

    device: int
    channel: int


@dataclass
class _Device:
    """An amplifier's streams in order of time: one, and another for each restart."""

    streams: list[Stream]

    @property
    def header(self) -> StreamHeader:
        """The first stream's header, which sets the order of the device's channels."""
        return self.streams[0].header

    @property
    def columns(self) -> list[Column]:
        return self.header.columns

    def is_continued_by(self, stream: Stream) -> bool:
        """Return whether a stream is this device after a restart.

        It must have the same name and the same channels, and begin after the last stream ended.
        Its channels may come in another order if no two of them are alike.
        """
        columns = stream.header.columns
        is_reordered = len(set(columns)) == len(columns) and set(columns) == set(self.columns)
        last_stamp = self.streams[-1].time_stamps[-1]
        return (
            stream.header.name == self.header.name
            and (columns == self.columns or is_reordered)
            and stream.time_stamps[0] > last_stamp - _MAX_OVERLAP_SECONDS
        )

    def fetch(self, channels: Sequence[int], start: int, stop: int) -> np.ndarray:
        """Read the samples from `start` to `stop` of the streams joined end to end."""
        spans = []
        stream_start = 0
        for stream in self.streams:
            assert stream.spool is not None, "only streams with samples belong to a device"
            n_samples = len(stream.time_stamps)
            local_start = max(start - stream_start, 0)
            local_stop = min(stop - stream_start, n_samples)
            if local_start < local_stop:
                indices = self._indices_in(stream, channels)
                spans.append(stream.spool.fetch(indices, local_start, local_stop))
            stream_start += n_samples
        return spans[0] if len(spans) == 1 else np.hstack(spans)

    def _indices_in(self, stream: Stream, channels: Sequence[int]) -> list[int]:
        """Return where these channels of the device lie in one of its streams."""
        stream_columns = stream.header.columns
        if stream_columns == self.columns:
            return list(channels)
        return [stream_columns.index(self.columns[channel]) for channel in channels]


def open_xdf(path: Path) -> Stored:
    """Open an XDF file. Its columns are those of every device, so names can choose among them."""
    contents = read_streams(path)
    eeg_streams = _find_eeg_streams(path, contents)
    with parsing(path, "XDF"):
        devices = _group_by_device(eeg_streams)
        marker_streams = [
            _MarkerStream(stream.header.name, read_markers(stream))
            for stream in contents.streams
            if stream.header.is_markers
        ]

    columns = []
    places = []
    for index, device in enumerate(devices):
        for channel, column in enumerate(device.columns):
            columns.append(replace(column, stream=index))
            places.append(_Place(index, channel))
    check_size(path, len(columns))

    def load(column_indices: list[int]) -> Samples:
        """Return the samples of these columns. This is `Stored.load`."""
        chosen_devices = {places[index].device for index in column_indices}
        if len(chosen_devices) > 1:
            raise _several_devices_error(path, devices)
        device = devices[chosen_devices.pop()]
        channels = [places[index].channel for index in column_indices]
        return _load(path, contents, device, channels, marker_streams)

    return Stored("XDF", columns, load, has_clock=True)


def _find_eeg_streams(path: Path, contents: XdfContents) -> list[Stream]:
    """Return the streams typed EEG, or else the signals with a rate. Refuse a file with neither."""
    signals = []
    for stream in contents.streams:
        if stream.spool is None:
            continue
        is_too_slow = 0 < stream.header.nominal_sfreq < MIN_SFREQ
        if not is_too_slow:
            signals.append(stream)
    if typed_eeg := [stream for stream in signals if stream.header.is_typed_eeg]:
        return typed_eeg
    if regular := [stream for stream in signals if stream.header.nominal_sfreq]:
        return regular

    headers = [stream.header for stream in contents.streams[:_MAX_STREAMS_IN_MESSAGE]]
    listing = ", ".join(
        f"{header.name} ({header.stream_type}, {header.nominal_sfreq:g} Hz)" for header in headers
    )
    fault = "has no samples of raw EEG"
    if contents.truncation:
        fault = f"is truncated, and {fault}"
    raise UserError(
        f"{path} {fault}. Its streams are: {listing or 'none'}. "
        "Check that the EEG stream was ticked in the recorder."
    )


def _group_by_device(streams: list[Stream]) -> list[_Device]:
    """Join each restarted stream to the one before it, and return the devices in stored order."""
    devices: list[_Device] = []
    for stream in sorted(streams, key=lambda stream: stream.time_stamps[0]):
        for device in devices:
            if device.is_continued_by(stream):
                device.streams.append(stream)
                break
        else:
            devices.append(_Device([stream]))
    return sorted(devices, key=lambda device: streams.index(device.streams[0]))


def _several_devices_error(path: Path, devices: list[_Device]) -> UserError:
    """Return the error for a choice of channels that spans several devices."""
    listing = ", ".join(f"{device.header.name} with {len(device.columns)}" for device in devices)
    return UserError(
        f"{path} has several streams of EEG channels ({listing}). Name the channels of one, "
        f"with - for each of the others ({ways_to_give('channels')})."
    )


def _load(
    path: Path,
    contents: XdfContents,
    device: _Device,
    channels: list[int],
    marker_streams: list[_MarkerStream],
) -> Samples:
    """Prepare to read these channels of a device, and find its rate, breaks and events."""
    nominal_sfreq = device.header.nominal_sfreq
    times = _sample_times(device)
    check_size(path, len(device.columns), len(times))
    notes = _device_notes(path, contents, device)

    pace = measure_pace(times, seconds_per_unit=1.0)
    if nominal_sfreq:
        breaks = _find_breaks(device, times, nominal_sfreq)
        notes += _rate_notes(path, times, breaks, nominal_sfreq)
    else:
        breaks = _find_breaks(device, times, pace.average if pace else MIN_SFREQ)

    markers: list[Event] = []
    for stream in marker_streams:
        if cause := explain_other_clock(stream.name, stream.markers, times):
            notes.append(warn_and_note(path, cause, ClockWarning))
        else:
            markers += stream.markers
    markers = list(dict.fromkeys(markers))  # a stream that was recorded twice counts once

    def events(sfreq: float) -> list[Event]:
        clock, samples = fit_clock(times, breaks, sfreq)
        placed_markers = place_events(markers, clock, samples, sfreq)
        return placed_markers + _read_triggers(device, channels, len(times), sfreq)

    def fetch(positions: list[int], start: int, stop: int) -> np.ndarray:
        return device.fetch([channels[position] for position in positions], start, stop)

    return Samples(
        len(times),
        fetch,
        measured_sfreq=pace.sfreq if pace else None,
        notes=notes,
        events=events,
        breaks=lambda _sfreq: breaks,
        truncation=contents.truncation,
    )


def _sample_times(device: _Device) -> np.ndarray:
    """Return the time of each of a device's samples, corrected for late deliveries."""
    nominal_sfreq = device.header.nominal_sfreq
    stamps = [stream.time_stamps for stream in device.streams]
    if nominal_sfreq:
        stamps = [undo_stalls(stream_stamps, nominal_sfreq) for stream_stamps in stamps]
    return np.concatenate(stamps)


def _device_notes(path: Path, contents: XdfContents, device: _Device) -> list[str]:
    """Return the notes that say which stream is read, and whether the file is whole."""
    choice = f"The stream {device.header.name} is taken as the EEG"
    n_restarts = len(device.streams) - 1
    if n_restarts:
        choice += f", with {counted(n_restarts, 'restart')}"
    notes = [f"{choice}.", *contents.notes]
    is_known_faulty = contents.notes or contents.truncation
    if not device.streams[-1].has_footer and not is_known_faulty:
        notes.append(
            warn_and_note(path, "It was not closed by the recorder, so its end may be missing.")
        )
    return notes


def _find_breaks(device: _Device, times: np.ndarray, sfreq: float) -> list[Break]:
    """Return a break at each restart, and wherever the time stamps jump, in order."""
    breaks_by_sample = {}
    stream_end = 0
    for stream in device.streams[:-1]:
        stream_end += len(stream.time_stamps)
        breaks_by_sample[stream_end] = Break(stream_end)
    # A gap at a restart replaces that restart's break, since it also knows the seconds lost.
    for gap in gaps_in_clock(times, seconds_per_unit=1.0, sfreq=sfreq):
        breaks_by_sample[gap.sample] = gap
    return sorted(breaks_by_sample.values())


def _rate_notes(
    path: Path, times: np.ndarray, breaks: list[Break], nominal_sfreq: float
) -> list[str]:
    """Warn if the stamps between the breaks contradict the stated rate, and return the note."""
    edges = np.array([0, *(pause.sample for pause in breaks), len(times)])
    first_samples = edges[:-1]
    last_samples = edges[1:] - 1
    seconds = (times[last_samples] - times[first_samples]).sum()
    if seconds > _MIN_SECONDS_TO_CHECK_RATE:
        n_intervals = (last_samples - first_samples).sum()
        actual_sfreq = n_intervals / seconds
        if abs(actual_sfreq / nominal_sfreq - 1) > _RATE_TOLERANCE:
            note = (
                f"It states {nominal_sfreq:g} Hz, but its time stamps show {actual_sfreq:.4g} "
                "samples a second."
            )
            return [warn_and_note(path, note)]
    return []


def _read_triggers(
    device: _Device, eeg_channels: list[int], n_samples: int, sfreq: float
) -> list[Event]:
    """Return the events in a device's own trigger channels, unless those were chosen as EEG."""
    events = []
    channel_types = device.header.channel_types
    for channel, column in enumerate(device.columns):
        is_named_status = column.label.lower() == "status"
        has_codes = (
            is_named_status or is_trigger(column.label) or is_trigger(channel_types[channel])
        )
        if not has_codes or channel in eeg_channels:
            continue
        runs = find_runs(device.fetch([channel], 0, n_samples))
        # BioSemi's status bits lie above the code, so that such a channel is never 0.
        has_status_bits = runs.values.all() and (np.abs(runs.values) > _MAX_TRIGGER_CODE).any()
        events += trigger_events(runs, sfreq, is_status=is_named_status or bool(has_status_bits))
    return events
