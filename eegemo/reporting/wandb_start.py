"""Starting a W&B run: in which mode, project and group, and under which id.

The `wandb` folder within an output folder holds the W&B run's `id`, and what it logs offline.

An experiment's W&B run is named by `WANDB_NAME`, or else after its folder.
"""

import inspect
import os
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from eegemo.core.atomic import write_text
from eegemo.core.environment import under_wandb_agent
from eegemo.core.quoting import shell_line
from eegemo.experiment.logger_settings import LoggerSettings

# How long W&B may take to start. After that, the run logs offline and training goes on.
_START_TIMEOUT_SECONDS = 30


@dataclass(frozen=True)
class WandbRequest:
    """What a new W&B run is to be. A `logger.*` key that was given wins over W&B's settings.

    Attributes:
        folder: The output folder that the run belongs to.
        overrides: The user's KEY=VALUE words, which show whether `logger.project` was typed.
        flags: The raised flags, which become tags.
        name: By default that in W&B's settings, or else the folder's.
        is_aside: Whether to leave alone a run that the caller has open, and not become `wandb.run`.
    """

    logger: LoggerSettings
    folder: Path
    overrides: Sequence[str] = ()
    flags: Sequence[str] = ()
    config: Mapping[str, Any] = field(default_factory=dict)
    name: str | None = None
    is_aside: bool = False


def sweep_group(logger: LoggerSettings, sweep_folder: Path) -> str:
    """Return the W&B group of a sweep's jobs, and of its table."""
    return logger.group or os.environ.get("WANDB_RUN_GROUP") or sweep_folder.resolve().name


def chosen_mode(logger: LoggerSettings) -> str:
    """Return the mode in W&B's settings, or `offline` where W&B would prompt for a login."""
    settings = _settings()
    mode = settings.mode
    if mode == "disabled":
        return mode
    if logger.offline or mode in ("offline", "dryrun"):
        return "offline"
    return mode if _is_logged_in(settings) else "offline"


def _is_logged_in(settings: Any) -> bool:
    """Return whether W&B has credentials, without asking the user or the server."""
    login = _import_wandb().login
    if "prompt" not in inspect.signature(login).parameters:
        # Older releases, such as Colab's, would prompt. These are the places where they look first.
        from wandb.sdk.lib import wbauth

        return bool(
            settings.api_key
            or settings.identity_token_file
            or wbauth.session_credentials(host=settings.base_url)
            or wbauth.read_netrc_auth(host=settings.base_url)
        )

    was_silent = settings.silent
    settings.silent = True  # otherwise `login` fetches the user's name from the server
    try:
        return login(prompt=False, verify=False)
    finally:
        settings.silent = was_silent


def start_run(request: WandbRequest, mode: str) -> Any:
    """Start the W&B run, or resume the one that was started for this folder before."""
    wandb = _import_wandb()
    settings = _settings()
    identity = {
        "id": _stored_id(request.folder),
        "project": _project(request, settings.project),
        "entity": request.logger.entity,
        "resume": None if mode == "offline" else "allow",
    }
    if under_wandb_agent():
        identity = {}  # the agent has settled all of these
    return wandb.init(
        **identity,
        mode=mode,
        dir=request.folder.absolute(),
        name=request.name or settings.run_name or request.folder.resolve().name,
        group=request.logger.group,
        tags=all_tags(request, settings.run_tags),
        config=dict(request.config),
        reinit="create_new" if request.is_aside else None,
        settings=wandb.Settings(silent=True, console="off", init_timeout=_START_TIMEOUT_SECONDS),
    )


def all_tags(request: WandbRequest, existing: tuple[str, ...] | None) -> tuple[str, ...]:
    """Return the existing tags, the user's `logger.tags` and the raised flags, each once."""
    tags = [*(existing or ()), *request.logger.tags, *request.flags]
    return tuple(dict.fromkeys(tags))


def where_to_find(wandb_run: Any) -> str:
    """Return a note with the W&B run's address, or with the commands that upload it."""
    if wandb_run.offline:
        folder = shell_line([Path(wandb_run.dir).parent])
        return f"W&B logged offline. To upload: wandb login, then wandb sync {folder}"
    return f"W&B: {wandb_run.url}"


def _project(request: WandbRequest, project_in_settings: str | None) -> str:
    """Return `logger.project` if the user gave it, and otherwise prefer W&B's own setting."""
    project = request.logger.project
    was_typed = any(word.lstrip("+").startswith("logger.project=") for word in request.overrides)
    if was_typed or project != LoggerSettings().project:
        return project
    return project_in_settings or project


def _import_wandb() -> Any:
    """Import W&B. It reports no errors to its makers, unless the user has enabled that."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    return wandb


def _settings() -> Any:
    """Return W&B's settings, from the environment and the files of `wandb offline` and `init`."""
    return _import_wandb().setup().settings


def _stored_id(folder: Path) -> str:
    """Return the id stored in the run folder, so that a resumed experiment keeps its W&B run."""
    path = folder / "wandb" / "id"
    if not path.is_file():
        write_text(path, uuid.uuid4().hex[:12])
    return path.read_text("utf-8")
