"""A data set's twin made of noise: its shapes, labels and average spectrum, and nothing more."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from eegemo.core.seeds import derive_seed
from eegemo.data.cache import SourceProgress
from eegemo.datasets.base import Dataset, Defaults, Source, Trial
from eegemo.io.recording import Recording, Signal, breaks_of
from eegemo.preprocessing.dropouts import repair

_SPECTRUM_SECONDS = 20  # of each trial
_SPECTRUM_SOURCES = 16


class NoiseTwin(Dataset):
    """Every channel of every trial is independent Gaussian noise with one and the same spectrum.

    A spectrum per trial or per recording would carry the classes over into the noise.
    """

    name = "noise"
    simulated: ClassVar[bool] = True

    original: Dataset
    seed: int
    frequencies: tuple[float, ...]
    density: tuple[float, ...]  # µV² per Hz

    @classmethod
    def of(cls, dataset: Dataset, seed: int, on_progress: SourceProgress) -> "NoiseTwin":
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

    def _like(self, signal: Signal, rng: np.random.Generator) -> Recording:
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
