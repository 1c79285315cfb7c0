"""`--cfg` and `--info`, which print what a command is configured to do, and run nothing."""

import logging
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from eegemo.cli.hydra import Composed, compose, compose_command, hydra_session, hydra_words
from eegemo.cli.overrides import as_sweep, expand_sweep, is_continuous, key_of, with_choices
from eegemo.core.errors import UserError, choices_hint

_CFG_SECTIONS = ("job", "hydra", "all")
_INFO_TOPICS = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")
# These keys of Hydra's hold the templates of its own help, which eegemo does not use.
_HELP_KEYS = ("help", "hydra_help")

_ConfigOf = Callable[[Composed], dict[str, Any]]


def answer_query_if_asked(options: Namespace, config_of: _ConfigOf | None = None) -> bool:
    """Print what --cfg or --info asks for, and return True. Return False if neither is given.

    Args:
        config_of: Returns the keys and values to print for a job. By default they are those of
            the job's experiment.
    """
    if not _has_query(options):
        return False
    composed = compose_command(options)
    if options.info:
        _show_info(composed, options.info)
    else:
        _show_config(composed, options, config_of)
    return True


def answer_query_on_run(options: Namespace, config: dict[str, Any]) -> bool:
    """As `answer_query_if_asked`, for a command whose keys come from a run's folder."""
    if not _has_query(options):
        return False
    if options.info or options.cfg != "job":
        raise UserError("Hydra does not compose the keys of a run's folder. Use a bare --cfg.")
    _print_config(config, options.package)
    return True


def _has_query(options: Namespace) -> bool:
    """Whether --cfg or --info is given."""
    if options.cfg or options.info:
        return True
    if options.resolve or options.package:
        raise UserError("--resolve and --package go with --cfg. Add it, or leave them out.")
    return False


def _show_config(composed: Composed, options: Namespace, config_of: _ConfigOf | None) -> None:
    """Print every key with its value. The job's keys are always resolved, Hydra's on request."""
    section = options.cfg
    if section not in _CFG_SECTIONS:
        raise UserError(f"--cfg {section} is not valid. {choices_hint(section, _CFG_SECTIONS)}")
    config: Any = {}
    if section in ("job", "all"):
        job = _first_job(composed)
        with job.environment():
            config |= config_of(job) if config_of else job.experiment().to_dict()
    if section in ("hydra", "all"):
        config["hydra"] = _hydra_section(composed, options.resolve)
    _print_config(config, options.package)


def _print_config(config: Any, package: str | None) -> None:
    """Print the config as YAML, or only its part under the dotted key `package`."""
    if package:
        config = _select_package(config, package)
    text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
    print(text.removesuffix("...\n"), end="")  # YAML puts this marker after a single value


def _hydra_section(composed: Composed, resolve: bool) -> dict[str, Any]:
    """Return the config's `hydra` block as plain values."""
    if resolve:
        out = composed.out()
        if out is not None:  # a launcher's keys may refer to the output folder
            composed.set_output_dir(Path(str(out)).expanduser())
    with composed.resolving():
        node = composed.config.hydra
        return {key: _as_plain(node[key], resolve) for key in node if key not in _HELP_KEYS}


def _as_plain(value: Any, resolve: bool) -> Any:
    """Return a value of the config in a form that YAML can write."""
    if not OmegaConf.is_config(value):
        return getattr(value, "name", value)  # an enumeration's member is shown by its name
    try:
        return OmegaConf.to_container(value, resolve=resolve, enum_to_str=True)
    except ValueError:  # it refers to what only a running job has, such as its number
        return OmegaConf.to_container(value, enum_to_str=True)


def _select_package(config: Any, package: str) -> Any:
    """Return the part of the config under the dotted key that --package names."""
    refusal = f"--package {package} is not in the configuration."
    for name in package.split("."):
        if not isinstance(config, dict):
            raise UserError(f"{refusal} Shorten it.")
        if name not in config:
            raise UserError(f"{refusal} {choices_hint(name, config)}")
        config = config[name]
    return config


def _show_info(composed: Composed, topic: str) -> None:
    """Print Hydra's own account of its plugins, or of where the configuration comes from."""
    if topic not in _INFO_TOPICS:
        raise UserError(f"--info {topic} is not valid. {choices_hint(topic, _INFO_TOPICS)}")
    job = _first_job(composed)
    job.require_single()
    request = job.request
    # Hydra prints through the root logger, and leaves it changed.
    root_logger = logging.getLogger()
    earlier_level = root_logger.level
    earlier_handlers = list(root_logger.handlers)
    try:
        with hydra_session(request.config_dir) as hydra, job.resolving():
            hydra.show_info(topic, request.config_name, hydra_words(hydra, request))
    finally:
        root_logger.setLevel(earlier_level)
        root_logger.handlers[:] = earlier_handlers


def _first_job(composed: Composed) -> Composed:
    """Return a single run's config as it is. For a sweep, print a heading and return its first job.

    A key that a tuner draws from an interval has no value yet, so it keeps its default.
    """
    if not composed.request.multirun:
        return composed
    drawn_keys = []
    grid_words = []
    for word in with_choices(composed.sweep_words(), []):
        sweep = as_sweep(word)
        if sweep and is_continuous(sweep):
            drawn_keys.append(key_of(word))
        else:
            grid_words.append(word)
    jobs, _ = expand_sweep(grid_words, composed.loader)
    heading = "# The first job of the sweep"
    if drawn_keys:
        heading += f", before {', '.join(drawn_keys)} is drawn"
    print(heading)
    overrides = [*jobs[0], "hydra.job.num=0"]
    return compose(replace(composed.request, overrides=overrides, multirun=False))
