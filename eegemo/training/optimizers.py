"""The optimizer and the schedule of the learning rate, from a recipe's keys."""

import functools
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.optim.lr_scheduler import CosineAnnealingLR, ReduceLROnPlateau

from eegemo.core.errors import UserError
from eegemo.models.recipe import StepRecipe

# The customary momentum. `model.optimizer=sgd` is documented to have it.
_SGD_MOMENTUM = 0.9
# DANN's adversary, which tells training windows from test windows, learns this many times as fast
# as the network. An adversary that lags behind gives the network no useful gradient.
_ADVERSARY_RATE_FACTOR = 10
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


def make_optimizer(
    module: LightningModule, recipe: StepRecipe, alignment: nn.Module | None
) -> torch.optim.Optimizer:
    """Return the optimizer of all the module's weights.

    Args:
        module: The module to train, which must be attached to its Trainer.
        recipe: Gives the kind of optimizer, the rate and the weight decay.
        alignment: The module's loss of CORAL or DANN. Only DANN's has weights: its adversary's.
    """
    adversary_weights = list(alignment.parameters()) if alignment else []
    adversary_set = set(adversary_weights)  # `in` would compare the values of tensors in a list.
    other_weights = [weight for weight in module.parameters() if weight not in adversary_set]
    groups: list[dict[str, Any]] = [{"params": other_weights}]
    if adversary_weights:
        groups.append({"params": adversary_weights, "lr": _ADVERSARY_RATE_FACTOR * recipe.lr})

    # A fused optimizer is faster, but Lightning cannot clip its gradients under mixed precision.
    fused = module.device.type in ("cpu", "cuda") and not module.trainer.gradient_clip_val
    optimizer_class = _OPTIMIZERS[recipe.optimizer]
    return optimizer_class(groups, lr=recipe.lr, weight_decay=recipe.weight_decay, fused=fused)


def plateau_schedule(optimizer: torch.optim.Optimizer) -> dict[str, Any]:
    """Return Lightning's config of a rate that falls whenever the training loss stalls."""
    scheduler = ReduceLROnPlateau(optimizer, factor=_PLATEAU_FACTOR, patience=_PLATEAU_PATIENCE)
    return {"scheduler": scheduler, "monitor": PLATEAU_METRIC}


def cosine_schedule(optimizer: torch.optim.Optimizer, trainer: Trainer) -> dict[str, Any]:
    """Return Lightning's config of a rate that falls to 0 over the epochs, or else the steps."""
    # Lightning writes "no limit" as None or -1.
    if trainer.max_epochs is not None and trainer.max_epochs > 0:
        return {"scheduler": CosineAnnealingLR(optimizer, trainer.max_epochs)}
    if trainer.max_steps > 0:
        return {"scheduler": CosineAnnealingLR(optimizer, trainer.max_steps), "interval": "step"}
    raise UserError("schedule=cosine needs an end. Give the Trainer max_epochs or max_steps.")


def find_plateau_scheduler(trainer: Trainer) -> ReduceLROnPlateau | None:
    """Return the Trainer's scheduler that waits for the training loss to stall, if it has one."""
    for config in trainer.lr_scheduler_configs:
        if isinstance(config.scheduler, ReduceLROnPlateau) and config.monitor == PLATEAU_METRIC:
            return config.scheduler
    return None
