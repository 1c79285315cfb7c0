"""The layout of EDF and BDF files (Kemp et al., 1992), and the header that describes it.

A file begins with 256 bytes of text about the whole recording. Another 256 bytes for each *signal*
follow, arranged field by field: first every signal's label, then every signal's transducer, and so
on.

The rest is a series of *records*, which all last equally long. A record holds a fixed number of
samples of the first signal, then of the second, and so on, so signals may differ in rate. A sample
is a little-endian integer of two bytes in EDF and of three in BDF.

An argument named `signal` is a signal's index. A *block* is several consecutive records, as an
array of bytes shaped (records, bytes).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from eegemo.core.errors import UserError
from eegemo.io.stored import check_size, warn_of_surplus

# The size of the header's part for the file, and again of its part for each signal.
_HEADER_PART_BYTES = 256
# Where the fields lie in the part for the file.
_VERSION = slice(0, 8)
_HEADER_LENGTH = slice(184, 192)
_VARIANT = slice(192, 197)  # EDF+C if the records follow each other without a pause, or EDF+D
_N_RECORDS = slice(236, 244)
_RECORD_SECONDS = slice(244, 252)
_N_SIGNALS = slice(252, 256)
# The signals' fields in stored order, with the bytes that each signal takes in them.
_SIGNAL_FIELD_WIDTHS = {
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
# Records are mapped this much at a time, so that what has been read does not stay in memory.
_MAPPED_BYTES = 2**24


class Calibration(NamedTuple):
    """What turns a signal's integers into its unit: `integer * gain + offset`."""

    gain: float
    offset: float


@dataclass(frozen=True)
class Header:
    """A file's header, and the means to read the records that it describes.

    Attributes:
        kind: `EDF` or `BDF`.
        fields: For each field's name, such as `unit`, its text for every signal.
        samples_per_record: How many samples each signal has in one record.
        n_records: The number of records. `parse_header` gives the stated number, and
            `read_header` gives the number that the file holds.
        is_continuous: False for EDF+D and BDF+D, which may pause between records.
        notes: What the user should know about the file.
        n_stated_records: The records that the header states, or 0 if it states none.
        is_truncated: Whether the file ends early.
    """

    path: Path
    kind: str
    fields: dict[str, list[str]]
    samples_per_record: list[int]
    record_seconds: float
    n_records: int
    is_continuous: bool
    notes: list[str] = field(default_factory=list)
    n_stated_records: int = 0
    is_truncated: bool = False

    @property
    def labels(self) -> list[str]:
        return self.fields["label"]

    @property
    def sample_bytes(self) -> int:
        """The size of one sample of one signal."""
        return 3 if self.kind == "BDF" else 2

    @property
    def record_bytes(self) -> int:
        """The size of one record, with all its signals."""
        return self.sample_bytes * sum(self.samples_per_record)

    def offset_of(self, record: int) -> int:
        """Return the position in the file, in bytes, at which a record begins."""
        header_bytes = _HEADER_PART_BYTES * (len(self.samples_per_record) + 1)
        return header_bytes + record * self.record_bytes

    def sfreq(self, signal: int) -> float:
        """Return a signal's rate in Hz, rounded so that a whole rate comes out whole."""
        return round(self.samples_per_record[signal] / self.record_seconds, 9)

    def calibration(self, signal: int) -> Calibration:
        """Return the calibration that maps a signal's digital range onto its physical one."""

        def number(name: str) -> float:
            return _parse_number(self.path, name, self.fields[name][signal])

        physical_min = number("physical minimum")
        physical_max = number("physical maximum")
        digital_min = number("digital minimum")
        digital_max = number("digital maximum")
        if digital_min == digital_max:
            raise damaged_header_error(self.path, f"{self.labels[signal]} has no digital range")
        physical_range = physical_max - physical_min
        if physical_range == 0:  # a flat channel may have none
            physical_range = 1
        gain = physical_range / (digital_max - digital_min)
        return Calibration(gain, offset=physical_min - digital_min * gain)

    def record_blocks(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        """Yield the records from `start` to `stop` in blocks, each shaped (records, bytes).

        The blocks are mapped, so only the bytes that are used are read from disk.
        """
        if stop is None:
            stop = self.n_records
        record_bytes = self.record_bytes
        records_per_block = max(1, _MAPPED_BYTES // record_bytes)
        for first in range(start, stop, records_per_block):
            shape = (min(records_per_block, stop - first), record_bytes)
            offset = self.offset_of(first)
            yield np.asarray(np.memmap(self.path, np.uint8, mode="r", offset=offset, shape=shape))

    def bytes_of(self, signal: int, block: np.ndarray) -> np.ndarray:
        """Return one signal's part of a block of records, shaped (records, bytes)."""
        start = self.sample_bytes * sum(self.samples_per_record[:signal])
        stop = start + self.sample_bytes * self.samples_per_record[signal]
        return block[:, start:stop]

    def integers(self, signal: int, block: np.ndarray) -> np.ndarray:
        """Return one signal's samples in a block of records, as a flat array of integers."""
        stored = self.bytes_of(signal, block)
        if self.kind == "EDF":
            return stored.copy().view("<i2").ravel()
        # NumPy has no 24-bit type. So each sample is read together with the byte before it, as
        # the upper three bytes of a 32-bit integer, and a shift drops that byte but keeps the
        # sign. The first sample needs a spare byte before it.
        padded = np.zeros(stored.size + 1, np.uint8)
        padded[1:].reshape(stored.shape)[:] = stored
        overlapping = np.ndarray(stored.size // 3, "<i4", buffer=padded.data, strides=(3,))
        return overlapping >> 8


def read_header(path: Path) -> Header:
    """Read a file's header, and correct its count of records to what the file holds."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = parse_header(path, file, size)
    n_stated = header.n_records
    n_held, n_surplus_bytes = divmod(size - header.offset_of(0), header.record_bytes)
    n_signals = len(header.samples_per_record)
    mean_samples_per_signal = n_held * sum(header.samples_per_record) // n_signals
    check_size(path, n_signals, mean_samples_per_signal)

    notes = []
    if 0 < n_stated < n_held:
        stated_length = f"{n_stated * header.record_seconds:g} s"
        held_length = f"{n_held * header.record_seconds:g} s"
        notes.append(warn_of_surplus(path, stated_length, held_length))
    # A recorder that was never stopped leaves -1 or 0 as the count. Only an incomplete last record
    # then shows that the file was cut.
    is_truncated = n_stated > n_held if n_stated > 0 else n_surplus_bytes > 0
    return replace(
        header,
        n_records=n_held,
        notes=notes,
        n_stated_records=max(n_stated, 0),
        is_truncated=is_truncated,
    )


def parse_header(path: Path, file: BinaryIO, size: int) -> Header:
    """Parse the header of a file of `size` bytes. Its count of records is not checked yet."""
    file_part = file.read(_HEADER_PART_BYTES)
    kind = _detect_kind(path, file_part)
    _require_header_bytes(path, size, _HEADER_PART_BYTES)

    def number(name: str, place: slice) -> float:
        return _parse_number(path, name, _decode_field(file_part[place]))

    n_signals = int(number("number of signals", _N_SIGNALS))
    check_size(path, n_signals)
    header_bytes = _HEADER_PART_BYTES * (n_signals + 1)
    if n_signals < 1 or number("length", _HEADER_LENGTH) != header_bytes:
        raise damaged_header_error(path, f"its length does not fit {n_signals} signals")
    _require_header_bytes(path, size, header_bytes)

    fields = {}
    for name, width in _SIGNAL_FIELD_WIDTHS.items():
        fields[name] = [_decode_field(file.read(width)) for _ in range(n_signals)]
    samples_per_record = [
        int(_parse_number(path, "record length", text)) for text in fields["samples per record"]
    ]
    if min(samples_per_record) < 1:
        raise damaged_header_error(
            path, f"a signal has {min(samples_per_record)} samples per record"
        )
    return Header(
        path,
        kind,
        fields,
        samples_per_record,
        record_seconds=number("record duration", _RECORD_SECONDS),
        n_records=int(number("number of records", _N_RECORDS)),
        is_continuous=file_part[_VARIANT] not in (b"EDF+D", b"BDF+D"),
    )


def damaged_header_error(path: Path, cause: str) -> UserError:
    """Return the error for a header that contradicts itself or cannot be parsed."""
    return UserError(f"{path} has a damaged header: {cause}. Copy or export it again.")


def _detect_kind(path: Path, file_part: bytes) -> str:
    """Return `EDF` or `BDF` by a file's first bytes, and refuse it unless its ending agrees."""
    if file_part[_VERSION] == b"\xffBIOSEMI":
        kind = "BDF"
    elif _decode_field(file_part[_VERSION]) == "0":
        kind = "EDF"
    else:
        raise UserError(
            f"{path} is not an EDF or BDF file: it does not begin like one. "
            "Give it the ending of its real format, or export it again."
        )
    if path.suffix.upper() != f".{kind}":
        raise UserError(f"{path} is really {kind}. Rename it to end in .{kind.lower()}.")
    return kind


def _require_header_bytes(path: Path, file_size: int, header_bytes: int) -> None:
    """Refuse a file that is shorter than its header."""
    if file_size < header_bytes:
        raise UserError(f"{path} is truncated within its header. Copy or export it again.")


def _decode_field(content: bytes) -> str:
    """Return a field's text without its padding, which some writers make of zero bytes."""
    text, _, _ = content.decode("latin-1").partition("\0")
    return text.strip()


def _parse_number(path: Path, name: str, text: str) -> float:
    """Parse the field `name` as a finite number, which may have a decimal comma."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise damaged_header_error(path, f"its {name} is {text!r}")
    return value
