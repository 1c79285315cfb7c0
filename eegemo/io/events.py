"""A recording's markers, from a list or a trigger channel. pandas is imported on demand."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from eegemo.core.errors import UserError

if TYPE_CHECKING:
    import pandas as pd

Event = tuple[float, float, str]  # onset and duration in seconds, and label
_COLUMNS = ("onset", "duration", "label")
# MNE's BAD_ annotations and BrainVision's Bad Interval, also behind a marker's type, as in
# Comment/BAD_blink. A bare "bad" or "badminton" may well be a class.
_BAD_SPAN = re.compile(r"(?:\w+/)?(?:BAD(?![A-Za-z])|(?i:bad[_ ])).*", re.DOTALL)


def is_bad_span(label: str) -> bool:
    """Return whether an event with this label marks signal that is unfit for use."""
    return bool(_BAD_SPAN.fullmatch(label))


@dataclass(frozen=True, eq=False)
class Events:
    """Onsets and durations in seconds, with their labels, in order of onset."""

    onsets: np.ndarray
    durations: np.ndarray
    labels: np.ndarray

    @classmethod
    def of(cls, source: Any) -> Self:
        """Build events from a DataFrame, from (onset, duration, label) rows, or from None."""
        if isinstance(source, cls):
            return source
        try:
            rows: Iterable[Event] = () if source is None else source
            if hasattr(source, "keys"):
                rows = zip(*(source[name] for name in _COLUMNS), strict=True)
            listed = [(float(onset), float(length), str(label)) for onset, length, label in rows]
        except (KeyError, TypeError, ValueError):
            raise UserError(
                "Events must be a table with the columns onset, duration and label, or a list of "
                "such triples. Give onsets and durations in seconds."
            ) from None
        listed.sort(key=lambda event: event[0])
        onsets, durations, labels = zip(*listed, strict=True) if listed else ((), (), ())
        return cls(np.array(onsets, float), np.array(durations, float), np.array(labels, object))

    def __len__(self) -> int:
        return len(self.onsets)

    def within(self, start: int, stop: int, sfreq: float, n_samples: int) -> Self:
        """Return the events that begin from sample `start` up to `stop`, timed from `start`.

        The last span of a signal of `n_samples` also has the markers of its very end. A bad
        span that begins earlier and reaches `start` is kept, and shortened to begin there.
        """
        if not len(self):
            return self
        nearest = np.rint(self.onsets * sfreq)
        kept = (start <= nearest) & (nearest < stop + (stop == n_samples))
        onsets, durations = self.onsets - start / sfreq, self.durations.copy()
        for row in np.flatnonzero((nearest < start) & ((onsets + durations) * sfreq > 0.5)):
            kept[row] = is_bad_span(self.labels[row])
            durations[row] += onsets[row]
        return type(self)(np.maximum(onsets[kept], 0), durations[kept], self.labels[kept])

    def table(self) -> "pd.DataFrame":
        import pandas as pd

        labels = pd.Series(self.labels, dtype=str)
        return pd.DataFrame({"onset": self.onsets, "duration": self.durations, "label": labels})


NO_EVENTS = Events.of(None)


class EventsField:
    """A dataclass field that is given what `Events.of` takes, and is read as a DataFrame."""

    def __get__(self, instance: Any, owner: type | None = None) -> "pd.DataFrame":
        if instance is None:
            return None  # the field's default
        if isinstance(held := vars(instance)["events"], Events):
            held = vars(instance)["events"] = held.table()
        return held

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)["events"] = NO_EVENTS if value is None else Events.of(value)


_TRIGGER = re.compile(
    r"(?:EEG\.)?(?:trig(?:ger)?(?:s|[ _]?\d)?|stim(?:ulus)?|STI ?(?:014|101)"
    r"|events?(?:[ _]?(?:id|code))?|hardware[ _]?marker"
    r"|markers?[ _]?(?:\d+|channel|hardware|valueint)?)",
    re.IGNORECASE,
)
_FEW_CHANGES = 1000
_SAMPLES_PER_CHANGE = 4  # a channel that changes more often holds a waveform


def is_trigger(label: str) -> bool:
    return bool(_TRIGGER.fullmatch(label.strip()))


def code_label(code: float) -> str:
    return str(int(code)) if float(code).is_integer() else repr(float(code))


@dataclass(frozen=True)
class Runs:
    """A run-length encoded signal: the samples at which its value changes, and the values."""

    starts: np.ndarray
    values: np.ndarray
    n_samples: int

    def recoded(self, values: np.ndarray) -> "Runs":
        """Replace the values, and join neighbouring runs that become equal."""
        kept = np.diff(values, prepend=np.nan) != 0
        return Runs(self.starts[kept], values[kept], self.n_samples)

    def events(self, sfreq: float, label: Callable[[float], str] = code_label) -> list[Event]:
        """An event for each code but 0. It lasts while the code is held, or not at all."""
        lengths = np.diff(self.starts, append=self.n_samples)
        return [
            (start / sfreq, length / sfreq if length > 1 else 0.0, label(value))
            for start, length, value in zip(self.starts, lengths, self.values, strict=True)
            if value
        ]


def find_runs(blocks: Iterable[np.ndarray]) -> Runs:
    """Run-length encode a trigger channel that comes in chunks. A waveform gives no runs."""
    starts, values = [np.empty(0, int)], [np.empty(0)]
    n_samples, n_changes, latest = 0, 0, np.nan
    for block in filter(len, map(np.nan_to_num, blocks)):
        changes = np.flatnonzero(np.diff(block, prepend=latest) != 0)
        starts.append(changes + n_samples)
        values.append(block[changes])
        n_samples, n_changes, latest = n_samples + len(block), n_changes + len(changes), block[-1]
        if n_changes > max(_FEW_CHANGES, n_samples / _SAMPLES_PER_CHANGE):
            return Runs(starts[0], values[0], 0)
    return Runs(np.concatenate(starts), np.concatenate(values), n_samples)


def trigger_events(runs: Runs, sfreq: float, is_status: bool = False) -> list[Event]:
    """Return the events in an amplifier's trigger channel.

    Args:
        is_status: Whether the values are BioSemi's status words, whose lower 16 bits are inputs.
    """
    ports = [runs]
    if is_status:
        words = runs.values.astype(np.int64) & 0xFFFF
        ports = [runs.recoded(words)]
        # Inputs 9 to 16 rest high unless a cable drives them. They are then no part of the code,
        # and one that a button pulls low is an event of its own.
        resting = _commonest(runs, words & 0xFF00) if len(words) else 0
        if resting & 0x8000 or (words.all() and (words == resting).any()):
            ports = [runs.recoded(words & 0xFF), runs.recoded((words & 0xFF00) ^ resting)]
    return [event for port in ports for event in _settled(port).events(sfreq)]


def _commonest(runs: Runs, values: np.ndarray) -> int:
    return int(np.bincount(values, np.diff(runs.starts, append=runs.n_samples)).argmax())


def _settled(runs: Runs) -> Runs:
    """Give a step of one sample to the code that follows: a port's lines do not switch at once.

    A pulse of one sample is still an event where the channel returns to what it was before.
    """
    is_step = np.diff(runs.starts, append=runs.n_samples) == 1
    values = runs.values.copy()
    for at in np.flatnonzero(is_step[1:-1] & ~is_step[2:]) + 1:
        before, step, after = runs.values[at - 1 : at + 2]
        is_falling = not is_step[at - 1] and not int(step) & ~int(before)
        if before != after and (after or is_falling):
            values[at] = after
    return runs.recoded(values)
