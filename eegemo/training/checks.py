"""The mistakes that `EEGClassifier` explains: in its arguments, its network and its data."""

import numbers
from collections.abc import Mapping

import torch
from torch import nn

from eegemo.core.errors import UserError, warn
from eegemo.models.recipe import ModuleSettings
from eegemo.networks.precision import in_type_of
from eegemo.training.blueprint import Blueprint
from eegemo.training.datamodule import EEGDataModule


def check_arguments(network: object, n_classes: object) -> None:
    """Explain the usual slips: a class for a network, names for `n_classes`, a final softmax."""
    if not isinstance(network, nn.Module | Mapping | None):
        raise UserError(f"{network!r} is not an nn.Module. Give an instance, as in YourNetwork(…).")
    if not isinstance(n_classes, numbers.Integral):
        raise UserError(f"n_classes={n_classes!r} is not a number. Use len(data.classes).")
    if isinstance(network, nn.Sequential) and isinstance(network[-1], nn.Softmax | nn.Sigmoid):
        warn(
            f"The network ends in {type(network[-1]).__name__}, but must give logits: the loss and "
            "the probabilities apply a softmax themselves. Remove that layer."
        )


def checked_logits(network: nn.Module, x: torch.Tensor, n_classes: int) -> torch.Tensor:
    """Run the network, and explain a wrong shape of its input or of its output."""
    try:
        logits = network(in_type_of(network, x))
    except RuntimeError as error:
        # The error keeps its type, since Lightning handles some, such as running out of memory.
        error.add_note(
            f"The network was given a batch shaped {tuple(x.shape)}, that is (batch, "
            "*data.input_shape). One that begins with nn.Linear needs nn.Flatten() before it."
        )
        raise
    if isinstance(logits, torch.Tensor) and logits.shape[1:] != (n_classes,):
        raise UserError(
            f"The network gives outputs shaped {tuple(logits.shape)}, and there are {n_classes} "
            f"classes. It must give one logit for each: (batch, {n_classes}). If it returns "
            "several outputs while it trains, name the logits with model.output."
        )
    return logits


def require_matching_data(settings: ModuleSettings, data: EEGDataModule | None) -> None:
    """Refuse data whose `adapt`, or whose number of classes, is not the module's."""
    # Only the experiment's `adapt` marks the scores as transductive, and shapes the batches.
    data_adapt = data.experiment.adapt if data else "none"
    if settings.adapt != data_adapt:
        raise UserError(
            f"The module has adapt={settings.adapt}, and the data have adapt={data_adapt}. Give "
            "the same to EEGClassifier and to the experiment of its EEGDataModule."
        )
    if data and len(data.classes) != settings.n_classes:
        raise UserError(
            f"The module has n_classes={settings.n_classes}, and the data have "
            f"{len(data.classes)}: {', '.join(data.classes)}. Use len(data.classes)."
        )


def require_no_subclass(blueprint: Blueprint) -> None:
    """Refuse to open a subclass's checkpoint as the base class, which may answer otherwise."""
    keys = blueprint.get("model", {}).get("classifier")
    if isinstance(keys, Mapping) and "_target_" in keys:
        raise UserError(
            f"The checkpoint is of {keys['_target_']}, which is never imported unasked. Import it, "
            "and call its load_from_checkpoint."
        )
