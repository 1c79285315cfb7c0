"""The whole training of one fold's network, on one page."""

import contextlib

from lightning.pytorch import Trainer

from eegemo.core.errors import warn
from eegemo.models.base import Fitted
from eegemo.models.fit_context import FitContext
from eegemo.models.recipe import DEFAULT_MONITOR, Recipe
from eegemo.training.answers import (
    as_classifier,
    in_fold_order,
    predict_validation,
    predicted_batches,
    require_converged,
    to_saved_precision,
)
from eegemo.training.callbacks import BestEpoch, Curves, TestProbabilities, copy_weights
from eegemo.training.classifier import EEGClassifier
from eegemo.training.datamodule import EEGDataModule
from eegemo.training.loggers import make_logger
from eegemo.training.own_classifier import BaseDuties, LearningCheck, warn_of_other_answers
from eegemo.training.runtime import quiet_lightning, reusing_memory
from eegemo.training.trainer import make_callbacks, make_trainer, usable_checkpoint
from eegemo.training.training_fit import measure_training_fit

# Under these precisions the weights themselves are not float32. A saved model's weights are, so
# the test windows are predicted again once the weights have been converted.
_NON_FLOAT32_WEIGHT_PRECISIONS = ("64-true", "bf16-true")


def fit_network(data: EEGDataModule, context: FitContext) -> Fitted:
    """Train a network with Lightning: data → model → callbacks → logger → fit → test."""
    experiment = data.experiment
    recipe = experiment.model
    assert isinstance(recipe, Recipe)
    fold = data.scaled.fold
    has_test = len(fold.test) > 0  # The final model has no test windows.
    is_users = recipe.classifier_target is not None

    module = EEGClassifier.from_datamodule(data)

    best_epoch = BestEpoch(recipe.patience, recipe.shared_key("monitor"))
    curves = Curves(context, test_data=data if recipe.test_curves and has_test else None)
    test_probabilities = TestProbabilities()
    user_callbacks = make_callbacks(experiment.callbacks)
    callbacks = [best_epoch, curves, test_probabilities, *user_callbacks]
    duties = None
    if is_users:
        callbacks.append(LearningCheck())
        duties = BaseDuties(best_epoch)

    logger = make_logger(experiment.logger, context.folder, fold.name, bool(user_callbacks))

    with quiet_lightning(), reusing_memory():
        trainer = make_trainer(recipe, callbacks, logger, context, fold.name, duties)
        checkpoint = usable_checkpoint(context.checkpoint)
        with data.hiding_test_set() if is_users else contextlib.nullcontext():
            trainer.fit(module, data, ckpt_path=checkpoint, weights_only=True)
        trainer.state.fn = None  # Lightning leaves it at "fit", which a user's forward may read.

        trainer.limit_test_batches = 1.0  # Every window is tested, even after a fast_dev_run.
        if has_test and not is_users:  # A user's classifier is tested once its answers are fixed.
            trainer.test(module, data, verbose=False)

    # `chosen` holds what training decided, which the run records for each fold.
    # Without validation there is no best epoch, and the last one's weights are kept.
    chosen = {"epoch": best_epoch.epoch or trainer.current_epoch, "precision": trainer.precision}
    if module.criterion is not None:
        chosen["class_weights"] = module.criterion.takes_weights

    _prepare_to_answer(module, trainer)
    require_converged(module)
    _warn_if_monitor_was_unused(best_epoch)

    validation = predict_validation(module, data)
    classifier = as_classifier(module.network, data, module if is_users else None)
    test_batches = test_probabilities.batches
    if has_test and (is_users or trainer.precision in _NON_FLOAT32_WEIGHT_PRECISIONS):
        test_batches = predicted_batches(module, data, "test")
    probabilities = in_fold_order(test_batches, data)

    training_fit = None
    if context.measure_fit:
        training_fit = measure_training_fit(module, data, trainer, best_epoch, user_callbacks)
    if is_users:
        if has_test:
            _test_and_forget(module, data, trainer)
        warn_of_other_answers(module, data, test_probabilities.batches, test_batches)
    return Fitted(
        classifier, chosen, validation, probabilities, data=data.scaled, training_fit=training_fit
    )


def _prepare_to_answer(module: EEGClassifier, trainer: Trainer) -> None:
    """Make the module answer as its saved model will. Lightning has moved it to the CPU."""
    module.to(trainer.strategy.root_device)
    to_saved_precision(module)
    module.eval()
    module.zero_grad()


def _test_and_forget(module: EEGClassifier, data: EEGDataModule, trainer: Trainer) -> None:
    """Call a user's test hooks, which see the labels, and undo what they do to the weights."""
    trained_weights = copy_weights(module)
    # A buffer that was replaced in inference mode could not be written to afterwards.
    trainer.test_loop.inference_mode = False
    with quiet_lightning():
        trainer.test(module, data, verbose=False)
    _prepare_to_answer(module, trainer)
    module.load_state_dict(trained_weights, strict=False)  # A hook may have added a part.


def _warn_if_monitor_was_unused(best_epoch: BestEpoch) -> None:
    """Warn if the user chose the metric that picks the epoch, and no epoch was validated."""
    if best_epoch.monitor != DEFAULT_MONITOR and not best_epoch.epoch:
        warn(
            f"model.monitor={best_epoch.monitor} was not used for a model that was never "
            "validated, which keeps its last epoch. It has too few trials or subjects to set some "
            "aside, or the trainer.* keys skip validation."
        )
