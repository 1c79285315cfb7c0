"""Code that a user names by `_target_`, or hands over in Python: a network, a loss, an estimator.

A `_target_` is Hydra's key for an import path. The keys beside it are the arguments:

    {"_target_": "sklearn.svm.SVC", "C": 10}

A `_target_` is imported only where the user wrote it. A *stored* target, which was read from a
saved model or run, is not imported until the user names its class again.

`Target` is such a key with its arguments. `instantiate` builds the objects that a config names, and
`describe` does the reverse. Throughout, `key` is the config key to name in a refusal.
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
from eegemo.core.ownership import note_named_module, package_of
from eegemo.core.user_code import source_hash

Resolver = Callable[[str, str], Any]  # from an import path and its config key to the object
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
_MAX_DESCRIBED_VALUES = 64  # a larger array is described by its type alone, to keep a config short


def import_object(path: str, key: str) -> Any:
    """Import what the user named under `key`. Its module may lie in the current folder."""
    folder = Path.cwd()
    package = package_of(path.replace(":", "."))
    is_local = (folder / f"{package}.py").is_file() or (folder / package).is_dir()
    if is_local and str(folder) not in sys.path:
        sys.path.append(str(folder))  # last, so that it shadows no library; workers inherit it
    importlib.invalidate_caches()
    note_named_module(package)
    try:
        imported = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise UserError(
            f"{key}={path} cannot be imported: {error}. Check its spelling: it is MODULE.NAME, "
            "such as mylab.Net for the class Net in mylab.py. The module must be installed, or "
            "lie in the current folder."
        ) from error
    module_name = str(getattr(imported, "__module__", ""))
    source_hash(module_name)  # taken now, before the file can be edited
    return imported


def import_named(names: object, key: str) -> tuple[Any, ...]:
    """Return what the user named: a path or an object, or several in a list or joined by commas."""
    items: Sequence[object]
    if isinstance(names, str):
        items = names.split(",")
    elif isinstance(names, list | tuple) and names:
        items = names
    else:
        items = [names]
    return tuple(
        import_object(item.strip(), key) if isinstance(item, str) else item for item in items
    )


def instantiate(value: Any, key: str, resolve: Resolver = import_object) -> Any:
    """Build the objects that a config value names with `_target_`, at any depth.

    As in Hydra, `_args_` holds positional arguments, and `_partial_` returns the call unmade.

    Args:
        resolve: Turns an import path and its config key into the object.
    """
    if isinstance(value, list | tuple):
        return [instantiate(item, key, resolve) for item in value]
    if not isinstance(value, Mapping):
        return value
    arguments = {name: instantiate(item, f"{key}.{name}", resolve) for name, item in value.items()}
    path = arguments.pop("_target_", None)
    if path is None:
        return arguments
    target = resolve(str(path), f"{key}._target_")
    positional = arguments.pop("_args_", ())
    is_partial = arguments.pop("_partial_", False)
    if is_partial and not positional and not arguments:
        return target
    try:
        call = functools.partial(target, *positional, **arguments)
        return call if is_partial else call()
    except Exception as error:
        raise UserError(f"{key}: {path} refuses its arguments: {error}") from error


@dataclass(frozen=True)
class Target:
    """A class or function with its arguments, as the keys beside a `_target_` give them.

    Attributes:
        path: The import path, such as `mylab.Net`.
        given: The object itself, if it was handed over in Python. `path` then only describes it.
        stored: Whether it was read from a file. Then no path in it is imported.
        named: The objects that the user has named for a stored target; see `naming`.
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
        return cls(value["_target_"], _without(value, "_target_"))

    def to_dict(self) -> dict[str, Any]:
        """Return the keys for a config. An object from Python is described with its parameters."""
        described = {}
        if self.given is not None and not self.stored:
            described = _without(describe(self.given), "_partial_")
        return described | {"_target_": self.path, **self.arguments}

    def naming(self, names: object, key: str) -> Self:
        """Return a stored target that may be built, since the user has now named its code.

        Args:
            names: As `import_named` takes them. The first is the target itself, and the others
                serve for nested `_target_`s.
        """
        named = import_named(names, key)
        return replace(self, given=named[0], named=named)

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
        resolve = self._resolve_stored if self.stored else import_object
        return instantiate(_without(self.arguments, "_partial_"), key, resolve)

    def bind(self, key: str, facts: Mapping[str, Any]) -> functools.partial:
        """Return the class or function with its arguments bound, ready to be called.

        Args:
            facts: Values that eegemo can supply, such as the number of classes. Each is passed only
                if the target has a parameter of that name which the user has not set.
        """
        target = self.resolve(key)
        keywords = self.keywords(key)
        if not callable(target):
            raise UserError(f"{key}._target_={self.path} is neither a class nor a function.")
        positional = keywords.pop("_args_", ())

        if not takes_any_keyword(target):
            accepted = parameters(target)
            if self.stored:  # the function that the user named may have fixed some arguments itself
                keywords = {name: value for name, value in keywords.items() if name in accepted}
            for name in keywords:
                if name not in accepted:
                    hint = choices_hint(name, accepted) if accepted else "It takes none."
                    raise UserError(f"{key}.{name} is not an argument of {self.path}. {hint}")

        call = functools.partial(target, *positional, **keywords)
        unset = parameters(call).keys() - call.keywords.keys()
        wanted_facts = {name: value for name, value in facts.items() if name in unset}
        return functools.partial(call, **wanted_facts)

    def code(self, key: str) -> list[Any]:
        """Return every object that this names, for `model_code_digest`."""
        if self.stored:
            return list(self.named)
        nested = [import_object(path, key) for path in _nested_paths(self.arguments)]
        return [self.resolve(key), *nested]

    def _resolve_stored(self, path: str, key: str) -> Any:
        """Look a stored path up among what the user named, and among PyTorch's layers."""
        name = path.rpartition(".")[2]
        for candidate in self.named:
            if getattr(candidate, "__name__", None) == name:
                return candidate
        torch_nn = sys.modules.get("torch.nn")
        if torch_nn and path.startswith("torch.nn."):
            layer = getattr(torch_nn, name, None)
            if isinstance(layer, type) and issubclass(layer, torch_nn.Module):
                return layer
        raise UserError(
            f"The file also names {path}, under {key}. If you trust it, name both: "
            f"--network {self.path},{path}, or in Python network=[{self.path}, {path}]."
        )


def _keys_of(value: object) -> dict[str, Any] | None:
    """Serialise a field of type `TargetKeys`."""
    # If a subclass has a method with the field's name, pydantic takes the method for the field's
    # default. The value is then not a `Target`.
    return value.to_dict() if isinstance(value, Target) else None


# The type of a settings field that takes a `_target_` with its arguments.
TargetKeys = Annotated[Target, PlainValidator(Target.parse), PlainSerializer(_keys_of)]


def _without(values: Mapping[str, Any], unwanted: str) -> dict[str, Any]:
    """Return a copy of a mapping without one key."""
    return {name: value for name, value in values.items() if name != unwanted}


def _nested_paths(value: object) -> Iterator[str]:
    """Yield every `_target_` in some arguments, at any depth."""
    if isinstance(value, Mapping):
        if value.get("_target_"):
            yield str(value["_target_"])
        for item in value.values():
            yield from _nested_paths(item)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _nested_paths(item)


def parameters(call: Any) -> dict[str, inspect.Parameter]:
    """Return the named parameters of a call, with those that its `**kwargs` pass to a base."""
    declared = _named_parameters(call)
    cls = call.func if isinstance(call, functools.partial) else call
    if not (isinstance(cls, type) and takes_any_keyword(cls) and cls.__bases__):
        return declared
    inherited = parameters(cls.__bases__[0])
    if _named_parameters(cls):
        # A subclass with parameters of its own may be supplying its base's required ones itself.
        inherited = {name: value for name, value in inherited.items() if not _is_required(value)}
    return inherited | declared


def unfilled(call: Any) -> list[str]:
    """Return the names of the arguments that a call still needs."""
    return [name for name, value in _named_parameters(call).items() if _is_required(value)]


def _is_required(parameter: inspect.Parameter) -> bool:
    """Return whether a parameter has no default."""
    return parameter.default is parameter.empty


def takes_any_keyword(call: Any) -> bool:
    """Return whether a class or function has `**kwargs`."""
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in _signature(call))


def _named_parameters(call: Any) -> dict[str, inspect.Parameter]:
    """Return a call's parameters other than `*args` and `**kwargs`."""
    return {
        parameter.name: parameter
        for parameter in _signature(call)
        if parameter.kind not in _VARIADIC
    }


def _signature(call: Any) -> list[inspect.Parameter]:
    """Return the parameters of a class or function, or [] if Python cannot inspect it."""
    try:
        return list(inspect.signature(call).parameters.values())
    except (TypeError, ValueError):  # a built-in has none
        return []


def describe(value: Any) -> Any:
    """Return plain JSON values that identify an object, in the form of a config.

    An estimator lists the parameters that differ from its defaults. The description is for people
    and for comparing runs; `model_code_digest` is what notices every change.
    """
    is_numpy = type(value).__module__ == "numpy"
    if is_numpy and getattr(value, "size", math.inf) <= _MAX_DESCRIBED_VALUES:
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
    return _describe_instance(value)


def _describe_instance(instance: Any) -> dict[str, Any]:
    """Describe an object by its class, and by the arguments that differ from their defaults."""
    described = {"_target_": _public_path(type(instance))}
    estimator_params = instance.get_params(deep=False) if hasattr(instance, "get_params") else None
    # Other objects usually keep each argument in an attribute of the same name.
    arguments = estimator_params or getattr(instance, "__dict__", {})
    for name, parameter in parameters(type(instance)).items():
        argument = arguments.get(name, parameter.default)
        if name == "steps" and estimator_params:
            argument = dict(argument)  # a pipeline's steps go by name, which gives dotted keys
        if argument is parameter.default:
            continue
        description = describe(argument)
        if description != describe(parameter.default):
            described[name] = description
    return described


def _public_path(definition: Any) -> str:
    """Return an import path without private modules, as in `sklearn.svm.SVC`."""
    module = str(getattr(definition, "__module__", type(definition).__module__))
    name = getattr(definition, "__qualname__", definition.__name__)
    public_module = module.partition("._")[0]
    if hasattr(sys.modules.get(public_module), name):
        return f"{public_module}.{name}"
    return f"{module}.{name}"
