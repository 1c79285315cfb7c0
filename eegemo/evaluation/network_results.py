"""From a trained `EEGClassifier` to the arrays that a run keeps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from eegemo.core.errors import UserError
from eegemo.data.datamodule import EEGDataModule, Side
from eegemo.models.base import Fitted, Validation
from eegemo.models.network import NetworkClassifier
from eegemo.networks.base import EncoderNetwork
from eegemo.training.adaptation import adapt_batch_norm
from eegemo.training.classifier import EEGClassifier


def finished_network(
    module: EEGClassifier,
    data: EEGDataModule,
    chosen: dict[str, Any],
    test_batches: Sequence[torch.Tensor],
) -> tuple[Fitted, np.ndarray]:
    """The classifier with its validation answers, and the test probabilities in order."""
    require_converged(module)
    module.eval().zero_grad()
    validation = None
    if len(rows := data.batches.order("validation")):
        batches = predicted_batches(module, data, "validation")
        validation = Validation(rows, torch.cat(batches).numpy())
    assert isinstance(module.network, EncoderNetwork)
    classifier = as_classifier(module.network, data)
    return Fitted(classifier, chosen, validation), in_fold_order(test_batches, data)


def require_converged(module: EEGClassifier) -> None:
    if not all(weight.sum().isfinite() for weight in module.parameters()):
        raise UserError(
            "Training diverged. Lower model.lr, or scale features with normalize=train."
        )


@torch.no_grad()
def predicted_batches(module: EEGClassifier, data: EEGDataModule, side: Side) -> list[torch.Tensor]:
    inputs = (x.to(module.device) for x, _ in data.batches.evaluation(side, data.batch_size))
    return [module.evaluation_logits(x, side == "validation").softmax(dim=1).cpu() for x in inputs]


def in_fold_order(test_batches: Sequence[torch.Tensor], data: EEGDataModule) -> np.ndarray:
    order = data.batches.order("test")
    probabilities = np.empty((len(order), len(data.classes)), np.float32)
    if test_batches:
        probabilities[order] = torch.cat(list(test_batches)).numpy()
    return probabilities


def as_classifier(network: EncoderNetwork, data: EEGDataModule) -> NetworkClassifier:
    """Under AdaBN it keeps the statistics of the test windows, so that it suits those subjects."""
    if data.experiment.adapt == "adabn":
        x = torch.from_numpy(data.scaled.test_x).to(next(network.parameters()).device)
        adapt_batch_norm(network, x)
    return NetworkClassifier(network)
