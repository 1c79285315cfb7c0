"""Decoding the streams of an XDF file with pyxdf, without holding all their samples in memory.

A *stream* is what one sender, such as an amplifier or a stimulus program, gave to the Lab Streaming
Layer (LSL). Each of its samples has a time stamp from the sender's clock. The recorder also stores
the offsets between each sender's LSL clock and its own, with which pyxdf *synchronises* the stamps.

The file stores a stream's samples in pieces, called *chunks*; `xdf_chunks` describes them.
"""

import contextlib
import logging
import logging.handlers
import sys
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegemo.core.errors import UserError, require_extra
from eegemo.io.binary.xdf_chunks import open_checked
from eegemo.io.binary.xdf_header import StreamHeader, is_signal_type
from eegemo.io.spool import Spool
from eegemo.io.stored import Truncation, parsing, warn_and_note

# Stamps that lie over a day from every measured clock offset do not come from LSL's clock.
_MAX_SECONDS_FROM_OFFSETS = 24 * 3600
# All threads share pyxdf's log, so one file's damage could be blamed on another.
_LOG_LOCK = threading.Lock()


@dataclass(frozen=True, eq=False)
class Stream:
    """A decoded stream.

    Attributes:
        time_stamps: The time of each sample in seconds, synchronised where that is possible.
        marker_values: For a stream of markers, a row of texts or numbers for each sample.
        spool: For a stream that may be EEG and is not empty, its samples.
        has_footer: Whether the recorder closed the stream properly.
    """

    header: StreamHeader
    time_stamps: np.ndarray
    marker_values: np.ndarray | list[list[str]]
    spool: Spool | None
    has_footer: bool


class XdfContents(NamedTuple):
    """A file's streams in stored order, and what was found wrong with the file."""

    streams: list[Stream]
    notes: list[str]
    truncation: Truncation | None


class _ChunkCollector:
    """Takes the samples from pyxdf chunk by chunk, which would otherwise keep all in memory.

    Attributes:
        spools: The samples of each stream that may be EEG, by the stream's number.
        raw_stamps: For EEG and marker streams, each chunk's stamps before synchronising.
        write_errors: Failures to write a spool. Raised within pyxdf, they would be taken for
            damage to the file.
    """

    def __init__(self) -> None:
        self.spools: dict[int, Spool] = {}
        self.raw_stamps: dict[int, list[np.ndarray]] = defaultdict(list)
        self.write_errors: list[UserError] = []

    def take_chunk(
        self, values: Any, stamps: np.ndarray, stream: dict[str, Any], stream_id: int
    ) -> tuple[Any, np.ndarray, dict[str, Any]]:
        """Store a chunk, and return what pyxdf is to keep of its values, stamps and stream.

        pyxdf calls this for each chunk that it decodes. It is left with all of a marker stream,
        only the stamps of a stream that may be EEG, and nothing of any other stream.
        """
        header = StreamHeader(stream["info"])
        if header.is_markers:
            self.raw_stamps[stream_id].append(stamps)
            return values, stamps, stream
        if not len(stamps) or not is_signal_type(header.stream_type):
            # An empty view would keep the whole chunk alive, so these are copies.
            return values[:0].copy(), stamps[:0].copy(), stream

        self.raw_stamps[stream_id].append(stamps)
        try:
            if stream_id not in self.spools:
                self.spools[stream_id] = Spool(values.shape[1])
            self.spools[stream_id].append(values)
        except UserError as error:
            self.write_errors.append(error)
        no_values = np.empty((len(stamps), 0))
        return no_values, stamps, stream


def read_streams(path: Path) -> XdfContents:
    """Decode and synchronise the streams of a file, as far as it can be read."""
    pyxdf = require_extra("pyxdf", "pyxdf", f"Reading {path}")
    collector = _ChunkCollector()
    with parsing(path, "XDF"), open_checked(path) as checked, _logged_errors() as logged_errors:
        decoded_streams, _ = pyxdf.load_xdf(
            checked.file,
            checked.stream_ids,
            on_chunk=collector.take_chunk,
            dejitter_timestamps=False,
        )
    if collector.write_errors:
        raise collector.write_errors[0]

    streams = [_as_stream(decoded, collector) for decoded in decoded_streams]
    notes = []
    if logged_errors:
        notes.append(
            warn_and_note(path, "It is damaged, and the chunks that cannot be read are left out.")
        )
    return XdfContents(streams, notes, Truncation() if checked.is_truncated else None)


def _as_stream(decoded: dict[str, Any], collector: _ChunkCollector) -> Stream:
    """Join what pyxdf returned for a stream with what the collector took of it."""
    stream_id = decoded["info"]["stream_id"]
    time_stamps = decoded["time_stamps"]
    spool = None
    if len(time_stamps):
        spool = collector.spools.get(stream_id)
        raw_stamps = collector.raw_stamps[stream_id]
        if _ignores_lsl_clock(raw_stamps[0], decoded["clock_times"]):
            time_stamps = np.concatenate(raw_stamps)[: len(time_stamps)]
    return Stream(
        header=StreamHeader(decoded["info"]),
        time_stamps=time_stamps,
        marker_values=decoded["time_series"],
        spool=spool,
        has_footer="footer" in decoded,
    )


def _ignores_lsl_clock(raw_stamps: np.ndarray, offset_times: Sequence[float]) -> bool:
    """Return whether a sender stamps by a clock of its own, as muse-lsl does in Unix time.

    Such stamps must not be synchronised. The recorded offsets belong to LSL's clock, so pyxdf would
    extrapolate their drift over decades, and shift each stream by another number of seconds.

    Args:
        raw_stamps: The stamps of the stream's first chunk.
        offset_times: When the stream's clock offsets were measured, on the sender's LSL clock.
    """
    if not len(raw_stamps) or not len(offset_times):
        return False
    distances = np.abs(raw_stamps[0] - np.asarray(offset_times))
    return bool(distances.min() > _MAX_SECONDS_FROM_OFFSETS)


@contextlib.contextmanager
def _logged_errors() -> Iterator[list[logging.LogRecord]]:
    """Collect and hide the errors that pyxdf logs, which is its only way to report damage."""
    logger = logging.getLogger("pyxdf")
    handler = logging.handlers.BufferingHandler(capacity=sys.maxsize)  # a full one empties itself
    handler.setLevel(logging.ERROR)
    with _LOG_LOCK:
        did_propagate = logger.propagate
        logger.propagate = False
        logger.addHandler(handler)
        try:
            yield handler.buffer
        finally:
            logger.removeHandler(handler)
            logger.propagate = did_propagate
