"""SEED-IV: Zheng, Liu, Lu, Lu and Cichocki, IEEE Transactions on Cybernetics 49(3), 2019."""

import statistics
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import ClassVar

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.core.registry import register
from eegemo.datasets.base import Defaults, Source, Trial
from eegemo.datasets.public import FileNaming, brief, one_each
from eegemo.datasets.seed import CHANNELS, HOW_TO_GET, SFREQ, PublishesFeatures, read_trials
from eegemo.io.recording import Recording, Signal

_CLASSES = ("neutral", "sad", "fear", "happy")
_LABELS = {
    "1": (1, 2, 3, 0, 2, 0, 0, 1, 0, 1, 2, 1, 1, 1, 2, 3, 2, 2, 3, 3, 0, 3, 0, 3),
    "2": (2, 1, 3, 0, 0, 2, 0, 2, 3, 3, 2, 3, 2, 0, 1, 1, 2, 1, 0, 3, 0, 1, 3, 1),
    "3": (1, 2, 2, 1, 3, 3, 3, 1, 1, 2, 1, 0, 2, 3, 3, 0, 2, 3, 0, 0, 2, 0, 1, 0),
}
# Each clip's length, in the publisher's windows of 4 s.
_WINDOWS = {
    "1": "42 23 49 32 22 40 38 52 36 42 12 27 54 42 64 35 17 44 35 12 28 28 43 34",
    "2": "55 25 34 36 53 27 34 46 34 20 60 12 36 27 44 15 46 49 45 10 37 44 24 19",
    "3": "42 32 23 45 48 26 64 23 26 16 51 41 39 19 28 44 14 17 45 22 39 38 41 39",
}
_RECORDED_SFREQ = 1000.0
_FILES = FileNaming(
    name="seed_iv",
    stem=r"(\d+)_\d{8}",
    suffixes=(".mat",),
    wanted="SEED-IV's eeg_raw_data/<1|2|3>/<subject>_<date>.mat",
    how_to_get=HOW_TO_GET,
    folder="eeg_raw_data",
)


@register("seed_iv")
class SeedIV(PublishesFeatures):
    """15 subjects watch 24 film clips, other ones in each of three sessions; 62 channels."""

    how_to_get = _FILES.how_to_get
    recordings = _FILES
    feature_folders: ClassVar[Mapping[str, float]] = {"eeg_feature_smooth": 4.0}

    def defaults(self) -> Defaults:
        if self.published:
            return Defaults()
        return Defaults(preprocess={"mains": 50, "band": [1, 75], "sfreq": 200})

    def classes(self) -> Sequence[str]:
        return _CLASSES

    def find_sources(self) -> list[Source]:
        found = self.find_files()
        if stray := [path for path in found if path.parent.name not in _LABELS]:
            raise UserError(
                f"{stray[0]} is not in a folder named 1, 2 or 3, which gives its session and so "
                f"its labels. Restore {_FILES.wanted}, or use dataset=seed for SEED."
            )
        files = one_each(found, lambda path: (int(found[path][1]), path.parent.name))
        return [Source(found[path][1], (path,), {"session": path.parent.name}) for path in files]

    def read(self, source: Source) -> Iterator[Trial]:
        (path,), session = source.files, source.details["session"]
        labels = _LABELS[session]
        signals: Mapping[int, Signal]
        if self.published:
            signals = self.read_features(path, len(labels))
        else:
            trials = read_trials(path, len(labels))
            sfreq = _rate_by_length(trials, session, path)
            signals = {number: Recording(data, CHANNELS, sfreq) for number, data in trials.items()}
        _warn_of_lengths(signals, session, path)
        for number, signal in signals.items():
            yield Trial(
                signal,
                number,
                label=_CLASSES[labels[number - 1]],
                session=session,
                stimulus=f"{session}-{number}",
                position=number,
            )


def _clip_seconds(session: str, number: int) -> int:
    return 4 * int(_WINDOWS[session].split()[number - 1])


def _rate_by_length(trials: Mapping[int, np.ndarray], session: str, path: Path) -> float:
    """The files do not state their rate, but the clips' known lengths show it."""
    rates = [data.shape[1] / _clip_seconds(session, number) for number, data in trials.items()]
    if abs(statistics.median(rates) / _RECORDED_SFREQ - 1) >= 0.1:
        return SFREQ
    sfreq = _RECORDED_SFREQ
    warn(f"{path} is read at {sfreq:g} Hz instead of {SFREQ:g}, as its trial lengths imply.")
    return sfreq


def _warn_of_lengths(signals: Mapping[int, Signal], session: str, path: Path) -> None:
    """The files do not state their session either, and each session has clips of its own."""
    odd = [
        number
        for number, signal in signals.items()
        if abs(signal.n_samples / signal.sfreq / _clip_seconds(session, number) - 1) > 0.15
    ]
    if odd:
        warn(
            f"{path}: the length of trial {brief(odd)} does not fit session {session}. If the file "
            "is in the wrong folder, its labels are wrong."
        )
