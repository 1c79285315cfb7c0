"""FIF files of recordings and of epochs, and MNE's `Raw` objects.

MNE decodes a continuous FIF file into a `Raw`, so both end in `open_raw`. Much of this module deals
with truncated files, and with *split* ones: MNE saves a long recording in parts, such as
`a_raw.fif` and `a_raw-1.fif`, each of which names the next.
"""

import bisect
import contextlib
import math
import re
import sys
import tempfile
import weakref
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eegemo.core.errors import UserError
from eegemo.electrodes.caps import MNE_LOCK
from eegemo.electrodes.names import Kind
from eegemo.io.binary.fif_outline import FifOutline, read_outline, refuse_other_contents
from eegemo.io.binary.mne_epochs import describe_epochs, joined_events
from eegemo.io.events import Event, find_runs, trigger_events
from eegemo.io.stored import (
    Column,
    Samples,
    Stored,
    Truncation,
    check_size,
    parsing,
    quiet_libraries,
    typed_columns,
    unpack_gzip,
    warn_and_note,
)

# The channels that hold whole trigger codes, in order of preference. Where there is one, each of
# the other stimulus channels holds just one bit of its code.
_SUMMED_TRIGGERS = ("STI101", "STI 101", "STI 014", "STI014")
# A trigger channel is read this many samples at a time, which bounds the memory that it takes.
_TRIGGER_CHUNK_SAMPLES = 2**18


def open_fif(path: Path) -> Stored:
    """Open a FIF recording or file of epochs, with all its parts. Its samples stay on disk."""
    outline = read_outline(path)
    refuse_other_contents(path, outline)
    if outline.has_epochs:
        return _open_epochs(path, outline)
    raw, is_truncated = _read_raw(path)
    _check_split_files(path, [Path(name) for name in raw.filenames])
    return open_raw(path, raw, Truncation() if is_truncated else None)


def is_raw(value: object) -> bool:
    """Return whether this is an MNE `Raw`, without importing MNE to find out."""
    return "mne" in sys.modules and isinstance(value, sys.modules["mne"].io.BaseRaw)


def open_raw(path: Path, raw: Any, truncation: Truncation | None = None) -> Stored:
    """Describe an MNE `Raw` as a stored recording. `path` names it in messages."""
    columns = _columns(raw)
    n_samples = _count_readable(raw) if truncation else int(raw.n_times)
    check_size(path, len(columns), n_samples)

    def load(column_indices: list[int]) -> Samples:
        """Return the samples of these columns. This is `Stored.load`."""

        def fetch(positions: list[int], start: int, stop: int) -> np.ndarray:
            picks = [column_indices[position] for position in positions]
            with parsing(path, "FIF"), MNE_LOCK:
                return raw.get_data(picks, start, stop, verbose="critical")

        return Samples(
            n_samples,
            fetch,
            notes=_bad_channel_notes(path, raw, column_indices),
            events=lambda _sfreq: _read_events(path, raw, n_samples),
            truncation=truncation,
        )

    return Stored("FIF", columns, load)


def _open_epochs(path: Path, outline: FifOutline) -> Stored:
    """Open a file of MNE's epochs, which are read joined end to end."""
    from mne import read_epochs

    _check_split_files(path, _parts_of_epochs(path, outline))
    # Stepping back in a packed file would unpack it from its start each time.
    is_packed = path.suffix.lower() == ".gz"
    with parsing(path, "MNE's epochs"), MNE_LOCK:
        epochs = read_epochs(path, proj=False, preload=is_packed, verbose="critical")
        # MNE keeps the files open, and Python warns if it collects them before MNE closes them.
        for part in getattr(epochs, "_raw", None) or ():
            weakref.finalize(epochs, part.fid.close)
        if not len(epochs.events):
            raise UserError(f"{path} holds no epoch, as all were dropped. Leave that file out.")
        layout = describe_epochs(epochs)
        events = joined_events(epochs, layout)
        if np.iscomplexobj(epochs.get_data(item=0, verbose="critical")):
            raise UserError(
                f"{path} holds complex numbers, as apply_hilbert leaves them. Save the epochs "
                "before that step."
            )
    columns = _columns(epochs)
    n_samples = layout.length * len(layout.kept)
    check_size(path, len(columns), n_samples)

    def load(column_indices: list[int]) -> Samples:
        """Return the samples of these columns. This is `Stored.load`."""

        def fetch(positions: list[int], start: int, stop: int) -> np.ndarray:
            picks = [column_indices[position] for position in positions]
            wanted = slice(start // layout.length, math.ceil(stop / layout.length))
            with parsing(path, "MNE's epochs"), MNE_LOCK:
                values = epochs.get_data(picks, item=wanted, verbose="critical")
            first = wanted.start * layout.length
            return np.concatenate(values, axis=1)[:, start - first : stop - first]

        notes = _bad_channel_notes(path, epochs, column_indices)
        return Samples(n_samples, fetch, notes=notes, events=lambda _sfreq: events, epochs=layout)

    return Stored("FIF", columns, load)


def _parts_of_epochs(path: Path, outline: FifOutline) -> list[Path]:
    """Return a file of epochs and those in which it goes on. Refuse any that is cut or missing."""
    parts = [path]
    while outline.is_whole and outline.next_part:
        part = path.parent / outline.next_part
        if not part.is_file() or part in parts:
            raise _missing_part(path, part.name)
        parts.append(part)
        outline = read_outline(part)
    if not outline.is_whole:
        raise UserError(f"{parts[-1]} is truncated within its epochs. Copy or save it again.")
    return parts


def _missing_part(path: Path, name: str) -> UserError:
    """Return the refusal of a split file whose next part is not there."""
    return UserError(
        f"{path} goes on in {name}, which is not there. Put that part beside it, under that name: "
        "the parts of a FIF file cannot be renamed."
    )


def fif_files(path: Path) -> list[Path]:
    """Return the further files of a FIF recording that was split over several."""
    outline = read_outline(path)
    try:
        if outline.has_epochs:
            return _parts_of_epochs(path, outline)[1:]
        raw, _ = _read_raw(path)
    except UserError:  # opening the file reports the fault
        return []
    return [Path(name) for name in raw.filenames[1:]]


def _columns(raw: Any) -> list[Column]:
    """Return a column for each channel. MNE's types are reliable, so any other type is not EEG."""
    types = raw.get_channel_types()
    columns = typed_columns(raw.ch_names, types, "V", raw.info["sfreq"])
    for index, channel_type in enumerate(types):
        if channel_type not in ("eeg", "eog"):
            columns[index] = replace(columns[index], kind=Kind.NOT_EEG)
    return columns


def _bad_channel_notes(path: Path, raw: Any, column_indices: list[int]) -> list[str]:
    """Warn if MNE marks any of these channels as bad, and return the note, if any."""
    names = [raw.ch_names[index] for index in column_indices]
    bad = ", ".join(name for name in names if name in raw.info["bads"])
    if not bad:
        return []
    note = (
        f"Marked as bad, but read as it is: {bad}. To mend it, call MNE's interpolate_bads() "
        "first, or use preprocess.repair=true."
    )
    return [warn_and_note(path, note)]


def _read_raw(path: Path) -> tuple[Any, bool]:
    """Return the `Raw` of a file, and whether the file is truncated."""
    from mne.io import read_raw_fif

    with parsing(path, "a continuous FIF recording"), MNE_LOCK:
        try:
            try:
                return read_raw_fif(path, allow_maxshield="yes", verbose="warning"), False
            except RuntimeWarning:
                # `parsing` makes MNE's warning of a truncated file an error. With its warnings
                # turned off, MNE reads such a file as far as it goes.
                return read_raw_fif(path, allow_maxshield="yes", verbose="critical"), True
        except EOFError:  # gzip's sign of a truncated file
            return _read_truncated_gzip(path), True
        except ValueError as error:
            if missing := re.search(r"next file (.+?) does not exist", str(error)):
                raise _missing_part(path, Path(missing[1]).name) from error
            raise


def _read_truncated_gzip(path: Path) -> Any:
    """Return the `Raw` of a truncated .fif.gz, which reads from a temporary unpacked copy."""
    from mne.io import read_raw_fif

    with contextlib.ExitStack() as cleanup:
        folder = cleanup.enter_context(tempfile.TemporaryDirectory())
        unpacked = Path(folder, "unpacked_raw.fif")
        unpack_gzip(path, unpacked)
        raw = read_raw_fif(unpacked, allow_maxshield="yes", verbose="critical")
        # The `Raw` reads from the copy on demand, so the cleanup is put off until it is gone.
        later_cleanup = cleanup.pop_all()
        weakref.finalize(raw, later_cleanup.close)
    return raw


def _count_readable(raw: Any) -> int:
    """Count the samples before a truncated file's last buffer, which may be half written."""

    def is_lost(sample: int) -> bool:
        try:
            with quiet_libraries, MNE_LOCK:
                raw.get_data([0], sample, sample + 1, verbose="critical")
        except (ValueError, RuntimeError):
            return True
        return False

    # Every sample after a lost one is lost too, so bisection finds the first.
    return bisect.bisect_left(range(raw.n_times), True, key=is_lost)


def _check_split_files(path: Path, parts: list[Path]) -> None:
    """Refuse a split FIF file that continues in the files of another recording.

    For example, `b_raw.fif` was renamed from `a_raw.fif`, and still names `a_raw-1.fif` as its
    second part. If there is now another `a_raw.fif`, that second part belongs to it instead.
    """
    if len(parts) < 2:
        return
    second_part = parts[1]
    # MNE names a second part `a_raw-1.fif`, or in BIDS `a_split-02_eeg.fif`.
    first_name = re.sub(r"-1(?=\.fif)", "", second_part.name).replace("_split-02", "_split-01")
    if first_name == second_part.name:
        return
    its_first_part = second_part.with_name(first_name)
    if its_first_part.is_file() and not its_first_part.samefile(path):
        raise UserError(
            f"{path} goes on in {second_part.name}, which belongs to {its_first_part.name}. Give "
            "the parts their first names back, in a folder of their own."
        )


def _read_events(path: Path, raw: Any, n_samples: int) -> list[Event]:
    """Return the annotations and the trigger codes, timed from the first sample."""
    annotations = raw.annotations
    onsets = annotations.onset - raw.first_time
    events = list(zip(onsets, annotations.duration, annotations.description, strict=True))
    for name in _trigger_channels(raw):
        with parsing(path, "FIF"), MNE_LOCK:
            runs = find_runs(_read_codes(raw, name, n_samples))
        events += trigger_events(runs, raw.info["sfreq"], is_status=name.lower() == "status")
    return events


def _trigger_channels(raw: Any) -> list[str]:
    """Return the one channel that sums the stimulus channels, or else all of those."""
    types = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    stimulus_channels = [name for name, channel_type in types if channel_type == "stim"]
    for name in _SUMMED_TRIGGERS:
        if name in stimulus_channels:
            return [name]
    return stimulus_channels


def _read_codes(raw: Any, name: str, n_samples: int) -> Iterator[np.ndarray]:
    """Yield a trigger channel's values in chunks, rounded to whole codes."""
    picks = [raw.ch_names.index(name)]
    for start in range(0, n_samples, _TRIGGER_CHUNK_SAMPLES):
        stop = min(start + _TRIGGER_CHUNK_SAMPLES, n_samples)
        yield raw.get_data(picks, start, stop)[0].round()
