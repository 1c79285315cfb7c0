"""The chunks of an XDF file, which are checked and mended before pyxdf decodes them.

After the four bytes `XDF:`, a file is a series of *chunks*. Each begins with its length and a tag
of two bytes. Two kinds matter here, and both go on with their stream's number in four bytes:

- A *header* chunk then describes that stream in XML.
- A *samples* chunk then has a count of samples, and the samples. Each is one byte that says whether
  a time stamp follows, that stamp if so, and a value for every channel.

A length or a count is one byte that states its width, and then a little-endian integer that wide.

pyxdf believes every count, so a damaged one could fill the memory. It also loses all of a chunk in
which the file ends, though most of that chunk's samples may be whole.
"""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple
from xml.etree import ElementTree

from eegemo.core.atomic import explain_write_errors
from eegemo.io.binary.xdf_header import is_signal_type
from eegemo.io.stored import MAX_COLUMNS, check_size, unpack_gzip

_MAGIC = b"XDF:"
_HEADER_TAG = 2
_SAMPLES_TAG = 3
_TAG_BYTES = 2
_TAG_AND_STREAM_BYTES = 6
_TIME_STAMP_BYTES = 8
_INTEGER_WIDTHS = (1, 4, 8)
# The size of one value in each `channel_format` but `string`, whose values vary in size.
_VALUE_BYTES = {"int8": 1, "int16": 2, "int32": 4, "int64": 8, "float32": 4, "double64": 8}


class CheckedFile(NamedTuple):
    """An open file that is safe to hand to pyxdf.

    Attributes:
        stream_ids: The streams to read, or None for all.
        is_truncated: Whether the original ends within a chunk.
    """

    file: BinaryIO
    stream_ids: list[int] | None
    is_truncated: bool


@dataclass
class _Scan:
    """What a walk through the chunks has found.

    Attributes:
        sample_bytes: For each stream, the size of one sample's values, or 0 for text.
        oversized_streams: Streams that are not EEG and have too many channels, such as a video.
        cut_chunk_start: In a truncated file, the byte at which the incomplete chunk begins.
        mended_chunk: The incomplete chunk, rewritten with only its whole samples, or b"".
    """

    sample_bytes: dict[int, int] = field(default_factory=dict)
    oversized_streams: set[int] = field(default_factory=set)
    cut_chunk_start: int | None = None
    mended_chunk: bytes = b""


@contextlib.contextmanager
def open_checked(path: Path) -> Iterator[CheckedFile]:
    """Check a file's chunks, and open it or a temporary copy for pyxdf.

    A compressed file is unpacked into the copy. A truncated file is copied up to its last whole
    sample.
    """
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "whole.xdf")
        source = path
        if path.suffix.lower() != ".xdf":
            unpack_gzip(path, copy)
            source = copy
        with source.open("rb") as file:
            scan = _scan_chunks(path, file, source.stat().st_size)

        if scan.cut_chunk_start is not None:
            with explain_write_errors(Path(folder)):
                if source != copy:
                    shutil.copyfile(source, copy)
                    source = copy
                with copy.open("r+b") as file:
                    file.seek(scan.cut_chunk_start)
                    file.truncate()
                    file.write(scan.mended_chunk)

        stream_ids = None
        if scan.oversized_streams:
            stream_ids = sorted(scan.sample_bytes.keys() - scan.oversized_streams)
        with source.open("rb") as file:
            yield CheckedFile(file, stream_ids, is_truncated=scan.cut_chunk_start is not None)


def _scan_chunks(path: Path, file: BinaryIO, file_size: int) -> _Scan:
    """Walk the chunks, and check their counts of channels and samples. `path` is for messages."""
    if file.read(len(_MAGIC)) != _MAGIC:
        raise ValueError("it does not begin like XDF")
    scan = _Scan()
    while file.tell() < file_size:
        chunk_start = file.tell()
        length = _read_integer(file)
        if not length and file.tell() < file_size:
            break  # pyxdf tells of this damage, and looks for the next boundary
        chunk_end = file.tell() + length
        tag_and_stream = file.read(_TAG_AND_STREAM_BYTES)
        tag = int.from_bytes(tag_and_stream[:_TAG_BYTES], "little")
        stream_id = int.from_bytes(tag_and_stream[_TAG_BYTES:], "little")
        sample_bytes = scan.sample_bytes.get(stream_id, 0)

        if chunk_end > file_size or not length:
            scan.cut_chunk_start = chunk_start
            if tag == _SAMPLES_TAG and sample_bytes:
                scan.mended_chunk = _mend_samples_chunk(file, tag_and_stream, sample_bytes)
            break
        if tag == _HEADER_TAG:
            xml = file.read(length - _TAG_AND_STREAM_BYTES).decode(errors="replace")
            _check_stream_header(path, xml, stream_id, scan)
        elif tag == _SAMPLES_TAG:
            n_samples = _read_integer(file)
            if n_samples * (1 + sample_bytes) > length:  # the size of a sample with no time stamp
                raise ValueError("a chunk counts more samples than it can hold")
        file.seek(chunk_end)
    return scan


def _check_stream_header(path: Path, xml: str, stream_id: int, scan: _Scan) -> None:
    """Check a stream's count of channels, and record the size of its samples in `scan`."""
    info = ElementTree.fromstring(xml)
    n_channels = int(info.findtext("channel_count", "0"))
    if is_signal_type(info.findtext("type", "").strip()):
        check_size(path, n_channels)
    elif n_channels > MAX_COLUMNS:
        scan.oversized_streams.add(stream_id)
    value_bytes = _VALUE_BYTES.get(info.findtext("channel_format", ""), 0)
    scan.sample_bytes[stream_id] = n_channels * value_bytes


def _mend_samples_chunk(file: BinaryIO, tag_and_stream: bytes, sample_bytes: int) -> bytes:
    """Read the rest of a cut samples chunk, and return a valid chunk of its whole samples."""
    n_stated = _read_integer(file)
    content = file.read()
    n_whole = 0
    end = 0
    while n_whole < n_stated and end < len(content):
        stamp_bytes = _TIME_STAMP_BYTES if content[end] else 0
        sample_end = end + 1 + stamp_bytes + sample_bytes
        if sample_end > len(content):
            break
        end = sample_end
        n_whole += 1
    if not n_whole:
        return b""
    body = tag_and_stream + _encode_integer(n_whole) + content[:end]
    return _encode_integer(len(body)) + body


def _read_integer(file: BinaryIO) -> int:
    """Read a length or a count. It is 0 if its width is invalid or the file has ended."""
    width = int.from_bytes(file.read(1))
    if width not in _INTEGER_WIDTHS:
        return 0
    return int.from_bytes(file.read(width), "little")


def _encode_integer(value: int) -> bytes:
    """Return a length or a count as the file stores it, at the greatest width."""
    width = max(_INTEGER_WIDTHS)
    return bytes([width]) + value.to_bytes(width, "little")
