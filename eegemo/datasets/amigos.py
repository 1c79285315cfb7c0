"""AMIGOS: Miranda-Correa et al., IEEE Transactions on Affective Computing 12(2), 2021.

Each subject has one MAT file. Three of its variables are read, each a cell array with a cell for
each of the 20 trials:

- `joined_data`: samples × 17 columns, of which the first 14 are EEG. The first 5 s are baseline.
- `labels_selfassessment`: the subject's five ratings, and then seven flags for emotions.
- `VideoIDs`: the video's name.

A cell is empty where something was not recorded. EEG and ratings can be missing independently.
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np

from eegemo.core.errors import TrialWarning, UserError, warn
from eegemo.core.registry import register
from eegemo.core.text import listed
from eegemo.datasets.base import Defaults, Source, Trial
from eegemo.datasets.editions import Edition, FileNaming
from eegemo.datasets.public import (
    PUBLISHER_FILTERS,
    one_per_subject,
    require_array,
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
_BASELINE_SAMPLES = 640  # 5 s
_RATINGS = ("arousal", "valence", "dominance", "liking", "familiarity")
_HIGHEST_RATING = 9
_N_ANSWERS = 12  # the ratings, then seven emotion flags
# The trial numbers that each value of `dataset.videos` chooses.
_TRIALS_OF_VIDEOS = {"all": range(1, 21), "short": range(1, 17), "long": range(17, 21)}
_VARIABLES = ("joined_data", "labels_selfassessment", "VideoIDs")
_FILES = FileNaming(
    name="amigos",
    stem=r"Data_Preprocessed_P(?P<subject>\d+)",
    suffixes=(".mat",),
    wanted="AMIGOS's Data_Preprocessed_P01.mat … P40.mat",
    how_to_get="It needs a signed licence: see https://www.eecs.qmul.ac.uk/mmv/datasets/amigos/.",
    editions=(
        Edition(
            "AMIGOS's original recordings",
            r"Data_Original_P\d+\.mat",
            advice="Download the preprocessed files, which come under the same licence.",
        ),
    ),
)


@register("amigos")
class Amigos(RatedDataset):
    """40 subjects rate 16 short and 4 long videos; 14 channels at 128 Hz.

    Attributes:
        videos: The videos to use: `short`, `long` or `all`.
    """

    how_to_get = _FILES.how_to_get

    target: Literal[
        "valence", "arousal", "dominance", "liking", "familiarity", "quadrant", "calm_stress"
    ] = "valence"
    threshold: NinePointThreshold = 5.0
    videos: Literal["all", "short", "long"] = "all"

    def defaults(self) -> Defaults:
        """State that every trial has a baseline, and that the publisher has filtered the EEG."""
        return Defaults(has_baseline=True, applied=PUBLISHER_FILTERS["amigos"])

    def find_sources(self) -> list[Source]:
        """Return a source per subject, with that subject's MAT file."""
        recordings = one_per_subject(_FILES.find(self.root))
        return [Source(subject, (path,)) for subject, path in recordings]

    def read(self, source: Source) -> Iterator[Trial]:
        """Read a subject's trials, and leave out those without EEG with a warning."""
        (path,) = source.files
        trials = []
        left_out_by_cause = defaultdict(list)
        for number, (samples, answers, video) in enumerate(_read_cells(path), start=1):
            if number not in _TRIALS_OF_VIDEOS[self.videos]:
                continue
            if not np.size(samples):
                left_out_by_cause["nothing was recorded"].append(number)
                continue
            with_baseline = _eeg_of(samples, number, path)
            signal = with_baseline.read(start=_BASELINE_SAMPLES)
            if not np.isfinite(signal.data).any():
                left_out_by_cause["the EEG is all NaN or absent"].append(number)
                continue
            trial = Trial(
                signal,
                number,
                ratings=_ratings_of(answers, number, path),
                baseline=with_baseline.read(stop=_BASELINE_SAMPLES),
                stimulus=_video_name(video),
            )
            trials.append(trial)
            if len(trials) == 1:  # One trial shows the unit of the whole file.
                warn_unless_microvolts(signal.data, path)

        for cause, numbers in left_out_by_cause.items():
            warn(
                f"Subject {source.subject}, trial {listed(numbers)} is left out: {cause}.",
                TrialWarning,
            )
        warn_off_scale([trial.ratings for trial in trials], _HIGHEST_RATING, path)
        yield from trials


def _read_cells(path: Path) -> Iterator[tuple[np.ndarray, ...]]:
    """Return each trial's three cells: its samples, the subject's answers and the video's name."""
    variables = load_mat(path, _VARIABLES)
    cell_arrays = [np.ravel(variables[name]) for name in _VARIABLES]
    n_trials = len(cell_arrays[0])
    n_published = len(_TRIALS_OF_VIDEOS["all"])
    are_alike = all(cells.dtype == object and len(cells) == n_trials for cells in cell_arrays)
    if n_trials > n_published or not are_alike:
        raise UserError(
            f"{path}: {listed(_VARIABLES)} should each be a cell array of {n_published} trials. "
            "Use the publisher's own files."
        )
    warn_of_count(n_trials, n_published, "trials", path)
    return zip(*cell_arrays, strict=True)


def _eeg_of(samples: np.ndarray, number: int, path: Path) -> Recording:
    """Return the EEG in a trial's cell of `joined_data`, with the baseline at its start."""
    columns = require_array(samples, ("samples", _N_COLUMNS), f"joined_data{{{number}}}", path)
    eeg_columns = columns[:, : len(_CHANNELS)]
    return Recording(eeg_columns.T, _CHANNELS, _SFREQ)


def _ratings_of(answers: np.ndarray, number: int, path: Path) -> dict[str, float]:
    """Return the ratings in a trial's cell of `labels_selfassessment`; NaN if it is empty."""
    if not np.size(answers):
        return dict.fromkeys(_RATINGS, np.nan)
    cell_name = f"labels_selfassessment{{{number}}}"
    values = require_array(np.ravel(answers), (_N_ANSWERS,), cell_name, path)
    return {name: float(values[index]) for index, name in enumerate(_RATINGS)}


def _video_name(cell: np.ndarray) -> str | None:
    """Return the name in a cell of `VideoIDs`, which may hold quoted text or a number."""
    text = "".join(map(str, np.ravel(cell)))
    name = text.strip("' ").removesuffix(".0")
    return name or None
