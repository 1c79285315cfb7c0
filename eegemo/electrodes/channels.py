"""The `channels` key: named sets of electrodes, their order, and their places on the grid."""

import re
from collections.abc import Sequence

from eegemo.core.errors import UserError, choices_hint, warn
from eegemo.electrodes.caps import (
    NEAR,
    directions_of,
    is_numbered,
    is_socket,
    known_cap,
    nearest_electrodes,
)
from eegemo.electrodes.names import canonical_name


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split())


_EMOTION4 = _names("Fp1 Fp2 T7 T8")
_EMOTION8 = _EMOTION4 + _names("CP5 CP6 P7 P8")

CHANNEL_SETS: dict[str, tuple[str, ...]] = {
    "deap32": _names(
        "Fp1 AF3 F3 F7 FC5 FC1 C3 T7 CP5 CP1 P3 P7 PO3 O1 Oz Pz "
        "Fp2 AF4 Fz F4 F8 FC6 FC2 Cz C4 T8 CP6 CP2 P4 P8 PO4 O2"
    ),
    "emotion22": _EMOTION8 + _names("AF3 AF4 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 C3 Cz C4"),
    "emotion8": _EMOTION8,
    "emotion4": _EMOTION4,
    "te10": _names("Fp1 Fp2 P3 P4 C3 C4 O1 O2 F3 F4"),
}

GRID_SIZE = 9
# The nose is at the top. Read row by row, this is also SEED's channel order.
_GRID = """
.    .    .    Fp1  Fpz  Fp2  .    .    .
.    .    .    AF3  .    AF4  .    .    .
F7   F5   F3   F1   Fz   F2   F4   F6   F8
FT7  FC5  FC3  FC1  FCz  FC2  FC4  FC6  FT8
T7   C5   C3   C1   Cz   C2   C4   C6   T8
TP7  CP5  CP3  CP1  CPz  CP2  CP4  CP6  TP8
P7   P5   P3   P1   Pz   P2   P4   P6   P8
.    PO7  PO5  PO3  POz  PO4  PO6  PO8  .
.    .    CB1  O1   Oz   O2   CB2  .    .
"""

# Electrode name -> row * GRID_SIZE + column.
GRID_CELLS: dict[str, int] = {name: cell for cell, name in enumerate(_names(_GRID)) if name != "."}


def mirror_pairs(channels: tuple[str, ...]) -> list[tuple[str, str]]:
    """The (left, right) pairs of mirrored electrodes among `channels`, such as (F3, F4)."""
    if is_numbered(channels):
        warn(
            "Numbered electrodes such as E1 and E2 are paired as left and right, which they are "
            "not. Choose named sites, as with channels=deap32."
        )
    pairs = []
    for left in channels:
        row = left.rstrip("0123456789")
        number = left.removeprefix(row)
        if number and int(number) % 2 and (right := f"{row}{int(number) + 1}") in channels:
            pairs.append((left, right))
    return pairs


def chosen_channels(value: str | Sequence[str]) -> tuple[str, ...] | None:
    """The electrodes that a value of `channels` stands for; None for all that there are."""
    if isinstance(value, str):
        if value != "all" and value not in CHANNEL_SETS:
            raise UserError(
                f"channels={value} is not valid. {choices_hint(value, ['all', *CHANNEL_SETS])} "
                "Or give a list, such as channels=[Fp1,Fp2]."
            )
        return CHANNEL_SETS.get(value)
    names = tuple(_standard(name) for name in value)
    if not names or len(set(names)) < len(names):
        raise UserError(f"channels=[{','.join(value)}] must name each channel once.")
    return names


def match_channels(wanted: Sequence[str], present: Sequence[str], where: str) -> list[str]:
    """The names under which a recording holds the wanted electrodes.

    On a dense cap with numbered electrodes, the nearest ones stand in, with a warning.

    Examples:
        >>> match_channels(["T7", "Fp1"], ["FP1", "Cz", "T3"], "a.edf")
        ['T3', 'FP1']
    """
    if is_numbered(present) and not any(map(is_socket, wanted)):
        return _match_on_cap(wanted, present, where)
    spellings: dict[str, list[str]] = {}
    for name in present:
        spellings.setdefault(_standard(name).casefold(), []).append(name)
    found = [spellings.get(_standard(name).casefold(), []) for name in wanted]
    if missing := [name for name, names in zip(wanted, found, strict=True) if not names]:
        raise MissingChannelsError(
            f"{where} lacks the channels {', '.join(missing)}. It has {', '.join(present)}."
        )
    for names in found:
        if len(names) > 1:
            raise UserError(f"{where}: {' and '.join(names)} are one electrode. Keep one of them.")
    return [names[0] for names in found]


def _match_on_cap(wanted: Sequence[str], present: Sequence[str], where: str) -> list[str]:
    """Match sites to a numbered cap, whose C3 is a socket but whose Cz, if any, is the site."""
    named = {_standard(name): name for name in present if not re.fullmatch(r"[A-H]\d+", name)}
    sites = [_standard(name) for name in wanted]
    nearest = nearest_electrodes([site for site in sites if site not in named], present)
    if missing := [site for site in sites if site not in named and site not in nearest]:
        cause = "none is near" if directions_of(present) else "their positions are not known"
        raise MissingChannelsError(
            f"{where} lacks the channels {', '.join(missing)}. Its electrodes are numbered "
            f"({present[0]} … {present[-1]}), and {cause}."
        )
    if nearest and (cap := known_cap(present)):
        pairs = ", ".join(f"{site}={name}" for site, (name, _) in nearest.items())
        warn(f"The cap is taken as {cap.title}, and its nearest electrodes are used: {pairs}.")
    elif nearest:
        warn("For each named channel, the nearest electrode by the measured positions is used.")
    if far := [site for site, (_, metres) in nearest.items() if metres > NEAR]:
        warn(f"In a recording, the nearest electrode to {', '.join(far)} is over 3 cm from it.")
    return [named.get(site) or nearest[site][0] for site in sites]


class MissingChannelsError(UserError):
    """A recording lacks wanted channels. The caller adds the remedy for training or prediction."""


def _standard(name: str) -> str:
    return canonical_name(name) or name.strip()
