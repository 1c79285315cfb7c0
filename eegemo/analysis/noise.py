"""A data set's twin made of noise: its shapes, labels and average spectrum, and nothing more."""

from collections.abc import Iterator, Mapping, Sequence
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

_SPECTRUM_SECONDS = 20  # of each trial
_SPECTRUM_SOURCES = 16


class NoiseTwin(Dataset):
    """Every channel of every trial is independent Gaussian noise with one and the same spectrum.

    A spectrum per trial or per recording would carry the classes over into the noise.

    Ready-made features have no spectrum. Their noise has their `likeness` instead: the share of the
    variance that is constant within a trial, and the rest's correlation between adjacent windows.
    """

    name = "noise"
    simulated: ClassVar[bool] = True

    original: Dataset
    seed: int
    frequencies: tuple[float, ...]
    density: tuple[float, ...]  # µV² per Hz
    likeness: tuple[float, float] | None = None

    @classmethod
    def of(cls, dataset: Dataset, seed: int, on_progress: SourceProgress) -> "NoiseTwin":
        if holds_features(dataset):
            likeness = _likeness(dataset)
            return cls(original=dataset, seed=seed, frequencies=(), density=(), likeness=likeness)
        frequencies, density = _average_spectrum(dataset, on_progress)
        return cls(
            original=dataset,
            seed=seed,
            frequencies=tuple(frequencies),
            density=tuple(float(f"{value:.4g}") for value in density),
        )

    def find_sources(self) -> list[Source]:
        return self.original.sources()

    def read(self, source: Source) -> Iterator[Trial]:
        for trial in self.original.read_trials(source):
            purpose = ("noise", source.subject, trial.session, trial.number)
            rng = np.random.default_rng(derive_seed(self.seed, *purpose))
            baseline = trial.baseline and self._like(trial.baseline, rng)
            yield replace(trial, signal=self._like(trial.signal, rng), baseline=baseline)

    def _like(self, signal: Signal, rng: np.random.Generator) -> Signal:
        if isinstance(signal, FeatureRows) and self.likeness:
            return _like_features(signal, *self.likeness, rng)
        n = signal.n_samples
        density = np.interp(np.fft.rfftfreq(n, 1 / signal.sfreq), self.frequencies, self.density)
        white = rng.standard_normal((len(signal.channels), n))
        data = np.fft.irfft(np.fft.rfft(white) * np.sqrt(density * signal.sfreq / 2), n)
        auxiliary = {name: rng.standard_normal(n) for name in signal.read(None, 0, 1).auxiliary}
        return Recording(data, signal.channels, signal.sfreq, auxiliary, breaks=breaks_of(signal))

    def defaults(self) -> Defaults:
        return self.original.defaults()

    def for_person(self, ratings: Sequence[Mapping[str, float]]) -> "NoiseTwin":
        return self.replace(original=self.original.for_person(ratings))

    def classes(self) -> Sequence[str] | None:
        return self.original.classes()

    def class_of(self, label: str | None, ratings: Mapping[str, float]) -> str | None:
        return self.original.class_of(label, ratings)

    def label_rule(self) -> str:
        return f"noise under the labels of {self.original.name}: {self.original.label_rule()}"

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"original": self.original.to_dict()}


def _average_spectrum(dataset: Dataset, on_progress: SourceProgress) -> tuple[np.ndarray, ...]:
    """Welch's density, averaged over the channels and trials of evenly spaced sources."""
    from scipy.signal import welch

    every = dataset.sources()
    sources = every[:: 1 + (len(every) - 1) // _SPECTRUM_SOURCES]
    spectra = []
    for done, source in enumerate(sources):
        on_progress(done, len(sources))
        for trial in dataset.read_trials(source):
            sfreq = trial.signal.sfreq
            if trial.signal.n_samples > 1:
                data = repair(trial.signal.read(None, 0, round(_SPECTRUM_SECONDS * sfreq)))[0].data
                frequencies, density = welch(data, sfreq, nperseg=min(round(sfreq), data.shape[1]))
                spectra.append((frequencies, density.mean(axis=0)))
    on_progress(len(sources), len(sources))
    grid = max((frequencies for frequencies, _ in spectra), key=len)
    return grid, np.mean([np.interp(grid, *spectrum) for spectrum in spectra], axis=0)


def _likeness(dataset: Dataset) -> tuple[float, float]:
    """Measure `NoiseTwin.likeness`, as the median over evenly spaced sources and their features."""
    every, shares, correlations = dataset.sources(), [np.zeros(0)], [np.zeros(0)]
    for source in every[:: 1 + (len(every) - 1) // _SPECTRUM_SOURCES]:
        signals = (trial.signal for trial in dataset.read_trials(source))
        trials = [s.x.reshape(len(s.x), -1) for s in signals if isinstance(s, FeatureRows)]
        centred = [x - x.mean(axis=0, dtype=float) for x in trials]
        within = np.sum([(x**2).sum(axis=0) for x in centred], axis=0)
        varies = within > 0
        if varies.any():
            # Each trial's mean costs a degree of freedom, or independent windows would seem alike.
            freedom = sum(len(x) - 1 for x in trials)
            total = np.concatenate(trials).var(axis=0, dtype=float, ddof=1) * freedom
            shares.append(1 - within[varies] / total[varies])
            lagged = np.sum([(x[1:] * x[:-1]).sum(axis=0) for x in centred], axis=0)
            correlations.append(lagged[varies] / within[varies])
    if not len(found := np.concatenate(shares)):  # no trial has two different windows
        return 1.0, 0.0
    medians = np.clip([np.median(found), np.median(np.concatenate(correlations))], 0, 1)
    return round(float(medians[0]), 4), round(float(medians[1]), 4)


def _like_features(
    rows: FeatureRows, share: float, correlation: float, rng: np.random.Generator
) -> FeatureRows:
    """Return a constant for the trial plus an autoregressive process, for each feature."""
    x = rng.standard_normal(rows.x.shape)
    for at in range(1, len(x)):
        x[at] = correlation * x[at - 1] + np.sqrt(1 - correlation**2) * x[at]
    x = np.sqrt(share) * rng.standard_normal(x.shape[1:]) + np.sqrt(1 - share) * x
    if rows.channels and x.shape[-1] > 1:  # matrices may have to be positive definite
        x = x @ x.mT / x.shape[-1] + np.eye(x.shape[-1])
    return replace(rows, x=x)
