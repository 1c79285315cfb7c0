"""AMIGOS: Miranda-Correa et al., IEEE Transactions on Affective Computing 12(2), 2021."""

from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np

from eegemo.core.errors import TrialWarning, UserError, warn
from eegemo.core.registry import register
from eegemo.datasets.base import Defaults, Source, Trial
from eegemo.datasets.public import (
    PUBLISHER_FILTERS,
    FileNaming,
    brief,
    numbers,
    one_per_subject,
    warn_of_count,
    warn_off_scale,
    warn_unless_microvolts,
)
from eegemo.datasets.rated import NinePointThreshold, RatedDataset
from eegemo.io.binary.matfile import load_mat
from eegemo.io.recording import Recording

_CHANNELS = ("AF3", "F7", "F3", "FC5", "T7", "P7", "O1", "O2", "P8", "T8", "FC6", "F4", "F8", "AF4")
_N_COLUMNS = 17  # the EEG, two of ECG, and GSR
_SFREQ = 128.0
_BASELINE_SAMPLES = 640
_RATINGS = ("arousal", "valence", "dominance", "liking", "familiarity")
_N_ANSWERS = 12  # the ratings, then seven emotion flags
_VIDEOS = {"all": range(1, 21), "short": range(1, 17), "long": range(17, 21)}
_VARIABLES = ("joined_data", "labels_selfassessment", "VideoIDs")
_FILES = FileNaming(
    name="amigos",
    stem=r"Data_Preprocessed_P(\d+)",
    suffixes=(".mat",),
    wanted="AMIGOS's Data_Preprocessed_P01.mat … P40.mat",
    how_to_get="It needs a signed licence: see https://www.eecs.qmul.ac.uk/mmv/datasets/amigos/.",
)


@register("amigos")
class Amigos(RatedDataset):
    """40 subjects rate 16 short and 4 long videos; 14 channels at 128 Hz."""

    how_to_get = _FILES.how_to_get

    target: Literal[
        "valence", "arousal", "dominance", "liking", "familiarity", "quadrant", "calm_stress"
    ] = "valence"
    threshold: NinePointThreshold = 5.0
    videos: Literal["all", "short", "long"] = "all"

    def defaults(self) -> Defaults:
        return Defaults(has_baseline=True, applied=PUBLISHER_FILTERS["amigos"])

    def find_sources(self) -> list[Source]:
        recordings = one_per_subject(_FILES.find(self.root))
        return [Source(subject, (path,)) for subject, path in recordings]

    def read(self, source: Source) -> Iterator[Trial]:
        (path,) = source.files
        trials = []
        left_out: dict[str, list[int]] = {}
        for number, (cell, answers, video) in enumerate(_read_cells(path), start=1):
            if number not in _VIDEOS[self.videos]:
                continue
            if not np.size(cell):
                left_out.setdefault("nothing was recorded", []).append(number)
                continue
            columns = numbers(cell, ("samples", _N_COLUMNS), f"joined_data{{{number}}}", path)
            whole = Recording(columns[:, : len(_CHANNELS)].T, _CHANNELS, _SFREQ)
            signal = whole.read(start=_BASELINE_SAMPLES)
            if not np.isfinite(signal.data).any():
                left_out.setdefault("the EEG is all NaN or absent", []).append(number)
                continue
            baseline = whole.read(stop=_BASELINE_SAMPLES)
            ratings, stimulus = _ratings(answers, number, path), _video_name(video)
            trials.append(
                Trial(signal, number, ratings=ratings, baseline=baseline, stimulus=stimulus)
            )
            if len(trials) == 1:
                warn_unless_microvolts(signal.data, path)
        for cause, lost in left_out.items():
            warn(
                f"Subject {source.subject}, trial {brief(lost, len(lost))} is left out: {cause}.",
                TrialWarning,
            )
        warn_off_scale((trial.ratings for trial in trials), 9, path)
        yield from trials


def _read_cells(path: Path) -> Iterator[tuple[np.ndarray, ...]]:
    """Each trial's signals, answers and video."""
    variables = load_mat(path, _VARIABLES)
    arrays = [np.ravel(variables[name]) for name in _VARIABLES]
    n_cells, most = len(arrays[0]), len(_VIDEOS["all"])
    if n_cells > most or any(cells.dtype != object or len(cells) != n_cells for cells in arrays):
        raise UserError(
            f"{path}: {brief(_VARIABLES)} should each be a cell array of {most} trials. "
            "Use the publisher's own files."
        )
    warn_of_count(n_cells, most, "trials", path)
    return zip(*arrays, strict=True)


def _ratings(answers: np.ndarray, number: int, path: Path) -> dict[str, float]:
    if not np.size(answers):
        return dict.fromkeys(_RATINGS, np.nan)
    row = numbers(np.ravel(answers), (_N_ANSWERS,), f"labels_selfassessment{{{number}}}", path)
    return dict(zip(_RATINGS, map(float, row), strict=False))


def _video_name(cell: np.ndarray) -> str | None:
    return "".join(map(str, np.ravel(cell))).strip("' ").removesuffix(".0") or None
