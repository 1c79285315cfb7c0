"""A recording's markers, from a list or from a trigger channel.

An *event*, or marker, has an onset, a duration and a label. `Events` holds them as arrays, so that
pandas is imported only when someone asks for the table. A *bad span* is an event whose label, such
as `BAD_blink`, says that the signal during it is unfit for use.

A *trigger channel* has a code on every sample, and 0 for no marker. `find_runs` compresses it to
the samples at which the code changes, and `trigger_events` turns those into events.

| Format | Its markers |
|---|---|
| EDF, BDF | Annotations, and the codes of a `Status`, `Trigger` or `Marker` channel |
| BrainVision | Each marker's description, such as `S253`, or else its type |
| EEGLAB | The `type` of each of `EEG.event` |
| FIF | Annotations and stimulus channels |
| XDF | Every stream of text or markers, and a trigger channel in the EEG's stream |
| Text | A column such as `Marker`, `Trigger`, `Stimulus` or `Event` |
| Mind Monitor | The column `Elements` |
| OpenViBE 2 | The column `Event Id`, with its date and duration |
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from eegemo.core.errors import UserError

if TYPE_CHECKING:
    import pandas as pd

Event = tuple[float, float, str]  # onset and duration in seconds, and label

# MNE's BAD_ annotations and BrainVision's Bad Interval, also behind a marker's type, as in
# Comment/BAD_blink. A bare "bad" or "badminton" may well be a class.
_BAD_SPAN_LABEL = re.compile(r"(?:\w+/)?(?:BAD(?![A-Za-z])|(?i:bad[_ ])).*", re.DOTALL)
# The names of trigger channels, such as Trigger, STI 014, Event Id and Marker0.
_TRIGGER_LABEL = re.compile(
    r"(?:EEG\.)?(?:trig(?:ger)?(?:s|[ _]?\d)?|stim(?:ulus)?|STI ?(?:014|101)"
    r"|events?(?:[ _]?(?:id|code))?|hardware[ _]?marker"
    r"|markers?[ _]?(?:\d+|channel|hardware|valueint)?)",
    re.IGNORECASE,
)
# A channel that changes more often than once in this many samples holds a waveform, and no codes.
_MIN_SAMPLES_PER_CHANGE = 4
# This many changes always pass for codes, so that a short or busy start does not decide.
_CHANGES_ALWAYS_ALLOWED = 1000

# The lower 16 bits of BioSemi's status word are its trigger inputs.
_ALL_INPUTS = 0xFFFF
_INPUTS_1_TO_8 = 0x00FF
_INPUTS_9_TO_16 = 0xFF00
_INPUT_16 = 0x8000


def is_bad_span(label: str) -> bool:
    """Return whether an event with this label marks signal that is unfit for use."""
    return bool(_BAD_SPAN_LABEL.fullmatch(label))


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
            events = _list_events(source)
        except (KeyError, TypeError, ValueError):
            raise UserError(
                "Events must be a table with the columns onset, duration and label, or a list of "
                "such triples. Give onsets and durations in seconds."
            ) from None
        events.sort(key=lambda event: event[0])
        return cls(
            onsets=np.array([onset for onset, _, _ in events], float),
            durations=np.array([duration for _, duration, _ in events], float),
            labels=np.array([label for _, _, label in events], object),
        )

    def __len__(self) -> int:
        return len(self.onsets)

    def within(self, start: int, stop: int, sfreq: float, n_samples: int) -> Self:
        """Return the events that begin from sample `start` up to `stop`, timed from `start`.

        `n_samples` is the length of the whole signal. If `stop` is its end, an event at exactly
        `stop` is kept too. A bad span that begins earlier and reaches `start` is kept, and is
        shortened to begin there.
        """
        if not len(self):
            return self
        onset_samples = np.rint(self.onsets * sfreq)
        onset_limit = stop + 1 if stop == n_samples else stop
        is_kept = (start <= onset_samples) & (onset_samples < onset_limit)
        onsets = self.onsets - start / sfreq
        durations = self.durations.copy()

        begins_earlier = onset_samples < start
        reaches_start = (onsets + durations) * sfreq > 0.5  # by over half a sample
        for row in np.flatnonzero(begins_earlier & reaches_start):
            is_kept[row] = is_bad_span(self.labels[row])
            durations[row] += onsets[row]  # the onset is negative, so this shortens it
        return type(self)(np.maximum(onsets[is_kept], 0), durations[is_kept], self.labels[is_kept])

    def table(self) -> "pd.DataFrame":
        """Return the DataFrame of `onset`, `duration` and `label` that users see."""
        import pandas as pd

        labels = pd.Series(self.labels, dtype=str)
        return pd.DataFrame({"onset": self.onsets, "duration": self.durations, "label": labels})


def _list_events(source: Any) -> list[Event]:
    """Convert a table with named columns, a sequence of rows or None to a list of events."""
    if source is None:
        return []
    rows = source
    if hasattr(source, "keys"):
        rows = zip(source["onset"], source["duration"], source["label"], strict=True)
    return [(float(onset), float(duration), str(label)) for onset, duration, label in rows]


NO_EVENTS = Events.of(None)


class EventsField:
    """The descriptor behind `Recording.events`, which builds the DataFrame only on first use.

    The field is set from whatever `Events.of` takes. The instance's `__dict__` holds `Events`
    until the field is first read, and the DataFrame from then on.
    """

    def __get__(self, instance: Any, owner: type | None = None) -> "pd.DataFrame":
        """Return the events as a DataFrame, which is built on the first read and then kept."""
        if instance is None:
            return None  # a dataclass asks the class for the field's default
        attributes = vars(instance)
        if isinstance(attributes["events"], Events):
            attributes["events"] = attributes["events"].table()
        return attributes["events"]

    def __set__(self, instance: Any, value: Any) -> None:
        """Store the events as arrays. The dataclass calls this from its `__init__`."""
        vars(instance)["events"] = NO_EVENTS if value is None else Events.of(value)


def is_trigger(label: str) -> bool:
    """Return whether a channel or column with this label holds markers."""
    return bool(_TRIGGER_LABEL.fullmatch(label.strip()))


def code_label(code: float) -> str:
    """Return a numeric code as an event's label: 7.0 gives `7`, and 7.5 gives `7.5`."""
    if float(code).is_integer():
        return str(int(code))
    return repr(float(code))


@dataclass(frozen=True)
class Runs:
    """A run-length encoded signal. A *run* is a stretch of samples that have one value.

    Attributes:
        starts: The first sample of each run.
        values: The value of each run.
        n_samples: The length of the signal, where the last run ends.
    """

    starts: np.ndarray
    values: np.ndarray
    n_samples: int

    @property
    def lengths(self) -> np.ndarray:
        """The number of samples in each run."""
        return np.diff(self.starts, append=self.n_samples)

    def recoded(self, values: np.ndarray) -> "Runs":
        """Replace the values, and join neighbouring runs that become equal."""
        is_change = np.diff(values, prepend=np.nan) != 0
        return Runs(self.starts[is_change], values[is_change], self.n_samples)

    def events(self, sfreq: float, label: Callable[[float], str] = code_label) -> list[Event]:
        """Return an event for each run that is not 0. A run of one sample lasts 0 s.

        Args:
            label: Turns a run's value into the event's label.
        """
        events = []
        for start, length, value in zip(self.starts, self.lengths, self.values, strict=True):
            if value:
                duration = length / sfreq if length > 1 else 0.0
                events.append((start / sfreq, duration, label(value)))
        return events


def find_runs(blocks: Iterable[np.ndarray]) -> Runs:
    """Run-length encode a trigger channel, which is given as consecutive blocks of samples.

    A channel that changes too often holds a waveform and not codes, and gives no runs.
    """
    no_runs = Runs(np.empty(0, int), np.empty(0), 0)
    starts = [no_runs.starts]
    values = [no_runs.values]
    n_samples = 0
    n_changes = 0
    previous_code = np.nan  # differs from every code, so the first sample starts a run
    for block in blocks:
        if not len(block):
            continue
        codes = np.nan_to_num(block)
        changes = np.flatnonzero(np.diff(codes, prepend=previous_code) != 0)
        starts.append(changes + n_samples)
        values.append(codes[changes])
        n_samples += len(codes)
        n_changes += len(changes)
        previous_code = codes[-1]
        if n_changes > max(_CHANGES_ALWAYS_ALLOWED, n_samples / _MIN_SAMPLES_PER_CHANGE):
            return no_runs
    return Runs(np.concatenate(starts), np.concatenate(values), n_samples)


def trigger_events(runs: Runs, sfreq: float, is_status: bool = False) -> list[Event]:
    """Return the events in an amplifier's trigger channel.

    Args:
        is_status: Whether the values are BioSemi's status words, whose lower 16 bits are inputs.
    """
    ports = biosemi_ports(runs) if is_status else [runs]
    events = []
    for port in ports:
        events += _without_switching_steps(port).events(sfreq)
    return events


def biosemi_ports(status: Runs) -> list[Runs]:
    """Return BioSemi's 16 trigger inputs as one signal of codes, or as two of 8 inputs each.

    Inputs 9 to 16 rest high unless a cable drives them. They are then no part of the code, and
    form a second signal in which an input counts while a button pulls it low.
    """
    inputs = status.values.astype(np.int64) & _ALL_INPUTS
    if not len(inputs):
        return [status.recoded(inputs)]
    upper_inputs = inputs & _INPUTS_9_TO_16
    samples_per_value = np.bincount(upper_inputs, weights=status.lengths)
    resting_value = int(samples_per_value.argmax())
    # A channel that idles at the resting value, and never at 0, has inputs that nothing drives.
    idles_above_zero = inputs.all() and (inputs == resting_value).any()
    if resting_value & _INPUT_16 or idles_above_zero:
        codes = status.recoded(inputs & _INPUTS_1_TO_8)
        buttons = status.recoded(upper_inputs ^ resting_value)
        return [codes, buttons]
    return [status.recoded(inputs)]


def _without_switching_steps(runs: Runs) -> Runs:
    """Replace each transient value, which lasts one sample, with the code that follows it.

    The lines of a trigger port do not all switch at once, so a change from 0 to 3 may be sampled
    as 0, 1, 3. A pulse of one sample stays an event where the channel returns to its earlier value.
    """
    is_single = runs.lengths == 1
    values = runs.values.copy()
    # These inner runs last one sample, and are followed by a longer run.
    candidates = np.flatnonzero(is_single[1:-1] & ~is_single[2:]) + 1
    for run in candidates:
        before, step, after = runs.values[run - 1 : run + 2]
        if before == after:
            continue
        # On the way back to 0, a transient value sets only bits that the code before it had set.
        new_bits = int(step) & ~int(before)
        is_falling = not is_single[run - 1] and not new_bits
        if after or is_falling:
            values[run] = after
    return runs.recoded(values)
