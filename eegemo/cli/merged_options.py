"""Composing many configs that choose the same options, with one merge of their YAML files.

Hydra reads and merges the files anew for each config, which takes nearly all of its time. The jobs
of a sweep, the cells of a benchmark and the commands that a page advises mostly differ in single
keys, which Hydra sets only after that merge. So the merge is kept, and the keys are set on a copy.

Only merges of built-in files are kept. Every other request, and every mistake, is left to Hydra.
"""

import os
import pickle
from collections.abc import Sequence
from pathlib import Path

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from eegemo.core.environment import CONF

# Hydra's names for its own configs, for eegemo's folder, and for the store of typed configs.
_BUILT_IN_PROVIDERS = {"hydra", "main", "schema"}
# These keys of Hydra's own have no say in how it composes. A sweep gives its jobs the first two.
_PLAIN_HYDRA_KEYS = (
    "hydra.job.num",
    "hydra.mode",
    "hydra.launcher.",
    "hydra.sweeper.",
    "hydra.sweep.",
)
# The options of these groups come with installed plugins, and only a command can use them.
_SWEEP_GROUPS = ("hydra/launcher", "hydra/sweeper")
# The merges so far. Each is pickled, since that is the quickest way to get copies of a config.
_MERGES: dict[tuple[object, ...], bytes] = {}


def compose_config(
    loader: ConfigLoader, primary: str, words: Sequence[str], mode: RunMode
) -> DictConfig:
    """Return the config that Hydra composes from these words, which are in its own syntax."""
    config = _from_kept_merge(loader, primary, words, mode)
    if config is None:
        return loader.load_configuration(primary, list(words), mode)
    return config


def _from_kept_merge(
    loader: ConfigLoader, primary: str, words: Sequence[str], mode: RunMode
) -> DictConfig | None:
    """Set the words' keys on a copy of their options' merge. Return None if that cannot serve."""
    key_words = [word for word in words if _sets_plain_key(word)]
    option_words = [word for word in words if not _sets_plain_key(word)]
    if not _reads_only_built_in_files(loader, primary, option_words):
        return None
    overrides = OverridesParser.create().parse_overrides(key_words)
    if any(override.is_sweep_override() for override in overrides):
        return None

    config = _copy_of_merge(loader, primary, option_words, mode)
    try:
        for override in overrides:
            OmegaConf.update(config, override.key_or_group, override.value(), force_add=True)
        # Hydra also records the words, and where they were typed.
        task_words = [word for word in words if not _is_for_hydra(word)]
        config.hydra.overrides.hydra = [word for word in words if _is_for_hydra(word)]
        config.hydra.overrides.task = task_words
        config.hydra.job.override_dirname = ",".join(sorted(task_words))
        config.hydra.runtime.cwd = str(Path.cwd())
    except OmegaConfBaseException:
        return None
    return config


def _sets_plain_key(word: str) -> bool:
    """Whether the word sets a key that can wait for the merge, and names no package with `@`."""
    if not word.startswith("++"):
        return False
    key = word.removeprefix("++").partition("=")[0]
    if "@" in key:
        return False
    return key.startswith(_PLAIN_HYDRA_KEYS) or not key.startswith("hydra")


def _is_for_hydra(word: str) -> bool:
    """Whether the word sets one of Hydra's own keys, or chooses from one of its groups."""
    return word.removeprefix("++").startswith(("hydra.", "hydra/"))


def _reads_only_built_in_files(
    loader: ConfigLoader, primary: str, option_words: Sequence[str]
) -> bool:
    """Whether no other folder is searched, and the primary config and each option are built in."""
    if any(source.provider not in _BUILT_IN_PROVIDERS for source in loader.get_sources()):
        return False
    names = [primary]
    for word in option_words:
        if not word.startswith(_SWEEP_GROUPS):
            names.append(word.replace("=", "/", 1))
    # Unlike `Path.is_file`, this gives False for a word that is too long to be a file's name.
    return all(os.path.isfile(f"{CONF}/{name}.yaml") for name in names)  # noqa: PTH113


def _copy_of_merge(
    loader: ConfigLoader, primary: str, option_words: list[str], mode: RunMode
) -> DictConfig:
    """Return the config of these options, and have Hydra merge it unless that is done already."""
    key = (primary, tuple(option_words), mode, _state_of_files())
    if key not in _MERGES:
        _MERGES[key] = pickle.dumps(loader.load_configuration(primary, option_words, mode))
    return pickle.loads(_MERGES[key])


def _state_of_files() -> int:
    """Return a number that changes when a built-in file is edited, as it may be in a checkout."""
    states = []
    for folder, _, names in os.walk(CONF):
        for name in names:
            if name.endswith(".yaml"):
                status = Path(folder, name).stat()
                states.append((folder, name, status.st_mtime_ns, status.st_size))
    return hash(tuple(states))
