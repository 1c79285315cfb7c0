"""SEED-IV: Zheng, Liu, Lu, Lu and Cichocki, IEEE Transactions on Cybernetics 49(3), 2019."""

import statistics
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.core.registry import register
from eegemo.datasets.base import Dataset, Defaults, Source, Trial
from eegemo.datasets.public import FileNaming, brief, one_each
from eegemo.datasets.seed import CHANNELS, HOW_TO_GET, SFREQ, read_trials
from eegemo.io.recording import Recording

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
class SeedIV(Dataset):
    """15 subjects watch 24 film clips, other ones in each of three sessions; 62 channels."""

    how_to_get = _FILES.how_to_get

    def defaults(self) -> Defaults:
        return Defaults(preprocess={"mains": 50, "band": [1, 75], "sfreq": 200})

    def classes(self) -> Sequence[str]:
        return _CLASSES

    def find_sources(self) -> list[Source]:
        found = _FILES.find(self.root)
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
        trials = read_trials(path, len(labels))
        sfreq = _rate_by_length(trials, session, path)
        for number, data in trials.items():
            yield Trial(
                Recording(data, CHANNELS, sfreq),
                number,
                label=_CLASSES[labels[number - 1]],
                session=session,
                stimulus=f"{session}-{number}",
                position=number,
            )


def _rate_by_length(trials: Mapping[int, np.ndarray], session: str, path: Path) -> float:
    """The files state neither rate nor session, but the clips' known lengths show both."""
    seconds = [4 * int(count) for count in _WINDOWS[session].split()]
    rates = {number: data.shape[1] / seconds[number - 1] for number, data in trials.items()}
    sfreq = SFREQ
    if abs(statistics.median(rates.values()) / _RECORDED_SFREQ - 1) < 0.1:
        sfreq = _RECORDED_SFREQ
        warn(f"{path} is read at {sfreq:g} Hz instead of {SFREQ:g}, as its trial lengths imply.")
    if odd := [number for number, rate in rates.items() if abs(rate / sfreq - 1) > 0.15]:
        warn(
            f"{path}: the length of trial {brief(odd)} does not fit session {session} at "
            f"{sfreq:g} Hz. If the file is in the wrong folder, its labels are wrong."
        )
    return sfreq
