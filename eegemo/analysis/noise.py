"""A data set's twin made of noise: its shapes, labels and average spectrum, and nothing more.

Whatever a method scores above chance on the twin, it scores without any EEG.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from eegemo.core.seeds import derive_seed
from eegemo.data.cache import SourceProgress
from eegemo.data.settings import holds_features
from eegemo.datasets.base import Dataset, Defaults, Source, Trial
from eegemo.datasets.memory import FeatureRows
from eegemo.io.recording import Recording, Signal, breaks_of
from eegemo.preprocessing.dropouts import repair

# The average spectrum is taken from the first seconds of each trial, and from at most this many
# sources. More would take longer to read, and hardly change the average.
_SPECTRUM_SECONDS = 20
_MAX_SAMPLED_SOURCES = 16
# The twin's keys are rounded to this many digits. They are compared when a run resumes, and the
# last digits of a sum may differ between machines.
_STORED_DIGITS = 4


class NoiseTwin(Dataset):
    """Every channel of every trial is independent Gaussian noise with one and the same spectrum.

    A spectrum per trial or per recording would carry the classes over into the noise.

    Attributes:
        original: Gives the trials, with their shapes and labels.
        frequencies: Where the spectrum is known, in Hz.
        density: The spectrum at those frequencies, in µV² per Hz.
        likeness: Takes the spectrum's place for ready-made features, and says how alike the windows
            of a trial are. Its first number is the share of the variance that is constant within
            a trial. Its second is the remainder's correlation between adjacent windows.
    """

    name = "noise"
    simulated: ClassVar[bool] = True

    original: Dataset
    seed: int
    frequencies: tuple[float, ...]
    density: tuple[float, ...]
    likeness: tuple[float, float] | None = None

    @classmethod
    def of(cls, dataset: Dataset, seed: int, on_progress: SourceProgress) -> "NoiseTwin":
        """Measure a data set, and return its twin."""
        if holds_features(dataset):
            likeness = _likeness(dataset)
            return cls(original=dataset, seed=seed, frequencies=(), density=(), likeness=likeness)
        frequencies, density = _average_spectrum(dataset, on_progress)
        return cls(
            original=dataset,
            seed=seed,
            frequencies=tuple(frequencies),
            density=tuple(float(f"{value:.{_STORED_DIGITS}g}") for value in density),
        )

    def find_sources(self) -> list[Source]:
        """Return the original's sources."""
        return self.original.sources()

    def keys_for_analysis(self) -> list[str]:
        """Return the original's, under the names that they have in the twin's config."""
        keys = self.original.keys_for_analysis()
        return [key.replace("dataset.", "dataset.original.") for key in keys]

    def chosen_sessions(self, sessions: Iterable[str]) -> set[str]:
        """Return the sessions that the original uses."""
        return self.original.chosen_sessions(sessions)

    def read(self, source: Source) -> Iterator[Trial]:
        """Yield the original's trials, with noise in place of their signals and baselines."""
        for trial in self.original.read_trials(source):
            seed = derive_seed(self.seed, "noise", source.subject, trial.session, trial.number)
            rng = np.random.default_rng(seed)
            baseline = None
            if trial.baseline is not None:
                baseline = self._noise_like(trial.baseline, rng)
            signal = self._noise_like(trial.signal, rng)
            yield replace(trial, signal=signal, baseline=baseline)

    def _noise_like(self, signal: Signal, rng: np.random.Generator) -> Signal:
        """Return noise with the signal's channels, length and breaks, and the twin's spectrum."""
        if isinstance(signal, FeatureRows) and self.likeness:
            constant_share, correlation = self.likeness
            return _noise_like_features(signal, constant_share, correlation, rng)
        n_samples = signal.n_samples
        frequencies = np.fft.rfftfreq(n_samples, 1 / signal.sfreq)
        density = np.interp(frequencies, self.frequencies, self.density)
        # White noise of variance 1 has a one-sided density of 2 / sfreq.
        gains = np.sqrt(density * signal.sfreq / 2)
        white_noise = rng.standard_normal((len(signal.channels), n_samples))
        data = np.fft.irfft(np.fft.rfft(white_noise) * gains, n_samples)
        auxiliary_names = signal.read(None, 0, 1).auxiliary
        auxiliary = {name: rng.standard_normal(n_samples) for name in auxiliary_names}
        return Recording(data, signal.channels, signal.sfreq, auxiliary, breaks=breaks_of(signal))

    def defaults(self) -> Defaults:
        """Return the original's defaults, so that the twin is windowed and split alike."""
        return self.original.defaults()

    def for_person(self, ratings: Sequence[Mapping[str, float]]) -> "NoiseTwin":
        """Return the twin of the original as it is labelled for one subject's ratings."""
        return self.replace(original=self.original.for_person(ratings))

    def classes(self) -> Sequence[str] | None:
        """Return the original's classes."""
        return self.original.classes()

    def class_of(self, label: str | None, ratings: Mapping[str, float]) -> str | None:
        """Return the class that the original gives a trial."""
        return self.original.class_of(label, ratings)

    def label_rule(self) -> str:
        """Describe the labels, which are the original's."""
        return f"noise under the labels of {self.original.name}: {self.original.label_rule()}"

    def to_dict(self) -> dict[str, Any]:
        """Return the keys, with the original's in full. pydantic would leave out its subclass's."""
        return super().to_dict() | {"original": self.original.to_dict()}


def _sampled_sources(dataset: Dataset) -> list[Source]:
    """Return evenly spaced sources, which stand for the whole data set."""
    sources = dataset.sources()
    stride = math.ceil(len(sources) / _MAX_SAMPLED_SOURCES)
    return sources[::stride]


def _average_spectrum(
    dataset: Dataset, on_progress: SourceProgress
) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies, and the density at each, averaged over the channels and trials."""
    sources = _sampled_sources(dataset)
    spectra = []
    for n_done, source in enumerate(sources):
        on_progress(n_done, len(sources))
        for trial in dataset.read_trials(source):
            if trial.signal.n_samples > 1:
                spectra.append(_spectrum(trial.signal))
    on_progress(len(sources), len(sources))

    # Trials of other rates or lengths have other frequencies, so all are put on the longest list.
    grid = max((frequencies for frequencies, _ in spectra), key=len)
    densities = [np.interp(grid, frequencies, density) for frequencies, density in spectra]
    return grid, np.mean(densities, axis=0)


def _spectrum(signal: Signal) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies about 1 Hz apart, and Welch's density, averaged over the channels."""
    from scipy.signal import welch

    recording, _ = repair(signal.read(None, 0, round(_SPECTRUM_SECONDS * signal.sfreq)))
    segment_length = min(round(signal.sfreq), recording.n_samples)
    frequencies, density = welch(recording.data, signal.sfreq, nperseg=segment_length)
    return frequencies, density.mean(axis=0)


def _likeness(dataset: Dataset) -> tuple[float, float]:
    """Measure `NoiseTwin.likeness`, as the median over the sources and their features."""
    constant_shares = []
    correlations = []
    for source in _sampled_sources(dataset):
        trials = []  # each shaped (windows, features)
        for trial in dataset.read_trials(source):
            if isinstance(trial.signal, FeatureRows):
                trials.append(trial.signal.x.reshape(len(trial.signal.x), -1))
        centred = [x - x.mean(axis=0, dtype=float) for x in trials]
        squares_within = np.sum([(x**2).sum(axis=0) for x in centred], axis=0)
        varies = squares_within > 0
        if not varies.any():
            continue
        # Each trial's mean costs a degree of freedom, or independent windows would seem alike.
        degrees_of_freedom = sum(len(x) - 1 for x in trials)
        total_variance = np.concatenate(trials).var(axis=0, dtype=float, ddof=1)
        total_squares = total_variance * degrees_of_freedom
        constant_shares.append(1 - squares_within[varies] / total_squares[varies])
        adjacent_products = np.sum([(x[1:] * x[:-1]).sum(axis=0) for x in centred], axis=0)
        correlations.append(adjacent_products[varies] / squares_within[varies])

    if not constant_shares:  # no trial has two different windows
        return 1.0, 0.0
    return _median_share(constant_shares), _median_share(correlations)


def _median_share(by_source: list[np.ndarray]) -> float:
    """Return the median of all the sources' values, kept between 0 and 1."""
    median = np.median(np.concatenate(by_source))
    return round(float(np.clip(median, 0, 1)), _STORED_DIGITS)


def _noise_like_features(
    rows: FeatureRows, constant_share: float, correlation: float, rng: np.random.Generator
) -> FeatureRows:
    """Return, for each feature, a constant for the trial plus an autoregressive process."""
    process = rng.standard_normal(rows.x.shape)
    new_weight = np.sqrt(1 - correlation**2)  # this keeps the variance at 1
    for window in range(1, len(process)):
        process[window] = correlation * process[window - 1] + new_weight * process[window]
    constant = rng.standard_normal(process.shape[1:])
    x = np.sqrt(constant_share) * constant + np.sqrt(1 - constant_share) * process
    width = x.shape[-1]
    if rows.channels and width > 1:  # matrices may have to be positive definite
        x = x @ x.mT / width + np.eye(width)
    return replace(rows, x=x)
