"""Measuring how well a trained network answers the windows that it was trained on.

The curves' `train_` metrics cannot tell. They are taken while the weights still change, and
dropout, mixup and channel dropout lower them. `Results.underfitting` judges what is measured here.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping

from eegemo.networks.float32 import full_precision
from eegemo.training.batch import Batch
from eegemo.training.callbacks import BestEpoch, copy_weights
from eegemo.training.classifier import EEGClassifier
from eegemo.training.datamodule import EEGDataModule
from eegemo.training.meter import Meter

# These give a score to within about 3 points, at the cost of a few training steps.
MAX_SCORED_WINDOWS = 256
_DECIMALS = 4


def measure_training_fit(
    module: EEGClassifier,
    data: EEGDataModule,
    trainer: Trainer,
    best_epoch: BestEpoch,
    user_callbacks: Sequence[Callback],
) -> dict[str, Any]:
    """Return the fields of a `TrainingFit`. The module must be in evaluation mode."""
    batches = data.batches.training_sample(MAX_SCORED_WINDOWS, data.batch_size)
    n_epochs = trainer.current_epoch
    stopped_early = any(
        _has_stopped(callback, n_epochs) for callback in [best_epoch, *user_callbacks]
    )

    kept_weights = copy_weights(module)
    kept_score = _balanced_accuracy(module, batches)
    last_score = None
    # A user's last step may have added a part, which the last epoch's weights then lack.
    has_same_parts = _shapes(best_epoch.last_weights) == _shapes(kept_weights)
    if not stopped_early and 0 < best_epoch.epoch < n_epochs and has_same_parts:
        # Validation preferred an earlier epoch, which need not show what training achieved.
        module.load_state_dict(best_epoch.last_weights)
        last_score = _balanced_accuracy(module, batches)
    # Some networks also change their weights in a forward pass, as by limiting their norm.
    module.load_state_dict(kept_weights)

    return {
        "n_windows": sum(len(y) for _, y in batches),
        "balanced_accuracy": kept_score,
        "last_balanced_accuracy": last_score,
        "epochs": n_epochs,
        "stopped_early": stopped_early,
    }


def _shapes(weights: Mapping[str, Any]) -> dict[str, Any]:
    """Return the shape of each entry of a `state_dict`, or None for one that is no tensor."""
    return {name: getattr(values, "shape", None) for name, values in weights.items()}


def _has_stopped(callback: Callback, n_epochs: int) -> bool:
    """Whether the callback is eegemo's or Lightning's early stopping, and has ended the fit."""
    if isinstance(callback, BestEpoch):
        was_validated = callback.epoch > 0
        return was_validated and callback.is_out_of_patience(n_epochs)
    return isinstance(callback, EarlyStopping) and callback.stopped_epoch > 0


@torch.no_grad()
def _balanced_accuracy(module: EEGClassifier, batches: Sequence[Batch]) -> float:
    """Score the module's present weights, and use up none of the caller's random numbers."""
    meter = Meter("sample", module.settings.n_classes)
    gpus = [module.device] if module.device.type == "cuda" else []
    with torch.random.fork_rng(devices=gpus), full_precision(module.device):
        for x, y in batches:
            # Under `adapt`, batch norm needs these windows' own statistics, as in validation.
            logits = module.evaluation_logits(x.to(module.device), validation=True)
            meter.update(torch.zeros(()), logits.cpu(), y)
    return round(float(meter.finish()["sample_balanced_accuracy"]), _DECIMALS)
