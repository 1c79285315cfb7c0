"""Early stopping, checkpoints and reports of progress, as Lightning callbacks."""

import math
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from eegemo.core.atomic import atomic_path
from eegemo.models.fit_context import EpochRow, FitContext
from eegemo.training.classifier import EEGClassifier
from eegemo.training.datamodule import EEGDataModule


class BestEpoch(Callback):
    """The early stopping of `train`: it ends with the weights of the best validation epoch.

    Balanced accuracy decides, and the loss only breaks ties: on new subjects the loss rises from
    the first epochs on, as the network grows confident, while its answers still improve.

    Args:
        patience: Epochs without a better score before it stops. None never stops early.

    Examples:
        >>> callbacks = [BestEpoch(patience=5)]  # for Trainer(callbacks=callbacks)
    """

    def __init__(self, patience: int | None = 5) -> None:
        self.patience = patience or math.inf
        self.score, self.epoch = (-math.inf, -math.inf), 0
        self.weights: dict[str, torch.Tensor] = {}
        self._candidate: dict[str, torch.Tensor] = {}

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        # A reused callback may hold another fold's weights, trained on this fold's test set.
        if stage == "fit" and not trainer.current_epoch:
            self.score, self.epoch, self.weights = (-math.inf, -math.inf), 0, {}

    def on_validation_batch_start(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        # The weights are copied now, since the module holds the averaged ones only in validation.
        if not self._candidate:
            self._candidate = {name: w.clone() for name, w in module.state_dict().items()}

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        candidate, self._candidate = self._candidate, {}
        if trainer.sanity_checking or trainer.state.fn != "fit" or not candidate:
            return
        metrics, epoch = trainer.callback_metrics, trainer.current_epoch + 1
        score = (float(metrics["val_balanced_accuracy"]), -float(metrics["val_loss"]))
        if score > self.score:
            self.score, self.epoch, self.weights = score, epoch, candidate
        elif epoch - self.epoch >= self.patience:
            trainer.should_stop = True

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self.weights:
            module.load_state_dict(self.weights)

    def state_dict(self) -> dict[str, Any]:
        return {"score": self.score, "epoch": self.epoch, "weights": self.weights}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.score, self.epoch, self.weights = state["score"], state["epoch"], state["weights"]


class Curves(Callback):
    """Reports the progress, and each epoch's row of the learning curves, to the run.

    With `test_data` a row also has the test scores. They are never logged, so that no other
    callback can stop or choose by them.
    """

    def __init__(self, context: FitContext, test_data: EEGDataModule | None = None) -> None:
        self.context, self.test_data = context, test_data
        self.rows: list[EpochRow] = []
        self.validated = False
        self.ended: tuple[Trainer, LightningModule, int] | None = None

    def on_train_batch_end(self, trainer: Trainer, *arguments: Any) -> None:
        within = (arguments[-1] + 1) / trainer.num_training_batches
        self.context.on_progress((trainer.current_epoch + within) / (trainer.max_epochs or 1))

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.validated = not trainer.sanity_checking

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.ended = (trainer, module, trainer.current_epoch + 1)

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._record()

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._record()

    def _record(self) -> None:
        """Add the epoch that has ended. Its metrics are logged only after on_train_epoch_end."""
        if self.ended is None:
            return
        (trainer, module, epoch), self.ended = self.ended, None
        fresh, self.validated = ("train_", "val_") if self.validated else ("train_",), False
        metrics = {k: v for k, v in sorted(trainer.callback_metrics.items()) if k.startswith(fresh)}
        if self.test_data and isinstance(module, EEGClassifier):
            metrics |= _test_scores(module, self.test_data)
        self._add({"epoch": epoch} | {name: float(value) for name, value in metrics.items()})

    def _add(self, row: EpochRow) -> None:
        self.rows.append(row)
        self.context.on_epoch(row)

    def state_dict(self) -> dict[str, Any]:
        self._record()
        return {"rows": self.rows}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for row in state["rows"]:
            self._add(row)


@torch.no_grad()
def _test_scores(module: EEGClassifier, data: EEGDataModule) -> dict[str, torch.Tensor]:
    module.eval()
    for index, (x, y) in enumerate(data.test_dataloader()):
        module.test_step((x.to(module.device), y.to(module.device)), index)
    module.train()
    return module.test_meter.finish()


class TimedCheckpoint(Checkpoint):
    """Saves at an epoch's end, once `minutes` have passed since it last did.

    Lightning's `train_time_interval` saves within an epoch, from where no run resumes exactly.
    """

    def __init__(self, path: Path, minutes: float) -> None:
        self.path, self.seconds = path, 60 * minutes
        self.saved_at = time.monotonic()

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        goes_on = not trainer.should_stop and trainer.current_epoch + 1 != trainer.max_epochs
        if goes_on and time.monotonic() - self.saved_at >= self.seconds:
            with atomic_path(self.path) as scratch:
                trainer.save_checkpoint(scratch, weights_only=False)  # with the optimizer's state
            self.saved_at = time.monotonic()


class TestProbabilities(Callback):
    """Gathers what `test_step` returns, so that testing and predicting take one pass."""

    def __init__(self) -> None:
        self.batches: list[torch.Tensor] = []

    def on_test_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, *_: Any
    ) -> None:
        self.batches.append(outputs.cpu())
