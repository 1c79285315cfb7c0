"""Composing the config with Hydra: from KEY=VALUE words to an experiment.

`@hydra.main` would exit on a mistake, reject unquoted paths and let one job stop a sweep, and
Hydra's public compose API has no sweepers or launchers. This module therefore imports
`hydra._internal`, and no other does.

A `Request` holds what the user typed. `hydra_words` puts its words into Hydra's syntax, and
`compose` has Hydra merge them with the YAML files. The result is a `Composed`, whose `experiment`
method checks the keys.

A *group* is a folder of YAML files, its *options*, of which `model=svm` chooses one. The *primary*
config is the file from which composing starts. A *preset* is an option of the group `experiment`.
In a sweep, Hydra's *sweeper* chooses the jobs' values, and its *launcher* decides where jobs run.
A *tuner* is a sweeper that chooses values by the earlier jobs' scores, such as Optuna.
"""

import contextlib
import functools
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from pathlib import Path
from typing import Any, Self

import yaml
from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from hydra.errors import HydraException
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from eegemo.cli.arguments import GROUPS
from eegemo.cli.list_entries import PARKED_PREFIX, apply_parked, parked
from eegemo.cli.merged_options import compose_config
from eegemo.cli.option_lists import fused_features, require_used_whole
from eegemo.cli.overrides import as_sweep, for_hydra, key_of, split_override, with_choices
from eegemo.core.environment import CONF
from eegemo.core.errors import UserError, choices_hint, warn
from eegemo.core.quoting import path_word, split_flags
from eegemo.core.registry import load_plugins
from eegemo.experiment.settings import Experiment
from eegemo.experiment.unused_keys import warn_of_unused_keys

# The config file from which composing starts, unless --config-name names another.
PRIMARY = "train"
# A plugin may add options to these groups.
_PLUGIN_GROUPS = ("dataset", "feature", "model")
# These groups may be set to null, for none of their options.
_OPTIONAL_GROUPS = ("experiment", "callbacks")
# These features are read as they are, and not computed from a signal.
_READY_MADE_FEATURES = ("given", "published")
_SUBMITIT_LAUNCHERS = ("submitit_slurm", "submitit_local")
# A key that begins like one of these has a meaning only in a sweep.
_SWEEP_KEYS = ("hydra/launcher", "hydra.launcher.", "hydra/sweeper", "hydra.sweep", "hydra.job.num")
# A sweep gives these keys to each of its jobs, so they need no checking.
_KEYS_SET_BY_SWEEPS = ("hydra.job.num", "hydra.mode")
# How each of Hydra's sweeper plugins (Optuna, Nevergrad, Ax) is told that more is better.
_MAXIMISE = {
    "direction": "maximize",
    "optim.maximize": True,
    "ax_config.experiment.minimize": False,
}
_NO_OPTUNA = (
    "hydra/sweeper=optuna needs hydra-optuna-sweeper. Install it: pip install hydra-optuna-sweeper"
)


@dataclass(frozen=True)
class Request:
    """The overrides and flags of a command line that select its configuration."""

    overrides: Sequence[str]
    config_dir: Path | None = None
    config_name: str = PRIMARY
    multirun: bool = False

    @classmethod
    def of(cls, options: Namespace) -> Self:
        """Return the request of a parsed command line."""
        multirun = getattr(options, "multirun", False)  # only some commands have -m
        return cls(options.overrides, options.config_dir, options.config_name, multirun)

    @classmethod
    def of_words(cls, words: Sequence[str]) -> Self:
        """Return the request that an experiment's `overrides` record: its words, then `flags`."""
        overrides, flag_words = split_flags(words)
        flags = dict(zip(flag_words[::2], flag_words[1::2], strict=True))
        config_dir = Path(flags["--config-dir"]) if "--config-dir" in flags else None
        return cls(overrides, config_dir, flags.get("--config-name", PRIMARY))

    @property
    def flags(self) -> list[str]:
        """The flags that select the same config files again."""
        flags = []
        if self.config_dir:
            flags += ["--config-dir", path_word(self.config_dir)]
        if self.config_name != PRIMARY:
            flags += ["--config-name", self.config_name]
        return flags


@dataclass(frozen=True)
class Composed:
    """Hydra's config for a request, with its `hydra` node and without the words that are swept."""

    request: Request
    config: DictConfig
    loader: ConfigLoader

    @property
    def in_sweep(self) -> bool:
        """Whether this is one job of a sweep, which has given it a number."""
        return "num" in self.config.hydra.job

    @property
    def has_launcher(self) -> bool:
        """Whether a launcher plugin runs the jobs. Hydra's default runs them here, in turn."""
        return not self.config.hydra.launcher["_target_"].endswith(".BasicLauncher")

    @property
    def has_tuner(self) -> bool:
        """Whether a sweeper plugin chooses the jobs. Hydra's default runs a whole grid."""
        return not self.config.hydra.sweeper["_target_"].endswith(".BasicSweeper")

    def sweep_words(self) -> list[str]:
        """Return the words of `hydra.sweeper.params`, and then the typed words, which win."""
        params = self.select("hydra.sweeper", resolve=False).get("params") or {}
        preset_words = [f"{key}={value}" for key, value in params.items()]
        return [*preset_words, *self.request.overrides]

    def select(self, key: str, resolve: bool = True) -> Any:
        """Return the plain values under a dotted key, or None if there is no such key.

        Args:
            resolve: Fill in each `${…}` in the values, and refuse a value that is missing.
        """
        with self.resolving():
            node = OmegaConf.select(self.config, key, throw_on_missing=resolve)
            if not OmegaConf.is_config(node):
                return node
            return OmegaConf.to_container(node, resolve=resolve, throw_on_missing=resolve)

    def out(self) -> Any:
        """Return `out`, or else the folder that the config's `hydra` block names, or else None."""
        out = self.select("out")
        if out is not None:
            return out
        folder = self.select("hydra.sweep.dir" if self.request.multirun else "hydra.run.dir")
        return None if folder == "auto" else folder

    def values(self) -> dict[str, Any]:
        """Return every key but `hydra`, unchecked: the settings classes refuse unknown keys."""
        out = self.out()
        if out is not None:
            self.set_output_dir(Path(str(out)).expanduser())
        keys = [str(key) for key in self.config if key != "hydra"]
        values = {key: self.select(key) for key in keys}
        values["out"] = out
        return values

    def set_output_dir(self, folder: Path) -> None:
        """Tell Hydra the output folder, so that `${hydra:runtime.output_dir}` resolves to it."""
        escaped_path = str(folder.absolute()).replace("${", r"\${")
        self.config.hydra.runtime.output_dir = escaped_path
        if self.request.multirun:
            self.config.hydra.sweep.dir = "${hydra.runtime.output_dir}"

    def require_single(self) -> None:
        """Refuse a launcher, a sweeper or several values outside a sweep."""
        for word in self.request.overrides:
            key, value = split_override(word)
            if key.startswith(_SWEEP_KEYS) and not self.in_sweep:
                raise UserError(f"{key} applies to sweeps of train only. Add -m, or leave it out.")
            if value:
                for_hydra(key, value)  # called only for its error, if the value is a sweep

    def warn_of_unused_sweep(self) -> None:
        """Warn if a preset sets up a sweep, but the command runs just once."""
        if self.in_sweep or self.config.hydra.mode == RunMode.RUN:
            return
        preset_sweeps_keys = self.sweep_words() != list(self.request.overrides)
        if self.has_launcher or self.has_tuner or preset_sweeps_keys:
            warn(
                "The configuration's launcher and sweeper apply only to `train -m`, so this runs "
                "on this machine, without them."
            )

    def experiment(self) -> Experiment:
        """Check the config of a single job, and return it as an experiment."""
        self.require_single()
        return self.experiment_from(self.values())

    def experiment_from(self, values: dict[str, Any], objects: Sequence[str] = ()) -> Experiment:
        """Return the experiment of these `values`, which the caller may have altered.

        It records the typed words, so that it can give the command that repeats it.

        Args:
            objects: The arguments of `eegemo.configure` that were Python objects, such as "data".
        """
        typed_words = [
            word for word in self.request.overrides if not key_of(word).startswith(_SWEEP_KEYS)
        ]
        typed_keys = {key_of(word) for word in typed_words}
        # A preset may ask for repair, but ready-made features have no electrodes to repair.
        is_ready_made = values["feature"].get("name") in _READY_MADE_FEATURES
        if is_ready_made and "preprocess.repair" not in typed_keys:
            values = values | {"preprocess": {**values["preprocess"], "repair": False}}
        overrides = (*typed_words, *self.request.flags)
        experiment = Experiment.from_dict(values).replace(
            overrides=overrides, objects=objects, recompose=recompose
        )
        warn_of_unused_keys(experiment)
        return experiment

    def callbacks(self) -> Callbacks:
        """Instantiate `hydra.callbacks`. Call this inside `resolving`."""
        return Callbacks(self.config)

    def environment(self) -> contextlib.AbstractContextManager[None]:
        """Return a block within which the variables of `hydra.job.env_set` are set."""
        return env_override(self.select("hydra.job.env_set"))

    @contextlib.contextmanager
    def resolving(self) -> Iterator[None]:
        """Within the block, let `${hydra:…}` read this config, and explain any config error."""
        singleton = HydraConfig.instance()
        earlier_config = singleton.cfg  # the calling program may run Hydra too
        singleton.cfg = self.config  # type: ignore[assignment]
        try:
            with explain_config_errors():
                yield
        finally:
            singleton.cfg = earlier_config


def compose(request: Request) -> Composed:
    """Compose a request. If it has swept words, the result is what their jobs share."""
    fixed_request = replace(request, overrides=_unswept_words(request))
    mode = RunMode.MULTIRUN if request.multirun else RunMode.RUN
    with hydra_session(request.config_dir) as hydra:
        words = hydra_words(hydra, fixed_request)
        config = compose_config(hydra.config_loader, request.config_name, words, mode)
        if table_words := _words_for_table(request, config):
            words = [*hydra_words(hydra, replace(request, overrides=table_words)), *words]
            config = compose_config(hydra.config_loader, request.config_name, words, mode)
        # A defaults list cannot depend on Hydra's own groups, so this takes a second pass.
        if _lacks_submitit_defaults(config):
            words.append("launcher_defaults=submitit")
            config = compose_config(hydra.config_loader, request.config_name, words, mode)
        if request.config_dir:
            _require_presets_lists_used_whole(hydra, request.config_name, words)
        apply_parked(config, is_shared=request.multirun)
        _set_tuner_defaults(config.hydra.sweeper)
        # Hydra makes this name from the words, and the `++` in them is eegemo's, not the user's.
        unresolved_name = config.hydra.job._get_node("override_dirname")._value()
        unparked_name = unresolved_name.replace(PARKED_PREFIX, "")
        config.hydra.job.override_dirname = unparked_name.replace("++", "")
        return Composed(request, config, hydra.config_loader)


def recompose(words: Sequence[str]) -> dict[str, Any]:
    """Return the unchecked config of words such as an experiment's `overrides`."""
    return compose(Request.of_words(words)).values()


def compose_command(options: Namespace) -> Composed:
    """Compose a command line. Where the command can sweep, `hydra.mode` stands for -m."""
    composed = compose(Request.of(options))
    can_sweep = "multirun" in options
    if can_sweep and not options.multirun and composed.config.hydra.mode == RunMode.MULTIRUN:
        return compose(replace(composed.request, multirun=True))
    return composed


def _unswept_words(request: Request) -> list[str]:
    """Return the words that have one value, which all the jobs of a sweep share."""
    words = request.overrides
    if request.multirun:
        words = with_choices(words, [])
    swept_words = [word for word in words if as_sweep(word, request.multirun)]
    if not swept_words:
        return list(words)
    for word in swept_words:
        if key_of(word).startswith("hydra"):
            raise UserError(f"{word} has several values, but Hydra's keys cannot be swept.")
    unswept_words = []
    for word in words:
        # The key that a `~` deletes may exist only once a swept group is chosen.
        deletes_job_key = word.startswith("~") and not word.startswith("~hydra")
        if word not in swept_words and not deletes_job_key:
            unswept_words.append(word)
    return unswept_words


def _require_presets_lists_used_whole(hydra: Hydra, primary: str, words: list[str]) -> None:
    """Check the lists of options in the user's own `defaults`, as typed lists are checked."""
    defaults = hydra.config_loader.compute_defaults_list(primary, words, RunMode.RUN).defaults
    for group in ("dataset", "preprocess", "feature", "model", "split", "logger"):
        options = []
        for default in defaults:
            folder, _, option = str(default.config_path).rpartition("/")
            is_inherited = str(default.parent).startswith(f"{group}/")
            if folder == group == default.package and not is_inherited:
                options.append(option)
        if len(options) > 1:
            search_path_words = [word for word in words if word.startswith("hydra.searchpath=")]
            config_of = functools.partial(_config_of, hydra, primary, search_path_words, group)
            require_used_whole(group, options, config_of)


def _words_for_table(request: Request, config: DictConfig) -> list[str]:
    """Return the choices that `dataset=table` makes where the user has made none.

    Its features are given, and the default model needs images, which a table may not hold.
    """
    if OmegaConf.select(config, "dataset.name", throw_on_resolution_failure=False) != "table":
        return []
    typed_keys = {key_of(word) for word in request.overrides}
    words = []
    if "feature" not in typed_keys and OmegaConf.select(config, "feature.name") != "given":
        words.append("feature=given")
    has_preset = request.config_name != PRIMARY or config.hydra.runtime.choices.get("experiment")
    if "model" not in typed_keys and not has_preset:
        words.append("model=ridge")
    return words


def _lacks_submitit_defaults(config: DictConfig) -> bool:
    """Whether the launcher is submitit's, and the group `launcher_defaults` is left empty."""
    choices = config.hydra.runtime.choices
    if choices["hydra/launcher"] not in _SUBMITIT_LAUNCHERS:
        return False
    # A user's primary config may not list the group at all.
    return choices.get("launcher_defaults", "no such group") is None


def _set_tuner_defaults(sweeper: DictConfig) -> None:
    """Change a sweeper plugin's defaults: maximise, use the seed, and go on after a failure."""
    for key, value in _MAXIMISE.items():
        # Optuna's default is an enumeration's member, so a string or a list is the user's.
        if isinstance(OmegaConf.select(sweeper, key), Enum | bool):
            OmegaConf.update(sweeper, key, value)
    if sweeper.get("max_failure_rate") == 0:
        sweeper.max_failure_rate = 1.0
    if OmegaConf.select(sweeper, "sampler.seed", default="no such key") is None:
        sweeper.sampler.seed = "${oc.select:seed,0}"


@contextlib.contextmanager
def hydra_session(config_dir: Path | None = None) -> Iterator[Hydra]:
    """Start Hydra on the built-in, the plugins' and the user's configs.

    If the calling program runs Hydra too, its global instance is restored afterwards.
    """
    if config_dir and not config_dir.is_dir():
        raise UserError(f"--config-dir {config_dir} is not a folder.")
    search_path = create_config_search_path(f"file://{CONF}")
    folders = [Path(plugin.__file__ or "").parent / "conf" for plugin in load_plugins()]
    if config_dir:
        folders.append(config_dir)
    for folder in folders:
        if folder.is_dir():
            search_path.prepend("user", f"file://{folder.absolute()}", SearchPathQuery("schema"))
    singleton = GlobalHydra.instance()
    earlier_hydra = singleton.hydra
    singleton.hydra = None
    try:
        with explain_config_errors():
            yield Hydra.create_main_hydra2("eegemo", search_path)
    finally:
        singleton.hydra = earlier_hydra


@contextlib.contextmanager
def explain_config_errors() -> Iterator[None]:
    """Turn an error of Hydra, OmegaConf or YAML into a message for the user."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        if "Could not find 'hydra/sweeper/optuna'" in str(error):
            raise UserError(_NO_OPTUNA) from error
        messages = [str(error), str(error.__cause__ or "")]
        first_paragraphs = [message.partition("\n\n")[0] for message in messages if message]
        reason = ". ".join(first_paragraphs)
        raise UserError(f"The configuration cannot be composed: {reason}") from error


def plugin_context(loader: ConfigLoader) -> HydraContext:
    """Make a launcher's or sweeper's context. It has no callbacks, since eegemo calls those."""
    return HydraContext(loader, Callbacks())


def hydra_words(hydra: Hydra, request: Request) -> list[str]:
    """Return the request's words in Hydra's syntax, so that the user need never type a `+`.

    A word for a key gets `++`, which sets the key whether or not a YAML file has it. A word for a
    group gets `+` if the primary config does not list that group.
    """
    primary = request.config_name
    sources = hydra.config_loader.get_sources()
    if primary != PRIMARY and not any(source.is_config(primary) for source in sources):
        raise UserError(
            f"--config-name {primary} was not found. Name a YAML file, and its folder with "
            "--config-dir."
        )
    pairs = [split_override(word) for word in request.overrides]
    search_path_words = [f"{key}={value}" for key, value in pairs if key == "hydra.searchpath"]
    last_values = dict(pairs)
    words = []
    for key, value in pairs:
        if key.startswith("~"):
            words.append(f"{key}={for_hydra(key, value)}" if value else key)
        elif key == "hydra.searchpath":
            words.append(f"{key}={value}")
        elif options := _group_options(hydra, primary, key, search_path_words):
            words += _group_words(hydra, primary, key, value, options)
            if value == last_values[key] and len(_listed_options(value)) > 1:
                words += _list_words(hydra, request, key, value, search_path_words)
        elif "/" in key:
            groups = sorted(hydra.list_all_config_groups())
            raise UserError(f"{key} is not a config group. {choices_hint(key, groups)}")
        else:
            words.append(f"++{parked(key)}={for_hydra(key, value)}")
    _require_hydra_keys(hydra, primary, words)
    return words


def _group_options(hydra: Hydra, primary: str, key: str, search_path_words: list[str]) -> list[str]:
    """Return the options of the config group named `key`, or [] if it is an ordinary key."""
    if "." in key:
        return []
    loader = hydra.config_loader
    # A user's primary config and the command line can each add folders to look in.
    if primary != PRIMARY or search_path_words:
        return loader.get_group_options(key, config_name=primary, overrides=search_path_words)
    # The loader would first copy its whole repository, which takes a third of composing.
    assert isinstance(loader, ConfigLoaderImpl)
    return loader.repository.get_group_options(key)


def _group_words(
    hydra: Hydra, primary: str, group: str, typed_value: str, options: list[str]
) -> list[str]:
    """Return the word that chooses from a group, or no word if there is nothing to change."""
    value = for_hydra(group, typed_value)
    is_listed = _is_in_defaults_list(hydra, primary, group)
    if value == "null" and group in _OPTIONAL_GROUPS:
        return [f"{group}=[]"] if is_listed else []
    if typed_value.startswith("{"):
        raise UserError(
            f"{group}={typed_value} is not valid: {group}= chooses an option by its name. Give "
            f"each key a word of its own, as {group}.KEY=VALUE."
        )
    chosen_options = _listed_options(typed_value)
    for option in chosen_options:
        _require_option(group, option, options)
    if group == "feature" and len(chosen_options) > 1:
        value = "fusion"  # `_list_words` names its parts
    return [f"{group}={value}"] if is_listed else [f"+{group}={value}"]


def _listed_options(typed_value: str) -> list[str]:
    """Return the options that a group's value names: one, or those of a list."""
    return [item.strip("'\" ") for item in typed_value.strip("[]").split(",")]


def _list_words(
    hydra: Hydra, request: Request, group: str, typed_value: str, search_path_words: list[str]
) -> list[str]:
    """Return the further words that a list of options needs, or refuse the list."""
    options = _listed_options(typed_value)
    config_of = functools.partial(_config_of, hydra, request.config_name, search_path_words, group)
    if group != "feature":
        require_used_whole(group, options, config_of)
        return []
    for key in map(key_of, request.overrides):
        if key.startswith("feature.") and key != "feature.baseline":
            raise UserError(
                f"feature={typed_value} is a fusion, whose parts each have their own keys, so "
                f"{key} cannot go with it. Write feature=fusion and, for example, "
                "'feature.of=[{name:pcc,bands:alpha},plv]'."
            )
    return [f"++feature.of={fused_features(options, config_of)}"]


def _config_of(
    hydra: Hydra, primary: str, search_path_words: list[str], group: str, options: Sequence[str]
) -> dict[str, Any]:
    """Return the keys, unresolved, that these options of one group give with no other word."""
    prefix = "" if _is_in_defaults_list(hydra, primary, group) else "+"
    words = [*search_path_words, f"{prefix}{group}=[{','.join(options)}]"]
    config: Any = OmegaConf.to_container(hydra.compose_config(primary, words, RunMode.RUN))
    for record_of_words in ("overrides", "runtime", "job"):
        del config["hydra"][record_of_words]
    return config


def _is_in_defaults_list(hydra: Hydra, primary: str, group: str) -> bool:
    """Whether the primary config already lists the group. Otherwise Hydra needs `+GROUP=…`."""
    if group.startswith("hydra/") or (primary == PRIMARY and group in GROUPS):
        return True
    defaults = hydra.config_loader.compute_defaults_list(primary, [], RunMode.MULTIRUN)
    return group in defaults.overrides.known_choices


def _require_option(group: str, option: str, options: list[str]) -> None:
    """Refuse an option that the group lacks. Unless it is a typo, tell how to add the option."""
    if option in options:
        return
    if group == "hydra/sweeper" and option == "optuna":
        raise UserError(_NO_OPTUNA)
    hint = choices_hint(option, options)
    if group in _PLUGIN_GROUPS and "Did you mean" not in hint:
        hint += (
            f" A registered class of your own needs conf/{group}/{option}.yaml beside its "
            f"module, holding `name: {option}`. Install its package or name it in "
            "EEGEMO_PLUGINS, or give that conf folder with --config-dir (Python: config_dir=)."
        )
    raise UserError(f"{group}={option} is not valid. {hint}")


def _require_hydra_keys(hydra: Hydra, primary: str, words: list[str]) -> None:
    """Refuse a `hydra.…` key that its launcher, sweeper or Hydra itself does not have.

    The `++` would add it in silence, and no settings class checks the `hydra` block.
    """
    keys = [key_of(word) for word in words if word.startswith("++hydra.")]
    keys = [key for key in keys if key not in _KEYS_SET_BY_SWEEPS]
    if not keys:
        return
    group_words = [word for word in words if not word.startswith(("++", "~"))]
    config = compose_config(hydra.config_loader, primary, group_words, RunMode.RUN)
    for key in keys:
        _require_key(config, key)


def _require_key(config: DictConfig, key: str) -> None:
    """Follow a dotted key down the config, and refuse it at the first name that is absent."""
    names = key.split(".")
    for depth in range(1, len(names)):
        parent = ".".join(names[:depth])
        node = OmegaConf.select(config, parent)
        if not isinstance(node, DictConfig) or OmegaConf.get_type(node) is dict:
            return  # a plain mapping takes any key
        if names[depth] not in node.keys():  # noqa: SIM118, since `in` overlooks unset keys
            valid = [f"{parent}.{name!s}" for name in node if name != "_target_"]
            hint = choices_hint(key, valid) if valid else f"Choose another hydra/{names[1]}."
            raise UserError(f"{key} is not a key here. {hint}")
