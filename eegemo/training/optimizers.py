"""The optimizer and the schedule of the learning rate, from a recipe's keys.

Each key is one of a few words, or a `_target_` with its arguments.
"""

import functools
from collections.abc import Iterable
from dataclasses import replace
from types import ModuleType
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch.optim import lr_scheduler

from eegemo.core.errors import UserError
from eegemo.core.targets import Target, parameters, unfilled
from eegemo.models.recipe import StepRecipe

# The customary momentum. `model.optimizer=sgd` is documented to have it.
_SGD_MOMENTUM = 0.9
# In float16, Adam's mean of squared gradients underflows to 0. This bounds the step that follows.
_FLOAT16_ADAM_EPSILON = 1e-3
# `schedule=plateau` halves the rate after the fourth epoch in a row without a lower loss.
_PLATEAU_PATIENCE = 3
_PLATEAU_FACTOR = 0.5
# That schedule follows the training loss, which exists even without a validation set.
PLATEAU_METRIC = "train_loss"

_OPTIMIZERS: dict[str, Any] = {
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "sgd": functools.partial(torch.optim.SGD, momentum=_SGD_MOMENTUM),
}
# A schedule with one of these arguments counts batches. The last is that of Hugging Face's.
_STEPWISE_ARGUMENTS = ("total_steps", "step_size_up", "num_training_steps")
# A schedule is told the length of training under these names, unless the user has set it.
_LENGTH_ARGUMENTS = ("T_max", "total_steps", "num_training_steps")
# These keys beside a schedule's `_target_` are Lightning's, and not the schedule's arguments.
_LIGHTNING_KEYS = ("interval", "monitor")


def make_optimizer(
    module: LightningModule, recipe: StepRecipe, weights: Iterable[Any]
) -> torch.optim.Optimizer:
    """Return the recipe's optimizer.

    Args:
        module: The module to train, which must be attached to its Trainer.
        weights: Parameters, or groups of them, as PyTorch's optimizers take them.
    """
    if isinstance(recipe.optimizer, Target):
        return _made(bind_optimizer(recipe), weights, "model.optimizer")
    # A fused optimizer is faster, but Lightning cannot clip its gradients under mixed precision.
    fused = module.device.type in ("cpu", "cuda") and not module.trainer.gradient_clip_val
    optimizer_class = _OPTIMIZERS[recipe.optimizer]
    if module.dtype == torch.float16 and recipe.optimizer != "sgd":
        optimizer_class = functools.partial(optimizer_class, eps=_FLOAT16_ADAM_EPSILON)
    return optimizer_class(weights, lr=recipe.lr, weight_decay=recipe.weight_decay, fused=fused)


def bind_optimizer(recipe: StepRecipe) -> functools.partial:
    """Return the optimizer's `_target_` with its arguments, `lr` and `weight_decay` among them."""
    assert isinstance(recipe.optimizer, Target)
    target = _trusted(recipe.optimizer, "optimizer", torch.optim)
    return target.bind("model.optimizer", {"lr": recipe.lr, "weight_decay": recipe.weight_decay})


def keys_passed_on(recipe: StepRecipe) -> list[str]:
    """Return those of `lr` and `weight_decay` that the optimizer gets. It may have its own."""
    keys = ["lr", "weight_decay"]
    if not isinstance(recipe.optimizer, Target):
        return keys
    keywords = bind_optimizer(recipe).keywords
    return [key for key in keys if keywords.get(key) == getattr(recipe, key)]


def make_schedule(
    optimizer: torch.optim.Optimizer, recipe: StepRecipe, trainer: Trainer
) -> dict[str, Any] | None:
    """Return Lightning's config of the recipe's schedule, or None if the rate is constant."""
    if isinstance(recipe.schedule, Target):
        return _named_schedule(optimizer, recipe.schedule, trainer)
    if recipe.schedule == "constant":
        return None
    if recipe.schedule == "plateau":
        scheduler = lr_scheduler.ReduceLROnPlateau(
            optimizer, factor=_PLATEAU_FACTOR, patience=_PLATEAU_PATIENCE
        )
        return {"scheduler": scheduler, "monitor": PLATEAU_METRIC}
    interval = "epoch" if _has_last_epoch(trainer) else "step"
    length = _length_of_training(trainer, interval, "schedule=cosine")
    return {"scheduler": lr_scheduler.CosineAnnealingLR(optimizer, length), "interval": interval}


def bind_schedule(target: Target) -> functools.partial:
    """Return the schedule's `_target_` with the arguments that the user gave."""
    interval = target.arguments.get("interval", "epoch")
    if interval not in ("epoch", "step"):
        raise UserError(f"model.schedule.interval={interval} is not valid. Use epoch or step.")
    arguments = {
        name: value for name, value in target.arguments.items() if name not in _LIGHTNING_KEYS
    }
    trusted = _trusted(replace(target, arguments=arguments), "schedule", lr_scheduler)
    return trusted.bind("model.schedule", {})


def _named_schedule(
    optimizer: torch.optim.Optimizer, target: Target, trainer: Trainer
) -> dict[str, Any]:
    """Return Lightning's config of a schedule that a `_target_` names."""
    call = bind_schedule(target)
    unset = parameters(call).keys() - call.keywords.keys()
    is_stepwise = any(name in parameters(call) for name in _STEPWISE_ARGUMENTS)
    interval = target.arguments.get("interval", "step" if is_stepwise else "epoch")

    facts: dict[str, Any] = {}
    if "steps_per_epoch" not in call.keywords:  # OneCycleLR takes its length in either way.
        for name in unset.intersection(_LENGTH_ARGUMENTS):
            facts[name] = _length_of_training(trainer, interval, target.path)
    if "max_lr" in unfilled(call):
        facts["max_lr"] = [group["lr"] for group in optimizer.param_groups]
    scheduler = _made(functools.partial(call, **facts), optimizer, "model.schedule")

    config = {"scheduler": scheduler, "interval": interval}
    if isinstance(scheduler, lr_scheduler.ReduceLROnPlateau):
        if interval == "step":
            raise UserError(f"{target.path} watches whole epochs. Leave out its interval=step.")
        config["monitor"] = target.arguments.get("monitor", PLATEAU_METRIC)
    elif "monitor" in target.arguments:
        raise UserError(f"{target.path} watches no metric. Leave out model.schedule.monitor.")
    return config


def _has_last_epoch(trainer: Trainer) -> bool:
    """Whether the epochs are limited. Lightning writes "no limit" as None or -1."""
    return trainer.max_epochs is not None and trainer.max_epochs > 0


def _length_of_training(trainer: Trainer, interval: str, schedule_name: str) -> int:
    """Return the most epochs, or steps, that the Trainer will run."""
    if _has_last_epoch(trainer):
        if interval == "epoch":
            return int(trainer.max_epochs or 0)
        return int(trainer.estimated_stepping_batches)
    if interval == "step" and trainer.max_steps > 0:
        return trainer.max_steps
    raise UserError(f"{schedule_name} needs an end. Give the Trainer max_epochs or max_steps.")


def _made(call: functools.partial, first_argument: object, key: str) -> Any:
    """Make an optimizer of its weights, or a schedule of its optimizer."""
    try:
        return call(first_argument)
    except Exception as error:  # A user's code may raise anything.
        raise UserError(
            f"{key} cannot be made: {type(error).__name__}: {error}\n"
            f"Its arguments are the keys {key}.NAME."
        ) from error


def _trusted(target: Target, argument: str, home: ModuleType) -> Target:
    """Return a target that may be followed. One from a checkpoint may name only PyTorch's own.

    Args:
        argument: The argument of `EEGClassifier` that it is the value of.
        home: The module of PyTorch that has the classes of its kind.
    """
    if not target.stored or target.given is not None:
        return target
    definition = getattr(home, target.path.rpartition(".")[2], None)
    if target.path.startswith("torch.optim.") and isinstance(definition, type):
        return replace(target, given=definition)
    raise UserError(
        f"The {argument} is {target.path}, and a name that may come from a file is never "
        f"imported. Give the class itself, as in load_from_checkpoint(path, {argument}=…)."
    )
