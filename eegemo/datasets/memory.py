"""Trials that a program holds in memory: arrays, MNE epochs or ready-made features."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import Field, InstanceOf

from eegemo.core.errors import UserError, warn
from eegemo.core.text import counted, listed, natural_key
from eegemo.datasets.arguments import (
    RowsKind,
    channel_names,
    column_of,
    facts_of,
    feature_array,
    trial_arrays,
)
from eegemo.datasets.base import Dataset, Defaults, Source, Trial
from eegemo.datasets.listing import PREPROCESS
from eegemo.electrodes.names import Kind, repeated, understand_labels
from eegemo.io.events import is_bad_span
from eegemo.io.recording import Recording
from eegemo.io.stored import MAX_SFREQ, MIN_SFREQ

if TYPE_CHECKING:
    import pandas as pd

_LEAST_MICROVOLTS = 0.1  # of a typical channel's standard deviation
_MOST_STEP_MICROVOLTS = 2000.0  # between samples; a drift may make the deviation itself larger
_OPENING_STEPS = 8  # by which a trial's beginning is looked for in the others


@dataclass(frozen=True, eq=False)
class FeatureRows:
    """A trial's ready-made features, which stand where its `Signal` would.

    Attributes:
        x: Shaped (windows, planes, height, width), in order of time.
        channels: The electrodes along the height (and the width, for matrices), or none.
        planes: A name for each plane, or none.
        seconds: The time from one window to the next.
    """

    x: np.ndarray
    channels: Sequence[str] = ()
    planes: tuple[str, ...] = ()
    seconds: float = 1.0

    @property
    def sfreq(self) -> float:
        return 1 / self.seconds

    @property
    def n_samples(self) -> int:
        return len(self.x)

    def read(
        self, channels: Sequence[str] | None = None, start: int = 0, stop: int | None = None
    ) -> Recording:
        raise UserError(
            "This step needs the EEG signal, and these data hold only ready-made features. "
            "Give it the recordings, with a feature that eegemo computes, such as feature=de."
        )


class Trials:
    """Labelled EEG in memory, for `configure(data=…)`.

    Give whole trials: eegemo cuts the windows, and keeps each trial on one side of a split. `x` is
    not copied, and every run reads the values that it holds at that time.

    Args:
        x: Microvolts, shaped (trials, channels, samples), or a list of (channels, samples) arrays.
        labels: Each trial's class, as text or a whole number.
        subject: Each trial's subject, or one name for all.
        sfreq: Samples a second.
        channels: A name for each channel. Names with `EOG` or `EMG` are not taken as EEG.
        session: The sitting in which each trial was recorded.
        stimulus: What was shown in each trial, named alike for everyone who saw it.
        position: Each trial's place in time within its session. Any rising numbers will do.

    Examples:
        >>> x = np.random.default_rng(0).normal(0, 10, (4, 2, 1280))
        >>> Trials(x, [0, 1, 0, 1], subject=[1, 1, 2, 2], sfreq=128, channels=["Fp1", "Fp2"])
        <Trials: 4 trials of 2 subjects; classes 0 and 1>
    """

    _by_subject: dict[str, list["_Held"]]
    _kind: RowsKind | None = None  # of ready-made features; None for a signal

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
        self._hold(facts, [Recording(data, names, float(sfreq)) for data in arrays], montage)
        self._require_microvolts("x")

    @classmethod
    def from_epochs(cls, epochs: Mapping[Any, Any]) -> Self:
        """Take each MNE epoch as a trial, of the class that `event_id` names.

        Volts become microvolts. The events give the trials' order, and the columns `session`,
        `stimulus` and `position` of any metadata are used.

        Args:
            epochs: Each subject's `mne.Epochs`, or a list of them with one for each session.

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
        trials = cls.__new__(cls)
        for subject, given in epochs.items():
            sessions = given if isinstance(given, list | tuple) and given else [given]
            for session, one in enumerate(sessions, 1):
                trials._hold(*_read_epochs(one, subject, session))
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
    ) -> Self:
        """Take features that you have computed, with a row for each window.

        The arguments of `Trials` are given for each window here. A trial's windows are taken to be
        in order of time. Symmetric positive definite matrices are treated as covariances.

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
        planes = tuple(map(str, () if bands is None else np.atleast_1d(bands)))
        if planes and len(planes) != values.shape[1]:
            raise UserError(
                f"bands has {counted(len(planes), 'name')}, but x holds {values.shape[1]}. Shape x "
                "as (windows, bands, channels), and give channels too."
            )
        facts = facts_of(len(values), "window", labels, subject, session, stimulus, position)
        facts["trial"] = column_of(trial, "trial", len(values), "window")
        groups = facts.groupby(["subject", "session", "trial"], sort=False)
        for column in ("labels", "stimulus", "position"):
            if (differing := groups[column].nunique(dropna=False) > 1).any():
                who, when, which = differing.idxmax()
                raise UserError(
                    f"{column} differs between the windows of subject {who}, session {when}, trial "
                    f"{which}. Give each trial its own number in trial, or tell them apart with "
                    "session."
                )
        rows = sorted(groups.indices.values(), key=lambda own: own[0])
        trials = cls.__new__(cls)
        trials._kind = kind
        whole = FeatureRows(values, names, planes, float(seconds))
        trials._hold(facts.iloc[[own[0] for own in rows]], [whole] * len(rows), rows)
        return trials

    def __len__(self) -> int:
        return sum(map(len, self._by_subject.values()))

    def __repr__(self) -> str:
        subjects, classes = counted(len(self._by_subject), "subject"), listed(self._classes(), 8)
        return f"<Trials: {counted(len(self), 'trial')} of {subjects}; classes {classes}>"

    def _classes(self) -> list[str]:
        labels = {str(held.trial.label) for own in self._by_subject.values() for held in own}
        if all(label.removeprefix("-").isdecimal() for label in labels):
            return sorted(labels, key=int)
        return sorted(labels)

    def _hold(
        self, facts: "pd.DataFrame", signals: Sequence[Any], picks: "_Montage | list[np.ndarray]"
    ) -> None:
        """Add a trial for each row of `facts`, numbered in its session if it has no number."""
        by_subject = vars(self).setdefault("_by_subject", {})
        numbers = facts.get("trial")
        if numbers is not None and not numbers.str.fullmatch(r"-?[1-9]\d{0,17}|0").all():
            numbers = None
        places = facts.groupby(["subject", "session"])["position"].rank(method="min").to_numpy()
        counts = Counter((s, held.trial.session) for s, own in by_subject.items() for held in own)
        for index, (row, signal) in enumerate(zip(facts.to_dict("records"), signals, strict=True)):
            sitting = row["subject"], row["session"]
            counts[sitting] += 1
            trial = Trial(
                signal,
                counts[sitting] if numbers is None else int(numbers.iloc[index]),
                label=row["labels"],
                session=row["session"],
                stimulus=row["stimulus"],
                position=None if np.isnan(places[index]) else places[index],
            )
            pick = picks if isinstance(picks, _Montage) else picks[index]
            by_subject.setdefault(row["subject"], []).append(_Held(trial, pick))

    def _require_microvolts(self, argument: str) -> None:
        for subject, own in self._by_subject.items():
            sample = [held.now().signal.read(stop=1024).data for held in own[:: 1 + len(own) // 8]]
            with np.errstate(invalid="ignore", over="ignore"):
                spread = _typical([data.std(axis=1, dtype=float) for data in sample])
                step = _typical([np.abs(np.diff(data.astype(float))).ravel() for data in sample])
            if 0 < spread < _LEAST_MICROVOLTS:
                unit, factor = ("volts", "1e6") if spread < 1e-3 else ("millivolts", "1e3")
                remedy = f"It seems to be in {unit}: multiply it by {factor}."
            elif step > _MOST_STEP_MICROVOLTS:
                remedy = "Convert it to microvolts."
            else:
                continue
            if argument == "epochs":
                remedy = "MNE holds volts: an array in microvolts must be multiplied by 1e-6 first."
            raise UserError(
                f"{argument} is unlike EEG in microvolts: subject {subject}'s signal varies by "
                f"{spread:.2g} µV, where 5 to 100 is usual. {remedy}"
            )


@dataclass(frozen=True)
class _Montage:
    """The row of each EEG channel, and of each eye, muscle or ear channel, by its standard name."""

    eeg: dict[str, int]
    auxiliary: dict[str, int]

    @classmethod
    def of(cls, labels: Sequence[str], argument: str) -> Self:
        named = understand_labels(labels)
        if twice := repeated([channel.name for channel in named]):
            raise UserError(f"{argument} names {listed(twice)} twice. Name each channel once.")
        montage, others = cls({}, {}), []
        for row, (name, kind) in enumerate(named):
            if kind is Kind.EYE:
                montage.auxiliary[name] = row
            elif "EMG" in name.upper():
                montage.auxiliary[name.upper()] = row
            elif kind is Kind.NOT_EEG and name.upper() in ("A1", "A2", "M1", "M2"):
                montage.auxiliary[name.upper()] = row  # a reference may name them
            elif kind is Kind.NOT_EEG:
                others.append(name)
            else:
                montage.eeg[name] = row
        if not montage.eeg:
            raise UserError(f"{argument} has no scalp electrode. Use names such as Fp1 and Cz.")
        if others:
            warn(f"{argument}: left out, since they are not scalp EEG: {listed(others, 8)}.")
        return montage


@dataclass(frozen=True, eq=False)
class _Held:
    """A trial whose signal is a view of the user's array, and the rows of it that are wanted."""

    trial: Trial
    pick: _Montage | np.ndarray

    def now(self) -> Trial:
        """Return the trial with the values that the array holds now."""
        whole: Any = self.trial.signal
        if not isinstance(self.pick, _Montage):
            return replace(self.trial, signal=replace(whole, x=whole.x[self.pick]))
        eeg = whole.data[list(self.pick.eeg.values())].astype(np.float64, copy=False)
        others = {name: whole.data[row].astype(float) for name, row in self.pick.auxiliary.items()}
        signal = Recording(eeg, list(self.pick.eeg), whole.sfreq, others, vars(whole)["events"])
        return replace(self.trial, signal=signal)

    def content(self) -> tuple[np.ndarray, str]:
        """Return its values and its description, which together decide its features."""
        signal: Any = self.trial.signal
        facts = [value for key, value in vars(self.trial).items() if key != "signal"]
        if isinstance(self.pick, _Montage):
            values, facts = signal.data, [*facts, self.pick, signal.sfreq, vars(signal)["events"]]
        else:
            values = signal.x[self.pick]
            facts += [signal.channels, signal.planes, signal.seconds]
        return values, repr([facts, values.shape, values.dtype])


class InMemory(Dataset):
    """The data set that `configure(data=…)` makes. A hash of the values is its cache key."""

    name = "memory"

    trials: InstanceOf[Trials] = Field(exclude=True)

    @classmethod
    def of(cls, trials: object, keys: Mapping[str, Any]) -> Self:
        if not isinstance(trials, Trials):
            raise UserError(
                f"data must be an eegemo.Trials, not {type(trials).__name__}. Make one with "
                "eegemo.Trials(x, labels, …), Trials.from_epochs or Trials.from_features."
            )
        cls.validate_given(keys, "dataset")
        return cls(trials=trials, **keys)

    @property
    def features(self) -> tuple[RowsKind, float] | None:
        """The kind of its ready-made features and their seconds a window, if it has no signal."""
        kind, first = self.trials._kind, next(iter(self.trials._by_subject.values()))[0]
        return kind and (kind, 1 / first.trial.signal.sfreq)

    def defaults(self) -> Defaults:
        counts = (
            Counter(held.trial.label for held in own) for own in self.trials._by_subject.values()
        )
        can_split_trials = any(sum(n >= 2 for n in own.values()) >= 2 for own in counts)
        return Defaults(
            split_unit="trial" if can_split_trials else "subject",
            preprocess={} if self.features else dict(PREPROCESS),
        )

    def classes(self) -> Sequence[str]:
        return self.trials._classes()

    def label_rule(self) -> str:
        return "the labels given with the trials"

    def find_sources(self) -> list[Source]:
        sources = []
        for subject in sorted(self.trials._by_subject, key=natural_key):
            digest = hashlib.sha256()
            for held in self.trials._by_subject[subject]:
                values, description = held.content()
                digest.update(description.encode(errors="replace"))
                digest.update(np.ascontiguousarray(values).data)
            sources.append(Source(subject, (), {"content": digest.hexdigest()}))
        return sources

    def read(self, source: Source) -> Iterator[Trial]:
        own = self.trials._by_subject[source.subject]
        links = {} if self.features else _overlaps([held.content()[0] for held in own])
        for index, held in enumerate(own):
            link = f"{source.subject}#{links[index]}" if index in links else None
            yield replace(held.now(), link=link)


def _overlaps(arrays: Sequence[np.ndarray]) -> dict[int, int]:
    """Group trials that share samples, as overlapping epochs do: each one's index to its group."""
    row = int(np.argmax(np.nan_to_num(arrays[0]).std(axis=1))) if arrays[0].size else 0
    weights = np.random.default_rng(0).normal(size=_OPENING_STEPS)

    def keys(data: np.ndarray) -> np.ndarray:
        """A hash of the steps from each sample on, which a baseline correction leaves alone."""
        if len(data) <= row or data.shape[1] <= _OPENING_STEPS:
            return np.zeros(1, np.float32)
        steps = np.diff(np.nan_to_num(data[row].astype(float), posinf=0, neginf=0))
        return np.correlate(steps, weights).astype(np.float32)

    openings = defaultdict(list)
    for index, data in enumerate(arrays):
        openings[keys(data[:, : _OPENING_STEPS + 1])[0]].append(index)
    wanted = [key for key in openings if key]
    groups: dict[int, int] = {}
    for index, data in enumerate(arrays):
        own = keys(data)
        starts = np.flatnonzero(np.isin(own, wanted))
        counts = Counter(own[starts])  # a key that recurs is that of a periodic signal
        for start in (start for start in starts if start and counts[own[start]] == 1):
            for other in openings[own[start]]:
                tail, head = data[:, start:].astype(float), arrays[other]
                length = min(tail.shape[1], head.shape[1])
                if len(tail) == len(head) and np.allclose(
                    np.diff(tail[:, :length] - head[:, :length]), 0, atol=1e-3, equal_nan=True
                ):
                    old, new = groups.setdefault(other, other), groups.setdefault(index, index)
                    groups = {k: new if group == old else group for k, group in groups.items()}
    return groups


def _typical(values: list[np.ndarray]) -> float:
    joined = np.concatenate(values)
    usable = joined[np.isfinite(joined) & (joined > 0)]
    return float(np.median(usable)) if usable.size else 0.0


def _read_epochs(
    epochs: Any, subject: Any, session: int
) -> tuple["pd.DataFrame", list[Recording], _Montage]:
    argument = f"epochs[{subject!r}]"
    if not hasattr(epochs, "event_id") or not hasattr(epochs, "get_data"):
        raise UserError(f"{argument} must be an mne.Epochs, not {type(epochs).__name__}.")
    epochs = epochs if epochs.preload else epochs.copy().drop_bad(verbose="error")
    if not len(epochs.events):
        raise UserError(f"{argument} holds no epoch. Leave that subject out.")
    kinds = dict(zip(epochs.ch_names, epochs.get_channel_types(), strict=True))
    used = [name for name, kind in kinds.items() if kind in ("eeg", "eog", "emg")]
    # The marks are those by which a label is known as an eye's or a muscle's.
    marks = {name: "" if kinds[name] == "eeg" else kinds[name].upper() for name in used}
    names = [name if mark in name.upper() else f"{mark} {name}" for name, mark in marks.items()]
    montage = _Montage.of(names, argument)
    if bad := [name for name in epochs.info["bads"] if kinds[name] == "eeg"]:
        warn(
            f"{argument} marks {listed(bad)} as bad, but they are used. Interpolate or drop them "
            "first, or set preprocess.repair=true."
        )
    classes = {code: name for name, code in epochs.event_id.items()}
    if len(classes) < len(epochs.event_id):
        raise UserError(f"{argument}.event_id gives one code two names. Keep one for each class.")
    onsets, _, codes = epochs.events.T
    # An EpochsArray without real events numbers its epochs 0, 1, 2, …, which tells no order.
    has_times = bool((np.abs(np.diff(onsets)) > 1).any())
    given = {"session": session, "stimulus": None, "position": onsets if has_times else None}
    if epochs.metadata is not None:
        given |= {key: epochs.metadata[key] for key in given if key in epochs.metadata}
    labels = [classes[code] for code in codes]
    facts = facts_of(len(labels), "epoch", labels, subject, **given)
    data = epochs.get_data(picks=used, verbose="error") * 1e6
    recordings = [
        Recording(one, names, epochs.info["sfreq"], events=_bad_spans(notes, epochs.tmin))
        for one, notes in zip(data, epochs.get_annotations_per_epoch(), strict=True)
    ]
    return facts, recordings, montage


def _bad_spans(annotations: Sequence[tuple], tmin: float) -> list[tuple[float, float, str]]:
    """Return an epoch's BAD_ annotations, timed from its first sample instead of its event."""
    spans = [(onset - tmin, seconds, str(label)) for onset, seconds, label, *_ in annotations]
    return [
        (max(onset, 0), seconds + min(onset, 0), label)
        for onset, seconds, label in spans
        if is_bad_span(label)
    ]
