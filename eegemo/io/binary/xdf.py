"""XDF, as LabRecorder writes it: one stream of EEG, and the marker streams beside it."""

import contextlib
import gzip
import logging
import logging.handlers
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from eegemo.core.errors import UserError, require_extra
from eegemo.electrodes.names import Kind
from eegemo.io.breaks import fit_clock, gaps_in_clock, place_events
from eegemo.io.events import Event, code_label, find_runs, is_trigger
from eegemo.io.stored import (
    MIN_SFREQ,
    Column,
    Samples,
    Spool,
    Stored,
    check_size,
    doubt,
    parsing,
    ways_to_give,
)
from eegemo.io.text.clock import measure_pace

_MARKER_TYPE = re.compile(r"marker|event|trig|stim", re.IGNORECASE)
_SIGNAL_TYPE = re.compile(r"E[EX]G|signal|data|^$", re.IGNORECASE)
_RATE_TOLERANCE = 0.02
_SAMPLES_TAG = b"\x03\x00"
# All threads share pyxdf's log, so one file's damage could be blamed on another.
_LOG_LOCK = threading.Lock()

_XdfStream = dict[str, Any]


def open_xdf(path: Path) -> Stored:
    """The columns are those of every EEG stream, so that names can choose between streams."""
    streams, spools, notes = _read_streams(path)
    signals = [stream for stream in streams if stream["info"]["stream_id"] in spools]
    typed = [stream for stream in signals if "EEG" in _text(stream["info"], "type").upper()]
    signals = typed or [stream for stream in signals if _rate(stream["info"]) >= MIN_SFREQ]
    if not signals:
        held = ", ".join(f"{_name(s)} ({_text(s['info'], 'type')})" for s in streams[:8])
        raise UserError(
            f"{path} has no samples of EEG. Its streams are: {held or 'none'}. "
            "Check that the EEG stream was ticked in the recorder."
        )
    with parsing(path, "XDF"):
        places = [(s, *pair) for s in signals for pair in enumerate(_columns(s["info"]))]
        markers = [event for s in streams if _is_markers(s["info"]) for event in _markers(s)]
    check_size(path, len(places))

    def load(rows: list[int]) -> Samples:
        stream = places[rows[0]][0]
        if any(places[row][0] is not stream for row in rows):
            held = ", ".join(f"{_name(s)} with {len(_columns(s['info']))}" for s in signals)
            raise UserError(
                f"{path} has several streams of EEG channels ({held}). Name the channels of one, "
                f"with - for each of the others ({ways_to_give('channels')})."
            )
        spool = spools[stream["info"]["stream_id"]]
        return _load(path, stream, spool, [places[row][1] for row in rows], markers, notes)

    return Stored("XDF", [column for _, _, column in places], load, has_clock=True)


def _load(
    path: Path,
    stream: _XdfStream,
    spool: Spool,
    channels: list[int],
    markers: list[Event],
    notes: list[str],
) -> Samples:
    times, nominal = stream["time_stamps"], _rate(stream["info"])
    check_size(path, spool.width, len(times))
    notes = [f"The stream {_name(stream)} is taken as the EEG.", *notes]
    if "footer" not in stream and len(notes) == 1:
        notes.append(doubt(path, "It was not closed by the recorder, so its end may be missing."))
    pace = measure_pace(times, 1.0)
    breaks = gaps_in_clock(times, 1.0, nominal or (pace.average if pace else MIN_SFREQ))
    edges = np.array([0, *(at.sample for at in breaks), len(times)])
    if nominal and (elapsed := (times[edges[1:] - 1] - times[edges[:-1]]).sum()) > 5:
        actual = (len(times) - len(breaks) - 1) / elapsed
        if abs(actual / nominal - 1) > _RATE_TOLERANCE:
            note = (
                f"It states {nominal:g} Hz, but its time stamps show {actual:.4g} samples a second."
            )
            notes.append(doubt(path, note))

    def events(sfreq: float) -> list[Event]:
        found = place_events(markers, *fit_clock(times, breaks, sfreq), sfreq)
        for index, column in enumerate(_columns(stream["info"])):
            if is_trigger(column.label) and index not in channels:
                found += find_runs(spool.fetch([index], 0, len(times))).events(sfreq)
        return found

    def fetch(positions: list[int], start: int, stop: int) -> np.ndarray:
        return spool.fetch([channels[position] for position in positions], start, stop)

    return Samples(len(times), fetch, pace.sfreq if pace else None, notes, events, lambda _: breaks)


def _read_streams(path: Path) -> tuple[list[_XdfStream], dict[int, Spool], list[str]]:
    """The streams on one clock, the samples of those that may be EEG, and notes."""
    pyxdf = require_extra("pyxdf", "pyxdf", f"Reading {path}")
    spools: dict[int, Spool] = {}
    failures: list[UserError] = []

    def keep(values: Any, stamps: np.ndarray, header: _XdfStream, number: int) -> tuple[Any, ...]:
        if _is_markers(header["info"]):
            return values, stamps, header
        if not (len(stamps) and _SIGNAL_TYPE.search(_text(header["info"], "type"))):
            return values[:0].copy(), stamps[:0].copy(), header
        try:
            spools[number] = spools.get(number) or Spool(values.shape[1])
            spools[number].append(values)
        except UserError as error:  # pyxdf would take a full disk for a damaged file
            failures.append(error)
        return np.empty((len(stamps), 0)), stamps, header

    opener: Any = open if path.suffix.lower() == ".xdf" else gzip.open
    with parsing(path, "XDF"), opener(path, "rb") as file, _logged_errors() as errors:
        _check_counts(file)
        streams, _ = pyxdf.load_xdf(file, on_chunk=keep, dejitter_timestamps=False)
    if failures:
        raise failures[0]
    note = "It is truncated or damaged, and the parts that cannot be read are left out."
    return streams, spools, [doubt(path, note)] if errors else []


def _check_counts(file: BinaryIO) -> None:
    """pyxdf believes a chunk's count of samples, so a damaged one could fill the memory."""

    def number() -> int:
        width = int.from_bytes(file.read(1))
        return int.from_bytes(file.read(width), "little") if width in (1, 4, 8) else 0

    with contextlib.suppress(EOFError, OSError, OverflowError):  # pyxdf tells of other damage
        file.seek(4)
        while 0 < (length := number()) < 2**32:
            end = file.tell() + length
            if file.read(6).startswith(_SAMPLES_TAG) and number() > length:
                raise ValueError("a chunk counts more samples than it can hold")
            file.seek(end)
    file.seek(0)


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


def _columns(info: _XdfStream) -> list[Column]:
    count, listed = int(_text(info, "channel_count")), _child(_child(info, "desc"), "channels")
    channels = listed.get("channel", []) if isinstance(listed, dict) else []
    if len(channels) != count:  # there is no telling which are meant
        channels = [None] * count
    types = [_text(channel, "type").upper() for channel in channels]
    kinds = {"EEG": None, "": None, "EOG": Kind.EYE}
    other = Kind.NOT_EEG if "EEG" in types else None
    return [
        Column(_text(c, "label"), _text(c, "unit"), _rate(info) or None, kinds.get(kind, other))
        for c, kind in zip(channels, types, strict=True)
    ]


def _markers(stream: _XdfStream) -> list[Event]:
    times, values = stream["time_stamps"], stream["time_series"]
    if isinstance(values, np.ndarray):
        if _rate(stream["info"]):  # a code for each sample, with 0 for none
            changes = np.diff(values, axis=0, prepend=0).any(axis=1) & values.any(axis=1)
            times, values = times[changes], values[changes]
        values = [map(code_label, row) for row in values]
    labels = [" ".join(row).strip() for row in values]
    return [(time, 0.0, label) for time, label in zip(times, labels, strict=True) if label]
