"""EEGLAB data sets: continuous or in epochs, with the samples inside or in an .fdt file."""

import contextlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eegemo.core.errors import UserError
from eegemo.io.binary.arrays import Packing
from eegemo.io.binary.mat_hdf5 import DiskArray, load_hdf5_mat
from eegemo.io.binary.matfile import (
    StreamedArray,
    is_hdf5_mat,
    is_truncated_mat,
    load_fields,
    load_truncated,
)
from eegemo.io.breaks import Break
from eegemo.io.events import Event, code_label
from eegemo.io.stored import (
    Fetch,
    Samples,
    Sibling,
    Stored,
    check_size,
    doubt,
    find_sibling,
    holds_more,
    parsing,
    truncation_of,
    typed_columns,
)

_FIELDS = ("data", "nbchan", "pnts", "trials", "srate", "chanlocs", "event", "reject")
_SUBFIELDS = ("labels", "type", "latency", "duration")  # of chanlocs and event
_REJECTIONS = ("rejmanual", "rejglobal")  # of reject
_NUMERIC_BOUNDARY = -99  # where the types of events are numbers


def open_eeglab(path: Path) -> Stored:
    sibling = Sibling(path)
    with parsing(path, "EEGLAB"):
        eeg = _read_fields(path, _FIELDS)
        if missing := [name for name in ("data", "nbchan", "pnts", "srate") if name not in eeg]:
            raise ValueError(f"it has no {missing[0]}")
        n_channels, length, sfreq = int(eeg["nbchan"]), int(eeg["pnts"]), float(eeg["srate"])
        n_epochs = max(int(eeg.get("trials", 1)), 1)
        claimed = length * n_epochs
        check_size(path, n_channels, claimed)
        places = _records(eeg.get("chanlocs"), "labels")
        labels = [place["labels"] for place in places] or [""] * n_channels
        if len(labels) != n_channels:
            raise ValueError(f"it names {len(labels)} of {n_channels} channels")
        if isinstance(eeg["data"], str):
            sibling = find_sibling(path, eeg["data"], ".fdt")
            n_samples, stored = _in_fdt(sibling.require(path), n_channels, claimed)
        else:
            n_samples, stored = _embedded(eeg["data"], n_channels)
        check_size(path, n_channels, n_samples)
        listed = _records(eeg.get("event"), "latency")
        events = [event for entry in listed if (event := _event(entry, sfreq))]
        rejected = _rejected_epochs(eeg.get("reject"), n_epochs, length / sfreq)
        breaks = list(map(Break, range(length, n_samples, length))) if n_epochs > 1 else []
    notes = sibling.notes(path)
    if is_truncated_mat(path):
        note = "It is truncated, so the names and markers that it stored past the cut are lost."
        notes.append(doubt(path, note))
    if n_samples > claimed:
        notes.append(holds_more(path, f"{claimed:,} samples", f"{n_samples:,}"))
    if len(events) < len(listed):
        notes.append(doubt(path, f"{len(listed) - len(events)} events have no time, and are lost."))
    events += rejected
    if breaks:
        notes.append(f"It is cut into {len(breaks) + 1} epochs of {length / sfreq:g} s.")

    def load(rows: list[int]) -> Samples:
        def fetch(positions: list[int], start: int, stop: int) -> np.ndarray:
            with parsing(path, "EEGLAB"):
                return stored([rows[position] for position in positions], start, stop)

        truncation = truncation_of(n_samples, claimed)
        return Samples(
            n_samples, fetch, None, notes, lambda _: events, lambda _: breaks, truncation
        )

    types = [place.get("type") for place in places] or [""] * n_channels
    columns = typed_columns(list(map(_text, labels)), list(map(_text, types)), "µV", sfreq)
    return Stored("EEGLAB", columns, load)


def eeglab_files(path: Path) -> list[Path]:
    """Return the .fdt file that holds the samples, if they are not in the .set file."""
    with contextlib.suppress(UserError):  # opening the file reports the fault
        named = _read_fields(path, ["data"]).get("data")
        return [find_sibling(path, named, ".fdt").path] if isinstance(named, str) else []
    return [path.with_suffix(".fdt")]


def _read_fields(path: Path, names: Sequence[str]) -> dict[str, Any]:
    if is_truncated_mat(path):
        variables = load_truncated(path)
    elif is_hdf5_mat(path):
        variables = load_hdf5_mat(
            path, lambda name: name in ("EEG", *names, *_SUBFIELDS, *_REJECTIONS)
        )
    else:
        return load_fields(path, "EEG", names, streamed="data")
    return variables.get("EEG", variables)


def _text(value: Any) -> str:
    return value.strip() if isinstance(value, str) else ""


def _records(structs: Any, key: str) -> list[dict[str, Any]]:
    """An array of structs as a list, from any of the forms that the two libraries give it."""
    if not isinstance(structs, dict):
        return [] if structs is None else [s for s in np.ravel(structs) if isinstance(s, dict)]
    if not isinstance(structs.get(key), list):
        return [structs]
    return [dict(zip(structs, row, strict=True)) for row in zip(*structs.values(), strict=True)]


def _event(entry: dict[str, Any], sfreq: float) -> Event | None:
    def number(name: str) -> float:
        value = np.ravel(entry.get(name, []))
        return float(value[0]) if value.size == 1 and value.dtype.kind in "iuf" else math.nan

    if not math.isfinite(latency := number("latency")):
        return None
    kind = entry.get("type")
    label = kind.strip() if isinstance(kind, str) else ""
    if math.isfinite(number("type")):
        label = "boundary" if number("type") == _NUMERIC_BOUNDARY else code_label(number("type"))
    duration = number("duration") if 0 < number("duration") < math.inf else 0.0
    return (latency - 1) / sfreq, duration / sfreq, label


def _rejected_epochs(marks: Any, n_epochs: int, seconds: float) -> list[Event]:
    """Return a bad span for each epoch that is marked for rejection and not yet removed."""
    if not isinstance(marks, dict) or n_epochs == 1:
        return []
    flags = [np.ravel(marks.get(name, [])) for name in _REJECTIONS]
    marked = np.any([np.zeros(n_epochs), *(f for f in flags if len(f) == n_epochs)], axis=0)
    return [(epoch * seconds, seconds, "BAD_epoch") for epoch in np.flatnonzero(marked)]


def _in_fdt(file: Path, n_channels: int, claimed: int) -> tuple[int, Fetch]:
    if file.suffix.lower() == ".dat":
        raise UserError(f"{file} is in a format that EEGLAB has given up. Save the set again.")
    n_values = file.stat().st_size // 4
    held = n_values // n_channels
    if held > claimed and n_values % n_channels and n_values % claimed == 0:
        raise UserError(
            f"{file} holds {n_values // claimed} channels where its .set has {n_channels}, so it "
            "belongs to another data set. Save the set again."
        )
    return held, Packing(n_channels, held).mapped(file, np.dtype("<f4"))


def _embedded(data: Any, n_channels: int) -> tuple[int, Fetch]:
    """`data` is shaped (channels, samples) or (channels, samples, epochs)."""
    if n_channels > 1 and data.shape[0] != n_channels:
        raise ValueError(f"it claims {n_channels} channels, in an array of {data.shape}")
    n_samples = math.prod(data.shape) // n_channels
    if isinstance(data, StreamedArray):
        return data.n_held // n_channels, Packing(n_channels, n_samples).streamed(data)

    def fetch(rows: list[int], start: int, stop: int) -> np.ndarray:
        step = n_samples // data.shape[-1]  # the samples in one index of the last axis
        first, last = start // step, -(-stop // step)
        span = data.span(-1, first, last) if isinstance(data, DiskArray) else data[..., first:last]
        joined = span.reshape(n_channels, -1, order="F")
        return joined[rows, start - first * step : stop - first * step]

    return n_samples, fetch
