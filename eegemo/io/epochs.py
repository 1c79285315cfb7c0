"""What a file of epochs says of them, whether MNE or EEGLAB wrote it.

*Epochs* are stretches of equal length, each cut around an event of an *original recording*. That
event's time is the epoch's *time zero*. A file's epochs are read joined end to end, with a break
between each two, and an epoch's *index* is its place there, from 0.

An epoch's *rank* is its place among all that were cut, also those that were dropped afterwards.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from eegemo.core.text import counted
from eegemo.io.breaks import Break


@dataclass(frozen=True)
class Epoch:
    """An epoch that the file holds.

    Attributes:
        rank: Any number that sorts it among the epochs that were cut.
        events: The names of the events at its time zero.
        onset: The seconds from the start of the original recording to its time zero, if known.
        cells: Its metadata, as text by the column's name.
    """

    rank: int
    events: tuple[str, ...]
    onset: float | None = None
    cells: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class DroppedEpoch:
    """An epoch that was cut, and removed before the file was saved. `event` is "" if unknown."""

    rank: int
    reason: str
    event: str = ""


@dataclass(frozen=True)
class Epochs:
    """The epochs of one file.

    Attributes:
        length: The samples in an epoch.
        zero: The sample of time zero, counted from an epoch's first. It may lie outside the epoch.
        kept: The epochs, in the file's order.
        dropped: Those that the file knows to be missing.
    """

    length: int
    zero: int
    sfreq: float
    kept: Sequence[Epoch]
    dropped: Sequence[DroppedEpoch] = ()

    @property
    def tmin(self) -> float:
        """The time of an epoch's start, in seconds from its time zero."""
        return -self.zero / self.sfreq

    @property
    def tmax(self) -> float:
        """The time of an epoch's end, just after its last sample."""
        return (self.length - self.zero) / self.sfreq

    @property
    def columns(self) -> list[str]:
        """The names of the metadata's columns."""
        return list(dict.fromkeys(name for epoch in self.kept for name in epoch.cells))

    def samples_of(self, index: int) -> range:
        """Return an epoch's samples among the joined ones."""
        return range(index * self.length, (index + 1) * self.length)

    def zero_of(self, index: int) -> int:
        """Return an epoch's time zero as a sample of the joined ones."""
        return index * self.length + self.zero

    def breaks(self) -> list[Break]:
        """Return the break before each epoch but the first."""
        return [Break(index * self.length) for index in range(1, len(self.kept))]

    def describe(self) -> str:
        """Return such text as "12 epochs from -1 to 2 s"."""
        return f"{counted(len(self.kept), 'epoch')} from {self.tmin:.4g} to {self.tmax:.4g} s"


def metadata_text(value: object) -> str:
    """Return a value of the metadata as a table's cell, which is empty for all but plain values."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, bool | numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return f"{float(value):.15g}"
    return ""
