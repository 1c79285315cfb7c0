"""Simulated EEG, so that every command works with no download."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field, field_validator

from eegemo.core.registry import register
from eegemo.datasets.base import Dataset, Defaults, Source, Trial
from eegemo.electrodes.channels import CHANNEL_SETS, GRID_CELLS, GRID_SIZE, mirror_pairs
from eegemo.io.recording import Recording

# In this order, 4, 8 and 22 channels are the sets emotion4, emotion8 and emotion22.
_CHANNELS = tuple(dict.fromkeys([*CHANNEL_SETS["emotion22"], *CHANNEL_SETS["deap32"], *GRID_CELLS]))
_CLASSES = {2: ("negative", "positive"), 3: ("negative", "neutral", "positive")}
_RHYTHMS = ((8.0, 12.0), (14.0, 28.0))  # alpha and beta
_BASELINE_SECONDS = 3
_MICROVOLTS = 10.0


@register("simulated")
class Simulated(Dataset):
    """A 1/f background under alpha and beta rhythms whose power and phase coupling mark the class.

    Every class has its own rhythms, each spread over the scalp with its own phase lags. A trial
    holds all of them, waxing and waning, and its own class's is raised by `effect`. Subjects share
    some of the scalp patterns and differ in the rest, and in their electrodes' gains.

    With `signal=direction` the classes differ only in which hemisphere drives the other.
    """

    simulated: ClassVar[bool] = True

    n_subjects: int = Field(6, ge=1)
    n_trials: int = Field(24, ge=2)
    n_sessions: int = Field(2, ge=1)
    n_channels: int = Field(32, ge=2, le=len(_CHANNELS))
    n_classes: Literal[2, 3] = 2
    seconds: float = Field(15.0, gt=0)
    sfreq: float = Field(128.0, ge=64)
    effect: float = Field(1.0, ge=0)
    signal: Literal["rhythms", "direction"] = "rhythms"
    seed: int = Field(0, ge=0)

    @field_validator("root")
    @classmethod
    def _reads_no_files(cls, root: Path | None) -> None:
        if root is not None:
            raise ValueError(
                "the default data set, simulated, reads no files. Say which one this is, as with "
                "dataset=deap, or dataset=manifest for a table of your own recordings"
            )

    def defaults(self) -> Defaults:
        return Defaults(has_baseline=True)

    def classes(self) -> Sequence[str]:
        return _CLASSES[self.n_classes]

    def label_rule(self) -> str:
        return "simulated classes, which shape the signal and come in a random order"

    def find_sources(self) -> list[Source]:
        return [Source(f"{subject:02d}") for subject in range(1, self.n_subjects + 1)]

    def read(self, source: Source) -> Iterator[Trial]:
        rng = np.random.default_rng([self.seed, int(source.subject)])
        channels = CHANNEL_SETS["deap32"] if self.n_channels == 32 else _CHANNELS[: self.n_channels]
        shared = self._patterns(channels, np.random.default_rng([self.seed, 0]))
        patterns = 0.8 * shared + 0.6 * self._patterns(channels, rng)
        gains = _MICROVOLTS * rng.lognormal(0, 0.2, (self.n_channels, 1))
        n_baseline, n_samples = (round(s * self.sfreq) for s in (_BASELINE_SECONDS, self.seconds))
        sessions = np.array_split(np.arange(self.n_trials), self.n_sessions)
        for session, trials in enumerate(sessions, 1):
            for index, label in zip(trials, rng.permutation(trials % self.n_classes), strict=True):
                strengths = rng.lognormal(0, 0.15, (self.n_classes, len(_RHYTHMS)))
                if self.signal == "direction":
                    strengths *= 0  # their own phase lags would make direction show in PLV too
                trial_gains = gains * rng.lognormal(0, 0.05, gains.shape)
                baseline = self._eeg(n_baseline, patterns, strengths, rng)
                strengths[label] *= 1 + 0.75 * self.effect
                signal = self._eeg(n_samples, patterns, strengths, rng)
                if self.signal == "direction":
                    signal += self._driven_pairs(channels, n_samples, label, rng)
                yield Trial(
                    Recording(trial_gains * signal, channels, self.sfreq),
                    number=int(index) + 1,
                    label=self.classes()[label],
                    baseline=Recording(trial_gains * baseline, channels, self.sfreq),
                    session=str(session),
                    stimulus=str(index + 1),
                    position=int(index - trials[0]) + 1,
                )

    def _patterns(self, channels: Sequence[str], rng: np.random.Generator) -> np.ndarray:
        """Complex (classes, rhythms, channels) weights: a patch of scalp, with phase lags."""
        places = np.array([divmod(GRID_CELLS[name], GRID_SIZE) for name in channels])
        centres = places[rng.integers(len(places), size=(self.n_classes, len(_RHYTHMS)))]
        distances = np.linalg.norm(places - centres[..., None, :], axis=-1)
        return np.exp(-0.5 * (distances / 2.5) ** 2 + 0.3j * distances)

    def _eeg(
        self, n_samples: int, patterns: np.ndarray, strengths: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        frequencies = np.fft.rfftfreq(n_samples, 1 / self.sfreq)
        pink = 1 / np.sqrt(np.maximum(frequencies, 1))
        eeg = np.fft.irfft(_noise(pink, self.n_channels, rng), n_samples, norm="forward")
        for rhythm, band in enumerate(_RHYTHMS):
            weights = 0.45 * patterns[:, rhythm].T * strengths[:, rhythm]
            waxing = np.exp(0.5 * self._rhythms((0.05, 0.3), self.n_classes, n_samples, rng).real)
            eeg += (weights @ (waxing * self._rhythms(band, self.n_classes, n_samples, rng))).real
        return eeg

    def _driven_pairs(
        self, channels: tuple[str, ...], n_samples: int, label: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Beta rhythms that reach each right electrode a sample before or after its left twin."""
        lag = round(np.linspace(-1, 1, self.n_classes)[label])
        pairs = mirror_pairs(channels)
        rhythms = self._rhythms(_RHYTHMS[1], len(pairs), n_samples, rng).real
        driven = np.zeros((len(channels), n_samples))
        for (left, right), rhythm in zip(pairs, rhythms, strict=True):
            driven[channels.index(left)] = rhythm
            driven[channels.index(right)] = np.roll(rhythm, lag)
        return self.effect * driven

    def _rhythms(
        self, band: tuple[float, float], count: int, n_samples: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Analytic signals of noise within a band, whose real parts have unit variance."""
        frequencies = np.fft.rfftfreq(n_samples, 1 / self.sfreq)
        spectra = _noise((frequencies >= band[0]) & (frequencies <= band[1]), count, rng)
        return 2 * np.fft.ifft(spectra, n_samples, norm="forward")


def _noise(amplitudes: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` spectra of Gaussian noise with these relative amplitudes and unit variance."""
    white = rng.standard_normal((count, 2 * len(amplitudes))).view(complex)
    return white * amplitudes / (2 * (np.linalg.norm(amplitudes) or 1.0))
