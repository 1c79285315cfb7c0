"""BrainVision recordings, each of which is three files.

- The *header* (.vhdr) is text of `Key=value` lines, and names the other two files. A channel's line
  is `Ch1=name,reference,resolution,unit`.
- The *data file* (.eeg) holds bare samples, in binary or as text. A sample times its channel's
  resolution is its value in the channel's unit.
- The *marker file* (.vmrk) has a line `Mk1=type,description,position,size,channel,date` for each
  marker. Positions count samples from 1. A marker of the type `New Segment` is not an event, but
  says when the recording was started or resumed.

They are not read through MNE, which follows the file names in the header wherever they lead, and
refuses a recording for one faulty marker.
"""

import itertools
import re
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegemo.core.errors import UserError
from eegemo.io.binary.packing import Packing
from eegemo.io.breaks import Break
from eegemo.io.events import Event, is_bad_span
from eegemo.io.siblings import Sibling, find_sibling
from eegemo.io.spool import Spool
from eegemo.io.stored import (
    Column,
    Fetch,
    Samples,
    Stored,
    Truncation,
    check_size,
    decode_text,
    parsing,
    truncation_of,
    warn_and_note,
    warn_of_surplus,
)

# Real headers are far smaller, so a large file with the wrong ending is not read whole.
_MAX_HEADER_BYTES = 2**20
# NumPy's code for each `BinaryFormat`.
_BINARY_FORMATS = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}
# A data file of text is parsed this many lines at a time, which bounds the memory that it takes.
_TEXT_LINES_PER_BLOCK = 4096
# How the format writes a comma within a name or a description.
_ESCAPED_COMMA = r"\1"
# A marker this far past the last sample shows that samples are missing.
_MAX_MARKER_OVERHANG_SECONDS = 1
# A file may have thousands of faulty markers, so a note lists only the first ones.
_MAX_MARKERS_IN_NOTE = 6

_HEADER_LINE = re.compile(r"^(\w+) *=(.*)$", re.MULTILINE)
_MARKER_LINE = re.compile(r"^(Mk\d+) *=(.*)$", re.MULTILINE)
# Both patterns capture a marker's type, description, position, size and date. The first allows a
# bare comma in the description, and so must be strict about the fields after it.
_MARKER = re.compile(
    r"([^,]*),(.*?), *(\d{1,15}) *"
    r"(?:, *(\d{0,15}) *(?:, *-?\d* *(?:, *(\d{14,}|0{2,}|)(?:,.*)?)?)?)?"
)
_NEW_SEGMENT = re.compile(r"(New Segment),([^,]*), *(\d{1,15}),(\d{0,15}),\d*,(\d*).*")

# The header's values, by their keys in lower case.
_Header = dict[str, str]


class _Channel(NamedTuple):
    """A channel's line in the header. A stored number times `resolution` is in `unit`."""

    name: str
    resolution: float
    unit: str


class _DataFile(NamedTuple):
    """An opened data file.

    Attributes:
        n_samples: The samples that it holds for every channel.
        fetch: Reads a span of stored numbers, to which the resolutions are not yet applied.
        ends_within_sample: Whether part of another sample follows the last whole one.
    """

    n_samples: int
    fetch: Fetch
    ends_within_sample: bool


class _Marker(NamedTuple):
    """A line of the marker file.

    Attributes:
        key: The line's key, such as `Mk3`.
        kind: The marker's type, such as `Stimulus` or `New Segment`.
        sample: Its onset, counted from 0.
        n_samples: Its duration.
        date: The digits of its date and time, or "".
    """

    key: str
    kind: str
    description: str
    sample: int
    n_samples: int
    date: str


def open_brainvision(path: Path) -> Stored:
    """Open the recording whose header is `path`."""
    header = _read_header(path)
    marker_file, data_file = _find_marker_and_data_files(path, header)
    data_file.require(path)  # raises if the data file is missing
    notes = data_file.notes(path)

    with parsing(path, "BrainVision"):
        if header.get("datatype", "TIMEDOMAIN").upper() != "TIMEDOMAIN":
            raise UserError(f"{path} holds spectra, not a signal. Export the raw recording.")
        n_channels = int(header["numberofchannels"])
        sfreq = 1e6 / float(header["samplinginterval"])  # the interval is in microseconds
        check_size(path, n_channels)
        channels = [_parse_channel(header[f"ch{number}"]) for number in range(1, n_channels + 1)]
        is_binary = header["dataformat"].upper() == "BINARY"
        n_stated = int(header.get("datapoints") or 0)
        check_size(path, n_channels, n_stated)
        open_data = _open_binary_data if is_binary else _open_text_data
        data = open_data(data_file.path, header, n_channels, n_stated)
    if 0 < n_stated < data.n_samples:
        notes.append(warn_of_surplus(path, f"{n_stated:,} samples", f"{data.n_samples:,}"))
    check_size(path, n_channels, data.n_samples)

    events: list[Event] = []
    breaks: list[Break] = []
    if marker_file.path.is_file():
        if not data_file.remark:  # one remark about renamed files is enough
            notes += marker_file.notes(path)
        markers, marker_notes = _read_markers(marker_file.path)
        notes += marker_notes
        events = [_as_event(marker, sfreq) for marker in markers if not _is_segment(marker)]
        breaks = _find_breaks([marker for marker in markers if _is_segment(marker)], sfreq)
    elif header.get("markerfile"):
        note = f"{marker_file.path.name} is not there, so its markers and any pauses are unknown."
        notes.append(warn_and_note(path, note))
    truncation = _find_truncation(data, n_stated, events, sfreq)
    resolutions = np.array([channel.resolution for channel in channels])

    def load(column_indices: list[int]) -> Samples:
        """Return the samples of these columns. This is `Stored.load`."""

        def fetch(positions: list[int], start: int, stop: int) -> np.ndarray:
            picked = [column_indices[position] for position in positions]
            with parsing(path, "BrainVision"):
                stored = data.fetch(picked, start, stop)
                return np.multiply(stored, resolutions[picked, None], order="C")

        return Samples(
            data.n_samples,
            fetch,
            notes=notes,
            events=lambda _sfreq: events,
            breaks=lambda _sfreq: breaks,
            truncation=truncation,
        )

    columns = [Column(channel.name, channel.unit, sfreq) for channel in channels]
    return Stored("BrainVision", columns, load)


def brainvision_files(path: Path) -> list[Path]:
    """Return the marker file and the data file that this header leads to, in that order."""
    marker_file, data_file = _find_marker_and_data_files(path, _read_header(path))
    return [marker_file.path, data_file.path]


def _read_header(path: Path) -> _Header:
    """Read the first value of each key in a header, whatever its section."""
    with parsing(path, "BrainVision"), path.open("rb") as file:
        content = file.read(_MAX_HEADER_BYTES)
        if not re.match(rb"\W*Brain ?Vision", content):
            raise UserError(
                f"{path} does not begin like a BrainVision header. Give it the ending of its real "
                "format, or export it again."
            )
    header: _Header = {}
    for key, value in _HEADER_LINE.findall(decode_text(content)):
        header.setdefault(key.lower(), value.strip())
    return header


def _find_marker_and_data_files(path: Path, header: _Header) -> tuple[Sibling, Sibling]:
    """Find a header's two other files, which may have been renamed since it was written."""
    # $b stands for the header's own name.
    data_name = header.get("datafile", "").replace("$b", path.stem)
    marker_name = header.get("markerfile", "").replace("$b", path.stem)
    data_file = find_sibling(path, data_name, ".eeg")
    # If another data file is read than the header names, the marker file that it names belongs to
    # other samples too.
    is_redirected = data_file.is_doubtful and data_file.path.stem == path.stem
    if is_redirected:
        marker_name = ""
    return find_sibling(path, marker_name, ".vmrk"), data_file


def _parse_channel(line: str) -> _Channel:
    """Parse `name,reference,resolution,unit`, of which the last fields may be left off."""
    fields = [*line.split(","), "", "", ""]
    name, _reference, resolution, unit = fields[:4]
    return _Channel(
        name=name.replace(_ESCAPED_COMMA, ","),
        resolution=float(resolution.strip() or 1),
        unit=unit.strip() or "µV",
    )


def _is_by_channel(header: _Header) -> bool:
    """Return whether one whole channel follows another in the data file."""
    return header.get("dataorientation", "").upper() == "VECTORIZED"


def _open_binary_data(file: Path, header: _Header, n_channels: int, n_stated: int) -> _DataFile:
    """Open a binary data file. `n_stated` is the header's count of samples, or 0."""
    number_format = header["binaryformat"].upper()
    if number_format not in _BINARY_FORMATS:
        raise UserError(
            f"{file} holds its samples as {number_format}, which is not read. Export it as one of "
            f"{', '.join(_BINARY_FORMATS)}."
        )
    type_code = _BINARY_FORMATS[number_format]
    # The format has a choice of byte order for integers only.
    is_big_endian = header.get("usebigendianorder", "").upper() == "YES" and type_code != "f4"
    byte_order = ">" if is_big_endian else "<"
    dtype = np.dtype(byte_order + type_code)

    file_size = file.stat().st_size
    n_held, n_surplus_bytes = divmod(file_size, n_channels * dtype.itemsize)
    packing = Packing(n_channels, max(n_held, n_stated), _is_by_channel(header))
    if n_surplus_bytes and packing.by_channel and n_held >= n_stated:
        raise UserError(
            f"{file} is truncated, and stores one channel after another without saying how long "
            "each is. Copy or export it again."
        )
    n_samples = packing.whole_samples(file, file_size // dtype.itemsize)
    fetch = packing.file_reader(file, dtype)
    return _DataFile(n_samples, fetch, ends_within_sample=n_surplus_bytes > 0)


def _open_text_data(file: Path, header: _Header, n_channels: int, n_stated: int) -> _DataFile:
    """Parse a data file of text, with a line per sample. `n_stated` is the header's count, or 0."""
    if _is_by_channel(header):
        raise UserError(f"{file} is text with a row per channel. Export it as binary.")
    # A comma is the decimal mark if the header says so. Otherwise it separates values.
    comma_replacement = "." if header.get("decimalsymbol") == "," else " "
    n_skipped_columns = int(header.get("skipcolumns") or 0)
    n_skipped_lines = int(header.get("skiplines") or 0)

    spool = Spool(n_channels)
    is_last_line_cut = False
    with file.open(encoding="latin-1") as text:
        lines = (line for line in itertools.islice(text, n_skipped_lines, None) if line.strip())
        while block := list(itertools.islice(lines, _TEXT_LINES_PER_BLOCK)):
            rows = [
                line.replace(",", comma_replacement).split()[n_skipped_columns:] for line in block
            ]
            # A last line with no newline may have lost digits. It is dropped if anything else
            # shows that the file is truncated.
            if not block[-1].endswith("\n"):
                lacks_values = len(rows[-1]) < n_channels
                lacks_samples = spool.n_rows + len(rows) < n_stated
                is_last_line_cut = lacks_values or lacks_samples
                if is_last_line_cut:
                    rows.pop()
            spool.append(np.array(rows, np.float64).reshape(len(rows), n_channels))
    return _DataFile(spool.n_rows, spool.fetch, ends_within_sample=is_last_line_cut)


def _find_truncation(
    data: _DataFile, n_stated: int, events: list[Event], sfreq: float
) -> Truncation | None:
    """Return the sign that the data file ends early, if there is one.

    Few headers count their samples. Without a count, late markers or a partial sample show it.
    """
    if n_stated:
        return truncation_of(data.n_samples, n_stated)
    for onset, _, _ in events:
        if onset > data.n_samples / sfreq + _MAX_MARKER_OVERHANG_SECONDS:
            return Truncation(sign="its markers go on past its end")
    if data.ends_within_sample:
        return Truncation(sign="its last sample is incomplete")
    return None


def _read_markers(file: Path) -> tuple[list[_Marker], list[str]]:
    """Return the markers of a marker file, and notes about the lines that break the format."""
    markers = []
    unparsed_keys = []
    for key, line in _MARKER_LINE.findall(decode_text(file.read_bytes())):
        match = _NEW_SEGMENT.fullmatch(line.strip()) or _MARKER.fullmatch(line.strip())
        if not match:
            unparsed_keys.append(key)
            continue
        kind, description, position, size, date = match.groups(default="")
        sample = max(int(position) - 1, 0)
        markers.append(_Marker(key, kind, description, sample, int(size or 0), date))

    notes = []
    if unparsed_keys:
        listing = ", ".join(unparsed_keys[:_MAX_MARKERS_IN_NOTE])
        notes.append(warn_and_note(file, f"Markers that cannot be parsed are left out: {listing}."))
    comma_keys = [
        marker.key for marker in markers if "," in marker.description and not _is_segment(marker)
    ]
    if comma_keys:
        listing = ", ".join(comma_keys[:_MAX_MARKERS_IN_NOTE])
        notes.append(
            warn_and_note(file, f"A bare comma is taken as part of the text in {listing}.")
        )
    return markers, notes


def _is_segment(marker: _Marker) -> bool:
    """Return whether a marker says that recording was started or resumed."""
    return marker.kind == "New Segment"


def _as_event(marker: _Marker, sfreq: float) -> Event:
    """Return a marker as an event, labelled with its description or else with its type."""
    description = marker.description.strip()
    label = (description or marker.kind).replace(_ESCAPED_COMMA, ",")
    if is_bad_span(marker.kind) and not label.startswith("BAD_"):
        # The description of a Bad Interval says only what found it.
        label = f"BAD_{description or 'Interval'}"
    return marker.sample / sfreq, marker.n_samples / sfreq, label


def _find_breaks(segments: list[_Marker], sfreq: float) -> list[Break]:
    """Return a break at each `New Segment`, unless the dates show that no time was lost."""
    breaks = []
    previous_sample = 0
    previous_date = None
    for segment in segments:
        date = _parse_date(segment.date)
        if date is None or previous_date is None:
            breaks.append(Break(segment.sample))
        else:
            recorded_seconds = (segment.sample - previous_sample) / sfreq
            pause = (date - previous_date).total_seconds() - recorded_seconds
            if abs(pause) * sfreq > 0.5:  # over half a sample
                breaks.append(Break(segment.sample, pause if pause > 0 else None))
        previous_sample = segment.sample
        previous_date = date
    return breaks


def _parse_date(text: str) -> datetime | None:
    """Parse a marker's date, whose 20 digits run from the year to the microsecond."""
    try:
        return datetime.strptime(text.ljust(20, "0"), "%Y%m%d%H%M%S%f")
    except ValueError:
        return None
