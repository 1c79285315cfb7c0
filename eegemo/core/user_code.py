"""Hashing the code that a user brings: a plugin, a network, an estimator or a notebook's class.

The hash starts from some *definitions*, which are classes and functions, and follows whatever they
refer to: base classes, methods, defaults, global constants, closures and helper modules.

- The user's modules count by their text. Their classes and functions also count as they are in
  memory, because a notebook has no file, and a file may have been edited since its import.
- eegemo and installed libraries count by name only, and the walk stops there.

Values are turned into bytes by pickling them. Nothing is ever unpickled.

The hash cannot see a file or an environment variable that the code reads, a module that it loads
with `importlib` or is passed as an argument, or a list or dict that is empty at the first run in a
process and is filled later. After such a change, the user must raise their class's `version`.
"""

import contextlib
import dis
import functools
import hashlib
import importlib
import inspect
import io
import os
import pickle
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from pydantic import BaseModel

from eegemo.core.ownership import SCRIPT_MODULES, extends_eegemo, is_library, package_of


class _ModuleText(NamedTuple):
    """The hash of a module's file, and the import that it belongs to."""

    import_spec: object  # a reload makes a new one, so the file is then read again
    text_hash: str


_MODULE_TEXTS: dict[str, _ModuleText] = {}  # by the module's name

# The dicts, lists and sets that were empty when they were first hashed, by their id. Such a
# container is a memo or a log, and not a constant, so filling it must not change the hash.
# Holding it here keeps its id from being reused.
_INITIALLY_EMPTY: dict[int, object] = {}


def hash_file(path: Path) -> str:
    """Hash a text file alike whether its lines end as on Windows or not. It may be absent."""
    try:
        content = path.read_bytes()
    except OSError:
        content = b""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def source_hash(module_name: str) -> str:
    """Return the hash of a module's text, as it was on the first call after its import.

    Call this right after importing a user's module, so that a later edit of the file cannot pass
    for the code that is running. A script gives "", since most of its text is not the code that
    it defines. So does a module without a file.
    """
    module = sys.modules.get(module_name)
    file = getattr(module, "__file__", None)
    if module_name in SCRIPT_MODULES or not file:
        return ""
    import_spec = getattr(module, "__spec__", None)
    remembered = _MODULE_TEXTS.get(module_name)
    if remembered is None or remembered.import_spec is not import_spec:
        remembered = _ModuleText(import_spec, hash_file(Path(file)))
        _MODULE_TEXTS[module_name] = remembered
    return remembered.text_hash


def definitions_of(things: Iterable[Any]) -> Iterator[Any]:
    """Yield the classes and functions that make up some classes, functions or instances.

    A class comes with those of its base classes that extend eegemo. Settings come with the
    settings nested in them, such as the parts of a fusion.
    """
    for thing in things:
        if inspect.isroutine(thing):
            yield thing
            continue
        cls = thing if isinstance(thing, type) else type(thing)
        yield cls
        yield from filter(extends_eegemo, cls.__mro__[1:])
        if isinstance(thing, BaseModel):
            yield from definitions_of(_nested_settings(thing))


def _nested_settings(settings: BaseModel) -> Iterator[BaseModel]:
    """Yield the settings that are values of these settings, directly or within a list."""
    for _, value in settings:
        items = value if isinstance(value, tuple | list) else [value]
        for item in items:
            if isinstance(item, BaseModel):
                yield item


def hash_user_code(definitions: Sequence[Any], instances: Sequence[Any] = ()) -> str:
    """Hash the definitions' names, and all the user's code that they reach.

    Args:
        definitions: Classes and functions, from `definitions_of`.
        instances: Objects that also count by their state, such as an estimator's parameters.
    """
    # A plugin is the user's code even when it is installed.
    plugin_packages = {package_of(cls.__module__) for cls in filter(extends_eegemo, definitions)}
    hasher = _Hasher(plugin_packages)

    for definition in definitions:
        hasher.add(definition)
        package = package_of(definition.__module__)
        if package != "eegemo" and not hasher.is_user_module(package):
            # The user chose this class from a library, so its release is part of their model.
            version = getattr(sys.modules.get(package), "__version__", None)
            hasher.add([str(version), source_hash(definition.__module__)])
    for instance in instances:
        hasher.add(instance)

    # Hashing one item's contents may append further items to this list.
    for item in hasher.reached:
        hasher.add_contents(item)
    return hasher.digest.hexdigest()


class _Hasher:
    """Adds values to one hash, and lists the user's code that it meets among them.

    Attributes:
        reached: The user's modules, classes and functions, in the order in which they were met.
            `add` hashes only their place in this list, so recursive code ends. `add_contents`
            hashes what they hold.
    """

    def __init__(self, plugin_packages: set[str]) -> None:
        self.plugin_packages = plugin_packages
        self.digest = hashlib.sha256()
        self.reached: list[Any] = []

    def is_user_module(self, module_name: str | None) -> bool:
        """Return whether a module is the user's code: a plugin, or one that is not installed."""
        package = package_of(module_name)
        if package == "eegemo":
            return False
        return package in self.plugin_packages or not is_library(package)

    def add(self, value: object) -> None:
        """Hash a value, or as much of it as can be pickled."""
        if isinstance(value, dict | list | set) and not value:
            _INITIALLY_EMPTY[id(value)] = value
        pickled = io.BytesIO()
        # Locks, open files and cyclic objects cannot be pickled, and raise errors of every kind.
        with contextlib.suppress(Exception):
            _StablePickler(pickled, self).dump(value)
        self.digest.update(pickled.getvalue())

    def add_contents(self, item: Any) -> None:
        """Hash what an item of `reached` holds.

        For a module, that is its text. For a class or function, it is the module that defines it
        and every value that it refers to.
        """
        if isinstance(item, ModuleType):
            self.add(source_hash(item.__name__))
            return
        if item.__module__ not in sys.modules:  # a worker is sent a local class without its module
            with contextlib.suppress(ImportError):
                importlib.import_module(str(item.__module__))
        self.add(sys.modules.get(item.__module__))
        contents = (
            _class_contents(item) if isinstance(item, type) else self._function_contents(item)
        )
        for value in contents:
            self.add(value)

    def _function_contents(self, function: FunctionType) -> list[object]:
        """Return a function's bytecode and defaults, and the outside values that it uses."""
        names_used: list[str] = []  # of globals, attributes and imports alike
        instructions: list[dis.Instruction] = []
        for code in _with_inner_code(function.__code__):
            names_used += code.co_names
            instructions += dis.get_instructions(code)
        names_used = list(dict.fromkeys(names_used))

        values = _globals_read(function, instructions) + _closure_values(function)
        package = function.__globals__.get("__package__") or ""
        for instruction in instructions:
            if instruction.opname == "IMPORT_NAME":
                values += self._import_users_modules(instruction.argval, package, names_used)
        self._append_module_attributes(values, names_used)
        return [function.__code__, function.__defaults__, function.__kwdefaults__, *values]

    def _append_module_attributes(self, values: list[Any], names_used: list[str]) -> None:
        """Append whatever a function may reach as `module.name` in the user's modules."""
        for value in values:  # what is appended is visited too, as in `package.module.name`
            if not isinstance(value, ModuleType) or not self.is_user_module(value.__name__):
                continue
            attributes = [vars(value)[name] for name in names_used if name in vars(value)]
            present_ids = {id(other) for other in values}
            values += [attribute for attribute in attributes if id(attribute) not in present_ids]

    def _import_users_modules(
        self, imported_name: str, package: str, names_used: list[str]
    ) -> Iterator[ModuleType]:
        """Import and yield the user's modules that an `import` inside a function may mean.

        Args:
            imported_name: The module's name without leading dots. It is "" in `from . import x`.
            package: The package of the function, to which the import may be relative.
        """
        for module_name in _possible_full_names(imported_name, package):
            # The import fails for an optional library, and for a wrong guess at the full name.
            with contextlib.suppress(ImportError):
                if self.is_user_module(module_name):
                    submodules = [] if imported_name else names_used
                    importlib.__import__(module_name, fromlist=submodules)
                    yield sys.modules[module_name]


class _StablePickler(pickle.Pickler):
    """A pickler that also takes code, and that writes the same bytes in every process."""

    def __init__(self, file: io.BytesIO, hasher: _Hasher) -> None:
        super().__init__(file, protocol=4)
        self.fast = True  # otherwise the bytes depend on which equal objects are identical
        self.hasher = hasher

    def persistent_id(self, value: Any) -> object:
        """Return a stand-in to pickle in place of `value`, or None to pickle it as usual.

        `pickle` calls this for every object that it is about to write.
        """
        if type(value) in (str, bytes, int, float, tuple):
            return None
        if id(value) in _INITIALLY_EMPTY or value is os.environ:
            return "state"
        if isinstance(value, set | frozenset):  # its order differs between processes
            return sorted(value, key=repr)
        if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor):
            return [value.tolist()]  # a tensor's pickle holds its address
        if isinstance(value, CodeType):  # without its file name and line numbers
            return value.co_code, value.co_consts, value.co_names, value.co_varnames
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, functools.cached_property):
            return [value.func]
        if isinstance(value, ModuleType | type | FunctionType):
            return self._stand_in_for_code(value)
        if inspect.getattr_static(value, "__wrapped__", None) is not None:
            return [value.__wrapped__]  # the function inside a decorator such as `functools.cache`
        return None

    def _stand_in_for_code(self, code: Any) -> object:
        """Return what to pickle in place of a module, class or function.

        The user's code is added to `reached`, so that its contents are hashed later, and its
        index in that list is returned. For any other code, its name is returned.
        """
        module_name = _home_module(code)
        if self.hasher.is_user_module(module_name):
            if code not in self.hasher.reached:
                self.hasher.reached.append(code)
            return str(self.hasher.reached.index(code))
        if isinstance(code, ModuleType):
            return module_name
        full_name = f"{module_name}.{code.__qualname__}"
        if isinstance(code, type):
            version = getattr(code, "version", 0) if extends_eegemo(code) else 0
            return f"{full_name} {version}"
        # A library's function may wrap the user's, or hold values that the user gave it.
        if hasattr(code, "__wrapped__"):
            return full_name, code.__wrapped__
        enclosed = inspect.getclosurevars(code).nonlocals if code.__closure__ else {}
        return full_name, enclosed


def _home_module(code: Any) -> str:
    """Return the name of the module in which a module, class or function was written."""
    if isinstance(code, ModuleType):
        return code.__name__
    if isinstance(code, FunctionType):  # a decorator copies `__module__` from what it wraps
        return code.__globals__.get("__name__", code.__module__)
    return code.__module__


def _class_contents(cls: type) -> Iterator[object]:
    """Yield a class's bases, its attributes with their names, and its pydantic defaults."""
    yield cls.__bases__
    for name, value in sorted(vars(cls).items()):
        if not _is_bookkeeping(name, value):
            yield name
            yield value
    if issubclass(cls, BaseModel):
        fields: dict[str, Any] = {**cls.model_fields, **cls.__private_attributes__}
        for field in fields.values():
            yield field.default_factory or field.default


def _is_bookkeeping(name: str, value: object) -> bool:
    """Return whether Python or pydantic added this class attribute, as with `__doc__`."""
    if name.startswith("__annotate"):  # a function that Python 3.14 makes of the type hints
        return True
    is_method = isinstance(value, FunctionType | classmethod | staticmethod)
    return name.startswith("__") and not is_method


def _with_inner_code(code: CodeType) -> Iterator[CodeType]:
    """Yield a function's code, and that of the functions and classes that it defines."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner_code(constant)


def _globals_read(function: FunctionType, instructions: list[dis.Instruction]) -> list[Any]:
    """Return the values of the global variables that these instructions of a function read."""
    values = {}
    for instruction in instructions:
        name = instruction.argval
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME") and name in function.__globals__:
            values[name] = function.__globals__[name]
    return list(values.values())


def _closure_values(function: FunctionType) -> list[Any]:
    """Return the values that a function takes from the functions around it."""
    values = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # the variable has not been assigned yet
            values.append(cell.cell_contents)
    return values


def _possible_full_names(imported_name: str, package: str) -> list[str]:
    """Return what an import may mean: the name itself, or that name within a parent package.

    Examples:
        >>> _possible_full_names("helper", "mylab.nets")
        ['helper', 'mylab.nets.helper', 'mylab.helper']
    """
    full_names = [imported_name] if imported_name else []
    while package:
        full_names.append(f"{package}.{imported_name}" if imported_name else package)
        package = package.rpartition(".")[0]
    return full_names
