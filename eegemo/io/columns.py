"""Which columns of a file are EEG, what their electrodes are called, and which unit they are in."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from eegemo.core.errors import UserError
from eegemo.electrodes.caps import known_cap
from eegemo.electrodes.names import (
    Channel,
    Kind,
    as_labelled,
    canonical_name,
    repeated,
    understand_labels,
)
from eegemo.io.stored import Column, Samples, doubt, is_garbled_micro, microvolts_per, ways_to_give

SKIP = "-"
_MAYBE_EEG = (Kind.ELECTRODE, Kind.BIPOLAR, Kind.PLACEHOLDER, Kind.UNKNOWN)

AUTO = "auto"
_UNITS = {"V": 1e6, "mV": 1e3, "µV": 1.0, "nV": 1e-3}
# The median distance of EEG from its own median within a second, in µV. The bounds leave room for
# z-scores and for dry electrodes with mains hum, but not for a factor of a thousand.
_SMALLEST, _TYPICAL, _LARGEST = 0.1, 10.0, 3000.0
_PLACES = (0.15, 0.5, 0.85)  # fractions of the recording at which its amplitude is measured


class MissingNamesError(UserError):
    """The file does not say which electrodes it holds."""


def name_columns(
    path: Path,
    columns: Sequence[Column],
    given: Sequence[str] | None,
    as_fallback: bool,
    keep_labels: bool,
) -> list[Channel]:
    """Return a `Channel` per column. Those to be read have the kind `ELECTRODE` or `EYE`.

    With `as_fallback`, the `given` names are ignored if the file's own will do.
    """
    labels = [column.label for column in columns]
    understood = list(map(as_labelled, labels)) if keep_labels else understand_labels(labels)
    if given is None and (cap := known_cap(labels)):
        # Such a cap's numbers tell the positions as well as names would.
        on_cap = {*cap.labels, f"E{len(cap.labels) + 1}"}  # an EGI net's reference comes last
        understood = [
            Channel(label, Kind.ELECTRODE) if label in on_cap else channel
            for label, channel in zip(labels, understood, strict=True)
        ]
    stated = list(map(_with_format_knowledge, understood, columns))
    fault = _fault_in_names(path, stated)
    if given is not None and (fault or not as_fallback):
        return _apply_names(path, stated, given, _rows(understood, *_MAYBE_EEG))
    if fault:
        raise fault
    return stated


def _with_format_knowledge(channel: Channel, column: Column) -> Channel:
    if column.unit and microvolts_per(column.unit) is None:
        return Channel(channel.name, Kind.NOT_EEG)
    if column.kind is Kind.EYE and channel.kind is not Kind.EYE:
        return Channel(f"EOG {column.label}", Kind.EYE)
    return Channel(channel.name, column.kind or channel.kind)


def _rows(channels: Sequence[Channel], *kinds: Kind) -> list[int]:
    return [row for row, channel in enumerate(channels) if channel.kind in kinds]


def _names(channels: Sequence[Channel], *kinds: Kind) -> list[str]:
    return [channel.name for channel in channels if channel.kind in kinds]


def _brief(names: Sequence[str]) -> str:
    shown = [name[:24] or "unnamed" for name in names]
    return ", ".join(shown if len(shown) <= 8 else [*shown[:6], "…", shown[-1]])


def _how_to_name(count: int) -> str:
    return f"{count} names in the file's order, {SKIP} to skip one ({ways_to_give('channels')})"


def _fault_in_names(path: Path, stated: Sequence[Channel]) -> UserError | None:
    electrodes, candidates = _names(stated, Kind.ELECTRODE), _names(stated, *_MAYBE_EEG)
    if len(bipolar := _names(stated, Kind.BIPOLAR)) > len(electrodes):
        return UserError(
            f"{path} holds a bipolar montage ({_brief(bipolar)}): each channel is the difference "
            "between two electrodes, not the signal of one. Export it against a common reference."
        )
    if not candidates:
        return UserError(
            f"{path} holds no scalp EEG: none of {_brief([c.name for c in stated])} is an "
            "electrode's voltage. Check that this is the right file."
        )
    if not electrodes or len(_rows(stated, Kind.PLACEHOLDER)) > len(electrodes):
        called = f" ({_brief(candidates)})" if any(candidates) else ""
        return MissingNamesError(
            f"{path} does not say which electrodes its {len(candidates)} channels{called} are. "
            f"Give {_how_to_name(len(candidates))}."
        )
    if twice := repeated(electrodes):
        return UserError(
            f"{path} has more than one channel for {_brief(twice)}. To say which to use, give "
            f"{_how_to_name(len(candidates))}."
        )
    return None


def _apply_names(
    path: Path, stated: Sequence[Channel], given: Sequence[str], by_label: list[int]
) -> list[Channel]:
    """Name the columns as given. `by_label` are those that may be EEG by their labels alone."""
    candidates = _rows(stated, *_MAYBE_EEG)
    everything = list(range(len(stated)))
    fitting = [candidates, everything, _rows(stated, Kind.ELECTRODE), by_label]
    rows = next((rows for rows in fitting if len(rows) == len(given)), None)
    if rows is None:
        raise UserError(
            f"{path} has {len(candidates)} channels that may be EEG "
            f"({_brief(_names(stated, *_MAYBE_EEG))}), but {len(given)} names were given. "
            f"Give {_how_to_name(len(candidates))}, or none if the file names its electrodes."
        )
    named = [c if c.kind is Kind.EYE else Channel(c.name, Kind.NOT_EEG) for c in stated]
    twice = repeated(_names(stated, Kind.ELECTRODE))
    for row, channel in zip(rows, understand_labels(given), strict=True):
        if channel.name in (SKIP, "") or channel.kind is Kind.NOT_EEG:
            named[row] = Channel(stated[row].name, Kind.NOT_EEG)
            continue
        if stated[row].name not in twice and _contradicts(stated[row], channel):
            raise UserError(
                f"{path} says that its channel {row + 1} is {stated[row].name}, but it was given "
                f"the name {channel.name}. Given names neither pick, reorder nor rename electrodes "
                f"that a file names: correct or drop them ({ways_to_give('channels')})."
            )
        # A name of the user's own is as good as a standard one.
        named[row] = channel if channel.kind is Kind.EYE else Channel(channel.name, Kind.ELECTRODE)
    electrodes = _names(named, Kind.ELECTRODE)
    if not electrodes or repeated(electrodes):
        cause = f"repeat {_brief(repeated(electrodes))}" if electrodes else "leave no EEG channel"
        raise UserError(f"The names given for {path} {cause}. Give {_how_to_name(len(rows))}.")
    return named


def _contradicts(stated: Channel, given: Channel) -> bool:
    if stated.kind is Kind.BIPOLAR:
        return canonical_name(given.name) is not None
    return stated.kind is Kind.ELECTRODE and given.kind is not Kind.EYE and given != stated


def mend_units(
    path: Path, columns: Sequence[Column], given: str | None
) -> tuple[list[Column], list[str]]:
    """Return the columns with garbled units repaired, and notes. EEG in no voltage is refused."""
    notes = []
    if garbled := sorted({column.unit for column in columns if is_garbled_micro(column.unit)}):
        notes.append(doubt(path, f"Its unit {garbled[0]!r} is garbled, and is taken as µV."))
    mended = [replace(c, unit="µV") if c.unit in garbled else c for c in columns]
    understood = understand_labels([column.label for column in columns])
    kinds = [column.kind or label.kind for column, label in zip(columns, understood, strict=True)]
    wanted = [Kind.ELECTRODE] if Kind.ELECTRODE in kinds else [Kind.PLACEHOLDER, Kind.UNKNOWN]
    units = {column.unit for column, kind in zip(mended, kinds, strict=True) if kind in wanted}
    if not units or any(not unit or microvolts_per(unit) for unit in units):
        return mended, notes
    stated = ", ".join(map(repr, sorted(units)[:4]))
    if given is None:
        raise UserError(
            f"{path} states the unit of its channels as {stated}, which is no voltage. If they "
            f"are EEG, give their true unit ({ways_to_give('unit')})."
        )
    notes.append(doubt(path, f"Its unit {stated} is no voltage, and was overruled by {given}."))
    return [replace(c, unit="") if c.unit in units else c for c in mended], notes


def settle_units(
    path: Path,
    units: Sequence[str],
    eeg: Sequence[int],
    samples: Samples,
    sfreq: float,
    given: str | None,
    as_fallback: bool,
) -> tuple[list[float], list[str]]:
    """Return the µV in one stored unit of each loaded column, and notes.

    Args:
        units: What the file states for each loaded column.
        eeg: The positions of the scalp channels among them.
    """
    wanted = microvolts_per(given or "")
    stated = list(map(microvolts_per, units))
    known = {scale for position in eeg if (scale := stated[position])}
    notes = [] if known or given else ["The file states no unit, so its values are taken as µV."]
    # A unit on some EEG columns only, such as the first, is meant for all of them.
    if len(known) == 1 and not (wanted and as_fallback):
        stated = [scale or min(known) for scale in stated]

    settled: dict[float | None, float] = {}
    for own in dict.fromkeys(stated[position] for position in eeg):
        spread = _spread(samples, [p for p in eeg if stated[p] == own], sfreq)
        scale = settled[own] = _choose(path, own, spread, given, as_fallback)
        claim = f"states its unit as {_name(own)}" if own else "states no unit"
        if scale != (own or wanted or 1.0):
            reason = "going by its amplitude" if given == AUTO else "as given"
            note = f"It {claim}. That was overruled: it is read as {_name(scale)}, {reason}."
            notes.append(doubt(path, note))
        if spread and not _is_eeg(spread * scale):
            size = "small" if spread * scale < _SMALLEST else "large"
            note = (
                f"It {claim}, and in {_name(scale)} its values are too {size} for EEG (about "
                f"{spread:.2g} {_name(scale)}). If they are in {_name(_likeliest(spread))} or "
                f"another unit, say so ({ways_to_give('unit')})."
            )
            notes.append(doubt(path, note))
    return [settled.get(own) or own or wanted or 1.0 for own in stated], notes


def _choose(
    path: Path, own: float | None, spread: float | None, given: str | None, as_fallback: bool
) -> float:
    if given == AUTO:
        return _likeliest(spread) if spread and not _is_eeg(spread * (own or 1)) else own or 1.0
    wanted = microvolts_per(given or "")
    if not (own and wanted):
        return own or wanted or 1.0
    own_fits, wanted_fits = (bool(spread and _is_eeg(spread * scale)) for scale in (own, wanted))
    if as_fallback:
        return wanted if wanted_fits and not own_fits else own
    if own_fits and not wanted_fits:
        raise UserError(
            f"{path} states its unit as {_name(own)} and its amplitude agrees, but {given} was "
            f"given. Correct or drop it ({ways_to_give('unit')})."
        )
    return wanted


def _spread(samples: Samples, positions: list[int], sfreq: float) -> float | None:
    """Return the median absolute deviation within a second, or None if the signal is flat."""
    length = min(round(sfreq), samples.n_samples)
    starts = sorted({int(place * (samples.n_samples - length)) for place in _PLACES})
    spans = [samples.fetch(positions, start, start + length) for start in starts]
    values = np.concatenate(spans, dtype=np.float64)
    values = values[np.isfinite(values).all(axis=1)].clip(-1e30, 1e30)
    spreads = np.median(np.abs(values - np.median(values, axis=1, keepdims=True)), axis=1)
    return float(np.median(spreads[spreads > 0])) if spreads.any() else None


def _is_eeg(microvolts: float) -> bool:
    return _SMALLEST <= microvolts <= _LARGEST


def _likeliest(spread: float) -> float:
    return min(
        _UNITS.values(), key=lambda scale: abs(math.log(spread) + math.log(scale / _TYPICAL))
    )


def _name(scale: float) -> str:
    return next(name for name, microvolts in _UNITS.items() if microvolts == scale)
