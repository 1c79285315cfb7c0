"""Code that a user names by `_target_`, or hands over in Python: a network, a loss, an estimator.

A `_target_` is followed only where the user wrote it. One that was read from a file is inert until
the user names its class again.
"""

import functools
import importlib
import inspect
import math
import pkgutil
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import PlainSerializer, PlainValidator

from eegemo.core.errors import UserError, choices_hint
from eegemo.core.user_code import source_hash

Resolver = Callable[[str, str], Any]  # from an import path and its config key to the object
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def import_object(path: str, key: str) -> Any:
    """Import what the user named under `key`. Its module may lie in the current folder."""
    folder, package = Path.cwd(), path.replace(":", ".").partition(".")[0]
    is_local = (folder / f"{package}.py").is_file() or (folder / package).is_dir()
    if is_local and str(folder) not in sys.path:
        sys.path.append(str(folder))  # last, so that it shadows no library; workers inherit it
    importlib.invalidate_caches()
    try:
        found = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise UserError(
            f"{key}={path} cannot be imported: {error}. Check its spelling: it is MODULE.NAME, "
            "such as mylab.Net for the class Net in mylab.py. The module must be installed, or "
            "lie in the current folder."
        ) from error
    source_hash(str(getattr(found, "__module__", "")))  # taken now, before the file can be edited
    return found


def instantiate(value: Any, key: str, resolve: Resolver = import_object) -> Any:
    """Follow Hydra's `_target_`, `_args_` and `_partial_`, at any depth."""
    if isinstance(value, list | tuple):
        return [instantiate(item, key, resolve) for item in value]
    if not isinstance(value, Mapping):
        return value
    arguments = {name: instantiate(item, f"{key}.{name}", resolve) for name, item in value.items()}
    path = arguments.pop("_target_", None)
    if path is None:
        return arguments
    target = resolve(str(path), f"{key}._target_")
    positional, partial = arguments.pop("_args_", ()), arguments.pop("_partial_", False)
    if partial and not positional and not arguments:
        return target
    try:
        call = functools.partial(target, *positional, **arguments)
        return call if partial else call()
    except Exception as error:
        raise UserError(f"{key}: {path} refuses its arguments: {error}") from error


@dataclass(frozen=True)
class Target:
    """A class or function with its arguments, as the keys beside a `_target_` give them.

    Attributes:
        given: The object itself, if it was handed over in Python. `path` then only describes it.
        stored: It was read from a file, so neither `path` nor any nested `_target_` is imported.
        named: What the user has named for a stored target's nested paths.
    """

    path: str
    arguments: Mapping[str, Any] = field(default_factory=dict)
    given: Any = None
    stored: bool = field(default=False, compare=False)
    named: Sequence[Any] = field(default=(), compare=False)

    @classmethod
    def parse(cls, value: object) -> "Target":
        """Check a config's keys. This imports nothing."""
        if isinstance(value, Target):
            return value
        if isinstance(value, str):
            return cls(value)
        if not isinstance(value, Mapping) or not isinstance(value.get("_target_"), str):
            raise ValueError("its _target_ must be set to a class or a function, as MODULE.NAME")
        return cls(value["_target_"], {k: v for k, v in value.items() if k != "_target_"})

    def to_dict(self) -> dict[str, Any]:
        described = describe(self.given) if self.given is not None and not self.stored else {}
        own = {k: v for k, v in described.items() if k != "_partial_"}
        return own | {"_target_": self.path, **self.arguments}

    def naming(self, names: object, key: str) -> Self:
        """Return a stored target that uses the user's class. Further `names` are nested ones."""
        listed = names.split(",") if isinstance(names, str) else names
        first, *others = (
            import_object(each.strip(), key) if isinstance(each, str) else each
            for each in (listed if isinstance(listed, list | tuple) and listed else [listed])
        )
        return replace(self, given=first, named=(first, *others))

    def resolve(self, key: str) -> Any:
        """Return the class, function or object itself."""
        if self.given is not None:
            return self.given
        if self.stored:
            is_importable = "<" not in self.path and not self.path.startswith("__main__.")
            name = self.path if is_importable else "MODULE.NAME"
            raise UserError(
                f"Its network is {self.path}, and code that a file names is never imported "
                f"unasked. If you trust it, name it: --network {name}, or in Python network={name}."
            )
        return import_object(self.path, f"{key}._target_")

    def keywords(self, key: str) -> dict[str, Any]:
        """Return the arguments, with new objects for any nested `_target_`."""
        resolve = self._named if self.stored else import_object
        own = {k: v for k, v in self.arguments.items() if k != "_partial_"}
        return instantiate(own, key, resolve)

    def bind(self, key: str, facts: Mapping[str, Any]) -> functools.partial:
        """Return the call with its arguments, and with those `facts` that it asks for by name."""
        target, keywords = self.resolve(key), self.keywords(key)
        if not callable(target):
            raise UserError(f"{key}._target_={self.path} is neither a class nor a function.")
        if self.stored and not takes_any(target):  # the user's function may have fixed some
            keywords = {k: v for k, v in keywords.items() if k in (*parameters(target), "_args_")}
        call = functools.partial(target, *keywords.pop("_args_", ()), **keywords)
        asked = parameters(target)
        for name in keywords:
            if name not in asked and not takes_any(target):
                hint = choices_hint(name, asked) if asked else "It takes none."
                raise UserError(f"{key}.{name} is not an argument of {self.path}. {hint}")
        wanted = {
            k: v for k, v in facts.items() if k in parameters(call) and k not in call.keywords
        }
        return functools.partial(call, **wanted)

    def code(self, key: str) -> list[Any]:
        """Return every object that this names, for `code_digest`."""
        if self.stored:
            return list(self.named)
        nested = [import_object(path, key) for path in _paths(self.arguments)]
        return [self.resolve(key), *nested]

    def _named(self, path: str, key: str) -> Any:
        """Look a stored path up among what the user named, and among PyTorch's layers."""
        name = path.rpartition(".")[2]
        for each in self.named:
            if getattr(each, "__name__", None) == name:
                return each
        layers = sys.modules.get("torch.nn")
        layer = getattr(layers, name, None) if path.startswith("torch.nn.") else None
        if layers and isinstance(layer, type) and issubclass(layer, layers.Module):
            return layer
        raise UserError(
            f"The file also names {path}, under {key}. If you trust it, name both: "
            f"--network {self.path},{path}, or in Python network=[{self.path}, {path}]."
        )


def _keys_of(value: object) -> dict[str, Any] | None:
    # Pydantic takes a subclass's method of the same name for the key's default.
    return value.to_dict() if isinstance(value, Target) else None


TargetKeys = Annotated[Target, PlainValidator(Target.parse), PlainSerializer(_keys_of)]


def parameters(call: Any) -> dict[str, inspect.Parameter]:
    """Return the named parameters of a call, with those that its `**kwargs` pass to a base."""
    found = {k: p for k, p in _signature(call).items() if p.kind not in _VARIADIC}
    cls = call.func if isinstance(call, functools.partial) else call
    if isinstance(cls, type) and takes_any(cls) and cls.__bases__:
        inherited = parameters(cls.__bases__[0]).items()
        # A subclass that leaves a required argument unnamed may be supplying it itself.
        passes_all = not [p for p in _signature(cls).values() if p.kind not in _VARIADIC]
        found = {k: p for k, p in inherited if passes_all or p.default is not p.empty} | found
    return found


def unfilled(call: Any) -> list[str]:
    """Return the names of the arguments that a call still needs."""
    needed = (p for p in _signature(call).values() if p.default is p.empty)
    return [p.name for p in needed if p.kind not in _VARIADIC]


def takes_any(call: Any) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in _signature(call).values())


def _signature(call: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(call).parameters
    except (TypeError, ValueError):  # a built-in has none
        return {}


def _paths(value: object) -> Iterator[str]:
    if isinstance(value, Mapping):
        yield from [str(value["_target_"])] if value.get("_target_") else []
        value = list(value.values())
    for item in value if isinstance(value, list | tuple) else ():
        yield from _paths(item)


def describe(value: Any) -> Any:
    """Return plain JSON values that tell this object from others, in the form of a config.

    An estimator lists the parameters that differ from its defaults. The description is for people
    and for comparing runs; `code_digest` is what notices every change.
    """
    if type(value).__module__ == "numpy" and getattr(value, "size", math.inf) <= 64:
        value = value.tolist()
    if value is None or type(value) in (bool, int, str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, Mapping):
        return {str(name): describe(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [describe(item) for item in value]
    if isinstance(value, functools.partial):
        positional = {"_args_": describe(value.args)} if value.args else {}
        return describe(value.func) | positional | describe(value.keywords)
    if isinstance(value, Path):
        return str(value)
    if callable(value) and hasattr(value, "__name__"):  # a class, a function or NumPy's ufunc
        return {"_target_": _public_path(value), "_partial_": True}
    described = {"_target_": _public_path(type(value))}
    settings = value.get_params(deep=False) if hasattr(value, "get_params") else None
    for name, parameter in parameters(type(value)).items():
        own = (settings or getattr(value, "__dict__", {})).get(name, parameter.default)
        if name == "steps" and settings:  # by name, each step's parameters become dotted keys
            own = dict(own)
        if own is not parameter.default and describe(own) != describe(parameter.default):
            described[name] = describe(own)
    return described


def _public_path(definition: Any) -> str:
    """Return an import path without private modules, as in `sklearn.svm.SVC`."""
    module = str(getattr(definition, "__module__", type(definition).__module__))
    name = getattr(definition, "__qualname__", definition.__name__)
    public = module.partition("._")[0]
    return f"{public if hasattr(sys.modules.get(public), name) else module}.{name}"
