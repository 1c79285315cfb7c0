"""EEGLAB data sets: continuous or in epochs, with the samples inside or in an .fdt file.

A .set file is a MATLAB file. It holds these as the fields of a struct `EEG`, or as variables:

- `nbchan`, `pnts`, `trials` and `srate`: the channels, the samples in an epoch, the epochs and the
  rate. A continuous set is one epoch.
- `data`: the samples in µV as (channels, samples, epochs), or the name of an .fdt file that holds
  them as multiplexed float32.
- `chanlocs`: a struct for each channel, with its `labels` and `type`.
- `event`: a struct for each event, with its `type`, and its `latency` and `duration` in samples.
- `reject`: flags on the epochs that are marked for rejection.
- `xmin` and `urevent`: the time of an epoch's first sample, and the events before epochs were cut.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegemo.core.errors import UserError
from eegemo.io.binary.eeglab_epochs import SetEvent, describe_epochs
from eegemo.io.binary.mat_hdf5 import DiskArray, load_hdf5_mat
from eegemo.io.binary.mat_streaming import (
    StreamedArray,
    is_truncated_mat,
    load_fields,
    load_truncated,
)
from eegemo.io.binary.matfile import is_hdf5_mat
from eegemo.io.binary.packing import Packing
from eegemo.io.epochs import Epochs, metadata_text
from eegemo.io.events import Event, code_label
from eegemo.io.siblings import Sibling, find_sibling
from eegemo.io.stored import (
    Column,
    Fetch,
    Samples,
    Stored,
    check_size,
    parsing,
    truncation_of,
    typed_columns,
    warn_and_note,
    warn_of_surplus,
)

# Only these fields are loaded. Others, such as a decomposition into components, can be large.
_REQUIRED_FIELDS = ("data", "nbchan", "pnts", "srate")
_OPTIONAL_FIELDS = ("trials", "chanlocs", "event", "reject")
_CHANNEL_AND_EVENT_FIELDS = ("labels", "type", "latency", "duration")
_REJECTION_FIELDS = ("rejmanual", "rejglobal")
_EPOCH_FIELDS = ("xmin", "event", "urevent")
# The set has fields of these names, and its events may too. A 7.3 file loads both or neither.
_SHARED_FIELDS = ("subject", "group", "condition", "session", "run", "task")
# EEGLAB and its importers keep these fields of an event for themselves. Any other is metadata.
_OWN_EVENT_FIELDS = frozenset(
    {"type", "latency", "duration", "epoch", "urevent", "init_index", "init_time"}
    | {"bvtime", "bvmknum", "visible", "channel"}
)
# Where the types of events are numbers, this one stands for "boundary", which marks a cut.
_NUMERIC_BOUNDARY = -99
_FDT_DTYPE = np.dtype("<f4")


@dataclass(frozen=True)
class _Dimensions:
    """The size and the rate that a set states. `epoch_length` is in samples."""

    n_channels: int
    epoch_length: int
    sfreq: float
    n_epochs: int

    @property
    def n_samples(self) -> int:
        return self.epoch_length * self.n_epochs

    @property
    def epoch_seconds(self) -> float:
        return self.epoch_length / self.sfreq


class _Data(NamedTuple):
    """The number of samples that a set really holds, and the function that reads them."""

    n_samples: int
    fetch: Fetch


def open_eeglab(path: Path) -> Stored:
    """Open a .set file. Its samples stay on disk, whether in it or beside it."""
    with parsing(path, "EEGLAB"):
        fields = _read_fields(path, _REQUIRED_FIELDS + _OPTIONAL_FIELDS)
        dimensions = _stated_dimensions(path, fields)
        columns = _columns(fields.get("chanlocs"), dimensions)
        if isinstance(fields["data"], str):
            data_file = find_sibling(path, fields["data"], ".fdt")
            data = _open_fdt(data_file.require(path), dimensions)
        else:
            data_file = Sibling(path)
            data = _open_embedded(fields["data"], dimensions.n_channels)
        check_size(path, dimensions.n_channels, data.n_samples)

        events, n_untimed = _read_events(fields.get("event"), dimensions.sfreq)
        events += _rejected_epochs(
            fields.get("reject"), dimensions.n_epochs, dimensions.epoch_seconds
        )
        epochs = _read_epochs(path, fields, dimensions) if dimensions.n_epochs > 1 else None

    notes = data_file.notes(path)
    if is_truncated_mat(path):
        note = "It is truncated, so the names and markers that it stored past the cut are lost."
        notes.append(warn_and_note(path, note))
    if data.n_samples > dimensions.n_samples:
        notes.append(
            warn_of_surplus(path, f"{dimensions.n_samples:,} samples", f"{data.n_samples:,}")
        )
    if n_untimed:
        notes.append(warn_and_note(path, f"{n_untimed} events have no time, and are lost."))

    def load(column_indices: list[int]) -> Samples:
        """Return the samples of these columns. This is `Stored.load`."""

        def fetch(positions: list[int], start: int, stop: int) -> np.ndarray:
            with parsing(path, "EEGLAB"):
                return data.fetch([column_indices[position] for position in positions], start, stop)

        return Samples(
            data.n_samples,
            fetch,
            notes=notes,
            events=lambda _sfreq: events,
            truncation=truncation_of(data.n_samples, dimensions.n_samples),
            epochs=epochs,
        )

    return Stored("EEGLAB", columns, load)


def eeglab_files(path: Path) -> list[Path]:
    """Return the .fdt file that holds the samples, if they are not in the .set file."""
    try:
        data = _read_fields(path, ["data"]).get("data")
        if not isinstance(data, str):
            return []
        return [find_sibling(path, data, ".fdt").path]
    except UserError:  # opening the file reports the fault, so the usual name will do here
        return [path.with_suffix(".fdt")]


def _read_fields(path: Path, names: Sequence[str]) -> dict[str, Any]:
    """Return these fields of a set, and maybe others. A field that it lacks is left out."""
    if is_truncated_mat(path):
        variables = load_truncated(path)
    elif is_hdf5_mat(path):
        wanted = {"EEG", *names, *_CHANNEL_AND_EVENT_FIELDS, *_REJECTION_FIELDS}
        wanted.update(_SHARED_FIELDS)
        variables = load_hdf5_mat(path, is_wanted=lambda name: name in wanted)
    else:
        return load_fields(path, "EEG", names, streamed="data")
    return variables.get("EEG", variables)


def _stated_dimensions(path: Path, fields: dict[str, Any]) -> _Dimensions:
    """Return the size and the rate of a set, after checking that it has the required fields."""
    lacking = [name for name in _REQUIRED_FIELDS if name not in fields]
    if lacking and is_truncated_mat(path):
        raise UserError(f"{path} is truncated before its {lacking[0]}. Copy it again.")
    if lacking:
        raise UserError(
            f"{path} is a MATLAB file, but no single EEGLAB data set: it has no {lacking[0]}. Of "
            "a STUDY or ALLEEG, use the sets themselves, and of an ERP set those that were "
            "averaged. For a plain array, rename the file to end in .mat."
        )
    if _is_empty(fields["data"]):
        raise UserError(
            f"{path} is an EEGLAB data set without samples, as when only its ICA weights or its "
            "header are kept. Use the set that has the channels' data."
        )
    dimensions = _Dimensions(
        n_channels=int(fields["nbchan"]),
        epoch_length=int(fields["pnts"]),
        sfreq=float(fields["srate"]),
        n_epochs=max(int(fields.get("trials", 1)), 1),
    )
    check_size(path, dimensions.n_channels, dimensions.n_samples)
    return dimensions


def _is_empty(data: Any) -> bool:
    """Whether the field `data` holds neither samples nor the name of their file."""
    if hasattr(data, "shape"):
        return 0 in data.shape
    return not data


def _columns(chanlocs: Any, dimensions: _Dimensions) -> list[Column]:
    """Return a column for each channel, with its name and type if the set states them."""
    channels = _struct_list(chanlocs, "labels")
    if channels:
        labels = [_text(channel["labels"]) for channel in channels]
        types = [_text(channel.get("type")) for channel in channels]
    else:
        labels = [""] * dimensions.n_channels
        types = [""] * dimensions.n_channels
    if len(labels) != dimensions.n_channels:
        raise ValueError(f"it names {len(labels)} of {dimensions.n_channels} channels")
    return typed_columns(labels, types, "µV", dimensions.sfreq)


def _struct_list(structs: Any, usual_field: str) -> list[dict[str, Any]]:
    """Return an array of structs as a list of dictionaries, in whichever form it was loaded.

    SciPy gives a sequence of dictionaries, and pymatreader one dictionary of lists. Both give a
    single struct as a plain dictionary.

    Args:
        usual_field: A field that every struct has. If its value is a list, there are several.
    """
    if structs is None:
        return []
    if not isinstance(structs, dict):
        return [entry for entry in np.ravel(structs) if isinstance(entry, dict)]
    if not isinstance(structs.get(usual_field), list):
        return [structs]
    rows = zip(*structs.values(), strict=True)
    return [dict(zip(structs.keys(), row, strict=True)) for row in rows]


def _text(value: Any) -> str:
    """Return a field's text, or an empty string. An unset field is an empty array."""
    return value.strip() if isinstance(value, str) else ""


def _number(value: Any) -> float:
    """Return a field's value if it is one real number, and NaN otherwise."""
    values = np.ravel(value)
    if values.size == 1 and values.dtype.kind in "iuf":
        return float(values[0])
    return math.nan


def _read_events(structs: Any, sfreq: float) -> tuple[list[Event], int]:
    """Return the events of a set, and how many more are left out since they have no time."""
    events = []
    n_untimed = 0
    for entry in _struct_list(structs, "latency"):
        latency = _number(entry.get("latency"))
        if not math.isfinite(latency):
            n_untimed += 1
            continue
        label = _event_label(entry.get("type"))
        duration = _number(entry.get("duration"))
        if not 0 < duration < math.inf:
            duration = 0.0
        events.append(((latency - 1) / sfreq, duration / sfreq, label))  # MATLAB counts from 1
    return events, n_untimed


def _event_label(event_type: Any) -> str:
    """Return the label for an event's type, which is either a text or a number."""
    code = _number(event_type)
    if not math.isfinite(code):
        return _text(event_type)
    return "boundary" if code == _NUMERIC_BOUNDARY else code_label(code)


def _read_epochs(path: Path, fields: dict[str, Any], dimensions: _Dimensions) -> Epochs:
    """Return the epochs of a set. One that states no `xmin` has time zero at each epoch's start."""
    fields = fields | _read_fields(path, _EPOCH_FIELDS)
    first_time = _number(fields.get("xmin"))
    zero = round(-first_time * dimensions.sfreq) if math.isfinite(first_time) else 0
    shape = Epochs(dimensions.epoch_length, zero, dimensions.sfreq, kept=())
    events = _set_events(fields.get("event"))
    originals = _set_events(fields.get("urevent"))
    return describe_epochs(shape, dimensions.n_epochs, events, originals)


def _set_events(structs: Any) -> list[SetEvent]:
    """Return the entries of `event` or `urevent`, with the user's fields as text."""
    events = []
    for entry in _struct_list(structs, "latency"):
        cells = {}
        for name, value in entry.items():
            if name not in _OWN_EVENT_FIELDS:
                cells[name] = _text(value) or metadata_text(_number(value))
        sample = _number(entry.get("latency")) - 1  # MATLAB counts from 1
        original = _number(entry.get("urevent")) - 1
        events.append(SetEvent(_event_label(entry.get("type")), sample, original, cells))
    return events


def _rejected_epochs(reject: Any, n_epochs: int, epoch_seconds: float) -> list[Event]:
    """Return a bad span for each epoch that is marked for rejection and not yet removed."""
    if not isinstance(reject, dict) or n_epochs == 1:
        return []
    is_marked = np.zeros(n_epochs, dtype=bool)
    for name in _REJECTION_FIELDS:
        flags = np.ravel(reject.get(name, []))
        if len(flags) == n_epochs:
            is_marked |= flags.astype(bool)
    marked_epochs = np.flatnonzero(is_marked)
    return [(epoch * epoch_seconds, epoch_seconds, "BAD_epoch") for epoch in marked_epochs]


def _open_fdt(file: Path, dimensions: _Dimensions) -> _Data:
    """Open an .fdt file, and refuse one whose size shows that it belongs to another set."""
    if file.suffix.lower() == ".dat":
        raise UserError(f"{file} is in a format that EEGLAB has given up. Save the set again.")
    n_values = file.stat().st_size // _FDT_DTYPE.itemsize
    n_samples, n_surplus_values = divmod(n_values, dimensions.n_channels)
    # The extra values make no whole samples, but they do make whole channels of the stated length.
    if (
        n_samples > dimensions.n_samples
        and n_surplus_values
        and n_values % dimensions.n_samples == 0
    ):
        raise UserError(
            f"{file} holds {n_values // dimensions.n_samples} channels where its .set has "
            f"{dimensions.n_channels}, so it belongs to another data set. Save the set again."
        )
    packing = Packing(dimensions.n_channels, n_samples)
    return _Data(n_samples, packing.file_reader(file, _FDT_DTYPE))


def _open_embedded(array: np.ndarray | DiskArray | StreamedArray, n_channels: int) -> _Data:
    """Open the samples within a set, shaped (channels, samples) or (channels, samples, epochs)."""
    if n_channels > 1 and array.shape[0] != n_channels:
        raise ValueError(f"it claims {n_channels} channels, in an array of {array.shape}")
    n_samples = math.prod(array.shape) // n_channels
    if isinstance(array, StreamedArray):
        packing = Packing(n_channels, n_samples)
        return _Data(array.n_held // n_channels, packing.matlab_reader(array))

    def fetch(channels: list[int], start: int, stop: int) -> np.ndarray:
        # One index of the last axis is a whole epoch, or a single sample if there are no epochs.
        samples_per_index = n_samples // array.shape[-1]
        first_index = start // samples_per_index
        stop_index = math.ceil(stop / samples_per_index)
        if isinstance(array, DiskArray):
            span = array.span(-1, first_index, stop_index)
        else:
            span = array[..., first_index:stop_index]
        joined = span.reshape(n_channels, -1, order="F")
        span_start = first_index * samples_per_index
        return joined[channels, start - span_start : stop - span_start]

    return _Data(n_samples, fetch)
