"""Trials that a program holds in memory: arrays, MNE epochs or ready-made features.

`Trials` is what the user builds. It checks its arguments and keeps views of the user's arrays,
without copying them. `InMemory` wraps it as a data set with one source for each subject. Since
there is no file whose change could be noticed, a hash of the values is the cache key.

*Facts* are what the user states of each trial or window: its label, subject, session, stimulus and
position; see `arguments`. Ready-made features are shaped (windows, planes, height, width), where a
*plane* is one slice of a window's features, usually a frequency band.
"""

import hashlib
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, InstanceOf

from eegemo.core.errors import UserError, warn
from eegemo.core.text import counted, listed, natural_key
from eegemo.datasets.arguments import (
    RowsKind,
    channel_names,
    column_of,
    factor_cells,
    facts_of,
    feature_array,
    require_distinct_channels,
    trial_arrays,
)
from eegemo.datasets.base import (
    Cell,
    Dataset,
    Defaults,
    KnownTrial,
    Source,
    Trial,
    can_split_trials,
    columns_from,
)
from eegemo.datasets.epochs import (
    baseline_samples,
    channel_labels,
    epoch_factors,
    epoch_facts,
    epoch_labels,
    epoch_recordings,
    usable_epochs,
    warn_of_bad_channels,
)
from eegemo.datasets.listing import PREPROCESS
from eegemo.datasets.shared_samples import overlapping_groups
from eegemo.electrodes.names import Kind, understand_labels
from eegemo.io.recording import Recording
from eegemo.io.stored import MAX_SFREQ, MIN_SFREQ

if TYPE_CHECKING:
    import pandas as pd

# EEG varies by 5 to 100 µV. A typical standard deviation below this is in millivolts or volts.
_MIN_DEVIATION_MICROVOLTS = 0.1
# A standard deviation below this is too small even for millivolts, and so is in volts.
_MIN_DEVIATION_MILLIVOLTS = 1e-3
# A typical step between samples above this is in a smaller unit. The upper limit is on steps,
# because a drift can make the standard deviation of true microvolts very large.
_MAX_STEP_MICROVOLTS = 2000.0
# The unit is judged from the first samples of a few trials of each subject, to keep it quick.
_UNIT_CHECK_TRIALS = 8
_UNIT_CHECK_SAMPLES = 1024

# The electrodes on the ears and mastoids. They are not scalp EEG, but may serve as the reference.
_REFERENCE_ELECTRODES = ("A1", "A2", "M1", "M2")
# A trial's name that can serve as its number: no leading zero, and few enough digits for 64 bits.
_TRIAL_NUMBER = r"-?[1-9]\d{0,17}|0"


@dataclass(frozen=True, eq=False)
class FeatureRows:
    """A trial's ready-made features, which stand where its `Signal` would.

    Attributes:
        x: Shaped (windows, planes, height, width), in order of time.
        channels: The electrodes along the height (and the width, for matrices), or none.
        planes: A name for each plane, or none.
        seconds: The time from one window to the next.
        breaks: The windows before which some are missing.
    """

    x: np.ndarray
    channels: Sequence[str] = ()
    planes: tuple[str, ...] = ()
    seconds: float = 1.0
    breaks: tuple[int, ...] = ()

    @property
    def sfreq(self) -> float:
        """Windows a second. Each window counts as one sample of the signal."""
        return 1 / self.seconds

    @property
    def n_samples(self) -> int:
        """The number of windows."""
        return len(self.x)

    def read(
        self, channels: Sequence[str] | None = None, start: int = 0, stop: int | None = None
    ) -> Recording:
        """Refuse, since there is no signal to read."""
        raise UserError(
            "This step needs the EEG signal, and these data hold only ready-made features. "
            "Give it the recordings, with a feature that eegemo computes, such as feature=de."
        )


class Trials:
    """Labelled EEG in memory, for `configure(data=…)`.

    Give whole trials: eegemo cuts the windows, and keeps each trial on one side of a split. `x` is
    not copied, and every run reads the values that it holds at that time.

    Trials are numbered from 1 within each subject's session, in the order given. Only epochs can
    have a baseline. As with files, the signal is resampled to 128 Hz and filtered to 4–45 Hz unless
    the `preprocess` keys say otherwise. Trials that overlap, and copies, are found by their samples
    and stay on one side of a split.

    Args:
        x: Microvolts, shaped (trials, channels, samples), or a list of (channels, samples) arrays.
        labels: Each trial's class, as text or a whole number.
        subject: Each trial's subject, or one name for all.
        sfreq: Samples a second.
        channels: A name for each channel. Names with `EOG` or `EMG` are not taken as EEG.
        session: The sitting in which each trial was recorded.
        stimulus: What was shown in each trial, named alike for everyone who saw it.
        position: Each trial's place in time within its session. Any rising numbers will do.
        factors: Whatever else might go with the class, such as `{"site": […]}`, with a name or a
            number for each trial. `audit` tests each, and no model sees them.

    Examples:
        >>> x = np.random.default_rng(0).normal(0, 10, (4, 2, 1280))
        >>> Trials(x, [0, 1, 0, 1], subject=[1, 1, 2, 2], sfreq=128, channels=["Fp1", "Fp2"])
        <Trials: 4 trials of 2 subjects; classes 0 and 1>
    """

    _by_subject: dict[str, list["_TrialView"]]
    # The kind of the ready-made features, or None for a signal.
    _kind: RowsKind | None = None

    def __init__(
        self,
        x: Any,
        labels: Any,
        *,
        subject: Any,
        sfreq: float,
        channels: Sequence[str],
        session: Any = None,
        stimulus: Any = None,
        position: Any = None,
        factors: Any = None,
    ) -> None:
        names = channel_names(channels)
        if not isinstance(sfreq, int | float | np.number) or not MIN_SFREQ <= sfreq <= MAX_SFREQ:
            raise UserError(
                f"sfreq must be the samples a second, from {MIN_SFREQ:g} to {MAX_SFREQ:g}, "
                f"not {sfreq!r}."
            )
        arrays = trial_arrays(x, len(names))
        facts = facts_of(len(arrays), "trial", labels, subject, session, stimulus, position)
        montage = _Montage.of(names, "channels")
        recordings = [Recording(data, names, float(sfreq)) for data in arrays]
        self._by_subject = {}
        columns = factor_cells(factors, len(arrays), "trial")
        self._add_trials(facts, columns, recordings, [montage] * len(recordings))
        self._require_microvolts("x")

    @classmethod
    def from_epochs(
        cls,
        epochs: Mapping[Any, Any],
        *,
        factors: Any = None,
        target: str | None = None,
        threshold: float | None = None,
        baseline: bool = False,
    ) -> Self:
        """Take each MNE epoch as a trial, of the class that `event_id` or the metadata name.

        Volts become microvolts. The events give the trials' order, and the columns `session`,
        `stimulus` and `position` of any metadata are used.

        Args:
            epochs: Each subject's `mne.Epochs`, or a list of them with one for each session.
            factors: Columns of the metadata that might go with the class, such as `["site"]`. Or
                a value for each subject, as in `{"site": {"01": "Oslo"}}`.
            target: The column of the metadata that gives the classes, in place of the events.
            threshold: Cuts the ratings in that column into `low` and `high`, which are above it.
            baseline: Take what comes before time zero as the trial's baseline, as with a file of
                epochs. Otherwise it is a part of the trial.

        Examples:
            >>> import mne
            >>> volts = np.random.default_rng(0).normal(0, 1e-5, (2, 2, 1280))
            >>> info = mne.create_info(["Fp1", "Fp2"], 128, "eeg")
            >>> events, names = np.array([[0, 0, 1], [2000, 0, 2]]), {"calm": 1, "fear": 2}
            >>> epochs = mne.EpochsArray(volts, info, events, event_id=names, verbose=False)
            >>> Trials.from_epochs({"01": epochs})
            <Trials: 2 trials of 1 subject; classes calm and fear>
        """
        if not isinstance(epochs, Mapping) or not epochs:
            raise UserError(
                "epochs must map each subject's name to their mne.Epochs, as in "
                'Trials.from_epochs({"01": epochs}).'
            )
        trials = cls._empty()
        for subject, subject_epochs in epochs.items():
            # An empty list is passed on as it is, so that it is refused as not an `mne.Epochs`.
            has_sessions = isinstance(subject_epochs, list | tuple) and len(subject_epochs) > 0
            sessions = subject_epochs if has_sessions else [subject_epochs]
            for session, session_epochs in enumerate(sessions, start=1):
                argument = f"epochs[{subject!r}]"
                usable = usable_epochs(session_epochs, argument)
                labels = epoch_labels(usable, argument, target, threshold)
                facts = epoch_facts(usable, labels, subject, session)
                columns = epoch_factors(usable, argument, subject, factors)
                n_baseline = baseline_samples(usable, argument) if baseline else 0
                trials._add_epochs(usable, argument, facts, columns, n_baseline)
        trials._require_microvolts("epochs")
        return trials

    @classmethod
    def from_features(
        cls,
        x: Any,
        labels: Any,
        *,
        subject: Any,
        trial: Any,
        session: Any = None,
        stimulus: Any = None,
        position: Any = None,
        channels: Sequence[str] | None = None,
        bands: Sequence[str] | None = None,
        seconds: float = 1.0,
        factors: Any = None,
    ) -> Self:
        """Take features that you have computed, with a row for each window.

        The arguments of `Trials` are given for each window here. A trial's windows are taken to be
        in order of time. Symmetric positive definite matrices are treated as covariances.

        The features are standardised on each training set, unless `normalize=none`. Keys that act
        on a signal are refused. A band's name is its edges, as in `8-13`, or one of eegemo's, such
        as `alpha`.

        Args:
            x: Shaped (windows, …), with up to three more axes. With `channels`, it is (windows,
                bands, channels) or (windows, bands, channels, channels), and `bands` may be absent.
            trial: The trial that each window was cut from, unique within a subject's session.
            channels: The electrodes' names, by which they are chosen, drawn and explained.
            bands: A name for each band.
            seconds: The time from one window to the next.

        Examples:
            >>> x = np.random.default_rng(0).normal(size=(4, 10))
            >>> Trials.from_features(x, list("aabb"), subject="01", trial=[1, 1, 2, 2])
            <Trials: 2 trials of 1 subject; classes a and b>
        """
        if not isinstance(seconds, int | float | np.number) or not 0 < seconds < np.inf:
            raise UserError(f"seconds must be a positive number, not {seconds!r}.")
        values, kind, names = feature_array(x, channels)
        planes = _plane_names(bands, n_planes=values.shape[1])
        facts = facts_of(len(values), "window", labels, subject, session, stimulus, position)
        facts["trial"] = column_of(trial, "trial", len(values), "window")
        windows_by_trial = _windows_of_each_trial(facts)
        columns = factor_cells(factors, len(values), "window")

        # Every trial holds the whole array, and the indices of its own windows.
        all_windows = FeatureRows(values, names, planes, float(seconds))
        first_windows = [windows[0] for windows in windows_by_trial]
        trials = cls._empty()
        trials._kind = kind
        trials._add_trials(
            facts.iloc[first_windows],
            _cells_of_each_trial(columns, windows_by_trial),
            [all_windows] * len(first_windows),
            windows_by_trial,
        )
        return trials

    @classmethod
    def _empty(cls) -> Self:
        """Return an instance without trials, for the constructors that take no signal array."""
        trials = cls.__new__(cls)
        trials._by_subject = {}
        return trials

    def __len__(self) -> int:
        return sum(len(subject_trials) for subject_trials in self._by_subject.values())

    def __repr__(self) -> str:
        subjects = counted(len(self._by_subject), "subject")
        classes = listed(self._classes(), most=8)
        return f"<Trials: {counted(len(self), 'trial')} of {subjects}; classes {classes}>"

    def _classes(self) -> list[str]:
        """Return the distinct labels, sorted as numbers if they all are numbers."""
        labels: set[str] = set()
        for subject_trials in self._by_subject.values():
            labels.update(str(view.trial.label) for view in subject_trials)
        return in_class_order(labels)

    def _add_epochs(
        self,
        epochs: Any,
        argument: str,
        facts: "pd.DataFrame",
        factors: Mapping[str, Sequence[Cell]],
        n_baseline: int,
    ) -> None:
        """Add a trial for each epoch of one `mne.Epochs`. The arguments are `_add_trials`'s."""
        labels = channel_labels(epochs)
        montage = _Montage.of(list(labels.values()), argument)
        warn_of_bad_channels(epochs, argument)
        recordings = epoch_recordings(epochs, labels)
        self._add_trials(facts, factors, recordings, [montage] * len(recordings), n_baseline)

    def _add_trials(
        self,
        facts: "pd.DataFrame",
        factors: Mapping[str, Sequence[Cell]],
        signals: Sequence[Any],
        selections: Sequence["_Montage | np.ndarray"],
        n_baseline: int = 0,
    ) -> None:
        """Add a trial for each row of `facts`.

        If the column `trial` holds only whole numbers, those are the trials' numbers. Otherwise
        the trials of each session are counted from 1.

        Args:
            facts: The table from `facts_of`, perhaps with a column `trial`.
            factors: Each factor's cell for each trial.
            signals: Each trial's `Recording` or `FeatureRows`.
            selections: The part of its signal that each trial uses, as in `_TrialView`.
            n_baseline: How many of each signal's first samples are its baseline.
        """
        has_numbers = "trial" in facts and facts["trial"].str.fullmatch(_TRIAL_NUMBER).all()
        positions_by_session = facts.groupby(["subject", "session"])["position"]
        positions = positions_by_session.rank(method="min").to_numpy()

        # The count goes on from any trials that an earlier call added to the same session.
        n_trials: Counter[tuple[str, str]] = Counter()
        for subject, subject_trials in self._by_subject.items():
            n_trials.update((subject, view.trial.session) for view in subject_trials)

        rows = facts.to_dict("records")
        for index, (row, signal, position) in enumerate(zip(rows, signals, positions, strict=True)):
            session = (row["subject"], row["session"])
            n_trials[session] += 1
            trial = Trial(
                signal,
                number=int(row["trial"]) if has_numbers else n_trials[session],
                label=row["labels"],
                session=row["session"],
                stimulus=row["stimulus"],
                position=None if np.isnan(position) else position,
            )
            cells = {name: column[index] for name, column in factors.items()}
            view = _TrialView(trial, selections[index], cells, n_baseline)
            self._by_subject.setdefault(row["subject"], []).append(view)

    def _require_microvolts(self, argument: str) -> None:
        """Refuse a subject whose signal is far too small or too large to be in microvolts."""
        for subject, subject_trials in self._by_subject.items():
            deviation, step = _typical_deviation_and_step(subject_trials)
            is_too_small = 0 < deviation < _MIN_DEVIATION_MICROVOLTS
            is_too_large = step > _MAX_STEP_MICROVOLTS
            if not is_too_small and not is_too_large:
                continue
            if argument == "epochs":
                remedy = "MNE holds volts: an array in microvolts must be multiplied by 1e-6 first."
            elif not is_too_small:
                remedy = "Convert it to microvolts."
            elif deviation < _MIN_DEVIATION_MILLIVOLTS:
                remedy = "It seems to be in volts: multiply it by 1e6."
            else:
                remedy = "It seems to be in millivolts: multiply it by 1e3."
            raise UserError(
                f"{argument} is unlike EEG in microvolts: subject {subject}'s signal varies by "
                f"{deviation:.2g} µV, where 5 to 100 is usual. {remedy}"
            )


def in_class_order(labels: Collection[str]) -> list[str]:
    """Sort labels, as numbers if they all are whole numbers."""
    if all(label.removeprefix("-").isdecimal() for label in labels):
        return sorted(labels, key=int)
    return sorted(labels)


def is_trial_number(name: str) -> bool:
    """Whether a trial's name can serve as its number."""
    return re.fullmatch(_TRIAL_NUMBER, name) is not None


def _plane_names(bands: Sequence[str] | None, n_planes: int) -> tuple[str, ...]:
    """Return the argument `bands` as a name for each plane of the features, or as no names."""
    if bands is None:
        return ()
    names = tuple(str(band) for band in np.atleast_1d(bands))
    if names and len(names) != n_planes:
        raise UserError(
            f"bands has {counted(len(names), 'name')}, but x holds {n_planes}. Shape x "
            "as (windows, bands, channels), and give channels too."
        )
    return names


def _windows_of_each_trial(facts: "pd.DataFrame") -> list[np.ndarray]:
    """Return the indices of each trial's windows. The trials are ordered by their first window.

    Raises:
        UserError: The windows of one trial differ in a fact, so they are likely of several trials.
    """
    by_trial = facts.groupby(["subject", "session", "trial"], sort=False)
    for column in ("labels", "stimulus", "position"):
        differs = by_trial[column].nunique(dropna=False) > 1
        if differs.any():
            subject, session, trial = differs.idxmax()
            raise UserError(
                f"{column} differs between the windows of subject {subject}, session {session}, "
                f"trial {trial}. Give each trial its own number in trial, or tell them apart with "
                "session."
            )
    return sorted(by_trial.indices.values(), key=lambda windows: windows[0])


def _cells_of_each_trial(
    factors: Mapping[str, Sequence[Cell]], windows_by_trial: Sequence[np.ndarray]
) -> dict[str, list[Cell]]:
    """Turn each factor's cell for each window into one for each trial, or refuse the factor."""
    columns: dict[str, list[Cell]] = {name: [] for name in factors}
    for name, cells in factors.items():
        for first, *later in windows_by_trial:
            for window in later:
                if cells[window] != cells[first]:
                    raise UserError(
                        f"factors[{name!r}] differs between rows {first} and {window}, which are "
                        "of one trial. Give one value for all its windows, such as their mean."
                    )
            columns[name].append(cells[first])
    return columns


def _typical_deviation_and_step(trials: Sequence["_TrialView"]) -> tuple[float, float]:
    """Return the channels' median standard deviation, and the median change between samples."""
    stride = 1 + len(trials) // _UNIT_CHECK_TRIALS
    openings = [view.current().signal.read(stop=_UNIT_CHECK_SAMPLES) for view in trials[::stride]]
    deviations = []
    steps = []
    with np.errstate(invalid="ignore", over="ignore"):
        for opening in openings:
            deviations.append(opening.data.std(axis=1, dtype=float))
            steps.append(np.abs(np.diff(opening.data.astype(float))).ravel())
        return _positive_median(deviations), _positive_median(steps)


def _positive_median(arrays: list[np.ndarray]) -> float:
    """Return the median of the finite, positive values, which ignores flat and lost channels."""
    values = np.concatenate(arrays)
    usable = values[np.isfinite(values) & (values > 0)]
    return float(np.median(usable)) if usable.size else 0.0


@dataclass(frozen=True)
class _Montage:
    """Which rows of the user's array are which channels, by their standard names.

    Its `repr` is hashed by `InMemory.find_sources`, so renaming it or a field changes that hash.

    Attributes:
        eeg: The row of each scalp electrode.
        auxiliary: The row of each eye, muscle or ear channel.
    """

    eeg: dict[str, int]
    auxiliary: dict[str, int]

    @classmethod
    def of(cls, labels: Sequence[str], argument: str) -> Self:
        """Sort channels by their labels, and warn of those that are of no use, such as ECG."""
        channels = understand_labels(labels)
        require_distinct_channels([channel.name for channel in channels], argument)
        eeg = {}
        auxiliary = {}
        left_out = []
        for row, (name, kind) in enumerate(channels):
            is_muscle = "EMG" in name.upper()
            is_reference = kind is Kind.NOT_EEG and name.upper() in _REFERENCE_ELECTRODES
            if kind is Kind.EYE:
                auxiliary[name] = row
            elif is_muscle or is_reference:
                auxiliary[name.upper()] = row
            elif kind is Kind.NOT_EEG:
                left_out.append(name)
            else:
                eeg[name] = row
        if not eeg:
            raise UserError(f"{argument} has no scalp electrode. Use names such as Fp1 and Cz.")
        if left_out:
            warn(f"{argument}: left out, since they are not scalp EEG: {listed(left_out, most=8)}.")
        return cls(eeg, auxiliary)


@dataclass(frozen=True, eq=False)
class _TrialView:
    """A trial whose signal is a view of the user's array.

    Picking rows makes a copy, which would miss later changes to the array. So the selection is
    kept apart, and applied whenever the trial is read.

    Attributes:
        trial: The trial, with all channels of a `Recording` or all windows of `FeatureRows`.
        selection: For a `Recording`, its montage. For `FeatureRows`, this trial's windows' indices.
        factors: Its cell for each of the user's factors. No feature depends on them.
        n_baseline: How many of a `Recording`'s first samples are the baseline, and not the trial.
    """

    trial: Trial
    selection: _Montage | np.ndarray
    factors: Mapping[str, Cell]
    n_baseline: int = 0

    def current(self) -> Trial:
        """Return the trial with the selected values, as the array holds them now."""
        whole: Any = self.trial.signal
        if not isinstance(self.selection, _Montage):
            return replace(self.trial, signal=replace(whole, x=self.values()))
        montage = self.selection
        eeg = whole.data[list(montage.eeg.values())].astype(np.float64, copy=False)
        auxiliary = {name: whole.data[row].astype(float) for name, row in montage.auxiliary.items()}
        signal = Recording(eeg, list(montage.eeg), whole.sfreq, auxiliary, _stored_events(whole))
        if not self.n_baseline:
            return replace(self.trial, signal=signal)
        baseline = signal.read(stop=self.n_baseline)
        return replace(self.trial, signal=signal.read(start=self.n_baseline), baseline=baseline)

    def values(self) -> np.ndarray:
        """Return the trial's part of the user's array: all its channels, or its own windows."""
        whole: Any = self.trial.signal
        if isinstance(self.selection, _Montage):
            return whole.data
        return whole.x[self.selection]

    def add_to_hash(self, digest: "hashlib._Hash") -> None:
        """Hash all that decides the trial's features: its description, and then its values."""
        whole: Any = self.trial.signal
        facts = [value for name, value in vars(self.trial).items() if name != "signal"]
        if isinstance(self.selection, _Montage):
            facts += [self.selection, whole.sfreq, _stored_events(whole)]
        else:
            facts += [whole.channels, whole.planes, whole.seconds]
        if self.n_baseline:
            facts.append(self.n_baseline)
        values = self.values()
        description = repr([facts, values.shape, values.dtype])
        digest.update(description.encode(errors="replace"))
        digest.update(np.ascontiguousarray(values).data)


def _stored_events(recording: Recording) -> Any:
    """Return a recording's markers as it stores them. `recording.events` would build a table."""
    return vars(recording)["events"]


class ReadyFeatures(NamedTuple):
    """The kind of a data set's ready-made features, and the time from one window to the next."""

    kind: RowsKind
    seconds: float


class InMemory(Dataset):
    """The data set that `configure(data=…)` makes. A hash of the values is its cache key."""

    name = "memory"

    trials: InstanceOf[Trials] = Field(exclude=True)

    @classmethod
    def of(cls, trials: object, keys: Mapping[str, Any]) -> Self:
        """Build it from the argument `data` and the `dataset.*` keys."""
        if not isinstance(trials, Trials):
            raise UserError(
                f"data must be an eegemo.Trials, not {type(trials).__name__}. Make one with "
                "eegemo.Trials(x, labels, …), Trials.from_epochs or Trials.from_features."
            )
        cls.validate_given(keys, "dataset")
        return cls(trials=trials, **keys)

    @property
    def features(self) -> ReadyFeatures | None:
        """What its ready-made features are, or None if it holds a signal."""
        if self.trials._kind is None:
            return None
        first_subjects_trials = next(iter(self.trials._by_subject.values()))
        signal = first_subjects_trials[0].trial.signal
        return ReadyFeatures(self.trials._kind, seconds=1 / signal.sfreq)

    def defaults(self) -> Defaults:
        """Split by trial if any subject has enough trials of two classes, and else by subject."""
        split_unit = "subject"
        for subject_trials in self.trials._by_subject.values():
            class_sizes = Counter(view.trial.label for view in subject_trials)
            if can_split_trials(class_sizes.values()):
                split_unit = "trial"
        preprocess = {} if self.features else dict(PREPROCESS)
        first_subjects_trials = next(iter(self.trials._by_subject.values()))
        has_baseline = first_subjects_trials[0].n_baseline > 0
        return Defaults(split_unit=split_unit, preprocess=preprocess, has_baseline=has_baseline)

    def classes(self) -> Sequence[str]:
        """Return the distinct labels that the user gave, sorted."""
        return self.trials._classes()

    def label_rule(self) -> str:
        """Return a fixed text. It is compared with that in saved models, so it must not change."""
        return "the labels given with the trials"

    def factor_names(self) -> Sequence[str]:
        """Return the factors that came with the trials, and any that `dataset.factors` names."""
        first_subjects_trials = next(iter(self.trials._by_subject.values()))
        return [*first_subjects_trials[0].factors, *super().factor_names()]

    def columns_of(self, trials: Sequence[KnownTrial]) -> dict[str, list[Cell]]:
        """Return these trials' cells for the factors that came with them."""
        cells_by_key = {}
        for subject, subject_trials in self.trials._by_subject.items():
            for view in subject_trials:
                cells_by_key[subject, view.trial.session, view.trial.number] = view.factors
        keys = [(trial.subject, trial.session, trial.number) for trial in trials]
        return columns_from([cells_by_key[key] for key in keys])

    def find_sources(self) -> list[Source]:
        """Return a source per subject, whose details hold a hash of the arrays' present values."""
        sources = []
        for subject in sorted(self.trials._by_subject, key=natural_key):
            digest = hashlib.sha256()
            for view in self.trials._by_subject[subject]:
                view.add_to_hash(digest)
            sources.append(Source(subject, files=(), details={"content": digest.hexdigest()}))
        return sources

    def read(self, source: Source) -> Iterator[Trial]:
        """Yield a subject's trials. Trials that share samples get the same `Trial.link`."""
        subject_trials = self.trials._by_subject[source.subject]
        groups: dict[int, int] = {}
        if not self.features:
            groups = overlapping_groups([view.values() for view in subject_trials])
        for index, view in enumerate(subject_trials):
            link = f"{source.subject}#{groups[index]}" if index in groups else None
            yield replace(view.current(), link=link)
