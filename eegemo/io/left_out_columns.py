"""Telling which of a file's columns are not read as scalp EEG, and why."""

import difflib
from collections.abc import Collection, Sequence

from eegemo.core.account import note_left_out, note_used
from eegemo.core.errors import warn
from eegemo.core.text import listed
from eegemo.electrodes.channels import GRID_CELLS
from eegemo.electrodes.names import Channel, Kind, canonical_name
from eegemo.io.stored import Column, is_other_unit, ways_to_give

# Characters that are typed, or read by OCR, in place of one another: as a letter, and as a digit.
_AS_LETTER = str.maketrans("0", "O")
_AS_DIGIT = str.maketrans("lIOo", "1100")
# One wrong, missing or spare character in a name of three or four still passes.
_MIN_SIMILARITY = 0.75

_REASONS = {
    Kind.BIPOLAR: "the difference between two electrodes",
    Kind.PLACEHOLDER: "no electrode's name",
    Kind.UNKNOWN: "no electrode's name",
}


def report_left_out_columns(
    columns: Sequence[Column], channels: Sequence[Channel], auxiliary: Collection[int]
) -> None:
    """Note each column that is no electrode, and warn of those that look like a misspelt one.

    Args:
        channels: What each column was taken for.
        auxiliary: The indices of the eye, muscle and ear channels that are loaded with the EEG.
    """
    electrodes = {channel.name for channel in channels if channel.kind is Kind.ELECTRODE}
    meant = {}
    for index, (column, channel) in enumerate(zip(columns, channels, strict=True)):
        if channel.kind is Kind.ELECTRODE or column.holds_classes:
            continue
        label = column.label.strip() or f"column {index + 1}"
        if column.holds_times:
            note_used("column", [label], "as time stamps")
            continue
        note_left_out("channel", [label], _reason(column, channel, index in auxiliary))
        is_unknown = channel.kind in (Kind.PLACEHOLDER, Kind.UNKNOWN)
        site = resembled_site(label, electrodes) if is_unknown else None
        if site:
            meant[label] = site
    if meant:
        # The file is not named, so that a study of many such files gives one warning.
        warn(
            f"Left out, since no electrode has such a name: {listed(meant)}. If that should be "
            f"{listed(meant.values())}, give all the names in the file's order "
            f"({ways_to_give('channels')})."
        )


def resembled_site(label: str, present: Collection[str]) -> str | None:
    """Return the electrode that a label probably misspells, if it is not `present` already.

    Examples:
        >>> [resembled_site(label, ["Cz"]) for label in ("01", "Fpl", "P 3", "Czz", "Ch7")]
        ['O1', 'Fp1', 'P3', None, None]
    """
    bare = "".join(character for character in label.removeprefix("EEG") if character.isalnum())
    for n_letters in range(1, len(bare)):
        letters = bare[:n_letters].translate(_AS_LETTER)
        site = canonical_name(letters + bare[n_letters:].translate(_AS_DIGIT))
        if site:
            return None if site in present else site
    by_spelling = {site.upper(): site for site in GRID_CELLS}
    for spelling in difflib.get_close_matches(bare.upper(), by_spelling, 1, _MIN_SIMILARITY):
        if by_spelling[spelling] not in present and not bare.upper().startswith("CH"):
            return by_spelling[spelling]
    return None


def _reason(column: Column, channel: Channel, is_auxiliary: bool) -> str:
    """Say why a column is not read as scalp EEG."""
    if is_auxiliary:
        return "an eye, muscle or ear channel, which serves only for cleaning and checks"
    if is_other_unit(column.unit):
        return "no voltage"
    if canonical_name(column.label):
        return "skipped by the given names, or marked as another type"
    return _REASONS.get(channel.kind, "no scalp EEG")
