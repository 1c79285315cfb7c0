"""What kind of thing a FIF file holds, which its name need not tell.

MNE saves recordings, epochs, averages, ICA solutions and much else as FIF. Such a file is a chain
of *tags*, each with a kind and some bytes. Two kinds of tag open and close the *blocks*, whose own
kinds say what the file is. Only the tags' headers are read here, and MNE decodes the rest.
"""

import gzip
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from eegemo.core.errors import UserError

# A tag's kind, the type of its value, its size in bytes, and where the next tag is.
_TAG_HEADER = struct.Struct(">iiii")
_NEXT_TAG_FOLLOWS = 0
_GZIP_SIGNATURE = b"\x1f\x8b"

# Kinds of tag.
_FILE_ID = 100
_BLOCK_START = 104
_BLOCK_END = 105
_ROLE_OF_LINK = 115
_NAME_OF_LINK = 118
_COORDINATE_TRANSFORM = 222
_TAGS_TO_READ = (_BLOCK_START, _ROLE_OF_LINK, _NAME_OF_LINK)
# None of those is longer than a path. The limit keeps a damaged size from filling the memory.
_MAX_TAG_BYTES = 4096
_ROLE_OF_NEXT_PART = 2

# Kinds of block. MNE wrote epochs as 122 before its version 0.11.
_CONTINUOUS_BLOCKS = {102, 112, 119}
_EPOCHS_BLOCKS = {373, 122}
# What a file with each other block holds. Some contain those further down, so the first counts.
_OTHER_CONTENTS = {
    104: "evoked responses, which are averages of many trials",
    374: "an ICA solution, without the signal that it was fitted to",
    356: "an inverse operator",
    352: "a forward solution",
    355: "a noise covariance",
    351: "a source space",
    310: "a model of the head",
    3810: "only annotations",
    361: "only a list of events",
    101: "only the description of a measurement",
    313: "only projectors",
    107: "only positions on the head",
}


@dataclass
class FifOutline:
    """The structure of one FIF file. That of a continuous recording ends at its first samples.

    Attributes:
        blocks: The kinds of its blocks.
        next_part: The name of the file in which it goes on, if it was split.
        is_whole: Whether it begins as FIF does, and closes every block that it opens.
    """

    blocks: set[int] = field(default_factory=set)
    has_transform: bool = False
    next_part: str | None = None
    is_whole: bool = False

    @property
    def is_continuous(self) -> bool:
        return bool(self.blocks & _CONTINUOUS_BLOCKS)

    @property
    def has_epochs(self) -> bool:
        return bool(self.blocks & _EPOCHS_BLOCKS)


def read_outline(path: Path) -> FifOutline:
    """Walk through a file's tags. Damage ends the walk, and is for the file's reader to report."""
    outline = FifOutline()
    n_open_blocks = 0
    role = None
    try:
        with _open(path) as file:
            for kind, value in _tags(file):
                if kind == _BLOCK_START:
                    outline.blocks.add(int.from_bytes(value, "big"))
                    n_open_blocks += 1
                elif kind == _BLOCK_END:
                    n_open_blocks -= 1
                elif kind == _COORDINATE_TRANSFORM:
                    outline.has_transform = True
                elif kind == _ROLE_OF_LINK:
                    role = int.from_bytes(value, "big")
                elif kind == _NAME_OF_LINK and role == _ROLE_OF_NEXT_PART:
                    outline.next_part = value.decode("latin-1")
                if outline.is_continuous:
                    return outline
    except (OSError, EOFError, ValueError, zlib.error):
        return outline
    outline.is_whole = n_open_blocks == 0
    return outline


def refuse_other_contents(path: Path, outline: FifOutline) -> None:
    """Refuse a sound FIF file that holds neither a recording nor epochs, and say what it holds."""
    if outline.is_continuous or outline.has_epochs or not outline.is_whole:
        return
    contents = [text for block, text in _OTHER_CONTENTS.items() if block in outline.blocks]
    if outline.has_transform:
        contents.append("only a transform of coordinates")
    contents.append("neither a recording nor epochs")
    raise UserError(
        f"{path} holds {contents[0]}. Use the EEG itself, as MNE's raw.save or epochs.save writes "
        "it. In a study, leave this file out of dataset.pattern or the manifest."
    )


def _open(path: Path) -> IO[bytes] | gzip.GzipFile:
    """Open a file's bytes, unpacked if they are packed."""
    with path.open("rb") as file:
        is_packed = file.read(len(_GZIP_SIGNATURE)) == _GZIP_SIGNATURE
    return gzip.open(path) if is_packed else path.open("rb")


def _tags(file: IO[bytes] | gzip.GzipFile) -> Iterator[tuple[int, bytes]]:
    """Yield each tag's kind, and its value if that is needed. Raise `ValueError` at damage."""
    position = 0
    while True:
        file.seek(position)
        header = file.read(_TAG_HEADER.size)
        if len(header) < _TAG_HEADER.size:
            raise ValueError("the chain of tags has no end")
        kind, _, size, next_position = _TAG_HEADER.unpack(header)
        if size < 0 or (position == 0 and kind != _FILE_ID):
            raise ValueError("this is no tag")
        yield kind, file.read(min(size, _MAX_TAG_BYTES)) if kind in _TAGS_TO_READ else b""
        if next_position == _NEXT_TAG_FOLLOWS:
            position += _TAG_HEADER.size + size
        elif next_position > position:
            position = next_position
        else:
            return
