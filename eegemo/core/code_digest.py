"""Digests of the code that makes features, and of the code that makes a fold's answers.

Cached features and the folds of an unfinished run are stored with such a digest. It changes when
code that could alter their values changes, and survives any other edit or upgrade.

A digest is `PREFIX-HASH`. It has no dot and no further hyphen, since it goes into file names.

- `PREFIX` stands for Python's version and a *scope*: the files of eegemo, and the versions of the
  libraries, that can alter the values. Files count by their text, comments included, since parsing
  them would slow the start of every command.
- `HASH` stands for which classes were chosen, and for the user's code; see `core.user_code`.

The scopes are listed by hand below. tests/core/test_code_scopes.py follows the imports, and fails
when one leads out of its scope.
"""

import hashlib
import json
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any

from eegemo.core.environment import CONF
from eegemo.core.user_code import definitions_of, hash_file, hash_user_code
from eegemo.core.version import __version__

# So many hex digits make a chance match negligible, and keep a checkpoint's file name short.
_PREFIX_DIGITS = 16
_HASH_DIGITS = 32
_VERSION_LINE = re.compile(r"^Version: (\S+)", re.MULTILINE)  # in an installed library's METADATA


@dataclass(frozen=True)
class Scope:
    """The part of eegemo, and the libraries, that can alter some kind of value.

    Attributes:
        paths: How the paths of its files begin, within eegemo: a folder or a file.
        libraries: The names under which pip installs them.
        without: Paths that do not count, though they lie within `paths`.
    """

    paths: tuple[str, ...]
    libraries: tuple[str, ...]
    without: tuple[str, ...] = ()

    def has_file(self, path: str) -> bool:
        """Return whether a path within eegemo, such as `io/reader.py`, is in the scope."""
        return path.startswith(self.paths) and not path.startswith(self.without)

    def has_definition(self, definition: Any) -> bool:
        """Return whether a class or function is written in one of the scope's files."""
        package, _, module = str(definition.__module__).partition(".")
        return package == "eegemo" and self.has_file(module.replace(".", "/") + ".py")


# The files of `core` that can alter both features and models.
_SHARED_CORE = (
    "core/account.py",
    "core/errors.py",
    "core/quoting.py",
    "core/registry.py",
    "core/settings.py",
    "core/tensorfile.py",
    "core/text.py",
    "core/threads.py",
)

FEATURES = Scope(
    paths=(
        *_SHARED_CORE,
        "core/csvfile.py",
        "core/garbage.py",
        "core/kernels.py",
        "core/seeds.py",  # of dataset.noise
        "electrodes/",
        "io/",
        "datasets/",
        "preprocessing/",
        "features/",
        "data/baseline.py",
        "data/cache.py",
        "data/identity.py",
        "data/margins.py",
        "data/pipeline.py",
        "data/signal_notes.py",
        "data/source_features.py",
        "data/window_repair.py",
    ),
    libraries=(
        "numpy",
        "scipy",
        "pandas",
        "numba",
        "llvmlite",  # Numba's compiler
        "mne",  # it also holds the electrodes' positions
        "pywavelets",  # it also holds the wavelets' filter taps
        "scikit-image",
        "h5py",
        "openpyxl",
        "pymatreader",
        "pyxdf",
        "xlrd",
    ),
)
# PyTorch computes these features when there is a GPU. It counts without one too, so that machines
# with and without a GPU can share a cache.
GPU_FEATURES = ("pcc", "plv")

CLASSICAL_MODELS = Scope(
    paths=(
        *_SHARED_CORE,
        "core/entries.py",
        "core/seeds.py",
        "core/targets.py",
        "features/base.py",  # the layout of a row of features
        "features/connectivity.py",  # the matrix logarithm, for the tangent space
        "splits/",
        "data/folds.py",
        "data/moments.py",
        "data/running.py",
        "data/scaling.py",
        "models/",
        "prediction/predictor.py",  # `class_probabilities`
        "experiment/",
        "training/classical.py",
        "evaluation/cross_validation.py",
    ),
    libraries=("numpy", "scipy", "pandas", "scikit-learn", "pyriemann"),
    without=(
        "models/module.py",
        "models/network.py",
        "models/own_classifier.py",
        "models/weights.py",
    ),
)

NETWORKS = Scope(
    paths=(
        *CLASSICAL_MODELS.paths,
        "electrodes/",
        "networks/",
        "conf/model/",  # the networks read their defaults from here
        "training/",
    ),
    libraries=(*CLASSICAL_MODELS.libraries, "mne", "torch", "lightning", "torchmetrics"),
)

# Code that lies outside the scopes above, such as a user's, may call anything that computes.
ALL_COMPUTING = Scope(
    paths=("",),
    libraries=tuple(dict.fromkeys(FEATURES.libraries + NETWORKS.libraries)),
    without=("cli/", "reporting/", "core/version.py"),
)


def feature_code_digest(*things: object) -> str:
    """Return a digest of the code that computes features with these settings.

    Args:
        things: The data set, the preprocessing and the feature. Classes and functions serve too.

    Examples:
        >>> from eegemo.features import pcc, plv
        >>> feature_code_digest(plv) == feature_code_digest(plv) != feature_code_digest(pcc)
        True
    """
    definitions = list(definitions_of(things))
    if all(map(FEATURES.has_definition, definitions)):
        libraries = FEATURES.libraries + _optional_libraries(things, definitions)
        scope = replace(FEATURES, libraries=libraries)
    else:
        scope = ALL_COMPUTING
    return _digest(scope, hash_user_code(definitions))


def _optional_libraries(things: Sequence[object], definitions: Sequence[Any]) -> tuple[str, ...]:
    """Return the libraries that only some of eegemo's own features and preprocessing use."""
    libraries = []
    if any(getattr(thing, "eyes", False) for thing in things):
        libraries.append("scikit-learn")  # for the ICA of `preprocess.eyes`
    if any(getattr(definition, "name", None) in GPU_FEATURES for definition in definitions):
        libraries.append("torch")
    return tuple(libraries)


def model_code_digest(model: Any) -> str:
    """Return a digest of the code that decides a fold's answers, given its features.

    Args:
        model: A `Model`. What its `named_code` returns, such as a user's network, counts too.
    """
    named_code = model.named_code()
    definitions = list(definitions_of([model, *named_code]))
    # Which scope the user's code gets must not depend on what it calls. Otherwise an edit of that
    # code could change the prefix, and so pass for an upgrade.
    scope = ALL_COMPUTING if named_code else _narrowest_model_scope(definitions)
    return _digest(scope, hash_user_code(definitions, named_code))


def is_same_user_code(stored: str | None, current: str) -> bool:
    """Whether two digests stand for the same classes and user's code, whatever their prefixes."""
    return stored is not None and stored.partition("-")[2] == current.partition("-")[2]


def installed_versions() -> dict[str, str | None]:
    """Return the versions of eegemo, Python and the libraries that can alter any value.

    If these are the same and a digest's prefix is not, eegemo's own files have been edited.
    """
    python_version = f"{sys.version_info.major}.{sys.version_info.minor}"
    return {"eegemo": __version__, "python": python_version} | _LIBRARY_VERSIONS


def _narrowest_model_scope(definitions: Sequence[Any]) -> Scope:
    """Return the smallest scope with all of a model's classes. A plugin gets `ALL_COMPUTING`."""
    for scope in (CLASSICAL_MODELS, NETWORKS):
        if all(map(scope.has_definition, definitions)):
            return scope
    return ALL_COMPUTING


def _digest(scope: Scope, user_code_hash: str) -> str:
    """Return `PREFIX-HASH` for a scope and the hash of the user's code."""
    files = {path: _FILE_HASHES[path] for path in _FILE_HASHES if scope.has_file(path)}
    versions = {library: _LIBRARY_VERSIONS[library] for library in scope.libraries}
    python_version = sys.version_info[:2]
    facts = json.dumps([files, versions, python_version], sort_keys=True)
    prefix = hashlib.sha256(facts.encode()).hexdigest()
    return f"{prefix[:_PREFIX_DIGITS]}-{user_code_hash[:_HASH_DIGITS]}"


def _hash_own_files() -> dict[str, str]:
    """Hash each of eegemo's files, code and data alike, by its path within the package."""
    hashes = {}
    for path, file in _files_in(Path(__file__).parents[1]):
        if ALL_COMPUTING.has_file(path) and not path.startswith("conf/"):
            hashes[path] = hash_file(file)
    # The other configs act only through the keys that they set, which are stored and compared.
    for path, file in _files_in(CONF / "model"):
        hashes[f"conf/model/{path}"] = hash_file(file)
    return hashes


def _files_in(folder: Path, prefix: str = "") -> Iterator[tuple[str, Path]]:
    """Yield each file at any depth with its relative path, but no hidden, cache or backup file."""
    for child in folder.iterdir():
        if child.name.startswith((".", "__pycache__")) or child.name.endswith("~"):
            continue
        if child.is_dir():
            yield from _files_in(child, f"{prefix}{child.name}/")
        else:
            yield f"{prefix}{child.name}", child


def _installed_version(library: str) -> str | None:
    """Read a library's version without importing it. Return None if it is not installed."""
    try:
        distribution = metadata.distribution(library)
    except metadata.PackageNotFoundError:
        return None
    # `distribution.version` parses the whole file, licences and all, which is several times slower.
    version_line = _VERSION_LINE.search(distribution.read_text("METADATA") or "")
    return version_line[1] if version_line else distribution.version


# Both are read at import, so that a later edit or upgrade cannot pass for the code that is running.
_FILE_HASHES = _hash_own_files()
_LIBRARY_VERSIONS = {library: _installed_version(library) for library in ALL_COMPUTING.libraries}
