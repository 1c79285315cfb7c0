"""DREAMER: Katsigiannis and Ramzan, IEEE J. of Biomedical and Health Informatics 22(1), 2018.

All subjects are in `DREAMER.mat`, whose one variable is a struct. These of its fields are read:

- `EEG_SamplingRate`, and `EEG_Electrodes`, a cell array of names.
- `Data`, a cell array with a struct for each subject. That struct has:
    - `EEG.stimuli` and `EEG.baseline`: cell arrays with samples × channels for each clip.
    - `ScoreValence`, `ScoreArousal` and `ScoreDominance`: a rating for each clip.

Only one subject's struct is loaded at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from eegemo.core.errors import UserError
from eegemo.core.registry import register
from eegemo.datasets.base import Defaults, Source, Trial
from eegemo.datasets.editions import FileNaming
from eegemo.datasets.public import (
    last_seconds_of,
    require_array,
    require_single_file,
    warn_of_count,
    warn_off_scale,
    warn_unless_microvolts,
)
from eegemo.datasets.rated import Median, RatedDataset
from eegemo.electrodes.names import canonical_name
from eegemo.io.binary.matfile import count_cells, load_field
from eegemo.io.recording import Recording

_VARIABLE = "DREAMER"
_N_CLIPS = 18
_HIGHEST_RATING = 5
_RATING_FIELDS = {
    "valence": "ScoreValence",
    "arousal": "ScoreArousal",
    "dominance": "ScoreDominance",
}
_FILES = FileNaming(
    name="dreamer",
    stem="DREAMER",
    suffixes=(".mat",),
    wanted="DREAMER.mat",
    how_to_get="Ask for access at https://zenodo.org/records/546113.",
)


@register("dreamer")
class Dreamer(RatedDataset):
    """23 subjects rate 18 film clips from 1 to 5; 14 channels at 128 Hz, all in one file.

    Attributes:
        last_seconds: How much of each trial's end is kept. None keeps the whole trial.
    """

    how_to_get = _FILES.how_to_get

    target: Literal["valence", "arousal", "dominance", "quadrant"] = "valence"
    threshold: Annotated[float, Field(ge=1, le=_HIGHEST_RATING)] | Median = 3.0
    last_seconds: float | None = Field(None, gt=0)

    def defaults(self) -> Defaults:
        """Band-pass the EEG by default, and state that every trial has a baseline."""
        return Defaults(preprocess={"band": [4, 45]}, has_baseline=True)

    def find_sources(self) -> list[Source]:
        """Return a source per subject. All of them have the same file."""
        path = require_single_file(_FILES.find(self.root))
        # The count is stored in the file's first few hundred bytes, before any samples.
        n_subjects = count_cells(path, _VARIABLE, "Data")
        if not n_subjects:
            raise UserError(f"{path} holds no subjects. Use the publisher's own file.")
        return [Source(str(subject), (path,)) for subject in range(1, n_subjects + 1)]

    def read(self, source: Source) -> Iterator[Trial]:
        """Load one subject's struct, and yield a trial with its baseline for each clip."""
        (path,) = source.files
        channels = _read_electrodes(path)
        sfreq = _read_sampling_rate(path)
        subject = _SubjectStruct.load(path, source.subject)
        clips = subject.field("EEG.stimuli")
        baselines = subject.field("EEG.baseline")
        if len(baselines) != len(clips):
            raise UserError(
                f"{path}: {subject.name} has {len(clips)} clips but {len(baselines)} baselines. "
                "Use the publisher's own file."
            )
        ratings = subject.ratings(len(clips))
        warn_of_count(len(clips), _N_CLIPS, "clips a subject", path)
        warn_off_scale(ratings, _HIGHEST_RATING, f"Subject {source.subject} in {path}")

        def as_recording(cell: object, cell_name: str) -> Recording:
            full_name = f"{subject.name}.EEG.{cell_name}"
            samples = require_array(cell, ("samples", len(channels)), full_name, path)
            return Recording(samples.T, channels, sfreq)

        for number, (clip, baseline) in enumerate(zip(clips, baselines, strict=True), start=1):
            whole_clip = as_recording(clip, f"stimuli{{{number}}}")
            if number == 1:
                warn_unless_microvolts(whole_clip.data, path)
            signal, start = last_seconds_of(whole_clip, self.last_seconds)
            yield Trial(
                signal,
                number,
                ratings=ratings[number - 1],
                baseline=as_recording(baseline, f"baseline{{{number}}}"),
                stimulus=str(number),
                start=start,
            )


@dataclass(frozen=True)
class _SubjectStruct:
    """One subject's cell of `Data`.

    Attributes:
        name: The cell as MATLAB writes it, such as `Data{3}`, for messages.
    """

    struct: Any
    name: str
    path: Path

    @classmethod
    def load(cls, path: Path, subject: str) -> "_SubjectStruct":
        """Load the cell of one subject, whose name is a number that counts from 1."""
        struct = load_field(path, _VARIABLE, "Data", int(subject) - 1)
        return cls(struct, f"Data{{{subject}}}", path)

    def field(self, dotted_name: str) -> np.ndarray:
        """Return a field of the nested 1×1 structs, such as `EEG.stimuli`, as a flat array."""
        value = self.struct
        for part in dotted_name.split("."):
            field_names = value.dtype.names or ()
            if part not in field_names or value.size != 1:
                raise UserError(
                    f"{self.path}: {self.name} has no {dotted_name}. Use the publisher's own file."
                )
            value = value[part].item()
        return np.ravel(value)

    def ratings(self, n_clips: int) -> list[dict[str, float]]:
        """Return each clip's ratings by name."""
        ratings: list[dict[str, float]] = [{} for _ in range(n_clips)]
        for rating, field_name in _RATING_FIELDS.items():
            full_name = f"{self.name}.{field_name}"
            values = require_array(self.field(field_name), (n_clips,), full_name, self.path)
            for clip_ratings, value in zip(ratings, values, strict=True):
                clip_ratings[rating] = float(value)
        return ratings


def _read_sampling_rate(path: Path) -> float:
    """Return the file's sampling rate in Hz."""
    value = load_field(path, _VARIABLE, "EEG_SamplingRate")
    return float(require_array(value, (1, 1), "EEG_SamplingRate", path).item())


def _read_electrodes(path: Path) -> list[str]:
    """Return the electrodes' standard names, and refuse a label that is unknown or repeated."""
    cells = np.ravel(load_field(path, _VARIABLE, "EEG_Electrodes"))
    labels = [_text_of(cell) for cell in cells]
    names = [name for name in map(canonical_name, labels) if name]
    has_unknown_label = len(names) < len(labels)
    has_repeated_name = len(set(names)) < len(names)
    if has_unknown_label or has_repeated_name:
        raise UserError(
            f"{path}: EEG_Electrodes should name distinct scalp electrodes, but holds "
            f"{', '.join(labels)}. Use the publisher's own file."
        )
    return names


def _text_of(cell: np.ndarray) -> str:
    """Return the text in a MATLAB cell, which is loaded as an array of strings."""
    return "".join(str(piece) for piece in np.ravel(cell))
