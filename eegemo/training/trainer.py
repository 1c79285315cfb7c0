"""The Trainer that `train` uses, its loggers and callbacks, and the context in which it runs."""

import contextlib
import ctypes
import logging
import pickle
import platform
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Callback, Trainer, profilers
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, ProgressBar, WeightAveraging
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger
from lightning.pytorch.plugins.environments import LightningEnvironment

from eegemo.core.environment import under_wandb_agent
from eegemo.core.errors import UserError, warn
from eegemo.core.targets import Target, instantiate
from eegemo.experiment.logger_settings import LoggerSettings
from eegemo.models.fit_context import FitContext
from eegemo.models.recipe import Recipe
from eegemo.training.callbacks import TimedCheckpoint

_PROFILERS = {
    "simple": profilers.SimpleProfiler,
    "advanced": profilers.AdvancedProfiler,
    "pytorch": profilers.PyTorchProfiler,
}
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # from malloc.h
_MEGABYTE = 2**20


def make_trainer(
    recipe: Recipe,
    callbacks: list[Callback],
    logger: Logger | bool,
    context: FitContext,
    fold: str,
) -> Trainer:
    """Return a Trainer with these callbacks, plus those for weight averaging and checkpoints."""
    settings = context.trainer
    if decay := recipe.weight_averaging:
        average = WeightAveraging(multi_avg_fn=torch.optim.swa_utils.get_ema_multi_avg_fn(decay))
        callbacks = [*callbacks, average]
    if context.checkpoint and settings.checkpoint_minutes is not None:
        callbacks = [*callbacks, TimedCheckpoint(context.checkpoint, settings.checkpoint_minutes)]
    arguments: dict[str, Any] = settings.to_dict() | {
        "max_epochs": settings.max_epochs or recipe.epochs,
        # One display covers the whole run, and a fold's weights are kept only when asked for.
        "enable_progress_bar": any(isinstance(each, ProgressBar) for each in callbacks),
        "enable_checkpointing": any(isinstance(each, Checkpoint) for each in callbacks),
        "profiler": None,
    }
    del arguments["checkpoint_minutes"]
    if settings.precision == "auto":
        arguments["precision"] = automatic_precision(settings.accelerator, recipe.bf16_on_cpu)
    if context.folder:
        home = arguments["default_root_dir"] = context.folder / "lightning" / fold
        for each in callbacks:
            if isinstance(each, ModelCheckpoint) and each.dirpath is None:
                each.dirpath = str(home / "checkpoints")  # the default would depend on the logger
        if settings.profiler:
            arguments["profiler"] = _PROFILERS[settings.profiler](context.folder / "profiles", fold)
    try:
        return Trainer(
            **arguments,
            callbacks=callbacks,
            logger=logger,
            enable_model_summary=False,
            # Under Slurm, Lightning would otherwise take the job for a distributed one.
            plugins=[LightningEnvironment()],
        )
    except (MisconfigurationException, TypeError) as error:
        raise UserError(f"Lightning refuses the trainer.* settings: {error}") from error


def usable_checkpoint(path: Path | None) -> Path | None:
    """Return the checkpoint's path if it exists and loads with `weights_only`, or else None."""
    if path is None or not path.is_file():
        return None
    try:
        torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, OSError, EOFError):
        warn(f"{path} cannot be read, so that model starts again from its first epoch.")
        return None
    return path


def automatic_precision(accelerator: str, bf16_on_cpu: bool = True) -> str:
    """Choose bf16 where the hardware supports it natively. Emulated, it is slower than float32."""
    if accelerator != "cpu" and torch.cuda.is_available():
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    elif accelerator != "cpu" and torch.backends.mps.is_available():
        native = False
    else:
        native = bf16_on_cpu and torch.cpu._is_avx512_bf16_supported()
    return "bf16-mixed" if native else "32-true"


def make_logger(
    settings: LoggerSettings, context: FitContext, fold: str, for_callbacks: bool
) -> Logger | bool:
    """Return a fold's logger, or False. Callbacks always get one, since some of them need it."""
    folder, name = context.folder, settings.name
    if folder and settings.own:
        return _own_logger(settings.own, folder, fold)
    if folder and name == "tensorboard":
        return _tensorboard(folder, fold)
    # `reporting` has opened the W&B run. A sweep agent must not see Lightning's test scores.
    run = getattr(sys.modules.get("wandb"), "run", None)
    if name == "wandb" and for_callbacks and run and not under_wandb_agent():
        return WandbLogger(experiment=run, prefix=f"{fold}/lightning")
    if folder and for_callbacks:
        return CSVLogger(folder / "lightning", name=fold, version="")
    return False


def log_run(
    chosen: LoggerSettings, folder: Path, settings: Mapping[str, Any], scores: Mapping[str, float]
) -> None:
    """Give TensorBoard, or the user's logger, the run's keys and its scores over all the folds."""
    logger = _own_logger(chosen.own, folder, "run") if chosen.own else _tensorboard(folder, "run")
    if isinstance(logger, TensorBoardLogger):  # its table of hyperparameters takes both at once
        logger.log_hyperparams(dict(settings), dict(scores))
    else:
        logger.log_hyperparams(dict(settings))
        logger.log_metrics(dict(scores), step=0)
    logger.finalize("success")


def _own_logger(target: Target, folder: Path, fold: str) -> Logger:
    """Make `logger._target_` for one fold. It writes into the run folder unless told otherwise."""
    facts = {"save_dir": str(folder / "lightning"), "version": fold, "run_name": fold}
    if hasattr(target.resolve("logger"), "download_artifact"):  # to W&B, a version is a run's id
        facts["name"] = facts.pop("version")
    call = target.bind("logger", facts)
    try:
        logger = call()
    except Exception as error:  # a user's code may raise anything
        raise UserError(f"logger: {target.path} cannot be made: {error}") from error
    if not isinstance(logger, Logger):
        raise UserError(
            f"logger._target_={target.path} is not a Lightning logger. Name one such as "
            "lightning.pytorch.loggers.MLFlowLogger."
        )
    return logger


def _tensorboard(folder: Path, name: str) -> TensorBoardLogger:
    return TensorBoardLogger(folder / "tensorboard", name, version="", default_hp_metric=False)


def make_callbacks(config: Mapping[str, Mapping[str, Any]]) -> list[Callback]:
    """Instantiate the `callbacks` group. Only a config that the user composed may come here."""
    callbacks = []
    for name, keys in config.items():
        callback = instantiate(keys, f"callbacks.{name}")
        if not isinstance(callback, Callback):
            raise UserError(
                f"callbacks.{name} is not a Lightning callback. Give it a _target_ such as "
                "lightning.pytorch.callbacks.ModelCheckpoint."
            )
        callbacks.append(callback)
    return callbacks


@contextlib.contextmanager
def quiet_lightning() -> Iterator[None]:
    """Silence Lightning's banners and advice, and let Ctrl-C reach the caller as itself."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    on_interrupt = signal.getsignal(signal.SIGINT)
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    except MisconfigurationException as error:
        raise UserError(
            f"Lightning refuses the trainer.* or callbacks settings: {error}"
        ) from error
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
        # Lightning ends with status 0 on SIGTERM, which would pass for a finished run.
        raise SystemExit(128 + signal.SIGTERM) from None
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    """Within the block, large tensors reuse freed memory.

    glibc otherwise returns each to the system and faults it in again, page by page, which takes a
    fifth of a ResNet's step on a CPU.
    """
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_MAX, 0)
    libc.mallopt(_TRIM_THRESHOLD, 2047 * _MEGABYTE)
    try:
        yield
    finally:
        # These are the values that glibc's dynamic thresholds reach once large arrays are freed.
        libc.mallopt(_MMAP_MAX, 65536)
        libc.mallopt(_MMAP_THRESHOLD, 32 * _MEGABYTE)
        libc.mallopt(_TRIM_THRESHOLD, 64 * _MEGABYTE)
        libc.malloc_trim(0)
