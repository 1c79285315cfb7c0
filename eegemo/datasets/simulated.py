"""Simulated EEG, so that every command works with no download.

Each subject has one random generator, so the order of the draws in this module decides every
value. A change to that order changes the scores that the docs and the stored runs give.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from eegemo.core.registry import register
from eegemo.datasets.base import Dataset, Defaults, Source, Trial
from eegemo.electrodes.channels import CHANNEL_SETS, GRID_CELLS, GRID_SIZE, mirror_pairs
from eegemo.io.recording import Recording

# In this order, 4, 8 and 22 channels are the sets emotion4, emotion8 and emotion22.
_CHANNELS = tuple(dict.fromkeys([*CHANNEL_SETS["emotion22"], *CHANNEL_SETS["deap32"], *GRID_CELLS]))
# The class names, by their number.
_CLASSES = {2: ("negative", "positive"), 3: ("negative", "neutral", "positive")}
_BASELINE_SECONDS = 3
# A trial is generated whole, in several arrays of float64. This many values take 1 GiB in each.
_MAX_TRIAL_VALUES = 2**27
# This many would take about a day to generate.
_MAX_VALUES = 2**39

# Bands in Hz. Slow noise in `_WAXING_BAND` makes a rhythm's amplitude wax and wane.
_ALPHA_BAND = (8.0, 12.0)
_BETA_BAND = (14.0, 28.0)
_RHYTHM_BANDS = (_ALPHA_BAND, _BETA_BAND)
_WAXING_BAND = (0.05, 0.3)

# The values below are not measured from EEG. Together they set how hard the classes are to tell
# apart: a stronger rhythm or effect makes it easier, and any wider spread makes it harder.

# The standard deviation of the 1/f background, in µV.
_BACKGROUND_MICROVOLTS = 10.0
# A rhythm's amplitude at the centre of its patch of scalp, relative to the background.
_RHYTHM_AMPLITUDE = 0.45
# With `effect=1`, the rhythms of a trial's own class are stronger by this share.
_GAIN_PER_EFFECT = 0.75
# The standard deviation of a patch, in cells of the electrode grid.
_PATCH_WIDTH = 2.5
# The phase of a rhythm shifts by this many radians for each cell from the centre of its patch.
_PHASE_PER_CELL = 0.3
# The weights of the patterns that all subjects share, and of a subject's own. Squared, they add
# up to 1.
_SHARED_PATTERN_WEIGHT = 0.8
_SUBJECT_PATTERN_WEIGHT = 0.6
# Each spread is the standard deviation of the logarithm of a random factor.
_SUBJECT_GAIN_SPREAD = 0.2  # of an electrode's gain, between subjects
_TRIAL_GAIN_SPREAD = 0.05  # of an electrode's gain, between trials
_STRENGTH_SPREAD = 0.15  # of a rhythm's amplitude, between trials
_WAXING_SPREAD = 0.5  # of a rhythm's amplitude, within a trial


@register("simulated")
class Simulated(Dataset):
    """A 1/f background under alpha and beta rhythms whose power and phase coupling mark the class.

    Every class has an alpha and a beta rhythm, each with a *pattern*: its amplitude and phase lag
    at every electrode. A trial holds the rhythms of all classes, and `effect` strengthens those of
    the trial's class. A subject's patterns are a mix of shared and personal ones, and each subject
    has different electrode gains.

    With `signal=direction` the classes differ only in which hemisphere drives the other.

    Attributes:
        n_trials: Each subject's trials, which are divided among the sessions.
        seconds: The length of a trial.
        effect: How much the classes differ. With 0 they do not.
        seed: The same seed gives the same EEG.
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
        """Refuse `dataset.root`, which suggests that the user forgot to choose a data set."""
        if root is not None:
            raise ValueError(
                "the default data set, simulated, reads no files. Say which one this is, as with "
                "dataset=deap, or dataset=manifest for a table of your own recordings"
            )

    @model_validator(mode="after")
    def _fits_in_memory(self) -> Self:
        """Refuse a size that could only be a slip, before any of it is generated."""
        trial_values = self.n_channels * self.seconds * self.sfreq
        all_values = trial_values * self.n_trials * self.n_subjects
        if not trial_values <= _MAX_TRIAL_VALUES or not all_values <= _MAX_VALUES:
            raise ValueError(
                f"{self.n_subjects * self.n_trials:,} trials of {self.seconds:g} s at "
                f"{self.sfreq:g} Hz are too much to simulate. Lower dataset.seconds, "
                "dataset.sfreq, dataset.n_trials or dataset.n_subjects"
            )
        return self

    def defaults(self) -> Defaults:
        """State that every trial has a baseline."""
        return Defaults(has_baseline=True)

    def classes(self) -> Sequence[str]:
        """Return negative and positive, with neutral between them if there are three classes."""
        return _CLASSES[self.n_classes]

    def label_rule(self) -> str:
        """Return a fixed text. It is compared with that in saved models, so it must not change."""
        return "simulated classes, which shape the signal and come in a random order"

    def find_sources(self) -> list[Source]:
        """Return a source without files for each subject, named 01, 02 and so on."""
        return [Source(f"{subject:02d}") for subject in range(1, self.n_subjects + 1)]

    def read(self, source: Source) -> Iterator[Trial]:
        """Draw a subject's patterns and gains, and generate their trials session by session."""
        rng = np.random.default_rng([self.seed, int(source.subject)])
        # Subjects count from 1, so no subject's generator has this seed.
        shared_rng = np.random.default_rng([self.seed, 0])
        shared_patterns = self._scalp_patterns(shared_rng)
        subject_patterns = self._scalp_patterns(rng)
        patterns = (
            _SHARED_PATTERN_WEIGHT * shared_patterns + _SUBJECT_PATTERN_WEIGHT * subject_patterns
        )
        gain_factors = rng.lognormal(0, _SUBJECT_GAIN_SPREAD, (self.n_channels, 1))
        gains = _BACKGROUND_MICROVOLTS * gain_factors

        sessions = np.array_split(np.arange(self.n_trials), self.n_sessions)
        for session, indices in enumerate(sessions, start=1):
            labels = rng.permutation(indices % self.n_classes)  # balanced, in a random order
            for position, (index, label) in enumerate(zip(indices, labels, strict=True), start=1):
                signal, baseline = self._signal_and_baseline(label, patterns, gains, rng)
                number = int(index) + 1
                yield Trial(
                    signal,
                    number=number,
                    label=self.classes()[label],
                    baseline=baseline,
                    session=str(session),
                    stimulus=str(number),
                    position=position,
                )

    @property
    def _electrodes(self) -> tuple[str, ...]:
        """The electrodes' names. With 32 of them, they are in DEAP's order."""
        if self.n_channels == 32:
            return CHANNEL_SETS["deap32"]
        return _CHANNELS[: self.n_channels]

    def _scalp_patterns(self, rng: np.random.Generator) -> np.ndarray:
        """Draw a patch of scalp for each rhythm of each class, centred on a random electrode.

        Returns:
            Complex weights, shaped (classes, rhythms, channels). With the distance from the centre,
            the magnitude falls as a Gaussian and the phase shifts.
        """
        cells = np.array([divmod(GRID_CELLS[name], GRID_SIZE) for name in self._electrodes])
        centre_indices = rng.integers(len(cells), size=(self.n_classes, len(_RHYTHM_BANDS)))
        centres = cells[centre_indices]
        distances = np.linalg.norm(cells - centres[..., None, :], axis=-1)
        log_magnitudes = -0.5 * (distances / _PATCH_WIDTH) ** 2
        phases = _PHASE_PER_CELL * distances
        return np.exp(log_magnitudes + 1j * phases)

    def _signal_and_baseline(
        self, label: int, patterns: np.ndarray, gains: np.ndarray, rng: np.random.Generator
    ) -> tuple[Recording, Recording]:
        """Draw a trial of the class with index `label`, and a baseline that shows no class.

        Args:
            patterns: Complex weights, shaped (classes, rhythms, channels).
            gains: Each electrode's gain in µV, shaped (channels, 1).
        """
        n_samples = round(self.seconds * self.sfreq)
        n_baseline_samples = round(_BASELINE_SECONDS * self.sfreq)
        strengths = rng.lognormal(0, _STRENGTH_SPREAD, (self.n_classes, len(_RHYTHM_BANDS)))
        if self.signal == "direction":
            strengths *= 0  # The rhythms' own phase lags would make direction show in PLV too.
        trial_gains = gains * rng.lognormal(0, _TRIAL_GAIN_SPREAD, gains.shape)

        baseline = self._eeg(n_baseline_samples, patterns, strengths, rng)
        strengths[label] *= 1 + _GAIN_PER_EFFECT * self.effect
        signal = self._eeg(n_samples, patterns, strengths, rng)
        if self.signal == "direction":
            signal += self._driven_pairs(n_samples, label, rng)
        return (
            Recording(trial_gains * signal, self._electrodes, self.sfreq),
            Recording(trial_gains * baseline, self._electrodes, self.sfreq),
        )

    def _eeg(
        self, n_samples: int, patterns: np.ndarray, strengths: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw (channels, samples) of 1/f noise with unit variance, plus every class's rhythms.

        Args:
            patterns: Complex weights, shaped (classes, rhythms, channels).
            strengths: A factor on each rhythm's amplitude, shaped (classes, rhythms).
        """
        frequencies = np.fft.rfftfreq(n_samples, 1 / self.sfreq)
        pink_amplitudes = 1 / np.sqrt(np.maximum(frequencies, 1))  # They are flat below 1 Hz.
        spectra = _noise_spectra(pink_amplitudes, self.n_channels, rng)
        eeg = np.fft.irfft(spectra, n_samples, norm="forward")
        for rhythm, band in enumerate(_RHYTHM_BANDS):
            weights = _RHYTHM_AMPLITUDE * patterns[:, rhythm].T * strengths[:, rhythm]
            slow_noise = self._band_noise(_WAXING_BAND, self.n_classes, n_samples, rng).real
            envelopes = np.exp(_WAXING_SPREAD * slow_noise)
            oscillations = self._band_noise(band, self.n_classes, n_samples, rng)
            eeg += (weights @ (envelopes * oscillations)).real
        return eeg

    def _driven_pairs(self, n_samples: int, label: int, rng: np.random.Generator) -> np.ndarray:
        """Draw beta rhythms that reach each right electrode before or after its left twin.

        The right electrode leads by a sample in the first class, and lags by one in the last. The
        result is shaped (channels, samples).
        """
        channels = self._electrodes
        lag = round(np.linspace(-1, 1, self.n_classes)[label])
        pairs = mirror_pairs(channels)
        rhythms = self._band_noise(_BETA_BAND, len(pairs), n_samples, rng).real
        driven = np.zeros((len(channels), n_samples))
        for (left, right), rhythm in zip(pairs, rhythms, strict=True):
            driven[channels.index(left)] = rhythm
            driven[channels.index(right)] = np.roll(rhythm, lag)
        return self.effect * driven

    def _band_noise(
        self, band: tuple[float, float], count: int, n_samples: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw `count` analytic signals of noise in a band, whose real parts have unit variance.

        They are complex, so that multiplying one by a complex weight shifts its phase.
        """
        low, high = band
        frequencies = np.fft.rfftfreq(n_samples, 1 / self.sfreq)
        in_band = (frequencies >= low) & (frequencies <= high)
        spectra = _noise_spectra(in_band, count, rng)
        # `ifft` pads the negative frequencies with zeros, so the positive ones count twice.
        return 2 * np.fft.ifft(spectra, n_samples, norm="forward")


def _noise_spectra(amplitudes: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `count` one-sided spectra of unit-variance noise with these relative amplitudes."""
    real_and_imaginary = rng.standard_normal((count, 2 * len(amplitudes)))
    white = real_and_imaginary.view(complex)
    # A short signal may have no frequency within a narrow band, and then the norm is 0.
    norm = np.linalg.norm(amplitudes) or 1.0
    return white * amplitudes / (2 * norm)
