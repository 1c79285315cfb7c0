"""Making the Lightning Trainer that `train` uses, from the `trainer.*` and `callbacks.*` keys."""

import pickle
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer, profilers
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment

from eegemo.core.device import Device
from eegemo.core.errors import UserError, warn
from eegemo.core.targets import instantiate
from eegemo.models.fit_context import FitContext
from eegemo.models.recipe import Recipe
from eegemo.training.averaging import WeightAveraging
from eegemo.training.callbacks import TimedCheckpoint

# NVIDIA's cards have bf16 from this generation on, which is Ampere's.
_FIRST_GENERATION_WITH_BF16 = 8

_PROFILERS = {
    "simple": profilers.SimpleProfiler,
    "advanced": profilers.AdvancedProfiler,
    "pytorch": profilers.PyTorchProfiler,
}


def make_trainer(
    recipe: Recipe,
    callbacks: Sequence[Callback],
    logger: Logger | bool,
    context: FitContext,
    fold_name: str,
    last_callback: Callback | None = None,
) -> Trainer:
    """Return a Trainer with these callbacks, plus those for weight averaging and for resuming.

    Args:
        last_callback: It comes after all of those, and so just before the module's own hooks.
    """
    settings = context.trainer
    all_callbacks = [*callbacks, *_optional_callbacks(recipe, context)]
    if last_callback:
        all_callbacks.append(last_callback)

    arguments: dict[str, Any] = settings.to_dict()
    del arguments["checkpoint_minutes"]  # This key is eegemo's, and not an argument of Trainer.
    arguments["max_epochs"] = settings.max_epochs or recipe.epochs
    device = settings.device()
    arguments["accelerator"] = device.kind
    arguments["devices"] = [device.index] if device.kind == "cuda" else 1
    if settings.precision == "auto":
        arguments["precision"] = automatic_precision(device, recipe.bf16_on_cpu)
    # Lightning must not add its own bar or checkpoints. One display covers the whole run, and a
    # fold's weights are kept only when the user asks for them.
    arguments["enable_progress_bar"] = _has_callback(all_callbacks, ProgressBar)
    arguments["enable_checkpointing"] = _has_callback(all_callbacks, Checkpoint)

    arguments["profiler"] = None
    if context.folder:
        fold_folder = context.folder / "lightning" / fold_name
        arguments["default_root_dir"] = fold_folder
        _set_checkpoint_folder(all_callbacks, fold_folder / "checkpoints")
        if settings.profiler:
            profiler_class = _PROFILERS[settings.profiler]
            arguments["profiler"] = profiler_class(context.folder / "profiles", fold_name)

    try:
        return Trainer(
            **arguments,
            callbacks=all_callbacks,
            logger=logger,
            enable_model_summary=False,
            # Under Slurm, Lightning would otherwise take the job for a distributed one.
            plugins=[LightningEnvironment()],
        )
    except (MisconfigurationException, TypeError) as error:
        raise UserError(f"Lightning refuses the trainer.* settings: {error}") from error


def _optional_callbacks(recipe: Recipe, context: FitContext) -> list[Callback]:
    """Return the callbacks that `model.weight_averaging` and `checkpoint_minutes` ask for."""
    callbacks: list[Callback] = []
    if recipe.weight_averaging:
        callbacks.append(WeightAveraging(recipe.weight_averaging))
    minutes = context.trainer.checkpoint_minutes
    if context.checkpoint and minutes is not None:
        callbacks.append(TimedCheckpoint(context.checkpoint, minutes))
    return callbacks


def _has_callback(callbacks: Sequence[Callback], kind: type[Callback]) -> bool:
    """Whether any of the callbacks is of this class."""
    return any(isinstance(callback, kind) for callback in callbacks)


def _set_checkpoint_folder(callbacks: Sequence[Callback], folder: Path) -> None:
    """Give this folder to each ModelCheckpoint that has none. Otherwise the logger would decide."""
    for callback in callbacks:
        if isinstance(callback, ModelCheckpoint) and callback.dirpath is None:
            callback.dirpath = str(folder)


def automatic_precision(device: Device, bf16_on_cpu: bool = True) -> str:
    """Choose bf16 where the hardware supports it natively. Emulated, it is slower than float32.

    An older card, such as Colab's T4, gets float32 though it has float16. That type overflows at
    65,504, and the scaler that guards it drops steps and adds work on the host, for which a small
    network's step waits already. For a large network, `trainer.precision=16-mixed` may pay.

    Args:
        bf16_on_cpu: Whether the network may use bf16 on a CPU that has it.
    """
    if device.kind == "cuda":
        generation, _ = torch.cuda.get_device_capability(device.index)
        use_bf16 = generation >= _FIRST_GENERATION_WITH_BF16
    else:
        use_bf16 = device.kind == "cpu" and bf16_on_cpu and _cpu_has_bf16()
    return "bf16-mixed" if use_bf16 else "32-true"


def _cpu_has_bf16() -> bool:
    """Whether the CPU has AVX-512's bf16. If this PyTorch cannot tell, float32 is always right."""
    if hasattr(torch.cpu, "get_capabilities"):
        return bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    # Older versions answer only under a private name.
    is_supported = getattr(torch.cpu, "_is_avx512_bf16_supported", None)
    return bool(is_supported and is_supported())


def usable_checkpoint(path: Path | None) -> Path | None:
    """Return the path if a checkpoint is there and loads without running code, or else None."""
    if path is None or not path.is_file():
        return None
    try:
        torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, OSError, EOFError):
        warn(f"{path} cannot be read, so that model starts again from its first epoch.")
        return None
    return path


def make_callbacks(config: Mapping[str, Mapping[str, Any]]) -> list[Callback]:
    """Make a new callback for each entry of the `callbacks` group.

    This imports each `_target_`. So the config must be the user's, and never read from a run.
    """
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
