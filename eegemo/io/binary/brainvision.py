"""BrainVision: a header, a file of samples and a file of markers.

Not read through MNE, which follows the file names in the header wherever they lead, and refuses
a recording for one faulty marker.
"""

import contextlib
import itertools
import re
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

import numpy as np

from eegemo.core.errors import UserError
from eegemo.io.binary.arrays import Packing
from eegemo.io.breaks import Break
from eegemo.io.events import Event, is_bad_span
from eegemo.io.stored import (
    Column,
    Fetch,
    Samples,
    Sibling,
    Spool,
    Stored,
    Truncation,
    check_size,
    decode_text,
    doubt,
    find_sibling,
    holds_more,
    parsing,
    truncation_of,
)

_MAX_HEADER_BYTES = 2**20
_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}
_TEXT_LINES = 4096  # parsed at a time
# Type, description, position, size, channel and date. A comma in the text should be written \1.
_MARKER = re.compile(
    r"([^,]*),(.*?), *(\d{1,15}) *"
    r"(?:, *(\d{0,15}) *(?:, *-?\d* *(?:, *(\d{14,}|0{2,}|)(?:,.*)?)?)?)?"
)
_NEW_SEGMENT = re.compile(r"(New Segment),([^,]*), *(\d{1,15}),(\d{0,15}),\d*,(\d*).*")


def open_brainvision(path: Path) -> Stored:
    header = _read_header(path)
    markers, data = _siblings(path, header)
    data.require(path)
    notes = data.notes(path)
    with parsing(path, "BrainVision"):
        if header.get("datatype", "TIMEDOMAIN").upper() != "TIMEDOMAIN":
            raise UserError(f"{path} holds spectra, not a signal. Export the raw recording.")
        n_channels, sfreq = int(header["numberofchannels"]), 1e6 / float(header["samplinginterval"])
        check_size(path, n_channels)
        entries = [[*header[f"ch{n + 1}"].split(","), "", "", ""] for n in range(n_channels)]
        resolutions = np.array([float(entry[2].strip() or 1) for entry in entries])
        read = _binary if header["dataformat"].upper() == "BINARY" else _text
        claimed = int(header.get("datapoints") or 0)
        check_size(path, n_channels, claimed)
        n_samples, stored, ends_within_a_sample = read(data.path, header, n_channels, claimed)
    if 0 < claimed < n_samples:
        notes.append(holds_more(path, f"{claimed:,} samples", f"{n_samples:,}"))
    check_size(path, n_channels, n_samples)

    events: list[Event] = []
    breaks: list[Break] = []
    if markers.path.is_file():
        notes += [] if data.remark else markers.notes(path)
        events, breaks = _read_markers(markers.path, sfreq, notes.append)
    elif header.get("markerfile"):
        note = f"{markers.path.name} is not there, so its markers and any pauses are unknown."
        notes.append(doubt(path, note))
    # Few headers count their samples, so markers a second past the end are evidence too.
    is_outlasted = any(onset > n_samples / sfreq + 1 for onset, _, _ in events)
    truncation = truncation_of(n_samples, claimed)
    if not claimed and (ends_within_a_sample or is_outlasted):
        sign = "its markers go on past its end" if is_outlasted else "its last sample is incomplete"
        truncation = Truncation(sign=sign)

    def load(rows: list[int]) -> Samples:
        def fetch(positions: list[int], start: int, stop: int) -> np.ndarray:
            picks = [rows[position] for position in positions]
            with parsing(path, "BrainVision"):
                return np.multiply(stored(picks, start, stop), resolutions[picks, None], order="C")

        return Samples(
            n_samples, fetch, None, notes, lambda _: events, lambda _: breaks, truncation
        )

    columns = [Column(e[0].replace(r"\1", ","), e[3].strip() or "µV", sfreq) for e in entries]
    return Stored("BrainVision", columns, load)


def brainvision_files(path: Path) -> list[Path]:
    """The markers and the samples that this header leads to."""
    return [sibling.path for sibling in _siblings(path, _read_header(path))]


def _siblings(path: Path, header: dict[str, str]) -> tuple[Sibling, Sibling]:
    # $b stands for the header's own name.
    named = {
        key: header.get(key, "").replace("$b", path.stem) for key in ("datafile", "markerfile")
    }
    data = find_sibling(path, named["datafile"], ".eeg")
    # Where the samples are not the named ones, the named markers are not theirs.
    is_redirected = data.is_doubtful and data.path.stem == path.stem
    return find_sibling(path, "" if is_redirected else named["markerfile"], ".vmrk"), data


def _read_header(path: Path) -> dict[str, str]:
    """The first value of each key, whatever its section."""
    with parsing(path, "BrainVision"), path.open("rb") as file:
        content = file.read(_MAX_HEADER_BYTES)
        if not re.match(rb"\W*Brain ?Vision", content):
            raise ValueError("it does not begin like a BrainVision header")
    pairs = re.findall(r"^(\w+) *=(.*)$", decode_text(content), re.MULTILINE)
    return {key.lower(): value.strip() for key, value in reversed(pairs)}


def _is_by_channel(header: dict[str, str]) -> bool:
    return header.get("dataorientation", "").upper() == "VECTORIZED"


def _binary(
    file: Path, header: dict[str, str], n_channels: int, claimed: int
) -> tuple[int, Fetch, bool]:
    """Return the count of whole samples, their reader, and whether part of one follows."""
    kind = _TYPES[header["binaryformat"].upper()]
    # The format has a choice of byte order for integers only.
    is_big = header.get("usebigendianorder", "").upper() == "YES" and kind != "f4"
    dtype = np.dtype(f"{'>' if is_big else '<'}{kind}")
    held, rest = divmod(file.stat().st_size, n_channels * dtype.itemsize)
    packing = Packing(n_channels, max(held, claimed), _is_by_channel(header))
    if rest and packing.by_channel and held >= claimed:
        raise UserError(
            f"{file} is truncated, and stores one channel after another without saying how long "
            "each is. Copy or export it again."
        )
    n_samples = packing.whole_samples(file, file.stat().st_size // dtype.itemsize)
    return n_samples, packing.mapped(file, dtype), bool(rest)


def _text(
    file: Path, header: dict[str, str], n_channels: int, claimed: int
) -> tuple[int, Fetch, bool]:
    if _is_by_channel(header):
        raise UserError(f"{file} is text with a row per channel. Export it as binary.")
    comma = "." if header.get("decimalsymbol", ".") == "," else " "
    spool, skipped = Spool(n_channels), int(header.get("skipcolumns") or 0)
    is_cut = False
    with file.open(encoding="latin-1") as text:
        lines = filter(str.strip, itertools.islice(text, int(header.get("skiplines") or 0), None))
        while block := list(itertools.islice(lines, _TEXT_LINES)):
            cells = [line.replace(",", comma).split()[skipped:] for line in block]
            if not block[-1].endswith("\n"):  # the file's last line
                is_cut = len(cells[-1]) < n_channels or spool.n_rows + len(cells) < claimed
                del cells[len(cells) - is_cut :]
            spool.append(np.array(cells, np.float64).reshape(len(cells), n_channels))
    return spool.n_rows, spool.fetch, is_cut


def _read_markers(
    file: Path, sfreq: float, note: Callable[[str], None]
) -> tuple[list[Event], list[Break]]:
    events, breaks, faulty, mended = [], [], [], []
    previous: tuple[int, datetime | None] = (0, None)
    for key, entry in re.findall(r"^(Mk\d+) *=(.*)$", decode_text(file.read_bytes()), re.MULTILINE):
        if not (match := _NEW_SEGMENT.fullmatch(entry.strip()) or _MARKER.fullmatch(entry.strip())):
            faulty.append(key)
            continue
        kind, description, position, size, date = match.groups("")
        sample = max(int(position) - 1, 0)
        if kind == "New Segment":
            moment, pause = _moment(date), None
            if moment and previous[1]:
                pause = (moment - previous[1]).total_seconds() - (sample - previous[0]) / sfreq
            if pause is None or abs(pause) * sfreq > 0.5:
                breaks.append(Break(sample, pause if pause and pause > 0 else None))
            previous = sample, moment
            continue
        mended += [key] * ("," in description)
        label = (description.strip() or kind).replace(r"\1", ",")
        if is_bad_span(kind) and not label.startswith("BAD_"):
            # The description of a Bad Interval says only what found it.
            label = f"BAD_{description.strip() or 'Interval'}"
        events.append((sample / sfreq, int(size or 0) / sfreq, label))
    if faulty:
        note(doubt(file, f"Markers that cannot be parsed are left out: {', '.join(faulty[:6])}."))
    if mended:
        note(doubt(file, f"A bare comma is taken as part of the text in {', '.join(mended[:6])}."))
    return events, breaks


def _moment(date: str) -> datetime | None:
    with contextlib.suppress(ValueError):
        return datetime.strptime(date.ljust(20, "0"), "%Y%m%d%H%M%S%f")
    return None
