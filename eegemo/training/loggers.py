"""Making Lightning's loggers from the `logger.*` keys.

Each fold gets a logger of its own, named after it. A last one, named `run`, gets the run's keys and
its scores over all the folds. `settings.own` is the user's logger, if `logger._target_` names one.

Where that logger takes them, `save_dir` is `lightning/` in the run folder, and `version` or
`run_name` is the fold's name.
"""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger

from eegemo.core.environment import under_wandb_agent
from eegemo.core.errors import UserError
from eegemo.core.targets import Target
from eegemo.experiment.logger_settings import LoggerSettings


def make_logger(
    settings: LoggerSettings, folder: Path | None, fold_name: str, has_user_callbacks: bool
) -> Logger | bool:
    """Return a fold's logger, or False, which tells the Trainer to log nothing.

    Args:
        settings: The `logger.*` keys.
        folder: The run folder. Without one, no file is written.
        fold_name: The name of the logger's subfolder, or the prefix of its metrics in W&B.
        has_user_callbacks: Whether the user gave callbacks, some of which need a logger. Without
            such callbacks, `logger=csv` and `logger=wandb` need no Lightning logger, since the
            `Curves` callback reports the learning curves to the run.
    """
    if folder and settings.own:
        return _user_logger(settings.own, folder, fold_name)
    if folder and settings.name == "tensorboard":
        return _tensorboard_logger(folder, fold_name)
    if not has_user_callbacks:
        return False
    wandb_run = _open_wandb_run()
    # A sweep agent must not see the test scores that Lightning logs, or it could tune on them.
    if settings.name == "wandb" and wandb_run and not under_wandb_agent():
        return WandbLogger(experiment=wandb_run, prefix=f"{fold_name}/lightning")
    if folder:
        return CSVLogger(folder / "lightning", name=fold_name, version="")
    return False


def log_run(
    settings: LoggerSettings, folder: Path, keys: Mapping[str, Any], scores: Mapping[str, float]
) -> None:
    """Give TensorBoard, or the user's logger, the run's keys and its scores over all the folds."""
    if settings.own:
        logger = _user_logger(settings.own, folder, "run")
    else:
        logger = _tensorboard_logger(folder, "run")
    if isinstance(logger, TensorBoardLogger):
        # Its table of hyperparameters shows only the scores that come in the same call.
        logger.log_hyperparams(dict(keys), dict(scores))
    else:
        logger.log_hyperparams(dict(keys))
        logger.log_metrics(dict(scores), step=0)
    logger.finalize("success")


def _open_wandb_run() -> Any:
    """Return the W&B run that `reporting` has opened, or None. This does not import wandb."""
    wandb = sys.modules.get("wandb")
    return getattr(wandb, "run", None)


def _user_logger(target: Target, folder: Path, name: str) -> Logger:
    """Make `logger._target_` under this name. It writes into the run folder by default."""
    # Loggers spell these arguments differently. Each one is given only those that it takes.
    defaults = {"save_dir": str(folder / "lightning"), "run_name": name}
    # Of Lightning's loggers, only WandbLogger has this method.
    is_wandb = hasattr(target.resolve("logger"), "download_artifact")
    if is_wandb:
        defaults["name"] = name  # To W&B, `version` is the id of a run to resume.
    else:
        defaults["version"] = name

    make = target.bind("logger", defaults)
    try:
        logger = make()
    except Exception as error:  # A user's code may raise anything.
        raise UserError(f"logger: {target.path} cannot be made: {error}") from error
    if not isinstance(logger, Logger):
        raise UserError(
            f"logger._target_={target.path} is not a Lightning logger. Name one such as "
            "lightning.pytorch.loggers.MLFlowLogger."
        )
    return logger


def _tensorboard_logger(folder: Path, name: str) -> TensorBoardLogger:
    """Return a logger that writes straight into `tensorboard/NAME`, with no numbered version."""
    return TensorBoardLogger(folder / "tensorboard", name, version="", default_hp_metric=False)
