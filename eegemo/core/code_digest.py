"""A hash of source code, which tells whether cached features or a run's folds came from it.

eegemo's own code counts as a whole, by its text when it was imported. A user's code counts by the
text of its modules, and also by the functions and constants in memory: a notebook has no file, and
a file may have been edited since its import. Other libraries count by name.
"""

import contextlib
import dis
import functools
import hashlib
import importlib
import importlib.util
import inspect
import io
import os
import pickle
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from pydantic import BaseModel

from eegemo.core.version import __version__

_METHODS = (FunctionType, classmethod, staticmethod)
_SCRIPTS = ("__main__", "__mp_main__")  # the second is a script's name in a worker process

# Each module's import spec and text hash. A reload makes a new spec, so the file is read again.
_TEXTS: dict[str, tuple[object, str]] = {}
# Containers that were empty when first seen, by id. They hold memos and logs, not constants.
_MEMOS: dict[int, object] = {}


def _hash_files(*files: Path) -> str:
    digest = hashlib.sha256()
    for file in files:
        with contextlib.suppress(OSError):
            digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


_OWN_TEXT = _hash_files(*sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix))


def code_digest(*things: object) -> str:
    """Return a string that changes whenever eegemo's code, or that of `things`, changes.

    Args:
        things: Classes, functions or instances. Settings also count the settings within them.
            Base classes, helper modules and a class's `version` are included, and so is whatever
            the settings' `named_code` method returns, such as a user's network or estimator.

    Returns:
        The versions of eegemo and Python, a hyphen and 32 hex digits. Digests that differ before
        the hyphen cannot be compared.

    Examples:
        >>> from eegemo.features import pcc, plv
        >>> code_digest(plv) == code_digest(plv) != code_digest(pcc)
        True
    """
    settings = [thing for thing in things if isinstance(thing, BaseModel)]
    named = [each for thing in settings for each in getattr(thing, "named_code", list)()]
    definitions = [found for thing in (*things, *named) for found in _definitions(thing)]
    # A plugin is the user's code even when it is installed.
    plugins = {_package(found.__module__) for found in definitions if _extends_eegemo(found)}
    hasher = _Hasher(plugins)
    for found in definitions:
        hasher.add(found)
        package = _package(found.__module__)
        if package != "eegemo" and not hasher.is_users(package):
            installed = getattr(sys.modules.get(package), "__version__", None)
            hasher.add([str(installed), source_hash(found.__module__)])
    for each in named:  # an instance counts with its parameters
        hasher.add(each)
    for found in hasher.reached:  # the list grows as it is read
        hasher.add_contents(found)
    major, minor = sys.version_info[:2]
    return f"v{__version__.replace('.', 'x')}py{major}{minor}-{hasher.digest.hexdigest()[:32]}"


def source_hash(name: str) -> str:
    """Hash a module's text on the first call after its import, and return that hash thereafter."""
    module = sys.modules.get(name)
    spec, file = getattr(module, "__spec__", None), getattr(module, "__file__", None)
    if name in _SCRIPTS or not file:  # most of a script is not the code that it defines
        return ""
    if name not in _TEXTS or _TEXTS[name][0] is not spec:
        _TEXTS[name] = spec, _hash_files(Path(file))
    return _TEXTS[name][1]


def _definitions(thing: Any) -> Iterator[Any]:
    """Yield the classes and functions that make up `thing`."""
    if inspect.isroutine(thing):
        yield thing
    elif isinstance(thing, type):
        yield from (cls for cls in thing.__mro__ if cls is thing or _extends_eegemo(cls))
    else:
        yield from _definitions(type(thing))
        for _, value in thing if isinstance(thing, BaseModel) else ():
            for item in value if isinstance(value, tuple | list) else [value]:
                yield from _definitions(item) if isinstance(item, BaseModel) else ()


class _Hasher:
    """Hashes values by pickling them, and lists the user's modules, classes and functions met."""

    def __init__(self, plugins: set[str]) -> None:
        self.plugins = plugins
        self.digest = hashlib.sha256(_OWN_TEXT.encode())
        self.reached: list[Any] = []

    def is_users(self, module: str | None) -> bool:
        package = _package(module)
        return package != "eegemo" and (package in self.plugins or not _is_library(package))

    def add(self, value: object) -> None:
        if isinstance(value, dict | list | set) and not value:
            _MEMOS[id(value)] = value
        pickled = io.BytesIO()
        # Locks, open files and cyclic objects cannot be pickled, and raise errors of every kind.
        with contextlib.suppress(Exception):
            _Pickler(pickled, self).dump(value)
        self.digest.update(pickled.getvalue())

    def add_contents(self, found: Any) -> None:
        if isinstance(found, ModuleType):
            self.add(source_hash(found.__name__))
            return
        if found.__module__ not in sys.modules:  # a worker is sent a local class without its module
            with contextlib.suppress(ImportError):
                importlib.import_module(str(found.__module__))
        self.add(sys.modules.get(found.__module__))
        for value in _members(found) if isinstance(found, type) else self._used_by(found):
            self.add(value)

    def _used_by(self, function: FunctionType) -> Iterator[object]:
        """Yield a function's code and defaults, and the values that it names."""
        yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
        codes = list(_nested(function.__code__))
        names = list(dict.fromkeys(name for code in codes for name in code.co_names))
        steps = [step for code in codes for step in dis.get_instructions(code)]
        scope = function.__globals__
        read = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
        values = [scope[name] for name in dict.fromkeys(read) if name in scope]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # not yet assigned
                values.append(cell.cell_contents)
        for step in steps:
            if step.opname == "IMPORT_NAME":
                values += self._imported(step.argval, scope.get("__package__") or "", names)
        for value in values:  # the list grows by what is reached as `module.name`
            yield value
            if isinstance(value, ModuleType) and self.is_users(value.__name__):
                inner = [vars(value)[name] for name in names if name in vars(value)]
                values += [item for item in inner if not any(item is seen for seen in values)]

    def _imported(self, name: str, package: str, names: list[str]) -> Iterator[ModuleType]:
        """Import the user's modules that a function would import when it runs."""
        parents = [package.rsplit(".", up)[0] for up in range(package.count(".") + 1)]
        for full in filter(None, (f"{parent}.{name}".strip(".") for parent in ["", *parents])):
            with contextlib.suppress(ImportError):  # an optional library, or the wrong parent
                if self.is_users(full):
                    importlib.__import__(full, fromlist=[] if name else names)
                    yield sys.modules[full]


class _Pickler(pickle.Pickler):
    """Writes code, and whatever pickles differently in each process, in a stable form."""

    def __init__(self, file: io.BytesIO, hasher: _Hasher) -> None:
        super().__init__(file, protocol=4)
        self.fast = True  # otherwise the bytes depend on which equal objects are identical
        self.hasher = hasher

    def persistent_id(self, value: Any) -> object:
        if type(value) in (str, bytes, int, float, tuple):
            return None
        if id(value) in _MEMOS or value is os.environ:
            return "state"
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor):
            return [value.tolist()]  # a tensor's pickle holds its address
        if isinstance(value, CodeType):
            return value.co_code, value.co_consts, value.co_names, value.co_varnames
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, functools.cached_property):
            return [value.func]
        if isinstance(value, ModuleType | type | FunctionType):
            return self._definition(value)
        wraps = inspect.getattr_static(value, "__wrapped__", None) is not None
        return [value.__wrapped__] if wraps else None

    def _definition(self, value: Any) -> object:
        home = value.__name__ if isinstance(value, ModuleType) else value.__module__
        if isinstance(value, FunctionType):  # a decorator copies `__module__` from what it wraps
            home = value.__globals__.get("__name__", home)
        if self.hasher.is_users(home):
            if value not in self.hasher.reached:
                self.hasher.reached.append(value)
            return str(self.hasher.reached.index(value))
        if isinstance(value, ModuleType):
            return home
        if isinstance(value, type):
            version = value.version if _extends_eegemo(value) and hasattr(value, "version") else 0
            return f"{home}.{value.__qualname__} {version}"
        given = inspect.getclosurevars(value).nonlocals if value.__closure__ else {}
        return f"{home}.{value.__qualname__}", getattr(value, "__wrapped__", given)


def _members(cls: type) -> Iterator[object]:
    yield cls.__bases__
    for name, value in sorted(vars(cls).items()):
        is_dunder = name.startswith("__")
        if not is_dunder or (isinstance(value, _METHODS) and not name.startswith("__annotate")):
            yield from (name, value)
    if issubclass(cls, BaseModel):
        fields: dict[str, Any] = {**cls.model_fields, **cls.__private_attributes__}
        yield from (field.default_factory or field.default for field in fields.values())


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        yield from _nested(constant) if isinstance(constant, CodeType) else ()


def _extends_eegemo(definition: object) -> bool:
    return any(_package(base.__module__) == "eegemo" for base in getattr(definition, "__mro__", ()))


def _package(module: str | None) -> str:
    return str(module).partition(".")[0]


@functools.cache
def _is_library(package: str) -> bool:
    """Tell whether a package came with Python or was installed, in whatever folder."""
    if package in _SCRIPTS or package in sys.stdlib_module_names:
        return package not in _SCRIPTS
    try:
        spec = importlib.util.find_spec(package)
    except (ValueError, ImportError):
        return False
    places: list[Any] = []
    if spec:
        places = spec.submodule_search_locations or [spec.origin]
    return any(_is_installed(Path(place)) for place in places if place)


def _is_installed(path: Path) -> bool:
    if {"site-packages", "dist-packages"}.intersection(path.parts):
        return True
    # `pip install --target` leaves a RECORD of the installed files beside them.
    records = (file.read_text("utf-8") for file in path.parent.glob("*.dist-info/RECORD"))
    starts = f"{path.name}/", f"{path.name},"
    return any(line.startswith(starts) for text in records for line in text.splitlines())
