"""Which columns of a file are EEG, and what their electrodes are called.

A column's name has up to three sources: its label in the file, the type or unit that the format
states for it, and the names that the user gives. The user's names fill in what the file does not
say. They never reorder or rename the electrodes that the file names.

A `Column` is what the file states about a signal. A `Channel` is the name and kind that this module
gives it. A list of channels always has one for each column, and an *index* refers to both.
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
# The kinds of channel that may hold scalp EEG, and so may need a name from the user.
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
        as_fallback: Let `user_names` only add electrodes, if the file's own names are usable.
        keep_labels: Do not turn the file's labels into standard names.
    """
    labels = [column.label for column in columns]
    if keep_labels:
        label_channels = [as_labelled(label) for label in labels]
    else:
        label_channels = understand_labels(labels)
    if user_names is None:
        label_channels = _with_cap_electrodes(label_channels, labels)
    file_channels = list(map(_with_stated_type, label_channels, columns))

    error = _error_in_file_names(path, file_channels)
    if user_names is not None and (error or not as_fallback):
        indices = _indices_to_name(path, file_channels, label_channels, len(user_names))
        return _apply_user_names(path, file_channels, indices, user_names)
    if error:
        raise error
    if user_names is not None:
        return _with_gaps_named(path, file_channels, label_channels, user_names)
    return file_channels


def _with_gaps_named(
    path: Path,
    file_channels: list[Channel],
    label_channels: Sequence[Channel],
    user_names: Sequence[str],
) -> list[Channel]:
    """Name the electrodes that a file misspells, if the user's names agree with all its others."""
    try:
        indices = _indices_to_name(path, file_channels, label_channels, len(user_names))
        named_channels = _apply_user_names(path, file_channels, indices, user_names)
    except UserError:  # The names are meant for a study's other files.
        return file_channels
    electrodes = set(_names_of_kind(named_channels, Kind.ELECTRODE))
    names_more = electrodes > set(_names_of_kind(file_channels, Kind.ELECTRODE))
    return named_channels if names_more else file_channels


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


def _error_in_file_names(path: Path, file_channels: Sequence[Channel]) -> UserError | None:
    """Return the reason why the file's own names are not usable, or None if they are."""
    electrodes = _names_of_kind(file_channels, Kind.ELECTRODE)
    candidates = _names_of_kind(file_channels, *_MAYBE_EEG)
    bipolar = _names_of_kind(file_channels, Kind.BIPOLAR)
    placeholders = _names_of_kind(file_channels, Kind.PLACEHOLDER)
    if len(bipolar) > len(electrodes):
        return UserError(
            f"{path} holds a bipolar montage ({_short_list(bipolar)}): each channel is the "
            "difference between two electrodes, not the signal of one. Export it against a common "
            "reference."
        )
    if not candidates:
        all_names = [channel.name for channel in file_channels]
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


def _indices_to_name(
    path: Path, file_channels: Sequence[Channel], label_channels: Sequence[Channel], n_names: int
) -> list[int]:
    """Return the columns that the user's names are meant for, going by how many names there are.

    Args:
        file_channels: The columns as the labels, types and units describe them.
        label_channels: The columns as their labels alone describe them. A user who counts
            the channels may see only the labels.
    """
    candidates = _indices_of_kind(file_channels, *_MAYBE_EEG)
    # The user may have named any of these sets of columns. The first of the right size is taken.
    interpretations = [
        candidates,
        list(range(len(file_channels))),
        _indices_of_kind(file_channels, Kind.ELECTRODE),
        _indices_of_kind(label_channels, *_MAYBE_EEG),
    ]
    for indices in interpretations:
        if len(indices) == n_names:
            return indices
    candidate_names = _names_of_kind(file_channels, *_MAYBE_EEG)
    raise UserError(
        f"{path} has {len(candidates)} channels that may be EEG "
        f"({_short_list(candidate_names)}), but {n_names} names were given. "
        f"Give {_how_to_name(len(candidates))}, or none if the file names its electrodes."
    )


def _apply_user_names(
    path: Path, file_channels: Sequence[Channel], indices: list[int], user_names: Sequence[str]
) -> list[Channel]:
    """Return the channels with the user's names at `indices`.

    Every other column is marked as not EEG, unless it is an eye channel.
    """
    named_channels = [
        channel if channel.kind is Kind.EYE else Channel(channel.name, Kind.NOT_EEG)
        for channel in file_channels
    ]
    # An electrode that the file names twice may be renamed, since one of the two must be wrong.
    duplicates_in_file = repeated(_names_of_kind(file_channels, Kind.ELECTRODE))
    for index, user_channel in zip(indices, understand_labels(user_names), strict=True):
        file_channel = file_channels[index]
        if user_channel.name in (SKIP, "") or user_channel.kind is Kind.NOT_EEG:
            named_channels[index] = Channel(file_channel.name, Kind.NOT_EEG)
            continue
        if file_channel.name not in duplicates_in_file and _contradicts(file_channel, user_channel):
            raise UserError(
                f"{path} says that its channel {index + 1} is {file_channel.name}, but it was "
                f"given the name {user_channel.name}. Given names neither pick, reorder nor rename "
                f"electrodes that a file names: correct or drop them ({ways_to_give('channels')})."
            )
        if user_channel.kind is Kind.EYE:
            named_channels[index] = user_channel
        else:
            # A name that the user made up is as good as a standard one.
            named_channels[index] = Channel(user_channel.name, Kind.ELECTRODE)

    electrodes = _names_of_kind(named_channels, Kind.ELECTRODE)
    advice = f"Give {_how_to_name(len(indices))}."
    if not electrodes:
        raise UserError(f"The names given for {path} leave no EEG channel. {advice}")
    if duplicates := repeated(electrodes):
        raise UserError(f"The names given for {path} repeat {_short_list(duplicates)}. {advice}")
    return named_channels


def _contradicts(file_channel: Channel, user_channel: Channel) -> bool:
    """Return whether the user's name would pass a column off as an electrode that it is not."""
    if file_channel.kind is Kind.BIPOLAR:
        return canonical_name(user_channel.name) is not None
    if file_channel.kind is not Kind.ELECTRODE:
        return False
    # A scalp electrode may serve as an eye channel.
    return user_channel.kind is not Kind.EYE and user_channel != file_channel


def _indices_of_kind(channels: Sequence[Channel], *kinds: Kind) -> list[int]:
    """Return the indices of the channels that have one of these kinds."""
    return [index for index, channel in enumerate(channels) if channel.kind in kinds]


def _names_of_kind(channels: Sequence[Channel], *kinds: Kind) -> list[str]:
    """Return the names of the channels that have one of these kinds."""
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
