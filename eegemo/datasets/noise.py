"""Noise in the shape of a public data set, which `dataset.noise=true` gives in place of its files.

Each data set has a subclass in `noise_shapes`, which says what trials there are. As a subclass it
keeps the data set's name, keys and classes. This module has what those subclasses share.

The noise says nothing about class, subject or trial, and has the band that the publisher's filter
leaves. Labels that are the same for everyone are the published ones, and ratings are random. A run
on it is flagged `simulated`, and shares no cached features or group of a comparison with the real
data.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator

from eegemo.core.seeds import derive_seed
from eegemo.datasets.base import Dataset, Source
from eegemo.io.recording import Recording

# The standard deviation of every channel, which is about that of clean EEG.
MICROVOLTS = 10.0
# Ratings follow a beta distribution with this as both its parameters, so that the ends of a scale
# are rarer than its middle. DEAP then has 134 calm and 131 stress trials (really 141 and 129).
_RATING_SHAPE = 1.5
# The noise stands for files, so it is the same in every run, whatever the key `seed` says.
_SEED = 0


@dataclass(frozen=True)
class NoiseSignal:
    """Independent Gaussian noise on every channel, which is generated when it is first read.

    Attributes:
        band: The spectrum is flat between these frequencies and zero outside. None is all of them.
        auxiliary: The names of the signals that are not EEG, which are the same kind of noise.
    """

    channels: Sequence[str]
    sfreq: float
    n_samples: int
    seed: int
    band: tuple[float, float] | None = None
    auxiliary: Sequence[str] = ()

    def read(
        self, channels: Sequence[str] | None = None, start: int = 0, stop: int | None = None
    ) -> Recording:
        """Read samples `start` to `stop` of these channels, and of every auxiliary signal."""
        return self._recording.read(channels, start, stop)

    @functools.cached_property
    def _recording(self) -> Recording:
        n_eeg = len(self.channels)
        rows = self._draw(n_eeg + len(self.auxiliary))
        auxiliary = dict(zip(self.auxiliary, rows[n_eeg:], strict=True))
        return Recording(rows[:n_eeg], self.channels, self.sfreq, auxiliary)

    def _draw(self, n_rows: int) -> np.ndarray:
        """Return the samples in µV, shaped (rows, samples)."""
        from scipy import fft

        rng = np.random.default_rng(self.seed)
        if self.band is None:
            return MICROVOLTS * rng.standard_normal((n_rows, self.n_samples), dtype=np.float32)

        # Drawing the spectrum within the band is faster than drawing samples and filtering them.
        length = fft.next_fast_len(self.n_samples, real=True)
        frequencies = fft.rfftfreq(length, 1 / self.sfreq)
        low, high = self.band
        in_band = (frequencies > low) & (frequencies < high)
        n_bins = int(in_band.sum())
        real_and_imaginary = rng.standard_normal((n_rows, 2 * n_bins), dtype=np.float32)
        # Each bin adds a variance of 4 to the unscaled inverse transform.
        real_and_imaginary *= MICROVOLTS / (4 * n_bins) ** 0.5
        spectrum = np.zeros((n_rows, len(frequencies)), dtype=np.complex64)
        spectrum[:, in_band] = real_and_imaginary.view(np.complex64)
        return fft.irfft(spectrum, length, norm="forward")[:, : self.n_samples]


class NoiseDataset(Dataset):
    """The first base of a data set's noise, whose second base is that data set.

    A subclass names the subjects, and defines `read`.

    Attributes:
        noise: Only noise has this key, so the stored keys of real data are without it.
    """

    simulated: ClassVar[bool] = True
    subject_names: ClassVar[Sequence[str]]
    # The keys that say where files are.
    file_keys: ClassVar[Sequence[str]] = ("root",)

    # It has no default. A stored run that lacks a key is taken to have its default, and a run on
    # the real data would then resume as noise.
    noise: bool

    @model_validator(mode="after")
    def _refuse_keys_of_real_data(self) -> Self:
        if not self.noise:
            raise ValueError("noise cannot become the real data. Configure those anew")
        for key in self.file_keys:
            if getattr(self, key) is not None:
                raise ValueError(
                    f"dataset.noise=true reads no files, so it would ignore dataset.{key}. "
                    "Leave one of the two keys out"
                )
        return self

    def find_sources(self) -> list[Source]:
        """Return a source for each subject, which has no files."""
        return [Source(subject) for subject in self.subject_names]

    def _sources_by(self, detail: str, values: Sequence[object]) -> list[Source]:
        """Return a source for each subject and each value of a detail, such as the session."""
        return [
            Source(subject, details={detail: value})
            for subject in self.subject_names
            for value in values
        ]

    def _seed(self, *purpose: object) -> int:
        """Return the seed for one purpose, which no key of the data set changes."""
        return derive_seed(_SEED, self.name, *purpose)

    def _band(self) -> tuple[float, float] | None:
        """Return the band that the publisher has kept, or None if the files are unfiltered."""
        return self.defaults().applied.get("band")

    def _signal(
        self,
        where: Sequence[object],
        channels: Sequence[str],
        sfreq: float,
        seconds: float,
        auxiliary: Sequence[str] = (),
    ) -> NoiseSignal:
        """Return noise within the band that the publisher has kept.

        Args:
            where: Tells the signal from all others of the data set, as a subject and a trial do.
        """
        band = self._band()
        n_samples = round(seconds * sfreq)
        seed = self._seed("signal", *where)
        return NoiseSignal(channels, float(sfreq), n_samples, seed, band, auxiliary)

    def _ratings(
        self,
        subject: str,
        n_trials: int,
        names: Sequence[str],
        scale: tuple[int, int],
        whole_numbers: bool = False,
    ) -> list[dict[str, float]]:
        """Return random ratings for a subject's trials, spread evenly about the scale's middle."""
        from scipy.special import betaincinv

        lowest, highest = scale
        ratings: list[dict[str, float]] = [{} for _ in range(n_trials)]
        for name in names:
            rng = np.random.default_rng(self._seed("rating", subject, name))
            # One draw from each of `n_trials` equally likely intervals keeps the classes even.
            quantiles = (rng.permutation(n_trials) + rng.random(n_trials)) / n_trials
            if whole_numbers:
                # All levels are equally common, since a frequent middle one would join one class.
                values = lowest + np.floor((highest - lowest + 1) * quantiles)
            else:
                shares = betaincinv(_RATING_SHAPE, _RATING_SHAPE, quantiles)
                values = np.round(lowest + (highest - lowest) * shares, 2)
            for trial_ratings, value in zip(ratings, values, strict=True):
                trial_ratings[name] = float(value)
        return ratings
