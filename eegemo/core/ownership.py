"""Deciding whether code belongs to eegemo, to an installed library, or to the user."""

import functools
import importlib.util
import sys
from pathlib import Path

# A script's module name, and the name that the same script has in a worker process.
SCRIPT_MODULES = ("__main__", "__mp_main__")
# eegemo calls these libraries itself, so they are not the user's even if a `_target_` names them.
_FRAMEWORKS = (
    "hydra",
    "lightning",
    "mne",
    "numpy",
    "pandas",
    "pyriemann",
    "scipy",
    "sklearn",
    "torch",
    "torchmetrics",
    "wandb",
)

_named_packages: set[str] = set()


def package_of(module_name: str | None) -> str:
    """Return the top-level package of a module: `sklearn` for `sklearn.svm`."""
    return str(module_name).partition(".")[0]


def is_plugin(component: object) -> bool:
    """Return whether a data set, feature or model, or its class, is defined outside eegemo."""
    cls = component if isinstance(component, type) else type(component)
    return package_of(cls.__module__) != "eegemo"


def extends_eegemo(definition: object) -> bool:
    """Return whether this is one of eegemo's classes, or a class that inherits from one."""
    ancestors = getattr(definition, "__mro__", ())
    return any(not is_plugin(ancestor) for ancestor in ancestors)


def note_named_module(module_name: str | None) -> None:
    """Record that the user named code in this module, as a plugin or by a `_target_`."""
    package = package_of(module_name)
    if package not in _FRAMEWORKS and package not in sys.stdlib_module_names:
        _named_packages.add(package)


def is_users_package(package: str) -> bool:
    """Return whether the user wrote this package, or has named it although it is installed."""
    if package == "eegemo":
        return False
    return package in _named_packages or not is_library(package)


@functools.cache
def is_library(package: str) -> bool:
    """Return whether a package came with Python or was installed, in whatever folder."""
    if package in SCRIPT_MODULES:
        return False
    if package in sys.stdlib_module_names:
        return True
    try:
        spec = importlib.util.find_spec(package)
    except (ValueError, ImportError):
        return False
    if spec is None:
        return False
    if spec.submodule_search_locations:  # a package, and not a single file
        return any(_is_installed(Path(folder)) for folder in spec.submodule_search_locations)
    return spec.origin is not None and _is_installed(Path(spec.origin))


def _is_installed(path: Path) -> bool:
    """Return whether an installer such as pip put this package folder or module file here."""
    if "site-packages" in path.parts or "dist-packages" in path.parts:
        return True
    # `pip install --target` leaves a RECORD beside the files, whose lines are `path,hash,size`.
    line_starts = (f"{path.name}/", f"{path.name},")
    for record in path.parent.glob("*.dist-info/RECORD"):
        lines = record.read_text("utf-8").splitlines()
        if any(line.startswith(line_starts) for line in lines):
            return True
    return False
