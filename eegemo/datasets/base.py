"""What a data set is: sources that can be listed cheaply, each read into trials."""

import abc
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import AfterValidator, BeforeValidator

from eegemo.core.errors import UserError, choices_hint
from eegemo.core.registry import Component
from eegemo.core.settings import as_list
from eegemo.io.recording import Signal


@dataclass(frozen=True)
class Source:
    """One subject's recording: the unit that is read, and cached, at a time.

    Attributes:
        subject: The subject.
        files: Every file that its trials depend on. A change to one rebuilds its features.
        details: Whatever else `Dataset.read` needs, as JSON values. Also part of the cache key.

    Examples:
        >>> Source("01", [Path("p01_day2.edf")], {"session": "2"}).details["session"]
        '2'
    """

    subject: str
    files: Sequence[Path] = ()
    details: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Trial:
    """One span of EEG with one label.

    Attributes:
        signal: The EEG during the stimulus.
        number: Counts from 1, and is unique within the subject's session.
        label: The class, where the data set has classes.
        ratings: The subject's ratings, where the class is derived from them.
        baseline: The EEG before the stimulus.
        session: The sitting in which it was recorded.
        stimulus: What was shown, named alike for everyone who saw it.
        start: Seconds from the start of the stimulus to the start of `signal`.
        link: Trials with the same link share samples, so they stay on one side of a split.
        recording: Names the file that it was cut from, where a file may hold a single class.
        position: Its place in time within the session, counted from 1. None if that is unknown,
            as when the publisher has sorted the trials by stimulus.

    Examples:
        >>> import numpy as np
        >>> from eegemo.io.recording import Recording
        >>> eeg = Recording(np.zeros((2, 1280)), ["Fp1", "Fp2"], 128.0)
        >>> trial = Trial(eeg, number=7, ratings={"valence": 6.5}, stimulus="clip7", position=1)
        >>> trial.signal.n_samples / trial.signal.sfreq
        10.0
    """

    signal: Signal
    number: int
    label: str | None = None
    ratings: Mapping[str, float] = field(default_factory=dict)
    baseline: Signal | None = None
    session: str = "1"
    stimulus: str | None = None
    start: float = 0.0
    link: str | None = None
    recording: str | None = None
    position: float | None = None


@dataclass(frozen=True)
class Defaults:
    """The settings that suit a data set, used wherever the user gives none.

    Attributes:
        channels: The value of `channels`.
        split_unit: The value of `split.unit`.
        preprocess: Values of the `preprocess.*` keys.
        has_baseline: Whether every trial has a baseline, which decides `feature.baseline`.
        applied: The filters that the publisher has already applied, as `preprocess.*` values.
            Training skips them, and a saved model applies them to new recordings.

    Examples:
        >>> Defaults(preprocess={"sfreq": 128}, applied={"band": [4, 45]}).split_unit
        'trial'
    """

    channels: str = "all"
    split_unit: str = "trial"
    preprocess: Mapping[str, Any] = field(default_factory=dict)
    has_baseline: bool = False
    applied: Mapping[str, Any] = field(default_factory=dict)


def _absolute(path: Path) -> Path:
    return path.expanduser().absolute()


class Dataset(Component):
    """A data set. Its fields are the `dataset.*` keys.

    A subclass defines `find_sources` and `read`, and is named with `register`.

    Attributes:
        root: Where its files are.
        subjects: The subjects to use, or None for all.

    Examples:
        >>> import numpy as np
        >>> from eegemo.io.recording import Recording
        >>> class Hum(Dataset):
        ...     def find_sources(self):
        ...         return [Source("01"), Source("02")]
        ...
        ...     def read(self, source):
        ...         for number, hz in enumerate([10, 20], start=1):
        ...             wave = np.sin(2 * np.pi * hz * np.arange(1280) / 128)
        ...             yield Trial(Recording([wave], ["Cz"], 128.0), number, label=f"{hz} Hz")
        >>> hum = Hum(subjects=[2])
        >>> [trial.label for source in hum.sources() for trial in hum.read(source)]
        ['10 Hz', '20 Hz']
    """

    group = "dataset"
    package = "eegemo.datasets"
    simulated: ClassVar[bool] = False
    how_to_get: ClassVar[str] = ""  # a sentence, for a data set that must be downloaded
    # Keys that `read` ignores, so that changing them keeps the cache.
    keys_outside_cache: ClassVar[frozenset[str]] = frozenset({"root", "subjects"})

    root: Annotated[Path, AfterValidator(_absolute)] | None = None
    subjects: Annotated[tuple[str, ...] | None, BeforeValidator(as_list)] = None

    @abc.abstractmethod
    def find_sources(self) -> list[Source]:
        """List every subject's recordings in order, without reading their samples."""

    @abc.abstractmethod
    def read(self, source: Source) -> Iterator[Trial]:
        """Read the trials of one source."""

    def check(self, sources: Sequence[Source]) -> None:
        """Raise one error that lists the faults of all these sources.

        It is called only after `read` has failed, so that valid files are parsed once.
        """

    def defaults(self) -> Defaults:
        """The settings that suit this data set."""
        return Defaults()

    def classes(self) -> Sequence[str] | None:
        """The class names in order, or None to take the labels found, sorted."""
        return None

    def for_person(self, ratings: Sequence[Mapping[str, float]]) -> "Dataset":
        """Return a data set whose `class_of` uses one subject's ratings, as for their median."""
        return self

    def class_of(self, label: str | None, ratings: Mapping[str, float]) -> str | None:
        """A trial's class, or None if it belongs to no class by design.

        Raises:
            UnlabelledTrialError: It should have a class, but its label or rating is missing.
        """
        if label is None:
            raise UnlabelledTrialError("it has no label")
        return label

    def label_rule(self) -> str:
        """How classes come from the data, in words that are recorded with each result."""
        return "the data set's own labels"

    def sources(self) -> list[Source]:
        """The sources of the chosen subjects."""
        found = self.find_sources()
        chosen = self.chosen_among([source.subject for source in found])
        return [source for source in found if source.subject in chosen]

    def chosen_among(self, subjects: Sequence[str]) -> set[str]:
        """Return those of `subjects` that `dataset.subjects` selects."""
        if self.subjects is None:
            return set(subjects)
        if not self.subjects:
            raise UserError("dataset.subjects is empty. Name subjects, or use null for everyone.")
        return {match_subject(name, list(dict.fromkeys(subjects))) for name in self.subjects}


class UnlabelledTrialError(Exception):
    """A trial lacks what its class is derived from. The message says what."""


def match_subject(name: str, subjects: list[str], key: str = "dataset.subjects") -> str:
    """Find a subject by name, or by number where that is unambiguous (1 for 01 or s01)."""
    for spelling in (name, name.removeprefix("sub-")):
        if spelling in subjects:
            return spelling
    number = _subject_number(name)
    alike = [
        subject for subject in subjects if number is not None and _subject_number(subject) == number
    ]
    if len(alike) != 1:
        raise UserError(f"{key}: there is no subject {name}. {choices_hint('', subjects)}")
    return alike[0]


def _subject_number(name: str) -> int | None:
    match = re.fullmatch(r"(?:s|p|sub-?|subject)?(\d+)", name, re.IGNORECASE)
    return int(match[1]) if match else None
