"""EEG in memory, and the interface that it shares with EEG that is still on disk.

A `Signal` is anything from which a span of samples can be read. A `Recording` is a signal in
memory, and is what every read returns. An `Excerpt` is a part of another signal, such as a trial.

A *break* is a pause or cut in the recording; `eegemo.io.breaks` says more.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, Self, runtime_checkable

import numpy as np

from eegemo.core.errors import UserError
from eegemo.io.binary.fif import is_raw, open_raw
from eegemo.io.breaks import breaks_within
from eegemo.io.contents import check_arguments, interpret
from eegemo.io.events import NO_EVENTS, Events, EventsField
from eegemo.io.stored import pick_rows

if TYPE_CHECKING:
    import pandas as pd

# A refusal shows this many of the breaks that were given, so that it stays short.
_MAX_BREAKS_LISTED = 8


@runtime_checkable
class Signal(Protocol):
    """EEG that can be read in chunks, so that a long file never fills the memory."""

    @property
    def channels(self) -> Sequence[str]: ...

    @property
    def sfreq(self) -> float: ...

    @property
    def n_samples(self) -> int: ...

    def read(
        self, channels: Sequence[str] | None = None, start: int = 0, stop: int | None = None
    ) -> "Recording":
        """Read samples `start` to `stop` of these channels in this order, and any auxiliary."""


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """EEG in memory, as `read_recording` returns it or as you build it from an array.

    Attributes:
        data: Microvolts, shaped (channels, samples).
        channels: One electrode name per row.
        sfreq: Samples a second.
        auxiliary: Signals that are not scalp EEG, each shaped (samples,). Those with `EOG` in
            their name serve to remove eye artefacts, and those with `EMG` to measure muscle.
            A1, A2, M1 and M2 can serve as a reference.
        events: The markers, as a DataFrame of `onset` and `duration` in seconds and `label` as
            text, in order of onset. An onset times `sfreq` is a sample number, also after a
            break. Give such a table, or a list of (onset, duration, label).
        breaks: The sample numbers at which a new unbroken span begins, after a pause or a
            cut. No window or filter spans one.

    Examples:
        >>> data = np.zeros((2, 1280))
        >>> recording = Recording(data, ["Fp1", "Fp2"], 128, events=[(6, 2, "joy")], breaks=[640])
        >>> span = recording.read(["Fp2"], start=512)
        >>> span.data.shape, span.breaks
        ((1, 768), (128,))
        >>> span.events
           onset  duration label
        0    2.0       2.0   joy
    """

    data: np.ndarray
    channels: Sequence[str]
    sfreq: float
    auxiliary: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    events: EventsField = EventsField()  # noqa: RUF009
    breaks: Sequence[int] = ()

    def __post_init__(self) -> None:
        """Check the shape, the rate and the breaks, and store each in its standard form."""
        # The class is frozen, so its fields can be tidied only through `object`.
        object.__setattr__(self, "data", np.asarray(self.data))
        object.__setattr__(self, "channels", list(self.channels))
        if self.data.ndim != 2 or len(self.data) != len(self.channels):
            raise UserError(
                f"A recording of {len(self.channels)} channels needs data shaped "
                f"({len(self.channels)}, samples), not {self.data.shape}."
            )
        if not 0 < self.sfreq < np.inf:
            raise UserError(f"A sampling rate must be a positive number of Hz, not {self.sfreq}.")
        if not all(
            0 <= sample <= self.n_samples and sample == int(sample) for sample in self.breaks
        ):
            raise UserError(
                f"Breaks must be whole sample numbers within the {self.n_samples:,} samples of "
                f"the recording, not {list(self.breaks)[:_MAX_BREAKS_LISTED]}."
            )
        breaks = sorted({int(sample) for sample in self.breaks})
        object.__setattr__(self, "breaks", breaks_within(breaks, 0, self.n_samples))

    @classmethod
    def from_mne(
        cls, raw: Any, channels: Sequence[str] | None = None, unit: str | None = None
    ) -> Self:
        """Copy an `mne.io.Raw` into a recording, by the rules by which a file is read.

        Volts become microvolts. EEG channels get standard names, EOG channels become auxiliary,
        and other types are left out. Annotations and stimulus channels become `events`, timed
        from the first sample of `raw`, and boundaries become `breaks`. Channels in
        `info["bads"]` are kept, with a warning.

        Args:
            raw: The continuous recording, which is not changed.
            channels, unit: As for `read_recording`.

        Examples:
            >>> import mne
            >>> info = mne.create_info(["FP1", "T3", "pulse"], 128, ["eeg", "eeg", "ecg"])
            >>> volts = np.random.default_rng(0).normal(0, 20e-6, (3, 1280))
            >>> Recording.from_mne(mne.io.RawArray(volts, info, verbose=False)).channels
            ['Fp1', 'T7']
        """
        if not is_raw(raw):
            raise UserError(
                f"Recording.from_mne takes an mne.io.Raw, not {type(raw).__name__}. For epochs use "
                "eegemo.Trials.from_epochs, and for a path eegemo.read_recording."
            )
        check_arguments(None, unit)
        name = Path("The MNE Raw")  # messages show this where they would show a file's path
        contents = interpret(name, open_raw(name, raw), channels=channels, unit=unit)
        return cls(*contents.span(channels=None, start=0, stop=None))

    def __repr__(self) -> str:
        return f"Recording(data={self.data!r}, channels={self.channels!r}, sfreq={self.sfreq!r})"

    @property
    def n_samples(self) -> int:
        return self.data.shape[1]

    def read(
        self, channels: Sequence[str] | None = None, start: int = 0, stop: int | None = None
    ) -> "Recording":
        """Return samples `start` to `stop` of these channels, possibly as a view of `data`.

        The breaks within the span, and the events that begin in it, count from its start. A bad
        span that reaches into it is kept too.
        """
        start, stop, _ = slice(start, stop).indices(self.n_samples)
        data = self.data[:, start:stop]
        if channels is not None and list(channels) != self.channels:
            data = pick_rows(data, [self.channels.index(name) for name in channels])
        auxiliary = {name: values[start:stop] for name, values in self.auxiliary.items()}
        names = self.channels if channels is None else channels
        # Reading `self.events` would import pandas and build a DataFrame.
        all_events = Events.of(vars(self)["events"])
        events = all_events.within(start, stop, self.sfreq, self.n_samples)
        breaks = breaks_within(self.breaks, start, stop)
        return Recording(data, names, self.sfreq, auxiliary, events, breaks)


def breaks_of(signal: Signal) -> tuple[int, ...]:
    """Return the sample numbers of a signal's breaks, or () if it has no `breaks`."""
    return tuple(getattr(signal, "breaks", ()))


def as_signal(source: Any) -> Any:
    """Convert an MNE `Raw` to a `Recording`, and return anything else as it is."""
    return Recording.from_mne(source) if is_raw(source) else source


@dataclass(frozen=True)
class Excerpt:
    """Samples `first` to `last` (exclusive) of a signal, not read until they are needed.

    Attributes:
        dropped: The labels of the signal's channels that the excerpt lacks.
    """

    whole: Signal
    first: int
    last: int
    dropped: frozenset[str] = frozenset()

    @property
    def channels(self) -> Sequence[str]:
        if not self.dropped:
            return self.whole.channels
        return [label for label in self.whole.channels if label not in self.dropped]

    @property
    def sfreq(self) -> float:
        return self.whole.sfreq

    @property
    def n_samples(self) -> int:
        return self.last - self.first

    @property
    def events(self) -> "pd.DataFrame":
        """The markers within the excerpt, timed from its first sample."""
        events = Events.of(getattr(self.whole, "events", NO_EVENTS))
        return events.within(self.first, self.last, self.sfreq, self.whole.n_samples).table()

    @property
    def breaks(self) -> tuple[int, ...]:
        """The breaks within the excerpt, counted from its first sample."""
        return breaks_within(breaks_of(self.whole), self.first, self.last)

    def read(
        self, channels: Sequence[str] | None = None, start: int = 0, stop: int | None = None
    ) -> Recording:
        """Read samples `start` to `stop`, counted from the excerpt's first sample."""
        end = self.last if stop is None else min(self.first + stop, self.last)
        if channels is None and self.dropped:
            channels = self.channels
        return self.whole.read(channels, self.first + start, end)


def excerpt(signal: Signal, start: float | None, end: float | None, what: str) -> Excerpt:
    """Return the part of `signal` between two times.

    Args:
        start, end: In seconds. None stands for the signal's own start or end.
        what: What an error message calls the part, such as a trial's name.
    """
    duration = signal.n_samples / signal.sfreq
    start = start or 0.0
    if end is None:
        end = duration
    half_sample = 0.5 / signal.sfreq  # allows for an end that was rounded up
    if not 0 <= start < end <= duration + half_sample:
        raise UserError(
            f"{what}: {start:g}–{end:g} s is not a span within the recording, "
            f"which lasts {duration:g} s."
        )
    first = round(start * signal.sfreq)
    last = min(round(end * signal.sfreq), signal.n_samples)
    return Excerpt(signal, first, last)
