"""Training and testing one fold's model: a classical one on arrays, or a network with Lightning.

PyTorch is imported inside the functions, so that a classical model never waits for it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from eegemo.core.errors import UserError
from eegemo.data.folds import FoldData
from eegemo.data.scaling import chunks
from eegemo.experiment.settings import Experiment
from eegemo.models.base import ArrayModel, FitContext, Fitted, Validation
from eegemo.models.recipe import Recipe
from eegemo.prediction.predictor import class_probabilities

if TYPE_CHECKING:
    import torch

    from eegemo.models.network import NetworkClassifier
    from eegemo.training.classifier import EEGClassifier
    from eegemo.training.datamodule import EEGDataModule, Side

_CHUNK_VALUES = 2**22  # a classical model predicts this many feature values at once


def fit_classical(model: ArrayModel, data: FoldData, context: FitContext, n_classes: int) -> Fitted:
    """Fit a model to arrays. A class that the training set lacks gets a probability of zero."""
    fitted = model.fit(data.train, context)
    assert fitted.classifier is not None
    answers = [np.empty((0, n_classes), np.float32)]
    count, width = data.test_features.shape
    for rows in chunks(count, width, _CHUNK_VALUES):
        x = data.test_features[rows]
        answers.append(class_probabilities(fitted.classifier, x, data.learnt, n_classes))
    validation = fitted.validation
    if validation:
        widened = np.zeros((len(validation.rows), n_classes), np.float32)
        widened[:, list(data.learnt)] = validation.probabilities
        validation = Validation(validation.rows, widened)
    return replace(fitted, validation=validation, probabilities=np.concatenate(answers), data=data)


def fit_network(data: "EEGDataModule", context: FitContext) -> Fitted:
    """Train a network with Lightning: data → model → callbacks → logger → fit → test."""
    from eegemo.training.callbacks import BestEpoch, Curves, TestProbabilities
    from eegemo.training.classifier import EEGClassifier
    from eegemo.training.trainer import (
        make_callbacks,
        make_logger,
        make_trainer,
        quiet_lightning,
        reusing_memory,
        usable_checkpoint,
    )

    experiment = data.experiment
    assert isinstance(experiment, Experiment) and isinstance(experiment.model, Recipe)
    recipe, fold = experiment.model, data.scaled.fold
    has_test = len(fold.test) > 0  # the final model has none

    module = EEGClassifier.from_datamodule(data)

    best, tested = BestEpoch(recipe.patience), TestProbabilities()
    curves = Curves(context, test_data=data if recipe.test_curves and has_test else None)
    callbacks = [best, curves, tested, *make_callbacks(experiment.callbacks)]

    logger = make_logger(experiment.logger, context, fold.name, bool(experiment.callbacks))

    with quiet_lightning(), reusing_memory():
        trainer = make_trainer(recipe, callbacks, logger, context, fold.name)
        trainer.fit(
            module, data, ckpt_path=usable_checkpoint(context.checkpoint), weights_only=True
        )
        chosen = {"epoch": best.epoch or trainer.current_epoch, "precision": trainer.precision}
        if module.criterion is not None:
            chosen["class_weights"] = module.criterion.takes_weights

        trainer.limit_test_batches = 1.0  # even after a fast_dev_run
        if has_test:
            trainer.test(module, data, verbose=False)

    module.to(trainer.strategy.root_device).float()
    require_converged(module)
    module.eval().zero_grad()
    validation, rows = None, data.batches.order("validation")
    if len(rows):
        batches = predicted_batches(module, data, "validation")
        validation = Validation(rows, np.concatenate([batch.numpy() for batch in batches]))
    classifier = as_classifier(module.network, data)
    if has_test and chosen["precision"] in ("64-true", "bf16-true"):
        tested.batches = predicted_batches(module, data, "test")  # as the saved model will answer
    probabilities = in_fold_order(tested.batches, data)
    return Fitted(classifier, chosen, validation, probabilities, data=data.scaled)


def require_converged(module: "EEGClassifier") -> None:
    if not all(weight.sum().isfinite() for weight in module.parameters()):
        raise UserError(
            "Training diverged. Lower model.lr, or scale features with normalize=train."
        )


def predicted_batches(
    module: "EEGClassifier", data: "EEGDataModule", side: "Side"
) -> list["torch.Tensor"]:
    import torch

    inputs = (x.to(module.device) for x, _ in data.batches.evaluation(side, data.batch_size))
    with torch.no_grad():
        logits = (module.evaluation_logits(x, side == "validation") for x in inputs)
        return [batch.softmax(dim=1).cpu() for batch in logits]


def in_fold_order(test_batches: Sequence["torch.Tensor"], data: "EEGDataModule") -> np.ndarray:
    order = data.batches.order("test")
    probabilities = np.empty((len(order), len(data.classes)), np.float32)
    if test_batches:
        probabilities[order] = np.concatenate([batch.numpy() for batch in test_batches])
    return probabilities


def as_classifier(network: "torch.nn.Module", data: "EEGDataModule") -> "NetworkClassifier":
    """Wrap a network for arrays. Under AdaBN, it takes the test windows' batch statistics."""
    import torch

    from eegemo.models.network import NetworkClassifier
    from eegemo.networks.adaptation import adapt_batch_norm

    if data.experiment.adapt == "adabn":
        x = torch.from_numpy(data.scaled.test_x).to(next(network.parameters()).device)
        adapt_batch_norm(network, x)
    return NetworkClassifier(network)
