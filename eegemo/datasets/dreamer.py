"""DREAMER: Katsigiannis and Ramzan, IEEE J. of Biomedical and Health Informatics 22(1), 2018."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from eegemo.core.errors import UserError
from eegemo.core.registry import register
from eegemo.datasets.base import Defaults, Source, Trial
from eegemo.datasets.public import (
    FileNaming,
    last_seconds_of,
    numbers,
    one_each,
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
_SCORES = {"valence": "ScoreValence", "arousal": "ScoreArousal", "dominance": "ScoreDominance"}
_FILES = FileNaming(
    name="dreamer",
    stem="DREAMER",
    suffixes=(".mat",),
    wanted="DREAMER.mat",
    how_to_get="Ask for access at https://zenodo.org/records/546113.",
)


@register("dreamer")
class Dreamer(RatedDataset):
    """23 subjects rate 18 film clips from 1 to 5; 14 channels at 128 Hz, all in one file."""

    how_to_get = _FILES.how_to_get

    target: Literal["valence", "arousal", "dominance", "quadrant"] = "valence"
    threshold: Annotated[float, Field(ge=1, le=5)] | Median = 3.0
    last_seconds: float | None = Field(None, gt=0)

    def defaults(self) -> Defaults:
        return Defaults(preprocess={"band": [4, 45]}, has_baseline=True)

    def find_sources(self) -> list[Source]:
        (path,) = one_each(_FILES.find(self.root), lambda path: ())
        # The count stands in the file's first few hundred bytes, before any samples.
        n_subjects = count_cells(path, _VARIABLE, "Data")
        if not n_subjects:
            raise UserError(f"{path} holds no subjects. Use the publisher's own file.")
        return [Source(str(subject), (path,)) for subject in range(1, n_subjects + 1)]

    def read(self, source: Source) -> Iterator[Trial]:
        (path,), who = source.files, f"Data{{{source.subject}}}"
        channels = _electrodes(path)
        rate = load_field(path, _VARIABLE, "EEG_SamplingRate")
        sfreq = float(numbers(rate, (1, 1), "EEG_SamplingRate", path).item())
        subject = load_field(path, _VARIABLE, "Data", int(source.subject) - 1)
        stimuli, baselines = (
            _member(subject, f"EEG.{name}", who, path) for name in ("stimuli", "baseline")
        )
        if len(baselines) != len(stimuli):
            raise UserError(
                f"{path}: {who} has {len(stimuli)} clips but {len(baselines)} baselines. "
                "Use the publisher's own file."
            )
        scores = {
            name: numbers(_member(subject, key, who, path), (len(stimuli),), f"{who}.{key}", path)
            for name, key in _SCORES.items()
        }
        ratings = [{n: float(s[clip]) for n, s in scores.items()} for clip in range(len(stimuli))]
        warn_of_count(len(stimuli), _N_CLIPS, "clips a subject", path)
        warn_off_scale(ratings, 5, f"Subject {source.subject} in {path}")

        def recording(cell: object, name: str) -> Recording:
            samples = numbers(cell, ("samples", len(channels)), f"{who}.EEG.{name}", path)
            return Recording(samples.T, channels, sfreq)

        for clip, (stimulus, before) in enumerate(zip(stimuli, baselines, strict=True), start=1):
            whole = recording(stimulus, f"stimuli{{{clip}}}")
            if clip == 1:
                warn_unless_microvolts(whole.data, path)
            signal, start = last_seconds_of(whole, self.last_seconds)
            baseline = recording(before, f"baseline{{{clip}}}")
            yield Trial(
                signal,
                clip,
                ratings=ratings[clip - 1],
                baseline=baseline,
                stimulus=str(clip),
                start=start,
            )


def _member(struct: Any, dotted: str, name: str, path: Path) -> np.ndarray:
    """A field of nested 1×1 structs, flattened."""
    for field in dotted.split("."):
        if field not in (struct.dtype.names or ()) or struct.size != 1:
            raise UserError(f"{path}: {name} has no {dotted}. Use the publisher's own file.")
        struct = struct[field].item()
    return np.ravel(struct)


def _electrodes(path: Path) -> list[str]:
    cells = np.ravel(load_field(path, _VARIABLE, "EEG_Electrodes"))
    labels = ["".join(map(str, np.ravel(cell))) for cell in cells]
    names = [name for name in map(canonical_name, labels) if name]
    if len(set(names)) != len(labels):
        raise UserError(
            f"{path}: EEG_Electrodes should name distinct scalp electrodes, but holds "
            f"{', '.join(labels)}. Use the publisher's own file."
        )
    return names
