"""What a data set is: sources that can be listed cheaply, each of which is read into trials.

A `Source` is one subject's recording, and a `Trial` is one stretch of EEG with one label. A run
uses a `Dataset` in three steps:

1. `sources` lists the sources. It reads no samples, so a cached source is never opened.
2. `read_trials` reads each source that is not cached. A trial carries what the data state about
   it: a *label*, which is text, or *ratings*, which are numbers.
3. `class_of` derives the trial's *class*, which the model learns, from its label or ratings. This
   step comes after the cache, so that another threshold keeps the cached features.
"""

import abc
import importlib
import itertools
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, field_validator, model_validator

from eegemo.core.account import NOT_CHOSEN, note_left_out
from eegemo.core.errors import TrialWarning, UserError, choices_hint, warn
from eegemo.core.registry import Component
from eegemo.core.settings import as_list
from eegemo.core.text import natural_key
from eegemo.datasets.dropped_channels import without_channels
from eegemo.io.recording import Excerpt, Signal

# Follows a data set's name wherever it is shown, if `dataset.noise=true` has replaced its files.
NOISE_MARK = " (noise)"


@dataclass(frozen=True)
class Source:
    """One subject's recording, which is read as a whole and has one entry in the cache.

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
    """Sources that belong to the chosen subjects only, which `Dataset.sources` returns as they are.

    `find_sources` returns this type if it has called `chosen_among` itself, to skip other subjects.
    Choosing again would fail, since the subjects that `exclude` names are no longer there.
    """


@dataclass(frozen=True)
class Trial:
    """One stretch of EEG with one label.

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


class KnownTrial(NamedTuple):
    """What identifies a trial in a table, and its ratings. The fields are as in `Trial`."""

    subject: str
    session: str
    number: int
    stimulus: str | None
    ratings: Mapping[str, float]


# A trial's value in a further column: a number, a name, or None if it has none.
Cell = float | str | None


def columns_from(rows: Sequence[Mapping[str, Cell]]) -> dict[str, list[Cell]]:
    """Turn each trial's cells into columns, with None where a trial lacks one."""
    names = dict.fromkeys(itertools.chain.from_iterable(rows))
    columns = {}
    for name in names:
        columns[name] = [row.get(name) for row in rows]
    return columns


class FileSpan(NamedTuple):
    """Where a signal lies in a recording's file, in seconds."""

    path: Path
    start: float
    end: float


def file_span(signal: Signal | None) -> FileSpan | None:
    """Locate a trial's signal or baseline in its file.

    Return None if the signal is not an excerpt of a file. A manifest cannot list such a signal.
    """
    if signal is None:
        return None
    recording = signal
    first_sample = 0
    while isinstance(recording, Excerpt):  # An excerpt may be cut from another excerpt.
        first_sample += recording.first
        recording = recording.whole
    path = getattr(recording, "path", None)
    if path is None:
        return None
    start = first_sample / signal.sfreq
    end = (first_sample + signal.n_samples) / signal.sfreq
    return FileSpan(Path(path), start, end)


def shortened(trial: Trial, skip: float, crop: float | None) -> Trial:
    """Return the trial without its first `skip` seconds, and then cut to `crop` seconds.

    A positive `crop` keeps the beginning of what remains, a negative one its end, and None all.
    """
    signal = trial.signal
    first = min(round(skip * signal.sfreq), signal.n_samples)
    last = signal.n_samples
    if crop:
        n_cropped = round(abs(crop) * signal.sfreq)
        if crop > 0:
            last = min(first + n_cropped, last)
        else:
            first = max(last - n_cropped, first)
    if last - first == signal.n_samples:
        return trial
    start = trial.start + first / signal.sfreq
    return replace(trial, signal=Excerpt(signal, first, last), start=start)


def _warn_if_shorter_than_crop(subject: str, trial: Trial, crop: float) -> None:
    """Warn of a trial that is too short for `crop_seconds`, which is meant to equalise lengths."""
    signal = trial.signal
    if signal.n_samples < round(abs(crop) * signal.sfreq):
        warn(
            f"Subject {subject}, session {trial.session}, trial {trial.number} "
            f"lasts only {signal.n_samples / signal.sfreq:.3g} s, which is less "
            f"than dataset.crop_seconds={crop:g} keeps, so lengths still differ.",
            TrialWarning,
        )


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
        knows_trials: False for ready-made features whose trials are only the windows of one class
            put together. Such a trial has no length, and its windows no time since it began.

    Examples:
        >>> Defaults(preprocess={"sfreq": 128}, applied={"band": [4, 45]}).split_unit
        'trial'
    """

    channels: str = "all"
    split_unit: str = "trial"
    preprocess: Mapping[str, Any] = field(default_factory=dict)
    has_baseline: bool = False
    applied: Mapping[str, Any] = field(default_factory=dict)
    knows_trials: bool = True


def can_split_trials(class_sizes: Iterable[int]) -> bool:
    """Return whether a subject with so many trials of each class can be split by trial.

    At least two classes must each have a trial to train on and another trial to test on.
    """
    n_splittable_classes = sum(size >= 2 for size in class_sizes)
    return n_splittable_classes >= 2


def absolute_path(path: Path) -> Path:
    """Make a user's path absolute, so that it stays valid in another working directory."""
    return path.expanduser().absolute()


class Dataset(Component):
    """A data set. Its fields are the `dataset.*` keys.

    A subclass defines `find_sources` and `read`, and is named with `register`.

    Two further keys need no field. `dataset.labels` joins a table of classes or ratings to the
    trials of any data set. `dataset.noise=true` gives noise in the shape of a public one, with no
    files.

    Attributes:
        root: Where its files are. A public data set is by default in `data/NAME`.
        subjects: The subjects to use, or None for all. `1` also finds `01`.
        exclude: The subjects to leave out.
        sessions: The sessions to use, or None for all. A subject who has none of them is left out.
        drop_channels: The electrodes to leave out, as if they had not been recorded.
        factors: Further columns or ratings that might go with the class, which `audit` tests.
        title: The study's name in titles and captions.
        offset_seconds: A trial begins this long after its marker, or after its own start. With
            markers it may be negative, and `trial_seconds` counts from there.
        crop_seconds: Keep only so much of each trial's beginning, or if negative of its end. It
            counts after the offset. A shorter trial stays whole, with a warning.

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
    # Whether the EEG is generated, and not recorded from people.
    simulated: ClassVar[bool] = False
    # A sentence that says where to get a data set that must be downloaded.
    how_to_get: ClassVar[str] = ""
    # Keys that `read` ignores, so that changing them keeps the cache.
    keys_outside_cache: ClassVar[frozenset[str]] = frozenset(
        {"root", "subjects", "exclude", "sessions", "factors", "title"}
    )
    keys_left_to_plugins: ClassVar[tuple[str, ...]] = ("sessions", "factors", "drop_channels")

    root: Annotated[Path, AfterValidator(absolute_path)] | None = None
    subjects: Annotated[tuple[str, ...] | None, BeforeValidator(as_list)] = None
    exclude: Annotated[tuple[str, ...] | None, BeforeValidator(as_list)] = None
    sessions: Annotated[tuple[str, ...] | None, BeforeValidator(as_list)] = None
    drop_channels: Annotated[tuple[str, ...] | None, BeforeValidator(as_list)] = None
    factors: Annotated[tuple[str, ...] | None, BeforeValidator(as_list)] = None
    title: str | None = None
    offset_seconds: float | None = None
    crop_seconds: float | None = None

    @field_validator("crop_seconds")
    @classmethod
    def _refuse_zero_crop(cls, seconds: float | None) -> float | None:
        if seconds == 0:
            raise ValueError("it would keep nothing. Use null for whole trials")
        return seconds

    @model_validator(mode="before")
    @classmethod
    def _crop_replaces_last_seconds(cls, values: Any) -> Any:
        """Turn off a data set's `last_seconds` if the user has set `crop_seconds`."""
        # SEED keeps its last 180 s by default, and crop_seconds counts from the whole trial.
        if "last_seconds" in cls.model_fields and values.get("crop_seconds") is not None:
            return {**values, "last_seconds": None}
        return values

    @classmethod
    def from_dict(cls, values: Mapping[str, Any], key: str | None = None) -> Self:
        """Build the data set that `values["name"]` names, from its `dataset.*` keys.

        With `dataset.noise=true`, build the subclass that gives noise of its shape.

        If `dataset.labels` is set and that class has no such field, wrap the data set in
        `Relabelled`, which joins the table of labels to its trials.
        """
        dataset_class = cls.lookup(str(values.get("name", "")))
        keys = {name: value for name, value in values.items() if name != "name"}
        # A plugin's field of this name has its own meaning.
        if "noise" not in dataset_class.model_fields:
            if _wants_noise(keys.get("noise", False)):
                dataset_class = dataset_class._noise_class()
            else:
                keys.pop("noise", None)
        if "labels" in dataset_class.model_fields:
            return dataset_class.parse(keys, key or cls.group)
        if keys.get("labels") is None:
            keys.pop("labels", None)
            return dataset_class.parse(keys, key or cls.group)
        # The wrapper is a data set too, so like the others it is imported by name.
        relabelled = importlib.import_module(f"{cls.package}.relabelled")
        return relabelled.Relabelled.of(dataset_class, keys)

    @classmethod
    def _noise_class(cls) -> type[Self]:
        """Return the subclass that gives noise of this data set's shape, or refuse the key."""
        noise_of = importlib.import_module(f"{cls.package}.noise_shapes").NOISE_OF
        if cls.name not in noise_of:
            raise UserError(
                f"dataset.noise=true needs a shape that is known without the files, and that of "
                f"dataset={cls.name} is not. Choose one of {', '.join(sorted(noise_of))}. "
                "`eegemo audit` tries a method on noise in the shape of any data that you have."
            )
        return noise_of[cls.name]

    @property
    def display_name(self) -> str:
        """The study's name for titles and captions."""
        return study_name(self.to_dict())

    @abc.abstractmethod
    def find_sources(self) -> list[Source]:
        """List every subject's recordings in order, without reading their samples."""

    @abc.abstractmethod
    def read(self, source: Source) -> Iterator[Trial]:
        """Read the trials of one source."""

    def read_trials(self, source: Source) -> Iterator[Trial]:
        """Read the trials of one source, as `offset_seconds`, `crop_seconds` and so on ask."""
        skip = self._seconds_to_skip()
        crop = self._shared_key("crop_seconds")
        for trial in self.read(source):
            if skip or crop:
                trial = shortened(trial, skip, crop)
            if crop:
                _warn_if_shorter_than_crop(source.subject, trial, crop)
            if dropped := self.dropped_channels():
                baseline = trial.baseline and without_channels(trial.baseline, dropped)
                signal = without_channels(trial.signal, dropped)
                trial = replace(trial, signal=signal, baseline=baseline)
            yield trial

    def leaves_trial_unused(self, trial: Trial) -> bool:
        """Whether the keys in the cache deny this trial a class, so that it needs no features."""
        return False

    def dropped_channels(self) -> Sequence[str]:
        """Return the electrodes that `dataset.drop_channels` leaves out."""
        return self._shared_key("drop_channels") or ()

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
        """Return the value of a key that every data set has, such as `crop_seconds`.

        Return None if a subclass declares that field again. A plugin may give the name another
        meaning, and eegemo must not act on the value as well.
        """
        if self._redeclares(key, Dataset):
            return None
        return getattr(self, key)

    def _keys_of_plugin(self) -> set[str]:
        """Return the `keys_left_to_plugins` that a plugin uses with a meaning of its own."""
        keys = Dataset.keys_left_to_plugins
        return {key for key in keys if self._shared_key(key) != getattr(self, key)}

    def keys_in_cache(self) -> dict[str, Any]:
        """Return the keys that `read` depends on, which are a part of the cache's key."""
        # A plugin that lists such keys afresh may be older than `factors`.
        ignored = (self.keys_outside_cache | {"factors"}) - self._keys_of_plugin()
        return {key: value for key, value in self.to_dict().items() if key not in ignored}

    def keys_for_analysis(self) -> list[str]:
        """Return the dotted keys that only an audit or a check reads, and no training does."""
        return [] if self._redeclares("factors", Dataset) else ["dataset.factors"]

    def factor_names(self) -> Sequence[str]:
        """Return the columns that the user has named as factors; see `factor_columns`."""
        return self._shared_key("factors") or ()

    def listed_trials(self) -> Sequence[KnownTrial] | None:
        """Return the trials of the chosen subjects, or None if only reading them can tell."""
        return None

    def columns_of(self, trials: Sequence[KnownTrial]) -> dict[str, list[Cell]]:
        """Return each column that could be a factor, with a cell for each of these trials."""
        rows = []
        for trial in trials:
            ratings = {name: float(value) for name, value in trial.ratings.items()}
            rows.append({name: value for name, value in ratings.items() if math.isfinite(value)})
        return columns_from(rows)

    def class_columns(self) -> set[str]:
        """Return the columns that the classes are derived from, which can be no factors."""
        return set()

    def unlabelled(self) -> "Dataset | None":
        """Return a data set in which each recording is one trial without a class, or else None.

        `eegemo check` uses it to examine the recordings of a study that it cannot label.
        """
        return None

    def check(self, sources: Sequence[Source]) -> None:
        """Raise one `UserError` that lists the faults of all these sources, if they have any.

        It is called after `read` has failed on one source, to report the other faulty sources in
        the same error. Valid files are thus parsed only once. A plugin's `check` is also called
        before its sources are read, since it may refuse what its `read` accepts.
        """

    def defaults(self) -> Defaults:
        """Return the settings that suit this data set."""
        return Defaults()

    def classes(self) -> Sequence[str] | None:
        """Return the class names in order, or None to take the labels found, sorted."""
        return None

    def for_person(self, ratings: Sequence[Mapping[str, float]]) -> "Dataset":
        """Return the data set whose `class_of` applies to one subject's trials.

        Args:
            ratings: The ratings of each of the subject's trials. `threshold=median` needs them.
        """
        return self

    def class_of(self, label: str | None, ratings: Mapping[str, float]) -> str | None:
        """Return a trial's class, or None if it belongs to no class by design.

        Raises:
            UnlabelledTrialError: It should have a class, but its label or rating is missing.
        """
        if label is None:
            raise UnlabelledTrialError("it has no label")
        return label

    def label_rule(self) -> str:
        """Describe how the classes are derived from the data, in text that is stored with results.

        `eegemo score` compares this text with the text stored in a saved model, to find the model's
        target and to warn of a different rule. So a released wording must not change.
        """
        return "the data set's own labels"

    def sources(self) -> list[Source]:
        """Return the sources of the chosen subjects, but none that has only other sessions."""
        sources = self.find_sources()
        if not isinstance(sources, ChosenSources):
            chosen = self.chosen_among([source.subject for source in sources])
            kept = [source for source in sources if source.subject in chosen]
            self._note_unread_files(sources, kept, NOT_CHOSEN)
            sources = kept
        if self._shared_key("sessions") is None:
            return sources
        return self._sources_of_chosen_sessions(sources)

    def _sources_of_chosen_sessions(self, sources: list[Source]) -> list[Source]:
        """Drop the sources that need not be read. Their trials are chosen after the cache."""
        sessions_by_source = [self.sessions_of(source) for source in sources]
        if not all(sessions_by_source):
            return sources
        chosen = self.chosen_sessions(itertools.chain.from_iterable(sessions_by_source))
        is_needed = [not chosen.isdisjoint(sessions) for sessions in sessions_by_source]
        # A subject with none of the sessions keeps one source, and so is named as left out later.
        served_subjects = {source.subject for source in itertools.compress(sources, is_needed)}
        kept = []
        for source, needed in zip(sources, is_needed, strict=True):
            if needed or source.subject not in served_subjects:
                kept.append(source)
                served_subjects.add(source.subject)
        self._note_unread_files(sources, kept, "not in dataset.sessions")
        return kept

    def _note_unread_files(
        self, sources: Sequence[Source], kept: Sequence[Source], reason: str
    ) -> None:
        """Note the sources' files that no kept source needs, as it may a table of all ratings."""
        unread = set(file_names(self, sources)).difference(file_names(self, kept))
        note_left_out("file", unread, reason)

    def sessions_of(self, source: Source) -> Sequence[str]:
        """Return the sessions of a source's trials, or none if only reading it can tell."""
        return ()

    def chosen_sessions(self, sessions: Iterable[str]) -> set[str]:
        """Return the `sessions` that `dataset.sessions` selects."""
        available = sorted(set(sessions), key=natural_key)
        names = self._shared_key("sessions")
        if names is None or not available:
            return set(available)
        if not names:
            raise UserError("dataset.sessions is empty. Name sessions, or use null for all.")
        return {_match_session(name, available) for name in names}

    def chosen_among(self, subjects: Sequence[str]) -> set[str]:
        """Return the `subjects` that `dataset.subjects` selects, without the excluded subjects."""
        available = list(dict.fromkeys(subjects))
        if self.subjects is None:
            chosen = set(available)
        elif self.subjects:
            chosen = {match_subject(name, available) for name in self.subjects}
        else:
            raise UserError("dataset.subjects is empty. Name subjects, or use null for everyone.")

        excluded = self._shared_key("exclude") or ()
        chosen -= {match_subject(name, available, "dataset.exclude") for name in excluded}
        if excluded and not chosen:
            raise UserError("dataset.exclude leaves no subject. Exclude fewer, or choose more.")
        return chosen


def file_names(dataset: Dataset, sources: Iterable[Source]) -> list[str]:
    """Name the sources' files for the account, by their paths within the data set's folder."""
    folder = dataset.root
    if folder and folder.is_file():
        folder = folder.parent
    prefix = f"{folder}{os.sep}"
    names = [str(file).removeprefix(prefix) for source in sources for file in source.files]
    return [Path(name).as_posix() for name in names]


def study_name(keys: Mapping[str, Any]) -> str:
    """Return `Dataset.display_name` for the `dataset` keys of a stored config."""
    name = str(keys.get("title") or keys["name"])
    return name + NOISE_MARK if is_noise(keys) else name


def dataset_label(keys: Mapping[str, Any]) -> str:
    """Return what `study_name` does, but with the data set's name in place of any title."""
    return study_name({**keys, "title": None})


def trained_on(about: Mapping[str, Any]) -> str:
    """Return the `dataset_label` of a saved model's training data, given the model's `about`."""
    return dataset_label({"name": about["dataset"], "noise": about.get("noise")})


def is_noise(keys: Mapping[str, Any]) -> bool:
    """Whether these `dataset` keys give noise in place of a public data set's files."""
    if keys.get("noise") is not True:
        return False
    # A plugin may have a key of that name, with another meaning.
    return keys["name"] in importlib.import_module(f"{Dataset.package}.noise_shapes").NOISE_OF


def _wants_noise(value: object) -> bool:
    """Check the value of `dataset.noise`."""
    if not isinstance(value, bool):
        raise UserError(f"dataset.noise={value} is not valid: it should be true or false.")
    return value


class UnlabelledTrialError(Exception):
    """A trial lacks what its class is derived from. The message says what."""


def match_subject(name: str, subjects: list[str], key: str = "dataset.subjects") -> str:
    """Find a subject by name, or by number where that is unambiguous (1 for 01 or s01).

    Args:
        name: The subject as the user wrote it.
        subjects: The subjects as the data set spells them.
        key: The config key that gave `name`, for the error.
    """
    for spelling in (name, name.removeprefix("sub-")):
        if spelling in subjects:
            return spelling
    number = _subject_number(name)
    if number is not None:
        same_number = [subject for subject in subjects if _subject_number(subject) == number]
        if len(same_number) == 1:
            return same_number[0]
    raise UserError(f"{key}: there is no subject {name}. {choices_hint('', subjects)}")


def _match_session(name: str, sessions: list[str]) -> str:
    """Find a session by name, or by number where that is unambiguous (1 for 01)."""
    bare_name = name.removeprefix("ses-")
    for spelling in (name, bare_name):
        if spelling in sessions:
            return spelling
    if bare_name.isdecimal():
        numbered = [session for session in sessions if session.isdecimal()]
        same_number = [session for session in numbered if int(session) == int(bare_name)]
        if len(same_number) == 1:
            return same_number[0]
    raise UserError(f"dataset.sessions: there is no session {name}. {choices_hint('', sessions)}")


def _subject_number(name: str) -> int | None:
    """Return the number in such a name as 01, s1, P01 or sub-01, or None for any other name."""
    match = re.fullmatch(r"(?:s|p|sub-?|subject)?(\d+)", name, re.IGNORECASE)
    return int(match[1]) if match else None
