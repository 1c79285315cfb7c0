"""Reading any supported file as EEG in microvolts, with standard electrode names."""

import contextlib
import math
import os
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from eegemo.core.errors import UserError
from eegemo.electrodes.names import Kind, canonical_name
from eegemo.io.breaks import describe_breaks, merge_breaks, split_off_breaks, start_of_padding
from eegemo.io.columns import AUTO, MissingNamesError, mend_units, name_columns, settle_units
from eegemo.io.events import Events
from eegemo.io.formats import open_stored
from eegemo.io.recording import Recording, breaks_within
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
_CLOCK_TOLERANCE = 0.02  # how far a given rate may lie from a measured one


@dataclass(frozen=True, eq=False)
class RecordingFile:
    """A recording that stays on disk until it is read.

    Attributes:
        format: The name of its file format, for display.
        auxiliary: The names of its eye channels.
        left_out: The labels of the columns that are neither scalp EEG nor eye channels.
        notes: What was assumed or measured, each as a sentence.
        events, breaks: As in `Recording`.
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

    @property
    def events(self) -> "pd.DataFrame":
        return self._events.table()

    @property
    def n_samples(self) -> int:
        return self._samples.n_samples

    def read(
        self, channels: Sequence[str] | None = None, start: int = 0, stop: int | None = None
    ) -> Recording:
        """Samples `start` to `stop` of these channels as float64 µV, with the auxiliary ones."""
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
            with _explain_read_errors(self.path):
                values = self._samples.fetch([position for position, _ in signals], start, stop)
            values = np.ascontiguousarray(values, dtype=np.float64)
            values *= np.array([scale for _, scale in signals])[:, None]
        else:
            values = np.empty((len(signals), max(stop - start, 0)))
        auxiliary = dict(zip(self.auxiliary, values[len(names) :], strict=True))
        events = self._events.within(start, stop, self.sfreq, self.n_samples)
        breaks = breaks_within(self.breaks, start, stop)
        return Recording(values[: len(names)], names, self.sfreq, auxiliary, events, breaks)


def read_recording(
    path: str | os.PathLike[str],
    sfreq: float | None = None,
    channels: Sequence[str] | None = None,
    unit: str | None = None,
) -> Recording:
    """Read the scalp EEG in a file, as float64 microvolts.

    The optional arguments supply what a file does not state. A rate or names that contradict the
    file are refused. Whatever had to be worked around is told in a `DataWarning`.

    Args:
        path: An EDF, BDF, BrainVision, EEGLAB, FIF, XDF, NumPy, MATLAB, CSV or headset file.
        sfreq: Samples a second.
        channels: A name for each channel in the file's order, or "-" to skip it.
        unit: "V", "mV" or "uV", which also corrects a wrong unit in the file; or "auto", to go by
            the amplitude where that is no EEG's. Values with no unit are otherwise taken as µV.

    Returns:
        The signal shaped (channels, samples), with standard electrode names, the eye channels,
        the markers as `events`, and the `breaks` at which recording was paused or cut.

    Raises:
        UserError: If the file is damaged or lacks something. The message names the remedy.

    Example:
        >>> import pathlib, tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> path = pathlib.Path(folder.name, "rest.csv")
        >>> _ = path.write_text("EEG FP1-REF,T3,Marker\\n12,-3,0\\n-8,4,7\\n5,9,0\\n")
        >>> recording = read_recording(path, sfreq=250)
        >>> recording.channels, recording.data.shape
        (['Fp1', 'T7'], (2, 3))
        >>> recording.events
           onset  duration label
        0  0.004       0.0     7
        >>> folder.cleanup()
    """
    return open_recording(path, sfreq, channels, unit).read()


def open_recording(
    path: str | os.PathLike[str],
    sfreq: float | None = None,
    channels: Sequence[str] | None = None,
    unit: str | None = None,
    *,
    as_fallback: bool = False,
    keep_labels: bool = False,
    kinds: Mapping[str, Kind] | None = None,
) -> RecordingFile:
    """Like `read_recording`, but leave the samples on disk.

    Args:
        as_fallback: Let what the file states win over the arguments instead of clashing with them,
            so that one set of arguments can serve a mixed collection of files. `unit` then
            overrules a file only if it gives the amplitude of EEG and the file's own does not.
        keep_labels: Leave the file's labels as they are, and take none for a 10-20 site or an ear.
        kinds: `Kind.EYE` or `Kind.NOT_EEG` for the channels with these labels, if there are any.
    """
    _check_arguments(sfreq, unit)
    if isinstance(channels, str):
        channels = channels.split(",") if "," in channels else channels.split()
    given = None if channels is None else [str(name) for name in channels]
    file = Path(path).expanduser()
    with _explain_read_errors(file):
        stored = open_stored(file)
        if kinds:
            columns = [replace(c, kind=kinds.get(c.label, c.kind)) for c in stored.columns]
            stored = replace(stored, columns=columns)
        return _interpret(file, stored, sfreq, given, unit, as_fallback, keep_labels)


@contextlib.contextmanager
def _explain_read_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(
            f"Cannot read {path}: {error.strerror or error}. Check the path and its permissions."
        ) from error


def _check_arguments(sfreq: float | None, unit: str | None) -> None:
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


def _interpret(
    path: Path,
    stored: Stored,
    sfreq: float | None,
    channels: Sequence[str] | None,
    unit: str | None,
    as_fallback: bool,
    keep_labels: bool,
) -> RecordingFile:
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
    rows = sorted([*eeg.values(), *eyes.values()])

    samples = stored.load(rows)
    if samples.n_samples < 1:
        raise UserError(f"{path} has a header but no samples. Copy or export it again.")
    rate, rate_notes = _settle_rate(path, stated, samples, sfreq, as_fallback)
    units, positions = [columns[row].unit for row in rows], list(map(rows.index, eeg.values()))
    scales, scale_notes = settle_units(path, units, positions, samples, rate, unit, as_fallback)
    events, breaks, time_notes = _events_and_breaks(path, samples, rate)
    lost_notes = _report_lost_electrodes(path, columns, rows)
    return RecordingFile(
        path,
        stored.format,
        list(eeg),
        rate,
        list(eyes),
        [c.label or f"column {row + 1}" for row, c in enumerate(columns) if row not in rows],
        [*samples.notes, *rate_notes, *time_notes, *lost_notes, *unit_notes, *scale_notes],
        samples,
        {name: (rows.index(row), scales[rows.index(row)]) for name, row in (eeg | eyes).items()},
        events,
        breaks,
    )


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
    if lost:
        labels = ", ".join(repr(label[:24]) for label in list(dict.fromkeys(lost))[:4])
        note = (
            f"{len(lost):,} marker(s) lie where no EEG was recorded, and are left out ({labels})."
        )
        notes.append(doubt(path, note))
    return Events.of(kept), tuple(at.sample for at in breaks), notes
