"""Composing the config with Hydra: from KEY=VALUE words to an experiment.

`@hydra.main` would exit on a mistake, reject unquoted paths and let one job stop a sweep, and
Hydra's public compose API has no sweepers or launchers. This module therefore imports
`hydra._internal`, and no other does.
"""

import contextlib
from argparse import Namespace
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from pathlib import Path
from typing import Any, Self

import yaml
from hydra._internal.callbacks import Callbacks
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
from eegemo.cli.overrides import as_sweep, for_hydra, key_of, split_override, with_choices
from eegemo.core.environment import CONF
from eegemo.core.errors import UserError, choices_hint, warn
from eegemo.core.registry import load_plugins
from eegemo.datasets.base import Dataset
from eegemo.datasets.memory import InMemory, Trials
from eegemo.experiment.settings import Experiment
from eegemo.models.own import own_model, own_model_name

PRIMARY = "train"
_PLUGIN_GROUPS = ("dataset", "feature", "model")
_NO_OPTUNA = (
    "hydra/sweeper=optuna needs hydra-optuna-sweeper. Install it: pip install hydra-optuna-sweeper"
)
# How each of Hydra's sweeper plugins (Optuna, Nevergrad, Ax) is told that more is better.
_MAXIMISE = {
    "direction": "maximize",
    "optim.maximize": True,
    "ax_config.experiment.minimize": False,
}

_SUBMITIT = ("submitit_slurm", "submitit_local")
_SWEEP_KEYS = ("hydra/launcher", "hydra.launcher.", "hydra/sweeper", "hydra.sweep", "hydra.job.num")


@dataclass(frozen=True)
class Request:
    """The overrides and flags of a command line that select its configuration."""

    overrides: Sequence[str]
    config_dir: Path | None = None
    config_name: str = PRIMARY
    multirun: bool = False

    @classmethod
    def of(cls, options: Namespace) -> Self:
        multirun = getattr(options, "multirun", False)
        return cls(options.overrides, options.config_dir, options.config_name, multirun)

    @property
    def flags(self) -> list[str]:
        """The flags that select the same config files again."""
        folder = ["--config-dir", str(self.config_dir)] if self.config_dir else []
        return folder + (["--config-name", self.config_name] if self.config_name != PRIMARY else [])


@contextlib.contextmanager
def hydra_session(config_dir: Path | None = None) -> Iterator[Hydra]:
    """Start Hydra on the built-in, the plugins' and the user's configs.

    If the calling program runs Hydra too, its global instance is restored afterwards.
    """
    if config_dir and not config_dir.is_dir():
        raise UserError(f"--config-dir {config_dir} is not a folder.")
    search_path = create_config_search_path(f"file://{CONF}")
    beside_plugins = [Path(plugin.__file__ or "").parent / "conf" for plugin in load_plugins()]
    for folder in [*beside_plugins, config_dir]:
        if folder and folder.is_dir():
            search_path.prepend("user", f"file://{folder.absolute()}", SearchPathQuery("schema"))
    shared = GlobalHydra.instance()
    host, shared.hydra = shared.hydra, None
    try:
        with explain_config_errors():
            yield Hydra.create_main_hydra2("eegemo", search_path)
    finally:
        shared.hydra = host


@contextlib.contextmanager
def explain_config_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        if "Could not find 'hydra/sweeper/optuna'" in str(error):
            raise UserError(_NO_OPTUNA) from error
        causes = (str(e).split("\n\n")[0] for e in (error, error.__cause__) if e and str(e))
        raise UserError(f"The configuration cannot be composed: {'. '.join(causes)}") from error


def plugin_context(loader: ConfigLoader) -> HydraContext:
    """Make a launcher's or sweeper's context. It has no callbacks, since eegemo calls those."""
    return HydraContext(loader, Callbacks())


def hydra_words(hydra: Hydra, request: Request) -> list[str]:
    """The request's overrides in Hydra's syntax, with each `+` that it needs."""
    loader, name = hydra.config_loader, request.config_name
    if name != PRIMARY and not any(s.is_config(name) for s in loader.get_sources()):
        raise UserError(
            f"--config-name {name} was not found. Name a YAML file, and its folder with "
            "--config-dir."
        )
    pairs = list(map(split_override, request.overrides))
    # The primary config and the command line can each add folders to look in.
    folders = [f"{key}={value}" for key, value in pairs if key == "hydra.searchpath"]
    words = []
    for key, value in pairs:
        if key.startswith("~"):
            words.append(f"{key}={for_hydra(key, value)}" if value else key)
        elif key == "hydra.searchpath":
            words.append(f"{key}={value}")
        elif options := "." not in key and loader.get_group_options(
            key, config_name=name if name != PRIMARY or folders else None, overrides=folders
        ):
            words += _group_words(hydra, name, key, value, options)
        elif "/" in key:
            raise UserError(f"{key} is not a config group. {choices_hint(key, _groups(hydra))}")
        else:
            words.append(f"++{key}={for_hydra(key, value)}")
    _require_hydra_keys(hydra, name, words)
    return words


def _group_words(hydra: Hydra, primary: str, group: str, typed: str, known: list[str]) -> list[str]:
    value = for_hydra(group, typed)
    if (primary == PRIMARY and group in GROUPS) or group.startswith("hydra/"):
        listed = True
    else:
        defaults = hydra.config_loader.compute_defaults_list(primary, [], RunMode.MULTIRUN)
        listed = group in defaults.overrides.known_choices
    if value == "null" and group in ("experiment", "callbacks"):
        return [f"{group}=[]"] if listed else []
    for option in typed.strip("[]").split(","):
        if (option := option.strip("'\" ")) not in known:
            if (group, option) == ("hydra/sweeper", "optuna"):
                raise UserError(_NO_OPTUNA)
            hint = choices_hint(option, known)
            if group in _PLUGIN_GROUPS and "Did you mean" not in hint:
                hint += (
                    f" A registered class of your own needs conf/{group}/{option}.yaml beside its "
                    f"module, holding `name: {option}`. Install its package or name it in "
                    "EEGEMO_PLUGINS, or give that conf folder with --config-dir (Python: "
                    "config_dir=)."
                )
            raise UserError(f"{group}={option} is not valid. {hint}")
    return [f"{'' if listed else '+'}{group}={value}"]


def _set_tuner_defaults(sweeper: DictConfig) -> None:
    """Change a sweeper plugin's defaults: maximise, use the seed, and go on after a failure."""
    for key, value in _MAXIMISE.items():
        # Optuna's default is an enumeration's member, so a string or a list is the user's.
        if isinstance(OmegaConf.select(sweeper, key), Enum | bool):
            OmegaConf.update(sweeper, key, value)
    if sweeper.get("max_failure_rate") == 0:
        sweeper.max_failure_rate = 1.0
    if OmegaConf.select(sweeper, "sampler.seed", default=0) is None:
        sweeper.sampler.seed = "${oc.select:seed,0}"


def _groups(hydra: Hydra) -> list[str]:
    return sorted(hydra.list_all_config_groups())


def _require_hydra_keys(hydra: Hydra, primary: str, words: list[str]) -> None:
    """Refuse a `hydra.…` key that its launcher, sweeper or Hydra itself does not have."""
    keys = [word[2:].partition("=")[0] for word in words if word.startswith("++hydra.")]
    if not (keys := [key for key in keys if key not in ("hydra.job.num", "hydra.mode")]):
        return
    groups = [word for word in words if not word.startswith(("++", "~"))]
    config = hydra.compose_config(primary, groups, RunMode.RUN)
    for key in keys:
        names = key.split(".")
        for depth in range(1, len(names)):
            parent = ".".join(names[:depth])
            node = OmegaConf.select(config, parent)
            if not isinstance(node, DictConfig) or OmegaConf.get_type(node) is dict:
                break  # a plain mapping takes any key
            if names[depth] not in node.keys():  # noqa: SIM118, since `in` overlooks unset keys
                valid = [f"{parent}.{name!s}" for name in node if name != "_target_"]
                hint = choices_hint(key, valid) if valid else f"Choose another hydra/{names[1]}."
                raise UserError(f"{key} is not a key here. {hint}")


@dataclass(frozen=True)
class Composed:
    """Hydra's config for a request, with its `hydra` node and without the words that are swept."""

    request: Request
    config: DictConfig
    loader: ConfigLoader

    @property
    def in_sweep(self) -> bool:
        return "num" in self.config.hydra.job

    @property
    def has_launcher(self) -> bool:
        return not self.config.hydra.launcher["_target_"].endswith(".BasicLauncher")

    @property
    def has_tuner(self) -> bool:
        return not self.config.hydra.sweeper["_target_"].endswith(".BasicSweeper")

    def sweep_words(self) -> list[str]:
        """The words of `hydra.sweeper.params`, and after them those typed, which win."""
        params = self.select("hydra.sweeper", resolve=False).get("params") or {}
        return [*(f"{key}={value}" for key, value in params.items()), *self.request.overrides]

    def select(self, key: str, resolve: bool = True) -> Any:
        """Return the plain values under a dotted key, or None if there is no such key."""
        with self.resolving():
            node = OmegaConf.select(self.config, key, throw_on_missing=resolve)
            if not OmegaConf.is_config(node):
                return node
            return OmegaConf.to_container(node, resolve=resolve, throw_on_missing=resolve)

    def out(self) -> Any:
        """`out`, or else the folder that the config's `hydra` block names, or else None."""
        if (out := self.select("out")) is not None:
            return out
        folder = self.select("hydra.sweep.dir" if self.request.multirun else "hydra.run.dir")
        return None if folder == "auto" else folder

    def values(self) -> dict[str, Any]:
        """Return every key but `hydra`, unchecked: the settings classes refuse unknown keys."""
        out = self.out()
        if out is not None:
            self.set_output_dir(Path(str(out)).expanduser())
        keys = [str(key) for key in self.config if key != "hydra"]
        return {key: self.select(key) for key in keys} | {"out": out}

    def set_output_dir(self, folder: Path) -> None:
        self.config.hydra.runtime.output_dir = str(folder.absolute()).replace("${", r"\${")
        if self.request.multirun:
            self.config.hydra.sweep.dir = "${hydra.runtime.output_dir}"

    def require_single(self) -> None:
        """Refuse a launcher, a sweeper or several values outside a sweep."""
        for key, value in map(split_override, self.request.overrides):
            if key.startswith(_SWEEP_KEYS) and not self.in_sweep:
                raise UserError(f"{key} applies to sweeps of train only. Add -m, or leave it out.")
            if value:
                for_hydra(key, value)  # this refuses a value that is a sweep

    def warn_of_unused_sweep(self) -> None:
        """Warn if a preset sets up a sweep, but the command runs just once."""
        if self.in_sweep or self.config.hydra.mode == RunMode.RUN:
            return
        if self.has_launcher or self.has_tuner or self.sweep_words() != [*self.request.overrides]:
            warn(
                "The configuration's launcher and sweeper apply only to `train -m`, so this runs "
                "on this machine, without them."
            )

    def experiment(self, data: Trials | None = None, model: object = None) -> Experiment:
        """Check the config. `data` and `model` take the place of its data set and its model."""
        self.require_single()
        values = self.values()
        if data is not None:
            values |= self._keys_for(data, values)
        if model is not None:
            values["model"] = own_model(model, values["model"])
        typed = [
            word for word in self.request.overrides if not key_of(word).startswith(_SWEEP_KEYS)
        ]
        if values["feature"].get("name") in ("given", "published") and not any(
            key_of(word) == "preprocess.repair" for word in typed
        ):  # a preset may ask for repair, but ready-made features have no electrodes
            values["preprocess"] = {**values["preprocess"], "repair": False}
        objects = [name for name, given in (("data", data), ("model", model)) if given is not None]
        overrides = (*typed, *self.request.flags)
        return Experiment.from_dict(values).replace(overrides=overrides, objects=objects)

    def _keys_for(self, data: Trials, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the data set of these trials and, if they are ready-made, their feature."""
        words = [key_of(word).partition(".") for word in self.request.overrides]
        if ("dataset", "", "") in words or ("dataset", ".", "root") in words:
            raise UserError("data= takes the place of dataset and dataset.root. Give only one.")

        def own(group: str, shared: Collection[str] = ()) -> dict[str, Any]:
            """The rest belong to the data set or the feature that has been replaced."""
            typed = {rest.partition(".")[0] for first, _, rest in words if first == group}
            return {key: v for key, v in values[group].items() if key in typed or key in shared}

        dataset = InMemory.of(data, own("dataset", Dataset.model_fields.keys() - {"root"}))
        is_other = ("feature", "", "") in words and values["feature"].get("name") != "given"
        if not dataset.features or is_other:
            return {"dataset": dataset}
        feature = own("feature") | {"name": "given", "holds": dataset.features[0]}
        return {"dataset": dataset, "feature": feature}

    def callbacks(self) -> Callbacks:
        """Instantiate `hydra.callbacks`. Call this inside `resolving`."""
        return Callbacks(self.config)

    def environment(self) -> contextlib.AbstractContextManager[None]:
        """Set the variables of `hydra.job.env_set` for a while."""
        return env_override(self.select("hydra.job.env_set"))

    @contextlib.contextmanager
    def resolving(self) -> Iterator[None]:
        """Let `${hydra:…}` read this config, and explain what cannot be resolved."""
        shared = HydraConfig.instance()
        host, shared.cfg = shared.cfg, self.config  # type: ignore[assignment]
        try:
            with explain_config_errors():
                yield
        finally:
            shared.cfg = host


def compose(request: Request) -> Composed:
    """Compose a request. If it has swept words, the result is what their jobs share."""
    typed = with_choices(request.overrides, []) if request.multirun else request.overrides
    fixed = [word for word in typed if not as_sweep(word, request.multirun)]
    if swept := [word for word in typed if word not in fixed]:
        if hydras := [word for word in swept if key_of(word).startswith("hydra")]:
            raise UserError(f"{hydras[0]} has several values, but Hydra's keys cannot be swept.")
        # A key to delete may come with a swept group.
        fixed = [word for word in fixed if not word.startswith("~") or word.startswith("~hydra")]
    with hydra_session(request.config_dir) as hydra:
        words = hydra_words(hydra, replace(request, overrides=fixed))
        mode = RunMode.MULTIRUN if request.multirun else RunMode.RUN
        config = hydra.compose_config(request.config_name, words, mode)
        choices = config.hydra.runtime.choices
        # A defaults list cannot depend on Hydra's own groups, so this takes a second pass.
        if choices["hydra/launcher"] in _SUBMITIT and choices.get("launcher_defaults", "") is None:
            words.append("launcher_defaults=submitit")
            config = hydra.compose_config(request.config_name, words, mode)
        _set_tuner_defaults(config.hydra.sweeper)
        job = config.hydra.job
        job.override_dirname = job._get_node("override_dirname")._value().replace("++", "")
        return Composed(request, config, hydra.config_loader)


def compose_command(options: Namespace) -> Composed:
    """Compose a command line. Where the command can sweep, `hydra.mode` stands for -m."""
    composed = compose(Request.of(options))
    if vars(options).get("multirun") is False and composed.config.hydra.mode == RunMode.MULTIRUN:
        return compose(replace(composed.request, multirun=True))
    return composed


def compose_experiment(
    overrides: Sequence[str],
    config_dir: Path | None = None,
    data: Trials | None = None,
    model: object = None,
) -> Experiment:
    if model is not None:
        word = f"model={own_model_name(model)}"
        if typed := [each for each in overrides if key_of(each) == "model" and each != word]:
            raise UserError(f"model= takes the place of {typed[0]}. Give only one.")
        overrides = list(dict.fromkeys([*overrides, word]))
    elif data is not None and {"model", "experiment"}.isdisjoint(map(key_of, overrides)):
        held = InMemory.of(data, {}).features
        if held and held[0] == "vector":  # the default network takes only images
            overrides = ["model=ridge", *overrides]
    composed = compose(Request(overrides, config_dir))
    experiment = composed.experiment(data, model)
    composed.warn_of_unused_sweep()
    return experiment


def compose_values(overrides: Sequence[str], config_dir: Path | None = None) -> dict[str, Any]:
    composed = compose(Request(overrides, config_dir))
    composed.require_single()
    return composed.values()
