"""The subjects, trials and labels of each public data set, for `dataset.noise=true`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import ClassVar, Self

from pydantic import field_validator, model_validator

from eegemo.core.errors import UserError
from eegemo.datasets import deap_ratings, deap_trials, eegmat, faced, gameemo, sam40, seed, seed_iv
from eegemo.datasets.base import Defaults, Source, Trial, shortened
from eegemo.datasets.deap import Deap
from eegemo.datasets.dreamer import Dreamer
from eegemo.datasets.memory import FeatureRows
from eegemo.datasets.noise import NoiseDataset, NoiseSignal
from eegemo.datasets.noise_features import published_features
from eegemo.datasets.public import PUBLISHER_FILTERS
from eegemo.electrodes.channels import CHANNEL_SETS, DEAP_PERIPHERAL
from eegemo.electrodes.names import canonical_name
from eegemo.io.recording import Excerpt

# What the loaders read from the files, and so do not know. Lengths are in seconds.
_SEED_SECONDS = (235, 233, 206, 238, 185, 195, 237, 216, 265, 237, 235, 233, 235, 238, 206)
_SEED_SESSIONS = ("1", "2", "3")
_DREAMER_SECONDS = (
    199, 131, 348, 166, 136, 190, 192, 394, 145,
    67, 96, 181, 368, 170, 308, 195, 256, 186,
)  # fmt: skip
_DREAMER_BASELINE_SECONDS = 61
_DREAMER_SFREQ = 128
_DREAMER_RATINGS = ("valence", "arousal", "dominance")
_DREAMER_CHANNELS = (
    "AF3", "F7", "F3", "FC5", "T7", "P7", "O1",
    "O2", "P8", "T8", "FC6", "F4", "F8", "AF4",
)  # fmt: skip
_GAMEEMO_SECONDS = 299
_GAMEEMO_CHANNELS = tuple(sorted(_DREAMER_CHANNELS))  # the same headset
_EEGMAT_SFREQ = 500
_EEGMAT_CHANNELS = (
    "Fp1", "Fp2", "F3", "F4", "F7", "F8", "T7", "T8", "C3", "C4",
    "P7", "P8", "P3", "P4", "O1", "O2", "Fz", "Cz", "Pz",
)  # fmt: skip


def _numbered(first: int, last: int, digits: int = 1) -> list[str]:
    """Return the names of subjects who are numbered from `first` to `last`, padded with zeros."""
    return [f"{number:0{digits}}" for number in range(first, last + 1)]


def _last_seconds_of(trial: Trial, seconds: float | None) -> Trial:
    """Apply `dataset.last_seconds` to a trial."""
    return trial if seconds is None else shortened(trial, skip=0, crop=-seconds)


class DeapNoise(NoiseDataset, Deap):
    """DEAP's preprocessed files."""

    subject_names: ClassVar[Sequence[str]] = _numbered(1, 32, digits=2)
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


class _SeedLikeNoise(NoiseDataset, seed.SeedLike):
    """What SEED and SEED-IV share: three sessions, as recordings or as published features."""

    subject_names: ClassVar[Sequence[str]] = _numbered(1, 15)

    def find_sources(self) -> list[Source]:
        """Return a source per subject and session."""
        return self._sources_by("session", _SEED_SESSIONS)

    def _feature_folder(self) -> str:
        """Return the preferred folder, which gives the windows' length, without looking for it."""
        return next(iter(self.feature_folders))

    def _clip(self, source: Source, number: int, seconds: float) -> NoiseSignal | FeatureRows:
        """Return a whole trial's signal, or with `feature=published` its features."""
        where = (source.subject, source.details["session"], number)
        signal = self._signal(where, seed.CHANNELS, seed.SFREQ, seconds)
        if not self.published:
            return signal
        return published_features(signal, self.published, self.window_seconds)


class SeedNoise(_SeedLikeNoise, seed.Seed):
    """SEED's preprocessed recordings, or its features of 1 s."""

    def _band(self) -> tuple[float, float]:
        """Return the recordings' band, which is also that of the signal behind the features."""
        return PUBLISHER_FILTERS["seed"]["band"]

    def read(self, source: Source) -> Iterator[Trial]:
        """Yield one session's trials, in the published order of labels."""
        for number, seconds in enumerate(_SEED_SECONDS, start=1):
            # Each of the publisher's trials has one sample more than its whole seconds.
            clip = self._clip(source, number, seconds + 1 / seed.SFREQ)
            trial = Trial(
                clip,
                number,
                label=seed.CLASS_OF_LABEL[seed.PUBLISHED_LABELS[number - 1]],
                session=source.details["session"],
                stimulus=str(number),
                position=number,
            )
            if isinstance(clip, FeatureRows):
                last_windows, start = seed.last_windows_of(clip, self.last_seconds)
                yield replace(trial, signal=last_windows, start=start)
            else:
                yield _last_seconds_of(trial, self.last_seconds)


class SeedIVNoise(_SeedLikeNoise, seed_iv.SeedIV):
    """SEED-IV's recordings, or its features of 4 s."""

    def read(self, source: Source) -> Iterator[Trial]:
        """Yield one session's trials, in the published order of labels."""
        if self.published and not seed.has_electrodes(self.published):
            raise UserError(
                f"SEED-IV's files have no {self.published}, and so its noise has none. "
                "Set feature.variable to de_LDS, de_movingAve, psd_LDS or psd_movingAve."
            )
        session = source.details["session"]
        for number, label in enumerate(seed_iv.LABELS[session], start=1):
            yield Trial(
                self._clip(source, number, seed_iv.clip_seconds(session, number)),
                number,
                label=seed_iv.CLASSES[label],
                session=session,
                stimulus=f"{session}-{number}",
                position=number,
            )


class DreamerNoise(NoiseDataset, Dreamer):
    """DREAMER's one file."""

    subject_names: ClassVar[Sequence[str]] = _numbered(1, 23)

    def read(self, source: Source) -> Iterator[Trial]:
        """Yield a trial for each clip, with a baseline of its own."""
        subject = source.subject
        n_clips = len(_DREAMER_SECONDS)
        ratings = self._ratings(subject, n_clips, _DREAMER_RATINGS, (1, 5), whole_numbers=True)
        for number, seconds in enumerate(_DREAMER_SECONDS, start=1):
            clip = self._signal((subject, number), _DREAMER_CHANNELS, _DREAMER_SFREQ, seconds)
            baseline = self._signal(
                (subject, number, "baseline"),
                _DREAMER_CHANNELS,
                _DREAMER_SFREQ,
                _DREAMER_BASELINE_SECONDS,
            )
            trial = Trial(
                clip, number, ratings=ratings[number - 1], baseline=baseline, stimulus=str(number)
            )
            yield _last_seconds_of(trial, self.last_seconds)


class FacedNoise(NoiseDataset, faced.Faced):
    """FACED's pickles or, where the keys need it, its BIDS release, all at 250 Hz."""

    subject_names: ClassVar[Sequence[str]] = _numbered(0, 122, digits=3)

    @model_validator(mode="after")
    def _require_one_release(self) -> Self:
        has_key_of_pickles = self.format == "pkl" or self.channel_names is not None
        if has_key_of_pickles and self._needs_bids:
            raise ValueError(
                "dataset.format=pkl and dataset.channel_names are for FACED's pickles, but "
                "ratings and dataset.format=bids need its BIDS release. Choose one of the two"
            )
        return self

    def _reads_bids(self) -> bool:
        return self._needs_bids

    def find_sources(self) -> list[Source]:
        """Return a source per subject. It names the release, since the cache ignores `target`."""
        return self._sources_by("release", ["bids" if self._needs_bids else "pkl"])

    def read(self, source: Source) -> Iterator[Trial]:
        """Yield a trial for each video, in the order of the videos."""
        row_names = self.channel_names or faced.PICKLE_ROWS
        channels = [name for name in map(canonical_name, row_names) if name]
        rating_names = faced.RATINGS if self._needs_bids else ()
        ratings = self._ratings(source.subject, len(faced.VIDEO_EMOTIONS), rating_names, (0, 7))
        for video, emotion in enumerate(faced.VIDEO_EMOTIONS, start=1):
            clip = self._signal((source.subject, video), channels, faced.SFREQ, faced.TRIAL_SECONDS)
            yield Trial(
                self._as_published(clip),
                video,
                label=emotion,
                ratings=ratings[video - 1],
                stimulus=str(video),
            )

    def _band(self) -> tuple[float, float] | None:
        """Return the recordings' band, which is also that of the signal behind the features."""
        return PUBLISHER_FILTERS["faced"]["band"] if self.published else super()._band()

    def _as_published(self, clip: NoiseSignal) -> NoiseSignal | FeatureRows:
        """Return a trial's signal, or with `feature=published` its features."""
        if not self.published:
            return clip
        return published_features(clip, self.published, self.window_seconds, faced.PUBLISHED_EDGES)


class EegmatNoise(NoiseDataset, eegmat.Eegmat):
    """The minute of each of EEGMAT's recordings that is used."""

    subject_names: ClassVar[Sequence[str]] = _numbered(0, eegmat.N_SUBJECTS - 1, digits=2)

    def find_sources(self) -> list[Source]:
        """Return a source per recording."""
        return self._sources_by("trial", list(eegmat.CLASS_OF_TRIAL))

    def read(self, source: Source) -> Iterator[Trial]:
        """Yield the recording's one trial."""
        number = source.details["trial"]
        where = (source.subject, number)
        signal = self._signal(where, _EEGMAT_CHANNELS, _EEGMAT_SFREQ, eegmat.TRIAL_SECONDS)
        yield Trial(signal, number, label=eegmat.CLASS_OF_TRIAL[number], position=number)


class Sam40Noise(NoiseDataset, sam40.Sam40):
    """SAM 40's raw files, with its table of ratings."""

    subject_names: ClassVar[Sequence[str]] = _numbered(1, 40)

    def read(self, source: Source) -> Iterator[Trial]:
        """Yield each round's four tasks, of which relaxing is not rated."""
        numbers = range(1, sam40.N_ROUNDS * len(sam40.TASKS) + 1)
        rated = [number for number in numbers if sam40.task_of_trial(number) != sam40.RELAX]
        ratings = self._ratings(source.subject, len(rated), ["stress"], (1, 10), whole_numbers=True)
        ratings_of_trial = dict(zip(rated, ratings, strict=True))
        seconds = sam40.SAMPLES_PER_TRIAL / sam40.SFREQ
        for number in numbers:
            yield Trial(
                self._signal((source.subject, number), sam40.CHANNELS, sam40.SFREQ, seconds),
                number,
                label=sam40.task_of_trial(number),
                ratings=ratings_of_trial.get(number, {}),
            )


class GameemoNoise(NoiseDataset, gameemo.Gameemo):
    """GAMEEMO's raw files."""

    subject_names: ClassVar[Sequence[str]] = _numbered(1, 28, digits=2)

    @field_validator("format")
    @classmethod
    def _refuse_preprocessed(cls, form: str) -> str:
        if form == "preprocessed":
            raise ValueError("the noise has the shape of the raw files. Leave it out")
        return form

    def find_sources(self) -> list[Source]:
        """Return a source per subject and game."""
        return self._sources_by("game", range(1, len(gameemo.GAMES) + 1))

    def read(self, source: Source) -> Iterator[Trial]:
        """Yield the game's one trial."""
        game = source.details["game"]
        where = (source.subject, game)
        signal = self._signal(where, _GAMEEMO_CHANNELS, gameemo.SFREQ, _GAMEEMO_SECONDS)
        yield Trial(signal, game, label=gameemo.GAMES[game - 1], stimulus=f"G{game}")


# By the name of the data set. In the other public ones, only the files tell the trials' lengths.
NOISE_OF: Mapping[str, type[NoiseDataset]] = {
    "deap": DeapNoise,
    "dreamer": DreamerNoise,
    "eegmat": EegmatNoise,
    "faced": FacedNoise,
    "gameemo": GameemoNoise,
    "sam40": Sam40Noise,
    "seed": SeedNoise,
    "seed_iv": SeedIVNoise,
}
