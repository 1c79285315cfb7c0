"""What a stored recording means: its electrodes, rate, unit, markers and breaks.

Files and MNE objects are interpreted here by one set of rules.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from eegemo.core.errors import UserError
from eegemo.electrodes.names import Kind, canonical_name
from eegemo.io.breaks import (
    breaks_within,
    describe_breaks,
    merge_breaks,
    split_off_breaks,
    start_of_padding,
)
from eegemo.io.columns import AUTO, MissingNamesError, mend_units, name_columns, settle_units
from eegemo.io.events import Events
from eegemo.io.stored import (
    MAX_SFREQ,
    MIN_SFREQ,
    Column,
    Samples,
    Stored,
    doubt,
    microvolts_per,
    ways_to_give,
)

if TYPE_CHECKING:
    import pandas as pd

MAX_VALUES_IN_MEMORY = 2**29  # 4 GiB of float64
_EAR = re.compile(r"(?:EEG[\s._:-]*)?([AM][12])(?:[-_ ](?:REF|LE|AVG?|CAR))?\.*", re.IGNORECASE)
_CLOCK_TOLERANCE = 0.02  # how far a given rate may lie from a measured one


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
    # Name -> its position in `_samples`, and the µV in one stored unit.
    _signals: dict[str, tuple[int, float]] = field(repr=False)
    _events: Events = field(repr=False)
    breaks: tuple[int, ...] = ()
    truncated: bool = False

    @property
    def events(self) -> "pd.DataFrame":
        return self._events.table()

    @property
    def n_samples(self) -> int:
        return self._samples.n_samples

    def span(self, channels: Sequence[str] | None, start: int, stop: int | None) -> tuple[Any, ...]:
        """Return the arguments of a `Recording` of samples `start` to `stop` of these channels."""
        names = list(self.channels if channels is None else channels)
        if missing := [name for name in names if name not in self.channels]:
            raise UserError(
                f"{self.path} lacks {', '.join(missing)}. It has {', '.join(self.channels)}."
            )
        start, stop, _ = slice(start, stop).indices(self.n_samples)
        signals = [self._signals[name] for name in [*names, *self.auxiliary]]
        if len(signals) * (stop - start) > MAX_VALUES_IN_MEMORY:
            raise UserError(
                f"{self.path}: {len(signals)} channels of {stop - start:,} samples are over the "
                f"limit of {MAX_VALUES_IN_MEMORY:,} values in memory. Read it in shorter spans."
            )
        if stop > start and signals:
            values = self._samples.fetch([position for position, _ in signals], start, stop)
            values = np.ascontiguousarray(values, dtype=np.float64)
            values *= np.array([scale for _, scale in signals])[:, None]
        else:
            values = np.empty((len(signals), max(stop - start, 0)))
        auxiliary = dict(zip(self.auxiliary, values[len(names) :], strict=True))
        events = self._events.within(start, stop, self.sfreq, self.n_samples)
        breaks = breaks_within(self.breaks, start, stop)
        return values[: len(names)], names, self.sfreq, auxiliary, events, breaks


def check_arguments(sfreq: float | None, unit: str | None) -> None:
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
    """Settle what `stored` holds. `open_recording` describes the arguments."""
    if isinstance(channels, str):
        channels = channels.split(",") if "," in channels else channels.split()
    channels = None if channels is None else [str(name) for name in channels]
    columns, unit_notes = mend_units(path, stored.columns, unit)
    lacks_rate = sfreq is None and not stored.has_clock and not any(c.sfreq for c in columns)
    try:
        named = name_columns(path, columns, channels, as_fallback, keep_labels)
    except MissingNamesError as error:
        also = f" Give its sampling rate too ({ways_to_give('sfreq')})." if lacks_rate else ""
        raise UserError(f"{error}{also}") from None
    if lacks_rate:
        raise _no_rate(path)

    eeg = {c.name: row for row, c in enumerate(named) if c.kind is Kind.ELECTRODE}
    stated = _common_rate(path, {name: columns[row] for name, row in eeg.items()})
    eyes = {
        c.name: row
        for row, c in enumerate(named)
        if c.kind is Kind.EYE and columns[row].sfreq == stated
    }
    others = {
        name: row
        for row, column in enumerate(columns)
        if named[row].kind is Kind.NOT_EEG and (name := _auxiliary_name(column, stated))
    }
    # The columns of an XDF file may belong to several streams, of which one is read.
    stream = columns[next(iter(eeg.values()))].stream
    auxiliary = {
        name: row for name, row in (eyes | others).items() if columns[row].stream == stream
    }
    rows = sorted([*eeg.values(), *auxiliary.values()])

    samples = stored.load(rows)
    if samples.n_samples < 1:
        if samples.truncation:
            raise UserError(f"{path} is truncated before its first sample. Copy it again.")
        raise UserError(f"{path} has a header but no samples. Copy or export it again.")
    rate, rate_notes = _settle_rate(path, stated, samples, sfreq, as_fallback)
    units, positions = [columns[row].unit for row in rows], list(map(rows.index, eeg.values()))
    scales, scale_notes = settle_units(path, units, positions, samples, rate, unit, as_fallback)
    events, breaks, time_notes = _events_and_breaks(path, samples, rate)
    lost_notes = _report_lost_electrodes(path, columns, rows)
    cut_notes = _report_truncation(path, samples, rate)
    notes = [*cut_notes, *samples.notes, *rate_notes, *time_notes, *lost_notes]
    return Contents(
        path,
        stored.format,
        list(eeg),
        rate,
        list(auxiliary),
        [c.label or f"column {row + 1}" for row, c in enumerate(columns) if row not in rows],
        [*notes, *unit_notes, *scale_notes],
        samples,
        {
            name: (rows.index(row), scales[rows.index(row)])
            for name, row in (eeg | auxiliary).items()
        },
        events,
        breaks,
        bool(samples.truncation),
    )


def _auxiliary_name(column: Column, sfreq: float | None) -> str | None:
    """Return the name of a muscle, earlobe or mastoid channel that has the EEG's rate."""
    if column.sfreq != sfreq or (column.unit and microvolts_per(column.unit) is None):
        return None
    if "EMG" in column.label.upper():
        return re.sub("(?i)emg", "EMG", column.label)
    ear = _EAR.fullmatch(column.label.strip())
    return ear[1].upper() if ear else None


def _report_truncation(path: Path, samples: Samples, sfreq: float) -> list[str]:
    if samples.truncation is None:
        return []
    stated, sign = samples.truncation.stated_samples, samples.truncation.sign
    note = (
        f"It is truncated{f' ({sign})' if sign else ''}: it holds {samples.n_samples / sfreq:.6g} s"
        f"{f' of the {stated / sfreq:.6g} s in its header' if stated else ''}, and that is read."
    )
    return [doubt(path, note)]


def _report_lost_electrodes(path: Path, columns: Sequence[Column], rows: list[int]) -> list[str]:
    lost = [
        f"{column.label} ({column.unit})"
        for row, column in enumerate(columns)
        if row not in rows
        and canonical_name(column.label)
        and column.unit
        and microvolts_per(column.unit) is None
    ]
    if not lost:
        return []
    return [doubt(path, f"Left out because the unit is no voltage: {', '.join(lost)}.")]


def _no_rate(path: Path) -> UserError:
    return UserError(f"{path} does not state its sampling rate. Give it ({ways_to_give('sfreq')}).")


def _common_rate(path: Path, eeg: dict[str, Column]) -> float | None:
    examples = {column.sfreq: name for name, column in eeg.items()}
    if len(examples) > 1:
        rates = ", ".join(f"{name} at {rate:g} Hz" for rate, name in examples.items())
        raise UserError(
            f"{path} has EEG channels at different rates ({rates}). Export them at one rate, or "
            f"name the channels with - for those to skip ({ways_to_give('channels')})."
        )
    return next(iter(examples))


def _settle_rate(
    path: Path, stated: float | None, samples: Samples, given: float | None, as_fallback: bool
) -> tuple[float, list[str]]:
    own = stated or samples.measured_sfreq
    if own is None:
        if given is None:
            raise UserError(" ".join([str(_no_rate(path)), *samples.notes]))
        return float(given), []
    if not MIN_SFREQ <= own <= MAX_SFREQ:
        raise UserError(
            f"{path} has {own:.6g} samples a second, and raw EEG needs {MIN_SFREQ:g} to "
            f"{MAX_SFREQ:g}. Export every sample of the raw signal."
        )
    if given is not None:
        if math.isclose(given, own, rel_tol=1e-4 if stated else _CLOCK_TOLERANCE):
            return float(stated or given), []
        if not as_fallback:
            verb = "states a rate" if stated else "has time stamps that show a rate"
            raise UserError(
                f"{path} {verb} of {own:g} Hz, but {given:g} Hz was given. "
                f"Correct or drop it ({ways_to_give('sfreq')})."
            )
    return float(own), [] if stated else [f"The rate of {own:g} Hz was measured from time stamps."]


def _events_and_breaks(
    path: Path, samples: Samples, sfreq: float
) -> tuple[Events, tuple[int, ...], list[str]]:
    """Return the markers that lie within the recording, its breaks, and notes on both."""
    found = samples.events(sfreq)
    timed = [event for event in found if math.isfinite(event[0] + event[1])]
    markers, joins = split_off_breaks(timed, sfreq)
    breaks = merge_breaks([*samples.breaks(sfreq), *joins], samples.n_samples)
    padding = start_of_padding(timed, sfreq, samples.n_samples)
    pauses = [at for at in breaks if at.sample != padding]
    notes = [doubt(path, describe_breaks(pauses, sfreq))] if pauses else []
    if padding is not None:
        notes.append(f"From {padding / sfreq:g} s on, it holds only padding.")

    kept, lost = [], [label for onset, length, label in found if not math.isfinite(onset + length)]
    for onset, duration, label in markers:
        if (onset + duration) * sfreq < -0.5 or onset * sfreq >= samples.n_samples + 0.5:
            lost.append(label)
        else:
            text = unicodedata.normalize("NFC", label)
            kept.append((max(onset, 0), max(duration + min(onset, 0), 0), text))
    # Where a file is shorter than its header says, the note on truncation accounts for them.
    if lost and not (samples.truncation and samples.truncation.stated_samples):
        labels = ", ".join(repr(label[:24]) for label in list(dict.fromkeys(lost))[:4])
        note = (
            f"{len(lost):,} marker(s) lie where no EEG was recorded, and are left out ({labels})."
        )
        notes.append(doubt(path, note))
    return Events.of(kept), tuple(at.sample for at in breaks), notes
