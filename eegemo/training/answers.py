"""Getting a trained module's probabilities, and its classifier for arrays, without a Trainer.

`fit_network` ends with these steps, and `save_model` takes them for a module that the user trained.
AdaBN (`adapt=adabn`) gives batch norm the statistics of the test windows themselves.
"""

from collections.abc import Sequence

import numpy as np
import torch

from eegemo.core.errors import UserError
from eegemo.models.base import Validation
from eegemo.models.network import NetworkClassifier
from eegemo.networks.adaptation import adapt_batch_norm
from eegemo.networks.float32 import full_precision
from eegemo.training.batches import Side
from eegemo.training.classifier import EEGClassifier
from eegemo.training.datamodule import EEGDataModule
from eegemo.training.own_classifier import OwnAnswers


def require_converged(module: EEGClassifier) -> None:
    """Refuse a module that has a NaN or an infinity among its weights."""
    if not all(weight.sum().isfinite() for weight in module.parameters()):
        raise UserError(
            "Training diverged. Lower model.lr, or scale features with normalize=train."
        )


def to_saved_precision(module: EEGClassifier) -> None:
    """Convert a trained module to float32, or to float64 if its network was built in that type."""
    if not module.is_built_in_float64:
        module.float()
    elif module.dtype != torch.float32:  # The Trainer's precision has converted every weight.
        module.double()


@torch.no_grad()
def predicted_batches(module: EEGClassifier, data: EEGDataModule, side: Side) -> list[torch.Tensor]:
    """Return the probabilities of each validation or test batch, on the CPU."""
    is_validation = side == "validation"
    batches = []
    for x, _ in data.batches.evaluation(side, data.batch_size):
        with full_precision(module.device):
            logits = module.evaluation_logits(x.to(module.device), is_validation)
        batches.append(logits.softmax(dim=1).float().cpu())
    return batches


def predict_validation(module: EEGClassifier, data: EEGDataModule) -> Validation | None:
    """Return the probabilities of the validation windows, or None if none were set aside."""
    rows = data.batches.order("validation")
    if len(rows) == 0:
        return None
    batches = predicted_batches(module, data, "validation")
    return Validation(rows, _concatenate(batches))


def in_fold_order(test_batches: Sequence[torch.Tensor], data: EEGDataModule) -> np.ndarray:
    """Join the test batches' probabilities in the order of `fold.test`.

    The batches come in another order under AdaBN, which serves one subject at a time.
    """
    served_rows = data.batches.order("test")
    probabilities = np.empty((len(served_rows), len(data.classes)), np.float32)
    if test_batches:
        probabilities[served_rows] = _concatenate(test_batches)
    return probabilities


def as_classifier(
    network: torch.nn.Module, data: EEGDataModule, owner: EEGClassifier | None = None
) -> NetworkClassifier:
    """Wrap a network so that it predicts arrays, and can be saved.

    Under AdaBN this changes the network: its batch norm takes the statistics of all the fold's test
    windows together.

    Args:
        owner: The user's `model.classifier` that holds the network, and that gives the answers.
    """
    if data.experiment.adapt == "adabn":
        device = next(network.parameters()).device
        test_x = torch.from_numpy(data.scaled.test_x).to(device)
        with full_precision(device):
            adapt_batch_norm(owner or network, test_x.view(-1, *data.input_shape))
    if owner is not None:
        return OwnAnswers.of(owner, data)
    return NetworkClassifier(network)


def _concatenate(batches: Sequence[torch.Tensor]) -> np.ndarray:
    """Join the batches' probabilities into one array, shaped (windows, classes)."""
    return np.concatenate([batch.numpy() for batch in batches])
