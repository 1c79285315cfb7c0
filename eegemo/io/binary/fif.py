"""FIF files, decoded by MNE, and MNE's `Raw` objects."""

import bisect
import contextlib
import re
import sys
import tempfile
import weakref
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eegemo.core.errors import UserError
from eegemo.electrodes.caps import MNE_LOCK
from eegemo.electrodes.names import Kind
from eegemo.io.events import Event, find_runs, trigger_events
from eegemo.io.stored import (
    Samples,
    Stored,
    Truncation,
    check_size,
    doubt,
    parsing,
    quiet_libraries,
    typed_columns,
    unpack_gzip,
)

_SUMMED_TRIGGERS = ("STI101", "STI 101", "STI 014", "STI014")  # the others each hold one bit
_SCAN_SAMPLES = 2**18


def open_fif(path: Path) -> Stored:
    raw, is_truncated = _read_raw(path)
    _check_split_files(path, [Path(name) for name in raw.filenames])
    return open_raw(path, raw, Truncation() if is_truncated else None)


def is_raw(given: object) -> bool:
    """Return whether this is an MNE `Raw`, without importing MNE to find out."""
    return "mne" in sys.modules and isinstance(given, sys.modules["mne"].io.BaseRaw)


def open_raw(path: Path, raw: Any, truncation: Truncation | None = None) -> Stored:
    """Describe an MNE `Raw` as a stored recording. `path` names it in messages."""
    types = raw.get_channel_types()
    columns = [
        column if kind in ("eeg", "eog") else replace(column, kind=Kind.NOT_EEG)
        for kind, column in zip(
            types, typed_columns(raw.ch_names, types, "V", raw.info["sfreq"]), strict=True
        )
    ]
    n_samples = _count_readable(raw) if truncation else int(raw.n_times)
    check_size(path, len(columns), n_samples)

    def load(rows: list[int]) -> Samples:
        def fetch(positions: list[int], start: int, stop: int) -> np.ndarray:
            with parsing(path, "FIF"), MNE_LOCK:
                return raw.get_data([rows[p] for p in positions], start, stop, verbose="critical")

        bad = ", ".join(raw.ch_names[row] for row in rows if raw.ch_names[row] in raw.info["bads"])
        note = (
            f"Marked as bad, but read as it is: {bad}. To mend it, call raw.interpolate_bads() "
            "first, or use preprocess.repair=true."
        )
        notes = [doubt(path, note)] if bad else []
        return Samples(
            n_samples,
            fetch,
            None,
            notes,
            lambda _: _events(path, raw, n_samples),
            truncation=truncation,
        )

    return Stored("FIF", columns, load)


def fif_files(path: Path) -> list[Path]:
    """Return the further files of a FIF recording that was split over several."""
    with contextlib.suppress(UserError):  # opening the file reports the fault
        return [Path(name) for name in _read_raw(path)[0].filenames[1:]]
    return []


def _read_raw(path: Path) -> tuple[Any, bool]:
    """Return the `Raw` of a file, and whether the file is truncated."""
    from mne.io import read_raw_fif

    with parsing(path, "a continuous FIF recording"), MNE_LOCK:
        try:
            try:
                return read_raw_fif(path, allow_maxshield="yes", verbose="warning"), False
            except RuntimeWarning:  # `parsing` makes MNE's warning of a truncated file an error
                return read_raw_fif(path, allow_maxshield="yes", verbose="critical"), True
        except EOFError:
            return _read_truncated_gzip(path), True
        except ValueError as error:
            if missing := re.search(r"next file (.+?) does not exist", str(error)):
                raise UserError(
                    f"{path} goes on in {Path(missing[1]).name}, which is not there. Put that "
                    "part beside it, under that name: the parts of a FIF file cannot be renamed."
                ) from error
            raise


def _read_truncated_gzip(path: Path) -> Any:
    from mne.io import read_raw_fif

    folder = tempfile.TemporaryDirectory()
    with contextlib.ExitStack() as on_failure:
        unpacked = Path(on_failure.enter_context(folder), "unpacked_raw.fif")
        unpack_gzip(path, unpacked)
        raw = read_raw_fif(unpacked, allow_maxshield="yes", verbose="critical")
        weakref.finalize(raw, on_failure.pop_all().close)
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

    return bisect.bisect_left(range(raw.n_times), True, key=is_lost)


def _check_split_files(path: Path, parts: list[Path]) -> None:
    """Refuse a split FIF file that continues in the files of another recording."""
    if len(parts) > 1:
        first = re.sub(r"-1(?=\.fif)", "", parts[1].name).replace("_split-02", "_split-01")
        rival = parts[1].with_name(first)
        if first != parts[1].name and rival.is_file() and not rival.samefile(path):
            raise UserError(
                f"{path} goes on in {parts[1].name}, which belongs to {rival.name}. Give the "
                "parts their first names back, in a folder of their own."
            )


def _events(path: Path, raw: Any, n_samples: int) -> list[Event]:
    notes = raw.annotations
    events = list(zip(notes.onset - raw.first_time, notes.duration, notes.description, strict=True))
    kinds = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    triggers = [name for name, kind in kinds if kind == "stim"]
    for name in [name for name in _SUMMED_TRIGGERS if name in triggers][:1] or triggers:
        pick = [raw.ch_names.index(name)]
        with parsing(path, "FIF"), MNE_LOCK:
            runs = find_runs(
                raw.get_data(pick, start, min(start + _SCAN_SAMPLES, n_samples))[0].round()
                for start in range(0, n_samples, _SCAN_SAMPLES)
            )
        events += trigger_events(runs, raw.info["sfreq"], is_status=name.lower() == "status")
    return events
