"""EDF and BDF recordings: their samples, their events and their pauses.

`edf_header` describes the layout: a series of *records*, each with a piece of every signal. An
argument named `signal` is the index of a signal in the header.

Events and pauses come from two kinds of signal:

- An *annotation signal* of EDF+ (Kemp and Olivan, 2003) holds text in place of samples. In each
  record, its first entry states when that record began, and the others are events.
- A *trigger channel* holds a code on every sample. BioSemi's is called Status, and has the
  amplifier's own flags in the bits above the code.

These files are not read through MNE, which accepts a truncated file, takes an unknown unit for
volts, resamples all signals to the rate of the fastest, and does not tell where a recording was
paused.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from eegemo.core.errors import UserError
from eegemo.io.binary.edf_header import Calibration, Header, damaged_header_error, read_header
from eegemo.io.breaks import SHORTEST_GAP, Break, place_events
from eegemo.io.events import Event, find_runs, is_trigger, trigger_events
from eegemo.io.stored import Column, Samples, Stored, Truncation, decode_text, parsing

_ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")
# An entry of an annotation signal: a signed onset, maybe byte 21 and a duration, and then texts
# that each follow byte 20. A zero byte ends it.
_ANNOTATION = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)(?:\x15(\d{0,12}(?:\.\d+)?)\.?)?\x14([^\0]*)")
_TEXT_SEPARATOR = b"\x14"
# Writers round the records' times, so a jump of up to this many seconds is not a pause.
_MAX_ROUNDING_SECONDS = 0.002
# BioSemi raises this bit of the status when recording begins again.
_NEW_EPOCH_BIT = 1 << 16


def open_edf(path: Path) -> Stored:
    """Open an EDF or BDF file. Every signal is a column, except for the annotation signals."""
    header = read_header(path)
    signals = [
        signal for signal, label in enumerate(header.labels) if label not in _ANNOTATION_LABELS
    ]
    if not signals:
        raise UserError(f"{path} holds annotations but no signals. Use the recording beside it.")
    if header.record_seconds <= 0:
        raise damaged_header_error(path, f"a record lasts {header.record_seconds:g} s")
    columns = [
        Column(header.labels[signal], header.fields["unit"][signal], header.sfreq(signal))
        for signal in signals
    ]

    def load(column_indices: list[int]) -> Samples:
        """Return the samples of these columns. This is `Stored.load`."""
        return _load(header, [signals[index] for index in column_indices])

    return Stored(header.kind, columns, load)


def _load(header: Header, signals: list[int]) -> Samples:
    """Prepare to read these signals, which share one rate, and find the events and pauses."""
    calibrations = {signal: header.calibration(signal) for signal in signals}
    samples_per_record = header.samples_per_record[signals[0]]
    sfreq = header.sfreq(signals[0])

    def fetch(positions: list[int], start: int, stop: int) -> np.ndarray:
        picked = [signals[position] for position in positions]
        return _read_span(header, picked, calibrations, samples_per_record, start=start, stop=stop)

    events, breaks = _annotated_events_and_breaks(header, samples_per_record, sfreq)
    for signal, label in enumerate(header.labels):
        is_status = _is_status(header, signal)
        if (is_status or is_trigger(label)) and signal not in signals:
            coded_events, restart_seconds = _read_triggers(header, signal, is_status)
            events += coded_events
            breaks += [Break(round(seconds * sfreq)) for seconds in restart_seconds]

    truncation = None
    if header.is_truncated:
        n_stated_samples = header.n_stated_records * samples_per_record
        truncation = Truncation(n_stated_samples or None)
    return Samples(
        header.n_records * samples_per_record,
        fetch,
        notes=header.notes,
        events=lambda _sfreq: events,
        breaks=lambda _sfreq: breaks,
        truncation=truncation,
    )


def _read_span(
    header: Header,
    signals: list[int],
    calibrations: dict[int, Calibration],
    samples_per_record: int,
    start: int,
    stop: int,
) -> np.ndarray:
    """Read the samples from `start` to `stop` in each signal's unit, as (signals, samples)."""
    values = np.empty((len(signals), stop - start))
    first_record, n_skipped = divmod(start, samples_per_record)
    stop_record = math.ceil(stop / samples_per_record)
    n_filled = 0
    with parsing(header.path, header.kind):
        for block in header.record_blocks(first_record, stop_record):
            n_in_block = len(block) * samples_per_record - n_skipped
            destination = values[:, n_filled : n_filled + n_in_block]  # it ends at `stop`
            for row, signal in zip(destination, signals, strict=True):
                gain, offset = calibrations[signal]
                integers = header.integers(signal, block)[n_skipped : n_skipped + len(row)]
                np.multiply(integers, gain, out=row, dtype=np.float64)
                row += offset
            n_filled += destination.shape[1]
            n_skipped = 0  # only the first block begins before `start`
    return values


def _annotated_events_and_breaks(
    header: Header, samples_per_record: int, sfreq: float
) -> tuple[list[Event], list[Break]]:
    """Return the annotations of EDF+, and the pauses that the times of its records show.

    The file times its annotations by the clock, which runs on during a pause. They are returned
    in seconds of the recorded samples.
    """
    signals = [signal for signal, label in enumerate(header.labels) if label in _ANNOTATION_LABELS]
    if not signals or not header.n_records:
        return [], []
    events, record_times = _read_annotations(header, signals)
    events = _merge_channel_copies(events, header.labels)
    resuming_records, pause_seconds = _find_pauses(header, record_times, sfreq)

    # The pauses cut the records into unbroken spans. Each span gives the clock's time and the
    # sample number at both its ends, between which the events are placed.
    span_starts = np.append(0, resuming_records)
    span_stops = np.append(resuming_records, header.n_records)
    start_times = record_times[span_starts]
    stop_times = start_times + (span_stops - span_starts) * header.record_seconds
    clock = np.column_stack([start_times, stop_times]).ravel()
    samples = np.column_stack([span_starts, span_stops]).ravel() * samples_per_record

    breaks = [
        Break(int(record) * samples_per_record, float(seconds))
        for record, seconds in zip(resuming_records, pause_seconds, strict=True)
    ]
    return place_events(events, clock, samples, sfreq), breaks


def _read_annotations(header: Header, signals: list[int]) -> tuple[list[Event], np.ndarray]:
    """Read the annotation signals.

    Returns:
        The events, and the time at which each record began, both in seconds on the file's clock.
        A record that states no time has NaN, except that the first then has 0.
    """
    events: list[Event] = []
    record_times = np.full(header.n_records, np.nan)
    record_times[0] = 0.0
    for signal in signals:
        for record, content in enumerate(_record_contents(header, signal)):
            for index, (onset, duration, texts) in enumerate(_ANNOTATION.findall(content)):
                labels = texts.split(_TEXT_SEPARATOR)
                # The record's time is the first signal's first entry, whose first text is empty.
                if signal == signals[0] and index == 0 and not labels[0]:
                    record_times[record] = float(onset)
                for label in labels:
                    if label.strip():
                        text = decode_text(label).strip()
                        events.append((float(onset), float(duration or 0), text))
    return events, record_times


def _record_contents(header: Header, signal: int) -> Iterator[bytes]:
    """Yield a signal's bytes in each record."""
    for block in header.record_blocks():
        for content in header.bytes_of(signal, block):
            yield content.tobytes()


def _merge_channel_copies(events: list[Event], channels: list[str]) -> list[Event]:
    """Merge the copies of a channel-specific annotation, which are stored as `joy@@Fp1`."""
    general = []
    specific = []
    for onset, duration, label in events:
        text, separator, channel = label.rpartition("@@")
        if separator and channel in channels:
            specific.append((onset, duration, text))
        else:
            general.append((onset, duration, label))
    distinct_specific = list(dict.fromkeys(specific))
    return general + distinct_specific


def _find_pauses(
    header: Header, record_times: np.ndarray, sfreq: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the records that follow a pause, and by how many seconds the time jumps at each."""
    timed_records = np.flatnonzero(np.isfinite(record_times))
    recorded_seconds = np.diff(timed_records) * header.record_seconds
    jumps = np.diff(record_times[timed_records]) - recorded_seconds
    if not header.is_continuous:
        half_a_sample = 0.5 / sfreq
        is_pause = np.abs(jumps) > max(half_a_sample, _MAX_ROUNDING_SECONDS)
    elif (jumps > -SHORTEST_GAP).all():
        # A continuous file needs no record times, so only a clear jump is believed.
        is_pause = jumps > SHORTEST_GAP
    else:
        # Its times jump back, so they were written carelessly and show nothing.
        is_pause = np.zeros(len(jumps), dtype=bool)
    return timed_records[1:][is_pause], jumps[is_pause]


def _is_status(header: Header, signal: int) -> bool:
    """Return whether a signal is BioSemi's status. Some files, as DEAP's, leave it unnamed."""
    label = header.labels[signal]
    is_last_of_bdf = header.kind == "BDF" and signal == len(header.labels) - 1
    return label.lower() == "status" or (is_last_of_bdf and not label)


def _read_triggers(header: Header, signal: int, is_status: bool) -> tuple[list[Event], list[float]]:
    """Return the events in a trigger channel, and the seconds at which it shows a restart."""
    runs = find_runs(header.integers(signal, block) for block in header.record_blocks())
    integers = runs.values.astype(np.int64)
    sfreq = header.sfreq(signal)

    scaled_codes = _scaled_codes(header, signal, integers)
    if scaled_codes is not None:
        return trigger_events(runs.recoded(scaled_codes), sfreq, is_status), []
    if not is_status or header.kind != "BDF":
        return trigger_events(runs, sfreq), []

    # A top byte of all ones is only the sign of a negative 16-bit code, and holds no flags.
    has_flags = integers >> 16 != -1
    new_epoch_bits = np.where(has_flags, integers & _NEW_EPOCH_BIT, 0)
    restart_seconds = [onset for onset, _, _ in runs.recoded(new_epoch_bits).events(sfreq)]
    return trigger_events(runs, sfreq, is_status), restart_seconds


def _scaled_codes(header: Header, signal: int, integers: np.ndarray) -> np.ndarray | None:
    """Return a trigger channel's codes if they were stored scaled, or else None.

    Converters scale codes like any other signal. Amplifiers store the codes themselves, whatever
    range they state. The codes count as scaled if calibrating gives distinct whole numbers.
    """
    try:
        gain, offset = header.calibration(signal)
    except UserError:
        return None
    if gain == 1 and offset == 0:
        return None
    calibrated = integers * gain + offset
    codes = calibrated.round()
    are_whole = (np.abs(calibrated - codes) <= abs(gain)).all()
    stay_distinct = len(set(codes)) == len(set(integers))
    return codes if are_whole and stay_distinct else None
