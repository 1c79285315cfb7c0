"""XDF, as LabRecorder writes it: one stream of EEG, and the marker streams beside it.

pyxdf decodes the file and synchronises its streams. It believes every count in the file, so
`_scan` checks them first.
"""

import contextlib
import logging
import logging.handlers
import re
import shutil
import tempfile
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np

from eegemo.core.atomic import explain_write_errors
from eegemo.core.errors import UserError, require_extra
from eegemo.core.text import counted
from eegemo.io.breaks import Break, fit_clock, gaps_in_clock, place_events, undo_stalls
from eegemo.io.events import Event, code_label, find_runs, is_trigger, trigger_events
from eegemo.io.stored import (
    MAX_COLUMNS,
    MIN_SFREQ,
    ClockWarning,
    Column,
    Samples,
    Spool,
    Stored,
    Truncation,
    check_size,
    doubt,
    parsing,
    typed_columns,
    unpack_gzip,
    ways_to_give,
)
from eegemo.io.text.clock import measure_pace

_MARKER_TYPE = re.compile(r"marker|event|trig|stim", re.IGNORECASE)
_SIGNAL_TYPE = re.compile(r"(?!.*(?:quality|impedance))(?:.*(?:E[EX]G|signal|data)|$)", re.I)
_RATE_TOLERANCE = 0.02
_HEADER_TAG, _SAMPLES_TAG = 2, 3
_VALUE_BYTES = {"int8": 1, "int16": 2, "int32": 4, "int64": 8, "float32": 4, "double64": 8}
_OTHER_CLOCK_SECONDS = 3600  # time stamps that lie further apart are not from one clock
_UNIX_TIME = 1e9  # LSL's own clock counts from the computer's start, and stays far below this
_OVERLAP_SECONDS = 0.5  # by which a restarted stream may seem to begin before the last one ended
# All threads share pyxdf's log, so one file's damage could be blamed on another.
_LOG_LOCK = threading.Lock()

_XdfStream = dict[str, Any]


def open_xdf(path: Path) -> Stored:
    """The columns are those of every EEG stream, so that names can choose between streams."""
    streams, notes, truncation = _read_streams(path)
    signals = [s for s in streams if "spool" in s and not 0 < _rate(s["info"]) < MIN_SFREQ]
    typed = [stream for stream in signals if "EEG" in _text(stream["info"], "type").upper()]
    signals = typed or [stream for stream in signals if _rate(stream["info"])]
    if not signals:
        held = ", ".join(
            f"{_name(s)} ({_text(s['info'], 'type')}, {_rate(s['info']):g} Hz)" for s in streams[:8]
        )
        raise UserError(
            f"{path} {'is truncated, and ' * bool(truncation)}has no samples of raw EEG. Its "
            f"streams are: {held or 'none'}. Check that the EEG stream was ticked in the recorder."
        )
    with parsing(path, "XDF"):
        devices = _join_restarts(signals)
        markers = [(_name(s), _markers(s)) for s in streams if _is_markers(s["info"])]
    places = [(number, row) for number, d in enumerate(devices) for row in range(len(d.columns))]
    check_size(path, len(places))

    def load(rows: list[int]) -> Samples:
        chosen = {places[row][0] for row in rows}
        if len(chosen) > 1:
            held = ", ".join(f"{_name(d.streams[0])} with {len(d.columns)}" for d in devices)
            raise UserError(
                f"{path} has several streams of EEG channels ({held}). Name the channels of one, "
                f"with - for each of the others ({ways_to_give('channels')})."
            )
        channels = [places[row][1] for row in rows]
        return _load(path, devices[chosen.pop()], channels, markers, notes, truncation)

    columns = [replace(devices[number].columns[row], stream=number) for number, row in places]
    return Stored("XDF", columns, load, has_clock=True)


@dataclass
class _Device:
    """An amplifier's streams in order of time: one, and another for each restart."""

    columns: list[Column]
    streams: list[_XdfStream] = field(default_factory=list)

    def goes_on_in(self, stream: _XdfStream) -> bool:
        last, columns = self.streams[-1], _columns(stream["info"])
        is_reordered = len(set(columns)) == len(columns) and set(columns) == set(self.columns)
        return (
            _name(stream) == _name(last)
            and (columns == self.columns or is_reordered)
            and stream["time_stamps"][0] > last["time_stamps"][-1] - _OVERLAP_SECONDS
        )

    def fetch(self, channels: Sequence[int], start: int, stop: int) -> np.ndarray:
        spans = []
        for stream in self.streams:
            own, length = _columns(stream["info"]), len(stream["time_stamps"])
            rows = [c if own == self.columns else own.index(self.columns[c]) for c in channels]
            if max(start, 0) < min(stop, length):
                spans.append(stream["spool"].fetch(rows, max(start, 0), min(stop, length)))
            start, stop = start - length, stop - length
        return spans[0] if len(spans) == 1 else np.hstack(spans)


def _join_restarts(signals: list[_XdfStream]) -> list[_Device]:
    """Group the streams by device, in the order of the file."""
    devices: list[_Device] = []
    for stream in sorted(signals, key=lambda stream: stream["time_stamps"][0]):
        device = next((device for device in devices if device.goes_on_in(stream)), None)
        if device is None:
            devices.append(device := _Device(_columns(stream["info"])))
        device.streams.append(stream)
    order = [stream["info"]["stream_id"] for stream in signals]
    return sorted(devices, key=lambda device: order.index(device.streams[0]["info"]["stream_id"]))


def _load(
    path: Path,
    device: _Device,
    channels: list[int],
    markers: list[tuple[str, list[Event]]],
    notes: list[str],
    truncation: Truncation | None,
) -> Samples:
    first, stamps = device.streams[0], [stream["time_stamps"] for stream in device.streams]
    nominal = _rate(first["info"])
    times = np.concatenate([undo_stalls(each, nominal) if nominal else each for each in stamps])
    check_size(path, len(device.columns), len(times))
    if "footer" not in device.streams[-1] and not (notes or truncation):
        notes = [doubt(path, "It was not closed by the recorder, so its end may be missing.")]
    restarted = f", with {counted(len(stamps) - 1, 'restart')}" * (len(stamps) > 1)
    notes = [f"The stream {_name(first)} is taken as the EEG{restarted}.", *notes]
    pace = measure_pace(times, 1.0)
    gaps = gaps_in_clock(times, 1.0, nominal or (pace.average if pace else MIN_SFREQ))
    restarts = {int(at): Break(int(at)) for at in np.cumsum([len(each) for each in stamps[:-1]])}
    breaks = sorted((restarts | {gap.sample: gap for gap in gaps}).values())
    edges = np.array([0, *(at.sample for at in breaks), len(times)])
    if nominal and (elapsed := (times[edges[1:] - 1] - times[edges[:-1]]).sum()) > 5:
        actual = (len(times) - len(breaks) - 1) / elapsed
        if abs(actual / nominal - 1) > _RATE_TOLERANCE:
            note = (
                f"It states {nominal:g} Hz, but its time stamps show {actual:.4g} samples a second."
            )
            notes.append(doubt(path, note))

    timed: dict[Event, None] = {}  # a stream that was recorded twice counts once
    for name, found in markers:
        if cause := _explain_other_clock(name, found, times):
            notes.append(doubt(path, cause, ClockWarning))
        else:
            timed |= dict.fromkeys(found)

    def events(sfreq: float) -> list[Event]:
        found = place_events(list(timed), *fit_clock(times, breaks, sfreq), sfreq)
        for index, (column, kind) in enumerate(
            zip(device.columns, _channel_texts(first["info"], "type"), strict=True)
        ):
            is_status = column.label.lower() == "status"
            if index not in channels and (
                is_status or is_trigger(column.label) or is_trigger(kind)
            ):
                runs = find_runs(device.fetch([index], 0, len(times)))
                # BioSemi's status bits lie above the code, so that the channel is never 0.
                is_status |= bool(runs.values.all() and (np.abs(runs.values) > 0xFFFF).any())
                found += trigger_events(runs, sfreq, is_status)
        return found

    def fetch(positions: list[int], start: int, stop: int) -> np.ndarray:
        return device.fetch([channels[position] for position in positions], start, stop)

    rate = pace.sfreq if pace else None
    return Samples(len(times), fetch, rate, notes, events, lambda _: breaks, truncation)


def _explain_other_clock(name: str, markers: list[Event], times: np.ndarray) -> str | None:
    """Explain why a stream's markers cannot be placed, if they are timed by another clock."""
    onsets = np.array([onset for onset, _, _ in markers])
    if (
        not markers
        or np.abs(onsets - onsets.clip(times[0], times[-1])).min() < _OTHER_CLOCK_SECONDS
    ):
        return None
    eeg, own = ("Unix time" if t > _UNIX_TIME else "LSL's clock" for t in (times[0], onsets[0]))
    cause = f"the EEG is stamped in {eeg} and they in {own}" if eeg != own else "by over an hour"
    return (
        f"The {counted(len(markers), 'marker')} of the stream {name} cannot be placed, since the "
        f"clocks differ: {cause}. Record again with both on LSL's clock. For a Muse, run `muselsl "
        "stream --lsltime`, or set BlueMuse's primary timestamp format to LSL's local clock; and "
        "push markers with no time stamp of your own."
    )


def _read_streams(path: Path) -> tuple[list[_XdfStream], list[str], Truncation | None]:
    """Return the synchronised streams, with a `spool` for each that may be EEG, and notes."""
    pyxdf = require_extra("pyxdf", "pyxdf", f"Reading {path}")
    spools: dict[int, Spool] = {}
    own_stamps: dict[int, list[np.ndarray]] = defaultdict(list)
    failures: list[UserError] = []

    def keep(values: Any, stamps: np.ndarray, header: _XdfStream, number: int) -> tuple[Any, ...]:
        if _is_markers(header["info"]):
            own_stamps[number].append(stamps)
            return values, stamps, header
        if not (len(stamps) and _SIGNAL_TYPE.match(_text(header["info"], "type"))):
            return values[:0].copy(), stamps[:0].copy(), header
        own_stamps[number].append(stamps)
        try:
            spools[number] = spools.get(number) or Spool(values.shape[1])
            spools[number].append(values)
        except UserError as error:  # pyxdf would take a full disk for a damaged file
            failures.append(error)
        return np.empty((len(stamps), 0)), stamps, header

    with (
        parsing(path, "XDF"),
        _open_whole_chunks(path) as (file, wanted, is_cut),
        _logged_errors() as errors,
    ):
        streams, _ = pyxdf.load_xdf(file, wanted, on_chunk=keep, dejitter_timestamps=False)
    if failures:
        raise failures[0]
    for stream in streams:
        number, length = stream["info"]["stream_id"], len(stream["time_stamps"])
        if length and number in spools:
            stream["spool"] = spools[number]
        if length and _ignores_lsl_clock(own_stamps[number][0], stream["clock_times"]):
            stream["time_stamps"] = np.concatenate(own_stamps[number])[:length]
    note = "It is damaged, and the chunks that cannot be read are left out."
    return streams, [doubt(path, note)] if errors else [], Truncation() if is_cut else None


def _ignores_lsl_clock(stamps: np.ndarray, clock_times: Sequence[float]) -> bool:
    """Return whether a sender stamps by a clock of its own, as muse-lsl does in Unix time.

    The recorded clock offsets belong to LSL's clock. pyxdf would extrapolate their drift over
    the decades to such stamps, and shift each stream by another number of seconds.
    """
    distances = np.abs(np.subtract.outer(stamps[:1], clock_times))
    return bool(distances.size and distances.min() > 24 * _OTHER_CLOCK_SECONDS)


@contextlib.contextmanager
def _open_whole_chunks(path: Path) -> Iterator[tuple[BinaryIO, list[int] | None, bool]]:
    """Open the file, or a copy that ends with its last whole sample, for pyxdf.

    Also yields the streams to read, or None for all, and whether the file is truncated.
    """
    with tempfile.TemporaryDirectory() as folder:
        plain, copy = path, Path(folder, "whole.xdf")
        if path.suffix.lower() != ".xdf":
            plain = copy
            unpack_gzip(path, copy)
        with plain.open("rb") as file:
            wanted, cut, ending = _scan(path, file, plain.stat().st_size)
        if cut is not None:
            with explain_write_errors(Path(folder)):
                plain = shutil.copyfile(plain, copy) if plain != copy else copy
                with plain.open("r+b") as file:
                    file.truncate(file.seek(cut))
                    file.write(ending)
        with plain.open("rb") as file:
            yield file, wanted, cut is not None


def _scan(path: Path, file: BinaryIO, size: int) -> tuple[list[int] | None, int | None, bytes]:
    """Check the counts of channels and samples against the limit and the chunks' sizes.

    Returns:
        The streams to read, or None for all. For a truncated file, also where its last chunk
        begins, and a chunk of that one's whole samples.
    """

    def number() -> int:
        width = int.from_bytes(file.read(1))
        return int.from_bytes(file.read(width), "little") if width in (1, 4, 8) else 0

    if file.read(4) != b"XDF:":
        raise ValueError("it does not begin like XDF")
    sample_bytes: dict[int, int] = {}  # 0 for text
    skipped: set[int] = set()
    cut, ending = None, b""
    while cut is None and (start := file.tell()) < size:
        length = number()
        if not length and file.tell() < size:
            break  # pyxdf tells of this damage, and looks for the next boundary
        end, head = file.tell() + length, file.read(6)
        tag, stream = int.from_bytes(head[:2], "little"), int.from_bytes(head[2:], "little")
        if end > size or not length:
            cut = start
            if tag == _SAMPLES_TAG and sample_bytes.get(stream):
                ending = _whole_samples(head, number(), file.read(), sample_bytes[stream])
        elif tag == _HEADER_TAG:
            info = ElementTree.fromstring(file.read(length - 6).decode(errors="replace"))
            n_channels = int(info.findtext("channel_count", "0"))
            if _SIGNAL_TYPE.match(info.findtext("type", "").strip()):
                check_size(path, n_channels)
            elif n_channels > MAX_COLUMNS:  # such as a video
                skipped.add(stream)
            width = _VALUE_BYTES.get(info.findtext("channel_format", ""), 0)
            sample_bytes[stream] = n_channels * width
        elif tag == _SAMPLES_TAG and number() * (1 + sample_bytes.get(stream, 0)) > length:
            raise ValueError("a chunk counts more samples than it can hold")
        file.seek(min(end, size))
    return sorted(sample_bytes.keys() - skipped) if skipped else None, cut, ending


def _whole_samples(head: bytes, count: int, content: bytes, sample_bytes: int) -> bytes:
    """Return a chunk of those samples that lie whole in `content`, a cut chunk's samples."""
    end = held = 0
    while held < count and end < len(content):
        following = end + (9 if content[end] else 1) + sample_bytes  # a time stamp is optional
        if following > len(content):
            break
        end, held = following, held + 1
    body = head + b"\x08" + held.to_bytes(8, "little") + content[:end]
    return b"\x08" + len(body).to_bytes(8, "little") + body if held else b""


@contextlib.contextmanager
def _logged_errors() -> Iterator[list[logging.LogRecord]]:
    """pyxdf tells of damage only in its log."""
    logger, handler = logging.getLogger("pyxdf"), logging.handlers.BufferingHandler(2**62)
    handler.setLevel(logging.ERROR)
    with _LOG_LOCK:
        propagated, logger.propagate = logger.propagate, False
        logger.addHandler(handler)
        try:
            yield handler.buffer
        finally:
            logger.removeHandler(handler)
            logger.propagate = propagated


def _child(element: Any, name: str) -> Any:
    return element.get(name, [None])[0] if isinstance(element, dict) else None


def _text(element: Any, name: str) -> str:
    return str(_child(element, name) or "").strip()


def _name(stream: _XdfStream) -> str:
    return _text(stream["info"], "name")


def _rate(info: _XdfStream) -> float:
    return float(_text(info, "nominal_srate") or 0)


def _is_markers(info: _XdfStream) -> bool:
    kind = _text(info, "type")
    is_sparse = (
        not _rate(info) and _text(info, "channel_count") == "1" and "EEG" not in kind.upper()
    )
    return _text(info, "channel_format") == "string" or is_sparse or bool(_MARKER_TYPE.search(kind))


def _channel_texts(info: _XdfStream, *tags: str) -> list[str]:
    """Return, for each channel, the text of the first of these tags that it has."""
    count, listed = int(_text(info, "channel_count")), _child(_child(info, "desc"), "channels")
    channels = listed.get("channel", []) if isinstance(listed, dict) else []
    if len(channels) != count:  # there is no telling which are meant
        return [""] * count
    return [next(filter(None, (_text(c, tag) for tag in tags)), "") for c in channels]


def _columns(info: _XdfStream) -> list[Column]:
    labels = _channel_texts(info, "label", "name")
    types, units = _channel_texts(info, "type"), _channel_texts(info, "unit")
    return typed_columns(labels, types, units, _rate(info) or None)


def _markers(stream: _XdfStream) -> list[Event]:
    times, values = stream["time_stamps"], stream["time_series"]
    if isinstance(values, np.ndarray):
        if _rate(stream["info"]):  # a code for each sample, with 0 for none
            changes = np.diff(values, axis=0, prepend=0).any(axis=1) & values.any(axis=1)
            times, values = times[changes], values[changes]
        values = [list(map(code_label, row)) for row in values]
    columns = _label_columns(
        [list(map(str.strip, cells)) for cells in zip(*values, strict=True)], times
    )
    labels = [" ".join(filter(None, row)) for row in zip(*columns, strict=True)]
    return [(float(time), 0.0, label) for time, label in zip(times, labels, strict=True) if label]


def _label_columns(columns: list[list[str]], times: np.ndarray) -> list[list[str]]:
    """Leave out those columns of a marker stream that hold its time, a counter or a spare code."""
    numbers = {}
    for index, cells in enumerate(columns):
        with contextlib.suppress(ValueError):
            numbers[index] = np.array(cells, float)
    texts = [cells for index, cells in enumerate(columns) if index not in numbers]
    words = list(zip(*texts, strict=True))

    def says_nothing(values: np.ndarray) -> bool:
        if texts:  # every marker has its own number, or the words decide it
            return len(set(values)) == len(values) or len(
                {*zip(words, values, strict=True)}
            ) == len({*words})
        if len(values) == 1:
            return bool(values[0] > _UNIX_TIME or abs(values[0] - times[0]) < 1)
        is_time = any(np.ptp(values * unit - times) < 0.5 < np.ptp(times) for unit in (1, 1e-3))
        return is_time or bool(len(values) > 8 and (np.diff(values) == 1).all())

    kept = [c for at, c in enumerate(columns) if at not in numbers or not says_nothing(numbers[at])]
    return kept or columns[:1]
