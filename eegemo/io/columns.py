"""Which columns of a file are EEG, and what their electrodes are called.

A column's name has up to three sources: its label in the file, the type or unit that the format
states for it, and the names that the user gives. The user's names fill in what the file does not
say. They never reorder or rename the electrodes that the file names.
"""

from collections.abc import Sequence
from pathlib import Path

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
from eegemo.io.stored import Column, is_other_unit, ways_to_give

# The name that a user gives to a column to leave it out.
SKIP = "-"
_MAYBE_EEG = (Kind.ELECTRODE, Kind.BIPOLAR, Kind.PLACEHOLDER, Kind.UNKNOWN)
# A message lists this many names at most, each cut to this length, so that it stays readable.
_MAX_NAMES_LISTED = 8
_MAX_NAME_CHARACTERS = 24


class MissingNamesError(UserError):
    """The file does not say which electrodes it holds."""


def name_columns(
    path: Path,
    columns: Sequence[Column],
    user_names: Sequence[str] | None,
    as_fallback: bool,
    keep_labels: bool,
) -> list[Channel]:
    """Return a `Channel` per column. Those to be read have the kind `ELECTRODE` or `EYE`.

    Args:
        user_names: The names that the user gave, in the file's order.
        as_fallback: Ignore `user_names` if the file's own names are usable.
        keep_labels: Do not turn the file's labels into standard names.
    """
    labels = [column.label for column in columns]
    if keep_labels:
        by_label = [as_labelled(label) for label in labels]
    else:
        by_label = understand_labels(labels)
    if user_names is None:
        by_label = _with_cap_electrodes(by_label, labels)
    stated = list(map(_with_stated_type, by_label, columns))

    error = _error_in_file_names(path, stated)
    if user_names is not None and (error or not as_fallback):
        rows = _rows_to_name(path, stated, by_label, len(user_names))
        return _apply_user_names(path, stated, rows, user_names)
    if error:
        raise error
    return stated


def _with_cap_electrodes(channels: list[Channel], labels: list[str]) -> list[Channel]:
    """Count the numbered sockets of a known cap as electrodes, since their positions are known."""
    cap = known_cap(labels)
    if not cap:
        return channels
    egi_reference = f"E{len(cap.labels) + 1}"  # it comes after the net's last electrode
    sockets = {*cap.labels, egi_reference}
    return [
        Channel(label, Kind.ELECTRODE) if label in sockets else channel
        for label, channel in zip(labels, channels, strict=True)
    ]


def _with_stated_type(channel: Channel, column: Column) -> Channel:
    """Let the unit and type that the format states overrule what the label suggests."""
    if is_other_unit(column.unit):
        return Channel(channel.name, Kind.NOT_EEG)
    if column.kind is Kind.EYE and channel.kind is not Kind.EYE:
        # Later steps recognise an eye channel by the EOG in its name.
        return Channel(f"EOG {column.label}", Kind.EYE)
    return Channel(channel.name, column.kind or channel.kind)


def _error_in_file_names(path: Path, stated: Sequence[Channel]) -> UserError | None:
    """Return the reason why the file's own names are not usable, or None if they are."""
    electrodes = _names_of_kind(stated, Kind.ELECTRODE)
    candidates = _names_of_kind(stated, *_MAYBE_EEG)
    bipolar = _names_of_kind(stated, Kind.BIPOLAR)
    placeholders = _names_of_kind(stated, Kind.PLACEHOLDER)
    if len(bipolar) > len(electrodes):
        return UserError(
            f"{path} holds a bipolar montage ({_short_list(bipolar)}): each channel is the "
            "difference between two electrodes, not the signal of one. Export it against a common "
            "reference."
        )
    if not candidates:
        all_names = [channel.name for channel in stated]
        return UserError(
            f"{path} holds no scalp EEG: none of {_short_list(all_names)} is an "
            "electrode's voltage. Check that this is the right file."
        )
    if not electrodes or len(placeholders) > len(electrodes):
        listing = f" ({_short_list(candidates)})" if any(candidates) else ""
        return MissingNamesError(
            f"{path} does not say which electrodes its {len(candidates)} channels{listing} are. "
            f"Give {_how_to_name(len(candidates))}."
        )
    if duplicates := repeated(electrodes):
        return UserError(
            f"{path} has more than one channel for {_short_list(duplicates)}. To say which to use, "
            f"give {_how_to_name(len(candidates))}."
        )
    return None


def _rows_to_name(
    path: Path, stated: Sequence[Channel], by_label: Sequence[Channel], n_names: int
) -> list[int]:
    """Return the columns that the user's names are meant for, going by how many names there are.

    Args:
        stated: The columns as the labels, types and units describe them.
        by_label: The columns as the labels alone describe them, which is all a user may see.
    """
    candidates = _rows_of_kind(stated, *_MAYBE_EEG)
    interpretations = [
        candidates,
        list(range(len(stated))),
        _rows_of_kind(stated, Kind.ELECTRODE),
        _rows_of_kind(by_label, *_MAYBE_EEG),
    ]
    for rows in interpretations:
        if len(rows) == n_names:
            return rows
    raise UserError(
        f"{path} has {len(candidates)} channels that may be EEG "
        f"({_short_list(_names_of_kind(stated, *_MAYBE_EEG))}), but {n_names} names were given. "
        f"Give {_how_to_name(len(candidates))}, or none if the file names its electrodes."
    )


def _apply_user_names(
    path: Path, stated: Sequence[Channel], rows: list[int], user_names: Sequence[str]
) -> list[Channel]:
    """Give the columns at `rows` the user's names. Of the others, only eye channels are kept."""
    named = [
        channel if channel.kind is Kind.EYE else Channel(channel.name, Kind.NOT_EEG)
        for channel in stated
    ]
    # An electrode that the file names twice may be renamed, since one of the two must be wrong.
    duplicates_in_file = repeated(_names_of_kind(stated, Kind.ELECTRODE))
    for row, user_channel in zip(rows, understand_labels(user_names), strict=True):
        file_channel = stated[row]
        if user_channel.name in (SKIP, "") or user_channel.kind is Kind.NOT_EEG:
            named[row] = Channel(file_channel.name, Kind.NOT_EEG)
            continue
        if file_channel.name not in duplicates_in_file and _contradicts(file_channel, user_channel):
            raise UserError(
                f"{path} says that its channel {row + 1} is {file_channel.name}, but it was given "
                f"the name {user_channel.name}. Given names neither pick, reorder nor rename "
                f"electrodes that a file names: correct or drop them ({ways_to_give('channels')})."
            )
        if user_channel.kind is Kind.EYE:
            named[row] = user_channel
        else:
            # A name that the user made up is as good as a standard one.
            named[row] = Channel(user_channel.name, Kind.ELECTRODE)

    electrodes = _names_of_kind(named, Kind.ELECTRODE)
    advice = f"Give {_how_to_name(len(rows))}."
    if not electrodes:
        raise UserError(f"The names given for {path} leave no EEG channel. {advice}")
    if duplicates := repeated(electrodes):
        raise UserError(f"The names given for {path} repeat {_short_list(duplicates)}. {advice}")
    return named


def _contradicts(file_channel: Channel, user_channel: Channel) -> bool:
    """Return whether the user's name would pass a column off as an electrode that it is not."""
    if file_channel.kind is Kind.BIPOLAR:
        return canonical_name(user_channel.name) is not None
    if file_channel.kind is not Kind.ELECTRODE:
        return False
    # A scalp electrode may serve as an eye channel.
    return user_channel.kind is not Kind.EYE and user_channel != file_channel


def _rows_of_kind(channels: Sequence[Channel], *kinds: Kind) -> list[int]:
    return [row for row, channel in enumerate(channels) if channel.kind in kinds]


def _names_of_kind(channels: Sequence[Channel], *kinds: Kind) -> list[str]:
    return [channel.name for channel in channels if channel.kind in kinds]


def _short_list(names: Sequence[str]) -> str:
    """Join names for a message. A long list shows only its first names and its last."""
    shown = [name[:_MAX_NAME_CHARACTERS] or "unnamed" for name in names]
    if len(shown) > _MAX_NAMES_LISTED:
        shown = [*shown[: _MAX_NAMES_LISTED - 2], "…", shown[-1]]
    return ", ".join(shown)


def _how_to_name(count: int) -> str:
    """Return the end of a sentence that begins with "Give", and asks for the channels' names."""
    return f"{count} names in the file's order, {SKIP} to skip one ({ways_to_give('channels')})"
