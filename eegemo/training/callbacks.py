"""Early stopping, learning curves, checkpoints and test answers, as Lightning callbacks.

A checkpoint stores each callback's `state_dict` under the name of its class. Unfinished runs resume
from those, so the names and the keys must stay as they are.
"""

import copy
import math
import time
from pathlib import Path
from typing import Any, NamedTuple, get_args

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from eegemo.core.atomic import atomic_path
from eegemo.core.errors import UserError, choices_hint
from eegemo.models.fit_context import EpochRow, FitContext
from eegemo.models.recipe import DEFAULT_MONITOR, Monitor
from eegemo.networks.freezing import evaluation_mode
from eegemo.training.classifier import EEGClassifier
from eegemo.training.datamodule import EEGDataModule

# Any epoch's score beats this one. A score is a plain tuple, which `weights_only=True` can load.
_WORST_SCORE = (-math.inf, -math.inf)
# These columns of the curves say which row is which, so no metric may have their names.
_INDEX_COLUMNS = ("cell", "epoch")


class BestEpoch(Callback):
    """The early stopping of `train`: it ends with the weights of the best validation epoch.

    By default balanced accuracy decides, and the loss only breaks ties: on new subjects the loss
    rises from the first epochs on, as the network grows confident, while its answers still improve.

    To train exactly as `train` does with `model.weight_averaging`, also add Lightning's
    `EMAWeightAveraging` with that decay.

    Args:
        patience: Epochs without a better score before it stops. None never stops early.
        monitor: The metric that decides: `balanced_accuracy`, `accuracy`, `macro_f1` or `loss`.

    Attributes:
        epoch: The best epoch so far, counted from 1. It is 0 before any validation.
        score: That epoch's metric, and then its loss. A loss is negated, so that higher is better.
        weights: That epoch's `state_dict`.
        last_weights: After a fit, the `state_dict` that the best one replaced.

    Examples:
        >>> callbacks = [BestEpoch(patience=5)]  # for Trainer(callbacks=callbacks)
    """

    def __init__(self, patience: int | None = 5, monitor: Monitor = DEFAULT_MONITOR) -> None:
        if monitor not in get_args(Monitor):
            hint = choices_hint(str(monitor), get_args(Monitor))
            raise UserError(f"BestEpoch cannot monitor {monitor!r}. {hint}")
        self.monitor = monitor
        self.patience = patience or math.inf
        self.score = _WORST_SCORE
        self.epoch = 0
        self.weights: dict[str, torch.Tensor] = {}
        self.last_weights: dict[str, torch.Tensor] = {}
        self._candidate: dict[str, torch.Tensor] = {}  # The weights that are being validated.

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        """Forget any earlier fit, whose weights may have been trained on this fold's test set."""
        if stage != "fit":
            return
        self.last_weights = {}
        if trainer.current_epoch == 0:
            self.score = _WORST_SCORE
            self.epoch = 0
            self.weights = {}

    def on_validation_batch_start(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        """Copy the weights at the first batch. Weight averaging swaps its weights in only now."""
        if not self._candidate:
            self._candidate = copy_weights(module)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        """Keep the validated weights if they are the best, or stop if patience has run out."""
        candidate = self._candidate
        self._candidate = {}
        if trainer.sanity_checking or trainer.state.fn != "fit" or not candidate:
            return
        epoch = trainer.current_epoch + 1
        if epoch <= getattr(module, "unranked_epochs", 0):
            return
        if not {f"val_{self.monitor}", "val_loss"} <= trainer.callback_metrics.keys():
            raise UserError(
                f"BestEpoch needs val_{self.monitor} and val_loss. Log them, or call super() in "
                f"the validation_step and on_validation_epoch_end of {type(module).__name__}."
            )
        metric = float(trainer.callback_metrics[f"val_{self.monitor}"])
        loss = float(trainer.callback_metrics["val_loss"])
        score = (-loss if self.monitor == "loss" else metric, -loss)
        if score > self.score:
            self.score = score
            self.epoch = epoch
            self.weights = candidate
        elif self.is_out_of_patience(epoch):
            trainer.should_stop = True

    def is_out_of_patience(self, n_epochs: int) -> bool:
        """Whether, after this many epochs, the best validation score is `patience` epochs old."""
        return n_epochs - self.epoch >= self.patience

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        """End with the best weights."""
        self.restore(module)

    def restore(self, module: LightningModule) -> None:
        """Put the best weights back into the module, unless that is done already."""
        if self.weights and not self.last_weights:
            self.last_weights = copy_weights(module)
            module.load_state_dict(self.weights)

    def state_dict(self) -> dict[str, Any]:
        """Return the best epoch so far, for Lightning to store in a checkpoint."""
        return {
            "score": self.score,
            "epoch": self.epoch,
            "weights": self.weights,
            "monitor": self.monitor,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the best epoch so far, when a fit resumes from a checkpoint."""
        stored_monitor = state.get("monitor", DEFAULT_MONITOR)  # Earlier releases had no other.
        if stored_monitor != self.monitor:
            raise UserError(
                f"The checkpoint's best epoch was chosen by {stored_monitor}, and cannot be "
                f"compared by {self.monitor}. Resume with BestEpoch(monitor={stored_monitor!r})."
            )
        self.score = state["score"]
        self.epoch = state["epoch"]
        self.weights = state["weights"]


def copy_weights(module: LightningModule) -> dict[str, torch.Tensor]:
    """Return a `state_dict` that stays as it is when the module changes."""
    return copy.deepcopy(module.state_dict())


class _EndedEpoch(NamedTuple):
    """An epoch, counted from 1, and where its metrics can be read."""

    number: int
    trainer: Trainer
    module: EEGClassifier


class Curves(Callback):
    """Reports the progress, and each epoch's row of the learning curves, to the run.

    The module logs an epoch's training metrics only after this callback's `on_train_epoch_end`. So
    the row is made at the next chance: the next epoch's start, a checkpoint, or the end.

    Args:
        context: Its `on_progress` and `on_epoch` get the reports.
        test_data: If given, a row also has the test scores. They are never logged, so that no other
            callback can stop or choose by them.
    """

    def __init__(self, context: FitContext, test_data: EEGDataModule | None = None) -> None:
        self.context = context
        self.test_data = test_data
        self.rows: list[EpochRow] = []
        self._unreported: _EndedEpoch | None = None

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Report the share of the longest possible training that is done."""
        share_of_epoch = (batch_idx + 1) / trainer.num_training_batches
        epochs_done = trainer.current_epoch + share_of_epoch
        self.context.on_progress(epochs_done / (trainer.max_epochs or 1))

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        """Note that an epoch has ended. Its training metrics are not logged yet."""
        self._unreported = _EndedEpoch(trainer.current_epoch + 1, trainer, module)

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        """Report the previous epoch's row."""
        self._report_ended_epoch()

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        """Report the last epoch's row."""
        self._report_ended_epoch()

    def state_dict(self) -> dict[str, Any]:
        """Report the row that is still due, and return all rows for a checkpoint."""
        self._report_ended_epoch()
        return {"rows": self.rows}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Report the stored rows again, so that a resumed run's curves are whole."""
        for row in state["rows"]:
            self._report(row)

    def _report_ended_epoch(self) -> None:
        """Report the row of the epoch that has ended, unless that is done already."""
        ended = self._unreported
        if ended is None:
            return
        self._unreported = None

        latest = ended.trainer.callback_metrics
        metrics: dict[str, Any] = ended.module.logged_values.of_epoch(ended.number - 1, latest)
        if self.test_data:
            metrics |= _test_scores(ended.module, self.test_data)

        row: EpochRow = {"epoch": ended.number}
        for name, value in metrics.items():
            column = f"logged_{name}" if name in _INDEX_COLUMNS else name
            row[column] = float(value)
        self._report(row)

    def _report(self, row: EpochRow) -> None:
        self.rows.append(row)
        self.context.on_epoch(row)


@torch.no_grad()
def _test_scores(module: EEGClassifier, data: EEGDataModule) -> dict[str, torch.Tensor]:
    """Score a module on the test windows between two epochs, without the Trainer's knowledge."""
    precision = module.trainer.precision_plugin
    with evaluation_mode(module):
        for index, batch in enumerate(data.test_dataloader()):
            module.test_step(precision.convert_input(batch.to(module.device)), index)
    return module.test_meter.finish()


class TimedCheckpoint(Checkpoint):
    """Saves a checkpoint to resume from at an epoch's end, if `minutes` have passed since the last.

    Lightning's `train_time_interval` saves within an epoch, from where no run resumes exactly.
    """

    def __init__(self, path: Path, minutes: float) -> None:
        self.path = path
        self.interval_seconds = 60 * minutes
        self.saved_at = time.monotonic()

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        """Save a checkpoint if it is due. After the last epoch there is nothing to resume."""
        is_last_epoch = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        is_due = time.monotonic() - self.saved_at >= self.interval_seconds
        if is_due and not is_last_epoch:
            with atomic_path(self.path) as scratch:
                # Here, `weights_only=False` means that the optimizer's state is saved too.
                trainer.save_checkpoint(scratch, weights_only=False)
            self.saved_at = time.monotonic()


class TestProbabilities(Callback):
    """Gathers the probabilities that `test_step` returns, so that no second pass predicts them."""

    def __init__(self) -> None:
        self.batches: list[torch.Tensor] = []

    def on_test_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, *_: Any
    ) -> None:
        """Keep one batch's probabilities, shaped (windows, classes), on the CPU."""
        if isinstance(outputs, torch.Tensor):  # A user's own step may return nothing.
            self.batches.append(outputs.cpu())
