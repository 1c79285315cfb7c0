"""EDF and BDF (Kemp et al., 1992; Kemp and Olivan, 2003).

Not read through MNE, which accepts a truncated file, takes an unknown unit for volts, resamples
all signals to the rate of the fastest, and does not tell where a recording was paused.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from eegemo.core.errors import UserError
from eegemo.io.breaks import SHORTEST_GAP, Break, place_events
from eegemo.io.events import Event, find_runs, is_trigger, trigger_events
from eegemo.io.stored import (
    Column,
    Samples,
    Stored,
    Truncation,
    check_size,
    decode_text,
    holds_more,
    parsing,
)

ANNOTATIONS = ("EDF Annotations", "BDF Annotations")
_MAPPED_BYTES = 2**24
_BLOCK = 256  # bytes of header for the file, and again for each signal
_FIELD_WIDTHS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "filters": 80,
    "samples per record": 8,
}
_ANNOTATION = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)(?:\x15(\d{0,12}(?:\.\d+)?)\.?)?\x14([^\0]*)")
_STAMP_ROUNDING = 0.002  # seconds
_NEW_EPOCH = 1 << 16  # BioSemi raises this bit of the status when recording begins again


@dataclass(frozen=True)
class Header:
    path: Path
    kind: str  # EDF or BDF
    fields: dict[str, list[str]]  # each with an entry per signal
    record_samples: list[int]
    record_seconds: float
    n_records: int
    is_continuous: bool  # according to the header
    notes: list[str]
    n_stated: int = 0  # the records that a truncated file should have
    is_truncated: bool = False

    @property
    def width(self) -> int:
        """The bytes in one sample."""
        return 3 if self.kind == "BDF" else 2

    @property
    def record_bytes(self) -> int:
        return self.width * sum(self.record_samples)

    def offset_of(self, record: int) -> int:
        """The position in the file, in bytes, at which a data record begins."""
        return _BLOCK * (len(self.record_samples) + 1) + record * self.record_bytes

    def sfreq(self, signal: int) -> float:
        return round(self.record_samples[signal] / self.record_seconds, 9)

    def calibration(self, signal: int) -> tuple[float, float]:
        """The gain and the offset that turn a signal's integers into its unit."""
        low, high, lowest, highest = (
            _number(self.path, name, self.fields[name][signal])
            for name in _FIELD_WIDTHS
            if name.endswith(("minimum", "maximum"))
        )
        if lowest == highest:
            raise damaged(self.path, f"{self.fields['label'][signal]} has no digital range")
        gain = (high - low or 1) / (highest - lowest)  # a flat channel may have no physical range
        return gain, low - lowest * gain

    def records(self, first: int = 0, last: int | None = None) -> Iterator[np.ndarray]:
        """Blocks of bytes shaped (records, bytes), of which only those used are read from disk."""
        size, last = self.record_bytes, self.n_records if last is None else last
        step = max(1, _MAPPED_BYTES // size)
        for record in range(first, last, step):
            shape = (min(step, last - record), size)
            yield np.asarray(np.memmap(self.path, np.uint8, "r", self.offset_of(record), shape))

    def bytes_of(self, signal: int, records: np.ndarray) -> np.ndarray:
        before = self.width * sum(self.record_samples[:signal])
        return records[:, before : before + self.width * self.record_samples[signal]]

    def integers(self, signal: int, records: np.ndarray) -> np.ndarray:
        stored = self.bytes_of(signal, records)
        if self.kind == "EDF":
            return stored.copy().view("<i2").ravel()
        # After a spare byte, each sample is the top of a 32-bit integer that overlaps the last.
        padded = np.zeros(stored.size + 1, np.uint8)
        padded[1:].reshape(stored.shape)[:] = stored
        return np.ndarray(stored.size // 3, "<i4", padded.data, strides=(3,)) >> 8


def damaged(path: Path, cause: str) -> UserError:
    return UserError(f"{path} has a damaged header: {cause}. Copy or export it again.")


def _text(field: bytes) -> str:
    return field.decode("latin-1").split("\0")[0].strip()


def _number(path: Path, what: str, text: str) -> float:
    try:
        if math.isfinite(value := float(text.replace(",", "."))):
            return value
    except ValueError:
        pass
    raise damaged(path, f"its {what} is {text!r}")


def parse_header(path: Path, file: BinaryIO, size: int) -> Header:
    """Parse the header of a file of `size` bytes. Its count of records is not checked yet."""
    head = file.read(_BLOCK)
    kind = "BDF" if head.startswith(b"\xffBIOSEMI") else "EDF"
    if kind == "EDF" and _text(head[:8]) != "0":
        raise UserError(
            f"{path} is not an EDF or BDF file: it does not begin like one. "
            "Give it the ending of its real format, or export it again."
        )
    if path.suffix.upper() != f".{kind}":
        raise UserError(f"{path} is really {kind}. Rename it to end in .{kind.lower()}.")
    if size < _BLOCK:
        raise UserError(f"{path} is truncated within its header. Copy or export it again.")
    n_signals = int(_number(path, "number of signals", _text(head[252:256])))
    check_size(path, n_signals)
    header_size = _BLOCK * (n_signals + 1)
    if n_signals < 1 or _number(path, "length", _text(head[184:192])) != header_size:
        raise damaged(path, f"its length does not fit {n_signals} signals")
    if size < header_size:
        raise UserError(f"{path} is truncated within its header. Copy or export it again.")
    fields = {
        name: [_text(file.read(width)) for _ in range(n_signals)]
        for name, width in _FIELD_WIDTHS.items()
    }
    counts = [int(_number(path, "record length", text)) for text in fields["samples per record"]]
    if min(counts) < 1:
        raise damaged(path, f"a signal has {min(counts)} samples per record")
    seconds = _number(path, "record duration", _text(head[244:252]))
    n_records = int(_number(path, "number of records", _text(head[236:244])))
    is_continuous = head[192:197] not in (b"EDF+D", b"BDF+D")
    return Header(path, kind, fields, counts, seconds, n_records, is_continuous, [])


def read_header(path: Path) -> Header:
    """Read a file's header, and correct its count of records to what the file holds."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = parse_header(path, file, size)
    claimed = header.n_records
    held, rest = divmod(size - header.offset_of(0), header.record_bytes)
    lengths = (f"{count * header.record_seconds:g} s" for count in (claimed, held))
    n_signals = len(header.record_samples)
    check_size(path, n_signals, held * sum(header.record_samples) // n_signals)
    notes = [holds_more(path, *lengths)] if 0 < claimed < held else []
    # A recorder that was never stopped leaves -1 or 0 as the count.
    is_truncated = claimed > held or (claimed < 1 and rest > 0)
    return replace(
        header, n_records=held, notes=notes, n_stated=max(claimed, 0), is_truncated=is_truncated
    )


def open_edf(path: Path) -> Stored:
    header = read_header(path)
    labels = header.fields["label"]
    signals = [index for index, label in enumerate(labels) if label not in ANNOTATIONS]
    if not signals:
        raise UserError(f"{path} holds annotations but no signals. Use the recording beside it.")
    if header.record_seconds <= 0:
        raise damaged(path, f"a record lasts {header.record_seconds:g} s")
    columns = [Column(labels[i], header.fields["unit"][i], header.sfreq(i)) for i in signals]
    return Stored(header.kind, columns, lambda rows: _load(header, [signals[r] for r in rows]))


def _load(header: Header, signals: list[int]) -> Samples:
    calibrations = np.array([header.calibration(signal) for signal in signals])
    count, sfreq = header.record_samples[signals[0]], header.sfreq(signals[0])

    def fetch(positions: list[int], start: int, stop: int) -> np.ndarray:
        values, done, skip = np.empty((len(positions), stop - start)), 0, start % count
        with parsing(header.path, header.kind):
            for records in header.records(start // count, -(-stop // count)):
                chunk = values[:, done : done + len(records) * count - skip]
                for row, position in zip(chunk, positions, strict=True):
                    integers = header.integers(signals[position], records)
                    np.multiply(integers[skip : skip + len(row)], calibrations[position, 0], row)
                    row += calibrations[position, 1]
                done, skip = done + chunk.shape[1], 0
        return values

    events, breaks = _annotations(header, count, sfreq)
    for signal, label in enumerate(header.fields["label"]):
        # Some BioSemi files, such as DEAP's, leave the status unnamed.
        is_last = header.kind == "BDF" and signal == len(header.record_samples) - 1
        is_status = label.lower() == "status" or (is_last and not label)
        if (is_status or is_trigger(label)) and signal not in signals:
            codes, restarts = _triggers(header, signal, is_status)
            events += codes
            breaks += [Break(round(seconds * sfreq)) for seconds in restarts]
    n_samples = header.n_records * count
    truncation = Truncation(header.n_stated * count or None) if header.is_truncated else None
    return Samples(
        n_samples, fetch, None, header.notes, lambda _: events, lambda _: breaks, truncation
    )


def _annotations(header: Header, count: int, sfreq: float) -> tuple[list[Event], list[Break]]:
    """The annotations of EDF+, and the pauses that the times of its records show."""
    signals = [i for i, label in enumerate(header.fields["label"]) if label in ANNOTATIONS]
    if not (signals and header.n_records):
        return [], []
    events: list[Event] = []
    starts = np.full(header.n_records, np.nan)
    for signal in signals:
        texts = (text for block in header.records() for text in header.bytes_of(signal, block))
        for record, text in enumerate(texts):
            for place, (onset, duration, words) in enumerate(_ANNOTATION.findall(text.tobytes())):
                labels = words.split(b"\x14")
                if signal == signals[0] and place == 0 and not labels[0]:
                    starts[record] = float(onset)
                when = float(onset), float(duration or 0)
                events += [(*when, decode_text(label).strip()) for label in labels if label.strip()]
    events = _without_channels(events, header.fields["label"])

    starts[0] = np.nan_to_num(starts[0])
    timed = np.flatnonzero(np.isfinite(starts))
    jumps = np.diff(starts[timed]) - np.diff(timed) * header.record_seconds
    is_pause = np.abs(jumps) > max(0.5 / sfreq, _STAMP_ROUNDING)
    if header.is_continuous:  # such files need no record times, and some have careless ones
        is_pause = (jumps > SHORTEST_GAP) & (jumps > -SHORTEST_GAP).all()
    firsts = np.append(0, timed[1:][is_pause])
    lasts = np.append(firsts[1:], header.n_records)
    clock = np.c_[starts[firsts], starts[firsts] + (lasts - firsts) * header.record_seconds]
    placed = place_events(events, clock.ravel(), np.c_[firsts, lasts].ravel() * count, sfreq)
    return placed, list(map(Break, (firsts[1:] * count).tolist(), jumps[is_pause].tolist()))


def _without_channels(events: list[Event], channels: list[str]) -> list[Event]:
    """Merge the copies of a channel-specific annotation, which are stored as `joy@@Fp1`."""
    general, specific = [], []
    for onset, duration, label in events:
        text, mark, channel = label.rpartition("@@")
        if mark and channel in channels:
            specific.append((onset, duration, text))
        else:
            general.append((onset, duration, label))
    return [*general, *dict.fromkeys(specific)]


def _triggers(header: Header, signal: int, is_status: bool) -> tuple[list[Event], list[float]]:
    """The events in a channel of codes, and the seconds at which it shows a restart."""
    runs = find_runs(header.integers(signal, records) for records in header.records())
    stored, sfreq = runs.values.astype(np.int64), header.sfreq(signal)
    try:
        gain, offset = header.calibration(signal)
    except UserError:
        gain, offset = 1.0, 0.0
    # Converters scale codes like any signal. Amplifiers store them bare, whatever range they state.
    scaled = stored * gain + offset
    are_whole = (np.abs(scaled - scaled.round()) <= abs(gain)).all()
    if (gain, offset) != (1, 0) and are_whole and len({*scaled.round()}) == len({*stored}):
        return trigger_events(runs.recoded(scaled.round()), sfreq, is_status), []
    if not (is_status and header.kind == "BDF"):
        return trigger_events(runs, sfreq), []
    epochs = runs.recoded((stored & _NEW_EPOCH) * (stored >> 16 != -1))
    return trigger_events(runs, sfreq, is_status), [onset for onset, _, _ in epochs.events(sfreq)]
