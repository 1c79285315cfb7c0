"""Working out how to read an LSL stream: its rate, which electrode each channel is, and its unit.

A stream describes itself (`StreamDescription`), but many leave something out. The user supplies
that by flags (`StreamFlags`), and nothing is guessed. A flag that contradicts the stream is
refused, except `--unit`, which overrules it with a warning. `plan_reading` combines the two.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.electrodes.names import Kind, understand_labels
from eegemo.io.stored import MAX_SFREQ, MIN_SFREQ, microvolts_per
from eegemo.prediction.live.inputs import spare_rows
from eegemo.prediction.stream import model_rows
from eegemo.prediction.trained import TrainedModel

# What the user is asked to type for each field of `StreamFlags`.
FLAG_FORMS = {
    "sfreq": "the samples a second",
    "channels": "a name for each in its order, and - for any that is no EEG",
    "unit": "uV, mV or V",
}
# `--sfreq` may differ from the stated rate by this share, so that a rounded number is accepted.
_RATE_TOLERANCE = 1e-4


@dataclass(frozen=True)
class StreamFlags:
    """The values of `--sfreq`, `--channels` and `--unit`."""

    sfreq: float | None = None
    channels: Sequence[str] | None = None
    unit: str | None = None


@dataclass(frozen=True)
class StreamDescription:
    """A stream's own description, with a label and a unit per channel. 0 and "" state nothing."""

    name: str
    sfreq: float
    labels: Sequence[str]
    units: Sequence[str]

    @property
    def title(self) -> str:
        """What a message calls the stream, at the start of a sentence."""
        return f"The stream {self.name}"


@dataclass(frozen=True)
class ReadingPlan:
    """How to get the electrodes, in µV, from a stream's samples.

    Attributes:
        sfreq: The stream's rate.
        channels: The names of the electrodes to read. The model's own come first.
        rows: Each electrode's place among the stream's channels.
        microvolts: For each electrode, the µV in one of the stream's units.
    """

    sfreq: float
    channels: list[str]
    rows: list[int]
    microvolts: np.ndarray

    def convert(self, samples: np.ndarray) -> np.ndarray:
        """Convert LSL's (samples, channels) to microvolts shaped (electrodes, samples)."""
        return samples.T[self.rows] * self.microvolts[:, None]


def find_unstated(
    stream: StreamDescription, flags: StreamFlags, model: TrainedModel
) -> dict[str, str]:
    """Find what neither the stream nor the user has supplied, and refuse a wrong flag.

    Returns:
        For each field of `StreamFlags` that is still needed, a phrase on what the stream omits.
    """
    if flags.unit is not None and microvolts_per(flags.unit) is None:
        raise UserError(f"--unit {flags.unit} is not valid for a stream. Give V, mV or uV.")
    unstated = {}

    if stream.sfreq or flags.sfreq is not None:
        _checked_rate(stream, flags)  # This is called for its error, if the rate is wrong.
    else:
        unstated["sfreq"] = "its sampling rate"

    names = _channel_names(stream, flags, model)
    if names:
        # Only the model's electrodes need a unit.
        units = [stream.units[row] for row in model_rows(model, names, stream.title)]
    else:
        unstated["channels"] = f"which electrodes its {len(stream.labels)} channels are"
        units = list(stream.units)

    lacks_voltage = any(_stated_microvolts(unit) is None for unit in units)
    if flags.unit is None and lacks_voltage:
        stated_units = ", ".join(sorted(set(units) - {""}))
        unstated["unit"] = f"its unit as a voltage ({stated_units})" if stated_units else "its unit"
    return unstated


def plan_reading(stream: StreamDescription, flags: StreamFlags, model: TrainedModel) -> ReadingPlan:
    """Combine the stream's description with the flags. One error lists all that is missing."""
    if unstated := find_unstated(stream, flags, model):
        lines = []
        for key, what in unstated.items():
            lines.append(
                f"{stream.title} does not state {what}: give --{key} with {FLAG_FORMS[key]}."
            )
        raise UserError("\n".join(lines))

    names = _channel_names(stream, flags, model)
    rows = model_rows(model, names, stream.title)
    channels = list(model.channels)

    # A reference and a repair may draw on electrodes that the model's features leave out.
    further_rows = spare_rows(model, names, rows)
    if flags.unit is None:
        further_rows = [row for row in further_rows if _stated_microvolts(stream.units[row])]
    if further_rows:
        rows += further_rows
        channels = [names[row] for row in rows]

    microvolts = _microvolts_of_rows(stream, flags, rows)
    return ReadingPlan(_checked_rate(stream, flags), channels, rows, microvolts)


def _channel_names(stream: StreamDescription, flags: StreamFlags, model: TrainedModel) -> list[str]:
    """Return a standard name for each channel, or an empty list if the electrodes are unknown."""
    stated_channels = understand_labels(stream.labels)
    if flags.channels is None:
        names = [channel.name for channel in stated_channels]
        has_standard_electrode = any(channel.kind is Kind.ELECTRODE for channel in stated_channels)
        # A model may have been trained on names that are no standard electrodes.
        names_all_model_channels = set(model.channels) <= set(names)
        return names if has_standard_electrode or names_all_model_channels else []

    if len(flags.channels) != len(stream.labels):
        raise UserError(
            f"{stream.title} has {len(stream.labels)} channels, but --channels gives "
            f"{len(flags.channels)} names. "
            "Give one for each in its order, and - for any that is no EEG."
        )
    typed_channels = understand_labels(flags.channels)
    pairs = zip(stated_channels, typed_channels, strict=True)
    for number, (stated, typed) in enumerate(pairs, start=1):
        are_both_electrodes = stated.kind is Kind.ELECTRODE and typed.kind is Kind.ELECTRODE
        if are_both_electrodes and stated != typed:
            fact = f"that its channel {number} is {stated.name}"
            raise _contradiction(stream, fact, f"{typed.name} in --channels")
    return [channel.name for channel in typed_channels]


def _microvolts_of_rows(
    stream: StreamDescription, flags: StreamFlags, rows: list[int]
) -> np.ndarray:
    """Return the µV in one unit of each row. `--unit` overrules the stream, with a warning."""
    stated_factors = [_stated_microvolts(stream.units[row]) for row in rows]
    typed_factor = microvolts_per(flags.unit or "")
    if not typed_factor:
        return np.array(stated_factors)
    if any(factor and not math.isclose(factor, typed_factor) for factor in stated_factors):
        warn(
            f"{stream.title} states its unit as {stream.units[rows[0]]}, but is read as "
            f"{flags.unit}."
        )
    return np.full(len(rows), typed_factor)


def _stated_microvolts(unit: str) -> float | None:
    """Return the µV in a unit that a stream states, or None if it is no voltage."""
    # MNE-LSL states a unit as the power of ten of a volt, such as -6 for µV.
    if re.fullmatch(r"0|-[369]", unit):
        return 10.0 ** (int(unit) + 6)
    return microvolts_per(unit)


def _checked_rate(stream: StreamDescription, flags: StreamFlags) -> float:
    """Return the stream's rate, or else the user's. Refuse one that raw EEG cannot have."""
    if stream.sfreq and flags.sfreq:
        do_agree = math.isclose(stream.sfreq, flags.sfreq, rel_tol=_RATE_TOLERANCE)
        if not do_agree:
            fact = f"a rate of {stream.sfreq:g} Hz"
            raise _contradiction(stream, fact, f"--sfreq {flags.sfreq:g}")

    rate = stream.sfreq or flags.sfreq or 0
    if not MIN_SFREQ <= rate <= MAX_SFREQ:
        if stream.sfreq:
            remedy = "Choose the stream of the raw signal, with --stream NAME"
        else:
            remedy = "Give its true rate"
        raise UserError(
            f"{stream.title} has {rate:g} samples a second, and raw EEG needs {MIN_SFREQ:g} to "
            f"{MAX_SFREQ:g}. {remedy}."
        )
    return rate


def _contradiction(stream: StreamDescription, fact: str, flag: str) -> UserError:
    """Return the error for a flag that contradicts a fact that the stream states."""
    return UserError(f"{stream.title} states {fact}, but {flag} was given. Correct or drop it.")
