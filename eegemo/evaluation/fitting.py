"""Training one fold's model, and testing it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from eegemo.data.folds import FoldData, FoldScaler
from eegemo.data.scaling import chunks
from eegemo.data.windows import Windows
from eegemo.evaluation.experiment import Experiment
from eegemo.models.base import ArrayModel, FitContext, Fitted, Validation
from eegemo.prediction.trained import class_probabilities
from eegemo.splits.folds import Fold
from eegemo.training.settings import Recipe

if TYPE_CHECKING:
    from eegemo.data.datamodule import EEGDataModule

_PREDICTED_AT_ONCE = 2**22  # values


def fit_network(data: "EEGDataModule", context: FitContext) -> tuple[Fitted, np.ndarray]:
    """Data → model → callbacks → logger → fit → test. Also returns the test probabilities."""
    # Imported here, so that a classical model never waits for Lightning.
    from eegemo.evaluation.network_results import finished_network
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

    logger = make_logger(experiment.logger.name, context, fold.name, bool(experiment.callbacks))

    with quiet_lightning(), reusing_memory():
        trainer = make_trainer(recipe, callbacks, logger, context, fold.name)
        trainer.fit(
            module, data, ckpt_path=usable_checkpoint(context.checkpoint), weights_only=True
        )
        chosen = {"epoch": best.epoch or trainer.current_epoch, "precision": trainer.precision}

        trainer.limit_test_batches = 1.0  # even after a fast_dev_run
        if has_test:
            trainer.test(module, data, verbose=False)

    module.to(trainer.strategy.root_device)
    return finished_network(module, data, chosen, tested.batches)


@dataclass(frozen=True)
class FittedFold:
    """A fold's data, its model and that model's answers to the test windows.

    Attributes:
        learnt: The classes, as indices, that the model has an output for.
    """

    data: FoldData
    fitted: Fitted
    learnt: tuple[int, ...]
    probabilities: np.ndarray

    def validation(self, n_classes: int) -> Validation | None:
        """The model's validation answers, by the data set's row numbers and classes."""
        if (found := self.fitted.validation) is None:
            return None
        probabilities = np.zeros((len(found.rows), n_classes), np.float32)
        probabilities[:, list(self.learnt)] = found.probabilities
        return Validation(self.data.fold.train[found.rows], probabilities)


class FoldFitter:
    """Fits the folds of one experiment. No scaler or model is given a test label."""

    def __init__(self, experiment: Experiment, windows: Windows) -> None:
        self.experiment, self.windows = experiment, windows
        self.scaler = FoldScaler(experiment, windows)

    def fit(self, fold: Fold, table: pd.DataFrame, context: FitContext) -> FittedFold:
        """`table` gives the labels: the windows' own, or permuted ones."""
        experiment, n_classes = self.experiment, len(self.windows.classes)
        scaled = self.scaler.scale(fold, table)
        if not isinstance(experiment.model, ArrayModel):
            from eegemo.data.datamodule import EEGDataModule

            data = EEGDataModule.of_scaled(experiment, self.windows, scaled)
            fitted, probabilities = fit_network(data, context)
            return FittedFold(scaled, fitted, tuple(range(n_classes)), probabilities)

        fitted = experiment.model.fit(scaled.train, context)
        answers = [np.empty((0, n_classes), np.float32)]
        count, width = scaled.test_features.shape
        for rows in chunks(count, width, _PREDICTED_AT_ONCE):
            x = scaled.test_features[rows]
            answers.append(class_probabilities(fitted.classifier, x, scaled.learnt, n_classes))
        return FittedFold(scaled, fitted, scaled.learnt, np.concatenate(answers))
