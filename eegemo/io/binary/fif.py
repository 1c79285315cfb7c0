"""FIF, decoded by MNE once the file is known to be whole."""

import contextlib
import re
from pathlib import Path
from typing import Any

import numpy as np

from eegemo.core.errors import UserError
from eegemo.electrodes.caps import MNE_LOCK
from eegemo.electrodes.names import Kind
from eegemo.io.events import Event, find_runs
from eegemo.io.stored import Column, Samples, Stored, check_size, parsing

_KINDS = {"eeg": None, "eog": Kind.EYE}
_SUMMED_TRIGGERS = ("STI101", "STI 101", "STI 014", "STI014")  # the others each hold one bit
_SCAN_SAMPLES = 2**18


def open_fif(path: Path) -> Stored:
    raw = _open_raw(path)
    _check_split_files(path, [Path(name) for name in raw.filenames])
    with parsing(path, "a continuous FIF recording"), MNE_LOCK:
        raw.get_data([0], raw.n_times - 1, verbose="critical")
    columns = [
        Column(name, "V", raw.info["sfreq"], _KINDS.get(kind, Kind.NOT_EEG))
        for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True)
    ]
    check_size(path, len(columns), int(raw.n_times))
    bad = ", ".join(raw.info["bads"])
    notes = [f"Marked as bad in the file, but not left out for that: {bad}."] if bad else []

    def load(rows: list[int]) -> Samples:
        def fetch(positions: list[int], start: int, stop: int) -> np.ndarray:
            with parsing(path, "FIF"), MNE_LOCK:
                return raw.get_data([rows[p] for p in positions], start, stop, verbose="critical")

        return Samples(int(raw.n_times), fetch, None, notes, lambda _: _events(path, raw))

    return Stored("FIF", columns, load)


def fif_files(path: Path) -> list[Path]:
    """Return the further files of a FIF recording that was split over several."""
    with contextlib.suppress(UserError):  # opening the file reports the fault
        return [Path(name) for name in _open_raw(path).filenames[1:]]
    return []


def _open_raw(path: Path) -> Any:
    from mne.io import read_raw_fif

    with parsing(path, "a continuous FIF recording"), MNE_LOCK:
        # MNE merely warns of a truncated file, and `parsing` makes that warning an error.
        try:
            return read_raw_fif(path, allow_maxshield="yes", verbose="warning")
        except ValueError as error:
            if missing := re.search(r"next file (.+?) does not exist", str(error)):
                raise UserError(
                    f"{path} goes on in {Path(missing[1]).name}, which is not there. Put that "
                    "part beside it, under that name: the parts of a FIF file cannot be renamed."
                ) from error
            raise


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


def _events(path: Path, raw: Any) -> list[Event]:
    notes = raw.annotations
    events = list(zip(notes.onset - raw.first_time, notes.duration, notes.description, strict=True))
    kinds = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    triggers = [name for name, kind in kinds if kind == "stim"]
    for name in [name for name in _SUMMED_TRIGGERS if name in triggers][:1] or triggers:
        pick = [raw.ch_names.index(name)]
        with parsing(path, "FIF"), MNE_LOCK:
            runs = find_runs(
                raw.get_data(pick, start, start + _SCAN_SAMPLES, verbose="critical")[0].round()
                for start in range(0, raw.n_times, _SCAN_SAMPLES)
            )
        events += runs.events(raw.info["sfreq"])
    return events
