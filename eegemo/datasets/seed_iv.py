"""SEED-IV: Zheng, Liu, Lu, Lu and Cichocki, IEEE Transactions on Cybernetics 49(3), 2019.

Its files are laid out like those of `seed`, in a folder for each session: `1`, `2` and `3`. A file
states neither its labels, nor its session, nor its rate. The folder gives the session and so the
labels, and the known lengths of the clips serve to check the session and the rate.
"""

import statistics
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import ClassVar

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.core.registry import register
from eegemo.core.text import listed
from eegemo.datasets.base import Defaults, Source, Trial
from eegemo.datasets.editions import FileNaming, session_of_folder
from eegemo.datasets.public import sorted_recordings
from eegemo.datasets.seed import (
    CHANNELS,
    HOW_TO_GET,
    SFREQ,
    SeedLike,
    read_trials,
    seed_editions,
    seed_iv_editions,
)
from eegemo.io.recording import Recording, Signal

CLASSES = ("neutral", "sad", "fear", "happy")
# For each session, each trial's class as an index into `CLASSES`.
LABELS = {
    "1": (1, 2, 3, 0, 2, 0, 0, 1, 0, 1, 2, 1, 1, 1, 2, 3, 2, 2, 3, 3, 0, 3, 0, 3),
    "2": (2, 1, 3, 0, 0, 2, 0, 2, 3, 3, 2, 3, 2, 0, 1, 1, 2, 1, 0, 3, 0, 1, 3, 1),
    "3": (1, 2, 2, 1, 3, 3, 3, 1, 1, 2, 1, 0, 2, 3, 3, 0, 2, 3, 0, 0, 2, 0, 1, 0),
}
_WINDOW_SECONDS = 4  # the length of a window of the published features
# For each session, each clip's length in those windows.
_WINDOWS_PER_CLIP = {
    "1": "42 23 49 32 22 40 38 52 36 42 12 27 54 42 64 35 17 44 35 12 28 28 43 34",
    "2": "55 25 34 36 53 27 34 46 34 20 60 12 36 27 44 15 46 49 45 10 37 44 24 19",
    "3": "42 32 23 45 48 26 64 23 26 16 51 41 39 19 28 44 14 17 45 22 39 38 41 39",
}
# The rate at which the EEG was recorded, before it was downsampled to `SFREQ`.
_RECORDED_SFREQ = 1000.0
# The clips' lengths are known only in whole windows, so what follows from them is not exact. These
# are the shares by which a file's rate and a trial's length may be off.
_RATE_TOLERANCE = 0.1
_LENGTH_TOLERANCE = 0.15
_FILES = FileNaming(
    name="seed_iv",
    stem=r"(?P<subject>\d+)_\d{8}",
    suffixes=(".mat",),
    wanted="SEED-IV's eeg_raw_data/<1|2|3>/<subject>_<date>.mat",
    how_to_get=HOW_TO_GET,
    folder="eeg_raw_data",
    editions=(
        *seed_iv_editions(),
        # SEED's files are named alike, but were recorded in earlier years.
        *seed_editions(date=r"201[34]\d{4}"),
    ),
)


@register("seed_iv")
class SeedIV(SeedLike):
    """15 subjects watch 24 film clips, other ones in each of three sessions; 62 channels."""

    how_to_get = _FILES.how_to_get
    recordings = _FILES
    feature_folders: ClassVar[Mapping[str, float]] = {"eeg_feature_smooth": 4.0}

    def defaults(self) -> Defaults:
        """Filter and resample the recordings. The published features need no preprocessing."""
        if self.published:
            return Defaults()
        return Defaults(preprocess={"mains": 50, "band": [1, 75], "sfreq": 200})

    def classes(self) -> Sequence[str]:
        """Return the four emotions, in the order of the publisher's codes."""
        return CLASSES

    def find_sources(self) -> list[Source]:
        """Return a source per file. `details["session"]` comes from the file's folder."""
        matches = self.find_files()
        session_of_file = {}
        for path in matches:
            session = session_of_folder(path)
            if session is None:
                raise UserError(
                    f"{path} is not in a folder named 1, 2 or 3, which gives its session and so "
                    f"its labels. Restore {_FILES.wanted}, or use dataset=seed for SEED."
                )
            session_of_file[path] = session

        def subject_and_session(path: Path) -> tuple[int, str]:
            return int(matches[path]["subject"]), session_of_file[path]

        return [
            Source(matches[path]["subject"], (path,), {"session": session_of_file[path]})
            for path in sorted_recordings(matches, subject_and_session)
        ]

    def read(self, source: Source) -> Iterator[Trial]:
        """Yield one session's labelled trials, as signals or as published features."""
        (path,) = source.files
        session = source.details["session"]
        labels = LABELS[session]
        signals: Mapping[int, Signal]
        if self.published:
            signals = self.read_features(path, len(labels))
        else:
            trials = read_trials(path, len(labels))
            sfreq = _infer_sampling_rate(trials, session, path)
            signals = {number: Recording(eeg, CHANNELS, sfreq) for number, eeg in trials.items()}
        _warn_of_wrong_lengths(signals, session, path)
        for number, signal in signals.items():
            yield Trial(
                signal,
                number,
                label=CLASSES[labels[number - 1]],
                session=session,
                stimulus=f"{session}-{number}",
                position=number,
            )


def clip_seconds(session: str, number: int) -> int:
    """Return the published length of the clip of a session's trial."""
    n_windows = _WINDOWS_PER_CLIP[session].split()[number - 1]
    return _WINDOW_SECONDS * int(n_windows)


def _infer_sampling_rate(trials: Mapping[int, np.ndarray], session: str, path: Path) -> float:
    """Return the usual rate, unless the trials' lengths show that a copy was not downsampled."""
    rates = [eeg.shape[1] / clip_seconds(session, number) for number, eeg in trials.items()]
    if abs(statistics.median(rates) / _RECORDED_SFREQ - 1) >= _RATE_TOLERANCE:
        return SFREQ
    warn(
        f"{path} is read at {_RECORDED_SFREQ:g} Hz instead of {SFREQ:g}, "
        "as its trial lengths imply."
    )
    return _RECORDED_SFREQ


def _warn_of_wrong_lengths(signals: Mapping[int, Signal], session: str, path: Path) -> None:
    """Warn of trials that do not last as long as their clips: the file may be another session's."""
    misfits = []
    for number, signal in signals.items():
        seconds = signal.n_samples / signal.sfreq
        if abs(seconds / clip_seconds(session, number) - 1) > _LENGTH_TOLERANCE:
            misfits.append(number)
    if misfits:
        warn(
            f"{path}: the length of trial {listed(misfits, most=5)} does not fit session "
            f"{session}. If the file is in the wrong folder, its labels are wrong."
        )
