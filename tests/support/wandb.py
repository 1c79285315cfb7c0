"""Reading what W&B wrote offline."""

import json
import struct

import wandb
from wandb.proto.wandb_internal_pb2 import Record

BLOCK, HEADER = 32768, 7


def records(folder, kind):
    """The records of one kind in the folder's only .wandb file, which is a LevelDB log."""
    wandb.teardown()  # which waits until the file is complete
    (path,) = folder.glob("wandb/offline-run-*/*.wandb")
    content, place, pending, found = path.read_bytes(), HEADER, b"", []
    while place + HEADER <= len(content):
        if (left := BLOCK - place % BLOCK) < HEADER:
            place += left
            continue
        _, length, part = struct.unpack_from("<IHB", content, place)
        pending += content[place + HEADER : place + HEADER + length]
        place += HEADER + length
        if part in (1, 4):  # a whole record, or its last piece
            found.append(Record.FromString(pending))
            pending = b""
    return [getattr(record, kind) for record in found if record.WhichOneof("record_type") == kind]


def values(items):
    return {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in items}


def logged_file(folder, key):
    """The text of the table or page that the folder's W&B run has under this key."""
    (row,) = [values(record.item) for record in records(folder, "history")]
    (files,) = folder.glob("wandb/offline-run-*/files")
    return (files / row[f"{key}/path"]).read_text("utf-8")
