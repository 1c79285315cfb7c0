"""How a model's training files were read, so that further files like them need no flags.

A bare array states no rate, electrodes or unit. The model supplies what the user gave for its
training files, but only where neither the file nor the user states it, and only for a file with
the same *shape*: the same electrodes if it names them, and otherwise the same row of labels, which
for an array are so many blanks. A warning says what was supplied.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from eegemo.core.account import collect_account
from eegemo.core.errors import UserError, collect_warnings, warn
from eegemo.core.text import counted, listed
from eegemo.datasets.bids.signal import Reading, sidecar_details
from eegemo.electrodes.names import Kind
from eegemo.io.columns import name_columns
from eegemo.io.formats import VARIABLE_READERS, ending_of, open_stored
from eegemo.io.recording import Signal
from eegemo.io.stored import Column, microvolts_per, ways_to_give
from eegemo.io.units import AUTO

# So many evenly spaced training files are examined, besides one of each format.
_EXAMINED_FILES = 3
# Another unit changes an amplitude 1,000 times. Subjects and sittings stay well within this.
_MAX_AMPLITUDE_FACTOR = 50
_AMPLITUDE_SECONDS = 2
_MAX_NAMES_LISTED = 4

Shape = tuple[str, ...]


class _Gaps(NamedTuple):
    """What a file's header leaves open.

    Attributes:
        keys: The fields of `Reading` that would change how the file is read.
        has_clock: Whether time stamps may give a rate that the header does not.
    """

    shape: Shape
    keys: frozenset[str]
    has_clock: bool


@dataclass(frozen=True)
class FileMemory:
    """What the training files did not state. It is empty if they stated everything.

    Attributes:
        shapes: Those of the training files that were examined.
        amplitudes: The least and the greatest amplitude among them, in µV.
    """

    reading: Reading = Reading()  # noqa: RUF009, since it is a tuple
    shapes: tuple[Shape, ...] = ()
    amplitudes: tuple[float, float] | None = None

    def __bool__(self) -> bool:
        return bool(self.shapes)

    @classmethod
    def of(cls, reading: Reading, files: Sequence[Path]) -> Self:
        """Examine a few training files, and keep the parts of `reading` that they needed."""
        first_of_each_format = {ending_of(path): path for path in reversed(files)}
        stride = 1 + (len(files) - 1) // _EXAMINED_FILES if files else 1
        needed_keys: set[str] = set()
        shapes = []
        amplitudes = []
        for path in dict.fromkeys([*files[::stride], *first_of_each_format.values()]):
            with quietly(), contextlib.suppress(UserError):
                if gaps := _gaps_of(path, reading):
                    amplitudes.append(_amplitude(reading.open(path)))
                    needed_keys |= gaps.keys
                    shapes.append(gaps.shape)
        # A unit also corrects files that state a wrong one, and then only where the amplitude asks.
        needed = _only(reading, {*needed_keys, "unit"})
        if needed == Reading():
            return cls()
        known = [amplitude for amplitude in amplitudes if amplitude]
        extremes = (min(known), max(known)) if known else None
        return cls(needed, tuple(dict.fromkeys(shapes)), extremes)

    def to_dict(self) -> dict[str, Any]:
        """Return it as it stands in a model's header."""
        return dataclasses.asdict(self) | {"reading": self.reading._asdict()}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any] | None) -> Self:
        """Undo `to_dict`. An older model has no such values."""
        if not values:
            return cls()
        reading = Reading(**values["reading"])
        if reading.channel_names:
            reading = reading._replace(channel_names=tuple(reading.channel_names))
        amplitudes = values["amplitudes"] and tuple(values["amplitudes"])
        return cls(reading, tuple(map(tuple, values["shapes"])), amplitudes)

    def open(self, path: Path, given: Reading, as_fallback: bool = True) -> Signal:
        """Open a file as `given.open` does, and supply what both leave open."""
        gaps = self._gaps(path, given)
        if gaps is None:
            return given.open(path, as_fallback=as_fallback)
        if gaps.shape not in self.shapes:
            return self._open_other_shape(path, given, as_fallback, gaps)

        supplied = self._to_supply(gaps, given)
        # Where nothing is to be checked against the file, it is read exactly as in training.
        is_lenient = as_fallback or given == Reading()
        if is_lenient:
            reading = given.filled_from(_only(self.reading, {*gaps.keys, "unit"}))
        else:
            reading = given.filled_from(
                supplied._replace(sfreq=None) if gaps.has_clock else supplied
            )

        if supplied.unit and self._are_in_microvolts_instead([path], reading, is_lenient):
            reading = reading._replace(unit=None)
            supplied = supplied._replace(unit=None)
        signal = reading.open(path, as_fallback=is_lenient)
        if gaps.has_clock and signal.sfreq != reading.sfreq:
            supplied = supplied._replace(sfreq=None)
        announce(supplied)
        return signal

    def for_study(self, files: Sequence[Path], given: Reading) -> Reading:
        """Return what to supply for a whole study, whose keys apply to all of its files alike."""
        gaps_of_file = {}
        for path in files:
            if gaps := self._gaps(path, given):
                gaps_of_file[path] = gaps
        needs_of_file = {
            path: _keys_of(self._to_supply(gaps, given)) for path, gaps in gaps_of_file.items()
        }
        keys = set().union(*needs_of_file.values())
        for path, gaps in gaps_of_file.items():
            if ending_of(path) in VARIABLE_READERS and "variable" not in gaps.keys:
                keys.discard("variable")
            if gaps.shape not in self.shapes and needs_of_file[path]:
                warn(self._why_not(path, gaps))
                return Reading()

        supplied = _only(self.reading, keys)
        unitless_files = [path for path, needs in needs_of_file.items() if "unit" in needs]
        if self._are_in_microvolts_instead(unitless_files, given.filled_from(supplied)):
            return supplied._replace(unit=None)
        return supplied

    def _gaps(self, path: Path, given: Reading) -> _Gaps | None:
        """Return what a file leaves open, or None if this memory cannot bear on it."""
        if not self:
            return None
        # The remembered array is taken only from a file that has one of that name.
        for variable in dict.fromkeys([given.variable or self.reading.variable, given.variable]):
            with quietly(), contextlib.suppress(UserError):
                return _gaps_of(path, self.reading._replace(variable=variable))
        return None

    def _to_supply(self, gaps: _Gaps, given: Reading) -> Reading:
        """Return the parts of the memory that neither the file nor the user states."""
        return _only(self.reading, gaps.keys - _keys_of(given))

    def _open_other_shape(
        self, path: Path, given: Reading, as_fallback: bool, gaps: _Gaps
    ) -> Signal:
        """Open a file with only the array's name supplied, and say why if that is too little."""
        supplied = self._to_supply(gaps, given)
        variable = Reading(variable=supplied.variable)
        try:
            signal = given.filled_from(variable).open(path, as_fallback=as_fallback)
        except UserError as error:
            if supplied == variable:
                raise
            raise UserError(f"{error} {self._why_not(path, gaps)}") from None
        announce(variable)
        return signal

    def _why_not(self, path: Path, gaps: _Gaps) -> str:
        """Say that a file's shape keeps it from being read as the training files were."""
        return (
            f"{path.name} is not read as the model's training files were, since it has "
            f"{_describe_shape(gaps.shape)}, and they had {_describe_shape(self.shapes[0])}."
        )

    def _are_in_microvolts_instead(
        self, files: Sequence[Path], reading: Reading, as_fallback: bool = True
    ) -> bool:
        """Whether files without a unit are in µV, and not in the unit of the training files.

        They are refused if their amplitudes fit neither. A flat file fits any unit. Where the model
        supplies no unit, an odd amplitude is warned of as for any file.
        """
        unit = reading.unit
        if not self.amplitudes or unit is None or unit == AUTO:
            return False
        least = self.amplitudes[0] / _MAX_AMPLITUDE_FACTOR
        greatest = self.amplitudes[1] * _MAX_AMPLITUDE_FACTOR
        amplitudes = {}
        for path in files:
            with quietly():
                amplitude = _amplitude(reading.open(path, as_fallback=as_fallback))
            if amplitude:
                amplitudes[path] = amplitude
        odd_files = [path for path in amplitudes if not least <= amplitudes[path] <= greatest]
        if not odd_files:
            return False

        path = odd_files[0]
        scale = microvolts_per(unit) or 1.0
        if all(least <= amplitude / scale <= greatest for amplitude in amplitudes.values()):
            warn(
                f"{path} states no unit. Its amplitude fits µV, and not the {unit} of the model's "
                "training files, so it is read as µV."
            )
            return True
        raise UserError(
            f"{path} states no unit, and seems not to be in the {unit} of the model's training "
            f"files: its amplitude would be {amplitudes[path]:.2g} µV, and theirs was about "
            f"{self.amplitudes[1]:.2g} µV. Give its unit ({ways_to_give('unit')})."
        )


def announce(supplied: Reading) -> None:
    """Say what was taken from the model. The words suit all files, and so are shown only once."""
    if supplied != Reading():
        warn(
            "What a file does not state is taken from the model's training files: "
            f"{describe_reading(supplied)}."
        )


def describe_reading(reading: Reading) -> str:
    """Return a text such as "128 Hz; the unit V"."""
    parts = []
    if reading.sfreq:
        parts.append(f"{reading.sfreq:g} Hz")
    if reading.channel_names:
        parts.append(f"the channels {listed(reading.channel_names, _MAX_NAMES_LISTED)}, in order")
    if reading.unit:
        parts.append(f"the unit {reading.unit}")
    if reading.variable:
        parts.append(f"the array {reading.variable}")
    return "; ".join(parts)


def _gaps_of(path: Path, reading: Reading) -> _Gaps | None:
    """Read a file's header. None stands for a file that its BIDS sidecars describe."""
    if "channels" in sidecar_details([path]).get(path, {}):
        return None
    stored = open_stored(path, reading.variable, as_fallback=True)
    columns = stored.columns
    own_electrodes = _electrodes(path, columns, None)
    keys = set()
    if not any(column.sfreq for column in columns):
        keys.add("sfreq")
    if not own_electrodes or own_electrodes != _electrodes(path, columns, reading.channel_names):
        keys.add("channel_names")
    if not any(microvolts_per(column.unit) for column in columns):
        keys.add("unit")
    if reading.variable and ending_of(path) in VARIABLE_READERS:
        keys.add("variable")
    shape = own_electrodes or tuple(column.label for column in columns)
    return _Gaps(shape, frozenset(keys), stored.has_clock)


def _electrodes(path: Path, columns: Sequence[Column], names: Sequence[str] | None) -> Shape:
    """Return a file's electrodes in sorted order, or none if these names are not enough."""
    try:
        channels = name_columns(path, columns, names, as_fallback=True, keep_labels=False)
    except UserError:
        return ()
    return tuple(sorted(str(name) for name, kind in channels if kind is Kind.ELECTRODE))


def _describe_shape(shape: Shape) -> str:
    """Return "32 unnamed channels" or "2 channels (Cz and Fz)"."""
    if not any(shape):
        return counted(len(shape), "unnamed channel")
    return f"{counted(len(shape), 'channel')} ({listed(shape, _MAX_NAMES_LISTED)})"


def _amplitude(signal: Signal) -> float:
    """Return the typical channel's standard deviation in µV, in the middle. It is 0 if unknown."""
    length = min(round(_AMPLITUDE_SECONDS * signal.sfreq), signal.n_samples)
    start = (signal.n_samples - length) // 2
    with np.errstate(all="ignore"):
        deviations = signal.read(None, start, start + length).data.std(axis=1)
    usable = deviations[np.isfinite(deviations) & (deviations > 0)]
    return float(np.median(usable)) if len(usable) else 0.0


def _keys_of(reading: Reading) -> set[str]:
    """Return the names of the fields that are set."""
    return {key for key, value in reading._asdict().items() if value is not None}


def _only(reading: Reading, keys: set[str] | frozenset[str]) -> Reading:
    """Return a reading with only these fields."""
    return Reading(**{key: getattr(reading, key) for key in keys})


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Discard the warnings and notes of a trial opening. The real one gives them again."""
    with collect_warnings(), collect_account():
        yield
