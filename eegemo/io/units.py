"""Which unit a file's values are in.

A *scale* is the number of µV in one stored unit, such as 1000 for mV. It has three sources: the
unit that the file states, the unit that the user gives, and the amplitude of the signal. The
amplitude alone never changes a scale unless the user gives the unit `auto`. Otherwise it only
decides between the file and the user, or causes a warning.

A *note* is a sentence about a file that `eegemo info` shows. A column's *position* is its place
among the columns that were loaded.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from eegemo.core.errors import UserError
from eegemo.electrodes.names import Kind, understand_labels
from eegemo.io.stored import (
    Column,
    Samples,
    is_garbled_micro,
    is_other_unit,
    microvolts_per,
    warn_and_note,
    ways_to_give,
)

# The unit that a user gives to have it chosen by the amplitude.
AUTO = "auto"
_UNIT_NAMES = {1e6: "V", 1e3: "mV", 1.0: "µV", 1e-3: "nV"}  # by scale

# The amplitude of EEG, as the median distance from its own median within a second. The bounds
# leave room for z-scores and for dry electrodes with mains hum, but not for a factor of a thousand.
_MIN_EEG_MICROVOLTS = 0.1
_TYPICAL_EEG_MICROVOLTS = 10.0
_MAX_EEG_MICROVOLTS = 3000.0
# The amplitude is measured at these fractions of the recording, so that little has to be read.
_AMPLITUDE_PROBES = (0.15, 0.5, 0.85)
# The values of a damaged file are clipped to this, so that arithmetic on them cannot overflow.
_MAX_MAGNITUDE = 1e30
# A message lists this many units at most, so that it stays short.
_MAX_UNITS_LISTED = 4


def repair_units(
    path: Path, columns: Sequence[Column], user_unit: str | None
) -> tuple[list[Column], list[str]]:
    """Return the columns with unusable units repaired, and notes on the repairs.

    A garbled µV becomes µV. If no EEG column has a voltage as its unit, as with `counts`, the file
    is refused unless the user gives a unit.
    """
    notes = []
    garbled = sorted({column.unit for column in columns if is_garbled_micro(column.unit)})
    if garbled:
        notes.append(
            warn_and_note(path, f"Its unit {garbled[0]!r} is garbled, and is taken as µV.")
        )
    columns = [
        replace(column, unit="µV") if column.unit in garbled else column for column in columns
    ]

    eeg_units = {column.unit for column in _likely_eeg_columns(columns)}
    has_only_other_units = bool(eeg_units) and all(map(is_other_unit, eeg_units))
    if not has_only_other_units:
        return columns, notes
    listing = ", ".join(repr(unit) for unit in sorted(eeg_units)[:_MAX_UNITS_LISTED])
    if user_unit is None:
        raise UserError(
            f"{path} states the unit of its channels as {listing}, which is no voltage. If they "
            f"are EEG, give their true unit ({ways_to_give('unit')})."
        )
    note = f"Its unit {listing} is no voltage, and was overruled by {user_unit}."
    notes.append(warn_and_note(path, note))
    columns = [
        replace(column, unit="") if column.unit in eeg_units else column for column in columns
    ]
    return columns, notes


def _likely_eeg_columns(columns: Sequence[Column]) -> list[Column]:
    """Return the columns that name an electrode, or if none does, those of an unknown kind."""
    channels = understand_labels([column.label for column in columns])
    kinds = [column.kind or channel.kind for column, channel in zip(columns, channels, strict=True)]
    eeg_kinds = [Kind.ELECTRODE] if Kind.ELECTRODE in kinds else [Kind.PLACEHOLDER, Kind.UNKNOWN]
    return [column for column, kind in zip(columns, kinds, strict=True) if kind in eeg_kinds]


def choose_scales(
    path: Path,
    units: Sequence[str],
    eeg_positions: Sequence[int],
    samples: Samples,
    sfreq: float,
    user_unit: str | None,
    as_fallback: bool,
) -> tuple[list[float], list[str]]:
    """Return the scale of each loaded column, and notes on what was assumed or overruled.

    Args:
        units: What the file states for each loaded column.
        eeg_positions: The positions of the scalp channels among them.
        as_fallback: Overrule the file only if `user_unit` gives the amplitude of EEG and the
            file's unit does not.
    """
    user_scale = microvolts_per(user_unit or "")
    default_scale = user_scale or 1.0
    file_scales = [microvolts_per(unit) for unit in units]
    stated_eeg_scales = {file_scales[position] for position in eeg_positions} - {None}

    notes = []
    if not stated_eeg_scales and not user_unit:
        notes.append("The file states no unit, so its values are taken as µV.")
    user_fills_gaps = user_scale and as_fallback
    if len(stated_eeg_scales) == 1 and not user_fills_gaps:
        # A unit on some EEG columns only, such as the first, is meant for all of them.
        (common_scale,) = stated_eeg_scales
        file_scales = [scale or common_scale for scale in file_scales]

    # The EEG columns that state the same unit are judged together.
    positions_by_file_scale: dict[float | None, list[int]] = {}
    for position in eeg_positions:
        positions_by_file_scale.setdefault(file_scales[position], []).append(position)

    chosen_scales: dict[float | None, float] = {}
    for file_scale, positions in positions_by_file_scale.items():
        amplitude = _measure_amplitude(samples, positions, sfreq)
        scale = _choose_scale(path, file_scale, amplitude, user_unit, as_fallback)
        chosen_scales[file_scale] = scale
        if scale != (file_scale or default_scale):
            notes.append(warn_and_note(path, _describe_overruling(file_scale, scale, user_unit)))
        if amplitude and not _looks_like_eeg(amplitude, scale):
            notes.append(warn_and_note(path, _describe_odd_amplitude(file_scale, scale, amplitude)))

    # An auxiliary column follows the EEG if it states the same unit.
    scales = [chosen_scales.get(scale, scale or default_scale) for scale in file_scales]
    return scales, notes


def _choose_scale(
    path: Path,
    file_scale: float | None,
    amplitude: float | None,
    user_unit: str | None,
    as_fallback: bool,
) -> float:
    """Decide between the file's unit and the user's. With neither, the values are µV."""
    if user_unit == AUTO:
        scale = file_scale or 1.0
        if amplitude and not _looks_like_eeg(amplitude, scale):
            return _likeliest_scale(amplitude)
        return scale

    user_scale = microvolts_per(user_unit or "")
    if user_scale is None:
        return file_scale or 1.0
    if file_scale is None:
        return user_scale

    file_fits = _looks_like_eeg(amplitude, file_scale)
    user_fits = _looks_like_eeg(amplitude, user_scale)
    if as_fallback:
        return user_scale if user_fits and not file_fits else file_scale
    if file_fits and not user_fits:
        raise UserError(
            f"{path} states its unit as {_UNIT_NAMES[file_scale]} and its amplitude agrees, but "
            f"{user_unit} was given. Correct or drop it ({ways_to_give('unit')})."
        )
    return user_scale


def _measure_amplitude(samples: Samples, positions: list[int], sfreq: float) -> float | None:
    """Return the median absolute deviation within a second, or None if the signal is flat.

    It is in the stored unit. Seconds that are flat or have missing values do not count.
    """
    length = min(round(sfreq), samples.n_samples)
    last_start = samples.n_samples - length
    starts = sorted({int(fraction * last_start) for fraction in _AMPLITUDE_PROBES})
    probes = [samples.fetch(positions, start, start + length) for start in starts]
    values = np.concatenate(probes, dtype=np.float64)  # a row for each second of each channel
    is_complete = np.isfinite(values).all(axis=1)
    values = values[is_complete].clip(-_MAX_MAGNITUDE, _MAX_MAGNITUDE)
    deviations = np.abs(values - np.median(values, axis=1, keepdims=True))
    amplitudes = np.median(deviations, axis=1)
    if not amplitudes.any():
        return None
    return float(np.median(amplitudes[amplitudes > 0]))


def _looks_like_eeg(amplitude: float | None, scale: float) -> bool:
    """Return whether a stored amplitude is that of EEG at this scale. A flat signal's is not."""
    if amplitude is None:
        return False
    return _MIN_EEG_MICROVOLTS <= amplitude * scale <= _MAX_EEG_MICROVOLTS


def _likeliest_scale(amplitude: float) -> float:
    """Return the scale that brings a stored amplitude nearest to that of typical EEG, by ratio."""

    def distance(scale: float) -> float:
        return abs(math.log(amplitude) + math.log(scale / _TYPICAL_EEG_MICROVOLTS))

    return min(_UNIT_NAMES, key=distance)


def _describe_overruling(file_scale: float | None, scale: float, user_unit: str | None) -> str:
    """Return the note that the values are read in another unit than the file's or the default."""
    reason = "going by its amplitude" if user_unit == AUTO else "as given"
    return (
        f"It {_describe_claim(file_scale)}. That was overruled: it is read as "
        f"{_UNIT_NAMES[scale]}, {reason}."
    )


def _describe_odd_amplitude(file_scale: float | None, scale: float, amplitude: float) -> str:
    """Return the note that the values are too small or large for EEG, with a likelier unit."""
    size = "small" if amplitude * scale < _MIN_EEG_MICROVOLTS else "large"
    unit = _UNIT_NAMES[scale]
    likely_unit = _UNIT_NAMES[_likeliest_scale(amplitude)]
    return (
        f"It {_describe_claim(file_scale)}, and in {unit} its values are too {size} for EEG (about "
        f"{amplitude:.2g} {unit}). If they are in {likely_unit} or another unit, say so "
        f"({ways_to_give('unit')})."
    )


def _describe_claim(file_scale: float | None) -> str:
    """Return a clause such as "states its unit as mV", to follow "It"."""
    return f"states its unit as {_UNIT_NAMES[file_scale]}" if file_scale else "states no unit"
