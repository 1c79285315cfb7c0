"""What a data set is: sources that can be listed cheaply, each read into trials."""

import abc
import importlib
import inspect
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, field_validator, model_validator

from eegemo.core.errors import TrialWarning, UserError, choices_hint, warn
from eegemo.core.registry import Component
from eegemo.core.settings import as_list
from eegemo.io.recording import Excerpt, Signal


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


class ChosenSources(list[Source]):
    """Sources that were listed for `Dataset.chosen_among` alone, and need no second choice."""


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
        event: The marker that began it, as its file spells it.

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
    event: str | None = None


class FileSpan(NamedTuple):
    """Where a signal lies in a recording's file, in seconds."""

    path: Path
    start: float
    end: float


def file_span(signal: Signal | None) -> FileSpan | None:
    """Locate a trial's signal or baseline in its file. None if a manifest could not list it."""
    whole, first = signal, 0
    while isinstance(whole, Excerpt):
        first += whole.first
        whole = whole.whole
    path = getattr(whole, "path", None)
    if signal is None or path is None:
        return None
    return FileSpan(Path(path), first / signal.sfreq, (first + signal.n_samples) / signal.sfreq)


def shortened(trial: Trial, skip: float, crop: float | None) -> Trial:
    """Drop a trial's first `skip` seconds, then keep the first `crop`, or the last if negative."""
    signal = trial.signal
    first, last = min(round(skip * signal.sfreq), signal.n_samples), signal.n_samples
    if crop:
        kept = round(abs(crop) * signal.sfreq)
        first, last = (
            (first, min(first + kept, last)) if crop > 0 else (max(last - kept, first), last)
        )
    if last - first == signal.n_samples:
        return trial
    start = trial.start + first / signal.sfreq
    return replace(trial, signal=Excerpt(signal, first, last), start=start)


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


def absolute_path(path: Path) -> Path:
    return path.expanduser().absolute()


class Dataset(Component):
    """A data set. Its fields are the `dataset.*` keys.

    A subclass defines `find_sources` and `read`, and is named with `register`.

    Attributes:
        root: Where its files are.
        subjects: The subjects to use, or None for all.
        exclude: The subjects to leave out.
        title: The study's name in titles and captions.
        offset_seconds: A trial begins this long after its marker, or after its own start.
        crop_seconds: Keep only so much of each trial's beginning, or if negative of its end.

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
    keys_outside_cache: ClassVar[frozenset[str]] = frozenset(
        {"root", "subjects", "exclude", "title"}
    )

    root: Annotated[Path, AfterValidator(absolute_path)] | None = None
    subjects: Annotated[tuple[str, ...] | None, BeforeValidator(as_list)] = None
    exclude: Annotated[tuple[str, ...] | None, BeforeValidator(as_list)] = None
    title: str | None = None
    offset_seconds: float | None = None
    crop_seconds: float | None = None

    @field_validator("crop_seconds")
    @classmethod
    def _keeps_something(cls, seconds: float | None) -> float | None:
        if seconds == 0:
            raise ValueError("it would keep nothing. Use null for whole trials")
        return seconds

    @model_validator(mode="before")
    @classmethod
    def _crop_replaces_last_seconds(cls, values: Any) -> Any:
        # SEED keeps its last 180 s by default, and crop_seconds counts from the whole trial.
        if "last_seconds" in cls.model_fields and values.get("crop_seconds") is not None:
            return {**values, "last_seconds": None}
        return values

    @classmethod
    def from_dict(cls, values: Mapping[str, Any], key: str | None = None) -> Self:
        """Build the data set. One without a `labels` key of its own is wrapped in one that has."""
        kind = cls.lookup(str(values.get("name", "")))
        if "labels" in kind.model_fields:
            return super().from_dict(values, key)
        if values.get("labels") is None:
            return super().from_dict({k: v for k, v in values.items() if k != "labels"}, key)
        # The wrapper is a data set too, so like the others it is imported by name.
        return importlib.import_module(f"{cls.package}.relabelled").Relabelled.of(kind, values)

    @property
    def display_name(self) -> str:
        """The study's name for titles and captions."""
        return self.title or self.name

    @abc.abstractmethod
    def find_sources(self) -> list[Source]:
        """List every subject's recordings in order, without reading their samples."""

    @abc.abstractmethod
    def read(self, source: Source) -> Iterator[Trial]:
        """Read the trials of one source."""

    def read_trials(self, source: Source) -> Iterator[Trial]:
        """Read the trials of one source, cut to `offset_seconds` and `crop_seconds`."""
        skip, crop = self._seconds_to_skip(), self._shared_key("crop_seconds")
        for trial in self.read(source):
            kept = shortened(trial, skip, crop) if skip or crop else trial
            if crop and kept.signal.n_samples < round(abs(crop) * kept.signal.sfreq):
                warn(
                    f"Subject {source.subject}, session {trial.session}, trial {trial.number} "
                    f"lasts only {kept.signal.n_samples / kept.signal.sfreq:.3g} s, which is less "
                    f"than dataset.crop_seconds={crop:g} keeps, so lengths still differ.",
                    TrialWarning,
                )
            yield kept

    def _seconds_to_skip(self) -> float:
        """Return the part of `offset_seconds` that `read` has not applied."""
        seconds = self._shared_key("offset_seconds") or 0.0
        if seconds < 0:
            raise UserError(
                f"dataset.offset_seconds={seconds:g} would begin before the trials of "
                f"dataset={self.name}. Only trials that dataset.events marks can begin earlier."
            )
        return seconds

    def _shared_key(self, key: str) -> Any:
        """Return a key's value, or None if a plugin has a key of that name with its own meaning."""
        subclasses = (cls for cls in type(self).__mro__ if cls not in Dataset.__mro__)
        is_own = any(key in inspect.get_annotations(cls) for cls in subclasses)
        return None if is_own else getattr(self, key)

    def unlabelled(self) -> "Dataset | None":
        """Return the same recordings as whole trials without classes, if they can be listed so."""
        return None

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
        if isinstance(found, ChosenSources):
            return found
        chosen = self.chosen_among([source.subject for source in found])
        return [source for source in found if source.subject in chosen]

    def chosen_among(self, subjects: Sequence[str]) -> set[str]:
        """Return those of `subjects` that `dataset.subjects` selects and `exclude` leaves."""
        known = list(dict.fromkeys(subjects))
        if self.subjects is not None and not self.subjects:
            raise UserError("dataset.subjects is empty. Name subjects, or use null for everyone.")
        chosen = {match_subject(name, known) for name in self.subjects or ()} or set(known)
        unwanted = self._shared_key("exclude") or ()
        chosen -= {match_subject(name, known, "dataset.exclude") for name in unwanted}
        if unwanted and not chosen:
            raise UserError("dataset.exclude leaves no subject. Exclude fewer, or choose more.")
        return chosen


def study_name(keys: Mapping[str, Any]) -> str:
    """Return `Dataset.display_name` for the `dataset` keys of a stored config."""
    return str(keys.get("title") or keys["name"])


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
