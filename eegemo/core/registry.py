"""Data sets, features and models by name, so that no file ever holds an import path.

A *group* is one of the config's choices, such as `feature`, and has one base class. Its members
enter the registry when their modules are imported, which happens only as they are looked up.
"""

import functools
import importlib
import os
import pkgutil
from collections.abc import Callable, Mapping
from importlib import metadata
from types import ModuleType
from typing import Any, ClassVar, Self, TypeVar

from eegemo.core.errors import UserError, choices_hint
from eegemo.core.ownership import note_named_module
from eegemo.core.settings import Settings
from eegemo.core.user_code import source_hash

_REGISTERED: dict[str, dict[str, type["Component"]]] = {}  # by group, and then by name


class Component(Settings):
    """Settings with behaviour, selected by `<group>=<name>`."""

    group: ClassVar[str]
    package: ClassVar[str]  # where the built-in members of the group live
    name: ClassVar[str]
    # Editing the class rebuilds its cached features. Increase this number when they depend on
    # something else that has changed, such as a library or a table that the class reads.
    version: ClassVar[int] = 1

    @classmethod
    def from_dict(cls, values: Mapping[str, Any], key: str | None = None) -> Self:
        """Build the component that `values["name"]` names from the other values."""
        fields = dict(values)
        member = cls.lookup(str(fields.pop("name", "")))
        return member.parse(fields, key or cls.group)

    @classmethod
    def from_stored(cls, values: Mapping[str, Any]) -> Self:
        """As `from_dict`, for the settings in a saved model or a run folder."""
        member = cls.lookup(str(values.get("name", "")))
        return cls.from_dict(member.complete_stored(values))

    @classmethod
    def lookup(cls, name: str) -> type[Self]:
        """Return the class of this name, importing as little as it takes to find it."""
        members = _REGISTERED.setdefault(cls.group, {})
        # Importing only the module of that name spares an SVM the import of PyTorch.
        if name not in members and name in _modules_of(cls.package):
            importlib.import_module(f"{cls.package}.{name}")
        if name not in members:
            load_plugins()
        if name not in members and name not in cls.names():  # `names` imports all the rest
            raise UserError(
                f"There is no {cls.group} named {name!r}. {choices_hint(name, cls.names())} "
                "If it comes from a plugin, install that package."
            )
        return members[name]  # type: ignore[return-value]

    @classmethod
    def names(cls) -> list[str]:
        """Import every member of the group, plugins included, and return their names."""
        for module in _modules_of(cls.package):
            importlib.import_module(f"{cls.package}.{module}")
        load_plugins()
        return sorted(_REGISTERED.get(cls.group, {}))

    def to_dict(self) -> dict[str, Any]:
        """Return the settings as plain JSON values, with the `name` that `from_dict` needs."""
        return {"name": self.name, **super().to_dict()}


C = TypeVar("C", bound=type[Component])


def register(name: str) -> Callable[[C], C]:
    """Class decorator: make a data set, feature or model known as `name`.

    The commands also need a file `conf/<group>/<name>.yaml` beside the class's module.

    Examples:
        >>> make_known = register("line_length")  # written @register("line_length") above a class
    """

    def add(component: C) -> C:
        members = _REGISTERED.setdefault(component.group, {})
        # The same module may register a name again, as when it is reloaded.
        if name in members and members[name].__module__ != component.__module__:
            raise UserError(
                f"The {component.group} name {name!r} is taken by {members[name].__module__}. "
                f"Register the one in {component.__module__} under another name."
            )
        # This call records the hash of the module's text now, before the file can be edited.
        source_hash(component.__module__)
        component.name = name
        members[name] = component
        return component

    return add


@functools.cache
def load_plugins() -> list[ModuleType]:
    """Import the modules named by `eegemo.plugins` entry points and by `EEGEMO_PLUGINS`."""
    names = [point.module for point in metadata.entry_points(group="eegemo.plugins")]
    names += os.environ.get("EEGEMO_PLUGINS", "").replace(",", " ").split()
    for name in names:
        note_named_module(name)
    try:
        return [importlib.import_module(name) for name in dict.fromkeys(names)]
    except ImportError as error:
        raise UserError(
            f"A plugin ({', '.join(names)}) cannot be imported: {error}. "
            "Install it, or remove it from EEGEMO_PLUGINS."
        ) from error


def _modules_of(package: str) -> list[str]:
    """List a package's modules without importing them."""
    path = importlib.import_module(package).__path__
    return [module.name for module in pkgutil.iter_modules(path)]
