"""Words that set one argument of a list's entry, such as `model.augment.noise.sd=0.2`.

An entry is addressed by its name or by its place from 0. Hydra knows only places, and would replace
an entry that is a bare name, such as `noise`, by the new argument alone. So these words are first
*parked* under a key of their own, and applied once the rest of the config has been composed.
"""

from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from eegemo.core.entries import entry_name, with_keys
from eegemo.core.errors import UserError, choices_hint
from eegemo.core.settings import as_list

# The keys whose entries are each a name, or a name or `_target_` with arguments.
_LIST_KEYS = ("model.augment", "feature.of")
# What a parked key begins with.
_PARKING = "_entries_"
PARKED_PREFIX = f"{_PARKING}."


def parked(key: str) -> str:
    """Return the key under which Hydra is to set a value. Most keys are returned as they are."""
    if any(key.startswith(f"{list_key}.") for list_key in _LIST_KEYS):
        return PARKED_PREFIX + key
    return key


def apply_parked(config: DictConfig, is_shared: bool) -> None:
    """Move the parked values into their lists' entries.

    Args:
        is_shared: Whether the config is what a sweep's jobs share. The list itself may then be
            swept, and so be absent. Each job applies the words to its own list.
    """
    if _PARKING not in config:
        return
    parked_values: Any = OmegaConf.to_container(config[_PARKING])
    with open_dict(config):
        del config[_PARKING]
    if is_shared:
        return
    for list_key in _LIST_KEYS:
        group, name = list_key.split(".")
        changes = parked_values.get(group, {}).get(name)
        if changes:
            _change_list(config, list_key, changes)


def _change_list(config: DictConfig, list_key: str, changes: dict[str, Any]) -> None:
    """Apply the changes to one list. They are given by the name or the place of an entry."""
    value = OmegaConf.select(config, list_key)
    if OmegaConf.is_config(value):
        value = OmegaConf.to_container(value)
    # A plugin may have a key of that name which is no list, but a group of keys.
    if isinstance(value, dict) and not entry_name(value):
        OmegaConf.update(config, list_key, changes, force_add=True)
        return

    items: Any = as_list(value) or ()
    entries = [with_keys(item) for item in items]
    for address, change in changes.items():
        index = _index_of(str(address), entries, list_key)
        if isinstance(change, dict):
            merged = OmegaConf.merge(entries[index], change)
            entries[index] = OmegaConf.to_container(merged)
        elif str(address).isdecimal():
            entries[index] = with_keys(change)
        else:
            key = f"{list_key}.{address}"
            raise UserError(f"{key}={change} names no argument. Write {key}.ARGUMENT={change}.")
    OmegaConf.update(config, list_key, entries, merge=False, force_add=True)


def _index_of(address: str, entries: list[Any], list_key: str) -> int:
    """Return the place of the entry that a name or a number means."""
    names = [entry_name(entry) for entry in entries]
    if address.isdecimal() and int(address) < len(entries):
        return int(address)
    if names.count(address) == 1:
        return names.index(address)

    key = f"{list_key}.{address}"
    if address in names:
        first = names.index(address)
        raise UserError(f"{key} could mean several entries. Use a place, as in {list_key}.{first}.")
    if not entries:
        raise UserError(
            f"{key} belongs to an entry of {list_key}, which is empty. List the entry too, as in "
            f"{list_key}=[NAME] {list_key}.NAME.ARGUMENT=VALUE."
        )
    raise UserError(
        f"{key} is no entry of {list_key}. Write {list_key}.ENTRY.ARGUMENT, with the entry's name "
        f"or its place from 0. {choices_hint(address, names)}"
    )
