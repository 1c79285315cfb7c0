"""The subjects, trials and labels of each public data set, for `dataset.noise=true`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar

from pydantic import field_validator

from eegemo.datasets import deap_ratings, deap_trials
from eegemo.datasets.base import Defaults, Source, Trial
from eegemo.datasets.deap import Deap
from eegemo.datasets.noise import NoiseDataset
from eegemo.datasets.public import PUBLISHER_FILTERS
from eegemo.electrodes.channels import CHANNEL_SETS, DEAP_PERIPHERAL
from eegemo.io.recording import Excerpt


class DeapNoise(NoiseDataset, Deap):
    """DEAP's preprocessed files."""

    subject_names: ClassVar[Sequence[str]] = [f"{number:02}" for number in range(1, 33)]
    file_keys: ClassVar[Sequence[str]] = ("root", "ratings_file")

    @field_validator("format")
    @classmethod
    def _refuse_originals(cls, form: str) -> str:
        if form == "bdf":
            raise ValueError("the noise has the shape of the preprocessed files. Leave it out")
        return form

    def defaults(self) -> Defaults:
        """Return those of the preprocessed files, without looking for any."""
        return Defaults(has_baseline=True, applied=PUBLISHER_FILTERS["deap"])

    def read(self, source: Source) -> Iterator[Trial]:
        """Yield a trial for each video, which continues from its baseline."""
        ratings = self._ratings(source.subject, deap_trials.N_VIDEOS, deap_ratings.RATINGS, (1, 9))
        for video, video_ratings in enumerate(ratings, start=1):
            whole = self._signal(
                (source.subject, video),
                CHANNEL_SETS["deap32"],
                deap_trials.PREPROCESSED_SFREQ,
                deap_trials.BASELINE_SECONDS + deap_trials.VIDEO_SECONDS,
                DEAP_PERIPHERAL,
            )
            onset = round(deap_trials.BASELINE_SECONDS * whole.sfreq)
            yield Trial(
                Excerpt(whole, onset, whole.n_samples),
                video,
                ratings=video_ratings,
                baseline=Excerpt(whole, 0, onset),
                stimulus=str(video),
            )


NOISE_OF: Mapping[str, type[NoiseDataset]] = {noise.name: noise for noise in (DeapNoise,)}
