"""What a stored recording means: its electrodes, rate, unit, markers and breaks.

`interpret` weighs what a file states against what the user gives, by one set of rules for every
format and for MNE objects.

A *column* is one signal in the file, and its *index* counts all the file's columns. Only the EEG
and the *auxiliary* columns (eye, muscle and ear channels) are loaded. A column's *position* counts
only the loaded columns.

A *note* is a sentence about a file that `eegemo info` shows. A *break* is a place where the
recording paused or was cut.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from eegemo.core.errors import UserError
from eegemo.electrodes.names import Channel, Kind, canonical_name
from eegemo.io.breaks import (
    Break,
    breaks_within,
    describe_breaks,
    merge_breaks,
    split_off_breaks,
    start_of_padding,
)
from eegemo.io.channel_list import names_in_named_file
from eegemo.io.columns import MissingNamesError, name_columns
from eegemo.io.epochs import Epochs
from eegemo.io.events import Event, Events
from eegemo.io.left_out_columns import report_left_out_columns
from eegemo.io.stored import (
    MAX_SFREQ,
    MIN_SFREQ,
    Column,
    Samples,
    Stored,
    is_other_unit,
    microvolts_per,
    warn_and_note,
    ways_to_give,
)
from eegemo.io.units import AUTO, choose_scales, repair_units

if TYPE_CHECKING:
    import pandas as pd

# One read takes 4 GiB of float64 at most. A longer recording must be read in spans.
MAX_VALUES_IN_MEMORY = 2**29
# An earlobe or mastoid channel, such as `A1` or `EEG M2-REF`. The group is its plain name.
_EAR_LABEL = re.compile(
    r"(?:EEG[\s._:-]*)?([AM][12])(?:[-_ ](?:REF|LE|AVG?|CAR))?\.*", re.IGNORECASE
)
# The user's rate may differ from one that the file states only by rounding.
_STATED_RATE_TOLERANCE = 1e-4
# It may differ more from a rate that was measured, but not by the 2.4% between 250 and 256 Hz.
_MEASURED_RATE_TOLERANCE = 0.02
# A warning lists this many markers at most, each cut to this length, so that it stays readable.
_MAX_MARKERS_LISTED = 4
_MAX_LABEL_CHARACTERS = 24


class _LoadedColumn(NamedTuple):
    """Where a channel is among the loaded columns, and the µV in one of its stored units."""

    position: int
    scale: float


class Span(NamedTuple):
    """Samples that have been read, as the arguments of a `Recording` in their order."""

    data: np.ndarray
    channels: list[str]
    sfreq: float
    auxiliary: dict[str, np.ndarray]
    events: Events
    breaks: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Contents:
    """The facts of a stored recording, whose samples are fetched on demand.

    Attributes:
        format: The name of its file format, for display.
        auxiliary: The names of its eye (EOG), muscle (EMG), earlobe and mastoid channels.
        left_out: The labels of the columns that are neither scalp EEG nor auxiliary.
        notes: What was assumed or measured, each as a sentence.
        events, breaks: As in `Recording`.
        truncated: Whether the file ends before the recording did.
    """

    path: Path
    format: str
    channels: Sequence[str]
    sfreq: float
    auxiliary: Sequence[str]
    left_out: Sequence[str]
    notes: Sequence[str]
    _samples: Samples = field(repr=False)
    _columns_by_name: dict[str, _LoadedColumn] = field(repr=False)
    _events: Events = field(repr=False)
    breaks: tuple[int, ...] = ()
    truncated: bool = False

    @property
    def events(self) -> "pd.DataFrame":
        """The markers, with the columns `onset`, `duration` and `label`."""
        return self._events.table()

    @property
    def n_samples(self) -> int:
        return self._samples.n_samples

    @property
    def epochs(self) -> Epochs | None:
        """The epochs that are joined in it, or None for a continuous recording."""
        return self._samples.epochs

    def span(self, channels: Sequence[str] | None, start: int, stop: int | None) -> Span:
        """Read samples `start` to `stop` of these channels, and of the auxiliary ones."""
        names = list(self.channels if channels is None else channels)
        if missing := [name for name in names if name not in self.channels]:
            raise UserError(
                f"{self.path} lacks {', '.join(missing)}. It has {', '.join(self.channels)}."
            )
        start, stop, _ = slice(start, stop).indices(self.n_samples)
        values = self._read_microvolts([*names, *self.auxiliary], start, stop)
        return Span(
            data=values[: len(names)],  # the auxiliary rows come after these
            channels=names,
            sfreq=self.sfreq,
            auxiliary=dict(zip(self.auxiliary, values[len(names) :], strict=True)),
            events=self._events.within(start, stop, self.sfreq, self.n_samples),
            breaks=breaks_within(self.breaks, start, stop),
        )

    def _read_microvolts(self, names: list[str], start: int, stop: int) -> np.ndarray:
        """Return the named signals as float64, shaped (names, stop - start)."""
        n_samples = max(stop - start, 0)
        if len(names) * n_samples > MAX_VALUES_IN_MEMORY:
            raise UserError(
                f"{self.path}: {len(names)} channels of {n_samples:,} samples are over the "
                f"limit of {MAX_VALUES_IN_MEMORY:,} values in memory. Read it in shorter spans."
            )
        if not names or not n_samples:
            return np.empty((len(names), n_samples))
        columns = [self._columns_by_name[name] for name in names]
        values = self._samples.fetch([column.position for column in columns], start, stop)
        values = np.ascontiguousarray(values, dtype=np.float64)
        scales = np.array([column.scale for column in columns])
        values *= scales[:, None]
        return values


def check_arguments(sfreq: float | None, unit: str | None) -> None:
    """Refuse a rate or unit that could be right for no file, before any file is opened."""
    is_number = isinstance(sfreq, int | float | np.number)
    if sfreq is not None and not (is_number and MIN_SFREQ <= sfreq <= MAX_SFREQ):
        raise UserError(
            f"The sampling rate must be a number from {MIN_SFREQ:g} to {MAX_SFREQ:g} Hz, "
            f"not {sfreq!r} ({ways_to_give('sfreq')})."
        )
    if unit not in (None, AUTO) and microvolts_per(str(unit)) is None:
        raise UserError(
            f"The unit must be V, mV, uV or auto, not {unit!r} ({ways_to_give('unit')})."
        )


def interpret(
    path: Path,
    stored: Stored,
    sfreq: float | None = None,
    channels: Sequence[str] | None = None,
    unit: str | None = None,
    as_fallback: bool = False,
    keep_labels: bool = False,
) -> Contents:
    """Determine a file's electrodes, rate, units, markers and breaks.

    `reader.open_recording` describes the arguments.
    """
    user_names = _as_names(channels)
    columns, repair_notes = repair_units(path, stored.columns, unit)
    file_gives_rate = stored.has_clock or any(column.sfreq for column in columns)
    lacks_rate = sfreq is None and not file_gives_rate
    try:
        named_channels = name_columns(path, columns, user_names, as_fallback, keep_labels)
    except MissingNamesError as error:
        message = str(error)
        if lacks_rate:  # asking for both at once saves the user an attempt
            message += f" Give its sampling rate too ({ways_to_give('sfreq')})."
        raise UserError(message) from None
    if lacks_rate:
        raise UserError(_ask_for_rate(path))

    eeg_indices = {
        name: index for index, (name, kind) in enumerate(named_channels) if kind is Kind.ELECTRODE
    }
    stated_rate = _common_rate(path, columns, eeg_indices)
    first_eeg_column = columns[min(eeg_indices.values())]
    auxiliary_indices = _find_auxiliary_indices(columns, named_channels, first_eeg_column)
    loaded_indices = sorted([*eeg_indices.values(), *auxiliary_indices.values()])
    samples = _load_samples(path, stored, loaded_indices)

    rate, rate_notes = _choose_rate(path, stated_rate, samples, sfreq, as_fallback)
    units = [columns[index].unit for index in loaded_indices]
    eeg_positions = [loaded_indices.index(index) for index in eeg_indices.values()]
    scales, scale_notes = choose_scales(
        path, units, eeg_positions, samples, sfreq=rate, user_unit=unit, as_fallback=as_fallback
    )
    columns_by_name = {}
    for name, index in (eeg_indices | auxiliary_indices).items():
        position = loaded_indices.index(index)
        columns_by_name[name] = _LoadedColumn(position, scales[position])

    timeline = _build_timeline(path, samples, rate)
    left_out = {
        index: column for index, column in enumerate(columns) if index not in loaded_indices
    }
    report_left_out_columns(columns, named_channels, auxiliary_indices.values())
    lost_electrode_notes = _report_lost_electrodes(path, list(left_out.values()))
    truncation_notes = _report_truncation(path, samples, rate)
    return Contents(
        path=path,
        format=stored.format,
        channels=list(eeg_indices),
        sfreq=rate,
        auxiliary=list(auxiliary_indices),
        left_out=[column.label or f"column {index + 1}" for index, column in left_out.items()],
        notes=[
            *truncation_notes,
            *samples.notes,
            *rate_notes,
            *timeline.notes,
            *lost_electrode_notes,
            *repair_notes,
            *scale_notes,
        ],
        _samples=samples,
        _columns_by_name=columns_by_name,
        _events=timeline.events,
        breaks=timeline.breaks,
        truncated=samples.truncation is not None,
    )


def _as_names(channels: Sequence[str] | None) -> list[str] | None:
    """Return the user's names as a list. They may come as one text, with commas or spaces."""
    if channels is None:
        return None
    if listed_names := names_in_named_file(channels):
        return listed_names
    if isinstance(channels, str):
        channels = channels.split(",") if "," in channels else channels.split()
    return [str(name) for name in channels]


def _find_auxiliary_indices(
    columns: Sequence[Column], named_channels: Sequence[Channel], eeg_column: Column
) -> dict[str, int]:
    """Return the index of each eye, muscle and ear channel that can be loaded with the EEG."""
    eye_indices = {}
    muscle_and_ear_indices = {}
    for index, (column, channel) in enumerate(zip(columns, named_channels, strict=True)):
        if column.sfreq != eeg_column.sfreq:
            continue
        if channel.kind is Kind.EYE:
            eye_indices[channel.name] = index
        elif channel.kind is Kind.NOT_EEG:
            name = _muscle_or_ear_name(column)
            if name:
                muscle_and_ear_indices[name] = index
    # The columns of an XDF file may belong to several streams, of which one is read.
    indices = eye_indices | muscle_and_ear_indices
    return {
        name: index for name, index in indices.items() if columns[index].stream == eeg_column.stream
    }


def _muscle_or_ear_name(column: Column) -> str | None:
    """Return the name of a muscle, earlobe or mastoid channel, or None for any other column."""
    if is_other_unit(column.unit):
        return None
    if "EMG" in column.label.upper():
        return re.sub("(?i)emg", "EMG", column.label)
    ear = _EAR_LABEL.fullmatch(column.label.strip())
    return ear[1].upper() if ear else None


def _load_samples(path: Path, stored: Stored, indices: list[int]) -> Samples:
    """Load the columns at `indices`, and refuse a file that has no samples."""
    samples = stored.load(indices)
    if samples.n_samples < 1:
        if samples.truncation:
            raise UserError(f"{path} is truncated before its first sample. Copy it again.")
        raise UserError(f"{path} has a header but no samples. Copy or export it again.")
    return samples


def _report_truncation(path: Path, samples: Samples, sfreq: float) -> list[str]:
    """Warn if the file ends early, and return the note."""
    truncation = samples.truncation
    if truncation is None:
        return []
    note = "It is truncated"
    if truncation.sign:
        note += f" ({truncation.sign})"
    note += f": it holds {samples.n_samples / sfreq:.6g} s"
    if truncation.stated_samples:
        note += f" of the {truncation.stated_samples / sfreq:.6g} s in its header"
    note += ", and that is read."
    return [warn_and_note(path, note)]


def _report_lost_electrodes(path: Path, left_out: Sequence[Column]) -> list[str]:
    """Warn of columns that name an electrode but were left out for their unit. Return the note."""
    lost = [
        f"{column.label} ({column.unit})"
        for column in left_out
        if canonical_name(column.label) and is_other_unit(column.unit)
    ]
    if not lost:
        return []
    return [warn_and_note(path, f"Left out because the unit is no voltage: {', '.join(lost)}.")]


def _ask_for_rate(path: Path) -> str:
    """Return the message that asks the user for the sampling rate."""
    return f"{path} does not state its sampling rate. Give it ({ways_to_give('sfreq')})."


def _common_rate(
    path: Path, columns: Sequence[Column], eeg_indices: dict[str, int]
) -> float | None:
    """Return the rate that the EEG columns state, if any. Refuse them if they state several."""
    example_by_rate = {columns[index].sfreq: name for name, index in eeg_indices.items()}
    if len(example_by_rate) > 1:
        rates = ", ".join(
            f"{name} with no rate" if rate is None else f"{name} at {rate:g} Hz"
            for rate, name in example_by_rate.items()
        )
        raise UserError(
            f"{path} has EEG channels at different rates ({rates}). Export them at one rate, or "
            f"name the channels with - for those to skip ({ways_to_give('channels')})."
        )
    (rate,) = example_by_rate
    return rate


def _choose_rate(
    path: Path,
    stated_rate: float | None,
    samples: Samples,
    user_rate: float | None,
    as_fallback: bool,
) -> tuple[float, list[str]]:
    """Return the sampling rate, and a note if it was measured.

    The best source is the file's header, then a rate from the user that agrees with the time
    stamps, and then the stamps. A rate from the user that contradicts the file is refused, or with
    `as_fallback` ignored.
    """
    file_rate = stated_rate or samples.measured_sfreq
    if file_rate is None:
        if user_rate is None:
            # The notes say why any time stamps gave no rate.
            raise UserError(" ".join([_ask_for_rate(path), *samples.notes]))
        return float(user_rate), []
    if not MIN_SFREQ <= file_rate <= MAX_SFREQ:
        raise UserError(
            f"{path} has {file_rate:.6g} samples a second, and raw EEG needs {MIN_SFREQ:g} to "
            f"{MAX_SFREQ:g}. Export every sample of the raw signal."
        )
    if user_rate is not None:
        tolerance = _STATED_RATE_TOLERANCE if stated_rate else _MEASURED_RATE_TOLERANCE
        if math.isclose(user_rate, file_rate, rel_tol=tolerance):
            return float(stated_rate or user_rate), []
        if not as_fallback:
            claim = "states a rate" if stated_rate else "has time stamps that show a rate"
            raise UserError(
                f"{path} {claim} of {file_rate:g} Hz, but {user_rate:g} Hz was given. "
                f"Correct or drop it ({ways_to_give('sfreq')})."
            )
    if stated_rate:
        return float(stated_rate), []
    return float(file_rate), [f"The rate of {file_rate:g} Hz was measured from time stamps."]


class _Timeline(NamedTuple):
    """A recording's markers, the first sample after each of its breaks, and notes on both."""

    events: Events
    breaks: tuple[int, ...]
    notes: list[str]


def _build_timeline(path: Path, samples: Samples, sfreq: float) -> _Timeline:
    """Collect the breaks, and keep the markers that lie within the recording."""
    timed_events = []
    lost_labels = []
    for onset, duration, label in samples.events(sfreq):
        if math.isfinite(onset + duration):
            timed_events.append((onset, duration, label))
        else:  # it lies within a pause, or its time could not be parsed
            lost_labels.append(label)

    markers, marked_breaks = split_off_breaks(timed_events, sfreq)
    breaks = merge_breaks([*samples.breaks(sfreq), *marked_breaks], samples.n_samples)
    padding_start = start_of_padding(timed_events, sfreq, samples.n_samples)
    notes = _report_breaks(path, breaks, padding_start, sfreq)
    if samples.epochs:  # Their edges are no fault, and so get no warning.
        breaks = merge_breaks([*breaks, *samples.epochs.breaks()], samples.n_samples)

    recorded_markers = []
    for onset, duration, label in markers:
        # Half a sample on each side allows for rounded times.
        ends_before_start = (onset + duration) * sfreq < -0.5
        begins_after_end = onset * sfreq >= samples.n_samples + 0.5
        if ends_before_start or begins_after_end:
            lost_labels.append(label)
        else:
            recorded_markers.append(_tidy_marker(onset, duration, label))

    # Where a file is shorter than its header says, the note on truncation explains lost markers.
    is_shorter_than_stated = samples.truncation and samples.truncation.stated_samples
    if lost_labels and not is_shorter_than_stated:
        notes.append(warn_and_note(path, _describe_lost_markers(lost_labels)))
    break_samples = tuple(sample for sample, _ in breaks)
    return _Timeline(Events.of(recorded_markers), break_samples, notes)


def _report_breaks(
    path: Path, breaks: list[Break], padding_start: int | None, sfreq: float
) -> list[str]:
    """Warn of the breaks, and return notes. The break before MNE's padding needs no warning."""
    notes = []
    pauses = [pause for pause in breaks if pause.sample != padding_start]
    if pauses:
        notes.append(warn_and_note(path, describe_breaks(pauses, sfreq)))
    if padding_start is not None:
        notes.append(f"From {padding_start / sfreq:g} s on, it holds only padding.")
    return notes


def _tidy_marker(onset: float, duration: float, label: str) -> Event:
    """Cut off any part of a marker before the first sample, and normalise its label's accents."""
    if onset < 0:
        duration += onset
        onset = 0
    return onset, max(duration, 0), unicodedata.normalize("NFC", label)


def _describe_lost_markers(labels: list[str]) -> str:
    """Return the note on markers that lie outside the recording, with a few of their labels."""
    examples = list(dict.fromkeys(labels))[:_MAX_MARKERS_LISTED]
    listing = ", ".join(repr(label[:_MAX_LABEL_CHARACTERS]) for label in examples)
    return f"{len(labels):,} marker(s) lie where no EEG was recorded, and are left out ({listing})."
