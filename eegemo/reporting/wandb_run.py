"""Starting a W&B run as the user's own W&B settings say. wandb itself is asked for them."""

import os
import sys
import uuid
from pathlib import Path
from typing import Any

from eegemo.core.atomic import write_text
from eegemo.core.environment import under_wandb_agent
from eegemo.evaluation.experiment import Experiment, LoggerSettings

_TIMEOUT_SECONDS = 30


def join_open_run(experiment: Experiment) -> Any:
    """The run that the calling program has open, now with the config and the flags; or None."""
    run = getattr(sys.modules.get("wandb"), "run", None)
    if run is not None:
        run.config.update({"eegemo": _config(experiment)}, allow_val_change=True)
        run.tags = _tags(experiment, run.tags)
    return run


def chosen_mode(experiment: Experiment) -> str:
    """The mode in W&B's settings, but `offline` with no login, where W&B would prompt for one."""
    settings = _settings()
    mode = settings.mode
    if mode == "disabled":
        return mode
    if experiment.logger.offline or mode in ("offline", "dryrun"):
        return "offline"
    silent, settings.silent = settings.silent, True  # or it would ask the server whom to greet
    try:
        return mode if _import_wandb().login(prompt=False, verify=False) else "offline"
    finally:
        settings.silent = silent


def start_run(experiment: Experiment, folder: Path, mode: str) -> Any:
    """Start the experiment's run. A `logger.*` key that was given wins over W&B's settings."""
    wandb, settings, logger = _import_wandb(), _settings(), experiment.logger
    typed = any(word.lstrip("+").startswith("logger.project=") for word in experiment.overrides)
    own_project = typed or logger.project != LoggerSettings().project
    identity = {
        "id": _kept_id(folder),
        "project": logger.project if own_project else settings.project or logger.project,
        "entity": logger.entity,
        "resume": None if mode == "offline" else "allow",
    }
    return wandb.init(
        **({} if under_wandb_agent() else identity),  # an agent has settled these
        mode=mode,
        dir=folder.absolute(),
        name=settings.run_name or folder.resolve().name,
        group=logger.group,
        tags=_tags(experiment, settings.run_tags),
        config=_config(experiment),
        settings=wandb.Settings(silent=True, console="off", init_timeout=_TIMEOUT_SECONDS),
    )


def _import_wandb() -> Any:
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    return wandb


def _settings() -> Any:
    """From the environment, and from the files that `wandb offline` and `wandb init` write."""
    return _import_wandb().setup().settings


def _kept_id(folder: Path) -> str:
    """The same id each time, so that a resumed experiment goes on in the same W&B run."""
    path = folder / "wandb" / "id"
    if not path.is_file():
        write_text(path, uuid.uuid4().hex[:12])
    return path.read_text()


def _config(experiment: Experiment) -> dict[str, Any]:
    return experiment.to_dict() | experiment.flags


def _tags(experiment: Experiment, others: tuple[str, ...] | None) -> tuple[str, ...]:
    flags = [flag for flag, raised in experiment.flags.items() if raised]
    return tuple(dict.fromkeys([*(others or ()), *experiment.logger.tags, *flags]))
