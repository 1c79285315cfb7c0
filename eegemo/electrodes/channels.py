"""The `channels` key: named sets of electrodes, their order, and their places on the grid.

`chosen_channels` turns the key's value into names of electrodes, and `match_channels` finds those
among a recording's labels. The grid is the 9×9 map of the scalp on which features are laid out
for convolutional networks.

A *label* is a channel's name as a file spells it, a *site* is a standard place on the scalp, and
a *socket* is a numbered input of a dense cap, such as `B7`.
"""

import re
from collections.abc import Mapping, Sequence

from eegemo.core.errors import UserError, choices_hint, warn
from eegemo.electrodes.caps import (
    MAX_STAND_IN_DISTANCE,
    StandIn,
    directions_of,
    is_numbered,
    is_socket,
    known_cap,
    nearest_electrodes,
)
from eegemo.electrodes.names import canonical_name


class MissingChannelsError(UserError):
    """A recording lacks wanted channels. The caller adds the remedy for training or prediction."""


def _names(text: str) -> tuple[str, ...]:
    """Split a list of electrodes that is written with spaces between them."""
    return tuple(text.split())


_EMOTION4 = _names("Fp1 Fp2 T7 T8")
_EMOTION8 = _EMOTION4 + _names("CP5 CP6 P7 P8")

# The sets that `channels=` takes by name. A set's order is the order of the channels in a window.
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
# The signals that DEAP records after its electrodes, in their order. Its loader gives them these
# names, and `feature=peripheral` looks for them.
DEAP_PERIPHERAL = (
    "hEOG",
    "vEOG",
    "zEMG",
    "tEMG",
    "GSR",
    "Respiration",
    "Plethysmograph",
    "Temperature",
)

GRID_SIZE = 9  # rows, and columns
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

# Each electrode's cell on the grid, numbered as row * GRID_SIZE + column.
GRID_CELLS: dict[str, int] = {name: cell for cell, name in enumerate(_names(_GRID)) if name != "."}


def mirror_pairs(channels: tuple[str, ...]) -> list[tuple[str, str]]:
    """Return the (left, right) pairs of mirrored electrodes among `channels`, such as (F3, F4).

    A site on the left has an odd number, and its mirror image has the next even one.
    """
    if is_numbered(channels):
        warn(
            "Numbered electrodes such as E1 and E2 are paired as left and right, which they are "
            "not. Choose named sites, as with channels=deap32."
        )
    pairs = []
    for left in channels:
        letters = left.rstrip("0123456789")
        number = left.removeprefix(letters)
        if not number or int(number) % 2 == 0:
            continue
        right = f"{letters}{int(number) + 1}"
        if right in channels:
            pairs.append((left, right))
    return pairs


def chosen_channels(value: str | Sequence[str]) -> tuple[str, ...] | None:
    """Return the electrodes that a value of `channels` stands for, or None for `all`.

    Args:
        value: `all`, the name of one of `CHANNEL_SETS`, or a list of electrodes in any spelling.
    """
    if isinstance(value, str):
        if value == "all":
            return None
        if value not in CHANNEL_SETS:
            raise UserError(
                f"channels={value} is not valid. {choices_hint(value, ['all', *CHANNEL_SETS])} "
                'Or give a list, such as "channels=[Fp1,Fp2]".'
            )
        return CHANNEL_SETS[value]
    names = tuple(_standard_name(name) for name in value)
    if not names or len(set(names)) < len(names):
        raise UserError(f"channels=[{','.join(value)}] must name each channel once.")
    return names


def match_channels(wanted: Sequence[str], present: Sequence[str], where: str) -> list[str]:
    """Return the labels under which a recording holds the wanted electrodes.

    On a dense cap with numbered electrodes, the nearest ones stand in, with a warning.

    Args:
        wanted: The electrodes to find, in any spelling.
        present: The recording's labels.
        where: What messages call the recording.

    Examples:
        >>> match_channels(["T7", "Fp1"], ["FP1", "Cz", "T3"], "a.edf")
        ['T3', 'FP1']
    """
    if is_numbered(present) and not any(is_socket(name) for name in wanted):
        return _match_by_position(wanted, present, where)
    return _match_by_name(wanted, present, where)


def _match_by_name(wanted: Sequence[str], present: Sequence[str], where: str) -> list[str]:
    """Return the label of each wanted electrode. Refuse one that is missing or occurs twice."""
    labels_by_key: dict[str, list[str]] = {}
    for label in present:
        labels_by_key.setdefault(matching_key(label), []).append(label)

    missing = [name for name in wanted if matching_key(name) not in labels_by_key]
    if missing:
        raise MissingChannelsError(
            f"{where} lacks the channels {', '.join(missing)}. It has {', '.join(present)}."
        )
    matches = []
    for name in wanted:
        labels = labels_by_key[matching_key(name)]
        if len(labels) > 1:
            raise UserError(f"{where}: {' and '.join(labels)} are one electrode. Keep one of them.")
        matches.append(labels[0])
    return matches


def _match_by_position(wanted: Sequence[str], present: Sequence[str], where: str) -> list[str]:
    """Find the electrode of a numbered cap that lies nearest to each wanted site.

    On such a cap C3 is a socket. A label that cannot be one, such as Cz, is the site itself.
    """
    named_sites = {}
    for label in present:
        if not re.fullmatch(r"[A-H]\d+", label):
            named_sites[_standard_name(label)] = label
    sites = [_standard_name(name) for name in wanted]
    unnamed_sites = [site for site in sites if site not in named_sites]
    stand_ins = nearest_electrodes(unnamed_sites, present)

    missing = [site for site in unnamed_sites if site not in stand_ins]
    if missing:
        cause = "none is near" if directions_of(present) else "their positions are not known"
        raise MissingChannelsError(
            f"{where} lacks the channels {', '.join(missing)}. Its electrodes are numbered "
            f"({present[0]} … {present[-1]}), and {cause}."
        )
    if stand_ins:
        _warn_of_stand_ins(stand_ins, present)
    return [named_sites.get(site) or stand_ins[site].label for site in sites]


def _warn_of_stand_ins(stand_ins: Mapping[str, StandIn], present: Sequence[str]) -> None:
    """Tell the user that nearby electrodes replace the sites, and which sites have none close."""
    if cap := known_cap(present):
        pairs = ", ".join(f"{site}={stand_in.label}" for site, stand_in in stand_ins.items())
        warn(f"The cap is taken as {cap.title}, and its nearest electrodes are used: {pairs}.")
    else:
        warn("For each named channel, the nearest electrode by the measured positions is used.")
    far = [site for site in stand_ins if stand_ins[site].distance > MAX_STAND_IN_DISTANCE]
    if far:
        warn(f"In a recording, the nearest electrode to {', '.join(far)} is over 3 cm from it.")


def _standard_name(name: str) -> str:
    """Return a site's standard spelling, or any other name as it is."""
    return canonical_name(name) or name.strip()


def matching_key(name: str) -> str:
    """Return a key that all the spellings of one channel share."""
    return _standard_name(name).casefold()
